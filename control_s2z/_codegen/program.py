"""The equations of a complete step function, and the states that initialize it.

A `Program` has one numbering for all its inputs, signals and states. The states that `settle`,
`preload` and `set_limits` write are linear functions of u and y. They are computed from the
matrices of the program, so they hold for every structure.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from control_s2z._codegen.ir import Block, Row, Term, build_section_block
from control_s2z._codegen.realization import Cascade, CoupledSystem, Structure
from control_s2z._linalg.balancing import find_strong_components
from control_s2z._linalg.cascade import Section
from control_s2z._linalg.modal import RANK_TOLERANCE, DeltaChannel, Tap
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array


class Stage(NamedTuple):
    """Signals and the changes of states, each by its index."""

    title: str
    signals: dict[int, Row]
    changes: dict[int, Row]

    def find_clamped_outputs(self) -> set[int]:
        """Return the outputs whose clamp acts on this stage's states."""
        terms = (term for row in self.changes.values() for term in row.terms)
        return {term.signal_index for term in terms if term.kind == "d"}


class ProgramMatrices(NamedTuple):
    """The outputs are v = C·x + D·u, and x changes by F·x + B·u + L·(clamp(v) − v).

    u is the vector of taps. `signals` has the weights of every signal on x and then on u.
    """

    F: Array
    B: Array
    C: Array
    D: Array
    L: Array
    signals: Array


