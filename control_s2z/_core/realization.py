"""One state-space system from the zeros and poles of each channel of a transfer matrix.

A cascade for each channel has a copy of every pole that channels share. Feedback can stabilize only
one copy of a pole, so the copies are merged by the minimal realization that the C generator also
uses. That involves rank decisions, so its response is verified against the channels.
"""

import math
from itertools import chain

import numpy as np
import scipy.linalg

from control_s2z._core.delay import Delay, delay_state_space
from control_s2z._core.rounding import check_overflow
from control_s2z._linalg import modal
from control_s2z._linalg.cascade import join_channels, realize_cascade
from control_s2z._linalg.eigenvalues import CANCELLATION_RTOL
from control_s2z._linalg.frequency_grid import (
    build_frequency_grid,
    find_peak_error,
    find_slowest_rate,
)
from control_s2z._linalg.modal import DeltaMatrix, Mode
from control_s2z._systems import StateSpaceMatrices, ZerosPolesGain, ZpkMatrix
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import StabilityWarning, warn
from control_s2z._utils.tolerances import (
    EPS,
    MIN_DAMPING_RATIO,
    ROUNDING_RTOL,
    WARNING_RTOL,
    ZERO_RTOL,
)
from control_s2z._utils.validation import MAX_STATE_COUNT, Array, check_size_limit

_GRID_POINT_COUNT = 40
_MAX_MERGED_POLE_COUNT = 200
"""With more different poles, merging takes seconds, so it is not done for stable copies alone."""


def realize_discrete(
    channels: ZpkMatrix, delays: list[list[int]] | None = None, continuous: ZpkMatrix | None = None
) -> StateSpaceMatrices:
    """Return a realization of discrete channels that are delayed by `delays` samples.

    `continuous` is the continuous system that was converted. If its channels share a pole that is
    not stable, a `StabilityWarning` is issued if the result has more such states than `continuous`
    needs.
    """
    delays = delays or [[0] * len(row) for row in channels]
    if len(channels) == len(channels[0]) == 1:
        return _check_finite(_realize_delayed(channels[0][0], delays[0][0]))
    rows = [[*zip(*pair, strict=True)] for pair in zip(channels, delays, strict=True)]
    grid = [[_shift_roots(roots, 1.0, 1.0, delay) for roots, delay in row] for row in rows]
    result, is_real = None, all(roots.real for roots in chain(*channels))
    minimal_count = unstable_count = _count_unstable(_list_poles(grid), _get_discrete_margin)
    allowed_count = (
        _count_minimal_unstable(continuous) if continuous and unstable_count > 1 else None
    )
    is_required = unstable_count > 1 and allowed_count != math.inf
    is_shared = is_real and _unify_poles(grid, 2 * EPS)
    if is_shared and (is_required or len({*_list_poles(grid)}) <= _MAX_MERGED_POLE_COUNT):
        layout, modes = modal.realize_with_delays(grid)
        minimal_count = _count_unstable(_list_state_poles(modes), _get_discrete_margin)
        removes_duplicates = is_required and minimal_count < unstable_count
        points = np.expm1(_build_test_points(grid, 3.0))
        is_candidate = removes_duplicates or _has_all_poles(grid, modes)
        if is_candidate and _is_improvement(layout.grid, modes, points, removes_duplicates):
            result, unstable_count = _connect_delays(layout, modes, len(grid[0])), minimal_count
    if is_required and unstable_count > (minimal_count if allowed_count is None else allowed_count):
        _warn_duplicate_poles()
    return _check_finite(
        result or join_channels([[_realize_delayed(*pair) for pair in row] for row in rows])
    )


def realize_continuous(channels: ZpkMatrix) -> StateSpaceMatrices:
    """Return a realization of proper continuous channels."""
    grid, rate = _normalize_continuous(channels)
    if _unify_poles(grid, 0.0) and all(roots.real for roots in chain(*channels)):
        modes, margin = modal.realize_modal(grid, _get_continuous_margin), _get_continuous_margin
        needed_count = _count_unstable(_list_state_poles(modes), margin)
        removes_duplicates = needed_count < _count_unstable(_list_poles(grid), margin)
        if _is_improvement(grid, modes, _build_test_points(grid, 10.0), removes_duplicates):
            A, B, C, D = _join_modes(grid, modes)
            return _check_finite(StateSpaceMatrices(A * rate, B * rate, C, D))
        if removes_duplicates:
            _warn_duplicate_poles()
    parts = [[realize_cascade(roots, discrete=False) for roots in row] for row in channels]
    return _check_finite(join_channels(parts))


