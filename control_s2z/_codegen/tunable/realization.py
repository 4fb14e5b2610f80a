"""The equations of a tunable header, and the states that initialize it."""

from collections.abc import Sequence

import numpy as np

from control_s2z._codegen.antiwindup.tunable import compute_tunable_gains
from control_s2z._codegen.ir import Row, Term, build_terms
from control_s2z._codegen.program import InitialStates, OffsetWeights, Program, Stage
from control_s2z._codegen.tunable.graph import (
    ONE,
    ZERO,
    GraphEvaluator,
    Node,
    NodeLike,
    ParameterRanges,
    divide_or_zero,
    dot,
    select_if_greater,
)
from control_s2z._codegen.tunable.sections import (
    Branch,
    DiscreteSection,
    FilterSection,
    FirstOrderSection,
    GainSection,
    IntegratingSection,
    LagSection,
    NodeMatrix,
    TunableDesign,
    TunableSection,
    compute_direct_gain,
    discretize_section,
)
from control_s2z._linalg.modal import (
    Tap,
)
from control_s2z._utils.validation import Array

_OBSERVABILITY_RTOL = 1e-6
"""`preload` leaves a state alone if its weight is below this, relative to the direct gain."""
_MAX_SHIFT_RATIO = 100
"""A shifted state cancels with the input by the ratio of its high-frequency gain to the DC gain."""
_MIN_STATE_WEIGHT = 0.1
_MIN_LAG_RATE = 1e-6
"""With a lower rate per step, a lag that precedes an integrator counts as an integrator itself."""
_MAX_PRELOAD_CANCELLATION = 16
"""If `preload` can set a state to this many times the direct effect of u, it trims the output."""


