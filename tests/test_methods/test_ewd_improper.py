"""The extended window designs keep the derivative terms of an improper system."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z

s, T = ct.tf("s"), 0.01
CONTROLLERS = [
    2 + 10 / s + 0.005 * s,
    2 + 10 / s + 0.5 * s,
    1 + 0.1 * s,
    s,
    (s + 1) ** 3 / s**2,
    (s + 2) * (s + 5) / (s + 20),
    (s + 1) * (s + 2) * (s + 30) / s / (s + 50),
    1 + 0.1 * s + s / (s**2 + 25),
]


def test_g_ewd_of_pid_has_trapezoidal_integral_and_backward_difference():
    result, z = s2z.c2d(CONTROLLERS[0], T, "g_ewd"), np.exp(1j * np.array([0.01, 1, 3]))
    # Exactness for 1, t and t² adds Ki·T²/12 to Kd, which is the trapezoidal rule's leading error.
    derivative_gain = 0.005 - 10 * T**2 / 12
    expected = 2 + 10 * T / 2 * (z + 1) / (z - 1) + derivative_gain * (z - 1) / (T * z)
    assert result(z) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("method", ["g_ewd", "t_ewd"])
@pytest.mark.parametrize("controller", CONTROLLERS)
def test_ewd_default_is_accurate_at_low_frequencies(controller, method):
    omega = np.array([0.01, 0.1, 1, 3])
    result = s2z.c2d(controller, T, method)
    assert result(np.exp(1j * omega * T)) == pytest.approx(controller(1j * omega), rel=0.05)


@pytest.mark.parametrize("method", ["g_ewd", "t_ewd"])
def test_ewd_extends_basis_to_number_of_zeros(method):
    result = s2z.c2d(1 + 0.1 * s + 0.01 * s**2, T, method, frequencies=[0])
    times = T * np.arange(10)
    outputs = ct.forced_response(result, times, times**2).outputs
    assert outputs[2:] == pytest.approx((times**2 + 0.2 * times + 0.02)[2:], rel=1e-10)


def test_t_ewd_rejects_order_below_number_of_zeros():
    with pytest.raises(ValueError, match="at least that of the system, 2"):
        s2z.c2d(CONTROLLERS[0], T, "t_ewd", order=1)
