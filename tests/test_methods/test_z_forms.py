"""The z-forms, against Vatansever and Hatun 2021, Table 7."""

import control as ct
import mpmath as mp
import numpy as np
import pytest

from control_s2z.signal import cont2discrete
from tests.helpers.reference import (
    FIFTH_ORDER,
    compute_relative_error,
    evaluate_system,
)

TABLE_7 = {
    "z_form": [([1, 0], 1), ([0, 1, 0], 1), ([0, 1, 1, 0], 2), ([0, 1, 4, 1, 0], 6)],
    "halijak": [([1, 0], 1), ([0, 1, 0], 1), ([0, 1, 1, 0], 2), ([0, 1, 2, 1, 0], 4)],
    "boxer_thaler": [
        ([1, 1], 2),
        ([1, 10, 1], 12),
        ([0, 1, 1, 0], 2),
        ([-1, 124, 474, 124, -1], 720),
    ],
    "madwed": [([1, 1], 2), ([1, 4, 1], 6), ([1, 11, 11, 1], 24), ([1, 26, 66, 26, 1], 120)],
}


@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize("name", TABLE_7)
def test_z_form_matches_table_7(name, k):
    coefficients, divisor = TABLE_7[name][k - 1]
    num, den, _ = cont2discrete(([1], [1] + [0] * k), 0.5, name)
    assert compute_relative_error(num, np.multiply(coefficients, 0.5**k / divisor)) < 1e-15
    assert den.tolist() == np.poly([1] * k).tolist()


@pytest.mark.parametrize("k", [5, 8, 11])
def test_boxer_thaler_matches_laurent_series(k):
    with mp.workdps(50):
        # The hypergeometric function is atanh(u)/u.
        series = mp.taylor(lambda u: (2 * mp.hyp2f1(0.5, 1, 1.5, u * u)) ** -k, 0, k)
        expected = complex(sum(c * mp.mpf(3) ** (k - j) for j, c in enumerate(series)))
    result = cont2discrete(([], [0] * k, 1), 1, "boxer_thaler")[:3]
    assert compute_relative_error(evaluate_system(result, [2.0]), expected) < 1e-12


@pytest.mark.parametrize("name", TABLE_7)
def test_z_form_preserves_dc_gain_of_fifth_order_filter(name):
    assert ct.tf(*FIFTH_ORDER).sample(0.01, name).dcgain() == pytest.approx(1 / 1152, rel=1e-3)
