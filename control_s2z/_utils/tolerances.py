"""The tolerances that more than one module needs, each with its reason.

A tolerance that belongs to one algorithm is defined in the module of that algorithm.
"""

import sys

EPS = sys.float_info.epsilon
"""ε, the relative spacing of float64 numbers."""

ROUNDING_RTOL = 1e-14
"""About 50·ε: the relative error of a number that took a few dozen operations to compute.

A discrete pole within this distance of the unit circle is taken to be on it.
"""

MIN_DAMPING_RATIO = 1e-12
"""A damping ratio below this is taken as 0, so that rounding cannot decide on stability."""

ZERO_RTOL = 1e-11
"""A sum this small relative to its terms, or a gain this small relative to the peak, counts as 0.

It is the accuracy that the manual states for the hold methods, which are the least accurate of the
exact methods.
"""

DOUBLE_ROOT_RTOL = 1e-7
"""A few times √ε: the relative distance by which rounding splits a double root."""

WARNING_RTOL = 1e-5
"""A PrecisionWarning is issued if rounding changes a response by more than this relative error."""

POLE_CLEARANCE = 0.01
"""The relative distance from an undamped pole at which a response is evaluated.

At the pole itself, the response and every error are infinite.
"""
