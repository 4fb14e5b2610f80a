"""The continuous response that is fitted, and the frequency grids on which it is evaluated."""

import math
from typing import NamedTuple

import numpy as np

from control_s2z._linalg.frequency_grid import build_frequency_grid
from control_s2z._systems import ZerosPolesGain, evaluate_log_ratio
from control_s2z._utils.tolerances import MIN_DAMPING_RATIO, POLE_CLEARANCE, ROUNDING_RTOL
from control_s2z._utils.validation import Array

type Band = tuple[float, float]
"""The lower and the upper edge of a band, in radians per sample."""

_MAX_RIPPLE_COUNT = 100
"""The largest order for which `build_validation_grid` resolves the ripple of the error."""


class Bands(NamedTuple):
    """The band in which the peak error is minimized, and the band of the relative error limit."""

    objective: Band
    constraint: Band


class FitTarget(NamedTuple):
    """One channel without its gain factor: H(s) = e^{−s·delay}·Π(s − zero)/Π(s − pole)."""

    zeros: Array
    poles: Array
    delay: float
    real: bool

    @classmethod
    def from_system(cls, system: ZerosPolesGain, T: float, delay: float) -> FitTarget:
        """Return the target for `system`, with its roots multiplied by T. `delay` is in samples."""
        zeros, poles = (snap_to_imaginary_axis(roots * T) for roots in system[:2])
        if not (np.isfinite(zeros).all() and np.isfinite(poles).all()):
            raise OverflowError
        return cls(zeros, poles, delay, system.real)

    @property
    def order(self) -> int:
        return max(len(self.zeros), len(self.poles))

    @property
    def is_bounded(self) -> bool:
        """Whether the gain has a finite peak: H is proper and has no pole on the imaginary axis."""
        return bool(self.poles.real.all()) and len(self.zeros) <= len(self.poles)

    def evaluate_log(self, s: Array) -> Array:
        """Return the complex ln H(s), including the delay."""
        logs: Array = evaluate_log_ratio(self.zeros, self.poles, s) - s * self.delay
        return logs


def snap_to_imaginary_axis(roots: Array) -> Array:
    """Return the roots, with the real part set to 0 where the damping ratio is negligible."""
    roots = roots.astype(complex)
    return np.where(np.abs(roots.real) <= MIN_DAMPING_RATIO * np.abs(roots), 1j * roots.imag, roots)


def wrap_exponents(exponents: Array) -> Array:
    """Return the exponents r shifted by multiples of 2πj so that |Im r| ≤ π."""
    result: Array = exponents - 2j * math.pi * np.round(exponents.imag / (2 * math.pi))
    return result


def is_in_band(angles: Array, band: Band) -> Array:
    """Return whether the absolute value of each angle lies in the band."""
    inside: Array = (np.abs(angles) >= band[0]) & (np.abs(angles) <= band[1])
    return inside


class BandGrid(NamedTuple):
    """Angles around the unit circle, or on its upper half for a real system.

    The angles in the band come first, followed by those outside it.
    """

    angles: Array
    widths: Array
    """The quadrature weight of each angle in the band, as a fraction of the whole band."""

    @property
    def inside(self) -> slice:
        return slice(len(self.widths))

    @property
    def outside(self) -> slice:
        return slice(len(self.widths), None)

    def get_band_angles(self) -> Array:
        """Return the angles that lie in the band."""
        return self.angles[self.inside]


