"""Anti-windup of controllers whose inputs are the setpoint and the measurement."""

import functools

import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import CompiledHeader, TunableHeader

T, KP, KI, KD, TF = 1e-3, 2, 10, 0.05, 0.01
FORMULAS = [f"b*{KP} + {KI}/s", f"-({KP} + {KI}/s + {KD}*s/({TF}*s + 1))"]
DIRECT_GAIN = KP + KI * T / 2
"""The gain of the PI part within one sample, with Tustin's method."""

pytestmark = pytest.mark.parametrize("is_tunable", [False, True])


@functools.cache
def compile_pid(b):
    code = s2z.parametric(FORMULAS, "tustin").to_c("f", {"b": b, "T": T}, limits=(-1, 1))
    return TunableHeader(code) if isinstance(b, tuple) else CompiledHeader(code)


def start_pid(b, is_tunable):
    return compile_pid((0, 1)).start([b]) if is_tunable else compile_pid(b).init()


def simulate_back_calculation(b, u):
    """A PID controller with Tustin's method and the tracking time Ti."""
    integral = derivative = last_measurement = 0.0
    outputs = []
    for setpoint, measurement in u:
        error, increment = setpoint - measurement, measurement - last_measurement
        derivative = ((2 * TF - T) * derivative - 2 * KD * increment) / (2 * TF + T)
        unclamped = KP * (b * setpoint - measurement) + integral + KI * T / 2 * error + derivative
        outputs.append(min(max(unclamped, -1), 1))
        integral += KI * T * (error + (outputs[-1] - unclamped) / DIRECT_GAIN)
        last_measurement = measurement
    return np.array(outputs)


def test_step_settles_integral_at_limit(is_tunable):
    firmware = start_pid(1, is_tunable)
    firmware.run_constant([5, 1], 5000)
    assert firmware.run([[0.9, 1]]) == pytest.approx(1 - 0.1 * DIRECT_GAIN, abs=1e-5)


@pytest.mark.parametrize("b", [0, 0.5, 1])
def test_step_matches_back_calculation_after_setpoint_decrease(b, is_tunable):
    u = np.repeat([[5, 1], [0.9, 1]], [5000, 1500], axis=0)
    actual = start_pid(b, is_tunable).run(u)[:, 0]
    assert actual == pytest.approx(simulate_back_calculation(b, u), abs=2e-5)


@pytest.mark.parametrize("b", [0, 0.5, 1])
def test_step_is_independent_of_setpoint_weight_at_zero_setpoint(b, is_tunable):
    u = np.repeat([[0, 1000], [0, 0]], [1, 500], axis=0)
    actual = start_pid(b, is_tunable).run(u)[:, 0]
    assert actual == pytest.approx(simulate_back_calculation(1, u), abs=1e-4)


def test_resonant_step_is_independent_of_setpoint_weight_at_zero_setpoint(is_tunable):
    f = s2z.parametric(["2*b + 50*s/(s^2 + 9e4)", "-(2 + 50*s/(s^2 + 9e4))"], "tustin")
    u, weights = np.repeat([[0, 1000], [0, 0]], [1, 200], axis=0), [0, 0.5, 1]
    if is_tunable:
        firmware = TunableHeader(f.to_c("f", {"b": (0, 1), "T": T}, limits=(-1, 1)))
        outputs = [firmware.start([b]).run(u) for b in weights]
    else:
        codes = (f.to_c("f", {"b": b, "T": T}, limits=(-1, 1)) for b in weights)
        outputs = [CompiledHeader(code).run(u) for code in codes]
    assert np.ptp(outputs, axis=0).max() < 1e-4
