"""The class `Multistep`, and the recurrences that generate the families of multistep rules."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import numpy as np

from control_s2z._methods.traits import Traits, compute_rule_traits
from control_s2z._polynomial.arithmetic import trim_polynomial
from control_s2z._utils.validation import Array, check_size_limit, validate_range, validate_real

MAX_STEP_COUNT = 20


@dataclass(frozen=True, init=False)
class Multistep:
    """The substitution s = ρ(z)/(T·σ(z)) of a linear multistep rule, for `register`.

    Parameters
    ----------
    rho, sigma : sequence of real numbers
        The coefficients of ρ and σ, with the highest power of z first. ρ(1) must be 0, and σ(1)
        must not be 0. The degree of σ must not exceed that of ρ. A float such as 5/12 is read as
        that exact fraction.
    tolerance : float, default 1e-13
        The relative error of the coefficients, if they are rounded. It is allowed for when the
        order of accuracy is computed.

    Examples
    --------
    >>> rule = s2z.Multistep([1, -1, 0], [5 / 12, 8 / 12, -1 / 12])
    >>> rule.traits.order, rule.traits.stability, round(rule.traits.stability_limit, 9)
    (3, 'conditional', -6.0)
    """

    rho: tuple[Fraction, ...]
    sigma: tuple[Fraction, ...]
    tolerance: float

    def __init__(self, rho: Iterable[Any], sigma: Iterable[Any], *, tolerance: float = 1e-13):
        num, den = _validate_coefficients(rho, "rho"), _validate_coefficients(sigma, "sigma")
        tolerance = validate_range(tolerance, "tolerance", 0, 0.1)
        if len(num) < 2 or abs(float(sum(num))) > tolerance * sum(abs(c) for c in num):
            raise ValueError("rho must be a polynomial with a root at z = 1, or DC gain is lost")
        if not abs(float(sum(den))) > 1e-13 * sum(abs(c) for c in den):
            raise ValueError("sigma must not have a root at z = 1")
        if len(den) > len(num):
            raise ValueError("sigma must not be of higher degree than rho: that is non-causal")
        num[0] -= sum(num)
        den = [Fraction(0)] * (len(num) - len(den)) + den
        object.__setattr__(self, "rho", tuple(c / num[0] for c in num))
        object.__setattr__(self, "sigma", tuple(c / num[0] for c in den))
        object.__setattr__(self, "tolerance", tolerance)

    @cached_property
    def traits(self) -> Traits:
        """Order, slope, stability, growth and repeated DC gain, from the coefficients."""
        return compute_rule_traits(self.rho, self.sigma, self.tolerance)


def _validate_coefficients(values: Iterable[Any], name: str) -> list[Fraction]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of real numbers, not {values!r}")
    coefficients = list(values)
    check_size_limit(len(coefficients) - 1, MAX_STEP_COUNT, f"the degree of {name}")
    return trim_polynomial(
        [to_fraction(value, f"each coefficient of {name}") for value in coefficients]
    )


def to_fraction(value: object, name: str) -> Fraction:
    """Return the value as a Fraction.

    A float that is the rounding of a fraction with a denominator up to 10⁷ gives that fraction.
    """
    number = validate_real(value, name)
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    fraction = Fraction(number).limit_denominator(10**7)
    return fraction if float(fraction) == number else Fraction(number)


def _expand_differences(weights: list[Fraction], step_count: int) -> list[Fraction]:
    """Return z^step_count·Σ weight_j·∇^j as a polynomial in z, where ∇ = 1 − 1/z."""
    return [
        (-1) ** i * sum((w * math.comb(j, i) for j, w in enumerate(weights)), Fraction(0))
        for i in range(step_count + 1)
    ]


def _compute_adams_weights(count: int, explicit: bool) -> list[Fraction]:
    """Return the coefficients γ_j of an Adams formula in backward differences.

    They satisfy γ₀ = 1 and, for m ≥ 1, Σ γ_j/(m + 1 − j) = 1 (explicit) or 0 (implicit) over j ≤ m.
    """
    weights = [Fraction(1)]
    for m in range(1, count):
        weights.append(explicit - sum((w / (m + 1 - j) for j, w in enumerate(weights)), Fraction()))
    return weights


@cache
def build_adams_moulton(order: int) -> Multistep:
    """Return the Adams-Moulton (implicit Adams) rule of this order."""
    step_count = max(order - 1, 1)
    sigma = _expand_differences(_compute_adams_weights(order, explicit=False), step_count)
    return Multistep([1, -1] + [0] * (step_count - 1), sigma, tolerance=0)


@cache
def build_adams_bashforth(order: int) -> Multistep:
    """Return the Adams-Bashforth (explicit Adams) rule of this order."""
    sigma = _expand_differences(_compute_adams_weights(order, explicit=True), order - 1)
    return Multistep([1, -1] + [0] * (order - 1), sigma, tolerance=0)


@cache
def build_bdf(order: int) -> Multistep:
    """Return the backward differentiation formula s·T = Σ ∇^j/j, for j = 1, ..., order."""
    rho = _expand_differences([Fraction(0)] + [Fraction(1, j) for j in range(1, order + 1)], order)
    return Multistep(rho, [1] + [0] * order, tolerance=0)


def divide_coefficients(divisor: int | str, *coefficients: int | str) -> list[Fraction]:
    """Return each coefficient divided by `divisor`. Decimals are exact if passed as strings."""
    return [Fraction(c) / Fraction(divisor) for c in coefficients]


def reflect_sigma(rule: Multistep) -> Multistep:
    """Return the rule with each root r of σ outside the unit circle replaced by 1/conj(r).

    σ is rescaled so that its modulus on the unit circle stays the same.
    """
    sigma = np.array(rule.sigma, float)
    roots: Array = np.roots(sigma)
    reflected = np.poly([1 / root.conjugate() if abs(root) > 1 else root for root in roots]).real
    # σ(1) is unchanged by a reflection that keeps the magnitude.
    fractions = [Fraction(c) for c in reflected.tolist()]
    return Multistep(rule.rho, [c * sum(rule.sigma) / sum(fractions) for c in fractions])
