"""Results and reports, rendered as text, JSON, JUnit XML or Markdown.

Text that comes from a target is always escaped.
"""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

from conformance._cases.systems import Case, encode_case
from conformance._utils.text import shorten

type Status = Literal["pass", "fail", "known", "advice", "inconclusive", "skipped"]

# Excluded from the fraction of declined cases: these groups do not test the values of a conversion,
# or use only cases that the target has accepted before.
_AUXILIARY_GROUPS = ("refusal", "inputs", "purity", "baseline")

_STATUS_MARKS = {
    "pass": "ok",
    "fail": "FAIL",
    "known": "known",
    "advice": "advice",
    "inconclusive": "?",
    "skipped": "-",
}
_STATUS_LABELS = {"pass": "passed", "fail": "failed"}
_LEGEND = "ok: passed, ?: inconclusive at this precision, known: in the baseline, -: does not apply"
_LINE_WIDTH = 100
_MAX_MESSAGE_LENGTH = 2000


@dataclass(frozen=True)
class Result:
    """The result of one check for one method.

    Attributes
    ----------
    method, check, group : str
        The names of the method, of the check, and of the check's group.
    status : str
        One of "pass", "fail", "known" (the baseline lists this failure), "advice" (the check
        failed, but the baseline did not record it), "inconclusive" (rounding errors were too
        large to decide any case) and "skipped" (no case applied).
    decided, undecided : int
        The number of cases that passed, and the number that were inconclusive.
    message : str
        What is wrong, if the check failed.
    case : Case or None
        The simplest failing case that was found.
    snippet : str
        Python code that reproduces the failure.
    declined : int
        The number of cases for which the target raised `Unsupported`.
    cause : str
        The diagnosis of the failure, the baseline's reason for a known one, or an empty string.
    """

    method: str
    check: str
    group: str
    status: Status
    decided: int = 0
    undecided: int = 0
    message: str = ""
    case: Case | None = None
    snippet: str = ""
    declined: int = 0
    cause: str = ""


@dataclass(frozen=True)
class ReportData:
    """The data of a report, without its output formats."""

    target: str
    profile: str
    seed: int
    results: tuple[Result, ...]

    @property
    def failures(self) -> tuple[Result, ...]:
        """The results whose status is "fail"."""
        return tuple(result for result in self.results if result.status == "fail")

    @property
    def ok(self) -> bool:
        """True if no check failed."""
        return not self.failures

    @property
    def caveats(self) -> tuple[str, ...]:
        """One sentence for each method for which most cases or the long signals were not tested."""
        messages = []
        for method in dict.fromkeys(result.method for result in self.results):
            results = [
                r for r in self.results if r.method == method and r.group not in _AUXILIARY_GROUPS
            ]
            declined = sum(r.declined for r in results)
            total = declined + sum(r.decided + r.undecided + (r.case is not None) for r in results)
            # A failed check stops early, so its counts say nothing about the target.
            if 2 * declined > total and not any(r.status == "fail" for r in results):
                messages.append(
                    f"the target declined most cases of {method} ({declined} of {total})"
                )
            if any((r.check, r.status) == ("long_response", "inconclusive") for r in results):
                messages.append(f"rounding errors hide the response of {method} to long signals")
        return tuple(messages)

    @property
    def verdicts(self) -> dict[str, str]:
        """The verdicts on "numbers" and on "bad input", each "pass", "fail" or "not checked"."""

        def get_verdict(is_refusal: bool) -> str:
            statuses = {r.status for r in self.results if (r.group == "refusal") == is_refusal}
            if "fail" in statuses:
                return "fail"
            return "pass" if statuses & {"pass", "known"} else "not checked"

        return {"numbers": get_verdict(False), "bad input": get_verdict(True)}


def escape_control_characters(text: str) -> str:
    """Escape control characters, which a terminal would interpret and XML does not allow."""
    return "".join(
        c if c.isprintable() else ascii(c)[1:-1] for c in shorten(text, _MAX_MESSAGE_LENGTH)
    )


