"""Methods that substitute each power of s separately: z-forms and α-approximations.

A z-form gives each power of 1/s its own substitution (Vatansever and Hatun 2021, Table 7).

An α-approximation gives each integrator its own α (Šekara and Stojić 2005, eq. 12, 19 and 24): the
k-th integrator 1/s becomes T·(1 + α_k·(z − 1))/(z − 1). In the private functions, time is in
samples, so a pole p means pT.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache
from typing import Any

from control_s2z._linalg.cascade import Section, group_sections
from control_s2z._methods.base import Capabilities, Scheme, check_relative_error
from control_s2z._methods.registry import Method
from control_s2z._methods.traits import Traits
from control_s2z._polynomial.arithmetic import (
    build_linear_factors,
    multiply_factors,
    multiply_polynomials,
)
from control_s2z._polynomial.roots import merge_close_roots
from control_s2z._systems import Factored, ScaledZpk, System, ZerosPolesGain, get_order
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.multiprecision import ONE, ZERO, Number
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import as_real_array, as_vector, validate_range

type ZFormNumerator = Callable[[int], list[Fraction]]
"""For k ≥ 1, returns the k + 1 coefficients of N_k, where s^−k becomes T^k·N_k(z)/(z − 1)^k."""


class ZForm(Scheme):
    """Divides numerator and denominator by s^n, and substitutes the z-form of each s^−k."""

    def __init__(self, T: float, form: ZFormNumerator) -> None:
        self.T, self.form = T, form

    def compute_traits(self) -> Traits:
        # Second order needs every replacement to have no phase error, that is, to be symmetric.
        symmetric = all(self.form(k) == self.form(k)[::-1] for k in range(1, 5))
        return Traits(order=2 if symmetric else 1, stability="conditional")

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        n = system.order
        return system.normalize_time(self.T).substitute_powers(
            [mp.to_numbers(expand_z_form(self.form, k, n)) for k in range(n + 1)]
        )

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        check_relative_error(system, result, self.T, delay)


@cache
def expand_z_form(form: ZFormNumerator, k: int, n: int) -> list[Fraction]:
    """Return N_k(z)·(z − 1)^(n − k), the form of s^−k over the common denominator (z − 1)^n."""
    return multiply_polynomials(form(k) if k else [Fraction(1)], _expand_binomial(-1, n - k))


def _expand_binomial(constant: int, power: int) -> list[Any]:
    """Return the coefficients of (z + constant)^power."""
    return [math.comb(power, j) * constant**j for j in range(power + 1)]


@cache
def compute_eulerian(n: int) -> list[int]:
    """Return the Eulerian polynomial B_n of Šekara and Stojić 2005, eq. 8, with B_0 = 1."""
    if n <= 1:
        return [1]
    previous = [0, *compute_eulerian(n - 1), 0]
    return [k * previous[k] + (n - k + 1) * previous[k - 1] for k in range(1, n + 1)]


@cache
def compute_boxer_thaler(k: int) -> list[Fraction]:
    """Return the Boxer-Thaler N_k, from the Laurent series of (2·atanh u)^−k.

    Here u = (z − 1)/(z + 1), so that 2·atanh u = ln z. The principal part and the constant term of
    the series are kept.
    """
    # The series of (atanh(u)/u)^−k in u², by the recurrence for a power of a series.
    series = [Fraction(1)]
    for j in range(1, k // 2 + 1):
        terms = (Fraction((1 - k) * i - j, 2 * i + 1) * series[j - i] for i in range(1, j + 1))
        series.append(sum(terms, Fraction(0)) / j)
    basis = [
        multiply_polynomials(_expand_binomial(1, k - 2 * j), _expand_binomial(-1, 2 * j))
        for j in range(len(series))
    ]
    return [
        sum((c * x for c, x in zip(series, column, strict=True)), Fraction(0)) / 2**k
        for column in zip(*basis, strict=True)
    ]


def compute_madwed(k: int) -> list[Fraction]:
    """Return Madwed's N_k = B_(k+1)(z)/(k + 1)!."""
    return [Fraction(c, math.factorial(k + 1)) for c in compute_eulerian(k + 1)]