class Program:
    """In its terms, "u" indexes the taps, "x" the states, "y" the signals and "d" the outputs."""

    def __init__(self, structure: Structure, shape: tuple[int, int], centre: int | None = None):
        """`centre` puts every section in powers of z − centre."""
        outputs, self.input_count = shape
        self.taps: list[Tap] = []
        self.stages: list[Stage] = []
        self.outputs = [0] * outputs
        """The signal that gives each output, before its limits and its delay."""
        self.output_delays = [0] * outputs
        self.channels: dict[tuple[int, int], DeltaChannel] = {}
        """The exact channel from each tap to each output, by (output, tap)."""
        self.windup_poles: list[complex] = []
        """The poles that would wind up."""
        self.input_pairs: list[tuple[int, int]] = []
        """The inputs that the step subtracts before it scales them."""
        self.state_count = self.signal_count = 0
        self._centre, self._is_siso = centre, shape == (1, 1)
        for part in structure:
            if isinstance(part, Cascade):
                self._add_cascade(part)
            else:
                self._add_coupled(part)

    def find_corrected_outputs(self) -> set[int]:
        """Return the outputs whose clamp acts on some state."""
        return {i for stage in self.stages for i in stage.find_clamped_outputs()}

    def evaluate(
        self,
        operands: Mapping[str, Array | Sequence[Array]],
        get_weight: Callable[[Row, Term], Any],
        zero: Array,
    ) -> tuple[list[Array], list[Array]]:
        """Return the signals of one step, and the sums that change the states.

        `operands` has the values of each kind of term other than "y". A missing kind is zero.
        """
        signals, changes = [zero] * self.signal_count, [zero] * self.state_count
        values = {**operands, "y": signals}
        for stage in self.stages:
            for results, rows in ((signals, stage.signals), (changes, stage.changes)):
                for k, row in rows.items():
                    for term in (term for term in row.terms if term.kind in values):
                        operand = values[term.kind][term.signal_index]
                        results[k] = results[k] + get_weight(row, term) * operand
        return signals, changes

    def build_matrices(
        self, get_weight: Callable[[Row, Term], float] = lambda _, term: term.weight
    ) -> ProgramMatrices:
        """Return the matrices, by evaluating one step on unit vectors."""
        n, m = self.state_count, len(self.taps)
        width = n + m + len(self.outputs)
        operands = dict(zip("xud", np.split(np.eye(width), [n, n + m]), strict=True))
        results = self.evaluate(operands, get_weight, np.zeros(width))
        signals, changes = (np.reshape(rows, (-1, width)) for rows in results)
        for stage in self.stages:
            for k, row in stage.changes.items():
                changes[k, k] += row.centre - 1
        F, B, L = np.split(changes, [n, n + m], axis=1)
        C, D, _ = np.split(signals[self.outputs], [n, n + m], axis=1)
        return ProgramMatrices(F, B, C, D, L, signals[:, : n + m])

    def _add_tap(self, tap: Tap) -> Term:
        if tap not in self.taps:
            self.taps.append(tap)
        return Term(1.0, "u", self.taps.index(tap))

    def _add_block(
        self, title: str, block: Block, inputs: list[Term], outputs: list[int]
    ) -> list[Term]:
        """Append a block with these inputs, and return its outputs."""

        def translate_term(term: Term) -> Term:
            if term.kind == "u":
                return inputs[term.signal_index]._replace(
                    weight=term.weight, is_ordered=term.is_ordered
                )
            if term.kind == "d":
                return term._replace(signal_index=outputs[term.signal_index])
            return term._replace(signal_index=term.signal_index + offsets[term.kind])

        offsets = {"y": self.signal_count, "x": self.state_count}
        signals, changes = (
            {
                k: row._replace(terms=[translate_term(term) for term in row.terms if term.weight])
                for k, row in enumerate(rows, offsets[kind])
            }
            for rows, kind in ((block.outputs, "y"), (block.changes, "x"))
        )
        self.stages.append(Stage(title, signals, changes))
        self.signal_count += len(signals)
        self.state_count += len(changes)
        return [Term(1.0, "y", k) for k in signals]

    def _add_coupled(self, part: CoupledSystem) -> None:
        taps = [self._add_tap(tap) for tap in part.layout.taps]
        signals = taps
        self.input_pairs += [
            (part.layout.taps[i].source, part.layout.taps[j].source) for i, j in part.tap_pairs
        ]
        for block in part.blocks:
            title = "State space in modal form" if block is part.blocks[-1] else "Input differences"
            signals = self._add_block(title, block, signals, part.outputs)
        for k, i in enumerate(part.outputs):
            self.outputs[i] = signals[k].signal_index
            self.output_delays[i] = part.layout.output_delays[k]
            for tap, channel in zip(taps, part.layout.grid[k], strict=True):
                if channel.gain:
                    self.channels[i, tap.signal_index] = channel
        self.windup_poles += part.windup_poles

    def _add_cascade(self, part: Cascade) -> None:
        i = part.output
        shared: list[Term] = []
        bypassing: list[Term] = []
        for path in part.paths:
            signal = self._add_tap(Tap(path.input_index, path.channel.delay))
            self.channels[i, signal.signal_index] = path.channel
            suffix = "" if self._is_siso else f" from u[{path.input_index}] to y[{i}]"
            for k, section in enumerate(path.sections, 1):
                signal = self._add_section(f"Section {k}{suffix}", section, signal, None)
            (bypassing if path.is_bypass else shared).append(signal)
        suffix = "" if self._is_siso else f" of y[{i}]"
        if shared:
            signal = self._add_sum(f"Input of the shared sections{suffix}", shared)
            title = "Section with anti-windup" if part.limited else "Shared section"
            output_index = i if part.limited else None
            for section in part.shared:
                signal = self._add_section(title + suffix, section, signal, output_index)
                if part.limited:
                    self.windup_poles += section.poles
            bypassing.insert(0, signal)
        self.outputs[i] = self._add_sum(f"Sum of the channels{suffix}", bypassing).signal_index

    def _add_section(
        self, title: str, section: Section, signal: Term, output_index: int | None
    ) -> Term:
        """`output_index` is the output whose clamp corrects this section, which then has b0 = 1."""
        block = build_section_block(section, self._centre)
        if not block.changes:
            return self._add_block("Gain", block, [signal], [])[0]
        if output_index is not None:
            # The states change as if the input and the output had both been larger by d.
            for row in block.changes:
                row.terms.append(Term(sum(t.weight for t in row.terms if t.kind != "x"), "d"))
        variable = {1: "z - 1", 0: "z", -1: "z + 1"}[block.changes[0].centre]
        title += f", in powers of {variable}"
        return self._add_block(title, block, [signal], [output_index or 0])[0]

    def _add_sum(self, title: str, signals: list[Term]) -> Term:
        if len(signals) == 1 and signals[0].kind == "y":
            return signals[0]
        total = Row([Term(1.0, "u", k) for k in range(len(signals))])
        return self._add_block(title, Block([total], []), signals, [])[0]


