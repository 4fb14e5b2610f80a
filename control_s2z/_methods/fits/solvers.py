"""Least-squares fits of H − Hd, and minimax fits of the magnitude or the phase of Hd/H.

The least-squares cost is Σ w(θ)·|H(jθ) − Hd(e^{jθ})|² (Braileanu, eq. 17), or the same as an
integral over a band. The limits on the gain outside the band and on the relative error are this
project's additions.

The minimax fits minimize the peak of the real part (the magnitude) or of the imaginary part (the
phase) of ln(Hd/H). Their initial values and penalty terms are this project's heuristics.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from control_s2z._linalg.response import ZpkResponse
from control_s2z._methods.fits.model import (
    RationalModel,
    RootStructure,
    add_exact_angles,
    add_fixed_zeros,
    build_initial_structures,
    build_matched_structure,
    collect_grid_roots,
    evaluate_log_factors,
    evaluate_log_on_circle,
    find_undamped_angles,
    make_origin_roots,
    select_slowest_roots,
)
from control_s2z._methods.fits.optimizer import (
    NORM_ORDERS,
    CostTerm,
    FitParameters,
    evaluate_cost,
    evaluate_model,
    fit_coefficients,
    make_linear_residual,
    minimize_peak_error,
    run_levenberg_marquardt,
)
from control_s2z._methods.fits.target import (
    Band,
    BandGrid,
    FitTarget,
    build_fit_grid,
    build_validation_grid,
)
from control_s2z._metrics.robustness import MIN_HIGH_FREQUENCY_ANGLE, compute_log_gain_limit
from control_s2z._polynomial.arithmetic import build_linear_factors, multiply_factors
from control_s2z._polynomial.roots import find_roots
from control_s2z._systems import Factored, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

_LOG_RANGE = math.log(1e10)
"""Where the gain exceeds that at the top of the band by this much, the error counts as relative.

Otherwise the rounding error at a high peak would dominate the cost.
"""
_OUTSIDE_WEIGHT = 1e-10
"""The weight outside the band. It determines what the band leaves undetermined in float64."""
_CONSTRAINT_WEIGHT = 1e-8
"""The initial weight where the relative error is limited. It is raised until the limit is met."""
_GRID_MARGIN = 0.003
"""How far, in nepers, a peak can lie above the gain at the points of a fine grid."""
_MIN_GAIN_MARGIN, _MAX_GAIN_MARGIN = 0.01, 0.7
"""The least and the largest amount, in nepers, by which a search's gain limit is lowered."""
_NO_ANGLES = np.empty(0)
_ERROR_FLOOR = 1e-7
"""An error in nepers or radians that is small enough for the search to stop."""
_FAST_POLE_RATE = 10.0
"""A pole with a larger |pT| changes the gain below the Nyquist frequency by under 5%."""
_GAIN_WEIGHT_OUTSIDE = 0.01
"""The weight of the mean of ln²|Hd/H| outside the band, in the cost of the magnitude fit."""
_GAIN_WEIGHT_IN_PHASE_FIT = 1.0
"""The weight of the mean of ln²|Hd/H| in the band, in the cost of the phase fit."""


class FitCriterion(NamedTuple):
    """Where the error is measured: at weighted knots, or over a band with a weight w(θ)."""

    band: Band
    knots: BandGrid | None = None
    """The user-specified angles of the fit, with the weight of each as its width."""
    weight: Callable[[Array], Array] | None = None

    def build_grid(self, roots: Array, order: int, real: bool) -> BandGrid:
        """Return the angles at which the error is measured, with unnormalized weights as widths."""
        if self.knots is not None:
            angles, weights = self.knots
            if not real:
                angles, weights = np.append(angles, -angles), np.tile(weights, 2)
            return BandGrid(angles, weights)
        grid = build_fit_grid(self.band, roots, order, real, edges=False)
        if self.weight is None:
            return grid
        return grid._replace(widths=grid.widths * self.weight(np.abs(grid.get_band_angles())))


