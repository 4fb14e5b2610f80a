"""Frequencies that are written with a unit, such as "20 kHz". A bare number is in rad/s."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from control_s2z._utils.exceptions import Hint, Message, attribute_errors, warn

FREQUENCY_OPTIONS = "band", "frequencies", "prewarp_frequency"
_UNIT_PATTERN = re.compile(r"([kKMG]?)(?i:hz)")
_PREFIX_FACTORS = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_QUANTITY_PATTERN = re.compile(
    r"\s*([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*([A-Za-z][A-Za-z/]*)\s*"
)


class ExplicitFrequency(float):
    """A frequency in rad/s whose unit the user has stated, so that it cannot be meant in Hz."""


def convert_frequency(value: float, unit: str) -> ExplicitFrequency:
    """Return `value` times `unit` in rad/s. Raise ValueError if that is no unit of frequency."""
    if unit.lower() in ("rad/s", "rad/sec"):
        return ExplicitFrequency(value)
    if not (match := _UNIT_PATTERN.fullmatch(unit)):
        raise ValueError(f"{unit!r:.40} is not a unit of frequency, such as rad/s, Hz or kHz")
    return ExplicitFrequency(value * (2 * math.pi * _PREFIX_FACTORS[match[1]]))


def resolve_frequency_units(value: object, name: str, *, strict: bool = True) -> Any:
    """Return the argument `name` with each string such as "20 kHz" converted to rad/s.

    The argument may be one frequency, a sequence, or a string with commas between frequencies.
    Anything else is returned unchanged, for the caller to validate. An unknown unit raises
    ValueError if `strict` is true. Otherwise that string is kept too, as it may be a formula.
    """

    def resolve(item: object) -> object:
        if not (isinstance(item, str) and (match := _QUANTITY_PATTERN.fullmatch(item))):
            return item
        with attribute_errors(name) if strict else suppress(ValueError):
            return convert_frequency(float(match[1]), match[2])
        return item

    if isinstance(value, str) and all(map(_QUANTITY_PATTERN.fullmatch, value.split(","))):
        value = value.split(",") if "," in value else value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "UO":
        value = value.tolist()
    return [*map(resolve, value)] if isinstance(value, list | tuple) else resolve(value)


def warn_if_band_is_hertz(band: object, fs: Any) -> None:
    """Warn if a rate `fs` in Hz is given, and `band` has bare numbers that are valid in Hz too."""
    if band is None or fs is None:
        return
    try:
        edges = resolve_frequency_units(band, "band")
        low, high = (
            edge / (2 * math.pi) if isinstance(edge, ExplicitFrequency) else float(edge)
            for edge in edges
        )
    except TypeError, ValueError:
        return  # The caller's validation of the band reports this.
    has_bare_edge = any(edge and not isinstance(edge, ExplicitFrequency) for edge in edges)
    if has_bare_edge and 0 <= low < high <= np.min(fs) / 2 * (1 + 1e-12):
        start, end = (float(edge) / (2 * math.pi) for edge in edges)
        text = (
            "the sampling rate is in Hz, but a band without units is in rad/s, so this one is from "
            f"{start:.4g} to {end:.4g} Hz. State the unit, which is rad/s or Hz, as in "
        )
        hint = Hint(f'band=("{low:g} Hz", "{high:g} Hz")', "band", (low, high))
        warn(UserWarning(Message(text, hint)))
