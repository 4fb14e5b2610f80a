"""Retuning without transients, and tunable headers with several inputs."""

import pickle

import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._codegen.tunable import writer
from tests.helpers.c_harness import (
    CompiledHeader,
    TunableHeader,
    compute_signal_error,
    make_noisy_inputs,
    simulate_formula,
)

T = 1e-3
GAINS = {"Kp": (0, 10), "Ki": (0, 100), "Kd": (0, 1)}
PID2 = ["b*Kp + Ki/s", "-(Kp + Ki/s + Kd*s/(Tf*s + 1))"]
NOTCH = "(s^2 + w^2)/(s^2 + w/Q*s + w^2)"


@pytest.fixture(autouse=True)
def skip_error_simulation(monkeypatch):
    """Skip the simulations that compute `code.error`, which take most of the time of an export."""
    monkeypatch.setattr(writer, "measure_corner_error", lambda *_: (0.0, 0))


def compile_tunable(formula, ranges, limits=None, **options):
    f = s2z.parametric(formula, "tustin", **options)
    used = {name: bounds for name, bounds in ranges.items() if name in f.parameters}
    return TunableHeader(f.to_c("f", used | {"T": T}, limits))


def test_notch_has_no_spike_when_q_drops():
    firmware = compile_tunable(NOTCH, {"w": (50, 2500), "Q": (0.5, 20)}, prewarp_frequency="w")
    for count in range(3000, 3021):
        parameters = np.repeat([[300, 20], [300, 0.5]], [count, 200], axis=0)
        y = firmware.start([300, 20]).run_retuned(parameters, np.sin(0.3 * np.arange(count + 200)))
        assert np.abs(y).max() < 2


@pytest.mark.parametrize(
    "formula",
    [
        "(Kp + 10/s)/(0.05*s + 1)",
        "Kp + Ki/s + Kd*s/(0.02*s + 1)",
        "(Kp + Ki/s + Kd*s)/(0.02*s + 1)",
        "1 + Ki/(s + 0.01)",
        "(Kp + Ki/(s + 0.01))/(0.05*s + 1)",
        "(Kp + Ki/s)*(s + 3)/(s + 0.5)",
        "Kp*(1 + 10/s)*(s + 3)/(s + 0.5)*(s + 20)/(s + 200)",
        "(Kp + Ki/s + Kd*s/(0.02*s + 1))*(s^2 + 900)/(s^2 + 15*s + 900)",
        "Kp + 10*Ki*s/(s^2 + 10*s + 314^2)",
        "Kp/((0.05*s + 1)*(0.2*s + 1))",
        "(Kp*s + Ki)/(s*(s + 0.01))",
    ],
)
def test_gains_act_only_on_new_input(formula):
    firmware = compile_tunable(formula, GAINS)
    old, new = (
        [value for name, value in zip(GAINS, values, strict=True) if name in formula]
        for values in ([2, 10, 0.1], [10, 20, 0.9])
    )
    u = np.repeat([1.0, 0.0], [405, 200])
    expected = firmware.start(old).run(u)
    actual = firmware.start(old).run_retuned(np.repeat([old, new], [406, 199], axis=0), u)
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "output"),
    [
        ("(a*s + 1)/(b*s + 1)", 0.75),
        ("a*s/((s + a)*(s + 100*b))", 0),
        ("(s^2 + a*s + 9)/(s^2 + b*s + 9)", 0.75),
    ],
)
def test_tune_preserves_steady_state(formula, output):
    firmware = compile_tunable(formula, {"a": (0.1, 5), "b": (0.1, 5)}).start([1, 2])
    firmware.settle(0.75)
    parameters = np.random.default_rng(0).uniform(0.1, 5, (2000, 2))
    np.testing.assert_allclose(firmware.run_retuned(parameters, 0.75), output, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "ranges", "value", "u"),
    [
        ("(5 + 50/s)*(s + 1)/(s + a)", (0.002, 1), 0.002, 3),
        ("(a + 50/s)*(s + 1)/(s + 0.002)", (0, 10), 5, 3),
        ("2 + 10*a*s/(s^2 + 10*s + 314^2)", (0, 100), 0, 0),
        ("(s + a)/(s + 10)", (1, 100), 10, 3),
    ],
)
def test_preload_sets_output(formula, ranges, value, u):
    firmware = compile_tunable(formula, {"a": ranges}).start([value])
    firmware.preload(u, 0.7)
    assert firmware.run([u]) == pytest.approx(0.7, abs=3e-6)