class GainLimit(NamedTuple):
    """The natural logarithms of two limits on the gain outside the band.

    `out_of_band` applies at every angle outside the band, and `high_frequency` from θ = π/4 up.
    """

    out_of_band: float
    high_frequency: float = math.inf

    def tighten(self, amount: float) -> GainLimit:
        """Return both limits lowered by `amount` nepers."""
        return GainLimit(self.out_of_band - amount, self.high_frequency - amount)


class FitProblem:
    """The problem of fitting a model with a `RootStructure` to the target on a grid.

    Responses are scaled so that the target's gain is about 1 at the top of the band, and at most 1
    outside it. `constraint_angles` lists further angles, at which ln|H − Hd| may not exceed
    `log_tolerances`. They are appended to the grid, and scaled so that an error of 1 is exactly at
    that limit.
    """

    def __init__(
        self,
        target: FitTarget,
        structure: RootStructure,
        grid: BandGrid,
        constraint_angles: Array = _NO_ANGLES,
        log_tolerances: Array = _NO_ANGLES,
    ) -> None:
        self.grid, inside = grid, grid.inside
        self.angles = np.append(grid.angles, constraint_angles)
        self.outside = slice(inside.stop, len(grid.angles))
        self.constrained = slice(len(grid.angles), None)
        logs = target.evaluate_log(1j * self.angles)
        gains, abs_angles = logs.real, np.abs(grid.angles[inside])
        is_upper_half = abs_angles >= abs_angles.max(initial=0) / 2
        upper_gains = gains[inside][is_upper_half & np.isfinite(gains[inside])]
        self.log_level = float(np.median(upper_gains)) if len(upper_gains) else 0.0
        self.log_outside_peak = float(gains[self.outside].max(initial=-math.inf))
        log_weight = -np.maximum(self.log_level, gains - _LOG_RANGE)
        log_weight[self.outside] = -self.log_outside_peak
        log_weight[self.constrained] = -log_tolerances
        self._log_weight, self.desired = log_weight, np.exp(logs + log_weight)
        self.weights = np.full(len(logs), _OUTSIDE_WEIGHT / math.sqrt(max(len(logs), 1)))
        self.weights[inside] = np.sqrt(grid.widths)
        self.weights[self.constrained] = _CONSTRAINT_WEIGHT
        self.model = RationalModel(target, structure, self.angles, log_weight, self.weights)

    def fit_numerator(self) -> FitParameters:
        """Return the linear least-squares fit, with the free poles at their initial values."""
        return fit_coefficients(self.model, self.model.zero_offsets, self.desired, self.weights)

    def fit_to_system(self, other: ZerosPolesGain) -> FitParameters:
        """Return the linear least-squares fit to the response of the discrete system `other`."""
        values = np.exp(other.evaluate_log(np.exp(1j * self.angles)) + self._log_weight)
        return fit_coefficients(
            self.model, self.model.zero_offsets, values, np.maximum(self.weights, 1e-4)
        )

    def build_error_term(self, power: int) -> CostTerm:
        """Return the cost term for the p-norm of H − Hd in the band, with p = `power`."""
        inside = self.grid.inside
        weights = self.grid.widths if power == 2 else 1 / len(self.grid.widths)
        desired = self.desired[inside]
        noise = 1e-13 * math.sqrt(np.sum(weights * np.abs(desired) ** 2)) + 1e-150
        return CostTerm(inside, make_linear_residual(desired), power, weights, noise)

    def build_gain_penalty(self, gain_limit: GainLimit, power: int) -> CostTerm:
        """Return the penalty term on the gain outside the band."""
        return build_gain_term(self.outside, 1 / self.compute_gain_limits(gain_limit), power)

    def build_error_penalty(self, power: int) -> CostTerm:
        """Return the penalty term Σ(error/tolerance)^power over the `constrained` angles."""
        residual = make_linear_residual(self.desired[self.constrained])
        return CostTerm(self.constrained, residual, power, 1.0)

    def compute_gain_limits(self, gain_limit: GainLimit) -> Array:
        """Return the scaled gain limit at each angle outside the band.

        It is `gain_limit`, or 1.9 times the target's gain where that is higher.
        """
        desired = np.abs(self.desired[self.outside])
        is_high = np.abs(self.angles[self.outside]) >= MIN_HIGH_FREQUENCY_ANGLE
        logs = np.where(is_high, min(gain_limit), gain_limit.out_of_band)
        limits: Array = np.maximum(np.exp(logs - self.log_outside_peak), 1.9 * desired)
        return limits


