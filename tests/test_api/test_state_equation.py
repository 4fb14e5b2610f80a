"""`StateEquation`, against mpmath and closed forms."""

import math
import pickle
import tracemalloc

import mpmath as mp
import numpy as np
import pytest
import scipy.linalg

import control_s2z as s2z

MODELS = {
    "constant acceleration": np.eye(3, k=1),
    "DC motor": [[0, 1, 0], [0, -10, 5000], [0, -2e4, -1e6]],
    "two masses": [[0, 0, 1, 0], [0, 0, 0, 1], [-1e4, 1e4, -1, 1], [1e4, -1e4, 1, -1]],
    "thermal contact": [[-1e9, 1e9], [1e9, -1e9 - 1]],
    "fast sensor": [[-1e9, 1e9], [0, -1e-3]],
    "inverted pendulum": [[0, 1], [16, 0]],
    "critical damping": [[0, 1], [-1e4, -200]],
    "five tanks": np.eye(5, k=1) - np.eye(5),
}


def compute_expected_step(A, G, W, dt):
    """Return Φ, Γ and Q from Van Loan's exponential over a short step, doubled in 60 digits."""
    n, m = G.shape
    halvings = max(math.frexp(np.abs(A).max() * dt)[1], 0)
    generator = np.block([[A, W, G], [0 * A, -A.conj().T, 0 * G], [np.zeros((m, 2 * n + m))]])
    with mp.workdps(60):
        blocks = mp.expm(mp.matrix(generator) * dt / 2**halvings)
        Phi, Gamma = blocks[:n, :n], blocks[:n, 2 * n :]
        Q = blocks[:n, n : 2 * n] * Phi.H
        for _ in range(halvings):
            Phi, Gamma, Q = Phi * Phi, Gamma + Phi * Gamma, Q + Phi * Q * Phi.H
        return [np.array(part.tolist(), complex) for part in (Phi, Gamma, Q)]


def make_basis(name, n):
    if name == "units":
        return np.diag(1000.0 ** (np.arange(n) % 3 * 2 - 2))
    if name == "rotated":
        return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    if name == "ill-conditioned":
        return np.ones((n, n)) + np.eye(n) / 1024
    return np.eye(n)


@pytest.mark.parametrize("dt", [1e-3, 0.5])
@pytest.mark.parametrize("basis", ["physical", "units", "rotated", "ill-conditioned"])
@pytest.mark.parametrize("model", MODELS)
def test_sample_matches_mpmath(model, basis, dt):
    n = len(MODELS[model])
    S = make_basis(basis, n)
    A, G = S @ MODELS[model] @ np.linalg.inv(S), S[:, [-1, 0]]
    W = np.outer(G[:, 0], G[:, 0])
    Phi, Gamma, Q = compute_expected_step(A, G, W, dt)
    units = np.abs(S).max(axis=1)[:, None]
    std = np.sqrt(Q.diagonal().real)[:, None]
    single = s2z.StateEquation(A, G[:, :1], G[:, 1], W).sample(dt)
    stack = s2z.StateEquation([A, A], G[:, :1], G[:, 1], W).sample(dt)
    for Ad, Bd, offset, noise in (single, [part[1] for part in stack]):
        ratios = units.T / units
        assert abs((Ad - Phi) * ratios).max() < 1e-9 * max(abs(Phi * ratios).max(), 1)
        errors = abs(np.column_stack([Bd, offset]) - Gamma) / units
        assert (errors.max(axis=0) < 1e-9 * abs(Gamma / units).max(axis=0)).all()
        assert abs((noise - Q) / std / std.T).max() < 1e-9
        assert (noise == noise.T).all()
        assert np.linalg.eigvalsh(noise / std / std.T)[0] > -1e-13


def test_sample_keeps_static_gain_of_settled_stiff_model():
    """Two bodies in close contact lose heat at the rate 1, so both settle at about u."""
    step = s2z.StateEquation(MODELS["thermal contact"], [1, 0]).sample(1000)
    np.testing.assert_allclose(step.B[:, 0], [1 + 1e-9, 1], rtol=1e-12)


@pytest.mark.parametrize("dt", [1e-6, 0.49, 0.99, 7.0])
@pytest.mark.parametrize("fill", [0, 1e-100])
def test_sample_keeps_small_entries_of_integrator_chain(fill, dt):
    n = 10
    step = s2z.StateEquation(
        np.eye(n, k=1) + fill, np.eye(n)[-1], noise=np.diag(np.eye(n)[-1])
    ).sample(dt)
    orders = np.arange(n)[::-1]
    column = np.array([dt**k / math.factorial(k) for k in orders.tolist()])
    np.testing.assert_allclose(step.B[:, 0], column * dt / (orders + 1), rtol=1e-14)
    expected = np.outer(column, column) * dt / (orders + orders[:, None] + 1)
    np.testing.assert_allclose(step.noise, expected, rtol=1e-14)


