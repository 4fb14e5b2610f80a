"""The rows of a comparison: each method's result, its errors and its rank.

The errors are those of the discrete result Hd against the continuous system H, in the frequency and
time domains. Rows are ordered by defect class, then by error, and in a tie by method.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from control_s2z._api.c2d import build_system_object, prepare_named_problem, select_output_form
from control_s2z._api.catalog import MethodChoice, find_method_definition
from control_s2z._api.discretization import Discretization
from control_s2z._compare.reference import (
    ERROR_FIELDS,
    Reference,
    compute_loop_sort_key,
    measure_digital_loop,
)
from control_s2z._core.c2d import ConversionResult, solve_problem
from control_s2z._core.checks import build_high_frequency_warning
from control_s2z._core.problem import Problem, Route
from control_s2z._feedback.loop_error import DigitalLoop
from control_s2z._interop import SystemNames
from control_s2z._linalg.frequency_grid import find_root_frequencies
from control_s2z._linalg.response import ResponseModel, StateSpaceResponse, ZpkResponse
from control_s2z._methods import registry
from control_s2z._metrics.accuracy import build_large_error_warning
from control_s2z._metrics.robustness import count_model_modes, find_excess_gain
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    PrecisionWarning,
    StabilityWarning,
    capture_warnings,
    translate_arithmetic_errors,
)
from control_s2z._utils.output import encode_for_stdout
from control_s2z._utils.validation import Array

_REFINED_PEAK_COUNT = 3
"""The number of local maxima of the error around which the frequency grid is refined."""
_REFINEMENT_COUNT = 3
_STABILITY_LEVELS = "stable", "marginal", "unstable"


@dataclass(frozen=True, eq=False)
class Row:
    """One method in a `Comparison`. Each error is the largest over the channels.

    Attributes
    ----------
    method : str
        The method's name.
    options : dict
        The options with which `c2d` gives this result. They include the band or the loop of the
        comparison, if the method takes those.
    label : str
        The method with the options that you gave, as the table shows it.
    reason : str or None
        Why the method does not apply. If it is set, all attributes below are None.
    system
        The discrete system, in the form in which the continuous one was given. It is in state
        space if polynomials would be inaccurate.
    error : float
        The largest ``|H − Hd|`` over the band.
    magnitude_error, phase_error : float
        The largest errors in dB and in degrees, where the gain is within 80 dB of its peak in the
        band.
    step_error, J : float or None
        The largest error of the step response at the samples, and Šekara and Stojić's sum of
        squared error areas. None for an improper system.
    dc_error : float
        The relative error of the DC gain, or with integrators of the low-frequency asymptote.
    stability : {"stable", "marginal", "unstable"}
        "marginal" means that there are poles on the unit circle, and none outside it.
    adds_instability : bool
        Whether more poles lie on or outside the unit circle than the system accounts for.
    order : int
        The number of states of the result.
    polynomial_holds : bool or None
        Whether float64 polynomials represent the result accurately. None if the system was given
        as state space or as zeros and poles.
    warnings : tuple of Warning
        The warnings of the conversion, and one that says why a result is `far_off`.
    loop_error : float or None
        The distance between the step responses of the digital and the analog loop, in continuous
        time. It is infinite if the loop is unstable or settles to another value. Without a plant,
        this and all attributes below are None. Final values count as equal within 1e-6 of the
        response, and a step of weight 0 is ignored. For MIMO, the squared error is the mean over a
        step on each channel, with output weights that equalize the analog load transients.
    loop_stable : bool or None
        Whether the digital loop is stable. If it is not, all attributes below are None.
    gain_margin, phase_margin : float or None
        As a factor and in degrees. If there are several, the one nearest to instability is given,
        as in ``control.margin``. A MIMO loop is opened at one input of the plant at a time. A gain
        margin beyond ±80 dB is ignored if rounding errors could have caused it.
    sensitivity_peak : float or None
        The peak of 1/(1 + L) at the samples, with the loop opened at each input of the plant.
    overshoot : float or None
        The overshoot of the plant's output after a reference step, in percent, including peaks
        between the samples. None if the response ends at zero. For MIMO, it is that of the worst
        output after a step on its own reference.
    plant_tolerance : float or None
        The largest δ, up to 0.5, for which the loop is stable with the plant P(s/λ) for every λ
        from 1 − δ to 1 + δ. That moves all poles and zeros of the plant, and turns 1/s into λ/s.
        The dead time and the sensor do not change.
    """

    method: str
    label: str = field(repr=False)
    options: Mapping[str, Any]
    reason: str | None = None
    error: float | None = None
    magnitude_error: float | None = None
    phase_error: float | None = None
    step_error: float | None = None
    J: float | None = None
    dc_error: float | None = None
    stability: str | None = None
    adds_instability: bool | None = None
    order: int | None = None
    polynomial_holds: bool | None = None
    warnings: tuple[Warning, ...] = field(default=(), repr=False)
    system: Any = field(default=None, repr=False)
    loop_error: float | None = field(default=None, repr=False)
    loop_stable: bool | None = field(default=None, repr=False)
    gain_margin: float | None = field(default=None, repr=False)
    phase_margin: float | None = field(default=None, repr=False)
    sensitivity_peak: float | None = field(default=None, repr=False)
    overshoot: float | None = field(default=None, repr=False)
    plant_tolerance: float | None = field(default=None, repr=False)
    _weighted_error: float | None = field(default=None, repr=False)
    _weighted_step_error: float | None = field(default=None, repr=False)
    _added_order: int = field(default=0, repr=False)
    _loop: DigitalLoop | None = field(default=None, repr=False)
    _model: StateSpaceResponse | None = field(default=None, repr=False)
    _result: Discretization | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))

    @property
    def stable(self) -> bool:
        """Whether there is a result, with all its poles inside the unit circle."""
        return self.stability == "stable"

    @property
    def far_off(self) -> bool:
        """Whether the result ranks lower for an `ApproximationWarning`; never with a plant.

        Its relative error exceeds 50% where that of Tustin's method is within 1%, or it loses a
        notch or a resonance, has excess high-frequency gain, or rings.
        """
        return self._loop is None and _has_approximation_warning(self.warnings)


def measure_frequency_errors(
    reference: Reference, result: ResponseModel
) -> dict[str, float | None]:
    """Return the frequency-domain errors of a `Row`. Each is the maximum over the channels.

    With H = H(jω) and Hd = Hd(e^(jωT)) for ω in the band, `error` is max |Hd − H|,
    `magnitude_error` is max |20·log10|Hd/H|| in dB, and `phase_error` is max |arg(Hd/H)| in
    degrees. The last two use only frequencies where |H| exceeds `reference.floor`. See
    `_compute_dc_error` for the DC gain. The weighted error uses `reference.weights`.
    """
    omega, expected, actual = _evaluate_responses(reference, result)
    ratio = (actual / expected)[np.abs(expected) > reference.floor]
    error, weighted_error = _find_peak_errors(reference, result, omega, actual - expected)
    return {
        "error": error,
        "_weighted_error": weighted_error,
        "magnitude_error": _compute_max_abs(20 * np.log10(np.abs(ratio))),
        "phase_error": _compute_max_abs(np.angle(ratio, deg=True)),
        "dc_error": _compute_dc_error(reference, result),
    }


def _compute_max_abs(values: Array) -> float:
    """Return max |values|. It is 0 for an empty array, and infinite if any value is NaN."""
    largest = float(np.abs(values).max(initial=0.0))
    return math.inf if math.isnan(largest) else largest


def _evaluate_responses(reference: Reference, result: ResponseModel) -> tuple[Array, Array, Array]:
    """Return ω, H and Hd on the reference's grid, extended by the resonances of the result."""
    omega, expected = reference.omega, reference.response
    resonances = reference.filter_frequencies(np.array(find_root_frequencies(result.poles)))
    if len(resonances):
        omega, order = np.unique(np.concatenate([omega, resonances]), return_index=True)
        expected = np.concatenate([expected, reference.model.evaluate(resonances)])[order]
    return omega, expected, result.evaluate(omega)


