"""The candidates of "auto", the tuning of their parameters, and the selection among them.

The fallback is a simple result that is used if nothing better meets the constraints. It is Tustin's
rule. For an improper system Tustin's rule puts poles at z = −1, so the generalized bilinear
transform with α > 1/2 is used instead.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from control_s2z._methods import registry
from control_s2z._methods.auto.objective import TARGET_RELATIVE_ERROR, Objective
from control_s2z._methods.base import Scheme
from control_s2z._methods.substitution.maps import MultistepScheme, Substitution
from control_s2z._metrics.accuracy import LogResponse
from control_s2z._metrics.robustness import MIN_HIGH_FREQUENCY_ANGLE, adds_ringing
from control_s2z._polynomial.arithmetic import evaluate_polynomial
from control_s2z._utils.exceptions import capture_warnings
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL
from control_s2z._utils.validation import Array

CONTROL_METHOD_NAMES = "zoh", "foh", "tustin", "gbt", "matched"
"""The methods of python-control that keep the DC gain."""
# These keep the DC gain. They are tried first, and then the methods that declare `max_auto_order`.
_CANDIDATE_NAMES = "zoh", "foh", "causal_foh", "g_ewd", "alpha_matched", "alpha_warped"
_TUNING_POINT_COUNT = 200
_REFINE_RATIO = 4
"""A parameter is refined only if its scan is within this factor of the best error so far."""
_MIN_ALLPASS_DELAY = 0.01
"""A delay under this many samples is dropped, because its all-pass filter would ring.

