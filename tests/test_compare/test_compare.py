"""The ranking, against direct computations of each measure and the values in the papers."""

import csv
import json

import control as ct
import numpy as np
import pytest
import scipy.signal

import control_s2z as s2z
from tests.helpers.reference import BRAILEANU, BUTTERWORTH, FIFTH_ORDER, sample_with_control

DAMPED = ct.tf(1, [1, 0.4, 0.68])
MIMO = ct.ss([[-1, 2], [-2, -1]], [[1, 0], [0.5, 1]], np.eye(2), 0)


@pytest.fixture(scope="module")
def full_ranking():
    return s2z.compare(ct.tf(*FIFTH_ORDER), 0.01)


def test_compare_ranks_all_methods_by_defect_and_error(full_ranking):
    assert sorted(row.method for row in full_ranking) == sorted(s2z.methods())
    stable_rows = [row for row in full_ranking if row.stable]
    assert list(full_ranking.rows[: len(stable_rows)]) == stable_rows
    assert [row.far_off for row in stable_rows] == sorted(row.far_off for row in stable_rows)
    errors = [row.error for row in stable_rows if not row.far_off]
    for index, error in enumerate(errors):
        assert error <= 1.01 * min(errors[index:]) + 1e-9 * full_ranking.peak_gain
    assert full_ranking.best is stable_rows[0]
    assert full_ranking["simpson"].stability == "unstable"
    assert "needs the option 'alpha'" in full_ranking["gbt"].reason
    assert "order" in full_ranking["alpha_warped"].reason


@pytest.mark.parametrize("G", [DAMPED, MIMO, ct.tf([1, 2], [1, -1, 4])])
@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_row_errors_match_dense_grid(G, method):
    T, omega = 0.5, np.linspace(0.5, 2.5, 20_001)
    row = s2z.compare(G, T, [method], band=(0.5, 2.5), samples=20).rows[0]
    Gd, times = sample_with_control(G, T, method), np.arange(20) * T
    expected, actual = G(1j * omega), Gd(np.exp(1j * omega * T))
    assert row.error == pytest.approx(np.abs(actual - expected).max(), rel=1e-4)
    assert row.magnitude_error == pytest.approx(
        20 * np.abs(np.log10(abs(actual / expected))).max(), rel=0.01
    )
    assert row.phase_error == pytest.approx(
        np.abs(np.angle(actual / expected, deg=True)).max(), rel=0.01
    )
    steps = [ct.step_response(system, times).outputs for system in (G, Gd)]
    assert row.step_error == pytest.approx(np.abs(steps[0] - steps[1]).max(), abs=1e-9)
    assert row.order == len(Gd.poles())
    assert type(row.system) is type(G)
    assert row.system(np.exp(1j)) == pytest.approx(Gd(np.exp(1j)))


def test_row_j_matches_sekara_and_stojic():
    ranking = s2z.compare(DAMPED, 1, ["tustin", "backward_diff", "alpha_matched"], samples=30)
    assert [round(row.J, 4) for row in ranking] == [0.0022, 0.0721, 0.7597]


def test_row_errors_match_braileanu_example():
    g_ewd = "g_ewd", {"frequencies": [1.5 * np.pi, 6.4 * np.pi]}
    ranking = s2z.compare(
        BRAILEANU, 0.1, ["tustin", "zoh", "foh", "impulse", g_ewd], (0, 7 * np.pi)
    )
    assert [round(20 * np.log10(row.error), 1) for row in ranking] == [-74, -63.6, -3.8, 6, 7.2]


def test_row_error_includes_sharp_resonance():
    G, omega = ct.tf(1, [1, 2e-5, 1]), np.linspace(0.999, 1.001, 200_001)
    expected = np.abs(
        G(1j * omega) - sample_with_control(G, 0.05, "tustin")(np.exp(0.05j * omega))
    ).max()
    assert s2z.compare(G, 0.05, "tustin").best.error == pytest.approx(expected, rel=1e-3)


def test_row_dc_error_with_and_without_integrators():
    impulse = s2z.compare(ct.tf(1, [1, 1]), 0.5, "impulse").best
    assert impulse.dc_error == pytest.approx(0.5 / (1 - np.exp(-0.5)) - 1)
    ranking = s2z.compare(ct.tf(1, [1, 1, 0]), 0.1, ["tustin", "ngo"])
    assert ranking["tustin"].dc_error < 1e-9
    assert ranking["ngo"].dc_error == pytest.approx(1 - 1 / 1.0472, rel=1e-2)
    assert (ranking.best.method, ranking.best.stability) == ("tustin", "marginal")


def test_compare_is_accurate_and_returns_state_space_at_short_period():
    row = s2z.compare(ct.tf(*BUTTERWORTH), 0.001, "foh").best
    # The triangle hold scales the response by sinc²(ωT/2), about 1 − (ωT)²/12.
    omega = np.linspace(0, 3, 3000)
    expected = (np.abs(ct.tf(*BUTTERWORTH)(1j * omega)) * (omega * 0.001) ** 2 / 12).max()
    assert row.error == pytest.approx(expected, rel=1e-3)
    assert row.polynomial_holds is False
    assert isinstance(row.system, ct.StateSpace)


