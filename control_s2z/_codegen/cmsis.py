"""Export of a header for CMSIS-DSP: its tables, their error, and the C text around them."""

import math
from string import Template
from typing import NamedTuple

import numpy as np

from control_s2z._codegen import biquads, header, simulation
from control_s2z._codegen.biquads import BiquadTable
from control_s2z._codegen.header import MAX_EXPORT_ERROR, CmsisCode, HeaderMetadata, format_literal
from control_s2z._codegen.realization import realize_cascade
from control_s2z._linalg.modal import DeltaChannel, compute_unit_circle_distance
from control_s2z._utils.exceptions import Hint, Message
from control_s2z._utils.validation import Array, check_size_limit


class CmsisFormat(NamedTuple):
    suffix: str
    c_type: str
    array_type: type
    bits: int
    """The number of fraction bits, or 0 in floating point."""
    max_stage_count: int


CMSIS_FORMATS = {
    "q15": CmsisFormat("q15", "q15_t", np.int16, 15, 127),
    "q31": CmsisFormat("q31", "q31_t", np.int32, 31, 255),
    "float32": CmsisFormat("f32", "float32_t", np.float32, 0, 255),
}

_CMSIS_TEMPLATE = Template("""\
typedef struct {
    arm_biquad_casd_df1_inst_$suffix filter;
    $real history[4 * ${name}_STAGES]; /* Each stage: x[n-1], x[n-2], y[n-1], y[n-2] */
} ${name}_state;

static inline void ${name}_init(${name}_state *s)
{
    arm_biquad_cascade_df1_init_$suffix(
        &s->filter, ${name}_STAGES, ${name}_coefficients, s->history$shift_argument);
}

static inline void ${name}_process(
    ${name}_state *s, const $real *input, $real *output, uint32_t count)
{
#if defined($helium) && !defined(ARM_MATH_AUTOVECTORIZE)
    /* The Helium versions of CMSIS-DSP's biquads fail on short blocks, and the one for float32
     * needs other tables. This loop has the arithmetic of the scalar versions. */
    for (uint32_t stage = 0; stage < ${name}_STAGES; ++stage, input = output) {
        const $real *c = &${name}_coefficients[$width * stage];
        $real *history = &s->history[4 * stage];
        $real x1 = history[0], x2 = history[1], y1 = history[2], y2 = history[3];
        for (uint32_t n = 0; n < count; ++n) {
            const $real x = input[n];
$biquad
            x2 = x1;
            x1 = x;
            y2 = y1;
            y1 = y;
            output[n] = y;
        }
        history[0] = x1;
        history[1] = x2;
        history[2] = y1;
        history[3] = y2;
    }
#else
    arm_biquad_cascade_df1_$suffix(&s->filter, input, output, count);
#endif
}""")
_BIQUAD_STATEMENTS = {
    "f32": ["const float32_t y = c[0] * x + c[1] * x1 + c[2] * x2 + c[3] * y1 + c[4] * y2;"],
    "q31": [
        "const q63_t sum = (q63_t)c[0] * x + (q63_t)c[1] * x1 + (q63_t)c[2] * x2",
        "    + (q63_t)c[3] * y1 + (q63_t)c[4] * y2;",
        "const q31_t y = (q31_t)(sum >> (31 - ${name}_POST_SHIFT));",
    ],
    "q15": [
        "const q63_t sum = (q63_t)c[0] * x + (q63_t)c[2] * x1 + (q63_t)c[3] * x2",
        "    + (q63_t)c[4] * y1 + (q63_t)c[5] * y2;",
        "const q15_t y = clip_q31_to_q15((q31_t)(sum >> (15 - ${name}_POST_SHIFT)));",
    ],
}
_SETTLE_TEMPLATE = Template("""\
static inline void ${name}_settle(${name}_state *s, $real u)
{
$gains
    for (uint32_t stage = 0; stage < ${name}_STAGES; ++stage) {
        $real *history = &s->history[4 * stage];
        history[0] = history[1] = u;
$output
        history[2] = history[3] = u;
    }
}""")
_FIXED_STEADY_OUTPUT = [
    "const long long sum = gains[stage][0] * u, divisor = gains[stage][1];",
    "const long long y = sum / divisor - (sum % divisor < 0); /* Rounded down, like the filter */",
    "u = ($real)(y < -$largest - 1 ? -$largest - 1 : y > $largest ? $largest : y);",
]


