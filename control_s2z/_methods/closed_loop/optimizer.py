"""Constrained Levenberg-Marquardt minimization of the loop error from one initial guess.

The constraints are a limit on the gain, a minimum decay rate for the poles, and the plant
tolerance. Each is expressed by its violation, which is at most 0 when the constraint is satisfied,
and is enforced by a quadratic penalty.

For the plant tolerance, the loop must be stable with the plant P(s/λ) for all λ in a range. The
search enforces that for the closed-loop poles at a few values of the scale λ. It starts with the
ends of the range, and adds any λ at which a finished search is still unstable (an exchange method).

`GaussNewtonModel` approximates the loop error as a weighted least-squares problem over frequency.
It gives the Gauss-Newton Hessian for the search, and linear fits for its initial guesses. The cost
and its gradient are computed exactly by `DigitalLoop`, so this grid affects only how the search
proceeds, and not the cost that it minimizes.
"""

import math
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import lapack

from control_s2z._feedback.analysis import (
    FrequencyFunction,
    compute_spectral_norms,
    find_peak,
)
from control_s2z._feedback.digital import DigitalFeedback, compute_decay_rates, to_delta_points
from control_s2z._feedback.loop_error import DigitalLoop, SampledLoop
from control_s2z._feedback.tolerance import compute_digital_tolerance
from control_s2z._linalg.frequency_grid import build_loop_grid
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._methods.closed_loop.controller import ControllerParts, TrialController
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

_TARGET_FACTOR, _ACCEPT_FACTOR = 1.05, 1.03
"""The multiples of the required tolerance that the search targets and that it accepts."""
_MIN_LOOP_DECAY_RATIO = 0.02
"""At each scale, a pole should decay at this fraction of the analog loop's slowest rate."""
_DAMPING_SCALE = 0.1
"""A change of a pole's damping ratio by this much changes its violation by about 1."""
_ACTIVE_MARGIN = 3.0
"""A pole's constraint enters a step once its violation exceeds −`_ACTIVE_MARGIN`."""

_GAIN_ANGLES = np.linspace(math.pi / 4, math.pi, 25)
_RESONANT_RADIUS = 0.8
"""A pole with a larger |z| can cause a peak between two grid points, so its angle is tested too."""
_MAX_GAIN_RATIO = 1 + 1e-12
_MIN_DECAY_RATIO = 0.03
"""A free pole must decay at least at this fraction of the slowest rate of the analog design.

That rate is the slowest in the analog controller and loop. Without this bound, a nearly cancelling
pole and zero close to z = 1 could keep the DC gain, but not the gain at any useful frequency.
"""
_MIN_DAMPING = 1e-3
"""The minimum damping ratio of a free pole. It is lower for a lightly damped analog controller."""
_ACTIVE_DECAY_RATIO = 30
"""A pole's constraint enters a step once its decay rate is under this multiple of its bound."""

_MAX_RESONANCE_COUNT = 8

_MAX_ATTEMPT_COUNT = 8
"""The number of damping values that are tried in one step."""
_DISCOUNT_SHRINK_FACTOR = 0.6
"""The factor by which each step shrinks the gap between the discount and the loop's growth rate."""


