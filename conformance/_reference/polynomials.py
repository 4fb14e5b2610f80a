"""Polynomials and rational functions at 100 digits, highest power first."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import accumulate
from operator import mul
from typing import Any

import mpmath
import numpy as np
from mpmath.libmp import from_man_exp

from conformance._reference.integers import ExpPowers, ScaledPoly, to_scaled_integers

# A separate context, so that the precision of a target that also uses mpmath is not changed.
mp = mpmath.mp.clone()
mp.dps = 100

# Coefficients this many bits below the largest are dropped, which keeps the integers short.
_MAX_BIT_COUNT = 4000

type Number = Any  # an mpf or mpc; mpmath has no type annotations
type Poly = tuple[Number, ...]


def to_mp(value: Any) -> Number:
    """Convert a float, complex, Fraction or decimal string without loss."""
    if isinstance(value, Fraction):
        return mp.mpf(value.numerator) / value.denominator
    return mp.convert(value)


def to_poly(values: Iterable[Any]) -> Poly:
    return tuple(to_mp(value) for value in values)


def max_abs(values: Iterable[Number]) -> Number:
    return max((abs(value) for value in values), default=mp.zero)


def trim_leading_zeros(p: Poly) -> Poly:

    return p[next((i for i, c in enumerate(p) if c != 0), len(p)) :]


def pad_left(p: Poly, length: int) -> Poly:
    return (mp.zero,) * (length - len(p)) + p


def pad_right(p: Poly, length: int) -> Poly:
    return p + (mp.zero,) * (length - len(p))


def polyscale(p: Poly, factor: Number) -> Poly:
    return p if factor == 1 else tuple(c * factor for c in p)


def polyadd(*terms: Poly) -> Poly:
    length = max(len(term) for term in terms)
    columns = zip(*(pad_left(term, length) for term in terms), strict=True)
    return tuple(mp.fsum(column) for column in columns)


def _convolve(p: Poly, q: Poly) -> Poly:
    reversed_q, last = q[::-1], len(q) - 1
    return tuple(
        mp.fdot(zip(p[max(0, k - last) :], reversed_q[max(0, last - k) :], strict=False))
        for k in range(len(p) + last)
    )


def polymul(*factors: Poly) -> Poly:
    return reduce(_convolve, factors) if factors else (mp.one,)


def polypow(p: Poly, exponent: int) -> Poly:
    return polymul(*[p] * exponent)


def polydiv(p: Poly, monic: Poly) -> tuple[Poly, Poly]:
    """Return the quotient and the remainder, which has one coefficient less than `monic`."""
    degree = len(monic) - 1
    p = pad_left(p, degree)
    quotient_length = len(p) - degree
    terms = [(j, -c) for j, c in enumerate(monic) if j and c]
    work: list[Number] = []
    for i, c in enumerate(p):
        products = [(weight, work[i - j]) for j, weight in terms if 0 <= i - j < quotient_length]
        work.append(mp.fdot([(mp.one, c), *products]) if products else c)
    return tuple(work[:quotient_length]), tuple(work[quotient_length:])


def polyrem(p: Poly, monic: Poly) -> Poly:
    return polydiv(p, monic)[1]


@lru_cache(maxsize=512, typed=True)  # mpc(1) equals mpf(1), but its powers are complex
def compute_powers(x: Number, count: int) -> Poly:
    return tuple(x**k for k in reversed(range(count)))


def polyval(p: Poly, x: Number) -> Number:
    return mp.fdot(p, compute_powers(to_mp(x), len(p)))


class Grid:
    """Fixed complex points, at which many real polynomials are evaluated in integers."""

    def __init__(self, points: Iterable[Number]) -> None:
        self.points = tuple(points)
        self._powers: dict[int, list[ScaledPoly]] = {}

    def evaluate(self, p: Poly) -> list[Number]:
        if len(p) not in self._powers:
            self._powers[len(p)] = [
                to_scaled_integers([x for z in row for x in (z.real, z.imag)], _MAX_BIT_COUNT)
                for row in (compute_powers(z, len(p)) for z in self.points)
            ]
        coefficients, exponent = to_scaled_integers(p, _MAX_BIT_COUNT)

        def compute_part(powers: Sequence[Number], scale: int) -> Any:
            return from_man_exp(sum(map(mul, coefficients, powers)), exponent + scale, mp.prec, "n")

        return [
            mp.make_mpc((compute_part(powers[::2], scale), compute_part(powers[1::2], scale)))
            for powers, scale in self._powers[len(p)]
        ]


@lru_cache(maxsize=256)
def get_circle_grid(frequencies: tuple[Number, ...]) -> Grid:
    """Return the points z = e^(jω)."""
    return Grid(map(mp.expj, frequencies))


@lru_cache(maxsize=256)
def get_axis_grid(frequencies: tuple[Number, ...]) -> Grid:
    """Return the points s = jω."""
    return Grid(mp.mpc(0, w) for w in frequencies)


def expand_about_one(p: Poly) -> Poly:
    """Return the coefficients of p in powers of (z − 1)."""
    work = list(p)
    for end in range(len(p), 1, -1):
        for i in range(1, end):
            work[i] += work[i - 1]
    return tuple(work)


def to_real_poly(p: Poly) -> Poly:
    return tuple(mp.re(c) for c in p)


def polyfromroots(values: Iterable[Any]) -> Poly:
    return polymul(*((mp.one, -to_mp(root)) for root in values))


@lru_cache(maxsize=256)
def estimate_roots(p: Poly) -> tuple[complex, ...]:
    """Return the roots at float64 accuracy, for choosing test points."""
    size = max_abs(p) or 1
    return tuple(complex(root) for root in np.roots([complex(c / size) for c in p]))


def _run_horner(p: Sequence[Number], x: Number) -> list[Number]:
    """Return the quotient of p by s − x, followed by p(x)."""
    return list(accumulate(p, lambda value, c: value * x + c))


def _find_smallest_root(p: Poly) -> Number:
    """Run Laguerre's iteration from the float64 root until p vanishes to 85 digits."""
    degree = len(p) - 1
    if degree == 1:
        return -p[1] / p[0]
    estimate, moduli = min(estimate_roots(p), key=abs, default=0), [abs(c) for c in p]
    x = to_mp(estimate if estimate.imag else estimate.real)  # real arithmetic is faster
    for step in range(500):
        quotient = _run_horner(p, x)
        value = quotient.pop()
        if abs(value) <= 1e-85 * _run_horner(moduli, abs(x))[-1]:
            return x
        *quotient, slope = _run_horner(quotient, x)
        curvature = _run_horner(quotient, x)[-1]
        radical = mp.sqrt((degree - 1) * ((degree - 1) * slope**2 - 2 * degree * value * curvature))
        divisor = max(slope + radical, slope - radical, key=abs)
        correction = degree * value / divisor if divisor else x / 10**4
        # Every 20th step is rotated and halved, which breaks a limit cycle.
        x -= correction if (step + 1) % 20 else correction * mp.expj(step) / 2
    raise ArithmeticError(f"no root found for {[mp.nstr(c, 17) for c in p]}")