def _realize_delayed(roots: ZerosPolesGain, delay: int) -> StateSpaceMatrices:
    check_size_limit(delay, MAX_STATE_COUNT, "with its delay, the result's number of states")
    return delay_state_space(realize_cascade(roots), [Delay(delay)])


def _has_all_poles(grid: DeltaMatrix, modes: list[Mode]) -> bool:
    """Return whether `modes` contain every discrete pole, with the precision that `d2c` needs.

    A pole near z = 0 loses precision in δ = z − 1.
    """
    poles = {*_list_poles(grid)}
    is_accurate = all(ZERO_RTOL * abs(1 + pole) > EPS for pole in poles if pole != -1)
    return is_accurate and poles <= {*_list_state_poles(modes)}


def _shift_roots(
    roots: ZerosPolesGain, dc: float, rate: float, delay: int = 0
) -> modal.DeltaChannel:
    """Return the channel in the variable δ = (x − dc)/rate, where x is s or z."""
    zeros, poles = (
        [root if root.imag else root.real for root in ((part - dc) / rate).tolist()]
        for part in (roots.zeros, roots.poles)
    )
    gain = roots.gain * mp.to_number(rate) ** (len(zeros) - len(poles))
    return modal.DeltaChannel(zeros, poles if gain else [], gain, delay)


def _normalize_continuous(channels: ZpkMatrix) -> tuple[DeltaMatrix, float]:
    """Return the channels in δ = s/rate, and `rate`, a power of two near the fastest pole."""
    fastest = max(np.abs(roots.poles).max(initial=0) for roots in chain(*channels))
    rate = 2.0 ** math.frexp(fastest)[1]
    return [[_shift_roots(roots, 0.0, rate) for roots in row] for row in channels], rate


def _get_continuous_margin(pole: complex) -> float:
    return 0.0 if abs(pole.real) <= MIN_DAMPING_RATIO * abs(pole) else -pole.real


def _get_discrete_margin(pole: complex) -> float:
    return modal.compute_unit_circle_distance(pole) - ROUNDING_RTOL


def _unify_poles(grid: DeltaMatrix, tolerance: float) -> bool:
    """Make poles of different channels equal in place, if they differ only by rounding.

    `tolerance` is their absolute rounding error. Return whether any channels share a pole.
    """
    known: list[complex] = []
    is_shared = False
    for poles in (channel.poles for channel in chain(*grid) if channel.poles):
        if known:
            distances = np.abs(np.subtract.outer(poles, known))
            matches = distances.min(axis=1) <= modal.EQUAL_ROOT_RTOL * np.abs(poles) + tolerance
            for index in np.flatnonzero(matches):
                poles[index], is_shared = known[distances[index].argmin()], True
        known = [*dict.fromkeys(known + poles)]
    return is_shared


def _list_poles(grid: DeltaMatrix) -> list[complex]:
    return [pole for channel in chain(*grid) for pole in channel.poles]


def _list_state_poles(modes: list[Mode]) -> list[complex]:
    return [pole for mode in modes for pole in mode.state_poles]


def _count_unstable(poles: list[complex], get_margin: modal.MarginFunction) -> int:
    """Return the number of poles that are not stable."""
    return sum(get_margin(pole) <= 0 for pole in poles)


def _count_minimal_unstable(channels: ZpkMatrix) -> float:
    """Return how many states of a minimal realization of continuous channels are not stable.

    Return infinity if the channels share no such pole, so that there is nothing to duplicate.
    """
    grid, margin = _normalize_continuous(channels)[0], _get_continuous_margin
    unstable = [
        [c._replace(poles=[pole for pole in c.poles if margin(pole) <= 0]) for c in row]
        for row in grid
    ]
    if not _unify_poles(unstable, 0.0):
        return math.inf
    if not all(roots.real for roots in chain(*channels)):
        return len({*_list_poles(unstable)})
    return _count_unstable(_list_state_poles(modal.realize_modal(grid, margin)), margin)


