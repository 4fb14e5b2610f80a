"""The multistep rules of the catalogue.

They are those of Vatansever and Hatun 2021, Table 8, with its misprints corrected, and also the
backward differentiation and Adams-Bashforth formulas. Each rule is built on first use, which keeps
the import fast.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

from control_s2z._linalg.batch import Column
from control_s2z._methods.base import Capabilities, RuleFormula
from control_s2z._methods.registry import Method, build_scheme
from control_s2z._methods.substitution import VATANSEVER_TABLE_8, rules
from control_s2z._methods.substitution.maps import MultistepScheme
from control_s2z._methods.substitution.rules import MAX_STEP_COUNT, Multistep
from control_s2z._polynomial.arithmetic import multiply_polynomials
from control_s2z._utils.validation import validate_integer, validate_range

_CLASSICAL_SOURCE = "classical; generated from its recurrence"
RULE_CAPABILITIES = Capabilities(MultistepScheme, max_auto_order=math.inf)


@dataclass(frozen=True)
class Given:
    """Builds the scheme for `rule` and a period. Users' pickles name this class."""

    rule: Multistep

    def __call__(self, T: Column) -> MultistepScheme:
        return MultistepScheme(T, self.rule)


def _define_rule(name: str, build_rule: Callable[[], Multistep], summary: str) -> Method:
    """Return the `Method` of a rule of Table 8 without options. It is built on first use."""
    get_rule = cache(build_rule)
    return Method(
        name,
        "multistep",
        lambda T: MultistepScheme(T, get_rule()),
        summary,
        VATANSEVER_TABLE_8,
        _capabilities=RULE_CAPABILITIES,
    )


def _define_tabulated(
    name: str,
    summary: str,
    rho: list[int],
    divisor: int | str,
    sigma: list[int | str],
    tolerance: float = 0,
) -> Method:
    """Return the `Method` of a rule of Table 8, in its form s = divisor·rho(z) / (T·sigma(z)).

    Coefficients start with the highest power of z. Pass decimals as strings, to keep them exact.
    """
    return _define_rule(
        name,
        lambda: Multistep(rho, rules.divide_coefficients(divisor, *sigma), tolerance=tolerance),
        summary,
    )


def _define_reflected(name: str, original: str, **options: int) -> Method:
    """Return the `Method` named `original`, with σ reflected into the unit circle."""

    def build_rule() -> Multistep:
        method = next(method for method in MULTISTEP_METHODS if method.name == original)
        scheme = build_scheme(method, 1.0, options)
        assert isinstance(scheme, MultistepScheme)
        return rules.reflect_sigma(scheme.rule)

    detail = "".join(f" of {option} {value}" for option, value in options.items())
    return _define_rule(
        name, build_rule, f"{original}{detail}, with σ reflected into the unit circle"
    )


def _build_ngo() -> Multistep:
    radius = Fraction("0.2167")
    pair = [1, -2 * radius * Fraction(math.cos(0.9427)), radius**2]
    sigma = multiply_polynomials(rules.divide_coefficients("2.7925", 1, "2.3658"), pair)
    return Multistep([1, -1, 0, 0], sigma)


@lru_cache(maxsize=64)
def _build_simpson_trapezoidal(a: float, reflect: bool) -> Multistep:
    """Return the rule a·(Simpson) + (1 − a)·(trapezoidal), with σ reflected if `reflect` is set."""
    if a == 0:
        # ρ and σ would share z + 1, and leave an undamped mode in the result.
        return rules.build_adams_moulton(2)
    weight = a if reflect else rules.to_fraction(a, "a")
    return Multistep(*compute_simpson_trapezoidal(weight, reflect, math.sqrt, Fraction))


def compute_simpson_trapezoidal(
    a: Any, reflect: bool, sqrt: Callable[[Any], Any], to_exact: Callable[[Any], Any]
) -> tuple[list[int], list[Any]]:
    """Return ρ and σ of that rule, for a number or a symbol. `to_exact` stops further rounding."""
    if not reflect:
        return [6, 0, -6], [3 - a, 6 + 2 * a, 3 - a]
    # Use the closed form, because σ tends to a double root as a goes to 0, and computed roots
    # would be inaccurate.
    root = to_exact((sqrt(3) - sqrt(a)) / (sqrt(3) + sqrt(a)))
    return [1, 0, -1], [2 * c / (1 + root) ** 2 for c in (1, 2 * root, root**2)]


def _define_mixture(name: str, summary: str, *, reflect: bool) -> Method:
    """Return the `Method` of `_build_simpson_trapezoidal`, with the option `a`."""

    def build(T: Column, a: object = 0.1) -> MultistepScheme:
        return MultistepScheme(T, _build_simpson_trapezoidal(validate_range(a, "a", 0, 1), reflect))

    formula = RuleFormula(
        "a", lambda a, sqrt: compute_simpson_trapezoidal(a, reflect, sqrt, lambda x: x)
    )
    capabilities = RULE_CAPABILITIES._replace(formula=formula)
    return Method(name, "multistep", build, summary, VATANSEVER_TABLE_8, _capabilities=capabilities)


