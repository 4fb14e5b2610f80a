"""The sampled-data loop as far as it does not depend on an analog loop.

This is all that stability, the margins and the step responses need. In this module, a discrete
system is stored with A − I in place of A.
"""

from functools import cached_property

import numpy as np

from control_s2z._feedback.analog import MAX_LOOP_STATE_COUNT
from control_s2z._feedback.digital import DigitalFeedback, LoopDelays, SampledPlant
from control_s2z._feedback.plant import Plant
from control_s2z._feedback.realization import remove_hidden_modes
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.exceptions import Message
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array, check_size_limit, validate_real

_MAX_DEAD_TIME_PERIODS = 500
"""The longest dead time of an input."""
_POINTS_PER_PERIOD_RANGE = 48, 1024
_MAX_CACHE_SIZE = 6 * 10**6
"""The number of matrix entries in the cached sampled plants above which the oldest is evicted."""


def compute_total_latency(latency: object, latency_periods: object, T: float) -> float:
    """Return latency + latency_periods·T in seconds, after checking that neither is negative."""
    total = 0.0
    for name, value, unit in (("latency", latency, 1.0), ("latency_periods", latency_periods, T)):
        if (number := validate_real(value, name)) < 0:
            text = f"{name} must not be negative, but is {number:g}"
            raise ValueError(Message(text, parameter=name))
        total += number * unit
    return total


class SampledOpenLoop:
    """The plant with its sensor, sampler, latency and hold, for any discrete controller.

    T and `latency` are in seconds. `continuous` is the given plant. The attribute `plant` leaves
    the load undelayed, which changes no pole, no steady state and no response to the reference.
    """

    def __init__(self, plant: Plant, T: float, latency: float, controller_order: int) -> None:
        self.continuous, self.T, self.latency = plant, T, latency
        self.delays = delays = LoopDelays.from_seconds(latency, plant.delays, T)
        min_period = plant.delays.max() / _MAX_DEAD_TIME_PERIODS
        hint = f"; the period must be at least {min_period:.6g} s"
        check_size_limit(
            delays.load.max(), _MAX_DEAD_TIME_PERIODS, "the plant's dead time in periods", hint
        )
        check_size_limit(
            plant.order + controller_order + delays.control.sum(),
            MAX_LOOP_STATE_COUNT,
            "with a state for each input and period of latency or dead time, the order of the loop",
            parameter="latency" if latency else "plant",
        )
        self._plants: dict[tuple[float, bytes], SampledPlant] = {}
        self.plant = self.sample_scaled_plant(1.0)

    @cached_property
    def open_poles(self) -> Array:
        """The poles in s of the continuous parts, which set the frequency and time scales."""
        return StateSpaceResponse(*self.continuous.connect_sensor()).poles

    @property
    def points_per_period(self) -> int:
        """The number of points that resolves the plant's oscillations between two samples."""
        angle_per_period = np.abs(self.open_poles.imag).max(initial=0.0) * self.T
        return int(np.clip(30 * angle_per_period, *_POINTS_PER_PERIOD_RANGE))

    @property
    def min_final_values(self) -> Array:
        """For each reference, the size below which its own output's final value counts as 0."""
        return np.zeros(self.plant.reference_map.shape[1])

    def sample_scaled_plant(self, scale: float, delays: LoopDelays | None = None) -> SampledPlant:
        """Return the sampled plant for P(s/scale). The most recent ones are cached.

        `delays` replace those of the attribute `plant`.
        """
        delays = delays or self.delays.remove_load_delay()
        if (key := (scale, np.array(delays).tobytes())) not in self._plants:
            self._plants[key] = SampledPlant(self.continuous, delays, self.T, scale)
            if len(self._plants) * self._plants[key].matrices.A.size > _MAX_CACHE_SIZE:
                del self._plants[next(iter(self._plants))]
        return self._plants[key]

    @cached_property
    def plant_model(self) -> StateSpaceResponse:
        """The sampled plant without the whole periods of its delays."""
        return self.sample_scaled_plant(1.0, self.delays.remove_whole_periods()).response

    def evaluate_plant(self, points: Array) -> list[Array]:
        """Return the responses of the samples to the controller's output and to the load.

        `points` are values of z − 1.
        """
        integer_delays = np.concatenate([self.delays.control, self.delays.load]) // 1
        lags = (1 + points[:, None, None]) ** -integer_delays
        return np.split(self.plant_model.evaluate_at(points) * lags, 2, axis=2)


class SampledFeedback(DigitalFeedback):
    """The loop that one discrete controller closes around `sampled`."""

    def __init__(self, sampled: SampledOpenLoop, controller: StateSpaceMatrices) -> None:
        super().__init__(sampled.plant, controller)
        self.sampled = sampled

    def describe_instability(self) -> str:
        """Name the unstable pole of largest modulus, preferring one that feedback moves."""
        is_unstable = ~(self.decay_bounds > 0)
        poles = sorted(self.poles[is_unstable].tolist(), key=lambda x: (-abs(1 + x), -x.imag))
        if not np.isfinite(poles).all():
            return "the loop has no solution: its direct feedthrough is −1 or overflows"
        A, B, C, D = self.controller
        count = self.sampled.continuous.reference_input_count
        feedback = remove_hidden_modes(
            StateSpaceMatrices(A, B[:, count:], C, D[:, count:]),
            float(np.abs(self.poles[~is_unstable]).min(initial=1.0)),
            discrete=True,
        )
        spectra = [np.linalg.eigvals(x) for x in (A, feedback.A, self.plant.matrices.A)]
        descriptions = []
        for pole in poles:
            tolerance = DOUBLE_ROOT_RTOL * abs(pole) + ZERO_RTOL
            controller_count, feedback_count, plant_count = (
                np.count_nonzero(np.abs(spectrum - pole) <= tolerance) for spectrum in spectra
            )
            text = f"the pole z = {1 + (pole if abs(pole.imag) > tolerance else pole.real):.9g}"
            if controller_count > feedback_count:
                cause = "only the controller's reference path has it"
            elif plant_count:
                cause = "this mode of the plant is not fed back, or a controller zero cancels it"
            elif controller_count:
                cause = "a zero of the plant cancels this pole of the controller"
            else:
                return f"{text} of the closed loop is not inside the unit circle"
            descriptions.append(f"{text} is not moved by feedback: {cause}")
        return descriptions[0]
