"""The checks of large systems, hidden modes, and the integer arithmetic of the references."""

from math import comb, frexp, perm

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from conformance import Case, Suite
from conformance._reference import polynomials as poly
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import mp
from conformance._reference.registry import SPECS
from control_s2z.signal import cont2discrete
from tests.helpers.discretizers import discretize_zoh, wrap_in_float32


def evaluate_taylor(order, M):
    result = identity = np.eye(len(M), dtype=M.dtype)
    for k in range(order, 0, -1):
        result = identity + M @ result / k
    return result


def evaluate_pade(order, M):
    terms = [
        np.linalg.matrix_power(M, k) * (comb(order, k) / perm(2 * order, k))
        for k in range(order + 1)
    ]
    return np.linalg.solve(sum(terms[::2]) - sum(terms[1::2]), sum(terms))


def compute_max_entry(M):
    return abs(M).max()


def compute_infinity_norm(M):
    return abs(M).sum(axis=1).max()


def make_zoh(measure_size, approximate, order, threshold):
    def expm(M):
        power = 2 ** max(0, frexp(measure_size(M) / threshold)[1])
        return np.linalg.matrix_power(approximate(order, M / power), power)

    return lambda A, B, dt: discretize_zoh(A, B, dt, expm)


def run_zoh_check(function, check, **arguments):
    return Suite(function, "zoh", signature="A, B, dt", checks=check, **arguments).run().results[0]


# Each order and threshold is accurate to rounding if the threshold applies to a norm.
ALGORITHMS = [
    (evaluate_taylor, 8, 1 / 16),
    (evaluate_taylor, 12, 0.1),
    (evaluate_taylor, 20, 1 / 8),
    (evaluate_taylor, 18, 1.0),
    (evaluate_taylor, 30, 0.25),
    (evaluate_taylor, 40, 0.5),
    (evaluate_pade, 3, 0.015),
    (evaluate_pade, 6, 0.5),
    (evaluate_pade, 9, 2.1),
    (evaluate_pade, 13, 0.25),
    (evaluate_pade, 13, 5.37),
]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_same_sign_detects_scaling_by_largest_entry(algorithm):
    result = run_zoh_check(make_zoh(compute_max_entry, *algorithm), "same_sign")
    assert result.status == "fail"
    assert "max|Aᵢⱼ|" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("algorithm", ALGORITHMS[1::3])
def test_same_sign_accepts_scaling_by_norm(algorithm, precision):
    function = make_zoh(compute_infinity_norm, *algorithm)
    function = wrap_in_float32(function) if precision == "float32" else function
    assert run_zoh_check(function, "same_sign", precision=precision).status == "pass"


def test_same_sign_detects_scaling_by_largest_entry_in_float32():
    function = wrap_in_float32(make_zoh(compute_max_entry, evaluate_pade, 6, 0.5))
    assert run_zoh_check(function, "same_sign", precision="float32").status == "fail"


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse"])
def test_same_sign_accepts_schur_coordinates(method):
    def discretize_in_schur_form(A, B, C, D, dt):
        T, Q = scipy.linalg.schur(A)
        return scipy.signal.cont2discrete((T, Q.T @ B, C @ Q, D), dt, method)[:4]

    suite = Suite(discretize_in_schur_form, method, signature="A, B, C, D, dt", checks="same_sign")
    assert [result.status for result in suite.run().results] == ["pass"]


def test_same_sign_accepts_refusal_above_48_states():
    def discretize_with_size_limit(A, B, dt):
        if len(A) > 48:
            raise ValueError("A has more than 48 states")
        return discretize_zoh(A, B, dt)

    result = run_zoh_check(discretize_with_size_limit, "same_sign")
    assert (result.status, result.declined) == ("pass", 4)


@pytest.mark.slow
def test_drawn_sizes_detects_error_at_multiples_of_block_size():
    def skip_last_full_block(A, B, dt):
        Ad, Bd = discretize_zoh(A, B, dt)
        Bd[-1] *= len(A) % 8 != 0 or len(A) > 32
        return Ad, Bd

    assert run_zoh_check(skip_last_full_block, "many_states").status == "pass"
    assert run_zoh_check(skip_last_full_block, "drawn_sizes").status == "fail"


