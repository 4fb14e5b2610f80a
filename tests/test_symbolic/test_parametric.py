"""Coefficients as formulas, against published ones and against the numeric engine."""

import pickle
import subprocess
import sys
import warnings

import control as ct
import numpy as np
import pytest
import sympy
from sympy.physics.control import TransferFunction

import control_s2z as s2z
from tests.helpers.reference import sample_with_control

s, z, T, w, Q, a, b, alpha = sympy.symbols("s z T w Q a b alpha")
NOTCH = "(s^2 + w^2)/(s^2 + w/Q*s + w^2)"
POINTS = [0.3 + 1.1j, -1.7 + 0.4j, 2.5]


def evaluate_coefficients(f, /, **values):
    """Evaluate the formulas with 40 digits. They are real, but intermediates may be complex."""
    substitutions = {symbol: sympy.Float(values[name], 40) for name, symbol in f.parameters.items()}
    rows = [[c.xreplace(substitutions).evalf(40) for c in part] for part in (f.num, f.den)]
    return np.array(rows, complex)


def assert_same_response(f, expected, **values):
    num, den = evaluate_coefficients(f, **values)
    actual = np.polyval(num, POINTS) / np.polyval(den, POINTS)
    np.testing.assert_allclose(actual, expected(POINTS), rtol=1e-9)


