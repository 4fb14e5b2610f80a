"""The method catalogue, the registration of user-defined rules, and the parsing of `methods=`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from control_s2z._api.sample import refresh_sample_help
from control_s2z._interop import parse_loop_component
from control_s2z._methods import registry
from control_s2z._methods.closed_loop import make_closed_loop_method
from control_s2z._methods.registry import Method
from control_s2z._methods.substitution import multistep
from control_s2z._methods.substitution.rules import Multistep
from control_s2z._systems import StateSpaceMatrices, System, get_order, get_shape
from control_s2z._utils.output import encode_for_stdout
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER

_MAX_COST = MAX_POLYNOMIAL_ORDER**2
"""The largest value of channels·order² for which a method of `quadratic_cost` takes seconds."""

_user_rules: dict[str, Multistep] = {}
registry.BUILT_IN_NAMES.add(registry.add_method(make_closed_loop_method(parse_loop_component)).name)


class _MethodCatalog(Mapping[str, Method]):
    """A mapping that lists the methods by their main names, and accepts any spelling or alias."""

    def __init__(self) -> None:
        self._methods = dict(registry.METHODS_BY_NAME)

    def __getitem__(self, name: str) -> Method:
        try:
            return self._methods[registry.find_method(name)[0].name]
        except (TypeError, ValueError) as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {method.summary}" for name, method in self._methods.items())

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))


def methods() -> Mapping[str, Method]:
    """Return the catalogue of methods.

    Returns
    -------
    mapping from str to Method
        A read-only mapping whose keys are the main names. An alias also works as an index.

    Examples
    --------
    >>> s2z.methods()["al_alaoui"].options["a"]
    0.75
    >>> s2z.methods()["bilinear"].name
    'tustin'
    """
    return _MethodCatalog()


def register(
    name: str,
    rule: Multistep,
    *,
    aliases: Iterable[str] = (),
    source: str = "registered by the user",
    replace: bool = False,
) -> Method:
    """Add your own multistep rule to the catalogue, so that every call accepts its name.

    Parameters
    ----------
    name : str
        The name of the method, made of letters, digits and underscores. In a call it may be in any
        letter case, with a hyphen or a space for an underscore.
    rule : Multistep
        The substitution for s.
    aliases : iterable of str, optional
        Other names for the method.
    source : str, optional
        Where the rule is published.
    replace : bool, default False
        Whether to replace a different rule that you registered under this name. A built-in method
        cannot be replaced.

    Returns
    -------
    Method
        The new entry of the catalogue.

    Examples
    --------
    >>> _ = s2z.register("leapfrog", s2z.Multistep([1, 0, -1], [2, 0]))
    >>> s2z.methods()["leapfrog"].order
    2
    """
    if not isinstance(rule, Multistep):
        raise TypeError(f"rule must be a control_s2z.Multistep, not {type(rule).__name__}")
    alias_names = [aliases] if isinstance(aliases, str) else list(aliases)
    name, *alias_names = map(_validate_method_name, [name, *alias_names])
    previous = registry.METHODS_BY_NAME[name] if name in _user_rules else None
    if previous and not replace and _user_rules[name] != rule:
        raise ValueError(f"the name {name!r} is taken by another of your rules; pass replace=True")
    method = Method(
        name,
        "multistep",
        multistep.Given(rule),
        "A user's rule",
        source,
        tuple(alias_names),
        _capabilities=multistep.RULE_CAPABILITIES,
    )
    if previous:
        registry.remove_method(previous)
    try:
        method = registry.add_method(method)
    except ValueError:
        if previous:
            registry.add_method(previous)
        raise
    _user_rules[name] = rule
    refresh_sample_help()
    return method


def _validate_method_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}")
    if not registry.normalize_method_name(name).replace("_", "").isalnum():
        raise ValueError(f"name must be made of letters, digits and underscores, not {name!r}")
    return registry.normalize_method_name(name)


class MethodChoice(NamedTuple):
    """The name of a method, and the options with which to call it."""

    method: str
    options: Mapping[str, Any]

    @property
    def arguments(self) -> list[str]:
        """The options as keyword arguments in Python syntax, such as ["alpha=0.6"]."""
        return [f"{name}={_format_option_value(value)}" for name, value in self.options.items()]

    @property
    def label(self) -> str:
        """The name for tables, such as "gbt(alpha=0.6)". Systems are omitted, being too long."""
        system_options = registry.collect_system_options()
        arguments = [x for x in self.arguments if x.partition("=")[0] not in system_options]
        return f"{self.method}({', '.join(arguments)})" if arguments else self.method

    def bind_band(self, band: tuple[float, float] | None) -> MethodChoice:
        """Return this choice with the option `band` added, if the method has that option.

        The choice is unchanged if `band` is None, or if it already has `band` or `frequencies`.
        """
        accepts_band = "band" in find_method_definition(self.method).options
        if band is None or not accepts_band or self.options.keys() & {"band", "frequencies"}:
            return self
        return MethodChoice(self.method, {**self.options, "band": band})

    def bind_loop(self, loop: Mapping[str, Any]) -> MethodChoice:
        """Return this choice with the options in `loop` added, if the method takes a plant.

        `loop` is from `LoopOptions.to_method_options`. Options that the choice already has take
        precedence.
        """
        if "plant" not in find_method_definition(self.method).options:
            return self
        return MethodChoice(self.method, {**loop, **self.options})


def _format_option_value(value: Any) -> str:
    """Return an option's value in Python syntax. A function is represented by its name."""
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_option_value, value))}]"
    return str(getattr(value, "__name__", "function")) if callable(value) else repr(value)


