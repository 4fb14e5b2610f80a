"""Minimal modal realization of a transfer matrix with delays, from the roots of its channels.

Each root is stored as its offset δ = z − 1. Fast sampling moves all roots close to z = 1, where
only the offsets keep their digits.

The delays are moved to the inputs and outputs, so that channels can share poles. The matrix is
split into partial fractions. Close poles whose separate fractions would cancel each other form a
cluster with one fraction. Each fraction is first realized once for every input, and its
unobservable states are then removed. The result does not depend on how the system was given, and
its poles are exactly those of the channels.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from control_s2z._linalg.balancing import find_strong_components
from control_s2z._polynomial.roots import find_roots, pair_conjugates, shift_polynomial
from control_s2z._systems import Factored, ZerosPolesGain, evaluate_log_ratio
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.lapack import solve_resolvent
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, MIN_DAMPING_RATIO, ROUNDING_RTOL
from control_s2z._utils.validation import Array

EQUAL_ROOT_RTOL = 1e-12
"""Two roots whose relative distance is below this differ only by rounding."""
REPEATED_POLE_RTOL = 1e-6
"""Poles whose relative distance is below this are treated as one repeated pole."""
_NEAR_ONE_RADIUS = 0.01
"""Smaller offsets are computed again from the unrounded factors."""

RANK_TOLERANCE = DOUBLE_ROOT_RTOL
"""A singular value below this, relative to the size of the response, counts as zero."""
_CLUSTER_DISTANCE_RATIO = 0.25
"""Poles are close if their separation is below this fraction of their stability margin."""
_CANCELLATION_RATIO = 30
"""A fraction that is this many times the response is mostly cancelled by others."""

_MAX_ABSORBED_DELAY = 16


class DeltaChannel(NamedTuple):
    """gain·Π(δ − zero)/Π(δ − pole) with δ = z − 1, delayed by an integer `delay` in samples."""

    zeros: list[complex]
    poles: list[complex]
    gain: mp.Number
    delay: int = 0

    def multiply(self, zeros: list[complex], poles: list[complex]) -> DeltaChannel:
        """Return the channel with these roots added, and with equal zeros and poles cancelled."""
        new_zeros, new_poles = self.zeros + zeros, []
        for pole in self.poles + poles:
            if (match := find_equal_root(pole, new_zeros)) is None:
                new_poles.append(pole)
            else:
                new_zeros.remove(match)
        return self._replace(zeros=new_zeros, poles=new_poles)

    def evaluate_log(self, offsets: Array) -> Array:
        """Return the complex logarithm of the response at these values of δ, without the delay."""
        if not self.gain:
            return np.full(len(offsets), -np.inf + 0j)
        logs = evaluate_log_ratio(self.zeros, self.poles, offsets, log=_compute_finite_log)
        return logs + mp.complex_log(self.gain)


type DeltaMatrix = list[list[DeltaChannel]]
"""A transfer matrix, indexed by output and then by input."""
ZERO_CHANNEL = DeltaChannel([], [], mp.ZERO)


def build_delta_channel(factored: Factored, roots: ZerosPolesGain, delay: int) -> DeltaChannel:
    """Return the channel for a result's unrounded factors and their rounded roots."""
    if not roots.real:
        raise ValueError("the system must have real coefficients for C code generation")
    if not roots.gain:
        return ZERO_CHANNEL
    zeros = _compute_root_offsets(roots.zeros, factored.drop_huge_zeros().numerator)
    poles = _compute_root_offsets(roots.poles, factored.denominator)
    channel = DeltaChannel(zeros, poles, roots.gain).multiply([], [])
    # Convert poles at z = 0 to samples of delay, as long as the channel stays proper.
    extra_delay = min(channel.poles.count(-1), len(channel.poles) - len(channel.zeros))
    return channel.multiply([-1] * extra_delay, [])._replace(delay=delay + extra_delay)


def _compute_root_offsets(roots: Array, factors: Sequence[mp.Polynomial]) -> list[complex]:
    offsets = roots.astype(complex) - 1
    near_one = np.flatnonzero((np.abs(offsets) < _NEAR_ONE_RADIUS) & (offsets != 0))
    if len(near_one):
        with mp.precision(60 + 20 * max(map(len, factors))):
            exact = np.concatenate([find_roots(shift_polynomial(factor)) for factor in factors])
        exact = pair_conjugates(exact)
        for k in near_one:
            nearest = exact[np.abs(exact - offsets[k]).argmin()]
            if np.sign(nearest.imag) == np.sign(offsets[k].imag):
                offsets[k] = nearest
    return [root if root.imag else root.real for root in offsets.tolist()]


