"""The scheme of "closed_loop": a multistart search for the controller with the least loop error.

Local searches run from many starts, and after each round the better half continues (successive
halving). If the requested order is higher than the analog controller's, states are then added one
at a time.

The results of the other methods are further initial guesses, so the search should return a
controller that is at least as good as any of them that satisfies its constraints.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np

from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.analysis import (
    build_analog_sweep,
    build_digital_sweep,
    compute_sensitivity_peak,
)
from control_s2z._feedback.loop_error import DigitalLoop, SampledLoop, validate_load_weight
from control_s2z._feedback.plant import Plant
from control_s2z._feedback.realization import (
    balance_system,
    realize_system,
    remove_hidden_modes,
    scale_signals,
    split_modes,
)
from control_s2z._feedback.tolerance import (
    MAX_PLANT_TOLERANCE,
    compute_analog_tolerance,
    compute_digital_tolerance,
)
from control_s2z._linalg.cascade import join_channels, realize_cascade
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.response import ZpkResponse
from control_s2z._linalg.zpk import factor_system
from control_s2z._methods import registry
from control_s2z._methods.base import Design, JointScheme, Scheme, StateSpaceScheme
from control_s2z._methods.closed_loop.controller import (
    ControllerParts,
    ControllerStructure,
    Modes,
    TrialController,
    build_padding_modes,
    build_structures,
    draw_random_modes,
    generate_extra_modes,
    generate_initial_modes,
)
from control_s2z._methods.closed_loop.optimizer import (
    Constraints,
    GaussNewtonModel,
    LocalSearch,
    RobustnessConstraint,
)
from control_s2z._polynomial.arithmetic import build_linear_factors
from control_s2z._systems import (
    Factored,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    choose_polynomial_digits,
    get_order,
    get_shape,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import ApproximationWarning, Message, capture_warnings, warn
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.progress import show_progress
from control_s2z._utils.validation import (
    Array,
    check_size_limit,
    validate_integer,
    validate_range,
    validate_real,
)

_RANDOM_START_COUNT = 20
"""The number of random starts for a small loop."""
_INITIAL_STEP_COUNT = 6
_FINAL_STEP_COUNT = 150
_STABILIZING_STEP_COUNT = 40
_PENALTY_UPDATE_COUNT = 6
_RETRY_COUNT = 2
_COARSE_TOLERANCE, _FINAL_TOLERANCE = 1e-3, 1e-6
"""The decreases of the merit per step at which successive halving and the final search stop."""
_SMALL_LOOP_ORDER = 30
"""Up to this many states a step's time is about constant. Larger loops get a shorter search."""

MAX_CONTROLLER_ORDER = 30
MAX_SIGNAL_COUNT = 6
"""The largest number of inputs of the plant, and of outputs."""
MAX_PLANT_STATE_COUNT = 150
"""The limit on the states of plant and sensor, plus one for each input and period of latency."""


