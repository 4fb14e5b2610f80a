"""Substitutions that differ for each root, each power of 1/s, or each integrator.

"prewarp_each" is Tustin's rule with each root prewarped at its own natural frequency. A z-form
(Vatansever and Hatun, Table 7) has a separate replacement for each power of 1/s. The α methods
(Šekara and Stojić, eq. 12, 19 and 24) have one α for each integrator.
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import comb, factorial

from conformance._cases.generators import KINDS
from conformance._cases.systems import Options
from conformance._reference import polynomials as poly
from conformance._reference import spec
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._reference.spec import SUBSTITUTION_ACCURACY, MethodSpec, Trait
from conformance._reference.substitution import apply_substitution, make_alpha_rule
from conformance._utils.exceptions import OutOfScope

_Z, _Z_MINUS_ONE, _Z_PLUS_ONE = poly.to_poly((1, 0)), poly.to_poly((1, -1)), poly.to_poly((1, 1))

_MAX_DECAY_RATE = 100  # −Re(p)·T


def _prewarp_roots(polynomial: Poly) -> Poly:
    """Prewarp each root, and keep the lowest nonzero coefficient."""
    trimmed = poly.trim_leading_zeros(polynomial)
    if not trimmed:
        raise OutOfScope("the channel is zero")
    result: Poly = (trimmed[0],)
    for root in poly.polyroots(poly.polyscale(trimmed, 1 / trimmed[0])):
        half_angle = abs(root) / 2
        if abs(half_angle - mp.pi / 2) < 0.05:
            raise OutOfScope("a root is near the Nyquist frequency, where the warp has a pole")
        warp_ratio = half_angle / mp.tan(half_angle) if 0 < half_angle < mp.pi / 2 else mp.one
        result = poly.polymul(result, (warp_ratio, -root))
    return tuple(mp.re(coefficient) for coefficient in result)


def _match_passband(plant: Rational, warped: Rational) -> Rational:
    """Return `warped` with the system's gain at the centre of the lowest passband.

    With m zeros at s = 0, that is the geometric mean of the natural frequencies of the m-th slowest
    pole and of the next faster root, or infinity if there is none.
    """
    zeros, poles = (
        poly.polyroots(poly.polyscale(p, 1 / p[0]))
        for p in map(poly.trim_leading_zeros, (plant.num, plant.den))
    )
    if any(zeros) and all(abs(mp.re(zero)) <= 1e-6 * abs(zero) for zero in zeros):
        raise OutOfScope("all zeros are undamped, so an implementation may choose the passband")
    count, moduli = sum(not zero for zero in zeros), sorted(map(abs, poles))
    slow_zeros = enumerate(sorted(map(abs, zeros)), 1)
    if moduli and any(0 < zero**k < 1e-10 * moduli[0] ** k for k, zero in slow_zeros):
        raise OutOfScope("the DC gain may be the rounding error of a gain of 0")
    if not 0 < count <= len(poles) or not moduli[0]:
        return warped
    low = moduli[count - 1]
    high = min([mp.inf, *moduli[count:], *(abs(zero) for zero in zeros if abs(zero) >= low)])
    if high == mp.inf:
        gains = [
            poly.trim_leading_zeros(h.num)[0] / poly.trim_leading_zeros(h.den)[0]
            for h in (plant, warped)
        ]
    else:
        if any(abs(r - 1j * mp.sqrt(low * high)) < 1e-6 * abs(r) for r in (*zeros, *poles)):
            raise OutOfScope("the centre of the passband is an undamped root")
        edges = [2 * mp.tan(w / 2) if w < mp.pi else w for w in (low, high)]
        gains = [plant(1j * mp.sqrt(low * high)), warped(1j * mp.sqrt(edges[0] * edges[1]))]
    return Rational.from_polynomials(
        poly.polyscale(warped.num, abs(gains[0] / gains[1])), warped.den
    )


def _has_uneven_passband(plant: Rational, warped: Rational) -> bool:
    """Whether the passband gain is near or outside 1/3 to √2 times the system's peak gain."""
    angles = [mp.pi * (k + 0.5) / 100 for k in range(100)]
    gains = [abs(plant(1j * angle)) for angle in angles]
    ratios = [abs(warped(2j * mp.tan(angle / 2))) / max(gains) for angle in angles]
    passband = [r for r, gain in zip(ratios, gains, strict=True) if gain > 0.8 * max(gains)]
    has_zeros = len(poly.trim_leading_zeros(plant.num)) > 1
    return (len(passband) > 5 and min(passband) < 0.4) or (has_zeros and max(ratios) > 1.3)


