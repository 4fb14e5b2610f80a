"""C writers for float32, float64 and pairs of float32.

The C functions for pairs do the same operations in the same order as `simulation.FloatPair`.
"""

import math
from string import Template
from typing import Any

import numpy as np

from control_s2z._codegen.header import CText, format_literal, format_member
from control_s2z._codegen.ir import Row
from control_s2z._codegen.simulation import Precision, split_pair_weight
from control_s2z._codegen.writer import ClampResult, CWriter, Helper, OperandResolver

_HEADROOM_BITS = 16
"""Bits between the largest signal that one input may cause and overflow. Pairs need 12."""

_ROUNDED_TEMPLATE = Template("""\
/* The value as it was rounded, hidden from the optimizer. Otherwise -ffast-math and similar options
 * would remove the terms that correct rounding errors. No macro reveals all such options: a pragma
 * may define none. An empty asm statement costs nothing. */
static inline $real ${name}_rounded($real value)
{
#if defined(__GNUC__) && defined(__SSE2_MATH__) && __FLT_EVAL_METHOD__ % 16 == 0
    __asm__("" : "+x"(value));
#elif defined(__GNUC__) && defined(__aarch64__)
    __asm__("" : "+w"(value));
#elif defined(__GNUC__) && defined(__arm__) && !defined(__CC_ARM)
#if defined(__ARM_FP) && (__ARM_FP & $arm_fp)
    __asm__("" : "+$arm_register"(value));
#else
    __asm__("" : "+r"(value));
#endif
#else
    volatile $real stored = value;
    value = stored;
#endif
    return value;
}
""")
DOUBLE_GUARD_TEMPLATE = Template("""\
#if defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53
#error "${name} needs a 64-bit double. Export it as float32 for this target."
#endif
/* An array of negative size stops the compiler, which prints the name of the array. */
typedef char ${name}_needs_a_64_bit_double[sizeof(double) >= 8 ? 1 : -1];
typedef char ${name}_must_be_compiled_without_fsingle_precision_constant[
    sizeof(1.0) == sizeof(double) ? 1 : -1];
""")
_KAHAN_ADD_TEMPLATE = Template("""\
/* Kahan's compensated sum: the rounding error of *sum is accumulated in *residual. */
static inline void ${name}_add($real *sum, $real *residual, $real change)
{
    const $real step = ${name}_rounded(change + *residual);
    const $real total = ${name}_rounded(*sum + step);
    *residual = step - ${name}_rounded(total - *sum);
    *sum = total;
}
""")
_CLAMP_TEMPLATE = Template("""\
static inline $real ${name}_clamp($real value, $real low, $real high)
{
    return value < low ? low : value > high ? high : value;
}
""")
_CANCELLATION_TEMPLATE = Template("""\
/* Whether the rounding error of value is over about 3% of the limits. */
static inline int ${name}_has_cancellation($real value, $real low, $real high)
{
    const $real error = $resolution * (value < 0 ? -value : value);
    return error > high && error > -low && low < high;
}
""")
_MAGNITUDE_TEMPLATE = Template("""\
/* The bits of |value| as an integer, which is largest for infinity and NaN. Unlike a comparison of
 * floating-point numbers, this finds them under -ffast-math too. */
static inline uint${width}_t ${name}_magnitude($real value)
{
    union {
        $real number;
        uint${width}_t bits;
        char must_have_${width}_bits[sizeof($real) == sizeof(uint${width}_t) ? 1 : -1];
    } view;
    view.number = ${name}_rounded(value);
    return view.bits & $mask;
}
""")
_PAIR_TEMPLATE = Template("""\
/* A number with extended precision: high + low. */
typedef struct {
    float high, low;
} ${name}_pair;

static inline ${name}_pair ${name}_pack(float high, float low)
{
    const ${name}_pair pair = {high, low};
    return pair;
}

/* Knuth's error-free sum of the high parts, with the low parts added to its error. */
static inline ${name}_pair ${name}_sum(${name}_pair a, ${name}_pair b)
{
    const float sum = ${name}_rounded(a.high + b.high);
    const float from_b = ${name}_rounded(sum - a.high);
    const float from_a = ${name}_rounded(sum - from_b);
    const float error = ${name}_rounded(a.high - from_a) + ${name}_rounded(b.high - from_b);
    const float low = ${name}_rounded(error + (a.low + b.low));
    const float high = ${name}_rounded(sum + low);
    return ${name}_pack(high, low - ${name}_rounded(high - sum));
}

static inline ${name}_pair ${name}_negate(${name}_pair a)
{
    return ${name}_pack(-a.high, -a.low);
}

/* (w0 + w1 + w2) * a. Both w0 and top have 12 bits at most, so their product is exact. */
static inline ${name}_pair ${name}_multiply(float w0, float w1, float w2, ${name}_pair a)
{
    const float scaled = ${name}_rounded(4096.0f * a.high);
    const float top = ${name}_rounded(${name}_rounded(scaled + a.high) - scaled);
    const float tail = ${name}_rounded(w2 * a.high + (w0 + w1) * a.low);
    const float low = ${name}_rounded(tail + w0 * ${name}_rounded(a.high - top));
    return ${name}_pack(${name}_rounded(w0 * top), ${name}_rounded(low + w1 * a.high));
}
""")


