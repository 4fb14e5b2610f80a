"""The sampled-data loop and its loop error.

The loop error is a normalized L² distance between the step responses y_d of this loop and y of the
analog loop. In this module, a discrete system is stored with A − I in place of A.

Without dead time: Gramians
---------------------------
The result is exact. The digital and the analog loop together form one discrete system. Its output
in period k is a vector whose squared norm is ∫|y_d − y|² dt over that period. The sum over all
periods is the solution of a Lyapunov equation.

With dead time: quadrature
--------------------------
The result follows from Parseval's theorem with the exact delays. The analog loop has no finite
state-space model, but its Laplace transform is known. If U(z) is the z-transform of the digital
controller's output, and V(s)/s the transform of the analog one's, then

    Y_d(s) − Y(s) = P(s)·e^(−sτ)/s · [e^(−s·latency)·(1 − 1/z)·U(z) − V(s)],   z = e^(sT).

All aliases s = j(θ + 2πk)/T of an angle θ have the same z. So their sum of squares is a quadratic
function |R·U − target|² of U, where R and the target do not depend on the digital controller. The
integral over θ is computed by composite Gauss–Legendre quadrature, on panels that are narrower
than their distance from the nearest closed-loop pole.
"""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._feedback.analog import MAX_LOOP_STATE_COUNT, AnalogLoop
from control_s2z._feedback.digital import (
    DigitalFeedback,
    compute_decay_rates,
    to_delta_points,
)
from control_s2z._feedback.realization import remove_hidden_modes
from control_s2z._feedback.sampled import SampledFeedback, SampledOpenLoop
from control_s2z._linalg.expm import (
    compute_lyapunov_factor,
    compute_triangular_factor,
    count_settling_doublings,
    integrate_gramian,
    iter_doubled_deltas,
)
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array, check_size_limit, validate_range

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
_MAX_PANEL_WIDTH = 1.2
"""The largest width of a panel, relative to its centre's distance from a pole."""
_ANALOG_WIDTH_FACTOR = 0.7
"""The panels for the analog poles are narrower by this factor, so they suit most digital loops."""
_ALIAS_COUNT_RANGE = 32, 256
"""The bounds on the largest |k|, which is chosen to cover resonances above Nyquist."""
_COARSE_ALIAS_COUNT = 2
"""The largest |k| for the approximate costs that only determine a search direction."""
_CHUNK_SIZE = 2**18

_FINAL_VALUE_TOLERANCE = 1e-6
"""Final values count as equal if they differ by less than this fraction of the response."""


def validate_load_weight(load_weight: object) -> float:
    """Return the load weight as a float, after checking that it lies in [0, 1]."""
    return validate_range(load_weight, "load_weight", 0, 1)


class SampledLoop(SampledOpenLoop):
    """The sampled plant of an analog loop, against which the loop error is measured."""

    def __init__(self, analog: AnalogLoop, T: float, latency: float, load_weight: float) -> None:
        self.analog, self.load_weight = analog, load_weight
        self.step_sizes = analog.compute_step_sizes(load_weight)
        super().__init__(analog.plant, T, latency, len(analog.controller.A))
        self.open_poles = analog.open_poles
        self.error_integral: GramianLoopError | QuadratureLoopError = (
            QuadratureLoopError(self) if analog.delay_model else GramianLoopError(self)
        )

    @property
    def min_final_values(self) -> Array:
        return self.analog.min_final_values

    def evaluate_open_loop(self, points: Array) -> tuple[Array, Array]:
        """Return the sampled plant's response, and the controller's input without feedback.

        That input is the z-transform for each step, with the sizes `step_sizes`.
        """
        plant, load = self.evaluate_plant(points)
        references = np.tile(self.analog.reference_map, (len(points), 1, 1))
        steps = self.step_sizes * ((1 + points) / points)[:, None, None]
        return plant, np.concatenate([references, -load], axis=2) * steps

    @translate_arithmetic_errors
    def close_loop(
        self, controller: StateSpaceMatrices, *, is_conversion: bool = True
    ) -> DigitalLoop:
        """Return the loop with a discrete controller, whose state matrix is A and not A − I.

        If it is a conversion of the analog controller, it has hidden modes only if that one does.
        """
        shifted = controller._replace(A=controller.A - np.eye(len(controller.A)))
        if self.analog.has_hidden_modes or not is_conversion:
            radius = min(self.analog.radius * self.T, 1.0)
            coupling_rate = self.analog.coupling_rate * self.T
            shifted = remove_hidden_modes(
                shifted, radius, discrete=True, coupling_rate=coupling_rate
            )
        state_count = len(self.plant.matrices.A) + len(shifted.A)
        check_size_limit(state_count, MAX_LOOP_STATE_COUNT, "the order of the digital loop")
        return DigitalLoop(self, shifted)


