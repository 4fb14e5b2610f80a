"""Headers with a setpoint and a measurement that are large and nearly equal."""

from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.c_harness import CompiledHeader, TunableHeader, compute_signal_error

s = ct.tf("s")
T, OFFSET = 1e-3, 10_000
PI, DERIVATIVE = 2.3 + 30 / s, 0.07 * s / (0.004 * s + 1)


def simulate_scipy(system, u):
    num, den, _ = scipy.signal.cont2discrete((system.num[0][0], system.den[0][0]), T, "bilinear")
    return scipy.signal.lfilter(num[0], den, u)


def compute_offset_error(firmware, row):
    """The offset has no effect on the exact output, once the controller has settled to it."""
    u = np.float32(OFFSET + np.random.default_rng(0).normal(0, 0.1, (2000, 2))).astype(float)
    firmware.run_constant([OFFSET, OFFSET], 1000)
    actual = firmware.run(u)[:, 0]
    expected = sum(simulate_scipy(K, x - OFFSET) for K, x in zip(row, u.T, strict=True))
    return compute_signal_error(actual, expected)


@pytest.mark.parametrize("limits", [None, (-1e9, 1e9)])
@pytest.mark.parametrize(
    "row",
    [
        [PI, -PI],
        [PI, -PI - DERIVATIVE],
        [PI + DERIVATIVE, -PI - DERIVATIVE],
        [PI + 0.3 * DERIVATIVE, -PI - DERIVATIVE],
        [2.3 + 0 * s, -2.3 - DERIVATIVE],
        [2.3 + 0 * s, -2.3 + 0 * s],
    ],
)
def test_step_is_accurate_with_common_offset(row, limits):
    code = s2z.discretize(ct.combine_tf([row]), T, "tustin").to_c("f", limits=limits)
    assert compute_offset_error(CompiledHeader(code), row) < 1e-6
    assert code.error < 1e-6


def test_tunable_step_is_accurate_with_common_offset():
    f = s2z.parametric(["b*2.3 + Ki/s", "-(2.3 + Ki/s + 0.07*s/(0.004*s + 1))"], "tustin")
    firmware = TunableHeader(f.to_c("f", {"b": (0, 1), "Ki": (1, 50), "T": T})).start([1, 30])
    assert compute_offset_error(firmware, [PI, -PI - DERIVATIVE]) < 1e-6


def compile_with_fma(formulas, parameters, is_tunable):
    """Fused multiply-add, as on a Cortex-M4F, rounds only one product of w·r − w·y."""
    cpu_info = Path("/proc/cpuinfo")
    flags = ["-O2", "-ffp-contract=fast"]
    flags += ["-mfma"] if cpu_info.exists() and "fma" in cpu_info.read_text().split() else []
    ranges = dict.fromkeys(parameters, (0, 100)) if is_tunable else parameters
    code = s2z.parametric(formulas, "tustin").to_c("f", {**ranges, "T": T}, limits=(-1, 1))
    if is_tunable:
        return TunableHeader(code, *flags).start([*parameters.values()])
    return CompiledHeader(code, *flags)


@pytest.mark.parametrize("is_tunable", [False, True])
def test_preload_is_accurate_with_common_offset(is_tunable):
    formulas = ["b*Kp + Ki/s", "-(Kp + Ki/s + 0.1*s/(0.01*s + 1))"]
    firmware = compile_with_fma(formulas, {"Kp": 50, "Ki": 100, "b": 1}, is_tunable)
    firmware.preload([OFFSET, OFFSET], [0.7])
    assert firmware.run_constant([OFFSET, OFFSET], 100) == pytest.approx(0.7, abs=2e-7)
    firmware.preload([OFFSET + 2**-6, OFFSET], [0.7])
    assert firmware.run([[OFFSET + 2**-6, OFFSET]]) == pytest.approx(0.7, abs=2e-7)


@pytest.mark.parametrize("is_tunable", [False, True])
def test_settle_is_accurate_with_common_offset(is_tunable):
    formulas = ["K*(s + 7)/(s + 3)", "-K*(s + 7)/(s + 3)"]
    firmware = compile_with_fma(formulas, {"K": 11}, is_tunable)
    u = [OFFSET + 2**-6, OFFSET]
    firmware.settle(u)
    assert firmware.run_constant(u, 100) == pytest.approx(11 * 7 / 3 * 2**-6, abs=2e-7)


def test_step_error_with_setpoint_weight_is_relative_to_offset_term():
    row, offset_gain = [1.15 + 30 / s, -PI], 1.15
    code = s2z.discretize(ct.combine_tf([row]), T, "tustin").to_c("f")
    assert "without a large common offset" in code.header
    firmware = CompiledHeader(code)
    firmware.preload([OFFSET, OFFSET], [0])
    u = np.float32(OFFSET + np.random.default_rng(0).normal(size=(2000, 2))).astype(float)
    expected = sum(simulate_scipy(K, x - OFFSET) for K, x in zip(row, u.T, strict=True))
    assert firmware.run(u)[:, 0] == pytest.approx(expected, abs=3e-7 * offset_gain * OFFSET)


@pytest.mark.parametrize("filtered_input", [0, 1])
@pytest.mark.parametrize(
    ("formula", "lowpass"),
    [
        ("1/(Tf*s + 1)", 1 / (0.01 * s + 1)),
        ("1/(Tf^2*s^2 + 1.4*Tf*s + 1)", 1 / (1e-4 * s**2 + 0.014 * s + 1)),
    ],
)
def test_tunable_step_is_accurate_with_filter_on_one_input(formula, lowpass, filtered_input):
    formulas, row = ["(2.3 + Ki/s)", "-(2.3 + Ki/s)"], [PI, -PI]
    formulas[filtered_input] += f"*{formula}"
    row[filtered_input] *= lowpass
    ranges = {"Ki": (1, 50), "Tf": (0.002, 0.1), "T": T}
    code = s2z.parametric(formulas, "tustin").to_c("f", ranges, limits=(-100, 100))
    firmware = TunableHeader(code).start([30, 0.01])
    firmware.preload([OFFSET, OFFSET], [0])
    assert compute_offset_error(firmware, row) < 2e-6
    firmware.preload([OFFSET, OFFSET], [0.7])
    firmware.tune([10, 0.05])
    assert firmware.run_constant([OFFSET, OFFSET], 100) == pytest.approx(0.7, abs=2e-7)
