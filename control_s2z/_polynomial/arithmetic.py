"""Polynomial arithmetic and square-free factorization.

A polynomial is a list of coefficients, highest power first. Square-free factorization separates
repeated roots in exact rational arithmetic.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import accumulate, repeat, zip_longest
from operator import add, mul, sub
from typing import Any

import gmpy2

from control_s2z._utils.multiprecision import ONE, ZERO, Number, Polynomial, is_all_real

_PRIME = 2**61 - 1


def multiply_polynomials(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    """Return the product of two polynomials. The coefficients may be of any numeric type."""
    if len(a) < len(b):
        a, b = b, a
    result = list(a) if b[0] is ONE else [*map(mul, a, repeat(b[0]))]
    for j in range(1, len(b)):
        result[j:] = map(add, result[j:], map(mul, a, repeat(b[j])))
        result.append(a[-1] * b[j])
    return result


def multiply_by_z_minus_one(polynomial: Sequence[Any]) -> list[Any]:
    """Return polynomial·(z − 1). The coefficients may be of any numeric type."""
    return [*map(sub, [*polynomial, 0], [0, *polynomial])]


def multiply_factors(factors: Iterable[Polynomial]) -> Polynomial:
    """Return the product of the factors. Adjacent conjugate factors give exactly real products."""
    merged: list[Polynomial] = []
    for factor in factors:
        if merged and not is_all_real(factor) and merged[-1] == [c.conjugate() for c in factor]:
            merged[-1] = multiply_by_conjugate(factor)
        else:
            merged.append(factor)
    return reduce(multiply_polynomials, merged) if merged else [ONE]


def multiply_by_conjugate(polynomial: Polynomial) -> Polynomial:
    """Return the real product of the polynomial and the one with the conjugate coefficients."""
    if len(polynomial) == 2:
        a, b = polynomial
        lead = a if a is ONE else _square_modulus(a)
        return [lead, 2 * (a * b.conjugate()).real, _square_modulus(b)]
    return [c.real for c in multiply_polynomials(polynomial, [c.conjugate() for c in polynomial])]


def _square_modulus(value: Number) -> Number:
    """Return |value|²."""
    return gmpy2.norm(value) if type(value) is gmpy2.mpc else value * value


def expand_roots(roots: Iterable[Any]) -> list[Any]:
    """Return the coefficients of Π(x − root). The roots may be of any numeric type."""
    result: list[Any] = [1]
    for root in roots:
        result.append(0)
        for k in range(len(result) - 1, 0, -1):
            result[k] = result[k] - root * result[k - 1]
    return result


def expand_newton_form(coefficients: Sequence[Number], nodes: Sequence[Any]) -> Polynomial:
    """Return c₀ + (x − x₀)·(c₁ + (x − x₁)·(c₂ + ...)) in powers of x, for the `nodes` xₖ."""
    result: Polynomial = []
    for c, node in zip(reversed(coefficients), reversed(nodes), strict=True):
        result = [a - node * b for a, b in zip([*result, c], [ZERO, *result], strict=True)]
    return result


def build_linear_factors(roots: Iterable[Number]) -> list[Polynomial]:
    """Return the polynomial x − root for each root."""
    return [[ONE, -root] for root in roots]


def combine_polynomials(weights: Iterable[Number], polynomials: Sequence[Polynomial]) -> Polynomial:
    """Return Σ weights[k]·polynomials[k], for polynomials of equal length."""
    terms = [[w * c for c in p] for w, p in zip(weights, polynomials, strict=True)]
    return [sum(column, ZERO) for column in zip(*terms, strict=True)]


def trim_polynomial(polynomial: Polynomial) -> Polynomial:
    """Return the polynomial without leading zeros. The zero polynomial keeps one coefficient."""
    if polynomial and polynomial[0] != 0:
        return polynomial
    first = next((i for i, c in enumerate(polynomial) if c != 0), len(polynomial) - 1)
    return polynomial[first:]


def evaluate_polynomial(coefficients: Iterable[Any], x: Any) -> Any:
    """Evaluate a polynomial by Horner's rule. x may be any number, an array or a series."""
    value = 0.0
    for coefficient in coefficients:
        value = x * value + coefficient
    return value


def deflate_polynomial(coefficients: Sequence[Any], root: Any) -> tuple[list[Any], Any]:
    """Return the quotient and the remainder of the division by x − root."""
    *quotient, remainder = accumulate(coefficients, lambda value, c: value * root + c)
    return quotient, remainder


def remove_roots_at_one(coefficients: list[Any], count: int) -> list[Any]:
    """Return the quotient of the division by (z − 1)^count, and drop the remainder."""
    for _ in range(count):
        coefficients = [*accumulate(coefficients[:-1])]
    return coefficients


def is_schur_stable(coefficients: Sequence[Any]) -> bool:
    """Return whether all roots lie strictly inside the unit circle, by the Schur–Cohn test.

    With p*(z) the reversed conjugate of p(z) and k = p(0)/p*(0), p is stable exactly when |k| < 1
    and (p − k·p*)/z is stable. The test is exact for fractions.
    """
    polynomial = list(coefficients)
    while len(polynomial) > 1:
        reciprocal = [c.conjugate() for c in reversed(polynomial)]
        if abs(polynomial[-1]) >= abs(polynomial[0]):
            return False
        reflection = polynomial[-1] / reciprocal[-1]
        polynomial = [a - reflection * b for a, b in zip(polynomial[:-1], reciprocal, strict=False)]
    return True


def factor_square_free(coefficients: Polynomial) -> list[Polynomial]:
    """Split a real polynomial p into factors without repeated roots, by dividing by gcd(p, p′).

    The fractions in Euclid's algorithm grow long. So it is first run modulo a prime, which is quick
    and shows whether there is any repeated root.
    """
    dividend, factors = [*map(gmpy2.mpq, coefficients)], []
    if len(_compute_derivative_gcd(dividend, _reduce_modulo_prime)) == 1:
        return [coefficients]
    while len(dividend) > 1:
        gcd = _compute_derivative_gcd(dividend, gmpy2.mpq)
        factors.append([c * ONE for c in _divide_polynomials(dividend, gcd, gmpy2.mpq)[0]])
        dividend = gcd
    return factors


def _reduce_modulo_prime(fraction: Any) -> Any:
    return gmpy2.mpq(gmpy2.divm(fraction.numerator, fraction.denominator, _PRIME))


def _compute_derivative_gcd(polynomial: list[Any], to_field: Callable[[Any], Any]) -> list[Any]:
    """Run Euclid's algorithm, and pass each coefficient through `to_field`."""
    gcd = [*map(to_field, polynomial)]
    other = trim_polynomial([to_field(c * (len(gcd) - k)) for k, c in enumerate(gcd[:-1], 1)])
    while any(other):
        monic = [to_field(c / other[0]) for c in other]
        gcd, other = monic, trim_polynomial(_divide_polynomials(gcd, monic, to_field)[1] or [0])
    return gcd


def _divide_polynomials(
    dividend: list[Any], monic: list[Any], to_field: Callable[[Any], Any]
) -> tuple[list[Any], list[Any]]:
    """Return the quotient and the remainder."""
    quotient = []
    while len(dividend) >= len(monic):
        quotient.append(dividend[0])
        pairs = zip_longest(dividend[1:], monic[1:], fillvalue=0)
        dividend = [to_field(a - quotient[-1] * b) for a, b in pairs]
    return quotient, dividend
