"""Invocation of the `s2z` command in the test process."""

import json
import shlex

from click.testing import CliRunner

from control_s2z.cli import main


def run_cli(line, *extra_args, exit_code=0):
    """Run `s2z` with the shell words of `line` and then `extra_args`, and check its exit code."""
    result = CliRunner().invoke(main, [*shlex.split(line), *extra_args], catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def run_cli_json(line, *extra_args):
    return json.loads(run_cli(line, *extra_args, "--json").stdout)