def _make_order_builder(
    build_rule: Callable[[int], Multistep], default: int, max_order: int
) -> Callable[..., MultistepScheme]:
    def build(T: Column, order: object = default) -> MultistepScheme:
        return MultistepScheme(T, build_rule(validate_integer(order, "order", 1, max_order)))

    return build


MULTISTEP_METHODS = [
    Method(
        "adams_moulton",
        "multistep",
        _make_order_builder(rules.build_adams_moulton, 3, MAX_STEP_COUNT),
        "Implicit Adams rule; schneider is order 3 and skg is order 4",
        VATANSEVER_TABLE_8,
        _presets={"schneider": {"order": 3}, "skg": {"order": 4}},
        _capabilities=RULE_CAPABILITIES,
    ),
    _define_tabulated(
        "hamming_1", "Hamming's first integrator", [2, -1, -1, 0], 24, [17, 51, 3, 1]
    ),
    _define_tabulated(
        "hamming_2", "Hamming's second integrator", [3, 0, -2, -1], 24, [25, 91, 43, 9]
    ),
    _define_tabulated(
        "hamming_3", "Hamming's third integrator", [3, -1, -1, -1], 24, [26, 78, 30, 10]
    ),
    _define_tabulated(
        "graham_lindquist_1", "Graham-Lindquist, two steps", [5, -4, -1], 1, [2, 4, 0]
    ),
    _define_tabulated(
        "graham_lindquist_2", "Graham-Lindquist, three steps", [17, -9, -9, 1], 1, [6, 18, 0, 0]
    ),
    _define_tabulated(
        "graham_lindquist_3",
        "Graham-Lindquist, four steps",
        [37, -8, -36, 8, -1],
        1,
        [12, 48, 0, 0, 0],
    ),
    _define_tabulated("simpson", "Simpson's 1/3 rule", [1, 0, -1], 3, [1, 4, 1]),
    _define_tabulated("simpson_38", "Simpson's 3/8 rule", [1, 0, 0, -1], 8, [3, 9, 9, 3]),
    _define_tabulated("boole", "Boole's rule", [1, 0, 0, 0, -1], "45/2", [7, 32, 12, 32, 7]),
    _define_tabulated("tick", "Tick's rule", [1, 0, -1], "2.7902", [1, "3.5804", 1]),
    _define_tabulated(
        "gurova_georgiev",
        "Gurova-Georgiev; of second order within the rounding of its coefficients",
        [1, 0, -1],
        "2.9382",
        [1, "3.8765", 1],
        tolerance=0.0001,
    ),
    _define_tabulated(
        "papamarkos_chamzas",
        "Papamarkos-Chamzas wideband integrator",
        [1, 0, -1],
        1,
        ["0.476337", "1.076644", "0.476337"],
    ),
    _define_rule("ngo", _build_ngo, "Ngo's wideband integrator"),
    _define_reflected("ngo_stabilized", "ngo"),
    _define_mixture(
        "al_alaoui_simpson_trapezoidal",
        "Simpson's rule with weight a, and the trapezoidal rule",
        reflect=False,
    ),
    _define_mixture(
        "al_alaoui_alpha",
        "al_alaoui_simpson_trapezoidal, with σ reflected into the unit circle",
        reflect=True,
    ),
    _define_reflected("al_alaoui_tick", "tick"),
    _define_reflected("al_alaoui_simpson", "simpson"),
    _define_reflected("al_alaoui_schneider", "adams_moulton", order=3),
    _define_reflected("al_alaoui_skg", "adams_moulton", order=4),
    _define_tabulated(
        "al_alaoui_two_segment",
        "Simpson 1/3 and trapezoidal rules mixed",
        [1, 0, -1],
        15,
        [7, 16, 7],
    ),
    _define_tabulated(
        "al_alaoui_three_segment",
        "Simpson 3/8 and trapezoidal rules mixed",
        [1, 0, 0, -1],
        "80/3",
        [13, 27, 27, 13],
    ),
    _define_tabulated(
        "al_alaoui_four_segment",
        "Boole and two-segment rules mixed, reduced to two steps",
        [1, 0, -1],
        "945/2",
        [217, "512.8463", 217],
    ),
    _define_reflected("al_alaoui_two_segment_stabilized", "al_alaoui_two_segment"),
    _define_reflected("al_alaoui_four_segment_stabilized", "al_alaoui_four_segment"),
    Method(
        "bdf",
        "multistep",
        _make_order_builder(rules.build_bdf, 2, 6),
        "Backward differentiation formula",
        _CLASSICAL_SOURCE,
        _capabilities=RULE_CAPABILITIES,
    ),
    Method(
        "adams_bashforth",
        "multistep",
        _make_order_builder(rules.build_adams_bashforth, 2, MAX_STEP_COUNT),
        "Explicit Adams rule",
        _CLASSICAL_SOURCE,
        _capabilities=RULE_CAPABILITIES,
    ),
]
