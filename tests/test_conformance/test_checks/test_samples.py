"""convention="samples" accepts ordinary structures, and names the fault of an incorrect one."""

import json
import re
from functools import partial

import numpy as np
import pytest

from conformance import Family, Suite, UsageError
from tests.helpers import running_code
from tests.helpers.running_code import FILTERED_PID, Pid, run_transposed_form

NONLINEAR = "not linear and time-invariant"
STRUCTURES = {
    running_code.run_direct_form_1: "num, den, dt",
    running_code.run_direct_form_2: "num, den, dt",
    running_code.run_transposed_form: "num, den, dt",
    running_code.run_cascade: "z, p, k, dt",
    running_code.run_state_space: "A, B, C, D, dt",
}


def make_pid_suite(function, **arguments):
    arguments = {"family": FILTERED_PID, "profile": "quick", **arguments}
    return Suite(function, "tustin", convention="samples", **arguments)


def make_filter_suite(function, **arguments):
    arguments = {"signature": "num, den, dt", "profile": "quick", **arguments}
    return Suite(function, "tustin", convention="samples", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("function", "signature"), STRUCTURES.items())
def test_samples_accept_ordinary_structures(function, signature, precision):
    target = partial(function, dtype=np.dtype(precision))
    report = make_filter_suite(target, signature=signature, precision=precision).run()
    assert {result.status for result in report.results} == {"pass"}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_samples_accept_a_parallel_pid(dtype):
    report = make_pid_suite(partial(Pid.run, dtype=dtype), precision=dtype.__name__).run()
    assert {result.status for result in report.results} == {"pass"}


def test_samples_accept_an_in_place_filter_with_a_keyword_argument():
    def filter_in_place(num, den, *, samples, fs):
        samples[:] = run_transposed_form(num, den, 1 / fs, samples)
        return samples[:, None]

    suite = make_filter_suite(filter_in_place, signature="b, a, fs", skip="long_response")
    assert suite.run().ok


class NegatedDerivative(Pid):
    def __init__(self, kp, ki, kd, tf, dt, dtype):
        super().__init__(kp, ki, -kd, tf, dt, dtype)


class DoubledIntegral(Pid):
    def integrate(self, error):
        return self.integral + self.ki * self.dt * (error + self.last_error)


class EarlyStateUpdate(Pid):
    def differentiate(self, error):
        self.last_error = error
        return super().differentiate(error)


class NonzeroInitialState(Pid):
    def __init__(self, *parameters):
        super().__init__(*parameters)
        self.integral = 1e-3


class ClampedIntegral(Pid):
    def integrate(self, error):
        return min(super().integrate(error), 2000)


class DeadBand(Pid):
    def step(self, error):
        return super().step(error * (abs(error) > 1e-6))


class LeakyIntegral(Pid):
    def integrate(self, error):
        return super().integrate(error) * (1 - 1e-9)


class SinglePrecisionIntegral(Pid):
    def integrate(self, error):
        return float(np.float32(super().integrate(error)))


@pytest.mark.parametrize(
    ("controller", "check", "cause"),
    [
        (NegatedDerivative, "response", "the parameter kd has the wrong sign"),
        (DoubledIntegral, "response", "the parameter ki .*(twice|factor 2|2)"),
        (EarlyStateUpdate, "response", "the parameter kd is ignored"),
        (NonzeroInitialState, "zero_input", "the initial state is not zero"),
        (ClampedIntegral, "long_response", NONLINEAR),
        (DeadBand, "response", NONLINEAR),
        (LeakyIntegral, "long_response", "lose digits"),
        (SinglePrecisionIntegral, "response", "--precision float32"),
    ],
)
def test_samples_name_the_fault_of_a_pid(controller, check, cause):
    (failure,) = make_pid_suite(controller.run, checks=check).run().failures
    assert re.search(cause, failure.cause)


def test_samples_detect_a_state_that_survives_between_calls():
    controllers = {}

    def run_shared(samples, **parameters):
        controller = controllers.setdefault(repr(parameters), Pid(**parameters))
        return [controller.step(x) for x in samples]

    (failure,) = make_pid_suite(run_shared, checks="no_state").run().failures
    assert "keeps state" in failure.cause


def test_samples_print_the_implemented_transfer_function():
    def run_backward_difference(tau, dt, samples):
        y = 0.0
        return [y := y + dt / (tau + dt) * (u - y) for u in samples]

    lag = Family(lambda tau: ([1], [tau, 1]), tau=1.5, dt=0.5)
    (failure,) = (
        make_pid_suite(run_backward_difference, family=lag, checks="response").run().failures
    )
    assert "implements num = [0.25, 0], den = [1, -0.75]" in failure.message
    assert (
        f"expected num = [{1 / 7:.10g}, {1 / 7:.10g}], den = [1, {-5 / 7:.10g}]" in failure.message
    )


def test_samples_report_a_missing_sample():
    (failure,) = (
        make_filter_suite(lambda num, den, dt, samples: samples[1:], checks="response")
        .run()
        .failures
    )
    assert "expected 100 samples, got shape (99,)" in failure.message


def test_samples_baseline_detects_drift_and_accepts_another_structure(tmp_path):
    path = tmp_path / "baseline.json"
    assert make_filter_suite(run_transposed_form, checks="zero_input").record(path).ok
    assert json.loads(path.read_bytes())["draws"]["convention"] == "samples"
    assert make_filter_suite(running_code.run_direct_form_2, checks="zero_input").run(path).ok

    def run_with_gain(num, den, dt, samples):
        return 1.000001 * run_transposed_form(num, den, dt, samples)

    (failure,) = make_filter_suite(run_with_gain, checks="zero_input").run(path).failures
    assert failure.check == "drift"
    with pytest.raises(UsageError, match="recorded with samples"):
        Suite(lambda num, den, dt: (num, den), "tustin", signature="num, den, dt").run(path)


def test_samples_baseline_accepts_a_known_failure_of_a_family(tmp_path):
    suite = make_pid_suite(NegatedDerivative.run, checks="special_values")
    assert suite.record(tmp_path / "baseline.json").ok
    assert [result.status for result in suite.run(tmp_path / "baseline.json").results] == [
        "known",
        "pass",
    ]


def test_samples_pass_through_a_worker_process():
    names = {"family": "tests.helpers.running_code:FILTERED_PID", "checks": "special_values"}
    report = make_pid_suite("tests.helpers.running_code:run_pid", **names).run()
    assert [result.status for result in report.results] == ["pass"]


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("auto", {"signature": "num, den, dt"}, "determines one result"),
        ("zoh", {"signature": "A, B, dt"}, "needs the matrices C and D"),
        ("zoh", {"operation": "d2c"}, "do not apply to operation='d2c'"),
    ],
)
def test_samples_reject_inconsistent_arguments(method, arguments, message):
    with pytest.raises(UsageError, match=message):
        Suite(run_transposed_form, method, convention="samples", **arguments).run()


def test_samples_identify_a_response_that_starts_with_zero():
    def run_late(num, den, dt, samples):
        return run_transposed_form(num, den, dt, np.append(0, samples[:-1]))

    (failure,) = make_filter_suite(run_late, checks="response").run().failures
    assert "one sample" in failure.cause
    assert "implements num = [0, " in failure.message


def test_samples_find_a_small_leak_in_float32():
    class Leaky(Pid):
        def integrate(self, error):
            return super().integrate(error) * np.float32(0.999998)

    target = partial(Leaky.run, dtype=np.float32)
    assert not make_pid_suite(target, precision="float32", checks="long_response").run().ok
