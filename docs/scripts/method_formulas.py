"""The formula of each method in LaTeX, for method_reference.py.

The formulas of the substitution rules and z-forms are made from the library's own coefficients.
Those with an option as a symbol, and those of the other families, are written in `DEFINITIONS`.
"""

import math
from fractions import Fraction

from control_s2z._methods import registry
from control_s2z._methods.substitution.maps import FirstOrder, MultistepScheme
from control_s2z._methods.substitution.powers import ZForm

DIGITS = 8
"""A number with more significant digits is rounded, and its formula has ≈ in place of =."""


def _format_matched(added_zeros):
    return (
        rf"H_d(z) = K {added_zeros}\frac{{\prod_i (z - e^{{q_i T}})}}{{\prod_i (z - e^{{p_i T}})}}"
    )


_RESPONSE = r"H_d(e^{j\omega T})"
_SQUARED_ERROR = rf"\int w(\omega) \left| H(j\omega) - {_RESPONSE} \right|^2 d\omega"
_RATIO = rf"\frac{{{_RESPONSE}}}{{H(j\omega)}}"
_ADAMS = r"\sum_{j=0}^{\text{order}-1} \gamma_j \nabla^{j-1}, \qquad \sum_j \gamma_j x^j = "

DEFINITIONS = {
    "zoh": r"H_d(z) = \frac{z - 1}{z} \mathcal{Z}\left[\frac{H(s)}{s}\right], \qquad "
    r"A_d = e^{AT}, \qquad B_d = \int_0^T e^{At} dt \cdot B",
    "foh": r"H_d(z) = \frac{(z - 1)^2}{Tz} \mathcal{Z}\left[\frac{H(s)}{s^2}\right]",
    "impulse": r"H_d(z) = T \mathcal{Z}[H(s)] = T \sum_{k=0}^\infty h(kT) z^{-k}",
    "impulse_corrected": r"H_d(z) = T \mathcal{Z}[H(s)] - \frac{T}{2} h(0)",
    "causal_foh": r"H_d(z) = \frac{(z - 1)^2}{z^2} "
    r"\mathcal{Z}\left[\frac{1 + Ts}{Ts^2} H(s)\right]",
    "matched": _format_matched(""),
    "matched_nyquist": _format_matched("(z + 1)^d "),
    "matched_modified": _format_matched(r"(z + 1)^{\max(d - 1, 0)} "),
    "matched_impulse": _format_matched("z^d "),
    "matched_triangular": r"F(s) \to \left( \frac{(z - 1)^2}{Tz} "
    r"\mathcal{Z}\left[\frac{1}{s^2 F(s)}\right] \right)^{-1}",
    "tustin": r"s = \frac{2}{T} \frac{z - 1}{z + 1}, "
    r"\qquad s = \frac{\omega_0}{\tan(\omega_0 T / 2)} \frac{z - 1}{z + 1} "
    r"\text{ if prewarped at } \omega_0",
    "gbt": r"s = \frac{1}{T} \frac{z - 1}{\alpha z + 1 - \alpha}",
    "al_alaoui": r"s = \frac{2}{T} \frac{z - 1}{(1 + a) z + 1 - a}",
    "al_alaoui_nmp": r"s = \frac{2}{T} \frac{z - 1}{(1 - a) z + 1 + a}",
    "le_bihan": r"s = \frac{2}{T} \frac{z - 1}{(1 + \chi) z + 1 - \chi}",
    "le_bihan_nmp": r"s = \frac{2}{T} \frac{z - 1}{(1 - \chi) z + 1 + \chi}",
    "bd_bl": r"s = \frac{1 + r}{T} \frac{z - 1}{z + r}",
    "compensated_trapezoidal": r"\frac{1}{s} = \frac{T}{2} \frac{z + 1}{z - 1} + \frac{T}{n}",
    "radisavljevic": r"\frac{1}{s} = \frac{T}{2} \frac{z + 1}{z - 1} + \varepsilon",
    "moebius": r"s = \frac{u (1 - z)}{wz - v}",
    "prewarp_each": r"r \to \frac{1 + r'T/2}{1 - r'T/2}, \qquad "
    r"r' = r \frac{\tan(|r|T/2)}{|r|T/2}",
    "adams_moulton": rf"\frac{{1}}{{s}} = T {_ADAMS}\frac{{-x}}{{\ln(1 - x)}}",
    "adams_bashforth": r"\frac{1}{s} = \frac{T}{z} " + _ADAMS + r"\frac{-x}{(1 - x) \ln(1 - x)}",
    "bdf": r"s = \frac{1}{T} \sum_{j=1}^{\text{order}} \frac{\nabla^j}{j}",
    "al_alaoui_simpson_trapezoidal": r"s = \frac{6}{T} "
    r"\frac{z^2 - 1}{(3 - a) z^2 + (6 + 2a) z + 3 - a}",
    "al_alaoui_alpha": r"s = \frac{(1 + r)^2}{2T} \frac{z^2 - 1}{(z + r)^2}, \qquad "
    r"r = \frac{\sqrt{3} - \sqrt{a}}{\sqrt{3} + \sqrt{a}}",
    "multi_alpha": r"s^k \to \prod_{i=1}^k \frac{1}{T} \frac{z - 1}{\alpha_i z + 1 - \alpha_i}",
    "alpha_matched": r"s_1 s_2 + a_1 s_1 + a_0 = 0 \text{ at } z = e^{p_1 T}, e^{p_2 T}, \qquad "
    r"s_i = \frac{1}{T} \frac{z - 1}{\alpha_i z + 1 - \alpha_i}",
    "alpha_warped": r"s = \frac{1}{\tau} \frac{z - 1}{\alpha z + 1 - \alpha}, \qquad "
    r"\frac{1 + (1 - \alpha) p_i \tau}{1 - \alpha p_i \tau} = e^{p_i T}",
    "g_ewd": r"N(e^{rT}) = \lim_{s \to r} H(s) D(e^{sT}), \qquad \text{for } "
    r"r = p_i, \quad r = \pm j\omega_i \quad\text{and each exponent } r",
    "t_ewd": r"N(e^{rT}) = H(r) D(e^{rT}) \quad\text{for } r = \pm j\omega_i",
    "wls": rf"\min_N {_SQUARED_ERROR}",
    "least_squares": rf"\min_{{N, D}} {_SQUARED_ERROR}",
    "magnitude_fit": rf"\min_{{N, D}} \max_\omega "
    rf"\left| 20 \log_{{10}} \left| {_RATIO} \right| \right|",
    "phase_fit": rf"\min_{{N, D}} \max_\omega \left| \arg {_RATIO} \right|",
    "auto": rf"\min_{{H_d}} \max_\omega \left| H(j\omega) - {_RESPONSE} \right|",
    "closed_loop": r"\min_{H_d} \sqrt{(1 - w) E_\text{reference} + w E_\text{load}}, \qquad "
    r"E = \frac{\int_0^\infty |y_d - y|^2 dt}{\int_0^\infty |y - y(\infty)|^2 dt}",
}


