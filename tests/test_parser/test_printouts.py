"""Text that is pasted from the output of MATLAB and Julia."""

import control as ct
import numpy as np
import pytest

from control_s2z._frontend.inputs import parse_main_system

PIDF = """C =

             1            s
  Kp + Ki * --- + Kd * --------
             s          Tf*s+1

  with Kp = 0.42, Ki = 1.54, Kd = 0.0285, Tf = 0.000803

Name: speed
Continuous-time PIDF controller in parallel form.
Model Properties
"""
STANDARD_PIDF = """
             1      1              s
  Kp * (1 + ---- * --- + Td * ------------)
             Ti     s          (Td/N)*s+1

  with Kp = -2, Ti = 4, Td = 0.5, N = 1e+02
"""
PID2 = """C2 =

                       1                s
  u = Kp (b*r-y) + Ki --- (r-y) + Kd -------- (c*r-y)
                       s              Tf*s+1

  with Kp = 2, Ki = 3, Kd = 4, Tf = 0.1, b = 0.5, c = 0

Continuous-time 2-DOF PIDF controller in parallel form.
"""
FRACTION = "    2\n  -----\n  s + 3\n"
IDENTIFIED = f"""tf1 =
  From input "u1" to output "y1":
{FRACTION}
Name: tf1
Continuous-time identified transfer function.

Parameterization:
   Number of poles: 1   Number of zeros: 0

Status:
Fit to estimation data: 91.2%
"""
JULIA = "TransferFunction{Continuous, ControlSystemsBase.SisoRational{Float64}}\n"
s = 0.3 + 2j


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (PIDF, 0.42 + 1.54 / s + 0.0285 * s / (0.000803 * s + 1)),
        (STANDARD_PIDF, -2 * (1 + 1 / (4 * s) + 0.5 * s / (0.005 * s + 1))),
        ("  1\nKi * ---\n  s\n\nwith Ki = 3", 3 / s),
        ("1\nKp + Ki * --- + Kd * s\ns\nwith Kp = 1, Ki = -2, Kd = 3", 1 - 2 / s + 3 * s),
        ("C =\n  Kp + Kd * s\n\n  with Kp = 1, Kd = 3", 1 + 3 * s),
        ("C =\n\n  Kp = 2\n\nP-only controller.", 2),
        ("Kp + Ki * 1/s, with Kp = 1, Ki = 2", 1 + 2 / s),
        ("2K/(1e1*s + e1) with K = 3, e1 = 4", 6 / (10 * s + 4)),
        (IDENTIFIED, 2 / (s + 3)),
        (f"{FRACTION}\nName: sys", 2 / (s + 3)),
        (f">> s = tf('s');\n>> G = 2/(s + 3)\n\nG =\n\n{FRACTION}\n>> ", 2 / (s + 3)),
        (f"julia> tf(2, [1, 3])\n{JULIA}{FRACTION}", 2 / (s + 3)),
        (f"Transfer function:\n{FRACTION}", 2 / (s + 3)),
        (f"Zero/pole/gain:\n{FRACTION}", 2 / (s + 3)),
        (f"{JULIA}2.0\n-----\n1.0s + 3.0\n\nContinuous-time transfer function model", 2 / (s + 3)),
        (f"{JULIA}  1.0s + 1.0\n-4.0--------\n  1.0s + 3.0", -4 * (s + 1) / (s + 3)),
    ],
)
def test_printout_has_expected_response(text, expected, newline):
    num, den = parse_main_system(text.replace("\n", newline)).system
    assert ct.tf(num, den)(s) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "G =\n  2\n exp(-0.75*s) * -----\n s + 3\nContinuous-time transfer function.",
        f"Transfer function:\n{FRACTION}\nInput delay: 0.5\r\nOutput delay: 0.25\r\n",
        f"Transfer function:\n{FRACTION}\nI/O delay time (for all I/O channels): 0.75",
        "G = tf(2, [1 3], 'InputDelay', 3/4);",
        'zpk([], -3, 2, "ioDelay", 500m, OutputDelay=0.25)',
    ],
)
def test_pasted_text_keeps_dead_time(text):
    assert parse_main_system(text) == (([2], [1, 3]), 0.75)


def test_pid2_printout_has_two_inputs():
    expected = [1 + 3 / s, -(2 + 3 / s + 4 * s / (0.1 * s + 1))]
    assert np.ravel(parse_main_system(PID2).system(s)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PIDF.replace("Continuous", "Discrete"), "discrete system"),
        (JULIA.replace("Continuous", "Discrete{Float64}") + FRACTION, "discrete system"),
        (PIDF.replace(", Tf = 0.000803", ""), "'Tf' is not known"),
        (PIDF.replace("0.000803", "1, Ts = 0.1"), "Ts has a value"),
        (PIDF.replace("0.42", "0,42"), "needs one value"),
        (PIDF.replace("Ki = ", "Kp = "), "needs one value"),
        ("tf(2, [1 3], 0.1, 'InputDelay', 2)", "must be continuous"),
        ("tf(2, [1 3], 'TimeUnit', 'minutes', 'InputDelay', 2)", "too many arguments"),
        (IDENTIFIED * 2, "more than one fraction bar"),
    ],
)
def test_invalid_printout_is_rejected(text, message):
    with pytest.raises(ValueError, match=message):
        parse_main_system(text)
