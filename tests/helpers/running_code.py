"""Targets that process samples, return sections, invert a conversion or discretize noise."""

import numpy as np
import scipy.linalg
import scipy.signal

from conformance import Family
from tests.helpers.discretizers import discretize_bilinear

FILTERED_PID = Family(
    lambda kp, ki, kd, tf: ([kp * tf + kd, kp + ki * tf, ki], [tf, 1, 0]),
    kp=(0.1, 100),
    ki=(0.1, 1000),
    kd=(0, 2),
    tf=(0.002, 0.1),
    dt=(1e-4, 1e-2),
)


def compute_coefficients(num, den, dt, dtype):
    b, a = discretize_bilinear(num, den, 1 / dt)
    return np.asarray(b / a[0], dtype), np.asarray(a / a[0], dtype)


def run_direct_form_1(num, den, dt, samples, dtype=np.float64):
    b, a = compute_coefficients(num, den, dt, dtype)
    forced = np.convolve(samples.astype(dtype), b)[: len(samples)]
    return scipy.signal.lfilter(a[:1], a, forced)


def run_direct_form_2(num, den, dt, samples, dtype=np.float64):
    b, a = compute_coefficients(num, den, dt, dtype)
    return np.convolve(scipy.signal.lfilter(a[:1], a, samples.astype(dtype)), b)[: len(samples)]


def run_transposed_form(num, den, dt, samples, dtype=np.float64):
    return scipy.signal.lfilter(*compute_coefficients(num, den, dt, dtype), samples.astype(dtype))


def design_sections(z, p, k, fs):
    return scipy.signal.zpk2sos(*scipy.signal.bilinear_zpk(z, p, k, fs))


def run_cascade(z, p, k, dt, samples, dtype=np.float64):
    return scipy.signal.sosfilt(
        design_sections(z, p, k, 1 / dt).astype(dtype), samples.astype(dtype)
    )


def run_state_space(A, B, C, D, dt, samples, dtype=np.float64):
    matrices = scipy.signal.cont2discrete((A, B, C, D), dt, "bilinear")[:4]
    (A, B, C, D), x = (matrix.astype(dtype) for matrix in matrices), np.zeros(len(A), dtype)
    for u in samples.astype(dtype):
        yield C[0] @ x + D[0, 0] * u
        x = A @ x + B[:, 0] * u


class Pid:
    """A parallel PID controller by Tustin's rule. Subclasses override one step."""

    def __init__(self, kp, ki, kd, tf, dt, dtype=float):
        self.kp, self.ki, self.kd, self.tf, self.dt = map(dtype, (kp, ki, kd, tf, dt))
        self.integral = self.derivative = self.last_error = dtype(0)

    def integrate(self, error):
        return self.integral + self.ki * self.dt / 2 * (error + self.last_error)

    def differentiate(self, error):
        change = 2 * self.kd * (error - self.last_error)
        return (change + (2 * self.tf - self.dt) * self.derivative) / (2 * self.tf + self.dt)

    def step(self, error):
        self.integral, self.derivative = self.integrate(error), self.differentiate(error)
        self.last_error = error
        return self.kp * error + self.integral + self.derivative

    @classmethod
    def run(cls, kp, ki, kd, tf, dt, samples, dtype=float):
        return [*map(cls(kp, ki, kd, tf, dt, dtype).step, map(dtype, samples))]


def run_pid(kp, ki, kd, tf, dt, samples):
    return Pid.run(kp, ki, kd, tf, dt, samples)


def compute_block_logarithm(A, B, dt):
    n, m = B.shape
    logarithm = scipy.linalg.logm(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])) / dt
    return logarithm[:n, :n], logarithm[:n, n:]


def invert_zoh(A, B, C, D, dt):
    poles = np.linalg.eigvals(A)
    if ((poles.imag == 0) & (poles.real <= 0)).any():
        raise ValueError("a pole is on the negative real axis")
    return (*compute_block_logarithm(A, B, dt), C, D)


def invert_tustin(A, B, dt):
    identity = np.eye(len(A))
    return 2 / dt * np.linalg.solve(A + identity, A - identity), 2 / dt * np.linalg.solve(
        A + identity, B
    )


def compute_van_loan(A, Q, dt):
    n = len(A)
    blocks = scipy.linalg.expm(np.block([[-A, Q], [np.zeros((n, n)), A.T]]) * dt)
    return blocks[n:, n:].T @ blocks[:n, n:]


def integrate_kronecker(A, Q, dt):
    """Return Qd from the zero-order hold of the covariance's own differential equation."""
    n, scale = len(A), abs(Q).max() * dt
    generator = np.zeros((n * n + 1, n * n + 1))
    generator[:-1, :-1] = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
    generator[:-1, -1] = Q.ravel() / scale
    return scale * scipy.linalg.expm(generator * dt)[:-1, -1].reshape(n, n)
