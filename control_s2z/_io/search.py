"""The search for models among the variables of a file, and the selection of one by its name."""

import re
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from control_s2z._io.variables import ModelObject, UnreadableVariable, list_strings
from control_s2z._parser.units import SECONDS_PER_UNIT
from control_s2z._utils.exceptions import warn
from control_s2z._utils.output import escape_control_characters

_FORM_VARIABLES = (
    ("ss", ("a", "b", "c"), ("d", "e")),
    ("tf", ("num", "den"), ()),
    ("tf", ("numerator", "denominator"), ()),
    ("zpk", ("z", "p", "k"), ()),
    ("zpk", ("zeros", "poles", "gain"), ()),
    ("sos", ("sos",), ("g",)),
    ("sos", ("sections",), ("g",)),
)
"""Each form, its required variables and its optional variables."""
_PERIOD_NAMES = "ts", "dt", "tsam"
_ATTRIBUTE_NAMES = (
    *("inputdelay", "outputdelay", "iodelay", "internaldelay", "timeunit"),
    *("inputname", "outputname", "statename"),
)
_TIMING_PATTERN = re.compile("delay|deadtime|timeunit")
"""Matches the normalized name of a variable that may be a dead time or a time unit."""
UNUSED_PERIOD_WARNING = (
    "the file has a sampling period or rate, but the model has no Ts of its own, and was therefore "
    "read as continuous. Save Ts with it: its period, or 0"
)
_MAX_LISTED_NAMES = 20
_MAX_NAME_LENGTH = 63
"""MATLAB's limit. A longer name is not searched for a prefix or a suffix."""


class Priority(IntEnum):
    """Without a name, the model with the lowest value is selected, if no other has that value."""

    STANDARD_NAMES = 0
    OBJECT = 1
    OTHER_NAMES = 2
    UNSUPPORTED_OBJECT = 3


class ModelCandidate(NamedTuple):
    """One model, whose variables have not been checked yet."""

    path: str
    """The object or the enclosing struct, such as "models.motor"; empty at the top level."""
    label: str
    """The name that distinguishes it from other models with the same `path`."""
    priority: Priority
    form: str
    names: dict[str, str]
    """The name in the file for each key of the form, in the order of `_FORM_VARIABLES`."""
    values: dict[str, Any]
    """The values by key. Other keys are "ts", dead times, the time unit, names and offsets.

    "shared_ts" replaces "ts" if the period may belong to another model of the file.
    """
    warnings: tuple[str, ...] = ()
    """Warnings about variables that may belong to the model, but are not used."""
    affixes: tuple[str, str] = ("", "")
    """The prefix and the suffix that the names of its variables share."""


def find_models(variables: Mapping[str, Any]) -> dict[str, ModelCandidate]:
    """Return the models by the names that `load` takes. Raise ValueError if there is none."""
    candidates = sorted(_search_struct(variables, ""), key=lambda candidate: candidate.priority)
    if not candidates:
        raise ValueError(_describe_missing_model(variables))
    priorities: dict[str, list[Priority]] = {}
    for candidate in candidates:
        priorities.setdefault(candidate.path, []).append(candidate.priority)
    models: dict[str, ModelCandidate] = {}
    for candidate in candidates:
        stem, ranked = candidate.path, priorities[candidate.path]
        if not stem or (len(ranked) > 1 and ranked[1] <= candidate.priority):
            stem = _join_path(stem, candidate.label)
        name, number = stem, 2
        while name in models:
            name, number = f"{stem}{number}", number + 1
        models[name] = candidate
    return models


def select_model(
    candidates: Mapping[str, ModelCandidate], name: str | None, keyword: str
) -> ModelCandidate:
    """Return the model `name`, or the default one. Messages refer to `name` as `keyword`."""
    if name in candidates:
        return candidates[str(name)]
    first, *others = candidates
    if name is None and all(candidates[x].priority > candidates[first].priority for x in others):
        if others := [x for x in others if candidates[x].form]:
            text = f"the model {_format_names([first])} was read; to read another one of the file"
            warn(UserWarning(f"{text}, select it with {keyword}: {_format_names(others)}"))
        return candidates[first]
    reason = "several models" if name is None else f"no model named {name!r:.60}"
    raise ValueError(
        f"the file has {reason}; select one with {keyword}: {_format_names(candidates)}"
    )


