"""Accuracy criteria: the Tustin baseline, notches and resonances, and rounding error.

The unit of time is the sampling period, so an angle is ωT. Responses are complex logarithms, which
cannot overflow, and are indexed by frequency, output and input.

Tustin's method is the baseline for the accuracy of other methods. Where it is within 1% of a
system, an error above 50% in another result is reported.

A result must preserve the notches and resonances below the Nyquist frequency. A notch is a local
minimum of a channel's gain, and a resonance is a local maximum at a lightly damped pole. Its depth
is measured from the highest gain within an octave (for a resonance, the lowest), on the side where
that is less. They are found from the response, so the form of the model does not matter.

`estimate_rounding_error` is a fast estimate of the largest relative error that rounded coefficients
cause, for one system or a stack. If it is below `ERROR_BOUND_LIMIT`, the response need not be
evaluated.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_minimum

from control_s2z._linalg.batch import Column
from control_s2z._linalg.frequency_grid import (
    STOPBAND_LOG_DROP,
    Peak,
    build_frequency_grid,
    compute_relative_errors,
    find_relevant_frequencies,
    find_slowest_rate,
    is_rounding_noise,
)
from control_s2z._polynomial.arithmetic import evaluate_polynomial
from control_s2z._utils.exceptions import ApproximationWarning, Message, Reason
from control_s2z._utils.tolerances import (
    DOUBLE_ROOT_RTOL,
    POLE_CLEARANCE,
    ROUNDING_RTOL,
    WARNING_RTOL,
)
from control_s2z._utils.validation import Array

type LogResponse = Callable[[Array], Array]
"""A function that returns the logarithm of a response at the angles ωT, in radians per sample."""

TUSTIN_TOLERANCE = 0.01
TUSTIN_GRID_TOLERANCE = 0.0102
"""If Tustin's error exceeds this at two adjacent grid points, it exceeds 1% between them too."""
LARGE_ERROR_THRESHOLD = 0.5
_ALLPASS_TOLERANCE = 0.03
"""The largest error with which a first-order all-pass counts as accurate for a fractional delay."""
_MAX_CURVATURE = 0.02
"""The largest deviation of the log response from the straight line between adjacent grid points."""
_ROOT_OFFSETS = (-4, -2, -1, -0.4, 0.4, 1, 2, 4)
_ANGLES_ABOVE_NYQUIST = build_frequency_grid(4, 1e6, 20)
_MAX_SPLIT_COUNT = 16
_LOW_GAIN_POINT_COUNT = 300
_MAX_POINT_COUNT = 20_000

_MIN_DEPTH = math.log(2)
"""A shallower extremum, under 6 dB, is ripple."""
_SUFFICIENT_DEPTH = math.log(100)
"""A deeper extremum counts as preserved if its depth in the result is at least 40 dB."""
_OCTAVE_RATIOS = 2 ** np.outer([-1, 1], [0.25, 0.5, 0.75, 1])
_DECADE_RATIOS = np.geomspace(0.1, 10, 8)[:, None]
_NULL_DEPTH, _STOPBAND_DROP = math.log(1e5), math.log(20)
"""A null this deep, in a region this far below the gain within a decade, is stopband ripple.

Elliptic and inverse Chebyshev filters have such nulls, whose frequencies do not matter.
"""
_MAX_EXTREMUM_COUNT = 500
"""Only this many extrema, those of lowest frequency, are tested in a large MIMO system."""
_MIN_FREQUENCY_RATIO = 1e-4
"""Below this fraction of the fastest pole, rounding can create a notch from hidden integrators."""

ERROR_BOUND_LIMIT = WARNING_RTOL / 3
"""The limit for `estimate_rounding_error`, which can underestimate the error by a factor of 3."""
STOPBAND_GAIN = math.exp(-STOPBAND_LOG_DROP)
_OVERFLOW_LIMIT = 1e300
"""The largest value that can be summed without overflow in float64."""