def _format_summary(
    report: ReportData, quote: Callable[[str], str] = escape_control_characters
) -> list[str]:
    counts = Counter[str](result.status for result in report.results)
    totals = ", ".join(
        f"{counts[s]} {_STATUS_LABELS.get(s, s)}"
        for s in _STATUS_MARKS
        if counts[s] and s != "skipped"
    )
    decided_count = sum(result.decided for result in report.results)
    undecided_count = sum(result.undecided for result in report.results)
    declined_count = sum(result.declined for result in report.results)
    verdicts = report.verdicts
    known = {result.group == "refusal" for result in report.results if result.status == "known"}
    lines = []
    for is_refusal, (category, verdict) in zip((False, True), verdicts.items(), strict=True):
        lines.append(f"{category.capitalize()}: {_STATUS_LABELS.get(verdict, verdict)}")
        if verdict == "pass" and is_refusal in known:
            lines[-1] += ", apart from the baseline's known failures"
    if verdicts == {"numbers": "pass", "bad input": "fail"}:
        lines[-1] += " (to check only the numbers, add --skip refusal)"
    if report.caveats:
        lines[0] += (
            f", but {quote('; '.join(report.caveats))}, so this verdict covers only the other cases"
        )
    if report.caveats and declined_count:
        lines.append("A formula that computes coefficients from parameters needs --family.")
    lines += [
        f"Known failure of {quote(f'{result.method} / {result.check}: {result.cause}')}"
        for result in report.results
        if result.status == "known" and result.cause
    ]
    if counts["advice"]:
        lines.append(
            "Advice comes from checks that the baseline did not record; "
            "record again to enforce them."
        )
    declined_text = f", {declined_count} declined" if declined_count else ""
    return [
        *lines,
        f"{'PASSED' if report.ok else 'FAILED'}: {totals} ({decided_count} examples decided, "
        f"{undecided_count} inconclusive{declined_text}; "
        f"profile {report.profile}, seed {report.seed})",
    ]


def _group_by_cause(report: ReportData) -> list[tuple[str, list[Result], str]]:
    """Return each cause with the results to show in full, and the names of its other checks."""
    groups: dict[tuple[bool, bool, str], list[Result]] = {}
    # If the target keeps state, the purity checks give the clearest example.
    for result in sorted(report.results, key=lambda result: result.group != "purity"):
        if result.status in ("fail", "advice"):
            key = result.status == "advice", result.group == "refusal", result.cause
            groups.setdefault(key, []).append(result)
    sections = []
    for (_, is_refusal, cause), results in sorted(groups.items(), key=lambda item: item[0][:2]):
        # Show one example for each cause, but one for each check of invalid input.
        first = {r.check if is_refusal else "": r for r in reversed(results)}.values()
        examples = [r for r in results if r in first or not cause]
        others: dict[str, list[str]] = {}
        for result in (r for r in results if r not in examples):
            others.setdefault(result.method, []).append(result.check)
        names = "; ".join(f"{method} / {', '.join(checks)}" for method, checks in others.items())
        sections.append((cause or "not diagnosed", examples, names))
    return sections


def _build_status_table(report: ReportData) -> tuple[list[str], list[list[str]]]:
    """Return the methods, and for each check a row of its name and its marks."""
    marks = {
        (result.method, result.check): _STATUS_MARKS[result.status] for result in report.results
    }
    methods = list(dict.fromkeys(result.method for result in report.results))
    groups = list(dict.fromkeys(result.group for result in report.results))
    sorted_results = sorted(report.results, key=lambda result: groups.index(result.group))
    checks = dict.fromkeys(result.check for result in sorted_results)
    return methods, [[check, *(marks.get((m, check), "-") for m in methods)] for check in checks]


def _format_text_tables(report: ReportData) -> list[str]:
    """Format one column for each method, in as many tables as `_LINE_WIDTH` requires."""
    methods, rows = _build_status_table(report)
    rows = [["", *map(escape_control_characters, methods)], *rows]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    tables: list[list[int]] = []
    for column in range(1, len(widths)):
        if not tables or sum(widths[k] for k in tables[-1]) + widths[column] > _LINE_WIDTH:
            tables.append([0])
        tables[-1].append(column)
    return [
        "\n".join(
            "".join(row[k].ljust(widths[k]) for k in columns).rstrip()
            for row in rows
            if any(row[k] != "-" for k in columns[1:])
        )
        for columns in tables
    ]


def _format_result(result: Result) -> str:
    heading = f"{result.status.upper()} {result.method} / {result.check}: {result.message}"
    return f"{escape_control_characters(heading)}\n\n{result.snippet}".rstrip()


def describe_failure(result: Result) -> str:
    text = _format_result(result)
    return f"Cause: {result.cause}\n{text}" if result.cause else text


