"""Print the accuracy tables of docs/performance.md: python -m docs.scripts.accuracy"""

import warnings

import control as ct
import numpy as np
import scipy.signal

import control_s2z as s2z
from tests.helpers.reference import (
    BUTTERWORTH,
    compute_hold,
    compute_hold_response,
    compute_relative_error,
    compute_substitution,
    evaluate_sos,
    evaluate_system,
    expand_zpk,
    make_random_roots,
)

RULES = {
    "tustin": ([2, -2], [1, 1]),
    "backward_diff": ([1, -1], [1, 0]),
    "schneider": ([12, -12, 0], [5, 8, -1]),
}
HOLDS = "zoh", "foh", "impulse"
SYSTEM_COUNT = 200


def compute_coefficient_error(Gd, expected):
    num, den = Gd.num[0][0], Gd.den[0][0]
    actual = np.pad(num, (len(den) - len(num), 0)), den
    return max(map(compute_relative_error, actual, expected))


def generate_random_cases():
    """Orders 1 to 10 with repeated poles and integrators, and T from 0.5 to 1e-4."""
    rng = np.random.default_rng(0)
    for _ in range(SYSTEM_COUNT):
        order = rng.integers(1, 11)
        zeros, poles = (make_random_roots(rng, n) for n in (rng.integers(order), order))
        yield zeros, poles, 10 ** rng.uniform(-4, np.log10(0.5))


def print_coefficient_table():
    print("| Method | control_s2z, worst | python-control, median | python-control, worst |")
    for method in (*RULES, *HOLDS):
        s2z_errors, control_errors = [], []
        for zeros, poles, T in generate_random_cases():
            polynomials = expand_zpk(zeros, poles)
            if method in RULES:
                expected = compute_substitution(*polynomials, T, *RULES[method])
            else:
                expected = compute_hold(zeros, poles, 1, T, method)
            G = ct.tf(*polynomials)
            Gd = s2z.c2d(G, T, method, output="tf")
            s2z_errors.append(compute_coefficient_error(Gd, expected))
            if method != "schneider":
                control_errors.append(compute_coefficient_error(G.sample(T, method), expected))
        control_cells = (
            f"{np.median(control_errors):.0e} | {max(control_errors):.0e}"
            if control_errors
            else "– | –"
        )
        print(f"| `{method}` | {max(s2z_errors):.0e} | {control_cells} |")


def print_filter_table():
    G = ct.tf(*BUTTERWORTH)
    expected = compute_substitution(*BUTTERWORTH, 0.01, *RULES["tustin"])
    for name, Gd in (
        ("control_s2z", s2z.c2d(G, 0.01, "tustin", output="tf")),
        ("python-control", G.sample(0.01, "tustin")),
    ):
        print(f"Butterworth 6, T = 0.01, {name}: {compute_coefficient_error(Gd, expected):.0e}")

    system, T = scipy.signal.butter(14, 1, analog=True, output="zpk"), 1e-3
    omega = np.geomspace(0.01, 3, 60)
    points = np.exp(1j * omega * T)
    expected = compute_hold_response(*system, T, "zoh", omega)
    sections = evaluate_sos(s2z.sos(system, T), points)
    state_space = evaluate_system(s2z.signal.cont2discrete(system, T, output="ss")[:4], points)
    for name, actual in ("sections", sections), ("state space", state_space):
        print(f"Butterworth 14, T = 0.001, {name}: {compute_relative_error(actual, expected):.0e}")


if __name__ == "__main__":
    s2z.uninstall()  # so that `sample` is python-control's own
    with warnings.catch_warnings(action="ignore"):
        print_coefficient_table()
        print_filter_table()
