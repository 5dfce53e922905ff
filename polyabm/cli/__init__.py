"""The command line. Each module of `commands` is one command; `options` holds what they share."""

from polyabm.cli.frame import main

__all__ = ["main"]
