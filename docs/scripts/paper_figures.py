"""Draw the figures of docs/papers.md: python docs/scripts/paper_figures.py"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import control_s2z as s2z

FIGURE_DIRECTORY = Path(__file__).parents[1] / "figures"

s = ct.tf("s")
FIFTH_ORDER = ct.tf([1, 2, 0.75], [1, 27.5, 261.5, 1039, 1668, 864])
BUTTERWORTH = ct.tf(*scipy.signal.butter(6, 1, analog=True))
RESONANT = (4000 * (s + 6) * (s + 7) * (s**2 + s + 8)) / (
    (2 * s**2 + s + 4) * (2 * s**2 + s + 8) * (s**2 + s + 380) * (s**2 + s + 400)
)


def generate_figures():
    yield "fifth-order", s2z.compare(FIFTH_ORDER, 0.01, ["tustin"]).plot(["pzmap", "step", "error"])

    methods = ["tustin", "schneider", "al_alaoui_schneider"]
    yield "butterworth", s2z.compare(BUTTERWORTH, 0.01, methods).plot(["step", "error", "region"])

    methods = ["tustin", "backward_diff", "alpha_warped", "alpha_matched"]
    damped = s2z.compare(1 / (s**2 + 0.4 * s + 0.68), 1, methods, samples=30)
    yield "damped", damped.plot(["step", "bode"])

    hold = {"hold_alpha": 0.5}
    methods = {"alpha_matched": hold, "multi_alpha": {"alphas": [0.5, 0.5], **hold}}
    yield "undamped", s2z.compare(0.64 / (s**2 + 0.64), 1, methods, samples=31).plot("step")

    sections = s2z.compare(BUTTERWORTH, 0.5, ["tustin", "alpha_matched"])
    yield "sections", sections.plot(["step", "bode"])

    methods = {"tustin": {}, "euler": {}, "backward_diff": {}, "al_alaoui": {}}
    yield "integrator", s2z.compare(1 / s, 1, methods).plot("bode")

    knots = np.round(np.array([0.15, 0.64]) * np.pi / 0.1, 3)
    methods = {"g_ewd": {"frequencies": knots}, "t_ewd": {"order": 11}, "impulse": {}, "tustin": {}}
    resonant = s2z.compare(RESONANT, 0.1, methods, band=(0, 0.7 * np.pi / 0.1))
    yield "resonant", resonant.plot(["magnitude", "error"])


def main(directory=FIGURE_DIRECTORY):
    for name, figure in generate_figures():
        figure.savefig(directory / f"{name}.png", dpi=80)
        plt.close(figure)


if __name__ == "__main__":
    main()
