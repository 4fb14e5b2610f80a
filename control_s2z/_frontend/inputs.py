"""Parsing of systems, times, bands, methods and options from text, and the papers' examples."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from control_s2z._api.catalog import MethodChoice, find_method_definition
from control_s2z._core.realization import realize_continuous
from control_s2z._interop import build_control_ss, build_control_tf, parse_system
from control_s2z._linalg.zpk import factor_system
from control_s2z._methods.registry import normalize_method_name
from control_s2z._parser.formulas import RationalFunction, parse_formula, round_to_float
from control_s2z._parser.numbers import (
    LostDigitsError,
    expand_si_prefixes,
    is_comma_separated,
    normalize_text,
    parse_number,
    parse_numbers,
)
from control_s2z._parser.pid2 import expand_pid2
from control_s2z._parser.printouts import split_printout
from control_s2z._parser.units import has_hertz_unit, parse_frequencies, parse_time, parse_times
from control_s2z._systems import Polynomials
from control_s2z._utils.frequencies import FREQUENCY_OPTIONS, ExplicitFrequency

_KEYWORD_VALUES = {"true": True, "false": False, "none": None}
_OPTION_NAME_PATTERN = re.compile(r"(?:^|(?<=[\s,;:]))([A-Za-z_][\w-]*)\s*=")
_LIST_OPTIONS = "alphas", "exponents", "frequencies"
_FORMULA_PATTERN = re.compile(r"(?i)(?<![a-z])(?:[spz]|pi)(?![a-z])|[*^π√]|conv|sqrt|[\])]\s*[\[(]")

type ParsedPolynomial = list[float] | RationalFunction
"""A numerator or a denominator: coefficients, or a formula."""
type OptionParser = Callable[[str, str], Any]
"""Returns the value of an option, given its name and its text."""


class ParsedSystem(NamedTuple):
    """A system from text or from a file, and its dead time."""

    system: Any
    """A `SystemTuple`. A model from a file, or pid2(...), may also be a python-control system."""
    delay: Any = 0.0
    """In seconds. For a file, it may be a list by input, or nested lists by output and input."""

    @classmethod
    def from_formula(cls, formula: RationalFunction) -> ParsedSystem:
        return cls(formula.to_system(), formula.get_delay())


def parse_delayed_system(text: str) -> ParsedSystem:
    """Parse a formula such as 10(s + 1)·exp(-0.3s)/(s^2 + 2s + 5)."""
    return ParsedSystem.from_formula(parse_formula(text))


def parse_main_system(text: str) -> ParsedSystem:
    """Parse the system to convert: a formula, or pid2(...), which has the inputs r and y.

    The two paths of pid2 share their states. With an ideal derivative, it is a transfer matrix.
    """
    if (texts := expand_pid2(text)) is None:
        return parse_delayed_system(text)
    paths, names = [*map(parse_formula, texts)], {"inputs": ["r", "y"], "outputs": "u"}
    if all(path.num.degree <= path.den.degree for path in paths):
        roots = [factor_system(parse_system(path.to_system()))[0][0] for path in paths]
        return ParsedSystem(build_control_ss(realize_continuous([roots]), 0, names))
    row = [
        Polynomials(
            *(np.array([*map(round_to_float, part.expand())]) for part in (path.num, path.den))
        )
        for path in paths
    ]
    return ParsedSystem(build_control_tf([row], 0, names))


def parse_discrete_formula(text: str) -> RationalFunction:
    """Parse a formula in z, such as (2z - 1.9)/(z - 1) or 1/(1 - z^-1)."""
    text = normalize_text(text)
    if re.search(r"(?<![^\W\d])(?:[sSp]|pid2?)\b", split_printout(text)[0]):
        raise ValueError(
            "the formula must be the discrete controller, in z; evaluate a continuous one with "
            "`s2z compare --plant`"
        )
    formula = parse_formula(re.sub(r"(?<![^\W\d])z\b", "s", text))
    if formula.delay:
        raise ValueError("write a delay of n samples as z^-n, not with exp")
    return formula


def validate_controller(parsed: ParsedSystem) -> Any:
    """Return the controller of a loop. Raise ValueError if it has a dead time."""
    if parsed.delay:
        raise ValueError(
            "the controller of a loop cannot have dead time. If the dead time belongs to the "
            "plant, move it to the plant's formula or file. If it is the time that the controller "
            "needs to compute its output, give it as the latency"
        )
    return parsed.system


def validate_plant(parsed: ParsedSystem) -> dict[str, Any]:
    """Return the keywords `plant` and, if there is a dead time, `plant_delay`."""
    if np.ndim(parsed.delay) > 1:
        raise ValueError(
            "the dead time differs between the outputs, but a loop can have only one dead time "
            "for each input of the plant"
        )
    return {"plant": parsed.system} | ({"plant_delay": parsed.delay} if parsed.delay else {})


def validate_sensor(parsed: ParsedSystem) -> Any:
    """Return the sensor of a loop. Raise ValueError if it has a dead time."""
    system, delay = parsed
    if delay:
        raise ValueError(
            "the sensor cannot have dead time; add it to the dead time of the plant. The margins "
            "are the same, and the plant's output is only shifted in time"
        )
    return system


def add_delay_option(choice: MethodChoice, delay: Any) -> MethodChoice:
    """Return the method with the system's dead time as its option `delay`."""
    if delay and "delay" in choice.options:
        raise ValueError(
            "the dead time is given twice: in the formula or the file, and as --delay or the "
            "method's option delay"
        )
    return MethodChoice(choice.method, {**choice.options, "delay": delay}) if delay else choice