def compute_halijak(k: int) -> list[Fraction]:
    """Return Halijak's N_k, which is z for k = 1 and z·((z + 1)/2)^(k − 2) for k ≥ 2."""
    if k == 1:
        return [Fraction(1), Fraction(0)]
    return [Fraction(c, 2 ** (k - 2)) for c in [0, *_expand_binomial(1, k - 2), 0]]


def compute_z_transform_form(k: int) -> list[Fraction]:
    """Return N_k = z·B_(k−1)(z)/(k − 1)!, which gives T times the z-transform of s^−k."""
    return [Fraction(c, math.factorial(k - 1)) for c in [0, *compute_eulerian(k - 1), 0][-k - 1 :]]


def _define_z_form(name: str, form: ZFormNumerator, summary: str) -> Method:
    source = "Vatansever and Hatun 2021, Table 7"
    # Above order 6 the z-forms are slow to compute and much less accurate than the fit of "auto".
    capabilities = Capabilities(ZForm, quadratic_cost=True, max_auto_order=6)
    return Method(
        name, "z_form", lambda T: ZForm(T, form), summary, source, _capabilities=capabilities
    )


Z_FORM_METHODS = [
    _define_z_form(
        "boxer_thaler", compute_boxer_thaler, "Principal part of the series of (T/ln z)^k"
    ),
    _define_z_form("madwed", compute_madwed, "k-fold integral of the linearly interpolated input"),
    _define_z_form("halijak", compute_halijak, "Halijak's trapezoidal convolution"),
    _define_z_form("z_form", compute_z_transform_form, "T times the z-transform of each s^−k"),
]


class _AlphaScheme(Scheme):
    """A scheme whose result may be multiplied by an α-approximation of the zero-order hold."""

    def __init__(self, T: float, hold_alpha: float | None) -> None:
        self.T, self.hold_alpha = T, hold_alpha
        self.preserves_static_gain = hold_alpha is None

    def combine_with_hold(self, parts: list[Factored]) -> Factored:
        """Return the product of the parts and, if α₀ is set, (1 + α₀(z − 1))/z from eq. 24."""
        if self.hold_alpha is not None:
            alpha = mp.to_number(self.hold_alpha)
            parts = [*parts, Factored([[alpha, 1 - alpha]], [[ONE, ZERO]], ONE)]
        return Factored(
            [factor for part in parts for factor in part.numerator],
            [factor for part in parts for factor in part.denominator],
            mp.product(part.gain for part in parts),
        )


def _substitute_alphas(system: ScaledZpk, alphas: list[Number]) -> Factored:
    """Replace each s^k by the product of the first k maps, and clear the common denominator."""
    maps = [[alpha, 1 - alpha] for alpha in alphas]
    powers = range(len(maps), -1, -1)
    return system.substitute_powers(
        [multiply_factors([[ONE, -ONE]] * k + maps[k:]) for k in powers]
    )


class MultiAlpha(_AlphaScheme):
    """The substitution of eq. 12, with user-specified alphas."""

    def __init__(self, T: float, alphas: list[float], hold_alpha: float | None) -> None:
        super().__init__(T, hold_alpha)
        self.alphas = alphas

    def compute_traits(self) -> Traits:
        return Traits(stability="conditional")

    def bind_system(self, system: System) -> Scheme:
        if get_order(system) and len(self.alphas) != get_order(system):
            raise ValueError(
                f"alphas must have one value for each integrator: the system has order "
                f"{get_order(system)}, but there are {len(self.alphas)}"
            )
        return self

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        alphas = mp.to_numbers(self.alphas[: system.order])
        return self.combine_with_hold([_substitute_alphas(system.normalize_time(self.T), alphas)])


