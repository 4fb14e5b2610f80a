"""Updating a baseline, and checks that a baseline did not record."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from conformance import Suite, UsageError
from tests.helpers.discretizers import discretize_with_gain_error
from tests.helpers.mutants import make_scaled_target
from tests.helpers.reports import get_statuses

BASELINE_DIRECTORY = Path(__file__).parents[1]


def make_suite(factor=lambda dt: 1, checks="asymptote"):
    return Suite(make_scaled_target(factor), "tustin", forms="tf", checks=checks)


@pytest.fixture
def baseline_path(tmp_path):
    assert make_suite().record(tmp_path / "baseline.json").ok
    return tmp_path / "baseline.json"


def test_record_rewrites_only_changed_entries(baseline_path):
    original_text = baseline_path.read_text()
    assert json.loads(original_text)["known_failures"]
    make_suite(lambda dt: 1 + 2e-13 + 1e-5 * (dt > 2) * (dt < 3)).record(baseline_path)
    assert baseline_path.read_text() == original_text
    make_suite(lambda dt: 1.001 if dt == 1.25 else 1 + 2e-13).record(baseline_path)
    (changed_line,) = set(baseline_path.read_text().splitlines()) - set(original_text.splitlines())
    assert '"dt": 1.25' in changed_line


def test_record_stores_reduced_error(baseline_path):
    make_suite(lambda dt: 0.9995 if 2 < dt < 3 else 1).record(baseline_path)
    assert {
        round(failure["size"], 4)
        for failure in json.loads(baseline_path.read_text())["known_failures"]
    } == {5e-4}


@pytest.mark.parametrize(
    "parse_options",
    [{"parse_int": float}, {"parse_float": lambda x: json.loads(re.sub(r"\.0$", "", x))}],
)
def test_run_reads_integral_values_as_int_or_float(baseline_path, parse_options):
    def require_float64(system, dt, method):
        assert all(part.dtype == np.float64 for part in system)
        return discretize_with_gain_error(system, dt, method)

    baseline_path.write_text(json.dumps(json.loads(baseline_path.read_text(), **parse_options)))
    report = Suite(require_float64, "tustin", forms="tf", checks="asymptote").run(baseline_path)
    assert get_statuses(report) == {"asymptote": "known", "drift": "pass"}


def test_run_rejects_fractional_seed(baseline_path):
    baseline_path.write_text(baseline_path.read_text().replace('"seed": 0', '"seed": 0.5'))
    with pytest.raises(UsageError, match=r"0\.5 is not an integer"):
        make_suite().run(baseline_path)


@pytest.mark.parametrize("version", [1, 2])
def test_run_reports_advice_for_check_newer_than_baseline(version):
    report = make_suite(checks="close_roots").run(
        BASELINE_DIRECTORY / f"baseline-v{version}-biquad.json"
    )
    assert get_statuses(report) == {"close_roots": "advice", "drift": "pass"}


def test_run_matches_cases_of_version_3_baseline():
    """The file represents users' files: never record it again."""
    checks = ["edges", "inputs", "stale_cache"]
    report = make_suite(checks=checks).run(BASELINE_DIRECTORY / "baseline-v3-biquad.json")
    assert {*get_statuses(report).values()} == {"pass", "known", "skipped"}


def test_run_enforces_only_recorded_checks(baseline_path):
    data = json.loads(baseline_path.read_text())
    assert (data["version"], data["checks"]) == (3, ["asymptote"])
    assert (
        get_statuses(make_suite(checks="close_roots").run(baseline_path))["close_roots"] == "advice"
    )
    # As a later release might write it, with a check that this one lacks.
    data["checks"] += ["close_roots", "future_check"]
    data["known_failures"].append({**data["known_failures"][0], "check": "future_check"})
    baseline_path.write_text(json.dumps(data))
    assert (
        get_statuses(make_suite(checks="close_roots").run(baseline_path))["close_roots"] == "fail"
    )


def test_run_ignores_recorded_number_type_failure(tmp_path):
    data = json.loads((BASELINE_DIRECTORY / "baseline-v2-biquad.json").read_text())
    message = "garbled result: the system holds something other than numbers"
    data["known_failures"][0] |= {"kind": "unusable", "message": message, "size": None}
    data["outputs"][0]["output"] = None
    (baseline_path := tmp_path / "baseline.json").write_text(json.dumps(data))
    assert make_suite().run(baseline_path).ok
