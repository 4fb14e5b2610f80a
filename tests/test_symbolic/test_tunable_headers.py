"""Tunable headers, compiled and run."""

import re
from functools import cache

import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._codegen.tunable import writer
from tests.helpers.c_harness import (
    CORTEX_M4F_FLAGS,
    CompiledHeader,
    TunableHeader,
    compile_source,
    compute_signal_error,
    make_step_and_sine,
    simulate_formula,
    simulate_variable_step,
)

T = 1e-3
NOTCH = "(s^2 + w^2)/(s^2 + w/Q*s + w^2)"
PID = "Kp + Ki/s + Kd*s/(Tf*s + 1)"
PID_RANGES = {"Kp": (0, 10), "Ki": (0, 200), "Kd": (0, 0.1), "T": (1e-4, 1e-2), "Tf": 0.004}
BUTTERWORTH = "w^4/(s^4 + 2.6131*w*s^3 + 3.4142*w^2*s^2 + 2.6131*w^3*s + w^4)"
ALPHAS = {"tustin": 0.5, "euler": 0, "backward_diff": 1, "al_alaoui": 7 / 8}


def mark_slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@cache
def export_notch():
    formulas = s2z.parametric(NOTCH, "tustin", prewarp_frequency="w")
    return formulas.to_c("f", {"w": (0.06 * np.pi, 800 * np.pi), "Q": (0.5, 20), "T": T})


@cache
def compile_notch(*flags):
    return TunableHeader(export_notch(), *flags)


@cache
def export_pid():
    return s2z.parametric(PID, "tustin").to_c("f", PID_RANGES, (-1, 1))


@cache
def compile_pid():
    return TunableHeader(export_pid())


@pytest.fixture
def skip_error_simulation(monkeypatch):
    """Skip the simulations that compute `code.error`, which take most of the time of an export."""
    monkeypatch.setattr(writer, "measure_corner_error", lambda *_: (0.0, 0))


def draw_parameters(ranges, count, seed=0):
    bounds = np.array([bounds for bounds in ranges.values() if isinstance(bounds, tuple)])
    values = np.random.default_rng(seed).uniform(*bounds.T, (count, len(bounds)))
    return values.astype(np.float32).astype(float)


@pytest.mark.parametrize("flags", [(), ("-O2", "-ffast-math")])
@pytest.mark.parametrize("corner", [3.1e-5, mark_slow(2e-3), mark_slow(0.13), 0.399])
def test_notch_is_accurate_at_any_corner(corner, flags):
    w = float(np.float32(2 * np.pi * corner / T))
    for u in make_step_and_sine(w * T, max(4000, round(3 / corner))):
        exact = simulate_formula(NOTCH, {"w": w, "Q": 15, "T": T}, 0.5, "w", u)
        assert compute_signal_error(compile_notch(*flags).start([w, 15]).run(u), exact) < 2e-5
    assert export_notch().error < 2e-5


