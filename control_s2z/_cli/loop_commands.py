"""The subcommands `s2z period` and `s2z analyze`, which both need a plant."""

import json
import math
from typing import Any

import click

from control_s2z._api.catalog import find_method_definition
from control_s2z._cli import console, flags
from control_s2z._compare.loop_analysis import analyze_loop
from control_s2z._compare.period import Requirements, longest_period
from control_s2z._compare.tables import LOOP_FIELDS, to_json_value
from control_s2z._frontend import file_formats, inputs
from control_s2z._io.models import convert_model_to_control, read_model, simplify_delays
from control_s2z._parser.calls import split_period_argument
from control_s2z._parser.numbers import is_comma_separated, parse_numbers
from control_s2z._parser.printouts import split_period_caption
from control_s2z._utils.output import escape_control_characters, write_atomically

_UNSPECIFIED_PERIODS = "-1", "unspecified", "True"
"""How MATLAB's calls, its printouts and python-control write that the period is unknown."""
_MISSING_PLANT = "missing --plant, the system that the controller drives"


@click.command("period", epilog=flags.SYSTEM_HELP)
@flags.continuous_flags
@flags.loop_flags
@click.option(
    "--method",
    "-m",
    "method_text",
    default="tustin",
    metavar="NAME",
    show_default=True,
    help='The method, such as zoh, "gbt(alpha=0.6)" or closed_loop.',
)
@flags.option_flag
@click.option(
    "--loop-error",
    type=float,
    help="The largest acceptable loop error.  [default: 0.1, if no other limit is given]",
)
@click.option("--phase-margin", type=float, help="The smallest acceptable phase margin in degrees.")
@click.option("--sensitivity-peak", type=float, help="The largest acceptable sensitivity peak.")
@flags.json_flag
def run_period(
    method_text: str,
    option_texts: tuple[str, ...],
    as_json: bool,
    **system: Any,
) -> None:
    """Find the longest sampling period for a controller and its plant.

    Up to this period, the digital loop meets each limit that is given. --loop-error limits the
    distance of its step responses from those of the analog loop.
    """
    requirements = Requirements.from_arguments(*map(system.pop, Requirements._fields))
    limits = requirements._asdict()
    loop = flags.pop_loop_options(system)
    controller = inputs.validate_controller(flags.parse_system_flags(**system))
    if not loop:
        raise ValueError(_MISSING_PLANT)
    choice = flags.parse_method_flags(method_text, option_texts)
    accepted = find_method_definition(choice.method).options
    if "plant_tolerance" in loop and "plant_tolerance" not in accepted:
        raise ValueError("--plant-tolerance needs --method closed_loop")
    if duplicates := choice.options.keys() & {"controller", "method", *limits, *loop}:
        raise ValueError(f"{min(duplicates)} is not an option here: it has a flag of its own")
    T = longest_period(controller, method=choice.method, **limits, **loop, **choice.options)
    if as_json:
        data: dict[str, Any] = {"method": choice.method, "options": choice.options}
        data |= {name: limit for name, limit in limits.items() if limit}
        settings = {name: value for name, value in loop.items() if name != "plant"}
        data |= {"latency": 0, "plant_delay": 0} | settings | {"period": T}
        click.echo(json.dumps(to_json_value(data), indent=2))
    else:
        label = escape_control_characters(choice.label)
        periods = "at every period" if math.isinf(T) else f"up to T = {_format_period_floor(T)}"
        click.echo(f"{label} keeps {requirements.describe()} {periods}")


def _format_period_floor(T: float) -> str:
    """Format T with four digits, rounded down so that the printed period also meets the limit."""
    unit = 10.0 ** (math.floor(math.log10(T)) - 3)
    T = math.floor(T / unit) * unit
    return f"{T:.4g} s ({1 / T:.4g} Hz)"


