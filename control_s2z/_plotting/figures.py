"""Line styles, axis limits, and the layout of a figure's panels, title and legend.

Each method is plotted with a colour, a dash pattern and a marker. Every built-in method has its own
colour, which does not depend on its rank or on the other methods in the figure.
"""

import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from control_s2z._api.catalog import MethodChoice, find_method_definition
from control_s2z._methods import registry
from control_s2z._utils.output import escape_control_characters
from control_s2z._utils.validation import Array

CONTINUOUS_COLOR = "black"
"""The colour of everything that belongs to the continuous system."""
_PALETTE = (
    *("#3f90da", "#ffa90e", "#832db6", "#bd1f01", "#a96b59"),
    *("#b9ac70", "#e76300", "#717581", "#92dadd", "#94a4a2"),
)
"""The colour-blind-safe colours of matplotlib's style "petroff10"."""
_BRIGHTNESS_FACTORS = 1.0, 0.62, 0.74, 0.52, 0.68, 0.57, 0.71, 0.48, 0.65, 0.77
_COLORS = [
    to_hex((factor * red, factor * green, factor * blue))
    for factor in _BRIGHTNESS_FACTORS
    for red, green, blue in map(to_rgb, _PALETTE)
]
"""`_PALETTE`, followed by darker copies of it for the less common methods."""
_COMMON_METHODS = (
    *("tustin", "zoh", "matched", "closed_loop", "foh", "euler", "auto", "backward_diff"),
    *("impulse", "al_alaoui", "t_ewd", "adams_moulton", "wls", "gbt", "alpha_matched"),
    *("matched_nyquist", "magnitude_fit", "least_squares", "alpha_warped", "g_ewd"),
)
"""The methods that have the first entries of `_COLORS`."""
_DASHES = "-", (0, (5, 2)), (0, (2, 1.5)), (0, (6, 2, 1, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5))
_MARKERS = "osD^v"

_COLUMN_COUNTS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}
"""The number of columns for each number of cells. Any other grid has four columns."""
_MAX_LABEL_LENGTH = 60
_CHARACTER_WIDTH = 0.085
"""The approximate width of a character of the legend, in inches."""
_LINE_HEIGHT = 0.22
"""The height of a line of the legend, in inches."""


class MethodStyle(NamedTuple):
    """How one method is drawn."""

    color: str
    dashes: Any
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        """The keywords for `Axes.plot`. A solid line has a lower z-order, so it hides no other."""
        zorder = 1.95 if self.dashes == "-" else 2
        return {"color": self.color, "linestyle": self.dashes, "linewidth": 1.5, "zorder": zorder}


def assign_method_styles(choices: Sequence[MethodChoice]) -> list[MethodStyle]:
    """Return a different style for each method of one figure, independent of their order.

    If a method appears with several sets of options, the first in alphabetical order has the
    method's colour, and the others get the least used hues of the figure. Any five
    methods differ in their dash patterns too, so that coincident curves are all visible.
    """
    indices = [_get_color_index(choice.method) for choice in choices]
    order = sorted(
        range(len(choices)), key=lambda i: (indices[i], bool(choices[i].options), choices[i].label)
    )
    unassigned, used, styles = set(indices), [*set(indices)], {}
    free_patterns: list[int] = []
    for i in order:
        color_index = indices[i] if indices[i] in unassigned else _find_free_color_index(used)
        unassigned.discard(color_index)
        used.append(color_index)
        free_patterns = free_patterns or [*range(len(_DASHES))]
        # Adding the shade to the hue gives two shades of one hue different preferred patterns.
        shade, hue = divmod(color_index, len(_PALETTE))
        pattern = min(free_patterns, key=lambda k: (k - hue - shade) % len(_DASHES))
        free_patterns.remove(pattern)
        styles[i] = MethodStyle(_COLORS[color_index], _DASHES[pattern], _MARKERS[pattern])
    return [styles[i] for i in range(len(choices))]


@cache
def _list_built_in_methods() -> list[str]:
    others = [name for name in registry.METHODS_BY_NAME if name in registry.BUILT_IN_NAMES]
    return [*dict.fromkeys([*_COMMON_METHODS, *others])]


def _get_color_index(method: str) -> int:
    """Return the index of the method's colour in `_COLORS`."""
    names = _list_built_in_methods()
    # A stored comparison may contain a user's method that is no longer registered.
    with suppress(ValueError):
        method = find_method_definition(method).name
    if method in names:
        return names.index(method)
    # A hash of the name selects one of the colours that no built-in method has.
    return len(names) + zlib.crc32(method.encode()) % (len(_COLORS) - len(names))


def _find_free_color_index(used: Sequence[int]) -> int:
    """Return the least used index of `_COLORS`, preferring the least used hue in a tie."""
    hues = [index % len(_PALETTE) for index in used]
    return min(range(len(_COLORS)), key=lambda k: (used.count(k), hues.count(k % len(_PALETTE))))


def plot_continuous(ax: Axes, x: Array, y: Array, width: float = 2.6) -> None:
    """Plot the continuous system's curve as a black line, behind the discrete curves."""
    ax.plot(x, y, color=CONTINUOUS_COLOR, linewidth=width, label="continuous", zorder=1.9)


def plot_until_divergence(
    ax: Axes, x: Array, y: Array, limit: float, style: dict[str, Any]
) -> None:
    """Plot a curve up to its first point with |y| > `limit`, with the keywords in `style`.

    The growing oscillations of an unstable response would otherwise cover the other curves.
    """
    in_range = np.abs(y) <= limit
    end = len(y) if in_range.all() else in_range.argmin() + 1
    ax.plot(x[:end], np.clip(y[:end], -1e100, 1e100), **style)