def _find_peak_errors(
    reference: Reference, result: ResponseModel, omega: Array, differences: Array
) -> list[float]:
    """Return max |Hd − H| over the band, without and with `reference.weights`.

    `differences` is Hd − H on the grid `omega`. A maximum may lie between grid points. So 24 points
    are added around each of the highest local maxima, up to `_REFINEMENT_COUNT` times.
    """
    weights = np.array([np.ones(reference.shape), reference.weights])[:, None]
    curves = (np.abs(differences) * weights).max(axis=(2, 3))
    for _ in range(_REFINEMENT_COUNT):
        peaks = np.union1d(*map(_select_peak_indices, curves))
        left, right = omega[np.maximum(peaks - 2, 0)], omega[np.minimum(peaks + 2, len(omega) - 1)]
        new_omega = reference.filter_frequencies(np.linspace(left, right, 26)[1:-1].ravel())
        if not len(new_omega):
            break
        differences = result.evaluate(new_omega) - reference.model.evaluate(new_omega)
        omega, order = np.unique(np.concatenate([omega, new_omega]), return_index=True)
        curves = np.hstack([curves, (np.abs(differences) * weights).max(axis=(2, 3))])[:, order]
    return [*map(_compute_max_abs, curves)]


def _select_peak_indices(errors: Array) -> Array:
    """Return the indices of the highest local maxima, except at the edges of the band.

    Those below half of the largest error are omitted, since the grid underestimates no peak by a
    factor of 2.
    """
    inner = errors[1:-1]
    is_peak = (inner >= errors[:-2]) & (inner >= errors[2:]) & (inner > errors.max() / 2)
    peaks = np.flatnonzero(is_peak) + 1
    return peaks[np.argsort(errors[peaks])[-_REFINED_PEAK_COUNT:]]


