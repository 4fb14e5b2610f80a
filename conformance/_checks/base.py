"""`Check`, the generation of its cases, and the search for a minimal failing case.

The cases that Hypothesis generates depend on its version and on the loaded modules, but a CI gate
must be repeatable. So every profile starts with the suite's own sweep, from a fixed seed.
Hypothesis shrinks a failure that the sweep finds, and draws more cases in the thorough profile.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from math import ceil, inf
from random import Random
from typing import Any

import hypothesis
from hypothesis import strategies as st
from hypothesis.errors import Flaky, NoSuchExample

from conformance._cases import systems
from conformance._cases.fixed_systems import NOMINAL_PERIOD, NOMINAL_SYSTEM
from conformance._cases.generators import (
    KINDS,
    SAMPLING,
    CaseGenerator,
    Chooser,
    make_generator,
    make_strategy,
    sweep_generator,
)
from conformance._cases.systems import FORMS, Case, Options, System
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference.spec import Trait
from conformance._utils.exceptions import (
    OutOfScope,
    Reason,
    RefusalError,
    TargetCrashError,
    TargetTimeoutError,
    Unsupported,
    Violation,
)

type CaseSource = CaseGenerator | Case
type CaseSources = Sequence[CaseSource]
type Verifier = Callable[[MethodUnderTest, Case], bool]

# For each profile, the numbers of cases from the sweep and from Hypothesis, as multiples of a
# check's `example_count`.
PROFILES = {"quick": (0.3, 0), "default": (1, 0), "thorough": (6, 4)}

# Counted in examples and not in seconds, so that a slow machine shrinks to the same example.
_SHRINK_BUDGET = 60
_RESTART_COSTS = {TargetCrashError.kind: 20, TargetTimeoutError.kind: _SHRINK_BUDGET}
_ITERATIVE_CASE_FRACTION = 0.4
# An error of this many tolerances fails on every machine, so it makes a good example.
_SIGNIFICANT_EXCESS = 1000


@dataclass(frozen=True)
class Check:
    """A property that a method must have.

    `make_sources` returns fixed cases, and generators from which `example_count` cases are drawn in
    total. It returns an empty list if the check does not apply. `verify` raises Violation if a case
    fails. Otherwise it returns True for a pass, and False if the case is inconclusive.
    """

    name: str
    group: str
    make_sources: Callable[[MethodUnderTest], CaseSources]
    verify: Verifier
    example_count: int = 12


def make_generators(
    subject: MethodUnderTest,
    condition: object = True,
    *,
    forms: Sequence[str] = FORMS,
    kinds: Sequence[str] = KINDS,
    excluded_kinds: Sequence[str] = (),
    sampling: Sequence[str] = SAMPLING,
    max_order: int | None = None,
    orders: tuple[int, int] | None = None,
    option_filter: Callable[[Options], bool] = lambda options: True,
    strictly_proper: bool = False,
    mimo: bool = True,
) -> list[CaseGenerator]:
    """Return a generator within the limits of the check, the method and the target, or none."""
    spec = subject.spec
    strictly_proper |= subject.has(Trait.NEEDS_STRICTLY_PROPER)
    excluded_kinds = (*excluded_kinds, "biproper") if strictly_proper else excluded_kinds
    limits: dict[str, Any] = {
        "forms": [form for form in subject.capabilities.forms if form in forms],
        "kinds": [kind for kind in spec.kinds if kind in kinds and kind not in excluded_kinds],
        "sampling": [speed for speed in spec.sampling if speed in sampling],
    }

    def list_options(order: int) -> list[Options]:
        return [options for options in subject.list_options(order) if option_filter(options)]

    low, high = orders or spec.orders
    if not (condition and all(limits.values()) and list_options(low)):
        return []
    base_generator = make_generator(
        **limits,
        orders=(low, max(low, min(high, max_order or high))),
        strictly_proper=strictly_proper,
        mimo=mimo and not subject.has(Trait.ITERATIVE),
        precision=subject.precision,
    )

    def draw_with_options(choose: Chooser) -> Case:
        case = base_generator(choose)
        return replace(
            case, options=to_seconds(choose(list_options(systems.get_order(case.system))), case.dt)
        )

    return [draw_with_options]


def map_generators(
    generators: Iterable[CaseGenerator], transform: Callable[[Case, Chooser], Case]
) -> list[CaseGenerator]:
    def draw_transformed(generator: CaseGenerator, choose: Chooser) -> Case:
        return transform(generator(choose), choose)

    return [partial(draw_transformed, generator) for generator in generators]


def to_seconds(options: Options, dt: float) -> Options:
    """Convert options from units of the period to seconds, rounded to 14 digits."""

    def round_value(value: Any) -> Any:
        return float(f"{value:.14g}") if isinstance(value, float) else value

    scaled = systems.scale_time_options(options, dt)
    return {name: systems.map_nested(round_value, value) for name, value in scaled.items()}


def add_extra_choices(
    generators: Iterable[CaseGenerator], **values: Sequence[Any]
) -> list[CaseGenerator]:
    """Add to each case's `extra` one of the `values` for each name."""

    def transform(case: Case, choose: Chooser) -> Case:
        return replace(
            case, extra={name: choose(candidates) for name, candidates in values.items()}
        )

    return map_generators(generators, transform)