@lru_cache(maxsize=256)
def polyroots(p: Poly) -> Poly:
    """Return roots whose product reproduces p to 70 digits, repeated roots included.

    Deflation keeps the symmetric functions of a cluster accurate, and those are all that a
    reference uses. mpmath's own routine does not converge for repeated roots.
    """
    p = trim_leading_zeros(p)
    if len(p) <= 1:
        return ()
    root = _find_smallest_root(p) if p[-1] else mp.zero
    return (root, *polyroots(polydiv(p, (mp.one, -root))[0]))


def split_real_factors(monic: Poly) -> list[Poly]:
    """Split into one factor for each real root and each complex pair.

    Rounding splits a repeated real root into complex roots. Each stays a first-order factor,
    with a complex coefficient; the imaginary parts cancel in any product over all of them.
    """
    factors: list[Poly] = []
    for root in polyroots(monic):
        if abs(mp.im(root)) <= 0.02 * abs(root):
            factors.append((mp.one, -root))
        elif mp.im(root) > 0:
            factors.append((mp.one, -2 * mp.re(root), abs(root) ** 2))
    return factors


@lru_cache(maxsize=256)
def _get_exp_powers(monic: Poly, start: Number) -> ExpPowers:
    return ExpPowers(monic, start, mp)


@lru_cache(maxsize=256)
def compute_exp_powers(monic: Poly, count: int, start: Number) -> tuple[Poly, ...]:
    """Return e^(s·(start + k)) modulo a real `monic` for k in range(count).

    Each is the polynomial that equals the exponential at the roots of `monic`, with multiplicity.
    Time responses and mapped poles follow from them without finding a root.
    """
    if monic[-1] != 0:  # the holds need this multiple too, so it is computed once
        return tuple(polyrem(p, monic) for p in compute_exp_powers((*monic, mp.zero), count, start))
    return tuple(map(_get_exp_powers(monic, start).get_power, range(count)))


