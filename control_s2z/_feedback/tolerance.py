"""The plant tolerance of the analog and the digital loop.

The plant tolerance is how far the plant's poles and zeros may move before the loop is unstable.
The plant P(s) is replaced by P(s/λ), where λ scales the frequency axis. λ moves away from 1 in
steps, and the closed-loop poles are computed at each. A loop can be unstable in a narrow range of λ
and stable again beyond it, so the steps are shortened by two rules of this project's own design:

- The decay rates of the slowest closed-loop poles change by a limited factor in one step.
- A lightly damped pole of the plant moves by a fraction of its distance from the other closed-loop
  poles and their aliases, because two poles that meet can split towards instability. It also moves
  so little that the phase of the loop's delay at that pole changes by a fraction of a radian.

Brent's method then finds the stability boundary within the first step that ends at an unstable
scale, to about 2e-5. An unstable range of λ that is narrower than a step can be missed.

Long delays
-----------
The eigenvalues of a loop with a delay line of w periods cost O(w³) for each λ. So the line is
replaced by a Padé approximant, as the dead time of the analog loop is and for the same reason: the
approximant equals z^(−w) wherever the loop gain reaches 1, and its modulus is at most 1, so by the
Nyquist criterion both loops have the same number of unstable poles.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.optimize

from control_s2z._feedback.analog import AnalogLoop, choose_pade_order, compute_gain_bound
from control_s2z._feedback.digital import DigitalFeedback, SampledPlant, build_delta_response
from control_s2z._feedback.plant import Plant
from control_s2z._feedback.realization import build_static_gain, connect_series
from control_s2z._feedback.sampled import SampledOpenLoop
from control_s2z._linalg.frequency_grid import build_loop_grid
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.validation import Array

MAX_PLANT_TOLERANCE = 0.5
"""A tolerance above this is clipped to it."""
_MIN_SCALE_STEP, _MAX_SCALE_STEP = 2.0**-10, 2.0**-4
"""The shortest and the longest step. Steps are powers of two, so loops share sampled plants."""
_SMALL_LOOP_STATE_COUNT = 40
"""For a loop with more states, the shortest step grows with the square of their number."""
_TRACKED_POLE_COUNT = 12
_TARGET_DECAY_CHANGE = 0.5
"""The change of ln(decay rate) that is the target for one step."""
_MAX_DISTANCE_FRACTION = 0.25
"""The fraction of its distance from another pole by which a resonance may move in one step."""
_SCALE_ATOL = 1e-5
_MIN_PHASE_LAG = 6.0
"""The approximant is accurate up to this lag in radians at least, so the slowest poles are too."""
_CROSSOVER_GAIN = 0.9
"""A gain above this on the grid may reach 1 between the grid's points."""


class PlantTolerance(NamedTuple):
    """The plant tolerance δ, and an unstable scale just beyond 1 ± δ if one was found."""

    value: float
    unstable_scale: float | None = None


class _Resonances(NamedTuple):
    """The plant's lightly damped poles in s, and the loop's total delay and period in seconds.

    The period T is 0 for the analog loop.
    """

    poles: Array
    delay: float
    T: float

    @classmethod
    def from_plant(cls, plant: Plant, latency: float, T: float) -> _Resonances:
        poles = eigvals(plant.system.A)
        return cls(poles[poles.imag > 2 * np.abs(poles.real)], plant.delays.max() + latency + T, T)

    def compute_max_step(self, scale: float, closed_poles: Array) -> float:
        """Return the longest change of scale, from the closed-loop poles at `scale`."""
        if not len(self.poles):
            return math.inf
        gaps = scale * self.poles.imag[:, None] - closed_poles.imag
        if self.T:
            gaps = np.angle(np.exp(1j * gaps * self.T)) / self.T
        # The nearest closed-loop pole is taken to be the resonance itself.
        distances = np.sort(np.hypot(gaps, closed_poles.real), axis=1)[:, 1]
        distances = np.minimum(distances, 2 / (self.delay or 1e-300))
        distances = np.maximum(distances, -self.poles.real)
        return float((_MAX_DISTANCE_FRACTION * distances / self.poles.imag).min())


def compute_analog_tolerance(loop: AnalogLoop, limit: float = MAX_PLANT_TOLERANCE) -> float:
    """Return the plant tolerance of the analog loop, or `limit` if that is less."""
    resonances = _Resonances.from_plant(loop.plant, 0.0, 0.0)
    return _search_tolerance(loop.compute_scaled_poles, resonances, limit).value


def compute_digital_tolerance(
    sampled: SampledOpenLoop, controller: StateSpaceMatrices, limit: float = MAX_PLANT_TOLERANCE
) -> PlantTolerance:
    """Return the plant tolerance, up to `limit`, under a controller that is stored with A − I."""
    lengths = sampled.delays.control.astype(int).tolist()
    fractions = sampled.delays.remove_load_delay().remove_whole_periods()
    response = build_delta_response(controller, sampled.T)

    @cache
    def build_delayed_controller(*orders: tuple[int, int]) -> StateSpaceMatrices:
        parts = zip(*map(approximate_delay_line, lengths, orders), strict=True)
        lines = StateSpaceMatrices(*(scipy.linalg.block_diag(*part) for part in parts))
        return connect_series(controller, lines)

    def compute_poles(scale: float) -> Array:
        plant = sampled.sample_scaled_plant(scale, fractions)
        orders = _choose_line_orders(lengths, plant, response)
        loop = DigitalFeedback(plant, build_delayed_controller(*orders))
        return np.asarray((1j * np.angle(1 + loop.poles) - loop.decay_bounds) / sampled.T)

    resonances = _Resonances.from_plant(sampled.continuous, sampled.latency, sampled.T)
    return _search_tolerance(compute_poles, resonances, limit)


