"""Poles and zeros as float64 eigenvalues, and the correction of their rounding errors.

The eigenvalue routines accept a state-space system of any size. Rounding errors of size ε split k
integrators in a chain into k eigenvalues of size ε^(1/k), so no threshold on a single eigenvalue
can find them. The polynomial with those k roots, however, stays within about ε of x^k. Integrators
are detected by that polynomial.

The remaining functions cancel pole-zero pairs and correct roots that rounding has perturbed. The
tests and their thresholds are this project's own heuristics.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from control_s2z._linalg.balancing import find_strong_components
from control_s2z._polynomial.roots import merge_repeated_roots, pair_conjugates
from control_s2z._systems import GUARD_DIGITS, StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.lapack import balance_matrix
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ZERO_RTOL
from control_s2z._utils.validation import Array

_MAX_INTEGRATOR_COUNT = 16
_MAX_BASIS_CONDITION = 100
"""The allowed ratio of the characteristic polynomial's error to that of a non-normal matrix."""

CANCELLATION_RTOL = 1e-9
"""The largest relative change of the response that the cancellation of a pair may cause."""
_SNAP_TOLERANCE = 1e-9
"""Zeros are taken to be at ∞ (or at DC) if moving them there changes the response by less than
this, relatively, at the frequency of the fastest (or the slowest) of the other roots.
"""
_CIRCLE_TOLERANCE = 1e-8
"""`_SNAP_TOLERANCE` for three or more zeros. It is larger, because zeros that are evenly spaced on
a circle are unlikely to be intended.
"""
_CIRCLE_DISTORTION = 0.3
"""The limit on the inner coefficients of a polynomial that counts as close to xᵏ + c, |c| = 1."""
_MAX_DC_OFFSET = 1e-6
"""Rounding moves one or two zeros from DC by less than this fraction of the Nyquist frequency."""


def find_origin_clusters(values: Array, tolerance: float) -> list[int]:
    """Return each k for which the first k values are the roots of x^k, within the tolerance.

    The values are sorted by modulus, and the tolerance applies to each coefficient.
    """
    values = values[:_MAX_INTEGRATOR_COUNT]
    counts = np.flatnonzero(np.abs(np.cumsum(values)) <= tolerance) + 1
    return [k for k in counts.tolist() if np.abs(np.poly(values[:k])[1:]).max() <= tolerance]


def find_integrators(A: Array, values: Array, norm: float, shift: float = 0.0) -> Array:
    """Return the indices of the eigenvalues of the balanced matrix A that are 0 within rounding.

    `norm` is the norm of the part of A that the eigenvalues were computed from. For a discrete
    system, A is Ad − I and `shift` is 1, since the rounding errors of Ad are relative to 1.
    """
    order = np.argsort(np.abs(values))
    noise = 4 * len(A) * EPS * (norm + shift)
    if not norm:
        return order[:0]
    counts = find_origin_clusters(values[order] / norm, _MAX_BASIS_CONDITION * noise / norm)
    if not values[candidates := order[: max(counts, default=0)]].any():
        return candidates
    # A must also lose rank once for each integrator, as its null vectors are deflated.
    deflated, nullity = A, 0
    while nullity < counts[-1]:
        _, singular, right = np.linalg.svd(deflated)
        if singular[-1] > noise:
            break
        deflated, nullity = right[:-1] @ deflated @ right[:-1].conj().T, nullity + 1
    indices = order[: max([k for k in counts if k <= nullity], default=0)]
    # A slow pole on the diagonal of a continuous system is input data, not a rounding error.
    is_explicit = not shift and np.isin(values[indices][values[indices] != 0], A.diagonal()).any()
    return indices[:0] if is_explicit else indices


def compute_eigenvalues(A: Array, *, balance: bool = True, shift: float = 0.0) -> Array:
    """Return the eigenvalues of A, with those of its integrators exactly 0.

    Pass `balance=False` if A was computed from a balanced matrix, because balancing it again would
    magnify its rounding errors. `shift` is 1 if A is Ad − I.
    """
    values = np.linalg.eigvals(A)
    if values.any():
        A = balance_matrix(A)[0] if balance else A
        values[find_integrators(A, values, float(np.linalg.norm(A)), shift)] = 0
    return values


