"""Seeded random controllers with their plants, and reference evaluations of discrete results."""

import control as ct
import numpy as np
import scipy.linalg

from tests.helpers.reference import sample_with_control

s = ct.tf("s")


def _make_pid(draw):
    return 1 + 1 / (draw(4, 30) * s) + draw(0.5, 3) * s / (s / draw(5, 300) + 1)


def _make_lead(draw):
    return (draw(2, 20) * s + 1) / (s / draw(3, 100) + 1)


def _make_notch(draw):
    w = draw(3, 10)
    return (s**2 + draw(1e-3, 0.1) * w * s + w**2) / (s**2 + draw(0.5, 1.5) * w * s + w**2)


def _make_resonant(draw, damping):
    w = draw(0.05, 0.3)
    return 1 + draw(0.05, 0.3) * s / (s**2 + damping * w * s + w**2)


# Each returns a controller and its plant, for a crossover at 1 rad/s. `draw(low, high)` returns a
# log-uniform random number.
LOOP_BUILDERS = {
    "PI": lambda draw: (1 + 1 / (draw(2, 100) * s), 1 / (s + draw(0.01, 1))),
    "PID": lambda draw: (_make_pid(draw), 1 / s / (s + draw(0.1, 1))),
    "ideal PID": lambda draw: (1 + 1 / (draw(4, 30) * s) + draw(1, 3) * s, 1 / s**2),
    "lead": lambda draw: (_make_lead(draw), 1 / s**2),
    "double lead": lambda draw: (_make_lead(draw) * _make_lead(draw), 1 / s**2 / (s + 0.3)),
    "PID and notch": lambda draw: (_make_pid(draw) * _make_notch(draw), 1 / s / (s + 0.5)),
    "resonant": lambda draw: (_make_resonant(draw, draw(1e-3, 0.1)), 1 / (s + 0.2)),
    "undamped": lambda draw: (_make_resonant(draw, 0), 1 / (s + 0.2)),
    "lag": lambda draw: ((s + draw(0.03, 0.3)) / (s + draw(1e-5, 1e-2)), 1 / s),
    "leaky type III": lambda draw: (
        _make_lead(draw) ** 2 / (s + draw(1e-6, 1e-3)) / (s / draw(20, 200) + 1),
        1 / (s + 0.1) ** 2,
    ),
    "non-minimum phase": lambda draw: (
        _make_lead(draw) * (1 - s / draw(20, 100)) / (1 + s / draw(10, 100)),
        1 / s / (s + 1),
    ),
    "washout": lambda draw: (_make_lead(draw) * s / (s + draw(0.01, 0.2)), 1 / s / (s + 0.1)),
}


def make_random_loop(loop_type, seed):
    """Return a controller, its plant and the period, with a random time unit and gain."""
    rng = np.random.default_rng([seed, len(loop_type)])

    def draw(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    K, P = LOOP_BUILDERS[loop_type](draw)
    crossover, gain = draw(1e-2, 1e4), draw(1e-4, 1e4)
    K, P = gain * K / abs(K(1j)), P / gain / abs(P(1j))
    T = draw(0.002, 0.15) / crossover
    return _scale_frequency(K, crossover), _scale_frequency(P, crossover), T


def _scale_frequency(G, factor):
    return ct.tf(*(p / factor ** np.arange(len(p))[::-1] for p in (G.num[0][0], G.den[0][0])))


def build_angle_grid(K, T):
    """Return angles up to π, refined around each resonance and notch."""
    roots = np.append(K.poles(), K.zeros()) * T
    offsets = np.geomspace(1e-6, 0.5, 300)
    resonance_angles = np.outer(roots.imag[roots.imag > 0], 1 + np.append(-offsets, offsets))
    angles = np.concatenate(
        [np.geomspace(1e-8, 3, 4000), np.linspace(0.1, 3.14, 1000), *resonance_angles]
    )
    return np.unique(angles[angles < np.pi])


def is_tustin_accurate(K, T, angles):
    return np.abs(K(2j * np.tan(angles / 2) / T) / K(1j * angles / T) - 1) <= 0.01


def evaluate_discrete_zpk(zpk, angles):
    zeros, poles, gain = zpk
    x = np.expm1(1j * angles)[:, None]
    return gain * np.prod(x - (zeros - 1), axis=1) / np.prod(x - (poles - 1), axis=1)


def is_loop_stable(Kd, P):
    Pd = sample_with_control(ct.ss(P), Kd.dt, "zoh")
    # A washout cancels a plant's integrator, which stays at z = 1.
    return np.abs(ct.feedback(Kd * Pd).poles()).max() < 1 + 1e-9


def make_controller_matrix(loop_types, seed):
    """Return four controllers as a 2×2 matrix, its state space, and the period."""
    loops = [make_random_loop(loop_type, seed + k) for k, loop_type in enumerate(loop_types)]
    T = loops[0][2]
    channels = [_scale_frequency(K, period / T) for K, _, period in loops]
    input_map, output_map = np.tile(np.eye(2), (2, 1)), np.repeat(np.eye(2), 2, axis=1)
    A, B, C, D = ct.ssdata(ct.append(*map(ct.ss, channels)))
    return (
        [channels[:2], channels[2:]],
        ct.ss(A, B @ input_map, output_map @ C, output_map @ D @ input_map),
        T,
    )


def evaluate_discrete_ss(Gd, angles):
    """Return the response, by angle, output and input."""
    A, (scale, _) = scipy.linalg.matrix_balance(
        Gd.A - np.eye(Gd.nstates), permute=False, separate=True
    )
    pencil = np.expm1(1j * angles)[:, None, None] * np.eye(len(A)) - A
    return Gd.C * scale @ np.linalg.solve(pencil, (Gd.B / scale[:, None])[None]) + Gd.D