def _build_test_points(grid: DeltaMatrix, highest: float) -> Array:
    """Return points s or sT along the imaginary axis, slightly offset to avoid undamped poles."""
    roots = np.array([root for c in chain(*grid) for root in c.zeros + c.poles], complex)
    lowest = max(find_slowest_rate(roots) / 10, ZERO_RTOL)
    return build_frequency_grid(lowest, highest, _GRID_POINT_COUNT) * (0.0123 + 1j)


def _is_improvement(
    grid: DeltaMatrix, modes: list[Mode], points: Array, removes_duplicates: bool
) -> bool:
    """Return whether `modes` have fewer states than the cascades, and are accurate at `points`.

    `points` are values of δ. Stable copies only add states, so merging them may change the response
    by rounding only. If `removes_duplicates`, the merge removes copies that are not stable, and may
    change it by `WARNING_RTOL`, provided that the copies are redundant. That always holds for a
    single row or column. Otherwise the error must be under `CANCELLATION_RTOL` of the fractions,
    whose sum can be much smaller.
    """
    if sum(len(mode.F) for mode in modes) >= len(_list_poles(grid)):
        return False
    terms = np.array(
        [np.tile(modal.compute_feedthrough(grid) + 0j, (len(points), 1, 1))]
        + [modal.evaluate_dense_response(mode.F, mode.B, mode.C, points) for mode in modes]
    )
    frequencies = np.abs(points)
    rounding = ZERO_RTOL + EPS / frequencies.min()  # A slow root in z has few digits in δ.
    for i, j in np.ndindex(terms.shape[2:]):
        if not grid[i][j].gain:
            continue
        expected, actual = grid[i][j].evaluate_log(points), terms[..., i, j].sum(axis=0)
        noise = max(rounding, CANCELLATION_RTOL) * np.abs(terms[..., i, j]).sum(axis=0)
        error = find_peak_error(frequencies, expected, np.log(actual)).value
        is_redundant = 1 in terms.shape[2:] or (abs(actual - np.exp(expected)) <= noise).all()
        tolerance = max(rounding, WARNING_RTOL) if removes_duplicates and is_redundant else rounding
        if not error <= tolerance:
            return False
    return True


def _join_modes(grid: DeltaMatrix, modes: list[Mode]) -> StateSpaceMatrices:
    """Return the sum of the partial fractions and the feedthrough, as a system in δ."""
    D = modal.compute_feedthrough(grid)
    return StateSpaceMatrices(
        scipy.linalg.block_diag(np.zeros((0, 0)), *(mode.F for mode in modes)),
        np.vstack([D[:0], *(mode.B for mode in modes)]),
        np.hstack([D[:, :0], *(mode.C for mode in modes)]),
        D,
    )


def _connect_delays(
    layout: modal.DelayLayout, modes: list[Mode], input_count: int
) -> StateSpaceMatrices:
    """Return the discrete system of `modes` between the delay lines of `layout`."""
    F, B, C, D = _join_modes(layout.grid, modes)
    A, B, C, D = delay_state_space(
        StateSpaceMatrices(F + np.eye(len(F)), B, C, D),
        [Delay(tap.delay) for tap in layout.taps],
        [Delay(delay) for delay in layout.output_delays],
    )
    sources = np.eye(input_count)[[tap.source for tap in layout.taps]]
    return StateSpaceMatrices(A, B @ sources, C, D @ sources)


def _check_finite(system: StateSpaceMatrices) -> StateSpaceMatrices:
    check_overflow(*system)
    return system


def _warn_duplicate_poles() -> None:
    warn(
        StabilityWarning(
            "several channels share a pole that is not stable. Converted one by one, they need "
            "more states for it than the system has, and feedback may not stabilize these copies. "
            "Give the system in state space, and use a method that keeps its states, such as 'zoh' "
            "or 'tustin'"
        )
    )
