"""The exactly sampled plant, and its feedback connection with a discrete controller.

The plant is continuous, and is driven through zero-order holds with delays. The loop is described
at the sampling instants.

A delay of w + f periods, with 0 ≤ f < 1, is a delay line. During the first fraction f of a period
the plant's input is the value from w + 1 periods ago, and after that the value from w periods ago.

In this module a discrete system is stored with A − I in place of A.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from control_s2z._feedback.plant import Plant, is_well_posed
from control_s2z._linalg.expm import compute_transition_delta, propagate_states
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.tolerances import ROUNDING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array


def to_delta_points(angles: Array, discount: float = 0.0) -> Array:
    """Return δ = z − 1 at z = e^(discount + j·angle)."""
    return np.asarray(np.expm1(discount + 1j * angles))


def build_delta_response(system: StateSpaceMatrices, T: float) -> StateSpaceResponse:
    """Return the response object for a discrete system that is stored with A − I."""
    return StateSpaceResponse(system.A + np.eye(len(system.A)), *system[1:], T)


def compute_decay_rates(offsets: Array) -> Array:
    """Return the decay per sample, −ln|z|, for the poles z = 1 + `offsets`."""
    x, y = offsets.real, offsets.imag
    return np.asarray(-np.log1p(np.maximum(x * (2 + x) + y * y, 1e-16 - 1)) / 2)


class LoopDelays(NamedTuple):
    """Delays in periods, with one for each input of the plant."""

    control: Array
    """From a sample to the effect of the controller's output: the latency plus the dead time."""
    load: Array
    """From the load step to its effect: the dead time."""
    latency: Array

    @classmethod
    def from_seconds(cls, latency: float, dead_times: Array, T: float) -> LoopDelays:
        """Convert from seconds. A delay within rounding error of whole periods is rounded."""
        periods = np.array([latency + dead_times, dead_times, latency + 0 * dead_times]) / T
        rounded = periods.round()
        return cls(*np.where(np.abs(periods - rounded) < 1e-12 * periods, rounded, periods))

    def remove_load_delay(self) -> LoopDelays:
        """Return the delays of a loop with fewer states, and the same poles and steady states."""
        return self._replace(load=np.zeros(len(self.load)))

    def remove_whole_periods(self) -> LoopDelays:
        """Return the fractions of a period by which the plant's inputs are delayed."""
        return LoopDelays(self.control % 1, self.load % 1, np.zeros(len(self.latency)))


class HoldSegment(NamedTuple):
    """A part of a period in which the plant's input is constant. Times are in periods."""

    begin: float
    length: float
    start: Array
    """The continuous plant's states at `begin`, followed by its input."""
    control: Array
    """The controller's output after the latency."""


class SampledPlant:
    """The discrete system `matrices` from [controller's output; load] to the sampled M·H·y.

    Its states are those of the continuous plant, followed by the past inputs, the latest first. A
    signal is a row of coefficients for the states and then for the inputs. If the output jumps at a
    sampling instant, the sample has the new value, as with python-control's zero-order hold.

    P(s) is replaced by P(s/scale), as in `Plant.connect_sensor`. T is in seconds.
    """

    def __init__(self, plant: Plant, delays: LoopDelays, T: float, scale: float = 1.0) -> None:
        (A, B, C, D), self.reference_map = plant.connect_sensor(scale), plant.reference_map
        (n, m), self.T = B.shape, T
        self.generator = np.block([[A, B], [np.zeros((m, n + m))]])
        """The system matrix for the continuous plant's states together with its constant input."""
        sensor_rows, self.output = np.split(np.hstack([C, D]), [len(self.reference_map)])
        """The matrix that gives y from the states of `generator`."""
        periods = np.concatenate([delays.control, delays.load])
        lines = _DelayLines(np.ceil(periods).astype(int), n)
        state_rows = np.eye(n, lines.width)
        increment = np.zeros(state_rows.shape)
        self.segments = []
        for begin, end in pairwise(np.union1d(np.concatenate(delays) % 1, [0, 1]).tolist()):
            control, load = np.split(lines.select_delayed_inputs(periods, begin), 2)
            start = np.vstack([state_rows + increment, control + load])
            command = lines.select_delayed_inputs(delays.latency, begin)
            self.segments.append(HoldSegment(begin, end - begin, start, command))
            transition = compute_transition_delta(self.generator, (end - begin) * T)
            increment = increment + transition[:n] @ start
        if not np.isfinite(increment).all():
            raise ValueError("the plant's state overflows float64 within one period")
        delta = np.vstack([increment, lines.build_increments()])
        measurement = sensor_rows @ self.segments[0].start
        self.matrices = StateSpaceMatrices(
            *np.hsplit(delta, [len(delta)]), *np.hsplit(measurement, [len(delta)])
        )

    @cached_property
    def response(self) -> StateSpaceResponse:
        """The frequency response of `matrices`."""
        return build_delta_response(self.matrices, self.T)

    def compute_intersample_signals(self, point_count: int) -> tuple[Array, Array, Array]:
        """Return about `point_count` times in a period, and the signals y and `control` there.

        At a jump, the values on both sides are included.
        """
        parts = []
        for begin, length, start, control in self.segments:
            count = math.ceil(point_count * length)
            delta = compute_transition_delta(self.generator, length * self.T / count)
            output = self.output @ propagate_states(delta, start, count + 1)
            times = np.linspace(begin, begin + length, count + 1) * self.T
            parts.append((times, output, np.tile(control, (count + 1, 1, 1))))
        times, output, control = map(np.concatenate, zip(*parts, strict=True))
        return times, output, control