def _discretize_prewarp_each(plant: Rational, options: Options) -> Rational:
    warped = Rational.from_polynomials(_prewarp_roots(plant.num), _prewarp_roots(plant.den))
    warped = _match_passband(plant, warped)
    result = apply_substitution(warped, make_alpha_rule(mp.one / 2))
    is_proper = len(poly.trim_leading_zeros(plant.num)) <= len(poly.trim_leading_zeros(plant.den))
    if is_proper and _has_excess_gain(plant, warped):
        raise OutOfScope("prewarping every pole gives excess gain, so an implementation may differ")
    has_nonzero_zeros = any(poly.trim_leading_zeros(plant.num)[1:])
    if is_proper and not has_nonzero_zeros and _has_uneven_passband(plant, warped):
        raise OutOfScope("prewarping distorts the passband, so an implementation may differ")
    return result


def _has_excess_gain(plant: Rational, warped: Rational) -> bool:
    """Whether the result's gain above π/4T is near or over 3 times the system's peak there.

    At the angle θ, the result has the gain that the warped system has at ω = 2·tan(θ/2).
    """
    lowest = mp.pi / 4
    grid = [lowest * 2 ** (k / 4) for k in range(13)] + [mp.mpf(1e3), mp.mpf(1e9)]

    def compute_peak(system: Rational, start: Number) -> Number:
        resonances = [abs(pole) * (1 + 1e-9) for pole in poly.polyroots(system.den)]
        return max(abs(system(1j * w)) for w in (start, *grid, *resonances) if w >= start)

    return bool(compute_peak(warped, 2 * mp.tan(lowest / 2)) > 2.5 * compute_peak(plant, lowest))


PREWARP_SPECS = (
    MethodSpec(
        "prewarp_each",
        traits=Trait.DC_GAIN
        | Trait.ASYMPTOTE
        | Trait.PRESERVES_STABILITY
        | Trait.BY_CHANNEL
        | Trait.ACCEPTS_IMPROPER,
        reference=_discretize_prewarp_each,
        convergence=2,
    ),
)


def _compute_eulerian_polynomial(n: int) -> Poly:
    """Return B_n/n!, from the explicit sum for the Eulerian numbers."""
    numbers = (
        sum((-1) ** j * comb(n + 1, j) * (k + 1 - j) ** n for j in range(k + 1))
        for k in range(max(n, 1))
    )
    return poly.polyscale(poly.to_poly(numbers), mp.one / factorial(n))


# Each `_compute_*_term` returns (z − 1)^k times the replacement of s^−k, for k ≥ 1.
def _compute_boxer_thaler_term(k: int) -> Poly:
    atanh_over_u = [mp.zero if j % 2 else mp.one / (j + 1) for j in range(k + 1)]
    inverse = [mp.one]
    for j in range(1, k + 1):
        inverse.append(-mp.fdot(inverse, atanh_over_u[j:0:-1]))
    series = poly.polypow(tuple(inverse), k)[: k + 1]
    terms = [
        poly.polymul(poly.polypow(_Z_MINUS_ONE, j), poly.polypow(_Z_PLUS_ONE, k - j))
        for j in range(k + 1)
    ]
    return poly.polyscale(poly.combine_linearly(series, terms), mp.one / 2**k)


def _compute_madwed_term(k: int) -> Poly:
    return _compute_eulerian_polynomial(k + 1)


