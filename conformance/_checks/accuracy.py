"""Agreement with the high-precision reference, for small and for large systems.

`response`, `coefficients` and `high_order` compare the frequency response or the coefficients.
`odd_numbers` uses options, periods and coefficients that are not round, to detect rounded input.

`SIZE_CHECKS` cover high orders, many states or channels, and structured matrices. They detect a
fixed-size buffer, a fallback or an invalid special case, not errors in the last digits. Their
systems are well conditioned. Their tolerance is a first-order bound, because the exact
perturbations that other checks use would take minutes at these sizes. It includes 1000 times the
accuracy relative to the peak gain, up to 1e-7 (1e-4 in float32).

- `large_order`: orders up to 20.
- `many_states`: up to 48 states, or 20 for a method that is defined on polynomials.
- `many_channels`: up to six inputs and six outputs.
- `patterns`: a diagonal, symmetric, triangular or nilpotent A.
- `drawn_sizes`: random systems of order 6 to 12, or with 6 to 32 states.
- `same_sign`: 48 or 64 states, for the holds and impulse invariance.

The check `same_sign` detects an exponential that is scaled by max|Aᵢⱼ| instead of a norm. The two
differ most, by the number of states, if all entries have the same sign.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import fsum, inf, log
from random import Random
from typing import Any

import numpy as np

from conformance._cases.fixed_systems import (
    make_dense_system,
    make_filter,
    make_same_sign_system,
    make_structured_systems,
)
from conformance._cases.generators import Chooser
from conformance._cases.systems import (
    Case,
    Options,
    System,
    convert_form,
    get_form,
    get_order,
    get_shape,
    map_nested,
    scale_frequency,
    scale_gain,
    scale_period,
)
from conformance._checks.base import (
    CaseSources,
    Check,
    make_case,
    make_channel_verifier,
    make_generators,
    map_generators,
    verify_channels,
    wrap_optional_check,
)
from conformance._checks.comparison import (
    PROBE_FREQUENCIES,
    Comparison,
    choose_probe_frequencies,
    compare_coefficients,
    compare_responses,
    flatten_coefficients,
    format_coefficient_labels,
    format_frequency_labels,
    require_close,
)
from conformance._checks.subject import (
    NO_EXTRA_TOLERANCE,
    Channel,
    ExtraTolerance,
    MethodUnderTest,
    get_channel_options,
    require_usable,
)
from conformance._reference.channels import evaluate_response, get_plants, to_rationals
from conformance._reference.fits import evaluate_desired_response
from conformance._reference.polynomials import (
    Number,
    Rational,
    cancel_common_roots,
    get_circle_grid,
    max_abs,
    mp,
    polyval,
)
from conformance._reference.spec import Trait, compute_reference
from conformance._utils.exceptions import OutOfScope, Violation

# All are below 1, so that an option stays in its range. The last is within 4e-6 of 1.
_NONROUND_FACTORS = (0.9371846205913, 0.6180339887499, 0.8414709848079, 0.9999968584073)
_NONROUND_DELAYS = (0.0, 0.0, 1.3678794411714)  # in samples

# Each list is in increasing order, so that the first failure is the smallest.
_ORDERS_AND_ZEROS = ((9, 9), (11, 4), (12, 0), (15, 14), (20, 20), (20, 0))
_STATES_OUTPUTS_INPUTS = ((9, 1, 1), (13, 3, 2), (20, 1, 1), (33, 2, 3), (48, 1, 1))
_MIMO_SHAPES = ((2, 1, 3), (2, 3, 1), (3, 3, 3), (2, 2, 5), (4, 4, 2), (3, 6, 6))
_SINGULAR_STATE_COUNTS = (4, 20, 33)  # the numbers of states at which A has no inverse
# Above this order, a method that is defined on polynomials is ill conditioned in any form.
_MAX_CHANNEL_ORDER = 20
_MAX_LARGE_RESULT_ORDER = 1000
_SIZE_PERIODS = (0.5, 0.25, 1.0)
_DRAWN_ORDERS = range(6, 13)
_DRAWN_STATE_COUNTS = range(6, 33)
_DRAWN_SHAPES = ((1, 1), (2, 2), (1, 4), (3, 1), (2, 3))  # outputs and inputs
_DRAWN_RATES = (1.0, 0.75, 1.125)
_DRAWN_GAINS = (1.0, -2.5, 0.375)
# The numbers of states, and the entries of A·T with the largest magnitude. Three of those in an
# octave put one just below any threshold for scaling, or below a power of two times it.
_SAME_SIGN_SIZES = (
    *((48, -x) for x in (0.1171875, 0.234375, 0.46875, 0.9375, 5.25)),
    *((48, x) for x in (0.0859375, 0.1171875, 0.1875, 0.2421875, 0.328125, 0.484375, 0.96875)),
    *((64, x) for x in (0.390625, 0.49609375, 0.625, 0.9921875)),
)
_SAME_SIGN_SAMPLE_COUNT = 3  # D, C·B and C·A·B

_PROBE_POINTS = np.exp(1j * np.array(PROBE_FREQUENCIES))
_ERROR_FLOOR_FACTOR = 1000  # times the accuracy and the peak gain: rounding errors accumulate
_SOLVER_ROUNDING_COUNT = 16  # in the solution of a least-squares problem
_SIZE_SAFETY_FACTOR = 10  # one random perturbation underestimates the worst case


def _compute_reference_pair(
    subject: MethodUnderTest, channel: Channel
) -> tuple[Rational, Rational]:
    """Return the exact result, and the exact result for a T that is wrong by the resolution."""
    perturbed_plant = channel.plant.normalize_time(1 + channel.resolution)
    perturbed = compute_reference(subject.spec, perturbed_plant, channel.options)
    if channel.reference is None or perturbed is None:
        raise OutOfScope("the method's definition allows several results for this case")
    return channel.reference, perturbed


def _is_discriminating(comparisons: list[Comparison], perturbed_values: list[Number]) -> bool:
    return any(
        abs(perturbed - item.expected) > 2 * item.tolerance
        for item, perturbed in zip(comparisons, perturbed_values, strict=True)
    )


def verify_response(subject: MethodUnderTest, channel: Channel) -> bool:
    """Compare with the reference. A method on polynomials may cancel a hidden mode first."""
    try:
        return _compare_with_reference(subject, channel)
    except Violation:
        if subject.has(Trait.BY_CHANNEL) and any(channel.plant.num):
            plant = cancel_common_roots(channel.plant)
            with suppress(Violation, OutOfScope):
                if 0 < plant.order < channel.plant.order:
                    reference = compute_reference(subject.spec, plant, channel.options)
                    minimal = replace(channel, plant=plant, reference=reference)
                    return _compare_with_reference(subject, minimal)
        raise


def _compare_with_reference(subject: MethodUnderTest, channel: Channel) -> bool:
    reference, perturbed = _compute_reference_pair(subject, channel)
    frequencies = choose_probe_frequencies(channel.plant)
    comparisons = compare_responses(lambda actual: (actual, reference), frequencies, channel)
    if subject.spec.criterion == "squares":
        # A backward stable solver has errors relative to the largest value on the grid.
        desired = evaluate_desired_response(channel.plant, {}, channel.options["frequencies"])
        floor = _SOLVER_ROUNDING_COUNT * subject.precision.epsilon * max_abs(desired)
        comparisons = [replace(item, tolerance=item.tolerance + floor) for item in comparisons]
    require_close("frequency response", comparisons, format_frequency_labels(frequencies))
    return _is_discriminating(comparisons, perturbed.evaluate(get_circle_grid(tuple(frequencies))))


def verify_case_response(
    subject: MethodUnderTest,
    case: Case,
    extra_tolerance: ExtraTolerance = NO_EXTRA_TOLERANCE,
    returned: System | None = None,
) -> bool:
    """Verify every channel of `returned`, or by default of the target's result for `case`."""
    channels = subject.convert(case, extra_tolerance=extra_tolerance, returned=returned).channels
    return verify_channels(partial(verify_response, subject), channels)