def solve_linear_system(rows: Iterable[Iterable[Number]], rhs: Iterable[Number]) -> Poly:
    """Solve by Crout's method with partial pivoting, several times faster than `mp.lu_solve`."""
    work = [[*row, value] for row, value in zip(rows, rhs, strict=True)]
    size = len(work)
    for k in range(size):
        column = [row[k] for row in work[:k]]
        for row in work[k:]:
            row[k] -= mp.fdot(row, column)
        work[k:] = sorted(work[k:], key=lambda row: abs(row[k]), reverse=True)
        pivot_row = work[k]
        for j in range(k + 1, size + 1):
            pivot_row[j] -= mp.fdot(pivot_row, [row[j] for row in work[:k]])
            pivot_row[j] /= pivot_row[k]
    solution: list[Number] = []
    for k in reversed(range(size)):
        solution.insert(0, work[k][size] - mp.fdot(work[k][k + 1 : size], solution))
    return tuple(solution)


def combine_linearly(weights: Sequence[Number], terms: Sequence[Poly]) -> Poly:
    length = max(len(term) for term in terms)
    columns = zip(*(pad_left(term, length) for term in terms), strict=True)
    return tuple(mp.fdot(zip(weights, column, strict=True)) for column in columns)


@lru_cache(maxsize=256)
def map_roots_by_exp(monic: Poly) -> Poly:
    """Return Π(z − e^r) over the roots r, by Newton's identities."""
    degree = len(monic) - 1
    if degree == 0:
        return (mp.one,)
    sums = [mp.mpf(degree)]
    for k in range(1, degree):
        sums.append(-k * monic[k] - mp.fdot(monic[1:k], sums[:0:-1]))
    traces = [mp.fdot(p[::-1], sums) for p in compute_exp_powers(monic, degree + 1, 0)]
    result = [mp.one]
    for k in range(1, degree + 1):
        result.append(-mp.fdot(result, traces[k:0:-1]) / k)
    return tuple(result)


def is_schur(p: Poly) -> bool:
    """Whether every root is strictly inside the unit circle (the Schur–Cohn test)."""
    while len(p) > 1:
        if abs(p[-1]) >= abs(p[0]):
            return False
        p = polyadd(p, polyscale(p[::-1], -p[-1] / p[0]))[:-1]
    return True


