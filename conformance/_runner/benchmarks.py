"""Tests for pytest-benchmark, which verify a target's result and then time it.

The cases are well conditioned. Saved timings are compared by the name of the case, so the case for
a name must never change.
"""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, Signature
from typing import Any

lazy import pytest

from conformance._cases.fixed_systems import make_dense_system, make_filter
from conformance._cases.systems import (
    Case,
    System,
    convert_form,
    get_form,
    get_order,
    scale_frequency,
)
from conformance._checks.base import Check, make_case
from conformance._checks.formulas import FORMULA_CHECKS, make_typical_cases
from conformance._checks.noise import make_typical_noise_cases
from conformance._checks.registry import CHECKS
from conformance._checks.regression import adapt_cases
from conformance._checks.samples import SAMPLE_CHECKS
from conformance._checks.subject import MethodUnderTest
from conformance._reference.spec import Trait
from conformance._runner.plan import Plan
from conformance._targets.factory import load_target
from conformance._targets.protocol import ARRAY_CONVENTIONS
from conformance._utils.exceptions import OutOfScope, Unsupported, UsageError, Violation
from conformance._utils.loading import get_signature

_BENCHMARK_PERIOD = 0.1
_ROOT_SCALE = 0.35  # scales the roots to about 0.7 rad/sample
_BENCHMARK_ORDERS = (2, 4, 8)
_STATES_OUTPUTS_INPUTS: tuple[tuple[int, int, int], ...] = ((2, 1, 1), (8, 2, 2), (32, 2, 2))
_ITERATIVE_ORDERS = (1, 2, 3)
# For a method without a reference, these checks take a case of any size.
_PROPERTY_CHECK_NAMES = ("optimality", "loop_error", "poles", "stability", "dc_gain")


def _make_benchmark_systems(subject: MethodUnderTest, form: str) -> list[System]:
    low, high = subject.spec.orders
    if form == "ss" and subject.spec.reference and not subject.has(Trait.BY_CHANNEL):
        feedthrough = not subject.has(Trait.NEEDS_STRICTLY_PROPER)
        sizes = _STATES_OUTPUTS_INPUTS
        if subject.operation == "d2c" or subject.convention in ARRAY_CONVENTIONS:
            sizes = tuple((n, 1, 1) for n in _BENCHMARK_ORDERS)
        return [make_dense_system(*size, feedthrough) for size in sizes]
    orders: tuple[int, ...] = _BENCHMARK_ORDERS if subject.spec.reference else _ITERATIVE_ORDERS
    if low == high:
        orders = (low,)
    return [convert_form(make_filter(n, min(1, n - 1)), form) for n in orders]


def make_benchmark_cases(subject: MethodUnderTest) -> list[Case]:
    if subject.operation == "noise_covariance":
        return make_typical_noise_cases()
    return list(adapt_cases(subject, _make_conversion_cases(subject)))


def _make_conversion_cases(subject: MethodUnderTest) -> list[Case]:
    if subject.family:
        return make_typical_cases(subject, 1)
    cases: list[Case] = []
    for form in subject.capabilities.forms:
        if subject.spec.criterion == "loop":
            sources = CHECKS["loop_error"].make_sources(subject.select_forms([form]))
            loops = [source for source in sources if isinstance(source, Case)]
            cases += {get_order(case.system): case for case in loops}.values()
        elif subject.list_options(2):
            systems = (
                scale_frequency(system, _ROOT_SCALE / _BENCHMARK_PERIOD)
                for system in _make_benchmark_systems(subject, form)
            )
            cases += [make_case(subject, system, _BENCHMARK_PERIOD) for system in systems]
    return cases


def _verify_properties(subject: MethodUnderTest, case: Case) -> bool:
    def is_applicable(check: Check) -> bool:
        return bool(check.make_sources(subject))

    verdicts = [
        check.verify(subject, case)
        for check in filter(is_applicable, map(CHECKS.__getitem__, _PROPERTY_CHECK_NAMES))
    ]
    if subject.spec.reference is None and is_applicable(convergence := CHECKS["convergence"]):
        fast = Case(case.system, case.dt / 8, case.options, {"order": subject.spec.convergence})
        verdicts.append(convergence.verify(subject, fast))
    return any(verdicts)


def verify_benchmark_case(subject: MethodUnderTest, case: Case) -> bool:
    """Raise Violation if the result is wrong, and return whether the check is conclusive."""
    if subject.convention == "samples":
        return SAMPLE_CHECKS[0].verify(subject, case)
    if subject.family:
        return FORMULA_CHECKS[0].verify(subject, case)
    if subject.operation != "c2d":
        return CHECKS[subject.operation].verify(subject, case)
    if subject.spec.reference:
        try:
            return bool(CHECKS["large_order"].verify(subject, case))
        except Unsupported:
            raise
        except OutOfScope:  # the definition allows several results for this system
            pass
    return _verify_properties(subject, case)


