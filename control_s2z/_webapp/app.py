"""The explorer's page layout, session logic and web server.

The page has the fields in a sidebar, then the ranking and a plot, and the details in tabs. Each
browser session updates its results when a field changes. The server listens only on the loopback
interface.
"""

import json
import os
import socket
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import files
from typing import NamedTuple

import uvicorn
from htmltools import Tag, TagChild, TagList, tags
from shiny import App, Inputs, Outputs, Session, reactive, render, ui
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from control_s2z._compare.ranking import Comparison
from control_s2z._frontend.file_formats import render_plot_svg
from control_s2z._frontend.inputs import format_delay_note
from control_s2z._frontend.results import Result
from control_s2z._methods.registry import Method
from control_s2z._webapp import views
from control_s2z._webapp.form import (
    DEFAULT_PRESET,
    PRESETS,
    RANKING_CRITERIA,
    Form,
    list_form_methods,
    list_option_fields,
    make_option_id,
    parse_form,
)
from control_s2z._webapp.header_tab import build_header_tab, register_header_tab
from control_s2z._webapp.upload import build_upload_panel, register_upload_panel

_FIELD_LABELS = {
    "tf": ("Transfer function, as a formula", "10(s+1)/(s^2 + 2s + 5)"),
    "num": ("or its numerator, highest power first", "1 2 0.75"),
    "den": ("and its denominator", "1 3 2 or (s+1)(s+2)"),
    "dt": ("Period (s) or rate", "10 ms or 48 kHz"),
    "band": ("Band (rad/s, or add Hz)", "0 to Nyquist/2"),
    "plant": ("Plant, if the system is a controller", "optional, such as exp(-4s)/(s+1)"),
    "sensor": ("Sensor or anti-alias filter", "optional, such as 1/(0.5s+1)"),
    "latency": ("Latency (computation delay of the controller)", "0 ms"),
    "latency_periods": ("Further latency, in periods", "0"),
}
"""The label and the placeholder of each field, by its id."""
_FORMULA_FIELDS = "tf", "plant", "sensor"
"""These fields are text areas, which keep the line breaks of a pasted fraction."""
_PLOTS = {
    "first": ("Bode diagram, and error against frequency", ["bode", "error"]),
    "more": ("Impulse and step responses", ["impulse", "step"]),
    "roots": ("Poles, zeros and stability regions", ["pzmap", "region"]),
}
"""For each image of the page, its description and its kinds of plot."""
_LOOP_PLOTS = _PLOTS | {
    "first": ("The closed loop's responses and sensitivity", ["reference", "load", "sensitivity"]),
    "more": ("The control signal, Bode diagram and error", ["control", "bode", "error"]),
}
_DOWNLOAD_FORMATTERS = {"csv": views.format_results_csv, "json": views.format_results_json}
_INVALID_FIELD_NOTICE = "Correct the field that is marked in red."
_OUTDATED_NOTICE = "The results below are outdated: they are for the last valid input."

_HOST = "127.0.0.1"
_DEFAULT_PORT = 8765
# Shiny needs inline scripts, and evaluates the page's own conditions for showing a panel.
_CONTENT_SECURITY_POLICY = (
    "default-src 'self' 'unsafe-inline' 'unsafe-eval' data:; frame-ancestors 'none'"
)


def build_page() -> Tag:
    """Return the whole page, filled with the first example."""
    tabs = ui.navset_underline(
        ui.nav_panel(
            "Transfer functions", ui.output_ui("download_buttons"), ui.output_ui("system_cards")
        ),
        ui.nav_panel("C header", build_header_tab()),
        ui.nav_panel("More plots", ui.output_ui("plot_more"), ui.output_ui("plot_roots")),
        ui.nav_panel("Ranking of all methods", ui.output_ui("full_ranking")),
    )
    style, script = (
        ui.HTML(files(__package__).joinpath(name).read_text("utf-8"))
        for name in ("page.css", "page.js")
    )
    head = ui.head_content(
        tags.link(rel="icon", href="data:,"), tags.style(style), tags.script(script)
    )
    notice = tags.div(id="notice", class_="alert alert-danger py-1", role="alert")
    body = tags.div(
        notice, ui.output_ui("ranking_summary"), ui.output_ui("plot_first"), tabs, id="results"
    )
    return ui.page_sidebar(_build_sidebar(), head, body, title="s-to-z explorer", lang="en")


