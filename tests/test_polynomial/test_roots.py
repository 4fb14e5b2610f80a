"""Each root-finding algorithm reaches full float64 accuracy, against mpmath and closed forms."""

import mpmath as mp
import numpy as np
import pytest

from control_s2z._polynomial.roots import find_roots
from control_s2z._utils import multiprecision
from control_s2z._utils.tolerances import EPS


def find_polynomial_roots(coefficients, discrete=False):
    with multiprecision.precision(50):
        return find_roots(multiprecision.to_numbers(coefficients), discrete=discrete)


@pytest.mark.parametrize("seed", range(24))
def test_find_roots_is_accurate_for_random_polynomials(seed):
    rng = np.random.default_rng(seed)
    pairs = 10 ** rng.uniform(-3, 1, seed % 4) * np.exp(1j * rng.uniform(1.6, 3.1, seed % 4))
    roots = np.array([*pairs, *pairs.conj(), *-(10 ** rng.uniform(-3, 1, 1 + seed % 3))])
    discrete = seed % 2 == 1
    scaled_roots = np.exp(roots) if discrete else roots * 10.0 ** rng.integers(-20, 20)
    coefficients = np.poly(scaled_roots).real
    result = find_polynomial_roots(coefficients, discrete)
    assert len(set(result)) == len(roots)
    with mp.workdps(80):
        exact = coefficients.astype(object) * mp.mpf(1)
        for root in result:
            step = np.polyval(exact, mp.mpc(root)) / np.polyval(np.polyder(exact), mp.mpc(root))
            assert abs(step) <= 2 * EPS * abs(root)


@pytest.mark.parametrize(
    "roots", [[-1] * 6, [-1, -1, -5], [-0.5] * 3 + [-2] * 2 + [3], [-1 + 1j, -1 - 1j] * 3 + [0]]
)
def test_find_roots_returns_repeated_roots_exactly(roots):
    actual = find_polynomial_roots(np.poly(roots).real)
    np.testing.assert_array_equal(np.sort(actual), np.sort_complex(roots))


def test_find_roots_is_exact_for_multiplicity_50():
    assert find_polynomial_roots(np.poly([-1.0] * 50)).tolist() == [-1] * 50
