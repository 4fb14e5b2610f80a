"""`longest_period`, against closed forms and a time simulation."""

import math

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.loops import IDEAL_PID, KATZ, LEAD, UNSTABLE, s, simulate_loop_error


@pytest.mark.parametrize(
    ("loop", "method", "options", "duration"),
    [
        (KATZ, "zoh", {}, 1),
        (IDEAL_PID, "gbt", {"alpha": 0.8}, 30),
        (UNSTABLE, "closed_loop", {}, 15),
    ],
)
def test_longest_period_is_within_one_percent_of_limit(loop, method, options, duration):
    K, P = loop
    T = s2z.longest_period(K, P, method, 0.15, **options)
    options = options | ({"plant": P} if method == "closed_loop" else {})
    within_limit, beyond_limit = (
        simulate_loop_error(K, P, s2z.c2d(K, period, method, **options), duration, substep_count=4)
        for period in (T, 1.01 * T)
    )
    assert within_limit <= 0.15 < beyond_limit


@pytest.mark.parametrize("unit", [1e-6, 1, 3600])
def test_longest_period_matches_closed_form_for_small_limit(unit):
    """Under a gain on an integrator, the loop error tends to T/√8."""
    actual = s2z.longest_period(ct.tf(1, 1), 1 / (unit * s), "zoh", 1e-4, load_weight=0)
    assert actual == pytest.approx(1e-4 * math.sqrt(8) * unit, rel=0.01)


def test_longest_period_holds_latency_constant_in_seconds():
    K, P = LEAD
    T = s2z.longest_period(K, P, "tustin", 0.1, latency=0.01)
    within_limit, beyond_limit = (
        s2z.compare(K, x, "tustin", plant=P, latency=0.01) for x in (T, 1.01 * T)
    )
    assert within_limit[0].loop_error <= 0.1 < beyond_limit[0].loop_error


def test_longest_period_stops_at_first_failing_period():
    K, P = 0.5 + 0.05 / s, 1 / (s + 1) + 0.4 * s / (s**2 + 0.04 * s + 100)

    def compute_loop_error(T):
        return s2z.compare(K, T, "tustin", plant=P)[0].loop_error

    T = s2z.longest_period(K, P, "tustin", 0.3)
    assert max(map(compute_loop_error, T * np.linspace(0.5, 1, 6))) <= 0.3
    assert compute_loop_error(1.01 * T) > 0.3
    assert min(map(compute_loop_error, T * np.linspace(1.2, 3, 10))) < 0.3


@pytest.mark.parametrize(
    ("K", "method", "options", "message"),
    [
        (LEAD[0], "tustin", {"latency": 0.5}, "with a latency of 0.5 s"),
        (4 / (s + 4), "impulse", {}, "ends at another value"),
        (s + 1, "zoh", {}, "improper"),
        (LEAD[0], "gbt", {}, "within 0.1: method 'gbt' needs the option 'alpha'"),
        (LEAD[0], "tustn", {}, "did you mean 'tustin'"),
        (LEAD[0], "tustin", {"loop_error": 0}, "must be positive"),
        (-LEAD[0], "tustin", {}, "analog loop is unstable"),
    ],
)
def test_longest_period_rejects_invalid_arguments(K, method, options, message):
    with pytest.raises(ValueError, match=message):
        s2z.longest_period(K, LEAD[1], method, **options)
