"""The search for the longest sampling period at which a loop meets its requirements."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from control_s2z._api.catalog import MethodChoice, find_method_definition
from control_s2z._compare.reference import LoopOptions
from control_s2z._core.c2d import convert_system
from control_s2z._feedback import analysis
from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.loop_error import DigitalLoop, SampledLoop, validate_load_weight
from control_s2z._feedback.tolerance import compute_analog_tolerance, compute_digital_tolerance
from control_s2z._interop import SystemLike, parse_continuous_system
from control_s2z._systems import System
from control_s2z._utils.exceptions import (
    capture_warnings,
    prefix_message,
    translate_arithmetic_errors,
    warn,
)
from control_s2z._utils.progress import show_progress
from control_s2z._utils.validation import validate_real

_DEFAULT_LOOP_ERROR = 0.1
_FINAL_BRACKET_RATIO = 1.004
"""The bisection stops when the ratio of the two periods is at most this."""
_MAX_HALVING_COUNT = 24
"""The largest number of times that the first period is halved if it fails."""
_MAX_DELAY_STATES = 400
"""The period is not shortened so far that latency and dead time need more states than this."""
_MAX_TIME_CONSTANTS = 1e4
"""The search stops, with the result ∞, at this multiple of the loop's slowest time constant."""


@show_progress("longest_period")
@translate_arithmetic_errors
def longest_period(
    controller: SystemLike,
    plant: SystemLike,
    method: str = "tustin",
    loop_error: float | None = None,
    latency: float = 0,
    *,
    phase_margin: float | None = None,
    sensitivity_peak: float | None = None,
    latency_periods: float = 0,
    load_weight: float = 0.5,
    plant_delay: ArrayLike = 0,
    sensor: SystemLike | None = None,
    **options: Any,
) -> float:
    """Return the longest sampling period up to which the digital loop meets every requirement.

    They are met at the returned period, and not at a period that is 1% longer. Periods are tried
    from short to long, and the search stops at the first one that fails. With a resonance, still
    longer periods can pass again; those are not considered.

    For the method "closed_loop", a period passes only if the design meets its `plant_tolerance`
    too. The warnings of the design at the returned period are issued.

    The period grows in steps of 1% where a resonance may alias. For "closed_loop", "auto" and the
    fits, the steps are 15% or more. No period is tried at which the delays need over 400 states.

    Parameters
    ----------
    controller, plant : any real systems that `c2d` takes
        They must form a stable loop, as in `compare`.
    method : str
    loop_error : float, optional
        The upper limit on `Row.loop_error`. It is 0.1 if no requirement is given.
    phase_margin : float, optional
        The lower limit on the modulus of `Row.phase_margin`, in degrees.
    sensitivity_peak : float, optional
        The upper limit on `Row.sensitivity_peak`, as a factor.
    latency, latency_periods, load_weight, plant_delay, sensor
        As for `compare`. `latency` and the dead time are in seconds, and the same at every period.
        Use `latency_periods` for a delay that scales with the period, such as a PWM update.
    **options
        The method's options.

    Returns
    -------
    float
        The period in seconds. It is infinite if every period passes.

    Raises
    ------
    ValueError
        If no period passes. The message gives the cause.

    Examples
    --------
    >>> K, P = ct.tf([70, 140], [1, 10]), ct.tf(1, [1, 1, 0])
    >>> round(s2z.longest_period(K, P, "tustin", loop_error=0.1), 3)
    0.039
    """
    requirements = Requirements.from_arguments(loop_error, phase_margin, sensitivity_peak)
    load_weight = validate_load_weight(load_weight)
    loop = LoopOptions(plant, latency, load_weight, plant_delay, sensor, latency_periods)
    loop = loop._replace(latency=loop.compute_latency(0.0))
    system = parse_continuous_system(controller)
    analog = AnalogLoop(system, loop.build_plant())
    choice = MethodChoice(method, options).bind_loop(loop.to_method_options())
    search = _PeriodSearch(system, analog, *choice, loop, requirements)
    lower, upper = search.find_bracket()
    while _FINAL_BRACKET_RATIO * lower.T < upper < math.inf:
        middle = search.evaluate_period(math.sqrt(lower.T * upper))
        lower, upper = (middle, upper) if middle.passes else (lower, middle.T)
    if upper == math.inf:
        return upper
    for warning in lower.warnings:
        warn(type(warning)(prefix_message(f"at T = {lower.T:.4g} s, ", warning)))
    return lower.T


