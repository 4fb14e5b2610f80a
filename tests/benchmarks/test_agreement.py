"""The timed calls return the same results as their baselines. `test_speed.py` times them."""

import inspect

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z.signal import cont2discrete_batch
from tests.benchmarks.public_calls import generate_calls
from tests.benchmarks.workloads import (
    build_state_equation,
    discretize_each_with_scipy,
    generate_workloads,
    make_batch,
    measure_memory_ratio,
    sample_with_scipy,
)
from tests.helpers.reference import compute_relative_error, evaluate_sos, evaluate_system

# At fast sampling or a high order the baselines are too inaccurate for a comparison.
WORKLOADS = [
    workload
    for workload in generate_workloads(max_state_count=30)
    if not any(word in workload.name for word in ("fast", "12", "16"))
    # python-control's matched method does not support an integrator.
    and not ("matched" in workload.group and "PID" in workload.name)
]
POINTS = np.exp([0.3j, 0.5j])


def evaluate_result(result):
    if isinstance(result, ct.LTI):
        return result(POINTS)
    if isinstance(result, np.ndarray):
        return evaluate_sos(result, POINTS)
    return evaluate_system(result[:-1], POINTS)


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients", "ignore:method 'euler'")
@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda workload: workload.title)
def test_workload_matches_baseline(workload):
    system = workload.build_system(1.0)
    # scipy's sections drop the delay of a hold, so only the gains can be compared.
    actual = abs(evaluate_result(workload.s2z(system)))
    expected = abs(evaluate_result(workload.baseline(system)))
    assert compute_relative_error(actual, expected) < 1e-6


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_cont2discrete_batch_matches_scipy_loop(method):
    batch = make_batch(100)
    actual = cont2discrete_batch(*batch, method)[0]
    assert compute_relative_error(actual, discretize_each_with_scipy(*batch, method)) < 1e-13


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_cont2discrete_batch_bounds_peak_memory(method):
    assert measure_memory_ratio(make_batch(20_000), method) < 3


@pytest.mark.parametrize("dt", [0.01, 1.0])
@pytest.mark.parametrize("state_count", [6, 40])
def test_state_equation_matches_scipy(state_count, dt):
    parts = build_state_equation(state_count)
    step = s2z.StateEquation(*parts).sample(dt)
    for actual, expected in zip(step, sample_with_scipy(*parts, dt), strict=True):
        assert compute_relative_error(actual, expected) < 1e-13


def test_every_public_function_has_a_benchmark():
    functions = {name for name in s2z.__all__ if inspect.isfunction(getattr(s2z, name))}
    setup_functions = {"install", "uninstall", "register"}
    assert functions - setup_functions <= {workload.group for workload in generate_calls()}
