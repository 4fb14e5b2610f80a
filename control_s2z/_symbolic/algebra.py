"""Validated sympy expressions, and exact arithmetic on multivariate rational functions.

A formula may contain only numbers, symbols, sums, products, powers and `SYMPY_FUNCTIONS`.
`evaluate_expression` evaluates such an expression in any arithmetic.

sympy's `cancel` and `simplify` can run for minutes on a short formula. A `FactoredFraction` is
stored as a product of factors instead, so that most cancellations need no greatest common divisor,
and the cost of each expansion is known, and checked against a limit, before it starts. The partial
fractions in s, whose coefficients depend on the parameters, are computed in this arithmetic.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul
from typing import Any

import gmpy2
import sympy
from sympy.polys.rings import ring

from control_s2z._parser.grammar import MAX_EXPONENT
from control_s2z._utils.validation import check_size_limit

type Expr = Any
"""A sympy expression. sympy has no type annotations."""
type SparsePolynomial = Any
"""sympy's sparse polynomial with integer coefficients: a dict from exponents to coefficients."""
type RationalLike = FactoredFraction | int | Fraction

s, z = sympy.Dummy("s"), sympy.Dummy("z")
"""The two variables. As dummies they differ from any parameter of the same name."""

SYMPY_FUNCTIONS = {
    name: getattr(sympy, name) for name in ("exp", "log", "sin", "cos", "tan", "atan")
}
"""The functions that may be applied to a parameter. Each has this name in C and in gmpy2 too."""
MAX_NUMBER_BITS = 10_000
_MAX_ROOT_DEGREE = 1_000
_EVALUATION_BITS = 256
_MAX_TERM_PRODUCT_COUNT = 600_000
"""Products of two terms in one conversion, which take about a second."""
_MAX_GENERATOR_COUNT = 64
_MAX_DEGREE = 100
_MAX_FACTOR_TERM_COUNT, _MAX_FACTOR_DENSE_SIZE, _MAX_FACTOR_DEGREE = 130, 3_000, 24
"""A polynomial is factored up to these numbers of terms, of possible terms and total degree."""


def to_sympy_rational(number: float | Fraction) -> Expr:
    """Return a rational number. A float is read as its decimal, so 0.1 becomes 1/10."""
    value = Fraction(repr(number)) if isinstance(number, float) else Fraction(number)
    return sympy.Rational(value.numerator, value.denominator)


def to_python_fraction(number: Expr) -> Fraction:
    return Fraction(int(number.p), int(number.q))


def build_power(base: Expr, exponent: Expr) -> Expr:
    """Return base^exponent, which must be rational in s and within the size limits."""
    if exponent.has(s):
        raise _make_delay_error()
    if base.has(s) and not exponent.is_Integer:
        raise ValueError("a power of an expression in s must be an integer")
    if exponent.is_Rational:
        if exponent.q > _MAX_ROOT_DEGREE:
            raise ValueError("an exponent may have at most three decimals")
        bits = (max(abs(n.p), n.q).bit_length() for n in base.atoms(sympy.Rational))
        if abs(exponent) > MAX_EXPONENT or max(bits, default=0) * abs(exponent) > MAX_NUMBER_BITS:
            raise ValueError(f"a power exceeds the limit of {MAX_EXPONENT}, or of 3000 digits")
        if base == 0 and exponent < 0:
            raise ValueError("the denominator is zero")
    result = sympy.Pow(base, exponent)
    return result if exponent.is_Integer else _validate_constant(result)


def apply_function(name: str, argument: Expr) -> Expr:
    """Return one of the `SYMPY_FUNCTIONS` of an argument that does not depend on s."""
    if argument.has(s):
        if name == "exp":
            raise _make_delay_error()
        raise ValueError(f"the argument of {name} must not contain s: the system must be rational")
    if name == "exp" and argument.has(sympy.log):
        # sympy would turn this into a power, without the limits of `build_power`.
        raise ValueError("write exp(a*log(b)) as b^a")
    return _validate_constant(SYMPY_FUNCTIONS[name](argument))


def _validate_constant(expression: Expr) -> Expr:
    if not expression.free_symbols:
        evaluate_to_float(expression, {})
    return expression


