"""The checks of a target that turns input samples into output samples, such as a step function.

`response` and `special_values` pass up to 100 samples of an impulse, steps and noise. `zero_input`
detects an initial state or an offset. `long_response` passes 10,000 samples, to detect a leak, a
limit or a counter that wraps. `no_state` repeats an input after other calls.

The tolerance of each sample is a first-order bound. Let the exact result be B/A, let u and y be the
input and the output, and let w = u/A be the state of direct form II. With an error δ in each
coefficient or product, the equation of direct form I has an error of δb·|u| + δa·|y|, which reaches
the output through 1/A. In direct form II, an error of δa·|w| reaches it through B/A, and one of
δb·|w| directly. The bound is the larger of the two, with the absolute values of the impulse
responses, plus the effect of a rounding error in the problem. It also covers cascades, whose
sections are better conditioned than their product.

A signal is truncated where the bound reaches 10%, or an unstable response 1e12. `long_response` is
decided only if the whole signal would reveal an error of 10%. In float32, a direct form of high
order can have that error, so the check is then inconclusive for every structure.
"""

from functools import partial
from random import Random
from typing import Any, NamedTuple

import numpy as np
lazy from scipy.signal import lfilter

from conformance._cases.family import make_corner_cases
from conformance._cases.generators import CaseGenerator, Chooser
from conformance._cases.signals import attach_signal, generate_signal
from conformance._cases.systems import Case, get_order
from conformance._checks.accuracy import is_determined
from conformance._checks.base import (
    CaseSource,
    Check,
    make_generators,
    make_nominal_case,
    map_generators,
)
from conformance._checks.comparison import Comparison, require_close
from conformance._checks.formulas import (
    compute_dc_condition,
    compute_formula_tolerance,
    make_formula_sources,
    make_special_value_cases,
    make_typical_cases,
    name_parameters_on_failure,
    verify_repeatable,
)
from conformance._checks.subject import ExtraTolerance, MethodUnderTest
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import Rational, to_poly
from conformance._utils.exceptions import InvalidResultError, OutOfScope

_SHORT_SIGNALS = ("impulse", "step", "noise", "delayed negative step", "small noise")
_SHORT_SAMPLE_COUNT, _LONG_SAMPLE_COUNT, _BASELINE_SAMPLE_COUNT = 100, 10_000, 24
_MAX_SAMPLE_ORDER = 4
_MAX_GROWTH = 1e12  # of an unstable response, so that it stays in the range of float32
_MAX_DENOMINATOR_ERROR = 0.1  # relative to A; above it, a first-order bound does not hold
_COEFFICIENT_ERROR_FRACTION = 0.3  # of the accuracy: about five roundings in float32
_MAX_BIAS = 1e-17  # relative to the numerator
_PERTURBATION_FACTOR = 4  # one random perturbation underestimates the worst case


class ExpectedOutput(NamedTuple):
    """The exact result, and its output with the tolerance of each sample.

    `case` has fewer samples than requested if the response overflows or rounding dominates it.
    """

    case: Case
    reference: Rational
    values: Any
    tolerances: Any


def _convolve_magnitudes(first: Any, second: Any) -> Any:
    """Return the first len(`first`) terms. Subnormal numbers are dropped, since they are slow."""
    a, b = (np.where(abs(x) > 1e-100, abs(x), 0) for x in (first, second))
    return np.convolve(a, b)[: len(a)]


def compute_expected_output(subject: MethodUnderTest, case: Case) -> ExpectedOutput:
    plants = to_rationals(case.system)
    extra = compute_formula_tolerance(subject, case) if subject.family else ExtraTolerance()
    reference = subject.compute_references(case, plants)[0]
    perturbed = subject.perturb_references(case, plants, Random(0), extra)[0]
    if reference is None or perturbed is None:
        raise OutOfScope("the method's definition allows several results for this case")
    num, den = np.array([reference.num, reference.den], float)
    rtol = _COEFFICIENT_ERROR_FRACTION * subject.accuracy
    num_errors = np.full(len(num), (subject.accuracy + extra.numerator) * abs(num).max())
    den_errors = np.full(len(den), rtol * abs(den).max())
    u = np.array(generate_signal(case))
    with np.errstate(all="ignore"):
        g = abs(lfilter([1.0], den, np.arange(len(u)) == 0))
        is_valid = (g < _MAX_GROWTH) & (den_errors.sum() * np.cumsum(g) < _MAX_DENOMINATOR_ERROR)
    if not (count := int(np.logical_and.accumulate(is_valid).sum())):
        raise OutOfScope("rounding errors dominate the response")
    u, g, convolve = u[:count], g[:count], _convolve_magnitudes
    signal = [*to_poly(u.tolist())]
    y, other = (np.array(h.simulate(signal), float) for h in (reference, perturbed))
    h, w = lfilter(num, den, np.arange(count) == 0), lfilter([1.0], den, u)
    form_1 = convolve(g, convolve(u, num_errors) + convolve(y, den_errors))
    form_2 = convolve(h, convolve(w, den_errors)) + convolve(w, num_errors)
    # A decayed response may underflow, be flushed to zero, or carry a bias against subnormals.
    floor = subject.accuracy * np.maximum.accumulate(abs(y)) + _MAX_BIAS * abs(num).sum()
    conditioning = _PERTURBATION_FACTOR * np.maximum.accumulate(abs(other - y))
    tolerances = np.maximum(form_1, form_2) + conditioning + floor
    return ExpectedOutput(attach_signal(case, case.extra["input"], count), reference, y, tolerances)


