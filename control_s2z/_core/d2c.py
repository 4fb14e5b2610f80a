"""Conversion from discrete to continuous time, on the library's internal system types.

The dead time is removed first. A state-space system keeps its states if the method can be inverted
on matrices and the delays are chains of states. Otherwise each channel is converted individually,
through its zeros and poles.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from control_s2z._core import dead_time
from control_s2z._core.delay import (
    NO_DELAY,
    Delay,
    PortDelays,
    compute_thiran_denominator,
    delay_state_space,
    get_delay_fractions,
    plan_delays,
    remove_delay_filters,
    remove_delay_options,
)
from control_s2z._core.rounding import check_overflow
from control_s2z._linalg.balancing import compute_newton_scales, scale_states
from control_s2z._linalg.eigenvalues import (
    cancel_pole_zero_pairs,
    is_singular,
    pair_zpk_conjugates,
    snap_zeros,
)
from control_s2z._linalg.resampling import factor_discrete_channel
from control_s2z._linalg.zpk import factor_system
from control_s2z._methods import registry
from control_s2z._methods.base import StateSpaceScheme
from control_s2z._polynomial.roots import find_roots
from control_s2z._systems import (
    GUARD_DIGITS,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    ZpkMatrix,
    advance_zpk,
    require_channels,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import capture_warnings, translate_arithmetic_errors
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ZERO_RTOL
from control_s2z._utils.validation import MAX_ROOT_COUNT, Array

_MIN_DECAY = 1e-3
"""A mode that decays below this during a fraction of a sample is not propagated backward."""
_FAST_MODE_MESSAGE = (
    "besides its dead time the system has a pole at z = 0, from a mode that settles within one "
    'period. The samples do not determine its rate; use d2d to change the period, or "tustin"'
)


class Inversion:
    """A discrete system, with the method, period and delays assumed to have produced it."""

    def __init__(
        self,
        system: System,
        T: float,
        method: object,
        options: Mapping[str, Any],
        *,
        is_delay_inferred: bool = False,
    ):
        """`is_delay_inferred` is True if the delays in `options` were inferred from `system`."""
        definition, self.scheme = registry.bind_method(method, T, remove_delay_options(options))
        inverse = self.scheme.build_inverse()
        if inverse is None:
            raise ValueError(
                f"method {definition.name!r} cannot be inverted; "
                'use "zoh", "foh", a matched method or a first-order map such as "tustin"'
            )
        self.system, self.T, self.method, self.inverse = system, T, definition.name, inverse
        self.zero_order = inverse.preserves_step_response
        self.delays, self.ports = plan_delays(system, self.scheme, definition.name, options)
        self.has_explicit_delay = not is_delay_inferred and any(
            options.get(key) is not None for key in ("delay", "output_delay")
        )

    @translate_arithmetic_errors
    def invert_system(self, new_period: float = 0.0) -> StateSpaceMatrices | ZpkMatrix:
        """Return the continuous system without its delays, as matrices or as each channel's roots.

        See `invert_state_space` for `new_period`.
        """

        def convert_channel(original: ZerosPolesGain, delay: Delay) -> ZerosPolesGain:
            system = self._remove_noise(original)
            has_cancelled_pole = len(system.poles) < len(original.poles)
            return self.invert_channel(system, delay, new_period, has_cancelled_pole)

        if isinstance(self.system, StateSpaceMatrices):
            if matrices := self.invert_state_space(new_period):
                return matrices
            if len(self.system.A) > MAX_ROOT_COUNT and not self.inverse.maps_origin:
                lags = dead_time.find_delay_line_lengths(self.system)
                samples = sum(max(group, default=0) for group in lags)
                if samples > self._count_max_delay_samples():
                    raise self._build_dead_time_error(samples)
        return [
            [convert_channel(*pair) for pair in zip(row, delays, strict=True)]
            for row, delays in zip(self._find_roots(), self.delays, strict=True)
        ]

    def compute_discrete_roots(self) -> ZpkMatrix:
        """Return each discrete channel's zeros, poles and gain.

        A channel of a state-space system has its uncontrollable and unobservable modes cancelled.
        """
        return [[*map(self._remove_noise, row)] for row in self._find_roots()]

    def _find_roots(self) -> ZpkMatrix:
        require_channels(self.system)
        system, exact_roots = self.system, self.inverse.images_of_infinity
        if isinstance(system, StateSpaceMatrices):
            system = [
                [cancel_pole_zero_pairs(part, discrete=True) for part in row]
                for row in factor_system(system, discrete=True, snap_points=[0.0, *exact_roots])
            ]
        with mp.precision(2 * GUARD_DIGITS):
            return [[factor_discrete_channel(part, exact_roots) for part in row] for row in system]

    def _remove_noise(self, system: ZerosPolesGain) -> ZerosPolesGain:
        """Return a channel without the effects of rounding on its roots near z = 0."""
        if not self.scheme.absorbs_delay:
            return system
        system = dead_time.cancel_noise_zeros(advance_zpk(system, 0))
        return dead_time.snap_dead_time_poles(system, self.zero_order)

    def invert_channel(
        self,
        system: ZerosPolesGain,
        delay: Delay,
        new_period: float = 0.0,
        has_cancelled_pole: bool = False,
    ) -> ZerosPolesGain:
        """Return the continuous channel that converts to `system` with this delay.

        See `invert_state_space` for `new_period`. `has_cancelled_pole` is True if a fast pole has
        been removed.
        """
        if not system.gain:
            return ZerosPolesGain(system.zeros[:0], system.poles[:0], mp.ZERO, True)
        with mp.precision(2 * GUARD_DIGITS):
            system = advance_zpk(system, _count_delay_poles(delay))
            if delay.allpass:
                system = _remove_allpass(system, delay.allpass)
            # A method that maps s = ∞ to a finite z gives a causal result for every system.
            is_non_causal = len(system.zeros) > len(system.poles)
            if any(delay) and self.inverse.images_of_infinity and is_non_causal:
                raise ValueError(
                    "the system has less dead time than delay= specifies: removing that delay "
                    "makes it non-causal"
                )
            if extra_delay := self.inverse.count_delay_samples(system):
                if (resolved := self.resolve_fast_mode(system, delay, new_period)) is None:
                    with capture_warnings():
                        fast = delay.fraction and self.resolve_fast_mode(system, delay, self.T)
                    if fast:
                        raise ValueError(_FAST_MODE_MESSAGE)
                    raise self._build_dead_time_error(extra_delay + _count_delay_poles(delay))
                system = resolved
            result = self.inverse.invert_channel(system, -delay.fraction % 1)
            if new_period and delay.fraction:
                time = self._compute_time_to_sample([delay], new_period, at_start=True)
                result = dead_time.restore_settled_mode(
                    result, self.T, 1 - delay.fraction, time, has_cancelled_pole or extra_delay > 0
                )
        return snap_zeros(result, 0, math.pi / self.T)

    def resolve_fast_mode(
        self, system: ZerosPolesGain, delay: Delay, new_period: float
    ) -> ZerosPolesGain | None:
        """Return a channel with its pole at z = 0 as a fast mode, or None if that is dead time.

        `delay` has been removed from the channel already.
        """
        if not (new_period and self.scheme.absorbs_delay and system.gain):
            return None
        with mp.precision(2 * GUARD_DIGITS):
            result, ambiguous = dead_time.find_fast_mode(
                system, self.zero_order, self.has_explicit_delay, -delay.fraction % 1
            )
        if ambiguous:
            dead_time.warn_if_ambiguous([delay.integer], self.T, new_period, fast=bool(result))
        if result:
            time = self._compute_time_to_sample([delay], new_period, bool(delay.fraction))
            dead_time.warn_if_unresolved(time)
        return result

    def _compute_time_to_sample(
        self, delays: Iterable[Delay], new_period: float, at_start: bool
    ) -> float:
        """Return the shortest time from the end of a delay to a new sample, in old periods.

        `at_start` is True if a fast mode cannot be distinguished from a feedthrough, so that a
        sample exactly at the end of the delay also counts.
        """
        ratio, lags = new_period / self.T, (delay.integer + delay.fraction for delay in delays)
        times = (dead_time.compute_time_to_sample(lag, ratio, at_start) for lag in lags)
        return min(times, default=ratio)

    def _count_max_delay_samples(self) -> int:
        """Return the longest delay of any channel, rounded up to whole samples."""
        return max((_count_delay_poles(delay) for row in self.delays for delay in row), default=0)

    def _build_dead_time_error(self, samples: int) -> ValueError:
        seconds = samples * self.T
        return ValueError(
            f"the system has a pole at z = 0, to which this method maps no continuous pole: "
            f"it has {samples} sample{'s' if samples > 1 else ''} of dead time. Pass "
            f"delay={seconds:.12g}, or the true dead time if that is up to a period less; "
            'or use "tustin". A mode that settles within one period gives the same pole'
        )

    def invert_state_space(self, new_period: float) -> StateSpaceMatrices | None:
        """Return the continuous system in the same states, or None if its channels must be split.

        If the result will be sampled again at `new_period` seconds, poles at z = 0 that are not
        dead time are accepted as very fast modes, although their rates are unknown.
        """
        assert isinstance(self.system, StateSpaceMatrices)
        system, ports = self.system, self.ports
        if ports is None:
            return None
        port_delays = [*ports.inputs, *ports.outputs]
        has_delays = any(map(any, port_delays)) and system.D.size
        if not (len(system.A) or has_delays):
            return system._replace(D=system.D.copy())
        if not self.inverse.supports_state_space:
            return None
        if any(delay.allpass for delay in port_delays):
            if (undelayed := remove_delay_filters(system, ports)) is None:
                return None
            system, has_delays = undelayed, False
        elif has_delays:
            system = dead_time.advance_state_space(system, *_count_port_lags(ports, len(system.C)))
        # At fast sampling A is close to I, and its diagonal makes any scaling of the states look
        # balanced. So balance A − I.
        scale = compute_newton_scales(system.A - np.eye(len(system.A)), 2.0**-20)
        balanced = scale_states(system, 1 / scale)
        result: StateSpaceMatrices | None = balanced
        fast = None
        if len(scale):
            is_invertible = self.inverse.can_invert_matrices(balanced.A)
            if not is_invertible or (has_delays and is_singular(balanced.A)):
                if not (new_period and self.scheme.absorbs_delay):
                    return None
                fast, ambiguous = dead_time.find_fast_projector(
                    balanced, self.zero_order, self.has_explicit_delay
                )
                if fast is None:
                    return None
            result = self.inverse.invert_matrices(balanced, fast)
        if result and has_delays:
            result = self._undo_advance(result, ports, scale, fast)
        if result is None:
            return None
        delays, at_start = itertools.chain(*self.delays), any(get_delay_fractions(ports.outputs))
        time = self._compute_time_to_sample(delays, new_period, at_start) if new_period else 1.0
        lag = None
        if at_start and self.zero_order and dead_time.is_unresolved(time):
            lag = dead_time.absorb_feedthrough(result, self.T, balanced.C @ balanced.B)
            result = lag or result
        check_overflow(*result)
        continuous = scale_states(result, np.append(scale, np.ones(len(result.A) - len(scale))))
        # Where A and B are accurate in norm, so are the samples, however small a channel's are.
        C_norms, B_norms = np.abs(balanced.C).sum(axis=1), np.abs(balanced.B).max(axis=0, initial=0)
        floor = np.outer(C_norms, B_norms)
        if has_delays:
            # A small channel may reveal a wrong delay, unless it is only rounding error.
            floor = ZERO_RTOL / DOUBLE_ROOT_RTOL * np.abs(balanced.C) @ np.abs(balanced.B)
        closed_form = self.inverse.maps_origin and not has_delays
        if not (closed_form or self._matches_pulse_response(continuous, ports, floor)):
            return None
        if fast is not None and not self.has_explicit_delay:
            starts = (self.delays[i][j].integer for i, j in np.argwhere(ambiguous))
            dead_time.warn_if_ambiguous(starts, self.T, new_period, fast=True)
        if fast is not None or lag:
            dead_time.warn_if_unresolved(time)
        return continuous

    def _undo_advance(
        self, system: StateSpaceMatrices, ports: PortDelays, scale: Array, fast: Array | None
    ) -> StateSpaceMatrices | None:
        """Return a continuous system corrected for fractional delays that were removed as samples.

        Its states are those of `self.system` divided by `scale`. `fast` is as in
        `InverseScheme.invert_matrices`. The result is None if the fast modes cannot be corrected in
        these states.
        """
        assert isinstance(self.system, StateSpaceMatrices)
        port_delays = ports.inputs, ports.outputs or [NO_DELAY] * len(system.C)
        input_lags, output_lags = (
            [-delay.fraction % 1 * self.T for delay in group] for group in port_delays
        )
        settled = fast if any(input_lags + output_lags) else None
        if any(input_lags) and not any(output_lags):
            # Propagating a fast mode backward amplifies rounding errors. At the inputs, the
            # correction for settled modes is exact for all modes, and does not amplify them.
            decay = np.exp(np.linalg.eigvals(system.A).real.min(initial=0) * max(input_lags))
            if fast is not None or decay < _MIN_DECAY:
                settled = np.eye(len(system.A))
        if settled is not None:
            samples = [*map(_count_delay_poles, ports.inputs)]
            step_states = dead_time.compute_step_states(self.system, samples)
            if self.zero_order and len(step_states) == len(system.A):
                step_states = step_states / scale[:, None]
                return dead_time.undo_slow_mode_advance(
                    system, input_lags, output_lags, settled, step_states
                )
            if fast is not None:
                return None
        return dead_time.undo_fractional_advance(system, input_lags, output_lags)

    def find_remaining_states(self) -> Array:
        """Return a mask of the states that `invert_state_space` keeps: all but the delay lines."""
        assert isinstance(self.system, StateSpaceMatrices)
        assert self.ports is not None
        if not (any(map(any, itertools.chain(*self.ports))) and self.system.D.size):
            return np.ones(len(self.system.A), bool)
        lags = _count_port_lags(self.ports, len(self.system.C))
        return dead_time.find_remaining_states(self.system, *lags)

    def _matches_pulse_response(
        self, continuous: StateSpaceMatrices, ports: PortDelays, floor: Array
    ) -> bool:
        """Return whether discretizing `continuous` reproduces the first Markov parameters.

        Errors are relative to a channel's largest sample plus `floor`. The later samples agree by
        construction.
        """
        assert isinstance(self.system, StateSpaceMatrices)
        assert isinstance(self.scheme, StateSpaceScheme)
        with capture_warnings():
            resampled = self.scheme.convert_matrices(continuous, *map(get_delay_fractions, ports))
        resampled = delay_state_space(resampled, *ports)
        count = self._count_max_delay_samples() + 4
        expected = dead_time.compute_markov_parameters(self.system, count)
        actual = dead_time.compute_markov_parameters(resampled, count)
        tolerance = DOUBLE_ROOT_RTOL * (np.abs(expected).max(axis=0) + floor)
        return bool((np.abs(actual - expected) <= tolerance).all())


def _count_delay_poles(delay: Delay) -> int:
    """Return the number of poles at z = 0 that a delay adds."""
    return delay.integer + bool(delay.fraction)


def _count_port_lags(ports: PortDelays, output_count: int) -> tuple[list[int], list[int]]:
    """Return the delay of each input and of each output, rounded up to whole samples."""
    input_lags, output_lags = ([*map(_count_delay_poles, group)] for group in ports)
    return input_lags, output_lags or [0] * output_count


def _remove_allpass(system: ZerosPolesGain, samples: float) -> ZerosPolesGain:
    """Return the system divided by the Thiran all-pass filter for a delay of `samples`."""
    den = mp.to_numbers(compute_thiran_denominator(samples))
    poles = find_roots(den)
    zeros, poles = np.append(system.zeros, poles), np.append(system.poles, 1 / poles)
    result = ZerosPolesGain(zeros, poles, system.gain / den[-1], system.real)
    result = cancel_pole_zero_pairs(pair_zpk_conjugates(result), discrete=True)
    if len(result.poles) > len(system.poles) - len(den) + 1:
        raise ValueError("the system does not contain the all-pass of this delay and thiran_order")
    return result
