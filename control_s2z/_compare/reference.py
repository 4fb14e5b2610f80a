"""The continuous system and analog loop against which a comparison measures each result.

`Reference` has the data that all rows share: the frequency grid, the continuous responses and the
display unit. With a plant it also has the sampled loop and the analog loop's `LoopMetrics`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from control_s2z._core.c2d import convert_system
from control_s2z._core.problem import RootCache
from control_s2z._feedback import analysis
from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.loop_error import DigitalLoop, SampledLoop, validate_load_weight
from control_s2z._feedback.plant import Plant
from control_s2z._feedback.sampled import SampledFeedback, SampledOpenLoop, compute_total_latency
from control_s2z._feedback.tolerance import compute_analog_tolerance, compute_digital_tolerance
from control_s2z._interop import parse_continuous_system, parse_loop_component
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.frequency_grid import (
    HALF_POWER_OFFSETS,
    build_frequency_grid,
    find_slowest_rate,
    snap_to_origin,
)
from control_s2z._linalg.response import ResponseModel, StateSpaceResponse, ZpkResponse
from control_s2z._linalg.zpk import factor_system
from control_s2z._metrics import robustness
from control_s2z._metrics.accuracy import Extrema, TustinBaseline, find_extrema
from control_s2z._systems import (
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    get_shape,
    require_channels,
)
from control_s2z._utils.exceptions import (
    Message,
    attribute_errors,
    capture_warnings,
    translate_arithmetic_errors,
)
from control_s2z._utils.frequencies import resolve_frequency_units
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, POLE_CLEARANCE
from control_s2z._utils.validation import Array, validate_band, validate_integer, validate_period

ERROR_FIELDS = {
    "error": "error",
    "magnitude": "magnitude_error",
    "phase": "phase_error",
    "step": "step_error",
}
"""For each value of the argument `by` of `compare`, the field of `Row` that is ranked."""
MAX_SAMPLES = 1_000_000
_DEFAULT_SAMPLE_RANGE = 30, 100_000
"""The limits on the default length of a step response. All channels share the upper limit."""
_GAIN_FLOOR_RATIO = 1e-4
"""Errors in dB and in degrees are ignored where the gain is below this fraction of its peak."""
_INTEGRATOR_TOLERANCE = 1e-8
"""A pole with a smaller |pT| counts as an integrator. Rounding splits a double pole this much."""
_MAX_FACTORED_STATES = 50
"""A system with more states is assumed to be minimal, because its zeros take long to compute."""
_MAX_ROOT_COUNT = 200
"""The largest value of channels·order for which every result is also computed from the roots."""


class FrequencyUnit(NamedTuple):
    """The unit of frequency in tables and plots: its name, and its size in rad/s."""

    name: str
    size: float


RADIANS_PER_SECOND = FrequencyUnit("rad/s", 1.0)
HERTZ = FrequencyUnit("Hz", 2 * math.pi)


class LoopMetrics(NamedTuple):
    """The margins, sensitivity peak, overshoot and plant tolerance of a stable loop; see `Row`."""

    gain_margin: float
    phase_margin: float
    sensitivity_peak: float
    overshoot: float | None
    plant_tolerance: float


class LoopOptions(NamedTuple):
    """The arguments of `compare` and related calls that describe the loop, not yet validated."""

    plant: Any
    latency: Any
    load_weight: Any
    plant_delay: Any
    sensor: Any
    latency_periods: Any

    def to_method_options(self) -> dict[str, Any]:
        """Return the options for a method that takes a plant. Absent parts are omitted."""
        absent = {"sensor": self.sensor is None, "plant_delay": not np.any(self.plant_delay)}
        absent["latency_periods"] = not self.latency_periods
        return {name: value for name, value in self._asdict().items() if not absent.get(name)}

    def build_plant(self) -> Plant:
        """Validate and realize the plant, dead time and sensor."""
        plant = parse_loop_component(self.plant, "plant")
        sensor = None if self.sensor is None else parse_loop_component(self.sensor, "sensor")
        return Plant.from_systems(plant, sensor, self.plant_delay)

    def compute_latency(self, T: float) -> float:
        """Return the total latency in seconds at the period T."""
        return compute_total_latency(self.latency, self.latency_periods, T)

    @translate_arithmetic_errors
    @attribute_errors("plant")
    def build_sampled_loop(self, controller: System, T: float) -> SampledLoop:
        """Return the sampled plant and the analog loop, which all discrete controllers share."""
        settings = self.compute_latency(T), validate_load_weight(self.load_weight)
        return SampledLoop(AnalogLoop(controller, self.build_plant()), T, *settings)


def _compute_loop_metrics(
    sweep: analysis.FrequencySweep, overshoot: float | None, tolerance: float
) -> LoopMetrics:
    return LoopMetrics(
        *analysis.compute_margins(sweep),
        analysis.compute_sensitivity_peak(sweep),
        overshoot,
        tolerance,
    )


@translate_arithmetic_errors
def measure_analog_loop(loop: AnalogLoop) -> LoopMetrics:
    """Return the metrics of the analog loop."""
    sweep, overshoot = analysis.build_analog_sweep(loop), analysis.compute_analog_overshoot(loop)
    return _compute_loop_metrics(sweep, overshoot, compute_analog_tolerance(loop))


@translate_arithmetic_errors
def measure_digital_loop(loop: SampledFeedback) -> dict[str, Any]:
    """Return the closed-loop fields of a `Row` or a `LoopAnalysis`, by name.

    The loop error needs an analog loop. The `LoopMetrics` are included only if the loop is stable.
    """
    error = loop.loop_error if isinstance(loop, DigitalLoop) else None
    fields = {"_loop": loop, "loop_error": error, "loop_stable": loop.stable}
    if not loop.stable:
        return fields
    tolerance = compute_digital_tolerance(loop.sampled, loop.controller).value
    sweep, overshoot = analysis.build_digital_sweep(loop), analysis.compute_digital_overshoot(loop)
    return fields | _compute_loop_metrics(sweep, overshoot, tolerance)._asdict()


def compute_loop_sort_key(loop: DigitalLoop) -> tuple[int, float]:
    """Return the sort key (class, value) of a digital loop. A smaller key is better.

    - Class 0: stable, with the analog loop's steady state. The value is the squared loop error.
    - Class 1: stable, with a different steady state. The value is `DigitalLoop.cost`.
    - Class 2: unstable. The value is ln|z| for the closed-loop pole z of largest modulus.
    """
    return (int(not loop.has_same_final_value), loop.cost) if loop.stable else (2, -loop.decay)


def describe_loop(loop: SampledOpenLoop) -> list[str]:
    """Return a phrase for each of the latency, the dead time and the sensor that the loop has."""
    _, sensor, delays, _ = loop.continuous
    dead_times = " and ".join(f"{x:g} s" for x in (delays if np.ptp(delays) else delays[:1]))
    phrases = {
        f"latency {loop.latency:g} s": loop.latency,
        f"dead time {dead_times}": delays.any(),
        "with a sensor": sensor,
    }
    return [phrase for phrase, present in phrases.items() if present]


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """The continuous system H, with its frequency grid and responses, for one comparison.

    It is immutable, and is created by `build_reference`.

    Attributes
    ----------
    parsed_system, name
        The system, and its name. The name is empty if python-control generated it.
    model
        Evaluates the poles and responses of `parsed_system`. For a small state-space system with
        integrators it uses the minimal roots, because integrators amplify the rounding errors of
        matrices at low frequencies, by an amount that depends on the basis.
    root_cache
        The roots of `parsed_system`, memoized for the conversions.
    order
        The number of states. For a transfer matrix, it is the sum of the channels' orders.
    minimal_order
        The same without the modes that no channel has.
    mode_counts
        The numbers of growing modes, and of modes that are undamped or growing.
    has_integrator
        Whether H has a pole at s = 0.
    slowest_rate, min_frequency
        The smallest modulus of a nonzero pole, and the frequency at which the logarithmic grid
        starts if the band starts at 0. Both are in rad/s.
    omega, response
        The frequency grid over the band, and H(jω) by frequency, output and input.
    peak
        The maximum of |H| over the grid and over all channels.
    peaks, floor
        Each channel's peak gain, and `_GAIN_FLOOR_RATIO` times that. With an integrator the gain is
        unbounded towards ω = 0, so the peak is taken over the highest decade of the band only. Both
        are infinite for a channel that is zero except for rounding, so that its errors are ignored.
    weights
        The factor on each channel's errors that cancels the units of the inputs and outputs. The
        weighted gain has the peak 1.
    samples
        The length of the step responses.
    loop, analog
        The sampled plant and the analog loop's margins. They are None without a plant.
    """

    parsed_system: System
    name: str
    T: float
    band: tuple[float, float]
    by: str
    unit: FrequencyUnit
    model: ResponseModel
    root_cache: RootCache
    order: int
    minimal_order: int
    mode_counts: robustness.ModeCount
    has_integrator: bool
    slowest_rate: float
    min_frequency: float
    omega: Array
    response: Array
    peak: float
    peaks: Array
    floor: Array
    weights: Array
    samples: int
    _start: float
    _undamped: Array
    _has_pole_at_origin: bool
    loop: SampledLoop | None = None
    analog: LoopMetrics | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return get_shape(self.parsed_system)

    @property
    def minimal_roots(self) -> list[list[ZerosPolesGain]] | None:
        """Each channel's roots if a state-space system is evaluated from them; otherwise None."""
        model, system = self.model, self.parsed_system
        if isinstance(system, StateSpaceMatrices) and isinstance(model, ZpkResponse):
            return model.channels
        return None

    @cached_property
    def realized_order(self) -> int:
        """The order that tables show. Channels of a transfer matrix count a shared state once.

        That is the order of Tustin's result, which also exists for an improper system.
        """
        if isinstance(self.parsed_system, StateSpaceMatrices) or self.shape == (1, 1):
            return self.order
        try:
            with capture_warnings():
                return len(convert_system(self.parsed_system, self.T, "tustin", {}, "ss").A)
        except ValueError:
            return self.order

    def close_loop(self, options: LoopOptions) -> Reference:
        """Return a copy with `loop` and `analog` for the loop that has H as its controller."""
        loop = options.build_sampled_loop(self.parsed_system, self.T)
        return replace(self, loop=loop, analog=measure_analog_loop(loop.analog))

    def filter_frequencies(self, omega: Array) -> Array:
        """Return the frequencies that are in the band and at least 1% from any undamped pole.

        They are sorted, and duplicates are removed. With an integrator, a band that starts at 0 is
        taken to start at `min_frequency`.
        """
        return _select_frequencies(omega, self._start, self.band[1], self._undamped)

    @cached_property
    def baseline(self) -> TustinBaseline:
        """The relative error of Tustin's method, for deciding where a result must be accurate."""

        def compute_log_response(angles: Array) -> Array:
            values: Array = np.log(self.model.evaluate(angles / self.T) * (self.weights > 0))
            return values

        if isinstance(self.model, ZpkResponse):
            zeros = (channel.zeros for row in self.model.channels for channel in row)
            roots = np.concatenate([self.model.poles, *zeros])
            return TustinBaseline.from_response(
                compute_log_response, roots * self.T, np.zeros(1), True, exact=True
            )
        baseline = TustinBaseline.from_response(
            compute_log_response, self.model.poles * self.T, np.zeros(1), True, exact=False
        )
        noise = robustness.find_noisy_response(self.model, baseline.angles / self.T)
        return baseline._replace(tustin_errors=np.where(noise, math.inf, baseline.tustin_errors))

    @cached_property
    def extrema(self) -> Extrema:
        """The notches and resonances below the Nyquist frequency, in or outside the band."""
        poles = self.model.poles * self.T
        return find_extrema(lambda w: self.model.evaluate_log(w / self.T), poles, self.baseline)

    @cached_property
    def log_gain_limit(self) -> Array:
        """The logarithm of the largest high-frequency gain allowed for a result, by channel."""
        return robustness.compute_log_gain_limit(self.model, self.T)

    @cached_property
    def dc_frequency(self) -> Array:
        """The frequency at which DC gains are compared: 0, or nearly 0 if there is a pole at 0."""
        return np.array([self.min_frequency * 1e-5 if self._has_pole_at_origin else 0.0])

    def compute_step_response(self, method: str, T: float, samples: int) -> Array | None:
        """Return the step response of the system after conversion by `method` with period T.

        It is indexed by sample, output and input. Return None if the conversion fails, because the
        system is improper or the result overflows.
        """
        try:
            with capture_warnings():
                A, B, C, D = convert_system(self.parsed_system, T, method, {}, "ss")
                return StateSpaceResponse(A, B, C, D, T).simulate_step(samples)
        except ValueError:
            return None

    @cached_property
    def step(self) -> Array | None:
        """The continuous step response y(kT). The zero-order hold gives these samples exactly."""
        return self.compute_step_response("zoh", self.T, self.samples)

    @cached_property
    def step_means(self) -> Array | None:
        """The mean of the continuous step response from kT to (k + 1)T, for each k.

        The triangle hold turns a discrete step into a ramp from t = −T to 0. The response to that
        ramp at kT equals this mean, so "foh" gives it exactly.
        """
        return self.compute_step_response("foh", self.T, self.samples)

    def compute_channel_roots(self, output: int, input: int) -> ZerosPolesGain:
        """Return the continuous zeros, poles and gain of one channel."""
        if isinstance(self.model, ZpkResponse):
            return self.model.channels[output][input]
        A, B, C, D = self.model.matrices
        channel = StateSpaceMatrices(A, B[:, [input]], C[[output]], D[[output]][:, [input]])
        return factor_system(channel)[0][0]


