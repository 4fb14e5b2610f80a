"""Claimed properties of a method: stability, poles, DC gain, invariance and order.

If theory says that a method makes a system unstable, `stability` requires an unstable result.
`order` allows padding, which is a common factor z or an unconnected state. Any other common factor
is a hidden mode, and fails.
"""

import cmath

from conformance._cases import systems
from conformance._cases.generators import Chooser
from conformance._cases.systems import Case, Options, System
from conformance._checks.accuracy import is_determined
from conformance._checks.base import (
    CaseSources,
    Check,
    is_scaled,
    make_channel_verifier,
    make_generators,
    map_generators,
    to_seconds,
)
from conformance._checks.comparison import (
    ValuePairs,
    build_comparisons,
    estimate_tolerance,
    format_number,
    require_close,
)
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference import polynomials as poly
from conformance._reference.channels import remove_unconnected_states, to_rationals
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._reference.spec import Trait
from conformance._utils.exceptions import OutOfScope, Violation

_ORDER_MARGIN = 0.2  # for the next term of the error's series


def _should_be_stable(subject: MethodUnderTest, channel: Channel) -> bool:
    is_hurwitz = all(pole.real < 0 for pole in poly.estimate_roots(channel.plant.den))
    if subject.has(Trait.PRESERVES_STABILITY) and is_hurwitz:
        return True
    if channel.reference is not None:
        return poly.is_schur(channel.reference.den)
    if subject.has(Trait.EXACT_POLES):
        return is_hurwitz
    raise OutOfScope("nothing is claimed for an unstable system")


def _verify_stability(subject: MethodUnderTest, channel: Channel) -> bool:
    expected = _should_be_stable(subject, channel)
    poles = [1 + root for root in poly.estimate_roots(poly.expand_about_one(channel.result.den))]
    nearest = [mp.one, -mp.one, *(mp.expj(cmath.phase(pole)) for pole in poles if pole.imag > 0)]
    # Rouché: no pole can cross the circle while the denominator there exceeds its uncertainty.
    margins = build_comparisons(
        lambda result: [(poly.polyval(result.den, z), 0) for z in nearest], channel
    )
    if any(margin.error <= margin.tolerance for margin in margins):
        return False
    if poly.is_schur(channel.result.den) != expected:
        raise Violation(
            f"the result must be {'stable' if expected else 'unstable'}, "
            f"but its largest pole has radius {max(map(abs, poles), default=0):.12g}"
        )
    return True


def _make_stability_sources(subject: MethodUnderTest) -> CaseSources:
    is_specified = subject.spec.reference or subject.has(Trait.PRESERVES_STABILITY)
    return [
        *make_generators(subject, is_specified, excluded_kinds=("undamped", "integrating")),
        *make_generators(subject, is_specified, kinds=("lightly_damped", "stiff"), mimo=False),
        *make_generators(subject, subject.spec.reference, kinds=("unstable",), mimo=False),
    ]


def _verify_imaginary_axis(subject: MethodUnderTest, channel: Channel) -> bool:
    """Every z that the rule maps to s = jω must have the response H(jω)."""
    assert subject.spec.rule
    rule, plant = subject.spec.rule(channel.options), channel.plant
    points = [
        (mp.j * w, z)
        for w in (0.13, 4.3)
        for z in poly.polyroots(poly.polyadd(rule.rho, poly.polyscale(rule.sigma, -mp.j * w)))
    ]

    def compute_pairs(result: Rational) -> ValuePairs:
        for s, z in points:
            weight = 1 / (poly.polyval(channel.result.den, z) or 1)
            yield (
                poly.polyval(result.num, z) * weight,
                plant(s) * poly.polyval(result.den, z) * weight,
            )

    labels = [f"at z = {format_number(z, 6)} for sT = {float(s.imag)}j" for s, z in points]
    return require_close("response", build_comparisons(compute_pairs, channel), labels)


def _has_common_root(system: Rational, poles: Poly) -> bool:
    return any(poly.has_root(system.num, pole) for pole in poles)


def _has_hidden_mode(channel: Channel) -> bool:
    """Whether a zero cancels a pole of the plant, or an additional pole of the result."""
    plant, result = channel.plant, channel.result
    unpadded = poly.trim_leading_zeros(result.den[::-1])[::-1]
    return _has_common_root(plant, poly.polyroots(plant.den)) or (
        len(unpadded) > len(plant.den) and _has_common_root(result, poly.polyroots(unpadded))
    )


