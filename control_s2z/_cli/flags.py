"""The flags that several commands share. Each group has a function that parses its values.

Every parameter of a system must be declared with --param, so that a typo cannot become one.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import click

from control_s2z._api.catalog import MethodChoice, find_method_definition
from control_s2z._api.parametric import Parametric, parametric
from control_s2z._cli.console import prefix_errors, report_warnings
from control_s2z._frontend import inputs
from control_s2z._frontend.file_formats import (
    MODEL_FORMATS,
    load_continuous_system,
)
from control_s2z._parser.formulas import UnknownNameError, parse_formula, round_to_float
from control_s2z._parser.grammar import MAX_EXPONENT, MAX_NESTING_DEPTH, MAX_TOKEN_COUNT
from control_s2z._parser.numbers import (
    MAX_TEXT_LENGTH,
    expand_si_prefixes,
    normalize_text,
    parse_number,
)
from control_s2z._parser.pid2 import expand_pid2
from control_s2z._parser.units import parse_rate_as_period
from control_s2z._utils.exceptions import get_message
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.output import validate_output_format
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER

type Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
type ParameterSetting = float | tuple[float, float] | None
"""A parameter's value or its range, or None if it stays a symbol."""

SYSTEM_HELP = f"""\b
Formulas are parsed, and never run as code. They may be written as in
  text          G(s) = 10(s + 1)/(s^2 + 2s + 5), 1/(p + 1), e^(-0.3s)/s
  circuits      1/(4.7k*100n*s + 1), with the prefixes n, u, m, k, M, G
  MATLAB        tf(1, [1 2]), zpk([], [-1+2i -1-2i], 5), conv([1 1], [1 2]),
                pid(Kp, Ki, Kd, Tf), pid2(Kp, Ki, Kd, Tf, b, c),
                tf(1, [1 2], 'InputDelay', 0.3)
  Python        ct.tf([1], [1, 2]), 1/(s**2 + np.sqrt(2)*s + 1)
  Mathematica   1/(s^2 + Sqrt[2] s + Pi)
  LaTeX         \\frac{{2\\pi}}{{s^{{2}} + 2\\pi}}
or pasted from the output of MATLAB, Octave, Julia or python-control.

pid2 has the inputs r and y, and is u = Kp*(b*r - y) + Ki/s*(r - y) + Kd*s/(Tf*s + 1)*(c*r - y).

Powers must be integers, and only the roots of zpk may be complex. A formula may have
{MAX_TEXT_LENGTH} characters, {MAX_TOKEN_COUNT} tokens, {MAX_NESTING_DEPTH} levels of brackets,
exponents up to {MAX_EXPONENT} and order {MAX_POLYNOMIAL_ORDER}. Sums are exact, and limited to
about twice the work of 100 partial fractions with 17 digits.
"""
OUTPUT_HELP = """--output saves num, den and Ts for a transfer function; A, B, C, D and Ts for state
space or MIMO; and sos and Ts with --sos or if polynomials would be inaccurate. A .json file has
what `s2z c2d --json` prints. If saving fails, an existing file is left unchanged.
"""
_FORMULA_FLAGS = "--tf", "--num", "--den"
_LOOP_PARSERS: dict[str, Callable[[str], Any]] = {
    "plant_delay": inputs.parse_delays,
    "latency": inputs.parse_duration,
    "latency_periods": parse_number,
    "plant_tolerance": inputs.parse_fraction,
}


