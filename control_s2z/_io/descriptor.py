"""Conversion of descriptor models, as finite-element and circuit programs write them.

Each reduction is verified against the frequency response of the original matrices.
"""

import math
from collections.abc import Iterator
from typing import Any

import control
import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from control_s2z._core.rounding import check_overflow
from control_s2z._interop import build_control_ss, parse_system
from control_s2z._linalg.descriptor import (
    CANCELLATION_THRESHOLD,
    Pencil,
    SingularPencilError,
    equilibrate_pencil,
    reduce_descriptor,
    remove_rounding_residue,
)
from control_s2z._linalg.frequency_grid import (
    build_frequency_grid,
    find_peak_error,
)
from control_s2z._systems import (
    StateSpaceMatrices,
)
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.tolerances import (
    DOUBLE_ROOT_RTOL,
    EPS,
    ROUNDING_RTOL,
    WARNING_RTOL,
)
from control_s2z._utils.validation import (
    Array,
    as_finite_array,
)

_MIN_POINT_COUNT = 12
_TEST_DIRECTION = 0.1 + 1j
"""Responses are compared along this direction in the s-plane, to avoid undamped poles."""
_RANK_THRESHOLDS = CANCELLATION_THRESHOLD, 4, CANCELLATION_THRESHOLD**2
"""The thresholds for rank decisions, in the order in which they are tried."""


def from_descriptor(A: Any, B: Any, C: Any, D: Any, E: Any) -> control.StateSpace:
    """Convert the descriptor model E·x' = A·x + B·u, y = C·x + D·u to ordinary state space.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The real matrices of the model. D may be None or 0. E may be None or empty, which stands for
        the identity.

    Returns
    -------
    StateSpace
        A system with the same transfer function C(sE − A)⁻¹B + D. If E is invertible, it is
        (E⁻¹A, E⁻¹B, C, D), so the states keep their meaning. If E is singular, Gaussian
        elimination removes the algebraic equations, and one state remains for each finite pole.

    Raises
    ------
    ValueError
        If det(sE − A) is zero for every s, if the system is improper, or if no reduction reproduces
        the frequency response of the given matrices. That is compared from below the slowest pole
        to above the fastest rate of the equations, and must agree to 1e-5, or as well as the
        rounding of the matrices allows.

    Notes
    -----
    If E is singular, the states of the result need not be variables of the model. To keep a
    variable, make it an output.

    Rank decisions use an estimate of the rounding error of every entry, so a picofarad is kept
    beside a henry. A difference counts as zero if about 13 digits cancel. So does an entry below
    1e-15 of the largest, if rescaling the model leaves it negligible. The reduction needs the
    memory of about 13 dense matrices of the size of A.

    Examples
    --------
    A resistor of 2 Ω charges a capacitor of 0.25 F. The states are its voltage and the current.

    >>> A, E = [[0, 1], [-1, -2]], [[0.25, 0], [0, 0]]
    >>> G = s2z.from_descriptor(A, [[0], [1]], [[1, 0]], 0, E)
    >>> G.poles().real, float(G.dcgain())
    (array([-2.]), 1.0)
    """
    return build_control_ss(convert_descriptor(A, B, C, D, E), 0, {})


@translate_arithmetic_errors
def convert_descriptor(A: Any, B: Any, C: Any, D: Any, E: Any) -> StateSpaceMatrices:
    """Return the result of `from_descriptor` as matrices. The model may also be discrete."""
    system = parse_system((A, B, C, D))
    assert isinstance(system, StateSpaceMatrices)
    mass = np.atleast_2d(as_finite_array(() if E is None else E, "E"))
    if not mass.size:
        return system
    if mass.shape != system.A.shape:
        raise ValueError(f"E must have the shape of A, {system.A.shape}, not {mass.shape}")
    if any(map(np.iscomplexobj, [*system, mass])):
        raise TypeError("a descriptor model must have real matrices")
    result, powers = _find_verified_reduction(system, mass)
    check_overflow(*result, *powers)
    if powers:
        i, j = np.argwhere(powers[-1])[0]
        raise ValueError(
            f"the descriptor model is improper: from input {j} to output {i} it has the term "
            f"{powers[-1][i, j]:.3g}·s^{len(powers)}, which state space cannot represent. Add the "
            "resistance or the filter that limits this gain"
        )
    return result


