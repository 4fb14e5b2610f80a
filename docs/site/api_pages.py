"""A Sphinx extension that builds one API page for each name in reference.md.

In Markdown, each name on that page links to its source file. On the site it links to its API page.
"""

import inspect
import pkgutil
import re
from pathlib import Path

_INDEX_PAGE = "reference"
_OUTPUT_DIRECTORY = "generated"
_SOURCE_LINK = re.compile(r"\[`([\w.]+)`\]\(\.\./[\w/]+\.py\)")
# The other classes are results, and the arguments of their constructors are not public.
_PUBLIC_CONSTRUCTORS = {"Case", "Claims", "Family", "Multistep", "StateEquation", "Suite"}


def _qualify_name(name):
    return name if name.startswith("conformance.") else f"control_s2z.{name}"


def _render_page(qualified_name):
    module, _, name = qualified_name.rpartition(".")
    value = pkgutil.resolve_name(qualified_name)
    if not inspect.isclass(value):
        directive = f"autofunction:: {name}"
    elif issubclass(value, BaseException):
        directive = f"autoexception:: {name}"
    else:
        signature = "" if name in _PUBLIC_CONSTRUCTORS else "()"
        directive = f"autoclass:: {name}{signature}\n   :members:"
    return f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n.. {directive}\n"


def _write_pages(app):
    """Write the pages that have changed, and delete those of names that are no longer listed."""
    index_text = Path(app.srcdir, f"{_INDEX_PAGE}.md").read_text("utf-8")
    directory = Path(app.srcdir, _OUTPUT_DIRECTORY)
    directory.mkdir(exist_ok=True)
    names = map(_qualify_name, _SOURCE_LINK.findall(index_text))
    pages = {directory / f"{name}.rst": _render_page(name) for name in names}
    for path in set(directory.glob("*.rst")) - pages.keys():
        path.unlink()
    for path, text in pages.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def _link_pages(app, page, source):
    if page != _INDEX_PAGE:
        return
    targets = {
        name: f"{_OUTPUT_DIRECTORY}/{_qualify_name(name)}.rst"
        for name in _SOURCE_LINK.findall(source[0])
    }
    text = _SOURCE_LINK.sub(lambda match: f"[`{match[1]}`]({targets[match[1]]})", source[0])
    source[0] = "\n".join([text, "```{toctree}", ":hidden:", "", *targets.values(), "```", ""])


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _link_pages)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