@pytest.mark.parametrize(
    ("formula", "method", "ranges"),
    [
        ("Kp + Ki/s + Kd*s", "backward_diff", {"Kp": 2, "Ki": 30, "Kd": (0, 0.1)}),
        mark_slow("(0.1*s^2 + 2*s + Ki)/(s*(Tf*s + 1))", "al_alaoui", {"Ki": 5, "Tf": (0, 0.1)}),
        mark_slow(f"(2 + 9/s + 0.01*s)*{NOTCH}", "al_alaoui", {"w": (0, 900), "Q": 3}),
        mark_slow("(s + 3)*(s + 8)/s^2 + 4/(s + a)", "tustin", {"a": (0, 20)}),
        mark_slow("(s + 1)*(s + a)/((s + 0.1)*(s + 10*a))", "euler", {"a": (5, 90)}),
        mark_slow(BUTTERWORTH, "euler", {"w": (1, 500)}),
        mark_slow("s^3/((s + w)*(s^2 + w*s + w^2))", "backward_diff", {"w": (1, 2000)}),
        mark_slow("(s^2 + w^2)/((s + w)*(s + 40))", "tustin", {"w": (10, 100)}),
        mark_slow("(s^3 + 50*s + a)/((s + a)*(s^2 + 30*s + 900))", "tustin", {"a": (10, 100)}),
        mark_slow(
            "1 + 90*s/(s^2 + 9*s + w^2) + 40*s/(s^2 + 9*s + 9*w^2)", "tustin", {"w": (50, 99)}
        ),
        mark_slow("s/(0.003*s + 1) + a/(s + a)*(s^2 + 1)/(s^2 + s + 1)", "tustin", {"a": (0.1, 8)}),
        ("10^(g/20)*2*pi*f/(s + 2*pi*f)", "tustin", {"g": (-20, 20), "f": 7, "T": (1e-4, 1e-2)}),
    ],
)
def test_step_preload_and_settle_for_each_structure(formula, method, ranges):
    """The response, the estimate of its error, `preload`, and `settle` with a clamped output."""
    ranges = {"T": T} | ranges
    code = s2z.parametric(formula, method).to_c("f", ranges, (None, None))
    tunable, firmware = draw_parameters(ranges, 1)[0], TunableHeader(code)
    names = (name for name, bounds in ranges.items() if isinstance(bounds, tuple))
    values = ranges | dict(zip(names, tunable, strict=True))
    u = make_step_and_sine(0.05, 3000)[1]
    exact = simulate_formula(formula, values, ALPHAS[method], None, u)
    assert compute_signal_error(firmware.start(tunable).run(u), exact) < 2e-5
    assert code.error < 2e-5
    firmware.preload(0.3, 0.7)
    assert firmware.run([0.3]) == pytest.approx(0.7, rel=1e-4)
    if "void f_settle(" in code.header:
        firmware.set_limits(-0.2, 0.2)
        firmware.settle(5)
        firmware.run_constant(5, 3000)
        expected = firmware.run(u)
        firmware.settle(5)
        np.testing.assert_allclose(firmware.run(u), expected, atol=1e-4)


@pytest.mark.parametrize(
    "formula", ["1 + K*(s*cos(0.2) - w*sin(0.2))/(s^2 + w^2)", mark_slow("K*w/(s^2 + w^2) + 1/s")]
)
def test_undamped_resonator_is_accurate_in_float64(formula):
    f = s2z.parametric(formula, "gbt", alpha="a")
    code = f.to_c("f", {"K": 50, "w": (0, 400), "a": (0.5, 1), "T": T}, dtype="float64")
    u = make_step_and_sine(0.3, 2000)[1]
    exact = simulate_formula(formula, {"K": 50, "w": 300, "T": T}, 0.501, None, u)
    assert compute_signal_error(TunableHeader(code).start([300, 0.501]).run(u), exact) < 1e-12
    assert code.error < 1e-11


@pytest.mark.parametrize(
    ("formula", "name", "value", "bounds"),
    [
        ("1 + Ki/(s + 0.001)", "Ki", 100, (0, 100)),
        mark_slow("10*(s + 1)/s*(s + 10)/(s + b)", "b", 2**-10, (2**-10, 1)),
        ("s*a/((s + a)*(s + 1000))", "a", 1, (1, 1000)),
        mark_slow("(-s^2 + 100*s + 1e4)/(s^2 + 1000*s + a)", "a", 100, (100, 1e6)),
        mark_slow("1/(s*(s + b))", "b", 0, (0, 0.01)),
        mark_slow("(1 + 100/s + 0.1*s)/(s + b)", "b", 2**-10, (0, 100)),
    ],
)
@pytest.mark.filterwarnings("ignore:preload.* can miss")
def test_step_has_no_cancellation_far_from_corner(formula, name, value, bounds):
    code = s2z.parametric(formula, "tustin").to_c("f", {name: bounds, "T": T})
    firmware, time = TunableHeader(code), np.arange(5000)
    for u in np.float32([time >= 0, np.cos(0.3 * time), np.sin(0.002 * time)]):
        exact = simulate_formula(formula, {name: value, "T": T}, 0.5, None, u)
        assert compute_signal_error(firmware.start([value]).run(u), exact) < 5e-6


