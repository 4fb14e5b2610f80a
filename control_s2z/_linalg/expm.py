"""Matrix exponentials, Gramians and Lyapunov sums, by scaling and squaring.

`expm` takes one matrix or a stack, and squares a Taylor series. The series is evaluated by the
Paterson–Stockmeyer scheme. scipy's expm is not used, for three reasons. It loops over a stack. It
chooses its degree from the norm, so the tiny entries for a fast-sampled chain of integrators may
have no correct digit. And it rounds slow modes to 1 if there are also stiff ones. Here the degree
is lowered only for dense matrices, and e^X − I is carried through the squarings. The checks for a
loss of accuracy during squaring are this project's own heuristics. The uncoupled blocks of a large
matrix, such as that of a modal model, are processed as stacks of small matrices, which is faster.

Gramians and Lyapunov sums are computed by repeatedly doubling the horizon. A
transition matrix Φ is stored as `delta` = Φ − I, so that no digits are lost at fast sampling. A
Gramian RᵀR is stored as its square-root factor R. The norm of a small difference between two
responses then loses only half as many digits to cancellation.
"""

import math
from bisect import bisect
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dgeqrf

from control_s2z._linalg.balancing import label_components
from control_s2z._utils import lapack
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import PrecisionWarning, warn
from control_s2z._utils.lapack import compute_inf_norm, get_identity, select_matmul
from control_s2z._utils.tolerances import WARNING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array

_MIN_SPLIT_SIZE = 128

MAX_TAYLOR_NORM = 1.5
"""The largest norm for which the Taylor series is summed without scaling and squaring."""
_TAYLOR_DEGREE = 25
_BLOCK_SIZE = 5
_SMALL_MATRIX_SIZE = 12
MULTIPRECISION_SIZE, _MAX_MULTIPRECISION_SIZE = 32, 66
_CHAIN_LENGTH = 6
_BALANCING_NORM = 64
"""Above this norm, check whether balancing gives a smaller norm and so saves squarings."""
_SAFE_NORM = 2.0**20
"""Up to this norm, the powers of X leave half of float64's exponent range for the input columns."""
_NORM_LIMITS = [
    (2.0**-56 * math.factorial(m + 1)) ** (1 / (m - 1))
    for m in range(2 * _BLOCK_SIZE, _TAYLOR_DEGREE, _BLOCK_SIZE)
]
"""For the degrees m = 10, 15 and 20, the norm x up to which x^(m − 1)/(m + 1)! is under ε/16.

That is the first omitted term, relative to the x² with which a hold's second integral starts.
"""
_PERTURBATION_FACTORS = np.array([1, 1 + 2.0**-51])
"""The factors for the actual computation, and for a perturbed one that rounds differently."""
_TRANSIENT_RATIO = 1e6
"""An entry may have lost digits if its peak during squaring is this many times its final value.

An entry that only oscillates seldom ends so far below its peak.
"""
SAFE_DIAGONAL, _DIAGONAL_RATIO = 10.0, 1e3
"""Limits on the diagonal of e^X: an absolute one, and one relative to the spectral radius.

Only growing modes or an ill-conditioned basis can make the diagonal exceed them.
"""
MAX_UNCHECKED_SQUARINGS = 3

SETTLING_TIME_CONSTANTS = 30.0
"""After this many time constants, a mode is taken to have decayed completely."""
_MAX_STEP_NORM = 0.25
_GRAMIAN_TERM_COUNT = 14
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(7)


def find_uncoupled_blocks(A: Array, shared_count: int = 0) -> list[Array]:
    """Return the state indices of the uncoupled blocks of A, with one array for each block size.

    Each array has one row for each block. The list is empty if splitting would save little work.
    `shared_count` is the number of rows and columns that the caller will add to each block.
    """
    n = A.shape[-1]
    if A.ndim > 2 or n <= _MIN_SPLIT_SIZE:
        return []
    adjacency = A != 0
    if np.count_nonzero(adjacency) > n**2 / 8:
        return []
    block = label_components(adjacency, "weak")
    sizes = np.bincount(block)
    if ((sizes + float(shared_count)) ** 3).sum() > (n + shared_count) ** 3 / 16:
        return []
    states = np.argsort(block, kind="stable")
    return [states[sizes[block[states]] == size].reshape(-1, size) for size in np.unique(sizes)]