def _format_number(value):
    return f"{float(value):.{DIGITS}g}"


def _format_polynomial(coefficients):
    terms = []
    for power, value in reversed(list(enumerate(reversed(coefficients)))):
        if value:
            magnitude = "" if abs(value) == 1 and power else _format_number(abs(value))
            variable = {0: "", 1: "z"}.get(power, f"z^{power}")
            terms.append(f"{'-' if value < 0 else '+'} {magnitude}{variable}")
    return " ".join(terms).removeprefix("+ ")


def _compute_common_factor(values):
    """Return the number that, as a divisor, turns the fractions into coprime integers."""
    return Fraction(
        math.gcd(*(x.numerator for x in values)), math.lcm(*(x.denominator for x in values))
    )


def _format_substitution(rho, sigma):
    """Return s = ρ(z)/(T·σ(z)), scaled to the shortest form that is exact, if there is one."""
    rho_factor, sigma_factor = _compute_common_factor(rho), _compute_common_factor(sigma)
    numerator = _format_polynomial([c / rho_factor for c in rho])

    def format_formula(scale, relation):
        denominator = _format_polynomial([c / scale for c in sigma])
        fraction = rf"\frac{{{numerator}}}{{{denominator}}}"
        if denominator == "1":
            fraction = f"({numerator})"
        return rf"s {relation} \frac{{{_format_number(rho_factor / scale)}}}{{T}} {fraction}"

    def is_exact(scale):
        return all(Fraction(_format_number(x / scale)) == x / scale for x in (rho_factor, *sigma))

    leading = next(c for c in sigma if c)
    common_factor = _compute_common_factor([rho_factor, sigma_factor])
    scales = [*(common_factor * 10**k for k in range(DIGITS)), rho_factor, leading]
    exact_formulas = [format_formula(scale, "=") for scale in scales if is_exact(scale)]
    return min(exact_formulas, key=len) if exact_formulas else format_formula(leading, r"\approx")


def _format_z_form(form, k):
    """Return the replacement T^k·N_k(z)/(z − 1)^k of 1/s^k."""
    scale, power = _compute_common_factor(form(k)), f"^{k}" if k > 1 else ""
    factor = f"T{power}" if scale == 1 else rf"\frac{{T{power}}}{{{_format_number(1 / scale)}}}"
    numerator = _format_polynomial([c / scale for c in form(k)])
    denominator = f"(z - 1){power}" if power else "z - 1"
    return rf"\frac{{1}}{{s{power}}} \to {factor} \frac{{{numerator}}}{{{denominator}}}"


def generate_formulas(name):
    """Return the formulas of a method or alias at its default options, from its coefficients.

    The list is empty if the method is not a substitution or needs an option.
    """
    if registry.find_method(name)[0].required:
        return []
    scheme = registry.bind_method(name, 1.0, {})[1]
    if isinstance(scheme, FirstOrder):
        alpha = Fraction(scheme.alpha).limit_denominator(10**DIGITS)
        return [_format_substitution([Fraction(1), Fraction(-1)], [alpha, 1 - alpha])]
    if isinstance(scheme, MultistepScheme):
        return [_format_substitution(scheme.rule.rho, scheme.rule.sigma)]
    if isinstance(scheme, ZForm):
        return [_format_z_form(scheme.form, k) for k in (1, 2, 3)]
    return []
