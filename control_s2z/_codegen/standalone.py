"""Export of a header that needs no library: selection of its structure and precision."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from control_s2z._codegen import fixed_writer, header
from control_s2z._codegen.fixed_writer import MAGNITUDE_BITS, FixedWriter, SignalBounds
from control_s2z._codegen.float_writer import DOUBLE_GUARD_TEMPLATE, FloatWriter, PairWriter
from control_s2z._codegen.header import MAX_EXPORT_ERROR, Code, HeaderMetadata, warn_unrepresentable
from control_s2z._codegen.program import InitialStates, Program, compute_initial_states
from control_s2z._codegen.realization import Structure, generate_structures
from control_s2z._codegen.simulation import (
    FloatType,
    Precision,
    has_undamped_pole,
    measure_float_error,
)
from control_s2z._codegen.writer import FunctionEmitter, Limits
from control_s2z._linalg.frequency_grid import build_channel_angles
from control_s2z._linalg.modal import DeltaChannel, DeltaMatrix, is_stable_channel
from control_s2z._utils.validation import validate_real

FLOAT_TYPES: dict[str, FloatType] = {"float32": np.float32, "float64": np.float64}
FRACTION_BITS = {"q15": 15, "q31": 31}
STANDALONE_DTYPES = [*FLOAT_TYPES, *FRACTION_BITS]
_TOLERANCES = {"float32": 5e-6, "float64": 1e-12, "q15": 2.0**-15, "q31": 2.0**-28}
_SIGNAL_BITS = {"q15": (32, 64), "q31": (64,)}
_RESCALE_HINT = "signals are fractions of full scale, so rescale the system"


def validate_limits(
    limits: Any, output_count: int, dtype: str, floor: Callable[[float], float]
) -> list[Limits]:
    """Return each output's limits, rounded inwards. `floor` rounds down to the format `dtype`."""
    try:
        low, high = limits
        bounds = [np.broadcast_to(np.array(bound, object), output_count) for bound in (low, high)]
    except TypeError, ValueError:
        raise ValueError(
            "limits must be (low, high), each a number, None or one for each output, "
            f"not {limits!r:.60}"
        ) from None
    result = []
    for low, high in zip(*bounds, strict=True):
        pair = -_round_limit(low, -1, floor), _round_limit(high, 1, floor)
        if not pair[0] < pair[1]:
            raise ValueError(f"limits must have low < high in {dtype}, not ({low}, {high})")
        result.append((pair[0] + 0.0, pair[1]))
    return result


def _round_limit(value: object, sign: int, floor: Callable[[float], float]) -> float:
    if value is None or (isinstance(value, float | np.floating) and value == sign * math.inf):
        return math.inf
    return floor(sign * validate_real(value, "each of the limits"))


class Implementation(NamedTuple):
    code: list[str]
    error: float
    notes: list[str]
    """Paragraphs for the comment at the top."""
    limits: list[Limits] | None
    initial: InitialStates


class _HasError(Protocol):
    @property
    def error(self) -> float: ...


def select_cheapest[Candidate: _HasError](
    candidates: Iterator[Candidate], tolerance: float, best: Candidate | None = None
) -> Candidate:
    """Return the first candidate within `tolerance`. Otherwise a costlier one must halve the error.

    `candidates` are sorted by cost, and `best` is the best of any earlier ones.
    """
    best = best or next(candidates)
    while best.error > tolerance and (candidate := next(candidates, None)):
        if candidate.error <= max(tolerance, best.error / 2) and math.isfinite(candidate.error):
            best = candidate
    return best


class _FloatCandidate(NamedTuple):
    error: float
    structure: Structure
    precision: Precision


