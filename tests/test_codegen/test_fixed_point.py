"""Headers in q15 and q31 that need no library."""

import itertools
import re
import subprocess

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._api.export import build_export_source
from control_s2z._codegen.fixed_writer import FixedWriter, compute_signal_bounds
from control_s2z._codegen.program import Program, compute_initial_states
from control_s2z._codegen.realization import generate_structures
from control_s2z._codegen.writer import FunctionEmitter
from tests.helpers.c_harness import (
    CompiledHeader,
    compile_source,
    find_tool,
    make_step_and_sine,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS, FIXED_POINT_SYSTEMS

s = ct.tf("s")
TOLERANCES = {"q15": 2e-4, "q31": 1e-8}
SANITIZER_FLAGS = ("-O1", "-fsanitize=undefined")
DQ = ct.combine_tf([[3 + 0.02 / s, -0.01 / s], [0.01 / s, 3 + 0.02 / s + 1 / (s + 0.3)]])


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *itertools.product(["PI", "type II", "type III"], TOLERANCES),
        ("resonant", "q31"),
        ("slow elliptic", "q15"),
    ],
)
def test_fixed_point_accuracy_and_saturation(name, dtype, capfd):
    result = s2z.discretize(FIXED_POINT_SYSTEMS[name], 1.0, "tustin")
    code = result.to_c("f", dtype, None if "elliptic" in name else (-1, 1))
    firmware = CompiledHeader(code, *SANITIZER_FLAGS)
    for u in make_step_and_sine(0.03, 3000):
        scale = 0.9 / max(
            np.abs(simulate_tustin(*FIXED_POINT_SYSTEMS[name], 1.0, u)).max(), np.abs(u).max()
        )
        u = firmware.to_samples(scale * u) / firmware.full_scale
        error = np.abs(
            firmware.init().run(u) - simulate_tustin(*FIXED_POINT_SYSTEMS[name], 1.0, u)
        ).max()
        assert error < min(TOLERANCES[dtype], 3 * code.error)

    # Far beyond full scale it does what the same anti-windup does in float64.
    lengths = np.random.default_rng(0).geometric(np.repeat([0.8, 0.05, 0.002], [300, 100, 20]))
    u = (
        firmware.to_samples(np.repeat(np.resize([1, -1], len(lengths)), lengths))
        / firmware.full_scale
    )
    limits = None if "elliptic" in name else (-1, 1 - 1 / firmware.full_scale)
    reference = CompiledHeader(result.to_c("f", "float64", limits))
    for compiled_header in (firmware, reference):
        compiled_header.preload(-1, 0.96875)
    expected = reference.run(u).clip(-1, 1 - 1 / firmware.full_scale)
    assert np.abs(firmware.run(u) - expected).max() < 10 * TOLERANCES[dtype]
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("system", "dtype"),
    [(2 + 1e-5 / s, "q31"), ((s + 0.01) * (s + 0.02) / (s * (s + 0.5) * (s + 1)) / 40, "q15")],
)
def test_integrator_has_no_deadband_or_drift(system, dtype):
    """The integral gain is 1e-5 per sample in both systems."""
    firmware = CompiledHeader(s2z.discretize(system, 1.0, "tustin").to_c("f", dtype))
    for sign in (1, -1):
        y = (
            firmware.init().run_constant(sign / firmware.full_scale, 2_000_000)
            * firmware.full_scale
        )
        assert y[-1] - y[1000] == pytest.approx(20 * sign, abs=1)
    firmware.preload(0, 0.25)
    noise = np.random.default_rng(0).integers(-300, 300, 50_000) / 2**15
    firmware.run(np.concatenate([noise, -noise]))
    assert (firmware.run_constant(0, 2_000_000)[200:] == 0.25).all()


