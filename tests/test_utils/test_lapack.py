"""The LAPACK wrappers, including the scales at which LAPACK rescales a matrix."""

import numpy as np
import pytest

from control_s2z._utils.lapack import eigvals, find_companion_roots, solve_resolvent


@pytest.mark.parametrize("size", [3, 300], ids=["stacked", "one point at a time"])
def test_solve_resolvent_matches_closed_form_for_diagonal_matrix(size):
    poles, points = -np.arange(1.0, size + 1), 1j * np.linspace(0, 2, 12)
    actual = solve_resolvent(np.diag(poles), np.ones((size, 1)), points)
    np.testing.assert_allclose(actual, 1 / (points[:, None] - poles)[..., None], rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-200, 1e-140, 1.0, 1e140, 1e200])
def test_eigvals_is_accurate_at_extreme_scales(scale):
    actual = eigvals(np.array([[1.0, 2.0], [0.0, 3.0]]) * scale)
    np.testing.assert_allclose(np.sort(actual), [scale, 3 * scale], rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60, 1e100])
@pytest.mark.parametrize("roots", [[1, 3], [-1 - 2j, -1 + 2j], [1, 2, 4]])
def test_find_companion_roots_is_accurate_at_extreme_scales(roots, scale):
    roots = np.multiply(roots, scale)
    actual = find_companion_roots(np.poly(roots)[1:].tolist())
    np.testing.assert_allclose(np.sort(actual), roots, rtol=1e-13)
