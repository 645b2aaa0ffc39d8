"""The product: configuration, sources, sampling, sensors, store, outputs and command line."""
