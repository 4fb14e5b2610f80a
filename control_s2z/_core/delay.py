"""Delay options, their split into integer and fractional samples, and the delay filters.

`plan_delays` validates the options and splits each delay into a `Delay`. The parts that the method
does not absorb are realized as discrete filters: lines of unit delays and Thiran's all-pass.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from control_s2z._methods.base import Scheme, StateSpaceScheme
from control_s2z._systems import StateSpaceMatrices, System, get_shape
from control_s2z._utils.exceptions import ApproximationWarning, Hint, Message, warn
from control_s2z._utils.tolerances import ZERO_RTOL
from control_s2z._utils.validation import (
    MAX_DELAY_SAMPLES,
    MAX_POLYNOMIAL_ORDER,
    MAX_STATE_COUNT,
    Array,
    as_real_array,
    check_size_limit,
    validate_integer,
)

DELAY_OPTIONS = ("delay", "output_delay", "thiran_order")
_FLOAT64_TIME_RTOL, _FLOAT32_TIME_RTOL = 1e-13, 2.0**-23
"""The relative errors that are allowed for a time given in float64 and in float32."""


class Delay(NamedTuple):
    """A delay of integer + fraction + allpass samples.

    `integer` becomes a line of unit delays. The method converts `fraction` together with the
    system. `allpass` is approximated by a Thiran all-pass filter, and may exceed one sample.
    """

    integer: int = 0
    fraction: float = 0.0
    allpass: float = 0.0

    @property
    def filter_order(self) -> int:
        """The number of states of the delay line and the all-pass filter together."""
        return self.integer + math.ceil(self.allpass)


NO_DELAY = Delay()


class PortDelays(NamedTuple):
    """The delays on the inputs and outputs of a state-space system. `outputs` may be empty."""

    inputs: Sequence[Delay]
    outputs: Sequence[Delay] = ()


def remove_delay_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method's own options, that is, all but those that describe the delay."""
    return {key: value for key, value in options.items() if key not in DELAY_OPTIONS}


def has_delay(options: Mapping[str, Any]) -> bool:
    """Return whether `options` specifies a nonzero delay."""
    return bool(np.any(options.get("delay")) or np.any(options.get("output_delay")))


def get_delay_fractions(delays: Sequence[Delay]) -> list[float]:
    """Return the part of each delay that the method converts together with the system."""
    return [delay.fraction for delay in delays]


def plan_delays(
    system: System, scheme: Scheme, method: str, options: Mapping[str, Any]
) -> tuple[list[list[Delay]], PortDelays | None]:
    """Return the delay of each channel, and the same delays placed on the inputs and outputs.

    The second value is None if the delays cannot be placed there, or if delays were given for a
    system that is not in state space. A warning is issued for each delay that has to be rounded.
    """
    delay, output_delay, thiran_order = map(options.get, DELAY_OPTIONS) if options else (None,) * 3
    if thiran_order is not None:
        thiran_order = validate_integer(thiran_order, "thiran_order", 0, MAX_POLYNOMIAL_ORDER)
        if thiran_order and scheme.absorbs_delay:
            raise ValueError(
                f"method {method!r} takes no thiran_order: it absorbs the delay itself"
            )
    outputs, inputs = get_shape(system)
    if delay is None and output_delay is None:
        # A system without outputs still gets one row, which records the delays of its inputs.
        row = [NO_DELAY] * inputs
        return [row] * (outputs or 1), PortDelays(row)
    input_times = _parse_input_delay(delay, system)
    output_times = _parse_output_delay(output_delay, outputs)
    if scheme.no_delay_hint and (input_times.any() or output_times.any()):
        raise ValueError(f"method {method!r} takes no delay: {scheme.no_delay_hint}")
    T, split = scheme.T, partial(_split_delay, scheme.absorbs_delay, thiran_order)

    def shift_and_convert(times: list[float], shift: float) -> list[float]:
        samples = {t: convert_to_samples(t + shift, T, (t, shift)) for t in dict.fromkeys(times)}
        return [samples[time] for time in times]

    totals = [*map(shift_and_convert, input_times.tolist(), output_times.tolist() or [0.0])]
    delays = {samples: split(samples) for samples in sorted({*chain(*totals)})}
    channels = [[delays[samples] for samples in row] for row in totals]
    for samples, total in delays.items():
        if total == Delay(total.integer) and samples % 1:
            text = f"the delay of {samples * T:g} s, {samples:.10g} samples, was rounded to "
            hint = Hint(
                "thiran_order= keeps the fraction, as do the holds, g_ewd, t_ewd and the fits",
                "thiran_order",
            )
            warn(ApproximationWarning(Message(f"{text}{total.integer}; ", hint)))
    if not isinstance(system, StateSpaceMatrices):
        return channels, None
    if not (np.count_nonzero(output_times) and inputs):
        return channels, PortDelays(channels[0])
    # First keep each delay on the port that the user specified, which preserves the timing of the
    # states relative to the input. If that fails, move the common delay to the inputs, then to the
    # outputs.
    for shift in (0.0, output_times.min(), -input_times.min()):
        ports = PortDelays(
            [*map(split, shift_and_convert(input_times[0].tolist(), float(shift)))],
            [*map(split, shift_and_convert(output_times.tolist(), -float(shift)))],
        )
        if _are_port_delays_valid(ports, channels, scheme):
            return channels, ports
    return channels, None