def test_reported_error_covers_high_frequency_sine():
    """The output is small there, and the integrator accumulates the rounding errors of the lag."""
    formula, u = "1/(s*(s + b))", np.float32(0.47 * np.cos(0.3 * np.arange(20_000)))
    code = s2z.parametric(formula, "tustin").to_c("f", {"b": (10, 100), "T": T})
    exact = simulate_formula(formula, {"b": 100, "T": T}, 0.5, None, u)
    assert (
        compute_signal_error(TunableHeader(code).start([100]).run(u), exact) < 2 * code.error < 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["w/Q*s/(s^2 + w/Q*s + w^2)", "(s + w/Q)^2/(s*(s + w)^2)"])
def test_slow_filter_does_not_accumulate_rounding_errors(formula):
    ranges = {"w": (0.2, 2500), "Q": (2, 20), "T": T}
    assert s2z.parametric(formula, "tustin").to_c("f", ranges).error < 2e-5


def test_retuned_servo_follows_differential_equation():
    """J·v̇ = u − b·v and ẏ = v, so neither the speed nor the position jumps."""
    ranges = {"J": (0.01, 1), "b": (0, 100), "T": T}
    firmware = TunableHeader(s2z.parametric("1/(s*(J*s + b))", "backward_diff").to_c("f", ranges))
    parameters = np.repeat(draw_parameters(ranges, 20) * ([[1, 1], [1, 0]] * 10), 50, axis=0)
    speeds = [0.0]
    for J, b in parameters:
        speeds.append((J * speeds[-1] + T) / (J + T * b))
    actual = firmware.start([1, 1]).run_retuned(parameters, 1)
    assert compute_signal_error(actual, T * np.cumsum(speeds[1:])) < 1e-6


@pytest.mark.parametrize(
    "formula", ["K*(s + 10)/s*(s + 10)/(s + 0.01)", mark_slow("K + 5/(s*(s + 0.01))")]
)
def test_gain_change_is_bumpless_during_slow_decay(formula):
    firmware = TunableHeader(s2z.parametric(formula, "tustin").to_c("f", {"K": (0, 10), "T": T}))
    u = np.repeat([1.0, 0.0], 100)
    expected = firmware.start([1]).run(u)
    gains = np.repeat([[1], [7]], [150, 50], axis=0)
    np.testing.assert_allclose(firmware.start([1]).run_retuned(gains, u), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "num", "den", "method"),
    [
        ("2 + 30/s + 0.1*s/(0.002*s + 1)", [0.104, 2.06, 30], [0.002, 1, 0], "tustin"),
        (
            "(s^2 + 900)/(s^2 + 15*s + 900)/(s*(s + 2))",
            [1, 0, 900],
            [1, 17, 930, 1800, 0],
            "tustin",
        ),
        mark_slow("1 + 9*s/(s^2 + 400)", [1, 9, 400], [1, 0, 400], "al_alaoui"),
    ],
)
def test_variable_period_applies_to_preceding_interval(formula, num, den, method):
    ranges = {"T": (1e-3, 0.1)}
    firmware = TunableHeader(s2z.parametric(formula, method).to_c("f", ranges))
    periods = draw_parameters(ranges, 200)
    u = np.float32(np.sin(3 * np.cumsum(periods)))
    exact = simulate_variable_step(num, den, ALPHAS[method], periods[:, 0], u)
    assert compute_signal_error(firmware.start([0.01]).run_retuned(periods, u), exact) < 2e-6


@pytest.mark.parametrize(
    "formula",
    [
        "K*(1 + 1/(0.1*s))*(0.01*s + 1)/(0.002*s + 1)",
        "K*(s + 1)/s*(s + 10)/(s + 0.1)",
        mark_slow("K*5e3*(s + 20)^2/(s*(s + 900)^2)"),
    ],
)
def test_series_controller_limits_and_preload_match_fixed_gains(formula):
    f, outputs = s2z.parametric(formula, "tustin"), []
    tunable = TunableHeader(f.to_c("f", {"K": (0, 5), "T": T}, (-1, 1))).start([2])
    for firmware in (tunable, CompiledHeader(f(K=2, T=T).to_c("f", limits=(-1, 1)))):
        y = [firmware.run_constant(0.4, 1000), firmware.run_constant(-0.01, 100)]
        firmware.preload(0.05, -0.5)
        outputs.append(np.concatenate([*y, firmware.run_constant(0.05, 300)]))
    np.testing.assert_allclose(*outputs, atol=1e-5)


