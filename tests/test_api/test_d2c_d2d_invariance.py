"""d2c and d2d do not depend on the realization, and d2d reports an ambiguous pole at z = 0."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.physical_models import (
    deterministic_settings,
    equivalent_realizations,
    physical_models,
    rotate_states,
    scale_time,
)
from tests.helpers.reference import evaluate_system

s = ct.tf("s")
T = 0.01
FAST_LEAD = (0.1 * s + 1) / ((0.02 * s + 1) * (1e-5 * s + 1))
FORMS = ["tf", "zpk", "ss", "rotated"]
# scipy's dstep warns of the leading zeros that a delay puts in a numerator.
pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")


def sample_in_form(system, form, method="zoh", **options):
    """Return a tuple that ends in T, as `d2d` takes it."""
    if form != "rotated":
        matrices = ct.ssdata(ct.ss(system))
        return cont2discrete(matrices, T, method, output=form, **options)
    sampled = s2z.c2d(ct.ss(system), T, method, **options)
    rotations = [(k, k + 1, 25) for k in range(sampled.nstates - 1)]
    return *ct.ssdata(rotate_states(sampled, rotations)), T


def compute_step_response(sampled, count):
    return scipy.signal.dstep(sampled, n=count)[1][0].ravel()


@pytest.mark.parametrize("form", FORMS)
def test_d2d_lead_with_fast_lag_requires_delay_option(form):
    sampled = sample_in_form(FAST_LEAD, form)
    with pytest.warns(s2z.ApproximationWarning, match=r"t = 0 and 0\.01\..*delay="):
        s2z.d2d(sampled, T / 4)
    result = compute_step_response(s2z.d2d(sampled, T / 4, delay=0), 4)
    assert result == pytest.approx([0, 4.53, 4.12, 3.75], abs=0.005)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("delay_option", ["delay", "output_delay"])
@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("delay", [0.003, 0.016])
def test_d2d_warns_of_ambiguous_fractional_delay(delay, method, delay_option, form):
    sampled = sample_in_form(20 / (s + 20), form, method, **{delay_option: delay})
    with pytest.warns(s2z.ApproximationWarning, match="delay="):
        s2z.d2d(sampled, T / 4, method)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("period", "options"), [(T / 4, {"delay": 0.016}), (2.5 * T, {})])
def test_d2d_does_not_warn_if_result_is_unambiguous(period, options, form):
    result = s2z.d2d(sample_in_form(20 / (s + 20), form, delay=0.016), period, **options)
    expected = -np.expm1(-20 * np.maximum(period * np.arange(12) - 0.016, 0))
    assert compute_step_response(result, 12) == pytest.approx(expected, abs=1e-9)


@st.composite
def bias_observers(draw):
    """Draw an observer of a position, a speed and a force bias, from the measurement to one."""
    rate = draw(st.sampled_from([2, 10, 30]))
    gains = np.array([[3 * rate], [3 * rate**2], [rate**3]])
    C = np.eye(3)[[draw(st.integers(0, 2))]]
    return ct.ss(np.eye(3, k=1) - gains * np.eye(1, 3), gains, C, 0)


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin"])
@deterministic_settings
@given(physical_models | bias_observers(), st.data())
def test_d2c_and_d2d_are_invariant_to_realization_and_units(method, model, data):
    time_unit, input_unit, output_unit = (
        data.draw(st.sampled_from([1, 1e-6, 1e3, 1e9])) for _ in range(3)
    )
    rate = np.abs(model.poles()).max()
    period, omega = data.draw(st.sampled_from([0.01, 0.3, 2])) / rate, rate * np.array([0.03, 0.7])

    def sample_with_scipy(system, dt):
        """Return the matrices at the period dt. scipy needs balanced states."""
        A, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
        column = scale[:, None]
        balanced = A, system.B / column, system.C * scale, system.D
        A, B, C, D, _ = scipy.signal.cont2discrete(
            balanced, dt, method.replace("tustin", "bilinear")
        )
        return A * column / scale, B * column, C / scale, D

    def assert_same_response(matrices, points, expected):
        actual = evaluate_system(matrices, points) / (input_unit * output_unit)
        assert np.abs(actual - expected).max() <= 1e-7 * np.abs(expected).max()

    realization = scale_time(data.draw(equivalent_realizations(model)), time_unit)
    A, B, C, D = sample_with_scipy(realization, period / time_unit)
    sampled = A, B * input_unit, C * output_unit, D * input_unit * output_unit, period / time_unit
    expected = evaluate_system(ct.ssdata(model), 1j * omega)
    assert_same_response(s2z.d2c(sampled, method), 1j * omega * time_unit, expected)
    z = np.exp(0.4j * omega * period)
    expected = evaluate_system(sample_with_scipy(model, 0.4 * period), z)
    assert_same_response(s2z.d2d(sampled, 0.4 * period / time_unit, method)[:4], z, expected)


@pytest.mark.parametrize(
    ("method", "delays"),
    [
        ("tustin", {"delay": [0.1, 0.2]}),
        ("foh", {"delay": [0.1, 0.2]}),
        ("zoh", {"delay": [0.07, 0.12], "output_delay": [0.03, 0.06, 0.2]}),
    ],
)
def test_d2c_with_delays_accepts_channels_that_are_only_rounding_error(method, delays):
    """The second input drives only the angle, so two of its channels are zero before rotation."""
    A, B = np.array([[0, 1, 0], [0, -1, 5], [0, -2, -10]]), np.array([[0, 1], [0, 0], [4, 0]])
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    motor = ct.ss(Q @ A @ Q.T, Q @ B, Q.T, 0)
    result = s2z.d2c(motor.sample(0.1, method, **delays), method, **delays)
    np.testing.assert_allclose(result.A, motor.A, atol=1e-11)
    np.testing.assert_allclose(result.B, motor.B, atol=1e-11)


@pytest.mark.parametrize(
    "delays", [{"delay": [0.03, 0.2]}, {"output_delay": [0.15, 0.425]}, {"delay": 0.25}]
)
def test_d2c_keeps_the_states_behind_thiran_filters(delays):
    system = ct.ss([[-1, 3], [1, -5]], [[1, 0], [2, 7]], [[1, 4], [0, 1]], [[0, 0.5], [0, 0]])
    options = {"thiran_order": 3, **delays}
    result = s2z.d2c(system.sample(0.1, "tustin", **options), "tustin", **options)
    for name in "ABCD":
        np.testing.assert_allclose(getattr(result, name), getattr(system, name), atol=1e-13)
