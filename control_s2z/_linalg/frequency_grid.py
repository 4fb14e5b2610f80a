"""Frequency grids, and the relative error of a response on a grid.

A grid consists of logarithmically spaced points, plus points around each resonance; see
`build_frequency_grid`. The error measure discounts stopbands and the bottoms of notches, where a
relative error is not meaningful.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from control_s2z._linalg.modal import (
    DeltaChannel,
    compute_corner_angle,
    compute_unit_circle_distance,
)
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils.tolerances import (
    DOUBLE_ROOT_RTOL,
    EPS,
    POLE_CLEARANCE,
    ROUNDING_RTOL,
    ZERO_RTOL,
)
from control_s2z._utils.validation import Array

PEAK_OFFSETS = (0.0,)
HALF_POWER_OFFSETS = (-1.0, 0.0, 1.0)
"""A resonance at −σ + jω has its peak near ω, and its half-power points at ω ± σ."""
_CIRCLE_POINT_COUNT = 33
_TEST_POINT_COUNT = 20
_MIN_RATE_RATIO = 1e-10
"""Roots below this fraction of the fastest root do not extend the test frequencies downwards.

There the response of the matrices shows the rounding errors that were removed from the roots.
"""

_POLE_OFFSETS = (-8, -4, -2, -1, -0.5, 0.01, 0.5, 1, 2, 4, 8)

STOPBAND_LOG_DROP = math.log(1000)
"""A gain that has fallen by this much, 60 dB, and does not recover is in a stopband."""
_NOTCH_LOG_DEPTH = math.log(10)
"""The bottom of a notch lies this much, 20 dB, under the gain within an octave on both sides."""
_DC_ZERO_LOG_DEPTH = math.log(1e13)
"""A DC gain this far below the peak is taken as a zero at DC with rounding error, as from ss2tf."""
_LOG_OCTAVE = math.log(2)
_MIN_PASSBAND_LOG_WIDTH = math.log(1.1)
"""A resonance narrower than this does not count as a passband when stopbands are located."""


def build_frequency_grid(
    low: float,
    high: float,
    point_count: int,
    roots: Iterable[complex] = (),
    offsets: Sequence[float] = PEAK_OFFSETS,
    excluded: Iterable[float] = (),
) -> Array:
    """Return ascending frequencies from `low` to `high` that include every resonance and notch.

    The grid has `point_count` logarithmically spaced frequencies, and those of
    `find_root_frequencies` in that range. Each frequency in `excluded` is that of an undamped pole:
    the grid omits its neighbourhood, and has a point `POLE_CLEARANCE` below it instead. The
    frequencies and the roots must have the same unit.
    """
    step, undamped = (low / high) ** (1 / (point_count - 1)), {*excluded}
    extra = find_root_frequencies(roots, offsets)
    extra += [(1 - POLE_CLEARANCE) * centre for centre in undamped]
    log_grid = [high * step**k for k in range(point_count - 1)]
    grid = np.array(sorted({low, *log_grid, *(x for x in extra if low < x < high)}))
    for centre in undamped:
        grid = grid[np.abs(grid - centre) > POLE_CLEARANCE / 2 * centre]
    return grid


def find_root_frequencies(
    roots: Iterable[complex], offsets: Sequence[float] = HALF_POWER_OFFSETS
) -> list[float]:
    """Return |ω| + k·|σ| for each complex root σ + jω and each k in `offsets`.

    A root with a damping ratio over 0.7 has no peak, and gives |ω| alone.
    """
    frequencies = []
    for width, centre in {(abs(root.real), abs(root.imag)) for root in roots if root.imag}:
        step = max(width, DOUBLE_ROOT_RTOL * centre) if width < centre else 0.0
        frequencies += [centre + k * step for k in offsets]
    return frequencies


def find_undamped_frequencies(poles: Array) -> Array:
    """Return |ω| for each nonzero pole σ + jω that may be undamped.

    The tolerance on σ allows for the rounding error of a double pole.
    """
    frequencies: Array = np.abs(poles.imag[np.abs(poles.real) < DOUBLE_ROOT_RTOL * np.abs(poles)])
    return frequencies


def snap_to_origin(roots: Array, T: float = 1.0, tolerance: float = 10 * ROUNDING_RTOL) -> Array:
    """Return the roots r, with 0 for those with |rT| < `tolerance`.

    By default these are the roots whose image e^{rT} is indistinguishable from 1 in float64.
    """
    return np.where(np.abs(roots) * T < tolerance, 0, roots)


def find_slowest_rate(roots: Array, limit: float = 1.0) -> float:
    """Return the least modulus of a root other than 0, or `limit` if that is less."""
    rates = np.abs(roots)
    return float(rates[rates > 0].min(initial=limit))


def build_circle_angles(
    poles: Iterable[complex], min_angle: float, offsets: Sequence[float] = PEAK_OFFSETS
) -> Array:
    """Return a grid of angles ωT from `min_angle` to π, for a system with these poles in z."""
    exponents = [cmath.log(pole) for pole in poles if pole]
    undamped = [abs(r.imag) for r in exponents if r.imag and abs(r.real) < ROUNDING_RTOL]
    return build_frequency_grid(
        min_angle, math.pi, _CIRCLE_POINT_COUNT, exponents, offsets, undamped
    )


def build_circle_points(system: ZerosPolesGain) -> Array:
    """Return points of the unit circle, from a decade below a discrete system's slowest root."""
    poles = system.poles.tolist()
    rates = [abs(root - 1) for root in system.zeros.tolist() + poles]
    min_rate = min([1.0, *(rate for rate in rates if rate > 2 * EPS)])
    angles = build_circle_angles(poles, min_rate / 10)
    points: Array = np.exp(1j * (angles if system.real else np.concatenate([angles, -angles])))
    return points


