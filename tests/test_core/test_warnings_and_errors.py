"""Warnings and errors of a conversion."""

import warnings

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import compute_relative_error, evaluate_polynomial, evaluate_system

LAG = ([1], [1, 1])


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
@pytest.mark.parametrize(
    ("method", "T", "radius"), [("euler", 3, "2"), ("euler", 2, "1"), ("schneider", 7, "1.0747")]
)
def test_stability_warning_has_caller_location(form, method, T, radius):
    with pytest.warns(
        s2z.StabilityWarning, match=f"'{method}'.*radius is {radius}.*tustin"
    ) as warning_records:
        ct.c2d(form(ct.tf(*LAG)), T, method)
    assert warning_records[0].filename == __file__


@pytest.mark.parametrize("output", ["tf", "zpk", "ss"])
@pytest.mark.parametrize(
    ("system", "method"),
    [
        (LAG, "simpson"),
        (([1], [1, 30, 0]), "euler"),
        (([1], [1, 0, 1]), "euler"),
        (([1, 1, 1], [1, 2, 1]), "matched_triangular"),
        (([1], [1, 100, 10000]), "z_form"),
    ],
)
def test_added_growing_mode_warns(system, method, output):
    with pytest.warns(s2z.StabilityWarning):
        cont2discrete(system, 0.1, method, output=output)


@pytest.mark.parametrize("den", [[1, -1], [1, 0, 0], [1, 1, 0], [1, 5.9]])
def test_no_stability_warning_without_added_mode(den):
    for system in (([1], den), scipy.signal.tf2ss([1], den)):
        with warnings.catch_warnings(record=True, action="always") as warning_records:
            result = cont2discrete(system, 1, "schneider")
        assert s2z.StabilityWarning not in [warning.category for warning in warning_records]
        z = np.exp(0.7j)
        expected = 1 / np.polyval(den, 12 * (z - 1) / (5 * z + 8 - 1 / z))
        assert evaluate_system(result[:-1], [z]).item() == pytest.approx(expected, rel=1e-12)


def compute_rounding_error(zpk, T, num, den):
    """Return the error of the polynomials against Tustin's exact response, relative to its peak."""
    frequencies = np.geomspace(1e-3, 3 / T, 60)
    exact = evaluate_system(zpk, 2j / T * np.tan(frequencies * T / 2))
    with mp.workdps(60):
        actual = [
            complex(evaluate_polynomial(num.tolist(), z) / evaluate_polynomial(den.tolist(), z))
            for z in (mp.expj(mp.mpf(w) * T) for w in frequencies)
        ]
    return compute_relative_error(actual, exact)


@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
@pytest.mark.parametrize("order", [2, 4, 6, 9])
def test_precision_warning_agrees_with_butterworth_error(order, kind):
    zpk = scipy.signal.butter(order, 1, kind, analog=True, output="zpk")
    for T in np.geomspace(0.3, 1e-8, 16):
        with warnings.catch_warnings(record=True, action="always") as warning_records:
            num, den, _ = cont2discrete(scipy.signal.zpk2tf(*zpk), T, "tustin")
        error = compute_rounding_error(zpk, T, num[0], den)
        assert error > 1e-6 if warning_records else error < 1e-2


def test_precision_warning_suggests_accurate_forms():
    G = ct.tf(*scipy.signal.butter(10, 1, analog=True))
    with pytest.warns(s2z.PrecisionWarning, match='loses stability.*output="ss".*sos'):
        s2z.c2d(G, 1e-3, "tustin", output="tf")
    assert s2z.c2d(G, 1e-3, "tustin", output="ss").dcgain() == pytest.approx(1, rel=1e-10)
    assert np.abs(s2z.c2d(G, 1e-3, "tustin", output="ss").poles()).max() < 1


def test_sos_warns_if_pole_pair_is_not_representable():
    with pytest.warns(s2z.PrecisionWarning, match="sections"):
        s2z.sos(([1], [1, 1, 1]), 1e-8, "tustin")


@pytest.mark.parametrize("T", [0, -1, np.nan, np.inf, False, None, "0.1", 1j, [0.1]])
def test_invalid_period_is_rejected(T):
    for convert in (s2z.c2d, s2z.sos, cont2discrete, lambda G, T: G.sample(T, "skg")):
        with pytest.raises((ValueError, TypeError), match="sampling period"):
            convert(ct.tf(*LAG), T)


