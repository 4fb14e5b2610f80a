"""The warning and the ranking of a design whose error is over 50% where Tustin's is within 1%."""

import re
import warnings

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.controllers import (
    build_angle_grid,
    evaluate_discrete_zpk,
    is_tustin_accurate,
    make_random_loop,
    s,
)

DESIGN_METHODS = (
    "wls",
    "least_squares",
    "magnitude_fit",
    "phase_fit",
    "t_ewd",
    "g_ewd",
    "alpha_matched",
)
PD = 100 + 20 * s / (0.002 * s + 1)


def convert_with_warnings(K, T, method, **options):
    """Return the zpk result, and the frequency in each warning of a large relative error."""
    with warnings.catch_warnings(record=True, action="always") as warning_records:
        zpk = s2z.discretize(K, T, method, **options).zpk()
    warning_frequencies = re.findall(
        r"far from the system: at (\S+) rad/s", str([w.message for w in warning_records])
    )
    assert all(w.category is s2z.ApproximationWarning for w in warning_records)
    return zpk, [float(frequency) for frequency in warning_frequencies]


@pytest.mark.parametrize("method", DESIGN_METHODS)
@pytest.mark.parametrize(
    "loop_type", ["PI", "PID", "ideal PID", "double lead", "non-minimum phase"]
)
def test_design_warns_iff_relative_error_exceeds_limit(loop_type, method):
    K, _, T = make_random_loop(loop_type, 1)
    zpk, warning_frequencies = convert_with_warnings(K, T, method)

    def compute_errors(angles):
        ratios = evaluate_discrete_zpk(zpk, angles) / K(1j * angles / T)
        return np.abs((np.abs(ratios) if method == "magnitude_fit" else ratios) - 1)

    angles = build_angle_grid(K, T)
    max_error = compute_errors(
        angles[is_tustin_accurate(K, T, angles) & (angles <= np.pi / 2)]
    ).max()
    assert bool(warning_frequencies) == (max_error > 0.5)
    assert compute_errors(np.array(warning_frequencies) * T) == pytest.approx(
        [max_error] * len(warning_frequencies), rel=0.1
    )


def test_wls_weight_from_warning_hint_restores_dc_gain():
    with pytest.warns(
        s2z.ApproximationWarning, match=r"weight=lambda w: abs\(G\(1j \* w\)\) \*\* -2"
    ):
        assert PD.sample(0.005, "wls").dcgain() < 0
    relative = PD.sample(0.005, "wls", weight=lambda w: abs(PD(1j * w)) ** -2)
    assert relative.dcgain() == pytest.approx(100, rel=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"band": (200, 300)},
        {"frequencies": [200, 250, 300]},
        {"weight": lambda w: float(w > 200)},
    ],
)
def test_wls_warning_ignores_error_outside_band(options):
    zpk, warning_frequencies = convert_with_warnings(PD, 0.005, "wls", **options)
    assert evaluate_discrete_zpk(zpk, np.zeros(1)).real < 0
    assert not warning_frequencies


@pytest.mark.parametrize("method", DESIGN_METHODS)
@pytest.mark.parametrize("band_type", ["low", "high", "stop"])
def test_design_warning_ignores_stopbands_and_notches(band_type, method):
    edges = [0.9, 1.1] if band_type == "stop" else 1
    system = scipy.signal.butter(
        2 if band_type == "stop" else 6, edges, band_type, analog=True, output="zpk"
    )
    warning_frequencies = convert_with_warnings(system, 0.05, method)[1]
    # The absolute fits exceed 50% error where the high-pass attenuation is just under 60 dB.
    assert not warning_frequencies or (band_type == "high" and warning_frequencies[0] ** 6 > 1e-3)


def test_compare_ranks_large_relative_error_last_and_reports_it():
    lead = 5 * (s + 1) ** 2 / (s / 100 + 1) ** 2
    ranking = s2z.compare(lead, 0.001, ["least_squares", "backward_diff", "zoh", "tustin"])
    assert ranking["least_squares"].error < ranking["tustin"].error
    assert [row.method for row in ranking] == ["tustin", "backward_diff", "least_squares", "zoh"]
    assert [row.far_off for row in ranking] == [False, False, True, True]
    assert "rad/s" in str(ranking["zoh"].warnings[0])
    assert re.search(r"least_squares .* xe\n(.|\n)*\nx  far from the system", ranking.to_text())


def test_compare_best_is_first_row_if_all_errors_are_large():
    ranking = s2z.compare(PD, 0.005, ["wls", "zoh"])
    assert ranking.best is ranking[0]
    assert ranking.best.far_off


@pytest.mark.parametrize("method", ["wls", "least_squares"])
def test_fit_warns_for_differentiator(method):
    zpk, warning_frequencies = convert_with_warnings(s, 0.1, method)
    assert len(warning_frequencies) == 1
    angles = np.array(warning_frequencies) * 0.1
    assert abs(evaluate_discrete_zpk(zpk, angles) / (10j * angles) - 1) > 0.5


def test_compare_checks_each_channel_and_ignores_rounding_noise():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    lags = ct.similarity_transform(ct.append(ct.ss(1 / (s + 1)), ct.ss(1 / (s + 3))), rotation)
    assert not any(row.far_off for row in s2z.compare(lags, 0.005, ["zoh", "foh", "auto"]))
    assert s2z.compare(ct.append(1e6 * lags, ct.ss(PD)), 0.005, ["zoh"])[0].far_off


@pytest.mark.parametrize("gain", [1e5, 1e10])
def test_compare_ignores_coupling_from_rounding_of_large_channel(gain):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    diagonal = ct.append(ct.ss(gain / (s + 1)), ct.ss((s + 1) / s / (s + 5)))
    ranking = s2z.compare(
        ct.similarity_transform(diagonal, rotation), 0.02, ["tustin", "foh", "auto"]
    )
    assert not any(row.far_off for row in ranking)