def _search_struct(
    variables: Mapping[str, Any],
    path: str,
    outer_period: bool = False,
    outer_timing: tuple[str, ...] = (),
) -> Iterator[ModelCandidate]:
    """Yield the models of a struct and of its fields.

    `outer_period` is true if an enclosing struct has a period, and `outer_timing` lists the
    variables of enclosing structs that may be a dead time or a time unit, and belong to no model.
    """
    arrays = {k: v for k, v in variables.items() if not isinstance(v, dict | ModelObject)}
    # Of two names with the same normalized form, the later one is kept.
    ordered = sorted(arrays, key=lambda name: name in ("Ts", "dt"))
    index = {_normalize_name(name): name for name in ordered}
    period = _find_variable(index, _PERIOD_NAMES)
    has_period = outer_period or bool(period) or "fs" in index
    candidates = [*_match_standard_names(arrays, path), *_match_affixed_names(arrays, path)]
    candidates += _match_block_matrix(arrays, path)
    attributes = [_find_attributes(index, candidate.affixes) for candidate in candidates]
    used_names = {name for candidate in candidates for name in candidate.names.values()}
    used_names |= {name for names in attributes for name in names.values()}
    unused_timing = outer_timing + tuple(
        _join_path(path, name)
        for name, value in arrays.items()
        if name not in used_names and _affects_timing(name, value)
    )
    # Beside A, B, C and Ad, Bd, Cd, a plain Ts need not be the period of both.
    is_period_shared = len(candidates) > 1 and any(
        any(candidate.affixes) and names.get("ts") == period
        for candidate, names in zip(candidates, attributes, strict=True)
    )
    for candidate, names in zip(candidates, attributes, strict=True):
        sources = names | candidate.names
        values = {key: arrays[name] for key, name in sources.items() if name in arrays}
        messages = [
            f"the variable {name} was ignored, because its name does not have the letter case, "
            "prefix and suffix of the model's other variables"
            for name in arrays
            if name.lower() in candidate.names.keys() - values.keys() and name not in used_names
        ]
        # E is also a common name for Young's modulus, and for the matrix of a disturbance.
        if "e" in values and _get_shape(values["e"]) not in (None, _get_shape(values["a"])):
            del values["e"]
            messages.append(
                f"the variable {_format_names([sources['e']])} was ignored, because a descriptor "
                "matrix has the shape of A"
            )
        if is_period_shared and period and names["ts"] == period:
            values["shared_ts"] = values.pop("ts")
        elif has_period and "ts" not in values:
            messages.append(UNUSED_PERIOD_WARNING)
        if unused_timing:
            messages.append(
                f"the model was read without {_format_names(unused_timing)}. Save a dead time as "
                "InputDelay and a time unit as TimeUnit, beside the model's other variables"
            )
        # Among other variables, scalars such as a, b, c or z, p, k tend to be physical parameters.
        are_parameters = variables.keys() - sources.values() and all(
            len(name) == 1 and name.islower() and _get_shape(arrays[name]) == (1, 1)
            for name in candidate.names.values()
            if name in arrays
        )
        yield candidate._replace(
            priority=Priority.OTHER_NAMES if are_parameters else candidate.priority,
            values=values | candidate.values,
            warnings=tuple(messages),
        )
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _search_struct(value, _join_path(path, name), has_period, unused_timing)
        elif isinstance(value, ModelObject):
            yield _convert_object(value, _join_path(path, name))


def _normalize_name(name: str) -> str:
    return name.lower().replace("_", "")


def _find_variable(index: Mapping[str, str], names: Iterable[str]) -> str | None:
    """Return the file's spelling of the first of `names` that `index` has in normalized form."""
    return next(filter(None, map(index.get, map(_normalize_name, names))), None)


def _find_attributes(index: Mapping[str, str], affixes: tuple[str, str]) -> dict[str, str]:
    """Return the variable for each attribute. One with the model's affixes precedes a plain one."""
    prefix, suffix = affixes
    stems = {"ts": _PERIOD_NAMES} | {key: (key,) for key in _ATTRIBUTE_NAMES}
    return {
        key: name
        for key, names in stems.items()
        if (name := _find_variable(index, [*(prefix + x + suffix for x in names), *names]))
    }


def _affects_timing(name: str, value: Any) -> bool:
    """Return whether the variable may be a nonzero dead time, or a time unit other than seconds."""
    if not (_TIMING_PATTERN.search(_normalize_name(name)) and _get_shape(value)):
        return False
    if texts := list_strings(value):
        return any(SECONDS_PER_UNIT.get(text.lower(), 1) != 1 for text in texts)
    array = np.asarray(value)
    return array.dtype.kind in "iuf" and bool(array.any())


def _match_standard_names(arrays: Mapping[str, Any], path: str) -> Iterator[ModelCandidate]:
    """Yield the sets of `_FORM_VARIABLES`, and the pair A and B, whose outputs are its states."""
    any_case = {name.lower(): name for name in arrays}
    upper = {name.lower(): name for name in arrays if name.isupper()}
    lower = {name: name for name in arrays if name.islower()}
    for form, required, optional in _FORM_VARIABLES:
        # A file may have both A, B, C and a, b, c. Only if it has neither set are the cases mixed.
        groups = [group for group in (upper, lower) if group.keys() >= {*required}]
        pairs = [*_match_pairs(arrays, any_case, upper, lower)] if form == "ss" else []
        if not (groups or pairs) and any_case.keys() >= {*required}:
            groups = [any_case]
        for group in (*groups, *pairs):
            names = {key: group.get(key, "") for key in (*required, *optional)}
            priority = Priority.OTHER_NAMES if group in pairs else Priority.STANDARD_NAMES
            yield ModelCandidate(path, form, priority, form, names, {})


