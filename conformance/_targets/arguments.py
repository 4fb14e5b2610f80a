"""The arguments of a Python target: signature, array types and mutation.

`Signature` describes how a function takes a system and a period, and how it returns the result.
`ARGUMENT_TYPES` lists the types other than C-ordered float64 arrays in which a caller may pass the
same values. The remaining functions compare, reuse and modify arguments for the purity checks.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.systems import FORMS, PART_NAMES, System
from conformance._targets.protocol import COMPLEX_ARRAYS, SECTION_LENGTH, Request
from conformance._utils.exceptions import InvalidResultError, UsageError
from conformance._utils.loading import get_signature
from conformance._utils.text import shorten

_STATE_PARTS = ("A", "B")
_SYSTEM_PARTS = ("system",)
NOISE_PARTS = ("A", "Q")
_PART_GROUPS = (*map(PART_NAMES.__getitem__, FORMS), _STATE_PARTS, _SYSTEM_PARTS, NOISE_PARTS)
_PERIOD_NAMES = ("dt", "fs")
_SYNONYMS = {
    "b": "num",
    "a": "den",
    "z": "zeros",
    "p": "poles",
    "k": "gain",
    "T": "dt",
    "Ts": "dt",
    "Qc": "Q",
}
_SIGNATURE_EXAMPLES = '"A, B, dt", "A, B, C, D, dt", "num, den, fs" or "z, p, k, fs"'


@dataclass(frozen=True)
class Signature:
    """The positional arguments of a function.

    `is_explicit` is True if the user specified the signature. The function may then omit dt
    from its result.
    """

    names: tuple[str, ...] = ("system", "dt", "method")
    is_explicit: bool = False

    @classmethod
    def parse(cls, text: str) -> Signature:
        words = re.findall(r"[^\s,()]+", text) if isinstance(text, str) else []
        signature = cls(tuple(_SYNONYMS.get(word, word) for word in words), is_explicit=True)
        if (
            sorted(signature.parts) not in map(sorted, _PART_GROUPS)
            or sum(name in _PERIOD_NAMES for name in signature.names) != 1
            or len(set(signature.names)) < len(signature.names)
        ):
            raise UsageError(f"cannot read signature={text!r}; examples are {_SIGNATURE_EXAMPLES}")
        return signature

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(
            name for name in self.names if name not in (*_PERIOD_NAMES, "method", "samples")
        )

    @property
    def forms(self) -> tuple[str, ...]:
        return tuple(form for form in FORMS if set(self.parts) & set(PART_NAMES[form])) or FORMS

    @property
    def states_only(self) -> bool:
        return set(self.parts) == set(_STATE_PARTS)

    def build_arguments(self, system: System, request: Request) -> list[Any]:
        """Return the arguments for a request. `system` is the copy of its system to pass."""
        values = dict(zip(PART_NAMES[systems.get_form(system)], system, strict=True))
        values |= {"system": system, "Q": system[1], "samples": np.array(request.samples)}
        values |= {"dt": request.dt, "fs": _to_sampling_rate(request.dt), "method": request.method}
        return [values[name] for name in self.names]

    def find_keywords(self, parameters: Sequence[inspect.Parameter]) -> dict[str, str]:
        """Return the function's own name for each argument that must be passed by name.

        Examples are the fs of f(b, a, *, fs), and the dt of f(A, B, terms=8, dt=1).
        """
        keywords, matched = {}, set()
        for position, parameter in enumerate(parameters if self.is_explicit else ()):
            name = _SYNONYMS.get(parameter.name, parameter.name)
            if (
                name in self.names
                and name not in matched
                and (name == parameter.name or name in _PERIOD_NAMES)
            ):
                matched.add(name)
                is_later = name not in self.parts and position > self.names.index(name)
                if parameter.kind is parameter.KEYWORD_ONLY or (
                    is_later and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                ):
                    keywords[name] = parameter.name
        return keywords

    def unpack_result(self, returned: Any, system: System, request: Request) -> list[Any]:
        """Return the result's parts; those that the function does not receive are from `system`."""
        if request.result_key != "system":
            return [returned]
        dt, with_period = request.dt, request.operation != "d2c"
        order = PART_NAMES[systems.get_form(system)]
        names = order if self.parts == _SYSTEM_PARTS else self.parts
        lengths = (len(names), len(names) + 1) if self.is_explicit else (len(names) + with_period,)
        if isinstance(returned, tuple | list) and len(returned) in lengths:
            values = list(returned)
        elif all(hasattr(returned, name) for name in (*names, "dt")):
            # An object such as scipy's dlti. It must be in the same form, since converting it would
            # lose digits.
            values = [getattr(returned, name) for name in names]
            if with_period:
                self._require_period(returned.dt, dt)
        else:
            is_sections = getattr(returned, "shape", ())[1:] == (SECTION_LENGTH,)
            expected = ", ".join((*names, "dt")[: lengths[0]])
            raise InvalidResultError(
                f"malformed result: expected a tuple of {lengths[0]}, ({expected}), or a system "
                f"object in that form; got {shorten(repr(returned))}",
                reason="sections" if is_sections else "form",
            )
        if len(values) > len(names):
            period = values.pop(0 if self.names[0] in _PERIOD_NAMES else -1)
            if with_period:
                self._require_period(period, dt)
        parts = dict(zip(order, system, strict=True)) | dict(zip(names, values, strict=True))
        if self.is_explicit and "B" in parts and getattr(parts["B"], "ndim", 2) == 1:
            parts["B"] = parts["B"][:, None] if len(system[0]) > 1 else parts["B"]
        return list(parts.values())

    def _require_period(self, returned: Any, dt: float) -> None:
        # 1/dt is rounded to the target's own precision, which may be float32.
        accepted = (
            [(dt, 1e-14), (_to_sampling_rate(dt), 1e-7)] if "fs" in self.names else [(dt, 1e-14)]
        )
        with suppress(TypeError, ValueError):
            period = returned if isinstance(returned, bool) else systems.to_numeric_array(returned)
            if any(np.isclose(period, x, rtol, atol=0, equal_nan=True) for x, rtol in accepted):
                return
        raise InvalidResultError(
            f"the result's dt is {shorten(repr(returned))}, not {dt!r}", reason="period"
        )


