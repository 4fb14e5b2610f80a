"""Criteria for added modes and for the high-frequency gain of each channel.

A method must not add a growing, undamped or ringing mode to a system.

The channels of a MIMO system are selected by `compute_log_peaks` and weighted by
`equilibrate_channels`, so that the criteria do not depend on the units of its signals.

From π/4T to the Nyquist frequency, a result's gain may be at most 3 times the system's peak gain
above π/4T. For an improper system, that peak is taken up to the Nyquist frequency only. A result
that stays 60 dB under the system's overall peak passes too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from control_s2z._linalg.batch import Column, sort_descending, stack_columns
from control_s2z._linalg.frequency_grid import (
    HALF_POWER_OFFSETS,
    STOPBAND_LOG_DROP,
    Peak,
    build_frequency_grid,
    find_slowest_rate,
    find_undamped_frequencies,
)
from control_s2z._linalg.response import ResponseModel, StateSpaceResponse
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ROUNDING_RTOL, WARNING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array

GROWTH_TOLERANCE = 1e-10
"""A growth per sample above this is not caused by rounding, even for a double root."""
RINGING_THRESHOLD = -0.9
"""A pole with a real part below this changes sign in every sample, and decays slowly."""


type Poles = Sequence[Column] | Array
"""The poles of one system, or one `Column` for each pole of a stack."""

_PERTURBATION_STD = 1e-12
_PEAK_POINT_COUNT = 40
_EQUILIBRATION_STEP_COUNT = 40

MIN_HIGH_FREQUENCY_ANGLE = math.pi / 4
MAX_GAIN_RATIO = 3.0
_GAIN_POINT_COUNT = 24
_POINTS_PER_DECADE = 12
_SCREEN_ANGLES = [MIN_HIGH_FREQUENCY_ANGLE * k for k in (1, 2, 3, 4)]
_SCREEN_RATIO = 2.0
"""Less than `MAX_GAIN_RATIO`, to allow for a peak between two angles of the screen."""
_MAX_SCREEN_ANGLE_COUNT = 20
_SCREEN_COSINE = math.cos(MIN_HIGH_FREQUENCY_ANGLE / 2)


class ModeCount(NamedTuple):
    """The numbers of modes of each kind: integers for one system, and arrays for a stack."""

    growing: Any
    undamped_or_growing: Any

    @property
    def stability(self) -> str:
        """Return "stable", "marginal" or "unstable"."""
        return "unstable" if self.growing else "marginal" if self.undamped_or_growing else "stable"

    def exceeds(self, other: ModeCount) -> Any:
        """Return whether either count is larger than that of `other`."""
        has_more_undamped = self.undamped_or_growing > other.undamped_or_growing
        return (self.growing > other.growing) | has_more_undamped


def _count_modes(
    rates: Sequence[Column], growth_tolerance: float, decay_tolerance: float
) -> ModeCount:
    """Count the `rates` above `growth_tolerance`, and those at or above −`decay_tolerance`."""
    return ModeCount(
        sum([r > growth_tolerance for r in rates]), sum([r >= -decay_tolerance for r in rates])
    )


def count_model_modes(model: ResponseModel) -> ModeCount:
    """Count the modes of a model, allowing for the error with which its poles were computed."""
    margin = model.noise + GROWTH_TOLERANCE * np.abs(model.poles)
    return _count_modes((model.poles.real / np.maximum(margin, 1e-300)).tolist(), 1.0, 1.0)


def count_mode_pair(
    continuous: Poles, discrete: Poles, growth_tolerance: float = GROWTH_TOLERANCE
) -> tuple[ModeCount, ModeCount]:
    """Count the modes of a system with the poles pT, and of its result with the poles z."""
    # The thresholds are lower for the continuous system, so that a borderline mode is never counted
    # as added.
    before = _count_modes([p.real for p in continuous], growth_tolerance / 2, 10 * ROUNDING_RTOL)
    after = _count_modes([abs(z) - 1 for z in discrete], growth_tolerance, ROUNDING_RTOL)
    return before, after


def adds_instability(
    continuous: Poles, discrete: Poles, growth_tolerance: float = GROWTH_TOLERANCE
) -> Any:
    """Return whether the poles z include more growing or undamped modes than the poles pT."""
    before, after = count_mode_pair(continuous, discrete, growth_tolerance)
    return after.exceeds(before)


def adds_ringing(continuous: Poles, discrete: Poles, delay_pole_count: int = 0) -> Any:
    """Return whether the poles z of a result include an extra pole with Re z < −0.9.

    A result has extra poles if it has more than the system and the `delay_pole_count` that a method
    needs to absorb fractional delays. A ringing pole is then extra unless it is the image e^{pT} of
    one of the system's poles, to within half of that image's distance from the unit circle.
    """
    if len(discrete) <= len(continuous) + delay_pole_count:
        return False
    is_ringing: Any = False
    for pole in discrete:
        candidate = pole.real < RINGING_THRESHOLD
        if candidate is not False and np.any(candidate):
            is_ringing = is_ringing | (candidate & ~_is_pole_image(pole, continuous))
    return is_ringing


def _is_pole_image(pole: Column, continuous: Poles) -> Any:
    """Return whether a pole z is close to e^{pT} for one of the poles pT."""
    with np.errstate(over="ignore", invalid="ignore"):
        images = np.exp(stack_columns(list(continuous)))
        distances = np.abs(images - np.expand_dims(pole, -1))
        return (distances < np.abs(1 - np.abs(images)) / 2 + DOUBLE_ROOT_RTOL).any(axis=-1)


def find_noisy_response(model: StateSpaceResponse, omega: Array, max_change: float = 0.01) -> Array:
    """Return where rounding errors may dominate the response, by frequency, output and input.

    There, a relative change of about 1e-12 in every matrix entry changes it by `max_change`.
    """
    generator = np.random.default_rng(0)
    A, B, C, D = (
        part * generator.normal(1, _PERTURBATION_STD, part.shape) for part in model.matrices
    )
    changes = np.abs(StateSpaceResponse(A, B, C, D).evaluate(omega) / model.evaluate(omega) - 1)
    return np.asarray(~(changes < max_change))


def compute_log_peaks(model: ResponseModel, max_frequency: float) -> Array:
    """Return ln of each channel's peak of |H(jω)|·ω/`max_frequency`, over three decades of ω.

    The decades end at `max_frequency`. The peak is the scale of the error that a small delay
    causes, and is finite for an integrator too. It is −∞ for a channel that is zero except for
    rounding. A small gain alone does not show that, since the unit of a signal can cause it. Two
    tests do, and no change of units affects them:

    - A tiny perturbation of the matrices changes the channel's response at every frequency.
    - For some k and l, |H_ij·H_kl| is under `ZERO_RTOL`² times |H_il·H_kj| but not 0.
    """
    undamped = find_undamped_frequencies(model.poles)
    omega = build_frequency_grid(
        max_frequency / 1000, max_frequency, _PEAK_POINT_COUNT, model.poles, excluded=undamped
    )
    logs = model.evaluate_log(omega).real + np.log(omega / max_frequency)[:, None, None]
    peaks: Array = np.fmax.reduce(logs, initial=-math.inf)
    if peaks.size == 1:
        return peaks
    if isinstance(model, StateSpaceResponse):
        # A channel may have rolled off into the noise, so lower frequencies are tested too.
        slow_rates = np.abs(model.poles[np.abs(model.poles) < omega[0]])
        slow_rates = slow_rates[slow_rates > DOUBLE_ROOT_RTOL * max_frequency]
        omega = np.append(omega, slow_rates[:: len(slow_rates) // _PEAK_POINT_COUNT + 1] / 2)
        peaks[find_noisy_response(model, omega).all(axis=0)] = -math.inf
    gains = np.where(np.isfinite(peaks), peaks, math.nan)
    row_ratios = np.array([np.fmax.reduce(row - gains, axis=1) for row in gains])
    products = np.array([np.fmax.reduce(ratios[:, None] + gains) for ratios in row_ratios])
    # Of the two channels in such a product, one that is not small in the original units is kept.
    neighbours = np.maximum(peaks.max(axis=0), peaks.max(axis=1, keepdims=True))
    limits = np.minimum(products + 2 * math.log(ZERO_RTOL), neighbours + math.log(WARNING_RTOL))
    return np.where(peaks < limits, -math.inf, peaks)


def equilibrate_channels(log_peaks: Array) -> tuple[Array, Array]:
    """Return ln of the units, as a column for the outputs and a row for the inputs.

    In these units each output and each input has the peak 1. Many scalings achieve that.
    Ruiz's iteration starts here from the least-squares fit to the logarithms (Curtis and Reid's
    scaling), so the scaled gains do not depend on the original units.
    """
    is_nonzero = np.isfinite(log_peaks)
    logs = np.where(is_nonzero, log_peaks, 0)
    normal_matrix = np.block(
        [
            [np.diag(is_nonzero.sum(axis=1)), is_nonzero],
            [is_nonzero.T, np.diag(is_nonzero.sum(axis=0))],
        ]
    )
    units = np.linalg.lstsq(normal_matrix, np.append(logs.sum(axis=1), logs.sum(axis=0)), 1e-10)[0]
    outputs, inputs = units[: len(logs), None], units[None, len(logs) :]
    for _ in range(_EQUILIBRATION_STEP_COUNT):
        scaled_peaks = log_peaks - outputs - inputs
        outputs = outputs + np.nan_to_num(scaled_peaks.max(axis=1, keepdims=True), neginf=0) / 2
        inputs = inputs + np.nan_to_num(scaled_peaks.max(axis=0, keepdims=True), neginf=0) / 2
    return outputs, inputs


def compute_log_peak_gain(system: ResponseModel, low: float, high: float) -> Array:
    """Return ln of each channel's largest gain from `low` to `high`, except at undamped poles."""
    point_count = _GAIN_POINT_COUNT + round(_POINTS_PER_DECADE * math.log10(high / low))
    undamped = find_undamped_frequencies(system.poles)
    omega = build_frequency_grid(low, high, point_count, system.poles, HALF_POWER_OFFSETS, undamped)
    peak: Array = np.fmax.reduce(system.evaluate_log(_add_negative_frequencies(omega, system)).real)
    return peak


