"""Roots of multiprecision polynomials, to full float64 accuracy even if they are clustered.

The eigenvalues of the companion matrix are refined by the Weierstrass (Durand–Kerner) iteration. If
that does not converge quickly, repeated roots are separated by square-free factorization, or the
Aberth–Ehrlich iteration is used. The latter evaluates the polynomial exactly, which is slow but
resolves any cluster of roots.

The module also pairs conjugate roots, and merges repeated roots that rounding has split. The rules
for merging are this project's own heuristics.
"""

import cmath
import math
from collections.abc import Sequence
from itertools import accumulate

import gmpy2
import numpy as np

from control_s2z._polynomial import arithmetic
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.lapack import find_companion_roots
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import Array

_MAX_ABERTH_SWEEP_COUNT = 3000

_MIN_COEFFICIENT_RATIO = mp.power_of_ten(-2000)
_POLISHING_SWEEP_COUNT = 4
_DAMPING_FLOOR = 1e-6
"""The error of a root r is measured relative to |Re r|, but at least to this fraction of |r|."""
_MAX_CLUSTER_SIZE = 32
"""The multiplicity beyond which adjacent roots of a split cluster come closer together again."""
_NEAR_ONE_RADIUS = 0.3
"""Initial estimates of roots within this distance of z = 1 are computed as offsets from 1."""


def find_roots(coefficients: mp.Polynomial, *, discrete: bool = False) -> Array:
    """Return the roots as a complex array. With `discrete`, a cluster near z = 1 is expected."""
    return np.array(find_root_list(coefficients, discrete), complex)


def find_root_list(coefficients: mp.Polynomial, discrete: bool) -> list[complex]:
    """Return the roots as a list. With `discrete`, a cluster near z = 1 is expected."""
    polynomial, exact_roots = arithmetic.trim_polynomial(coefficients), []
    if len(polynomial) > 2:
        # For a stiff pole, e^(pT) can be so small that exact evaluation would need enormous
        # integers. Set such coefficients to 0.
        moduli = [*map(mp.modulus, polynomial)]
        floor = max(moduli) * _MIN_COEFFICIENT_RATIO
        if min(moduli) <= floor:
            pairs = zip(polynomial, moduli, strict=True)
            polynomial = [c if modulus > floor else mp.ZERO for c, modulus in pairs]
            polynomial = arithmetic.trim_polynomial(polynomial[::-1])[::-1]
            exact_roots = [0j] * (len(moduli) - len(polynomial))
        if discrete:
            polynomial, count = split_roots_at_one(polynomial, len(polynomial) - 2)
            exact_roots += [1 + 0j] * count
    if len(polynomial) <= 2:
        roots = [
            complex(-c if polynomial[0] is mp.ONE else -c / polynomial[0]) for c in polynomial[1:]
        ]
        return roots + exact_roots
    real = mp.is_all_real(polynomial)
    if len(polynomial) == 3 and real:
        return _solve_quadratic(*polynomial) + exact_roots
    guesses = _estimate_discrete_roots(polynomial) if discrete else _estimate_roots(polynomial)
    if roots := _polish_roots(polynomial, guesses, real):
        return roots + exact_roots
    # The iterations converge only slowly to an exactly repeated root, as in (s + 1)⁶.
    if real and not discrete and len(parts := arithmetic.factor_square_free(polynomial)) > 1:
        return [root for part in parts for root in find_root_list(part, False)] + exact_roots
    return run_aberth(polynomial, guesses) + exact_roots


def split_roots_at_one(coefficients: mp.Polynomial, max_count: int) -> tuple[mp.Polynomial, int]:
    """Return the quotient by (z − 1)^k and k, for the largest k ≤ `max_count` with no remainder.

    The remainder is tested at the current precision. An iteration would find a multiple root at
    z = 1 only approximately.
    """
    count = 0
    while count < max_count:
        *quotient, remainder = accumulate(coefficients)
        noise = max(map(mp.modulus, coefficients)) * mp.power_of_ten(8 - mp.get_digits())
        if not quotient or mp.modulus(remainder) > noise:
            break
        coefficients, count = quotient, count + 1
    return coefficients, count