def compute_stiff_eigenvalues(A: Array) -> Array:
    """Return the eigenvalues of A, with the small ones computed from its inverse.

    The error of the QR algorithm is a multiple of ε·‖A‖, which can exceed a slow pole. The same
    pole p, found from A⁻¹, has an error of about ε·‖A⁻¹‖·|p|², which is less below the geometric
    mean of the largest and the smallest eigenvalue.
    """
    values = np.linalg.eigvals(A)
    spectral_radius = np.abs(values).max()
    if np.abs(values).min() >= DOUBLE_ROOT_RTOL * spectral_radius:
        return values
    try:
        reciprocals = np.linalg.eigvals(np.linalg.inv(A))
    except np.linalg.LinAlgError:
        values[np.abs(values).argmin()] = 0
        return values
    moduli = np.abs(reciprocals)
    slow_values = 1 / reciprocals[moduli > np.sqrt(moduli.max() / spectral_radius)]
    indices = scipy.optimize.linear_sum_assignment(np.abs(slow_values[:, None] - values))[1]
    values[indices] = slow_values
    return values


def is_singular(A: Array) -> bool:
    """Return whether A is singular within rounding error.

    The test uses singular values, because rounding can move a repeated eigenvalue far from 0.
    """
    blocks = (balance_matrix(A[np.ix_(states, states)])[0] for states in find_strong_components(A))
    singular_values = (np.linalg.svd(block, compute_uv=False) for block in blocks)
    return any(values[-1] <= 4 * len(values) * EPS * values[0] for values in singular_values)


def iter_zero_candidates(channel: StateSpaceMatrices) -> Iterator[Array]:
    """Yield alternative estimates of the zeros of a SISO system, whose B and C are vectors.

    Rounding makes the relative degree uncertain, so several are tried, the most likely one first.
    The caller chooses the estimate that fits the frequency response.
    """
    A, b, c, d = channel
    n = len(A)
    if not (b.any() and c.any()):
        yield np.linalg.eigvals(A)
        return
    degree = _estimate_relative_degree(A, b, c)
    system_matrix = np.block([[np.zeros((1, 1)), c[None]], [b[:, None], A]])
    # Scale the input and the output to the size of A, so that their units do not affect the
    # balancing.
    rate = np.abs(np.linalg.eigvals(A)).max() or 1.0
    input_scale, output_scale = rate / np.abs(b).max(), rate / np.abs(c).max()
    system_matrix[1:, 0] *= input_scale
    system_matrix[0] *= output_scale
    # In Hessenberg form the input drives the first state, and each state only the next.
    system_matrix = scipy.linalg.hessenberg(balance_matrix(system_matrix)[0])
    system_matrix[0, 0] = d * input_scale * output_scale
    outputs = np.abs(system_matrix[0])
    first_significant = int(np.argmax(outputs > 8 * n * EPS * outputs.max()))
    first_nonzero = int(np.argmax(outputs > 0))
    best_guess = max(first_significant, 0 if d else degree) if first_significant or not d else 0
    for offset in dict.fromkeys([best_guess, first_significant, first_nonzero]):
        if outputs[offset]:
            output, dynamics = system_matrix[0, offset:], system_matrix[offset + 1 :, offset:]
            yield from _iter_zero_estimates(output, dynamics)


def _iter_zero_estimates(output: Array, dynamics: Array) -> Iterator[Array]:
    """Yield estimates of the zeros of the system with output = [d, c] and dynamics = [b, A].

    The zeros are the eigenvalues of A − bc/d, and also the finite generalized eigenvalues of the
    Rosenbrock system matrix.
    """
    n = len(dynamics)
    zero_dynamics = dynamics[:, 1:] - np.outer(dynamics[:, 0], output[1:] / output[0])
    yield compute_eigenvalues(zero_dynamics, balance=False)
    yield compute_eigenvalues(zero_dynamics)
    if n:
        # Dividing by a small d makes the slow zeros inaccurate. The QZ algorithm does not divide.
        mass = np.diag([0.0] + [1.0] * n)
        zeros = scipy.linalg.eigvals(np.vstack([output, dynamics]), mass)
        zeros = zeros[np.argsort(np.abs(zeros))][:n]
        yield zeros[np.isfinite(zeros)]


