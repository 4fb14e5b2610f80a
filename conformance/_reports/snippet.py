"""Python source that reproduces a failure."""

import re
from collections.abc import Mapping
from typing import Any

from conformance._cases.family import Family, get_system_function
from conformance._cases.systems import Case
from conformance._reference.registry import Claims
from conformance._targets.factory import get_target_name

_IMPORTABLE = re.compile(r"(?!__main__:)[\w.]+:[\w.]+")


def _format_family(family: Family) -> str:
    """Return the name of the family in the module that defines its system function."""
    namespace = getattr(get_system_function(family), "__globals__", {})
    identifier = next((name for name, value in namespace.items() if value is family), "your_family")
    name = f"{namespace.get('__name__')}:{identifier}"
    return repr(name) if identifier in namespace and _IMPORTABLE.fullmatch(name) else identifier


def _format_argument(value: Any) -> str:
    if isinstance(value, Family):
        return _format_family(value)
    if not callable(value):
        return repr(value)
    name = get_target_name(value)
    if _IMPORTABLE.fullmatch(name):
        return repr(name)
    # A local function cannot be imported, so the snippet refers to it by its unqualified name.
    identifier = name.rpartition(":")[2].rpartition(".")[2]
    return identifier if identifier.isidentifier() else "your_function"


def format_snippet(target: Any, arguments: Mapping[str, Any], check: str, case: Case) -> str:
    """Return the code. `arguments` are those of the Suite, with only the method that failed."""
    keywords = {name: value for name, value in arguments.items() if value is not None}
    fields = [f"    {name}={value!r}," for name, value in vars(case).items() if value != {}]
    call = ", ".join(
        [_format_argument(target), *(f"{k}={_format_argument(v)}" for k, v in keywords.items())]
    )
    claims = "Claims, " if any(isinstance(value, Claims) for value in arguments.values()) else ""
    lines = [f"from conformance import Case, {claims}Suite"]
    if re.search(r"\b(nan|inf)\b", "".join(fields)):
        lines.insert(0, "from math import inf, nan")
    return "\n".join(
        [*lines, "case = Case(", *fields, ")", f"Suite({call}).replay({check!r}, case)"]
    )
