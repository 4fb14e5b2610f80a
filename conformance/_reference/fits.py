"""Extended window design, frequency-response fits, "auto" and "closed_loop".

The window design and the fits follow Braileanu, eq. 15 and 17.

"closed_loop" is the controller that minimizes the loop error. It preserves the order, the
low-frequency gain and the stability of the analog controller, and its gain is bounded. Its loop is
stable with the plant P(s/λ) for every λ within 1 ± `plant_tolerance`, with `plant_delay` and
`sensor` fixed.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import nan, pi
from typing import Any

from conformance._cases.generators import KINDS
from conformance._cases.systems import Options
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Number, Poly, Rational, mp
from conformance._reference.spec import FIT_ACCURACY, MethodSpec, Trait, require_below_nyquist
from conformance._utils.exceptions import OutOfScope

# The plant is (num, den), in seconds whatever the period. A low order keeps the search short.
_LOOP_OPTIONS: Options = {"plant": [[1.0], [4.0, 1.0]], "max_gain": 100.0, "order": 0}
_INVALID_LOOP_OPTIONS: list[Options] = [
    {"plant": [[-3.0], [4.0, 1.0]]},  # the analog loop is unstable
    {"plant": [[nan], [4.0, 1.0]]},
    {"latency": -1.0},
    {"load_weight": 1.5},
    {"max_gain": 0.0},
    {"order": -1},
]

CLOSED_LOOP_SPECS = (
    MethodSpec(
        "closed_loop",
        accuracy=FIT_ACCURACY,
        traits=Trait.ITERATIVE,
        criterion="loop",
        options=lambda order: [_LOOP_OPTIONS, {**_LOOP_OPTIONS, "order": 1, "latency": 0.5}],
        invalid_options=[{}, *({**_LOOP_OPTIONS, **fault} for fault in _INVALID_LOOP_OPTIONS)],
        # A drawn system is not a controller for the plant, so the checks define their own loops.
        kinds=(),
    ),
)


def _make_sinusoid_basis(frequencies: Sequence[Number]) -> Poly:
    return poly.polymul(*(poly.to_poly((1, 0, w**2) if w else (1, 0)) for w in frequencies))


def _make_t_ewd_basis(plant: Rational, options: Options) -> Poly:
    return _make_sinusoid_basis(options["frequencies"])


def _make_g_ewd_basis(plant: Rational, options: Options) -> Poly:
    exponents = list(options.get("exponents", ()))
    exponents += [mp.conj(r) for r in exponents if mp.conj(r) not in exponents]
    extra = poly.to_real_poly(poly.polyfromroots(exponents))
    return poly.polymul(plant.den, _make_sinusoid_basis(options.get("frequencies", [0])), extra)


def _make_ewd_reference(
    basis: Callable[[Rational, Options], Poly],
) -> Callable[..., Rational | None]:
    def discretize(plant: Rational, options: Options) -> Rational | None:
        """Solve N(e^s) = H(s)·e^(−s·delay)·D(e^s) modulo the polynomial of the basis."""
        require_below_nyquist(plant)
        if any(abs(pole.real) > 12 for pole in poly.estimate_roots(plant.den)):
            raise OutOfScope("a mode is so fast that its samples equal those of another mode")
        if "band" in options:
            return None
        nodes = basis(plant, options)
        # An improper system needs more basis functions than it has zeros: 1, t, t², ... are added.
        nodes = poly.pad_right(nodes, max(len(nodes), len(poly.trim_leading_zeros(plant.num)) + 1))
        count = len(nodes) - 1
        den = poly.pad_right(poly.map_roots_by_exp(plant.den), count)
        modulus = poly.polymul(plant.den, nodes)
        powers = poly.compute_exp_powers(modulus, count, -options.get("delay", 0))
        quotient, _ = poly.polydiv(poly.combine_linearly(den[::-1], powers), plant.den)
        rhs = poly.polyrem(poly.polymul(plant.num, quotient), nodes)
        columns = poly.compute_exp_powers(nodes, count, 0)[::-1]
        return Rational(poly.solve_linear_system(zip(*columns, strict=True), rhs), den)

    return discretize


def evaluate_desired_response(
    plant: Rational, options: Options, frequencies: Sequence[Number]
) -> list[Number]:
    values = plant.evaluate(poly.get_axis_grid(tuple(frequencies)))
    if delay := options.get("delay", 0):
        return [h * mp.expj(-w * delay) for h, w in zip(values, frequencies, strict=True)]
    return values


@lru_cache(maxsize=32)
def _make_normal_equations(
    den: Poly, frequencies: Poly, weights: Poly
) -> tuple[list[Poly], list[Poly], Poly]:
    """Return the Gram matrix of the functions zᵏ/D(z), the zᵏ, and the weights divided by D(z).

    On the unit circle that matrix is Toeplitz. The channels of a system share it.
    """
    grid, size = poly.get_circle_grid(frequencies), len(den)
    values = grid.evaluate(den)
    densities = [w / (x.real**2 + x.imag**2) for w, x in zip(weights, values, strict=True)]
    powers = list(zip(*(poly.compute_powers(z, size) for z in grid.points), strict=True))
    correlations = [mp.fdot(densities, [x.real for x in row]) for row in powers[::-1]]
    gram = [tuple(correlations[abs(i - j)] for j in range(size)) for i in range(size)]
    return gram, powers, tuple(w * x.conjugate() for w, x in zip(densities, values, strict=True))


def fit_numerator(plant: Rational, options: Options, den: Poly) -> Rational:
    """Minimise eq. 17 over the numerator, by the normal equations."""
    frequencies = tuple(options["frequencies"])
    weights = tuple(options.get("weight", [1] * len(frequencies)))
    gram, powers, factors = _make_normal_equations(den, frequencies, weights)
    desired = evaluate_desired_response(plant, options, frequencies)
    projections = [factor * h.conjugate() for factor, h in zip(factors, desired, strict=True)]
    moments = [mp.fdot(projections, row).real for row in powers]
    return Rational(poly.solve_linear_system(gram, moments), den)


def discretize_wls(plant: Rational, options: Options) -> Rational | None:
    require_below_nyquist(plant)
    if "frequencies" not in options:
        return None
    den = poly.pad_right(poly.map_roots_by_exp(plant.den), options["order"] + 1)
    return fit_numerator(plant, options, den)


def _make_midpoint_grid(count: int, max_frequency: float) -> list[float]:
    return [round(max_frequency * (k + 0.5) / count, 3) for k in range(count)]


def _list_t_ewd_options(order: int) -> list[Options]:
    return [
        {"frequencies": _make_midpoint_grid(order // 2 + 1, 2.0)},
        {"frequencies": [0.0, *_make_midpoint_grid(order // 2 + 2, 2.8)]},
        {"band": [0.0, 2.0], "order": order + 1},
    ]


def _list_g_ewd_options(order: int) -> list[Options]:
    return [
        {},
        {"frequencies": [0.5, 2.0]},
        {"frequencies": [0.0, 1.2]},
        {"frequencies": [0.0], "exponents": [-0.35]},
        {"frequencies": [0.0], "exponents": [complex(-0.2, 0.9), complex(-0.2, -0.9)]},
    ]


def _list_least_squares_options(order: int) -> list[Options]:
    grid = _make_midpoint_grid(12, 2.4)
    return [
        {"frequencies": grid, "order": order},
        {"frequencies": grid, "weight": [1.0 + k % 4 * 3 for k in range(12)], "order": order + 1},
        {"band": [0.0, 1.5], "order": order},
    ]


def _list_ewd_edge_options(order: int) -> list[Options]:
    inner = _make_midpoint_grid(order // 2 + 1, 2.0)
    return [{"frequencies": [*inner, w]} for w in (0.95 * pi, 0.995 * pi, 0.02)]


def _list_wls_edge_options(order: int) -> list[Options]:
    grid: Options = {"frequencies": _make_midpoint_grid(12, 2.4), "order": order}
    return [
        {**grid, "frequencies": [0.0, *grid["frequencies"], 0.999 * pi]},
        {**grid, "frequencies": _make_midpoint_grid(order + 1, 2.4)},
        {**grid, "order": order + 6},
        {**grid, "weight": [(0.0, 1.0, 1e3)[k % 3] for k in range(12)]},
        {**grid, "weight": [1e-20 * (1 + k % 3) for k in range(12)]},
    ]


def _list_band_options(order: int) -> list[Options]:
    return [{"band": [0.05, 1.5], "order": order}, {"band": [0.1, 2.4], "order": order + 1}]


def _list_auto_options(order: int) -> list[Options]:
    return [{}, {"band": [0.0, 1.0]}, {"band": [0.0, 2.0], "max_order": order + 1}]


_INVALID_FREQUENCIES: list[Options] = [{"frequencies": [0.5, 1.0, w]} for w in (4.0, float("nan"))]
_INVALID_BANDS: list[Options] = [{"band": band} for band in ([0.1, 4.0], [2.0, 1.0])]
_FIT_TRAITS = Trait.BY_CHANNEL | Trait.ABSORBS_DELAY
_ITERATIVE_FIT_TRAITS = _FIT_TRAITS | Trait.ITERATIVE
_LINEAR_FIT_FIELDS: dict[str, Any] = {
    "accuracy": FIT_ACCURACY,
    "traits": _FIT_TRAITS | Trait.EXACT_POLES,
    "max_result_order": lambda order, options: options["order"],
    "orders": (1, 4),
}
# Errors are compared on a grid, which must not miss a resonance or contain a pole.
_ITERATIVE_FIT_FIELDS: dict[str, Any] = {
    "accuracy": FIT_ACCURACY,
    "max_result_order": lambda order, options: options.get(
        "order", options.get("max_order", order)
    ),
    "kinds": ("stable", "repeated", "biproper", "non_monic", "badly_scaled"),
    "orders": (1, 3),
    "sampling": ("moderate",),
}

FIT_SPECS = (
    MethodSpec(
        "g_ewd",
        reference=_make_ewd_reference(_make_g_ewd_basis),
        basis=_make_g_ewd_basis,
        options=_list_g_ewd_options,
        edge_options=_list_ewd_edge_options,
        invalid_options=_INVALID_FREQUENCIES,
        **_LINEAR_FIT_FIELDS | {"traits": _LINEAR_FIT_FIELDS["traits"] | Trait.DC_GAIN},
    ),
    MethodSpec(
        "t_ewd",
        reference=_make_ewd_reference(_make_t_ewd_basis),
        basis=_make_t_ewd_basis,
        options=_list_t_ewd_options,
        edge_options=_list_ewd_edge_options,
        invalid_options=[*_INVALID_FREQUENCIES, {"frequencies": [0.0]}],
        **_LINEAR_FIT_FIELDS,
    ),
    MethodSpec(
        "wls",
        reference=discretize_wls,
        edge_options=_list_wls_edge_options,
        criterion="squares",
        options=_list_least_squares_options,
        invalid_options=_INVALID_FREQUENCIES + _INVALID_BANDS,
        kinds=tuple(kind for kind in KINDS if kind not in ("undamped", "integrating")),
        **_LINEAR_FIT_FIELDS,
    ),
    MethodSpec(
        "least_squares",
        traits=_ITERATIVE_FIT_TRAITS | Trait.PRESERVES_STABILITY,
        criterion="squares",
        options=_list_least_squares_options,
        invalid_options=_INVALID_FREQUENCIES + _INVALID_BANDS,
        **_ITERATIVE_FIT_FIELDS,
    ),
    MethodSpec(
        "magnitude_fit",
        traits=_ITERATIVE_FIT_TRAITS | Trait.PRESERVES_STABILITY,
        criterion="magnitude",
        options=_list_band_options,
        invalid_options=_INVALID_BANDS,
        **_ITERATIVE_FIT_FIELDS,
    ),
    MethodSpec(
        "phase_fit",
        traits=_ITERATIVE_FIT_TRAITS,
        criterion="phase",
        options=_list_band_options,
        invalid_options=_INVALID_BANDS,
        **_ITERATIVE_FIT_FIELDS,
    ),
    MethodSpec(
        "auto",
        traits=_ITERATIVE_FIT_TRAITS | Trait.PRESERVES_STABILITY | Trait.DC_GAIN,
        criterion="minimax",
        options=_list_auto_options,
        invalid_options=_INVALID_BANDS,
        **_ITERATIVE_FIT_FIELDS,
    ),
)

DEFAULT_BAND = (0.0, pi / 2)
