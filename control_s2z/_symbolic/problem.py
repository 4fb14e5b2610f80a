"""Parsing and validation of a system with parameters, its method and its options.

The system and each option may be text or a sympy expression. All become sympy expressions.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from control_s2z._methods import registry
from control_s2z._methods.base import Scheme
from control_s2z._methods.registry import Method
from control_s2z._methods.substitution.rules import to_fraction
from control_s2z._parser.grammar import (
    CLOSING_BRACKETS,
    CONSTRUCTOR_NAMES,
    MAX_TOKEN_COUNT,
    Grammar,
    Token,
    tokenize,
)
from control_s2z._symbolic.algebra import (
    SYMPY_FUNCTIONS,
    Expr,
    FactoredFraction,
    RationalField,
    apply_function,
    build_power,
    s,
    substitute_symbols,
    to_python_fraction,
    to_sympy_rational,
)
from control_s2z._utils.validation import check_size_limit, validate_range, validate_real

MAX_PARAMETER_COUNT = 12
MAX_INPUT_COUNT = 8
MAX_SYMBOLIC_ORDER = 12
_MAX_NODE_COUNT = 2 * MAX_TOKEN_COUNT
_MAX_FRACTION_SIZE = 10**11
"""The limit of a fraction's numerator times its denominator."""
_STRUCTURAL_OPTIONS = "order", "scale"
"""These select the form of the result, so they cannot be parameters."""

_UNSUPPORTED_FUNCTIONS = frozenset(
    """abs Abs acos asin atan2 cbrt cosh cot ln log10 log2 max min pade pow sign sinc sinh
    tanh""".split()  # noqa: SIM905
)
"""Before a bracket, these names would otherwise be read as a parameter times that bracket."""


class ExpressionReader:
    """Parses the expressions of one call, with one symbol table for all of them."""

    def __init__(self) -> None:
        self.symbols: dict[str, Expr] = {}

    def register_symbols(self, value: object) -> None:
        """Add the symbols of the user's expressions, with their assumptions, to `symbols`."""
        for part in value if isinstance(value, list | tuple | sympy.Tuple) else [value]:
            if not isinstance(part, sympy.Expr):
                continue
            for count, _ in enumerate(sympy.preorder_traversal(part)):
                check_size_limit(count, _MAX_NODE_COUNT, "the number of nodes in the expression")
            for symbol in part.atoms(sympy.Symbol):
                if self.symbols.setdefault(symbol.name, symbol) != symbol:
                    raise ValueError(
                        f"two different symbols have the name {symbol.name!r:.40}; sympy "
                        "distinguishes them by their assumptions, so define the symbol only once"
                    )

    def parse_systems(self, systems: Sequence[object]) -> list[Expr]:
        """Return the formula of each input. Several inputs may all have static gains."""
        tokens = {x: tokenize(x, has_parameters=True) for x in systems if isinstance(x, str)}
        names = {token.text for part in tokens.values() for token in part}
        variable = next((name for name in ("s", "S", "p") if name in names), "s")
        expressions, has_variable = [], False
        for system in systems:
            if isinstance(system, str):
                parser = _SymbolicParser(tokens[system], (variable,), self)
                expressions.append(substitute_symbols(parser.parse(), {}))
                has_variable |= parser.has_variable
            elif isinstance(system, sympy.Expr):
                variables = {x: s for x in system.atoms(sympy.Symbol) if x.name == "s"}
                expressions.append(substitute_symbols(system, variables))
                has_variable |= bool(variables)
            else:
                raise TypeError(
                    'the system must be a formula such as "w/(s + w)", a sympy expression in s, '
                    f"or a list of them, not {type(system).__name__}"
                )
        # In a static gain, the name z or a name such as Ts is most likely a mistake.
        symbols = (str(symbol) for x in expressions for symbol in x.free_symbols)
        is_suspect = any(name == "z" or name.endswith("s") for name in symbols)
        if not has_variable and (len(systems) < 2 or is_suspect):
            raise ValueError(
                "the formula has no variable s. It must be the continuous system, with a * or a "
                "space between names, as in 1/(tau*s + 1)"
            )
        return expressions

    def parse_option(self, value: object, name: str) -> Expr:
        """Return an option that is a number, or a formula in the parameters."""
        if not isinstance(value, str | sympy.Expr):
            return _recover_exact_number(validate_real(value, name), to_fraction(value, name))
        try:
            if isinstance(value, str):
                value = _SymbolicParser(tokenize(value, has_parameters=True), ("s",), self).parse()
            expression = substitute_symbols(value, {})
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if any(symbol.name == "s" for symbol in expression.free_symbols):
            raise ValueError(f"{name} must not depend on s")
        return expression


