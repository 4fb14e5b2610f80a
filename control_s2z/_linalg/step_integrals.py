"""The transition matrix, the input integral and the noise covariance of one time step.

For dx/dt = A·x + G·u + w, where w has the intensity W, these are

    Φ(t) = e^(At),   Γ(t) = ∫₀ᵗ e^(As) ds·G,   Q(t) = ∫₀ᵗ e^(As)·W·e^(Aᴴs) ds.

A Taylor series gives all three over a short step, which is then doubled:

    Φ(2t) = Φ(t)²,   Γ(2t) = Γ(t) + Φ(t)·Γ(t),   Q(2t) = Q(t) + Φ(t)·Q(t)·Φ(t)ᴴ.

Unlike Van Loan's block matrix, this does not use e^(−At), which overflows for stiff modes, and Q is
a sum of positive semidefinite terms. The means Γ/t and Q/t are stored, so that they do not
underflow over the short step.

The three are stored transposed, one below the other, as `blocks` = [Φᵀ; Γᵀ; Qᵀ]. So each is
contiguous, and one product advances all of them. Their derivatives at t = 0 are [Aᵀ; Gᵀ; Wᵀ].
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, repeat

import numpy as np

from control_s2z._linalg.expm import (
    MAX_UNCHECKED_SQUARINGS,
    MULTIPRECISION_SIZE,
    SAFE_DIAGONAL,
    iter_squares,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import PrecisionWarning, warn
from control_s2z._utils.lapack import balance_matrix, compute_inf_norm, get_identity, select_matmul
from control_s2z._utils.tolerances import WARNING_RTOL
from control_s2z._utils.validation import Array, is_all_finite

_TERM_COUNTS = 22, 18, 15, 12, 11, 9, 8
"""Item k is the number of terms, from its first nonzero one, that an entry needs if ‖A‖·t ≤ 2⁻ᵏ."""
_MAX_CHAIN_LENGTH = 10
"""Each state between the noise and an entry of Q delays its first nonzero term by two."""
_MIN_COUPLING = 1e-7
"""If an entry of A is smaller, relative to the norm, the states may form such a chain."""
_UNCACHED_TERM_COUNT, _UNCACHED_HALVINGS = 15, 3
"""Without a cache each term costs a matrix product, so a shorter step with fewer is faster."""
_MIN_NORM = 1e-300
"""This keeps the unit of time finite, and longer than any step, for A = 0."""
_MAX_CACHE_SIZE = 2**20
_CHUNK_SIZE = 2**16
_MAX_SAFE_HALVINGS = 16
"""Each doubling can double the rounding error. With more of them, that error is estimated."""
_MAX_ERROR = 1e-10
"""A step with a larger estimated error is recomputed in multiprecision."""
_MULTIPRECISION_HALVINGS = 10
_LOST_DIGITS_MESSAGE = (
    "the integrals over this time step are ill-conditioned, and may have lost digits; shorten the "
    "step, or use states in which slow and unstable modes are not differences of large terms"
)


class StepIntegrals:
    """Φ, Γ and Q of a model, or of a stack of models, as functions of the time step.

    `derivatives` is [Aᵀ; Gᵀ; Wᵀ], where W is Hermitian. If `has_noise` is false, it has no W.
    `is_reused` says whether enough steps follow to pay for a large cache of Taylor coefficients.
    The methods must be called under `translate_arithmetic_errors`.
    """

    def __init__(self, derivatives: Array, has_noise: bool, is_reused: bool = True) -> None:
        self.derivatives = derivatives
        row_count, n = derivatives.shape[-2:]
        self.noise_start = row_count - n * has_noise
        self.has_cache = False
        if derivatives.ndim > 2:
            models = derivatives.reshape(-1, row_count, n)
            self.norms = np.array([_balance_state_matrix(model)[1] for model in models])
            return
        A, self.norm = _balance_state_matrix(derivatives)
        is_dense = not np.count_nonzero(abs(A) < _MIN_COUPLING * self.norm)
        self.chain_term_count = 2 * (1 if is_dense else min(n - 1, _MAX_CHAIN_LENGTH))
        cache_size = (_TERM_COUNTS[0] + self.chain_term_count) * derivatives.size
        self.has_cache = cache_size <= (_MAX_CACHE_SIZE if is_reused else _CHUNK_SIZE)
        self.coefficients: Array = derivatives[:0]
        # A power of two as the unit of time causes no rounding error.
        self.time_unit = 2.0 ** -math.frexp(self.norm)[1]

    def evaluate(self, dt: float | Array, first_row: int = 0) -> Array:
        """Return [Φᵀ; Γᵀ; Qᵀ] for dt ≥ 0. An array is broadcast against the stack of models.

        The rows before `first_row` are left out, and may overflow.
        """
        if isinstance(dt, float) and self.derivatives.ndim == 2:
            blocks = self._integrate(self.derivatives, dt, math.frexp(self.norm * dt)[1])
        else:
            blocks = self._integrate_batch(np.asarray(dt))
        blocks = blocks[..., first_row:, :] if first_row else blocks
        if not is_all_finite(blocks):
            raise OverflowError
        return blocks

    def _integrate_batch(self, dt: Array) -> Array:
        """Integrate in chunks of bounded size, each with one number of doublings."""
        stack_shape, block_shape = self.derivatives.shape[:-2], self.derivatives.shape[-2:]
        models = self.derivatives.reshape(-1, *block_shape)
        model_indices, steps = np.broadcast_arrays(np.arange(len(models)).reshape(stack_shape), dt)
        result: Array = np.empty((steps.size, *block_shape), models.dtype)
        shape, model_indices, steps = steps.shape, model_indices.ravel(), steps.ravel()
        norms = self.norms[model_indices] if stack_shape else self.norm
        counts = np.maximum(np.frexp(norms * steps)[1], 0)
        chunk_length = 1 + _CHUNK_SIZE // math.prod(block_shape)
        for count in np.unique(counts).tolist():
            indices = np.flatnonzero(counts == count)
            for start in range(0, len(indices), chunk_length):
                chunk = indices[start : start + chunk_length]
                derivatives = models[model_indices[chunk]] if stack_shape else models
                result[chunk] = self._integrate(derivatives, steps[chunk, None, None], count)
        return result.reshape(shape + block_shape)

    def _integrate(self, derivatives: Array, dt: float | Array, exponent: int) -> Array:
        """Return the blocks for steps with ‖A‖·dt ≤ 2^exponent."""
        halvings = max(exponent, 0)
        is_checked = halvings > MAX_UNCHECKED_SQUARINGS
        if not self.has_cache:
            halvings += _UNCACHED_HALVINGS
            means = self._sum_series(derivatives, dt * 0.5**halvings)
        else:
            index = min(halvings - exponent, len(_TERM_COUNTS) - 1)
            count = _TERM_COUNTS[index] + self.chain_term_count
            coefficients = self._get_coefficients(count)
            powers = (dt * 0.5**halvings / self.time_unit) ** _compute_series_weights(count)[0]
            if powers.ndim == 1:
                means = powers.dot(coefficients).reshape(derivatives.shape)
            else:
                means = powers[:, 0].dot(coefficients).reshape(-1, *derivatives.shape[1:])
        if is_checked:
            return self._double_checked(derivatives, means, dt, halvings)
        return self._double_step(means, dt, halvings)

    def _get_coefficients(self, count: int) -> Array:
        """Return the first `count` Taylor coefficients as rows. The cache grows as needed."""
        coefficients = self.coefficients
        if len(coefficients) < count:
            terms = np.empty((count, *self.derivatives.shape), self.derivatives.dtype)
            for k, term in enumerate(self._iter_terms(self.derivatives, self.time_unit, count)):
                terms[k] = term
            terms *= _compute_series_weights(count)[1]
            self.coefficients = coefficients = terms.reshape(count, -1)
        return coefficients[:count]

    def _iter_terms(self, derivatives: Array, step: float | Array, count: int) -> Iterator[Array]:
        """Yield the (k + 1)th derivative of the blocks at t = 0 times stepᵏ, for 0 ≤ k < count."""
        X = derivatives[..., : derivatives.shape[-1], :] * step
        term, matmul = derivatives, select_matmul(X)
        has_noise = self.noise_start < derivatives.shape[-2]
        noise_rows = np.s_[..., self.noise_start :, :]
        yield term
        for _ in range(count - 1):
            term = matmul(term, X)
            if has_noise:
                noise = term[noise_rows]
                noise += noise.mT.copy().conj()
            yield term

    def _sum_series(self, derivatives: Array, step: float | Array) -> Array:
        """Return [Φᵀ − I; Γᵀ; Qᵀ]/step, with only one term of the series in memory."""
        terms = self._iter_terms(derivatives, step, _UNCACHED_TERM_COUNT)
        means: Array = next(terms) + np.zeros_like(step, derivatives.dtype)
        for k, term in enumerate(terms, 2):
            means += term / math.factorial(k)
        return means

    def _double_step(
        self, means: Array, dt: float | Array, halvings: int, diagonals: list[Array] | None = None
    ) -> Array:
        """Return the blocks over dt from `means`, which is [Φᵀ − I; Γᵀ; Qᵀ]/t at t = dt/2^halvings.

        With `diagonals`, the squaring keeps the digits of slow modes next to stiff ones, and the
        diagonal of each intermediate Φ is appended to that list.
        """
        n = means.shape[-1]
        if not halvings:
            blocks: Array = means * dt
            transition = blocks[..., :n, :]
            transition += get_identity(n)
            return blocks
        delta, matmul = means[..., :n, :] * (dt * 0.5**halvings), select_matmul(means)
        if diagonals is None:
            squares: Iterator[Array] = accumulate(
                repeat(None), lambda M, _: matmul(M, M), initial=delta + get_identity(n)
            )
        else:
            squares = iter_squares(delta)
        integrals, transition = means[..., n:, :], next(squares)
        has_noise = self.noise_start < means.shape[-2]
        noise_rows = np.s_[..., self.noise_start - n :, :]
        for _ in range(halvings):
            update = matmul(integrals, transition)
            if has_noise:
                update[noise_rows] = matmul(transition.conj().mT, update[noise_rows])
            update += integrals
            integrals, transition = update * 0.5, next(squares)
            if diagonals is not None:
                diagonals.append(transition.diagonal(0, -2, -1).copy())
        return np.concatenate([transition, integrals * dt], axis=-2)

    def _double_checked(
        self, derivatives: Array, means: Array, dt: float | Array, halvings: int
    ) -> Array:
        """Return `_double_step`, and recompute it in multiprecision if digits were lost.

        That happens if a slow mode is a small difference of large entries of A, or if the basis is
        ill-conditioned, which makes the diagonal of Φ large. The error is estimated by doubling a
        perturbed copy. Only diagonals are compared, so the units of the states have no effect.
        """
        diagonals: list[Array] = []
        blocks, n = self._double_step(means, dt, halvings, diagonals), means.shape[-1]
        if halvings <= _MAX_SAFE_HALVINGS and np.abs(diagonals).max() <= SAFE_DIAGONAL:
            return blocks
        # Irregular factors also break the exact cancellations in a model with round parameters.
        pattern = np.sin(np.arange(math.prod(means.shape[-2:])) ** 2.0 + 1)
        factors = 1 + 2.0**-50 * pattern.reshape(means.shape[-2:])
        perturbed_diagonals: list[Array] = []
        difference = self._double_step(means * factors, dt, halvings, perturbed_diagonals) - blocks
        # Compare every doubling, because an error stays in Γ and Q after Φ has decayed.
        scales = np.abs(diagonals).max(axis=-1, keepdims=True, initial=1.0)
        errors = (abs(np.subtract(perturbed_diagonals, diagonals)) / scales).max(axis=(0, -1))
        # An unstable mode that an input or the noise does not excite cancels in Γ and Q alone.
        sizes, changes = (self._measure_integrals(part) for part in (blocks, difference))
        errors = np.maximum(errors, (changes / np.maximum(sizes, _MIN_NORM)).max(-1, initial=0))
        if n > MULTIPRECISION_SIZE:
            if errors.max() > WARNING_RTOL / 1000:
                warn(PrecisionWarning(_LOST_DIGITS_MESSAGE))
            return blocks
        is_accurate = errors <= _MAX_ERROR
        models, steps = np.broadcast_arrays(derivatives, dt)
        for index in map(tuple, np.argwhere(~is_accurate)):
            step = float(steps[index][0, 0])
            blocks[index] = self._integrate_multiprecision(models[index], step, halvings)
        return blocks

    def _measure_integrals(self, blocks: Array) -> Array:
        """Return the largest magnitude in each column of Γ, followed by the diagonal of |Q|."""
        inputs = abs(blocks[..., blocks.shape[-1] : self.noise_start, :]).max(axis=-1)
        variances = abs(blocks[..., self.noise_start :, :].diagonal(0, -2, -1))
        return np.concatenate([inputs, variances], axis=-1)

    def _integrate_multiprecision(self, derivatives: Array, dt: float, halvings: int) -> Array:
        """Return the blocks of one model, computed in multiprecision and rounded to float64."""
        halvings += _MULTIPRECISION_HALVINGS
        with mp.precision(60 + halvings):
            exact = np.reshape(mp.to_numbers(derivatives.ravel()), derivatives.shape)
            blocks = self._double_step(self._sum_series(exact, dt * 0.5**halvings), dt, halvings)
        return np.reshape([*map(mp.to_float, blocks.flat)], blocks.shape)


def _balance_state_matrix(derivatives: Array) -> tuple[Array, float]:
    """Return the balanced A and its norm, which bounds the growth of the terms of the series.

    The series uses A itself, since scaling by powers of two changes no rounding error.
    """
    A = balance_matrix(derivatives[: derivatives.shape[-1]].T)[0]
    return A, max(compute_inf_norm(A), _MIN_NORM)


@lru_cache(maxsize=64)
def _compute_series_weights(count: int) -> tuple[Array, Array]:
    """Return the exponents k, and the weights 1/(k + 1)! as 1×1 matrices, for 0 ≤ k < count."""
    weights = [[[1 / math.factorial(k + 1)]] for k in range(count)]
    return np.arange(float(count)), np.array(weights)


def symmetrize_matrix(matrix: Array) -> Array:
    """Return the Hermitian part (M + Mᴴ)/2 of a matrix, or of each matrix in a stack."""
    half: Array = matrix * 0.5
    half += half.mT.copy().conj()
    return half


def integrate_noise(A: Array, intensity: Array, dt: float | Array) -> Array:
    """Return Q(dt) for the Hermitian part of `intensity`. The leading axes are those of `dt`."""
    derivatives = np.concatenate([A.T, symmetrize_matrix(intensity.T)])
    blocks = StepIntegrals(
        derivatives, has_noise=True, is_reused=not isinstance(dt, float)
    ).evaluate(dt, first_row=len(A))
    return symmetrize_matrix(blocks).conj() + 0.0
