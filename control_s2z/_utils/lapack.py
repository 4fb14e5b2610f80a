"""Low-overhead dense linear algebra.

For a small matrix, numpy's argument handling costs several times the arithmetic. These functions
therefore call LAPACK directly for one matrix, and numpy for a stack.
"""

import cmath
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from control_s2z._utils.validation import Array, is_all_finite

_MAX_STACK_ELEMENT_COUNT = 2**20
"""Above this many entries, `solve_resolvent` saves memory by solving for one point at a time."""

_QR_BLOCK_SIZE = 16


@lru_cache(maxsize=16)
def _get_cached_identity(n: int) -> Array:
    eye = np.eye(n)
    eye.flags.writeable = False
    return eye


def get_identity(n: int) -> Array:
    """Return the n×n identity matrix. It may be shared, so it must not be modified."""
    return _get_cached_identity(n) if n <= 64 else np.eye(n)


def select_matmul(matrix: Array) -> Callable[..., Array]:
    """Return the fastest matrix product function for arrays with as many axes as `matrix`."""
    return np.ndarray.dot if matrix.ndim == 2 else np.matmul


def compute_inf_norm(matrix: Array) -> float:
    """Return the ∞-norm of one matrix, which is the largest sum of absolute values in a row."""
    norm: float = (lapack.zlange if matrix.dtype.kind == "c" else lapack.dlange)("1", matrix.T)
    return norm


def invert_matrix(matrix: Array) -> Array:
    """Return the inverse. Raise numpy's LinAlgError if a matrix is exactly singular."""
    if matrix.ndim > 2 or matrix.dtype.kind == "c" or not 0 < len(matrix) <= 32:
        return np.linalg.inv(matrix)
    factors, pivots, singular = lapack.dgetrf(matrix)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    result: Array = lapack.dgetri(factors, pivots)[0]
    return result


def is_norm_below(matrix: Array, limit: float) -> bool:
    """Return whether one real matrix M has ‖M‖₂ < limit: limit²·I − MᵀM has a Cholesky factor."""
    gram = blas.dsyrk(-1.0, matrix.T)
    gram.ravel("K")[:: len(gram) + 1] += limit**2
    factor, failed = lapack.dpotrf(gram, 0, 0, 1)
    return not failed and is_all_finite(factor)


def has_cholesky_factor(matrix: Array) -> bool:
    """Return whether one real matrix is symmetric to rounding and has a Cholesky factor.

    The diagonal is first increased by a relative 1e-9, so that a singular covariance passes too.
    """
    shifted = matrix.T.copy()
    if matrix.dtype.kind == "c" or (
        np.count_nonzero(matrix != shifted) and (abs(matrix - shifted) > 1e-9 * abs(matrix)).any()
    ):
        return False
    diagonal = shifted.ravel()[:: len(matrix) + 1]
    diagonal[:] = [value * (1 + 1e-9) or 5e-324 for value in diagonal.tolist()]
    factor, failed = lapack.dpotrf(shifted.T, 0, 0, 1)
    return not failed and is_all_finite(factor)


def solve_resolvent(A: Array, B: Array, points: Array) -> Array:
    """Return (xI − A)⁻¹B for each x in `points`, along the first axis, by dense LU solves."""
    eye = get_identity(len(A))
    if len(points) * A.size > _MAX_STACK_ELEMENT_COUNT:
        return np.array([np.linalg.solve(x * eye - A, B) for x in points])
    return np.linalg.solve(points[:, None, None] * eye - A, B)


def balance_matrix(matrix: Array) -> tuple[Array, Array]:
    """Return S⁻¹·matrix·S and the diagonal of S, by LAPACK's gebal without permutation."""
    gebal = lapack.zgebal if matrix.dtype.kind == "c" else lapack.dgebal
    result, _, _, scale, _ = gebal(matrix, 1, 0)
    return result, scale


def eigvals(matrix: Array) -> Array:
    """Return the eigenvalues as a complex array. Raise OverflowError if an entry is not finite."""
    if not is_all_finite(matrix):
        raise OverflowError
    if matrix.ndim == 2 and matrix.dtype.kind == "f" and 0 < len(matrix) <= 32:
        real, imag, _, _, failed = lapack.dgeev(matrix, 0, 0)
        if not failed:
            values: Array = real.astype(complex)
            values.imag = imag
            return values
    return np.linalg.eigvals(matrix)


def find_companion_roots(tail: Sequence[complex]) -> list[complex]:
    """Return the roots of xⁿ + tail[0]·xⁿ⁻¹ + ... + tail[n − 1], computed in float64.

    They are the eigenvalues of the companion matrix, or come from a formula if n ≤ 2.
    """
    n = len(tail)
    if not all(map(cmath.isfinite, tail)):
        raise OverflowError
    if n < 2:
        return [complex(-c) for c in tail]
    real = type(tail[0]) is float
    if n == 2 and real and 1e-290 < abs(tail[0] * tail[0]) + abs(tail[1]) < 1e290:
        middle = tail[0].real / -2
        half_gap = cmath.sqrt(middle * middle - tail[1])
        larger = middle + half_gap if middle > 0 else middle - half_gap
        return [larger, larger.conjugate() if half_gap.imag else tail[1] / larger]
    entries = np.zeros(n * n, type(tail[0]))
    entries[:n], entries[n :: n + 1] = [-c for c in tail], 1
    matrix = entries.reshape(n, n)
    if real and n <= 32:
        real_parts, imag_parts, _, _, failed = lapack.dgeev(matrix, 0, 0)
        if not failed:
            return [*map(complex, real_parts.tolist(), imag_parts.tolist())]
    roots: list[complex] = eigvals(matrix).tolist()
    return roots


def solve_least_squares(matrix: Array, rhs: Array, rcond: float) -> Array:
    """Return the x of least norm that minimizes ‖matrix·x − rhs‖₂, for real data.

    The rank is determined by QR factorization with column pivoting (LAPACK's gelsy), with `rcond`
    as the smallest accepted reciprocal condition number. Pivoting is slow, so it is applied only to
    the triangular factor of a QR factorization without pivoting.
    """
    row_count, column_count = matrix.shape
    augmented = np.zeros((max(row_count, column_count + 1), column_count + 1), order="F")
    augmented[:row_count, :column_count], augmented[:row_count, column_count] = matrix, rhs
    factors = lapack.dgeqrt(min(_QR_BLOCK_SIZE, column_count), augmented, overwrite_a=True)[0]
    upper = np.triu(factors[:column_count])
    pivots, work_size = np.zeros(column_count, np.int32), 4 * _QR_BLOCK_SIZE * (column_count + 1)
    solution: Array = lapack.dgelsy(upper[:, :-1], upper[:, -1], pivots, rcond, work_size)[1]
    return solution