def _build_sidebar() -> ui.Sidebar:
    _, texts, methods = PRESETS[DEFAULT_PRESET]

    def build_field(name: str) -> Tag:
        label, placeholder = _FIELD_LABELS[name]
        if name in _FORMULA_FIELDS:
            entry = ui.input_text_area(
                name, label, placeholder=placeholder, rows=1, autoresize=True
            )
        else:
            entry = ui.input_text(name, label, texts[name], placeholder=placeholder)
        return _add_error_output(name, entry)

    titles = {"": "Your own system"}
    titles |= {name: example.title for name, example in PRESETS.items()}
    families: dict[str, dict[str, str]] = {}
    for name, method in list_form_methods().items():
        families.setdefault(method.family.replace("_", " "), {})[name] = name
    method_selector = ui.input_selectize(
        "methods", "Methods to compare", families, selected=methods, multiple=True
    )
    return ui.sidebar(
        ui.input_select("example", "Example", titles, selected=DEFAULT_PRESET),
        build_upload_panel(),
        build_field("tf"),
        ui.panel_conditional("!input.tf.trim()", build_field("num"), build_field("den")),
        tags.div(build_field("dt"), build_field("band"), class_="pair"),
        build_field("plant"),
        ui.panel_conditional(
            "input.plant.trim()", *map(build_field, ("sensor", "latency", "latency_periods"))
        ),
        ui.panel_conditional(
            "!input.plant.trim()", ui.input_select("by", "Rank by the error of", RANKING_CRITERIA)
        ),
        _add_error_output("methods", method_selector),
        *(_build_option_panel(name, method) for name, method in list_form_methods().items()),
        width=380,
        open={"desktop": "open", "mobile": "always-above"},
    )


def _add_error_output(name: str, *fields: TagChild, style: str | None = None) -> Tag:
    """Return the fields, followed by the element for the error message of `name`."""
    message = tags.div(id=f"error_{name}", data_error_of=name, class_="error", role="alert")
    return tags.div(*fields, message, class_=style)


def _build_option_panel(name: str, method: Method) -> Tag:
    """Return the fields for a method's options, which are visible while it is selected."""

    def build_field(option: str) -> Tag:
        # An alias may fix an option, so the method's default need not be its own.
        default = method.options[option] if name == method.name else None
        placeholder = "required" if option in method.required else str(default or "default")
        field_id = make_option_id(name, option)
        entry = ui.input_text(field_id, option, placeholder=placeholder)
        return _add_error_output(field_id, entry, style="option")

    fields = [*map(build_field, list_option_fields(method))]
    heading = tags.summary(tags.b(name), ": options" if fields else None)
    has_required = bool(set(method.required) & set(list_option_fields(method)))
    details = tags.details(heading, tags.small(method.summary), fields, open=has_required)
    condition = f"input.methods && input.methods.includes({json.dumps(name)})"
    return ui.panel_conditional(condition, _add_error_output(name, details))


class _SessionState(NamedTuple):
    form: Form
    ranking: Comparison
    results: list[Result]


def serve_session(input: Inputs, output: Outputs, session: Session) -> None:
    """Define the outputs of the page. They show the results of the last valid input."""
    # Until this has a value, reading it leaves an output empty.
    state: reactive.Value[_SessionState] = reactive.value()

    @reactive.effect(priority=1)
    async def _parse_fields() -> None:
        errors, notice = {}, _INVALID_FIELD_NOTICE
        try:
            form = parse_form(lambda name: str(input[name]()), input.methods() or ())
            errors = form.errors
            if form.ranking is not None:
                state.set(_SessionState(form, form.ranking, form.collect_results()))
                notice = ""
        except Exception as error:  # An uncaught exception in an effect would close the session.
            notice = f"The computation failed ({type(error).__name__}: {error})."
        with reactive.isolate():
            if notice and state.is_set():
                notice += f" {_OUTDATED_NOTICE}"
        # All errors are sent in one message. An output for each field would slow down every change.
        await session.send_custom_message("errors", {"errors": errors, "notice": notice})

    @render.ui
    def ranking_summary() -> TagChild:
        form, ranking, results = state()
        caught = [(result.choice.method, w) for result in results for w in result.warnings]
        caught += [("band", warning) for warning in form.warnings]
        note = tags.p(format_delay_note(form.delay)) if form.delay else None
        heading, table = (
            views.render_recommendation(ranking),
            views.render_ranking(ranking),
        )
        return TagList(heading, note, table, views.render_warnings(caught))

    @render.ui
    def download_buttons() -> TagChild:
        buttons = [
            ui.download_button(
                f"download_{extension}",
                f"Coefficients as {extension.upper()}",
                class_="btn-sm me-2",
            )
            for extension in _DOWNLOAD_FORMATTERS
        ]
        return tags.p(*buttons) if state().results else None

    @render.ui
    def system_cards() -> TagChild:
        form, _, results = state()
        cards = [views.render_discrete_card(form, result) for result in results]
        return TagList(*views.render_continuous_cards(form), *cards)

    @render.ui
    def full_ranking() -> TagChild:
        return views.render_ranking(state().form.rank_all_methods())

    def add_plot(name: str) -> None:
        @output(id=f"plot_{name}")
        @render.ui
        def render_plot() -> TagChild:
            ranking = state().ranking
            description, kinds = (_LOOP_PLOTS if ranking.analog else _PLOTS)[name]
            svg = render_plot_svg(ranking, kinds, narrow=bool(input.narrow()))
            return views.render_image(description, svg)

    def add_download(extension: str) -> None:
        @output(id=f"download_{extension}")
        @render.download_button(filename=f"coefficients.{extension}")
        def generate_download() -> Iterator[str]:
            yield _DOWNLOAD_FORMATTERS[extension](state().results)

    for name in _PLOTS:
        add_plot(name)
    for extension in _DOWNLOAD_FORMATTERS:
        add_download(extension)
    register_header_tab(input, session, lambda: (state().ranking, state().results))
    register_upload_panel(input)
    _connect_examples(input)
    _sync_closed_loop_method(input)