def find_equal_root(root: complex, candidates: list[complex]) -> complex | None:
    """Return the first of `candidates` that equals `root` up to rounding, or None."""
    for other in candidates:
        if bool(other.imag) == bool(root.imag) and abs(other - root) <= EQUAL_ROOT_RTOL * abs(root):
            return other
    return None


def expand_conjugates(root: complex) -> list[complex]:
    """Return a complex root and its conjugate, or a real root alone."""
    return [root, root.conjugate()] if root.imag else [root.real]


def compute_unit_circle_distance(root: complex) -> float:
    """Return 1 − |z|, the distance inside the unit circle. Within rounding error it is 0."""
    distance = -(2 * root.real + abs(root) * abs(root)) / (1 + abs(1 + root))
    return 0.0 if abs(distance) <= MIN_DAMPING_RATIO * min(abs(root), 1) else distance


def is_stable_channel(channel: DeltaChannel) -> bool:
    """Return whether every pole lies strictly inside the unit circle."""
    return all(compute_unit_circle_distance(pole) > 0 for pole in channel.poles)


def compute_corner_angle(root: complex) -> float:
    """Return the corner frequency of a root, in radians per sample."""
    phase = abs(math.atan2(root.imag, 1 + root.real))
    return min(math.hypot(phase, compute_unit_circle_distance(root)), math.pi)


def evaluate_delta_log_response(zeros: list[complex], poles: list[complex], angles: Array) -> Array:
    """Return the complex logarithm of Π(δ − zero)/Π(δ − pole) on the unit circle. It is finite."""
    return evaluate_log_ratio(zeros, poles, np.expm1(1j * angles), log=_compute_finite_log)


def _compute_finite_log(values: Array) -> Array:
    """Return the complex logarithm, with a finite value at 0."""
    logs: Array = np.log(values + complex(1e-300))
    return logs


type MarginFunction = Callable[[complex], float]
"""The distance of a pole from the boundary of stability. It is positive for a stable pole."""


class Mode(NamedTuple):
    """The partial fraction C·(δI − F)⁻¹·B of one cluster, with δ = z − 1."""

    F: Array
    B: Array
    C: Array
    poles: list[complex]
    """The real poles of the cluster, and the upper one of each pair."""
    magnitudes: Array
    """The size of this fraction in each channel, in units that make the channels comparable."""

    @property
    def state_poles(self) -> list[complex]:
        """The eigenvalues of F, each replaced by the nearest pole of the cluster."""
        candidates = np.array([root for pole in self.poles for root in expand_conjugates(pole)])
        nearest = np.abs(np.linalg.eigvals(self.F)[:, None] - candidates).argmin(axis=1)
        poles: list[complex] = candidates[nearest].tolist()
        return poles


def realize_modal(
    grid: DeltaMatrix, get_margin: MarginFunction = compute_unit_circle_distance
) -> list[Mode]:
    """Return the partial fractions of a transfer matrix without delays.

    For a continuous system, δ is s in a unit that makes the fastest root about 1, and `get_margin`
    gives the distance of a pole from the imaginary axis.
    """
    poles = find_distinct_poles([channel for row in grid for channel in row])
    roots = np.array([root for row in grid for c in row for root in c.zeros + c.poles], complex)

    def build_modes(cancelling_poles: list[complex]) -> list[Mode]:
        margins = np.abs([get_margin(pole) if pole in cancelling_poles else 0.0 for pole in poles])
        return [
            _realize_cluster(grid, cluster, _compute_cluster_radius(cluster, roots, get_margin))
            for cluster in _cluster_poles(poles, roots, margins)
        ]

    modes = build_modes([])
    cancelling = [mode for mode in modes if mode.magnitudes.max() > _CANCELLATION_RATIO]
    if cancelling:
        modes = build_modes([pole for mode in cancelling for pole in mode.poles])
    return [mode for mode in modes if len(mode.F)]


def count_modal_states(modes: list[Mode], include_stable: bool = True) -> int:
    """Return the number of states, with or without those of the stable modes."""
    return sum(
        len(mode.F)
        for mode in modes
        if include_stable or min(map(compute_unit_circle_distance, mode.poles)) <= 0
    )


def compute_feedthrough(grid: DeltaMatrix) -> Array:
    """Return D, which is the gain of each channel of relative degree 0, and otherwise 0."""
    return np.array(
        [[mp.to_float(c.gain).real * (len(c.zeros) == len(c.poles)) for c in row] for row in grid]
    )


