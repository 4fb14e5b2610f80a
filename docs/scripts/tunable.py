"""Measure the errors and the cost of tunable headers: python -m docs.scripts.tunable

Each header is compiled once for its whole ranges, and then run at random values of the parameters.
A row has the largest error in each interval of `CORNERS`, and then `code.error`. The last rows
count the instructions of the step function on a Cortex-M4F. docs/parameters.md quotes some rows.
"""

import warnings
from itertools import pairwise

import numpy as np

import control_s2z as s2z
from tests.helpers.c_harness import (
    TunableHeader,
    compute_signal_error,
    count_instructions,
    make_step_and_sine,
    simulate_formula,
)

T = 1e-4
CORNERS = 3e-5, 1e-3, 3e-2, 0.2, 0.4
"""Fractions of the sampling rate. Each column of the table covers the range between two of them."""
TRIAL_COUNT = 6
QUADRATIC = "(s^2 + w/Q*s + w^2)"
DESIGNS = {
    "Notch, Q from 0.5 to 20": (f"(s^2 + w^2)/{QUADRATIC}", {"Q": (0.5, 20)}),
    "Notch, Q from 20 to 100": (f"(s^2 + w^2)/{QUADRATIC}", {"Q": (20, 100)}),
    "Band-pass, Q from 0.5 to 20": (f"w/Q*s/{QUADRATIC}", {"Q": (0.5, 20)}),
    "Peaking filter, ±20 dB": (
        "(s^2 + A*w/Q*s + w^2)/(s^2 + w/(A*Q)*s + w^2)",
        {"Q": (0.5, 6), "A": (0.32, 3.2)},
    ),
    "Butterworth low-pass, order 4, expanded": (
        "w^4/(s^4 + 2.6131*w*s^3 + 3.4142*w^2*s^2 + 2.6131*w^3*s + w^4)",
        {},
    ),
    "Butterworth high-pass, order 5": (
        "s^5/((s + w)*(s^2 + 0.618*w*s + w^2)*(s^2 + 1.618*w*s + w^2))",
        {},
    ),
    "Lead-lag": ("(s + w/r)*(s + w/r^2)/((s + w)*(s + w/r^3))", {"r": (1.5, 5)}),
    "Lag, zero up to 10,000 times the pole": ("(s + r*w)/(s + w)", {"r": (1, 1e4)}),
    "Servo, an integrator and a lag": ("K/(s*(s + w))", {"K": (0.1, 100)}),
    "PID with a filter": ("K*(1 + w/(4*N*s) + N*s/(s + w))", {"K": (0.1, 50), "N": (3, 20)}),
    "Type III compensator": ("K*(s + w/r)^2/(s*(s + w)^2)", {"K": (1, 1e4), "r": (2, 20)}),
    "Damped PR controller": (f"1 + K*w/Q*s/{QUADRATIC}", {"K": (5, 200), "Q": (5, 20)}),
    "Undamped PR controller": ("1 + K*w*s/(s^2 + w^2)", {"K": (0.01, 1)}),
}
COST_RANGES = {"w": (50, 2500), "Q": (0.5, 20), "Kp": (0, 10), "Ki": (0, 100), "Kd": (0, 1)}
COST_DESIGNS = {
    "Low-pass, order 1": ("w/(s + w)", None),
    "Notch": (f"(s^2 + w^2)/{QUADRATIC}", None),
    "PI with limits": ("Kp + Ki/s", (-1, 1)),
    "PID with limits": ("Kp + Ki/s + Kd*s/(0.01*s + 1)", (-1, 1)),
    "PI and a low-pass, with limits": ("(Kp + Ki/s)/(0.05*s + 1)", (-1, 1)),
}


def compute_max_errors(formula, other_ranges, rng):
    """Return the largest error in each range of corners."""
    sampling_frequency = 2 * np.pi / T
    ranges = {
        "w": (CORNERS[0] * sampling_frequency, CORNERS[-1] * sampling_frequency),
        **other_ranges,
    }
    code = s2z.parametric(formula, "tustin", prewarp_frequency="w").to_c("f", {**ranges, "T": T})
    firmware, row = TunableHeader(code, "-O2"), []
    for low, high in pairwise(CORNERS):
        ranges["w"], max_error = (low * sampling_frequency, high * sampling_frequency), 0.0
        for _ in range(TRIAL_COUNT):
            point = np.exp([rng.uniform(*np.log(bounds)) for bounds in ranges.values()])
            values = dict(zip(ranges, point.astype(np.float32).tolist(), strict=True))
            angle = values["w"] * T
            for u in make_step_and_sine(angle, max(20_000, round(20 * np.pi / angle))):
                exact = simulate_formula(formula, values | {"T": T}, 0.5, "w", u)
                max_error = max(
                    max_error,
                    compute_signal_error(firmware.start([*values.values()]).run(u), exact),
                )
        row.append(max_error)
    return [*row, code.error]


def main():
    rng = np.random.default_rng(2)
    for title, design in DESIGNS.items():
        with warnings.catch_warnings(action="ignore"):
            cells = (
                f"{error:.0e}".replace("e-0", "e-") for error in compute_max_errors(*design, rng)
            )
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
    for title, (formula, limits) in COST_DESIGNS.items():
        f = s2z.parametric(formula, "tustin")
        ranges = {name: bounds for name, bounds in COST_RANGES.items() if name in f.parameters}
        code = f.to_c("f", ranges | {"T": 1e-3}, limits)
        print(f"| {title} | {count_instructions(code.header)} |")


if __name__ == "__main__":
    main()