@pytest.mark.parametrize(
    "system",
    [
        ct.tf(2, 1),
        ct.tf(0, [1, 1]),
        ct.tf([1, 2, 1], [1, 0]),
        ct.tf(1, [1, 0, 1]),
        ct.tf([[[1], [2]]], [[[1, 1], [1, 0]]]),
        scipy.signal.lti([], [-1, -2], 1e-30),
        ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0),
    ],
)
def test_compare_ranks_edge_case_systems(system):
    ranking = s2z.compare(system, 0.1)
    classical_row = next(row for row in ranking if row.method in ("tustin", "backward_diff"))
    assert ranking.best.error <= classical_row.error < np.inf
    assert json.loads(ranking.to_json())["best"] == ranking.best.label


@pytest.mark.parametrize("system", [ct.tf([1, 1], 1), ct.tf([0.3, 2, 1], [1, 0])])
def test_compare_ranks_ringing_lower_for_improper_system(system):
    ranking = s2z.compare(system, 0.1, ["tustin", "backward_diff"])
    assert ranking["tustin"].error < ranking["backward_diff"].error
    assert [(row.method, row.adds_instability) for row in ranking] == [
        ("backward_diff", False),
        ("tustin", True),
    ]
    assert s2z.compare(system, 0.1, "tustin").best.method == "tustin"


def test_compare_ranks_excess_gain_lower():
    lead, T = ct.tf([5, 10, 5], [1e-4, 0.02, 1]), 0.001
    ranking = s2z.compare(lead, T, ["matched_triangular", "tustin"])
    ringing_row = ranking["matched_triangular"]
    assert abs(ringing_row.system(-1)) > 1000 * 5e4
    assert ringing_row.error < ranking["tustin"].error
    assert [(row.method, row.far_off) for row in ranking] == [
        ("tustin", False),
        (ringing_row.method, True),
    ]
    assert "excess high-frequency gain: at 3142 rad/s" in str(ringing_row.warnings)


@pytest.mark.parametrize(
    "system",
    [
        ct.tf([20.01, 10], [1e-5, 1]),
        ct.tf([2, 10], [1, 0]),
        ct.tf([0.3, 2, 1], [1, 0]),
        ct.tf(250**2, [1, 0.5, 250**2]),
    ],
)
def test_compare_accepts_high_gain_of_continuous_system(system):
    ranking = s2z.compare(system, 0.01, ["tustin", "backward_diff", "auto"])
    assert "excess high-frequency gain" not in str([row.warnings for row in ranking])


def test_best_is_none_if_all_results_are_unstable():
    assert s2z.compare(DAMPED, 1, ["euler", "simpson"]).best is None


def test_compare_passes_options_and_band_to_methods():
    ranking = s2z.compare(DAMPED, 1, {"gbt": {"alpha": 0.5}, "wls": {"order": 3}}, (0, 1))
    assert ranking["gbt(alpha=0.5)"].system.num[0][0] == pytest.approx(
        [25 / 137, 50 / 137, 25 / 137]
    )
    assert ranking["wls"].options == {"order": 3, "band": (0, 1)}
    assert ranking["wls"].order == 3


def test_to_csv_and_to_json_preserve_full_precision(full_ranking, tmp_path):
    full_ranking.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8") as stream:
        lines = list(csv.DictReader(stream))
    data = json.loads(full_ranking.to_json())
    assert [line["method"] for line in lines] == [row["method"] for row in data["rows"]]
    assert float(lines[0]["error"]) == data["rows"][0]["error"] == full_ranking.best.error
    assert data["rows"][0]["system"]["den"] == full_ranking.best.system.den[0][0].tolist()


def test_tables_escape_user_text():
    def compute_weight(frequency):
        return 1.0

    compute_weight.__name__ = "<img src=x>\x1b[2J"
    G = ct.tf(1, [1, 1], name="<script>alert(1)</script>")
    ranking = s2z.compare(G, 0.1, [("wls", {"weight": compute_weight})])
    assert "<script>" not in ranking._repr_html_()
    assert "&lt;img src=x&gt;" in ranking._repr_html_()
    assert "\x1b" not in repr(ranking) + ranking.to_csv()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Ts": 0}, "sampling period"),
        ({"methods": ["tustn"]}, "did you mean 'tustin'"),
        ({"methods": []}, "empty"),
        ({"methods": [("gbt", {"alpha": 2})]}, "out of range"),
        ({"band": (0, 40)}, "Nyquist"),
        ({"band": 3}, "band must be"),
        ({"samples": 10**9}, "samples"),
        ({"system": DAMPED.sample(1)}, "continuous"),
    ],
)
def test_compare_rejects_invalid_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        s2z.compare(**{"system": DAMPED, "Ts": 0.1, **arguments})


def test_comparison_ignores_later_changes_to_system():
    system = ct.tf(1, [1, 1], name="lag")
    ranking = s2z.compare(system, 0.1, ["zoh"])
    system.name = "renamed"
    assert ranking.to_text().startswith("lag: ")
    with pytest.raises(AttributeError):
        ranking._reference.T = 0.2
