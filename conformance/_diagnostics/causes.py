"""The cause of a failure, as a phrase by which the report groups failures."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from math import isfinite, log10

import numpy as np

from conformance._cases.generators import FLOAT32
from conformance._cases.systems import Case, get_form, get_order, scale_period
from conformance._checks.accuracy import SIZE_CHECKS
from conformance._checks.base import Check, Failure, make_nominal_case
from conformance._checks.noise import make_typical_noise_cases
from conformance._checks.purity import SHARED_RESULT_CAUSE, STALE_CACHE_CAUSE, STATEFUL_CAUSE
from conformance._checks.registry import CHECKS
from conformance._checks.subject import MethodUnderTest
from conformance._diagnostics.conditions import (
    MAX_ROUNDING_ERROR,
    diagnose_large_system,
    diagnose_nonfinite,
    find_failing_property,
    find_failure_condition,
    find_rounded_input,
    has_negated_feedback,
    has_other_convention,
    is_result_correct,
)
from conformance._diagnostics.identification import describe_identification, diagnose_samples
from conformance._diagnostics.matrices import diagnose_matrices
from conformance._diagnostics.mismatches import (
    FLOAT32_HINT,
    Mismatch,
    describe_wrong_part,
    describe_wrong_values,
    diagnose_formula,
    find_matching_fault,
    find_mismatch,
    generate_common_faults,
    generate_fitted_faults,
)
from conformance._reference.channels import get_plants
from conformance._utils.exceptions import OutOfScope, Violation

_CAUSES_BY_KIND = {
    "mended": "a known failure is fixed",
    "hung": "the target hangs",
    "broken": "the target crashes, or violates the protocol",
    "refused": "the target refuses valid input; to decline a case, raise conformance.Unsupported "
    'or reply "unsupported", and to exclude a form, pass --forms',
    "unusable": "the result is not a usable system",
}
_CAUSES_BY_CHECK = {
    "no_state": STATEFUL_CAUSE,
    "no_mutation": "the target modifies arrays that belong to its caller",
    "drift": "the outputs differ from the baseline",
    "order": "the result has more poles than it needs",
    "d2c": "the continuous result does not discretize to the discrete system",
    "d2c_negative_poles": "wrong for a discrete pole on the negative real axis or at z = 0; if no "
    "real continuous system has that pole, raise an error",
    "noise_covariance": "Qd is not the exact covariance",
    "noise_stiff": "Qd is wrong for a stiff A; Van Loan's exponential contains e^(−AT), so "
    "apply it to a short step and double that",
    "noise_singular": "Qd is wrong if A or its Lyapunov equation is singular, or A is unstable",
    "complex_matrices": "the imaginary part of a complex matrix is discarded or mishandled",
    "round_trip": "the inverse conversion does not return the system",
}
_CAUSES_BY_EDGE_CHECK = {
    "slow_roots": "wrong for poles or zeros at or very near s = 0",
    "fast_roots": "wrong for poles or zeros that are fast for the sampling rate",
    "close_roots": "wrong when a pole is very near a zero or another pole",
    "singular_roots": "wrong for roots that the method maps to or near z = ∞ or z = 0",
    "extreme_scales": "wrong for a very small or very large period or gain",
    "degenerate": "wrong for a static gain, or for a system with a zero part",
    "improper": "wrong for improper systems",
}
_CAUSES_BY_CONVENTION = {
    "z": "the result is in powers of 1/z, as lfilter expects; pass --convention lfilter",
    "lfilter": "the result is advanced by one sample, or is in powers of z; in that case omit "
    "--convention lfilter",
    "sos": "a1 and a2 are negated, as CMSIS-DSP stores them; sosfilt needs the denominator "
    "1 + a1/z + a2/z²",
}
_CAUSES_BY_REASON = {
    "period": "the result's period differs from the dt that was passed",
    "nonfinite": "the result contains NaN or infinity",
    "sections": "the result looks like second-order sections; pass --convention sos",
    "equivalent": "the result is an equivalent system, but its numbers differ from the baseline",
}
_MAX_PRINTED_ORDER = 8
_FLOAT32_ERROR_RANGE = (1e-9, 1e-5)


def _find_general_fault(subject: MethodUnderTest, nominal: Mismatch) -> str:
    faults = generate_common_faults(subject, nominal), generate_fitted_faults(subject, nominal)
    if fault := find_matching_fault(subject, nominal, chain(*faults)):
        return fault
    low, high = _FLOAT32_ERROR_RANGE
    if low < nominal.error < high and subject.precision != FLOAT32:
        digits = int(-log10(nominal.error))
        return f"only {digits} digits are correct; {FLOAT32_HINT}"
    return ""


def _describe_nominal_fault(subject: MethodUnderTest, nominal: Mismatch) -> str:
    matrices = diagnose_matrices(subject, nominal.case)
    if matrices is None:
        return describe_wrong_part(nominal)
    if "A" in matrices.names:
        return matrices.summary
    return f"the poles are correct, and {matrices.summary}"


def _generate_mismatches(subject: MethodUnderTest, check: Check, case: Case) -> Iterator[Mismatch]:
    """Yield the mismatches among all calls that the check makes for this case."""
    call_log: list[Case] = []
    with suppress(Violation):
        check.verify(replace(subject, call_log=call_log), case)
    for logged_case in call_log:
        if mismatch := find_mismatch(subject, logged_case):
            yield mismatch


def _find_conditional_fault(subject: MethodUnderTest, mismatch: Mismatch) -> str:
    with suppress(OutOfScope):
        # Prefer a period that is not a round number.
        mismatch = find_mismatch(subject, scale_period(mismatch.case, 0.9375)) or mismatch
    return (
        find_matching_fault(subject, mismatch, generate_common_faults(subject, mismatch))
        or find_failing_property(subject, mismatch.case, mismatch.channel.plant)
        or find_failure_condition(subject, mismatch)
        or find_matching_fault(subject, mismatch, generate_fitted_faults(subject, mismatch))
    )


def _diagnose_edge_case(subject: MethodUnderTest, check: Check, case: Case) -> str:
    if check.name in _CAUSES_BY_EDGE_CHECK:
        plant = get_plants(case)[0]
        cause = find_failing_property(subject, case, plant) if plant.is_proper else ""
        return cause or _CAUSES_BY_EDGE_CHECK[check.name]
    return f"wrong for extreme values of {', '.join(case.options)}"


def _diagnose_numerical_error(subject: MethodUnderTest, check: Check, failure: Failure) -> str:
    # A shrunk case is too simple to distinguish faults: T may be 2, or two methods may agree on it.
    case, nominal, rounding_cause = failure.case, None, ""
    with suppress(OutOfScope):
        nominal = find_mismatch(subject, make_nominal_case(subject, get_form(case.system)))
        rounding_cause = "" if nominal else find_rounded_input(subject, get_form(case.system))
    if nominal and (fault := _find_general_fault(subject, nominal)):
        return fault
    if nominal and not nominal.is_rounding:
        # A fault that does not explain the nominal case could fit another case only by chance.
        return _describe_nominal_fault(subject, nominal)
    if rounding_cause and _is_explained_by_rounding(subject, check, failure):
        return rounding_cause
    if check in SIZE_CHECKS:
        return "" if nominal else diagnose_large_system(subject, check, case)
    if check.group == "edges":
        return _diagnose_edge_case(subject, check, case)
    mismatch = next(_generate_mismatches(subject, check, case), None)
    return _find_conditional_fault(subject, mismatch) if mismatch else ""


def _is_explained_by_rounding(subject: MethodUnderTest, check: Check, failure: Failure) -> bool:
    """Whether the error is small enough to come from rounded input, and not from a second fault."""
    if isfinite(failure.size):
        return failure.size < MAX_ROUNDING_ERROR or check.name == "extreme_scales"
    return all(
        mismatch.error < MAX_ROUNDING_ERROR
        for mismatch in _generate_mismatches(subject, check, failure.case)
    )


def _diagnose_by_kind(subject: MethodUnderTest, failure: Failure) -> str:
    if failure.reason == "form":
        function = subject.capabilities.function
        hint = "; see --signature and --forms" if function and not function.has_signature else ""
        return f"the result is not in the form of the system{hint}"
    return _CAUSES_BY_REASON.get(failure.reason) or _CAUSES_BY_KIND.get(failure.kind, "")


def _returns_discrete_system(subject: MethodUnderTest) -> bool:
    return subject.operation == "c2d" and subject.convention != "samples"


def _diagnose_drift(subject: MethodUnderTest, failure: Failure) -> str:
    """If the stored output was correct and the new one is not, diagnose it as a wrong result."""
    case, recorded = failure.case, failure.case.extra["recorded"]
    if recorded is None or failure.reason == "equivalent":
        return _CAUSES_BY_REASON.get(failure.reason, "")
    try:
        subject.call(case)
    except Violation as error:
        return _diagnose_by_kind(subject, Failure.from_violation(case, error))
    if not _returns_discrete_system(subject):
        return ""
    recorded = subject.expand_sections(tuple(recorded))
    if is_result_correct(subject, case, recorded) and not is_result_correct(subject, case):
        return diagnose_failure(subject, CHECKS["response"], failure)
    return ""


def _dispatch_diagnosis(subject: MethodUnderTest, check: Check, failure: Failure) -> str:
    if check.name == "drift":
        return _diagnose_drift(subject, failure)
    if check.name == "stale_cache":
        return SHARED_RESULT_CAUSE if failure.reason == "aliasing" else STALE_CACHE_CAUSE
    if check.group == "noise" and failure.kind == "wrong":
        try:
            check.verify(subject, make_typical_noise_cases()[0])
        except Violation:
            return _CAUSES_BY_CHECK["noise_covariance"]
    if check.group in ("inverse", "noise") and failure.reason == "nonfinite":
        return _CAUSES_BY_CHECK[check.name]
    if subject.convention == "samples" and (failure.kind, check.name) != ("wrong", "no_state"):
        return _diagnose_by_kind(subject, failure) or diagnose_samples(subject, failure.case)
    uses_reference = check.group not in ("inputs", "purity", "inverse", "noise")
    if uses_reference and failure.kind in ("wrong", "unusable"):
        is_misread = has_negated_feedback if subject.convention == "sos" else has_other_convention
        with suppress(OutOfScope, Violation):
            if is_misread(subject, failure.case):
                return _CAUSES_BY_CONVENTION[subject.convention]
    if uses_reference and failure.reason == "nonfinite":
        return diagnose_nonfinite(subject, failure.case)
    if cause := _diagnose_by_kind(subject, failure):
        return cause
    if check.group == "inputs" and check.name not in _CAUSES_BY_CHECK:
        return f"the result changes with {failure.case.extra['passed as']}"
    if check.name in _CAUSES_BY_CHECK:
        return _CAUSES_BY_CHECK[check.name]
    if subject.family:
        return diagnose_formula(subject, failure.case)
    return _diagnose_numerical_error(subject, check, failure)


def diagnose_failure(subject: MethodUnderTest, check: Check, failure: Failure) -> str:
    """Return the cause of the failure, or "" if none is found."""
    is_crash = failure.kind in ("hung", "broken")
    if failure.kind == "mended" or (is_crash and check.group != "refusal"):
        return _CAUSES_BY_KIND[failure.kind]
    if check.group == "refusal":
        return "bad input is not refused"
    cause = ""
    with suppress(OutOfScope, Violation, ArithmeticError), np.errstate(all="ignore"):
        cause = _dispatch_diagnosis(subject, check, failure)
    return cause or _CAUSES_BY_CHECK.get(check.name, "")


def format_failure_message(subject: MethodUnderTest, check: Check, failure: Failure) -> str:
    """Return the failure's message, with the wrong matrices, poles or coefficients if possible."""
    is_numerical = failure.kind == Violation.kind and isfinite(failure.size)
    if not is_numerical or check.group in ("inverse", "noise"):
        return failure.message
    if subject.convention == "samples":
        return failure.message + describe_identification(subject, failure.case)
    if subject.convention != "sos" and (matrices := diagnose_matrices(subject, failure.case)):
        return f"{matrices.summary}, and so is the frequency response: {matrices.details}"
    with suppress(OutOfScope, Violation, ArithmeticError), np.errstate(all="ignore"):
        is_small = get_order(failure.case.system) <= _MAX_PRINTED_ORDER
        if is_small and (mismatch := find_mismatch(subject, failure.case)):
            return f"{failure.message}; {describe_wrong_values(mismatch)}"
    return failure.message
