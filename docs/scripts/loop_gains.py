"""Measure the loops of docs/loops.md and draw its figure: python docs/scripts/loop_gains.py"""

import math
import time
import warnings
from pathlib import Path

import control as ct

import control_s2z as s2z

s = ct.tf("s")
KATZ = 2940 * (s + 29.4) / (s + 294) ** 2, 863.3 / s**2
RATTAN = (0.416 * s + 1) / (0.139 * s + 1), 10 / (s * (s + 1))
NOTCH = 3 * (s**2 + 2 * s + 400) / (s**2 + 28 * s + 400), 400 / (s * (s**2 + 0.8 * s + 400))
LOOPS = [
    ("Katz", *KATZ, 0.03, 0),
    ("Rattan", *RATTAN, 0.04, 0.01),
    ("Rattan", *RATTAN, 0.157, 0),
    ("Rattan", *RATTAN, 0.42, 0),
    ("Lead", 70 * (s + 2) / (s + 10), 1 / (s * (s + 1)), 0.1, 0),
    ("PID", (19 * s**2 + 31.5 * s + 15) / (s * (s + 10)), 1 / (s + 1) ** 3, 0.4, 0),
    ("Notch", *NOTCH, 0.08, 0),
    ("PI, unstable plant", 4 + 2 / s, 1 / (s - 1), 0.1, 0),
    ("Resonant", 4 + 6 * s / (s**2 + 4), 1 / (s + 1), 0.2, 0),
]


def _print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def _format_metric(loops, name, spec):
    values = [getattr(loop, name) for loop in loops]
    return " / ".join("–" if value is None else format(value, spec) for value in values)


def print_error_table():
    for name, K, P, T, latency in LOOPS:
        start = time.process_time()
        s2z.discretize(K, T, "closed_loop", plant=P, latency=latency)
        seconds = time.process_time() - start
        ranking = s2z.compare(K, T, ["tustin", "closed_loop"], plant=P, latency=latency)
        tustin, closed_loop = ranking["tustin"], ranking["closed_loop"]
        loops = ranking.analog, tustin, closed_loop
        is_stable = tustin.loop_error < math.inf
        _print_row(
            name,
            f"{T:g} + {latency:g}" if latency else f"{T:g}",
            f"{tustin.loop_error:.3f}" if is_stable else "unstable",
            f"{closed_loop.loop_error:.3f}",
            f"{tustin.loop_error / closed_loop.loop_error:.2f}" if is_stable else "–",
            _format_metric(loops, "phase_margin", ".0f"),
            _format_metric(loops, "sensitivity_peak", ".1f"),
            f"{seconds:.1f}",
        )


def print_period_table():
    K, P = KATZ
    crossover = ct.margin(K * P)[3]
    for method in ("zoh", "matched", "backward_diff", "tustin", "closed_loop"):
        periods = [s2z.longest_period(K, P, method, limit) for limit in (0.1, 0.5)]
        _print_row(f"`{method}`", *(f"{1000 * T:.3g} ms ({crossover * T:.2g})" for T in periods))


def save_figure():
    ranking = s2z.compare(KATZ[0], 0.03, ["tustin", "closed_loop"], plant=KATZ[1])
    ranking.plot().savefig(Path(__file__).parents[1] / "figures" / "loop.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", s2z.ApproximationWarning)
    print_error_table()
    print_period_table()
    save_figure()
