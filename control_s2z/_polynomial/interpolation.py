"""Hermite interpolation in z = e^s and z-transforms, in multiprecision.

The extended window designs, the predictor and the inverses of the hold methods interpolate a
function of s by a polynomial in z = e^s. At a repeated node the derivatives must match too, so the
function is evaluated there on truncated Taylor series. The same series give the partial fractions
of a repeated pole in the z-transform of a sampled impulse response.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from operator import add, mul
from typing import Any

from control_s2z._polynomial.arithmetic import (
    expand_newton_form,
    multiply_by_conjugate,
    multiply_polynomials,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.multiprecision import ONE, ZERO, Number, Polynomial


class PowerSeries:
    """A truncated power series, lowest power first. With a scalar, it must be the left operand."""

    def __init__(self, terms: list[Number]) -> None:
        self.terms = terms

    def __add__(self, other: Any) -> PowerSeries:
        if isinstance(other, PowerSeries):
            return PowerSeries([a + b for a, b in zip(self.terms, other.terms, strict=False)])
        return PowerSeries([self.terms[0] + other, *self.terms[1:]])

    def __sub__(self, other: Number) -> PowerSeries:
        return PowerSeries([self.terms[0] - other, *self.terms[1:]])

    def __mul__(self, other: Any) -> PowerSeries:
        if not isinstance(other, PowerSeries):
            return PowerSeries([a * other for a in self.terms])
        a, b = self.terms, other.terms
        length = min(len(a), len(b))
        return PowerSeries([sum(map(mul, a, b[k::-1])) for k in range(length)])

    def __truediv__(self, other: PowerSeries) -> PowerSeries:
        b = other.terms
        quotient: list[Number] = []
        for k, a in enumerate(self.terms[: len(b)]):
            quotient.append((a - sum(q * b[k - j] for j, q in enumerate(quotient))) / b[0])
        return PowerSeries(quotient)


class ExpansionPoint:
    """The variables s and z near a node, as power series in u, where z = e^node·(1 + u).

    The series have `length` terms. If that is 1, the values are plain numbers, which is much
    faster. `abscissa` is the value of the interpolation variable at the node, and `unit` is its
    derivative with respect to u.
    """

    def __init__(self, node: Number, length: int, images: dict[Number, Number]) -> None:
        self.node, self.length, self.images = node, length, images
        self.abscissa = self.unit = self.z = images[node]
        self.one, self.s = ONE, node
        if length > 1:
            self.one = self.make_series([ONE] + [ZERO] * length)
            log_terms = [ONE / (k if k % 2 else -k) for k in range(1, length)]
            self.s = self.make_series([node, *log_terms])
            self.z = self.make_series([self.z] * 2 + [ZERO] * length)

    def make_series(self, terms: list[Number]) -> Any:
        """Return the series with these terms, truncated, or a plain number if `length` is 1."""
        return terms[0] if self.length == 1 else PowerSeries(terms[: self.length])

    def compute_power(self, exponent: Number) -> Any:
        """Return z^exponent = e^(exponent·s), for a real exponent."""
        # Compute the integer part as a power of the stored e^node. It then cancels against that
        # value even if `clamped_exp` has changed it.
        integer_part = math.floor(float(exponent))
        terms = [self.images[self.node] ** integer_part if integer_part else ONE]
        if exponent != integer_part:
            terms[0] *= mp.clamped_exp(self.node * (exponent - integer_part))
        for k in range(1, self.length):
            terms.append(terms[-1] * (exponent - k + 1) / k)
        return self.make_series(terms)

    def compute_vanishing_ratio(self) -> Any:
        """Return (s − node)/u, which is finite and not 0 at the node."""
        return self.make_series([ONE / (-k - 1 if k % 2 else k + 1) for k in range(self.length)])

    def multiply_by_zpk(self, value: Any, zeros: Sequence[Number], poles: Sequence[Number]) -> Any:
        """Return value·Π(s − zero)/Π(s − pole), times u for each pole at this node."""
        s, node, denominator, ratio = self.s, self.node, self.one, self.compute_vanishing_ratio()
        for zero in zeros:
            value = value * (s - zero)
        for pole in poles:
            denominator = denominator * (ratio if pole == node else s - pole)
        return value / denominator


class ExpansionPointInS(ExpansionPoint):
    """An expansion point with s = node + u, for interpolation by a polynomial in s."""

    def __init__(self, node: Number, length: int, images: dict[Number, Number]) -> None:
        super().__init__(node, length, images)
        self.s = self.make_series([node, ONE] + [ZERO] * length)
        self.z = self.make_series([images[node] / math.factorial(k) for k in range(length)])
        self.abscissa, self.unit = node, ONE

    def compute_vanishing_ratio(self) -> Any:
        """Return (z − e^node)/u, which is finite and not 0 at the node."""
        image = self.images[self.node]
        return self.make_series([image / math.factorial(k + 1) for k in range(self.length)])


class ExpCache(dict[Number, Number]):
    """A cache that maps any node to e^node."""

    def __missing__(self, node: Number) -> Number:
        image = self[node] = mp.clamped_exp(node)
        self[node.conjugate()] = image.conjugate()
        return image


def interpolate_hermite(
    nodes: Sequence[Number],
    function: Callable[[Any], Any],
    point_type: type[ExpansionPoint] = ExpansionPoint,
) -> Polynomial:
    """Return the polynomial of degree len(nodes) − 1 that agrees with `function` at every node.

    The method is Newton's divided differences, with derivatives at repeated nodes. `function`
    receives a point of the class `point_type`, whose `images[r]` is e^r for any r.
    """
    images = ExpCache()
    abscissas: list[Number] = []
    taylor: list[list[Number]] = []
    # Order the nodes by increasing |z|, so that the tiny values at stiff modes stay accurate.
    for node, count in sorted(Counter(nodes).items(), key=lambda item: item[0].real):
        point = point_type(node, count, images)
        value = function(point)
        terms, scale = [], ONE
        for term in value.terms if count > 1 else [value]:
            terms.append(term / scale)
            scale *= point.unit
        abscissas += [point.abscissa] * count
        taylor += [terms] * count
    differences = [terms[0] for terms in taylor]
    for level in range(1, len(nodes)):
        for i in range(len(nodes) - 1, level - 1, -1):
            if taylor[i] is taylor[i - level]:
                differences[i] = taylor[i][level]
            else:
                gap = abscissas[i] - abscissas[i - level]
                differences[i] = (differences[i] - differences[i - 1]) / gap
    return expand_newton_form(differences, abscissas)


def interpolate_numerator(
    zeros: Sequence[Number], poles: Sequence[Number], nodes: Sequence[Number], advance: Number
) -> Polynomial:
    """Return the polynomial in z = e^s that interpolates the following function at the nodes.

    The function is e^(advance·s)·Π(s − zero)·Π[(z − e^pole)/(s − pole)], which has no
    singularities.
    """

    def evaluate_function(point: ExpansionPoint) -> Any:
        value = point.compute_power(advance)
        for pole in poles:
            image = point.images[pole]
            value = value * (image if pole == point.node else point.z - image)
        return point.multiply_by_zpk(value, zeros, poles)

    return mp.compute_until_converged(lambda: interpolate_hermite(nodes, evaluate_function))


def compute_z_transform(
    zeros: Sequence[Number], poles: Sequence[Number], advance: Number, real: bool
) -> tuple[Polynomial, list[Number]]:
    """Return the numerator N(z) of a modified z-transform, and e^pole for each pole.

    With H(s) = Π(s − zero)/Π(s − pole) and the sampling period as the unit of time, N(z)/Π(z −
    e^pole) is the sum of the residues of e^((advance + 1)·s)·H(s)/(z − e^s) at the poles of H. That
    is Σ h(k + advance)·z^(−k) over k ≥ 1, where h is the impulse response.

    The partial fractions can nearly cancel, so the working precision is raised until the sum is
    accurate. Coefficients that are below the current precision, relative to the largest, are
    returned as zero.
    """
    target_digits = mp.get_digits()
    working_digits = 2 * target_digits - 20
    while working_digits < mp.MAX_DIGITS:
        with mp.precision(working_digits):
            images = ExpCache()
            numerator, term_sizes = _sum_partial_fractions(zeros, poles, advance, real, images)
            noise = max(map(mp.modulus, numerator)) * mp.power_of_ten(-target_digits)
            if term_sizes * mp.power_of_ten(2 - working_digits) <= noise:
                coefficients = [c if mp.modulus(c) > noise else ZERO for c in numerator]
                return coefficients, [images[pole] for pole in poles]
        working_digits *= 2
    if not any(complex(images[pole]) for pole in poles):
        # Every mode decays below the range of float64 within one period.
        raise OverflowError
    raise mp.make_precision_error()


def _sum_partial_fractions(
    zeros: Sequence[Number], poles: Sequence[Number], advance: Number, real: bool, images: ExpCache
) -> tuple[Polynomial, Number]:
    """Return the numerator, and a bound on the size of the terms that were added to form it."""
    numerator: Polynomial = []
    denominator, term_sizes, growth = [ONE], ZERO, ONE
    for pole, count in Counter(poles).items():
        is_pair = real and bool(pole.imag)
        if is_pair and pole.imag < 0:
            continue
        image = images[pole]
        if count == 1:
            term_num, term_den = [_compute_residue(zeros, poles, pole, advance + 1)], [ONE, -image]
        else:
            point = ExpansionPoint(pole, count, images)
            term_num, term_den = _expand_repeated_pole(zeros, poles, point, advance)
        term_sizes += sum(map(mp.modulus, term_num))
        growth *= (1 + mp.modulus(image)) ** (2 * count if is_pair else count)
        if is_pair:
            conjugate_den = [c.conjugate() for c in term_den]
            term_num = [2 * c.real for c in multiply_polynomials(term_num, conjugate_den)]
            term_den = multiply_by_conjugate(term_den)
        elif real:
            term_num = [c.real for c in term_num]
        if numerator:
            cross_term = multiply_polynomials(denominator, term_num)
            term_num = [*map(add, cross_term, multiply_polynomials(numerator, term_den))]
            term_den = multiply_polynomials(denominator, term_den)
        numerator, denominator = term_num, term_den
    return numerator, term_sizes * growth


def _compute_residue(
    zeros: Sequence[Number], poles: Sequence[Number], pole: Number, time: Number
) -> Number:
    """Return the residue of e^(time·s)·H(s) at a simple pole."""
    exponential = mp.clamped_exp(pole * time) if time else ONE
    numerator = math.prod([pole - zero for zero in zeros], start=exponential)
    return numerator / math.prod([pole - other for other in poles if other is not pole], start=ONE)


def _expand_repeated_pole(
    zeros: Sequence[Number], poles: Sequence[Number], point: ExpansionPoint, advance: Number
) -> tuple[Polynomial, Polynomial]:
    """Return the numerator and the denominator of the partial fractions of a repeated pole.

    With z = e^pole·(1 + u), they are the principal part Σ terms[k]·u^(k − count) of a Laurent
    series.
    """
    image, count = point.unit, point.length
    term_num: Polynomial = []
    term_den = [ONE]
    series = point.multiply_by_zpk(point.compute_power(advance), zeros, poles)
    for k, term in enumerate(series.terms):
        weight = term * image ** (count - k)
        term_num = [a + weight * b for a, b in zip([ZERO, *term_num], term_den, strict=True)]
        term_den = multiply_polynomials(term_den, [ONE, -image])
    return term_num, term_den
