"""The specification of a method, and the delayed and state-space references derived from it.

A delay is rounded to an integer number of samples, absorbed by the method, or approximated by
Thiran's all-pass.

The reference matrices exist for the methods that preserve the states of the continuous system. A
result in other state coordinates is also correct, so they are used only to identify a wrong matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from math import comb
from typing import Any, Literal

from conformance._cases.generators import KINDS
from conformance._cases.systems import Options, System
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._utils.exceptions import OutOfScope

# Every definition is written for T = 1: systems and options are in units of the period.
type ReferenceFunction = Callable[[Rational, Options], Rational | None]

SUBSTITUTION_ACCURACY = 1e-13
EXPONENTIAL_ACCURACY = 1e-11
FIT_ACCURACY = 1e-10

type Matrices = tuple[Any, Any, Any, Any]  # mpmath's


class Trait(Flag):
    """A property of a method. The properties determine which checks apply."""

    NONE = 0
    DC_GAIN = auto()
    ASYMPTOTE = auto()
    EXACT_POLES = auto()
    PRESERVES_STABILITY = auto()
    IMPULSE_INVARIANT = auto()
    STEP_INVARIANT = auto()
    RAMP_INVARIANT = auto()
    ADDITIVE = auto()
    INVERTIBLE = auto()
    ABSORBS_DELAY = auto()
    NEEDS_STRICTLY_PROPER = auto()
    ACCEPTS_IMPROPER = auto()
    BY_CHANNEL = auto()  # defined on one channel's polynomials, not on matrices
    BY_SECTION = auto()  # treats a complex pair as one factor, and each real root as another
    ITERATIVE = auto()  # slow, and not determined to the last digit


@dataclass(frozen=True)
class SubstitutionRule:
    """The substitution s = ρ(z) / (T·σ(z)); both polynomials have the same length."""

    rho: Poly
    sigma: Poly

    @property
    def slope(self) -> Number:
        """ρ'(1)/σ(1), which is 1 for a consistent rule."""
        return poly.expand_about_one(self.rho)[-2] / poly.polyval(self.sigma, 1)

    @property
    def order(self) -> int:
        """The p for which ρ(e^x) − x·σ(e^x) = O(x^(p+1))."""
        terms = list(enumerate(zip(self.rho[::-1], self.sigma[::-1], strict=True)))
        for q in range(1, 2 * len(terms)):
            left = [r * k**q for k, (r, _) in terms]
            right = [q * s * k ** (q - 1) for k, (_, s) in terms]
            if abs(sum(left) - sum(right)) > 1e-13 * poly.max_abs(left + right):
                return q - 1
        return 2 * len(terms) - 2


@dataclass(frozen=True)
class MethodSpec:
    """The definition and the properties of a method.

    `reference` returns the exact result, or None if the definition allows several. `options` lists
    the option sets to test on a system of a given order, `edge_options` those at the limits of
    their ranges, and `invalid_options` those that must be refused. `basis` returns a polynomial:
    for each of its roots r, the method is exact for the input e^(rt).
    """

    name: str
    aliases: tuple[str, ...] = ()
    accuracy: float = EXPONENTIAL_ACCURACY
    traits: Trait = Trait.NONE
    reference: ReferenceFunction | None = None
    rule: Callable[[Options], SubstitutionRule] | None = None
    basis: Callable[[Rational, Options], Poly] | None = None
    criterion: Literal["squares", "magnitude", "phase", "minimax", "loop"] | None = None
    convergence: int | None = None
    max_result_order: Callable[[int, Options], int] | None = None
    options: Callable[[int], Sequence[Options]] = lambda order: [{}]
    edge_options: Callable[[int], Sequence[Options]] = lambda order: []
    invalid_options: Sequence[Options] = ()
    kinds: tuple[str, ...] = KINDS
    orders: tuple[int, int] = (1, 5)
    sampling: tuple[str, ...] = ("moderate", "slow", "fast")


def make_option_lister(
    name: str, *values: object, default: bool = True
) -> Callable[[int], list[Options]]:
    """List the values of a method's only option, after the call without it if that is allowed."""
    option_sets: list[Options] = [{name: value} for value in values]
    return lambda order: [{}, *option_sets] if default else option_sets


def make_causal_rational(num: Poly, den: Poly) -> Rational:
    """Return num/den, or raise OutOfScope if a pole is at or near z = ∞."""
    if abs(den[0]) <= 1e-9 * poly.max_abs(den):
        raise OutOfScope("the exact result is not causal, or close to that")
    return Rational.from_polynomials(num, den)


