"""The installation of this library in python-control.

`install` wraps `TransferFunction.sample` and `StateSpace.sample` to call `c2d`, with
python-control's conventions for the arguments.
"""

import inspect
import textwrap
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import control
import numpy as np

from control_s2z._api.c2d import c2d
from control_s2z._core.delay import DELAY_OPTIONS
from control_s2z._methods import registry
from control_s2z._metrics.robustness import adds_instability
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    StabilityWarning,
    warn,
)
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    MAX_STATE_COUNT,
    validate_bool,
)

CONTROL_METHODS = (
    *("zoh", "foh", "impulse", "matched"),
    *("gbt", "bilinear", "tustin", "euler", "forward_diff", "backward_diff"),
)
"""The method names that python-control implements itself."""
_SAMPLE_PARAMETERS = {"Ts", "method", "alpha", "prewarp_frequency", "name", "copy_names"}
_CONTROL_CLASSES: tuple[Any, ...] = (control.TransferFunction, control.StateSpace)

_installed_wrappers: dict[Any, Any] = {}
"""The active wrapper of `sample` for each class. An older wrapper only forwards its calls."""
_override = True


def install(override: bool = True) -> None:
    """Make this library compute `sys.sample` and `control.c2d`, with all its methods.

    Importing the library does this already. Call it to change `override`, or after `uninstall`.

    Parameters
    ----------
    override : bool, default True
        Whether this library also computes the methods that python-control has itself, such as
        "zoh" and "tustin". If False, those give python-control's own results, unchecked, unless the
        call has one of this library's options.

    Notes
    -----
    A valid call of python-control keeps working. An option that it ignores, such as `alpha` with
    "zoh", is ignored by `sample`, although it is an error in `c2d`. A call outside this library's
    domain returns python-control's result unchecked: a system above the size limits, ``Ts=0``, or
    an improper system under "matched". If this library refuses any other call for which
    python-control has a finite result, such as prewarping above the Nyquist frequency, you get that
    result and a warning with the reason.

    Examples
    --------
    >>> s2z.install(override=False)
    >>> ct.tf(1, [1, 1]).sample(0.5, "tustin").den[0][0]  # computed by python-control
    array([ 1. , -0.6])
    >>> s2z.install()
    """
    global _override
    _override = validate_bool(override, "override")
    for control_class in _CONTROL_CLASSES:
        if control_class not in _installed_wrappers:
            wrapper = _wrap_sample(control_class, control_class.sample)
            control_class.sample = _installed_wrappers[control_class] = wrapper
    refresh_sample_help()


def uninstall() -> None:
    """Restore python-control's own method `sample`.

    `c2d` and the other functions of this library keep working. If another library has wrapped
    `sample` after this one, its wrapper stays, and this library's wrapper forwards every call.
    """
    while _installed_wrappers:
        control_class, wrapper = _installed_wrappers.popitem()
        if control_class.sample is wrapper:
            control_class.sample = wrapper.__wrapped__


def _wrap_sample(control_class: Any, original: Callable[..., Any]) -> Callable[..., Any]:
    """Return a `sample` method that calls this library's `c2d`, or else `original`."""

    @wraps(original)
    def sample(self: Any, *args: Any, **kwargs: Any) -> Any:
        if _installed_wrappers.get(control_class) is not sample:
            return original(self, *args, **kwargs)
        method = args[1] if len(args) > 1 else kwargs.get("method", "zoh")
        is_control_call = method in CONTROL_METHODS and not _has_library_options(kwargs)
        if is_control_call and not _override:
            return original(self, *args, **kwargs)
        try:
            return _call_c2d(self, *args, **kwargs)
        except (TypeError, ValueError) as error:
            if not is_control_call:
                raise
            return _forward_call(partial(original, self, *args, **kwargs), self, error)

    return sample


def _call_c2d(
    system: Any,
    Ts: Any = None,
    method: str = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | str | None = None,
    *args: Any,
    dt: Any = None,
    **kwargs: Any,
) -> Any:
    """Call `c2d` with python-control's conventions.

    There `output` labels the output signal, `dt` replaces the result's timebase, a number may be an
    array of one element, and a method ignores an option that it does not take.
    """
    if "output" in kwargs and not _is_form_name(kwargs["output"]):
        kwargs.setdefault("outputs", kwargs.pop("output"))
    if method in CONTROL_METHODS:
        alpha = _unpack_scalar(alpha) if method == "gbt" else None
        prewarp_frequency = _unpack_scalar(prewarp_frequency)
        if prewarp_frequency and not (method in ("bilinear", "tustin") or alpha == 0.5):
            warn(UserWarning("prewarp_frequency ignored: incompatible conversion"))
            prewarp_frequency = None
    result = c2d(system, Ts, method, alpha, prewarp_frequency, *args, **kwargs)
    return result if dt is None else type(result)(result, dt=dt, name=result.name)


def _unpack_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _forward_call(control_sample: Callable[[], Any], system: Any, error: Exception) -> Any:
    """Return python-control's result for a call that this library has rejected with `error`.

    Raise `error` if python-control has no finite result either. Warn unless the call lies outside
    this library's domain, since `error` then describes a defect of the result, such as prewarping
    above the Nyquist frequency.
    """
    try:
        with np.errstate(all="ignore"):
            result = control_sample()
    except Exception:
        raise error from None
    if isinstance(system, control.StateSpace):
        parts = result.A, result.B, result.C, result.D
        is_outside_domain = system.nstates > MAX_STATE_COUNT
    else:
        parts = (*result.num_array.flat, *result.den_array.flat)
        num, den = system.num_array[0, 0], system.den_array[0, 0]
        is_outside_domain = not len(num) <= len(den) <= MAX_POLYNOMIAL_ORDER + 1
    if not all(np.isfinite(part).all() for part in parts):
        raise error
    if result.dt and not is_outside_domain:
        is_unstable = adds_instability(system.poles() * result.dt, result.poles())
        category = StabilityWarning if is_unstable else ApproximationWarning
        effect = ", which is less stable than the system" if is_unstable else ""
        warn(category(f"{error}. The call returns python-control's result{effect}"))
    return result


def _is_form_name(output: object) -> bool:
    return isinstance(output, str) and output in ("tf", "ss")


def _has_library_options(keywords: dict[str, Any]) -> bool:
    extra_keys = keywords.keys() - _SAMPLE_PARAMETERS
    if not extra_keys:
        return False
    library_keys = registry.get_option_names() | {"fs", *DELAY_OPTIONS}
    return bool(extra_keys & library_keys) or _is_form_name(keywords.get("output"))


def refresh_sample_help() -> None:
    """List the registered names in `help(sys.sample)`."""
    methods = registry.METHODS_BY_NAME.values()
    names = [name for method in methods for name in (method.name, *method.aliases)]
    text = (
        "With control_s2z imported, `method` may also be one of: "
        f"{', '.join(name for name in names if name not in CONTROL_METHODS)}. control_s2z "
        "computes every method. All take MIMO systems, `delay` and `output`: see "
        "`control_s2z.c2d` and `control_s2z.methods`."
    )
    for wrapper in _installed_wrappers.values():
        summary, _, body = inspect.cleandoc(wrapper.__wrapped__.__doc__ or "").partition("\n\n")
        wrapper.__doc__ = f"{summary}\n\n{textwrap.fill(text, 72)}\n\n{body}"
