"""The graph structure of a state-space system, and the balancing of its states.

The graph has an edge from state j to state i if A[i, j] is not 0.

Balancing is a diagonal scaling of the states that gives the rows and columns of A similar norms.
After it, pivots and norms do not depend on the units that the user chose for the states. The scales
are powers of two, so scaling and unscaling cause no rounding error. The basic step is LAPACK's
gebal. The refinements for long chains of states are this project's own heuristics.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.lapack import balance_matrix, compute_inf_norm, get_identity
from control_s2z._utils.validation import Array

_UNBALANCED_RATIO = 4.0
"""Balancing is skipped unless the scales differ by at least this ratio."""
_GRADED_RATIO = 16.0
"""If the scales differ by this ratio, even a dense matrix may need the refinement for chains.

An example is a function of a companion matrix.
"""
MAX_UNREFINED_STATE_COUNT = 6
"""Up to this many states, LAPACK's balancing needs no refinement."""
_MAX_REFINED_STATE_COUNT = 100
_PRECHECK_STATE_COUNT = 32
"""Above this many states, it saves time to test whether A is balanced before calling LAPACK."""
_REFINING_POWER = 8
_MAX_NEWTON_STEP_COUNT = 12


def find_reachable_states(A: Array, B: Array) -> Array:
    """Return a mask of the states to which there is a path from an input.

    For Aᵀ and Cᵀ, it marks the states from which there is a path to an output.
    """
    adjacency = A != 0
    visited: Array = (B != 0).any(axis=1)
    frontier = visited
    while frontier.any():
        frontier = adjacency[:, frontier].any(axis=1) & ~visited
        visited = visited | frontier
    return visited


def label_components(adjacency: Array, connection: Literal["weak", "strong"]) -> Array:
    """Return the index of each state's connected component, from the mask of nonzero entries."""
    # scipy's own conversion of a dense matrix takes several times as long.
    columns = np.flatnonzero(adjacency) % len(adjacency)
    row_starts = np.append(0, np.count_nonzero(adjacency, axis=1).cumsum())
    graph = csr_array((np.ones(len(columns)), columns, row_starts), adjacency.shape)
    labels: Array = connected_components(graph, connection=connection)[1]
    return labels


def find_strong_components(A: Array) -> list[Array]:
    """Return the state indices of each strongly connected component of the graph of A.

    The eigenvalues of A are those of the diagonal blocks that belong to the components.
    """
    if not len(A):
        return []
    if A.all():
        return [np.arange(len(A))]
    labels = label_components(A != 0, "strong")
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def find_triangular_order(A: Array) -> Array:
    """Return an order of the states in which A is block upper triangular."""
    groups = find_strong_components(A)
    if len(groups) < 2:
        return np.arange(len(A))
    reachable_counts = [
        find_reachable_states(A, np.isin(np.arange(len(A)), group)[:, None]).sum()
        for group in groups
    ]
    return np.concatenate([groups[k] for k in np.argsort(reachable_counts, kind="stable")])


def select_states(system: StateSpaceMatrices, states: Array) -> StateSpaceMatrices:
    """Return the subsystem with the state indices `states`, in that order."""
    A, B, C, D = system
    return StateSpaceMatrices(A[np.ix_(states, states)], B[states], C[:, states], D)


def apply_balanced(
    convert: Callable[[StateSpaceMatrices], StateSpaceMatrices],
    system: StateSpaceMatrices,
    T: float | Array,
) -> StateSpaceMatrices:
    """Apply `convert` to the balanced system, and return its result in the original units.

    The result must begin with the system's states. Any further states are not rescaled.
    """
    scale = compute_balancing_scales(system.A, 1 / T)
    if scale is None:
        return convert(system)
    result = convert(scale_states(system, 1 / scale))
    padding = np.ones((*scale.shape[:-1], result.A.shape[-1] - scale.shape[-1]))
    return scale_states(result, np.concatenate([scale, padding], axis=-1))


def compute_balancing_scales(A: Array, rate: float | Array) -> Array | None:
    """Return the diagonal of S for which S⁻¹AS is balanced, or None if no scaling is needed.

    A is one matrix or a stack. Entries well below `rate`, which is typically 1/T, need not be made
    smaller. `rate` also determines the size of one-way couplings, as in a chain of integrators,
    which have no opposite entry to be balanced against.
    """
    if A.ndim > 2:
        return _compute_batch_scales(A, np.asarray(rate))
    if len(A) > _PRECHECK_STATE_COUNT:
        scales = _compute_batch_scales(A[None], np.asarray(rate))
        return None if scales is None else scales[0]
    if len(A) < 2 or 2 * compute_inf_norm(A) <= rate:
        return None
    scale = _compute_gebal_scales(np.abs(A) + rate / 8 * get_identity(len(A)))
    return scale if _exceeds_ratio(scale) else None