@dataclass(frozen=True)
class _Benchmark:
    method: str
    subject: MethodUnderTest
    case: Case

    @property
    def group(self) -> str:
        return f"{self.method}-{'family' if self.subject.family else get_form(self.case.system)}"

    @property
    def name(self) -> str:
        return f"{self.group}-order{get_order(self.case.system)}"

    def find_skip_reason(self) -> str:
        """Raise Violation if the result is wrong. Return the reason if it is unverifiable."""
        try:
            is_conclusive = verify_benchmark_case(self.subject, self.case)
        except OutOfScope as reason:
            return str(reason) or "the target declines the case"
        return "" if is_conclusive else "the result cannot be verified at this precision"


def _collect_benchmarks(plan: Plan) -> list[_Benchmark]:
    benchmarks = []
    for method in plan.select_methods():
        subject = plan.make_validated_subject(method)
        if not (cases := make_benchmark_cases(subject)):
            raise UsageError(f"there is no case on which to time {method}; check its options")
        benchmarks += [_Benchmark(method, subject, case) for case in cases]
    return benchmarks


def _prepare_timed_call(plan: Plan, benchmark: _Benchmark) -> Callable[[], Any]:
    """Return the call to time.

    A named Python target is loaded into this process, so that the time does not include the
    communication with a worker.
    """
    target, request = plan.target, benchmark.subject.make_request(benchmark.case)
    if isinstance(plan.user_target, str) and plan.user_target != "octave":
        target = load_target(plan.user_target, "", plan.interface)
    return target.prepare_call(request)


def _require_correct_result(benchmark: _Benchmark, benchmarks: list[_Benchmark]) -> None:
    def is_verifiable(other: _Benchmark) -> bool:
        try:
            return not other.find_skip_reason()
        except Violation:
            return True

    try:
        reason = benchmark.find_skip_reason()
    except Violation as error:
        message = f"{benchmark.name} is not timed, because its result is wrong: {error}"
        raise pytest.fail.Exception(message, pytrace=False) from None
    if reason and any(
        is_verifiable(other) for other in benchmarks if other.method == benchmark.method
    ):
        pytest.skip(reason)
    if reason:
        pytest.fail(f"no case of {benchmark.method} can be timed: {reason}", pytrace=False)


def _require_saved_timings(request: pytest.FixtureRequest) -> None:
    """Fail a gate that has nothing to compare. pytest-benchmark matches timings by test name."""
    session = request.config._benchmarksession  # type: ignore[attr-defined]
    if not session.compare_fail:
        return
    test_name = request.node.nodeid.partition("[")[0]
    saved = {name.partition("[")[0] for run in session.compared_mapping.values() for name in run}
    if test_name not in saved:
        pytest.fail(
            f"--benchmark-compare-fail has no saved timings of {test_name}, only of "
            f"{sorted(saved)}; save them again with --benchmark-save",
            pytrace=False,
        )


def make_benchmark_decorator(plan: Plan) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    with closing(plan.target):
        try:
            benchmarks = _collect_benchmarks(plan)
        except Violation as error:
            raise UsageError(f"the target cannot be started: {error}") from None

    def decorate(test: Callable[..., Any]) -> Callable[..., Any]:
        parameters = dict(get_signature(test).parameters)
        takes_request = "request" in parameters
        if "conversion" not in parameters:
            raise UsageError("the test must take the arguments benchmark and conversion")

        @wraps(test)
        def run_verified(*arguments: Any, conversion: _Benchmark, **fixtures: Any) -> Any:
            request = fixtures["request"] if takes_request else fixtures.pop("request")
            _require_saved_timings(request)
            _require_correct_result(conversion, benchmarks)
            call = _prepare_timed_call(plan, conversion)
            with warnings.catch_warnings(action="ignore"):
                return test(*arguments, conversion=call, **fixtures)

        parameters.setdefault("request", Parameter("request", Parameter.KEYWORD_ONLY))
        vars(run_verified)["__signature__"] = Signature(list(parameters.values()))
        mark = pytest.mark.benchmark
        tests = [
            pytest.param(benchmark, id=benchmark.name, marks=mark(group=benchmark.group))
            for benchmark in benchmarks
        ]
        parametrize = pytest.mark.parametrize("conversion", tests)
        parametrized: Callable[..., Any] = parametrize(run_verified)
        return parametrized

    return decorate
