"""Formatting a comparison as text, HTML, CSV and data for JSON.

Names and labels that come from the user are escaped, so that they cannot act as terminal control
codes, HTML markup or spreadsheet formulas.
"""

import csv
import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from control_s2z._compare.reference import LoopMetrics, Reference, describe_loop
from control_s2z._compare.rows import Row
from control_s2z._feedback.tolerance import MAX_PLANT_TOLERANCE
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    PrecisionWarning,
    Reason,
    StabilityWarning,
    get_message,
)
from control_s2z._utils.output import MATHJAX_IGNORE_CLASSES, escape_control_characters, escape_html

if TYPE_CHECKING:
    from control_s2z._compare.loop_analysis import LoopAnalysis

_FIELDS = (
    *("method", "label", "error", "magnitude_error", "phase_error", "step_error", "J", "dc_error"),
    *("stability", "adds_instability", "far_off", "order", "polynomial_holds", "reason"),
)
LOOP_FIELDS = "loop_error", "loop_stable", *LoopMetrics._fields
_LEFT_ALIGNED = {"method", "order", "stability", "notes"}
_TOP_ROW_COUNT = 5
"""The number of rows, from the top, whose step errors decide whether that column is shown."""
_NEGLIGIBLE_ERROR = 1e-12
"""A relative error below this is rounding error, and is printed as 0."""
_MEASURE_NAMES = {
    "error": "max |H - Hd|",
    "magnitude": "the largest error in dB",
    "phase": "the largest phase error",
    "step": "the largest error of the step response; the other errors are",
}
_NOTES = {
    "+": "a higher order than the system's: more states, and more work for each sample",
    "!": "has poles on or outside the unit circle that the system does not account for",
    "x": "far from the system, so ranked after results with no defect; the next letters say why",
    "e": "an error of over 50% at a frequency where Tustin is within 1%",
    "n": "loses a notch or a resonance",
    "g": "excess high-frequency gain",
    "r": "an added ringing mode",
    "p": "float64 polynomials cannot represent this result; use state space or sections",
    "w": "the conversion gave another warning",
}
_CAUSES = {
    "e": Reason.LARGE_ERROR,
    "n": Reason.LOST_EXTREMUM,
    "g": Reason.EXCESS_GAIN,
    "r": Reason.RINGING,
}
"""The flags that follow "x", each with the reason of its warning."""


def align_columns(lines: Sequence[Sequence[str]], left_aligned: Sequence[bool]) -> list[str]:
    """Return the lines of a text table, with the cells padded to form columns.

    `left_aligned` has one boolean for each column. If a line has fewer cells than
    there are columns, its last cell spans the remaining columns and does not affect their widths.
    """
    cells = [[escape_control_characters(cell) for cell in line] for line in lines]
    fixed = [line if len(line) == len(left_aligned) else line[:-1] for line in cells]
    widths = [
        max(len(line[i]) for line in fixed if i < len(line)) for i in range(len(left_aligned))
    ]
    return [
        "  ".join(
            cell.ljust(width) if is_left else cell.rjust(width)
            for cell, width, is_left in zip(line, widths, left_aligned, strict=False)
        ).rstrip()
        for line in cells
    ]


def _format_flags(row: Row) -> str:
    """Return the characters for the row's "notes" column. `_NOTES` explains each of them."""
    flags = {"!": row.adds_instability, "x": row.far_off, "p": row.polynomial_holds is False}
    categories = {"!": StabilityWarning, "p": PrecisionWarning}
    explained = tuple(category for flag, category in categories.items() if flags[flag])
    for warning in row.warnings:
        causes = []
        if row.far_off and isinstance(warning, ApproximationWarning):
            causes = [
                flag for flag, cause in _CAUSES.items() if cause in get_message(warning).reason
            ]
        if not isinstance(warning, explained):
            flags |= dict.fromkeys(causes or ["w"], True)
    return "".join(flag for flag in _NOTES if flags.get(flag))