def _estimate_relative_degree(A: Array, b: Array, c: Array) -> int:
    """Return the first k for which |cA^(k−1)b| exceeds a bound on its rounding error."""
    n = len(A)
    left_vectors, right_vectors = [c], [b]
    # Scale A so that its high powers do not overflow.
    A = A / 2.0 ** np.round(np.log2(np.abs(balance_matrix(A)[0]).sum(axis=0).max() or 1.0))
    error_terms: list[Array] = []
    for k in range(n):
        noise = np.abs(c) @ np.abs(right_vectors[-1]) + np.abs(left_vectors[-1]) @ np.abs(b)
        noise += sum(
            np.abs(left) @ term for left, term in zip(left_vectors, error_terms[::-1], strict=False)
        )
        if abs(c @ right_vectors[-1]) > 4 * (n + 4) * EPS * noise:
            return k + 1
        error_terms.append(np.abs(A) @ np.abs(right_vectors[-1]))
        left_vectors.append(left_vectors[-1] @ A)
        right_vectors.append(A @ right_vectors[-1])
    return n


def cancel_pole_zero_pairs(
    system: ZerosPolesGain, *, discrete: bool = False, growing_only: bool = False
) -> ZerosPolesGain:
    """Return the channel without the pairs of a zero and a pole that coincide.

    A pair is removed if that changes the response by about 1e-9 at most. With `growing_only`, only
    poles with a positive real part are removed.
    """
    zeros, poles = system.zeros, system.poles
    if not system.gain:
        return system._replace(zeros=zeros[:0], poles=poles[:0])
    if not (np.abs(zeros[:, None] - poles) <= 0.03 * np.abs(poles)).any():
        return system
    if discrete:
        margins = np.maximum(np.abs(1 - np.abs(poles)), 1e-3 * np.abs(1 - poles))
        margins = np.minimum(margins, np.abs(poles))
    else:
        # Rounding splits a repeated root into a cluster, but the mean of the cluster stays
        # accurate.
        zeros, poles = (merge_repeated_roots(r, CANCELLATION_RTOL / 100) for r in (zeros, poles))
        zeros, poles, _, _ = pair_zpk_conjugates(system._replace(zeros=zeros, poles=poles))
        margins = np.maximum(np.abs(poles.real), 1e-3 * np.abs(poles))
    gaps = np.abs(zeros[:, None] - poles)
    is_close = gaps <= CANCELLATION_RTOL * margins
    if growing_only:
        is_close &= poles.real > 0
    if system.real:
        is_close &= np.sign(zeros.imag)[:, None] == np.sign(poles.imag)
    zero_mask, pole_mask = np.ones(len(zeros), bool), np.ones(len(poles), bool)
    for i, j in np.argwhere(is_close)[np.argsort(gaps[is_close], kind="stable")].tolist():
        if zero_mask[i] and pole_mask[j]:
            zero_mask[i] = pole_mask[j] = False
    if pole_mask.all():
        return system
    return pair_zpk_conjugates(system._replace(zeros=zeros[zero_mask], poles=poles[pole_mask]))


def pair_zpk_conjugates(system: ZerosPolesGain) -> ZerosPolesGain:
    """Return the system with its roots in the order of `pair_conjugates`, if it is real."""
    zeros, poles, gain, real = system
    return ZerosPolesGain(pair_conjugates(zeros, real), pair_conjugates(poles, real), gain, real)