def _compute_dc_error(reference: Reference, result: ResponseModel) -> float:
    """Return the relative error of the DC gain, |Re(Hd/H) − 1| at ω = 0.

    With an integrator, a very small ω is used instead. There Hd/H = 1 + error + O(jω), so the real
    part gives the limit for ω → 0. For a channel whose gain is below `reference.floor`, the error
    is |Hd − H| divided by the channel's peak gain.
    """
    expected = reference.model.evaluate(reference.dc_frequency)[0]
    actual = result.evaluate(reference.dc_frequency)[0]
    scaled_error = np.where(actual == expected, 0.0, np.abs(actual - expected) / reference.peaks)
    return _compute_max_abs(
        np.where(np.abs(expected) > reference.floor, (actual / expected).real - 1, scaled_error)
    )


def measure_step_errors(
    reference: Reference, result: StateSpaceResponse
) -> dict[str, float | None]:
    """Return the errors of the discrete step response y_d against the continuous one, y.

    `step_error` is max |y(kT) − y_d[k]|, which is Šekara and Stojić's ε. `J` is their eq. 21:
    Σ_k (∫(y(t) − y_d[k]) dt)², with each integral taken from kT to (k + 1)T. The dict is empty if
    the continuous system has no step response.
    """
    if reference.step is None or reference.step_means is None:
        return {}
    step = result.simulate_step(reference.samples)
    areas = (reference.step_means - step) * reference.T
    return {
        "step_error": _compute_max_abs(reference.step - step),
        "_weighted_step_error": _compute_max_abs((reference.step - step) * reference.weights),
        "J": _compute_max_abs((areas**2).sum(axis=0)),
    }


def _has_approximation_warning(warnings: Sequence[Warning]) -> bool:
    return any(isinstance(warning, ApproximationWarning) for warning in warnings)


