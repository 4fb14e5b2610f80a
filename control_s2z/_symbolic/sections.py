"""The weights of one section of a tunable header, from its exact numerator and denominator."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from control_s2z._codegen.tunable import graph
from control_s2z._codegen.tunable.sections import (
    FilterSection,
    FirstOrderSection,
    IntegratingSection,
    Ladder,
    LagSection,
    TunableSection,
)
from control_s2z._symbolic.algebra import (
    Expr,
    FactoredFraction,
    compute_monic_coefficients,
    evaluate_expression,
    s,
)
from control_s2z._utils.validation import Array


def compile_expression(expression: Expr, symbols: Mapping[Expr, graph.Node]) -> graph.Node:
    value: graph.Node = evaluate_expression(
        expression, symbols, lambda x: graph.make_constant(float(x)), graph.apply_operation
    )
    return value


class _Frequency(NamedTuple):
    """A square root of b, as rational_factor·root, so that square factors of b can cancel."""

    rational_factor: FactoredFraction
    root: graph.Node
    signed_root: graph.Node
    """The root times the sign of b."""


class SectionBuilder:
    """Builds one section of a tunable header from its exact numerator and denominator.

    `step` is the h of the first-order map, and `symbols` has the graph node of each symbol.
    """

    def __init__(
        self,
        step: FactoredFraction,
        symbols: Mapping[Expr, graph.Node],
        ranges: graph.ParameterRanges,
    ) -> None:
        self.step, self.symbols, self.ranges = step, symbols, ranges
        self.field = step.field
        self.s, self.zero, self.one = map(self.field.convert, (s, 0, 1))

    def to_node(self, quotient: FactoredFraction) -> graph.Node:
        """Compile `quotient`. Each factor is scaled to coefficients ≤ 1, for the float32 range."""
        quotient = quotient.cancel()
        products = {True: graph.ONE, False: graph.ONE}
        for (factor, power), poly in zip(quotient.list_factors(), quotient.factors, strict=True):
            normalized = factor.to_expr() / int(poly.max_norm())
            products[power > 0] *= compile_expression(normalized, self.symbols) ** abs(power)
        gain = self._compute_scale(quotient).gain * (1 if quotient.gain > 0 else -1)
        return float(gain) * products[True] / products[False]

    def _compute_scale(self, quotient: FactoredFraction) -> FactoredFraction:
        """Return the magnitude of the constant factor that `to_node` extracts."""
        sizes = (Fraction(int(f.max_norm())) ** power for f, power in quotient.factors.items())
        return self.field.convert(math.prod(sizes, start=abs(quotient.gain)))

    def _list_ascending(self, quotient: FactoredFraction, length: int) -> list[FactoredFraction]:
        coefficients = quotient.collect_coefficients(s)[::-1]
        return coefficients + [self.zero] * (length - len(coefficients))

    def _is_finite(self, *quotients: FactoredFraction) -> bool:
        return self.ranges.find_singularity([*map(self.to_node, quotients)]) is None

    def _evaluate_magnitude(self, quotient: FactoredFraction) -> Array:
        return np.abs(self.ranges.evaluate(self.to_node(quotient)))

    def _build_lag(self, num: FactoredFraction, den: FactoredFraction) -> LagSection:
        (n0, n1), (d0, d1) = self._list_ascending(num, 2), self._list_ascending(den, 2)
        parts = self.step * d0 / d1, self.step * (n0 - n1 * d0 / d1) / d1, n1 / d1
        return LagSection(*map(self.to_node, parts))

    def _build_integrating(
        self, factor: FactoredFraction, numerators: list[FactoredFraction]
    ) -> IntegratingSection:
        h, lead = self.step, factor.collect_coefficients(s)[0]
        if factor.degree(s) == 1:
            inputs = [self.to_node(h * numerator / lead) for numerator in reversed(numerators)]
            link_count = len(inputs) - 1
            leak = self.to_node(h * compute_monic_coefficients(factor)[1])
            ladder = Ladder([self.to_node(h)] * link_count, [graph.ZERO] * link_count, leak)
            return IntegratingSection(ladder, inputs)
        frequency = self._build_frequency(compute_monic_coefficients(factor)[2])
        constant, slope = self._list_ascending(numerators[0] / lead, 2)
        inputs = [
            self.to_node(h * slope),
            self.to_node(h * constant / frequency.rational_factor) / frequency.root,
        ]
        return IntegratingSection(self._build_ladder([frequency], self.zero), inputs)

    def _build_section(
        self, num: FactoredFraction, den: FactoredFraction, order: int
    ) -> TunableSection:
        feedthrough = self._select_feedthrough(num, den, order)
        num -= feedthrough * den
        n, d = self._list_ascending(num, order + 1), self._list_ascending(den, order + 1)
        dc_gain = n[0] / d[0]
        gains = self.to_node(dc_gain), self.to_node(feedthrough)
        if order == 1:
            scale = self._compute_scale(d[1] or d[0])
            d1, d0, n1 = (self.to_node(c / scale) for c in (d[1], d[0] * self.step, n[1]))
            return FirstOrderSection(d1, d0, n1, *gains)
        damping = d[-2] / d[-1]
        squares = self._compute_routh_coefficients([c / d[-1] for c in reversed(d)])
        frequencies = [*map(self._build_frequency, squares)]
        # The output responds to an input at state k as Q_k(s)/F(s), times the first k links.
        minors = [self.one, self.s + damping]
        for square in reversed(squares[1:]):
            minors.append(self.s * minors[-1] + square * minors[-2])
        remainder = (num - dc_gain * den) / (self.s * d[-1])
        inputs, scale, roots = [], self.one, graph.ONE
        for k, minor in enumerate(reversed(minors)):
            coefficient = self._list_ascending(remainder, order)[order - 1 - k]
            remainder -= coefficient * minor
            inputs.append(self.to_node(coefficient / scale if k else n[-1] / d[-1]) / roots)
            if k < len(frequencies):
                scale *= frequencies[k].rational_factor
                roots *= frequencies[k].root
        return FilterSection(self._build_ladder(frequencies, damping), inputs, *gains)

    def _select_feedthrough(
        self, num: FactoredFraction, den: FactoredFraction, order: int
    ) -> FactoredFraction:
        """Return a gain that is a separate term of num/den, such as Kp in Kp + Ki/(s + a), or 0.

        It is the smaller of the gains at DC and at s = ∞, if it shares no parameter with their
        difference. Then the two terms do not cancel, and its parameters also change the DC gain.
        """
        n, d = self._list_ascending(num, order + 1), self._list_ascending(den, order + 1)
        if not d[-1]:
            return n[0] / d[0]
        dc_gain, hf_gain = n[0] / d[0], n[-1] / d[-1]
        for gain, excess in ((dc_gain, hf_gain - dc_gain), (hf_gain, dc_gain - hf_gain)):
            shared = gain.factor().to_expr().free_symbols & excess.factor().to_expr().free_symbols
            if not shared and not (self.ranges.evaluate(self.to_node(gain * excess)) < 0).any():
                return gain
        return self.zero

    def _build_frequency(self, square: FactoredFraction) -> _Frequency:
        rational_factor, squarefree = square.extract_square()
        value = self.to_node(squarefree)
        if (self.ranges.evaluate(value) < 0).any():
            root = graph.apply_operation("sqrt", abs(value))
            return _Frequency(rational_factor, root, graph.select_if_greater(0, value, -root, root))
        root = graph.apply_operation("sqrt", value)
        return _Frequency(rational_factor, root, root)

    def _build_ladder(self, frequencies: list[_Frequency], damping: FactoredFraction) -> Ladder:
        return Ladder(
            [self.to_node(self.step * f.rational_factor) * f.root for f in frequencies],
            [self.to_node(self.step * f.rational_factor) * f.signed_root for f in frequencies],
            self.to_node(self.step * damping),
        )

    def _compute_routh_coefficients(self, monic: list[FactoredFraction]) -> list[FactoredFraction]:
        """Return the b_k of the continued fraction of F, which are positive if F is stable.

        The even and the odd part of F, made monic, are the last two of the polynomials P_0 = 1,
        P_1 = s and P_(k+1) = s·P_k + b_(k−1)·P_(k−1). This is Routh's algorithm.
        """
        squares: list[FactoredFraction] = []
        high, low = monic[::2], monic[1::2]
        while len(high) > 1:
            if len(low) > 1 and not low[0]:
                raise ValueError(
                    "a factor of order 3 or more with undamped or unstable poles cannot be tuned; "
                    "write the system as a sum or a product of first- and second-order terms"
                )
            low = [self.one, *(c / low[0] for c in low[1:])]
            high, low = low, [a - b for a, b in zip(high[1:], [*low[1:], self.zero], strict=False)]
            squares.insert(0, low[0])
        return squares
