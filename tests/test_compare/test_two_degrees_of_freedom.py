"""Loops with u = K·[r; y], against a time simulation that shares no code with the library."""

import math

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from matplotlib.figure import Figure

import control_s2z as s2z
from tests.helpers.loops import COUPLED, LEAD, s

PID2 = ct.ss([[0, 0], [0, -50]], [[1, -1], [0, 50]], [[8, 75]], [[1.8, -81]])
SERVO = 1 / (s * (0.5 * s + 1) * (0.05 * s + 1))


def design_lqg():
    """Return an LQG controller with one reference and two measurements, and its plant."""
    A, B = np.array([[0, 1], [-1, -0.8]]), np.array([[0], [1.0]])
    K = ct.lqr(A, B, np.diag([8, 1]), 1)[0]
    L, gain = ct.lqe(A, B, np.eye(2), 10, np.eye(2))[0], 1 + K[0, 0]
    controller = ct.ss(A - B @ K - L, np.hstack([B * gain, L]), -K, [[gain, 0, 0]])
    return controller, ct.ss(A, B, np.eye(2), 0)


LOOPS = {"pid": (PID2, SERVO, 0.02, 0.013, 8), "lqg": (*design_lqg(), 0.1, 0.135, 14)}
"""The controller, the plant, the period, the dead time and the duration of the simulation."""


def simulate_steps(K, P, H, h, duration, dead_time, latency):
    """Return y by time step, output and unit step. P and H must be strictly proper.

    A continuous K is stepped with its input extrapolated to the middle of each step.
    """
    K, P, H = ct.ss(K), ct.ss(P), ct.append(*[ct.ss(H)] * P.noutputs)
    (p, m), r = P.D.shape, K.ninputs - P.noutputs
    A = scipy.linalg.block_diag(P.A, H.A)
    A[P.nstates :, : P.nstates] = H.B @ P.C
    B, C = np.pad(P.B, ((0, H.nstates), (0, 0))), scipy.linalg.block_diag(P.C, H.C)
    A, B, *_ = scipy.signal.cont2discrete((A, B, C, np.zeros((2 * p, m))), h)
    F, G = (K.A, K.B) if K.dt else scipy.signal.cont2discrete(ct.ssdata(K), h)[:2]
    references, loads = np.split(np.eye(r + m), [r])
    x, xc, previous = np.zeros((len(A), r + m)), np.zeros((K.nstates, r + m)), 0
    commands, outputs = [0 * loads] * round(latency / h), []
    for i in range(round(duration / h)):
        y, measured = np.split(C @ x, 2)
        if not K.dt:
            v, previous = np.vstack([references, 1.5 * measured - 0.5 * previous]), measured
            next_state = F @ xc + G @ v
            u, xc = K.C @ (xc + next_state) / 2 + K.D @ v, next_state
        elif i % round(K.dt / h) == 0:
            v = np.vstack([references, measured])
            u, xc = K.C @ xc + K.D @ v, F @ xc + G @ v
        commands.append(u)
        outputs.append(y)
        if (index := i - round(dead_time / h)) >= 0:
            x = A @ x + B @ (commands[index] + loads)
    return np.array(outputs)


@pytest.mark.parametrize("has_dead_time", [False, True])
@pytest.mark.parametrize("name", LOOPS)
def test_loop_figures_match_simulation(name, has_dead_time):
    (K, P, T, dead_time, duration), H = LOOPS[name], 1 / (0.01 * s + 1)
    h, dead_time = T / 20, dead_time * has_dead_time
    loop = {"plant": P, "plant_delay": dead_time, "sensor": H, "latency_periods": 0.25}
    ranking = s2z.compare(K, T, "tustin", **loop)
    Kd = ct.ss(*scipy.signal.cont2discrete(ct.ssdata(K), T, "bilinear"))
    analog = simulate_steps(K, P, H, h, duration, dead_time, 0)
    digital = simulate_steps(Kd, P, H, h, duration, dead_time, T / 4)
    errors, transients = (((y - analog) ** 2).sum(axis=0) for y in (digital, analog[-1]))
    weights = 1 / transients[:, -1]
    expected_error = math.sqrt(np.mean(weights @ errors / (weights @ transients)))
    assert ranking.best.loop_error == pytest.approx(expected_error, rel=5e-3)
    analysis = s2z.analyze_loop(Kd, **loop)
    for result, y in ((ranking.analog, analog), (ranking.best, digital), (analysis, digital)):
        assert result.overshoot == pytest.approx(
            100 * (y[:, 0, 0].max() / y[-1, 0, 0] - 1), abs=0.05
        )
    for column, kind in enumerate(["reference", "load"]):
        response = analysis.step_response(kind, duration / 2)
        for output, actual in enumerate(response.y[:, 0]):
            expected = np.interp(
                response.time, np.arange(len(digital)) * h, digital[:, output, column]
            )
            np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_setpoint_weights_change_overshoot_but_not_margins():
    weighted, plain = (
        s2z.compare(K, 0.02, "tustin", plant=SERVO).best for K in (PID2, -PID2[0, 1])
    )
    assert (round(weighted.overshoot), round(plain.overshoot)) == (15, 38)
    for name in ("gain_margin", "phase_margin", "sensitivity_peak", "plant_tolerance"):
        assert getattr(weighted, name) == pytest.approx(getattr(plain, name), rel=1e-6)


