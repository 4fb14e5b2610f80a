"""Verification of a tunable header: warnings about its ranges, and its error at their corners."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from control_s2z._codegen import simulation
from control_s2z._codegen.header import suggest_dtype
from control_s2z._codegen.ir import Block, Row
from control_s2z._codegen.simulation import DoubleDouble, Precision, compute_peak_relative_error
from control_s2z._codegen.tunable.graph import (
    ZERO,
    GraphEvaluator,
)
from control_s2z._codegen.tunable.realization import TunableRealization, evaluate_matrix
from control_s2z._codegen.tunable.sections import Branch, DiscreteSection
from control_s2z._linalg.modal import (
    DeltaChannel,
    compute_corner_angle,
    evaluate_delta_log_response,
)
from control_s2z._utils.exceptions import Message, PrecisionWarning, StabilityWarning, warn
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, WARNING_RTOL
from control_s2z._utils.validation import Array

_MAX_CORNER_SAMPLE_COUNT = 2**18
_MAX_SIMULATED_CORNER_COUNT = 32
"""With more corners than this, the frequency response decides which of them are simulated."""
_FAST_PROBE_ANGLE = 0.3
"""The frequency of the fast probe, in radians per sample."""
_STOPBAND_SLOPE = 2.5
"""A roll-off of a higher order than this is a stopband."""
_SLOW_PROBE_RATIO = 30
"""The ratio of the slowest corner frequency to the frequency of the slow probe."""
_PRELOAD_RTOL = 1e-3
"""The error allowed in `preload`, relative to the input or to its direct effect if larger."""

type ReferenceConverter = Callable[[dict[str, float], int], DeltaChannel | None]
"""Converts one input's channel for values of the tunable parameters, or returns None on failure."""


def find_valid_points(realization: TunableRealization) -> Array:
    """Return for each point whether all weights are finite there. Warn if that can fail."""
    ranges, weights = realization.ranges, realization.list_weights()
    valid_mask = np.ones(ranges.evaluate.parameters.shape[1], bool)
    for weight in weights:
        valid_mask &= np.isfinite(ranges.evaluate(weight))
    if not valid_mask.any():
        raise ValueError("the result is singular, or not real, for all values in the ranges")
    if (singularity := ranges.find_singularity(weights)) is not None:
        location = ranges.describe_point(*singularity)
        warn(
            StabilityWarning(
                f"the ranges include a singular result, at or near {location}; "
                "tune ignores values that give an infinite coefficient. Narrow the ranges"
            )
        )
    return valid_mask


def warn_if_unstable(realization: TunableRealization, valid_mask: Array) -> None:
    """Integrators and undamped resonators are there by design, but a pole at z = −1 is not."""
    ranges, points = realization.ranges, np.flatnonzero(valid_mask)
    for part in (part for part in realization.list_sections() if part.F):
        F = np.array([[ranges.evaluate(x)[points] for x in row] for row in part.F])
        offsets = np.linalg.eigvals(np.moveaxis(np.nan_to_num(F), -1, 0))
        modulus = np.abs(offsets)
        # |z|² − 1, from z − 1 so that slow poles stay accurate.
        is_unstable = (2 * offsets.real + modulus**2 > DOUBLE_ROOT_RTOL * modulus).any(axis=1)
        is_at_nyquist = (np.abs(offsets + 2) < DOUBLE_ROOT_RTOL).any(axis=1)
        if is_unstable.any():
            location = ranges.describe_point(points[is_unstable.argmax()])
            message = f"an unstable result, for example at {location}"
        elif is_at_nyquist.any():
            location = ranges.describe_point(points[is_at_nyquist.argmax()])
            message = (
                f"a result with an undamped pole at z = −1, for example at {location}; "
                'add a filter to the derivative, or use "backward_diff" or "al_alaoui"'
            )
        else:
            continue
        warn(StabilityWarning(f"the ranges include {message}"))
        return


