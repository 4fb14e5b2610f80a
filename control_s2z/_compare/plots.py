"""The panels of `Comparison.plot`.

An open-loop panel shows one channel of the continuous system and of the discrete results. The
closed-loop panels are in `loop_plots`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from control_s2z._api.catalog import MethodChoice
from control_s2z._compare.loop_plots import (
    CONTINUOUS_LEGEND_ENTRY,
    LOOP_PANELS,
    LoopPlotData,
    get_panel_shape,
    iter_styled_axes,
    validate_channel,
)
from control_s2z._compare.reference import HERTZ, Reference, describe_loop
from control_s2z._compare.rows import Row
from control_s2z._linalg.frequency_grid import find_root_frequencies
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._plotting import complex_plane, figures
from control_s2z._plotting.figures import CONTINUOUS_COLOR, MethodStyle
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils.exceptions import capture_warnings
from control_s2z._utils.validation import Array

_CURVE_POINT_COUNT = 1500
_MAX_STAIR_SAMPLES = 150
"""Up to this number of samples, a discrete response is drawn as stairs or as markers."""
_MAX_EXTREMA = 20
"""An impulse response is plotted only up to this number of local maxima and minima."""
_MAX_MODULUS_IN_VIEW = 1.4
"""The z-plane view is enlarged to include roots up to this modulus. Arrows point to the others."""
_ZOOM_RADIUS = 0.2
"""The magnified z-plane shows the roots within this distance of z = 1."""


class _PlotData:
    """The data that the panels share: one channel of the continuous system and of some results.

    In a closed-loop panel, `channel` is the index of the signal and the index of the step input.
    """

    def __init__(self, reference: Reference, rows: Sequence[Row], channel: tuple[int, int]) -> None:
        self.reference, self.rows, self.T = reference, rows, reference.T
        self.channel, self.index = channel, (slice(None), *channel)
        self.styles = figures.assign_method_styles(
            [MethodChoice(row.method, row.options) for row in rows]
        )

    def iter_results(self) -> Iterator[tuple[Row, StateSpaceResponse, MethodStyle]]:
        """Yield each row that has a result, with its response object and its style."""
        for row, style in zip(self.rows, self.styles, strict=True):
            if row._model is not None:
                yield row, row._model, style

    def iter_responses(self) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Yield each result's frequency response on `omega`, with its line style."""
        for row, model, style in self.iter_results():
            yield model.evaluate(self.omega)[self.index], _build_line_style(row, style)

    @cached_property
    def roots(self) -> ZerosPolesGain:
        return self.reference.compute_channel_roots(*self.channel)

    @cached_property
    def discrete_roots(self) -> list[tuple[ZerosPolesGain, str]]:
        """The zeros and poles of each result, with its colour."""
        output, input = self.channel
        return [
            (row._result._result.to_form("zpk")[output][input], style.color)
            for row, _, style in self.iter_results()
            if row._result
        ]

    @cached_property
    def roots_near_one(self) -> Array:
        """The points e^(rT) near z = 1, for the continuous zeros and poles r."""
        mapped = np.exp(np.append(self.roots.zeros, self.roots.poles) * self.T)
        near: Array = mapped[np.abs(mapped - 1) < _ZOOM_RADIUS]
        return near

    @property
    def needs_zoom(self) -> bool:
        """Whether a root is too close to z = 1 to be resolved without magnification."""
        distance = np.abs(self.roots_near_one - 1)
        return bool(((distance > 1e-9) & (distance < _ZOOM_RADIUS / 2)).any())

    @cached_property
    def omega(self) -> Array:
        """The frequency grid of the plots, in rad/s, up to just below the Nyquist frequency."""
        reference, nyquist = self.reference, math.pi / self.T * 0.9999
        # A zero that is many decades below the others may be a rounded zero at s = 0.
        corners = np.abs(self.roots.zeros)
        slowest = corners[corners > 1e-7 * nyquist].min(initial=reference.slowest_rate)
        start = min(slowest / 10, reference.band[1] / 100, reference.band[0] or math.inf)
        peaks = np.array(find_root_frequencies(reference.model.poles)) * (1 + 1e-4)
        sweeps = np.geomspace(start, nyquist, 500), np.linspace(nyquist / 20, nyquist, 300)
        return np.unique(np.concatenate([*sweeps, peaks[(start < peaks) & (peaks < nyquist)]]))

    @property
    def abscissa(self) -> Array:
        """`omega` in the unit of the frequency axis."""
        return self.omega / self.reference.unit.size

    @cached_property
    def response(self) -> Array:
        response: Array = self.reference.model.evaluate(self.omega)[self.index]
        return response

    @cached_property
    def loops(self) -> LoopPlotData:
        """The data for the closed-loop panels."""
        assert self.reference.loop
        results = self.iter_results()
        loops = [(row._loop, _build_line_style(row, x)) for row, _, x in results if row._loop]
        return LoopPlotData(self.reference.loop, loops, self.reference.unit, self.channel)


