"""Tustin's rule with each root prewarped, against closed forms."""

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z


def test_prewarp_each_maps_shelving_filter_roots():
    result = s2z.discretize(([120e-9, 1], [320e-9, 1]), 25e-9, "prewarp_each")
    zeros, poles, _ = result.zpk()
    assert [*zeros, *poles] == pytest.approx([0.81070, 0.92478], abs=5e-6)
    assert result.tf().dcgain() == pytest.approx(1, rel=1e-13)


def test_prewarp_each_preserves_resonances_and_integral_gain():
    T, frequencies = 1e-3, 100 * np.pi * np.array([1, 5, 7])
    K = ct.tf(3, [1, 0]) + sum(ct.tf([20, 0], [1, 0, w * w]) for w in frequencies)
    zeros, poles, gain = s2z.discretize(K, T, "prewarp_each").zpk()
    assert np.sort(np.angle(poles))[4:] == pytest.approx(frequencies * T, rel=1e-12)
    assert abs(poles) == pytest.approx(np.ones(7), abs=1e-14)
    assert gain * np.prod(1 - zeros) / np.prod(1 - poles[poles != 1]) == pytest.approx(3 * T)


@pytest.mark.parametrize("rate", [np.pi, 5.0, 1e4])
def test_prewarp_each_applies_tustin_to_real_root_at_or_above_nyquist(rate):
    poles = s2z.discretize(([], [-rate], rate), 1, "prewarp_each").zpk()[1]
    assert poles == pytest.approx([(2 - rate) / (2 + rate)])


def test_prewarp_each_warns_of_resonance_above_nyquist():
    with pytest.warns(s2z.ApproximationWarning, match="4 rad/s is not below the Nyquist"):
        s2z.c2d(ct.tf(16, [1, 0.1, 16]), 1, "prewarp_each")


def build_filtered_pid(damping, corner):
    s = ct.tf("s")
    return (2 + 10 / s + 0.05 * s) * corner**2 / (s**2 + 2 * damping * corner * s + corner**2)


@pytest.mark.parametrize("corner", [3000, 3140])
@pytest.mark.parametrize("damping", [0.05, 0.3, 0.5, 0.69, 0.7, 0.707, 0.70711, 1])
def test_prewarp_each_limits_gain_of_second_order_filter_near_nyquist(damping, corner):
    K, T = build_filtered_pid(damping, corner), 1e-3
    zeros, poles, gain = s2z.discretize(K, T, "prewarp_each").zpk()
    p = corner * T * (-damping + 1j * np.sqrt(1 - damping**2))
    image = np.exp(p) if damping < 0.7 else (2 + p) / (2 - p)
    assert np.poly(poles) == pytest.approx(np.poly([1, image, image.conjugate()]), abs=1e-12)
    assert gain * np.prod(1 - zeros) / np.prod(1 - poles[poles != 1]) == pytest.approx(10 * T)
    angles = np.linspace(np.pi / 4, np.pi, 2000)
    peak = abs(K(1j * np.geomspace(785, 1e5, 2000))).max()
    assert abs(signal.freqz_zpk(zeros, poles, gain, angles)[1]).max() < 3 * peak


def test_prewarp_each_prewarps_notch_in_series_with_filter_near_nyquist():
    K = build_filtered_pid(0.5, 3140) * ct.tf([1, 0, 900**2], [1, 180, 900**2])
    zeros, poles, _ = s2z.discretize(K, 1e-3, "prewarp_each").zpk()
    p = np.tan(0.45) * (-0.1 + 1j * np.sqrt(0.99))
    assert abs(zeros - np.exp(0.9j)).min() < 1e-12
    assert abs(poles - (1 + p) / (1 - p)).min() < 1e-12


@pytest.mark.parametrize("form", [lambda *parts: parts, signal.zpk2tf, signal.zpk2ss])
@pytest.mark.parametrize("order", [4, 5, 8])
@pytest.mark.parametrize("corner", [15e3, 18e3, 20e3])
def test_prewarp_each_matches_butterworth_high_pass_near_nyquist(corner, order, form):
    analog = signal.butter(order, 2 * np.pi * corner, "highpass", analog=True, output="zpk")
    sections = s2z.sos(form(*analog), 1 / 44100, "prewarp_each")
    expected = signal.butter(order, corner, "highpass", fs=44100, output="sos")
    assert signal.sosfreqz(sections)[1] == pytest.approx(signal.sosfreqz(expected)[1], abs=1e-9)