def warn_if_preload_inaccurate(realization: TunableRealization, valid_mask: Array) -> None:
    """Run preload(u, 0) and one step at the points of the ranges, with rounded arithmetic."""
    ranges, program, preload = realization.ranges, realization.program, realization.initial.preload
    evaluate = ranges.evaluate_rounded
    amplitudes = np.linspace(0.55, 0.95, 7, dtype=ranges.float_type)[:, None, None]
    inputs = [
        amplitudes * x[:, None] for x in np.eye(realization.input_count, dtype=ranges.float_type)
    ]
    zero = inputs[0] * evaluate(ZERO)

    def compute_gain(states: list[Array]) -> Array:
        operands = {"u": inputs, "x": states}
        signals, _ = program.evaluate(operands, lambda _, term: evaluate(term.weight), zero)
        gain: Array = np.abs(signals[program.outputs[0]] / amplitudes).max(axis=(0, 1))
        return gain

    with np.errstate(all="ignore"):
        states = [
            sum((evaluate(w) * u for w, u in zip(row, inputs, strict=False)), zero)
            for row in preload
        ]
        errors = compute_gain(states)
        if realization.trim_state is not None and realization.slowest is not None:
            # The trim is exact, except that the residual also acts on the change of its state.
            rate = realization.last_sections[realization.slowest].F[0][0]
            errors *= np.minimum(np.abs(evaluate(rate)), 1)
        excess = errors / np.maximum(compute_gain([zero] * len(preload)), 1)
    is_settable = np.any([evaluate(weight) != 0 for weight in preload[:, -1]], axis=0)
    if len(preload) and (is_static := valid_mask & ~is_settable).any():
        location = ranges.describe_point(int(is_static.argmax()))
        message = (
            f"preload(u, y) cannot set the output at {location}, because no state acts on the "
            "output there; narrow the ranges"
        )
        warn(PrecisionWarning(message))
    excess = np.where(valid_mask & is_settable & np.isfinite(excess), excess, 0)
    if not realization.has_integrator:
        # Random points would come arbitrarily close to a section that is a pure gain.
        excess = excess[: ranges.corner_count + 1]
    if excess[point := int(excess.argmax())] > _PRELOAD_RTOL:
        hint = (", or use ", suggest_dtype("float64")) if ranges.float_type is np.float32 else ()
        message = (
            f"preload(u, y) can miss y by {errors[point]:.1g} times u at "
            f"{ranges.describe_point(point)}, because a section has a very large DC gain; "
            "call preload with u = 0"
        )
        warn(PrecisionWarning(Message(message, *hint)))


def bound_input_gain(realization: TunableRealization, valid_mask: Array) -> float:
    """Return a bound on the weight of the input on any signal or state within one step."""
    evaluate, u = realization.ranges.evaluate, valid_mask.astype(float)
    signals, changes = realization.program.evaluate(
        {"u": [u] * realization.input_count}, lambda _, term: np.abs(evaluate(term.weight)), 0 * u
    )
    preload = (np.abs(evaluate(weight)) for weight in realization.initial.preload.flat)
    magnitudes = np.array([*signals, *changes, *preload])
    return float(np.max(magnitudes, where=np.isfinite(magnitudes), initial=1.0))


def measure_corner_error(
    realization: TunableRealization, reference: ReferenceConverter, valid_mask: Array
) -> tuple[float, int]:
    """Return the largest error at the corners and the midpoint of the ranges, and its point."""
    ranges = realization.ranges
    precision = Precision(ranges.float_type)
    points = np.flatnonzero(valid_mask[: ranges.corner_count + 1]).tolist()
    if len(points) > _MAX_SIMULATED_CORNER_COUNT + 1:
        ranked = sorted(points[1:-1], key=lambda k: -_compute_response_error(realization, k))
        points = [points[0], points[-1], *ranked[: _MAX_SIMULATED_CORNER_COUNT - 1]]
    cost = max(realization.input_count * len(points) * len(realization.list_accumulators()), 1)
    max_length = simulation.limit_probe_length(cost, precision, _MAX_CORNER_SAMPLE_COUNT)
    errors = []
    for point, j in itertools.product(points, range(realization.input_count)):
        if (channel := reference(ranges.get_parameters(point), j)) is None:
            continue
        channel = channel.multiply([], [-1] * channel.delay)._replace(delay=0)
        sample_count = simulation.select_probe_length(channel, max_length)
        signals = _make_corner_signals(channel, sample_count)
        inputs = np.eye(realization.input_count)[j, :, None, None] * signals
        actual = simulation.simulate_rounded(
            [_build_block_at(realization, point)], inputs, precision
        )
        exact = simulation.simulate_reference(channel, signals, ranges.float_type)
        difference = DoubleDouble.from_array(actual[-1]).subtract(exact)
        errors.append((compute_peak_relative_error(difference, exact.high), point))
    return max(errors, default=(math.inf, 0))


