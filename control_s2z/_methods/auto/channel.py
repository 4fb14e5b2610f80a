"""The method "auto" for one channel, with a minimax fit of the zeros and the stable poles."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from control_s2z._linalg.response import ZpkResponse
from control_s2z._methods.auto.objective import Objective
from control_s2z._methods.auto.selection import (
    Candidate,
    generate_candidates,
    generate_selections,
    prepare_fallback,
)
from control_s2z._methods.base import Scheme
from control_s2z._methods.fits.model import (
    RootStructure,
    add_exact_angles,
    build_initial_structures,
    collect_grid_roots,
    evaluate_log_on_circle,
    find_undamped_angles,
)
from control_s2z._methods.fits.optimizer import (
    NORM_ORDERS,
    FitParameters,
    OptimizeResult,
    minimize_peak_error,
    run_levenberg_marquardt,
)
from control_s2z._methods.fits.schemes import estimate_fit_digits, get_default_order
from control_s2z._methods.fits.solvers import FitProblem, GainLimit, fit_constrained_numerator
from control_s2z._methods.fits.target import Band, Bands, FitTarget, build_fit_grid
from control_s2z._metrics.robustness import compute_log_gain_limit
from control_s2z._systems import Factored, ZerosPolesGain, evaluate_log_ratio
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.tolerances import ZERO_RTOL
from control_s2z._utils.validation import Array

_MAX_DECAY_RATIO = 10
"""A free pole may decay at most this many times more slowly than the slowest initial pole."""
_GAIN_LIMIT_FACTORS = 1.0, 0.85, 0.6
"""The factors on the fit's gain limits, tried in turn. Its error tolerance is lowered with them.

