"""Size limits, and checks that convert a user's argument to numbers or raise a clear error.

In each check, `name` is how the error message refers to the argument.
"""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg.blas import dasum

from control_s2z._utils.exceptions import Hint, Message, Reason

type Array = NDArray[Any]
FLOAT64 = np.dtype(float)
_NON_NUMERIC_TYPES = bool, np.timedelta64
"""Python treats both as integers, but a bool is no quantity and a timedelta64 has its own unit."""

MAX_POLYNOMIAL_ORDER = 100
"""The highest order of an input or a result that is a ratio of polynomials."""
MAX_ROOT_COUNT = 1_000
"""The highest order of an input or a result in zero-pole-gain form."""
MAX_STATE_COUNT = 5_000
"""The largest number of states of a system, or of a result including its delay lines."""
MAX_ELEMENT_COUNT = 2**30
"""The largest count of numbers in a stack of systems or results (8 GiB in float64)."""
MAX_DELAY_SAMPLES = 100_000
"""The longest delay, in samples."""


def check_size_limit(
    size: float, limit: int, description: str, *hint: str | Hint, parameter: str | None = None
) -> None:
    """Raise a ValueError that names `description` and ends in `hint` if `size` exceeds `limit`."""
    if size > limit:
        text = f"{description} is {size:.10g}, past the limit of {limit}"
        raise ValueError(Message(text, *hint, parameter=parameter, reason=Reason.SIZE_LIMIT))


def _build_message(name: str, requirement: str) -> Message:
    """Return the message for an invalid argument. `name` is its parameter or a description."""
    return Message(f"{name} {requirement}", parameter=name if name.isidentifier() else None)


def validate_real(value: object, name: str) -> float:
    """Return the value as a float, after checking that it is a finite real number."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item() if value.dtype.kind != "m" else value
        if isinstance(value, _NON_NUMERIC_TYPES) or not isinstance(value, numbers.Real):
            raise TypeError(_build_message(name, f"must be a real number, not {value!r}"))
        try:
            value = float(value)
        except OverflowError:
            value = math.inf
    if not math.isfinite(value):
        raise ValueError(_build_message(name, f"must be finite, not {value}"))
    return value


def validate_period(value: object, name: str = "Ts") -> float:
    """Return a sampling period in seconds, after checking that it is positive and finite."""
    if type(value) is float and 0 < value < math.inf:
        return value
    seconds = validate_real(value, f"the sampling period {name}")
    if seconds <= 0:
        raise ValueError(f"the sampling period {name} must be positive, not {seconds:g}")
    return seconds


def validate_time_steps(value: object, name: str) -> float | Array:
    """Return one time step as a float or several as an array, after checking that each is ≥ 0."""
    if isinstance(value, float) and 0 <= value < math.inf:
        return float(value)
    steps = as_real_array(value, name)
    if (steps < 0).any():
        raise ValueError(f"{name} must be positive or 0, not {steps.min():g}")
    return steps if steps.ndim else float(steps)


def validate_range(value: object, name: str, low: float, high: float) -> float:
    """Return the value as a float, after checking that low ≤ value ≤ high."""
    number = validate_real(value, name)
    if not low <= number <= high:
        raise ValueError(_build_message(name, f"must lie in [{low:g}, {high:g}], not {number:g}"))
    return number


def validate_integer(value: object, name: str, low: int, high: int) -> int:
    """Return the value as an int, after checking that it is an integer in [low, high]."""
    number = validate_range(value, name, low, high)
    if not number.is_integer():
        raise ValueError(_build_message(name, f"must be an integer, not {number:g}"))
    return int(number)


def validate_order(value: object, high: int) -> int | None:
    """Return an order from 0 to `high`, or None if the method is to choose the order.

    Both None and MATLAB's "auto" leave the choice to the method.
    """
    if value is None or (isinstance(value, str) and value.lower() == "auto"):
        return None
    return validate_integer(value, "order", 0, high)


def validate_bool(value: object, name: str) -> bool:
    """Return the value as a bool, after checking that it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(_build_message(name, f"must be True or False, not {value!r}"))
    return bool(value)


def is_all_finite(values: Array) -> bool:
    """Return whether an array contains no NaN and no infinity."""
    # A sum is several times faster than a test of each entry. The sum of finite entries can
    # overflow, so the entries are still tested if it is not finite.
    if values.dtype is FLOAT64 and values.size and math.isfinite(dasum(values.ravel("K"))):
        return True
    return bool(np.isfinite(values).all())