def limit_y_axis(ax: Axes, curve: Array, margin: float) -> None:
    """Limit the y-axis to the plotted data that lie within `margin` of the range of `curve`.

    Without this limit, a diverging result would set the scale, and `curve` would look flat. A
    padding of 5% is added on each side.
    """
    finite = curve[np.isfinite(curve)]
    if len(finite):
        low = max(ax.dataLim.y0, finite.min() - margin)
        high = min(ax.dataLim.y1, finite.max() + margin)
        padding = 0.05 * (high - low) or margin
        ax.set_ylim(low - padding, high + padding)


def add_panels(figure: Figure, count: int, zoom_after: int | None, stacked: bool) -> list[Axes]:
    """Resize an empty figure for a grid of `count` panels, create their axes and return them.

    The grid has one column if `stacked` is true. Otherwise `zoom_after` may be the index of a
    square panel that shares two cells with a magnified view of it, whose axes are returned last.
    """
    cell_count = count + (zoom_after is not None)
    column_count = 1 if stacked else _COLUMN_COUNTS.get(cell_count, 4)
    order = [*range(count)]
    if zoom_after is not None and zoom_after % column_count == column_count - 1:
        # The two cells must be in the same row.
        order.insert(zoom_after - 1, order.pop(zoom_after))
    row_count = math.ceil(cell_count / column_count)
    width = 4.4 if stacked else max(3.9 * column_count, 4.5 * min(column_count, 2), 6.5)
    figure.set_size_inches(width, (2.9 if stacked else 3.2) * row_count + 0.4)
    figure.set_layout_engine("constrained")
    grid, specs, cell = figure.add_gridspec(row_count, column_count), {}, 0
    for panel in order:
        span = 2 if panel == zoom_after else 1
        specs[panel], cell = grid[cell : cell + span], cell + span
    axes = [figure.add_subplot(specs[panel]) for panel in range(count)]
    return axes if zoom_after is None else [*axes, _add_zoom_axes(axes[zoom_after])]


def _add_zoom_axes(ax: Axes) -> Axes:
    """Move a square panel to the left of its space, and return new axes of its size on the right.

    The new axes are a child of `ax`, so `figure.axes` keeps one entry for each requested panel.
    """

    def locate_axes(*_: object) -> Bbox:
        square, space = ax.get_position(), ax.get_position(original=True)
        return square.translated(0.95 * (space.x1 - square.x1), 0)

    ax.set_anchor("W")
    zoom_ax = ax.inset_axes((0, 0, 1, 1))
    zoom_ax.set(axes_locator=locate_axes, in_layout=False)
    return zoom_ax


def add_title_and_legend(
    axes: Sequence[Axes],
    title: Sequence[str],
    entries: Sequence[tuple[str, dict[str, Any]]],
    *,
    resize: bool,
) -> Figure:
    """Add one title and one legend for all panels, and return their figure.

    `title` contains phrases, and `entries` the label and the line style of each curve. If the
    figure has other axes or its own title, the title goes into the legend. The legend is below the
    panels if the figure has no other axes and uses constrained layout, or else in the first panel.
    If `resize` is true, the figure is made taller by the height of the legend.
    """
    figure: Figure = axes[0].figure.figure
    has_only_panels = set(figure.axes) <= set(axes)
    max_length = int((figure.get_figwidth() - 0.7) / _CHARACTER_WIDTH)
    handles = [Line2D([], [], **style) for _, style in entries]
    labels = [
        _truncate_label(escape_control_characters(label), min(max_length, _MAX_LABEL_LENGTH))
        for label, _ in entries
    ]
    blanks = [" "] * len(labels)
    if has_only_panels and figure.get_constrained_layout():
        widths = [0.8 + _CHARACTER_WIDTH * len(label) for label in labels]
        columns = len(labels)
        if sum(widths) > figure.get_figwidth():
            columns = max(int(figure.get_figwidth() / max(widths)), 1)
        if resize:
            height = _LINE_HEIGHT * math.ceil(len(labels) / columns)
            figure.set_figheight(figure.get_figheight() + height)
        legend = figure.legend(
            handles,
            blanks,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            handlelength=3,
        )
    else:
        legend = axes[0].legend(handles, blanks, fontsize="small", handlelength=3)
    # Set the labels after creating the legend, because matplotlib omits a label that starts with _,
    # and interprets text between $ signs as mathematics.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    phrases = [escape_control_characters(phrase) for phrase in title]
    if has_only_panels and not figure.get_suptitle():
        length = int(figure.get_figwidth() / (1.1 * _CHARACTER_WIDTH))
        figure.suptitle(_wrap_phrases(phrases, length), parse_math=False)
    else:
        legend.set_title(_wrap_phrases(phrases[1:], 30), prop=FontProperties(size="small"))
    return figure


def _truncate_label(label: str, length: int) -> str:
    return label if len(label) <= length else label[: length - 1] + "…"


def _wrap_phrases(phrases: Sequence[str], length: int) -> str:
    """Join the phrases with commas, starting a new line where one would exceed this length."""
    lines = [phrases[0]]
    for phrase in phrases[1:]:
        if len(lines[-1]) + len(phrase) + 2 <= length:
            lines[-1] += f", {phrase}"
        else:
            lines.append(phrase)
    return ",\n".join(lines)