def group_flags(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


option_flag = click.option(
    "--option",
    "-o",
    "option_texts",
    multiple=True,
    metavar="NAME=VALUE",
    help="An option of the method, such as a=0.5. Repeatable.",
)
sos_flag = click.option(
    "--sos", "--sections", "sections", is_flag=True, help="Print second-order sections too."
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
output_flag = click.option(
    "--output", "output_path", metavar="FILE", help="Save the result as .mat, .npz or .json."
)

continuous_flags = group_flags(
    click.option(
        "--tf",
        metavar="FORMULA",
        help='The system, as in "10(s+1)/(s^2 + 2s + 5)" or "pid2(Kp, Ki, Kd, Tf, b, c)".',
    ),
    click.option("--num", metavar="LIST", help="Or its numerator, highest power of s first,"),
    click.option("--den", metavar="LIST", help='and its denominator: "1 3 2" or "(s+1)(s+2)".'),
    click.option("--example", metavar="NAME", help="Or a paper's system; see `s2z examples`."),
    click.option("--file", metavar="FILE", help="Or a model in a .mat, .npz or .json file."),
    click.option("--variable", metavar="NAME", help="Which model of --file to read."),
)
period_flags = group_flags(
    click.option("--dt", "-T", metavar="TIME", help="The sampling period: 0.01, 1/100 or 10ms."),
    click.option("--fs", metavar="RATE", help="Or the sampling rate: 100, 48k or 8kHz."),
)
system_flags = group_flags(continuous_flags, period_flags)
plant_flags = group_flags(
    click.option(
        "--plant",
        metavar="FORMULA",
        help='The plant that the system controls, as in "exp(-4s)/(s+1)".',
    ),
    click.option(
        "--plant-file",
        metavar="FILE",
        help="Or the plant in a file. Its dead time must be the same for all outputs.",
    ),
    click.option("--plant-variable", metavar="NAME", help="Which model of --plant-file to read."),
    click.option(
        "--plant-delay",
        metavar="TIME",
        help="Dead time of the plant, unless its formula or file has one: one time, or one for "
        'each input, as in "2 s, 500 ms".',
    ),
    click.option(
        "--sensor",
        metavar="FORMULA",
        help="The sensor or anti-alias filter in the feedback path, without dead time.",
    ),
    click.option("--sensor-file", metavar="FILE", help="Or the sensor in a file, as for --file."),
    click.option("--sensor-variable", metavar="NAME", help="Which model of --sensor-file to read."),
    click.option(
        "--latency",
        metavar="TIME",
        help="Computation delay of the controller, from each sample to its new output.",
    ),
    click.option(
        "--latency-periods", metavar="NUMBER", help="A further latency, in sampling periods."
    ),
)
loop_flags = group_flags(
    plant_flags,
    click.option(
        "--plant-tolerance",
        metavar="FRACTION",
        help="For closed_loop: the loop must stay stable if the plant's poles and zeros move by "
        "this much, as in 0.2 or 20%.  [default: 0.1]",
    ),
)
conversion_flags = group_flags(
    system_flags,
    click.option(
        "--method",
        "-m",
        "method_text",
        default="zoh",
        metavar="NAME",
        show_default=True,
        help='The method, such as tustin, "al_alaoui(a=0.5)" or auto.',
    ),
    option_flag,
    click.option(
        "--band",
        metavar='"LOW HIGH"',
        help="The band in which auto, t_ewd and the fits are accurate, in rad/s or with units.",
    ),
    click.option(
        "--delay",
        metavar="TIME",
        help="Dead time of the system that is converted, unless its formula or file has one.",
    ),
    loop_flags,
)


def parse_system_flags(
    tf: str | None,
    num: str | None,
    den: str | None,
    example: str | None,
    file: str | None,
    variable: str | None,
) -> inputs.ParsedSystem:
    """Return the system and its dead time, from the flags of `continuous_flags`."""
    sources = {"--tf": tf, "--example": example, "--file": file}
    sources["--num and --den"] = den if num is None else num
    specified = [flag for flag, text in sources.items() if text is not None]
    if len(specified) > 1:
        raise ValueError(f"give either {specified[0]} or {specified[1]}, not both")
    if file is not None:
        with report_warnings():
            return load_continuous_system(file, variable, "--variable")
    if variable is not None:
        raise ValueError("--variable needs --file")
    if example is not None:
        model = inputs.find_example(example)
        return inputs.ParsedSystem((model.num, model.den))
    if tf is not None:
        with prefix_errors("--tf"):
            return inputs.parse_main_system(tf)
    if not specified:
        raise ValueError("missing --tf, or --num and --den; or name an --example or a --file")
    if num is None or den is None:
        raise ValueError(f"missing {'--num' if num is None else '--den'}")
    with prefix_errors("--num"):
        numerator = inputs.parse_polynomial(num, den)
    with prefix_errors("--den"):
        denominator = inputs.parse_denominator(den, num)
    return inputs.build_parsed_system(numerator, denominator)


def parse_problem_flags(
    dt: str | None, fs: str | None, **sources: str | None
) -> tuple[inputs.ParsedSystem, float, tuple[float, float] | None]:
    """Return the system, the period in s and any example's band in rad/s, from `system_flags`."""
    parsed, T = parse_system_flags(**sources), parse_period_flags(dt, fs)
    if (name := sources["example"]) is not None:
        example = inputs.find_example(name)
        T = T or float(example.dt)
        return parsed, T, example.compute_band(T)
    if T is None:
        raise ValueError("missing --dt, the sampling period, or --fs, the rate")
    return parsed, T, None


def parse_period_flags(dt: str | None, fs: str | None) -> float | None:
    if dt is not None and fs is not None:
        raise ValueError("give either --dt or --fs, not both")
    if fs is not None:
        with prefix_errors("--fs"):
            return parse_rate_as_period(fs)
    with prefix_errors("--dt"):
        return None if dt is None else inputs.parse_period(dt)


def pop_loop_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Remove any `loop_flags` from `arguments`, and return those that are set as keywords."""
    options: dict[str, Any] = {}
    sensor_flag = "--sensor-file" if arguments["sensor_file"] else "--sensor"
    if plant := _pop_loop_system(arguments, "plant"):
        with prefix_errors("--plant-file"):
            options |= inputs.validate_plant(plant)
    if sensor := _pop_loop_system(arguments, "sensor"):
        if not plant:
            raise ValueError(f"{sensor_flag} needs --plant")
        with prefix_errors(sensor_flag):
            options["sensor"] = inputs.validate_sensor(sensor)
    for name, parser in _LOOP_PARSERS.items():
        if (text := arguments.pop(name, None)) is None:
            continue
        flag = "--" + name.replace("_", "-")
        if not plant:
            raise ValueError(f"{flag} needs --plant")
        if name in options:
            raise ValueError(
                f"the plant's dead time is given twice: in its formula or file, and as {flag}"
            )
        with prefix_errors(flag):
            options[name] = parser(text)
    return options


def _pop_loop_system(arguments: dict[str, Any], role: str) -> inputs.ParsedSystem | None:
    """Remove the flags of the "plant" or "sensor", and return any such system and its delay."""
    formula, file, name = (arguments.pop(role + suffix) for suffix in ("", "_file", "_variable"))
    if formula is not None and file is not None:
        raise ValueError(f"give either --{role} or --{role}-file, not both")
    if file is not None:
        with report_warnings():
            return load_continuous_system(file, name, f"--{role}-variable")
    if name is not None:
        raise ValueError(f"--{role}-variable needs --{role}-file")
    with prefix_errors(f"--{role}"):
        return None if formula is None else inputs.parse_delayed_system(formula)


def parse_method_flags(
    method_text: str,
    option_texts: Sequence[str],
    parser: inputs.OptionParser = inputs.parse_option_value,
) -> MethodChoice:
    """Return the single method that --method names, with the options from --option."""
    with prefix_errors("--method"):
        (method, inline_options), *others = inputs.parse_methods([method_text], parser)
    if others:
        raise ValueError("--method: this command takes one method; `s2z compare` takes several")
    options = inputs.parse_options(" ".join(option_texts), parser)
    if duplicates := options.keys() & inline_options.keys():
        raise ValueError(f"the option {min(duplicates)} is given twice")
    if "output" in options or "output" in inline_options:
        raise ValueError("output is not an option here: the command sets the form")
    return MethodChoice(method, {**inline_options, **options})


def parse_conversion_flags(
    method_text: str,
    option_texts: tuple[str, ...],
    band: str | None,
    delay: str | None,
    **arguments: str | None,
) -> tuple[Any, float, MethodChoice]:
    """Return the system, the period and the method, from the flags of `conversion_flags`."""
    loop_options = pop_loop_options(arguments)
    (system, dead_time), T, band_edges = parse_problem_flags(**arguments)
    extra = [f"{name}={x}" for name, x in (("band", band), ("delay", delay)) if x is not None]
    choice = parse_method_flags(method_text, [*option_texts, *extra]).bind_band(band_edges)
    choice = inputs.add_delay_option(choice, dead_time)
    report_ambiguous_bands([choice.options.get("band")], T, arguments["fs"])
    if ("plant" in find_method_definition(choice.method).options) != bool(loop_options):
        raise ValueError(
            f"method {choice.method!r} does not use --plant: leave it out, use --method "
            "closed_loop, or evaluate the loop with `s2z compare`"
            if loop_options
            else f"method {choice.method!r} needs --plant"
        )
    return system, T, choice.bind_loop(loop_options)


def report_ambiguous_bands(bands: Sequence[Any], T: float, fs: str | None) -> None:
    """Print a warning for each band that may be meant in Hz, if --fs is given."""
    with report_warnings():
        for band in bands:
            warn_if_band_is_hertz(band, None if fs is None else 1 / T)


def check_output_path(path: str | None) -> None:
    """Validate the path of --output before the conversion starts."""
    if path is not None:
        with prefix_errors("--output"):
            validate_output_format(path, MODEL_FORMATS)


def make_parameter_flags(description: str) -> Decorator:
    return group_flags(
        click.option(
            "--param", "declarations", multiple=True, metavar="NAME=...", help=description
        ),
        click.option(
            "--period-name",
            metavar="NAME",
            help="With --param, the name of the sampling period. Required if the system contains "
            "T.  [default: T]",
        ),
    )


class ParametricRequest(NamedTuple):
    formulas: Parametric
    settings: dict[str, ParameterSetting]
    """For each parameter, including the period, in the order of the flags."""

    def filter_settings(self, value_type: type) -> dict[str, Any]:
        return {name: x for name, x in self.settings.items() if isinstance(x, value_type)}

    def to_numeric(self) -> tuple[Any, float, MethodChoice] | None:
        """Return the system, the period and the method, or None if a parameter has no value."""
        if len(numbers := self.filter_settings(float)) < len(self.settings):
            return None
        system, T, options = self.formulas._substitute_values(numbers)
        return system, T, MethodChoice(self.formulas.method, options)


@contextmanager
def suggest_param_flag() -> Iterator[None]:
    """Mention --param if the enclosed code finds an unknown name in a formula."""
    try:
        yield
    except ValueError as error:
        is_formula = get_message(error).parameter in _FORMULA_FLAGS
        if is_formula and isinstance(error.__context__, UnknownNameError):
            raise ValueError(f"{error}; if it is a parameter, declare it with --param") from None
        raise


def parse_parametric_flags(
    declarations: Sequence[str],
    period_name: str | None,
    *,
    tf: str | None,
    num: str | None,
    den: str | None,
    dt: str | None,
    fs: str | None,
    method_text: str,
    option_texts: Sequence[str],
    **other_flags: str | None,
) -> ParametricRequest:
    """Parse --param and `conversion_flags`."""
    for flag, text in other_flags.items():
        if text is not None:
            raise ValueError(f"--{flag.replace('_', '-')} cannot be combined with --param")
    with prefix_errors("--param"):
        settings = _parse_settings(declarations)
    period = period_name or "T"
    if (T := parse_period_flags(dt, fs)) is not None and period in settings:
        raise ValueError(
            f"the sampling period is given twice, since the parameter {period} is that period; if "
            "it is a time constant, rename the period with --period-name"
        )
    settings.setdefault(period, T)
    choice = parse_method_flags(method_text, option_texts, _parse_symbolic_option)
    try:
        formulas = parametric(
            _build_formula(tf, num, den), choice.method, period=period, **choice.options
        )
    except ImportError as error:
        raise ValueError(str(error)) from None
    for name in formulas.parameters:
        if name not in settings:
            raise ValueError(
                f"{name!r:.40} is not known; if it is a parameter, declare it with --param"
            )
    for name in settings:
        if name not in formulas.parameters:
            raise ValueError(f"--param: {name!r:.40} is in neither the system nor an option")
    uses_period = any(problem.system.has(problem.period) for problem in formulas._problems)
    if period_name is None and uses_period:
        raise ValueError(
            "T in the formula is ambiguous. If it is the sampling period, pass --period-name T. If "
            "it is a time constant, pass --period-name Ts and declare T with --param"
        )
    return ParametricRequest(formulas, settings)


def _parse_settings(declarations: Sequence[str]) -> dict[str, ParameterSetting]:
    """Parse entries such as "w", "w,Q", "Q=2" and "w=50:2500"."""
    settings: dict[str, ParameterSetting] = {}
    entry_lists = (re.split(r",(?=\s*[^\W\d])", normalize_text(text)) for text in declarations)
    for entry in chain.from_iterable(entry_lists):
        name, has_value, text = map(str.strip, entry.partition("="))
        name = unicodedata.normalize("NFKC", name)
        if not re.fullmatch(r"[^\W\d]\w*", name) or text.count(":") > 1:
            raise ValueError(f"write NAME, NAME=VALUE or NAME=LOW:HIGH, not {entry!r:.40}")
        if name in settings:
            raise ValueError(f"{name:.40} is given twice")
        parser = inputs.parse_period if name == "T" else _parse_constant
        values = [parser(part) for part in text.split(":") if has_value]
        settings[name] = (values[0], values[1]) if len(values) == 2 else next(iter(values), None)
    return settings


def _parse_constant(text: str) -> float:
    """Parse a number such as 2.5k, or a formula without parameters such as 2*pi*50."""
    if not re.search(r"[*(^π]|pi|sqrt", text, re.IGNORECASE):
        return parse_number(expand_si_prefixes(text))
    if (value := parse_formula(text).constant) is None:
        raise ValueError(f"{text!r:.40} must be a number, and cannot contain s")
    return round_to_float(value)


def _parse_symbolic_option(name: str, text: str) -> Any:
    try:
        return inputs.parse_option_value(name, text)
    except ValueError:
        return text


def _build_formula(tf: str | None, num: str | None, den: str | None) -> str | list[str]:
    if tf is not None and num is None and den is None:
        return list(expand_pid2(tf, has_parameters=True) or ()) or tf
    if tf is not None or num is None or den is None:
        raise ValueError("--param needs either --tf, or --num and --den")
    numerator, denominator = (
        text if re.search(r"(?<![^\W\d])s\b|\[", text) else f"[{text}]" for text in (num, den)
    )
    return f"tf({numerator}, {denominator})"