@pytest.mark.parametrize(
    ("system", "bits", "signal_bits"),
    [
        (DQ, 15, 32),
        (DQ, 31, 64),
        (FIXED_POINT_SYSTEMS["type III"], 15, 64),
        (FIXED_POINT_SYSTEMS["resonant"], 31, 64),
    ],
)
def test_fixed_step_simulation_is_bit_exact_while_clamped(system, bits, signal_bits):
    grid = build_export_source(s2z.discretize(system, 1.0, "tustin")._result, {}).grid
    output_mask, limits = [True] * len(grid), [(-0.25, 0.5)] * len(grid)
    program = Program(
        generate_structures(grid, output_mask, output_mask)[0], (len(grid),) * 2, centre=1
    )
    initial = compute_initial_states(program)
    bounds = compute_signal_bounds(program, initial)
    simulation_writer, header_writer = (
        FixedWriter("f", bits, signal_bits, bounds, program.outputs) for _ in "12"
    )
    FunctionEmitter(simulation_writer, program, initial, limits).emit_step()
    macros = ["#include <stdint.h>", f"#define f_INPUTS {len(grid)}", "#define f_OUTPUTS f_INPUTS"]
    text = "\n".join(macros + FunctionEmitter(header_writer, program, initial, limits).emit_code())
    firmware = CompiledHeader(s2z.Code(text, 0.0))
    u = (
        np.random.default_rng(0).uniform(-1, 1, (600, len(grid)))
        * np.geomspace(1e-4, 1, 600)[:, None]
    )
    integer_limits = [(-(2**bits) // 4, 2**bits // 2)] * len(grid)
    expected = simulation_writer.get_step().simulate(
        firmware.to_samples(u).tolist(), integer_limits
    )
    np.testing.assert_array_equal(firmware.run(u).reshape(600, -1) * 2**bits, expected)
    assert 0 < firmware.clamped.sum() < 600


def test_fixed_point_header_has_no_floats_and_compiles_as_cpp(tmp_path):
    result, object_path = s2z.discretize(DQ, 1.0, "tustin", delay=3), tmp_path / "f.o"
    source = result.to_c("a", "q15", (0.1, 0.9)).header + result.to_c("b", "q31").header
    assert not re.search("float|double", source)
    compile_source("g++", source, "-c", "-xc++", output=object_path)
    flags = ["-c", "-mcpu=cortex-m0", "-mthumb", "-fkeep-inline-functions", "-xc"]
    compile_source("arm-none-eabi-gcc", source, "-O1", *flags, output=object_path)
    undefined_symbols = subprocess.check_output(
        [find_tool("arm-none-eabi-nm"), "-uj", object_path], text=True
    )
    assert set(undefined_symbols.split()) <= {"__aeabi_lmul"}


def test_reported_error_covers_filter_slower_than_probes():
    system = DESIGNS["Low-pass, order 7"](1e-4)
    code, u = s2z.discretize(system, 1.0, "tustin").to_c("f", "q31"), np.full(200_000, 0.75)
    assert (
        np.abs(CompiledHeader(code).run(u) - simulate_tustin(*system, 1.0, u)).max()
        < 2 * code.error
    )


def test_fixed_point_limits_round_inwards():
    firmware = CompiledHeader(
        s2z.discretize(1 + 0.1 / s, 1.0, "tustin").to_c("f", "q15", (0.1, 0.9))
    )
    y = firmware.run(np.repeat([1, -1], 100)) * 2**15
    assert (y.min(), y.max()) == (3277, 29491)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (1 / s, {"limits": (-12, 12)}, "fractions of full scale"),
        (1 / s, {"limits": (0.99999, 1)}, "low < high"),
        (1 / s, {"extended": True}, "for float32"),
        (1e20 / (s + 1), {}, "gain of this system is too large"),
    ],
)
def test_fixed_point_rejects_invalid_arguments(system, options, message):
    with pytest.raises(ValueError, match=message):
        s2z.discretize(system, 0.1, "zoh").to_c("f", "q15", **options)


@pytest.mark.parametrize(
    ("system", "dtype", "message"),
    [(1e-4 / (s + 1), "q15", 'dtype="q31"'), (1 + 1e-12 / s, "q31", "smallest inputs")],
)
def test_fixed_point_warns_if_unrepresentable(system, dtype, message):
    with pytest.warns(s2z.PrecisionWarning, match=message):
        s2z.discretize(system, 1.0, "zoh").to_c("f", dtype)
