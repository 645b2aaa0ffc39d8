"""The product: configuration, sources, sampling, sensors, store, outputs and command line.

Its interface is the `polysense` command, the configuration and the routes, so it exports no names.
"""

__all__: list[str] = []
