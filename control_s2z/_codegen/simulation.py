"""Test signals, bit-exact floating-point simulation, and the error of a realization.

Blocks run in the target's arithmetic, without a compiler, while no output is clamped. A slow filter
needs a million samples, which is too many for a loop in Python. So the run is split into segments
that advance in parallel. A first pass finds what each segment adds to the state, rounding errors
included. By linearity that is propagated to the initial state of every later segment, and a second
pass runs from those states.

Signals are indexed [signal, probe, time] outside this module, and [time in its segment, signal,
probe, segment] inside.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from control_s2z._codegen.ir import Block, Row, Term, build_section_block, build_section_chain
from control_s2z._codegen.realization import Cascade, CoupledSystem, Structure
from control_s2z._linalg.frequency_grid import build_channel_angles
from control_s2z._linalg.modal import (
    DeltaChannel,
    compute_corner_angle,
    compute_unit_circle_distance,
    evaluate_delta_log_response,
    expand_conjugates,
    find_distinct_poles,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

PROBE_AMPLITUDE = 0.47
"""About half of full scale, and not a round number in binary."""
PROBE_NOISE = 0.1
"""A noisy sine is PROBE_AMPLITUDE·sin plus uniform noise of this amplitude."""
MIN_SAMPLE_COUNT = 2**14
_MIN_MARGINAL_SAMPLE_COUNT = 2**17
_LOW_NOISE_FACTOR = 0.01
"""The factor on that noise in a low-noise sine."""
_TIME_CONSTANT_COUNT = 10
_PASSBAND_GAIN = 0.1
_MIN_LEAD_DAMPING = 0.1
"""Zeros with a lower damping ratio belong to a notch, and not to a derivative."""


def estimate_settling_time(channel: DeltaChannel) -> float:
    """Return the samples until the slowest mode has decayed, or some cycles of an undamped one."""
    rates = [compute_unit_circle_distance(pole) or abs(pole) / 10 for pole in channel.poles]
    rates += [abs(zero) for zero in channel.zeros if 0 in channel.poles]
    return _TIME_CONSTANT_COUNT / min((abs(rate) for rate in rates if rate), default=1.0)


def has_undamped_pole(channel: DeltaChannel) -> bool:
    """Whether it has an undamped pole other than an integrator."""
    return any(pole and not compute_unit_circle_distance(pole) for pole in channel.poles)


def select_probe_length(
    channel: DeltaChannel, max_length: int, marginal_length: int = _MIN_MARGINAL_SAMPLE_COUNT
) -> int:
    """Return how many samples to run. An unstable system runs until it grows by e^10.

    `marginal_length` is the minimum with a pole on the unit circle, whose error grows with time.
    """
    margins = [compute_unit_circle_distance(pole) for pole in channel.poles]
    min_length = MIN_SAMPLE_COUNT if all(margins) else marginal_length
    sample_count = min(max(estimate_settling_time(channel), min_length), max_length)
    if growth := math.log1p(-min([0.0, *margins])):
        sample_count = min(sample_count, 2 + _TIME_CONSTANT_COUNT / growth)
    return math.ceil(sample_count)


def make_probe_signals(
    channel: DeltaChannel, sample_count: int, steps: Sequence[float] = (PROBE_AMPLITUDE,)
) -> Array:
    """Return rows of float32 values: steps, and noisy sines at the most sensitive corners."""
    time = np.arange(sample_count)
    noise = np.random.default_rng(0).uniform(-PROBE_NOISE, PROBE_NOISE, sample_count)
    sines = [
        PROBE_AMPLITUDE * np.sin(corner * time) + noise
        for corner in _select_probe_frequencies(channel)
    ]
    sines += [
        PROBE_AMPLITUDE * np.sin(low * time) + _LOW_NOISE_FACTOR * noise
        for low in _find_lead_frequency(channel)
    ]
    return np.array([np.full(sample_count, amplitude) for amplitude in steps] + sines, np.float32)


def _select_probe_frequencies(channel: DeltaChannel) -> list[float]:
    poles = [pole for pole in channel.poles if pole and compute_corner_angle(pole) < 3]
    if all(compute_unit_circle_distance(pole) > 0 for pole in channel.poles):
        # A sine in the stopband leaves no output to measure an error against.
        angles = build_channel_angles(channel)
        level = evaluate_delta_log_response(channel.zeros, channel.poles, angles).real
        passband = level >= level.max() + math.log(_PASSBAND_GAIN)
        masks = [np.abs(np.log(angles / compute_corner_angle(pole))) < 0.5 for pole in poles]
        poles = [pole for pole, mask in zip(poles, masks, strict=True) if passband[mask].any()]
        if not poles:
            return [min(float(angles[level.argmax()]), 3.0)]
    if not poles:
        return [min([0.1, *(compute_corner_angle(zero) for zero in channel.zeros if zero)])]
    sharpest = min(poles, key=lambda pole: abs(compute_unit_circle_distance(pole)) / abs(pole))
    resonance, slowest = compute_corner_angle(sharpest), min(map(compute_corner_angle, poles))
    return [resonance, slowest] if slowest < resonance / 2 else [resonance]


def _find_lead_frequency(channel: DeltaChannel) -> list[float]:
    """Return the frequency at which the gain of a derivative starts to rise, if there is one.

    A low-noise sine there gives a small output, while the full gain amplifies rounding errors.
    """
    fastest = max(map(compute_corner_angle, channel.poles), default=0.0)
    damped = [
        zero
        for zero in channel.zeros
        if abs(compute_unit_circle_distance(zero)) > _MIN_LEAD_DAMPING * abs(zero)
    ]
    corners = sorted(map(compute_corner_angle, damped))
    midpoints = [math.sqrt(low * high) for low, high in itertools.pairwise(corners)]
    starts = [start for start in corners + midpoints if start < fastest / 2]
    if not starts:
        return []
    angles = build_channel_angles(channel)
    level = evaluate_delta_log_response(channel.zeros, channel.poles, angles).real
    rises = [level[angles >= start].max() - np.interp(start, angles, level) for start in starts]
    return [starts[np.argmax(rises)]] if max(rises) > math.log(2) else []


def compute_peak_relative_error(differences: Array, exact: Array) -> float:
    """Return the largest difference in any row, divided by the peak of that row of `exact`."""
    errors, peaks = np.abs(differences).max(axis=1), np.abs(exact).max(axis=1)
    worst = float(np.where(errors == 0, 0, errors / peaks).max())
    return worst if math.isfinite(worst) else math.inf


_HIGH_BITS_MASK = np.int64(-(2**27))


@dataclass(frozen=True)
class DoubleDouble:
    """The unevaluated sum high + low of two float64 arrays, with about 32 digits.

    It is the reference for float64 code. numpy's `longdouble` is only float64 on Windows and on
    Arm Macs.
    """

    high: Array
    low: Array

    @classmethod
    def from_array(cls, values: Array) -> DoubleDouble:
        return cls(values.astype(float), np.zeros(values.shape))

    @classmethod
    def stack(cls, items: list[DoubleDouble], shape: tuple[int, ...]) -> DoubleDouble:
        high, low = [item.high for item in items], [item.low for item in items]
        return cls(np.reshape(high, shape), np.reshape(low, shape))

    def __getitem__(self, index: Any) -> DoubleDouble:
        return DoubleDouble(self.high[index], self.low[index])

    def subtract(self, other: DoubleDouble) -> Array:
        """Return the difference, rounded to float64."""
        result: Array = (self.high - other.high) + (self.low - other.low)
        return result

    def __add__(self, other: DoubleDouble) -> DoubleDouble:
        return DoubleDouble(*add_pairs(self.high, self.low, other.high, other.low))

    def __rmul__(self, weight: float) -> DoubleDouble:
        """Dekker's product, in which the products of the halves of both factors are exact."""
        (a, b), (c, d) = _split_mantissa(np.array([weight], float)), _split_mantissa(self.high)
        product = weight * self.high
        error = ((a * c - product) + a * d + b * c) + b * d
        return DoubleDouble(product, error + weight * self.low)