def find_distinct_poles(channels: list[DeltaChannel]) -> list[complex]:
    """Return the real and upper roots of the least common denominator."""
    poles: list[complex] = []
    for channel in channels:
        poles += _remove_common_roots([pole for pole in channel.poles if pole.imag >= 0], poles)[0]
    return poles


def equilibrate_gains(gains: Array) -> tuple[Array, Array]:
    """Return units for the outputs and the inputs in which each row and column peaks near 1."""
    rows, columns = np.ones(len(gains)), np.ones(gains.shape[1])
    for _ in range(20):
        scaled = gains / rows[:, None] / columns
        rows *= np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1))
        columns *= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1))
    return rows, columns


def _remove_common_roots(
    roots: list[complex], others: list[complex]
) -> tuple[list[complex], list[complex]]:
    """Return both lists without the roots that they have in common."""
    reduced = DeltaChannel(roots, [], mp.ONE).multiply([], others)
    return reduced.zeros, reduced.poles


def _cluster_poles(poles: list[complex], roots: Array, margins: Array) -> list[list[complex]]:
    """Group the repeated poles, and those whose distance is small relative to `margins`."""
    if not poles:
        return []
    locations = np.array(poles, complex)
    # Rounding splits a double pole at z = 1 by about the square root of the machine epsilon.
    radii = np.maximum(_CLUSTER_DISTANCE_RATIO * margins, REPEATED_POLE_RTOL * np.abs(locations))
    radii = np.maximum(radii, DOUBLE_ROOT_RTOL * min(np.abs(roots).max(), 1))
    adjacency = np.abs(locations[:, None] - locations) <= np.maximum(radii[:, None], radii)
    count, labels = connected_components(adjacency, directed=False)
    clusters = [[poles[k] for k in np.flatnonzero(labels == label)] for label in range(count)]
    return sorted((sorted(c, key=abs, reverse=True) for c in clusters), key=lambda c: abs(c[-1]))


def _compute_cluster_radius(
    cluster: list[complex], roots: Array, get_margin: MarginFunction
) -> float:
    """Return the distance from a cluster at which its fraction is compared with the response."""
    noise = max(
        REPEATED_POLE_RTOL * max(map(abs, cluster)), EQUAL_ROOT_RTOL * min(np.abs(roots).max(), 1)
    )
    margin = max(abs(get_margin(pole)) for pole in cluster)
    if margin > noise:
        return margin / 2
    distances = np.abs(roots[:, None] - cluster).min(axis=1)
    return float(distances[distances > noise].min(initial=1.0)) / 2


def _realize_cluster(grid: DeltaMatrix, cluster: list[complex], radius: float) -> Mode:
    input_count = len(grid[0])
    J, gain, pole_slices = _build_pole_chain(cluster, radius)
    weights = np.array(
        [[_compute_output_weights(c, cluster, J, gain) for c in row] for row in grid]
    )

    centre = np.mean(cluster)
    phasors = np.exp(2j * np.pi * (np.arange(2 * len(J)) + 0.3) / (2 * len(J)))
    points = centre + (radius + np.abs(np.array(cluster) - centre).max()) * phasors
    levels = np.array([[np.median(c.evaluate_log(points).real) for c in row] for row in grid])
    rows, columns = equilibrate_gains(np.exp(levels))
    weights /= rows[:, None, None] * columns[:, None] * radius

    # One copy of the chain for each input. The state k of copy j has the index k·inputs + j.
    F, B = np.kron(J, np.eye(input_count)), radius * np.eye(len(J) * input_count, input_count)
    C = weights.transpose(0, 2, 1).reshape(len(grid), -1)
    resolvents = radius * solve_resolvent(J, np.eye(len(J)), points)
    observability = np.einsum("ijk,pkl->pilj", weights, resolvents).reshape(-1, len(F))
    observability = np.vstack([observability.real, observability.imag]) / np.sqrt(len(points))

    blocks = [np.arange(s.start * input_count, s.stop * input_count) for s in pole_slices]
    basis, inverse, minimal_slices = _find_observable_basis(observability, blocks)
    minimal = inverse @ F @ basis, inverse @ B, C @ basis
    for pole, pole_slice, states in [*zip(cluster, pole_slices, minimal_slices, strict=True)][::-1]:
        if states.stop > states.start:
            _normalize_pole_states(*minimal, states, pole, J[pole_slice, pole_slice], radius)
    # Among many close poles, the states to remove may not be well determined. Then keep all.
    exact = evaluate_dense_response(F, B, C, points)
    error = np.abs(evaluate_dense_response(*minimal, points) - exact).max()
    if error <= len(F) * RANK_TOLERANCE * max(np.abs(exact).max(), 1):
        F, B, C = minimal
    F, B, C = _restore_output_units(F, B, C, rows, radius)
    return Mode(F, B * columns, C, cluster, np.abs(weights).max(axis=2))


