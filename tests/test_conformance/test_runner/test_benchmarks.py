"""Timing a target with pytest-benchmark."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from conformance import Claims, Suite, Unsupported
from control_s2z.signal import cont2discrete
from tests.helpers import running_code
from tests.helpers.coefficient_formulas import (
    PID_FAMILY,
    compute_pid_with_negated_kd,
    compute_tustin_pid,
)
from tests.helpers.discretizers import discretize_bilinear
from tests.helpers.mutants import skip_optimization

BENCHMARK_MODULE_SOURCE = """
from conformance import Suite

correct = Suite("tests.helpers.discretizers:discretize_zoh", "zoh", signature="A, B, dt")
wrong = Suite("tests.helpers.discretizers:discretize_zoh", "euler", signature="A, B, dt")

@correct.benchmarks()
def test_correct(benchmark, conversion):
    benchmark(conversion)

@wrong.benchmarks()
def test_wrong(benchmark, conversion):
    benchmark(conversion)
"""


def collect_outcomes(suite, request):
    """Call the decorated test directly, and return the outcome of each case."""

    @suite.benchmarks()
    def call_twice(benchmark, conversion):
        return [conversion(), conversion()]

    outcomes = {}
    for case in call_twice.pytestmark[0].args[1]:
        try:
            outcomes[case.id] = call_twice(
                benchmark=None, conversion=case.values[0], request=request
            )
        except (pytest.fail.Exception, pytest.skip.Exception) as error:
            outcomes[case.id] = type(error).__name__
    return outcomes


@pytest.mark.slow
def test_benchmarks_time_only_correct_results(tmp_path):
    (tmp_path / "test_speed.py").write_text(BENCHMARK_MODULE_SOURCE)
    options = ["--benchmark-json=out.json", "--benchmark-max-time=0", "--benchmark-min-rounds=1"]
    root = f"pythonpath={Path(__file__).parents[3]}"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:shiny-test", "-o", root, *options]
    # pytest-benchmark disables itself if the environment indicates a pytest-xdist worker.
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    output = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True).stdout
    assert "3 failed, 3 passed" in output
    assert "euler-ss-order2 is not timed, because its result is wrong" in output
    timings = json.loads((tmp_path / "out.json").read_bytes())["benchmarks"]
    assert [(timing["group"], timing["param"]) for timing in timings] == [
        ("zoh-ss", f"zoh-ss-order{order}") for order in (2, 8, 32)
    ]
    (tmp_path / "test_speed.py").write_text(
        BENCHMARK_MODULE_SOURCE.replace("test_correct", "test_renamed")
    )
    (tmp_path / "out.json").rename(saved := tmp_path / "0001_saved.json")
    command += ["-k", "renamed", f"--benchmark-compare={saved}", "--benchmark-compare-fail=min:25%"]
    process = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert process.returncode == 1
    assert "only of ['test_speed.py::test_correct']" in process.stdout


def test_benchmarks_copy_arguments_for_each_call(request):
    def mutate_input(b, a, fs):
        b *= 2
        return discretize_bilinear(b / 2, a, fs)

    outcomes = collect_outcomes(Suite(mutate_input, "tustin", signature="b, a, fs"), request)
    assert len(outcomes) == 3
    for first, second in outcomes.values():
        assert first[0].tolist() == second[0].tolist()


def test_benchmarks_skip_declined_cases_and_fail_if_all_are_declined(request):
    def run_with_max_order(order):
        def discretize(b, a, fs):
            if len(a) > order + 1:
                raise Unsupported("too large")
            return discretize_bilinear(b, a, fs)

        return [
            *collect_outcomes(Suite(discretize, "tustin", signature="b, a, fs"), request).values()
        ]

    assert run_with_max_order(2)[1:] == ["Skipped", "Skipped"]
    assert run_with_max_order(1) == ["Failed"] * 3


def test_benchmarks_verify_families_claims_and_fits(request):
    def discretize_custom(system, dt, method):
        return cont2discrete(system, dt, "tustin")

    for suite, is_correct in [
        (Suite(compute_tustin_pid, "tustin", family=PID_FAMILY), True),
        (Suite(compute_pid_with_negated_kd, "tustin", family=PID_FAMILY), False),
        (Suite(discretize_custom, "custom", forms="tf", claims=Claims(order=2)), True),
        (Suite(discretize_custom, "custom", forms="tf", claims=Claims(order=3)), False),
        (Suite(skip_optimization, "magnitude_fit", forms="tf"), False),
    ]:
        outcomes = collect_outcomes(suite, request).values()
        assert {isinstance(outcome, list) for outcome in outcomes} == {is_correct}


@pytest.mark.parametrize(
    ("function", "method", "arguments"),
    [
        (
            running_code.run_pid,
            "tustin",
            {"family": running_code.FILTERED_PID, "convention": "samples"},
        ),
        (running_code.design_sections, "tustin", {"signature": "z, p, k, fs", "convention": "sos"}),
        (running_code.invert_tustin, "tustin", {"signature": "A, B, dt", "operation": "d2c"}),
        (running_code.compute_van_loan, "zoh", {"operation": "noise_covariance"}),
    ],
)
def test_benchmarks_time_every_kind_of_target(function, method, arguments, request):
    outcomes = collect_outcomes(Suite(function, method, **arguments), request).values()
    assert {type(outcome) for outcome in outcomes} == {list}
