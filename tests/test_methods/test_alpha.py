"""The α-approximations, against Šekara and Stojić 2005."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import (
    BUTTERWORTH,
    FIFTH_ORDER,
    compute_relative_error,
    compute_substitution,
    evaluate_system,
    expand_zpk,
)

DAMPED = ([1], [1, 0.4, 0.68])
UNDAMPED = ([0.64], [1, 0, 0.64])


def assert_matches_published(result, num, den, digits):
    assert compute_relative_error(result[0], np.divide(num, den[0])) < 10.0**-digits
    assert compute_relative_error(result[1], np.divide(den, den[0])) < 10.0**-digits


def test_alpha_methods_match_sekara_example_1():
    eq_20 = 0.22908 * np.poly([-2.1133, -0.40213]), [1.2843, -1.4651, 0.86086]
    assert_matches_published(
        cont2discrete(DAMPED, 1, "multi_alpha", alphas=[0.7132, 0.3212]), *eq_20, 4
    )
    assert_matches_published(cont2discrete(DAMPED, 1, "alpha_matched"), *eq_20, 4)
    parameters = s2z.solved_parameters(DAMPED, 1, "alpha_matched")
    assert parameters["alphas"] == pytest.approx([0.7132, 0.3212], abs=5e-6)

    eq_18 = 2.812 * np.polymul([2.67, 2.329], [2.67, 2.329]), [90.29, -103, 60.52]
    result = cont2discrete(DAMPED, 1, "alpha_warped")
    assert_matches_published(result, *eq_18, 3)
    assert result[2] == 1
    parameters = s2z.solved_parameters(DAMPED, 1, "alpha_warped")
    assert parameters == pytest.approx({"alpha": 0.53401, "step": 1.06063}, abs=5e-6)


def test_hold_alpha_matches_sekara_example_2():
    matched = cont2discrete(UNDAMPED, 1, "alpha_matched", hold_alpha=0.5)
    assert_matches_published(
        matched, 0.026104 * np.poly([-0.10511, -1, -9.5134]), [1, -1.3934, 1, 0], 4
    )
    tustin = cont2discrete(UNDAMPED, 1, "multi_alpha", alphas=[0.5, 0.5], hold_alpha=0.5)
    assert_matches_published(tustin, [2, 6, 6, 2], [29, -42, 29, 0], 14)
    t = np.arange(31)
    for (num, den, _), epsilon, digits in ((matched, 0.052, 3), (tustin, 1.0001, 4)):
        step = ct.step_response(ct.tf(num[0], den, 1), t).outputs
        assert round(float(np.abs(step - 1 + np.cos(0.8 * t)).max()), digits) == epsilon


def test_alpha_matched_matches_sekara_example_3():
    zeros, poles, gain, _ = cont2discrete(BUTTERWORTH, 0.5, "alpha_matched", output="zpk")
    published = [-1.6406, -0.99664, -0.86104, -0.84193, -0.79103, -0.55494]
    # Three close zeros are printed to four digits only; their polynomial agrees to all five.
    assert compute_relative_error(np.poly(zeros), np.poly(published)) < 1e-5
    sections = np.poly1d([1, -1.2236, 0.38063]) * [1, -1.3175, 0.49307] * [1, -1.5562, 0.77196]
    assert compute_relative_error(np.poly(poles), sections.coeffs) < 1e-4
    assert gain == pytest.approx(1.1816e-4, abs=5e-9)


@pytest.mark.parametrize("T", [0.3, 1e-4])
@pytest.mark.parametrize(
    ("zeros", "poles"),
    [
        ([-2], [-1, -1 + 1j, -1 - 1j]),
        ([1j, -1j], [0, 0, -3]),
        ([1j, -1j], [0, 0]),
        ([-1 + 1j, -1 - 1j], [-2, -2]),
        ([-1 + 1j, -1 - 1j], [2, -1e5]),
        ([], [2j, -2j, 2j, -2j]),
        ([0], [1 + 1j, 1 - 1j]),
    ],
)
def test_alpha_matched_maps_poles_of_any_real_system(zeros, poles, T):
    result = cont2discrete(expand_zpk(zeros, poles), T, "alpha_matched", output="zpk")
    expected_den = np.poly(np.exp(np.multiply(poles, T)))
    assert compute_relative_error(np.poly(result[1]), expected_den) < 1e-12
    actual = evaluate_system(result[:3], [np.exp(0.1j * T)])
    assert compute_relative_error(actual, evaluate_system((zeros, poles, 1), [0.1j])) < T


@pytest.mark.parametrize("den", [[1, 3, 2], [1, 2, 1], [1, 1, 0], [1, 0, 0], [1, -1, 4], [1, 0, 9]])
def test_solved_alphas_reproduce_result(den):
    system = [1, 1, 5], den
    parameters = s2z.solved_parameters(system, 0.2, "alpha_warped")
    warped = compute_substitution(
        *system, parameters["step"], [1, -1], [parameters["alpha"], 1 - parameters["alpha"]]
    )
    assert_matches_published(cont2discrete(system, 0.2, "alpha_warped"), *warped, 12)
    first, second = (
        np.poly1d([a, 1 - a]) * 0.2
        for a in s2z.solved_parameters(system, 0.2, "alpha_matched")["alphas"]
    )
    delta = np.poly1d([1, -1])
    eq_19 = [
        (c[0] * delta**2 + c[1] * delta * second + c[2] * first * second).coeffs for c in system
    ]
    assert_matches_published(cont2discrete(system, 0.2, "alpha_matched"), *eq_19, 12)


@pytest.mark.parametrize(
    ("system", "method", "options", "message"),
    [
        (([1], [1, 0, 2500]), "alpha_matched", {}, "no real solution"),
        (([1], [1, 0, 1600]), "alpha_warped", {}, "no real solution"),
        (FIFTH_ORDER, "alpha_warped", {}, "second-order"),
        (([1], [1, 1j]), "alpha_matched", {}, "real coefficients"),
        (DAMPED, "multi_alpha", {"alphas": [0.5]}, "alphas.*order 2"),
        (DAMPED, "multi_alpha", {"alphas": [0.5, 2]}, "alphas"),
        (DAMPED, "alpha_matched", {"hold_alpha": -1}, "hold_alpha"),
    ],
)
def test_alpha_methods_reject_invalid_input(system, method, options, message):
    with pytest.raises(ValueError, match=message):
        cont2discrete(system, 0.1, method, **options)
