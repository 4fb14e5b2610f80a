"""The discretization methods in symbolic form: substitutions, holds and matched roots.

A substitution replaces s, or each power of s, by a rational function of z.

The holds, impulse invariance and the matched methods map each pole p to e^(pT). They need the roots
in closed form, so the system must be a product of first- and second-order factors. A factor is
written as s + σ or as (s + σ)² + ω². The formulas are then rational in

    E = e^(−σT),    C = cos(ωT),    S = sin(ωT)/ω.

C and S depend on ω² only and have no singularity, so one formula covers complex, repeated and real
pairs of roots.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import sympy

from control_s2z._methods.base import AlphaFormula, MapFormula, RuleFormula
from control_s2z._methods.holds import Hold, HoldType, Impulse
from control_s2z._methods.matched import Matched, MatchedTriangular
from control_s2z._methods.substitution.maps import FirstOrder, Substitution
from control_s2z._methods.substitution.powers import ZForm, expand_z_form
from control_s2z._methods.substitution.rules import to_fraction
from control_s2z._symbolic.algebra import (
    Expr,
    FactoredFraction,
    build_polynomial,
    compute_leading_gain,
    compute_monic_coefficients,
    compute_symbolic_residue,
    evaluate_expression,
    expand_partial_fractions,
    make_term_limit_error,
    s,
    substitute_symbols,
    to_sympy_rational,
    z,
)
from control_s2z._symbolic.problem import (
    MAX_SYMBOLIC_ORDER,
    SymbolicProblem,
    compute_rational_order,
    validate_unit_interval,
)
from control_s2z._utils.validation import check_size_limit

MAX_HOLD_ORDER = 6


class SymbolicMap(NamedTuple):
    """s = (z − 1)/(step·(1 + α(z − 1))). With prewarping at ω, the step is (2/ω)·tan(ωT/2)."""

    alpha: Expr
    step: Expr
    prewarp_frequency: Expr | None = None


def build_symbolic_map(problem: SymbolicProblem) -> SymbolicMap:
    formula, T = problem.method._capabilities.formula, problem.period
    if isinstance(formula, MapFormula):
        return SymbolicMap(*formula.compute_map(*map(problem.get_option, formula.options)))
    if isinstance(formula, AlphaFormula):
        value = problem.get_option(formula.option)
        description = f"the α for {formula.option}={value}"
        alpha = validate_unit_interval(formula.compute_alpha(value, T), description)
        alpha = substitute_symbols(alpha, {})
    else:
        scheme = problem._replace(options={}).build_scheme()
        assert isinstance(scheme, FirstOrder)
        alpha = to_sympy_rational(to_fraction(scheme.alpha, "alpha"))
    frequency = problem.get_option("prewarp_frequency")
    if frequency is None or frequency == 0:
        return SymbolicMap(alpha, T)
    if alpha != sympy.S.Half:
        raise ValueError(f"prewarp_frequency needs alpha=0.5, not {alpha}")
    if not frequency.free_symbols and frequency < 0:
        raise ValueError(f"prewarp_frequency must be at least 0, not {float(frequency):g}")
    if not (frequency * T).free_symbols and frequency * T >= sympy.pi:
        raise ValueError("prewarp_frequency must be below the Nyquist frequency π/T")
    return SymbolicMap(alpha, 2 * sympy.tan(frequency * T / 2) / frequency, frequency)


def substitute_rule(problem: SymbolicProblem) -> FactoredFraction:
    """Substitute s = ρ(z)/(step·σ(z)) in each factor."""
    step, capabilities = problem.period, problem.method._capabilities
    if capabilities.has_closed_form(FirstOrder):
        alpha, step, _ = build_symbolic_map(problem)
        rho, sigma = [1, -1], [alpha, 1 - alpha]
    elif isinstance(formula := capabilities.formula, RuleFormula):
        value = validate_unit_interval(problem.get_option(formula.option), formula.option)
        rho, sigma = formula.compute_rule(value, sympy.sqrt)
    else:
        scheme = problem.build_scheme()
        assert isinstance(scheme, Substitution)
        rho, sigma = ([*map(to_sympy_rational, part)] for part in scheme.get_exact_coefficients())
    system = problem.to_rational_function([z, step, *sigma])
    field = system.field
    numerator, denominator = (
        build_polynomial(map(field.convert, part), field.convert(z)) for part in (rho, sigma)
    )
    image = numerator.factor() / (denominator * field.convert(step).factor())
    result = field.convert(system.gain)
    for factor, power in system.list_factors():
        coefficients = (c.factor() for c in factor.collect_coefficients(s))
        result *= build_polynomial(coefficients, image.factor()) ** power
    return result


def substitute_z_forms(problem: SymbolicProblem) -> FactoredFraction:
    """Divide the numerator and the denominator by s^n, and replace each s^−k by its z-form."""
    scheme, system = problem.build_scheme(), problem.to_rational_function([z])
    assert isinstance(scheme, ZForm)
    n = compute_rational_order(system)
    T, variable = map(system.field.convert, (problem.period, z))
    forms = [build_polynomial(expand_z_form(scheme.form, k, n), variable) for k in range(n + 1)]
    return _replace_powers(system, [form * T**k for k, form in enumerate(forms)])


def substitute_alpha_maps(problem: SymbolicProblem) -> FactoredFraction:
    """Replace s^k by the product of the first k maps (Šekara and Stojić 2005, eq. 12 and 24)."""
    alphas, hold = problem.options["alphas"], problem.get_option("hold_alpha")
    system = problem.to_rational_function([z, *alphas, hold or z])
    field, n = system.field, compute_rational_order(system)
    if n and len(alphas) != n:
        raise ValueError(
            "alphas must have one value for each integrator: the system has order "
            f"{n}, but there are {len(alphas)}"
        )
    maps = [
        field.convert((z - 1) / problem.period) / field.convert(1 + a * (z - 1)) for a in alphas
    ]
    powers = [math.prod(maps[:k], start=field.convert(1)) for k in range(n, -1, -1)]
    result = _replace_powers(system, powers)
    return result if hold is None else result * field.convert((1 + hold * (z - 1)) / z)


def _replace_powers(system: FactoredFraction, powers: list[FactoredFraction]) -> FactoredFraction:
    """Return the system with s^n, ..., s, 1 replaced by the n + 1 ratios in `powers`."""
    numerator, denominator = (
        system.field.sum(
            c * p for c, p in zip(poly.collect_coefficients(s)[::-1], powers[::-1], strict=False)
        )
        for poly in system.to_num_den()
    )
    return numerator / denominator


class _Mode(NamedTuple):
    """The quantities of one factor, as the module defines them. Degree 1 has only σ and E."""

    sigma: FactoredFraction
    E: FactoredFraction
    omega_squared: FactoredFraction
    C: FactoredFraction
    S: FactoredFraction
    image: FactoredFraction
    """The monic polynomial in z whose roots are e^(pT)."""


class ExponentialDiscretizer:
    """Discretizes one system. `definitions` maps the result's symbols for E, C and S to values."""

    def __init__(self, problem: SymbolicProblem) -> None:
        self._dummies = [sympy.Dummy() for _ in range(2 * MAX_SYMBOLIC_ORDER)]
        self.problem, self.system = problem, problem.to_rational_function([z, *self._dummies])
        self.field, self._modes = self.system.field, dict[Expr, _Mode]()
        self.T, self.s, self.z = map(self.field.convert, (problem.period, s, z))
        self.definitions: dict[Expr, Expr] = {}
        self.assumes_complex_pairs = False

    def discretize(self) -> FactoredFraction:
        scheme, H, T, z = self.problem.build_scheme(), self.system, self.T, self.z
        if isinstance(scheme, Matched | MatchedTriangular):
            return self._discretize_matched(scheme)
        order = compute_rational_order(H)
        check_size_limit(order, MAX_HOLD_ORDER, "the order for formulas of this method")
        if isinstance(scheme, Impulse):
            return self._discretize_impulse(scheme)
        assert isinstance(scheme, Hold)
        if H.degree(s) > 0:
            raise ValueError(
                "the system is improper, so its response contains impulses that cannot be sampled; "
                'use "backward_diff" or "al_alaoui"'
            )
        if scheme.hold_type is HoldType.ZERO_ORDER:
            return self._compute_z_transform(H / self.s) * (z - 1) / z
        if scheme.hold_type is HoldType.TRIANGLE:
            return self._discretize_triangle_hold(H)
        return self._compute_z_transform(H * (T * self.s + 1) / self.s**2) * ((z - 1) / z) ** 2 / T

    def _discretize_impulse(self, scheme: Impulse) -> FactoredFraction:
        if self.system and self.system.degree(s) >= 0:
            raise ValueError(
                "impulse invariance needs a strictly proper system (D = 0): "
                'a direct feedthrough has an impulse in its response; use "zoh" or "foh"'
            )
        result = self._compute_z_transform(self.system)
        if scheme.first_sample != 1 and self.system.degree(s) == -1:
            result -= compute_leading_gain(self.system) * (1 - Fraction(scheme.first_sample))
        return result * self.T if scheme.scale else result

    def _discretize_triangle_hold(self, system: FactoredFraction) -> FactoredFraction:
        return self._compute_z_transform(system / self.s**2) * (self.z - 1) ** 2 / (self.z * self.T)

    def _discretize_matched(self, scheme: Matched | MatchedTriangular) -> FactoredFraction:
        result = self.field.convert(self.system.gain)
        for factor, power in self.system.list_factors():
            if not factor.degree(s):
                image = factor
            elif isinstance(scheme, MatchedTriangular):
                image = self._map_factor_triangular(factor)
            elif dc_value := factor.collect_coefficients(s)[-1]:
                image = self._get_mode(factor).image
                image *= dc_value / self.field.sum(image.collect_coefficients(z))
            else:
                image = (self.z - 1) / self.T
            result *= image**power
        if isinstance(scheme, Matched) and scheme.infinity_image is not None:
            extra_zero = (self.z - scheme.infinity_image) / (1 - scheme.infinity_image)
            result *= extra_zero ** scheme.count_added_zeros(-self.system.degree(s))
        return result

    def _map_factor_triangular(self, factor: FactoredFraction) -> FactoredFraction:
        """Return 1/foh{1/F}. Two real roots are mapped separately, and a complex pair together."""
        if factor.degree(s) == 2:
            _, p, q = compute_monic_coefficients(factor)
            square_root, squarefree = (p * p / 4 - q).extract_square()
            radicand = squarefree.to_expanded_expr()
            self.assumes_complex_pairs |= bool(radicand.free_symbols)
            if not radicand.free_symbols and radicand >= 0:
                offset = square_root * self._define_symbol(sympy.sqrt(radicand))
                first, second = (self.s + p / 2 + x for x in (offset, -offset))
                return factor.collect_coefficients(s)[0] / (
                    self._discretize_triangle_hold(first**-1)
                    * self._discretize_triangle_hold(second**-1)
                )
        return self._discretize_triangle_hold(factor**-1) ** -1

    def _compute_z_transform(self, system: FactoredFraction) -> FactoredFraction:
        """Return the z-transform of the sampled impulse response of a strictly proper system."""
        terms = []
        for factor, power in system.find_factors(s, -1):
            mode, lead = self._get_mode(factor), factor.collect_coefficients(s)[0]
            if power == 1:
                numerators = [compute_symbolic_residue(system, factor, 1)]
            else:
                numerators = expand_partial_fractions(system, factor, power)[0]
            for k, num in enumerate(reversed(numerators), 1):
                terms.append(self._transform_fraction(num / lead**k, mode, factor.degree(s), k))
        return self.field.sum(terms)

    def _transform_fraction(
        self, numerator: FactoredFraction, mode: _Mode, degree: int, power: int
    ) -> FactoredFraction:
        """Return the transform of numerator/F^power, for a monic factor F.

        The transforms of 1/(s + σ) and (a·(s + σ) + b)/((s + σ)² + ω²) are z/(z − E) and
        z·(a·(z − E·C) + b·E·S)/(z² − 2·E·C·z + E²). Higher powers of F follow by differentiating
        with respect to its constant term, σ or ω².
        """
        T, z, (sigma, E, omega_squared, C, S, image) = self.T, self.z, mode
        if degree == 1:
            # In terms of x = E/(z − E) the transform is 1 + x, and dx/dσ = −T·x·(1 + x).
            weights = [1, 1]
            for _ in range(power - 1):
                slopes = [k * weight for k, weight in enumerate(weights)]
                weights = [a + b for a, b in zip([*slopes, 0], [0, *slopes], strict=True)]
            shape = build_polynomial(weights[::-1], E / image) * T ** (power - 1)
            return numerator * shape / math.factorial(power - 1)
        a, b = [self.field.convert(0), *numerator.collect_coefficients(s)][-2:]
        symbols = A, B, e, d, c, r, t, x = sympy.symbols("A B e d c r t x", cls=sympy.Dummy)
        form = x * (A * (x - e * c) + B * e * r) / (x**2 - 2 * e * c * x + e**2)
        for k in range(1, power):
            slope = form.diff(c) * t * r / 2 - form.diff(r) * (t * c - r) / (2 * d) - form.diff(d)
            form = slope / k
        values = dict(zip(symbols, (a, b - a * sigma, E, omega_squared, C, S, T, z), strict=True))
        result: FactoredFraction = evaluate_expression(
            form, values, self.field.convert, NotImplemented
        )
        return result

    def _get_mode(self, factor: FactoredFraction) -> _Mode:
        if factor.degree(s) > 2:
            raise ValueError(
                f"method {self.problem.method.name!r} has formulas only for products of first- and "
                f"second-order factors, but the system has a factor of order {factor.degree(s)} "
                "that could not be split; write it as such a product, or use a substitution rule "
                'such as "tustin"'
            )
        key = factor.to_expr()
        if key not in self._modes:
            self._modes[key] = self._build_mode(compute_monic_coefficients(factor))
        return self._modes[key]

    def _build_mode(self, coefficients: list[FactoredFraction]) -> _Mode:
        T, z, unity = self.problem.period, self.z, self.field.convert(1)
        sigma = coefficients[1] / (len(coefficients) - 1)
        E = self._define_symbol(sympy.exp(-sigma.to_expr(self.definitions) * T)) if sigma else unity
        if len(coefficients) == 2:
            return _Mode(sigma, E, unity, unity, unity, z - E)
        omega_squared = coefficients[2] - sigma**2
        square_root, squarefree = omega_squared.extract_square()
        expanded = sympy.expand_mul(squarefree.to_expanded_expr(), deep=False)
        number, radicand = expanded.as_content_primitive()
        angle = square_root.to_expr() * T * sympy.sqrt(number) * sympy.sqrt(radicand)
        C = self._define_symbol(sympy.cos(angle))
        if radicand.free_symbols or radicand == 0:
            S = self._define_symbol(sympy.sinc(angle)) * self.T
        else:
            sine = sympy.sin(angle) / sympy.sqrt(number) / sympy.sqrt(radicand)
            S = self._define_symbol(sine) / square_root
        return _Mode(sigma, E, omega_squared, C, S, self.field.sum([z * z, E * C * z * -2, E * E]))

    def _define_symbol(self, definition: Expr) -> FactoredFraction:
        """Return the symbol for `definition`, allocating one on first use."""
        for symbol in self._dummies:
            if self.definitions.setdefault(symbol, definition) == definition:
                return self.field.convert(symbol)
        raise make_term_limit_error()