class ClosedLoop(JointScheme):
    """The scheme that returns the controller with the least loop error around `plant`.

    `bind_system` runs the search and stores the controller, which `design` and `convert_channel`
    return.
    """

    preserves_stability = True
    preserves_static_gain = False
    limits_gain = True
    """`max_gain` limits the gain. A good controller for the loop may differ from the analog one."""
    no_delay_hint = (
        "give the plant's dead time as plant_delay, and the time from a sample to the new output "
        "as latency"
    )

    def __init__(
        self,
        T: float,
        plant: Plant,
        latency: float,
        load_weight: object,
        max_gain: object,
        order: object,
        plant_tolerance: object,
    ) -> None:
        self.T, self.plant = T, plant
        self.latency, self.load_weight = latency, validate_load_weight(load_weight)
        unlimited = isinstance(max_gain, float) and max_gain == math.inf
        self.max_gain = math.inf if unlimited else validate_real(max_gain, "max_gain")
        if self.max_gain <= 0:
            raise ValueError(
                Message(f"max_gain must be positive, not {self.max_gain:g}", parameter="max_gain")
            )
        self.order = (
            None if order is None else validate_integer(order, "order", 0, MAX_CONTROLLER_ORDER)
        )
        self.tolerance = validate_range(plant_tolerance, "plant_tolerance", 0, MAX_PLANT_TOLERANCE)

    def bind_system(self, system: System) -> Scheme:
        is_siso_loop = self.plant.system.D.size == 1
        if not (isinstance(system, StateSpaceMatrices) or is_siso_loop):
            raise ValueError(
                "method 'closed_loop' takes a MIMO controller as state space only, since the "
                "channels of its result share their states"
            )
        self._check_plant_size()
        original = AnalogLoop(system, self.plant)
        proper, derivatives = realize_system(system, "the controller")
        minimal = remove_hidden_modes(proper, original.radius, include_stable=True)
        order = len(minimal.A) + len(derivatives) if self.order is None else self.order
        description = "for method 'closed_loop', the controller's order"
        check_size_limit(order, MAX_CONTROLLER_ORDER, description, "; pass a lower order")
        # The search and `max_gain` compare the channels, so a MIMO loop needs normalized signals.
        error_units, input_units = _compute_signal_units(original)
        plant = self.plant._replace(
            system=scale_signals(self.plant.system, input_units, error_units),
            sensor=self.plant.sensor and scale_signals(self.plant.sensor, error_units, error_units),
        )
        controller_units = np.append(
            error_units[: original.plant.reference_input_count], error_units
        )
        if not is_siso_loop or (len(minimal.A) < len(proper.A) and not len(derivatives)):
            system = scale_signals(minimal, controller_units, input_units)
        analog = AnalogLoop(system, plant)
        analog.output_scales = original.output_scales * error_units
        sampled = SampledLoop(analog, self.T, self.latency, self.load_weight)
        required = compute_analog_tolerance(analog, self.tolerance)
        loop = _minimize_loop_error(system, sampled, order, self.max_gain, required)
        achieved = compute_digital_tolerance(sampled, loop.controller).value
        _warn_if_not_robust(loop, achieved, required, self.tolerance)
        # The controller is stored with A − I in place of A.
        self._controller = balance_system(
            scale_signals(loop.controller, 1 / controller_units, 1 / input_units)
        )
        self._probe_frequency = original.rms_frequency * np.array([1 - 1j])
        self._analog_values = original.evaluate_controller(self._probe_frequency)[0, 0]
        self._parameters = {
            "order": len(loop.controller.A),
            "loop_error": math.sqrt(loop.cost),
            "plant_tolerance": achieved,
        }
        return self

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        # With two degrees of freedom, the analog response identifies the path that is requested.
        value = ZpkResponse([[system]]).evaluate(self._probe_frequency).item()
        roots = factor_system(self._controller)[0][np.abs(self._analog_values - value).argmin()]
        zeros, poles = ([root + 1 for root in mp.to_numbers(part)] for part in roots[:2])
        return Factored(build_linear_factors(zeros), build_linear_factors(poles), roots.gain)

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        return self._parameters

    def design(self, system: StateSpaceMatrices, input_delays: Sequence[float]) -> Design:
        A, B, C, D = self._controller
        return Design(StateSpaceMatrices(A + np.eye(len(A)), B, C, D), self._parameters)

    def _check_plant_size(self) -> None:
        description, shape = "for method 'closed_loop', the", self.plant.system.D.shape
        check_size_limit(max(shape), MAX_SIGNAL_COUNT, f"{description} number of inputs or outputs")
        state_count = self.plant.order + np.ceil(self.latency / self.T) * shape[1]
        description += (
            " order of plant and sensor, with a state for each input and period of latency,"
        )
        check_size_limit(state_count, MAX_PLANT_STATE_COUNT, description)


def _compute_signal_units(analog: AnalogLoop) -> list[Array]:
    """Return the sizes of the reference steps and of the load steps that give equal transients."""
    if analog.input_count == analog.output_count == 1:
        return [np.ones(1), np.ones(1)]
    # A step without a transient gets the size that a direct effect on its output would give it.
    default = np.append(analog.output_scales**2, np.ones(analog.input_count)) / analog.rms_frequency
    p, r, energies = analog.output_count, analog.reference_count, analog.energies
    if analog.plant.reference_input_count:
        # An output may have no reference, so all outputs get the size of their load transients.
        energies = np.append(np.zeros(p), energies[r:])
    units = np.where(energies > 0, energies, default) ** -0.5
    return np.split(units, [p])