def build_reference(
    system: Any, Ts: float, band: Any, samples: Any, by: Any, unit: FrequencyUnit
) -> Reference:
    """Validate these arguments of `compare`, and return their `Reference`, without a loop."""
    if not isinstance(by, str) or by not in ERROR_FIELDS:
        raise ValueError(f"by must be one of {', '.join(map(repr, ERROR_FIELDS))}, not {by!r:.60}")
    T, parsed = validate_period(Ts), parse_continuous_system(system)
    require_channels(parsed)
    channel_count = math.prod(get_shape(parsed))
    try:
        low, high = validate_band(resolve_frequency_units(band, "band"), T)
        samples = None if samples is None else validate_integer(samples, "samples", 1, MAX_SAMPLES)
    except TypeError as error:
        raise ValueError(*error.args) from None
    model, order = _build_response_model(parsed)
    mode_counts, poles = robustness.count_model_modes(model), model.poles
    roots, root_cache = _compute_minimal_roots(parsed, order, T)
    visible_poles, minimal_order = (
        (poles, order) if roots is None else _find_visible_poles(parsed, poles, roots)
    )
    visible_poles = snap_to_origin(visible_poles, T, _INTEGRATOR_TOLERANCE)
    log_peaks = robustness.compute_log_peaks(model, high)
    has_integrator = bool((visible_poles == 0).any())
    # Rounding can split a double pole on the imaginary axis into two poles with real parts of
    # up to ±DOUBLE_ROOT_RTOL·|p|, so such poles count as undamped.
    is_undamped = np.abs(poles.real) < DOUBLE_ROOT_RTOL * np.abs(poles)
    undamped = np.abs(poles[is_undamped])
    nondecaying_count = max(
        mode_counts.undamped_or_growing, int((snap_to_origin(poles.real, T) >= 0).sum())
    )
    if mode_counts.growing:
        nondecaying_count = max(nondecaying_count, int((is_undamped | (poles.real >= 0)).sum()))
    if (
        isinstance(parsed, StateSpaceMatrices)
        and roots
        and channel_count * order <= _MAX_ROOT_COUNT
        and (has_integrator or not poles.all())
    ):
        model = ZpkResponse(roots)
    has_pole_at_origin = not snap_to_origin(model.poles, T, _INTEGRATOR_TOLERANCE).all()

    slowest = find_slowest_rate(visible_poles, math.inf)
    min_frequency = min(high / 1000, slowest / 10)
    start = low or (min_frequency if has_pole_at_origin else 0.0)
    grid = build_frequency_grid(low or min_frequency, high, 120, visible_poles, HALF_POWER_OFFSETS)
    edges = np.outer(undamped, [1 - POLE_CLEARANCE * 1.001, 1 + POLE_CLEARANCE * 1.001])
    omega = _select_frequencies(
        np.concatenate([np.linspace(start, high, 240), grid, edges.ravel()]), start, high, undamped
    )
    if not len(omega):
        text = "band lies within 1% of an undamped pole, where the gain is unbounded"
        raise ValueError(Message(text, parameter="band"))
    response = model.evaluate(omega)
    gain = np.abs(response)
    peaks = (gain[omega >= omega[-1] / 10] if has_integrator else gain).max(axis=0)
    peaks = np.where(np.isfinite(log_peaks), peaks, math.inf)
    outputs, inputs = robustness.equilibrate_channels(log_peaks)
    weights = np.where(np.isfinite(log_peaks), np.exp(-outputs - inputs), 0)
    name = getattr(system, "name", "")
    return Reference(
        parsed_system=parsed,
        name="" if name.startswith("sys[") else name,
        T=T,
        band=(low, high),
        by=by,
        unit=unit,
        model=model,
        root_cache=root_cache,
        order=order,
        minimal_order=minimal_order,
        mode_counts=mode_counts._replace(undamped_or_growing=nondecaying_count),
        has_integrator=has_integrator,
        slowest_rate=slowest,
        min_frequency=min_frequency,
        omega=omega,
        response=response,
        peak=float(gain.max()),
        peaks=peaks,
        floor=_GAIN_FLOOR_RATIO * peaks,
        weights=weights / ((gain * weights).max() or 1.0),
        samples=samples or _choose_sample_count(visible_poles, T, channel_count),
        _start=start,
        _undamped=undamped,
        _has_pole_at_origin=has_pole_at_origin,
    )