def compute_log_gain_limit(system: ResponseModel, T: float) -> Array:
    """Return ln of the limit on a result's gain, by output and input."""
    start, nyquist = MIN_HIGH_FREQUENCY_ANGLE / T, math.pi / T
    # Beyond its fastest pole, a proper system's gain can only fall or approach the feedthrough.
    end = 30 * np.abs(system.poles).max(initial=nyquist) if system.proper else nyquist
    limit = compute_log_peak_gain(system, start, end) + math.log(MAX_GAIN_RATIO)
    undamped = find_undamped_frequencies(system.poles)
    if ((undamped >= start) & (undamped <= end)).any():
        return np.full_like(limit, math.inf)
    # Below its slowest pole the gain is flat or falls, except for the rise that integrators cause.
    min_rate = find_slowest_rate(system.poles, start)
    peak = compute_log_peak_gain(system, min_rate / (30 if system.poles.all() else 1), start)
    limit = np.maximum(limit, peak - STOPBAND_LOG_DROP)
    if limit.size > 1:  # A channel that is zero except for rounding sets no limit.
        limit[np.isinf(compute_log_peaks(system, nyquist))] = math.inf
    return np.asarray(limit)


def find_excess_gain(
    system: ResponseModel, result: ResponseModel, T: float, log_limit: Array | None = None
) -> Peak | None:
    """Return the largest ratio of the result's gain to its limit, if that exceeds 1.

    `log_limit` is that of `compute_log_gain_limit`, if it is already computed.
    """
    low, high = MIN_HIGH_FREQUENCY_ANGLE / T, math.pi / T
    omega = build_frequency_grid(low, high, _GAIN_POINT_COUNT, result.poles, HALF_POWER_OFFSETS)
    omega = _add_negative_frequencies(omega, system)
    gains = result.evaluate_log(omega).real
    if log_limit is None:
        log_limit = compute_log_gain_limit(system, T)
    log_ratios = np.reshape(gains - log_limit, (len(omega), -1))
    excess = np.fmax.reduce(log_ratios, axis=1, initial=-math.inf)
    index = excess.argmax()
    return Peak(float(np.exp(excess[index])), float(omega[index])) if excess[index] > 0 else None