def _warn_if_not_robust(
    loop: DigitalLoop, achieved: float, required: float, requested: float
) -> None:
    """Warn if `achieved` is below the `required` plant tolerance, or the sensitivity is high."""
    hint = "shorten the period or the latency, or raise order"
    if achieved < required:
        label = "required" if required == requested else "analog loop's"
        message = (
            f"the most tolerant controller found has a plant_tolerance of {achieved:.3g}, not "
            f"the {label} {required:.3g}: its loop becomes unstable if the plant's poles and "
            f"zeros move by {100 * achieved:.3g}%; {hint}"
        )
        warn(ApproximationWarning(message))
    sweeps = build_digital_sweep(loop), build_analog_sweep(loop.sampled.analog)
    peak, analog_peak = map(compute_sensitivity_peak, sweeps)
    if peak > 2 * analog_peak:
        message = (
            f"the best controller found has a sensitivity peak of {peak:.3g}, against "
            f"{analog_peak:.3g} in the analog loop, so it is much less robust; {hint}"
        )
        warn(ApproximationWarning(message))


@show_progress("closed_loop")
def _minimize_loop_error(
    system: System, sampled: SampledLoop, order: int, max_gain: float, tolerance: float
) -> DigitalLoop:
    """Return the loop with the best controller found for the analog controller `system`.

    `order` is the maximum number of states, `max_gain` is as in `Constraints`, and `tolerance` is
    the required plant tolerance. The first search ignores `tolerance`, since its result usually
    meets it. If no search meets it, the most tolerant controller is returned. Raise a ValueError if
    no stabilizing controller is found. The random starts have a fixed seed.
    """
    parts = ControllerParts.from_loop(sampled)
    structures = build_structures(parts, sampled)
    if order < (min_order := len(structures[-1].fixed.A)):
        raise ValueError(
            f"order must be at least {min_order}, for the integrators and undamped resonances that "
            f"the controller keeps, not {order}"
        )
    other_loops = _collect_stable_loops(system, sampled, order)

    def run_search(tolerance: float) -> _MultistartSearch:
        constraints = Constraints(parts, sampled, max_gain, tolerance)
        search = _MultistartSearch(sampled, constraints, order, other_loops)
        for structure in structures:
            if len(structure.fixed.A) <= order:
                search.search_structure(structure, order)
        return search

    nominal = run_search(0.0)
    if not nominal.results:
        condition = f" under max_gain={max_gain:g}" if nominal.constraints.has_gain_limit else ""
        raise ValueError(
            f"closed_loop found no stabilizing controller of order {order}{condition}; "
            "shorten the period or the latency, or raise order or max_gain"
        )
    if RobustnessConstraint(sampled, tolerance).is_feasible(nominal.best):
        return DigitalLoop(sampled, nominal.best.matrices)
    return DigitalLoop(sampled, _find_robust_controller(run_search, nominal, tolerance).matrices)


def _find_robust_controller(
    run_search: Callable[[float], _MultistartSearch], nominal: _MultistartSearch, required: float
) -> TrialController:
    """Return the best controller with the required plant tolerance, or else the most tolerant one.

    After a search that fails, the next target is halfway between the achieved tolerance and the
    infeasible one. Without its margin, a controller may still meet the requirement.
    """
    sampled = nominal.sampled

    @cache
    def compute_sort_key(trial: TrialController) -> tuple[float, float]:
        achieved = compute_digital_tolerance(sampled, trial.matrices, required).value
        return required - achieved, DigitalLoop(sampled, trial.matrices).cost

    search = run_search(required)
    if search.results:
        return search.best
    candidates, infeasible = [nominal.best, *search.list_fallbacks()], required
    for _ in range(_RETRY_COUNT):
        shortfall = min(map(compute_sort_key, candidates))[0]
        target = min((required - shortfall + infeasible) / 2, 0.96 * infeasible)
        search = run_search(target)
        candidates += search.results + search.list_fallbacks()
        infeasible = infeasible if search.results else target
        if not min(map(compute_sort_key, candidates))[0]:
            break
    return min(candidates, key=compute_sort_key)


