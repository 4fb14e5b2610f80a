"""`fractional`, against Padé approximants in multiple precision."""

import mpmath as mp
import numpy as np
import pytest

import control_s2z as s2z
from tests.helpers.reference import compute_relative_error


@pytest.mark.parametrize(
    ("method", "alpha"), [("al_alaoui", 0.875), ("tustin", 0.5), ("backward_diff", 1)]
)
@pytest.mark.parametrize("r", [0.5, -0.5, 0.1, 0.99])
@pytest.mark.parametrize("order", [1, 4, 9])
def test_fractional_matches_pade_approximant(order, r, method, alpha):
    with mp.workdps(50):
        series = mp.taylor(lambda x: ((1 - x) / (alpha + (1 - alpha) * x) * 100) ** r, 0, 2 * order)
        num, den = (np.array(part, float) for part in mp.pade(series, order, order))
    result = s2z.fractional(r, 0.01, order=order, method=method)
    assert compute_relative_error(result.num[0][0], num) < 1e-11
    assert compute_relative_error(result.den[0][0], den) < 1e-11
    assert np.abs(result.poles()).max() < 1


@pytest.mark.parametrize(("r", "integer_part"), [(1.5, 1), (-2.25, -2), (2, 2), (0, 0)])
def test_fractional_applies_integer_power_exactly(r, integer_part):
    z = np.exp(0.4j)
    expected = (
        s2z.fractional(r - integer_part, 0.1)(z) * (80 * (z - 1) / (7 * z + 1)) ** integer_part
    )
    assert s2z.fractional(r, 0.1)(z) == pytest.approx(expected, rel=1e-11)
    assert s2z.fractional(r, 0.1, output="ss")(z) == pytest.approx(expected, rel=1e-11)


def test_fractional_warns_of_instability_and_rejects_invalid_options():
    with pytest.warns(s2z.StabilityWarning):
        s2z.fractional(0.5, 0.1, method="al_alaoui_nmp")
    for options, message in [
        ({"method": "euler"}, "α > 0"),
        ({"method": "zoh"}, "first-order"),
        ({"order": 0}, "order"),
    ]:
        with pytest.raises(ValueError, match=message):
            s2z.fractional(0.5, 0.1, **options)