def verify_coefficients(subject: MethodUnderTest, channel: Channel) -> bool:
    reference, perturbed = _compute_reference_pair(subject, channel)
    order = max(channel.result.order, reference.order)
    comparisons = compare_coefficients(channel, reference, order)
    require_close("coefficients", comparisons, format_coefficient_labels(order))
    return _is_discriminating(comparisons, flatten_coefficients(perturbed, order))


def is_determined(options: Options) -> bool:
    """Whether the options determine the result. With a band, the target chooses the frequencies."""
    return "band" not in options


def _make_reference_sources(subject: MethodUnderTest, **limits: Any) -> CaseSources:
    return make_generators(subject, subject.spec.reference, option_filter=is_determined, **limits)


def _make_high_order_sources(subject: MethodUnderTest) -> CaseSources:
    low, high = subject.spec.orders
    if low == high:
        return []
    limits = {"kinds": ("stable", "biproper"), "sampling": ("moderate", "slow"), "mimo": False}
    return _make_reference_sources(subject, orders=(high + 1, high + 3), **limits)


def _make_nonround_sources(subject: MethodUnderTest) -> CaseSources:
    """Return cases without round numbers, which reveal a target that rounds its input."""
    rounds_delay = subject.accepts("delay") and not subject.has(Trait.ABSORBS_DELAY)
    delays = _NONROUND_DELAYS if subject.accepts("delay") else _NONROUND_DELAYS[:1]

    def make_nonround(case: Case, choose: Chooser) -> Case:
        factor = choose(_NONROUND_FACTORS)
        options = {name: _scale_value(value, factor) for name, value in case.options.items()}
        if delay := choose(delays):
            options["delay"] = delay * case.dt
            if rounds_delay and subject.accepts("thiran_order"):
                options["thiran_order"] = 2
        system = scale_gain(
            scale_frequency(case.system, choose(_NONROUND_FACTORS)), choose(_NONROUND_FACTORS)
        )
        return scale_period(Case(system, case.dt, options), choose(_NONROUND_FACTORS))

    limits: dict[str, Any] = {
        "excluded_kinds": ("stiff", "repeated"),
        "max_order": 2,
        "mimo": False,
    }
    generators = make_generators(
        subject, subject.spec.reference, option_filter=is_determined, **limits
    )
    return map_generators(generators, make_nonround)