class FloatWriter(CWriter[CText]):
    """`max_gain` is the largest weight of an input on any signal or state within one step."""

    supports_zero_fill = True

    def __init__(self, name: str, precision: Precision, max_gain: float) -> None:
        super().__init__(name)
        self.precision, self._info = precision, np.finfo(precision.float_type)
        self.sample_type = self.state_type = "float" if self._info.bits == 32 else "double"
        self.max_value = float(self._info.max)
        self.zero_state = self.format_sample(0.0)
        self._residuals: dict[int, CText] = {}
        bits = self._info.maxexp - _HEADROOM_BITS - math.frexp(max(max_gain, 1.0))[1]
        self.max_input = math.ldexp(1.0, max(bits, 0))

    def format_sample(self, sample: float) -> str:
        largest = self.max_value
        return format_literal(self.precision.float_type(min(max(sample, -largest), largest)))

    def list_helpers(self) -> list[Helper]:
        is_single = self._info.bits == 32
        fields = {
            "name": self.name,
            "real": self.sample_type,
            "resolution": self.format_sample(32 * float(self._info.eps)),
            "width": self._info.bits,
            "mask": f"0x{2 ** (self._info.bits - 1) - 1:x}u",
            "arm_fp": 4 if is_single else 8,
            "arm_register": "t" if is_single else "w",
        }
        pair_functions = ["pack", "sum", "negate", "multiply"]
        return [
            Helper(_ROUNDED_TEMPLATE.substitute(fields), ["rounded"]),
            Helper(_KAHAN_ADD_TEMPLATE.substitute(fields), ["add"], ["rounded"]),
            Helper(_CLAMP_TEMPLATE.substitute(fields), ["clamp"]),
            Helper(_CANCELLATION_TEMPLATE.substitute(fields), ["has_cancellation"]),
            Helper(_MAGNITUDE_TEMPLATE.substitute(fields), ["magnitude"], ["rounded"]),
            Helper(_PAIR_TEMPLATE.substitute(fields), pair_functions, ["rounded"]),
        ]

    def list_members(self) -> dict[str, int]:
        return {"residual": len(self._residuals)}

    def format_input_checks(self, sample: CText) -> list[CText]:
        return [self.format_exceeds(sample, self.max_input)]

    def format_limit_checks(self, low: CText, high: CText) -> list[CText]:
        """A limit may be infinite, but only as low = −inf or high = +inf."""
        largest = self.format_sample(self.max_input)
        return [
            *(self.format_exceeds(limit, math.inf) for limit in (low, high)),
            *super().format_limit_checks(low, high),
            t"{low} > {largest}",
            t"{high} < -{largest}",
        ]

    def format_cancellation_checks(
        self, row: Row, operands: OperandResolver[CText], low: CText, high: CText
    ) -> list[CText]:
        value = self.to_sample(self.define_signal(row, operands))
        return [self.format_call("has_cancellation", value, low, high)]

    def format_exceeds(self, sample: CText, magnitude: float) -> CText:
        """Return the C condition that the sample is NaN, or beyond ±magnitude."""
        bits = int(self.precision.float_type(magnitude).view(f"u{self._info.bits // 8}"))
        return t"{self.format_call('magnitude', sample)} > {hex(bits)}u"

    def from_sample(self, expression: CText) -> CText:
        return expression

    def to_sample(self, value: CText) -> CText:
        return value

    def get_state(self, k: int) -> CText:
        return format_member("x", k)

    def define_signal(
        self, row: Row, operands: OperandResolver[CText], signal_index: int | None = None
    ) -> CText:
        total = self._format_sum(self.precision.round_row(row), operands)
        return self.define_variable(self.state_type, total)

    def emit_clamp(self, value: CText, low: CText, high: CText) -> ClampResult[CText]:
        unclamped = self.to_sample(value)
        is_clamped = self.define_variable("int", t"{unclamped} < {low} || {unclamped} > {high}")
        clamped = self.format_call("clamp", unclamped, low, high)
        sample = self.define_variable(self.sample_type, clamped)
        excess = t"{is_clamped} ? {self._format_difference(sample, value)} : {self.zero_state}"
        return ClampResult(sample, is_clamped, self.define_variable(self.state_type, excess))

    def update_states(self, changes: dict[int, Row], operands: OperandResolver[CText]) -> None:
        rows = {k: self.precision.round_row(row) for k, row in changes.items()}
        sums = {k: self._format_sum(row, operands) for k, row in rows.items()}
        for k, row in rows.items():
            if any(term.kind == "x" and term.signal_index < k for term in row.terms):
                sums[k] = self.define_variable(self.state_type, sums[k])
        for k, row in rows.items():
            self._emit_update(k, row, sums[k])

    def assign_state(self, k: int, row: Row, operands: OperandResolver[CText]) -> None:
        total = self._format_sum(self.precision.round_row(row), operands)
        self.lines.append(t"{self.get_state(k)} = {total};")
        if k in self._residuals:
            self.lines.append(t"{self._residuals[k]} = {self.zero_state};")

    def _format_difference(self, sample: CText, value: CText) -> CText:
        return t"{sample} - {value}"

    def _format_sum(self, row: Row, operands: OperandResolver[CText]) -> CText:
        text: CText = ""
        for term in row.terms:
            value, (is_negative, factor) = operands(term), self._format_weight(term.weight)
            value = self.format_call("rounded", value) if term.is_low_part else value
            text = self.format_call("rounded", text) if term.is_ordered else text
            plus, minus = (" + ", " - ") if text else ("", "-")
            product = t"{factor} * {value}" if factor else value
            text = t"{text}{minus if is_negative else plus}{product}"
        return text or self.zero_state

    def _format_weight(self, weight: Any) -> tuple[bool, CText]:
        """Return whether to subtract the term, and the text of its factor unless that is 1."""
        return weight < 0, "" if abs(weight) == 1 else format_literal(abs(weight))

    def _emit_update(self, k: int, row: Row, change: CText) -> None:
        x = self.get_state(k)
        if row.compensated:
            residual = self._residuals.setdefault(
                k, format_member("residual", len(self._residuals))
            )
            if row.centre < 0:
                self.lines += [t"{x} = -{x};", t"{residual} = -{residual};"]
            self.lines.append(t"{self.format_call('add', t'&{x}', t'&{residual}', change)};")
        else:
            forms = {1: t"{x} += {change};", 0: t"{x} = {change};", -1: t"{x} = {change} - {x};"}
            self.lines.append(forms[row.centre])


