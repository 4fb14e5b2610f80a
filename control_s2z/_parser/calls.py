"""The arguments of a MATLAB call that is a whole formula, such as C = tf(1, [1 -1], 0.1);."""

import re
from itertools import accumulate

from control_s2z._parser.numbers import normalize_text

_CALL = re.compile(r"(?:(?:>> *)?\w+ *= *)?(?:\w+\.)?(\w+)\s*\((.*)\)\s*;?", re.S)
_PERIOD_INDICES = {"tf": 2, "TransferFunction": 2, "zpk": 3}
_DELAY_NAME = re.compile(r"(?i)([\"']?)(?:Input|Output|IO)Delay\1")


def split_call(text: str) -> tuple[str, list[str]]:
    """Return the function's name and its arguments, or ("", []) if the text is not one call."""
    if not (call := _CALL.fullmatch(normalize_text(text))):
        return "", []
    name, body = call.groups()
    depths = [*accumulate((character in "([{") - (character in ")]}") for character in body)]
    if min(depths, default=0) < 0:
        return "", []
    commas = [i for i, character in enumerate(body) if character == "," and not depths[i]]
    bounds = zip([-1, *commas], [*commas, len(body)], strict=True)
    return name, [body[start + 1 : end].strip() for start, end in bounds]


def split_period_argument(text: str) -> tuple[str, str | None]:
    """Return tf(num, den, Ts) or zpk(z, p, k, Ts) without Ts, and Ts; otherwise (text, None)."""
    name, arguments = split_call(text)
    if _PERIOD_INDICES.get(name) != len(arguments) - 1:
        return text, None
    return f"{name}({', '.join(arguments[:-1])})", arguments[-1]


def split_delay_arguments(text: str) -> tuple[str, list[str]]:
    """Return a call without arguments such as 'InputDelay', 2 or IODelay=2, and their values."""
    name, arguments = split_call(text)
    parts = [part.strip() for argument in arguments for part in argument.split("=", 1)]
    delays = []
    while len(parts) > 2 and _DELAY_NAME.fullmatch(parts[-2]):
        delays.append(parts.pop())
        parts.pop()
    return (f"{name}({', '.join(parts)})" if delays else text), delays
