"""Step responses of the analog and the digital loop, in continuous time.

The time step grows with the time, so that a long duration does not hide the initial transient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from control_s2z._feedback.analog import SMOOTHING_STD, AnalogLoop, invert_laplace
from control_s2z._feedback.digital import DigitalFeedback, SampledPlant
from control_s2z._feedback.sampled import SampledFeedback
from control_s2z._linalg.expm import compute_transition_delta, iter_doubled_deltas, propagate_states
from control_s2z._utils.validation import Array

_SPAN_RATIO = 8
"""The ratio of the time steps of consecutive parts of an analog response."""
_MAX_STEP_ANGLE = 0.1
"""The largest |p|·Δt in the first part of an analog response, for the loop's fastest pole p."""
_BLOCK_SIZE = 512
"""The number of simulated periods after which the stride between them doubles."""
_POINTS_PER_DECADE = 200
"""The density of the logarithmic grid that supplements the uniform one in a digital response."""


class StepResponses(NamedTuple):
    """Responses at the `times` in seconds, indexed by time, signal and step input."""

    times: Array
    output: Array
    control: Array
    """The controller's output, after the latency and before the dead time."""


def simulate_analog_steps(loop: AnalogLoop, duration: float, point_count: int) -> StepResponses:
    """Return the step responses for `duration` seconds, at `point_count` times or more."""
    max_first_end = max(
        _MAX_STEP_ANGLE * point_count / np.abs(loop.poles).max(),
        # The inverse Laplace transform needs a span in which each delayed input has acted.
        3 * _SPAN_RATIO * loop.plant.delays.max(),
    )
    part_count = 1 + max(math.ceil(math.log(duration / max_first_end, _SPAN_RATIO)), 0)
    simulate = _simulate_dead_time_steps if loop.delay_model else _simulate_rational_steps
    parts, begin = [], -math.inf
    for end in duration / float(_SPAN_RATIO) ** np.arange(part_count)[::-1]:
        times = np.linspace(0, end, point_count)
        parts.append([values[times > begin] for values in simulate(loop, times)])
        begin = end
    return StepResponses(*map(np.concatenate, zip(*parts, strict=True)))


def _simulate_rational_steps(loop: AnalogLoop, times: Array) -> StepResponses:
    """Return the step responses of a loop without dead time, at equally spaced times from 0."""
    delta = compute_transition_delta(loop.closed.A, times[1])
    states = propagate_states(delta, loop.initial_state, len(times)) - loop.initial_state
    output, control = (part.C @ states + part.D for part in (loop.closed, loop.control))
    return StepResponses(times, output, control)


def _simulate_dead_time_steps(loop: AnalogLoop, times: Array) -> StepResponses:
    """Return the analog loop's step responses from their exact Laplace transforms."""
    p, m, r = loop.output_count, loop.input_count, loop.reference_count

    def evaluate_transform(s: Array) -> Array:
        plant, inputs = loop.evaluate_closed_loop(-1j * s)
        control = inputs - np.eye(m, r + m, r)
        return np.asarray(np.concatenate([plant @ inputs, control], axis=1) / s[:, None, None])

    smoothings = SMOOTHING_STD, 1.5 * SMOOTHING_STD
    fine_times, (sharp, smoother) = invert_laplace(evaluate_transform, times[-1], smoothings)
    change = np.abs(smoother - sharp)
    # Where the result depends on the smoothing, there is a jump or a Dirac impulse of an improper
    # controller. Those few points are omitted.
    is_smooth = change <= 0.01 * np.quantile(np.abs(sharp), 0.99, axis=0) + 1e-6 * change.max()
    is_smooth = scipy.ndimage.minimum_filter1d(is_smooth, 15, axis=0, mode="constant")
    values = np.empty((len(times), p + m, r + m))
    for i, j in np.ndindex(values.shape[1:]):
        mask = is_smooth[:, i, j]
        values[:, i, j] = np.interp(times, fine_times[mask], sharp[mask, i, j])
    return StepResponses(times, values[:, :p], values[:, p:])


def simulate_digital_steps(
    loop: SampledFeedback, duration: float, point_count: int
) -> StepResponses:
    """Return the digital loop's step responses for `duration` seconds, also between samples.

    Each block of periods is evaluated on a fine grid. The result keeps both sides of each jump, the
    block's extrema in each channel, about `point_count` uniform times, and a logarithmic grid.
    """
    sampled, T = loop.sampled, loop.sampled.T
    plant = SampledPlant(sampled.continuous, sampled.delays, T)
    closed = DigitalFeedback(plant, loop.controller)
    period_count = math.ceil(duration / T)
    offsets, *signals = plant.compute_intersample_signals(
        max(math.ceil(point_count / period_count), sampled.points_per_period)
    )
    rows = closed.map_plant_signals(np.concatenate(signals, axis=1))
    is_segment_start = np.append(True, np.diff(offsets) == 0)
    is_jump = is_segment_start | np.roll(is_segment_start, -1)
    blocks = []
    for indices, states in _iter_period_states(closed, period_count):
        times = np.add.outer(indices * T, offsets).ravel()
        values = np.tensordot(states, rows, (1, 2)).transpose(1, 3, 0, 2).reshape(-1, len(times))
        cells = point_count / period_count * times / T
        cells += _POINTS_PER_DECADE * np.log10(times + offsets[1])
        mask = np.tile(is_jump, len(indices)) | (np.diff(np.floor(cells), prepend=-math.inf) > 0)
        mask[values.argmin(axis=1)] = mask[values.argmax(axis=1)] = True
        blocks.append((times[mask], values[:, mask].T))
    times, values = map(np.concatenate, zip(*blocks, strict=True))
    responses: Array = values.reshape(len(times), -1, rows.shape[1]).mT
    return StepResponses(times, *np.split(responses, [len(plant.output)], axis=1))


def _iter_period_states(loop: DigitalFeedback, period_count: int) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of period indices, and the states and step inputs at the start of each period.

    The stride is 1 at first and doubles with the index. The last period is always included.
    """
    step_count = loop.increments.shape[1] - loop.state_count
    increments = np.pad(loop.increments, ((0, step_count), (0, 0)))
    start = last = np.eye(len(increments))[:, loop.state_count :]
    begin, stride, last_index = 0, 1, period_count - 1
    deltas = iter_doubled_deltas(increments)
    while begin < last_index:
        end = min(2 * _BLOCK_SIZE * stride, last_index)
        count = len(range(begin, end, stride))
        states = propagate_states(next(deltas), start, count + 1)
        yield begin + float(stride) * np.arange(count), states[:-1]
        begin, stride, start = end, 2 * stride, states[-1]
    for bit, delta in zip(f"{last_index:b}"[::-1], iter_doubled_deltas(increments), strict=False):
        last = last + delta @ last if bit == "1" else last
    yield np.array([float(last_index)]), last[None]
