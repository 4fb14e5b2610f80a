"""Loading a user's object by its name, MODULE:NAME or FILE.py:NAME, and inspecting it."""

import annotationlib
import inspect
import runpy
import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any


def is_object_name(name: object) -> bool:
    return isinstance(name, str) and all(name.rpartition(":"))


def load_object(name: str) -> Any:
    """Import the object. As under `python -m`, a module may be in the current directory."""
    source, _, path = name.rpartition(":")
    root_name, *attributes = path.split(".")
    is_file = source.endswith(".py")
    directory = str(Path(source).resolve().parent if is_file else Path.cwd())
    if directory not in sys.path:
        sys.path.insert(0, directory)
    if is_file:
        namespace = runpy.run_path(source)
        if root_name not in namespace:
            raise AttributeError(f"{source} defines no {root_name}")
        root = namespace[root_name]
    else:
        root = getattr(import_module(source), root_name)
    return reduce(getattr, attributes, root)


def get_signature(function: Callable[..., Any]) -> inspect.Signature:
    """Return the signature, even if its annotations use names that only a type checker imports."""
    return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