@pytest.mark.parametrize(("K", "P"), [LEAD, COUPLED])
def test_error_input_is_special_case(K, P):
    K = ct.ss(K)
    stacked = ct.ss(K.A, np.hstack([K.B, -K.B]), K.C, np.hstack([K.D, -K.D]))
    actual, expected = (s2z.compare(G, 0.05, "tustin", plant=P).best for G in (stacked, K))
    for name in ("loop_error", "overshoot", "phase_margin", "plant_tolerance"):
        assert getattr(actual, name) == pytest.approx(getattr(expected, name), rel=1e-6)


def test_compare_accepts_transfer_matrix_with_ideal_derivative():
    K = ct.tf([[[1.8, 8], [-1.5, -6, -8]]], [[[1, 0], [1, 0]]])
    ranking = s2z.compare(K, 0.02, ["backward_diff", "closed_loop"], plant=SERVO)
    closed = ct.tf([1.8, 8], np.polyadd(np.polymul(SERVO.den[0][0], [1, 0]), [1.5, 6, 8]))
    expected = 100 * (ct.step_response(closed, np.linspace(0, 5, 2000)).outputs.max() - 1)
    assert ranking.analog.overshoot == pytest.approx(expected, abs=0.01)
    assert ranking["closed_loop"].loop_error < ranking["backward_diff"].loop_error < 0.1


@pytest.mark.parametrize("convert", [ct.ss, ct.tf])
def test_closed_loop_keeps_shared_integrator_and_gain_limits(convert):
    ranking = s2z.compare(convert(PID2), 0.02, ["tustin", "closed_loop"], plant=SERVO)
    row = ranking["closed_loop"]
    assert row.order == 2
    assert row.loop_error < 0.7 * ranking["tustin"].loop_error
    np.testing.assert_allclose(row.system(1 + 1e-6) * 1e-6, [[0.16, -0.16]], rtol=1e-3)
    gains = np.abs(row.system(np.exp(1j * np.linspace(np.pi / 4, np.pi, 200))))[0].max(axis=1)
    assert (gains <= 2 * np.abs([PID2(1j * np.pi / 0.08)[0, 0], 81])).all()


@pytest.mark.slow
def test_closed_loop_redesigns_lqg_controller():
    K, P, T, dead_time, _ = LOOPS["lqg"]
    ranking = s2z.compare(K, T, ["tustin", "closed_loop"], plant=P, plant_delay=dead_time)
    assert ranking["closed_loop"].loop_error < 0.7 * ranking["tustin"].loop_error


def test_plot_selects_load_step_after_references():
    K, P, T, *_ = LOOPS["lqg"]
    ranking, ax = s2z.compare(K, T, "tustin", plant=P), Figure().subplots()
    ranking.plot("load", ax=ax)
    expected = ct.feedback(P, -K[:, 1:]).dcgain()[0, 0]
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([expected] * 2, rel=0.05)
    with pytest.raises(ValueError, match=r"below \(2, 1\)"):
        ranking.plot("reference", channel=(0, 1))


def test_compare_explains_sign_and_shape():
    with pytest.raises(ValueError, match="no sign is added"):
        s2z.compare(-PID2, 0.02, "tustin", plant=SERVO)
    with pytest.raises(ValueError, match="one for each reference"):
        s2z.compare(LOOPS["lqg"][0], 0.02, "tustin", plant=SERVO)
