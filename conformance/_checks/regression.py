"""Comparison with a baseline: known failures, and drift of the stored outputs.

A known failure exempts only its own case, up to its recorded error. The magnitude of a rounding
error depends on the machine, so such a failure is recorded as noisy, and may grow by a larger
factor. Drift is a difference between the target's results and those stored in the baseline.

A failure is noisy if its error changes when the period changes by a relative 1e-7. A systematic
error may grow by 25%. A noisy one may grow tenfold or disappear, and other cases of the same check
may exceed their tolerance by a factor of up to 30. The tolerance for drift is ten times the
method's accuracy, or 1e-6 for an iterative method.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, product
from math import isclose, isfinite, pi
from typing import Any

import numpy as np

from conformance._cases.family import make_family_case
from conformance._cases.fixed_systems import make_dense_system, make_filter
from conformance._cases.systems import (
    PART_NAMES,
    Case,
    System,
    convert_form,
    get_form,
    get_order,
    is_finite,
    scale_frequency,
    scale_period,
)
from conformance._checks.base import Check, Failure, FailureSearch, make_case, to_seconds
from conformance._checks.comparison import find_changed_part, find_difference, get_noise_rtol
from conformance._checks.formulas import make_typical_cases
from conformance._checks.inverse import discretize_case
from conformance._checks.noise import make_typical_noise_cases
from conformance._checks.samples import attach_baseline_signal, compute_expected_output
from conformance._checks.subject import MethodUnderTest
from conformance._reference.spec import Trait
from conformance._utils.exceptions import OutOfScope, Violation
from conformance._utils.text import shorten

_MAX_SYSTEMATIC_GROWTH, _MAX_NOISY_GROWTH = 1.25, 10
# In tolerances. If rounding makes some cases of a check fail, others pass only narrowly or by
# chance, so they may exceed their tolerance by this factor.
_MAX_NOISE_EXCESS = 30
_NEARBY_PERIOD_COUNT = 6  # an error in the last one or two bits often repeats by chance
_LAW_NEARBY_PERIOD_COUNT = 3  # the two results of a law often have the same rounding errors
_FIXED_FAILURE_MESSAGE = "a known failure now passes; record the baseline again"

# Well conditioned, so that a change in the output is a change in the target.
_TYPICAL_SYSTEM: System = ([-4.0], [complex(-0.5, 1.5), complex(-0.5, -1.5)], 2.5)
_SYSTEMS_BY_KIND: dict[str, System] = {
    "stable": ([], [-1.0], 1.0),
    "biproper": ([-0.6, -2.4], [-1.0, -3.0], -3.0),
    "integrating": ([-1.25], [0.0, -2.0, -0.5], 3.0),
    "unstable": ([0.9], [0.5, -2.0], 1.0),
    "stiff": ([], [-1.0, -20.0], 20.0),
    "undamped": ([0.0], [1.5j, -1.5j], 1.0),
    "repeated": ([-4.0], [-2.0, -2.0], 1.0),
}
_MIMO_SYSTEM: System = (
    [[-1.0, 2.0], [-0.5, -1.5]],
    [[1.0, 0.4], [-0.7, 1.9]],
    [[1.0, 0.5], [-1.3, 1.0]],
    [[0.0, 0.0], [0.0, 0.0]],
)
_FEEDTHROUGH = [[0.4, 1.0], [-0.7, 0.0]]
_DRIFT_PERIOD, _OTHER_PERIODS = 0.35, (0.1, 1.25)
_DRIFT_RATES = (1 / 128, 128.0)
_FIXED_ORDERS = range(3, 9)

type RecordedOutputs = list[tuple[Case, System | None]]


def make_case_key(value: Any) -> Any:
    """Return a key for a case that ignores the last bits of its numbers.

    The factor π keeps round numbers away from the points where rounding to 8 digits is a tie.
    """
    if isinstance(value, Case):
        value = vars(value)
    if isinstance(value, dict):
        return tuple((name, make_case_key(item)) for name, item in sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(make_case_key, value))
    if isinstance(value, int | float | complex):
        return f"{value.real * pi + 0:.8g} {value.imag * pi + 0:.8g}"
    return value


def _perturb_period(subject: MethodUnderTest, case: Case, factor: float) -> Case:
    if subject.family is None:
        return scale_period(case, factor)
    name, power = ("dt", 1) if "dt" in (parameters := case.extra["parameters"]) else ("fs", -1)
    with suppress(OutOfScope):
        nearby = make_family_case(
            subject.family, {**parameters, name: parameters[name] * factor**power}
        )
        return replace(nearby, extra={**case.extra, **nearby.extra})
    return case


def _evaluate_nearby_periods(
    search: FailureSearch, case: Case, sign: int, count: int
) -> Iterator[Failure | None]:
    """Check the case at slightly different periods, at which all rounding errors are different."""
    step = sign * search.subject.precision.resolution / 10
    for k in range(1, count + 1):
        yield search.evaluate(_perturb_period(search.subject, case, 1 + k * step), is_counted=False)


def _measure_noisy_failure(search: FailureSearch, case: Case) -> Failure | None:
    """Return the worst failure at this period and nearby ones, since one may pass by chance."""
    count = _LAW_NEARBY_PERIOD_COUNT if search.check.group == "laws" else 1
    nearby = [
        entry for sign in (1, -1) for entry in _evaluate_nearby_periods(search, case, sign, count)
    ]
    verdicts = [search.evaluate(case), *nearby]
    if not (failures := [entry for entry in verdicts if entry and entry.kind == Violation.kind]):
        return None
    excess, size = max(entry.excess for entry in failures), max(entry.size for entry in failures)
    return replace(failures[0], case=case, excess=excess, size=size, noisy=True)


def _is_systematic(search: FailureSearch, failure: Failure, count: int) -> bool:
    """Whether the error is the same at slightly longer periods, or at slightly shorter ones.

    One side is enough, because a fault may begin at exactly this period.
    """
    return failure.kind != Violation.kind or any(
        all(
            nearby and isclose(nearby.size, failure.size, rel_tol=0.01)
            for nearby in _evaluate_nearby_periods(search, failure.case, sign, count)
        )
        for sign in (1, -1)
    )


def find_all_failures(search: FailureSearch, cases: Iterable[Case]) -> list[Failure]:
    verdicts = [
        (case, search.evaluate(case)) for case in {make_case_key(c): c for c in cases}.values()
    ]
    failures = [failure for _, failure in verdicts if failure]
    if search.check.group == "papers":  # a published result is valid for one period only
        return [replace(entry, noisy=isfinite(entry.size)) for entry in failures]
    if search.check.group in ("refusal", "purity", "inputs"):
        return failures
    # A law compares two results, whose errors may happen to cancel in every case.
    if search.check.group != "laws" and all(_is_systematic(search, entry, 1) for entry in failures):
        return failures
    measured = (
        failure
        if failure and _is_systematic(search, failure, _NEARBY_PERIOD_COUNT)
        else _measure_noisy_failure(search, case)
        for case, failure in verdicts
    )
    return [failure for failure in measured if failure]


def _describe_regression(current: Failure, old: Failure | None, noisy: bool) -> str:
    if noisy and current.excess < _MAX_NOISE_EXCESS and (old is None or old.noisy):
        return ""
    if old is None:
        return "the baseline does not list this case"
    if old.kind != current.kind or (isfinite(old.size) != isfinite(current.size) and not old.noisy):
        return "the recorded failure is of a different kind"
    if current.size > old.size * (_MAX_NOISY_GROWTH if old.noisy else _MAX_SYSTEMATIC_GROWTH):
        return f"the error is {current.size / old.size:.3g} times the recorded one"
    # `size` does not show an error in small values. `excess` does, but it is only an estimate.
    if current.excess > old.excess * _MAX_NOISE_EXCESS:
        return f"the error is about {current.excess / old.excess:.1g} times the recorded one"
    return ""


def find_first_change(
    search: FailureSearch, cases: Iterable[Case], known: Sequence[Failure]
) -> Failure | None:
    """Return a failure that is new, worse or fixed.

    It is not shrunk, because shrinking could end at a known fault.
    """
    recorded = {make_case_key(old.case): old for old in known}
    noisy = any(old.noisy for old in known)
    unlisted = [case for case in cases if make_case_key(case) not in recorded]
    for case in (*(old.case for old in known), *unlisted):
        current, entry = search.evaluate(case), recorded.get(make_case_key(case))
        if current and (regression := _describe_regression(current, entry, noisy)):
            return replace(current, regression=regression)
    fixed = [old for old in known if not search.evaluate(old.case)]
    if len(fixed) < len(known):
        fixed = [old for old in fixed if not old.noisy]
    significant = (old for old in fixed if not old.noisy or old.excess > _MAX_NOISE_EXCESS)
    return next(map(make_fixed_failure, significant), None)


def _is_unchanged(current: Failure, old: Failure) -> bool:
    """Whether each of the two failures, if recorded, would exempt the other."""
    noisy = current.noisy or old.noisy
    first, second = replace(current, noisy=noisy), replace(old, noisy=noisy)
    return not (
        _describe_regression(first, second, noisy) or _describe_regression(second, first, noisy)
    )


def merge_known_failures(current: Sequence[Failure], known: Sequence[Failure]) -> list[Failure]:
    """Return the failures to record, with the old entry for each that is within tolerance."""
    new = {make_case_key(entry.case): entry for entry in current}
    old = {make_case_key(entry.case): entry for entry in known}

    def is_intermittent(failure: Failure, others: Iterable[Failure]) -> bool:
        """Whether a run accepts this failure both when it is listed and when it is not."""
        return (
            failure.noisy
            and failure.excess < _MAX_NOISE_EXCESS
            and any(entry.noisy for entry in others)
        )

    retained = [
        (entry if _is_unchanged(new[key], entry) else new[key]) if key in new else entry
        for key, entry in old.items()
        if key in new or is_intermittent(entry, current)
    ]
    added = [entry for key, entry in new.items() if key not in old]
    return retained + [entry for entry in added if not is_intermittent(entry, retained)]


def make_fixed_failure(old: Failure) -> Failure:
    return Failure(old.case, _FIXED_FAILURE_MESSAGE, kind="mended")


def make_basic_drift_cases(subject: MethodUnderTest) -> list[Case]:
    """Return a fixed list, so that two recordings differ only where the target does.

    A baseline of version 1 contains only these, so they also show whether entries were deleted.
    """
    forms, (low, high) = subject.capabilities.forms, subject.spec.orders
    kinds = set(subject.spec.kinds)
    if subject.has(Trait.NEEDS_STRICTLY_PROPER):
        kinds.discard("biproper")
    plants = [
        _TYPICAL_SYSTEM,
        *(plant for kind, plant in _SYSTEMS_BY_KIND.items() if kind in kinds),
    ]
    systems = [
        convert_form(p, form) for p in plants if low <= get_order(p) <= high for form in forms
    ]
    if "ss" in forms:
        systems.append(_MIMO_SYSTEM)
        if "biproper" in kinds:
            systems.append((*_MIMO_SYSTEM[:3], _FEEDTHROUGH))
    first, *others = subject.list_options(2)
    others += [{**first, "delay": 1.4}] if subject.accepts("delay") else []
    pairs = [(system, subject.list_options(get_order(system))[0]) for system in systems]
    pairs += [(systems[0], options) for options in others if options != first]
    cases = [
        Case(system, _DRIFT_PERIOD, to_seconds(options, _DRIFT_PERIOD)) for system, options in pairs
    ]
    return cases + [Case(systems[0], dt, to_seconds(first, dt)) for dt in _OTHER_PERIODS]


def _make_drift_cases(subject: MethodUnderTest) -> list[Case]:
    """Return the basic cases, and cases with other time scales and more inputs and outputs."""
    forms, strictly_proper = subject.capabilities.forms, subject.has(Trait.NEEDS_STRICTLY_PROPER)
    cases = make_basic_drift_cases(subject)
    for form, rate in product(forms, _DRIFT_RATES):
        system = convert_form(scale_frequency(_TYPICAL_SYSTEM, rate), form)
        cases.append(make_case(subject, system, _DRIFT_PERIOD / rate))
    if "ss" in forms and not subject.has(Trait.ITERATIVE):
        system = make_dense_system(2, 3, 3, not strictly_proper)
        cases.append(make_case(subject, system, _DRIFT_PERIOD))
    return cases


def _generate_fallback_cases(subject: MethodUnderTest) -> Iterator[Case]:
    """Yield cases for a target of one fixed size, which may decline all the others."""
    low, high = subject.spec.orders
    for order, form in product(_FIXED_ORDERS, subject.capabilities.forms):
        if low <= order <= high:
            yield make_case(subject, convert_form(make_filter(order, 1), form), _DRIFT_PERIOD)


def _list_case_groups(
    subject: MethodUnderTest, make_cases: Callable[[MethodUnderTest], list[Case]]
) -> list[Iterable[Case]]:
    """Return the cases to store, and others for a target that gives no result for those."""
    if subject.operation == "noise_covariance":
        return [make_typical_noise_cases()]
    groups: list[Iterable[Case]] = (
        [make_typical_cases(subject)]
        if subject.family
        else [make_cases(subject), _generate_fallback_cases(subject)]
    )
    return [adapt_cases(subject, cases) for cases in groups]


def adapt_cases(subject: MethodUnderTest, cases: Iterable[Case]) -> Iterator[Case]:
    """Yield cases of a conversion as cases for `subject`, which may take samples or invert."""
    for case in cases:
        with suppress(OutOfScope):
            if subject.operation == "d2c":
                yield discretize_case(subject, case)
            else:
                yield attach_baseline_signal(case) if subject.convention == "samples" else case


def _try_convert(subject: MethodUnderTest, case: Case) -> System | str:
    """Return the target's result, or the reason why there is no usable one."""
    try:
        result = subject.call_raw(case)
    except Violation as error:
        return str(error)
    return result if is_finite(result) else "the result is not finite"


