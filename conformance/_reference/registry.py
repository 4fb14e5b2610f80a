"""Lookup of a specification by method name, or its construction from `Claims`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from conformance._reference.fits import CLOSED_LOOP_SPECS, FIT_SPECS
from conformance._reference.invariance import INVARIANCE_SPECS, MATCHED_SPECS
from conformance._reference.nonuniform import ALPHA_SPECS, PREWARP_SPECS, Z_FORM_SPECS
from conformance._reference.polynomials import (
    expand_about_one,
    max_abs,
    to_poly,
    trim_leading_zeros,
)
from conformance._reference.spec import MethodSpec, SubstitutionRule, Trait
from conformance._reference.substitution import (
    SUBSTITUTION_SPECS,
    make_rule,
    make_substitution_spec,
)
from conformance._utils.exceptions import UsageError

SPECS = {
    name: spec
    for spec in (
        *INVARIANCE_SPECS,
        *MATCHED_SPECS,
        *SUBSTITUTION_SPECS,
        *PREWARP_SPECS,
        *Z_FORM_SPECS,
        *ALPHA_SPECS,
        *FIT_SPECS,
        *CLOSED_LOOP_SPECS,
    )
    for name in (spec.name, *spec.aliases)
}


def find_spec(name: str) -> MethodSpec | None:
    """Look a name up in any letter case, treating hyphen and space as underscore."""
    return SPECS.get(re.sub(r"[- ]", "_", name.strip().lower()))


@dataclass(frozen=True)
class Claims:
    """The properties of a method that the suite does not know.

    Pass them to `Suite` as ``claims``. The suite runs the checks that follow from them.

    Parameters
    ----------
    order : int, optional
        The method converges with at least this order: its error is O(T^order).
    stable : bool, default False
        A stable system gives a stable result.
    dc_gain : bool, default False
        The result has the DC gain of the continuous system.
    rho, sigma : sequence of float, Fraction or str, optional
        The method is the substitution s = ρ(z)/(T·σ(z)). The coefficients are in descending
        powers, as numbers or as strings such as ``"5/12"``.

    Examples
    --------
    The trapezoidal rule:

    >>> from conformance import Claims
    >>> claims = Claims(order=2, stable=True, rho=[1, -1], sigma=["1/2", "1/2"])
    """

    order: int | None = None
    stable: bool = False
    dc_gain: bool = False
    rho: Sequence[float | Fraction | str] | None = None
    sigma: Sequence[float | Fraction | str] | None = None

    def __post_init__(self) -> None:
        if self.order is not None and (type(self.order) is not int or self.order < 1):
            raise UsageError(f"order must be a positive integer, not {self.order!r}")
        if (self.rho is None) != (self.sigma is None):
            raise UsageError("rho and sigma must be specified together")
        if self.rho is None and not (self.order or self.stable or self.dc_gain):
            raise UsageError("nothing is claimed: specify order, stable, dc_gain, or rho and sigma")
        for name in ("rho", "sigma"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, _to_fraction_strings(name, values))
        _build_claimed_rule(self)


def _to_fraction_strings(name: str, values: Sequence[float | Fraction | str]) -> tuple[str, ...]:
    try:
        if isinstance(values, str):
            raise TypeError
        return tuple(str(Fraction(str(value))) for value in values)
    except ValueError, TypeError, ZeroDivisionError:
        raise UsageError(f"{name} must list finite numbers or fractions, not {values!r}") from None


def _build_claimed_rule(claims: Claims) -> SubstitutionRule | None:
    if claims.rho is None or claims.sigma is None:
        return None
    rho, sigma = (
        trim_leading_zeros(to_poly(Fraction(c) for c in p)) for p in (claims.rho, claims.sigma)
    )
    if len(rho) < 2 or abs(sum(rho)) > 1e-14 * max_abs(rho):
        raise UsageError("rho must have a root at z = 1: its coefficients must sum to zero")
    if abs(sum(sigma)) <= 1e-14 * max_abs(sigma) or abs(expand_about_one(rho)[-2]) < 1e-90:
        raise UsageError("σ(1) and ρ'(1) must not be zero")
    return make_rule(rho, sigma)


def build_claimed_spec(name: str, claims: Claims) -> MethodSpec:
    if rule := _build_claimed_rule(claims):
        spec = make_substitution_spec(name, rule, orders=(1, 3))
    else:
        # Without a reference the conditioning is unknown, so only well-conditioned systems are
        # used.
        kinds = ("stable", "lightly_damped", "repeated", "biproper", "non_monic", "stiff")
        spec = MethodSpec(
            name,
            traits=Trait.BY_CHANNEL,
            kinds=kinds if claims.stable else kinds[:-1],
            orders=(1, 3),
            sampling=("moderate", "slow"),
        )
    traits = spec.traits
    traits |= Trait.PRESERVES_STABILITY if claims.stable else Trait.NONE
    traits |= Trait.DC_GAIN if claims.dc_gain else Trait.NONE
    return replace(spec, traits=traits, convergence=claims.order)