def discretize_numerically(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return s2z.discretize(*arguments, **options).tf()


def test_gbt_formulas_match_sekara_stojic_equation_17():
    f = s2z.parametric("1/(s^2 + 0.4s + 0.68)", "gbt", alpha="alpha")
    published = [
        25 * alpha**2 * T**2,
        50 * alpha * (1 - alpha) * T**2,
        25 * T**2 * (1 - alpha) ** 2,
        17 * alpha**2 * T**2 + 10 * alpha * T + 25,
        -34 * alpha**2 * T**2 - 2 * alpha * T * (10 - 17 * T) + 10 * (T - 5),
        17 * alpha**2 * T**2 + 2 * alpha * T * (5 - 17 * T) + 17 * T**2 - 10 * T + 25,
    ]
    assert [*map(sympy.expand, f.num + f.den)] == [*map(sympy.expand, published)]


def test_multi_alpha_formulas_match_sekara_stojic_equation_19():
    f = s2z.parametric("1/(s^2 + 0.4s + 0.68)", "multi_alpha", alphas=["a", "b"])
    first, second = ((z - 1) / (T * (1 + x * (z - 1))) for x in (a, b))
    published = 1 / (first * second + sympy.Rational("0.4") * first + sympy.Rational("0.68"))
    assert sympy.cancel(sympy.Poly(f.num, z) / sympy.Poly(f.den, z) - published) == 0
    equation_20 = np.array([1.2843, -1.4651, 0.86086])
    _, den = evaluate_coefficients(f, a=0.7132, b=0.3212, T=1)
    np.testing.assert_allclose(den / 25, equation_20, rtol=1e-4)


def compute_cookbook_biquads(angle, Q, A):
    """Bristow-Johnson's prototypes, in x = s/w, with their biquads."""
    c, al = np.cos(angle), np.sin(angle) / (2 * Q)
    den, r, P, M = [1 + al, -2 * c, 1 - al], 2 * np.sqrt(A) * al, A + 1, A - 1
    return {
        "1/(x^2 + x/Q + 1)": ([(1 - c) / 2, 1 - c, (1 - c) / 2], den),
        "x^2/(x^2 + x/Q + 1)": ([(1 + c) / 2, -1 - c, (1 + c) / 2], den),
        "x/(x^2 + x/Q + 1)": ([Q * al, 0, -Q * al], den),
        "(x/Q)/(x^2 + x/Q + 1)": ([al, 0, -al], den),
        "(x^2 + 1)/(x^2 + x/Q + 1)": ([1, -2 * c, 1], den),
        "(x^2 - x/Q + 1)/(x^2 + x/Q + 1)": (den[::-1], den),
        "(x^2 + x*A/Q + 1)/(x^2 + x/(A*Q) + 1)": (
            [1 + al * A, -2 * c, 1 - al * A],
            [1 + al / A, -2 * c, 1 - al / A],
        ),
        "A*(x^2 + sqrt(A)/Q*x + A)/(A*x^2 + sqrt(A)/Q*x + 1)": (
            [A * (P - M * c + r), 2 * A * (M - P * c), A * (P - M * c - r)],
            [P + M * c + r, -2 * (M + P * c), P + M * c - r],
        ),
        "A*(A*x^2 + sqrt(A)/Q*x + 1)/(x^2 + sqrt(A)/Q*x + A)": (
            [A * (P + M * c + r), -2 * A * (M + P * c), A * (P + M * c - r)],
            [P - M * c + r, 2 * (M - P * c), P - M * c - r],
        ),
    }


@pytest.mark.parametrize(
    ("prototype", "biquad"), compute_cookbook_biquads(0.7, 1.9, 10 ** (7 / 40)).items()
)
def test_tustin_formulas_match_audio_eq_cookbook(prototype, biquad):
    formula = prototype.replace("x", "(s/(2*pi*f))").replace("A", "(10^(dB/40))")
    f = s2z.parametric(formula, "tustin", prewarp_frequency="2*pi*f")
    actual = evaluate_coefficients(f, f=700 / (2 * np.pi), Q=1.9, dB=7, T=1e-3)
    np.testing.assert_allclose(actual / actual[1, 0], np.divide(biquad, biquad[1][0]), atol=1e-14)


OPTIONS = {"alpha": 0.6, "r": 0.3, "n": 7, "epsilon": 0.02, "u": 9, "v": -0.4, "w": 1.5, "a": 0.3}
OPTIONS |= {"chi": 0.4}
# multi_alpha, whose option is a list, has its own tests.
CLOSED_FORM_METHODS = [
    name
    for name, method in s2z.methods().items()
    if method._capabilities.closed_form and "alphas" not in method.options
]


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED_FORM_METHODS)
def test_formulas_match_discretize_for_every_method(name):
    """With the options as parameters, and at their defaults."""
    method = s2z.methods()[name]
    c, p = np.random.default_rng([*name.encode()]).uniform(0.5, 2, 2)
    system = ([1, c], np.polymul([2, 1], [1, p, 3]))
    symbolic = {option: OPTIONS[option] for option in method.options if option in OPTIONS}
    for options in [symbolic, {}] if symbolic and not method.required else [symbolic]:
        f = s2z.parametric("(s + c)/((2s + 1)(s^2 + p s + 3))", name, **{x: x for x in options})
        expected = discretize_numerically(system, 0.2, name, **options)
        assert_same_response(f, expected, c=c, p=p, T=0.2, **options)
        assert not sympy.Tuple(*f.num, *f.den).atoms(sympy.Float)


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse_corrected", "matched_nyquist"])
@pytest.mark.parametrize(
    ("formula", "num", "den"),
    [
        ("1/(s^2 (s + a))", [1], [1, 1.5, 0, 0]),
        ("(s + b)^2/(s + a)^3", [1, 4, 4], [1, 4.5, 6.75, 3.375]),
        ("1/(s^2 + 2a s + a^2)", [1], [1, 3, 2.25]),
        ("s/(s^2 + b^2)^2", [1, 0], [1, 0, 8, 0, 16]),
        ("1/(s^2 + a s + b)^2", [1], [1, 3, 6.25, 6, 4]),
        ("1/(s^2 + 3a s + b)", [1], [1, 4.5, 2]),
        ("1/(s^2 + 3a s + a^2)", [1], [1, 4.5, 2.25]),
        ("1/(s^2 + 2 sqrt(b) s + b)", [1], [1, 8**0.5, 2]),
        ("1/(s^3 + 2b s^2 + 2b^2 s + b^3)", [1], [1, 4, 8, 8]),
    ],
)
def test_formulas_match_discretize_for_repeated_and_expanded_poles(formula, num, den, method):
    f = s2z.parametric(formula, method)
    assert_same_response(f, discretize_numerically((num, den), 0.3, method), a=1.5, b=2, T=0.3)


