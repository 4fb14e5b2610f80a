"""Compile and call generated headers, and compute reference responses without the library."""

import ctypes
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import scipy.signal
import sympy

WARNING_FLAGS = [
    "-Wall",
    "-Wextra",
    "-Wdouble-promotion",
    "-Wconversion",
    "-Wshadow",
    "-pedantic",
    "-Werror",
]
CORTEX_M4F_FLAGS = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]

DRIVER_SOURCE = """
f_state state;
const long sizes[] = {f_INPUTS, f_OUTPUTS, sizeof state};

void init(void) { f_init(&state); }

/* `loop` is a matrix that adds the last output to the input. */
void run(const SAMPLE *u, SAMPLE *y, int *clamped, long samples, const SAMPLE *loop)
{
    for (long n = 0; n < samples; ++n, u += f_INPUTS, y += f_OUTPUTS) {
        SAMPLE e[f_INPUTS];
        for (long j = 0; j < f_INPUTS; ++j) {
            e[j] = u[j];
            for (long i = 0; loop && n && i < f_OUTPUTS; ++i) {
                e[j] = (SAMPLE)(e[j] + loop[j * f_OUTPUTS + i] * y[i - f_OUTPUTS]);
            }
        }
        STEP;
        clamped[n] = SATURATED;
    }
}
"""
OPTIONAL_FUNCTIONS = {"settle": ["u"], "preload": ["u", "y"], "set_limits": ["low", "high"]}
SAMPLE_TYPES = {"float": np.float32, "double": np.float64, "int16_t": np.int16, "int32_t": np.int32}


def skip_missing_tool(description):
    (pytest.fail if os.environ.get("S2Z_REQUIRE_COMPILERS") else pytest.skip)(f"no {description}")


def find_tool(name):
    if sys.platform != "linux":
        # Elsewhere gcc may be clang or lack the sanitizers, and long double may be only float64.
        skip_missing_tool("GNU toolchain for Linux")
    return shutil.which(name) or skip_missing_tool(name)


def compile_source(compiler, source, *flags, output):
    command = [find_tool(compiler), *WARNING_FLAGS, *flags, "-", "-o", output]
    process = subprocess.run(command, input=source, text=True, capture_output=True)
    assert process.returncode == 0, process.stderr


class CompiledHeader:
    """The compiled header of a system named f, after `f_init`.

    Its methods take and return floats, which in fixed point are fractions of full scale.
    """

    def __init__(self, code, *flags):
        header = code.header
        self.is_siso = "void f_step" not in header
        sample_type = re.search(r"f_step\(f_state \*s, (?:const )?(\w+)", header)[1]
        self.dtype = SAMPLE_TYPES[sample_type]
        self.full_scale = 2.0 ** (int(sample_type[3:5]) - 1) if "int" in sample_type else None
        driver = DRIVER_SOURCE.replace(
            "SATURATED", "f_saturated(&state)" if "int f_saturated(" in header else "0"
        )
        driver = driver.replace(
            "STEP", "*y = f_step(&state, *e)" if self.is_siso else "f_step(&state, e, y)"
        )
        for name, arguments in OPTIONAL_FUNCTIONS.items():
            if f"void f_{name}(" in header:
                parameters = ", ".join(f"const SAMPLE *{a}" for a in arguments)
                values = ", ".join(f"*{a}" if self.is_siso else a for a in arguments)
                driver += f"void {name}({parameters}) {{ f_{name}(&state, {values}); }}\n"
        with tempfile.TemporaryDirectory() as directory:
            # Linked separately, or -ffast-math would make this process flush subnormals to zero.
            object_path, library = str(Path(directory, "f.o")), str(Path(directory, "f.so"))
            options = ["-std=c99", "-fPIC", "-c", *(flags or ["-Og"]), "-xc"]
            compile_source(
                "gcc", header + driver.replace("SAMPLE", sample_type), *options, output=object_path
            )
            sanitizers = [flag for flag in flags if flag.startswith("-fsanitize")]
            subprocess.run(
                [find_tool("gcc"), "-shared", *sanitizers, object_path, "-o", library], check=True
            )
            self.library = ctypes.CDLL(library)
        self.input_count, self.output_count, self.size = (ctypes.c_long * 3).in_dll(
            self.library, "sizes"
        )
        self.init()

    def to_samples(self, values):
        if self.full_scale:
            values = np.clip(
                np.rint(np.multiply(values, self.full_scale)), -self.full_scale, self.full_scale - 1
            )
        return np.ascontiguousarray(values, self.dtype)

    def init(self):
        self.library.init()
        return self

    def run(self, u, loop=None):
        """Run a step for each row of `u`, and store the results of `f_saturated` in `clamped`."""
        u = self.to_samples(u).reshape(len(u), self.input_count)
        y, self.clamped = (
            np.empty((len(u), self.output_count), self.dtype),
            np.empty(len(u), np.intc),
        )
        loop = None if loop is None else self.to_samples(loop).ctypes
        self.library.run(u.ctypes, y.ctypes, self.clamped.ctypes, ctypes.c_long(len(u)), loop)
        return (y[:, 0] if self.is_siso else y).astype(float) / (self.full_scale or 1)

    def run_constant(self, u, count):
        """Run `count` steps with the constant input `u`."""
        return self.run(np.tile(u, (count, 1)))

    def __getattr__(self, name):
        function = getattr(self.library, name)
        return lambda *arguments: function(*(self.to_samples(a).ctypes for a in arguments))

    def get_state(self):
        return bytes((ctypes.c_char * self.size).in_dll(self.library, "state"))


