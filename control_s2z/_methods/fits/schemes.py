"""The `Scheme` classes of the methods "wls", "least_squares", "magnitude_fit" and "phase_fit".

The search of a fit can converge to a suboptimal local minimum. If a classical method then has a
smaller error, its result is returned instead.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from control_s2z._linalg.response import ZpkResponse
from control_s2z._methods import registry
from control_s2z._methods.base import Scheme, check_relative_error
from control_s2z._methods.fits import solvers
from control_s2z._methods.fits.model import evaluate_log_on_circle
from control_s2z._methods.fits.solvers import FitCriterion
from control_s2z._methods.fits.target import (
    Band,
    FitTarget,
    build_fit_grid,
    build_peak_grid,
    build_validation_grid,
)
from control_s2z._metrics.robustness import adds_instability, find_excess_gain
from control_s2z._polynomial.arithmetic import build_linear_factors
from control_s2z._systems import Factored, ZerosPolesGain, choose_polynomial_digits
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    Message,
    Reason,
    capture_warnings,
    warn,
)
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.validation import Array

_CLASSICAL_NAMES = (
    *("matched", "matched_nyquist", "matched_modified", "matched_impulse"),
    *("tustin", "prewarp_each", "al_alaoui", "backward_diff", "zoh", "foh"),
)
_MAX_ERROR_RATIO = 0.999
"""A classical result is used only if its error is below this fraction of the fit's error."""
_SCREEN_STRIDE = 12
"""A result is first tested on the angles at this stride, before its roots are computed."""

type ErrorFunction = Callable[[Array, slice], float]
"""Takes ln Hd at a slice of the angles, and that slice, and returns the error there."""


def get_default_order(system: ZerosPolesGain, delay: float) -> int:
    """Return the system's order, plus one if there is a fractional delay, as with a ZOH."""
    return system.order + bool(delay)


def estimate_fit_digits(system: ZerosPolesGain, T: float, band: Band, order: int) -> int:
    """Return the number of decimal digits with which to expand a fit into polynomials.

    A narrow band needs more, because the nodes of the numerator's basis then cluster near z = 1.
    """
    return choose_polynomial_digits(system, T) + int(order * max(1 - math.log10(band[1] or 1), 1))


def compute_log_max_gain(target: FitTarget, band: Band) -> float:
    """Return ln of the limit on a fit's gain, which is twice the target's peak gain.

    If the target's gain is unbounded, the limit is ten times its peak between the top of the band
    and the Nyquist frequency.
    """
    if target.is_bounded:
        return float(target.evaluate_log(1j * build_peak_grid(target)).real.max()) + math.log(2)
    upper_grid = build_fit_grid(
        (min(band[1], 0.9 * math.pi), math.pi), target.poles, 0, target.real
    )
    return float(target.evaluate_log(1j * upper_grid.get_band_angles()).real.max()) + math.log(10)