@pytest.mark.parametrize("zeta", [0, 0.3, 1, 4])
def test_zoh_formula_covers_every_damping_ratio(zeta):
    f = s2z.parametric("w^2/(s^2 + 2*zeta*w*s + w^2)", "zoh")
    expected = sample_with_control(ct.tf(9, [1, 6 * zeta, 9]), 0.2)
    assert_same_response(f, expected, w=3, zeta=zeta, T=0.2)


def test_call_returns_limit_at_singularity():
    f = s2z.parametric("1/((s + a)(s + b))", "zoh")
    assert "Where a = 0 or b = 0 or a - b = 0, take the limit." in str(f)
    assert r"\text{Where }a = 0\text{ or }b = 0" in f._repr_latex_()
    double_integrator = f(a=0, b=0, T=2).tf()
    np.testing.assert_allclose(double_integrator.num[0][0], [2, 2])
    np.testing.assert_allclose(double_integrator.den[0][0], [1, -2, 1])


@pytest.mark.parametrize(
    ("formula", "method", "options", "num", "den"),
    [
        ("2 + a/s + b s", "tustin", {}, [2, 2, 1.5], [1, 0]),
        ("pid(2, a, b)", "boxer_thaler", {}, [2, 2, 1.5], [1, 0]),
        ("2 + a/s + b s", "matched_impulse", {}, [2, 2, 1.5], [1, 0]),
        ("(s + b)/(s^2 + 3a s + a^2)", "matched_triangular", {}, [1, 2], [1, 4.5, 2.25]),
        ("tf([1 b], [1 a 1])", "skg", {}, [1, 2], [1, 1.5, 1]),
        ("zpk(-b, [-a, -1], 3)", "bdf", {"order": 3}, [3, 6], [1, 2.5, 1.5]),
        ("a/[1 b]", "impulse", {"scale": False}, [1.5], [1, 2]),
        ("a/(s + b)", "tustin", {"prewarp_frequency": 4.5}, [1.5], [1, 2]),
        ("a/(s + b)", "multi_alpha", {"alphas": [0.7], "hold_alpha": 0.4}, [1.5], [1, 2]),
        (r"G = \frac{a}{p + b}", "causal_foh", {}, [1.5], [1, 2]),
    ],
)
def test_parametric_accepts_formula_syntaxes_and_options(formula, method, options, num, den):
    f = s2z.parametric(formula, method, **options)
    expected = discretize_numerically((num, den), 0.3, method, **options)
    assert_same_response(f, expected, a=1.5, b=2, T=0.3)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(f(a=1.5, b=2, T=0.3).tf()(POINTS), expected(POINTS), rtol=1e-12)


def test_call_cancels_decimal_values_exactly():
    f = s2z.parametric("1/((a - 3b)*s^2 + s + 1)", "euler")
    assert f(a=0.3, b=0.1, T=0.25).zpk()[1].tolist() == [0.75]


def test_formulas_have_no_common_factor():
    f = s2z.parametric("(0.1a s^2 - 0.1a b^2)/(0.3a s^2 + 0.6a b s + 0.3a b^2)", "backward_diff")
    assert [*map(sympy.expand, f.num + f.den)] == [1 - T * b, -1, 3 + 3 * T * b, -3]
    f = s2z.parametric("(a + b)/(s + a + b)", "tustin", prewarp_frequency="a + b")
    K = sympy.tan(T * (a + b) / 2)
    assert (f.num, f.den) == ([K, K], [K + 1, K - 1])


@pytest.mark.parametrize(
    "name", [*"IESNQOCezkuyω", "gamma", "lambda", "beta", "tf", "self", "float"]
)
def test_parametric_accepts_reserved_names_as_parameters(name):
    f = s2z.parametric(f"{name}^(2)/(s + pi*{name})", "euler")
    x = sympy.Symbol(name)
    assert (f.num, f.den) == ([0, T * x**2], [1, sympy.pi * T * x - 1])
    np.testing.assert_allclose(f(**{name: 2}, fs=10).zpk()[1], [1 - 0.2 * np.pi])


