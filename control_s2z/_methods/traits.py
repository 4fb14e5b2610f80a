"""The order, stability and other properties of a method, computed for a rule from ρ and σ.

A rule is the substitution s = ρ(z)/(T·σ(z)). Its stability is found by the boundary locus method,
which examines the image of the unit circle under ρ/σ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.polynomial import Chebyshev

from control_s2z._polynomial.arithmetic import (
    evaluate_polynomial,
    is_schur_stable,
    multiply_polynomials,
)
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ROUNDING_RTOL

type ExactPolynomial = Sequence[Fraction]


@dataclass(frozen=True)
class Traits:
    """The accuracy, stability and order of a method with given options.

    A value of None means that the property depends on the options or on the system, or does not
    apply to the method.

    Attributes
    ----------
    order : int or None
        The order of accuracy: at a fixed frequency, the error is proportional to T to this power.
        It is 0 for a rule whose slope is not 1.
    stability : {"always", "conditional", "never"}
        Whether a stable system gives a stable result.
    stability_limit : float or None
        For a rule s = ρ(z)/(T·σ(z)), a stable real pole p stays stable if pT is above this limit.
    slope : float or None
        For such a rule, ρ'(1)/σ(1). The rule scales low frequencies by this factor.
    growth : int or None
        The order of the result divided by the order of the system.
    repeats_dc_gain : bool
        Whether ρ has a root on the unit circle other than z = 1. At that root's frequency the
        result has its DC gain again.
    """

    order: int | None = None
    stability: str = "always"
    stability_limit: float | None = None
    slope: float | None = None
    growth: int | None = 1
    repeats_dc_gain: bool = False


def compute_rule_traits(rho: ExactPolynomial, sigma: ExactPolynomial, tolerance: float) -> Traits:
    """Return the traits of the rule s = ρ(z)/(T·σ(z)).

    `rho` and `sigma` have equal lengths, with the highest power first. `tolerance` is the relative
    error of the coefficients that is allowed for in the order conditions.
    """
    limit = _compute_stability_limit(rho, sigma)
    if limit == -math.inf and _is_a_stable(rho, sigma):
        stability = "always"
    else:
        stability = "conditional" if limit else "never"
    other_roots = np.roots(np.cumsum(np.array(rho[:-1])).astype(float))
    return Traits(
        order=_compute_order(rho, sigma, tolerance),
        stability=stability,
        stability_limit=limit,
        slope=float(_compute_moment(rho, 1) / sum(sigma)),
        growth=len(rho) - 1,
        repeats_dc_gain=bool((np.abs(np.abs(other_roots) - 1) < DOUBLE_ROOT_RTOL).any()),
    )


def _compute_moment(
    polynomial: ExactPolynomial, power: int, centre: Fraction = Fraction(0)
) -> Fraction:
    """Return Σ c_j·(j − centre)^power, where c_j is the coefficient of z^j."""
    return sum((c * (j - centre) ** power for j, c in enumerate(reversed(polynomial))), Fraction(0))


def _compute_order(rho: ExactPolynomial, sigma: ExactPolynomial, tolerance: float) -> int:
    """Return the order of the rule: the highest degree of a solution for which it is exact."""
    centre = Fraction(len(rho) - 1, 2)
    degree = 1
    while degree < 2 * len(rho):
        derivative_moment = degree * _compute_moment(sigma, degree - 1, centre)
        limit = tolerance * degree * max(float(centre), 1.0) ** degree * abs(float(sum(sigma)))
        if abs(_compute_moment(rho, degree, centre) - derivative_moment) > limit:
            break
        degree += 1
    return degree - 1


def _compute_boundary_locus(
    rho: ExactPolynomial, sigma: ExactPolynomial
) -> tuple[Chebyshev, Chebyshev]:
    """Return Re w and (Im w)/sin θ as Chebyshev series in cos θ, for w = ρ·conj(σ) at e^(jθ)."""
    k = len(rho) - 1
    correlation = multiply_polynomials(rho[::-1], sigma)
    even = [correlation[k]] + [correlation[k + j] + correlation[k - j] for j in range(1, k + 1)]
    odd = [0] + [(correlation[k + j] - correlation[k - j]) / j for j in range(1, k + 1)]
    return Chebyshev(np.array(even, float)), Chebyshev(np.array(odd, float)).deriv()


def _find_interior_roots(series: Chebyshev) -> list[float]:
    """Return the real roots of the series in the interval (−1, 1)."""
    roots: list[complex] = np.asarray(series.trim().roots(), complex).tolist()
    return [x.real for x in roots if abs(x.imag) < 1e-9 and abs(x.real) < 1]


def _compute_stability_limit(rho: ExactPolynomial, sigma: ExactPolynomial) -> float:
    """Return the left end of the interval (limit, 0) in which a real pole pT stays stable.

    It is the crossing of the boundary locus with the negative real axis that is nearest to 0, or −∞
    if there is none. It is 0 if the rule is unstable within that interval.
    """
    num, den = [*map(float, rho)], [*map(float, sigma)]
    crossings = [-math.inf]
    for x in [-1.0, *_find_interior_roots(_compute_boundary_locus(rho, sigma)[1])]:
        z = complex(x, math.sqrt(1 - x * x))
        den_value = complex(evaluate_polynomial(den, z))
        if abs(den_value) > 1e-9 * sum(map(abs, den)):
            crossings.append((complex(evaluate_polynomial(num, z)) / den_value).real)
    limit = max(x for x in crossings if x < -1e-9)
    test_pole = Fraction(max(limit / 2, -1.0))
    stable = is_schur_stable([r - test_pole * s for r, s in zip(rho, sigma, strict=True)])
    return limit if stable else 0.0


def _is_a_stable(rho: ExactPolynomial, sigma: ExactPolynomial) -> bool:
    """Return whether the boundary locus does not enter the open left half plane."""
    real = _compute_boundary_locus(rho, sigma)[0]
    minimum = min(real(x) for x in [-1.0, 1.0, *_find_interior_roots(real.deriv())])
    return bool(minimum >= -ROUNDING_RTOL * float(sum(abs(r * s) for r in rho for s in sigma)))
