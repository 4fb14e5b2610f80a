"""Fractional-time prediction, against the continuous response in closed form."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import BRAILEANU, compute_relative_error, evaluate_system, expand_zpk

T = 0.1
SYSTEM = ([2, 1, 3], [1, 2, 6, 5])


def compute_signals(system, t):
    """Return an input in the basis of frequencies=[0, 3], and its forced plus free response."""
    gain, sine = evaluate_system(system, [0, 3j])
    free_response = sum(np.exp(pole * t) for pole in np.roots(system[1])).real
    return 1 + np.cos(3 * t), (gain + sine * np.exp(3j * t)).real + free_response


@pytest.mark.parametrize("latest_output", [False, True])
@pytest.mark.parametrize("fraction", [0, 0.3, 1])
@pytest.mark.parametrize("system", [SYSTEM, BRAILEANU, ([1, 3], [1, 2]), ([1], [1, 9000, 2e7])])
def test_taps_are_exact_for_basis_inputs(system, fraction, latest_output):
    g, f = s2z.predictor(system, T, frequencies=[0, 3], latest_output=latest_output).taps(fraction)
    x, y = compute_signals(system, T * np.arange(20.0, -1, -1))
    expected = compute_signals(system, T * (20 + fraction))[1]
    predicted = f @ x[: len(f)] - g @ y[1 - latest_output :][: len(g)]
    assert abs(predicted - expected) < 1e-9 * np.abs(y).max()


def test_taps_are_exact_for_system_modes():
    # The response of 1/(s + 1)² to t·e^−t is t³·e^−t/6.
    g, f = s2z.predictor(([1], [1, 2, 1]), T).taps(0.4)
    t = T * np.array([7.4, 7, 6, 5])
    x, y = t * np.exp(-t), t**3 * np.exp(-t) / 6
    assert f @ x[1:] - g @ y[2:] == pytest.approx(y[0], rel=1e-12)


@pytest.mark.parametrize("poles", [[0, 0, -1], [-1e6, -2e6, -3e6, -1], [-1, -1 + 1j, -1 - 1j]])
def test_taps_at_zero_fraction_match_cont2discrete(poles):
    system = expand_zpk([], poles)
    g, f = s2z.predictor(system, T, frequencies=[0, 2], delay=0.13).taps(0)
    num, den, _ = cont2discrete(system, T, "g_ewd", frequencies=[0, 2], delay=0.13)
    assert compute_relative_error(f, num) < 1e-13
    assert compute_relative_error(g, den[1 : len(poles) + 1]) < 1e-13


@pytest.mark.parametrize("latest_output", [False, True])
@pytest.mark.parametrize("method", ["g_ewd", "t_ewd"])
def test_predict_and_step_agree_for_varying_fraction(method, latest_output):
    predictor = s2z.predictor(SYSTEM, T, method, frequencies=[0, 3, 5], latest_output=latest_output)
    k, fractions = np.arange(60), np.random.default_rng(0).random(60)
    x, y = compute_signals(SYSTEM, T * k)
    predicted = predictor.predict(x, fractions, y)
    expected = compute_signals(SYSTEM, T * (k + fractions))[1]
    assert compute_relative_error(predicted[10:], expected[10:]) < 1e-9
    assert compute_relative_error(list(map(predictor.step, x, fractions, y)), predicted) < 1e-12
    predictor.reset()
    stepwise = list(map(predictor.step, x, fractions))
    assert compute_relative_error(stepwise, predictor.predict(x, fractions)) < 1e-11
    per_sample = predictor.predict(x, np.full(60, 0.25))
    assert compute_relative_error(predictor.predict(x, 0.25), per_sample) < 1e-12


def test_predict_converges_from_zero_initial_state():
    t = T * np.arange(600)
    predictor = s2z.predictor(SYSTEM, T, frequencies=[0, 3])
    predicted = predictor.predict(compute_signals(SYSTEM, t)[0], 0.6)
    expected = compute_signals(SYSTEM, t + 0.6 * T)[1]
    assert compute_relative_error(predicted[-20:], expected[-20:]) < 1e-9


def test_chebyshev_matrices_interpolate_taps():
    predictor = s2z.predictor(BRAILEANU, T, frequencies=[4, 20])
    for matrix, taps in zip(predictor.chebyshev, predictor.taps(0.3), strict=True):
        assert compute_relative_error(chebval(-0.4, matrix), taps) < 1e-13


def test_predictor_rejects_invalid_arguments():
    predictor = s2z.predictor(SYSTEM, T)
    for call, message in [
        (lambda: predictor.taps(1.5), "fraction"),
        (lambda: predictor.predict([1, 2], [0.5] * 3), "fraction"),
        (lambda: predictor.predict([1, 2], 0.5, [1]), "y must"),
        (lambda: predictor.step(np.nan, 0.5), "x must"),
        (lambda: s2z.predictor(SYSTEM, T, "zoh"), "method"),
        (lambda: s2z.predictor((-1, [[1, 1]], 1, 0), T), "one input"),
        (lambda: s2z.predictor(([1], [1, 0, (np.pi / T) ** 2]), T, "t_ewd"), "alias"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
