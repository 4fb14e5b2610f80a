"""Reports in each style."""

import json
from xml.etree import ElementTree

from conformance import Suite
from tests.helpers.discretizers import discretize_bilinear


def test_render_escapes_target_message():
    def raise_markup_error(system, dt, method):
        raise ValueError("</failure>]]> `<b>bold</b>` \x1b[2J\x00\n# heading")

    report = Suite(raise_markup_error, "zoh", checks="poles").run()
    assert "\x1b" not in str(report)
    failure = ElementTree.fromstring(report.render("junit")).find(".//failure")
    assert "</failure>]]> `<b>bold</b>`" in failure.get("message")
    (line,) = [line for line in report.render("markdown").splitlines() if "bold" in line]
    assert line.startswith("`` ")
    assert line.endswith("# heading ``")


def test_render_groups_failures_by_cause():
    def negate_numerator(b, a, fs):
        return discretize_bilinear(-b, a, fs)

    checks = ["large_order", "published", "misprints"]
    text = str(Suite(negate_numerator, "tustin", signature="b, a, fs", checks=checks).run())
    assert text.count("Cause: wrong sign") == text.count(".replay(") == 1
    assert "The same cause: tustin / published, misprints" in text
    assert "--skip refusal" not in text


def test_report_separates_numerical_and_refusal_verdicts():
    checks = ["published", "bad_period"]
    report = Suite(discretize_bilinear, "tustin", signature="b, a, fs", checks=checks).run()
    assert not report.ok
    assert "Numbers: passed\nBad input: failed" in str(report)
    assert "--skip refusal" in str(report)
    assert json.loads(report.render("json"))["verdicts"] == {"numbers": "pass", "bad input": "fail"}
