"""The method `closed_loop`, against a time simulation, scalar minimization and published values."""

import math
import pickle

import control as ct
import numpy as np
import pytest
import scipy.optimize

import control_s2z as s2z
from control_s2z._methods.closed_loop import search
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.loops import (
    COUPLED,
    FEEDTHROUGH,
    IDEAL_PID,
    INVERSE_RESPONSE,
    KATZ,
    LEAD,
    PID,
    RATTAN,
    RESONANT,
    UNSTABLE,
    make_nonminimal_realization,
    s,
    scale_time_constants,
    simulate_loop_error,
    simulate_loops,
)

approx = pytest.approx
DECENTRALIZED = ct.append(ct.ss(2 + s / (s**2 + 1)), ct.ss((s + 0.3) ** 2 / s**2))


def design_closed_loop(K, P, T, **options):
    return s2z.discretize(K, T, "closed_loop", plant=P, **options)


@pytest.fixture
def no_random_starts(monkeypatch):
    """Use only the deterministic initial guesses, which take a third of the time."""
    monkeypatch.setattr(search, "_RANDOM_START_COUNT", 0)


@pytest.mark.usefixtures("no_random_starts")
@pytest.mark.parametrize(
    ("loop", "T", "latency", "duration"),
    [
        (PID, 0.4, 0.1, 40),
        (IDEAL_PID, 0.4, 0, 40),
        (UNSTABLE, 0.04, 0.06, 15),
        (FEEDTHROUGH, 0.2, 0, 15),
        (RESONANT, 0.2, 0.05, 30),
        (COUPLED, 0.2, 0.1, 25),
    ],
)
def test_closed_loop_matches_simulation_and_preserves_marginal_modes(loop, T, latency, duration):
    (K, P), d = loop, design_closed_loop(*loop, T, latency=latency)
    Kd, error = d.ss(), np.ravel(d.parameters)[0]["loop_error"]
    assert error == approx(
        simulate_loop_error(K, P, Kd, duration, latency, substep_count=8), rel=1e-4
    )
    assert error < s2z.compare(K, T, "tustin", plant=P, latency=latency)[0].loop_error
    assert Kd(np.exp(1e-7j * T)) == approx(K(1e-7j), rel=1e-5)
    marginal_poles = np.exp(T * K.poles()[np.abs(K.poles().real) < 1e-9])
    poles = Kd.poles()
    assert np.sort_complex(poles[np.abs(poles) > 1 - 1e-9]) == approx(
        np.sort_complex(marginal_poles)
    )


def test_closed_loop_pi_matches_scalar_minimization():
    (K, P), T = INVERSE_RESPONSE, 1.0
    optimum = scipy.optimize.minimize_scalar(
        lambda gain: simulate_loop_error(K, P, gain + ct.tf(0.25, [1, -1], T), 40, substep_count=4),
        bounds=(0.2, 0.8),
        method="bounded",
        options={"xatol": 1e-3},
    )
    assert design_closed_loop(K, P, T).tf().num[0][0][0] == approx(optimum.x, abs=2e-3)


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_reaches_published_optimum():
    """Rattan's example as the DirectSD toolbox solves it, with ∫(y_d − y)² dt = 6.7103e-7."""
    K, P = RATTAN
    d = design_closed_loop(K, P, 0.04, latency=0.01, load_weight=0, max_gain=math.inf, order=5)
    analog, digital = simulate_loops(K, P, d.ss(), 12, 0.01, substep_count=8)
    squares = (digital - analog)[..., 0, 0] ** 2
    assert (squares @ [1, 4, 1]).sum() * 0.005 / 6 == approx(6.7103e-7, rel=2e-3)


def test_closed_loop_ranks_first_within_gain_limit():
    (K, P), T = KATZ, 0.03
    ranking = s2z.compare(K, T, ["tustin", "matched_triangular", "closed_loop"], plant=P)
    assert ranking.best.label == "closed_loop"
    assert ranking.best.loop_error < 0.665
    assert ranking.best.options["plant"] is P
    assert '"plant": {' in ranking.to_json()
    gain_limit = 2 * abs(K(1j * np.geomspace(np.pi / 4 / T, 1e4, 5000))).max()
    z = np.exp(1j * np.linspace(np.pi / 4, np.pi, 999))
    assert abs(ranking.best.system(z)).max() <= gain_limit