class RobustnessConstraint:
    """The constraint of a plant tolerance of `tolerance`. For 0, every controller meets it."""

    def __init__(self, sampled: SampledLoop, tolerance: float) -> None:
        self.sampled, self.tolerance, poles = sampled, tolerance, sampled.analog.poles
        self.scales = (
            [1 - _TARGET_FACTOR * tolerance, 1 + _TARGET_FACTOR * tolerance] if tolerance else []
        )
        self._rate = min(sampled.analog.decay * sampled.T, _DAMPING_SCALE)
        self._damping = float((-poles.real / np.abs(poles)).min(initial=_DAMPING_SCALE))

    def _build_loops(self, trial: TrialController) -> list[DigitalFeedback]:
        return [
            DigitalFeedback(self.sampled.sample_scaled_plant(x), trial.matrices)
            for x in self.scales
        ]

    def is_feasible(self, trial: TrialController) -> bool:
        """Return whether the trial meets the requirement with its margin.

        If it fails only between the scales, the scale at which it fails is added to them.
        """
        if not all(loop.stable for loop in self._build_loops(trial)):
            return False
        result = compute_digital_tolerance(
            self.sampled, trial.matrices, _ACCEPT_FACTOR * self.tolerance
        )
        if result.unstable_scale and result.value:
            self.scales.append(result.unstable_scale)
        return result.unstable_scale is None

    def compute_violations(self, trial: TrialController) -> list[Array]:
        """Return the violations of the closed-loop poles, for each scale."""
        return [self._evaluate_poles(loop.poles)[0] for loop in self._build_loops(trial)]

    def _evaluate_poles(self, poles: Array) -> tuple[Array, Array]:
        """Return (min_decay − decay)/scale and the scale, for the poles z = 1 + `poles`."""
        angles = np.abs(np.angle(1 + poles))
        min_decay = _MIN_LOOP_DECAY_RATIO * (self._rate + self._damping * angles)
        scale = self._rate + _DAMPING_SCALE * angles
        return (min_decay - compute_decay_rates(poles)) / scale, scale

    def linearize(self, trial: TrialController) -> list[tuple[float, Array]]:
        """Return the violation and its gradient for each pole that is near its bound.

        A simple eigenvalue with the eigenvectors w and v changes by wᴴ·dΦ·v/(wᴴ·v).
        """
        result = []
        for loop in self._build_loops(trial):
            if not (self._evaluate_poles(loop.poles)[0] > -_ACTIVE_MARGIN).any():
                continue
            poles, left, right = scipy.linalg.eig(loop.delta_matrix, left=True)
            violations, scales = self._evaluate_poles(poles)
            output_gradients = loop.propagate_gradient(left.conj())
            inputs = loop.controller_inputs[:, : loop.state_count] @ right
            for k in np.flatnonzero(violations > -_ACTIVE_MARGIN):
                divisor = np.vdot(left[:, k], right[:, k]) * (1 + poles[k])
                if abs(divisor) > 1e-100:
                    log_derivative = np.outer(output_gradients[:, k], inputs[:, k]) / divisor
                    # The scale depends on the pole's angle, which is the imaginary part of ln z.
                    weight = _MIN_LOOP_DECAY_RATIO * self._damping - _DAMPING_SCALE * violations[k]
                    angle_term = weight * np.sign(poles[k].imag) * log_derivative.imag
                    gradient = (log_derivative.real + angle_term) / scales[k]
                    result.append((violations[k], trial.transform_gradient(gradient)))
        return result


def _find_peak_gain(response: FrequencyFunction, weights: Array, angles: Array) -> float:
    """Return the peak of the largest singular value of a response with weighted inputs."""
    return find_peak(lambda x: compute_spectral_norms(response(x) * weights), angles)