def _format_number(value: float | None, digits: int = 1) -> str:
    """Format a value with three significant digits if 0.01 ≤ value < 1000.

    Other nonzero values are in exponent notation with `digits` decimals. None gives "-".
    """
    if value is None:
        return "-"
    if 0.01 <= value < 1000:
        return f"{value:#.3g}".rstrip(".")
    return f"{value:.{digits}e}" if value else "0"


def _format_relative_error(value: float | None) -> str:
    """Format a relative error, but print 0 if it is only rounding error, such as 2e-16."""
    return _format_number(0.0 if value is not None and value < _NEGLIGIBLE_ERROR else value)


def _format_order(row: Row) -> str:
    """Format the result's order, followed by the number of added states if there are any."""
    added = row._added_order
    return f"{row.order} (+{added})" if added > 0 else str(row.order)


def _should_show_step_errors(visible: Sequence[Row], reference: Reference) -> bool:
    """Return whether the step errors are the ranked measure, or distinguish the best rows.

    They distinguish them if the first `_TOP_ROW_COUNT` differ by more than 10%, or if there is only
    one. They are often equal, because every result with an accurate frequency response leads the
    continuous step response by half a sample.
    """
    errors = [row.step_error for row in visible[:_TOP_ROW_COUNT] if row.step_error is not None]
    are_distinct = len(errors) == 1 or max(errors, default=0) > 1.1 * min(errors, default=0)
    return reference.by == "step" or are_distinct


def _format_loop_error(row: Row | LoopAnalysis) -> str:
    if not row.loop_stable:
        return "unstable"
    return "offset" if row.loop_error == math.inf else _format_number(row.loop_error, 2)


def _format_one_decimal(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}"


def _format_tolerance(value: float | None) -> str:
    if value is None:
        return "-"
    is_capped = value >= MAX_PLANT_TOLERANCE
    return f">={100 * MAX_PLANT_TOLERANCE:g}" if is_capped else _format_one_decimal(100 * value)


_LOOP_COLUMNS: dict[str, Callable[[Row | LoopMetrics | LoopAnalysis], str]] = {
    "GM dB": lambda loop: _format_one_decimal(
        loop.gain_margin and 20 * math.log10(loop.gain_margin)
    ),
    "PM deg": lambda loop: _format_one_decimal(loop.phase_margin),
    "peak S": lambda loop: _format_number(loop.sensitivity_peak),
    "overshoot %": lambda loop: _format_one_decimal(loop.overshoot),
    "plant tol %": lambda loop: _format_tolerance(loop.plant_tolerance),
}


def _select_columns(
    visible: Sequence[Row], reference: Reference
) -> dict[str, Callable[[Row], str]]:
    """Return the columns after the rank and the method, as {heading: function of a row}."""
    columns: dict[str, Callable[[Row], str]] = {
        "error": lambda row: _format_number(row.error, 2),
        "error/peak": lambda row: _format_number(row._weighted_error),
        "mag dB": lambda row: _format_number(row.magnitude_error),
        "phase deg": lambda row: _format_number(row.phase_error),
        "step": lambda row: _format_number(row.step_error),
        "DC": lambda row: _format_relative_error(row.dc_error),
        "order": _format_order,
        "stability": lambda row: str(row.stability),
        "notes": _format_flags,
    }
    if reference.loop:
        shared = {heading: columns[heading] for heading in ("order", "notes")}
        columns = {"loop error": _format_loop_error, **_LOOP_COLUMNS, **shared}
    elif not _should_show_step_errors(visible, reference):
        del columns["step"]
    if not any(map(_format_flags, visible)):
        del columns["notes"]
    return columns


def _build_table_cells(
    rows: Sequence[Row], visible: Sequence[Row], reference: Reference
) -> list[list[str]]:
    """Return the table as lists of cells: the headings, any analog loop, and the `visible` rows."""
    columns = _select_columns(visible, reference)
    head = [["#", "method", *columns]]
    if reference.analog:
        cells = {heading: cell(reference.analog) for heading, cell in _LOOP_COLUMNS.items()}
        cells["order"] = str(reference.realized_order)
        head.append(["", "analog loop", *(cells.get(heading, "") for heading in columns)])
    return head + [
        [str(rank), row.label, *(cell(row) for cell in columns.values())]
        if row.reason is None
        else ["-", row.label, f"does not apply: {row.reason}"]
        for rank, row in enumerate(rows, 1)
        if row in visible
    ]


