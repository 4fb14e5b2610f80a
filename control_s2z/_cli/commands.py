"""The subcommands of `s2z`."""

import json
from functools import partial
from importlib.util import find_spec
from typing import Any, Literal

import click
from click.core import ParameterSource

from control_s2z._api.c2d import discretize
from control_s2z._api.catalog import find_method_definition, methods, parse_method_choices
from control_s2z._api.discretization import format_float
from control_s2z._cli import console, flags
from control_s2z._cli.loop_commands import run_analyze, run_period
from control_s2z._codegen.header import Code
from control_s2z._compare.plots import PLOT_KINDS
from control_s2z._compare.ranking import (
    Comparison,
    Recommendation,
    build_recommendation,
    compare,
    select_summary_rows,
)
from control_s2z._compare.reference import ERROR_FIELDS
from control_s2z._compare.rows import Row
from control_s2z._compare.tables import format_table_csv, format_table_text, to_json_value
from control_s2z._frontend import file_formats, inputs
from control_s2z._frontend.results import Result, compute_result, compute_row_result, format_warning
from control_s2z._methods.registry import Method
from control_s2z._parser.units import has_hertz_unit
from control_s2z._utils.exceptions import capture_warnings
from control_s2z._utils.output import escape_control_characters, write_atomically
lazy from control_s2z._symbolic.formulas import (
    derive_formulas,
    format_expression,
    format_inputs_text,
)
lazy from control_s2z._webapp.app import open_listener, serve_explorer

_METHOD_FIELDS = (
    *("name", "aliases", "family", "summary", "source", "options", "required", "order"),
    *("stability", "stability_limit", "slope", "growth", "repeats_dc_gain"),
)


@click.command("c2d", epilog=f"{flags.OUTPUT_HELP}\n{flags.SYSTEM_HELP}")
@flags.conversion_flags
@flags.make_parameter_flags(
    "A parameter of the system or of an option, as in w or w=300. If one has no value, or there is "
    "no period, the coefficients are printed as formulas. Repeatable."
)
@flags.sos_flag
@flags.json_flag
@flags.output_flag
def run_c2d(
    declarations: tuple[str, ...],
    period_name: str | None,
    sections: bool,
    as_json: bool,
    output_path: str | None,
    **arguments: Any,
) -> None:
    """Print one method's transfer function, roots and difference equation, or its matrices.

    --json prints the keys method, options, dt, warnings, and either A, B, C and D, or num, den,
    zeros, poles, gain, polynomial_holds and solved. polynomial_holds says whether num and den
    represent the result accurately; if not, sos is included. solved has the parameters that the
    method chose. For closed_loop, options includes the plant and the settings of the loop.
    """
    flags.check_output_path(output_path)
    if declarations or period_name:
        with console.report_warnings():
            request = flags.parse_parametric_flags(declarations, period_name, **arguments)
        if (conversion_args := request.to_numeric()) is None:
            if sections or output_path is not None:
                raise ValueError("--sos and --output need a value for each parameter, and a period")
            _print_formulas(request, as_json)
            return
    else:
        with flags.suggest_param_flag():
            conversion_args = flags.parse_conversion_flags(**arguments)
    result = compute_result(*conversion_args, sections=sections)
    if output_path is not None:
        console.save_and_report(output_path, result)
    if as_json:
        click.echo(json.dumps(result.to_json_data(), indent=2))
        console.print_warnings(result.warnings)
    else:
        label = escape_control_characters(result.choice.label)
        click.echo(f"{label}, T = {format_float(result.dt)} s")
        console.print_result(result)


def _print_formulas(request: flags.ParametricRequest, as_json: bool) -> None:
    if ranges := request.filter_settings(tuple):
        raise ValueError(f"--param: {min(ranges)} has a range, which is for `s2z export`")
    values = request.filter_settings(float)
    problems = [problem.substitute_values(values) for problem in request.formulas._problems]
    formulas = [*map(derive_formulas, problems)]
    if not as_json:
        click.echo(format_inputs_text(problems, formulas))
        return
    data: dict[str, Any] = {
        "method": problems[0].method.name,
        "parameters": [*problems[0].parameters],
    }
    for key in ("num", "den"):
        rows = [[*map(format_expression, getattr(entry, key))] for entry in formulas]
        data[key] = rows if len(rows) > 1 else rows[0]
    click.echo(json.dumps(data, indent=2))