class PairWriter(FloatWriter):
    def __init__(self, name: str, precision: Precision, max_gain: float) -> None:
        super().__init__(name, precision, max_gain)
        self.state_type, self.zero_state = f"{name}_pair", self.from_sample(self.zero_state)

    def from_sample(self, expression: CText) -> CText:
        return self.format_call("pack", expression, "0.0f")

    def to_sample(self, value: CText) -> CText:
        return t"{value}.high"

    def _format_difference(self, sample: CText, value: CText) -> CText:
        return self._format_pair_sum([self.from_sample(sample), self.format_call("negate", value)])

    def _format_pair_sum(self, values: list[CText]) -> CText:
        first, *others = values or [self.zero_state]
        for other in others:
            first = self.format_call("sum", first, other)
        return first

    def _format_sum(self, row: Row, operands: OperandResolver[CText]) -> CText:
        """Each product gets a line of its own, which keeps the sums readable."""
        products, corrections = [], []
        for term in row.terms:
            value = operands(term)
            if term.kind == "d":
                corrections.append(term)
                continue
            if term.weight == -1:
                value = self.format_call("negate", value)
            elif term.weight != 1:
                parts = map(format_literal, split_pair_weight(term.weight))
                product = self.format_call("multiply", *parts, value)
                value = self.define_variable(self.state_type, product)
            products.append(value)
        if not corrections:
            return self._format_pair_sum(products)
        # The anti-windup terms are zero unless an output is clamped, so one float suffices.
        total = self.define_variable(self.state_type, self._format_pair_sum(products))
        rounded = Precision(self.precision.float_type).round_row(Row(corrections))
        correction = super()._format_sum(rounded, lambda term: self.to_sample(operands(term)))
        low = t"{total}.low + ({correction})" if rounded.terms else t"{total}.low"
        return self.format_call("pack", t"{total}.high", low)

    def _emit_update(self, k: int, row: Row, change: CText) -> None:
        x = self.get_state(k)
        carry = {1: [x], 0: [], -1: [self.format_call("negate", x)]}[row.centre]
        self.lines.append(t"{x} = {self._format_pair_sum([*carry, change])};")
