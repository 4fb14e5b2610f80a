"""Cascade realizations of a system: second-order sections, and state space.

They are built from the zeros and poles, without forming a polynomial of high degree.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate

import numpy as np
import scipy.linalg

from control_s2z._linalg.frequency_grid import build_circle_points
from control_s2z._polynomial.arithmetic import expand_roots
from control_s2z._polynomial.roots import group_conjugates
from control_s2z._systems import StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS
from control_s2z._utils.validation import MAX_STATE_COUNT, Array, check_size_limit

_MIN_DC_VALUE = 1e-7
"""A section polynomial above this at z = 1 has a relative error there of about 1e-9 at most."""

_MAX_SORTED_SECTION_COUNT = 10
"""Up to this many sections, ordering by damping is accurate to 1e-10 even for Chebyshev filters."""


@dataclass(eq=False)
class Section:
    """One factor gain·Π(x − zero)/Π(x − pole) of a cascade, of order two at most."""

    poles: list[complex]
    zeros: list[complex] = field(default_factory=list)
    gain: complex = 1.0

    def get_relative_degree(self) -> int:
        """Return the relative degree, which is the number of zeros that can still be added."""
        return len(self.poles) - len(self.zeros)


def group_sections(system: ZerosPolesGain) -> list[Section]:
    """Return sections with one real pole or one complex pair each, and with the nearest zeros.

    Two real poles share a section only if it is needed for a complex pair of zeros. Zeros in excess
    of the poles get separate sections. All gains are 1.
    """
    sections = [Section(poles) for poles in group_conjugates(system.poles, system.real)]
    # available[k] lists the sections that can take at least k more zeros.
    available = {1: [*sections], 2: [section for section in sections if len(section.poles) == 2]}
    for zeros in group_conjugates(system.zeros, system.real):
        if available[len(zeros)]:
            target = _find_nearest_section(available[len(zeros)], zeros[0])
        elif len(available[1]) >= 2:
            target = _find_nearest_section(available[1], zeros[0])
            others = [section for section in available[1] if section is not target]
            other = _find_nearest_section(others, zeros[0])
            target.poles += other.poles
            sections.remove(other)
            available[1].remove(other)
        else:
            sections.append(Section([], zeros))
            continue
        target.zeros += zeros
        for degree, members in available.items():
            if target.get_relative_degree() < degree and target in members:
                members.remove(target)
    return sections


def _find_nearest_section(sections: list[Section], zero: complex) -> Section:
    """Return the section whose pole is nearest to the zero.

    Among nearly equal distances the rightmost pole is chosen, so that rounding does not decide.
    """
    if len(sections) == 1:
        return sections[0]
    distances = [abs(section.poles[0] - zero) for section in sections]
    limit = min(distances) * (1 + DOUBLE_ROOT_RTOL)
    candidates = [section for section, d in zip(sections, distances, strict=True) if d <= limit]
    return max(candidates, key=lambda section: section.poles[0].real)


def _distribute_gain(
    sections: list[Section], gain: mp.Number, build_points: Callable[[], Array]
) -> None:
    """Distribute the gain over the sections, in place (L∞ scaling).

    Each section but the last gets the power of two that makes the peak gain from the input to its
    output about 1. The peak is taken over `build_points()`. The last section gets the remaining
    factor.
    """
    exponent = 0
    if leading := sections[:-1]:
        roots = [root for section in leading for root in section.zeros + section.poles]
        signs = [sign for s in leading for sign in [1.0] * len(s.zeros) + [-1.0] * len(s.poles)]
        end_indices = [*accumulate(len(section.zeros) + len(section.poles) for section in leading)]
        with np.errstate(divide="ignore", invalid="ignore"):
            levels = (np.log2(abs(build_points()[:, None] - roots)) * signs).cumsum(axis=1)
        peaks = levels.max(axis=0, where=np.isfinite(levels), initial=-math.inf).tolist()
        for section, end in zip(leading, end_indices, strict=True):
            bits = round(peaks[end - 1])
            section.gain, exponent = 2.0 ** (exponent - bits), bits
    sections[-1].gain = round_gain(mp.ldexp(gain, exponent))


def round_gain(gain: mp.Number) -> complex:
    """Return the gain in float64. Raise OverflowError if it would overflow or underflow."""
    value = mp.to_float(gain)
    if gain != 0 and not 1e-307 < abs(value) < math.inf:
        raise OverflowError
    return value


def _sort_sections(
    sections: list[Section], system: ZerosPolesGain, discrete: bool
) -> list[Section]:
    """Return the sections in the order of the cascade.

    The best damped section comes first, as in scipy. A long discrete cascade is ordered by
    `find_low_noise_order` instead.
    """

    def measure_stability(section: Section) -> float:
        return max((abs(pole) if discrete else pole.real for pole in section.poles), default=0.0)

    sections = sorted(sections, key=measure_stability) or [Section([])]
    if len(sections) <= _MAX_SORTED_SECTION_COUNT or not discrete:
        return sections
    # Add evenly spaced points, which fall between the zeros of an FIR filter.
    uniform_angles = np.linspace(0 if system.real else -math.pi, math.pi, 4 * len(sections))[1:-1]
    points = np.concatenate([build_circle_points(system), np.exp(1j * uniform_angles)])

    def compute_magnitude(roots: list[complex]) -> Array:
        return np.asarray((np.abs(points - np.array(roots)[:, None]) + EPS).prod(axis=0))

    log_gains = [np.log(compute_magnitude(s.zeros) / compute_magnitude(s.poles)) for s in sections]
    return [sections[k] for k in find_low_noise_order(log_gains)]


def find_low_noise_order(log_gains: list[Array]) -> list[int]:
    """Return the indices of the sections in an order that keeps the rounding noise low.

    `log_gains` has ln|H| of each section on a common frequency grid. The effect of rounding between
    two sections is proportional to the peak gain before that point times the peak gain after it.
    This greedy heuristic, which is the project's own, appends the section that minimizes that
    product. Ties go to the lowest index.

    The evaluation is lazy. The gains at the frequencies of a section's earlier peaks are a lower
    bound on its product, so its peaks are located again only if that bound is the least.
    """
    levels, remaining, order = np.array(log_gains), np.arange(len(log_gains)), []
    after, peak_indices = levels.sum(axis=0), np.zeros((2, len(levels)), int)
    before = np.zeros(after.shape)

    def compute_bound(k: Array | int) -> Array:
        i, j = peak_indices[:, k]
        return np.asarray(before[i] + levels[k, i] + after[j] - levels[k, j]).round(6)

    while len(remaining):
        bounds, updated = compute_bound(remaining), set()
        while (best := int(remaining[index := bounds.argmin()])) not in updated:
            updated.add(best)
            row = levels[best]
            peak_indices[:, best] = (before + row).argmax(), (after - row).argmax()
            bounds[index] = compute_bound(best)
        order.append(best)
        before, after = before + levels[best], after - levels[best]
        remaining = remaining[remaining != best]
    return order


def build_biquads(system: ZerosPolesGain) -> list[Section]:
    """Return the second-order sections of a causal discrete system, ordered and scaled."""
    sections = _sort_sections(_join_first_order(group_sections(system)), system, True)
    _distribute_gain(sections, system.gain, partial(build_circle_points, system))
    return sections


def build_sos_array(sections: list[Section], real: bool) -> Array:
    """Return one row [b0, b1, b2, 1, a1, a2] for each section, as for scipy.signal.sosfilt."""
    rows = []
    for section in sections:
        padding = [0.0] * (2 - len(section.poles))
        delay = [0.0] * section.get_relative_degree()
        num = _expand_section_roots(section.zeros, section.gain)
        rows.append(delay + num + padding + _expand_section_roots(section.poles, 1.0) + padding)
    result: Array = (np.array(rows).real if real else np.array(rows, complex)) + 0.0
    return result


def _expand_section_roots(roots: list[complex], gain: complex) -> list[complex]:
    """Return the coefficients of gain·Π(z − root), for at most two roots."""
    if len(roots) < 2:
        return [gain, *(-gain * root for root in roots)]
    total = gain * (roots[0] + roots[1])
    # A root at 1 is kept exact.
    return [gain, -total, total - gain if 1 in roots else gain * (roots[0] * roots[1])]


def _join_first_order(sections: list[Section]) -> list[Section]:
    """Combine first-order sections in pairs, the slowest with the fastest.

    A pair is not combined if the rounded coefficients could not represent its roots near z = 1.
    """
    result = [section for section in sections if len(section.poles) == 2]
    first_order = [section for section in sections if len(section.poles) == 1]
    first_order.sort(key=lambda section: abs(section.poles[0] - 1))
    while first_order:
        section = first_order.pop(0)
        if first_order:
            poles, zeros = (
                section.poles + first_order[-1].poles,
                section.zeros + first_order[-1].zeros,
            )
            if _is_representable(poles) and _is_representable(zeros):
                section = Section(poles, zeros)
                first_order.pop()
        result.append(section)
    return result


def _is_representable(roots: list[complex]) -> bool:
    """Return whether the polynomial with these roots is large enough at z = 1 to be rounded."""
    return len(roots) < 2 or math.prod(abs(r - 1) for r in roots if r != 1) > _MIN_DC_VALUE


def realize_cascade(system: ZerosPolesGain, *, discrete: bool = True) -> StateSpaceMatrices:
    """Return a state-space realization of a proper system, as a cascade of sections.

    A is block triangular, so that rounding in one section cannot move the poles of another.
    """
    sections = _sort_sections(group_sections(system), system, discrete)

    def build_points() -> Array:
        if discrete:
            return build_circle_points(system)
        return 1j * np.append(abs(system.poles) * 1.01, 1)

    _distribute_gain(sections, system.gain, build_points)
    n = len(system.poles)
    dtype = float if system.real else complex
    # A signal is a row of coefficients: one for each state, and a last one for the input.
    dynamics, signal = np.zeros((n, n + 1), dtype), np.zeros(n + 1, dtype)
    signal[n] = 1
    end = n
    for section in sections:
        A, c, d = _build_section_matrices(section, discrete)
        if system.real:
            A, c = A.real, c.real
        start = end - len(A)
        if len(A):
            dynamics[end - 1] = signal
        dynamics[start:end, start:end] = A
        signal = signal * (d * section.gain)
        signal[start:end] = c * section.gain
        end = start
    return StateSpaceMatrices(dynamics[:, :n], dynamics[:, n:], signal[None, :n], signal[None, n:])


def _build_section_matrices(section: Section, discrete: bool) -> tuple[Array, Array, float]:
    """Return A, c and d of a section with gain 1, whose input drives only its last state."""
    order = len(section.poles)
    if not order:
        return np.zeros((0, 0)), np.zeros(0), 1.0
    first, last = section.poles[0], section.poles[-1]
    centre = first if order == 1 else first.real
    # Expand the numerator about the pole, to avoid cancellation if a zero is near the pole.
    num = np.zeros(order + 1, complex)
    num[section.get_relative_degree() :] = expand_roots([zero - centre for zero in section.zeros])
    d = num[0].real
    if order == 1:
        return np.array([[first]]), num[1:], d
    coupling = abs(first - 1 if discrete else first) or 1.0
    A = np.array([[centre, coupling], [-(first.imag**2) / coupling, last.real]])
    c = [(num[2] - d * first.imag**2) / coupling, num[1] + d * (last.real - centre)]
    return A, np.array(c), d


def join_channels(channels: Sequence[Sequence[StateSpaceMatrices]]) -> StateSpaceMatrices:
    """Return one MIMO system from SISO systems that are indexed by output and then by input.

    Each channel keeps its own states, so the result is in general not minimal.
    """
    flat = [channel for row in channels for channel in row]
    if len(flat) == 1:
        return flat[0]
    state_count = sum(len(channel.A) for channel in flat)
    check_size_limit(state_count, MAX_STATE_COUNT, "the result's number of states")
    output_count, input_count = len(channels), len(channels[0])
    A, B, C, D = (scipy.linalg.block_diag(*matrices) for matrices in zip(*flat, strict=True))
    input_map = np.tile(np.eye(input_count), (output_count, 1))
    output_map = np.repeat(np.eye(output_count), input_count, axis=1)
    return StateSpaceMatrices(A, B @ input_map, output_map @ C, output_map @ D @ input_map)