@dataclass(frozen=True)
class Rational:
    """A function of s or z: `den` is monic, and the shorter polynomial has leading zeros.

    Read from the left, the coefficients of a function of z are also those of z^0, z^−1, ….
    """

    num: Poly
    den: Poly

    @classmethod
    def from_polynomials(cls, num: Poly, den: Poly) -> Rational:
        num, den = trim_leading_zeros(num), trim_leading_zeros(den)
        if not den:
            raise ValueError("the denominator is zero")
        length = max(len(num), len(den))
        return cls(*(pad_left(polyscale(p, 1 / den[0]), length) for p in (num, den)))

    @property
    def is_proper(self) -> bool:
        return bool(self.den[0])

    @property
    def order(self) -> int:
        return len(self.den) - 1

    @property
    def integrator_count(self) -> int:
        return len(self.den) - len(trim_leading_zeros(self.den[::-1]))

    def __call__(self, x: Number) -> Number:
        denominator = polyval(self.den, x)
        return polyval(self.num, x) / denominator if denominator else mp.inf

    def evaluate(self, grid: Grid) -> list[Number]:
        values = zip(grid.evaluate(self.num), grid.evaluate(self.den), strict=True)
        return [num / den if den else mp.inf for num, den in values]

    def __mul__(self, other: Rational) -> Rational:
        return Rational(polymul(self.num, other.num), polymul(self.den, other.den))

    def __add__(self, other: Rational) -> Rational:
        num = polyadd(polymul(self.num, other.den), polymul(other.num, self.den))
        return Rational(num, polymul(self.den, other.den))

    def scale(self, gain: Number) -> Rational:
        return Rational(polyscale(self.num, gain), self.den)

    def normalize_time(self, dt: Number) -> Rational:
        """Return the same continuous system with `dt` as the unit of time."""
        weights = [to_mp(dt) ** k for k in range(len(self.den))]
        return Rational(
            tuple(c * w for c, w in zip(self.num, weights, strict=True)),
            tuple(c * w for c, w in zip(self.den, weights, strict=True)),
        )

    def pad(self, order: int) -> Rational:
        """Return the same discrete system with poles and zeros added at z = 0."""
        return Rational(pad_right(self.num, order + 1), pad_right(self.den, order + 1))

    def add_delay(self, samples: int) -> Rational:
        length = len(self.den) + samples
        return Rational(pad_left(self.num, length), pad_right(self.den, length))

    def simulate(self, signal: list[Number]) -> list[Number]:
        """Run the difference equation of a discrete system from zero initial state."""
        output: list[Number] = []
        for k in range(len(signal)):
            forced = mp.fdot(
                zip(self.num, reversed(signal[max(0, k - len(self.num)) : k + 1]), strict=False)
            )
            output.append(forced - mp.fdot(zip(self.den[1:], reversed(output), strict=False)))
        return output

    def sample_impulse_response(self, count: int, integrations: int = 0, start: Number = 0) -> Poly:
        """Return the inverse Laplace transform of H(s)/s^integrations at t = start + k.

        That is the sum of the residues of N·e^(st)/D. With e^(st) as a polynomial modulo D,
        its term s^k contributes the Markov parameter of s^(−k−1).
        """
        den = pad_right(self.den, len(self.den) + integrations)
        series, _ = polydiv(pad_right(self.num, len(self.num) + len(den) - 1), den)
        markov = pad_left(series, len(den) - 1)[::-1]
        return tuple(
            mp.fdot(zip(exponential, markov, strict=False))
            for exponential in compute_exp_powers(den, count, start)
        )


def has_root(p: Poly, x: Number) -> bool:
    """Whether p(x) is zero, except for the rounding errors of float64 coefficients."""
    return bool(abs(polyval(p, x)) <= 1e-12 * abs(polyval(tuple(map(abs, p)), abs(x))))


def cancel_common_roots(h: Rational) -> Rational:
    num, den = h.num, h.den
    for root in polyroots(den):
        if has_root(num, root):
            num, den = (polydiv(p, (mp.one, -root))[0] for p in (num, den))
    return Rational(to_real_poly(num), to_real_poly(den))
