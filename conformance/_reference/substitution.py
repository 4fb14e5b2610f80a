"""First-order maps (Šekara and Stojić, eq. 11) and multistep rules (Vatansever and Hatun)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import accumulate
from math import pi
from typing import Any

from conformance._cases.systems import Options
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._reference.spec import (
    SUBSTITUTION_ACCURACY,
    MethodSpec,
    SubstitutionRule,
    Trait,
    make_causal_rational,
    make_option_lister,
)
from conformance._utils.exceptions import OutOfScope


def make_rule(rho: Iterable[Any], sigma: Iterable[Any], gain: Any = 1) -> SubstitutionRule:
    """Return the rule s = gain·ρ/(T·σ)."""
    numerator, denominator = (
        poly.polyscale(poly.to_poly(rho), poly.to_mp(gain)),
        poly.to_poly(sigma),
    )
    length = max(len(numerator), len(denominator))
    return SubstitutionRule(poly.pad_left(numerator, length), poly.pad_left(denominator, length))


@cache
def _compute_monomials(rule: SubstitutionRule, order: int) -> list[Poly]:
    rhos, sigmas = (
        list(accumulate([p] * order, poly.polymul, initial=poly.to_poly([1])))
        for p in (rule.rho, rule.sigma)
    )
    return list(map(poly.polymul, rhos[::-1], sigmas))


def apply_substitution(plant: Rational, rule: SubstitutionRule) -> Rational:
    terms = _compute_monomials(rule, plant.order)
    return make_causal_rational(
        poly.combine_linearly(plant.num, terms), poly.combine_linearly(plant.den, terms)
    )


def make_substitution_spec(
    name: str, rule: SubstitutionRule | Callable[[Options], SubstitutionRule], **fields: Any
) -> MethodSpec:
    get_rule = (lambda options: rule) if isinstance(rule, SubstitutionRule) else rule
    return MethodSpec(
        name,
        accuracy=SUBSTITUTION_ACCURACY,
        traits=Trait.DC_GAIN | Trait.ASYMPTOTE | Trait.ADDITIVE | Trait.ACCEPTS_IMPROPER,
        reference=lambda plant, options: apply_substitution(plant, get_rule(options)),
        rule=get_rule,
        **fields,
    )


def make_alpha_rule(alpha: Any, step: Number = 1) -> SubstitutionRule:
    alpha = poly.to_mp(alpha)
    return make_rule((1, -1), (alpha * step, (1 - alpha) * step))


def _make_first_order_spec(
    name: str, rule: SubstitutionRule | Callable[[Options], SubstitutionRule], **fields: Any
) -> MethodSpec:
    spec = make_substitution_spec(name, rule, **fields)
    return replace(spec, traits=spec.traits | Trait.INVERTIBLE)


def _make_parametrized_spec(
    name: str,
    option: str,
    alpha: Callable[[Number], Number],
    *,
    values: Sequence[float],
    edges: Sequence[float],
    invalid: Sequence[float],
    default: str | None = None,
    aliases: tuple[str, ...] = (),
) -> MethodSpec:
    missing_option: list[Options] = [] if default else [{}]
    return _make_first_order_spec(
        name,
        lambda options: make_alpha_rule(alpha(poly.to_mp(options.get(option, default)))),
        aliases=aliases,
        options=make_option_lister(option, *values, default=default is not None),
        edge_options=make_option_lister(option, *edges, default=False),
        invalid_options=[*({option: value} for value in (*invalid, float("nan"))), *missing_option],
    )


def _make_tustin_rule(options: Options) -> SubstitutionRule:
    half_angle = poly.to_mp(options.get("prewarp_frequency") or 0) / 2
    if abs(half_angle) >= mp.pi / 2:
        raise OutOfScope("the prewarp frequency is at or above the Nyquist frequency")
    return make_alpha_rule("0.5", mp.tan(half_angle) / half_angle if half_angle else 1)


def _make_moebius_rule(options: Options) -> SubstitutionRule:
    return make_rule((-1, 1), (options["w"], -options["v"]), options["u"])


def _make_blend_spec(name: str, option: str, sign: int, default: str) -> MethodSpec:
    return _make_parametrized_spec(
        name,
        option,
        lambda weight: (1 + sign * weight) / 2,
        values=(0.5, 0.0, 1.0, 0.1, 0.9),
        edges=(3e-8, 1 - 3e-8, 0.998, -0.5, -1.0),
        invalid=(1.5, -1.5),
        default=default,
    )


_PREWARP_EDGES = (*(pi * x for x in (0.92, 0.97, 0.995, 0.9999)), 8e-3, 6e-4, 8e-5, 3e-9)
_FIRST_ORDER_SPECS = (
    _make_first_order_spec("euler", make_alpha_rule(0), aliases=("forward_diff", "forward_euler")),
    _make_first_order_spec("backward_diff", make_alpha_rule(1), aliases=("backward_euler",)),
    _make_first_order_spec(
        "tustin",
        _make_tustin_rule,
        aliases=("bilinear", "trapezoidal"),
        options=lambda order: [{}, {}, *({"prewarp_frequency": w} for w in (1.0, 0.1, 2.8))],
        edge_options=make_option_lister("prewarp_frequency", *_PREWARP_EDGES, default=False),
        invalid_options=[{"prewarp_frequency": w} for w in (4.0, 7.0, float("nan"))],
    ),
    _make_parametrized_spec(
        "gbt",
        "alpha",
        lambda alpha: alpha,
        values=(0.75, 0.5, 0.3, 0.0, 1.0, 0.9, 0.1),
        edges=(3e-9, 3e-4, 0.5 - 3e-9, 0.5 + 3e-9, 0.998, 1 - 3e-9),
        invalid=(1.5, -0.5),
        aliases=("alpha",),
    ),
    _make_blend_spec("al_alaoui", "a", 1, "0.75"),
    _make_blend_spec("al_alaoui_nmp", "a", -1, "0.75"),
    _make_blend_spec("le_bihan", "chi", 1, "0.793"),
    _make_blend_spec("le_bihan_nmp", "chi", -1, "0.793"),
    _make_parametrized_spec(
        "bd_bl",
        "r",
        lambda r: 1 / (1 + r),
        values=(0.5, 0.0, 1.0, 0.2),
        edges=(3e-9, 1 - 3e-9, 4.0, 3e3, 3e8),
        invalid=(-0.5, -3.0),
        aliases=("dostal",),
    ),
    _make_parametrized_spec(
        "compensated_trapezoidal",
        "n",
        lambda n: 0.5 + 1 / n,
        values=(4, 2, 10, 3),
        edges=(2.000001, 2.5, 300, 3 * 10**8, -4),
        invalid=(1, 0),
    ),
    _make_first_order_spec("parabolic_up", make_alpha_rule(Fraction(2, 3))),
    _make_first_order_spec("parabolic_down", make_alpha_rule(Fraction(1, 3))),
    _make_parametrized_spec(
        "radisavljevic",
        "epsilon",
        lambda epsilon: 0.5 + epsilon,
        values=(0.25, 0.0, 0.1, 0.45),
        edges=(3e-9, 3e-4, 0.4999, -0.25),
        invalid=(0.75, -0.75),
    ),
    _make_first_order_spec(
        "moebius",
        _make_moebius_rule,
        options=lambda order: [
            {"u": u, "v": v, "w": w}
            for u, v, w in [(2.0, 1.0, -1.0), (-8.0, -1.0, 7.0), (3.0, 1.0, -3.0), (1.0, 1.0, 0.0)]
        ],
        edge_options=lambda order: [
            {"u": u, "v": v, "w": w}
            for u, v, w in [(2e-9, 1e-9, -1e-9), (3e9, 1e9, -2e9), (1.0, 1.0, -3e-9)]
        ],
        invalid_options=[{}, {"u": 0.0, "v": 1.0, "w": -1.0}, {"u": 1.0, "v": 1.0, "w": 1.0}],
    ),
)


def reflect_sigma_roots(original: SubstitutionRule) -> SubstitutionRule:
    """Reflect the roots r of σ that are outside the unit circle to 1/r.

    On the unit circle |1 − rz| = |z − r|, and at z = 1 the two factors are equal.
    """
    factors = [
        (-root, mp.one) if abs(root) > 1 else (mp.one, -root)
        for root in poly.polyroots(original.sigma)
    ]
    return SubstitutionRule(
        original.rho, poly.polyscale(poly.to_real_poly(poly.polymul(*factors)), original.sigma[0])
    )


@cache
def _make_adams_rule(order: int, implicit: bool) -> SubstitutionRule:
    """Integrate over one step the polynomial through the last `order` derivatives."""
    nodes = [int(implicit) - k for k in range(order)]
    weights = []
    for node in nodes:
        basis = poly.polyfromroots(other for other in nodes if other != node)
        area = mp.fsum(c / (k + 1) for k, c in enumerate(basis[::-1]))
        weights.append(area / poly.polyval(basis, node))
    return make_rule(poly.pad_right(poly.to_poly((1, -1)), order + (not implicit)), weights)


@cache
def _make_bdf_rule(order: int) -> SubstitutionRule:
    """Truncate the series of −log(1 − ∇), where ∇ = 1 − 1/z."""
    terms = [
        poly.pad_right(poly.polypow(poly.to_poly((1, -1)), k + 1), order + 1) for k in range(order)
    ]
    rho = poly.combine_linearly([mp.one / (k + 1) for k in range(order)], terms)
    return make_rule(rho, poly.pad_right((mp.one,), order + 1))


def _make_simpson_trapezoidal_rule(options: Options, stabilized: bool = False) -> SubstitutionRule:
    a = poly.to_mp(options.get("a", "0.1"))
    if a == 0:
        return make_alpha_rule("0.5")
    blend = make_rule((1, 0, -1), (3 - a, 6 + 2 * a, 3 - a), 6)
    return reflect_sigma_roots(blend) if stabilized else blend


_NGO_ROOT = mp.mpf("0.2167") * mp.expj(mp.mpf("0.9427"))
_FIXED_RULES = {
    "schneider": _make_adams_rule(3, True),
    "skg": _make_adams_rule(4, True),
    "hamming_1": make_rule((2, -1, -1, 0), (17, 51, 3, 1), 24),
    "hamming_2": make_rule((3, 0, -2, -1), (25, 91, 43, 9), 24),
    "hamming_3": make_rule((3, -1, -1, -1), (26, 78, 30, 10), 24),
    "graham_lindquist_1": make_rule((5, -4, -1), (2, 4, 0)),
    "graham_lindquist_2": make_rule((17, -9, -9, 1), (6, 18, 0, 0)),
    "graham_lindquist_3": make_rule((37, -8, -36, 8, -1), (12, 48, 0, 0, 0)),
    "simpson": make_rule((1, 0, -1), (1, 4, 1), 3),
    "simpson_38": make_rule((1, 0, 0, -1), (1, 3, 3, 1), Fraction(8, 3)),
    "boole": make_rule((1, 0, 0, 0, -1), (7, 32, 12, 32, 7), Fraction(45, 2)),
    "tick": make_rule((1, 0, -1), (1, "3.5804", 1), "2.7902"),
    "gurova_georgiev": make_rule((1, 0, -1), (1, "3.8765", 1), "2.9382"),
    "papamarkos_chamzas": make_rule((1, 0, -1), ("0.476337", "1.076644", "0.476337")),
    "ngo": make_rule(
        (1, -1, 0, 0),
        poly.to_real_poly(poly.polyfromroots(("-2.3658", _NGO_ROOT, mp.conj(_NGO_ROOT)))),
        "2.7925",
    ),
    "al_alaoui_two_segment": make_rule((1, 0, -1), (7, 16, 7), 15),
    "al_alaoui_three_segment": make_rule((1, 0, 0, -1), (13, 27, 27, 13), Fraction(80, 3)),
    "al_alaoui_four_segment": make_rule((1, 0, -1), (217, "512.8463", 217), Fraction(945, 2)),
}
_REFLECTED_RULE_SOURCES = {
    "ngo_stabilized": "ngo",
    "al_alaoui_tick": "tick",
    "al_alaoui_simpson": "simpson",
    "al_alaoui_schneider": "schneider",
    "al_alaoui_skg": "skg",
    "al_alaoui_two_segment_stabilized": "al_alaoui_two_segment",
    "al_alaoui_four_segment_stabilized": "al_alaoui_four_segment",
}
_MULTISTEP_ORDERS = (1, 4)
_BLEND_FIELDS: dict[str, Any] = {
    "options": make_option_lister("a", 0.5, 1.0, 0.0, 0.2),
    "edge_options": make_option_lister("a", 3e-4, 3e-7, 1 - 3e-7, default=False),
    "invalid_options": [{"a": -0.5}, {"a": 1.5}],
    "orders": _MULTISTEP_ORDERS,
}


def _make_multistep_spec(
    name: str,
    build: Callable[[int], SubstitutionRule],
    default: int,
    *other_orders: int,
    edges: Sequence[int] = (),
) -> MethodSpec:
    return make_substitution_spec(
        name,
        lambda options: build(options.get("order", default)),
        options=make_option_lister("order", *other_orders),
        edge_options=make_option_lister("order", *edges, default=False),
        invalid_options=[{"order": 0}, {"order": 2.5}],
        orders=(1, 3),
    )


SUBSTITUTION_SPECS = (
    *_FIRST_ORDER_SPECS,
    *(
        make_substitution_spec(name, fixed, orders=_MULTISTEP_ORDERS)
        for name, fixed in _FIXED_RULES.items()
    ),
    *(
        make_substitution_spec(
            name, reflect_sigma_roots(_FIXED_RULES[source]), orders=_MULTISTEP_ORDERS
        )
        for name, source in _REFLECTED_RULE_SOURCES.items()
    ),
    make_substitution_spec(
        "al_alaoui_simpson_trapezoidal", _make_simpson_trapezoidal_rule, **_BLEND_FIELDS
    ),
    make_substitution_spec(
        "al_alaoui_alpha", lambda o: _make_simpson_trapezoidal_rule(o, True), **_BLEND_FIELDS
    ),
    _make_multistep_spec(
        "adams_moulton", lambda n: _make_adams_rule(n, True), 3, 4, 5, 6, 7, edges=(2, 8, 10)
    ),
    _make_multistep_spec(
        "adams_bashforth", lambda order: _make_adams_rule(order, False), 2, 1, 3, 4, 5, edges=(6, 8)
    ),
    _make_multistep_spec("bdf", _make_bdf_rule, 2, 1, 3, 4, 5, 6),
)
