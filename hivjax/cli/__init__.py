"""The `hivjax` command. Each subcommand is the function `command` in the file of its name."""

from hivjax.cli.app import main

__all__ = ["main"]
