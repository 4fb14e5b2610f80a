"""Every check, in the order of the reports."""

from collections.abc import Sequence

from conformance._checks.accuracy import REFERENCE_CHECKS, SIZE_CHECKS
from conformance._checks.base import Check
from conformance._checks.edges import EDGE_CHECKS
from conformance._checks.formulas import FORMULA_CHECKS
from conformance._checks.inputs import INPUT_CHECKS, REFUSAL_CHECKS
from conformance._checks.inverse import INVERSE_CHECKS
from conformance._checks.laws import DELAY_CHECKS, LAW_CHECKS
from conformance._checks.noise import NOISE_CHECKS
from conformance._checks.optimality import LOOP_CHECKS, OPTIMALITY_CHECKS
from conformance._checks.papers import IDENTITY_CHECKS, PUBLISHED_CHECKS
from conformance._checks.properties import EXACTNESS_CHECKS, MAPPING_CHECKS
from conformance._checks.purity import CACHE_CHECKS, PURITY_CHECKS
from conformance._checks.samples import SAMPLE_CHECKS
from conformance._targets.factory import Interface

_CONVERSION_CHECKS = (
    *REFERENCE_CHECKS,
    *SIZE_CHECKS,
    *MAPPING_CHECKS,
    *EXACTNESS_CHECKS,
    *OPTIMALITY_CHECKS,
    *LOOP_CHECKS,
    *LAW_CHECKS,
    *IDENTITY_CHECKS,
    *PUBLISHED_CHECKS,
    *DELAY_CHECKS,
    *INVERSE_CHECKS,
    *NOISE_CHECKS,
    *EDGE_CHECKS,
    *INPUT_CHECKS,
    *PURITY_CHECKS,
    *CACHE_CHECKS,
    *REFUSAL_CHECKS,
)
CHECKS = {check.name: check for check in _CONVERSION_CHECKS}
CHECK_GROUPS = {
    check.name: check.group for check in (*_CONVERSION_CHECKS, *FORMULA_CHECKS, *SAMPLE_CHECKS)
}
"""The group of every check. Different kinds of target have different checks of the same name."""


def list_checks(interface: Interface) -> Sequence[Check]:
    """Return the checks for a kind of target. The first one compares with the reference."""
    if interface.convention == "samples":
        return SAMPLE_CHECKS
    if interface.parameters:
        return FORMULA_CHECKS
    others = {"d2c": INVERSE_CHECKS, "noise_covariance": NOISE_CHECKS}
    return others.get(interface.operation, _CONVERSION_CHECKS)
