"""The checks of a conversion from discrete to continuous time.

The exact inverse of a discrete system is the continuous system whose exact discretization it is,
with every pole in the primary strip |Im s| ≤ π/T. So the checks discretize the target's result in
high precision, and compare that with the discrete system. Unlike a round trip, this uses no forward
conversion of the target, and it applies to poles that no forward conversion produces.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import pi
from typing import Any

import numpy as np

from conformance._cases.generators import Chooser
from conformance._cases.systems import Case, System, convert_form, get_form, to_lists
from conformance._checks.base import (
    CaseSource,
    Check,
    make_case,
    make_generators,
    make_nominal_case,
    map_generators,
    verify_channels,
)
from conformance._checks.comparison import (
    Comparison,
    choose_probe_frequencies,
    compare_responses,
    format_frequency_labels,
    require_close,
)
from conformance._checks.subject import (
    Channel,
    MethodUnderTest,
    get_channel_options,
    require_usable,
)
from conformance._reference.channels import split_channels, to_rationals
from conformance._reference.polynomials import (
    Rational,
    estimate_roots,
    mp,
    polyroots,
    trim_leading_zeros,
)
from conformance._reference.spec import Trait, compute_reference, list_standard_realizations
from conformance._utils.exceptions import OutOfScope, RefusalError, Violation

_MAX_INVERSE_ORDER = 4
_STRIP_RTOL = 1e-3  # rounding splits a pair of poles on the edge of the strip
_MAX_EXPONENT = 700  # of a pole's image e^(pT), in float64
_DESCRIPTION = "frequency response of the result when it is discretized exactly"
_PROBE_FREQUENCIES = (0.11, 0.45, 0.95, 1.6, 2.3)
# Resonances whose poles have Re z < 0, then small gains and extreme time scales.
_FIXED_PROBLEMS: tuple[tuple[System, float], ...] = (
    *((([], [complex(-0.1, w), complex(-0.1, -w)], 1.0), 1.0) for w in (1.75, 2.0, 2.9)),
    (([complex(-0.5, 9), complex(-0.5, -9)], [-2.0, complex(-1, 10), complex(-1, -10)], 3.0), 0.25),
    (([], [-1e-3], 5e-9), 10.0),
    (([], [-1e-9], 1e-9), 1e8),
    (([-3e6], [-1e6, -2e6], 1e-3), 1e-7),
)
_NEGATIVE_POLE_PERIOD = 0.25
_NEGATIVE_POLE_SYSTEMS: tuple[System, ...] = (
    ([], [-0.5], 1.0),
    ([0.125], [0.5, -0.25], 2.0),
    ([], [-2.0], 1.0),
    ([0.25], [-0.5, -0.75], 1.0),
    ([-0.25, 0.375], [complex(0.5, 0.5), complex(0.5, -0.5), -0.125], 0.5),
    ([0.25], [0.75, 0.0], 1.0),
    ([], [-1.0], 1.0),
)


def _round_roots(p: Any) -> list[complex]:
    """Return the roots of a real polynomial in float64, in exact conjugate pairs."""
    roots = [complex(root) for root in polyroots(p)]
    real = [complex(root.real) for root in roots if abs(root.imag) <= 1e-12 * abs(root)]
    upper = [root for root in roots if root.imag > 1e-12 * abs(root)]
    return [*real, *upper, *np.conj(upper)]


def discretize_case(subject: MethodUnderTest, case: Case) -> Case:
    """Return the case with the exact discrete system, rounded, in place of the continuous one.

    The continuous system goes to `extra`, where it determines the tolerances.
    """
    form, options = get_form(case.system), get_channel_options(case, 0)
    realizations = (
        list_standard_realizations(subject.spec, case.system, options) if form == "ss" else []
    )
    if realizations:
        system = to_lists([np.array(matrix.tolist(), float) for matrix in realizations[0]])
    else:
        reference = subject.compute_references(case, to_rationals(case.system))[0]
        assert reference
        num = trim_leading_zeros(reference.num)
        if form == "zpk":
            system = to_lists((_round_roots(num), _round_roots(reference.den), float(num[0])))
        else:
            system = convert_form(to_lists((num, reference.den)), form)
    return replace(case, system=system, extra={"continuous": list(case.system)})


def _discretize_result(subject: MethodUnderTest, case: Case) -> list[Rational]:
    """Call the target, and return the exact discretization of each channel of its result."""
    result = subject.call(case, operation="d2c")
    require_usable(result, case.system)
    if subject.capabilities.states_only and subject.spec.rule:
        result = _restore_output_matrices(subject, result, case)
    channels = []
    try:
        for index, part in enumerate(split_channels(result)):
            plant = to_rationals(part)[0].normalize_time(case.dt)
            if not subject.spec.rule:
                _require_primary_strip(plant, case.dt)
            channels.append(
                compute_reference(subject.spec, plant, get_channel_options(case, index))
            )
    except (OutOfScope, ValueError) as error:
        raise Violation(f"the result {result!r} cannot be discretized: {error}") from None
    return [channel for channel in channels if channel]


def _restore_output_matrices(subject: MethodUnderTest, result: System, case: Case) -> System:
    """Invert `fill_missing_matrices` for a target that returns only A and B."""
    alpha = subject.get_alpha(case)
    a, b, c, d = (np.array(part) for part in case.system)
    try:
        c = np.linalg.solve((alpha * a + (1 - alpha) * np.eye(len(a))).T, c.T).T
    except np.linalg.LinAlgError:
        raise Violation("a pole maps to s = ∞, so no A and B are correct") from None
    return to_lists((*result[:2], c, d - alpha * c @ b))


def _require_primary_strip(plant: Rational, dt: float) -> None:
    if not plant.is_proper:
        raise ValueError("it is improper")
    for pole in estimate_roots(plant.den):
        if abs(pole.imag) > pi * (1 + _STRIP_RTOL) or pole.real > _MAX_EXPONENT:
            raise Violation(
                f"the result has the pole {pole / dt:.6g}, which is not the principal logarithm "
                f"of a discrete pole divided by dt={dt}"
            )


def _verify_inverse(subject: MethodUnderTest, case: Case) -> bool:
    continuous = replace(case, system=tuple(case.extra["continuous"]))
    # The perturbations come from the true problem, so a wrong result cannot widen its tolerance.
    channels = (
        replace(subject, capabilities=replace(subject.capabilities, function=None))
        .convert(continuous, returned=case.system)
        .channels
    )

    def verify(channel: Channel, actual: Rational) -> bool:
        frequencies = choose_probe_frequencies(channel.plant)
        comparisons = compare_responses(lambda expected: (actual, expected), frequencies, channel)
        return require_close(_DESCRIPTION, comparisons, format_frequency_labels(frequencies))

    return verify_channels(verify, channels, _discretize_result(subject, case))


def _verify_negative_pole(subject: MethodUnderTest, case: Case) -> bool:
    """Accept a refusal if a pole has no real image of the same order, and else a correct result."""
    (expected,) = to_rationals(case.system)
    try:
        (actual,) = _discretize_result(subject, case)
    except RefusalError:
        if _has_regular_inverse(subject, case, expected):
            raise
        return True
    resolution, points = subject.precision.resolution, map(mp.expj, _PROBE_FREQUENCIES)
    comparisons = [Comparison(actual(z), h := expected(z), resolution * abs(h)) for z in points]
    poles = np.real_if_close(np.round(estimate_roots(expected.den), 6)).tolist()
    labels = format_frequency_labels(_PROBE_FREQUENCIES)
    require_close(f"for the discrete poles {poles}, the {_DESCRIPTION}", comparisons, labels)
    return True


def _has_regular_inverse(subject: MethodUnderTest, case: Case, discrete: Rational) -> bool:
    """Whether the method is a substitution that maps no pole to s = ∞."""
    if not subject.spec.rule:
        return False
    sigma = subject.spec.rule(get_channel_options(case, 0)).sigma
    poles = np.array(estimate_roots(discrete.den))
    return all(abs(poles - root).min() > 1e-3 for root in estimate_roots(sigma))


def _is_applicable(subject: MethodUnderTest) -> bool:
    return subject.capabilities.inverse and subject.has(Trait.INVERTIBLE)


def _make_inverse_sources(subject: MethodUnderTest) -> list[CaseSource]:
    # A mode cannot be recovered if it is aliased, or decays within one sample.
    generators = make_generators(
        subject,
        _is_applicable(subject),
        excluded_kinds=("stiff",),
        sampling=("moderate", "fast"),
        max_order=_MAX_INVERSE_ORDER,
        mimo=not subject.has(Trait.BY_CHANNEL),
    )

    def transform(case: Case, choose: Chooser) -> Case:
        with suppress(OutOfScope):
            return discretize_case(subject, case)
        return discretize_case(subject, make_nominal_case(subject, get_form(case.system)))

    fixed = []
    for (system, dt), form in product(
        _FIXED_PROBLEMS if generators else (), subject.capabilities.forms
    ):
        with suppress(OutOfScope):
            case = make_case(subject, convert_form(system, form), dt)
            # In state space the gain goes to B, which the target computes, and not to C.
            if form == "ss":
                a, b, c, d = map(np.transpose, case.system)
                case = replace(case, system=to_lists((a, c, b, d)))
            fixed.append(discretize_case(subject, case))
    return [*fixed, *map_generators(generators, transform)]


def _make_negative_pole_cases(subject: MethodUnderTest) -> list[CaseSource]:
    # A method that works by sections adds negative poles of its own.
    is_applicable = _is_applicable(subject) and not subject.has(Trait.BY_SECTION)
    return [
        make_case(subject, convert_form(system, form), _NEGATIVE_POLE_PERIOD)
        for system in (_NEGATIVE_POLE_SYSTEMS if is_applicable else ())
        for form in subject.capabilities.forms
    ]


INVERSE_CHECKS = (
    Check("d2c", "inverse", _make_inverse_sources, _verify_inverse, example_count=60),
    Check("d2c_negative_poles", "inverse", _make_negative_pole_cases, _verify_negative_pole),
)
