"""The intermediate representation of difference equations, and its construction from sections.

The writers print these equations, and the simulations run them. A channel becomes a cascade of
short sections, in an order that keeps rounding noise low. A section is realized in the transposed
direct form II, in powers of z − centre. With the centre at 1, each state is a running sum of small
changes, and the coefficients keep their relative precision however slow the poles are.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from control_s2z._linalg.cascade import Section, find_low_noise_order, group_sections, round_gain
from control_s2z._linalg.frequency_grid import build_channel_angles
from control_s2z._linalg.modal import (
    DeltaChannel,
    compute_unit_circle_distance,
    evaluate_delta_log_response,
    expand_conjugates,
)
from control_s2z._polynomial.arithmetic import expand_roots
from control_s2z._polynomial.roots import group_conjugates
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

_STEEP_LEAD_RATIO = 4
"""A lead is steep if its pole is this many times as fast as its zero."""


def pair_roots_into_sections(channel: DeltaChannel, *, biquads: bool = False) -> list[Section]:
    """Return sections of gain 1. The zeros that lie closest to a pole are assigned first.

    A pair of zeros joins two sections if their poles are far nearer than those of any one. So the
    slow zeros of a PID controller stay with its integrator, which would otherwise accumulate the
    rounding errors of their cancellation. That can make a section longer than a biquad.
    """
    poles = np.array(channel.poles, complex)
    zeros = np.array(sorted(channel.zeros, key=lambda zero: np.abs(poles - zero).min()), complex)
    if biquads:
        return group_sections(ZerosPolesGain(zeros, poles, mp.ONE, True))
    sections = [Section(factor) for factor in group_conjugates(poles, True)]
    for zero in (zero for zero in zeros.tolist() if zero.imag >= 0):
        factor = expand_conjugates(zero)
        available = sorted(
            (s for s in sections if s.get_relative_degree()),
            key=lambda s: _compute_free_pole_distance(s, zero),
        )
        target = next((s for s in available if s.get_relative_degree() >= len(factor)), None)
        if target is not available[0]:
            first, second = available[:2]
            product = math.prod(_compute_free_pole_distance(s, zero) for s in (first, second))
            if target is None or 4 * product < _compute_free_pole_distance(target, zero) ** 2:
                target = Section(first.poles + second.poles, first.zeros + second.zeros)
                sections = [s for s in sections if s is not first and s is not second] + [target]
        assert target is not None
        target.zeros += factor
    return sections


def _compute_free_pole_distance(section: Section, zero: complex) -> float:
    """Return the distance to the nearest pole of the section that has no zero yet."""
    poles = list(section.poles)
    for assigned in section.zeros:
        poles.remove(min(poles, key=lambda pole: abs(pole - assigned)))
    return min(abs(pole - zero) for pole in poles)


def compute_section_margin(section: Section) -> float:
    return min(map(compute_unit_circle_distance, section.poles), default=1.0)


def sort_sections_by_noise(sections: list[Section], angles: Array) -> list[Section]:
    """Sections that are not stable come last, so that no other zeros act on their large outputs."""
    ranked = sorted(sections, key=compute_section_margin, reverse=True)
    stable = [section for section in ranked if compute_section_margin(section) > 0]
    levels = [evaluate_delta_log_response(s.zeros, s.poles, angles).real for s in stable]
    return [stable[k] for k in find_low_noise_order(levels)] + ranked[len(stable) :]


def build_section_chain(channel: DeltaChannel) -> list[Section]:
    """Return the sections of the channel without its delay."""
    angles = build_channel_angles(channel)
    sections = sort_sections_by_noise(pair_roots_into_sections(channel), angles)
    return scale_sections(sections, channel.gain, angles)


def extract_differences(sections: list[Section]) -> list[Section]:
    """Return the sections with the real zeros of steep leads split off and put first.

    A section with both the zero and the pole of a lead computes a slow signal as the small
    difference of two large rounded numbers.
    """
    differences, remaining = [], []
    for section in sections:
        slowest = min(map(abs, section.poles), default=0)
        threshold = slowest / _STEEP_LEAD_RATIO if compute_section_margin(section) >= 0 else 0
        slow = [zero for zero in section.zeros if not zero.imag and abs(zero) < threshold]
        differences += [Section([-1], [zero]) for zero in slow]
        remaining.append(replace(section, zeros=[-1 if z in slow else z for z in section.zeros]))
    return differences + remaining


def scale_sections(sections: list[Section], remainder: mp.Number, angles: Array) -> list[Section]:
    """Scale by powers of two that keep the signals near 1. The last section gets the remainder."""
    level, result = np.zeros(len(angles)), []
    for section in sections:
        response = evaluate_delta_log_response(section.zeros, section.poles, angles)
        level += response.real / math.log(2)
        # The gain of an integrator has no peak, so its median over the sweep is used.
        bits = round(
            level.max() if compute_section_margin(section) > 0 else float(np.median(level))
        )
        level -= bits
        result.append(replace(section, gain=2.0**-bits))
        remainder = remainder * mp.to_number(2.0**bits)
    gain = round_gain(remainder).real
    if result and 1e-9 < abs(gain) < 1e9:
        return [*result[:-1], replace(result[-1], gain=result[-1].gain * gain)]
    # An extreme gain gets its own section, or it would move small coefficients out of range.
    return [*result, Section([], [], gain)]


def expand_section(section: Section, centre: int) -> tuple[list[float], list[float]]:
    """Return the numerator and the monic denominator, of one length, in powers of z − centre."""
    num, den = (
        [c.real for c in expand_roots([root + (1 - centre) for root in roots])]
        for roots in (section.zeros, section.poles)
    )
    padding = [0.0] * section.get_relative_degree()
    return padding + [section.gain.real * c for c in num], [*map(float, den)]


type SignalKind = Literal["u", "x", "y", "d", "r"]
"""An input, a state, an output, the correction d = clamp(y) − y of an output, or the residual
of a compensated state."""
_CENTRE_RADIUS = 0.5
"""A root within this distance of z = 1 or z = −1 is measured from that point."""


class Term(NamedTuple):
    """A weight times the signal of this `kind` with the index `signal_index`."""

    weight: Any
    kind: SignalKind
    signal_index: int = 0
    is_low_part: bool = False
    """Whether this is the second part of a weight that was split in two."""
    is_ordered: bool = False
    """Whether the terms before it have to be summed first."""


class Row(NamedTuple):
    """A sum of terms. As the change of a state it means x ← centre·x + sum."""

    terms: list[Term]
    sensitivity: float = 0.0
    """The factor by which a resonance amplifies the rounding of the weights: about 2Q."""
    centre: int = 1
    min_rate: float = 1.0
    """The smallest rate, per sample, that the state has to follow."""
    compensated: bool = False
    """Whether the state keeps its rounding error for the next sample (Kahan's summation)."""


class Block(NamedTuple):
    """The outputs are computed first, in order, and then the states change."""

    outputs: list[Row]
    changes: list[Row]


def build_section_block(section: Section, centre: int | None = None) -> Block:
    """Return the equations of a section, by default in the powers that suit floating point."""
    if centre is None and _is_difference(section):
        # Subtracting the last input comes first, because that is exact for a slow signal.
        current, previous = Term(1.0, "u"), Term(-1.0, "x")
        correction = Term(-section.zeros[0].real, "x", is_ordered=True)
        return Block([Row([current, previous, correction])], [Row([current], centre=0)])
    centre = _select_centre(section) if centre is None else centre
    zero_rates = (abs(zero) for zero in section.zeros if zero)
    min_rate = min([abs(compute_section_margin(section)), *zero_rates])
    sensitivity = max((compute_pole_sensitivity(p, centre) for p in section.poles), default=0.0)
    b, a = expand_section(section, centre)
    order = len(section.poles)
    output = [Term(b[0], "u")]
    changes = [[Term(b[k], "u"), Term(-a[k], "y")] for k in range(1, order + 1)]
    # State 0 is added to the output, and each further state to the change of the previous one.
    for k, terms in enumerate([output, *changes][:order]):
        terms.append(Term(1.0, "x", k))
    rows = [Row(terms, sensitivity, centre, min_rate) for terms in changes]
    return Block([Row(output, sensitivity)], rows)


def compute_pole_sensitivity(pole: complex, centre: int = 1) -> float:
    """Return the pole's distance from the centre over its distance from the unit circle."""
    distance, margin = abs(pole + 1 - centre), abs(compute_unit_circle_distance(pole))
    return distance / margin if margin else math.inf if distance else 0.0


def build_terms(kind: SignalKind, weights: Any) -> list[Term]:
    """Return the terms of a row of a matrix, without those whose weight is zero."""
    # A weight that is not a number is a `Node`, which is computed at run time.
    values = (float(weight) if isinstance(weight, Real) else weight for weight in weights)
    return [Term(weight, kind, k) for k, weight in enumerate(values) if weight]


def _is_difference(section: Section) -> bool:
    """Whether the section is (z − zero)/z with a zero near z = 1."""
    slow = any(abs(zero) < _CENTRE_RADIUS for zero in section.zeros)
    return slow and section.poles == [-1] and section.gain == 1


def _select_centre(section: Section) -> int:
    if not section.poles:
        return 0
    real_parts = [1 + pole.real for pole in section.poles]
    if max(real_parts) > _CENTRE_RADIUS or any(abs(z) < _CENTRE_RADIUS for z in section.zeros):
        return 1
    return -1 if max(real_parts) < -_CENTRE_RADIUS else 0
