"""Loops with dead time and a sensor, against a time simulation and closed forms."""

import json
import math
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize

import control_s2z as s2z
from tests.helpers.dead_time_simulation import (
    compute_loop_error,
    compute_overshoot,
    simulate_analog_loop,
    simulate_digital_loop,
)
from tests.helpers.loops import (
    COUPLED,
    UNSTABLE,
    make_nonminimal_realization,
    s,
    scale_time_constants,
)

approx = pytest.approx
PI = 0.3 * (1 + 1 / s), 1 / (s + 1)
PID = 1.2 * (1 + 1 / (1.4 * s) + 0.4 * s / (0.02 * s + 1)), 1 / (s + 1)
PURE_DELAY = 0.3 + 0.4 / s, ct.tf(1, 1)
LAG = 2 + 1 / s, 1 / (s + 1) ** 2
SLOW_SENSOR = 1 / (0.5 * s + 1)


def rank_methods(loop, T, methods="tustin", **options):
    return s2z.compare(loop[0], T, methods, plant=loop[1], **options)


@pytest.mark.parametrize(
    ("loop", "delay", "sensor", "T", "latency", "h", "duration"),
    [
        (PI, 3.8, None, 0.5, 0.1, 0.1, 240),
        ((PI[0] / 2, PI[1]), 4, None, 0.02, 0, 0.02, 60),
        (LAG, 0, SLOW_SENSOR, 0.1, 0.04, 0.02, 40),
        (LAG, 0.02, None, 0.5, 0, 0.02, 30),
        (PID, 1, None, 0.05, 0, 0.0025, 10),
        (PURE_DELAY, 1.03, None, 0.1, 0, 0.01, 20),
        (UNSTABLE, 0.13, 1 / (0.02 * s + 1), 0.05, 0.01, 0.005, 15),
        ((0.5 / (s + 3), (s + 0.2) / (s + 1)), 2, ct.tf(2, 1), 3, 0, 0.025, 90),
        ((COUPLED[0] / 4, COUPLED[1]), [0.14, 0.3], SLOW_SENSOR, 0.2, 0.1, 0.02, 130),
        ((COUPLED[0] / 4, COUPLED[1]), [0, 0.3], None, 0.2, 0, 0.02, 60),
    ],
)
def test_loop_error_and_overshoot_match_simulation(loop, delay, sensor, T, latency, h, duration):
    ranking = rank_methods(
        loop, T, plant_delay=delay, sensor=sensor, latency=latency, load_weight=0.3
    )
    y = simulate_analog_loop(*loop, delay, h, duration, sensor)[0]
    y_digital = simulate_digital_loop(
        ranking[0].system, loop[1], delay, h, duration, sensor, latency
    )[0]
    assert ranking[0].loop_error == approx(compute_loop_error(y, y_digital, 0.3), rel=5e-3)
    assert ranking.analog.overshoot == approx(compute_overshoot(y), abs=0.1)
    assert ranking[0].overshoot == approx(compute_overshoot(y_digital), abs=0.1)


def test_overshoot_uses_plant_output():
    K, P = LAG
    expected = ct.step_info(ct.feedback(K * P, SLOW_SENSOR), np.linspace(0, 40, 4000))["Overshoot"]
    assert rank_methods(LAG, 0.1, sensor=SLOW_SENSOR).analog.overshoot == approx(expected, abs=0.01)


def test_analog_margins_match_closed_form():
    """L = 0.3·e^(−4s)/s crosses 1 at ω = 0.3, and −180° at ω = π/8."""
    analog = rank_methods(PI, 0.5, plant_delay=4).analog
    assert analog.gain_margin == approx(math.pi / 8 / 0.3)
    assert analog.phase_margin == approx(90 - math.degrees(1.2))