def snap_zeros(
    system: ZerosPolesGain, dc: float, nyquist: float, noise: float = ZERO_RTOL
) -> ZerosPolesGain:
    """Return the system with the zeros that rounding has moved from ∞ or from DC restored.

    `dc` is 0 for a continuous system and 1 for a discrete one. `nyquist` is the distance from `dc`
    that corresponds to the Nyquist frequency. A zero that goes to ∞ becomes part of the gain.

    A rounding error in a matrix entry that should be 0 spreads k such zeros evenly around a circle.
    The product of their factors is then constant to many digits, well beyond the frequencies of the
    other roots. One or two intended zeros can look the same, so those are moved to ∞ only if they
    lie above `nyquist`. A single zero on the stable side may be intended too, so it is moved to DC
    only if that changes the response by less than `noise`.
    """
    system = drop_distant_zeros(system, dc, nyquist)
    zeros = system.zeros[np.argsort(np.abs(system.zeros - dc), kind="stable")]
    offsets, rates, count = zeros - dc, np.abs(system.poles - dc), len(zeros)
    for snap_count in range(count, 0, -1):
        inner, outer = offsets[:snap_count], np.abs(offsets[snap_count:])
        others = rates[rates > 0] if rates.any() else outer
        rate = others.min() if len(others) else 0.0
        max_offset = _MAX_DC_OFFSET * nyquist if snap_count <= 2 else np.inf
        limit = min(rate, outer.min(initial=np.inf) / 2, max_offset)
        tolerance = noise if snap_count == 1 and inner[0].real < 0 else _SNAP_TOLERANCE
        if abs(inner[-1]) < limit and _is_rounding_cluster(inner / rate, tolerance):
            zeros[:snap_count] = dc
            break
    if count and zeros[0] == dc and (integrator := _find_perturbed_integrator(rates)) is not None:
        # The zero cancels an integrator whose pole is not exactly at DC because of rounding. Give
        # the zero the same value, so that they cancel exactly.
        zeros[0] = system.poles[integrator]
    return pair_zpk_conjugates(system._replace(zeros=zeros))


def drop_distant_zeros(
    system: ZerosPolesGain, dc: float, nyquist: float, tolerance: float = _SNAP_TOLERANCE
) -> ZerosPolesGain:
    """Return the system without the zeros that rounding has moved from ∞. See `snap_zeros`."""
    zeros = system.zeros[np.argsort(np.abs(system.zeros - dc), kind="stable")]
    offsets, rates = zeros - dc, np.abs(system.poles - dc)
    gain, count = system.gain, len(zeros)
    for inner_count in reversed(range(count)):
        inner, outer = np.abs(offsets[:inner_count]), offsets[inner_count:count]
        rate = max(rates.max(initial=0), inner[inner < nyquist].max(initial=0))
        rate = max(rate, nyquist) if dc or not rate else rate
        min_offset = max(rate, 2 * inner.max(initial=0), nyquist if len(outer) <= 2 else 0)
        if abs(outer[0]) > min_offset and _is_rounding_cluster(rate / outer, tolerance):
            with mp.precision(GUARD_DIGITS):
                gain = gain * mp.product(mp.to_numbers(-outer))
            gain, count = gain.real if system.real else gain, inner_count
    if count == len(zeros):
        return system
    return pair_zpk_conjugates(system._replace(zeros=zeros[:count], gain=gain))


def snap_integrator(poles: Array, dc: float) -> Array:
    """Return the poles, with one that is within rounding error of `dc` set to `dc` in place.

    This is done if there is another integrator, or if the pole is on the unstable side, where it
    would change the sign of the DC gain.
    """
    integrator = _find_perturbed_integrator(np.abs(poles - dc))
    if integrator is not None and (poles[integrator].real > dc or (poles == dc).any()):
        poles[integrator] = dc
    return poles


def _find_perturbed_integrator(rates: Array) -> int | None:
    """Return the index of a pole whose distance from DC is only a rounding error, or None.

    `rates` are the distances from DC. That of the pole must be negligible relative to the largest
    one, and also far smaller than the next one.
    """
    indices = np.argsort(rates)[np.count_nonzero(rates == 0) :]
    if len(indices) < 2:
        return None
    limit = min(ZERO_RTOL * rates.max(), _CIRCLE_TOLERANCE * rates[indices[1]])
    return int(indices[0]) if rates[indices[0]] < limit else None


def _is_rounding_cluster(ratios: Array, tolerance: float) -> bool:
    """Return whether Π(1 − ratio·x) differs from 1 only as rounding errors would make it.

    It must equal 1 on the unit circle within `tolerance`, or be close to 1 + εxᵏ with a negligible
    ε. The latter may be distorted, because the intended zeros of the system shift the others.
    """
    tolerance = tolerance if len(ratios) < 3 else _CIRCLE_TOLERANCE
    if abs(ratios.sum()) <= tolerance and np.abs(np.poly(ratios)[1:]).max() <= tolerance:
        return True
    radius = np.abs(ratios).max()
    if len(ratios) < 2 or radius ** len(ratios) > _SNAP_TOLERANCE:
        return False
    return bool(np.abs(np.poly(ratios / radius)[1:-1]).max() <= _CIRCLE_DISTORTION)
