"""Formulas that compute coefficients from parameters."""

import json
import math
import sys

import numpy as np
import pytest

from conformance import Family, Suite, Unsupported, UsageError
from conformance.cli import main
from tests.helpers import coefficient_formulas
from tests.helpers.coefficient_formulas import (
    LOW_PASS_FAMILY,
    PID_FAMILY,
    compute_low_pass_biquad,
    compute_pid_with_negated_kd,
    compute_tustin_pid,
    compute_velocity_pid,
)
from tests.helpers.discretizers import discretize_bilinear


def run_suite(function, method="tustin", family=PID_FAMILY, **arguments):
    return Suite(function, method, family=family, profile="quick", **arguments).run()


@pytest.mark.parametrize(
    ("function", "method", "arguments"),
    [
        (compute_tustin_pid, "tustin", {}),
        (compute_velocity_pid, "backward_diff", {"convention": "lfilter"}),
        (compute_low_pass_biquad, "tustin", {"family": LOW_PASS_FAMILY}),
        (
            lambda tau, dt: ([1 - math.exp(-dt / tau)], [1, -math.exp(-dt / tau)]),
            "zoh",
            {"family": Family(lambda tau: ([], [-1 / tau], 1 / tau), tau=(0.1, 1e3), dt=1e-4)},
        ),
        (
            lambda **values: compute_tustin_pid(**{k: np.float32(x) for k, x in values.items()}),
            "tustin",
            {"precision": "float32"},
        ),
    ],
)
def test_run_accepts_correct_formula(function, method, arguments):
    report = run_suite(function, method, **arguments)
    assert [(r.check, r.status, r.declined) for r in report.results] == [
        ("response", "pass", 0),
        ("special_values", "pass", 0),
        ("no_state", "pass", 0),
    ]


@pytest.mark.parametrize(
    ("function", "method", "cause"),
    [
        (compute_pid_with_negated_kd, "tustin", "the parameter kd has the wrong sign"),
        (
            lambda kp, ki, kd, dt: compute_tustin_pid(kp, 2 * ki, kd, dt),
            "tustin",
            "ki is multiplied by 2",
        ),
        (lambda kp, ki, kd, dt: compute_tustin_pid(ki, kp, kd, dt), "tustin", "are swapped"),
        (
            lambda kp, ki, kd, dt: compute_tustin_pid(kp, min(ki, 990), kd, dt),
            "tustin",
            "only for some values",
        ),
        (compute_tustin_pid, "backward_diff", "matches another method: tustin"),
        (compute_velocity_pid, "backward_diff", "--convention lfilter"),
    ],
)
def test_run_diagnoses_incorrect_formula(function, method, cause):
    (failure,) = run_suite(function, method, checks="response").failures
    assert cause in failure.cause


def test_family_snippet_reproduces_failure():
    (failure,) = run_suite(compute_pid_with_negated_kd, checks="response").failures
    with pytest.raises(AssertionError, match=r"at kp=.*, kd="):
        exec(failure.snippet, {})


def test_cli_records_and_runs_family_baseline(tmp_path, capsys):
    def get_exit_code(action, function):
        module = coefficient_formulas.__file__
        names = [f"--target={module}:{function}", f"--family={module}:PID_FAMILY"]
        with pytest.raises(SystemExit) as exit_info:
            main([action, *names, "--method=tustin", "--profile=quick", f"--baseline={path}"])
        return exit_info.value.code

    path = tmp_path / "baseline.json"
    assert (
        get_exit_code("record", "compute_tustin_pid")
        == get_exit_code("run", "compute_tustin_pid")
        == 0
    )
    assert get_exit_code("run", "compute_pid_with_negated_kd") == 1
    assert capsys.readouterr().out.count("== Cause") == 1
    with pytest.raises(UsageError, match="recorded with Family"):
        Suite(discretize_bilinear, "tustin", signature="b, a, fs").run(path)


def test_program_target_receives_family_parameters():
    program = """if True:
        import json, sys
        for request in map(json.loads, sys.stdin):
            reply = {"id": request["id"], "protocol": 1}
            if p := request.get("parameters"):
                reply["system"] = {"form": "tf", "num": [p["ki"] * p["dt"]], "den": [1, -1]}
            print(json.dumps(reply), flush=True)"""
    integrator = Family(lambda ki: ([ki], [1, 0]), ki=(-5, 5), dt=(1e-3, 1))
    assert run_suite([sys.executable, "-c", program], "euler", integrator).ok
    assert not run_suite([sys.executable, "-c", program], "backward_diff", integrator).ok


def test_family_excludes_unsupported_combinations():
    def build_slow_lag(w, dt):
        if w * dt > 1:
            raise Unsupported
        return [w], [1, w]

    def discretize_euler(w, dt):
        return [min(w * dt, 1)], [1, min(w * dt, 1) - 1]

    assert run_suite(
        discretize_euler, "euler", Family(build_slow_lag, w=(1, 1e3), dt=(1e-3, 0.1))
    ).ok


def build_lag(w):
    return [w], [1, w]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Family(build_lag, w=(1, 2)), "either dt or fs"),
        (lambda: Family(build_lag, w=(1, 2), dt=(0, 1)), "positive values"),
        (lambda: Family(build_lag, w=(2, 1), dt=1), "w must be"),
        (lambda: Family(build_lag, w=(1, math.nan), dt=1), "w must be"),
        (lambda: Family(build_lag, omega=(1, 2), dt=1), "ranges for omega, dt"),
        (
            lambda: run_suite(lambda w, dt: 0, family=Family(lambda w: w, w=1, dt=1)),
            "family fails at",
        ),
        (lambda: run_suite(lambda kp, dt: 0), "must take the parameters kp, ki, kd, dt"),
        (lambda: run_suite(compute_tustin_pid, "zoh"), "needs a proper system"),
        (lambda: run_suite(compute_tustin_pid, "gbt"), "needs the option alpha"),
        (
            lambda: run_suite(compute_low_pass_biquad, "zoh", LOW_PASS_FAMILY),
            "zoh does not accept",
        ),
        (lambda: run_suite(compute_tustin_pid, signature="b, a, fs"), "does not apply"),
        (lambda: run_suite(compute_tustin_pid, family="math:pi"), "must be a conformance.Family"),
        (lambda: run_suite("scipy"), "takes systems"),
    ],
)
def test_invalid_family_raises_usage_error(call, message):
    with pytest.raises(UsageError, match=message):
        call()


def test_report_has_caveat_when_most_cases_are_declined():
    def discretize_first_order(b, a, fs):
        if len(a) != 2:
            raise Unsupported("first order only")
        return discretize_bilinear(b, a, fs)

    checks = {"checks": ["response", "high_order"], "profile": "quick"}
    report = Suite(discretize_first_order, "tustin", signature="b, a, fs", **checks).run()
    assert "Numbers: passed, but the target declined most cases of tustin" in str(report)
    assert json.loads(report.render("json"))["caveats"]
    assert not Suite(discretize_bilinear, "tustin", signature="b, a, fs", **checks).run().caveats