class _MultistartSearch:
    """The search for one design problem. `other_loops` are the other methods' stable loops."""

    def __init__(
        self,
        sampled: SampledLoop,
        constraints: Constraints,
        order: int,
        other_loops: list[DigitalLoop],
    ) -> None:
        self.sampled, self.loop, self.other_loops = sampled, sampled.analog, other_loops
        self.model, self.constraints = GaussNewtonModel(sampled), constraints
        self.slowest_rate = min(float(np.abs(self.loop.poles).min()) * sampled.T, 0.5)
        self.rng = np.random.default_rng(0)
        size = (
            len(sampled.plant.matrices.A) + len(self.loop.closed.A) + order * self.loop.input_count
        )
        effort = min(_SMALL_LOOP_ORDER / size, 1.0)
        self.random_start_count = round(_RANDOM_START_COUNT * effort**2)
        self.final_step_count = round(_FINAL_STEP_COUNT * effort)
        self.results: list[TrialController] = []
        """The best feasible controller of each structure that has one."""
        self._candidates: list[TrialController] = []

    @property
    def best(self) -> TrialController:
        """The result with the least loop error."""
        return min(self.results, key=lambda trial: DigitalLoop(self.sampled, trial.matrices).cost)

    def list_fallbacks(self) -> list[TrialController]:
        """Return the final iterates and other methods' results that satisfy the gain limit."""
        return [
            trial
            for trial in self._candidates
            if self.constraints.satisfies_gain_limit(trial)
            and DigitalLoop(self.sampled, trial.matrices).stable
        ]

    def search_structure(self, structure: ControllerStructure, order: int) -> None:
        """Search this structure up to this order, and add the best controller to `results`."""
        fixed_count = len(structure.fixed.A)
        analog_order = len(self.loop.controller.A) + len(self.loop.derivatives)
        base_order = min(max(analog_order, fixed_count), order)
        random_guesses = self._generate_random_guesses(
            structure, base_order, self.random_start_count
        )
        ranked = self._run_successive_halving(
            [*self._generate_initial_guesses(structure, base_order - fixed_count), *random_guesses]
        )
        best = self._try_other_methods(self._refine_best(ranked), structure, base_order)
        for state_count in range(base_order + 1, order + 1):
            # A new state with zero gains leaves the response unchanged, so a higher order is never
            # worse.
            parents = [best] if best else [search.trial for search in ranked[:1]]
            extra_modes = generate_extra_modes(self.loop.input_count, self.slowest_rate)
            augmented = [parent.add_modes(mode) for mode in extra_modes for parent in parents]
            guess_count = self.random_start_count // 2
            random_guesses = self._generate_random_guesses(structure, state_count, guess_count)
            ranked = self._run_successive_halving([*augmented, *random_guesses])
            best = self._try_other_methods(self._refine_best(ranked), structure, state_count)
        if best:
            self.results.append(best)

    def _try_other_methods(
        self, best: TrialController | None, structure: ControllerStructure, order: int
    ) -> TrialController | None:
        """Return `best`, or a search's result from the other methods' controllers that are better.

        Only controllers that satisfy the constraints are used as initial guesses.
        """
        best_cost = DigitalLoop(self.sampled, best.matrices).cost if best else math.inf
        controllers = [loop.controller for loop in self.other_loops if loop.cost < best_cost]
        guesses = []
        for controller in controllers:
            for trial in self._convert_controller(structure, controller, order):
                self._candidates.append(trial)
                loop = DigitalLoop(self.sampled, trial.matrices)
                if loop.stable and loop.cost < best_cost and self.constraints.is_feasible(trial):
                    guesses.append(trial)
        return self._refine_best(self._run_successive_halving(guesses)) or best

    def _convert_controller(
        self, structure: ControllerStructure, controller: StateSpaceMatrices, order: int
    ) -> Iterator[TrialController]:
        """Yield `controller` as a trial of `structure`, padded to `order`, if that is possible.

        Its response changes only if it lacks the structure's fixed modes or low-frequency gain.
        """
        if len(structure.fixed.A) <= len(controller.A):
            with suppress(np.linalg.LinAlgError):
                modes = _extract_free_modes(controller, structure)
                trial = TrialController.from_modes(structure, modes)
                if trial.order <= order:
                    padding = build_padding_modes(self.loop.input_count, order - trial.order)
                    yield self.model.fit_digital(trial, controller).add_modes(padding)

    def _fit_start(
        self, structure: ControllerStructure, modes: Modes, fraction: float
    ) -> Iterator[TrialController]:
        """Yield a start whose phase lead cancels this fraction of the ZOH lag and the latency."""
        lag = 0.5 + self.sampled.latency / self.sampled.T
        with suppress(np.linalg.LinAlgError):
            trial = TrialController.from_modes(structure, modes)
            yield self.model.fit_analog(trial, fraction * lag)

    def _generate_initial_guesses(
        self, structure: ControllerStructure, count: int
    ) -> Iterator[TrialController]:
        """Yield the deterministic starts with `count` free modes, with and without phase lead."""
        for modes in generate_initial_modes(structure.analog, count):
            for fraction in (0.0, 1.0):
                yield from self._fit_start(structure, modes, fraction)

    def _generate_random_guesses(
        self, structure: ControllerStructure, order: int, guess_count: int
    ) -> Iterator[TrialController]:
        """Yield `guess_count` starts with random poles and a random phase lead."""
        if count := order - len(structure.fixed.A):
            for _ in range(guess_count):
                modes = draw_random_modes(structure.analog, count, self.slowest_rate, self.rng)
                yield from self._fit_start(structure, modes, self.rng.uniform(0, 1))

    def _run_successive_halving(self, trials: list[TrialController]) -> list[LocalSearch]:
        """Search from each trial, continuing the better half each round. Return all, best first.

        If no loop is stable by then, the searches get more steps in turn until one is.
        """
        ranked = [LocalSearch(trial, self.model, self.constraints) for trial in trials]
        active_count, step_count = len(ranked), _INITIAL_STEP_COUNT
        while active_count > 1:
            for search in ranked[:active_count]:
                search.advance(step_count, _COARSE_TOLERANCE)
            ranked = _rank_searches(ranked)
            active_count, step_count = active_count // 2, step_count * 3 // 2
        for search in ranked:
            if ranked[0].sort_key[0]:
                search.advance(_STABILIZING_STEP_COUNT, _COARSE_TOLERANCE)
                if not search.sort_key[0]:
                    break
        return _rank_searches(ranked)

    def _refine_best(self, ranked: list[LocalSearch]) -> TrialController | None:
        """Run the best search to convergence, and return the best feasible iterate.

        The second-best search is continued too if the first does not satisfy the constraints.
        """
        for search in ranked[:2]:
            if not search.sort_key[0] and self._run_until_feasible(search):
                break
        self._candidates += [search.trial for search in ranked if not search.sort_key[0]]
        history = sorted((pair for search in ranked for pair in search.history), key=itemgetter(0))
        return next((trial for _, trial in history if self.constraints.is_feasible(trial)), None)

    def _run_until_feasible(self, search: LocalSearch) -> bool:
        """Continue a search with increasing penalties, and return whether it becomes feasible."""
        search.advance(self.final_step_count, _FINAL_TOLERANCE)
        for _ in range(_PENALTY_UPDATE_COUNT):
            if self.constraints.is_feasible(search.trial):
                return True
            # A higher penalty weight removes most of the violation at the grid points, but not a
            # peak between them. The margin is raised to cover the remainder.
            grid_ratio = self.constraints.compute_gain_ratios(search.trial).max(initial=0.0)
            peak_ratio = self.constraints.compute_peak_ratio(search.trial)
            violation = max(peak_ratio - 1 - 0.85 * max(grid_ratio - 1, 0.0), 0.0)
            margin = search.margin + min(1.2 * violation + 1e-5, 0.02)
            search.tighten(10 * search.penalty_weight, margin)
            search.advance(self.final_step_count // 5, _FINAL_TOLERANCE)
        return False


def _rank_searches(searches: list[LocalSearch]) -> list[LocalSearch]:
    """Sort the searches, best first, and move those that repeat an earlier minimum to the end."""
    distinct: list[LocalSearch] = []
    duplicates: list[LocalSearch] = []
    for search in sorted(searches, key=lambda search: search.sort_key):
        is_duplicate = (
            distinct and not search.sort_key[0] and search.merit - distinct[-1].merit < 1e-4
        )
        (duplicates if is_duplicate else distinct).append(search)
    return distinct + duplicates


def _collect_stable_loops(system: System, sampled: SampledLoop, order: int) -> list[DigitalLoop]:
    """Return the stable loops that the other methods give for the analog controller `system`.

    Every built-in method without a required option is tried. Results with more than `order` states
    are omitted.
    """
    loops: list[DigitalLoop] = []
    if get_order(system) > order:
        return loops
    system = balance_system(system) if isinstance(system, StateSpaceMatrices) else system
    channels = _factor_channels(system, sampled.T, order)
    total_order = (
        sum(channel.order for row in channels for channel in row) if channels else math.inf
    )

    def is_eligible(method: registry.Method) -> bool:
        min_order = (method.growth or 1) * min(total_order, get_order(system))
        return method.name in registry.BUILT_IN_NAMES and not method.required and min_order <= order

    for _, _, candidate in registry.generate_candidates(sampled.T, predicate=is_eligible):
        with suppress(ValueError, ArithmeticError), capture_warnings():
            scheme = candidate.bind_system(system)
            if isinstance(system, StateSpaceMatrices) and isinstance(scheme, StateSpaceScheme):
                result = scheme.convert_matrices(system)
            elif isinstance(system, StateSpaceMatrices) and isinstance(scheme, JointScheme):
                result = scheme.design(
                    system, [0.0] * sampled.analog.controller_input_count
                ).matrices
            elif channels:
                result = join_channels(
                    [[_discretize_channel(scheme, x) for x in row] for row in channels]
                )
            else:
                continue
            if len(result.A) <= order and (loop := sampled.close_loop(result)).stable:
                loops.append(loop)
    return loops


def _factor_channels(system: System, T: float, order: int) -> list[list[ZerosPolesGain]] | None:
    """Return the roots of each channel, or None if the channels' orders add up to over `order`."""
    output_count, input_count = get_shape(system)
    channels: list[list[ZerosPolesGain]] = [[] for _ in range(output_count)]
    for i, j in np.ndindex(output_count, input_count):
        subsystem: System
        if isinstance(system, StateSpaceMatrices):
            subsystem = StateSpaceMatrices(
                system.A, system.B[:, [j]], system.C[[i]], system.D[[i]][:, [j]]
            )
        else:
            subsystem = [[system[i][j]]]
        with capture_warnings():
            channels[i].append(cancel_pole_zero_pairs(factor_system(subsystem, T=T)[0][0]))
        if (order := order - channels[i][j].order) < 0:
            return None
    return channels


def _discretize_channel(scheme: Scheme, system: ZerosPolesGain) -> StateSpaceMatrices:
    """Return a state-space realization of one channel converted with `scheme`."""
    if not (system.gain and system.order):
        return realize_system([[system]], "the controller").proper
    with mp.precision(choose_polynomial_digits(system, scheme.T)):
        result = scheme.convert_channel(system, 0.0)
        if result.count_excess_zeros() > 0:
            raise ValueError("the result is not causal")
        return realize_cascade(result.drop_huge_zeros().to_zpk(True))


def _extract_free_modes(controller: StateSpaceMatrices, structure: ControllerStructure) -> Modes:
    """Return the modes of `controller`, except those nearest to the fixed modes of `structure`."""
    fixed = eigvals(structure.fixed.A)

    def compute_distance(pole: complex) -> float:
        return float(np.abs(fixed - pole).min(initial=1e300))

    distances = [-math.inf, *sorted(map(compute_distance, eigvals(controller.A))), math.inf]
    threshold = sum(distances[len(fixed) : len(fixed) + 2]) / 2
    remainder = split_modes(
        balance_system(controller), lambda pole: compute_distance(pole) < threshold
    )[1]
    return Modes(remainder.A, remainder.C)
