"""The results as HTML, and as text to copy or download in full precision.

Shiny's tags escape their text, so user input cannot become markup.
"""

import base64
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from htmltools import Tag, TagChild, TagList, tags
from shiny import ui

from control_s2z._api.catalog import MethodChoice
from control_s2z._api.discretization import (
    format_factored,
    format_float,
    format_html_fraction,
    format_polynomial,
    format_zpk_lines,
)
from control_s2z._compare.ranking import Comparison, build_recommendation
from control_s2z._compare.tables import format_csv, to_json_value
from control_s2z._frontend.file_formats import (
    to_system_tuple,
)
from control_s2z._frontend.results import (
    Result,
    SisoResult,
    format_num_den,
    format_number_list,
    format_root_blocks,
)
from control_s2z._interop import parse_continuous_system
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.zpk import factor_system
from control_s2z._parser.formulas import SystemTuple
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._webapp.form import RANKING_CRITERIA, Form, format_for_page

_SYSTEM_VARIABLES = {"plant": "P", "sensor": "H"}
"""The options whose values are systems, each with its variable in the Python code."""


def _format_system_literal(system: Any) -> str:
    """Return a system as Python code. Roots stay a tuple, as python-control would expand them."""
    if not isinstance(system, tuple):
        parts = to_json_value(system)
        return f"ct.{'ss' if 'A' in parts else 'tf'}({', '.join(map(repr, parts.values()))})"
    if len(system) == 2:
        return f"ct.tf({', '.join(map(format_number_list, system))})"
    return repr(system)


def format_python_call(system: Any, result: Result) -> str:
    """Return a Python program that computes this result as `Gd`."""
    lines = ["import control as ct", "import control_s2z as s2z", ""]
    lines.append(f"G = {_format_system_literal(system)}")
    method, options = result.choice
    choice = MethodChoice(method, {k: v for k, v in options.items() if k not in _SYSTEM_VARIABLES})
    arguments = ["G", format_float(result.dt), f'"{method}"', *choice.arguments]
    for option, variable in _SYSTEM_VARIABLES.items():
        if options.get(option) is not None:
            lines.append(f"{variable} = {_format_system_literal(options[option])}")
            arguments.append(f"{option}={variable}")
    comment = ""
    if isinstance(result, SisoResult) and not result.polynomial_holds:
        arguments.append('output="ss"')
        comment = "  # polynomials cannot represent this result"
    return "\n".join([*lines, f"Gd = s2z.c2d({', '.join(arguments)}){comment}"])


def format_continuous_system(system: SystemTuple, delay: float | None) -> str:
    """Return the coefficients or the roots, and any dead time, as Python assignments."""
    suffix = f"\ndelay = {format_float(delay)}  # dead time in seconds" if delay else ""
    if len(system) == 2:
        return format_num_den(system) + suffix
    return "zeros = {}\npoles = {}\ngain = {}".format(*system) + suffix


def format_discrete_system(result: SisoResult) -> str:
    """Return the coefficients, or second-order sections if coefficients would be inaccurate."""
    if result.polynomial_holds or result.sections is None:
        return format_num_den((result.num.tolist(), result.den.tolist()))
    rows = ",\n       ".join(map(format_number_list, result.sections))
    return f"sos = [{rows}]"


def format_results_json(results: Sequence[Result]) -> str:
    """Return a JSON list that contains, for each result, what `s2z c2d --json` prints."""
    return json.dumps([result.to_json_data() for result in results], indent=2) + "\n"


def format_results_csv(results: Sequence[Result]) -> str:
    """Return CSV with a line for each method and each lag, or each entry of its matrices."""
    lines: list[Sequence[Any]] = [("method", "dt", "lag", "num", "den", "polynomial_holds")]
    for result in results:
        if not isinstance(result, SisoResult):
            lines[0] = "method", "dt", "matrix", "row", "column", "value"
            lines += [
                (result.choice.label, result.dt, name, *index, float(value))
                for name, matrix in result.matrices.items()
                for index, value in np.ndenumerate(matrix)
            ]
            continue
        pairs = enumerate(zip(result.num.tolist(), result.den.tolist(), strict=True))
        lines += [
            (result.choice.label, result.dt, lag, *pair, result.polynomial_holds)
            for lag, pair in pairs
        ]
    return format_csv(lines)


def render_recommendation(ranking: Comparison) -> Tag:
    """Return the heading that names the recommended method, and the text that explains it."""
    best = build_recommendation(ranking)
    if best is None:
        return tags.h2("None of these methods gives a stable result")
    criterion = (
        "The methods are ranked by how closely the digital loop follows the analog loop."
        if ranking.analog
        else f"The methods are ranked by {RANKING_CRITERIA[ranking._reference.by]}. If the system "
        "is a controller, enter its plant. If it is a plant driven by a zero-order hold, zoh is "
        "exact."
    )
    heading = tags.h2("Best of these: ", tags.b(best.row.label))
    if ranking.recommended is None:
        text = best.defect or "No result is recommended: each has a defect or adds states."
        return tags.div(heading, tags.p(text, class_="error", role="alert"))
    return tags.div(heading, tags.p(" ".join([*best.notes, criterion])))


