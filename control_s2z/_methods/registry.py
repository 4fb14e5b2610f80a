"""The class `Method`, and the registry that maps names and aliases to methods."""

import difflib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any

from control_s2z._linalg.batch import Column
from control_s2z._methods.base import Capabilities, Scheme
from control_s2z._methods.traits import Traits
from control_s2z._utils.exceptions import Hint, Message
from control_s2z._utils.frequencies import FREQUENCY_OPTIONS, resolve_frequency_units
from control_s2z._utils.output import encode_for_stdout
from control_s2z._utils.validation import validate_period


@dataclass(frozen=True)
class Method:
    """The description of one method in the catalogue that `methods` returns.

    Attributes
    ----------
    name : str
        The main name.
    aliases : tuple of str
        The other names.
    family : str
        The group of related methods, such as "invariance" or "multistep". It is only a label.
    summary : str
        What the method does.
    source : str
        Where the method is published.
    options : mapping
        The default value of each option.
    required : tuple of str
        The options that have no default.
    order, stability, stability_limit, slope, growth, repeats_dc_gain
        The `Traits` at the default options. If an option is required, the stability is reported as
        "conditional" and the order as None. Call `traits` with your options instead.
    absorbs_delay : bool
        Whether the method includes a delay of a fraction of a sample in its result. Such a method
        does not take `thiran_order`.

    Examples
    --------
    >>> method = s2z.methods()["adams_moulton"]
    >>> method.order, method.stability, method.traits(order=5).order
    (3, 'conditional', 5)
    """

    name: str
    family: str
    _build: Callable[..., Scheme] = field(repr=False)
    summary: str
    source: str
    aliases: tuple[str, ...] = ()
    _presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False, hash=False)
    _capabilities: Capabilities = field(default=Capabilities(), repr=False, compare=False)

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a built-in method by its name, and a user's method together with its rule.

        Capabilities are not stored, because every call looks up the registered `Method` by name.
        """
        if self.name in BUILT_IN_NAMES:
            return _built_in, (self.name,)
        return Method, tuple(getattr(self, part.name) for part in fields(self) if part.compare)

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self._build).parameters.values())[1:]

    @cached_property
    def options(self) -> Mapping[str, Any]:
        return MappingProxyType(
            {p.name: None if p.default is p.empty else p.default for p in self._parameters}
        )

    @cached_property
    def required(self) -> tuple[str, ...]:
        return tuple(p.name for p in self._parameters if p.default is p.empty)

    def traits(self, T: float = 1.0, **options: Any) -> Traits:
        """Return the traits for these options. T affects only options in seconds or rad/s."""
        return build_scheme(self, validate_period(T, "T"), options).compute_traits()

    @cached_property
    def _default_traits(self) -> Traits:
        return Traits(stability="conditional") if self.required else self.traits()

    @property
    def order(self) -> int | None:
        return self._default_traits.order

    @property
    def stability(self) -> str:
        return self._default_traits.stability

    @property
    def stability_limit(self) -> float | None:
        return self._default_traits.stability_limit

    @property
    def slope(self) -> float | None:
        return self._default_traits.slope

    @property
    def growth(self) -> int | None:
        return self._default_traits.growth

    @property
    def repeats_dc_gain(self) -> bool:
        return self._default_traits.repeats_dc_gain

    @property
    def absorbs_delay(self) -> bool:
        return not self.required and self._build(1.0).absorbs_delay


METHODS_BY_NAME: dict[str, Method] = {}
BUILT_IN_NAMES: set[str] = set()
_ALIASES: dict[str, tuple[Method, Mapping[str, Any]]] = {}

_FOREIGN_NAME_HINTS = {
    "bilin": 'Octave\'s method of that name is "tustin" here',
    "prewarp": 'for Octave\'s method of that name use "tustin" with prewarp_frequency=w',
    "std": 'Octave\'s method of that name is "zoh" here',
    "damped": "MATLAB's method of that name, TR-BDF2, is not offered; "
    '"bdf" is of second order too and damps stiff modes, and "gbt" does so with alpha over 0.5',
}
"""Advice for method names of Octave and MATLAB, where the closest spelling here would mislead."""


def normalize_method_name(name: str) -> str:
    """Return the name in lower case, with one underscore for each run of "-", "_" or spaces."""
    return re.sub(r"[-_\s]+", "_", name.strip().lower())


def add_method(method: Method) -> Method:
    """Register a method under its name and aliases, and return the registered `Method`.

    The names must be spelled as `normalize_method_name` returns them. Each key of `method._presets`
    becomes an alias that fixes some options, as "schneider" is "adams_moulton" with order=3.
    """
    method = replace(method, aliases=(*method.aliases, *method._presets))
    for alias in (method.name, *method.aliases):
        if alias in _ALIASES:
            raise ValueError(f"the name {alias!r} is taken by {_ALIASES[alias][0].name!r}")
    METHODS_BY_NAME[method.name] = method
    for alias in (method.name, *method.aliases):
        _ALIASES[alias] = method, method._presets.get(alias, {})
    return method


def remove_method(method: Method) -> None:
    """Remove a method and its aliases from the registry."""
    del METHODS_BY_NAME[method.name]
    for alias in (method.name, *method.aliases):
        del _ALIASES[alias]


def find_method(name: object) -> tuple[Method, Mapping[str, Any]]:
    """Return the method with this name or alias, and the options that the alias fixes."""
    if not isinstance(name, str):
        raise TypeError(f"method must be a name such as 'tustin', not {name!r}")
    entry = _ALIASES.get(name) or _ALIASES.get(normalize_method_name(name))
    if entry is None:
        normalized = normalize_method_name(name)
        if normalized in _FOREIGN_NAME_HINTS:
            raise ValueError(f"unknown method {name!r}; {_FOREIGN_NAME_HINTS[normalized]}")
        suggestions = difflib.get_close_matches(normalized[:60], _ALIASES, cutoff=0.5)
        hint = f"did you mean {' or '.join(map(repr, suggestions))}? " if suggestions else ""
        catalogue = Hint("control_s2z.methods()", "method")
        raise ValueError(
            Message(f"unknown method {name!r:.80}; {hint}", catalogue, " lists them all")
        )
    return entry


def get_display_name(name: Any, method: Method) -> str:
    """Return the method's main name, or the alias `name` if that fixes an option."""
    return normalize_method_name(name) if method._presets and find_method(name)[1] else method.name