def _build_float_implementation(
    name: str, grid: DeltaMatrix, dtype: str, raw_limits: object, extended: bool | None
) -> Implementation:
    float_type, limited = FLOAT_TYPES[dtype], raw_limits is not None
    limits = validate_float_limits(raw_limits, len(grid), dtype)
    bounded = [any(map(math.isfinite, pair)) for pair in limits] if limits else [False] * len(grid)
    structures = generate_structures(grid, [limited] * len(grid), bounded, is_float=True)

    undamped = any(has_undamped_pole(channel) for row in grid for channel in row)
    # The error of an undamped pole is a random walk, which differs much from one input to the next.
    tolerance = _TOLERANCES[dtype] / 2 if undamped else _TOLERANCES[dtype]

    def iter_candidates(extended: bool) -> Iterator[_FloatCandidate]:
        precision = Precision(float_type, extended)
        return (
            _FloatCandidate(measure_float_error(s, precision), s, precision) for s in structures
        )

    best = select_cheapest(iter_candidates(bool(extended)), tolerance)
    # A system with limits runs in a loop, whose feedback removes the drift that pairs prevent.
    pair_threshold = MAX_EXPORT_ERROR if limited else tolerance
    if extended is None and float_type is np.float32 and best.error > pair_threshold:
        best = select_cheapest(iter_candidates(True), tolerance, best)
    if best.error > MAX_EXPORT_ERROR:
        suffices = measure_float_error(structures[0], Precision(np.float64)) <= MAX_EXPORT_ERROR
        hint = (header.suggest_dtype("float64"), " can") if suffices else (header.NO_FORMAT_HINT,)
        warn_unrepresentable(dtype, header.describe_export_error(best.error), *hint)

    program = Program(best.structure, (len(grid), len(grid[0])))
    initial, matrices = compute_initial_states(program), program.build_matrices()
    gains = (matrices.B, matrices.signals[:, program.state_count :], initial.preload)
    writer_class = PairWriter if best.precision.extended else FloatWriter
    writer = writer_class(name, best.precision, max(np.abs(part).max(initial=0) for part in gains))
    pair_note = ", with each signal as a pair of floats" if best.precision.extended else ""
    notes = [
        f"Arithmetic: {dtype}{pair_note}",
        *describe_float_accuracy(
            best.error, program.input_count, undamped, writer if limited else None
        ),
    ]
    code = FunctionEmitter(writer, program, initial, limits).emit_code()
    return Implementation(code, best.error, notes, limits, initial)


def validate_float_limits(raw_limits: object, output_count: int, dtype: str) -> list[Limits] | None:
    if raw_limits is None:
        return None
    float_type = FLOAT_TYPES[dtype]

    def round_down(limit: float) -> float:
        nearest = float_type(limit)
        is_below = float(nearest) <= limit
        return float(nearest if is_below else np.nextafter(nearest, float_type(-math.inf)))

    return validate_limits(raw_limits, output_count, dtype, round_down)


def describe_float_accuracy(
    error: float, input_count: int, undamped: bool, writer: FloatWriter | None
) -> list[str]:
    """Return lines for the header's comment. `writer` is its writer, if it checks the input."""
    lines = [f"Expected error: {error:.1e} of the output's peak, for steps and noisy sines"]
    if input_count > 1:
        lines.append(
            "That applies to inputs without a large common offset. With one, it applies if "
            "the inputs' transfer functions sum to 0 at DC. Otherwise the error can grow with "
            "that sum times the offset."
        )
    if undamped:
        lines.append("With an undamped pole, this error grows with time in open loop.")
    if writer:
        lines.append(
            f"An input that is NaN, infinite or beyond +-{writer.max_input:.1e} leaves the "
            "state unchanged, and the step repeats the last output."
        )
    return lines


class _FixedCandidate(NamedTuple):
    error: float
    signal_bits: int
    program: Program
    initial: InitialStates
    bounds: SignalBounds

    def make_writer(self, name: str, dtype: str) -> FixedWriter:
        bits, outputs = FRACTION_BITS[dtype], self.program.outputs
        return FixedWriter(name, bits, self.signal_bits, self.bounds, outputs)


