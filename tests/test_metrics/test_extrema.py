"""`compare` flags a result that loses a notch or a resonance, and "auto" preserves both."""

import control as ct
import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z

s, T = ct.tf("s"), 1e-3
METHODS = ["tustin", "foh", "matched", "least_squares", "wls", "auto"]


def build_biquad(frequency, zero_damping, pole_damping):
    num, den = ([1, 2 * d * frequency, frequency**2] for d in (zero_damping, pole_damping))
    return ct.tf(num, den)


NOTCHED_PI = (0.5 + 5 / s) * build_biquad(2000, 0.01, 0.5)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_compare_recommends_method_that_preserves_notch_above_band(form):
    ranking = s2z.compare(form(NOTCHED_PI), T)
    assert abs(ranking.recommended.system(np.exp(2j))) == pytest.approx(0.010, abs=0.002)
    assert ranking["tustin"].far_off
    assert "loses the notch at 2000 rad/s" in str(ranking["tustin"].warnings[0])
    assert " xn" in ranking.to_text()


@pytest.mark.parametrize("frequency", [1200, 2000, 2800])
@pytest.mark.parametrize(
    "build",
    [
        lambda w: build_biquad(w, 0.001, 0.02),
        lambda w: build_biquad(w, 0.1, 0.5) * (s + 50) / (s + 500),
        lambda w: build_biquad(w, 0.01, 0.5) / (s / 500 + 1),
        lambda w: build_biquad(w, 0.01, 0.3) * build_biquad(w / 2, 0.01, 0.3),
        lambda w: build_biquad(w, 0.1, 0.001) * (1 + 5 / s),
        lambda w: w**2 / (s**2 + 0.1 * w * s + w**2),
    ],
)
def test_compare_flags_every_result_that_loses_extremum(build, frequency):
    system = build(frequency)
    ranking = s2z.compare(system, T, METHODS)
    assert not ranking["auto"].far_off
    is_notch = abs(system(1j * frequency)) < abs(system(0.9j * frequency))
    for row in ranking:
        ratio = abs(row.system(np.exp(1j * frequency * T)) / system(1j * frequency))
        assert row.far_off or (ratio if is_notch else 1 / ratio) < 1.6, row.label


@pytest.mark.parametrize("multiplicity", [1, 2])
def test_auto_preserves_ideal_notch(multiplicity):
    result = s2z.c2d(build_biquad(2000, 0, 0.3) ** multiplicity, T, "auto")
    assert abs(result(np.exp(2j))) < 1e-3


def test_compare_warns_if_undamped_resonance_moves():
    ranking = s2z.compare(1 + 100 * s / (s**2 + 2000**2), T, ["tustin", "matched"])
    assert "loses the resonance at 2000 rad/s" in str(ranking["tustin"].warnings[0])
    assert not ranking["matched"].far_off


def test_compare_checks_notch_of_each_state_space_channel():
    system = ct.append(ct.ss(1e9 / (s + 100)), ct.ss(NOTCHED_PI))
    ranking = s2z.compare(system, T, ["tustin", "auto"])
    assert [row.far_off for row in (ranking["tustin"], ranking["auto"])] == [True, False]
    assert abs(ranking["auto"].system(np.exp(2j))[1, 1]) < 0.015


@pytest.mark.parametrize(
    "system",
    [
        build_biquad(50, 0, 0.3),
        1 + 100 * s / (s**2 + 30**2),
        build_biquad(4000, 0.01, 0.5),
        build_biquad(2000, 0.01, 0.5) / (s / 10 + 1) ** 2,
        signal.ellip(4, 1, 40, 200, analog=True),
    ],
    ids=["fast sampling", "slow resonance", "above Nyquist", "in a stopband", "stopband nulls"],
)
def test_compare_accepts_tustin_without_relevant_lost_extremum(system):
    assert not s2z.compare(system, T, ["tustin"])[0].far_off