class TunableRealization:
    def __init__(self, design: TunableDesign, ranges: ParameterRanges, limited: bool) -> None:
        self.ranges, self.branches = ranges, design.branches
        self.input_filter = design.input_filter
        self.input_count = len((self.input_filter or self.branches)[0].source)
        integrates = any(isinstance(b.sections[-1], IntegratingSection) for b in design.branches)

        def discretize_branch(branch: Branch) -> list[DiscreteSection]:
            return [
                discretize_section(s, design.alpha, _should_shift_states(s, ranges, integrates))
                for s in branch.sections
            ]

        self.cascades = [*map(discretize_branch, self.branches)]
        self.filter_cascades = [*map(discretize_branch, self.input_filter)]
        self.last_sections = [cascade[-1] for cascade in self.cascades]
        self.has_integrator = any(end.is_integrator for end in self.last_sections)
        self.gains = compute_tunable_gains(design, self.cascades) if limited else {}
        self.state_indices: list[list[list[int]]] = []
        """By branch and section, the indices of the states and then of the last input."""
        self.filter_indices: list[list[list[int]]] = []
        """The same for the branches of the input filter."""
        self.program = self._build_program()
        self.slowest = self._find_slowest_branch()
        self.initial = self._compute_initial_states()
        self.trim_state = self._add_output_trim()
        """The state whose residual is added to the output, and takes the error of `preload`."""

    def list_sections(self) -> list[DiscreteSection]:
        return [part for cascade in self.filter_cascades + self.cascades for part in cascade]

    def list_weights(self) -> list[Node]:
        """Return the weights of the step."""
        stages = self.program.stages
        rows = (
            row for stage in stages for row in (*stage.signals.values(), *stage.changes.values())
        )
        return [term.weight for row in rows for term in row.terms if isinstance(term.weight, Node)]

    def list_shifted_states(self) -> dict[int, tuple[Node, int]]:
        """Return the tunable shift of each state that has one, and the index of its last input."""
        return {
            k: (shift, indices[-1])
            for cascade, all_indices in zip(
                self.filter_cascades + self.cascades,
                self.filter_indices + self.state_indices,
                strict=True,
            )
            for part, indices in zip(cascade, all_indices, strict=True)
            for k, shift in zip(indices, part.shifts, strict=False)
            if not shift.is_constant
        }

    def list_accumulators(self) -> list[int]:
        """Return the states that are running sums. The others are stored inputs."""
        changes = (item for stage in self.program.stages for item in stage.changes.items())
        return sorted(k for k, row in changes if row.centre)

    def _build_program(self) -> Program:
        program = Program([], (1, self.input_count))
        program.taps += [Tap(j, 0) for j in range(self.input_count)]
        program.input_pairs += {
            (source.index(ONE), source.index(-ONE)): None
            for source in (branch.source for branch in (*self.input_filter, *self.branches))
            if ONE in source and -ONE in source
        }
        outputs, corrected = [], {}
        stages: list[tuple[object, Term, list[int]]] = []

        def add_stage(
            part: DiscreteSection | Row, u: Term, gains: list[Node]
        ) -> tuple[Term, list[int]]:
            """Return the output and the states of a section or a sum, which is added only once."""
            for key, output, indices in stages:
                if key == (part, u):
                    return output, indices
            if isinstance(part, Row):
                stage = Stage("Input", {program.signal_count: part}, {})
            else:
                stage = _build_stage(part, u, program.signal_count, program.state_count)
            program.stages.append(stage)
            program.signal_count += len(stage.signals)
            program.state_count += len(stage.changes)
            indices = [*stage.changes]
            # Corrected states change after the clamp.
            for k, gain in zip(indices, [*gains, ZERO], strict=True) if any(gains) else ():
                row = stage.changes.pop(k)
                corrected[k] = row._replace(terms=row.terms + build_terms("d", [gain]))
            stages.append(((part, u), Term(1.0, "y", program.signal_count - 1), indices))
            return stages[-1][1:]

        def add_sum(terms: list[Term]) -> Term:
            if len(terms) == 1 and terms[0].weight is ONE:
                return terms[0]
            return add_stage(Row(terms), terms[0], [])[0]

        filter_outputs: list[Term] = []

        def add_branch(
            branch: Branch, cascade: list[DiscreteSection], k: int | None
        ) -> tuple[Term, list[list[int]]]:
            """Return the output and the states of branch k, or of a branch of the input filter."""
            source = add_sum(build_terms("u", branch.source) if branch.source else filter_outputs)
            signal, all_indices = add_sum([source._replace(weight=branch.gain)]), []
            for index, part in enumerate(cascade):
                gains = [] if k is None else self.gains.get((k, index), [])
                signal, indices = add_stage(part, signal, gains)
                all_indices.append(indices)
            return signal, all_indices

        for branch, cascade in zip(self.input_filter, self.filter_cascades, strict=True):
            signal, indices = add_branch(branch, cascade, None)
            filter_outputs.append(signal)
            self.filter_indices.append(indices)
        for k, (branch, cascade) in enumerate(zip(self.branches, self.cascades, strict=True)):
            signal, indices = add_branch(branch, cascade, k)
            outputs.append(signal)
            self.state_indices.append(indices)
        program.outputs = [program.signal_count - 1]
        if corrected or len(outputs) != 1:
            program.stages.append(Stage("Output", {program.signal_count: Row(outputs)}, corrected))
            program.outputs, program.signal_count = [program.signal_count], program.signal_count + 1
        return program

    def _compute_initial_states(self) -> InitialStates:
        n, m = self.program.state_count, self.input_count
        steady, preload = np.full((2, n, m + 1), ZERO)
        dc_gain, integrals, shifts = (np.full(shape, ZERO) for shape in ((1, m), (1, n), (n, 1)))
        slowest = self.slowest
        pairs = self.program.input_pairs
        offsets = OffsetWeights(*(np.full((rows, len(pairs)), ZERO) for rows in (1, n, n)))
        for j in range(m):
            preload[:, j] = self._compute_preload_state([j], slowest)
            if not self.has_integrator:
                dc_gain[0, j], steady[:, j], steady[:, m] = self._compute_clamped_state([j])
        for k, pair in enumerate(pairs):
            offsets.preload[:, k] = self._compute_preload_state(pair, slowest)
            if not self.has_integrator:
                offsets.dc_gain[0, k], offsets.steady[:, k], _ = self._compute_clamped_state(pair)
        if slowest is not None:
            part, indices = self.last_sections[slowest], self.state_indices[slowest][-1]
            preload[indices, m] = _compute_unit_output_shift(part)
            if part.is_integrator:
                integrals[0, indices[0]] = shifts[indices[0], 0] = ONE
                integrals[0, indices[-1]] = part.b1[0]
            elif part.order == 1:
                integrals[0, indices] = part.stored_weights
                is_lag = abs(self._get_last_gains(slowest)[0])
                shifts[indices, 0] = [
                    select_if_greater(is_lag, 0, x, 0) for x in preload[indices, m]
                ]
        return InitialStates(
            None if self.has_integrator else dc_gain,
            steady,
            preload,
            slowest is not None,
            integrals,
            shifts,
            offsets,
        )

    def _add_output_trim(self) -> int | None:
        """Add the slowest state's residual to the output, if that state can cancel a large term."""
        program, evaluate = self.program, self.ranges.evaluate
        if self.slowest is None:
            return None
        k = self.state_indices[self.slowest][-1][0]
        pairs = zip(self.branches, self.cascades, strict=True)
        direct = sum(np.abs(evaluate(b.gain * compute_direct_gain(c))) for b, c in pairs)
        limit = _MAX_PRELOAD_CANCELLATION * np.maximum(direct, 1)
        if not any((np.abs(evaluate(x)) > limit).any() for x in self.initial.preload[k, :-1]):
            return None
        stage = next(stage for stage in program.stages if k in stage.changes)
        # The residual must be read before the state changes.
        changes = {} if stage.find_clamped_outputs() else {k: stage.changes.pop(k)}
        row = Row([Term(1.0, "y", program.outputs[0]), Term(1.0, "r", k, is_ordered=True)])
        program.stages.append(Stage("Output with residual", {program.signal_count: row}, changes))
        program.outputs, program.signal_count = [program.signal_count], program.signal_count + 1
        return k

    def _get_last_gains(self, k: int) -> list[Node]:
        return self.gains.get((k, len(self.cascades[k]) - 1), [ZERO])

    def _propagate_dc(
        self, unit_inputs: Sequence[int]
    ) -> tuple[list[Node], list[Node], list[Node]]:
        """Return the states, and each last section's input and output, if `unit_inputs` are 1."""
        states = [ZERO] * self.program.state_count

        def propagate_branch(
            branch: Branch, cascade: list[DiscreteSection], all_indices: list[list[int]]
        ) -> tuple[Node, Node]:
            terms = [branch.source[j] for j in unit_inputs] if branch.source else filter_outputs
            u = y = branch.gain * sum(terms, ZERO)
            for part, indices in zip(cascade, all_indices, strict=True):
                stored, gain = _compute_steady_state(part, self.has_integrator)
                u, y = y, y * gain
                for k, value in zip(indices, stored, strict=True):
                    states[k] = value * u
            return u, y

        filters = map(
            propagate_branch, self.input_filter, self.filter_cascades, self.filter_indices
        )
        filter_outputs: list[Node] = [y for _, y in filters]
        ends = [*map(propagate_branch, self.branches, self.cascades, self.state_indices)]
        return states, [u for u, _ in ends], [y for _, y in ends]

    def _compute_preload_state(self, unit_inputs: Sequence[int], slowest: int | None) -> list[Node]:
        """Return the state from which the output is 0 if `unit_inputs` are 1."""
        states, inputs, outputs = self._propagate_dc(unit_inputs)
        if slowest is None:
            return states
        part, indices = self.last_sections[slowest], self.state_indices[slowest][-1]
        other_outputs = sum(outputs[:slowest] + outputs[slowest + 1 :], ZERO)
        weights = _compute_zero_output_state(part), _compute_unit_output_shift(part)
        for k, state, shift in zip(indices, *weights, strict=True):
            states[k] = state * inputs[slowest] - shift * other_outputs
        return states

    def _find_slowest_branch(self) -> int | None:
        """Return the branch that ends in the slowest section, at the midpoint of the ranges."""

        def compute_rate(k: int) -> tuple[bool, float]:
            F = evaluate_matrix(self.ranges.evaluate, self.last_sections[k].F, 0)
            return not self.last_sections[k].is_integrator, np.abs(np.linalg.eigvals(F)).min()

        dynamic = (k for k, end in enumerate(self.last_sections) if end.order)
        return min(dynamic, key=compute_rate, default=None)

    def _compute_clamped_state(
        self, unit_inputs: Sequence[int]
    ) -> tuple[Node, list[Node], list[Node]]:
        """Return the DC gain of `unit_inputs`, and their weights and those of y on the states.

        The correction d adds δ·d to the unclamped steady state r, where F·δ + L = 0. With the
        stored weights w, the state is r + δ·(y − dc_gain·u)/(1 + w·δ). At a large DC gain, r_k
        would cancel with the term w_k·r_k of dc_gain, so that term is removed from both.
        """
        states, inputs, outputs = self._propagate_dc(unit_inputs)
        offsets, weights, other_gains = ([ZERO] * len(states) for _ in range(3))
        for k, part in enumerate(self.last_sections):
            if not any(gains := self._get_last_gains(k)):
                continue
            indices = self.state_indices[k][-1][:-1]
            direct_gain = (part.feedthrough + part.b[0]) * inputs[k]
            bypass_gain = sum(outputs[:k] + outputs[k + 1 :], direct_gain)
            solution = _solve_equilibrium(part.F, gains)
            for i, offset, weight in zip(indices, solution, part.stored_weights, strict=False):
                offsets[i], weights[i] = offset, weight
            for i in indices:
                terms = (weights[x] * states[x] for x in indices if x != i)
                other_gains[i] = sum(terms, bypass_gain)
        total = ONE + dot(weights, offsets)
        for i, offset in enumerate(offsets):
            if offset:
                others = ONE + dot([*weights[:i], ZERO, *weights[i + 1 :]], offsets)
                states[i] = divide_or_zero(states[i] * others - offset * other_gains[i], total)
        return sum(outputs, ZERO), states, [divide_or_zero(offset, total) for offset in offsets]


