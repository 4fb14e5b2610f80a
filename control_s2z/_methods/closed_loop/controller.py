"""The parametrization of the digital controller in δ = z − 1, and its initial modes.

`ControllerParts` splits the analog controller additively by the location of its poles. A
`ControllerStructure` specifies which of its properties the digital controller preserves, and which
are free. A `TrialController` is one controller of a structure, with its derivatives with respect to
the parameters of the search. The initial values of the free modes are this project's heuristics.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._feedback.analog import AnalogLoop
from control_s2z._feedback.loop_error import SampledLoop
from control_s2z._feedback.realization import connect_parallel, split_modes
from control_s2z._linalg.eigenvalues import find_origin_clusters
from control_s2z._linalg.expm import (
    SETTLING_TIME_CONSTANTS,
    compute_transition_delta,
    integrate_gramian,
)
from control_s2z._polynomial.roots import group_conjugates, pair_conjugates
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL
from control_s2z._utils.validation import Array

_OBSERVABILITY_RTOL = 1e-9
"""A state is dropped if its singular value in the Gramian's factor is relatively this small."""
_DEADBEAT_POLE = -2.0
"""The pole that Tustin's rule takes to z = 0."""


class ControllerParts(NamedTuple):
    """Three continuous systems that add up to the controller's proper part. Time is in periods."""

    integrators: StateSpaceMatrices
    undamped: StateSpaceMatrices
    remainder: StateSpaceMatrices

    @classmethod
    def from_loop(cls, sampled: SampledLoop) -> ControllerParts:
        """Split the analog controller into integrators, undamped resonances and a remainder."""
        (A, B, C, D), T = sampled.analog.controller, sampled.T
        slowest = float(np.abs(sampled.analog.poles).min()) * T
        poles = sorted(eigvals(A * T).tolist(), key=abs)
        # A pole that is negligible relative to the loop's slowest pole counts as an integrator.
        count = max(find_origin_clusters(np.divide(poles, slowest), DOUBLE_ROOT_RTOL), default=0)
        moduli = [0.0, *map(abs, poles), math.inf]
        threshold = (moduli[count] + moduli[count + 1]) / 2
        integrators, remainder = split_modes(
            StateSpaceMatrices(A * T, B * T, C, D), lambda pole: abs(pole) < threshold
        )
        undamped, remainder = split_modes(
            remainder, lambda pole: abs(pole.real) < DOUBLE_ROOT_RTOL * abs(pole)
        )
        return cls(_make_nilpotent(integrators, DOUBLE_ROOT_RTOL * slowest), undamped, remainder)

    @property
    def fastest_resonance(self) -> float:
        """The highest undamped frequency in radians per sample, or 0 if there is none."""
        return float(np.abs(eigvals(self.undamped.A)).max(initial=0.0))


def _make_nilpotent(system: StateSpaceMatrices, tolerance: float) -> StateSpaceMatrices:
    """Return the system with A made strictly upper triangular, so that its poles are exactly 0.

    The change of basis is orthogonal. Entries of A up to `tolerance` are set to
    0.
    """
    A, B, C, D = system
    for k in range(len(A) - 1):
        if A[k:, k].any():
            rotation = scipy.linalg.block_diag(np.eye(k), np.linalg.svd(A[k:, k:])[2][::-1].T)
            A, B, C = rotation.T @ A @ rotation, rotation.T @ B, C @ rotation
    return StateSpaceMatrices(np.triu(A, 1) * (np.abs(A) > tolerance), B, C, D)


class Modes(NamedTuple):
    """The state matrix A and the output matrix C of some of the controller's states."""

    A: Array
    C: Array

    def join(self, other: Modes) -> Modes:
        """Return both sets of modes in parallel, with a block-diagonal A."""
        return Modes(scipy.linalg.block_diag(self.A, other.A), np.hstack([self.C, other.C]))


class ControllerStructure(NamedTuple):
    """A family of controllers D + H(δI − F)⁻¹(G + δV), with δ = z − 1.

    F and H begin with the `fixed` modes, and the integrators come first among those. Only the
    integrators have nonzero rows in G. So G and D alone set the gain at low frequencies, whatever V
    and the other poles are.
    """

    fixed: Modes
    G: Array
    D: Array
    directions: list[tuple[Array, Array]]
    """The allowed changes of the integrators' V, their G, and D, stacked in that order.

    Each is a pair (column, row), and adds a multiple of their outer product to the stacked matrix.
    """
    analog: Modes
    """Continuous modes from which the free modes start, with the least important last."""


