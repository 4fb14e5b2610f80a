"""Agreement with the identities and the results in the papers.

Five first-order operators from the papers are the same operator, and must give equal results. See
Al-Alaoui, eq. 9; Šekara and Stojić, Table 1; and Radisavljevic.

The target must also reproduce the published results, and be correct where they have misprints.
`published` compares with Tables 7 and 8 of Vatansever and Hatun, and with the examples of Šekara
and Stojić, to the printed precision. Values that appear only in figures or are misprinted are
computed from the papers' definitions. `conformance._reference.papers` lists all of them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial

from conformance._cases.systems import Case, Options, convert_form
from conformance._checks import comparison
from conformance._checks.accuracy import verify_coefficients
from conformance._checks.base import CaseSources, Check, make_generators, verify_channels
from conformance._checks.comparison import Comparison
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference.papers import (
    PAPER_ENTRIES,
    PaperEntry,
    PrintedMetric,
    PrintedTransferFunction,
)
from conformance._reference.polynomials import Number, Rational, mp, polymul
from conformance._reference.registry import find_spec
from conformance._reference.substitution import apply_substitution, make_rule
from conformance._utils.exceptions import OutOfScope, Violation

_EQUIVALENT_METHODS = ("al_alaoui", "gbt", "bd_bl", "le_bihan", "radisavljevic")

_ENTRIES_BY_SOURCE = {(entry.method, entry.source): entry for entry in PAPER_ENTRIES}


def _get_alpha(subject: MethodUnderTest, options: Options) -> Number:
    assert subject.spec.rule
    return subject.spec.rule(options).sigma[0]


def _derive_equivalent_results(plant: Rational, alpha: Number) -> dict[str, Rational]:
    a, r, epsilon = 2 * alpha - 1, 1 / alpha - 1, alpha - mp.mpf("0.5")
    lagged = apply_substitution(plant, make_rule((1, 0), (epsilon, 1)))
    return {
        "the Al-Alaoui operator, and Le Bihan's": apply_substitution(
            plant, make_rule((2, -2), (1 + a, 1 - a))
        ),
        "the α-approximation": apply_substitution(plant, make_rule((1, -1), (alpha, 1 - alpha))),
        "the BD-BL transform": apply_substitution(plant, make_rule((1, -1), (1, r), 1 + r)),
        "Tustin applied to s/(1 + εs)": apply_substitution(lagged, make_rule((2, -2), (1, 1))),
    }


def _verify_derivations(subject: MethodUnderTest, channel: Channel) -> bool:
    def make_pair(expected: Rational, result: Rational) -> tuple[Rational, Rational]:
        return result, expected

    derivations = _derive_equivalent_results(channel.plant, _get_alpha(subject, channel.options))
    is_conclusive = [
        comparison.require_same_response(f"against {name}", partial(make_pair, expected), channel)
        for name, expected in derivations.items()
    ]
    return all(is_conclusive)


def _verify_identities(subject: MethodUnderTest, case: Case) -> bool:
    channels = subject.convert(case).channels
    is_conclusive = verify_channels(partial(_verify_derivations, subject), channels)
    alpha = float(_get_alpha(subject, channels[0].options))
    equivalent_options = {
        "al_alaoui": {"a": 2 * alpha - 1},
        "gbt": {"alpha": alpha},
        "bd_bl": {"r": 1 / alpha - 1},
        "le_bihan": {"chi": 2 * alpha - 1},
    }
    for name in subject.capabilities.methods:
        spec = find_spec(name)
        options = equivalent_options.get(spec.name) if spec and spec is not subject.spec else None
        if spec and options and subject.accepts(*options):
            equivalent_subject = replace(subject, method=name, spec=spec)
            is_conclusive &= verify_channels(
                partial(
                    comparison.require_same_response,
                    f"against {name} with {options}",
                    lambda *pair: pair,
                ),
                channels,
                equivalent_subject.convert(replace(case, options=options), seed=1).channels,
            )
    return is_conclusive


def _make_identity_sources(subject: MethodUnderTest) -> CaseSources:
    return make_generators(
        subject,
        subject.spec.name in _EQUIVALENT_METHODS and subject.spec is find_spec(subject.spec.name),
        excluded_kinds=("unstable",),  # an unstable pole can make s/(1 + εs) improper
        option_filter=lambda options: _get_alpha(subject, options) >= 0.5,
        mimo=False,
    )


IDENTITY_CHECKS = (
    Check("identities", "papers", _make_identity_sources, _verify_identities, example_count=6),
)


def _compute_decimal_ulp(text: str) -> Number:
    return mp.mpf(10) ** Decimal(text).as_tuple().exponent if "." in text else mp.zero


def _parse_printed_tf(
    printed_tf: PrintedTransferFunction, perturbed_index: int | None = None
) -> Rational:
    """Expand the factors, with 1 added to the last digit of the number at `perturbed_index`."""
    polynomials, position = [], 0
    for polynomial_text in (printed_tf.num, printed_tf.den):
        factors = []
        for factor in polynomial_text.split("|"):
            factors.append(
                tuple(
                    mp.mpf(text) + (_compute_decimal_ulp(text) if k == perturbed_index else 0)
                    for k, text in enumerate(factor.split(), start=position)
                )
            )
            position += len(factors[-1])
        polynomials.append(polymul(*factors))
    return Rational.from_polynomials(*polynomials)


def _compare_printed_tf(
    printed_tf: PrintedTransferFunction, channel: Channel
) -> tuple[list[Comparison], list[Number], list[str]]:
    printed = _parse_printed_tf(printed_tf)
    order = max(printed.order, channel.result.order)
    comparisons = comparison.compare_coefficients(channel, printed, order)
    count = len(f"{printed_tf.num} {printed_tf.den}".replace("|", " ").split())
    perturbed = [
        comparison.flatten_coefficients(_parse_printed_tf(printed_tf, k), order)
        for k in range(count)
    ]
    ulps = [
        mp.fsum(abs(other[k] - item.expected) for other in perturbed)
        for k, item in enumerate(comparisons)
    ]
    return comparisons, ulps, comparison.format_coefficient_labels(order)


def _verify_entry(entry: PaperEntry, channel: Channel) -> bool:
    if isinstance(metric := entry.value, PrintedMetric):
        comparisons = comparison.build_comparisons(
            lambda result: [(metric.measure(channel.plant, result), mp.mpf(metric.value))], channel
        )
        ulps, labels = [_compute_decimal_ulp(metric.value)], [""]
    else:
        assert isinstance(entry.value, PrintedTransferFunction)
        comparisons, ulps, labels = _compare_printed_tf(entry.value, channel)
    widened = [
        Comparison(item.actual, item.expected, item.tolerance + entry.ulp_count * ulp)
        for item, ulp in zip(comparisons, ulps, strict=True)
    ]
    comparison.require_close(f"{entry.source} ({entry.status})", widened, labels)
    return any(
        item.tolerance < max(ulp, channel.resolution * abs(item.expected))
        for item, ulp in zip(comparisons, ulps, strict=True)
    )


def _find_entry(subject: MethodUnderTest, case: Case) -> PaperEntry:
    if (entry := _ENTRIES_BY_SOURCE.get((subject.spec.name, case.extra["source"]))) is None:
        raise OutOfScope("this release has no such published result")
    return entry


def _verify_published(subject: MethodUnderTest, case: Case) -> bool:
    entry, (channel,) = _find_entry(subject, case), subject.convert(case).channels
    if entry.value is not None:
        return _verify_entry(entry, channel)
    try:
        return verify_coefficients(subject, channel)
    except Violation as error:
        raise error.add_prefix(f"{entry.source} ({entry.status}): ") from None


def _verify_misprint(subject: MethodUnderTest, case: Case) -> bool:
    """Require the correct result where a paper is wrong. Differing from the paper is not enough."""
    entry, (channel,) = _find_entry(subject, case), subject.convert(case).channels
    try:
        return verify_coefficients(subject, channel)
    except Violation as error:
        verdict = "is wrong, though it does not follow the misprint in"
        with suppress(Violation):
            verdict = "follows a misprint:" if _verify_entry(entry, channel) else verdict
        raise error.add_prefix(f"the result {verdict} {entry.source}; ") from None


def _make_paper_source_factory(misprints: bool) -> Callable[[MethodUnderTest], CaseSources]:
    def make_sources(subject: MethodUnderTest) -> CaseSources:
        form = subject.capabilities.forms[0]
        return [
            Case(
                convert_form(entry.system, form), entry.dt, entry.options, {"source": entry.source}
            )
            for entry in PAPER_ENTRIES
            if find_spec(entry.method) is subject.spec
            and (entry.status == "misprint") == misprints
            and subject.accepts(*entry.options)
        ]

    return make_sources


PUBLISHED_CHECKS = (
    Check("published", "papers", _make_paper_source_factory(misprints=False), _verify_published),
    Check("misprints", "papers", _make_paper_source_factory(misprints=True), _verify_misprint),
)
