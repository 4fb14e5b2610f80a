"""The expansion of pid2(...) into two formulas."""

import control as ct
import pytest

import control_s2z as s2z
from control_s2z._parser.formulas import parse_formula
from control_s2z._parser.pid2 import expand_pid2


def evaluate_formula(text, s):
    system = parse_formula(text).to_system()
    return (ct.tf if len(system) == 2 else ct.zpk)(*system)(s)


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("pid2(2, 3, 4, 0.1, 0.5, 0.25)", (2, 3, 4, 0.1, 0.5, 0.25)),
        ("C = pid2(1+1, 6/(1+1), 4, 1/10, 1-1, 0);", (2, 3, 4, 0.1, 0, 0)),
        ("pid2(-2, 3)", (-2, 3, 0, 0, 1, 1)),
    ],
)
def test_expand_pid2_follows_matlab_definition(text, arguments):
    (Kp, Ki, Kd, Tf, b, c), s = arguments, 0.3 + 2j
    derivative = Kd * s / (Tf * s + 1)
    expected = [b * Kp + Ki / s + c * derivative, -(Kp + Ki / s + derivative)]
    assert [evaluate_formula(part, s) for part in expand_pid2(text)] == pytest.approx(expected)


def test_expand_pid2_keeps_parameters():
    formulas = s2z.parametric(
        expand_pid2("pid2(Kp, Ki, 0, 0, b)", has_parameters=True)[0], "tustin"
    )
    assert set(formulas.parameters) == {"Kp", "Ki", "b", "T"}


def test_expand_pid2_ignores_other_formulas():
    assert expand_pid2("pid(1, 2)") is None


@pytest.mark.parametrize(
    "text", ["pid2()", "pid2(1,,2)", "2*pid2(1)", "pid2(1)*(s+1)", "pid2(1,2,3,4,5,6,0.1)"]
)
def test_expand_pid2_rejects_invalid_call(text):
    with pytest.raises(ValueError, match="as the whole formula"):
        expand_pid2(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pid2(2,1,0.1,-1,1,1)", "^the Tf of pid2 must not be negative, but is -1$"),
        ("pid2(2,1,0,0,s)", "^the b of pid2 must be a number, not 's'$"),
        ("pid2(2*x,1)", r"^near '2\*x'"),
    ],
)
def test_expand_pid2_quotes_invalid_argument(text, message):
    with pytest.raises(ValueError, match=message):
        expand_pid2(text)