def _recover_exact_number(number: float, fraction: Fraction) -> Expr:
    """Return `number` as a short fraction or multiple of π if it is one, or else as a decimal.

    Any float is close to some fraction with 16 digits in all, so only a shorter one is accepted.
    """
    for constant, ratio in ((1, fraction), (sympy.pi, Fraction(number / math.pi))):
        simple = ratio.limit_denominator(10**7)
        is_short = 0 < abs(simple.numerator) * simple.denominator < _MAX_FRACTION_SIZE
        tolerance = 0 if constant == 1 else 2 * math.ulp(float(ratio))
        if is_short and abs(simple - ratio) <= tolerance:
            return to_sympy_rational(simple) * constant
    return to_sympy_rational(number)


class _SymbolicParser(Grammar[Expr]):
    """Every name that is not the variable, pi or a function is a parameter."""

    def __init__(
        self, tokens: list[Token], variables: tuple[str, ...], reader: ExpressionReader
    ) -> None:
        super().__init__(tokens, variables)
        self.reader, self.has_variable = reader, False

    def make_literal(self, number: float) -> Expr:
        return to_sympy_rational(number)

    def get_constant(self, value: Expr) -> Fraction | None:
        return to_python_fraction(value) if value.is_Rational else None

    def depends_on_s(self, value: Expr) -> bool:
        return bool(value.has(s))

    def make_polynomial(self, coefficients: Sequence[Expr]) -> Expr:
        self.has_variable |= len(coefficients) > 1
        return sympy.Add(*(c * s**k for k, c in enumerate(reversed(coefficients))))

    def exponentiate(self, base: Expr, exponent: Expr) -> Expr:
        if str(base) in ("e", "E") and not (exponent.is_Integer or exponent.has(s)):
            raise self.make_error(
                f"{base} is a parameter here; write the exponential function as exp()"
            )
        return build_power(base, exponent)

    def parse_atom(self) -> Expr:
        """[1 a b] is a list of coefficients, like [1 2 3], and not a product."""
        if self.in_list or self.peek_after_list() is None:
            return super().parse_atom()
        return self.make_polynomial(self.parse_list())

    def parse_name(self) -> Expr:
        name, has_argument = self.token.text, self.tokens[self.index + 1].text in CLOSING_BRACKETS
        if name in CONSTRUCTOR_NAMES and has_argument:
            return self.parse_call()
        if name in _UNSUPPORTED_FUNCTIONS and has_argument:
            raise self.make_error(
                f"the functions are sqrt, {', '.join(SYMPY_FUNCTIONS)}, and not {name}"
            )
        if name in ("i", "j"):
            raise self.make_error(
                f"{name} cannot be a parameter, since it may mean the imaginary unit; rename it, "
                "or write a complex pair as one real factor"
            )
        if re.search("[α-ω]([α-ω]|s$)|[α-ω][₀-₉0-9n]+s$", name):
            raise self.make_error(
                f"{name!r:.40} may be one name or a product; put * between the factors, or _ "
                "before a subscript"
            )
        if name in SYMPY_FUNCTIONS and not has_argument:
            raise self.make_error(f"{name} needs its argument in brackets")
        self.index += 1
        if name == "sqrt":
            return build_power(self.parse_atom(), sympy.S.Half)
        if name in SYMPY_FUNCTIONS:
            return apply_function(name, self.parse_atom())
        if name == "pi":
            return sympy.pi
        # Python normalizes the names of keyword arguments in the same way.
        name = unicodedata.normalize("NFKC", name)
        return self.reader.symbols.setdefault(name, sympy.Symbol(name))

    def parse_root_polynomial(self) -> Expr:
        if self.accept("[]", "[ ]"):
            return sympy.S.One
        if self.token.kind == "list":
            roots = [*map(to_sympy_rational, self.parse_literals())]
        else:
            roots = self.parse_list() if self.token.text == "[" else [self.parse_sum()]
        if any(map(self.depends_on_s, roots)):
            raise self.make_error("a root cannot contain s")
        return sympy.Mul(*(self.make_polynomial([sympy.S.One, -root]) for root in roots))


class SymbolicProblem(NamedTuple):
    system: Expr
    """H(s), in the variable `algebra.s`."""
    method: Method
    options: dict[str, Any]
    """The specified options. Each is an expression or a list of them, unless structural."""
    period: Expr
    parameters: dict[str, Expr]
    """The symbol of each name, in alphabetical order and with the period last."""

    def build_scheme(self) -> Scheme:
        """Return the numeric scheme for a method that has only structural options."""
        return registry.build_scheme(self.method, 1.0, self.options)

    def get_option(self, name: str) -> Any:
        """Return an option, or its default, or None if it has neither."""
        default = self.method.options.get(name)
        return self.options.get(name, default and ExpressionReader().parse_option(default, name))

    def substitute_values(self, values: Mapping[str, float]) -> SymbolicProblem:
        """Return the problem with the parameters in `values` replaced by exact numbers."""
        numbers = {
            self.parameters[name]: ExpressionReader().parse_option(value, name)
            for name, value in values.items()
        }
        options = {
            name: _parse_option(ExpressionReader(), name, _substitute_option(value, numbers))
            for name, value in self.options.items()
        }
        system, period = (substitute_symbols(part, numbers) for part in (self.system, self.period))
        remaining = {name: symbol for name, symbol in self.parameters.items() if name not in values}
        return SymbolicProblem(system, self.method, options, period, remaining)

    def to_rational_function(self, extra_symbols: Iterable[Expr]) -> FactoredFraction:
        """Return the factored system, in a field that also has the symbols of `extra_symbols`."""
        system = RationalField([self.system, s, self.period, *extra_symbols]).convert(self.system)
        order = compute_rational_order(system)
        check_size_limit(order, MAX_SYMBOLIC_ORDER, "the order of a system with parameters")
        return system.factor()


