"""The plan of a run: its jobs, their parallel execution, and the recording of their outcomes.

There is one job for each method and check. An invalid description of the target stops the run with
one message. In parallel execution, each process has its own instance of the target. A recording
reuses the unchanged entries of the previous baseline.
"""

import multiprocessing
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from conformance._cases.family import Family
from conformance._cases.generators import FLOAT64, Precision
from conformance._cases.systems import FORMS, Case, get_order
from conformance._checks.base import Check
from conformance._checks.formulas import make_typical_cases
from conformance._checks.registry import CHECK_GROUPS, list_checks
from conformance._checks.regression import (
    find_unusable_error,
    record_outputs,
)
from conformance._checks.subject import MethodUnderTest
from conformance._reference.channels import to_rationals
from conformance._reference.registry import Claims, build_claimed_spec, find_spec
from conformance._reference.spec import MethodSpec, Trait
from conformance._reports.report import Result
from conformance._reports.snippet import format_snippet
from conformance._runner.baseline import Baseline, DrawSettings
from conformance._runner.jobs import Job, JobOutcome, MethodRunner, make_failed_result
from conformance._targets.factory import Interface, TargetLike, get_target_name
from conformance._targets.function import Discretizer
from conformance._targets.protocol import ARRAY_CONVENTIONS, Capabilities, Target
from conformance._utils.exceptions import OutOfScope, UsageError, Violation
from conformance._utils.text import shorten

ALL_METHODS = "(all)"
CONVENTIONS = ("z", "lfilter", *ARRAY_CONVENTIONS)
OPERATIONS = ("c2d", "d2c", "noise_covariance")
# A target can pass these without converting anything correctly.
_NON_NUMERICAL_GROUPS = ("refusal", "purity", "inputs")

_process_jobs: list[Job] = []  # of this process, if it belongs to a pool


def require_reference(subject: MethodUnderTest) -> None:
    """Raise UsageError if the method defines no result for the systems of the family."""
    spec, reason = subject.spec, "the family excludes every combination that was tried"
    for case in make_typical_cases(subject):
        option_sets = spec.options(get_order(case.system))
        valid_names = {"delay", "thiran_order"}.union(*option_sets)
        if unknown := [name for name in case.options if name not in valid_names]:
            raise UsageError(f"{spec.name} does not accept the family's option {unknown[0]}")
        required = [name for name in option_sets[0] if all(name in x for x in option_sets)]
        if missing := [name for name in required if name not in case.options]:
            raise UsageError(f"{spec.name} needs the option {missing[0]}; see the family's options")
        try:
            if all(subject.compute_references(case, to_rationals(case.system))):
                return
            reason = "its definition does not determine one result"
        except OutOfScope as error:
            reason = str(error)
    raise UsageError(f"the family cannot be checked against {spec.name}: {reason}")


def require_matching_signature(subject: MethodUnderTest) -> None:
    """Raise UsageError if the function cannot be called or checked with its signature."""
    function, spec = subject.capabilities.function, subject.spec
    if function is None:
        return
    is_one_step = spec.rule and all(len(spec.rule(o).rho) == 2 for o in subject.list_options(2))
    if function.states_only and not (is_one_step or subject.has(Trait.STEP_INVARIANT)):
        raise UsageError(
            f"A and B alone do not determine the result of {spec.name}, as they do for zoh and "
            'the first-order maps; the signature must be "A, B, C, D, dt"'
        )
    error = find_unusable_error(subject) if function.misfit else None
    if error and error.reason != "non_numeric":
        raise UsageError(
            f"the function's signature does not seem to match ({shorten(str(error))}): "
            f"{function.misfit}"
        )


def _find_undefined_reason(spec: MethodSpec, interface: Interface) -> str:
    """Return why the suite has no reference for this method and kind of target, or ""."""
    if interface.operation == "d2c" and Trait.INVERTIBLE not in spec.traits:
        return "d2c needs zoh, foh, a matched method or a first-order substitution"
    if interface.operation == "noise_covariance" and Trait.STEP_INVARIANT not in spec.traits:
        return "noise_covariance is the exact covariance, whose method is zoh"
    if interface.convention == "samples" and not spec.reference:
        return "output samples need a method whose definition determines one result"
    return ""


def _make_failing_job(method: str, check: str, message: str) -> Job:
    return Job(method, check, partial(JobOutcome, make_failed_result(method, check, message)))


