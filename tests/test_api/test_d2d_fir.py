"""FIR and ARX models at another period, in every form and realization."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z

TAPS = scipy.signal.firwin(61, 0.23)


def compute_step_response(system, count):
    return ct.step_response(system, np.arange(count) * system.dt).outputs


def test_d2d_fir_state_space_preserves_step_response():
    fir = ct.ss(np.eye(60, k=-1), np.eye(60, 1), TAPS[1:], TAPS[0], 1)
    actual = compute_step_response(s2z.d2d(fir, 0.5), 122)
    assert np.abs(actual - TAPS.cumsum().repeat(2)).max() < 1e-11


@pytest.mark.parametrize("period", [0.5, 2])
def test_d2d_fir_sections_preserve_step_response(period):
    sections, _ = s2z.d2d((scipy.signal.tf2sos(TAPS, [1]), 1), period)
    expected = TAPS.cumsum()[np.arange(0, 61, period).astype(int)]
    assert np.abs(scipy.signal.sosfilt(sections, np.ones(len(expected))) - expected).max() < 1e-11


def test_d2d_order_limit_error_suggests_state_space():
    with pytest.raises(ValueError, match=r"result is 120.*give the system as state space"):
        s2z.d2d(ct.tf(TAPS, np.eye(61)[0], 1), 0.5)


@pytest.mark.parametrize("samples", [4, 11, 16])
@pytest.mark.parametrize("pole", [0.02, 0.9])
def test_d2c_and_d2d_detect_dead_time_in_dense_basis(samples, pole):
    rng = np.random.default_rng(samples)
    num, den = rng.normal(size=samples + 1), np.pad([1, -pole], (0, samples))
    A, B, C, D = scipy.signal.tf2ss(num, den)
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    dense = ct.ss(Q @ A @ Q.T, Q @ B, C @ Q.T, D, 1)
    expected = scipy.signal.lfilter([0, *num], den, np.ones(30))
    assert np.abs(compute_step_response(s2z.d2d(dense, 0.5), 60)[::2] - expected).max() < 1e-8
    with pytest.raises(ValueError, match=f"has {samples} samples of dead time"):
        s2z.d2c(dense)