class TustinBaseline(NamedTuple):
    """The response of a system and the error of Tustin's method, on a grid of ascending angles.

    The grid is refined adaptively where that error is small.
    """

    angles: Array
    expected: Array
    """The system's response, with its delay."""
    tustin_errors: Array
    """The relative error of Tustin's method. It is infinite where the response is only noise."""
    relevant: Array
    """False in stopbands and at the bottoms of notches."""
    stopband: Array
    """True above the last relevant frequency, which may be above the Nyquist frequency."""

    @classmethod
    def from_response(
        cls,
        system: LogResponse,
        roots: Array,
        delays: Array,
        real: bool,
        *,
        exact: bool,
        edges: tuple[float, ...] = (),
    ) -> TustinBaseline:
        """Return the baseline for a system with these `delays`, in samples, by output and input.

        If `exact`, the response comes from zeros and poles, and `roots` has all of them, times T.
        Otherwise it comes from state space, and `roots` has only the poles. The `edges` of a band
        are included in the grid, so that even a very narrow band is tested.
        """
        upper = _build_one_sided_baseline(system, roots, delays, exact, edges)
        if real:
            return upper
        lower = _build_one_sided_baseline(
            lambda omega: system(-omega).conj(), roots.conj(), delays, exact, edges
        )
        lower = lower._replace(angles=-lower.angles, expected=lower.expected.conj())
        return cls(*(np.concatenate([a[::-1], b]) for a, b in zip(lower, upper, strict=True)))

    def select_low_gain_angles(self, mask: Array, peak_error: Array) -> Array:
        """Return a mask of angles at which an absolute error of `peak_error` would exceed 50%.

        `peak_error` is indexed by output and input. At most about 300 of the angles in `mask` are
        selected.
        """
        low = self.expected.real < np.log(peak_error / LARGE_ERROR_THRESHOLD)
        rows = np.flatnonzero((self._build_test_mask(mask) & low).any(axis=(1, 2)))
        return np.isin(np.arange(len(mask)), rows[:: len(rows) // _LOW_GAIN_POINT_COUNT + 1])

    def _build_test_mask(self, mask: Array) -> Array:
        """Return the relevant points in `mask` at which Tustin's error is at most 1%."""
        is_accurate = self.tustin_errors <= TUSTIN_TOLERANCE
        return np.asarray(is_accurate & self.relevant & mask[:, None, None])

    def find_large_error(
        self, result: LogResponse, mask: Array, *, gain_only: bool = False
    ) -> Peak | None:
        """Return the largest relative error and its angle if it exceeds 50%, and otherwise None.

        Only angles in `mask` at which Tustin's method is within 1% are tested. With
        `gain_only`, the phase is ignored.
        """
        is_tested = self._build_test_mask(mask)
        rows = is_tested.any(axis=(1, 2))
        if not rows.any():
            return None
        expected, actual = self.expected[rows], result(self.angles[rows])
        if gain_only:
            expected, actual = expected.real, actual.real
        errors = compute_relative_errors(expected, actual)
        errors = np.where(is_tested[rows], errors, 0).max(axis=(1, 2))
        peak_index = int(errors.argmax())
        peak = Peak(float(errors[peak_index]), float(self.angles[rows][peak_index]))
        return peak if errors[peak_index] > LARGE_ERROR_THRESHOLD else None


def _build_one_sided_baseline(
    system: LogResponse, roots: Array, delays: Array, exact: bool, edges: tuple[float, ...]
) -> TustinBaseline:
    """Return the baseline for positive angles.

    Intervals are subdivided until the grid resolves the response and the points where Tustin's
    error crosses 1%.
    """

    def evaluate_response(angles: Array) -> tuple[Array, Array]:
        logs, warped = np.split(system(np.append(angles, 2 * np.tan(angles / 2))), 2)
        return logs, np.exp(warped - logs)

    angles = _build_initial_angles(roots, exact, edges)
    logs, ratios = evaluate_response(angles)
    for _ in range(_MAX_SPLIT_COUNT):
        errors = _compute_tustin_errors(angles, ratios, delays)
        errors[_is_noise(logs, exact)] = math.inf
        coarse = np.flatnonzero(_find_unresolved_intervals(angles, logs, ratios, errors))
        if not len(coarse) or len(angles) > _MAX_POINT_COUNT:
            break
        new_angles = np.linspace(angles[coarse], angles[coarse + 1], 4, endpoint=False)[1:].ravel()
        angles, order = np.unique(np.append(angles, new_angles), return_index=True)
        new_logs, new_ratios = evaluate_response(new_angles)
        logs = np.concatenate([logs, new_logs])[order]
        ratios = np.concatenate([ratios, new_ratios])[order]
    errors, noise = _compute_tustin_errors(angles, ratios, delays), _is_noise(logs, exact)
    frequencies = np.append(angles, _ANGLES_ABOVE_NYQUIST)
    gains = np.concatenate(
        [np.where(noise, -math.inf, logs.real), system(_ANGLES_ABOVE_NYQUIST).real]
    )
    mask = np.apply_along_axis(partial(_find_relevant_angles, frequencies), 0, gains)
    return TustinBaseline(
        angles,
        logs - 1j * angles[:, None, None] * delays,
        np.where(noise, math.inf, errors),
        mask[: len(angles)],
        ~np.logical_or.accumulate(mask[::-1])[::-1][: len(angles)],
    )


def _find_relevant_angles(frequencies: Array, gains: Array) -> Array:
    """Apply `find_relevant_frequencies` to one channel. `frequencies` extend beyond π."""
    mask = find_relevant_frequencies(frequencies, gains)
    if not mask[np.isfinite(gains).argmax()]:
        # The gain of a differentiator rises without limit. Relative to its last value, all lower
        # frequencies would count as a stopband.
        below_nyquist = frequencies < math.pi
        mask[below_nyquist] |= find_relevant_frequencies(
            frequencies[below_nyquist], gains[below_nyquist]
        )
    return mask


def _build_initial_angles(roots: Array, exact: bool, edges: tuple[float, ...]) -> Array:
    """Return the initial grid: logarithmic, with more points near the roots and near π."""
    # Zeros that are not known may be far slower than the poles.
    min_angle = max(find_slowest_rate(np.append(roots, edges)) * (1e-3 if exact else 1e-8), 1e-30)
    max_angle, point_count = math.pi * (1 - 1e-6), int(10 * math.log10(math.pi / min_angle))
    angles = build_frequency_grid(
        min_angle, max_angle, point_count, roots[roots.imag > 0], _ROOT_OFFSETS
    )
    angles = np.append(angles, np.linspace(0.55, max_angle, 28)[:-1])
    # Drop points very close to an edge, since the slope between the two would be rounding error.
    is_distinct = (np.abs(angles[:, None] - edges) > 1e-9 * angles[:, None]).all(axis=1)
    angles = np.append(angles[is_distinct], edges)
    return np.unique(angles[(angles >= min_angle) & (angles < math.pi)])


def _compute_tustin_errors(angles: Array, ratios: Array, delays: Array) -> Array:
    """Return the relative error of Tustin's method, from the ratios of its response to H.

    A fractional delay is either rounded or approximated by a first-order all-pass, whichever gives
    the smaller error.
    """
    errors = np.abs(ratios - 1)
    if delays.any():
        theta = angles[:, None, None]
        rounded = np.exp(1j * theta * (delays - np.round(delays)))
        allpass = np.exp(1j * (theta * delays - 2 * np.arctan(delays * np.tan(theta / 2))))
        separate_errors = np.maximum(
            errors, np.abs(allpass - 1) * TUSTIN_TOLERANCE / _ALLPASS_TOLERANCE
        )
        errors = np.min(
            [separate_errors, np.abs(ratios * rounded - 1), np.abs(ratios * allpass - 1)], axis=0
        )
    return np.asarray(np.where(np.isnan(errors), math.inf, errors))


def _is_noise(logs: Array, exact: bool) -> Array:
    """Return where the response is not finite or, unless `exact`, may be rounding error."""
    is_nonfinite: Array = ~np.isfinite(logs.real)
    return is_nonfinite if exact else is_nonfinite | is_rounding_noise(logs.real)


def _find_unresolved_intervals(angles: Array, logs: Array, ratios: Array, errors: Array) -> Array:
    """Return, for each interval of the grid, whether it must be subdivided."""
    min_error, max_error = np.minimum(errors[:-1], errors[1:]), np.maximum(errors[:-1], errors[1:])
    change = np.fmax(np.abs(np.diff(ratios, axis=0)), max_error - min_error)
    may_be_close = (
        (min_error - change < TUSTIN_TOLERANCE) & (min_error < 0.3) & np.isfinite(max_error)
    )
    steps, increments = np.diff(np.log(angles))[:, None, None], np.diff(logs, axis=0)
    slopes = (increments - 2j * math.pi * np.round(increments.imag / (2 * math.pi))) / steps
    slope_changes = np.abs(np.diff(slopes, axis=0, prepend=slopes[:1], append=slopes[-1:]))
    is_curved = np.maximum(slope_changes[:-1], slope_changes[1:]) * steps > 2 * _MAX_CURVATURE
    at_edge = (max_error > TUSTIN_GRID_TOLERANCE) & (min_error - change / 2 < TUSTIN_TOLERANCE)
    return np.asarray((may_be_close & (is_curved | at_edge) & (steps > 1e-12)).any(axis=(1, 2)))


def build_large_error_warning(
    error: float, angle: float, T: float, hint: str, *, delayed: bool = False
) -> ApproximationWarning:
    """Return the warning for a relative error at the angle ωT. `hint` is a second remedy."""
    error_text = f"{error:.0%}" if error < 10 else f"{error:.3g} times its gain"
    delay_note = ", apart from the delay" if delayed else ""
    text = (
        f"the result is far from the system: at {angle / T:.4g} rad/s its error is "
        f"{error_text}, where Tustin's is within 1%{delay_note}. Use method 'auto', or {hint}"
    )
    return ApproximationWarning(Message(text, reason=Reason.LARGE_ERROR))


class Extrema(NamedTuple):
    """The notches and resonances of a system. Each array has one entry for each of them."""

    angles: Array
    outputs: Array
    inputs: Array
    signs: Array
    """1 for a notch and −1 for a resonance, so that sign·ln|H| has a minimum."""
    log_gains: Array
    log_shoulders: Array
    """ln of the gain from which the depth is measured."""

    @property
    def limits(self) -> Array:
        """The largest value of sign·ln|Hd| with which a result preserves each extremum."""
        limits: Array = np.maximum(
            self.signs * self.log_gains + math.log1p(LARGE_ERROR_THRESHOLD),
            self.signs * self.log_shoulders - _SUFFICIENT_DEPTH,
        )
        return limits

    def select(self, mask: Array) -> Extrema:
        """Return the extrema for which `mask` is true."""
        return Extrema(*(values[mask] for values in self))

    def compute_excess(self, result: LogResponse) -> Array:
        """Return sign·ln|Hd| − `limits`, which is positive for an extremum that is lost."""
        if not len(self.angles):
            return self.limits
        log_gains = _evaluate_log_gains(result, self.angles, self.outputs, self.inputs)
        return np.asarray(self.signs * log_gains - self.limits)

    def build_warnings(self, result: LogResponse, T: float) -> list[Warning]:
        """Return a warning for the extremum with the largest excess, if that is positive."""
        excess = self.compute_excess(result)
        if not (excess > 0).any():
            return []
        k = np.nanargmax(excess)
        gain = np.exp(self.signs[k] * (excess[k] + self.limits[k]))
        text = (
            f"the result loses the {'notch' if self.signs[k] > 0 else 'resonance'} at "
            f"{self.angles[k] / T:.4g} rad/s: its gain there is {gain:.3g} instead of "
            f"{np.exp(self.log_gains[k]):.3g}. Use method 'auto', 'matched' or 'prewarp_each'"
        )
        return [ApproximationWarning(Message(text, reason=Reason.LOST_EXTREMUM))]


def find_extrema(system: LogResponse, poles: Array, baseline: TustinBaseline) -> Extrema:
    """Return the extrema outside stopbands. `poles` are pT, and `baseline` is that of `system`.

    Each is bracketed on the baseline's grid, and located by Chandrupatla's method.
    """
    grid = baseline.angles
    values = np.multiply.outer([1, -1], baseline.expected.real).swapaxes(0, 1)
    is_minimum = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
    min_angle = min(_MIN_FREQUENCY_RATIO * np.abs(poles).max(initial=0), 0.01)
    is_minimum[(np.abs(grid[1:-1]) < min_angle) | (grid[:-2] * grid[2:] < 0)] = False
    widths = np.maximum(np.abs(poles.real), DOUBLE_ROOT_RTOL * np.abs(poles))
    is_minimum[:, 1] &= (np.abs(grid[1:-1, None] - poles.imag) <= widths).any(axis=1)[:, None, None]
    index, sign_indices, outputs, inputs = np.nonzero(is_minimum)
    # Outside stopbands, the relative error counts somewhere in the octave below the extremum.
    counts = np.cumsum(baseline.relevant, axis=0)
    octave_index = np.searchsorted(grid, grid[index + 1] / 2) - 1
    is_relevant = (
        counts[index + 1, outputs, inputs] != counts[octave_index.clip(0), outputs, inputs]
    )
    selected = np.flatnonzero(is_relevant)[:_MAX_EXTREMUM_COUNT]
    index, outputs, inputs = index[selected], outputs[selected], inputs[selected]
    signs = 1 - 2 * sign_indices[selected]
    if not len(index):
        return Extrema(*[index] * len(Extrema._fields))

    def compute_power(angles: Array, k: Array) -> Array:
        """Return |H|² or |H|⁻², which is quadratic near a simple root."""
        log_gains = _evaluate_log_gains(system, angles, outputs[k], inputs[k])
        offsets = baseline.expected.real[index[k], outputs[k], inputs[k]]
        return np.asarray(np.nan_to_num(np.exp(2 * signs[k] * (log_gains - offsets))))

    bracket = grid[index], grid[index + 1], grid[index + 2]
    search = find_minimum(compute_power, bracket, args=(np.arange(len(index)),), maxiter=40)
    angles = np.where(np.isfinite(search.x), search.x, bracket[1])
    log_gains = _evaluate_log_gains(system, angles, outputs, inputs)
    log_gains = np.where(np.isnan(log_gains), -signs * math.inf, log_gains)
    side_gains = _evaluate_log_gains(system, _OCTAVE_RATIOS[..., None] * angles, outputs, inputs)
    shoulders = signs * np.fmax.reduce(signs * side_gains, axis=1).min(axis=0)
    extrema = Extrema(angles, outputs, inputs, signs, log_gains, shoulders)
    nearby_peak = np.fmax.reduce(
        _evaluate_log_gains(system, _DECADE_RATIOS * angles, outputs, inputs)
    )
    is_ripple = (shoulders - log_gains > _NULL_DEPTH) & (nearby_peak - shoulders > _STOPBAND_DROP)
    return extrema.select((signs * (shoulders - log_gains) > _MIN_DEPTH) & ~is_ripple)


def _evaluate_log_gains(system: LogResponse, angles: Array, outputs: Array, inputs: Array) -> Array:
    """Return ln|H| at each angle, for the channel that belongs to its index on the last axis."""
    log_gains = system(angles.ravel()).real
    by_channel = log_gains.reshape(*angles.shape, *log_gains.shape[1:])
    return np.asarray(by_channel[..., np.arange(len(outputs)), outputs, inputs])


def estimate_rounding_error(
    num: Sequence[Column],
    num_error: Column,
    poles: Sequence[Column],
    den_error: Column,
    has_dc_zero: Column = False,
) -> Column:
    """Return an approximate bound on the relative error of the response of N(z)/D(z).

    `num_error` and `den_error` are the sums of the absolute errors of the coefficients. The bound
    is the sum of num_error/|N(z)| + den_error/|D(z)| over the points z of `_build_probe_points`.
    |D| is smallest at one of these points, and so is |N| outside notches and stopbands.

    `has_dc_zero` is true if the gain is zero at DC. The test point z = 1 is then replaced by the
    point where the gain is 60 dB below that at the slowest pole.
    """
    points = _build_probe_points(poles)
    if has_dc_zero is not False:
        points[0] = 1 + 1j * has_dc_zero / sum(1 / abs(pole - 1) for pole in poles)
        num_error = num_error / STOPBAND_GAIN**has_dc_zero
    bound = floor = 0.0
    for k, probe in enumerate(points):
        num_gain = abs(evaluate_polynomial(num, probe))
        den_gain = abs(math.prod([probe - pole for pole in poles]))
        if not k:
            floor = STOPBAND_GAIN * num_gain / den_gain
        bound = bound + num_error / (num_gain + floor * den_gain) + den_error / den_gain
        bound = bound + (num_gain > _OVERFLOW_LIMIT)
    return bound


def _build_probe_points(poles: Sequence[Column]) -> list[Column]:
    """Return z = 1 and the points of the unit circle nearest to the poles of a real system.

    For a pole on the circle, the point is moved slightly outwards.
    """
    result: list[Column] = [1.0]
    for pole in poles:
        if type(pole) is complex and (pole.imag < 0 or pole.imag == 0 <= pole.real):
            continue
        radius = abs(pole)
        offset = 1 + POLE_CLEARANCE * abs(pole - 1) * (abs(radius - 1) < ROUNDING_RTOL)
        result.append((pole + (radius == 0)) * offset / (radius + (radius == 0)))
    return result
