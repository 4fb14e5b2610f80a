"""The discrete coefficients as formulas: their derivation, evaluation and formatting.

`derive_formulas` converts a validated problem to simplified formulas, which are printed as a
difference equation with its coefficients, in plain text or LaTeX. `ProblemEvaluator` returns the
numeric system for values of the parameters.
"""

import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import sympy

from control_s2z._methods.substitution.maps import Substitution
from control_s2z._methods.substitution.powers import MultiAlpha, ZForm
from control_s2z._parser.formulas import FactoredPolynomial, RationalFunction, SystemTuple
from control_s2z._symbolic.algebra import (
    Expr,
    FactoredFraction,
    evaluate_to_float,
    make_term_limit_error,
    s,
    z,
)
from control_s2z._symbolic.methods import (
    ExponentialDiscretizer,
    substitute_alpha_maps,
    substitute_rule,
    substitute_z_forms,
)
from control_s2z._symbolic.problem import SymbolicProblem
from control_s2z._utils.output import escape_control_characters

MAX_TERM_COUNT = 3_000
_MAX_SIMPLIFIED_TERM_COUNT = 16
"""A coefficient with up to this many terms is factored, if that is shorter."""
_MAX_CONDITION_LENGTH = 200
_COMPLEX_PAIRS_NOTE = "These formulas are for second-order factors with complex roots."


class Formulas(NamedTuple):
    """Two lists of equal length, highest power of z first."""

    num: list[Expr]
    den: list[Expr]
    singularities: list[Expr]
    """If one of these is zero, the formulas give 0/0, and the coefficients are their limits."""
    assumes_complex_pairs: bool = False


def derive_formulas(problem: SymbolicProblem) -> Formulas:
    capabilities = problem.method._capabilities
    if capabilities.has_closed_form(Substitution):
        result = substitute_rule(problem)
    elif capabilities.has_closed_form(ZForm):
        result = substitute_z_forms(problem)
    elif capabilities.has_closed_form(MultiAlpha):
        result = substitute_alpha_maps(problem)
    else:
        return _derive_exponential_formulas(problem)
    num, den = _collect_num_den(problem, *result.cancel().to_num_den())
    # Choose the common sign so that den[0] is positive for positive parameters, where it can be.
    point = {g: sympy.Rational(1, 3) for g in result.field.generators if g.free_symbols}
    sign = -1 if den[0].to_expr().xreplace(point).is_negative else 1
    b, a = ([_simplify_coefficient(c * sign, {}) for c in part] for part in (num, den))
    return Formulas(b, a, [])


def _derive_exponential_formulas(problem: SymbolicProblem) -> Formulas:
    """Make the denominator monic, as in tables of z-transforms."""
    discretizer = ExponentialDiscretizer(problem)
    result = discretizer.discretize().cancel()
    denominator = result.field.convert(1)
    for factor, power in result.find_factors(z, -1):
        denominator *= (factor / factor.collect_coefficients(z)[0]) ** power
    num, den = _collect_num_den(problem, result * denominator, denominator)
    divisors = {
        factor.to_expr(discretizer.definitions)
        for c in num + den
        for factor, power in c.list_factors()
        if power < 0
    }
    if 0 in divisors:
        raise ValueError("two factors of the system have the same root; write them in the same way")
    singularities = [
        min(x, -x, key=_count_characters) for x in divisors if x.free_symbols - {problem.period}
    ]
    return Formulas(
        [_simplify_coefficient(c, discretizer.definitions) for c in num],
        [_simplify_coefficient(c, discretizer.definitions) for c in den],
        sorted(singularities, key=sympy.default_sort_key),
        discretizer.assumes_complex_pairs,
    )


def _collect_num_den(
    problem: SymbolicProblem, numerator: FactoredFraction, denominator: FactoredFraction
) -> tuple[list[FactoredFraction], list[FactoredFraction]]:
    relative_degree = denominator.degree(z) - numerator.degree(z)
    if relative_degree < 0 and problem.to_rational_function([]).degree(s) <= 0:
        raise ValueError("the result would be singular: the method maps a pole to z = ∞")
    if relative_degree < 0:
        raise ValueError(
            f"the result would be non-causal: the system is improper, and {problem.method.name!r} "
            'gives it more zeros than poles; use "backward_diff", or add a filter to the derivative'
        )
    num = [numerator.field.convert(0)] * relative_degree + numerator.collect_coefficients(z)
    den = denominator.collect_coefficients(z)
    if sum(c.count_terms() for c in num + den) > MAX_TERM_COUNT:
        raise make_term_limit_error()
    return num, den


