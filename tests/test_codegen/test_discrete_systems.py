"""`s2z.to_c` and `s2z.to_cmsis`, for systems that are already discrete."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.c_harness import (
    CompiledHeader,
    compile_runner,
    compute_signal_error,
    count_states,
    make_noisy_inputs,
    make_step_and_sine,
    run_cmsis,
    simulate_state_space,
)
from tests.helpers.filter_designs import transform_to_dense_basis

# A PID controller whose integrator is exact only before its coefficients are rounded.
NUM, DEN, T = [2.0, -3.5, 1.52], [1, -1.9, 0.9], 0.01
PID = ct.tf(NUM, DEN, T)
FORMS = {
    "TransferFunction": PID,
    "StateSpace": transform_to_dense_basis(ct.ss(PID)),
    "dlti": scipy.signal.dlti(NUM, DEN, dt=T),
    "polynomials": (NUM, DEN, T),
    "roots": ([0.95, 0.8], [1, 0.9], 2.0, T),
    "sections": (np.array([NUM + DEN]), T),
    "unspecified period": ct.tf(NUM, DEN, True),
}


@pytest.mark.parametrize("form", FORMS)
def test_to_c_keeps_exact_integrator_for_every_system_type(form):
    code, u = s2z.to_c(FORMS[form], "f", limits=(-1e3, 1e3)), make_step_and_sine(0.1, 2000)[1]
    assert compute_signal_error(compile_runner(code)(u), scipy.signal.lfilter(NUM, DEN, u)) < 1e-6
    assert "f_settle" not in code.header
    assert ("#define f_PERIOD 0.01f" in code.header) == (form != "unspecified period")


@pytest.mark.parametrize(
    "system",
    [
        s2z.fractional(0.5, 0.01, order=7),
        s2z.fractional(-1.3, 0.01, method="tustin"),
        ct.tf(scipy.signal.firwin(31, 0.2), np.eye(1, 31)[0], 1),
        ct.tf([0.1], [1, -0.9, *[0] * 300], 1),
        ct.tf([1, 0, -1], [1, -2 * np.cos(0.03), 1], 1),
        ct.tf(3, 1),
    ],
)
def test_to_c_matches_lfilter(system):
    num, den, u = system.num[0][0], system.den[0][0], make_step_and_sine(0.1, 1000)[1]
    exact = scipy.signal.lfilter(np.pad(num, (len(den) - len(num), 0)), den, u)
    assert compute_signal_error(compile_runner(s2z.to_c(system, "f"))(u), exact) < 5e-6


def test_to_c_realizes_delayed_mimo_state_space():
    K = ct.ss([[0, 0], [0, -20]], [[3, -1], [1, 3]], [[1, 0.5], [1, -1]], np.eye(2))
    system, u = s2z.c2d(K, T, "zoh", delay=[0.05, 0]), make_noisy_inputs(500, 2)
    code = s2z.to_c(system, "f", limits=(-100, 100))
    assert count_states(code) == 2
    assert compute_signal_error(compile_runner(code)(u), simulate_state_space(system, u)) < 1e-6


def test_to_c_q31_matches_lfilter():
    firmware = CompiledHeader(s2z.to_c(PID, "f", "q31"))
    u = firmware.to_samples(make_step_and_sine(0.1, 2000)[1] / 10) / firmware.full_scale
    assert np.abs(firmware.run(u) - scipy.signal.lfilter(NUM, DEN, u)).max() < 1e-8


@pytest.mark.parametrize("dtype", ["float32", "q31"])
def test_to_cmsis_accepts_sos(dtype):
    sos, u = scipy.signal.ellip(5, 1, 60, 0.2, output="sos"), make_step_and_sine(0.3, 2000)[1]
    code = s2z.to_cmsis((sos, 1 / 48000), "f", dtype)
    assert compute_signal_error(run_cmsis(code, u), scipy.signal.sosfilt(sos, u)) < 5e-6


def test_export_functions_accept_discretization():
    result = s2z.discretize(ct.tf(1, [1, 1]), T, "zoh")
    assert s2z.to_c(result, "f", limits=(0, 1)).header == result.to_c("f", limits=(0, 1)).header
    assert s2z.to_cmsis(result, "f").header == result.to_cmsis("f").header


def test_to_c_escapes_names_in_comment():
    header = s2z.to_c(ct.tf(PID, name="*/ speed", inputs="*/ error"), "f").header
    comment = header.partition("*/")[0]
    for fragment in ["speed", "error", "[2, -3.5, 1.52]", "in powers of z", "0.01 s"]:
        assert fragment in comment


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (ct.tf(1, [1, 1]), "continuous-time"),
        (scipy.signal.lti([1], [1, 1]), "continuous-time"),
        (ct.tf([1, 0, 0], [1, -0.5], T), "non-causal"),
        (([1], [1, -0.5]), "sampling period"),
        (([1], [1, -0.5], -1.0), "positive"),
        (([], [0.5j], 1.0, T), "real coefficients"),
        (([], np.linspace(0.1, 0.9, 101), 1.0, T), "limit of 100"),
    ],
)
def test_export_functions_reject_invalid_system(system, message):
    for export in (s2z.to_c, s2z.to_cmsis):
        with pytest.raises((ValueError, TypeError), match=message):
            export(system, "f")
    with pytest.raises(ValueError, match="one input and one output"):
        s2z.to_cmsis(ct.ss(0.5, [[1, 1]], 1, 0, T), "f")