@pytest.mark.slow
def test_drawn_sizes_grows_with_profile():
    quick, default = (
        run_zoh_check(discretize_zoh, "drawn_sizes", profile=profile)
        for profile in ("quick", "default")
    )
    assert (quick.status, default.status) == ("pass", "pass")
    assert quick.decided < 30 < default.decided


def make_wls_target(gain, cancels):
    """Fit with numpy. In the case below, the mode s = −1 is unobservable."""

    def fit(system, dt, method, frequencies, order):
        s = 1j * np.array(frequencies)
        den = np.poly(np.exp(np.array([-np.inf if cancels else -1.0, -3.0]) * dt))
        z = np.exp(s * dt)
        basis, desired = np.vander(z, order + 1) / np.polyval(den, z)[:, None], 1 / (s + 3)
        num = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[desired.real, desired.imag])[0]
        return (*scipy.signal.tf2ss(gain * num, den), dt)

    return fit


HIDDEN_MODE_CASE = Case(
    ([[-4.0, -3.0], [1.0, 0.0]], [[1.0], [0.0]], [[1.0, 1.0]], [[0.0]]),
    0.5,
    {"frequencies": [0.2, 1.0, 1.8, 2.6, 3.4, 4.2], "order": 2},
)


@pytest.mark.parametrize("cancels", [False, True])
def test_response_accepts_wls_with_or_without_hidden_mode(cancels):
    Suite(make_wls_target(1, cancels), "wls").replay("response", HIDDEN_MODE_CASE)
    with pytest.raises(AssertionError, match="frequency response"):
        Suite(make_wls_target(1.0001, cancels), "wls").replay("response", HIDDEN_MODE_CASE)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tf", "ss"])
def test_cont2discrete_passes_wls_response(form):
    assert Suite(cont2discrete, "wls", forms=form, checks=["response", "high_order"]).run().ok


@pytest.mark.parametrize(
    "roots", [[7e-18], [95.0, 0.5], [-1.25, -3e7, -1e-9], [3e3j, -3e3j], [-800.0, -2.0]]
)
@pytest.mark.parametrize("start", [0, 0.3])
def test_compute_exp_powers_interpolates_exponential(roots, start):
    powers = poly.compute_exp_powers(poly.to_real_poly(poly.polyfromroots(roots)), 3, mp.mpf(start))
    for k, power in enumerate(powers):
        expected = [mp.exp(poly.to_mp(root) * (mp.mpf(start) + k)) for root in roots]
        errors = [poly.polyval(power, root) - x for root, x in zip(roots, expected, strict=True)]
        assert poly.max_abs(errors) < 1e-80 * max(1, poly.max_abs(expected))


@pytest.mark.parametrize(
    "den", [[1, 0], [1, 7e-18], [1, -13], [1, 3e7], [1, 1, 4], [1, 1e-12, 1e-24], [1, 0, 9e6]]
)
def test_matched_triangular_reference_equals_foh_for_one_section(den):
    plant = poly.Rational.from_polynomials((mp.one,), poly.to_poly(den))
    actual, expected = (SPECS[name].reference(plant, {}) for name in ("matched_triangular", "foh"))
    for x, y in ((actual.num, expected.num), (actual.den, expected.den)):
        assert poly.max_abs(poly.combine_linearly((1, -1), (x, y))) < 1e-75 * poly.max_abs(y)


@pytest.mark.parametrize("density", [1.0, 0.3])
def test_to_rationals_matches_resolvent(density):
    rng = np.random.default_rng(0)
    shapes = (9, 9), (9, 2), (3, 9), (3, 2)
    system = tuple((rng.normal(size=x) * (rng.random(x) < density)).tolist() for x in shapes)
    (A, B, C, D), s = map(mp.matrix, system), mp.mpc(0.5, 2)
    expected = C * mp.inverse(s * mp.eye(9) - A) * B + D
    errors = [h(s) - x for h, x in zip(to_rationals(system), expected, strict=True)]
    assert poly.max_abs(errors) < 1e-90