def _simplify_coefficient(coefficient: FactoredFraction, definitions: Mapping[Expr, Expr]) -> Expr:
    """Return the coefficient in factored or unfactored form, whichever is shorter."""
    if coefficient.count_terms() > _MAX_SIMPLIFIED_TERM_COUNT:
        return coefficient.to_expr(definitions)
    forms = [form.to_expr(definitions) for form in (coefficient, coefficient.factor())]
    return min(map(_simplify_signs, dict.fromkeys(forms)), key=_count_characters)


def _simplify_signs(product: Expr) -> Expr:
    """Negate factors where that is shorter: −a·(x − 1)/(y − 1) becomes −a·(1 − x)/(1 − y)."""
    sign, factors = 1, [*sympy.Mul.make_args(product)]
    choices = {}
    for k, factor in enumerate(factors):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer:
            choices[k] = (-base) ** power, (-1) ** int(abs(power))
            if _count_characters(-base) < _count_characters(base):
                factors[k], sign = choices[k][0], sign * choices[k][1]
                choices[k] = factor, choices[k][1]
    forms = [sympy.Mul(sign, *factors)]
    if forms[0].could_extract_minus_sign():
        for k, (negated, change) in choices.items():
            forms.insert(0, sympy.Mul(sign * change, *factors[:k], negated, *factors[k + 1 :]))
    return min(forms, key=_count_characters)


def _count_characters(expression: Expr) -> int:
    return len(str(expression))


class ProblemEvaluator:
    """Computes the continuous system and the options for values of the parameters."""

    def __init__(self, problem: SymbolicProblem) -> None:
        system = problem.to_rational_function([])
        self.problem, self._gain = problem, system.gain
        self._factors = [
            ([c.to_expr() for c in factor.collect_coefficients(s)], power)
            for factor, power in system.list_factors()
        ]

    def evaluate_system(self, values: Mapping[Expr, float]) -> SystemTuple:
        """Return the system in factored form, so that a repeated root stays exact."""
        products = {True: FactoredPolynomial(self._gain), False: FactoredPolynomial()}
        for coefficients, power in self._factors:
            numbers = [Fraction(repr(evaluate_to_float(c, values))) for c in coefficients]
            products[power > 0] *= FactoredPolynomial.from_fractions(numbers) ** abs(power)
        return RationalFunction(products[True], products[False]).to_system()

    def evaluate_options(self, values: Mapping[Expr, float]) -> dict[str, Any]:
        def evaluate_option(value: Any) -> Any:
            if isinstance(value, sympy.Tuple):
                return [*map(evaluate_option, value)]
            return evaluate_to_float(value, values) if isinstance(value, sympy.Expr) else value

        return {name: evaluate_option(value) for name, value in self.problem.options.items()}


def format_expression(expression: Expr) -> str:
    text = re.sub(r"\b_([sz])\b", r"\1", sympy.sstr(expression))
    return escape_control_characters(text.replace("**", "^"))


def format_symbolic_method(problem: SymbolicProblem) -> str:
    """Return the method with its options, such as "tustin, prewarp_frequency=w"."""
    options = (f"{name}={format_expression(value)}" for name, value in problem.options.items())
    return ", ".join([problem.method.name, *options])


def format_formulas_text(problem: SymbolicProblem, formulas: Formulas) -> str:
    equation, definitions = _format_equations(problem, formulas, format_expression, "{}{}".format)
    method, period = format_symbolic_method(problem), format_expression(problem.period)
    title = f"Formulas: {method}, with the sampling period {period}"
    lines = [title, "", " = ".join(equation), "", *(" = ".join(pair) for pair in definitions)]
    notes = []
    if any(c.has(sympy.sinc) for c in formulas.num + formulas.den):
        notes.append("sinc(x) = sin(x)/x. For x = jy, cos(x) = cosh(y) and sinc(x) = sinh(y)/y.")
    elif _find_angles(problem, formulas.num + formulas.den):
        notes.append("For x = jy, cos(x) = cosh(y).")
    if formulas.singularities:
        notes.append(_describe_singularities(formulas, lambda x: f"{format_expression(x)} = 0"))
    if formulas.assumes_complex_pairs:
        notes.append(_COMPLEX_PAIRS_NOTE)
    return "\n".join([*lines, "", *notes] if notes else lines)


def format_inputs_text(problems: Sequence[SymbolicProblem], formulas: Sequence[Formulas]) -> str:
    """Return the formulas of each input, with a heading for each if there are several."""
    parts = [*map(format_formulas_text, problems, formulas)]
    if len(parts) == 1:
        return parts[0]
    return "\n\n".join(f"The part of the output from input {j}\n{x}" for j, x in enumerate(parts))