def _compute_halijak_term(k: int) -> Poly:
    return poly.polymul(_Z, poly.polypow(poly.polyscale(_Z_PLUS_ONE, 0.5), max(k - 2, 0)))


def _compute_z_form_term(k: int) -> Poly:
    return poly.polymul(_Z, _compute_eulerian_polynomial(k - 1))


def _make_z_form_spec(
    name: str, replacement: Callable[[int], Poly], convergence: int
) -> MethodSpec:
    @cache
    def compute_terms(order: int) -> list[Poly]:
        return [
            poly.polymul(replacement(k) if k else (mp.one,), poly.polypow(_Z_MINUS_ONE, order - k))
            for k in range(order + 1)
        ]

    def discretize(plant: Rational, options: Options) -> Rational:
        powers = compute_terms(plant.order)
        return spec.make_causal_rational(
            poly.combine_linearly(plant.num, powers), poly.combine_linearly(plant.den, powers)
        )

    return MethodSpec(
        name,
        accuracy=SUBSTITUTION_ACCURACY,
        traits=Trait.DC_GAIN | Trait.ASYMPTOTE | Trait.BY_CHANNEL | Trait.ACCEPTS_IMPROPER,
        reference=discretize,
        convergence=convergence,
        orders=(1, 6),
    )


Z_FORM_SPECS = (
    _make_z_form_spec("boxer_thaler", _compute_boxer_thaler_term, 2),
    _make_z_form_spec("madwed", _compute_madwed_term, 2),
    _make_z_form_spec("halijak", _compute_halijak_term, 1),
    _make_z_form_spec("z_form", _compute_z_form_term, 1),
)


def _substitute_alphas(p: Poly, alphas: Sequence[Number]) -> Poly:
    """Replace s^k by the first k maps, and clear the denominators of all the maps."""
    lags = [make_alpha_rule(alpha).sigma for alpha in alphas]
    terms = [
        poly.polymul(poly.polypow(poly.to_poly((1, -1)), k), *lags[k:])
        for k in range(len(alphas), -1, -1)
    ]
    return poly.combine_linearly(poly.pad_left(p, len(terms)), terms)


def _apply_hold(result: Rational, options: Options) -> Rational:
    if "hold_alpha" not in options:
        return result
    return result * Rational(make_alpha_rule(options["hold_alpha"]).sigma, poly.to_poly((1, 0)))


def _discretize_multi_alpha(plant: Rational, options: Options) -> Rational:
    num, den = (_substitute_alphas(p, options["alphas"]) for p in (plant.num, plant.den))
    return _apply_hold(spec.make_causal_rational(num, den), options)


def _require_unit_interval(alphas: Sequence[Number]) -> None:
    if any(abs(mp.im(alpha)) > 1e-3 or not 0 <= mp.re(alpha) <= 1 for alpha in alphas):
        raise OutOfScope("no α in [0, 1] puts the poles on e^(pT)")


def _solve_section(factor: Poly) -> list[Number]:
    if len(factor) == 2:
        pole = -factor[1]
        return [1 / pole - 1 / mp.expm1(pole) if pole else mp.mpf("0.5")]
    # With w = z − 1, eq. 19 has the denominator (1 + aα₂ + bα₁α₂)w² + (a + b(α₁ + α₂))w + b.
    _, a, b = factor
    _, linear, constant = poly.expand_about_one(poly.map_roots_by_exp(factor))
    lead = b / constant
    total = (lead * linear - a) / b
    centre = (a / b + total) / 2
    radical = mp.sqrt(centre**2 - (lead - 1) / b)
    pairs = [[total - second, second] for second in (centre - radical, centre + radical)]
    return min(pairs, key=lambda pair: sum(abs(alpha - 0.5) ** 2 for alpha in pair))