class _DelayLines:
    """The column indices of past inputs in a signal, after the plant's `offset` states."""

    def __init__(self, lengths: Array, offset: int) -> None:
        self._past = [
            (lag, i)
            for lag in range(1, lengths.max() + 1)
            for i in np.flatnonzero(lengths >= lag).tolist()
        ]
        values = self._past + [(0, i) for i in range(len(lengths))]
        self._columns = {value: column for column, value in enumerate(values, offset)}
        self.width = offset + len(values)

    def _build_signals(self, values: list[tuple[int, int]]) -> Array:
        rows = np.zeros((len(values), self.width))
        rows[range(len(values)), [self._columns[value] for value in values]] = 1
        return rows

    def select_delayed_inputs(self, periods: Array, time: float) -> Array:
        """Return the first inputs, delayed by `periods`, just after this fraction of a period."""
        lags = (periods // 1 + (time < periods % 1)).astype(int)
        return self._build_signals([(lag, i) for i, lag in enumerate(lags.tolist())])

    def build_increments(self) -> Array:
        """Return the change of the past values in one period."""
        newer = [(lag - 1, i) for lag, i in self._past]
        return self._build_signals(newer) - self._build_signals(self._past)


class DigitalFeedback:
    """The loop's state equations and poles. The plant's states come before the controller's.

    A signal is a row of coefficients for the states and then for the step inputs, which are the
    references followed by the loads. `increments` is the change of the states in one period.
    `error` is the controller's input v, as defined in `Plant`.
    """

    def __init__(self, plant: SampledPlant, controller: StateSpaceMatrices) -> None:
        self.plant, self.controller = plant, controller
        (A, inputs, C, direct), (F, G, H, J) = plant.matrices, controller
        (m, q), n, R = J.shape, len(A), plant.reference_map
        B, D = inputs[:, :m], direct[:, :m]
        self.state_count = state_count = n + len(F)
        error = np.concatenate([-C, np.zeros((q, len(F))), R, -direct[:, m:]], 1)
        control = J.dot(error)
        control[:, n:state_count] += H
        self._inverse_difference = np.eye(m)
        if D.any():
            difference = self._inverse_difference + J @ D
            self._inverse_difference = (
                np.linalg.inv(difference) if is_well_posed(difference) else difference * math.nan
            )
            control = self._inverse_difference @ control
            error -= D @ control
        self.error, self.control = error, control
        increments = np.concatenate([B.dot(control), G.dot(error)])
        increments[:n, :n] += A
        increments[:n, state_count + R.shape[1] :] += inputs[:, m:]
        increments[n:, n:state_count] += F
        self.increments, self.delta_matrix = increments, increments[:, :state_count]

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles, as z − 1. A loop without a solution has the one pole ∞."""
        if not (np.isfinite(self.increments).all() and np.isfinite(self.control).all()):
            return np.full(1, math.inf + 0j)
        return eigvals(self.delta_matrix)

    @cached_property
    def _decays(self) -> Array:
        return compute_decay_rates(self.poles)

    @cached_property
    def decay(self) -> float:
        """The decay per sample, −ln|z|, of the slowest mode. It is negative if that mode grows."""
        return float(self._decays.min(initial=math.inf))

    @property
    def decay_bounds(self) -> Array:
        """The decay per sample of each mode, minus its rounding error."""
        return np.asarray(self._decays - ROUNDING_RTOL - ZERO_RTOL * np.abs(self.poles))

    @cached_property
    def stable(self) -> bool:
        return bool((self.decay_bounds > 0).all())

    @cached_property
    def steady_state(self) -> Array:
        """The steady state of the states and the step inputs, with one column for each step."""
        steady_state = np.linalg.solve(self.delta_matrix, -self.increments[:, self.state_count :])
        return np.concatenate([steady_state, np.eye(steady_state.shape[1])])

    def map_plant_signals(self, signals: Array) -> Array:
        """Convert signals of the `SampledPlant` to signals of this loop."""
        n, (m, width) = len(self.plant.matrices.A), self.control.shape
        result: Array = signals[..., n : n + m] @ self.control
        result[..., :n] += signals[..., :n]
        result[..., width - m :] += signals[..., n + m :]
        return result

    @property
    def final_value(self) -> Array:
        """The steady state of y, by output and step."""
        output = self.map_plant_signals(self.plant.output @ self.plant.segments[0].start)
        return np.asarray(output @ self.steady_state)

    @property
    def controller_inputs(self) -> Array:
        """The signals that the controller's matrix [[A, B], [C, D]] multiplies."""
        state_rows = np.eye(len(self.controller.A), self.error.shape[1], len(self.plant.matrices.A))
        return np.concatenate([state_rows, self.error])

    def propagate_gradient(
        self, state_gradient: Array, control_gradient: Array | float = 0.0
    ) -> Array:
        """Return derivatives with respect to the outputs of the controller's [[A, B], [C, D]].

        This is the chain rule. `state_gradient` has the derivatives with respect to the loop's next
        states, and `control_gradient` those with respect to the controller's output. There is one
        column for each differentiated quantity.
        """
        (_, inputs, _, direct), G = self.plant.matrices, self.controller.B
        n, m = len(inputs), len(self.control)
        inner_gradient = state_gradient[n : self.state_count]
        control_gradient = (
            control_gradient
            + inputs[:, :m].T @ state_gradient[:n]
            - (G @ direct[:, :m]).T @ inner_gradient
        )
        return np.concatenate([inner_gradient, self._inverse_difference.T @ control_gradient])
