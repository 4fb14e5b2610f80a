"""The result types of an export, and the formatting of C identifiers, literals and headers.

Text from the user is escaped inside comments, and never becomes code.
"""

import os
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from string.templatelib import Interpolation, Template
from typing import Any, NamedTuple

import numpy as np

from control_s2z._utils.exceptions import Hint, Message, PrecisionWarning, warn
from control_s2z._utils.output import escape_control_characters, write_atomically
from control_s2z._utils.validation import Array

MAX_EXPORT_ERROR = 0.01
"""With a larger error than this, a number format cannot represent the system."""
NO_FORMAT_HINT = "no format can; rescale the system or lower its order"


class HeaderMetadata(NamedTuple):
    """The description and the sampling period of the exported system."""

    description: list[str]
    """Paragraphs for the comment at the top."""
    period: float | None
    """In seconds, or None for a discrete system that does not state it."""


@dataclass(frozen=True, eq=False)
class Code:
    """A C header, as returned by `Discretization.to_c` and `to_c`.

    Attributes
    ----------
    header : str
        The text of the header.
    error : float
        The largest error of the output, relative to the output's peak. It is measured by simulating
        the code's arithmetic for a step and for sines with noise, and is infinite if the output
        diverges. For `to_c` in q15 or q31 it is relative to full scale.

    Notes
    -----
    `error` is an estimate, not a bound. The simulation starts from a zero initial state, with sines
    at the system's corner frequencies, and clamps no output. In floating point and for CMSIS-DSP,
    it lasts ten times the slowest time constant, within a cap that keeps the export to seconds.
    For `to_c` in fixed point it is shorter, and `error` also covers the effect of the rounded
    coefficients on the frequency response. The relative error is larger whenever the output is
    small, as for a sine in the stopband.

    With an integrator or an undamped pole in open loop, the error grows about as the square root of
    time, and the phase error of a resonator in proportion to time. Tustin's method gives an
    unfiltered derivative such a pole, at z = −1.

    If two inputs have a common offset, and their transfer functions sum to g at s = 0, float32 code
    has an additional absolute error of up to about 1e-6·g·offset. g is zero for a PID controller
    with the setpoint weight 1. It is not zero for a smaller weight, for an observer with integral
    action, or with a filter on only one input. In that last case, a tunable header avoids the error
    if the filter has the DC gain 1.
    """

    header: str = field(repr=False)
    error: float

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the header to a file. If that fails, an existing file is left unchanged."""
        write_atomically(path, self.header.encode())

    def __str__(self) -> str:
        return self.header


@dataclass(frozen=True, eq=False)
class CmsisCode(Code):
    """A C header for CMSIS-DSP, as returned by `Discretization.to_cmsis` and `to_cmsis`.

    It has the attributes of `Code` and its method `~Code.write`, and the attributes below.

    Attributes
    ----------
    coefficients : ndarray of float32, int32 or int16
        The flat array for CMSIS-DSP's init function: b0, b1, b2, −a1, −a2 for each stage. In q15 a
        zero follows each b0.
    stages : int
        The number of biquads.
    post_shift : int
        The argument postShift of the init function. It is 0 in float32, which has no shift.
    output_scale : float
        The factor from the filter's output to the true output. It is 1 in float32.
    """

    coefficients: Array = field(repr=False)
    stages: int
    post_shift: int
    output_scale: float


def suggest_dtype(dtype: str) -> Hint:
    """Return the hint to call `to_c` with this `dtype`."""
    return Hint(f'dtype="{dtype}"', "dtype", dtype)


def warn_unrepresentable(dtype: str, reason: str, *hint: str | Hint, location: str = "") -> None:
    """Warn that `dtype` cannot represent the system, at the parameter values in `location`."""
    subject = f"this system at {location}" if location else "this system"
    warn(PrecisionWarning(Message(f"{dtype} cannot represent {subject}: {reason}; ", *hint)))


def describe_export_error(error: float) -> str:
    """Return the part of a warning that says how a format fails."""
    if error == float("inf"):
        return "its output diverges or leaves the format's range"
    amount = f"{100 * error:.3g}% of" if error < 1 else "at least"
    return f"its output error is {amount} the peak"


C_KEYWORDS = frozenset(
    """auto break case char const continue default do double else enum extern float for goto if
    inline int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while _Bool _Complex _Imaginary""".split()  # noqa: SIM905
)
LINE_WIDTH = 100


@dataclass(frozen=True)
class Symbol:
    """An occurrence of a C identifier whose uses are tracked: a variable, parameter or helper."""

    name: str
    is_definition: bool = False


type CText = str | Symbol | Template
"""C source text. A t-string keeps the symbols that it interpolates, at any depth."""
STATE = Symbol("s")
"""The first parameter of every function, which points to the state struct."""


def _iter_leaves(text: CText) -> Iterator[object]:
    # Not recursive, because a sum is nested once for each of its terms.
    stack: list[object] = [text]
    while stack:
        part = stack.pop()
        if isinstance(part, Template):
            stack += reversed([p.value if isinstance(p, Interpolation) else p for p in part])
        else:
            yield part


def list_symbols(text: CText) -> list[Symbol]:
    return [leaf for leaf in _iter_leaves(text) if isinstance(leaf, Symbol)]


def render_text(text: CText) -> str:
    return "".join(x.name if isinstance(x, Symbol) else str(x) for x in _iter_leaves(text))


def join_text(separator: str, parts: Iterable[CText]) -> CText:
    result: CText = ""
    for part in parts:
        result = t"{result}{separator}{part}" if result else part
    return result


def format_member(array: str, index: CText | int) -> CText:
    """Return an element of an array in the state struct."""
    return t"{STATE}->{array}[{index}]"


def validate_identifier(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r:.60}")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in C_KEYWORDS:
        raise ValueError(
            "name must be a C identifier (ASCII letters, digits and underscores, no digit first, "
            f"and no keyword), not {name!r:.60}"
        )
    return name


def format_literal(value: np.floating[Any]) -> str:
    """Return the shortest C literal that has exactly this value, in its own type."""
    is_positional = not value or 1e-4 <= abs(value) < 1e7
    formatter = np.format_float_positional if is_positional else np.format_float_scientific
    return formatter(value, trim="0") + ("f" if isinstance(value, np.float32) else "")


def format_comment(paragraphs: list[str]) -> list[str]:
    """Return a block comment in ASCII, which nothing in the text can end, nest or continue."""
    lines = []
    for paragraph in paragraphs:
        text = escape_control_characters(paragraph).encode("ascii", "backslashreplace").decode()
        text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
        lines += textwrap.wrap(text, LINE_WIDTH - 4, subsequent_indent="    ") or [""]
    terminated = (f"{line}." if line.endswith("\\") else line for line in lines)
    return ["/*", *(f" * {line}".rstrip() for line in terminated), " */"]


def format_header(name: str, description: list[str], body: list[str]) -> str:
    """Return a complete header. Its include guard keeps the case of the name, as C does."""
    guard = f"S2Z_{name}_H"
    lines = [*format_comment(description), f"#ifndef {guard}", f"#define {guard}", "", *body]
    return "\n".join([*lines, "", f"#endif /* {guard} */", ""])


def emit_macros(
    name: str, period: float | None, input_count: int, output_count: int, double: bool
) -> list[str]:
    """Return the macros of every header. The period is a float, unless it has to be a `double`."""
    lines = [f"#define {name}_INPUTS {input_count}", f"#define {name}_OUTPUTS {output_count}"]
    if period is None:
        return lines
    return [f"#define {name}_PERIOD {format_constant(period, double)} /* seconds */", *lines]


def format_constant(value: float, double: bool = False) -> str:
    """Return a positive number as a float literal, or as a double if float lacks the range."""
    is_single = 1e-37 < value < 1e38 and not double
    return format_literal(np.float32(value) if is_single else np.float64(value))


def emit_if(conditions: Iterable[CText], statements: Iterable[CText]) -> list[CText]:
    """Return an if statement that runs when any of the conditions is true."""
    body = (t"    {line}" if line else "" for line in statements)
    return [t"if ({join_text(' || ', conditions)}) {{", *body, "}"]


def indent_statements(lines: Iterable[CText]) -> list[str]:
    """Return the statements of a function's body. Long ones break before an operator."""
    result = []
    for line in map(render_text, lines):
        unbreakable = re.sub(r" (\*|>>|<|>) ", r"~\1~", line)
        unbreakable = re.sub(r"(?<= )(\+|-|\|\|) ", r"\1~", unbreakable).replace(") {", ")~{")
        indent = " " * (len(line) - len(line.lstrip()) + 8)
        wrapped = textwrap.wrap(
            "    " + unbreakable,
            LINE_WIDTH,
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
        result += [part.replace("~", " ") for part in wrapped] or [""]
    return result
