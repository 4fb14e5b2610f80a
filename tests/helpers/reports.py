"""Accessors for reports of the conformance suite."""


def get_statuses(report):
    return {result.check: result.status for result in report.results}
