"""The sensor: entries in, updates out. It has no clock and no I/O, so live and replay agree."""
