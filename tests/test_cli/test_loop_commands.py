"""The flags that describe a loop, and `s2z period`, give the same results as the library."""

import json

import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.cli import run_cli, run_cli_json
from tests.helpers.loops import UNSTABLE

K, P = UNSTABLE
LOOP_FLAGS = "--tf '4 + 2/s' --plant 1/(s-1)"


def test_compare_ranks_by_loop_error(tmp_path):
    line = f"compare {LOOP_FLAGS} -T 50ms --latency 10ms -m 'zoh, closed_loop'"
    data = run_cli_json(line)
    expected = s2z.compare(K, 0.05, "zoh", plant=P, latency=0.01)[0].loop_error
    assert (data["best"], data["rows"][1]["loop_error"]) == ("closed_loop", pytest.approx(expected))
    output = run_cli(line, "--plot", str(tmp_path / "loop.svg")).stdout
    assert "analog loop" in output
    assert "Best: closed_loop" in output
    assert "load step" in (tmp_path / "loop.svg").read_text("utf-8")
    assert "gives a stable loop" in run_cli(f"compare {LOOP_FLAGS} -T 1 -m zoh").stdout


def test_c2d_passes_plant_and_latency_to_closed_loop():
    data = run_cli_json(f"c2d {LOOP_FLAGS} -T 0.05 --latency 0.01 -m closed_loop")
    expected = K.sample(0.05, "closed_loop", plant=P, latency=0.01).num[0][0]
    assert data["num"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "flags",
    [
        "--plant exp(-2s)/(s+1) --sensor 1/(0.5s+1)",
        "--plant tf(1,[1,1]) --plant-delay 2000ms --sensor-file sensor.npz",
        "--plant-file plant.npz --sensor 2/(s+2)",
    ],
)
def test_compare_reads_plant_delay_and_sensor(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("sensor.npz", A=-2, B=1, C=2)
    np.savez("plant.npz", num=[1], den=[1, 1], InputDelay=0.5, OutputDelay=1.5)
    result = run_cli(f"compare --tf 0.3+0.2/s -T 0.5 -m tustin --json {flags}")
    data = json.loads(result.stdout)
    loop = {"plant": ([1], [1, 1]), "plant_delay": 2, "sensor": ([2], [1, 2])}
    expected = s2z.compare(([0.3, 0.2], [1, 0]), 0.5, "tustin", **loop)[0]
    assert data["rows"][0]["loop_error"] == pytest.approx(expected.loop_error)
    assert (data["plant_delay"], result.stderr) == ([2], "")
    assert data["sensor"]


def test_compare_reads_plant_delay_per_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = {"A": -np.eye(2), "B": np.eye(2), "C": np.eye(2)}
    np.savez("lags.npz", **model)
    np.savez("delayed.npz", **model, InputDelay=[1, 0.5])
    for plant in (["delayed.npz"], ["lags.npz", "--plant-delay", "1 s, 500 ms"]):
        data = run_cli_json("compare --file lags.npz -T 0.5 -m zoh --plant-file", *plant)
        assert data["plant_delay"] == [1, 0.5]


@pytest.mark.parametrize("command", ["c2d", "compare"])
def test_plant_tolerance_flag_sets_closed_loop_option(command):
    data = run_cli_json(f"{command} {LOOP_FLAGS} -T 0.05 -m closed_loop --plant-tolerance 20%")
    assert data.get("rows", [data])[0]["options"]["plant_tolerance"] == 0.2


def test_export_records_loop_options_in_header():
    line = "export --tf 0.2/s --plant exp(-2s)/(s+1) --sensor 2/(s+2) -T 1 -m closed_loop"
    comment = run_cli(line).stdout.partition("*/")[0]
    assert "plant_delay=2" in comment
    assert "sensor=" in comment


def test_period_matches_longest_period():
    expected = s2z.longest_period(K, P, "gbt", 0.2, alpha=0.6)
    line = f"period {LOOP_FLAGS} -m gbt(alpha=0.6) --loop-error 0.2"
    assert run_cli_json(line)["period"] == pytest.approx(expected)
    printed = float(run_cli(line).stdout.split("T = ")[1].split()[0])
    assert 0.999 * expected < printed <= expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("period --tf 1/s", "missing --plant"),
        (f"period {LOOP_FLAGS} -o method=2", "not an option here"),
        ("period --tf 1/s --plant 1/(s", "--plant"),
        ("compare --tf 1/s -T 1 --latency 1", "--latency needs --plant"),
        ("period --tf 1/s --sensor 1", "--sensor needs --plant"),
        ("period --tf 1/s --plant-delay 1", "--plant-delay needs --plant"),
        (f"period {LOOP_FLAGS} --plant-delay '1 -2'", "must not be negative"),
        (f"period {LOOP_FLAGS} --plant-delay '1 2 ms'", "give each time its unit"),
        (f"period {LOOP_FLAGS} --plant-tolerance 0", "needs --method closed_loop"),
        (f"compare {LOOP_FLAGS} -T 1 -m zoh --plant-tolerance 0", "no chosen method"),
        (f"c2d {LOOP_FLAGS} -T 1", "does not use --plant"),
        ("c2d --tf 1/s -T 1 -m closed_loop", "'closed_loop' needs --plant"),
    ],
)
def test_invalid_loop_flags_print_error(line, message):
    assert message in run_cli(line, exit_code=2).stderr
