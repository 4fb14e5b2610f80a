"""Hidden modes are removed from a stiff loop, and its real slow modes are not."""

import itertools

import control as ct
import numpy as np
import pytest
import scipy.linalg

import control_s2z as s2z
from tests.helpers.reference import sample_with_control

s = ct.tf("s")


SLOW_PLANT = 1 / ((1024 * s + 1) * (256 * s + 1))
PI = 4 + 0.008 / s


def compute_phase_margin(K, P, T):
    """Return the phase margin from python-control's conversions of a minimal, nonstiff loop."""
    z = np.exp(1j * np.geomspace(1e-3, 3, 20001))
    gain = (sample_with_control(K, T, "tustin") * sample_with_control(P, T))(z)
    return np.angle(-gain[np.abs(np.abs(gain) - 1).argmin()], deg=True)


def build_lag_chain(*rates):
    """Return a series of lags |rate|/(s + rate). The rate 0 stands for 1/(1024·s)."""
    return ct.series(*(ct.ss(-rate, abs(rate) or 2.0**-10, 1, 0) for rate in rates))


def add_hidden_modes(G, modes, coupling):
    """Add modes that the first state or the output drives, or that act on the input."""
    n, count = G.nstates, len(modes)
    A = scipy.linalg.block_diag(G.A, modes)
    if coupling == "uncontrollable":
        A[:n, -1] = G.B[:, 0]
    else:
        A[n, :n] = G.C if coupling == "output_driven" else np.eye(1, n)
    return ct.ss(A, np.pad(G.B, ((0, count), (0, 0))), np.pad(G.C, ((0, 0), (0, count))), G.D)


def transform_basis(G, Q):
    inverse = np.linalg.inv(Q)
    return ct.ss(Q @ G.A @ inverse, Q @ G.B, G.C @ inverse, G.D)


def rotate_basis(G, seed):
    return transform_basis(G, np.linalg.qr(np.random.default_rng(seed).normal(size=G.A.shape))[0])


def add_unobservable_integrator(plant):
    A, B, C, D = ct.ssdata(plant)
    return ct.ss(scipy.linalg.block_diag(A, 0), np.vstack([B, 1]), np.pad(C, ((0, 0), (0, 1))), D)


@pytest.mark.parametrize("fast_rate", [1e2, 1e5, 1e7])
def test_compare_removes_hidden_integrator_and_keeps_slow_modes(fast_rate):
    K, slow = 4 + 0.008 / s, 1 / ((1000 * s + 1) * (200 * s + 1))
    plant = add_unobservable_integrator(slow / (s / fast_rate + 1))
    row = s2z.compare(K, 30, "tustin", plant=plant)[0]
    assert row.phase_margin == pytest.approx(compute_phase_margin(K, slow, 30), abs=0.05)


@pytest.mark.parametrize("form", [ct.tf, ct.ss, add_unobservable_integrator])
@pytest.mark.parametrize("fast_rate", [1e3, 1e7, 1e9])
def test_compare_detects_slow_unstable_pole_in_stiff_plant(fast_rate, form):
    plant = (s - 0.01) / ((s - 0.02) * (s + 1) * (s / fast_rate + 1))
    with pytest.raises(ValueError, match=r"unstable, with a pole at 0\.0100"):
        s2z.compare(2 + 2 / s, 0.05, "tustin", plant=form(plant))


def test_compare_keeps_integrator_of_stiff_controller():
    plant, K = 1 / ((1000 * s + 1) * (200 * s + 1)), 4 + 0.008 / s
    baseline = s2z.compare(K, 30, "zoh", plant=plant).analog
    nonminimal = add_unobservable_integrator(plant)
    stiff = s2z.compare(K / (s / 1e6 + 1), 30, "zoh", plant=nonminimal).analog
    assert stiff.phase_margin == pytest.approx(baseline.phase_margin, abs=1e-3)


@pytest.mark.parametrize(("i", "j"), list(itertools.permutations(range(4), 2)))
def test_compare_removes_hidden_integrator_in_sheared_basis(i, j):
    Q = np.eye(4)
    Q[i, j] = 1
    plant = transform_basis(
        add_hidden_modes(build_lag_chain(1024, 2.0**-10, 2.0**-8), [[0]], "unobservable"), Q
    )
    row = s2z.compare(PI, 30, "tustin", plant=plant)[0]
    assert row.phase_margin == pytest.approx(compute_phase_margin(PI, SLOW_PLANT, 30), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["unobservable", "uncontrollable"])
