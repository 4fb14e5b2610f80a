"""Metamorphic relations: forms, scaling, interconnection, delay and the round trip."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.generators import CaseGenerator, Chooser
from conformance._cases.systems import Case, System
from conformance._checks.accuracy import is_determined, verify_response
from conformance._checks.base import (
    CaseSources,
    Check,
    add_extra_choices,
    is_scaled,
    make_generators,
    map_generators,
    to_seconds,
    verify_channels,
)
from conformance._checks.comparison import (
    Comparison,
    build_comparisons,
    format_frequency_labels,
    require_close,
    require_same_response,
)
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import Rational, max_abs, mp, to_mp, trim_leading_zeros
from conformance._reference.spec import Trait
from conformance._utils.exceptions import OutOfScope

# In samples. 3·0.1 and 2.5·0.1 are inexact in binary floating point.
_INTEGER_DELAYS = (3.0, 1.0, 0.0)
_HALF_SAMPLE_DELAYS = (2.5, 0.5, 3.5)
_FRACTIONAL_DELAYS = (0.4, 1.75, 3.2)
_ROUND_TRIP_FREQUENCIES = (0.11, 0.45, 0.95, 1.6)
_ROUND_TRIP_MARGIN = 30  # the inverse conversion adds its own rounding errors


def _make_law_generators(
    subject: MethodUnderTest, condition: object = True, **limits: Any
) -> list[CaseGenerator]:
    return make_generators(
        subject,
        condition and not subject.has(Trait.ITERATIVE),
        option_filter=lambda options: is_determined(options) and is_scaled(options),
        **limits,
    )


def _compare_cases(
    subject: MethodUnderTest, description: str, case: Case, transformed: Case, gain: float = 1
) -> bool:
    return verify_channels(
        lambda *channels: require_same_response(
            description, lambda after, before: (after, before.scale(gain)), *channels
        ),
        subject.convert(transformed, seed=1).channels,
        subject.convert(case).channels,
    )


def _to_float_tf(h: Rational) -> System:
    return [float(c) for c in trim_leading_zeros(h.num)], [float(c) for c in h.den]


def _make_form_sources(subject: MethodUnderTest) -> CaseSources:
    # The companion matrix of a badly scaled polynomial is a different, harder problem.
    has_multiple_forms = len(subject.capabilities.forms) > 1
    base_form = "zpk" if "zpk" in subject.capabilities.forms else "tf"
    return _make_law_generators(
        subject, has_multiple_forms, forms=[base_form], excluded_kinds=("badly_scaled",)
    )


def _verify_forms(subject: MethodUnderTest, case: Case) -> bool:
    base_form = systems.get_form(case.system)
    is_conclusive = [
        _compare_cases(subject, f"{form} against {base_form}", case, replace(case, system=other))
        for form in subject.capabilities.forms
        if form != base_form and (other := systems.convert_form(case.system, form))
    ]
    return all(is_conclusive)


def _make_coordinate_sources(subject: MethodUnderTest) -> CaseSources:
    # Rounding after a shear can change the relative degree, on which a method that is defined on
    # polynomials may depend.
    shears = [0.0] if subject.has(Trait.BY_CHANNEL) else [1.0, -0.5, 0.0]
    return add_extra_choices(
        _make_law_generators(subject, forms=["ss"]), shear=shears, scale=[2.0, -0.25, 1.0]
    )


def _verify_coordinates(subject: MethodUnderTest, case: Case) -> bool:
    a, b, c, d = (np.array(part) for part in case.system)
    scales = np.diag(case.extra["scale"] ** np.arange(1.0, len(a) + 1))
    basis = (scales @ (np.eye(len(a)) + case.extra["shear"] * np.eye(len(a), k=1)))[::-1]
    inverse = np.linalg.inv(basis)
    transformed = replace(
        case, system=systems.to_lists((basis @ a @ inverse, basis @ b, c @ inverse, d))
    )
    return _compare_cases(subject, "response in other state coordinates", case, transformed)


def _verify_time_unit(subject: MethodUnderTest, case: Case) -> bool:
    factor = case.extra["factor"]
    if systems.get_form(case.system) == "tf":
        system = _to_float_tf(to_rationals(case.system)[0].normalize_time(1 / to_mp(factor)))
    else:
        first, second, *other_parts = case.system
        if systems.get_form(case.system) == "zpk":
            other_parts = [other_parts[0] * factor ** (len(first) - len(second))]
        system = systems.to_lists(
            (np.divide(first, factor), np.divide(second, factor), *other_parts)
        )
    transformed = Case(system, case.dt * factor, systems.scale_time_options(case.options, factor))
    return _compare_cases(
        subject, f"response with every duration times {factor:g}", case, transformed
    )


def _verify_gain(subject: MethodUnderTest, case: Case) -> bool:
    gain = case.extra["factor"]
    transformed = replace(case, system=systems.scale_gain(case.system, gain))
    return _compare_cases(
        subject, f"response with the gain times {gain:g}", case, transformed, gain
    )


def _draw_system_pair(generator: CaseGenerator, choose: Chooser) -> Case:
    return replace(generator(choose), extra={"other": list(generator(choose).system)})


def _make_connection_check(
    name: str,
    connect: Callable[[Rational, Rational], Rational],
    applies: Callable[[MethodUnderTest], object],
    forms: tuple[str, ...],
) -> Check:
    def make_sources(subject: MethodUnderTest) -> CaseSources:
        limits: dict[str, Any] = {
            "excluded_kinds": ("badly_scaled",),
            "max_order": 2,
            "mimo": False,
        }
        return [
            partial(_draw_system_pair, generator)
            for form in forms
            for generator in _make_law_generators(subject, applies(subject), forms=[form], **limits)
        ]

    def verify(subject: MethodUnderTest, case: Case) -> bool:
        first, second = case.system, tuple(case.extra["other"])
        if systems.get_form(first) == "zpk":
            combined: System = first[0] + second[0], first[1] + second[1], first[2] * second[2]
        else:
            exact = connect(to_rationals(first)[0], to_rationals(second)[0])
            if not trim_leading_zeros(exact.num):
                raise OutOfScope("the two systems cancel")
            combined = systems.convert_form(_to_float_tf(exact), systems.get_form(first))
        channels = [
            subject.convert(replace(case, system=system), seed).channels[0]
            for seed, system in enumerate((combined, first, second))
        ]
        return require_same_response(
            f"{name} connection",
            lambda joint, left, right: (joint, connect(left, right)),
            *channels,
        )

    return Check(name, "laws", make_sources, verify, example_count=6)


LAW_CHECKS = (
    Check("forms", "laws", _make_form_sources, _verify_forms, example_count=6),
    Check("coordinates", "laws", _make_coordinate_sources, _verify_coordinates, example_count=6),
    Check(
        "time_unit",
        "laws",
        lambda subject: add_extra_choices(
            _make_law_generators(subject), factor=subject.precision.time_factors
        ),
        _verify_time_unit,
        example_count=6,
    ),
    Check(
        "gain",
        "laws",
        lambda subject: add_extra_choices(
            _make_law_generators(subject), factor=subject.precision.gain_factors
        ),
        _verify_gain,
        example_count=6,
    ),
    _make_connection_check(
        "series", operator.mul, lambda subject: subject.spec.rule, ("tf", "zpk", "ss")
    ),
    _make_connection_check(
        "parallel", operator.add, lambda subject: subject.has(Trait.ADDITIVE), ("tf", "ss")
    ),
)


def _make_delayed_generators(
    subject: MethodUnderTest,
    condition: bool,
    delays: tuple[float, ...],
    **option_values: tuple[int, ...],
) -> CaseSources:
    def add_delay(case: Case, choose: Chooser) -> Case:
        input_delays = [choose(delays) for _ in range(systems.get_shape(case.system)[1])]
        extra_options = {name: choose(values) for name, values in option_values.items()}
        delay = to_seconds(
            {"delay": input_delays if len(set(input_delays)) > 1 else input_delays[0]}, case.dt
        )
        return replace(case, options={**case.options, **delay, **extra_options})

    condition &= subject.accepts("delay", *option_values)
    return map_generators(make_generators(subject, condition, max_order=3), add_delay)


def _make_delay_sources(subject: MethodUnderTest) -> CaseSources:
    has_reference = subject.spec.reference is not None
    return [
        *_make_delayed_generators(subject, True, _INTEGER_DELAYS),
        *_make_delayed_generators(subject, has_reference, _HALF_SAMPLE_DELAYS),
        *_make_delayed_generators(subject, has_reference, _FRACTIONAL_DELAYS + _INTEGER_DELAYS),
    ]


def _verify_delay(subject: MethodUnderTest, case: Case) -> bool:
    channels = subject.convert(case).channels
    if all(channel.reference for channel in channels):
        return verify_channels(lambda channel: verify_response(subject, channel), channels)

    def verify_shift(delayed: Channel, undelayed: Channel) -> bool:
        """Without a reference, an integer delay must still be a factor z^−k."""
        samples = int(mp.nint(delayed.options["delay"]))
        return abs(delayed.options["delay"] - samples) < 1e-12 and require_same_response(
            f"response against z^−{samples} times that without delay",
            lambda actual, base: (actual, base.add_delay(samples)),
            delayed,
            undelayed,
        )

    options = {name: value for name, value in case.options.items() if name != "delay"}
    options.pop("thiran_order", None)
    return verify_channels(
        verify_shift, channels, subject.convert(replace(case, options=options), 1).channels
    )


def _make_thiran_sources(subject: MethodUnderTest) -> CaseSources:
    rounds_delay = subject.spec.reference is not None and not subject.has(Trait.ABSORBS_DELAY)
    return _make_delayed_generators(
        subject,
        rounds_delay,
        _FRACTIONAL_DELAYS + _HALF_SAMPLE_DELAYS + _INTEGER_DELAYS[:1],
        thiran_order=(3, 1, 2),
    )


def _verify_round_trip(subject: MethodUnderTest, case: Case) -> bool:
    conversion = subject.convert(case)
    system = subject.call(replace(case, system=conversion.system), operation="d2c")
    recovered = iter(subject.parse_channels(system, case.system))

    def verify(channel: Channel) -> bool:
        continuous: Rational = next(recovered).normalize_time(case.dt)
        points = [mp.expj(w) for w in _ROUND_TRIP_FREQUENCIES]
        bounds = build_comparisons(lambda result: [(result(z), 0) for z in points], channel)
        expected = [channel.plant(mp.j * w) for w in _ROUND_TRIP_FREQUENCIES]
        uncertainty = max_abs(bound.tolerance for bound in bounds)
        uncertainty *= max(1, max_abs(expected) / (max_abs(bound.actual for bound in bounds) or 1))
        comparisons = [
            Comparison(
                continuous(mp.j * w), h, _ROUND_TRIP_MARGIN * uncertainty, channel.resolution
            )
            for w, h in zip(_ROUND_TRIP_FREQUENCIES, expected, strict=True)
        ]
        labels = format_frequency_labels(_ROUND_TRIP_FREQUENCIES)
        return require_close("response after the round trip", comparisons, labels)

    return verify_channels(verify, conversion.channels)


def _make_round_trip_sources(subject: MethodUnderTest) -> CaseSources:
    # A mode cannot be recovered if it is aliased, or decays within one sample.
    return make_generators(
        subject,
        subject.capabilities.inverse and subject.has(Trait.INVERTIBLE),
        excluded_kinds=("stiff",),
        sampling=("moderate",),
        max_order=3,
        mimo=not subject.has(Trait.BY_CHANNEL),
    )


DELAY_CHECKS = (
    Check("delay", "delays", _make_delay_sources, _verify_delay, example_count=18),
    Check("thiran", "delays", _make_thiran_sources, _verify_delay, example_count=9),
    Check("round_trip", "inverse", _make_round_trip_sources, _verify_round_trip, example_count=18),
)
