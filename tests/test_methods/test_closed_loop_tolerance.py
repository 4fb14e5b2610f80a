"""`closed_loop` with a required plant tolerance, a dead time or a sensor."""

import numpy as np
import pytest
import scipy.optimize

import control_s2z as s2z
from control_s2z._methods.closed_loop import search
from tests.helpers.dead_time_simulation import (
    compute_loop_error,
    simulate_analog_loop,
    simulate_digital_loop,
)
from tests.helpers.loops import COUPLED, DRIVE, compute_pole_radius, s

approx = pytest.approx


@pytest.fixture(autouse=True)
def _disable_random_starts(monkeypatch):
    monkeypatch.setattr(search, "_RANDOM_START_COUNT", 0)


def design_drive_controller(**options):
    K, P = DRIVE
    return s2z.discretize(K, 1e-3, "closed_loop", plant=P, latency=1e-3, **options)


def compute_max_pole_radius(Kd, P, tolerance, latency_periods):
    return max(
        compute_pole_radius(Kd, P, 1 + x, latency_periods)
        for x in np.linspace(-1, 1, 41) * tolerance
    )


def test_plant_tolerance_keeps_drive_stable_with_shifted_resonance():
    nominal = design_drive_controller(plant_tolerance=0)
    robust = design_drive_controller()
    P = DRIVE[1]
    assert compute_pole_radius(nominal.ss(), P, 1.05, latency_periods=1) > 1
    assert compute_max_pole_radius(robust.ss(), P, 0.102, latency_periods=1) < 1
    assert nominal.parameters["plant_tolerance"] < 0.05 < 0.1 < robust.parameters["plant_tolerance"]
    tustin = s2z.compare(DRIVE[0], 1e-3, "tustin", plant=P, latency=1e-3)[0]
    errors = nominal.parameters["loop_error"], robust.parameters["loop_error"]
    assert errors[0] < errors[1] < tustin.loop_error / 1.2


def test_closed_loop_without_iterations_meets_tolerance_that_tustin_meets(monkeypatch):
    monkeypatch.setattr(search._MultistartSearch, "_generate_initial_guesses", lambda *_: [])
    monkeypatch.setattr(search.LocalSearch, "advance", lambda *_: None)
    Kd = design_drive_controller(plant_tolerance=0.25).ss()
    assert compute_max_pole_radius(Kd, DRIVE[1], 0.25, latency_periods=1) < 1


def test_required_tolerance_is_limited_to_analog_tolerance():
    """The analog loop is unstable from λ = 1.0526, since 1.9·λ must stay below 2."""
    K, H = 1.9 * (s + 1) / (s + 1.0001), 1 / (s + 1) ** 2
    ranking = s2z.compare(K, 0.01, "closed_loop", plant=1 / s, sensor=H)
    assert ranking.analog.plant_tolerance == approx(2 / 1.9 - 1, abs=1e-3)
    assert ranking.analog.plant_tolerance <= ranking[0].plant_tolerance < 0.1
    assert not ranking[0].warnings


def test_infeasible_tolerance_warns_with_achieved_value():
    """The DC gain fixes the controller at 1.9. The pole 1 − 1.9·λ reaches −1 at λ = 1.0526."""
    with pytest.warns(s2z.ApproximationWarning) as warning_records:
        Kd = s2z.c2d(1.9 + 0 * s, 1, "closed_loop", plant=1 / s)
    assert "plant_tolerance of 0.0526, not the required 0.1" in str(warning_records[0].message)
    assert Kd.dcgain() == approx(1.9)


@pytest.mark.slow
def test_longest_period_enforces_tolerance_and_propagates_warnings(monkeypatch):
    """The pole 1 − λT must stay inside the circle up to λ = 1.5, and the peak of S is 2/(2 − T)."""
    monkeypatch.setattr(search, "_RETRY_COUNT", 0)
    with pytest.warns(s2z.ApproximationWarning, match="at T = 1.3.* sensitivity peak"):
        T = s2z.longest_period(1 + 0 * s, 1 / s, "closed_loop", 10, plant_tolerance=0.5)
    assert 0.99 * 2 / 1.5 < T < 2 / 1.5


def test_closed_loop_pi_matches_scalar_minimization_with_dead_time_and_sensor():
    K, P, H, T = 0.3 + 0.2 / s, 1 / (s + 1), 1 / (0.3 * s + 1), 1.0
    y = simulate_analog_loop(K, P, 1.7, 0.1, 50, H)[0]

    def compute_error(Kd):
        return compute_loop_error(y, simulate_digital_loop(Kd, P, 1.7, 0.1, 50, H)[0])

    integral = s2z.c2d(0.2 / s, T, "euler")
    optimum = scipy.optimize.minimize_scalar(
        lambda gain: compute_error(gain + integral), bounds=(0.3, 0.8), options={"xatol": 1e-3}
    )
    d = s2z.discretize(K, T, "closed_loop", plant=P, plant_delay=1.7, sensor=H)
    assert d.tf().num[0][0][0] == approx(optimum.x, abs=5e-3)
    assert d.parameters["loop_error"] == approx(optimum.fun, rel=5e-3)
    assert "plant_delay=1.7" in d.to_c("pi").header


def test_mimo_closed_loop_matches_simulation_with_dead_times_and_sensors():
    K, P, H = COUPLED[0] / 4, COUPLED[1], 1 / (0.1 * s + 1)
    options = {"plant": P, "plant_delay": [0.1, 0.3], "sensor": H}
    ranking = s2z.compare(K, 0.4, ["tustin", "closed_loop"], **options)
    y = simulate_analog_loop(K, P, [0.1, 0.3], 0.05, 60, H)[0]
    y_digital = simulate_digital_loop(ranking.best.system, P, [0.1, 0.3], 0.05, 60, H)[0]
    assert ranking.best.method == "closed_loop"
    assert ranking.best.loop_error == approx(compute_loop_error(y, y_digital), rel=0.01)


@pytest.mark.parametrize("tolerance", [-0.1, 0.6, 10, np.nan])
def test_closed_loop_rejects_tolerance_out_of_range(tolerance):
    with pytest.raises(ValueError, match="plant_tolerance must"):
        design_drive_controller(plant_tolerance=tolerance)
