"""The command line and the explorer report a defect of the recommended result."""

import pytest

import control_s2z as s2z
from tests.helpers.cli import run_cli


@pytest.mark.parametrize(
    ("num", "den", "method", "defect"),
    [
        ([20.2, 100], [0.002, 1], "wls", "Even this result is far from the system."),
        ([1, 1], [1], "tustin", "Even this result adds an undamped or growing mode."),
        ([1], [1, 1], "tustin", None),
    ],
)
def test_recommendation_reports_defect(num, den, method, defect):
    views = pytest.importorskip("control_s2z._webapp.views")
    stdout = run_cli(f"compare --num '{num}' --den '{den}' --dt 0.005 --method {method}").stdout
    html = str(views.render_recommendation(s2z.compare((num, den), 0.005, method)))
    assert f"Best: {method}\n{defect or ''}" in stdout
    assert ('role="alert"' in html) == (defect is not None)
    for text in stdout, html:
        assert defect in text if defect else "Even this" not in text
