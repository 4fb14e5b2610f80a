"""PrecisionWarning against the true relative error, on controllers and real filters."""

import control as ct
import mpmath as mp
import numpy as np
import pytest
from scipy import signal

import control_s2z as s2z
from control_s2z._linalg.frequency_grid import find_relevant_frequencies
from control_s2z._utils.exceptions import capture_warnings
from control_s2z.signal import cont2discrete, cont2discrete_batch
from tests.helpers.reference import (
    compute_hold_response,
    compute_relative_error,
    evaluate_polynomial,
    evaluate_system,
)

ANGLES = np.geomspace(1e-9, 3.1, 90)


def make_random_controller(rng):
    """Return a random series of PI, lead, notch and roll-off factors, around 1 rad/s."""
    zeros, poles = [], []
    for _ in range(rng.choice([0, 1, 1, 2])):
        zeros.append(-(10 ** rng.uniform(-2, -0.5)))
        poles.append(0.0)
    for _ in range(rng.integers(1, 4)):
        corner_ratio = 10 ** rng.uniform(0.3, 1.5)
        zeros.append(-1 / corner_ratio)
        poles.append(-corner_ratio)
    if rng.random() < 0.4:
        center, damping = 10 ** rng.uniform(0.3, 1), rng.choice([0, 0.02])
        zeros += [*np.roots([1, 2 * damping * center, center**2])]
        poles += [*np.roots([1, center, center**2])]
    if rng.random() < 0.4:
        poles.append(-30.0)
    return np.array(zeros), np.array(poles), 3.0


def make_random_filter(rng):
    kind = rng.choice(["lowpass", "highpass", "bandpass", "bandstop"])
    order, edges = (rng.integers(1, 5), [0.8, 1.3]) if "band" in kind else (rng.integers(1, 9), 1)
    design = rng.choice(["butter", "cheby1", "cheby2", "ellip", "bessel"])
    return signal.iirfilter(order, edges, 1, 50, kind, analog=True, ftype=design, output="zpk")


def make_random_case(make_system, seed):
    rng = np.random.default_rng(seed)
    frequency_scale = 10 ** rng.uniform(-4, 6)
    zpk = signal.lp2lp_zpk(*make_system(rng), frequency_scale)
    return zpk, 10 ** rng.uniform(-4.5, -0.5) / frequency_scale


@mp.workdps(90)
def evaluate_stages(stages):
    result = []
    for z in map(mp.expj, ANGLES.tolist()):
        parts = [evaluate_polynomial(part.tolist(), z) for stage in stages for part in stage]
        result.append(complex(mp.fprod(parts[::2]) / mp.fprod(parts[1::2])))
    return np.array(result)


def compute_true_error(zpk, T, method, stages):
    if method == "tustin":
        exact = evaluate_system(zpk, 2j / T * np.tan(ANGLES / 2))
    else:
        exact = compute_hold_response(*zpk, T, method, ANGLES / T)
    mask = find_relevant_frequencies(ANGLES, np.log(np.abs(exact)))
    return np.abs(evaluate_stages(stages) / exact - 1)[mask].max()


def call_with_precision_warnings(convert):
    with capture_warnings() as warning_records:
        result = convert()
    assert all(isinstance(warning, s2z.PrecisionWarning) for warning in warning_records)
    return result, [*map(str, warning_records)]


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("make_system", [make_random_controller, make_random_filter])
def test_precision_warning_agrees_with_true_error(make_system, seed):
    zpk, T = make_random_case(make_system, seed)
    method = "zoh" if seed % 4 == 0 else "tustin"
    polynomials = signal.zpk2tf(*zpk)
    for system in (zpk, polynomials):
        (num, den, _), messages = call_with_precision_warnings(
            lambda s=system: cont2discrete(s, T, method, output="tf")
        )
        error = compute_true_error(zpk, T, method, [(num[0], den)])
        assert (error > 1e-6 or "stability" in messages[0]) if messages else error < 1e-4
    _, batch_messages = call_with_precision_warnings(
        lambda: cont2discrete_batch(polynomials, [T, T], method)
    )
    assert batch_messages == [f"at index 0 (and at 1 more): {text}" for text in messages]
    rows, messages = call_with_precision_warnings(lambda: s2z.sos(zpk, T, method))
    error = compute_true_error(zpk, T, method, [(row[:3], row[3:]) for row in rows])
    assert error > 1e-6 if messages else error < 1e-4


def test_precision_warning_detects_error_in_small_integral_gain():
    s = ct.tf("s")
    K = (1 + 0.1 / s) * (s + 1) ** 3 / (s / 1000 + 1) ** 3
    with pytest.warns(s2z.PrecisionWarning, match="makes the response wrong"):
        s2z.c2d(K, 1e-4, "tustin", output="tf")
    with pytest.warns(s2z.PrecisionWarning, match="index 1: "):
        cont2discrete_batch((K.num[0][0], K.den[0][0]), [0.1, 1e-4], "tustin")
    rows = s2z.sos(K, 1e-4, "tustin")
    actual = evaluate_stages([(row[:3], row[3:]) for row in rows])[0]
    assert actual == pytest.approx(K(1j * ANGLES[0] / 1e-4), rel=1e-5)


def test_precision_warning_reports_error_and_frequency():
    with pytest.warns(s2z.PrecisionWarning, match=r"by \S+ of its value at \S+ rad/s"):
        cont2discrete(signal.butter(6, 1, analog=True), 0.013, "tustin")


@pytest.mark.parametrize("order", [1, 3, 5])
def test_highpass_zeros_map_exactly_to_one(order):
    zpk = signal.butter(order, 1, "highpass", analog=True, output="zpk")
    num = cont2discrete(zpk, 0.03, "tustin", output="tf")[0][0]
    np.testing.assert_array_equal(num, num[0] * np.poly([1] * order))


@pytest.mark.parametrize("method", ["tustin", "zoh", "matched"])
def test_rounding_residue_in_input_causes_no_warning(method):
    cases = [
        (([1, 2e-16, -4e-16], [1, 1.4, 1]), ([1, 0, 0], [1, 1.4, 1])),
        (([2, 1], [1, 3, 2, 1e-15]), ([2, 1], [1, 3, 2, 0])),
    ]
    for noisy, exact in cases:
        actual, messages = call_with_precision_warnings(
            lambda s=noisy: cont2discrete(s, 0.01, method)
        )
        assert not messages
        expected = cont2discrete(exact, 0.01, method)
        for actual_part, expected_part in zip(actual[:2], expected[:2], strict=True):
            assert compute_relative_error(actual_part, expected_part) < 1e-11