def build_gain_term(rows: slice, scale: Array | float, power: int) -> CostTerm:
    """Return the penalty term Σ|scale·response|^power, which rises steeply near 1/scale."""
    return CostTerm(rows, lambda values: (values * scale, np.ones(1) * scale), power, 1.0)


def _build_problem(
    target: FitTarget, structure: RootStructure, criterion: FitCriterion, grid_roots: Array
) -> FitProblem:
    grid = criterion.build_grid(grid_roots, structure.order, target.real)
    if criterion.knots is not None:
        return _build_knot_problem(target, structure, grid)
    if criterion.weight:
        grid = grid._replace(widths=grid.widths / grid.widths.sum())
    return FitProblem(target, add_exact_angles(structure, criterion.band), grid)


def _build_knot_problem(target: FitTarget, structure: RootStructure, knots: BandGrid) -> FitProblem:
    """Return the problem of a fit at the user's knots, after checking that there are enough."""
    angles, weights = knots
    equation_count = sum(2 if angle else 1 for angle in set(np.abs(angles).tolist()))
    if equation_count <= structure.order:
        raise ValueError(
            f"frequencies give {equation_count} equations, but a fit of order {structure.order} "
            f"needs {structure.order + 1} or more (0 counts as one, any other frequency as two)"
        )
    # As a knot approaches an undamped pole, its squared error dominates the cost. So a knot on such
    # a pole becomes an interpolation condition.
    poles = np.unique(find_undamped_angles(structure.fixed))
    on_pole = np.abs(np.abs(angles[:, None]) - np.abs(poles)) <= 1e-12 * np.abs(poles)
    exact_angles = sorted(poles[on_pole.any(axis=0)].tolist(), key=abs)
    off_pole = ~on_pole.any(axis=1)
    grid = BandGrid(angles[off_pole], weights[off_pole] / weights.sum())
    return FitProblem(target, structure._replace(exact_angles=tuple(exact_angles)), grid)


def fit_with_fixed_poles(target: FitTarget, order: int, criterion: FitCriterion) -> Factored:
    """Return the weighted least-squares fit with the poles at e^{pT} and any others at z = 0.

    Only the numerator is unknown, so the problem is linear.
    """
    structure = build_matched_structure(target, order)
    problem = _build_problem(target, structure, criterion, collect_grid_roots(target, structure))
    return problem.model.to_factored(problem.fit_numerator())


