"""Agreement with the reference at the edges of a method's domain.

The systems are fixed, and nearly all have order 1 to 3. For each check, the list gives the cases
and an example of a fault that they detect. p is a pole or a zero, and T is the period.

- `slow_roots`: |p|T from 7e-5 down to 7e-18, a triple integrator, and a nearly singular A.
  Detects Bd = A⁻¹(Ad − I)B, and exp(x) − 1 instead of expm1(x).
- `fast_roots`: |p|T up to 3e12, oscillations near and above the Nyquist frequency, and unstable
  poles up to pT = 95. Detects a limit on the number of squarings in the matrix exponential.
- `close_roots`: a root within a relative 3e-3 of a pole. Detects pole-zero cancellation with a
  loose tolerance, and diagonalization of a nearly defective A.
- `singular_roots`: roots that a substitution maps to or near z = ∞ or z = 0, such as s = ±2/T for
  Tustin. Detects a zero coefficient that is dropped from the wrong end of a polynomial.
- `extreme_scales`: periods from 3e-17 to 7e14 s, and gains from 1e-60 to 1e60. Detects an absolute
  threshold. Zeroing the entries of A below 1e-12·‖A‖ is within the tolerance, and is not detected.
- `extreme_options`: the limits of each option's range, long delays, and delays near a whole or
  half sample. Detects an option that is silently clamped.
- `degenerate`: static gains, the zero system, and an input that reaches no state. Detects a static
  gain that is returned without its denominator.
- `improper`: differentiators, and PD and PID controllers. Detects a truncated numerator.

In the last three checks, an exception counts as a declined case. A method that needs exponentials
may have an additional relative error of 8·ε·|p|·T, where p is the fastest pole.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import cycle

import numpy as np

from conformance._cases.fixed_systems import (
    generate_close_roots,
    generate_common_factors,
    generate_degenerate_systems,
    generate_extreme_gains,
    generate_fast_roots,
    generate_improper_systems,
    generate_nearly_real_pairs,
    generate_singular_roots,
    generate_slow_roots,
    generate_unstable_roots,
    make_nominal_systems,
)
from conformance._cases.systems import Case, Options, System, get_form, get_order, scale_frequency
from conformance._checks.accuracy import is_determined, verify_response
from conformance._checks.base import (
    CaseSources,
    Check,
    to_seconds,
    verify_channels,
    wrap_optional_check,
)
from conformance._checks.comparison import build_comparisons, require_close
from conformance._checks.subject import Channel, ExtraTolerance, MethodUnderTest
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import estimate_roots, max_abs
from conformance._reference.spec import Trait
from conformance._utils.exceptions import OutOfScope, RefusalError

# Powers of two, so that scaling by the period leaves a root exactly at a singular point.
_EDGE_PERIODS = (2.0**-10, 0.5, 2.0**-17, 4.0)
_EXTREME_PERIODS = (3e-9, 3e-13, 3e-17, 7e4, 7e9, 7e14)
_ROUNDING_COUNT = 8  # in each squaring of an exponential, or each term of a sum
_REFERENCE_ERROR = 1e-60
# In samples. In state space each becomes a state, and many make the exact arithmetic slow.
_LONG_DELAYS = {"tf": 37.25, "zpk": 37.25, "ss": 17.25}


def _get_degree(system: System) -> int:
    """Return the order, or the number of zeros if that is larger."""
    return max(get_order(system), len(system[0]) - (get_form(system) == "tf"))


def _make_case_in_seconds(system: System, dt: float, options: Options) -> Case:
    """Turn a system and options in units of the period into a case in seconds."""
    return Case(scale_frequency(system, 1 / dt), dt, to_seconds(options, dt))


def _make_edge_cases(
    subject: MethodUnderTest, systems: Iterable[System], periods: Sequence[float] = _EDGE_PERIODS
) -> CaseSources:
    """Return a case for each system, cycling through the periods and the method's option sets."""
    if subject.spec.reference is None:
        return []
    cases = []
    all_systems = list(systems)
    for form in subject.capabilities.forms:
        for k, system in enumerate(item for item in all_systems if get_form(item) == form):
            option_sets = [
                *filter(is_determined, subject.list_options(max(1, _get_degree(system))))
            ]
            if option_sets:
                dt = periods[k % len(periods)]
                cases.append(_make_case_in_seconds(system, dt, option_sets[k % len(option_sets)]))
    return cases