@click.command("compare", epilog=f"{flags.OUTPUT_HELP}\n{flags.SYSTEM_HELP}")
@flags.system_flags
@flags.loop_flags
@click.option(
    "--method",
    "--methods",
    "-m",
    "method_texts",
    multiple=True,
    metavar="LIST",
    help='The methods, as in "tustin, al_alaoui(a=0.5)". Repeatable.  [default: all]',
)
@flags.option_flag
@click.option(
    "--band",
    metavar='"LOW HIGH"',
    help="The frequencies at which errors are measured, in rad/s or with units.  "
    "[default: 0 to half the Nyquist frequency]",
)
@click.option("--samples", type=int, help="The number of samples of the step response.")
@click.option(
    "--by", type=click.Choice([*ERROR_FIELDS]), default="error", help="The error to rank by."
)
@click.option(
    "--top",
    type=click.IntRange(1),
    metavar="N",
    help="Print and plot only the first N rows.  [default: 10, and zoh, tustin and matched]",
)
@click.option("--all", "show_all", is_flag=True, help="Print every row.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False),
    help="Save plots as .png, .svg or .pdf. Without --top or --method, they show the best "
    "three results and the recommended one.",
)
@click.option(
    "--kind",
    multiple=True,
    type=click.Choice(PLOT_KINDS),
    help="Draw only this kind of plot. Repeatable.",
)
@flags.sos_flag
@flags.json_flag
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV.")
@flags.output_flag
def run_compare(
    method_texts: tuple[str, ...],
    option_texts: tuple[str, ...],
    band: str | None,
    samples: int | None,
    by: Literal["error", "magnitude", "phase", "step"],
    top: int | None,
    show_all: bool,
    plot: str | None,
    kind: tuple[str, ...],
    sections: bool,
    as_json: bool,
    as_csv: bool,
    output_path: str | None,
    **system: str | None,
) -> None:
    """Rank the methods, and print the recommended result.

    With --plant, the system is the controller of that plant, and the methods are ranked by how
    closely the digital loop follows the analog loop.

    The recommended result is the most accurate one that has no defect and adds no states. A result
    with more states and less than a third of its error is named too. If none can be recommended,
    the first row is printed with its defect.

    --json and --csv print the attributes of control_s2z.Row. For a loop, the JSON also has latency,
    plant_delay and any sensor. The methods are ranked without the system's own dead time, so these
    two flags refuse one; the printed and the saved coefficients include it.
    """
    flags.check_output_path(output_path)
    loop = flags.pop_loop_options(system)
    parsed, T, band_edges = flags.parse_problem_flags(**system)
    if loop:
        inputs.validate_controller(parsed)
    if parsed.delay and (as_json or as_csv):
        raise ValueError(
            "the results in --json and --csv include no dead time: remove it from the system, "
            "or use --output or `s2z c2d --json`"
        )
    if as_csv and (as_json or sections):
        raise ValueError(
            "--csv prints only the table, so it cannot be combined with --json or --sos"
        )
    if kind and plot is None:
        raise ValueError("--kind needs --plot FILE")
    with console.prefix_errors("--plot"):
        image_format = "" if plot is None else file_formats.validate_image_path(plot)
    if band is not None:
        with console.prefix_errors("--band"):
            band_edges = inputs.parse_band(band, T)
    with console.prefix_errors("--method"):
        selected = inputs.parse_methods(method_texts) or parse_method_choices(None, T)
    with console.prefix_errors("--option"):
        selected = inputs.add_shared_options(selected, inputs.parse_options(" ".join(option_texts)))
    if "plant_tolerance" in loop:
        with console.prefix_errors("--plant-tolerance"):
            tolerance = {"plant_tolerance": loop.pop("plant_tolerance")}
            selected = inputs.add_shared_options(selected, tolerance)
    bands = [band_edges, *(choice.options.get("band") for choice in selected)]
    flags.report_ambiguous_bands(bands, T, system["fs"])
    in_hertz = system["fs"] is not None or has_hertz_unit(band)
    with capture_warnings() as caught:
        ranking = compare(
            parsed.system, T, selected, band_edges, by=by, samples=samples, Hz=in_hertz, **loop
        )
    recommendation = build_recommendation(ranking)
    best = None
    if recommendation and (output_path is not None or not (as_csv or as_json)):
        best = compute_row_result(recommendation.row, parsed, sections=sections)
    if output_path is not None:
        if not best:
            raise ValueError("--output: no method here gives a stable result to save")
        console.save_and_report(output_path, best)
    if plot is not None:
        rows = _select_plot_rows(ranking, len(ranking) if method_texts and not top else top)
        image = file_formats.render_plot_file(ranking, rows, kind or None, image_format)
        write_atomically(plot, image)

    if as_csv:
        click.echo(format_table_csv(ranking[:top]), nl=False)
    elif as_json:
        data = json.loads(ranking.to_json())
        if "sensor" in loop:
            data["sensor"] = to_json_value(loop["sensor"])
        data["rows"] = data.pop("rows")[:top]
        for row, entry in zip(ranking, data["rows"], strict=False):
            if sections and row.reason is None:
                entry["sos"] = compute_row_result(row, parsed, sections=True).to_json_data()["sos"]
        click.echo(json.dumps(data, indent=2))
    else:
        is_summary = not (top or method_texts or show_all)
        visible_rows = select_summary_rows(ranking) if is_summary else ranking[:top]
        click.echo(format_table_text(ranking.rows, ranking._reference, visible_rows) + "\n")
        if recommendation and best:
            _print_recommendation(recommendation, best, parsed.delay)
            return
        click.echo(f"No method here gives a stable {'loop' if ranking.analog else 'result'}.")
    console.print_warnings(caught)