def build_structures(parts: ControllerParts, sampled: SampledLoop) -> list[ControllerStructure]:
    """Return the structures to search. The last one has the fewest fixed modes.

    If load steps count in the cost, the controller keeps its integrators, its undamped resonances
    and its low-frequency gain. Otherwise it only has to give the same final values after reference
    steps, which may take fewer fixed modes. That does not apply to two degrees of freedom, where
    feedforward alone could give those final values.
    """
    if sampled.load_weight or sampled.analog.plant.reference_input_count:
        return [_build_full_structure(parts, _find_gain_directions(parts.integrators), sampled.T)]
    minimal, free_rows = _build_minimal_structure(parts, sampled.analog, sampled.T)
    count, input_count = len(parts.integrators.A), sampled.analog.input_count
    if len(minimal.fixed.A) == count + len(parts.undamped.A) or parts.fastest_resonance >= math.pi:
        return [minimal]
    directions = _find_final_value_directions(count, input_count, free_rows)
    return [_build_full_structure(parts, directions, sampled.T), minimal]


def _build_full_structure(
    parts: ControllerParts, directions: list[tuple[Array, Array]], T: float
) -> ControllerStructure:
    """Return the structure that keeps all integrators and undamped resonances of the controller."""
    integrators, undamped, remainder = parts
    fastest = parts.fastest_resonance
    if fastest >= math.pi * (1 - DOUBLE_ROOT_RTOL):
        raise ValueError(
            f"the controller's undamped resonance at {fastest / T:.6g} rad/s cannot be kept: it is "
            f"not below the Nyquist frequency, {math.pi / T:.6g} rad/s"
        )
    resonances = Modes(compute_transition_delta(undamped.A, 1.0), undamped.C)
    A, B, C, D = connect_parallel(undamped, remainder)
    fixed = Modes(integrators.A, integrators.C).join(resonances)
    dc_gain = D - C @ np.linalg.solve(A, B)
    analog = Modes(remainder.A, remainder.C)
    return ControllerStructure(fixed, integrators.B, dc_gain, directions, analog)


def _find_gain_directions(integrators: StateSpaceMatrices) -> list[tuple[Array, Array]]:
    """Return the changes of V that leave each channel's leading term at z = 1 unchanged."""
    F, G, H, _ = integrators
    count, directions = len(F), []
    if not count:
        return []
    # V adds H·Fᵏ·V to the term in δ⁻ᵏ, and G makes H·Fᵏ·G the term in δ⁻ᵏ⁻¹.
    rows = np.array([H @ np.linalg.matrix_power(F, k) for k in range(count)])
    norms = np.linalg.norm(rows, axis=2, keepdims=True)
    is_significant = norms > DOUBLE_ROOT_RTOL * norms.max(axis=1, keepdims=True)
    rows = rows / np.where(is_significant, norms, math.inf)
    is_nonzero = np.abs(rows @ G) > DOUBLE_ROOT_RTOL * np.linalg.norm(G)
    dominated = np.logical_or.accumulate(is_nonzero[::-1])[::-1]
    for j, row in enumerate(np.eye(G.shape[1])):
        constraints = np.vstack([rows[~dominated[:, :, j]], np.zeros(count)])
        null_basis = scipy.linalg.null_space(constraints, DOUBLE_ROOT_RTOL).T
        directions += [(np.pad(column, (0, count + len(H))), row) for column in null_basis]
    return directions


def _find_final_value_directions(
    count: int, input_count: int, free_rows: Array
) -> list[tuple[Array, Array]]:
    """Return all changes of V, and the changes of G and D that leave the final values unchanged.

    `count` is the number of integrators. `free_rows` are orthogonal to every final control error.
    """
    V_basis, GD_basis = np.vsplit(np.eye(2 * count + input_count), [count])
    directions = [(column, row) for column in V_basis for row in np.eye(free_rows.shape[1])]
    return directions + [(column, row) for column in GD_basis for row in free_rows]


