"""The explorer's tab that exports one result as a C header."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, Session, reactive, render, ui

from control_s2z._codegen.header import format_comment, validate_identifier
from control_s2z._compare.ranking import Comparison, build_recommendation
from control_s2z._compare.rows import Row
from control_s2z._frontend.file_formats import (
    CMSIS_DTYPES,
    STANDALONE_FORMATS,
    export_in_format,
    parse_limits,
)
from control_s2z._frontend.results import Result
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    StabilityWarning,
    capture_warnings,
)
from control_s2z._webapp.form import format_for_page

_DEFAULT_METHOD_CHOICE = {"": "default"}
_FORMAT_LABELS = {header_format: header_format for header_format in STANDALONE_FORMATS} | {
    header_format: f"CMSIS-DSP {dtype}" for header_format, dtype in CMSIS_DTYPES.items()
}


class Header(NamedTuple):
    """The text of a header, which starts with a comment that lists any `defects`."""

    text: str
    summary: str
    defects: list[str]


class FieldError(NamedTuple):
    """The id of the field that prevents the export, and the reason."""

    field: str
    message: str


def export_header(
    ranking: Comparison,
    results: Sequence[Result],
    method: str,
    header_format: str,
    name: str,
    limits_text: str,
) -> Header | FieldError:
    """Export the result of `method`, or if that is empty, the one that the page's heading names."""
    recommendation = build_recommendation(ranking)
    default = recommendation.row if recommendation else ranking.rows[0]
    rows = {row.method: row for row in ranking}
    by_method = {result.choice.method: result for result in results}
    if (result := by_method.get(method or default.method)) is None:
        return FieldError("c_method", "this method has no result for the system")
    field, limits = "c_name", None
    try:
        export = partial(
            export_in_format,
            result.discretization,
            validate_identifier(name.strip()),
            header_format,
        )
        field = "c_limits"
        limits = parse_limits(limits_text) if limits_text.strip() else None
        field = "c_format"
        with capture_warnings() as caught:
            code = export(limits)
    except ValueError as error:
        # The limits are at fault if the export succeeds without them.
        with capture_warnings(), suppress(ValueError):
            if limits and export(None):
                field = "c_limits"
        return FieldError(field, format_for_page(error))
    row = rows[result.choice.method]
    defects = [*_list_defects(row, result), *map(format_for_page, caught)]
    comment = format_comment([f"WARNING: {defect}" for defect in defects]) if defects else []
    summary = f"{row.label}, with a simulated rounding error of {code.error:.1e}"
    if ranking.recommended is None:
        summary += ". No method is recommended."
    elif row is ranking.recommended:
        summary += ". This is the recommended method."
    return Header("\n".join([*comment, code.header]), summary, defects)


def _list_defects(row: Row, result: Result) -> list[str]:
    """Return the defects of the conversion and of its loop, which no number format removes."""
    caught = [*row.warnings, *result.warnings]
    defects = [
        format_for_page(warning)
        for warning in caught
        if isinstance(warning, ApproximationWarning | StabilityWarning)
    ]
    if row.loop_stable is False:
        defects.insert(0, "the closed loop is unstable with this controller")
    elif row.loop_error == math.inf:
        defects.insert(0, "the closed loop does not have the steady state of the analog loop")
    elif row.adds_instability and not any(isinstance(w, StabilityWarning) for w in caught):
        defects.insert(0, "the method adds an undamped or growing mode")
    return [*dict.fromkeys(defects)]


def build_header_tab() -> Tag:
    """Return the fields of the tab, and the output for the header."""
    fields = (
        ui.input_select("c_method", "Method", _DEFAULT_METHOD_CHOICE),
        ui.input_select("c_format", "Format", _FORMAT_LABELS),
        ui.input_text("c_name", "Name in C", "controller"),
        ui.input_text("c_limits", "Limits of the output", placeholder="optional, such as -1 1"),
    )
    return tags.div(tags.div(*fields, class_="fields"), ui.output_ui("header_preview"))


def register_header_tab(
    input: Inputs,
    session: Session,
    get_results: Callable[[], tuple[Comparison, Sequence[Result]]],
) -> None:
    """Define the outputs of the tab. `get_results` returns the current ranking and its results."""

    @reactive.effect
    @reactive.event(input.methods)
    def _update_method_choices() -> None:
        available = _DEFAULT_METHOD_CHOICE | {name: name for name in input.methods() or ()}
        selected = input.c_method() if input.c_method() in available else ""
        ui.update_select("c_method", choices=available, selected=selected)

    @reactive.calc
    def export_selection() -> Header | FieldError:
        fields = input.c_method(), input.c_format(), input.c_name(), input.c_limits()
        return export_header(*get_results(), *fields)

    @render.ui
    async def header_preview() -> TagChild:
        header = export_selection()
        field = header.field if isinstance(header, FieldError) else None
        await session.send_custom_message("header-error", {"invalidField": field})
        if isinstance(header, FieldError):
            return tags.p(header.message, class_="error", role="alert")
        button = ui.download_button("download_header", "Download the header", class_="btn-sm me-2")
        alerts = [
            tags.div(tags.b("Warning: "), defect, class_="alert alert-danger py-1", role="alert")
            for defect in header.defects
        ]
        return TagList(*alerts, tags.p(button, header.summary), tags.pre(header.text))

    @render.download_button(filename=lambda: f"{input.c_name().strip()}.h")
    def download_header() -> Iterator[str]:
        header = export_selection()
        if isinstance(header, Header):
            yield header.text
