"""The `ftcore` command. Only this package may touch signals, logging or the terminal."""

from ftcore.cli.app import main

__all__ = ["main"]
