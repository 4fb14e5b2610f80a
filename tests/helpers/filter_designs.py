"""Systems for the tests of generated code. Designs are (zeros, poles, gain) at w rad/s."""

import control as ct
import numpy as np
import scipy.signal


def compute_root_pair(damping, w):
    return list(np.roots([1, 2 * damping * w, w * w]))


def _design_notch(w):
    return scipy.signal.tf2zpk([1, 0, w * w], [1, w / 10, w * w])


def _design_pid(w):
    """Kp = 2, Ti = 1/w, Td = Ti/5, and the derivative filtered at Td/10."""
    return scipy.signal.tf2zpk([2 * 0.22 / w, 2 * 1.02, 2 * w], [0.02 / w, 1, 0])


def design_resonant(w, damping=0.01, harmonics=(1,), gain=0.5):
    """1 + Σ gain·w·s/(s² + 2·damping·w·s + (h·w)²)."""
    num, den, poles = np.ones(1), np.ones(1), []
    for h in harmonics:
        factor = [1, 2 * damping, h * h]
        num = np.polyadd(np.polymul(num, factor), np.polymul(den, [gain, 0]))
        den = np.polymul(den, factor)
        poles += [-damping + sign * np.sqrt(h * h - damping**2) for sign in (1j, -1j)]
    return w * np.roots(num), w * np.array(poles), 1.0


def transform_to_dense_basis(system):
    """The same system in a dense basis whose units differ by a factor of 10,000."""
    n = system.nstates
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0] * np.logspace(-2, 2, n)
    return ct.similarity_transform(system, basis, inverse=True)


DESIGNS = {
    "Low-pass, order 2": lambda w: scipy.signal.butter(2, w, analog=True, output="zpk"),
    "Low-pass, order 7": lambda w: scipy.signal.butter(7, w, analog=True, output="zpk"),
    "High-pass, order 4": lambda w: scipy.signal.butter(4, w, "high", analog=True, output="zpk"),
    "Elliptic, order 6": lambda w: scipy.signal.ellip(6, 1, 60, w, analog=True, output="zpk"),
    "Notch, Q = 10": _design_notch,
    "PID": _design_pid,
    "Resonant, Q = 50": design_resonant,
    "Resonant, undamped": lambda w: design_resonant(w, 0),
}
# With the period as the unit of time.
FIXED_POINT_SYSTEMS = {
    "PI": ([-2e-3], [0], 0.5),
    "type II": ([-0.01], [0, -0.9], 4.0),
    "type III": ([-0.02, -0.03], [0, -0.5, -1.5], 20.0),
    "resonant": design_resonant(0.03, 0, (1, 3), 0.1),
    "slow elliptic": DESIGNS["Elliptic, order 6"](0.005),
}
UNSTABLE = ct.ss([[0.5, 1], [-0.2, -3]], [[1, 0.3], [0.2, 1]], [[1, 0.4], [0.7, -1]], np.eye(2) / 9)
