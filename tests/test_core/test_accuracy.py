"""Coefficients and responses against 80-digit references."""

import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.marks import ignore_ringing_warnings
from tests.helpers.reference import (
    compute_hold,
    compute_hold_response,
    compute_relative_error,
    compute_substitution,
    evaluate_sos,
    evaluate_system,
    expand_zpk,
    get_required_options,
    make_random_roots,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::control_s2z.PrecisionWarning", "ignore::control_s2z.StabilityWarning"
)

HOLDS = ["zoh", "foh", "impulse", "impulse_corrected", "causal_foh"]
RULES = {
    "tustin": ([2, -2], [1, 1]),
    "euler": ([1, -1], [0, 1]),
    "al_alaoui": ([8, -8], [7, 1]),
    "skg": ([24, -24, 0, 0], [9, 19, -5, 1]),
    "hamming_2": ([72, 0, -48, -24], [25, 91, 43, 9]),
    "boole": ([45, 0, 0, 0, -45], [14, 64, 24, 64, 14]),
    "bdf": ([3, -4, 1], [2, 0, 0]),
    "adams_bashforth": ([2, -2, 0], [0, 3, -1]),
}


def generate_random_cases(order):
    rng = np.random.default_rng(order)
    for T in (0.5, 0.03, 1e-4):
        decades = (-1, rng.choice([1, 3]))
        zeros = make_random_roots(rng, rng.integers(order), decades)
        yield zeros, make_random_roots(rng, order, decades), T


@pytest.mark.parametrize("order", range(1, 11))
@pytest.mark.parametrize("method", RULES)
@ignore_ringing_warnings
def test_substitution_coefficients_match_reference(method, order):
    for zeros, poles, T in generate_random_cases(order):
        system = expand_zpk(zeros, poles)
        expected = compute_substitution(*system, T, *RULES[method])
        for result, expected_part in zip(cont2discrete(system, T, method), expected, strict=False):
            assert compute_relative_error(result, expected_part) <= 1e-13


@pytest.mark.parametrize("order", range(1, 11))
@pytest.mark.parametrize("method", HOLDS)
@ignore_ringing_warnings
def test_hold_coefficients_match_reference(method, order):
    for zeros, poles, T in generate_random_cases(order):
        expected = compute_hold(zeros, poles, 1, T, method)
        result = cont2discrete(expand_zpk(zeros, poles), T, method)
        assert compute_relative_error(result[0], expected[0]) <= 1e-11
        assert compute_relative_error(result[1], expected[1]) <= 1e-11


@pytest.mark.parametrize("poles", [[-1.0] * 10, [0.0] * 10, [-500.0, -600.0], [-1e7, -1.0, 0.0]])
@pytest.mark.parametrize("method", HOLDS)
def test_holds_are_accurate_for_repeated_and_stiff_poles(method, poles):
    result = cont2discrete(expand_zpk([], poles), 0.1, method)
    for part, expected in zip(result, compute_hold([], poles, 1, 0.1, method), strict=False):
        assert compute_relative_error(part, expected) <= 1e-11


@pytest.mark.parametrize("kind", ["lowpass", "highpass", "elliptic"])
@pytest.mark.parametrize("method", ["tustin", "schneider", "zoh", "foh"])
def test_high_order_filter_is_accurate_at_fast_sampling(method, kind):
    if kind == "elliptic":
        zpk = scipy.signal.ellip(14, 0.5, 100, 1, analog=True, output="zpk")
    else:
        zpk = scipy.signal.butter(14, 1, kind, analog=True, output="zpk")
    T, frequencies = 1e-3, np.geomspace(0.05, 3000, 23)
    z = np.exp(1j * frequencies * T)
    if method in HOLDS:
        expected = compute_hold_response(*zpk, T, method, frequencies)
    else:
        sigma = (z + 1) / 2 if method == "tustin" else (5 * z + 8 - 1 / z) / 12
        expected = evaluate_system(zpk, np.expm1(1j * frequencies * T) / sigma / T)
    for system in (zpk, scipy.signal.zpk2tf(*zpk)):
        assert compute_relative_error(evaluate_sos(s2z.sos(system, T, method), z), expected) < 1e-7
        actual = evaluate_system(cont2discrete(system, T, method, output="ss")[:4], z)
        assert compute_relative_error(actual, expected) < 1e-7
    actual = evaluate_system(cont2discrete(zpk, T, method)[:3], z)
    assert compute_relative_error(actual, expected) < 1e-7