def compile_runner(code, *flags):
    """Return a function that calls `f_init`, and then runs one step for each row of `u`."""
    compiled_header = CompiledHeader(code, *flags)
    return lambda u, loop=None: compiled_header.init().run(u, loop)


def count_instructions(header):
    """Return the number of instructions in the step function on a Cortex-M4F."""
    sample_type = re.search(r"inline (\w+) f_step", header)[1]
    wrapper = f"{sample_type} step(f_state *s, {sample_type} u) {{ return f_step(s, u); }}\n"
    flags = ["-c", "-O2", *CORTEX_M4F_FLAGS, "-xc"]
    with tempfile.TemporaryDirectory() as directory:
        object_path = Path(directory, "f.o")
        compile_source("arm-none-eabi-gcc", header + wrapper, *flags, output=object_path)
        command = [find_tool("arm-none-eabi-objdump"), "-d", object_path]
        listing = subprocess.check_output(command, text=True)
    return sum(name != "nop" for name in re.findall(r":\t.*?\t([a-z]\w*)", listing))


def count_states(code):
    """The number of states in a header, without its ring buffers."""
    return int(re.search(r" x\[(\d+)\];", code.header)[1])


def simulate_tustin(zeros, poles, gain, T, u):
    """One root at a time, in extended precision, from the definition s = (2/T)(z − 1)/(z + 1)."""
    y, rate = np.asarray(u, np.clongdouble) * gain, 2 / np.longdouble(T)
    zeros = list(np.asarray(zeros, np.clongdouble))
    for pole in np.asarray(poles, np.clongdouble):
        num = np.ones(2, np.clongdouble)
        if zeros:
            zero = zeros.pop(np.argmin(np.abs(np.array(zeros) - pole)))
            num = np.array([rate - zero, -rate - zero])
        y = scipy.signal.lfilter(num, np.array([rate - pole, -rate - pole]), y)
    return y.real


def make_step_and_sine(corner, sample_count):
    """Return a step and a noisy sine, rounded to float32. `corner` is in radians per sample."""
    noise = np.random.default_rng(1).normal(0, 0.05, sample_count)
    sine = 0.6 * np.sin(corner * np.arange(sample_count)) + noise
    return np.array([np.full(sample_count, 0.9), sine], np.float32).astype(float)


def make_noisy_inputs(sample_count, input_count):
    noise = np.random.default_rng(0).normal(0, 0.2, (sample_count, input_count))
    return (noise + np.linspace(1, -0.4, input_count)).astype(np.float32).astype(float)


def simulate_state_space(system, u):
    return scipy.signal.dlsim((system.A, system.B, system.C, system.D, 1), u)[1]


def compute_signal_error(actual, expected):
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


def run_cmsis(code, u):
    """Return the rescaled output of CMSIS-DSP, for an input within ±1."""
    try:
        import cmsisdsp
    except ImportError:
        skip_missing_tool("cmsisdsp")
    table = code.coefficients
    suffix, full_scale = {"int16": ("q15", 2**15), "int32": ("q31", 2**31)}.get(
        table.dtype.name, ("f32", 1)
    )
    samples = (
        u if full_scale == 1 else np.clip(np.rint(u * full_scale), -full_scale, full_scale - 1)
    )
    instance = getattr(cmsisdsp, f"arm_biquad_casd_df1_inst_{suffix}")()
    state = np.zeros(4 * code.stages, table.dtype)
    init = getattr(cmsisdsp, f"arm_biquad_cascade_df1_init_{suffix}")
    shift_arguments = [code.post_shift] if full_scale > 1 else []
    init(instance, code.stages, table, state, *shift_arguments)
    y = getattr(cmsisdsp, f"arm_biquad_cascade_df1_{suffix}")(instance, samples.astype(table.dtype))
    return y.astype(float) * code.output_scale / full_scale


