"""`analyze_loop`, and `longest_period` with requirements on the margins."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from matplotlib.figure import Figure

import control_s2z as s2z
from tests.helpers.loops import (
    COUPLED,
    DRIVE,
    KATZ,
    PID,
    RESONANT,
    compute_pole_radius,
    make_nonminimal_realization,
    s,
)

FIGURES = "gain_margin", "phase_margin", "sensitivity_peak", "overshoot", "plant_tolerance"
CURRENT_LOOP = 6 + 3000 / s, 1 / (1e-3 * s + 0.5)


def sample_with_scipy(G, T, method):
    return ct.ss(*scipy.signal.cont2discrete(ct.ssdata(ct.ss(G)), T, method))


@pytest.mark.parametrize(
    ("loop", "T"), [(KATZ, 0.01), (PID, 0.1), (DRIVE, 1e-3), (RESONANT, 0.1), (COUPLED, 0.05)]
)
def test_analyze_loop_equals_row_of_compare(loop, T):
    (K, P), options = loop, {"latency": T / 4, "plant_delay": T / 3}
    row = s2z.compare(K, T, "tustin", plant=P, **options).best
    alone = s2z.analyze_loop(row.system, make_nonminimal_realization(P, 1), **options)
    compared = s2z.analyze_loop(s2z.discretize(K, T, "tustin"), P, analog=K, **options)
    assert alone.loop_error is None
    assert compared.loop_error == pytest.approx(row.loop_error, rel=1e-6)
    for result in (alone, compared):
        for name in FIGURES:
            assert getattr(result, name) == pytest.approx(getattr(row, name), rel=1e-4), name


def test_analyze_loop_evaluates_dlqr_design():
    P = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    Pd = sample_with_scipy(P, 0.2, "zoh")
    K = ct.dlqr(Pd.A, Pd.B, np.eye(2), 1)[0]
    loop = s2z.analyze_loop(ct.ss([], [], [], np.hstack([K[:, :1], -K]), 0.2), P)
    open_loop = ct.ss(Pd.A, Pd.B, K, 0, 0.2)
    crossover = scipy.optimize.brentq(lambda x: abs(open_loop(np.exp(1j * x))) - 1, 0.01, 3)
    assert loop.phase_margin == pytest.approx(np.angle(-open_loop(np.exp(1j * crossover)), True))
    assert loop.gain_margin == pytest.approx(-1 / open_loop(-1).real)
    assert loop.step_response().outputs[0, 0, -1] == pytest.approx(1, abs=0.02)


def test_analyze_loop_evaluates_deadbeat_controller():
    loop = s2z.analyze_loop(([10], [1], 0.1), 1 / s)
    response = loop.step_response()
    np.testing.assert_allclose(response.outputs, np.minimum(10 * response.time, 1), atol=1e-12)
    assert (loop.gain_margin, loop.phase_margin, loop.overshoot) == pytest.approx((2, 60, 0))
    assert (np.diff(response.time) > 0).all()


def test_analyze_loop_reports_unstable_loop():
    loop = s2z.analyze_loop(ct.tf(25, 1, 0.1), 1 / s)
    assert loop.loop_stable is False
    assert [getattr(loop, name) for name in FIGURES] == [None] * 5
    assert loop.step_response(duration=0.2).outputs[-1] == pytest.approx(1 - 1.5**2)
    assert str(loop).startswith("unstable loop, T = 0.1 s")
    assert len(loop.plot(ax=Figure().subplots(4)).axes[0].lines) == 1


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (1 / s, {}, "must be discrete"),
        (ct.tf(1, [1, -1], True), {}, "with a period in seconds"),
        (ct.tf([1, 0], 1, 0.1), {}, "not causal"),
        (ct.tf(1, 1, 0.1), {"analog": COUPLED[0]}, "analog has the"),
        (ct.tf(1, 1, 0.1), {"latency_periods": -1}, "latency_periods must not be negative"),
    ],
)
def test_analyze_loop_rejects_invalid_arguments(controller, options, message):
    with pytest.raises(ValueError, match=message):
        s2z.analyze_loop(controller, 1 / s, **options)


def compute_margins(T):
    """Return the current loop's phase margin and sensitivity peak, with a delay of one period."""
    z = np.exp(1j * np.linspace(1e-3, np.pi, 20_000))
    K, P = map(ct.tf, map(sample_with_scipy, CURRENT_LOOP, (T, T), ("bilinear", "zoh")))
    L = K(z) * P(z) / z
    return np.angle(-L[np.abs(np.abs(L) - 1).argmin()], True), 1 / np.abs(1 + L).min()


