"""The limits on the gain of a fit outside its band."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.controllers import evaluate_discrete_zpk

s, T = ct.tf("s"), 1e-3
BAND_PASS = 280 * s / (s**2 + 280 * s + 200**2)
ANGLES = np.linspace(1e-6, np.pi, 20_000)


def compute_gains(system, method, **options):
    return abs(evaluate_discrete_zpk(s2z.discretize(system, T, method, **options).zpk(), ANGLES))


def test_least_squares_limits_band_pass_gain_to_twice_band_edge_gain():
    gains = compute_gains(BAND_PASS, "least_squares", band=(0, 1000), order=4)
    assert gains[ANGLES > 1].max() <= 2 * abs(BAND_PASS(1000j))


@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
@pytest.mark.parametrize("added_order", [0, 2, 4])
@pytest.mark.parametrize("band", [(0, 400), (0, 1000), (300, 1500), (0, 2200)])
@pytest.mark.parametrize(
    "system",
    [
        BAND_PASS,
        200**2 / (s**2 + 280 * s + 200**2),
        (s + 50) / (s + 800),
        (s**2 + 40 * s + 400**2) / (s**2 + 400 * s + 400**2),
        1e3 / s / (s + 100),
        1500**2 / (s**2 + 300 * s + 1500**2),
    ],
)
def test_least_squares_meets_out_of_band_gain_limit(system, band, added_order):
    options = {"band": band, "order": len(system.poles()) + added_order}
    outside = (band[0] > ANGLES / T) | (band[1] < ANGLES / T)
    fitted, linear = (
        compute_gains(system, m, **options)[outside] for m in ("least_squares", "wls")
    )
    system_peak = abs(system(1j * ANGLES[outside] / T)).max()
    assert fitted.max() <= max(2 * system_peak, 1.5 * linear.max())


@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("system", [BAND_PASS, 1 / (s / 300 + 1) ** 3])
def test_phase_fit_has_no_excess_high_frequency_gain(system, order):
    gains = compute_gains(system, "phase_fit", band=(0, 1000), order=order)
    assert gains[np.pi / 4 < ANGLES].max() <= 3 * abs(system(1j * np.pi / 4 / T))
