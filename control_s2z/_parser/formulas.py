"""Parsing of formulas with numeric coefficients into exact rational functions.

The arithmetic is exact, and keeps polynomials in factored form wherever it can.
"""

import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import zip_longest
from operator import mul

import numpy as np

from control_s2z._linalg.zpk import factor_channel
from control_s2z._parser.grammar import (
    CLOSING_BRACKETS,
    CONSTRUCTOR_NAMES,
    Grammar,
    Token,
    tokenize,
)
from control_s2z._polynomial.arithmetic import multiply_polynomials
from control_s2z._systems import Polynomials
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER, check_size_limit

type NumDen = tuple[Sequence[float], Sequence[float]]
type SystemTuple = NumDen | tuple[Sequence[complex], Sequence[complex], float]
"""A system in one of the library's tuple forms: (num, den) or (zeros, poles, gain)."""

type Factor = tuple[int, ...]
"""A primitive integer polynomial with a positive leading coefficient, so equal factors match."""

_S_FACTOR: Factor = 1, 0
_MAX_BITS = 10_000
"""About 3000 digits: enough for 100 factors of 17 digits, with milliseconds for an operation."""

_MAX_TOTAL_BITS = 40_000_000
"""The limit on `bit_count` over all sums: twice that of 100 partial fractions of 17 digits."""
_NAME_HINTS = {
    r"e": "write dead time as exp(-0.3*s) or e^(-0.3*s)",
    r"p": "p is the variable only in a formula without s; write pico as e-12",
    r"z|q": "the formula is the continuous system, in s",
    r"[ij]": "write a complex pair as one real factor, such as (s^2 + 2s + 5)",
    r"s[0-9]+": "write a power as in s^2",
    r".*": "a formula may have numbers, s, pi, sqrt() and exp()",
}


