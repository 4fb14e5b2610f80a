"""`compare` with a plant, against a time simulation and python-control's margins."""

import csv
import io
import json
import math
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.loops import (
    COUPLED,
    FEEDTHROUGH,
    IDEAL_PID,
    INVERSE_RESPONSE,
    KATZ,
    LEAD,
    PID,
    RESONANT,
    UNSTABLE,
    make_nonminimal_realization,
    s,
    scale_time_constants,
    simulate_loop_error,
    simulate_loops,
)
from tests.helpers.reference import sample_with_control

approx = pytest.approx


def compute_tustin_row(K, P, T, **loop):
    return s2z.compare(K, T, "tustin", plant=P, **loop)[0]


@pytest.mark.parametrize(
    ("loop", "T", "latency", "duration"),
    [
        (KATZ, 0.03, 0, 4),
        (LEAD, 0.05, 0.035, 8),
        (LEAD, 0.04, 0.04, 8),
        (PID, 0.2, 0.26, 40),
        (UNSTABLE, 0.1, 0.03, 20),
        (INVERSE_RESPONSE, 0.5, 0, 40),
        (FEEDTHROUGH, 0.1, 0, 15),
        (FEEDTHROUGH, 0.1, 0.04, 15),
        (FEEDTHROUGH, 0.1, 0.1, 15),
        (RESONANT, 0.1, 0, 20),
        (COUPLED, 0.1, 0.13, 25),
    ],
)
def test_loop_error_and_overshoot_match_simulation(loop, T, latency, duration):
    row = compute_tustin_row(*loop, T, latency=latency, load_weight=0.3)
    expected = simulate_loop_error(*loop, row.system, duration, latency, 0.3, substep_count=10)
    assert row.loop_error == approx(expected, rel=1e-4)
    digital = simulate_loops(*loop, row.system, duration, latency, substep_count=10)[1]
    diagonal = np.einsum("tpii->tpi", digital[..., : digital.shape[2]])
    assert row.overshoot == approx(100 * (diagonal / diagonal[-1, -1]).max() - 100, abs=0.05)


def test_loop_error_of_ideal_pid_matches_simulation():
    row = s2z.compare(IDEAL_PID[0], 0.2, "backward_diff", plant=IDEAL_PID[1])[0]
    assert row.loop_error == approx(
        simulate_loop_error(*IDEAL_PID, row.system, 40, substep_count=5), rel=1e-5
    )


@pytest.mark.parametrize("T", [1e-3, 1e-6, 1e-9])
def test_loop_error_is_accurate_at_fast_sampling(T):
    """A hold lags by T/2, so under a gain on an integrator both E tend to T²/8."""
    assert compute_tustin_row(ct.tf(1, 1), 1 / s, T, load_weight=0).loop_error == approx(
        T / math.sqrt(8), rel=max(T, 1e-5)
    )