def _scale_value(value: Any, factor: float) -> Any:
    return map_nested(lambda x: x * factor if isinstance(x, float | complex) else x, value)


REFERENCE_CHECKS = (
    Check("response", "reference", _make_reference_sources, verify_case_response, example_count=90),
    Check(
        "coefficients",
        "reference",
        lambda subject: _make_reference_sources(subject, forms=["tf"]),
        make_channel_verifier(verify_coefficients),
        example_count=30,
    ),
    Check(
        "high_order", "reference", _make_high_order_sources, verify_case_response, example_count=3
    ),
    Check(
        "odd_numbers", "reference", _make_nonround_sources, verify_case_response, example_count=24
    ),
)


def _evaluate_at_probes(h: Rational) -> Any:
    return evaluate_response(h, _PROBE_POINTS)


def _compute_tf_response(h: Rational) -> tuple[Any, Any]:
    """Return the response, and its change for a unit error relative to the largest coefficients."""
    values = _evaluate_at_probes(h)
    den_magnitude = np.array([float(abs(polyval(h.den, mp.mpc(z)))) for z in _PROBE_POINTS])
    sensitivity = float(max_abs(h.num)) + abs(values) * float(max_abs(h.den))
    return values, sensitivity / den_magnitude


def _compute_ss_responses(system: System) -> list[tuple[Any, Any]]:
    """Return each channel's response, and its change for a unit relative error in each entry."""
    a, b, c, d = (np.array(part) for part in system)
    shifted = _PROBE_POINTS[:, None, None] * np.eye(len(a)) - a
    try:
        resolvent = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        raise Violation("the result has a pole on the unit circle") from None
    left, right = c @ resolvent, resolvent @ b
    values, sensitivity = c @ right + d, abs(left) @ (abs(a) + np.eye(len(a))) @ abs(right) + abs(d)
    return [(values[:, i, j], sensitivity[:, i, j]) for i, j in np.ndindex(*d.shape)]