@pytest.mark.usefixtures("no_random_starts")
def test_loop_error_decreases_with_max_gain_and_order():
    (K, P), T = LEAD, 0.1
    limited, baseline, higher_order = (
        design_closed_loop(K, P, T, **o) for o in ({"max_gain": 1}, {}, {"order": 2})
    )
    assert abs(limited.tf()(-1)) == approx(70, rel=2e-3)
    assert abs(limited.tf()(-1)) <= 70
    errors = [d.parameters["loop_error"] for d in (limited, baseline, higher_order)]
    assert errors[0] > errors[1] > errors[2]
    assert higher_order.ss().nstates == 2


@pytest.mark.usefixtures("no_random_starts")
def test_gain_limit_holds_between_grid_points():
    Kd = design_closed_loop(*KATZ, 0.0104).tf()
    gain_limit = 2 * abs(KATZ[0](1j * np.geomspace(100, 1000, 5000))).max()
    assert 0.99 * gain_limit < abs(Kd(np.exp(1j * np.linspace(0, np.pi, 5000)))).max() <= gain_limit


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_outranks_multistep_methods_of_same_order():
    (K, P), methods = FEEDTHROUGH, ["ngo", "ngo_stabilized", ("closed_loop", {"order": 3})]
    assert s2z.compare(K, 0.1, methods, plant=P).best.label == "closed_loop(order=3)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "other_methods", "options", "order"),
    [
        (PID, ["tustin", "matched", "madwed"], {"latency": 0.03}, 2),
        (PID, ["tustin", "foh"], {"load_weight": 0}, 2),
        (IDEAL_PID, ["backward_diff", "al_alaoui"], {}, 2),
        (RESONANT, ["zoh", "foh", "matched"], {}, 2),
        (FEEDTHROUGH, ["adams_bashforth", "causal_foh"], {"latency": 0.04}, 3),
        (COUPLED, ["zoh", "tustin", "backward_diff"], {}, 3),
        ((DECENTRALIZED, COUPLED[1]), ["foh", "matched"], {}, 4),
        ((DECENTRALIZED, COUPLED[1]), ["zoh", "matched"], {"load_weight": 0}, 4),
    ],
)
def test_closed_loop_without_iterations_is_no_worse_than_other_methods(
    loop, other_methods, options, order, monkeypatch, no_random_starts
):
    monkeypatch.setattr(search._MultistartSearch, "_generate_initial_guesses", lambda *_: [])
    monkeypatch.setattr(search.LocalSearch, "advance", lambda *_: None)
    methods = [*other_methods, ("closed_loop", {"order": order})]
    ranking = s2z.compare(loop[0], 0.1, methods, plant=loop[1], **options)
    (closed_loop_row,) = (row for row in ranking if row.method == "closed_loop")
    assert closed_loop_row.loop_error <= ranking.best.loop_error * (1 + 1e-9) < math.inf
    assert closed_loop_row.order == order


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_rejects_candidate_above_gain_limit():
    K, P = (2.7 * s + 2.4) / (s + 2.1), (1 - s / 2.15) / (s**2 + 1.64 * s + 0.47)
    ranking = s2z.compare(K, 0.775, ["euler", "closed_loop"], plant=P, load_weight=1)
    assert [row.method for row in ranking] == ["euler", "closed_loop"]
    assert abs(ranking[0].system(-1)) > 2 * 2.7 >= abs(ranking[1].system(-1))


@pytest.mark.usefixtures("no_random_starts")
def test_order_reduction_preserves_integrator():
    K, P = INVERSE_RESPONSE
    assert design_closed_loop(K * 20 / (s + 20), P, 0.2, order=1).zpk()[1].tolist() == [1]


