"""The formula parser, against closed forms and exact rational arithmetic."""

import math
from contextlib import suppress
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control_s2z._frontend.inputs import parse_delayed_system, parse_polynomial
from control_s2z._parser.formulas import parse_formula

deterministic_settings = settings(max_examples=200, derandomize=True, deadline=None, database=None)

MATLAB_OUTPUT = """
G =

     10 s + 10
  -------------
  s^2 + 2 s + 5

Continuous-time transfer function.
Model Properties
"""
OCTAVE_OUTPUT = """
Transfer function 'G' from input 'u1' to output ...

        10 s + 10
 y1:  -------------
      s^2 + 2 s + 5

Continuous-time model.
"""


def parse_transfer_function(text):
    return parse_delayed_system(text).system


@pytest.mark.parametrize(
    "text",
    [
        "10(s+1)/(s^2 + 2*s + 5)",
        "10 (s + 1) / (s^2 + 2 s + 5)",
        "G(s) = (10s+10)/[s(s+2) + 5].",
        "G = 10*(s + 1)/(s**2 + 2*s + 5)  # plant",
        ">> s = tf('s'); G = 10.*(s+1)./(s.^2 +2*s +5);  % plant",
        's = ct.tf("s")\nG = 1e1*(s+1) / \\\n  ((s+1)**2 + 4)',
        "H(s) = 10·(s + 1)/(s² + 2s − −5)",
        "100×10⁻¹(S+1)(S²+2S+5)⁻¹",
        r"$G_{c}(s) = \frac{10\,\left(s+1\right)}{s^{2} + 2 \cdot s + \sqrt{25}}$",
        "tf([10 10], [1 2 5])",
        "sys = ct.tf([10, 10], [1, 2, 5])",
        "tf(conv([1 1], 10), [1 2 5]);",
        "ct.tf(np.array([10., 10.]), [1, 2*0.5*2, 1 + 2**2])",
        "10(s+1)/(s²+s√4+5)",
        "'10*[1 1]/[1 2 5]'",
        MATLAB_OUTPUT,
        MATLAB_OUTPUT.replace("\n", "\r\n"),
        "<TransferFunction>: sys[0]\nInputs (1): ['u[0]']\nOutputs (1): ['y[0]']\n\n"
        "    10 s + 10\n  -------------\n  s^2 + 2 s + 5",
        OCTAVE_OUTPUT,
        "TransferFunction(\narray([10, 10]),\narray([1, 2, 5]),\noutputs=1, inputs=1)",
        repr(ct.tf([10, 10], [1, 2, 5], name="G", inputs="u", outputs="y")),
        "tf([10 2*5], [1 2*0.5*2 1+2^2])",
        "Y(s)/U(s) = 10(s+1)/(s^2+2s+5)",
        r"G(s) = \frac{V_{out}(s)}{V_{in}(s)} = \frac{10s+10}{s^2+2s+5}",
        "10(p+1)/(p^2+2p+5)",
        "0.01k(s+1)/(s^2 + 2000m*s + 5)",
        "10 (s + Pi/Pi)/(s^2 + Sqrt[4] s + 5)",
    ],
)
def test_parser_accepts_equivalent_notations(text):
    assert parse_transfer_function(text) == ([10, 10], [1, 2, 5])


