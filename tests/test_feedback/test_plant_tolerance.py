"""The plant tolerance of a loop, against closed forms and a scan of python-control's poles."""

import json
import math

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._feedback.analog import choose_pade_order
from control_s2z._feedback.tolerance import approximate_delay_line
from tests.helpers.loops import DRIVE, compute_pole_radius, s

approx = pytest.approx


@pytest.mark.parametrize(
    ("gain", "delay", "digital", "analog"),
    [
        # The digital loop has the pole 1 − λ·gain, and the analog one needs λ·gain·delay < π/2.
        (1.6, 0, 0.25, 0.5),
        (0.5, 0, 0.5, 0.5),
        # The digital poles are the roots of z² − z + λ·gain.
        (0.8, 1, 0.25, 0.5),
        (1.3, 1, None, math.pi / 2.6 - 1),
    ],
)
def test_plant_tolerance_of_integrator_loop_matches_closed_form(gain, delay, digital, analog):
    ranking = s2z.compare(ct.tf(gain, 1), 1, "tustin", plant=1 / s, plant_delay=delay)
    assert ranking[0].plant_tolerance == approx(digital, abs=3e-5)
    assert ranking.analog.plant_tolerance == approx(analog, abs=3e-5)


def test_plant_tolerance_does_not_scale_sensor():
    """λ·1.6/(s(s + 1)²) is stable for λ < 1.25, but with the lags in the plant for any λ."""
    K, lags = ct.tf(1.6, 1), 1 / (s + 1) ** 2
    in_sensor = s2z.compare(K, 0.01, "tustin", plant=1 / s, sensor=lags)
    assert in_sensor.analog.plant_tolerance == approx(0.25, abs=3e-5)
    assert s2z.compare(K, 0.01, "tustin", plant=lags / s).analog.plant_tolerance == 0.5


@pytest.mark.parametrize(
    ("K", "P", "T"),
    [
        (*DRIVE, 1e-3),
        # The plant's resonance passes the controller's, and the loop is stable again beyond it.
        (
            -0.02 * s / (s**2 + 0.04 * s + 100) + 0.01 / s,
            1 / (s + 1) + 0.3 * s / (s**2 + 0.02 * s + 81),
            0.02,
        ),
    ],
)
def test_plant_tolerance_matches_pole_radius_scan(K, P, T):
    row = s2z.compare(K, T, "foh", plant=P)[0]
    assert 0 < row.plant_tolerance < 0.5
    inner_scales = 1 + row.plant_tolerance * np.linspace(-1, 1, 201)
    assert max(compute_pole_radius(row.system, P, scale) for scale in inner_scales) < 1
    outer_scales = 1 + (row.plant_tolerance + 1e-4) * np.array([-1, 1])
    assert max(compute_pole_radius(row.system, P, scale) for scale in outer_scales) > 1


def test_ranking_reports_analog_metrics():
    ranking = s2z.compare(ct.tf(1.6, 1), 1, "tustin", plant=1 / s)
    expected = {"gain_margin": math.inf, "phase_margin": 90, "sensitivity_peak": 1, "overshoot": 0}
    assert ranking.analog._asdict() == approx(expected | {"plant_tolerance": 0.5})
    assert json.loads(ranking.to_json())["analog"]["plant_tolerance"] == 0.5
    assert "plant tol %" in str(ranking)
    assert " 25.0" in str(ranking)


@pytest.mark.parametrize("periods", [3, 50, 300])
def test_plant_tolerance_with_long_delay_matches_closed_form(periods):
    """z^w·(z − 1) + λ·gain is stable for λ·gain < 2·sin(π/(4w + 2))."""
    gain = 2 * math.sin(math.pi / (4 * periods + 2)) / 1.3
    loop = s2z.analyze_loop(ct.tf(gain, 1, 1), 1 / s, plant_delay=periods)
    assert loop.plant_tolerance == approx(0.3, abs=3e-5)


def test_plant_tolerance_with_long_delay_finds_instability_of_fast_resonance():
    """The resonance, at which the delay lags by 43 rad, is stable only for some of its phases."""
    Kd, P = ct.tf([0.005, 0], [1, -1], 1), 1 / (2 * s + 1) + 1.5 * s / (s**2 + 0.01 * s + 0.2)
    tolerance = s2z.analyze_loop(Kd, P, plant_delay=96).plant_tolerance
    assert 0 < tolerance < 0.1
    inner_scales = 1 + tolerance * np.linspace(-1, 1, 21)
    assert max(compute_pole_radius(Kd, P, scale, 96) for scale in inner_scales) < 1
    outer_scales = 1 + (tolerance + 1e-4) * np.array([-1, 1])
    assert max(compute_pole_radius(Kd, P, scale, 96) for scale in outer_scales) > 1


def test_plant_tolerance_with_long_delay_finds_instability_near_nyquist_frequency():
    Kd, P = ct.tf(0.15, [1, 0.99], 1), 0.4 / (s + 1) + 0.02 / (10 * s + 1)
    Kd += ct.tf(0.002, [1, -1], 1)
    tolerance = s2z.analyze_loop(Kd, P, plant_delay=60).plant_tolerance
    assert 0 < tolerance < 0.5
    radii = [compute_pole_radius(Kd, P, 1 + tolerance + offset, 60) for offset in (0, 1e-4)]
    assert radii[0] < 1 < radii[1]


@pytest.mark.parametrize("length", [1, 12, 40, 500])
@pytest.mark.parametrize(("low", "high"), [(6, 0), (30, 0), (200, 0), (6, 1), (6, 90), (90, 20)])
def test_approximate_delay_line_is_accurate_and_has_no_gain_above_one(length, low, high):
    orders = choose_pade_order(low), high and choose_pade_order(high)
    A, B, C, _ = approximate_delay_line(length, orders)
    angles = np.concatenate([np.geomspace(1e-4, 3, 60), math.pi - np.geomspace(1e-4, 3, 60)])
    pencils = np.expm1(1j * angles)[:, None, None] * np.eye(len(A)) - A
    response = (C @ np.linalg.solve(pencils, B)).ravel()
    errors = abs(response - np.exp(-1j * angles * length))
    assert errors[(angles * length <= low) | ((math.pi - angles) * length <= high)].max() < 1e-7
    assert abs(response).max() < 1 + 1e-12
