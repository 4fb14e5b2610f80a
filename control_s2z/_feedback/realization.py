"""Real state-space realizations of loop components: scaling, interconnection and reduction.

`remove_hidden_modes` removes undamped and growing modes that are uncontrollable or unobservable.
Feedback cannot move such a mode, so the loop would appear unstable. But the mode belongs to the
realization and not to the transfer function. For example, a transfer matrix is realized with a
separate integrator for each channel.

The size of a coupling in A, B or C depends on the basis, and so does not determine whether a
mode is hidden. The criterion is the mode's contribution to the response near its pole.

float64 limits that test. In a loop whose other poles are at 1 rad/s or more, a pole at 2e-12 with a
zero at 1e-12 can count as cancelled; beside a resonance at 1,000 rad/s, so can 2e-8 with 1e-8. In a
basis that mixes fast and slow modes, rounding moves two integrators in a chain by up to 1e-8 times
the fast pole. A modal or polynomial form that was computed from such a basis can contain a hidden
integrator as a distinct pole and zero, and its loop is then unstable.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._linalg.balancing import compute_newton_scales, scale_states
from control_s2z._linalg.cascade import join_channels, realize_cascade
from control_s2z._linalg.expm import compute_triangular_factor
from control_s2z._linalg.zpk import factor_channel
from control_s2z._polynomial.roots import group_conjugates
from control_s2z._systems import StateSpaceMatrices, System, ZerosPolesGain
from control_s2z._utils.lapack import balance_matrix
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array

_MAX_ERROR_GROWTH = 100
"""How much a change of basis or a truncation may magnify rounding errors."""
HIDDEN_MODE_RTOL = 1e-3
"""However stiff the system, a mode that changes the response by more than this is not hidden."""
_PROBE_ANGLE = 0.6
"""The argument, in radians, of the points at which a response is tested."""
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
"""Multiples of this angle spread any number of points around a repeated pole."""


class ImproperRealization(NamedTuple):
    """The possibly improper system proper(s) + Σ derivatives[k]·s^(k+1)."""

    proper: StateSpaceMatrices
    derivatives: Array


def realize_system(system: System, name: str) -> ImproperRealization:
    """Return a real realization of the system. For a complex one, raise TypeError with `name`."""
    if isinstance(system, StateSpaceMatrices):
        if not any(map(np.iscomplexobj, system)):
            return ImproperRealization(system, np.zeros((0, *system.D.shape)))
    else:
        grid = [[factor_channel(channel) for channel in row] for row in system]
        if all(channel.real for row in grid for channel in row):
            return _join_realizations(
                [[_realize_channel(channel) for channel in row] for row in grid]
            )
    raise TypeError(f"{name} must be real to be part of a loop")


def build_static_gain(gain: float) -> StateSpaceMatrices:
    """Return the SISO system with no states and D = `gain`."""
    A, B, C = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
    return StateSpaceMatrices(A, B, C, np.full((1, 1), gain))


def _realize_channel(system: ZerosPolesGain) -> ImproperRealization:
    """Realize one channel as a proper cascade times a polynomial with its fastest excess zeros."""
    if not system.gain:
        return ImproperRealization(build_static_gain(0.0), np.zeros((0, 1, 1)))
    factors = sorted(group_conjugates(system.zeros, True), key=lambda zeros: abs(zeros[0]))
    excess: list[complex] = []
    while len(system.zeros) - len(excess) > len(system.poles):
        excess += factors.pop()
    proper_zeros = [zero for zeros in sorted(factors, key=len)[::-1] for zero in zeros]
    proper = realize_cascade(system._replace(zeros=np.array(proper_zeros, complex)), discrete=False)
    result = multiply_by_polynomial(proper, np.atleast_1d(np.poly(excess)).real[::-1, None, None])
    return result._replace(derivatives=result.derivatives[: len(system.zeros) - len(system.poles)])


def _join_realizations(channels: list[list[ImproperRealization]]) -> ImproperRealization:
    degree = max(len(channel.derivatives) for row in channels for channel in row)
    derivatives = np.zeros((degree, len(channels), len(channels[0])))
    for i, j in np.ndindex(derivatives.shape[1:]):
        terms = channels[i][j].derivatives.ravel()
        derivatives[: len(terms), i, j] = terms
    proper = join_channels([[channel.proper for channel in row] for row in channels])
    return ImproperRealization(proper, derivatives)


def multiply_by_polynomial(system: StateSpaceMatrices, coefficients: Array) -> ImproperRealization:
    """Return system(s)·Σ coefficients[k]·s^k, with the same matrices A and C."""
    A, B, C, D = system
    input_matrix, direct = B @ coefficients[-1], [D @ coefficients[-1]]
    for coefficient in coefficients[-2::-1]:
        direct.insert(0, C @ input_matrix + D @ coefficient)
        input_matrix = A @ input_matrix + B @ coefficient
    return ImproperRealization(
        StateSpaceMatrices(A, input_matrix, C, direct[0]), np.array(direct)[1:]
    )


def balance_system(system: StateSpaceMatrices) -> StateSpaceMatrices:
    """Return the system with balanced states, whatever the units of time, inputs and outputs."""
    A, B, C, D = system
    n = len(A)
    if not n:
        return system
    rate = np.abs(np.linalg.eigvals(A)).max() or np.abs(A).max() or 1.0
    for _ in range(3):
        couplings = np.zeros((n + 1, n + 1))
        couplings[:n, :n] = A - np.diag(A.diagonal())
        couplings[:n, n] = rate * np.abs(_normalize_columns(B)).max(axis=1)
        couplings[n, :n] = rate * np.abs(_normalize_columns(C.T)).max(axis=1)
        scale = balance_matrix(couplings)[1][:n]
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    return StateSpaceMatrices(A, B, C, D)


def scale_signals(system: StateSpaceMatrices, inputs: Array, outputs: Array) -> StateSpaceMatrices:
    """Return the system with each input and each output measured in multiples of these values."""
    A, B, C, D = system
    return StateSpaceMatrices(A, B * inputs, C / outputs[:, None], D * inputs / outputs[:, None])


def _normalize_columns(matrix: Array) -> Array:
    """Return the matrix with each column divided by its largest modulus."""
    sizes = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(sizes > 0, sizes, 1.0))


def balance_at_frequency(system: StateSpaceMatrices, rate: float) -> StateSpaceMatrices:
    """Return the system with its states scaled for an accurate response near |s| = `rate`.

    The matrix [[A, B], [C, 0]] is balanced, with B and C normalized so that they close a loop of
    unit gain at that frequency. The result is then independent of all units. If A were balanced
    alone, its rounding errors would determine the scales of a chain of integrators.
    """
    proper = system._replace(D=np.zeros(system.D.shape))
    A, B, C, _ = scale_signals(proper, *compute_signal_scales(proper, rate))
    couplings = np.block(
        [[A, rate * np.abs(B).max(axis=1, keepdims=True)], [np.abs(C).max(axis=0), 0]]
    )
    return scale_states(system, 1 / compute_newton_scales(couplings, rate)[:-1])


def build_probe_pencil(A: Array, radius: float | Array) -> Array:
    """Return sI − A at a point of modulus `radius` that lies on neither axis."""
    return np.asarray(radius * np.exp(1j * _PROBE_ANGLE) * np.eye(len(A)) - A)


def compute_signal_scales(system: StateSpaceMatrices, rate: float) -> tuple[Array, Array]:
    """Return input and output scales that equilibrate |C||(sI − A)⁻¹B| + |D| at |s| = `rate`.

    After `scale_signals`, each row and column of that matrix has the maximum 1, unless it is zero.
    """
    A, B, C, D = system
    gains = np.abs(C) @ np.abs(np.linalg.solve(build_probe_pencil(A, rate), B))
    gains += np.abs(D)
    inputs = 1 / np.where(gains.any(axis=0), gains.max(axis=0), 1.0)
    return inputs, np.where(gains.any(axis=1), (gains * inputs).max(axis=1), 1.0)


def to_schur_form(system: StateSpaceMatrices, rate: float) -> StateSpaceMatrices:
    """Return the system in real Schur form, so that powers of A keep the poles accurate.

    `rate` is a typical frequency of the loop. Couplings that are only rounding error at that
    frequency are set to 0, so that no later balancing magnifies them.
    """
    if not len(system.A):
        return system
    A, B, C, D = balance_at_frequency(system, rate)
    upper, basis = scipy.linalg.schur(A)
    magnitudes = np.abs(upper)
    upper[magnitudes < EPS * np.minimum(magnitudes.T, rate)] = 0
    return StateSpaceMatrices(upper, basis.T @ B, C @ basis, D)


def split_modes(
    system: StateSpaceMatrices, predicate: Callable[[complex], bool]
) -> tuple[StateSpaceMatrices, StateSpaceMatrices]:
    """Split the system additively into the modes that satisfy `predicate`, and the others with D.

    A is block-diagonalized by an ordered Schur decomposition and a Sylvester equation.
    """
    A, B, C, D = system
    k = 0
    if len(A):
        A, basis, k = scipy.linalg.schur(A, sort=lambda re, im: predicate(complex(re, im)))
        B, C = basis.T @ B, C @ basis
    coupling = np.zeros((k, len(A) - k))
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
    first = StateSpaceMatrices(A[:k, :k], B[:k] - coupling @ B[k:], C[:, :k], np.zeros(D.shape))
    return first, StateSpaceMatrices(A[k:, k:], B[k:], C[:, k:] + C[:, :k] @ coupling, D)


def connect_parallel(first: StateSpaceMatrices, second: StateSpaceMatrices) -> StateSpaceMatrices:
    """Return the parallel connection first + second."""
    A = scipy.linalg.block_diag(first.A, second.A)
    B, C = np.vstack([first.B, second.B]), np.hstack([first.C, second.C])
    return StateSpaceMatrices(A, B, C, first.D + second.D)


def connect_series(first: StateSpaceMatrices, second: StateSpaceMatrices) -> StateSpaceMatrices:
    """Return second·first. The states of `second` come first, so A is block upper triangular."""
    A = scipy.linalg.block_diag(second.A, first.A)
    A[: len(second.A), len(second.A) :] = second.B @ first.C
    B, C = np.vstack([second.B @ first.D, first.B]), np.hstack([second.C, second.D @ first.C])
    return StateSpaceMatrices(A, B, C, second.D @ first.D)


def remove_hidden_modes(
    system: StateSpaceMatrices,
    radius: float,
    *,
    include_stable: bool = False,
    discrete: bool = False,
    coupling_rate: float = 0.0,
) -> StateSpaceMatrices:
    """Return a system with the same response and no hidden undamped or growing mode.

    If `discrete`, the system is stored with A − I in place of A. `radius` is the modulus of the
    loop's slowest pole. Poles far below it are treated as one cluster, because rounding scatters a
    chain of k integrators by ε^(1/k) in all directions. The response is compared at one point for
    each pole: at |s| = `radius`/3 for the cluster, and for any other nondecaying pole at a third of
    the distance to the next pole or to the origin. If no reduced system has the response of the
    original matrices there, `system` itself is returned. With `include_stable`, all poles are
    tested, and the result is a minimal realization.

    A discretized system has the rounding errors of the continuous one, so `coupling_rate` is the
    latter's `compute_coupling_rate` times the period.
    """
    if not len(system.A):
        return system
    balanced = balance_at_frequency(system, radius)
    # The tolerance of a channel depends on the others in its row and column, so units are removed.
    inputs, outputs = compute_signal_scales(balanced, radius)
    balanced = scale_signals(balanced, inputs, outputs)
    norm = float(np.linalg.norm(balanced.A, 1))
    size = norm + discrete + coupling_rate
    poles = scipy.linalg.eigvals(scipy.linalg.schur(balanced.A)[0])
    is_slow = np.abs(poles) < _find_cluster_edge(np.abs(poles), radius)
    rates = np.abs(1 + poles) - 1 if discrete else poles.real
    is_nondecaying = rates >= -DOUBLE_ROOT_RTOL * np.abs(poles) - ROUNDING_RTOL * size
    is_tested = include_stable | is_slow | is_nondecaying
    if not is_tested.any():
        return system
    tested, remainder = split_modes(
        balanced, lambda pole: bool(is_tested[np.abs(poles - pole).argmin()])
    )
    centres = np.where(is_slow, 0, poles)[is_tested]
    gaps = np.minimum(_compute_pole_gaps(centres, poles, size), np.abs(centres))
    distances = np.where(centres == 0, radius, gaps) / 3
    points = centres + distances * np.exp(
        1j * (_PROBE_ANGLE + _GOLDEN_ANGLE * np.arange(len(centres)))
    )
    # A computed modal or Schur form has errors of ε·‖A‖ in entries that should be 0. For a pole as
    # small as those errors, they are indistinguishable from a true mode, which must be kept.
    basis_error = ROUNDING_RTOL * size / distances * (np.abs(centres) > ROUNDING_RTOL * size)
    rtol = basis_error.clip(ZERO_RTOL, _MAX_ERROR_GROWTH * ZERO_RTOL)
    # A pair of fast poles comes from entries as large as their product, such as stiffness over
    # mass. A modal or polynomial form keeps the rounding errors of those entries in its slow modes.
    fast_rates = np.sort(np.append(np.abs(poles[np.abs(poles) > 3 * radius]), [0, 0]))[-2:]
    stiffness_error = ROUNDING_RTOL * fast_rates.prod() / distances**2
    rtol = np.maximum(rtol, stiffness_error.clip(max=DOUBLE_ROOT_RTOL))
    # The matrices of a discretized system have errors of ZERO_RTOL relative to I.
    matrix_error = ZERO_RTOL * discrete * (1 + norm)
    rtol += (matrix_error + _MAX_ERROR_GROWTH * ROUNDING_RTOL * coupling_rate) / distances
    tolerance = _compute_response_tolerance(balanced, points, rtol)
    expected, original = (_evaluate_response(part, points) for part in (tested, balanced))
    split_error = np.abs(expected + _evaluate_response(remainder, points) - original)
    peaks = np.abs(original).max(axis=(1, 2), keepdims=True)
    if (split_error > tolerance + HIDDEN_MODE_RTOL * peaks).any():
        return system
    for reduced in _iter_truncations(tested, points, tolerance / distances[:, None, None]):
        if (np.abs(_evaluate_response(reduced, points) - expected) <= tolerance).all():
            return scale_signals(connect_parallel(reduced, remainder), 1 / inputs, 1 / outputs)
    return system


def convert_slow_modes_to_series(system: StateSpaceMatrices, radius: float) -> StateSpaceMatrices:
    """Return the system with the poles far below `radius` in series, if their terms cancel.

    In a modal form, nearly equal poles have large residues of opposite signs, which make the closed
    loop's matrix ill-conditioned. The controller Hessenberg form has no such cancellation.
    """
    moduli = np.abs(np.linalg.eigvals(system.A))
    edge = _find_cluster_edge(moduli, radius)
    if (moduli < edge).sum() < 2:
        return system
    (A, B, C, D), remainder = split_modes(
        balance_at_frequency(system, radius), lambda pole: abs(pole) < edge
    )
    states = np.linalg.solve(build_probe_pencil(A, radius), B)
    is_cancelled = np.abs(C) @ np.abs(states) > _MAX_ERROR_GROWTH * np.abs(C @ states)
    if not is_cancelled.any():
        return system
    bordered = np.pad(A, ((1, 0), (1, 0)))
    bordered[1:, 0] = B[:, is_cancelled.any(axis=0).argmax()]
    basis = scipy.linalg.hessenberg(bordered, calc_q=True)[1][1:, 1:]
    return connect_parallel(
        StateSpaceMatrices(basis.T @ A @ basis, basis.T @ B, C @ basis, D), remainder
    )


def find_nonzero_channels(system: StateSpaceMatrices, rate: float) -> Array:
    """Return a mask, by output and input, of the channels that are more than rounding error.

    The response at |s| = `rate` is compared with `_compute_perturbation_bound`, which scales with
    the units as the channel does, and with the largest gains in the channel's row and column.
    """
    A, B, C, D = system
    resolvent = np.linalg.inv(build_probe_pencil(A, rate))
    gains = np.abs(C @ resolvent @ B + D)
    peaks = np.sqrt(np.outer(gains.max(axis=1), gains.max(axis=0)))
    bound = _compute_perturbation_bound(system, resolvent @ B, C @ resolvent)
    return np.asarray(gains > ROUNDING_RTOL * (bound + peaks))


def compute_coupling_rate(A: Array) -> float:
    """Return the largest √|A[i, j]·A[j, i]| for i ≠ j, which does not depend on the states' units.

    If the states mix fast and slow modes, rounding moves the slow poles by about ε times this rate.
    """
    roots = np.sqrt(np.abs(A))
    return float(np.triu(roots * roots.T, 1).max(initial=0.0))


def _find_cluster_edge(moduli: Array, radius: float) -> float:
    """Return the middle of the widest gap between the moduli, from `radius`/50 to `radius`/5."""
    edges = np.sort(np.append(moduli, [0, math.inf]).clip(radius / 50, radius / 5))
    widest = np.diff(np.log(edges)).argmax()
    return float(edges[widest : widest + 2].mean())


def _compute_pole_gaps(centres: Array, poles: Array, size: float) -> Array:
    """Return the distance from each centre to the nearest pole that is not a repetition of it."""
    gaps = np.abs(centres[:, None] - poles)
    split_radius = np.minimum(10 * DOUBLE_ROOT_RTOL * size, HIDDEN_MODE_RTOL * np.abs(poles))
    gaps[gaps <= split_radius + ROUNDING_RTOL * size] = np.inf
    return np.asarray(gaps.min(axis=1, initial=size or 1.0))


def _compute_resolvent_products(system: StateSpaceMatrices, points: Array) -> tuple[Array, Array]:
    """Return (sI − A)⁻¹B and C(sI − A)⁻¹, with the points s on the first axis."""
    upper, basis = scipy.linalg.schur(system.A, output="complex")
    B, C = basis.conj().T @ system.B, system.C @ basis
    right, left = [], []
    for point in points:
        shifted = point * np.eye(len(upper)) - upper
        right.append(basis @ scipy.linalg.solve_triangular(shifted, B))
        left.append(scipy.linalg.solve_triangular(shifted, C.T, trans="T").T @ basis.conj().T)
    return np.array(right), np.array(left)


def _evaluate_response(system: StateSpaceMatrices, points: Array) -> Array:
    """Return the response by point, output and input, without any further balancing."""
    return np.asarray(system.C @ _compute_resolvent_products(system, points)[0] + system.D)


def _compute_perturbation_bound(system: StateSpaceMatrices, right: Array, left: Array) -> Array:
    """Return |Y||A||X| + |Y||B| + |C||X|, where X is `right` and Y is `left`.

    These are (sI − A)⁻¹B and C(sI − A)⁻¹. A relative change of ε in each entry of A, B and C
    changes the response by at most ε times this, to first order. Unlike a bound from ‖A‖, it grows
    with a fast pole only if the states mix that pole with slow ones.
    """
    A, B, C, X, Y = map(np.abs, (*system[:3], right, left))
    return np.asarray(Y @ (A @ X + B) + C @ X)


def _compute_response_tolerance(
    system: StateSpaceMatrices, points: Array, min_rtol: Array
) -> Array:
    """Return the change of the response that counts as none, by point, output and input.

    It is a few ε times `_compute_perturbation_bound`. Relative to the gain at each point, it is
    clipped to the range from `min_rtol` to `HIDDEN_MODE_RTOL`. The allowance for error growth ends
    at `DOUBLE_ROOT_RTOL`, so that it does not hide a mode that stiff matrices still determine.
    """
    right, left = _compute_resolvent_products(system, points)
    gains = np.abs(system.C @ right + system.D)
    level = np.minimum(gains.max(axis=1, keepdims=True), gains.max(axis=2, keepdims=True))
    bound = ROUNDING_RTOL * _compute_perturbation_bound(system, right, left)
    bound /= np.where(level > 0, level, 1.0)
    bound = np.maximum(bound, np.minimum(_MAX_ERROR_GROWTH * bound, DOUBLE_ROOT_RTOL))
    result: Array = level * bound.clip(min_rtol[:, None, None], HIDDEN_MODE_RTOL)
    result += ROUNDING_RTOL * gains.max(axis=(1, 2), keepdims=True)
    return result


def _iter_truncations(
    system: StateSpaceMatrices, points: Array, slopes: Array
) -> Iterator[StateSpaceMatrices]:
    """Yield balanced truncations of the system that may be accurate enough, the smallest first.

    The Gramians are sums over the points, so the system need not be stable. The product of their
    factors is the Loewner matrix of the response, which does not depend on the basis. It is
    weighted by `slopes`, the tolerance over the distance from the pole, so that the singular values
    of hidden modes are about 1 at most.
    """
    A, B, C, D = system
    right, left = _compute_resolvent_products(system, points)
    slopes = np.where(slopes > 0, slopes, 1.0)
    right = np.hstack([*right / np.sqrt(slopes.max(axis=1, keepdims=True))])
    left = np.vstack([*left / np.sqrt(slopes.max(axis=2, keepdims=True))])
    right = compute_triangular_factor(np.hstack([right.real, right.imag]).T).T
    left = compute_triangular_factor(np.vstack([left.real, left.imag]))
    outputs, values, inputs = np.linalg.svd(left @ right)
    for order in range(int((values > 10 * slopes.size).sum()), len(A)):
        if not values[:order].all():
            return
        roots = np.sqrt(values[:order])
        projection = (outputs[:, :order] / roots).T @ left
        embedding = right @ (inputs[:order].T / roots)
        projection = np.linalg.lstsq(projection @ embedding, projection)[0]
        yield StateSpaceMatrices(projection @ A @ embedding, projection @ B, C @ embedding, D)
