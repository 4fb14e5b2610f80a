"""The extended window designs, against Braileanu's paper."""

import mpmath as mp
import numpy as np
import pytest

from control_s2z.signal import cont2discrete
from tests.helpers.reference import (
    BRAILEANU,
    FIFTH_ORDER,
    compute_relative_error,
    evaluate_system,
    expand_zpk,
)

DAMPED = ([1], [1, 0.4, 0.68])
NYQUIST = np.pi / 0.1


def compute_error_db(method, **options):
    w = np.linspace(0, 0.7 * NYQUIST, 3000)
    result = cont2discrete(BRAILEANU, 0.1, method, **options)
    difference = evaluate_system(result[:2], np.exp(0.1j * w)) - evaluate_system(BRAILEANU, 1j * w)
    return 20 * np.log10(np.abs(difference).max())


def test_ewd_matches_braileanu_equation_16():
    frequencies = [0.15 * NYQUIST, 0.64 * NYQUIST]
    num = cont2discrete(BRAILEANU, 0.1, "g_ewd", frequencies=frequencies)[0][0]
    assert num[:3] == pytest.approx([-3.26293456e-4, 1.56731863e-2, 6.10559457e-3], rel=1e-8)
    assert round(compute_error_db("g_ewd", frequencies=frequencies), 1) == -74.0
    knots = (np.arange(6) + 0.5) / 6 * 0.7 * NYQUIST
    assert round(compute_error_db("t_ewd", frequencies=knots), 1) == -56.1
    assert compute_error_db("t_ewd", band=(0, 0.7 * NYQUIST), order=11) < -70


def solve_interpolation(poles, nodes, T, delay):
    """Eq. 15 for 1/Π(s − pole), by a Vandermonde solve with coincident points perturbed."""
    with mp.workdps(700):
        poles = [mp.mpc(p) + k * mp.mpf("1e-30") for k, p in enumerate(poles)]
        nodes = [mp.mpc(r) - (k + 1) * mp.mpf("1e-30") for k, r in enumerate(nodes)]
        m, z = len(nodes) - 1, [mp.exp(r * T) for r in nodes]
        values = [
            x ** (m - len(poles))
            * mp.exp(-r * delay)
            * mp.fprod((x - mp.exp(p * T)) / (r - p) for p in poles)
            for r, x in zip(nodes, z, strict=True)
        ]
        solution = mp.lu_solve(mp.matrix([[x ** (m - j) for j in range(m + 1)] for x in z]), values)
        return np.array([float(c.real) for c in solution])


@pytest.mark.filterwarnings("ignore::control_s2z.PrecisionWarning")
@pytest.mark.parametrize(("T", "delay"), [(0.1, 0), (0.1, 0.03), (1e-5, 0)])
@pytest.mark.parametrize("poles", [[-1, -1, -1], [0, 0, -2], [2j, -2j], [-500, -900, -1]])
def test_ewd_solves_ill_conditioned_interpolation(poles, T, delay):
    system = expand_zpk([], poles)
    num = cont2discrete(system, T, "g_ewd", frequencies=[0, 2], exponents=[-1 + 1j], delay=delay)[0]
    expected = solve_interpolation(poles, [*poles, 0, 2j, -2j, -1 + 1j, -1 - 1j], T, delay)
    assert compute_relative_error(num, expected) < 1e-12
    num = cont2discrete(system, T, "t_ewd", frequencies=[0, 2, 2], delay=delay)[0]
    expected = solve_interpolation(poles, [0, 2j, -2j, 2j, -2j], T, delay)
    assert compute_relative_error(num, expected) < 1e-12


@pytest.mark.parametrize("T", [0.1, 0.01, 1e-4])
def test_t_ewd_default_knots_are_more_accurate_than_tustin(T):
    w = np.geomspace(0.01, np.pi / 2 / T, 200)
    errors = [
        compute_relative_error(
            evaluate_system(
                cont2discrete(FIFTH_ORDER, T, name, output="zpk")[:3], np.exp(1j * w * T)
            ),
            evaluate_system(FIFTH_ORDER, 1j * w),
        )
        for name in ("t_ewd", "tustin")
    ]
    assert errors[0] < errors[1] / 10


@pytest.mark.parametrize(
    ("system", "method", "options", "message"),
    [
        (([1], [1, 0, NYQUIST**2]), "g_ewd", {}, "alias"),
        (DAMPED, "g_ewd", {"frequencies": [1], "exponents": [1j + 2j * NYQUIST]}, "alias"),
        (DAMPED, "g_ewd", {"frequencies": [NYQUIST]}, "frequencies.*alias"),
        (DAMPED, "g_ewd", {"frequencies": []}, "basis functions"),
        (DAMPED, "g_ewd", {"frequencies": np.ones(500)}, "limit"),
        (DAMPED, "t_ewd", {"frequencies": [1]}, "needs 3"),
        (DAMPED, "t_ewd", {"order": 1}, "order"),
        (DAMPED, "t_ewd", {"band": (3, 1)}, "band"),
        (DAMPED, "t_ewd", {"band": (0, 100)}, "Nyquist"),
        (DAMPED, "t_ewd", {"frequencies": [0, 1], "order": 2}, "not both"),
    ],
)
def test_ewd_rejects_invalid_input(system, method, options, message):
    with pytest.raises(ValueError, match=message):
        cont2discrete(system, 0.1, method, **options)
