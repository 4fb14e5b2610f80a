"""Random generation of cases for each precision, by a seeded sweep or by Hypothesis.

A case generator is a function that builds a system and a sampling period from a sequence of
choices. The same one serves the seeded sweep and a Hypothesis strategy. The first value of each
choice is the simplest, and roots are round numbers, so a shrunk example is easy to read.

Users' baselines list the cases that were drawn when they were recorded, so do not change what a
generator draws. Add a new check for new cases.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from random import Random
from typing import Any, Protocol

import numpy as np
from hypothesis import strategies as st

from conformance._cases.systems import FORMS, Case, System, convert_form, map_nested, to_lists
from conformance._utils.exceptions import OutOfScope

# The product of two such numbers is still a normal float32.
_FLOAT32_RANGE = (1e-18, 1e18)


@dataclass(frozen=True)
class Precision:
    """A number format, with the tolerances and the ranges of values that suit it.

    A comparison is conclusive if it would reveal a relative error of `resolution`. No method has to
    be more accurate than `min_tolerance`. The other fields list the values to draw: `periods` for
    roots of about 1 rad/s, `rates` and `gain_scales` for badly scaled systems, and the factors by
    which the checks `time_unit` and `gain` scale a problem.
    """

    name: str
    resolution: float
    min_tolerance: float
    periods: Mapping[str, tuple[float, ...]]
    stiff_poles: tuple[float, ...]
    dampings: tuple[float, ...]
    rates: tuple[float, ...]
    gain_scales: tuple[float, ...]
    time_factors: tuple[float, ...]
    gain_factors: tuple[float, ...]

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.name).eps)

    def round_case(self, case: Case) -> Case:
        """Round a case to this format, which perturbs it by far less than `min_tolerance`."""
        if self == FLOAT64:
            return case
        options = {name: map_nested(_round_to_float32, x) for name, x in case.options.items()}
        system = tuple(map_nested(_round_to_float32, case.system))
        return replace(case, system=system, dt=_round_to_float32(case.dt), options=options)


def _round_to_float32(value: Any) -> Any:
    if not isinstance(value, float | complex) or not value or not np.isfinite(value):
        return value
    if not _FLOAT32_RANGE[0] < abs(value) < _FLOAT32_RANGE[1]:
        raise OutOfScope("the case is out of float32's range")
    return complex(np.complex64(value)) if isinstance(value, complex) else float(np.float32(value))


FLOAT64 = Precision(
    "float64",
    resolution=1e-6,
    min_tolerance=0.0,
    periods={"moderate": (0.5, 0.1, 0.2, 0.35), "slow": (1.0, 2.5), "fast": (0.01, 0.001, 0.03)},
    stiff_poles=(100.0, 1e3, 1e4, 20.0),
    dampings=(1e-2, 1e-3, 1e-5),
    rates=(1e3, 1e-3, 1e6, 1.0),
    gain_scales=(1e-9, 1e9, 1e-30, 1.0),
    time_factors=(1e3, 1e-3, 3.0, 1e-6),
    gain_factors=(-2.0, 1e-12, 1e9, 0.3),
)
# Periods and rates are short binary fractions, so that a delay of 2.5 samples is exact.
FLOAT32 = Precision(
    "float32",
    resolution=1e-3,
    min_tolerance=1e-6,
    periods={"moderate": (0.5, 0.25, 0.375, 0.625), "slow": (1.0, 2.5), "fast": (0.0625,)},
    stiff_poles=(20.0, 50.0),
    dampings=(1e-2, 3e-2),
    rates=(128.0, 1 / 128, 1024.0, 1.0),
    gain_scales=(1e-3, 1e3, 1.0),
    time_factors=(100.0, 0.01, 3.0),
    gain_factors=(-2.0, 1e-6, 1e4, 0.3),
)
PRECISIONS = {precision.name: precision for precision in (FLOAT64, FLOAT32)}


class Chooser(Protocol):
    def __call__[T](self, values: Sequence[T], /) -> T: ...


type CaseGenerator = Callable[[Chooser], Case]

KINDS = (
    "stable",
    "unstable",
    "stiff",
    "lightly_damped",
    "undamped",
    "repeated",
    "integrating",
    "biproper",
    "non_monic",
    "badly_scaled",
)
SAMPLING = tuple(FLOAT64.periods)

_BOOLEANS = (False, True)
_ROOT_MAGNITUDES = (1.0, 2.0, 0.5, 3.0, 1.5, 0.25, 0.7)
# No zero equals a pole, so a target never has to decide whether to cancel them.
_REAL_ZEROS = (-4.0, -1.25, -0.6, 0.9, -2.4)
_COMPLEX_ZEROS = (complex(-0.3, 1.2), complex(0.4, 2.2), complex(-1.1, 0.8), complex(0, 1.75))
_COUPLINGS = (1.0, -0.7, 0.4, 1.9, -1.3)


def _make_conjugate_pair(root: complex) -> list[complex]:
    return [root, root.conjugate()]


def _draw_special_poles(
    choose: Chooser, kind: str, max_count: int, precision: Precision
) -> list[complex]:
    magnitude = choose(_ROOT_MAGNITUDES)
    is_pair = max_count >= 2 and choose(_BOOLEANS)
    if kind == "unstable":
        return _make_conjugate_pair(complex(magnitude / 4, magnitude)) if is_pair else [magnitude]
    if kind == "stiff":
        return [-magnitude, -choose(precision.stiff_poles)]
    if kind == "lightly_damped":
        return _make_conjugate_pair(complex(-magnitude * choose(precision.dampings), magnitude))
    if kind == "undamped":
        return _make_conjugate_pair(complex(0, magnitude))
    if kind == "repeated":
        if is_pair and max_count >= 4:
            return _make_conjugate_pair(complex(-magnitude, 1)) * 2
        return [complex(-magnitude)] * choose(range(2, min(max_count, 4) + 1))
    if kind == "integrating":
        return [0j, 0j] if is_pair else [0j]
    return []


def _draw_roots(
    choose: Chooser, kind: str, orders: tuple[int, int], strictly_proper: bool, precision: Precision
) -> tuple[list[complex], list[complex]]:
    order = choose(range(max(orders[0], _get_min_order(kind)), orders[1] + 1))
    poles = _draw_special_poles(choose, kind, order, precision)
    while len(poles) < order:
        if order - len(poles) >= 2 and choose(_BOOLEANS):
            poles += _make_conjugate_pair(
                complex(-choose(_ROOT_MAGNITUDES), choose(_ROOT_MAGNITUDES))
            )
        else:
            poles.append(-choose(_ROOT_MAGNITUDES))
    zero_count = order if kind == "biproper" else choose(range(order + 1 - strictly_proper))
    zeros: list[complex] = []
    while len(zeros) < zero_count:
        if zero_count - len(zeros) >= 2 and choose(_BOOLEANS):
            zeros += _make_conjugate_pair(choose(_COMPLEX_ZEROS))
        else:
            origin = () if 0 in poles + zeros else (0.0,)
            zeros.append(choose(_REAL_ZEROS + origin))
    return zeros, poles


def _get_min_order(kind: str) -> int:
    return 2 if kind in ("stiff", "lightly_damped", "undamped", "repeated") else 1


def _realize_cascade(zeros: list[complex], poles: list[complex], gain: float) -> System:
    """Realize the poles as a cascade of first- and second-order sections."""
    factors = [
        np.poly(_make_conjugate_pair(p) if p.imag else [p]).real for p in poles if p.imag >= 0
    ]
    order = len(poles)
    a, b, c = np.zeros((order, order)), np.zeros((order, 1)), np.zeros((1, order))
    remainder = np.concatenate(
        [np.zeros(order - len(zeros)), gain * np.atleast_1d(np.poly(zeros)).real]
    )
    end = order
    for factor in reversed(factors):
        size = len(factor) - 1
        start = end - size
        a[start:end, start:end] = np.eye(size, k=-1)
        a[start, start:end] = 0.0 - factor[1:]
        if start:
            a[start, start - 1] = 1
        for k in range(len(remainder) - size):
            remainder[k + 1 : k + 1 + size] -= remainder[k] * factor[1:]
        remainder, c[0, start:end] = remainder[:-size], remainder[-size:]
        end = start
    b[0] = 1
    return to_lists((a, b, c, [remainder]))


def _draw_state_space(choose: Chooser, zpk: System, mimo: bool, strictly_proper: bool) -> list[Any]:
    realization = _realize_cascade(*zpk) if choose(_BOOLEANS) else convert_form(zpk, "ss")
    a, b, c, d = (np.array(part) for part in realization)
    if choose(_BOOLEANS):
        a, b, c = a.T, c.T, b.T

    def draw_matrix(rows: int, columns: int) -> Any:
        return np.reshape([choose(_COUPLINGS) for _ in range(rows * columns)], (rows, columns))

    outputs, inputs = choose(((1, 1), (2, 2), (1, 2), (2, 1))) if mimo else (1, 1)
    b = np.hstack([b, draw_matrix(len(a), inputs - 1)])
    c = np.vstack([c, draw_matrix(outputs - 1, len(a))])
    feedthrough = np.zeros((outputs, inputs))
    if outputs * inputs > 1 and not strictly_proper and choose(_BOOLEANS):
        feedthrough = draw_matrix(outputs, inputs)
    feedthrough[0, 0] = d[0, 0]
    return [a, b, c, feedthrough]


def _draw_case(
    forms: Sequence[str],
    kinds: Sequence[str],
    periods: Sequence[float],
    orders: tuple[int, int],
    strictly_proper: bool,
    mimo: bool,
    precision: Precision,
    choose: Chooser,
) -> Case:
    form, kind = choose(forms), choose(kinds)
    zeros, poles = _draw_roots(choose, kind, orders, strictly_proper, precision)
    gain = choose((1.0, 2.5, -3.0))
    dt = choose(periods)
    rate, gain_scale = 1.0, 1.0
    if kind == "badly_scaled":
        rate = choose(precision.rates)
        gain_scale = choose(precision.gain_scales)
    if form == "ss":
        a, b, c, d = _draw_state_space(choose, (zeros, poles, gain), mimo, strictly_proper)
        return Case(to_lists((a * rate, b * rate, c * gain_scale, d * gain_scale)), dt / rate)
    gain *= gain_scale * rate ** (len(poles) - len(zeros))
    system = convert_form(
        to_lists((np.multiply(zeros, rate), np.multiply(poles, rate), gain)), form
    )
    if form == "tf" and kind == "non_monic":
        leading_coefficient = choose((2.0, -0.3, 1e4))
        system = to_lists([np.multiply(part, leading_coefficient) for part in system])
    return Case(system, dt / rate)


def make_generator(
    forms: Sequence[str],
    kinds: Sequence[str],
    sampling: Sequence[str],
    orders: tuple[int, int],
    strictly_proper: bool,
    mimo: bool,
    precision: Precision = FLOAT64,
) -> CaseGenerator:
    for name, values, valid_values in (
        ("forms", forms, FORMS),
        ("kinds", kinds, KINDS),
        ("sampling", sampling, SAMPLING),
    ):
        if not values or not set(values) <= set(valid_values):
            raise ValueError(
                f"{name} must be a nonempty subset of {', '.join(valid_values)}, not {values!r}"
            )
    feasible_kinds = [
        kind
        for kind in kinds
        if _get_min_order(kind) <= orders[1] and not (strictly_proper and kind == "biproper")
    ]
    if not feasible_kinds or not 1 <= orders[0] <= orders[1]:
        raise ValueError(
            f"no system of kinds {kinds!r} has orders={orders!r} and {strictly_proper=}"
        )
    periods = [dt for speed in sampling for dt in precision.periods[speed]]
    return partial(
        _draw_case, tuple(forms), feasible_kinds, periods, orders, strictly_proper, mimo, precision
    )


def sweep_generator(generator: CaseGenerator, rng: Random) -> Iterator[tuple[Case, list[int]]]:
    """Yield cases, each with the indices of the choices that made it.

    Values are drawn without replacement, separately for each first choice (the form). So a few
    cases already combine every form with every kind, period and option.
    """
    remaining: dict[str, list[int]] = {}
    choice_indices: list[int] = []

    def choose[T](values: Sequence[T], /) -> T:
        indices = remaining.setdefault(f"{choice_indices[:1]} {values}", [])
        if not indices:
            indices += rng.sample(range(len(values)), len(values))
        choice_indices.append(indices.pop())
        return values[choice_indices[-1]]

    while True:
        choice_indices.clear()
        yield generator(choose), choice_indices.copy()


@st.composite
def make_strategy(draw: st.DrawFn, generator: CaseGenerator, start: Sequence[int] = ()) -> Case:
    """With `start`, half of the draws repeat those choices, and hypothesis shrinks from there."""
    is_replay = bool(start) and draw(st.booleans())
    replay_indices = list(reversed(start)) if is_replay else []

    def choose[T](values: Sequence[T], /) -> T:
        low, high = [replay_indices.pop()] * 2 if replay_indices else (0, len(values) - 1)
        return values[draw(st.integers(low, high))]

    return generator(choose)