def build_channel_angles(channel: DeltaChannel) -> Array:
    """Return angles that include every peak of the response, or lie 1% below an infinite peak."""
    corners = [compute_corner_angle(root) for root in channel.zeros + channel.poles if root]
    peaks = [
        compute_corner_angle(pole) * (1 if compute_unit_circle_distance(pole) else 0.99)
        for pole in channel.poles
        if pole
    ]
    min_corner = min(corners, default=1.0)
    return np.unique([*np.geomspace(min_corner / 30, 0.999 * math.pi, 200), *peaks])


def build_test_points(roots: Array, discrete: bool, nyquist: float) -> tuple[Array, Array]:
    """Return frequencies that span the roots, and the corresponding points s or z.

    The points lie just outside the stable region, which keeps them away from undamped poles.
    `nyquist` sets the range if all roots are at DC.
    """
    rates = np.abs(roots - 1 if discrete else roots)
    rates = rates if rates.any() else np.full(1, min(nyquist, 1e3) / 3)
    rates = rates[rates > _MIN_RATE_RATIO * rates.max()]
    high = 3.0 if discrete else rates.max() * 3
    frequencies = build_frequency_grid(min(rates.min(), high) / 10, high, _TEST_POINT_COUNT)
    points = frequencies * (0.0123 + 1j)
    return frequencies, np.exp(points) if discrete else points


def build_loop_grid(poles: Array, low: float, high: float, per_decade: int) -> Array:
    """Return a grid with enough points around each sharp resonance to find its crossings."""
    point_count = math.ceil(per_decade * math.log10(high / low)) + 2
    resonant_poles = poles[poles.imag > 4 * np.abs(poles.real)]
    return build_frequency_grid(low, high, point_count, resonant_poles, _POLE_OFFSETS)


class Peak(NamedTuple):
    """The largest value of an error or of a ratio, and the frequency at which it occurs."""

    value: float
    frequency: float


def compute_relative_errors(reference: Array, result: Array) -> Array:
    """Return |Hd/H − 1| from the logarithms of H and Hd. It is infinite where it is undefined."""
    errors: Array = np.fmin(np.abs(np.expm1(result - reference)), math.inf)
    return errors


