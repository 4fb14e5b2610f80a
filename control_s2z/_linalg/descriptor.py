"""Reduction of a descriptor system, E·x' = A·x + B·u, to standard state space.

Block Gaussian elimination alternates between two steps until E is regular. It combines equations so
that rows of E become zero, and it solves those algebraic equations for as many variables. A solved
variable that has a derivative introduces a derivative of the input, so B and D become polynomials
in s. The system is proper if the powers of s cancel in the end.

A tolerance relative to the norm cannot decide ranks, since a circuit's entries span twenty orders
of magnitude. Every rank is therefore decided by running error analysis: `UncertainMatrix` estimates
the rounding error of each entry. The estimate separates a small value from the remainder of a
cancellation. It scales with its entry, so that decision does not depend on the units of the rows
and columns. A few random rounding errors are propagated to first order. Unlike a bound, they cancel
where the true errors do.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from control_s2z._linalg.balancing import compute_newton_scales
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import Array

_SAMPLE_COUNT = 3
"""With three samples, the estimate is 1,000 times too small for about one entry in 10⁹."""
CANCELLATION_THRESHOLD = 256
"""A value counts as 0 up to this multiple of its estimated error: about 13 digits cancel."""

_SCALING_SWEEP_COUNT = 100
_PIVOT_RATIO = 1e-3
"""The smallest pivot of one elimination step, relative to the largest."""


@dataclass(frozen=True)
class UncertainMatrix:
    """A real matrix, with samples of its error in units of ε.

    `errors` is indexed by sample, row and column. It is float32 to save memory, so the entries of
    `value` must be scaled to that range.
    """

    value: Array
    errors: Array
    rng: np.random.Generator

    @classmethod
    def from_rounded(cls, value: Array, rng: np.random.Generator) -> Self:
        """Return a matrix whose entries have relative errors of about ε."""
        matrix = cls(value, np.zeros((_SAMPLE_COUNT, *value.shape), np.float32), rng)
        for error in matrix.errors:
            error += matrix._draw_errors(value)
        return matrix

    def _draw_errors(self, magnitudes: Array) -> Array:
        errors = self.rng.uniform(-1, 1, magnitudes.shape)
        errors *= magnitudes
        return errors

    def __getitem__(self, index: tuple[Any, ...]) -> Self:
        return replace(self, value=self.value[index], errors=self.errors[:, *index])

    def __setitem__(self, index: tuple[Any, ...], other: UncertainMatrix) -> None:
        self.value[index], self.errors[:, *index] = other.value, other.errors

    def __neg__(self) -> Self:
        return replace(self, value=-self.value, errors=-self.errors)

    def transpose(self) -> Self:
        """Return a transposed view."""
        return replace(self, value=self.value.T, errors=self.errors.mT)

    def append_zero_columns(self, count: int) -> Self:
        """Return a copy with `count` more columns, which are exactly 0."""
        padding = (0, 0), (0, 0), (0, count)
        value, errors = np.pad(self.value, padding[1:]), np.pad(self.errors, padding)
        return replace(self, value=value, errors=errors)

    def estimate_errors(self) -> Array:
        """Return the estimated absolute error of each entry."""
        errors: Array = np.multiply(np.hypot.reduce(self.errors), EPS, dtype=float)
        return errors

    def flush_noise(self, threshold: float) -> Self:
        """Set entries up to `threshold` times their estimated error to 0, and return self."""
        self.value[np.abs(self.value) <= threshold * self.estimate_errors()] = 0
        return self

    def subtract_product(self, left: UncertainMatrix, right: UncertainMatrix) -> Self:
        """Subtract left·right in place, and return self. Entries that cancel become exactly 0."""
        self.value[...] -= left.value @ right.value
        magnitudes = np.abs(left.value) @ np.abs(right.value)
        samples = zip(self.errors, left.errors, right.errors, strict=True)
        for error, left_error, right_error in samples:
            error -= left_error @ right.value
            error -= left.value @ right_error
            error += self._draw_errors(magnitudes)
        magnitudes *= CANCELLATION_THRESHOLD * EPS
        self.value[np.abs(self.value) <= magnitudes] = 0
        return self

    def solve_in_place(self, right: UncertainMatrix) -> UncertainMatrix:
        """Overwrite `right` with self⁻¹·right, after a step of iterative refinement, and return it.

        The errors include the residual, as LAPACK's forward error bound does. That covers the
        fill-in of the factorization, which the errors of the input entries do not.
        """
        inverse = np.linalg.inv(self.value)
        solution = inverse @ right.value
        solution += inverse @ (right.value - self.value @ solution)
        magnitudes = np.abs(right.value - self.value @ solution) / EPS
        right.value[...] = solution
        magnitudes += np.abs(self.value) @ np.abs(solution, out=solution)
        del solution
        for error, matrix_error in zip(right.errors, self.errors, strict=True):
            error -= matrix_error @ right.value
            error += self._draw_errors(magnitudes)
            error[...] = inverse @ error
        return right


class SingularPencilError(ValueError):
    """det(sE − A) is zero for every s."""

    def __str__(self) -> str:
        return (
            "the pencil sE − A is singular: its determinant is zero for every s, so the "
            "equations do not determine the states. Look for a missing or repeated equation"
        )


class Pencil(NamedTuple):
    """The matrices of sE − A, and the powers of two that equilibrate |A| + frequency·|E|."""

    E: Array
    A: Array
    row_scales: Array
    column_scales: Array
    frequency: float

    def scale(self, matrix: Array) -> Array:
        """Return a copy of a matrix with the row and column scales applied."""
        scaled: Array = self.row_scales[:, None] * matrix
        scaled *= self.column_scales
        return scaled


def equilibrate_pencil(E: Array, A: Array, frequency: float = 0.0) -> Pencil:
    """Return sE − A with scales that do not depend on the units of equations, variables and time.

    The scales come from the Sinkhorn–Knopp iteration. The share of frequency·|E| in the scaled sum
    estimates the fraction of poles below `frequency`, which is set to that of the median pole. A
    nonzero `frequency` argument is the initial value, and remains if the pencil has no finite,
    nonzero pole.
    """
    n, has_E, has_A = len(E), E != 0, A != 0
    try:
        # The lowest and the highest power of s that the sparsity pattern allows in det(sE − A).
        min_degree = _count_unavoidable_entries(has_E & ~has_A, has_E | has_A)
        max_degree = n - _count_unavoidable_entries(has_A & ~has_E, has_E | has_A)
    except ValueError:
        raise SingularPencilError from None
    fraction, abs_E, abs_A = (min_degree + max_degree) / (2 * n), np.abs(E), np.abs(A)
    rows, columns = np.ones(n), np.ones(n)
    frequency = frequency or (abs_A.max() / abs_E.max() if E.any() and A.any() else 1.0)
    for _ in range(_SCALING_SWEEP_COUNT):
        static, dynamic = abs_A @ columns, abs_E @ columns
        if min_degree < max_degree:
            frequency = fraction / (1 - fraction) * (rows @ static) / (rows @ dynamic)
        rows = 1 / (static + frequency * dynamic)
        columns = 1 / (rows @ abs_A + frequency * (rows @ abs_E))
    rows, columns = _round_to_power_of_two(rows), _round_to_power_of_two(columns)
    return Pencil(E, A, rows, columns, float(_round_to_power_of_two(np.array(frequency))))


def _count_unavoidable_entries(counted: Array, allowed: Array) -> int:
    """Return the least number of `counted` entries in a permutation of `allowed` entries."""
    return int(counted[linear_sum_assignment(np.where(allowed, counted, np.inf))].sum())


def _round_to_power_of_two(values: Array) -> Array:
    powers: Array = 2.0 ** np.round(np.log2(np.where(values > 0, values, 1.0)))
    return powers


def remove_rounding_residue(pencil: Pencil) -> Pencil | None:
    """Return the pencil without entries that look like rounded zeros, or None if it has none.

    A change of basis leaves entries of about ε times the largest where the exact result is 0. A
    choice of units can make a true entry as small, but not after the other entries are
    equilibrated. The only nonzero entry of its row and its column, as in a diagonal E, does not
    come from a change of basis.
    """
    matrices = pencil.E, pencil.A
    masks = [*map(_find_residue_candidates, matrices)]
    if not np.any(masks):
        return None
    try:
        cleaned = _equilibrate_masked(masks, pencil)
    except SingularPencilError:
        return None
    for mask, part, weight in zip(masks, matrices, (cleaned.frequency, 1), strict=True):
        mask &= weight * np.abs(cleaned.scale(part)) < CANCELLATION_THRESHOLD * EPS
    return _equilibrate_masked(masks, pencil) if np.any(masks) else None


def _find_residue_candidates(matrix: Array) -> Array:
    magnitudes, nonzero = np.abs(matrix), matrix != 0
    mixed = np.logical_or.outer(nonzero.sum(axis=1) > 1, nonzero.sum(axis=0) > 1)
    mask: Array = nonzero & mixed & (magnitudes <= 4 * EPS * magnitudes.max())
    return mask


def _equilibrate_masked(masks: list[Array], pencil: Pencil) -> Pencil:
    """Return the pencil with zeros at the masked entries."""
    pairs = zip(masks, (pencil.E, pencil.A), strict=True)
    E, A = (part * ~mask if mask.any() else part for mask, part in pairs)
    return equilibrate_pencil(E, A, pencil.frequency)


def reduce_descriptor(
    pencil: Pencil, B: Array, C: Array, D: Array, threshold: float
) -> tuple[StateSpaceMatrices, list[Array]]:
    """Return the proper part of C(sE − A)⁻¹B + D, and the coefficients of its terms s, s², ...

    In a rank decision, an entry counts as 0 up to `threshold` times its estimated error. The states
    are combinations of the variables that were not eliminated, the input and its derivatives.
    """
    n, m = B.shape
    scales, rng = pencil.column_scales, np.random.default_rng(0)
    B, C = pencil.row_scales[:, None] * B, C * scales
    input_scales = _round_to_power_of_two(np.abs(B).max(axis=0))
    output_scales = _round_to_power_of_two(np.abs(C).max(axis=1, keepdims=True))
    B, C, D = B / input_scales, C / output_scales, D / input_scales / output_scales
    E = UncertainMatrix.from_rounded(pencil.scale(pencil.frequency * pencil.E), rng)
    # The system matrix [[A, B₀, B₁, ...], [C, D₀, D₁, ...]] has a block column for each power of s.
    M = UncertainMatrix.from_rounded(np.block([[pencil.scale(pencil.A), B], [C, D]]), rng)

    while len(algebraic := _expose_algebraic_rows(E, M, threshold)):
        M[algebraic, :n] = M[algebraic, :n].flush_noise(threshold)
        # Prefer variables without a derivative, which introduce no derivative of the input.
        pivots = _select_pivots(M, algebraic, _PIVOT_RATIO ** E.value.any(axis=0), threshold)
        if pivots is None:
            raise SingularPencilError
        rows, columns = pivots
        other_rows = np.delete(np.arange(M.value.shape[0]), rows)
        other_columns = np.delete(np.arange(M.value.shape[1]), columns)
        n -= len(columns)
        # Substitute x₂ = −solution·[x₁; u; s·u; ...] for the variables in `columns`.
        E_coupling = E[np.ix_(other_rows[:n], columns)]
        E = E[np.ix_(other_rows[:n], other_columns[:n])]
        blocks = [M[np.ix_(i, j)] for i in (rows, other_rows) for j in (columns, other_columns)]
        pivot, solution, coupling, M = blocks
        pivot.solve_in_place(solution)
        E.subtract_product(E_coupling, solution[:, :n])
        M.subtract_product(coupling, solution)
        if E_coupling.value.any() and solution.value[:, n:].any():
            M = M.append_zero_columns(m)
            M[:n, n + m :].subtract_product(-E_coupling, solution[:, n:])
        del blocks, pivot, solution, coupling, E_coupling

    if n < len(B):
        # Combine the variables in the same way, which separates the large and the small parts of
        # E. Otherwise E⁻¹A adds the fast rates to the slow ones, and rounding loses the slow poles.
        _expose_algebraic_rows(E.transpose(), M.transpose(), threshold)
    D, *powers = _divide_by_mass_matrix(E, M, m, threshold)
    del E
    if n < len(B):  # The states are new, so their scaling is arbitrary.
        scales = 1 / compute_newton_scales(M.value[:n, :n], 1.0)
    gains, column = output_scales * input_scales, scales[:, None]
    result = StateSpaceMatrices(
        M.value[:n, :n] * (pencil.frequency * column) / scales,
        M.value[:n, n : n + m] * (pencil.frequency * column) * input_scales,
        M.value[n:, :n] * output_scales / scales,
        D * gains,
    )
    return result, [part * gains / pencil.frequency**k for k, part in enumerate(powers, 1)]


def _select_pivots(
    matrix: UncertainMatrix, rows: Array, weights: Array, threshold: float
) -> tuple[Array, Array] | None:
    """Return the rows and columns of a well-conditioned square block, or None if the rank is 0.

    The block is within `rows` and the first len(weights) columns. QR with column pivoting selects
    its columns, after they are multiplied by `weights`. LU with partial pivoting selects its rows.
    """
    noise = threshold * matrix[rows, : len(weights)].estimate_errors()
    values = matrix.value[rows, : len(weights)]
    values[np.abs(values) <= noise] = 0
    noise = np.linalg.norm(noise, axis=0) * weights
    if not values.any():
        return None
    triangle, order = scipy.linalg.qr(values * weights, overwrite_a=True, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    del triangle
    accepted = pivots > np.maximum(_PIVOT_RATIO * pivots[0], noise[order[: len(pivots)]])
    columns = order[: max(np.logical_and.accumulate(accepted).sum(), 1)]
    permutation = scipy.linalg.lu(values[:, columns], p_indices=True, overwrite_a=True)[0]
    return rows[np.argsort(permutation)[: len(columns)]], columns


def _expose_algebraic_rows(E: UncertainMatrix, M: UncertainMatrix, threshold: float) -> Array:
    """Combine equations in place until E has independent rows and zero rows. Return the latter."""
    remaining = np.arange(len(E.value))
    while pivots := _select_pivots(E, remaining, np.ones(len(E.value)), threshold):
        rows, columns = pivots
        remaining = np.setdiff1d(remaining, rows)
        if len(coupled := remaining[E[np.ix_(remaining, columns)].errors.any(axis=(0, 2))]):
            factors = E[np.ix_(coupled, columns)]
            E[np.ix_(rows, columns)].transpose().solve_in_place(factors.transpose())
            for matrix in (E, M):
                matrix[coupled, :] = matrix[coupled, :].subtract_product(factors, matrix[rows, :])
            E.value[np.ix_(coupled, columns)] = E.errors[:, *np.ix_(coupled, columns)] = 0
    E.value[remaining] = E.errors[:, remaining] = 0
    return remaining


def _divide_by_mass_matrix(
    E: UncertainMatrix, M: UncertainMatrix, input_count: int, threshold: float
) -> list[Array]:
    """Divide the equations in M by a regular E, and return the coefficients of D(s), lowest first.

    The powers of s move from B to D by s(sI − A)⁻¹ = I + A(sI − A)⁻¹. M is changed in place.
    """
    n = len(E.value)
    starts = range(n + input_count, M.value.shape[1], input_count or 1)
    if starts:
        E.solve_in_place(M[:n, :])
    else:
        M.value[:n] = np.linalg.solve(E.value, M.value[:n])
    for start in reversed(starts):
        input_block = M[:n, start : start + input_count]
        M[:, start - input_count : start].subtract_product(M[:, :n], -input_block)
    M[n:, n:].flush_noise(threshold)
    coefficients = np.hsplit(M.value[n:], [n, *starts])[1:]
    while len(coefficients) > 1 and not coefficients[-1].any():
        coefficients.pop()
    return coefficients