def render_ranking(ranking: Comparison) -> ui.HTML:
    """Return the table of a ranking, whose text is already escaped."""
    return ui.HTML(ranking._repr_html_())


def render_warnings(caught: Iterable[tuple[str, Warning]]) -> TagList:
    """Return each distinct warning once, with the names of the methods that issued it."""
    methods: dict[str, list[str]] = {}
    for method, warning in caught:
        methods.setdefault(format_for_page(warning), []).append(method)
    alerts = [
        tags.div(tags.b(f"{', '.join(names)}: "), text, class_="alert alert-warning py-1 mb-2")
        for text, names in methods.items()
    ]
    return TagList(alerts)


def render_image(description: str, svg: bytes) -> Tag:
    """Return an image that contains its SVG data, so that it needs no further request."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return tags.img(src=source, alt=description, class_="plot")


def _list_system_paths(form: Form) -> list[tuple[str, Any, float | None]]:
    """Return the title, system and dead time of the system, or of each path of pid2(...)."""
    if isinstance(form.system, tuple):
        return [("Continuous system", form.system, form.delay)]
    channels = map(cancel_pole_zero_pairs, factor_system(parse_continuous_system(form.system))[0])
    return [
        (f"Continuous system, from {label}", to_system_tuple(channel), 0)
        for label, channel in zip(form.system.input_labels, channels, strict=True)
    ]


def render_continuous_cards(form: Form) -> list[Tag]:
    """Return a card for the system, and for the plant and the sensor if there are any."""
    systems: list[tuple[str, Any, float | None]] = [
        *_list_system_paths(form),
        ("Plant", form.loop.get("plant"), form.loop.get("plant_delay")),
        ("Sensor", form.loop.get("sensor"), 0),
    ]
    return [_render_continuous_card(*entry) for entry in systems if entry[1]]


def _render_continuous_card(title: str, system: SystemTuple, delay: float | None) -> Tag:
    if delay:
        title += f", with a dead time of {delay:g} s"
    roots = factor_system(parse_continuous_system(system))[0][0]
    fraction = _render_fraction(system if len(system) == 2 else roots, "s")
    clipboard_texts = {"Copy all digits": format_continuous_system(system, delay)}
    return _render_card(
        title, _render_channel(fraction, roots), clipboard_texts, format_root_blocks(roots)
    )


def render_discrete_card(form: Form, result: Result) -> Tag:
    """Return the card of one method's result."""
    # The row's label omits the band and the loop, which `compare` added to the options.
    label = next(row.label for row in form.ranking or () if row.method == result.choice.method)
    call, blocks = format_python_call(form.system, result), result.format_blocks()
    body: TagChild
    if isinstance(result, SisoResult):
        polynomials = result.num.tolist(), result.den.tolist()
        fraction = _render_fraction(polynomials if result.polynomial_holds else result.roots, "z")
        body, digits = _render_channel(fraction, result.roots), format_discrete_system(result)
    else:
        digits = "\n".join(f"{name} = {x.tolist()}" for name, x in result.matrices.items())
        body = tags.pre(digits)
    clipboard_texts = {"Copy all digits": digits, "Copy Python": call}
    return _render_card(label, body, clipboard_texts, blocks | {"Python": call})


def _render_channel(fraction: TagChild, roots: ZerosPolesGain) -> TagList:
    return TagList(
        tags.div(fraction, class_="fraction"),
        tags.div(*map(tags.div, format_zpk_lines(roots)), class_="roots"),
    )


def _render_fraction(system: ZerosPolesGain | Sequence[Sequence[float]], variable: str) -> ui.HTML:
    if isinstance(system, ZerosPolesGain):
        numerator = format_factored(mp.to_float(system.gain).real, system.zeros, variable)
        denominator = format_factored(1, system.poles, variable)
    else:
        numerator, denominator = (format_polynomial(part, variable) for part in system)
    return ui.HTML(format_html_fraction(numerator, denominator))


def _render_card(
    title: str,
    summary: TagChild,
    clipboard_texts: Mapping[str, str],
    parts: Mapping[str, str],
) -> Tag:
    buttons = [
        tags.button(
            label, class_="copy btn btn-sm btn-outline-primary", type="button", data_text=text
        )
        for label, text in clipboard_texts.items()
    ]
    sections = [tags.section(tags.h3(heading), tags.pre(text)) for heading, text in parts.items()]
    body = TagList(
        summary,
        tags.details(tags.summary("All digits"), tags.div(*sections, class_="parts")),
    )
    return ui.card(ui.card_header(tags.b(title), *buttons), body, fill=False)
