"""Measure how much lower auto's error is than that of python-control's best method.

Run as `python docs/scripts/auto_survey.py`. Each system is sampled at three rates. The errors are
those of the returned polynomials, up to half of the Nyquist frequency. The baselines are computed
by python-control itself, and are included whether or not they preserve stability and DC gain.
"""

import inspect
import time
import warnings

import control as ct
import numpy as np
from scipy import signal

import control_s2z as s2z

NORMALIZED_PERIODS = (0.15, 0.4, 1.0)
"""The period times the system's characteristic frequency."""
CONTROL_METHODS = ("zoh", "foh", "impulse", "tustin", "matched", "euler", "backward_diff")

s = ct.tf("s")


def _design_filter(design, *args, **kwargs):
    return ct.tf(*design(*args, analog=True, **kwargs))


# Each is scaled so that its corner, resonance or crossover is near 1 rad/s.
SYSTEMS = {
    "filters": {
        "first-order low-pass": 1 / (s + 1),
        "Butterworth 2": _design_filter(signal.butter, 2, 1),
        "Butterworth 4": _design_filter(signal.butter, 4, 1),
        "Bessel 3": _design_filter(signal.bessel, 3, 1),
        "Chebyshev I 5": _design_filter(signal.cheby1, 5, 1, 1),
        "Chebyshev II 4": _design_filter(signal.cheby2, 4, 40, 1),
        "elliptic 4": _design_filter(signal.ellip, 4, 1, 40, 1),
        "high-pass 2": _design_filter(signal.butter, 2, 1, btype="high"),
        "band-pass 4": _design_filter(signal.butter, 2, [0.7, 1.4], btype="band"),
        "notch": (s**2 + 0.02 * s + 1) / (s**2 + 0.5 * s + 1),
    },
    "compensators": {
        "lead": (3 * s + 1) / (s / 3 + 1),
        "lag": (s + 1) / (10 * s + 1),
        "lead-lag": (2 * s + 1) * (10 * s + 1) / (s / 2 + 1) / (50 * s + 1),
        "PI": 2 + 0.5 / s,
        "filtered PID": 1 + 0.1 / s + s / (s / 2 + 1),
        "type III": (3 * s + 1) ** 2 / s / (s / 3 + 1) ** 2,
        "resonant": 1 + 2 * s / (s**2 + 0.1 * s + 1),
        "observer-based": (4 * s + 1) / (s**2 + 2.4 * s + 3),
    },
    "plants": {
        "motor": 1 / s / (s + 1),
        "double integrator": 1 / s**2,
        "three lags": 1 / (s + 1) ** 3,
        "lightly damped": 1 / (s**2 + 0.04 * s + 1),
        "two masses": (s**2 + 0.02 * s + 0.4) / (s**2 + 0.2 * s + 0.1) / (s**2 + 0.05 * s + 1),
        "non-minimum phase": (1 - s) / (s + 1) / (2 * s + 1),
        "inverted pendulum": 1 / (s**2 - 1),
        "stiff": 1 / (s + 1) / (s / 50 + 1),
        "Padé delay and lag": ct.tf(*ct.pade(2, 2)) / (3 * s + 1),
    },
}


def compute_peak_error(G, Gd):
    max_frequency = np.pi / 2 / Gd.dt
    omega = np.union1d(
        np.geomspace(max_frequency / 1000, max_frequency, 1000),
        np.linspace(max_frequency / 1000, max_frequency, 2000),
    )
    return np.abs(G(1j * omega) - Gd(np.exp(1j * omega * Gd.dt))).max()


def find_best_control_method(G, T):
    """Return the minimum error of python-control's methods, and the name of that method."""
    errors, control_sample = [], inspect.unwrap(type(G).sample)
    for method in CONTROL_METHODS:
        try:
            with warnings.catch_warnings(action="ignore"):
                errors.append((compute_peak_error(G, control_sample(G, T, method)), method))
        except ValueError:  # impulse invariance with a feedthrough
            continue
    return min(pair for pair in errors if np.isfinite(pair[0]))


def compute_geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def main():
    error_ratios, seconds = {group: [] for group in SYSTEMS}, []
    for group, systems in SYSTEMS.items():
        for name, G in systems.items():
            cells = []
            for T in NORMALIZED_PERIODS:
                start = time.process_time()
                Gd = s2z.c2d(G, T, "auto")
                seconds.append(time.process_time() - start)
                control_error, method = find_best_control_method(G, T)
                error_ratios[group].append(control_error / compute_peak_error(G, Gd))
                cells.append(f"{error_ratios[group][-1]:9.2f} {method:13}")
            print(f"{name:22}", *cells)
    for group, values in {**error_ratios, "all": np.concatenate([*error_ratios.values()])}.items():
        print(
            f"{group}: {len(values)} cases, geometric mean {compute_geometric_mean(values):.1f}, "
            f"median {np.median(values):.1f}, minimum {min(values):.2f}"
        )
    print(f"CPU time of a call: median {np.median(seconds):.2f} s, maximum {max(seconds):.2f} s")


if __name__ == "__main__":
    main()
