"""The guarantees of auto, measured with python-control's own responses and methods."""

import control as ct
import numpy as np
import pytest
from scipy.optimize import differential_evolution

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from docs.scripts import auto_survey
from tests.helpers.reference import evaluate_system, make_random_roots

SYSTEMS = {name: G for group in auto_survey.SYSTEMS.values() for name, G in group.items()}
s = ct.tf("s")


def compute_peak_error(G, Gd, omega, delay=0.0):
    expected = G(1j * omega, squeeze=False) * np.exp(-1j * np.outer(delay, omega))
    return np.abs(expected - Gd(np.exp(1j * omega * Gd.dt), squeeze=False)).max()


def make_random_plant(state_count, output_count, input_count):
    rng = np.random.default_rng(state_count)
    A = rng.normal(size=(state_count, state_count)) / state_count**0.5
    A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(state_count)
    B = rng.normal(size=(state_count, input_count))
    return ct.ss(A, B, rng.normal(size=(output_count, state_count)), 0)


@pytest.mark.slow
def test_auto_error_is_below_best_python_control_method():
    error_ratios = [
        auto_survey.find_best_control_method(G, T)[0]
        / auto_survey.compute_peak_error(G, G.sample(T, "auto"))
        for G in SYSTEMS.values()
        for T in auto_survey.NORMALIZED_PERIODS
    ]
    assert min(error_ratios) > 0.999
    assert auto_survey.compute_geometric_mean(error_ratios) > 5


@pytest.mark.parametrize("name", ["first-order low-pass", "lead"])
def test_auto_error_matches_global_optimum(name):
    G, T, z = SYSTEMS[name], 0.4, np.exp(1j * np.linspace(0, np.pi / 2, 200))
    expected = G(np.log(z) / T)
    mask = np.abs(G(2 / T * (z - 1) / (z + 1)) / expected - 1) <= 0.01

    def compute_cost(parameters):
        pole, lead = parameters
        errors = np.abs((lead * (z - 1) + G.dcgain() * (1 - pole)) / (z - pole) - expected)
        return errors.max() + 100 * max((errors / np.abs(expected))[mask].max() - 0.05, 0)

    min_error = differential_evolution(compute_cost, [(-1, 0.999), (-20, 20)], tol=1e-6, seed=0).fun
    assert auto_survey.compute_peak_error(G, G.sample(T, "auto")) < 1.01 * min_error


@pytest.mark.parametrize("seed", range(20))
def test_auto_preserves_order_stability_dc_gain_and_gain_limit(seed):
    rng = np.random.default_rng(seed)
    order, T = rng.integers(1, 7), 10 ** rng.uniform(-1.5, 0.3)
    zeros, poles = (
        np.array(make_random_roots(rng, n)) - 0.01 for n in (rng.integers(order + 1), order)
    )
    system, band = (zeros, poles, 2.0), np.array([rng.choice([0, 0.05]), 0.3]) * np.pi / T
    result = cont2discrete(system, T, "auto", band=band)[:3]
    assert len(result[1]) == order
    assert np.abs(result[1]).max() < 1
    assert evaluate_system(result, [1.0]) == pytest.approx(evaluate_system(system, [0.0]), rel=1e-8)
    peak = np.abs(evaluate_system(system, 1j * np.geomspace(1e-4, 1e4, 20_000))).max()
    omega = np.linspace(0, np.pi / T, 20_000)
    outside = omega[(omega < band[0]) | (omega > band[1])]
    assert np.abs(evaluate_system(result, np.exp(1j * outside * T))).max() <= 2 * peak


def test_solved_parameters_reports_auto_method_order_and_error():
    G, omega = SYSTEMS["Butterworth 2"], np.linspace(0, 2, 2000)
    actual = s2z.solved_parameters(G, 0.5, "auto", band=(0, 2))
    assert (actual["method"], actual["order"]) == ("minimax", 2)
    measured = compute_peak_error(G, G.sample(0.5, "auto", band=(0, 2)), omega)
    assert actual["error"] == pytest.approx(measured, rel=0.01)


def test_auto_error_decreases_with_max_order():
    G, omega = SYSTEMS["lead"], np.linspace(0, np.pi, 500)
    results = [G.sample(0.5, "auto", max_order=order) for order in (1, 2, 4)]
    assert [len(Gd.poles()) for Gd in results] == [1, 2, 4]
    errors = [compute_peak_error(G, Gd, omega) for Gd in results]
    assert errors[0] > 1.5 * errors[1] > 2 * errors[2]