def expm(X: Array, state_count: int) -> Array:
    """Return e^X for a block triangular X that is nilpotent after `state_count` rows and columns.

    An example is X = [[A, B], [0, 0]]·T, where `state_count` is the number of states. Only the
    leading block determines the number of squarings.
    """
    if X.ndim > 2:
        return _expm_batch(X, state_count)
    A = X[:state_count, :state_count]
    if len(X) > _SMALL_MATRIX_SIZE and (groups := find_uncoupled_blocks(A, len(X) - state_count)):
        return _expm_blockwise(X, state_count, groups)
    norm = compute_inf_norm(A)
    if not math.isfinite(norm):
        raise OverflowError
    is_dense = len(X) > _SMALL_MATRIX_SIZE and 4 * np.count_nonzero(A) > 3 * A.size
    is_large = state_count > MULTIPRECISION_SIZE
    if norm > (_SAFE_NORM if is_dense else _BALANCING_NORM):
        # A long chain of states needs higher powers than the series has, so keep some squarings.
        min_norm = MAX_TAYLOR_NORM * (state_count // _CHAIN_LENGTH)
        norm = min(norm, max(compute_inf_norm(lapack.balance_matrix(A)[0]), min_norm))
    prescaling = math.frexp(norm / _SAFE_NORM)[1] if norm > _SAFE_NORM else 0
    # Rows of zeros stay zero in every power. Leaving them out saves work if there are many inputs.
    has_zero_rows = is_large and 4 * len(X) > 5 * state_count and not X[state_count:].any()
    rows = X[:state_count] if has_zero_rows else X
    powers = _compute_powers(rows * 0.5**prescaling if prescaling else rows)
    if norm > MAX_TAYLOR_NORM or (is_dense and is_large):
        # In an ill-conditioned basis ‖Aᵏ‖^(1/k) can be much less than ‖A‖, and fewer squarings are
        # enough. This is the idea of Al-Mohy and Higham's scaling and squaring algorithm.
        fifth, fourth = powers[-5:-3, :state_count, :state_count]
        power_norm = max(compute_inf_norm(fourth) ** 0.25, compute_inf_norm(fifth) ** 0.2)
        norm = min(norm * 0.5**prescaling, power_norm)
    halvings = math.frexp(norm / MAX_TAYLOR_NORM)[1] if norm > MAX_TAYLOR_NORM else 0
    degree = _TAYLOR_DEGREE
    if is_dense:
        degree = _BLOCK_SIZE * (2 + bisect(_NORM_LIMITS, norm * 0.5**halvings))
    delta = _sum_taylor_series(powers, halvings, degree)
    delta = np.concatenate([delta, X[state_count:]]) if has_zero_rows else delta
    result = _square_repeatedly(X, delta, prescaling + halvings)
    # If the diagonal is much larger than the eigenvalues, its entries cancel, and even their
    # rounding errors change the eigenvalues.
    diagonal_peak = abs(result.diagonal()).max() / _DIAGONAL_RATIO if is_large else 0
    if diagonal_peak > 1 and diagonal_peak > abs(lapack.eigvals(result)).max():
        _warn_ill_conditioned()
    return result


def _expm_batch(X: Array, state_count: int) -> Array:
    """Return e^X for a stack. Matrices are grouped by their number of squarings."""
    A = X[..., :state_count, :state_count]
    norms = np.sqrt(np.einsum("...ij,...ij->...", A, A.conj()).real)
    counts = np.where(np.isfinite(norms), np.frexp(np.maximum(norms / MAX_TAYLOR_NORM, 0.5))[1], -1)
    if not counts.any():
        return _square_repeatedly(X, expm1_taylor(X), 0)
    result = np.empty_like(X)
    for count in np.unique(counts).tolist():
        mask = counts == count
        group = X[mask]
        if count < 0:
            result[mask] = [expm(matrix, state_count) for matrix in group]
        else:
            result[mask] = _square_repeatedly(group, expm1_taylor(group * 0.5**count), count)
    return result


def _expm_blockwise(X: Array, state_count: int, groups: list[Array]) -> Array:
    """Return e^X for uncoupled blocks, as stacks of small matrices that share the last rows."""
    result, shared = np.zeros_like(X), np.arange(state_count, len(X))
    for states in groups:
        index = np.hstack([states, np.broadcast_to(shared, (len(states), len(shared)))])
        entries = index[:, :, None], index[:, None, :]
        result[entries] = expm(X[entries], states.shape[1])
    return result


def _square_repeatedly(X: Array, delta: Array, squarings: int) -> Array:
    """Return e^X, from delta = e^(X/2^squarings) − I."""
    if squarings > MAX_UNCHECKED_SQUARINGS:
        return _square_checked(X, delta, squarings)
    result: Array = delta + get_identity(X.shape[-1])
    for _ in range(squarings):
        result = select_matmul(X)(result, result)
    return result


def _square_checked(X: Array, delta: Array, squarings: int) -> Array:
    """Return e^X like `_square_repeatedly`, and recompute it in multiprecision if digits were lost.

    The rounding errors are proportional to the largest intermediate values, which can be much
    larger than the result. They are estimated by squaring a slightly perturbed copy too. That
    estimate does not depend on the scaling of the states.
    """
    if X.shape[-1] > MULTIPRECISION_SIZE:
        return _square_checked_large(X, delta, squarings)
    deltas = np.multiply.outer(_PERTURBATION_FACTORS, delta)
    squares = [*islice(iter_squares(deltas), squarings + 1)]
    result: Array = squares[-1][0]
    magnitudes = abs(result)
    is_inaccurate = abs(squares[-1][1] - result) > ZERO_RTOL * magnitudes
    if np.count_nonzero(is_inaccurate):
        peaks = np.abs(squares).max(axis=(0, 1))
        is_inaccurate = (is_inaccurate & (peaks > _TRANSIENT_RATIO * magnitudes)).any(axis=(-2, -1))
        diagonal_peak = np.einsum("...ii->...i", peaks).max(axis=-1)
        is_inaccurate |= _estimate_diagonal_error(result, squares[-1][1], diagonal_peak) > ZERO_RTOL
        for index in map(tuple, np.argwhere(is_inaccurate)):
            result[index] = _expm_multiprecision(X[index], squarings)
    return result


def _square_checked_large(X: Array, delta: Array, squarings: int) -> Array:
    """Return e^X like `_square_checked`, but square the perturbed copy only if the diagonal grows.

    That happens for a companion matrix of high order. If the matrix is too large for
    multiprecision, a loss of digits causes a warning.
    """
    diagonal_peak = np.zeros(X.shape[:-2])
    for result in islice(iter_squares(delta), squarings + 1):
        diagonal_peak = np.fmax(diagonal_peak, abs(np.einsum("...ii->...i", result)).max(axis=-1))
    if diagonal_peak.max() <= SAFE_DIAGONAL:
        return result
    perturbed = next(islice(iter_squares(delta * _PERTURBATION_FACTORS[1]), squarings, None))
    errors = _estimate_diagonal_error(result, perturbed, diagonal_peak)
    if X.shape[-1] <= _MAX_MULTIPRECISION_SIZE:
        for index in map(tuple, np.argwhere(errors > ZERO_RTOL)):
            result[index] = _expm_multiprecision(X[index], squarings)
    elif errors.max() > WARNING_RTOL / 1000:
        _warn_ill_conditioned()
    return result


def _warn_ill_conditioned() -> None:
    """Warn that squaring has lost digits in a matrix that is too large for multiprecision."""
    message = (
        "this state-space realization is too ill-conditioned for an accurate matrix exponential "
        "in float64, as is typical of a companion form of high order; give the system as zeros "
        "and poles"
    )
    warn(PrecisionWarning(message))


def _estimate_diagonal_error(result: Array, perturbed: Array, diagonal_peak: Array) -> Array:
    """Return the largest difference between the diagonals, relative to `diagonal_peak`.

    It is 0 if that peak is small. Only diagonals are used, because a scaling of the states does not
    change them.
    """
    difference = abs(np.einsum("...ii->...i", perturbed - result)).max(axis=-1)
    relative_error = np.nan_to_num(difference / diagonal_peak, nan=1.0)
    errors: Array = np.where(diagonal_peak > SAFE_DIAGONAL, relative_error, 0.0)
    return errors


def _expm_multiprecision(X: Array, squarings: int) -> Array:
    """Return e^X by scaling and squaring in multiprecision, rounded to float64."""
    with mp.precision(100 + squarings):
        # Twelve more halvings make 16 terms of the series enough.
        scaled_X = np.reshape(mp.to_numbers(X.ravel()), X.shape) * mp.ONE / 2 ** (squarings + 12)
        result = eye = np.eye(len(X), dtype=int).astype(object)
        for k in range(16, 0, -1):
            result = eye + scaled_X.dot(result) / k
        for _ in range(squarings + 12):
            result = result.dot(result)
    return np.reshape([*map(mp.to_float, result.flat)], X.shape)


def expm1_taylor(X: Array) -> Array:
    """Return e^X − I by its Taylor series, for a norm up to `MAX_TAYLOR_NORM`."""
    return _sum_taylor_series(_compute_powers(X), 0, _TAYLOR_DEGREE)


def _compute_powers(X: Array) -> Array:
    """Return X⁵, ..., X², X. For one small matrix, return X²⁴, ..., X², X.

    If X has more columns than rows, its missing last rows are zero.
    """
    n, matmul = X.shape[-2], select_matmul(X)
    if X.ndim == 2 and 0 < n <= _SMALL_MATRIX_SIZE:
        # The overhead of a call dominates here, so each product computes many powers at once.
        rows = np.empty((24 * n, n), X.dtype)
        rows[-n:] = X
        for size in (n, 2 * n, 4 * n, 8 * n):
            rows[-size:].dot(rows[-size : n - size or None], rows[-2 * size : -size])
        rows[-8 * n :].dot(rows[8 * n : 9 * n], rows[: 8 * n])
        return rows.reshape(24, n, n)
    powers = np.empty((_BLOCK_SIZE, *X.shape), X.dtype)
    powers[-1] = X
    for k in range(_BLOCK_SIZE - 1, 0, -1):
        matmul(powers[k, ..., :n], X, powers[k - 1])
    return powers


@lru_cache(maxsize=256)
def _compute_taylor_weights(width: int, halvings: int, degree: int) -> Array:
    """Return the Taylor coefficients of e^(x/2^halvings) − 1, highest first, in rows of `width`."""
    exponents = range(degree - degree % width, 0, -1)
    return np.reshape([0.5 ** (halvings * k) / math.factorial(k) for k in exponents], (-1, width))


def _sum_taylor_series(powers: Array, halvings: int, degree: int) -> Array:
    """Return e^(X/2^halvings) − I from the powers of X, by the Paterson–Stockmeyer scheme."""
    weights = _compute_taylor_weights(len(powers), halvings, degree)
    blocks = weights.dot(powers.reshape(len(powers), -1)).reshape(len(weights), *powers.shape[1:])
    result: Array = blocks[0]
    for k in range(1, len(blocks)):
        result = select_matmul(result)(result[..., : result.shape[-2]], powers[0], powers[k])
        result += blocks[k]
    return result


def iter_squares(delta: Array) -> Iterator[Array]:
    """Yield e^X, e^(2X), e^(4X) and so on, from delta = e^X − I.

    A diagonal entry is stored as its difference from 1 until it falls below 1/2, and then as
    itself. So both the decay rate of a slow mode and the tiny value of a fast mode keep their
    relative accuracy.
    """
    offset, n, matmul = delta.copy(), delta.shape[-1], select_matmul(delta)
    ones, eye, weights = np.ones(offset.shape[:-1]), get_identity(n), np.full((1, 1), 2.0)
    while True:
        yield offset + eye
        diagonal = offset.reshape(*offset.shape[:-2], n * n)[..., :: n + 1]
        decayed = ones * diagonal.real < -0.5
        if np.count_nonzero(decayed):
            diagonal += decayed
            ones -= decayed
            eye = ones[..., None] * get_identity(n)
            weights = ones[..., :, None] + ones[..., None, :]
        offset = matmul(offset, offset) + weights * offset


def iter_doubled_deltas(delta: Array) -> Iterator[Array]:
    """Yield Φ − I, Φ² − I, Φ⁴ − I and so on, from delta = Φ − I."""
    while True:
        yield delta
        delta = delta.dot(delta) + 2 * delta


def count_settling_doublings(decay: float, state_count: int) -> int:
    """Return the number of doublings after which modes with −ln|z| ≥ `decay` have settled.

    One more step is allowed for each of the `state_count` states, because they may form a delay
    line.
    """
    return math.ceil(math.log2(SETTLING_TIME_CONSTANTS / decay + state_count + 1))


@lru_cache(maxsize=64)
def _build_upper_mask(size: int) -> Array:
    return np.triu(np.ones((size, size), bool))


def compute_triangular_factor(rows: Array) -> Array:
    """Return R with RᵀR = rowsᵀ·rows and no more rows than columns, by QR factorization."""
    size = rows.shape[1]
    if len(rows) <= size:
        return rows
    result: Array = dgeqrf(rows)[0][:size] * _build_upper_mask(size)
    return result


def compute_lyapunov_factor(rows: Array, deltas: list[Array]) -> Array:
    """Return R with RᵀR = Σ (rows·Φᵏ)ᵀ(rows·Φᵏ), summed over 0 ≤ k < 2^len(deltas).

    `deltas` are the first values of `iter_doubled_deltas`. This is the squared Smith iteration in
    square-root form.
    """
    for delta in deltas:
        rows = compute_triangular_factor(np.concatenate([rows, rows + rows.dot(delta)]))
    return rows


def integrate_gramian(A: Array, C: Array, time: float) -> tuple[Array, Array]:
    """Return e^(A·time) − I, and R for which |Rx|² = ∫|C·e^(At)·x|² dt from 0 to `time`.

    Both are computed over a short step, by a Taylor series and Gauss–Legendre quadrature, and are
    then extended by doubling.
    """
    # A constant state is an input. Its scale does not affect the convergence of the series.
    is_dynamic = A.any(axis=1)
    norm = float(np.abs(A[np.ix_(is_dynamic, is_dynamic)]).sum(axis=0).max(initial=0.0)) * time
    count = math.ceil(math.log2(max(norm / _MAX_STEP_NORM, 1.0)))
    step = time / 2.0**count
    term, delta, output_terms = np.eye(len(A)), np.zeros(A.shape), [C]
    for k in range(1, _GRAMIAN_TERM_COUNT):
        term = term @ A * (step / k)
        delta += term
        output_terms.append(C @ term)
    # The step is so short that the quadrature error is below the rounding error.
    powers = np.vander((_GAUSS_NODES + 1) / 2, _GRAMIAN_TERM_COUNT, increasing=True)
    rows = np.tensordot(np.sqrt(_GAUSS_WEIGHTS * step / 2)[:, None] * powers, output_terms, 1)
    *deltas, last = islice(iter_doubled_deltas(delta), count + 1)
    return last, compute_lyapunov_factor(np.concatenate(rows), deltas)


def compute_transition_delta(A: Array, time: float) -> Array:
    """Return e^(A·time) − I."""
    return integrate_gramian(A, np.zeros((0, len(A))), time)[0]


def propagate_states(delta: Array, start: Array, count: int) -> Array:
    """Return Φᵏ·start for 0 ≤ k < count, with k on the first axis."""
    states, deltas = start[None], iter_doubled_deltas(delta)
    while len(states) < count:
        states = np.concatenate([states, states + next(deltas) @ states])
    return states[:count]
