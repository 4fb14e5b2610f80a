"""The method "auto" for a state-space system, with a result whose channels share their states.

The minimax fit keeps A and C, and optimizes B and D. Replacing B by B + (A − I)·V and D by D + C·V
adds (z − 1)·C(zI − A)⁻¹·V to the response. This is linear in V and leaves the DC gain unchanged.
Each column of V is fitted separately, within the states that its input can reach, so that no
channel gains a mode that it did not have.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._linalg.balancing import find_reachable_states
from control_s2z._linalg.eigenvalues import compute_eigenvalues
from control_s2z._linalg.frequency_grid import snap_to_origin
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._methods import registry
from control_s2z._methods.auto.objective import Objective
from control_s2z._methods.auto.selection import (
    Candidate,
    generate_candidates,
    generate_selections,
    prepare_fallback,
)
from control_s2z._methods.base import Scheme, StateSpaceScheme
from control_s2z._methods.fits.optimizer import (
    NORM_ORDERS,
    AffineResponse,
    CostTerm,
    FitParameters,
    OptimizeResult,
    make_linear_residual,
    minimize_peak_error,
    run_levenberg_marquardt,
    solve_real_least_squares,
)
from control_s2z._methods.fits.target import BandGrid, Bands, FitTarget, snap_to_imaginary_axis
from control_s2z._metrics.robustness import (
    compute_log_gain_limit,
    compute_log_peaks,
    equilibrate_channels,
    find_noisy_response,
)
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

_RANK_RTOL = 1e-7
"""A direction of V is dropped if its singular value is under this fraction of the largest."""
_RIDGE_WEIGHT = 1e-6
"""The weight of the Tikhonov regularization of V.

It prevents very large coefficients on nearly equal modes that would cancel each other.
"""
_SEPARATE_MODE_COUNT = 32
"""The number of pole pairs that get a basis vector of their own in a large system.

