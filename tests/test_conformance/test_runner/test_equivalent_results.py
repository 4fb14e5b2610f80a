"""A baseline fails if an equivalent result has other numbers, and keeps the reasons of failures."""

import json

import numpy as np
import pytest

from conformance import Suite
from tests.helpers.discretizers import discretize_bilinear, discretize_zoh
from tests.helpers.running_code import design_sections


def discretize_states(A, B, C, D, dt):
    return (*discretize_zoh(A, B, dt), C, D)


def rescale_states(A, B, C, D, dt):
    scales = 4.0 ** np.arange(len(A))
    A, B = discretize_zoh(A, B, dt)
    return A * scales / scales[:, None], B / scales[:, None], C * scales, D


def multiply_by_three(b, a, fs):
    return [3 * p for p in discretize_bilinear(b, a, fs)]


def reverse_sections(z, p, k, fs):
    return design_sections(z, p, k, fs)[::-1]


@pytest.mark.parametrize(
    ("before", "after", "method", "arguments"),
    [
        (discretize_states, rescale_states, "zoh", {"signature": "A, B, C, D, dt"}),
        (discretize_bilinear, multiply_by_three, "tustin", {"signature": "b, a, fs"}),
        (
            design_sections,
            reverse_sections,
            "tustin",
            {"signature": "z, p, k, fs", "convention": "sos"},
        ),
    ],
)
def test_drift_fails_for_an_equivalent_system(before, after, method, arguments, tmp_path):
    def make_suite(function, **flags):
        return Suite(function, method, checks="dc_gain", profile="quick", **arguments, **flags)

    path = tmp_path / "baseline.json"
    assert make_suite(before).record(path).ok
    assert make_suite(before).run(path).ok
    (failure,) = make_suite(after).run(path).failures
    assert (failure.check, "the system is equivalent" in failure.message) == ("drift", True)
    assert make_suite(after, allow_equivalent=True).run(path).ok
    make_suite(after).record(path)
    assert make_suite(after).run(path).ok
    assert not make_suite(before).run(path).ok


def test_record_preserves_the_reason_of_a_known_failure(tmp_path):
    path, reason = tmp_path / "baseline.json", "the caller checks that Δt > 0"
    suite = Suite(discretize_zoh, "zoh", signature="A, B, dt", checks=["bad_period", "dc_gain"])
    suite.record(path)
    data = json.loads(path.read_bytes())
    data["known_failures"][-1]["reason"] = reason
    path.write_text(json.dumps(data))
    suite.record(path)
    assert json.loads(path.read_bytes()) == data
    report = suite.run(path)
    assert report.ok
    assert reason in str(report)