def _match_pairs(
    arrays: Mapping[str, Any], any_case: dict[str, str], *cases: dict[str, str]
) -> Iterator[dict[str, str]]:
    """Yield the names of each A and B with several states, if no C in either case completes them.

    Each of `cases` maps the keys to the names in one letter case, and `any_case` to all names.
    """
    groups = [group for group in cases if group.keys() >= {"a", "b"}]
    is_c_used = any("c" in group for group in groups)
    for group in groups or [any_case]:
        A, B, C = (arrays.get((any_case | group).get(key, "")) for key in "abc")
        order = _count_states(A, B)
        is_complete = "c" in group if is_c_used else _has_dimension(C, order)
        if order > 1 and not is_complete:
            yield group | {"c": ""}


def _match_affixed_names(arrays: Mapping[str, Any], path: str) -> Iterator[ModelCandidate]:
    """Yield sets such as Ar, Br, Cr or plantNum, plantDen, and pairs such as Ad, Bd.

    A pair uses the plain C and D if C fits it, since sampling or feedback does not change them.
    """
    for name in arrays:
        for form, required, optional in _FORM_VARIABLES:
            if not (len(required) > 1 and len(required[0]) < len(name) <= _MAX_NAME_LENGTH):
                continue
            for match in re.finditer(required[0], name, re.IGNORECASE):
                prefix, suffix = name[: match.start()], name[match.end() :]
                cases = (f for f in (str.lower, str.upper, str.title) if f(match[0]) == match[0])
                set_case = next(cases, str.lower)
                names = {key: prefix + set_case(key) + suffix for key in (*required, *optional)}
                missing = [key for key in required if names[key] not in arrays]
                is_pair = missing == ["c"] and match[0] == "A"
                if missing and not is_pair:
                    continue
                if form == "ss":
                    # The three phases of a machine, such as Ra, Rb, Rc or ia, ib, ic, are no model.
                    order = _count_states(arrays[name], arrays[names["b"]])
                    if order < (1 if match[0] == "A" and not is_pair else 2):
                        continue
                    if is_pair and _has_dimension(arrays.get("C"), order):
                        names |= {x: x.upper() for x in "cd" if names[x] not in arrays}
                affixes = prefix, suffix
                yield ModelCandidate(path, name, Priority.OTHER_NAMES, form, names, {}, (), affixes)


def _get_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape, with (1, 1) for a number. Return None for an empty value or no array."""
    if value is None or isinstance(value, UnreadableVariable):
        return None
    try:
        shape = np.shape(value)
    except ValueError:  # The nested lists have different lengths.
        return None
    return None if 0 in shape else (1,) * (2 - len(shape)) + shape


def _has_dimension(value: Any, length: int) -> bool:
    """Return whether `value` has a dimension of this length, or is unreadable and so may have."""
    return isinstance(value, UnreadableVariable) or length in (_get_shape(value) or ())


def _count_states(A: Any, B: Any) -> int:
    """Return the order of A if it is square and B fits it, and otherwise 0."""
    if not ((A_shape := _get_shape(A)) and (B_shape := _get_shape(B))):
        return 0
    n = A_shape[0]
    return n if A_shape == (n, n) and (B_shape[0] == n or B_shape == (1, n)) else 0


def _match_block_matrix(arrays: Mapping[str, Any], path: str) -> Iterator[ModelCandidate]:
    """Yield Dymola's linearization: ABCD = [A B; C D] with nx states, and the names xuyName."""
    if not arrays.keys() >= {"ABCD", "nx"}:
        return
    names, values = {"abcd": "ABCD", "nx": "nx"}, {"xuyname": arrays.get("xuyName")}
    yield ModelCandidate(path, "ABCD", Priority.OTHER_NAMES, "abcd", names, values)


def _convert_object(model: ModelObject, path: str) -> ModelCandidate:
    priority = Priority.OBJECT if model.form else Priority.UNSUPPORTED_OBJECT
    if isinstance(model.variables, UnreadableVariable):
        names, values = {"object": path}, {"object": model.variables}
    else:
        keys = next((*x, *y) for form, x, y in _FORM_VARIABLES if form == model.form)
        names, values = {key: f"{path}.{key}" for key in keys}, model.variables
    return ModelCandidate(path, model.form, priority, model.form, names, values)


def _describe_missing_model(variables: Mapping[str, Any]) -> str:
    flat = dict(_flatten_variables(variables, ""))
    reasons = [
        f". {_format_names([name])} {value.reason}"
        for name, value in flat.items()
        if isinstance(value, UnreadableVariable)
    ]
    return (
        "the file has no model. A model is an ss, tf, zpk or pid object, or one of these sets of "
        "variables: A, B and C; A and B with at least two states; num and den; z, p and k; sos. "
        f"Its variables are: {_format_names(flat) or 'none'}{''.join(reasons[:3])}"
    )


def _flatten_variables(variables: Mapping[str, Any], path: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flatten_variables(value, _join_path(path, name))
        else:
            yield _join_path(path, name), value


def _join_path(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _format_names(names: Iterable[str]) -> str:
    names = [*names]
    labels = [f"{escape_control_characters(name):.60}" for name in names[:_MAX_LISTED_NAMES]]
    return ", ".join(labels) + (", ..." if len(names) > _MAX_LISTED_NAMES else "")