def build_row(user_system: Any, reference: Reference, choice: MethodChoice, label: str) -> Row:
    """Convert by one method and measure the result.

    It is measured as state space, which keeps the poles and zeros that polynomials would lose.
    `user_system` is the argument of `compare`, which determines the result's class and names.
    """
    method, options = choice
    try:
        with capture_warnings() as warnings:
            problem, names, result = _solve_choice(user_system, reference, choice)

            def build_system(output: str | None) -> Any:
                form = select_output_form(user_system, reference.parsed_system, output)
                return build_system_object(user_system, result.to_form(form), problem, names)

            system = build_system("ss")
            model = StateSpaceResponse(system.A, system.B, system.C, system.D, reference.T)
            response = _build_root_response(reference, result) or model
            loop = reference.loop and reference.loop.close_loop(StateSpaceMatrices(*model.matrices))
    except (ValueError, TypeError) as error:
        return Row(method, label, options, reason=str(error))
    errors = measure_frequency_errors(reference, response) | measure_step_errors(reference, model)
    mode_counts = count_model_modes(model)
    has_warned = any(isinstance(warning, StabilityWarning) for warning in warnings)
    adds_instability = has_warned or bool(mode_counts.exceeds(reference.mode_counts))
    # In a loop, a deviation from the analog controller can reduce the loop error.
    if not (loop or _has_approximation_warning(warnings)):
        warnings += _check_low_gain_error(reference, response, errors["_weighted_error"] or 0.0)
    if not (loop or _has_approximation_warning(warnings) or adds_instability):
        warnings += _check_response_shape(reference, response, method)
    polynomial_holds = None
    if not isinstance(reference.parsed_system, StateSpaceMatrices):
        input_form, precision_warnings = _convert_to_input_form(build_system)
        warnings += [entry for entry in precision_warnings if str(entry) not in map(str, warnings)]
        if precision_warnings:
            polynomial_holds = False
        else:
            system, polynomial_holds = input_form, True if hasattr(input_form, "den") else None
    return Row(
        method,
        label,
        options,
        stability=mode_counts.stability,
        adds_instability=adds_instability,
        order=len(model.poles),
        polynomial_holds=polynomial_holds,
        warnings=tuple(warnings),
        system=system,
        _added_order=len(model.poles) - _count_converted_states(problem, reference),
        _model=model,
        _result=Discretization(result, names),
        **errors,  # type: ignore[arg-type]
        **(measure_digital_loop(loop) if loop else {}),
    )


@translate_arithmetic_errors
def _solve_choice(
    user_system: Any, reference: Reference, choice: MethodChoice
) -> tuple[Problem, SystemNames, ConversionResult]:
    problem, names = prepare_named_problem(
        user_system, reference.parsed_system, reference.T, *choice
    )
    return problem, names, solve_problem(problem._replace(root_cache=reference.root_cache))


def _build_root_response(reference: Reference, result: ConversionResult) -> ResponseModel | None:
    """Return the result's response from its roots, if the method or the reference has those."""
    channels = result.channels
    if result.scheme and (roots := reference.minimal_roots):
        # `result.compute_minimal_channels` would factor the system again for each method.
        with capture_warnings():
            channels = replace(
                result, system=[[*row] for row in roots], channels=None
            ).get_channels()
    if not channels or any(channel.delay for row in channels for channel in row):
        return None
    return ZpkResponse([[channel.roots for channel in row] for row in channels], reference.T)


def _count_converted_states(problem: Problem, reference: Reference) -> int:
    """Return the order of the system, with its hidden modes only if the method keeps them."""
    scheme, is_state_space = problem.scheme, isinstance(problem.system, StateSpaceMatrices)
    keeps_hidden_modes = (
        problem.route is Route.STATE_SPACE
        or scheme.preserves_cancellations
        or (scheme.maps_each_root and not is_state_space)
    )
    return reference.order if keeps_hidden_modes else reference.minimal_order


def _check_low_gain_error(
    reference: Reference, result: ResponseModel, weighted_error: float
) -> list[Warning]:
    """Warn of a large relative error where the gain is low, which an absolute error hides."""
    baseline, T = reference.baseline, reference.T
    omega = baseline.angles / T
    mask = (omega >= max(reference.band[0], reference.min_frequency)) & (omega <= reference.band[1])
    mask = baseline.select_low_gain_angles(mask, weighted_error / reference.weights)
    finding = baseline.find_large_error(
        lambda angles: result.evaluate_log(angles / T),
        mask,
        gain_only=reference.by == "magnitude",
    )
    return [build_large_error_warning(*finding, T, "shorten the period")] if finding else []


def _check_response_shape(
    reference: Reference, result: ResponseModel, method: str
) -> list[Warning]:
    """Return the warnings for excess high-frequency gain, or else for a lost notch or resonance."""
    T = reference.T
    if finding := find_excess_gain(reference.model, result, T, reference.log_gain_limit):
        return [build_high_frequency_warning(method, None, finding)]
    return reference.extrema.build_warnings(lambda w: result.evaluate_log(w / T), T)


def _convert_to_input_form(build_system: Callable[[None], Any]) -> tuple[Any, list[Warning]]:
    """Return the result in the form of the input system, and the warnings about rounding it."""
    try:
        with capture_warnings() as warnings:
            input_form = build_system(None)
    except ValueError as error:
        return None, [PrecisionWarning(f"polynomials cannot represent this result: {error}")]
    return input_form, [warning for warning in warnings if isinstance(warning, PrecisionWarning)]