def test_str_avoids_parameter_names():
    text = str(s2z.parametric("K*b0/(k*s + a1)", "tustin", prewarp_frequency="w"))
    assert "d0 y[n] = n0 u[n] + n1 u[n-1] - d1 y[n-1]" in text
    assert "g = tan(T*w/2)" in text


def test_repr_latex_formats_difference_equation():
    latex = s2z.parametric(r"\frac{\omega_{c}}{s + \omega_c}", "euler")._repr_latex_()
    assert r"y[k] &= b_{1} u[k-1] - a_{1} y[k-1]" in latex
    assert r"b_{1} &= T \omega_{c}" in latex


def test_repr_latex_distinguishes_long_names_from_products():
    latex = s2z.parametric("gain*Kp/(tau*s + Ki + K_i)", "euler")._repr_latex_()
    assert r"K_{p} T \mathrm{gain}" in latex
    assert all(name in latex for name in (r"\mathrm{Ki}", "K_{i}", r"\tau"))


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [(2 * np.pi * 50, "100*pi"), (np.pi / 3, "pi/3"), (1 / 3, "1/3"), ("2*PI*f", "2*pi*f")],
)
def test_repr_recovers_fractions_and_multiples_of_pi(frequency, expected):
    f = s2z.parametric("1/(s + a)", "tustin", prewarp_frequency=frequency)
    assert f"prewarp_frequency={expected}," in repr(f)


def test_repr_abbreviates_angle_of_matched_pair():
    text = repr(s2z.parametric("(s^2 + w^2)/(s^2 + w/Q*s + w^2)", "matched"))
    assert text.count("sqrt") == 1
    assert "cos(theta)" in text
    assert "cosh" in text


def test_t_in_formula_requires_period_argument():
    with pytest.raises(ValueError, match=r'period="T".*period="Ts"'):
        s2z.parametric("1/(T*s + 1)", "backward_diff")
    assert s2z.parametric("1/(T*s + 1)", "backward_diff", period="T").den == [2, -1]
    f = s2z.parametric("1/(T*s + 1)", "backward_diff", period="Ts")
    assert f.den == [T + sympy.Symbol("Ts"), -T]
    assert f(T=3, Ts=1).dt == 1


def test_parametric_preserves_sympy_symbols():
    x, corner = sympy.Symbol("s", complex=True), sympy.Symbol("w", positive=True)
    f = s2z.parametric(0.1 * corner / (x + corner), "tustin", prewarp_frequency="w")
    K = sympy.tan(T * corner / 2)
    assert f.parameters == {"w": corner, "T": T}
    assert (f.num, f.den) == ([K, K], [10 * K + 10, 10 * K - 10])
    assert f({corner: sympy.pi / 2, T: 1}).zpk()[2] == pytest.approx(0.05)
    assert s2z.parametric(TransferFunction(w, a + w, a), "euler").num == [0, T * w]


def test_pickle_references_only_public_names():
    f = s2z.parametric(NOTCH, "multi_alpha", alphas="a, 0.5", period="h")
    data = pickle.dumps(f)
    assert b"control_s2z._" not in data
    restored = pickle.loads(data)
    assert (restored.num, restored.den, restored.parameters) == (f.num, f.den, f.parameters)


LONG_SUM = "+".join(f"a{k}" for k in range(11))