def fit_with_free_poles(target: FitTarget, order: int, criterion: FitCriterion) -> Factored:
    """Return the weighted least-squares fit with the stable poles optimized too.

    A local search is run from each result of `build_initial_structures`. Of the results and the
    initial points, the best one that meets the gain limit is returned. The search enforces the
    limit by a penalty term, so a result that exceeds it is optimized again under a lower limit.
    """
    structures = build_initial_structures(target, order)
    grid_roots = collect_grid_roots(target, *structures)
    problems = [
        _build_problem(target, structure, criterion, grid_roots) for structure in structures
    ]
    # The gain outside the band is limited to twice the target's peak there, or to 1.5 times the
    # peak of a linear fit if that is higher. The first and the third structure have poles at
    # e^{pT}.
    linear_responses = (
        evaluate_model(p.model, p.fit_numerator())[p.outside] for p in problems[::2]
    )
    linear_peak = min(np.abs(response).max(initial=0) for response in linear_responses)
    gain_limit = GainLimit(problems[0].log_outside_peak + math.log(max(2.0, 1.5 * linear_peak)))

    def build_terms(problem: FitProblem, margin: float = 0.0) -> list[CostTerm]:
        penalty = problem.build_gain_penalty(gain_limit.tighten(margin), 24)
        return [problem.build_error_term(2), penalty]

    queue = []
    for problem in problems:
        start, terms = fit_constrained_numerator(problem, gain_limit), build_terms(problem)
        queue += [
            (solver(problem.model, start, terms), problem, 0.0)
            for solver in (run_levenberg_marquardt, evaluate_cost)
        ]
    rejected = []
    while queue:
        queue.sort(key=lambda entry: entry[0].cost)
        result, problem, margin = queue.pop(0)
        fit = problem.model.to_factored(result.params)
        if criterion.knots is not None:
            return fit
        if (excess := compute_log_excess(fit, target, criterion.band, gain_limit.out_of_band)) <= 0:
            return fit
        rejected.append((excess, fit))
        # A large excess is a peak between two grid points, which a lower limit cannot remove.
        if (margin := margin + excess + _MIN_GAIN_MARGIN) < _MAX_GAIN_MARGIN:
            terms = build_terms(problem, margin)
            params = run_levenberg_marquardt(problem.model, result.params, terms).params
            result = evaluate_cost(problem.model, params, [problem.build_error_term(2)])
            queue.append((result, problem, margin))
    return min(rejected, key=lambda entry: entry[0])[1]


def compute_log_excess(fit: Factored, target: FitTarget, band: Band, log_max_gain: float) -> float:
    """Return ln of the ratio of the peak gain outside the band to its limit.

    The limit is e^log_max_gain, or twice the target's peak gain there if that is higher.
    """
    grid = build_validation_grid(target, band, fit.find_poles(target.real), 0.08)
    angles = grid.angles[grid.outside]
    target_gains = target.evaluate_log(1j * angles).real
    limit = target_gains.max(initial=log_max_gain - math.log(2)) + math.log(2)
    gains = fit.drop_huge_zeros().to_zpk(target.real).evaluate_log(np.exp(1j * angles)).real
    return float(np.fmax.reduce(gains - limit, initial=-math.inf)) + _GRID_MARGIN


def fit_constrained_numerator(problem: FitProblem, gain_limit: GainLimit) -> FitParameters:
    """Return a linear fit that tries to meet the gain limit and the relative error limit.

    The weights at the angles of a violated limit are multiplied by 10 and the fit is repeated.
    After 12 fits the last one is returned, even if it still violates a limit.
    """
    model, outside, constrained = problem.model, problem.outside, problem.constrained
    weights = problem.weights.copy()
    for _ in range(12):
        params = fit_coefficients(model, model.zero_offsets, problem.desired, weights)
        response = evaluate_model(model, params)
        too_high = (np.abs(response[outside]) > problem.compute_gain_limits(gain_limit)).any()
        too_inaccurate = (np.abs(response - problem.desired)[constrained] > 1).any()
        if not (too_high or too_inaccurate):
            break
        weights[outside] *= 10 if too_high else 1
        weights[constrained] *= 10 if too_inaccurate else 1
    return params


def _compute_power_residual(ratios: Array) -> tuple[Array, Array]:
    """Return the magnitude error in nepers and its derivative, from |Hd/H|²."""
    return np.log(ratios) / 2, 0.5 / ratios


def _compute_gain_residual(ratios: Array) -> tuple[Array, Array]:
    """Return the magnitude error in nepers and its derivative, from Hd/H."""
    return np.log(np.abs(ratios)), 1 / ratios