@pytest.mark.parametrize(
    "limits",
    [{"phase_margin": 45}, {"sensitivity_peak": 2}, {"phase_margin": 45, "sensitivity_peak": 1.5}],
)
def test_longest_period_meets_margin_requirements(limits):
    T = s2z.longest_period(*CURRENT_LOOP, latency_periods=1, **limits)
    for factor, expected in ((0.999, True), (1.01, False)):
        margin, peak = compute_margins(factor * T)
        passes = margin >= limits.get("phase_margin", 0) and peak <= limits.get(
            "sensitivity_peak", 9
        )
        assert passes == expected


def test_latency_periods_scales_with_period():
    K, P = 1.1 * CURRENT_LOOP[0], CURRENT_LOOP[1]
    fixed, scaled = (
        s2z.longest_period(K, P, phase_margin=45, **delay)
        for delay in ({"latency": 50e-6}, {"latency_periods": 1})
    )
    assert fixed == pytest.approx(160e-6, rel=0.02)
    # The plant's modified z-transform, for a delay of less than one period.
    z, (a, b) = (
        np.exp(1j * np.linspace(0.5, 2, 5000)),
        np.exp([-500 * fixed, -500 * (fixed - 50e-6)]),
    )
    L = K(2 / fixed * (z - 1) / (z + 1)) * (1 - b + (b - a) / z) / (0.5 * (z - a))
    assert np.angle(-L[np.abs(np.abs(L) - 1).argmin()], True) == pytest.approx(45, abs=0.3)
    radii = [
        compute_pole_radius(sample_with_scipy(K, T, "bilinear"), P, 1, 1) for T in (fixed, scaled)
    ]
    assert radii[0] > 1 > radii[1]
    actual, expected = (
        s2z.c2d(K, 5e-5, "closed_loop", plant=P, latency=latency, latency_periods=periods)
        for latency, periods in ((1e-5, 1), (6e-5, 0))
    )
    assert actual(1j) == pytest.approx(expected(1j), rel=1e-6)


def test_longest_period_combines_loop_error_with_margin():
    expected = s2z.longest_period(*CURRENT_LOOP)
    assert s2z.longest_period(*CURRENT_LOOP, phase_margin=30) > 2 * expected
    actual = s2z.longest_period(*CURRENT_LOOP, loop_error=0.1, phase_margin=30)
    assert actual == pytest.approx(expected, rel=0.005)


def test_longest_period_names_analog_margin():
    with pytest.raises(ValueError, match=r"even the analog loop's phase margin is 37\.[12]"):
        s2z.longest_period(*KATZ, phase_margin=45)


SERVO = 1 / (s * (0.5 * s + 1) * (0.05 * s + 1))
PID_PATHS = ([1.8, 8], [1, 0]), ([-1.62, -6.16, -8], [0.02, 1, 0])


def join_paths(paths, dt=0):
    return ct.tf([[num for num, _ in paths]], [[den for _, den in paths]], dt)


@pytest.mark.parametrize(
    ("T", "round_values"),
    [
        *((T, lambda x: np.float32(x).astype(float)) for T in (0.02, 0.015, 0.004, 0.001)),
        (0.02, lambda x: np.round(x, 6)),
        (0.015, lambda x: np.array([float(f"{value:g}") for value in x])),
        (0.02, lambda x: np.round(x * 2**15) / 2**15),
    ],
)
def test_analyze_loop_shares_rounded_integrator(T, round_values):
    paths = [[*map(round_values, scipy.signal.bilinear(*path, 1 / T))] for path in PID_PATHS]
    loop = s2z.analyze_loop(join_paths(paths, T), SERVO)
    expected = s2z.analyze_loop(-ct.tf(*paths[1], T), SERVO)
    assert loop.reason is None
    assert loop.phase_margin == pytest.approx(expected.phase_margin)
    forward, feedback = (ct.ss(ct.tf(*path, T)) for path in paths)
    closed = ct.feedback(sample_with_scipy(SERVO, T, "zoh"), feedback, 1) * forward
    samples = ct.step_response(closed, T * np.arange(round(2 / T))).outputs
    assert loop.step_response().outputs.max() == pytest.approx(samples.max(), rel=3e-3)


