"""The command line: one thin module per command. They import the library only when they run."""

from petrecon.cli.app import main

__all__ = ["main"]