def _restore_output_units(
    F: Array, B: Array, C: Array, rows: Array, radius: float
) -> tuple[Array, Array, Array]:
    """Set rounding errors to zero, and undo the division of the outputs by `rows`."""
    couplings = ~np.eye(len(F), dtype=bool)
    F[couplings & (np.abs(F) < ROUNDING_RTOL * min(radius, np.abs(F).max(initial=0)))] = 0
    for matrix, size in ((B, radius), (C, 1.0)):
        matrix[np.abs(matrix) < ROUNDING_RTOL * min(size, np.abs(matrix).max(initial=0))] = 0
    # A state that is a term of an output gets that output's unit, which makes its weight 1.
    is_term = np.abs(C - 1) < RANK_TOLERANCE
    output = is_term.argmax(axis=0)
    units = np.where(is_term.any(axis=0), rows[output] * C[output, range(len(F))], 1.0)
    for coupled in find_strong_components(F):
        units[coupled] = units[coupled[0]]
    return F * (units[:, None] / units), B * units[:, None], C * rows[:, None] / units


def evaluate_dense_response(F: Array, B: Array, C: Array, points: Array) -> Array:
    """Return C·(δI − F)⁻¹·B for each δ in `points`, along the first axis."""
    response: Array = C @ solve_resolvent(F, B, points)
    return response


def _build_pole_chain(
    cluster: list[complex], radius: float
) -> tuple[Array, mp.Number, list[slice]]:
    """Return J, g and the states of each pole.

    The transfer function from the first state of δI − J to the last is g/Π(δ − pole).
    """
    blocks = []
    for pole in cluster:
        coupling = max(pole.imag, radius)
        pair = [[pole.real, -(pole.imag**2) / coupling], [coupling, pole.real]]
        blocks.append(np.array(pair if pole.imag else [[pole.real]], float))
    J = scipy.linalg.block_diag(*blocks)
    stops = np.cumsum([len(block) for block in blocks])
    J[stops[:-1], stops[:-1] - 1] = radius
    gain = mp.product(mp.to_numbers(J.diagonal(-1)))
    slices = [slice(stop - len(block), stop) for stop, block in zip(stops, blocks, strict=True)]
    return J, gain, slices


def _compute_output_weights(
    channel: DeltaChannel, cluster: list[complex], J: Array, g: mp.Number
) -> Array:
    """Return the last row of f(J)/g, the output weights for a channel f(δ)/Π(δ − pole)."""
    cluster_poles = [root for pole in cluster for root in expand_conjugates(pole)]
    others, missing = _remove_common_roots(channel.poles, cluster_poles)
    if len(missing) == len(cluster_poles):
        return np.zeros(len(J))
    zeros, eye = channel.zeros + missing, np.eye(len(J))
    factors = J - np.array(zeros + others, complex)[:, None, None] * eye
    factors[len(zeros) :] = np.linalg.inv(factors[len(zeros) :])
    product, exponent = _multiply_matrices(factors)
    scale = mp.to_float(mp.ldexp(channel.gain / g, exponent)).real
    result: Array = (eye[-1] @ product).real * scale
    return result


def _multiply_matrices(factors: Array) -> tuple[Array, int]:
    """Return the product of a stack of matrices as P·2ᵏ, so that it cannot overflow."""
    padding_count = 2 ** len(factors).bit_length() - len(factors)
    padding = np.tile(np.eye(factors.shape[1]), (padding_count, 1, 1))
    factors, exponent = np.concatenate([factors, padding]), 0
    while len(factors) > 1:
        exponents = np.frexp(np.abs(factors).max(axis=(1, 2), keepdims=True))[1]
        factors = factors * 0.5**exponents
        factors, exponent = factors[::2] @ factors[1::2], exponent + int(exponents.sum())
    return factors[0], exponent


def _find_observable_basis(
    observability: Array, blocks: list[Array]
) -> tuple[Array, Array, list[slice]]:
    """Return a basis of the observable states, its left inverse, and the new states of each pole.

    The columns of `observability` are the responses of the outputs to each state. They are
    orthonormalized from the last pole of the chain to the first, which keeps the state matrix block
    triangular.
    """
    basis, responses = np.zeros((observability.shape[1], 0)), np.zeros((len(observability), 0))
    ranks: list[int] = []
    for states in blocks[::-1]:
        vectors = np.eye(observability.shape[1])[:, states]
        for _ in range(2):
            vectors = vectors - basis @ (responses.T @ (observability @ vectors))
        left, singular, right = np.linalg.svd(observability @ vectors, full_matrices=False)
        rank = int((singular > RANK_TOLERANCE).sum())
        basis = np.hstack([vectors @ right[:rank].T / singular[:rank], basis])
        responses = np.hstack([left[:, :rank], responses])
        ranks.insert(0, rank)
    slices = [slice(end - rank, end) for end, rank in zip(np.cumsum(ranks), ranks, strict=True)]
    return basis, responses.T @ observability, slices


