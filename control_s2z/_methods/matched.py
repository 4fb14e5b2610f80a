"""Matched pole-zero methods (Vatansever and Hatun 2021, Table 4), and their inverses.

Each finite root r maps to e^(rT). The inverse removes the roots that the method added, maps every
other root z to s = ln(z)/T, and matches the gain at low frequency.
"""

import math
from functools import lru_cache

import numpy as np

from control_s2z._linalg.resampling import compute_root_logs
from control_s2z._methods.base import Capabilities, InverseScheme, Scheme, check_round_trip
from control_s2z._methods.registry import Method
from control_s2z._methods.traits import Traits
from control_s2z._polynomial.arithmetic import build_linear_factors
from control_s2z._polynomial.interpolation import compute_z_transform
from control_s2z._polynomial.roots import group_conjugates, merge_close_roots
from control_s2z._systems import (
    GUARD_DIGITS,
    Factored,
    ZerosPolesGain,
    choose_root_digits,
    denormalize_zpk,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import MAX_ROOT_COUNT, Array


class Matched(Scheme):
    """Maps each finite root r to e^(rT), and matches the gain at low frequency.

    The zeros at s = ∞ map to z = `infinity_image`, except for `infinite_zero_count` of them. If
    `infinity_image` is None, no zeros are added.
    """

    preserves_stability = True
    maps_each_root = True

    def __init__(self, T: float, infinity_image: int | None, infinite_zero_count: int = 0) -> None:
        self.T, self.infinity_image = T, infinity_image
        self.infinite_zero_count = infinite_zero_count

    def compute_traits(self) -> Traits:
        return Traits(order=2 if (self.infinity_image, self.infinite_zero_count) == (-1, 0) else 1)

    def build_inverse(self) -> MatchedInverse:
        return MatchedInverse(self, self.infinity_image)

    def count_added_zeros(self, relative_degree: int) -> int:
        """Return the number of zeros to add. A negative number means that poles are added."""
        if self.infinity_image is None:
            return 0
        if relative_degree <= 0:
            return relative_degree
        return max(relative_degree - self.infinite_zero_count, 0)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        zeros, poles, gain = system.normalize_time(self.T)
        zero_images, pole_images = mp.clamped_exps(zeros), mp.clamped_exps(poles)
        gain *= mp.product(map(_compute_dc_ratio, poles, pole_images))
        gain /= mp.product(map(_compute_dc_ratio, zeros, zero_images))
        count = self.count_added_zeros(len(poles) - len(zeros))
        added_root = mp.to_number(self.infinity_image or 0)
        return Factored(
            build_linear_factors(zero_images + [added_root] * count),
            build_linear_factors(pole_images + [added_root] * -count),
            gain / (1 - added_root) ** count,
        )


def _compute_dc_ratio(root: mp.Number, image: mp.Number) -> mp.Number:
    """Return (e^r − 1)/r, the value of (z − e^r)/(s − r) at DC, with time in samples.

    The working precision has enough digits for the cancellation at small r.
    """
    if not root:
        return ONE
    if abs(root.imag) > 1 and mp.modulus(image - 1) < ROUNDING_RTOL * mp.modulus(root):
        raise ValueError(
            "the result would be singular: a root at a multiple of the sampling frequency aliases "
            "onto z = 1, where the gain is matched; change the sampling period"
        )
    return (image - 1) / root


class MatchedTriangular(Scheme):
    """Each real factor F(s), of first or second order, becomes 1 / foh{1/F(s)}."""

    maps_each_root = True

    def compute_traits(self) -> Traits:
        return Traits(order=2, stability="conditional", growth=2)

    def build_inverse(self) -> MatchedInverse:
        return TriangularInverse(self, -1)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        zero_images, zero_numerators = self._compute_foh_factors(system.zeros, system.real)
        pole_images, pole_numerators = self._compute_foh_factors(system.poles, system.real)
        gain = system.normalize_time(self.T).gain
        return Factored(zero_images + pole_numerators, pole_images + zero_numerators, gain)

    def _compute_foh_factors(
        self, roots: Array, real: bool
    ) -> tuple[list[mp.Polynomial], list[mp.Polynomial]]:
        """Return the denominators and numerators of foh{1/F} for each factor F of the roots."""
        images, numerators = [], []
        for factor in group_conjugates(merge_close_roots(roots, real), real):
            scaled_roots = tuple(root * mp.to_number(self.T) for root in mp.to_numbers(factor))
            images += build_linear_factors(mp.clamped_exps(scaled_roots))
            numerators.append(_compute_foh_numerator(scaled_roots, real))
        return images, numerators


@lru_cache(maxsize=MAX_ROOT_COUNT)
def _compute_foh_numerator(roots: tuple[mp.Number, ...], real: bool) -> mp.Polynomial:
    """Return the numerator of foh{1/Π(s − root)}. It is cached, as channels share their poles."""
    with mp.precision(GUARD_DIGITS):
        return compute_z_transform([], [*roots, ZERO, ZERO], -ONE, real)[0][1:]


class MatchedInverse(InverseScheme):
    """The inverse of a method that maps zeros at s = ∞ to z = `infinity_image`, if that is set."""

    def __init__(self, scheme: Scheme, infinity_image: int | None) -> None:
        self.scheme, self.infinity_image = scheme, infinity_image
        self.images_of_infinity = [] if infinity_image is None else [float(infinity_image)]

    def count_delay_samples(self, system: ZerosPolesGain) -> int:
        if self.infinity_image != 0:
            return super().count_delay_samples(system)
        # The method's own roots at z = 0 make the degrees equal.
        return max(len(system.poles) - len(system.zeros), 0)

    def select_mapped_roots(self, system: ZerosPolesGain) -> tuple[Array, Array]:
        """Return the zeros and poles that are images of finite continuous roots."""
        zeros, poles = system.zeros, system.poles
        if self.infinity_image is not None:
            zeros = zeros[zeros != self.infinity_image]
            if len(zeros) == len(poles):
                poles = poles[poles != self.infinity_image]
        return zeros, poles

    def invert_channel(self, system: ZerosPolesGain, advance: float) -> ZerosPolesGain:
        T, real = self.scheme.T, system.real
        zeros, poles = self.select_mapped_roots(system)
        zeros, poles = _map_roots_to_s(zeros, "zero", real), _map_roots_to_s(poles, "pole", real)
        gain = system.gain * _evaluate_deflated(system.zeros, 1)
        gain /= _evaluate_deflated(system.poles, 1)
        gain *= _evaluate_deflated(poles, 0) / _evaluate_deflated(zeros, 0)
        result = denormalize_zpk(ZerosPolesGain(zeros, poles, gain.real if real else gain, real), T)
        with mp.precision(choose_root_digits(result, T)):
            resampled = self.scheme.convert_channel(result, 0.0).to_zpk(real)
        check_round_trip(
            system, resampled, "this matched method gives no such system, since it adds other zeros"
        )
        return result


class TriangularInverse(MatchedInverse):
    """The inverse of `MatchedTriangular`."""

    def select_mapped_roots(self, system: ZerosPolesGain) -> tuple[Array, Array]:
        """Exclude roots on or near the negative real axis, where the triangle hold adds them."""
        zeros, poles = (part[np.abs(np.angle(part)) < 0.9 * np.pi] for part in system[:2])
        # Each continuous root gives one pole. If some are missing, a pair is near Nyquist.
        if len(zeros) + len(poles) < len(system.poles):
            zeros, poles = (part[(part.imag != 0) | (part.real >= 0)] for part in system[:2])
        return zeros, poles if len(zeros) + len(poles) >= len(system.poles) else system.poles


def _map_roots_to_s(roots: Array, root_type: str, real: bool) -> Array:
    """Return ln z for each root, and raise a ValueError if `real` and a root is negative."""
    negative = roots[(roots.imag == 0) & (roots.real < 0) & real].real
    if len(negative):
        hint = '"matched_modified" or "matched_nyquist"' if abs(negative[0] + 1) < 1e-3 else '"zoh"'
        raise ValueError(
            f"the system has a negative real {root_type}, at z = {negative[0]:.6g}, which no real "
            f'continuous one is matched to; use {hint}, or "tustin"'
        )
    return compute_root_logs(roots, root_type)


def _evaluate_deflated(roots: Array, point: int) -> mp.Number:
    """Return Π(point − root), over the roots that are not at the point."""
    return mp.product(point - root for root in mp.to_numbers(roots[roots != point]))


_MATCHED_SOURCE = "Vatansever and Hatun 2021, Table 4"
_MATCHED_CAPABILITIES = Capabilities(Matched, max_auto_order=math.inf)

MATCHED_METHODS = [
    Method(
        "matched",
        "matched",
        lambda T: Matched(T, None),
        "Maps each pole and zero r to e^(rT) and adds no zeros, as in python-control",
        _MATCHED_SOURCE,
        ("matched_zoh",),
        _capabilities=_MATCHED_CAPABILITIES,
    ),
    Method(
        "matched_nyquist",
        "matched",
        lambda T: Matched(T, -1),
        "Maps each pole and zero r to e^(rT), and the zeros at infinity to z = −1",
        "Vatansever and Hatun 2021, section 2",
        _capabilities=_MATCHED_CAPABILITIES,
    ),
    Method(
        "matched_modified",
        "matched",
        lambda T: Matched(T, -1, infinite_zero_count=1),
        "As matched_nyquist, but one zero stays at infinity, as in MATLAB",
        f"a variant of {_MATCHED_SOURCE}",
        _capabilities=_MATCHED_CAPABILITIES,
    ),
    Method(
        "matched_impulse",
        "matched",
        lambda T: Matched(T, 0),
        "Maps each pole and zero r to e^(rT), and the zeros at infinity to z = 0",
        _MATCHED_SOURCE,
        _capabilities=_MATCHED_CAPABILITIES,
    ),
    Method(
        "matched_triangular",
        "matched",
        lambda T: MatchedTriangular(T),
        "Applies the triangle hold to each factor; complex zeros can make the result unstable",
        _MATCHED_SOURCE,
        _capabilities=Capabilities(MatchedTriangular, max_auto_order=math.inf),
    ),
]
