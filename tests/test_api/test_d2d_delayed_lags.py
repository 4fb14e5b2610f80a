"""d2d of several fast lags behind a dead time, against the closed-form step response."""

import itertools
import warnings

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete

T = 0.1
SAMPLE_COUNT = 40
FORMS = ["tf", "zpk", "companion", "series", "output_delay"]
TIME_CONSTANTS = [
    (1, 0.001, 0.0005),
    (1, 0.001, 0.002),
    (0.2, 0.002, 0.003),
    (0.2, 0.005, 0.002),
    (1, 0.002, 1e-5),
    (1, 0.001, 0.002, 0.003),
]
pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")


def compute_expected_response(time_constants, delay, period, method="zoh"):
    """Return the discrete step response of the delayed lags, by partial fractions."""
    poles = -1 / np.array(time_constants)
    residues = np.array([-np.prod([q / (q - p) for q in poles if q != p]) for p in poles])
    times = np.maximum(np.arange(SAMPLE_COUNT + 1) * period - delay, 0)
    modes = np.expm1(np.outer(times, poles))
    if method == "zoh":
        return (modes @ residues)[:-1]
    return np.diff(times + modes @ (residues / poles)) / period


def resample_lags(time_constants, form, delay, period, method="zoh", *, pass_delay):
    """Return the step response at the new period, and the messages of the warnings of d2d."""
    poles = -1 / np.array(time_constants)
    system = [], poles, np.prod(-poles)
    if form == "series":
        system = ct.ssdata(ct.series(*(ct.ss(p, -p, 1, 0) for p in poles)))
    elif form != "zpk":
        system = scipy.signal.zpk2tf(*system)
        system = system if form == "tf" else scipy.signal.tf2ss(*system)
    options = {"output_delay" if form == "output_delay" else "delay": delay}
    sampled = cont2discrete(system, T, method, **options)
    with warnings.catch_warnings(record=True) as warning_records:
        warnings.simplefilter("always", s2z.ApproximationWarning)
        result = s2z.d2d(sampled, period, method, **(options if pass_delay else {}))
    if form in ("tf", "zpk"):
        num, den = result[:2] if form == "tf" else scipy.signal.zpk2tf(*result[:3])
        num = np.pad(np.ravel(num), (len(den) - np.size(num), 0))
        response = scipy.signal.lfilter(num, den, np.ones(SAMPLE_COUNT))
    else:
        response = scipy.signal.dstep(result, n=SAMPLE_COUNT)[1][0].ravel()
    return response, [str(warning.message) for warning in warning_records]


@pytest.mark.parametrize("form", ["tf", "zpk"])
@pytest.mark.parametrize("delay", [0.05, 0.08])
@pytest.mark.parametrize("time_constants", [(1, 0.001, 0.0005), (1, 0.001, 0.002, 0.003)])
def test_d2d_tiny_poles_do_not_replace_fractional_delay(time_constants, delay, form):
    actual, messages = resample_lags(time_constants, form, delay, 0.025, pass_delay=False)
    expected = compute_expected_response(time_constants, delay, 0.025)
    assert any("pass it as delay=" in message for message in messages)
    assert not actual[:4].any()
    assert actual[4:] == pytest.approx(expected[4:], abs=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time_constants", TIME_CONSTANTS)
def test_d2d_response_is_zero_during_delay(time_constants, form):
    for delay, period in [(0.02, 0.01), (0.05, 0.025), (0.08, 0.04)]:
        actual, _ = resample_lags(time_constants, form, delay, period, pass_delay=True)
        assert actual[:3] == pytest.approx(0, abs=1e-10)
        expected = compute_expected_response(time_constants, delay, period)
        assert actual == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("method", ["zoh", "foh"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time_constants", TIME_CONSTANTS)
@pytest.mark.slow
def test_d2d_is_accurate_or_warns_with_bounded_error(time_constants, form, method):
    cases = itertools.product([0, 0.05, 0.08, 0.1, 0.25], [0.025, 0.15], [False, True])
    for delay, period, pass_delay in cases:
        actual, messages = resample_lags(
            time_constants, form, delay, period, method, pass_delay=pass_delay
        )
        expected = compute_expected_response(time_constants, delay, period, method)
        has_delay_warning = any("delay" in message for message in messages)
        # An unknown delay is wrong by less than T, in which the response rises by T/τ at most.
        tolerance = T / time_constants[0] if has_delay_warning else 1e-4
        assert actual == pytest.approx(expected, abs=tolerance), (delay, period, pass_delay)


def test_d2d_preserves_fast_mode_of_lead():
    sampled = cont2discrete(([-2], [-1, -500], 250), T)
    with pytest.warns(s2z.ApproximationWarning, match="delay="):
        result = s2z.d2d(sampled, 0.025)
    times = 0.025 * np.arange(8)
    expected = 1 - (250 * np.exp(-times) + 249 * np.exp(-500 * times)) / 499
    assert scipy.signal.dstep(result, n=8)[1][0].ravel() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_d2d_consistent_fast_poles_need_no_delay_option(method):
    system = scipy.signal.zpk2tf([-2], [-1, -1000, -160], 8e4)
    result = s2z.d2d(cont2discrete(system, T, method), 0.025, method)
    expected = scipy.signal.cont2discrete(system, 0.025, method)
    actual, expected = (scipy.signal.dstep(h, n=8)[1][0] for h in (result, expected))
    assert actual == pytest.approx(expected, abs=1e-9)


def test_d2d_filtered_pi_response_is_zero_during_delay():
    sampled = cont2discrete(([2, 3], [4e-6, 4e-3, 1, 0]), T, delay=0.03)
    with pytest.warns(s2z.ApproximationWarning, match="even if delay= is exact"):
        result = s2z.d2d(sampled, 0.03, delay=0.03)
    # Once the two lags have settled, they delay the integral by their sum, 4 ms.
    expected = [0, 0, 2 + 3 * 0.026, 2 + 3 * 0.056]
    assert scipy.signal.dstep(result, n=4)[1][0].ravel() == pytest.approx(expected, abs=1e-4)