def _build_fixed_implementation(
    name: str, grid: DeltaMatrix, dtype: str, raw_limits: object
) -> Implementation:
    bits = FRACTION_BITS[dtype]
    limits = None if raw_limits is None else _validate_fixed_limits(raw_limits, len(grid), dtype)
    # Full scale limits every output. A stable system without limits just saturates there.
    limited = [bool(limits) or not all(map(is_stable_channel, row)) for row in grid]
    structures = generate_structures(grid, limited, limited)
    best = select_cheapest(
        _iter_fixed_candidates(structures, grid, dtype, limits), _TOLERANCES[dtype]
    )
    _warn_if_inaccurate(best, grid, dtype)
    notes = [
        f"Arithmetic: {dtype}, with {best.signal_bits}-bit signals and 64-bit states. A sample is "
        f"a fraction of full scale times 2^{bits}. Every result saturates, and none wraps around.",
        f"Expected error: {best.error:.1e} of full scale, for steps and noisy sines",
    ]
    emitter = FunctionEmitter(best.make_writer(name, dtype), best.program, best.initial, limits)
    return Implementation(emitter.emit_code(), best.error, notes, limits, best.initial)


def _iter_fixed_candidates(
    structures: list[Structure], grid: DeltaMatrix, dtype: str, limits: list[Limits] | None
) -> Iterator[_FixedCandidate]:
    bits, max_output, is_feasible = FRACTION_BITS[dtype], math.inf, False
    for structure in structures:
        program = Program(structure, (len(grid), len(grid[0])), centre=1)
        initial = compute_initial_states(program)
        bounds = fixed_writer.compute_signal_bounds(program, initial)
        max_output, probes = float(bounds.signals[program.outputs].max()), None
        for signal_bits in _SIGNAL_BITS[dtype]:
            # An output must resolve 1 LSB over its entire unclamped range.
            if 2 * max_output + 1 >= 2.0 ** (MAGNITUDE_BITS[signal_bits] - bits):
                continue
            candidate = _FixedCandidate(0.0, signal_bits, program, initial, bounds)
            writer = candidate.make_writer("f", dtype)
            FunctionEmitter(writer, program, initial, limits).emit_step()
            step, is_feasible = writer.get_step(), True
            probes = probes or fixed_writer.make_fixed_probes(program, bits, len(step.operations))
            error = fixed_writer.measure_fixed_error(step, bits, probes)
            quantization_error = fixed_writer.estimate_quantization_error(program, bits, probes)
            yield candidate._replace(error=max(error, quantization_error))
    if not is_feasible:
        raise ValueError(
            f"the gain of this system is too large for {dtype}: an input within full scale can "
            f"produce up to {max_output:.1e} times full scale; {_RESCALE_HINT}"
        )


def _compute_peak_gain(channel: DeltaChannel) -> float:
    if not is_stable_channel(channel):
        return math.inf
    offsets = np.expm1(1j * build_channel_angles(channel))
    return float(np.exp(channel.evaluate_log(offsets).real.max()))


def _warn_if_inaccurate(candidate: _FixedCandidate, grid: DeltaMatrix, dtype: str) -> None:
    hint = f"{_RESCALE_HINT}, or use ", header.suggest_dtype("q31" if dtype == "q15" else "float32")
    peaks = [max(map(_compute_peak_gain, row)) for row in grid]
    peak = min([1.0, *(peak for peak in peaks if peak)])
    if candidate.error > MAX_EXPORT_ERROR * peak:
        warn_unrepresentable(dtype, header.describe_export_error(candidate.error / peak), *hint)
    # The change of each output by 1 LSB of its finest integrating state.
    state_scales = candidate.bounds.states[:, None] / np.abs(candidate.initial.shifts)
    min_scales = np.nan_to_num(state_scales.min(axis=0, initial=np.inf), posinf=0)
    resolutions, lsb = 2.0 ** (1 - MAGNITUDE_BITS[64]) * min_scales, 2.0 ** -FRACTION_BITS[dtype]
    channels = candidate.program.channels.items()
    if any(_compute_integral_gain(c) * lsb < resolutions[i] for (i, _), c in channels):
        message = "an integrator is so slow that the smallest inputs do not change it"
        warn_unrepresentable(dtype, message, "use float32")