@pytest.mark.usefixtures("no_random_starts")
def test_zero_load_weight_preserves_only_reference_final_value():
    K, P = LEAD
    assert design_closed_loop(K, P, 0.1, load_weight=0).tf().dcgain() != approx(14, rel=0.01)
    assert design_closed_loop(K, 1 / (s + 1) ** 2, 0.1, load_weight=0).tf().dcgain() == approx(14)
    zeros, poles, gain = design_closed_loop(*INVERSE_RESPONSE, 0.5, load_weight=0).zpk()
    assert poles.tolist() == [1]
    assert gain * (1 - zeros[0]) != approx(0.125, rel=0.01)


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_stabilizes_slow_loop_with_sensitivity_warning():
    (K, P), T = RATTAN, 0.42
    assert not s2z.compare(K, T, "tustin", plant=P)[0].loop_stable
    with pytest.warns(s2z.ApproximationWarning, match="sensitivity peak"):
        Kd = K.sample(T, "closed_loop", plant=P)
    assert np.abs(ct.feedback(Kd * P.sample(T)).poles()).max() < 1


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_is_invariant_to_units_and_realization():
    baseline = design_closed_loop(*PID, 0.4).tf()(1j)
    for factor in (1e-6, 3600):
        K, P = (scale_time_constants(G, factor) for G in PID)
        assert design_closed_loop(K * 1e-9, P * 1e9, 0.4 * factor).tf()(1j) == approx(
            baseline * 1e-9, rel=1e-3
        )
    plant = make_nonminimal_realization(PID[1], 0)
    assert design_closed_loop(PID[0], plant, 0.4).tf()(1j) == approx(baseline, rel=1e-3)


@pytest.mark.usefixtures("no_random_starts")
@pytest.mark.parametrize("seed", range(3))
def test_closed_loop_finds_integrators_in_any_basis(seed):
    K, P = 10 * (s + 0.2) ** 2 / (s**2 * (s + 5)), 1 / (s + 1)
    transformed = ct.similarity_transform(ct.ss(K), np.random.default_rng(seed).normal(size=(3, 3)))
    assert design_closed_loop(transformed, P, 0.2).ss()(1j) == approx(
        design_closed_loop(K, P, 0.2).ss()(1j), rel=1e-3
    )


@pytest.mark.usefixtures("no_random_starts")
def test_closed_loop_allows_lightly_damped_resonance():
    K, P = 4 + 6 * s / (s**2 + 4e-4 * s + 4), 1 / (s + 1)
    assert s2z.compare(K, 1e-5, ["tustin", "closed_loop"], plant=P).best.method == "closed_loop"


def test_closed_loop_agrees_across_entry_points():
    (K, P), T = UNSTABLE, 0.1
    d, parts = design_closed_loop(K, P, T), ([4, 2], [1, 0])
    num = d.tf().num[0][0]
    assert K.sample(T, "closed_loop", plant=P).num[0][0].tolist() == num.tolist()
    assert ct.tf(ct.ss(K).sample(T, "closed_loop", plant=ct.ss(P))).num[0][0] == approx(num)
    assert cont2discrete(parts, T, "closed_loop", plant=([], [1], 1))[0][0] == approx(num)
    assert cont2discrete_batch(parts, [T], "closed_loop", plant=P)[0][0] == approx(num)
    assert s2z.sos(K, T, "closed_loop", plant=([1], [1, -1]))[0, :2] == approx(num)
    assert s2z.solved_parameters(K, T, "closed_loop", plant=P) == d.parameters
    assert pickle.loads(pickle.dumps(d)).tf().num[0][0].tolist() == num.tolist()
    assert s2z.methods()["closed_loop"].traits(plant=P).stability == "always"


@pytest.mark.parametrize(
    ("K", "options", "message"),
    [
        (0.5 + 1 / s, {}, "analog loop is unstable"),
        (4 + 2 / s, {"latency": 2}, "no stabilizing controller"),
        (4 + 2 / s, {"order": 0}, "order must be at least 1"),
        (4 + 2 / s, {"order": 31}, "order must lie in"),
        (4 + 2 / s, {"latency": 100}, "past the limit"),
        (4 + 2 / s, {"max_gain": 0}, "max_gain must be positive"),
        (4 + 2 / s, {"delay": 0.1}, "as latency"),
        (4 + 2 / s, {"plant": None}, "needs the option 'plant'"),
        (4 + s / (s**2 + 1600), {"plant": 1 / (s / 100 + 1)}, "cannot be kept"),
        (
            ct.tf([[[1], [1]]], [[[1, 1], [1, 2]]]),
            {"plant": ([[1], [2]], [1, 3])},
            "as state space only",
        ),
    ],
)
def test_closed_loop_rejects_invalid_arguments(K, options, message):
    with pytest.raises(ValueError, match=message):
        s2z.c2d(K, 0.1, "closed_loop", **{"plant": 1 / (s - 1)} | options)
