"""Sensors run over files: replay, and what is built on it."""