def _compute_actual_responses(subject: MethodUnderTest, case: Case) -> list[tuple[Any, Any]]:
    result = subject.fill_missing_matrices(subject.call_raw(case), case)
    if subject.convention == "sos":
        # The product of the sections would be too ill conditioned to decide anything.
        sections = [subject.parse_channels((x[:3], x[3:]), case.system)[0] for x in result[0]]
        values, changes = np.swapaxes([*map(_compute_tf_response, sections)], 0, 1)
        return [(values.prod(axis=0), abs(values.prod(axis=0)) * abs(changes / values).sum(axis=0))]
    if get_form(result) == "ss" and result[0]:
        require_usable(result, case.system, _MAX_LARGE_RESULT_ORDER)
        return _compute_ss_responses(result)
    channels = subject.parse_channels(result, case.system, _MAX_LARGE_RESULT_ORDER)
    if get_form(result) == "zpk":
        zeros, poles, _ = result
        values = _evaluate_at_probes(channels[0])
        condition = sum(max(1, abs(root)) / abs(_PROBE_POINTS - root) for root in (*zeros, *poles))
        return [(values, abs(values) * condition)]
    return [_compute_tf_response(h) for h in channels]


def _get_error_floor(subject: MethodUnderTest) -> float:
    accuracy = subject.accuracy
    return max(accuracy, min(_ERROR_FLOOR_FACTOR * accuracy, subject.precision.resolution / 10))


def _compute_expected_responses(subject: MethodUnderTest, case: Case) -> tuple[Any, Any]:
    """Return each channel's exact response, and its uncertainty due to rounding of the problem."""
    plants, form = get_plants(case), get_form(case.system)
    accuracy, floor = subject.accuracy, _get_error_floor(subject)
    if subject.spec.rule and form != "tf" and "delay" not in case.options:
        # Evaluate H(ρ/(Tσ)) directly, since the expanded polynomials have a degree of hundreds.
        rule = subject.spec.rule(get_channel_options(case, 0))
        points = [mp.mpc(s) / case.dt for s in _evaluate_at_probes(Rational(rule.rho, rule.sigma))]
        expected = np.array([[complex(plant(s)) for s in points] for plant in plants])
        return expected, np.full(expected.shape, floor * abs(expected).max())
    references = _require_references(subject.compute_references(case, plants))
    expected = np.array([_evaluate_at_probes(h) for h in references])
    uncertainties = np.full(expected.shape, floor * abs(expected).max())
    if form == "tf" or subject.has(Trait.BY_CHANNEL):
        perturbed = _require_references(subject.perturb_references(case, plants, Random(0)))
        uncertainties += _SIZE_SAFETY_FACTOR * abs(
            np.array([_evaluate_at_probes(h) for h in perturbed]) - expected
        )
    if form == "tf":
        uncertainties += _SIZE_SAFETY_FACTOR * accuracy * _compute_tf_response(references[0])[1]
    return expected, uncertainties


def _require_references(references: list[Rational | None]) -> list[Rational]:
    if not all(references):
        raise OutOfScope("the method's definition allows several results for this case")
    return [reference for reference in references if reference]


def _verify_large_response(subject: MethodUnderTest, case: Case) -> bool:
    resolution = subject.precision.resolution

    def verify(expected: Any, uncertainty: Any, response: tuple[Any, Any]) -> bool:
        values, sensitivity = response
        atol = uncertainty + subject.accuracy * sensitivity * (get_form(case.system) != "tf")
        if not np.isfinite(values).all():
            raise Violation("the result's frequency response is not finite")
        comparisons = [
            Comparison(*row, resolution)
            for row in zip(values.tolist(), expected.tolist(), atol.tolist(), strict=True)
        ]
        return require_close(description, comparisons, format_frequency_labels(PROBE_FREQUENCIES))

    outputs, inputs = get_shape(case.system)
    description = f"frequency response at order {get_order(case.system)}"
    description += f" with {inputs} inputs and {outputs} outputs" if inputs * outputs > 1 else ""
    with np.errstate(all="ignore"):
        expected, uncertainties = _compute_expected_responses(subject, case)
        if not np.any(uncertainties < resolution * abs(expected)):
            return False  # the form cannot represent the result accurately enough
        return verify_channels(
            verify, expected, uncertainties, _compute_actual_responses(subject, case)
        )