def add_pairs(a: Array, a_low: Array, b: Array, b_low: Array) -> tuple[Array, Array]:
    """Return Knuth's error-free sum of a and b, with the low parts added to its error."""
    total = a + b
    from_b = total - a
    low = ((a - (total - from_b)) + (b - from_b)) + (a_low + b_low)
    high = total + low
    return high, low - (high - total)


def _split_mantissa(values: Array) -> tuple[Array, Array]:
    """Split off the leading 26 bits. A mask cannot overflow, as the usual multiplication can."""
    upper = (values.view(np.int64) & _HIGH_BITS_MASK).view(float)
    return upper, values - upper


def _truncate_mantissa(value: float, bits: int) -> float:
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.trunc(math.ldexp(mantissa, bits)), exponent - bits)


@lru_cache(maxsize=4096)
def split_pair_weight(weight: float) -> tuple[np.float32, ...]:
    """Return three numbers that add up to the weight, of which the first has 11 bits."""
    largest = float(np.finfo(np.float32).max)
    weight = min(max(float(weight), -largest), largest)
    first = np.float32(_truncate_mantissa(weight, 11))
    second = np.float32(weight - float(first))
    return first, second, np.float32(weight - float(first) - float(second))


@dataclass(frozen=True)
class FloatPair:
    """The sum of two float32 arrays, for systems that amplify rounding errors too much.

    Sums use Knuth's error-free addition. Only products of 12-bit numbers have to be exact, so a
    compiler may fuse multiplications and additions. The C code is in `float_writer`.
    """

    high: Array
    low: Array

    @classmethod
    def from_array(cls, values: Array) -> FloatPair:
        high = values.astype(np.float32)
        return cls(high, (values - high).astype(np.float32))

    def to_float64(self) -> Array:
        result: Array = self.high.astype(float) + self.low
        return result

    def __add__(self, other: FloatPair) -> FloatPair:
        return FloatPair(*add_pairs(self.high, self.low, other.high, other.low))

    def __rmul__(self, weight: float) -> FloatPair:
        if weight == -1:
            return FloatPair(-self.high, -self.low)
        w0, w1, w2 = split_pair_weight(weight)
        shifted = 4096 * self.high
        leading = (shifted + self.high) - shifted
        low_terms = (w2 * self.high + (w0 + w1) * self.low) + w0 * (self.high - leading)
        return FloatPair(w0 * leading, low_terms + w1 * self.high)


