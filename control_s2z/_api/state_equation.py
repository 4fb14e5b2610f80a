"""`StateEquation`: the discrete model of a Kalman filter or of MPC, for any time step."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from control_s2z._linalg.step_integrals import StepIntegrals, symmetrize_matrix
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.lapack import has_cholesky_factor
from control_s2z._utils.validation import (
    MAX_ELEMENT_COUNT,
    MAX_STATE_COUNT,
    Array,
    as_finite_array,
    check_size_limit,
    validate_time_steps,
)


class StateStep(NamedTuple):
    """One step x ← A·x + B·u + offset + w, where w has the covariance `noise`.

    `StateEquation.sample` returns it. A part that the equation does not have is None.
    """

    A: Array
    B: Array | None
    offset: Array | None
    noise: Array | None


class StateEquation:
    r"""The equation dx/dt = A·x + B·u + offset + w, to be sampled at any time step.

    The constructor validates and copies the arguments, and the work that does not depend on the
    step is cached. So keep the object for as long as the model is unchanged.

    Parameters
    ----------
    A : array_like of shape (..., n, n)
        The state matrix. It may be singular or stiff.
    B : array_like of shape (..., n, m), optional
        The input matrix. A flat list of n numbers is one column.
    offset : array_like of shape (..., n), optional
        The constant term, such as gravity or the residual of a linearization.
    noise : array_like of shape (..., n, n), optional
        The intensity of the white noise w. It must be symmetric and positive semidefinite. For
        noise of intensity W that enters through a matrix G, give ``G @ W @ G.T``.

    Notes
    -----
    Leading axes index a stack of models, and broadcast as in numpy. With u constant in the step,

    .. math::

        A_d = e^{A\,dt}, \quad
        [B_d, \text{offset}_d] = \int_0^{dt} e^{At} [B, \text{offset}]\,dt, \quad
        \text{noise}_d = \int_0^{dt} e^{At}\,\text{noise}\,e^{A^T t}\,dt.

    For one model of up to about 100 states, the Taylor coefficients of these are cached, in at most
    8 MiB. A step then costs one matrix product, and three more for each doubling of ‖A‖·dt above 1.
    If the doublings lose digits, as in an ill-conditioned basis, a model of up to 32 states is
    recomputed in multiprecision, which is much slower. A larger one gives a `PrecisionWarning`.

    Examples
    --------
    A body in free fall, with a random acceleration:

    >>> equation = s2z.StateEquation([[0, 1], [0, 0]], offset=[0, -10], noise=[[0, 0], [0, 1]])
    >>> step = equation.sample(3)
    >>> step.offset
    array([-45., -30.])
    >>> step.noise
    array([[9. , 4.5],
           [4.5, 3. ]])
    """

    @translate_arithmetic_errors
    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        A = as_finite_array(A, "A")
        A = A if A.ndim > 1 else np.atleast_2d(A)
        n = A.shape[-1]
        if not 0 < n == A.shape[-2]:
            raise ValueError(f"A must be a nonempty square matrix, not of shape {A.shape}")
        check_size_limit(n, MAX_STATE_COUNT, "the number of states")
        parts = {"A": A.mT}
        input_end = n
        if B is not None:
            parts["B"] = _parse_input_matrix(B, n).mT
            input_end += parts["B"].shape[-2]
        if offset is not None:
            parts["offset"] = _parse_offset(offset, n)[..., None, :]
        if noise is not None:
            parts["noise"] = symmetrize_matrix(_parse_noise(noise, n).mT)
        self._integrals = StepIntegrals(_concatenate_parts(parts), noise is not None)
        self._transition_rows = np.s_[..., :n, :]
        self._input_rows = None if B is None else np.s_[..., n:input_end, :]
        self._offset_row = None if offset is None else np.s_[..., input_end, :]
        self._noise_rows = None if noise is None else np.s_[..., -n:, :]

    @translate_arithmetic_errors
    def sample(self, dt: ArrayLike) -> StateStep:
        """Return the exact discrete equation for one step, with a zero-order hold on the input.

        Parameters
        ----------
        dt : float or array_like
            The time step in seconds, or an array of steps, which broadcasts against the leading
            axes of the model. A step of 0 gives the identity as A, and zeros for the other parts.

        Returns
        -------
        StateStep
            A named tuple of new arrays `A`, `B`, `offset` and `noise`, with the broadcast leading
            axes. A part that was not given is None. `noise` is a covariance: exactly symmetric, and
            positive semidefinite to rounding error.
        """
        steps = validate_time_steps(dt, "the time step dt")
        if not isinstance(steps, float):
            self._check_step_shape(steps.shape)
        blocks = self._integrals.evaluate(steps)
        return StateStep(
            blocks[self._transition_rows].mT,
            None if self._input_rows is None else blocks[self._input_rows].mT,
            None if self._offset_row is None else blocks[self._offset_row],
            None if self._noise_rows is None else symmetrize_matrix(blocks[self._noise_rows]).mT,
        )

    def _check_step_shape(self, shape: tuple[int, ...]) -> None:
        model_shape = self._integrals.derivatives.shape
        _broadcast_leading_axes({"model": model_shape[:-2], "dt": shape}, model_shape[-2:])


def _parse_input_matrix(value: ArrayLike, n: int) -> Array:
    B = as_finite_array(value, "B")
    if B.ndim < 2 and n in (1, B.size):
        B = B.reshape(n, -1)
    if B.shape[-2:-1] != (n,):
        raise ValueError(f"B must have a row for each state, (..., {n}, m), not {B.shape}")
    return B


def _parse_offset(value: ArrayLike, n: int) -> Array:
    offset = as_finite_array(value, "offset")
    offset = offset if offset.ndim else offset[None]
    if offset.shape[-1] != n:
        hint = "; for a column pass offset[..., 0]" if offset.shape[-2:] == (n, 1) else ""
        raise ValueError(
            f"offset must have an entry for each state, (..., {n}), not {offset.shape}{hint}"
        )
    return offset


def _parse_noise(value: ArrayLike, n: int) -> Array:
    noise = as_finite_array(value, "noise")
    noise = noise if noise.ndim > 1 else np.atleast_2d(noise)
    if noise.shape[-2:] != (n, n):
        raise ValueError(
            f"noise must have a row and a column for each state, (..., {n}, {n}), not "
            f"{noise.shape}; for noise W on the inputs pass B @ W @ B.T"
        )
    require_covariance(noise, "noise")
    return noise


def _concatenate_parts(parts: dict[str, Array]) -> Array:
    """Return the rows of all parts in one array, with their leading axes broadcast."""
    arrays = [*parts.values()]
    if max([part.ndim for part in arrays]) > 2:
        block_shape = sum(part.shape[-2] for part in arrays), arrays[0].shape[-1]
        shapes = {name: part.shape[:-2] for name, part in parts.items()}
        shape = _broadcast_leading_axes(shapes, block_shape)
        arrays = [np.broadcast_to(part, shape + part.shape[-2:]) for part in arrays]
    return np.ascontiguousarray(np.concatenate(arrays, axis=-2))


def _broadcast_leading_axes(
    shapes: dict[str, tuple[int, ...]], block_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the broadcast shape, after checking the size of such a stack of `block_shape`."""
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        description = ", ".join(f"{name} {axes}" for name, axes in shapes.items())
        raise ValueError(f"the leading axes do not broadcast: {description}") from None
    size = math.prod(shape + block_shape)
    check_size_limit(size, MAX_ELEMENT_COUNT, "the count of numbers in the stack")
    return shape


def require_covariance(matrix: Array, name: str) -> None:
    """Raise ValueError unless each matrix is Hermitian and positive semidefinite, to rounding."""
    if matrix.ndim == 2 and has_cholesky_factor(matrix):
        return
    # Test the correlation matrix, so that the outcome does not depend on the units of the states.
    std = np.sqrt(np.abs(matrix.diagonal(0, -2, -1)))[..., None]
    max_std = std.max(axis=-2, keepdims=True)
    max_entry = np.abs(matrix).max(axis=(-2, -1), keepdims=True)
    max_std = np.where(max_std > 0, max_std, np.sqrt(max_entry) + (max_entry == 0))
    std = np.maximum(std, 1e-7 * max_std)
    correlation = matrix / std / std.mT
    tolerance = 1e-8 + 1e-14 * (max_std / std) * (max_std / std).mT
    if (np.abs(correlation - correlation.conj().mT) > tolerance).any():
        raise ValueError(f"{name} must be symmetric")
    if (np.linalg.eigvalsh(correlation + tolerance * np.eye(matrix.shape[-1])) < 0).any():
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue")
