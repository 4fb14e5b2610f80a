"""Marks that several test modules share."""

import pytest

ignore_ringing_warnings = pytest.mark.filterwarnings(
    "ignore:.*method .* (added a ringing mode|gives excess high-frequency gain)"
)
"""Ignores the warnings about ringing modes and high-frequency gain, in tests of other behaviour."""
