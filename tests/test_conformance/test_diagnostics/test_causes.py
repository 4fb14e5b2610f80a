"""Diagnosis of the cause of a failure."""

import numpy as np
import pytest
import scipy.signal

from conformance import Suite
from tests.helpers.discretizers import discretize_bilinear, discretize_gbt, discretize_zoh


def collect_causes(function, checks="imaginary_axis", signature="num, den, fs", **arguments):
    suite = Suite(function, "tustin", signature=signature, checks=checks, **arguments)
    return {failure.cause for failure in suite.run().failures}


@pytest.mark.parametrize(
    ("mutate", "cause"),
    [
        (lambda b, a, fs: (-b, a), "wrong sign"),
        (lambda b, a, fs: (-b if fs > 50 else b, a), "wrong sign"),
        (lambda b, a, fs: (b / 2, a), "factor 2: it is half"),
        (lambda b, a, fs: (b * fs, a), "factor T: it is the expected gain over T"),
        (lambda b, a, fs: (b * 1.01, a), "gain off by +1%"),
        (lambda b, a, fs: (b, np.append(a, 0)), "delayed by one sample"),
        (lambda b, a, fs: (np.float32(b), np.float32(a)), "--precision float32"),
    ],
)
def test_diagnosis_identifies_modified_result(mutate, cause):
    (causes,) = collect_causes(lambda b, a, fs: mutate(*discretize_bilinear(b, a, fs), fs))
    assert cause in causes


def test_diagnosis_identifies_other_method():
    def use_backward_diff(A, B, C, D, dt):
        return discretize_gbt(A, B, C, D, dt, alpha=1)

    causes = collect_causes(use_backward_diff, "many_channels", "A, B, C, D, dt")
    assert causes == {"the result matches another method: backward_diff"}


def test_diagnosis_identifies_ignored_option():
    def ignore_prewarp(b, a, fs, prewarp_frequency=None):
        return discretize_bilinear(b, a, fs)

    assert collect_causes(ignore_prewarp) == {"the option prewarp_frequency is ignored"}


def test_diagnosis_identifies_precision_loss_at_fast_sampling():
    def convert_via_state_space(b, a, fs):
        return scipy.signal.cont2discrete((b, a), 1 / fs, "bilinear")

    assert collect_causes(convert_via_state_space, "published") == {"digits lost at fast sampling"}


def test_diagnosis_attributes_failures_to_state():
    rates = []

    def reuse_first_period(b, a, fs):
        rates.append(fs)
        return discretize_bilinear(b, a, rates[0])

    causes = collect_causes(reuse_first_period, ["convergence", "no_state"])
    assert causes == {"the target keeps state between calls"}


def use_euler_for_b(A, B, dt):
    return discretize_zoh(A, B, dt)[0], B * dt


def use_pseudoinverse(A, B, dt):
    Ad = discretize_zoh(A, B, dt)[0]
    return Ad, np.linalg.pinv(A) @ (Ad - np.eye(len(A))) @ B


def scale_third_input(A, B, dt):
    return discretize_zoh(A, B * np.where(np.arange(B.shape[1]) == 2, 1.001, 1), dt)


@pytest.mark.parametrize(
    ("function", "checks", "cause"),
    [
        # On a first-order system this looks like a gain, and on an integrator like Euler's rule.
        (use_euler_for_b, ["dc_gain", "published"], "the poles are correct"),
        (use_pseudoinverse, ["asymptote", "many_channels"], "a pole at s = 0"),
        (scale_third_input, ["many_states", "many_channels"], "several inputs"),
    ],
)
def test_diagnosis_reports_same_cause_for_both_checks(function, checks, cause):
    report = Suite(function, "zoh", signature="A, B, dt", checks=checks, profile="quick").run()
    assert [cause in failure.cause for failure in report.failures] == [True, True]


def make_matrix_mutant(index, compute_matrix):
    """Return Tustin's rule with one matrix replaced."""

    def discretize(A, B, C, D, dt):
        result = [*discretize_gbt(A, B, C, D, dt)]
        result[index] = compute_matrix(A, B, C, D, dt)
        return result

    return discretize


def transform_states_with_wrong_d(A, B, C, D, dt):
    Ad, Bd, Cd, _ = discretize_gbt(A, B, C, D, dt)
    return Ad[::-1, ::-1], 3 * Bd[::-1], Cd[:, ::-1] / 3, D


@pytest.mark.parametrize(
    ("function", "method", "name"),
    [
        (lambda A, B, C, D, dt: (*use_euler_for_b(A, B, dt), C, D), "zoh", "B"),
        (make_matrix_mutant(0, lambda A, B, C, D, dt: np.eye(len(A)) + A * dt), "tustin", "A"),
        (make_matrix_mutant(1, lambda A, B, C, D, dt: B * dt), "tustin", "B"),
        (make_matrix_mutant(2, lambda A, B, C, D, dt: C), "tustin", "C"),
        (make_matrix_mutant(3, lambda A, B, C, D, dt: D), "tustin", "D"),
        (transform_states_with_wrong_d, "tustin", "D"),
    ],
)
def test_diagnosis_identifies_wrong_matrix(function, method, name):
    suite = Suite(function, method, signature="A, B, C, D, dt", checks="patterns")
    (failure,) = suite.run().failures
    assert f"the matrix {name} is wrong" in failure.cause
    assert f"the matrix {name} is wrong" in failure.message
    assert "j)" not in failure.message


@pytest.mark.slow
def test_diagnosis_attributes_drift_to_rounded_period(tmp_path):
    def make_suite(round_period):
        checks = ["step_invariance", "extreme_scales"]
        return Suite(
            lambda A, B, dt: discretize_zoh(A, B, round_period(dt)),
            "zoh",
            signature="A, B, dt",
            checks=checks,
            profile="quick",
        )

    make_suite(float).record(path := tmp_path / "baseline.json")
    failures = make_suite(lambda dt: float(np.float32(dt))).run(path).failures
    assert len(failures) == 3
    assert {failure.cause for failure in failures} == {"the period is rounded to float32"}