def format_delay_note(delay: Any) -> str:
    """Return the note to print with the ranking of a system that has dead time."""
    amount = f"{'up to ' if np.ndim(delay) else ''}{np.max(delay):g} s"
    return f"The ranking leaves out the dead time of {amount}. The coefficients include it."


def parse_polynomial(text: str, other_text: str = "") -> ParsedPolynomial:
    """Parse a list of coefficients or a formula.

    `other_text` is the system's other polynomial. If that separates its numbers by commas, "1,5" is
    parsed as two numbers here too.
    """
    try:
        has_commas = is_comma_separated(other_text)
        return parse_numbers(expand_si_prefixes(text), commas_separate=has_commas)
    except ValueError as error:
        if isinstance(error, LostDigitsError) or not _FORMULA_PATTERN.search(normalize_text(text)):
            raise
    return parse_formula(text)


def parse_denominator(text: str, other_text: str = "") -> ParsedPolynomial:
    """Parse a polynomial as `parse_polynomial` does, and raise ValueError if it is zero."""
    result = parse_polynomial(text, other_text)
    if not (result.num.gain if isinstance(result, RationalFunction) else any(result)):
        raise ValueError("the denominator is zero")
    return result


def build_parsed_system(num: ParsedPolynomial, den: ParsedPolynomial) -> ParsedSystem:
    """Return the system num/den."""
    if isinstance(num, list) and isinstance(den, list):
        return ParsedSystem((num, den))
    numerator, denominator = (
        RationalFunction.from_coefficients(*part) if isinstance(part, list) else part
        for part in (num, den)
    )
    return ParsedSystem.from_formula(numerator / denominator)


def parse_duration(text: str) -> float:
    """Parse a time that may be zero, such as 2 ms, and return it in seconds."""
    return _validate_duration(parse_time(text))


def parse_delays(text: str) -> float | list[float]:
    """Parse one time such as 4 s, or a list such as "2 s, 500 ms" with one time for each input."""
    times = parse_times(text)
    _validate_duration(min(times))
    return times if len(times) > 1 else times[0]


def _validate_duration(time: float) -> float:
    if time < 0:
        raise ValueError(f"the time must not be negative, but is {time:g} s")
    return time


def parse_fraction(text: str) -> float:
    """Parse a number such as 0.1, or a percentage such as 10%."""
    text = normalize_text(text)
    return parse_number(text[:-1]) / 100 if text.endswith("%") else parse_number(text)


def parse_period(text: str) -> float:
    """Parse a sampling period, and return it in seconds."""
    if (time := parse_time(text)) <= 0:
        raise ValueError(f"the sampling period must be positive, not {time:g}")
    return time