@pytest.mark.parametrize(
    ("text", "system"),
    [
        ("2 + 3/s + 0.5s", ([0.5, 2, 3], [1, 0])),
        ("1/s + 1/s^2", ([1, 1], [1, 0, 0])),
        ("(1 + 1/s)/(1 + 2/s)", ([1, 1], [1, 2])),
        ("-s^2/(0.1s + 0.3)/s", ([-1, 0, 0], [0.1, 0.3, 0])),
        ("10\n--\ns", ([10], [1, 0])),
        ("1/(s + 2pi)", ([1], [1, 2 * math.pi])),
        ("s - s", ([0], [1])),
        ("1/(s+0.1)^12", ([], [-0.1] * 12, 1)),
        ("(s+1)/((s+1)(0.5s+1))", ([-1], [-1, -2], 2)),
        ("3/(s^2+2s+5)^2", ([], [-1 + 2j, -1 - 2j] * 2, 3)),
        ("s(s+0.1)^3 + (s+0.1)^3", ([-1, -0.1, -0.1, -0.1], [], 1)),
        ("zpk([], [-1+2i -1-2i], 5)", ([5], [1, 2, 5])),
        ("zpk(-3, [-1+2j, -1-2j, -4], 5)", ([-3], [-1 + 2j, -1 - 2j, -4], 5)),
        ("tf(1, [1 2*0.7*10 10^2])", ([1], [1, 14, 100])),
        ("tf(1, [1 -2*3 -1])", ([1], [1, -6, -1])),
        ("tf(1, [1 2*3 - 1])", ([1], [1, 5])),
        ("pid(2, 1, 0.5, 0.05)", ([12, 41, 20], [1, 20, 0])),
        (
            OCTAVE_OUTPUT.split("\n\n")[0] + "\n\n y1:  s + 2\n\nContinuous-time model.",
            ([1, 2], [1]),
        ),
        (OCTAVE_OUTPUT.split("\n\n")[0] + "\n\n y1:  5\n\nStatic gain.", ([5], [1])),
        ('G =\n \n  From input "u" to output "y":\n    1\n  -----\n  s + 2', ([1], [1, 2])),
        ("pid(2, 1)", ([2, 1], [1, 0])),
        ("pid(2, 0, 0.5)", ([0.5, 2], [1])),
        ("1/(4.7k*100n*s + 1)", ([1], [4.7e-4, 1])),
        ("zpk([], [-0.1, -0.3], 4)", ([], [-0.1, -0.3], 4)),
    ],
)
def test_parser_preserves_coefficients_and_factored_roots(text, system):
    assert parse_transfer_function(text) == system


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/2s", "ambiguous"),
        ("1/s(s+1)", "ambiguous"),
        ("10/(s+1)(s+2)", "ambiguous"),
        ("s^2^3", "ambiguous"),
        ("(1 -2)(1 -3)", "list or a sum"),
        ("10\ns+1", "line break"),
        ("1/(s2+1)", r"as in s\^2"),
        ("1/(s 2+1)", "missing before 2"),
        ("1/(s+1 000)", "missing before 000"),
        ("1/(0,5s+1)", "decimals with a point"),
        ("K/(s+1)", "'K' is not known"),
        ("exp(2s)/(s+1)", "negative"),
        ("(1 - exp(-2s))/s", "different dead times"),
        ("exp(-s^2)", "a number times s"),
        (str(ct.tf(1, [1, 2], 0.1)), "discrete system"),
        ("1/(s+p)", "p is the variable only"),
        ("1/(10ms+1)", "'ms' is not known"),
        ("zpk([], [-1+2i], 5)", "conjugate"),
        ("pid(1, 2, 3, 4, 0.1)", "continuous"),
        ("1/(z-1)", "continuous"),
        ("tf([1], [1 2], 0.1)", "continuous"),
        ("1/(s+1+2j)", "complex pair"),
        ("1/s^0.5", "must be an integer"),
        (r"\frac 12 s", "'{' is needed"),
        ("1/[0,5s+1]", "decimals with a point"),
        ("2^s", "must be an integer"),
        ("1/(s+1", "ends where"),
        ("1/(s+1))", "closes no bracket"),
        ("1/(s-s)", "denominator is zero"),
        ("0^-1", "denominator is zero"),
        (" ", "no formula"),
        ("print('s')", "not known"),
        ("1e200*1e200*s", "range of float64"),
        ("1/(s+1e-200)^2*1e-200*1e-200", "range of float64"),
        ("(s+1)^101", "limit of 100"),
        ("s^999999999", "limit of 400"),
        ("((9^400)^400)^400", "3000 digits"),
        pytest.param("(" * 500 + "s" + ")" * 500, "nested", id="deep"),
        pytest.param("s+" * 2000 + "1", "limit of 1500", id="many terms"),
        pytest.param("1" * 30_000, "limit of 20000", id="long"),
    ],
)
def test_parser_rejects_invalid_formulas(text, message):
    with pytest.raises(ValueError, match=message):
        parse_transfer_function(text)


@pytest.mark.parametrize(
    "text",
    [
        "2exp(-0.3*s)/(s+1)",
        "2/(s+1)*e^(-0.3s)",
        "2 E^(-0.3 s)/(s+1)",
        r"\frac{2 e^{-0.3s}}{s+1}",
        "2/(exp(s*0.1)^3*(s+1))",
        "G =\n \n                  2\n  exp(-0.3*s) * -----\n                s + 1\n \n"
        "Continuous-time transfer function.",
    ],
)
def test_parse_delayed_system_reads_exponential_as_dead_time(text):
    assert parse_delayed_system(text) == (([2], [1, 1]), 0.3)