For the other poles, the change of the residue is a smooth function of the pole.
"""
_WORKING_ROW_COUNT = 300
"""The approximate number of rows of each kind in the first working set of `_solve_minimax`."""
_MAX_EXCHANGE_COUNT = 5
_MAX_NOISE_CHANGE = 1e-5
"""The limit for `find_noisy_response`. It is low, because an asymptote must be kept to 6 digits."""
_MAX_LAG_COUNT = 16
"""The largest number of delay states that the fit adds to each output."""


def design_state_space(
    system: StateSpaceMatrices, T: float, delays: list[float], bands: Bands, max_order: int | None
) -> tuple[StateSpaceMatrices, dict[str, Any]]:
    """Return the admissible result with the least peak error, and the parameters that describe it.

    `delays` has each input's delay as a fraction of a sample. The candidates are minimax fits that
    start from the FOH and from the fallback, the fallback itself, and the methods of the catalogue.

    The search runs in units of the signals that equilibrate the channels.
    """
    A, B, C, D = system
    poles = snap_to_imaginary_axis(snap_to_origin(compute_eigenvalues(A) * T))
    target = FitTarget(np.empty(0), poles, 0.0, not any(map(np.iscomplexobj, system)))
    log_peaks = compute_log_peaks(StateSpaceResponse(A * T, B * T, C, D), bands.objective[1])
    nonzero = np.isfinite(log_peaks)
    output_scales, input_scales = map(np.exp, equilibrate_channels(log_peaks))
    system = A, B, C, D = StateSpaceMatrices(
        A, B / input_scales, C / output_scales, D / output_scales / input_scales
    )
    model = StateSpaceResponse(A * T, B * T, C, D)

    def evaluate_log(s: Array) -> Array:
        logs: Array = np.log(model.evaluate_at(s) * nonzero)
        return logs

    limit = compute_log_gain_limit(model, 1.0)
    objective = Objective(evaluate_log, target, bands, np.array(delays), limit, has_zeros=False)

    def build_candidate(result: StateSpaceMatrices, poles: Array) -> Candidate:
        response = StateSpaceResponse(*result, dt=1.0).evaluate
        return Candidate(result, len(result.A), poles, lambda w: np.log(response(w) * nonzero))

    def convert_candidate(scheme: Scheme) -> Candidate:
        assert isinstance(scheme, StateSpaceScheme)
        return build_candidate(scheme.convert_matrices(system, delays), scheme.map_poles(poles))

    def convert_with_allpass(scheme: Scheme, lags: list[float]) -> Candidate:
        assert isinstance(scheme, StateSpaceScheme)
        delay_times = np.array(lags) * T
        images = scheme.map_poles(np.append(poles, -2 * T / delay_times[delay_times > 0]))
        return build_candidate(
            scheme.convert_matrices(_add_pade_delays(system, delay_times)), images
        )

    def fit_candidate(start: Candidate) -> Candidate:
        lag_count = min((selection.max_order - start.order) // len(C), _MAX_LAG_COUNT)
        result = fit_input_matrices(start.result, lag_count, objective, start.poles, nonzero)
        return build_candidate(result, start.poles)

    fallbacks = prepare_fallback(objective, T, convert_with_allpass)
    objective.error_limit.exclude(
        find_noisy_response(model, objective.error_limit.angles, _MAX_NOISE_CHANGE)
    )
    objective.error_limit.constrain_asymptotes(
        fallbacks[0].build().response if fallbacks else objective.evaluate_desired
    )
    foh = registry.bind_method("foh", T, {})[1]
    min_order = len(A) + sum(map(bool, delays))
    for selection in generate_selections(objective, max(min_order, max_order or 0)):
        selection.try_candidate("minimax", {}, lambda: fit_candidate(convert_candidate(foh)))
        for entry in fallbacks:
            if selection.try_candidate(*entry) or selection.error == math.inf:
                # For poles with a large |pT|, Tustin's images give a better fit than e^{pT} does.
                selection.try_candidate("minimax", {}, partial(fit_candidate, entry.build()))
        for name, options, scheme in generate_candidates(selection, T, len(A)):
            if isinstance(scheme, StateSpaceScheme):
                selection.try_candidate(name, options, partial(convert_candidate, scheme))
    (A, B, C, D), parameters = selection.get_result(fallbacks, output_scales * input_scales)
    B, C, D = B * input_scales, C * output_scales, D * output_scales * input_scales
    return StateSpaceMatrices(A, B, C, D), parameters


def _add_pade_delays(system: StateSpaceMatrices, delays: Array) -> StateSpaceMatrices:
    """Return the system with the Padé approximant (1 − sτ/2)/(1 + sτ/2) on each delayed input.

    `delays` has the delays τ. Tustin's rule turns each approximant into a first-order Thiran
    filter.
    """
    A, B, C, D = system
    delayed = delays > 0
    rates, signs = 2 / delays[delayed], np.where(delayed, -1, 1)
    return StateSpaceMatrices(
        np.block([[A, 2 * B[:, delayed]], [np.zeros((len(rates), len(A))), -np.diag(rates)]]),
        np.vstack([B * signs, rates[:, None] * np.eye(len(delays))[delayed]]),
        np.hstack([C, 2 * D[:, delayed]]),
        D * signs,
    )


def fit_input_matrices(
    start: StateSpaceMatrices, lag_count: int, objective: Objective, poles: Array, nonzero: Array
) -> StateSpaceMatrices:
    """Return `start` with B and D changed to minimize the peak error subject to `objective`.

    `poles` are those of `start`. Each output also gets a delay line of `lag_count` states for the
    fit to use. The channels that are false in the mask `nonzero` are zero except for rounding.
    """
    A, B, C, D = _add_delay_lines(start, lag_count)
    grid = objective.build_grid(poles, 0.3)
    constraint_angles, log_tolerances = objective.list_tolerances()
    angles = np.append(grid.angles, constraint_angles)
    x = np.expm1(1j * angles)
    initial = StateSpaceResponse(*start, dt=1.0).evaluate_at(x) * nonzero
    desired = objective.evaluate_desired(angles)
    modes = _select_separate_modes(objective, poles, grid, np.abs(initial - np.exp(desired)))
    updates = []
    for j, reachable in enumerate(_build_krylov_bases(start, objective, poles, modes, nonzero)):
        nonzero_outputs = np.tile(initial[..., j].any(axis=0), lag_count)
        basis = scipy.linalg.block_diag(reachable, np.eye(len(nonzero_outputs))[:, nonzero_outputs])
        no_feedthrough = np.zeros((len(C), basis.shape[1]))
        responses = StateSpaceResponse(A, basis, C, no_feedthrough, dt=1.0).evaluate_at(x)
        columns = responses * x[:, None, None] * nonzero[:, [j]]
        tolerances = np.exp(log_tolerances[..., j])
        update = _fit_input_column(
            objective, grid, j, columns, initial[..., j], desired, tolerances
        )
        updates.append(basis @ update)
    V = np.column_stack(updates)
    return StateSpaceMatrices(A, B + (A - np.eye(len(A))) @ V, C, D + C @ V)


def _add_delay_lines(system: StateSpaceMatrices, lag_count: int) -> StateSpaceMatrices:
    """Return the system with a delay line added to each output. No input drives these lines yet."""
    A, B, C, D = system
    size = lag_count * len(C)
    augmented = scipy.linalg.block_diag(A, np.eye(size, k=len(C)))
    return StateSpaceMatrices(
        augmented, np.pad(B, ((0, size), (0, 0))), np.hstack([C, np.eye(len(C), size)]), D
    )


def _select_separate_modes(
    objective: Objective, poles: Array, grid: BandGrid, errors: Array
) -> Array:
    """Return the indices of the poles that get a basis vector of their own.

    In a small system these are all poles, with each conjugate pair counted once. In a large one
    they are the poles with |pT| > 1 near which the error is largest.
    """
    selected = np.flatnonzero((poles.imag >= 0) | (not objective.target.real))
    if len(poles) <= 2 * _SEPARATE_MODE_COUNT:
        return selected
    selected = np.intersect1d(selected, np.flatnonzero(np.abs(objective.target.poles) > 1))
    distances = np.abs(poles[selected, None] - np.exp(1j * grid.get_band_angles()))
    nearby_errors = errors[grid.inside].max(axis=(1, 2))[distances.argmin(axis=1)]
    indices: Array = selected[np.argsort(-nearby_errors, kind="stable")[:_SEPARATE_MODE_COUNT]]
    return indices


def _build_krylov_bases(
    system: StateSpaceMatrices, objective: Objective, poles: Array, modes: Array, nonzero: Array
) -> list[Array]:
    """Return a basis for each column of V, scaled so that its vectors have similar effects.

    The basis spans (zI − A)⁻¹·b at a set of points z, where b is that input's column of B. It is a
    rational Krylov basis, truncated by an SVD.
    """
    A, B, C, _ = system
    n, x = len(A), np.expm1(1j * objective.screen_angles)
    state_responses = StateSpaceResponse(A, np.eye(n), C, np.zeros((len(C), n)), dt=1.0)
    output_effects = np.abs(state_responses.evaluate_at(x) * x[:, None, None]).max(axis=0)
    min_angle = np.abs(objective.screen_angles[objective.screen_angles != 0]).min()
    rates = np.clip(np.abs(poles - 1), min_angle / 10, 1)
    shifts = np.geomspace(rates.min(initial=1.0) / 3, 3, 16) * np.exp(0.9j)
    shifts = np.append(shifts, (poles - 1 + 0.01 * rates * np.exp(0.3j))[modes])
    states = StateSpaceResponse(A, B, np.eye(n), np.zeros(B.shape), dt=1.0).evaluate_at(shifts).T
    bases = []
    for j, samples in enumerate(states):
        scales = output_effects[nonzero[:, j]].max(axis=0, initial=0)
        samples = samples * find_reachable_states(A, B[:, [j]])[:, None]
        effects = np.linalg.norm(samples * scales[:, None], axis=0)
        samples = samples[:, effects > 0] / effects[effects > 0]
        if objective.target.real:
            samples = np.hstack([samples.real, samples.imag])
        if samples.size:
            _, singular_values, Vh = np.linalg.svd(samples * scales[:, None], full_matrices=False)
            mask = singular_values > _RANK_RTOL * singular_values[0]
            samples = samples @ (Vh[mask].conj().T / singular_values[mask])
        bases.append(samples if objective.target.real else np.hstack([samples, 1j * samples]))
    return bases


class _Residuals(NamedTuple):
    """The errors offset + columns @ coefficients, as a `SeparableModel` without free poles."""

    offset: Array
    columns: Array

    @classmethod
    def from_weights(cls, offset: Array, columns: Array, weights: Array) -> _Residuals:
        """Return the weighted rows, from arrays by point and output. Zero weights are omitted."""
        mask = np.broadcast_to(weights, offset.shape) > 0
        return cls((offset * weights)[mask], (columns * weights[..., None])[mask])

    def select_rows(self, rows: Array) -> _Residuals:
        return _Residuals(self.offset[rows], self.columns[rows])

    def compute_magnitudes(self, coefficients: Array) -> Array:
        magnitudes: Array = np.abs(self.offset + self.columns @ coefficients)
        return magnitudes

    def linearize(self, offsets: Array) -> AffineResponse:
        return AffineResponse(self.offset, self.columns, lambda response: response[:, :0])


def _fit_input_column(
    objective: Objective,
    grid: BandGrid,
    j: int,
    columns: Array,
    initial: Array,
    logs: Array,
    tolerances: Array,
) -> Array:
    """Return the coefficients of the basis for input j.

    `columns` has the responses of the basis vectors, `initial` the response before the fit, and
    `logs` is ln H. Each is evaluated at the angles of `grid`, followed by those at which the
    error is limited to `tolerances`.
    """
    count, inside, constrained = columns.shape[-1], grid.inside, slice(len(grid.angles), None)
    outside, desired = slice(inside.stop, constrained.start), np.exp(logs[..., j])
    errors = initial - desired
    error_scale = float(np.abs(errors[inside]).max())
    if not count or not error_scale > ROUNDING_RTOL * np.abs(desired[inside]).min(axis=0).max():
        return np.zeros(count)
    columns = columns * error_scale
    # Each output has its own scale, so that a small error in one output is not allowed to grow in
    # order to reduce a large error in another.
    unweighted = _Residuals.from_weights(errors[inside], columns[inside], np.ones(1) / error_scale)
    min_error = unweighted.compute_magnitudes(_solve_ridge([unweighted], [1.0])).max() * error_scale
    scales = np.clip(np.abs(errors[inside]).max(axis=0), 1e-3 * min_error, min_error)
    scales = scales * (error_scale / min_error)
    limits = objective.compute_log_hf_limits(grid.angles[grid.outside])[..., j]
    max_gains = np.exp(np.minimum(objective.compute_log_max_gains(logs[outside])[..., 0], limits))
    blocks = [
        _Residuals.from_weights(errors[inside], columns[inside], 1 / scales),
        _Residuals.from_weights(initial[outside], columns[outside], 1.03 / max_gains),
        _Residuals.from_weights(errors[constrained], columns[constrained], 1 / tolerances),
    ]
    coefficients: Array = _solve_minimax(blocks) * error_scale
    return coefficients


def _solve_ridge(blocks: list[_Residuals], weights: list[float]) -> Array:
    """Return the regularized least-squares solution, with one weight for each block."""
    ridge = _RIDGE_WEIGHT * np.eye(blocks[0].columns.shape[1])
    pairs = list(zip(blocks, weights, strict=True))
    rows = [_select_strided_rows(block.columns) * weight for block, weight in pairs]
    offsets = [_select_strided_rows(block.offset) * weight for block, weight in pairs]
    rhs = -np.concatenate([*offsets, np.zeros(len(ridge))])
    return solve_real_least_squares(np.vstack([*rows, ridge]), rhs)


def _select_strided_rows(rows: Array) -> Array:
    """Return rows at a stride that is coprime to 2 and 3, the usual numbers of outputs."""
    return rows[:: 1 + 6 * (len(rows) // (12 * _WORKING_ROW_COUNT))]


def _solve_minimax(blocks: list[_Residuals]) -> Array:
    """Return the coefficients that minimize the peak of blocks[0], with the other blocks under 1.

    The start is a weighted least-squares solution. Then p-norms of increasing p are minimized on a
    working set of rows, to which the rows with the largest errors are added (an exchange method).
    """
    weights = [1.0, 1e-6, 1e-6]
    for _ in range(8):
        coefficients = _solve_ridge(blocks, weights)
        violated = [
            k for k in (1, 2) if blocks[k].compute_magnitudes(coefficients).max(initial=0) > 1
        ]
        if not violated:
            break
        weights = [weight * (10 if k in violated else 1) for k, weight in enumerate(weights)]
    working_sets = [
        np.arange(len(p.offset)) % (len(p.offset) // _WORKING_ROW_COUNT + 1) == 0 for p in blocks
    ]
    start = working_sets, FitParameters(np.empty(0), coefficients), NORM_ORDERS
    return minimize_peak_error(partial(_minimize_norm_by_exchange, blocks), [start])[1].coefficients


def _minimize_norm_by_exchange(
    blocks: list[_Residuals], working_sets: list[Array], params: FitParameters, power: int
) -> OptimizeResult:
    """Minimize the p-norm on the rows in the masks `working_sets`, which are extended in place."""
    for _ in range(_MAX_EXCHANGE_COUNT):
        params, cost = _minimize_norm(
            [*map(_Residuals.select_rows, blocks, working_sets)], params, power
        )
        has_violation = False
        for block, active, limit in zip(blocks, working_sets, (0, 1, 1), strict=True):
            magnitudes = block.compute_magnitudes(params.coefficients)
            active_peak = magnitudes[active].max(initial=limit)
            has_violation |= magnitudes.max(initial=0) > active_peak * (1 + 1 / power)
            active[np.argsort(magnitudes)[-_WORKING_ROW_COUNT // 3 :]] = True
        if not has_violation:
            break
    return OptimizeResult(params, cost)


def _minimize_norm(blocks: list[_Residuals], params: FitParameters, power: int) -> OptimizeResult:
    """Minimize the p-norm of blocks[0], plus penalties on the other blocks and a ridge term."""
    count = len(params.coefficients)
    blocks = [*blocks, _Residuals(np.zeros(count), _RIDGE_WEIGHT * np.eye(count))]
    bounds = np.cumsum([0, *(len(block.offset) for block in blocks)]).tolist()
    errors, gain_limit, error_limit, ridge = map(slice, bounds, bounds[1:])
    residual = make_linear_residual()
    terms = [
        CostTerm(errors, residual, power, 1 / errors.stop, 1e-9),
        CostTerm(gain_limit, residual, max(power, 6), 1.0),
        CostTerm(error_limit, residual, max(power, 6), 1.0),
        CostTerm(ridge, residual, 2, 1.0),
    ]
    model = _Residuals(*map(np.concatenate, zip(*blocks, strict=True)))
    return run_levenberg_marquardt(model, params, terms)