NOISE_SIGNATURE = Signature((*NOISE_PARTS, "dt"), is_explicit=True)


def _to_sampling_rate(dt: float) -> float:
    return 1 / dt if dt else np.inf


def get_parameters(function: Callable[..., Any]) -> Sequence[inspect.Parameter] | None:
    """Return the function's parameters, or None for a builtin without a signature."""
    try:
        return list(get_signature(function).parameters.values())
    except TypeError, ValueError:
        return None


def suggest_signature(parameters: Sequence[inspect.Parameter], current: Signature) -> str:
    """Suggest a --signature from the function's parameter names, unless it is the `current` one."""
    names = [parameter.name for parameter in parameters]
    hint = "describe its arguments with --signature"
    for count in range(2, len(names) + 1):
        with suppress(UsageError):
            candidate = Signature.parse(text := ", ".join(names[:count]))
            is_current = current.is_explicit and set(candidate.names) <= set(current.names)
            return "" if is_current and candidate.parts == current.parts else f'{hint} "{text}"'
    return "" if current.is_explicit else f"{hint}, such as {_SIGNATURE_EXAMPLES}"


def _identity(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class ArgumentType:
    """How to rewrite each array of the system, each single number, and each list in the options."""

    array: Callable[[Any], Any] = _identity
    number: Callable[[float], Any] = _identity
    option_list: Callable[[list[Any]], Any] = _identity

    def convert(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self.convert, value))
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, list) and not any(isinstance(item, list) for item in value):
            return self.option_list(value)
        return self.number(value) if isinstance(value, float) else value


