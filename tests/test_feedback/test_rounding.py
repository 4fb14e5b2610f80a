"""The rounding errors of a change of basis add no phase crossover and no unstable pole."""

import math

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import control_s2z as s2z
from tests.helpers.loops import s
from tests.helpers.physical_models import build_mass_chain

approx = pytest.approx


def transform_basis(system, basis):
    A, B = np.linalg.solve(basis, system.A @ basis), np.linalg.solve(basis, system.B)
    return ct.ss(A, B, system.C @ basis, system.D)


def rotate_basis(system, seed):
    matrix = np.random.default_rng(seed).normal(size=system.A.shape)
    return transform_basis(system, scipy.linalg.qr(matrix)[0])


def convert_to_modal(system):
    values, vectors = np.linalg.eig(system.A)
    if np.linalg.cond(vectors) > 1e6:
        return transform_basis(system, scipy.linalg.schur(system.A)[1])
    return transform_basis(system, scipy.linalg.cdf2rdf(values, vectors)[1])


def convert_to_companion(system):
    return ct.ss(ct.tf(system))


def build_drive(motor, load, stiffness, damping, friction=0.0):
    """Return a two-mass drive from torque to motor speed, and its minimal transfer function."""
    coupling = np.array([[-1, 1], [1, -1]]) / [[motor], [load]]
    losses = damping * coupling - np.diag([0, friction / load])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [stiffness * coupling, losses]])
    numerator = [load, damping + friction, stiffness]
    denominator = [
        motor * load,
        (motor + load) * damping + motor * friction,
        (motor + load) * stiffness + damping * friction,
        stiffness * friction,
    ]
    return ct.ss(A, [[0], [0], [1 / motor], [0]], [[0, 0, 1, 0]], 0), ct.tf(numerator, denominator)


def evaluate_digital_gain(controller, plant, T, angles):
    """Return the gain of the Tustin loop at z = exp(j·angles), from scipy alone."""
    z, gain = np.exp(1j * np.atleast_1d(angles))[:, None, None], 1
    for part, method in (controller, "bilinear"), (plant, "zoh"):
        A, B, C, D, _ = scipy.signal.cont2discrete(ct.ssdata(ct.ss(part)), T, method)
        gain = gain * (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D)
    return gain.ravel()


@pytest.mark.parametrize("form", [ct.ss, ct.tf])
@pytest.mark.parametrize("seed", range(4))
def test_gain_margin_ignores_undamped_pole(seed, form):
    """Im L = −3000/ω is never 0. At z = −1, K = 6 and P = −500·T/2."""
    controller = form(rotate_basis(ct.ss(6 * (1 + 100 * s / (s * s + 314**2))), seed))
    ranking = s2z.compare(controller, 2e-5, "tustin", plant=500 / s)
    assert ranking.analog.gain_margin == math.inf
    assert ranking[0].gain_margin == approx(1 / (6 * 500 * 1e-5))


@pytest.mark.parametrize("seed", range(3, 6))
def test_gain_margin_ignores_double_integrator(seed):
    A = [[0, 1, 0, 0], [0, 0, 100, 0], [0, -1000, -110000, 1e9], [0, 0, -1, 0]]
    plant = ct.ss(A, [[0], [0], [1e4], [1]], [[0, 1, 0, 0]], 0)
    ranking = s2z.compare(1 + 25 / s, 5e-4, "tustin", plant=rotate_basis(plant, seed))
    assert ranking.analog.gain_margin == math.inf
    angles = np.linspace(0.5, 3.1, 20001)
    gain = evaluate_digital_gain(1 + 25 / s, plant, 5e-4, angles)
    expected = -1 / gain[np.abs(gain.imag).argmin()].real
    assert ranking[0].gain_margin == approx(expected, rel=1e-3)


