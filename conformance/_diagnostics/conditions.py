"""Conditions that trigger a failure: system properties, rounded input, coefficient order.

A property is reported if the case passes without it. A target that rounds part of its input is
correct only for round numbers. A result in the other coefficient order is correct in powers of 1/z
instead of z, or the reverse.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.fixed_systems import NOMINAL_PERIOD, NOMINAL_SYSTEM, make_dense_system
from conformance._cases.generators import FLOAT32
from conformance._cases.systems import Case, System
from conformance._checks.accuracy import verify_case_response
from conformance._checks.base import Check, make_case, make_nominal_case
from conformance._checks.formulas import compute_formula_tolerance
from conformance._checks.subject import ExtraTolerance, MethodUnderTest
from conformance._diagnostics.mismatches import Mismatch, find_mismatch, list_optional_options
from conformance._reference.channels import get_plants
from conformance._reference.polynomials import Rational, estimate_roots
from conformance._utils.exceptions import OutOfScope, Violation

_NONROUND_FACTOR = 0.9371846205913
MAX_ROUNDING_ERROR = 1e-2  # a larger error is not attributed to rounding


def find_failure_condition(subject: MethodUnderTest, mismatch: Mismatch) -> str:
    case, plant = mismatch.case, mismatch.channel.plant

    def is_fixed_by(make_variant: Callable[[], Case]) -> bool:
        with suppress(OutOfScope, Violation):
            after = find_mismatch(subject, make_variant())
            return after is None or after.error < mismatch.error / 100
        return False

    median_pole = float(np.median([abs(p) for p in estimate_roots(plant.den) if p] or 0.1))
    peak_gain = float(np.abs(mismatch.expected).max())
    if median_pole < 0.7 and is_fixed_by(lambda: systems.scale_period(case, 1.3 / median_pole)):
        return "digits lost at fast sampling" if mismatch.is_rounding else "wrong at fast sampling"
    if peak_gain < 0.1 and is_fixed_by(
        lambda: replace(case, system=systems.scale_gain(case.system, 1 / peak_gain))
    ):
        return (
            "digits lost when the gain is small"
            if mismatch.is_rounding
            else "wrong at a small gain"
        )
    for name in list_optional_options(subject, case):
        other_options = {other: value for other, value in case.options.items() if other != name}
        if is_fixed_by(partial(replace, case, options=other_options)):
            return f"the option {name} is mishandled"
    rounded_options = {
        k: round(v, 1) if isinstance(v, float) else v for k, v in case.options.items()
    }
    if rounded_options != case.options and is_fixed_by(
        lambda: replace(case, options=rounded_options)
    ):
        return "an option is rounded"
    return ""


def _is_wrong_for_system(subject: MethodUnderTest, system: System) -> bool:
    try:
        mismatch = find_mismatch(subject, make_case(subject, system, NOMINAL_PERIOD))
    except Violation as error:
        return error.reason == "nonfinite"
    except OutOfScope:
        return False
    return mismatch is not None and not mismatch.is_rounding


def diagnose_nonfinite(subject: MethodUnderTest, case: Case) -> str:
    """Diagnose NaN or infinity in a result by the property of the system that causes it."""
    cause = "the result contains NaN or infinity"
    nominal = systems.convert_form(NOMINAL_SYSTEM, systems.get_form(case.system))
    if subject.family or _is_wrong_for_system(subject, nominal):
        return cause
    trait = _find_failing_trait(subject, case, get_plants(case)[0])
    return f"{cause} for systems with {trait}" if trait else cause


def find_failing_property(subject: MethodUnderTest, case: Case, plant: Rational) -> str:
    trait = _find_failing_trait(subject, case, plant)
    return trait and f"wrong for systems with {trait}"


def _find_failing_trait(subject: MethodUnderTest, case: Case, plant: Rational) -> str:
    """Name a property of the plant that also makes a small, well-conditioned system fail."""
    poles = np.array([complex(p) for p in estimate_roots(plant.den)])
    repeated = np.isclose(poles[:, None], poles, rtol=1e-3, atol=0).sum() > len(poles)
    for trait, is_present, zeros, probe_poles in (
        ("a pole at s = 0", not plant.den[-1], [-2.75], [0.0, -1.25]),
        ("repeated poles", repeated, [-2.75], [-1.25, -1.25]),
        ("unstable poles", any(poles.real > 0), [-2.75], [0.75, -1.25]),
        ("feedthrough", plant.num[0], [-2.75, -0.875], NOMINAL_SYSTEM[1]),
        ("a zero at s = 0", not plant.num[-1], [0.0], NOMINAL_SYSTEM[1]),
    ):
        probe = systems.convert_form((zeros, probe_poles, 1.75), systems.get_form(case.system))
        if is_present and _is_wrong_for_system(subject, probe):
            return trait
    return ""


def diagnose_large_system(subject: MethodUnderTest, check: Check, case: Case) -> str:
    """Diagnose a failure on a large system. Its size is the cause only if no other property is."""
    if kind := find_failing_property(subject, case, get_plants(case)[0]):
        return kind
    shape = systems.get_shape(case.system)
    if check.name == "many_channels" or (
        shape != (1, 1)
        and _is_wrong_for_system(subject, make_dense_system(2, *shape, any(case.system[3][0])))
    ):
        return "wrong with several inputs or outputs"
    if check.name == "patterns":
        return "wrong when A is diagonal, symmetric or triangular"
    return "wrong at large sizes"


def _round_array_to_float32(value: Any) -> Any:
    array = np.asarray(value)
    return systems.cast_to_float32(array).astype(array.dtype)


def _matches_other_case(subject: MethodUnderTest, case: Case, other: Case) -> bool:
    """Whether the target's result for `case` is the correct result for `other`."""
    with suppress(OutOfScope, Violation):
        return verify_case_response(subject, other, returned=subject.call(case))
    return False