def _render_text(report: ReportData) -> str:
    parts = [
        f"Target: {escape_control_characters(report.target)}",
        *_format_text_tables(report),
        _LEGEND,
    ]
    for cause, examples, others in _group_by_cause(report):
        parts += [f"== Cause: {escape_control_characters(cause)}", *map(_format_result, examples)]
        if others:
            line = f"The same cause: {escape_control_characters(others)}"
            parts.append(textwrap.fill(line, _LINE_WIDTH))
    return "\n\n".join([*parts, "\n".join(_format_summary(report))])


def _render_json(report: ReportData) -> str:
    results = [
        {**vars(result), "case": result.case and encode_case(result.case)}
        for result in report.results
    ]
    document = {"version": 1, **vars(report), "ok": report.ok, "results": results}
    document |= {"verdicts": report.verdicts, "caveats": report.caveats}
    return json.dumps(document, indent=2, allow_nan=False)


def _render_junit(report: ReportData) -> str:
    root = ElementTree.Element("testsuites", name=escape_control_characters(report.target))
    for method in dict.fromkeys(result.method for result in report.results):
        results = [result for result in report.results if result.method == method]
        counts = Counter(result.status for result in results)
        suite = ElementTree.SubElement(
            root,
            "testsuite",
            name=escape_control_characters(method),
            tests=str(len(results)),
            failures=str(counts["fail"]),
            errors="0",
            skipped=str(len(results) - counts["pass"] - counts["fail"]),
        )
        for result in results:
            case = ElementTree.SubElement(
                suite,
                "testcase",
                classname=escape_control_characters(f"{method}.{result.group}"),
                name=result.check,
            )
            message = escape_control_characters(result.message)
            if result.status == "fail":
                failure = ElementTree.SubElement(
                    case, "failure", message=message, type=result.cause
                )
                failure.text = result.snippet
            elif result.status != "pass":
                ElementTree.SubElement(
                    case, "skipped", message=f"{result.status} {message}".strip()
                )
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True)


def _make_code_fence(text: str, min_length: int) -> str:
    return "`" * max([min_length, *(len(run) + 1 for run in re.findall("`+", text))])


def _format_code_span(text: str) -> str:
    """Return an inline code span, in which neither Markdown nor HTML is read."""
    text = escape_control_characters(text)
    fence, space = _make_code_fence(text, 1), " " if "`" in text or not text else ""
    return f"{fence}{space}{text}{space}{fence}"


def _render_markdown(report: ReportData) -> str:
    methods, rows = _build_status_table(report)
    header = ["check", *(_format_code_span(method).replace("|", "\\|") for method in methods)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    parts = [
        f"# Conformance of {_format_code_span(report.target)}",
        *_format_summary(report, _format_code_span),
        table,
        _LEGEND,
    ]
    for cause, examples, others in _group_by_cause(report):
        parts.append(f"## Cause: {_format_code_span(cause)}")
        for result in examples:
            suffix = " (advice)" if result.status == "advice" else ""
            parts += [
                f"### {_format_code_span(result.method)}: {result.check}{suffix}",
                _format_code_span(result.message),
            ]
            if result.snippet:
                fence = _make_code_fence(result.snippet, 3)
                parts.append(f"{fence}python\n{result.snippet}\n{fence}")
        parts += [f"The same cause: {_format_code_span(others)}"] if others else []
    return "\n\n".join(parts)


RENDERERS: dict[str, Callable[[ReportData], str]] = {
    "text": _render_text,
    "json": _render_json,
    "junit": _render_junit,
    "markdown": _render_markdown,
}


@dataclass(frozen=True)
class Report(ReportData):
    """The results of `Suite.run` or `Suite.record`.

    ``print(report)`` shows the table of checks, the failures by cause, and the verdicts.

    Attributes
    ----------
    results : tuple of Result
        One result for each method and check.
    target : str
        The name of the target.
    profile : str
        The profile of the run.
    seed : int
        The seed from which the cases were drawn.
    """

    def render(self, style: Literal["text", "json", "junit", "markdown"]) -> str:
        """Return the report as text in one of four formats.

        Parameters
        ----------
        style : {"text", "json", "junit", "markdown"}
            The format. "junit" is JUnit XML.

        Returns
        -------
        str
            The report.
        """
        if style not in RENDERERS:
            raise ValueError(f"style must be one of {', '.join(RENDERERS)}, not {style!r}")
        return RENDERERS[style](self)

    def __str__(self) -> str:
        return self.render("text")
