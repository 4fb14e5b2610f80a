"""Changing the sampling period of a discrete system, on the library's internal system types.

Under the zero-order hold, an integer multiple of the period is computed directly by decimation. In
all other cases the system is converted to continuous time and then discretized again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from control_s2z._core.c2d import build_discrete_channel, convert_channels, convert_problem
from control_s2z._core.d2c import Inversion
from control_s2z._core.dead_time import (
    find_ambiguous_jumps,
    find_delay_line_lengths,
    find_input_delay_states,
    snap_implausible_poles,
    warn_if_ambiguous,
)
from control_s2z._core.delay import Delay, estimate_time_rtol
from control_s2z._core.problem import Route, prepare_problem
from control_s2z._core.realization import realize_discrete
from control_s2z._linalg.balancing import scale_states, select_states
from control_s2z._linalg.resampling import decimate_state_space, decimate_zpk
from control_s2z._polynomial.arithmetic import combine_polynomials, expand_roots
from control_s2z._systems import (
    Factored,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    ZpkMatrix,
    advance_zpk,
    choose_order_digits,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER, check_size_limit


@translate_arithmetic_errors
def resample_system(
    system: System,
    old_period: float,
    new_period: float,
    method: object,
    options: Mapping[str, Any],
    form: str,
) -> tuple[Any, bool]:
    """Return the system at the new period in `form`, and whether its states are preserved.

    The form "ab" is state space whose outputs will be dropped, so the order of its states matters.
    """
    keep_order, form = form == "ab", "ss" if form == "ab" else form
    inversion, ratio = Inversion(system, old_period, method, options), new_period / old_period
    rtol = estimate_time_rtol(old_period) + estimate_time_rtol(new_period)
    multiple = round(ratio) if abs(ratio - round(ratio)) <= rtol * ratio else 0
    if inversion.zero_order and multiple:
        if isinstance(system, StateSpaceMatrices):
            return decimate_state_space(system, multiple), True
        rows = inversion.compute_discrete_roots()
        grid = [[decimate_zpk(channel, multiple) for channel in row] for row in rows]
        return _round_discrete_roots(grid, new_period, form), False

    def rediscretize(
        source: System, source_inversion: Inversion, **delays: Any
    ) -> tuple[Any, bool]:
        problem = prepare_problem(source, new_period, method, {**options, **delays})
        result = convert_problem(problem, form)
        if keep_order and problem.route is Route.STATE_SPACE:
            return _restore_state_order(result, source_inversion, ratio)
        return result, problem.route is Route.STATE_SPACE

    def resample_channel(system: ZerosPolesGain) -> ZerosPolesGain:
        taps, remainder, samples = _split_dead_time(system, inversion, new_period)
        terms = []
        # A long numerator leaves more zeros than poles once the dead time is removed.
        lead = len(remainder.zeros) - len(remainder.poles) + samples
        long_numerator = remainder.gain and 0 < lead <= samples
        if long_numerator and inversion.inverse.images_of_infinity:
            raise _build_long_numerator_error(inversion.method, lead)
        for term, lag in [*taps, (remainder, samples)]:
            continuous = inversion.invert_channel(term, Delay(lag))
            term_options = {**options, "delay": lag * old_period}
            problem = prepare_problem([[continuous]], new_period, method, term_options)
            if long_numerator and problem.delays[0][0].integer < lead:
                raise _build_long_numerator_error(inversion.method, lead)
            terms.append(convert_problem(problem, "zpk")[0][0])
        return _sum_channels(terms)

    if inversion.has_explicit_delay:
        source = inversion.invert_system(new_period)
        if isinstance(source, StateSpaceMatrices):
            return rediscretize(source, inversion)
        return rediscretize([[*row] for row in source], inversion)
    if isinstance(system, StateSpaceMatrices):
        if matrices := inversion.invert_state_space(new_period):
            return rediscretize(matrices, inversion)
        input_lags, output_lags = find_delay_line_lengths(system)
        delays = {
            "delay": np.multiply(input_lags, old_period),
            "output_delay": np.multiply(output_lags, old_period),
        }
        delay_inversion = Inversion(
            system, old_period, method, {**options, **delays}, is_delay_inferred=True
        )
        jumps, has_fast_lag = find_ambiguous_jumps(system, inversion.zero_order)
        if not has_fast_lag and (matrices := delay_inversion.invert_state_space(new_period)):
            warn_if_ambiguous(jumps - 1, old_period, new_period, fast=False)
            return rediscretize(matrices, delay_inversion, **delays)
    grid = [[*map(resample_channel, row)] for row in inversion.compute_discrete_roots()]
    return _round_discrete_roots(grid, new_period, form), False


def _split_dead_time(
    system: ZerosPolesGain, inversion: Inversion, new_period: float
) -> tuple[list[tuple[ZerosPolesGain, int]], ZerosPolesGain, int]:
    """Return the leading taps, the remainder and its dead time, for a channel of unknown delay.

    The taps are as in `_split_leading_taps`. Under a hold, the last pole at z = 0 may become a fast
    mode instead of a sample of dead time.
    """
    if not (inversion.scheme.absorbs_delay and system.gain):
        return [], system, inversion.inverse.count_delay_samples(system)
    taps: list[tuple[ZerosPolesGain, int]] = []
    with mp.precision(choose_order_digits(system.order)):
        system, ambiguous = snap_implausible_poles(system, inversion.inverse)
    samples = inversion.inverse.count_delay_samples(system)
    start = len(system.poles) - len(system.zeros) - inversion.zero_order
    # A fractional delay and a fast mode give two poles at z = 0 after the response starts.
    if start >= 0 and (ambiguous or samples == start + 2):
        starts = range(start, max(start + 1, samples - 1))
        warn_if_ambiguous(starts, inversion.T, new_period, fast=samples <= start)
        taps, system = _split_leading_taps(system, samples - 1)
    if samples:
        earlier = advance_zpk(system, samples - 1)
        if result := inversion.resolve_fast_mode(earlier, Delay(samples - 1), new_period):
            system, samples = advance_zpk(result, 1 - samples), samples - 1
    later_taps, remainder = _split_leading_taps(system, samples)
    return taps + later_taps, remainder, samples


def _split_leading_taps(
    system: ZerosPolesGain, samples: int
) -> tuple[list[tuple[ZerosPolesGain, int]], ZerosPolesGain]:
    """Split a system into its pulse response before sample number `samples`, and the remainder.

    The first part is a list of pairs (gain·z^(−lag), lag), one for each sample that is not zero.
    """
    first_lag = len(system.poles) - len(system.zeros)
    if not (system.gain and 0 <= first_lag < samples):
        return [], system
    undelayed = advance_zpk(system, samples)
    with mp.precision(choose_order_digits(undelayed.order)):
        num, den = undelayed.to_factored().to_polynomials(undelayed.real)
        taps = []
        for lag in range(first_lag, samples):
            if num[0] != 0:
                tap = ZerosPolesGain(
                    undelayed.zeros[:0], undelayed.poles[:0], num[0], undelayed.real
                )
                taps.append((advance_zpk(tap, -lag), lag))
            padded = den + [mp.ZERO] * (len(num) - len(den))
            num = combine_polynomials([mp.ONE, -num[0]], [num, padded])[1:]
        remainder = Factored([num], [], mp.ONE).to_zpk(undelayed.real)
    return taps, advance_zpk(remainder._replace(poles=undelayed.poles), -samples)


def _sum_channels(terms: list[ZerosPolesGain]) -> ZerosPolesGain:
    """Return the sum of the terms. Each term except the last must be a delayed gain."""
    if len(terms) == 1:
        return terms[0]
    terms = [term for term in terms if term.gain]
    last = terms[-1]
    poles, depth = last.poles[last.poles != 0], max(int((t.poles == 0).sum()) for t in terms)
    with mp.precision(choose_order_digits(len(poles))):
        nums = []
        for term in terms:
            undelayed = advance_zpk(term, depth)
            zeros = undelayed.zeros if term is last else np.append(undelayed.zeros, poles)
            num = [term.gain * c for c in expand_roots(mp.to_numbers(zeros))]
            nums.append([mp.ZERO] * (len(poles) + depth + 1 - len(num)) + num)
        total = combine_polynomials([mp.ONE] * len(nums), nums)
        result = Factored([total], [], mp.ONE).to_zpk(last.real)
    return advance_zpk(result._replace(poles=poles), -depth)


def _build_long_numerator_error(method: str, lead: int) -> ValueError:
    return ValueError(
        f"the response starts {lead} sample{'s' if lead > 1 else ''} before the dead time of the "
        "poles at z = 0 ends, as in an FIR or ARX model with a long numerator. Method "
        f'{method!r} cannot preserve that at the new period; use "zoh", "foh" or "tustin"'
    )


def _restore_state_order(
    result: StateSpaceMatrices, inversion: Inversion, ratio: float
) -> tuple[StateSpaceMatrices, bool]:
    """Return the result with the original system's states first, and whether that is possible.

    The result begins with the states that remained without the delay lines. An original state that
    stores an input is in the new delay lines if its lag is an integer number of new periods.
    Otherwise delay lines that are the last states, as in the results of `c2d`, are replaced.
    """
    assert isinstance(inversion.system, StateSpaceMatrices)
    remaining = inversion.find_remaining_states()
    delay_states, count = np.flatnonzero(~remaining).tolist(), int(remaining.sum())
    old_taps = find_input_delay_states(inversion.system)
    new_taps = {tap[:2]: state for state, tap in find_input_delay_states(result).items()}
    order, scale = remaining.cumsum() - 1, np.ones(len(result.A))
    for state in delay_states:
        j, lag, gain = old_taps.get(state, (-1, 0, 1.0))
        samples = round(lag / ratio)
        if (j, samples) not in new_taps or abs(lag / ratio - samples) > DOUBLE_ROOT_RTOL * samples:
            is_known = inversion.has_explicit_delay or old_taps.keys() >= set(delay_states)
            return result, bool(is_known and remaining[:count].all())
        order[state], scale[state] = new_taps[j, samples], gain
    if len(set(order)) < len(order):
        return result, False
    order = np.append(order, np.setdiff1d(np.arange(len(result.A)), order))
    return scale_states(select_states(result, order), scale), True


def _round_discrete_roots(system: ZpkMatrix, T: float, form: str) -> Any:
    """Round channels that are already discrete to the requested form."""
    lags = [[_count_removable_delay(channel) for channel in row] for row in system]
    undelayed: ZpkMatrix = [[*map(advance_zpk, *row)] for row in zip(system, lags, strict=True)]
    if form == "ss":
        return realize_discrete(undelayed, lags)
    if form in ("tf", "accurate"):
        max_order = max(channel.order for row in undelayed for channel in row)
        hint = "; give the system as state space, or as zeros and poles"
        check_size_limit(max_order, MAX_POLYNOMIAL_ORDER, "the order of the result", hint)
    channels = [
        [build_discrete_channel(channel, Delay(lag), T) for channel, lag in zip(*row, strict=True)]
        for row in zip(undelayed, lags, strict=True)
    ]
    return convert_channels(channels, form)


def _count_removable_delay(system: ZerosPolesGain) -> int:
    """Return the number of poles at z = 0 that can be removed with the system staying causal."""
    return max(min(int((system.poles == 0).sum()), len(system.poles) - len(system.zeros)), 0)
