"""Typical conversions, each with the equivalent call of python-control or scipy."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg
from scipy import signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch

PERIODS = {"slow": 0.5, "fast": 0.01}
"""The systems have their corners around 1 rad/s."""
SCIPY_NAMES = {"tustin": "bilinear"}


class Workload(NamedTuple):
    group: str
    name: str
    build_system: Callable
    """Takes a frequency scale, which differs for each timed call so that no cache is hit."""
    s2z: Callable
    baseline: Callable

    @property
    def title(self):
        return f"{self.group}, {self.name}"


def _make_zpk(zeros, poles, gain=1.0):
    return np.array(zeros), np.array(poles), gain


def _design_filter(design, *arguments, **options):
    return design(*arguments, analog=True, output="zpk", **options)


CONTROLLERS = {
    "lag": _make_zpk([], [-1.0]),
    "PI": _make_zpk([-0.2], [0.0], 3.0),
    "PID": _make_zpk([-0.1, -0.7], [0.0, -5.0], 20.0),
    "lead and notch": _make_zpk([-0.3, -0.05 + 2j, -0.05 - 2j], [-3.0, -1 + 1.7j, -1 - 1.7j], 8.0),
    "servo": _make_zpk([], [0.0, -0.4, -2.0], 2.0),
    "three equal lags": _make_zpk([], [-1.0] * 3),
    "fifth order": _make_zpk([-0.5, -1.5], [-1.0, -2.0, -4.5, -8.0, -12.0]),
}
FILTERS = {
    "butter 2": _design_filter(signal.butter, 2, 1),
    "high-pass 3": _design_filter(signal.butter, 3, 1, "highpass"),
    "cheby1 4": _design_filter(signal.cheby1, 4, 1, 1),
    "ellip 5": _design_filter(signal.ellip, 5, 1, 50, 1),
    "butter 6": _design_filter(signal.butter, 6, 1),
    "band-pass 8": _design_filter(signal.butter, 4, [0.5, 1.5], "bandpass"),
    "bessel 12": _design_filter(signal.bessel, 12, 1),
    "butter 16": _design_filter(signal.butter, 16, 1),
}


def build_zpk(zpk, frequency_scale):
    return signal.lp2lp_zpk(*zpk, frequency_scale)


def build_polynomials(zpk, frequency_scale):
    return signal.zpk2tf(*build_zpk(zpk, frequency_scale))


def build_tf(zpk, frequency_scale):
    return ct.tf(*build_polynomials(zpk, frequency_scale))


def build_ss(zpk, frequency_scale):
    return ct.ss(*signal.zpk2ss(*build_zpk(zpk, frequency_scale)))


def build_modal_system(state_count, frequency_scale=1.0):
    """Lightly damped modes from 0.6 to 60 rad/s, with three inputs and outputs."""
    rng = np.random.default_rng(0)
    modes = [
        [[0, 1], [-w * w, -0.01 * w]]
        for w in np.geomspace(0.6, 60, state_count // 2) * frequency_scale
    ]
    A = scipy.linalg.block_diag(*modes)
    return A, rng.normal(size=(state_count, 3)), rng.normal(size=(3, state_count)), np.zeros((3, 3))


def build_dense_system(state_count, frequency_scale=1.0):
    """The modal system in coordinates that couple every state with every other."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(state_count, state_count)))[0]
    A, B, C, D = build_modal_system(state_count, frequency_scale)
    return Q @ A @ Q.T, Q @ B, C @ Q.T, D


def _make_sample_calls(T, method):
    """Return `sample` as this library wraps it, and python-control's own."""
    return (
        lambda system: system.sample(T, method),
        lambda system: type(system).sample.__wrapped__(system, T, method),
    )


def _make_cont2discrete_calls(T, method):
    baseline = partial(signal.cont2discrete, dt=T, method=SCIPY_NAMES.get(method, method))
    return partial(cont2discrete, dt=T, method=method), baseline


def _make_sos_calls(T, method):
    def convert_with_scipy(system):
        zpk = system if len(system) == 3 else signal.tf2zpk(*system)
        if method == "tustin":
            return signal.zpk2sos(*signal.bilinear_zpk(*zpk, 1 / T))
        return signal.zpk2sos(*signal.cont2discrete(zpk, T, method)[:3])

    return partial(s2z.sos, Ts=T, method=method), convert_with_scipy