def emit_cmsis_body(
    name: str,
    spec: CmsisFormat,
    rows: Array,
    shift: int,
    scale: float,
    dc_gains: Array | None,
    period: float | None,
) -> list[str]:
    """`rows` are in CMSIS-DSP's layout. Without `dc_gains` there is no `settle` function."""
    fields = {
        "name": name,
        "suffix": spec.suffix,
        "real": spec.c_type,
        "width": rows.shape[1],
        "largest": 2**spec.bits - 1,
        "helium": "ARM_MATH_MVEI" if spec.bits else "ARM_MATH_MVEF",
        "shift_argument": f", {name}_POST_SHIFT" if spec.bits else "",
    }

    def format_statements(lines: list[str], depth: int) -> str:
        return "\n".join("    " * depth + Template(line).substitute(fields) for line in lines)

    formatter = str if spec.bits else format_literal
    constants = [
        *header.emit_macros(name, period, 1, 1, False),
        f"#define {name}_STAGES {len(rows)}",
    ]
    if spec.bits:
        constants.append(f"#define {name}_POST_SHIFT {shift}")
        constants.append(f"#define {name}_OUTPUT_SCALE {header.format_constant(scale)}")
    lines = [
        '#include "arm_math.h"',
        "",
        *constants,
        "",
        f"/* Each stage: b0, {'0, ' if spec.suffix == 'q15' else ''}b1, b2, -a1, -a2 */",
        f"static const {spec.c_type} {name}_coefficients[{rows.shape[1]} * {name}_STAGES] = {{",
        *(f"    {', '.join(map(formatter, row))}," for row in rows),
        "};",
        "",
        _CMSIS_TEMPLATE.substitute(
            fields, biquad=format_statements(_BIQUAD_STATEMENTS[spec.suffix], 3)
        ),
    ]
    if dc_gains is None:
        return lines
    output = _FIXED_STEADY_OUTPUT if spec.bits else ["u *= gains[stage];"]
    gains = format_statements(_emit_gain_table(dc_gains, spec), 1)
    settle = _SETTLE_TEMPLATE.substitute(fields, gains=gains, output=format_statements(output, 2))
    return [*lines, "", settle]


def _emit_gain_table(dc_gains: Array, spec: CmsisFormat) -> list[str]:
    if spec.bits:
        entries = [f"    {{{num}, {den}}}," for num, den in dc_gains.tolist()]
        declaration = "static const long long gains[${name}_STAGES][2] = {"
        return ["/* The DC gain of each stage, as a fraction. */", declaration, *entries, "};"]
    largest = np.finfo(np.float32).max
    ratios = np.clip(dc_gains[:, 0] / dc_gains[:, 1], -largest, largest).astype(np.float32)
    entries = [f"    {format_literal(ratio)}," for ratio in ratios]
    declaration = "static const float32_t gains[${name}_STAGES] = {"
    return ["/* The DC gain of each stage. */", declaration, *entries, "};"]


_STEP_AMPLITUDES = (simulation.PROBE_AMPLITUDE, -0.53, 0.71, -0.9)
"""A direct form has a deadband, in which the final error depends on the step amplitude."""
_BIQUAD_SIMULATION_BUDGET = 2**19
"""Samples times stages that one probe may take in a Python loop."""