@pytest.mark.parametrize("dt", [0.1, 2.0, 1e6])
def test_sample_supports_complex_model(dt):
    A, B = np.array([[5j, 1], [0, -2 - 1j]]), np.array([[1j], [2]])
    W = B @ B.conj().T
    step, expected = s2z.StateEquation(A, B, noise=W).sample(dt), compute_expected_step(A, B, W, dt)
    for actual, part in zip((step.A, step.B, step.noise), expected, strict=True):
        np.testing.assert_allclose(actual, part, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(s2z.noise_covariance(A, W, dt), expected[2], rtol=1e-9)


def test_sample_does_not_depend_on_earlier_steps():
    equation = s2z.StateEquation(-1, 1, noise=2)
    steps = (0.99 * 0.5 ** np.arange(10)[::-1]).tolist()
    results = [np.ravel([step.B, step.noise]) for step in map(equation.sample, steps * 2)]
    assert np.array_equal(results[:10], results[10:])
    np.testing.assert_allclose(results[:10], -np.expm1(-np.outer(steps, [1, 2])), rtol=2e-15)


def test_sample_broadcasts_models_and_steps():
    rates, dt = np.array([1.0, 30.0, 1e7]), np.array([[0.0], [0.1], [0.1], [20.0]])
    step = s2z.StateEquation(-rates[:, None, None], 2, [[3], [4], [5]], 6).sample(dt)
    assert [part.shape for part in step] == [(4, 3, 1, 1), (4, 3, 1, 1), (4, 3, 1), (4, 3, 1, 1)]
    integral = -np.expm1(-rates * dt) / rates
    variance = -3 * np.expm1(-2 * rates * dt) / rates
    expected = np.exp(-rates * dt), 2 * integral, [3, 4, 5] * integral, variance
    for actual, part in zip(step, expected, strict=True):
        np.testing.assert_allclose(actual.reshape(4, 3), part, rtol=1e-12)


@pytest.mark.parametrize("dt", [0, 0.0, [0, 0]])
def test_sample_returns_identity_for_zero_step(dt):
    step = s2z.StateEquation(MODELS["DC motor"], np.ones(3), np.ones(3), np.eye(3)).sample(dt)
    assert np.array_equal(step.A, np.broadcast_to(np.eye(3), step.A.shape))
    assert not any(part.any() for part in step[1:])


def test_sample_accepts_empty_stacks():
    assert s2z.StateEquation(np.eye(2)).sample([]).A.shape == (0, 2, 2)
    assert s2z.StateEquation(np.ones((0, 2, 2)), noise=np.eye(2)).sample(1).noise.shape == (0, 2, 2)


def test_sample_returns_none_for_missing_parts():
    assert s2z.StateEquation(-1).sample(50)[1:] == (None, None, None)
    step = s2z.StateEquation(0, offset=2).sample(1e20)
    assert (step.A.item(), step.B, step.offset.item(), step.noise) == (1, None, 2e20, None)


def test_state_equation_shares_no_array_with_caller():
    A = np.array([[-1.0]])
    equation = s2z.StateEquation(A)
    A[:] = equation.sample(1).A[:] = 0
    assert pickle.loads(pickle.dumps(equation)).sample(1).A.item() == pytest.approx(math.exp(-1))


def test_sample_bounds_memory_for_large_model():
    n = 200
    A = np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)
    tracemalloc.start()
    step = s2z.StateEquation(A, noise=np.eye(n)).sample(1.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * A.nbytes
    expected = np.linalg.solve(2 * A, scipy.linalg.expm(3 * A) - np.eye(n))
    np.testing.assert_allclose(step.noise, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "dt", "message"),
    [
        ({"A": [[1, 2]]}, 1, "A must be a nonempty square"),
        ({"B": [1, 2, 3]}, 1, "B must have a row for each state"),
        ({"B": [np.nan, 1]}, 1, "B must be finite"),
        ({"offset": [[1], [2]]}, 1, r"offset\[..., 0\]"),
        ({"noise": 1}, 1, "noise must have a row and a column"),
        ({"noise": [[1, 1], [0, 1]]}, 1, "noise must be symmetric"),
        ({"noise": [[0, 1], [1, 0]]}, 1, "noise must be positive semidefinite"),
        ({"noise": [np.zeros((2, 2)), -np.eye(2)]}, 1, "noise must be positive semidefinite"),
        ({"B": np.ones((3, 2, 1)), "offset": np.ones((4, 2))}, 1, r"B \(3,\), offset \(4,\)"),
        ({"offset": np.ones((4, 2))}, [1, 2], r"model \(4,\), dt \(2,\)"),
        ({}, -0.1, "dt must be positive or 0"),
        ({}, math.nan, "dt must be finite"),
        ({}, 1e4, "overflow"),
        ({"A": -1e300}, 1e300, "overflow"),
    ],
)
def test_state_equation_rejects_invalid_arguments(arguments, dt, message):
    with pytest.raises(ValueError, match=message):
        s2z.StateEquation(**{"A": np.eye(2)} | arguments).sample(dt)


def test_sample_warns_of_large_ill_conditioned_model():
    A = np.kron(np.eye(20), [[-1e13, 1e13], [1e13, -1e13 - 1]])
    with pytest.warns(s2z.PrecisionWarning, match="ill-conditioned"):
        s2z.StateEquation(A).sample(1)


def test_sample_is_accurate_if_the_input_does_not_excite_an_unstable_mode():
    step = s2z.StateEquation([[0, 1], [9, 0]], [1, -3], offset=[1, -3]).sample(15)
    assert step.B[:, 0] == pytest.approx([1 / 3, -1], rel=1e-12)
    assert step.offset == pytest.approx([1 / 3, -1], rel=1e-12)


def test_noise_covariance_warns_if_a_large_model_loses_digits():
    A, Q = (np.kron(np.eye(17), block) for block in ([[0, 1], [9, 0]], [[1, -3], [-3, 9]]))
    with pytest.warns(s2z.PrecisionWarning, match="shorten the step"):
        s2z.noise_covariance(A, Q, 10)


def test_noise_covariance_ignores_overflow_of_a_mode_without_noise():
    result = s2z.noise_covariance(np.diag([1, -1]), np.diag([0, 1]), 1000)
    assert result == pytest.approx(np.diag([0, 0.5]))