def _validate_delay(value: object, name: str) -> Array:
    seconds = as_real_array(0.0 if value is None else value, name)
    if np.count_nonzero(seconds < 0):
        raise ValueError(f"{name} must not be negative, but is {seconds.min():g}")
    return seconds


def _parse_input_delay(delay: object, system: System) -> Array:
    """Return the option `delay` in seconds, as a matrix indexed by output and input."""
    (outputs, inputs), seconds = get_shape(system), _validate_delay(delay, "delay")
    if seconds.shape not in [(), (inputs,), (outputs, inputs)]:
        raise ValueError(
            f"delay must be one number, one for each of the {inputs} inputs, or for a transfer "
            f"function a {outputs}×{inputs} matrix, not of shape {seconds.shape}"
        )
    is_matrix, seconds = seconds.ndim == 2, np.full((outputs or 1, inputs), seconds)
    if is_matrix and isinstance(system, StateSpaceMatrices) and (seconds != seconds[0]).any():
        raise ValueError(
            "delay must be one number or one for each input of a state-space system, with "
            "output_delay for its outputs; one for each channel needs a transfer function"
        )
    return seconds


def _parse_output_delay(delay: object, outputs: int) -> Array:
    """Return the option `output_delay` in seconds, with one entry for each output."""
    seconds = _validate_delay(delay, "output_delay")
    if seconds.shape not in [(), (outputs,)]:
        raise ValueError(
            f"output_delay must be one number or one for each of the {outputs} outputs, "
            f"not of shape {seconds.shape}"
        )
    return np.full(outputs, seconds)


def _are_port_delays_valid(ports: PortDelays, channels: list[list[Delay]], scheme: Scheme) -> bool:
    """Return whether the method supports `ports`, and their sums equal the channel delays."""
    if scheme.absorbs_delay:
        return isinstance(scheme, StateSpaceScheme) or not any(get_delay_fractions(ports.outputs))
    return all(
        input_delay.integer + output.integer == total.integer
        and not (input_delay.allpass and output.allpass)
        and math.isclose(input_delay.allpass + output.allpass, total.allpass, abs_tol=1e-10)
        for output, row in zip(ports.outputs, channels, strict=True)
        for input_delay, total in zip(ports.inputs, row, strict=True)
    )


def convert_to_samples(seconds: float, T: float, terms: Sequence[float] = ()) -> float:
    """Return seconds/T, set to the nearest multiple of 1/2 if it is within rounding error of one.

    So 0.3/0.1 gives exactly 3, and 0.35/0.1 gives 3.5. If `seconds` is a sum, pass its `terms`, so
    that the rounding error of each term is allowed for.
    """
    samples = seconds / T
    check_size_limit(samples, MAX_DELAY_SAMPLES, "the delay in samples")
    nearest = round(2 * samples) / 2
    tolerance = sum(abs(term) * estimate_time_rtol(term) for term in terms or [seconds]) / T
    tolerance += nearest * estimate_time_rtol(T)
    return nearest if abs(samples - nearest) <= tolerance else samples


def estimate_time_rtol(value: float) -> float:
    """Return the relative rounding error to assume for a user-supplied time.

    As a heuristic, a number with 13 to 24 significant bits is assumed to come from float32.
    """
    bits = math.frexp(value)[0] * 2**24
    return _FLOAT32_TIME_RTOL if bits.is_integer() and bits % 2**12 else _FLOAT64_TIME_RTOL


def _split_delay(absorbs_delay: bool, thiran_order: int | None, samples: float) -> Delay:
    """Split a delay in samples. Round it if neither method nor all-pass realizes the fraction."""
    integer = math.floor(samples)
    if samples == integer or absorbs_delay:
        return Delay(integer, samples - integer)
    if thiran_order:
        integer = max(math.ceil(samples) - thiran_order, 0)
        return Delay(integer, allpass=samples - integer)
    return Delay(math.floor(samples + 0.5))