@pytest.mark.parametrize("method", s2z.methods())
@ignore_ringing_warnings
def test_cont2discrete_forms_have_same_response(method):
    if s2z.methods()[method].family in ("fit", "auto", "closed_loop"):
        pytest.skip("an iterated fit agrees between forms only as far as it has converged")
    zeros, poles = (
        ([-3], [-1 + 2j, -1 - 2j])
        if method == "alpha_warped"
        else ([-1.5], [-1, -2, -1 + 2j, -1 - 2j])
    )
    T, z = 0.1, np.exp(1j * np.array([0.01, 0.2, 1.0, 2.5]))
    options = get_required_options(method, T, len(poles))
    tf = expand_zpk(zeros, poles, 3)
    expected = evaluate_system(cont2discrete((zeros, poles, 3), T, method, **options)[:-1], z)
    for system in (tf, scipy.signal.tf2ss(*tf)):
        for output in ("tf", "zpk", "ss"):
            result = cont2discrete(system, T, method, output=output, **options)
            assert compute_relative_error(evaluate_system(result[:-1], z), expected) < 1e-9
        sections = s2z.sos(system, T, method, **options)
        assert compute_relative_error(evaluate_sos(sections, z), expected) < 1e-9


def test_zoh_preserves_tiny_entries_and_slow_modes():
    chain = np.eye(8, k=-1), np.eye(8, 1), np.eye(1, 8, 7), 0
    expected = [float(mp.mpf("1e-4") ** k / mp.factorial(k)) for k in range(1, 9)]
    np.testing.assert_allclose(cont2discrete(chain, 1e-4)[1].ravel(), expected, rtol=1e-13)

    stiff = np.diag([-1e-3, -50.0, -1e12]), np.ones((3, 1)), np.ones((1, 3)), 0
    A, B, *_ = cont2discrete(stiff, 1.0)
    np.testing.assert_allclose(A.diagonal(), np.exp([-1e-3, -50, -1e12]), rtol=1e-13)
    np.testing.assert_allclose(B.ravel(), [-np.expm1(-1e-3) * 1e3, 1 / 50, 1e-12], rtol=1e-13)


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse"])
@ignore_ringing_warnings
def test_holds_are_accurate_for_permuted_modal_model(method):
    rng, T = np.random.default_rng(0), 0.1
    pole_patterns = [[0.0], [-1e9], [-0.01 + 20j, -0.01 - 20j], [-2.0, -2.0, 0.5], [0.0, 0.0]]
    poles = [
        np.multiply(pattern, scale)
        for pattern in pole_patterns
        for scale in np.linspace(0.5, 1.5, 20)
    ]
    blocks = [scipy.signal.zpk2ss([], block, 1.0) for block in poles]
    A, C = (scipy.linalg.block_diag(*(block[k] for block in blocks)) for k in (0, 2))
    B, order = np.vstack([block[1] for block in blocks]), rng.permutation(len(A))
    system = A[np.ix_(order, order)], B[order], C[:, order], np.zeros((len(C), 1))
    w = np.array([0.3, 19.0])
    actual = evaluate_system(cont2discrete(system, T, method)[:4], np.exp(1j * w * T))
    for k in range(0, len(poles), 7):
        expected = compute_hold_response([], poles[k], 1, T, method, w)
        assert compute_relative_error(actual[:, k], expected) < 1e-12