class Constraints:
    """The constraints for one design problem.

    From θ = π/4 to π, the controller's gain may be at most `max_gain` times the analog
    controller's peak gain above π/4T. With two degrees of freedom, the paths from the references
    and from the measurements each have their own limit. There is no gain limit if the analog
    controller has an undamped resonance in that range. The decay rates of the free poles are
    bounded only if the analog controller is stable, apart from its integrators and undamped
    resonances.
    """

    def __init__(
        self, parts: ControllerParts, sampled: SampledLoop, max_gain: float, tolerance: float
    ) -> None:
        self.robustness = RobustnessConstraint(sampled, tolerance)
        loop, T = sampled.analog, sampled.T
        poles = eigvals(parts.remainder.A)
        self.requires_stability = bool((poles.real < 0).all())
        slowest_decay = np.abs(poles.real).min(initial=min(loop.decay * T, 1.0))
        self._min_decay = _MIN_DECAY_RATIO * slowest_decay
        dampings = np.abs(poles.real / np.abs(poles))
        self._damping = (_MIN_DECAY_RATIO * dampings).min(initial=_MIN_DAMPING)
        self.has_gain_limit = max_gain < math.inf and parts.fastest_resonance < _GAIN_ANGLES[0]
        is_reference = np.arange(loop.controller_input_count) < loop.plant.reference_input_count
        self._path_weights = np.array([x for x in (is_reference, ~is_reference) if x.any()], float)
        """A row for each path, with 1 over its gain limit for its inputs and 0 for the others."""
        if self.has_gain_limit:
            max_angle = math.pi if len(loop.derivatives) else 1e5 * np.abs(poles).max(initial=1.0)
            angles = build_loop_grid(poles, _GAIN_ANGLES[0], max_angle, 30)
            for weights in self._path_weights:
                peak = _find_peak_gain(lambda x: loop.evaluate_controller(x / T), weights, angles)
                weights /= max_gain * (peak or math.inf)

    def _weight_paths(self, values: Array) -> Array:
        """Return the values times each path's weights, concatenated along the first axis."""
        return np.concatenate([values * weights for weights in self._path_weights])

    def build_angles(self, trial: TrialController) -> Array:
        """Return the angles at which the gain is tested: a fixed grid and the resonances."""
        if not self.has_gain_limit:
            return np.empty(0)
        poles = 1 + eigvals(trial.free_modes.A)
        poles = np.angle(poles[np.abs(poles) > _RESONANT_RADIUS])
        return np.concatenate([_GAIN_ANGLES, poles[(poles > _GAIN_ANGLES[0]) & (poles < math.pi)]])

    def compute_peak_ratio(self, trial: TrialController) -> float:
        """Return the peak gain over its limit, including peaks between the grid points."""
        if not self.has_gain_limit:
            return 0.0
        angles = np.union1d(self.build_angles(trial), np.linspace(_GAIN_ANGLES[0], math.pi, 120))
        return max(
            _find_peak_gain(lambda x: trial.evaluate(to_delta_points(x)), weights, angles)
            for weights in self._path_weights
        )

    def is_feasible(self, trial: TrialController) -> bool:
        """Return whether the trial meets the gain limit and the plant tolerance."""
        return self.satisfies_gain_limit(trial) and self.robustness.is_feasible(trial)

    def satisfies_gain_limit(self, trial: TrialController) -> bool:
        """Return whether the gain is at most its limit, testing the grid points first."""
        return (
            self.compute_gain_ratios(trial).max(initial=0.0) <= _MAX_GAIN_RATIO
            and self.compute_peak_ratio(trial) <= _MAX_GAIN_RATIO
        )

    def compute_gain_ratios(self, trial: TrialController) -> Array:
        """Return the singular values of the response at `build_angles`, over its limit.

        The largest alone would not be differentiable where two singular values cross.
        """
        response = self._weight_paths(trial.evaluate(to_delta_points(self.build_angles(trial))))
        is_siso = response[:1].size == 1
        gains: Array = np.abs(response) if is_siso else np.linalg.svd(response, compute_uv=False)
        return gains.ravel()

    def compute_violations(self, trial: TrialController) -> Array:
        """Return the violations of the gains, the free poles and the closed-loop poles.

        The violation is infinite for a pole that must be stable and is not.
        """
        violations = [self.compute_gain_ratios(trial) - 1]
        if self.requires_stability:
            ratios = self._compute_decay_ratios(eigvals(trial.free_modes.A))[0]
            violations.append(np.where(ratios > 0, (1 - ratios) / _ACTIVE_DECAY_RATIO, math.inf))
        return np.concatenate(violations + self.robustness.compute_violations(trial))

    def _compute_decay_ratios(self, poles: Array) -> tuple[Array, Array]:
        """Return each pole's decay rate divided by its lower bound, and that bound."""
        min_decays = self._min_decay + self._damping * np.abs(np.angle(1 + poles))
        return compute_decay_rates(poles) / min_decays, min_decays

    def linearize_gains(self, trial: TrialController) -> tuple[Array, Array, Array]:
        """Return the gain violations, their gradients and the tangential derivatives, by angle.

        The tangential derivatives are the part of the response's derivative that does not change
        the singular values to first order.
        """
        response, left, right = trial.linearize(to_delta_points(self.build_angles(trial)))
        left, right = np.tile(left, (len(self._path_weights), 1, 1)), self._weight_paths(right)
        U, gains, Vh = np.linalg.svd(self._weight_paths(response))
        left, right = U.conj().mT @ left, Vh.conj() @ right.mT
        # To first order, the singular values change by the real part of the diagonal of Uᴴ·ΔK·V,
        # where U and V are the singular vectors of the response K.
        derivatives = left[:, :, None] * right[:, None]
        diagonal = np.arange(gains.shape[1])
        gradients = derivatives[:, diagonal, diagonal].real
        derivatives[:, diagonal, diagonal] -= gradients
        return gains - 1, gradients, derivatives

    def linearize_poles(self, trial: TrialController) -> tuple[Array, Array]:
        """Return the violations of the poles that are near their bounds, and their gradients."""
        (F, H), gain_count = trial.free_modes, len(trial.directions[1])
        if (
            not self.requires_stability
            or (self._compute_decay_ratios(eigvals(F))[0] > _ACTIVE_DECAY_RATIO).all()
        ):
            return np.empty(0), np.empty((0, gain_count + H.size))
        poles, eigenvectors = np.linalg.eig(F)
        ratios, min_decays = self._compute_decay_ratios(poles)
        active = (ratios <= _ACTIVE_DECAY_RATIO) & (poles.imag >= 0)
        derivatives = np.einsum("ki,mk->kim", np.linalg.pinv(eigenvectors), H @ eigenvectors)
        log_derivatives = derivatives.reshape(len(F), -1)[active] / (1 + poles[active, None])
        angle_weights = self._damping * ratios[active, None]
        gradients = log_derivatives.real + angle_weights * log_derivatives.imag
        gradients /= _ACTIVE_DECAY_RATIO * min_decays[active, None]
        violations = (1 - ratios[active]) / _ACTIVE_DECAY_RATIO
        return violations, np.pad(gradients, ((0, 0), (gain_count, 0)))