def _find_verified_reduction(
    system: StateSpaceMatrices, E: Array
) -> tuple[StateSpaceMatrices, list[Array]]:
    """Return the first result of `reduce_descriptor` that has the response of `system` and E."""
    if np.linalg.cond(E, 1) < 1 / DOUBLE_ROOT_RTOL:
        A, B = np.linalg.solve(E, system.A), np.linalg.solve(E, system.B)
        return system._replace(A=A, B=B), []
    original, errors = equilibrate_pencil(E, system.A), list[float]()
    for pencil, threshold in _generate_attempts(original):
        try:
            result, powers = reduce_descriptor(pencil, *system[1:], threshold)
        except SingularPencilError, np.linalg.LinAlgError:
            if pencil is original and not errors:
                raise SingularPencilError from None
            continue
        check_overflow(*result, *powers)
        if len(result.A) == len(E):
            if pencil is original and threshold == CANCELLATION_THRESHOLD:
                return system._replace(A=result.A, B=result.B), powers
            if pencil is not original:
                continue
        median_rate = min(pencil.frequency, original.frequency)
        omega = _build_pencil_grid(pencil, median_rate, result.A)
        error = _compute_reduction_error(omega, median_rate, original, system, result, powers)
        if error <= WARNING_RTOL:
            return result, powers
        errors.append(error)
    raise ValueError(
        "the descriptor model is too ill-conditioned: without its algebraic equations, the "
        f"response differs by {min(errors):.1g} of its value. Give the equations in their "
        "physical variables, or remove the smallest parasitic elements"
    )


def _generate_attempts(original: Pencil) -> Iterator[tuple[Pencil, float]]:
    """Yield the pencils and rank thresholds to try, the most plausible first."""
    if denoised := remove_rounding_residue(original):
        yield denoised, CANCELLATION_THRESHOLD
    del denoised
    for threshold in _RANK_THRESHOLDS:
        yield original, threshold


def _build_pencil_grid(pencil: Pencil, median_rate: float, reduced_A: Array) -> Array:
    """Return frequencies that cover the rates of the pencil's equations, and the reduced poles.

    The poles only widen the range, so a wrong pole cannot move the grid away from the model. The
    wide upper margin exposes a small term in s that was dropped.
    """
    static, dynamic = (np.abs(pencil.scale(part)).max(axis=1) for part in (pencil.A, pencil.E))
    rates = np.abs([median_rate, *static / dynamic, *np.linalg.eigvals(reduced_A)])
    rates = rates[np.isfinite(rates) & (rates > ROUNDING_RTOL * median_rate)]
    low, high = rates.min() / 100, rates.max() * 1e4
    return build_frequency_grid(low, high, max(_MIN_POINT_COUNT, round(math.log10(high / low))))


def _compute_reduction_error(
    omega: Array,
    median_rate: float,
    original: Pencil,
    system: StateSpaceMatrices,
    result: StateSpaceMatrices,
    powers: list[Array],
) -> float:
    """Return the largest relative error of a reduction that rounding `system` does not explain."""
    if not system.D.size:
        return 0.0
    points = omega * _TEST_DIRECTION
    expected, noise = _compute_pencil_response(points, original, system)
    actual, result_noise = np.zeros_like(expected) + result.D, np.zeros_like(noise)
    if len(result.A):
        pencil = equilibrate_pencil(np.eye(len(result.A)), result.A)
        actual, result_noise = _compute_pencil_response(points, pencil, result)
    actual += sum(np.multiply.outer(points**k, part) for k, part in enumerate(powers, 1))
    # Rounding makes infinite poles finite. Beyond them, the first-order bound is too small.
    noise[omega > median_rate] = np.maximum.accumulate(noise[omega > median_rate])
    # Rounding the result splits a multiple integrator, even if it is exact in `system`.
    noise += result_noise * (omega < WARNING_RTOL * median_rate)[:, None, None]
    actual = np.where(np.abs(actual - expected) <= noise, expected, actual)
    expected[np.abs(expected) <= noise] = 0
    channels = (np.log(part).reshape(len(omega), -1).T for part in (expected, actual))
    return max(find_peak_error(omega, *pair).value for pair in zip(*channels, strict=True))


def _compute_pencil_response(
    points: Array, pencil: Pencil, system: StateSpaceMatrices
) -> tuple[Array, Array]:
    """Return C(sE − A)⁻¹B + D at each point, and how much rounding the matrices may change it.

    The first is computed by LU factorization with a step of iterative refinement. The second is the
    first-order bound |C(sE − A)⁻¹|·(|s||E| + |A|)·|(sE − A)⁻¹B| + |D| times the relative error.
    """
    E, A = pencil.scale(pencil.E), pencil.scale(pencil.A)
    B, C = pencil.row_scales[:, None] * system.B, system.C * pencil.column_scales
    responses, bounds = [], []
    for s in points:
        matrix = np.multiply(s, E, order="F")
        matrix -= A
        factors = zgetrf(matrix, overwrite_a=True)[:2]
        right, left = zgetrs(*factors, B)[0], np.abs(zgetrs(*factors, C.T, trans=1)[0].T)
        right += zgetrs(*factors, B - s * (E @ right) + A @ right)[0]
        del matrix, factors
        responses.append(C @ right + system.D)
        bounds.append(left @ (abs(s) * np.abs(E) + np.abs(A)) @ np.abs(right) + np.abs(system.D))
    return np.array(responses), CANCELLATION_THRESHOLD * EPS * np.array(bounds)