def parse_band(text: str, T: float) -> tuple[float, float]:
    """Parse two frequencies up to the Nyquist frequency π/T, and return them in rad/s.

    The upper one may be written as Nyquist or as a fraction such as Nyquist/2.
    """
    nyquist, text = math.pi / T, " ".join(normalize_text(text).split())
    if match := re.fullmatch(r"(?i)(.{1,40}?),? (?:to |- )?Nyquist(?:/([1-9][0-9]?))?", text):
        edges = [*parse_frequencies(match[1]), ExplicitFrequency(nyquist / int(match[2] or 1))]
    else:
        edges = _parse_range(text)
    if len(edges) != 2 or not 0 <= edges[0] < edges[1]:
        raise ValueError("a band is two frequencies, the lower first, as in 0 to 10 or 0 to 2 kHz")
    if edges[1] * T > math.pi * (1 + 1e-12):
        limit = f"{0.5 / T:.12g} Hz" + ("" if has_hertz_unit(text) else f" or {nyquist!r} rad/s")
        raise ValueError(f"the band ends above the Nyquist frequency, {limit}")
    return edges[0], edges[1]


def _parse_range(text: str) -> list[float]:
    """Parse frequencies that may also be separated by "to", by two dots or by a dash."""
    separator = r"(?i)\bto\b|\.{2,}|…|—| - |(?<=[0-9zs])-"
    return parse_frequencies(re.sub(separator, " , ", text), commas_separate=True)


def parse_option_value(name: str, text: str) -> Any:
    """Parse the value of a method's option: True, False, None, a number or a list of numbers."""
    text = normalize_text(text)
    if text.lower() in _KEYWORD_VALUES:
        return _KEYWORD_VALUES[text.lower()]
    if text in ("[]", "()"):
        return []
    if name in ("delay", "latency"):
        return parse_duration(text)
    if name == "plant_delay":
        return parse_delays(text)
    if name == "plant_tolerance":
        return parse_fraction(text)
    if name == "band":
        return _parse_range(text)
    values = parse_frequencies(text) if name in FREQUENCY_OPTIONS else parse_numbers(text)
    if name in _LIST_OPTIONS or len(values) > 1:
        return values
    return int(text) if re.fullmatch("[-+]?[0-9]{1,15}", text) else values[0]


def parse_options(text: str, parser: OptionParser = parse_option_value) -> dict[str, Any]:
    """Parse options such as "order=4, band=[0, 10]"."""
    prefix, *pairs = _OPTION_NAME_PATTERN.split(normalize_text(text))
    if prefix.strip():
        raise ValueError(f"an option is written NAME=VALUE, not {prefix.strip()!r:.40}")
    result: dict[str, Any] = {}
    for raw_name, value in zip(pairs[::2], pairs[1::2], strict=True):
        name = raw_name.lower().replace("-", "_")
        if name in result:
            raise ValueError(f"the option {name:.40} is given twice")
        try:
            result[name] = parser(name, value.strip().rstrip(",;:"))
        except ValueError as error:
            raise ValueError(f"option {name:.40}: {error}") from None
    return result


def parse_methods(
    texts: Iterable[str], parser: OptionParser = parse_option_value
) -> list[MethodChoice]:
    """Parse methods with their options, such as "tustin, al_alaoui(a=0.5)" or "gbt:alpha=0.6"."""
    result = []
    for entry in (entry for text in texts for entry in _split_methods(normalize_text(text))):
        name, separator, suffix = (*re.split("([:(])", entry, maxsplit=1), "", "")[:3]
        if separator == "(" and not suffix.endswith(")"):
            raise ValueError(f"{entry!r:.60} must end with its closing bracket")
        option_text = suffix[:-1] if separator == "(" else suffix
        find_method_definition(
            name
        )  # Validate only: an alias is kept, because it may fix an option.
        result.append(MethodChoice(normalize_method_name(name), parse_options(option_text, parser)))
    return result


