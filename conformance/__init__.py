"""Tests for any function or program that converts continuous-time systems to discrete time.

`Suite` runs the checks. `conformance.strategies` generates systems for your own tests.
"""

# Lazy, so that the command can report a missing extra without a traceback.
lazy from conformance._cases.family import Family
lazy from conformance._cases.systems import Case
lazy from conformance._reference.registry import Claims
lazy from conformance._reports.report import Report, Result
lazy from conformance._runner.suite import Suite
lazy from conformance._utils.exceptions import Unsupported, UsageError

__all__ = ["Case", "Claims", "Family", "Report", "Result", "Suite", "Unsupported", "UsageError"]