The fit enforces limits only by penalty terms, so it may need stricter ones to meet the true ones.
"""


def design_channel(
    system: ZerosPolesGain, T: float, delay: float, bands: Bands, max_order: int | None
) -> tuple[Factored, dict[str, Any]]:
    """Return the admissible result with the least peak error, and the parameters that describe it.

    `delay` is a fraction of a sample. Minimax fits of increasing order are tried first, then the
    fallback, then the methods of the catalogue. The parameters are those of `Selection.get_result`.
    """
    band = bands.objective
    target, min_order = FitTarget.from_system(system, T, delay), get_default_order(system, delay)
    # Responses are divided by a typical gain, so that none overflows.
    log_level = float(np.median(target.evaluate_log(1j * np.linspace(*band, 9)[1:]).real))
    gain = system.normalize_time(T).gain
    gain_scale = gain * mp.exp(mp.to_number(log_level))

    def evaluate_log(s: Array) -> Array:
        return (evaluate_log_ratio(target.zeros, target.poles, s) - log_level)[:, None, None]

    def build_candidate(result: Factored) -> Candidate:
        if result.count_excess_zeros() > 0:
            raise ValueError("the result is not causal")
        roots = result.drop_huge_zeros().to_zpk(system.real)
        response = ZpkResponse([[roots._replace(gain=roots.gain / gain_scale)]], dt=1.0)
        return Candidate(result, len(roots.poles), roots.poles, response.evaluate_log)

    def convert_candidate(scheme: Scheme) -> Candidate:
        result = scheme.convert_channel(system, delay)
        # Finding the roots takes most of the time, so first reject a result whose error is already
        # too large at a few angles.
        logs = evaluate_log_on_circle(
            result._replace(gain=result.gain / gain_scale), objective.screen_angles
        )
        if objective.bound_error(logs[:, None, None]) > selection.error:
            raise ValueError("the error bound exceeds the best error")
        return build_candidate(result)

    def convert_with_allpass(scheme: Scheme, delays: list[float]) -> Candidate:
        result, lag = scheme.convert_channel(system, 0.0), mp.to_number(delays[0])
        allpass = [1 + lag, 1 - lag]
        return build_candidate(result.multiply([allpass[::-1]], [allpass]) if delays[0] else result)

    def fit_candidate(order: int, factor: float) -> Candidate:
        offset = math.log(factor) + log_level
        gain_limit = GainLimit(
            objective.log_max_gain + offset, float(objective.log_gain_limit[0, 0]) + offset
        )
        angles, log_tolerances = objective.list_tolerances()
        finite = np.isfinite(log_tolerances[:, 0, 0])
        log_tolerances = log_tolerances[finite, 0, 0] + 0.2 * math.log(factor) + log_level
        with mp.precision(estimate_fit_digits(system, T, band, order)):
            result = fit_minimax(target, order, band, gain_limit, angles[finite], log_tolerances)
            return build_candidate(result._replace(gain=result.gain * gain))

    limit = compute_log_gain_limit(ZpkResponse([[system]]), T) - mp.complex_log(gain_scale).real
    objective = Objective(evaluate_log, target, bands, np.array([delay]), limit, has_zeros=True)
    fallbacks = prepare_fallback(objective, T, convert_with_allpass)
    for selection in generate_selections(objective, max(min_order, max_order or 0)):
        failure_count = 0
        for order in _generate_orders(min_order, selection.max_order):
            failure_count += not any(
                selection.try_candidate("minimax", {}, partial(fit_candidate, order, s))
                for s in _GAIN_LIMIT_FACTORS
            )
            if failure_count == 2 or selection.error < ZERO_RTOL:
                break
        for entry in fallbacks:
            selection.try_candidate(*entry)
        for name, options, scheme in generate_candidates(selection, T, system.order):
            selection.try_candidate(name, options, partial(convert_candidate, scheme))
    return selection.get_result(fallbacks, float(mp.modulus(gain_scale)))


def _generate_orders(min_order: int, max_order: int) -> Iterator[int]:
    """Yield `min_order` plus 0, 1, 2, 4, and so on, and finally `max_order`."""
    increment = 0
    while min_order + increment < max_order:
        yield min_order + increment
        increment = max(2 * increment, 1)
    yield max_order


def fit_minimax(
    target: FitTarget,
    order: int,
    band: Band,
    gain_limit: GainLimit,
    constraint_angles: Array,
    log_tolerances: Array,
) -> Factored:
    """Return a fit of this order that locally minimizes the peak of |H − Hd| in the band.

    The DC gain is exact. Penalty terms keep the gain outside the band under `gain_limit`, and
    ln|H − Hd| at the `constraint_angles` under `log_tolerances`. The peak is approached through
    p-norms of increasing p (Pólya's algorithm). Only the best start is continued to the high norms.
    """
    structures = build_initial_structures(target, order)
    grid_roots = collect_grid_roots(target, *structures)

    def build_problem(structure: RootStructure) -> FitProblem:
        grid = build_fit_grid(band, grid_roots, structure.order, target.real, step=0.2)
        structure = _add_dc_constraints(structure, target, band)
        return FitProblem(target, structure, grid, constraint_angles, log_tolerances)

    def minimize_norm(problem: FitProblem, params: FitParameters, power: int) -> OptimizeResult:
        terms = [
            problem.build_error_term(power),
            problem.build_gain_penalty(gain_limit.tighten(0.02), max(power, 6)),
            problem.build_error_penalty(max(power, 6)),
        ]
        return run_levenberg_marquardt(problem.model, params, terms)

    starts = [
        (problem, fit_constrained_numerator(problem, gain_limit), NORM_ORDERS[:2])
        for problem in map(build_problem, structures)
    ]
    problem, params = minimize_peak_error(minimize_norm, starts, NORM_ORDERS[2:])
    model = problem.model
    structure, fitted_poles = model.structure, model.poles.compute_exponents(params.offsets)
    # The search can converge to a spurious minimum, with a pole and a zero that nearly cancel at z
    # = 1, or with a peak between two grid points. So the poles are bounded away from the unit
    # circle and fixed, and the numerator is fitted again on a grid that resolves them. A fit with
    # the initial poles is the alternative.
    max_real_part = structure.free.real.max(initial=-1.0) / _MAX_DECAY_RATIO
    fitted_poles = np.minimum(fitted_poles.real, max_real_part) + 1j * fitted_poles.imag
    grid_roots = np.append(grid_roots, fitted_poles)
    fitted, initial = (
        build_problem(RootStructure(np.append(structure.fixed, poles), poles[:0]))
        for poles in (fitted_poles, structure.free)
    )
    refit_starts = [
        (
            fitted,
            fitted.fit_to_system(model.to_factored(params).to_zpk(target.real)),
            NORM_ORDERS[2:],
        ),
        (initial, fit_constrained_numerator(initial, gain_limit), NORM_ORDERS),
    ]
    problem, params = minimize_peak_error(minimize_norm, refit_starts)
    return problem.model.to_factored(params)


def _add_dc_constraints(structure: RootStructure, target: FitTarget, band: Band) -> RootStructure:
    """Return the structure with conditions that keep the DC gain or the low-frequency asymptote.

    With one integrator and a band from 0, the next term is kept too: the P gain of a PID
    controller.
    """
    zeros = target.zeros[target.zeros == 0]
    integrator_count = int((find_undamped_angles(structure.fixed) == 0).sum()) - len(zeros)
    resonances = [angle for angle in add_exact_angles(structure, band).exact_angles if angle]
    dc_angles = [0.0] * (2 if integrator_count == 1 and not band[0] else max(integrator_count, 1))
    return structure._replace(exact_angles=(*dc_angles, *resonances), zeros=zeros)