type FloatType = type[np.floating[Any]]
_MAX_ERROR_GAIN = {"float32": 16, "float64": 1000}
"""By how much a section may amplify a rounding error before it gets costlier arithmetic."""


class Precision(NamedTuple):
    """Rounds the weights of equations, for the cheapest arithmetic that is accurate for them."""

    float_type: FloatType
    extended: bool = False
    """Whether every signal is a pair of float32. The weights are then split when they are used."""

    @property
    def name(self) -> str:
        return np.dtype(self.float_type).name

    def round_row(self, row: Row) -> Row:
        terms = [term for term in row.terms if term.weight]
        if self.extended:
            return row._replace(terms=terms)
        max_gain = _MAX_ERROR_GAIN[self.name]
        # An anti-windup term acts only during clamping, and does not move the frequency.
        parts = (self._round_term(t, row.sensitivity > max_gain and t.kind != "d") for t in terms)
        return row._replace(
            terms=[part for pair in parts for part in pair if part.weight],
            compensated=bool(row.centre and row.min_rate * max_gain < 1),
        )

    def round_block(self, block: Block) -> Block:
        return Block([*map(self.round_row, block.outputs)], [*map(self.round_row, block.changes)])

    def _round_term(self, term: Term, split: bool) -> list[Term]:
        """Return the term with a rounded weight, or with `split` as two terms.

        The first part has only half of the digits. A second part as small as a rounding error
        would itself be rounded away in every sample.
        """
        info = np.finfo(self.float_type)
        weight = float(np.clip(term.weight, -info.max, info.max))
        if not split or weight == float(self.float_type(weight)):
            return [term._replace(weight=self.float_type(weight))]
        major = _truncate_mantissa(weight, info.nmant // 2)
        return [
            term._replace(weight=self.float_type(major)),
            term._replace(weight=self.float_type(weight - major), is_low_part=True),
        ]


SEGMENT_LENGTH = 128


def simulate_rounded(chain: list[Block], signals: Array, precision: Precision) -> Array:
    """Return the zero-state response of blocks in series, as the C code computes them."""
    exact, dtype = _split_segments(signals.astype(float)), precision.float_type
    actual = exact.astype(dtype)
    for block in chain:
        initial, transition = _estimate_segment_states(block, exact)
        exact = _run_block(block, exact, initial, np.float64)[0]
        rounded = precision.round_block(block)
        run = _run_block_in_pairs if precision.extended else partial(_run_block, float_type=dtype)
        if not (precision.extended or any(row.compensated for row in rounded.changes)):
            initial = DoubleDouble.from_array(initial.high.astype(dtype))
        initial = _propagate_mismatch(initial, run(rounded, actual, initial)[1], transition)
        actual = run(rounded, actual, initial)[0]
    return _join_segments(actual).astype(dtype)


def simulate_exact(chain: list[Block], signals: Array, float_type: FloatType) -> DoubleDouble:
    """Return the zero-state response, computed with about twice the digits of `float_type`."""
    exact = DoubleDouble.from_array(_split_segments(signals))
    for block in chain:
        initial, transition = _estimate_segment_states(block, exact.high)
        if float_type is np.float32:
            exact = DoubleDouble.from_array(_run_block(block, exact.high, initial, np.float64)[0])
        else:
            final = _run_block_double_double(block, exact, initial)[1]
            initial = _propagate_mismatch(initial, final, transition)
            exact = _run_block_double_double(block, exact, initial)[0]
    return DoubleDouble(_join_segments(exact.high), _join_segments(exact.low))


def _run_block(
    block: Block, inputs: Array, initial: DoubleDouble, float_type: FloatType
) -> tuple[Array, DoubleDouble]:
    """Return the outputs and the final states, bit for bit as in C."""
    rounded = initial.high.astype(float_type)
    states, errors = list(rounded), initial.subtract(DoubleDouble.from_array(rounded))
    residuals = [
        e.astype(float_type) * row.compensated for e, row in zip(errors, block.changes, strict=True)
    ]
    outputs = np.empty((len(inputs), len(block.outputs), *inputs.shape[2:]), float_type)
    zero = np.zeros(inputs.shape[2:], float_type)
    for u, y in zip(inputs, outputs, strict=True):
        values = {"u": u, "x": states, "y": y, "r": residuals}
        for k, row in enumerate(block.outputs):
            y[k] = _evaluate_row(row, values, zero)
        changes = [_evaluate_row(row, values, zero) for row in block.changes]
        for k, (row, change) in enumerate(zip(block.changes, changes, strict=True)):
            if row.centre < 0:
                states[k], residuals[k] = -states[k], -residuals[k]
            if row.compensated:
                step = change + residuals[k]
                total = states[k] + step
                states[k], residuals[k] = total, step - (total - states[k])
            else:
                states[k] = states[k] + change if row.centre else change
    final = (np.array(part, float).reshape(rounded.shape) for part in (states, residuals))
    return outputs, DoubleDouble(*final)


def _run_block_in_pairs(
    block: Block, inputs: Array, initial: DoubleDouble
) -> tuple[Array, DoubleDouble]:
    """Inputs and outputs are float64, which can represent a pair of float32."""
    states = [*map(FloatPair.from_array, initial.high)]
    zero = FloatPair.from_array(np.zeros(inputs.shape[2:]))
    outputs = np.empty((len(inputs), len(block.outputs), *inputs.shape[2:]))
    for u, y in zip(inputs, outputs, strict=True):
        pairs = _advance_block(block, [*map(FloatPair.from_array, u)], states, zero)
        y[:] = [pair.to_float64() for pair in pairs]
    final = np.reshape([state.to_float64() for state in states], initial.high.shape)
    return outputs, DoubleDouble.from_array(final)


def _run_block_double_double(
    block: Block, inputs: DoubleDouble, initial: DoubleDouble
) -> tuple[DoubleDouble, DoubleDouble]:
    sample_count, _, *batch = inputs.high.shape
    states = [initial[k] for k in range(len(block.changes))]
    zero = DoubleDouble.from_array(np.zeros(batch))
    outputs = [
        y for n in range(sample_count) for y in _advance_block(block, inputs[n], states, zero)
    ]
    shape = (sample_count, len(block.outputs), *batch)
    return DoubleDouble.stack(outputs, shape), DoubleDouble.stack(states, initial.high.shape)


def _advance_block(block: Block, inputs: Any, states: list[Any], zero: Any) -> list[Any]:
    """Advance the states in place and return the outputs, in any type with + and a weight's *."""
    values = {"u": inputs, "x": states}
    values["y"] = outputs = [_evaluate_row(row, values, zero) for row in block.outputs]
    changes = [_evaluate_row(row, values, zero) for row in block.changes]
    for k, (row, change) in enumerate(zip(block.changes, changes, strict=True)):
        carry = states[k] if row.centre > 0 else -1 * states[k]
        states[k] = carry + change if row.centre else change
    return outputs


def _evaluate_row(row: Row, values: dict[str, Any], zero: Any) -> Any:
    total = None
    for weight, kind, index, *_ in row.terms:
        if kind != "d" and weight:
            product = values[kind][index] if weight == 1 else weight * values[kind][index]
            total = product if total is None else total + product
    return zero if total is None else total


def _split_segments(signals: Array) -> Array:
    count = max(signals.shape[-1] // SEGMENT_LENGTH, 1)
    segments = signals[..., : count * SEGMENT_LENGTH].reshape(*signals.shape[:2], count, -1)
    return np.ascontiguousarray(np.moveaxis(segments, -1, 0))


def _join_segments(segments: Array) -> Array:
    return np.moveaxis(segments, 0, -1).reshape(*segments.shape[1:3], -1)


def _estimate_segment_states(block: Block, inputs: Array) -> tuple[DoubleDouble, Array]:
    """Return the state at the start of each segment in float64, and a segment's state matrix."""
    order = len(block.changes)
    zero_input = np.zeros((*inputs.shape[:2], order))
    identity = DoubleDouble.from_array(np.eye(order))
    transition = _run_block(block, zero_input, identity, np.float64)[1].high
    zero_state = DoubleDouble.from_array(np.zeros((order, *inputs.shape[2:])))
    final = _run_block(block, inputs, zero_state, np.float64)[1]
    return _propagate_mismatch(zero_state, final, transition), transition


def _propagate_mismatch(
    initial: DoubleDouble, final: DoubleDouble, transition: Array
) -> DoubleDouble:
    """Return initial states that join the segments, by propagating each mismatch to later ones."""
    correction = np.zeros_like(initial.high)
    correction[..., 1:] = final[..., :-1].subtract(initial[..., 1:])
    stride = 1
    while stride < correction.shape[-1]:
        correction[..., stride:] += np.tensordot(transition, correction[..., :-stride], 1)
        transition, stride = transition @ transition, 2 * stride
    return initial + DoubleDouble.from_array(correction)


_FLOAT_SIMULATION_BUDGET = {"float32": 2**22, "float64": 2**18}
"""Samples times sections that one simulation may take, which is about a second."""
_MAX_SAMPLE_COUNT = 2**20
_PAIR_COST_FACTOR = 4


def simulate_reference(
    channel: DeltaChannel, signals: Array, float_type: FloatType = np.float32
) -> DoubleDouble:
    """Return the response to each row of `signals` without the delay, as in `simulate_exact`."""
    chain = [*map(build_section_block, build_section_chain(channel))]
    return simulate_exact(chain, signals[None], float_type)[0]


def limit_probe_length(cost: int, precision: Precision, max_length: int) -> int:
    """Return the probe length that the budget allows, at `cost` sections or states per sample."""
    cost *= _PAIR_COST_FACTOR if precision.extended else 1
    return min(
        max(_FLOAT_SIMULATION_BUDGET[precision.name] // cost, MIN_SAMPLE_COUNT // 4), max_length
    )


def measure_float_error(structure: Structure, precision: Precision) -> float:
    """Return the largest error of any part, relative to its output's peak."""
    cost = max(sum(map(_estimate_cost, structure)), 1)
    max_length = limit_probe_length(cost, precision, _MAX_SAMPLE_COUNT)
    return max(
        _measure_cascade_error(part, precision, max_length)
        if isinstance(part, Cascade)
        else _measure_coupled_error(part, precision, max_length)
        for part in structure
    )


def _estimate_cost(part: Cascade | CoupledSystem) -> int:
    if isinstance(part, Cascade):
        return sum(len(path.sections) + len(part.shared) for path in part.paths)
    return sum(1 + len(channel.poles) for row in part.layout.grid for channel in row)


def _measure_cascade_error(part: Cascade, precision: Precision, max_length: int) -> float:
    """Return the error of the worst channel, plus that of summing the channels."""
    errors = [0.0]
    for path in part.paths:
        chain = [*map(build_section_block, path.sections + ([] if path.is_bypass else part.shared))]
        signals = make_probe_signals(path.channel, select_probe_length(path.channel, max_length))
        (actual,) = simulate_rounded(chain, signals[None], precision)
        exact = simulate_exact(chain, signals[None], precision.float_type)[0]
        difference = DoubleDouble.from_array(actual).subtract(exact)
        errors.append(compute_peak_relative_error(difference, exact.high))
    addition_count = max(len(part.paths) - 1, 0)
    return max(errors) + math.sqrt(addition_count) * float(np.finfo(precision.float_type).eps) / 2


def _measure_coupled_error(part: CoupledSystem, precision: Precision, max_length: int) -> float:
    """Probe each input in turn, and normalize each output's error by its largest response."""
    grid = part.layout.grid
    channels = [channel for row in grid for channel in row]
    poles = [root for pole in find_distinct_poles(channels) for root in expand_conjugates(pole)]
    modes = DeltaChannel([], poles, mp.ONE)
    signals = make_probe_signals(modes, select_probe_length(modes, max_length))
    errors, references = [], []
    for j, selector in enumerate(np.eye(len(grid[0]))):
        inputs = selector[:, None, None] * signals
        outputs = simulate_rounded(part.blocks, inputs, precision)
        exact = [simulate_reference(row[j], signals, precision.float_type) for row in grid]
        errors.append(
            [DoubleDouble.from_array(y).subtract(e) for y, e in zip(outputs, exact, strict=True)]
        )
        references.append([e.high for e in exact])
    shape = len(grid) * len(signals), -1
    return compute_peak_relative_error(
        np.concatenate(errors, axis=2).reshape(shape),
        np.concatenate(references, axis=2).reshape(shape),
    )