def _make_delay_error() -> ValueError:
    return ValueError(
        "a formula with parameters cannot have dead time, because the order of the result would "
        "depend on the period; write a Padé approximant of it"
    )


def substitute_symbols(
    expression: Expr, symbols: Mapping[Expr, Expr], *, fold: bool = False
) -> Expr:
    """Return the expression with symbols replaced and floats made exact, checking every node.

    With `fold`, irrational numbers such as π become fractions with the digits of float64.
    """
    if expression.is_Symbol:
        return symbols.get(expression, expression)
    if expression.is_Rational:
        return expression
    if expression.is_Float:
        return to_sympy_rational(evaluate_to_float(expression, {}))
    parts = [substitute_symbols(part, symbols, fold=fold) for part in expression.args]
    if expression.is_Add or expression.is_Mul:
        return expression.func(*parts)
    if expression.is_Pow:
        if fold and all(part.is_Rational for part in parts) and not parts[1].is_Integer:
            return to_sympy_rational(evaluate_to_float(sympy.Pow(*parts, evaluate=False), {}))
        result = build_power(*parts)
    elif expression.func in SYMPY_FUNCTIONS.values():
        result = apply_function(expression.func.__name__, *parts)
    elif expression.is_NumberSymbol:
        result = expression
    else:
        raise _make_unsupported_error(expression)
    is_irrational = not (result.free_symbols or result.is_Rational)
    return to_sympy_rational(evaluate_to_float(result, {})) if fold and is_irrational else result


def _make_unsupported_error(expression: Expr) -> ValueError:
    if expression in (sympy.zoo, sympy.nan):
        return ValueError("the denominator is zero")
    if expression is sympy.I:
        return ValueError("the coefficients must be real, but the formula has an imaginary number")
    return ValueError(
        f"{expression.func.__name__:.40} cannot be used in a formula; it may have real numbers, "
        f"parameters, powers, sqrt, {', '.join(SYMPY_FUNCTIONS)}"
    )