@pytest.mark.parametrize("zero", [1e11, 1e12, 1e13])
def test_gain_margin_ignores_zero_perturbed_from_infinity(zero):
    plant = (1 - s / zero) / (s * (s / 1000 + 1))
    assert s2z.compare(ct.tf(1, 1), 0.01, "tustin", plant=plant).analog.gain_margin == math.inf


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (1 / (s * (s + 1) * (s / 1e7 + 1)), 1e7 + 1),
        ((1 - s / 1e6) / (s + 1) ** 2, 2e6),
        (1e-8 / (s + 1) ** 3, 8e8),
        ((s + 1) / (s * (s - 1e-6)), 1e-6),
    ],
)
def test_extreme_gain_margin_matches_routh_criterion(plant, expected):
    """The expected values follow from the Routh criterion."""
    ranking = s2z.compare(ct.tf(1, 1), 0.01, "tustin", plant=plant)
    assert ranking.analog.gain_margin == approx(expected, rel=1e-4)


@pytest.mark.parametrize("form", [convert_to_modal, ct.tf, convert_to_companion])
@pytest.mark.parametrize(
    ("parameters", "crossover"),
    [
        ((1e-3, 1e-2, 1e4, 0.01, 0.01), 30),
        ((1e-2, 1e-3, 1e3, 0), 1),
        ((1e-3, 1, 1e4, 1), 1),
        ((1e-3, 1e-2, 10, 1), 1),
        ((1e-3, 1e-2, 100, 0), 30),
    ],
)
def test_compare_removes_unobservable_position_of_speed_loop(parameters, crossover, form):
    plant, minimal = build_drive(*parameters)
    controller = sum(parameters[:2]) * crossover * (1 + crossover / 4 / s)
    ranking = s2z.compare(controller, 1e-4, "tustin", plant=form(plant))
    assert ranking.analog.phase_margin == approx(ct.margin(controller * minimal)[1], abs=1e-3)
    expected = s2z.compare(controller, 1e-4, "tustin", plant=minimal)[0]
    assert ranking[0].loop_error == approx(expected.loop_error, rel=1e-3)
    assert ranking[0].phase_margin == approx(expected.phase_margin, abs=1e-3)


@pytest.mark.parametrize("form", [convert_to_modal, ct.tf])
def test_loop_error_of_speed_loop_matches_simulation(form):
    """Both loops are simulated exactly on a grid of T/10, for a reference step and a load step."""
    plant, minimal = build_drive(1e-3, 1e-2, 1e4, 0.01, 0.01)
    controller, T, substep_count, period_count = 0.33 + 2.475 / s, 1e-4, 10, 12000
    A, B, C, *_ = scipy.signal.cont2discrete(ct.ssdata(plant), T / substep_count)
    powers = [np.linalg.matrix_power(np.block([[A, B], [np.zeros(4), 1]]), k) for k in range(11)]
    outputs = np.array([C[0] @ power[:4] for power in powers[:substep_count]])
    times, ratios = np.arange(period_count * substep_count) * T / substep_count, []
    for reference, closed_loop in (
        (1, ct.feedback(controller * minimal)),
        (0, ct.feedback(minimal, controller)),
    ):
        state, integral, digital = np.zeros(5), 0.0, []
        for _ in range(period_count):
            error = reference - state[2]
            state[4] = 0.33 * error + 2.475 * T * (integral + error / 2) + 1 - reference
            digital.append(outputs @ state)
            state, integral = powers[substep_count] @ state, integral + error
        residues, poles, _ = scipy.signal.residue(
            closed_loop.num[0][0], [*closed_loop.den[0][0], 0]
        )
        analog = (np.exp(times[:, None] * poles) @ residues).real
        ratios.append(((np.ravel(digital) - analog) ** 2).sum() / ((analog - reference) ** 2).sum())
    row = s2z.compare(controller, T, "tustin", plant=form(plant))[0]
    assert row.loop_error == approx(math.sqrt(np.mean(ratios)), rel=1e-3)


@pytest.mark.parametrize("form", [ct.ss, convert_to_modal, ct.tf])
def test_compare_rejects_plant_integrator_cancelled_by_controller(form):
    plant = form(build_drive(1e-3, 1e-2, 1e4, 0.01)[0])
    with pytest.raises(ValueError, match="the analog loop is unstable"):
        s2z.compare(0.33 * s / (s + 1), 1e-4, "tustin", plant=plant)


@pytest.mark.parametrize("zero", [1e-2, 1e-5])
def test_compare_detects_slow_unstable_pole_in_resonant_plant(zero):
    plant = build_drive(1e-3, 1e-2, 1e4, 0.01, 0.01)[1] * (s - zero) / (s - 2 * zero)
    with pytest.raises(ValueError, match="the analog loop is unstable"):
        s2z.compare(0.33 + 2.475 / s, 1e-4, "tustin", plant=plant)