class AlphaMatched(_AlphaScheme):
    """Solves for the alphas of each first- or second-order section that put its poles at e^(pT)."""

    def compute_traits(self) -> Traits:
        return Traits(order=1)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        parts = [Factored([], [], system.normalize_time(self.T).gain)]
        for _, scaled_zpk, alphas in self._solve_sections(system):
            part = _substitute_alphas(scaled_zpk, alphas)
            if scaled_zpk.poles:
                # Use the known poles directly. In the expanded denominator, e^(pT) of a very fast
                # pole would be smaller than the rounding errors of larger terms.
                images = build_linear_factors(map(mp.clamped_exp, scaled_zpk.poles))
                gain = 1 / _compute_leading_coefficient(scaled_zpk.poles)
                part = Factored(part.numerator, images, gain)
            parts.append(part)
        return self.combine_with_hold(parts)

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        # With `hold_alpha` the result lags the system by design, so that is not an error.
        if self.hold_alpha is None:
            check_relative_error(system, result, self.T, delay)

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        sections: list[dict[str, Any]] = [
            {"zeros": section.zeros, "poles": section.poles, "alphas": [*map(float, alphas)]}
            for section, _, alphas in self._solve_sections(system)
        ]
        alphas = [alpha for section in sections for alpha in section["alphas"]]
        return {"alphas": alphas, "sections": sections}

    def _solve_sections(
        self, system: ZerosPolesGain
    ) -> Iterator[tuple[Section, ScaledZpk, list[Number]]]:
        """Yield each section, its roots multiplied by T, and its alphas."""
        _require_real(system, "alpha_matched")
        zeros, poles = (merge_close_roots(roots, True) for roots in (system.zeros, system.poles))
        step = mp.to_number(self.T)
        for section in group_sections(system._replace(zeros=zeros, poles=poles)):
            scaled_zpk = ScaledZpk(
                [zero * step for zero in mp.to_numbers(section.zeros)],
                [pole * step for pole in mp.to_numbers(section.poles)],
                ONE,
            )
            if len(section.poles) == 2:
                alphas = _solve_pair_alphas(scaled_zpk.poles, section.poles[0])
            elif scaled_zpk.poles:
                alphas = [_solve_alpha(pole) for pole in scaled_zpk.poles]
            else:
                # A zero without a pole gets the limit for a pole at −∞, the backward difference.
                alphas = [ONE] * len(scaled_zpk.zeros)
            yield section, scaled_zpk, alphas


class AlphaWarped(Scheme):
    """One α and a warped step for a second-order system (Šekara and Stojić, eq. 17, case a₄)."""

    def bind_system(self, system: System) -> Scheme:
        # A pole that a zero cancels counts only if the system would otherwise have too few.
        self.preserves_cancellations = get_order(system) <= 2
        return self

    def compute_traits(self) -> Traits:
        return Traits(order=2)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        alpha, ratio = self._solve_alpha_and_step(system)
        zeros, poles, gain = system.normalize_time(self.T)
        sigma = [alpha * ratio, (1 - alpha) * ratio]
        images = [[1 - zero * sigma[0], -1 - zero * sigma[1]] for zero in zeros]
        return Factored(
            images + [sigma] * (2 - len(zeros)),
            build_linear_factors(map(mp.clamped_exp, poles)) + [sigma] * (len(zeros) - 2),
            gain * (ratio * ratio * _compute_leading_coefficient(poles)) ** -1,
        )

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        check_relative_error(system, result, self.T, delay)

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        alpha, ratio = self._solve_alpha_and_step(system)
        return {"alpha": float(alpha), "step": float(ratio) * self.T}

    def _solve_alpha_and_step(self, system: ZerosPolesGain) -> tuple[Number, Number]:
        """Return the α and the ratio step/T that map both poles p to e^p.

        Each pole gives the equation 1/(ratio·p) − α = 1/(e^p − 1), which is linear in 1/ratio and
        α.
        """
        _require_real(system, "alpha_warped")
        if len(system.poles) != 2:
            raise ValueError(
                f"alpha_warped needs a second-order system, not one of order {len(system.poles)}; "
                '"alpha_matched" takes any order'
            )
        with _extend_precision():
            p, q = _separate_poles(system.normalize_time(self.T).poles)
            rate = ((_invert_expm1(p) - _invert_expm1(q)) / (1 / p - 1 / q)).real
            alpha = (rate / p - _invert_expm1(p)).real
        if rate < ROUNDING_RTOL:
            raise ValueError(
                "alpha_warped has no real solution with a positive step: the poles lie at or "
                "past the Nyquist frequency; shorten the sampling period"
            )
        return +alpha, 1 / rate


