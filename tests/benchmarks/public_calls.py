"""Every public call and command, on a small and a large input, with what users would call instead.

A call that has no equivalent in python-control, scipy or sympy has no baseline, and only its time
is reported. `workloads.py` has the forward conversions in more detail.
"""

import atexit
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import control as ct
import numpy as np
import scipy.io
import scipy.linalg
import sympy
from matplotlib.figure import Figure
from scipy import signal

import control_s2z as s2z
from tests.benchmarks.workloads import Workload, build_modal_system

T = 0.1
CONTROLLER = ct.tf([0.5, 0.1], [1, 0])
sample_with_control = ct.StateSpace.sample.__wrapped__


def build_matrices(state_count, frequency_scale, port_count=2):
    """Return a dense stable model with rates near 1 rad/s."""
    rng, n = np.random.default_rng(state_count), state_count
    A = (rng.normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n)) * frequency_scale
    B, C = rng.normal(size=(n, port_count)), rng.normal(size=(port_count, n))
    return A, B, C, np.zeros((port_count, port_count))


def build_model(state_count, frequency_scale, port_count=2):
    return ct.ss(*build_matrices(state_count, frequency_scale, port_count))


def build_discrete_model(state_count, frequency_scale):
    return sample_with_control(build_model(state_count, frequency_scale), T)


def build_filter(order, frequency_scale):
    return signal.butter(order, 3 * frequency_scale, analog=True, output="zpk")


def build_discrete_filter(order, frequency_scale):
    return s2z.c2d(build_filter(order, frequency_scale), T, "tustin", output="ss")


def build_plant(state_count, frequency_scale):
    """Return a rod that conducts heat, with a DC gain of 1."""
    A = np.eye(state_count, k=1) + np.eye(state_count, k=-1) - 2 * np.eye(state_count)
    A *= frequency_scale * state_count**2 / 10
    B, C = np.eye(state_count, 1), np.eye(1, state_count, state_count - 1)
    return ct.ss(A, B / (C @ np.linalg.solve(-A, B)), C, 0)


def build_descriptor(state_count, frequency_scale):
    A, B, C, D = build_matrices(state_count, frequency_scale)
    return A, B, C, D, np.eye(state_count) + A @ A.T


def build_formula(lag_count, frequency_scale):
    return f"{frequency_scale}/(" + "*".join(f"(t{k}*s + 1)" for k in range(lag_count)) + ")"


@cache
def get_temporary_directory():
    directory = tempfile.TemporaryDirectory()
    atexit.register(directory.cleanup)
    return directory.name


def write_model_file(state_count, frequency_scale):
    path = Path(get_temporary_directory(), "model.mat")
    matrices = build_matrices(state_count, frequency_scale)
    scipy.io.savemat(path, dict(zip("ABCD", matrices, strict=True)))
    return str(path)


def load_with_scipy(path):
    variables = scipy.io.loadmat(path)
    return ct.ss(*(variables[name] for name in "ABCD"))


def compute_block_logarithm(system):
    n, m = system.B.shape
    return scipy.linalg.logm(np.block([[system.A, system.B], [np.eye(m, n + m, n)]]))


def integrate_van_loan(A):
    """Return the integral of e^(At)·e^(Aᵀt) over one period."""
    n = len(A)
    blocks = scipy.linalg.expm(np.block([[-A, np.eye(n)], [np.zeros((n, n)), A.T]]) * T)
    return blocks[n:, n:].T @ blocks[:n, n:]


def integrate_cost_van_loan(matrices):
    A, B = matrices[:2]
    return integrate_van_loan(np.vstack([np.hstack([A, B]), np.zeros((2, len(A) + 2))]).T)


def analyze_with_control(plant):
    loop = sample_with_control(ct.ss(CONTROLLER), T) * sample_with_control(plant, T)
    response = ct.frequency_response(loop, np.geomspace(1e-3, 3 / T, 500))
    return ct.stability_margins(response), ct.step_response(ct.feedback(loop), 60)


def substitute_with_sympy(formula):
    s, z, period = sympy.symbols("s z T")
    return sympy.cancel(sympy.sympify(formula).subs(s, 2 / period * (z - 1) / (z + 1)))


def run_python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def run_script(path):
    """Convert a model file as a user would without the command."""
    source = (
        "import sys, control, scipy.io; m = scipy.io.loadmat(sys.argv[1]); "
        f"print(control.ss(m['A'], m['B'], m['C'], m['D']).sample({T}))"
    )
    run_python("-c", source, path)


def make_command(*arguments):
    """Return a function that runs `s2z` with these arguments and then its own."""
    return lambda last: run_python("-m", "control_s2z", *arguments, last)


def format_lags(lag_count, frequency_scale):
    return f"1/(s/{lag_count * frequency_scale} + 1)^{lag_count}"


def _return_size(size, frequency_scale):
    return size


_build_siso_model = partial(build_model, port_count=1)
_sample_default = partial(sample_with_control, Ts=T)
_PERIOD_FLAG = f"--dt={T}"

