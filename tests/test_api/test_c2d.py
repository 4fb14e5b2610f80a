"""The public behaviour of `sample`, `c2d`, `sos` and `cont2discrete`."""

import copy
import importlib.metadata
import pydoc
import subprocess
import sys
from contextlib import nullcontext
from fractions import Fraction

import control as ct
import control.matlab
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.marks import ignore_ringing_warnings
from tests.helpers.reference import compute_relative_error, evaluate_system, get_required_options

G = ct.tf([1, 2], [1, 3, 5], inputs="e", outputs="u", name="K")
OPEN_LOOP_METHODS = [
    name for name, method in s2z.methods().items() if "plant" not in method.options
]
PLANT = ct.ss(
    [[-1, 2], [-3, -4]],
    [[1, 0], [1, 2]],
    [[1, 0], [0, 1], [1, 1]],
    0,
    states=["angle", "speed"],
    inputs=["a", "b"],
    name="P",
)


def test_sample_help_lists_added_methods():
    for system in (G, PLANT):
        assert "al_alaoui_schneider" in pydoc.render_doc(system.sample)


@pytest.mark.parametrize("convert", [ct.c2d, ct.sample_system, control.matlab.c2d, s2z.c2d])
def test_c2d_preserves_signal_names(convert):
    result = convert(G, 0.1, "matched_nyquist")
    assert (result.name, result.input_labels, result.output_labels) == ("K$sampled", ["e"], ["u"])
    assert result.dt == 0.1
    assert convert(PLANT, 0.1, "al_alaoui").state_labels == ["angle", "speed"]
    assert convert(PLANT, 0.1, "schneider").state_labels == ["angle", "speed", "x[2]", "x[3]"]
    renamed = convert(G, 0.1, "skg", name="new", inputs="r")
    assert (renamed.name, renamed.input_labels, renamed.output_labels) == ("new", ["r"], ["u"])
    assert convert(G, 0.1, "skg", copy_names=False).input_labels == ["u[0]"]


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse", "tustin", "euler", "backward_diff"])
def test_sample_matches_python_control_state_coordinates(method):
    actual = PLANT.sample(0.1, method)
    s2z.uninstall()
    expected = PLANT.sample(0.1, method)
    for name in "ABCD":
        np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), atol=1e-14)


@pytest.mark.filterwarnings("ignore::control_s2z.StabilityWarning")
@pytest.mark.parametrize("name", [n for n in OPEN_LOOP_METHODS if n != "auto"])
@ignore_ringing_warnings
def test_c2d_converts_mimo_channels_independently(name):
    options, original = get_required_options(name, 0.1, 2), copy.deepcopy(PLANT)
    expected = s2z.c2d(ct.tf([1, 6], [1, 5, 10]), 0.1, name, **options)(0.6 + 0.8j)
    for system in (PLANT, ct.tf([[[1, 6], [4]]], [[[1, 5, 10]] * 2])):
        result = s2z.c2d(system, 0.1, name, **options)
        assert type(result) is type(system)
        assert result(0.6 + 0.8j)[0, 0] == pytest.approx(expected, rel=1e-5)
    for matrix in "ABCD":
        np.testing.assert_array_equal(getattr(PLANT, matrix), getattr(original, matrix))


def test_cont2discrete_shares_no_memory_with_input():
    parts = PLANT.A, PLANT.B, PLANT.C, PLANT.D
    for method in ("zoh", "euler", "impulse"):
        for result in cont2discrete(parts, 0.1, method)[:4]:
            assert not any(np.shares_memory(result, part) for part in parts)


@pytest.mark.parametrize(
    "system",
    [
        ([1, 2], [1, 3, 5]),
        ([[1, 0], [1, 1]], [1, 1]),
        ([-2.0], [-1.0, -3.0], 4.0),
        (PLANT.A, PLANT.B, PLANT.C, PLANT.D),
    ],
)
def test_cont2discrete_matches_scipy_return_shapes(system):
    expected = scipy.signal.cont2discrete(system, 0.1, "bilinear")
    for part, expected_part in zip(cont2discrete(system, 0.1, "bilinear"), expected, strict=True):
        assert np.shape(part) == np.shape(expected_part)
        np.testing.assert_allclose(
            np.sort(part, axis=None), np.sort(expected_part, axis=None), atol=1e-12
        )


def test_c2d_preserves_lti_class_and_small_coefficients():
    for system in (
        scipy.signal.lti([1], [1, 1]),
        scipy.signal.lti([], [-1], 1),
        scipy.signal.lti(-1, 1, 1, 0),
    ):
        assert type(s2z.c2d(system, 0.1)) is type(system.to_discrete(0.1, "bilinear"))
    result = s2z.c2d(scipy.signal.lti([1e-12], [1, 1]), 1e-3, "tustin")
    np.testing.assert_allclose(result.num, [1e-12 / 2001] * 2)