The resulting error is at most about 3%.
"""
_FALLBACK_ALPHAS = 0.5 + 0.5 * 0.85 ** np.arange(60)


class Candidate(NamedTuple):
    """A discrete result, with its order, its poles z, and the function θ → ln Hd(e^{jθ})."""

    result: Any
    order: int
    poles: Array
    response: LogResponse


class CandidateSpec(NamedTuple):
    """The arguments of `Selection.try_candidate`."""

    method: str
    options: dict[str, Any]
    build: Callable[[], Candidate]


class Selection:
    """Keeps the admissible candidate with the least peak error. In a tie, the first is kept."""

    def __init__(self, objective: Objective, max_order: int) -> None:
        self.objective, self.max_order = objective, max_order
        self.error = math.inf
        self._best: tuple[str, dict[str, Any], Candidate] | None = None
        # If the system is proper but its gain is unbounded, the out-of-band gain limit does not
        # apply to the classical methods.
        target = objective.target
        self._exempt_methods = (
            () if target.is_bounded or target.order > len(target.poles) else CONTROL_METHOD_NAMES
        )

    def try_candidate(
        self,
        method: str,
        options: dict[str, Any],
        build: Callable[[], Candidate],
        *,
        allow_ringing: bool = False,
    ) -> bool:
        """Build a candidate, keep it if it is the best so far, and return whether it was kept.

        It is rejected if `build` raises an error or warns, if its order is too high, or if it
        violates a constraint of `objective`. Unless `allow_ringing`, it is also rejected if it adds
        ringing.
        """
        with suppress(ValueError, ArithmeticError), capture_warnings() as warnings:
            candidate = _, order, poles, response = build()
            delay_count = int(np.count_nonzero(self.objective.delays))
            has_ringing = not allow_ringing and adds_ringing(
                self.objective.target.poles, poles, delay_count
            )
            if order <= self.max_order and not (warnings or has_ringing):
                limit_gain = method not in self._exempt_methods
                error = self.objective.evaluate_candidate(
                    response, poles, self.error, limit_gain=limit_gain
                )
                if error < self.error:
                    # The fit's error is raised slightly, so that a closed formula is preferred in a
                    # tie. The formula does not have the rounding errors of the fit.
                    self.error = error * (1 + DOUBLE_ROOT_RTOL) if method == "minimax" else error
                    self._best = method, options, candidate
                    return True
        return False

    def get_result(
        self, fallback: list[CandidateSpec], scale: Array | float
    ) -> tuple[Any, dict[str, Any]]:
        """Return the best result, and a dict of its method, options, order and peak error.

        If no candidate was admissible, the fallback is tried again with ringing allowed. The error
        is multiplied by `scale`, the gain by which each channel's responses were divided.
        """
        for entry in [] if self._best else fallback:
            self.try_candidate(*entry, allow_ringing=True)
        if self._best is None:
            raise ValueError(
                f"auto found no result of order {self.max_order} that keeps stability and the DC "
                "gain, is accurate at low frequencies and stays under twice the peak gain; raise "
                "max_order or shorten the period"
            )
        method, options, (result, order, poles, response) = self._best
        angles = self.objective.build_grid(poles, 0.08).get_band_angles()
        error = self.objective.compute_peak_error(
            response(angles), self.objective.evaluate_desired(angles), scale
        )
        return result, {"method": method, "options": options, "order": order, "error": error}


def generate_selections(objective: Objective, max_order: int) -> Iterator[Selection]:
    """Yield an empty selection for the caller to fill.

    If no candidate was admissible, the notches and resonances are removed from `objective`, and a
    second selection is yielded.
    """
    yield (selection := Selection(objective, max_order))
    if selection.error == math.inf and len(objective.extrema.angles):
        objective.extrema = objective.extrema.select(np.zeros(len(objective.extrema.angles), bool))
        yield Selection(objective, max_order)


def generate_candidates(
    selection: Selection, T: float, order: int
) -> Iterator[tuple[str, dict[str, Any], Scheme]]:
    """Yield the name, options and scheme of each method that may improve on the best result.

    These methods keep the DC gain. A multistep rule that would exceed the maximum order is skipped,
    and so is a substitution that is known to be worse than the best result so far. `order` is that
    of the continuous system.
    """
    objective, order_ratio = selection.objective, selection.max_order / max(order, 1)

    def is_eligible(method: registry.Method) -> bool:
        if order > method._capabilities.max_auto_order:
            return False
        if not method._capabilities.has_closed_form(MultistepScheme):
            return True
        # A multistep rule must be consistent, and its result must not exceed the maximum order.
        return order_ratio >= 2 and (method.growth or 1) <= order_ratio and bool(method.order)

    tuned = () if objective.has_delay else _generate_tuned_options(objective, T, selection.error)
    candidates = registry.generate_candidates(
        T, _CANDIDATE_NAMES, is_eligible, tuned, delayed=objective.has_delay
    )
    for name, options, scheme in candidates:
        if not _bound_peak_error(objective, scheme) > selection.error:
            yield name, options, scheme


def _bound_peak_error(objective: Objective, scheme: Scheme) -> float:
    """Return a lower bound on the scheme's peak error, without converting the system.

    A substitution s = ρ(z)/(step·σ(z)) has the response H(s). For other schemes the bound is 0.
    """
    if not isinstance(scheme, Substitution):
        return 0.0
    x = np.expm1(1j * objective.screen_angles)
    # The factor z − 1 of ρ is evaluated separately, to avoid cancellation at small angles.
    rho = x * evaluate_polynomial(np.cumsum(scheme.rho)[:-1], x + 1)
    sigma = evaluate_polynomial(scheme.sigma, x + 1)
    return objective.bound_error(objective.evaluate_log(rho / sigma * (scheme.T / scheme.step)))


def _generate_tuned_options(
    objective: Objective, T: float, best_error: float
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield "gbt" with the best α on each side of 1/2, and "tustin" with the best prewarping.

    Both sides are tried because the result on one side may be unstable. The cost is the peak error,
    multiplied by a steep penalty where the limit on the relative error is exceeded.
    """
    # The optimum often has two equal peaks. If the grid underestimated one of them, the candidate
    # would be rejected later.
    angles, limit = objective.build_grid(np.empty(0), 0.08).get_band_angles(), objective.error_limit
    angles, rows = angles[_make_subsample_slice(angles)], _make_subsample_slice(limit.angles)
    desired = objective.evaluate_desired(angles)
    x = np.expm1(1j * np.append(angles, limit.angles[rows]))

    def compute_cost(alpha: float, step: float = 1.0) -> float:
        logs = objective.evaluate_log(x / (step * (1 + alpha * x)))
        actual, constrained = np.split(logs, [len(angles)])
        excess = limit.compute_errors(constrained, rows).max(initial=0) / TARGET_RELATIVE_ERROR
        return objective.compute_peak_error(actual, desired) * float(np.clip(excess, 1, 1e6)) ** 20

    def compute_prewarp_cost(angle: float) -> float:
        return compute_cost(0.5, math.tan(angle / 2) / (angle / 2))

    for bounds in ((0.5, 1.0), (0.0, 0.5)):
        yield "gbt", {"alpha": _minimize_by_scan(compute_cost, np.linspace(*bounds, 5), best_error)}
    max_angle = min(objective.band[1], 0.99 * math.pi)
    # Prewarping at a sharp resonance is a narrow minimum that a uniform scan would miss, so the
    # frequency of the peak gain is added to the scan.
    peak = abs(angles[desired.real.max(axis=(1, 2)).argmax()])
    scan = np.union1d(
        np.linspace(0, max_angle, 9)[1:], [np.clip(peak, max_angle / 1000, max_angle)]
    )
    angle = _minimize_by_scan(compute_prewarp_cost, scan, best_error)
    yield "tustin", {"prewarp_frequency": angle / T}