def _select_plot_rows(ranking: Comparison, count: int | None) -> list[Row]:
    """Return the first `count` results, or by default the best ones and the recommended one."""
    if count:
        return [row for row in ranking[:count] if row.reason is None]
    selected = [*ranking._select_plot_rows(None), ranking.recommended]
    return [row for row in ranking if row in selected]


def _print_recommendation(recommendation: Recommendation, best: Result, delay: Any) -> None:
    notes = [*recommendation.notes, inputs.format_delay_note(delay) if delay else ""]
    for line in filter(None, [f"Best: {recommendation.row.label}", recommendation.defect, *notes]):
        click.echo(escape_control_characters(line))
    console.print_result(best, brief=True)


@click.command("export", epilog=flags.SYSTEM_HELP)
@flags.conversion_flags
@flags.make_parameter_flags(
    "A parameter of the system, or the period T: w=50:2500 makes it tunable at run time, and w=300 "
    "fixes it. Repeatable."
)
@click.option("--name", default="filter", show_default=True, help="A C identifier.")
@click.option(
    "--format",
    "--dtype",
    "header_format",
    type=click.Choice(file_formats.HEADER_FORMATS),
    default="float32",
    show_default=True,
    help="The first four need no library; the others are tables for CMSIS-DSP.",
)
@click.option("--limits", metavar='"LOW HIGH"', help="Clamp the output, with anti-windup.")
@click.option(
    "--extended/--no-extended",
    default=None,
    help="Carry float32 signals as pairs of floats. By default, only if the error calls for it.",
)
@click.option("--output", metavar="FILE", help="Save the header instead of printing it.")
def run_export(
    declarations: tuple[str, ...],
    period_name: str | None,
    name: str,
    header_format: str,
    limits: str | None,
    extended: bool | None,
    output: str | None,
    **arguments: Any,
) -> None:
    """Write a C header that runs the discrete system on a microcontroller."""
    with console.prefix_errors("--limits"):
        bounds = None if limits is None else file_formats.parse_limits(limits)
    is_parametric = bool(declarations or period_name)
    format_hints = partial(
        format_warning, dtype=lambda dtype: f"--format {file_formats.get_header_format(dtype)}"
    )
    with flags.suggest_param_flag():
        conversion_args = None if is_parametric else flags.parse_conversion_flags(**arguments)
    with capture_warnings() as caught:
        if is_parametric:
            request = flags.parse_parametric_flags(declarations, period_name, **arguments)
            conversion_args = request.to_numeric()
        if conversion_args is None:
            code = _export_tunable_request(request, name, header_format, bounds, extended)
        else:
            system, T, choice = conversion_args
            result = discretize(system, T, choice.method, **choice.options)
            try:
                code = file_formats.export_in_format(result, name, header_format, bounds, extended)
            except ValueError as error:
                raise ValueError(format_hints(error)) from None
    if output is None:
        click.echo(code.header, nl=False)
    else:
        code.write(output)
        unit = "full scale" if header_format.startswith("standalone-q") else "the peak"
        summary = f"{header_format}, expected error {code.error:.1e} of {unit}"
        click.echo(f"{escape_control_characters(output)}: {summary}")
    console.print_warnings(caught, format_hints)


