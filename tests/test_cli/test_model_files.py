"""Model files as input and output."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import control_s2z as s2z
from tests.helpers.cli import run_cli, run_cli_json

MIMO = {"A": np.diag([-1.0, -2]), "B": np.eye(2), "C": [[1, 1], [0, 1]]}


@pytest.fixture(autouse=True)
def model_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("mimo.mat", MIMO)
    scipy.io.savemat(
        "loop.mat", {"K": {"num": [2, 1], "den": [1, 0]}, "P": {"a": -1, "b": 1, "c": 1}}
    )
    np.savez("lag.npz", z=[], p=[-1], k=1)
    np.savez("by_output.npz", **MIMO, OutputDelay=[1, 2])
    np.savez("delayed.npz", z=[], p=[-1], k=1, InputDelay=0.25)
    np.savez("negative.npz", z=[], p=[-1], k=1, InputDelay=-1)
    np.savez("discrete.npz", num=[1], den=[1, -0.5], Ts=0.1)


@pytest.mark.parametrize("suffix", ["mat", "npz", "json"])
def test_output_flag_round_trips_through_load(suffix):
    run_cli(f"c2d --file mimo.mat --dt 0.1 --output out.{suffix}")
    G = s2z.load(f"out.{suffix}")
    assert G.dt == 0.1
    assert np.diag(np.exp([-0.1, -0.2])) == pytest.approx(G.A, rel=1e-15)
    for command in ("c2d", "compare", "c2d --sos"):
        run_cli(f"{command} --file lag.npz --dt 0.5 -m tustin --output out.{suffix}")
        assert s2z.load(f"out.{suffix}")(2) == pytest.approx(0.6 / 1.4, rel=1e-15)
    run_cli(f"c2d --tf 1/(s+1)^12 --dt 1ms -m tustin --output out.{suffix}")
    assert s2z.load(f"out.{suffix}").dcgain() == pytest.approx(1, rel=1e-6)


def test_load_reads_compare_json_by_label():
    stdout = run_cli("compare --file mimo.mat --dt 0.1 -m zoh,euler --json").stdout
    Path("out.json").write_text(stdout, "utf-8")
    assert np.diag([0.9, 0.8]) == pytest.approx(s2z.load("out.json", "euler").A)


def test_commands_print_state_space_results():
    text = run_cli("c2d --file mimo.mat --dt 0.1 -m euler").stdout
    assert "A = [[0.9, 0],\n       [0, 0.8]]" in text
    assert "State space:" in run_cli("compare --file mimo.mat --fs 10 -m zoh,tustin").stdout
    assert "mimo_step" in run_cli("export --file mimo.mat --dt 0.1 --name mimo").stdout


def test_period_agrees_for_file_and_formula():
    from_file = "--file loop.mat --variable K --plant-file loop.mat --plant-variable P"
    from_formula = "--tf 2+1/s --plant 1/(s+1)"
    actual, expected = (run_cli_json(f"period {x}")["period"] for x in (from_file, from_formula))
    assert actual == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c2d --file loop.mat", "select one with --variable: K, P"),
        ("c2d --file discrete.npz", "already discrete"),
        ("c2d --file none.mat", "none.mat: No such file"),
        ("c2d --file lag.npz --tf 1/s", "not both"),
        ("c2d --file mimo.mat --sos", "one input and one output"),
        ("c2d --file lag.npz --output out.txt", "--output: the file's name must end in"),
        ("compare --file lag.npz --plant-file loop.mat", "--plant-variable: K, P"),
        ("c2d --tf exp(-s)/s --delay 1", "given twice"),
        ("c2d --file delayed.npz --delay 1", "given twice"),
        ("compare --file delayed.npz --plant 1/(s+1)", "cannot have dead time"),
        ("compare --tf exp(-s)/s --plant 1/(s+1)", "cannot have dead time"),
        ("compare --tf 1 --plant-file by_output.npz", "differs between the outputs"),
        ("compare --tf 1 --plant-file negative.npz", "InputDelay must be one dead time"),
        ("compare --tf 1 --plant-file delayed.npz --plant-delay 1", "given twice"),
        ("compare --tf 1 --plant 1/s --sensor-file delayed.npz", "sensor cannot have dead time"),
        ("compare --tf exp(-s)/s --json", "no dead time"),
    ],
)
def test_invalid_model_flags_print_error(line, message):
    assert message in run_cli(f"{line} --dt 0.1", exit_code=2).stderr


def test_failed_write_preserves_output_file(monkeypatch):
    def raise_disk_full(path, content):
        with path.open("wb") as file:
            file.write(content[:10])
        raise OSError(28, "No space left on device")

    Path("out.mat").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", raise_disk_full)
    assert "No space" in run_cli("c2d --file lag.npz --dt 1 --output out.mat", exit_code=2).stderr
    assert Path("out.mat").read_text() == "old"


@pytest.mark.parametrize("command", ["c2d", "compare"])
def test_commands_parse_exponential_as_delay(command):
    text = run_cli(f"{command} --tf exp(-0.5*s)/s --dt 0.25 -m zoh").stdout
    assert "num = [0, 0, 0, 0.25]\n  den = [1, -1, 0, 0]" in text


@pytest.mark.parametrize("command", ["c2d", "compare"])
def test_commands_use_dead_time_of_file(command):
    run_cli(f"{command} --file delayed.npz --dt 0.25 -m euler --output siso.npz")
    assert s2z.load("siso.npz")(2) == pytest.approx(0.25 / (2 - 0.75) / 2)
    run_cli(f"{command} --file by_output.npz --dt 0.5 -m backward_diff --output mimo.npz")
    undelayed = np.array(MIMO["C"]) / ((2 - 1) / (0.5 * 2) + np.array([1, 2]))
    assert s2z.load("mimo.npz")(2) == pytest.approx(undelayed / [[2**2], [2**4]])


def test_analyze_uses_dead_time_of_controller():
    np.savez("gain.npz", num=[1], den=[1], Ts=0.5, InputDelay=1)
    # The loop gain is 0.5/(z(z − 1)), and z² − z + 0.5·k has poles on the unit circle at k = 2.
    assert run_cli_json("analyze --file gain.npz --plant 1/s")["gain_margin"] == pytest.approx(2)


def test_commands_print_hertz_for_input_in_hertz():
    assert "to 25 Hz" in run_cli("compare --tf 1/(s+1) --fs 100 -m zoh").stdout
    text = run_cli("compare --tf 1/(s+1) --dt 0.01 -m zoh --band '1 20 Hz'").stdout
    assert "from 1 to 20 Hz" in text
    assert "--fs 48000" in run_cli("c2d --tf 1/(s+100) --dt 48000").stderr


def test_output_is_transliterated_for_legacy_code_page():
    program = (
        "import control_s2z as s2z, control_s2z.cli as cli; print(s2z.methods());"
        "print(s2z.methods()['gbt']); r = s2z.compare(([1], [1, 1]), 0.1, ['gbt', 'zoh']);"
        "print(r, r[1]); cli.main(['methods', 'gbt'])"
    )
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, check=True
    )
    assert b"Forward difference: alpha = 0" in process.stdout
    assert b"\\u" not in process.stdout


def test_messages_about_dead_time_name_flags():
    assert "-o thiran_order=N" in run_cli("c2d --file delayed.npz --dt 0.1 -m tustin").stderr
    command = "compare --tf 1 --plant 1/s --sensor-file delayed.npz --dt 0.1"
    assert "error: --sensor-file: " in run_cli(command, exit_code=2).stderr
