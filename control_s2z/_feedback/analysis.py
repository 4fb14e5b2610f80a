"""Stability margins and overshoot of a stable loop.

The overshoot is computed in continuous time, also for the digital loop.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.digital import build_delta_response, compute_decay_rates
from control_s2z._feedback.sampled import SampledFeedback
from control_s2z._linalg.expm import (
    compute_transition_delta,
    count_settling_doublings,
    iter_doubled_deltas,
)
from control_s2z._linalg.frequency_grid import build_loop_grid
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array

type FrequencyFunction = Callable[[Array], Array]
_SUBDIVISION = np.linspace(0, 1, 17)
_REFINEMENT_COUNT = 4
_REFINED_PEAK_COUNT = 4
_MAX_BLOCK_SIZE = 512
_TRUSTED_DECADE_COUNT = 4
"""A gain margin within this many decades of 1 is exempt from the error estimate.

That estimate assumes the worst basis, and is far too large for an exact stiff model.
"""


class FrequencySweep(NamedTuple):
    """The responses P of the plant with its delays and sensor, K of the controller, and a grid.

    `poles` are those of P and K, in s. `rate` is the modulus of the loop's fastest pole.
    """

    plant: FrequencyFunction
    controller: FrequencyFunction
    omega: Array
    poles: Array
    rate: float

    def find_resolved(self, gains: Array, omega: Array, conditions: Array) -> Array:
        """Return a mask of the phase crossovers that rounding errors cannot have caused.

        The arguments are as from `_find_crossings`. A change of basis splits a double pole by
        √ε·`rate`. It also moves zeros from ∞, which adds a small absolute error above `rate`.
        """
        distances = np.abs(1j * omega[:, None] - self.poles).min(axis=1, initial=math.inf)
        errors = ROUNDING_RTOL * (self.rate / distances) ** 2
        errors += ZERO_RTOL * (omega > self.rate) / np.abs(gains)
        decades = np.where(conditions * errors < 0.1, 12, _TRUSTED_DECADE_COUNT)
        is_off_pole = distances > DOUBLE_ROOT_RTOL * omega
        return np.asarray((np.abs(np.log10(np.abs(gains))) < decades) & is_off_pole)

    def evaluate_sensitivity(self, omega: Array) -> Array:
        """Return the largest |S[i, i]| at each frequency, for S = (I + KP)⁻¹.

        That is 1/|1 + L| for the loop that is opened at input i of the plant. Unlike a singular
        value of S, it does not depend on the units of the inputs.
        """
        sensitivities = 1 / np.abs(1 + self.evaluate_loop_gains(omega))
        return np.asarray(np.fmax.reduce(sensitivities, axis=1, initial=0.0))

    def evaluate_loop_gains(self, omega: Array) -> Array:
        """Return the loop gain L at each input of the plant, with the other loops closed.

        It is NaN where rounding determines S = (I + KP)⁻¹, as next to a pole that the loops share.
        """
        gain: Array = self.controller(omega) @ self.plant(omega)
        if gain.shape[1] == 1:
            return gain[:, 0]
        difference, S = np.eye(gain.shape[1]) + gain, np.full(gain.shape, math.nan, complex)
        is_regular = np.isfinite(np.linalg.slogdet(difference).logabsdet)
        S[is_regular] = np.linalg.inv(difference[is_regular])
        errors = EPS * np.einsum("kij,kji->ki", np.abs(S) @ np.abs(gain), np.abs(S))
        diagonal = S.diagonal(0, 1, 2)
        loops: Array = np.einsum("kij,kji->ki", gain, S) / diagonal
        loops[errors > DOUBLE_ROOT_RTOL * np.abs(diagonal)] = math.nan
        return loops


def build_analog_sweep(loop: AnalogLoop) -> FrequencySweep:
    """Return the responses of the analog loop, on a grid four decades beyond its poles."""
    poles = np.concatenate([loop.poles, loop.open_poles])
    rate = np.abs(poles).max()
    omega = build_loop_grid(poles, np.abs(loop.poles).min() / 1e4, rate * 1e4, 40)
    sweep = FrequencySweep(
        lambda x: loop.evaluate_plant(x)[0], loop.evaluate_controller, omega, loop.open_poles, rate
    )
    if loop.delay_model:
        return _refine_for_dead_time(sweep, loop.plant.delays.max(), loop.delay_model.bandwidth)
    return sweep


def _refine_for_dead_time(sweep: FrequencySweep, delay: float, bandwidth: float) -> FrequencySweep:
    """Return the sweep with points that follow the phase of a dead time.

    They cover the frequencies up to `bandwidth`. Above it the loop gain is less than 1, and the
    margins are determined near its highest peaks, so a few cycles of the phase there are enough.
    """
    omega = sweep.omega
    step = math.pi / (8 * delay)
    high_omega = omega[omega > bandwidth]
    gains = np.abs(sweep.evaluate_loop_gains(high_omega)).max(axis=1)
    peaks = high_omega[_find_highest_peaks(gains)]
    near_peaks = (peaks[:, None] + step * np.arange(-48, 49)).ravel()
    extra = np.append(np.arange(step, bandwidth, step), near_peaks)
    return sweep._replace(omega=np.union1d(omega, extra[extra > omega[0]]))


def build_digital_sweep(loop: SampledFeedback) -> FrequencySweep:
    """Return the discrete responses of the digital loop, on a grid up to the Nyquist frequency."""
    sampled, T = loop.sampled, loop.sampled.T
    controller = build_delta_response(loop.controller, T)
    closed_poles = (1j * np.angle(1 + loop.poles) - compute_decay_rates(loop.poles)) / T
    low = np.abs(closed_poles).min(initial=1 / T) / 1e4
    point_count = 100 + 8 * math.ceil(sampled.delays.control.max())
    uniform_grid = np.linspace(0, math.pi / T, point_count)[1:-1]
    poles = np.concatenate([closed_poles, sampled.plant_model.poles, controller.poles])
    return FrequencySweep(
        lambda omega: sampled.evaluate_plant(np.expm1(1j * omega * T))[0],
        controller.evaluate,
        np.union1d(build_loop_grid(poles, low, math.pi / T, 40), uniform_grid * (1 - 1e-5)),
        poles[len(closed_poles) :],
        np.abs(sampled.open_poles).max(initial=1 / T),
    )


def compute_spectral_norms(response: Array) -> Array:
    """Return the largest singular value at each frequency. It is infinite at a pole."""
    finite = np.isfinite(response).all(axis=(1, 2))
    result = np.full(len(response), math.inf)
    if 1 in response.shape[1:]:
        result[finite] = np.linalg.norm(response[finite], axis=(1, 2))
    else:
        result[finite] = np.linalg.svd(response[finite], compute_uv=False)[:, 0]
    return result


def find_peak(curve: FrequencyFunction, omega: Array) -> float:
    """Return the maximum of the curve, by refining the grid around its highest local maxima."""
    values = curve(omega)
    peak_indices = _find_highest_peaks(values)
    points, maximum = np.tile(omega, (len(peak_indices), 1)), values.max()
    for _ in range(_REFINEMENT_COUNT):
        bracket: Array = np.clip(peak_indices[:, None] + [-1, 1], 0, points.shape[1] - 1)
        points = _split_intervals(np.take_along_axis(points, bracket, 1))
        values = curve(points.ravel()).reshape(points.shape)
        peak_indices, maximum = values.argmax(axis=1), max(maximum, values.max())
    return float(maximum)


def _find_highest_peaks(values: Array) -> Array:
    """Return the indices of the few highest local maxima, counting the two ends."""
    padded = np.concatenate([[-math.inf], values, [-math.inf]])
    peak_indices = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return peak_indices[np.argsort(values[peak_indices])[-_REFINED_PEAK_COUNT:]]


def _split_intervals(edges: Array) -> Array:
    """Return equally spaced points in each interval. `edges` has one interval in each row."""
    return np.asarray(edges[:, :1] + np.diff(edges) * _SUBDIVISION)


def compute_sensitivity_peak(sweep: FrequencySweep) -> float:
    """Return Ms, the maximum over frequency of `FrequencySweep.evaluate_sensitivity`."""
    return find_peak(sweep.evaluate_sensitivity, sweep.omega)


def compute_margins(sweep: FrequencySweep) -> tuple[float, float]:
    """Return the gain margin as a factor, and the phase margin in degrees.

    If there are several crossovers, each margin is the one nearest to instability, as in
    python-control. A gain margin below 1 is the limit for a reduction of the gain. For a MIMO loop
    these are loop-at-a-time margins, with the loop broken at each input of the plant in turn.
    """
    loop_gain, values = sweep.evaluate_loop_gains, sweep.evaluate_loop_gains(sweep.omega)
    real, omega, conditions = _find_crossings(loop_gain, sweep.omega, values, np.imag)
    # The response is real at both ends, unless it is zero or infinite there.
    finite = values[np.isfinite(values).all(axis=1)]
    limits, inner = finite[[0, -1]], finite[[1, -2]]
    is_flat = np.abs(limits / inner - 1) < 1e-3
    is_flat[1] |= np.abs(limits[1].imag) < 1e-9 * np.abs(limits[1])
    real = np.append(real, limits[is_flat])
    omega = np.append(omega, sweep.omega[[0, -1]][is_flat.nonzero()[0]])
    conditions = np.append(conditions, np.ones(is_flat.sum()))
    # The imaginary part also changes sign at an undamped pole or zero, and where rounding errors
    # move a phase that only tends to −180° past that value. Neither is a phase crossover.
    is_crossover = np.abs(real.imag) < -1e-3 * real.real
    is_crossover &= sweep.find_resolved(real, omega, conditions)
    unit_gains = _find_crossings(loop_gain, sweep.omega, values, lambda gain: np.abs(gain) - 1)[0]
    factors = (1 / np.abs(real[is_crossover])).tolist()
    angles = np.angle(-unit_gains, deg=True).tolist()
    return (
        min(factors, key=lambda factor: abs(math.log(factor)), default=math.inf),
        min(angles, key=abs, default=math.inf),
    )


def _find_crossings(
    loop_gain: FrequencyFunction, omega: Array, values: Array, measure: FrequencyFunction
) -> tuple[Array, Array, Array]:
    """Return the loop gains L at which `measure` changes sign continuously, and their frequencies.

    The third array has the condition numbers |dL/d measure|, which are large for a near tangent.
    """
    signs = measure(values) > 0
    indices, channel = np.nonzero(signs[:-1] != signs[1:])
    if not len(indices):
        return np.empty(0, complex), np.empty(0), np.empty(0)
    points, rows = np.column_stack([omega[indices], omega[indices + 1]]), np.arange(len(indices))
    for _ in range(_REFINEMENT_COUNT):
        points = _split_intervals(points)
        samples = loop_gain(points.ravel()).reshape(*points.shape, -1)[rows, :, channel]
        signs = measure(samples) > 0
        bracket = (signs[:, :-1] != signs[:, 1:]).argmax(axis=1)[:, None] + [0, 1]
        points, samples = (np.take_along_axis(part, bracket, 1) for part in (points, samples))
    (left, right), (before, after) = samples.T, measure(samples).T
    is_continuous = np.abs(right - left) < 0.1 * np.abs(left)
    slopes = (right - left) / (after - before)
    gains = left - slopes * before
    return gains[is_continuous], points[is_continuous, 0], np.abs(slopes[is_continuous])


def compute_analog_overshoot(loop: AnalogLoop) -> float | None:
    """Return the overshoot of the analog loop in percent, as defined in `_compute_overshoot`."""
    if loop.delay_model:
        pieces = (outputs - loop.final_value for _, outputs in loop.iter_step_outputs())
        percent = _compute_overshoot(
            np.eye(loop.output_count)[None], pieces, loop.final_value, loop.min_final_values
        )
        # The further digits are errors of the inverse Laplace transform.
        return percent and round(percent, 4)
    A, _, C, _ = loop.closed
    step = 0.01 / np.abs(loop.poles).max()
    start = loop.initial_state[:, : loop.reference_count]
    state_blocks = _iter_transient_states(
        compute_transition_delta(A, step), start, loop.decay * step
    )
    return _compute_overshoot(C[None], state_blocks, loop.final_value, loop.min_final_values)


def compute_digital_overshoot(loop: SampledFeedback) -> float | None:
    """Return the overshoot of the digital loop in percent, including peaks between samples."""
    sampled, min_final_values = loop.sampled, loop.sampled.min_final_values
    signals = sampled.plant.compute_intersample_signals(sampled.points_per_period)[1]
    output = loop.map_plant_signals(signals)[..., : loop.state_count]
    start = -loop.steady_state[: loop.state_count, : len(min_final_values)]
    state_blocks = _iter_transient_states(loop.delta_matrix, start, loop.decay)
    return _compute_overshoot(output, state_blocks, loop.final_value, min_final_values)


def _iter_transient_states(delta: Array, start: Array, decay: float) -> Iterator[Array]:
    """Yield the states Φᵏ·start in blocks, with k on the first axis, until they have settled.

    `delta` is Φ − I, and `decay` is −ln|z| of its slowest mode. Each block doubles the range of k,
    by one matrix product. The spacing of k stays under 2k/`_MAX_BLOCK_SIZE`.
    """
    yield start[None]
    rows = start.T[None]
    for power in islice(iter_doubled_deltas(delta), count_settling_doublings(decay, len(delta))):
        later = rows + np.tensordot(rows, power, (2, 1))
        yield later.mT
        rows = np.concatenate([rows, later])[:: 1 + (len(rows) == _MAX_BLOCK_SIZE)]


def _compute_overshoot(
    output: Array, state_blocks: Iterable[Array], final: Array, min_final_values: Array
) -> float | None:
    """Return the largest overshoot in percent of any output after a step on its own reference.

    Return None if the final values of all those responses are zero: below `min_final_values`, or
    only rounding error of the transient.
    """
    count = len(min_final_values)
    final_values, low, high = final.diagonal()[:count], np.zeros(count), np.zeros(count)
    for block in state_blocks:
        for i in range(count):
            deviations = block[:, :, i] @ output[:, i].T
            low[i], high[i] = min(low[i], deviations.min()), max(high[i], deviations.max())
    is_nonzero = np.abs(final_values) > np.maximum(min_final_values, 1e-9 * (high - low))
    ratios = np.where(final_values > 0, high, low)[is_nonzero] / final_values[is_nonzero]
    return round(100 * float(np.abs(ratios).max()), 9) if is_nonzero.any() else None
