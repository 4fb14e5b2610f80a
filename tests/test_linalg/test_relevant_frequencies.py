"""`find_relevant_frequencies`, on responses whose stopbands and notches have closed forms."""

import control as ct
import numpy as np
import pytest

from control_s2z._linalg.frequency_grid import find_relevant_frequencies

s = ct.tf("s")
OMEGA = np.geomspace(1e-6, 1e6, 1201)


@pytest.mark.parametrize(
    ("system", "included", "excluded"),
    [
        (1 / (s + 1) ** 2, [1e-6, 30], [33, 1e6]),
        (1 / (s * (s + 1)), [1e-6, 900], [1100]),
        ((s + 1) ** 3 / (s / 1000 + 1) ** 3, [1e-6, 1, 1e6], []),
        ((s / 1000 + 1) ** 2 / (s + 1) ** 2 * (s / 1e4 + 1) ** 2, [1, 3e3, 1e6], []),
        (s**2 / (s + 1) ** 2, [0.04, 1e6], [0.02, 1e-6]),
        (s / (s + 0.01) * (s / 10 + 1) ** 3 / (s / 1e4 + 1) ** 3, [2e-5, 1, 1e6], [5e-6]),
        ((s**2 + 1e-4 * s + 1) / (s + 1) ** 2, [0.9, 1.1], [1]),
        (1 + s / (s**2 + 1e-9 * s + 1), [0.5, 1, 2, 1e6], []),
    ],
)
def test_find_relevant_frequencies_excludes_stopbands_and_notches(system, included, excluded):
    mask = find_relevant_frequencies(OMEGA, np.log(np.abs(system(1j * OMEGA))))
    for omega in included + excluded:
        assert mask[np.abs(np.log(OMEGA / omega)).argmin()] == (omega in included), omega


def test_find_relevant_frequencies_excludes_nonfinite_log_gains():
    gains = np.array([0, np.inf, 0, -np.inf])
    mask = find_relevant_frequencies(np.arange(1.0, 5), gains)
    assert mask.tolist() == [True, False, True, False]
    assert not find_relevant_frequencies(np.ones(1), gains[3:]).any()