def _build_line_style(row: Row, style: MethodStyle) -> dict[str, Any]:
    return style.line | {"label": row.label}


def _format_root_counts(roots: ZerosPolesGain) -> str:
    parts = (len(roots.poles), "pole", "×"), (len(roots.zeros), "zero", "○")
    return ", ".join(f"{n} {noun}{'' if n == 1 else 's'} ({mark})" for n, noun, mark in parts)


def _plot_s_plane(ax: Axes, data: _PlotData) -> None:
    complex_plane.draw_complex_axes(ax, "s")
    complex_plane.draw_roots(ax, data.roots, CONTINUOUS_COLOR)
    points = np.concatenate([data.roots.zeros, data.roots.poles, [0]])
    size = np.abs(points).max() or 1.0
    height = 1.15 * (points.imag.max() or size / 2)
    width = np.ptp(points.real) or size
    left, right = points.real.min() - 0.1 * width, points.real.max() + 0.1 * width
    title = f"s-plane: {_format_root_counts(data.roots)}"
    ax.set(xlim=(left, right), ylim=(-height, height), title=title)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-3, 4))


def _draw_z_roots(ax: Axes, data: _PlotData, center: float, half_width: float) -> None:
    """Plot the zeros and poles of each result, and e^(pT) for each continuous pole p.

    The view is a square of half-width `half_width`. Each result has smaller markers than the
    previous one, so that coincident markers are all visible.
    """
    complex_plane.draw_complex_axes(ax, "z")
    complex_plane.draw_unit_circle(ax)
    exact = np.exp(data.roots.poles * data.T)
    ax.plot(exact.real, exact.imag, ".", color=CONTINUOUS_COLOR, markersize=4, zorder=3)
    for i, (roots, color) in enumerate(data.discrete_roots):
        complex_plane.draw_roots(ax, roots, color, max(11 - 1.7 * i, 4))
    xlim = center - half_width, center + half_width
    ax.set(xlim=xlim, ylim=(-half_width, half_width), aspect="equal")


def _collect_discrete_roots(data: _PlotData) -> Array:
    parts = (part for roots, _ in data.discrete_roots for part in (roots.zeros, roots.poles))
    return np.concatenate([np.exp(data.roots.poles * data.T), *parts])


def _plot_z_plane(ax: Axes, data: _PlotData) -> None:
    sizes = np.abs(_collect_discrete_roots(data))
    half_width = 1.15 * sizes[sizes <= _MAX_MODULUS_IN_VIEW].max(initial=1.0)
    _draw_z_roots(ax, data, 0, half_width)
    outside_count = sum(
        complex_plane.mark_outside_roots(ax, *entry, half_width) for entry in data.discrete_roots
    )
    note = f"\narrows: {outside_count} outside the plot" if outside_count else ""
    ax.set_title(f"z-plane (dots: exp(pT)){note}")


