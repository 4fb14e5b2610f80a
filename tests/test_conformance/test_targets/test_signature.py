"""Functions as targets, described by a signature instead of a wrapper."""

from decimal import Decimal
from fractions import Fraction
from functools import reduce
from typing import TYPE_CHECKING

import control
import mpmath
import numpy as np
import pytest
import scipy.signal
from numpy.polynomial.polynomial import polyadd

from conformance import Family, Suite, UsageError
from tests.helpers.discretizers import (
    DISCRETIZER_SIGNATURES,
    discretize_bilinear,
    discretize_gbt,
    discretize_zoh,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

QUICK_OPTIONS = {"checks": ["response", "many_channels"], "profile": "quick"}


@pytest.mark.parametrize("function", DISCRETIZER_SIGNATURES)
def test_run_accepts_standard_signatures(function):
    method, signature = DISCRETIZER_SIGNATURES[function]
    assert Suite(function, method, signature=signature, **QUICK_OPTIONS).run().ok


@pytest.mark.parametrize(
    ("function", "signature"),
    [
        (lambda b, a, fs: (*discretize_bilinear(b, a, fs), fs), "b, a, fs"),
        (lambda b, a, fs: (*discretize_bilinear(b, a, fs), 1 / fs), "num, den, fs"),
        (lambda b, a, *, fs: discretize_bilinear(b, a, fs), "num, den, fs"),
        (lambda b, a, *, Ts: discretize_bilinear(b, a, 1 / Ts), "b, a, Ts"),
        (lambda b, a, gain=1, fs=1: discretize_bilinear(b * gain, a, fs), "b, a, fs"),
        (lambda T, a, b: discretize_bilinear(b, a, 1 / T)[::-1], "T, den, num"),
        (lambda A, B, dt: discretize_gbt(A, B, B.T, B.T @ B, dt)[:2], "A, B, dt"),
    ],
)
def test_run_accepts_keyword_reordered_and_extended_signatures(function, signature):
    assert Suite(function, "tustin", signature=signature, checks="imaginary_axis").run().ok


def test_run_detects_wrong_b_with_state_signature():
    def omit_period_in_b(A, B, dt):
        return discretize_zoh(A, B, dt)[0], B

    assert not Suite(omit_period_in_b, "zoh", signature="A, B, dt", checks="dc_gain").run().ok


def test_snippet_includes_signature_of_named_target():
    target = "tests.helpers.discretizers:discretize_zoh"
    (failure,) = Suite(target, "euler", signature="A, B, dt", checks="many_channels").run().failures
    assert failure.cause == "the result matches another method: zoh"
    assert "signature='A, B, dt'" in failure.snippet


@pytest.mark.parametrize(
    ("function", "method", "signature", "message"),
    [
        (scipy.signal.bilinear_zpk, "tustin", None, '--signature "z, p, k, fs"'),
        (scipy.signal.bilinear, "tustin", None, '--signature "b, a, fs"'),
        (lambda F, G, h: discretize_zoh(F, G, h), "zoh", None, "--signature, such as"),
        (discretize_zoh, "zoh", "A, B, C, D, dt", '--signature "A, B, dt"'),
        (discretize_gbt, "tustin", "A, B, dt", '--signature "A, B, C, D, dt"'),
        (discretize_zoh, "foh", "A, B, dt", "do not determine"),
        (discretize_zoh, "zoh", "A, B", "cannot read"),
        (discretize_zoh, "zoh", "A, den, dt", "cannot read"),
        ("scipy", "zoh", "A, B, dt", "describes a Python function"),
    ],
)
def test_signature_mismatch_raises_usage_error(function, method, signature, message):
    with pytest.raises(UsageError, match=message):
        Suite(function, method, signature=signature).run()


def discretize_to_dlti(system, dt, method, period_scale=1):
    *parts, _ = scipy.signal.cont2discrete(system, dt, method)
    return scipy.signal.dlti(*parts, dt=dt * period_scale)


@pytest.mark.parametrize("form", ["tf", "zpk", "ss"])
def test_run_accepts_system_object_as_result(form):
    def discretize(system, dt, method):
        if form == "ss":
            return discretize_to_dlti(system, dt, method)
        if form == "tf":
            return control.tf(*discretize_bilinear(*system, 1 / dt), dt)
        return scipy.signal.dlti(*scipy.signal.bilinear_zpk(*system, 1 / dt), dt=dt)

    assert Suite(discretize, "tustin", forms=[form], checks="imaginary_axis").run().ok


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (
            lambda *call: discretize_to_dlti(*call).to_tf(),
            "a tuple of 5, (A, B, C, D, dt), or a system",
        ),
        (lambda *call: discretize_to_dlti(*call, period_scale=2), "the result's dt is"),
    ],
)
def test_run_rejects_object_with_wrong_form_or_dt(target, message):
    report = Suite(target, "zoh", forms=["ss"], checks="poles").run()
    assert message in report.failures[0].message