def export_cmsis(
    name: str, channel: DeltaChannel, metadata: HeaderMetadata, dtype: str
) -> CmsisCode:
    spec = CMSIS_FORMATS[dtype]
    if spec.bits:
        _require_stable(channel, dtype)
    undelayed = _quantize_channel(channel, spec)
    table = biquads.append_delay(undelayed, channel.delay)
    hint = "; ", Hint("to_c", "dtype", "float32"), " keeps dead time in a ring buffer"
    check_size_limit(len(table.rows), spec.max_stage_count, f"the number of {dtype} stages", *hint)
    error = _measure_biquad_error(channel, undelayed, spec)
    if error > MAX_EXPORT_ERROR:
        subject, reason = f"CMSIS-DSP's {dtype} biquads", header.describe_export_error(error)
        header.warn_unrepresentable(subject, reason, *_suggest_format(channel, dtype))
    rows = table.rows * [1, 1, 1, -1, -1] + 0
    rows = (np.insert(rows, 1, 0, axis=1) if dtype == "q15" else rows).astype(spec.array_type)
    shift = spec.bits + 1 - table.unit.bit_length()
    notes = [f"Arithmetic: CMSIS-DSP direct form I biquads in {dtype}"]
    notes.append(f"Expected error: {error:.1e} of the output's peak, for steps and noisy sines")
    if spec.bits:
        notes.append(f"The true output is the filter's output times {name}_OUTPUT_SCALE.")
        if error <= MAX_EXPORT_ERROR:
            notes.append("No input within full scale overflows.")
    notes += ["", f"Call {name}_init once, then {name}_process on each block of samples."]
    gains = biquads.compute_stage_dc_gains(table) if 0 not in channel.poles else None
    if gains is not None:
        notes.append(
            f"After {name}_init, {name}_settle(s, u) sets the steady state for the input u."
        )
    body = emit_cmsis_body(name, spec, rows, shift, table.output_scale, gains, metadata.period)
    text = header.format_header(name, metadata.description + notes, body)
    return CmsisCode(text, error, rows.ravel(), len(rows), shift, table.output_scale)


def _require_stable(channel: DeltaChannel, dtype: str) -> None:
    least_stable = min(channel.poles, key=compute_unit_circle_distance, default=-1)
    if compute_unit_circle_distance(least_stable) <= 0:
        kind = "an unstable" if compute_unit_circle_distance(least_stable) else "an undamped"
        raise ValueError(
            Message(
                f"the system has {'an integrator' if 0 in channel.poles else kind + ' pole'}, "
                f"so its output has no bound and no scaling prevents overflow in {dtype}; use ",
                Hint(f"to_c in {dtype}", "dtype", dtype),
                ", which limits the output and has anti-windup",
            )
        )


def _quantize_channel(channel: DeltaChannel, spec: CmsisFormat) -> BiquadTable:
    if spec.bits:
        return biquads.quantize_fixed_point(channel, spec.bits)
    return biquads.quantize_float32(channel)


def _measure_biquad_error(channel: DeltaChannel, table: BiquadTable, spec: CmsisFormat) -> float:
    """Return the error of the stages without those of the dead time, which are exact."""
    min_distance = min(map(compute_unit_circle_distance, channel.poles), default=1.0)
    margin = biquads.compute_jury_margin(table.rows[:, 3], table.rows[:, 4], table.unit).min()
    if (min_distance > 0 and margin <= 0) or (min_distance == 0 and margin < 0):
        return math.inf
    max_length = _BIQUAD_SIMULATION_BUDGET // max(len(table.rows), 3)
    sample_count = simulation.select_probe_length(channel, max_length, simulation.MIN_SAMPLE_COUNT)
    signals = simulation.make_probe_signals(channel, sample_count, _STEP_AMPLITUDES)
    if spec.bits:
        integers = np.rint(signals.astype(float) * 2**spec.bits)
        signals = integers / 2**spec.bits
        runs = [
            biquads.simulate_fixed_biquads(table.rows, table.unit, spec.bits, u) for u in integers
        ]
        actual = np.array(runs) * (table.output_scale / 2**spec.bits)
    else:
        actual = np.array([biquads.simulate_float32_biquads(table.rows, u) for u in signals])
    exact = simulation.simulate_reference(channel, signals).high
    error = simulation.compute_peak_relative_error(actual[:, : exact.shape[1]] - exact, exact)
    is_truncated = simulation.estimate_settling_time(channel) > sample_count
    return max(error, table.estimated_error) if is_truncated else error


def _suggest_format(channel: DeltaChannel, dtype: str) -> tuple[str | Hint, ...]:
    if dtype == "q15":
        q31 = CMSIS_FORMATS["q31"]
        if _measure_biquad_error(channel, _quantize_channel(channel, q31), q31) <= MAX_EXPORT_ERROR:
            return ("q31 can",)
    cascade = realize_cascade(0, [channel], limited=False)
    for float_type in (np.float32, np.float64):
        if (
            simulation.measure_float_error([cascade], simulation.Precision(float_type))
            <= MAX_EXPORT_ERROR
        ):
            return Hint(f"to_c in {float_type.__name__}", "dtype", float_type.__name__), " can"
    return (header.NO_FORMAT_HINT,)
