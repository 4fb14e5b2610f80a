"""`sys.sample` and `ct.c2d`: what this library computes, and what it forwards to python-control."""

import inspect

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from conformance._targets.factory import ADAPTERS
from control_s2z._api import sample as sample_module
from tests.helpers.reference import get_required_options, sample_with_control

s = ct.tf("s")
LAG = ct.tf(1, [1, 1])
G = ct.tf([1, 2], [1, 3, 5], inputs="e", outputs="u", name="K")


def assert_same_coefficients(actual, expected):
    np.testing.assert_array_equal(actual.num[0][0], expected.num[0][0])
    np.testing.assert_array_equal(actual.den[0][0], expected.den[0][0])
    assert actual.dt == expected.dt


@pytest.mark.parametrize("convert", [ct.c2d, lambda system, *args: system.sample(*args)])
def test_sample_is_accurate_for_python_control_methods(convert):
    zero = np.exp(-0.05)
    pi = convert(2 + 10 / s, 0.01, "matched")
    assert pi.num[0][0] == pytest.approx(0.1 / (1 - zero) * np.array([1, -zero]), rel=1e-13)
    x = 0.01
    expected = [x + np.expm1(-x), -np.expm1(-x) - x * np.exp(-x)]
    assert convert(1e-9 / (s * (s + 10)), 1e-3).num[0][0] * 1e11 == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize("method", ["zoh", "foh", "tustin", "euler", "matched", "impulse"])
def test_install_without_override_matches_python_control(method):
    s2z.install(override=False)
    assert_same_coefficients(G.sample(0.1, method), sample_with_control(G, 0.1, method))


def test_install_without_override_supports_added_methods_and_options():
    s2z.install(override=False)
    assert LAG.sample(3, "euler").den[0][0] == pytest.approx([1, 2])  # no StabilityWarning
    assert len(G.sample(0.1, "zoh", delay=0.2).den[0][0]) == 5
    assert isinstance(G.sample(0.1, "tustin", output="ss"), ct.StateSpace)
    assert G.sample(fs=10).dt == G.sample(0.1, "al_alaoui").dt == 0.1
    with pytest.raises(NotImplementedError):
        ct.tf([[[1], [2]]], [[[1, 1], [1, 2]]]).sample(0.1)


def test_sample_follows_python_control_conventions():
    assert G.sample(0.1, "zoh", output="y").output_labels == ["y"]
    assert G.sample(0.1, "skg", output="y").output_labels == ["y"]
    assert LAG.sample(0.1, alpha=0.3).den[0][0] == pytest.approx([1, -np.exp(-0.1)])
    relabelled = G.sample(0.1, dt=True)
    assert (relabelled.dt, relabelled.name, relabelled.input_labels) == (True, "K$sampled", ["e"])
    assert ct.ss(G).sample(0.1, dt=True).dt is True
    assert LAG.sample(0.5, "gbt", np.array([0.5])).den[0][0] == pytest.approx([1, -0.6])
    with pytest.warns(UserWarning, match="prewarp_frequency ignored"):
        result = LAG.sample(0.1, "zoh", prewarp_frequency=2)
    assert result.den[0][0] == pytest.approx([1, -np.exp(-0.1)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", s2z.methods())
def test_sample_treats_true_as_unit_period(method):
    system = ct.tf(0.1, [1, 0.4, 0.1])
    options = {"plant": LAG} if method == "closed_loop" else get_required_options(method, 1.0, 2)
    result = system.sample(True, method, **options)
    assert result.dt is True
    assert_same_coefficients(result, system.sample(1.0, method, **options))


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize(
    ("system", "T", "method"),
    [
        (G, 0, "zoh"),
        (G, 0, "tustin"),
        (1 / (s**101 + 1), 0.5, "tustin"),
        (s + 1, 0.1, "matched"),
    ],
)
def test_sample_forwards_call_outside_domain(system, T, method):
    assert_same_coefficients(ct.c2d(system, T, method), sample_with_control(system, T, method))


def test_sample_forwards_system_above_state_limit(monkeypatch):
    for module in (sample_module, s2z._interop):
        monkeypatch.setattr(module, "MAX_STATE_COUNT", 1)
    system = ct.ss(-np.eye(2), np.ones((2, 1)), np.ones((1, 2)), 0)
    assert pytest.approx(np.exp(-0.1) * np.eye(2)) == system.sample(0.1).A
    with pytest.raises(ValueError, match="past the limit"):
        system.sample(0.1, "al_alaoui")


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize(
    ("hertz", "category"), [(215, s2z.StabilityWarning), (450, s2z.ApproximationWarning)]
)
def test_sample_forwards_prewarping_above_nyquist_with_warning(form, hertz, category):
    w = 2 * np.pi * hertz
    notch = form(ct.tf([1, 0, w * w], [1, w, w * w]))
    with pytest.warns(category, match="below the Nyquist frequency") as warning_records:
        result = notch.sample(1 / 400, "tustin", prewarp_frequency=w)
    assert warning_records[0].filename == __file__
    assert (np.abs(result.poles()).max() > 1) == (category is s2z.StabilityWarning)


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (G, (-1,), "must be positive"),
        (G, (0.1, "gbt"), "needs the option 'alpha'"),
        (s + 1 + 1 / s, (0.1, "matched"), "improper"),
        (ct.ss(np.nan, 1, 1, 0), (0.1,), "NaN"),
        (ct.ss(1000, 1, 1, 0), (1,), "overflow"),
        (ct.tf(1, [1, 1], 0.1), (0.1,), "continuous-time"),
    ],
)
def test_sample_raises_library_error_without_finite_result(system, arguments, message):
    with pytest.raises(ValueError, match=message):
        system.sample(*arguments)


def test_conformance_adapter_bypasses_sample_wrapper(monkeypatch):
    monkeypatch.setattr(
        sample_module, "c2d", lambda *args, **kwargs: pytest.fail("the wrapper was called")
    )
    assert ct.TransferFunction.sample is not inspect.unwrap(ct.TransferFunction.sample)
    result = ADAPTERS["python-control"]().function(([1], [1, 1]), 0.5, "tustin")
    assert result[1] == pytest.approx([1, -0.6])


def test_uninstall_restores_original_sample():
    original = inspect.unwrap(ct.TransferFunction.sample)
    s2z.install()
    s2z.uninstall()
    assert ct.TransferFunction.sample is original
    with pytest.raises(ValueError, match="Unknown"):
        G.sample(0.1, "al_alaoui")


def test_uninstall_preserves_record_call():
    s2z_wrapper, calls = ct.TransferFunction.sample, []

    def record_call(*args, **kwargs):
        calls.append(args)
        return s2z_wrapper(*args, **kwargs)

    ct.TransferFunction.sample = record_call
    try:
        s2z.uninstall()
        assert ct.TransferFunction.sample is record_call
        with pytest.raises(ValueError, match="al_alaoui"):
            LAG.sample(0.1, "al_alaoui")
        s2z.install(override=False)
        assert LAG.sample(0.1).dt == 0.1
        assert len(calls) == 2
    finally:
        s2z.uninstall()
        ct.TransferFunction.sample = s2z_wrapper.__wrapped__