def _export_tunable_request(
    request: flags.ParametricRequest,
    name: str,
    header_format: str,
    limits: tuple[float, float] | None,
    extended: bool | None,
) -> Code:
    missing = next((name for name, value in request.settings.items() if value is None), None)
    if missing == "T":
        raise ValueError("missing --dt or --fs, or a range of periods such as --param T=1ms:5ms")
    if missing is not None:
        raise ValueError(f"--param: {missing} needs a value or a range, as in {missing}=50:2500")
    if header_format not in ("float32", "float64") or extended:
        raise ValueError("a tunable header needs --format float32 or float64, without --extended")
    if click.get_current_context().get_parameter_source("method_text") is ParameterSource.DEFAULT:
        raise ValueError(
            "the default method, zoh, cannot be tuned at run time; add -m tustin or "
            "-m backward_diff"
        )
    dtype: Any = header_format
    settings: dict[str, Any] = request.settings
    return request.formulas.to_c(name, settings, limits, dtype=dtype)


@click.command("methods")
@click.argument("names", nargs=-1)
@flags.json_flag
def run_methods(names: tuple[str, ...], as_json: bool) -> None:
    """List all methods, or describe the methods in NAMES."""
    selected = [find_method_definition(name) for name in names] or list(methods().values())
    records = [{name: getattr(method, name) for name in _METHOD_FIELDS} for method in selected]
    if as_json:
        click.echo(json.dumps(to_json_value(records), indent=2))
    elif names:
        for method, record in zip(selected, records, strict=True):
            record |= {"aliases": ", ".join(method.aliases), "options": _format_defaults(method)}
            del record["required"]
            console.print_table([[k, v] for k, v in record.items() if v not in (None, "")])
            click.echo()
    else:
        headings = ["name", "family", "order", "keeps stability", "options; aliases"]
        console.print_table([headings, *map(_summarize_method, selected)])


def _format_defaults(method: Method) -> str:
    def format_option(name: str, default: Any) -> str:
        if name in method.required:
            return f"{name} (required)"
        return name if default is None else f"{name}={default}"

    return ", ".join(map(format_option, method.options, method.options.values()))


def _summarize_method(method: Method) -> list[Any]:
    aliases = f"also {', '.join(method.aliases)}" if method.aliases else ""
    details = "; ".join(filter(None, [_format_defaults(method), aliases]))
    order = "-" if method.order is None else method.order
    return [method.name, method.family, order, method.stability, details]


@click.command("examples")
def run_examples() -> None:
    """List the example systems that --example takes."""
    lines = [[name, example.dt, example.title] for name, example in inputs.EXAMPLES.items()]
    console.print_table([["name", "T", "system"], *lines])


@click.command("app")
@click.option("--port", type=click.IntRange(0, 65535), help="[default: 8765, or else a free port]")
@click.option("--browser/--no-browser", default=True, help="Open the page in a browser.")
def run_app(port: int | None, browser: bool) -> None:
    """Start the explorer, a web page on this computer (127.0.0.1).

    It needs the extra "app". It sends no telemetry, and loads nothing from the internet.
    """
    if find_spec("shiny") is None:
        raise console.CommandError(
            'the explorer needs the app extra: run pip install ".[app]" in a clone of control-s2z'
        )
    with console.prefix_errors("--port"):
        listener = open_listener(port)
    serve_explorer(listener, browser)


COMMANDS = (
    run_analyze,
    run_app,
    run_c2d,
    run_compare,
    run_examples,
    run_export,
    run_methods,
    run_period,
)
