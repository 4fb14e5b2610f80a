"""The C writer for q15 and q31, with its scaling and its bit-exact simulation.

Every number is an integer times its own power of two. A sum is accumulated in 64 bits, at a binary
point that is chosen from the bounds of its operands so that it cannot overflow. Each operation is
emitted as C text and recorded as data, which `FixedStep.simulate` runs with identical results.

States have 64 bits, so that the smallest input still changes a slow integrator. Signals have 32 or
64 bits. A section feeds back its own rounded output, so its rounding errors have zero mean, and a
subsequent integrator does not drift.
"""

import math
from collections.abc import Sequence
from string import Template
from typing import NamedTuple

import numpy as np

from control_s2z._codegen import simulation
from control_s2z._codegen.header import CText, format_member
from control_s2z._codegen.ir import Row, Term
from control_s2z._codegen.program import InitialStates, Program, compute_block_eigenvalues
from control_s2z._codegen.writer import ClampResult, CWriter, Helper, OperandResolver
from control_s2z._linalg.frequency_grid import build_channel_angles
from control_s2z._linalg.modal import (
    DeltaChannel,
    compute_unit_circle_distance,
    expand_conjugates,
    find_distinct_poles,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

MANTISSA_BITS = 31
_ACCUMULATOR_BITS = 62

_HELPER_TEMPLATES = {
    "multiply": Template("""\
/* a * m / 2^32, rounded down, from two 32-bit multiplications. */
static inline int64_t ${name}_multiply(int64_t a, int32_t m)
{
    return (int64_t)(int32_t)(a >> 32) * m + (((int64_t)(uint32_t)a * m) >> 32);
}
"""),
    "saturate": Template("""\
static inline int64_t ${name}_saturate(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}
"""),
    "clamp": Template("""\
static inline $sample ${name}_clamp($sample value, $sample low, $sample high)
{
    return value < low ? low : value > high ? high : value;
}
"""),
}


class FixedNumber(NamedTuple):
    """The value integer·2^exponent, with |integer| ≤ bound."""

    text: CText
    slot: int
    """The index of the integer in the simulation's list of values."""
    exponent: int
    bound: int
    bits: int
    """The width of its C type."""


class FixedProduct(NamedTuple):
    """sign·floor(operand·mantissa/2^right_shift)·2^left_shift"""

    operand: FixedNumber
    sign: int
    mantissa: int
    right_shift: int
    left_shift: int

    @property
    def bound(self) -> int:
        truncated = self.operand.bound * self.mantissa >> self.right_shift
        return (truncated + bool(self.right_shift)) << self.left_shift

    def to_c(self, writer: FixedWriter) -> CText:
        value, right_shift = self.operand.text, self.right_shift
        if self.operand.bits < 64:
            value = t"(int64_t){value}"
            if self.mantissa > 1:
                value = t"{value} * {self.mantissa}"
        elif self.mantissa > 1:
            value = writer.format_call("multiply", value, str(self.mantissa))
            right_shift -= 32
        value = t"({value} >> {right_shift})" if right_shift else value
        # A left shift of a negative number is undefined in C, so it is a multiplication.
        return t"{value} * {_format_integer(1 << self.left_shift)}" if self.left_shift else value


class FixedSum(NamedTuple):
    """clamp(round(Σ products/2^right_shift), low, high)·2^left_shift."""

    products: list[FixedProduct]
    right_shift: int
    low: int
    high: int
    left_shift: int

    @property
    def bound(self) -> int:
        """The bound before saturation and before the last multiplication."""
        total = sum(product.bound for product in self.products)
        return (total >> self.right_shift) + bool(self.right_shift)

    def to_c(self, writer: FixedWriter) -> CText:
        text: CText = ""
        for product in self.products:
            signs = {1: " + ", -1: " - "} if text else {1: "", -1: "-"}
            text = t"{text}{signs[product.sign]}{product.to_c(writer)}"
        if self.right_shift and text:
            half = _format_integer(1 << (self.right_shift - 1))
            text = t"({text} + {half}) >> {self.right_shift}"
        if self.bound > min(-self.low, self.high):
            low, high = f"-{_format_integer(-self.low)}", _format_integer(self.high)
            text = writer.format_call("saturate", text, low, high)
        if self.left_shift and text:
            text = t"({text}) * {_format_integer(1 << self.left_shift)}"
        return text or "0"


class FixedClamp(NamedTuple):
    """The operand clamped to the limits of an output, which are samples times 2^left_shift."""

    operand: FixedNumber
    output: int
    left_shift: int


def bound_weighted_sum(terms: Sequence[tuple[float, FixedNumber]]) -> float:
    """Return the largest absolute value that a weighted sum can have."""
    return sum(abs(w) * math.ldexp(number.bound, number.exponent) for w, number in terms)


def build_fixed_sum(
    terms: Sequence[tuple[float, FixedNumber]], exponent: int, low: int, high: int
) -> FixedSum:
    """Return the sum as an integer times 2^exponent, saturated at the integers low and high."""
    # Up to 31 further bits are kept until the terms are added up, so that rounding happens once.
    exponents = [quantize_weight(weight)[1] + number.exponent for weight, number in terms]
    min_exponent = max(min([exponent, *exponents]), exponent - (31 if high < 2**31 else 0))
    unit = max(math.frexp(bound_weighted_sum(terms))[1] - _ACCUMULATOR_BITS, min_exponent)
    products = [product for term in terms if (product := _build_product(*term, unit))]
    left_shift = min(max(unit - exponent, 0), _ACCUMULATOR_BITS)
    right_shift = max(exponent - unit, 0)
    return FixedSum(products, right_shift, -(-low >> left_shift), high >> left_shift, left_shift)


def quantize_weight(weight: float) -> tuple[int, int]:
    """Return m and e with |weight| ≈ m·2^e. For a power of two m is 1, and else it has 31 bits."""
    fraction, exponent = math.frexp(abs(weight))
    mantissa = round(math.ldexp(fraction, MANTISSA_BITS))
    if mantissa.bit_count() == 1:
        return 1, exponent - MANTISSA_BITS + mantissa.bit_length() - 1
    return mantissa, exponent - MANTISSA_BITS


def _build_product(weight: float, operand: FixedNumber, unit: int) -> FixedProduct | None:
    """Return the product in units of 2^unit, or None if it is always below that unit."""
    mantissa, exponent = quantize_weight(weight)
    shift = unit - exponent - operand.exponent
    right_shift = max(shift, 32 if operand.bits == 64 and mantissa > 1 else 0)
    if not operand.bound * mantissa >> right_shift:
        return None
    return FixedProduct(
        operand, -1 if weight < 0 else 1, mantissa, right_shift, right_shift - shift
    )


def _format_integer(value: int) -> str:
    return f"INT64_C(0x{value:x})" if value > 0x7FFF else str(value)


class FixedStep(NamedTuple):
    """The operations of a step function, each with the slot that receives its result."""

    operations: list[tuple[int, FixedSum | FixedClamp]]
    taps: list[int]
    outputs: list[int]
    slot_count: int

    def simulate(self, taps: list[list[int]], limits: list[tuple[int, int]]) -> list[list[int]]:
        """Return the outputs from a zero state, as C computes them. Each row is one sample."""
        instructions = []
        for slot, operation in self.operations:
            if isinstance(operation, FixedClamp):
                low, high = (limit << operation.left_shift for limit in limits[operation.output])
                operation = FixedSum([FixedProduct(operation.operand, 1, 1, 0, 0)], 0, low, high, 0)
            products = [
                (p.operand.slot, p.mantissa, p.right_shift, p.sign << p.left_shift)
                for p in operation.products
            ]
            instructions.append((slot, products, (1 << operation.right_shift) >> 1, *operation[1:]))
        values, outputs = [0] * self.slot_count, []
        for row in taps:
            for slot, sample in zip(self.taps, row, strict=True):
                values[slot] = sample
            for slot, products, total, right_shift, low, high, left_shift in instructions:
                for source, mantissa, shift, factor in products:
                    total += (values[source] * mantissa >> shift) * factor
                total >>= right_shift
                total = low if total < low else high if total > high else total
                values[slot] = total << left_shift
            outputs.append([values[slot] for slot in self.outputs])
        return outputs


_MAX_L1_PEAK_RATIO = 17
_DOUBLING_COUNT = 64


class SignalBounds(NamedTuple):
    """Bounds on the absolute values, in units of full scale."""

    states: Array
    signals: Array


def compute_signal_bounds(program: Program, initial: InitialStates) -> SignalBounds:
    """Return bounds on every state and signal, which determine their binary points.

    With the clamped outputs y as further inputs, the equations are linear and stable:

        x ← (A − L·C)·x + (B − L·D)·u + L·y,    |u| ≤ 1,  |y| ≤ 1.

    So no signal can exceed the sum of the absolute values of its impulse responses. For order n,
    that sum is at most 2n + 1 times the peak of the frequency response, and usually below twice it.
    """
    F, B, C, D, L, signals = program.build_matrices()
    n, closed_loop = len(F), F - L @ C
    weights = np.vstack([np.eye(n, signals.shape[1]), signals])
    state_weights, direct = weights[:, :n], np.pad(weights[:, n:], ((0, 0), (0, len(C))))
    input_matrix, peaks = np.hstack([B - L @ D, L]), np.abs(direct)
    for angle in _build_sweep_angles(closed_loop) if n else ():
        states = np.linalg.solve(np.expm1(1j * angle) * np.eye(n) - closed_loop, input_matrix)
        peaks = np.maximum(peaks, np.abs(state_weights @ states + direct))
    bounds = min(2 * n + 1, _MAX_L1_PEAK_RATIO) * peaks.sum(axis=1)

    # `preload` can set states that no input reaches. Their decay is sampled at 0, 1, 2, 4... steps.
    transients, change = np.abs(state_weights @ initial.preload), closed_loop
    for _ in range(_DOUBLING_COUNT):
        propagated = initial.preload + change @ initial.preload
        transients = np.fmax(transients, np.abs(state_weights @ propagated))
        change = 2 * change + change @ change
    bounds += 2 * transients.sum(axis=1)
    if not np.isfinite(bounds).all():
        raise OverflowError
    return SignalBounds(*np.split(np.where(bounds > 0, bounds, 1.0), [n]))


def _build_sweep_angles(F: Array) -> Array:
    """Return angles that resolve the resonances of I + F. Raise ValueError unless it is stable."""
    poles = [*map(complex, compute_block_eigenvalues(F))]
    if min(map(compute_unit_circle_distance, poles)) <= 0:
        raise ValueError(
            "the states of this system have no bound even with anti-windup, so no scaling "
            "prevents saturation in fixed point; use float32"
        )
    return build_channel_angles(DeltaChannel([], poles, mp.ONE))


MAGNITUDE_BITS = {32: 30, 64: 61}
"""The maximum number of magnitude bits of a number, by the width of its C type."""
_MAX_UNSPLIT_SENSITIVITY = 16
"""In q31, a resonance that amplifies rounding errors by more than this has its weights split."""


def split_fixed_weight(row: Row, term: Term, fraction_bits: int) -> list[float]:
    """Return the one or two numbers of 31 bits whose sum approximates the weight of a term."""
    split = fraction_bits > 15 and row.sensitivity > _MAX_UNSPLIT_SENSITIVITY and term.kind != "d"
    parts: list[float] = []
    while len(parts) <= split and (remainder := term.weight - sum(parts)):
        mantissa, exponent = quantize_weight(remainder)
        parts.append(math.copysign(math.ldexp(mantissa, exponent), remainder))
    return parts


class FixedWriter(CWriter[FixedNumber]):
    state_type, zero_state = "int64_t", "0"

    def __init__(
        self,
        name: str,
        fraction_bits: int,
        signal_bits: int,
        bounds: SignalBounds,
        outputs: list[int],
    ) -> None:
        """`outputs` are the indices of the signals that are compared with the limits."""
        super().__init__(name)
        self.sample_type = f"int{fraction_bits + 1}_t"
        self._fraction_bits, self._signal_bits = fraction_bits, signal_bits
        self._bounds, self._outputs = bounds, outputs
        self._slot_count = len(bounds.states)
        self._operations: list[tuple[int, FixedSum | FixedClamp]] = []
        self._taps: list[int] = []
        self._results: list[int] = []

    def get_step(self) -> FixedStep:
        """Return the operations emitted so far, which must be only those of the step function."""
        return FixedStep(self._operations, self._taps, self._results, self._slot_count)

    def format_sample(self, sample: float) -> str:
        full_scale = 2**self._fraction_bits
        integer = round(min(max(sample * full_scale, -full_scale), full_scale - 1))
        return f"INT{self._fraction_bits + 1}_MIN" if integer == -full_scale else str(integer)

    def list_helpers(self) -> list[Helper]:
        return [
            Helper(template.substitute(name=self.name, sample=self.sample_type), [function])
            for function, template in _HELPER_TEMPLATES.items()
        ]

    def from_sample(self, expression: CText) -> FixedNumber:
        bits = self._fraction_bits
        self._taps.append(slot := self._allocate_slot())
        return FixedNumber(expression, slot, -bits, 2**bits, bits + 1)

    def to_sample(self, value: FixedNumber) -> CText:
        full_scale = 2**self._fraction_bits
        total = build_fixed_sum([(1.0, value)], -self._fraction_bits, -full_scale, full_scale - 1)
        sample = self._define_number(total, -self._fraction_bits, self._fraction_bits + 1)
        self._results.append(sample.slot)
        return sample.text

    def get_state(self, k: int) -> FixedNumber:
        bits = MAGNITUDE_BITS[64]
        exponent = math.frexp(self._bounds.states[k])[1] - bits
        return FixedNumber(format_member("x", k), k, exponent, 2**bits, 64)

    def define_signal(
        self, row: Row, operands: OperandResolver[FixedNumber], signal_index: int | None = None
    ) -> FixedNumber:
        terms = self._quantize_terms(row, operands)
        signal_bound = 1.0 if signal_index is None else float(self._bounds.signals[signal_index])
        # Saturation is omitted where the operands' own bounds waste at most one more bit.
        operand_bound = bound_weighted_sum(terms) * (1 + 2.0**-20)
        magnitude = operand_bound if 0 < operand_bound <= 2 * signal_bound else signal_bound
        # The difference between an output and its limit has the same binary point.
        extent = magnitude + (signal_index in self._outputs)
        exponent = math.frexp(extent)[1] - MAGNITUDE_BITS[self._signal_bits]
        high = math.ceil(math.ldexp(magnitude, -exponent))
        total = build_fixed_sum(terms, exponent, -high, high)
        return self._define_number(total, exponent, self._signal_bits)

    def emit_clamp(self, value: FixedNumber, low: CText, high: CText) -> ClampResult[FixedNumber]:
        left_shift = -self._fraction_bits - value.exponent
        limits = (t"{limit} * (INT64_C(1) << {left_shift})" for limit in (low, high))
        text = self._define_cast(self.format_call("saturate", value.text, *limits), value.bits)
        saturated = FixedNumber(
            text, self._allocate_slot(), value.exponent, 1 << -value.exponent, value.bits
        )
        self._operations.append((saturated.slot, FixedClamp(value, len(self._results), left_shift)))
        magnitude, terms = value.bound + saturated.bound, [(1.0, saturated), (-1.0, value)]
        total = build_fixed_sum(terms, value.exponent, -2 * magnitude, 2 * magnitude)
        excess = self._define_number(total, value.exponent, value.bits)
        return ClampResult(self.to_sample(saturated), t"{saturated.text} != {value.text}", excess)

    def update_states(
        self, changes: dict[int, Row], operands: OperandResolver[FixedNumber]
    ) -> None:
        sums = {}
        for k, row in changes.items():
            carry = [Term(float(row.centre), "x", k)] if row.centre else []
            sums[k] = self._build_state_sum(k, row._replace(terms=carry + row.terms), operands)
        for k, total in sums.items():
            if any(product.operand.slot < k for product in total.products):
                new = self._define_number(total, self.get_state(k).exponent, 64)
                sums[k] = FixedSum([FixedProduct(new, 1, 1, 0, 0)], 0, -new.bound, new.bound, 0)
        for k, total in sums.items():
            self._emit_store(k, total)

    def assign_state(self, k: int, row: Row, operands: OperandResolver[FixedNumber]) -> None:
        self._emit_store(k, self._build_state_sum(k, row, operands))

    def _build_state_sum(
        self, k: int, row: Row, operands: OperandResolver[FixedNumber]
    ) -> FixedSum:
        x = self.get_state(k)
        return build_fixed_sum(self._quantize_terms(row, operands), x.exponent, -x.bound, x.bound)

    def _emit_store(self, k: int, total: FixedSum) -> None:
        self.lines.append(t"{self.get_state(k).text} = {total.to_c(self)};")
        self._operations.append((k, total))

    def _quantize_terms(
        self, row: Row, operands: OperandResolver[FixedNumber]
    ) -> list[tuple[float, FixedNumber]]:
        terms = []
        for term in row.terms:
            operand = operands(term)
            parts = split_fixed_weight(row, term, self._fraction_bits)
            is_shift = quantize_weight(term.weight)[0] == 1
            if not is_shift and operand.bits > self._signal_bits:
                operand = self._round_state(operand)
            terms += [(part, operand) for part in parts]
        return terms

    def _round_state(self, state: FixedNumber) -> FixedNumber:
        """Return the leading bits of a state, which take one multiplication instead of two."""
        exponent = state.exponent + MAGNITUDE_BITS[64] - MAGNITUDE_BITS[32]
        high = 2 ** MAGNITUDE_BITS[32] + 1
        total = build_fixed_sum([(1.0, state)], exponent, -high, high)
        return self._define_number(total, exponent, 32)

    def _define_number(self, total: FixedSum, exponent: int, bits: int) -> FixedNumber:
        text, slot = self._define_cast(total.to_c(self), bits), self._allocate_slot()
        self._operations.append((slot, total))
        bound = min(total.bound, -total.low) << total.left_shift
        return FixedNumber(text, slot, exponent, bound, bits)

    def _define_cast(self, expression: CText, bits: int) -> CText:
        cast = expression if bits == 64 else t"(int{bits}_t)({expression})"
        return self.define_variable(f"int{bits}_t", cast)

    def _allocate_slot(self) -> int:
        self._slot_count += 1
        return self._slot_count - 1


_PROBE_PEAK = 0.9
"""The larger of the peaks of a probe and its response, relative to full scale."""
_FIXED_SIMULATION_BUDGET = 2**16
"""Samples times operations that one kind of probe may take, for all inputs together."""
_MIN_FIXED_SAMPLE_COUNT = 2048


class Probe(NamedTuple):
    tap: int
    samples: Array
    """The input, as integers."""
    exact: Array
    """The unclamped outputs as fractions of full scale, by sample and output."""


def make_fixed_probes(program: Program, bits: int, operation_count: int) -> list[Probe]:
    """Return steps and noisy sines for each tap, scaled so that the outputs stay in range."""
    cost = max(operation_count * len(program.taps), 1)
    max_length = max(_FIXED_SIMULATION_BUDGET // cost, _MIN_FIXED_SAMPLE_COUNT)
    result = []
    for tap in range(len(program.taps)):
        column = {i: channel for (i, j), channel in program.channels.items() if j == tap}
        poles = [r for p in find_distinct_poles([*column.values()]) for r in expand_conjugates(p)]
        first, *others = column.values()
        modes = DeltaChannel([], poles, first.gain) if others else first
        sample_count = simulation.select_probe_length(
            modes, max_length, simulation.MIN_SAMPLE_COUNT
        )
        signals = simulation.make_probe_signals(modes, sample_count)
        peaks = np.abs(_compute_column_responses(program, column, signals)).max(axis=(1, 2))
        amplitudes = np.abs(signals).max(axis=1)
        # Each probe is at least 1 LSB in amplitude, and ends early if its response is too large.
        scales = np.maximum(_PROBE_PEAK * 2**bits / np.maximum(peaks, amplitudes), 1 / amplitudes)
        samples = np.rint(signals * scales[:, None].astype(float))
        responses = _compute_column_responses(program, column, samples / 2**bits)
        for row, exact in zip(samples, responses, strict=True):
            too_large = ~(np.abs(exact).max(axis=1) < (1 + _PROBE_PEAK) / 2)
            end = too_large.argmax() if too_large.any() else len(exact)
            result.append(Probe(tap, row[:end].astype(np.int64), exact[:end]))
    return result


def _compute_column_responses(
    program: Program, column: dict[int, DeltaChannel], signals: Array
) -> Array:
    """Return the exact outputs, indexed by probe, sample and output."""
    responses = {
        i: simulation.simulate_reference(channel, signals).high for i, channel in column.items()
    }
    zeros = np.zeros_like(next(iter(responses.values())))
    return np.stack([responses.get(i, zeros) for i in range(len(program.outputs))], axis=2)


def measure_fixed_error(step: FixedStep, bits: int, probes: list[Probe]) -> float:
    """Return the largest error of any output, as a fraction of full scale."""
    full_scale, errors = 2**bits, [0.0]
    for tap, samples, exact in (probe for probe in probes if len(probe.samples)):
        taps = np.outer(samples, np.eye(len(step.taps), dtype=np.int64)[tap])
        actual = step.simulate(taps.tolist(), [(-full_scale, full_scale - 1)] * len(step.outputs))
        errors.append(float(np.abs(np.array(actual) / full_scale - exact).max()))
    # Any output can have an error of LSB/2, whether or not a probe produces it.
    return max(*errors, 0.5 / full_scale)


def estimate_quantization_error(program: Program, bits: int, probes: list[Probe]) -> float:
    """Return the error that the rounded weights cause in channels too slow for the probes.

    It is that of the frequency response, for a sine whose input and output stay within range.
    """
    max_length = max((len(probe.samples) for probe in probes), default=0)
    slow = {
        key: c
        for key, c in program.channels.items()
        if simulation.estimate_settling_time(c) > max_length
    }
    F, B, C, D, *_ = program.build_matrices(lambda row, t: sum(split_fixed_weight(row, t, bits)))
    errors = [0.0]
    for (i, tap), channel in slow.items():
        offsets = np.expm1(1j * build_channel_angles(channel))
        # In reverse order F is block upper triangular, so pivoting does not mix the sections.
        states = [
            np.linalg.solve(x * np.eye(len(F)) - F[::-1, ::-1], B[::-1, tap]) for x in offsets
        ]
        actual = np.array(states) @ C[i, ::-1] + D[i, tap]
        exact = np.exp(channel.evaluate_log(offsets))
        relative_errors = np.abs(actual - exact) / np.maximum(np.abs(exact), 1)
        errors.append(_PROBE_PEAK * float(relative_errors.max()))
    return max(errors)
