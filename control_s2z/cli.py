"""The `s2z` command. Its exit status is 0, or 2 after a one-line error message."""

import click

from control_s2z._cli.commands import COMMANDS
from control_s2z._cli.console import CommandGroup

__all__ = ["main"]


@click.group(
    cls=CommandGroup, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="control-s2z", prog_name="s2z")
def main() -> None:
    """Convert a continuous-time system to discrete time, and compare the methods."""