@pytest.mark.parametrize(
    "formula", ["2 + 50/(s + a)", "(2 + 5/s)/(s + a)", mark_slow("(2 + 5/s)*(s + 1)/(s + a)")]
)
def test_preload_is_accurate_with_slow_pole(formula, skip_error_simulation):
    firmware = TunableHeader(s2z.parametric(formula, "tustin").to_c("f", {"a": (1e-6, 1), "T": T}))
    for a in (1e-6, 1e-4, 1):
        firmware.start([a]).preload(0.3, 0.7)
        first, second = firmware.run([0.3, 0.3])
        assert first == pytest.approx(0.7, abs=1e-6)
        assert second == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("flags", [(), ("-O2", "-ffast-math")])
def test_preload_is_accurate_with_two_slow_poles(flags, skip_error_simulation):
    f = s2z.parametric("(2 + 50/(s + a))*(s + 1)/(s + 2*a)", "tustin")
    firmware = TunableHeader(f.to_c("f", {"a": (1e-4, 1), "T": T}), *flags).start([1e-4])
    firmware.preload(0.3, 0.7)
    assert firmware.run([0.3]) == pytest.approx(0.7, abs=1e-6)


def test_pi_gain_change_after_lag_is_bumpless(skip_error_simulation):
    f = s2z.parametric("(Kp + Ki/s)*(s + 3)/(s + 0.5)", "tustin")
    firmware = TunableHeader(f.to_c("f", {"Kp": (1, 20), "Ki": (0, 500), "T": T}))
    u = np.repeat([1.0, 0.0], [200, 4])
    expected = firmware.start([10, 100]).run(u)[-1]
    for gains in ([20, 100], [10, 0], [10, 500]):
        firmware.start([10, 100]).run(u[:-1])
        # Only the integral over the last step may differ.
        assert firmware.run_retuned([gains], 0) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_reported_error_covers_worst_corner():
    """At only one of the 64 corners is the resonance too sharp for float32."""
    ranges = dict.fromkeys("abcdef", (0, 30)) | {"T": T}
    f = s2z.parametric("4e6/(s^2 + (a + 30 - b + c + d + e + f + 0.1)*s + 4e6)", "tustin")
    # The other corners have Q < 70, and so errors below 4e-7·Q.
    assert f.to_c("f", ranges).error > 3e-5


def test_sharp_notch_near_nyquist_is_accurate():
    """With tan(wT/2) computed from the rounded angle, the mean error is twice as large."""
    errors = []
    for w in draw_parameters({"w": (2300, 2500)}, 8)[:, 0]:
        u = np.float32(np.sin(w * T * np.arange(600)))
        exact = simulate_formula(NOTCH, {"w": w, "Q": 20, "T": T}, 0.5, "w", u)
        errors.append(compute_signal_error(compile_notch().start([w, 20]).run(u), exact))
    assert np.mean(errors) < 6e-6


def test_tune_preserves_notch_steady_state():
    firmware = compile_notch().start([300, 2])
    firmware.settle(0.7)
    parameters = draw_parameters({"w": (0, 2600), "Q": (0.4, 21)}, 20_000)
    assert (firmware.run_retuned(parameters, 0.7) == np.float32(0.7)).all()


def test_tune_never_increases_state_norm():
    firmware = TunableHeader(
        s2z.parametric(BUTTERWORTH, "tustin").to_c("f", {"w": (0, 1e4), "T": T})
    )
    firmware.start([500]).run([1.0, -3.0, 2.0])
    norms = []
    for w in [0, 1e4] * 20 + [*draw_parameters({"w": (0, 1e4)}, 40)]:
        firmware.run_retuned([w], 0.0)
        norms.append(np.linalg.norm(np.frombuffer(firmware.get_state(), np.float32)[:4]))
    assert (np.diff(norms) <= 1e-6 * norms[0]).all()
    assert norms[-1] < norms[0] / 2