class FitScheme(Scheme):
    """The base class of the fits. `order` is the result's order, or None for the default."""

    absorbs_delay = True
    preserves_stability = True
    gain_only = False
    """Whether only the magnitude is fitted, so that the phase is not checked."""
    hint = "narrow the band or raise the order"
    """The advice that ends the warning about a large relative error."""

    def __init__(self, T: float, criterion: FitCriterion, order: int | None) -> None:
        self.T, self.criterion, self.band, self.order = T, criterion, criterion.band, order

    @abstractmethod
    def fit_target(self, target: FitTarget, order: int) -> Factored:
        """Return the discrete system of this order that is fitted to `target`."""

    def get_order(self, system: ZerosPolesGain, delay: float) -> int:
        """Return the option `order`, or else the default order."""
        return get_default_order(system, delay) if self.order is None else self.order

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        knots, order = self.criterion.knots, self.get_order(system, delay)
        if knots is not None:
            return {"frequencies": (knots.angles / self.T).tolist(), "order": order}
        return {"band": (self.band[0] / self.T, self.band[1] / self.T), "order": order}

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        target, order = FitTarget.from_system(system, self.T, delay), self.get_order(system, delay)
        with mp.precision(estimate_fit_digits(system, self.T, self.band, order)):
            result = self.fit_target(target, order)
            result = result._replace(gain=result.gain * system.normalize_time(self.T).gain)
            return self.select_best(result, system, target, order)

    def select_best(
        self, fit: Factored, system: ZerosPolesGain, target: FitTarget, order: int
    ) -> Factored:
        """Return the fit, unless a classical method is better by `compute_error`."""
        if order < system.order:
            return fit
        roots = np.append(target.zeros, target.poles)
        grid = self.criterion.build_grid(roots, order, target.real)
        angles, weights = grid.get_band_angles(), grid.widths
        log_gain = mp.complex_log(system.normalize_time(self.T).gain)
        desired = target.evaluate_log(1j * angles) + log_gain
        log_level = np.median(desired.real)

        def compute_error(logs: Array, rows: slice) -> float:
            return self.compute_error(desired[rows] - log_level, logs - log_level, weights[rows])

        best = select_classical_result(
            fit, system, self.T, target.delay, order, angles, compute_error
        )
        return best or fit

    def compute_error(self, desired: Array, actual: Array, weights: Array) -> float:
        """Return the error that this fit minimizes, from ln H, ln Hd and the angles' weights."""
        return float(weights @ np.abs(np.exp(actual) - np.exp(desired)) ** 2)

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        check_relative_error(
            system,
            result,
            self.T,
            delay,
            self.band,
            hint=self.hint,
            weight=self.criterion.weight,
            gain_only=self.gain_only,
        )
        if system.order or delay:
            gain = result.gain / system.normalize_time(self.T).gain
            self._check_gain(
                FitTarget.from_system(system, self.T, delay), result._replace(gain=gain)
            )

    def _check_gain(self, target: FitTarget, result: ZerosPolesGain) -> None:
        """Warn if the result's gain exceeds both `compute_log_max_gain` and twice the target's."""
        angles = build_validation_grid(target, (0.0, math.pi), result.poles, 0.15).angles
        gains = result.evaluate_log(np.exp(1j * angles)).real
        target_gains = target.evaluate_log(1j * angles).real
        limits = np.maximum(target_gains + math.log(2), compute_log_max_gain(target, self.band))
        excess = np.nan_to_num(gains - limits, nan=-1.0)
        index = int(np.argmax(excess))
        if excess[index] > 0:
            excess_db = 20 / math.log(10) * (gains - target_gains)[index]
            message = (
                f"the fit has excess gain outside its band: at {angles[index] / self.T:.4g} rad/s "
                f"it is {excess_db:.0f} dB above the system's, and far above its peak. Nothing "
                'limits the gain there; widen the band, lower the order, or use "auto"'
            )
            warn(ApproximationWarning(Message(message, reason=Reason.EXCESS_GAIN)))


class SquaredErrorFit(FitScheme):
    """A fit that minimizes the weighted sum of |H − Hd|²."""

    hint = "give weight=lambda w: abs(G(1j * w)) ** -2, which makes the error relative"


class FixedPoleFit(SquaredErrorFit):
    """The method "wls": weighted least squares with the poles fixed at e^{pT}."""

    def select_best(
        self, fit: Factored, system: ZerosPolesGain, target: FitTarget, order: int
    ) -> Factored:
        """Return the fit. With fixed poles the problem is linear, so the fit is its optimum."""
        return fit

    def fit_target(self, target: FitTarget, order: int) -> Factored:
        return solvers.fit_with_fixed_poles(target, order, self.criterion)


class FreePoleFit(SquaredErrorFit):
    """The method "least_squares": weighted least squares with the stable poles fitted too."""

    def select_best(
        self, fit: Factored, system: ZerosPolesGain, target: FitTarget, order: int
    ) -> Factored:
        """Return the better result, unless it is a classical one with excess gain out of band."""
        best = super().select_best(fit, system, target, order)
        if best is fit or self.criterion.knots is not None:
            return best
        gain_scale = system.normalize_time(self.T).gain
        best_excess, fit_excess = (
            solvers.compute_log_excess(
                r._replace(gain=r.gain / gain_scale), target, self.band, -math.inf
            )
            for r in (best, fit)
        )
        return best if best_excess <= max(fit_excess, 0) else fit

    def fit_target(self, target: FitTarget, order: int) -> Factored:
        return solvers.fit_with_free_poles(target, order, self.criterion)


