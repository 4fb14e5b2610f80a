"""The warnings about ringing and excess gain, against the rule evaluated on a dense grid."""

import warnings

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete, cont2discrete_batch

s = ct.tf("s")
ANGLES = np.linspace(np.pi / 4, np.pi, 4001)
METHODS = [name for name, method in s2z.methods().items() if not method.required]
SYSTEMS = {
    "lead and resonance": (10 * (s + 1) / (s**2 + 2 * s + 5), 0.02),
    "notch above Nyquist": ((s**2 + 2702**2) / (s**2 + 1351 * s + 2702**2), 1 / 400),
    "elliptic": (ct.tf(*signal.ellip(4, 1, 40, 0.45, analog=True)), 1.0),
    "fast lag": (30 / (s + 30), 1.0),
    "band-pass": (ct.tf(*signal.butter(2, [0.1, 0.3], "bandpass", analog=True)), 1.0),
}


def call_with_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as warning_records:
        result = call(*arguments, **options)
    return result, " ".join(f"{w.category.__name__}: {w.message}" for w in warning_records)


def compute_excess_gain(G, T, zpk):
    """Return the ratio of the result's high-frequency gain to its limit."""
    omega = np.geomspace(1e-4, 1e4, 20001) / T
    gains = np.abs(G(1j * omega))
    limit = max(3 * gains[omega * T >= np.pi / 4].max(), gains.max() / 1000)
    return np.abs(signal.freqz_zpk(*zpk, ANGLES)[1]).max() / limit


def get_expected_error(G, method):
    """Return the error message if `method` is not defined for G, and otherwise None."""
    if method in ("impulse", "impulse_corrected") and len(G.zeros()) == len(G.poles()):
        return "strictly proper"
    return "second-order" if method == "alpha_warped" and len(G.poles()) != 2 else None


@pytest.mark.parametrize("name", SYSTEMS)
def test_methods_warn_iff_gain_or_ringing_limit_is_exceeded(name):
    G, T = SYSTEMS[name]
    polynomials, matrices = (G.num[0][0], G.den[0][0]), ct.ssdata(G)
    for method in METHODS:
        if error := get_expected_error(G, method):
            with pytest.raises(ValueError, match=error):
                cont2discrete(polynomials, T, method, output="zpk")
            continue
        (*zpk, _), text = call_with_warnings(cont2discrete, polynomials, T, method, output="zpk")
        if "StabilityWarning" in text:
            assert np.abs(zpk[1]).max() > 1 - 1e-6, method
            continue
        ratio, texts = compute_excess_gain(G, T, zpk), [text]
        if s2z.methods()[method].family in ("invariance", "first_order", "multistep"):
            for system in (polynomials, matrices):
                texts.append(call_with_warnings(cont2discrete, system, T, method)[1])
                texts.append(call_with_warnings(cont2discrete_batch, system, [T, T], method)[1])
        if not 0.95 < ratio < 1.05:
            assert {"excess high-frequency" in text for text in texts} == {ratio > 1}, method
        has_ringing = len(zpk[1]) > len(G.poles()) and zpk[1].real.min() < -0.9
        assert {"ringing" in text for text in texts} == {has_ringing}, method


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("max_order", [None, pytest.param(6, marks=pytest.mark.slow)])
def test_auto_meets_gain_limit(name, max_order):
    G, T = SYSTEMS[name]
    assert compute_excess_gain(G, T, s2z.discretize(G, T, "auto", max_order=max_order).zpk()) <= 1


def test_stabilized_rule_warns_of_undamped_mode_for_integrator():
    for system in (1 / s, ct.ss(1 / s)):
        with pytest.warns(s2z.StabilityWarning, match="undamped mode, at z = -1"):
            s2z.c2d(system, 0.1, "al_alaoui_simpson")


@pytest.mark.parametrize(
    "method",
    ["al_alaoui_two_segment_stabilized", "al_alaoui_four_segment_stabilized", "al_alaoui_alpha"],
)
@pytest.mark.parametrize("fast_factor", [s / 30 + 1, s / 5000 + 1, (s**2 + s + 961) / 961])
def test_ringing_from_slow_pole_is_detected_with_fast_pole(method, fast_factor):
    G = s / (s + 1) / fast_factor
    for system in ((G.num[0][0], G.den[0][0]), ct.ssdata(G)):
        assert "ringing" in call_with_warnings(cont2discrete, system, 0.1, method)[1]
        assert "ringing" in call_with_warnings(cont2discrete_batch, system, [0.1, 0.1], method)[1]
    assert s2z.compare(G, 0.1, [method])[0].far_off


def test_ringing_from_zero_is_detected_with_fast_pole():
    # The zero of foh{1/(s + a)}, with x = aT, becomes a pole.
    x = 0.2
    pole = -(1 - (1 + x) * np.exp(-x)) / (x - 1 + np.exp(-x))
    with pytest.warns(s2z.ApproximationWarning, match=f"ringing mode, at z = {pole:.6g}"):
        s2z.c2d((s + 2) / (s - 1) / (s / 30 + 1), 0.1, "matched_triangular")


def test_ringing_is_detected_with_allpass():
    with pytest.warns(s2z.ApproximationWarning, match="ringing"):
        s2z.c2d(1 / (s + 1), 0.1, "al_alaoui_alpha", delay=0.05, thiran_order=1)


def test_resonance_near_nyquist_is_not_reported_as_ringing():
    G = 900 / (s**2 + 0.6 * s + 900)
    result, text = call_with_warnings(s2z.c2d, G, 0.1, "wls", order=3)
    assert result.poles().real.min() == pytest.approx(np.exp(0.1 * G.poles()[0]).real)
    assert "ringing" not in text


def test_requested_allpass_is_not_reported_as_ringing():
    result = s2z.c2d(1 / (s + 1), 0.1, "al_alaoui", delay=0.002, thiran_order=1)
    assert result.poles().real.min() == pytest.approx(-0.98 / 1.02)


@pytest.mark.parametrize("corner", [2000, 2700, 3000, 3140, 3141.5, 3150])
@pytest.mark.parametrize("filter_count", [1, 2])
def test_prewarp_each_limits_derivative_gain_near_nyquist(corner, filter_count):
    lead = (s / 500 + 1) / (s / corner + 1)
    K = (2 + 10 / s + 0.01 * s / (s / corner + 1)) * lead ** (filter_count - 1)
    assert abs(s2z.c2d(K, 0.001, "prewarp_each")(-1)) <= 3 * abs(K(1e9j))
