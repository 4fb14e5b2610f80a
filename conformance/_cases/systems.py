"""Systems as scipy-style tuples of lists, test cases, and their JSON encoding.

The encoding is strict JSON. The line protocol, baselines and reports all use it.
"""

import cmath
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from conformance._utils.exceptions import NonNumericError

type System = tuple[Any, ...]
type Options = Mapping[str, Any]

PART_NAMES: dict[str, tuple[str, ...]] = {
    "tf": ("num", "den"),
    "zpk": ("zeros", "poles", "gain"),
    "ss": ("A", "B", "C", "D"),
}
FORMS = tuple(PART_NAMES)
# A result that is not a system (output samples, sections or a covariance) is a tuple of one array.
PART_NAMES["array"] = ("values",)
# The reader searches old baselines for this text, so it must not change.
NON_NUMERIC_MESSAGE = "the system holds something other than numbers"

# The exponent of seconds in each option's unit: 1 for a duration, −1 for a frequency.
_TIME_EXPONENTS = {
    "band": -1,
    "delay": 1,
    "epsilon": 1,
    "exponents": -1,
    "frequencies": -1,
    "latency": 1,
    "prewarp_frequency": -1,
    "u": -1,
}

_NON_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


@dataclass(frozen=True)
class Case:
    """One test case: a continuous system, a sampling period and the options of the method.

    Attributes
    ----------
    system : tuple
        ``(num, den)``, ``(zeros, poles, gain)`` or ``(A, B, C, D)``, as plain lists.
    dt : float
        The sampling period in seconds.
    options : mapping
        The keyword arguments of the method.
    extra : mapping
        Other data that the check needs, such as the second system of a series connection.
    """

    system: System
    dt: float
    options: Options = field(default_factory=dict)
    extra: Options = field(default_factory=dict)


def get_form(system: Sequence[Any]) -> str:
    return FORMS[len(system) - 2] if len(system) > 1 else "array"


def get_shape(system: System) -> tuple[int, int]:
    """Return the numbers of outputs and inputs."""
    return (len(system[3]), len(system[3][0])) if get_form(system) == "ss" else (1, 1)


def get_order(system: System) -> int:
    if get_form(system) == "tf":
        return len(np.trim_zeros(system[1], "f")) - 1
    return len(system[1])


def pad_to_equal_length(system: System) -> System:
    """Pad a (num, den) in ascending powers of 1/z, so that it is also valid in powers of z."""
    if get_form(system) != "tf":
        return system
    length = max(map(len, system))
    return tuple([*p, *[0.0] * (length - len(p))] for p in system)


def multiply_sections(sections: Sequence[Sequence[float]]) -> System:
    """Return the (num, den) of second-order sections, without the padding of first-order ones."""
    num, den = (reduce(np.convolve, np.array(sections)[:, k : k + 3]).tolist() for k in (0, 3))
    while len(den) > 1 and num[-1] == den[-1] == 0:
        num, den = num[:-1], den[:-1]
    return num, den


def map_nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to each scalar in nested lists or tuples, and return nested lists."""
    if isinstance(value, list | tuple):
        return [map_nested(function, item) for item in value]
    return function(value)


def cast_to_float32(array: Any) -> Any:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def scale_time_options(options: Options, factor: Any) -> dict[str, Any]:
    """Return the options of the same problem with every duration multiplied by `factor`."""

    def scale_option(name: str, value: Any) -> Any:
        exponent = _TIME_EXPONENTS.get(name, 0)
        return map_nested(
            lambda x: x * factor**exponent if exponent and x is not None else x, value
        )

    return {name: scale_option(name, value) for name, value in options.items()}


def scale_period(case: Case, factor: float) -> Case:
    """Return the case with its period times `factor`, and the same options per sample."""
    return replace(case, dt=case.dt * factor, options=scale_time_options(case.options, factor))


def scale_gain(system: System, factor: float) -> System:
    gain_indices = {"tf": (0,), "zpk": (2,), "ss": (2, 3)}[get_form(system)]
    return to_lists(
        [np.multiply(p, factor) if k in gain_indices else p for k, p in enumerate(system)]
    )


def scale_frequency(system: System, rate: float) -> System:
    """Return H(s/rate), whose roots are `rate` times as large."""
    first, second, *other_parts = system
    if get_form(system) == "tf":
        return to_lists([p * rate ** np.arange(len(second) - len(p), len(second)) for p in system])
    if get_form(system) == "zpk":
        other_parts = [other_parts[0] * rate ** (len(second) - len(first))]
    return to_lists((np.multiply(first, rate), np.multiply(second, rate), *other_parts))


def to_arrays(system: System) -> System:
    """Return new arrays, so that a target cannot modify the case."""
    return tuple(np.array(part) if isinstance(part, list | tuple) else part for part in system)


def _to_complex(value: Any) -> complex:
    with suppress(TypeError, ValueError):
        if not isinstance(value, str | bytes | bool):
            return complex(value)
    raise NonNumericError(f"{NON_NUMERIC_MESSAGE}: {value!r:.60}")


def to_numeric_array(values: Any) -> Any:
    """Return an array of anything that converts to numbers, such as Fraction or sympy's Float."""
    is_foreign_matrix = hasattr(values, "tolist") and not isinstance(values, np.ndarray)
    array = np.asarray(values.tolist() if is_foreign_matrix else values)
    if array.dtype.kind in "iufc":
        return array
    return np.reshape([_to_complex(value) for value in array.ravel().tolist()], array.shape)


