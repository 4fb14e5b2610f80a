"""One check of one method: run alone, run against a baseline, or recorded."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from conformance._cases.systems import Case
from conformance._checks.base import PROFILES, Check, Failure, FailureSearch
from conformance._checks.regression import (
    DRIFT_CHECK,
    attach_recorded_output,
    find_all_failures,
)
from conformance._checks.subject import MethodUnderTest
from conformance._diagnostics.causes import diagnose_failure, format_failure_message
from conformance._reports.report import Result, Status
from conformance._runner.baseline import Baseline, DrawSettings
from conformance._utils.exceptions import UsageError


@dataclass(frozen=True)
class JobOutcome:
    """A job's result, and the failures that a recording must store."""

    result: Result
    known_failures: Sequence[Failure] = ()


@dataclass(frozen=True)
class Job:
    method: str
    check: str
    run: Callable[[], JobOutcome]


def make_failed_result(method: str, check: str, message: str) -> Result:
    """Return a failure of the run itself, which has no failing case."""
    return Result(method, check, "suite", "fail", message=message)


@dataclass(frozen=True)
class MethodRunner:
    """Runs the checks of one method. `make_snippet` returns Python code that replays a case."""

    method: str
    subject: MethodUnderTest
    draw_settings: DrawSettings
    make_snippet: Callable[[str, Case], str]

    def _get_known_failures(self, check: Check, baseline: Baseline | None) -> list[Failure]:
        stored = baseline.known_failures.get((self.method, check.name), []) if baseline else []
        return [failure for failure in stored if self.subject.accepts_form(failure.case.system)]

    def record(self, check: Check) -> JobOutcome:
        search = FailureSearch(self.subject, check)
        sources, settings = check.make_sources(self.subject), self.draw_settings
        cases = list(search.generate_cases(sources, settings.profile, settings.seed))
        for case in cases:  # including near duplicates, so that the counts equal those of a run
            search.evaluate(case)
        failures = find_all_failures(search, cases)
        return JobOutcome(self._make_result(search, next(iter(failures), None), "known"), failures)

    def run(self, check: Check, baseline: Baseline | None) -> JobOutcome:
        search, settings = FailureSearch(self.subject, check), self.draw_settings
        known_failures = self._get_known_failures(check, baseline)
        with self._translate_case_errors(check):
            verdicts = [search.evaluate(old.case) for old in known_failures]
        if baseline and known_failures:
            new = baseline.find_change(search, known_failures, settings)
        else:
            new = search.run(check.make_sources(self.subject), settings.profile, settings.seed)
        persisting = next(filter(None, verdicts), None)
        result = self._make_result(search, new or persisting, "fail" if new else "known")
        if baseline is None:
            return JobOutcome(result)
        is_exempt = result.case is None and not baseline.requires_coverage
        if result.status == "fail" and (is_exempt or not baseline.is_enforced(check.name)):
            result = replace(result, status="advice")
        reasons = dict.fromkeys(old.justification for old in known_failures if old.justification)
        if result.status == "known" and reasons:
            cause = "; ".join(reasons)
            result = replace(result, message=f"{result.message}; reason: {cause}", cause=cause)
        return JobOutcome(self._check_declined_count(result, baseline))

    def _check_declined_count(self, result: Result, baseline: Baseline) -> Result:
        """Fail if more cases are declined than were recorded, since those are not scored."""
        recorded = baseline.declined_counts.get(self.method, {}).get(result.check)
        hypothesis_factor = PROFILES[self.draw_settings.profile][1]
        if (
            recorded is None
            or result.status == "fail"
            or hypothesis_factor
            or baseline.draw_settings != self.draw_settings
            or result.declined <= recorded
        ):
            return result
        message = (
            f"the target declines {result.declined} cases, and declined {recorded} when recorded"
        )
        cause = "the target supports fewer cases than recorded"
        return replace(result, status="fail", message=message, cause=cause, case=None, snippet="")

    @contextmanager
    def _translate_case_errors(self, check: Check) -> Iterator[None]:
        try:
            yield
        except UsageError:
            raise
        except (LookupError, TypeError, ValueError, ArithmeticError, AssertionError) as error:
            raise UsageError(
                f"the baseline is corrupt: its known failure of {self.method} / "
                f"{check.name} is not a case of that check ({error!r})"
            ) from None

    def check_drift(self, baseline: Baseline) -> JobOutcome:
        stored = baseline.outputs.get(self.method, [])
        cases = [
            attach_recorded_output(case, output)
            for case, output in stored
            if self.subject.accepts_form(case.system)
            and (output or self.method not in baseline.unverified_methods)
        ]
        if not cases:
            message = "the baseline has no entry for this method; record it again"
            return JobOutcome(make_failed_result(self.method, "drift", message))
        if count := baseline.count_missing_outputs(self.method, self.subject):
            message = (
                f"the baseline is missing {count} of its stored outputs; restore it or record again"
            )
            return JobOutcome(make_failed_result(self.method, "drift", message))
        search = FailureSearch(self.subject, DRIFT_CHECK)
        result = self._make_result(
            search, search.run(cases, self.draw_settings.profile, self.draw_settings.seed), "fail"
        )
        if result.status == "pass" and not any(output for _, output in stored):
            message = "the baseline has no result of this method, so it cannot detect a change"
            status: Status = "fail" if baseline.requires_coverage else "advice"
            result = replace(result, status=status, message=message)
        return JobOutcome(result)

    def _make_result(
        self, search: FailureSearch, failure: Failure | None, failure_status: Status
    ) -> Result:
        check = search.check
        status: Status = "inconclusive" if search.undecided_count else "skipped"
        if search.decided_count:
            status = "pass"
        counts = search.decided_count, search.undecided_count
        result = Result(
            self.method, check.name, check.group, status, *counts, declined=search.declined_count
        )
        if failure is not None:
            cause, message = "", failure.message
            if failure_status == "fail":
                cause = diagnose_failure(search.subject, check, failure)
                message = format_failure_message(search.subject, check, failure)
            message += f"; {failure.regression}" if failure.regression else ""
            result = replace(result, status=failure_status, message=message, cause=cause)
            return replace(
                result, case=failure.case, snippet=self.make_snippet(check.name, failure.case)
            )
        if status != "pass" and check.name in self._main_checks:
            message = (
                f"nothing was checked: {check.name} decided no case; the target declined "
                f"{search.declined_count}, and {search.undecided_count} were inconclusive"
            )
            return replace(result, status="fail", message=message, cause="nothing was checked")
        return result

    @property
    def _main_checks(self) -> tuple[str, ...]:
        """The checks that must decide at least one case, or the run fails."""
        if self.subject.operation != "c2d":
            return (self.subject.operation,)
        return ("response",) if self.subject.spec.reference else ("optimality", "loop_error")
