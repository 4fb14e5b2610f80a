"""A conversion must not modify its arguments, keep state, or return stale cached results.

Each cache trial makes one call, and then a second that a faulty cache would confuse with the first.
The expected result of the second call comes from a perturbed copy of its problem, in which every
number is changed by about 1e-6, so that it cannot be in the cache.

In `stale_cache`, these second calls detect these faults:

- One part differs, possibly with the same sum, norm, eigenvalues or hash: an incomplete key.
- The same arrays, modified in place: a key such as id(A).
- Numbers that differ by 300 times the accuracy: a rounded key.
- The same problem after the caller modified the first result: a cache that returns no copies.
- The same problem after 130 others: wrong eviction.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from conformance._cases.fixed_systems import make_dense_system, make_filter
from conformance._cases.generators import Chooser
from conformance._cases.systems import (
    PART_NAMES,
    Case,
    System,
    convert_form,
    get_form,
    scale_frequency,
    scale_gain,
    scale_period,
    to_lists,
)
from conformance._checks.accuracy import verify_case_response
from conformance._checks.base import (
    CaseSources,
    Check,
    make_case,
    make_generators,
    make_nominal_case,
    map_generators,
    to_seconds,
)
from conformance._checks.comparison import find_difference, get_noise_rtol, get_usable_result
from conformance._checks.subject import MethodUnderTest
from conformance._reference.spec import Trait
from conformance._targets.protocol import Operation
from conformance._utils.exceptions import OutOfScope, Violation
from conformance._utils.text import shorten

STATEFUL_CAUSE = "the target keeps state between calls"
# Perturbed copies of a case are distinct even in float32, and their results differ by far less than
# the tolerance.
_COPY_STEP, COPY_RTOL = 2.0**-21, 2e-3

STALE_CACHE_CAUSE = "the target returns stale results from a cache"
SHARED_RESULT_CAUSE = "the target keeps references to arrays that its caller may modify"

# Each has an entry −1, since hash(−1.0) equals hash(−2.0) in Python.
_CACHE_SYSTEMS: list[System] = [
    ([-1.0, 2.625], [1.0, 1.375, 2.125]),
    ([-2.625], [-1.0, -1.375], 1.625),
    ([[-1.0, 1.375], [-0.625, -0.875]], [[1.125], [0.375]], [[0.75, -1.25]], [[0.5]]),
]
_CACHE_PERIOD = 0.34375
_CACHE_NONROUND_FACTOR = 0.9173648177667
# A key that is rounded to fixed decimal places loses small numbers: a short period, or slow poles.
_CACHE_RATES = (1.0, 2.0**20, 2.0**-20)
_MIN_CHANGE_FACTOR = 300  # times the accuracy: the smallest change that must affect the result
_EVICTION_CALL_COUNT = 130
_FIRST_COPY_INDEX = 100  # the check no_state uses the copies with lower numbers

type _Mutation = Callable[[Any], Any]


def _verify_no_mutation(subject: MethodUnderTest, case: Case) -> bool:
    get_usable_result(subject, case)
    try:
        subject.call(case, operation="watch")
    except Violation as error:
        if error.reason != "mutation":
            raise OutOfScope(str(error)) from None
        raise Violation(str(error)) from None
    return True


def _make_mutation_sources(subject: MethodUnderTest) -> CaseSources:
    def add_delays(case: Case, choose: Chooser) -> Case:
        if get_form(case.system) != "ss" or not subject.accepts("delay") or choose((True, False)):
            return case
        delays = [case.dt * (k + 1) for k in range(len(case.system[3][0]))]
        return replace(case, options={**case.options, "delay": delays})

    shares_memory = subject.capabilities.function is not None
    return [
        *map_generators(
            make_generators(subject, shares_memory, excluded_kinds=("non_monic",)), add_delays
        ),
        *make_generators(subject, shares_memory, kinds=("non_monic", "biproper")),
        # A target that supports few sizes may decline every drawn case.
        *(make_nominal_case(subject, form) for form in subject.capabilities.forms if shares_memory),
    ]


def _generate_variations(
    subject: MethodUnderTest, case: Case
) -> Iterator[tuple[str, Case, str | None]]:
    """Yield calls that differ from `case` in one argument, each with the method's name."""
    yield "another period", replace(case, dt=case.dt * 0.75), None
    yield "another gain", replace(case, system=scale_gain(case.system, -1.5)), None
    yield "other poles", replace(case, system=scale_frequency(case.system, 0.75)), None
    larger = convert_form(make_filter(subject.spec.orders[1], 1), get_form(case.system))
    yield "a larger system", make_case(subject, larger, case.dt), None
    option_sets = [*subject.list_options(2)[1:]]
    if subject.accepts("delay"):
        option_sets += [{**subject.list_options(2)[0], "delay": samples} for samples in (1.0, 2.0)]
    for options in option_sets:
        yield "other options", replace(case, options=to_seconds(options, case.dt)), None
    for name in subject.capabilities.methods[:2] or ("zoh", "bilinear", "tustin"):
        if name != subject.method:
            yield "another method", replace(case, options={}), name