TUNING_DRIVER_SOURCE = """
void tune(const SAMPLE *p) { f_tune(&state, ARGUMENTS); }
void start(const SAMPLE *p) { f_init(&state, ARGUMENTS); }

void run_retuned(const SAMPLE *p, const SAMPLE *u, SAMPLE *y, long samples)
{
    for (long n = 0; n < samples; ++n, p += COUNT, u += f_INPUTS, ++y) {
        tune(p);
        STEP;
    }
}

/* The common driver calls f_init without parameters. */
#define f_init(s) (void)(s)
"""


class TunableHeader(CompiledHeader):
    """The compiled header of a system named f. Call `start` with the parameters first."""

    def __init__(self, code, *flags):
        count = re.search(r"void f_tune\((.*)\)", code.header)[1].count(",")
        driver = TUNING_DRIVER_SOURCE.replace(
            "ARGUMENTS", ", ".join(f"p[{k}]" for k in range(count))
        )
        sample_type = re.search(r"void f_tune\(f_state \*s, (\w+)", code.header)[1]
        is_siso = "void f_step" not in code.header
        driver = driver.replace(
            "STEP", "*y = f_step(&state, *u)" if is_siso else "f_step(&state, u, y)"
        )
        driver = driver.replace("COUNT", str(count)).replace("SAMPLE", sample_type)
        super().__init__(
            SimpleNamespace(header=f"{code.header}extern f_state state;{driver}"), *flags
        )

    def start(self, parameters):
        self.library.start(self.to_samples(parameters).ctypes)
        return self

    def run_retuned(self, parameters, u):
        """Run one step for each row of `parameters`, after calling `f_tune` with it."""
        parameters, count = self.to_samples(parameters), len(parameters)
        u = self.to_samples(
            np.broadcast_to(u, count if self.is_siso else (count, self.input_count))
        )
        y = np.empty(count, self.dtype)
        self.library.run_retuned(parameters.ctypes, u.ctypes, y.ctypes, ctypes.c_long(count))
        return y.astype(float)


def simulate_formula(formula, values, alpha, prewarp, u):
    """From s = (z − 1)/(h·(1 + α(z − 1))), one root at a time, in extended precision.

    sympy reads the formula, and mpmath finds the roots. `prewarp` is a parameter's name, or None.
    """
    s = sympy.Symbol("s")
    exact = {name: sympy.Rational(float(value)) for name, value in values.items()}
    system = sympy.cancel(sympy.sympify(formula, {**exact, "s": s}, rational=True))
    h, alpha = np.longdouble(values["T"]), np.longdouble(alpha)
    if prewarp and values[prewarp]:
        h = 2 * np.tan(values[prewarp] * h / 2) / values[prewarp]
    numerator, denominator = (sympy.Poly(part, s) for part in sympy.fraction(system))
    zeros, poles = _find_roots(numerator), _find_roots(denominator)
    y = np.asarray(u, np.clongdouble) * _to_longdouble(
        (numerator.LC() / denominator.LC()).evalf(30)
    )
    for _ in range(max(len(zeros), len(poles))):
        # s − r = ((z − 1) − r·σ)/σ, with σ = h·(αz + 1 − α).
        sigma = h * np.array([alpha, 1 - alpha], np.clongdouble)
        num, den = ([1, -1] - roots.pop() * sigma if roots else sigma for roots in (zeros, poles))
        y = scipy.signal.lfilter(num, den, y)
    return y.real


def simulate_variable_step(num, den, alpha, periods, u):
    """From x[k] = x[k−1] + T[k]·(α·f[k] + (1 − α)·f[k−1]) in state space, with x[−1] = 0."""
    A, B, C, D = scipy.signal.tf2ss(num, den)
    x, previous_input, y = np.zeros(len(A)), 0.0, []
    for T, current_input in zip(periods, u, strict=True):
        rhs = x + T * (
            (1 - alpha) * (A @ x + B[:, 0] * previous_input) + alpha * B[:, 0] * current_input
        )
        x, previous_input = np.linalg.solve(np.eye(len(A)) - alpha * T * A, rhs), current_input
        y.append(C[0] @ x + D[0, 0] * current_input)
    return np.array(y)


def _find_roots(polynomial):
    roots = []
    with mpmath.workdps(40):
        for factor, multiplicity in polynomial.sqf_list()[1]:
            coefficients = [mpmath.mpf(c.evalf(40)) for c in factor.all_coeffs()]
            roots += mpmath.polyroots(coefficients, maxsteps=500, extraprec=400) * multiplicity
        return sorted(
            (_to_longdouble(r.real) + 1j * _to_longdouble(r.imag) for r in roots), key=abs
        )


def _to_longdouble(number):
    return np.longdouble(str(number))
