"""What a model file states beside the coefficients: period, dead time, time unit and names.

Each function takes the `values` of a `ModelCandidate`, and follows MATLAB's conventions.
"""

from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from control_s2z._interop import parse_system
from control_s2z._io.search import UNUSED_PERIOD_WARNING
from control_s2z._io.variables import list_strings
from control_s2z._linalg.zpk import factor_channel
from control_s2z._parser.units import SECONDS_PER_UNIT
from control_s2z._systems import Channel, Polynomials, StateSpaceMatrices, System, get_shape
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import warn
from control_s2z._utils.validation import Array, as_real_array

ATTRIBUTE_NAMES = {
    name.lower(): name
    for name in ("Ts", "TimeUnit", "InputDelay", "OutputDelay", "IODelay", "InternalDelay")
}
"""The variables that affect the response, by their keys in `values`."""
_OCTAVE_STATIC_GAIN = -2
"""The Ts that Octave gives a model without states."""
_POLE_TOLERANCE = 1e-3
"""How far rounded coefficients may move an integrator from s = 0 or from z = 1."""
_MAX_SAMPLED_GROWTH = 1.5
"""The largest pole magnitude that is expected of a sampled unstable plant."""


def _get_array(values: Mapping[str, Any], key: str) -> Array:
    """Return a real variable, or an empty array if it is missing."""
    value = values.get(key)
    return as_real_array(() if value is None else value, ATTRIBUTE_NAMES.get(key, key))


def parse_time_unit(values: Mapping[str, Any]) -> Fraction:
    """Return the model's unit of time in seconds. An empty TimeUnit stands for seconds."""
    value = values.get("timeunit")
    text = " ".join(list_strings(value))
    if value is None or not np.size(value) or (list_strings(value) and not text):
        return Fraction(1)
    if text.lower() not in SECONDS_PER_UNIT:
        raise ValueError(
            f"TimeUnit must be the name of a unit from nanoseconds to weeks, not "
            f"{text or value!r:.40}. In MATLAB, convert the model with chgTimeUnit(sys, 'seconds')"
        )
    return SECONDS_PER_UNIT[text.lower()]


def _convert_to_seconds(times: Array, unit: Fraction) -> Array:
    return np.asarray(times * unit.numerator / unit.denominator)


def parse_period(values: Mapping[str, Any], unit: Fraction, *, static: bool) -> float | bool:
    """Return the period as python-control's `dt`. `static` is true for a model without states."""
    if np.asarray(flag := values.get("ts")).dtype == bool and np.size(flag) == 1:  # type: ignore[arg-type]
        return bool(flag) or 0
    period = _get_array(values, "ts")
    if not period.any() or (static and (period == _OCTAVE_STATIC_GAIN).all()):
        return 0
    if period.size > 1 or (period.item() < 0 and period.item() != -1):
        raise ValueError(
            "Ts must be one number: the period, 0 for continuous time, or −1 for an unknown period"
        )
    return True if period.item() == -1 else float(_convert_to_seconds(period, unit).item())


def reject_internal_delay(values: Mapping[str, Any]) -> None:
    """Raise ValueError for an internal delay, whose signals extend the matrices even if it is 0."""
    delays = _get_array(values, "internaldelay")
    if delays.any() or (delays.size and "delay" in values):
        raise ValueError(
            "the model has an internal delay, which is not a dead time of its inputs or outputs. "
            "In MATLAB, approximate it with pade(sys, order), or save the open-loop model"
        )


def parse_delays(
    values: Mapping[str, Any], shape: tuple[int, int], dt: float | bool, unit: Fraction
) -> Array:
    """Return InputDelay + OutputDelay + IODelay in seconds, by output and input."""
    total = np.zeros(shape)
    shapes = {"inputdelay": (1, shape[1]), "outputdelay": (shape[0], 1), "iodelay": shape}
    for key, expected in shapes.items():
        if not (delay := _get_array(values, key)).any():
            continue
        has_shape = delay.size == 1 or delay.squeeze().shape == np.empty(expected).squeeze().shape
        if not has_shape or (delay < 0).any():
            raise ValueError(
                f"{ATTRIBUTE_NAMES[key]} must be one dead time or {expected[0]} by {expected[1]} "
                "dead times, and not negative"
            )
        total += delay.reshape(expected if delay.size > 1 else ())
    if dt and total.any() and (dt is True or (total % 1).any()):
        raise ValueError(
            "the dead time of a discrete model must be a whole number of samples, and its Ts must "
            "be known. If the model is continuous, save it with Ts = 0"
        )
    return total * dt if dt else _convert_to_seconds(total, unit)


def convert_time_unit(system: System, unit: Fraction) -> System:
    """Return G(unit·s), which is the continuous system G with seconds as its unit of time."""
    seconds = float(unit)
    if isinstance(system, StateSpaceMatrices):
        return parse_system((system.A / seconds, system.B / seconds, system.C, system.D))

    def convert_channel(channel: Channel) -> Channel:
        scaled: tuple[Any, ...]
        if isinstance(channel, Polynomials):
            # Both polynomials are divided by unit^n, which keeps the leading coefficient of den.
            n = len(channel.den) - 1
            scaled = tuple(p * seconds ** (np.arange(len(p))[::-1] - n) for p in channel)
        else:
            excess = len(channel.zeros) - len(channel.poles)
            gain = mp.to_float(channel.gain) * seconds**excess
            scaled = channel.zeros / seconds, channel.poles / seconds, gain
        return parse_system(scaled)[0][0]

    return [[*map(convert_channel, row)] for row in system]


