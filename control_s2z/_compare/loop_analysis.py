"""`analyze_loop`, which evaluates the loop of a controller that is already discrete."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import dlti
lazy from matplotlib.figure import Figure

from control_s2z._api.d2c import split_period
from control_s2z._api.discretization import Discretization
from control_s2z._compare import tables
from control_s2z._compare.reference import (
    LoopMetrics,
    LoopOptions,
    measure_analog_loop,
    measure_digital_loop,
)
from control_s2z._core.realization import realize_discrete
from control_s2z._feedback.analog import MAX_LOOP_STATE_COUNT
from control_s2z._feedback.loop_error import validate_load_weight
from control_s2z._feedback.plant import reduce_loop
from control_s2z._feedback.realization import (
    ImproperRealization,
    compute_coupling_rate,
    realize_system,
    remove_hidden_modes,
)
from control_s2z._feedback.sampled import SampledFeedback, SampledOpenLoop
from control_s2z._feedback.settling import POINT_COUNT, choose_digital_duration
from control_s2z._feedback.shared_poles import merge_rounded_poles
from control_s2z._feedback.step_responses import simulate_digital_steps
from control_s2z._interop import (
    ControlSystem,
    SystemLike,
    SystemTuple,
    parse_discrete_system,
    parse_loop_component,
)
from control_s2z._linalg.zpk import factor_system
from control_s2z._systems import StateSpaceMatrices, get_order, get_shape, require_channels
from control_s2z._utils.exceptions import Reason, get_message, translate_arithmetic_errors
from control_s2z._utils.output import encode_for_stdout
from control_s2z._utils.validation import check_size_limit, validate_real
lazy from control_s2z._compare.loop_plots import draw_loop

_GAIN_HINT = "give a gain matrix K, as from dlqr, as ct.ss([], [], [], K, T)"


@translate_arithmetic_errors
def analyze_loop(
    controller: ControlSystem | dlti | SystemTuple | Discretization,
    plant: SystemLike,
    latency: float = 0,
    plant_delay: ArrayLike = 0,
    sensor: SystemLike | None = None,
    analog: SystemLike | None = None,
    *,
    latency_periods: float = 0,
    load_weight: float = 0.5,
) -> LoopAnalysis:
    """Return the stability, margins and step responses of a discrete controller's loop.

    Use it for existing firmware, for rounded coefficients, or for a design in discrete time. The
    figures are those of a `Row` of `compare`. An unstable loop is a result, not an error.

    Parameters
    ----------
    controller : TransferFunction, StateSpace, scipy.signal.dlti, tuple or Discretization
        The discrete controller, with its sampling period. A tuple ends in that period. Its input is
        the control error r − y, or [r; y] if it has more inputs than the plant has outputs. The
        channels of a transfer matrix share each undamped or growing pole on which they agree to
        within the rounding of their denominators: to float32, to 6 or more significant digits, or
        to 12 or more fractional bits.
    plant : any real, proper system that `c2d` takes
        The continuous plant, which the controller drives through a zero-order hold.
    latency, latency_periods, plant_delay, sensor, load_weight
        As for `compare`.
    analog : any real system that `c2d` takes, optional
        The continuous controller against which the loop error is measured. If its loop is
        unstable, the result has `analog_stable` false, and the figures of the digital loop alone.

    Examples
    --------
    >>> pi = ct.tf([2.1, -1.9], [1, -1], 0.1)
    >>> loop = s2z.analyze_loop(pi, ct.tf(1, [1, 1]), latency_periods=1)
    >>> loop.loop_stable, round(loop.phase_margin, 1)
    (True, 72.8)
    """
    matrices, T = _realize_controller(controller)
    options = LoopOptions(plant, latency, load_weight, plant_delay, sensor, latency_periods)
    validate_load_weight(load_weight)
    analog_stable = None
    if analog is not None:
        system = parse_loop_component(analog, "analog controller")
        if get_shape(system) != matrices.D.shape:
            raise ValueError(
                f"analog has the (outputs, inputs) {get_shape(system)}, but the discrete "
                f"controller has {matrices.D.shape}"
            )
        try:
            sampled = options.build_sampled_loop(system, T)
        except ValueError as error:
            if get_message(error).reason is not Reason.UNSTABLE_LOOP:
                raise
            analog_stable = False
        else:
            fields = measure_digital_loop(sampled.close_loop(matrices, is_conversion=False))
            metrics = measure_analog_loop(sampled.analog)
            return LoopAnalysis(T, analog=metrics, analog_stable=True, **fields)
    fields = measure_digital_loop(_close_loop(matrices, T, options))
    return LoopAnalysis(T, analog_stable=analog_stable, **fields)


def _realize_controller(controller: Any) -> tuple[StateSpaceMatrices, float]:
    """Return the matrices of a discrete controller, and its period in seconds."""
    if isinstance(controller, Discretization):
        controller = controller.ss()
    if hasattr(controller, "dt") and (controller.dt is True or not controller.dt):
        raise ValueError(
            f"the controller must be discrete, with a period in seconds, but has dt={controller.dt}"
            "; to evaluate a continuous controller, use control_s2z.compare with plant="
            + (f"; {_GAIN_HINT}" if controller.dt is None else "")
        )
    try:
        model, T = split_period(controller)
    except TypeError:
        raise TypeError(
            "controller must be a discrete system, or a tuple that ends in its sampling period, "
            f"such as (num, den, T), not {controller!r:.60}; {_GAIN_HINT}"
        ) from None
    if isinstance(model, np.ndarray) and model.shape[1:] != (6,):
        raise ValueError(
            "a controller (array, T) must be second-order sections with 6 columns, but the array "
            f"has the shape {model.shape}; {_GAIN_HINT}"
        )
    system = parse_discrete_system(model)
    require_channels(system)
    check_size_limit(get_order(system), MAX_LOOP_STATE_COUNT, "the order of the controller")
    if not isinstance(system, StateSpaceMatrices):
        channels = factor_system(system)
        if any(len(x.zeros) > len(x.poles) for row in channels for x in row):
            raise ValueError("the controller is not causal: it has more zeros than poles")
        system = realize_discrete(merge_rounded_poles(system, channels))
    return realize_system(system, "the controller").proper, T


def _close_loop(controller: StateSpaceMatrices, T: float, options: LoopOptions) -> SampledFeedback:
    """Return the loop without hidden modes, for a controller that has no analog counterpart."""
    A, B, C, D = controller
    shifted = controller._replace(A=A - np.eye(len(A)))
    plant = options.build_plant().bind_controller(get_shape(controller))
    check_size_limit(plant.order + len(A), MAX_LOOP_STATE_COUNT, "the order of the loop")
    # Substituting z = 1 + sT gives a continuous loop with the same low-frequency behaviour, which
    # is all that the reduction of the plant needs.
    surrogate = StateSpaceMatrices(shifted.A / T, B / T, C, D)
    plant, _, radius = reduce_loop(plant, ImproperRealization(surrogate, np.zeros((0, *D.shape))))
    minimal = remove_hidden_modes(
        shifted, min(radius * T, 1.0), discrete=True, coupling_rate=compute_coupling_rate(shifted.A)
    )
    sampled = SampledOpenLoop(plant, T, options.compute_latency(T), len(minimal.A))
    return SampledFeedback(sampled, minimal)


@dataclass(frozen=True, eq=False, repr=False)
class LoopAnalysis:
    """The result of `analyze_loop`. It prints as a table.

    Attributes
    ----------
    dt : float
        The sampling period in seconds.
    loop_stable : bool
        Whether the loop is stable. If it is not, the margins and the other figures are None.
    loop_error : float or None
        As in `Row`. None without a stable analog loop.
    gain_margin, phase_margin, sensitivity_peak, overshoot, plant_tolerance : float or None
        As in `Row`.
    analog
        The figures of the analog loop, as in `Comparison`. None without a stable analog loop.
    analog_stable : bool or None
        Whether the analog loop is stable. None without an analog controller.
    """

    dt: float
    loop_stable: bool
    loop_error: float | None
    gain_margin: float | None = None
    phase_margin: float | None = None
    sensitivity_peak: float | None = None
    overshoot: float | None = None
    plant_tolerance: float | None = None
    analog: LoopMetrics | None = None
    analog_stable: bool | None = None
    _loop: SampledFeedback = field(kw_only=True)

    @property
    def reason(self) -> str | None:
        """Which pole makes the loop unstable, and why if feedback cannot move it; else None."""
        return None if self.loop_stable else self._loop.describe_instability()

    def __repr__(self) -> str:
        return tables.format_loop_text(self)

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))

    @translate_arithmetic_errors
    def step_response(
        self, kind: Literal["reference", "load"] = "reference", duration: float | None = None
    ) -> control.TimeResponseData:
        """Return the plant's output y after a unit step at t = 0, also between the samples.

        Parameters
        ----------
        kind : {"reference", "load"}
            Whether the step is on each reference in turn, or is added to each input of the plant.
        duration : float, optional
            In seconds. It is rounded up to whole periods. The default covers the settling time.

        Returns
        -------
        control.TimeResponseData
            As from `control.step_response`, with one trace for each step. The times increase, but
            are not equally spaced: the first 1,024 periods are all included, and later ones at
            intervals of up to 0.2% of the time. At a jump, y has the new value.
        """
        if kind not in ("reference", "load"):
            raise ValueError(f'kind must be "reference" or "load", not {kind!r:.40}')
        if duration is None:
            duration = choose_digital_duration(self._loop)
        elif (duration := validate_real(duration, "duration")) <= 0:
            raise ValueError(f"duration must be positive, not {duration:g}")
        times, output, _ = simulate_digital_steps(self._loop, duration, POINT_COUNT)
        is_distinct = np.append(np.diff(times) > 1e-12 * times[1:], True)
        parts = np.split(output[is_distinct], [self._loop.plant.reference_map.shape[1]], axis=2)
        outputs = parts[kind == "load"].transpose(1, 2, 0)
        output_count, step_count, point_count = outputs.shape
        labels = [f"{kind}[{i}]" for i in range(step_count)]
        return control.TimeResponseData(
            times[is_distinct],
            outputs,
            inputs=np.repeat(np.eye(step_count)[:, :, None], point_count, axis=2),
            issiso=output_count == step_count == 1,
            output_labels=[f"y[{i}]" for i in range(output_count)],
            input_labels=labels,
            trace_labels=[f"From {label}" for label in labels],
            trace_types=["step"] * step_count,
            title=f"Response to a {kind} step",
            sysname="loop",
            plot_inputs=False,
        )

    def plot(
        self,
        kind: str | Sequence[str] | None = None,
        *,
        channel: tuple[int, int] = (0, 0),
        ax: Any = None,
    ) -> Figure:
        """Plot the loop, together with any analog loop, and return the figure.

        Parameters
        ----------
        kind : str or list of str, optional
            "reference", "load", "control" or "sensitivity". By default all four.
        channel, ax
            As for `Comparison.plot`.
        """
        return draw_loop(self._loop, kind, channel, ax)
