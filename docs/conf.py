"""Sphinx settings. Build the site with: sphinx-build -W docs build/html"""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "control-s2z"
release = metadata.version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "sphinx_copybutton",
    "api_pages",
    "mathml",
]
exclude_patterns = ["site"]

# The same formulas and heading anchors as on GitHub.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_heading_anchors = 4
# Dashes in options such as --top must stay as they are typed.
smartquotes = False

# In a docstring, `name` is code, and a link if the reference has that name.
default_role = "py:obj"
add_function_parentheses = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# Unknown or misplaced sections, and a parameter without a space before its colon.
numpydoc_validation_checks = {"GL06", "GL07", "PR10"}

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def _drop_last_blank_line(app, page, source):
    """An example ends with a blank line only so that doctest knows where its output ends."""
    source[0] = source[0].replace("\n\n```\n", "\n```\n\n")


def _insert_readme(app, page, source):
    """Replace the first line of the first page with the README, whose links start at docs/."""
    if page == "index":
        readme = Path(app.srcdir).with_name("README.md")
        app.env.note_dependency(readme)
        text = readme.read_text("utf-8").replace("](docs/", "](")
        source[0] = text + source[0].partition("\n")[2]


def setup(app):
    app.connect("source-read", _insert_readme)
    app.connect("source-read", _drop_last_blank_line)