_CLUSTER_RTOL = 1e-3
"""Poles whose relative distance is below this have no well-conditioned separate eigenvectors."""
_OUTPUT_RANK_ATOL = 1e-3
"""The rank tolerance of C·V. Below it, setting the outputs independently needs huge states."""


class OffsetWeights(NamedTuple):
    """For each of the `Program.input_pairs`, the sum of its two columns of `InitialStates`.

    These are the weights of an offset of both inputs. They are exactly 0 where the columns cancel.
    """

    dc_gain: Array
    steady: Array
    preload: Array


class InitialStates(NamedTuple):
    """Matrices that act on the inputs u and the outputs y."""

    dc_gain: Array | None
    """None if there is a pole at z = 1, and so no steady state."""
    steady: Array
    """The steady state is steady·[u; y], with y = clamp(dc_gain·u)."""
    preload: Array
    """The state from which the input u gives the output y is preload·[u; y]."""
    has_full_rank: bool
    """False if there are too few states to set each output independently."""
    integrals: Array
    """integrals·x is the part of each output that comes from integrators and lags."""
    shifts: Array
    """Adding column i to x raises the integral part of output i by 1."""
    offset_weights: OffsetWeights


def compute_initial_states(program: Program) -> InitialStates:
    F, B, C, D, L, _ = program.build_matrices()
    sources = np.eye(program.input_count)[[tap.source for tap in program.taps]]
    B, D = B @ sources, D @ sources
    n, (p, m) = len(F), D.shape
    steady, preload = np.zeros((2, n, m + p))
    dc_gain, integrals, shifts = D.copy(), np.zeros((p, n)), np.zeros((n, p))
    has_integrator = any(0 in channel.poles for channel in program.channels.values())
    total_rank = 0
    for x, y in _iter_subsystems(F, C, L):
        columns = np.concatenate([np.arange(m), m + y])
        part = _Subsystem(F[np.ix_(x, x)], B[x], C[np.ix_(y, x)], D[y], L[np.ix_(x, y)])
        if not has_integrator:
            dc_gain[y], steady[np.ix_(x, columns)] = part.solve_steady_state()
        preload[np.ix_(x, columns)], rank = part.solve_preload()
        integrals[np.ix_(y, x)], shifts[np.ix_(x, y)] = part.compute_integrals(program.windup_poles)
        total_rank += rank
    pairs = np.array(program.input_pairs, int).reshape(-1, 2)
    columns_by_pair = (matrix[:, pairs] for matrix in (dc_gain, steady, preload))
    offsets = (_remove_roundoff(x.sum(axis=2), np.abs(x).sum(axis=2)) for x in columns_by_pair)
    return InitialStates(
        None if has_integrator else dc_gain,
        steady,
        preload,
        total_rank == p,
        integrals,
        shifts,
        OffsetWeights(*offsets),
    )


