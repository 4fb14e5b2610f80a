"""Dead time."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import (
    compute_hold_response,
    compute_relative_error,
    evaluate_system,
    expand_zpk,
)

LAG = ([3], [1, 3])
Z = np.exp(1j * np.array([0.05, 0.7, 2.0]))


@pytest.mark.parametrize("delay", [0.03, 0.2, 0.25, 1.97])
@pytest.mark.parametrize("method", ["zoh", "foh", "causal_foh", "impulse", "impulse_corrected"])
@pytest.mark.parametrize("zeros", [[-1.0], [-1.0, 2.0]])
def test_holds_absorb_delay_exactly(zeros, method, delay):
    poles = [-2 + 1j, -2 - 1j, 0.0] if method.startswith("impulse") else [-2 + 1j, -2 - 1j]
    expected = compute_hold_response(zeros, poles, 1, 0.1, method, np.angle(Z) / 0.1, delay)
    tf = expand_zpk(zeros, poles)
    for system in (tf, (zeros, poles, 1), scipy.signal.tf2ss(*tf)):
        result = cont2discrete(system, 0.1, method, delay=delay)
        assert compute_relative_error(evaluate_system(result[:-1], Z), expected) < 1e-11


def test_zoh_delay_matches_matlab_example():
    result = ct.tf(10, [1, 3, 10]).sample(0.1, "zoh", delay=0.25)
    assert result.num[0][0] == pytest.approx([0.01187, 0.06408, 0.009721], rel=5e-4)
    assert result.den[0][0] == pytest.approx([1, -1.655, 0.7408, 0, 0, 0], rel=5e-4)


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched", "g_ewd"])
@pytest.mark.parametrize(("delay", "delay_samples"), [(0.3, 3), (0.1 + 0.2, 3), (0.7, 7), (0, 0)])
def test_integer_delay_shifts_coefficients(method, delay, delay_samples):
    num, den, _ = cont2discrete(LAG, 0.1, method)
    delayed = cont2discrete(LAG, 0.1, method, delay=delay)
    assert delayed[0][0].tolist() == [0] * delay_samples + num[0].tolist()
    assert delayed[1].tolist() == den.tolist() + [0] * delay_samples


@pytest.mark.parametrize(("delay", "delay_samples"), [(0.25, 3), (0.35, 4), (0.24, 2), (0.01, 0)])
def test_fractional_delay_is_rounded_with_warning(delay, delay_samples):
    with pytest.warns(s2z.ApproximationWarning, match=f"rounded to {delay_samples}.*thiran_order"):
        assert len(cont2discrete(LAG, 0.1, "tustin", delay=delay)[1]) == 2 + delay_samples


@pytest.mark.parametrize(("max_order", "integer_samples"), [(1, 2), (2, 1), (3, 0), (9, 0)])
def test_thiran_order_is_upper_bound(max_order, integer_samples):
    allpass = s2z.thiran(0.24 - integer_samples * 0.1, 0.1)(Z) * Z**-integer_samples
    expected = evaluate_system(cont2discrete(LAG, 0.1, "tustin")[:2], Z) * allpass
    for system in (LAG, (-3, 1, 3, 0), ([], [-3], 3)):
        result = cont2discrete(system, 0.1, "tustin", delay=0.24, thiran_order=max_order)
        assert compute_relative_error(evaluate_system(result[:-1], Z), expected) < 1e-12


@pytest.mark.parametrize("delay_samples", [0.2, 2.4, 7.5, 300.25])
def test_thiran_has_unit_gain_and_requested_group_delay(delay_samples):
    allpass = s2z.thiran(delay_samples * 0.5, 0.5)
    assert np.abs(allpass(Z)) == pytest.approx(1)
    assert -np.angle(allpass(np.exp(1e-4j))) / 1e-4 == pytest.approx(delay_samples, rel=1e-7)
    assert len(allpass.den[0][0]) == np.ceil(delay_samples) + 1


def test_thiran_of_integer_samples_is_pure_delay():
    assert s2z.thiran(0.3, 0.1).den[0][0].tolist() == [1, 0, 0, 0]
    assert s2z.thiran(0.3, 0.1).num[0][0].tolist() == [1]
    assert s2z.thiran(0, 0.1)(2.0) == 1


@pytest.mark.parametrize("method", ["zoh", "foh", "causal_foh", "g_ewd"])
@pytest.mark.filterwarnings("ignore:the result is far")  # g_ewd holds a delayed feedthrough
def test_c2d_accepts_delay_per_input_or_channel(method):
    plant = ct.ss([[-1, 2], [-3, -4]], np.eye(2), [[1, 1], [1, 2]], [[1, 2], [0, 3]])
    for system, delay in (
        (plant, [0.25, 0.0]),
        (plant, [0.03, 0.17]),
        (ct.tf(plant), [[0.25, 0], [0.1, 0.07]]),
    ):
        result = s2z.c2d(system, 0.1, method, delay=delay)(Z[1])
        for (i, j), channel_delay in np.ndenumerate(np.broadcast_to(delay, (2, 2))):
            channel = s2z.c2d(ct.tf(plant[i, j]), 0.1, method, delay=channel_delay)
            assert result[i, j] == pytest.approx(channel(Z[1]), rel=1e-10)


def test_cont2discrete_delays_static_gain_and_derivative():
    for system in (([2], [1]), ([], [], [], 2)):
        actual = evaluate_system(cont2discrete(system, 0.1, "zoh", delay=0.15)[:-1], Z)
        assert compute_relative_error(actual, 2 / Z**2) < 1e-15
        actual = evaluate_system(cont2discrete(system, 0.1, "foh", delay=0.025)[:-1], Z)
        assert compute_relative_error(actual, 1.5 + 0.5 / Z) < 1e-15
    num, den, _ = cont2discrete(([1, 0], [1]), 0.5, "euler", delay=0.5)
    assert (num.tolist(), den.tolist()) == ([[2, -2]], [1, 0])


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (LAG, {"delay": -0.1}, "negative"),
        (LAG, {"delay": np.nan}, "delay must be finite"),
        (LAG, {"delay": True}, "delay"),
        (LAG, {"delay": [0.1, 0.2]}, "shape"),
        (LAG, {"delay": 1e9}, "limit of 100000"),
        (LAG, {"delay": 1e308}, "limit of 100000"),
        ((-3, 1, 3, 0), {"delay": 9000}, "limit of 5000"),
        ((-3, 1, [[1], [2]], 0), {"delay": [[0.1], [0.2]]}, "transfer function"),
        (LAG, {"delay": 0.15, "thiran_order": 2}, "absorbs"),
        (LAG, {"delay": 0.15, "thiran_order": -1}, "thiran_order"),
    ],
)
def test_cont2discrete_rejects_invalid_delay(system, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cont2discrete(system, 0.1, "zoh", **options)
