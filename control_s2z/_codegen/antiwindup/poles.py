"""The poles that wind up in one output, and their targets while that output is clamped.

L follows from two monic polynomials: the roots of R are the poles that wind up, those of P are
their targets, and C·(zI − A)⁻¹·L = P/R − 1. For a PI controller the root of P is its zero. That is
back-calculation with the tracking time Ti, and the integral settles at the limit.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._linalg.modal import (
    REPEATED_POLE_RTOL,
    DeltaChannel,
    compute_unit_circle_distance,
    expand_conjugates,
    find_equal_root,
)
from control_s2z._utils import multiprecision as mp

RESONATOR_DAMPING = 0.1
"""The damping ratio below which a pair of poles is a resonator, even without zeros."""
_RESIDUE_DISTANCE = 1e-6
"""Residues are compared at this distance from their pole, relative to the slowest rate."""
_OPPOSITE_RESIDUE_RTOL = 1e-3


class WindupPole(NamedTuple):
    """A real pole or the upper one of a pair, and the nearest zero of its channel."""

    pole: complex
    zero: complex | None

    @property
    def rate(self) -> float:
        """The rate per sample below which this pole dominates its channel, at most 1."""
        return 1.0 if self.zero is None else min(abs(self.zero - self.pole), 1.0)


def build_shared_channel(row: list[DeltaChannel], limited: bool) -> DeltaChannel:
    """Return P/R for the output with these channels.

    Without limits, R has only the poles on or outside the unit circle that several inputs drive.
    Separate copies of an integrator would diverge on inputs that cancel, such as a setpoint and
    its measurement.
    """
    groups: list[list[tuple[WindupPole, DeltaChannel]]] = []
    for channel in row:
        unmatched = list(groups)
        for entry in find_windup_poles(channel):
            matches = (
                group
                for group in unmatched
                if find_equal_root(entry.pole, [group[0][0].pole]) is not None
            )
            group = next(matches, [])
            if group:
                unmatched = [other for other in unmatched if other is not group]
            else:
                groups.append(group)
            group.append((entry, channel))
    selected = [
        _merge_windup_poles(group)
        for group in groups
        if limited or (len(group) > 1 and compute_unit_circle_distance(group[0][0].pole) <= 0)
    ]
    poles = [root for pole, _ in selected for root in expand_conjugates(pole)]
    return DeltaChannel(_compute_target_poles(selected, poles), poles, mp.ONE)


def _merge_windup_poles(group: list[tuple[WindupPole, DeltaChannel]]) -> WindupPole:
    """Return one rate for a pole that several inputs drive.

    It is the root mean square of the channels' rates, weighted by each channel's gain at its own
    rate. For PI channels that is ‖Ki‖/‖Kp‖, so a channel without a zero does not decide alone.

    A setpoint and its measurement have opposite residues. They get the lowest of their rates, which
    does not depend on setpoint weights up to 1.
    """
    if len(group) == 1:
        return group[0][0]
    pole, rates = group[0][0].pole, np.array([entry.rate for entry, _ in group])
    outward = np.exp(1j * np.angle(1 + pole))
    point = np.array([pole + _RESIDUE_DISTANCE * rates.min() * outward])
    for (a, first), (b, second) in itertools.combinations(group, 2):
        log_ratio = (first.evaluate_log(point) - second.evaluate_log(point))[0]
        if abs(log_ratio.real) < 1 and abs(np.exp(log_ratio) + 1) < _OPPOSITE_RESIDUE_RTOL:
            rate = min(
                a.rate, b.rate, *map(_compute_integral_rate, () if pole else (first, second))
            )
            return WindupPole(pole, pole - rate)
    levels = np.concatenate(
        [
            channel.evaluate_log(np.array([pole + entry.rate * outward])).real
            for entry, channel in group
        ]
    )
    weights = np.exp(levels - levels.max())
    return WindupPole(pole, pole - float(np.linalg.norm(weights * rates) / np.linalg.norm(weights)))


def _compute_integral_rate(channel: DeltaChannel) -> float:
    """Return Ki/Kp, at most 1, for a channel that is Ki/δ + Kp near δ = 0. Otherwise return 1.

    With this rate, the integral settles at the limit whatever the derivative term is.
    """
    poles = [pole for pole in channel.poles if pole]
    if len(channel.poles) - len(poles) != 1 or 0 in channel.zeros:
        return 1.0
    integral_time = sum(1 / pole for pole in poles) - sum(1 / zero for zero in channel.zeros)
    return 1 / max(float(integral_time.real), 1.0)


def find_windup_poles(channel: DeltaChannel) -> Iterator[WindupPole]:
    """Yield the integrators, lags, resonators and unstable poles.

    The poles of leads, notches and roll-off filters that follow slower poles are excluded.
    """
    zeros = list(channel.zeros)
    upper_poles = (pole for pole in channel.poles if pole.imag >= 0)
    for rank, pole in enumerate(sorted(upper_poles, key=compute_unit_circle_distance)):
        zero = min(zeros, key=lambda zero: abs(zero - pole), default=None)
        entry = WindupPole(pole, zero)
        if zero is not None and entry.rate < 1:
            zeros.remove(zero)
            if pole.imag and zero.imag and zero.conjugate() in zeros:
                zeros.remove(zero.conjugate())
        margin = compute_unit_circle_distance(pole)
        if pole.imag:
            raises_gain = entry.rate > 2 * margin
        else:
            raises_gain = pole.real > -1 and (zero is None or abs(zero) > abs(pole))
        rolls_off = rank > 0 and entry.rate == 1 and margin > RESONATOR_DAMPING * abs(pole)
        if margin <= 0 or (raises_gain and not rolls_off):
            yield entry


def _compute_target_poles(selected: list[WindupPole], poles: list[complex]) -> list[complex]:
    """Return the roots of P."""
    targets: list[complex] = []
    resonances: list[tuple[complex, float]] = []
    for entry in selected:
        pole, zero = entry
        spacing = sorted(abs(other - pole) for other in poles)[1] if pole.imag else 0.0
        rate, margin = min(entry.rate, spacing / 2), compute_unit_circle_distance(pole)
        # Rounded coefficients can put an undamped pole just outside the unit circle.
        if margin >= -REPEATED_POLE_RTOL * rate and spacing > REPEATED_POLE_RTOL * abs(pole):
            resonances.append((pole, rate))
        elif zero is not None and not (pole.imag or zero.imag) and -1 <= zero.real < pole.real <= 0:
            targets.append(zero)
        else:
            reflected = pole if margin >= 0 else -(pole / (1 + pole)).conjugate()
            shift = min(entry.rate, abs(pole.imag) or 1) * (1 + reflected)
            targets += expand_conjugates(reflected - shift)
    return targets + _compute_damped_poles(resonances)


def _compute_damped_poles(resonances: list[tuple[complex, float]]) -> list[complex]:
    """Return the zeros of 1 + Σ k·p/(z − p), summed over the poles p and their conjugates.

    While Σk < 2, its real part is positive on the unit circle. So its zeros are stable, and by the
    circle criterion the resonators cannot sustain an oscillation through the clamp.
    """
    if not resonances:
        return []
    total = max(2 * sum(rate for _, rate in resonances), 1.0)
    A = scipy.linalg.block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p, _ in resonances))
    b = np.array([rate / total * (1 + pole) for pole, rate in resonances]).view(float)
    zeros = np.linalg.eigvals(A - np.outer(b, [2, 0] * len(resonances)))
    return [zero if zero.imag else zero.real for zero in zeros.tolist()]
