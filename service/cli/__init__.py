"""The `polysense` command. Each command imports what it needs when it runs, so that all start quickly."""

from service.cli.app import main

__all__ = ["main"]