def evaluate_expression(
    expression: Expr,
    values: Mapping[Expr, Any],
    convert_number: Callable[[Fraction], Any],
    apply: Callable[..., Any],
) -> Any:
    """Return the value in the arithmetic of `values`. `apply("sin", x)` applies a function."""

    def visit(node: Expr) -> Any:
        if node.is_Symbol:
            return values[node]
        if node.is_Rational:
            return convert_number(to_python_fraction(node))
        if node.is_NumberSymbol or node.is_Float:
            return visit(sympy.Rational(node.evalf(_EVALUATION_BITS // 3)))
        if node.is_Add or node.is_Mul:
            return reduce(add if node.is_Add else mul, map(visit, node.args))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
            base = visit(node.base)
            return (base if node.exp.q == 1 else apply("sqrt", base)) ** int(node.exp.p)
        if node.is_Pow:
            return apply("pow", *map(visit, node.args))
        if node.func in SYMPY_FUNCTIONS.values():
            return apply(node.func.__name__, visit(node.args[0]))
        raise _make_unsupported_error(node)

    return visit(expression)


def evaluate_to_float(expression: Expr, values: Mapping[Expr, float]) -> float:
    """Return the value, computed in multiprecision. It must be a finite real number."""

    def to_mpfr(value: Fraction) -> Any:
        return gmpy2.mpfr(gmpy2.mpq(value.numerator, value.denominator))

    def apply(name: str, *arguments: Any) -> Any:
        return pow(*arguments) if name == "pow" else getattr(gmpy2, name)(*arguments)

    def evaluate_at_precision(bits: int) -> float:
        with gmpy2.context(precision=bits, emax=2**20, emin=-(2**20)):
            numbers = {symbol: to_mpfr(Fraction(repr(value))) for symbol, value in values.items()}
            return float(evaluate_expression(expression, numbers, to_mpfr, apply))

    result, refined = map(evaluate_at_precision, (_EVALUATION_BITS, 2 * _EVALUATION_BITS))
    # A result that decreases with the precision is the rounding error of a zero, as in 0.3 − 3·0.1.
    if abs(refined) < abs(result) / 2 < math.inf:
        return 0.0
    if not math.isfinite(result):
        location = ", ".join(f"{x} = {values[x]:g}" for x in values if expression.has(x))
        text = sympy.sstr(expression, order="none")
        suffix = f" for {location}" if location else ""
        raise ValueError(f"{text:.60} is not a finite real number{suffix}")
    return result


class RationalField:
    """The rational functions in the symbols of some expressions.

    A subexpression that is not a sum, a product or an integer power, such as sqrt(2) or tan(w·T/2),
    is treated as one more variable. sympy calls all these variables generators.
    """

    def __init__(self, expressions: Iterable[Expr]) -> None:
        generators = {generator for part in expressions for generator in _iter_generators(part)}
        check_size_limit(
            len(generators), _MAX_GENERATOR_COUNT, "the number of parameters, roots and functions"
        )
        self.generators = sorted(generators, key=sympy.default_sort_key)
        self.ring, *self._variables = ring(f"x:{len(generators)}", sympy.ZZ)
        self._point = [10**9 + 7 * 31**k % 10**9 for k in range(len(generators))]
        self._factorizations: dict[SparsePolynomial, FactoredFraction] = {}
        self._cost = 0

    def convert(self, expression: Expr) -> FactoredFraction:
        if isinstance(expression, int | Fraction):
            return FactoredFraction(self, Fraction(expression))
        if expression.is_Rational:
            return FactoredFraction(self, to_python_fraction(expression))
        if expression.is_Add:
            return self.sum(map(self.convert, expression.args))
        if expression.is_Mul:
            return math.prod(map(self.convert, expression.args), start=self.convert(1))
        base, power = _split_power(expression)
        if power != 1:
            return self.convert(base) ** power
        return self.from_factors({self._variables[self.generators.index(base)]: 1})

    def from_factors(self, factors: Mapping[SparsePolynomial, int]) -> FactoredFraction:
        return FactoredFraction(self, Fraction(1), factors)

    def sum(self, terms: Iterable[FactoredFraction]) -> FactoredFraction:
        """Add the terms. Their common factors are not expanded."""
        parts = [term for term in terms if term]
        if len(parts) < 2:
            return parts[0] if parts else self.convert(0)
        factors = dict.fromkeys(factor for part in parts for factor in part.factors)
        shared = {f: min(part.factors.get(f, 0) for part in parts) for f in factors}
        divisor = math.lcm(*(part.gain.denominator for part in parts))
        total = self.ring.zero
        for part in parts:
            unshared = {f: part.factors.get(f, 0) - count for f, count in shared.items()}
            total += self.expand_product(unshared) * int(part.gain * divisor)
        divisors = [factor for factor, count in shared.items() if count < 0]
        common = FactoredFraction(self, Fraction(1, divisor), shared)
        return self.extract_factors(total, divisors) * common

    def expand_product(self, factors: Mapping[SparsePolynomial, int]) -> SparsePolynomial:
        product = self.ring.one
        for factor in sorted(factors, key=len):
            for _ in range(factors[factor]):
                self.add_cost(len(product) * len(factor))
                product *= factor
        return product

    def extract_factors(
        self, polynomial: SparsePolynomial, divisors: Iterable[SparsePolynomial] = ()
    ) -> FactoredFraction:
        """Split `polynomial` into its content, a monomial, powers of `divisors` and a cofactor."""
        if not polynomial:
            return self.convert(0)
        content = int(polynomial.content()) * (1 if polynomial.LC > 0 else -1)
        lowest = tuple(map(min, zip(*polynomial, strict=True)))
        cofactor = polynomial.quo_term((lowest, self.ring.domain(content)))
        factors = Counter(dict(zip(self._variables, lowest, strict=True)))
        for divisor in divisors:
            while self._is_possible_divisor(divisor, cofactor):
                self.add_cost(len(cofactor) * (len(divisor) + len(cofactor) // 20))
                quotient, remainder = cofactor.div(divisor)
                if remainder:
                    break
                cofactor, factors[divisor] = quotient, factors[divisor] + 1
        if cofactor != 1:
            factors[cofactor] += 1
        return FactoredFraction(self, Fraction(content), factors)

    def factorize(self, polynomial: SparsePolynomial) -> FactoredFraction:
        """Return a factor as a product of irreducible ones, unless it is too large for that."""
        if polynomial not in self._factorizations:
            result = self.from_factors({polynomial: 1})
            if self._should_factor(polynomial):
                used = [k for k, degree in enumerate(polynomial.degrees()) if degree]
                # sympy's time grows with the number of variables, also with that of unused ones.
                subring = ring([self.ring.symbols[k] for k in used], sympy.ZZ)[0]
                self.add_cost(20 * len(polynomial) * len(used))
                content, factors = polynomial.set_ring(subring).factor_list()
                result = self.convert(int(content))
                for factor, count in factors:
                    result *= self.extract_factors(factor.set_ring(self.ring)) ** count
            self._factorizations[polynomial] = result
        return self._factorizations[polynomial]

    def add_cost(self, cost: int) -> None:
        self._cost += cost
        if self._cost > _MAX_TERM_PRODUCT_COUNT:
            raise make_term_limit_error()

    def _is_possible_divisor(self, divisor: SparsePolynomial, polynomial: SparsePolynomial) -> bool:
        """Test divisibility at one integer point, which is much faster than a division."""
        if not 1 < len(divisor) <= len(polynomial) ** 2:
            return False
        self.add_cost(len(polynomial))
        divisor_value, dividend_value = (
            sum(c * math.prod(map(pow, self._point, powers)) for powers, c in part.items())
            for part in (divisor, polynomial)
        )
        return bool(divisor_value == 0 or dividend_value % divisor_value == 0)

    def _should_factor(self, polynomial: SparsePolynomial) -> bool:
        degrees = polynomial.degrees()
        for k, degree in enumerate(degrees):
            # a·x + b is irreducible if a or b is a single term, since no variable divides both.
            if degree == 1 and sum(p[k] for p in polynomial) in (1, len(polynomial) - 1):
                return False
        return (
            len(polynomial) <= _MAX_FACTOR_TERM_COUNT
            and math.prod(degree + 1 for degree in degrees) <= _MAX_FACTOR_DENSE_SIZE
            and max(map(sum, polynomial)) <= _MAX_FACTOR_DEGREE
            and polynomial.max_norm().bit_length() <= MAX_NUMBER_BITS // 20
        )


class FactoredFraction:
    """gain·Π factor^power. A factor has a positive leading coefficient, so equal factors match."""

    def __init__(
        self,
        field: RationalField,
        gain: Fraction,
        factors: Mapping[SparsePolynomial, int] | None = None,
    ) -> None:
        self.field, self.gain = field, gain
        self.factors = {f: power for f, power in (factors or {}).items() if power and gain}
        if max(gain.numerator.bit_length(), gain.denominator.bit_length()) > MAX_NUMBER_BITS:
            raise ValueError("the formula's numbers exceed the limit of 3000 digits")
        highest = max(map(abs, self.factors.values()), default=0)
        check_size_limit(highest, _MAX_DEGREE, "the power of a factor of the formula")

    def __bool__(self) -> bool:
        return bool(self.gain)

    def __mul__(self, other: RationalLike) -> FactoredFraction:
        other, factors = self._coerce(other), Counter(self.factors)
        factors.update(other.factors)
        return FactoredFraction(self.field, self.gain * other.gain, factors)

    __rmul__ = __mul__

    def __pow__(self, power: int) -> FactoredFraction:
        if power < 0 and not self:
            raise ValueError("the denominator is zero")
        check_size_limit(abs(power), _MAX_DEGREE, "the power of a factor of the formula")
        # The denominator is factored, so that a sum can cancel each factor by a division.
        base = self.factor() if power < 0 else self
        factors = {factor: count * power for factor, count in base.factors.items()}
        return FactoredFraction(self.field, base.gain**power, factors)

    def __truediv__(self, other: RationalLike) -> FactoredFraction:
        other = self._coerce(other)
        if other and other.factors == self.factors:
            return self.field.convert(self.gain / other.gain)
        return self * other**-1

    def __add__(self, other: RationalLike) -> FactoredFraction:
        return self.field.sum([self, self._coerce(other)])

    __radd__ = __add__

    def __neg__(self) -> FactoredFraction:
        return self * -1

    def __sub__(self, other: RationalLike) -> FactoredFraction:
        return self + -other

    def _coerce(self, other: RationalLike) -> FactoredFraction:
        return other if isinstance(other, FactoredFraction) else self.field.convert(other)

    def factor(self) -> FactoredFraction:
        """Return the same ratio in lowest terms and in irreducible factors."""
        result = self.cancel()
        parts = (self.field.factorize(f) ** abs(k) for f, k in result.factors.items())
        factors: Counter[SparsePolynomial] = Counter()
        gain = result.gain
        for part, power in zip(parts, result.factors.values(), strict=True):
            (factors.update if power > 0 else factors.subtract)(part.factors)
            gain *= part.gain if power > 0 else 1 / part.gain
        return FactoredFraction(self.field, gain, factors).cancel()

    def cancel(self) -> FactoredFraction:
        """Divide each factor by the factors with a power of opposite sign, where that is exact."""
        result = self
        for factor in self.factors:
            if (power := result.factors.get(factor, 0)) and len(factor) > 1:
                opposite = [f for f, k in result.factors.items() if k * power < 0]
                factors = Counter(result.factors)
                del factors[factor]
                for part, count in self.field.extract_factors(factor, opposite).factors.items():
                    factors[part] += count * power
                result = FactoredFraction(self.field, self.gain, factors)
        return result

    def to_num_den(self) -> tuple[FactoredFraction, FactoredFraction]:
        """Return the numerator and the denominator, both with integer coefficients."""
        num = {factor: power for factor, power in self.factors.items() if power > 0}
        den = {factor: -power for factor, power in self.factors.items() if power < 0}
        return (
            FactoredFraction(self.field, Fraction(self.gain.numerator), num),
            FactoredFraction(self.field, Fraction(self.gain.denominator), den),
        )

    def list_factors(self) -> list[tuple[FactoredFraction, int]]:
        """Return each factor with its power."""
        return [(self.field.from_factors({f: 1}), k) for f, k in self.factors.items()]

    def find_factors(self, variable: Expr, sign: int) -> list[tuple[FactoredFraction, int]]:
        """Return the factors with `variable` in the numerator (sign 1) or the denominator (−1)."""
        return [
            (f, k * sign) for f, k in self.list_factors() if k * sign > 0 and f.degree(variable)
        ]

    def degree(self, variable: Expr) -> int:
        """Return the degree of the numerator minus that of the denominator."""
        index = self.field.generators.index(variable)
        return sum(int(factor.degree(index)) * power for factor, power in self.factors.items())

    def collect_coefficients(self, variable: Expr) -> list[FactoredFraction]:
        """Return the coefficients of a polynomial in `variable`, highest power first."""
        field, index = self.field, self.field.generators.index(variable)
        varying = {f: power for f, power in self.factors.items() if f.degree(index)}
        assert all(power > 0 for power in varying.values())
        constant = {f: power for f, power in self.factors.items() if f not in varying}
        scale = FactoredFraction(field, self.gain, constant)
        groups: defaultdict[int, dict[tuple[int, ...], Any]] = defaultdict(dict)
        for powers, c in field.expand_product(varying).items():
            groups[powers[index]][(*powers[:index], 0, *powers[index + 1 :])] = c
        divisors = [factor for factor, power in constant.items() if power < 0]
        return [
            field.extract_factors(field.ring(groups[k]), divisors) * scale
            for k in range(max(groups), -1, -1)
        ]

    def extract_square(self) -> tuple[FactoredFraction, FactoredFraction]:
        """Return a and b such that this ratio is a²·b, where b has no repeated factor."""
        product, field = self.factor(), self.field
        halves = {factor: int(power / 2) for factor, power in product.factors.items()}
        squarefree = {f: power - 2 * halves[f] for f, power in product.factors.items()}
        return field.from_factors(halves), FactoredFraction(field, product.gain, squarefree)

    def to_expanded_expr(self) -> Expr:
        """Return the ratio of two expanded polynomials, in which sympy finds that sqrt(2)² is 2."""
        numerator, denominator = (
            self.field.expand_product(part.factors).as_expr(*self.field.generators)
            for part in self.to_num_den()
        )
        return sympy.Mul(to_sympy_rational(self.gain), numerator, 1 / denominator)

    def count_terms(self) -> int:
        return sum(map(len, self.factors))

    def to_expr(self, substitutions: Mapping[Expr, Expr] | None = None) -> Expr:
        """Return a sympy expression, with generators replaced according to `substitutions`."""
        generators = [(substitutions or {}).get(g, g) for g in self.field.generators]
        factors = (f.as_expr(*generators) ** power for f, power in self.factors.items())
        return sympy.Mul(to_sympy_rational(self.gain), *factors)


def build_polynomial(
    coefficients: Iterable[RationalLike], variable: FactoredFraction
) -> FactoredFraction:
    """Return the polynomial with these coefficients, highest power first."""
    return variable.field.sum(variable**k * c for k, c in enumerate([*coefficients][::-1]))


def make_term_limit_error() -> ValueError:
    return ValueError(
        "the formulas would have too many terms; substitute numbers for some parameters, or "
        "convert the factors of the system one by one"
    )


def _split_power(expression: Expr) -> tuple[Expr, int]:
    """Return a base and an integer power, such as sqrt(w) and −3 for w^(−3/2)."""
    if expression.is_Pow and expression.exp.is_Rational:
        root = expression.base ** sympy.Rational(1, expression.exp.q)
        if expression.exp.p != 1:
            return root, int(expression.exp.p)
    return expression, 1


def _iter_generators(expression: Expr) -> Iterator[Expr]:
    if expression.is_Add or expression.is_Mul:
        for part in expression.args:
            yield from _iter_generators(part)
    elif not expression.is_Rational:
        base, power = _split_power(expression)
        yield from [base] if power == 1 else _iter_generators(base)


def compute_monic_coefficients(factor: FactoredFraction) -> list[FactoredFraction]:
    """Return the coefficients of a polynomial in s, divided by the first one."""
    coefficients = factor.collect_coefficients(s)
    return [(c / coefficients[0]).cancel() for c in coefficients]


def compute_leading_gain(system: FactoredFraction) -> FactoredFraction:
    """Return the ratio of the leading coefficients in s of the numerator and the denominator."""
    num, den = (poly.collect_coefficients(s)[0] for poly in system.to_num_den())
    return num / den


def compute_symbolic_residue(
    system: FactoredFraction, factor: FactoredFraction, power: int
) -> FactoredFraction:
    """Return the numerator r of the partial fraction r/factor^power, for a factor of degree 1 or 2.

    `power` is the factor's multiplicity. Then r equals system·factor^power modulo the factor.
    """
    field, modulus = system.field, compute_monic_coefficients(factor)
    cofactor = system * factor**power
    result = field.convert(cofactor.gain)
    for part, count in cofactor.list_factors():
        value = _reduce_modulo(part, modulus)
        if count < 0:
            value = _invert_modulo(value, modulus)
        for _ in range(abs(count)):
            result = _reduce_modulo(result * value, modulus)
    return result


def expand_partial_fractions(
    system: FactoredFraction, factor: FactoredFraction, power: int
) -> tuple[list[FactoredFraction], FactoredFraction]:
    """Return the numerators over factor^power, ..., factor, and the remainder of `system`."""
    numerators = []
    for k in range(power, 0, -1):
        numerators.append(compute_symbolic_residue(system, factor, k))
        system -= numerators[-1] / factor**k
    return numerators, system


def _reduce_modulo(value: FactoredFraction, modulus: list[FactoredFraction]) -> FactoredFraction:
    if value.degree(s) < len(modulus) - 1:
        return value
    remainder = value.collect_coefficients(s)
    while len(remainder) >= len(modulus):
        lead = remainder.pop(0)
        for k, c in enumerate(modulus[1:]):
            remainder[k] -= lead * c
    return build_polynomial(remainder, value.field.convert(s))


def _invert_modulo(value: FactoredFraction, modulus: list[FactoredFraction]) -> FactoredFraction:
    """Modulo s² + p·s + q, the inverse of a·s + b is (b − a·p − a·s)/(b² − a·b·p + a²·q)."""
    if not value.degree(s):
        return value**-1
    (a, b), (_, p, q) = value.collect_coefficients(s), modulus
    norm = value.field.sum([b * b, -a * b * p, a * a * q])
    return (b - a * p - a * value.field.convert(s)) / norm