def test_gain_margin_is_found_at_large_phase_lag():
    """The loop gain peaks at 0.8 near 300 rad/s, where the dead time lags by 1200 rad."""
    K = 0.01 / s + 0.8 * 60 * s / (s**2 + 60 * s + 300**2)
    analog = rank_methods((K, ct.tf(1, 1)), 0.5, plant_delay=4).analog
    assert (analog.gain_margin, analog.sensitivity_peak) == approx((1.25, 5), rel=5e-3)


def test_digital_gain_margin_is_exact_for_fractional_delay():
    """The sampled plant e^(−1.3s)/s at T = 1 is (0.7z + 0.3)/(z²(z − 1))."""
    row = rank_methods((ct.tf(0.3, 1), 1 / s), 1, plant_delay=1.3)[0]

    def compute_excess_radius(gain):
        return np.abs(np.roots([1, -1, 0.7 * gain, 0.3 * gain])).max() - 1

    assert row.gain_margin == approx(scipy.optimize.brentq(compute_excess_radius, 0.3, 2) / 0.3)


@pytest.mark.parametrize(("margin_fraction", "is_stable"), [(0.9999, True), (1.0001, False)])
def test_analog_loop_is_stable_up_to_delay_margin(margin_fraction, is_stable):
    """For L = 1/s the delay margin is π/2."""
    loop, delay = (ct.tf(1, 1), 1 / s), margin_fraction * math.pi / 2
    if is_stable:
        analog = rank_methods(loop, 0.1, plant_delay=delay).analog
        assert analog.phase_margin == approx(90 * (1 - margin_fraction), rel=1e-3)
    else:
        with pytest.raises(ValueError, match="analog loop is unstable"):
            rank_methods(loop, 0.1, plant_delay=delay)


def test_resonant_loop_stability_depends_on_dead_time_phase():
    """Near ω = 20 the loop gain is 2·e^(−jωτ), and 20τ is 10 or 10.5 cycles."""
    loop = 0.02 * s / (s**2 + 0.01 * s + 400), ct.tf(1, 1)
    assert rank_methods(loop, 0.05, plant_delay=math.pi).analog.gain_margin > 1
    with pytest.raises(ValueError, match="analog loop is unstable"):
        rank_methods(loop, 0.05, plant_delay=1.05 * math.pi)


def test_ideal_pid_metrics_match_filtered_limit():
    ideal = 1.2 * (1 + 1 / (1.4 * s) + 0.4 * s)
    filtered = 1.2 * (1 + 1 / (1.4 * s) + 0.4 * s / (1e-5 * s + 1))
    first, second = (
        rank_methods((K, PID[1]), 0.05, "backward_diff", plant_delay=1) for K in (ideal, filtered)
    )
    assert first[0].loop_error == approx(second[0].loop_error, rel=1e-3)
    assert first.analog[:3] == approx(second.analog[:3], rel=1e-3)
    assert first.analog.overshoot == approx(second.analog.overshoot, abs=0.1)


@pytest.mark.parametrize("factor", [1e-6, 3600])
def test_metrics_are_invariant_to_units_and_realization(factor):
    baseline = rank_methods(LAG, 0.1, plant_delay=0.13, sensor=SLOW_SENSOR)[0]
    K, P, H = (scale_time_constants(G, factor) for G in (*LAG, SLOW_SENSOR))
    row = rank_methods((K * 1e9, P / 1e9), 0.1 * factor, plant_delay=0.13 * factor, sensor=H)[0]
    nonminimal_row = rank_methods(
        (LAG[0], make_nonminimal_realization(LAG[1], 0)),
        0.1,
        plant_delay=0.13,
        sensor=make_nonminimal_realization(SLOW_SENSOR, 1),
    )[0]
    for name in ("loop_error", "gain_margin", "phase_margin", "overshoot", "plant_tolerance"):
        assert getattr(row, name) == approx(getattr(baseline, name), rel=1e-4)
        assert getattr(nonminimal_row, name) == approx(getattr(baseline, name), rel=1e-4)