def find_unusable_error(subject: MethodUnderTest) -> Violation | None:
    """Return the first error if the target has no usable result for any basic case."""
    errors = []
    for case in chain(*_list_case_groups(subject, make_basic_drift_cases)):
        try:
            result = subject.call(case)
            if get_form(result) == "array" or subject.operation == "d2c":
                numbers = result if is_finite(result) else ()
            else:
                numbers = tuple(h.num for h in subject.parse_channels(result, case.system))
        except OutOfScope as error:
            errors.append(Violation(str(error) or "it declines the case"))
        except Violation as error:
            errors.append(error)
        else:
            if any(map(np.any, numbers)):
                return None
            errors.append(
                Violation("the result is zero" if numbers else "the result is not finite")
            )
    return errors[0]


def _get_drift_rtol(subject: MethodUnderTest, case: Case) -> float:
    """Return the allowed change of a result. Output samples accumulate rounding errors."""
    if subject.convention != "samples":
        return get_noise_rtol(subject)
    expected = compute_expected_output(subject, case)
    peak = abs(expected.values).max() or 1
    return max(get_noise_rtol(subject), float(2 * expected.tolerances.max() / peak))


def record_outputs(subject: MethodUnderTest, stored: RecordedOutputs) -> RecordedOutputs:
    """Return the outputs to record. A `stored` one that has not drifted is kept as it is."""
    old = {make_case_key(case): (case, output) for case, output in stored}
    entries: list[tuple[Case, System | None]] = []
    for cases in _list_case_groups(subject, _make_drift_cases):
        for case in cases:
            with suppress(OutOfScope):
                result = _try_convert(subject, case)
                entry = old.get(make_case_key(case), (case, None))
                if isinstance(result, str):
                    entries.append((entry[0], None))
                elif entry[1] and not find_changed_part(
                    entry[1], result, _get_drift_rtol(subject, case)
                ):
                    entries.append(entry)
                else:
                    entries.append((entry[0], result))
        if any(output for _, output in entries):
            break
    return entries


