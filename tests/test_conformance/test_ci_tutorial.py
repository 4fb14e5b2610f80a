"""Follow the CI tutorial: save its files, run its commands, and compare what they print."""

import doctest
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from conformance.cli import main
from tests.helpers.c_harness import find_tool

PAGE = Path(__file__).parents[2] / "docs/tutorials/ci-gate.md"
# These only shorten the runs. The three checks are enough for all that the page shows.
CHECK_FLAGS = ["--check", "asymptote,slow_roots,bad_period"]
SINGLE_ROUND_FLAGS = ["--benchmark-max-time=0", "--benchmark-min-rounds=1"]


def run_conformance(arguments, capsys):
    try:
        main(arguments if "--command" in arguments else [*arguments, *CHECK_FLAGS])
    except SystemExit as exit_error:
        return exit_error.code, capsys.readouterr().out


def run_pytest(arguments):
    # pytest-benchmark disables itself if the environment indicates a pytest-xdist worker.
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    env |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "pytest", "-p", "benchmark", *arguments, *SINGLE_ROUND_FLAGS]
    process = subprocess.run(command, env=env, capture_output=True, text=True)
    return process.returncode, process.stdout


def inflate_saved_timings():
    """The comparison must not depend on the load of the machine."""
    for path in Path(".benchmarks").glob("*/*.json"):
        document = json.loads(path.read_bytes())
        for benchmark in document["benchmarks"]:
            benchmark["stats"]["min"] = 3600.0
        path.write_text(json.dumps(document))


@pytest.mark.slow
def test_tutorial_commands_print_documented_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(PAGE.parents[1] / "examples/pid_target.c", tmp_path)
    statuses = []
    blocks = re.findall(r"^```(python|c|console)\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    for language, text in blocks:
        if language != "console":
            Path(text.splitlines()[0].split()[-1]).write_text(text, "utf-8")
            continue
        for step in re.split(r"^\$ ", text, flags=re.M)[1:]:
            command, _, expected = step.partition("\n")
            program, *arguments = shlex.split(command)
            if program == "pytest":
                status, actual = run_pytest(arguments)
                inflate_saved_timings()
            elif program == "s2z-conformance":
                status, actual = run_conformance(arguments, capsys)
            else:
                subprocess.run([find_tool(program), *arguments], check=True)
                continue
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(expected, actual, flags), actual
            statuses.append(status)
    assert statuses == [1, 0, 0, 0, 1, 1, 0]