def _compute_phase_residual(ratios: Array) -> tuple[Array, Array]:
    """Return the phase error in radians and its derivative, from Hd/H."""
    return np.angle(ratios), -1j / ratios


def _build_structures_and_grid(
    target: FitTarget, order: int, band: Band
) -> tuple[list[RootStructure], BandGrid]:
    structures = [
        add_fixed_zeros(structure, target, band)
        for structure in build_initial_structures(target, order)
    ]
    # The third structure is dropped: it has aliased poles, and no zeros to cancel them.
    structures = structures[:2]
    if (np.abs(target.poles) > _FAST_POLE_RATE).any():
        # Tustin's rule puts such poles near z = −1, where the numerator has to cancel them. So add
        # an initial structure that has them at z = 0.
        free = structures[0].free
        slow_poles = free[np.abs(np.tanh(free / 2)) < _FAST_POLE_RATE / 2]
        free = np.append(slow_poles, make_origin_roots(len(free) - len(slow_poles)))
        structures.append(structures[0]._replace(free=free))
    grid_roots = np.append(target.zeros, collect_grid_roots(target, *structures))
    return structures, build_fit_grid(band, grid_roots, order, target.real)


def _compute_grid_weights(grid: BandGrid) -> Array:
    return np.where(np.arange(len(grid.angles)) < len(grid.widths), 1.0, 1e-3)


def _minimize_relative_error(
    guesses: Iterable[tuple[RationalModel, FitParameters]],
    build_terms: Callable[[int], list[CostTerm]],
) -> tuple[RationalModel, FitParameters]:
    """Minimize the 2-norm from every initial guess, and higher norms from the best result."""
    return minimize_peak_error(
        lambda model, params, power: run_levenberg_marquardt(model, params, build_terms(power)),
        [(model, params, NORM_ORDERS[:1]) for model, params in guesses],
        NORM_ORDERS[1:-1],
    )


def fit_magnitude(target: FitTarget, order: int, band: Band) -> Factored:
    """Return the minimum-phase system that minimizes the peak of |ln|Hd/H|| in the band.

    |Hd|² is linear in the coefficients of its numerator |N|². So |N|² is fitted, and N is then
    found by spectral factorization.
    """
    structures, grid = _build_structures_and_grid(target, order, band)
    s, inside, count = 1j * grid.angles, grid.inside, len(grid.widths)
    gains, weights = target.evaluate_log(s).real, _compute_grid_weights(grid)

    def build_guess(structure: RootStructure) -> tuple[RationalModel, FitParameters]:
        model = RationalModel(target, structure, grid.angles, -2 * gains, weights, squared=True)
        # Start from the matched zeros, which make |N|² positive everywhere. A linear least-squares
        # fit to the target could make it negative.
        free = target.zeros[~np.isin(target.zeros, structure.zeros)]
        free = select_slowest_roots(free, order - len(structure.zeros), target.real)
        damping = np.where(free.real, np.abs(free.real), 0.1)
        zeros = np.append(structure.zeros, 1j * free.imag - damping)
        logs = evaluate_log_factors(s, zeros).sum(axis=1).real - gains
        logs -= evaluate_log_factors(s, np.append(structure.fixed, structure.free)).sum(axis=1).real
        ratios = np.exp(2 * (logs - logs[inside].mean()))
        return model, fit_coefficients(model, model.zero_offsets, ratios, weights / ratios)

    def build_terms(power: int) -> list[CostTerm]:
        outside_weight = _GAIN_WEIGHT_OUTSIDE / max(len(s) - count, 1)
        return [
            CostTerm(inside, _compute_power_residual, power, 1 / count, _ERROR_FLOOR),
            CostTerm(grid.outside, _compute_power_residual, 2, outside_weight),
        ]

    model, params = _minimize_relative_error(map(build_guess, structures), build_terms)
    numerator = _compute_spectral_factor(model.build_numerator(params), target.real)
    return match_target_phase(model.to_factored(params, numerator), target)