def test_to_c_warns_if_no_state_sets_output():
    with pytest.warns(s2z.PrecisionWarning, match="cannot set the output at a = 0"):
        s2z.parametric("1/(a*s + 1)", "backward_diff").to_c("f", {"a": (0, 1), "T": T})


def test_settle_is_accurate_when_clamped():
    firmware = compile_tunable("1 + Ki/(s + 0.001)", {"Ki": (0, 1000)}, (-1, 1)).start([1000])
    firmware.settle(10)
    assert firmware.run([-0.5]) == pytest.approx(0.25, abs=1e-4)


def test_series_lag_has_antiwindup_with_tunable_pi():
    formula = "(Kp + Ki/s)*(s + 10)/(s + 0.1)"
    firmware = compile_tunable(formula, GAINS, (-1, 1)).start([2, 2])
    assert firmware.run_constant(1, 20_000)[-1] == 1
    assert firmware.run([-0.1])[0] == pytest.approx(1 - 0.1 * 2.001 * 1.00495, abs=1e-3)


@pytest.mark.parametrize(
    "formulas",
    [
        PID2,
        ["b*Kp + Ki/s + b*Kd*s/(Tf*s + 1)", PID2[1], "Kd"],
        ["Kp + Ki/s", "-Kp - 3*Kd/s", "1/(s + 5)"],
        ["b + Ki*s/(s^2 + 900)", "-1 - Ki*s/(s^2 + 900)"],
        ["Kp", "-Kp - Kd*s/(Tf*s + 1)"],
    ],
)
def test_step_sums_inputs(formulas):
    firmware = compile_tunable(formulas, GAINS | {"b": (0, 1), "Tf": 0.01}, (None, None))
    values = {"Kp": 2, "Ki": 30, "Kd": 0.125, "b": 0.5}
    firmware.start([value for name, value in values.items() if name in "".join(formulas)])
    u, values = make_noisy_inputs(500, len(formulas)), values | {"Tf": 0.01, "T": T}
    expected = sum(
        simulate_formula(f, values, 0.5, None, x) for f, x in zip(formulas, u.T, strict=True)
    )
    assert compute_signal_error(firmware.run(u)[:, 0], expected) < 2e-6
    firmware.preload(u[0], 0.7)
    assert firmware.run(u[:1])[0] == pytest.approx(0.7, abs=1e-5)


def test_inputs_share_integrator_and_antiwindup():
    firmware = compile_tunable(PID2, GAINS | {"b": (0, 1), "Tf": 0.01}, (-1, 1))
    firmware.start([2, 30, 0, 1])
    assert firmware.run_constant([3, 2], 5000)[-1] == 1
    assert firmware.run([[1.9, 2]])[0] == pytest.approx(1 - 0.1 * (2 + 30 * T / 2), abs=1e-5)


def test_parametric_with_several_inputs_has_formulas_and_values():
    f = pickle.loads(pickle.dumps(s2z.parametric(["b + 2/s", "-1 - 2/s"], "backward_diff")))
    assert [[float(c.subs({"b": 3, "T": 0.5})) for c in row] for row in f.num] == [[4, -3], [-2, 1]]
    np.testing.assert_allclose(f(b=3, T=0.5).ss().D, [[4, -2]])
    assert "from input 1" in repr(f)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [([], "no variable s"), (["1/s", 2], "a formula"), (["a/s^2", "(s + a)/s^2"], "not multiples")],
)
def test_parametric_rejects_invalid_inputs(formulas, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compile_tunable(formulas, {"a": (1, 2)})


def test_parametric_accepts_static_gains_for_several_inputs():
    f = s2z.parametric(["Kp*b", "-Kp"], "tustin")
    code = f.to_c("f", {"Kp": (0, 10), "b": (0, 1), "T": T}, limits=(-9, 9))
    assert TunableHeader(code).start([2, 0.5]).run([[3, 1], [0, 8]])[:, 0].tolist() == [1, -9]
    fixed = f.to_c("f", {"Kp": 2, "b": 0.5, "T": T})
    assert CompiledHeader(fixed).run([[3, 1]]).item() == 1


@pytest.mark.parametrize("formulas", [["K/(Ts + 1)", "-K"], ["1/(z - a)", "-K"]])
def test_parametric_rejects_several_inputs_with_mistyped_variable(formulas):
    with pytest.raises(ValueError, match="no variable s"):
        s2z.parametric(formulas, "tustin")
