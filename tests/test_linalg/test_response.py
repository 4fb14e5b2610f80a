"""StateSpaceResponse, against zero-pole-gain responses, dense solves and closed forms."""

import numpy as np
import pytest
import scipy.signal

from control_s2z._linalg.response import StateSpaceResponse, ZpkResponse
from control_s2z._systems import ZerosPolesGain

BUTTERWORTH = scipy.signal.buttap(10)[1]
ROOTS = {
    "low-pass": ([], BUTTERWORTH),
    "high-pass": ([0] * 10, BUTTERWORTH),
    "integrators": ([-0.1, -0.1], [*BUTTERWORTH, 0, 0, 0]),
    "stiff": ([-0.1, -3], [0, -1e-5, -1e-3, -1, -1e2, -1e5]),
}


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
@pytest.mark.parametrize("name", ROOTS)
def test_evaluate_is_accurate_for_badly_scaled_companion_forms(name, unit):
    zeros, poles = (unit * np.array(roots) for roots in ROOTS[name])
    den = np.poly(poles).real
    num = np.append(np.zeros(len(poles) - len(zeros)), np.poly(zeros))
    A, B = np.vstack([-den[1:], np.eye(len(poles))[:-1]]), np.eye(len(poles), 1)
    C, D = (num[1:] - num[0] * den[1:])[None], num[None, :1]
    omega = unit * np.geomspace(0.4 if name == "high-pass" else 1e-6, 2.5, 50)
    expected = scipy.signal.freqs_zpk(zeros, poles, 1, omega)[1]
    for matrices in (A, B, C, D), (A.T, C.T, B.T, D), (A[::-1, ::-1], B[::-1], C[:, ::-1], D):
        actual = StateSpaceResponse(*matrices).evaluate(omega)[:, 0, 0]
        assert actual == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(("outputs", "inputs"), [(1, 3), (3, 2)])
@pytest.mark.parametrize("unit", [1, 1j])
def test_evaluate_at_matches_dense_solve_for_uncoupled_blocks(outputs, inputs, unit):
    rng = np.random.default_rng(0)
    groups = rng.choice([0] * 8 + list(range(1, 9)), 110)
    A = unit * rng.normal(size=(110, 110)) * (groups[:, None] == groups)
    B, C, D = (rng.normal(size=size) for size in ((110, inputs), (outputs, 110), (outputs, inputs)))
    B[groups == 0, 0] = 0
    points = np.array([0.3j, 2 + 5j])
    expected = [C @ np.linalg.solve(x * np.eye(110) - A, B) + D for x in points]
    actual = StateSpaceResponse(A, B, C, D).evaluate_at(points)
    assert actual == pytest.approx(np.array(expected), rel=1e-9)


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("rounding_error", [1e-34, -1e-34, 1e-17, -1e-17])
def test_evaluate_at_tolerates_perturbed_double_integrator(rounding_error, dt):
    """The response is 1/x² + 1/(x + 0.5), for x = s or z − 1. Balancing may cost √ε."""
    A = np.array([[0, 1, 0], [rounding_error, 0, 0], [0, 0, -0.5]]) + bool(dt) * np.eye(3)
    B, C, points = np.array([[0], [1], [1]]), np.array([[1, 0, 1]]), np.array([0.01j, 1j])
    actual = StateSpaceResponse(A, B, C, np.zeros((1, 1)), dt).evaluate_at(points)[:, 0, 0]
    assert actual == pytest.approx(1 / points**2 + 1 / (points + 0.5), rel=1e-7)


@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (1, 3), (3, 2)])
def test_simulate_pulse_matches_matrix_powers(outputs, inputs):
    rng = np.random.default_rng(0)
    A = 0.3 * rng.normal(size=(4, 4))
    B, C, D = (rng.normal(size=size) for size in ((4, inputs), (outputs, 4), (outputs, inputs)))
    expected = [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(20))]
    actual = StateSpaceResponse(A, B, C, D, 0.1).simulate_pulse(21)
    assert actual == pytest.approx(np.array(expected), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_zpk_response_of_many_factors_does_not_overflow(unit):
    zeros, poles = np.full(70, -2 * unit + 0j), np.full(70, -unit + 0j)
    model = ZpkResponse([[ZerosPolesGain(zeros, poles, 1.0, True)]])
    assert model.evaluate(np.array([unit])).item() == pytest.approx(((2 + 1j) / (1 + 1j)) ** 70)
