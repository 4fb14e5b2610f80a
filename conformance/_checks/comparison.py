"""Comparison of results, with tolerances derived from the conditioning of the problem.

The tolerance of a quantity is a multiple of the largest change that the channel's perturbations
cause in it. Each quantity must be linear in the coefficients, such as N(z) − H·D(z) for the
frequency response. A quotient N/D is unsuitable: once rounding errors dominate D, its change
underestimates the error, and a correct result would fail.

`find_difference` needs no reference: it tests whether two results represent the same system.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from conformance._cases.generators import FLOAT64
from conformance._cases.systems import PART_NAMES, Case, System, get_form, get_shape, is_finite
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference import polynomials as poly
from conformance._reference.channels import split_channels, to_rationals
from conformance._reference.polynomials import Number, Rational, mp
from conformance._reference.spec import Trait
from conformance._targets.protocol import Operation
from conformance._utils.exceptions import OutOfScope, Violation

PROBE_FREQUENCIES = (0.11, 0.45, 0.95, 1.6, 2.3, 3.0)  # in rad/sample
_SAFETY_FACTOR = 4  # a few random perturbations underestimate the worst case

type ValuePairs = Iterable[tuple[Number, Number]]

_PLATFORM_NOISE_FACTOR = 10  # in units of the accuracy: another BLAS rounds differently
_ITERATIVE_RTOL = 1e-6  # an iterative method amplifies rounding errors


@dataclass(frozen=True)
class Comparison:
    """An actual and an expected value, which may differ by `tolerance`.

    It is conclusive only if it would reveal a relative error of the size `resolution`.
    """

    actual: Number
    expected: Number
    tolerance: Number
    resolution: float = FLOAT64.resolution

    @property
    def error(self) -> Number:
        return abs(self.actual - self.expected)

    @property
    def is_conclusive(self) -> bool:
        return bool(self.tolerance < self.resolution * abs(self.expected))


def build_comparisons(
    compute_pairs: Callable[..., ValuePairs], *channels: Channel
) -> list[Comparison]:
    """Return a comparison, with its tolerance, for each (actual, expected) of `compute_pairs`."""
    nominal = list(compute_pairs(*(channel.result for channel in channels)))
    perturbed_errors = [
        [actual - expected for actual, expected in compute_pairs(*perturbations)]
        for perturbations in zip(*(channel.perturbations for channel in channels), strict=True)
    ]
    floor = 1e-45 * poly.max_abs(expected for _, expected in nominal)  # the references' own error
    comparisons = []
    for k, (actual, expected) in enumerate(nominal):
        max_change = poly.max_abs(row[k] - (actual - expected) for row in perturbed_errors)
        tolerance = floor + _SAFETY_FACTOR * max_change
        comparisons.append(Comparison(actual, expected, tolerance, channels[0].resolution))
    return comparisons


def estimate_tolerance(quantity: Callable[[Rational], Number], channel: Channel) -> Number:
    """Return the tolerance of one quantity."""
    return build_comparisons(lambda result: [(quantity(result), 0)], channel)[0].tolerance


def require_close(
    description: str, comparisons: Sequence[Comparison], labels: Sequence[str] = ()
) -> bool:
    """Raise Violation for the worst disagreement, or return whether the agreement is conclusive."""
    violations = [(k, item) for k, item in enumerate(comparisons) if item.error > item.tolerance]
    if violations:
        k, worst = max(violations, key=lambda pair: pair[1].error / (pair[1].tolerance or 1))
        location = labels[k] if labels else f"entry {k}" if len(comparisons) > 1 else ""
        scale = poly.max_abs(item.expected for item in comparisons) or 1
        heading = f"{description}, {location}" if location else description
        raise Violation(
            f"{heading}: got {format_number(worst.actual, 15)}, "
            f"expected {format_number(worst.expected, 15)} "
            f"(error {format_number(worst.error)}, tolerance {format_number(worst.tolerance)})",
            float(worst.error / worst.tolerance if worst.tolerance else mp.inf),
            float(poly.max_abs(item.error for _, item in violations) / scale),
        )
    return any(item.is_conclusive for item in comparisons)


def format_number(value: Number, digits: int = 2) -> str:
    return str(mp.nstr(poly.to_mp(value), digits))


def choose_probe_frequencies(plant: Rational) -> list[float]:
    """Return frequencies in rad/sample from below the slowest pole to near Nyquist."""
    slowest = min((abs(pole) for pole in poly.estimate_roots(plant.den) if pole), default=1.0)
    return [float(f"{0.6 * min(slowest, 0.05):.1g}"), *PROBE_FREQUENCIES]


def compare_responses(
    make_pair: Callable[..., tuple[Rational, Rational]],
    frequencies: list[float],
    *channels: Channel,
) -> list[Comparison]:
    """Compare the responses of the two systems that `make_pair` builds from the results."""
    # One side is often the same system for every perturbation.
    evaluate_at_points = cache(poly.get_circle_grid(tuple(frequencies)).evaluate)
    first, second = make_pair(*(channel.result for channel in channels))
    # With constant weights the comparison stays linear, and its unperturbed values are the two
    # frequency responses.
    weights = [
        1 / (x * y or 1)
        for x, y in zip(evaluate_at_points(first.den), evaluate_at_points(second.den), strict=True)
    ]

    def compute_pairs(*results: Rational) -> ValuePairs:
        left, right = make_pair(*results)
        columns = map(evaluate_at_points, (left.num, right.den, right.num, left.den))
        return [(a * b * w, c * d * w) for a, b, c, d, w in zip(*columns, weights, strict=True)]

    return build_comparisons(compute_pairs, *channels)


def format_frequency_labels(frequencies: Iterable[float]) -> list[str]:
    return [f"at {w:g} rad/sample" for w in frequencies]


def require_same_response(
    description: str, make_pair: Callable[..., tuple[Rational, Rational]], *channels: Channel
) -> bool:
    frequencies = choose_probe_frequencies(channels[0].plant)
    comparisons = compare_responses(make_pair, frequencies, *channels)
    return require_close(description, comparisons, format_frequency_labels(frequencies))


def flatten_coefficients(result: Rational, order: int) -> list[Number]:
    padded = result.pad(order)
    return [*padded.num, *padded.den[1:]]


def format_coefficient_labels(order: int) -> list[str]:
    return [f"num[{k}]" for k in range(order + 1)] + [f"den[{k}]" for k in range(1, order + 1)]


def compare_coefficients(channel: Channel, expected: Rational, order: int) -> list[Comparison]:
    expected_values = flatten_coefficients(expected, order)
    return build_comparisons(
        lambda result: zip(flatten_coefficients(result, order), expected_values, strict=True),
        channel,
    )


def get_usable_result(
    subject: MethodUnderTest, case: Case, operation: Operation | None = None
) -> System:
    """Return the target's result, or raise OutOfScope if it has none. Other checks report that."""
    try:
        result = subject.call(case, operation=operation)
    except Violation as error:
        raise OutOfScope(str(error)) from None
    if not is_finite(result):
        raise OutOfScope("the result is not finite")
    return result