def attach_recorded_output(case: Case, recorded: System | None) -> Case:
    return replace(case, extra={**case.extra, "recorded": recorded and list(recorded)})


def _verify_no_drift(subject: MethodUnderTest, case: Case) -> bool:
    recorded = case.extra["recorded"]
    try:
        result = _try_convert(subject, case)
    except OutOfScope as reason:
        result = str(reason)
    if isinstance(result, str):
        if recorded is not None:
            raise Violation(f"a result is recorded, and now there is none: {result}")
        return True
    if recorded is None:
        raise Violation(f"no result is recorded, and now there is one: {shorten(result)}")
    recorded, rtol = tuple(recorded), _get_drift_rtol(subject, case)
    if not (name := find_changed_part(recorded, result, rtol)):
        return True
    index = PART_NAMES[get_form(result)].index(name)
    label = subject.make_request(case).result_key if get_form(result) == "array" else name
    message = f"{label} has drifted from {shorten(recorded[index])} to {shorten(result[index])}"
    if find_difference(subject.expand_sections(recorded), subject.expand_sections(result), rtol):
        raise Violation(message)
    if subject.allows_equivalent:
        return True
    raise Violation(
        f"{message}; the system is equivalent, but code that uses its states or coefficients will "
        "break. To accept equivalent results, pass --allow-equivalent",
        reason="equivalent",
    )


DRIFT_CHECK = Check("drift", "baseline", lambda subject: [], _verify_no_drift)
