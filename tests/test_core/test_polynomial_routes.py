"""Polynomials have the documented accuracy, whichever route converts them."""

import mpmath as mp
import numpy as np
import pytest

from control_s2z.signal import cont2discrete
from tests.helpers.reference import compute_hold, compute_substitution, expand_zpk

pytestmark = pytest.mark.filterwarnings("ignore::control_s2z.PrecisionWarning")

COMPLEX_PAIR = [-0.25 + 1j, -0.25 - 1j]
# Float64 represents the polynomials of these roots exactly.
SYSTEMS = {
    "lag": ([], [-1]),
    "high-pass": ([0, 0, 0], [*COMPLEX_PAIR, -1]),
    "repeated": ([0.5], [*COMPLEX_PAIR * 3, -1, -1]),
    "unstable": ([1j, -1j, -1], [0, 0, 0, 1, 0.5, -0.125]),
    "order 16": ([-0.5] * 3, [*COMPLEX_PAIR * 4, *[-1] * 8]),
}
PERIODS = [1.0, 0.03, 1e-5]


def convert_polynomials(system, T, method):
    num, den, _ = cont2discrete(expand_zpk(*system), T, method)
    return num[0], den


def assert_close(actual, expected, tolerance):
    for actual_part, expected_part in zip(actual, expected, strict=True):
        np.testing.assert_allclose(
            actual_part, expected_part, rtol=0, atol=tolerance * np.abs(expected_part).max()
        )


@pytest.mark.parametrize("T", PERIODS)
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_hold_polynomials_match_reference(method, name, T):
    expected = compute_hold(*SYSTEMS[name], 1, T, method)
    assert_close(convert_polynomials(SYSTEMS[name], T, method), expected, 1e-11)


@pytest.mark.parametrize("T", PERIODS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_tustin_polynomials_match_reference(name, T):
    expected = compute_substitution(*expand_zpk(*SYSTEMS[name]), T, [2, -2], [1, 1])
    assert_close(convert_polynomials(SYSTEMS[name], T, "tustin"), expected, 1e-13)


@pytest.mark.parametrize("T", PERIODS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_matched_polynomials_match_reference(name, T):
    with mp.workdps(80):
        parts, gains = [], []
        for roots in SYSTEMS[name]:
            parts.append(np.array([mp.mpf(1)]))
            for root in roots:
                parts[-1] = np.convolve(parts[-1], [1, -mp.exp(mp.mpc(root) * T)])
            gains.append(mp.fprod(mp.expm1(mp.mpc(r) * T) / r if r else T for r in roots))
        num, den = [float(c.real) for c in parts[0] * gains[1] / gains[0]], parts[1]
        expected = [[0.0] * (len(den) - len(num)) + num, [float(c.real) for c in den]]
    assert_close(convert_polynomials(SYSTEMS[name], T, "matched"), expected, 1e-13)


def test_tustin_rejects_pole_mapped_to_infinity():
    with pytest.raises(ValueError, match="singular"):
        cont2discrete(expand_zpk([], [2 / 0.003, *COMPLEX_PAIR * 3]), 0.003, "tustin")


def test_repeated_undamped_poles_do_not_count_as_growing():
    system = expand_zpk([], [1j, -1j] * 3)
    with pytest.warns(UserWarning, match="made a stable system unstable"):
        cont2discrete(system, 1e-3, "euler")


@pytest.mark.parametrize(
    ("system", "route"),
    [
        (([1], [1, 1]), "float64 route"),
        (([], [-1], 1), "multiprecision route"),
        (([[-1]], [[1]], [[1]], [[0]]), "state-space route"),
    ],
)
def test_c2d_logs_route(system, route, caplog):
    with caplog.at_level("DEBUG", "control_s2z"):
        cont2discrete(system, 0.1)
    (record,) = caplog.records
    assert record.levelname == "DEBUG"
    assert record.getMessage().startswith(f"zoh: {route}")