def build_fit_grid(
    band: Band, roots: Array, order: int, real: bool, *, step: float = 0.3, edges: bool = True
) -> BandGrid:
    """Return a grid that resolves these roots, and the error of a fit of this order.

    In the band, the spacing is at most `step` times the distance from jθ to the nearest root.
    Outside it the grid is coarser. Angles very near an undamped root are excluded. If `edges` is
    false, the band has the midpoints of the intervals instead of their ends, for integration by the
    midpoint rule.
    """
    low, high = band
    inside, widths, outside = [], [], [np.empty(0)]
    for sign in (1,) if real else (1, -1):
        signed_roots = roots if sign == 1 else roots.conj()
        nodes = _build_adaptive_angles(low, high, signed_roots, order, step)
        if edges:
            angles, width = nodes, np.gradient(nodes)
        else:
            angles, width = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes)
        mask = _is_clear_of_roots(angles, band, signed_roots)
        inside.append(sign * angles[mask])
        widths.append(width[mask])
        for interval in ((0.0, low), (high, math.pi)):
            if interval[0] < interval[1]:
                # Outside the band a fit varies on the scale of the band's upper edge. A real root
                # of that size makes the grid resolve this.
                angles = _build_adaptive_angles(
                    *interval, np.append(signed_roots, -high), order // 2, 1.5 * step
                )
                outside.append(sign * angles[_is_clear_of_roots(angles, interval, signed_roots)])
    weights = np.concatenate(widths)
    return BandGrid(np.concatenate(inside + outside), weights / weights.sum())


def build_validation_grid(target: FitTarget, band: Band, poles: Array, step: float) -> BandGrid:
    """Return a grid that resolves both the target and a discrete result with these poles z."""
    poles, radii = poles.astype(complex), np.abs(poles)
    exponents = np.log(poles[(radii > 0) & (np.abs(radii - 1) > 1e-15)])
    on_circle = 1j * np.angle(poles[np.abs(radii - 1) <= 1e-15])
    is_target_pole = (np.abs(on_circle[:, None] - target.poles) < ROUNDING_RTOL).any(axis=1)
    grid_roots = np.concatenate(
        [target.poles, snap_to_imaginary_axis(exponents), on_circle[~is_target_pole]]
    )
    order = min(max(len(poles), target.order), _MAX_RIPPLE_COUNT)
    return build_fit_grid(band, grid_roots, order, target.real, step=step)


def build_peak_grid(target: FitTarget) -> Array:
    """Return the frequencies at which to look for the peak of a bounded response."""
    moduli, offsets = np.abs(np.append(target.poles, 1)), np.linspace(-2, 2, 9).tolist()
    omega = build_frequency_grid(moduli.min() / 30, moduli.max() * 30, 200, target.poles, offsets)
    return np.concatenate([[0], omega] if target.real else [[0], omega, -omega])


def _find_undamped_roots(span: Band, roots: Array) -> tuple[Array, Array]:
    """Return the angles of the undamped roots in `span`, and the clearance around each."""
    undamped = np.unique(
        roots[(roots.real == 0) & (roots.imag >= span[0]) & (roots.imag <= span[1])]
    )
    distances = np.abs(undamped[:, None] - roots)
    distances[distances <= 1e-9 * np.abs(undamped[:, None])] = math.inf
    return undamped.imag, POLE_CLEARANCE * distances.min(axis=1, initial=span[1] - span[0])


def _is_clear_of_roots(angles: Array, span: Band, roots: Array) -> Array:
    """Return whether each angle is far enough from every undamped root."""
    centres, clearances = _find_undamped_roots(span, roots)
    mask: Array = (np.abs(angles[:, None] - centres) >= clearances).all(axis=1)
    return mask


def _build_adaptive_angles(low: float, high: float, roots: Array, order: int, step: float) -> Array:
    """Return angles from `low` to `high`, in steps that shrink near the roots and the ends."""
    centres, clearances = _find_undamped_roots((low, high), roots)
    other_roots = roots[(roots.real != 0) | ~np.isin(roots.imag, centres)]
    # The error of a fit oscillates fastest at the ends of the band, like a Chebyshev polynomial.
    ripple = (high - low) / (order + 3)
    edge_roots = 1j * np.array([low, high] if low else [high]) + ripple / (order + 3)
    grid_roots = np.concatenate([other_roots, 1j * centres + 3 * clearances, edge_roots])
    angles = [low]
    while angles[-1] < high:
        distance = min(np.abs(grid_roots - 1j * angles[-1]).min(), ripple)
        angles.append(angles[-1] + max(step * distance, 1e-14 * angles[-1], 1e-30 * high))
    return np.array([*angles[:-1], high])