@translate_arithmetic_errors
def _compute_minimal_roots(
    system: System, order: int, T: float
) -> tuple[list[list[ZerosPolesGain]] | None, RootCache]:
    """Return each channel's roots without the pairs that cancel, or None if that is unreliable.

    Also return the cache through which the conversions share these roots.
    """
    if isinstance(system, StateSpaceMatrices) and order > _MAX_FACTORED_STATES:
        return None, {}
    try:
        with capture_warnings() as warnings:
            rows = [[*map(cancel_pole_zero_pairs, row)] for row in factor_system(system, T=T)]
    except ValueError, ArithmeticError:
        return None, {}
    return None if warnings else rows, {True: (rows, warnings)}


def _find_visible_poles(
    system: System, poles: Array, roots: list[list[ZerosPolesGain]]
) -> tuple[Array, int]:
    """Return the poles that some channel of `roots` has, and `Reference.minimal_order`."""
    channels = [channel for row in roots for channel in row]
    visible = np.concatenate([channel.poles for channel in channels])
    if len(channels) == 1 or not isinstance(system, StateSpaceMatrices):
        return visible, sum(channel.order for channel in channels)
    distances = np.abs(poles[:, None] - visible).min(axis=1, initial=math.inf)
    return visible, int((distances <= POLE_CLEARANCE * np.abs(poles)).sum())