@pytest.mark.parametrize("method", ["zoh", "foh", "causal_foh"])
@pytest.mark.parametrize("poles", [[-1.0], [1.0], [-1.0] * 4, [1j, -1j, 0.0], [-1.0, -1e-3, 2.0]])
def test_holds_are_accurate_across_series_threshold(method, poles):
    for T in np.geomspace(0.05, 2, 8):
        result = cont2discrete(expand_zpk([-3.0], poles), T, method)
        expected = compute_hold([-3.0], poles, 1, T, method)
        assert compute_relative_error(result[0], expected[0]) <= 1e-11


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched", "g_ewd"])
@pytest.mark.parametrize("integrator_count", [1, 2, 3])
def test_integrators_map_exactly_to_one(method, integrator_count):
    den = cont2discrete(expand_zpk([-0.3], [0] * integrator_count + [-1.1, -7]), 0.013, method)[1]
    with mp.workdps(60):
        quotient = np.array([mp.mpf(c) for c in den])
        for _ in range(integrator_count):
            *quotient, remainder = np.cumsum(quotient)
            assert remainder == 0


@pytest.mark.parametrize("seed", range(12))
def test_matched_adds_no_zeros_in_any_basis(seed):
    rng = np.random.default_rng(seed)
    zeros = [-0.7, -3.0][: seed % 3]
    poles = [-1, -2, -4, -1 + 2j, -1 - 2j, -6][: 3 + 3 * (seed % 2)]
    A, B, C, D = scipy.signal.tf2ss(*expand_zpk(zeros, poles))
    Q = np.linalg.qr(rng.normal(size=A.shape))[0] * 10.0 ** rng.integers(-3, 3, len(A))
    rotated = np.linalg.solve(Q, A @ Q), np.linalg.solve(Q, B), C @ Q, D
    actual = cont2discrete(rotated, 0.1, "matched", output="zpk")[0]
    np.testing.assert_allclose(np.sort(actual), np.sort(np.exp(0.1 * np.array(zeros))), rtol=1e-8)


def test_matched_ignores_noise_in_structural_zero():
    system = [[-3, -2], [1, 0]], [[1], [0]], [[1e-17, 1]], 0
    assert cont2discrete(system, 0.1, "matched", output="zpk")[0].size == 0


@pytest.mark.parametrize(
    "fast_rates", [[100, 130, 210, 280, 410, 610, 730, 800], [30, 60, 90, 200]]
)
def test_zoh_is_accurate_for_stiff_companion_form(fast_rates):
    poles = [-0.0625, -0.25, -2.5, *np.negative(fast_rates).tolist()]
    zeros = [-1.0] * (len(poles) - 2)
    system = scipy.signal.tf2ss(*expand_zpk(zeros, poles))
    w = np.array([0.1, 1.0, 3.0])
    expected = compute_hold_response(zeros, poles, 1, 1.0, "zoh", w)
    actual = evaluate_system(cont2discrete(system, 1.0)[:4], np.exp(1j * w))
    assert compute_relative_error(actual, expected) < 1e-11
    stack = s2z.signal.cont2discrete_batch(system, [1e-3, 1.0, 1.0])
    actual = evaluate_system([part[2] for part in stack[:4]], np.exp(1j * w))
    assert compute_relative_error(actual, expected) < 1e-11


@pytest.mark.parametrize("method", ["matched_triangular", "alpha_matched"])
def test_state_space_zeros_at_origin_remain_real(method):
    """These methods treat a complex pair differently from two real roots, however close."""
    zeros, poles = [0.0] * 4, [-0.36 + 0.42j, -0.36 - 0.42j] * 2
    state_space = scipy.signal.zpk2ss(zeros, poles, 1.0)
    points = np.exp(1j * np.geomspace(0.01, 3, 9))
    actual = evaluate_system(cont2discrete(state_space, 0.12, method)[:4], points)
    expected = evaluate_system(cont2discrete((zeros, poles, 1.0), 0.12, method)[:3], points)
    assert compute_relative_error(actual, expected) < 1e-9
