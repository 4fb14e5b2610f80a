"""A report prints the wrong values, names the cause of NaN, and cuts no number."""

import numpy as np
import pytest

from conformance import Suite
from conformance._utils.text import shorten


def match_roots(z, p, k, dt):
    """The matched method with a gain that is 0/0 for a root at s = 0."""
    gain = k * np.prod(np.expm1(p * dt) / p) / np.prod(np.expm1(z * dt) / z)
    return np.exp(z * dt), np.exp(p * dt), gain.real


def test_report_names_the_root_that_gives_nan():
    report = Suite(
        match_roots, "matched", signature="z, p, k, dt", checks="mapping", profile="quick"
    ).run()
    causes = {failure.cause for failure in report.failures}
    assert "the result contains NaN or infinity for systems with a pole at s = 0" in causes
    assert "not a usable system" not in str(report)
    assert "--family" not in str(report)


def test_report_prints_the_actual_and_expected_poles():
    def damp_poles(z, p, k, dt):
        return np.exp(z * dt), 0.5 * np.exp(p * dt), k

    suite = Suite(damp_poles, "matched", signature="z, p, k, dt", checks="response")
    (failure,) = suite.run().failures
    (pole,) = np.exp(np.multiply(failure.case.system[1], failure.case.dt))
    assert failure.cause == "the poles are wrong"
    assert f"the poles are [{pole / 2:.6g}], expected [{pole:.6g}]" in failure.message


@pytest.mark.parametrize("width", range(60, 90))
def test_shorten_keeps_numbers_whole(width):
    numbers = [-1.2345678901234567e-05] * 9
    *words, ellipsis = shorten(numbers, width).split()
    assert ellipsis == "..."
    assert {word.strip("[,") for word in words} == {repr(numbers[0])}
