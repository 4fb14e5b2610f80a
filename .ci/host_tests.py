"""Fail unless python-control's and scipy's own tests have the same outcomes with control_s2z."""

import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

CONTROL_TESTS = [
    f"control.tests.{module}_test"
    for module in ("discrete", "xferfcn", "statesp", "timebase", "namedio", "kwargs", "matlab")
] + ["control.tests.stochsys_test::test_oep"]
SCIPY_TESTS = ["scipy.signal.tests.test_cont2discrete"]
IMPORT_PLUGIN = "import control_s2z\n"
SCIPY_REPLACEMENT_PLUGIN = IMPORT_PLUGIN + (
    "def pytest_runtest_setup(item):\n    item.module.c2d = control_s2z.signal.cont2discrete\n"
)


def collect_outcomes(tests, plugin=""):
    command = [sys.executable, "-m", "pytest", "-p", "mode", "--junit-xml=out.xml", "--pyargs"]
    # Run in a temporary directory, so that this project's pytest settings do not apply.
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "mode.py").write_text(plugin)
        environment = {**os.environ, "MPLBACKEND": "Agg"}
        subprocess.run(
            [*command, *tests], cwd=directory, env=environment, stdout=subprocess.DEVNULL
        )
        cases = ElementTree.parse(f"{directory}/out.xml").iter("testcase")
    return {
        f"{case.get('classname')}::{case.get('name')}": case[0].tag if len(case) else "passed"
        for case in cases
    }


def has_same_outcomes(tests, modes):
    baseline = collect_outcomes(tests)
    print(f"{tests[0].partition('.')[0]} alone:", dict(Counter(baseline.values())))
    is_same = "passed" in baseline.values()
    for mode, plugin in modes.items():
        outcomes = collect_outcomes(tests, plugin)
        print(f"  {mode}:", dict(Counter(outcomes.values())))
        for name in sorted(baseline | outcomes):
            if baseline.get(name) != outcomes.get(name):
                print(f"    {name}: {baseline.get(name)} became {outcomes.get(name)}")
                is_same = False
    return is_same


results = [
    has_same_outcomes(CONTROL_TESTS, {"with the import": IMPORT_PLUGIN}),
    has_same_outcomes(SCIPY_TESTS, {"with our cont2discrete": SCIPY_REPLACEMENT_PLUGIN}),
]
sys.exit(not all(results))