def to_lists(parts: Sequence[Any], keep_complex: bool = False) -> System:
    """Return the system as plain lists, or raise ValueError if the parts do not form a system."""
    arrays = [to_numeric_array(part) for part in parts]
    if get_form(parts) == "zpk":
        zeros, poles = (
            [complex(r) if r.imag else float(r.real) for r in array.ravel()] for array in arrays[:2]
        )
        if arrays[2].size != 1:
            raise ValueError("the gain is not a scalar")
        return zeros, poles, _to_real(arrays[2]).item()
    arrays = [x if keep_complex and x.dtype.kind == "c" else _to_real(x) for x in arrays]
    if get_form(parts) == "array":
        return (arrays[0].tolist(),)
    if get_form(parts) == "tf":
        if any(array.size == 0 or array.size != np.atleast_1d(array).shape[-1] for array in arrays):
            raise ValueError("the numerator and the denominator must be one row each")
        return tuple(array.ravel().tolist() for array in arrays)
    a, b, c, d = (np.atleast_2d(array) for array in arrays)
    if d.ndim != 2 or d.size == 0:
        raise ValueError("D is not a matrix")
    if a.size == 0:
        return [], [], [[] for _ in d], d.tolist()
    state_count = len(a)
    expected = (state_count, state_count), (state_count, d.shape[1]), (len(d), state_count)
    if (a.shape, b.shape, c.shape) != expected:
        raise ValueError(f"the shapes {a.shape}, {b.shape}, {c.shape}, {d.shape} are inconsistent")
    return a.tolist(), b.tolist(), c.tolist(), d.tolist()


def _to_real(array: Any) -> Any:
    if np.abs(array.imag).max(initial=0) > 1e-12 * np.abs(array.real).max(initial=0):
        raise ValueError("the system must be real, and has complex coefficients")
    return array.real.astype(float)


def is_finite(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(is_finite(item) for item in value)
    return cmath.isfinite(value)


def make_noise_system(a: Any, q: Any) -> System:
    """Return a noise problem as a state-space system whose B is Q, and whose C and D are zero."""
    zeros = np.zeros((1, len(a)))
    return to_lists((a, q, zeros, zeros))


def realize_companion(num: Sequence[float], den: Sequence[float]) -> System:
    """Return the controller canonical form of a proper transfer function."""
    order = len(den) - 1
    monic = np.array(den) / den[0]
    padded = np.concatenate([np.zeros(order + 1 - len(num)), num]) / den[0]
    a = np.eye(order, k=-1)
    a[0] = 0.0 - monic[1:]
    return to_lists((a, np.eye(order, 1), [padded[1:] - padded[0] * monic[1:]], [padded[:1]]))


def convert_form(system: System, form: str) -> System:
    """Rewrite a tf or zpk system in `form`, to rounding."""
    if get_form(system) == form:
        return system
    if get_form(system) == "zpk":
        zeros, poles, gain = system
        system = to_lists((gain * np.poly(zeros), np.poly(poles)))
    num, den = system
    if form == "zpk":
        return to_lists((np.roots(num), np.roots(den), num[0] / den[0]))
    return realize_companion(num, den) if form == "ss" else system


def encode_value(value: Any) -> Any:
    """Convert a value for JSON, which has no complex and no non-finite numbers."""
    if isinstance(value, Mapping):
        return {key: encode_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode_value(item) for item in value]
    if isinstance(value, complex):
        return {"re": encode_value(value.real), "im": encode_value(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value


def decode_value(value: Any) -> Any:
    if isinstance(value, dict):
        items = {key: decode_value(item) for key, item in value.items()}
        return complex(items["re"], items["im"]) if items.keys() == {"re", "im"} else items
    if isinstance(value, list):
        return [decode_value(item) for item in value]
    return _NON_FINITE.get(value, value) if isinstance(value, str) else value


def encode_system(system: System) -> dict[str, Any]:
    form = get_form(system)
    return {"form": form, **dict(zip(PART_NAMES[form], encode_value(system), strict=True))}


def decode_system(data: Any) -> System:
    if not isinstance(data, dict) or data.get("form") not in tuple(PART_NAMES):
        raise ValueError('a system must be an object whose "form" is tf, zpk or ss')
    names = PART_NAMES[data["form"]]
    if missing := [name for name in names if name not in data]:
        raise ValueError(f"the system is missing {', '.join(missing)}")
    return tuple(decode_value(data[name]) for name in names)


def encode_case(case: Case) -> dict[str, Any]:
    fields = {"dt": case.dt, "options": case.options, "extra": case.extra}
    return {"system": encode_system(case.system), **encode_value(fields)}


def decode_case(data: Any) -> Case:
    options, extra = decode_value(data["options"]), decode_value(data["extra"])
    if not (isinstance(options, dict) and isinstance(extra, dict)):
        raise ValueError("options and extra must be objects")
    if not isinstance(dt := decode_value(data["dt"]), int | float):
        raise ValueError(f"dt must be a number, not {dt!r}")
    return Case(decode_system(data["system"]), dt, options, extra)
