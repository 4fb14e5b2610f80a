"""A wrong frequency response, and the candidate faults that reproduce it.

A candidate is confirmed if it predicts the target's response. For a formula, the candidates include
faults in the parameters of its family.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, combinations
from math import tau
from typing import Any

import numpy as np

from conformance._cases.family import make_family_case
from conformance._cases.generators import FLOAT32
from conformance._cases.systems import Case, Options, get_order
from conformance._checks.accuracy import verify_response
from conformance._checks.comparison import choose_probe_frequencies, flatten_coefficients
from conformance._checks.formulas import make_typical_cases
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference.channels import evaluate_response, to_rationals
from conformance._reference.polynomials import Rational, estimate_roots, max_abs
from conformance._reference.registry import SPECS
from conformance._reference.spec import MethodSpec, compute_reference
from conformance._utils.exceptions import OutOfScope, UsageError, Violation

FLOAT32_HINT = "for a float32 target, pass --precision float32"
_LIKELY_METHODS = ("zoh", "tustin", "euler", "backward_diff", "foh", "impulse", "matched")
_MATCH_RTOL = 1e-3  # a candidate must explain all but this fraction of the error
_ROUNDING_RTOL = 1e-5  # times the largest coefficient: a larger error is not due to rounding
_SECANT_STEP_COUNT = 5

type FaultCandidates = Iterator[tuple[str, Any]]


@dataclass(frozen=True)
class Mismatch:
    """The channel of a result that is furthest from the reference, and both responses."""

    case: Case
    channel: Channel
    reference: Rational
    points: Any
    actual: Any
    expected: Any

    def compute_distance(self, values: Any) -> float:
        return float(np.abs(self.actual - values).max() / np.abs(self.actual).max())

    @property
    def error(self) -> float:
        return float(np.abs(self.actual / self.expected - 1).max())

    @property
    def is_rounding(self) -> bool:
        order = max(self.channel.result.order, self.reference.order)
        actual, expected = (
            flatten_coefficients(h, order) for h in (self.channel.result, self.reference)
        )
        max_error = max_abs(x - y for x, y in zip(actual, expected, strict=True))
        return bool(max_error < _ROUNDING_RTOL * max_abs([1, *expected]))


def find_mismatch(subject: MethodUnderTest, case: Case) -> Mismatch | None:
    mismatches = []
    for channel in subject.convert(case).channels:
        try:
            verify_response(subject, channel)
        except Violation:
            assert channel.reference
            points = np.exp(1j * np.array(choose_probe_frequencies(channel.plant)))
            responses = (evaluate_response(h, points) for h in (channel.result, channel.reference))
            mismatches.append(Mismatch(case, channel, channel.reference, points, *responses))
    return max(mismatches, key=lambda mismatch: mismatch.error, default=None)


def list_optional_options(subject: MethodUnderTest, case: Case) -> list[str]:
    required = subject.list_options(get_order(case.system))[0]
    return [name for name in case.options if name not in required]


def _predict_response(
    mismatch: Mismatch, spec: MethodSpec, options: Options, period_factor: float = 1
) -> Any:
    """Return the response of a method's exact result, at a period `period_factor` times as long."""
    with suppress(OutOfScope, ArithmeticError):
        plant = mismatch.channel.plant.normalize_time(period_factor)
        if result := compute_reference(spec, plant, options):
            return evaluate_response(result, mismatch.points)
    return np.inf


def generate_common_faults(subject: MethodUnderTest, mismatch: Mismatch) -> FaultCandidates:
    """Yield common faults with their predicted responses, the most likely first."""
    expected, dt, options = mismatch.expected, mismatch.case.dt, mismatch.channel.options
    yield "wrong sign", -expected
    yield "gain off by a factor 2: it is twice the expected gain", expected * 2
    yield "gain off by a factor 2: it is half the expected gain", expected / 2
    yield "gain off by a factor T: it is the expected gain times T", expected * dt
    yield "gain off by a factor T: it is the expected gain over T", expected / dt
    yield "delayed by one sample", expected / mismatch.points
    yield "advanced by one sample", expected * mismatch.points
    for name in list_optional_options(subject, mismatch.case):
        other_options = {other: value for other, value in options.items() if other != name}
        yield (
            f"the option {name} is ignored",
            _predict_response(mismatch, subject.spec, other_options),
        )
    for name in dict.fromkeys([*_LIKELY_METHODS, *(spec.name for spec in SPECS.values())]):
        if {} in SPECS[name].options(mismatch.channel.plant.order):
            response = _predict_response(mismatch, SPECS[name], {"dt": options["dt"]})
            yield f"the result matches another method: {name}", response
    for period_factor, label in ((2, "2T"), (0.5, "T/2"), (dt**-2, "1/T")):
        yield (
            f"the period is interpreted as {label}",
            _predict_response(mismatch, subject.spec, options, period_factor),
        )


def generate_fitted_faults(subject: MethodUnderTest, mismatch: Mismatch) -> FaultCandidates:
    """Yield faults whose size is fitted to the response. Rounding noise can fit them by chance."""
    error = mismatch.actual - mismatch.expected

    def project_error(direction: Any) -> float:
        return float(np.vdot(direction, error).real / np.vdot(direction, direction).real)

    gain = project_error(mismatch.expected)
    yield f"gain off by {100 * gain:+.3g}%", mismatch.expected * (1 + gain)
    period_error = 1e-3
    for _ in range(_SECANT_STEP_COUNT):
        response = _predict_response(
            mismatch, subject.spec, mismatch.channel.options, 1 + period_error
        )
        if not -0.5 < (estimate := period_error * project_error(response - mismatch.expected)) < 1:
            return
        period_error = estimate
    yield f"the period is off by {100 * period_error:+.2g}%", response