@click.command("analyze")
@click.option("--tf", metavar="FORMULA", help='The controller, as in "(2z - 1.9)/(z - 1)".')
@click.option("--num", metavar="LIST", help="Or its numerator, highest power of z first,")
@click.option("--den", metavar="LIST", help="and its denominator.")
@click.option("--file", metavar="FILE", help="Or a discrete model in a .mat, .npz or .json file.")
@click.option("--variable", metavar="NAME", help="Which model of --file to read.")
@flags.period_flags
@flags.plant_flags
@click.option(
    "--analog", metavar="FORMULA", help="The continuous controller, to measure the loop error."
)
@click.option("--plot", type=click.Path(dir_okay=False), help="Save plots as .png, .svg or .pdf.")
@flags.json_flag
def run_analyze(analog: str | None, plot: str | None, as_json: bool, **arguments: Any) -> None:
    """Print the stability, margins and overshoot of a discrete controller's loop.

    --tf also takes tf(num, den, Ts), and the printout of a discrete transfer function or pid. The
    dead time of a controller in --file counts as latency.
    """
    options = flags.pop_loop_options(arguments)
    controller, delay = _parse_discrete_flags(**arguments)
    if not options:
        raise ValueError(_MISSING_PLANT)
    options["latency"] = options.get("latency", 0) + delay
    if analog is not None:
        with console.prefix_errors("--analog"):
            options["analog"] = inputs.validate_controller(inputs.parse_main_system(analog))
    with console.prefix_errors("--plot"):
        image_format = "" if plot is None else file_formats.validate_image_path(plot)
    with console.report_warnings():
        loop = analyze_loop(controller, **options)
    if plot is not None:
        write_atomically(plot, file_formats.render_loop_plot_file(loop, image_format))
    if as_json:
        data = {name: getattr(loop, name) for name in ("dt", *LOOP_FIELDS, "reason")}
        data["analog_stable"] = loop.analog_stable
        data["analog"] = loop.analog and loop.analog._asdict()
        click.echo(json.dumps(to_json_value(data), indent=2))
    else:
        click.echo(repr(loop))


def _parse_discrete_flags(
    tf: str | None,
    num: str | None,
    den: str | None,
    file: str | None,
    variable: str | None,
    dt: str | None,
    fs: str | None,
) -> tuple[Any, float]:
    """Return the discrete controller, as `analyze_loop` takes it, and its dead time in seconds."""
    if (num is None) != (den is None) or [tf, num, file].count(None) != 2:
        raise ValueError("give the discrete controller as one of --tf, --num and --den, or --file")
    if variable is not None and file is None:
        raise ValueError("--variable needs --file")
    T = flags.parse_period_flags(dt, fs)
    if file is not None:
        with console.report_warnings():
            model = read_model(file, variable, "--variable")
        if not isinstance(simplify_delays(model.delays), float):
            raise ValueError(
                "--file: the dead time differs between the controller's channels, so it is not a "
                "latency. In MATLAB, convert it to states with absorbDelay"
            )
        if not (stored := model.dt):
            raise ValueError(
                "--file: the model is continuous, since it has no Ts or Ts is 0; evaluate it with "
                "`s2z compare --plant`"
            )
        if stored is not True and not math.isclose(T := T or stored, stored):
            raise ValueError(f"--file: the model's period is {stored:g} s, not {T:g} s")
    if tf is not None:
        with console.prefix_errors("--tf"):
            tf, caption = split_period_caption(tf)
            tf, argument = split_period_argument(tf)
            if (period_text := argument or caption) and period_text not in _UNSPECIFIED_PERIODS:
                period = inputs.parse_period(period_text)
                if not math.isclose(T := T or period, period):
                    raise ValueError(f"the formula's period is {period:g} s, not {T:g} s")
    if T is None:
        raise ValueError("missing --dt, the sampling period, or --fs, the rate")
    if file is not None:
        return convert_model_to_control(model._replace(dt=T)), float(model.delays.max(initial=0))
    if tf is not None:
        with console.prefix_errors("--tf"):
            return (*inputs.parse_discrete_formula(tf).to_system(), T), 0
    polynomials, texts = [], {"--num": num or "", "--den": den or ""}
    has_commas = any(map(is_comma_separated, texts.values()))
    for flag, text in texts.items():
        with console.prefix_errors(flag):
            polynomials.append(parse_numbers(text, commas_separate=has_commas))
    return (*polynomials, T), 0
