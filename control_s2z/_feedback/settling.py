"""The default duration of a loop's step responses: 1.5 times their 2% settling time."""

import numpy as np

from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.sampled import SampledFeedback, SampledOpenLoop
from control_s2z._feedback.step_responses import simulate_analog_steps, simulate_digital_steps
from control_s2z._utils.validation import Array

POINT_COUNT = 2000
"""The approximate number of points of a step response."""
_SETTLING_RTOL = 0.02
"""The settling tolerance, as a fraction of the largest deviation from the final value."""
_MIN_PERIOD_COUNT = 12
_MAX_UNSTABLE_PERIOD_COUNT = 2000


def choose_analog_duration(analog: AnalogLoop, sampled: SampledOpenLoop) -> float:
    """Return the duration in seconds for comparing the analog loop with digital ones."""
    times, output, _ = simulate_analog_steps(analog, 8 / analog.decay, POINT_COUNT)
    deviations = analog.output_scales @ np.abs(output - analog.final_value)
    duration = _compute_duration(times, deviations, 1e-9 * analog.peak_outputs)
    return max(duration, _MIN_PERIOD_COUNT * sampled.T + sampled.latency)


def choose_digital_duration(loop: SampledFeedback) -> float:
    """Return the duration in seconds. An unstable response grows by about e³ in that time."""
    sampled, T = loop.sampled, loop.sampled.T
    delay = float(sampled.delays.control.max() * T)
    if not loop.stable:
        return delay + T * max(3 / max(-loop.decay, 3 / _MAX_UNSTABLE_PERIOD_COUNT), 2)
    min_duration = _MIN_PERIOD_COUNT * T + delay
    times, output, _ = simulate_digital_steps(loop, 8 * T / loop.decay + min_duration, POINT_COUNT)
    deviations = np.abs(output - loop.final_value).reshape(len(times), -1)
    # In a channel without a path, the deviation is rounding error.
    return max(_compute_duration(times, deviations, 1e-12 * deviations.max()), min_duration)


def _compute_duration(times: Array, deviations: Array, floor: Array | float) -> float:
    """Return 1.5 times the settling time, from the deviations over a longer time.

    A deviation below `floor` counts as settled.
    """
    is_unsettled = (deviations > _SETTLING_RTOL * deviations.max(axis=0) + floor).any(axis=1)
    settled_index = int(np.flatnonzero(is_unsettled).max(initial=0)) + 1
    return 1.5 * float(times[min(settled_index, len(times) - 1)])