def _to_tuples(array: Any) -> tuple[Any, ...]:
    return tuple(map(_to_tuples, array)) if array.ndim > 1 else tuple(array.tolist())


def _make_strided_view(array: Any) -> Any:
    """Return a view of every other entry of a larger array."""
    larger = np.full([2 * length for length in array.shape], 7.0, array.dtype)
    view = larger[(slice(None, None, 2),) * array.ndim]
    view[...] = array
    return view


def _make_read_only(array: Any) -> Any:
    array.setflags(write=False)
    return array


def _to_matrix(array: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        return np.matrix(array) if array.ndim == 2 else array


def _to_int_if_integral(number: float) -> float:
    return int(number) if number.is_integer() else number


def _to_int32(array: Any) -> Any:
    return array.astype(np.int32) if np.array_equal(array, array.real.round()) else array


FLOAT32_ARRAYS = "float32 arrays"
INT32_ARRAYS = "int32 arrays"
INTEGER_SCALARS = "whole numbers as int"

# Baselines store these names in their cases, so they must not change.
ARGUMENT_TYPES = {
    "lists": ArgumentType(array=np.ndarray.tolist),
    "tuples": ArgumentType(array=_to_tuples, option_list=tuple),
    "Fortran-ordered arrays": ArgumentType(array=np.asfortranarray),
    "strided views": ArgumentType(array=_make_strided_view),
    "views with negative strides": ArgumentType(array=lambda x: np.flip(np.flip(x).copy())),
    "read-only arrays": ArgumentType(array=_make_read_only),
    "byte-swapped arrays": ArgumentType(array=lambda x: x.astype(x.dtype.newbyteorder())),
    "numpy.matrix": ArgumentType(array=_to_matrix),
    "numpy scalars, and options as arrays": ArgumentType(number=np.float64, option_list=np.array),
    FLOAT32_ARRAYS: ArgumentType(array=systems.cast_to_float32),
    INT32_ARRAYS: ArgumentType(array=_to_int32),
    INTEGER_SCALARS: ArgumentType(number=_to_int_if_integral),
    COMPLEX_ARRAYS: ArgumentType(),  # the case itself is complex, and the result may be
}


def is_deep_equal(before: Any, after: Any) -> bool:
    if isinstance(before, list | tuple):
        return len(before) == len(after) and all(map(is_deep_equal, before, after))
    return np.shape(before) == np.shape(after) and not np.any(
        (before != after) & (before == before)  # NaN differs from itself
    )


def copy_into(old: Any, new: Any) -> Any:
    """Copy the values of `new` into the objects of `old` where they fit, and return the result."""
    if type(old) is not type(new):
        return new
    if isinstance(new, dict):
        return {name: copy_into(old.get(name), value) for name, value in new.items()}
    if isinstance(new, tuple) and len(old) == len(new):
        items = tuple(map(copy_into, old, new))
        return old if all(x is y for x, y in zip(old, items, strict=True)) else items
    if isinstance(new, list) or (
        isinstance(new, np.ndarray)
        and (old.shape, old.dtype, old.flags.writeable) == (new.shape, new.dtype, True)
    ):
        old[:] = new
        return old
    return new


def _iter_writable(value: Any) -> Iterator[Any]:
    """Yield the arrays and the lists of numbers in a nested value."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.ndim and value.dtype.kind in "iufc":
            yield value
    elif isinstance(value, list) and all(isinstance(item, float | complex) for item in value):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _iter_writable(item)


@contextmanager
def modify_temporarily(value: Any) -> Iterator[None]:
    """Modify every number in a nested value, and restore it on exit."""
    saved = [(part, part.copy()) for part in _iter_writable(value)]
    for part, numbers in saved:
        part[:] = (2 * np.array(numbers) + 1).tolist() if len(part) else part
    try:
        yield
    finally:
        for part, numbers in saved:
            part[:] = numbers
