"""A result does not depend on the state basis, on hidden states or on units."""

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import control_s2z as s2z
from tests.helpers.c_harness import compile_runner, compute_signal_error, count_states
from tests.helpers.physical_models import (
    add_hidden_state,
    build_thermal_network,
    deterministic_settings,
    equivalent_realizations,
    physical_models,
    rotate_states,
    scale_time,
)


def evaluate_exactly(system, points):
    with mp.workdps(40):
        A, B, C = (mp.matrix(matrix.tolist()) for matrix in (system.A, system.B, system.C))
        states = (mp.lu_solve(mp.mpc(x) * mp.eye(len(system.A)) - A, B) for x in points)
        return np.array([complex((C * x)[0, 0]) for x in states]) + system.D.item()


@st.composite
def equivalent_pairs(draw):
    """Draw a model, a period, test frequencies, and the same model in another basis and units."""
    model = draw(physical_models)
    time_unit, output_unit = draw(st.sampled_from([1, 1e-3, 60])), draw(st.sampled_from([1, 1e-6]))
    equivalent = scale_time(draw(equivalent_realizations(model)), time_unit)
    equivalent = ct.ss(equivalent.A, equivalent.B, equivalent.C / output_unit, 0)
    rates = np.abs(model.poles())
    min_rate, T = rates[rates > 1e-5 * rates.max()].min(), 0.1 / rates.max()
    frequencies = np.array([min_rate / 7, 0.9 * min_rate, 1.3 * rates.max()])
    return model, T, frequencies, equivalent, T / time_unit, output_unit


@pytest.mark.parametrize("method", ["zoh", "foh", "matched", "madwed", "alpha_matched"])
@deterministic_settings
@given(equivalent_pairs())
def test_c2d_response_is_invariant(method, pair):
    model, T, frequencies, equivalent, equivalent_period, output_unit = pair
    z = np.exp(1j * frequencies * T)
    actual = evaluate_exactly(equivalent.sample(equivalent_period, method), z) * output_unit
    assert actual == pytest.approx(evaluate_exactly(model.sample(T, method), z), rel=1e-6, abs=0)


@deterministic_settings
@given(equivalent_pairs())
def test_tustin_sections_match_model_response(pair):
    model, T, frequencies, equivalent, equivalent_period, output_unit = pair
    z = (2 + 1j * frequencies * T) / (2 - 1j * frequencies * T)
    rows = s2z.sos(equivalent, equivalent_period, "tustin")
    actual = np.prod([np.polyval(row[:3], z) / np.polyval(row[3:], z) for row in rows], axis=0)
    expected = evaluate_exactly(model, 1j * frequencies)
    assert actual * output_unit == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("is_discrete", [False, True])
@settings(deterministic_settings, max_examples=8)
@given(equivalent_pairs())
def test_to_c_matches_zoh_simulation(is_discrete, pair):
    model, T, _, equivalent, equivalent_period, output_unit = pair
    if is_discrete:
        code = s2z.to_c(equivalent.sample(equivalent_period), "f", dtype="float64")
    else:
        code = s2z.discretize(equivalent, equivalent_period).to_c("f", dtype="float64")
    samples = np.random.default_rng(0).normal(0.5, size=500)
    reference = scipy.signal.cont2discrete((model.A, model.B, model.C, model.D), T)
    expected = scipy.signal.dlsim(reference, samples)[1].ravel()
    assert compute_signal_error(compile_runner(code)(samples) * output_unit, expected) < 1e-8


def test_to_c_omits_hidden_mode():
    model = build_thermal_network([10, 50, 1000], [10, 0.5], 0.1)
    equivalent = add_hidden_state(model, -2.02, observable=True)
    equivalent = rotate_states(equivalent, [(0, 1, 25), (1, 2, 35), (2, 3, 60)])
    assert count_states(s2z.discretize(equivalent, 0.003, "tustin").to_c("f", dtype="float64")) == 3


def test_alpha_warped_ignores_hidden_states():
    model = build_thermal_network([10, 50], [2], 0.5)
    equivalent = rotate_states(
        add_hidden_state(model, 0, observable=True), [(0, 1, 25), (1, 2, 35)]
    )
    poles = np.sort(equivalent.sample(1, "alpha_warped").poles().real)
    assert poles == pytest.approx(np.sort(np.exp(model.poles().real)), rel=1e-12)


def test_gbt_integrator_is_exact_for_every_alpha():
    integrator = ct.ss(0, 1, 1, 0)
    assert {integrator.sample(0.1, "gbt", k / 100).A.item() for k in range(101)} == {1}


@pytest.mark.parametrize("method", ["matched", "matched_modified", "prewarp_each"])
@pytest.mark.parametrize(
    ("noise", "numerator"), [([-1.42109e-14], [-100, -1e4]), ([5.68434e-14] * 2, [1e3])]
)
def test_ss2tf_rounding_does_not_change_relative_degree(method, noise, numerator):
    actual, expected = (
        ct.tf(num, [1, 101, 200, 0]).sample(1e-3, method) for num in (noise + numerator, numerator)
    )
    assert actual.num[0][0] == pytest.approx(expected.num[0][0], rel=1e-9, abs=0)


@pytest.mark.parametrize(("order", "band"), [(4, (1500, 2200)), (3, (100, 1500))])
def test_prewarp_each_band_stop_is_independent_of_form(order, band):
    polynomials = scipy.signal.butter(order, band, "bandstop", analog=True)
    for system in (polynomials, scipy.signal.tf2ss(*polynomials)):
        gains = abs(scipy.signal.sosfreqz(s2z.sos(system, 1e-3, "prewarp_each"), 2000)[1])
        assert gains.max() == pytest.approx(1, abs=1e-6)
