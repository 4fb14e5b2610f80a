"""Input differences, such as a setpoint minus its measurement, formed before any scaling.

The subtraction r − y is exact for r ≈ y, whereas w·r − w·y has the rounding errors of two large
products. So in a modal state space, the part of two weights that is opposite acts on r − y.

A stable mode can still hold a large multiple of y that the output cancels, as for a derivative on
the measurement. Its state then becomes the distance from its steady state under the last input, and
is driven by the increment of that input, which is exact too.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._codegen.ir import Block, Row, Term
from control_s2z._linalg.modal import Mode, compute_unit_circle_distance
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ROUNDING_RTOL
from control_s2z._utils.validation import Array

_MAX_CANCELLATION_RATIO = 10
"""The steady output of the modes may be this many times the output that remains of it."""


class DifferenceInputs(NamedTuple):
    """A block from the taps to new inputs, and the matrices B and D for these inputs."""

    block: Block
    B: Array
    D: Array
    pairs: list[tuple[int, int]]
    """The indices of the taps that the block subtracts."""


def extract_input_differences(modes: list[Mode], D: Array) -> DifferenceInputs | None:
    """Return None unless two inputs have opposite weights on a mode, or opposite DC gains."""
    count = D.shape[1]
    B = np.vstack([np.zeros((0, count)), *(mode.B for mode in modes)])
    C = np.hstack([np.zeros((len(D), 0)), *(mode.C for mode in modes)])
    F = scipy.linalg.block_diag(np.zeros((0, 0)), *(mode.F for mode in modes))
    is_stable = [min(map(compute_unit_circle_distance, mode.poles)) > 0 for mode in modes]
    stable = np.flatnonzero(np.repeat(is_stable, [len(mode.F) for mode in modes] or 0))

    def solve_steady_state(weights: Array) -> Array:
        states = np.zeros_like(weights)
        states[stable] = np.linalg.solve(-F[np.ix_(stable, stable)], weights[stable])
        return states

    if not (pairs := _find_opposite_columns(np.vstack([B, D + C @ solve_steady_state(B)]))):
        return None
    B, shared_B = _split_opposite_weights(B, pairs)
    steady = solve_steady_state(B)
    shifted: list[int] = []
    for pair in pairs:
        modal_gain, direct_gain = (x[:, pair].sum(axis=1) for x in (C @ steady, D))
        if (np.abs(modal_gain) > _MAX_CANCELLATION_RATIO * np.abs(modal_gain + direct_gain)).any():
            shifted += [j for j in pair if steady[:, j].any()]
    steady, scales, D = steady[:, shifted], np.abs(D), D.copy()
    B[np.ix_(stable, np.array(shifted, int))] = 0
    D[:, shifted] += C @ steady
    D, shared_D = _split_opposite_weights(D, pairs, scales)

    outputs = [Row([Term(1.0, "u", j)]) for j in range(count)]
    outputs += [Row([Term(1.0, "u", i), Term(-1.0, "u", j)]) for i, j in pairs]
    outputs += [Row([Term(1.0, "u", j), Term(-1.0, "x", k)]) for k, j in enumerate(shifted)]
    block = Block(outputs, [Row([Term(1.0, "u", j)], centre=0) for j in shifted])
    B, D = np.hstack([B, shared_B, -steady - F @ steady]), np.hstack([D, shared_D, -C @ steady])
    return DifferenceInputs(block, B, D, pairs)


def _find_opposite_columns(weights: Array) -> list[tuple[int, int]]:
    """Return disjoint pairs of columns that have opposite nonzero entries in some row."""
    pairs: list[tuple[int, int]] = []
    for i, j in itertools.combinations(range(weights.shape[1]), 2):
        a, b = weights[:, i], weights[:, j]
        is_unused = not {i, j} & {k for pair in pairs for k in pair}
        if is_unused and (np.abs(a + b) < DOUBLE_ROOT_RTOL * np.abs(a)).any():
            pairs.append((i, j))
    return pairs


def _split_opposite_weights(
    weights: Array, pairs: list[tuple[int, int]], scales: Array | None = None
) -> tuple[Array, Array]:
    """Return the remaining weights of the inputs, and the weights of each pair's difference.

    A remainder is dropped if it is a rounding error relative to its weight or to `scales`.
    """
    remainders, shared = weights.copy(), np.zeros((len(weights), len(pairs)))
    for k, (i, j) in enumerate(pairs):
        a, b = weights[:, i], weights[:, j]
        shared[:, k] = np.where(a * b < 0, np.sign(a) * np.minimum(np.abs(a), np.abs(b)), 0)
        remainders[:, i] -= shared[:, k]
        remainders[:, j] += shared[:, k]
    tolerances = ROUNDING_RTOL * (np.abs(weights) if scales is None else scales)
    return np.where(np.abs(remainders) > tolerances, remainders, 0.0), shared
