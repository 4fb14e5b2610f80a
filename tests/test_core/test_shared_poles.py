"""Poles that several channels share have one state, and not one for each channel."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.physical_models import build_mass_chain, rotate_states

s = ct.tf("s")
METHODS = ["matched", "matched_modified", "madwed", "g_ewd", "prewarp_each", "alpha_matched"]
POINTS = np.exp(1j * np.array([1e-3, 0.1, 2]))


def assert_channels_match(result, system, T, method, delays=0):
    """Compare with a conversion of each channel alone, which has nothing to merge."""
    delays = np.broadcast_to(delays, system.shape)
    for i, j in np.ndindex(system.shape):
        channel = s2z.c2d(system[i, j], T, method, output="ss", delay=delays[i, j])
        expected = channel(POINTS)
        assert result(POINTS)[i, j] == pytest.approx(expected, abs=1e-10 * abs(expected).max())


def test_shared_unstable_pole_is_stabilizable():
    result = s2z.c2d(ct.ss(1, [[1, 2]], 1, [[0, 0]]), 1e-3, "matched")
    np.testing.assert_allclose(result.A, [[np.exp(1e-3)]], rtol=1e-15)
    assert pytest.approx(np.expm1(1e-3) * np.array([[1, 2]]), rel=1e-12) == result.C @ result.B
    assert np.abs(ct.feedback(result, np.array([[3], [0]])).poles()).max() < 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("T", [1e-2, 1e-4])
def test_integrators_and_stable_poles_are_shared(method, T):
    drive = build_mass_chain([0.3, 0.7], [100], [0.2])
    drive = rotate_states(ct.ss(drive.A, drive.B, np.eye(4), 0), [(0, 1, 25), (1, 2, 35)])
    pid = ct.ss([[0, 0], [0, -50]], [[1, -1], [0, 50]], [[8, 75]], [[1.8, -81]])
    for system in (drive, pid):
        result = system.sample(T, method)
        assert result.nstates == system.nstates
        assert_channels_match(result, system, T, method)


@pytest.mark.parametrize(
    ("rows", "state_count"),
    [
        ([[1 + 1 / s, 2 / s], [3 / s, 6 / s + 1 / (s + 1)]], 2),
        ([[1 + 1 / s, 0], [0, 1 + 1 / s]], 2),
        ([[s / (s**2 + 1e4), 1 / (s**2 + 1e4) / (s + 2.3)]], 3),
        ([[1e-9 / (s - 0.7)], [1e9 / (s - 0.7) / (s + 0.3)]], 2),
    ],
)
def test_transfer_matrix_realization_is_minimal(rows, state_count):
    system = ct.combine_tf(rows)
    result = s2z.discretize(system, 0.01, "tustin").ss()
    assert result.nstates == state_count
    assert_channels_match(result, system, 0.01, "tustin")


def test_delays_do_not_duplicate_shared_states():
    system = ct.ss(1, [[1, 2]], [[1], [3]], 0)
    result = system.sample(0.1, "matched", delay=[0.1, 0.3], output_delay=[0, 0.2])
    assert np.count_nonzero(np.abs(result.poles()) > 1) == 1
    assert_channels_match(result, system, 0.1, "matched", [[0.1, 0.3], [0.3, 0.5]])


def test_unmergeable_unstable_pole_warns():
    system = ct.ss([[1, 0], [0, -3]], [[1, 2], [1, -1]], [[1, 1], [3, -2]], 0)
    with pytest.warns(s2z.StabilityWarning, match="share a pole that is not stable"):
        result = system.sample(0.01, "matched")
    assert np.count_nonzero(np.abs(result.poles()) > 1) == 2
    assert_channels_match(result, system, 0.01, "matched")


def test_d2c_and_d2d_merge_shared_poles():
    system = ct.ss([[1, 0], [0, 0]], [[1, 2], [3, -1]], [[1, 1]], 0)
    sampled = system.sample(0.01, "matched")
    continuous, resampled = s2z.d2c(sampled, "matched"), s2z.d2d(sampled, 0.025, "matched")
    assert continuous.nstates == resampled.nstates == 2
    assert continuous(2j) == pytest.approx(system(2j), rel=1e-9)
    assert_channels_match(resampled, system, 0.025, "matched")


@pytest.mark.parametrize("method", ["auto", "boxer_thaler", "madwed"])
def test_shared_pole_with_different_images_warns(method):
    system = ct.combine_tf([[1 / (s - 1), 2 / (s - 1) / (s + 3)]])
    with pytest.warns(s2z.StabilityWarning, match="share a pole that is not stable"):
        system.sample(0.05, method, output="ss")
    assert s2z.compare(system, 0.05, [method, "zoh"]).recommended.method == "zoh"
