"""Frequencies with units, and the warning about a band that may be meant in Hz."""

import math
import pickle

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.cli import run_cli

W, GAIN = 2 * math.pi * 10e3, 10 ** (9 / 40)
EQUALIZER = ct.tf([1, GAIN * W, W**2], [1, W / GAIN, W**2])
AUDIO_BAND = 2 * math.pi * 20, 2 * math.pi * 20e3


@pytest.mark.parametrize(
    "band",
    [("20 Hz", "20 kHz"), "20Hz, 2e4 hz", np.array(["20 Hz", "0.02 MHz"]), AUDIO_BAND],
)
def test_compare_reads_band_units(band):
    assert s2z.compare(EQUALIZER, fs=48000, methods="zoh", band=band).band == pytest.approx(
        AUDIO_BAND
    )


@pytest.mark.parametrize(
    ("method", "name", "value", "expected"),
    [
        ("tustin", "prewarp_frequency", "10 kHz", W),
        ("wls", "band", (0, "100 rad/s"), (0, 100)),
        ("magnitude_fit", "band", ("20 Hz", "20 kHz"), AUDIO_BAND),
        ("t_ewd", "frequencies", ["1 kHz", W], [W / 10, W]),
    ],
)
def test_options_read_frequency_units(method, name, value, expected):
    result = pickle.loads(
        pickle.dumps(s2z.discretize(EQUALIZER, fs=48000, method=method, **{name: value}))
    )
    assert result.tf()(1j) == pytest.approx(
        EQUALIZER.sample(1 / 48000, method, **{name: expected})(1j), rel=1e-6
    )


@pytest.mark.parametrize("convert", [s2z.c2d, s2z.discretize, s2z.sos, s2z.signal.cont2discrete])
def test_conversion_warns_if_band_may_be_hertz(convert):
    with pytest.warns(UserWarning, match=r'3183 Hz.*band=\("20 Hz", "20000 Hz"\)'):
        convert(EQUALIZER, fs=48000, method="wls", band=(20, 20000))


def test_compare_warns_only_with_rate():
    with pytest.warns(UserWarning, match="without units is in rad/s"):
        s2z.compare(EQUALIZER, fs=48000, methods="zoh", band=(20, 20000))
    assert s2z.compare(EQUALIZER, 1 / 48000, "zoh", (20, 20000)).band == (20, 20000)


@pytest.mark.parametrize(
    ("arguments", "has_warning"),
    [
        ('compare -m zoh --fs 48k --band "20 20000"', True),
        ('c2d -m "wls(band=[20, 20000])" --fs 48k', True),
        ('c2d -m wls --fs 48k --band "20 20000 rad/s"', False),
        ('compare -m wls --fs 48k --band "20 Hz, 2 kHz"', False),
        ('compare -m zoh --dt 20us --band "20 20000"', False),
    ],
)
def test_cli_warns_if_band_may_be_hertz(arguments, has_warning):
    result = run_cli(f'{arguments} --tf "1/(1e-4s + 1)"')
    assert result.stderr.count('as in "20 Hz, 20000 Hz"') == has_warning


def test_band_rejects_unknown_unit():
    with pytest.raises(ValueError, match="'rpm' is not a unit of frequency"):
        s2z.compare(EQUALIZER, 1e-5, "zoh", (0, "20 rpm"))
    with pytest.raises(ValueError, match="'rpm' is not a unit of frequency"):
        s2z.c2d(EQUALIZER, 1e-5, "tustin", prewarp_frequency="20 rpm")


@pytest.mark.parametrize(("text", "expected"), [("50 Hz", {"a", "T"}), ("2w", {"a", "w", "T"})])
def test_parametric_distinguishes_unit_from_parameter(text, expected):
    assert set(s2z.parametric("1/(s + a)", "tustin", prewarp_frequency=text).parameters) == expected
