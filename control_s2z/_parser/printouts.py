"""Extraction of the formula from what MATLAB, Octave, Julia and python-control print."""

import re

from control_s2z._parser.numbers import UNSIGNED_NUMBER, normalize_text

_DISCRETE_MARKER = re.compile(
    r"Discrete-time|TransferFunction\{(?:\w+\.)?Discrete|^Sampl(?:e|ing) [Tt]ime"
    r"|^dt = (?:True|[0.]*[1-9])",
    re.M,
)
_CAPTION = re.compile(
    r"""
    ^(?: <TransferFunction> | Inputs\ \( | Outputs\ \(
       | TransferFunction\{
       | Transfer\ function\ (?:'|from\ input) | From\ input\  | Static\ gain
       | Continuous-time | Model\ Properties | P-only\ controller | Name:
    ).*
    | ^(?:Transfer\ [Ff]unction|Zero/pole/gain):
    # The report on an identified model ends the printout, unless a second fraction follows.
    | ^Parameterization:(?!(?s:.*)---)(?s:.*)
    """,
    re.M | re.X,
)
_DISCRETE_CAPTION = re.compile(
    r"^(?:Discrete-time|TransferFunction\{|(?:Sampl(?:e|ing) [Tt]ime:|dt =) (?P<period>.*)).*", re.M
)
_ECHOED_COMMANDS = re.compile(
    r"\A\n?(?:(?:>>>?|julia>|octave:[0-9]+>).*\n)+(?=\w+ ?=\n|<?Transfer ?[Ff]unction)"
)
"""The commands that were copied with the printout that follows them."""
_DELAY_LINE = re.compile(rf"^(?:Input|Output|I/O) delay[^:\n]{{0,40}}: ({UNSIGNED_NUMBER})$", re.M)
_VALUE = re.compile(rf"([^\W\d]\w*) ?= ?([-+]?{UNSIGNED_NUMBER})")
_WITH_CLAUSE = re.compile(r"(?:,? |,?\n)with (?=\w+ ?=)")
_BAR = re.compile(r"-{3,}")


def _collapse_whitespace(text: str) -> str:
    """Replace each run of whitespace by one character, which limits backtracking in patterns."""
    return re.sub(r"\s+", lambda run: "\n" if "\n" in run[0] else " ", normalize_text(text))


def split_period_caption(text: str) -> tuple[str, str | None]:
    """Return a discrete system's printout without the captions that say so, and any period."""
    text = _ECHOED_COMMANDS.sub("", _collapse_whitespace(text))
    periods = (match["period"] for match in _DISCRETE_CAPTION.finditer(text))
    period = next(filter(None, periods), None)
    # Julia prints the unit in brackets.
    return _DISCRETE_CAPTION.sub("", text), period and re.sub("[()]", "", period)


def split_delay_lines(text: str) -> tuple[str, list[str]]:
    """Return the text without lines such as "Input delay: 0.3", and their dead times."""
    return _DELAY_LINE.sub("", text).strip(), _DELAY_LINE.findall(text)


def split_printout(text: str) -> tuple[str, dict[str, str]]:
    """Return the text without captions, and the values of a final "with Kp = 2, Ki = 1"."""
    text = _ECHOED_COMMANDS.sub("", _collapse_whitespace(text))
    if _DISCRETE_MARKER.search(text):
        raise ValueError("this is the printout of a discrete system; give the continuous one")
    text = _CAPTION.sub("", re.sub(r"\A([\"'])((?s:.*))\1\Z", r"\2", text))
    formula, *clause = _WITH_CLAUSE.split(re.sub(r"\s*\n\s*", "\n", text).strip(), maxsplit=1)
    if not clause:
        return formula, {}
    values: dict[str, str] = {}
    for entry in re.split(r",\s|,(?=[^\W\d])", clause[0]):
        if not (match := _VALUE.fullmatch(entry)) or match[1] in (*values, "s"):
            raise ValueError(
                f'after "with", each parameter needs one value, as in Kp = 0.5, not {entry!r:.40}'
            )
        values[match[1]] = match[2]
    return _join_fractions(formula), values


def _join_fractions(formula: str) -> str:
    """Rewrite a sum of fractions that takes three lines, as in a pid's printout, on one line.

    Numerators and denominators are assigned to the bars in order, because pasting may change the
    columns. MATLAB prints them without spaces.
    """
    lines = formula.split("\n")
    if len(lines) < 3:
        return formula
    *heading, top, middle, bottom = lines
    if not len(top.split()) == len(_BAR.findall(middle)) == len(bottom.split()):
        return formula
    fractions = map("(({})/({}))".format, top.split(), bottom.split())
    return "\n".join([*heading, _BAR.sub(lambda _: next(fractions), middle)])


def substitute_values(formula: str, values: dict[str, str]) -> str:
    """Replace each name in `values` by its value. Raise ValueError if the formula lacks one."""
    # Numbers are matched too, so that an exponent such as e3 is not taken for a name.
    name_pattern = re.compile(rf"{UNSIGNED_NUMBER}|(?<![^\W\d])[^\W\d]\w*+(?! ?=)")
    if unused := values.keys() - {*name_pattern.findall(formula)}:
        raise ValueError(f'{min(unused):.40} has a value after "with", but is not in the formula')
    return name_pattern.sub(lambda m: f"({values[m[0]]})" if m[0] in values else m[0], formula)
