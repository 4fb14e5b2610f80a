"""The internal representations of a system, and the working precision that a system requires.

The public functions and the methods exchange systems in these types.

The `choose_*_digits` functions return a multiprecision working precision in decimal digits:
`GUARD_DIGITS` plus the digits that cancellation can cost. Where that cost cannot be predicted,
`multiprecision.compute_until_converged` raises the precision until two results agree.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from control_s2z._polynomial.arithmetic import (
    build_linear_factors,
    combine_polynomials,
    expand_roots,
    multiply_factors,
    trim_polynomial,
)
from control_s2z._polynomial.roots import find_root_list, pair_conjugate_list
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

GUARD_DIGITS = 35
"""Twice the digits of float64 and a few more, so that a product of two floats is exact."""
_MAX_EXP_ARGUMENT = 710
"""Above this x, e^x overflows float64."""


class Polynomials(NamedTuple):
    """A transfer function num/den, highest power first. Input data has no leading zeros."""

    num: Array
    den: Array

    @property
    def order(self) -> int:
        return max(len(self.num), len(self.den)) - 1


class StateSpaceMatrices(NamedTuple):
    """The matrices of a state-space system. Any leading axes index a stack of systems."""

    A: Array
    B: Array
    C: Array
    D: Array


class ScaledZpk(NamedTuple):
    """Zeros, poles and gain in multiprecision, with the sampling period as the unit of time."""

    zeros: list[mp.Number]
    poles: list[mp.Number]
    gain: mp.Number

    def substitute_powers(self, terms: Sequence[mp.Polynomial]) -> Factored:
        """Return the system with s^n, ..., s, 1 replaced by the n + 1 polynomials `terms`."""

        def combine_terms(roots: list[mp.Number]) -> mp.Polynomial:
            coefficients, basis = expand_roots(roots), terms[len(terms) - len(roots) - 1 :]
            result = combine_polynomials(coefficients, basis)
            # If the leading coefficient cancels to rounding error, set it to 0. That gives a root
            # at infinity instead of a very large one.
            term_sizes = sum(
                mp.modulus(c * term[0]) for c, term in zip(coefficients, basis, strict=True)
            )
            return result if mp.modulus(result[0]) * 10**15 > term_sizes else [mp.ZERO, *result[1:]]

        return Factored([combine_terms(self.zeros)], [combine_terms(self.poles)], self.gain)


class ZerosPolesGain(NamedTuple):
    """The transfer function gain·Π(x − zero)/Π(x − pole), where x is s or z.

    The gain is a multiprecision number, because that of a high-order system can overflow float64.
    In a real system, each complex root is followed by its exact conjugate, and real roots come
    last.
    """

    zeros: Array
    poles: Array
    gain: mp.Number
    real: bool

    @property
    def order(self) -> int:
        return max(len(self.zeros), len(self.poles))

    def normalize_time(self, T: float) -> ScaledZpk:
        """Return the same system as a function of sT, which multiplies each root by T."""
        step = mp.to_number(T)
        return ScaledZpk(
            [zero * step for zero in mp.to_numbers(self.zeros)],
            [pole * step for pole in mp.to_numbers(self.poles)],
            self.gain * step ** (len(self.poles) - len(self.zeros)),
        )

    def to_factored(self) -> Factored:
        """Return the system as a ratio of products of linear factors."""
        zeros, poles = (build_linear_factors(mp.to_numbers(part)) for part in self[:2])
        return Factored(zeros, poles, self.gain)

    def evaluate_log(self, points: Array, log: Callable[[Array], Array] = np.log) -> Array:
        """Return the complex logarithm of the response at these values of x. It cannot overflow."""
        if self.gain == 0:
            return np.full(len(points), -np.inf + 0j)
        with np.errstate(divide="ignore", invalid="ignore"):
            return evaluate_log_ratio(
                self.zeros, self.poles, points, mp.complex_log(self.gain), log
            )


def advance_zpk(system: ZerosPolesGain, samples: int) -> ZerosPolesGain:
    """Return the system times z^samples, with poles and zeros at z = 0 cancelled."""
    zeros, poles = (part[part != 0] for part in system[:2])
    power = samples + len(system.zeros) - len(zeros) - len(system.poles) + len(poles)
    zeros, poles = np.pad(zeros, (0, max(power, 0))), np.pad(poles, (0, max(-power, 0)))
    return system._replace(zeros=zeros, poles=poles)


def denormalize_zpk(system: ZerosPolesGain, T: float) -> ZerosPolesGain:
    """Convert a continuous system from a function of sT to a function of s."""
    gain = system.gain / mp.to_number(T) ** (len(system.poles) - len(system.zeros))
    return ZerosPolesGain(system.zeros / T, system.poles / T, gain, system.real)


def evaluate_log_ratio(
    zeros: Array | list[complex],
    poles: Array | list[complex],
    points: Array,
    log_gain: complex = 0.0,
    log: Callable[[Array], Array] = np.log,
) -> Array:
    """Return log_gain + Σ log(x − zero) − Σ log(x − pole) for each x in `points`.

    Pass a regularized `log` to keep the result finite where a point coincides with a root.
    """
    x = points[:, None]
    result: Array = log(x - zeros).sum(axis=1) + log_gain - log(x - poles).sum(axis=1)
    return result


class Factored(NamedTuple):
    """The result of a method, gain·Π numerator/Π denominator, with multiprecision factors.

    Each factor is a polynomial. Every output form is computed from this and rounded once.
    """

    numerator: Sequence[mp.Polynomial]
    denominator: Sequence[mp.Polynomial]
    gain: mp.Number

    def multiply(
        self, numerator: Sequence[mp.Polynomial], denominator: Sequence[mp.Polynomial]
    ) -> Factored:
        """Return the system with these further factors in its numerator and its denominator."""
        return Factored([*self.numerator, *numerator], [*self.denominator, *denominator], self.gain)

    def drop_huge_zeros(self) -> Factored:
        """Return the system with each zero of a linear factor beyond 1e100 moved to infinity.

        Such a zero, for example e^1000, may be too large for float64.
        """

        def trim_factor(factor: mp.Polynomial) -> mp.Polynomial:
            is_huge = len(factor) == 2 and mp.modulus(factor[0]) < mp.modulus(factor[1]) * 1e-100
            return factor[1:] if is_huge else factor

        return self._replace(numerator=[*map(trim_factor, self.numerator)])

    def count_excess_zeros(self) -> int:
        """Return the number of zeros minus the number of poles."""
        zero_count, pole_count = (
            sum(map(len, map(trim_polynomial, part))) - len(part) for part in self[:2]
        )
        return int(zero_count - pole_count)

    def find_poles(self, real: bool) -> Array:
        """Return the poles of a discrete system. If `real`, they form exact conjugate pairs."""
        return _find_factor_roots(self.denominator, real, True)

    def to_zpk(
        self, real: bool, *, discrete: bool = True, poles: Array | None = None
    ) -> ZerosPolesGain:
        """Return the zeros, poles and gain. Pass `poles` if they have been computed already."""
        gain = self.gain * _compute_leading_coefficient(self.numerator)
        gain /= _compute_leading_coefficient(self.denominator)
        gain = mp.ZERO if gain == 0 else gain.real if real else gain
        zeros = _find_factor_roots(self.numerator if gain else [], real, discrete)
        if poles is None:
            poles = _find_factor_roots(self.denominator, real, discrete)
        return ZerosPolesGain(zeros, poles, gain, real)

    def to_polynomials(self, real: bool) -> tuple[mp.Polynomial, mp.Polynomial]:
        """Return the expanded numerator and the monic denominator, in multiprecision."""
        num = multiply_factors(map(trim_polynomial, self.numerator))
        den = multiply_factors(map(trim_polynomial, self.denominator))
        lead = den[0]
        gain = self.gain / lead
        num = [c * gain for c in num]
        if lead != 1:
            den = [c / lead for c in den]
        if real and not mp.is_all_real(num + den):
            num, den = [c.real for c in num], [c.real for c in den]
        return trim_polynomial(num), den


def _compute_leading_coefficient(factors: Sequence[mp.Polynomial]) -> mp.Number:
    """Return the leading coefficient of the product of the factors."""
    return mp.product([trim_polynomial(factor)[0] for factor in factors])


def _find_factor_roots(factors: Sequence[mp.Polynomial], real: bool, discrete: bool) -> Array:
    """Return the roots of all factors. Adjacent equal or conjugate factors are solved once."""
    roots: list[complex] = []
    factor_roots: list[complex] = []
    previous: mp.Polynomial = []
    for factor in factors:
        if len(factor) == 2 and (lead := factor[0]) != 0:
            factor_roots = [complex(-factor[1] if lead is mp.ONE else -factor[1] / lead)]
        elif factor != previous:
            if factor_roots and previous == [c.conjugate() for c in factor]:
                factor_roots = [z.conjugate() for z in factor_roots]
            else:
                factor_roots = find_root_list(factor, discrete)
        roots += factor_roots
        previous = factor
    if not all(map(cmath.isfinite, roots)):
        raise OverflowError
    return np.array(pair_conjugate_list(roots) if real else roots, complex)


type ZpkMatrix = list[list[ZerosPolesGain]]
type Channel = Polynomials | ZerosPolesGain
type TransferMatrix = list[list[Channel]]
"""A transfer matrix, by output and then by input."""
type System = StateSpaceMatrices | TransferMatrix


def get_shape(system: System) -> tuple[int, int]:
    """Return the number of outputs and the number of inputs."""
    if isinstance(system, StateSpaceMatrices):
        return system.D.shape[-2], system.D.shape[-1]
    return len(system), len(system[0])


def require_channels(system: System) -> None:
    """Raise ValueError if the system has no input or no output."""
    if 0 in get_shape(system):
        raise ValueError(
            "the system must have an input and an output here; without them it can be converted "
            "only to state space, by a hold method or a substitution method"
        )


def get_order(system: System) -> int:
    """Return the number of states, or for a transfer matrix the highest order of any channel."""
    if isinstance(system, StateSpaceMatrices):
        return int(system.A.shape[-1])
    return max([channel.order for row in system for channel in row])


def choose_root_digits(system: ZerosPolesGain, T: float) -> int:
    """Return the digits for mapping each root r by itself. e^(rT) − 1 loses −log₁₀|rT| of them."""
    return int(GUARD_DIGITS + 2 * max(_compute_root_decades(system, T), default=0))


def choose_polynomial_digits(system: ZerosPolesGain, T: float) -> int:
    """Return the digits at which expanded polynomials in z still represent the system.

    Their value at z = 1 is about Π|rT|, while their coefficients add up to 2ⁿ or to Πe^(rT).
    """
    rates = [min(pole.real * T, _MAX_EXP_ARGUMENT) for pole in system.poles.tolist()]
    growth = sum([rate for rate in rates if rate > 0]) / math.log(10)
    return int(GUARD_DIGITS + system.order + sum(_compute_root_decades(system, T)) + growth)


def choose_order_digits(order: int) -> int:
    """Return the digits for polynomials whose roots are unknown, and may span twenty decades."""
    return 2 * GUARD_DIGITS + 10 * order


def _compute_root_decades(system: ZerosPolesGain, T: float) -> list[float]:
    """Return |log₁₀|rT|| for each root r other than 0."""
    shift, roots = math.log10(T), system.zeros.tolist() + system.poles.tolist()
    return [abs(math.log10(abs(root)) + shift) for root in roots if root]
