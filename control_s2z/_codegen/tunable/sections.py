"""The sections of a tunable system, their discretization and their anti-windup gains.

The map is s = (z − 1)/(h·(1 + α(z − 1))). Each state is the output of one integrator of the analog
prototype ẋ = A·x + B·u. Time is measured in steps, so every rate here has been multiplied by h.
With M = (I − αA)⁻¹, a step is

    x[k] = x[k−1] + M·(A·x[k−1] + B·(α·u[k] + (1 − α)·u[k−1])).

Every state is in the units of its section's output, which is x_0 plus a feedthrough. So all other
gains act only on new input. A filter is driven by the increment u[k] − u[k−1] and by its distance
from the steady state, which are both zero under a constant input.

A slow state would accumulate the rounding errors of those increments. So it may be stored as
x − shift·u, which needs no increments, and `tune` then converts it when the shift changes.

Only x and the last input are stored. Neither depends on h, so the entire interval that ends at a
sample is integrated with the period and the parameters of that sample.

A is tridiagonal: ẋ_i = upper_i·x_(i+1) − lower_(i−1)·x_(i−1), and the last state also has the term
−damping·x_i. For order 2 that is the state-variable filter. A stable section has lower = upper, so
that A + Aᵀ ≤ 0. Then for α ≥ 1/2 no step increases the norm of x, however the parameters change.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from control_s2z._codegen.tunable.graph import (
    ONE,
    ZERO,
    Node,
    dot,
)

type NodeMatrix = list[list[Node]]


class Ladder(NamedTuple):
    """The entries of A."""

    upper: list[Node]
    lower: list[Node]
    damping: Node


class GainSection(NamedTuple):
    gain: Node


class FirstOrderSection(NamedTuple):
    """y = feedthrough·u + x, where d1·ẋ = d0·(dc_gain·u − x) + n1·u̇. d1 may be 0."""

    d1: Node
    d0: Node
    n1: Node
    dc_gain: Node
    feedthrough: Node

    @property
    def hf_gain(self) -> Node:
        """The gain from u to x at s = ∞."""
        return self.n1 / self.d1


class FilterSection(NamedTuple):
    """y = feedthrough·u + x_0, where ẋ = A·(x − (dc_gain·u, 0, ..., 0)) + inputs·u̇.

    Of all weights, only `dc_gain` affects the steady state x = (dc_gain·u, 0, ..., 0).
    """

    ladder: Ladder
    inputs: list[Node]
    dc_gain: Node
    feedthrough: Node

    @property
    def hf_gain(self) -> Node:
        """The gain from u to x_0 at s = ∞."""
        return self.inputs[0]


class LagSection(NamedTuple):
    """ẋ = −rate·x + gain·u and y = x + hf_gain·u. The state is in output units."""

    rate: Node
    gain: Node
    hf_gain: Node


class IntegratingSection(NamedTuple):
    """ẋ = A·x + inputs·u and y = x_0: integrators or an undamped resonator, in output units."""

    ladder: Ladder
    inputs: list[Node]


type TunableSection = (
    GainSection | FirstOrderSection | FilterSection | LagSection | IntegratingSection
)


class Branch(NamedTuple):
    """A cascade whose input is gain·Σ source_j·u_j. The slowest section comes last."""

    sections: list[TunableSection]
    gain: Node = ONE
    source: tuple[Node, ...] = (ONE,)
    """If this is empty, the input is gain times the output of the design's `input_filter`."""


class TunableDesign(NamedTuple):
    branches: list[Branch]
    """The output is their sum. Branches with equal inputs share their equal leading sections."""
    alpha: Node
    zeros: list[list[Node]]
    """For each factor of the numerator, except for notches, its coefficients of 1, s and s²."""
    input_filter: Sequence[Branch] = ()
    """Stable branches whose sum is the input of the branches without a source."""


class DiscreteSection(NamedTuple):
    """In a step x changes by F·x + b0·u[k] + b1·u[k−1]. Then y = x_0 + feedthrough·u[k]."""

    section: TunableSection
    F: NodeMatrix
    b0: list[Node]
    b1: list[Node]
    b: list[Node]
    """b0 + b1, computed without cancellation."""
    feedthrough: Node
    shifts: Sequence[Node] = ()
    """A filter stores x − shifts·u, where x is the state of its analog section."""
    steady: Sequence[Node] = ()
    """What a filter stores under the constant input 1."""

    @property
    def order(self) -> int:
        return len(self.F)

    @property
    def is_integrator(self) -> bool:
        return isinstance(self.section, IntegratingSection) and not any(self.section.ladder.lower)

    @property
    def direct_gain(self) -> Node:
        """The weight of the input on the output of the same step."""
        return sum(self.b0[:1], self.feedthrough)

    @property
    def stored_weights(self) -> list[Node]:
        """The weights of the states, and then of the last input, on the next output."""
        return [ONE + self.F[0][0], *self.F[0][1:], self.b1[0]]


