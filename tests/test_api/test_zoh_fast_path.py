"""Plain float64 matrices take a fast path under "zoh", with the same results and errors."""

import numpy as np
import pytest

from control_s2z.signal import cont2discrete


def make_random_system(n, m=2, p=3):
    rng = np.random.default_rng(n)
    return tuple(rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])


@pytest.mark.parametrize("n", [2, 6, 20, 40])
@pytest.mark.parametrize("matrix_count", [2, 4])
def test_fast_path_is_bit_identical_to_general_path(n, matrix_count):
    system = make_random_system(n)[:matrix_count]
    direct = cont2discrete(system, 0.1)
    general = cont2discrete([part.tolist() for part in system], 0.1)
    for actual, expected in zip(direct, general, strict=True):
        np.testing.assert_array_equal(actual, expected)
    assert not any(np.shares_memory(a, b) for a in direct for b in system)


@pytest.mark.parametrize("invalid_value", [np.nan, np.inf])
@pytest.mark.parametrize("T", [0.01, 30.0])
@pytest.mark.parametrize("index", range(4))
def test_cont2discrete_names_nonfinite_matrix(index, T, invalid_value):
    system = make_random_system(3)
    system[index][0, 0] = invalid_value
    with pytest.raises(ValueError, match=f"{'ABCD'[index]} must be finite"):
        cont2discrete(system, T)


def test_cont2discrete_rejects_overflow_and_incompatible_shapes():
    A, B, C, D = make_random_system(3)
    with pytest.raises(ValueError, match="overflow"):
        cont2discrete((A + 1000 * np.eye(3), B, C, D), 1.0)
    with pytest.raises(ValueError, match="do not fit"):
        cont2discrete((A, B, C[:, :2], D), 1.0)
