"""The tokenizer and the recursive descent parser of formulas.

The tokenizer normalizes MATLAB, Python, LaTeX and typeset notation to one set of tokens. The parser
rejects a formula that has two conventional readings. Its grammar is::

    sum     = product {("+" | "-") product}
    product = unary {("*" | "/") unary | power}
    unary   = ["+" | "-"] power
    power   = atom ["^" ["+" | "-"] atom]
    atom    = number | list | "s" | "pi" | "(" sum ")" | "[" sum {"," sum} "]" | function

The variable may be p instead of s. In the lists that tf, conv and zpk take, whitespace separates
the entries, as in MATLAB.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, Self

from control_s2z._parser import numbers
from control_s2z._parser.calls import split_delay_arguments
from control_s2z._parser.printouts import split_delay_lines, split_printout, substitute_values
from control_s2z._utils.validation import check_size_limit

MAX_TOKEN_COUNT = 1_500

_SIGNAL_NAME = r"[^\W\d](?:\w|_\{\w*\})*(?: *\( *[sp] *\))?"
"""A name on the left of an equation, such as G, Y(s) or V_{out}(s)."""
_TRANSFER_NAME = (
    rf"{_SIGNAL_NAME}(?: */ *{_SIGNAL_NAME})?|frac *{{{_SIGNAL_NAME}}} *{{{_SIGNAL_NAME}}}"
)
_REWRITE_RULES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern, re.M), replacement)
    for pattern, replacement in (
        (
            r",\s*(?:(?:name|inputs|outputs)=(?:\d+|'[^']*'|\[[^()=]*\])|dt=(?:0|None)(?=\s*[,)]))",
            "",
        ),
        # Octave prints the name of the output before the fraction bar.
        (r"^\w+: +(?=[-+0-9s])", ""),
        (r"(?:^|(?<=[\s;]))[#%].*|^(?:>>>?|\.\.\.)|(?:\.\.\.|\\)[ \t]*\r?\n", " "),
        (r"\b(?:ct|ctrl|control|matlab|np|numpy|math|scipy|signal)\.|\barray(?=\()", ""),
        (r"\A\s*s *= *(?:(?:tf|zpk)\( *['\"]s['\"] *\)|TransferFunction\.s) *[;\r\n]", ""),
        (r"\$|\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-zA-Z])|\\[,;:! \[\]]", " "),
        (r"\\[dt]?frac", " frac"),
        (rf"\A\s*(?:(?:{_TRANSFER_NAME}) *=\s*)+", ""),
        (r"[;,]\s*\Z|(?<=[)}\]s])\.\s*\Z", ""),
        (r"\*\*|\.\^", "^"),
        (r"[·⋅∙•×∗]|\.\*|\\cdot|\\times", "*"),
        (r"[÷⁄∕]|\./", "/"),
        (r"π|\\pi", " pi "),
        (r"√|\\sqrt", " sqrt "),
        (r"\\exp", " exp"),
        (r"\b(?:Sqrt|Pi|PI|Exp)\b", lambda name: name[0].lower()),
        # MATLAB prints the dead time on the line of the fraction bar, and Julia the gain of a zpk.
        # A discrete delay z^(-n) arrives here as s^(-n).
        (
            r"\A\s*(.+)\n(exp\(.*?\)|s\^\(-[0-9]+\)|-?[0-9][0-9.]*(?:e-?[0-9]+)?) ?\*? ?(?=-{3})",
            r"(\1)*(\2)\n",
        ),
        ("𝑠", "s"),
    )
]
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_FRACTION_BAR = re.compile(r"^[ \t]*[-─—_]+[ \t\r]*$|[-─—_]{3,}", re.M)
_TOKEN = re.compile(
    rf"(\s*)(?:(?P<number>{numbers.UNSIGNED_NUMBER})|(?P<name>[^\W\d]\w*)"
    r"|(?P<list>\[[-+0-9.eE,;\s]*\])|(?P<sign>\S))"
)

MAX_NESTING_DEPTH = 30
MAX_EXPONENT = 400
"""Enough for any power of ten in the range of float64. The order has a separate limit."""
CLOSING_BRACKETS = {"(": ")", "[": "]", "{": "}"}
CONSTRUCTOR_NAMES = "tf", "TransferFunction", "conv", "convolve", "polymul", "zpk", "pid"


class Token(NamedTuple):
    kind: str
    """One of number, name, list, sign and end."""
    text: str
    whitespace: str
    """The whitespace before it."""


def tokenize(text: str, *, has_parameters: bool = False) -> list[Token]:
    text, printed_delays = split_delay_lines(substitute_values(*split_printout(text)))
    call, delays = split_delay_arguments(text)
    text = call + "".join(f"*exp(-({delay})*s)" for delay in delays)
    for pattern, replacement in _REWRITE_RULES:
        text = pattern.sub(replacement, text)
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    text = _normalize_parameter_names(text) if has_parameters else numbers.expand_si_prefixes(text)
    num, *den = (part.strip() for part in _FRACTION_BAR.split(text))
    if len(den) > 1:
        raise ValueError("there is more than one fraction bar; give one transfer function")
    if not num:
        raise ValueError("no formula was provided")
    formula = f"({num})/({den[0]})" if den else num
    for delay in printed_delays:
        formula = f"({formula})*exp(-{delay}*s)"
    tokens = [
        Token(str(match.lastgroup), match[0].lstrip(), match[1])
        for match in _TOKEN.finditer(formula)
    ]
    check_size_limit(len(tokens), MAX_TOKEN_COUNT, "the number of tokens in the formula")
    return [*tokens, Token("end", "", "")]


def _normalize_parameter_names(text: str) -> str:
    """Rewrite LaTeX's \\omega_{0} as omega_0, and reject a number that may end in a parameter."""
    if match := numbers.PREFIXED_NUMBER.search(text):
        raise ValueError(
            f"{match[0]!r:.40} is ambiguous in a formula with parameters: write "
            f"{match[1]:.40}*{match[2]} or {numbers.expand_si_prefixes(match[0]):.40}"
        )
    if match := re.search(r"(?<![\w.])[0-9.]+[dD][-+]?[0-9]+", text):
        raise ValueError(f"{match[0]!r:.40} is ambiguous: write the * sign, or an exponent with e")
    return re.sub(r"\\(?=[a-zA-Z])", " ", re.sub(r"_\{(\w+)\}", r"_\1 ", text))


