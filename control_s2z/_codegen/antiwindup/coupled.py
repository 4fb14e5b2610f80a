"""The anti-windup gain of a modal state space, whose outputs may share states.

L is designed on a `WindupModel`, which has only the selected modes, with the DC gain of the others
added to D.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._codegen.antiwindup.poles import build_shared_channel, find_windup_poles
from control_s2z._linalg.modal import (
    RANK_TOLERANCE,
    ZERO_CHANNEL,
    DeltaChannel,
    DeltaMatrix,
    Mode,
    compute_feedthrough,
    compute_unit_circle_distance,
    count_modal_states,
    equilibrate_gains,
    find_equal_root,
    realize_modal,
)
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

_MAX_COMBINATION_COUNT = 256
_TIME_SCALE_SEPARATION = 3.0
_UNLIMITED_NOISE_FACTOR = 100.0
"""The factor on the Kalman measurement noise of an output that was exported without limits."""


def design_coupled_gain(
    modes: list[Mode],
    selected: list[bool],
    grid: DeltaMatrix,
    separate_order: int,
    bounded: list[bool],
) -> tuple[list[Mode], Array, bool]:
    """Return the modes, their gain L, and whether one output's clamp acts on another's states."""
    if len(grid) == 1 and (design := _design_decoupled_gain(grid, count_modal_states(modes))):
        return *design, False
    model = build_windup_model(modes, selected, grid)
    is_separated = has_time_scale_separation(modes, selected, model)
    # An observer-based controller recovers sooner if all of its states are corrected.
    needs_every_mode = count_modal_states(modes) < separate_order and (
        model.has_rolloff or not is_separated
    )
    if needs_every_mode:
        model = build_windup_model(modes, [True] * len(modes), grid)
    if (is_separated or needs_every_mode) and (L := compute_conditioning_gain(model)) is not None:
        return modes, L, True
    if not needs_every_mode and (design := _design_decoupled_gain(grid, count_modal_states(modes))):
        return *design, False
    return modes, compute_kalman_gain(model, bounded), True


def _design_decoupled_gain(grid: DeltaMatrix, order: int) -> tuple[list[Mode], Array] | None:
    """Return the modes and the gain L that give each output its `build_shared_channel` poles.

    The paths from L are realized as further inputs. They need no more states than `order` unless
    the outputs share a pole that winds up, and then there is no such gain.
    """
    tap_count, paths = len(grid[0]), [build_shared_channel(row, True) for row in grid]
    diagonal: list[list[DeltaChannel]] = [[ZERO_CHANNEL] * len(grid) for _ in grid]
    for i, path in enumerate(paths):
        diagonal[i][i] = path
    modes = realize_modal([row + extra for row, extra in zip(grid, diagonal, strict=True)])
    if count_modal_states(modes) != order:
        return None
    L = np.vstack([mode.B[:, tap_count:] for mode in modes])
    return [mode._replace(B=mode.B[:, :tap_count]) for mode in modes], L


class WindupModel(NamedTuple):
    """The modes that L acts on, in units that make the inputs, outputs and states comparable."""

    F: Array
    B: Array
    C: Array
    D: Array
    expansion: Array
    """The matrix that maps these states to all states of the realization."""
    output_scales: Array
    rate: float
    """The typical rate per sample below which these modes dominate their channels."""
    has_rolloff: bool
    """Whether the other modes lower the gain at high frequencies, unlike a derivative."""

    def expand_gain(self, L: Array) -> Array:
        """Return a gain that was designed for this model, for the whole realization."""
        cleaned = np.where(np.abs(L) > ROUNDING_RTOL * np.abs(L).max(), L, 0)
        result: Array = self.expansion @ cleaned / self.output_scales
        return result


def is_windup_mode(mode: Mode, grid: DeltaMatrix) -> bool:
    """Whether the mode is not stable, or winds up in the channel in which it is strongest."""
    i, j = np.unravel_index(mode.magnitudes.argmax(), mode.magnitudes.shape)
    poles = [pole for pole, _ in find_windup_poles(grid[i][j])]
    return any(
        compute_unit_circle_distance(pole) <= 0 or find_equal_root(pole, poles) is not None
        for pole in mode.poles
    )


def has_time_scale_separation(modes: list[Mode], selected: list[bool], model: WindupModel) -> bool:
    """Whether the modes outside the model are fast enough to be replaced by their DC gain.

    That is so for the filters of a PID controller, but seldom for the modes of an observer.
    """
    others = [mode for mode, is_selected in zip(modes, selected, strict=True) if not is_selected]
    if not others:
        return True
    observer_poles = np.linalg.eigvals(
        model.F - _compute_predictor_gain(model, np.ones(len(model.C))) @ model.C
    )
    slowest = min(abs(pole) for mode in others for pole in mode.poles)
    return bool(slowest > _TIME_SCALE_SEPARATION * np.abs(observer_poles).max())


def build_windup_model(modes: list[Mode], selected: list[bool], grid: DeltaMatrix) -> WindupModel:
    D = direct = compute_feedthrough(grid)
    terms = np.abs(D)
    for mode in itertools.compress(modes, np.logical_not(selected)):
        dc_gain = mode.C @ np.linalg.solve(-mode.F, mode.B)
        D, terms = D + dc_gain, terms + np.abs(dc_gain)
    D[np.abs(D) < ROUNDING_RTOL * terms] = 0
    slow = list(itertools.compress(modes, selected))
    F = scipy.linalg.block_diag(*(mode.F for mode in slow))
    B, C = np.vstack([mode.B for mode in slow]), np.hstack([mode.C for mode in slow])

    # The channels are compared at the typical rate below which these modes dominate.
    rates = [entry.rate for row in grid for c in row for entry in find_windup_poles(c)]
    rate = np.exp(np.mean(np.log([rate for rate in rates if rate < 1] or [1.0])))
    states = np.linalg.solve((0.6 + 0.8j) * rate * np.eye(len(F)) - F, B)
    rows, columns = equilibrate_gains(np.abs(D) + np.abs(C) @ np.abs(states))
    B, C, D = B / columns, C / rows[:, None], D / rows[:, None] / columns
    has_rolloff = np.linalg.norm(direct / rows[:, None] / columns) < np.linalg.norm(D)
    observability = np.abs(C) + np.abs(C @ F) / np.abs(F).sum(axis=0).clip(rate)
    scales = 1 / np.where(observability.any(axis=0), observability.max(axis=0), 1)
    state_mask = np.repeat(selected, [len(mode.F) for mode in modes])
    expansion = np.eye(len(state_mask))[:, state_mask] * scales
    F, B, C = F * scales / scales[:, None], B / scales[:, None], C * scales
    return WindupModel(F, B, C, D, expansion, rows, rate, bool(has_rolloff))


def compute_conditioning_gain(model: WindupModel) -> Array | None:
    """Return L = B·D⁺, the gain of the conditioning technique, if that is safe.

    The states then change as if the input had been the nearest one that gives the clamped outputs,
    and the poles move to the controller's zeros. That needs a D of full row rank and stable zeros
    with Re z ≥ 0. No combination of clamped outputs may make a mode grow, either.
    """
    F, B, C, D, *_ = model
    if np.linalg.matrix_rank(D, RANK_TOLERANCE) < len(D):
        return None
    L = B @ np.linalg.pinv(D)
    zeros = np.linalg.eigvals(F - L @ C)
    tolerance = RANK_TOLERANCE * np.abs(zeros).max()
    if zeros.real.min() < -1 or min(map(compute_unit_circle_distance, zeros)) <= tolerance:
        return None
    max_growth = _compute_growth_rate(F) + tolerance
    identity = np.eye(len(C))
    is_enumerable = 2 ** len(C) <= _MAX_COMBINATION_COUNT
    masks = (
        itertools.product([1, 0], repeat=len(C)) if is_enumerable else [*identity, *(1 - identity)]
    )
    if any(_compute_growth_rate(F - (L * np.array(mask)) @ C) > max_growth for mask in masks):
        return None
    return model.expand_gain(L)


def compute_kalman_gain(model: WindupModel, bounded: list[bool]) -> Array:
    """Return the gain of a Kalman predictor, which makes A − L·C stable for every minimal system.

    The inputs are the process noise. The noise of each output is its gain above the model's poles
    and zeros, so the poles move by about that rate. For a PI controller the tracking time is near
    Ti. `bounded` marks the outputs that have finite limits at export.
    """
    for noise_factor in (1.0, _UNLIMITED_NOISE_FACTOR):
        L = _compute_predictor_gain(model, np.where(bounded, 1, noise_factor))
        tolerance = RANK_TOLERANCE * np.abs(L @ model.C).max()
        if not any(bounded) or _compute_growth_rate(model.F - (L * bounded) @ model.C) <= tolerance:
            return model.expand_gain(L)
    raise ValueError(
        "an unstable pole of this system is unobservable from the limited outputs, so anti-windup "
        "cannot keep its states bounded; set finite limits for every output"
    )


def _compute_predictor_gain(model: WindupModel, noise_factor: Array) -> Array:
    F, B, C, D, *_ = model
    A, eye = np.eye(len(F)) + F, np.eye(len(C))
    frequency = _TIME_SCALE_SEPARATION * max(model.rate, np.abs(np.linalg.eigvals(F)).max())
    hf_response = C @ np.linalg.solve(1j * min(frequency, 2.0) * np.eye(len(F)) - F, B) + D
    noise = np.linalg.norm(hf_response, axis=1)
    noise = np.where(noise > 0, noise, 1.0) * noise_factor
    C = C / noise[:, None]
    # A common factor of the states gives both terms of the Riccati equation the same size.
    scale = np.linalg.norm(B) / np.linalg.norm(C)
    try:
        P = scale * scipy.linalg.solve_discrete_are(A.T, C.T * np.sqrt(scale), B @ B.T / scale, eye)
    except np.linalg.LinAlgError, ValueError:
        raise ValueError(
            "the Riccati equation for this system's anti-windup gain is too ill-conditioned; "
            "export it without limits, or each output separately"
        ) from None
    result: Array = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + eye) / noise
    return result


def _compute_growth_rate(F: Array) -> float:
    """Return by how much the largest pole of I + F lies outside the unit circle, or 0."""
    return max(0.0, -min(map(compute_unit_circle_distance, np.linalg.eigvals(F))))
