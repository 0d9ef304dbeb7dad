"""The command line: each command turns a config file into one call, and writes its results."""

from qcjax.cli.app import main

__all__ = ["main"]