def discretize_section(section: TunableSection, alpha: Node, is_shifted: bool) -> DiscreteSection:
    """With `is_shifted`, a filter stores x − inputs·u, and is not driven by increments."""

    def build_section(
        F: NodeMatrix, b: list[Node], increments: list[Node], feedthrough: Node
    ) -> DiscreteSection:
        """`b` are the weights of the mean input, and `increments` those of u[k] − u[k−1]."""
        pairs = [*zip(b, increments, strict=True)]
        b0, b1 = [alpha * x + y for x, y in pairs], [(ONE - alpha) * x - y for x, y in pairs]
        return DiscreteSection(section, F, b0, b1, b, feedthrough)

    if isinstance(section, GainSection):
        return build_section([], [], [], section.gain)
    if isinstance(section, LagSection):
        divisor = ONE + alpha * section.rate
        F = [[-section.rate / divisor]]
        return build_section(F, [section.gain / divisor], [ZERO], section.hf_gain)
    if isinstance(section, FirstOrderSection):
        divisor = section.d1 + alpha * section.d0
        F, increments = [[-section.d0 / divisor]], [section.n1 / divisor]
    else:
        M, F = _compute_step_matrices(section.ladder, alpha)
        if isinstance(section, IntegratingSection):
            return build_section(F, [dot(row, section.inputs) for row in M], [ZERO] * len(F), ZERO)
        increments = [dot(row, section.inputs) for row in M]
    shifts = [ZERO] * len(F)
    if is_shifted:
        shifts = section.inputs if isinstance(section, FilterSection) else [section.hf_gain]
        increments = [ZERO] * len(F)
    steady = [section.dc_gain - shifts[0], *(-shift for shift in shifts[1:])]
    part = build_section(
        F, [-dot(row, steady) for row in F], increments, section.feedthrough + shifts[0]
    )
    return part._replace(shifts=shifts, steady=steady)


def compute_direct_gain(parts: list[DiscreteSection]) -> Node:
    """Return the weight of a cascade's input on its output in the same step."""
    return math.prod((part.direct_gain for part in parts), start=ONE)


def _compute_step_matrices(ladder: Ladder, alpha: Node) -> tuple[NodeMatrix, NodeMatrix]:
    """Return M = (I − αA)⁻¹ and F = M·A = (M − I)/α, from the principal minors of I − αA.

    For a stable section these formulas have no subtraction, so slow rates stay accurate.
    """
    upper, lower, damping = ladder
    n = len(upper) + 1
    losses = [ZERO] * (n - 1) + [damping]
    # Index −1 and index n − 1 both give the zero at the end.
    couplings = [alpha * a * b for a, b in zip(upper, lower, strict=True)] + [ZERO]
    leading, trailing = {-1: ZERO, 0: ONE}, {n + 1: ZERO, n: ONE}
    for i, j in zip(range(n), reversed(range(n)), strict=True):
        leading[i + 1] = leading[i] + alpha * (
            losses[i] * leading[i] + couplings[i - 1] * leading[i - 1]
        )
        trailing[j] = trailing[j + 1] + alpha * (
            losses[j] * trailing[j + 1] + couplings[j] * trailing[j + 2]
        )
    M, F = ([[ZERO] * n for _ in range(n)] for _ in "MF")
    for i in range(n):
        minors = leading[i] * trailing[i + 1]
        loss = losses[i] * minors + couplings[i - 1] * leading[i - 1] * trailing[i + 1]
        F[i][i] = -(loss + couplings[i] * leading[i] * trailing[i + 2]) / leading[n]
        M[i][i] = minors / leading[n]
        for j in range(i + 1, n):
            for row, column, path in ((i, j, upper[i:j]), (j, i, [-x for x in lower[i:j]])):
                product = math.prod(path, start=alpha ** (j - i - 1))
                F[row][column] = product * leading[i] * trailing[j + 1] / leading[n]
                M[row][column] = alpha * F[row][column]
    return M, F
