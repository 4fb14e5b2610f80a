"""Loops from the literature and from practice, and a reference time simulation."""

import math

import control as ct
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats

s = ct.tf("s")
KATZ = 2940 * (s + 29.4) / (s + 294) ** 2, 863.3 / s**2
RATTAN = (0.416 * s + 1) / (0.139 * s + 1), 10 / (s * (s + 1))
LEAD = 70 * (s + 2) / (s + 10), 1 / (s * (s + 1))
PID = (19 * s**2 + 31.5 * s + 15) / (s * (s + 10)), 1 / (s + 1) ** 3
IDEAL_PID = (1.5 * s**2 + 3 * s + 1.4) / s, 1 / (s + 1) ** 3
UNSTABLE = 4 + 2 / s, 1 / (s - 1)
INVERSE_RESPONSE = 0.4 + 0.25 / s, (1 - s) / (s + 1) ** 2
FEEDTHROUGH = 0.5 + 2 / s, (0.5 * s + 2) / (s + 1)
RESONANT = 4 + 6 * s / (s**2 + 4), 1 / (s + 1)
DRIVE = (
    170 * (s**2 + 91 * s + 1300**2) / (s**2 + 1820 * s + 1300**2),
    1300**2 / (s * (s**2 + 41.6 * s + 1300**2)),
)
COUPLED = (
    ct.ss([[0, 0, 0], [0, 0, 0], [0, 0, -8]], [[1, 0], [0, 1], [1, 1]],
          [[2, -0.5, -4], [0.3, 1.5, 0]], [[2, 0], [0.2, 1]]),
    ct.ss([[-1, 0.5, 0], [0, -2, 1], [0.3, 0, -0.5]], [[1, 0], [0, 1], [0.2, 1]],
          [[1, 0, 0.2], [0, 1, 1]], 0),
)  # fmt: skip


def _compute_zoh_transition(A, B, time):
    n, m = B.shape
    return scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * time)[:n]


def _build_analog_loop(K, P):
    """Return the system from [references; loads] to the outputs."""
    if isinstance(K, ct.TransferFunction) and isinstance(P, ct.TransferFunction):
        (a, b), (c, d) = ((G.num[0][0], G.den[0][0]) for G in (K, P))
        den = np.polyadd(np.polymul(a, c), np.polymul(b, d))
        parts = [ct.ss(ct.tf(np.polymul(num, c), den)) for num in (a, b)]
    else:
        K, P = ct.ss(K), ct.ss(P)
        parts = [ct.feedback(P * K, np.eye(P.noutputs)), ct.feedback(P, K)]
    return ct.ss(
        scipy.linalg.block_diag(*(part.A for part in parts)),
        scipy.linalg.block_diag(*(part.B for part in parts)),
        np.hstack([part.C for part in parts]),
        np.hstack([part.D for part in parts]),
    )


def simulate_loops(K, P, Kd, duration, latency=0.0, substep_count=20):
    """Return the outputs of the analog and the digital loop.

    Each is indexed by substep, point (start, middle, end), output and step input.
    The latency must be a whole number of substeps.
    """
    closed_loop, P, Kd = _build_analog_loop(K, P), ct.ss(P), ct.ss(Kd)
    (p, m), h = P.D.shape, Kd.dt / substep_count
    latency_steps = round(latency / h)
    assert math.isclose(latency_steps * h, latency)
    steps = np.eye(p + m)
    r, load = steps[:p], steps[p:]
    x, xc, xa = (np.zeros((G.nstates, p + m)) for G in (P, Kd, closed_loop))
    u, pending_inputs, analog, digital = 0 * load, {}, [], []
    half_step = _compute_zoh_transition(P.A, P.B, h / 2)
    analog_half_step = _compute_zoh_transition(closed_loop.A, closed_loop.B, h / 2)
    for i in range(round(duration / h)):
        u = pending_inputs.pop(i, u)
        if i % substep_count == 0:
            if not latency_steps:
                explicit_term = Kd.C @ xc + Kd.D @ (r - P.C @ x - P.D @ load)
                u = np.linalg.solve(np.eye(m) + Kd.D @ P.D, explicit_term)
            e = r - P.C @ x - P.D @ (u + load)
            pending_inputs[i + latency_steps], xc = Kd.C @ xc + Kd.D @ e, Kd.A @ xc + Kd.B @ e
        for point in range(3):
            if point:
                x = half_step @ np.vstack([x, u + load])
                xa = analog_half_step @ np.vstack([xa, steps])
            digital.append(P.C @ x + P.D @ (u + load))
            analog.append(closed_loop.C @ xa + closed_loop.D)
    return [np.reshape(y, (-1, 3, p, p + m)) for y in (analog, digital)]


def simulate_loop_error(K, P, Kd, duration, latency=0.0, load_weight=0.5, substep_count=20):
    analog, digital = simulate_loops(K, P, Kd, duration, latency, substep_count)
    final_values = np.reshape(_build_analog_loop(K, P).dcgain(), analog.shape[2:])
    error_integral, transient_integral = (
        scipy.integrate.simpson(y**2, axis=1).sum(axis=0)
        for y in (digital - analog, analog - final_values)
    )
    return combine_integrals(error_integral, transient_integral, load_weight)


def combine_integrals(errors, transients, load_weight):
    """Return the loop error from the integrals by output and step. No load channel may be zero."""
    p = len(errors)
    weights = 1 / scipy.stats.gmean(transients[:, p:], axis=1)
    ratios = (weights @ errors) / (weights @ transients)
    return math.sqrt((1 - load_weight) * ratios[:p].mean() + load_weight * ratios[p:].mean())


def compute_pole_radius(Kd, P, frequency_scale=1.0, latency_periods=0):
    """Return the largest |z| of the loop around a strictly proper P(s/frequency_scale)."""
    P, Kd = ct.ss(P), ct.ss(Kd)
    if latency_periods:
        Kd = Kd * ct.tf(1, [1] + [0] * latency_periods, Kd.dt)
    F, G, H, J = ct.ssdata(Kd)
    A, B = np.hsplit(_compute_zoh_transition(P.A, P.B, frequency_scale * Kd.dt), [P.nstates])
    return np.abs(np.linalg.eigvals(np.block([[A - B @ J @ P.C, B @ H], [-G @ P.C, F]]))).max()


def make_nonminimal_realization(G, seed):
    """Return a badly scaled realization with a hidden integrator and a hidden stable mode."""
    rng, G = np.random.default_rng(seed), ct.ss(G)
    A = scipy.linalg.block_diag(G.A, 0, -3)
    B = np.vstack([G.B, np.zeros(G.ninputs), np.ones(G.ninputs)])
    C = np.hstack([G.C, np.ones((G.noutputs, 1)), np.zeros((G.noutputs, 1))])
    rotation, scale = np.linalg.qr(rng.normal(size=A.shape))[0], 10 ** rng.uniform(-6, 6, len(A))
    transform, inverse = scale[:, None] * rotation, rotation.T / scale
    return ct.ss(transform @ A @ inverse, transform @ B, C @ inverse, G.D)


def scale_time_constants(G, factor):
    """Return G(factor·s)."""
    num, den = (part * factor ** np.arange(len(part))[::-1] for part in (G.num[0][0], G.den[0][0]))
    return ct.tf(num, den)
