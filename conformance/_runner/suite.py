"""The public class `Suite`, and the validation of its arguments."""

import difflib
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

lazy import pytest

from conformance._cases.family import Family
from conformance._cases.generators import PRECISIONS
from conformance._cases.systems import FORMS, Case
from conformance._checks.base import PROFILES, Check, Failure
from conformance._checks.purity import STALE_CACHE_CAUSE
from conformance._checks.registry import CHECK_GROUPS
from conformance._checks.regression import DRIFT_CHECK
from conformance._diagnostics.causes import format_failure_message
from conformance._reference.registry import SPECS, Claims
from conformance._reports.report import Report, Result, describe_failure
from conformance._runner.baseline import Baseline
from conformance._runner.benchmarks import make_benchmark_decorator
from conformance._runner.jobs import Job, JobOutcome, make_failed_result
from conformance._runner.plan import (
    ALL_METHODS,
    CONVENTIONS,
    OPERATIONS,
    Plan,
    find_method_spec,
    record_baseline,
    run_parallel_jobs,
)
from conformance._targets.factory import Interface, TargetLike, get_target_name, resolve_target
from conformance._targets.function import Discretizer
from conformance._targets.protocol import ARRAY_CONVENTIONS, Operation
from conformance._utils.exceptions import OutOfScope, UsageError, Violation
from conformance._utils.files import require_writable
from conformance._utils.loading import is_object_name, load_object

type Names = str | Sequence[str]

type PathLike = str | os.PathLike[str]
type ProgressCallback = Callable[[Result, int, int], None]

_MAX_PROCESS_COUNT = 60


def to_name_list(names: Names) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def make_unknown_name_error(
    category: str, name: str, valid_names: Iterable[str], hint: str = ""
) -> UsageError:
    valid_names = list(valid_names)
    if nearest := difflib.get_close_matches(name, valid_names, n=1):
        return UsageError(
            f"unknown {category} {name!r}; did you mean {nearest[0]!r}? {hint}".strip()
        )
    return UsageError(
        f"unknown {category} {name!r}. {hint or 'Choose from ' + ', '.join(valid_names)}"
    )


def select_checks(names: Names) -> set[str]:
    valid_names = [*CHECK_GROUPS, *dict.fromkeys(CHECK_GROUPS.values())]
    for name in (names := to_name_list(names)):
        if name not in valid_names:
            raise make_unknown_name_error("check or group", name, valid_names)
    return {name for name, group in CHECK_GROUPS.items() if name in names or group in names}


def require_known_methods(methods: Sequence[str], claims: Claims | None) -> None:
    unknown = [method for method in methods if not find_method_spec(method)]
    if claims and not unknown:
        raise UsageError(
            "claims apply only to a method that the suite does not know; pass its name"
        )
    for method in unknown:
        if not claims or "=" in method:
            hint = (
                "For a method of your own, state its claims: "
                "--order, --stable, --dc-gain, or --rho and --sigma."
            )
            raise make_unknown_name_error("method", method.rpartition("=")[2], SPECS, hint)


def load_family(family: Family | str | None) -> Family | None:
    if family is None:
        return None
    loaded: object = family
    if isinstance(family, str) and is_object_name(family):
        try:
            loaded = load_object(family)
        except Exception as error:
            raise UsageError(f"cannot load {family}: {type(error).__name__}: {error}") from None
    if isinstance(loaded, Family):
        return loaded
    raise UsageError(
        f"family must be a conformance.Family, or name one as MODULE:NAME or FILE.py:NAME; "
        f"got {loaded!r:.100}"
    )


def _read_baseline(baseline: PathLike | None) -> Baseline | None:
    return None if baseline is None else Baseline.read(Path(baseline))