def _iter_subsystems(F: Array, C: Array, L: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the states and the outputs of each subsystem that has both."""
    adjacency = np.block([[F, L], [C, np.zeros((len(C), len(C)))]]) != 0
    count, labels = connected_components(adjacency, directed=False)
    for label in range(count):
        states, outputs = (np.flatnonzero(part == label) for part in np.split(labels, [len(F)]))
        if len(states) and len(outputs):
            # In reverse order F is block upper triangular, which LAPACK's algorithms preserve.
            yield states[::-1], outputs


def compute_block_eigenvalues(F: Array) -> Array:
    """Return the eigenvalues of F from its strong components, so that sections do not interact."""
    blocks = (F[np.ix_(states, states)] for states in find_strong_components(F))
    return np.concatenate([np.linalg.eigvals(block) for block in blocks])


class _Subsystem:
    """A subsystem, in units in which each state and each element of C·x has a peak gain of 1."""

    def __init__(self, F: Array, B: Array, C: Array, D: Array, L: Array):
        self.poles = compute_block_eigenvalues(F)
        self.resolution = ROUNDING_RTOL * np.abs(self.poles).max()
        slowest = np.abs(self.poles[np.abs(self.poles) > self.resolution]).min(initial=1.0)
        points = np.geomspace(min(slowest, 1e-3), 1, 8) * np.exp(1j)
        responses = np.array([np.linalg.solve(point * np.eye(len(F)) - F, B) for point in points])
        x, y = (np.abs(r).max(axis=(0, 2)) for r in (responses, C @ responses))
        x, y = (np.where(peaks > 0, peaks, 1)[:, None] for peaks in (x, y))
        self.state_scales, self.output_scales = x, y
        self.F, self.B, self.L = F * x.T / x, B / x, L * y.T / x
        self.C, self.D = C * x.T / y, D / y

    def solve_steady_state(self) -> tuple[Array, Array]:
        """Return the DC gain, and the solution of F·x + B·u + L·(y − C·x − D·u) = 0."""
        F, B, C, D, L = self.F, self.B, self.C, self.D, self.L
        dc_states = np.linalg.solve(-F, B)
        gain = _remove_roundoff(C @ dc_states + D, np.abs(C) @ np.abs(dc_states) + np.abs(D))
        states = np.linalg.solve(L @ C - F, np.hstack([B - L @ D, L]))
        return gain * self.output_scales, self._restore_units(states)

    def solve_preload(self) -> tuple[Array, int]:
        """Return the state as a function of u and y, and the number of outputs that it can set.

        The slowest modes, with the basis V, take the values that give y. All other modes are in
        their steady state under u, which means that the change F·x + B·u lies in the span of V.
        The remaining degrees of freedom minimize that change.
        """
        F, B, C, D = self.F, self.B, self.C, self.D
        V = self._select_slowest_modes(self._cluster_poles())[0]
        (n, k), p = V.shape, len(C)
        # The rows of F differ in size by the ratio of the fastest to the slowest pole.
        bordered = np.block([[F, -V], [V.T, np.zeros((k, k))]])
        solution = np.linalg.solve(bordered, np.vstack([-B, np.zeros((k, B.shape[1]))]))
        x, change = np.split(np.pad(solution, ((0, 0), (0, p))), [n])
        residual = np.hstack([-D, np.eye(p)]) - C @ x
        inverse, null_space = _compute_pinv_and_kernel(C @ V, _OUTPUT_RANK_ATOL)
        amplitudes, rates = inverse @ residual, np.linalg.pinv(V) @ F @ V
        rate_inverse = _compute_pinv_and_kernel(rates @ null_space, self.resolution)[0]
        amplitudes -= null_space @ rate_inverse @ (change + rates @ amplitudes)
        return self._restore_units(x + V @ amplitudes), k - null_space.shape[1]

    def compute_integrals(self, windup_poles: list[complex]) -> tuple[Array, Array]:
        """Return the matrices `integrals` and `shifts`, from the real `windup_poles`."""
        real = np.array([pole for pole in windup_poles if not pole.imag])
        clusters = [
            c for c in self._cluster_poles() if any(self._is_near(pole, c) for pole in real)
        ]
        V, poles = self._select_slowest_modes(clusters)
        W = self._compute_invariant_subspace(self.F.T, poles)
        if not V.size or W.shape != V.shape:
            return np.zeros_like(self.C), np.zeros_like(self.L)
        integrals = self.C @ V @ np.linalg.solve(W.T @ V, W.T)
        inverse, null_space = _compute_pinv_and_kernel(self.C @ V, _OUTPUT_RANK_ATOL)
        rates = np.linalg.pinv(V) @ self.F @ V
        rate_inverse = _compute_pinv_and_kernel(rates @ null_space, self.resolution)[0]
        inverse -= null_space @ rate_inverse @ rates @ inverse
        diagonal = np.diag(self.C @ V @ inverse)
        shifts = V @ inverse / np.where(diagonal > RANK_TOLERANCE, diagonal, np.inf)
        x, y = self.state_scales, self.output_scales
        return _remove_roundoff(integrals.T).T * y / x.T, _remove_roundoff(shifts) * x / y.T

    def _restore_units(self, states: Array) -> Array:
        scales = np.concatenate([np.ones(self.B.shape[1]), self.output_scales[:, 0]])
        result: Array = _remove_roundoff(states) * self.state_scales / scales
        return result

    def _is_near(self, pole: complex, others: Array) -> bool:
        distances = np.minimum(np.abs(others - pole), np.abs(others - np.conj(pole)))
        return bool((distances <= _CLUSTER_RTOL * abs(pole) + self.resolution).any())

    def _cluster_poles(self) -> list[Array]:
        """Return the groups of close poles, sorted by rate and then by decreasing damping."""
        adjacency = [
            [self._is_near(p, self.poles[[k]]) for k in range(len(self.poles))] for p in self.poles
        ]
        count, labels = connected_components(np.array(adjacency), directed=False)
        clusters = [self.poles[labels == label] for label in range(count)]
        return sorted(clusters, key=lambda c: (np.abs(c) + 0.1 * np.abs(c.imag)).min())

    def _compute_invariant_subspace(self, F: Array, poles: Array) -> Array:
        def is_selected(real: float, imaginary: float) -> bool:
            nearest = self.poles[np.abs(self.poles - complex(real, imaginary)).argmin()]
            return bool(nearest in poles)

        _, vectors, count = scipy.linalg.schur(F, sort=is_selected)
        result: Array = vectors[:, :count]
        return result

    def _select_slowest_modes(self, clusters: list[Array]) -> tuple[Array, Array]:
        """Return a basis of the first modes that together can set the outputs, and their poles."""
        V, poles, rank = np.zeros((len(self.F), 0)), np.zeros(0), 0
        for cluster in clusters:
            is_integrator = np.abs(cluster).min() <= self.resolution
            if rank == len(self.C) and not is_integrator:
                break
            vectors = self._compute_invariant_subspace(self.F, cluster)
            output_norm = np.linalg.norm(self.C @ vectors)
            scale = output_norm if output_norm > RANK_TOLERANCE else 1
            extended = np.hstack([V, vectors / scale])
            new_rank = int(np.linalg.matrix_rank(self.C @ extended, _OUTPUT_RANK_ATOL))
            if new_rank > rank or is_integrator:
                V, poles, rank = extended, np.concatenate([poles, cluster]), new_rank
        return V, poles


def _compute_pinv_and_kernel(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the pseudoinverse and a basis of the null space, for an absolute rank tolerance."""
    left, singular, right = np.linalg.svd(matrix)
    rank = int((singular > tolerance).sum())
    return right[:rank].T / singular[:rank] @ left[:, :rank].T, right[rank:].T


def _remove_roundoff(matrix: Array, scales: Array | None = None) -> Array:
    """Set entries to zero that are rounding errors relative to `scales` or their column."""
    scales = np.abs(matrix).max(axis=0) if scales is None else scales
    return np.where(np.abs(matrix) > ROUNDING_RTOL * scales, matrix, 0.0)