def _format_caption(visible: Sequence[Row], reference: Reference) -> list[str]:
    """Return the two lines above the table, which describe the system and the ranked measure."""
    prefix = f"{reference.name}: " if reference.name else ""
    stability = reference.mode_counts.stability if reference.model.proper else "improper"
    stability = "marginally stable" if stability == "marginal" else stability
    if loop := reference.loop:
        weight = "" if loop.load_weight == 0.5 else f" (load weight {loop.load_weight:g})"
        order = reference.realized_order
        system = f"{prefix}{stability} controller of order {order}, T = {reference.T:g} s"
        return [
            ", ".join([system, *describe_loop(loop)]),
            "Ranked by the loop's distance from the analog one, under reference and load steps"
            + weight,
        ]
    unit = reference.unit
    low, high = (
        float(f"{edge / unit.size:.4g}") for edge in (reference.omega[0], reference.band[1])
    )
    measure = (
        f"Ranked by {_MEASURE_NAMES[reference.by]} from {low:g} to {high:g} {unit.name}, "
        f"where |H| peaks at {reference.peak:.3g}"
    )
    if reference.shape != (1, 1):
        measure += "; channels equilibrated"
    if _should_show_step_errors(visible, reference):
        measure += f"; step over {reference.samples} samples"
    return [
        f"{prefix}{stability} system of order {reference.realized_order}, T = {reference.T:g} s",
        measure,
    ]


def _format_footnotes(visible: Sequence[Row], reference: Reference, total: int) -> list[str]:
    """Return the lines below the table: the number of omitted rows, and the legend of the flags."""
    used = "".join(_format_flags(row) + ("+" if row._added_order > 0 else "") for row in visible)
    notes = [f"... and {total - len(visible)} more"] if total > len(visible) else []
    if reference.loop:
        notes.append(
            "plant tol: how far all poles and zeros of the plant may move before instability"
        )
    if any(row.loop_stable and row.loop_error == math.inf for row in visible):
        notes.append("offset: the loop is stable, but ends at another value than the analog loop")
    return notes + [f"{flag}  {text}" for flag, text in _NOTES.items() if flag in used]


def format_table_text(rows: Sequence[Row], reference: Reference, visible: Sequence[Row]) -> str:
    """Return the table of the `visible` rows, each with its rank among all `rows`."""
    lines = _build_table_cells(rows, visible, reference)
    table = align_columns(lines, [heading in _LEFT_ALIGNED for heading in lines[0]])
    caption = map(escape_control_characters, _format_caption(visible, reference))
    return "\n".join([*caption, "", *table, *_format_footnotes(visible, reference, len(rows))])


def format_loop_text(loop: LoopAnalysis) -> str:
    """Return the figures of one digital loop as a table, below those of any analog loop."""
    lines = [["", *_LOOP_COLUMNS]]
    for label, metrics in (("analog loop", loop.analog), ("digital loop", loop)):
        if metrics:
            lines.append([label, *(cell(metrics) for cell in _LOOP_COLUMNS.values())])
    if loop.analog:
        for line, cell in zip(lines, ("loop error", "", _format_loop_error(loop)), strict=True):
            line.insert(1, cell)
    stability = "stable" if loop.loop_stable else "unstable"
    caption = [f"{stability} loop, T = {loop.dt:g} s", *describe_loop(loop._loop.sampled)]
    table = align_columns(lines, [not heading for heading in lines[0]])
    notes = [loop.reason] if loop.reason else []
    if loop.analog_stable is False:
        notes.append("the analog loop is unstable, so there is no loop error")
    return "\n".join([", ".join(caption), "", *table, *notes])


