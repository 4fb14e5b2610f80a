"""Candidate realizations of a transfer matrix: cascades of sections, or a modal state space.

A `Cascade` computes one output as (P/R)·Σ G_j·u_j, with the polynomials P and R of `antiwindup` and
G_j = K_j·R/P for the channels K_j. So all inputs share the poles in R, and only those sections need
anti-windup terms.

A `CoupledSystem` has several channels in one state space, so that each pole has one state and not
one per channel. Under clamping, copies of an integrator or a resonator would diverge permanently.
Feedback can stabilize only one copy of an unstable pole, and rounding errors grow in the others.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from control_s2z._codegen import ir
from control_s2z._codegen.antiwindup.coupled import design_coupled_gain, is_windup_mode
from control_s2z._codegen.antiwindup.poles import build_shared_channel
from control_s2z._codegen.differences import extract_input_differences
from control_s2z._codegen.ir import Block, Row, build_terms
from control_s2z._linalg.cascade import Section
from control_s2z._linalg.modal import (
    DelayLayout,
    DeltaChannel,
    DeltaMatrix,
    Mode,
    compute_feedthrough,
    compute_unit_circle_distance,
    count_modal_states,
    find_distinct_poles,
    find_equal_root,
    realize_modal,
    realize_with_delays,
)
from control_s2z._utils.exceptions import StabilityWarning, warn
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    MAX_STATE_COUNT,
    Array,
    check_size_limit,
)


class InputPath(NamedTuple):
    """The sections of one input. A channel that has no pole of R bypasses the shared sections."""

    input_index: int
    channel: DeltaChannel
    sections: list[Section]
    is_bypass: bool


class Cascade(NamedTuple):
    output: int
    paths: list[InputPath]
    shared: list[Section]
    limited: bool

    @property
    def order(self) -> int:
        chains = [self.shared, *(path.sections for path in self.paths)]
        return sum(len(section.poles) for chain in chains for section in chain)


def realize_cascade(
    output: int, row: list[DeltaChannel], limited: bool, differences: bool = False
) -> Cascade:
    """With `differences`, the zeros of steep leads come first, as sections of their own."""
    shared = build_shared_channel(row, limited)
    paths = []
    for input_index, channel in enumerate(row):
        if channel.gain:
            is_bypass = all(find_equal_root(pole, shared.poles) is None for pole in channel.poles)
            unshared = channel if is_bypass else channel.multiply(shared.poles, shared.zeros)
            chain = ir.build_section_chain(unshared)
            chain = ir.extract_differences(chain) if differences else chain
            paths.append(InputPath(input_index, channel, chain, is_bypass))
    shared_sections = sorted(
        ir.pair_roots_into_sections(shared), key=ir.compute_section_margin, reverse=True
    )
    return Cascade(output, paths, shared_sections, limited)


class CoupledSystem(NamedTuple):
    outputs: list[int]
    layout: DelayLayout
    blocks: list[Block]
    """In series: the differences of the taps if there are any, and the state space."""
    windup_poles: list[complex]
    """The poles that would wind up."""
    is_required: bool
    """Whether a cascade for each output would behave differently, and not just cost more."""
    tap_pairs: list[tuple[int, int]]
    """The indices of the taps that the first block subtracts."""

    @property
    def order(self) -> int:
        return sum(len(block.changes) for block in self.blocks)


def realize_coupled(
    outputs: list[int], rows: DeltaMatrix, limited: bool, bounded: list[bool], is_float: bool
) -> CoupledSystem:
    """Return the minimal realization of these rows of the transfer matrix.

    `limited` enables anti-windup, and `bounded` marks the outputs with finite limits at export.
    """
    layout, modes = realize_with_delays(rows)
    grid = layout.grid
    separate = [mode for row in grid for mode in realize_modal([row])] if len(grid) > 1 else modes
    minimal, duplicated = (count_modal_states(x, include_stable=False) for x in (modes, separate))
    is_required = minimal < duplicated
    L = np.zeros((count_modal_states(modes), len(grid)))
    selected = [limited and is_windup_mode(mode, grid) for mode in modes]
    windup = [pole for mode in compress(modes, selected) for pole in mode.poles]
    if any(selected):
        separate_order = count_modal_states(separate)
        modes, L, interacts = design_coupled_gain(modes, selected, grid, separate_order, bounded)
        is_required |= interacts
    B = np.vstack([np.zeros((0, len(layout.taps))), *(mode.B for mode in modes)])
    D, blocks, pairs = compute_feedthrough(grid), [], []
    if is_float and (differences := extract_input_differences(modes, D)):
        blocks, B, D, is_required = [differences.block], differences.B, differences.D, True
        pairs = differences.pairs
    blocks.append(_build_modal_block(modes, B, D, L))
    return CoupledSystem(outputs, layout, blocks, windup, is_required, pairs)


def _build_modal_block(modes: list[Mode], B: Array, D: Array, L: Array) -> Block:
    C = np.hstack([np.zeros((len(D), 0)), *(mode.C for mode in modes)])
    outputs = [Row(build_terms("u", d) + build_terms("x", c)) for c, d in zip(C, D, strict=True)]
    F = scipy.linalg.block_diag(*(mode.F for mode in modes))
    changes: list[Row] = []
    for mode in modes:
        max_sensitivity = max(map(ir.compute_pole_sensitivity, mode.poles))
        min_rate = min(abs(compute_unit_circle_distance(p)) for p in mode.poles)
        for k in range(len(changes), len(changes) + len(mode.F)):
            terms = build_terms("u", B[k]) + build_terms("x", F[k]) + build_terms("d", L[k])
            changes.append(Row(terms, max_sensitivity, min_rate=min_rate))
    return Block(outputs, changes)


type Structure = list[Cascade | CoupledSystem]
"""Parts that have no state in common, and together give every output."""
_MAX_POLE_COUNT = 2 * MAX_POLYNOMIAL_ORDER


def generate_structures(
    grid: DeltaMatrix, limited: list[bool], bounded: list[bool], is_float: bool = False
) -> list[Structure]:
    """Return realizations of one system, the cheapest first. Later ones may be more accurate.

    `limited` marks the outputs with anti-windup, and `bounded` those with finite limits at export.
    Fixed point needs no input differences, since its products are exact.
    """
    structures: list[Structure] = [[], [], []]
    for outputs in _group_outputs(grid):
        basic, with_differences = (
            [realize_cascade(i, grid[i], limited[i], differences) for i in outputs]
            for differences in (False, True)
        )
        options: list[Structure] = [[*basic], [*basic], [*with_differences]]
        modal_part = _try_realize_coupled(outputs, grid, limited, bounded, is_float)
        if modal_part and modal_part.is_required:
            options = [[modal_part]] * 3
        elif modal_part and modal_part.order < sum(part.order for part in basic):
            options[0] = [modal_part]
        for structure, parts in zip(structures, options, strict=True):
            structure += parts
    orders = [sum(part.order for part in structure) for structure in structures]
    check_size_limit(orders[0], MAX_STATE_COUNT, "the number of states to export")
    is_distinct = (not k or order != orders[k - 1] for k, order in enumerate(orders))
    return [structures[k] for k in compress(range(3), is_distinct) if orders[k] <= MAX_STATE_COUNT]


def _group_outputs(grid: DeltaMatrix) -> Iterator[list[int]]:
    """Yield the sets of outputs that are linked by common inputs."""
    nonzero = np.array([[bool(channel.gain) for channel in row] for row in grid])
    count, labels = connected_components(nonzero @ nonzero.T, directed=False)
    for label in range(count):
        yield np.flatnonzero(labels == label).tolist()


def _try_realize_coupled(
    outputs: list[int], grid: DeltaMatrix, limited: list[bool], bounded: list[bool], is_float: bool
) -> CoupledSystem | None:
    rows = [grid[i] for i in outputs]
    dynamic = [channel for row in rows for channel in row if channel.poles]
    # With one dynamic channel, no pole is shared, but one output's inputs may have a difference.
    if len(dynamic) < 2 and not (is_float and len(rows) == 1 and len(rows[0]) > 1):
        return None
    needs_limits = any(limited[i] for i in outputs)
    if len(find_distinct_poles(dynamic)) > _MAX_POLE_COUNT:
        row_poles = [find_distinct_poles(row) for row in rows]
        if any(
            compute_unit_circle_distance(p) <= 0 and sum(p in poles for poles in row_poles) > 1
            for row in row_poles
            for p in row
        ):
            _warn_duplicate_poles(f"the system has over {_MAX_POLE_COUNT} different poles")
        return None
    result = realize_coupled(outputs, rows, needs_limits, [bounded[i] for i in outputs], is_float)
    if needs_limits and _count_integrators(result.layout.grid) > _count_integrators(rows):
        _warn_duplicate_poles("the dead times are not sums of input and output delays")
    return result


def _count_integrators(grid: DeltaMatrix) -> int:
    """Return the number of states of the modes at z = 1, ignoring the delays."""
    return sum(len(mode.F) for mode in realize_modal(grid) if 0 in mode.poles)


def _warn_duplicate_poles(reason: str) -> None:
    warn(
        StabilityWarning(
            "several outputs share a pole that is not stable, but the code has a copy of it for "
            f"each, because {reason}; rounding or the limits can make the copies diverge"
        )
    )