_ALL_SYSTEMS = CONTROLLERS | FILTERS
_SELECTED_SYSTEMS = {
    name: _ALL_SYSTEMS[name] for name in ("PID", "butter 2", "ellip 5", "band-pass 8", "butter 16")
}
_MATCHED_SYSTEMS = {
    name: _ALL_SYSTEMS[name] for name in ("lag", "PID", "lead and notch", "cheby1 4", "butter 6")
}
_ZPK_SYSTEMS = _SELECTED_SYSTEMS | FILTERS
_METHODS = "zoh", "tustin"
_GROUPS = [
    ("TransferFunction", _ALL_SYSTEMS, build_tf, _make_sample_calls, _METHODS),
    (
        "TransferFunction",
        _MATCHED_SYSTEMS,
        build_tf,
        _make_sample_calls,
        ["foh", "matched", "euler"],
    ),
    ("StateSpace", _SELECTED_SYSTEMS, build_ss, _make_sample_calls, ["zoh", "foh", "tustin"]),
    ("(num, den)", _SELECTED_SYSTEMS, build_polynomials, _make_cont2discrete_calls, _METHODS),
    ("(zeros, poles, gain)", _ZPK_SYSTEMS, build_zpk, _make_cont2discrete_calls, _METHODS),
    ("sections from roots", FILTERS, build_zpk, _make_sos_calls, _METHODS),
    ("sections from (num, den)", _SELECTED_SYSTEMS, build_polynomials, _make_sos_calls, ["tustin"]),
]
_STATE_SPACE_GROUPS = [
    ("dense", build_dense_system, [4, 10, 30, 100, 300, 1000]),
    ("modal", build_modal_system, [270]),
]


def generate_workloads(max_state_count=1000):
    for form, systems, build, make_calls, methods in _GROUPS:
        for method, (name, zpk), (rate, T) in product(methods, systems.items(), PERIODS.items()):
            calls = make_calls(T, method)
            yield Workload(f"{form}, {method}", f"{name}, {rate}", partial(build, zpk), *calls)
    for method, (name, build, state_counts) in product(_METHODS, _STATE_SPACE_GROUPS):
        group, calls = f"(A, B, C, D), {method}", _make_cont2discrete_calls(0.01, method)
        for count in state_counts:
            if count <= max_state_count:
                yield Workload(group, f"{name} {count}", partial(build, count), *calls)


def build_state_equation(state_count, frequency_scale=1.0):
    """Return A, B, the offset and the noise intensity of a dense model with rates near 1 rad/s."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(state_count, state_count)) / state_count**0.5 - np.eye(state_count)
    B = rng.normal(size=(state_count, 2))
    return A * frequency_scale, B, rng.normal(size=state_count), B @ B.T


def sample_with_scipy(A, B, offset, noise, dt):
    """Return the parts of a `StateStep`, from `cont2discrete` and Van Loan's exponential."""
    n, inputs = len(A), np.column_stack([B, offset])
    Ad, Bd, *_ = signal.cont2discrete((A, inputs, A[:1], inputs[:1]), dt)
    blocks = scipy.linalg.expm(np.block([[-A, noise], [np.zeros((n, n)), A.T]]) * dt)
    return Ad, Bd[:, :-1], Bd[:, -1], Ad @ blocks[:n, n:]


def make_batch(count):
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=(count, *shape)) for shape in [(4, 4), (4, 1), (1, 4)])
    return (A - 3 * np.eye(4), B, C, np.zeros((count, 1, 1))), rng.uniform(0.01, 0.1, count)


def measure_memory_ratio(batch, method):
    """Return the peak memory of a batch, over the size of its input and output."""
    tracemalloc.start()
    result = cont2discrete_batch(*batch, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    input_bytes, output_bytes = (
        sum(a.nbytes for a in part) for part in ([*batch[0], batch[1]], result)
    )
    return (input_bytes + peak) / (input_bytes + output_bytes)


def discretize_each_with_scipy(system, periods, method):
    return [
        signal.cont2discrete(parts, dt, SCIPY_NAMES.get(method, method))[0]
        for *parts, dt in zip(*system, periods, strict=True)
    ]