def _choose_line_orders(
    lengths: list[int], plant: SampledPlant, controller: StateSpaceResponse
) -> list[tuple[int, int]]:
    """Return the `orders` of each input's approximant. `plant` lacks these delays in periods.

    The approximants are accurate except in the widest band in which the loop gain stays under 1.
    """
    if max(lengths) <= _SMALL_LOOP_STATE_COUNT:  # The gain test would cost more than it saves.
        return [(length, 0) for length in lengths]
    poles, T = np.append(plant.response.poles, controller.poles), plant.T
    omega = build_loop_grid(poles, 1 / (max(lengths) * T), math.pi / T, 40)
    loop_gain = controller.evaluate(omega) @ plant.response.evaluate(omega)[..., : len(lengths)]
    gains = compute_gain_bound(loop_gain, np.ones(len(lengths), bool))
    near_crossover = scipy.ndimage.binary_dilation(gains > _CROSSOVER_GAIN)
    angles = np.concatenate([[0], T * omega[near_crossover], [math.pi]])
    gap_index = np.diff(angles).argmax()
    lags = np.outer(lengths, [angles[gap_index], math.pi - angles[gap_index + 1]]).tolist()
    return [
        (choose_pade_order(max(low, _MIN_PHASE_LAG)), choose_pade_order(high) if high else 0)
        for low, high in lags
    ]


def approximate_delay_line(length: int, orders: tuple[int, int]) -> StateSpaceMatrices:
    """Return the Padé approximant of z^(−length) with these orders at z = 1 and z = −1.

    The past inputs are projected onto polynomials, and onto polynomials with alternating signs. The
    line is lossless and the projection is orthogonal, so the gain is at most 1. The result is exact
    if the orders add up to `length` or more. It is stored with A − I.
    """
    if not length:
        return build_static_gain(1.0)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), max(orders))
    alternating = polynomials * (-1) ** np.arange(length)[:, None]
    basis = np.linalg.qr(np.hstack([polynomials[:, : orders[0]], alternating[:, : orders[1]]])).Q
    A = -basis.T @ np.diff(basis, axis=0, prepend=0)
    return StateSpaceMatrices(A, basis[:1].T, basis[-1:], np.zeros((1, 1)))


def _search_tolerance(
    compute_poles: Callable[[float], Array], resonances: _Resonances, limit: float
) -> PlantTolerance:
    """Search in both directions. `compute_poles` gives the closed-loop poles in s at a scale."""
    if not limit:
        return PlantTolerance(0.0)
    compute_poles = cache(compute_poles)

    def compute_slowest_decays(scale: float) -> Array:
        rates = np.nan_to_num(-compute_poles(scale).real, nan=-1.0, neginf=-1.0)
        return np.sort(np.append(rates, 1e300))[:_TRACKED_POLE_COUNT]

    if compute_slowest_decays(1.0)[0] <= 0:
        return PlantTolerance(0.0, 1.0)
    state_count = len(compute_poles(1.0))
    size_factor = (state_count / _SMALL_LOOP_STATE_COUNT) ** 2
    min_step = np.clip(_MIN_SCALE_STEP * size_factor, _MIN_SCALE_STEP, _MAX_SCALE_STEP / 4)
    result = PlantTolerance(limit)
    for sign in (1, -1):
        offset, step = 0.0, _MAX_SCALE_STEP / 2
        while offset < result.value:
            scale = 1 + sign * offset
            step = min(
                step, resonances.compute_max_step(scale, compute_poles(scale)), _MAX_SCALE_STEP
            )
            step = 2.0 ** math.floor(math.log2(max(step, min_step)))
            offset = min((offset // step + 1) * step, result.value)
            next_scale = 1 + sign * offset
            before, after = compute_slowest_decays(scale), compute_slowest_decays(next_scale)
            if after[0] <= 0:
                boundary = scipy.optimize.brentq(
                    lambda x: compute_slowest_decays(x)[0], scale, next_scale, xtol=_SCALE_ATOL / 2
                )
                result = PlantTolerance(max(abs(boundary - 1) - _SCALE_ATOL, 0.0), next_scale)
                break
            change = _compute_decay_change(before, after, resonances.T)
            step *= min(2.0, _TARGET_DECAY_CHANGE / change)
    return result


def _compute_decay_change(before: Array, after: Array, T: float) -> float:
    """Return the largest |Δ ln(decay rate)| of two sorted lists, ignoring fast digital modes."""
    count, max_rate = min(len(before), len(after)), 1 / T if T else math.inf
    ratios = np.minimum(after[:count], max_rate) / np.minimum(before[:count], max_rate)
    return float(np.abs(np.log(ratios)).max(initial=1e-300))