@pytest.mark.parametrize("modes", [[[0]], [[1e-3]], [[0, 2e-3], [-2e-3, 0]]])
@pytest.mark.parametrize("fast_rate", [10, 1e5])
def test_compare_removes_hidden_modes_in_orthogonal_basis(fast_rate, modes, coupling):
    plant = add_hidden_modes(build_lag_chain(fast_rate, 2.0**-10, 2.0**-8), modes, coupling)
    margin = compute_phase_margin(
        PI, SLOW_PLANT / (s / 10 + 1) if fast_rate == 10 else SLOW_PLANT, 30
    )
    for seed in range(3):
        row = s2z.compare(PI, 30, "tustin", plant=rotate_basis(plant, seed))[0]
        assert row.phase_margin == pytest.approx(margin, abs=0.05)


@pytest.mark.parametrize("coupling", ["output_driven", "uncontrollable"])
@pytest.mark.parametrize(
    ("K", "rates", "hidden_pole"),
    [
        (1 + 1e-4 / s, (10, 0, 5e-3), 0),
        (3 + 5e-4 / s, (10, -1e-3, 2e-2), 1e-3),
        ((3e3 * s + 1) / (100 * s + 1), (0.1, 0, 0), 0),
    ],
)
def test_compare_removes_hidden_mode_that_repeats_pole(K, rates, hidden_pole, coupling):
    margin = compute_phase_margin(K, build_lag_chain(*rates), 30)
    for seed in range(3):
        plant = rotate_basis(
            add_hidden_modes(build_lag_chain(*rates), [[hidden_pole]], coupling), seed
        )
        row = s2z.compare(K, 30, "tustin", plant=plant)[0]
        assert row.phase_margin == pytest.approx(margin, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("hidden_pole", [0, 1e-3])
@pytest.mark.parametrize("fast_rate", [1e3, 1e5])
def test_compare_removes_hidden_mode_of_stiff_digital_controller(fast_rate, hidden_pole, seed):
    K = rotate_basis(
        add_hidden_modes(ct.ss(PI) * build_lag_chain(fast_rate), [[hidden_pole]], "unobservable"),
        seed,
    )
    row = s2z.compare(K, 30, "tustin", plant=SLOW_PLANT)[0]
    assert row.phase_margin == pytest.approx(compute_phase_margin(PI, SLOW_PLANT, 30), abs=0.05)


@pytest.mark.parametrize(
    ("slow", "middle", "stiffness_ratio"), [(0.0405, 0.35, 4.7e10), (1e-3, 7e-3, 6e10)]
)
def test_compare_accepts_duplicated_slow_states_in_stiff_plant(slow, middle, stiffness_ratio):
    lag, K, T = ct.ss(-slow / 1000, slow / 1000, 1, 1), 3 + slow / s, 0.02 / slow
    half = 0.5 * build_lag_chain(slow * stiffness_ratio, slow, middle) * lag
    row = s2z.compare(K, T, "tustin", plant=half + half)[0]
    assert row.phase_margin == pytest.approx(
        compute_phase_margin(K, build_lag_chain(slow, middle) * lag, T), abs=0.05
    )


@pytest.mark.parametrize("fast_rate", [1e3, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("rate", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize(
    ("K", "zero", "pole", "other_poles"),
    [(2 + 2 / s, 1, 2, [-1]), (2 + 2 / s, 1, 0, [-1]), (2 + 2 / s, 0, -1, [-1]), (1 / s, 1, 2, [])],
)
def test_compare_keeps_slow_pole_near_zero(K, zero, pole, other_poles, rate, fast_rate):
    """The loop gain is so high that a closed-loop pole lies at the nonnegative zero."""
    plant = [zero * rate], [pole * rate, *other_poles, -fast_rate], fast_rate
    with pytest.raises(ValueError, match="the analog loop is unstable"):
        s2z.compare(K, 0.05, "tustin", plant=plant)


def test_unstable_loop_error_reports_rounding_margin():
    with pytest.raises(ValueError, match="a real part under 1e-06 is within rounding error of 0"):
        s2z.compare(2 + 2 / s, 0.05, "tustin", plant=([1e-8], [2e-8, -1, -1e7], 1e7))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("fast_rate", "offset"), [(10, 1e-8), (1e4, 1e-7), (1e7, 1e-5)])
def test_compare_keeps_nearly_cancelled_unstable_pole_in_orthogonal_basis(fast_rate, offset, seed):
    plant = ct.ss(0.5, 0.5, -offset, 1) * build_lag_chain(1, fast_rate)
    with pytest.raises(ValueError, match=r"unstable, with a pole at 0\.5,"):
        s2z.compare(2 + 2 / s, 0.05, "tustin", plant=rotate_basis(plant, seed))