class DigitalLoop(SampledFeedback):
    """The sampled-data loop, closed by one discrete controller.

    With a `discount`, the difference from the analog loop in period k is weighted by
    e^(−k·discount). That can give even an unstable loop a finite cost.
    """

    sampled: SampledLoop

    def __init__(
        self, sampled: SampledLoop, controller: StateSpaceMatrices, discount: float = 0.0
    ) -> None:
        super().__init__(sampled, controller)
        self.discount = discount

    @property
    def has_same_final_value(self) -> bool:
        """Whether the steady state equals the analog loop's, for each step that has weight."""
        sampled, analog = self.sampled, self.sampled.analog
        offsets = analog.output_scales @ np.abs(self.final_value - analog.final_value)
        # A controller pole near z = 1 is stored with an absolute error of about ε, which changes
        # the DC gain. The tolerance allows for that.
        min_decay = min(self.decay, analog.decay * sampled.T)
        tolerance = _FINAL_VALUE_TOLERANCE + ROUNDING_RTOL / min_decay
        return bool((offsets <= tolerance * analog.peak_outputs)[sampled.step_sizes > 0].all())

    @property
    def loop_error(self) -> float:
        """The square root of `cost`, or ∞ if the loop is unstable or has another steady state."""
        return math.sqrt(self.cost) if self.stable and self.has_same_final_value else math.inf

    @cached_property
    def _error(self) -> _LyapunovCost | _QuadratureCost:
        return self.sampled.error_integral.evaluate_cost(self, self.discount)

    @property
    def cost(self) -> float:
        """The square of the loop error, if the final values are those of the analog loop."""
        return self._error.cost if math.isfinite(self._error.cost) else math.inf

    def compute_gradient(self) -> Array:
        """Return the gradient of `cost` with respect to the controller's [[A, B], [C, D]].

        It is valid for changes of the controller that keep the final values.
        """
        return self._error.compute_gradient()