def _built_in(name: str) -> Method:
    """Return a built-in method when unpickling. Stored pickles refer to this function by name."""
    return METHODS_BY_NAME[name]


def bind_method(name: object, T: Column, options: Mapping[str, Any]) -> tuple[Method, Scheme]:
    """Return the named `Method`, and its scheme for this period and these options.

    An option whose value is None is treated as unset.
    """
    method, preset = find_method(name)
    if not (options or preset or method.required):
        return method, method._build(T)
    return method, build_scheme(method, T, apply_preset(name, options) if preset else options)


def generate_candidates(
    T: float,
    names: Iterable[str] = (),
    predicate: Callable[[Method], bool] = lambda method: False,
    with_options: Iterable[tuple[str, dict[str, Any]]] = (),
    *,
    delayed: bool = False,
) -> Iterator[tuple[str, dict[str, Any], Scheme]]:
    """Yield the name, options and scheme of each method that an optimizing method should try.

    The order is `names`, the registered methods that satisfy `predicate`, and `with_options`. If
    `delayed` is set, methods that cannot absorb a fractional delay are skipped.
    """
    selected = [name for name, method in METHODS_BY_NAME.items() if predicate(method)]
    for name, options in [*((name, {}) for name in (*names, *selected)), *with_options]:
        scheme = bind_method(name, T, options)[1]
        if scheme.absorbs_delay or not delayed:
            yield name, options, scheme


def apply_preset(name: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options together with those that the alias `name` fixes."""
    method, preset = find_method(name)
    for option, value in preset.items():
        if options.get(option) not in (None, value):
            raise ValueError(
                f"{name!r} has {option}={value}; use {method.name!r} to choose another"
            )
    return {**options, **preset}


@cache
def get_option_names() -> frozenset[str]:
    """Return the names of the options of all methods. They never change: a user's rule has none."""
    return frozenset(option for method in METHODS_BY_NAME.values() for option in method.options)


def collect_system_options() -> set[str]:
    """Return the names of the options, of all methods, whose value is a system."""
    return {
        name for method in METHODS_BY_NAME.values() for name in method._capabilities.system_options
    }


def _is_unset(option: str, value: object) -> bool:
    """Return whether an option counts as unset: None, or MATLAB's prewarp frequency of 0."""
    if option == "prewarp_frequency" and isinstance(value, Real) and not isinstance(value, bool):
        return value == 0
    return value is None


def validate_options(
    method: Method, options: Mapping[str, Any], *, is_numeric: bool = False
) -> dict[str, Any]:
    """Return the options that are set, after checking for unknown and missing ones.

    Frequencies with units are converted to rad/s. Unless `is_numeric`, a string such as "2w" may
    be a formula instead.
    """
    options = {
        option: resolve_frequency_units(value, option, strict=is_numeric)
        if option in FREQUENCY_OPTIONS
        else value
        for option, value in options.items()
    }
    specified = {option: value for option, value in options.items() if not _is_unset(option, value)}
    for option in options:
        if option not in method.options and (
            option in specified or option not in get_option_names()
        ):
            accepted = ", ".join(method.options) or "no options"
            raise TypeError(
                f"unrecognized keyword {option!r}: method {method.name!r} takes {accepted}"
            )
    for option in method.required:
        if option not in specified:
            raise ValueError(f"method {method.name!r} needs the option {option!r}")
    return specified


def build_scheme(method: Method, T: Column, options: Mapping[str, Any]) -> Scheme:
    """Return the method's scheme for the period T and these options."""
    return method._build(T, **validate_options(method, options, is_numeric=True))
