"""A damped Gauss-Newton (Levenberg-Marquardt) search with variable projection.

The response is linear in the numerator's coefficients and nonlinear in the pole parameters, which
are called offsets. The cost is a sum of p-norms and penalty terms.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from control_s2z._utils.lapack import solve_least_squares
from control_s2z._utils.validation import Array, is_all_finite

_OFFSET_PENALTY = 0.003
"""The weight of Σ offset² in the cost (Tikhonov regularization).

It keeps the poles away from the unit circle, and makes the minimum well defined.
"""
NORM_ORDERS = (2, 6, 20, 64, 200)
"""The values of p with which the p-norm approaches the peak error (Pólya's algorithm)."""

_COST_ATOL = 1e-4
_MAX_ITERATION_COUNT = 40


class FitParameters(NamedTuple):
    """The parameters of a response: those of `FreePoles`, and the linear coefficients."""

    offsets: Array
    coefficients: Array


class AffineResponse(NamedTuple):
    """The response for given poles, which is offset + columns @ coefficients."""

    offset: Array
    columns: Array
    pole_jacobian: Callable[[Array], Array]
    """Takes the response, and returns its derivatives with respect to the offsets."""


class SeparableModel(Protocol):
    """A response that is linear in its coefficients for fixed offsets."""

    def linearize(self, offsets: Array) -> AffineResponse: ...


type Residual = Callable[[Array], tuple[Array, Array]]
"""Takes a response, and returns the errors and their derivatives with respect to it.

A real error changes by the real part of derivative·(change of the response).
"""


def make_linear_residual(desired: Array | float = 0.0) -> Residual:
    """Return the residual function whose errors are response − `desired`."""
    return lambda response: (response - desired, np.ones(1))


class CostTerm(NamedTuple):
    """One term of the cost: (2/p)·S, where S = Σ weight·|error|^p and p = `power`.

    If `floor` is not zero, the term is (2/p)·ln(S + floor^p) instead. That is the logarithm of the
    squared p-norm, so a relative improvement counts the same at any size of the error. The other
    terms are then penalties, and a penalty of 1 costs as much as a factor of √e in the error.
    """

    indices: slice
    residual: Residual
    power: int
    weights: Array | float
    floor: float = 0.0
    """The error below which the cost stops decreasing. Zero disables the logarithm."""

    def _evaluate_norm(self, magnitudes: Array) -> tuple[float, Array, float]:
        """Return the cost, its derivative by each |error|², and the scale of the errors."""
        scale = max(magnitudes.max(initial=0.0), self.floor) if self.floor else 1.0
        normalized = magnitudes / scale
        derivatives = self.weights * normalized ** (self.power - 2)
        total = float(derivatives @ normalized**2)
        if not self.floor:
            return 2 / self.power * total, derivatives, scale
        total += (self.floor / scale) ** self.power
        cost = 2 / self.power * np.log(total) + 2 * np.log(scale)
        return cost, derivatives / total / scale**2, scale

    def compute_cost(self, response: Array) -> float:
        """Return the value of this term for a response on the whole grid."""
        return self._evaluate_norm(np.abs(self.residual(response[self.indices])[0]))[0]

    def build_equations(self, response: Array, damping: float) -> list[tuple[slice, Array, Array]]:
        """Return the least-squares equations of a damped Newton step on this term.

        Each item (indices, factor, rhs) represents Re(factor·Δresponse[indices]) = rhs.
        """
        errors, derivatives = self.residual(response[self.indices])
        magnitudes = np.abs(errors)
        _, weights, scale = self._evaluate_norm(magnitudes)
        direction = derivatives * np.where(magnitudes > 0, errors.conj() / magnitudes, 1)
        # With a high power, most errors have almost no weight. The damping gives them some, so that
        # they cannot grow large in one step.
        min_weight = damping * (self.power > 2) / scale**2 / max(len(magnitudes), 1) + 1e-300
        radial = np.sqrt((self.power - 1) * weights + min_weight + damping * weights)
        rows = [(self.indices, direction * radial, -weights * magnitudes / radial)]
        if np.iscomplexobj(errors):
            tangential = 1j * direction * np.sqrt(weights + min_weight)
            rows.append((self.indices, tangential, np.zeros(len(magnitudes))))
        return rows


def solve_real_least_squares(matrix: Array, rhs: Array) -> Array:
    """Return the real x that minimizes ‖matrix @ x − rhs‖, or NaN if the data are not finite.

    The columns are scaled first. A complex equation counts as two real ones.
    """
    if np.iscomplexobj(matrix):
        matrix, rhs = np.vstack([matrix.real, matrix.imag]), np.append(rhs.real, rhs.imag)
    if not (matrix.size and is_all_finite(matrix) and is_all_finite(rhs)):
        return np.full(matrix.shape[1], np.nan)
    scales = np.abs(matrix).max(axis=0) + 1e-300
    solution: Array = solve_least_squares(matrix / scales, rhs, 1e-15) / scales
    return solution


def fit_coefficients(
    model: SeparableModel, offsets: Array, desired: Array, weights: Array
) -> FitParameters:
    """Return the parameters with these `offsets` that minimize Σ|weight·(response − desired)|²."""
    offset, columns, _ = model.linearize(offsets)
    return FitParameters(
        offsets, solve_real_least_squares(columns * weights[:, None], (desired - offset) * weights)
    )


def evaluate_model(model: SeparableModel, params: FitParameters) -> Array:
    """Return the model's response for the parameters in `params`."""
    offset, columns, _ = model.linearize(params.offsets)
    response: Array = offset + columns @ params.coefficients
    return response


class OptimizeResult(NamedTuple):
    """The result of a search and its cost."""

    params: FitParameters
    cost: float


class _Iterate(NamedTuple):
    params: FitParameters
    affine: AffineResponse
    response: Array
    cost: float


def evaluate_cost(
    model: SeparableModel, params: FitParameters, terms: Sequence[CostTerm]
) -> OptimizeResult:
    """Return `params` with the cost that `run_levenberg_marquardt` minimizes."""
    return OptimizeResult(
        params, _evaluate_iterate(params, model.linearize(params.offsets), terms).cost
    )


def run_levenberg_marquardt(
    model: SeparableModel, start: FitParameters, terms: Sequence[CostTerm]
) -> OptimizeResult:
    """Return a local minimum of the sum of the terms, by Levenberg-Marquardt steps from `start`.

    The search stops when the cost no longer decreases, or after `_MAX_ITERATION_COUNT` steps. The
    cost never exceeds that of `start`.
    """
    state, damping = _evaluate_iterate(start, model.linearize(start.offsets), terms), 1e-2
    for _ in range(_MAX_ITERATION_COUNT if len(start.offsets) + len(start.coefficients) else 0):
        trial = _compute_next_iterate(model, state, terms, damping)
        decrease = state.cost - trial.cost
        if decrease > 0:
            state = trial
        if abs(decrease) < _COST_ATOL / (1 + damping) or damping > 1e6:
            break
        damping = max(damping / 5, 1e-6) if decrease > 0 else max(damping * 10, 1e-2)
    return OptimizeResult(state.params, state.cost)


def minimize_peak_error[P](
    minimize_norm: Callable[[P, FitParameters, int], OptimizeResult],
    starts: Iterable[tuple[P, FitParameters, Sequence[int]]],
    final_powers: Sequence[int] = (),
) -> tuple[P, FitParameters]:
    """Approach a minimax solution through p-norms of increasing p (Pólya's algorithm).

    `minimize_norm(problem, params, p)` minimizes one p-norm from the initial `params`. Each item of
    `starts` is a problem, its initial parameters and its values of p. The result with the least
    cost is refined with `final_powers`, and is returned together with its problem.
    """

    def minimize_norms(problem: P, params: FitParameters, powers: Sequence[int]) -> OptimizeResult:
        result = OptimizeResult(params, math.inf)
        for power in powers:
            result = minimize_norm(problem, result.params, power)
        return result

    results = [(start[0], minimize_norms(*start)) for start in starts]
    problem, best = min(results, key=lambda pair: pair[1].cost)
    return problem, minimize_norms(problem, best.params, final_powers).params


def _evaluate_iterate(
    params: FitParameters, affine: AffineResponse, terms: Sequence[CostTerm]
) -> _Iterate:
    response = affine.offset + affine.columns @ params.coefficients
    penalty = _OFFSET_PENALTY * float(params.offsets @ params.offsets)
    cost = sum(term.compute_cost(response) for term in terms) + penalty
    return _Iterate(params, affine, response, cost if np.isfinite(cost) else np.inf)


def _compute_next_iterate(
    model: SeparableModel, state: _Iterate, terms: Sequence[CostTerm], damping: float
) -> _Iterate:
    """Take a step in the offsets, then solve again for the coefficients (variable projection)."""
    (offsets, coefficients), affine, response, _ = state
    slices, factors, rhs_blocks = zip(
        *(row for term in terms for row in term.build_equations(response, damping)), strict=True
    )
    all_rows = np.arange(len(response))
    index = np.concatenate([all_rows[rows] for rows in slices])
    factor, rhs = np.concatenate(factors)[:, None], np.concatenate(rhs_blocks)
    if count := len(offsets):
        jacobian = np.hstack([affine.pole_jacobian(response), affine.columns])
        # The damping differs between the offsets, so that repeated poles can separate.
        offset_weights = np.sqrt(_OFFSET_PENALTY + damping * np.linspace(1, 2, count))
        regularization = np.eye(count, jacobian.shape[1]) * offset_weights[:, None]
        matrix = np.vstack([(factor * jacobian[index]).real, regularization])
        augmented_rhs = np.append(rhs, -_OFFSET_PENALTY * offsets / offset_weights)
        offsets = offsets + solve_real_least_squares(matrix, augmented_rhs)[:count]
        affine = model.linearize(offsets)
        shift = affine.offset + affine.columns @ coefficients - response
        rhs = rhs - (factor[:, 0] * shift[index]).real
    update = solve_real_least_squares((factor * affine.columns[index]).real, rhs)
    return _evaluate_iterate(FitParameters(offsets, coefficients + update), affine, terms)
