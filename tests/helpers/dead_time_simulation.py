"""A time simulation of loops with dead time and a sensor. It shares no code with the library.

The period, the latency and each dead time must be whole numbers of the step h.
"""

import control as ct
import numpy as np
import scipy.linalg

from tests.helpers.loops import combine_integrals


def _count_steps(time, h):
    step_count = np.round(np.divide(time, h)).astype(int)
    assert np.allclose(step_count * h, time)
    return step_count


def _compute_ramp_transition(A, B, h):
    """Return the matrix that gives x(h) from [x(0); u(0); u(h) − u(0)], for a linear u."""
    n, m = B.shape
    M = np.zeros((n + 2 * m, n + 2 * m))
    M[:n, :n], M[:n, n : n + m], M[n : n + m, n + m :] = A * h, B * h, np.eye(m)
    return scipy.linalg.expm(M)[:n]


def _append_sensor(P, H):
    """Return the system from the plant's input to [y; measured y]."""
    P = ct.ss(P)
    p = P.noutputs
    H = ct.ss([], [], [], np.eye(p)) if H is None else ct.ss(H)
    H = ct.append(*[H] * (p // H.noutputs))
    C, D = np.vstack([0 * H.C, H.C]), np.vstack([np.eye(p), H.D])
    return ct.ss(H.A, H.B, C, D) * P


def simulate_analog_loop(K, P, delays, h, duration, H=None):
    """Return y and the controller's output, by time step, (start, end), signal and step input."""
    plant, K = _append_sensor(P, H), ct.ss(K)
    (m, p), n = K.D.shape, plant.nstates
    delay_steps = np.broadcast_to(_count_steps(delays, h), m)
    # The loop is opened at the dead time. Its inputs are the plant's input and the reference.
    Cm, Dm = plant.C[p:], plant.D[p:]
    open_loop = ct.ss(
        np.block([[plant.A, np.zeros((n, K.nstates))], [-K.B @ Cm, K.A]]),
        np.block([[plant.B, np.zeros((n, p))], [-K.B @ Dm, K.B]]),
        np.block([[plant.C[:p], np.zeros((p, K.nstates))], [-K.D @ Cm, K.C]]),
        np.block([[plant.D[:p], np.zeros((p, p))], [-K.D @ Dm, K.D]]),
    )
    undelayed_feedback = scipy.linalg.block_diag(
        np.zeros((0, p)), np.diag(delay_steps == 0), np.zeros((p, 0))
    )
    open_loop = ct.feedback(open_loop, undelayed_feedback, sign=1)
    transition = _compute_ramp_transition(open_loop.A, open_loop.B, h)
    output_matrix = np.hstack([open_loop.C, open_loop.D])
    r, load = np.vsplit(np.eye(p + m), [p])
    x = np.zeros((open_loop.nstates, p + m))
    outputs = np.zeros((round(duration / h), 2, p + m, p + m))
    for i in range(len(outputs)):
        w = np.zeros((2, m, p + m))
        for j in np.flatnonzero(delay_steps <= i):
            w[:, j] = load[j] + outputs[i - delay_steps[j], :, p + j]
        start_input, end_input = np.vstack([w[0], r]), np.vstack([w[1], r])
        outputs[i, 0] = output_matrix @ np.vstack([x, start_input])
        x = transition @ np.vstack([x, start_input, end_input - start_input])
        outputs[i, 1] = output_matrix @ np.vstack([x, end_input])
    return outputs[:, :, :p], outputs[:, :, p:]


def simulate_digital_loop(Kd, P, delays, h, duration, H=None, latency=0.0):
    """Return the signals of `simulate_analog_loop`. A plant with feedthrough requires a delay."""
    plant, Kd = _append_sensor(P, H), ct.ss(Kd)
    m, p = Kd.D.shape
    substep_count = _count_steps(Kd.dt, h)
    latency_steps = _count_steps(latency, h)
    delay_steps, step_count = np.broadcast_to(_count_steps(delays, h), m), round(duration / h)
    transition = _compute_ramp_transition(plant.A, plant.B, h)[:, : plant.nstates + m]
    output_matrix = np.hstack([plant.C, plant.D])
    r, load = np.vsplit(np.eye(p + m), [p])
    x, xc = (np.zeros((G.nstates, p + m)) for G in (plant, Kd))
    u = np.zeros((step_count + substep_count + latency_steps, m, p + m))
    y = np.zeros((step_count, 2, p, p + m))

    def stack_state_and_input(i):
        w = [(load[j] + u[i - delay_steps[j], j]) * (i >= delay_steps[j]) for j in range(m)]
        return np.vstack([x, w])

    for i in range(step_count):
        if i % substep_count == 0:
            e = r - output_matrix[p:] @ stack_state_and_input(i)
            u[i + latency_steps : i + latency_steps + substep_count] = Kd.C @ xc + Kd.D @ e
            xc = Kd.A @ xc + Kd.B @ e
        state_and_input = stack_state_and_input(i)
        y[i, 0], x = output_matrix[:p] @ state_and_input, transition @ state_and_input
        y[i, 1] = output_matrix[:p] @ np.vstack([x, state_and_input[len(x) :]])
    return y, np.stack([u[:step_count]] * 2, axis=1)


def compute_loop_error(y, y_digital, load_weight=0.5):
    def integrate_square(f):
        return (f[:, 0] ** 2 + f[:, 0] * f[:, 1] + f[:, 1] ** 2).sum(axis=0)

    return combine_integrals(
        integrate_square(y_digital - y), integrate_square(y - y[-1, 1]), load_weight
    )


def compute_overshoot(y):
    diagonal = np.einsum("tpii->tpi", y[..., : y.shape[2]])
    return 100 * (diagonal / diagonal[-1, -1]).max() - 100