@pytest.mark.parametrize("factor", [1e-6, 3600])
def test_metrics_are_invariant_to_time_unit(factor):
    baseline = compute_tustin_row(*PID, 0.3, latency=0.1)
    K, P = (scale_time_constants(G, factor) for G in PID)
    row = compute_tustin_row(K * 1e9, P / 1e9, 0.3 * factor, latency=0.1 * factor)
    for name in ("loop_error", "gain_margin", "phase_margin", "sensitivity_peak", "overshoot"):
        assert getattr(row, name) == approx(getattr(baseline, name), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loop", [LEAD, PID, COUPLED])
def test_loop_error_is_invariant_to_realization(loop, seed):
    row = compute_tustin_row(*(make_nonminimal_realization(G, seed) for G in loop), 0.1)
    assert row.loop_error == approx(compute_tustin_row(*loop, 0.1).loop_error, rel=1e-7)


def test_compare_merges_duplicate_integrators_of_transfer_matrix():
    gains, P = np.array([[2, -0.5], [0.3, 1.5]]), COUPLED[1]
    matrix = ct.tf([[[g, g] for g in row] for row in gains], [[[1, 0]] * 2] * 2)
    minimal = ct.ss(np.zeros((2, 2)), np.eye(2), gains, gains)
    assert compute_tustin_row(matrix, P, 0.1).loop_error == approx(
        compute_tustin_row(minimal, P, 0.1).loop_error
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("loop", [LEAD, PID, UNSTABLE, INVERSE_RESPONSE])
def test_margins_match_python_control(loop):
    (K, P), T = loop, 0.1
    ranking = s2z.compare(K, T, "tustin", plant=P)
    omega = np.geomspace(1e-2, math.pi / T, 1500)
    digital = ct.frd(ranking[0].system * sample_with_control(P, T), omega, smooth=True)
    for actual, L in ((ranking.analog, K * P), (ranking[0], digital)):
        gain, phase = ct.margin(L)[:2]
        assert actual.gain_margin == approx(gain, rel=1e-4)
        assert actual.phase_margin == approx(phase, rel=1e-4)
        assert actual.sensitivity_peak == approx(max(1, *1 / abs(1 + L(1j * omega))), rel=1e-3)


def test_gain_margin_is_found_at_nyquist_frequency():
    """L = T/(z − 1) is −T/2 at z = −1."""
    assert compute_tustin_row(ct.tf(1, 1), 1 / s, 0.5).gain_margin == approx(4)


def test_mimo_gain_margin_matches_single_input_stability_limit():
    (K, P), T = COUPLED, 0.2
    row = compute_tustin_row(K, P, T)

    def compute_pole_radius(factor):
        scalings = np.diag([factor, 1]), np.diag([1, factor])
        closed_loops = (
            ct.feedback(sample_with_control(P, T) * g * row.system, np.eye(2)) for g in scalings
        )
        return max(np.abs(loop.poles()).max() for loop in closed_loops)

    assert compute_pole_radius(0.999 * row.gain_margin) < 1
    assert compute_pole_radius(1.001 * row.gain_margin) > 1


@pytest.fixture(scope="module")
def katz_ranking():
    methods = ["zoh", "gbt", "tustin", "euler", "al_alaoui", ("gbt", {"alpha": 0.51})]
    return s2z.compare(KATZ[0], 0.03, methods, plant=KATZ[1])


def test_compare_ranks_unstable_loops_last(katz_ranking):
    assert [row.loop_stable for row in katz_ranking] == [True, True, False, False, False, None]
    assert katz_ranking.best is katz_ranking["tustin"]
    assert (katz_ranking["zoh"].loop_error, katz_ranking["zoh"].phase_margin) == (math.inf, None)
    assert (katz_ranking.analog.overshoot, katz_ranking.best.overshoot) == approx((42, 130), abs=1)
    assert s2z.compare(KATZ[0], 0.03, "zoh", plant=KATZ[1]).best is None


def test_loop_error_is_infinite_with_steady_state_offset():
    K, P = 4 / (s + 4), 1 / (s * (s + 1))
    ranking = s2z.compare(K, 0.05, ["impulse", "zoh"], plant=P)
    assert (ranking[1].method, ranking[1].loop_error) == ("impulse", math.inf)
    assert ranking[1].loop_stable
    assert "offset" in str(ranking)
    assert s2z.compare(K, 0.05, "impulse", plant=P, load_weight=0)[0].loop_error < 1


def test_compare_with_plant_skips_open_loop_accuracy_warnings():
    ranking = s2z.compare(COUPLED[0], 0.1, "closed_loop", plant=COUPLED[1])
    assert (ranking.best.far_off, ranking.best.warnings) == (False, ())


def test_ranking_exports_loop_metrics(katz_ranking):
    assert "analog loop" in str(katz_ranking)
    assert "analog loop" in katz_ranking._repr_html_()
    data = json.loads(katz_ranking.to_json())
    assert data["analog"]["overshoot"] == katz_ranking.analog.overshoot
    assert data["rows"][0]["loop_error"] == katz_ranking[0].loop_error
    first = next(csv.DictReader(io.StringIO(katz_ranking.to_csv())))
    assert float(first["phase_margin"]) == katz_ranking[0].phase_margin
    assert "loop_error" not in s2z.compare(KATZ[0], 0.03, "zoh").to_csv()
    assert str(pickle.loads(pickle.dumps(katz_ranking))) == str(katz_ranking)


def test_plot_matches_intersample_simulation():
    (K, P), T = LEAD, 0.1
    ranking = s2z.compare(K, T, "tustin", plant=P, latency=0.03)
    figure = ranking.plot()
    reference, load, control, _ = figure.axes
    times = (np.arange(200) + 0.5) * T / 10
    for ax, step in ((reference, 0), (load, 1)):
        curves = simulate_loops(K, P, ranking[0].system, 2, 0.03, substep_count=10)
        for line, expected in zip(ax.lines, curves, strict=True):
            assert np.interp(times, *line.get_data()) == approx(expected[:, 1, 0, step], abs=1e-3)
    control_samples = np.interp([0.02, 0.04, 0.12], *control.lines[1].get_data())
    assert control_samples == approx([0, *[ranking[0].system.num[0][0][0]] * 2])
    plt.close(figure)
    with pytest.raises(ValueError, match="give compare a plant"):
        s2z.compare(K, T, "tustin").plot("load")


def test_plot_truncates_unstable_responses():
    K, P = PID
    figure = s2z.compare(K, 0.4, ["tustin", "euler"], plant=P).plot()
    for ax in figure.axes[:3]:
        analog, tustin, euler = (line.get_xdata()[-1] for line in ax.lines)
        assert tustin >= analog > 2 * euler
        low, high = ax.get_ylim()
        assert not low < ax.lines[2].get_ydata()[-1] < high
    plt.close(figure)


@pytest.mark.parametrize(
    ("K", "loop", "message"),
    [
        (-LEAD[0], {"plant": LEAD[1]}, "analog loop is unstable.* taken as negative"),
        ((s - 1) / (s + 2), {"plant": 1 / ((s - 1) * (s + 1))}, "unstable, .* at 1, .* cancels"),
        (3 * s / (s + 3), {"plant": LEAD[1]}, "unstable, with a pole at 0, .* cancels"),
        (s + 1, {"plant": (s + 2) / (s + 3)}, "loop is improper"),
        (1 / s, {"plant": s + 1}, "plant is improper"),
        (1 / s, {"plant": COUPLED[1]}, r"controller's must be \(2, 2\)"),
        (1 / s, {"plant": ct.tf(1, [1, 1], 0.1)}, "plant must be continuous"),
        (1 / s, {"plant": ([1], [0])}, "plant: the denominator is zero"),
        (1 / s, {"plant": 1 / (s + 1), "latency": -1}, "latency must not be negative"),
        (1 / s, {"plant": 1 / (s + 1), "latency": 1e9}, "past the limit"),
        (1 / s, {"plant": 1 / (s + 1), "load_weight": 2}, "load_weight"),
        (1 / s, {"latency": 0.1}, "give its plant"),
        (ct.tf(1, 1), {"plant": ct.tf(2, 1)}, "no dynamics"),
    ],
)
def test_compare_rejects_invalid_loop(K, loop, message):
    with pytest.raises(ValueError, match=message):
        s2z.compare(K, 0.1, "tustin", **loop)