def format_table_html(rows: Sequence[Row], reference: Reference) -> str:
    """Return the table of all rows as HTML. A row's warnings appear as its tooltip."""
    headings, *lines = _build_table_cells(rows, rows, reference)

    def format_row(cells: list[str], tag: str, tooltip: str = "") -> str:
        parts = []
        for heading, cell in zip(headings, cells, strict=False):
            spans_columns = len(cells) < len(headings) and heading == headings[2]
            alignment = "left" if spans_columns or heading in _LEFT_ALIGNED else "right"
            span = f' colspan="{len(headings) - 2}"' if spans_columns else ""
            # On a narrow screen, the explorer shows the heading above each cell.
            span = span or f' data-heading="{escape_html(heading)}"'
            parts.append(f'<{tag} style="text-align:{alignment}"{span}>{escape_html(cell)}</{tag}>')
        title = f' title="{escape_html(tooltip)}"' if tooltip else ""
        return f"<tr{title}>{''.join(parts)}</tr>"

    tooltips = [" ".join(map(str, row.warnings)) for row in rows]
    if reference.analog:
        tooltips.insert(0, "")
    body = [
        format_row(cells, "td", tooltip) for cells, tooltip in zip(lines, tooltips, strict=True)
    ]
    caption = "<br>".join(map(escape_html, _format_caption(rows, reference)))
    footnotes = "<br>".join(map(escape_html, _format_footnotes(rows, reference, len(rows))))
    return (
        f'<div class="s2z-comparison {MATHJAX_IGNORE_CLASSES}"><p>{caption}</p><table>'
        f"<thead>{format_row(headings, 'th')}</thead><tbody>{''.join(body)}</tbody></table>"
        f"<p>{footnotes}</p></div>"
    )


def build_records(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Return one dict for each row, with its rank, its measures and its warnings as text.

    The rank is None if the method gave no result. The closed-loop fields are included only if some
    row has a loop.
    """
    has_loop = any(row.loop_stable is not None for row in rows)
    return [
        {
            "rank": rank if row.reason is None else None,
            **{name: getattr(row, name) for name in _FIELDS},
            "warnings": [str(warning) for warning in row.warnings],
            **{name: getattr(row, name) for name in LOOP_FIELDS if has_loop},
        }
        for rank, row in enumerate(rows, 1)
    ]


def format_table_csv(rows: Sequence[Row]) -> str:
    """Return `build_records(rows)` as CSV, with the field names in the first line."""
    entries = build_records(rows)
    return format_csv([[*entries[0]], *([*entry.values()] for entry in entries)])


def format_csv(lines: Sequence[Sequence[Any]]) -> str:
    """Return lines of cells as CSV. A list of strings becomes one cell, joined by " | ".

    Text that a spreadsheet would evaluate as a formula is prefixed with an apostrophe.
    """

    def escape_cell(cell: Any) -> Any:
        if not isinstance(cell, str | list):
            return cell
        text = escape_control_characters(cell if isinstance(cell, str) else " | ".join(cell))
        # A spreadsheet evaluates text that starts with one of these characters as a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(escape_cell, line) for line in lines)
    return stream.getvalue()


def extract_coefficients(system: Any) -> dict[str, Any] | None:
    """Return the data of a python-control or scipy system by name, or None for None.

    The keys depend on the system's form: A, B, C and D; num and den; or zeros, poles and gain.
    """
    if system is None:
        return None
    for names in ("ABCD", ("num", "den"), ("zeros", "poles", "gain")):
        if all(hasattr(system, name) for name in names):
            break
    parts = {name: getattr(system, name) for name in names}
    if "num" in parts and hasattr(system, "issiso") and system.issiso():
        return {name: part[0][0] for name, part in parts.items()}
    return parts


def to_json_value(value: Any) -> Any:
    """Convert a value recursively to the types that standard JSON can represent.

    An array becomes a list, a complex number becomes [re, im], and a system becomes its
    `extract_coefficients`. Infinity and NaN become None. Any other value becomes a string.
    """
    if isinstance(value, np.ndarray | np.generic):
        return to_json_value(value.tolist())
    if isinstance(value, Mapping):
        return {name: to_json_value(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if hasattr(value, "dt"):
        return to_json_value(extract_coefficients(value))
    if isinstance(value, complex):
        return to_json_value([value.real, value.imag])
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