def test_tune_is_bumpless_at_zero_error():
    firmware = compile_pid().start([1, 50, 0.01, T])
    firmware.run_constant(0.1, 100)
    steady_output = firmware.run_constant(0, 400)[-1]
    assert steady_output == pytest.approx(0.5, rel=1e-6)
    np.testing.assert_allclose(
        firmware.run_retuned(draw_parameters(PID_RANGES, 1000), 0), steady_output, rtol=1e-7
    )


def test_pid_limits_match_fixed_gains():
    fixed = s2z.parametric(PID, "tustin")(Kp=2, Ki=30, Kd=0.01, Tf=0.004, T=T)
    outputs = []
    for firmware in (
        compile_pid().start([2, 30, 0.01, T]),
        CompiledHeader(fixed.to_c("f", limits=(-1, 1))),
    ):
        y = [firmware.run_constant(0.8, 500), firmware.clamped, firmware.run_constant(-0.1, 100)]
        firmware.set_limits(-0.2, 0.1)
        y += [firmware.run([-0.1, np.nan, np.inf, 1e38, -0.1]), firmware.run_constant(-0.02, 100)]
        firmware.preload(0.05, -5)
        outputs.append(np.concatenate([*y, firmware.run_constant(0.05, 300)]))
    np.testing.assert_allclose(*outputs, atol=1e-5)


def test_resonator_has_no_windup():
    formulas = s2z.parametric("1 + K*s/(s^2 + w^2)", "tustin", prewarp_frequency="w")
    firmware = TunableHeader(formulas.to_c("f", {"K": 50, "w": (250, 400), "T": T}, (-1, 1)))
    firmware.start([314]).run(np.sin(0.314 * np.arange(20_000)))
    firmware.set_limits(-np.inf, np.inf)
    # Without anti-windup the amplitude would be K·t/2 = 500.
    assert 1 < np.abs(firmware.run_constant(0, 100)).max() < 3


@pytest.mark.parametrize("flags", [(), ("-O2", "-ffast-math")])
def test_tune_clamps_arguments_and_ignores_nan(flags):
    firmware = compile_notch(*flags)
    clamped_state = firmware.start([800 * np.pi, 0.5]).get_state()
    assert firmware.start([np.inf, -3]).get_state() == clamped_state
    firmware.tune([100, np.nan])
    assert firmware.get_state() == clamped_state
    assert firmware.start([np.nan, 1]).run_constant(1, 20_000)[-1] == pytest.approx(1)


def test_argument_names_avoid_reserved_identifiers(tmp_path, skip_error_simulation):
    reserved_names = ["float", "I", "tanf", "k", "v1", "f_clamp", "ω", "omega"]
    other_names = ["new", "S2Z_g0_H", "_x", "signgam", "y", "NAN", "f_state", "uint32_t"]
    source = "#ifndef __cplusplus\n#include <complex.h>\n#endif\n"
    for header, names in (
        ("f", reserved_names),
        ("g", [name.replace("f_", "g_") for name in other_names]),
    ):
        for part, parameter_names in enumerate((names[:4], names[4:])):
            parameter_names = [
                name.replace(f"{header}_", f"{header}{part}_") for name in parameter_names
            ]
            f = s2z.parametric(
                f"1/(s + {' + '.join(parameter_names)})",
                "tustin",
                prewarp_frequency=parameter_names[0],
            )
            source += f.to_c(
                f"{header}{part}", dict.fromkeys(parameter_names, (1, 2)) | {"T": 0.1}
            ).header
    assert "f0_tune(f0_state *s, float float_, float I_, float tanf_, float k_)" in source
    source += export_pid().header
    output = str(tmp_path / "f.o")
    compile_source("gcc", source, "-std=c99", "-c", "-xc", output=output)
    compile_source("g++", source, "-std=c++11", "-c", "-xc++", output=output)
    compile_source("arm-none-eabi-gcc", source, *CORTEX_M4F_FLAGS, "-c", "-xc", output=output)