def get_noise_rtol(subject: MethodUnderTest) -> float:
    """Return the relative difference allowed between two results of a well-conditioned problem."""
    min_rtol = _ITERATIVE_RTOL if subject.has(Trait.ITERATIVE) else 0.0
    return max(_PLATFORM_NOISE_FACTOR * subject.accuracy, min_rtol)


def find_changed_part(before: System, after: System, rtol: float) -> str:
    """Return the name of a part whose numbers have changed, or "" if there is none."""
    if get_form(before) != get_form(after):
        return PART_NAMES[get_form(after)][0]
    for name, first, second in zip(PART_NAMES[get_form(after)], before, after, strict=True):
        # The order of the roots is arbitrary, and a repeated root is ill conditioned.
        old, new = (np.poly(x) if name in ("zeros", "poles") else x for x in (first, second))
        size = np.abs(old).max(initial=0)
        if np.shape(old) != np.shape(new) or not np.all(abs(np.subtract(new, old)) <= rtol * size):
            return name
    return ""


def _is_same_channel(first: Rational, second: Rational, rtol: float) -> bool:
    left, right = poly.polymul(first.num, second.den), poly.polymul(second.num, first.den)
    return bool(
        poly.max_abs(poly.combine_linearly((1, -1), (left, right))) <= rtol * poly.max_abs(left)
    )


def find_difference(before: System, after: System, rtol: float) -> str:
    """Return the name of a part that has changed, or "" if the two are the same system.

    A common scale, a common factor and a change of state coordinates do not count as changes.
    """
    name = find_changed_part(before, after, rtol)
    if get_form(after) == "array":
        return name
    if name and is_finite([before, after]) and get_shape(before) == get_shape(after):
        with suppress(ValueError):  # an improper result is compared only number by number
            old, new = ([to_rationals(p)[0] for p in split_channels(x)] for x in (before, after))
            if all(_is_same_channel(*pair, rtol) for pair in zip(old, new, strict=True)):
                return ""
    return name