class GramianLoopError:
    """The controller-independent part of the loop error by Gramians."""

    def __init__(self, sampled: SampledLoop) -> None:
        analog, plant = sampled.analog, sampled.plant
        self.analog, self.plant, self.step_sizes = analog, plant, sampled.step_sizes
        closed, k = analog.closed, len(plant.generator)
        joint_matrix = scipy.linalg.block_diag(plant.generator, closed.A)
        output = np.hstack([plant.output, -closed.C]) * analog.output_scales[:, None]
        analog_delta, rows = np.zeros(closed.A.shape), []
        state_count, m = len(plant.matrices.A), analog.input_count
        for _, length, start, _ in plant.segments:
            delta, factor = integrate_gramian(joint_matrix, output, length * plant.T)
            # The load is constant, so it has no part in the difference from the steady state.
            digital_part, analog_part = factor[:, :k] @ start[:, : state_count + m], factor[:, k:]
            rows.append(np.hstack([digital_part, analog_part + analog_part @ analog_delta]))
            analog_delta = analog_delta + delta[k:, k:] + delta[k:, k:] @ analog_delta
        self.analog_delta = analog_delta
        """The change of the analog loop's states in one period."""
        self.difference = np.hsplit(
            compute_triangular_factor(np.vstack(rows)), [state_count, state_count + m]
        )
        """A matrix R for which |Rv|² = ∫|y_d − y|² dt over one period, in three column blocks.

        The vector v consists of the states, the controller's output and the analog loop's states.
        """

    def compute_weight(self, angles: Array, discount: float) -> Array:
        """Return R for which |R·U|² is the spectral density of y_d under a control sequence U."""
        (A, B, _, _), (state_part, control_part, _) = self.plant.matrices, self.difference
        model = StateSpaceResponse(A, B[:, : self.analog.input_count], state_part, control_part)
        return np.asarray(np.linalg.qr(model.evaluate_at(to_delta_points(angles, discount)), "r"))

    def evaluate_cost(self, loop: DigitalFeedback, discount: float) -> _LyapunovCost:
        """Return the cost of this loop, with its gradient."""
        return _LyapunovCost(self, loop, discount)


class _LyapunovCost:
    """The squared loop error `cost`, with each response measured from its own final value."""

    def __init__(self, integral: GramianLoopError, loop: DigitalFeedback, discount: float) -> None:
        self._integral, self._loop, self._discount = integral, loop, discount
        (state_part, control_part, analog), state_count = integral.difference, loop.state_count
        size = state_count + len(integral.analog_delta)
        delta = np.zeros((size, size))
        delta[:state_count, :state_count] = loop.delta_matrix
        delta[state_count:, state_count:] = integral.analog_delta
        if discount:
            delta = delta * math.exp(-discount) + math.expm1(-discount) * np.eye(size)
        min_decay = min(loop.decay, integral.analog.decay * integral.plant.T) + discount
        count = count_settling_doublings(min_decay, state_count)
        self._deltas = list(islice(iter_doubled_deltas(delta), count))
        self._output = np.concatenate([control_part.dot(loop.control[:, :state_count]), analog], 1)
        self._output[:, : state_part.shape[1]] += state_part
        start = np.concatenate([-loop.steady_state[:state_count], integral.analog.initial_state])
        self._start = start * integral.step_sizes
        self._factor = compute_lyapunov_factor(self._start.T, [c.T for c in self._deltas])
        """A factor R of the solution X = RᵀR of the Lyapunov equation X = ΦXΦᵀ + start·startᵀ."""
        self.cost = float((self._output.dot(self._factor.T) ** 2).sum())

    def compute_gradient(self) -> Array:
        """Return the gradient of `cost` by the adjoint method, from the observability Gramian."""
        loop, deltas, output = self._loop, self._deltas, self._output
        discount_factor, state_count = math.exp(-self._discount), loop.state_count
        cost_to_go = output.T.dot(output)
        for delta in deltas:
            propagated = cost_to_go + cost_to_go.dot(delta)
            cost_to_go = cost_to_go + propagated + delta.T.dot(propagated)
        adjoint = discount_factor * (cost_to_go + cost_to_go.dot(deltas[0]))
        output_gradient = loop.propagate_gradient(adjoint, self._integral.difference[1].T @ output)
        inputs = loop.controller_inputs
        discounted = discount_factor * deltas[0]
        discounted += math.expm1(-self._discount) * np.eye(len(discounted))
        total = np.linalg.solve(discounted, -self._start) * self._integral.step_sizes
        products = self._factor.T @ (self._factor[:, :state_count] @ inputs[:, :state_count].T)
        products += total @ (inputs @ loop.steady_state).T
        return np.asarray(2 * output_gradient @ products)


class _NodeValues(NamedTuple):
    """The quantities at each node that do not depend on the controller."""

    points: Array
    """z − 1."""
    plant: Array
    """The sampled plant's response."""
    errors: Array
    """The z-transform of the control error without feedback, for each step."""
    factor: Array
    """[R, target], times the square root of the node's weight."""