def _build_minimal_structure(
    parts: ControllerParts, loop: AnalogLoop, T: float
) -> tuple[ControllerStructure, Array]:
    """Return the smallest structure with the analog loop's final values after reference steps.

    Also return the rows that are orthogonal to every final control error.
    """
    p, start = loop.output_count, loop.initial_state[:, : loop.output_count]
    errors, controls = (
        part.D[:, :p] - part.C @ start for part in (loop.controller_input, loop.control)
    )
    U, sigma, Vh = np.linalg.svd(errors)
    rank = int((sigma > DOUBLE_ROOT_RTOL).sum())
    D = controls @ (Vh[:rank].T / sigma[:rank]) @ U.T[:rank]
    # A controller output that stays nonzero while the control error is zero needs an integrator.
    scale = np.linalg.norm(np.abs(loop.control.C) @ np.abs(start), axis=1, keepdims=True)
    scale += np.linalg.norm(loop.control.D[:, :p], axis=1, keepdims=True) + 1e-300
    basis, sigma, _ = np.linalg.svd(np.pad(controls @ Vh[rank:].T, ((0, 0), (0, 1))) / scale)
    count = int((sigma > DOUBLE_ROOT_RTOL).sum())
    H = basis[:, :count] * scale
    fixed, analog = Modes(np.zeros((count, count)), H), Modes(parts.remainder.A, parts.remainder.C)
    for A, _, C, _ in (parts.undamped, parts.integrators):
        analog = analog.join(Modes(A - loop.decay * T / 3 * np.eye(len(A)), C))
    directions = _find_final_value_directions(count, loop.input_count, U.T[rank:])
    return ControllerStructure(fixed, np.zeros((count, p)), D, directions, analog), U.T[rank:]


class Linearization(NamedTuple):
    """A frequency response and its derivatives, with the points on the first axis.

    The derivative with respect to parameter q is the outer product of ``left[:, :, q]`` and
    ``right[:, q]``.
    """

    response: Array
    left: Array
    right: Array

    def compute_jacobian(self, left_weight: Array, right_weight: Array) -> Array:
        """Return the real Jacobian of left_weight @ response @ right_weight by the parameters.

        It has a row for the real part of each entry at each point, followed by the imaginary parts.
        """
        left, right = left_weight @ self.left, (self.right @ right_weight).transpose(0, 2, 1)
        entries = left[:, :, None] * right[:, None]
        entries = entries.reshape(entries[..., :1].size or 1, -1)
        return np.concatenate([entries.real, entries.imag])


