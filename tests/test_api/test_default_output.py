"""Without `output`, a result is state space if polynomials cannot represent it."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.reference import evaluate_system

CORNER = 2 * np.pi * 20
T = 1e-4


def design_butterworth(order, output="ba"):
    return scipy.signal.butter(order, CORNER, analog=True, output=output)


@pytest.mark.parametrize(
    "convert",
    [
        lambda: ct.tf(*design_butterworth(8)).sample(T, "al_alaoui"),
        lambda: s2z.c2d(design_butterworth(8, "zpk"), T, "al_alaoui"),
        lambda: s2z.c2d(design_butterworth(8, "sos"), T, "al_alaoui"),
        lambda: s2z.c2d(scipy.signal.lti(*design_butterworth(8)), T, "al_alaoui"),
        lambda: cont2discrete(scipy.signal.lti(*design_butterworth(8)), T, "al_alaoui"),
    ],
)
def test_c2d_returns_state_space_for_unstable_polynomials(convert):
    with pytest.warns(s2z.PrecisionWarning, match="returned in state space") as warning_records:
        result = convert()
    assert len(warning_records) == 1
    assert np.abs(np.linalg.eigvals(result.A)).max() < 1
    z = np.exp(1j * T * CORNER * np.array([0, 0.5, 1, 2]))
    expected = evaluate_system(design_butterworth(8, "zpk"), (z - 1) / (T * (7 * z + 1) / 8))
    actual = evaluate_system((result.A, result.B, result.C, result.D), z).ravel()
    assert actual == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("order", "corner"), [(120, 1), (80, 1e-2)])
def test_c2d_returns_state_space_beyond_polynomial_range(order, corner):
    system = scipy.signal.butter(order, corner, analog=True, output="zpk")
    with pytest.warns(s2z.PrecisionWarning, match="returned in state space"):
        assert s2z.c2d(system, 0.01, "tustin").dcgain() == pytest.approx(1)


def test_state_space_fallback_preserves_names_and_delay():
    system = ct.tf(*design_butterworth(8), inputs="e", outputs="u", name="F")
    with pytest.warns(s2z.PrecisionWarning):
        result = system.sample(T, delay=3 * T, display_format="zpk")
    assert (result.name, result.input_labels, result.output_labels) == ("F$sampled", ["e"], ["u"])
    assert (result.nstates, result.dt) == (11, T)


def test_sample_returns_polynomials_below_one_percent_error():
    with pytest.warns(s2z.PrecisionWarning, match="moves the response"):
        result = ct.tf(*design_butterworth(6)).sample(T, "tustin")
    assert isinstance(result, ct.TransferFunction)
    assert result.dcgain() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    "get_denominator",
    [
        lambda system: ct.tf(*system).sample(T, "al_alaoui", output="tf").den[0][0],
        lambda system: s2z.discretize(system, T, "al_alaoui").tf().den[0][0],
        lambda system: cont2discrete(system, T, "al_alaoui")[1],
    ],
)
def test_explicit_tf_output_returns_polynomials(get_denominator):
    with pytest.warns(s2z.PrecisionWarning, match="loses stability"):
        assert len(get_denominator(design_butterworth(8))) == 9


def test_fractional_returns_state_space_at_high_order():
    with pytest.warns(s2z.PrecisionWarning, match="returned in state space"):
        result = s2z.fractional(0.5, 0.1, order=50, method="backward_diff")
    assert result(np.exp(1j)) == pytest.approx(np.sqrt((1 - np.exp(-1j)) / 0.1))


def test_d2d_returns_state_space_at_short_period():
    sampled = ct.tf(*design_butterworth(8)).sample(0.01, "tustin")
    with pytest.warns(s2z.PrecisionWarning, match="returned in state space"):
        result = s2z.d2d(sampled, T, "tustin")
    z = (2 + 1j * CORNER * T) / (2 - 1j * CORNER * T)
    assert abs(result(z)) == pytest.approx(0.5**0.5, rel=1e-8)
