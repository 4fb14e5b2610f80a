"""Measure the errors and the cost of exported headers: python -m docs.scripts.firmware

docs/firmware.md quotes parts of these four tables:

1. The error of `to_c` in float32, in bold, and then that of ordinary float32 biquads.
2. The sizes of the step function and of its state on a Cortex-M4F.
3. The error of `to_c` in fixed point, relative to full scale, for signals at 90% of full scale.
4. The error of Arm's own code with the tables of `to_cmsis`, and `code.error` in parentheses.

It needs gcc, arm-none-eabi-gcc and the cmsisdsp package.
"""

import warnings

import numpy as np
import scipy.signal

import control_s2z as s2z
from tests.helpers.c_harness import (
    CompiledHeader,
    compile_runner,
    compute_signal_error,
    count_instructions,
    make_step_and_sine,
    run_cmsis,
    simulate_tustin,
)
from tests.helpers.filter_designs import DESIGNS, FIXED_POINT_SYSTEMS, design_resonant

CORNERS = [0.1, 1e-2, 1e-3, 1e-4, 1e-5]
ANALOG_ZPK = {"analog": True, "output": "zpk"}
BIQUAD_HEADER = """
typedef struct { float x[2]; } f_state;
static inline float f_step(f_state *s, float u)
{
    const float y = 0.11f * u + s->x[0];
    s->x[0] = 0.23f * u + 0.9f * y + s->x[1];
    s->x[1] = 0.12f * u - 0.3f * y;
    return y;
}
"""


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def print_heading(*cells):
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def format_error(error):
    return f"{error:.0e}".replace("e-0", "e-") if error < 0.95 else "≥1"


def discretize_tustin(system):
    return s2z.discretize(system, 1.0, "tustin")


def make_cases(system, w, amplitude=1.0, sample_count=20_000):
    """A step and a noisy sine, each with its exact response."""
    inputs = amplitude * make_step_and_sine(2 * np.arctan(w / 2), int(max(sample_count, 60 / w)))
    return [(u, simulate_tustin(*system, 1.0, u)) for u in inputs]


def format_max_error(run, pairs):
    return format_error(max(compute_signal_error(run(u), exact) for u, exact in pairs))


def print_accuracy_table():
    print_heading("Corner frequency / sampling rate", *map(format_error, CORNERS))
    for name, design in DESIGNS.items():
        cells = []
        for w in 2 * np.pi * np.array(CORNERS):
            pairs, result = make_cases(design(w), w), discretize_tustin(design(w))
            sos = result.sos().astype(np.float32)
            sosfilt_error = format_max_error(
                lambda u, sos=sos: scipy.signal.sosfilt(sos, np.float32(u)), pairs
            )
            header_error = format_max_error(compile_runner(result.to_c("f"), "-O2"), pairs)
            cells.append(f"**{header_error}** {sosfilt_error}")
        print_row(name, *cells)


def print_cost_table():
    low_pass, low_corner = DESIGNS["Low-pass, order 2"], 2e-3 * np.pi
    resonator = DESIGNS["Resonant, undamped"](0.2 * np.pi)
    pid = discretize_tustin(DESIGNS["PID"](low_corner))
    harmonics = s2z.discretize(design_resonant(100 * np.pi, 0, (1, 3, 5, 7)), 1e-4, "tustin")
    codes = {
        "Low-pass, order 2, corner 0.2": discretize_tustin(low_pass(0.4 * np.pi)).to_c("f"),
        "Low-pass, order 2, corner 0.001": discretize_tustin(low_pass(low_corner)).to_c("f"),
        "Resonant, Q = 50": discretize_tustin(DESIGNS["Resonant, Q = 50"](low_corner)).to_c("f"),
        "Resonant, undamped, corner 0.1, extended precision": discretize_tustin(resonator).to_c(
            "f"
        ),
        "PID with limits": pid.to_c("f", limits=(-1, 1)),
        "PID with limits, in q15": pid.to_c("f", "q15", (-1, 1)),
        "PID with limits, in q31": pid.to_c("f", "q31", (-1, 1)),
        "Four resonators with limits": harmonics.to_c("f", limits=(-1, 1)),
        "Four resonators with limits, extended precision": harmonics.to_c(
            "f", limits=(-1, 1), extended=True
        ),
    }
    print_heading("Code", "Instructions", "Bytes of state")
    print_row("A plain biquad", count_instructions(BIQUAD_HEADER), 8)
    for name, code in codes.items():
        print_row(name, count_instructions(code.header), CompiledHeader(code).size)


def print_fixed_point_table():
    print_heading("Controller", "q15", "q31")
    for name, system in FIXED_POINT_SYSTEMS.items():
        cells = []
        for dtype in ("q15", "q31"):
            firmware, errors = CompiledHeader(discretize_tustin(system).to_c("f", dtype)), []
            for u, exact in make_cases(system, 0.03, sample_count=3000):
                u = firmware.to_samples(0.9 * u / max(np.abs(exact).max(), 1)) / firmware.full_scale
                exact = simulate_tustin(*system, 1.0, u)
                errors.append(np.abs(firmware.init().run(u) - exact).max())
            cells.append(format_error(max(errors)))
        print_row(name, *cells)


def print_cmsis_table():
    filters = {
        "Butterworth, order 4, at 0.6": (scipy.signal.butter(4, 0.6, **ANALOG_ZPK), 0.6),
        "Chebyshev, order 6, 1 dB, at 0.15": (scipy.signal.cheby1(6, 1, 0.15, **ANALOG_ZPK), 0.15),
        "Butterworth, order 2, at 0.0065": (scipy.signal.butter(2, 0.0065, **ANALOG_ZPK), 0.0065),
    }
    formats = ["q15", "q31", "float32"]
    print_heading("Low-pass filter, with its corner in rad/sample", *formats)
    for name, (system, w) in filters.items():
        cells = []
        for code in (discretize_tustin(system).to_cmsis("f", dtype) for dtype in formats):
            error = format_max_error(
                lambda u, code=code: run_cmsis(code, u), make_cases(system, w, 0.6)
            )
            cells.append(f"{error} ({format_error(code.error)})")
        print_row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", s2z.PrecisionWarning)
    print_accuracy_table()
    print_cost_table()
    print_fixed_point_table()
    print_cmsis_table()
