"""Poles at z = 0 of a discrete system: removal of delay lines, and detection of fast modes.

A state-space model can contain dead time as chains of states. The first part of this module finds
and removes those chains.

The second part decides whether a pole at z = 0 is a sample of dead time or a mode that is too fast
for the period. Such a pole adds r/z to a channel. As dead time, it makes the step response jump at
the end of the period. As a fast mode, it makes it jump by r at the start. A fractional delay lies
between the two. All three reproduce the samples. An interpretation without a jump is chosen if
there is one. Otherwise the choice is a convention, and `warn_if_ambiguous` reports it.
The docstring of `d2d` states the rules.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_matrix

from control_s2z._linalg.balancing import (
    find_reachable_states,
    find_strong_components,
    select_states,
)
from control_s2z._linalg.eigenvalues import pair_zpk_conjugates
from control_s2z._linalg.expm import expm
from control_s2z._linalg.resampling import UNRESOLVED_RATE, compute_null_projector
from control_s2z._methods.base import InverseScheme, subtract_and_snap
from control_s2z._polynomial.arithmetic import combine_polynomials, expand_roots
from control_s2z._systems import Factored, StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import ApproximationWarning, capture_warnings, warn
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array

NEGLIGIBLE_JUMP_RATIO = 0.1
"""The largest ratio of two steps of the response for which the first counts as negligible.

For a lag with |p|T > 36 in series with slow dynamics, the ratio in `is_lag` is below about 1/36.
Under the triangle hold it is the square of that.
"""
_MAX_DENSE_SAMPLE_COUNT = 20
_MAX_RESIDUAL_FRACTION = 1e-3
"""The fraction of an unknown fast mode that may remain at a new sample without a warning."""
_NOISE_ZERO_RATIO = 1e3
"""A zero near z = 0 may be rounding noise if it is this many times larger than the poles there.

