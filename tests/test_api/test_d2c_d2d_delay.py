"""Output delays, and dead time in d2c and d2d."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.reference import compute_hold_response, compute_relative_error, evaluate_sos

T = 0.1
S = 1j * np.array([0.3, 2.0, 11.0])
Z = np.exp(S * T)
PLANT = ct.ss(
    [[0, 1, 0], [0, -2, 3], [0, -1, -1]],
    [[0, 1], [1, 0], [0, 2]],
    [[1, 0, 0], [0, 1, 1]],
    [[1, 0], [2, 3]],
    states=["a", "b", "c"],
)
STRICTLY_PROPER_PLANT = ct.ss(PLANT.A, PLANT.B, PLANT.C, 0)
DELAYS = [
    ([0, 0], [0.2, 0]),
    ([0, 0], [0.025, 0.17]),
    ([0.03, 0.1], [0.07, 0.2]),
    ([0.26, 0.01], [0.08, 0.13]),
    ([0.25, 0.3], [0, 0]),
]
ARX = ct.tf([0.756, 0.08442, 0.1733], [1, -0.2474, -0.1489, -0.1318, 0, 0], 1)


def compute_step_response(system, count):
    return ct.forced_response(system, U=np.ones(count)).outputs


@pytest.mark.parametrize("method", ["zoh", "foh", "causal_foh", "impulse", "impulse_corrected"])
@pytest.mark.parametrize("delay", [0.025, 0.1, 0.27])
def test_output_delay_is_exact_for_holds(method, delay):
    zpk = [-3], [-1 + 2j, -1 - 2j, 0], 2.0
    actual = s2z.c2d(scipy.signal.zpk2ss(*zpk), T, method, output_delay=delay)
    expected = compute_hold_response(*zpk, T, method, S.imag, delay)
    assert compute_relative_error(actual(Z), expected) < 1e-12


@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
@pytest.mark.parametrize(("input_delay", "output_delay"), DELAYS)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {}) for name in ("zoh", "foh", "causal_foh", "impulse_corrected", "tustin")),
        *((name, {}) for name in ("bdf", "matched")),
        ("tustin", {"thiran_order": 2}),
    ],
)
def test_channel_delay_is_sum_of_port_delays(method, options, input_delay, output_delay):
    plant = STRICTLY_PROPER_PLANT if "impulse" in method else PLANT
    actual = plant.sample(T, method, delay=input_delay, output_delay=output_delay, **options)
    for i, j in np.ndindex(2, 2):
        channel = s2z.c2d(plant[i, j], T, method, delay=input_delay[j] + output_delay[i], **options)
        assert compute_relative_error(actual(Z)[i, j], channel(Z)) < 1e-11


def test_output_delay_preserves_states_and_appends_delay_states():
    actual, undelayed = PLANT.sample(T, output_delay=[0.25, 0.1]), PLANT.sample(T)
    assert actual.state_labels[:3] == ["a", "b", "c"]
    assert actual.nstates == 3 + 3 + 1
    assert compute_relative_error(actual.A[:3], np.pad(undelayed.A, ((0, 0), (0, 4)))) < 1e-14
    assert compute_relative_error(actual.B[:3], undelayed.B) < 1e-14


@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_initial_state_map_with_output_delay(method):
    lag, options = ct.ss(-1, 1, 1, 0), {"output_delay": 0.13}
    initial_state = s2z.initial_state_map(lag, T, method, **options) @ [3, 1]
    actual = ct.forced_response(s2z.c2d(lag, T, method, **options), U=np.ones(6), X0=initial_state)
    t = np.arange(6) * T - 0.13
    assert actual.outputs == pytest.approx((1 + 2 * np.exp(-t)) * (t > 0), abs=1e-14)


def test_output_delay_in_batch_and_sos():
    num, den, _ = cont2discrete_batch(([1], [1, 1]), [0.1, 0.2], output_delay=0.4)
    assert num[:, [5, 3]].diagonal() == pytest.approx(-np.expm1([-0.1, -0.2]))
    assert den.shape == (2, 6)
    sections = s2z.sos(([1], [1, 1]), T, output_delay=0.25)
    expected = compute_hold_response([], [-1], 1, T, "zoh", S.imag, 0.25)
    assert compute_relative_error(evaluate_sos(sections, Z), expected) < 1e-13


@pytest.mark.parametrize("value", [-1, [0.1] * 3, [[0.1, 0.1]] * 2, np.nan, "1"])
def test_invalid_output_delay_is_rejected(value):
    with pytest.raises((ValueError, TypeError), match="output_delay"):
        s2z.c2d(PLANT, T, output_delay=value)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize("dtypes", [(np.float32,) * 2, (np.float32, float), (float, np.float32)])
def test_float32_rounding_is_not_fractional_delay(dtypes, method):
    result = s2z.c2d(ct.tf(1, [1, 1]), dtypes[0](0.1), method, delay=dtypes[1](0.3))
    assert len(result.den[0][0]) == 5
    assert len(s2z.c2d(ct.tf(1, [1, 1]), 0.1, delay=0.30000001).den[0][0]) == 6


@pytest.mark.parametrize(("input_delay", "output_delay"), DELAYS)
@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_d2c_restores_states_of_delayed_system(method, input_delay, output_delay):
    options = {"delay": input_delay, "output_delay": output_delay}
    sampled = s2z.c2d(PLANT, T, method, **options)
    recovered = s2z.d2c(sampled, method, **options)
    for name in "ABCD":
        assert compute_relative_error(getattr(recovered, name), getattr(PLANT, name)) < 1e-11
    assert recovered.D[0, 1] == 0
    z, expected = np.exp(0.07 * S), s2z.c2d(PLANT, 0.07, method, **options)
    assert compute_relative_error(s2z.d2d(sampled, 0.07, method, **options)(z), expected(z)) < 1e-10


@pytest.mark.filterwarnings("ignore:the delay of")
@pytest.mark.parametrize("delay", [0.3, 0.025, 0.27])
@pytest.mark.parametrize("system", [([1, 3], [1, 2, 5, 0]), ([2, 1], [1, 4]), ([3], [1])])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {}) for name in ("zoh", "foh", "tustin", "backward_diff", "matched")),
        *((name, {}) for name in ("matched_impulse", "matched_modified")),
        ("tustin", {"thiran_order": 2}),
    ],
)
def test_d2c_inverts_c2d_with_delay(method, options, system, delay):
    G, options = ct.tf(*system), {"delay": delay, **options}
    sampled = s2z.c2d(G, T, method, **options)
    recovered = s2z.d2c(sampled, method, **options)
    assert compute_relative_error(recovered.num[0][0], G.num[0][0]) < 1e-9
    assert compute_relative_error(recovered.den[0][0], G.den[0][0]) < 1e-9
    for model in (ct.ss(sampled), s2z.c2d(ct.ss(G), T, method, **options)):
        recovered = s2z.d2c(model, method, **options)
        assert recovered.nstates == len(system[1]) - 1
        assert compute_relative_error(recovered(S), G(S)) < 1e-9


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_d2c_and_d2d_accept_delay_above_order_limit(form):
    sampled = s2z.c2d(form(ct.tf(1, [1, 1])), T, delay=30.05)
    assert compute_relative_error(s2z.d2c(sampled, delay=30.05)(S), 1 / (S + 1)) < 1e-12
    expected = -np.expm1(-np.maximum(np.arange(110) * 0.3 - 30.05, 0))
    assert compute_step_response(s2z.d2d(sampled, 0.3), 110) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("method", ["zoh", "matched"])
def test_d2c_error_reports_unspecified_dead_time(form, method):
    sampled = s2z.c2d(form(ct.tf(1, [1, 1])), T, method, delay=0.3)
    for options in ({}, {"delay": 0.1}):
        with pytest.raises(ValueError, match=r"3 samples of dead time.*delay=0\.3,"):
            s2z.d2c(sampled, method, **options)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_d2c_detects_inconsistent_delay(form):
    with pytest.raises(ValueError, match="non-causal"):
        s2z.d2c(s2z.c2d(form(ct.tf(1, [1, 1])), T, delay=0.1), delay=0.4)
    with pytest.warns(s2z.ApproximationWarning, match="no such system with this delay"):
        s2z.d2c(s2z.c2d(form(ct.tf(1, [1, 1])), T, "foh", delay=0.12), "foh", delay=0.18)


def test_d2c_tustin_rejects_inconsistent_delay():
    sampled = s2z.c2d(ct.tf(1, [1, 1]), T, "tustin", delay=0.1)
    with pytest.raises(ValueError, match="less dead time"):
        s2z.d2c(sampled, "tustin", delay=0.2)
    with pytest.raises(ValueError, match="all-pass"):
        s2z.d2c(sampled, "tustin", delay=0.15, thiran_order=1)


@pytest.mark.parametrize("method", ["zoh", "matched"])
def test_d2c_and_d2d_accept_long_delay_lines(method):
    sampled = s2z.c2d(ct.ss(-1, 1, 1, 0), T, method, delay=30)
    assert compute_relative_error(s2z.d2c(sampled, method, delay=30)(S), 1 / (S + 1)) < 1e-12
    with pytest.raises(ValueError, match="300 samples"):
        s2z.d2c(sampled, method)
    assert s2z.d2d(sampled, 0.15, method).nstates == 201


@pytest.mark.parametrize("output_matrices", [(), (None, None)])
def test_d2c_and_d2d_accept_delayed_ab_pair(output_matrices):
    system = PLANT.A, PLANT.B, *output_matrices
    A, B, *_ = s2z.d2c(cont2discrete(system, T, delay=0.15), delay=0.15)
    assert max(compute_relative_error(A, PLANT.A), compute_relative_error(B, PLANT.B)) < 1e-12
    actual = s2z.d2d(cont2discrete(system, T, delay=0.1), 0.07)
    expected = cont2discrete(system, 0.07, delay=0.1)
    assert max(map(compute_relative_error, actual[:2], expected[:2])) < 1e-12


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_d2d_arx_at_double_period(form):
    assert compute_step_response(s2z.d2d(form(ARX), 2), 4) == pytest.approx(
        [0, 0, 1.02745, 1.60788], abs=1e-5
    )


MODELS = {
    "arx": ARX,
    "fir": ct.tf([1, 2, 0, 3], [1, 0, 0, 0], 1),
    "long numerator": ct.tf([1, -2, 0.5, 0.3], [1, -0.6, 0, 0, 0, 0], 1),
    "integrator": ct.tf([1, 0.5, 0], np.poly([1, 0.5, 0, 0, 0]), 1),
    "negative poles": ct.tf([1, 0.1], np.poly([-1, -0.5, 0.5]), 1),
    "pure delay": ct.tf(2, [1, 0, 0, 0], 1),
    "gain": ct.tf(2, 1, 1),
}


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("name", MODELS)
def test_d2d_integer_multiple_decimates_step_response(name, form):
    for factor in (1, 2, 3, 7):
        actual = compute_step_response(s2z.d2d(form(MODELS[name]), factor), 12)
        assert actual == pytest.approx(
            compute_step_response(MODELS[name], 12 * factor)[::factor], abs=1e-11
        )


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"negative poles"}))
@pytest.mark.filterwarnings("ignore:a pole at z = 0 was interpreted as dead time")
def test_d2d_preserves_common_samples(name, form):
    for period, new_stride, old_stride in [(0.5, 2, 1), (1.5, 2, 3), (0.4, 5, 2)]:
        actual = compute_step_response(s2z.d2d(form(MODELS[name]), period), 8 * new_stride)
        expected = compute_step_response(MODELS[name], 8 * old_stride)
        assert actual[::new_stride] == pytest.approx(expected[::old_stride], abs=1e-10)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize("method", ["zoh", "foh", "matched", "matched_nyquist", "matched_impulse"])
def test_d2d_preserves_integer_dead_time(method, form):
    G, z = form(ct.tf([1, 3], [1, 2, 5, 0])), np.exp(0.15 * S)
    actual = s2z.d2d(s2z.c2d(G, T, method, delay=0.3), 0.15, method)
    assert compute_relative_error(actual(z), s2z.c2d(G, 0.15, method)(z) / z**2) < 1e-10


def test_d2d_detects_state_space_delay_lines():
    options, z = {"delay": [0.2, 0], "output_delay": [0.1, 0.3]}, np.exp(0.07 * S)
    # The feedthrough makes the delayed outputs jump, as a shorter, fractional delay would.
    with pytest.warns(s2z.ApproximationWarning, match="delay="):
        actual = s2z.d2d(PLANT.sample(T, **options), 0.07)
    expected = PLANT.sample(0.07, **options)
    assert actual.nstates == expected.nstates
    assert compute_relative_error(actual(z), expected(z)) < 1e-11


TUPLES = {
    "tf": ([1, 3], [1, 2, 5]),
    "rows": ([[0, 1, 3], [2, 0, 1]], [1, 2, 5]),
    "zpk": ([-3], [-2, -5], 4),
    "ss": (PLANT.A, PLANT.B, PLANT.C, PLANT.D),
    "pair": (PLANT.A, PLANT.B),
    "sections": np.array([[0, 2, 6, 1, 2, 5]]),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, m) for name in TUPLES for m in ("zoh", "euler" if name == "pair" else "tustin")],
)
def test_d2c_and_d2d_preserve_tuple_form(name, method):
    system = TUPLES[name]
    sampled = cont2discrete(system, T, method)
    recovered = s2z.d2c(sampled, method)
    assert type(recovered) is type(system)
    for actual, expected in zip(recovered, system, strict=True):
        assert np.sort(actual, None) == pytest.approx(np.sort(expected, None), abs=1e-11)
    for period in (0.2, 0.25):
        results = s2z.d2d(sampled, period, method), cont2discrete(system, period, method)
        for actual, expected in zip(*results, strict=True):
            assert np.shape(actual) == np.shape(expected)
            assert actual == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize(
    ("method", "period"), [("matched", 3), ("matched_modified", 0.5), ("matched_nyquist", 2)]
)
@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
def test_d2d_long_numerator_error_suggests_methods(form, method, period):
    arx = form(ct.tf([1, 0.2, 0.3], [1, -0.5, 0], 1))
    with pytest.raises(ValueError, match=r"starts 1 sample before.*long numerator"):
        s2z.d2d(arx, period, method)
    for other in ("zoh", "foh", "tustin"):
        assert s2z.d2d(arx, period, other).dcgain() == pytest.approx(3)
