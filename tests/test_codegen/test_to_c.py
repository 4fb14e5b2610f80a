"""Headers for one input and one output, compiled and compared with independent simulations."""

import subprocess
from importlib import metadata

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._codegen.ir import build_section_block, build_section_chain
from control_s2z._codegen.simulation import SEGMENT_LENGTH, Precision, simulate_rounded
from control_s2z._linalg.modal import build_delta_channel
from tests.helpers.c_harness import (
    CORTEX_M4F_FLAGS,
    compile_runner,
    compile_source,
    compute_signal_error,
    find_tool,
    make_step_and_sine,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS, compute_root_pair, design_resonant

PI = ct.tf([2, 1], [1, 0])


def measure_error(system, corner, sample_count, dtype="float32"):
    code = s2z.discretize(system, 1.0, "tustin").to_c("f", dtype)
    run = compile_runner(code)
    inputs = make_step_and_sine(2 * np.arctan(corner / 2), sample_count)
    errors = (compute_signal_error(run(u), simulate_tustin(*system, 1.0, u)) for u in inputs)
    return max(errors), code.error


@pytest.mark.parametrize("corner", [0.1, pytest.param(1e-5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", DESIGNS)
def test_float32_is_accurate_and_reports_error(design, corner):
    w = 2 * np.pi * corner
    actual, reported_error = measure_error(DESIGNS[design](w), w, int(max(16_000, 2 / corner)))
    assert actual < 5e-6
    assert reported_error / 6 < actual < 3 * reported_error


W = 1e-3
ILL_CONDITIONED_SYSTEMS = {
    "order 21": scipy.signal.butter(21, 0.05, analog=True, output="zpk"),
    "double integrator": ([-W, -W / 3], [0, 0], 1.0),
    "unstable": ([-W], [W / 4, -3 * W], 2.0),
    "PID with a second-order filter": (
        compute_root_pair(0.5, W),
        [0, *compute_root_pair(0.7, 0.8)],
        1.0,
    ),
    "multi-resonant": design_resonant(10 * W, 0, (1, 3, 5, 7), 0.3),
    "huge gain": ([], compute_root_pair(0.7, W), 1e30 * W * W),
    "tiny gain": ([], compute_root_pair(0.7, W), 1e-30 * W * W),
    "a pole near -1": ([], [-W, -1e5], 1e5 * W),
}


@pytest.mark.parametrize("name", ILL_CONDITIONED_SYSTEMS)
def test_float32_is_accurate_for_ill_conditioned_systems(name):
    assert measure_error(ILL_CONDITIONED_SYSTEMS[name], W, 30_000)[0] < 2e-6


@pytest.fixture(scope="module")
def slow_elliptic():
    """Its code, and inputs with their exact responses."""
    system = DESIGNS["Elliptic, order 6"](2e-4)
    inputs = make_step_and_sine(2 * np.arctan(1e-4), 100_000)
    code = s2z.discretize(system, 1.0, "tustin").to_c("f")
    return code, [(u, simulate_tustin(*system, 1.0, u)) for u in inputs]


@pytest.mark.parametrize(
    "flags",
    ["-O0", "-O3 -march=native -ffp-contract=fast", "-Ofast", "-O2 -funsafe-math-optimizations"],
)
def test_fast_math_preserves_compensation(flags, slow_elliptic):
    code, responses = slow_elliptic
    run = compile_runner(code, *flags.split())
    assert max(compute_signal_error(run(u), exact) for u, exact in responses) < 1e-6


def test_float64_is_accurate():
    actual, reported_error = measure_error(
        DESIGNS["Elliptic, order 6"](W), W, 20_000, dtype="float64"
    )
    assert max(actual, reported_error) < 1e-13


def test_float64_error_needs_no_long_double(monkeypatch):
    """On Windows and on Arm Macs, long double is float64."""
    monkeypatch.setattr(np, "longdouble", np.float64)
    code = s2z.discretize(ct.tf(1, [200, 1]), 1.0, "zoh").to_c("f", "float64")
    with mpmath.workdps(40):
        y = compile_runner(code)(np.full(8000, 0.9)).tolist()
        error = max(
            abs(y[n] / mpmath.mpf(0.9) + mpmath.expm1(-mpmath.mpf(n) / 200)) for n in range(8000)
        )
    assert code.error / 3 < error < 3 * code.error


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_header_defines_size_and_period_macros(dtype, tmp_path):
    system = ct.ss(-1e4, [[1, 2, 3]], [[0.1], [0.2]], 0)
    source = s2z.discretize(system, 50e-6, "zoh").to_c("f", dtype).header
    source += f"""
        static_assert(f_INPUTS == 3 && f_OUTPUTS == 2, "");
        static_assert(f_PERIOD == 50e-6{"f" if dtype == "float32" else ""}, "");
    """
    compile_source("g++", source, "-c", "-xc++", output=tmp_path / "f.o")


def test_slow_pole_coefficients_use_unrounded_result():
    """Rounded to float64, the pole e^(−1e-13) has lost all but three digits of its rate."""
    code = s2z.discretize(ct.tf(1, [1, 1]), 1e-13, "zoh").to_c("f")
    assert "1.0e-13f * u - 1.0e-13f * v1" in code.header


def test_simulate_rounded_matches_compiled_header():
    zeros, poles, gain = ILL_CONDITIONED_SYSTEMS["a pole near -1"]
    result = s2z.discretize(
        (zeros, [*poles, *compute_root_pair(0.01, 0.05), *compute_root_pair(0.7, 2)], gain),
        1.0,
        "tustin",
    )
    exact = result._result.get_channels()[0][0]
    chain = build_section_chain(build_delta_channel(exact.factored, exact.roots, exact.delay))
    u = make_step_and_sine(0.05, SEGMENT_LENGTH)
    blocks = [*map(build_section_block, chain)]
    (actual,) = simulate_rounded(blocks, u[None], Precision(np.float32))
    np.testing.assert_array_equal(actual, [*map(compile_runner(result.to_c("f")), u)])


def test_fast_filter_has_no_compensation():
    header = s2z.discretize(ct.tf(1, [1, 1.4, 1]), 0.6, "tustin").to_c("f").header
    step = header.split("float f_step(")[1].split("}")[0]
    assert "residual" not in header
    assert "residual" in s2z.discretize(ct.tf(1, [1, 1.4, 1]), 1e-3, "tustin").to_c("f").header
    assert step.count(" * u") + step.count(" * v") == 5


@pytest.mark.parametrize(
    ("system", "method", "options"),
    [
        (ct.tf(-3, 1), "tustin", {}),
        (ct.tf(0, 1), "zoh", {}),
        (ct.tf(1, 1), "zoh", {"delay": 0.1}),
        (ct.tf(2, 1), "zoh", {"delay": 0.35}),
        (ct.tf(1, [1, 1]), "zoh", {"delay": 2.37}),
        (ct.tf([1, 2], [1, 1, 4]), "tustin", {"delay": 0.73, "thiran_order": 3}),
        (ct.tf(1, [1, 1]), "zoh", {"delay": 0.2, "output_delay": 0.35}),
        (ct.tf([1, 2], 1), "backward_diff", {}),
        (ct.ss(ct.tf([1, 2], [1, 2, 3, 1])), "foh", {"delay": 0.25}),
    ],
)
def test_to_c_realizes_gains_and_delays(system, method, options):
    result = s2z.discretize(system, 0.1, method, **options)
    u = make_step_and_sine(0.2, 300)[1]
    exact = scipy.signal.sosfilt(result.sos(), u)
    assert np.abs(compile_runner(result.to_c("f"))(u) - exact).max() <= 1e-6 * np.abs(exact).max()


def test_long_delay_uses_ring_buffer():
    code = s2z.discretize(ct.tf(1, 1), 1.0, "zoh", delay=70_000).to_c("f")
    u = make_step_and_sine(0.2, 150_000)[1]
    assert len(code.header) < 2000
    assert code.error == 0
    np.testing.assert_array_equal(compile_runner(code)(u), np.pad(u, (70_000, 0))[: len(u)])


@pytest.mark.parametrize("gain", [1e60, 1e-60])
def test_gain_outside_float32_range_suggests_float64(gain):
    result = s2z.discretize(ct.tf(gain, [1, 1]), 0.1, "zoh")
    with pytest.warns(s2z.PrecisionWarning, match='dtype="float64" can'):
        code = result.to_c("f")
    assert code.error > 0.01
    compile_runner(code)
    assert compile_runner(result.to_c("f", "float64"))(np.ones(400))[-1] == pytest.approx(
        gain, 1e-13, 0
    )


def build_multi_header_source():
    injection_system = ct.tf(
        1, [1, 1], name="*/ int x = ; /* ??/\n#error é\\", inputs="*/", outputs="a\\"
    )
    mimo = ct.tf([[[1], [0]], [[2, 1], [0]]], [[[1, 0], [1]], [[1, 0], [1]]])
    codes = [
        s2z.discretize(injection_system, 1e-3, "zoh", delay=0.01).to_c("pid"),
        s2z.discretize(design_resonant(1.0), 1e-3, "tustin").to_c("PID", limits=(-1, None)),
        s2z.discretize(mimo, 1e-3, "zoh").to_c("pid_add", limits=(0, [1, 2])),
        s2z.discretize(ct.tf(2, 1), 1e-3, "zoh").to_c("s", limits=(-1, 1)),
    ]
    assert all(code.header.isascii() for code in codes)
    return (
        "".join(code.header for code in codes * 2)
        + """
float all(pid_state *a, PID_state *b, pid_add_state *c, s_state *d, float *io)
{
    pid_init(a); PID_init(b); pid_add_init(c); s_init(d);
    pid_add_step(c, io, io);
    return pid_step(a, PID_step(b, s_step(d, *io)));
}
"""
    )


@pytest.mark.parametrize("compiler", ["gcc -xc -std=c99", "g++ -xc++ -std=c++11"])
def test_headers_compile_together_with_escaped_names(compiler, tmp_path):
    compile_source(
        compiler.split()[0],
        build_multi_header_source(),
        "-c",
        *compiler.split()[1:],
        output=tmp_path / "f.o",
    )


def test_header_has_no_undefined_symbols_on_cortex_m4f(tmp_path):
    """A double, or a call to libm or the heap, would leave a symbol to be linked."""
    object_path = tmp_path / "f.o"
    flags = ["-c", "-O1", "-std=c99", *CORTEX_M4F_FLAGS, "-xc"]
    compile_source("arm-none-eabi-gcc", build_multi_header_source(), *flags, output=object_path)
    assert not subprocess.check_output(
        [find_tool("arm-none-eabi-nm"), "--undefined-only", object_path]
    )


def test_header_comment_describes_system():
    code = s2z.discretize(ct.tf(PI, name="speed loop"), 0.002, "tustin", delay=0.01).to_c("pi")
    comment = code.header.partition("*/")[0]
    for fragment in [
        f"control-s2z {metadata.version('control-s2z')}",
        "speed loop",
        "[2, 1]",
        "[1, 0]",
        "tustin",
        "0.002 s",
        "0.01 s",
        f"{code.error:.1e}",
    ]:
        assert fragment in comment


def test_header_comment_lists_method_options():
    result = s2z.discretize(ct.tf(1, [1, 1]), 0.1, "tustin", prewarp_frequency=2.5, delay=0.2)
    for code in (result.to_c("f"), result.to_cmsis("f")):
        assert " * Method: tustin, prewarp_frequency=2.5\n" in code.header


@pytest.mark.parametrize("name", ["", "2nd", "a-b", "a b", "pid\n", "é", "float", "x;//"])
def test_export_rejects_invalid_identifier(name):
    result = s2z.discretize(ct.tf(1, [1, 1]), 0.1, "zoh")
    for export in (result.to_c, result.to_cmsis):
        with pytest.raises(ValueError, match="C identifier"):
            export(name)


def test_to_c_rejects_invalid_dtype_order_and_complex_system():
    with pytest.raises(ValueError, match="float32, float64, q15, q31"):
        s2z.discretize(PI, 0.1, "zoh").to_c("f", "q7")
    with pytest.raises(ValueError, match="limit of 100"):
        s2z.discretize(([], -np.arange(1.0, 102), 1.0), 0.1, "tustin").to_c("f")
    with pytest.raises(ValueError, match="real"):
        s2z.discretize(([], [-1 + 1j], 1.0), 0.1, "tustin").to_c("f")


def test_write_failure_preserves_existing_file(tmp_path, monkeypatch):
    code, path = s2z.discretize(PI, 0.1, "zoh").to_c("f"), tmp_path / "f.h"
    code.write(path)
    assert path.read_text() == code.header

    def raise_disk_full(self, content):
        self.write_text("")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(path), "write_bytes", raise_disk_full)
    with pytest.raises(OSError, match="No space"):
        s2z.discretize(PI, 0.1, "zoh").to_c("g").write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [code.header]
