"""The exceptions of the suite."""

import math
from typing import Literal, Self

# What the diagnosis needs to know about a failure, apart from its kind:
#   "form": the result does not have the parts of the system.
#   "period": the result has a different dt.
#   "sections": the result is an array of second-order sections, and a system was expected.
#   "nonfinite": the result contains NaN or infinity.
#   "equivalent": the result differs from the baseline's, but is the same system.
#   "non_numeric": the result contains a value that is not a number.
#   "mutation": the target modified its arguments or a previous result.
#   "aliasing": the target keeps references to its caller's arrays.
type Reason = Literal[
    "",
    "form",
    "period",
    "sections",
    "nonfinite",
    "equivalent",
    "non_numeric",
    "mutation",
    "aliasing",
]


class UsageError(ValueError):
    """An argument of the suite is invalid. This is not a failure of the target."""


class NonNumericError(ValueError):
    """A part of a system contains a value that cannot be converted to a number."""


class OutOfScope(Exception):
    """The case is outside the domain of the method or of the target."""


class Unsupported(OutOfScope):
    """Raise this in a target for valid input that it does not handle, such as too high an order.

    The case then counts as declined, and is not scored. A target that declines every case fails.
    """


class Violation(AssertionError):
    """The target failed a check.

    For a numerical error, `excess` is the error divided by the tolerance, and `size` is the error
    divided by the largest expected value. For other failures both are infinite.

    Baselines store `kind`, so its values must not change. They do not store `reason`.
    """

    kind = "wrong"

    def __init__(
        self, message: str, excess: float = math.inf, size: float = math.inf, reason: Reason = ""
    ) -> None:
        super().__init__(message)
        self.excess, self.size, self.reason = excess, size, reason

    def add_prefix(self, prefix: str) -> Self:
        """Return a copy whose message starts with `prefix`."""
        return type(self)(f"{prefix}{self}", self.excess, self.size, self.reason)


class RefusalError(Violation):
    """The target rejected its input, which is correct only if the input is invalid."""

    kind = "refused"


class InvalidResultError(Violation):
    """The target returned a value that is not a finite system of the expected shape."""

    kind = "unusable"


class TargetCrashError(Violation):
    """The target crashed or violated the protocol, and must be restarted."""

    kind = "broken"


class TargetTimeoutError(TargetCrashError):
    """A call of the target exceeded the timeout."""

    kind = "hung"