def require_below_nyquist(plant: Rational) -> None:
    if any(abs(pole.imag) > 3.1 for pole in poly.estimate_roots(plant.den)):
        raise OutOfScope("a pole is at or above the Nyquist frequency")


def design_thiran(delay: Number, order: int) -> Rational:
    """Return the all-pass whose group delay is maximally flat at `delay` samples."""
    excess = delay - order
    den = tuple(
        (-1) ** k * comb(order, k) * mp.rf(excess, k) / mp.rf(delay + 1, k)
        for k in range(order + 1)
    )
    return Rational(den[::-1], den)


def compute_reference(spec: MethodSpec, plant: Rational, options: Options) -> Rational | None:
    """Return the method's reference with the delay in `options`, if there is a reference."""
    if spec.reference is None:
        return None
    delay = poly.to_mp(options.get("delay", 0))
    # 0.3/0.1 and 0.25/0.1 mean 3 and 2.5 samples, although their floating-point values differ.
    if abs(2 * delay - mp.nint(2 * delay)) < 1e-12:
        delay = mp.nint(2 * delay) / 2
    if Trait.ABSORBS_DELAY in spec.traits:
        samples = int(mp.floor(delay))
        result = spec.reference(plant, {**options, "delay": delay - samples})
        return result and result.add_delay(samples)
    result = spec.reference(plant, options)
    if result is None:
        return None
    if "thiran_order" not in options or mp.isint(delay):
        return result.add_delay(int(mp.floor(delay + 0.5)))
    order = min(int(mp.ceil(delay)), options["thiran_order"])
    samples = int(mp.ceil(delay)) - order
    return (result * design_thiran(delay - samples, order)).add_delay(samples)


def _compute_hold_integrals(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """Return e^A, ∫₀¹ e^(At) dt B and ∫₀¹ e^(At) (1 − t) dt B, as blocks of one exponential."""
    n, m = b.rows, b.cols
    block = mp.zeros(n + 2 * m)
    block[:n, :n], block[:n, n : n + m], block[n : n + m, n + m :] = a, b, mp.eye(m)
    exponential = mp.expm(block)
    return exponential[:n, :n], exponential[:n, n : n + m], exponential[:n, n + m :]


def _realize_first_order(
    matrices: Matrices, alpha: Number, step: Number, dt: Number
) -> list[Matrices]:
    """Substitute s = (z − 1)/(step·(αz + 1 − α)). B and C may share the factors in several ways."""
    a, b, c, d = matrices
    identity, b = mp.eye(a.rows), b * step
    inverse = mp.inverse(identity - alpha * step * a)
    ad, dd = inverse * (identity + (1 - alpha) * step * a), d + alpha * c * inverse * b
    scales = (1, mp.sqrt(abs(step) * dt), step * dt)
    return [
        *((ad, inverse * b / scale, c * inverse * scale, dd) for scale in scales),
        (ad, inverse * inverse * b, c, dd),
        (ad, b, c * inverse * inverse, dd),
    ]


def list_standard_realizations(
    spec: MethodSpec, system: System, options: Options
) -> list[Matrices]:
    """Return the exact result in each common convention, that of scipy first.

    `options` are per sample, and contain the period as "dt". The list is empty for a method that
    adds states or works on polynomials.
    """
    dt = options["dt"]
    a, b, c, d = (mp.matrix(part) for part in system)
    a, b = a * dt, b * dt
    if options.get("delay") or not options.get("scale", True):
        return []
    if spec.rule:
        rule = spec.rule(options)
        if len(rule.rho) != 2:
            return []
        total = sum(rule.sigma)
        return _realize_first_order((a, b, c, d), rule.sigma[0] / total, total / rule.rho[0], dt)
    if not spec.traits & (Trait.STEP_INVARIANT | Trait.RAMP_INVARIANT | Trait.IMPULSE_INVARIANT):
        return []
    ad, step, ramp = _compute_hold_integrals(a, b)
    if Trait.STEP_INVARIANT in spec.traits:
        return [(ad, step, c, d)]
    if Trait.RAMP_INVARIANT in spec.traits:
        return [(ad, step - ramp + ad * ramp, c, d + c * ramp)]
    return [(ad, ad * b, c, c * b), (ad, b, c * ad, c * b)]