def test_step_has_no_libm_calls_and_period_macro_needs_fixed_period():
    for code in (export_notch(), export_pid()):
        step = re.search(r"f_step\(f_state.*?\n}", code.header, re.S)[0]
        assert all(name.startswith("f_") for name in re.findall(r"(\w+)\(", step))
        assert "/" not in re.sub(r"/\*.*?\*/", "", step)
    assert "#define f_PERIOD 0.001f" in export_notch().header
    assert "f_PERIOD" not in export_pid().header


@pytest.mark.parametrize(
    ("formula", "method", "ranges", "category", "message"),
    [
        ("w/(s + w)", "euler", {"w": (1, 2100)}, s2z.StabilityWarning, "unstable.*w = 2100"),
        ("1/(s + 1 - 5w(1 - w))", "tustin", {"w": (0, 1)}, s2z.StabilityWarning, "unstable"),
        ("1 + w*s", "tustin", {"w": (1, 2)}, s2z.StabilityWarning, "z = −1"),
        ("K/(w*s)", "tustin", {"K": (0, 1), "w": (0, 2)}, s2z.StabilityWarning, "near w = 0;"),
        ("1/((w - 1.3)^2*(s + 1))", "tustin", {"w": (0, 2)}, s2z.StabilityWarning, "singular"),
        ("w^5/(s + 1)", "tustin", {"w": (1, 1e9)}, s2z.PrecisionWarning, "float64"),
    ],
)
def test_to_c_warns_about_ranges(formula, method, ranges, category, message):
    with pytest.warns(category, match=message):
        s2z.parametric(formula, method).to_c("f", ranges | {"T": T})


def test_tune_ignores_singular_value():
    with pytest.warns(s2z.StabilityWarning):
        code = s2z.parametric("1/(Ti*s)", "euler").to_c("f", {"Ti": (0, 2), "T": 0.5})
    np.testing.assert_array_equal(
        TunableHeader(code).start([2]).run_retuned([[0]] * 3, 1), [0, 0.25, 0.5]
    )


def test_prewarping_above_nyquist_warns_and_stays_stable():
    formulas = s2z.parametric(NOTCH, "tustin", prewarp_frequency="w")
    with pytest.warns(s2z.ApproximationWarning, match="Nyquist"):
        code = formulas.to_c("f", {"w": (0, 5000), "Q": 2, "T": T})
    firmware, u = TunableHeader(code), make_step_and_sine(0.5, 3000)[1]
    assert np.abs(firmware.start([4000]).run(u)).max() < 2
    np.testing.assert_array_equal(firmware.start([0]).run(u), u)
    exact = simulate_formula(NOTCH, {"w": 500, "Q": 2, "T": T}, 0.5, "w", u)
    assert compute_signal_error(firmware.start([500]).run(u), exact) < 2e-5


@pytest.mark.parametrize(
    ("method", "options", "ranges", "message"),
    [
        ("zoh", {}, {}, "first-order map"),
        ("bdf", {}, {}, "first-order map"),
        ("tustin", {}, {"w": (2, 1)}, "low < high"),
        ("tustin", {}, {"w": (1, 1e39)}, "overflows in float32"),
        ("tustin", {}, {"w": (1, np.inf)}, "finite"),
        ("tustin", {}, {"w": (1, 2, 3)}, r"\(low, high\)"),
        ("tustin", {}, {"w": "12"}, "real number"),
        ("tustin", {}, {"T": (0, 1)}, "positive"),
        ("tustin", {}, {"q": 1}, "not one of the parameters"),
        ("tustin", {"prewarp_frequency": "w"}, {"w": (-1, 1)}, "at least 0"),
        ("tustin", {"prewarp_frequency": 4000}, {}, "Nyquist"),
        ("gbt", {"alpha": "w"}, {}, r"\[0, 1\]"),
    ],
)
def test_to_c_rejects_invalid_method_or_ranges(method, options, ranges, message):
    formulas = s2z.parametric("w/(s + w)", method, **options)
    with pytest.raises((ValueError, TypeError), match=message):
        formulas.to_c("f", {"w": (1, 2), "T": T} | ranges)


def test_to_c_without_ranges_matches_fixed_header():
    formulas = s2z.parametric("w/(s + w)", "zoh")
    assert formulas.to_c("f", {"w": 5, "fs": 100}).header == formulas(w=5, T=0.01).to_c("f").header
