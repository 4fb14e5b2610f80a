"""Rounding of a multiprecision channel to float64, and the checks of the rounding error.

A `DiscreteChannel` is rounded once to each output form. A `PrecisionWarning` is issued if float64
polynomial coefficients or second-order sections cannot represent it. A cheap error bound is tried
first, and the frequency responses are compared only if it fails.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from control_s2z._linalg.batch import Column, sort_descending
from control_s2z._linalg.cascade import Section, build_biquads, build_sos_array, round_gain
from control_s2z._linalg.frequency_grid import (
    HALF_POWER_OFFSETS,
    build_circle_angles,
    compute_relative_errors,
    find_peak_error,
)
from control_s2z._metrics.accuracy import (
    ERROR_BOUND_LIMIT,
    LARGE_ERROR_THRESHOLD,
    estimate_rounding_error,
)
from control_s2z._polynomial.arithmetic import (
    is_schur_stable,
    multiply_by_z_minus_one,
    remove_roots_at_one,
)
from control_s2z._polynomial.roots import shift_polynomial, split_roots_at_one
from control_s2z._systems import (
    Factored,
    Polynomials,
    ZerosPolesGain,
    choose_order_digits,
    choose_polynomial_digits,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import Hint, Message, PrecisionWarning, warn
from control_s2z._utils.tolerances import EPS, POLE_CLEARANCE, ROUNDING_RTOL, WARNING_RTOL
from control_s2z._utils.validation import Array, is_all_finite

_MAX_EXACT_ZERO_COUNT = 8
"""Each zero that is kept exactly at z = 1 can cost the coefficients one bit."""
_ASYMPTOTE_RATIO = 100
"""At frequencies this many times below the slowest root, the response follows its asymptote."""
_MIN_ANGLE = 1e-12
"""Poles in float64 give the response to four digits down to this ωT."""
_TINY = 1e-300


@dataclass
class DiscreteChannel:
    """The transfer function factored(z)·z^(−delay), where `factored` is causal."""

    factored: Factored
    digits: int
    """The precision at which the factors were computed."""
    poles: Array
    """The roots of the denominator of `factored`, rounded to float64."""
    delay: int
    continuous: ZerosPolesGain
    """The channel that was converted."""
    T: float
    float_result: Polynomials | None = None
    """The result of the float64 route, if any, so that `to_polynomials` agrees with `c2d`."""

    @cached_property
    def roots(self) -> ZerosPolesGain:
        """The zeros, poles and gain of `factored`. Polynomials do not need the zeros."""
        with mp.precision(self.digits):
            return self.factored.drop_huge_zeros().to_zpk(self.continuous.real, poles=self.poles)

    def to_polynomials(self) -> Polynomials:
        """Return a monic denominator, and a numerator that is padded to the same length."""
        if self.float_result:
            return self.float_result
        result = round_polynomials(self.factored, self.poles, self.continuous, self.T)
        return delay_polynomials(result, self.delay)

    def to_zpk(self) -> ZerosPolesGain:
        """Return the zeros, poles and gain, with a pole at z = 0 for each sample of delay."""
        roots = self.roots
        round_gain(roots.gain)
        return roots._replace(poles=np.pad(roots.poles, (0, self.delay))) if self.delay else roots

    def to_sos(self) -> Array:
        """Return the rows [b0, b1, b2, 1, a1, a2] that scipy.signal.sosfilt takes."""
        sections, real = build_biquads(self.roots), self.roots.real
        rows = build_sos_array(sections, real)
        check_overflow(rows)
        check_section_rounding(sections, rows, real, self.T)
        if not self.delay:
            return rows
        two_samples, one_sample = [0, 0, 1, 1, 0, 0], [0, 1, 0, 1, 0, 0]
        delay_rows = [two_samples] * (self.delay // 2)
        if self.delay % 2:
            delay_rows.append(one_sample)
        return np.vstack([rows, *delay_rows])


def round_polynomials(
    factored: Factored, poles: Array, continuous: ZerosPolesGain, T: float
) -> Polynomials:
    """Expand the factors, round them once, and warn if that changes the response noticeably.

    Integrators, and the zeros that came from s = 0, stay exactly at z = 1. The denominator is
    monic, and the numerator is padded to its length.
    """
    real, zero_rates = continuous.real, [abs(zero) * T for zero in continuous.zeros.tolist()]
    with mp.precision(choose_polynomial_digits(continuous, T)):
        num, den = factored.to_polynomials(real)
        round_gain(max(map(mp.modulus, num)))
        max_count = min(zero_rates.count(0), _MAX_EXACT_ZERO_COUNT) if real else 0
        quotient, zeros_at_one = split_roots_at_one(num, max_count)
        rounded_num = multiply_exact_roots_at_one(mp.to_floats(quotient), zeros_at_one, monic=False)
        integrators = poles.tolist().count(1) if real else 0
        quotient = remove_roots_at_one(den, integrators)
        rounded_den = multiply_exact_roots_at_one(mp.to_floats(quotient), integrators)
        if not math.isfinite(max(map(abs, rounded_den))):
            raise OverflowError
        if num[0] != 0 and len(poles):
            ratio = RoundedRatio.from_coefficients(
                num, rounded_num, zeros_at_one, den, rounded_den, poles.tolist(), real
            )
            if not (real and ratio.satisfies_error_bound()):
                hint = Hint('output="ss" or control_s2z.sos', "output", "sos")
                _check_response_error([ratio], zero_rates, real, T, "polynomial coefficients", hint)
    padding = [0.0] * (len(rounded_den) - len(rounded_num))
    return Polynomials(np.array(padding + rounded_num), np.array(rounded_den))


def delay_polynomials(system: Polynomials, samples: int) -> Polynomials:
    """Multiply by z^(−samples), and keep the numerator as long as the denominator."""
    if not samples:
        return system
    return Polynomials(np.pad(system.num, (samples, 0)), np.pad(system.den, (0, samples)))


def multiply_exact_roots_at_one(
    quotient: list[Column], count: int, *, monic: bool = True
) -> list[Column]:
    """Return quotient·(z − 1)^count in float64, with those roots exactly at z = 1.

    The quotient is first rounded to multiples of one power of two, so that the product is exact.
    """
    if not count:
        return quotient
    stages = [quotient]
    for _ in range(count):
        stages.append(multiply_by_z_minus_one(stages[-1]))
    # Rounding must not carry the largest coefficient past a power of two.
    largest = sort_descending([abs(c) for stage in stages for c in stage])[0] * (1 + 2**count * EPS)
    if isinstance(largest, np.ndarray):
        ulp: Column = np.minimum(np.spacing(largest), 1.0 if monic else math.inf)
        result = [np.rint(c / ulp) * ulp for c in quotient]
    else:
        ulp = min(math.ulp(largest), 1.0 if monic else math.inf)
        result = [round(c / ulp) * ulp for c in quotient]
    for _ in range(count):
        result = multiply_by_z_minus_one(result)
    return result


def check_overflow(*arrays: Array) -> None:
    """Raise OverflowError if any of the computed arrays contains an infinity or NaN."""
    if not all(map(is_all_finite, arrays)):
        raise OverflowError


class RoundedRatio(NamedTuple):
    """A ratio of polynomials and its rounding errors, without the roots exactly at z = 1."""

    num: mp.Polynomial
    num_errors: list[complex]
    den: list[complex]
    """The rounded denominator. The exact denominator is given by `poles`."""
    den_errors: list[complex]
    poles: list[complex]
    integrators: int
    """The number of poles at z = 1 minus the number of zeros there."""

    @classmethod
    def from_coefficients(
        cls,
        num: mp.Polynomial,
        rounded_num: list[complex],
        zeros_at_one: int,
        den: mp.Polynomial,
        rounded_den: list[complex],
        poles: list[complex],
        real: bool,
    ) -> RoundedRatio:
        """Return the ratio for exact polynomials and their rounded coefficients."""
        other_poles = [pole for pole in poles if pole != 1 or not real]
        poles_at_one = len(poles) - len(other_poles)
        num_errors = mp.to_floats([a - b for a, b in zip(rounded_num, num, strict=True)])
        den_errors = mp.to_floats([a - b for a, b in zip(rounded_den, den, strict=True)])
        return cls(
            remove_roots_at_one(num, zeros_at_one),
            remove_roots_at_one(num_errors, zeros_at_one),
            remove_roots_at_one(rounded_den, poles_at_one),
            remove_roots_at_one(den_errors, poles_at_one),
            other_poles,
            poles_at_one - zeros_at_one,
        )

    def satisfies_error_bound(self) -> bool:
        """Return whether a bound proves the error negligible, so that it need not be measured."""
        num_error, den_error = sum(map(abs, self.num_errors)), sum(map(abs, self.den_errors))
        # Most results that fail the bound fail it at DC, which is cheap to test.
        if den_error >= ERROR_BOUND_LIMIT * abs(math.prod([1 - pole for pole in self.poles])):
            return False
        try:
            num = mp.to_floats(self.num)
            bound = estimate_rounding_error(num, num_error, self.poles, den_error)
        except ArithmeticError:
            return False
        return bool(bound < ERROR_BOUND_LIMIT)

    def loses_stability(self) -> bool:
        """Return whether the exact denominator is stable and the rounded one is not."""
        radii = [*map(abs, self.poles)]
        if max(radii, default=1.0) > 1 - 2 * EPS:
            return False
        # By Rouché's theorem, no pole crosses the unit circle if the error is smaller than the
        # modulus of the denominator everywhere on the circle.
        if sum(map(abs, self.den_errors)) < math.prod([1 - radius for radius in radii]):
            return False
        with mp.precision(choose_order_digits(len(self.poles))):
            return not is_schur_stable(mp.to_numbers(self.den))

    def compute_log_responses(self, angles: Array) -> tuple[Array, Array]:
        """Return the logarithms of the exact and of the rounded response at z = e^(j·angle)."""
        offsets, count = np.expm1(1j * angles), len(angles)
        width = max(len(self.num), len(self.den))
        powers = np.vander(np.concatenate([offsets + 1, offsets]), width)
        shifted_num = mp.to_floats(shift_polynomial(self.num))
        parts = [mp.to_floats(self.num), shifted_num, self.num_errors, self.den_errors]
        columns = np.array([[0.0] * (width - len(part)) + part for part in parts]).T
        num, _, num_change, den_change = powers[:count].dot(columns).T
        # With a cluster of zeros near z = 1, the sum in powers of z suffers from cancellation
        # there. Use powers of z − 1 wherever those have the smaller terms.
        use_shifted = abs(powers[count:]).dot(abs(columns[:, 1])) < sum(map(abs, parts[0]))
        num = np.where(use_shifted, powers[count:].dot(columns[:, 1]), num) + _TINY
        den = (offsets[:, None] - np.subtract(self.poles, 1)).prod(axis=1) + _TINY
        exact = np.log(num / den) - self.integrators * np.log(offsets)
        return exact, exact + np.log((1 + num_change / num) / (1 + den_change / den))


def check_section_rounding(sections: Sequence[Section], rows: Array, real: bool, T: float) -> None:
    """Warn if the rows of coefficients, in series, differ noticeably from these sections."""
    bound = sum(
        _bound_root_sensitivity(s.poles, ROUNDING_RTOL) + _bound_root_sensitivity(s.zeros, math.inf)
        for s in sections
    )
    if EPS * bound < ERROR_BOUND_LIMIT or not sections[-1].gain:
        return
    ratios = []
    with mp.precision(choose_order_digits(2)):
        for section, row in zip(sections, rows.tolist(), strict=True):
            zeros, poles, end = section.zeros, section.poles, len(section.poles) + 1
            gain = mp.to_number(section.gain)
            exact = ZerosPolesGain(np.array(zeros), np.array(poles), gain, real)
            num, den = exact.to_factored().to_polynomials(real)
            rounded_num, rounded_den = row[section.get_relative_degree() : end], row[3 : 3 + end]
            zeros_at_one = zeros.count(1) if real else 0
            ratio = RoundedRatio.from_coefficients(
                num, rounded_num, zeros_at_one, den, rounded_den, poles, real
            )
            ratios.append(ratio)
        rates = [abs(zero - 1) for section in sections for zero in section.zeros]
        _check_response_error(ratios, rates, real, T, "second-order sections", 'output="ss"')


def _bound_root_sensitivity(roots: list[complex], undamped: float) -> float:
    """Return a bound on Σ|coefficient| / min|value on the unit circle| for a section's roots.

    Roots at z = 1 are excluded. If a root is nearer to the circle than `undamped`, the frequencies
    within the relative distance `POLE_CLEARANCE` of it are also excluded.
    """
    result = 1.0
    for root in roots:
        if root != 1:
            radius = abs(root)
            distance = abs(radius - 1)
            if root.imag < 0 and root.conjugate() in roots:
                distance = max(distance, -root.imag)
            elif distance < undamped:
                distance = max(distance, POLE_CLEARANCE * abs(root - 1))
            result *= (1 + radius) / distance
    return result


def _check_response_error(
    ratios: list[RoundedRatio],
    zero_rates: list[float],
    real: bool,
    T: float,
    form: str,
    hint: str | Hint,
) -> None:
    """Compare the exact and rounded frequency responses, and warn if they differ noticeably.

    `zero_rates` are |rT| for each continuous zero r. The message names the `form`, and suggests the
    alternative in `hint`.
    """
    poles = [pole for ratio in ratios for pole in ratio.poles]
    if any(ratio.loses_stability() for ratio in ratios):
        error, effect = math.inf, "loses stability"
    else:
        rates = [rate for rate in zero_rates + [abs(pole - 1) for pole in poles] if rate > 2 * EPS]
        lowest = max(min([1.0, *rates]) / _ASYMPTOTE_RATIO, _MIN_ANGLE)
        angles = build_circle_angles(poles, lowest, HALF_POWER_OFFSETS)
        error = angle = 0.0
        for sign in (1,) if real else (1, -1):
            responses = [ratio.compute_log_responses(sign * angles) for ratio in ratios]
            exact, rounded = np.sum(responses, axis=0)
            if compute_relative_errors(exact, rounded).max() > WARNING_RTOL:
                peak = find_peak_error(angles, exact, rounded)
                error, angle = max((error, angle), (peak.value, sign * peak.frequency))
        if error <= WARNING_RTOL:
            return
        description = f"moves the response by {error:.2g} of its value at {angle / T:.3g} rad/s"
        effect = "makes the response wrong" if error > LARGE_ERROR_THRESHOLD else description
    # A longer period moves the roots away from z = 1, and so towards z = -1 under Tustin's method.
    half_planes = {pole.real < 0 for pole in poles if pole not in (0, 1)}
    change = "shorter" if half_planes == {True} else "longer"
    text = f"float64 {form} cannot represent this result: rounding them {effect}. Use "
    warning = PrecisionWarning(Message(text, hint, f", or a {change} period"))
    warning.relative_error = error
    warn(warning)