def select_period(values: Mapping[str, Any], system: System) -> Any:
    """Return the Ts of a model of plain variables, or None. Warn if its poles contradict that.

    A Ts that several models share belongs to those that look discrete.
    """
    if values.get("ts") is not None:
        if np.any(values["ts"]) and _has_continuous_poles(system):
            text = (
                "the file's Ts or dt makes the model discrete and unstable, but its poles look "
                "like those of a stable continuous model. If it is continuous, save it with Ts = 0"
            )
            warn(UserWarning(text))
        return values["ts"]
    if (period := values.get("shared_ts")) is not None:
        if not np.any(period) or _has_discrete_poles(system):
            return period
        warn(UserWarning(UNUSED_PERIOD_WARNING))
    elif _has_discrete_poles(system):
        text = (
            "the poles look like those of a digital filter or another discrete model, but the file "
            "has no Ts, so the model was read as continuous. Save Ts with it: its period, or 0"
        )
        warn(UserWarning(text))
    return None


def _compute_poles(system: System) -> Array:
    if isinstance(system, StateSpaceMatrices):
        return np.linalg.eigvals(system.A)
    return np.concatenate([factor_channel(channel).poles for row in system for channel in row])


def _has_continuous_poles(system: System) -> bool:
    """Return whether the model is unstable in discrete time, but not in continuous time."""
    if isinstance(system, StateSpaceMatrices) and np.trace(system.A) > 0:
        return False
    poles = _compute_poles(system)
    return bool((poles.real <= _POLE_TOLERANCE).all() and (abs(poles) > 1 + _POLE_TOLERANCE).any())


def _has_discrete_poles(system: System) -> bool:
    """Return whether the poles are typical of a sampled plant or a digital filter.

    Both are unstable if read as continuous, with poles in or near the unit disc. So is a slow
    unstable plant, but it has no feedthrough, and without a source of energy the sum of its poles
    is not positive. Sampling moves the poles towards z = 1, which makes that sum positive.
    """
    if isinstance(system, StateSpaceMatrices):
        # The trace excludes most large continuous models without an eigenvalue computation.
        if abs(np.trace(system.A)) > _MAX_SAMPLED_GROWTH * len(system.A):
            return False
        has_feedthrough = bool(system.D.all())
    else:
        channels = [factor_channel(channel) for row in system for channel in row]
        has_feedthrough = all(len(channel.zeros) == len(channel.poles) for channel in channels)
    poles = _compute_poles(system)
    is_growing = poles.real > _POLE_TOLERANCE
    radius = _MAX_SAMPLED_GROWTH if len(poles) > 1 and is_growing.all() else 1 + _POLE_TOLERANCE
    is_typical = has_feedthrough or poles.real.sum() > _POLE_TOLERANCE
    return bool(is_typical and is_growing.any() and (abs(poles) <= radius).all())


def warn_of_offsets(values: Mapping[str, Any]) -> None:
    """Warn if an ss object has the nonzero offsets of an operating point."""
    if offsets := [key for key in ("dx0", "x0", "u0", "y0") if _get_array(values, key).any()]:
        text = f"the offsets {', '.join(offsets)} were ignored, so the model's signals are the "
        warn(UserWarning(text + "deviations from its operating point"))


def parse_names(values: Mapping[str, Any], system: System) -> dict[str, Any]:
    """Return the keywords for the names of a python-control system.

    Names are omitted if their number is not that of the signals, as after the algebraic states of a
    descriptor model were eliminated.
    """
    output_count, input_count = get_shape(system)
    state_count = len(system.A) if isinstance(system, StateSpaceMatrices) else 0
    # Dymola lists the names of the states, the inputs and the outputs in one variable.
    combined, start = list_strings(values.get("xuyname")), 0
    keywords: dict[str, Any] = {}
    for kind, symbol, count in (
        ("state", "x", state_count),
        ("input", "u", input_count),
        ("output", "y", output_count),
    ):
        labels = combined[start : start + count] or list_strings(values.get(f"{kind}name"))
        start += count
        if len(labels) == count and any(labels):
            keywords[f"{kind}s"] = _make_valid_labels(labels, symbol)
    if name := "".join(list_strings(values.get("name"))):
        keywords["name"] = name.replace(".", "_")
    return keywords


def _make_valid_labels(labels: list[str], symbol: str) -> list[str]:
    """Return distinct labels without dots. An empty one gets python-control's default."""
    labels = [label.replace(".", "_") for label in labels]
    counts = Counter(labels)
    return [
        label if label and counts[label] == 1 else f"{label or symbol}[{index}]"
        for index, label in enumerate(labels)
    ]