def _plot_z_zoom(ax: Axes, data: _PlotData) -> None:
    """Plot the part of the z-plane near z = 1, where a short period puts the roots."""
    radius = np.abs(data.roots_near_one - 1).max(initial=0.0)
    radius = radius if radius > 1e-9 else _ZOOM_RADIUS
    roots = _collect_discrete_roots(data)
    points = np.concatenate([roots[np.abs(roots - 1) < 1.5 * radius], data.roots_near_one, [1]])
    half_width = max(np.ptp(points.real) / 2, points.imag.max()) or radius
    _draw_z_roots(ax, data, (points.real.min() + points.real.max()) / 2, 1.2 * half_width)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(scilimits=(-3, 4))
    if half_width < 1e-3:
        # The tick labels would differ only in their last digits.
        ax.xaxis.set_major_formatter(lambda x, _: f"{round(x - 1, 14) + 0:.3g}")
        ax.set_xlabel("Re z − 1")
    ax.set_title("z-plane near z = 1")


def _compute_continuous_response(
    data: _PlotData, samples: int, *, impulse: bool
) -> tuple[Array, Array]:
    """Return times and values of the continuous step or impulse response, also between samples.

    The impulse response is the difference quotient of the step response on a fine time grid. Both
    arrays are empty if the system is improper or its response overflows.
    """
    oversampling = math.ceil(_CURVE_POINT_COUNT / samples)
    interval = data.T / oversampling
    exact = data.reference.compute_step_response("zoh", interval, samples * oversampling)
    if exact is None:
        return np.empty(0), np.empty(0)
    times, curve = np.arange(samples * oversampling) * interval, exact[data.index]
    return (times[1:] - interval / 2, np.diff(curve) / interval) if impulse else (times, curve)


def _count_impulse_samples(data: _PlotData) -> int:
    """Return the number of samples of the impulse response to plot.

    A lightly damped response ends after `_MAX_EXTREMA` local extrema, so that its oscillations
    can be distinguished. Extrema below 2% of the peak are not counted.
    """
    samples = data.reference.samples
    times, curve = _compute_continuous_response(data, samples, impulse=True)
    increments = np.diff(curve)
    extrema = np.flatnonzero(increments[1:] * increments[:-1] < 0) + 1
    extrema = extrema[np.abs(curve[extrema]) > 0.02 * np.abs(curve).max(initial=0.0)]
    if len(extrema) <= _MAX_EXTREMA:
        return samples
    return min(samples, max(math.ceil(times[extrema[_MAX_EXTREMA]] / data.T), 10))


def _plot_time_response(ax: Axes, data: _PlotData, *, impulse: bool) -> None:
    """Plot the impulse responses if `impulse` is true, and otherwise the step responses.

    A discrete unit pulse corresponds to an impulse of area T, so the pulse response is divided by T
    for comparison with the continuous impulse response.
    """
    samples, T = _count_impulse_samples(data) if impulse else data.reference.samples, data.T
    times, curve = _compute_continuous_response(data, samples, impulse=impulse)
    if len(curve):
        figures.plot_continuous(
            ax, times, curve, 1.2 if impulse and samples <= _MAX_STAIR_SAMPLES else 2.6
        )
    else:
        ax.text(0.5, 0.9, "no continuous response", ha="center", transform=ax.transAxes)
    for i, (row, model, style) in enumerate(data.iter_results()):
        line = _build_line_style(row, style)
        values = model.simulate_pulse(samples) / T if impulse else model.simulate_step(samples)
        if samples <= _MAX_STAIR_SAMPLES:
            # Decrease the marker size with each result, so that coincident markers are visible.
            marker_style = {"marker": style.marker, "markersize": max(7 - 1.7 * i, 2.5)}
            marker_style |= {"linestyle": "none", "fillstyle": "none"}
            line |= marker_style if impulse else {"drawstyle": "steps-post"}
        values, limit = values[data.index], math.inf
        if len(curve) and row.stability == "unstable":
            limit = 4 * max(np.abs(curve).max(), abs(values[0]))
        figures.plot_until_divergence(ax, np.arange(samples) * T, values, limit, line)
    if len(curve):
        figures.limit_y_axis(ax, curve, 0.5 * (np.ptp(curve) or 1.0))
    title = "Impulse response" if impulse else "Step response"
    ax.set(
        title=f"{title} (first part)" if samples < data.reference.samples else title,
        xlabel="time (s)",
    )
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))


