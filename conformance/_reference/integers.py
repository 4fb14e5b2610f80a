"""The inner loops of the references, in integers, which are several times faster than mpmath's.

Polynomials are highest power first. `MPZ` is the integer type that mpmath uses.
"""

from collections.abc import Sequence
from math import lgamma, log, log2
from operator import mul
from typing import Any

import numpy as np
from mpmath.libmp import MPZ, from_man_exp

type Integers = list[Any]
type ScaledPoly = tuple[Integers, int]  # the coefficients are the integers times 2^exponent

_GUARD_BIT_COUNT = 64
_EXTRA_TAYLOR_DEGREE = 37  # above the degree of the modulus


def convolve(p: Sequence[Any], q: Sequence[Any], length: int) -> Integers:
    """Return the first `length` coefficients of the product of two polynomials."""
    reversed_q, last = q[::-1], len(q) - 1
    return [
        sum(map(mul, p[max(0, k - last) :], reversed_q[max(0, last - k) :], strict=False))
        for k in range(length)
    ]


def compute_markov_parameters(a: Any, b: Any, c: Any, count: int) -> Integers:
    """Return C·Aᵏ·B for k in range(count)."""
    parameters = []
    for k in range(count):
        b = a.dot(b) if k else b
        parameters.append(c.dot(b))
    return parameters


def compute_characteristic_polynomial(a: Any) -> Integers:
    """Return det(sI − A) exactly, by Berkowitz's division-free recurrence in n⁴/4 products.

    Bordering a block M with a row R, a column S and a corner d multiplies its polynomial by the
    Schur complement s − d − R·(sI − M)⁻¹·S, whose series has the Markov parameters of (M, S, R).
    """
    result = [1]
    for k in range(len(a)):
        count = k if a[:k, k].any() and a[k, :k].any() else 0
        markov = compute_markov_parameters(a[:k, :k], a[:k, k], a[k, :k], count)
        result = convolve(result, [1, -a[k, k], *(-x for x in markov)], k + 2)
    return result


def to_integer_matrix(rows: Sequence[Sequence[int]]) -> Any:
    return np.frompyfunc(MPZ, 1, 1)(np.array(rows, dtype=object))


def to_scaled_integers(values: Sequence[Any], bit_count: int) -> ScaledPoly:
    """Convert finite real mpmath numbers, and keep at most `bit_count` bits of the largest."""
    parts = [value._mpf_ for value in values]
    ranges = [(exponent, exponent + size) for _, mantissa, exponent, size in parts if mantissa]
    lows, highs = zip(*ranges or [(0, 0)], strict=True)
    common = max(min(lows), max(highs) - bit_count)
    return [
        (-m if sign else m) << e - common if e >= common else (-m if sign else m) >> common - e
        for sign, m, e, _ in parts
    ], common


class ExpPowers:
    """The functions e^(s·(start + k)) modulo a real monic polynomial, in block floating point.

    The coefficients of an element share one exponent. The width is the precision of `context`, plus
    the range of magnitudes that the coefficients span, so the smallest one keeps that precision.
    """

    def __init__(self, monic: Sequence[Any], start: Any, context: Any) -> None:
        self._context, self._degree = context, len(monic) - 1
        bounds = (float(abs(c)) ** (1 / k) for k, c in enumerate(monic) if k)
        self._root_bound: float = 2 * max(bounds, default=0)
        range_bit_count = (
            self._degree * log2(1 + self._root_bound)
            + lgamma(self._degree + 1) / log(2)
            - min(context.mag(c) for c in monic if c)
        )
        self._width: int = context.prec + _GUARD_BIT_COUNT + int(range_bit_count)
        self._tail = [-self._to_fixed_point(c) for c in monic[1:]]
        self._powers, self._factor = [self._compute_exp(start)], self._compute_exp(1)

    def get_power(self, k: int) -> tuple[Any, ...]:
        """Return the coefficients of e^(s·(start + k)), as numbers of the context."""
        while len(self._powers) <= k:
            self._powers.append(self._multiply(self._powers[-1], self._factor))
        (coefficients, exponent), context = self._powers[k], self._context
        return tuple(
            context.make_mpf(from_man_exp(c, exponent, context.prec, "n")) for c in coefficients
        )

    def _to_fixed_point(self, value: Any) -> Any:
        return MPZ(int(self._context.ldexp(value, self._width)))

    def _reduce(self, p: Integers) -> Integers:
        """Return the remainder of p, which has at least as many coefficients as the degree."""
        quotient_length = len(p) - self._degree
        reversed_quotient: Integers = []
        for c in p[:quotient_length]:
            carry = sum(map(mul, self._tail, reversed_quotient, strict=False))
            reversed_quotient.insert(0, c + (carry >> self._width))
        return [
            c + (sum(map(mul, self._tail[k:], reversed_quotient, strict=False)) >> self._width)
            for k, c in enumerate(p[quotient_length:])
        ]

    def _round(self, p: Integers, exponent: int) -> ScaledPoly:
        shift = max(0, max(c.bit_length() for c in p) - self._width)
        return [c >> shift for c in p], exponent + shift

    def _multiply(self, left: ScaledPoly, right: ScaledPoly) -> ScaledPoly:
        product = convolve(left[0], right[0], 2 * self._degree - 1)
        return self._round(self._reduce(product), left[1] + right[1])

    def _compute_exp(self, time: Any) -> ScaledPoly:
        """Return e^(s·time), by scaling and squaring of its Taylor series."""
        if not time:
            return [*[MPZ(0)] * (self._degree - 1), MPZ(1) << self._width], -self._width
        squaring_count = int(log2(1 + self._root_bound * abs(float(time)))) + 4
        degree = self._degree + _EXTRA_TAYLOR_DEGREE
        # The reduction amplifies the rounding error of term k by up to the root bound to the k.
        width = self._width + int(degree * log2(1 + self._root_bound))
        step, terms = self._to_fixed_point(time), [MPZ(1) << width]
        for k in range(1, degree + 1):
            terms.append((terms[-1] * step >> self._width + squaring_count) // k)
        power = self._round(self._reduce(terms[::-1]), -width)
        for _ in range(squaring_count):
            power = self._multiply(power, power)
        return power
