"""Controllers with several channels in closed loop, compared with textbook anti-windup schemes."""

import control as ct
import numpy as np
import pytest
import scipy.linalg

import control_s2z as s2z
from tests.helpers.c_harness import CompiledHeader, count_states
from tests.helpers.filter_designs import transform_to_dense_basis
from tests.helpers.reference import sample_with_control

s = ct.tf("s")
T = 50e-6


def simulate_closed_loop(step, plant, dt, setpoints):
    """Return the plant's outputs and its inputs. `step` takes the error."""
    sampled = sample_with_control(plant, dt)
    x, outputs, inputs = np.zeros(plant.nstates), [], []
    for setpoint in setpoints:
        outputs.append(sampled.C @ x)
        inputs.append(step(setpoint - outputs[-1]))
        x = sampled.A @ x + sampled.B @ inputs[-1]
    return np.array(outputs), np.array(inputs)


def compile_step_function(code, input_scale=1.0, output_scale=1.0):
    firmware = CompiledHeader(code)
    return lambda error: firmware.run([error * input_scale])[0] * output_scale


def make_textbook_step(controller, dt, limit, gain=None):
    """Back-calculation with this gain on clamp(v) − v, or else conditional integration."""
    sampled, x = sample_with_control(controller, dt, "tustin"), np.zeros(controller.nstates)

    def run_step(error):
        unclamped = sampled.C @ x + sampled.D @ error
        clamped, next_state = np.clip(unclamped, -limit, limit), sampled.A @ x + sampled.B @ error
        x[:] = (
            np.where(clamped == unclamped, next_state, x)
            if gain is None
            else next_state + gain @ (clamped - unclamped)
        )
        return clamped

    return run_step


def build_dq_loop(speed):
    """A current controller with decoupling, and a motor with 1 mH and 0.1 Ω."""
    gains = [[300, -3 * speed], [3 * speed, 300]]
    motor = ct.ss([[-100, speed], [-speed, -100]], 1e3 * np.eye(2), np.eye(2), 0)
    return ct.ss(np.zeros((2, 2)), gains, np.eye(2), 3 * np.eye(2)), motor


def compile_dq_step(form, controller):
    if form == "transfer matrix":
        controller = ct.tf(controller)
    elif form == "other states":
        controller = transform_to_dense_basis(controller)
    elif form == "leaky":
        controller = ct.ss(-0.5 * np.eye(2), controller.B, controller.C, controller.D)
    elif form == "other units":
        units = np.array([1e3, 1e-4])
        scaled = ct.ss([], [], [], np.diag(1 / units[::-1])) * controller * np.diag(1 / units)
        code = s2z.discretize(scaled, T, "tustin").to_c(
            "f", limits=np.outer([-12, 12], 1 / units[::-1])
        )
        return compile_step_function(code, units, units[::-1])
    elif form == "q15":
        code = s2z.discretize(controller, T, "tustin").to_c("f", "q15", (-12 / 32, 12 / 32))
        return compile_step_function(code, 1 / 32, 32)
    elif form == "each output alone":
        rows = [s2z.discretize(controller[i, :], T, "tustin") for i in (0, 1)]
        steps = [compile_step_function(row.to_c("f", limits=(-12, 12))) for row in rows]
        return lambda error: np.concatenate([step(error) for step in steps])
    return compile_step_function(
        s2z.discretize(controller, T, "tustin").to_c("f", limits=(-12, 12))
    )


@pytest.mark.parametrize(
    "form",
    [
        "state space",
        "transfer matrix",
        "other states",
        "other units",
        "leaky",
        "q15",
        "each output alone",
    ],
)
def test_dq_controller_matches_textbook_step_response(form):
    controller, motor = build_dq_loop(20)
    setpoints = np.tile([0, 20.0], (500, 1))

    def measure_step_response(step):
        current = simulate_closed_loop(step, motor, T, setpoints)[0]
        return np.argmax(current[:, 1] > 18), current[:, 1].max(), np.abs(current - setpoints).sum()

    rise, peak, error = measure_step_response(compile_dq_step(form, controller))
    for gain in (100 * T * np.eye(2), None):
        textbook_rise, _, textbook_error = measure_step_response(
            make_textbook_step(controller, T, 12, gain)
        )
        assert rise <= textbook_rise + 1
        assert error < 1.02 * textbook_error
    assert peak < 20.05


def test_clamp_does_not_excite_motor_mode_at_high_speed():
    controller, motor = build_dq_loop(2000)
    setpoints = np.tile([0, 5.0], (400, 1))
    header_error, textbook_error = (
        np.abs(simulate_closed_loop(step, motor, T, setpoints)[0] - setpoints)[100:].max()
        for step in (
            compile_dq_step("state space", controller),
            make_textbook_step(controller, T, 12, 100 * T * np.eye(2)),
        )
    )
    assert header_error < textbook_error / 10