class Requirements(NamedTuple):
    """The limits that a digital loop must meet. None means no limit."""

    loop_error: float | None
    phase_margin: float | None
    sensitivity_peak: float | None

    @classmethod
    def from_arguments(cls, *arguments: object) -> Requirements:
        """Validate the arguments, which are in the order of the fields, and apply the default."""
        limits = []
        for name, value in zip(cls._fields, arguments, strict=True):
            limits.append(limit := None if value is None else validate_real(value, name))
            if limit is not None and limit <= 0:
                raise ValueError(f"{name} must be positive, not {limit:g}")
            if limit and name == "phase_margin" and limit >= 180:
                raise ValueError(f"phase_margin must be below 180 degrees, not {limit:g}")
        return cls(*limits) if any(limits) else cls(_DEFAULT_LOOP_ERROR, None, None)

    def describe(self, qualifier: str = "") -> str:
        """Return a phrase such as "the loop error within 0.1", with `qualifier` after its noun."""
        templates = (
            "the loop error{} within {:g}",
            "the phase margin{} at {:g} degrees or more",
            "the sensitivity peak{} within {:g}",
        )
        pairs = [pair for pair in zip(templates, self, strict=True) if pair[1]]
        return " and ".join(
            template.format("" if i else qualifier, limit)
            for i, (template, limit) in enumerate(pairs)
        )

    def measure_slacks(self, sweep: analysis.FrequencySweep) -> Iterator[tuple[float, str]]:
        """Yield each required margin's excess over its limit, with a description of its value."""
        if self.phase_margin:
            margin = min(abs(analysis.compute_margins(sweep)[1]), 180.0)
            yield margin - self.phase_margin, f"phase margin is {margin:.4g} degrees"
        if self.sensitivity_peak:
            peak = analysis.compute_sensitivity_peak(sweep)
            yield 1 / peak - 1 / self.sensitivity_peak, f"sensitivity peak is {peak:.4g}"


class _Trial(NamedTuple):
    """The outcome of the design at the period T."""

    T: float
    usage: float
    """The largest fraction of a requirement's allowance that is used, or ∞ if the design fails.

    The allowance is the distance from the analog loop's value to the limit.
    """
    cause: str
    """A description of the outcome, for an error message."""
    has_offset: bool = False
    """Whether the loop error is limited, and the steady state differs from the analog loop's."""
    warnings: Sequence[Warning] = ()
    """The warnings of a method that designs for the loop."""

    @property
    def passes(self) -> bool:
        return self.usage <= 1


