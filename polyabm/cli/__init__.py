"""The command line. Each module of `commands` is one command; they share `options` and `results`."""

from polyabm.cli.frame import main

__all__ = ["main"]
