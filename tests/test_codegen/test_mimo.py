"""Headers for several inputs and outputs."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.c_harness import (
    compile_runner,
    compute_signal_error,
    count_states,
    make_noisy_inputs,
    simulate_state_space,
)
from tests.helpers.filter_designs import UNSTABLE, transform_to_dense_basis
from tests.helpers.reference import sample_with_control

s = ct.tf("s")


def test_to_c_realizes_per_channel_delays():
    G = ct.combine_tf(
        [[1 / (s + 1), 2 + 1 / s, 0 * s], [(s + 3) / (s**2 + s + 9), s / s * 4, 0 * s]]
    )
    result = s2z.discretize(G, 0.01, "zoh", delay=[[0.03, 0, 0.1], [0.075, 0.02, 0]])
    u = make_noisy_inputs(1500, 3)
    actual = compile_runner(result.to_c("f"))(u)
    assert compute_signal_error(actual, simulate_state_space(result.ss(), u)) < 1e-6


@pytest.mark.parametrize(("seed", "dt"), [(0, 0.1), (1, 1e-3), (2, 1e-5)])
def test_to_c_realizes_dense_state_space(seed, dt):
    draw = np.random.default_rng(seed).normal
    G = ct.ss(
        draw(size=(7, 7)) - 4 * np.eye(7), draw(size=(7, 2)), draw(size=(3, 7)), draw(size=(3, 2))
    )
    u = make_noisy_inputs(3000, 2)
    y = compile_runner(s2z.discretize(G, dt, "zoh").to_c("f"))(u)
    assert compute_signal_error(y, simulate_state_space(sample_with_control(G, dt), u)) < 2e-6


def test_setpoint_and_measurement_share_integrator():
    """Separate integrators would ramp to 1e6 times the output, and cancel catastrophically."""
    K = ct.combine_tf([[0.7 + 30 / s, -(2 + 30 / s)]])
    y = compile_runner(s2z.discretize(K, 0.1, "tustin").to_c("f"))(np.full((400_000, 2), 0.75))
    assert y[-1] - y[-1000] == pytest.approx(0, abs=1e-3)
    assert np.ptp(np.diff(y[-1000:, 0])) < 1e-6


def test_limits_apply_per_output():
    K = ct.combine_tf([[2 + 10 / s, 0.1 + 3 / s], [s / s * 0.5, 1 + 1 / s]])
    code = s2z.discretize(K, 1e-3, "tustin").to_c("f", limits=([-1, -2], [1, 3]))
    y = compile_runner(code)(np.repeat([[1.0, 1.0], [-0.1, -0.1]], 20_000, axis=0))
    assert y[19_999].tolist() == [1, 3]
    assert (y[20_000] < [1, 3]).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("zoh", {"delay": [0.025, 0]}),
        ("zoh", {"output_delay": [0.02, 0.013]}),
        ("tustin", {"delay": 0.024, "thiran_order": 1}),
    ],
)
def test_feedback_stabilizes_shared_unstable_pole(method, options):
    result = s2z.discretize(UNSTABLE, 0.01, method, **options)
    code, u = result.to_c("f"), make_noisy_inputs(8000, 2)
    run = compile_runner(code)
    assert compute_signal_error(run(u[:1500]), simulate_state_space(result.ss(), u[:1500])) < 2e-6
    gain = np.array([[2.0, 0], [0, 0]])
    closed_loop = ct.feedback(result.ss(), ct.ss(np.zeros((2, 2)), np.eye(2), gain, 0, 0.01))
    assert compute_signal_error(run(u, loop=-gain), simulate_state_space(closed_loop, u)) < 2e-6
    assert code.error < 2e-6


def test_limits_bound_shared_unstable_pole():
    code = s2z.discretize(UNSTABLE, 0.01, "zoh").to_c("f", limits=(-1, 1))
    y = compile_runner(code)(np.repeat([[2.0, 0], [-2.0, 0]], 30_000, axis=0))
    assert y[[29_999, -1]].tolist() == [[1, 1], [-1, -1]]
    assert (y[30_100] < 0).all()


def test_shared_unstable_pole_has_one_state():
    code = s2z.discretize(ct.combine_tf([[1 / (s - 1)], [2 / (s - 1)]]), 0.01, "zoh").to_c("f")
    y = compile_runner(code)(np.ones(20_000), loop=[[-3, 0]])
    assert y[-1] == pytest.approx([0.5, 1], rel=1e-6)
    diagonal = ct.combine_tf([[1 / (s - 1), 0 * s], [0 * s, 2 / (s - 1)]])
    assert count_states(s2z.discretize(diagonal, 0.01, "zoh").to_c("f")) == 2


RESONANT = 1 + 5 * s / (s**2 + 900)
HIDDEN = ct.ss(
    np.diag([0, 0, 5, -3]),
    [[3, -1], [1, 3], [0, 0], [1, 1]],
    np.eye(2, 4) + np.eye(2, 4, 2) * [[1], [0]],
    np.eye(2),
)
MINIMAL_ORDERS = {
    "hidden states": (transform_to_dense_basis(HIDDEN), 2),
    "setpoint weighting": ([[1 + 10 / s, -2 - 10 / s - 0.1 * s / (0.02 * s + 1)]], 2),
    "one resonator": ([[RESONANT], [2 * RESONANT + 1]], 2),
    "two resonators": ([[RESONANT + 3 / s, -1 / s], [1 / s, RESONANT + 3 / s]], 6),
    "double integrator": ([[(s + 1) * (s + 5) / s**2], [2 + 3 / s]], 2),
    "double pole": ([[(s + 3) / (s + 9) ** 2, 1 / (s + 9)], [2 / (s + 9) ** 2, s / s]], 3),
    "nearly double pole": ([[1 / (s**2 + 2 * s + 1.0001)], [s / (s**2 + 2 * s + 1.0001)]], 2),
    "units": ([[1e6 + 1e7 / s, 1e2 / s], [1e-3 / s, 1e-9 + 1e-7 / s]], 2),
}


@pytest.mark.parametrize("name", MINIMAL_ORDERS)
def test_to_c_realization_is_minimal(name):
    system, order = MINIMAL_ORDERS[name]
    result = s2z.discretize(
        ct.combine_tf(system) if isinstance(system, list) else system, 0.005, "tustin"
    )
    code, u = result.to_c("f", limits=(None, None)), make_noisy_inputs(400, result.ss().ninputs)
    assert count_states(code) == order
    for actual, exact in zip(
        compile_runner(code)(u).T, simulate_state_space(result.ss(), u).T, strict=True
    ):
        assert compute_signal_error(actual, exact) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "A",
    [
        -np.diag(np.linspace(1, 3, 20)),
        np.eye(8, k=-1) - np.eye(8),
        np.eye(8, k=-1) - np.diag(np.linspace(1, 1.2, 8)),
    ],
)
def test_to_c_realizes_clustered_poles_with_limits(A):
    n = len(A)
    B, C = (np.eye(n, 2) + np.random.default_rng(k).normal(0, 0.1, (n, 2)) for k in (0, 1))
    G, u = ct.ss(A, B, C[::-1].T, 0), make_noisy_inputs(300, 2)
    code = s2z.discretize(G, 0.1, "zoh").to_c("f", limits=(-100, 100))
    assert count_states(code) == n
    expected = simulate_state_space(sample_with_control(G, 0.1), u)
    assert compute_signal_error(compile_runner(code)(u), expected) < 2e-6


def test_to_c_warns_if_delays_duplicate_integrator():
    K = ct.combine_tf([[1 / s, 1 / s], [1 / s, 1 / s]])
    assert count_states(s2z.discretize(K, 0.1, "tustin", delay=[[0, 0], [0, 0.2]]).to_c("f")) == 3
    with pytest.warns(s2z.StabilityWarning, match="copy"):
        s2z.discretize(K, 0.1, "tustin", delay=[[0, 0], [0, 5]]).to_c("f", limits=(-1, 1))
