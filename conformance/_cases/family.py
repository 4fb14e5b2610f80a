"""A family of continuous systems, described by parameters such as Kp, Ki and Kd."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, product
from math import isfinite
from numbers import Real
from random import Random
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.generators import Chooser, Precision
from conformance._cases.systems import Case, Options
from conformance._utils.exceptions import OutOfScope, UsageError
from conformance._utils.loading import get_signature
from conformance._utils.text import shorten

type Range = float | Sequence[float]

# Fractions of a range, from 0 at its low end to 1 at its high end. They are not round numbers, so
# that a formula that rounds a parameter fails.
_RANGE_FRACTIONS = (
    0.4713,
    0.0317,
    0.1459,
    0.2618,
    0.3821,
    0.6179,
    0.7321,
    0.8541,
    0.9649,
    0.0,
    1.0,
)
_SPECIAL_VALUES = (0.0, 1.0, -1.0, 0.5, 2.0)
_MAX_CORNER_COUNT = 64
_MAX_ATTEMPT_COUNT = 1000


def _validate_range(name: str, value: Any) -> tuple[float, float]:
    bounds = value if isinstance(value, tuple | list) else (value, value)
    if not (
        len(bounds) == 2
        and all(isinstance(x, Real) and not isinstance(x, bool) and isfinite(x) for x in bounds)
        and bounds[0] <= bounds[1]
    ):
        raise UsageError(f"{name} must be a finite number or a range (low, high), not {value!r}")
    low, high = (x if type(x) is int else float(x) for x in bounds)
    return low, high


def _find_accepted_parameters(
    function: Callable[..., Any], role: str, names: Sequence[str]
) -> list[str]:
    """Return the `names` that are parameters of `function`, or all if it has **kwargs."""
    if not callable(function):
        raise UsageError(f"the family's {role} must be a function, not {shorten(repr(function))}")
    signature = get_signature(function)
    has_var_keyword = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    accepted = [name for name in names if has_var_keyword or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(accepted))
    except TypeError as error:
        raise UsageError(
            f"the family's {role} function takes {signature}, and there are ranges for "
            f"{', '.join(names)}: {error}"
        ) from None
    return accepted


class Family:
    """Continuous systems that depend on parameters, for testing a formula in those parameters.

    Use a family if the target computes discrete coefficients from values such as Kp, Ki and the
    period, and never receives a transfer function. Pass it to `Suite` as ``family``.

    Parameters
    ----------
    system : callable
        Takes parameters by name, and returns the continuous system as ``(num, den)``,
        ``(zeros, poles, gain)`` or ``(A, B, C, D)``. It may raise `Unsupported` to exclude a
        combination of values.
    options : callable or dict, optional
        The options of the method, or a function that takes parameters by name and returns them.
    **ranges : tuple of (float, float) or float
        The lowest and the highest value of each parameter, or its only value. One parameter must
        be the period ``dt`` or the sampling rate ``fs``. Values are drawn on a logarithmic scale,
        or on a linear scale if the range includes zero.

    Notes
    -----
    The target receives the parameters, but not the options. The method must have a reference
    result, so it cannot be iterative. An improper system, such as an ideal PID controller, needs a
    method that makes it causal, such as "tustin" or "backward_diff".

    A formula such as b = 1 − exp(−T/τ) loses digits if T/τ is small. The numerator may therefore
    have the relative error that the rounded denominator has at z = 1, up to 1e-8 (1e-5 in float32).
    In float32 that formula fails for T/τ below about 1e-3, and ``-expm1(-T/tau)`` passes.

    Examples
    --------
    >>> from conformance import Family
    >>> Family(lambda kp, ki: ([kp, ki], [1, 0]), kp=(0.1, 100), ki=(0.1, 1e3), dt=1e-3)
    Family(kp=(0.1, 100), ki=(0.1, 1000.0), dt=0.001)
    """

    def __init__(
        self,
        system: Callable[..., Sequence[Any]],
        /,
        *,
        options: Callable[..., Options] | Options | None = None,
        **ranges: Range,
    ) -> None:
        self.ranges = {name: _validate_range(name, value) for name, value in ranges.items()}
        periods = [name for name in ("dt", "fs") if name in ranges]
        if len(periods) != 1 or self.ranges[periods[0]][0] <= 0:
            raise UsageError("a family needs positive values for either dt or fs")
        self._system = system
        self._options: Callable[..., Options] = (
            (lambda: dict(options or {})) if isinstance(options, Mapping | None) else options
        )
        self._system_parameters = _find_accepted_parameters(self._system, "system", list(ranges))
        self._option_parameters = _find_accepted_parameters(self._options, "options", list(ranges))

    def __repr__(self) -> str:
        values = {
            name: bounds[0] if bounds[0] == bounds[1] else bounds
            for name, bounds in self.ranges.items()
        }
        return f"Family({', '.join(f'{name}={value!r}' for name, value in values.items())})"


def get_system_function(family: Family) -> Callable[..., Any]:
    return family._system


def make_family_case(family: Family, parameters: Options) -> Case:
    """Return the problem for these values, or raise OutOfScope if the family excludes them."""
    try:
        parts = family._system(**{name: parameters[name] for name in family._system_parameters})
        if not (isinstance(parts, tuple | list) and 2 <= len(parts) <= 4):
            raise ValueError(
                f"got {shorten(repr(parts))} instead of (num, den), (zeros, poles, gain) "
                "or (A, B, C, D)"
            )
        system = systems.to_lists(parts)
        if not systems.is_finite(system) or (
            systems.get_form(system) == "tf" and not any(system[1])
        ):
            raise ValueError(f"{system} is not finite, or has a zero denominator")
        raw_options = family._options(
            **{name: parameters[name] for name in family._option_parameters}
        )
        options = {name: _to_builtin(value) for name, value in raw_options.items()}
    except OutOfScope:
        raise
    except Exception as error:
        raise UsageError(
            f"the family fails at {dict(parameters)}: {type(error).__name__}: {error}"
        ) from None
    dt = parameters["dt"] if "dt" in parameters else 1 / parameters["fs"]
    return Case(system, float(dt), options, {"parameters": dict(parameters)})


def _to_builtin(option: Any) -> Any:
    if option is None or isinstance(option, bool):
        return option
    return systems.to_numeric_array(option).tolist()


def _interpolate_range(low: float, high: float, fraction: float, precision: Precision) -> float:
    if low == high and isinstance(low, int):
        return low
    if fraction in (0, 1) or low == high:
        value = high if fraction else low
    elif low * high > 0:
        value = float(f"{low * (high / low) ** fraction:.12g}")
    else:
        value = float(f"{low + (high - low) * fraction:.12g}")
    return float(np.dtype(precision.name).type(value))


def _generate_case_at(
    family: Family, fractions: Sequence[float], precision: Precision
) -> Iterator[Case]:
    """Yield the case at these `fractions` of the ranges, unless the family excludes it."""
    pairs = zip(family.ranges.items(), fractions, strict=True)
    try:
        yield make_family_case(
            family, {name: _interpolate_range(*bounds, x, precision) for (name, bounds), x in pairs}
        )
    except OutOfScope:
        return


def make_interior_cases(family: Family, precision: Precision, count: int) -> list[Case]:
    """Return up to `count` cases inside the ranges, which are the same in every run."""
    rng = Random(0)
    rows = ([rng.random() for _ in family.ranges] for _ in range(_MAX_ATTEMPT_COUNT))
    cases = islice(
        (case for row in rows for case in _generate_case_at(family, row, precision)), count
    )
    return list({repr(case): case for case in cases}.values())


def make_corner_cases(family: Family, precision: Precision) -> list[Case]:
    bounds = [(0.0,) if low == high else (0.0, 1.0) for low, high in family.ranges.values()]
    corners = islice(product(*bounds), _MAX_CORNER_COUNT)
    return [
        case for fractions in corners for case in _generate_case_at(family, fractions, precision)
    ]


def make_special_cases(family: Family, precision: Precision) -> list[Case]:
    """Return interior cases with parameters at values where a formula may have a singularity.

    These are 0, ±1, 1/2 and 2 for each parameter whose range contains them, and 0 for all at once.
    """
    overrides = [
        {name: value}
        for name, (low, high) in family.ranges.items()
        for value in _SPECIAL_VALUES
        if low <= value <= high and low < high
    ]
    overrides.append({name: 0.0 for item in overrides for name, x in item.items() if not x})
    cases = []
    for case, override in product(
        make_interior_cases(family, precision, 3), filter(None, overrides)
    ):
        with suppress(OutOfScope, UsageError):  # the continuous system may be singular there too
            cases.append(make_family_case(family, {**case.extra["parameters"], **override}))
    return list({repr(case): case for case in cases}.values())


def draw_family_case(family: Family, precision: Precision, fallback: Case, choose: Chooser) -> Case:
    """Draw each parameter. A combination that the family excludes gives `fallback`."""
    # The sweep shuffles each distinct list of values once, so each parameter needs its own list.
    fractions = [
        choose([(name, fraction) for fraction in _RANGE_FRACTIONS])[1] for name in family.ranges
    ]
    return next(_generate_case_at(family, fractions, precision), fallback)
