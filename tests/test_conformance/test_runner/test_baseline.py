"""Recording a baseline, and running against it."""

import json
import shutil
from pathlib import Path

import pytest

from conformance import Suite, UsageError
from control_s2z.signal import cont2discrete
from tests.helpers.mutants import accept_negative_period, scale_gain
from tests.helpers.reports import get_statuses

# Recorded from `accept_negative_period`. It represents users' files: never record it again.
VERSION_1_PATH = Path(__file__).parents[1] / "baseline-v1.json"


def make_suite(target):
    return Suite(target, "zoh", checks=["poles", "bad_period"])


def test_run_accepts_known_failure(tmp_path):
    path = tmp_path / "baseline.json"
    assert not make_suite(accept_negative_period).run().ok
    assert make_suite(accept_negative_period).record(path).ok
    original_bytes = path.read_bytes()
    assert get_statuses(make_suite(accept_negative_period).run(path)) == {
        "poles": "pass",
        "bad_period": "known",
        "drift": "pass",
    }
    make_suite(accept_negative_period).record(path)
    assert path.read_bytes() == original_bytes
    assert [file.name for file in tmp_path.iterdir()] == ["baseline.json"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_run_reads_version_1_in_each_encoding(tmp_path, encoding):
    path, text = tmp_path / "saved.json", VERSION_1_PATH.read_text()
    path.write_text(text, encoding, newline="\r\n")
    report = make_suite(accept_negative_period).run(path)
    assert get_statuses(report) == {"poles": "pass", "bad_period": "known", "drift": "pass"}
    assert report.results[-1].decided == len(json.loads(text)["outputs"])


def test_run_fails_on_drift():
    def add_drift(system, dt, method):
        return scale_gain(accept_negative_period(system, dt, method), 1 + 1e-8)

    (failure,) = make_suite(add_drift).run(VERSION_1_PATH).failures
    assert "has drifted" in failure.message


def test_run_detects_new_failure_in_check_with_known_failure():
    def accept_zero_period(system, dt, method):
        return (*accept_negative_period(system, dt or 1.0, method)[:-1], dt)

    (failure,) = make_suite(accept_zero_period).run(VERSION_1_PATH).failures
    assert "period 0.0 was accepted" in failure.message


def test_run_fails_on_fixed_known_failure():
    def discretize_correctly(system, dt, method):
        return cont2discrete(system, dt, method)

    (failure,) = make_suite(discretize_correctly).run(VERSION_1_PATH).failures
    assert "now passes" in failure.message


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda text: text[:900], "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "has version 4"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "missing key 'draws'"),
        (lambda text: text.replace('"dt"', '"period"'), "corrupt at entry 1"),
        (lambda text: "[]", "not a baseline"),
    ],
)
def test_run_rejects_corrupt_baseline(tmp_path, corrupt, message):
    (path := tmp_path / "baseline.json").write_text(corrupt(VERSION_1_PATH.read_text()))
    with pytest.raises(UsageError, match=message):
        make_suite(accept_negative_period).run(path)


def test_record_preserves_existing_file_on_error(tmp_path, monkeypatch):
    (notes := tmp_path / "notes.txt").write_text("notes")
    with pytest.raises(UsageError, match="is not a baseline"):
        make_suite(accept_negative_period).record(notes)
    assert notes.read_text() == "notes"

    def raise_disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path = shutil.copy(VERSION_1_PATH, tmp_path / "baseline.json")
    monkeypatch.setattr("os.fsync", raise_disk_full)
    with pytest.raises(UsageError, match="No space left"):
        make_suite(cont2discrete).record(path)
    assert path.read_bytes() == VERSION_1_PATH.read_bytes()
    assert len([*tmp_path.iterdir()]) == 2