@name_parameters_on_failure
def _verify_output(subject: MethodUnderTest, case: Case) -> bool:
    is_long = case.extra["sample_count"] > _SHORT_SAMPLE_COUNT
    case, _, expected, tolerances = compute_expected_output(subject, case)
    (actual,) = subject.call(case)
    description = f"output for the input {case.extra['input']!r}"
    with np.errstate(all="ignore"):
        wrong = np.flatnonzero(~(abs(actual - expected) <= tolerances))
    for k in wrong[~np.isfinite(np.take(actual, wrong))][:1]:
        raise InvalidResultError(f"{description}: sample {k} is {actual[k]}", reason="nonfinite")
    comparisons = [Comparison(actual[k], expected[k], tolerances[k]) for k in wrong]
    require_close(description, comparisons, [f"sample {k}" for k in wrong])
    peaks = np.maximum.accumulate(abs(expected))
    if is_long:
        is_complete = len(expected) == _LONG_SAMPLE_COUNT
        return bool(is_complete and tolerances[-1] < _MAX_DENOMINATOR_ERROR * peaks[-1])
    is_resolved = tolerances < subject.precision.resolution * peaks
    return bool(not peaks[-1] or is_resolved[get_order(case.system) :].any())


def _make_system_sources(subject: MethodUnderTest) -> list[CaseSource]:
    if subject.family:
        return [*make_formula_sources(subject)]
    limits: dict[str, Any] = {"max_order": _MAX_SAMPLE_ORDER, "mimo": False}
    return [*make_generators(subject, option_filter=is_determined, **limits)]


def _make_sources(
    names: tuple[str, ...], sample_count: int, subject: MethodUnderTest, fixed_count: int | None
) -> list[CaseSource]:
    """Return up to `fixed_count` fixed cases and the generators, each with one of the signals."""

    def choose_signal(case: Case, choose: Chooser) -> Case:
        return attach_signal(case, choose(names), sample_count)

    sources = _make_system_sources(subject)
    cases = [source for source in sources if isinstance(source, Case)][:fixed_count]
    generators: list[CaseGenerator] = [source for source in sources if not isinstance(source, Case)]
    return [
        *(attach_signal(case, names[k % len(names)], sample_count) for k, case in enumerate(cases)),
        *map_generators(generators, choose_signal),
    ]


def _make_long_sources(subject: MethodUnderTest) -> list[CaseSource]:
    """Return long signals, also for the systems whose states accumulate most."""
    names = ("step with noise", "impulse")

    def attach_step(case: Case, _: object = None) -> Case:
        return attach_signal(case, names[0], _LONG_SAMPLE_COUNT)

    sources = _make_sources(names, _LONG_SAMPLE_COUNT, subject, 4)
    if subject.family:
        corners = make_corner_cases(subject.family, subject.precision)
        # Shrinking a drawn case would take long, and gain nothing for a family.
        fixed = [source for source in sources if isinstance(source, Case)]
        best_conditioned = sorted(corners, key=compute_dc_condition, reverse=True)[-2:]
        return [*map(attach_step, corners[:1] + corners[-1:] + best_conditioned), *fixed]
    kinds = ("integrating", "undamped")
    generators = make_generators(
        subject, kinds=kinds, max_order=2, option_filter=is_determined, mimo=False
    )
    return [*sources, *map_generators(generators, attach_step)]


def _make_special_value_sources(subject: MethodUnderTest) -> list[CaseSource]:
    cases = make_special_value_cases(subject) if subject.family else []
    return [*map(attach_baseline_signal, cases)]


def attach_baseline_signal(case: Case) -> Case:
    return attach_signal(case, "step with noise", _BASELINE_SAMPLE_COUNT)


def _make_probe_cases(subject: MethodUnderTest) -> list[Case]:
    if subject.family:
        return [*map(attach_baseline_signal, make_typical_cases(subject, 4))]
    nominal = make_nominal_case(subject, subject.capabilities.forms[0])
    return [attach_baseline_signal(nominal), attach_signal(nominal, "step", _SHORT_SAMPLE_COUNT)]


SAMPLE_CHECKS = (
    Check(
        "response",
        "reference",
        partial(_make_sources, _SHORT_SIGNALS, _SHORT_SAMPLE_COUNT, fixed_count=None),
        _verify_output,
        example_count=150,
    ),
    Check(
        "zero_input",
        "reference",
        partial(_make_sources, ("zero",), _SHORT_SAMPLE_COUNT, fixed_count=2),
        _verify_output,
        example_count=6,
    ),
    Check("special_values", "edges", _make_special_value_sources, _verify_output),
    Check("long_response", "reference", _make_long_sources, _verify_output, example_count=8),
    Check(
        "no_state",
        "purity",
        lambda subject: _make_probe_cases(subject)[:1],
        lambda subject, case: verify_repeatable(subject, case, _make_probe_cases(subject)),
    ),
)
