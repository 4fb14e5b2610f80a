"""Optimality of the fits and of closed-loop designs.

If the options specify the frequencies of a fit, its criterion and its minimum are fixed. For a
band, the implementer chooses the grid and the weights. A fit then fails only if another result of
the same order is clearly better for every reasonable choice.

A controller that was designed for its loop must satisfy its constraints, and its loop must be
stable for 11 plants that span the plant tolerance. Its loop error may be at most 2% above that of
any alternative that satisfies the constraints. The alternatives are classical methods and
perturbations of the result.

`loop_error` uses ordinary loops, `plant_tolerance` a resonant drive, and `dead_time_and_sensor`
loops with the option `plant_delay` or `sensor`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from conformance._cases.generators import Chooser
from conformance._cases.systems import Case, Options, System, convert_form
from conformance._checks.base import (
    CaseSources,
    Check,
    make_channel_verifier,
    make_generators,
    map_generators,
    to_seconds,
)
from conformance._checks.comparison import build_comparisons, estimate_tolerance, format_number
from conformance._checks.subject import Channel, MethodUnderTest
from conformance._reference import polynomials as poly
from conformance._reference.channels import to_rationals
from conformance._reference.fits import (
    DEFAULT_BAND,
    discretize_wls,
    evaluate_desired_response,
    fit_numerator,
)
from conformance._reference.loop import LoopPlant
from conformance._reference.polynomials import Number, Rational, mp
from conformance._reference.registry import SPECS
from conformance._reference.spec import Trait
from conformance._utils.exceptions import Violation

_MIN_IMPROVEMENT_RATIO = 1.5  # how much better another result must be if the criterion is not fixed
_ITERATION_MARGIN = 1.02
_GRID_MARGIN = 1.03  # the maximum on a grid is slightly below the true maximum
_GRID_POINT_COUNT = 48
_MAX_RELATIVE_ERROR = 0.05  # auto's limit on the relative error where Tustin's is under 1%
_MAX_ALTERNATIVE_RELATIVE_ERROR = 0.04  # that limit for other methods, with a margin for the grid
# Its gain is low where a loop would cross over, so the peak error ignores that range.
_DOUBLE_LEAD: System = ([-1.0, -2.0], [-64.0, -96.0], 4096.0)
_PYTHON_CONTROL_METHODS = ("zoh", "foh", "tustin", "euler", "backward_diff", "matched")
_CLASSICAL_METHODS = (
    *_PYTHON_CONTROL_METHODS,
    "matched_nyquist",
    "matched_modified",
    "matched_impulse",
)

type Deviation = Callable[[Number, Number], Number]
_DEVIATIONS: dict[str, list[Deviation]] = {
    "squares": [
        lambda actual, expected: actual - expected,
        lambda actual, expected: actual / expected - 1,
    ],
    "magnitude": [lambda actual, expected: mp.log(abs(actual / expected))],
    "phase": [lambda actual, expected: mp.arg(actual / expected)],
}

_LOOP_ERROR_MARGIN = 1.02
_GAIN_LIMIT_MARGIN = 1.001
_MAX_GAIN = 2
_PLANT_TOLERANCE = 0.1
# A result may include a margin, so an alternative must meet this multiple of the plant tolerance.
_TOLERANCE_MARGIN = 1.1
_TOLERANCE_FRACTIONS = np.linspace(-1, 1, 11)
_ALTERNATIVE_METHODS = ("tustin", "matched", "foh")
_PERTURBATION_SIZES = (0.05, -0.05)


def _verify_grid_fit(subject: MethodUnderTest, channel: Channel) -> bool:
    plant, options = channel.plant, channel.options
    grid = poly.get_circle_grid(tuple(options["frequencies"]))
    weights = [mp.sqrt(weight) for weight in options.get("weight", [1] * len(grid.points))]
    expected = evaluate_desired_response(plant, options, options["frequencies"])

    def compute_norm(values: list[Number]) -> Number:
        return mp.norm([weight * value for weight, value in zip(weights, values, strict=True)])

    def compute_residual(fit: Rational) -> Number:
        return compute_norm([x - h for x, h in zip(fit.evaluate(grid), expected, strict=True)])

    other_fits = {"with the poles e^(pT)": discretize_wls(plant, options)}
    if subject.has(Trait.ITERATIVE):
        other_fits["with the same poles"] = fit_numerator(plant, options, channel.result.den)
    bounds = build_comparisons(lambda fit: [(x, 0) for x in fit.evaluate(grid)], channel)
    uncertainty = compute_norm([bound.tolerance for bound in bounds])
    actual_error = compute_residual(channel.result)
    margin = _ITERATION_MARGIN if subject.has(Trait.ITERATIVE) else 1
    for name, other_fit in other_fits.items():
        if other_fit and actual_error > margin * compute_residual(other_fit) + uncertainty:
            raise Violation(
                f"the weighted residual is {format_number(actual_error, 8)}, "
                f"and the best fit {name} has {format_number(compute_residual(other_fit), 8)}"
            )
    return bool(uncertainty < channel.resolution * compute_norm(expected))


def _compute_classical_results(channel: Channel, names: tuple[str, ...]) -> dict[str, Rational]:
    references = {name: SPECS[name].reference for name in names}
    results = {name: build(channel.plant, {}) for name, build in references.items() if build}
    return {name: fit for name, fit in results.items() if fit and poly.is_schur(fit.den)}


def _verify_band_fit(subject: MethodUnderTest, channel: Channel) -> bool:
    assert subject.spec.criterion
    plant, options = channel.plant, channel.options
    low, high = (float(edge) for edge in options["band"])
    low = low or high / 100  # a relative error is undefined at a zero at s = 0
    grids = [
        tuple(spacing(low, high, _GRID_POINT_COUNT).tolist())
        for spacing in (np.linspace, np.geomspace)
    ]
    deviations = _DEVIATIONS[subject.spec.criterion]
    expected = [evaluate_desired_response(plant, options, grid) for grid in grids]

    @cache
    def compute_scores(fit: Rational) -> list[Number]:
        responses = [fit.evaluate(poly.get_circle_grid(grid)) for grid in grids]
        errors = [
            [abs(deviation(x, h or mp.eps)) for x, h in zip(response, values, strict=True)]
            for response, values in zip(responses, expected, strict=True)
            for deviation in deviations
        ]
        return [mp.norm(error, p) for error in errors for p in (2, mp.inf)]

    method_names = _CLASSICAL_METHODS if subject.has(Trait.ITERATIVE) else ()
    other_fits = _compute_classical_results(channel, method_names)
    if wls_fit := discretize_wls(plant, {**options, "frequencies": grids[0]}):
        other_fits["a linear least-squares fit"] = wls_fit
    actual_scores = compute_scores(channel.result)
    bounds = build_comparisons(lambda fit: [(score, 0) for score in compute_scores(fit)], channel)
    for name, other_fit in other_fits.items():
        ratio = min(
            (actual_score - bound.tolerance) / other_score if other_score else 0
            for actual_score, bound, other_score in zip(
                actual_scores, bounds, compute_scores(other_fit), strict=True
            )
        )
        if ratio > _MIN_IMPROVEMENT_RATIO:
            raise Violation(
                f"{name} has an error {format_number(ratio)} times smaller over the band"
            )
    return all(bound.tolerance < max(0.1 * bound.actual, channel.resolution) for bound in bounds)


def _require_minimum_phase(channel: Channel) -> None:
    radius = max(map(abs, poly.estimate_roots(channel.result.num)), default=0)
    # Rounding moves a zero of multiplicity m on the circle by about eps^(1/m).
    if radius > 1 + 10 * 1e-14 ** (1 / max(channel.result.order, 1)):
        raise Violation(f"the result is not minimum phase: it has a zero of radius {radius:.6g}")


def _make_relative_error_metric(
    plant: Rational, band: Sequence[float]
) -> Callable[[Rational], Number]:
    """Return a function for a fit's largest relative error where Tustin's method is accurate.

    Those are the frequencies in the band at which Tustin's error is under 1%, and the gain has not
    fallen by 60 dB.
    """
    points, peak = [], mp.zero
    for w in np.geomspace(1e-4, 3.1, 4 * _GRID_POINT_COUNT):
        expected = plant(mp.j * w)
        peak = max(peak, abs(expected))
        is_accurate = abs(plant(2 * mp.j * mp.tan(w / 2)) - expected) <= abs(expected) / 100
        if is_accurate and band[0] <= w <= band[1] and abs(expected) > peak / 1000:
            points.append((mp.expj(w), expected))
    return lambda fit: poly.max_abs([0, *(fit(z) / h - 1 for z, h in points)])


def _verify_minimax(channel: Channel) -> bool:
    plant = channel.plant
    low, high = (float(edge) for edge in channel.options.get("band", DEFAULT_BAND))
    inside = [
        *np.linspace(low, high, _GRID_POINT_COUNT),
        *np.geomspace(low or high / 1000, high, 2 * _GRID_POINT_COUNT),
    ]
    expected = [(mp.expj(w), plant(mp.j * w)) for w in inside]
    outside = [
        mp.expj(w) for w in np.linspace(0, np.pi, 2 * _GRID_POINT_COUNT) if not low <= w <= high
    ]
    peak = poly.max_abs(plant(mp.j * w) for w in (0, *np.geomspace(1e-3, 1e3, 300)))

    def compute_error(fit: Rational) -> Number:
        return poly.max_abs(fit(z) - h for z, h in expected)

    def compute_outside_peak(fit: Rational) -> Number:
        return poly.max_abs(fit(z) for z in outside)

    if compute_outside_peak(channel.result) > 2 * _GRID_MARGIN * peak:
        ratio = compute_outside_peak(channel.result) / peak
        raise Violation(
            f"outside the band the gain is {format_number(ratio, 3)} times the system's peak"
        )
    relative_error = _make_relative_error_metric(plant, channel.options.get("band", (0, np.pi)))
    error_limit = _MAX_RELATIVE_ERROR + estimate_tolerance(relative_error, channel)
    if relative_error(channel.result) > error_limit:
        raise Violation(
            f"the relative error is {format_number(relative_error(channel.result), 3)} "
            "where Tustin's is under 1%"
        )
    actual_error = compute_error(channel.result)
    uncertainty = estimate_tolerance(compute_error, channel)
    for name, other_fit in _compute_classical_results(channel, _PYTHON_CONTROL_METHODS).items():
        is_admissible = (
            compute_outside_peak(other_fit) < 1.9 * peak
            and relative_error(other_fit) < _MAX_ALTERNATIVE_RELATIVE_ERROR
        )
        if is_admissible and actual_error > _GRID_MARGIN * compute_error(other_fit) + uncertainty:
            raise Violation(
                f"the largest error is {format_number(actual_error, 4)}, "
                f"and {name} has {format_number(compute_error(other_fit), 4)}"
            )
    return bool(uncertainty < max(0.01 * actual_error, channel.resolution * peak))


def _verify_optimality(subject: MethodUnderTest, channel: Channel) -> bool:
    if subject.spec.criterion == "minimax":
        return _verify_minimax(channel)
    if "frequencies" in channel.options:
        return _verify_grid_fit(subject, channel)
    if subject.spec.criterion == "magnitude":
        _require_minimum_phase(channel)
    return _verify_band_fit(subject, channel)


def _make_optimality_sources(subject: MethodUnderTest) -> CaseSources:
    kinds = ("stable", "repeated", "biproper", "non_monic", "badly_scaled")
    generators = make_generators(
        subject, subject.spec.criterion, kinds=kinds, sampling=("moderate",), mimo=False
    )
    if subject.spec.criterion == "minimax":
        forms = subject.capabilities.forms
        return [*generators, *(Case(convert_form(_DOUBLE_LEAD, form), 2**-8) for form in forms)]
    if subject.spec.criterion not in ("squares", "phase") or not subject.accepts("delay"):
        return generators

    def add_delay(case: Case, choose: Chooser) -> Case:
        return replace(case, options={**case.options, **to_seconds({"delay": 0.4}, case.dt)})

    return [*generators, *map_generators(generators, add_delay)]


OPTIMALITY_CHECKS = (
    Check(
        "optimality",
        "exactness",
        _make_optimality_sources,
        make_channel_verifier(_verify_optimality),
        example_count=48,
    ),
)


class _LoopDesign(NamedTuple):
    """A design problem. The analog loop has more than the required plant tolerance in each."""

    controller: System
    plant: System
    dt: float
    options: Options


_LEAD_LOOP = ([0.416, 1.0], [0.139, 1.0]), ([10.0], [1.0, 1.0, 0.0])
_NOMINAL_DESIGNS = [
    # The first loop is Katz's, and the last is Rattan's.
    _LoopDesign(([2940.0, 86436.0], [1.0, 588.0, 86436.0]), ([863.3], [1.0, 0.0, 0.0]), 0.03, {}),
    _LoopDesign(([4.0, 2.0], [1.0, 0.0]), ([1.0], [1.0, -1.0]), 0.1, {"latency": 0.13}),
    _LoopDesign(*_LEAD_LOOP, 0.157, {"latency": 0.04}),
]
# A drive with a notch for its resonance. The nominal optimum is unstable if that rises by 5%.
_DRIVE_LOOP = (
    ([170.0, 15470.0, 2.873e8], [1.0, 1820.0, 1.69e6]),
    ([1.69e6], [1.0, 41.6, 1.69e6, 0.0]),
)
_ROBUST_DESIGNS = [
    _LoopDesign(*_DRIVE_LOOP, 1e-3, {"latency": 1e-3}),
    _LoopDesign(*_DRIVE_LOOP, 1e-3, {"latency": 1e-3, "plant_tolerance": 0.0}),
]
_DELAY_AND_SENSOR_DESIGNS = [
    _LoopDesign(*_LEAD_LOOP, 0.1, {"plant_delay": 0.13}),
    _LoopDesign(*_LEAD_LOOP, 0.1, {"sensor": [[1.0], [0.15, 1.0]]}),
]


def _make_loop_sources(designs: list[_LoopDesign], subject: MethodUnderTest) -> CaseSources:
    forms, cases = subject.capabilities.forms, []
    for k, (controller, plant, dt, extra_options) in enumerate(designs):
        options = {"plant": list(plant), **extra_options}
        if subject.spec.criterion == "loop" and subject.accepts(*options):
            cases.append(Case(convert_form(controller, forms[k % len(forms)]), dt, options))
    return cases


class _LoopProblem:
    """The loop of one case, with the period as the unit of time."""

    def __init__(self, case: Case) -> None:
        options, dt = case.options, case.dt
        self.analog, plant, sensor = (
            to_rationals(tuple(system))[0].normalize_time(dt)
            for system in (case.system, options["plant"], options.get("sensor", [[1.0], [1.0]]))
        )
        self.plant = LoopPlant(plant, options.get("plant_delay", 0) / dt, sensor)
        self.latency = options.get("latency", 0) / dt
        self.tolerance = options.get("plant_tolerance", _PLANT_TOLERANCE)
        peak = poly.max_abs(self.analog(mp.j * w) for w in np.geomspace(np.pi / 4, 1e4, 300))
        self.gain_limit: Number = _MAX_GAIN * _GAIN_LIMIT_MARGIN * peak

    def find_violated_constraint(self, result: Rational) -> str | None:
        """Describe the first controller constraint that `result` violates, if any."""
        analog = self.analog
        if result.order > analog.order:
            return f"the result has order {result.order}, and the controller {analog.order}"
        low = mp.mpf("1e-7")
        if abs((ratio := result(mp.expj(low)) / analog(mp.j * low)) - 1) > 1e-4:
            return (
                f"the low-frequency gain is {format_number(abs(ratio), 6)} times the controller's"
            )
        integrators = poly.polypow(poly.to_poly([1, -1]), analog.integrator_count)
        if not poly.is_schur(poly.polydiv(result.den, integrators)[0]):
            return "the result is unstable, and the controller is not"
        peak = poly.max_abs(result(mp.expj(w)) for w in np.linspace(np.pi / 4, np.pi, 40))
        if peak > self.gain_limit:
            excess = format_number(peak / self.gain_limit)
            return f"the high-frequency gain is {excess} times the limit"
        return None

    def find_unstable_scale(self, result: Rational, tolerance: float) -> float | None:
        """Return a λ within 1 ± tolerance at which the loop around P(s/λ) is unstable, if any."""
        scales = np.unique(1 + tolerance * _TOLERANCE_FRACTIONS).tolist()
        unstable = (x for x in scales if not self.plant.is_stabilized_by(result, self.latency, x))
        return next(unstable, None)


def _generate_alternatives(result: Rational, analog: Rational) -> Iterator[tuple[str, Rational]]:
    """Yield the results of other methods, and perturbations of `result`, with their names."""
    for name in _ALTERNATIVE_METHODS:
        if (build := SPECS[name].reference) and (other := build(analog, {})):
            yield name, other
    # A multiple of z − 1 in the numerator, or of one more than the integrators in the denominator,
    # does not change the low-frequency gain.
    for k in range(result.order):
        num_step = poly.pad_right(poly.to_poly([1, -1]), k + 2)
        den_step = poly.polymul(
            num_step, poly.polypow(poly.to_poly([1, -1]), analog.integrator_count)
        )
        for size in _PERTURBATION_SIZES:
            num = poly.polyadd(
                result.num, poly.polyscale(num_step, size * poly.max_abs(result.num))
            )
            yield "a perturbed numerator", Rational.from_polynomials(num, result.den)
            if len(den_step) <= len(result.den):
                den = poly.polyadd(result.den, poly.polyscale(den_step, size))
                yield "a perturbed denominator", Rational.from_polynomials(result.num, den)


def _verify_loop_error(subject: MethodUnderTest, case: Case) -> bool:
    problem = _LoopProblem(case)
    (result,) = subject.parse_channels(subject.call(case), case.system)
    if violation := problem.find_violated_constraint(result):
        raise Violation(violation)
    loop = problem.plant.build_loop(problem.analog, problem.latency)
    if (actual_error := loop.compute_error(result)) == mp.inf:
        raise Violation("the digital loop is unstable")
    if scale := problem.find_unstable_scale(result, problem.tolerance):
        raise Violation(
            f"the loop is unstable with the plant P(s/{scale:g}), which is within the plant "
            f"tolerance of {problem.tolerance:g}"
        )
    required_tolerance = _TOLERANCE_MARGIN * problem.tolerance
    for name, other in _generate_alternatives(result, problem.analog):
        error = mp.inf if problem.find_violated_constraint(other) else loop.compute_error(other)
        is_better = actual_error > _LOOP_ERROR_MARGIN * error
        if is_better and not problem.find_unstable_scale(other, required_tolerance):
            raise Violation(
                f"the loop error is {format_number(actual_error, 4)}, "
                f"and {name} has {format_number(error, 4)}"
            )
    return True


LOOP_CHECKS = tuple(
    Check(name, "exactness", partial(_make_loop_sources, designs), _verify_loop_error)
    for name, designs in (
        ("loop_error", _NOMINAL_DESIGNS),
        ("plant_tolerance", _ROBUST_DESIGNS),
        ("dead_time_and_sensor", _DELAY_AND_SENSOR_DESIGNS),
    )
)