def _make_corner_signals(channel: DeltaChannel, sample_count: int) -> Array:
    """Return the standard probes, and sines far above and far below the slowest corner.

    The gain of a lag or a lead is smallest there, so cancellation errors are largest. A sine in the
    stopband of a high-pass or of a steep low-pass leaves no output to measure an error against.
    """
    time, sines = np.arange(sample_count), []
    angles = _FAST_PROBE_ANGLE * np.array([0.5, 1])
    octave = evaluate_delta_log_response(channel.zeros, channel.poles, angles).real
    if octave[0] - octave[1] < _STOPBAND_SLOPE * math.log(2):
        sines.append(np.cos(_FAST_PROBE_ANGLE * time))
    if 0 not in channel.zeros:
        corners = (compute_corner_angle(root) for root in channel.poles + channel.zeros if root)
        slowest = min(corners, default=1)
        sines.append(np.sin(max(slowest / _SLOW_PROBE_RATIO, 2 * math.pi / sample_count) * time))
    probes = simulation.make_probe_signals(channel, sample_count)
    return np.array([*probes, *(simulation.PROBE_AMPLITUDE * sine for sine in sines)], np.float32)


def _compute_response_error(realization: TunableRealization, point: int) -> float:
    """Return the largest change of the frequency response by rounding, relative to its peak."""
    ranges, parts = realization.ranges, realization.list_sections()
    matrices = (evaluate_matrix(ranges.evaluate, part.F, point) for part in parts if part.F)
    poles = [pole for F in matrices for pole in np.linalg.eigvals(F)]
    # Slightly offset from each pole, since the response is infinite at an undamped one.
    angles = [abs(np.angle(1 + pole)) * (1 + WARNING_RTOL) for pole in poles if pole.imag]
    offsets = np.expm1(1j * np.array([*np.geomspace(1e-5, 3, 40), *angles]))

    def evaluate_branch(
        branch: Branch, cascade: list[DiscreteSection], evaluate: GraphEvaluator
    ) -> Array:
        if branch.source:
            source = evaluate_matrix(evaluate, [[x] for x in branch.source], point)
        else:
            filters = zip(realization.input_filter, realization.filter_cascades, strict=True)
            source = np.sum([evaluate_branch(*pair, evaluate) for pair in filters], axis=0)
        response: Array = evaluate(branch.gain)[point] * source * np.ones_like(offsets)
        for part in cascade:
            F = evaluate_matrix(evaluate, part.F, point).reshape(part.order, part.order)
            b0, b = evaluate_matrix(evaluate, [part.b0, part.b], point)
            resolvents = np.linalg.inv(offsets[:, None, None] * np.eye(part.order) - F)
            states = resolvents @ (b + offsets[:, None] * b0)[..., None]
            response *= evaluate(part.feedthrough)[point] + states[:, :1].sum(axis=(1, 2))
        return response

    branches = [*zip(realization.branches, realization.cascades, strict=True)]
    exact, rounded = (
        np.sum([evaluate_branch(*pair, evaluate) for pair in branches], axis=0)
        for evaluate in (ranges.evaluate, ranges.evaluate_rounded)
    )
    return compute_peak_relative_error(rounded - exact, exact)


def _build_block_at(realization: TunableRealization, point: int) -> Block:
    """Return the equations with the weights that `tune` computes at this point."""

    def round_weights(row: Row) -> Row:
        evaluate = realization.ranges.evaluate_rounded
        terms = [term._replace(weight=float(evaluate(term.weight)[point])) for term in row.terms]
        return row._replace(terms=terms, min_rate=0.0)

    stages = realization.program.stages
    changes = {k: row for stage in stages for k, row in stage.changes.items()}
    return Block(
        [round_weights(row) for stage in stages for row in stage.signals.values()],
        [round_weights(changes[k]) for k in sorted(changes)],
    )