def _select_frequencies(omega: Array, low: float, high: float, undamped: Array) -> Array:
    """Return the sorted, distinct `omega` in [low, high] that are 1% or more from `undamped`."""
    omega = omega[(omega >= low) & (omega <= high)]
    is_distant = np.abs(omega[:, None] / undamped - 1) >= POLE_CLEARANCE
    return np.unique(omega[is_distant.all(axis=1)])


def _choose_sample_count(poles: Array, T: float, channel_count: int) -> int:
    """Return the default number of samples of the step response.

    Each nonzero pole p needs six time constants, 6/|Re p|, but at most 60 periods 2π/|p|, or 3
    periods if it is undamped. The longest of these times is used, but no more than three time
    constants of the fastest growing mode. The result is limited by `_DEFAULT_SAMPLE_RANGE`.
    """
    poles = poles[poles != 0]
    spans = np.minimum(6 / np.abs(poles.real), 120 * math.pi / np.abs(poles))
    spans[np.abs(poles.real) < DOUBLE_ROOT_RTOL * np.abs(poles)] /= 20
    seconds = min(spans.max(initial=0.0), 3 / poles.real.max(initial=1e-300))
    min_count, max_count = _DEFAULT_SAMPLE_RANGE
    return round(max(min_count, min(seconds / T, max_count / channel_count)))


@translate_arithmetic_errors
def _build_response_model(system: System) -> tuple[ResponseModel, int]:
    """Return the object that evaluates the system's responses, and the number of states.

    For a transfer matrix, that number is the sum of the orders of the nonzero channels. Raise
    TypeError for a complex system.
    """
    if isinstance(system, StateSpaceMatrices):
        if not any(map(np.iscomplexobj, system)):
            return StateSpaceResponse(*system), len(system.A)
    else:
        grid = factor_system(system)
        channels = [channel for row in grid for channel in row]
        if all(channel.real for channel in channels):
            return ZpkResponse(grid), sum(channel.order for channel in channels if channel.gain)
    raise TypeError("compare takes real systems only, as python-control does")
