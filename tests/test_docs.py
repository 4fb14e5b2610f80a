"""Consistency of the manual with the code. Its Python examples run separately, as doctests."""

import inspect
import re
from pathlib import Path

import pytest

import conformance.strategies
import control_s2z as s2z
from docs.scripts import method_formulas, method_reference, paper_figures, tutorial_figures
from tests.helpers.cli import run_cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *tutorial_figures.PAGES]
COMMANDS = [
    command
    for page in PAGES
    for command in re.findall(r"(?:^\$ |\.venv/bin/)s2z (.*)", page.read_text("utf-8"), re.M)
]


def test_method_reference_is_current():
    page_text = method_reference.PAGE.read_text("utf-8")
    assert page_text == method_reference.render_page(), (
        "run python -m docs.scripts.method_reference"
    )


def evaluate_latex(latex, **values):
    """Return the value of a formula that has only fractions, powers, sums and products."""
    text = re.sub(r"\\frac\{(.*?)\}\{(.*?)\}", r"((\1)/(\2))", latex)
    text = re.sub(r"(?<=[\d)T]) ?(?=[(z])", "*", text).replace("^", "**")
    return eval(text, values)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*filter(method_formulas.generate_formulas, s2z.methods()), "skg"])
def test_documented_formula_matches_c2d(name):
    z, T = 0.3 + 1.1j, 0.7
    formulas = method_formulas.generate_formulas(name)
    assert formulas
    for power, formula in enumerate(formulas, 1):
        left, relation, right = re.split(r" (=|\\approx|\\to) ", formula)
        formula_value = evaluate_latex(right, z=z, T=T) ** (-1 if left == "s" else 1)
        integrator = s2z.c2d(([1], [1] + [0] * power), T, name)
        tolerance = 1e-7 if relation == r"\approx" else 1e-13
        assert formula_value == pytest.approx(integrator(z), rel=tolerance, abs=0)


def get_source_path(value):
    """Return the path of the file that defines `value`, relative to docs/."""
    path = Path(inspect.getsourcefile(inspect.unwrap(value)))
    return path.relative_to(ROOT / "docs", walk_up=True).as_posix()


def test_reference_links_every_public_name_to_its_source():
    page = ROOT / "docs/reference.md"
    links = re.findall(r"\[`([\w.]+)`\]\((\S+\.py)\)", page.read_text("utf-8"))
    expected = {
        f"{module.__name__}.{name}".removeprefix("control_s2z."): get_source_path(value)
        for module in (s2z, s2z.signal, conformance, conformance.strategies)
        for name in module.__all__
        if callable(value := getattr(module, name))
    }
    assert sorted(links) == sorted(expected.items())


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_documented_command_succeeds(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_cli(command).stdout


@pytest.mark.slow
def test_paper_figures_saves_every_linked_figure(tmp_path):
    paper_figures.main(tmp_path)
    figure_names = re.findall(r"\(figures/(.*)\)", (ROOT / "docs/papers.md").read_text("utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(figure_names)


def test_store_figures_requires_passing_examples(tmp_path):
    page, directory = tmp_path / "page.md", tmp_path / "figures"
    directory.mkdir()
    example = ">>> import matplotlib.pyplot as plt\n>>> plt.figure().savefig('empty.png')\n"
    page.write_text(example + ">>> 1 + 1\n3\n", "utf-8")
    with pytest.raises(SystemExit, match="failed"):
        tutorial_figures.store_figures(page, directory)
    assert not list(directory.iterdir())
    page.write_text(example, "utf-8")
    tutorial_figures.store_figures(page, directory)
    assert [path.name for path in directory.iterdir()] == ["empty.png"]


def test_toctree_lists_every_page_once():
    docs = ROOT / "docs"
    trees = re.findall(r"```\{toctree\}(.*?)```", (docs / "index.md").read_text("utf-8"), re.S)
    documented_names = re.findall(r"^[\w/-]+$", "".join(trees), re.M)
    assert sorted(docs / f"{name}.md" for name in ["index", *documented_names]) == sorted(PAGES[1:])


def extract_anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in extract_anchors(target), link