def find_method_spec(method: str) -> MethodSpec | None:
    return find_spec(method.rpartition("=")[2])


@dataclass(frozen=True)
class Plan:
    """The validated arguments of a `Suite`. `user_target` is its `target` argument."""

    user_target: TargetLike
    target: Target
    inverse: str | Discretizer | None
    interface: Interface
    methods: Sequence[str]
    forms: Sequence[str] | None
    options: Sequence[str] | None
    claims: Claims | None
    checks: Collection[str]
    profile: str
    seed: int
    accuracy: float | None
    precision: Precision
    allows_equivalent: bool
    family: Family | None
    family_name: str | None

    @property
    def available_checks(self) -> dict[str, Check]:
        return {check.name: check for check in list_checks(self.interface)}

    def _get_capabilities(self) -> Capabilities:
        capabilities = self.target.describe()
        forms = [
            f for f in FORMS if f in capabilities.forms and (self.forms is None or f in self.forms)
        ]
        if not forms:
            raise UsageError(
                f"no form is left to check; the target takes {', '.join(capabilities.forms)}"
            )
        operation = self.interface.operation
        declared = {"d2c": capabilities.inverse, "noise_covariance": capabilities.noise_covariance}
        if not declared.get(operation, True):
            raise UsageError(f"the target does not declare the operation {operation}")
        options = capabilities.options
        if self.options is not None:
            options = [name for name in self.options if options is None or name in options]
        return replace(capabilities, forms=forms, options=options)

    def make_subject(self, method: str) -> MethodUnderTest:
        target_name, _, spec_name = method.rpartition("=")
        spec = find_spec(spec_name) or (self.claims and build_claimed_spec(spec_name, self.claims))
        assert spec
        accuracy = self.accuracy or max(spec.accuracy, self.precision.min_tolerance)
        return MethodUnderTest(
            self.target,
            self._get_capabilities(),
            target_name or spec_name,
            spec,
            accuracy,
            self.precision,
            self.interface.convention,
            self.family,
            self.interface.operation,
            self.allows_equivalent,
        )

    def get_draw_settings(self) -> DrawSettings:
        convention, operation = self.interface.convention, self.interface.operation
        return DrawSettings(
            self.profile,
            self.seed,
            self._get_capabilities().forms,
            self.precision.name,
            repr(self.family) if self.family else None,
            convention if convention in ARRAY_CONVENTIONS else None,
            None if operation == "c2d" else operation,
        )

    def has_coverage(self, result: Result) -> bool:
        """Whether the result shows that something was checked."""
        is_non_numerical = all(CHECK_GROUPS[name] in _NON_NUMERICAL_GROUPS for name in self.checks)
        is_relevant = result.group not in _NON_NUMERICAL_GROUPS or is_non_numerical
        return result.status == "fail" or (is_relevant and result.status in ("pass", "known"))

    def select_methods(self, recorded: Sequence[str] = ()) -> Sequence[str]:
        for method in self.methods:
            if reason := _find_undefined_reason(self.make_subject(method).spec, self.interface):
                raise UsageError(f"{method} cannot be checked: {reason}")
        declared = [
            method
            for method in dict.fromkeys([*self._get_capabilities().methods, *recorded])
            if not (
                (spec := find_method_spec(method)) and _find_undefined_reason(spec, self.interface)
            )
        ]
        if methods := self.methods or declared:
            return methods
        raise UsageError("the target lists no methods; name the methods to check with --method")

    def make_validated_subject(self, method: str) -> MethodUnderTest:
        """Return the subject, or raise UsageError if its description is inconsistent."""
        if not (find_method_spec(method) or method in self.methods):
            raise UsageError(f"the suite has no definition of the method {method}")
        subject = self.make_subject(method)
        if self.family:
            require_reference(subject)
        elif subject.list_options(2):
            require_matching_signature(subject)
        return subject

    def build_jobs(self, baseline: Baseline | None, is_recording: bool = False) -> list[Job]:
        try:
            self._get_capabilities()
        except Violation as error:
            return [_make_failing_job(ALL_METHODS, "protocol", str(error))]
        if baseline:
            baseline.require_compatible(self.get_draw_settings())
        methods = self.select_methods(
            [*baseline.output_counts, *baseline.outputs] if baseline else []
        )
        jobs = [
            job
            for method in methods
            for job in self._generate_method_jobs(method, baseline, is_recording)
        ]
        # Checks that give only advice run last, so that a hang or a cached result in one of them
        # cannot affect an enforced check.
        return sorted(jobs, key=lambda job: bool(baseline and not baseline.is_enforced(job.check)))

    def _generate_method_jobs(
        self, method: str, baseline: Baseline | None, is_recording: bool
    ) -> Iterator[Job]:
        if not (find_method_spec(method) or method in self.methods):
            yield _make_failing_job(
                method, "specification", "the suite has no definition of the method"
            )
            return
        subject = self.make_subject(method)
        if self.family:
            require_reference(subject)
        elif not subject.list_options(subject.spec.orders[0]):
            required = ", ".join(subject.spec.options(2)[0])
            message = f"nothing was checked: the method needs the options {required}"
            yield _make_failing_job(method, "coverage", message)
            return
        if baseline is None or baseline.requires_coverage:
            require_matching_signature(subject)
        if is_recording and (error := find_unusable_error(subject)):
            message = f"nothing to record: the target returns no usable result; {error}"
            yield _make_failing_job(method, "coverage", message)
            return
        runner = MethodRunner(
            method, subject, self.get_draw_settings(), partial(self._format_snippet, method)
        )
        run = runner.record if is_recording else partial(runner.run, baseline=baseline)
        for check in self.available_checks.values():
            if check.name in self.checks and check.make_sources(subject):
                yield Job(method, check.name, partial(run, check))
        if baseline is not None:
            yield Job(method, "drift", partial(runner.check_drift, baseline))

    def _format_snippet(self, method: str, check: str, case: Case) -> str:
        convention, operation = self.interface.convention, self.interface.operation
        arguments = {
            "methods": method,
            "signature": self.interface.signature,
            "forms": self.forms,
            "options": self.options,
            "claims": None if find_method_spec(method) else self.claims,
            "inverse": self.inverse,
            "accuracy": self.accuracy,
            "convention": None if convention == CONVENTIONS[0] else convention,
            "operation": None if operation == OPERATIONS[0] else operation,
            "allow_equivalent": self.allows_equivalent or None,
            "family": self.family_name or self.family,
            "precision": None if self.precision == FLOAT64 else self.precision.name,
        }
        return format_snippet(self.user_target, arguments, check, case)