def format_formulas_latex(problem: SymbolicProblem, formulas: Formulas) -> str:
    names = {x: _format_latex_name(x, problem) for x in problem.parameters.values()}
    latex = partial(sympy.latex, symbol_names=names)
    equation, definitions = _format_equations(problem, formulas, latex, r"{}_{{{}}}".format)
    rows = [" &= ".join(pair) for pair in (equation, *definitions)]
    notes = [_COMPLEX_PAIRS_NOTE] if formulas.assumes_complex_pairs else []
    if formulas.singularities:
        notes.append(_describe_singularities(formulas, lambda x: rf"}}{latex(x)} = 0\text{{"))
    rows += [rf"& \text{{{note}}}" for note in notes]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _format_latex_name(symbol: Expr, problem: SymbolicProblem) -> str:
    """Write Kp as K_p, and other names of several letters upright, so that none is a product."""
    name = symbol.name
    if re.fullmatch("[A-Z][a-z]", name) and "_".join(name) not in problem.parameters:
        return f"{name[0]}_{{{name[1]}}}"
    return re.sub("^[A-Za-z]{2,}", r"\\mathrm{\g<0>}", sympy.latex(symbol))


def _describe_singularities(formulas: Formulas, format_condition: Callable[[Expr], str]) -> str:
    conditions = " or ".join(map(format_condition, formulas.singularities))
    conditions = conditions if len(conditions) <= _MAX_CONDITION_LENGTH else "a divisor is 0"
    return f"Where {conditions}, take the limit."


def _format_equations(
    problem: SymbolicProblem,
    formulas: Formulas,
    format_expr: Callable[[Expr], str],
    format_indexed: Callable[[str, int], str],
) -> tuple[tuple[str, str], list[tuple[str, str]]]:
    """Return both sides of the difference equation, and of each definition that it needs."""
    reserved = {re.sub(r"_?\d+$", "", name) for name in problem.parameters if name[-1].isdigit()}
    b = _find_unused_name("bnBNcgh", reserved)
    a = _find_unused_name("adADefm", reserved)
    k = _find_unused_name("knmi", problem.parameters)
    num, den, definitions = formulas.num, formulas.den, []
    names = set(problem.parameters)
    for part, letters in _find_abbreviations(problem, num + den):
        symbol = sympy.Symbol(_find_unused_name(letters, names))
        num, den = ([c.xreplace({part: symbol}) for c in poly] for poly in (num, den))
        definitions.append((format_expr(symbol), format_expr(part)))
        names.add(symbol.name)

    def format_term(letter: str, signal: str, lag: int, value: Expr) -> str:
        sample = f"{signal}[{k}-{lag}]" if lag else f"{signal}[{k}]"
        if value == 1 and signal == "y" and not lag:
            return sample
        definitions.append((format_indexed(letter, lag), format_expr(value)))
        return f"{format_indexed(letter, lag)} {sample}"

    inputs = [format_term(b, "u", lag, c) for lag, c in enumerate(num) if c != 0]
    current, *outputs = [format_term(a, "y", lag, c) for lag, c in enumerate(den) if c != 0]
    return (current, " - ".join([" + ".join(inputs) or "0", *outputs])), definitions


def _find_abbreviations(
    problem: SymbolicProblem, coefficients: list[Expr]
) -> list[tuple[Expr, Sequence[str]]]:
    """Return the subexpressions to abbreviate, each with its candidate names."""
    parts: list[tuple[Expr, Sequence[str]]] = [
        (angle, ("theta", "phi", "psi")) for angle in _find_angles(problem, coefficients)
    ]
    if (frequency := problem.get_option("prewarp_frequency")) is not None:
        tangent = sympy.tan(frequency * problem.period / 2)
        if isinstance(tangent, sympy.tan) and any(c.has(tangent) for c in coefficients):
            parts.append((tangent, "KgtWV"))
    return parts


def _find_angles(problem: SymbolicProblem, coefficients: list[Expr]) -> list[Expr]:
    """Return the angles ωT of pairs of roots that may be real, and so have an imaginary ω."""
    combined = sympy.Tuple(*coefficients)
    angles = {call.args[0] for call in combined.atoms(sympy.sinc)}
    for call in combined.atoms(sympy.cos):
        roots = (x for x in call.atoms(sympy.Pow) if x.free_symbols and not x.exp.is_Integer)
        if call.has(problem.period) and any(roots):
            angles.add(call.args[0])
    return sorted(angles, key=sympy.default_sort_key)


def _find_unused_name(letters: Sequence[str], reserved: Collection[str]) -> str:
    names = (letter + "'" * count for count in itertools.count() for letter in letters)
    return next(name for name in names if name not in reserved)
