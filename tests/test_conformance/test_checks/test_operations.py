"""Second-order sections, d2c, noise covariance, complex matrices and special parameter values."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from conformance import Family, Suite, UsageError
from tests.helpers import running_code
from tests.helpers.running_code import compute_block_logarithm, design_sections, invert_zoh

STATE_SPACE = "A, B, C, D, dt"


def run_suite(function, method, **arguments):
    report = Suite(function, method, **{"profile": "quick", **arguments}).run()
    return {result.check: result for result in report.results}


def get_failed_checks(results):
    return {name for name, result in results.items() if result.status == "fail"}


def run_sections(function, **arguments):
    return run_suite(
        function, "tustin", signature="z, p, k, fs", **{"convention": "sos", **arguments}
    )


def test_sos_accepts_zpk2sos_up_to_order_20():
    results = run_sections(design_sections, skip="refusal")
    assert not get_failed_checks(results)
    assert (results["large_order"].decided, results["large_order"].undecided) == (6, 0)


@pytest.mark.parametrize(
    ("change", "convention", "expected"),
    [
        (lambda sos: sos * [1, 1, 1, 1, -1, -1], "sos", "a1 and a2 are negated, as CMSIS-DSP"),
        (lambda sos: sos[:, [0, 1, 2, 4, 5]], "sos", "expected rows (b0, b1, b2, 1, a1, a2)"),
        (lambda sos: 2 * sos, "sos", "sosfilt needs a0 = 1"),
        (lambda sos: sos[:1], "sos", "the poles are"),
        (lambda sos: sos, "z", "pass --convention sos"),
    ],
)
def test_sos_names_the_fault(change, convention, expected):
    def design(z, p, k, fs):
        return change(design_sections(z, p, k, fs))

    result = run_sections(design, convention=convention, checks="response")["response"]
    assert result.status == "fail"
    assert expected in result.cause + result.message


def invert_with_extra_state(A, B, C, D, dt):
    """Represent a negative pole by a complex pair at the Nyquist frequency, as MATLAB does."""
    if np.linalg.matrix_rank(A) < len(A):
        raise ValueError("a pole is at z = 0")
    a, b = compute_block_logarithm(A + 0j, B, dt)
    if abs(a.imag).max() < 1e-9 * abs(a).max():
        return a.real, b.real, C, D
    return (
        np.block([[a.real, -a.imag], [a.imag, a.real]]),
        np.vstack([b.real, b.imag]),
        np.hstack([C, 0 * C]),
        D,
    )


@pytest.mark.parametrize(
    ("function", "method", "signature"),
    [
        (invert_zoh, "zoh", STATE_SPACE),
        (invert_with_extra_state, "zoh", STATE_SPACE),
        (running_code.invert_tustin, "tustin", "A, B, dt"),
    ],
)
def test_d2c_accepts_correct_inverses(function, method, signature):
    results = run_suite(function, method, signature=signature, operation="d2c")
    assert [result.status for result in results.values()] == ["pass", "pass"]


def discard_imaginary_part(A, B, C, D, dt):
    return (*map(np.real, compute_block_logarithm(A, B, dt)), C, D)


def approximate_input_matrix(A, B, C, D, dt):
    return invert_zoh(A, B, C, D, dt)[0], B / dt, C, D


def refuse_left_half_plane(A, B, C, D, dt):
    if (np.linalg.eigvals(A).real <= 0).any():
        raise ValueError("a pole has no logarithm")
    return invert_zoh(A, B, C, D, dt)


def flush_small_entries(A, B, C, D, dt):
    return [np.where(abs(x) < 1e-8, 0, x) for x in invert_zoh(A, B, C, D, dt)[:2]] + [C, D]


def select_another_branch(A, B, C, D, dt):
    a = invert_zoh(A, B, C, D, dt)[0]
    if len(a) != 2 or np.isreal(poles := np.linalg.eigvals(a)).all():
        return invert_zoh(A, B, C, D, dt)
    a = a + (a - poles[0].real * np.eye(2)) * 2 * np.pi / dt / abs(poles[0].imag)
    return a, a @ np.linalg.solve(A - np.eye(2), B), C, D


@pytest.mark.parametrize(
    ("function", "check", "expected"),
    [
        (discard_imaginary_part, "d2c_negative_poles", "discrete poles [-0.5]"),
        (approximate_input_matrix, "d2c", "discretized exactly"),
        (refuse_left_half_plane, "d2c", "a pole has no logarithm"),
        (flush_small_entries, "d2c", "discretized exactly"),
        (select_another_branch, "d2c", "not the principal logarithm"),
    ],
)
def test_d2c_detects_incorrect_inverses(function, check, expected):
    results = run_suite(function, "zoh", signature=STATE_SPACE, operation="d2c", profile="default")
    assert get_failed_checks(results) == {check}
    assert expected in results[check].message


def solve_lyapunov(A, Q, dt):
    Ad = scipy.linalg.expm(A * dt)
    return scipy.linalg.solve_continuous_lyapunov(A, Ad @ Q @ Ad.T - Q)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (running_code.integrate_kronecker, set()),
        (running_code.compute_van_loan, {"noise_stiff"}),
        (solve_lyapunov, {"noise_singular"}),
        (lambda A, Q, dt: Q * dt, {"noise_covariance", "noise_stiff", "noise_singular"}),
        (
            lambda A, Q, dt: running_code.integrate_kronecker(A.T, Q, dt),
            {"noise_covariance", "noise_stiff", "noise_singular"},
        ),
    ],
)
def test_noise_covariance_fails_the_expected_checks(function, expected):
    assert get_failed_checks(run_suite(function, "zoh", operation="noise_covariance")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["d2c", "noise_covariance"])
def test_operation_of_control_s2z_passes_its_baseline(operation, tmp_path):
    suite = Suite("control_s2z", "zoh", operation=operation, profile="quick")
    assert {result.status for result in suite.record(tmp_path / "baseline.json").results} == {
        "pass"
    }
    assert {result.status for result in suite.run(tmp_path / "baseline.json").results} == {"pass"}


@pytest.mark.parametrize(
    ("target", "method", "arguments", "message"),
    [
        ("scipy", "zoh", {"operation": "d2c"}, "does not declare the operation d2c"),
        (solve_lyapunov, "tustin", {"operation": "noise_covariance"}, "whose method is zoh"),
        (solve_lyapunov, "zoh", {"signature": "A, Q, dt"}, "need each other"),
        (invert_zoh, "zoh", {"operation": "d2d"}, "unknown operation 'd2d'"),
    ],
)
def test_operation_rejects_inconsistent_arguments(target, method, arguments, message):
    with pytest.raises(UsageError, match=message):
        Suite(target, method, **arguments).run()


def discretize_in_type(A, B, dt, dtype):
    n, m = B.shape
    block = np.zeros((n + m, n + m), dtype)
    block[:n] = np.hstack([A, B])
    exponential = scipy.linalg.expm(block * dt)
    return exponential[:n, :n], exponential[:n, n:]


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda A, B, dt: discretize_in_type(A, B, dt, A.dtype), "pass"),
        (lambda A, B, dt: discretize_in_type(A, B, dt, float), "fail"),
        (lambda A, B, dt: discretize_in_type(A.real, B, dt, complex), "fail"),
        (
            lambda A, B, dt: discretize_in_type(A.astype(float, casting="safe"), B, dt, float),
            "skipped",
        ),
    ],
)
def test_complex_matrices_must_be_kept_or_refused(function, status):
    results = run_suite(function, "zoh", signature="A, B, dt", checks="complex_matrices")
    assert results["complex_matrices"].status == status


def test_special_values_find_nan_at_zero_gain():
    def design_shelf(db, dt):
        gain = 10 ** (db / 20)
        return scipy.signal.bilinear([1, gain * np.float64(db) / db], [1, 1], 1 / dt)

    shelf = Family(lambda db: ([1, 10 ** (db / 20)], [1, 1]), db=(-24, 24), dt=0.5)
    results = run_suite(design_shelf, "tustin", family=shelf)
    assert get_failed_checks(results) == {"special_values"}
    assert results["special_values"].message.startswith("at db=0, dt=0.5")
