"""`compare` and `auto` do not depend on the state basis, on hidden states or on units."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import control_s2z as s2z
from tests.helpers.physical_models import (
    deterministic_settings,
    equivalent_realizations,
    physical_models,
    rotate_states,
    scale_time,
)

s = ct.tf("s")
# A conditionally stable method can make a hidden mode unstable, which is a defect of its result.
METHODS = ["zoh", "foh", "tustin", "backward_diff", "matched", "t_ewd", "g_ewd", "wls", "auto"]
SIGNAL_UNITS = st.sampled_from([1, 1e-9, 1e-3, 60, 1e6])
TIME_UNITS = st.sampled_from([1, 1e-3, 60])
FASTEST_POLES = st.sampled_from([0.1, 0.5, 2])
PI, LEAD, PID = 2 + 10 / s, 4 * (s + 1) / (s + 8), 1 + 3 / s + s / (s / 50 + 1)


def scale_signals(system, outputs, inputs):
    outputs, inputs = np.diag(outputs), np.diag(inputs)
    return ct.ss(system.A, system.B @ inputs, outputs @ system.C, outputs @ system.D @ inputs)


def mix_states(system):
    return rotate_states(system, [(k, k + 1, 25 + 10 * k) for k in range(system.nstates - 1)])


def add_ports(system):
    """Return the model with a second input at its last state, and its first state as an output."""
    identity = np.eye(system.nstates)
    B, C = np.hstack([system.B, identity[:, [-1]]]), np.vstack([system.C, identity[[0]]])
    return ct.ss(system.A, B, C, 0)


def build_matrix(channels, factors=1):
    """Return the state space of the 2×2 matrix with these four channels times `factors`."""
    A, B, C, D = ct.ssdata(ct.append(*map(ct.ss, channels)))
    input_map, output_map = np.tile(np.eye(2), (2, 1)), np.repeat(np.eye(2), 2, axis=1)
    output_map = output_map * factors
    return ct.ss(A, B @ input_map, output_map @ C, output_map @ D @ input_map)


def draw_equivalent(data, system):
    """Return an equivalent model, its unit of time, and the factor on each channel's gain."""
    time_unit = data.draw(TIME_UNITS)
    outputs, inputs = ([data.draw(SIGNAL_UNITS) for _ in range(n)] for n in system.D.shape)
    equivalent = scale_time(data.draw(equivalent_realizations(system)), time_unit)
    return scale_signals(equivalent, outputs, inputs), time_unit, np.outer(outputs, inputs)


def assert_same_rows(actual, expected, rtol=2e-3):
    assert [row.label for row in actual] == [row.label for row in expected]
    assert actual.best.label == expected.best.label
    assert actual.recommended.label == expected.recommended.label
    for row, expected_row in zip(actual, expected, strict=True):
        assert (row.reason, row.far_off) == (expected_row.reason, expected_row.far_off)
        assert row.adds_instability == expected_row.adds_instability
        for name in ("magnitude_error", "phase_error", "dc_error"):
            assert getattr(row, name) == pytest.approx(getattr(expected_row, name), rtol, 1e-4), (
                row.label
            )


def check_compare(system, fastest_pole, data):
    T = fastest_pole / abs(system.poles()).max()
    equivalent, time_unit, gains = draw_equivalent(data, system)
    expected, actual = (
        s2z.compare(system, T, METHODS),
        s2z.compare(equivalent, T / time_unit, METHODS),
    )
    assert_same_rows(actual, expected)
    assert [row.error / gains.item() for row in actual] == pytest.approx(
        [row.error for row in expected], rel=2e-3, abs=1e-9 * expected.peak_gain
    )


@settings(deterministic_settings, max_examples=8)
@given(physical_models, FASTEST_POLES, st.data())
def test_compare_is_invariant(system, fastest_pole, data):
    check_compare(system, fastest_pole, data)


@pytest.mark.slow
@settings(deterministic_settings, max_examples=100)
@given(physical_models, FASTEST_POLES, st.data())
def test_compare_is_invariant_on_many_models(system, fastest_pole, data):
    check_compare(system, fastest_pole, data)


@settings(deterministic_settings, max_examples=12)
@given(physical_models.map(add_ports), FASTEST_POLES, st.data())
def test_compare_is_invariant_for_mimo(system, fastest_pole, data):
    T, methods = fastest_pole / abs(system.poles()).max(), METHODS[:4]
    equivalent, time_unit, _ = draw_equivalent(data, system)
    assert_same_rows(
        s2z.compare(equivalent, T / time_unit, methods), s2z.compare(system, T, methods)
    )