def perturb_case(case: Case, index: int) -> Case:
    """Return almost the same problem, with numbers that cannot be in a cache yet."""
    factor = 1 + index * _COPY_STEP
    system = scale_gain(scale_frequency(case.system, factor), factor)
    return scale_period(replace(case, system=system), factor)


def _require_same_result(first: System, later: System, rtol: float, context: str) -> None:
    if find_difference(first, later, rtol):
        raise Violation(
            f"{STATEFUL_CAUSE}: a case gave {shorten(first)}, and {shorten(later)} {context}"
        )


def _verify_stateless(subject: MethodUnderTest, case: Case) -> bool:
    first, noise_rtol = get_usable_result(subject, case), get_noise_rtol(subject)
    _require_same_result(
        first, get_usable_result(subject, case), noise_rtol, "when it was repeated"
    )
    # Repeating the case reveals state that one call leaves for the next. A cache with an incomplete
    # key would repeat its correct result, so each variation is also called before a new perturbed
    # copy. Iterative methods get no copies, since they may be sensitive to the perturbation.
    for index in range(len(list(_generate_variations(subject, case)))):
        probes = [(case, noise_rtol)]
        if not subject.has(Trait.ITERATIVE):
            probes.insert(0, (perturb_case(case, index + 1), max(noise_rtol, COPY_RTOL)))
        for probe, rtol in probes:
            description, other, method = list(_generate_variations(subject, probe))[index]
            with suppress(OutOfScope, Violation):
                subject.call(other, method)
            _require_same_result(
                first, get_usable_result(subject, probe), rtol, f"after a call with {description}"
            )
    _require_no_first_call_state(subject, case, first)
    return True


def _require_no_first_call_state(subject: MethodUnderTest, case: Case, result: System) -> None:
    """Detect state that is set by the first call, and so is equal in all later calls."""
    try:
        verify_case_response(subject, case)
    except OutOfScope:
        return
    except Violation:
        subject.target.close()  # restarts a program; has no effect on a function object
        _require_same_result(
            result, get_usable_result(subject, case), get_noise_rtol(subject), "in a new process"
        )
    if any(result[0]) and result == get_usable_result(subject, scale_period(case, 0.75)):
        raise Violation(
            f"{STATEFUL_CAUSE}, or ignores the period: two periods gave {shorten(result)}"
        )


def _make_state_sources(subject: MethodUnderTest) -> CaseSources:
    forms = subject.capabilities.forms[: 1 if subject.has(Trait.ITERATIVE) else None]
    return [make_nominal_case(subject, form) for form in forms]


PURITY_CHECKS = (
    Check("no_mutation", "purity", _make_mutation_sources, _verify_no_mutation, example_count=18),
    Check("no_state", "purity", _make_state_sources, _verify_stateless),
)


def _scale_last_entry(factor: float, part: Any) -> Any:
    array = np.array(part)
    array.flat[-1] *= factor
    return array


def _is_square(part: Any) -> bool:
    return np.ndim(part) == 2 and len(part) == len(part[0])


def _shift_superdiagonal(part: Any) -> Any:
    return np.add(part, np.eye(len(part), k=1) / 4) if _is_square(part) else part