@pytest.mark.parametrize(
    ("controller", "options"),
    [
        (ct.ss(0, 1, [[10], [10]], [[2], [2]]), {}),
        (ct.combine_tf([[2 + 10 / s], [2 + 10 / s]]), {}),
        (ct.combine_tf([[2 + 10 / s], [2 + 10 / s]]), {"delay": [[0], [0.05]]}),
    ],
)
def test_shared_integrator_outputs_reconverge(controller, options):
    code = s2z.discretize(controller, 0.01, "tustin", **options).to_c(
        "f", limits=([-1, -5], [1, 5])
    )
    setpoints = np.repeat([[8.0], [0.2]], [300, 1200], axis=0)
    _, u = simulate_closed_loop(
        compile_step_function(code), ct.ss(-1, [[1, 1]], 1, 0), 0.01, setpoints
    )
    assert u[299, 0] == 1
    assert u[-1] == pytest.approx([0.1, 0.1], abs=1e-5)


def test_shared_resonator_outputs_reconverge():
    resonant = 1 + 20 * s / (s**2 + 900)
    result = s2z.discretize(
        ct.combine_tf([[resonant], [resonant]]), 0.01, "tustin", prewarp_frequency=30
    )
    code = result.to_c("f", limits=([-1, -5], [1, 5]))
    setpoints = np.sin(0.3 * np.arange(1500)) * np.repeat([8, 0.2], [300, 1200])
    y, u = simulate_closed_loop(
        compile_step_function(code), ct.ss(-30, [[30, 30]], 1, 0), 0.01, setpoints[:, None]
    )
    assert u[:300, 0].max() == 1
    assert np.abs(u[-100:, 0] - u[-100:, 1]).max() < 1e-6
    assert np.abs(y[-100:, 0] - setpoints[-100:]).max() < 1e-5


def design_lqg(seed):
    """A plant of order 4, its controller with a disturbance observer, and that observer's B."""
    draw = np.random.default_rng(seed).normal
    A, B, C = draw(size=(4, 4)), draw(size=(4, 2)), draw(size=(2, 4))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(4)
    Ao = np.block([[A, B], [np.zeros((2, 6))]])
    Bo, Co = np.vstack([B, np.zeros((2, 2))]), np.hstack([C, np.zeros((2, 2))])
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, 10 * C.T @ C, np.eye(2))
    K = np.hstack([K, np.eye(2)])
    L = scipy.linalg.solve_continuous_are(Ao.T, Co.T, 10 * np.eye(6), np.eye(2)) @ Co.T
    return ct.ss(A, B, C, 0), ct.ss(Ao - Bo @ K - L @ Co, L, K, 0), Bo


@pytest.mark.parametrize("seed", [1, 2])
def test_lqg_controller_is_minimal_and_matches_observer_recovery(seed):
    """The observer uses the plant's model and the clamped input. The header has no such model."""
    (plant, controller, Bo), dt, setpoint = design_lqg(seed), 0.02, np.array([1, -0.5])
    limit = 1.3 * np.abs(np.linalg.solve(plant.dcgain(), setpoint)).max()
    code = s2z.discretize(controller, dt, "tustin").to_c("f", limits=(-limit, limit))
    assert count_states(code) == 6
    setpoints = np.repeat([3 * setpoint, setpoint], [600, 1000], axis=0)
    observer = -dt * np.linalg.solve(np.eye(6) - controller.A * dt / 2, Bo)
    header_error, textbook_error = (
        np.abs(simulate_closed_loop(step, plant, dt, setpoints)[0] - setpoints)[600:].sum()
        for step in (
            compile_step_function(code),
            make_textbook_step(controller, dt, limit, observer),
        )
    )
    assert header_error < 1.2 * textbook_error


def test_nonminimum_phase_controller_has_no_windup():
    """The conditioning technique would be unstable here."""
    K = ct.combine_tf([[1 + 1 / s, 2 + 3 / s], [2 + 1 / s, 1 + 1 / s]])
    assert (np.linalg.eigvals(-np.linalg.solve([[1, 2], [2, 1]], [[1, 3], [1, 1]])).real).min() < 0
    firmware = CompiledHeader(s2z.discretize(K, 0.01, "tustin").to_c("f", limits=(-1, 1)))
    assert firmware.run_constant([1, 1], 100_000)[-1].tolist() == [1, 1]
    assert (firmware.run_constant([-0.3, -0.3], 50)[-1] < 1).all()