def _require_real(system: ZerosPolesGain, name: str) -> None:
    if not system.real:
        raise ValueError(f"{name} needs a system with real coefficients")


def _invert_expm1(pole: Number) -> Number:
    """Return 1/(e^pole − 1)."""
    return 1 / (mp.clamped_exp(pole) - 1)


def _solve_alpha(pole: Number) -> Number:
    """Return α = 1/p − 1/(e^p − 1), which maps the real pole p to e^p. Its limit at 0 is 1/2."""
    with _extend_precision():
        return 1 / pole - _invert_expm1(pole) if pole else ONE / 2


def _compute_leading_coefficient(poles: list[Number]) -> Number:
    """Return Π p/(e^p − 1), the leading coefficient of the denominator with roots e^p.

    It follows from the value of that denominator at z = 1, which is Π(−p).
    """
    return mp.product(pole * _invert_expm1(pole) if pole else ONE for pole in poles).real


def _extend_precision() -> Any:
    """Return a context with enough digits for the cancellation at small or nearly equal poles."""
    return mp.precision(2 * mp.get_digits() + 200)


def _separate_poles(poles: list[Number]) -> tuple[Number, Number]:
    """Return the two poles, perturbed by a relative 1e-40 if they are zero or equal.

    The formulas are singular in those cases, and the perturbed poles give their limits.
    """
    offset = min([ONE, *(mp.modulus(pole) for pole in poles if pole)]) * 1e-40
    p, q = (pole or -offset for pole in poles)
    return (p, q) if p != q else (p, q - offset)


def _solve_pair_alphas(poles: list[Number], reported_pole: complex) -> list[Number]:
    """Return the α₁ and α₂ that put the poles of eq. 19 at e^p. α₂ is a root of a quadratic.

    `reported_pole` is one of the poles in rad/s, for the error message.
    """
    with _extend_precision():
        p, q = _separate_poles(poles)
        a, b = _invert_expm1(p), _invert_expm1(q)
        discriminant = ((a - b) * (a - b) + 4 / (p * q)).real
        if discriminant < 0:
            raise ValueError(
                f"alpha_matched has no real solution for the poles at {reported_pole.real:.6g} ± "
                f"{abs(reported_pole.imag):.6g}j rad/s; shorten the sampling period"
            )
        midpoint, half_width = -(a + b).real / 2, mp.sqrt(discriminant) / 2
        # Take the root that is nearer to 1/2. For an undamped pair both are equally near, so take
        # the one that a slightly damped pair would get.
        second = midpoint - half_width if midpoint > 0.499999 else midpoint + half_width
        return [(1 / p + 1 / q - a - b).real - second, second]


def _validate_hold_alpha(value: object) -> float | None:
    return None if value is None else validate_range(value, "hold_alpha", 0, 1)


def _build_multi_alpha(T: float, alphas: object, hold_alpha: object = None) -> MultiAlpha:
    values = as_vector(as_real_array(alphas, "alphas"), "alphas").tolist()
    validated = [validate_range(alpha, "each of alphas", 0, 1) for alpha in values]
    return MultiAlpha(T, validated, _validate_hold_alpha(hold_alpha))


ALPHA_METHODS = [
    Method(
        "multi_alpha",
        "alpha",
        _build_multi_alpha,
        "Each of the k factors s in s^k has its own α",
        "Šekara and Stojić 2005, eq. 12 and 24",
        _capabilities=Capabilities(MultiAlpha),
    ),
    Method(
        "alpha_matched",
        "alpha",
        lambda T, hold_alpha=None: AlphaMatched(T, _validate_hold_alpha(hold_alpha)),
        "Computes the alphas of each section so that its poles are at e^(pT)",
        "Šekara and Stojić 2005, eq. 19, 24 and 29",
    ),
    Method(
        "alpha_warped",
        "alpha",
        lambda T: AlphaWarped(T),
        "For second order: one α and a modified period that put the poles at e^(pT)",
        "Šekara and Stojić 2005, eq. 17 and 18",
    ),
]
