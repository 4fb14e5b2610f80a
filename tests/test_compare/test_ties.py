"""Errors within 1% are tied, and a tie goes to the more common method."""

from itertools import permutations

import control as ct
import numpy as np
import pytest

import control_s2z as s2z

s = ct.tf("s")


@pytest.mark.parametrize("methods", [*permutations(["halijak", "madwed", "bilinear", "foh"])][::5])
def test_ranking_is_independent_of_method_order(methods):
    ranking = s2z.compare(2 + 10 / s, 0.01, methods)
    assert [row.label for row in ranking] == ["bilinear", "foh", "madwed", "halijak"]


@pytest.mark.parametrize(("alpha", "expected_method"), [(0.505, "tustin"), (0.52, "gbt")])
def test_tie_prefers_tustin_within_one_percent(alpha, expected_method):
    ranking = s2z.compare(1 / (s + 1) ** 2, 1.5, [("gbt", {"alpha": alpha}), "tustin"])
    ratio = ranking["tustin"].error / ranking["gbt"].error
    assert ratio > 1
    assert (ratio > 1.01) == (expected_method == "gbt")
    assert ranking.best.method == ranking.recommended.method == expected_method


def test_tie_break_applies_to_loop_error():
    methods = [("gbt", {"alpha": 0.499}), "tustin"]
    ranking = s2z.compare(4 * (s + 1) / (s + 8), 0.05, methods, plant=1 / s**2)
    assert ranking["gbt"].loop_error < ranking["tustin"].loop_error
    assert ranking.best.method == "tustin"


def test_compare_ties_errors_below_the_rounding_of_the_peak_gain():
    masses, stiffness = np.array([[-1, 1, 0], [1, -21, 20], [0, 20, -20]]), 500
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [stiffness * masses, masses / 2]])
    plant = ct.ss(A, np.eye(6)[:, [3]], np.eye(6)[[2]], 0)
    methods = ["g_ewd", "wls", "auto"]
    ranking = s2z.compare(plant, 7e-4, methods)
    assert max(row.error for row in ranking) < 1e-13 * ranking.peak_gain
    assert [row.method for row in ranking] == methods