class GaussNewtonModel:
    """The frequency grid of one sampled loop, and the plant's response on it."""

    def __init__(self, sampled: SampledLoop) -> None:
        self.sampled, loop = sampled, sampled.analog
        poles = loop.poles[loop.poles.imag >= 0] * sampled.T
        poles = poles[np.argsort(-poles.real / np.abs(poles))[:_MAX_RESONANCE_COUNT]]
        aliases = poles.real + 1j * np.abs(np.angle(np.exp(1j * poles.imag)))
        low = min(np.abs(loop.poles).min() * sampled.T, 1.0) / 40
        uniform = np.linspace(0, math.pi, 20 + 2 * math.ceil(sampled.delays.control.max()))[1:-1]
        # The angles are shifted slightly, so that none falls exactly on an undamped pole.
        self.angles = np.union1d(build_loop_grid(aliases, low, math.pi, 12), uniform) * (1 - 3e-6)
        edges = np.concatenate([[0], (self.angles[1:] + self.angles[:-1]) / 2, [math.pi]])
        self._weights = np.sqrt(np.diff(edges) / math.pi)[:, None, None]
        self._undiscounted = self._evaluate_open_loop(0.0)

    def _evaluate_open_loop(self, discount: float) -> tuple[Array, Array, Array, Array]:
        """Return the quantities at each grid point that do not depend on the controller.

        They are δ, the sampled plant's response, a triangular factor of the response from the
        controller's output to the cost, and the weighted control error that the steps cause without
        feedback.
        """
        x = to_delta_points(self.angles, discount)
        plant, steps = self.sampled.evaluate_open_loop(x)
        cost_factor = self.sampled.error_integral.compute_weight(self.angles, discount)
        return x, plant, cost_factor, steps * self._weights

    def compute_hessian(self, trial: TrialController, discount: float) -> tuple[Array, Array]:
        """Return the Gauss-Newton Hessian of the cost, and the metric for a step's length.

        That metric is the relative change of the characteristic polynomials of the loop and of the
        controller, so it depends neither on units nor on the realization.
        """
        x, plant, cost_factor, steps = (
            self._evaluate_open_loop(discount) if discount else self._undiscounted
        )
        linear = trial.linearize(x)
        sensitivity = np.linalg.inv(np.eye(plant.shape[2]) + linear.response @ plant)
        errors = steps - plant @ (sensitivity @ (linear.response @ steps))
        cost_jacobian = linear.compute_jacobian(cost_factor @ sensitivity, errors)
        loop_jacobian = linear.compute_jacobian(sensitivity, plant)
        metric = loop_jacobian.T @ loop_jacobian
        gain_count, m = len(trial.directions[1]), plant.shape[2]
        output_map = np.concatenate(linear.left[:, :, gain_count::m])
        gram_matrix = (output_map.conj().T @ output_map).real
        metric[gain_count:, gain_count:] += np.kron(gram_matrix, np.eye(m))
        return 2 * cost_jacobian.T @ cost_jacobian, metric / len(x)

    def fit_analog(self, trial: TrialController, lead: float) -> TrialController:
        """Return the trial with its gains fitted to the analog controller with a phase lead.

        The lead is lead·sin θ, which at low frequencies is a time advance of `lead` periods.
        """
        analog = self.sampled.analog.evaluate_controller(self.angles / self.sampled.T)
        phase_lead = np.exp(1j * lead * np.sin(self.angles))[:, None, None]
        return self._fit_gains(trial, analog * phase_lead, 1e-7)

    def fit_digital(
        self, trial: TrialController, controller: StateSpaceMatrices
    ) -> TrialController:
        """Return the trial with its gains fitted to a digital controller in delta form.

        The fit is exact if the trial's structure and poles can represent that controller.
        """
        response = StateSpaceResponse(*controller).evaluate_at(to_delta_points(self.angles))
        return self._fit_gains(trial, response, 1e-13)

    def _fit_gains(self, trial: TrialController, desired: Array, cutoff: float) -> TrialController:
        """Return the trial whose gains fit the response `desired` in weighted least squares.

        The weight is the first-order effect of a controller error on the analog loop's step
        responses. `cutoff` is the relative size under which singular values are ignored.
        """
        loop, x, count = self.sampled.analog, to_delta_points(self.angles), len(trial.directions[1])
        if not count:
            return trial
        omega = self.angles / self.sampled.T
        (measured, plant), analog = loop.evaluate_plant(omega), loop.evaluate_controller(omega)
        sensitivity = np.linalg.inv(np.eye(loop.controller_input_count) + measured @ analog)
        left_weight = plant @ np.linalg.inv(np.eye(loop.input_count) + analog @ measured)
        left_weight *= loop.output_scales[:, None]
        right_weight = np.concatenate(
            [sensitivity @ loop.reference_map, sensitivity @ measured], axis=2
        )
        right_weight *= self.sampled.step_sizes
        right_weight *= self._weights / self.angles[:, None, None]
        linear = trial.linearize(x)
        columns = linear.compute_jacobian(left_weight, right_weight)[:, :count]
        residual = (left_weight @ (desired - linear.response) @ right_weight).ravel()
        scales = np.linalg.norm(columns, axis=0) + 1e-300
        rhs = np.concatenate([residual.real, residual.imag])
        return trial.apply_step(np.linalg.lstsq(columns / scales, rhs, cutoff)[0] / scales)


