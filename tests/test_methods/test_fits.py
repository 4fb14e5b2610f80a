"""The fits, against the paper's figures and against direct solutions of their criteria."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from control_s2z._methods import registry
from control_s2z._systems import Factored
from control_s2z._utils import multiprecision as mp
from control_s2z.signal import cont2discrete
from tests.helpers.reference import (
    BRAILEANU,
    BUTTERWORTH,
    FIFTH_ORDER,
    compute_relative_error,
    evaluate_system,
)

NYQUIST = np.pi / 0.1
# IEC 61672-1, up to a constant gain.
A_WEIGHTING = [0] * 4, -2 * np.pi * np.array([20.6, 20.6, 107.7, 737.9, 12194, 12194]), 7.39e9
STS2_ZEROS = [0, 0, -15.15, -176.6, -463.1 + 430.5j, -463.1 - 430.5j]
STS2_PAIRS = np.array([-0.037 + 0.037j, -97.34 + 400.7j, -10530 + 10050j])
STS2_POLES = [*STS2_PAIRS, *STS2_PAIRS.conj(), -15.54, -255.1, -374.8, -520.3, -13300]
SEISMOMETER = STS2_ZEROS, STS2_POLES, 1e18


FIT_METHODS = "wls", "least_squares", "magnitude_fit", "phase_fit"


def compute_response_ratio(system, T, method, omega, **options):
    result = cont2discrete(system, T, method, output="zpk", **options)[:3]
    return evaluate_system(result, np.exp(1j * omega * T)) / evaluate_system(system, 1j * omega)


def compute_response_error(system, T, method, omega, **options):
    ratios = compute_response_ratio(system, T, method, omega, **options)
    return (ratios - 1) * evaluate_system(system, 1j * omega)


def test_wls_peak_error_on_braileanu_equation_16():
    omega = np.linspace(0, 0.7 * NYQUIST, 20_000)
    errors = compute_response_error(BRAILEANU, 0.1, "wls", omega, band=(0, 0.7 * NYQUIST), order=11)
    assert 20 * np.log10(np.abs(errors).max()) < -70


def test_t_ewd_equals_wls_at_same_knots():
    knots = (np.arange(6) + 0.5) / 6 * 0.7 * NYQUIST
    fit = cont2discrete(BRAILEANU, 0.1, "wls", frequencies=knots, order=11)
    window = cont2discrete(BRAILEANU, 0.1, "t_ewd", frequencies=knots)
    assert compute_relative_error(fit[0], window[0]) < 1e-9
    assert compute_relative_error(fit[1], window[1]) < 1e-14


def test_wls_solves_equation_17():
    T, omega, weights = 0.5, np.linspace(0.2, 4, 9), np.arange(1.0, 10)
    system = [1, 3], [1, 0.4, 0.68]
    den = np.append(np.poly(np.exp(np.roots(system[1]) * T)), 0)
    z = np.exp(1j * omega * T)
    rows = np.column_stack(
        [np.vander(z, 4) / np.polyval(den, z)[:, None], evaluate_system(system, 1j * omega)]
    )
    rows *= np.sqrt(weights)[:, None]
    rows = np.vstack([rows.real, rows.imag])
    num = np.linalg.lstsq(rows[:, :4], rows[:, 4], rcond=None)[0]
    result = cont2discrete(system, T, "wls", frequencies=omega, weight=weights, order=3)
    assert compute_relative_error(result[0], num) < 1e-11
    assert compute_relative_error(result[1], den) < 1e-14


def test_wls_weight_reduces_error_in_weighted_band():
    low_frequencies = np.linspace(0, 0.5, 50)
    unweighted = compute_response_error(([1], [1, 1]), 0.5, "wls", low_frequencies)
    weighted = compute_response_error(
        ([1], [1, 1]), 0.5, "wls", low_frequencies, weight=lambda w: 1e4 if w < 0.5 else 1
    )
    assert np.abs(weighted).max() < np.abs(unweighted).max() / 1.5


def test_magnitude_fit_matches_a_weighting_curve():
    T, omega = 1 / 44100, 2 * np.pi * np.geomspace(10, 20_000, 3000)
    options = {"band": omega[[0, -1]], "order": 6}

    def compute_error_db(method, **options):
        return np.abs(
            20 * np.log10(np.abs(compute_response_ratio(A_WEIGHTING, T, method, omega, **options)))
        ).max()

    assert compute_error_db("magnitude_fit", **options) < 0.1
    assert compute_error_db("tustin") > 24
    zeros, poles, _, _ = cont2discrete(A_WEIGHTING, T, "magnitude_fit", **options)
    assert len(poles) == 6
    assert np.abs(zeros).max() <= 1
    assert np.abs(poles).max() < 1


@pytest.mark.parametrize("system", [FIFTH_ORDER, BUTTERWORTH, ([3, 1], [1, 3])])
def test_fit_has_least_error_by_its_own_criterion(system):
    T, omega = 0.3, np.linspace(0.01, np.pi / 0.6, 500)
    measures = {
        "least_squares": lambda name: np.linalg.norm(
            compute_response_error(system, T, name, omega)
        ),
        "magnitude_fit": lambda name: np.abs(
            np.log(np.abs(compute_response_ratio(system, T, name, omega)))
        ).max(),
        "phase_fit": lambda name: np.abs(
            np.angle(compute_response_ratio(system, T, name, omega))
        ).max(),
    }
    for fit, measure in measures.items():
        assert measure(fit) < min(map(measure, ["tustin", "foh", "matched", "wls"])), fit


@pytest.mark.parametrize("method", FIT_METHODS)
@pytest.mark.parametrize(
    "poles",
    [
        [-1e-4 + 1j, -1e-4 - 1j],
        [-1, -1, -1],
        [-0.1, -3e3 + 3e3j, -3e3 - 3e3j],
        [-0.01 + 9j, -0.01 - 9j],
    ],
)
@pytest.mark.filterwarnings("ignore::control_s2z.ApproximationWarning")
def test_fit_is_stable_and_deterministic(method, poles):
    first, second = (cont2discrete(([-2], poles, 1), 0.7, method) for _ in range(2))
    assert np.abs(first[1]).max() < 1
    assert len(first[1]) == len(poles)
    assert all(np.array_equal(*pair) for pair in zip(first, second, strict=True))


@pytest.mark.parametrize("method", FIT_METHODS)
@pytest.mark.parametrize("count", [1, 2])
def test_fit_preserves_integrators(method, count):
    system = [-2], [0] * count + [-1], 3
    assert (cont2discrete(system, 0.1, method)[1] == 1).sum() == count
    ratio = compute_response_ratio(system, 0.1, method, np.array([1e-3]))
    assert ratio == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["wls", "least_squares", "phase_fit"])
def test_fit_matches_phase_of_fractional_delay(method):
    omega = np.linspace(0.1, 5, 50)
    actual = compute_response_ratio(([1], [1, 2, 2]), 0.1, method, omega, delay=0.24)
    assert np.abs(np.angle(actual) + 0.24 * omega).max() < 0.01


def test_wls_warns_of_excess_gain_outside_band():
    with pytest.warns(s2z.ApproximationWarning, match=r"excess .*gain"):
        num, den, _ = cont2discrete(
            ([1, 0], [1, 1]), 0.1, "wls", band=(0, 10), order=10, delay=0.05
        )
    assert np.abs(scipy.signal.freqz(num[0], den)[1]).max() > 2


@pytest.mark.parametrize("method", FIT_METHODS)
def test_fit_converts_mimo_state_space_per_channel(method):
    G = ct.ss([[-1, 2], [-2, -1]], np.eye(2), [[1, 0.5]], [[0, 0.3]])
    z = np.exp(0.3j)
    channels = [G[0, j].sample(0.2, method)(z) for j in range(2)]
    assert G.sample(0.2, method)(z)[0] == pytest.approx(channels, rel=1e-4)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("wls", {"order": 1}, "order must be at least"),
        ("wls", {"frequencies": [1.0]}, "2 equations"),
        ("wls", {"frequencies": [1, 2, 3], "weight": [1, 2]}, "one number for each"),
        ("wls", {"frequencies": [1, 2, 3], "weight": [1, -2, 1]}, "negative"),
        ("wls", {"frequencies": [1, 2, 3], "band": (0, 1)}, "not both"),
        ("least_squares", {"band": (0, 40)}, "Nyquist"),
        ("magnitude_fit", {"order": 101}, "order"),
        ("phase_fit", {"band": (2, 1)}, "band"),
    ],
)
def test_fit_rejects_invalid_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        cont2discrete(([1], [1, 2, 2]), 0.1, method, **options)


def test_magnitude_fit_converges_with_many_poles_above_nyquist():
    omega = np.geomspace(1e-3, np.pi / 2, 300)
    zpk = s2z.discretize(SEISMOMETER, 1, "magnitude_fit").zpk()
    ratios = scipy.signal.freqz_zpk(*zpk, omega)[1] / scipy.signal.freqs_zpk(*SEISMOMETER, omega)[1]
    assert np.abs(20 * np.log10(np.abs(ratios))).max() < 0.0012


@pytest.mark.parametrize("method", ["magnitude_fit", "phase_fit", "least_squares"])
def test_fit_falls_back_to_classical_result_with_smaller_error(method, monkeypatch):
    unconverged = Factored([[mp.ONE]], [[mp.ONE, mp.ZERO]], mp.ONE)
    monkeypatch.setattr(
        type(registry.bind_method(method, 1.0, {})[1]), "fit_target", lambda *_: unconverged
    )
    G, omega = ct.tf([-1, 2], [1, 3, 2]), np.linspace(0.01, 1, 50)
    result = s2z.discretize(G, 0.02, method, band=(0, 20))
    zeros, poles, _ = result.zpk()
    ratios = result.tf()(np.exp(0.02j * omega)) / G(1j * omega)
    assert len(poles) == 2
    if method == "magnitude_fit":
        assert np.abs(zeros).max() <= 1
        assert ratios[0].real > 0
        ratios = np.abs(ratios)
    assert ratios == pytest.approx(np.ones(50), abs=0.02)


def test_wls_reports_exception_of_weight_function():
    with pytest.raises(ValueError, match="weight function raised ZeroDivisionError"):
        s2z.c2d(ct.tf(1, [1, 1]), 0.1, "wls", weight=lambda w: 1 / 0)


@pytest.mark.parametrize(
    ("system", "T"),
    [((STS2_ZEROS, STS2_POLES, 1.0), 1), (([-0.1], [-1, -200, -500, -1e3, -2e3, -3e3], 6e15), 0.1)],
)
def test_least_squares_limits_out_of_band_gain_with_many_fast_poles(system, T):
    angles = np.linspace(np.pi / 2, np.pi, 50000)
    result = s2z.discretize(system, T, "least_squares").zpk()
    peak = abs(scipy.signal.freqs_zpk(*system, angles / T)[1]).max()
    assert abs(scipy.signal.freqz_zpk(*result, angles)[1]).max() < 2 * peak
