"""The input signals for a target that processes samples.

Baselines store the name and the length of a signal, so its values must not change. Each value is
exact in float32.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random

from conformance._cases.systems import Case

_SMALL_AMPLITUDE = 2.0**-24
_STEP_DELAY = 5


def _draw_noise(count: int) -> list[float]:
    rng = Random(0)
    return [(2 * int(1024 * rng.random()) - 1023) / 1024 for _ in range(count)]


SIGNALS: dict[str, Callable[[int], list[float]]] = {
    "impulse": lambda count: [float(k == 0) for k in range(count)],
    "step": lambda count: [1.0] * count,
    "delayed negative step": lambda count: [0.0 - (k >= _STEP_DELAY) for k in range(count)],
    "noise": _draw_noise,
    "small noise": lambda count: [_SMALL_AMPLITUDE * x for x in _draw_noise(count)],
    "step with noise": lambda count: [0.75 + x / 4 for x in _draw_noise(count)],
    "zero": lambda count: [0.0] * count,
}


def attach_signal(case: Case, name: str, sample_count: int) -> Case:
    return replace(case, extra={**case.extra, "input": name, "sample_count": sample_count})


def generate_signal(case: Case) -> list[float]:
    """Return the input samples that `attach_signal` specified."""
    return SIGNALS[case.extra["input"]](int(case.extra["sample_count"]))
