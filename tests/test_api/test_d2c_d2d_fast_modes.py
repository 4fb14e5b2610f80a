"""d2c and d2d with modes that settle within a period, and poles near the negative real axis."""

from contextlib import nullcontext

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import control_s2z as s2z
from control_s2z._linalg import resampling


def build_motor(rate):
    return ct.ss([[-rate, -100], [200, 0]], [[2000], [0]], [[0, 1]], 0)


def compute_step_response(system, count=4):
    return scipy.signal.dstep((*ct.ssdata(system), system.dt), n=count)[1][0].ravel()


@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("rate", [2000, 3400, 3600, 4000, 1e4, 1e6])
def test_d2d_distinguishes_fast_mode_from_dead_time(rate, method):
    def sample_motor(T):
        return ct.ss(*scipy.signal.cont2discrete(ct.ssdata(build_motor(rate)), T, method))

    result = s2z.d2d(sample_motor(0.01), 0.0025, method)
    assert result.nstates == 2
    assert compute_step_response(result) == pytest.approx(
        compute_step_response(sample_motor(0.0025)), rel=1e-4
    )


def test_d2d_fast_mode_with_dead_time():
    result = s2z.d2d(s2z.c2d(build_motor(4000), 0.01, delay=0.02), 0.0025)
    assert compute_step_response(result, 12) == pytest.approx(
        [0] * 9 + [0.22397, 0.46994, 0.71285], abs=1e-5
    )


def test_d2d_warns_of_unresolved_fast_mode():
    with pytest.warns(s2z.ApproximationWarning, match="settles within one period"):
        s2z.d2d(s2z.c2d(build_motor(4000), 0.01), 1e-4)


def test_d2d_zoh_detects_dead_time_in_dense_basis():
    delayed = s2z.c2d(ct.ss(-1, 1, 1, 0), 0.1, delay=0.1)
    transformed = ct.similarity_transform(delayed, np.array([[1.0, 2], [-1, 1]]))
    assert compute_step_response(s2z.d2d(transformed, 0.05)) == pytest.approx(
        [0, 0, 0, -np.expm1(-0.05)], abs=1e-9
    )


