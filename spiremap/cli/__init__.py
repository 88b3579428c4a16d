"""The `spiremap` command."""

from spiremap.cli.commands import main

__all__ = ["main"]
