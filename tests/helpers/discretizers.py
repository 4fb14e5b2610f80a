"""Typical third-party discretizers, which do not use control_s2z."""

from math import comb, perm

import numpy as np
import scipy.linalg


def compute_pade_expm(M):
    """The diagonal Padé approximant of degree 8, which is exact to rounding for ‖M‖ ≤ 1/2."""
    terms = [np.linalg.matrix_power(M, k) * comb(8, k) / perm(16, k) for k in range(9)]
    return np.linalg.solve(sum(terms[::2]) - sum(terms[1::2]), sum(terms))


def discretize_zoh(A, B, dt, expm=scipy.linalg.expm):
    n, m = B.shape
    block = np.zeros((n + m, n + m), np.result_type(A, B, dt))
    block[:n] = np.hstack([A, B]) * dt
    exponential = expm(block)
    return exponential[:n, :n], exponential[:n, n:]


def discretize_gbt(A, B, C, D, dt, alpha=0.5):
    identity = np.eye(len(A), dtype=A.dtype)
    lhs = identity - alpha * dt * A
    Bd, Cd = np.linalg.solve(lhs, B * dt), np.linalg.solve(lhs.T, C.T).T
    return np.linalg.solve(lhs, identity + (1 - alpha) * dt * A), Bd, Cd, D + alpha * C @ Bd


def discretize_bilinear(num, den, fs):
    order = len(den) - 1
    rows = [np.poly([1] * (order - k) + [-1] * k) for k in range(order + 1)]
    weights = (0.5 / fs) ** np.arange(order + 1, dtype=den.dtype)
    b, a = (
        np.pad(p, (order + 1 - len(p), 0)) * weights @ np.array(rows, p.dtype) for p in (num, den)
    )
    return b / a[0], a / a[0]


def discretize_bilinear_zpk(z, p, k, fs):
    zeros = np.append((2 * fs + z) / (2 * fs - z), -np.ones(len(p) - len(z), z.dtype))
    return zeros, (2 * fs + p) / (2 * fs - p), k * (np.prod(2 * fs - z) / np.prod(2 * fs - p)).real


DISCRETIZER_SIGNATURES = {
    discretize_zoh: ("zoh", "A, B, dt"),
    discretize_gbt: ("tustin", "A, B, C, D, dt"),
    discretize_bilinear: ("tustin", "num, den, fs"),
    discretize_bilinear_zpk: ("tustin", "z, p, k, fs"),
}


def wrap_in_float32(function, period_scale=1.0):
    """Compute in float32, with the last argument (dt or fs) multiplied by `period_scale`."""

    def call_in_float32(*arguments):
        *parts, period = (np.asarray(x) for x in arguments)
        parts = [x.astype(np.complex64 if x.dtype.kind == "c" else np.float32) for x in parts]
        return function(*parts, np.float32(period * period_scale))

    return call_in_float32


def discretize_biquad(num, den, fs):
    """A fixed-size section: a first-order result gets a common factor z."""
    return tuple(np.pad(p, (0, max(0, 3 - len(p)))) for p in discretize_bilinear(num, den, fs))


def discretize_with_gain_error(system, dt, method):
    """The gain is 0.1% too high for dt > 2. Three baselines depend on it: do not change it."""
    num, den = discretize_biquad(*system, 1 / dt)
    return num * (1.001 if dt > 2 else 1), den, dt
