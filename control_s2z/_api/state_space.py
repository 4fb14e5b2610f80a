"""Discretization of a state-space model's initial state, process noise and quadratic cost."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from control_s2z._api.state_equation import require_covariance
from control_s2z._core.c2d import compute_initial_state_map
from control_s2z._core.problem import Route, prepare_problem
from control_s2z._interop import SystemLike, parse_continuous_system
from control_s2z._linalg.step_integrals import integrate_noise
from control_s2z._methods.base import StateSpaceScheme
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL
from control_s2z._utils.validation import (
    MAX_ELEMENT_COUNT,
    MAX_STATE_COUNT,
    Array,
    as_finite_array,
    check_size_limit,
    resolve_period,
    resolve_periods,
    validate_time_steps,
)


@translate_arithmetic_errors
def initial_state_map(
    sys: SystemLike,
    Ts: float | None = None,
    method: str = "zoh",
    *,
    fs: float | None = None,
    **options: Any,
) -> Array:
    """Return the matrix that maps a continuous initial state to the discrete one.

    With this matrix M, ``M @ np.concatenate([x0, u0])`` is the state in which a simulation of the
    discrete system must start. Here x0 is the continuous state at t = 0, and u0 the input.

    Parameters
    ----------
    sys : StateSpace, scipy.signal.StateSpace or tuple
        The continuous-time system. A tuple is (A, B, C, D).
    Ts, method, fs, **options
        The same as in the call of `c2d`. The method must be an invariance method, a first-order map
        or a multistep rule, since only these are defined in state space.

    Returns
    -------
    ndarray
        The matrix M. It has a row for each discrete state, and a column for each continuous state
        and each input. States that represent a dead time start at zero.

    Examples
    --------
    >>> s2z.initial_state_map(ct.ss(-1, 1, 1, 0), 0.1, "tustin")
    array([[ 1.05, -0.05]])
    """
    system = require_state_space(sys)
    problem = prepare_problem(system, resolve_period(Ts, fs), method, options)
    if not isinstance(problem.scheme, StateSpaceScheme):
        raise ValueError(
            f"method {method!r} fits its result or builds it from poles and zeros, so its states "
            "have no physical meaning; use a hold, a first-order map or a multistep rule"
        )
    if problem.route is not Route.STATE_SPACE:
        raise ValueError(
            f"under method {method!r} these input and output delays give each channel states of "
            "its own; use a hold, or delays of whole samples on one side"
        )
    assert problem.ports is not None
    return compute_initial_state_map(system, problem.scheme, problem.ports)


def require_state_space(sys: Any) -> StateSpaceMatrices:
    """Return the matrices of a continuous system. Raise TypeError if it is not in state space."""
    system = parse_continuous_system(sys)
    if not isinstance(system, StateSpaceMatrices):
        raise TypeError("sys must be in state-space form: a transfer function has no states")
    return system


@translate_arithmetic_errors
def noise_covariance(
    sys: SystemLike | ArrayLike,
    Qc: ArrayLike,
    Ts: ArrayLike | None = None,
    *,
    fs: ArrayLike | None = None,
) -> Array:
    r"""Return the covariance that continuous white noise adds to the state in one period.

    This is the process noise covariance of a discrete Kalman filter:

    .. math:: Q_d = \int_0^{T_s} e^{At} Q_c e^{A^T t} dt

    Parameters
    ----------
    sys : StateSpace, scipy.signal.StateSpace, tuple or array_like
        A continuous-time system in state space, or only its matrix A.
    Qc : array_like of shape (n, n)
        The intensity of the noise on the states. It must be symmetric and positive semidefinite.
        For noise of intensity W that enters through a matrix G, give ``G @ W @ G.T``.
    Ts : float or array_like
        The sampling period in seconds, or an array of time steps. A step of 0 adds no noise.
    fs : float or array_like, optional
        The sampling rates in Hz, in place of `Ts`.

    Returns
    -------
    ndarray of shape (..., n, n)
        The covariance Qd. Its leading axes are those of `Ts`.

    Examples
    --------
    >>> s2z.noise_covariance([[0, 1], [0, 0]], [[0, 0], [0, 1]], 3)
    array([[9. , 4.5],
           [4.5, 3. ]])
    >>> s2z.noise_covariance(-0.5, 1, [0, 1, 100]).ravel().round(4)
    array([0.    , 0.6321, 1.    ])
    """
    A = _parse_state_matrix(sys)
    periods = validate_time_steps(resolve_periods(Ts, fs), "the sampling period Ts")
    shape = getattr(periods, "shape", ()) + A.shape
    check_size_limit(math.prod(shape), MAX_ELEMENT_COUNT, "the count of numbers in the result")
    intensity = np.atleast_2d(as_finite_array(Qc, "Qc"))
    if intensity.shape != A.shape:
        raise ValueError(
            f"Qc must have a row and a column for each state, {A.shape}, not {intensity.shape}; "
            "for noise W on the inputs pass B @ W @ B.T"
        )
    if not np.count_nonzero(intensity):
        return np.zeros(shape)
    require_covariance(intensity, "Qc")
    return integrate_noise(A, intensity, periods)


def _parse_state_matrix(sys: Any) -> Array:
    if not _is_bare_matrix(sys):
        return require_state_space(sys).A
    A = np.atleast_2d(as_finite_array(sys, "A"))
    if A.shape != (len(A), len(A)):
        raise ValueError(f"A must be a square matrix, not of shape {A.shape}")
    check_size_limit(len(A), MAX_STATE_COUNT, "the number of states")
    return A


def _is_bare_matrix(sys: Any) -> bool:
    """Return whether `sys` is the matrix A alone. A tuple of two rows is (num, den) instead."""
    if not isinstance(sys, tuple | list):
        return isinstance(sys, np.ndarray) or np.isscalar(sys) or scipy.sparse.issparse(sys)
    is_square = all(
        np.iterable(row) and [*map(np.isscalar, row)] == [True] * len(sys) for row in sys
    )
    return is_square and (isinstance(sys, list) or len(sys) != 2)


@translate_arithmetic_errors
def sampled_cost(
    sys: SystemLike,
    Q: ArrayLike,
    R: ArrayLike,
    Ts: float | None = None,
    N: ArrayLike | None = None,
    *,
    fs: float | None = None,
) -> tuple[Array, Array, Array]:
    r"""Convert the weights of a continuous quadratic cost to those of a discrete one.

    With a zero-order hold on the input u, the cost ∫ xᵀQx + uᵀRu + 2xᵀNu dt of one period equals
    xᵀ·Qd·x + uᵀ·Rd·u + 2xᵀ·Nd·u, for the state at the start of that period. To design a discrete
    regulator for the continuous cost, give the "zoh" model and all three weights to `control.dlqr`.

    Parameters
    ----------
    sys : StateSpace, scipy.signal.StateSpace or tuple
        The continuous-time system. A tuple is (A, B, C, D) or (A, B).
    Q : array_like of shape (n, n)
        The symmetric weight of the states.
    R : array_like of shape (m, m)
        The symmetric weight of the inputs.
    Ts : float
        The sampling period in seconds.
    N : array_like of shape (n, m), optional
        The weight of the cross term. By default it is zero.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`.

    Returns
    -------
    Qd, Rd, Nd : ndarray
        The discrete weights. Nd is in general not zero, even if N is.

    Notes
    -----
    The weights are the blocks of

    .. math::

        \int_0^{T_s} e^{F^T t} \begin{bmatrix} Q & N \\ N^T & R \end{bmatrix} e^{Ft} dt,
        \qquad F = \begin{bmatrix} A & B \\ 0 & 0 \end{bmatrix}.

    Examples
    --------
    For x' = u, the integral of (x + ut)² + u² over 3 s is 3x² + 12u² + 2·4.5·xu.

    >>> s2z.sampled_cost(ct.ss(0, 1, 1, 0), 1, 1, 3)
    (array([[3.]]), array([[12.]]), array([[4.5]]))
    """
    T, (A, B, _, _) = resolve_period(Ts, fs), require_state_space(sys)
    n, m = B.shape
    cross = _validate_weight(0 if N is None else N, "N", (n, m))
    state_weight, input_weight = _validate_weight(Q, "Q", (n, n)), _validate_weight(R, "R", (m, m))
    weights = np.empty((n + m, n + m), np.result_type(state_weight, input_weight, cross))
    weights[:n, :n], weights[:n, n:] = state_weight, cross
    weights[n:, :n], weights[n:, n:] = cross.conj().T, input_weight
    generator = np.zeros(weights.shape, np.result_type(A, B))
    generator[:n, :n], generator[:n, n:] = A, B
    total = integrate_noise(generator.conj().T, weights, T)
    return total[:n, :n], total[n:, n:], total[:n, n:]


def _validate_weight(value: Any, name: str, shape: tuple[int, int]) -> Array:
    weight = as_finite_array(value, name)
    if weight.size == 1 and not weight.item():
        return np.zeros(shape)
    if weight.ndim < 2 and 1 in shape and weight.size == max(shape):
        weight = weight.reshape(shape)
    if weight.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {weight.shape}")
    if name != "N" and np.count_nonzero(weight != weight.conj().T):
        scale = np.sqrt(np.abs(np.outer(weight.diagonal(), weight.diagonal()))) + np.abs(weight)
        tolerance = DOUBLE_ROOT_RTOL * (scale + DOUBLE_ROOT_RTOL * scale.max(initial=0))
        if (np.abs(weight - weight.conj().T) > tolerance).any():
            raise ValueError(f"{name} must be symmetric")
    return weight
