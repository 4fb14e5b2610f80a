"""The library's warning classes, structured messages, and the reporting of warnings and overflow.

Code never inspects the text of an error or a warning. If it needs to know more than the class, the
exception is constructed with a `Message`, whose fields `get_message` returns.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Flag, auto
from functools import wraps
from typing import Any, NamedTuple, Self

import gmpy2
import numpy as np


class StabilityWarning(UserWarning):
    """The method added a growing or undamped mode that the continuous system does not have."""


class PrecisionWarning(UserWarning):
    """The requested form or number format cannot represent the result accurately.

    For coefficients, rounding loses stability or gives a relative error above 1e-5. The relative
    error is abs(Hd − H)/abs(H) at each frequency, with two exceptions where H is nearly zero. In a
    notch that is at least 20 dB below both sides, the divisor is the gain at that −20 dB level. In
    a stopband, where the gain has fallen by 60 dB and stays down, not counting the slope of
    integrators, it is the peak gain.
    """

    relative_error = 0.0
    """How much rounding to coefficients changes the response; infinite if it loses stability."""


class ApproximationWarning(UserWarning):
    """The result differs from the system in an unexpected way, as with a rounded delay.

    The message names the cause. Two causes have these conditions:

    - A result has *excess high-frequency gain* if its peak gain from π/4T to π/T is more than 3
      times the system's peak gain above π/4T (up to π/T for an improper system), unless it is 60 dB
      below the system's overall peak. With an integrator, that peak is taken above the slowest
      other pole. This is not tested for "closed_loop", which has `max_gain`, for "impulse" with
      ``scale=False``, or from state space to state space with more than 500 states.
    - A result has an added *ringing mode* if it has more poles than the system, and one with a real
      part below −0.9 that is neither e^(pT) for a pole p nor a pole of a Thiran filter.
    """


class Reason(Flag):
    """The causes of an error or a warning that other code has to distinguish."""

    UNSPECIFIED = 0
    SIZE_LIMIT = auto()
    LARGE_ERROR = auto()
    LOST_EXTREMUM = auto()
    EXCESS_GAIN = auto()
    RINGING = auto()
    UNSTABLE_LOOP = auto()


class Hint(NamedTuple):
    """A part of a message that suggests a `value` for a `parameter`. `text` is the Python form."""

    text: str
    parameter: str
    value: Any = None


class Message(str):
    """The text of an error or a warning, with fields for the code that handles it.

    As a string, it can be the argument of any exception class, and is pickled with the exception.

    Attributes
    ----------
    parts : tuple of str or Hint
        The text, in order. Each interface can replace the hints; see `format_message`.
    parameter : str or None
        The name of the invalid argument.
    reason : Reason
        The cause, or a union of causes.
    """

    parts: tuple[str | Hint, ...]
    parameter: str | None
    reason: Reason

    def __new__(
        cls, *parts: str | Hint, parameter: str | None = None, reason: Reason = Reason.UNSPECIFIED
    ) -> Self:
        self = super().__new__(cls, "".join(p.text if isinstance(p, Hint) else p for p in parts))
        self.parts, self.parameter, self.reason = parts, parameter, reason
        return self


def get_message(error: BaseException) -> Message:
    """Return the message of an error or a warning. A plain string gives the default fields."""
    return next((arg for arg in error.args if isinstance(arg, Message)), Message(str(error)))


def prefix_message(prefix: str, error: BaseException, parameter: str | None = None) -> Message:
    """Return the message of `error` after `prefix`, with the same fields or a new `parameter`."""
    message = get_message(error)
    return Message(
        prefix, *message.parts, parameter=parameter or message.parameter, reason=message.reason
    )


def format_message(error: BaseException, **formatters: Callable[[Any], str]) -> str:
    """Return the text of `error`, with `formatters[hint.parameter](hint.value)` for each hint.

    A hint whose parameter has no formatter keeps its text.
    """

    def format_hint(hint: Hint) -> str:
        return formatters[hint.parameter](hint.value) if hint.parameter in formatters else hint.text

    return "".join(format_hint(p) if isinstance(p, Hint) else p for p in get_message(error).parts)


@contextmanager
def attribute_errors(parameter: str) -> Iterator[None]:
    """Set `parameter` in a ValueError or TypeError of the enclosed code, unless it has one."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (prefix_message("", error, get_message(error).parameter or parameter),)
        raise


_DEFAULT_CONTEXT = gmpy2.context(precision=128)
_captured_warnings: ContextVar[list[Warning] | None] = ContextVar("captured", default=None)


@contextmanager
def capture_warnings() -> Iterator[list[Warning]]:
    """Collect this library's warnings in a list instead of issuing them.

    Each message is listed once. Only warnings of the current thread are collected.
    """
    captured: list[Warning] = []
    token = _captured_warnings.set(captured)
    try:
        yield captured
    finally:
        _captured_warnings.reset(token)


def warn(warning: Warning) -> None:
    """Issue a warning, or add it to the list of an enclosing `capture_warnings` block.

    The warning is attributed to the first calling line outside this library and python-control.
    """
    captured = _captured_warnings.get()
    if captured is not None:
        if str(warning) not in map(str, captured):
            captured.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("control_s2z", "control"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def translate_arithmetic_errors[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that an overflow or a singular matrix raises a clear ValueError.

    The function runs with numpy's floating-point warnings turned off and in a fresh gmpy2 context,
    so the caller's settings of numpy and gmpy2 do not affect it.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            with np.errstate(all="ignore"), _DEFAULT_CONTEXT.copy():
                return function(*args, **kwargs)
        except ZeroDivisionError as error:
            raise ValueError(
                "the conversion had to divide by zero: the result is singular for this method and "
                "period, or a number in it would overflow or underflow float64"
            ) from error
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"a matrix computation failed ({error}): the system is singular or too "
                "ill-conditioned for this method and sampling period"
            ) from error
        except ArithmeticError as error:
            raise ValueError(
                "the result would overflow or underflow float64: the system's gain, or its "
                "roots times the sampling period, are too extreme"
            ) from error

    return wrapper