def _compute_edge_tolerance(subject: MethodUnderTest, case: Case) -> ExtraTolerance:
    """Return the extra tolerance. Scaling and squaring amplifies rounding errors by ‖A‖·T."""
    if subject.spec.rule:
        return ExtraTolerance(options=True)
    den = to_rationals(case.system)[0].normalize_time(case.dt).den
    pole_radius = max(map(abs, estimate_roots(den)), default=0.0)
    return ExtraTolerance(
        result=_ROUNDING_COUNT * subject.precision.epsilon * pole_radius, options=True
    )


def _require_in_range(subject: MethodUnderTest, case: Case) -> None:
    """Raise OutOfScope for a case whose exact result is close to overflow or underflow."""
    limit = float(np.finfo(subject.precision.name).max) ** 0.75
    plants = to_rationals(case.system)
    for plant, result in zip(plants, subject.compute_references(case, plants), strict=True):
        if result is None or not any(plant.num):
            continue
        # If every mode decays within one sample, the reference is only its own rounding error.
        lower_limit = max(1 / limit, _REFERENCE_ERROR * max_abs(plant.normalize_time(case.dt).num))
        if not (lower_limit < max_abs(result.num) < limit and max_abs(result.den) < limit):
            raise OutOfScope("the result is out of the range of the number format")


def _compare_denominators(channel: Channel) -> None:
    """Compare large denominators, since a pole with |z| ≫ 1 hardly affects the response."""
    assert channel.reference
    expected = channel.reference.den
    if channel.result.order == channel.reference.order and max_abs(expected) > 1e3:
        comparisons = build_comparisons(
            lambda actual: zip(actual.den, expected, strict=True), channel
        )
        require_close("the denominator", comparisons)


def _verify_edge_case(subject: MethodUnderTest, case: Case) -> bool:
    extra_tolerance = _compute_edge_tolerance(subject, case)
    if extra_tolerance.result > 1e-2:
        raise OutOfScope("no digit of the result is certain at this precision")
    _require_in_range(subject, case)
    try:
        channels = subject.convert(case, extra_tolerance=extra_tolerance).channels
    except RefusalError:
        if extra_tolerance.result > subject.precision.resolution:
            return False  # raising is acceptable if no accurate result is possible
        raise

    def verify(channel: Channel) -> bool:
        is_conclusive = verify_response(subject, channel)
        _compare_denominators(channel)
        return is_conclusive

    return verify_channels(verify, channels)


def _verify_degenerate_case(subject: MethodUnderTest, case: Case) -> bool:
    """Check a result that does not depend on T, where the usual test of conclusiveness fails."""
    _verify_edge_case(subject, case)
    return subject.accuracy < subject.precision.resolution


def _make_singular_root_cases(subject: MethodUnderTest) -> CaseSources:
    if subject.spec.rule is None:
        return []
    cases = []
    for options in {repr(item): item for item in subject.list_options(2)[:2]}.values():
        rule = subject.spec.rule(options)
        points = (float(rule.rho[k] / rule.sigma[k]) if rule.sigma[k] else None for k in (0, -1))
        cases += [
            _make_case_in_seconds(system, 0.5, options)
            for system in generate_singular_roots(*points)
            if subject.accepts_form(system)
        ]
    return cases


def _select_nominal_systems(subject: MethodUnderTest) -> list[System]:
    """Return nominal systems, without zeros if the target may choose the section of each zero."""
    return make_nominal_systems(()) if subject.has(Trait.BY_SECTION) else make_nominal_systems()


