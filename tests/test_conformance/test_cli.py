"""The command line."""

import json
import re
import shlex
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from conformance.cli import main

SCIPY_FLAGS = "--target scipy.signal:cont2discrete --method bilinear"


def get_exit_code(line):
    with pytest.raises(SystemExit) as exit_info:
        main(shlex.split(line))
    return exit_info.value.code


@pytest.mark.slow
def test_run_prints_progress_and_status_table():
    command = [sys.executable, "-m", "conformance", "run", *SCIPY_FLAGS.split(), "--forms=ss"]
    process = subprocess.run([*command, "--check=dc_gain"], capture_output=True, text=True)
    assert process.returncode == 0
    assert "[1/1]" in process.stderr
    assert re.search(r"bilinear\ndc_gain +ok", process.stdout)


@pytest.mark.slow
def test_run_writes_failure_in_every_format(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    reports = "--json r.json --junit r.xml --markdown r.md"
    assert get_exit_code(f"run {SCIPY_FLAGS} --forms tf --check published {reports}") == 1
    assert ".replay('published', case)" in capsys.readouterr().out
    assert json.loads((tmp_path / "r.json").read_bytes())["results"][0]["status"] == "fail"
    assert len(ElementTree.parse("r.xml").findall(".//failure")) == 1
    assert "| published | FAIL |" in (tmp_path / "r.md").read_text("utf-8")


@pytest.mark.slow
def test_run_passes_against_recorded_baseline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = f"{SCIPY_FLAGS} --forms tf --check published,dc_gain --baseline baseline.json"
    assert get_exit_code(f"record {arguments}") == 0
    assert get_exit_code(f"run {arguments}") == 0


@pytest.mark.parametrize(
    "line",
    [
        "run --method zoh",
        f"run {SCIPY_FLAGS} --forms poly",
        f"run {SCIPY_FLAGS} --check everything",
        f"run {SCIPY_FLAGS} --profile slow",
        f"run {SCIPY_FLAGS} --baseline absent.json",
        f"run {SCIPY_FLAGS} --json absent/report.json",
        f"run {SCIPY_FLAGS} --order 2",
        "run --target scipy --method mine --rho '1 1' --sigma 1",
        f"record {SCIPY_FLAGS}",
    ],
)
def test_main_prints_one_line_for_usage_error(line, capsys):
    assert get_exit_code(line) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