def _sync_closed_loop_method(input: Inputs) -> None:
    """Select the method closed_loop when a plant is entered, and deselect it without one."""
    had_plant: bool | None = None

    @reactive.effect
    @reactive.event(input.plant)
    def _update_methods() -> None:
        nonlocal had_plant
        has_plant = bool(input.plant().strip())
        # The first value may come from the URL, which has its own list of methods.
        if had_plant is not None and has_plant != had_plant:
            others = [name for name in input.methods() or () if name != "closed_loop"]
            ui.update_selectize(
                "methods", selected=[*others, "closed_loop"] if has_plant else others
            )
        had_plant = has_plant


def _connect_examples(input: Inputs) -> None:
    """Fill the fields when an example is selected, and deselect it when its system is edited."""

    @reactive.effect
    @reactive.event(input.example, ignore_init=True)
    def _fill_fields() -> None:
        if example := PRESETS.get(input.example()):
            for name, text in example.texts.items():
                ui.update_text(name, value=text)
            ui.update_selectize("methods", selected=example.methods)

    @reactive.effect
    @reactive.event(input.tf, input.num, input.den, input.plant, input.sensor, ignore_init=True)
    def _deselect_example() -> None:
        example, fields = PRESETS.get(input.example()), ("tf", "num", "den", "plant", "sensor")
        if example and any(input[name]() != example.texts[name] for name in fields):
            ui.update_select("example", selected="")


def _restrict_to_same_origin(app: ASGIApp) -> ASGIApp:
    """Reject cross-origin requests, and add a policy that blocks external content."""

    async def handle_request(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = _CONTENT_SECURITY_POLICY
            await send(message)

        if scope["type"] == "lifespan" or _is_same_origin(Headers(scope=scope)):
            await app(scope, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse(f"Open this page at {_HOST}.", 403)(scope, receive, send)

    return handle_request


def _is_same_origin(headers: Headers) -> bool:
    host = headers.get("host", "")
    is_local = host.partition(":")[0] in (_HOST, "localhost")
    return is_local and headers.get("origin") in (None, f"http://{host}")


def open_listener(port: int | None) -> socket.socket:
    """Listen on `port`. If that is None, use the default port or, if it is busy, a free one."""
    try:
        return socket.create_server((_HOST, _DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return open_listener(0)
        cause = os.strerror(error.errno) if error.errno else error
        raise ValueError(f"cannot listen on {_HOST}:{port}: {cause}") from None


def serve_explorer(listener: socket.socket, browser: bool) -> None:
    """Serve the explorer until Ctrl+C is pressed, and open it if `browser` is true."""
    # Otherwise Shiny would send data to any OpenTelemetry exporter that is configured.
    os.environ["SHINY_OTEL_COLLECT"] = "none"
    app = _restrict_to_same_origin(App(build_page(), serve_session))
    with listener, suppress(KeyboardInterrupt):
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        print(f"The explorer is at {address} (Ctrl+C stops it)", flush=True)
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        # A long computation must not cause a ping timeout.
        config = uvicorn.Config(app, log_level="warning", ws_ping_timeout=None)
        uvicorn.Server(config).run([listener])