def make_case(subject: MethodUnderTest, system: System, dt: float, option_index: int = 0) -> Case:
    """Return a fixed case, with one of the method's option sets."""
    option_sets = subject.list_options(systems.get_order(system))
    return Case(system, dt, to_seconds(option_sets[option_index % len(option_sets)], dt))


def make_nominal_case(subject: MethodUnderTest, form: str) -> Case:
    return make_case(subject, systems.convert_form(NOMINAL_SYSTEM, form), NOMINAL_PERIOD)


def is_scaled(options: Options) -> bool:
    """Whether the result approximates H. Without scaling, Z{H} is too large by a factor 1/T."""
    return bool(options.get("scale", True))


def make_channel_verifier(verify: Callable[[MethodUnderTest, Channel], bool]) -> Verifier:
    """Turn a function that checks one channel into one that checks a whole case."""

    def verify_case(subject: MethodUnderTest, case: Case) -> bool:
        return verify_channels(
            lambda channel: verify(subject, channel), subject.convert(case).channels
        )

    return verify_case


def wrap_optional_check(verify: Verifier) -> Verifier:
    """Wrap `verify` so that a refusal counts as declined, for input that is optional to support."""

    def verify_or_decline(subject: MethodUnderTest, case: Case) -> bool:
        try:
            return verify(subject, case)
        except RefusalError as error:
            raise Unsupported(str(error)) from None

    return verify_or_decline


def verify_channels(verify: Callable[..., bool], *channel_lists: Sequence[Any]) -> bool:
    """Check all channels, raise the worst failure, and return whether all were decided."""
    is_conclusive, violations = True, []
    channel_count = len(channel_lists[0])
    for number, channels in enumerate(zip(*channel_lists, strict=True), start=1):
        try:
            is_conclusive &= verify(*channels)
        except Violation as error:
            prefix = f"channel {number} of {channel_count}: " if channel_count > 1 else ""
            violations.append(error.add_prefix(prefix))
        except OutOfScope:
            if not violations:
                raise
    if violations:
        worst = max(violations, key=lambda error: error.excess)
        worst.size = max(error.size for error in violations)
        raise worst
    return is_conclusive


@dataclass(frozen=True)
class Failure:
    """A failing case, with the data of its Violation.

    `noisy` marks an error that is caused by rounding. `regression` says why the baseline
    does not accept the failure. `justification` is the user's "reason" for a known failure.
    """

    case: Case
    message: str
    excess: float = inf
    size: float = inf
    kind: str = Violation.kind
    noisy: bool = False
    regression: str = ""
    reason: Reason = ""
    justification: str = ""

    @classmethod
    def from_violation(cls, case: Case, error: Violation) -> Failure:
        message = str(error) or "the target reported no reason"
        return cls(case, message, error.excess, error.size, error.kind, reason=error.reason)


def _run_hypothesis(
    cases: st.SearchStrategy[Case], is_failure: Callable[[Case], bool], count: int, rng: Random
) -> None:
    settings = hypothesis.settings(
        # Each setting is explicit, so that a profile loaded by the user's tests changes nothing.
        max_examples=count,
        phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
        database=None,
        deadline=None,
        derandomize=False,
        backend="hypothesis",
    )
    # `is_failure` gets stricter as larger errors are found, which hypothesis reports as flaky.
    with suppress(NoSuchExample, Flaky):
        is_failure(hypothesis.find(cases, is_failure, settings=settings, random=rng))