_MUTATIONS: dict[str, _Mutation] = {
    "another last entry of": partial(_scale_last_entry, 0.75),
    "−2 in place of −1 in": lambda part: np.where(np.equal(part, -1), -2.0, part),
    "the opposite sign of": np.negative,
    "the reverse order of": np.flip,
    "the transpose of": lambda part: np.transpose(part) if _is_square(part) else part,
    "other entries off the diagonal of": _shift_superdiagonal,
}


def _replace_part(case: Case, index: int, mutate: _Mutation) -> Case:
    parts = [mutate(part) if k == index else part for k, part in enumerate(case.system)]
    return replace(case, system=to_lists(parts))


def _scale_real_options(case: Case, factor: float) -> Case:
    """Scale the options that are real numbers, or lists of them."""
    options = {
        name: np.multiply(value, factor).tolist() if _is_real(value) else value
        for name, value in case.options.items()
    }
    return replace(case, options=options)


def _is_real(value: Any) -> bool:
    return all(isinstance(x, float) for x in (value if isinstance(value, list) else [value]))


def _generate_colliding_cases(subject: MethodUnderTest, case: Case) -> Iterator[tuple[str, Case]]:
    """Yield problems that differ in one part, and keep its shape, sum, norm or eigenvalues."""
    mutations = list(_MUTATIONS.items())[: 1 if subject.has(Trait.ITERATIVE) else None]
    for index, name in enumerate(PART_NAMES[get_form(case.system)]):
        for label, mutate in mutations:
            yield f"{label} {name}", _replace_part(case, index, mutate)
    if get_form(case.system) == "tf":
        num, den = case.system
        shifted = make_case(subject, (num[:-1], num[-1:] + den), case.dt)
        yield "one coefficient moved from num to den", shifted
    yield "other values of the options", _scale_real_options(case, 0.75)


def _require_fresh_result(
    subject: MethodUnderTest,
    case: Case,
    other: Case,
    copy_index: int,
    operation: Operation,
    description: str,
) -> None:
    if subject.has(Trait.ITERATIVE):  # an iterative method may be sensitive to the perturbation
        expected, rtol = get_usable_result(subject, other), get_noise_rtol(subject)
    else:
        expected = get_usable_result(subject, perturb_case(other, copy_index))
        rtol = max(get_noise_rtol(subject), COPY_RTOL)
    get_usable_result(subject, case, operation)
    result = get_usable_result(subject, other, operation)
    if find_difference(expected, result, rtol):
        raise Violation(
            f"{STALE_CACHE_CAUSE}: after this case, a call with {description} gave "
            f"{shorten(result)} instead of about {shorten(expected)}"
        )


def _verify_distinct_cases(subject: MethodUnderTest, case: Case, in_place: bool = False) -> bool:
    get_usable_result(subject, case)
    operation: Operation = "reuse" if in_place else "c2d"
    colliding_cases = _generate_colliding_cases(subject, case)
    for copy_index, (change, other) in enumerate(colliding_cases, _FIRST_COPY_INDEX):
        if other != case:
            description = f"{change}, edited in place," if in_place else change
            with suppress(OutOfScope):
                _require_fresh_result(subject, case, other, copy_index, operation, description)
    return True


def _verify_close_cases(subject: MethodUnderTest, case: Case) -> bool:
    """Detect a rounded cache key. A target that rounds its input fails other checks instead."""
    factor = 1 - _MIN_CHANGE_FACTOR * subject.accuracy
    others = {
        "dt": replace(case, dt=case.dt * factor),
        "an option": _scale_real_options(case, factor),
    }
    # The other rates only add small numbers: the period, or those in the first two parts.
    part_count = 2 if case.dt > 1 else 4 if case.dt > 0.01 else 0
    for index, name in enumerate(PART_NAMES[get_form(case.system)][:part_count]):
        others[f"an entry of {name}"] = _replace_part(
            case, index, partial(_scale_last_entry, factor)
        )
    try:
        verify_case_response(subject, case)
    except Violation as error:
        raise OutOfScope(str(error)) from None
    for name, other in others.items():
        if other == case:
            continue
        first = get_usable_result(subject, case)
        try:
            verify_case_response(subject, other)
        except Violation as error:
            if _has_repeated_part(first, get_usable_result(subject, other), error):
                raise Violation(
                    f"{STALE_CACHE_CAUSE}: after this case, a call with {name} changed by "
                    f"{1 - factor:.0e} of its value returned part of the same result; {error}"
                ) from None
    return True