@pytest.mark.parametrize(
    ("controller", "plant", "message"),
    [
        (
            join_paths([([0.01], [1, -1]), ([-1, 0.99], [1, -0.999])], 0.1),
            1 / s,
            "z = 1 is not moved by feedback: only the controller's reference path",
        ),
        (
            ct.ss([], [], [], [[1, -1, 0]], 0.1),
            ct.ss([[-1, 0], [1, 0]], [[1], [0]], np.eye(2), 0),
            "z = 1 is not moved by feedback: this mode of the plant is not fed back",
        ),
        (ct.tf(0.1, [1, -1], 0.1), s / (s + 1), "a zero of the plant cancels"),
        (ct.tf(25, 1, 0.1), 1 / s, "z = -1.5 of the closed loop"),
    ],
)
def test_analyze_loop_explains_instability(controller, plant, message):
    loop = s2z.analyze_loop(controller, plant)
    assert message in loop.reason
    assert message in repr(loop)


@pytest.mark.parametrize(
    "controller", [np.ones((1, 2)), (np.ones((1, 2)), 0.1), ct.ss([], [], [], [[1, 1]])]
)
def test_analyze_loop_names_form_of_gain_matrix(controller):
    with pytest.raises(
        (TypeError, ValueError), match=r"controller.*ct\.ss\(\[\], \[\], \[\], K, T"
    ):
        s2z.analyze_loop(controller, 1 / s)


def test_longest_period_accepts_regulator_with_margin_requirement():
    # For L = aT/(z − 1), the margin is 90° − θ/2 at the crossover θ, where aT = 2·sin(θ/2).
    T = s2z.longest_period(ct.ss([], [], [], [[0, -2]]), 1 / s, phase_margin=45)
    assert pytest.approx(np.sin(np.pi / 4), rel=0.005) == T


def test_longest_period_points_to_analyze_loop():
    with pytest.raises(ValueError, match=r"analog loop is unstable.*analyze_loop"):
        s2z.longest_period(ct.tf(-1, 1), 1 / s, phase_margin=45)


def test_compare_counts_shared_integrator_once():
    for options in ({}, {"plant": SERVO}):
        assert "of order 2," in repr(s2z.compare(join_paths(PID_PATHS), 0.02, "tustin", **options))


@pytest.mark.parametrize(
    ("analog", "plant_delay"),
    [(ct.tf(-2, 1), 0), (ct.tf(5, 1), 1), (2 * s + 1, 1), (ct.tf(500, 1), 1), (1 - s, 0)],
    ids=["pole", "dead time", "high-frequency gain", "phase lag", "ill-posed"],
)
def test_analyze_loop_reports_unstable_analog_loop(analog, plant_delay):
    Kd, P = ct.tf(1.5, 1, 0.1), 1 / (s + 1)
    loop = s2z.analyze_loop(Kd, P, plant_delay=plant_delay, analog=analog)
    assert loop.loop_stable
    assert (loop.analog_stable, loop.analog, loop.loop_error) == (False, None, None)
    # The sampled plant is (1 − a)/(z − a), and the delay subtracts θ for each period.
    a = np.exp(-0.1)
    angle = np.arccos((1 + a**2 - (1.5 * (1 - a)) ** 2) / (2 * a))
    lag = np.angle(np.exp(1j * angle) - a) + 10 * plant_delay * angle
    assert loop.phase_margin == pytest.approx(180 - np.degrees(lag))
    assert "the analog loop is unstable" in repr(loop)


def test_analyze_loop_reports_two_unstable_loops():
    loop = s2z.analyze_loop(ct.tf(-2, 1, 0.1), 1 / (s + 1), analog=ct.tf(-2, 1))
    assert (loop.loop_stable, loop.analog_stable) == (False, False)


@pytest.mark.parametrize(
    ("gain", "plant"), [(-1, ct.tf(1, 1)), (-1 / 49, ct.tf(49, 1)), (-1, (s + 2) / (s + 1))]
)
def test_analyze_loop_reports_ill_posed_loop(gain, plant):
    loop = s2z.analyze_loop(ct.tf(gain, 1, 0.1), plant)
    assert not loop.loop_stable
    assert "no solution" in loop.reason