def _init_process_jobs(plan: Plan, baseline: Baseline | None, is_recording: bool) -> None:
    _process_jobs[:] = plan.build_jobs(baseline, is_recording)


def _run_process_job(index: int) -> JobOutcome:
    return _process_jobs[index].run()


def run_parallel_jobs(
    plan: Plan, baseline: Baseline | None, is_recording: bool, job_count: int, process_count: int
) -> Iterator[JobOutcome]:
    """Yield the outcomes of the plan's `job_count` jobs, in their order."""
    plan.target.close()  # a running program cannot be sent to another process
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(
        process_count, context, _init_process_jobs, (plan, baseline, is_recording)
    )
    try:
        yield from pool.map(_run_process_job, range(job_count))
    finally:
        pool.shutdown(cancel_futures=True)


def _read_previous_baseline(plan: Plan, path: Path) -> Baseline:
    """Return the file that is being replaced, or an empty one if nothing in it can be kept."""
    with suppress(UsageError):
        if path.is_file():
            old = Baseline.read(path)
            if old.has_precision(plan.precision.name):
                return old
    return Baseline("", plan.get_draw_settings(), checks=())


def record_baseline(plan: Plan, outcomes: Sequence[JobOutcome], path: Path) -> None:
    old = _read_previous_baseline(plan, path)
    checks = [name for name in plan.available_checks if name in plan.checks]
    new = Baseline(get_target_name(plan.user_target), plan.get_draw_settings(), checks=checks)
    for outcome in outcomes:
        method, check = key = outcome.result.method, outcome.result.check
        new.known_failures[key] = old.merge_failures(key, outcome.known_failures)
        new.declined_counts.setdefault(method, {})[check] = outcome.result.declined
    for method in new.declined_counts:
        new.outputs[method] = record_outputs(plan.make_subject(method), old.outputs.get(method, []))
        new.output_counts[method] = len({repr(case) for case, _ in new.outputs[method]})
    new.write(path)
