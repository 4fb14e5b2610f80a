"""The objective and the constraints of "auto".

The objective is the peak absolute error in a band. That alone would allow large relative errors
where the gain is low, so the relative error is limited to 5% wherever Tustin's rule is within 1%.

The unit of time is the sampling period. A response is represented by its complex logarithm, indexed
by point, output and input.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from control_s2z._linalg.frequency_grid import compute_relative_errors, find_slowest_rate
from control_s2z._methods.fits.target import (
    Band,
    BandGrid,
    Bands,
    FitTarget,
    build_fit_grid,
    build_peak_grid,
    build_validation_grid,
    is_in_band,
)
from control_s2z._metrics.accuracy import (
    TUSTIN_GRID_TOLERANCE,
    LogResponse,
    TustinBaseline,
    find_extrema,
)
from control_s2z._metrics.robustness import MIN_HIGH_FREQUENCY_ANGLE, adds_instability
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

MAX_RELATIVE_ERROR = 0.0494
"""The limit at the grid points. It is under 5% to allow for a peak between two points."""
TARGET_RELATIVE_ERROR = 0.049
"""The limit passed to the optimizer. It is lower, as a penalty term allows a small violation."""
_LOG_NOISE_MARGIN = math.log(100)
"""A rising asymptote is constrained where ln(gain) is this far above its first grid value."""
_ASYMPTOTE_RTOL = 1e-6
"""The relative error allowed on an asymptote, in addition to ten times that of Tustin's result."""
_SCREEN_ANGLE_COUNT = 24
"""The number of angles at which a candidate is tested first, for a cheap early rejection."""
_DC_RTOL = 1e-9
_GRID_SAFETY_FACTOR = 0.98
"""The fraction of a limit that a gain may reach on the grid, since the grid can miss a peak."""
_EXTREMUM_RTOL = 0.25
"""The relative error that a fit may have at a notch or a resonance."""
_MAX_LOG_NOTCH_DEPTH = math.log(1e4)
"""A deeper notch is fitted as if it had this depth. A higher resonance is kept by its poles."""


class ErrorLimit:
    """The relative error limit, on the angles at which Tustin's rule is accurate in some channel.

    `desired` is ln H at those `angles`. All responses are logarithms, indexed by angle, output and
    input.
    """

    def __init__(self, baseline: TustinBaseline, band: Band) -> None:
        self._grid = baseline.angles
        is_accurate = (baseline.tustin_errors <= TUSTIN_GRID_TOLERANCE) & ~baseline.stopband
        self._grid_mask = is_accurate & is_in_band(self._grid, band)[:, None, None]
        # Angles outside the band are kept, since `constrain_asymptotes` may need them.
        self._rows = np.flatnonzero(is_accurate.any(axis=(1, 2)))
        self._row_mask = is_accurate[self._rows]
        self.angles, self.desired = self._grid[self._rows], baseline.expected[self._rows]
        self.weights = self._grid_mask[self._rows].astype(float)
        """The factor on the relative error by angle, output and input. 0 means no limit."""

    def compute_errors(self, actual: Array, rows: slice = slice(None)) -> Array:
        """Return the relative errors of `actual`, a response at `angles[rows]`, times `weights`."""
        return _compute_weighted_errors(actual, self.desired[rows], self.weights[rows])

    def exclude_rounding_errors(self, tustin: LogResponse) -> None:
        """Drop the points at which rounding makes Tustin's own result exceed the limit."""
        errors = _compute_weighted_errors(tustin(self.angles), self.desired, self._row_mask)
        self.exclude(~(errors <= MAX_RELATIVE_ERROR))

    def exclude(self, mask: Array) -> None:
        """Drop the points at which `mask`, by angle, output and input, is true."""
        self._row_mask &= ~mask
        self.weights *= self._row_mask
        self._grid_mask[self._rows] = self.weights > 0

    def constrain_asymptotes(self, tustin: LogResponse) -> None:
        """Tighten the limit at one low angle in each channel whose DC gain is zero or infinite.

        This keeps the low-frequency asymptote of a state-space system, whose roots at s = 0 are not
        known exactly. The angle is the lowest at which the response is well above rounding noise.
        """
        upper = np.flatnonzero(self.angles > 0)
        errors = _compute_weighted_errors(tustin(self.angles), self.desired, self._row_mask)
        for i, j in np.ndindex(*self.weights.shape[1:]):
            rows = upper[self._row_mask[upper, i, j]]
            gains = self.desired[rows, i, j].real
            slope = np.diff(gains[:2]) / np.diff(np.log(self.angles[rows[:2]]))
            if np.round(slope).any():
                row = rows[np.argmax(gains > gains[0] + _LOG_NOISE_MARGIN) if slope > 0 else 0]
                tolerance = _ASYMPTOTE_RTOL + 10 * errors[row, i, j]
                self.weights[row, i, j] = max(TARGET_RELATIVE_ERROR / tolerance, 1)

    def is_met(self, result: LogResponse) -> bool:
        """Return whether the result meets the limit at all of the `angles`."""
        return not self.compute_errors(result(self.angles)).max(initial=0) > MAX_RELATIVE_ERROR

    def is_met_between(self, angles: Array, actual: Array, desired: Array) -> bool:
        """Return whether the limit is met at other angles, such as those near a result's poles.

        An angle is tested only if the limit applies at the grid points on both sides of it.
        """
        index = np.clip(np.searchsorted(self._grid, angles), 1, len(self._grid) - 1)
        mask = self._grid_mask[index - 1] & self._grid_mask[index]
        mask[np.abs(angles) < np.abs(self._grid).min()] = False
        errors = _compute_weighted_errors(actual, desired, mask)
        return not errors.max(initial=0) > MAX_RELATIVE_ERROR