def _list_size_options(subject: MethodUnderTest, order: int) -> list[int]:
    """Return the indices of the option sets that have a reference for a system of this order."""
    low, high = subject.spec.orders
    max_order = (
        high if low == high else _MAX_CHANNEL_ORDER if subject.has(Trait.BY_CHANNEL) else inf
    )
    if subject.spec.reference is None or not low <= order <= max_order:
        return []
    return [k for k, options in enumerate(subject.list_options(order)) if is_determined(options)]


def _make_size_cases(subject: MethodUnderTest, systems: Iterable[System]) -> list[Case]:
    cases = []
    for k, system in enumerate(systems):
        dt = _SIZE_PERIODS[k % len(_SIZE_PERIODS)]
        indices = _list_size_options(subject, get_order(system))
        if subject.accepts_form(system) and indices:
            scaled = scale_frequency(system, 1 / dt)
            cases.append(make_case(subject, scaled, dt, indices[k % len(indices)]))
    return cases


def _make_large_order_cases(subject: MethodUnderTest) -> CaseSources:
    strictly_proper = subject.has(Trait.NEEDS_STRICTLY_PROPER)
    filters = [make_filter(n, min(zeros, n - strictly_proper)) for n, zeros in _ORDERS_AND_ZEROS]
    return _make_size_cases(
        subject, (convert_form(item, form) for item in filters for form in ("tf", "zpk"))
    )


def _make_dense_cases(
    subject: MethodUnderTest, sizes: Iterable[tuple[int, int, int]]
) -> list[Case]:
    feedthrough = not subject.has(Trait.NEEDS_STRICTLY_PROPER)
    singular = "integrating" in subject.spec.kinds
    systems = [
        make_dense_system(*size, feedthrough, singular and size[0] in _SINGULAR_STATE_COUNTS)
        for size in sizes
    ]
    return _make_size_cases(subject, systems)


def _make_many_state_cases(subject: MethodUnderTest) -> CaseSources:
    is_siso = subject.has(Trait.BY_CHANNEL)
    sizes = [(n, 1, 1) if is_siso else (n, p, m) for n, p, m in _STATES_OUTPUTS_INPUTS]
    return _make_dense_cases(subject, sizes)


def _make_many_channel_cases(subject: MethodUnderTest) -> CaseSources:
    cases = _make_dense_cases(subject, _MIMO_SHAPES)
    if cases and subject.accepts("delay"):
        delays = [samples * cases[0].dt for samples in (1.0, 0.0, 2.25)]
        cases.append(replace(cases[0], options={**cases[0].options, "delay": delays}))
    return cases


def _make_structured_cases(subject: MethodUnderTest) -> CaseSources:
    feedthrough = not subject.has(Trait.NEEDS_STRICTLY_PROPER)
    return _make_size_cases(
        subject, make_structured_systems(feedthrough, "integrating" in subject.spec.kinds)
    )


def _draw_large_case(subject: MethodUnderTest, choose: Chooser) -> Case:
    form = choose(subject.capabilities.forms)
    feedthrough = not subject.has(Trait.NEEDS_STRICTLY_PROPER)
    uses_matrices = form == "ss" and not subject.has(Trait.BY_CHANNEL)
    order = choose(_DRAWN_STATE_COUNTS if uses_matrices else _DRAWN_ORDERS)
    if form == "ss":
        shape = choose(_DRAWN_SHAPES) if uses_matrices else (1, 1)
        singular = "integrating" in subject.spec.kinds and choose((False, False, True))
        system = make_dense_system(order, *shape, feedthrough and choose((False, True)), singular)
    else:
        system = convert_form(make_filter(order, choose(range(order + feedthrough))), form)
    dt = choose(_SIZE_PERIODS)
    system = scale_gain(scale_frequency(system, choose(_DRAWN_RATES) / dt), choose(_DRAWN_GAINS))
    return make_case(subject, system, dt, choose(_list_size_options(subject, order)))