def find_matching_fault(
    subject: MethodUnderTest, mismatch: Mismatch, candidates: FaultCandidates
) -> str:
    error = mismatch.compute_distance(mismatch.expected)
    rtol = max(_MATCH_RTOL * min(error, 1e-2), subject.accuracy)
    if rtol > error / 10:
        return ""
    return next(
        (name for name, response in candidates if mismatch.compute_distance(response) < rtol), ""
    )


def _has_correct_poles(mismatch: Mismatch) -> bool:
    result, reference = mismatch.channel.result, mismatch.reference
    order = max(result.order, reference.order)
    actual, expected = (np.array(h.pad(order).den, complex) for h in (result, reference))
    return np.allclose(actual * expected[0], expected * actual[0], rtol=_ROUNDING_RTOL, atol=0)


def describe_wrong_part(mismatch: Mismatch) -> str:
    if _has_correct_poles(mismatch):
        return "the poles are correct, and the zeros or the gain are wrong"
    return "the poles are wrong"


def describe_wrong_values(mismatch: Mismatch) -> str:
    """Return the actual and the expected poles if they differ, and otherwise the coefficients."""
    pair = mismatch.channel.result, mismatch.reference
    if not _has_correct_poles(mismatch):
        poles = (np.sort_complex(estimate_roots(h.den)) for h in pair)
        actual, expected = (
            ", ".join(f"{p if p.imag else p.real:.6g}" for p in roots) for roots in poles
        )
        return f"the poles are [{actual}], expected [{expected}]"
    digits = 17 if mismatch.is_rounding else 6
    actual, expected = (
        " / ".join(f"[{', '.join(f'{float(c):.{digits}g}' for c in p)}]" for p in (h.num, h.den))
        for h in pair
    )
    return f"num / den is {actual}, expected {expected}"


def _generate_parameter_faults(case: Case) -> Iterator[tuple[str, Options]]:
    """Yield common faults, each with the values for which the target's result would be correct."""
    parameters = {
        name: x for name, x in case.extra["parameters"].items() if name not in ("dt", "fs")
    }
    factors = {
        "has the wrong sign": -1.0,
        "is ignored": 0.0,
        "is multiplied by 2": 2.0,
        "is divided by 2": 0.5,
        "has an extra factor T": case.dt,
        "has an extra factor 1/T": 1 / case.dt,
        "is interpreted in Hz, and the family defines it in rad/s": tau,
        "is interpreted in rad/s, and the family defines it in Hz": 1 / tau,
    }
    for name, value in parameters.items():
        for label, factor in factors.items():
            yield f"the parameter {name} {label}", {name: value * factor}
        if value:
            yield f"the parameter {name} is inverted", {name: 1 / value}
    if "dt" in case.extra["parameters"]:
        yield "the period is rounded to float32", {"dt": float(np.float32(case.dt))}
    elif (rate := case.extra["parameters"]["fs"]) >= 1:
        yield from (("the rate is rounded to an integer", {"fs": f(rate)}) for f in (int, round))
    for first, second in combinations(parameters, 2):
        yield (
            f"the parameters {first} and {second} are swapped",
            {first: parameters[second], second: parameters[first]},
        )


def predict_parameter_faults(subject: MethodUnderTest, mismatch: Mismatch) -> FaultCandidates:
    assert subject.family
    for fault, overrides in _generate_parameter_faults(mismatch.case):
        with suppress(OutOfScope, UsageError, ArithmeticError):
            case = make_family_case(
                subject.family, {**mismatch.case.extra["parameters"], **overrides}
            )
            for result in filter(None, subject.compute_references(case, to_rationals(case.system))):
                yield fault, evaluate_response(result, mismatch.points)


def diagnose_formula(subject: MethodUnderTest, case: Case) -> str:
    """Name a fault only if several cases confirm it, since one case may fit by chance."""
    mismatches: list[Mismatch] = []
    for probe in (*make_typical_cases(subject, 3), case):
        with suppress(OutOfScope):
            mismatches += filter(None, [find_mismatch(subject, probe)])
    if not mismatches:
        return ""
    faults = []
    for mismatch in mismatches:
        common_faults = generate_common_faults(subject, mismatch)
        candidates = chain(common_faults, predict_parameter_faults(subject, mismatch))
        faults.append(find_matching_fault(subject, mismatch, candidates))
    distinct_faults = {*filter(None, faults)}
    if len(mismatches) > 1 and len(distinct_faults) == 1 and 2 * faults.count("") <= len(faults):
        return distinct_faults.pop()
    if all(mismatch.is_rounding and mismatch.error < 1e-3 for mismatch in mismatches):
        hint = "" if subject.precision == FLOAT32 else f"; {FLOAT32_HINT}"
        return f"the formula loses digits, by cancellation or through a rounded constant{hint}"
    if mismatches[0].case is case:
        return "wrong only for some values of the parameters"
    return describe_wrong_part(mismatches[0])