def test_d2d_negative_pole_appends_states():
    A, B = np.array([[-0.6, 0.1], [0, 0.9]]), np.array([[1], [0.5]])
    with pytest.warns(s2z.ApproximationWarning, match="raises the order"):
        Ad, Bd, _ = s2z.d2d((A, B, 0.1), 0.05)
    np.testing.assert_allclose(Ad @ Ad, scipy.linalg.block_diag(A, -0.6), atol=1e-12)
    np.testing.assert_allclose(Ad @ Bd + Bd, np.vstack([B, 0]), atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("angle_offset", [1e-5, 1e-4, 1e-3, 0.1])
def test_d2c_poles_near_negative_real_axis(angle_offset):
    pole = 0.5 * np.exp(1j * (np.pi - angle_offset))
    den = np.poly([pole, pole.conjugate()]).real
    result = s2z.d2c(ct.ss(*scipy.signal.tf2ss([1, 0.3], den), 1))
    # Under the hold, r/(z − p) comes from r·q/((p − 1)(s − q)), where q = ln p.
    poles = np.array([pole, pole.conjugate()])
    residues = (poles + 0.3) / (poles - poles[::-1])
    expected = (residues * np.log(poles) / (poles - 1) / (1j - np.log(poles))).sum()
    assert result(1j) == pytest.approx(expected, rel=1e-5)


def build_lag_chain(*rates):
    """Return first-order lags in series, the first at the input."""
    A = np.diag(rates[1:], -1) - np.diag(rates)
    return ct.ss(A, rates[0] * np.eye(len(A), 1), np.eye(len(A))[-1:], 0)


def sample_with_scipy(system, T, method="zoh"):
    return ct.ss(*scipy.signal.cont2discrete(ct.ssdata(ct.ss(system)), T, method))


def sample_with_exact_poles(system, T, method):
    """From version 1.18, scipy's exponential has rounding noise on and above the diagonal too."""
    A, B, C, D = ct.ssdata(sample_with_scipy(system, T, method))
    return ct.ss(np.tril(A, -1) + np.diag(np.exp(system.A.diagonal() * T)), B, C, D, T)


RATES = [(1e4, 20, 2e4), (4e3, 20, 4e3), (6e4, 20, 3.5e3), (1e4, 20, 2e4, 5, 3e4), (2e4, 4e3, 3e4)]


@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("rates", RATES)
def test_d2c_and_d2d_fast_modes_with_rounding_noise(rates, method):
    G = build_lag_chain(*rates)
    sampled = sample_with_scipy(G, 0.01, method)
    assert s2z.d2c(sampled, method).dcgain() == pytest.approx(1, rel=1e-9)
    actual, expected = s2z.d2d(sampled, 0.0025, method), sample_with_scipy(G, 0.0025, method)
    # A mode that decays below ε in one period is below ε^(1/4) after a quarter of it.
    assert compute_step_response(actual, 12) == pytest.approx(
        compute_step_response(expected, 12), abs=np.finfo(float).eps ** 0.25
    )


@pytest.mark.parametrize("sample", [sample_with_exact_poles, s2z.c2d])
@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("rates", RATES)
def test_d2c_and_d2d_slow_mode_between_fast_modes(rates, method, sample):
    G = build_lag_chain(*rates)
    sampled = sample(G, 0.01, method)
    recovered = s2z.d2c(sampled, method)
    assert recovered.dcgain() == pytest.approx(1, rel=1e-9)
    np.testing.assert_allclose(recovered.A, G.A, atol=1e-9 * max(rates))
    actual, expected = s2z.d2d(sampled, 0.0025, method), sample_with_scipy(G, 0.0025, method)
    assert compute_step_response(actual, 12) == pytest.approx(
        compute_step_response(expected, 12), abs=1e-9
    )


def test_d2c_discards_inaccurate_logarithm(monkeypatch):
    monkeypatch.setattr(resampling, "_find_coupled_fast_states", lambda A: np.zeros(len(A), bool))
    sampled = sample_with_scipy(build_lag_chain(1e4, 20, 2e4), 0.01)
    assert s2z.d2c(sampled).dcgain() == pytest.approx(1, rel=1e-6)


s = ct.tf("s")
TIMES = 0.0025 * np.arange(12)


def simulate_step(system):
    return ct.forced_response(system, U=np.ones(len(TIMES))).outputs


def compute_lag_step_response(rates, times):
    """Return the step response of lags with distinct rates, by partial fractions."""
    weights = [np.prod([b / (b - a) for b in rates if b != a]) for a in rates]
    return 1 - np.exp(-np.outer(np.maximum(times, 0), rates)) @ weights


@pytest.mark.parametrize("output", ["ss", "tf"])
@pytest.mark.parametrize(
    ("delay", "pass_delay"), [(0, False), (0.02, False), (0.02, True), (0.013, True)]
)
@pytest.mark.parametrize(
    "rates",
    [(20, 1e5), (1e5, 20), (4500, 20, 9000), (2.6e4, 20, 3.46e4), (2e4, 20, 1e5), (1e5, 2e5, 20)],
)
def test_d2d_fast_lags_for_each_form_and_delay(rates, delay, pass_delay, output):
    sampled = s2z.c2d(build_lag_chain(*rates), 0.01, delay=delay, output=output)
    actual = s2z.d2d(sampled, 0.0025, **{"delay": delay} if pass_delay else {})
    # A rate taken as 40/T leaves e^−8 of the mode at T/5, and its amplitude is below 0.01.
    assert simulate_step(actual) == pytest.approx(
        compute_lag_step_response(rates, TIMES - delay), abs=4e-6
    )


@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_d2d_fast_lag_with_integrator(method):
    G = 1 / (s * (s / 20 + 1) * (s / 4500 + 1))
    actual = s2z.d2d(s2z.c2d(G, 0.01, method), 0.0025, method)
    assert simulate_step(actual) == pytest.approx(
        simulate_step(sample_with_scipy(G, 0.0025, method)), abs=1e-9
    )


def test_d2d_fast_derivative_filter_warns_without_delay_option():
    sampled = s2z.c2d(2 + 10 / s + 0.01 * s / (s / 4500 + 1), 0.01)
    expected = 2 + 10 * TIMES + 45 * np.exp(-4500 * TIMES)
    with pytest.warns(s2z.ApproximationWarning, match="interpreted as a mode that settles"):
        actual = s2z.d2d(sampled, 0.0025)
    for result in (actual, s2z.d2d(sampled, 0.0025, delay=0)):
        assert simulate_step(result) == pytest.approx(expected, abs=45 * np.exp(-10))


def test_d2d_delay_option_selects_interpretation_of_origin_pole():
    sampled = ct.tf([2, -1.9], [1, -1, 0], 0.01)
    delayed = (2 + 10 * (TIMES - 0.01)) * (TIMES >= 0.01)
    with pytest.warns(s2z.ApproximationWarning, match="interpreted as dead time"):
        assert simulate_step(s2z.d2d(sampled, 0.0025)) == pytest.approx(delayed)
    assert simulate_step(s2z.d2d(sampled, 0.0025, delay=0.01)) == pytest.approx(delayed)
    lagging = 1.9 * -np.expm1(-4000 * TIMES) + 10 * TIMES
    assert simulate_step(s2z.d2d(sampled, 0.0025, delay=0)) == pytest.approx(lagging)


@pytest.mark.parametrize("delay_option", ["delay", "output_delay"])
@pytest.mark.parametrize("output", ["ss", "tf"])
@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("G", [20 / (s + 20), (s + 5) / (s + 30), 1 / s, ct.tf(3, 1)])
def test_d2d_preserves_unit_delay(G, method, output, delay_option):
    sampled = s2z.c2d(ct.ss(G), 0.01, method, output=output, **{delay_option: 0.01})
    expected = np.pad(simulate_step(sample_with_scipy(G, 0.0025, method)), (4, 0))[:-4]
    G = ct.ss(G)
    stores_input = output == "ss" and delay_option == "delay" and G.nstates
    is_ambiguous = method == "zoh" and G.D.any() and not stores_input
    with pytest.warns(s2z.ApproximationWarning, match="delay=") if is_ambiguous else nullcontext():
        result = s2z.d2d(sampled, 0.0025, method)
    assert simulate_step(result) == pytest.approx(expected, abs=1e-10)


def test_d2d_foh_detects_dead_time_in_dense_basis():
    delayed = s2z.c2d(build_lag_chain(20), 0.01, "foh", delay=0.01)
    transformed = ct.similarity_transform(delayed, np.array([[1.0, 2], [-1, 1]]))
    undelayed = simulate_step(sample_with_scipy(build_lag_chain(20), 0.0025, "foh"))
    expected = np.pad(undelayed, (4, 0))[:-4]
    assert simulate_step(s2z.d2d(transformed, 0.0025, "foh")) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("delay", [0.013, 0.0125])
def test_d2d_preserves_states_with_fast_mode_and_fractional_delay(delay):
    S = build_motor(3800)
    sampled = s2z.c2d(S, 0.01, delay=delay)
    actual = ct.forced_response(s2z.d2d(sampled, 0.0025, delay=delay), U=np.ones(len(TIMES)))
    expected = np.transpose(
        [
            np.linalg.solve(S.A, (scipy.linalg.expm(S.A * t) - np.eye(2)) @ S.B[:, 0])
            for t in np.maximum(TIMES - delay, 0)
        ]
    )
    # At T/5 the current, of amplitude 0.53, has e^−7.6 left, and e^−8 in the result.
    assert actual.states[:2] == pytest.approx(expected, abs=1e-4)
    assert actual.outputs == pytest.approx(expected[1], abs=1e-5)


def test_d2d_warns_of_sample_just_after_dead_time():
    with pytest.warns(s2z.ApproximationWarning, match="settles within one period"):
        s2z.d2d(s2z.c2d(build_motor(3800), 0.01, delay=0.0124), 0.0025, delay=0.0124)


def test_d2c_fast_mode_error_suggests_d2d():
    sampled = s2z.c2d(1 / (s * (s / 4000 + 1)), 0.01, delay=0.018)
    with pytest.raises(ValueError, match=r"besides its dead time.*use d2d"):
        s2z.d2c(sampled, delay=0.018)


def test_d2d_rejects_underestimated_delay():
    sampled = s2z.c2d(20 / (s + 20), 0.01, delay=0.023)
    for delay in (0.01, 0.013):
        with pytest.raises(ValueError, match="3 samples of dead time"):
            s2z.d2d(sampled, 0.0025, delay=delay)


@pytest.mark.parametrize("options", [{}, {"delay": 0.1}])
@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[0, 0], [0.1, 0.9]], [[1], [0]]),
        ([[0.9, 0.1], [0, 0]], [[0], [1]]),
        ([[0, 0], [0.1, 0.9]], [[-3], [0]]),
    ],
)
def test_d2d_ab_pair_with_stored_input_preserves_state_order(A, B, options):
    Ad, Bd, _ = s2z.d2d((A, B, 0.1), 0.05, **options)
    expected, actual = np.zeros(2), np.zeros(len(Ad))
    for u in (1.0, -2.0, 0.5, 3.0):
        expected = np.dot(A, expected) + np.ravel(B) * u
        for _ in range(2):
            actual = Ad @ actual + Bd[:, 0] * u
        assert actual[:2] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("A", "B", "period"),
    [
        ([[0, 0], [0.1, 0.9]], [[1], [0]], 0.07),
        ([[0, 0.1], [0, 0.9]], [[1], [0.5]], 0.05),
        ([[0.9, 0], [0.1, 0]], [[1], [0]], 0.05),
        ([[0.81, 0], [0, 0]], [[1], [1]], 0.05),
    ],
)
def test_d2d_rejects_ab_pair_if_state_order_is_lost(A, B, period):
    with pytest.raises(ValueError, match="states are not kept"):
        s2z.d2d((A, B, 0.1), period)


def test_d2d_rejects_ab_pair_of_pure_delays():
    with pytest.raises(ValueError, match="must have an input and an output"):
        s2z.d2d((np.zeros((2, 2)), np.eye(2), 0.1), 0.05)