def passes_gain_screen(
    system: Callable[[Column], Column], result: Callable[[Column], Column], poles: Sequence[Column]
) -> Column:
    """Test one real system or a stack at a few angles. If False, `find_excess_gain` must decide.

    `system` and `result` return each channel's response at s·T and at z, with a stack's systems on
    the last axis. `poles` are the result's.
    """
    angles: list[Column] = [*_SCREEN_ANGLES]
    for pole in poles:
        # A pole that is near this part of the unit circle, in any system of a stack.
        is_near = (pole.imag >= 0) & (abs(pole) > 0.5) & (pole.real < _SCREEN_COSINE * abs(pole))
        if is_near is not False and np.any(is_near):
            # Test a negative real pole at its half-power point, because a zero may lie at z = −1.
            angle = abs(np.angle(pole)) - (pole.imag == 0) * abs(1 - abs(pole))
            angles.append(np.maximum(angle, MIN_HIGH_FREQUENCY_ANGLE))
    if len(angles) > _MAX_SCREEN_ANGLE_COUNT:
        return False
    system_peak = sort_descending([abs(system(1j * angle)) for angle in angles])[0]
    passes: Column = system_peak < math.inf
    for angle in angles:
        passes = passes & (abs(result(math.e ** (1j * angle))) <= _SCREEN_RATIO * system_peak)
    return passes


def _add_negative_frequencies(omega: Array, system: ResponseModel) -> Array:
    """Return `omega`, with −`omega` too for a complex system, whose gain is not symmetric."""
    return omega if system.real else np.concatenate([-omega, omega])