def _should_shift_states(
    section: TunableSection, ranges: ParameterRanges, integrates: bool
) -> bool:
    """Return whether a filter should store x − inputs·u instead of x.

    Converting x_0 in `tune` has a rounding error, which would move a steady output. So a tunable
    hf_gain is shifted only if the system `integrates`, which amplifies the errors of increments.
    """
    if not isinstance(section, FirstOrderSection | FilterSection):
        return False
    if section.hf_gain is ONE:
        return True
    dc_gain = ranges.evaluate(section.dc_gain + section.feedthrough)
    is_small = np.abs(ranges.evaluate(section.hf_gain)) <= _MAX_SHIFT_RATIO * np.abs(dc_gain)
    return bool(is_small.all()) and (integrates or section.hf_gain.is_constant)


def _build_stage(part: DiscreteSection, u: Term, first_signal: int, first_state: int) -> Stage:
    """Return the equations of a section. Its last signal is its output."""
    section = part.section
    *states, last = (Term(1.0, "x", first_state + k) for k in range(part.order + 1))
    signals: list[Row] = []

    def define_signal(weights: Sequence[NodeLike], terms: list[Term]) -> Term:
        pairs = zip(weights, terms, strict=True)
        signals.append(Row([term._replace(weight=weight) for weight, term in pairs if weight]))
        return Term(1.0, "y", first_signal + len(signals) - 1)

    if isinstance(section, GainSection):
        define_signal([section.gain], [u])
        return Stage("Gain", {first_signal: signals[0]}, {})
    entries, feedthrough = zip(part.b0, part.b1, part.F, strict=True), part.feedthrough
    if isinstance(section, LagSection | IntegratingSection):
        changes = [define_signal([b0, b1, *F], [u, last, *states]) for b0, b1, F in entries]
        title = "Lag" if isinstance(section, LagSection) else "Resonator"
        title = "Integral" if part.is_integrator else title
    else:
        # These differences are accurate for a slow signal, and 0 in the steady state.
        offsets, increment = [*states], define_signal([1, -1], [u, last])
        for k, steady in enumerate(part.steady):
            if steady:
                remainder = Term(1.0, "r", first_state + k, is_ordered=True)
                offsets[k] = define_signal([1, -steady, 1], [states[k], u, remainder])
        changes = [define_signal([-b1, *F], [increment, *offsets]) for _, b1, F in entries]
        title = f"Filter of order {part.order}"
        if not section.dc_gain:
            # The offset includes the shift, and has no cancellation.
            feedthrough, states = section.feedthrough, offsets
    define_signal([feedthrough, ONE, ONE], [u, changes[0], states[0]])
    rows = [*(Row([change]) for change in changes), Row([u], centre=0)]
    return Stage(title, dict(enumerate(signals, first_signal)), dict(enumerate(rows, first_state)))