def _to_decibels(response: Array) -> Array:
    result: Array = 20 * np.log10(np.abs(response))
    return result


def _configure_frequency_axis(ax: Axes, data: _PlotData, title: str, unit: str) -> None:
    (low, high), (name, size) = data.reference.band, data.reference.unit
    xlabel = f"frequency ({name}); grey: used for the ranking"
    ax.set(xscale="log", title=title, xlabel=xlabel, ylabel=unit)
    ax.axvspan(max(low / size, data.abscissa[0]), high / size, color="0.93", zorder=0)
    ax.set_xlim(data.abscissa[0], math.pi / data.T / size)


def _plot_magnitude(ax: Axes, data: _PlotData) -> None:
    figures.plot_continuous(ax, data.abscissa, _to_decibels(data.response))
    for response, line in data.iter_responses():
        ax.plot(data.abscissa, _to_decibels(response), **line)
    figures.limit_y_axis(ax, _to_decibels(data.response), 40)
    _configure_frequency_axis(ax, data, "Bode magnitude", "dB")


def _plot_phase(ax: Axes, data: _PlotData) -> None:
    exact = np.unwrap(np.angle(data.response, deg=True), period=360)
    exact -= 360 if exact[0] > 135 else 0
    figures.plot_continuous(ax, data.abscissa, exact)
    for response, line in data.iter_responses():
        phase_error = np.unwrap(np.angle(response / data.response, deg=True), period=360)
        ax.plot(data.abscissa, exact + phase_error, **line)
    figures.limit_y_axis(ax, exact, 180)
    _configure_frequency_axis(ax, data, "Bode phase", "degrees")


def _plot_error(ax: Axes, data: _PlotData) -> None:
    """Plot |Hd − H| in dB for each result, together with |H|."""
    figures.plot_continuous(ax, data.abscissa, _to_decibels(data.response))
    for response, line in data.iter_responses():
        ax.plot(data.abscissa, _to_decibels(response - data.response), **line)
    _configure_frequency_axis(ax, data, "Error |H − Hd|, with |H| in black", "dB")


def _plot_regions(ax: Axes, data: _PlotData) -> None:
    """Plot each method's stability region, and pT for each continuous pole p."""
    poles = data.roots.poles * data.T
    entries = [
        (MethodChoice(row.method, row.options), style) for row, _, style in data.iter_results()
    ]
    extent = 1.1 * np.abs(poles[np.abs(poles) < 20]).max(initial=0.0)
    complex_plane.draw_stability_regions(ax, entries, data.T, extent)
    complex_plane.draw_roots(
        ax, data.roots._replace(zeros=np.empty(0), poles=poles), CONTINUOUS_COLOR
    )
    ax.set_title("Stability regions (shaded), poles (×)")


_PANELS: dict[str, Callable[[Axes, _PlotData], None]] = {
    "s_plane": _plot_s_plane,
    "z_plane": _plot_z_plane,
    "impulse": partial(_plot_time_response, impulse=True),
    "step": partial(_plot_time_response, impulse=False),
    "magnitude": _plot_magnitude,
    "phase": _plot_phase,
    "error": _plot_error,
    "region": _plot_regions,
    "z_zoom": _plot_z_zoom,
}
_DEFAULT_PANELS = [name for name in _PANELS if name != "z_zoom"]
_PANEL_GROUPS = {
    "pzmap": ["s_plane", "z_plane"],
    "bode": ["magnitude", "phase"],
    "loop": [*LOOP_PANELS],
}
PLOT_KINDS = (*_PANELS, *LOOP_PANELS, *_PANEL_GROUPS)