def test_scalar_sensor_equals_static_gain():
    assert str(rank_methods(LAG, 0.1, sensor=0.5)) == str(
        rank_methods(LAG, 0.1, sensor=ct.tf(0.5, 1))
    )


@pytest.mark.parametrize("delay", [1e-7, 1e-11, 0.1 + 0.2 - 0.3, 1e-300])
def test_negligible_dead_time_preserves_loop_error(delay):
    assert rank_methods(LAG, 0.1, plant_delay=delay)[0].loop_error == approx(
        rank_methods(LAG, 0.1)[0].loop_error, rel=1e-3
    )


def test_plot_matches_simulated_output_and_control():
    options = {"plant_delay": 0.26, "sensor": SLOW_SENSOR / 2, "latency": 0.04}
    ranking = rank_methods(LAG, 0.2, **options)
    analog = simulate_analog_loop(*LAG, 0.26, 0.02, 6, SLOW_SENSOR / 2)
    digital = simulate_digital_loop(ranking[0].system, LAG[1], 0.26, 0.02, 6, SLOW_SENSOR / 2, 0.04)
    times = (np.arange(300) + 0.5) * 0.02
    for kind, signal, step in (("reference", 0, 0), ("load", 0, 1), ("control", 1, 0)):
        figure = ranking.plot(kind)
        for line, expected in zip(figure.axes[0].lines, (analog, digital), strict=True):
            actual = np.interp(times, *line.get_data())
            assert actual == approx(expected[signal][:, :, 0, step].mean(axis=1), abs=0.01)
        plt.close(figure)


def test_ranking_reports_dead_time_and_sensor():
    ranking = rank_methods(LAG, 0.1, plant_delay=0.13, sensor=SLOW_SENSOR)
    assert "dead time 0.13 s, with a sensor" in str(ranking)
    assert json.loads(ranking.to_json())["plant_delay"] == [0.13]
    assert str(pickle.loads(pickle.dumps(ranking))) == str(ranking)


def test_longest_period_meets_loop_error_limit():
    options = {"plant_delay": 2, "sensor": SLOW_SENSOR}
    T = s2z.longest_period(*PI, "tustin", 0.05, **options)
    assert rank_methods(PI, T, **options)[0].loop_error <= 0.05
    assert rank_methods(PI, 1.01 * T, **options)[0].loop_error > 0.05


@pytest.mark.parametrize(
    ("loop", "options", "message"),
    [
        (PI, {"plant_delay": -1}, "plant_delay must not be negative"),
        (PI, {"plant_delay": math.nan}, "plant_delay must be finite"),
        (PI, {"plant_delay": [1, 2]}, "one for each input"),
        (
            (PI[0] / 100, PI[1]),
            {"plant_delay": 51},
            "dead time in periods is 510, .* at least 0.102 s",
        ),
        ((2 + 1 / s, ct.tf(1, 1)), {"plant_delay": 0.01}, "must fall below 1 .* tends to 2"),
        (PI, {"plant_delay": 1e9}, "analog loop is unstable"),
        (PI, {"sensor": s + 1}, "sensor is improper"),
        (PI, {"sensor": ct.tf(1, [1, 1], 0.1)}, "sensor must be continuous"),
        (PI, {"sensor": COUPLED[1]}, r"sensor's \(outputs, inputs\) must be \(1, 1\)"),
        (((s + 1) ** 2 / 9, PI[1]), {"sensor": SLOW_SENSOR, "plant_delay": 1}, "loop is improper"),
        ((PI[0], None), {"plant_delay": 1}, "give its plant"),
        ((PI[0], None), {"sensor": SLOW_SENSOR}, "give its plant"),
    ],
)
def test_compare_rejects_invalid_dead_time_or_sensor(loop, options, message):
    with pytest.raises(ValueError, match=message):
        rank_methods(loop, 0.1, **options)