class MagnitudeFit(FitScheme):
    """The method "magnitude_fit": the minimum-phase system with the least peak error in dB."""

    gain_only = True

    def get_order(self, system: ZerosPolesGain, delay: float) -> int:
        return super().get_order(system, 0.0)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        return super().convert_channel(system, 0.0)  # A delay does not change the magnitude.

    def compute_error(self, desired: Array, actual: Array, weights: Array) -> float:
        return float(np.abs((actual - desired).real).max())

    def select_best(
        self, fit: Factored, system: ZerosPolesGain, target: FitTarget, order: int
    ) -> Factored:
        best = super().select_best(fit, system, target, order)
        if best is fit:
            return fit
        best = to_minimum_phase(best, system.real)
        rotated = solvers.match_target_phase(best._replace(gain=ONE), target)
        gain_scale = system.normalize_time(self.T).gain
        return rotated._replace(gain=rotated.gain * abs(best.gain) * gain_scale / abs(gain_scale))

    def fit_target(self, target: FitTarget, order: int) -> Factored:
        return solvers.fit_magnitude(target, order, self.band)


class PhaseFit(FitScheme):
    """The method "phase_fit": the system with the least peak phase error."""

    def compute_error(self, desired: Array, actual: Array, weights: Array) -> float:
        return float(np.abs(np.angle(np.exp(1j * (actual - desired).imag))).max())

    def fit_target(self, target: FitTarget, order: int) -> Factored:
        return solvers.fit_phase(target, order, self.band, compute_log_max_gain(target, self.band))


def select_classical_result(
    fit: Factored,
    system: ZerosPolesGain,
    T: float,
    delay: float,
    order: int,
    angles: Array,
    compute_error: ErrorFunction,
) -> Factored | None:
    """Return the classical result with the least error, or None if none is better than `fit`.

    A result is rejected if it has more than `order` poles, or adds instability or excess
    high-frequency gain. One with fewer poles is padded to `order` with factors z/z.
    """
    all_angles, screen = slice(None), slice(None, None, _SCREEN_STRIDE)
    best = None
    best_error = _MAX_ERROR_RATIO * compute_error(evaluate_log_on_circle(fit, angles), all_angles)
    for result in _generate_classical_results(system, T, delay):
        with suppress(ValueError, ArithmeticError):
            screen_error = compute_error(evaluate_log_on_circle(result, angles[screen]), screen)
            if not screen_error < best_error:
                continue
            roots = result.drop_huge_zeros().to_zpk(system.real)
            response, pad_count = ZpkResponse([[roots]], T), order - len(roots.poles)
            error = compute_error(response.evaluate_log(angles / T)[:, 0, 0], all_angles)
            is_rejected = adds_instability(system.poles * T, roots.poles) or find_excess_gain(
                ZpkResponse([[system]]), response, T
            )
            if error < best_error and pad_count >= 0 and not is_rejected:
                padding = [[ONE, ZERO]] * pad_count
                best, best_error = result.multiply(padding, padding), error
    return best


def _generate_classical_results(
    system: ZerosPolesGain, T: float, delay: float
) -> Iterator[Factored]:
    """Yield the causal result of each classical method that accepts this system and delay."""
    for _, _, scheme in registry.generate_candidates(T, _CLASSICAL_NAMES, delayed=bool(delay)):
        try:
            with capture_warnings():
                result = scheme.convert_channel(system, delay)
        except ValueError, ArithmeticError:
            continue
        if result.count_excess_zeros() <= 0:
            yield result


def to_minimum_phase(result: Factored, real: bool) -> Factored:
    """Return the minimum-phase system with the same gain at every frequency.

    Each zero q outside the unit circle is replaced by 1/q̄, and zeros at z = 0 remove any delay.
    """
    roots = result.drop_huge_zeros().to_zpk(real)
    outside = np.abs(roots.zeros) > 1
    zeros = mp.to_numbers(np.where(outside, 1 / roots.zeros.conj(), roots.zeros))
    gain = roots.gain * mp.product(mp.to_numbers(np.abs(roots.zeros[outside])))
    padding = [ZERO] * (len(roots.poles) - len(zeros))
    leading = mp.product(factor[0] for factor in result.denominator)
    return Factored(build_linear_factors(zeros + padding), result.denominator, gain * leading)