def compute_thiran_denominator(samples: float) -> Array:
    """Return the denominator of Thiran's all-pass filter for a delay of D = `samples`.

    The filter has order N = ceil(D), and its group delay is maximally flat at DC. The coefficients
    are a₀ = 1 and a[k+1] = a[k]·(N − k)(N − D − k) / ((k + 1)(D + k + 1)). The numerator has the
    same coefficients in reverse order.
    """
    order = math.ceil(samples)
    k = np.arange(order)
    ratios = (order - k) / (k + 1) * (order - samples - k) / (samples + k + 1)
    return np.concatenate([[1.0], np.cumprod(ratios) + 0.0])


def build_delay_filters(delays: Sequence[Delay], state_count: int) -> StateSpaceMatrices:
    """Return a diagonal system that delays each signal by its integer samples and its all-pass.

    `state_count` is the number of states of the system to which the filters will be connected. It
    is used only to check the limit on the total number of states.
    """
    n, m = sum(delay.filter_order for delay in delays), len(delays)
    description = "with its delay, the result's number of states"
    check_size_limit(state_count + n, MAX_STATE_COUNT, description)
    A, B, C, D = np.eye(n, k=-1), np.zeros((n, m)), np.zeros((m, n)), np.eye(m)
    start = 0
    for j, delay in enumerate(delays):
        end = start + delay.filter_order
        if end == start:
            continue
        # Each filter is in controller form, with the delay line as poles at z = 0.
        den = np.zeros(end - start + 1)
        allpass = compute_thiran_denominator(delay.allpass) if delay.allpass else [1.0]
        den[: len(allpass)] = allpass
        A[start, :start], A[start, start:end], B[start, j] = 0, 0 - den[1:], 1
        C[j, start:end], D[j, j] = den[-2::-1] - den[-1] * den[1:], den[-1]
        start = end
    return StateSpaceMatrices(A, B, C, D)


def delay_state_space(
    system: StateSpaceMatrices, inputs: Sequence[Delay], outputs: Sequence[Delay] = ()
) -> StateSpaceMatrices:
    """Return the system in series with the delay filters of its inputs and outputs.

    The states are those of the system, then those of the input filters, then of the output filters.
    """
    if any(map(any, inputs)) and any(delay.filter_order for delay in inputs):
        A, B, C, D = system
        Af, Bf, Cf, Df = build_delay_filters(inputs, len(A))
        B, C = np.concatenate([B.dot(Df), Bf]), np.concatenate([C, D.dot(Cf)], axis=1)
        system = StateSpaceMatrices(_join_blocks(A, system.B.dot(Cf), 0, Af), B, C, D.dot(Df))
    if outputs and any(delay.filter_order for delay in outputs):
        A, B, C, D = system
        Af, Bf, Cf, Df = build_delay_filters(outputs, len(A))
        B, C = np.concatenate([B, Bf.dot(D)]), np.concatenate([Df.dot(C), Cf], axis=1)
        system = StateSpaceMatrices(_join_blocks(A, 0, Bf.dot(system.C), Af), B, C, Df.dot(D))
    return system


def remove_delay_filters(
    system: StateSpaceMatrices, ports: PortDelays
) -> StateSpaceMatrices | None:
    """Invert `delay_state_space`. Return None unless `system` has the states that it gives."""
    (A, B, C, D), output_delays = system, ports.outputs or [NO_DELAY] * len(system.C)
    inputs, outputs = (build_delay_filters(delays, 0) for delays in (ports.inputs, output_delays))
    end = len(A) - len(outputs.A)
    if (n := end - len(inputs.A)) < 0:
        return None
    # Each input enters through [C, D] of its filter, and each output leaves through [B; D].
    right = np.linalg.pinv(np.hstack([inputs.C, inputs.D]))
    left = np.linalg.pinv(np.vstack([outputs.B, outputs.D]))
    result = StateSpaceMatrices(
        A[:n, :n],
        np.hstack([A[:n, n:end], B[:n]]) @ right,
        left @ np.vstack([A[end:, :n], C[:, :n]]),
        left @ np.block([[A[end:, n:end], B[end:]], [C[:, n:end], D]]) @ right,
    )
    pairs = zip(delay_state_space(result, *ports), system, strict=True)
    return result if all(np.allclose(*pair, rtol=ZERO_RTOL, atol=0) for pair in pairs) else None


def _join_blocks(first: Array, upper: Array | int, lower: Array | int, second: Array) -> Array:
    """Return [[first, upper], [lower, second]] for square diagonal blocks, faster than np.block."""
    n, size = len(first), len(first) + len(second)
    result = np.empty((size, size), np.result_type(first, upper, lower, second))
    result[:n, :n], result[:n, n:], result[n:, :n], result[n:, n:] = first, upper, lower, second
    return result
