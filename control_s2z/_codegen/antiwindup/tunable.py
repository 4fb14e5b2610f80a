"""The anti-windup gain of a tunable header, as formulas in its parameters.

It follows the rules of `poles` without computing roots: the pole of an integrator, a lag or a
resonator moves towards the nearest zero. Only the last section of a cascade is corrected, because
its states act on the output directly, and also a lag that precedes a PI controller. L·d is added to
the new states, so while the output is clamped their matrix is (I − L·e_0ᵀ)·(I + F).
"""

import math
from functools import reduce

from control_s2z._codegen.antiwindup.poles import RESONATOR_DAMPING
from control_s2z._codegen.tunable import graph
from control_s2z._codegen.tunable.graph import (
    ONE,
    ZERO,
    Node,
    divide_or_zero,
    dot,
    select_if_greater,
)
from control_s2z._codegen.tunable.sections import (
    DiscreteSection,
    FilterSection,
    IntegratingSection,
    LagSection,
    TunableDesign,
    compute_direct_gain,
)

type SectionGains = dict[tuple[int, int], list[Node]]
"""L for each corrected section, by the index of its branch and its index in that branch."""


def compute_tunable_gains(
    design: TunableDesign, cascades: list[list[DiscreteSection]]
) -> SectionGains:
    """`cascades` are the discretized sections of the design's branches."""
    last_sections = [cascade[-1] for cascade in cascades]
    has_integrator = any(end.is_integrator for end in last_sections)
    # In parallel with an integrator, a filter is taken to be a roll-off unless it is a resonator.
    corrected = [
        k
        for k, end in enumerate(last_sections)
        if isinstance(end.section, IntegratingSection)
        or end.order == 2
        or (end.order and not has_integrator)
    ]
    # The rates of all sections add up. A sum of 1 removes the whole excess in one sample.
    max_rate = graph.make_constant(1 / max(len(corrected), 1))
    result: SectionGains = {}
    for k in corrected:
        end, key = last_sections[k], (k, len(cascades[k]) - 1)
        direct = _sum_parallel_gains(design, cascades, k)
        if end.is_integrator:
            result[key] = _compute_integrator_gains(end, design, max_rate)
        elif isinstance(end.section, FilterSection | IntegratingSection):
            rate = _compute_resonator_rate(end, direct, max_rate, has_integrator)
            result[key] = [rate, *[ZERO] * (end.order - 1)]
        else:
            result[key] = [_compute_lag_gain(end, direct, max_rate)]
    return result | _compute_series_lag_gains(design, cascades)


def _sum_parallel_gains(
    design: TunableDesign, cascades: list[list[DiscreteSection]], k: int
) -> Node:
    """Return the direct gain to the output from the input of the last section of branch k.

    If that input is a difference, the larger of its two inputs' gains is returned. So a setpoint
    weight up to 1 has no effect.
    """
    branch, depth = design.branches[k], len(cascades[k]) - 1
    parallel = (
        compute_direct_gain(cascade[depth:])
        for other, cascade in zip(design.branches, cascades, strict=True)
        if other._replace(sections=other.sections[:depth])
        == branch._replace(sections=branch.sections[:depth])
    )
    direct = sum(parallel, ZERO)
    if depth or -ONE not in branch.source:
        return direct
    j = branch.source.index(-ONE)
    subtracted_source = tuple(ONE if i == j else ZERO for i in range(len(branch.source)))
    remainders = [
        compute_direct_gain(cascade)
        for other, cascade in zip(design.branches, cascades, strict=True)
        if (other.source, other.gain) == (subtracted_source, branch.gain)
    ]
    if not remainders:
        return direct
    second = direct - sum(remainders, ZERO)
    return select_if_greater(abs(second), abs(direct), second, direct)


