"""The poles that the channels of a discrete controller share, up to rounded coefficients.

The paths of u = K·[r; y] share one integrator. If each denominator is rounded separately, their
poles differ slightly. The reference path would then have an integrator of its own, which is outside
the feedback loop and makes the loop unstable.
"""

import math
from decimal import Decimal

import numpy as np

from control_s2z._systems import Polynomials, System, ZerosPolesGain
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import Array

_MIN_DIGIT_COUNT, _MIN_FRACTION_BITS = 6, 12
"""Coefficients with fewer decimal digits or fractional bits are taken as chosen, not rounded."""
_FLOAT32_DIGIT_COUNT = 9
"""The largest number of significant digits in a printed float32."""


def merge_rounded_poles(
    system: System, channels: list[list[ZerosPolesGain]]
) -> list[list[ZerosPolesGain]]:
    """Return `channels`, the roots of `system`, with equal values for shared nondecaying poles.

    The last inputs keep their poles, because they are the feedback path.
    """
    result = [[*row] for row in channels]
    known, known_errors = np.empty(0, complex), np.empty(0)
    for j, i in reversed([*np.ndindex(len(channels[0]), len(channels))]):
        channel, roots = system[i][j], channels[i][j]
        if not (isinstance(channel, Polynomials) and roots.gain and roots.real):
            continue
        poles = np.array(roots.poles, complex)
        errors = _estimate_pole_errors(np.asarray(channel.den).real.astype(float), poles)
        distances, tolerances = np.abs(poles[:, None] - known), errors[:, None] + known_errors
        distances[(distances > tolerances) | (np.abs(known) < 1 - tolerances)] = math.inf
        is_new = np.ones(len(poles), bool)
        while np.isfinite(distances).any():
            index, match = np.unravel_index(distances.argmin(), distances.shape)
            poles[index], is_new[index] = known[match], False
            distances[index] = distances[:, match] = math.inf
        if not is_new.all() and np.array_equal(np.sort(poles), np.sort(poles.conj())):
            result[i][j] = roots._replace(poles=poles)
        known = np.append(known, poles[is_new])
        known_errors = np.append(known_errors, errors[is_new])
    return result


def _estimate_coefficient_error(den: Array) -> float:
    """Return the absolute rounding error, as float32, fixed-point or decimal numbers show it."""
    values, largest = den.tolist(), float(np.abs(den).max())
    digit_count = max(len(Decimal(repr(x)).normalize().as_tuple().digits) for x in values)
    is_float32 = digit_count <= _FLOAT32_DIGIT_COUNT or (den.astype(np.float32) == den).all()
    spacings = [largest * (2.0**-23 if is_float32 else EPS)]
    if digit_count >= _MIN_DIGIT_COUNT:
        spacings.append(10.0 ** (math.ceil(math.log10(np.abs(den[1:]).max() or 1)) - digit_count))
    bit_count = max(x.as_integer_ratio()[1] for x in values).bit_length() - 1
    if bit_count >= _MIN_FRACTION_BITS:
        spacings.append(2.0**-bit_count)
    return max(spacings) / 2


def _estimate_pole_errors(den: Array, poles: Array) -> Array:
    """Return how far the rounding of `den` may have moved each of its roots `poles`.

    If `den` changes by e at a cluster of m roots, they move by about (e/g)^(1/m), where g is the
    product of the distances to the other roots. The smallest value over all m applies.
    """
    if not len(poles):
        return np.empty(0)
    den = np.trim_zeros(den, "f")
    with np.errstate(all="ignore"):
        error = _estimate_coefficient_error(den) / abs(den[0])
        changes = error * np.polyval(np.ones(len(poles)), np.abs(poles))
        distances = np.sort(np.abs(poles[:, None] - poles))[:, :0:-1]
        products = np.cumprod(np.column_stack([np.ones(len(poles)), distances]), axis=1)
        shifts = (changes[:, None] / products) ** (1 / np.arange(len(poles), 0, -1))
    return np.asarray(shifts.min(axis=1))