@dataclass
class FailureSearch:
    """The verdicts of one check so far. `failure` is the smallest failing example."""

    subject: MethodUnderTest
    check: Check
    decided_count: int = 0
    undecided_count: int = 0
    declined_count: int = 0
    failure: Failure | None = None
    _budget: int = _SHRINK_BUDGET
    _verdicts: dict[str, Failure | None] = field(default_factory=dict)

    def evaluate(self, case: Case, is_counted: bool = True) -> Failure | None:
        if (key := repr(case)) not in self._verdicts:
            self._verdicts[key] = self._run_check(case, is_counted)
        return self._verdicts[key]

    def _run_check(self, case: Case, is_counted: bool) -> Failure | None:
        try:
            is_conclusive = self.check.verify(self.subject, case)
        except OutOfScope as reason:
            self.declined_count += is_counted and isinstance(reason, Unsupported)
        except Violation as error:
            return Failure.from_violation(case, error)
        else:
            self.decided_count += is_counted and is_conclusive
            self.undecided_count += is_counted and not is_conclusive
        return None

    @property
    def _is_significant(self) -> bool:
        return self.failure is not None and self.failure.excess >= _SIGNIFICANT_EXCESS

    def _try_case(self, case: Case, is_sweep: bool = False) -> bool:
        """Whether the case fails with an `excess` that is significant, or the largest so far."""
        is_new, is_shrinking = repr(case) not in self._verdicts, bool(self.failure) and not is_sweep
        if is_new and self._budget <= 0:
            return False
        failure = self.evaluate(case, is_counted=not is_shrinking)
        if is_new:
            self._budget -= is_shrinking + (_RESTART_COSTS.get(failure.kind, 0) if failure else 0)
        min_excess = self.failure.excess if self.failure else 0
        if failure is None or failure.excess < min(min_excess, _SIGNIFICANT_EXCESS):
            return False
        self.failure = failure
        return True

    def _generate_sweeps(
        self, sources: CaseSources, profile: str, seed: int
    ) -> Iterator[tuple[CaseGenerator, Iterator[tuple[Case, list[int]]], int, Random]]:
        """Yield each case generator, its swept cases, the count for Hypothesis, and its RNG."""
        generators = [source for source in sources if not isinstance(source, Case)]
        fraction = _ITERATIVE_CASE_FRACTION if self.subject.has(Trait.ITERATIVE) else 1
        for index, generator in enumerate(generators):
            sweep_count, hypothesis_count = (
                ceil(self.check.example_count * fraction * multiple / len(generators))
                for multiple in PROFILES[profile]
            )
            rng = Random(f"{seed} {self.subject.spec.name} {self.check.name} {index}")
            yield (
                generator,
                islice(sweep_generator(generator, rng), sweep_count),
                hypothesis_count,
                rng,
            )

    def generate_cases(self, sources: CaseSources, profile: str, seed: int) -> Iterator[Case]:
        """Yield the fixed and the swept cases, which are the same on every machine."""
        yield from (source for source in sources if isinstance(source, Case))
        for _, swept_cases, _, _ in self._generate_sweeps(sources, profile, seed):
            yield from (case for case, _ in swept_cases)

    def run(
        self, sources: CaseSources, profile: str, seed: int, known: Sequence[Case] = ()
    ) -> Failure | None:
        """Find and shrink a failure. Skip `known` cases, and drawn cases in the form of one."""
        known_keys = set(map(repr, known))  # compared as text, so that NaN equals NaN
        fixed = [source for source in sources if isinstance(source, Case)]
        for case in (case for case in fixed if repr(case) not in known_keys):
            if self._try_case(case, is_sweep=True) and self._is_significant:
                break
        if self.failure:
            return self.failure
        known_forms = {systems.get_form(case.system) for case in known}

        def is_new_failure(case: Case, is_sweep: bool = False) -> bool:
            return systems.get_form(case.system) not in known_forms and self._try_case(
                case, is_sweep
            )

        for generator, swept_cases, hypothesis_count, rng in self._generate_sweeps(
            sources, profile, seed
        ):
            start = None
            for case, choice_indices in swept_cases:
                start = choice_indices if is_new_failure(case, is_sweep=True) else start
                if self._is_significant:
                    break
            if start is not None:
                _run_hypothesis(
                    make_strategy(generator, start), is_new_failure, _SHRINK_BUDGET, rng
                )
            elif hypothesis_count:
                _run_hypothesis(make_strategy(generator), is_new_failure, hypothesis_count, rng)
            if self.failure:
                break
        return self.failure