class TrialController:
    """The controller D + H(δI − F)⁻¹(G + δV), with (F, H) = `modes`.

    `gains` stacks V, G and D, with a row of V and of G for every state. The parameters of the
    search are the coefficients of the allowed changes of the gains (`directions`), followed by the
    entries of a matrix L that adds L·H to the F of the free modes. This output injection can place
    the poles anywhere, and passes smoothly from real poles to complex pairs.
    """

    def __init__(
        self,
        structure: ControllerStructure,
        modes: Modes,
        gains: Array,
        directions: tuple[Array, Array],
    ):
        self.structure, self.modes = structure, modes
        self.gains, self.directions = gains, directions
        self.order, self.free = len(modes.A), slice(len(structure.fixed.A), None)
        self.V, self.G = gains[: self.order], gains[self.order : 2 * self.order]
        self.D = gains[2 * self.order :]

    @classmethod
    def from_modes(cls, structure: ControllerStructure, free: Modes) -> TrialController:
        """Return the trial with these free modes, the structure's G and D, and V = 0."""
        modes, (m, p), count = structure.fixed.join(free), structure.D.shape, len(structure.G)
        n, rows = len(modes.A), np.eye(2 * len(modes.A) + m)
        embedding = rows[np.r_[:count, n : n + count, 2 * n : 2 * n + m]].T
        directions = [(embedding @ column, row) for column, row in structure.directions]
        directions += [(column, row) for column in rows[count:n] for row in np.eye(p)]
        left = np.reshape([column for column, _ in directions], (len(directions), len(rows))).T
        right = np.reshape([row for _, row in directions], (len(directions), p))
        gains = embedding[:, count:] @ np.vstack([structure.G, structure.D])
        return cls(structure, modes, gains, (left, right))

    @property
    def free_modes(self) -> Modes:
        return Modes(self.modes.A[self.free, self.free], self.modes.C[:, self.free])

    def add_modes(self, modes: Modes) -> TrialController:
        """Return a trial with the same response and additional modes, whose gains are zero."""
        augmented = TrialController.from_modes(self.structure, self.free_modes.join(modes))
        augmented.V[: self.order] = self.V
        augmented.G[: self.order] = self.G
        augmented.D[:] = self.D
        return augmented

    @cached_property
    def matrices(self) -> StateSpaceMatrices:
        """The realization (F, G + F·V, H, D + H·V) in delta form."""
        F, H = self.modes
        return StateSpaceMatrices(F, self.G + F.dot(self.V), H, self.D + H.dot(self.V))

    def apply_step(self, step: Array) -> TrialController:
        """Return the trial with `step` added to its parameters. `step` may omit those of L."""
        (left, right), (F, H), free = self.directions, self.modes, self.free
        gains = self.gains + (left * step[: len(right)]).dot(right)
        if len(step) > len(right):
            F = F.copy()
            F[free, free] += step[len(right) :].reshape(-1, len(H)).dot(H[:, free])
        return TrialController(self.structure, Modes(F, H), gains, self.directions)

    def transform_gradient(self, gradient: Array) -> Array:
        """Return the gradient by the parameters, from that by [[A, B], [C, D]] of `matrices`."""
        (left, right), (F, H), n, free = self.directions, self.modes, self.order, self.free
        grad_BD = gradient[:, n:]
        grad_gains = np.concatenate([F.T @ grad_BD[:n] + H.T @ grad_BD[n:], grad_BD])
        grad_F = gradient[:n, :n] + grad_BD[:n] @ self.V.T
        grad_L = grad_F[free, free] @ H[:, free].T
        return np.concatenate([((left.T @ grad_gains) * right).sum(axis=1), grad_L.ravel()])

    def evaluate(self, points: Array) -> Array:
        """Return the response at these values of δ, indexed by point, output and input."""
        F, H = self.modes
        x = points[:, None, None]
        states = np.linalg.solve(x * np.eye(self.order) - F, self.G + x * self.V)
        return np.asarray(self.D + H @ states)

    def linearize(self, points: Array) -> Linearization:
        """Return the response at these values of δ, with its derivatives by the parameters."""
        (left, right), (F, H), n, free = self.directions, self.modes, self.order, self.free
        x = points[:, None, None]
        resolvent = np.linalg.inv(x * np.eye(n) - F)
        output_map, states = H @ resolvent, resolvent @ (self.G + x * self.V)
        gain_terms = output_map @ (x * left[:n] + left[n : 2 * n]) + left[2 * n :]
        injection = np.tile(H[:, free] @ states[:, free], (1, n - free.start, 1))
        return Linearization(
            self.D + H @ states,
            np.concatenate([gain_terms, np.repeat(output_map[:, :, free], len(H), axis=2)], axis=2),
            np.concatenate([np.broadcast_to(right, (len(x), *right.shape)), injection], axis=1),
        )


def _build_orthonormal_modes(poles: list[complex], directions: Array) -> Modes:
    """Return continuous modes with these poles whose responses are orthonormal.

    This is the Takenaka-Malmquist basis, which stays well conditioned however close the poles are.
    A conjugate pair is listed once. The columns of `directions` are the output directions, used in
    turn.
    """
    modes = Modes(np.zeros((0, 0)), np.zeros((len(directions), 0)))
    for k, pole in enumerate(poles):
        A, c = np.array([[pole.real]]), [math.sqrt(2 * abs(pole.real))]
        if pole.imag:
            A = np.array([[2 * pole.real, abs(pole)], [-abs(pole), 0]])
            c = [2 * math.sqrt(abs(pole.real)), 0]
        C, previous_C = np.outer(directions[:, k % directions.shape[1]], c), modes.C
        modes = modes.join(Modes(A, C))
        modes.A[: previous_C.shape[1], previous_C.shape[1] :] = -previous_C.T @ C
    return modes


def _orthonormalize_modes(modes: Modes) -> Modes:
    """Return the observable part of the modes, in a basis whose observability Gramian is I."""
    A, C = modes
    rates = eigvals(A).real
    horizon = min(SETTLING_TIME_CONSTANTS / np.abs(rates).min(), 3 / rates.max(initial=1e-300))
    normalized_C = C / (np.linalg.norm(C, axis=1, keepdims=True) + 1e-300)
    factor = integrate_gramian(A, normalized_C, horizon)[1]
    _, sigma, Vh = np.linalg.svd(factor, full_matrices=False)
    observable = sigma > _OBSERVABILITY_RTOL * sigma[0]
    basis = Vh[observable].T / sigma[observable]
    return Modes((sigma[:, None] * Vh)[observable] @ A @ basis, C @ basis)


