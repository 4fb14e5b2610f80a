"""Fixed test systems: edge cases, and large or structured systems.

The edge cases are small systems at the limits of a method's domain, with roots normalized as p·T.
Each list is ordered from mild to extreme, so that the first failure shows where a fault begins. The
large and structured systems are well conditioned at T = 1, and their entries are short binary
fractions.

Users' baselines list these cases, so do not change them. Add a new check for new cases.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import cycle
from math import pi, sqrt
from random import Random
from typing import Any

import numpy as np

from conformance._cases.systems import (
    FORMS,
    System,
    convert_form,
    get_form,
    scale_frequency,
    scale_gain,
    to_lists,
)

_COMPLEX_POLES = [complex(-0.625, 1.375), complex(-0.625, -1.375)]
# Every method accepts this system and period, and no two methods agree on them by chance.
NOMINAL_SYSTEM: System = ([-2.75], _COMPLEX_POLES, 1.75)
NOMINAL_PERIOD = 0.40625

_GRID_DENOMINATOR = 64  # entries are multiples of 1/64, which keeps exact arithmetic on them short


def _make_complex_pair(real: float, imaginary: float) -> list[complex]:
    return [complex(real, imaginary), complex(real, -imaginary)]


def _make_all_forms(
    zeros: Sequence[complex], poles: Sequence[complex], gain: float = 1.0
) -> list[System]:
    return [convert_form(to_lists((zeros, poles, gain)), form) for form in FORMS]


def _make_scaled_lowpass(poles: Sequence[complex], magnitude: float) -> list[System]:
    """Return a low-pass filter with `poles` times `magnitude`, and a well-scaled A."""
    return [scale_frequency(system, magnitude) for system in _make_all_forms([], poles, 1.75)]


def _make_two_mode_system(first: float, second: float, coupling: float) -> System:
    """Return a MIMO system whose triangular A has these eigenvalues."""
    b, c = [[1.0, 0.4], [-0.7, 1.9]], [[1.0, 0.5], [-1.3, 1.0]]
    return [[first, coupling], [0.0, second]], b, c, [[0.0, 0.0], [0.0, 0.0]]


def generate_slow_roots() -> Iterator[System]:
    """Roots near s = 0, where e^(pT) − 1 loses digits and a threshold may treat them as zero."""
    signs = cycle((-1, -1, 1))
    for magnitude in (7e-5, 7e-6, 7e-7, 7e-8, 2e-8, 7e-10, 7e-11, 1e-12, 7e-15, 7e-18):
        yield from _make_all_forms([], [next(signs) * magnitude])
    for magnitude in (3e-7, 3e-12):
        yield from _make_all_forms([-2.75], [-1.25, -magnitude])
        yield from _make_all_forms([-magnitude], _COMPLEX_POLES)
        yield from _make_all_forms([], _make_complex_pair(-magnitude / 2, magnitude))
        yield _make_two_mode_system(-1.25, -magnitude, 0.75)
    yield from _make_all_forms([], _make_complex_pair(-3e-9, 1.375))
    yield from _make_all_forms([], [0.0, -3e-7])
    yield from _make_all_forms([], [0.0, 0.0, 0.0])
    yield from _make_all_forms([0.0, 0.0], [-1.25, *_COMPLEX_POLES])
    # A is dense and nearly singular, though none of its entries is small.
    yield [[-1.0, 1.0], [1.0, -1.0 - 2.0**-27]], [[1.0], [0.5]], [[0.75, 1.0]], [[0.0]]


def generate_fast_roots() -> Iterator[System]:
    """Roots far above the sampling rate, and oscillations at or above the Nyquist frequency."""
    for frequency in (0.98 * pi, pi, 1.3 * pi, 2 * pi + 0.01, 47.0, 3e3, 7e4, 3e6):
        yield from _make_scaled_lowpass(_make_complex_pair(-0.125 / frequency, 1.0), frequency)
    for magnitude in (40.0, 800.0, 7e4, 7e5, 7e6, 7e7, 7e8, 7e10, 3e12):
        yield from _make_scaled_lowpass([-1.0], magnitude)
    for magnitude in (2e5, 3e7):
        yield from _make_all_forms([], [-1.25, -magnitude], magnitude)
        yield from _make_scaled_lowpass(_COMPLEX_POLES, magnitude)
        yield _make_two_mode_system(-magnitude, -magnitude / 3, magnitude / 2)
    yield from _make_all_forms([-3e4], _COMPLEX_POLES, 1 / 3e4)
    # In state space this zero would depend on a rank decision, for which any threshold is
    # acceptable.
    yield from (s for s in _make_all_forms([-3e9], _COMPLEX_POLES, 1 / 3e9) if get_form(s) != "ss")


def generate_unstable_roots() -> Iterator[System]:
    """Modes that grow by a large factor in one sample."""
    for magnitude in (4.5, 13.0, 37.0, 95.0):
        yield from _make_scaled_lowpass([1.0], magnitude)
    yield from _make_all_forms([-2.75], _make_complex_pair(4.5, 1.375))
    yield from _make_all_forms([9.0], _COMPLEX_POLES)


def generate_close_roots() -> Iterator[System]:
    """A zero near a pole, and two nearly equal poles."""
    for offset in (3e-3, 3e-5, 3e-7, 4e-9):
        yield from _make_all_forms([-0.75 * (1 + offset)], [-0.75, -1.25])
        yield from _make_all_forms([-2.75], [-0.75, -0.75 * (1 + offset)])
    for offset in (3e-4, 3e-8):
        yield from _make_all_forms([-0.75 * (1 + offset)], [-0.75])
        yield from _make_all_forms(
            _make_complex_pair(-0.625 * (1 + offset), 1.375), [-1.25, *_COMPLEX_POLES]
        )
        yield _make_two_mode_system(-0.75, -0.75 * (1 + offset), 1.0)


def generate_common_factors() -> Iterator[System]:
    for offset in (4e-10, 2e-12, 0.0):
        yield from _make_all_forms([-0.75 * (1 + offset)], [-0.75, -1.25])
    yield from (_make_two_mode_system(pole, pole, 0.0) for pole in (-0.75, 0.0))


def generate_nearly_real_pairs() -> Iterator[System]:
    for offset in (3e-4, 3e-8):
        yield from _make_all_forms([-2.75], _make_complex_pair(-0.75, offset))
    yield from _make_all_forms([], [-0.75] * 5)  # which rounding splits into such pairs


def generate_singular_roots(to_infinity: float | None, to_origin: float | None) -> Iterator[System]:
    """Roots at or near the points that a substitution maps to z = ∞ and to z = 0."""
    if to_infinity:
        for offset in (3e-3, -3e-6):
            yield from _make_all_forms([], [to_infinity * (1 + offset)])
            yield from _make_all_forms([to_infinity * (1 + offset)], _COMPLEX_POLES)
        # The result then has a zero at infinity, which a list of zeros cannot represent.
        yield from (
            s for s in _make_all_forms([to_infinity], _COMPLEX_POLES) if get_form(s) != "zpk"
        )
    if to_origin:
        yield from _make_all_forms([], [to_origin])
        yield from _make_all_forms([to_origin], _COMPLEX_POLES)


def generate_extreme_gains() -> Iterator[System]:
    for gain in (1e-17, 1e17, 1e-60, 1e60):
        yield from (scale_gain(system, gain) for system in make_nominal_systems())
    num, den = convert_form(NOMINAL_SYSTEM, "tf")
    a, b, c, d = convert_form((num, den), "ss")
    for factor in (1e-17, 1e17):
        yield to_lists((np.multiply(num, factor), np.multiply(den, factor)))
    yield to_lists((a, np.multiply(b, 1e-17), np.multiply(c, 1e17), d))
    yield to_lists((a, np.multiply(b, 1e-60), c, d))
    yield a, b, c, [[3e-9]]


def make_nominal_systems(zeros: Sequence[float] = (-2.75,)) -> list[System]:
    return _make_all_forms(zeros, _COMPLEX_POLES, 1.75)


def generate_degenerate_systems() -> Iterator[System]:
    """Static gains, and systems or channels that are zero."""
    yield [2.5], [1.0]
    yield [-3.0], [4.0]
    yield [], [], 2.5
    yield [], [], [[]], [[2.5]]
    yield [], [], [[], []], [[2.5, -0.7], [0.4, 1.0]]
    yield from (scale_gain(system, 0.0) for system in _make_all_forms([], _COMPLEX_POLES))
    a, b, c, d = _make_two_mode_system(-1.25, -0.75, 0.5)
    yield a, [[1.0, 0.0], [-0.7, 0.0]], c, d
    yield a, b, [[0.0, 0.0], [0.0, 0.0]], [[2.5, -0.7], [0.4, 1.0]]


def generate_improper_systems() -> Iterator[System]:
    """A differentiator, PD and PID controllers, and relative degree −2."""
    for zeros, poles in (
        ([0.0], []),
        ([-0.75], []),
        ([-0.25, -0.875], [0.0]),
        (_COMPLEX_POLES, [-2.75]),
        ([-0.75, *_COMPLEX_POLES], [-2.75]),
    ):
        yield from (convert_form(to_lists((zeros, poles, 1.75)), form) for form in ("tf", "zpk"))


def _round_to_grid(values: Any) -> Any:
    return np.round(np.multiply(values, _GRID_DENOMINATOR)) / _GRID_DENOMINATOR + 0.0


def _make_butterworth_roots(count: int, radius: float) -> list[complex]:
    """Return left-half-plane roots in a Butterworth pattern, but with nonuniform radii."""
    roots: list[complex] = [-radius] if count % 2 else []
    for k in range(count // 2):
        angle = pi / 2 + pi * (k + 0.75) / (count + 0.5)
        root = complex(_round_to_grid(radius * (1, 0.8, 1.2)[k % 3] * np.exp(1j * angle)))
        roots += [root, root.conjugate()]
    return roots


@cache
def make_filter(order: int, zero_count: int) -> System:
    """Return zeros, poles and a gain that makes the DC gain about 1."""
    zeros, poles = _make_butterworth_roots(zero_count, 1.625), _make_butterworth_roots(order, 2.0)
    gain = abs(np.prod(poles) / np.prod(zeros))
    return to_lists((zeros, poles, float(f"{gain:.2g}")))


@cache
def make_dense_system(
    state_count: int,
    output_count: int,
    input_count: int,
    feedthrough: bool,
    integrator: bool = False,
) -> System:
    """Return a system with full matrices. It is stable, except for an `integrator`."""
    rng = Random(f"{state_count} {output_count} {input_count}")

    def draw_matrix(rows: int, columns: int) -> Any:
        entries = [
            (0.25 + rng.random()) * (-1) ** (rng.random() < 0.5) for _ in range(rows * columns)
        ]
        return np.reshape(entries, (rows, columns))

    # The skew part sets the frequencies. The diagonal dominates the symmetric part.
    upper = np.triu(draw_matrix(state_count, state_count), 1) / sqrt(state_count)
    a = 1.25 * upper - upper.T - np.diag(np.linspace(0.5, 2, state_count))
    a[:, 0] *= not integrator
    d = draw_matrix(output_count, input_count) * feedthrough
    b, c = draw_matrix(state_count, input_count), draw_matrix(output_count, state_count)
    return to_lists([_round_to_grid(x) for x in (a, b, c, d)])


def make_same_sign_system(state_count: int, max_entry: float) -> System:
    """Return a system whose A has entries between 7/8 of `max_entry` and `max_entry`.

    So ‖A‖ is almost `state_count` times the largest entry. Each row is a permutation of the same
    numbers and B is constant, so B is an eigenvector, whose eigenvalue is the sum of a row.
    """
    rng = Random(state_count)
    row = [1 - k % 9 / _GRID_DENOMINATOR for k in range(state_count)]
    a = max_entry * np.array([rng.sample(row, state_count) for _ in row])
    # B is small, so that it does not determine the scaling of the matrix [[A, B], [0, 0]].
    return to_lists((a, np.full((state_count, 1), abs(max_entry) / 4), [row], [[0.0]]))


def make_structured_systems(feedthrough: bool, integrator: bool) -> list[System]:
    """Return systems with a diagonal, symmetric or triangular A, which targets may special-case."""
    dense, *other_matrices = make_dense_system(3, 2, 2, feedthrough)
    a = np.array(dense)
    upper, diagonal = np.triu(a, 1), np.diag(np.diag(a))
    patterns = [diagonal, diagonal + (upper + upper.T) / 2, np.triu(a), np.tril(a)]
    if integrator:
        patterns += [diagonal * [1, 0, 1], upper]
    return [to_lists((pattern + 0.0, *other_matrices)) for pattern in patterns]