def _compute_spectral_factor(spectrum: mp.Polynomial, real: bool) -> mp.Polynomial:
    """Return the spectral factor N, with |N|² = spectrum(z)/z^m on the unit circle.

    N has degree m, half that of `spectrum`, and no root outside the unit circle.
    """
    degree = len(spectrum) // 2
    roots = find_roots(spectrum, discrete=True)
    on_circle = np.abs(np.abs(roots) - 1) < ROUNDING_RTOL
    # The fitted |N|² can be slightly negative between two grid points. It then has two simple roots
    # on the circle, which are replaced by one zero of N midway between them.
    crossings = np.sort(np.angle(roots[on_circle]))
    merged = np.exp(0.5j * (crossings[:-1:2] + crossings[1::2]))
    off_circle = roots[~on_circle]
    zeros = np.append(merged, off_circle[np.argsort(np.abs(off_circle))])[:degree]
    monic = multiply_factors(build_linear_factors(mp.to_numbers(zeros)))
    # By Parseval's theorem, the middle coefficient of |N|² is the sum of |c|² over the coefficients
    # c of N.
    gain = mp.sqrt(abs(spectrum[degree].real / sum((c * c.conjugate()).real for c in monic)))
    return [(c.real if real else c) * gain for c in monic]


def match_target_phase(result: Factored, target: FitTarget) -> Factored:
    """Return `result`, which must have gain 1, with the target's sign at low frequency.

    For a complex system the gain becomes the factor e^{jφ} that matches the phase there.
    """
    roots = np.abs(np.append(target.zeros, target.poles))
    low = np.array([1e-3 * roots[roots > 0].min(initial=1.0)])
    log_ratio = target.evaluate_log(1j * low) - evaluate_log_on_circle(result, low)
    rotation = np.exp(1j * log_ratio.imag[0])
    return result._replace(gain=mp.to_number(np.sign(rotation.real) if target.real else rotation))


def fit_phase(target: FitTarget, order: int, band: Band, log_max_gain: float) -> Factored:
    """Return the system that minimizes the peak of |arg(Hd/H)| in the band.

    Penalty terms keep its gain near the target's in the band, and limit the gain at all angles to
    about e^log_max_gain. They also enforce the limit on high-frequency gain. If the band starts at
    0, the fit is exact at DC.
    """
    structures, grid = _build_structures_and_grid(target, order, band)
    s, inside, count = 1j * grid.angles, grid.inside, len(grid.widths)
    logs, weights = target.evaluate_log(s), _compute_grid_weights(grid)
    response = ZpkResponse([[ZerosPolesGain(target.zeros, target.poles, mp.ONE, target.real)]])
    log_hf_limit = min(log_max_gain, compute_log_gain_limit(response, 1.0).item())
    log_limits = np.where(
        np.abs(grid.angles) >= MIN_HIGH_FREQUENCY_ANGLE, log_hf_limit, log_max_gain
    )
    penalty_scale = np.minimum(np.exp(logs.real - log_limits + 0.2), 0.6)

    def build_guess(structure: RootStructure) -> tuple[RationalModel, FitParameters]:
        structure = structure._replace(exact_angles=() if band[0] else (0.0,))
        model = RationalModel(target, structure, grid.angles, -logs, weights)
        return model, fit_coefficients(
            model, model.zero_offsets, np.ones(len(s)), np.maximum(weights, 0.03)
        )

    def build_terms(power: int) -> list[CostTerm]:
        return [
            CostTerm(inside, _compute_phase_residual, power, 1 / count, _ERROR_FLOOR),
            CostTerm(inside, _compute_gain_residual, 2, _GAIN_WEIGHT_IN_PHASE_FIT * grid.widths),
            build_gain_term(slice(None), penalty_scale, 24),
        ]

    model, params = _minimize_relative_error(map(build_guess, structures), build_terms)
    return model.to_factored(params)