def _has_repeated_part(first: System, second: System, error: Violation) -> bool:
    # Rounding noise may fail one of two close problems by chance, but not by twice the tolerance.
    is_significant = error.kind == Violation.kind and error.excess > 2
    return is_significant and any(x == y for x, y in zip(first, second, strict=True))


def _verify_no_aliasing(subject: MethodUnderTest, case: Case) -> bool:
    problem = perturb_case(case, _FIRST_COPY_INDEX - 1)
    result = get_usable_result(subject, problem, "overwrite")
    # The arrays have been restored, so a cache now returns the correct result.
    expected = get_usable_result(subject, problem)
    if find_difference(expected, result, get_noise_rtol(subject)):
        raise Violation(
            f"{SHARED_RESULT_CAUSE}: after the arguments and the result of a call were modified, "
            f"the same problem in new arrays gave {shorten(result)} instead of {shorten(expected)}",
            reason="aliasing",
        )
    return True


def _verify_eviction(subject: MethodUnderTest, case: Case) -> bool:
    expected = get_usable_result(subject, case)
    for step in range(1, _EVICTION_CALL_COUNT + 1):
        factor = 1 - step / (4 * _EVICTION_CALL_COUNT)
        get_usable_result(subject, replace(case, system=scale_frequency(case.system, factor)))
    result = get_usable_result(subject, case)
    if find_difference(expected, result, get_noise_rtol(subject)):
        raise Violation(
            f"{STALE_CACHE_CAUSE}: a case gave {shorten(expected)}, and {shorten(result)} after "
            f"{_EVICTION_CALL_COUNT} calls with other systems"
        )
    return True


# Baselines store these names in their cases, so they must not change.
_CACHE_TRIALS: dict[str, Callable[[MethodUnderTest, Case], bool]] = {
    "other problems": _verify_distinct_cases,
    "edits in place": partial(_verify_distinct_cases, in_place=True),
    "edits afterwards": _verify_no_aliasing,
    "close problems": _verify_close_cases,
    "many problems": _verify_eviction,
}


def _make_cache_sources(subject: MethodUnderTest) -> CaseSources:
    is_iterative, trials = subject.has(Trait.ITERATIVE), []
    systems = [system for system in _CACHE_SYSTEMS if subject.accepts_form(system)]
    for system in systems[: 1 if is_iterative else None]:
        if get_form(system) == "ss" and subject.has(Trait.NEEDS_STRICTLY_PROPER):
            system = (*system[:3], [[0.0]])
        case = make_case(subject, system, _CACHE_PERIOD, option_index=0 if is_iterative else 2)
        trials.append(("other problems", case))
        if subject.capabilities.function:
            trials += [("edits in place", scale_period(case, 0.875)), ("edits afterwards", case)]
        for rate in _CACHE_RATES if subject.spec.reference else ():
            nonround = scale_gain(
                scale_frequency(system, rate * _CACHE_NONROUND_FACTOR), _CACHE_NONROUND_FACTOR
            )
            close = make_case(subject, nonround, _CACHE_PERIOD * _CACHE_NONROUND_FACTOR / rate)
            trials.append(("close problems", _scale_real_options(close, _CACHE_NONROUND_FACTOR)))
        if system is systems[0] and not is_iterative:
            trials.append(("many problems", scale_period(case, 0.625)))
    if "ss" in subject.capabilities.forms and not (is_iterative or subject.has(Trait.BY_CHANNEL)):
        # A key may contain only the first column of B, or the first bytes of A.
        feedthrough = not subject.has(Trait.NEEDS_STRICTLY_PROPER)
        larger = (make_dense_system(states, 2, 2, feedthrough) for states in (2, 9))
        trials += [
            ("other problems", make_case(subject, system, _CACHE_PERIOD)) for system in larger
        ]
    return [replace(case, extra={"trial": trial}) for trial, case in trials]


def _verify_cache(subject: MethodUnderTest, case: Case) -> bool:
    return _CACHE_TRIALS[case.extra["trial"]](subject, replace(case, extra={}))


CACHE_CHECKS = (Check("stale_cache", "purity", _make_cache_sources, _verify_cache),)