def _compute_series_lag_gains(
    design: TunableDesign, cascades: list[list[DiscreteSection]]
) -> SectionGains:
    """Return L for a lag compensator in series with a PI controller, or else no gains.

    While clamped, the PI controller has its pole at its zero, so it passes on the correction of
    the lag like a gain. That needs a zero in the left half-plane. If each term has its own copy of
    the lag, the corrections are in the ratio of their gains.
    """
    if len(cascades) != 2 or len(cascades[0]) < 2:
        return {}
    (*_, lag, integral), index = cascades[0], len(cascades[0]) - 2
    i_branch, p_branch = design.branches
    is_pi = (
        integral.is_integrator
        and integral.order == 1
        and p_branch.source == i_branch.source
        and p_branch.sections[: index + 1] == i_branch.sections[:-1]
        and not any(part.order for part in cascades[1][index + 1 :])
    )
    if not (is_pi and isinstance(lag.section, LagSection) and lag.feedthrough):
        return {}
    proportional = p_branch.gain * compute_direct_gain(cascades[1][index + 1 :])
    pi_gain = i_branch.gain * integral.direct_gain + proportional
    gain = divide_or_zero(_compute_lag_gain(lag, lag.direct_gain, ONE), pi_gain)
    gain = select_if_greater(0, i_branch.gain * integral.b[0] * proportional, 0, gain)
    return {(k, index): [gain * branch.gain] for k, branch in enumerate(design.branches)}


def _compute_integrator_gains(
    part: DiscreteSection, design: TunableDesign, max_rate: Node
) -> list[Node]:
    """Move the poles to the slowest zero. A PI controller gets the tracking time Ti."""
    assert isinstance(part.section, IntegratingSection)
    n = part.order
    rates = (_compute_zero_rate(factor, design.alpha) for factor in design.zeros)
    rate, steps = reduce(graph.select_min, rates, max_rate / n), part.section.ladder.upper
    if part.section.ladder.damping:
        rate = divide_or_zero(graph.select_max(rate + part.F[-1][-1], 0), ONE + part.F[-1][-1])
    return [
        math.comb(n, k + 1) * rate ** (k + 1) / math.prod(steps[:k], start=ONE) for k in range(n)
    ]


def _compute_zero_rate(coefficients: list[Node], alpha: Node) -> Node:
    """Return 1 − z for a real root of the same modulus as the smallest of n0 + n1·s + n2·s²."""
    n0, n1, n2 = coefficients
    time_constant = abs(n1)
    if n2:
        root = graph.apply_operation("sqrt", graph.select_max(n1 * n1 - 4 * n0 * n2, 0))
        time_constant = graph.select_max(
            (time_constant + root) / 2, graph.apply_operation("sqrt", abs(n0 * n2))
        )
    return divide_or_zero(abs(n0), graph.select_max(time_constant + alpha * abs(n0), abs(n0)))


def _compute_lag_gain(part: DiscreteSection, direct: Node, max_rate: Node) -> Node:
    """A lead is not corrected. An unstable pole is at least reflected into the unit circle."""
    g = -part.F[0][0]
    residue = part.b[0] - g * part.b0[0]
    rate = _divide_with_limit(abs(residue), abs(direct), max_rate * graph.select_max(ONE - g, 0))
    rate = select_if_greater(abs(g * direct + residue), abs(g * direct), rate, 0)
    return divide_or_zero(graph.select_max(rate, -2 * g), ONE - g)


def _compute_resonator_rate(
    part: DiscreteSection, direct: Node, max_rate: Node, has_integrator: bool
) -> Node:
    """Return L for x_0. Correcting only that state never increases the energy of the states."""
    section = part.section
    assert isinstance(section, FilterSection | IntegratingSection)
    (frequency, *others), _, damping = section.ladder
    b = part.b
    if isinstance(section, FilterSection):
        b = [x + dot(row, part.b0) for x, row in zip(b, part.F, strict=True)]
    limit = graph.select_min(2 * abs(frequency), max_rate)
    rate = _divide_with_limit(graph.apply_operation("sqrt", dot(b, b)), abs(direct), limit)
    if isinstance(section, IntegratingSection):
        return rate
    dc_gain, hf_gain = (section.feedthrough + x for x in (section.dc_gain, section.hf_gain))
    if others:
        return select_if_greater(abs(dc_gain), abs(hf_gain), rate, 0)
    # A notch is not corrected: compare the gains at the natural frequency and at s = ∞.
    high = damping * hf_gain
    peak = (high + frequency * section.inputs[1]) ** 2 + (frequency * (dc_gain - hf_gain)) ** 2
    rate = select_if_greater(peak, high**2, rate, 0)
    if has_integrator:
        return select_if_greater(2 * RESONATOR_DAMPING * abs(frequency), damping, rate, 0)
    return rate


def _divide_with_limit(numerator: Node, denominator: Node, limit: Node) -> Node:
    """Return min(numerator/denominator, limit), also where `denominator` is 0."""
    return divide_or_zero(limit * numerator, graph.select_max(numerator, limit * denominator))