def _resize_modes(modes: Modes, count: int) -> Modes:
    """Return `count` continuous modes: the slowest ones, or all of them and some new ones.

    Tustin's rule maps the new poles to z = 0 and to nearby points on the negative axis.
    """
    A, C = _orthonormalize_modes(modes) if len(modes.C) > 1 and len(modes.A) else modes
    if count < len(A):
        threshold = np.sort(np.abs(eigvals(A)))[count] * (1 - 1e-6)
        A, basis, _ = scipy.linalg.schur(A, sort=lambda re, im: math.hypot(re, im) < threshold)
        A, C = A[:count, :count], (C @ basis)[:, :count]
    extra_poles: list[complex] = [_DEADBEAT_POLE * (1 + k / 7) for k in range(count - len(A))]
    if len(C) > 1:
        return Modes(A, C).join(_build_orthonormal_modes(extra_poles, np.eye(len(C))))
    # The modes are rebuilt from their poles, since some states may be unobservable.
    poles = [factor[0] for factor in group_conjugates(pair_conjugates(eigvals(A)), True)]
    return _build_orthonormal_modes(poles + extra_poles, np.ones((1, 1)))


def _discretize_modes(modes: Modes, alpha: float = 0.5, pole_scale: float = 1.0) -> Modes:
    """Return the modes in delta form, mapped by the generalized bilinear transform with this α.

    The poles are first multiplied by `pole_scale`.
    """
    A = modes.A * pole_scale
    # The pseudoinverse is used because an unstable pole at 1/α makes I − αA singular.
    return Modes(A @ np.linalg.pinv(np.eye(len(A)) - alpha * A), modes.C)


def generate_initial_modes(analog: Modes, count: int) -> Iterator[Modes]:
    """Yield `count` modes from the analog ones, mapped to discrete time in four ways.

    These are Tustin's rule, e^{pT}, the backward difference, and Tustin's rule on 3 times faster
    poles.
    """
    modes = _resize_modes(analog, count)
    yield _discretize_modes(modes)
    if count:
        yield Modes(compute_transition_delta(modes.A, 1.0), modes.C)
        yield _discretize_modes(modes, alpha=1.0)
        yield _discretize_modes(modes, pole_scale=3.0)


def draw_random_modes(
    analog: Modes, count: int, slowest_rate: float, rng: np.random.Generator
) -> Modes:
    """Return `count` discrete modes, of which one, two or all have random poles.

    The others come from the slowest analog modes. A random pole has |pT| between `slowest_rate` and
    20.
    """
    random_count = min(int(rng.choice([1, 2, 2, count])), count)
    analog_modes, poles = _resize_modes(analog, count - random_count), []
    while random_count:
        min_modulus = 0.7 if rng.random() < 0.6 else slowest_rate
        modulus = math.exp(rng.uniform(math.log(min_modulus), math.log(20)))
        is_pair = random_count > 1 and rng.random() < 0.5
        poles.append(
            modulus * np.exp(1j * math.pi * rng.uniform(0.55, 0.95)) if is_pair else -modulus
        )
        random_count -= 1 + is_pair
    directions = rng.normal(size=(len(analog.C), len(poles)))
    random_modes = _build_orthonormal_modes(poles, directions / np.linalg.norm(directions, axis=0))
    return _discretize_modes(analog_modes.join(random_modes))


def build_padding_modes(input_count: int, count: int) -> Modes:
    """Return `count` discrete modes near z = 0, for a plant with this many inputs."""
    no_modes = _build_orthonormal_modes([], np.eye(input_count))
    return _discretize_modes(_resize_modes(no_modes, count))


def generate_extra_modes(input_count: int, slowest_rate: float) -> Iterator[Modes]:
    """Yield choices for one more mode, with real poles between z = 1 and the negative axis.

    The choices act on each of the controller's outputs in turn.
    """
    rates = [1.9, 8.0, math.sqrt(slowest_rate), slowest_rate]
    for k in range(max(len(rates), input_count)):
        direction = np.eye(input_count)[:, [k % input_count]]
        yield _discretize_modes(_build_orthonormal_modes([-rates[k % len(rates)]], direction))