class QuadratureLoopError:
    """The controller-independent part of the loop error by quadrature."""

    def __init__(self, sampled: SampledLoop) -> None:
        self.sampled, self.analog, self.T = sampled, sampled.analog, sampled.T
        resonance = np.abs(self.analog.open_poles.imag).max(initial=0.0) * self.T
        self._alias_count = int(np.clip(resonance / math.pi, *_ALIAS_COUNT_RANGE))

    @cached_property
    def _panels(self) -> Array:
        """The panels that resolve the analog loop, with the two ends of one in each row."""
        analog, T = self.analog, self.T
        assert analog.delay_model
        # The poles that the Padé model lacks have |L|·e^(−τ·Re s) = 1, for the loop gain L.
        gain = np.clip(analog.delay_model.remaining_gain, 0.2, 0.95)
        distance = -math.log(gain) / (2 + (analog.plant.delays.max() + self.sampled.latency) / T)
        edges = np.linspace(0, math.pi, math.ceil(math.pi / (_MAX_PANEL_WIDTH * distance)) + 1)
        angles = np.abs(np.angle(np.exp(1j * analog.poles.imag * T)))
        poles = angles - 1j * analog.poles.real * T
        return _refine_panels(
            np.column_stack([edges[:-1], edges[1:]]), poles, _ANALOG_WIDTH_FACTOR * _MAX_PANEL_WIDTH
        )

    @cached_property
    def _undiscounted(self) -> _NodeValues:
        return self._evaluate_nodes(self._panels, 0.0)

    def compute_weight(self, angles: Array, discount: float) -> Array:
        """Return R for which |R·U|² is the spectral density of y_d under a control sequence U."""
        m = self.analog.input_count
        return self._compute_factors(angles, discount, _COARSE_ALIAS_COUNT)[:, :m, :m]

    def evaluate_cost(self, loop: DigitalFeedback, discount: float) -> _QuadratureCost:
        """Return the cost of this loop, with its gradient."""
        poles = np.abs(np.angle(1 + loop.poles)) + 1j * (compute_decay_rates(loop.poles) + discount)
        if discount:
            panels = _refine_panels(self._panels, poles)
            return _QuadratureCost(loop, self._evaluate_nodes(panels, discount))
        samples, coarse = self._undiscounted, _find_wide_panels(self._panels, poles)
        if coarse.any():
            finer = self._evaluate_nodes(_refine_panels(self._panels[coarse], poles), 0.0)
            mask = np.repeat(~coarse, len(_GAUSS_NODES))
            pairs = zip(samples, finer, strict=True)
            samples = _NodeValues(*(np.concatenate([old[mask], new]) for old, new in pairs))
        return _QuadratureCost(loop, samples)

    def _evaluate_nodes(self, panels: Array, discount: float) -> _NodeValues:
        widths = np.diff(panels)
        angles = (panels[:, :1] + widths * (_GAUSS_NODES + 1) / 2).ravel()
        weights = np.sqrt(widths * _GAUSS_WEIGHTS / (2 * math.pi)).reshape(-1, 1, 1)
        alias_count = _COARSE_ALIAS_COUNT if discount else self._alias_count
        signal_count = self.analog.input_count + self.analog.output_count
        size = len(angles) * 2 * alias_count * signal_count**2
        chunks = np.array_split(angles, min(size // _CHUNK_SIZE + 1, len(angles)))
        factors = np.concatenate(
            [self._compute_factors(chunk, discount, alias_count) for chunk in chunks]
        )
        points = to_delta_points(angles, discount)
        return _NodeValues(points, *self.sampled.evaluate_open_loop(points), factors * weights)

    def _compute_factors(self, angles: Array, discount: float, alias_count: int) -> Array:
        """Return [R, target] at each angle, as the triangular factor of the stacked aliases."""
        k = np.arange(-alias_count, alias_count)
        p, m = self.analog.output_count, self.analog.input_count
        exponents = discount + 1j * (angles[:, None] + 2 * math.pi * k)
        s = exponents.ravel() / self.T
        plant, inputs = self.analog.evaluate_closed_loop(-1j * s)
        plant = plant * self.analog.output_scales[:, None]
        r = self.analog.reference_count
        controls = (inputs - np.eye(m, r + m, r)) * self.sampled.step_sizes
        differences = np.repeat(-np.expm1(-discount - 1j * angles), len(k))
        hold_response = plant * (differences * np.exp(-s * self.sampled.latency))[:, None, None]
        rows = np.concatenate([hold_response, plant @ controls], axis=2) / s[:, None, None]
        # If the responses have jumps, the terms fall as 1/k², and the omitted ones add up to the
        # last octave's sum. So that octave counts twice. Otherwise it is negligible.
        counts = 1 + (np.abs(k + 0.5) > alias_count / 2)
        rows = rows.reshape(len(angles), len(k), p, -1) * np.sqrt(counts / self.T)[:, None, None]
        return np.asarray(np.linalg.qr(rows.reshape(len(angles), len(k) * p, -1), "r"))


def _find_wide_panels(panels: Array, poles: Array, width: float = _MAX_PANEL_WIDTH) -> Array:
    """Return which panels exceed `width` times their distance from a pole, angle + j·decay."""
    widths = np.diff(panels)
    near_poles = poles[poles.imag * width < widths.max()]
    distances = np.abs(panels.mean(axis=1, keepdims=True) - near_poles)
    # A panel cannot be narrower than the spacing of floating-point numbers at its angle.
    return np.asarray((widths > width * distances + 1e-13 * panels[:, :1]).any(axis=1))


def _refine_panels(panels: Array, poles: Array, width: float = _MAX_PANEL_WIDTH) -> Array:
    """Bisect the panels until `_find_wide_panels` selects none."""
    accepted = []
    while len(panels):
        is_wide = _find_wide_panels(panels, poles, width)
        accepted.append(panels[~is_wide])
        (left, right), middle = panels[is_wide].T, panels[is_wide].mean(axis=1)
        panels = np.column_stack([np.append(left, middle), np.append(middle, right)])
    return np.concatenate(accepted)


class _QuadratureCost:
    """The squared loop error `cost`. If the final values differ, it is very large."""

    def __init__(self, loop: DigitalFeedback, samples: _NodeValues) -> None:
        self._controller, self._samples = loop.controller, samples
        (points, plant, errors, factor), m = samples, len(loop.control)
        controller = StateSpaceResponse(*loop.controller).evaluate_at(points)
        self._difference = np.eye(m) + controller @ plant
        # An explicit inverse would lose all digits near an integrator that the inputs share.
        self._controls = np.linalg.solve(self._difference, controller @ errors)
        self._residuals = factor[:, :, :m] @ self._controls - factor[:, :, m:]
        self.cost = float((np.abs(self._residuals) ** 2).sum())

    def compute_gradient(self) -> Array:
        """Return the gradient of `cost`, from dU = (I + KP)⁻¹·dK·E for the control error E."""
        (points, plant, errors, factor), (F, G, H, _) = self._samples, self._controller
        resolvent = np.linalg.inv(points[:, None, None] * np.eye(len(F)) - F)
        errors = errors - plant @ self._controls
        control_gradient = self._residuals.conj().mT @ factor[:, :, : len(H)]
        control_gradient = control_gradient @ np.linalg.inv(self._difference)
        output_gradient = np.concatenate(
            [control_gradient @ (H @ resolvent), control_gradient], axis=2
        )
        inputs = np.concatenate([resolvent @ G @ errors, errors], axis=1)
        return np.asarray(2 * np.tensordot(output_gradient, inputs, ([0, 1], [0, 2])).real)
