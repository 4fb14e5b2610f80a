"""Hypothesis strategies for continuous systems and sampling periods.

Poles and zeros are round numbers, so a failing example is easy to read.

>>> from hypothesis import find
>>> from conformance.strategies import cases
>>> case = find(cases(forms=["tf"], kinds=["integrating"]), lambda case: True)
>>> case.system, case.dt
(([1.0], [1.0, 0.0]), 0.5)
"""

from collections.abc import Sequence
from typing import Any

from hypothesis import strategies as st

from conformance._cases.generators import KINDS, SAMPLING, make_generator, make_strategy
from conformance._cases.systems import FORMS, Case, System

__all__ = ["FORMS", "KINDS", "SAMPLING", "cases", "systems"]


def cases(
    *,
    forms: Sequence[str] = FORMS,
    kinds: Sequence[str] = KINDS,
    sampling: Sequence[str] = SAMPLING,
    orders: tuple[int, int] = (1, 5),
    strictly_proper: bool = False,
    mimo: bool = True,
) -> st.SearchStrategy[Case]:
    """Return a strategy for a real, proper system with a sampling period that suits its poles.

    Parameters
    ----------
    forms : sequence of str, optional
        Some of "tf", "zpk" and "ss". The default is all of them, `FORMS`.
    kinds : sequence of str, optional
        Some of "stable", "unstable", "stiff", "lightly_damped", "undamped", "repeated",
        "integrating", "biproper", "non_monic" and "badly_scaled". The default is all, `KINDS`.
    sampling : sequence of str, optional
        Some of "moderate", "slow" and "fast". The default is all, `SAMPLING`.
    orders : tuple of (int, int), default (1, 5)
        The lowest and the highest order.
    strictly_proper : bool, default False
        If True, no system has direct feedthrough.
    mimo : bool, default True
        If True, state-space systems may have two inputs or two outputs.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        A strategy that generates `conformance.Case` objects.
    """
    return make_strategy(make_generator(forms, kinds, sampling, orders, strictly_proper, mimo))


def systems(**limits: Any) -> st.SearchStrategy[System]:
    """Return a strategy for a real, proper system, without a sampling period.

    Parameters
    ----------
    **limits
        The keyword arguments of `cases`.

    Returns
    -------
    hypothesis.strategies.SearchStrategy
        A strategy that generates ``(num, den)``, ``(zeros, poles, gain)`` or ``(A, B, C, D)``.
    """
    return cases(**limits).map(lambda case: case.system)