def _make_subsample_slice(angles: Array) -> slice:
    """Return a slice that selects at most `_TUNING_POINT_COUNT` of the angles."""
    return slice(None, None, len(angles) // _TUNING_POINT_COUNT + 1)


def _minimize_by_scan(cost: Callable[[float], float], scan: Array, best_error: float) -> float:
    """Return the value in `scan` with the least cost, refined by Brent's bounded method.

    A refined value has 7 digits, so that rounding errors in the cost do not change it.
    """
    costs = [cost(value) for value in scan.tolist()]
    index = int(np.argmin(costs))
    if not costs[index] < _REFINE_RATIO * best_error:
        return float(scan[index])
    bounds = scan[max(index - 1, 0)], scan[min(index + 1, len(scan) - 1)]
    result = minimize_scalar(cost, bounds=bounds, method="bounded", options={"maxiter": 12})
    return float(f"{result.x:.7g}" if result.fun < costs[index] else scan[index])


def prepare_fallback(
    objective: Objective, T: float, build: Callable[[Scheme, list[float]], Candidate]
) -> list[CandidateSpec]:
    """Compute the fallback, and relax the limits of `objective` in place so that it meets them.

    Return a list with its entry, or an empty list if the conversion fails. `build(scheme, delays)`
    converts the system, with a first-order Thiran all-pass filter for each input's delay in
    samples.
    """
    delays = np.where(objective.delays < _MIN_ALLPASS_DELAY, 0.0, objective.delays)
    improper = len(objective.target.zeros) > len(objective.target.poles)
    name, options = (
        ("gbt", {"alpha": _find_max_alpha(objective, delays)}) if improper else ("tustin", {})
    )
    try:
        result = build(registry.bind_method(name, T, options)[1], delays.tolist())
    except ValueError, ArithmeticError:
        return []
    objective.error_limit.exclude_rounding_errors(result.response)
    if improper:
        # Even for H(s) = s, the result cannot be both accurate at low frequencies and under the
        # gain limit at the Nyquist frequency. So the gain limits are raised.
        grid = objective.build_grid(result.poles, 0.3)
        angles = np.append(grid.angles[grid.outside], math.pi)
        excess = objective.compute_gain_ratio(
            result.response(angles), objective.evaluate_desired(angles)
        )
        objective.log_max_gain += math.log(max(1.03 * excess, 1))
        high_angles = angles[np.abs(angles) >= MIN_HIGH_FREQUENCY_ANGLE]
        log_peak = result.response(high_angles).real.max(axis=0)
        objective.log_gain_limit = np.maximum(objective.log_gain_limit, log_peak + math.log(1.03))
    if delays.any():
        options["thiran_order"] = 1
    return [CandidateSpec(name, options, lambda: result)]


def _find_max_alpha(objective: Objective, delays: Array) -> float:
    """Return the largest of `_FALLBACK_ALPHAS` that meets the error limit, or else the smallest."""
    x = np.expm1(1j * objective.error_limit.angles)
    lags = 2j * np.arctan(np.tan(objective.error_limit.angles / 2)[:, None, None] * delays)
    for alpha in _FALLBACK_ALPHAS.tolist():
        logs = objective.evaluate_log(x / (1 + alpha * x)) - lags
        if objective.error_limit.compute_errors(logs).max(initial=0) <= TARGET_RELATIVE_ERROR:
            break
    return float(alpha)
