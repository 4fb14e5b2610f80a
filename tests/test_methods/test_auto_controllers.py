"""Auto on controllers: within 5% wherever Tustin is within 1%, exact at DC, and in stable loops."""

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._methods import auto
from tests.helpers.controllers import (
    LOOP_BUILDERS,
    build_angle_grid,
    evaluate_discrete_ss,
    evaluate_discrete_zpk,
    is_loop_stable,
    is_tustin_accurate,
    make_controller_matrix,
    make_random_loop,
    s,
)
from tests.helpers.marks import ignore_ringing_warnings

PROPER_LOOP_TYPES = [loop_type for loop_type in LOOP_BUILDERS if loop_type != "ideal PID"]


def assert_accurate(K, T, evaluate_response, delay=0.0, min_angle=1e-13, dc_tolerance=1e-7):
    """`delay` is in samples; a first-order all-pass approximates it up to about 0.9 rad."""
    angles = build_angle_grid(K, T)
    angles = angles[is_tustin_accurate(K, T, angles) & (angles < (0.9 if delay % 1 else np.pi))]
    angles = np.append(min_angle, angles)
    errors = np.abs(
        evaluate_response(angles) / K(1j * angles / T) * np.exp(1j * angles * delay) - 1
    )
    assert errors.max() <= 0.05
    assert errors[0] < dc_tolerance


def assert_auto_accurate(K, T, delay=0.0, **options):
    result = s2z.discretize(K, T, "auto", delay=delay * T, **options)
    assert_accurate(K, T, lambda angles: evaluate_discrete_zpk(result.zpk(), angles), delay)
    return result


@pytest.mark.parametrize(
    ("K", "T"),
    [
        (5 * (s + 1) ** 2 / (s / 100 + 1) ** 2, 0.001),
        (-0.357 * (9 * s**2 + 3.159 * s + 1) / (19 * s + 1), 0.01),
        (10 + 1 / s + 20 * s / (0.001 * s + 1), 0.01),
        (s, 0.1),
        pytest.param(s**3 + s, 0.01, marks=ignore_ringing_warnings),
        ((s**2 + 1) / (s**2 + 2 * s + 1) * (10 * s + 1) / (s / 50 + 1), 0.002),
    ],
)
def test_auto_limits_relative_error_where_gain_is_low(K, T):
    assert np.abs(assert_auto_accurate(K, T).zpk()[1]).max() <= 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loop_type", LOOP_BUILDERS)
def test_auto_preserves_loop_stability(loop_type, seed):
    K, P, T = make_random_loop(loop_type, seed)
    assert is_loop_stable(assert_auto_accurate(K, T).ss(), P)


@pytest.mark.parametrize(("seed", "loop_type"), list(enumerate(LOOP_BUILDERS)))
def test_auto_limits_relative_error_with_delay(seed, loop_type):
    K, _, T = make_random_loop(loop_type, seed + 10)
    assert_auto_accurate(K, T, delay=[0.4, 0.03, 0.005, 2.8, 1][seed % 5])


@pytest.mark.parametrize("band", [(0, 0.02), (0.05, 0.051), (0.1, 1), (0, 3)])
@pytest.mark.parametrize("loop_type", ["double lead", "PID and notch"])
def test_auto_limits_relative_error_in_band_and_preserves_dc_gain(loop_type, band):
    K, _, T = make_random_loop(loop_type, 3)
    zpk = s2z.discretize(K, T, "auto", band=np.array(band) / T).zpk()
    angles = np.geomspace(band[0] or 1e-7, band[1], 2000)
    angles = np.append(1e-13, angles[is_tustin_accurate(K, T, angles)])
    errors = np.abs(evaluate_discrete_zpk(zpk, angles) / K(1j * angles / T) - 1)
    assert errors.max() <= 0.05
    assert errors[0] < 1e-6
    assert np.abs(zpk[1]).max() <= 1


