"""Print the figures of docs/loops.md on resonant drives: python docs/scripts/drive_survey.py"""

import control as ct
import numpy as np

import control_s2z as s2z

s = ct.tf("s")
T = 1e-3
METHODS = ["tustin", ("closed_loop", {"plant_tolerance": 0}), "closed_loop"]
LABELS = "tustin", "closed_loop(plant_tolerance=0)", "closed_loop"


def make_random_drive(rng):
    """Return a gain with a notch, and a plant with an integrator and a lightly damped resonance."""
    omega = rng.uniform(600, 2200)

    def build_quadratic(damping):
        return s**2 + 2 * damping * omega * s + omega**2

    K = (
        rng.uniform(60, 220)
        * build_quadratic(rng.uniform(0.02, 0.08))
        / build_quadratic(rng.uniform(0.5, 0.9))
    )
    return K, omega**2 / (s * build_quadratic(10 ** rng.uniform(-2.3, -1.4)))


def main(drive_count=40):
    rng, results = np.random.default_rng(7), []
    while len(results) < drive_count:
        K, P = make_random_drive(rng)
        if ct.feedback(K * P).poles().real.max() < 0:
            ranking = s2z.compare(K, T, METHODS, plant=P, latency=T)
            rows = [ranking[label] for label in LABELS]
            if min(ranking.analog.plant_tolerance, rows[0].plant_tolerance or 0) >= 0.1:
                results.append([(row.loop_error, row.plant_tolerance) for row in rows])
    errors, tolerances = np.transpose(results)
    for label, error, tolerance in zip(LABELS, errors, tolerances, strict=True):
        ratio = np.exp(np.log(errors[0] / error).mean())
        print(f"| `{label}` | {(tolerance < 0.1).sum()} | {tolerance.min():.1%} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
