"""Finds which matrix of a state-space result is wrong.

The poles, D and the strictly proper part do not depend on the state coordinates, so they are
compared first. If the result is in a standard realization, its entries then show whether B or
C is wrong.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from conformance._cases.systems import Case, System, get_form, get_order
from conformance._checks.subject import MethodUnderTest, get_channel_options, require_usable
from conformance._reference.channels import to_rationals
from conformance._reference.polynomials import Rational, combine_linearly
from conformance._reference.spec import Matrices, Trait, list_standard_realizations
from conformance._utils.exceptions import OutOfScope, Violation

_MAX_STATE_COUNT = 13  # the exact exponential of a larger matrix takes too long
_MAX_DISPLAYED_ENTRY_COUNT = 9  # entries of one matrix
_SIGNIFICANCE_FACTOR = 10  # times the accuracy


@dataclass(frozen=True)
class MatrixDiagnosis:
    """`names` is a phrase such as "B" or "A and B". `details` contains the values."""

    names: str
    details: str

    @property
    def summary(self) -> str:
        if " and " in self.names:
            return f"the matrices {self.names} are wrong"
        return f"the matrix {self.names} is wrong"


def _exceeds_tolerance(actual: Any, expected: Any, rtol: float, scale: Any = 0) -> bool:
    return bool(abs(actual - expected).max() > rtol * max(abs(expected).max(), scale))


def _to_float_array(rows: Any) -> Any:
    return np.array(rows, dtype=float)


def _format_difference(name: str, actual: Any, expected: Any) -> str:
    """Format both values with enough digits to differ. For a large matrix, format one entry."""
    if actual.size > _MAX_DISPLAYED_ENTRY_COUNT:
        index = np.unravel_index(abs(actual - expected).argmax(), actual.shape)
        name, actual, expected = f"{name}{[int(k) for k in index]}", actual[index], expected[index]
    equal_digits = np.log10(abs(expected).max() / abs(actual - expected).max())
    digits = int(np.clip(equal_digits + 3, 6, 17))
    round_entries = np.vectorize(lambda x: float(f"{x:.{digits}g}"))
    return (
        f"{name} is {round_entries(actual).tolist()}, expected {round_entries(expected).tolist()}"
    )


def _compute_strictly_proper_numerators(channels: Sequence[Rational]) -> Any:
    return _to_float_array([combine_linearly((1, -h.num[0]), (h.num, h.den)) for h in channels])


def _compare_realizations(subject: MethodUnderTest, case: Case, result: System) -> dict[str, str]:
    """Compare A, B and C with the nearest standard realization, and format those that differ.

    Return {} if the result shares no matrix with one, and so has other coordinates.
    """
    names = "AB" if subject.capabilities.states_only else "ABC"

    def find_differences(standard: Matrices) -> dict[str, str]:
        pairs = [
            (_to_float_array(actual), _to_float_array(x.tolist()))
            for actual, x in zip(result, standard, strict=True)
        ]
        return {
            name: _format_difference(name, *pair)
            for name, pair in zip(names, pairs, strict=False)
            if _exceeds_tolerance(*pair, _SIGNIFICANCE_FACTOR * subject.accuracy)
        }

    standard = list_standard_realizations(subject.spec, case.system, get_channel_options(case, 0))
    if not standard or get_order(result) != get_order(case.system):
        return {}
    if subject.capabilities.states_only:  # its coordinates are prescribed
        return find_differences(standard[0])
    closest = min(map(find_differences, standard), key=len)
    return closest if len(closest) < len(names) else {}


def _find_wrong_matrices(subject: MethodUnderTest, case: Case, result: System) -> dict[str, str]:
    """Return the name of each wrong matrix, with the numbers that show it."""
    references = subject.compute_references(case, to_rationals(case.system))
    expected = [h for h in references if h]
    actual = to_rationals(subject.fill_missing_matrices(result, case))
    if len(expected) != len(actual) or any(h.order != actual[0].order for h in expected):
        return {}
    rtol, differences = _SIGNIFICANCE_FACTOR * subject.accuracy, {}
    polynomials = _to_float_array(actual[0].den), _to_float_array(expected[0].den)
    numerators = (
        _compute_strictly_proper_numerators(actual),
        _compute_strictly_proper_numerators(expected),
    )
    if _exceeds_tolerance(*polynomials, rtol):
        differences = _compare_realizations(subject, case, result)
        differences = differences or {"A": _format_difference("det(zI − A)", *polynomials)}
    elif _exceeds_tolerance(*numerators, rtol):
        differences = _compare_realizations(subject, case, result)
        # If the poles are correct, differences in A and in B or C may be a change of coordinates.
        if "A" in differences and len(differences) > 1:
            differences = {}
        # A target that returns only A and B has no C, but a tiny entry of its A may be wrong.
        names = "A or B" if subject.capabilities.states_only else "B or C"
        differences = differences or {
            names: _format_difference("the numerator of C(zI − A)⁻¹B", *numerators)
        }
    d = _to_float_array(result[3])
    expected_d = _to_float_array([h.num[0] for h in expected]).reshape(d.shape)
    if not subject.capabilities.states_only and _exceeds_tolerance(
        d, expected_d, rtol, abs(numerators[1]).max()
    ):
        differences["D"] = _format_difference("D", d, expected_d)
    return differences


def diagnose_matrices(subject: MethodUnderTest, case: Case) -> MatrixDiagnosis | None:
    """Return the wrong matrices, or None if none is wrong or the case cannot show which."""
    if get_form(case.system) != "ss" or not 0 < get_order(case.system) <= _MAX_STATE_COUNT:
        return None
    if subject.spec.reference is None or subject.has(Trait.BY_CHANNEL):
        return None
    with suppress(OutOfScope, Violation, ArithmeticError), np.errstate(all="ignore"):
        require_usable(result := subject.call(case), case.system)
        if get_form(result) == "ss" and (
            differences := _find_wrong_matrices(subject, case, result)
        ):
            *others, last = differences
            names = f"{', '.join(others)} and {last}" if others else last
            return MatrixDiagnosis(names, "; ".join(differences.values()))
    return None