def _verify_poles(subject: MethodUnderTest, channel: Channel) -> bool:
    # A minimal MIMO system can have modes that are hidden in one channel. A method that converts
    # each channel separately may remove those of the plant, and its result may have others.
    if subject.has(Trait.BY_CHANNEL) and _has_hidden_mode(channel):
        return False
    order = max(channel.result.order, channel.plant.order)
    expected = poly.pad_right(poly.map_roots_by_exp(channel.plant.den), order + 1)[1:]
    comparisons = build_comparisons(
        lambda result: zip(result.pad(order).den[1:], expected, strict=True), channel
    )
    labels = [f"den[{k + 1}]" for k in range(order)]
    return require_close("the polynomial with the roots e^(pT)", comparisons, labels)


def _verify_low_frequency(subject: MethodUnderTest, channel: Channel) -> bool:
    """With k integrators, (z − 1)^k·Hd at z = 1 is s^k·H at s = 0."""
    plant, count = channel.plant, channel.plant.integrator_count
    slope = subject.spec.rule(channel.options).slope if subject.spec.rule else 1
    gain = plant.num[-1] / plant.den[-1 - count] / slope**count

    def expand_taylor(p: Poly) -> Poly:
        return poly.pad_left(poly.expand_about_one(p), count + 1)[::-1]

    weight = 1 / (expand_taylor(channel.result.den)[count] or 1)

    def compute_pairs(result: Rational) -> ValuePairs:
        den = expand_taylor(result.den)
        yield expand_taylor(result.num)[0] * weight, gain * den[count] * weight
        yield from ((value, 0) for value in den[:count])

    labels = ["asymptote" if count else "DC gain", *["the denominator at z = 1"] * count]
    return require_close("low frequency", build_comparisons(compute_pairs, channel), labels)


def _has_constant_in_basis(options: Options) -> bool:
    return 0 in options.get("frequencies", [0])


MAPPING_CHECKS = (
    Check(
        "stability",
        "mapping",
        _make_stability_sources,
        make_channel_verifier(_verify_stability),
        example_count=27,
    ),
    Check(
        "imaginary_axis",
        "mapping",
        lambda subject: make_generators(subject, subject.spec.rule),
        make_channel_verifier(_verify_imaginary_axis),
    ),
    Check(
        "poles",
        "mapping",
        lambda subject: make_generators(subject, subject.has(Trait.EXACT_POLES)),
        make_channel_verifier(_verify_poles),
    ),
    Check(
        "dc_gain",
        "mapping",
        lambda subject: make_generators(
            subject,
            subject.has(Trait.DC_GAIN),
            excluded_kinds=("integrating",),
            option_filter=_has_constant_in_basis,
        ),
        make_channel_verifier(_verify_low_frequency),
    ),
    Check(
        "asymptote",
        "mapping",
        lambda subject: make_generators(
            subject, subject.has(Trait.ASYMPTOTE), kinds=("integrating",), option_filter=is_scaled
        ),
        make_channel_verifier(_verify_low_frequency),
    ),
)


def _make_invariance_check(signal: str, trait: Trait, integrations: int) -> Check:
    def verify(subject: MethodUnderTest, channel: Channel) -> bool:
        """The samples of the input and of the true output satisfy the difference equation."""
        count = channel.plant.order + channel.result.order + 3
        inputs = poly.to_poly([k == 0, 1, k][integrations] for k in range(count))
        outputs = channel.plant.sample_impulse_response(count, integrations)
        if not is_scaled(channel.options):
            outputs = poly.polyscale(outputs, 1 / channel.options["dt"])

        def compute_pairs(result: Rational) -> ValuePairs:
            forced, free = poly.polymul(result.num, inputs), poly.polymul(result.den, outputs)
            return [(outputs[k] + forced[k] - free[k], outputs[k]) for k in range(count)]

        labels = [f"sample {k}" for k in range(count)]
        return require_close(
            f"{signal} response", build_comparisons(compute_pairs, channel), labels
        )

    return Check(
        f"{signal}_invariance",
        "exactness",
        lambda subject: make_generators(subject, subject.has(trait)),
        make_channel_verifier(verify),
    )


def _verify_ewd_basis(subject: MethodUnderTest, channel: Channel) -> bool:
    """Hd(e^s) = H(s) at the nodes, cross-multiplied so that a node may repeat or be a pole."""
    assert subject.spec.basis
    plant = channel.plant
    modulus = poly.polymul(plant.den, subject.spec.basis(plant, channel.options))
    powers = poly.compute_exp_powers(modulus, channel.result.order + 1, 0)[::-1]

    def compute_product(discrete: Poly, continuous: Poly) -> Poly:
        return poly.polyrem(
            poly.polymul(poly.combine_linearly(discrete, powers), continuous), modulus
        )

    def compute_pairs(result: Rational) -> ValuePairs:
        return zip(
            compute_product(result.num, plant.den),
            compute_product(result.den, plant.num),
            strict=True,
        )

    return require_close("interpolation on the basis", build_comparisons(compute_pairs, channel))