class _Arithmetic(Protocol):
    def __neg__(self) -> Self: ...
    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __truediv__(self, other: Self, /) -> Self: ...


class Grammar[Value: _Arithmetic](ABC):
    """A recursive descent parser. A subclass defines the value type and resolves names."""

    def __init__(self, tokens: list[Token], variables: tuple[str, ...]) -> None:
        self.tokens, self.variables, self.index, self.depth = tokens, variables, 0, 0
        self.in_list = False
        """Whether whitespace ends an entry here."""

    @abstractmethod
    def make_literal(self, number: float) -> Value: ...

    @abstractmethod
    def get_constant(self, value: Value) -> Fraction | None:
        """Return the value as a fraction, or None if it is not a plain number."""

    @abstractmethod
    def depends_on_s(self, value: Value) -> bool:
        """Return whether the value depends on s."""

    @abstractmethod
    def make_polynomial(self, coefficients: Sequence[Value]) -> Value: ...

    @abstractmethod
    def exponentiate(self, base: Value, exponent: Value) -> Value: ...

    @abstractmethod
    def parse_name(self) -> Value:
        """Parse a name that is not the variable, and its argument if it is a function."""

    @abstractmethod
    def parse_root_polynomial(self) -> Value:
        """Parse a root or a list of roots, and return the monic polynomial that has them."""

    def add_term(self, value: Value, term: Value) -> Value:
        return value + term

    @property
    def token(self) -> Token:
        return self.tokens[self.index]

    def accept(self, *symbols: str) -> str:
        """Consume and return the next token if it is in `symbols`; otherwise return ""."""
        text = self.token.text if self.token.text in symbols else ""
        self.index += bool(text)
        return text

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.make_token_error(repr(symbol))

    def make_error(self, message: str) -> ValueError:
        context = self.tokens[max(self.index - 4, 0) : self.index + 3]
        excerpt = "".join(token.whitespace + token.text for token in context).strip()
        return ValueError(f"near {excerpt!r:.60}: {message}")

    def make_token_error(self, expected: str) -> ValueError:
        if self.token.kind == "end":
            return self.make_error(f"the formula ends where {expected} is needed")
        message = f"{expected} is needed, not {self.token.text!r:.40}"
        if self.token.text == ",":
            message += "; write decimals with a point, and no thousands separator"
        return self.make_error(message)

    def parse(self) -> Value:
        value = self.parse_argument()
        if self.token.text in CLOSING_BRACKETS.values():
            raise self.make_error(f"{self.token.text!r} closes no bracket")
        if self.token.kind != "end":
            raise self.make_token_error("one of + - * / ^")
        return value

    def parse_sum(self) -> Value:
        value = self.parse_product()
        while self.token.text in ("+", "-"):
            looks_unary = self.token.whitespace and not self.tokens[self.index + 1].whitespace
            if looks_unary and self.in_list:
                break
            sign, term = self.accept("+", "-"), self.parse_product()
            if looks_unary and None not in (self.get_constant(value), self.get_constant(term)):
                raise self.make_error(
                    "this may be a list or a sum; a list contains plain numbers, as in [1 -2], "
                    "and a sum has a space on both sides of its sign or on neither"
                )
            value = self.add_term(value, term if sign == "+" else -term)
        return value

    def parse_product(self) -> Value:
        value, operator = self.parse_unary(), ""
        while True:
            token = self.token
            if token.text in ("*", "/"):
                operator, factor = self.accept("*", "/"), self.parse_unary()
                value = value * factor if operator == "*" else value / factor
                continue
            starts_atom = token.kind in ("number", "name", "list") or token.text in CLOSING_BRACKETS
            if not starts_atom or (self.in_list and token.whitespace):
                return value
            self.check_implicit_product(after_division=operator == "/")
            value *= self.parse_power()

    def check_implicit_product(self, *, after_division: bool) -> None:
        if "\n" in self.token.whitespace:
            raise self.make_error("an operator is missing at the line break; a fraction needs /")
        if self.token.kind == "number":
            raise self.make_error(f"an operator (* or ^) is missing before {self.token.text:.40}")
        if after_division:
            error = self.make_error("a/b c is ambiguous; write a/(b c) to divide by both, or a/b*c")
            self.parse_power()  # Report an unknown name first, as the more likely error.
            raise error

    def parse_unary(self) -> Value:
        return -self.parse_power() if self.accept("+", "-") == "-" else self.parse_power()

    def parse_power(self) -> Value:
        base = self.parse_atom()
        if not self.accept("^"):
            return base
        exponent = -self.parse_atom() if self.accept("+", "-") == "-" else self.parse_atom()
        if abs(self.get_constant(exponent) or Fraction(0)) > MAX_EXPONENT:
            raise self.make_error(f"the exponent is past the limit of {MAX_EXPONENT}")
        if self.token.text == "^":
            raise self.make_error(
                "a^b^c is ambiguous, since MATLAB and Python differ; add brackets"
            )
        return self.exponentiate(base, exponent)

    def parse_atom(self) -> Value:
        self.depth += 1
        if self.depth > MAX_NESTING_DEPTH:
            raise self.make_error(f"brackets are nested past the limit of {MAX_NESTING_DEPTH}")
        in_list, self.in_list = self.in_list, False
        if bracket := self.accept(*CLOSING_BRACKETS):
            value = self.parse_sum()
            if bracket == "[" and self.token.text == ",":
                value = self.parse_coefficients(value)
            self.expect(CLOSING_BRACKETS[bracket])
        elif self.accept(*self.variables):
            value = self.make_polynomial([self.make_literal(1), self.make_literal(0)])
        elif self.accept("frac"):
            value = self.parse_braced_group() / self.parse_braced_group()
        elif self.token.kind == "name":
            value = self.parse_name()
        else:
            value = self.make_polynomial([*map(self.make_literal, self.parse_literals())])
        self.depth, self.in_list = self.depth - 1, in_list
        return value

    def parse_coefficients(self, first: Value) -> Value:
        """Parse the entries after `first` of a list such as [1, 2*0.7*100, 100^2]."""
        values = [first]
        while self.accept(","):
            values.append(self.parse_sum())
        if any(map(self.depends_on_s, values)):
            raise self.make_error(
                "a list of coefficients cannot contain s; write decimals with a point"
            )
        return self.make_polynomial(values)

    def parse_literals(self) -> list[float]:
        """Parse a number, or numbers in square brackets."""
        kind, text, _ = self.token
        if kind not in ("number", "list"):
            raise self.make_token_error("a number, s or an opening bracket")
        self.index += 1
        return [numbers.parse_number(text)] if kind == "number" else numbers.parse_numbers(text)

    def parse_braced_group(self) -> Value:
        if self.token.text != "{":
            raise self.make_token_error("'{'")
        return self.parse_atom()

    def parse_call(self) -> Value:
        """Parse one of the `CONSTRUCTOR_NAMES` of MATLAB and python-control, with its arguments."""
        name = self.accept(*CONSTRUCTOR_NAMES)
        self.expect("(")
        if name == "zpk":
            value = self.parse_zpk()
        else:
            value = self.parse_pid() if name == "pid" else self.parse_binary_call(name)
        if self.token.text == ",":
            raise self.make_error(
                f"{name} has too many arguments; the system must be continuous, "
                "and a dead time is written as a factor such as exp(-4s)"
            )
        self.expect(")")
        return value

    def parse_pid(self) -> Value:
        """Parse MATLAB's pid(Kp, Ki, Kd, Tf), which is Kp + Ki/s + Kd·s/(Tf·s + 1)."""
        gains, zero, one = [self.parse_sum()], self.make_literal(0), self.make_literal(1)
        while len(gains) < 4 and self.accept(","):
            gains.append(self.parse_sum())
        if any(map(self.depends_on_s, gains)):
            raise self.make_error("pid takes numbers: Kp, Ki, Kd and Tf")
        total, Ki, Kd, Tf = [*gains, zero, zero, zero][:4]
        if (self.get_constant(Tf) or 0) < 0:
            raise self.make_error("the Tf of pid must not be negative")
        s = self.make_polynomial([one, zero])
        for gain, term in ((Ki, one / s), (Kd, s / self.make_polynomial([Tf, one]))):
            if self.get_constant(gain) != 0:
                total += gain * term
        return total

    def parse_argument(self) -> Value:
        """Parse a formula, or a list of coefficients that forms the entire argument."""
        if self.peek_after_list() not in (",", ")", ""):
            return self.parse_sum()
        return self.make_polynomial(self.parse_list())

    def peek_after_list(self) -> str | None:
        """If a square bracket without the variable opens here, return the token that follows it."""
        if self.token.text != "[":
            return None
        depth = 0
        for index, token in enumerate(self.tokens[self.index : -1], self.index):
            next_text = self.tokens[index + 1].text
            is_function = token.text in ("tf", "zpk", "pid", "conv", "exp")
            is_call = is_function and next_text in CLOSING_BRACKETS
            if is_call or token.text in self.variables or token.kind == "list":
                return None
            depth += (token.text in CLOSING_BRACKETS) - (token.text in CLOSING_BRACKETS.values())
            if not depth:
                return next_text
        return None

    def parse_list(self) -> list[Value]:
        """Parse a list in square brackets, whose entries may be sums and products."""
        self.expect("[")
        values, self.in_list = [], True
        while not self.accept("]"):
            values.append(self.parse_sum())
            self.accept(",", ";")
        self.in_list = False
        return values

    def parse_binary_call(self, name: str) -> Value:
        first = self.parse_argument()
        self.expect(",")
        second = self.parse_argument()
        return first / second if name in ("tf", "TransferFunction") else first * second

    def parse_zpk(self) -> Value:
        numerator = self.parse_root_polynomial()
        self.expect(",")
        denominator = self.parse_root_polynomial()
        self.expect(",")
        return self.parse_sum() * numerator / denominator
