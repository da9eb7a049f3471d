"""The entry point of the `cls-derivatives` command."""

from .commands.cli import main

__all__ = ["main"]
