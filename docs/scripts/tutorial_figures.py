"""Run the tutorials and store their figures: python -m docs.scripts.tutorial_figures [PAGE...]"""

import contextlib
import doctest
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
PAGES = sorted(DOCS.glob("tutorials/*.md"))


def store_figures(page, directory=DOCS / "figures"):
    """Run the page's examples in a temporary directory, and copy the PNG files that they save."""
    page = Path(page).resolve()
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    with tempfile.TemporaryDirectory() as temp_directory, contextlib.chdir(temp_directory):
        results = doctest.testfile(
            str(page), module_relative=False, verbose=False, optionflags=flags, encoding="utf-8"
        )
        plt.close("all")
        if results.failed:
            raise SystemExit(f"{results.failed} examples of {page.name} failed; nothing was stored")
        for figure in sorted(Path(temp_directory).glob("*.png")):
            print(shutil.copy(figure, directory))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in sys.argv[1:] or PAGES:
        store_figures(page)