def _compute_steady_state(
    part: DiscreteSection, has_integrator: bool = False
) -> tuple[list[Node], Node]:
    """Return what a section stores, and its output, under the constant input 1.

    Integrators have no steady state, so they start from 0. So does a very slow lag in a system
    with an integrator, which would otherwise have to cancel the huge steady output of the lag.
    """
    section, zeros = part.section, [ZERO] * part.order
    if isinstance(section, GainSection):
        return [], section.gain
    if isinstance(section, LagSection):
        state = divide_or_zero(section.gain, section.rate)
        if has_integrator:
            state = select_if_greater(abs(section.rate), _MIN_LAG_RATE, state, 0)
        return [state, ONE], dot(part.stored_weights, [state, ONE]) + part.direct_gain
    if not isinstance(section, IntegratingSection):
        return [*part.steady, ONE], section.dc_gain + section.feedthrough
    if part.is_integrator:
        return [*zeros, ZERO], part.direct_gain
    ((upper,), (lower,), _), (first, second) = section
    output = divide_or_zero(second, lower)
    return [output, -divide_or_zero(first, upper), ONE], output


def _compute_unit_output_shift(part: DiscreteSection) -> list[Node]:
    """Return the smallest change of what a section stores that adds 1 to its next output."""
    if part.is_integrator and not part.F[0][0]:
        return [ONE, *[ZERO] * part.order]
    *weights, input_weight = part.stored_weights
    # The last input changes only near a pole at z = 0, where the states hardly act on the output.
    weights.append(select_if_greater(dot(weights, weights), _MIN_STATE_WEIGHT**2, 0, input_weight))
    norm_squared = dot(weights, weights)
    threshold = (_OBSERVABILITY_RTOL * part.direct_gain) ** 2
    shifts = (divide_or_zero(weight, norm_squared) for weight in weights)
    return [select_if_greater(norm_squared, threshold, shift, 0) for shift in shifts]