class ForeignNumber:
    """A number of another library, such as sympy's Float."""

    def __init__(self, value):
        self.value = value

    def __float__(self):
        return float(self.value)


@pytest.mark.parametrize("number_type", [Fraction, Decimal, mpmath.mpf, ForeignNumber])
def test_run_accepts_number_types_convertible_to_float(number_type):
    def discretize(b, a, dt):
        num, den = ([number_type(x) for x in p] for p in discretize_bilinear(b, a, 1 / dt))
        return num, den, number_type(dt)

    checks = ["dc_gain", "no_mutation"]
    suite = Suite(discretize, "tustin", signature="b, a, dt", checks=checks, profile="quick")
    assert suite.run().ok


def test_run_reports_invalid_result_without_signature_hint():
    def discretize(b, a, fs, alpha):
        return ["1.0"], [1.0]

    (failure,) = Suite(discretize, "gbt", signature="b, a, fs", checks="dc_gain").run().failures
    assert "other than numbers: '1.0'" in failure.message
    report = Suite(lambda b, a, fs: None, "tustin", signature="b, a, fs", checks="dc_gain").run()
    assert "--signature" not in str(report)
    with pytest.raises(UsageError, match="it also needs alpha"):
        Suite(discretize, "tustin", signature="b, a, fs").run()


def test_lfilter_convention_accepts_ascending_powers():
    def discretize_backward_diff(b, a, dt):
        """A low-pass filter is returned as [0.5], [1, −0.5]."""
        order = len(a) - 1
        powers = [np.poly([1] * k) / dt**k for k in range(order + 1)]
        return tuple(reduce(polyadd, map(np.multiply, p[::-1], powers)) for p in (b, a))

    def run_suite(**arguments):
        checks = ["response", "stability", "order"]
        return Suite(
            discretize_backward_diff,
            "backward_diff",
            signature="b, a, dt",
            checks=checks,
            profile="quick",
            **arguments,
        ).run()

    assert run_suite(convention="lfilter").ok
    (cause,) = {failure.cause for failure in run_suite().failures}
    assert "pass --convention lfilter" in cause
    with pytest.raises(UsageError, match="unknown convention"):
        run_suite(convention="matlab")


def test_suite_accepts_unresolvable_annotations():
    def discretize(b: NDArray[np.float64], a: NDArray, fs: np.Missing) -> tuple[NDArray, NDArray]:
        return scipy.signal.bilinear(b, a, fs)

    def build_lag(tau: ArrayLike) -> tuple[NDArray, NDArray]:
        return [1], [tau, 1]

    def discretize_lag(tau: ArrayLike, dt: float) -> tuple[NDArray, NDArray]:
        return [dt, dt], [dt + 2 * tau, dt - 2 * tau]

    arguments = {"checks": "response", "profile": "quick"}
    family = Family(build_lag, tau=(0.1, 10), dt=(0.01, 0.1))
    assert Suite(discretize, "tustin", signature="b, a, fs", **arguments).run().ok
    assert Suite(discretize_lag, "tustin", family=family, **arguments).run().ok
    with pytest.raises(UsageError, match=r"tau: ArrayLike, dt: float"):
        Suite(discretize_lag, "tustin", **arguments).run()