def test_cont2discrete_uses_common_denominator_for_row_delays():
    num, den, _ = cont2discrete(([[1], [2]], [1, 1]), 0.1, delay=[[0.1], [0.25]])
    for row, gain, delay in zip(num, (1, 2), (0.1, 0.25), strict=True):
        single_channel = cont2discrete(([gain], [1, 1]), 0.1, delay=delay)
        actual = evaluate_system((row, den), [0.5j])
        assert compute_relative_error(actual, evaluate_system(single_channel[:2], [0.5j])) < 1e-14


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched", "causal_foh"])
@pytest.mark.parametrize("delay", [0, 0.3])
def test_sos_output_matches_polynomial_filter(method, delay):
    system, signal = ([1, 1], [1, 2, 3, 4, 1, 0.1]), np.random.default_rng(0).normal(size=50)
    num, den, _ = cont2discrete(system, 0.1, method, delay=delay)
    filtered = scipy.signal.sosfilt(s2z.sos(system, 0.1, method, delay=delay), signal)
    assert compute_relative_error(filtered, scipy.signal.lfilter(num[0], den, signal)) < 1e-9


def test_sos_separates_slow_real_poles():
    sections = s2z.sos(([1], [1, 4, 3]), 1e-6, "impulse")
    np.testing.assert_allclose(np.sort(1 + sections[:, 4]), -np.expm1([-1e-6, -3e-6]), rtol=1e-9)


@pytest.mark.parametrize("method", ["tustin", "zoh", "foh", "skg", "matched", "madwed", "g_ewd"])
def test_cont2discrete_accepts_complex_coefficients(method):
    system, z = ([2j], [1, 1 - 5j]), np.exp(1j * np.array([-1, 0.5]))
    expected = evaluate_system(cont2discrete(system, 0.01, method)[:2], z**0.01)
    continuous = evaluate_system(system, 1j * np.array([-1, 0.5]))
    assert compute_relative_error(expected, continuous) < 0.04
    for form in (([], [-1 + 5j], 2j), (-1 + 5j, 1, 2j, 0)):
        for output in ("zpk", "ss"):
            result = cont2discrete(form, 0.01, method, output=output)
            assert compute_relative_error(evaluate_system(result[:-1], z**0.01), expected) < 1e-10


@pytest.mark.parametrize(
    "name", [n for n in OPEN_LOOP_METHODS if "impulse" not in n or "matched" in n]
)
def test_c2d_converts_static_gain_and_zero_system(name):
    options = get_required_options(name, 0.1, 1)
    assert s2z.c2d(ct.ss([], [], [], [[2.0, 3.0]]), 0.1, name, **options).nstates == 0
    result = s2z.c2d(ct.tf(6, 4), 0.1, name, **options)
    assert (result.num[0][0].tolist(), result.den[0][0].tolist(), result.dt) == ([1.5], [1], 0.1)
    assert not cont2discrete(([0], [1, 1]), 0.1, name, **options)[0].any()


@pytest.mark.parametrize("method", ["zoh", "tustin", "matched", "boxer_thaler", "alpha_matched"])
def test_cont2discrete_accepts_equivalent_coefficient_formats(method):
    num, den, _ = cont2discrete(([1.0], [2.0, 1.0]), 0.5, method)
    for system, gain in [
        ((1, [2, 1]), 1),
        (([0, 0, 0, 1], (0, 2, 1)), 1),
        (([Fraction(1, 2)], np.array([1, 0.5], np.float32)), 1),
        (([1e-30], [2, 1]), 1e-30),
        (([1e200], [2e200, 1e200]), 1),
    ]:
        result = cont2discrete(system, np.float32(0.5), method)
        assert compute_relative_error(result[0], gain * num) < 1e-14
        assert compute_relative_error(result[1], den) < 1e-14


@pytest.mark.parametrize(
    "method", ["tustin", "backward_diff", "al_alaoui", "matched_nyquist", "madwed"]
)
def test_c2d_converts_improper_pid(method):
    pid = ct.tf([1, 2, 3], [1, 0])
    for output in ("tf", "ss"):
        has_ringing = method not in ("backward_diff", "al_alaoui")
        with pytest.warns(s2z.StabilityWarning, match="z = -1") if has_ringing else nullcontext():
            result = s2z.c2d(pid, 1e-3, method, output=output)
        assert result(np.exp(1e-3j)) == pytest.approx(pid(1j), rel=2e-3)


def test_import_loads_only_required_packages():
    code = (
        "import sys, control; before = set(sys.modules); import control_s2z;"
        "added = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(*added - sys.stdlib_module_names)"
    )
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert set(process.stdout.split()) <= {"control_s2z", "gmpy2", "numpy", "scipy"}


@pytest.mark.parametrize(
    ("alias", "pole"), [("trapezoidal", 0.6), ("forward_euler", 0.5), ("backward_euler", 1 / 1.5)]
)
def test_register_rejects_built_in_aliases(alias, pole):
    with pytest.raises(ValueError, match="is taken"):
        s2z.register(alias, s2z.Multistep([1, -1], [0.75, 0.25]))
    assert ct.tf(1, [1, 1]).sample(0.5, alias).poles().real.item() == pytest.approx(pole)


def test_version_matches_distribution_metadata():
    assert s2z.__version__ == importlib.metadata.version("control-s2z")