def test_gain_margin_ignores_nearly_cancelled_undamped_pole():
    """A lossless collocated plant has a phase of ±90°, and a PI controller lags by under 90°."""
    chain = build_mass_chain([0.01, 1, 0.001], [100, 100], [0, 0])
    order = np.eye(6)[:, [0, 2, 4, 1, 3, 5]]
    plant = transform_basis(ct.ss(chain.A, chain.B, np.eye(6)[[1]], 0), order)
    ranking = s2z.compare(10.11 * (1 + 2.5 / s), 1e-3, "tustin", plant=plant)
    assert ranking.analog.gain_margin == math.inf


def test_compare_removes_hidden_resonance_of_badly_scaled_polynomials():
    """The realization has entries from 1e-26 to 1e30, so it must be scaled before it is solved."""
    controller = 3.3 * (1 + 100 * s / (s * s + 314**2))
    minimal = 1000 * (s * s + 1e8) / (s * (s * s + 1.1e8))
    hidden = s * s + 314**2
    plant = 1000 * (s * s + 1e8) * hidden / ((s - 5e-95) * (s * s + 1.1e8) * hidden)
    margin = s2z.compare(controller, 1e-5, "tustin", plant=plant).analog.phase_margin
    assert margin == approx(ct.margin(controller * minimal)[1], abs=1e-3)


@pytest.mark.parametrize("pole", [1e-2, 1e-4, 1e-6])
def test_step_response_is_accurate_with_cancelling_residues(pole):
    """1/(s(s + pole)) is realized as the difference of two terms with the residue 1/pole."""
    plant = ct.ss(np.diag([0, -pole]), [[1], [1]], [[1 / pole, -1 / pole]], 0)
    controller, minimal = 4 * (s + 1) / (s + 8), 1 / (s * (s + pole))
    ranking = s2z.compare(controller, 0.05, "tustin", plant=plant)
    closed_loop = ct.feedback(controller * minimal)
    step = scipy.signal.step(
        (closed_loop.num[0][0], closed_loop.den[0][0]), T=np.linspace(0, 10, 2001)
    )[1]
    assert ranking.analog.overshoot == approx(100 * (step.max() - 1), abs=0.02)
    expected = s2z.compare(controller, 0.05, "tustin", plant=minimal)[0].loop_error
    assert ranking[0].loop_error == approx(expected, rel=1e-5)


@pytest.mark.parametrize("state_count", [30, 50])
def test_diffusion_plant_keeps_its_slow_response(state_count):
    """The gain of a rod falls by 20 decades or more up to its median pole."""
    n, T, controller = state_count, 0.1, ct.tf([2, 0.4], [1, 0])
    A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * n**2 / 10
    B, C = np.eye(n, 1) * (n + 1) * n**2 / 10, np.eye(1, n, n - 1)
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, C, np.zeros((1, 1))), T)

    def evaluate_loop(omega):
        z = np.exp(1j * omega * T)
        return (2 + 0.4 * T / (z - 1)) * (C @ np.linalg.solve(z * np.eye(n) - Ad, Bd)).item()

    crossover = scipy.optimize.brentq(lambda omega: abs(evaluate_loop(omega)) - 1, 0.1, 5)
    loop = s2z.analyze_loop(controller.sample(T), ct.ss(A, B, C, 0), analog=controller)
    assert loop.loop_stable
    assert loop.phase_margin == pytest.approx(np.angle(-evaluate_loop(crossover), deg=True))


@pytest.mark.parametrize("lag_count", [50, 80])
def test_long_chain_of_lags_keeps_its_gain_margin(lag_count):
    """Under a constant gain, n unit lags become unstable at the gain sec(π/n)ⁿ."""
    n = lag_count
    plant = ct.ss(np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1), 0)
    ranking = s2z.compare(ct.tf(0.5, 1), 0.5, ["tustin"], plant=plant)
    assert ranking.best.loop_stable
    assert ranking.analog.gain_margin == approx(2 / math.cos(math.pi / n) ** n)
