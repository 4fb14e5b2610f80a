"""Clamped outputs: an unchanged response inside the limits, and no windup at them."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import (
    compile_runner,
    compute_signal_error,
    make_step_and_sine,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS, compute_root_pair, design_resonant

s = ct.tf("s")
T = 1e-3


def compile_with_limits(system, method="tustin", limits=(-1, 1), dt=T):
    return compile_runner(s2z.discretize(system, dt, method).to_c("f", limits=limits))


@pytest.mark.parametrize(
    ("controller", "method"),
    [
        (2 + 10 / s, "tustin"),
        (2 + 10 / s, "zoh"),
        (0.01 + 50 / s, "backward_diff"),
        (5 / s, "tustin"),
        (5 / s, "zoh"),
        (2 + 10 / s + 0.05 * s / (0.005 * s + 1), "tustin"),
        (1 + 50 / s + 0.1 * s / (0.01 * s + 1), "tustin"),
        ((2 + 10 / s) / (0.001 * s + 1), "zoh"),
        ((s + 1) * (s + 5) / s**2, "tustin"),
        (2 + 10 / s + 20 * s / (s**2 + 6 * s + 1e5), "tustin"),
        ((2 * s + 10) / (s + 0.01), "tustin"),
    ],
)
def test_output_desaturates_when_error_reverses(controller, method):
    y = compile_with_limits(controller, method)(np.repeat([1.0, -0.3, 0.3], 20_000))
    assert np.abs(y).max() == 1
    assert (y[19_999], y[39_999]) == (1, -1)
    assert y[20_003] < 1
    assert y[40_003] > -1


def test_derivative_kick_does_not_reverse_output():
    y = compile_with_limits(0.5 + 1 / s + 0.05 * s / (0.005 * s + 1))(np.ones(2000))
    assert y[0] == 1
    assert y.min() > 0.35


@pytest.mark.parametrize(
    "system",
    [
        *(design(0.02) for design in DESIGNS.values()),
        design_resonant(0.02, 0, (1, 3, 5, 7)),
        ([-0.01], [2e-3, -0.1], 1.0),
        ([], [0, 0], 1e-6),
        (compute_root_pair(0.5, 1e-3), [0, *compute_root_pair(0.7, 0.8)], 1.0),
    ],
)
def test_inactive_limits_preserve_response(system):
    u = make_step_and_sine(0.02, 4000)[1]
    exact = simulate_tustin(*system, 1.0, u)
    actual = compile_with_limits(system, limits=(-1e9, 1e9), dt=1.0)(u)
    assert compute_signal_error(actual, exact) < 3e-6


@pytest.mark.parametrize(
    "system",
    [
        design_resonant(0.03, 0),
        design_resonant(0.03, 0.001),
        design_resonant(0.03, 0, (1, 3, 5, 7, 9, 11), 2.0),
        ([0], compute_root_pair(0, 0.03), 0.02),
        ([-0.01], [0, *compute_root_pair(0.001, 0.03)], 1e-3),
    ],
)
def test_limits_bound_resonator_amplitude(system):
    """Unclamped, it would keep oscillating at 100 times the limit."""
    u = 3 * np.sin(0.03 * np.arange(30_000))
    u[20_000:] = 0
    y = compile_with_limits(system, dt=1.0)(u)
    assert np.mean(np.abs(y[19_000:20_000]) == 1) > 0.5
    # A sine 5% past the limit is clamped for a fifth of the time.
    assert np.mean(np.abs(y[21_000:22_000]) == 1) < 0.2


def test_unstable_controller_stays_finite_and_recovers():
    y = compile_with_limits((2 * s + 40) / (s - 5))(np.repeat([1.0, -1.0], 40_000))
    assert (y[39_999], y[-1]) == (1, -1)
    assert y[40_000] < 1


def test_limits_round_inwards_and_may_be_one_sided():
    u = np.repeat([1.0, -1.0], 3000)
    y = compile_with_limits(2 + 10 / s, limits=(-0.1, 0.1))(u)
    assert 0.1 - 1e-8 < np.abs(y).max() <= 0.1
    for upper_limit in (None, np.inf):
        y = compile_with_limits(2 + 10 / s, limits=(0, upper_limit))(u)
        assert (y.min(), y.max()) == (0, pytest.approx(32, abs=0.01))


@pytest.mark.parametrize(
    "limits", [(1, -1), (1, 1), (1,), 3, (0, np.nan), ("0", "1"), (0, [1, 2]), (np.inf, None)]
)
def test_to_c_rejects_invalid_limits(limits):
    with pytest.raises((ValueError, TypeError), match="limits"):
        s2z.discretize(1 / s, T, "zoh").to_c("f", limits=limits)
