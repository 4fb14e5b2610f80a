"""Step responses and plots of loops with widely separated time scales or several outputs."""

import control as ct
import numpy as np
import pytest
import scipy.signal
from matplotlib.figure import Figure

import control_s2z as s2z
from tests.helpers.loops import s

T, PI, WINDING = 1e-4, 5 + 5 / s, 1 / (1e-3 * s + 0.5)
DIGITAL_PI = ct.tf([5 + 2.5 * T, 2.5 * T - 5], [1, -1], T)


def simulate_samples(period_count):
    """Return y at the samples, where the extrema of a first-order plant's output are."""
    pole = np.exp(-500 * T)
    num = 2 * (1 - pole) * DIGITAL_PI.num[0][0]
    den = np.polyadd(np.poly([1, pole, 0]), num)
    return scipy.signal.lfilter(np.pad(num, (2, 0)), den, np.ones(period_count + 1))


@pytest.mark.parametrize("duration", [None, 0.01, 0.1025, 1, 30])
def test_step_response_resolves_initial_transient(duration):
    loop = s2z.analyze_loop(DIGITAL_PI, WINDING, latency_periods=1)
    response = loop.step_response(duration=duration)
    expected = simulate_samples(round(response.time[-1] / T))
    assert response.outputs.max() == pytest.approx(expected.max())
    assert response.outputs[-1] == pytest.approx(expected[-1])
    actual = np.interp(T * np.arange(len(expected)), response.time, response.outputs)
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    assert (np.diff(response.time) > 0).all()
    assert len(response.time) < 20_000
    assert duration is None or response.time[-1] == pytest.approx(duration, abs=1.01 * T)


@pytest.mark.parametrize("options", [{"latency_periods": 1}, {"plant_delay": T}])
def test_plot_shows_initial_transient(options):
    ranking = s2z.compare(PI, T, "tustin", plant=WINDING, **options)
    for result in (ranking, s2z.analyze_loop(DIGITAL_PI, WINDING, **options)):
        reference, _, control, _ = result.plot(ax=Figure().subplots(4)).axes
        assert reference.lines[-1].get_ydata().max() == pytest.approx(simulate_samples(50).max())
        assert reference.get_xscale() == "symlog"
        for line in control.lines:
            assert line.get_ydata().max() == pytest.approx(5, rel=0.01)
        assert np.interp(1e-3, *reference.lines[0].get_data()) == pytest.approx(10 / 11, abs=0.03)


def test_plot_accepts_output_without_own_reference():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    gains = [[1, -1, -2]]
    for result in (
        s2z.analyze_loop(ct.ss([], [], [], gains, 0.01), plant),
        s2z.compare(ct.ss([], [], [], gains), 0.01, "zoh", plant=plant),
    ):
        reference, _, control, _ = result.plot(channel=(1, 0), ax=Figure().subplots(4)).axes
        # The velocity of the analog loop is t·e^(−t).
        assert reference.lines[-1].get_ydata().max() == pytest.approx(1 / np.e, rel=0.02)
        assert reference.get_xscale() == "linear"
        assert control.get_title().endswith("channel (0, 0)")
        with pytest.raises(ValueError, match=r"below \(2, 1\)"):
            result.plot(channel=(0, 1))
