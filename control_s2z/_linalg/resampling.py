"""Matrix logarithms, discrete roots and decimation, for d2c and d2d.

The real matrix logarithm also accepts eigenvalues that are negative or within rounding error of 0.
The roots of a discrete system are snapped to their exact values before the conversion to continuous
time.

Decimation resamples a discrete system to k times its period, where k is the integer `factor`. The
input is constant for k samples, and the output is read at every k-th sample. This is the
zero-order-hold equivalent at the longer period, and it needs no matrix logarithm.
"""

import cmath
import math
import threading
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from control_s2z._linalg.balancing import find_reachable_states, find_strong_components
from control_s2z._linalg.frequency_grid import build_circle_points
from control_s2z._polynomial.arithmetic import (
    build_linear_factors,
    deflate_polynomial,
    expand_roots,
    multiply_polynomials,
)
from control_s2z._polynomial.roots import merge_repeated_roots, pair_conjugates
from control_s2z._systems import (
    Channel,
    Factored,
    StateSpaceMatrices,
    ZerosPolesGain,
    advance_zpk,
    choose_order_digits,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils import validation
from control_s2z._utils.exceptions import PrecisionWarning, warn
from control_s2z._utils.lapack import compute_inf_norm, eigvals, get_identity, invert_matrix
from control_s2z._utils.multiprecision import ONE, ZERO, Polynomial
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL, WARNING_RTOL
from control_s2z._utils.validation import Array, is_all_finite

ROOT_MERGE_RTOL = 1e-12
"""A cluster of roots is one repeated root if that changes the response by no more than this."""
UNRESOLVED_RATE = 4 - math.log(EPS)
"""The |pT| that is assumed for a mode that decays below the rounding error within one period."""
_MAX_PADE_NORM = 0.47
"""Up to this ‖E‖, the Padé approximant of degree 10 gives log(I + E) to rounding error."""
_PADE_NODES, _PADE_WEIGHTS = np.polynomial.legendre.leggauss(10)
_MAX_SQUARE_ROOT_COUNT = 100
_warnings_lock = threading.Lock()


def compute_real_logm(A: Array) -> tuple[Array, Array]:
    """Return X for which e^X begins with the block A, and the negative real eigenvalues of A.

    X is real if A is. A negative real eigenvalue has no real logarithm, so X gets one more state
    for each, after those of A, and the pair log|λ| ± jπ. With P = V·U the projector on those modes
    and L the logarithm of A with their signs changed, X = [[L, −πV], [πU, U·L·V]].

    A should be block upper triangular if it can be. Where fast states are coupled through a slow
    one, A does not determine their direct coupling in X, and that is taken as 0.
    """
    offset = A - get_identity(len(A))
    if compute_inf_norm(offset) <= _MAX_PADE_NORM:
        return _compute_log1p(offset), np.empty(0)
    fast = _find_coupled_fast_states(A)
    if not fast.any():
        return _compute_schur_logm(A)
    # V and U span the right and the left invariant subspace of the fast modes, whose eigenvalues
    # are negligible beside the slow ones. The rows of V and columns of U for the fast states are I.
    n, slow = len(A), ~fast
    A_slow_fast, A_fast_slow = A[np.ix_(slow, fast)], A[np.ix_(fast, slow)]
    V, U = np.eye(n, dtype=A.dtype)[:, fast], np.eye(n, dtype=A.dtype)[fast]
    inverse = np.linalg.inv(A[np.ix_(slow, slow)])
    V[slow], U[:, slow] = -inverse @ A_slow_fast, -A_fast_slow @ inverse
    projector = V @ np.linalg.inv(U @ V) @ U
    X, negative = _compute_schur_logm(A + projector - A @ projector)
    block, k = np.ix_(fast, fast), len(U)
    direct = np.where((A_fast_slow != 0) @ (A_slow_fast != 0), 0, A[block])
    X[:n, :n] += V @ (compute_real_logm(direct)[0][:k, :k] - X[:n, :n][block]) @ U
    return X, negative


def _find_coupled_fast_states(A: Array) -> Array:
    """Return a mask of the fast states, if a path between two of them leads through a slow state.

    Fast means that the eigenvalues are within rounding error of 0, relative to the slow state's.
    The entry of A for such a path has a rounding error, which the logarithm would divide by them.
    """
    radii, components = np.zeros(len(A)), find_strong_components(A)
    if len(components) < 3:  # Such a path passes through three components.
        return np.zeros(len(A), bool)
    for component in components:
        radii[component] = np.abs(np.linalg.eigvals(A[np.ix_(component, component)])).max()
    for radius in np.unique(radii)[::-1]:
        fast: Array = radii < ROUNDING_RTOL * min(radius, 1.0)
        if fast.sum() < 2:
            break
        downstream, upstream = (find_reachable_states(M, fast[:, None]) for M in (A, A.T))
        if (downstream & upstream & (radii == radius)).any():
            return fast
    return np.zeros(len(A), bool)


def _compute_schur_logm(A: Array) -> tuple[Array, Array]:
    schur, basis = scipy.linalg.schur(A)
    poles = eigvals(schur)
    has_left_poles = np.isrealobj(A) and (poles.real < 0).any()
    merged = merge_repeated_roots(poles, ROOT_MERGE_RTOL) if has_left_poles else poles
    negative = (merged.real < 0) & (merged.imag == 0) & has_left_poles
    if not negative.any():
        return _compute_principal_logm(schur, basis), np.empty(0)
    schur, basis, k = scipy.linalg.schur(
        A, sort=lambda real, imag: negative[np.abs(poles - complex(real, imag)).argmin()]
    )
    V, U = basis[:, :k], basis.T[:k]
    if k < len(A):
        coupling = scipy.linalg.solve_sylvester(schur[:k, :k], -schur[k:, k:], schur[:k, k:])
        U = U + coupling @ basis.T[k:]
    L = _compute_principal_logm(*scipy.linalg.schur(A - 2 * A @ V @ U))
    return np.block([[L, -math.pi * V], [math.pi * U, U @ L @ V]]), merged[negative].real


def _compute_principal_logm(schur: Array, basis: Array) -> Array:
    """Return the logarithm of basis·schur·basisᴴ, by inverse scaling and squaring.

    With R = √M, the offset R − I is computed as (R + I)⁻¹(M − I), which does not cancel. scipy's
    logm is not used, because its norm estimates and complex arithmetic take most of its time.
    """
    eye, root, count = get_identity(len(schur)), schur, 0
    offset = schur - eye
    # scipy warns of tiny eigenvalues that are harmless here; callers check e^X.
    with _warnings_lock, warnings.catch_warnings(action="ignore"):
        while compute_inf_norm(offset) > _MAX_PADE_NORM and count < _MAX_SQUARE_ROOT_COUNT:
            root, count = scipy.linalg.sqrtm(root), count + 1
            offset = np.linalg.solve(root + eye, offset)
    X: Array = basis @ (_compute_log1p(offset) * 2.0**count) @ basis.conj().T
    return X if np.iscomplexobj(schur) else X.real


def _compute_log1p(offset: Array) -> Array:
    """Return log(I + E) = E·∫₀¹ (I + tE)⁻¹ dt. Gauss quadrature gives its Padé approximant."""
    eye, terms = get_identity(len(offset)), zip(_PADE_NODES, _PADE_WEIGHTS, strict=True)
    integral = sum((w * invert_matrix(2 * eye + (1 + x) * offset) for x, w in terms), 0 * offset)
    return np.asarray(offset @ integral)


def compute_null_projector(A: Array) -> Array | None:
    """Return the projector on the modes that are 0 within rounding error, for a balanced A.

    Return None if there are no such modes, or if they form a Jordan chain. A chain indicates the
    states of a delay, and not fast modes.
    """
    left, singular, right = np.linalg.svd(A)
    null = singular <= len(A) * ROUNDING_RTOL * max(singular[0], 1.0)
    V, U = right[null].conj().T, left[:, null].conj().T
    if not null.any() or np.linalg.svd(U @ V, compute_uv=False)[-1] < 1000 * DOUBLE_ROOT_RTOL:
        return None
    projector: Array = V @ np.linalg.solve(U @ V, U)
    return projector


def factor_discrete_channel(
    channel: Channel, infinity_images: Sequence[float] = ()
) -> ZerosPolesGain:
    """Return the zeros, poles and gain of a discrete channel, with its special roots made exact.

    Rounding splits multiple roots at z = 1 and at the points in `infinity_images`, to which the
    method maps s = ∞. Such roots are set exactly to those points. A PrecisionWarning is issued if
    rounded coefficients do not determine the response accurately.
    """
    if isinstance(channel, ZerosPolesGain):
        return channel._replace(
            zeros=_snap_clusters(channel.zeros, infinity_images, channel.real),
            poles=_snap_clusters(channel.poles, infinity_images, channel.real),
        )
    snap_points = [(1.0, EPS), *((point, 64 * EPS) for point in infinity_images)]
    trimmed = [np.trim_zeros(part, "b") if part.any() else part for part in channel]
    num, den = (_deflate_at_points(mp.to_numbers(part), snap_points) for part in trimmed)
    real = "c" not in (channel.num.dtype.kind, channel.den.dtype.kind)
    roots = Factored(num, den, ONE).to_zpk(real)
    free_poles = roots.poles[~np.isin(roots.poles, [1, *infinity_images])]
    all_pole = roots._replace(zeros=np.empty(0), poles=free_poles, gain=ONE)
    sensitivity = np.exp(all_pole.evaluate_log(build_circle_points(all_pole)).real.max())
    error_bound = EPS * np.abs(channel.den / channel.den[0]).sum() * sensitivity
    if error_bound > 10 * WARNING_RTOL:
        message = (
            "the float64 coefficients of this system determine its response only to "
            f"{error_bound:.1g} of its peak; if you can, convert it from state space, as made "
            'with output="ss"'
        )
        warn(PrecisionWarning(message))
    samples = len(channel.num) - len(trimmed[0]) - len(channel.den) + len(trimmed[1])
    return advance_zpk(roots, samples)


def _deflate_at_points(
    polynomial: Polynomial, snap_points: Sequence[tuple[float, float]]
) -> list[Polynomial]:
    """Return factors of the polynomial, with z − point split off as often as it divides it.

    `snap_points` are pairs of a point and the relative error of the coefficients. A division is
    accepted if its remainder is within the resulting error bound.
    """
    factors: list[Polynomial] = []
    for point, tolerance in snap_points:
        # Deflation is stable for a small root, so if |point| > 1, use the reversed polynomial.
        direction, root = 1, mp.to_number(point)
        if abs(point) > 1:
            direction, root = -1, 1 / root
        dividend = polynomial[::direction]
        noise = [mp.modulus(c) * mp.to_number(tolerance) for c in dividend]
        while len(dividend) > 1 and any(dividend):
            quotient, remainder = deflate_polynomial(dividend, root)
            noise, bound = deflate_polynomial(noise, abs(root))
            if mp.modulus(remainder) > bound:
                break
            dividend = quotient
            factors.append([ONE, -root][::direction])
        polynomial = dividend[::direction]
    return [polynomial, *factors]


def _snap_clusters(roots: Array, points: Sequence[float], real: bool) -> Array:
    """Return the roots, with each cluster around one of the points below 0.5 set to that point."""
    roots = roots.copy()
    for point in points:
        if point < 0.5:
            indices = np.flatnonzero(np.abs(roots - point) < 0.5)
            centred = merge_repeated_roots(roots[indices] - point + 1, 1e-9)
            roots[indices[np.abs(centred - 1) < 1e-9]] = point
    return pair_conjugates(roots, real)


def compute_root_logs(roots: Array, root_type: str) -> Array:
    """Return sT = ln z for each root z. A negative real root gets the imaginary part +π.

    `root_type` names the kind of root in the error message for a root at z = 0.
    """
    if not roots.all():
        raise ValueError(
            f"the system has a {root_type} at z = 0, and no continuous one maps there under this "
            'method; use "tustin", or if it represents dead time, correct delay='
        )
    return np.array([cmath.log(root + 0j) for root in roots.tolist()], complex)


def decimate_state_space(system: StateSpaceMatrices, factor: int) -> StateSpaceMatrices:
    """Return (Aᵏ, (I + A + ... + Aᵏ⁻¹)·B, C, D) for k = factor."""
    A, B, C, D = system
    n, m = B.shape
    power = np.linalg.matrix_power(np.block([[A, B], [np.eye(m, n + m, n)]]), factor)
    if not is_all_finite(power):
        raise OverflowError
    return StateSpaceMatrices(power[:n, :n], power[:n, n:], C.copy(), D.copy())


def decimate_zpk(system: ZerosPolesGain, factor: int) -> ZerosPolesGain:
    """Return the zeros, poles and gain at k = factor times the period.

    Each pole p becomes pᵏ. The numerator follows from the step response, which is every k-th sample
    of the original one.
    """
    relative_degree = len(system.poles) - len(system.zeros)
    if relative_degree < 0:
        raise ValueError("the discrete system is non-causal, so no hold can have produced it")
    if factor == 1 or not system.gain:
        return system
    zeros, poles = (part[part != 0] for part in system[:2])
    order = max(len(zeros), len(poles))
    hint = "; resample it as state space"
    validation.check_size_limit(order, validation.MAX_POLYNOMIAL_ORDER, "the order", hint)
    # The new pulse response starts at sample `first`. With the poles at z = 0 taken into account,
    # the numerator has no terms after sample `last`.
    first = -(-relative_degree // factor)
    last = max(-(-(relative_degree + len(zeros) - len(poles)) // factor), 0) + len(poles)

    def compute_numerator() -> Polynomial:
        """Return the new denominator times the new pulse response, in powers of 1/z."""
        step_num = [ONE * c for c in expand_roots(mp.to_numbers(zeros))]
        step_den = [ONE * c for c in expand_roots([ONE, *mp.to_numbers(poles)])]
        if system.real:
            step_num, step_den = [c.real for c in step_num], [c.real for c in step_den]
        steps = [
            _compute_series_coefficient(step_num, step_den, k * factor - relative_degree)
            for k in range(first, max(last, first) + 1)
        ]
        images = [ONE, *(pole**factor for pole in mp.to_numbers(poles))]
        return multiply_polynomials(steps, expand_roots(images))[: len(steps)]

    with mp.precision(choose_order_digits(order)):
        num = mp.compute_until_converged(compute_numerator)
        den = build_linear_factors(pole**factor for pole in mp.to_numbers(poles))
        result = Factored([num], den, system.gain).to_zpk(system.real)
    return advance_zpk(result, len(poles) + 1 - len(num) - first)


def _compute_series_coefficient(num: Polynomial, den: Polynomial, index: int) -> mp.Number:
    """Return the coefficient of x^index in num(x)/den(x), both listed lowest power first.

    This is the Bostan–Mori algorithm. Multiplying both polynomials by den(−x) makes the
    denominator even, so each step halves the index.
    """
    while index:
        mirrored = [-c if k % 2 else c for k, c in enumerate(den)]
        num = multiply_polynomials(num, mirrored)[index % 2 :: 2] or [ZERO]
        den, index = multiply_polynomials(den, mirrored)[::2], index // 2
    return num[0] / den[0]
