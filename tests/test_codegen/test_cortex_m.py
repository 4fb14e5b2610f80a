"""Headers on an emulated Cortex-M3, M4F and M55, and with Arm's own sources of CMSIS-DSP."""

import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.c_harness import (
    CompiledHeader,
    compile_source,
    compute_signal_error,
    count_instructions,
    make_step_and_sine,
    simulate_tustin,
)
from tests.helpers.cortex_m import format_c_array, get_cmsis_flags, run_program
from tests.helpers.filter_designs import DESIGNS, design_resonant

ELLIPTIC = scipy.signal.ellip(5, 1, 50, 0.6, analog=True, output="zpk")
CMSIS_TYPES = {"q15": ("q15_t", np.int16), "q31": ("q31_t", np.int32), "float32": ("float", "f4")}
BLOCK_SIZES = [1, 1, 2, 1, 3, 4, 1, 5, 6, 7, 2, 8, 9, 3, 3, 0, 64, 1, 7]
CMSIS_PROGRAM = """
static void run_NAME(void)
{
    static NAME_state s;
    static REAL y[sizeof NAME_input / sizeof *NAME_input];
    uint32_t done = 0;
    NAME_init(&s);
    for (unsigned k = 0; k < sizeof blocks / sizeof *blocks; done += blocks[k++]) {
        NAME_process(&s, NAME_input + done, y + done, blocks[k]);
    }
    emit(y, sizeof y);
    for (uint32_t n = 0; n < done; ++n) {
        y[n] = NAME_input[0];
    }
    NAME_settle(&s, y[0]);
    NAME_process(&s, y, y, done);
    emit(y, sizeof y);
}
"""


@pytest.fixture(scope="module")
def cmsis_codes():
    result = s2z.discretize(ELLIPTIC, 1.0, "tustin", delay=3)
    return {dtype: result.to_cmsis(f"in_{dtype}", dtype) for dtype in CMSIS_TYPES}


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("host", []),
        ("mps2-an386", []),
        ("mps3-an547", []),
        ("mps3-an547", ["-DARM_MATH_AUTOVECTORIZE"]),
    ],
)
def test_cmsis_process_accepts_any_block_size_and_settles(cmsis_codes, target, flags, tmp_path):
    u = np.rint((make_step_and_sine(0.4, sum(BLOCK_SIZES))[1] - 0.1) * 2**15) / 2**15
    source = format_c_array("unsigned", "blocks", BLOCK_SIZES)
    for dtype, (c_type, numpy_type) in CMSIS_TYPES.items():
        full_scale = 1 if dtype == "float32" else 2 ** int(dtype[1:])
        source += cmsis_codes[dtype].header
        source += format_c_array(c_type, f"in_{dtype}_input", (u * full_scale).astype(numpy_type))
        source += CMSIS_PROGRAM.replace("NAME", f"in_{dtype}").replace("REAL", c_type)
    source += "void program(void) { run_in_q15(); run_in_q31(); run_in_float32(); }\n"
    results = run_program(source, target, tmp_path, "-O1", *flags, cmsis=True)

    for dtype, (_, numpy_type) in CMSIS_TYPES.items():
        code, full_scale = cmsis_codes[dtype], 1 if dtype == "float32" else 2 ** int(dtype[1:])
        y = np.frombuffer(results, numpy_type, 2 * len(u))
        results = results[y.nbytes :]
        y, steady_output = y.reshape(2, -1) / full_scale * code.output_scale
        expected = simulate_tustin(*ELLIPTIC, 1.0, np.pad(u, (3, 0))[:-3])
        assert compute_signal_error(y, expected) < 2 * code.error
        # An elliptic low-pass of odd order has a DC gain of 1.
        assert np.abs(steady_output - u[0]).max() < code.error
        assert np.ptp(steady_output) <= (1e-6 if dtype == "float32" else 0)


def test_cmsis_header_compiles_as_cpp(cmsis_codes, tmp_path):
    source = "".join(code.header for code in cmsis_codes.values())
    compile_source("g++", source, "-c", *get_cmsis_flags(), "-xc++", output=tmp_path / "f.o")


STANDALONE_PROGRAM = """
void program(void)
{
    f_state s;
    static REAL y[SAMPLES];
    f_init(&s);
    for (long n = 0; n < SAMPLES; ++n) {
        y[n] = f_step(&s, input[n % PERIOD]);
    }
    emit(y, sizeof y);
}
"""


def run_on_board(code, c_type, u, sample_count, board, directory, *flags):
    program = STANDALONE_PROGRAM.replace("SAMPLES", str(sample_count)).replace(
        "PERIOD", str(len(u))
    )
    values = format_c_array(c_type, "input", u)
    values = values.replace("nanf", '__builtin_nanf("")').replace("inff", "__builtin_inff()")
    source = code.header + values + program.replace("REAL", c_type)
    return np.frombuffer(run_program(source, board, directory, *flags), u.dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("board", "flags", "extended"),
    [
        ("mps2-an386", "-Ofast", False),
        ("mps2-an385", "-Ofast", False),
        ("mps3-an547", "-O2 -funsafe-math-optimizations", True),
    ],
)
def test_fast_math_preserves_compensation_and_input_check(board, flags, extended, tmp_path):
    """Without the compensated sums, the error of this slow filter exceeds 1e-5."""
    system = DESIGNS["Low-pass, order 2"](1e-4)
    code = s2z.discretize(system, 1.0, "tustin").to_c("f", limits=(-9, 9), extended=extended)
    u = np.array([0.9, 0.7, 0.8, np.nan, 0.75, -np.inf], np.float32)
    y = run_on_board(code, "float", u, 90_000, board, tmp_path, *flags.split()).reshape(-1, 6)
    np.testing.assert_array_equal(y[:, [3, 5]], y[:, [2, 4]])
    exact = simulate_tustin(*system, 1.0, np.tile(u[np.isfinite(u)], len(y)))
    assert compute_signal_error(y[:, np.isfinite(u)].ravel(), exact) < 3e-7


@pytest.mark.parametrize(("dtype", "board"), [("q15", "mps2-an386"), ("q31", "mps3-an547")])
def test_fixed_point_on_target_matches_host(dtype, board, tmp_path):
    code = s2z.discretize(DESIGNS["PID"](0.01), 1.0, "tustin").to_c("f", dtype, (-0.2, 0.9))
    firmware, u = CompiledHeader(code), make_step_and_sine(0.02, 1000)[1] / 2
    c_type = f"int{int(dtype[1:]) + 1}_t"
    y = run_on_board(code, c_type, firmware.to_samples(u), len(u), board, tmp_path, "-O2")
    np.testing.assert_array_equal(y / firmware.full_scale, firmware.run(u))


def test_rounding_barriers_add_no_instructions_on_cortex_m():
    """A volatile variable in each correction would take 2.5 times as many instructions."""
    result = s2z.discretize(design_resonant(2 * np.pi * 50, 0, (1, 3, 5, 7)), 1e-4, "tustin")
    for extended, limit in [(None, 434), (True, 1223)]:
        code = result.to_c("f", limits=(-1, 1), extended=extended)
        assert 0 < count_instructions(code.header) < limit