class LocalSearch:
    """A local search that minimizes the merit ln(cost) + penalty_weight·Σ max(violation, 0)².

    An unstable loop has an infinite cost, so sample k of its response is multiplied by
    e^{−k·discount} to make the cost finite. After each step the discount is lowered towards the
    loop's growth rate. This moves the most unstable pole towards the inside of the unit circle.
    """

    def __init__(
        self, trial: TrialController, model: GaussNewtonModel, constraints: Constraints
    ) -> None:
        self.trial, self.model, self.constraints = trial, model, constraints
        self.sampled = model.sampled
        self.penalty_weight, self.margin, self.damping = 300.0, 0.0, 1.0
        """`margin` is added to each violation, so that the search ends inside the constraints."""
        self.history: list[tuple[float, TrialController]] = []
        """The cost and the trial of each stabilizing controller that the search has visited."""
        self.loop = DigitalLoop(self.sampled, trial.matrices)
        self.merit, self.is_done = math.inf, not math.isfinite(self.loop.decay)
        if not self.is_done:
            analog_decay = min(self.sampled.analog.decay * self.sampled.T, 1.0)
            self._set_discount(
                0.0 if self.loop.stable else 0.05 * analog_decay - 1.3 * min(self.loop.decay, 0)
            )

    @property
    def sort_key(self) -> tuple[int, float]:
        """A sort key that puts better searches first.

        It is (0, merit) for a stable loop, (1, discount) for one that is still discounted, and
        (2, 0) for a search that has failed.
        """
        if self.merit == math.inf:
            return 2, 0.0
        return (1, self.loop.discount) if self.loop.discount else (0, self.merit)

    def tighten(self, penalty_weight: float, margin: float) -> None:
        """Set a new penalty weight and margin, and let the search continue with them."""
        self.penalty_weight, self.margin = penalty_weight, margin
        self.damping = min(self.damping, 1.0)
        self._set_discount(self.loop.discount)

    def _set_discount(self, discount: float) -> None:
        """Evaluate the current trial again with this discount."""
        self.loop, self.merit = self._evaluate_merit(self.trial, discount)
        self.is_done = self.merit == math.inf
        self._record_iterate()

    def _record_iterate(self) -> None:
        if not self.sort_key[0]:
            self.history.append((self.loop.cost, self.trial))

    def _evaluate_merit(self, trial: TrialController, discount: float) -> tuple[DigitalLoop, float]:
        """Return the trial's loop and merit, which is infinite if the discount is too small."""
        loop = DigitalLoop(self.sampled, trial.matrices, discount)
        if loop.decay + discount > ROUNDING_RTOL if discount else loop.stable:
            with suppress(np.linalg.LinAlgError):
                log_cost = math.log(loop.cost + 1e-300)
                merit = log_cost + self._compute_penalty(self.constraints.compute_violations(trial))
                return loop, merit if math.isfinite(merit) else math.inf
        return loop, math.inf

    def _compute_penalty(self, violations: Array) -> float:
        positive_part = np.maximum(violations + self.margin, 0)
        return self.penalty_weight * float(positive_part.dot(positive_part))

    def advance(self, step_count: int, tolerance: float) -> None:
        """Take up to `step_count` steps, until the undiscounted decrease is below `tolerance`."""
        for _ in range(step_count):
            if self.is_done:
                return
            try:
                decrease = self._run_iteration()
            except np.linalg.LinAlgError:
                decrease = 0.0
            if not self.loop.discount:
                self.is_done = not decrease
                if decrease < tolerance:
                    return
            elif self.loop.stable:
                self._set_discount(0.0)
            else:
                growth = max(-self.loop.decay, 0.0)
                gap = self.loop.discount - growth
                self._set_discount(growth + gap * _DISCOUNT_SHRINK_FACTOR)
                self.is_done |= gap < 1e-4 * growth

    def _run_iteration(self) -> float:
        """Take one step, and return the decrease of the merit, or 0 if no step lowers it.

        After a success the damping is multiplied by max(0.2, 1 − (2ρ − 1)³), where ρ is the actual
        decrease divided by the predicted one. This is Nielsen's update with 0.2 in place of 1/3.
        """
        trial, cost, discount = self.trial, self.loop.cost + 1e-300, self.loop.discount
        gradient = trial.transform_gradient(self.loop.compute_gradient()) / cost
        if not gradient.any():
            return 0.0
        hessian, metric, violations, jacobian = self._build_subproblem(cost)
        for attempt in range(_MAX_ATTEMPT_COUNT):
            step = self._solve_subproblem(
                hessian + self.damping * metric, gradient, violations, jacobian
            )
            if step is not None:
                predicted = self._compute_penalty(violations)
                predicted -= self._compute_penalty(violations + jacobian @ step)
                predicted -= gradient @ step + step @ hessian @ step / 2
                if predicted < 1e-10 and not attempt:
                    break
                proposal = trial.apply_step(step)
                loop, merit = self._evaluate_merit(proposal, discount)
                if (decrease := self.merit - merit) > 0:
                    self.trial, self.loop, self.merit = proposal, loop, merit
                    self._record_iterate()
                    ratio = min(decrease / max(predicted, 1e-300), 1.0)
                    self.damping = max(self.damping * max(0.2, 1 - (2 * ratio - 1) ** 3), 1e-9)
                    return decrease
            self.damping *= 3 * 2**attempt
        return 0.0

    def _build_subproblem(self, cost: float) -> tuple[Array, Array, Array, Array]:
        """Return the Hessian of ln(cost), the step metric, the violations and their gradients."""
        hessian, metric = self.model.compute_hessian(self.trial, self.loop.discount)
        gain_violations, gradients, tangential = self.constraints.linearize_gains(self.trial)
        pole_violations, jacobian = self.constraints.linearize_poles(self.trial)
        loop_terms = self.constraints.robustness.linearize(self.trial)
        count = len(hessian)
        # A change orthogonal to the response raises the gain to second order. This adds
        # curvature at the angles where the gain limit is active.
        multipliers = 2 * self.penalty_weight * np.maximum(gain_violations[:, 0] + self.margin, 0)
        weighted = tangential * np.sqrt(multipliers)[:, None, None, None]
        active = weighted[multipliers > 0].reshape(-1, count)
        gradients, tangential = gradients.reshape(-1, count), tangential.reshape(-1, count)
        gain_metric = gradients.T @ gradients + (tangential.conj().T @ tangential).real
        return (
            hessian / cost + (active.conj().T @ active).real,
            metric + gain_metric / (10 * len(gain_violations) + 1),
            np.concatenate([gain_violations.ravel(), pole_violations, [x for x, _ in loop_terms]]),
            np.vstack([gradients, jacobian, *(row for _, row in loop_terms)]),
        )

    def _solve_subproblem(
        self, matrix: Array, gradient: Array, violations: Array, jacobian: Array
    ) -> Array | None:
        """Return the step d that minimizes the quadratic model, or None if the solver fails.

        The model is gradient·d + dᵀ·matrix·d/2 plus the penalty on the linearized violations,
        violations + jacobian·d. Its dual is a nonnegative least-squares problem in the Lagrange
        multipliers.
        """
        scales = np.sqrt(matrix.diagonal()) + 1e-150
        factor, info = lapack.dpotrf(
            matrix / scales / scales[:, None] + 1e-13 * np.eye(len(scales))
        )
        rhs = lapack.dtrtrs(factor, (np.vstack([gradient, jacobian]) / scales).T, trans=1)[0]
        if info or not np.isfinite(rhs).all():
            return None
        scaled_gradient, scaled_jacobian = rhs[:, 0], rhs[:, 1:]
        violations = violations + self.margin
        if (violations > scaled_gradient @ scaled_jacobian).any():
            dual_ridge = (2 * self.penalty_weight) ** -0.5
            stacked = np.concatenate([scaled_jacobian, dual_ridge * np.eye(len(jacobian))])
            target = np.concatenate([-scaled_gradient, violations / dual_ridge])
            try:
                multipliers = scipy.optimize.nnls(stacked, target)[0]
            except RuntimeError:
                return None
            scaled_gradient = scaled_gradient + scaled_jacobian @ multipliers
        return np.asarray(-lapack.dtrtrs(factor, scaled_gradient)[0] / scales)