def as_numeric_array(value: object, name: str) -> Array:
    """Return the value as a dense float64 array, or complex128 if an imaginary part is not zero.

    The result may be the caller's own array, so never write to it.
    """
    if type(value) is np.ndarray and value.dtype is FLOAT64:
        return value
    if scipy.sparse.issparse(value):
        sparse: Any = value
        description = f"the size of the sparse matrix {name}"
        check_size_limit(max(sparse.shape), MAX_STATE_COUNT, description)
        value = sparse.toarray()
    try:
        values = np.asarray(value)
        if values.dtype.kind == "O" and all(isinstance(v, numbers.Number) for v in values.flat):
            values = values.astype(complex)
    except (ValueError, OverflowError) as error:
        message = _build_message(name, "must be a rectangular array of float64 numbers")
        raise ValueError(message) from error
    if values.dtype.kind == "c":
        return values.astype(complex) if values.imag.any() else values.real.astype(float)
    if values.dtype.kind not in "fiu":
        raise TypeError(_build_message(name, f"must contain numbers, not {value!r:.60}"))
    return values.astype(float, copy=False)


def as_finite_array(value: object, name: str) -> Array:
    """Return `as_numeric_array(value)`, after checking that every entry is finite."""
    values = as_numeric_array(value, name)
    if not is_all_finite(values):
        raise ValueError(_build_message(name, "must be finite, but contains NaN or infinity"))
    return values


def as_real_array(value: object, name: str) -> Array:
    """Return `as_numeric_array(value)`, after checking that every entry is finite and real."""
    values = as_finite_array(value, name)
    if values.dtype.kind == "c":
        raise TypeError(_build_message(name, "must be real, not complex"))
    return values


def as_vector(values: Array, name: str) -> Array:
    """Return a scalar or a 1-D array as a 1-D array, and reject any other shape."""
    if values.ndim > 1:
        raise ValueError(_build_message(name, f"must be a flat list, not of shape {values.shape}"))
    return values if values.ndim else values.reshape(-1)


def validate_band(value: object, T: float) -> tuple[float, float]:
    """Return the checked edges of a band in rad/s. None means 0 to half the Nyquist frequency."""
    nyquist = math.pi / T
    if value is None:
        return 0.0, nyquist / 2
    edges = as_real_array(value, "band")
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
        requirement = f"must be (low, high) in rad/s with 0 <= low < high, not {value!r:.60}"
        raise ValueError(_build_message("band", requirement))
    if edges[0] >= nyquist or edges[1] > nyquist * (1 + 1e-12):
        reason = f"ends at {edges[1]:g} rad/s, past the Nyquist frequency {nyquist:g} rad/s"
        raise ValueError(_build_message("band", reason))
    return float(edges[0]), min(float(edges[1]), nyquist)


def validate_frequencies(value: object, T: float) -> list[float]:
    """Return a list of frequencies ω in rad/s, after checking that 0 ≤ ω < π/T."""
    name = "frequencies"
    omega = as_vector(as_real_array(value, name), name)
    check_size_limit(len(omega), 100_000, "the number of frequencies", parameter=name)
    if (omega < 0).any():
        raise ValueError(_build_message(name, f"must not be negative, but include {omega.min():g}"))
    if (omega * T >= math.pi * (1 - 1e-12)).any():
        alias = abs(math.remainder(omega.max(), 2 * math.pi / T))
        requirement = (
            f"must be below the Nyquist frequency, {math.pi / T:.6g} rad/s: "
            f"{omega.max():.6g} aliases onto {alias:.6g} or its negative"
        )
        raise ValueError(_build_message(name, requirement))
    result: list[float] = omega.tolist()
    return result


def resolve_period(Ts: object, fs: object, name: str = "Ts") -> float:
    """Return the sampling period in seconds, from either the period or the rate in Hz."""
    if fs is None and Ts is not None:
        return validate_period(Ts, name)
    rate = None if fs is None else validate_real(fs, "the sampling rate fs")
    return validate_period(resolve_periods(Ts, rate, name), name)


def validate_timebase(Ts: object, fs: object, name: str = "Ts") -> float:
    """Return the `dt` of a result: `resolve_period`, or True for an unspecified period of 1."""
    return True if Ts is True and fs is None else resolve_period(Ts, fs, name)


def resolve_periods(Ts: Any, fs: Any, name: str = "Ts") -> Any:
    """Return the periods `Ts` unchecked, or else 1/fs. Either may be an array."""
    if Ts is None and fs is None:
        raise TypeError(f"give the sampling period {name} in seconds, or the rate fs in Hz")
    if fs is None:
        return Ts
    if Ts is not None:
        hint = f"; with fs, write method={Ts!r:.40}" if isinstance(Ts, str) else ""
        raise TypeError(f"give either the sampling period {name} or the rate fs, not both{hint}")
    rates = as_real_array(fs, "the sampling rate fs")
    if (rates < 1 / np.finfo(float).max).any():
        raise ValueError(f"the sampling rate fs must be positive, not {rates.min():g}")
    return 1 / rates