A true zero of a pair of fast modes is only about |p|T times larger than their poles.
"""


def find_delay_line_lengths(system: StateSpaceMatrices) -> tuple[list[int], list[int]]:
    """Return the length of the longest delay line after each input, and before each output.

    A delay line is a chain of states that are not part of any feedback loop.
    """
    A, B, C, _ = system
    cyclic = find_cyclic_states(A)[:, None]
    downstream = find_reachable_states(A, cyclic)
    input_side = ~downstream
    output_side = downstream & ~find_reachable_states(A.T, cyclic)
    input_lags = [_find_longest_path(A, column != 0, input_side) for column in B.T]
    output_lags = [_find_longest_path(A.T, row != 0, output_side) for row in C]
    return input_lags, output_lags


def select_state_outputs(system: StateSpaceMatrices) -> StateSpaceMatrices:
    """Return the system with its states as outputs, except for states that only delay an input."""
    cyclic = find_cyclic_states(system.A)
    return _observe_states(system, find_reachable_states(system.A, cyclic[:, None]))


def _observe_states(system: StateSpaceMatrices, mask: Array) -> StateSpaceMatrices:
    """Return the system with the states in `mask` as its outputs."""
    C = np.eye(len(system.A))[mask]
    return system._replace(C=C, D=np.zeros((len(C), system.B.shape[1])))


def find_cyclic_states(A: Array) -> Array:
    """Return a mask of the states that lie on a cycle in the directed graph of A."""
    is_cyclic: Array = A.diagonal() != 0
    for component in find_strong_components(A):
        is_cyclic[component] |= len(component) > 1
    return is_cyclic


def _find_longest_path(A: Array, start: Array, allowed: Array) -> int:
    """Return the length of the longest path from a state in `start` through `allowed` states."""
    frontier, length = start & allowed, 0
    while frontier.any():
        frontier, length = A[:, frontier].any(axis=1) & allowed, length + 1
    return length


def advance_state_space(
    system: StateSpaceMatrices, input_lags: Sequence[int], output_lags: Sequence[int]
) -> StateSpaceMatrices:
    """Return the system with input j advanced by input_lags[j], and output i by output_lags[i].

    The lags are in samples. Delay states that are no longer on a path from an input to an output
    are removed. The part of the pulse response that would come before time 0 is added to the
    feedthrough.
    """
    A, B, C, D = system
    samples = np.add.outer(output_lags, input_lags)
    pulse = compute_markov_parameters(system, int(samples.max()) + 1)
    D = np.take_along_axis(pulse.cumsum(axis=0), samples[None], axis=0)[0]
    B, C = _multiply_by_powers(A, B, input_lags), _multiply_by_powers(A.T, C.T, output_lags).T
    remaining = find_remaining_states(system, input_lags, output_lags)
    return select_states(StateSpaceMatrices(A, B, C, D), np.flatnonzero(remaining))


def find_remaining_states(
    system: StateSpaceMatrices, input_lags: Sequence[int], output_lags: Sequence[int]
) -> Array:
    """Return a mask of the states that `advance_state_space` keeps."""
    A, B, C, _ = system
    reachable = find_reachable_states(A, _multiply_by_powers(A, B, input_lags))
    observable = find_reachable_states(A.T, _multiply_by_powers(A.T, C.T, output_lags))
    mask: Array = (reachable & observable) | find_cyclic_states(A)
    return mask


def find_input_delay_states(system: StateSpaceMatrices) -> dict[int, tuple[int, int, float]]:
    """Return the input j, the lag and the gain of each state that is gain·u_j[k − lag]."""
    rows = np.hstack([system.A, system.B])
    n = len(rows)
    has_one_source = np.count_nonzero(rows, axis=1) == 1
    taps = {n + j: (j, 0, 1.0) for j in range(system.B.shape[1])}
    pending = [*taps]
    while pending:
        source = pending.pop()
        j, lag, gain = taps[source]
        for state in np.flatnonzero(has_one_source & (rows[:, source] != 0)).tolist():
            taps[state] = j, lag + 1, gain * rows[state, source]
            pending.append(state)
    return {state: tap for state, tap in taps.items() if state < n}


def compute_step_states(system: StateSpaceMatrices, input_lags: Sequence[int]) -> Array:
    """Return the step response of the cyclic states to each input j, at sample input_lags[j]."""
    observed = _observe_states(system, find_cyclic_states(system.A))
    count = len(observed.C)
    return advance_state_space(observed, input_lags, [0] * count).D if count else observed.D


def _multiply_by_powers(A: Array, B: Array, steps: Sequence[int]) -> Array:
    """Return B with each column j multiplied by A^steps[j]."""
    sparse = csr_matrix(A)
    for k in range(max(steps)):
        B = np.where(np.greater(steps, k), sparse @ B, B)
    return B


def compute_markov_parameters(system: StateSpaceMatrices, count: int) -> Array:
    """Return the Markov parameters D, CB, CAB, ..., indexed by sample, output and input."""
    A, states, C, D = system
    # A long response belongs to a long delay line, which is sparse.
    transition, samples = csr_matrix(A) if count > _MAX_DENSE_SAMPLE_COUNT else A, [D]
    for _ in range(count - 1):
        samples.append(C @ states)
        states = transition @ states
    return np.array(samples)


def undo_fractional_advance(
    system: StateSpaceMatrices, input_lags: Sequence[float], output_lags: Sequence[float]
) -> StateSpaceMatrices:
    """Return the continuous system whose step response, advanced in time, is that of `system`.

    The advance from input j to output i is input_lags[j] + output_lags[i] seconds.
    """
    A, B_advanced, C, D = system
    B, B_integral = _propagate_backward(A, B_advanced, input_lags)
    output, C_integral = _propagate_backward(A.T, C.T, output_lags)
    D = subtract_and_snap(D, output.T @ B_integral + C_integral.T @ B_advanced)
    return StateSpaceMatrices(A, B, output.T, D)


def undo_slow_mode_advance(
    system: StateSpaceMatrices,
    input_lags: Sequence[float],
    output_lags: Sequence[float],
    fast: Array,
    step_states: Array,
) -> StateSpaceMatrices:
    """Return `undo_fractional_advance` for a system with fast modes, whose projector is `fast`.

    The fast modes settle during the advance, so they cannot be propagated backward. Their steady
    state is taken from `step_states`, the result of `compute_step_states`, and their part of the
    output from the feedthrough.
    """
    A, B, C, D = system
    slow, steady_state = np.eye(len(A)) - fast, fast @ step_states
    slow_system = StateSpaceMatrices(A @ slow, slow @ B, C @ slow, D)
    _, B_new, C_new, D = undo_fractional_advance(slow_system, input_lags, output_lags)
    C_new = C_new + C @ fast
    D = subtract_and_snap(D, C_new @ steady_state)
    return StateSpaceMatrices(A, B_new + fast @ B - A @ steady_state, C_new, D)


def _propagate_backward(A: Array, B: Array, times: Sequence[float]) -> tuple[Array, Array]:
    """Return e^(−At)·b and its integral from 0 to t, for each column b of B and its own time t."""
    n, m = B.shape
    propagated, integrals = B.copy(), np.zeros_like(B)
    for t in set(times) - {0.0} if n else ():
        mask = np.equal(times, t)
        blocks = expm(np.block([[-A, B], [np.zeros((m, n + m))]]) * t, n)[:n]
        propagated[:, mask], integrals[:, mask] = blocks[:, :n] @ B[:, mask], blocks[:, n:][:, mask]
    return propagated, integrals


class FirstSamples(NamedTuple):
    """The pulse-response samples h[0] and h[1], and the residue r of the pole at z = 0.

    Each is a number for one channel, or an array by output and input.
    """

    first: Array
    second: Array
    residue: Array

    def is_delayed(self, zero_order: bool) -> Array:
        """Return where the response is delayed: h[0] = 0, and for a zero-order hold h[1] = 0."""
        mask: Array = (self.first == 0) & ((self.second == 0) | (not zero_order))
        return mask

    def is_lag(self, zero_order: bool) -> Array:
        """Return where r is small relative to h[1], so that the other poles account for h[1]."""
        limit = NEGLIGIBLE_JUMP_RATIO if zero_order else NEGLIGIBLE_JUMP_RATIO**2
        small: Array = np.abs(self.residue) <= limit * np.abs(self.second)
        return small

    def is_plausible(self, zero_order: bool) -> bool:
        """Return whether r of one channel fits the fast mode of a lead or a derivative filter.

        A fractional delay does not. As a fast mode it would make the step response jump against
        the direction of its samples, or far beyond them.
        """
        first, second, residue = self
        size = abs(first) + abs(second)
        if zero_order:
            is_bounded = NEGLIGIBLE_JUMP_RATIO * abs(residue) <= size
            return bool(is_bounded and (first or (residue / second).real > 0))
        if (residue / first).real > 0:
            return bool(abs(residue) <= NEGLIGIBLE_JUMP_RATIO * size)
        return bool(abs(second - residue) < abs(second))


def find_fast_projector(
    system: StateSpaceMatrices, zero_order: bool, has_explicit_delay: bool
) -> tuple[Array | None, Array]:
    """Return the spectral projector for the poles at z = 0, and a mask of the ambiguous channels.

    The projector is None if the poles are classified as dead time. `zero_order` selects the
    zero-order hold instead of the first-order hold. `has_explicit_delay` is True if the user has
    specified the dead time, and it has already been removed.
    """
    A, B, C, D = system
    if (projector := compute_null_projector(A)) is None:
        return None, np.zeros(D.shape, bool)
    noise = DOUBLE_ROOT_RTOL * np.abs(C) @ np.abs(B)
    samples = (np.where(np.abs(M) > noise, M, 0) for M in (C @ B, C @ projector @ B))
    start = FirstSamples(D, *samples)
    excited, lag = start.residue != 0, start.is_lag(zero_order)
    fast = ~start.is_delayed(zero_order)
    cyclic = find_cyclic_states(A)
    if not cyclic.all():
        # Some states may be pure delays. An input that passes through a fast mode still changes
        # the other states within one period, so its column of B is not zero there.
        fast &= B[cyclic].any(axis=0) & (has_explicit_delay | lag)
    is_fast = fast[excited].all() and (has_explicit_delay or cyclic.all() or excited.any())
    # One output that follows an input without delay shows that the input has no dead time.
    return projector if is_fast else None, excited & ~(excited & lag).any(axis=0)


def absorb_feedthrough(
    system: StateSpaceMatrices, T: float, step: Array
) -> StateSpaceMatrices | None:
    """Return a continuous system with small entries of D moved to the modes that settle within T.

    After a fractional output delay the samples may not distinguish the two; the caller verifies
    that. `step` is the change of the step response in one period. None means no change.
    """
    A, B, C, D = system
    small = np.where(np.abs(D) <= NEGLIGIBLE_JUMP_RATIO * np.abs(step), D, 0)
    limit = math.log(DOUBLE_ROOT_RTOL) / T
    if not (small.any() and (np.linalg.eigvals(A).real < limit).any()):
        return None
    schur, basis, k = scipy.linalg.schur(A, sort=lambda real, imag=0: real.real < limit)
    coupling = scipy.linalg.solve_sylvester(schur[:k, :k], -schur[k:, k:], schur[:k, k:])
    # The coordinates of the settled modes are U·x.
    U = np.hstack([np.eye(k), coupling]) @ basis.conj().T
    steady_state = np.linalg.solve(-schur[:k, :k], U @ B)
    change = small @ np.linalg.pinv(steady_state)
    return StateSpaceMatrices(A, B, C + change @ U, subtract_and_snap(D, change @ steady_state))


def find_ambiguous_jumps(system: StateSpaceMatrices, zero_order: bool) -> tuple[Array, bool]:
    """Return the samples at which step responses jump out of a delay line, for a zero-order hold.

    The flag is True if a fast lag explains one of these jumps. A jump is omitted if the line only
    stores an input for other states, since a fast mode or a fractional delay would move them early.
    """
    if not (zero_order and system.D.size):
        return np.empty(0), False
    input_lags, output_lags = find_delay_line_lengths(system)
    A, B, C, D = advance_state_space(system, input_lags, output_lags)
    is_buffered = B.any(axis=0) & ~compute_step_states(system, input_lags).any(axis=0)
    samples = np.add.outer(output_lags, input_lags)
    jumps = np.logical_or.outer(output_lags, ~is_buffered) & (D != 0) & (samples > 0)
    if not jumps.any():
        return np.empty(0), False
    # Go one sample back in the slow modes: (A² + δ)⁻¹A is A⁻¹ for those, and 0 for fast ones.
    residue = D - C @ np.linalg.solve(A @ A + DOUBLE_ROOT_RTOL * np.eye(len(A)), A @ B)
    return samples[jumps], bool(FirstSamples(0 * D, D, residue).is_lag(zero_order)[jumps].any())


def cancel_noise_zeros(system: ZerosPolesGain) -> ZerosPolesGain:
    """Cancel the zeros that rounding errors have put around several poles near z = 0.

    With several such poles, the last coefficients of the numerator are rounding noise. This has no
    visible effect on the samples. But between the samples it would give the fast modes large
    amplitudes of opposite signs.
    """
    zeros, poles = (part[np.argsort(np.abs(part), kind="stable")] for part in system[:2])
    tiny = np.abs(poles) < ROUNDING_RTOL
    floor = ZERO_RTOL * np.abs(poles[~tiny]).min(initial=1.0)
    excess_count = int(tiny.sum()) - max(len(poles) - len(zeros), 1)
    small_zero_count = int((np.abs(zeros) < NEGLIGIBLE_JUMP_RATIO).sum())
    for count in range(min(excess_count, small_zero_count), 0, -1):
        is_separated = abs(zeros[count - 1]) > _NOISE_ZERO_RATIO * np.abs(poles[tiny]).max()
        if is_separated and np.abs(np.poly(zeros[:count])[1:]).max() < floor:
            # Poles exactly at z = 0 may be dead time, so cancel the others first.
            small_poles = poles[tiny][np.argsort(poles[tiny] == 0, kind="stable")][count:]
            return _replace_roots(system, zeros[count:], np.append(small_poles, poles[~tiny]))
    return system


def snap_dead_time_poles(system: ZerosPolesGain, zero_order: bool) -> ZerosPolesGain:
    """Set tiny poles to exactly z = 0, one for each sample of dead time in the response.

    If a zero of a fast mode was rounded to 0, it has cancelled a pole of the dead time. The tiny
    pole of that mode remains, and must replace the cancelled pole.
    """
    moduli, poles = np.abs(system.poles), system.poles.copy()
    delay_samples = max(len(poles) - len(system.zeros) - zero_order, 0)
    indices = np.argsort(moduli, kind="stable")[:delay_samples]
    poles[indices[moduli[indices] < ROUNDING_RTOL]] = 0
    return system if (poles == system.poles).all() else _replace_roots(system, system.zeros, poles)


def snap_implausible_poles(
    system: ZerosPolesGain, inverse: InverseScheme
) -> tuple[ZerosPolesGain, bool]:
    """Return the channel with implausible tiny poles set to z = 0, and whether it is ambiguous.

    Rounding can cancel the pole of a fractional delay with the zero of a fast mode. The tiny poles
    that remain can then reproduce the samples only with large amplitudes between them.
    """
    zero_order = inverse.preserves_step_response
    delay_free = system._replace(poles=system.poles[system.poles != 0])
    zeros, poles = (part[np.argsort(np.abs(part), kind="stable")] for part in delay_free[:2])
    if not (count := int((np.abs(poles) < ROUNDING_RTOL).sum())):
        return system, False
    # Fast modes of bounded amplitudes have a zero for each pole except the smallest.
    if 0 <= len(poles) - len(zeros) <= zero_order and np.all(
        np.abs(zeros[: count - 1]) <= _NOISE_ZERO_RATIO * np.abs(poles[1:count])
    ):
        start = _compute_first_samples(zeros[count - 1 :], poles[count:])
        if start.is_lag(zero_order) or _has_smooth_start(delay_free, inverse):
            return system, False
        if start.is_plausible(zero_order):
            return system, not (zero_order and start.first)
    poles = np.where(np.abs(system.poles) < ROUNDING_RTOL, 0, system.poles)
    return cancel_noise_zeros(system._replace(poles=poles)), True


def _has_smooth_start(system: ZerosPolesGain, inverse: InverseScheme) -> bool:
    """Return whether the continuous channel has a higher relative degree than the hold implies.

    That requires the amplitudes of the fast modes to match their rates, so it confirms them.
    """
    with capture_warnings():
        zeros, poles, *_ = inverse.invert_channel(system, 0.0)
    zero_count = (np.abs(zeros) < _NOISE_ZERO_RATIO * np.abs(poles).max()).sum()
    return bool(len(poles) - zero_count > inverse.preserves_step_response)


def _compute_first_samples(zeros: Array, poles: Array) -> FirstSamples:
    """Return the first samples of a channel with the gain 1, these roots and a pole at z = 0."""
    samples = (1, poles.sum() - zeros.sum()) if len(poles) < len(zeros) else (0, 1)
    residue = mp.product(mp.to_numbers(-zeros)) / mp.product(mp.to_numbers(-poles))
    return FirstSamples(*np.array([*samples, complex(residue)]))


def restore_settled_mode(
    system: ZerosPolesGain, T: float, advance: float, time_to_sample: float, has_unknown_rate: bool
) -> ZerosPolesGain:
    """Return a continuous channel with its feedthrough D as a fast lag, if that is plausible.

    After a fractional delay, a mode that settles in the `advance` periods before the first sample
    looks like a feedthrough. The two differ only if the first new sample, `time_to_sample` periods
    after the delay, comes much sooner. The lag is G(s) − D·s/(s − p), for a settled pole p.
    `has_unknown_rate` is True if G has or had a fast mode of unknown rate, which contributes to D.
    """
    zeros, poles, gain, real = system
    if len(zeros) != len(poles) or not is_unresolved(time_to_sample / advance):
        return system
    is_settled = poles.real * T * advance < math.log(ZERO_RTOL)
    # A lag of τ seconds acts on the slow modes like a zero at s = 1/τ. Rounding errors in the
    # amplitude of a fast mode give a zero far beyond the poles.
    limit = np.where(zeros.real > 0, 1 / T, np.abs(poles).max(initial=1 / T))
    has_distant_zero = (NEGLIGIBLE_JUMP_RATIO * np.abs(zeros) > limit).any()
    if not (has_unknown_rate or is_settled.any() or has_distant_zero):
        return system
    warn_if_unresolved(0)
    settled_indices = np.flatnonzero(is_settled & (poles.imag == 0))
    if not len(settled_indices):
        pole = -UNRESOLVED_RATE / (T * advance)
        zeros, poles = np.append(pole, zeros), np.append(pole, poles)
        settled_indices = np.array([0])
    shifted_poles = poles.copy()
    shifted_poles[settled_indices[poles[settled_indices].argmax()]] = 0
    terms = [expand_roots(mp.to_numbers(roots)) for roots in (zeros, shifted_poles)]
    num = combine_polynomials([mp.ONE, -mp.ONE], terms)[1:]
    return Factored([num], [], gain).to_zpk(real, discrete=False)._replace(poles=poles)


def _replace_roots(system: ZerosPolesGain, zeros: Array, poles: Array) -> ZerosPolesGain:
    """Return the system with these roots, making real a pole near 0 that has lost its conjugate."""
    is_unpaired = system.real & (np.abs(poles) < ROUNDING_RTOL) & ~np.isin(poles.conj(), poles)
    poles = np.where(is_unpaired, np.abs(poles), poles)
    return pair_zpk_conjugates(system._replace(zeros=zeros, poles=poles))


def find_fast_mode(
    system: ZerosPolesGain, zero_order: bool, has_explicit_delay: bool, advance: float = 0.0
) -> tuple[ZerosPolesGain | None, bool]:
    """Return the channel with its pole at z = 0 as a fast mode, and whether that pole is ambiguous.

    The channel is None if the pole is dead time. All other dead time must have been removed from
    it. `advance` is as in `InverseScheme.invert_channel`.
    """
    origin, degree = system.poles == 0, len(system.poles) - len(system.zeros)
    min_degree = -1 if advance and not zero_order else 0
    if origin.sum() != 1 or degree > 1 or degree < min_degree:
        return None, False
    others = system.poles[~origin]
    start = _compute_first_samples(system.zeros, others)
    if start.is_delayed(zero_order):
        return None, False
    size = abs(start.first) + abs(start.second)
    if abs(start.residue) <= ZERO_RTOL * size and (np.abs(system.zeros) < ZERO_RTOL).any():
        zeros = np.delete(system.zeros, np.abs(system.zeros).argmin())
        return system._replace(zeros=zeros, poles=others), False
    # A fast mode has been decaying for `advance` periods before the first sample.
    if advance and abs(start.residue) * NEGLIGIBLE_JUMP_RATIO > EPS**advance * size:
        return None, False
    ambiguous = not (has_explicit_delay or start.is_lag(zero_order))
    if ambiguous and not (start.first and start.is_plausible(zero_order)):
        return None, True
    # The amplitude is extrapolated back over `advance`, so too high a rate would inflate it.
    poles = np.where(origin, ROUNDING_RTOL if advance else math.exp(-UNRESOLVED_RATE), system.poles)
    return system._replace(poles=poles), ambiguous


def compute_time_to_sample(time: float, ratio: float, inclusive: bool = False) -> float:
    """Return the time from `time` to the next multiple of `ratio`. Both are in old periods.

    If `inclusive`, a multiple at `time` itself counts.
    """
    samples = time / ratio
    tolerance = -DOUBLE_ROOT_RTOL if inclusive else DOUBLE_ROOT_RTOL
    return max(math.ceil(samples + tolerance) - samples, 0) * ratio


def is_unresolved(periods: float) -> bool:
    """Return whether a fast mode may still be noticeable after `periods` old sampling periods.

    The samples show only that the mode decays to the machine epsilon or less in one period.
    """
    return bool(EPS**periods > _MAX_RESIDUAL_FRACTION)


def warn_if_unresolved(periods: float) -> None:
    """Warn if a new sample, `periods` old periods after the dead time, depends on a fast mode."""
    if is_unresolved(periods):
        warn(
            ApproximationWarning(
                "the system appears to have a mode that settles within one period, so its samples "
                "do not determine its rate. That affects the first new samples after the dead "
                "time, even if delay= is exact; resample the continuous model if you have it"
            )
        )


def warn_if_ambiguous(starts: Iterable[int], T: float, new_period: float, *, fast: bool) -> None:
    """Warn if the interpretations of a pole at z = 0 give different results at `new_period`.

    They differ only between the samples k and k + 1 of the old period `T`, for each k in `starts`.
    So it matters only if a new sample lies there. `fast` is True if a fast mode was chosen.
    """
    ratio = new_period / T
    if unknown := [k for k in starts if compute_time_to_sample(k, ratio) < 1 - DOUBLE_ROOT_RTOL]:
        description = "a mode that settles within one period" if fast else "dead time"
        warn(
            ApproximationWarning(
                f"a pole at z = 0 was interpreted as {description}. A fast mode, a fractional "
                "delay and one sample of delay can have the same samples, but their step responses "
                f"differ between t = {unknown[0] * T:.6g} and {(unknown[0] + 1) * T:.6g}. If you "
                "know the dead time, pass it as delay=, even if it is 0"
            )
        )
