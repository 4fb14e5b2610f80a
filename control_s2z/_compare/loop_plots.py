"""The closed-loop panels: the step responses and the sensitivity of analog and digital loops."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from control_s2z._compare.reference import RADIANS_PER_SECOND, FrequencyUnit, describe_loop
from control_s2z._feedback import analysis
from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.loop_error import SampledLoop
from control_s2z._feedback.sampled import SampledFeedback, SampledOpenLoop
from control_s2z._feedback.settling import (
    POINT_COUNT,
    choose_analog_duration,
    choose_digital_duration,
)
from control_s2z._feedback.step_responses import (
    StepResponses,
    simulate_analog_steps,
    simulate_digital_steps,
)
from control_s2z._plotting import figures

CONTINUOUS_LEGEND_ENTRY: tuple[str, dict[str, Any]] = (
    "continuous",
    {"color": figures.CONTINUOUS_COLOR, "linewidth": 2.6},
)
_DIVERGENCE_RATIO = 2
"""A curve is cut off where its modulus exceeds this multiple of the stable loops' range."""
_MAX_LINEAR_TIME_RATIO = 200
"""The time axis is logarithmic if the duration exceeds this multiple of the rise time."""


@dataclass(frozen=True)
class LoopPlotData:
    """Digital loops around one plant, each with its line style, and any analog loop.

    `channel` is the index of the signal and the index of the step input.
    """

    sampled: SampledOpenLoop
    styled_loops: Sequence[tuple[SampledFeedback, dict[str, Any]]]
    unit: FrequencyUnit
    channel: tuple[int, int]

    @property
    def analog(self) -> AnalogLoop | None:
        return self.sampled.analog if isinstance(self.sampled, SampledLoop) else None

    @cached_property
    def duration(self) -> float:
        """The length of the time axis in seconds, from the analog loop if there is one."""
        if self.analog:
            return choose_analog_duration(self.analog, self.sampled)
        return choose_digital_duration(self.styled_loops[0][0])

    @cached_property
    def analog_steps(self) -> StepResponses | None:
        if self.analog is None:
            return None
        return simulate_analog_steps(self.analog, self.duration, POINT_COUNT)

    @cached_property
    def digital_steps(self) -> list[StepResponses]:
        return [
            simulate_digital_steps(loop, self.duration, POINT_COUNT)
            for loop, _ in self.styled_loops
        ]

    @cached_property
    def rise_time(self) -> float:
        """The shortest time in which an output covers half of its range, but at least T."""
        times, output, _ = self.analog_steps or self.digital_steps[0]
        changes = np.abs(output - output[0]).reshape(len(times), -1)
        peaks = changes.max(axis=0)
        # In a channel without a path, the change is rounding error.
        has_risen = (changes > peaks / 2 + 1e-6 * peaks.max()).any(axis=1)
        return max(float(times[has_risen].min(initial=self.duration)), self.sampled.T)


def _plot_loop_steps(ax: Axes, data: LoopPlotData, *, title: str, signal: str, load: bool) -> None:
    """Plot each loop's response to a load step if `load` is true, or else to a reference step.

    `signal` is "output" for the plant's output, or "control" for the control signal. An index of
    `data.channel` that only other panels have is replaced by 0.
    """
    shape = _get_step_shape(data.sampled, signal, load)
    row, column = (i if i < size else 0 for i, size in zip(data.channel, shape, strict=True))
    if (row, column) != data.channel:
        title += f", channel {row, column}"
    column += data.sampled.plant.reference_map.shape[1] if load else 0
    curves = [(x.times, getattr(x, signal)[:, row, column]) for x in data.digital_steps]
    lines = list(zip(curves, data.styled_loops, strict=True))
    bounded = [y for (_, y), (loop, _) in lines if loop.stable or not data.analog]
    if steps := data.analog_steps:
        bounded.append(getattr(steps, signal)[:, row, column])
        figures.plot_continuous(ax, steps.times, bounded[-1])
    visible = np.concatenate([[0], *bounded])
    span = np.ptp(visible) or 1.0
    for (times, values), (_, style) in lines:
        figures.plot_until_divergence(ax, times, values, _DIVERGENCE_RATIO * span, style)
    figures.limit_y_axis(ax, visible, 0.3 * span)
    ax.ticklabel_format(scilimits=(-3, 4))
    linear_span = data.duration
    if data.duration > _MAX_LINEAR_TIME_RATIO * data.rise_time:
        linear_span = 10.0 ** math.ceil(math.log10(data.rise_time))
        ax.set_xscale("symlog", linthresh=linear_span)
    ax.set(title=title, xlabel="time (s)", xlim=(-0.02 * linear_span, data.duration))