def _compute_weighted_errors(actual: Array, desired: Array, weights: Array) -> Array:
    return np.where(weights, compute_relative_errors(desired, actual) * weights, 0)


class Objective:
    """The problem of minimizing the peak of |H − Hd| in a band, subject to these constraints.

    - The result adds no instability, and keeps the DC gain or the low-frequency asymptote.
    - It meets the limit on the relative error (`ErrorLimit`).
    - It keeps the notches and resonances in `extrema`.
    - Outside the band its gain is under `log_max_gain`, twice the system's peak gain.
    - From θ = π/4 up its gain is under the limit whose logarithm is `log_gain_limit`.

    `evaluate_log(s)` returns ln H(s) without the delays. `delays` has each input's delay in
    samples. `target` has all the poles and zeros if `has_zeros`, and otherwise only the poles.
    """

    def __init__(
        self,
        evaluate_log: Callable[[Array], Array],
        target: FitTarget,
        bands: Bands,
        delays: Array,
        log_gain_limit: Array,
        *,
        has_zeros: bool,
    ) -> None:
        band, constraint_band = bands
        self.evaluate_log, self.target, self.band, self.delays = evaluate_log, target, band, delays
        self.has_delay, self._has_zeros = bool(delays.any()), has_zeros
        roots = np.append(target.zeros, target.poles)
        moduli = np.abs(roots)
        self._slowest_rate = find_slowest_rate(roots)
        # Rounding the roots to float64 causes this relative error in any candidate.
        self._rounding_error = 1e-13 + 4e-16 * float((1 / moduli[moduli > 1e-12]).sum())
        baseline = TustinBaseline.from_response(
            lambda w: evaluate_log(1j * w),
            roots,
            delays,
            target.real,
            exact=has_zeros,
            edges=constraint_band,
        )
        self.error_limit = ErrorLimit(baseline, constraint_band)
        extrema = find_extrema(lambda w: evaluate_log(1j * w), target.poles, baseline)
        self.extrema = extrema.select(is_in_band(extrema.angles, constraint_band))
        angles = self.build_grid(np.empty(0), 0.3).get_band_angles()
        screen_indices = np.linspace(0, len(angles) - 1, _SCREEN_ANGLE_COUNT).astype(int)
        self.screen_angles = angles[screen_indices]
        self._screen_response = self.evaluate_desired(self.screen_angles)
        if target.is_bounded:
            frequencies = build_peak_grid(target)
        else:
            upper_grid = build_fit_grid((band[1] / 4, math.pi), target.poles, 0, target.real)
            frequencies = upper_grid.get_band_angles()
        self.log_gain_limit = log_gain_limit + math.log(_GRID_SAFETY_FACTOR)
        """ln of the gain limit from θ = π/4 up, by output and input. Every result must meet it."""
        self.log_max_gain = math.log(2) + float(evaluate_log(1j * frequencies).real.max())

    def evaluate_desired(self, angles: Array) -> Array:
        """Return ln H(jθ) at these angles, including the delays."""
        s = 1j * angles
        logs: Array = self.evaluate_log(s) - s[:, None, None] * self.delays
        return logs

    def list_tolerances(self) -> tuple[Array, Array]:
        """Return angles, and the limit on ln|H − Hd| that a fit must meet there, for each channel.

        These are the relative error limit and the extrema. An infinite value means no limit.
        """
        limit, extrema = self.error_limit, self.extrema
        extrema = extrema.select(extrema.log_gains - extrema.log_shoulders < _MAX_LOG_NOTCH_DEPTH)
        relative = limit.desired.real + np.log(TARGET_RELATIVE_ERROR / limit.weights)
        levels = np.maximum(extrema.log_gains, extrema.log_shoulders - _MAX_LOG_NOTCH_DEPTH)
        at_extrema = np.full((len(levels), *relative.shape[1:]), math.inf)
        at_extrema[np.arange(len(levels)), extrema.outputs, extrema.inputs] = levels
        relative = np.where(limit.weights > 0, relative, math.inf)
        log_tolerances = np.concatenate([relative, at_extrema + math.log(_EXTREMUM_RTOL)])
        return np.append(limit.angles, extrema.angles), log_tolerances

    def build_grid(self, poles: Array, step: float) -> BandGrid:
        """Return a grid for a result with these poles. `step` is as in `build_fit_grid`.

        If the system has an integrator and the band starts at 0, three lower decades are added.
        A state-space system's grid starts three decades below the top of the band instead, because
        its integrators amplify the rounding errors of the matrices at lower frequencies. That does
        not apply to hidden integrators.
        """
        grid = build_validation_grid(self.target, self.band, poles, step)
        if self.band[0] or self.target.poles.all():
            return grid
        if self._has_zeros:
            low_angles = np.abs(grid.angles).min() * np.array([1e-3, 1e-2, 1e-1])
        else:
            # These ratios are irrational, so that no point lies on an undamped pole.
            low_angles = self.band[1] * np.exp([-7, -6, -5])
        mask = (np.abs(grid.angles) > low_angles[0]) | (not self._rises_towards_dc)
        widths = grid.widths[mask[grid.inside]]
        return BandGrid(np.append(low_angles, grid.angles[mask]), np.append(np.zeros(3), widths))

    @cached_property
    def _rises_towards_dc(self) -> bool:
        """Whether the gain of some channel shows an integrator, two decades below all roots."""
        lower, upper = self.evaluate_log(1j * self._slowest_rate * np.array([1e-3, 1e-2])).real
        return bool((lower > upper + math.log(2)).any())

    def compute_log_max_gains(self, desired: Array) -> Array:
        """Return ln of the out-of-band gain limit at each angle.

        Where twice the system's gain is higher, as it is near an undamped pole, that is used
        instead.
        """
        local_limits = desired.real.max(axis=(1, 2), keepdims=True) + math.log(2)
        limits: Array = np.maximum(local_limits, self.log_max_gain)
        return limits

    def compute_log_hf_limits(self, angles: Array) -> Array:
        """Return ln of the limit on high-frequency gain by angle, output and input."""
        applies = np.abs(angles) >= MIN_HIGH_FREQUENCY_ANGLE
        return np.where(applies[:, None, None], self.log_gain_limit, math.inf)

    def compute_gain_ratio(self, actual: Array, desired: Array) -> float:
        """Return the largest ratio of the gain of `actual` to the out-of-band limit."""
        log_ratios = np.nan_to_num(actual.real - self.compute_log_max_gains(desired), nan=-math.inf)
        return float(np.exp(log_ratios.max(initial=-math.inf)))

    def compute_peak_error(
        self, actual: Array, desired: Array, scale: Array | float = 1.0
    ) -> float:
        """Return the peak of |Hd − H|·`scale` minus the rounding error, given ln Hd and ln H."""
        actual, desired = np.exp(actual), np.exp(desired)
        errors = np.abs(actual - desired) - self._rounding_error * np.abs(desired)
        error = float((errors * scale).max(initial=0))
        return math.inf if math.isnan(error) else error

    def bound_error(self, screen_response: Array) -> float:
        """Return a lower bound on the peak error, from ln Hd at the angles of `screen_angles`."""
        return self.compute_peak_error(screen_response, self._screen_response)

    def evaluate_candidate(
        self, result: LogResponse, poles: Array, best_error: float, *, limit_gain: bool
    ) -> float:
        """Return the peak error in the band of a result with this response and these poles.

        Return infinity if the result violates a constraint, or if its error at the angles of
        `screen_angles` already exceeds `best_error`. The out-of-band gain is tested only if
        `limit_gain`.
        """
        if self.bound_error(result(self.screen_angles)) > best_error:
            return math.inf
        if (
            adds_instability(self.target.poles, poles, growth_tolerance=ROUNDING_RTOL)
            or not (self._has_correct_dc_gain(result) and self.error_limit.is_met(result))
            or (self.extrema.compute_excess(result) > 0).any()
        ):
            return math.inf
        grid = self.build_grid(poles, 0.08)
        actual, desired = result(grid.angles), self.evaluate_desired(grid.angles)
        outside = grid.outside
        if (
            # The margin is for a peak between two points of the grid.
            (limit_gain and not self.compute_gain_ratio(actual[outside], desired[outside]) < 0.997)
            or (actual.real > self.compute_log_hf_limits(grid.angles)).any()
            or not self.error_limit.is_met_between(grid.angles, actual, desired)
        ):
            return math.inf
        return self.compute_peak_error(actual[grid.inside], desired[grid.inside])

    def _has_correct_dc_gain(self, result: LogResponse) -> bool:
        """Return whether the result has the system's DC gain or low-frequency asymptote.

        If all the roots are known, the responses are compared far below the slowest nonzero root.
        """
        if self._has_zeros:
            low = np.array([1e-14 * self._slowest_rate])
            error = compute_relative_errors(self.evaluate_desired(low), result(low))
            return bool(error <= _DC_RTOL + self._rounding_error)
        if not self.target.poles.all():
            return True  # `ErrorLimit.constrain_asymptotes` covers this case.
        dc = np.zeros(1)
        dc_error = self.compute_peak_error(result(dc), self.evaluate_desired(dc))
        return dc_error <= _DC_RTOL * float(np.exp(self.log_max_gain))