def _make_extreme_scale_cases(subject: MethodUnderTest) -> CaseSources:
    systems = _select_nominal_systems(subject) * len(_EXTREME_PERIODS)
    return [
        *_make_edge_cases(subject, systems, _EXTREME_PERIODS),
        *_make_edge_cases(subject, generate_extreme_gains()),
    ]


def _list_edge_delays(subject: MethodUnderTest, form: str) -> list[Options]:
    """Return delays near the values at which their treatment changes, and a long one."""
    if not (subject.spec.reference and subject.accepts("delay")):
        return []
    offset, first = 3 * subject.precision.resolution, subject.list_options(2)[0]
    absorbs_delay = subject.has(Trait.ABSORBS_DELAY)
    delays = (
        [offset, 2 - offset, 2 + offset]
        if absorbs_delay
        else [0.5 - offset, 2.5 - offset, 2.5 + offset]
    )
    option_sets = [{**first, "delay": delay} for delay in (*delays, _LONG_DELAYS[form])]
    if not absorbs_delay and subject.accepts("thiran_order"):
        for delay, order in ((0.03125, 3), (2.0078125, 2), (7.25, 8)):
            option_sets.append({**first, "delay": delay, "thiran_order": order})
    return [*option_sets]


def _make_extreme_option_cases(subject: MethodUnderTest) -> CaseSources:
    edge_options = [
        options for options in subject.spec.edge_options(2) if subject.accepts(*options)
    ]
    return [
        _make_case_in_seconds(system, dt, options)
        for system in _select_nominal_systems(subject)
        if (form := get_form(system)) in subject.capabilities.forms
        for options, dt in zip(
            [*edge_options, *_list_edge_delays(subject, form)], cycle(_EDGE_PERIODS)
        )
    ]


def _make_close_root_cases(subject: MethodUnderTest) -> CaseSources:
    """Return cases with close roots, except those at which the method's result is discontinuous.

    Any threshold is acceptable there. A method on polynomials may give another result after it
    cancels a common factor, and a method on sections treats a complex pair differently from two
    real roots.
    """
    common = () if subject.has(Trait.BY_CHANNEL) else generate_common_factors()
    pairs = () if subject.has(Trait.BY_SECTION) else generate_nearly_real_pairs()
    return _make_edge_cases(subject, (*generate_close_roots(), *common, *pairs))


def _make_improper_cases(subject: MethodUnderTest) -> CaseSources:
    systems = generate_improper_systems() if subject.has(Trait.ACCEPTS_IMPROPER) else ()
    return _make_edge_cases(subject, systems)


def _make_source_factory(
    *generators: Callable[[], Iterable[System]],
) -> Callable[[MethodUnderTest], CaseSources]:
    return lambda subject: _make_edge_cases(
        subject, (system for generate in generators for system in generate())
    )


EDGE_CHECKS = (
    Check("slow_roots", "edges", _make_source_factory(generate_slow_roots), _verify_edge_case),
    Check(
        "fast_roots",
        "edges",
        _make_source_factory(generate_fast_roots, generate_unstable_roots),
        _verify_edge_case,
    ),
    Check("close_roots", "edges", _make_close_root_cases, _verify_edge_case),
    Check("singular_roots", "edges", _make_singular_root_cases, _verify_edge_case),
    Check("extreme_scales", "edges", _make_extreme_scale_cases, _verify_edge_case),
    Check(
        "extreme_options",
        "edges",
        _make_extreme_option_cases,
        wrap_optional_check(_verify_edge_case),
    ),
    Check(
        "degenerate",
        "edges",
        _make_source_factory(generate_degenerate_systems),
        wrap_optional_check(_verify_degenerate_case),
    ),
    Check("improper", "edges", _make_improper_cases, wrap_optional_check(_verify_edge_case)),
)