def _plot_sensitivity(ax: Axes, data: LoopPlotData) -> None:
    """Plot the largest sensitivity at an input of the plant in dB, for each stable loop."""
    nyquist = math.pi / data.sampled.T
    stable_loops = [(loop, style) for loop, style in data.styled_loops if loop.stable]
    rates = (
        [np.abs(data.analog.poles).min()]
        if data.analog
        else [np.abs(loop.poles).min(initial=1.0) / data.sampled.T for loop, _ in stable_loops]
    )
    low = min([*rates, nyquist / 20]) / 5

    def compute_curve(sweep: analysis.FrequencySweep) -> tuple[Any, Any]:
        omega = np.union1d(np.geomspace(low, nyquist, 400), np.clip(sweep.omega, low, nyquist))
        return omega / data.unit.size, 20 * np.log10(sweep.evaluate_sensitivity(omega))

    if data.analog:
        figures.plot_continuous(ax, *compute_curve(analysis.build_analog_sweep(data.analog)))
    for loop, style in stable_loops:
        ax.plot(*compute_curve(analysis.build_digital_sweep(loop)), **style)
    all_stable = len(stable_loops) == len(data.styled_loops)
    title = "Sensitivity" if all_stable else "Sensitivity of the stable loops"
    ax.set(title=title, xscale="log", xlabel=f"frequency ({data.unit.name})", ylabel="dB")
    ax.set_xlim(low / data.unit.size, nyquist / data.unit.size)
    if ax.lines:
        ax.set_ylim(max(ax.dataLim.y0, -40) - 1, ax.dataLim.y1 + 2)


LOOP_PANELS: dict[str, Callable[[Axes, LoopPlotData], None]] = {
    "reference": partial(
        _plot_loop_steps, title="Plant output after a reference step", signal="output", load=False
    ),
    "load": partial(
        _plot_loop_steps, title="Plant output after a load step", signal="output", load=True
    ),
    "control": partial(
        _plot_loop_steps,
        title="Control signal after a reference step",
        signal="control",
        load=False,
    ),
    "sensitivity": _plot_sensitivity,
}


def _get_step_shape(sampled: SampledOpenLoop, signal: str, load: bool) -> tuple[int, int]:
    """Return the numbers of signals and of steps in a panel of `_plot_loop_steps`."""
    (p, m), r = sampled.continuous.system.D.shape, sampled.plant.reference_map.shape[1]
    return p if signal == "output" else m, m if load else r


def get_panel_shape(names: Sequence[str], sampled: SampledOpenLoop) -> tuple[int, int]:
    """Return the largest numbers of signals and of steps among the step panels in `names`.

    If there is no step panel, `channel` has no effect, and any panel's indices are accepted.
    """
    panels = {
        "reference": ("output", False),
        "load": ("output", True),
        "control": ("control", False),
    }
    selected = [panels[name] for name in names if name in panels] or [*panels.values()]
    rows, columns = zip(*(_get_step_shape(sampled, *panel) for panel in selected), strict=True)
    return max(rows), max(columns)


def validate_channel(channel: Any, shape: tuple[int, int]) -> None:
    """Raise ValueError unless `channel` is a pair of indices below `shape`."""
    if not np.iterable(channel) or tuple(channel) not in np.ndindex(shape):
        raise ValueError(f"channel must be (output, input), below {shape}, not {channel!r:.40}")


def iter_styled_axes(names: Sequence[str], axes: Sequence[Axes]) -> Iterator[tuple[str, Axes]]:
    """Yield each panel's name and axes, and apply the common style after it has been drawn."""
    if len(axes) != len(names):
        raise ValueError(f"ax must contain {len(names)} axes, one for each panel, not {len(axes)}")
    for name, ax in zip(names, axes, strict=True):
        yield name, ax
        ax.grid(True, color="0.88", linewidth=0.5)
        ax.set_axisbelow(True)
        ax.title.set_fontsize("medium")


def draw_loop(
    loop: SampledFeedback,
    kind: str | Sequence[str] | None,
    channel: tuple[int, int],
    ax: Any = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Draw one digital loop, with the arguments of `LoopAnalysis.plot`, and return the figure.

    Without `ax`, the panels are made in the empty `figure`, or else in a new pyplot figure.
    """
    names = [*LOOP_PANELS] if kind in (None, "loop") else np.ravel([kind]).tolist()
    if not names or any(name not in LOOP_PANELS for name in names):
        raise ValueError(f"kind must be one or more of {', '.join(LOOP_PANELS)}, not {kind!r:.60}")
    validate_channel(channel, get_panel_shape(names, loop.sampled))
    label, style = "digital" + ("" if loop.stable else " (unstable loop)"), {"color": "C0"}
    lines = [(loop, style | {"label": label})]
    data = LoopPlotData(loop.sampled, lines, RADIANS_PER_SECOND, (int(channel[0]), int(channel[1])))
    if ax is None:
        axes = figures.add_panels(figure or plt.figure(), len(names), None, False)
    else:
        axes = list(np.ravel(ax))
    with np.errstate(all="ignore"):
        for name, panel in iter_styled_axes(names, axes):
            LOOP_PANELS[name](panel, data)
    entries = [CONTINUOUS_LEGEND_ENTRY] if data.analog else []
    title = ["Digital loop", f"T = {loop.sampled.T:.4g} s", *describe_loop(loop.sampled)]
    return figures.add_title_and_legend(axes, title, [*entries, (label, style)], resize=ax is None)