def _generate_rounding_trials(
    nominal: Case,
) -> Iterator[tuple[str, Case, dict[str, Callable[[Case], Case]]]]:
    """Yield an input's name, a case in which only it is not round, and rounding functions."""
    yield (
        "the period is",
        replace(nominal, dt=nominal.dt * _NONROUND_FACTOR),
        {
            "the period is": lambda case: replace(case, dt=float(_round_array_to_float32(case.dt))),
            "the rate is": lambda case: replace(
                case, dt=1 / float(_round_array_to_float32(1 / case.dt))
            ),
        },
    )
    yield (
        "the system's numbers are",
        replace(
            nominal,
            system=systems.scale_gain(
                systems.scale_frequency(nominal.system, _NONROUND_FACTOR), _NONROUND_FACTOR
            ),
        ),
        {
            "the system's numbers are": lambda case: replace(
                case,
                system=systems.to_lists([_round_array_to_float32(part) for part in case.system]),
            )
        },
    )


def find_rounded_input(subject: MethodUnderTest, form: str) -> str:
    """Name the input that is rounded. The caller has verified the nominal case."""
    nominal = make_nominal_case(subject, form)
    for description, nonround, roundings in _generate_rounding_trials(nominal):
        if (mismatch := find_mismatch(subject, nonround)) and mismatch.error < MAX_ROUNDING_ERROR:
            for name, rounding in roundings.items() if subject.precision != FLOAT32 else ():
                if _matches_other_case(subject, nonround, rounding(nonround)):
                    return f"{name} rounded to float32"
            return f"{description} rounded"
    return ""


def is_result_correct(subject: MethodUnderTest, case: Case, returned: System | None = None) -> bool:
    extra_tolerance = (
        compute_formula_tolerance(subject, case) if subject.family else ExtraTolerance()
    )
    with suppress(OutOfScope, Violation):
        verify_case_response(subject, case, extra_tolerance, returned)
        return True
    return False


def has_negated_feedback(subject: MethodUnderTest, case: Case) -> bool:
    """Whether second-order sections are correct with the opposite signs of a1 and a2."""
    probe = case if subject.family else make_nominal_case(subject, systems.get_form(case.system))
    sections = np.multiply(subject.call_raw(probe)[0], [1, 1, 1, 1, -1, -1]).tolist()
    negated = systems.multiply_sections(sections)
    return is_result_correct(subject, probe, negated) and not is_result_correct(subject, probe)


def has_other_convention(subject: MethodUnderTest, case: Case) -> bool:
    """Whether the results are correct when their polynomials are read in the other convention."""
    other = replace(subject, convention="z" if subject.convention == "lfilter" else "lfilter")
    nominal = case if subject.family else make_nominal_case(subject, systems.get_form(case.system))
    for probe in (nominal, case):
        with suppress(OutOfScope, Violation):
            result = replace(subject, convention="z").call(probe)
            if systems.get_form(result) == "tf" and len(result[0]) != len(result[1]):
                # A denominator in powers of 1/z would not end with a zero, so this is a real delay.
                is_delayed = len(result[1]) > len(result[0]) and not result[1][-1]
                if (
                    not is_delayed
                    and is_result_correct(other, probe)
                    and not is_result_correct(subject, probe)
                ):
                    return True
    return False
