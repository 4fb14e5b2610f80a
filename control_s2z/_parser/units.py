"""Parsing of times, rates and frequencies with their units.

Units are converted in exact arithmetic, so "50 us" gives the same float as "5e-05".
"""

import re
from fractions import Fraction

from control_s2z._parser.formulas import round_to_float
from control_s2z._parser.numbers import normalize_text, parse_numbers
from control_s2z._utils.exceptions import Hint, Message
from control_s2z._utils.frequencies import convert_frequency

_PREFIX_DIVISORS = {"": 1, "m": 10**3, "u": 10**6, "µ": 10**6, "μ": 10**6, "n": 10**9, "p": 10**12}
_PREFIX_DIVISORS |= {"milli": 10**3, "micro": 10**6, "nano": 10**9}
SECONDS_PER_UNIT = {
    **{
        prefix + unit: Fraction(1, divisor)
        for prefix, divisor in _PREFIX_DIVISORS.items()
        for unit in ("s", "sec", "secs", "second", "seconds")
    },
    **dict.fromkeys(("min", "minute", "minutes"), Fraction(60)),
    **dict.fromkeys(("h", "hr", "hour", "hours"), Fraction(3600)),
    **dict.fromkeys(("day", "days"), Fraction(86400)),
    **dict.fromkeys(("week", "weeks"), Fraction(7 * 86400)),
}
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sps|sa?/s)?")
_UNIT = re.compile(r"(?<=[0-9.])\s?([^\W\d]+(?:/s(?:ec)?)?)(?=$|[\s,;\])])")


def parse_time(text: str) -> float:
    """Parse one time, such as 0.01, 1/100 or 10 ms, and return it in seconds."""
    return _convert_to_seconds(*_parse_quantity(text))


def parse_times(text: str) -> list[float]:
    """Parse one or more times, such as "2 0.5" or "2 s, 500 ms", and return them in seconds."""
    values, units = _parse_quantities(text)
    if len(values) == 1:
        return [parse_time(text)]
    if units and len(units) != len(values):
        raise ValueError("give each time its unit, as in 2 s, 500 ms")
    pairs = zip(values, units or [""] * len(values), strict=True)
    return [_convert_to_seconds(Fraction(repr(value)), unit) for value, unit in pairs]


def _convert_to_seconds(value: Fraction, unit: str) -> float:
    if unit and unit.lower() not in SECONDS_PER_UNIT:
        hint = Hint("; give a sampling rate with --fs" * bool(_RATE_UNIT.fullmatch(unit)), "flag")
        text = f"{unit!r:.40} is not a unit of time, such as s, ms, us or min"
        raise ValueError(Message(text, hint))
    return round_to_float(value * SECONDS_PER_UNIT[unit.lower()]) if unit else float(value)


def parse_rate_as_period(text: str) -> float:
    """Parse a sampling rate such as 100, 48k or 8 kHz, and return its period in seconds."""
    value, unit = _parse_quantity(text)
    if value <= 0:
        raise ValueError(f"the sampling rate must be positive, not {float(value):g}")
    return round_to_float(1 / (value * _parse_rate_unit(unit)))


def has_rate_unit(text: str) -> bool:
    """Return whether the text has the unit of a sampling rate, such as Hz or k."""
    unit = _parse_quantity(text)[1]
    return bool(unit and _RATE_UNIT.fullmatch(unit))


def parse_frequencies(text: str, *, commas_separate: bool = False) -> list[float]:
    """Parse frequencies such as "0 10", "20 Hz, 2 kHz" or "50 150 Hz", and return them in rad/s."""
    values, units = _parse_quantities(text, commas_separate)
    if not units:
        return values
    # In "10 20 kHz" the first may be in Hz, so a unit with a prefix is not shared.
    is_shared = len(units) == 1 and (units[0].lower() in ("hz", "rad/s") or not any(values[:-1]))
    if not is_shared and len(units) != len(values):
        raise ValueError("give each frequency its unit, as in 20 Hz, 2 kHz")
    pairs = zip(values, units * len(values) if is_shared else units, strict=True)
    return [convert_frequency(value, unit) for value, unit in pairs]


def _parse_rate_unit(unit: str) -> int:
    if match := _RATE_UNIT.fullmatch(unit):
        return {"": 1, "K": 10**3, "M": 10**6, "G": 10**9}[match[1].upper()]
    hint = Hint("; give a period with --dt" * (unit.lower() in SECONDS_PER_UNIT), "flag")
    raise ValueError(Message(f"{unit!r:.40} is not one of Hz, k, kHz, M and MHz", hint))


def _parse_quantity(text: str) -> tuple[Fraction, str]:
    values, units = _parse_quantities(text)
    if len(values) != 1:
        raise ValueError(f"one number is needed, but {text!r:.40} contains {len(values)}")
    if units and re.search(r"/\s*[0-9.]+[^\W\d]+\W*$", text):
        message = (
            f"in {text!r:.40} the unit may belong to the divisor; put a space before a unit "
            "of the whole fraction"
        )
        raise ValueError(Message(message, Hint(", or give a sampling rate with --fs", "flag")))
    return Fraction(repr(values[0])), "".join(units)


def _parse_quantities(text: str, commas_separate: bool = False) -> tuple[list[float], list[str]]:
    """Return the numbers in the text, and the units of those that have one."""
    try:
        return parse_numbers(text, commas_separate=commas_separate), []
    except ValueError:
        text = " ".join(normalize_text(text).split())
        values = parse_numbers(_UNIT.sub("", text), commas_separate=commas_separate)
        return values, _UNIT.findall(text)


def has_hertz_unit(*texts: str | None) -> bool:
    """Return whether any of these texts has the unit Hz, with or without a prefix."""
    return any("hz" in (text or "").lower() for text in texts)