class Suite:
    """The conformance checks for one discretizer, which is called the target.

    Parameters
    ----------
    target : callable, str or list of str
        The code to test. It is one of:

        - a function ``f(system, dt, method, **options)``, like scipy's ``cont2discrete``;
        - the name of a function, as ``"module:function"`` or ``"file.py:function"``;
        - ``"control_s2z"``, ``"python-control"``, ``"scipy"`` or ``"octave"``;
        - the command of a program that uses the JSON line protocol, as a list of words.

        A function object runs in this process, and any other target in a separate process.
        ``"octave"`` needs ``octave-cli`` and Octave's control package.
    methods : str or list of str, optional
        The methods to test; by default those that the target lists. With ``"trap=tustin"``, the
        target is called with "trap" and compared with the definition of "tustin".
    signature : str, optional
        The function's arguments, if they are not those above. Examples are ``"A, B, dt"``,
        ``"A, B, C, D, dt"``, ``"num, den, fs"``, ``"z, p, k, fs"`` and ``"system, dt"``. Add
        ``method`` if the function takes the method's name. The function returns the same parts of
        the system, with or without the period. See also the notes.
    family : Family or str, optional
        For a target that computes coefficients from parameters: the `Family` of systems, or its
        name as ``"module:name"`` or ``"file.py:name"``. The target is then called with the
        parameters as keyword arguments, and returns ``(num, den)``.
    convention : {"z", "lfilter", "sos", "samples"}, default "z"
        What the target returns. With "z" a ``(num, den)`` is in descending powers of z, and with
        "lfilter" in ascending powers of 1/z; they differ only if the lists have different lengths.
        With "sos" it returns an (n, 6) array, as `scipy.signal.sosfilt` takes it. With "samples" it
        gets the input ``samples``, a float64 array, as one more argument, and returns the output
        samples from a zero initial state.
    operation : {"c2d", "d2c", "noise_covariance"}, default "c2d"
        What the target computes. With "d2c" it gets a discrete system and returns the continuous
        one, for "zoh", "foh", a matched method or a first-order substitution. For a pole without a
        real logarithm, such as z = −0.5, it must raise an exception or return a system of higher
        order. With "noise_covariance" it gets ``(A, Q, dt)`` and returns the covariance Qd for
        "zoh". The target "control_s2z" runs all three operations by default.
    forms : str or list of str, optional
        Which of "tf", "zpk" and "ss" the target takes; by default all. "tf" is SISO and real, and
        "ss" includes MIMO systems.
    options : str or list of str, optional
        Pass only these options of a method; by default all that the target's signature accepts.
    claims : Claims, optional
        The properties of a method that the suite does not know.
    inverse : callable or str, optional
        The inverse conversion ``g(system, dt, method, **options)``, to test the round trip.
    checks : str or list of str, optional
        The checks or groups of checks to run; by default all.
    skip : str or list of str, optional
        The checks or groups of checks to skip.
    profile : {"default", "quick", "thorough"}, default "default"
        "quick" draws 0.3 times as many cases as "default", and "thorough" ten times as many.
    seed : int, optional
        The seed for drawing cases. The default is 0, or a random seed for "thorough".
    accuracy : float, optional
        The relative error allowed on a well-conditioned problem. The default depends on the method.
    precision : {"float64", "float32"}, default "float64"
        The target's arithmetic. With "float32" the target still receives float64 arrays, but their
        values are exact in float32, and the periods and scales are less extreme.
    timeout : float, default 10
        The seconds that one call of the target may take. After two consecutive timeouts, the
        target is not called again. Compiled code that holds the global interpreter lock cannot be
        interrupted in this process, so pass such a target by name.
    jobs : int, default 1
        The number of processes for `run` and `record`. It must be 1 for a function object.
    allow_equivalent : bool, default False
        Whether a result passes a baseline if only its state coordinates, a common factor of its
        polynomials or the arrangement of its sections have changed.

    Raises
    ------
    UsageError
        If an argument is invalid.

    Notes
    -----
    With a `signature`, the period and the method are passed by name if other arguments precede
    them, as in ``f(A, B, terms=8, dt=1)``. A function may return an object such as scipy's ``dlti``
    in the form of its input. The numbers may have any type that converts to float or complex.

    The signature ``"A, B, dt"`` is for "zoh" and the first-order substitutions. The suite cannot
    infer the state coordinates from A and B, so it expects those of scipy's ``cont2discrete``:
    Bd = (I − αTA)⁻¹BT for the substitution s = (z − 1)/(T(αz + 1 − α)).

    Examples
    --------
    >>> from scipy.signal import cont2discrete
    >>> from conformance import Suite
    >>> Suite(cont2discrete, "zoh", forms=["ss"], checks=["step_invariance"]).run().ok
    True
    """

    def __init__(
        self,
        target: TargetLike,
        methods: Names = (),
        *,
        signature: str | None = None,
        family: Family | str | None = None,
        convention: str = "z",
        operation: Operation = "c2d",
        forms: Names | None = None,
        options: Names | None = None,
        claims: Claims | None = None,
        inverse: str | Discretizer | None = None,
        checks: Names = (),
        skip: Names = (),
        profile: str = "default",
        seed: int | None = None,
        accuracy: float | None = None,
        precision: str = "float64",
        timeout: float = 10.0,
        jobs: int = 1,
        allow_equivalent: bool = False,
    ) -> None:
        if profile not in PROFILES:
            raise make_unknown_name_error("profile", profile, PROFILES)
        if precision not in PRECISIONS:
            raise make_unknown_name_error("precision", precision, PRECISIONS)
        if convention not in CONVENTIONS:
            raise make_unknown_name_error("convention", convention, CONVENTIONS)
        if operation not in OPERATIONS:
            raise make_unknown_name_error("operation", operation, OPERATIONS)
        if operation != "c2d" and (convention != "z" or family or inverse):
            raise UsageError(
                f"convention, family and inverse do not apply to operation={operation!r}"
            )
        if convention in ARRAY_CONVENTIONS and inverse:
            raise UsageError(f"inverse does not apply to convention={convention!r}")
        if family is not None:
            unused = {
                "signature": signature,
                "forms": forms,
                "options": options,
                "inverse": inverse,
            }
            for name in (name for name, value in unused.items() if value is not None):
                raise UsageError(
                    f"{name} does not apply to a family, whose target takes parameters"
                )
        if not 0 < timeout < 1e6:
            raise UsageError(f"timeout must be a positive number of seconds, not {timeout!r}")
        if accuracy is not None and not 1e-15 <= accuracy < 1:
            raise UsageError(f"accuracy must be from 1e-15 to below 1, not {accuracy!r}")
        if not (isinstance(jobs, int) and 1 <= jobs <= _MAX_PROCESS_COUNT):
            raise UsageError(f"jobs must be from 1 to {_MAX_PROCESS_COUNT}, not {jobs!r}")
        if jobs > 1 and callable(target):
            raise UsageError('with jobs > 1, pass the target by name, as "module:function"')
        for form in to_name_list(forms or ()):
            if form not in FORMS:
                raise make_unknown_name_error("form", form, FORMS)
        require_known_methods(to_name_list(methods), claims)
        if seed is None:
            seed = secrets.randbelow(10**9) if profile == "thorough" else 0
        loaded_family = load_family(family)
        self._process_count = 1 if loaded_family else jobs  # a family has few checks
        parameter_names = list(loaded_family.ranges) if loaded_family else []
        if convention == "samples" and "samples" in parameter_names:
            raise UsageError('with convention="samples", no parameter may be named samples')
        interface = Interface(operation, convention, signature, parameter_names)
        self._plan = Plan(
            user_target=target,
            target=resolve_target(target, inverse, timeout, interface),
            inverse=inverse,
            interface=interface,
            methods=to_name_list(methods),
            forms=None if forms is None else to_name_list(forms),
            options=None if options is None else to_name_list(options),
            claims=claims,
            checks=(select_checks(checks) or set(CHECK_GROUPS)) - select_checks(skip),
            profile=profile,
            seed=seed,
            accuracy=accuracy,
            precision=PRECISIONS[precision],
            allows_equivalent=allow_equivalent,
            family=loaded_family,
            family_name=family if isinstance(family, str) else None,
        )

    def run(
        self, baseline: PathLike | None = None, progress: ProgressCallback | None = None
    ) -> Report:
        """Run the checks.

        Parameters
        ----------
        baseline : str or path-like, optional
            A file written by `record`. Its known failures are accepted, and the run fails if a
            result differs from the stored one. A check with known failures repeats the recorded
            cases, whatever `seed` and `profile` are. The numbers of declined cases are compared
            only if the seed, the forms and the profile are those of the recording.
        progress : callable, optional
            Called after each check as ``progress(result, number_done, number_planned)``.

        Returns
        -------
        Report
            The results. A failed check raises no exception, so test ``report.ok``.
        """
        with closing(self._plan.target):
            return self._build_report(
                self._execute(_read_baseline(baseline), progress, is_recording=False)
            )

    def record(self, baseline: PathLike, progress: ProgressCallback | None = None) -> Report:
        """Store the target's results and current failures in a baseline file.

        Parameters
        ----------
        baseline : str or path-like
            The file to write. If it is an existing baseline, the entries that are still within
            tolerance stay unchanged.
        progress : callable, optional
            As in `run`.

        Returns
        -------
        Report
            The results, in which the stored failures have the status "known". A failure without a
            case cannot be stored, as when a method is unknown or gives no usable result. Then
            ``report.ok`` is False, and nothing is written.
        """
        require_writable(Path(baseline))
        Baseline.require_replaceable(Path(baseline))
        with closing(self._plan.target):
            outcomes = self._execute(None, progress, is_recording=True)
            if (report := self._build_report(outcomes)).ok:
                record_baseline(self._plan, outcomes, Path(baseline))
        return report

    def replay(self, check: str, case: Case) -> bool:
        """Run one check on one case. The suite must have exactly one method.

        Parameters
        ----------
        check : str
            The name of the check.
        case : Case
            The case, usually copied from a report.

        Returns
        -------
        bool
            True if the case passes, and False if it is inconclusive or does not apply.

        Raises
        ------
        AssertionError
            If the case fails.
        """
        plan = self._plan
        available: dict[str, Check] = {**plan.available_checks, "drift": DRIFT_CHECK}
        if check not in available:
            raise make_unknown_name_error("check", check, available)
        if len(plan.methods) != 1:
            raise UsageError("replay needs a suite of one method")
        if plan.family and set(case.extra.get("parameters", ())) != set(plan.family.ranges):
            raise UsageError('the case must have the family\'s values in extra["parameters"]')
        with closing(plan.target):
            try:
                return available[check].verify(plan.make_subject(plan.methods[0]), case)
            except OutOfScope:
                return False
            except Violation as error:
                failure = Failure.from_violation(case, error)
            if failure.kind != Violation.kind:  # the target may have failed to start
                raise AssertionError(failure.message)
            subject = plan.make_subject(plan.methods[0])
            raise AssertionError(format_failure_message(subject, available[check], failure))

    def parametrize(self, baseline: PathLike | None = None) -> pytest.MarkDecorator:
        """Return a decorator that creates one pytest test for each method and check.

        The decorated test takes the argument ``check``, and calls it. An inconclusive check is
        reported as skipped, and one with the status "known" or "advice" as an expected failure.

        Parameters
        ----------
        baseline : str or path-like, optional
            As in `run`.

        Returns
        -------
        pytest.MarkDecorator
            The decorator.

        Examples
        --------
        >>> from conformance import Suite
        >>> suite = Suite("scipy", "zoh", forms="ss")
        >>> @suite.parametrize()  # doctest: +SKIP
        ... def test_conformance(check):
        ...     check()
        """

        def run(job: Job) -> None:
            result = job.run().result
            if result.status == "fail":
                pytest.fail(describe_failure(result), pytrace=False)
            if result.status in ("known", "advice"):
                pytest.xfail(result.message)
            if result.status != "pass":
                pytest.skip(result.status)

        def require_coverage() -> None:
            if not any(self._plan.has_coverage(job.run().result) for job in jobs):
                pytest.fail("nothing was checked", pytrace=False)

        jobs = self._plan.build_jobs(_read_baseline(baseline))
        tests = [pytest.param(partial(run, job), id=f"{job.method}-{job.check}") for job in jobs]
        tests.append(pytest.param(require_coverage, id="coverage"))
        return pytest.mark.parametrize("check", tests)

    def benchmarks(self) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
        """Return a decorator that creates one pytest-benchmark test for each method, form and size.

        The decorated test takes pytest-benchmark's fixture ``benchmark`` and the argument
        ``conversion``, which calls the target once. If the target's result is wrong, the test fails
        before anything is timed. If the target declines the case, the test is skipped, unless it
        declines all cases of the method.

        The sizes are orders 2, 4 and 8, or 2, 8 and 32 states for a method that is defined on
        matrices. A method without a reference is timed at orders 1 to 3, and a family in one case.
        A Python target runs in the pytest process. For a program, the time includes the exchange of
        the JSON lines. With ``--benchmark-compare-fail``, a test fails if the saved run has no
        timings under its name.

        Returns
        -------
        callable
            The decorator.

        Examples
        --------
        >>> from conformance import Suite
        >>> suite = Suite("scipy", "zoh", forms="ss")
        >>> @suite.benchmarks()  # doctest: +SKIP
        ... def test_speed(benchmark, conversion):
        ...     benchmark(conversion)
        """
        return make_benchmark_decorator(self._plan)

    def _execute(
        self, baseline: Baseline | None, progress: ProgressCallback | None, is_recording: bool
    ) -> list[JobOutcome]:
        jobs = self._plan.build_jobs(baseline, is_recording)
        process_count = min(self._process_count, len(jobs))
        outcomes = []
        for outcome in (
            run_parallel_jobs(self._plan, baseline, is_recording, len(jobs), process_count)
            if process_count > 1
            else (job.run() for job in jobs)
        ):
            outcomes.append(outcome)
            if progress:
                progress(outcome.result, len(outcomes), len(jobs))
        return outcomes

    def _build_report(self, outcomes: list[JobOutcome]) -> Report:
        plan, results = self._plan, [outcome.result for outcome in outcomes]
        for method in dict.fromkeys(result.method for result in results) or [ALL_METHODS]:
            if not any(plan.has_coverage(result) for result in results if result.method == method):
                results.append(make_failed_result(method, "coverage", "nothing was checked"))
        # If the target keeps state between calls, that also explains its other wrong results.
        stateful = {
            (r.method, r.status): r.cause
            for r in reversed(results)
            if r.cause == STALE_CACHE_CAUSE
            or (r.check == "no_state" and r.cause and r.status != "known")
        }
        results = [
            replace(r, cause=stateful[r.method, r.status])
            if (r.method, r.status) in stateful and r.case and r.group not in ("refusal", "purity")
            else r
            for r in results
        ]
        return Report(get_target_name(plan.user_target), plan.profile, plan.seed, tuple(results))