@pytest.mark.parametrize("size", [(4, 2, 2), (3, 1, 3), (30, 1, 1)])
def test_auto_preserves_state_count(size):
    G, T, omega = make_random_plant(*size), 0.4, np.linspace(0, np.pi / 0.8, 300)
    Gd = G.sample(T, "auto")
    assert Gd.nstates == G.nstates
    assert np.abs(Gd.poles()).max() < 1
    assert Gd.dcgain() == pytest.approx(G.dcgain(), rel=1e-9)
    classical_results = [G.sample(T, name) for name in ("zoh", "foh", "tustin", "impulse")]
    min_error = compute_peak_error(G, Gd, omega)
    assert min_error < min(
        compute_peak_error(G, classical, omega) for classical in classical_results
    )
    higher_order = G.sample(T, "auto", max_order=G.nstates + 2 * G.noutputs)
    assert higher_order.nstates <= G.nstates + 2 * G.noutputs
    assert compute_peak_error(G, higher_order, omega) < min_error
    assert s2z.solved_parameters(G, T, "auto")


def test_auto_bounds_input_matrix_of_unobservable_state():
    A = [[-1, 2, 0], [-2, -1, 0], [1, 1, -3]]
    Gd = ct.ss(A, [[1, 0], [0, 1], [1, 1]], [[1, 1, 0]], 0).sample(0.3, "auto")
    assert np.abs(Gd.B).max() < 1


@pytest.mark.parametrize(
    ("G", "delay"), [(1 / (s + 1) ** 2, 0.25), (make_random_plant(3, 2, 2), [0.25, 0.1])]
)
def test_auto_fits_fractional_delay_better_than_foh(G, delay):
    omega = np.linspace(0, np.pi / 0.2, 300)
    auto, hold = (
        compute_peak_error(G, G.sample(0.1, m, delay=delay), omega, delay) for m in ("auto", "foh")
    )
    assert auto < hold


@pytest.mark.parametrize(
    ("G", "order"),
    [
        (ct.tf(3, 1), 0),
        (ct.tf(0, [1, 1]), 0),
        (1 / s**3, 3),
        (1 / (s**2 + 1), 2),
        (1e-30 / (s - 1), 1),
    ],
)
def test_auto_converts_static_marginal_and_unstable_systems(G, order):
    Gd = G.sample(0.1, "auto")
    assert len(Gd.poles()) == order
    assert Gd(np.exp(0.05j)) == pytest.approx(G(0.5j), rel=0.02, abs=0)
    assert s2z.solved_parameters(G, 0.1, "auto")["order"] == order


def test_auto_preserves_pid_proportional_gain():
    for G in (2 + 1 / s + s, 2 + 1 / s + s / (s / 20 + 1)):
        Gd, omega = G.sample(0.1, "auto"), np.linspace(0.01, np.pi / 0.2, 300)
        assert Gd(np.exp(1e-3j)).real == pytest.approx(2, rel=1e-4)
        classical_error = compute_peak_error(G, G.sample(0.1, "al_alaoui"), omega)
        assert compute_peak_error(G, Gd, omega) < classical_error


def test_auto_fits_complex_system_better_than_foh():
    system, omega = ([], [-0.3 + 1j], 1j), np.linspace(-3, 3, 200)
    expected, points = evaluate_system(system, 1j * omega), np.exp(0.5j * omega)
    auto, hold = (
        evaluate_system(cont2discrete(system, 0.5, m)[:3], points) for m in ("auto", "foh")
    )
    assert np.abs(auto - expected).max() < np.abs(hold - expected).max()


def test_auto_rejects_low_max_order_large_system_and_state_map():
    with pytest.raises(ValueError, match="max_order must be at least the system's order, 2"):
        SYSTEMS["motor"].sample(0.1, "auto", max_order=1)
    with pytest.raises(ValueError, match="past the limit of 500"):
        ct.ss(-np.eye(501), np.ones((501, 1)), np.ones((1, 501)), 0).sample(0.1, "auto")
    with pytest.raises(ValueError, match="no physical meaning"):
        s2z.initial_state_map(make_random_plant(2, 2, 2), 0.1, "auto")