@pytest.mark.parametrize(
    ("system", "method", "options", "message"),
    [
        (([np.nan], [1, 1]), "zoh", {}, "numerator"),
        (([1], [1, np.inf]), "zoh", {}, "denominator"),
        (([1], [0, 0]), "zoh", {}, "denominator is zero"),
        (([], [1]), "zoh", {}, "numerator is empty"),
        (("1", "1 1"), "zoh", {}, "numerator must contain numbers"),
        (([[1, 2], [1]], [1, 1]), "zoh", {}, "numerator must be a rectangular"),
        ((np.nan, 1, 1, 0), "zoh", {}, "A must be finite"),
        ((np.eye(2), np.ones((3, 1)), np.ones((1, 2)), 0), "zoh", {}, "shapes"),
        (([], [np.nan], 1), "zoh", {}, "poles"),
        ("G", "zoh", {}, "must be a TransferFunction"),
        (ct.tf(1, [1, 1], 0.1), "zoh", {}, "continuous-time"),
        (scipy.signal.dlti([1], [1, 1]), "zoh", {}, "continuous-time"),
        (LAG, "tustn", {}, "did you mean 'tustin'"),
        (LAG, None, {}, "method"),
        (LAG, "matched_nyquist", {"alpha": 0.5}, "'alpha'.*no options"),
        (LAG, "al_alaoui", {"chi": 0.5}, "'chi'.*takes a"),
        (LAG, "gbt", {}, "needs the option 'alpha'"),
        (LAG, "gbt", {"alpha": 1.1}, "alpha=1.1"),
        (LAG, "gbt", {"alpha": 0.6, "prewarp_frequency": 1}, "prewarp_frequency"),
        (LAG, "al_alaoui", {"a": "1"}, "a must be"),
        (LAG, "bd_bl", {"r": -1}, "r=-1"),
        (LAG, "compensated_trapezoidal", {"n": 0}, "n=0"),
        (LAG, "radisavljevic", {"epsilon": 0.06}, "epsilon=0.06"),
        (LAG, "moebius", {"u": 1, "v": 1, "w": 1}, "v equal to w"),
        (LAG, "tustin", {"prewarp_frequency": np.pi / 0.1}, "Nyquist"),
        (LAG, "tustin", {"prewarp_frequency": -1}, "prewarp_frequency"),
        (LAG, "bdf", {"order": 7}, "order"),
        (LAG, "bdf", {"order": 1.5}, "order"),
        (LAG, "skg", {"order": 3}, "adams_moulton"),
        (LAG, "impulse", {"scale": "no"}, "scale"),
        (LAG, "zoh", {"output": "sos"}, "output"),
        (([1, 1], [1, 2]), "impulse", {}, "strictly proper"),
        ((-1, 1, 1, 1e-12), "impulse", {}, "strictly proper"),
        (([1, 1], [1]), "zoh", {}, "improper"),
        (([1, 1], [1]), "euler", {}, "non-causal"),
        (([1, 1], [1]), "matched", {}, "non-causal"),
        (([1], [1, -20]), "tustin", {}, "singular"),
        ((20, 1, 1, 0), "tustin", {}, "singular"),
        (([1], [1, -20]), "madwed", {}, "singular"),
        (([1], [1, 0, (20 * np.pi) ** 2]), "matched", {}, "singular"),
        (([1], [1, -1e4]), "zoh", {}, "overflow"),
        (([1], [1, -1e12]), "g_ewd", {}, "overflow"),
        (([], [1e4], 1), "matched", {}, "overflow"),
        ((1e4, 1, 1, 0), "zoh", {}, "overflow"),
        (([1e-305], [1, 1, 1, 1, 1]), "zoh", {}, "underflow"),
        (([1], np.ones(100_000)), "tustin", {}, "limit of 100"),
        (([], -np.ones(5000), 1), "tustin", {}, "limit of 1000"),
        ((np.broadcast_to(0.0, (10**5, 10**5)), 1, 1, 0), "zoh", {}, "limit of 5000"),
        ((-np.eye(200), np.ones(200), np.ones(200), 0), "madwed", {}, "limit of 100"),
    ],
)
def test_cont2discrete_errors_name_cause(system, method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cont2discrete(system, 0.1, method, **options)


def test_sos_requires_siso():
    with pytest.raises(ValueError, match="one input and one output"):
        s2z.sos((-1, [[1, 1]], 1, 0), 0.1)


def test_matched_preserves_slow_state_space_zero():
    system = [[-1.25, -2.28125], [1, 0]], [[1], [0]], [[1, 3e-12]], [[0]]
    zeros, _, _ = s2z.discretize(system, 1.0, "matched").zpk()
    assert 1 - zeros.real.max() == pytest.approx(3e-12, rel=1e-4, abs=0)


def test_impulse_reports_underflow():
    with pytest.raises(ValueError, match="underflow"):
        s2z.c2d(([1.6515072e21], [1, 3.84e10, 2.1528576e21]), 2**-10, "impulse")


@pytest.mark.parametrize("system", [([[-1]], None, [[1]], None), ([[-1]], [[1]], None, None)])
@pytest.mark.parametrize("call", [s2z.signal.cont2discrete, s2z.solved_parameters])
def test_auto_requires_input_and_output(call, system):
    with pytest.raises(ValueError, match="must have an input and an output"):
        call(system, 0.1, "auto")
