"""The recommended row, and ranking by other measures."""

import json

import control as ct
import numpy as np
import pytest
from click.testing import CliRunner

import control_s2z as s2z
from control_s2z.cli import main

s = ct.tf("s")
G = 10 * (s + 1) / (s**2 + 2 * s + 5)
METHODS = ["matched_triangular", "t_ewd", "tustin", "zoh"]


def test_recommended_has_no_defect_or_added_states():
    ranking = s2z.compare(G, 0.02, METHODS)
    assert ranking["matched_triangular"].error < ranking["t_ewd"].error
    assert [row.method for row in ranking] == ["t_ewd", "tustin", "zoh", "matched_triangular"]
    assert (ranking.best.order, ranking.recommended.method) == (4, "tustin")
    assert json.loads(ranking.to_json())["recommended"] == "tustin"
    assert s2z.compare(G, 0.02, METHODS[:2]).recommended is None


def test_recommended_requires_stable_loop():
    K, P = ct.tf([70, 140], [1, 10]), ct.tf(1, [1, 1, 0])
    assert s2z.compare(K, 0.1, ["schneider", "tustin"], plant=P).recommended.method == "tustin"
    assert s2z.compare(K, 2, ["tustin"], plant=P).recommended is None


def test_compare_by_magnitude_recommends_magnitude_fit():
    w, gain = 2 * np.pi * 1e4, 10 ** (9 / 40)
    peaking = (s**2 + gain * w * s + w**2) / (s**2 + w / gain * s + w**2)
    band = 2 * np.pi * np.array([20, 20e3])
    methods = ["tustin", "least_squares", "magnitude_fit", "auto"]
    row = s2z.compare(peaking, 1 / 48e3, methods, band, by="magnitude").recommended
    omega = np.geomspace(*band, 500)
    ratios = row.system(np.exp(1j * omega / 48e3)) / peaking(1j * omega)
    assert row.method == "magnitude_fit"
    assert np.abs(20 * np.log10(np.abs(ratios))).max() < 0.2


@pytest.mark.parametrize(("by", "expected_method"), [("phase", "phase_fit"), ("step", "zoh")])
def test_compare_ranks_by_phase_and_step(by, expected_method):
    ranking = s2z.compare(G, 0.02, ["tustin", "zoh", "phase_fit"], by=by)
    assert ranking[0].method == expected_method
    assert by in ranking.to_text().splitlines()[1]


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (G, {"by": "gain"}, "by must be one of"),
        (G, {"by": "phase", "plant": 1 / (s + 1)}, "loop error"),
        (s + 1, {"by": "step"}, "improper"),
    ],
)
def test_compare_rejects_inapplicable_measure(system, options, message):
    with pytest.raises(ValueError, match=message):
        s2z.compare(system, 0.02, **options)


def test_cli_compare_prints_recommendation_and_summary_rows():
    arguments = ["compare", "--tf", "10(s+1)/(s^2 + 2s + 5)", "--dt", "20ms"]
    stdout = CliRunner().invoke(main, arguments, catch_exceptions=False).stdout
    rows = [words for words in map(str.split, stdout.splitlines()) if words and words[0].isdigit()]
    assert [int(words[0]) for words in rows[:10]] == [*range(1, 11)]
    assert {words[1] for words in rows[10:]} == {"zoh", "tustin", "matched"}
    assert "Best: auto\nIt is the most accurate result that has no defect" in stdout
    assert "t_ewd is much closer" in stdout


@pytest.mark.slow
def test_compare_skips_slow_methods_by_default():
    rng = np.random.default_rng(0)
    A = np.diag(-np.geomspace(1, 50, 21))
    plant = ct.ss(A, rng.normal(size=(21, 5)), rng.normal(size=(5, 21)), 0)
    assert "left out" in s2z.compare(plant, 0.01, samples=10)["wls"].reason
    assert s2z.compare(plant, 0.01, ["wls"], samples=10)[0].reason is None
