"""The expansion of MATLAB's pid2(Kp, Ki, Kd, Tf, b, c) into one formula for each input."""

import re

from control_s2z._parser.calls import split_call
from control_s2z._parser.formulas import parse_formula
from control_s2z._parser.numbers import normalize_text
from control_s2z._parser.printouts import split_printout

_ARGUMENT_NAMES = "Kp", "Ki", "Kd", "Tf", "b", "c"
_DEFAULT_ARGUMENTS = "1", "0", "0", "0", "1", "1"
_PRINTED_FORMULA = re.compile(
    r"(?:\w+=\n)?u=(?:Kp\(b\*r-y\))?\+?(?:Ki\(\(1\)/\(s\)\)\(r-y\))?"
    r"\+?(?:Kd\*?(?:s|\(\(s\)/\(Tf\*s\+1\)\))\(c\*r-y\))?"
)
"""What `split_printout` returns for MATLAB's printout of a pid2, without spaces."""
_USAGE = "write pid2(Kp, Ki, Kd, Tf, b, c) as the whole formula, with 1 to 6 arguments"


def expand_pid2(text: str, *, has_parameters: bool = False) -> tuple[str, str] | None:
    """Return the formulas from r and from y to u, or None if the text is not a pid2.

    As in MATLAB, u = Kp·(b·r − y) + Ki/s·(r − y) + Kd·s/(Tf·s + 1)·(c·r − y). The defaults of Ki,
    Kd and Tf are 0, and those of b and c are 1. An argument may be any formula without s,
    and may name parameters if `has_parameters` is true.
    """
    text = normalize_text(text)
    formula, values = split_printout(text)
    if values and _PRINTED_FORMULA.fullmatch(formula.replace(" ", "")):
        arguments = [values.get(name, "1" if name in "bc" else "0") for name in _ARGUMENT_NAMES]
        text = f"pid2({', '.join(arguments)})"
    if not re.search(r"\bpid2\b", text):
        return None
    function, arguments = split_call(text)
    if function != "pid2" or not all(arguments) or len(arguments) > len(_DEFAULT_ARGUMENTS):
        raise ValueError(_USAGE)
    for name, argument in zip(_ARGUMENT_NAMES, arguments, strict=False):
        _validate_argument(name, argument, has_parameters)
    Kp, Ki, Kd, Tf, b, c = arguments + list(_DEFAULT_ARGUMENTS[len(arguments) :])
    return f"pid(({b})*({Kp}), {Ki}, ({c})*({Kd}), {Tf})", f"-pid({Kp}, {Ki}, {Kd}, {Tf})"


def _validate_argument(name: str, text: str, has_parameters: bool) -> None:
    """Check one argument before the expansion, so that an error quotes the user's own text."""
    try:
        value = parse_formula(text).constant
    except ValueError:
        if has_parameters:
            return
        raise
    if value is None and not has_parameters:
        raise ValueError(f"the {name} of pid2 must be a number, not {text!r:.40}")
    if name == "Tf" and (value or 0) < 0:
        raise ValueError(f"the Tf of pid2 must not be negative, but is {text:.40}")