class _PeriodSearch:
    """The digital loop as a function of the period, and the search for where it first fails.

    `resonances` are the frequencies ω, in rad/s, of the open-loop and closed-loop poles σ + jω
    with ω > 2|σ|.
    """

    def __init__(
        self,
        system: System,
        loop: AnalogLoop,
        method: str,
        options: Mapping[str, Any],
        settings: LoopOptions,
        requirements: Requirements,
    ) -> None:
        self.system, self.loop, self.method, self.options = system, loop, method, options
        self.settings, self.requirements = settings, requirements
        self.analog_slacks = []
        if requirements.phase_margin or requirements.sensitivity_peak:
            self.analog_slacks = [*requirements.measure_slacks(analysis.build_analog_sweep(loop))]
        definition = find_method_definition(method)
        self.optimizes = definition._capabilities.optimizes
        """Whether each conversion runs an optimization, so that fewer periods are tried."""
        # Above its bandwidth, the poles of the model of a dead time are not those of the loop.
        max_frequency = loop.delay_model.bandwidth if loop.delay_model else math.inf
        poles = np.concatenate([loop.poles[loop.poles.imag < max_frequency], loop.open_poles])
        self.resonances = np.unique(poles.imag[poles.imag > 2 * np.abs(poles.real)])
        self.tolerance = options.get("plant_tolerance")
        if self.tolerance is None:
            self.tolerance = definition.options.get("plant_tolerance")
        # The margins do not depend on the steps. The load step always has a transient, unlike the
        # reference step of a regulator.
        self.load_weight = settings.load_weight if requirements.loop_error else 1.0
        # This raises ValueError if the loop error cannot be normalized. Call it here, because
        # `evaluate_period` would catch the exception and report it as the failure of one period.
        loop.compute_step_sizes(self.load_weight)

    def evaluate_period(self, T: float) -> _Trial:
        """Discretize the controller at the period T, and evaluate the digital loop."""
        try:
            with capture_warnings() as warnings:
                result = convert_system(self.system, T, self.method, self.options, "ss")
            latency = self.settings.compute_latency(T)
            loop = SampledLoop(self.loop, T, latency, self.load_weight).close_loop(result)
        except ValueError as error:
            return _Trial(T, math.inf, str(error))
        trial = self._check_requirements(loop)
        if self.tolerance is None:
            return trial
        required = self.required_tolerance
        achieved = compute_digital_tolerance(loop.sampled, loop.controller, required).value
        if achieved < required:
            cause = f"the plant tolerance is {achieved:.3g}, and not {required:.3g}"
            return trial._replace(usage=math.inf, cause=cause)
        return trial._replace(warnings=warnings)

    def _check_requirements(self, loop: DigitalLoop) -> _Trial:
        """Return the trial for the requirement that uses most of its allowance."""
        T, limit, usages = loop.sampled.T, self.requirements.loop_error, []
        if not loop.stable:
            return _Trial(T, math.inf, "the loop is unstable")
        if limit and not loop.has_same_final_value:
            cause = "the loop ends at another value, since the low-frequency gain has changed"
            return _Trial(T, math.inf, cause, has_offset=True)
        if limit:
            usages.append((loop.loop_error / limit, f"the error is {loop.loop_error:.3g}"))
        if self.analog_slacks:
            slacks = self.requirements.measure_slacks(analysis.build_digital_sweep(loop))
            for (slack, text), (allowance, _) in zip(slacks, self.analog_slacks, strict=True):
                usages.append((1 - slack / (abs(allowance) or 1.0), f"the {text}"))
        return _Trial(T, *max(usages))

    @cached_property
    def required_tolerance(self) -> float:
        """The plant tolerance that the method must reach: the option, or else the analog loop's."""
        return compute_analog_tolerance(self.loop, float(self.tolerance or 0))

    def find_bracket(self) -> tuple[_Trial, float]:
        """Return a trial that passes, and a longer period that fails.

        The search starts at a period that is short relative to the loop's dynamics, but long enough
        that the delays need few states. It increases the period until a trial fails. If that never
        happens, the longer period is ∞. If the first trial fails, the period is decreased instead.
        """
        latency = self.settings.latency * self.loop.input_count
        delay = float(latency + self.loop.plant.delays.sum())
        bandwidth, resonance = self.loop.rms_frequency, self.resonances.max(initial=1e-300)
        if self.optimizes:
            T = max(min(0.1 / bandwidth, 2 / resonance), delay / 10)
        else:
            T = max(min(0.01 / bandwidth, 0.3 / resonance), delay / 50)
        if not (trial := self.evaluate_period(T)).passes:
            min_period = max(delay / _MAX_DELAY_STATES, latency / 40 if self.optimizes else 0.0)
            return self._find_shorter_bracket(trial, min_period)
        while trial.T * self.loop.decay < _MAX_TIME_CONSTANTS:
            next_trial = self.evaluate_period(self._choose_next_period(trial.T, trial.usage))
            if not next_trial.passes:
                return trial, next_trial.T
            trial = next_trial
        return trial, math.inf

    def _find_shorter_bracket(self, first: _Trial, min_period: float) -> tuple[_Trial, float]:
        """Halve the period until a trial passes, and return that trial and 2T.

        Raise ValueError with the cause if no period down to `min_period` passes.
        """
        qualifier = f" of method {self.method!r}"
        message, trial = f"no period keeps {self.requirements.describe(qualifier)}", first
        for slack, text in self.analog_slacks:
            if slack < 0:
                raise ValueError(f"{message}: even the analog loop's {text}")
        for _ in range(_MAX_HALVING_COUNT):
            # Stop at a steady-state offset. It decreases with the period but never vanishes, so a
            # very short period would pass only because the offset is below the tolerance.
            if min_period > trial.T / 2 or trial.has_offset:
                break
            trial = self.evaluate_period(trial.T / 2)
            if trial.passes:
                return trial, 2 * trial.T
        if self.settings.latency:
            message += f" with a latency of {self.settings.latency:g} s"
        has_same_cause = trial is not first and trial.cause == first.cause
        message += (
            f": {trial.cause}" if has_same_cause else f": at T = {trial.T:.3g} s, {trial.cause}"
        )
        if min_period > trial.T / 2 and self.loop.delay_model and not trial.has_offset:
            message += (
                "; shorter periods are not tried, because the delays would need too many states"
            )
        raise ValueError(message)

    def _choose_next_period(self, T: float, usage: float) -> float:
        """Return the next longer period to try, given the `_Trial.usage` at T.

        The step is smaller when the loop is close to a limit. For a method that does not
        optimize, it is only 1% once a resonance is close to aliasing (ωT > 2).
        """
        ratio = 1 / max(usage, 1e-300)
        if self.optimizes:
            factor = min(max(ratio**0.6, 1.15), 2.0)
        else:
            aliased = T * self.resonances.max(initial=0.0) > 2
            factor = 1.01 if aliased else min(max(ratio**0.3, 1.02), 1.4)
        # Never skip a period with ωT = π or 2π for a resonance ω. Sampling at such a period makes
        # that mode unobservable or uncontrollable.
        critical_periods = np.outer([math.pi, 2 * math.pi], 1 / self.resonances)
        return float(
            critical_periods[critical_periods > T * _FINAL_BRACKET_RATIO].min(initial=T * factor)
        )