def _make_drawn_size_sources(subject: MethodUnderTest) -> CaseSources:
    applies = all(_list_size_options(subject, order) for order in _DRAWN_ORDERS)
    return [partial(_draw_large_case, subject)] if applies else []


def _make_same_sign_cases(subject: MethodUnderTest) -> CaseSources:
    uses_exponential = subject.has(Trait.EXACT_POLES) and not subject.has(Trait.BY_CHANNEL)
    if not uses_exponential or subject.convention == "sos":
        return []
    # The result of foh contains e^(2AT), which must be far from overflow.
    max_eigenvalue = log(np.finfo(subject.precision.name).max) / 3
    sizes = (size for size in _SAME_SIGN_SIZES if size[0] * size[1] < max_eigenvalue)
    return _make_size_cases(subject, (make_same_sign_system(*size) for size in sizes))


def _verify_same_sign_case(subject: MethodUnderTest, case: Case) -> bool:
    """Compare the first samples of the impulse response.

    A pole with |z| ≫ 1 would hardly affect the frequency response. B is an eigenvector of A, so
    the reference is that of a first-order system.
    """
    a, b, c, _ = case.system
    pole = fsum(a[0])
    plants = to_rationals(([fsum(c[0]) * b[0][0]], [1.0, -pole]))
    (reference,) = _require_references(subject.compute_references(case, plants))
    expected = reference.simulate([k == 0 for k in range(_SAME_SIGN_SAMPLE_COUNT)])
    result = subject.call(case)
    require_usable(result, case.system, _MAX_LARGE_RESULT_ORDER)
    samples = _compute_impulse_samples(result)
    bounds = _compute_impulse_samples(map_nested(abs, result))
    # Scaling and squaring amplifies rounding errors by ‖A‖·T.
    norm = abs(pole) * case.dt
    rtol = subject.accuracy + _SIZE_SAFETY_FACTOR * subject.precision.epsilon * norm
    comparisons = [
        Comparison(
            samples[k],
            expected[k],
            (_get_error_floor(subject) + rtol) * max_abs(expected[: max(k, 1) + 1])
            + rtol * bounds[k],
            subject.precision.resolution,
        )
        for k in range(_SAME_SIGN_SAMPLE_COUNT)
    ]
    description = (
        f"impulse response for {len(a)} states, where the entries of A share a sign "
        f"(max|Aᵢⱼ|·T = {np.abs(a).max() * case.dt:.2g}, but ‖A‖·T = {norm:.3g})"
    )
    return require_close(description, comparisons, [f"sample {k}" for k in range(len(samples))])


def _compute_impulse_samples(system: System) -> list[Number]:
    """Return the first samples of a SISO state-space system, in mpmath, where none overflows."""
    a, b, c, d = system
    samples, state = [mp.convert(d[0][0])], [row[0] for row in b]
    for k in range(1, _SAME_SIGN_SAMPLE_COUNT):
        state = [mp.fdot(row, state) for row in a] if k > 1 else state
        samples.append(mp.fdot(c[0], state))
    return samples


SIZE_CHECKS = (
    Check("large_order", "reference", _make_large_order_cases, _verify_large_response),
    Check("many_states", "reference", _make_many_state_cases, _verify_large_response),
    Check("many_channels", "reference", _make_many_channel_cases, _verify_large_response),
    Check("patterns", "reference", _make_structured_cases, _verify_large_response),
    Check(
        "drawn_sizes",
        "reference",
        _make_drawn_size_sources,
        _verify_large_response,
        example_count=36,
    ),
    Check(
        "same_sign", "reference", _make_same_sign_cases, wrap_optional_check(_verify_same_sign_case)
    ),
)