def _discretize_alpha_matched(plant: Rational, options: Options) -> Rational | None:
    spec.require_below_nyquist(plant)
    sections = [(factor, _solve_section(factor)) for factor in poly.split_real_factors(plant.den)]
    _require_unit_interval([alpha for _, alphas in sections for alpha in alphas])
    if len(poly.trim_leading_zeros(plant.num)) > 1:
        return None  # the assignment of zeros to sections is implementation-defined
    num = poly.polymul(
        plant.num[-1:], *(_substitute_alphas((mp.one,), alphas) for _, alphas in sections)
    )
    den = poly.polymul(*(_substitute_alphas(factor, alphas) for factor, alphas in sections))
    return _apply_hold(
        Rational.from_polynomials(poly.to_real_poly(num), poly.to_real_poly(den)), options
    )


def _discretize_alpha_warped(plant: Rational, options: Options) -> Rational:
    """Solve 1/(e^p − 1) = 1/(p·step) − α, which is linear in α and 1/step, at both poles."""
    if plant.order != 2 or plant.integrator_count:
        raise OutOfScope("the method needs two poles away from the origin")
    spec.require_below_nyquist(plant)
    p, q = poly.polyroots(plant.den)
    if max(mp.re(p), mp.re(q)) < -_MAX_DECAY_RATE:
        raise OutOfScope("both poles map to z = 0, so α and the step are undetermined")
    if abs(p - q) < 1e-25 * abs(p):  # a double pole is the limit of two that are close
        p, q = ((p + q) / 2 + sign * 1e-25 * p for sign in (1, -1))
    step = mp.re((1 / p - 1 / q) / (1 / mp.expm1(p) - 1 / mp.expm1(q)))
    alpha = mp.re(1 / (p * step) - 1 / mp.expm1(p))
    _require_unit_interval([alpha])
    return apply_substitution(plant, make_alpha_rule(alpha, step))


def _list_alpha_options(order: int) -> list[Options]:
    mixed = [(0.75, 0.25, 0.5, 1.0, 0.6, 0.9)[k % 6] for k in range(order)]
    return [
        {"alphas": mixed},
        {"alphas": mixed[::-1], "hold_alpha": 0.3},
        {"alphas": [0.0, *mixed[1:]]},
        {"alphas": [0.5] * order, "hold_alpha": 0.5},
    ]


def _list_alpha_edge_options(order: int) -> list[Options]:
    extremes = ((0.0, 0.0), (1.0, 1.0), (3e-9, 1 - 3e-9), (0.5 + 3e-9, 3e-9))
    return [{"alphas": [alpha] * order, "hold_alpha": hold} for alpha, hold in extremes]


_ALPHA_TRAITS = Trait.DC_GAIN | Trait.BY_CHANNEL

ALPHA_SPECS = (
    MethodSpec(
        "multi_alpha",
        accuracy=SUBSTITUTION_ACCURACY,
        traits=_ALPHA_TRAITS | Trait.ASYMPTOTE | Trait.ACCEPTS_IMPROPER,
        reference=_discretize_multi_alpha,
        convergence=1,
        options=_list_alpha_options,
        edge_options=_list_alpha_edge_options,
        invalid_options=[{}, {"alphas": [0.5]}, {"alphas": [0.5, 1.5]}],
    ),
    MethodSpec(
        "alpha_matched",
        traits=_ALPHA_TRAITS | Trait.ASYMPTOTE | Trait.EXACT_POLES | Trait.BY_SECTION,
        reference=_discretize_alpha_matched,
        convergence=1,
        max_result_order=lambda order, options: order + ("hold_alpha" in options),
        options=spec.make_option_lister("hold_alpha", 0.5, 0.8),
        edge_options=spec.make_option_lister("hold_alpha", 0.0, 3e-9, 1.0, default=False),
        invalid_options=[{"hold_alpha": 1.5}],
        orders=(1, 4),
    ),
    MethodSpec(
        "alpha_warped",
        traits=_ALPHA_TRAITS | Trait.EXACT_POLES,
        reference=_discretize_alpha_warped,
        convergence=2,
        kinds=tuple(kind for kind in KINDS if kind != "integrating"),
        orders=(2, 2),
    ),
)
