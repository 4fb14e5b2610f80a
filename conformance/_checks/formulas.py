"""The checks of a target that computes coefficients from the parameters of a family.

A formula has one structure for all values, so at Kd = 0 a correct result may have a common factor.
The frequency response is therefore compared, and not the coefficients or the order.

`response` uses up to 64 corners of the parameter ranges, and about 130 interior points.
`special_values` sets each parameter to 0, ±1, 1/2 and 2, if its range contains them. `no_state`
repeats a call after other calls.
"""

from functools import partial
from math import prod

from conformance._cases.family import (
    draw_family_case,
    make_corner_cases,
    make_interior_cases,
    make_special_cases,
)
from conformance._cases.systems import Case
from conformance._checks.accuracy import verify_case_response
from conformance._checks.base import CaseSources, Check, Verifier
from conformance._checks.comparison import find_difference, get_noise_rtol, get_usable_result
from conformance._checks.purity import STATEFUL_CAUSE
from conformance._checks.subject import ExtraTolerance, MethodUnderTest
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import estimate_roots
from conformance._utils.exceptions import Violation
from conformance._utils.text import shorten

_FORMULA_ROUNDING_COUNT = 4


def make_typical_cases(subject: MethodUnderTest, count: int = 12) -> list[Case]:
    assert subject.family
    return make_interior_cases(subject.family, subject.precision, count)


def compute_dc_condition(case: Case) -> float:
    """Return how much the poles other than integrators amplify rounding errors at z = 1."""
    den = to_rationals(case.system)[0].normalize_time(case.dt).den
    return prod(max(1, 1 / abs(pole)) for pole in estimate_roots(den) if pole)


def compute_formula_tolerance(subject: MethodUnderTest, case: Case) -> ExtraTolerance:
    """Allow the numerator the relative error that rounding the denominator causes at z = 1.

    Formulas such as b = 1 − a and b = (1 − cos ωT)/2 have that error, which keeps their DC gain
    consistent with the rounded poles.
    """
    condition = compute_dc_condition(case)
    precision = subject.precision
    return ExtraTolerance(
        numerator=min(
            _FORMULA_ROUNDING_COUNT * precision.epsilon * condition, precision.resolution / 100
        ),
        options=True,
    )


def name_parameters_on_failure(verify: Verifier) -> Verifier:
    """Start the message of a failure with the values of the family's parameters, if any."""

    def verify_with_values(subject: MethodUnderTest, case: Case) -> bool:
        try:
            return verify(subject, case)
        except Violation as error:
            values = [f"{name}={x:.6g}" for name, x in case.extra.get("parameters", {}).items()]
            raise error.add_prefix(f"at {', '.join(values)}: " if values else "") from None

    return verify_with_values


@name_parameters_on_failure
def _verify_formula(subject: MethodUnderTest, case: Case) -> bool:
    return verify_case_response(subject, case, compute_formula_tolerance(subject, case))


def make_formula_sources(subject: MethodUnderTest) -> CaseSources:
    assert subject.family
    interior_cases = make_typical_cases(subject)
    generator = partial(draw_family_case, subject.family, subject.precision, interior_cases[0])
    return [*interior_cases, *make_corner_cases(subject.family, subject.precision), generator]


def make_special_value_cases(subject: MethodUnderTest) -> list[Case]:
    assert subject.family
    return make_special_cases(subject.family, subject.precision)


def verify_repeatable(subject: MethodUnderTest, case: Case, others: list[Case]) -> bool:
    """Require the same result for `case` after a call for each of the `others`."""
    first = get_usable_result(subject, case)
    for other in others:
        get_usable_result(subject, other)
        later = get_usable_result(subject, case)
        if find_difference(first, later, get_noise_rtol(subject)):
            raise Violation(
                f"{STATEFUL_CAUSE}: a case gave {shorten(first)}, and later {shorten(later)}"
            )
    return True


FORMULA_CHECKS = (
    Check("response", "reference", make_formula_sources, _verify_formula, example_count=120),
    Check("special_values", "edges", make_special_value_cases, _verify_formula),
    Check(
        "no_state",
        "purity",
        lambda subject: make_typical_cases(subject, 1),
        lambda subject, case: verify_repeatable(subject, case, make_typical_cases(subject, 4)),
    ),
)
