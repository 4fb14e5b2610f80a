"""Parsing and validation of the explorer's fields, and the ranking for their values.

The presets are the papers' systems and two closed loops. This module does not import Shiny.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from control_s2z._api.catalog import MethodChoice, find_method_definition, parse_method_choices
from control_s2z._api.discretization import format_float
from control_s2z._compare.ranking import Comparison, compare
from control_s2z._frontend import inputs
from control_s2z._frontend.file_formats import get_header_format
from control_s2z._frontend.results import Result, compute_row_result, format_warning
from control_s2z._methods import registry
from control_s2z._methods.registry import Method
from control_s2z._parser.numbers import parse_number
from control_s2z._parser.units import has_hertz_unit, has_rate_unit, parse_rate_as_period
from control_s2z._utils.exceptions import capture_warnings, get_message
from control_s2z._utils.frequencies import warn_if_band_is_hertz

SYSTEM_FIELDS = "tf", "num", "den", "dt", "band", "plant", "sensor", "latency", "latency_periods"
RANKING_CRITERIA = {
    "error": "frequency response",
    "magnitude": "magnitude in dB",
    "phase": "phase",
    "step": "step response",
}
"""The label for each value of the field `by`."""
MAX_METHOD_COUNT = 10
_LOOP_OPTIONS = "plant", "plant_delay", "sensor", "latency", "latency_periods"
_FIELD_BY_PARAMETER: dict[str | None, str] = {
    "band": "band",
    "plant": "plant",
    "plant_delay": "plant",
    "sensor": "sensor",
    "latency": "latency",
    "latency_periods": "latency_periods",
}
"""The field to mark for an invalid argument of `compare`, other than the system."""
_DEFAULT_METHODS = "tustin", "zoh", "matched", "auto"
"""One method of each main family, for an example whose paper applies only one method."""
_LOOP_METHODS = "tustin", "backward_diff", "closed_loop"


def format_for_page(message: Exception) -> str:
    """Return the text of an error or a warning, with its hints in terms of the page's fields."""
    return format_warning(
        message,
        compare=lambda _: 'The tab "Ranking of all methods"',
        dtype=lambda dtype: f"the format {get_header_format(dtype)}",
        flag=lambda _: "",
        fs=lambda rate: f"the rate with its unit: {rate:g} Hz",
        thiran_order=lambda _: "the holds, g_ewd, t_ewd and the fits keep the fraction",
    )


def list_form_methods() -> dict[str, Method]:
    """Return the methods by each name and alias that can be part of a field's id."""
    return {
        name: method
        for method in registry.METHODS_BY_NAME.values()
        for name in (method.name, *method.aliases)
        if name.isascii()
    }


def make_option_id(method: str, option: str) -> str:
    """Return the id of the field for one option of a method."""
    return f"{method}__{option}"


def list_option_fields(method: Method) -> list[str]:
    """Return the options that need their own fields. All methods share the fields of the loop."""
    return [option for option in method.options if option not in _LOOP_OPTIONS]


@dataclass
class Form:
    """The values of the fields, and the ranking for them.

    `loop` contains the keywords of `compare` that describe the loop, and is empty without a plant.
    `by` is the criterion without a plant.
    `errors` contains a message for each invalid field by its id, and for each method that failed
    by its name. `ranking` is None if any field is invalid. `warnings` are about the fields.
    """

    system: Any = (), ()
    delay: float = 0.0
    dt: float = 0.0
    in_hertz: bool = False
    band: tuple[float, float] | None = None
    by: Any = "error"
    loop: dict[str, Any] = field(default_factory=dict)
    selected: list[MethodChoice] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    warnings: list[Warning] = field(default_factory=list)
    ranking: Comparison | None = None

    @contextmanager
    def capture_errors(self, name: str) -> Iterator[None]:
        """Store an error of the enclosed code as the message of this field or method."""
        try:
            yield
        except (ValueError, TypeError) as error:
            self.errors[name] = format_for_page(error)

    def rank_methods(self, methods: Sequence[MethodChoice]) -> Comparison:
        """Compare these methods. Warnings are not issued, because the rows contain them."""
        with capture_warnings():
            return compare(
                self.system, self.dt, methods, self.band, by=self.by, Hz=self.in_hertz, **self.loop
            )

    def rank_all_methods(self) -> Comparison:
        """Compare the selected methods with all other methods."""
        return self.rank_methods([*self.selected, *parse_method_choices(None, self.dt)])

    def collect_results(self) -> list[Result]:
        """Return the result of each selected method that has one, in the order of the ranking."""
        results = []
        for row in self.ranking or ():
            with self.capture_errors(row.method):
                if row.reason is None:
                    parsed = inputs.ParsedSystem(self.system, self.delay)
                    is_siso = isinstance(self.system, tuple)
                    results.append(compute_row_result(row, parsed, sections=is_siso))
        return results


