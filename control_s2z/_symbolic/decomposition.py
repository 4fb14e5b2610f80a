"""Decomposition of a system with parameters into the sections of a tunable header.

The system becomes a sum of cascades whose states keep their meaning when a parameter changes.
Without an integrator it becomes a cascade of filters, with the gain at its input. Otherwise the
integrators and undamped resonators come last, with the slowest zeros. Only that last part is
expanded in partial fractions, such as the three terms of a PID controller. The other factors form a
prefilter. Terms with tunable gains have their own copies of it, so that no gain acts on its states.

All algebra is exact, so that factors cancel before anything is rounded: w/(s + w) has the DC gain 1
even at w = 0.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from control_s2z._codegen.tunable import graph
from control_s2z._codegen.tunable.sections import (
    Branch,
    GainSection,
    IntegratingSection,
    TunableSection,
)
from control_s2z._symbolic.algebra import (
    FactoredFraction,
    compute_leading_gain,
    compute_symbolic_residue,
    expand_partial_fractions,
    s,
)
from control_s2z._symbolic.sections import SectionBuilder
from control_s2z._utils.validation import Array

TIME_SCALE_RATIO = 30
"""A time constant is fast or slow if it differs from the step h by more than this factor."""
_MAX_CANCELLATION_RATIO = 10
"""Terms of a sum may be this many times larger than the sum."""
_MAX_LOG_LEAD_RATIO = math.log(100)
"""The two terms of a `LagSection` that is a lead cancel by the ratio of its pole to its zero."""


class _SectionFraction(NamedTuple):
    """One section. A denominator of a lower degree than `order` makes a pure derivative."""

    num: FactoredFraction
    den: FactoredFraction
    order: int

    @property
    def relative_degree(self) -> int:
        return self.order - self.num.degree(s)


class _Term(NamedTuple):
    """One cascade of a sum."""

    sections: list[TunableSection]
    integrator: tuple[FactoredFraction, FactoredFraction] | None = None
    """The denominator and the numerator, if the cascade is a single integrator."""


class Decomposer(SectionBuilder):
    """Groups the factors of a system into sections, and connects the sections."""

    def decompose(self, system: FactoredFraction) -> list[Branch]:
        if not (poles := self.find_integrating_poles(system)).degree(s):
            return [*map(Branch, self._build_filters(system))]
        notches = []
        while notch := self._find_notch(system):
            notches.append(self._build_section(*notch))
            system *= notch.den / notch.num
        integrating = self._extract_integrating_part(system, poles)
        input_gain = _extract_input_gain(system / integrating)
        prefilter, gain = self._build_prefilter(system / integrating / input_gain)
        if not (prefilter := notches + prefilter):
            gain, input_gain = gain * input_gain, self.one
        integrating *= gain
        terms = self._build_terms(integrating)
        branches = [self._attach_prefilter(prefilter, term, integrating) for term in terms]
        return [b._replace(gain=b.gain * self.to_node(input_gain)) for b in branches]

    def _attach_prefilter(
        self, prefilter: list[TunableSection], term: _Term, system: FactoredFraction
    ) -> Branch:
        """Return a term of `system` in series with the prefilter, with its tunable gain first."""
        if not prefilter or system.to_expr().free_symbols <= {s}:
            return Branch(prefilter + term.sections)
        first, *others = term.sections
        if isinstance(first, GainSection):
            return Branch(prefilter + others, first.gain)
        if term.integrator is None:
            is_integrating = isinstance(term.sections[-1], IntegratingSection)
            return Branch(
                prefilter + term.sections if is_integrating else term.sections + prefilter
            )
        factor, gain = term.integrator
        lead = factor.collect_coefficients(s)[0]
        return Branch(
            [*prefilter, self._build_integrating(factor, [lead])], self.to_node(gain / lead)
        )

    def find_integrating_poles(self, system: FactoredFraction) -> FactoredFraction:
        """Return the factors with undamped poles, or else one pole that can be tuned to s = 0."""
        factors = system.find_factors(s, -1)
        undamped = [factor**power for factor, power in factors if _is_undamped(factor, power)]
        leaky = [factor for factor, _ in factors if self._is_leaky(system, factor)]
        return math.prod(undamped or leaky[:1], start=self.one)

    def _extract_integrating_part(
        self, system: FactoredFraction, poles: FactoredFraction
    ) -> FactoredFraction:
        """Add the slowest zeros to the poles, and the slowest other poles that these zeros need.

        These zeros would amplify the rounding errors of a slow pole in the prefilter.
        """
        part = poles**-1
        while excess := part.degree(s) - max(system.degree(s), 0):
            sign = -1 if excess > 0 else 1
            if not (factors := [factor for factor, _ in (system / part).find_factors(s, sign)]):
                break
            eligible = [factor for factor in factors if sign > 0 or factor.degree(s) <= excess]
            corners = [(self._compute_log_corner(f), f) for f in eligible or factors]
            # A real zero is ranked by its lowest corner, so Kp·s + Ki comes last if Ki can be 0.
            ranked = [(c.min() if sign == f.degree(s) else c[0], f) for c, f in corners]
            part *= min(ranked, key=lambda pair: pair[0])[1] ** sign
        num, den = (poly.collect_coefficients(s) for poly in part.to_num_den())
        lead = num[0] / den[0]
        return part / lead if self._is_finite(*(c / num[0] for c in num), lead) else part

    def _build_prefilter(
        self, system: FactoredFraction
    ) -> tuple[list[TunableSection], FactoredFraction]:
        """Return filters and then lags, and the remaining gain for the sections after them.

        A lag integrates too, above its corner. So its state is in output units, and the first lag
        includes the gain. Then a change of the gain or of a corner is bumpless.
        """
        fractions = self._pair_factors(system, merge=True)
        assert fractions is not None
        lags = [fraction for fraction in fractions if self._is_lag(fraction)]
        others = [fraction for fraction in fractions if fraction not in lags]
        gain = self._compute_remaining_gain(system, fractions)
        filters, gain = self._normalize_sections(others, gain)
        if not lags:
            return filters, gain
        other_lags: list[TunableSection] = []
        for num, den, _ in lags[1:]:
            # Normalize to DC gain 1 or to a monic denominator, whichever gives the simpler gain.
            scales = [d for d in self._list_ascending(den, 2) if self._is_finite(gain / d)]
            scale = min(
                scales, key=lambda d: sum(map(abs, (gain / d).factors.values())), default=self.one
            )
            other_lags.append(self._build_lag(num * scale, den))
            gain /= scale
        return [*filters, self._build_lag(lags[0].num * gain, lags[0].den), *other_lags], self.one

    def _is_lag(self, fraction: _SectionFraction) -> bool:
        """Return whether this is a first-order lag rather than a lead, or may have DC gain ∞."""
        if fraction.order != 1:
            return False
        n0, n1 = self._list_ascending(fraction.num, 2)
        d0, d1 = self._list_ascending(fraction.den, 2)
        if not self._is_finite(d0 / d1):
            return False
        log_ratio = self._compute_log_corner(fraction.den) - self._compute_log_corner(fraction.num)
        limit = min(-log_ratio.min(), _MAX_LOG_LEAD_RATIO)
        return not (n1 and self._is_finite(n0 / d0)) or log_ratio.max() < limit

    def _find_notch(self, system: FactoredFraction) -> _SectionFraction | None:
        """Find a pair of zeros with less damping than a pair of poles of the same frequency.

        Such a filter remains one section, and its zeros are excluded from anti-windup.
        """
        zeros, poles = (
            [factor for factor, _ in system.find_factors(s, sign) if factor.degree(s) == 2]
            for sign in (1, -1)
        )
        for num, den in itertools.product(zeros, poles):
            (n2, n1, n0), (d2, d1, d0) = num.collect_coefficients(s), den.collect_coefficients(s)
            if d1 and not n0 * d2 - d0 * n2:
                depth = self.ranges.evaluate(self.to_node(n1 * d2 / (d1 * n2)))[0]
                if abs(depth) <= 1:
                    return _SectionFraction(num * d2 / n2, den, 2)
        return None

    def _build_terms(self, system: FactoredFraction) -> list[_Term]:
        """Return the partial fractions of the integrating poles, and the remainder as filters."""
        result: list[_Term] = []
        # Resonators come first, and a leaky integrator last, since it depends on the remainder.
        poles = system.find_factors(s, -1)
        for factor, power in sorted(poles, key=lambda f: (-f[0].degree(s), f[0].count_terms())):
            if factor.count_terms() == 1 and self._has_cancellation(system * factor**power):
                return result + self._split_by_powers(system, power)
            if _is_undamped(factor, power) or (power == 1 and self._is_leaky(system, factor)):
                numerators, system = expand_partial_fractions(system, factor, power)
                integrator = (factor, numerators[0]) if factor.degree(s) * power == 1 else None
                result.append(_Term([self._build_integrating(factor, numerators)], integrator))
        return [*result, *map(_Term, self._build_filters(system.factor()))]

    def _has_cancellation(self, system: FactoredFraction) -> bool:
        """Return whether the integral term of system/s far exceeds the sum, above a slow pole.

        For N/D that term is (n_0/d_0)·D/(s·D), so its numerator is compared with N term by term.
        """
        num, den = system.to_num_den()
        n, d = (self._list_ascending(poly, den.degree(s) + 1) for poly in (num, den))
        magnitude, slow_time = self._evaluate_magnitude, self.step * TIME_SCALE_RATIO
        for k in range(1, len(d)):
            limit = _MAX_CANCELLATION_RATIO * magnitude(n[k]) + magnitude(n[0] * slow_time**k)
            if (magnitude(n[0] * d[k]) > limit * magnitude(d[0])).any():
                return True
        return False

    def _split_by_powers(self, system: FactoredFraction, power: int) -> list[_Term]:
        """Split N/(s^power·D) by the powers of s in N. These terms do not cancel each other."""
        num, den = (system * self.s**power).to_num_den()
        if not system.degree(s):
            # A constant that was added to the system would become two terms that share their pole.
            constant = compute_leading_gain(system)
            if (remainder := (system - constant).factor()).count_terms() < system.count_terms():
                branches = self._split_by_powers(remainder, power)
                return [*branches, _Term([GainSection(self.to_node(constant))])]
        n = self._list_ascending(num, power + 1)
        # A single integrator's gain acts on the input of the lags.
        scale = n[0] if power == 1 else self.one
        prefilter, gain = self._build_prefilter(scale / den)
        result = [
            [*prefilter, self._build_integrating(self.s, [c / scale * gain for c in n[:power]])]
        ]
        if n[power]:
            prefilter, gain = self._build_prefilter(n[power] / den)
            result.append([GainSection(self.to_node(gain)), *prefilter] if gain - 1 else prefilter)
        remainder = self.field.sum(c * self.s**k for k, c in enumerate(n[power + 1 :], 1))
        return [*map(_Term, result), *self._build_terms((remainder / den).factor())]

    def build_zero_factors(self, system: FactoredFraction) -> list[list[graph.Node]]:
        """Return the coefficients of 1, s and s² of each numerator factor, with time in steps.

        The zeros of notches are excluded.
        """
        while notch := self._find_notch(system):
            system *= notch.den / notch.num
        result = []
        for factor, _ in system.find_factors(s, 1):
            factor /= max(self._compute_scale(c).gain for c in factor.collect_coefficients(s)) or 1
            n0, n1, n2 = self._list_ascending(factor, 3)[:3]
            result.append([*map(self.to_node, (n0 * self.step, n1, n2 / self.step))])
        return result

    def build_pi_factors(self, system: FactoredFraction) -> list[list[graph.Node]]:
        """Return Ki + Kp·s like `build_zero_factors`, if the system is Ki/s + Kp near s = 0.

        The factor is 1 wherever its zero is not in the left half-plane.
        """
        n, d = (self._list_ascending(poly, 3) for poly in system.to_num_den())
        if d[0] or not d[1] or not n[0] or not (integral_time := n[1] / n[0] - d[2] / d[1]):
            return []
        proportional, integral = integral_time.factor().to_num_den()
        scale = self._compute_scale(integral)
        n0, n1 = self.to_node(integral * self.step / scale), self.to_node(proportional / scale)
        pairs = (n0, graph.ONE), (n1, graph.ZERO)
        return [[*(graph.select_if_greater(n0 * n1, 0, *pair) for pair in pairs), graph.ZERO]]

    def _is_leaky(self, system: FactoredFraction, factor: FactoredFraction) -> bool:
        """Return whether the factor's real pole can reach s = 0 and make the DC gain infinite."""
        lead, second, *others = factor.collect_coefficients(s)
        if others or not second or self._is_finite(lead / second):
            return False
        num, den = (poly.collect_coefficients(s)[-1] for poly in system.to_num_den())
        return not den or not self._is_finite(num / den)

    def _build_filters(self, system: FactoredFraction) -> list[list[TunableSection]]:
        """Return one cascade if the factors can be paired, and otherwise split the system first."""
        if not system:
            return []
        if (fractions := self._pair_factors(system, merge=False)) is not None:
            return [self._build_cascade(system, fractions)]
        if (excess := system.degree(s)) > 0:
            return self._split_system(system, compute_leading_gain(system) * self.s**excess)
        for factor, power in system.find_factors(s, -1):
            if power == 1 and factor.degree(s) <= 2:
                residue = compute_symbolic_residue(system, factor, 1).cancel()
                # A sum in the divisor is zero where two poles coincide.
                divisors = {f for f, k in residue.factors.items() if k < 0 and len(f) > 1}
                adds_divisor = not divisors <= system.factors.keys()
                if not adds_divisor and self._is_finite(*residue.collect_coefficients(s)):
                    return self._split_system(system, residue / factor)
        fractions = self._pair_factors(system, merge=True)
        assert fractions is not None
        return [self._build_cascade(system, fractions)]

    def _split_system(
        self, system: FactoredFraction, part: FactoredFraction
    ) -> list[list[TunableSection]]:
        """Return the cascades of `part` and of system − part.

        If the part's DC gain is over twice the system's, it is subtracted from the part first, so
        that the two terms do not cancel at DC.
        """
        part_gain, total_gain = _compute_dc_gain(part), _compute_dc_gain(system)
        if self._evaluate_magnitude(part_gain)[0] > 2 * self._evaluate_magnitude(total_gain)[0]:
            part -= part_gain
        return self._build_filters(part.factor()) + self._build_filters((system - part).factor())

    def _pair_factors(
        self, system: FactoredFraction, *, merge: bool
    ) -> list[_SectionFraction] | None:
        """Pair each factor of the numerator with the nearest denominator that keeps it proper.

        If there is none, denominators are multiplied with `merge`, and otherwise None is returned.
        """
        num, den = (
            [f for f, k in system.find_factors(s, sign) for _ in range(k)] for sign in (1, -1)
        )
        fractions = [_SectionFraction(self.one, factor, factor.degree(s)) for factor in den]
        fractions += [_SectionFraction(self.one, self.one, 1)] * system.degree(s)
        for factor in sorted(num, key=lambda f: (-f.degree(s), -f.count_terms())):
            while max(fraction.relative_degree for fraction in fractions) < factor.degree(s):
                if not merge:
                    return None
                *fractions, a, b = sorted(fractions, key=lambda fraction: fraction.relative_degree)
                fractions.append(_SectionFraction(a.num * b.num, a.den * b.den, a.order + b.order))
            corner = self._compute_log_corner(factor)
            distances = [
                np.abs(self._compute_log_corner(f.den) - corner).mean()
                if f.relative_degree >= factor.degree(s)
                else np.inf
                for f in fractions
            ]
            k = int(np.argmin(distances))
            fractions[k] = fractions[k]._replace(num=fractions[k].num * factor)
        return sorted(fractions, key=self._compute_sort_key, reverse=True)

    def _compute_sort_key(self, fraction: _SectionFraction) -> tuple[float, bool]:
        """Return the corner by which sections are ordered, the fastest first.

        A lead amplifies the rounding errors of slower sections, so its highest corner is used.
        """
        zero, pole = self._compute_log_corner(fraction.num), self._compute_log_corner(fraction.den)
        return (pole.max(), True) if (zero < pole).any() else (pole.min(), False)

    def _compute_log_corner(self, factor: FactoredFraction) -> Array:
        """Return the logarithm of the geometric mean of the roots' moduli, at each point."""
        coefficients = factor.collect_coefficients(s)
        product = self.ranges.evaluate(self.to_node(coefficients[-1] / coefficients[0]))
        if not factor.degree(s):
            product = product * np.inf
        modulus = np.nan_to_num(np.abs(product), nan=1.0).clip(1e-100, 1e100)
        result: Array = np.log(modulus) / max(factor.degree(s), 1)
        return result

    def _compute_remaining_gain(
        self, system: FactoredFraction, fractions: list[_SectionFraction]
    ) -> FactoredFraction:
        """Return the system divided by the product of the fractions, which does not depend on s."""
        return system * math.prod((f.den / f.num for f in fractions), start=self.one)

    def _build_cascade(
        self, system: FactoredFraction, fractions: list[_SectionFraction]
    ) -> list[TunableSection]:
        """Return the sections in series, with the system's gain in the first one.

        If a section blocks DC, it gets the gain, which then leaves every steady state unchanged.
        """
        gain = self._compute_remaining_gain(system, fractions)
        if not fractions:
            return [GainSection(self.to_node(gain))]
        # The coefficients of a numerator are gains too.
        fractions = sorted(fractions, key=lambda fraction: not _has_tunable_zero(fraction))
        k = next((k for k, f in enumerate(fractions) if not self._list_ascending(f.num, 1)[0]), 0)
        sections, gain = self._normalize_sections(fractions[:k] + fractions[k + 1 :], gain)
        num, den, order = fractions[k]
        return [*sections[:k], self._build_section(num * gain, den, order), *sections[k:]]

    def _normalize_sections(
        self, fractions: list[_SectionFraction], gain: FactoredFraction
    ) -> tuple[list[TunableSection], FactoredFraction]:
        """Return sections with the DC gain 1 where that is possible, and the remaining gain."""
        sections = []
        for num, den, order in fractions:
            pairs = zip(*(self._list_ascending(p, order + 1) for p in (num, den)), strict=True)
            n, d = next((n, d or self.one) for n, d in pairs if n)
            scale = next((x for x in (d / n, d) if self._is_finite(x, gain / x)), self.one)
            sections.append(self._build_section(num * scale, den, order))
            gain /= scale
        return sections, gain


def _extract_input_gain(system: FactoredFraction) -> FactoredFraction:
    """Return the product of the factors whose parameters move no pole and no zero."""
    factors = system.list_factors()
    used = {x for f, _ in factors if f.degree(s) for x in f.to_expr().free_symbols}
    gains = (f**k for f, k in factors if not f.to_expr().free_symbols & used)
    return math.prod(gains, start=system.field.convert(1))


def _has_tunable_zero(fraction: _SectionFraction) -> bool:
    """Return whether the numerator has a parameter that the denominator does not have."""
    return bool(fraction.num.to_expr().free_symbols - fraction.den.to_expr().free_symbols - {s})


def _compute_dc_gain(system: FactoredFraction) -> FactoredFraction:
    num, den = (poly.collect_coefficients(s)[-1] for poly in system.to_num_den())
    return num / den


def _is_undamped(factor: FactoredFraction, power: int) -> bool:
    """Return whether factor^power has integrators, or one pair of imaginary poles."""
    _, second, *others = factor.collect_coefficients(s)
    return not second and (not others or (len(others) == 1 and power == 1))
