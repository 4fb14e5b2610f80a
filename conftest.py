"""Setup shared by the tests and by the examples in docstrings and docs."""

import gc
import os

import control
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import control_s2z
from control_s2z._api.catalog import _user_rules
from control_s2z._methods import registry

matplotlib.use("Agg")
# For the workers of pytest-xdist, which use every core already.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")


def pytest_configure(config):
    """Leave out the slow tests, unless the command names a path or has the option -m."""
    if config.args_source != pytest.Config.ArgsSource.ARGS and not config.option.markexpr:
        config.option.markexpr = "not slow"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Pause the garbage collector, since the modules and test items that are made here all stay."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()


@pytest.fixture(autouse=True)
def _set_doctest_namespace(request, doctest_namespace):
    """A docstring may use the conventional aliases, but a page must show its imports."""
    doctest_namespace.clear()
    if request.node.path.suffix != ".md":
        doctest_namespace.update(ct=control, np=np, s2z=control_s2z)


@pytest.fixture(autouse=True)
def _use_empty_directory(request):
    """Run a page of the manual in an empty directory, since its examples write files."""
    is_page = request.node.path.suffix == ".md"
    if is_page:
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if is_page:
        plt.close("all")


@pytest.fixture(autouse=True)
def _restore_registry():
    """Undo what a test registered or installed."""
    yield
    while _user_rules:
        registry.remove_method(registry.METHODS_BY_NAME[_user_rules.popitem()[0]])
    control_s2z.install()
