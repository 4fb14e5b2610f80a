"""The flag --param of `s2z c2d` and `s2z export`."""

import json
import math

import numpy as np
import pytest
import sympy

import control_s2z as s2z
from tests.helpers.cli import run_cli, run_cli_json

LOWPASS = '--tf "w/(s + w)"'


@pytest.mark.parametrize(
    ("flags", "num", "den"),
    [
        (f"{LOWPASS} --param w -m euler", ["0", "T*w"], ["1", "T*w - 1"]),
        (f"{LOWPASS} --param w --fs 1k -m euler", ["0", "w"], ["1000", "w - 1000"]),
        (f"{LOWPASS} --param w=1k -m euler", ["0", "1000*T"], ["1", "1000*T - 1"]),
        ("--num a --den '1 b' --param a,b -m euler", ["0", "T*a"], ["1", "T*b - 1"]),
        ("--num 1 --den 2s --param a -m gbt -o alpha=a", ["T*a", "T*(1 - a)"], ["2", "-2"]),
        ("--tf 1/s --param a=0.25 -m 'gbt(alpha=a)'", ["T", "3*T"], ["4", "-4"]),
        ("--tf 1/s --param T", ["0", "T"], ["1", "-1"]),
    ],
)
def test_c2d_prints_coefficient_formulas(flags, num, den):
    data = run_cli_json(f"c2d {flags}")
    assert (data["num"], data["den"]) == (num, den)


def test_c2d_text_matches_parametric_repr():
    result = run_cli(f"c2d {LOWPASS} --param w -m tustin -o prewarp_frequency=w")
    assert result.stdout == f"{s2z.parametric('w/(s + w)', 'tustin', prewarp_frequency='w')!r}\n"


@pytest.mark.parametrize("command", ["c2d", "export --format q31"])
def test_values_for_all_parameters_give_numeric_result(command):
    expected = run_cli(f"{command} --tf 5/(s+5) --dt 10ms -m tustin")
    actual = run_cli(f"{command} {LOWPASS} --param w=5 --dt 10ms -m tustin")
    assert actual.stdout == expected.stdout != ""


def test_export_orders_tunable_parameters_like_flags():
    result = run_cli(
        'export --tf "K*w/(s + w)" -m tustin --param T=1ms:5ms --param K=2 --param w=2*pi*8:2.5k '
        '--name f --limits "-1 1"'
    )
    ranges = {"T": (1e-3, 5e-3), "K": 2, "w": (16 * math.pi, 2500)}
    expected = s2z.parametric("K*w/(s + w)", "tustin").to_c("f", ranges, (-1, 1))
    assert result.stdout == expected.header
    assert "f_tune(f_state *s, float T, float w)" in result.stdout


def test_export_prints_warnings_of_tunable_header():
    assert "unstable" in run_cli(f"export {LOWPASS} -m euler --param w=1:300 --dt 0.01").stderr


def test_t_in_formula_requires_period_name():
    command = "c2d --tf 1/(T*s+1) -m backward_diff --json"
    assert "--period-name Ts" in run_cli(f"{command} --param T", exit_code=2).stderr
    as_period = run_cli(f"{command} --period-name T")
    assert json.loads(as_period.stdout)["den"] == ["2", "-1"]
    as_time_constant = run_cli(f"{command} --param T=3 --period-name Ts --dt 1")
    assert json.loads(as_time_constant.stdout)["den"] == pytest.approx([1, -0.75])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"c2d {LOWPASS} --dt 1", "declare it with --param"),
        ("c2d --tf w/(s+W) --param w", "'W' is not known"),
        (f"c2d {LOWPASS} --param w -m tustin -o prewarp_frequency=v", "'v' is not known"),
        (f"c2d {LOWPASS} --param w,Q", "'Q' is in neither"),
        (f"c2d {LOWPASS} --param w --param w=1", "twice"),
        (f"c2d {LOWPASS} --param w,T=1 --dt 1", "twice"),
        (f"c2d {LOWPASS} --param w=1:2", "s2z export"),
        (f"c2d {LOWPASS} --param w=1,5", "decimal comma"),
        (f"c2d {LOWPASS} --param w --sos", "need a value"),
        (f"c2d {LOWPASS} --param w --delay 1", "--delay cannot"),
        ("c2d --param w", "needs either --tf"),
        (f"export {LOWPASS} --param w --dt 1", "a value or a range"),
        (f"export {LOWPASS} --param w=1:2", "missing --dt"),
        (f"export {LOWPASS} --param w=1:2:3 --dt 1", "NAME=LOW:HIGH"),
        (f"export {LOWPASS} --param w=1:2 --dt 1", "the default method, zoh"),
        (f"export {LOWPASS} --param w=1:2 --dt 1 -m foh", "first-order map"),
        (f"export {LOWPASS} --param w=1:2*s --dt 1", "cannot contain s"),
        (f"export {LOWPASS} --param w=1:2 --dt 1 -m tustin --format q15", "float32 or float64"),
    ],
)
def test_invalid_param_flags_print_error(command, message):
    assert message in run_cli(command, exit_code=2).stderr


def test_param_takes_the_arguments_of_pid2():
    flags = ["--tf", "pid2(Kp, Ki, 0, 0, b, 0)", "-m", "backward_diff", "--dt", "0.5"]
    data = run_cli_json("c2d", *flags, "--param", "Kp,Ki,b")
    values = {"Kp": 2, "Ki": 3, "b": 0.25}
    num, den = (
        [[float(sympy.sympify(x).subs(values)) for x in row] for row in data[key]]
        for key in ("num", "den")
    )
    responses = [np.polyval(n, 2) / np.polyval(d, 2) for n, d in zip(num, den, strict=True)]
    # At z = 2 the backward difference is s = 1.
    assert responses == pytest.approx([0.25 * 2 + 3, -(2 + 3)])
    ranges = ["--param", "Kp=0:10,Ki=0:100,b=0:1", "--name", "pid"]
    header = run_cli("export", *flags, *ranges).stdout
    assert "void pid_tune(pid_state *s, float Kp, float Ki, float b)" in header
    assert "pid_step(pid_state *s, const float *u, float *y)" in header
