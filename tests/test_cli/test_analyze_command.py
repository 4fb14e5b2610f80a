"""`s2z analyze`, pid2(...) in the command line and the explorer, and limits for `s2z period`."""

import control as ct
import numpy as np
import pytest

from control_s2z._webapp import views
from control_s2z._webapp.form import parse_form
from tests.helpers.cli import run_cli, run_cli_json

PID2, SERVO = "pid2(6, 8, 1.5, 0.02, 0.3, 0)", "1/(s(0.5s+1)(0.05s+1))"


@pytest.mark.parametrize("controller", ['--tf "10z/z"', '--tf "10"', "--num 10 --den 1"])
def test_analyze_prints_margins_of_deadbeat_loop(controller):
    data = run_cli_json(f"analyze {controller} --fs 10 --plant 1/s")
    assert (data["gain_margin"], data["phase_margin"]) == pytest.approx((2, 60))
    assert data["loop_error"] is None


@pytest.mark.parametrize(
    "controller",
    ['"tf([10 0],[1 0],0.1)"', '"C = zpk([], [], 10, 0.1);" -T 0.1', '"tf(10, 1, -1)" -T 0.1'],
)
def test_analyze_reads_period_from_formula(controller):
    assert run_cli_json(f"analyze --tf {controller} --plant 1/s")["gain_margin"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("printout", "formula"),
    [
        (
            "C =\n\n  2 z - 1.9\n  -----\n  z - 1\n\nSample time: 0.1 seconds\n"
            "Discrete-time transfer function.",
            "(2z - 1.9)/(z - 1)",
        ),
        (
            "C =\n  2 z - 1.9\n  z^(-2) * -----\n  z - 1\nSample time: 100 milliseconds\n",
            "(2z - 1.9)/(z^3 - z^2)",
        ),
        (
            "C =\n  Ts\n  Kp + Ki * ------\n  z-1\n\n  with Kp = 2, Ki = 1, Ts = 0.1\n\n"
            "Sample time: 0.1 seconds\nDiscrete-time PI controller in parallel form.",
            "(2z - 1.9)/(z - 1)",
        ),
        (
            "Transfer function 'C' from input 'u1' to output ...\n\n  2 z - 1.9\n y1:  -----\n"
            "  z - 1\n\nSampling time: 0.1 s\nDiscrete-time model.",
            "(2z - 1.9)/(z - 1)",
        ),
        (
            "TransferFunction{Discrete{Float64}, SisoRational{Float64}}\n2.0z - 1.9\n-----\n"
            "1.0z - 1.0\n\nSample Time: 0.1 (seconds)\nDiscrete-time transfer function model",
            "(2z - 1.9)/(z - 1)",
        ),
        (str(ct.tf([2, -1.9], [1, -1], 0.1)), "(2z - 1.9)/(z - 1)"),
    ],
)
def test_analyze_reads_discrete_printout(printout, formula):
    data = run_cli_json(f'analyze --tf "{printout}" --plant 1/(s+1)')
    expected = run_cli_json(f'analyze --tf "{formula}" --dt 0.1 --plant 1/(s+1)')
    assert data == pytest.approx(expected)


def test_analyze_prints_unstable_loop():
    assert run_cli('analyze --tf "11z^-1" --dt 0.1 --plant 1/s').stdout.startswith("unstable loop")


def test_pid2_passes_through_compare_file_and_analyze(tmp_path):
    path, plant = tmp_path / "pid.npz", f'--plant "{SERVO}"'
    row = run_cli_json(f'compare --tf "{PID2}" {plant} --dt 20ms -m tustin --output {path}')[
        "rows"
    ][0]
    assert (round(row["overshoot"]), row["order"]) == (15, 2)
    data = run_cli_json(f'analyze --file {path} {plant} --analog "{PID2}" --plot {tmp_path}/a.svg')
    assert data["loop_error"] == pytest.approx(row["loop_error"])
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert "not 0.1 s" in run_cli(f"analyze --file {path} {plant} --dt 0.1", exit_code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--tf 1/s --dt 1 --plant 1/s", "discrete controller, in z"),
        ("--tf 1/z --plant 1/s", "missing --dt"),
        ('--tf "tf(1, 1, 0.1)" --dt 1 --plant 1/s', "period is 0.1 s, not 1 s"),
        ("--tf 1/z --dt 1", "missing --plant"),
        ("--num 1 --dt 1 --plant 1/s", "give the discrete controller"),
    ],
)
def test_analyze_rejects_invalid_flags(arguments, message):
    assert message in run_cli(f"analyze {arguments}", exit_code=2).stderr


def test_period_meets_phase_margin():
    # For L = aT/(z(z − 1)), the margin is 90° − 1.5θ at the crossover θ, where aT = 2·sin(θ/2).
    data = run_cli_json("period --tf 10 --plant 1/s --phase-margin 45 --latency-periods 1")
    assert data["period"] == pytest.approx(0.2 * np.sin(np.pi / 12), rel=0.005)


@pytest.mark.parametrize("formula", [PID2, "pid2(6, 8, 1.5, 0, 0.3, 0)"])
def test_explorer_shows_pid2(formula):
    fields = {"tf": formula, "plant": SERVO, "dt": "50 Hz", "band": "1 20"}
    form = parse_form(lambda name: fields.get(name, ""), ["backward_diff"])
    (result,) = form.collect_results()
    assert not form.errors
    assert "without units" in str(*form.warnings)
    assert "Continuous system, from y" in str(views.render_continuous_cards(form)[1])
    assert "Copy Python" in str(views.render_discrete_card(form, result))
    assert "backward_diff,0.02,D,0,1," in views.format_results_csv([result])
    namespace = {}
    exec(views.format_python_call(form.system, result), namespace)
    np.testing.assert_allclose(namespace["Gd"](1j), ct.ss(*result.matrices.values(), 0.02)(1j))