def _exceeds_ratio(scale: Array, ratio: float = _UNBALANCED_RATIO) -> bool:
    """Return whether the largest scale is at least `ratio` times the smallest."""
    magnitudes: list[float] = scale.tolist()
    return max(magnitudes) >= ratio * min(magnitudes)


def _compute_gebal_scales(magnitudes: Array) -> Array:
    """Return the balancing scales for a matrix of absolute values.

    LAPACK stops when neighbouring states are balanced within a factor of about 2, and along a chain
    these factors multiply. So it is run again on the entries raised to the power 8, which reduces
    that factor to 2^(1/8).
    """
    magnitudes, scale = balance_matrix(magnitudes)
    if len(magnitudes) <= MAX_UNREFINED_STATE_COUNT:
        return scale
    is_dense = 2 * np.count_nonzero(magnitudes) > magnitudes.size
    is_large = len(magnitudes) > _MAX_REFINED_STATE_COUNT
    if (is_large or is_dense) and not _exceeds_ratio(scale, _GRADED_RATIO):
        return scale
    normalized = magnitudes * (2.0**40 / (magnitudes.max() or 1.0))
    refinement = balance_matrix(normalized**_REFINING_POWER)[1]
    return _exponents_to_scales(np.log2(scale) + np.log2(refinement) / _REFINING_POWER)


def _exponents_to_scales(exponents: Array) -> Array:
    """Return 2^exponents, centred, rounded and clipped so that every ratio fits in float64."""
    centred = exponents - (exponents.max() + exponents.min()) // 2
    powers: Array = 2.0 ** np.round(centred).clip(-500, 500)
    return powers


def compute_newton_scales(A: Array, rate: float) -> Array:
    """Return accurate balancing scales, as needed before a Schur decomposition mixes all states.

    LAPACK's iteration stalls on a long chain of states, such as a discretized rod. So its result is
    refined by Newton's method, which minimizes the sum of the squared off-diagonal entries over the
    logarithms of the scales. `rate` is as in `compute_balancing_scales`.
    """
    n = len(A)
    initial_scales = _compute_gebal_scales(np.abs(A) + rate * get_identity(n)) if n else np.ones(0)
    if n <= MAX_UNREFINED_STATE_COUNT:
        return initial_scales
    # Leave out couplings between strongly connected components. Scaling can make them arbitrarily
    # small, so there would be no minimum.
    same_component = np.zeros((n, n), bool)
    for component in find_strong_components(A):
        same_component[np.ix_(component, component)] = True
    ratios = initial_scales / initial_scales[:, None]
    magnitudes = np.abs(A) * (same_component - get_identity(n)) * ratios
    squares, logs = (magnitudes / (magnitudes.max() or 1.0)) ** 2, np.zeros(n)
    for _ in range(_MAX_NEWTON_STEP_COUNT):
        weights = squares * np.exp(2 * (logs - logs[:, None]).clip(max=300))
        symmetric = weights + weights.T
        laplacian = np.diag(symmetric.sum(axis=1) * (1 + 1e-8) + 1e-200) - symmetric
        step = np.linalg.solve(laplacian, weights.sum(axis=1) - weights.sum(axis=0)) / 2
        logs += step
        if np.ptp(step) < 0.6:
            break
    return _exponents_to_scales(np.log2(initial_scales) + logs / np.log(2))


def _compute_batch_scales(A: Array, rate: Array) -> Array | None:
    """Return the scales for a stack of matrices, or None if all of them are balanced.

    LAPACK takes one matrix at a time, so it is called only for the unbalanced ones.
    """
    magnitudes, n = np.abs(A), A.shape[-1]
    rows = np.einsum("kij->ki", magnitudes) + rate[..., None]
    columns = np.einsum("kij->kj", magnitudes) + rate[..., None]
    min_norms = np.minimum(rows, columns)
    # Use a stricter limit for chains. Small imbalances accumulate along a chain, and a row exchange
    # in a chain of integrators would move their poles away from z = 1.
    is_chain = n > MAX_UNREFINED_STATE_COUNT or min_norms == rate[..., None]
    max_ratios = np.where(is_chain, _UNBALANCED_RATIO / 2, _UNBALANCED_RATIO)
    unbalanced = np.maximum(rows, columns) > max_ratios * min_norms
    if not unbalanced.any():
        return None
    mask = unbalanced.any(axis=1)
    floor = np.broadcast_to(rate / 8, len(A))[mask, None, None] * get_identity(n)
    scale = np.ones(rows.shape)
    scale[mask] = [*map(_compute_gebal_scales, magnitudes[mask] + floor)]
    return scale


def scale_states(system: StateSpaceMatrices, scale: Array) -> StateSpaceMatrices:
    """Return (SAS⁻¹, SB, CS⁻¹, D) for S = diag(scale), which multiplies each state by its scale."""
    A, B, C, D = system
    rows, columns = scale[..., :, None], scale[..., None, :]
    return StateSpaceMatrices(A * (rows / columns), B * rows, C / columns, D)
