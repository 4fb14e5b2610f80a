"""Differences and pairs of floats, for systems that amplify float32's rounding errors."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._codegen.ir import build_section_block, build_section_chain
from control_s2z._codegen.simulation import SEGMENT_LENGTH, Precision, simulate_rounded
from control_s2z._linalg.modal import build_delta_channel
from tests.helpers.c_harness import (
    CORTEX_M4F_FLAGS,
    compile_runner,
    compile_source,
    compute_signal_error,
    make_noisy_inputs,
    make_step_and_sine,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS, UNSTABLE, compute_root_pair, design_resonant

pytestmark = pytest.mark.filterwarnings("ignore:method 'tustin' added an undamped mode")
s = ct.tf("s")
HIGH_CORNER, LOW_CORNER = 0.2 * np.pi, 2e-5 * np.pi
SENSITIVE_SYSTEMS = {
    "PD": (([-0.08], [], 12.0), 0.08),
    "PID without a filter": (
        ([-0.6 * LOW_CORNER, -3.4 * LOW_CORNER], [0], 0.5 / LOW_CORNER),
        LOW_CORNER,
    ),
    "PID with little filter": (
        ([-0.6 * LOW_CORNER, -3.4 * LOW_CORNER], [0, -100], 50 / LOW_CORNER),
        LOW_CORNER,
    ),
    "PID with complex zeros": ((compute_root_pair(0.5, 0.006), [0], 160.0), 0.006),
    "resonator": (
        ([0], compute_root_pair(0, HIGH_CORNER), HIGH_CORNER),
        2 * np.arctan(HIGH_CORNER / 2),
    ),
    "resonators": (design_resonant(HIGH_CORNER, 0, (1, 3), 0.1), 2 * np.arctan(HIGH_CORNER / 2)),
}


def measure_max_error(system, corner, sample_count, *flags, **options):
    """Return the largest compiled error for a step and two sines, and the code."""
    code = s2z.discretize(system, 1.0, "tustin").to_c("f", **options)
    noise = np.random.default_rng(2).normal(0, 1e-3, sample_count)
    clean_sine = np.float32(np.sin(corner * np.arange(sample_count)) + noise)
    run = compile_runner(code, *flags)
    signals = [*make_step_and_sine(corner, sample_count), clean_sine]
    errors = (
        compute_signal_error(run(u), simulate_tustin(*pad_poles(system), 1.0, u)) for u in signals
    )
    return max(errors), code


def pad_poles(system):
    """The reference needs a pole for each zero, and one at −1e18 maps to z = −1."""
    zeros, poles, gain = system
    missing_count = max(len(zeros) - len(poles), 0)
    return zeros, [*poles, *[-1e18] * missing_count], gain * 1e18**missing_count


@pytest.mark.parametrize("name", SENSITIVE_SYSTEMS)
def test_to_c_error_bounds_long_runs(name):
    actual, code = measure_max_error(*SENSITIVE_SYSTEMS[name], 200_000)
    assert actual < min(5e-6, 3 * code.error)


@pytest.mark.parametrize("name", ["PD", "PID with complex zeros", "resonator"])
def test_to_c_reports_error_without_extended_precision(name):
    actual, code = measure_max_error(*SENSITIVE_SYSTEMS[name], 130_000, extended=False)
    assert "f_pair" not in code.header
    assert "grows with time" in code.header
    assert actual < 3 * code.error


@pytest.mark.parametrize("flags", ["-O3 -march=native -ffp-contract=fast", "-Ofast -march=native"])
@pytest.mark.parametrize("name", ["PID with little filter", "resonator"])
def test_fast_math_preserves_accuracy(name, flags):
    assert measure_max_error(*SENSITIVE_SYSTEMS[name], 100_000, *flags.split())[0] < 1e-6


def test_to_c_omits_pairs_for_well_conditioned_systems():
    for system in (
        DESIGNS["PID"](0.01),
        design_resonant(0.01, 0),
        SENSITIVE_SYSTEMS["PID with little filter"][0],
    ):
        result = s2z.discretize(system, 1.0, "tustin")
        assert "f_pair" not in result.to_c("f").header
    assert "f_pair" in result.to_c("f", extended=True).header


def test_simulate_rounded_matches_compiled_pairs():
    result = s2z.discretize(
        ([-0.1], [0, -1e4, -2.2, *compute_root_pair(0, 0.5)], 1.0), 1.0, "tustin"
    )
    exact = result._result.get_channels()[0][0]
    chain = build_section_chain(build_delta_channel(exact.factored, exact.roots, exact.delay))
    u = make_step_and_sine(0.05, SEGMENT_LENGTH)
    blocks = [*map(build_section_block, chain)]
    (actual,) = simulate_rounded(blocks, u[None], Precision(np.float32, extended=True))
    np.testing.assert_array_equal(
        actual, [*map(compile_runner(result.to_c("f", extended=True)), u)]
    )


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (ct.combine_tf([[2 + 10 / s, 1 / (s + 1) + 1], [0 * s, 0 * s]]), {"delay": [0.02, 0]}),
        (ct.combine_tf([[2 + 1 / s, -1 / s], [s / s, s / (s**2 + 9)]]), {}),
        (UNSTABLE, {"delay": [0.025, 0], "output_delay": [0, 0.02]}),
    ],
)
def test_extended_precision_supports_limits_delay_and_mimo(system, options, tmp_path):
    result, u = s2z.discretize(system, 0.01, "zoh", **options), make_noisy_inputs(1000, 2)
    code = result.to_c("f", limits=(-1, [1, 2]), extended=True)
    run_float64 = compile_runner(result.to_c("f", "float64", limits=(-1, [1, 2])))
    assert compute_signal_error(compile_runner(code)(u), run_float64(u)) < 1e-7
    compile_source("g++", code.header, "-c", "-xc++", output=tmp_path / "f.o")
    compile_source(
        "arm-none-eabi-gcc", code.header, "-c", *CORTEX_M4F_FLAGS, "-xc", output=tmp_path / "f.o"
    )


def test_to_c_rejects_invalid_extended():
    result = s2z.discretize(1 / s, 0.1, "zoh")
    with pytest.raises(ValueError, match="for float32"):
        result.to_c("f", "float64", extended=True)
    with pytest.raises(TypeError, match="extended"):
        result.to_c("f", extended="yes")
