"""The running service: links feed sensors, each on its own thread, and outputs read from them."""