def _compute_zero_output_state(part: DiscreteSection) -> list[Node]:
    """Return the stored values nearest the steady state r that map the input 1 to the output 0.

    With the stored weights w and the shifts m = w/‖w‖², that is r − m·(w·r + direct). The term
    r_j − m_j·w_j·r_j would cancel at a large DC gain, so it is computed as Σ m_k·w_k·r_j, k ≠ j.
    """
    steady, weights = _compute_steady_state(part)[0], part.stored_weights
    shifts = _compute_unit_output_shift(part)
    if part.is_integrator:
        return [-shift * part.direct_gain for shift in shifts]
    is_observable, result = dot(shifts, weights), []
    for j, (state, shift) in enumerate(zip(steady, shifts, strict=True)):
        others = [ZERO if k == j else weight for k, weight in enumerate(weights)]
        shifted = state * dot(shifts, others) - shift * (dot(steady, others) + part.direct_gain)
        result.append(select_if_greater(is_observable, 0, shifted, state))
    return result


def _solve_equilibrium(F: NodeMatrix, rhs: list[Node]) -> list[Node]:
    """Return −F⁻¹·rhs. The elimination starts at the damped state, whose pivot is not zero."""
    if len(rhs) == 1:
        return [divide_or_zero(rhs[0], -F[0][0])]
    if len(rhs) == 2:
        ((a, b), (c, d)), (p, q) = F, rhs
        return [divide_or_zero(x, a * d - b * c) for x in (b * q - d * p, c * p - a * q)]
    *rows, last = ([*row, value] for row, value in zip(F, rhs, strict=True))
    last = [divide_or_zero(value, last[-2]) for value in last]
    rows = [[x - row[-2] * y for x, y in zip(row, last, strict=True)] for row in rows]
    others = _solve_equilibrium([row[:-2] for row in rows], [row[-1] for row in rows])
    return [*others, -last[-1] - dot(last[:-2], others)]


def evaluate_matrix(evaluate: GraphEvaluator, matrix: NodeMatrix, point: int) -> Array:
    rows = [[evaluate(x)[point] for x in row] for row in matrix]
    values: Array = np.nan_to_num(np.array(rows, float))
    return values