def parse_form(get_text: Callable[[str], str], methods: Sequence[str]) -> Form:
    """Parse the fields and rank the methods. `get_text` maps a field's id to its text."""
    form = Form()
    _parse_system_fields(form, get_text)
    _parse_timing_fields(form, get_text)
    _parse_loop_fields(form, get_text)
    with form.capture_errors("methods"):
        if not 0 < len(methods) <= MAX_METHOD_COUNT:
            raise ValueError(f"choose from 1 to {MAX_METHOD_COUNT} methods")
        for name in methods:
            _add_method(form, name, get_text)
    if form.errors:
        return form
    with capture_warnings() as form.warnings:
        for band in (form.band, *(choice.options.get("band") for choice in form.selected)):
            warn_if_band_is_hertz(band, 1 / form.dt if has_rate_unit(get_text("dt")) else None)
    try:
        form.ranking = form.rank_methods(form.selected)
    except ValueError as error:
        parameter = get_message(error).parameter
        candidates = _FIELD_BY_PARAMETER.get(parameter, "tf"), "tf"
        filled = (name for name in candidates if get_text(name).strip())
        form.errors[next(filled, "num" if parameter == "num" else "den")] = format_for_page(error)
    form.errors |= {row.method: row.reason for row in form.ranking or () if row.reason}
    return form


def _parse_system_fields(form: Form, get_text: Callable[[str], str]) -> None:
    if get_text("tf").strip():
        with form.capture_errors("tf"):
            form.system, form.delay = inputs.parse_main_system(get_text("tf"))
        return
    polynomials = []
    with form.capture_errors("num"):
        polynomials.append(inputs.parse_polynomial(get_text("num"), get_text("den")))
    with form.capture_errors("den"):
        polynomials.append(inputs.parse_denominator(get_text("den"), get_text("num")))
        if len(polynomials) == 2:
            form.system, form.delay = inputs.build_parsed_system(*polynomials)


def _parse_timing_fields(form: Form, get_text: Callable[[str], str]) -> None:
    with form.capture_errors("dt"):
        parser = parse_rate_as_period if has_rate_unit(get_text("dt")) else inputs.parse_period
        form.dt = parser(get_text("dt"))
        form.in_hertz = has_rate_unit(get_text("dt")) or has_hertz_unit(get_text("band"))
    with form.capture_errors("band"):
        if form.dt and get_text("band").strip():
            form.band = inputs.parse_band(get_text("band"), form.dt)


def _parse_loop_fields(form: Form, get_text: Callable[[str], str]) -> None:
    if not get_text("plant").strip():
        form.by = get_text("by") or form.by
        return
    with form.capture_errors("tf" if get_text("tf").strip() else "num"):
        inputs.validate_controller(inputs.ParsedSystem(form.system, form.delay))
    with form.capture_errors("plant"):
        form.loop |= inputs.validate_plant(inputs.parse_delayed_system(get_text("plant")))
    with form.capture_errors("sensor"):
        if get_text("sensor").strip():
            form.loop["sensor"] = inputs.validate_sensor(
                inputs.parse_delayed_system(get_text("sensor"))
            )
    with form.capture_errors("latency"):
        form.loop["latency"] = inputs.parse_duration(get_text("latency").strip() or "0")
    with form.capture_errors("latency_periods"):
        if get_text("latency_periods").strip():
            form.loop["latency_periods"] = parse_number(get_text("latency_periods"))


def _add_method(form: Form, name: str, get_text: Callable[[str], str]) -> None:
    """Add a method to `form.selected`, or store the errors in its options."""
    options, names = {}, list_option_fields(find_method_definition(name))
    for option in names:
        with form.capture_errors(field_id := make_option_id(name, option)):
            if get_text(field_id).strip():
                options[option] = inputs.parse_option_value(option, get_text(field_id))
    if form.errors:
        return
    try:
        form.selected += parse_method_choices([(name, options)], form.dt, form.loop)
    except (ValueError, TypeError) as error:
        # The error may be about the loop. If it names nothing, mark the first filled option.
        fields = _FIELD_BY_PARAMETER | {option: make_option_id(name, option) for option in options}
        field_id = fields.get(get_message(error).parameter) or fields[next(iter(options))]
        form.errors[field_id] = format_for_page(error)


class Preset(NamedTuple):
    """A title, the text of each field by its id, and the names of the methods to select."""

    title: str
    texts: dict[str, str]
    methods: list[str]


def _format_field(value: Any) -> str:
    return " ".join(map(format_float, value if isinstance(value, list | tuple) else [value]))


def _make_preset(title: str, methods: tuple[str, ...], **fields: str) -> Preset:
    """Return a preset in which every field other than `fields` is empty."""
    texts = dict.fromkeys(SYSTEM_FIELDS, "") | {"by": "error"} | fields
    selected = inputs.parse_methods(methods)
    for method, options in selected:
        for option in list_option_fields(find_method_definition(method)):
            texts[make_option_id(method, option)] = _format_field(options.get(option, []))
    return Preset(title, texts, [choice.method for choice in selected])


def _convert_example(example: inputs.Example) -> Preset:
    return _make_preset(
        example.title,
        example.methods if len(example.methods) > 1 else _DEFAULT_METHODS,
        num=_format_field(example.num),
        den=_format_field(example.den),
        dt=_format_field(example.dt),
        band=_format_field(example.compute_band(example.dt) or ()),
    )


PRESETS = {name: _convert_example(example) for name, example in inputs.EXAMPLES.items()} | {
    "servo-loop": _make_preset(
        "Loop: servo with a lead compensator",
        _LOOP_METHODS,
        tf="70(s + 2)/(s + 10)",
        dt="50 ms",
        plant="1/(s(s + 1))",
        latency="10 ms",
    ),
    "process-loop": _make_preset(
        "Loop: PI, dead time and a sensor",
        _LOOP_METHODS,
        tf="0.3 + 0.12/s",
        dt="1 s",
        plant="exp(-4s)/(s + 1)",
        sensor="1/(0.5s + 1)",
    ),
}
DEFAULT_PRESET = "vatansever-1"
"""The preset that is selected when the page loads."""