def _substitute_option(option: Any, numbers: Mapping[Expr, Expr]) -> Any:
    if isinstance(option, sympy.Tuple):
        return [substitute_symbols(part, numbers) for part in option]
    return substitute_symbols(option, numbers) if isinstance(option, sympy.Expr) else option


def compute_rational_order(system: FactoredFraction) -> int:
    return max(part.degree(s) for part in system.to_num_den())


def parse_symbolic_problems(
    system: object, name: object, period: object, options: Mapping[str, Any]
) -> list[SymbolicProblem]:
    """Return a problem for each input. All have the same method, options and parameters."""
    method = registry.find_method(name)[0]
    _check_method(method, options)
    specified = registry.validate_options(method, registry.apply_preset(name, options))
    systems = [*map(_unwrap_system, system if isinstance(system, list) else [system])]
    check_size_limit(len(systems), MAX_INPUT_COUNT, "the number of formulas")
    reader = ExpressionReader()
    for value in (systems, period, *specified.values()):
        reader.register_symbols(value)
    expressions = reader.parse_systems(systems)
    period_name = "T" if period is None else period
    is_name = isinstance(period_name, str | sympy.Symbol)
    T = reader.parse_option(period_name, "period") if is_name else None
    if T is None or not T.is_Symbol:
        raise TypeError(
            f'period must be the name of the sampling period, such as "Ts", not {period!r:.40}; '
            "give its value when you call the result"
        )
    if period is None and any(expression.has(T) for expression in expressions):
        raise ValueError(
            'T in the formula is ambiguous. If it is the sampling period, pass period="T". If it '
            'is a time constant, give the period another name, as in period="Ts"'
        )
    parsed = {option: _parse_option(reader, option, value) for option, value in specified.items()}
    used = sympy.Tuple(
        *expressions, *(v for k, v in parsed.items() if k not in _STRUCTURAL_OPTIONS)
    )
    symbols = sorted(used.free_symbols - {s, T}, key=lambda x: (x.name.lower(), x.name))
    check_size_limit(len(symbols), MAX_PARAMETER_COUNT, "the number of parameters")
    parameters = {x.name: x for x in [*symbols, T]}
    return [SymbolicProblem(x, method, parsed, T, parameters) for x in expressions]


def _unwrap_system(system: Any) -> Any:
    """Return a TransferFunction of sympy.physics.control as an expression in s."""
    if isinstance(system, sympy.Basic) and hasattr(system, "to_expr"):
        return system.to_expr().xreplace({system.args[2]: sympy.Symbol("s")})
    return system


def _check_method(method: Method, options: Mapping[str, Any]) -> None:
    if method._capabilities.closed_form is None:
        raise ValueError(
            f"method {method.name!r} has no formula in the parameters, because it solves equations "
            "or makes choices for the numbers of each system. Formulas exist for the substitution "
            "rules, the z-forms, multi_alpha, the holds, impulse and the matched methods"
        )
    for option, value in options.items():
        if option.endswith("delay") and value is not None:
            raise ValueError(
                f"{option} cannot be used with parameters, because the order of the result would "
                "depend on the period; write a Padé approximant of the dead time"
            )


def _parse_option(reader: ExpressionReader, name: str, value: Any) -> Any:
    if name in _STRUCTURAL_OPTIONS:
        if isinstance(value, str | sympy.Symbol):
            raise TypeError(
                f"{name} cannot be a parameter, because the form of the result needs it"
            )
        return value
    if name == "alphas":
        items = re.split("[,;]", value.strip(" []")) if isinstance(value, str) else value
        items = [*items] if isinstance(items, Iterable) else [items]
        check_size_limit(len(items), MAX_SYMBOLIC_ORDER, "the number of alphas")
        alphas = (validate_unit_interval(reader.parse_option(x, name), name) for x in items)
        return sympy.Tuple(*alphas)
    expression = reader.parse_option(value, name)
    return validate_unit_interval(expression, name) if name == "hold_alpha" else expression


def validate_unit_interval(value: Expr, name: str) -> Expr:
    """Return the value, after checking that it lies in [0, 1] if it is a number."""
    if value is sympy.zoo:
        raise ValueError(f"{name} must lie in [0, 1], but is infinite")
    if not value.free_symbols:
        validate_range(float(value), name, 0, 1)
    return value
