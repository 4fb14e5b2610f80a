"""The checks accept discretizers that are unusual but correct."""

import math

import numpy as np
import pytest

from conformance import Case, Suite, Unsupported
from control_s2z.signal import cont2discrete
from tests.helpers.discretizers import (
    DISCRETIZER_SIGNATURES,
    compute_pade_expm,
    discretize_bilinear,
    discretize_biquad,
    discretize_gbt,
    discretize_zoh,
    wrap_in_float32,
)
from tests.helpers.reports import get_statuses


def run_quick_checks(*arguments, **keywords):
    report = Suite(*arguments, profile="quick", **keywords).run()
    return get_statuses(report)


def test_checks_accept_padded_results():
    def add_zero_state(A, B, dt):
        return tuple(
            np.pad(M, [(0, 1), (0, k)])
            for M, k in zip(discretize_zoh(A, B, dt), (1, 0), strict=True)
        )

    def discretize_padded(A, B, C, D, dt):
        Ad, Bd = add_zero_state(A, B, dt)
        Ad[-1, -1] = 1
        return Ad, Bd, np.pad(C, [(0, 0), (0, 1)]), D

    checks = ["order", "stability", "dc_gain", "many_channels"]
    for function, method, signature in [
        (discretize_biquad, "tustin", "b, a, fs"),
        (discretize_padded, "zoh", "A, B, C, D, dt"),
    ]:
        statuses = run_quick_checks(function, method, signature=signature, checks=checks)
        assert {*statuses.values()} == {"pass"}


def test_run_accepts_target_that_declines_high_orders():
    def discretize_section(num, den, fs):
        if len(den) > 3:
            raise Unsupported("second order at most")
        return discretize_biquad(num, den, fs)

    report = Suite(
        discretize_section, "tustin", signature="b, a, fs", skip="refusal", profile="quick"
    ).run()
    assert report.ok
    assert " declined;" in str(report)


def test_refusal_checks_accept_single_method_target():
    def discretize_with_validation(system, dt, method):
        if not 0 < dt < np.inf:
            raise ValueError("bad period")
        return (*discretize_bilinear(*system, 1 / dt), dt)

    statuses = run_quick_checks(
        discretize_with_validation, "tustin", forms="tf", checks=["bad_period", "bad_method"]
    )
    assert statuses == {"bad_period": "pass", "bad_method": "skipped"}


@pytest.mark.slow
@pytest.mark.parametrize("function", DISCRETIZER_SIGNATURES)
def test_float32_precision_accepts_correct_target_and_detects_period_error(function):
    method, signature = DISCRETIZER_SIGNATURES[function]
    arguments = {"signature": signature, "precision": "float32"}
    checks = ["response", "large_order", "many_channels", "dc_gain", "time_unit", "purity"]
    statuses = run_quick_checks(wrap_in_float32(function), method, checks=checks, **arguments)
    assert {*statuses.values()} == {"pass"}
    mutant = wrap_in_float32(function, 1.003)
    (failure,) = (
        Suite(mutant, method, checks=["large_order", "many_channels"], **arguments).run().failures
    )
    assert "the period is off by" in failure.cause


def test_float32_precision_passes_representable_values():
    received_values = []

    def record_arguments(A, B, C, D, dt, alpha):
        received_values.extend([*A.flat, *B.flat, *C.flat, *D.flat, dt, alpha])
        return discretize_gbt(A, B, C, D, dt, alpha)

    run_quick_checks(
        record_arguments,
        "gbt",
        signature="A, B, C, D, dt",
        precision="float32",
        checks=["odd_numbers", "gain"],
    )
    assert received_values
    assert np.array_equal(np.float32(received_values), received_values)


def test_edge_checks_accept_scaling_and_squaring():
    def compute_expm(M):
        squarings = max(0, math.frexp(np.linalg.norm(M, 1))[1] + 1)
        return np.linalg.matrix_power(compute_pade_expm(M / 2**squarings), 2**squarings)

    def discretize(A, B, dt):
        return discretize_zoh(A, B, dt, compute_expm)

    statuses = run_quick_checks(discretize, "zoh", signature="A, B, dt", checks="edges")
    assert {*statuses.values()} == {"pass"}


def test_checks_accept_correct_cache_and_type_errors():
    cache = {}

    def discretize(A, B, dt):
        if not all(type(x) is np.ndarray and x.dtype == float and x.ndim == 2 for x in (A, B)):
            raise TypeError("float64 matrices only")
        entry = cache.setdefault((A.tobytes(), B.tobytes(), dt), discretize_zoh(A, B, dt))
        return tuple(matrix.copy() for matrix in entry)

    statuses = run_quick_checks(
        discretize, "zoh", signature="A, B, dt", checks=["inputs", "purity"]
    )
    assert statuses.pop("complex_matrices") == "skipped"
    assert {*statuses.values()} == {"pass"}


def test_poles_check_accepts_cancelled_hidden_mode():
    """The last channel is 2(s + 1)/(s + 1)², and the result has one pole for it."""
    system = [[-2, -1], [1, 0]], [[1, 1], [0, 1]], [[0, 1], [1, 1]], [[0, 0], [0, 0]]
    matrices = tuple(np.array(part, float).tolist() for part in system)
    Suite(cont2discrete, "matched_modified").replay("poles", Case(matrices, 0.5))
    with pytest.raises(AssertionError, match="roots e"):
        Suite(
            lambda system, dt, method: cont2discrete(system, dt, "tustin"), "matched_modified"
        ).replay("poles", Case(matrices, 0.5))