def _compute_integral_gain(channel: DeltaChannel) -> float:
    """Return the residue of a single pole at z = 1, or infinity if there is no such pole."""
    if channel.poles.count(0) != 1:
        return math.inf
    return float(np.exp(channel.multiply([0], []).evaluate_log(np.zeros(1)).real[0]))


def _validate_fixed_limits(raw_limits: object, output_count: int, dtype: str) -> list[Limits]:
    full_scale = 2 ** FRACTION_BITS[dtype]

    def round_down(limit: float) -> float:
        if abs(limit) > 1:
            raise ValueError(
                f"limits in {dtype} must lie in [-1, 1], not {raw_limits!r:.60}; {_RESCALE_HINT}"
            )
        return float(math.floor(limit * full_scale) / full_scale)

    limits = validate_limits(raw_limits, output_count, dtype, round_down)
    limits = [(max(low, -1.0), min(high, 1 - 1 / full_scale)) for low, high in limits]
    if any(low >= high for low, high in limits):
        raise ValueError(f"limits must have low < high in {dtype}, not {raw_limits!r:.60}")
    return limits


def export_standalone(
    name: str,
    grid: DeltaMatrix,
    metadata: HeaderMetadata,
    dtype: str,
    limits: object,
    extended: bool | None,
) -> Code:
    if extended and dtype != "float32":
        raise ValueError(f"extended precision is for float32, not {dtype}")
    if dtype in FLOAT_TYPES:
        result = _build_float_implementation(name, grid, dtype, limits, extended)
    else:
        result = _build_fixed_implementation(name, grid, dtype, limits)
    includes = ["stdint.h"] if result.limits or dtype in FRACTION_BITS else []
    return assemble_header(name, result, metadata, (len(grid), len(grid[0])), dtype, includes, [])


def assemble_header(
    name: str,
    result: Implementation,
    metadata: HeaderMetadata,
    shape: tuple[int, int],
    dtype: str,
    includes: list[str],
    extra_usage: list[str],
) -> Code:
    description = metadata.description + result.notes
    if result.limits:
        ranges = ", ".join(f"[{low:.7g}, {high:.7g}]" for low, high in result.limits)
        description.append(f"Output limits: {ranges}, with anti-windup")
    description += ["", *_describe_usage(name, result), *extra_usage]
    body = [*(f"#include <{file}>" for file in includes), ""] if includes else []
    if dtype == "float64":
        body.append(DOUBLE_GUARD_TEMPLATE.substitute(name=name))
    body += header.emit_macros(name, metadata.period, shape[1], shape[0], dtype == "float64")
    text = header.format_header(name, description, [*body, "", *result.code])
    return Code(text, result.error)


def _describe_usage(name: str, result: Implementation) -> list[str]:
    lines = [f"Call {name}_init once, then {name}_step once in every period. After {name}_init:"]
    preload = f"{name}_preload(s, u, y) makes the next step with the input u return y."
    if not result.initial.has_full_rank:
        preload += (
            " This system has too few states to set every output freely, so it returns the "
            "nearest outputs that it can."
        )
    lines.append(f"- {preload}")
    if result.initial.dc_gain is not None:
        lines.append(f"- {name}_settle(s, u) sets the steady state for the constant input u.")
    if result.limits:
        lines.append(f"- {name}_set_limits(s, low, high) changes the limits, unless low > high.")
        lines.append(f"- {name}_saturated(s) tells whether the last step was clamped.")
    return lines