def _normalize_pole_states(
    F: Array, B: Array, C: Array, states: slice, pole: complex, J: Array, radius: float
) -> None:
    """Change the basis of one pole's states in place, so that each is a term of some output.

    A state that enters no output directly becomes a term in the increment of a later state.
    """
    F[: states.start, states] = 0
    size, downstream = states.stop - states.start, slice(states.stop, None)
    is_rotation = pole.imag > 0 and J[1, 0] == pole.imag and size % 2 == 0
    if pole.imag and not is_rotation:
        # A pair that is nearly real has no well-conditioned basis of eigenvectors.
        return
    vectors = np.eye(size)
    if is_rotation:
        vectors = np.linalg.svd(F[states, states] - pole.conjugate() * vectors)[0][:, : size // 2]
    weights = np.vstack([C[:, states], F[downstream, states] / radius]) @ vectors
    pivots = np.sort(scipy.linalg.qr(weights.T, pivoting=True)[2][: vectors.shape[1]])
    vectors = vectors @ np.linalg.inv(weights[pivots])
    if is_rotation:
        vectors = np.stack([vectors.real, vectors.imag], axis=2).reshape(size, size)
    F[:, states], C[:, states] = F[:, states] @ vectors, C[:, states] @ vectors
    F[states], B[states] = np.linalg.solve(vectors, F[states]), np.linalg.solve(vectors, B[states])
    block = [[pole.real, pole.imag], [-pole.imag, pole.real]] if is_rotation else [[pole.real]]
    F[states, states] = np.kron(np.eye(size // len(block)), block)


class Tap(NamedTuple):
    """The input with index `source`, delayed by `delay` samples."""

    source: int
    delay: int


class DelayLayout(NamedTuple):
    """A transfer matrix as delayed inputs, channels without delay, and delayed outputs."""

    taps: list[Tap]
    grid: DeltaMatrix
    """Indexed by output and then by tap."""
    output_delays: list[int]


def realize_with_delays(rows: DeltaMatrix) -> tuple[DelayLayout, list[Mode]]:
    """Return the layout with the fewest states that are not stable, and its minimal realization."""

    def count_states(candidate: tuple[DelayLayout, list[Mode]]) -> tuple[int, int]:
        _, modes = candidate
        return count_modal_states(modes, include_stable=False), count_modal_states(modes)

    candidates = ((layout, realize_modal(layout.grid)) for layout in _iter_layouts(rows))
    return min(candidates, key=count_states)


def _iter_layouts(rows: DeltaMatrix) -> Iterator[DelayLayout]:
    """Yield the candidate assignments of delays to inputs and outputs, the simplest first."""
    delays = np.array([[c.delay if c.gain else np.inf for c in row] for row in rows], float)
    input_delays = np.nan_to_num(delays.min(axis=0), posinf=0)
    output_delays = np.nan_to_num((delays - input_delays).min(axis=1), posinf=0)
    residual = np.nan_to_num(delays - input_delays - output_delays[:, None], posinf=0).astype(int)
    yield _build_layout(rows, [0] * len(rows))
    if output_delays.any():
        yield _build_layout(rows, output_delays.astype(int).tolist())
    if 0 < residual.max() <= _MAX_ABSORBED_DELAY:

        def absorb_delay(channel: DeltaChannel, count: int) -> DeltaChannel:
            return channel.multiply([], [-1] * count)._replace(delay=channel.delay - count)

        absorbed = [
            [*map(absorb_delay, *pair)] for pair in zip(rows, residual.tolist(), strict=True)
        ]
        yield _build_layout(absorbed, output_delays.astype(int).tolist())


def _build_layout(rows: DeltaMatrix, output_delays: list[int]) -> DelayLayout:
    channels = [
        {Tap(j, c.delay - delay): c._replace(delay=0) for j, c in enumerate(row) if c.gain}
        for row, delay in zip(rows, output_delays, strict=True)
    ]
    taps = sorted({tap for row in channels for tap in row})
    grid = [[row.get(tap, ZERO_CHANNEL) for tap in taps] for row in channels]
    return DelayLayout(taps, grid, output_delays)