# The name, the small and the large size, the builder of the input, our call, and the baseline.
_CALLS = [
    ("c2d", (1, 300), build_model, lambda G: G.sample(T), _sample_default),
    (
        "c2d with tustin",
        (1, 300),
        build_model,
        lambda G: G.sample(T, "tustin"),
        partial(_sample_default, method="tustin"),
    ),
    (
        "c2d with a fractional delay",
        (5, 40),
        build_model,
        lambda G: G.sample(T, delay=2.3 * T),
        _sample_default,
    ),
    (
        "c2d to a transfer function",
        (5, 40),
        _build_siso_model,
        lambda G: G.sample(5 * T, output="tf"),
        lambda G: ct.tf(sample_with_control(G, 5 * T)),
    ),
    ("c2d with auto", (2, 20), build_filter, lambda G: s2z.c2d(G, T, "auto", output="ss"), None),
    (
        "c2d with closed_loop",
        (2, 50),
        build_plant,
        lambda P: s2z.c2d(CONTROLLER, T, "closed_loop", plant=P),
        None,
    ),
    (
        "signal.cont2discrete",
        (4, 40),
        build_matrices,
        partial(s2z.signal.cont2discrete, dt=T),
        partial(signal.cont2discrete, dt=T),
    ),
    (
        "signal.cont2discrete with euler",
        (4, 1200),
        build_matrices,
        partial(s2z.signal.cont2discrete, dt=T / 10, method="euler"),
        partial(signal.cont2discrete, dt=T / 10, method="euler"),
    ),
    ("discretize", (4, 300), build_model, lambda G: s2z.discretize(G, T).ss(), _sample_default),
    (
        "sos",
        (2, 40),
        build_filter,
        lambda G: s2z.sos(G, T, "tustin"),
        lambda G: signal.zpk2sos(*signal.bilinear_zpk(*G, 1 / T)),
    ),
    (
        "solved_parameters",
        (2, 20),
        build_filter,
        lambda G: s2z.solved_parameters(G, T, "alpha_matched"),
        None,
    ),
    ("d2c", (4, 400), build_discrete_model, s2z.d2c, compute_block_logarithm),
    ("d2d", (4, 400), build_discrete_model, lambda G: s2z.d2d(G, 0.07), compute_block_logarithm),
    (
        "noise_covariance",
        (5, 200),
        build_matrices,
        lambda G: s2z.noise_covariance(G[0], np.eye(len(G[0])), T),
        lambda G: integrate_van_loan(G[0]),
    ),
    (
        "sampled_cost",
        (5, 200),
        build_matrices,
        lambda G: s2z.sampled_cost(G, np.eye(len(G[0])), np.eye(2), T),
        integrate_cost_van_loan,
    ),
    ("initial_state_map", (4, 300), build_model, lambda G: s2z.initial_state_map(G, T), None),
    (
        "from_descriptor",
        (4, 300),
        build_descriptor,
        lambda G: s2z.from_descriptor(*G),
        lambda G: ct.ss(np.linalg.solve(G[4], G[0]), np.linalg.solve(G[4], G[1]), *G[2:4]),
    ),
    ("load", (4, 1000), write_model_file, s2z.load, load_with_scipy),
    ("compare", (5, 30), build_filter, lambda G: s2z.compare(G, T), None),
    (
        "compare on a modal model",
        (6, 270),
        build_modal_system,
        lambda G: s2z.compare(G, T / 10),
        None,
    ),
    (
        "compare with periods of dead time",
        (2, 200),
        _return_size,
        lambda count: s2z.compare(
            CONTROLLER / count, T, plant=build_plant(2, 1), plant_delay=count * T
        ),
        None,
    ),
    (
        "analyze_loop",
        (2, 50),
        build_plant,
        lambda P: s2z.analyze_loop(CONTROLLER.sample(T), P),
        analyze_with_control,
    ),
    ("longest_period", (2, 50), build_plant, lambda P: s2z.longest_period(CONTROLLER, P), None),
    ("predictor", (2, 12), build_filter, lambda G: s2z.predictor(G, T).taps(0.5), None),
    ("thiran", (2, 50), _return_size, lambda order: s2z.thiran((order - 0.4) * T, T), None),
    (
        "fractional",
        (3, 30),
        _return_size,
        lambda order: s2z.fractional(0.5, T, order, output="ss"),
        None,
    ),
    (
        "parametric",
        (1, 5),
        build_formula,
        lambda formula: s2z.parametric(formula, "tustin").den,
        substitute_with_sympy,
    ),
    ("to_c", (2, 20), build_discrete_filter, lambda G: s2z.to_c(G, "filter").error, None),
    ("to_cmsis", (2, 20), build_discrete_filter, lambda G: s2z.to_cmsis(G, "filter"), None),
    ("methods", (1,), _return_size, lambda _: s2z.methods(), None),
    (
        "plot_stability_region",
        (2, 6),
        _return_size,
        lambda order: s2z.plot_stability_region(
            "adams_moulton", ax=Figure().subplots(), order=order
        ),
        None,
    ),
    (
        "s2z c2d",
        (4, 100),
        write_model_file,
        make_command("c2d", _PERIOD_FLAG, "--file"),
        run_script,
    ),
    ("s2z compare", (2, 20), format_lags, make_command("compare", _PERIOD_FLAG, "--tf"), None),
    ("s2z export", (2, 20), format_lags, make_command("export", _PERIOD_FLAG, "--tf"), None),
    ("s2z period", (2, 20), format_lags, make_command("period", "--tf=0.3/s", "--plant"), None),
    (
        "s2z analyze",
        (2, 20),
        format_lags,
        make_command("analyze", _PERIOD_FLAG, "--tf=0.03/(z - 1)", "--plant"),
        None,
    ),
    ("s2z methods", (1,), lambda *_: "methods", make_command(), None),
    ("s2z examples", (1,), lambda *_: "examples", make_command(), None),
]


def generate_calls(*, include_large=True):
    """Yield a workload for each call and size. The size is an order or a number of states."""
    for name, sizes, build, call, baseline in _CALLS:
        for size in sizes if include_large else sizes[:1]:
            yield Workload(name, f"size {size}", partial(build, size), call, baseline)