def _split_methods(text: str) -> list[str]:
    """Split a list of methods at each comma outside brackets that precedes a name without "="."""
    entries: list[str] = []
    for fragment in re.split(r",(?=\s*[^\W\d][^,:(=]*(?:$|[,:(]))", text):
        if entries and entries[-1].count("(") > entries[-1].count(")"):
            entries[-1] += "," + fragment
        else:
            entries.append(fragment)
    return [entry.strip(" ,") for entry in entries]


def add_shared_options(choices: list[MethodChoice], shared: dict[str, Any]) -> list[MethodChoice]:
    """Add each shared option to the methods that accept it, unless they already set it."""
    accepted = [find_method_definition(choice.method).options for choice in choices]
    supported = {name for names in accepted for name in names}
    for name in shared:
        if name not in supported:
            raise ValueError(
                f"no chosen method takes the option {name!r:.40}; "
                f"they take {', '.join(sorted(supported)) or 'none'}"
            )
    return [
        MethodChoice(method, {k: v for k, v in shared.items() if k in names} | {**options})
        for (method, options), names in zip(choices, accepted, strict=True)
    ]


@dataclass(frozen=True)
class Example:
    """A system from a paper, with the sampling period that the paper uses."""

    title: str
    num: list[float]
    den: list[float]
    dt: float
    methods: tuple[str, ...]
    """The methods that the paper applies, in the syntax of `--method`."""
    band_fraction: float | None = None
    """The upper end of the paper's band, as a fraction of the Nyquist frequency."""

    def compute_band(self, dt: float) -> tuple[float, float] | None:
        """Return the paper's band in rad/s for this period, or None if it has none."""
        return None if self.band_fraction is None else (0.0, self.band_fraction * math.pi / dt)


def _multiply_factors(*factors: list[float]) -> list[float]:
    product: list[float] = reduce(np.convolve, map(np.array, factors), np.ones(1)).tolist()
    return product


_BUTTERWORTH_DEN = _multiply_factors(*([1, 2 * math.cos(k * math.pi / 12), 1] for k in (5, 1, 3)))

EXAMPLES = {
    "vatansever-1": Example(
        "Fifth-order filter (Vatansever and Hatun, eq. 5)",
        [1, 2, 0.75],
        [1, 27.5, 261.5, 1039, 1668, 864],
        0.01,
        ("tustin",),
    ),
    "vatansever-2": Example(
        "Sixth-order Butterworth filter (Vatansever and Hatun, eq. 6)",
        [1],
        _BUTTERWORTH_DEN,
        0.01,
        ("schneider", "tustin", "al_alaoui_schneider"),
    ),
    "sekara-1": Example(
        "Damped oscillator (Šekara and Stojić, eq. 13)",
        [1],
        [1, 0.4, 0.68],
        1,
        ("euler", "tustin", "backward_diff", "alpha_warped", "alpha_matched"),
    ),
    "sekara-2": Example(
        "Undamped oscillator (Šekara and Stojić, eq. 22)",
        [0.64],
        [1, 0, 0.64],
        1,
        ("alpha_matched(hold_alpha=0.5)", "multi_alpha(alphas=[0.5, 0.5], hold_alpha=0.5)"),
    ),
    "sekara-3": Example(
        "Sixth-order Butterworth filter (Šekara and Stojić, eq. 28)",
        [1],
        _BUTTERWORTH_DEN,
        0.5,
        ("alpha_matched",),
    ),
    "braileanu": Example(
        "Eighth-order resonant system (Braileanu, eq. 16)",
        _multiply_factors([4000], [1, 6], [1, 7], [1, 1, 8]),
        _multiply_factors([2, 1, 4], [2, 1, 8], [1, 1, 380], [1, 1, 400]),
        0.1,
        (
            f"g_ewd(frequencies=[{1.5 * math.pi:.6g}, {6.4 * math.pi:.6g}])",
            "t_ewd(order=11)",
            "wls(order=11)",
        ),
        0.7,
    ),
}


def find_example(name: str) -> Example:
    """Return the example with this name, ignoring case. Raise ValueError if there is none."""
    key = "-".join(name.lower().replace("š", "s").replace("_", " ").split())
    if key not in EXAMPLES:
        raise ValueError(f"unknown example {name!r:.40}; choose from {', '.join(EXAMPLES)}")
    return EXAMPLES[key]