@pytest.mark.parametrize(
    ("formula", "method", "options", "message"),
    [
        (NOTCH, "auto", {}, "no formula in the parameters"),
        (NOTCH, "alpha_matched", {}, "no formula in the parameters"),
        (NOTCH, "tustin", {"delay": 0.1}, "Padé"),
        ("exp(-L*s)/(s + 1)", "tustin", {}, "dead time"),
        ("e^(-L*s)/(s + 1)", "tustin", {}, "dead time"),
        ("e^(-L)/(s + 1)", "tustin", {}, r"exp\(\)"),
        ("1/(s^3 + a s + b)", "zoh", {}, "first- and second-order factors"),
        (NOTCH, "impulse", {}, "strictly proper"),
        ("a s + 1", "zoh", {}, "improper"),
        ("a s + 1", "euler", {}, "non-causal"),
        ("a s + 1", "matched", {}, "non-causal"),
        (NOTCH, "gbt", {}, "needs the option"),
        (NOTCH, "gbt", {"alpha": 1.5}, r"\[0, 1\]"),
        (NOTCH, "bd_bl", {"r": -1}, r"\[0, 1\]"),
        (NOTCH, "gbt", {"alpha": "a", "prewarp_frequency": "w"}, "needs alpha=0.5"),
        (NOTCH, "gbt", {"alpha": "s"}, "must not depend on s"),
        (NOTCH, "bdf", {"order": "n"}, "cannot be a parameter"),
        (NOTCH, "tustin", {"prewarp": "w"}, "unrecognized keyword"),
        (NOTCH, "tustin", {"period": 0.1}, "name of the sampling period"),
        (NOTCH, "multi_alpha", {"alphas": ["a"]}, "one value for each integrator"),
        ("K/(Ts + 1)", "zoh", {}, "no variable s"),
        ("1/(z - a)", "zoh", {}, "no variable s"),
        ("ω²/(s² + 2ζωs + ω²)", "zoh", {}, "one name or a product"),
        ("1/(s - 2/T)", "tustin", {"period": "T"}, "singular"),
        ("2k/(s + a)", "zoh", {}, r"2\*k or 2e3"),
        ("1/(s + a + 2j)", "zoh", {}, "imaginary unit"),
        ("tanh(a)/s", "zoh", {}, "not tanh"),
        ("sqrt(-2)/s", "zoh", {}, "real"),
        ("1/s^a", "zoh", {}, "must be an integer"),
        ("sin(s)", "zoh", {}, "must be rational"),
        ("1/((s + a)^2 - s^2 - 2a s - a^2)", "zoh", {}, "denominator is zero"),
        ("s/(a - a)", "zoh", {}, "denominator is zero"),
        ("__import__('os')*s", "zoh", {}, "is needed"),
        (ct.tf(1, [1, 1]), "zoh", {}, "formula such as"),
        (sympy.Abs(a) / s, "zoh", {}, "Abs cannot be used"),
        (a / (s + sympy.Symbol("a", real=True)), "zoh", {}, "two different symbols"),
        ("1/(s + a)^13", "tustin", {}, "limit of 12"),
        ("1/(s + a)^7", "zoh", {}, "limit of 6"),
        (f"1/(s + b + c + {LONG_SUM})", "tustin", {}, "number of parameters is 13"),
        (f"1/(s + {LONG_SUM})^12", "tustin", {}, "too many terms"),
        ("s*((a^400)^400)^400", "tustin", {}, "limit of"),
        ("s*((9^400)^400)^400", "tustin", {}, "3000 digits"),
        ("s*12^0.123456789", "tustin", {}, "three decimals"),
        ("s*exp(exp(exp(100)))", "tustin", {}, "not a finite"),
        (1 / (s + a) ** 10**9, "tustin", {}, "limit of 400"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "",
)
def test_parametric_rejects_invalid_arguments(formula, method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s2z.parametric(formula, method, **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"w": 1, "Q": 1}, "T is the sampling period"),
        ({"w": 1, "q": 1, "T": 1}, "'q' is not one of the parameters"),
        ({"w": 1, "Q": 1, "T": 1, "fs": 1}, "twice"),
        ({"w": 1, "Q": 1, "T": -1}, "positive"),
        ({"w": np.nan, "Q": 1, "T": 1}, "finite"),
        ({"w": 1, "Q": 0, "T": 1}, "Q = 0"),
        ({"w": 4, "Q": 1, "T": 1}, "Nyquist"),
    ],
)
def test_call_rejects_invalid_values(values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s2z.parametric(f"{NOTCH}*sqrt(1/Q)", "tustin", prewarp_frequency="w")(**values)


@pytest.mark.slow
def test_sympy_is_optional():
    program = """if True:
        import sys
        from control_s2z import *
        import control_s2z.cli
        assert "sympy" not in sys.modules
        sys.modules["sympy"] = None
        parametric("1/s")"""
    process = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "install it with pip install sympy" in process.stderr.splitlines()[-1]
