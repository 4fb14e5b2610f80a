"""The rounding error of high-order cascade realizations, simulated in float64."""

import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._linalg.cascade import find_low_noise_order


@pytest.mark.parametrize("order", [22, 41, 80])
@pytest.mark.parametrize("band_type", ["lowpass", "highpass"])
def test_high_order_cascade_simulates_accurately(order, band_type):
    zeros, poles, gain = scipy.signal.cheby1(order, 1, 0.1, band_type, analog=True, output="zpk")
    u = np.random.default_rng(0).normal(size=3000)
    # Evaluate Tustin's map on a circle of radius > 1, where the FFT's time aliasing is negligible.
    size, radius = 2**15, 1.001
    z = radius * np.exp(2j * np.pi * np.arange(size) / size)[:, None]
    s = 2 * (z - 1) / (z + 1)
    response = gain * np.exp(np.log(s - zeros).sum(axis=1) - np.log(s - poles).sum(axis=1))
    decay = radius ** -np.arange(len(u))
    expected = np.fft.ifft(response * np.fft.fft(u * decay, size))[: len(u)].real / decay
    result = s2z.discretize((zeros, poles, gain), 1, "tustin")
    ss = result.ss()
    state_space_output = scipy.signal.dlsim((ss.A, ss.B, ss.C, ss.D, 1), u)[1][:, 0]
    for actual in (scipy.signal.sosfilt(result.sos(), u), state_space_output):
        assert abs(actual - expected).max() < 1e-10 * abs(expected).max()


def test_find_low_noise_order_takes_least_product_in_each_step():
    levels = np.random.default_rng(0).normal(size=(30, 50))
    order = find_low_noise_order([*levels])
    for count, index in enumerate(order):
        gains = levels[order[:count]].sum(axis=0) + levels
        products = gains.max(axis=1) + (levels.sum(axis=0) - gains).max(axis=1)
        assert products[index] == products[order[count:]].min()
    assert sorted(order) == [*range(30)]