def design_filter(family, band_type, order, edges):
    """Return an analog filter with 1 dB of ripple, 40 dB of attenuation and `edges` in Hz."""
    edges = 2 * np.pi * np.array(edges)
    return signal.iirfilter(order, edges, 1, 40, band_type, True, family, "zpk")


def compute_gains(system, frequencies):
    """Return the gain at `frequencies` in Hz after conversion at 48 kHz."""
    return abs(signal.sosfreqz(s2z.sos(system, 1 / 48e3, "prewarp_each"), frequencies, fs=48e3)[1])


@pytest.mark.parametrize("form", [lambda *parts: parts, signal.zpk2tf, signal.zpk2ss])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("family", ["butter", "cheby1", "ellip", "bessel"])
def test_prewarp_each_preserves_high_pass_gain(family, order, form):
    analog = design_filter(family, "highpass", order, 8e3)
    gains = compute_gains(form(*analog), np.linspace(0, 24e3, 500))
    assert gains[-1] == pytest.approx(analog[2], rel=1e-6)
    assert gains.max() < 1.13


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("family", ["butter", "cheby1", "cheby2", "ellip"])
def test_prewarp_each_preserves_band_pass_centre_gain(family, order):
    analog = design_filter(family, "bandpass", order, [9e3, 10e3])
    center = np.sqrt(9e3 * 10e3)
    expected = abs(signal.freqs_zpk(*analog, [2 * np.pi * center])[1])
    assert compute_gains(analog, [center]) == pytest.approx(expected, rel=0.01)


def test_prewarp_each_equals_prewarped_tustin_for_second_order_band_pass():
    system, step = ([300, 0], [1, 300, 2000**2]), np.tan(1.0) / 1000
    result = s2z.c2d(ct.tf(*system), 1e-3, "prewarp_each")
    num, den = signal.bilinear(*system, 1 / step)
    assert result.num[0][0] == pytest.approx(num, abs=1e-12)
    assert result.den[0][0] == pytest.approx(den, abs=1e-12)


@pytest.mark.parametrize("order", [3, 4, 6])
@pytest.mark.parametrize("family", ["butter", "cheby1", "cheby2", "ellip"])
@pytest.mark.parametrize(
    ("band_type", "edges"),
    [("bandstop", [6e3, 12e3]), ("bandstop", [4e3, 16e3]), ("highpass", 16e3)],
)
@pytest.mark.filterwarnings("ignore:the resonance or notch")
def test_prewarp_each_limits_passband_overshoot_to_3_db(band_type, edges, family, order):
    gains = compute_gains(design_filter(family, band_type, order, edges), np.linspace(0, 24e3, 500))
    assert gains.max() < 1.42


def test_prewarp_each_preserves_gain_between_dc_blocker_and_shelf():
    zeros, poles = -2 * np.pi * np.array([[0, 5e3], [20, 12e3]])
    expected = abs(signal.freqs_zpk(zeros, poles, 1, [2 * np.pi * 300])[1])
    assert compute_gains((zeros, poles, 1), [300]) == pytest.approx(expected, rel=1e-3)


def test_prewarp_each_preserves_dc_gain_of_lead_with_ideal_notch():
    K = ct.tf([1, 0, 900**2], [1, 900, 900**2]) * ct.tf([1, 20], [1, 1000])
    assert s2z.c2d(K, 1e-3, "prewarp_each").dcgain() == pytest.approx(0.02, rel=1e-10)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_prewarp_each_detects_high_pass_with_perturbed_dc_zeros(order):
    analog = design_filter("cheby1", "highpass", order, 8e3)
    num, den = signal.zpk2tf(*analog)
    gains = compute_gains((num + 1e-15 * den, den), [24e3])
    assert gains == pytest.approx(analog[2], rel=1e-6)