@pytest.mark.parametrize(
    "text",
    [
        "1.0e+06 *\n0.0000 0.0014 1.0000",
        "den =\n\n   1.0e+06 *\n\n    0.0000    0.0014    1.0000",
        "1.0e+06 * [0.0000 0.0014 1.0000]",
        "[0.0000 0.0014 1.0000]",
    ],
)
def test_parse_polynomial_rejects_printout_with_lost_digits(text):
    with pytest.raises(ValueError, match="lost digits"):
        parse_polynomial(text)


# A generated formula is a tuple of its text, its value at POINT and its operator precedence.
POINT = Fraction(1009, 997)
SUM, PRODUCT, POWER, ATOM = range(4)


def parenthesize(operand, min_precedence):
    return operand[0] if operand[2] >= min_precedence else f"({operand[0]})"


def combine_formulas(a, operator, b, power):
    if operator in ("^", "**") and a[1]:
        return f"{parenthesize(a, ATOM)}{operator}{power}", a[1] ** power, POWER
    if operator in (" + ", "-"):
        return (
            a[0] + operator + parenthesize(b, PRODUCT),
            a[1] + b[1] * (-1 if operator == "-" else 1),
            SUM,
        )
    if operator == "/" and b[1]:
        return f"{parenthesize(a, PRODUCT)}/{parenthesize(b, POWER)}", a[1] / b[1], PRODUCT
    if operator == "":
        return f"({parenthesize(a, POWER)}({b[0]}))", a[1] * b[1], ATOM
    return f"{parenthesize(a, PRODUCT)}*{parenthesize(b, POWER)}", a[1] * b[1], PRODUCT


OPERATORS = st.sampled_from([" + ", "-", "*", "/", "", "^", "**"])
FORMULAS = st.recursive(
    st.just(("s", POINT, ATOM))
    | st.decimals(0, 99, places=2).map(lambda x: (str(x), Fraction(x), ATOM)),
    lambda operands: st.builds(combine_formulas, operands, OPERATORS, operands, st.integers(-2, 2)),
    max_leaves=12,
)


@deterministic_settings
@given(FORMULAS)
def test_parse_formula_matches_exact_evaluation(formula):
    text, value, _ = formula
    ratio = parse_formula(text)
    numerator, denominator = (np.polyval(part.expand(), POINT) for part in (ratio.num, ratio.den))
    assert numerator / denominator == value
    match ratio.to_system():
        case zeros, poles, gain:
            zero_product, pole_product = (
                np.prod(float(POINT) - np.array(roots)) for roots in (zeros, poles)
            )
            assert gain * zero_product / pole_product == pytest.approx(float(value), rel=1e-9)
        case num, den:
            assert np.polyval(num, POINT) / np.polyval(den, POINT) == pytest.approx(float(value))


TOKENS = [*"s()[]{}+-*/^,;.=0 19\n²", "e", "1e300", "400", "sqrt", "tf(", "zpk(", "\\frac", "[1 2]"]


@deterministic_settings
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_parser_returns_finite_system_or_raises_value_error(text):
    with suppress(ValueError):
        assert all(np.isfinite(array).all() for array in parse_transfer_function(text))


def test_parser_finds_accurate_zeros_of_long_resonance_sum():
    harmonics = 314 * np.arange(1, 70, 2)
    zeros, poles, gain = parse_transfer_function(
        "1" + "".join(f" + 100s/(s^2 + 2s + {w}^2)" for w in harmonics)
    )
    s = 1j * np.linspace(10, harmonics[-1], 500)[:, None]
    expected = 1 + (100 * s / (s**2 + 2 * s + harmonics**2)).sum(axis=1)
    actual = gain * ((s - np.array(zeros)) / (s - np.array(poles))).prod(axis=1)
    np.testing.assert_allclose(actual, expected, rtol=1e-10)


def test_parse_formula_limits_total_cost_of_sums():
    with pytest.raises(ValueError, match="too many sums of long polynomials"):
        parse_formula("(s + 1.2345678901234567e-12)^100" + " + 1" * 700)
    fractions = " + ".join(f"1.234567890123457/(s + {k}.234567890123457)" for k in range(100))
    assert parse_formula(fractions).den.degree == 100


@pytest.mark.parametrize("power", [900, -900])
def test_parser_rejects_root_outside_float64_range(power):
    with pytest.raises(ValueError, match="a root of the formula is outside the range"):
        parse_transfer_function(f"1/((s + 1)(s^2 + (10^{power // 3})^3))")