def _get_convergence_order(subject: MethodUnderTest, options: Options) -> int:
    spec = subject.spec
    return spec.convergence or (spec.rule(options).order if spec.rule else 0)


def _compute_pole_radius(case: Case) -> float:
    return max(map(abs, poly.estimate_roots(to_rationals(case.system)[0].den)))


def _make_convergence_sources(subject: MethodUnderTest) -> CaseSources:
    def set_asymptotic_period(case: Case, choose: Chooser) -> Case:
        """Choose T so that the leading error term dominates, but is well above rounding."""
        per_sample = systems.scale_time_options(case.options, 1 / case.dt)
        order = _get_convergence_order(subject, per_sample)
        dt = float(f"{max(0.004, 10 ** (-4 / order)) / _compute_pole_radius(case):.1g}")
        return Case(case.system, dt, to_seconds(per_sample, dt), {"order": order})

    sources = make_generators(
        subject,
        kinds=("stable",),
        sampling=("moderate",),
        max_order=2,
        option_filter=lambda options: (
            is_scaled(options) and _get_convergence_order(subject, options) > 0
        ),
        strictly_proper=True,
        mimo=False,
    )
    return map_generators(sources, set_asymptotic_period)


def _compute_error_bounds(subject: MethodUnderTest, case: Case) -> tuple[Number, Number]:
    (channel,) = subject.convert(case).channels
    frequency = 0.9 * _compute_pole_radius(case) * case.dt
    z = mp.expj(frequency)
    error = abs(channel.result(z) - channel.plant(mp.j * frequency))
    uncertainty = estimate_tolerance(lambda result: result(z), channel)
    return error - uncertainty, error + uncertainty


def _verify_convergence(subject: MethodUnderTest, case: Case) -> bool:
    claimed_order = case.extra["order"]
    halved = systems.scale_period(case, 0.5)
    coarse_low, coarse_high = _compute_error_bounds(subject, case)
    fine_low, fine_high = _compute_error_bounds(subject, halved)
    ratio = 2 ** (claimed_order - _ORDER_MARGIN)
    if fine_low * ratio > coarse_high:
        observed = mp.log(coarse_high / fine_low, 2)
        description = (
            f"shows order {float(observed):.2f}" if observed > 0 else "does not lower the error"
        )
        raise Violation(f"halving T {description}, and the method has order {claimed_order}")
    return bool(fine_high * ratio <= coarse_low)


def _compute_effective_order(result: System, accuracy: float) -> int:
    """Return the order without padding: unconnected states, and common factors z."""
    channels = to_rationals(remove_unconnected_states(result))

    def count_origin_roots(p: Poly) -> int:
        threshold = accuracy * poly.max_abs(p)
        return next((k for k, c in enumerate(p[::-1]) if abs(c) > threshold), len(p))

    return channels[0].order - min(count_origin_roots(p) for h in channels for p in (h.num, h.den))


def _verify_order(subject: MethodUnderTest, case: Case) -> bool:
    """Require that the order is not too high. Too low an order fails the check `response`."""
    plants, order = to_rationals(case.system), systems.get_order(case.system)
    orders = []
    for reference in subject.compute_references(case, plants):
        if reference is not None:
            orders.append(reference.order)
        elif subject.spec.max_result_order is not None:
            orders.append(subject.spec.max_result_order(order, case.options))
        else:
            raise OutOfScope("no order is claimed")
    if subject.has(Trait.BY_CHANNEL):
        max_order = sum(orders)
    elif subject.spec.rule:
        max_order = orders[0]
    else:  # a hold that stores the previous input has one more state for each input
        max_order = order + (orders[0] - order) * systems.get_shape(case.system)[1]
    result = subject.call(case)
    subject.parse_channels(result, case.system)
    if (
        systems.get_order(result) > max_order
        and (effective_order := _compute_effective_order(result, subject.accuracy)) > max_order
    ):
        raise Violation(f"the result has order {effective_order}, and the maximum is {max_order}")
    return True


EXACTNESS_CHECKS = (
    _make_invariance_check("impulse", Trait.IMPULSE_INVARIANT, 0),
    _make_invariance_check("step", Trait.STEP_INVARIANT, 1),
    _make_invariance_check("ramp", Trait.RAMP_INVARIANT, 2),
    Check(
        "ewd_basis",
        "exactness",
        lambda subject: make_generators(
            subject, subject.spec.basis, option_filter=is_determined, mimo=False
        ),
        make_channel_verifier(_verify_ewd_basis),
    ),
    Check(
        "convergence", "exactness", _make_convergence_sources, _verify_convergence, example_count=6
    ),
    Check(
        "order",
        "exactness",
        lambda subject: make_generators(
            subject, subject.spec.reference or subject.spec.max_result_order
        ),
        _verify_order,
    ),
)