def assert_same_auto_result(system, T, equivalent, time_unit, gains):
    angles = np.geomspace(0.01, np.pi / 2, 50)
    expected, actual = (
        s2z.c2d(model, period, "auto")(np.exp(1j * angles), squeeze=False)
        for model, period in ((system, T), (equivalent, T / time_unit))
    )
    continuous = system(1j * angles / T, squeeze=False)
    differences = abs(actual / gains[..., None] - expected).max(axis=2)
    # The search ends near a flat optimum. In state space it also sees the rounding errors of the
    # matrices, so the results agree only to a small fraction of the error of a zero-order hold.
    tolerances = 0.01 * abs(expected - continuous) + 1e-9 * abs(continuous)
    if not system.issiso():
        tolerances += 2e-3 * abs(continuous * angles)
    assert (differences <= tolerances.max(axis=2)).all()


@settings(deterministic_settings, max_examples=16)
@given(physical_models | physical_models.map(add_ports), FASTEST_POLES, st.data())
def test_auto_is_invariant(system, fastest_pole, data):
    T = fastest_pole / abs(system.poles()).max()
    assert_same_auto_result(system, T, *draw_equivalent(data, system))


def test_auto_is_invariant_to_a_hidden_integrator_in_mimo():
    A = [[-0.05, 0.05, 0], [0.05, -0.25, 0.2], [0, 0.2, -0.21]]
    system = add_ports(ct.ss(A, [[0.1], [0], [0]], [[0, 1, 0]], 0))
    B, C = np.vstack([system.B, [1, 1]]), np.pad(system.C, ((0, 0), (0, 1)))
    equivalent, T = ct.ss(np.pad(A, (0, 1)), B, C, 0), 0.1 / abs(system.poles()).max()
    assert_same_auto_result(system, T, equivalent, 1, np.ones((2, 2)))


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("diagonal", [(PI, 2 * PI), (PI, LEAD), (PID, PI)])
@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: mix_states(ct.append(ct.ss(a), ct.ss(b))),
        lambda a, b: scale_signals(mix_states(ct.append(ct.ss(a), ct.ss(b))), [1e-9, 1], [1, 1e6]),
        lambda a, b: ct.tf(mix_states(ct.append(ct.ss(a), ct.ss(b)))),
        lambda a, b: build_matrix([a, b, a, b], [1, 1e-16, -2e-16, 1]),
        lambda a, b: ct.combine_tf([[a, 1e-16 * b], [-2e-16 * LEAD, b]]),
    ],
)
def test_compare_ignores_cross_channels_of_rounding_noise(build, diagonal):
    ranking = s2z.compare(build(*diagonal), 0.01, ["tustin", "auto"])
    exact = s2z.compare(ct.append(*map(ct.ss, diagonal)), 0.01, ["tustin"])[0]
    assert ranking["tustin"].phase_error == pytest.approx(exact.phase_error, rel=1e-3, abs=1e-6)
    for row in ranking:
        assert (row.reason, row.far_off) == (None, False)
        assert row.dc_error < 1e-6


def build_transfer_matrix(channels, factors):
    scaled = [factor * channel for factor, channel in zip(factors, channels, strict=True)]
    return ct.combine_tf([scaled[:2], scaled[2:]])


@pytest.mark.parametrize("form", [build_matrix, build_transfer_matrix])
@pytest.mark.parametrize("factors", [(1, 1e-16, 0, 1), (1, 1e-16, 1e16, 1), (1e-16, 1e-16, 1, 1)])
def test_compare_keeps_cross_channels_with_small_units(factors, form):
    notch = ct.tf([1, 4, 200**2], [1, 200, 200**2])
    system = form([LEAD, notch, LEAD, 2 * LEAD], factors)
    ranking = s2z.compare(system, 0.01, ["tustin", "matched"])
    assert "loses the notch at 200 rad/s" in str(ranking["tustin"].warnings[0])
    assert ranking.best.method == "matched"


def test_auto_is_invariant_to_signal_units():
    system, z = build_matrix([PID, 0.3 * PI, LEAD, PI]), np.exp(1j * np.array([0.01, 0.3, 1.5]))
    outputs, inputs = [1e-12, 1e3], [1e6, 1e-6]
    scaled = s2z.c2d(scale_signals(system, outputs, inputs), 0.01, "auto")(z)
    expected = s2z.c2d(system, 0.01, "auto")(z)
    assert scaled / np.outer(outputs, inputs)[..., None] == pytest.approx(expected, rel=1e-6)
