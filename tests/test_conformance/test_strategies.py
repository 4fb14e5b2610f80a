"""The public strategies."""

import numpy as np
import pytest
from hypothesis import given, settings

from conformance import strategies


@pytest.mark.parametrize(
    ("kind", "predicate"),
    [
        ("stable", lambda zeros, poles: (poles.real < 0).all()),
        ("unstable", lambda zeros, poles: (poles.real > 0).any()),
        ("stiff", lambda zeros, poles: abs(poles).max() > 6 * abs(poles).min()),
        ("lightly_damped", lambda zeros, poles: (-poles.real < 0.011 * abs(poles)).any()),
        ("repeated", lambda zeros, poles: len(set(poles)) < len(poles)),
        ("integrating", lambda zeros, poles: 0 in poles),
        ("biproper", lambda zeros, poles: len(zeros) == len(poles)),
    ],
)
def test_systems_generates_requested_kind(kind, predicate):
    @settings(derandomize=True, database=None, max_examples=25, deadline=None)
    @given(strategies.systems(forms=["zpk"], kinds=[kind]))
    def check_system(system):
        assert predicate(np.array(system[0]), np.array(system[1]))

    check_system()