def find_method_definition(name: str) -> Method:
    """Return the `Method` with this name or alias. Raise ValueError if unknown."""
    return registry.find_method(name)[0]


def parse_method_choices(
    methods: Any, T: float, loop: Mapping[str, Any] | None = None
) -> list[MethodChoice]:
    """Return the `methods` argument of `compare` as a list of choices without duplicates.

    `methods` is a name, a `Method`, a (name, options) pair, an iterable of these, or a mapping from
    names to options. None means every registered method. The given options are validated for the
    period T, together with the options in `loop` (see `MethodChoice.bind_loop`).
    """
    if methods is None:
        return [MethodChoice(name, {}) for name in registry.METHODS_BY_NAME]
    if isinstance(methods, Mapping):
        methods = [
            value if isinstance(value, Method) else (name, value) for name, value in methods.items()
        ]
    elif not np.iterable(methods) or isinstance(methods, str) or _is_name_options_pair(methods):
        methods = [methods]
    choices = [_parse_method_choice(entry, T, loop or {}) for entry in methods]
    if not choices:
        raise ValueError("methods is empty; omit it to compare all methods")
    return list({_build_choice_key(choice): choice for choice in choices}.values())


def _build_choice_key(choice: MethodChoice) -> tuple[Any, ...]:
    """Return a key that is equal for duplicate choices.

    The label is insufficient, because it omits systems and shows only the name of a function. Those
    options are compared by object identity.
    """
    opaque_values = (
        value
        for name, value in choice.options.items()
        if callable(value) or name in registry.collect_system_options()
    )
    return choice.label, *map(id, opaque_values)


def _is_name_options_pair(entry: Any) -> bool:
    """Return whether `entry` is a (name, options) pair, where the options may be None."""
    is_pair = isinstance(entry, tuple | list) and len(entry) == 2
    return is_pair and (entry[1] is None or isinstance(entry[1], Mapping))


def _parse_method_choice(entry: Any, T: float, loop: Mapping[str, Any]) -> MethodChoice:
    """Return one entry of `methods` as a `MethodChoice`, after validating its name and options."""
    name, options = entry if _is_name_options_pair(entry) else (entry, None)
    name = name.name if isinstance(name, Method) else name
    if not isinstance(name, str):
        raise TypeError(
            'methods must contain names, or pairs like ("gbt", {"alpha": 0.6}), '
            f"not {entry!r:.60}"
        )
    options = options or {}
    explicit = {option: value for option, value in options.items() if value is not None}
    method = find_method_definition(name)
    # `traits` raises an error for invalid options. A method without any options is not validated
    # here: if it requires one, its row in the comparison reports that.
    if explicit or options.keys() - registry.get_option_names():
        method.traits(T, **{**options, **MethodChoice(name, explicit).bind_loop(loop).options})
    return MethodChoice(registry.normalize_method_name(name), explicit)


def find_skip_reason(choice: MethodChoice, system: System) -> str | None:
    """Return why `compare` skips this method by default, or None if it runs the method.

    A method is skipped if it works on each channel's polynomials and channels·order² exceeds
    `_MAX_COST`.
    """
    is_state_space = isinstance(system, StateSpaceMatrices)
    capabilities = find_method_definition(choice.method)._capabilities
    order, channel_count = get_order(system), math.prod(get_shape(system))
    is_slow = capabilities.quadratic_cost and not (capabilities.joint_design and is_state_space)
    # Above MAX_POLYNOMIAL_ORDER these methods raise an error immediately, so they need not be
    # skipped, and the row shows that error.
    if not is_slow or order > MAX_POLYNOMIAL_ORDER or channel_count * order**2 <= _MAX_COST:
        return None
    return (
        f"left out, since it would take minutes for {channel_count} channels of order "
        f"{order}; name it in methods= to run it"
    )