def find_peak_error(frequencies: Array, reference: Array, result: Array) -> Peak:
    """Return the largest relative error of one channel, from the logarithms of both responses.

    The frequencies must meet the conditions of `find_relevant_frequencies`. At the bottom of a
    notch, the error is taken relative to the gain at which the bottom begins. In a stopband, it is
    taken relative to the largest gain. So an error in those regions counts only if it would also
    count outside them.
    """
    levels = _compute_reference_levels(frequencies, reference.real)
    errors = compute_relative_errors(reference, result)
    if (is_attenuated := levels != reference.real).any():
        scaled_errors = np.abs(np.exp(result - levels) - np.exp(reference - levels))
        scaled_errors[~np.isfinite(scaled_errors)] = 0
        errors = np.where(is_attenuated, scaled_errors, errors)
    peak_index = errors.argmax()
    return Peak(float(errors[peak_index]), float(frequencies[peak_index]))


def is_rounding_noise(log_gain: Array) -> Array:
    """Return a mask of the gains, computed from matrices, that may be rounding error only.

    The gains are indexed by ascending frequency, output and input. A gain is noise if it is
    `ZERO_RTOL` relative to the same channel at higher frequencies.
    """
    noise: Array = log_gain < np.fmax.accumulate(log_gain[::-1])[::-1] + math.log(ZERO_RTOL)
    return noise


def find_relevant_frequencies(frequencies: Array, log_gain: Array) -> Array:
    """Return a mask of the frequencies at which the relative error of one channel is relevant.

    It is ignored in a stopband, at the bottom of a notch, or where ln|H| is not finite. The
    frequencies are positive and ascending, in any unit. They start at least a decade below the
    slowest root, so that the first slope gives the number of integrators. The roll-off that
    integrators cause is not counted towards the 60 dB of a stopband. There is a stopband at low
    frequencies only if the gain is zero at DC. So the DC gain of a lead compensator counts, however
    far it lies below the peak.
    """
    mask: Array = _compute_reference_levels(frequencies, log_gain) == log_gain
    return mask


def _compute_reference_levels(frequencies: Array, log_gain: Array) -> Array:
    """Return ln of the gain that an error is relative to. It is NaN where ln|H| is not finite."""
    finite = np.isfinite(log_gain)
    levels = np.where(finite, log_gain, math.nan)
    x, gain = np.log(frequencies[finite]), log_gain[finite]
    if len(x) < 2:
        return levels
    offsets = np.array(
        [-_LOG_OCTAVE, -_MIN_PASSBAND_LOG_WIDTH, _MIN_PASSBAND_LOG_WIDTH, _LOG_OCTAVE]
    )
    far_left, near_left, near_right, far_right = np.interp(x + offsets[:, None], x, gain)
    shoulder = np.minimum(np.maximum(far_left, near_left), np.maximum(far_right, near_right))
    reference = np.maximum(gain, shoulder - _NOTCH_LOG_DEPTH)

    integrator_count = round((gain[0] - far_right[0]) / _LOG_OCTAVE)
    level = np.minimum(gain, np.maximum(near_left, near_right))
    tilt = max(integrator_count, 0) * x
    in_passband = gain + tilt > np.maximum.accumulate(level + tilt) - STOPBAND_LOG_DROP
    reference[np.flatnonzero(in_passband)[-1] + 1 :] = gain.max()
    above_noise = gain > level.max() - _DC_ZERO_LOG_DEPTH
    if integrator_count < 0 or not (integrator_count or above_noise[0]):
        # Measure the fall towards DC from the first flat part of the gain. A loop that contains a
        # washout filter has its crossover there.
        is_flat = np.maximum(abs(far_left - gain), abs(far_right - gain)) < _LOG_OCTAVE / 2
        is_flat &= above_noise
        passband = level[is_flat.argmax()] if is_flat.any() else level.max()
        reference[: np.argmax(gain > passband - STOPBAND_LOG_DROP)] = gain.max()
    levels[finite] = reference
    return levels