def is_less_stable(row: Row, reference: Reference) -> bool:
    """Return whether the result is less stable than the system, such as marginal for stable.

    An improper system is marginal at best, since its gain is unbounded.
    """
    system_level = max(
        _STABILITY_LEVELS.index(reference.mode_counts.stability), not reference.model.proper
    )
    return _STABILITY_LEVELS.index(row.stability or "") > system_level


def get_ranked_error(row: Row, reference: Reference) -> float:
    """Return the measure that the comparison ranks by."""
    error = getattr(row, "loop_error" if reference.loop else ERROR_FIELDS[reference.by])
    return math.inf if error is None else float(error)


def passes_quality_checks(row: Row) -> bool:
    """Return whether there is a result with no added mode, no excess gain and no large error.

    With a plant, the loop must also be stable and have the analog loop's steady state.
    """
    if row.reason is not None or _has_approximation_warning(row.warnings):
        return False
    if row._loop is None:
        return not row.adds_instability
    unstable = any(isinstance(warning, StabilityWarning) for warning in row.warnings)
    return row.loop_error != math.inf and not unstable


TIE_RATIO = 1.01
"""Two errors are tied if the larger is at most this many times the smaller."""
_ROUNDING_ERROR = 1e-9
"""Errors that differ by less than this, relative to `Reference.peaks`, are tied too."""
_MIN_RESOLVED_ERROR = 1e-13
"""The rounding noise of an error, relative to the peak gain, which with an integrator is larger."""
_TIE_BREAK_ORDER = (
    *("zoh", "tustin", "foh", "matched", "backward_diff", "euler", "impulse", "gbt"),
    *("matched_modified", "matched_nyquist", "al_alaoui"),
)
"""The most common methods first. The other methods follow in the order of the catalogue."""
_RANKED_FIELDS = {
    "error": "_weighted_error",
    "magnitude": "magnitude_error",
    "phase": "phase_error",
    "step": "_weighted_step_error",
}


def generate_ranked_rows(rows: Iterable[Row], reference: Reference) -> Iterator[Row]:
    """Yield the rows, best first, in an order that does not depend on the order of `rows`.

    The tie relation is not transitive. So each row is the most common method among those that are
    tied with the least remaining error of its class.
    """
    peaks = np.nan_to_num(reference.peaks, posinf=0) * reference.weights
    rounding_error = max(_ROUNDING_ERROR * peaks.max(), _MIN_RESOLVED_ERROR)
    keyed_rows = sorted(
        ((*_compute_sort_key(row, reference), row) for row in rows), key=lambda x: x[:2]
    )
    for _, group in groupby(keyed_rows, key=lambda entry: entry[0]):
        remaining = [*group]
        while remaining:
            limit = remaining[0][1] * TIE_RATIO + rounding_error
            tied = [entry for entry in remaining if entry[1] <= limit]
            first = min(tied, key=lambda entry: _build_tie_key(*entry[1:]))
            remaining.remove(first)
            yield first[2]


def _compute_sort_key(row: Row, reference: Reference) -> tuple[int, float]:
    """Return the class of the result, and its error, which is independent of the signals' units.

    Without a plant, the classes are 0 no defect, 1 `far_off`, 2 added instability, 3 less stable
    than the system, and 4 no result. With a plant, classes 0 to 2 are from `compute_loop_sort_key`.
    """
    if row.error is None:
        return 4, 0.0
    if row._loop:
        tier, value = compute_loop_sort_key(row._loop)
        error = math.sqrt(max(value, 0)) if row.loop_stable else max(value, 0)
    else:
        tier = max(3 * is_less_stable(row, reference), 2 * bool(row.adds_instability), row.far_off)
        error = getattr(row, _RANKED_FIELDS[reference.by])
    return tier, math.inf if error is None or math.isnan(error) else error


def _build_tie_key(error: float, row: Row) -> tuple[int, int, int, float, str]:
    """Return the sort key among tied rows. The error decides between options of one method."""
    name = find_method_definition(row.method).name
    common_index = (*_TIE_BREAK_ORDER, name).index(name)
    catalogue_index = [*registry.METHODS_BY_NAME].index(name)
    return common_index, max(row._added_order, 0), catalogue_index, float(f"{error:.6e}"), row.label