@dataclass(frozen=True)
class FactoredPolynomial:
    """The polynomial gain·Π factor^count."""

    gain: Fraction = Fraction(1)
    factors: Counter[Factor] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        check_size_limit(self.degree, MAX_POLYNOMIAL_ORDER, "the formula's order")
        if self.bit_count > _MAX_BITS:
            raise ValueError("the formula's numbers grow past the limit of 3000 digits")

    @classmethod
    def from_fractions(cls, coefficients: Sequence[Fraction]) -> FactoredPolynomial:
        scale = math.lcm(*(c.denominator for c in coefficients))
        return cls.from_integers([int(c * scale) for c in coefficients], scale)

    @classmethod
    def from_integers(cls, coefficients: Sequence[int], divisor: int) -> FactoredPolynomial:
        nonzero = [i for i, c in enumerate(coefficients) if c]
        if not nonzero:
            return cls(Fraction(0))
        trimmed = coefficients[nonzero[0] : nonzero[-1] + 1]
        content = math.gcd(*trimmed) * (1 if trimmed[0] > 0 else -1)
        factors = [_S_FACTOR] * (len(coefficients) - 1 - nonzero[-1])
        if len(trimmed) > 1:
            factors.append(tuple(c // content for c in trimmed))
        return cls(Fraction(content, divisor), Counter(factors))

    @property
    def bit_count(self) -> int:
        """An estimate of the bit length of the largest coefficient of the expanded product."""
        factor_bits = sum(
            max(map(abs, f)).bit_length() * count for f, count in self.factors.items()
        )
        return max(factor_bits, *(part.bit_length() for part in self.gain.as_integer_ratio()))

    @property
    def degree(self) -> int:
        return sum((len(factor) - 1) * count for factor, count in self.factors.items())

    @property
    def leading_coefficient(self) -> Fraction:
        return self.gain * math.prod(factor[0] for factor in self.factors.elements())

    @property
    def is_factored(self) -> bool:
        return self.factors.total() - self.factors[_S_FACTOR] > 1

    def __mul__(self, other: FactoredPolynomial) -> FactoredPolynomial:
        gain = self.gain * other.gain
        return FactoredPolynomial(gain, self.factors + other.factors if gain else Counter())

    def __add__(self, other: FactoredPolynomial) -> FactoredPolynomial:
        if not (self.gain and other.gain):
            return self if self.gain else other
        shared = self.factors & other.factors
        divisor = math.lcm(self.gain.denominator, other.gain.denominator)
        a, b = (
            reduce(multiply_polynomials, (p.factors - shared).elements(), [int(p.gain * divisor)])
            for p in (self, other)
        )
        total = [x + y for x, y in zip_longest(a[::-1], b[::-1], fillvalue=0)][::-1]
        return FactoredPolynomial.from_integers(total, divisor) * FactoredPolynomial(factors=shared)

    def __pow__(self, power: int) -> FactoredPolynomial:
        factors = Counter({factor: count * power for factor, count in self.factors.items()})
        return FactoredPolynomial(self.gain**power, +factors)

    def remove_factors(self, factors: Counter[Factor]) -> FactoredPolynomial:
        return FactoredPolynomial(self.gain, self.factors - factors)

    def expand(self) -> list[Fraction]:
        integers: list[int] = reduce(multiply_polynomials, self.factors.elements(), [1])
        return [self.gain * c for c in integers]

    def find_roots(self) -> list[complex]:
        return [
            root
            for factor, count in self.factors.items()
            for root in _find_factor_roots(factor) * count
        ]


@dataclass(frozen=True)
class RationalFunction:
    """num/den·e^(−delay·s). Common factors are not cancelled, as in MATLAB and python-control."""

    num: FactoredPolynomial
    den: FactoredPolynomial = field(default_factory=FactoredPolynomial)
    delay: Fraction = Fraction(0)
    """The τ of a factor e^(−τs)."""

    def __post_init__(self) -> None:
        if not self.den.gain:
            raise ValueError("the denominator is zero")

    @classmethod
    def from_coefficients(cls, *coefficients: float) -> RationalFunction:
        """Return a polynomial. Coefficients are read as decimals, so 0.1 is exactly 1/10."""
        return cls(FactoredPolynomial.from_fractions([Fraction(repr(c)) for c in coefficients]))

    @property
    def constant(self) -> Fraction | None:
        depends_on_s = self.num.factors or self.den.factors or self.delay
        return None if depends_on_s else self.num.gain / self.den.gain

    @property
    def bit_count(self) -> int:
        """The total bit length of the expanded coefficients, which measures the cost of a sum."""
        return max(part.degree * part.bit_count for part in (self.num, self.den))

    def __neg__(self) -> RationalFunction:
        return self * RationalFunction.from_coefficients(-1)

    def __add__(self, other: RationalFunction) -> RationalFunction:
        if self.delay != other.delay:
            raise ValueError(
                "terms with different dead times cannot be added; exp(-τ*s) must be a factor of "
                "the whole system"
            )
        common = self.den.factors | other.den.factors
        a, b = (
            part.num * FactoredPolynomial(1 / part.den.gain, common - part.den.factors)
            for part in (self, other)
        )
        return RationalFunction(a + b, FactoredPolynomial(factors=common), self.delay)

    def __mul__(self, other: RationalFunction) -> RationalFunction:
        delay = self.delay + other.delay
        return RationalFunction(self.num * other.num, self.den * other.den, delay)

    def __truediv__(self, other: RationalFunction) -> RationalFunction:
        # Clearing the inner denominators of (1 + 1/s)/(1 + 2/s) must not leave a pole at 0.
        shared = self.den.factors & other.den.factors
        return RationalFunction(
            self.num * other.den.remove_factors(shared),
            self.den.remove_factors(shared) * other.num,
            self.delay - other.delay,
        )

    def __pow__(self, power: int) -> RationalFunction:
        if self.constant:
            return RationalFunction(FactoredPolynomial(self.constant**power))
        num, den = self.num ** abs(power), self.den ** abs(power)
        num, den = (num, den) if power >= 0 else (den, num)
        return RationalFunction(num, den, self.delay * power)

    def cancel_common_factors(self) -> RationalFunction:
        """Cancel the factors that the numerator and the denominator share."""
        common = self.num.factors & self.den.factors
        num, den = self.num.remove_factors(common), self.den.remove_factors(common)
        return RationalFunction(num, den, self.delay)

    def get_delay(self) -> float:
        """Return τ in seconds."""
        if self.delay < 0:
            raise ValueError("the dead time is negative, which is a prediction; write exp(-τ*s)")
        return round_to_float(self.delay)

    def to_system(self) -> SystemTuple:
        """Return (zeros, poles, gain) if either part is factored, and otherwise (num, den)."""
        num, den = self.num, self.den
        if num.is_factored or den.is_factored:
            zeros, poles = num.find_roots(), den.find_roots()
            return zeros, poles, round_to_float(num.leading_coefficient / den.leading_coefficient)
        return [*map(round_to_float, num.expand())], [*map(round_to_float, den.expand())]


def round_to_float(value: Fraction) -> float:
    """Return the nearest float. Raise ValueError if `value` would overflow or underflow."""
    if value and not sys.float_info.min <= abs(value) <= sys.float_info.max:
        raise ValueError("a computed value is outside the range of float64")
    return float(value)


def _find_factor_roots(factor: Factor) -> list[complex]:
    if len(factor) == 2:
        return [round_to_float(Fraction(-factor[1], factor[0]))]
    # Use integers, since float64 coefficients lose the zeros of a long sum of resonances.
    coefficients = np.array(factor, object)
    try:
        roots = factor_channel(Polynomials(coefficients, np.ones(1))).zeros.tolist()
    except OverflowError:
        roots = [math.inf]
    if not all(sys.float_info.min <= abs(root) < math.inf for root in roots):
        raise ValueError("a root of the formula is outside the range of float64")
    return [root if root.imag else root.real for root in roots]


class UnknownNameError(ValueError):
    """The formula has a name that is either a typo or a parameter."""


def parse_formula(text: str) -> RationalFunction:
    """Parse a formula in s, such as 10(s + 1)/(s^2 + 2s + 5). Raise ValueError if it is invalid."""
    return _FormulaParser(tokenize(text)).parse()


class _FormulaParser(Grammar[RationalFunction]):
    def __init__(self, tokens: list[Token]) -> None:
        names = {token.text for token in tokens}
        super().__init__(tokens, ("s", "S") if names & {"s", "S"} else ("p",))
        self.total_bits = 0

    def make_literal(self, number: float) -> RationalFunction:
        return RationalFunction.from_coefficients(number)

    def get_constant(self, value: RationalFunction) -> Fraction | None:
        return value.constant

    def depends_on_s(self, value: RationalFunction) -> bool:
        return value.constant is None

    def make_polynomial(self, coefficients: Sequence[RationalFunction]) -> RationalFunction:
        if any(map(self.depends_on_s, coefficients)):
            raise self.make_error("a list of coefficients cannot contain s")
        fractions = [entry.num.gain / entry.den.gain for entry in coefficients]
        return RationalFunction(FactoredPolynomial.from_fractions(fractions))

    def add_term(self, value: RationalFunction, term: RationalFunction) -> RationalFunction:
        self.total_bits += max(value.bit_count, term.bit_count)
        if self.total_bits > _MAX_TOTAL_BITS:
            raise self.make_error("too many sums of long polynomials; collect the terms first")
        return value + term

    def exponentiate(self, base: RationalFunction, exponent: RationalFunction) -> RationalFunction:
        power = exponent.constant
        if power is None or power.denominator != 1:
            raise self.make_error("an exponent must be an integer")
        return base ** int(power)

    def parse_name(self) -> RationalFunction:
        name = self.token.text
        if self.accept("pi"):
            return RationalFunction.from_coefficients(math.pi)
        if self.accept("sqrt"):
            radicand = self.parse_atom().constant
            if radicand is None or radicand < 0:
                raise self.make_error("the argument of sqrt must be a non-negative number")
            return RationalFunction.from_coefficients(math.sqrt(round_to_float(radicand)))
        is_power = self.tokens[self.index + 1].text == "^"
        if self.accept("exp") or (is_power and self.accept("e", "E")):
            self.accept("^")
            return self.parse_delay()
        if name in CONSTRUCTOR_NAMES:
            return self.parse_call()
        hint = next(hint for names, hint in _NAME_HINTS.items() if re.fullmatch(names, name))
        raise UnknownNameError(*self.make_error(f"{name!r:.40} is not known: {hint}").args)

    def parse_delay(self) -> RationalFunction:
        """Parse the bracketed argument of exp(-τ*s)."""
        if self.token.text not in CLOSING_BRACKETS:
            raise self.make_error(_NAME_HINTS["e"])
        s = RationalFunction.from_coefficients(1, 0)
        rate = (self.parse_atom() / s).cancel_common_factors().constant
        if rate is None:
            raise self.make_error(f"the exponent must be a number times s; {_NAME_HINTS['e']}")
        return RationalFunction(FactoredPolynomial(), delay=-rate)

    def parse_roots(self) -> list[tuple[Fraction, Fraction]]:
        """Parse a root or a list of roots, each as its real and its imaginary part."""
        if self.accept("[]", "[ ]"):
            return []
        # A complex number is read as a polynomial in i.
        variables, self.variables = self.variables, ("i", "j")
        if self.token.kind == "list":
            values = [*map(RationalFunction.from_coefficients, self.parse_literals())]
        else:
            values = self.parse_list() if self.token.text == "[" else [self.parse_sum()]
        self.variables = variables
        if any(value.den.factors or value.delay or value.num.degree > 1 for value in values):
            raise self.make_error("a root must be a number, such as -1+2i")
        pairs = [([Fraction(0), *value.num.expand()], value.den.gain) for value in values]
        return [(num[-1] / den, num[-2] / den) for num, den in pairs]

    def parse_root_polynomial(self) -> RationalFunction:
        roots = self.parse_roots()
        if sorted(roots) != sorted((x, -y) for x, y in roots):
            raise self.make_error("each complex root needs its conjugate, as in [-1+2i -1-2i]")
        lead = Fraction(1)
        factors = ([lead, -2 * x, x * x + y * y] if y else [lead, -x] for x, y in roots if y >= 0)
        product = reduce(mul, map(FactoredPolynomial.from_fractions, factors), FactoredPolynomial())
        return RationalFunction(product)
