"""The running service: links feed sensors, which run on a shared thread, and outputs read from them."""