def shift_polynomial(coefficients: mp.Polynomial) -> mp.Polynomial:
    """Return the coefficients of p(1 + x), by a Taylor shift."""
    result = list(coefficients)
    for end in range(len(result), 1, -1):
        result[:end] = accumulate(result[:end])
    return result


def _solve_quadratic(a: mp.Number, b: mp.Number, c: mp.Number) -> list[complex]:
    """Return the roots of a·x² + b·x + c, by the form of the formula that avoids cancellation."""
    middle, product = b / a / -2, c / a
    discriminant = middle * middle - product
    half_gap = mp.sqrt(abs(discriminant))
    if discriminant < 0:
        upper = complex(float(middle), float(half_gap))
        return [upper, upper.conjugate()]
    larger = middle + half_gap if middle > 0 else middle - half_gap
    return [complex(larger), complex(product / larger)]


def _estimate_roots(coefficients: mp.Polynomial) -> list[complex]:
    """Return initial estimates of the roots: the float64 eigenvalues of the companion matrix."""
    lead, *tail = coefficients
    ratios = [c / lead for c in tail]
    last = max((k for k, c in enumerate(ratios, 1) if c != 0), default=1)
    # Scale the variable by the geometric mean of the roots, so that the coefficients fit in
    # float64.
    bits = mp.get_exponent(ratios[last - 1])
    scale = (2 * mp.ONE) ** (bits // last) if abs(bits) > 200 else None
    if scale:
        ratios = [c / scale**k for k, c in enumerate(ratios, 1)]
    try:
        roots = find_companion_roots([*map(float if mp.is_all_real(ratios) else complex, ratios)])
    except OverflowError:
        roots = np.exp(1j * np.arange(len(ratios))).tolist()
    return [complex(root * scale) for root in roots] if scale else roots


def _estimate_discrete_roots(coefficients: mp.Polynomial) -> list[complex]:
    """Return initial estimates, with those near z = 1 computed from p(1 + x)."""
    guesses = _estimate_roots(coefficients)
    if sum(abs(z - 1) < _NEAR_ONE_RADIUS for z in guesses) < 2:
        return guesses
    offsets = _estimate_roots(shift_polynomial(coefficients))
    near = [1 + offset for offset in offsets if abs(offset) < _NEAR_ONE_RADIUS]
    return near + sorted(guesses, key=lambda z: abs(z - 1))[len(near) :]


def _polish_roots(coefficients: mp.Polynomial, guesses: list[complex], real: bool) -> list[complex]:
    """Return the roots refined by the Weierstrass iteration, or [] unless it converges quickly.

    The residuals are computed in multiprecision. The iteration converges if the errors of the
    estimates are small relative to the distances between them. For a real polynomial, only one root
    of each conjugate pair is iterated.
    """
    roots = [z if z.imag else z.real for z in guesses if not real or z.imag >= 0]
    scale = 1 / coefficients[0]
    for _ in range(_POLISHING_SWEEP_COUNT):
        all_roots = roots + [z.conjugate() for z in roots if real and z.imag]
        if len(all_roots) != len(coefficients) - 1:
            return []
        steps, nearest_gaps = [], []
        for i, z in enumerate(roots):
            value = arithmetic.evaluate_polynomial(coefficients, mp.to_number(z))
            gaps = [z - other for other in all_roots]
            del gaps[i]
            slope = math.prod(gaps)
            if not 1e-280 < abs(slope) < 1e280:
                return []
            step = complex(value * scale) / slope
            steps.append(step.real if real and not z.imag else step)
            nearest_gaps.append(min(map(abs, gaps)))
        roots = [z - step for z, step in zip(roots, steps, strict=True)]
        # The remaining error of a root is about its step times the sum of step/distance over
        # the other roots.
        error_factor = 2 * sum(abs(h) / gap for h, gap in zip(steps, nearest_gaps, strict=True))
        if not error_factor < 0.1:
            return []
        error_factor += len(all_roots) * EPS
        if all(
            abs(h) * error_factor <= EPS / 16 * abs(z) for z, h in zip(roots, steps, strict=True)
        ):
            return [*map(complex, roots)] + [z.conjugate() for z in roots if real and z.imag]
    return []


class _ExactPolynomial:
    """A polynomial that is evaluated at float points without rounding, in Gaussian integers."""

    def __init__(self, coefficients: Sequence[mp.Number]) -> None:
        parts = [part.as_integer_ratio() for c in coefficients for part in (c.real, c.imag)]
        scale = max(den for _, den in parts)
        integers = [num * (scale // den) for num, den in parts]
        self.real, self.imag = integers[::2], integers[1::2]

    def evaluate_log_derivative(self, z: complex) -> complex | None:
        """Return z·p'(z)/p(z), or None if z is a root."""
        # Horner's rule gives a + jb = p(z)·2^(n·shift) and c + jd = p'(z)·2^((n − 1)·shift).
        shift = max(0, 64 - math.frexp(abs(z))[1])
        x, y = (gmpy2.mpz(round(math.ldexp(part, shift))) for part in (z.real, z.imag))
        a = b = c = d = bit_offset = 0
        for real, imag in zip(self.real, self.imag, strict=True):
            c, d = c * x - d * y + a, c * y + d * x + b
            a, b = a * x - b * y + (real << bit_offset), a * y + b * x + (imag << bit_offset)
            bit_offset += shift
        if not (a or b):
            return None
        value, value_exponent = _split_exponent(a, b)
        slope, slope_exponent = _split_exponent(c, d)
        mantissa, exponent = math.frexp(abs(z))
        exponent += slope_exponent - value_exponent + shift
        return None if exponent > 500 else slope / value * (z / abs(z) * mantissa) * 2.0**exponent


def _split_exponent(real: int, imag: int) -> tuple[complex, int]:
    """Return m and e for which real + j·imag ≈ m·2^e, with m in the range of float64."""
    exponent = max(0, real.bit_length() - 64, imag.bit_length() - 64)
    return complex(int(real >> exponent), int(imag >> exponent)), exponent


def run_aberth(coefficients: mp.Polynomial, guesses: list[complex]) -> list[complex]:
    """Return all roots, starting from one estimate of each.

    Each step replaces z by z − 1/(p'(z)/p(z) − Σ 1/(z − w)), where w runs over the other estimates.
    """
    polynomial = _ExactPolynomial(coefficients)
    min_modulus = min((abs(z) for z in guesses if z), default=1.0)
    # Perturb the estimates so that they are distinct and not symmetric about the real axis.
    # Otherwise a conjugate pair could never become two real roots, or the reverse.
    roots = [
        (z or min_modulus * EPS) * (1 + 1e-11 * (1 + k / 7) * cmath.exp(1j * (k + 0.5)))
        for k, z in enumerate(guesses)
    ]
    active = list(range(len(roots)))
    for _ in range(_MAX_ABERTH_SWEEP_COUNT):
        unconverged = []
        for i in active:
            z = roots[i]
            if not cmath.isfinite(z):
                raise OverflowError
            log_derivative = polynomial.evaluate_log_derivative(z) if abs(z) > 1e-305 else None
            if log_derivative is None:
                continue
            repulsion = sum(z / (z - other) for other in roots if other != z)
            step = 1 / (log_derivative - repulsion or 1.0)
            roots[i] = z - z * step if step != 1 else z * EPS
            if abs(step) > EPS:
                unconverged.append(i)
        if not unconverged:
            return roots
        active = unconverged
    raise ValueError("the roots of the system's polynomials could not be resolved")


def pair_conjugates(roots: Array, real: bool = True) -> Array:
    """Return the roots of a real polynomial: exact conjugate pairs first, then real roots.

    If `real` is False, `roots` is returned unchanged.
    """
    return np.array(pair_conjugate_list(roots.tolist()), complex) if real else roots


def pair_conjugate_list(roots: list[complex]) -> list[complex]:
    """Return a list of roots in the order of `pair_conjugates`, without the overhead of arrays."""
    upper, lower, real = [], [], []
    for root in roots:
        if not abs(root.imag) > 16 * EPS * abs(root.real):
            real.append(root.real)
        elif root.imag > 0:
            upper.append(root)
        else:
            lower.append(root)
    if len(upper) != len(lower):
        count = min(len(upper), len(lower))
        for half_plane in (upper, lower):
            half_plane.sort(key=lambda root: -abs(root.imag) / abs(root))
            real += [root.real for root in half_plane[count:]]
            del half_plane[count:]
    upper.sort(key=lambda root: (root.real, root.imag))
    return [z for root in upper for z in (root, root.conjugate())] + [*map(complex, sorted(real))]


def merge_repeated_roots(roots: Array, tolerance: float) -> Array:
    """Return the roots, with each repeated root that rounding has split made exactly repeated.

    A cluster is replaced by its mean if that changes the response by about `tolerance` at most.
    """
    roots = roots.copy()
    remaining = np.array(sorted(find_cluster_candidates(roots.tolist(), tolerance)), int)
    while len(remaining) > 1:
        distances = np.abs(roots[remaining] - roots[remaining[0]])
        remaining = remaining[np.argsort(distances, kind="stable")]
        count = _find_cluster_size(roots[remaining], tolerance)
        cluster = roots[remaining[:count]]
        mean = cluster[0] + (cluster - cluster[0]).mean()
        is_real = abs(mean.imag) < np.abs(cluster.imag).max() / 4
        roots[remaining[:count]] = mean.real if is_real else mean
        remaining = remaining[count:]
    return roots


def find_cluster_candidates(roots: list[complex], tolerance: float) -> set[int]:
    """Return the indices of the roots that are close enough to another to belong to a cluster.

    A relative error of `tolerance` splits an m-fold root into a circle of radius tolerance^(1/m).
    """
    m = min(max(len(roots), 2), _MAX_CLUSTER_SIZE)
    relative_gap, indices = 4 * tolerance ** (1 / m) * math.sin(math.pi / m), set()
    for k, root in enumerate(roots):
        radius = relative_gap * max(abs(root.real), _DAMPING_FLOOR * abs(root))
        for j in range(k):
            if 0 < abs(root - roots[j]) <= radius:
                indices |= {j, k}
    return indices


def _find_cluster_size(sorted_roots: Array, tolerance: float) -> int:
    """Return the largest m for which the first m roots are one m-fold root within the tolerance."""
    first = sorted_roots[0]
    offsets = (sorted_roots - first) / (max(abs(first.real), _DAMPING_FLOOR * abs(first)) or 1e-300)
    offsets = offsets[np.abs(offsets) < 2]
    sizes = np.arange(1, len(offsets) + 1)
    spread = np.abs(np.cumsum(offsets**2) - np.cumsum(offsets) ** 2 / sizes)
    for count in sizes[spread <= 8 * tolerance][:0:-1]:
        cluster = offsets[:count]
        if np.abs(np.poly(cluster - cluster.mean())[2:]).max() <= tolerance:
            return int(count)
    return 1


def group_conjugates(roots: Array, real: bool) -> list[list[complex]]:
    """Return the roots grouped by factor: the conjugate pairs if `real`, and then single roots."""
    values = roots.tolist()
    if not real:
        return [[root] for root in values]
    pairs = [[root, root.conjugate()] for root in values if root.imag > 0]
    return pairs + [[root.real] for root in values if not root.imag]


def merge_close_roots(roots: Array, real: bool) -> Array:
    """Return the roots with clusters merged at a loose tolerance.

    This is for methods that convert each factor separately. Their result changes discontinuously
    when a double real root becomes a complex pair, so rounding must not decide between the two.
    """
    return pair_conjugates(merge_repeated_roots(roots, 1e-10), real)