def resolve_panel_names(kind: str | Sequence[str] | None, *, of_loop: bool = False) -> list[str]:
    """Return the panel names for the argument `kind` of `Comparison.plot`, with groups expanded.

    None selects the four closed-loop panels if `of_loop` is true, and otherwise `_DEFAULT_PANELS`.
    Raise ValueError for an unknown name or an empty list.
    """
    default = ["loop"] if of_loop else _DEFAULT_PANELS
    kinds = default if kind is None else [kind] if isinstance(kind, str) else [*kind]
    if not kinds or any(name not in PLOT_KINDS for name in kinds):
        raise ValueError(f"kind must be one or more of {', '.join(PLOT_KINDS)}, not {kind!r:.60}")
    return [panel for name in kinds for panel in _PANEL_GROUPS.get(name, [name])]


def draw_comparison(
    reference: Reference,
    rows: Sequence[Row],
    kind: str | Sequence[str] | None,
    channel: tuple[int, int],
    ax: Any = None,
    *,
    figure: Figure | None = None,
    stacked: bool = False,
) -> Figure:
    """Draw the panels in `kind` for these rows, add a title and a legend, and return the figure.

    `kind`, `channel` and `ax` are the arguments of `Comparison.plot`, and are validated here.
    Without `ax`, the panels are made in the empty `figure`, or else in a new pyplot figure. They
    are in one column if `stacked` is true.
    """
    names = resolve_panel_names(kind, of_loop=reference.loop is not None)
    for name in names:
        if name in LOOP_PANELS and reference.loop is None:
            raise ValueError(f"the plot {name!r} shows the closed loop; give compare a plant")
        loop = reference.loop if name in LOOP_PANELS else None
        shape = get_panel_shape(names, loop) if loop else reference.shape
        validate_channel(channel, shape)
    data = _PlotData(reference, rows, (int(channel[0]), int(channel[1])))
    with capture_warnings(), np.errstate(all="ignore"):
        if ax is None:
            zoom_after = None
            if "z_plane" in names and "z_zoom" not in names and data.needs_zoom:
                zoom_after = names.index("z_plane")
                if stacked:
                    names.insert(zoom_after + 1, "z_zoom")
                    zoom_after = None
            axes = figures.add_panels(figure or plt.figure(), len(names), zoom_after, stacked)
            names = names if zoom_after is None else [*names, "z_zoom"]
        else:
            axes = list(np.ravel(ax))
        for name, panel in iter_styled_axes(names, axes):
            if name in LOOP_PANELS:
                LOOP_PANELS[name](panel, data.loops)
            else:
                _PANELS[name](panel, data)
    shows_loop = not LOOP_PANELS.keys().isdisjoint(names)
    entries = [CONTINUOUS_LEGEND_ENTRY]
    for row, _, style in data.iter_results():
        note = " (unstable loop)" if shows_loop and not row.loop_stable else ""
        entries.append((row.label + note, style.line))
    title = _build_title_parts(data, shows_loop)
    return figures.add_title_and_legend(axes, title, entries, resize=ax is None)


def _build_title_parts(data: _PlotData, shows_loop: bool) -> list[str]:
    """Return the parts of the figure's title: what is plotted, the period, and the loop."""
    reference = data.reference
    subject = "controller" if reference.loop else "system"
    subject = "Analog and digital loop" if shows_loop else f"Continuous and discrete {subject}"
    parts = [f"{reference.name:.40}: {subject.lower()}" if reference.name else subject]
    if reference.shape != (1, 1):
        parts.append("output {} from input {}".format(*data.channel))
    parts.append(
        f"T = {data.T:.4g} s" + (f" ({1 / data.T:.6g} Hz)" if reference.unit == HERTZ else "")
    )
    if shows_loop and reference.loop:
        parts += describe_loop(reference.loop)
    return parts
