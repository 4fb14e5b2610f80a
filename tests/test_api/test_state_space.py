"""`initial_state_map`, `noise_covariance` and `sampled_cost`."""

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse

import control_s2z as s2z
from tests.helpers.reference import compute_relative_error

PLANT = ct.ss([[-5, -3], [2, -9]], [[1, 0], [0, 2]], np.eye(2), np.eye(2))
X0, U0 = np.array([1.0, -2.0]), np.array([0.5, 3.0])


def simulate_from_initial_state(method, T, inputs, **options):
    initial_state = s2z.initial_state_map(PLANT, T, method, **options) @ np.concatenate([X0, U0])
    system = s2z.c2d(PLANT, T, method, **options)
    return ct.forced_response(system, U=inputs, X0=initial_state).outputs


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("zoh", 1e-13),
        ("foh", 1e-13),
        ("causal_foh", 1e-13),
        ("tustin", 1e-5),
        ("skg", 1e-4),
        ("bdf", 1e-4),
        ("euler", 1e-2),
    ],
)
def test_initial_state_map_reproduces_continuous_response(method, tolerance):
    t = 1e-3 * np.arange(200)
    steady_state = -np.linalg.solve(PLANT.A, PLANT.B @ U0)
    expected = np.transpose(
        [steady_state + scipy.linalg.expm(PLANT.A * s) @ (X0 - steady_state) + U0 for s in t]
    )
    outputs = simulate_from_initial_state(method, 1e-3, np.outer(U0, np.ones(200)))
    assert compute_relative_error(outputs[:, 0], X0 + U0) < 1e-14
    assert compute_relative_error(outputs, expected) < tolerance


@pytest.mark.parametrize(
    ("method", "delay"), [("zoh", 0.25), ("foh", 0.25), ("tustin", 0.3), ("causal_foh", 0.15)]
)
def test_initial_state_map_zeroes_delay_states(method, delay):
    outputs = simulate_from_initial_state(method, 0.1, np.outer(U0, np.ones(5)), delay=[delay, 0])
    assert compute_relative_error(outputs[:, 0], X0 + U0 * [0, 1]) < 1e-14


def test_initial_state_map_requires_physical_states():
    with pytest.raises(ValueError, match="no physical meaning"):
        s2z.initial_state_map(PLANT, 0.1, "matched")
    with pytest.raises(TypeError, match="state-space"):
        s2z.initial_state_map(ct.tf(1, [1, 1]), 0.1)


def compute_expected_covariance(A, Qc, T):
    """Return Qd from the eigenvector basis, in which each entry is a scalar integral."""
    with mp.workdps(60):
        rates, V = mp.eig(mp.matrix(A))
        modal = V**-1 * mp.matrix(Qc) * (V**-1).H
        for i, j in np.ndindex(len(A), len(A)):
            rate = rates[i] + mp.conj(rates[j])
            modal[i, j] *= mp.expm1(rate * T) / rate if rate else T
        return np.array((V * modal * V.H).tolist(), complex).real


@pytest.mark.parametrize(
    "A",
    [
        [[-1, 2], [-3, -4]],
        [[-1e-3, 1], [0, -1e9]],
        [[0, 1], [-1e8, -1e4]],
        [[2, 1], [0, -5000]],
        [[0, 1], [0, -1]],
    ],
)
@pytest.mark.parametrize("Qc", [[[0, 0], [0, 1]], [[2, 1], [1, 1]]])
def test_noise_covariance_matches_modal_integral(A, Qc):
    result = s2z.noise_covariance((A, [1, 0], [1, 0], 0), Qc, 1.5)
    expected = compute_expected_covariance(A, Qc, 1.5)
    std = np.sqrt(expected.diagonal())
    assert (
        compute_relative_error(result / np.outer(std, std), expected / np.outer(std, std)) < 1e-11
    )
    assert (result == result.T).all()
    assert np.linalg.eigvalsh(result)[0] >= 0


@pytest.mark.parametrize(
    ("Qc", "message"),
    [
        ([[1, 1], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "semidefinite"),
        (1, "each state"),
        ([[np.nan] * 2] * 2, "finite"),
    ],
)
def test_noise_covariance_rejects_invalid_intensity(Qc, message):
    with pytest.raises(ValueError, match=f"Qc.*{message}"):
        s2z.noise_covariance(PLANT, Qc, 0.1)


@pytest.mark.parametrize("form", [list, np.array, scipy.sparse.csr_matrix])
def test_noise_covariance_accepts_irregular_steps(form):
    t = np.array([[0.1, 0, 3], [1e-9, 250, 0]])
    actual = s2z.noise_covariance(form([[0, 1], [0, 0]]), np.diag([0, 1]), t)
    expected = np.moveaxis([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], (0, 1), (2, 3))
    np.testing.assert_allclose(actual, expected, rtol=1e-14)
    with pytest.raises(ValueError, match="Ts must be positive or 0"):
        s2z.noise_covariance(-1, 1, [1, -1])


def test_noise_covariance_ignores_numpy_error_state():
    with np.errstate(all="raise"):
        actual = s2z.noise_covariance(np.diag([-1e4, -1]), np.diag([1e-200, 1e-300]), 1e3)
    np.testing.assert_allclose(actual, np.diag([5e-205, 5e-301]), rtol=1e-13)


def test_noise_covariance_rejects_overflow():
    with pytest.raises(ValueError, match="overflow"):
        s2z.noise_covariance((1e4, 1, 1, 0), 1, 1)


def test_sampled_cost_matches_quadrature():
    rng = np.random.default_rng(0)
    A, B, N = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 2))
    Q, R, T = np.diag([1.0, 0, 3]), np.array([[2, 0.5], [0.5, 1]]), 0.7
    F, W = np.block([[A, B], [np.zeros((2, 5))]]), np.block([[Q, N], [N.T, R]])
    expected = scipy.integrate.quad_vec(
        lambda t: scipy.linalg.expm(F.T * t) @ W @ scipy.linalg.expm(F * t), 0, T, epsrel=1e-13
    )[0]
    Qd, Rd, Nd = s2z.sampled_cost(ct.ss(A, B, np.eye(3), 0), Q, R, T, N=N)
    assert np.block([[Qd, Nd], [Nd.T, Rd]]) == pytest.approx(expected, rel=1e-11)
    assert (Qd == Qd.T).all()


@pytest.mark.parametrize("a", [1.0, 1e3, 1e9])
def test_sampled_cost_is_accurate_for_stiff_system(a):
    """For x' = a(u − x), x(t) = u + (x − u)·e^{−at}."""
    mean_decay, mean_square_decay = -np.expm1(-a) / a, -np.expm1(-2 * a) / (2 * a)
    Qd, Rd, Nd = s2z.sampled_cost(ct.ss(-a, a, 1, 0), 1, 2, fs=1)
    expected = (
        mean_square_decay,
        3 - 2 * mean_decay + mean_square_decay,
        mean_decay - mean_square_decay,
    )
    assert (Qd.item(), Rd.item(), Nd.item()) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("Q", "R", "N", "message"),
    [
        (np.eye(3), 1, None, r"Q must have the shape \(2, 2\)"),
        ([[1, 1], [0, 1]], 1, None, "Q must be symmetric"),
        (np.eye(2), np.eye(2), None, "R must have the shape"),
        (np.eye(2), 1, np.eye(2), "N must have the shape"),
    ],
)
def test_sampled_cost_rejects_invalid_weights(Q, R, N, message):
    with pytest.raises(ValueError, match=message):
        s2z.sampled_cost(([[0, 1], [0, 0]], [[0], [1]]), Q, R, 0.1, N)