@pytest.mark.parametrize("band", [(0, 20), (800, 1200)])
def test_auto_error_decreases_with_narrow_band(band):
    K, T = 5 * (s + 1) ** 2 / (s / 100 + 1) ** 2, 0.001
    omega = np.linspace(*band, 200)

    def compute_error(**options):
        zpk = s2z.discretize(K, T, "auto", **options).zpk()
        return np.abs(evaluate_discrete_zpk(zpk, omega * T) - K(1j * omega)).max()

    assert compute_error(band=band) < compute_error() / 1.5


def test_auto_preserves_state_space_asymptotes_below_band():
    K, T = ct.append(ct.ss(2 + 10 / s), ct.ss(s / (s + 3))), 0.01
    result = s2z.c2d(K, T, "auto", band=(80, 120))
    ratios = np.diag(result(np.exp(1e-6j * T))) / np.diag(K(1e-6j))
    assert ratios == pytest.approx(1, abs=1e-4)


def test_auto_relaxes_gain_limit_minimally_for_differentiator():
    # (z − 1)/(1 + α(z − 1)) is within 5% up to 0.346 rad for α ≤ 0.64, which has 7.1 at Nyquist.
    assert 2 * np.pi < abs(s2z.c2d(s, 1, "auto")(-1)) < 7.7


@pytest.mark.parametrize("seed", range(6))
def test_auto_limits_relative_error_in_each_state_space_channel(seed):
    loop_types = np.random.default_rng(seed).choice(PROPER_LOOP_TYPES, 4).tolist()
    channels, G, T = make_controller_matrix(loop_types, seed)
    delays = np.array([0.4, 1.0]) * (seed % 2)
    Gd = G.sample(T, "auto", delay=delays * T)
    assert Gd.nstates == G.nstates + 2 * (seed % 2)
    for i, j in np.ndindex(2, 2):

        def evaluate_response(angles, i=i, j=j):
            return evaluate_discrete_ss(Gd, angles)[:, i, j]

        assert_accurate(
            channels[i][j], T, evaluate_response, delays[j], min_angle=1e-9, dc_tolerance=2e-3
        )


def test_auto_limits_relative_error_in_each_transfer_matrix_channel():
    channels, _, T = make_controller_matrix(["PI", "lead", "PID", "lag"], 0)
    Gd = s2z.c2d(ct.combine_tf(channels), T, "auto", output="ss")
    for i, j in np.ndindex(2, 2):
        assert_accurate(
            channels[i][j], T, lambda a, i=i, j=j: evaluate_discrete_ss(Gd, a)[:, i, j], 0, 1e-13
        )


def test_auto_preserves_state_space_integral_gains():
    pid = ct.ss(10 + 1 / s + 20 * s / (0.001 * s + 1))
    Gd = ct.append(pid, 3 * pid).sample(0.01, "auto")
    gains = evaluate_discrete_ss(Gd, np.array([1e-12]))[0] * 1e-10j
    assert gains == pytest.approx(np.diag([1, 3]), abs=1e-6)


@pytest.mark.parametrize("max_order", [None, 6])
def test_auto_adds_no_mode_to_any_channel(max_order):
    G = ct.ss([[1, 1], [0, -1]], [[0, 1], [0, -2]], [[1, 0], [0, 1]], [[0.5, 0], [0, 0]])
    G = ct.append(G, ct.ss(1 / (s + 1)))
    pulses = ct.impulse_response(G.sample(0.05, "auto", max_order=max_order), T=20).outputs
    # Input 0 drives no state, input 1 only the stable mode, and input 2 an uncoupled subsystem.
    assert not pulses[:2, [0, 2], 1:].any()
    assert not pulses[2, :2].any()
    assert np.abs(pulses[..., -1]).max() < 1e-5


@pytest.mark.parametrize(
    ("function", "G"),
    [
        ("design_channel", 1 / (s + 1)),
        ("design_state_space", ct.ss([[-1, 2], [0, -3]], np.eye(2), np.eye(2), 0)),
    ],
)
def test_auto_runs_one_search_for_all_forms(function, G, monkeypatch):
    searches, design = [], getattr(auto, function)
    monkeypatch.setattr(auto, function, lambda *args: searches.append(1) or design(*args))
    result = s2z.discretize(G, 0.1, "auto")
    result.tf(), result.ss(), result.parameters, repr(result)
    assert len(searches) == 1
