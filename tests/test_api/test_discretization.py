"""`discretize`, and the forms, pickling and display of a `Discretization`."""

import pickle
import threading
import warnings

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._methods import auto

G = ct.tf([2, 1], [1, 0.4, 0.68, 0.1], name="plant", inputs="force", outputs="speed")
TWO_BY_TWO = ct.ss([[-1, 2], [-2, -1]], np.eye(2), [[1, 0], [1, 1]], 0, states=["p", "q"])
POINTS = np.exp(1j * np.array([0.01, 0.3, 2.0]))


@pytest.mark.parametrize("system", [G, ct.ss(G)])
def test_discretization_forms_have_equal_responses(system):
    d = s2z.discretize(system, 0.5, "Bilinear", delay=1.0)
    expected = G(4 * (POINTS - 1) / (POINTS + 1)) / POINTS**2
    angles = np.angle(POINTS)
    forms = d.tf()(POINTS), d.ss()(POINTS), scipy.signal.freqz_zpk(*d.zpk(), angles)[1]
    for actual in (*forms, scipy.signal.sosfreqz(d.sos(), angles)[1]):
        np.testing.assert_allclose(actual, expected, rtol=1e-11)
    assert (d.method, d.dt, d.parameters) == ("tustin", 0.5, {})
    for form in (d.tf(), d.ss()):
        assert (form.input_labels, form.output_labels, form.dt) == (["force"], ["speed"], 0.5)
    assert d.tf().name == f"{system.name}$sampled"


def test_discretize_joint_design_forms_have_equal_responses():
    d = s2z.discretize(TWO_BY_TWO, 0.3, "auto")
    np.testing.assert_allclose(d.tf()(POINTS), d.ss()(POINTS), rtol=1e-9)
    assert d.ss().state_labels == ["p", "q"]
    with pytest.raises(ValueError, match="one input and one output"):
        d.zpk()


def test_discretize_runs_optimization_once(monkeypatch):
    calls, design = [], auto.design_channel
    monkeypatch.setattr(auto, "design_channel", lambda *args: calls.append(1) or design(*args))
    d = s2z.discretize(G, 0.5, "auto")
    assert d.tf().dt == d.ss().dt
    assert len(d.zpk()[1]) == d.parameters["order"] == 3
    assert len(d.sos()) == 2
    assert len(calls) == 1


def test_discretize_defers_only_precision_warnings():
    with pytest.warns(s2z.StabilityWarning) as warning_records:
        d = s2z.discretize(ct.tf(1, [1, 300]), 0.01, "euler")
    assert len(warning_records) == 1
    assert d.zpk()[1] == pytest.approx([-2])
    d = s2z.discretize(scipy.signal.butter(14, 1, analog=True, output="zpk"), 1e-3, "tustin")
    assert d.sos().shape == (7, 6)
    assert "poles" in repr(d)
    for _ in range(2):
        with pytest.warns(s2z.PrecisionWarning):
            d.tf()
    with pytest.raises(ValueError, match="improper"):
        s2z.discretize(ct.tf([1, 0], 1), 0.1)


def test_discretization_shares_no_array_with_caller():
    den = np.array([1.0, 1.0])
    d = s2z.discretize(([1], den), 0.5, "tustin")
    den[1] = 7
    d.tf().den[0][0][1] = d.zpk()[1][0] = d.ss().A[0, 0] = 9
    assert [-d.tf().den[0][0][1], d.zpk()[1][0], d.ss().A[0, 0]] == pytest.approx([0.6] * 3)


@pytest.mark.parametrize(
    ("system", "method", "options"),
    [
        (G, "zoh", {"delay": 0.7}),
        (G, "boxer_thaler", {}),
        (ct.ss(G), "wls", {"weight": lambda w: 1 + w}),
        (TWO_BY_TWO, "bdf", {}),
        (TWO_BY_TWO, "auto", {}),
    ],
)
def test_discretization_pickle_round_trip(system, method, options):
    d = s2z.discretize(system, 0.5, method, **options)
    restored = pickle.loads(pickle.dumps(d))
    assert (repr(restored), restored.parameters) == (repr(d), d.parameters)
    assert np.array_equal(restored.tf()(POINTS), d.tf()(POINTS))
    assert np.array_equal(restored.ss().A, d.ss().A)


def test_method_pickle_round_trip():
    registered_method = s2z.register("gear", s2z.Multistep([3, -4, 1], [2, 0, 0]))
    assert registered_method.order == 2
    for method in s2z.methods().values():
        assert pickle.loads(pickle.dumps(method)) == method


def test_discretization_repr_escapes_name():
    d = s2z.discretize(ct.tf(1, [1, 0, 1]), 2, "tustin", name="<b>\x1b")
    assert "&lt;b&gt;\\x1b" in d._repr_html_()
    assert "z<sup>2</sup> + 1" in d._repr_html_()
    assert "\x1b" not in repr(d)
    assert "outputs: 2, inputs: 2" in repr(s2z.discretize(TWO_BY_TWO, 0.1))


def test_compare_in_threads_preserves_warning_filters():
    before = warnings.filters[:], warnings.showwarning
    arguments = ct.tf(1, [1, 300]), 0.01, ["euler", "tustin", "simpson"] * 3
    threads = [threading.Thread(target=s2z.compare, args=arguments) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert (warnings.filters, warnings.showwarning) == before


def test_ss_ignores_display_format():
    result = s2z.discretize(ct.tf(1, [1, 1]), 0.1, display_format="zpk").ss()
    assert result.poles() == pytest.approx([np.exp(-0.1)])
