"""The method under test, and its results together with their allowed errors."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any

import numpy as np

from conformance._cases import systems
from conformance._cases.family import Family
from conformance._cases.generators import FLOAT64, Precision
from conformance._cases.signals import generate_signal
from conformance._cases.systems import Case, Options, System
from conformance._reference.channels import (
    draw_noise,
    perturb_coefficients,
    perturb_continuous,
    perturb_discrete,
    restore_structure,
    split_channels,
    to_rationals,
)
from conformance._reference.polynomials import (
    Rational,
    combine_linearly,
    max_abs,
    polyfromroots,
    to_mp,
)
from conformance._reference.spec import MethodSpec, Trait, compute_reference
from conformance._targets.protocol import (
    ARRAY_CONVENTIONS,
    Capabilities,
    Operation,
    Request,
    Target,
)
from conformance._utils.exceptions import InvalidResultError, OutOfScope, TargetTimeoutError
from conformance._utils.text import shorten

_PERTURBATION_COUNT = 3
_MAX_TIMEOUT_COUNT = 2
_MAX_RESULT_ORDER = 100  # far above the order of any correct result for the drawn systems


@dataclass(frozen=True)
class Channel:
    """One input-output pair of a result, with the sampling period as the unit of time.

    Each of the `perturbations` is `result` changed by errors that the target is allowed to make: a
    random error in the numbers of the result, plus the effect of one in the numbers of the problem.
    The tolerances are computed from them.
    """

    plant: Rational
    options: Options
    reference: Rational | None
    result: Rational
    perturbations: tuple[Rational, ...]
    resolution: float


@dataclass(frozen=True)
class Conversion:
    system: System
    channels: list[Channel]


@dataclass(frozen=True)
class ExtraTolerance:
    """Relative errors that a check allows in addition to the method's accuracy.

    `result` applies to every number of the result, and `numerator` only to its numerator. If
    `options` is true, frequencies in the options are perturbed like the system's coefficients.
    """

    result: float = 0.0
    numerator: float = 0.0
    options: bool = False


NO_EXTRA_TOLERANCE = ExtraTolerance()


def _to_exact(value: Any) -> Any:
    return to_mp(value) if isinstance(value, float | complex) else value


def get_channel_options(case: Case, index: int) -> Options:
    dt = to_mp(case.dt)
    exact = {name: systems.map_nested(_to_exact, value) for name, value in case.options.items()}
    options = systems.scale_time_options(exact, 1 / dt)
    if isinstance(delays := options.get("delay"), list):
        options["delay"] = delays[index % len(delays)]
    return {**options, "dt": dt}


def _add_difference(result: Rational, start: Rational, end: Rational) -> Rational:
    """Return `result` + (`end` − `start`), coefficient by coefficient."""
    order = max(result.order, start.order, end.order)
    terms = [term.pad(order) for term in (result, end, start)]
    return Rational(
        combine_linearly((1, 1, -1), [term.num for term in terms]),
        combine_linearly((1, 1, -1), [term.den for term in terms]),
    )


def require_usable(result: System, problem: System, max_order: int = _MAX_RESULT_ORDER) -> None:
    if not systems.is_finite(result):
        raise InvalidResultError(f"the result is not finite: {shorten(result)}", reason="nonfinite")
    if systems.get_shape(result) != systems.get_shape(problem):
        raise InvalidResultError(
            f"the result has shape {systems.get_shape(result)}, not {systems.get_shape(problem)}"
        )
    if systems.get_order(result) > max_order:
        raise InvalidResultError(f"the result has order {systems.get_order(result)}")


@dataclass
class MethodUnderTest:
    """One method of one target.

    `method` is the target's name for the method that `spec` defines. If `call_log` is a list, the
    case of each call is appended to it. `convention` and `operation` are those of `Suite`. With a
    `family`, the target receives the parameters of each case. With `allows_equivalent`, a result
    that is the same system as the baseline's is not drift.
    """

    target: Target
    capabilities: Capabilities
    method: str
    spec: MethodSpec
    accuracy: float
    precision: Precision = FLOAT64
    convention: str = "z"
    family: Family | None = None
    operation: Operation = "c2d"
    allows_equivalent: bool = False
    call_log: list[Case] | None = None
    _timeout_count: int = field(default=0, init=False)

    def has(self, trait: Trait) -> bool:
        return trait in self.spec.traits

    def accepts(self, *options: str) -> bool:
        return self.capabilities.options is None or set(options) <= set(self.capabilities.options)

    def accepts_form(self, system: System) -> bool:
        return systems.get_form(system) in self.capabilities.forms

    def select_forms(self, forms: Sequence[str]) -> MethodUnderTest:
        """Return a copy that is tested only in `forms`."""
        return replace(self, capabilities=replace(self.capabilities, forms=forms))

    def list_options(self, order: int) -> Sequence[Options]:
        """Return the sets of options to test that the target accepts, in units of the period."""
        return [options for options in self.spec.options(order) if self.accepts(*options)]

    def make_request(
        self,
        case: Case,
        method: str | None = None,
        operation: Operation | None = None,
        argument_type: str = "",
    ) -> Request:
        operation = operation or self.operation
        rounded, parameters = self.precision.round_case(case), case.extra.get("parameters", {})
        problem = rounded.system, rounded.dt, rounded.options
        request = Request(operation, method or self.method, *problem, parameters, argument_type)
        if self.convention not in ARRAY_CONVENTIONS:
            return request
        # An invalid system may have no shape, and must reach the target.
        with suppress(TypeError, LookupError):
            if systems.get_shape(case.system) != (1, 1):
                raise OutOfScope(f"convention={self.convention!r} is for one input and one output")
        samples = generate_signal(case) if self.convention == "samples" else ()
        return replace(request, convention=self.convention, samples=samples)

    def call(
        self,
        case: Case,
        method: str | None = None,
        operation: Operation | None = None,
        argument_type: str = "",
    ) -> System:
        """Return the result, with second-order sections as one transfer function."""
        return self.expand_sections(self.call_raw(case, method, operation, argument_type))

    def expand_sections(self, result: System) -> System:
        return systems.multiply_sections(result[0]) if self.convention == "sos" else result

    def call_raw(
        self,
        case: Case,
        method: str | None = None,
        operation: Operation | None = None,
        argument_type: str = "",
    ) -> System:
        """Return the result as a baseline stores it."""
        if self._timeout_count >= _MAX_TIMEOUT_COUNT:
            raise TargetTimeoutError(
                f"the target is not called again after {self._timeout_count} consecutive timeouts"
            )
        request = self.make_request(case, method, operation, argument_type)
        if self.call_log is not None and (method, request.operation) == (None, "c2d"):
            self.call_log.append(case)
        timeout_count, self._timeout_count = self._timeout_count, 0
        try:
            result = self.target.call(request)
        except TargetTimeoutError:
            self._timeout_count = timeout_count + 1
            raise
        is_lfilter = self.convention == "lfilter" and request.operation != "d2c"
        return systems.pad_to_equal_length(result) if is_lfilter else result

    def fill_missing_matrices(self, result: System, case: Case) -> System:
        """Add the matching C and D to the result of a target that returns only A and B.

        With s = (z − 1)/(T·(αz + 1 − α)), the output is C·(α·x[k+1] + (1 − α)·x[k]) + D·u[k].
        """
        if not (self.capabilities.states_only and self.spec.rule and result[0]):
            return result
        require_usable(result, case.system)
        a, b, c, d = (np.array(part) for part in result)
        alpha = self.get_alpha(case)
        matrices = a, b, c @ (alpha * a + (1 - alpha) * np.eye(len(a))), d + alpha * c @ b
        return systems.to_lists(matrices, keep_complex=True)

    def get_alpha(self, case: Case) -> float:
        """Return the α of a first-order substitution."""
        assert self.spec.rule
        sigma = self.spec.rule(get_channel_options(case, 0)).sigma
        return float(sigma[0] / sum(sigma))

    def parse_channels(
        self, result: System, problem: System, max_order: int = _MAX_RESULT_ORDER
    ) -> list[Rational]:
        """Return the channels of a target's result, or raise InvalidResultError."""
        require_usable(result, problem, max_order)
        if systems.get_form(result) == "zpk":
            rtol = max(1e-9, 10 * self.precision.min_tolerance)
            for p in map(polyfromroots, result[:2]):
                if max_abs(c.imag for c in p) > rtol * max_abs(p):
                    raise InvalidResultError("the result's roots are not in conjugate pairs")
        try:
            channels = [to_rationals(part)[0] for part in split_channels(result)]
            if not all(channel.is_proper for channel in channels):
                raise ValueError("the numerator has a higher degree than the denominator")
        except ValueError as error:
            raise InvalidResultError(f"the result is not a proper system: {error}") from None
        return channels

    def compute_references(self, case: Case, plants: list[Rational]) -> list[Rational | None]:
        """Return the exact result for each channel, or raise OutOfScope."""
        if not (self.has(Trait.ACCEPTS_IMPROPER) or all(plant.is_proper for plant in plants)):
            raise OutOfScope("the method needs a proper system")
        if self.has(Trait.NEEDS_STRICTLY_PROPER) and any(plant.num[0] for plant in plants):
            raise OutOfScope("the method needs a strictly proper system")
        return [
            compute_reference(
                self.spec, plant.normalize_time(case.dt), get_channel_options(case, index)
            )
            for index, plant in enumerate(plants)
        ]

    def perturb_references(
        self,
        case: Case,
        plants: list[Rational],
        rng: Random,
        extra_tolerance: ExtraTolerance = NO_EXTRA_TOLERANCE,
    ) -> list[Rational | None]:
        if extra_tolerance.options:
            # The delay is not perturbed, since the result jumps at whole and half samples.
            others = {name: x for name, x in case.options.items() if name != "delay"}
            others = systems.scale_time_options(others, 1 + draw_noise(rng, self.accuracy))
            case = replace(case, options={**case.options, **others})
        perturbed = perturb_continuous(case.system, self.accuracy, rng)
        if self.has(Trait.BY_CHANNEL):
            perturbed = list(map(restore_structure, plants, perturbed))
        return self.compute_references(case, perturbed)

    def _perturb_channel(
        self, part: System, order: int, rng: Random, extra_tolerance: ExtraTolerance
    ) -> Rational:
        """Perturb one channel. If its order is below `order`, it may lack a pole near z = 0."""
        size = max(self.accuracy, extra_tolerance.result)
        perturbed = perturb_discrete(part, size, rng)
        if perturbed.order < order or (
            self.has(Trait.BY_CHANNEL) and systems.get_form(part) != "tf"
        ):
            perturbed = perturb_coefficients(perturbed.pad(order), size, rng)
        if extra_tolerance.numerator:
            perturbed = Rational(
                perturb_coefficients(perturbed, extra_tolerance.numerator, rng).num,
                perturbed.den,
            )
        return perturbed

    def convert(
        self,
        case: Case,
        seed: int = 0,
        extra_tolerance: ExtraTolerance = NO_EXTRA_TOLERANCE,
        returned: System | None = None,
    ) -> Conversion:
        """Call the target, unless `returned` is its result, and compute the perturbations.

        Results that are compared with each other need different seeds.
        """
        rng = Random(seed)
        plants = to_rationals(case.system)
        references = self.compute_references(case, plants)
        perturbed_references = [
            self.perturb_references(case, plants, rng, extra_tolerance)
            for _ in range(_PERTURBATION_COUNT)
        ]
        returned = returned or self.call(case)
        system = self.fill_missing_matrices(returned, case)
        results = self.parse_channels(system, case.system)
        channels = []
        for index, part in enumerate(split_channels(system)):
            reference, perturbations = references[index], []
            full_order = reference.order if reference and systems.get_form(system) != "ss" else 0
            for others in perturbed_references:
                perturbed = self._perturb_channel(part, full_order, rng, extra_tolerance)
                if reference and (other := others[index]):
                    perturbed = _add_difference(perturbed, reference, other)
                perturbations.append(perturbed)
            order = max(item.order for item in (results[index], *perturbations))
            channels.append(
                Channel(
                    plants[index].normalize_time(case.dt),
                    get_channel_options(case, index),
                    reference,
                    results[index].pad(order),
                    tuple(perturbed.pad(order) for perturbed in perturbations),
                    self.precision.resolution,
                )
            )
        return Conversion(returned, channels)
