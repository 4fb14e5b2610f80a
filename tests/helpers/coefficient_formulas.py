"""Coefficient formulas typical of firmware, and the families that they discretize."""

import math

from conformance import Family

PID_FAMILY = Family(
    lambda kp, ki, kd: ([kd, kp, ki], [1, 0]),
    kp=(0.1, 100),
    ki=(0.1, 1e3),
    kd=(0, 2),
    dt=(1e-4, 1e-2),
)
LOW_PASS_FAMILY = Family(
    lambda w, q: ([w * w], [1, w / q, w * w]),
    options=lambda w: {"prewarp_frequency": w},
    w=(60, 2e5),
    q=(0.5, 20),
    fs=48000,
)


def compute_tustin_pid(kp, ki, kd, dt):
    i, d = ki * dt / 2, 2 * kd / dt
    return [kp + i + d, 2 * i - 2 * d, -kp + i + d], [1, 0, -1]


def compute_pid_with_negated_kd(kp, ki, kd, dt):
    return compute_tustin_pid(kp, ki, -kd, dt)


def compute_velocity_pid(kp, ki, kd, dt):
    """Backward differences, in powers of 1/z."""
    return [kp + ki * dt + kd / dt, -kp - 2 * kd / dt, kd / dt], [1, -1]


def compute_low_pass_biquad(w, q, fs):
    cosine, alpha = math.cos(w / fs), math.sin(w / fs) / (2 * q)
    return [(1 - cosine) / 2, 1 - cosine, (1 - cosine) / 2], [1 + alpha, -2 * cosine, 1 - alpha]
