"""Poles, frequency responses and time responses, from zeros and poles or from matrices.

Expanded polynomials are never used, because they are ill-conditioned. A state-space system is
reduced to complex Schur form once, after which each frequency needs only one back substitution.
`omega` is in rad/s.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._linalg.balancing import label_components
from control_s2z._linalg.eigenvalues import find_integrators
from control_s2z._systems import ZerosPolesGain
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ROUNDING_RTOL
from control_s2z._utils.validation import Array

_GROUP_STATE_COUNT = 48
_BLOCK_SIZE = 16
"""The block size of the back substitution. The later rows enter a block by one matrix product."""
_CHUNK_SIZE = 2**19
_FACTOR_GROUP_SIZE = 32
_BALANCING_FLOOR = 1e-10
"""Balancing does not reduce a coupling below this fraction of the largest √|A[i, j]·A[j, i]|.

Without a floor, an entry that is rounding error, such as 1e-34 below the diagonal of a double
integrator, would be balanced against the true coupling and reduce that to rounding error too.
"""


class SchurForm(NamedTuple):
    """A state-space system without feedthrough, in a basis in which A is upper triangular."""

    A: Array
    B: Array
    C: Array
    poles: Array
    """The diagonal of A, with exactly 0 for integrators that rounding has moved."""
    noise: float
    """An estimate of the rounding error of the eigenvalues."""

    @classmethod
    def from_matrices(cls, A: Array, B: Array, C: Array, shift: float) -> SchurForm:
        """Return the balanced Schur form of (A − shift·I, B, C)."""
        identity = np.eye(len(A), dtype=bool)
        A = A - shift * identity
        magnitudes = np.abs(A)
        rate = (np.sqrt(magnitudes) * np.sqrt(magnitudes.T)).max(initial=0.0)
        magnitudes[identity] += _BALANCING_FLOOR * rate + DOUBLE_ROOT_RTOL * shift
        # The permutation isolates integrators, whose couplings would distort the scaling of the
        # other states.
        with np.errstate(invalid="ignore"):
            scale, order = scipy.linalg.matrix_balance(magnitudes, separate=True)[1]
        A, B, C = A[np.ix_(order, order)] * (scale / scale[:, None]), B[order], C[:, order]
        upper, basis = _compute_complex_schur(A)
        subdiagonal = np.tril(A, -1) != 0
        is_coupled = subdiagonal.any(axis=0) | subdiagonal.any(axis=1)
        norm = float(np.linalg.norm(A * (np.outer(is_coupled, is_coupled) | identity), 1))
        noise = ROUNDING_RTOL * (norm + shift)
        poles = upper.diagonal().copy()
        poles[find_integrators(A, poles, norm, shift)] = 0
        # Rounding splits a chain of k integrators by ε^(1/k). Removing that from the diagonal alone
        # would change the response by as much, so only a change within `noise` is applied to A.
        if (np.abs(poles - upper.diagonal()) <= noise).all():
            np.fill_diagonal(upper, poles)
        return cls(upper, basis.conj().T @ (B / scale[:, None]), C * scale @ basis, poles, noise)

    def evaluate(self, points: Array) -> Array:
        """Return C(xI − A)⁻¹B, by output, input and point x."""
        A, B, C, poles, noise = self
        if len(C) < B.shape[1]:
            dual = SchurForm(A.T[::-1, ::-1].copy(), C.T[::-1], B.T[:, ::-1], poles[::-1], noise)
            return dual.evaluate(points).swapaxes(0, 1)
        chunk_count = len(points) * B.size // _CHUNK_SIZE + 1
        if chunk_count == 1:
            return self._solve_triangular(points)
        chunks = np.array_split(points, chunk_count)
        return np.concatenate([*map(self._solve_triangular, chunks)], axis=2)

    def _solve_triangular(self, points: Array) -> Array:
        """Return the response by blocked back substitution, for all points at once."""
        A, B, C, *_ = self
        n, input_count = B.shape
        states = np.repeat(B + 0j, len(points), axis=1)
        by_input = states.reshape(n, input_count, len(points))
        reciprocals = np.reciprocal(points - A.diagonal()[:, None])
        # Find where the nonzero entries of each row end, to skip the zeros of a modal model.
        row_ends = ((A != 0) * np.arange(1, n + 1)).max(axis=1).tolist()
        for end in range(n, 0, -_BLOCK_SIZE):
            start = max(end - _BLOCK_SIZE, 0)
            if (last := max(row_ends[start:end])) > end:
                states[start:end] += A[start:end, end:last] @ states[end:last]
            for i in reversed(range(start, end)):
                if (last := min(row_ends[i], end)) > i + 1:
                    states[i] += A[i, i + 1 : last].dot(states[i + 1 : last])
                by_input[i] *= reciprocals[i]
        result: Array = (C @ states).reshape(len(C), input_count, len(points))
        return result


def _compute_complex_schur(A: Array) -> tuple[Array, Array]:
    """Return the upper triangular U and the unitary Q for which A = Q·U·Qᴴ.

    The 2×2 blocks of the real Schur form are made triangular by Givens rotations. This is what
    scipy's rsf2csf does, but here all the rotations are applied at once.
    """
    upper, basis = (part + 0j for part in scipy.linalg.schur(A))
    k = np.flatnonzero(upper.diagonal(-1))
    # LAPACK leaves each pair as [[a, b], [c, a]], where b and c have opposite signs.
    a, b, c = upper[k, k], upper[k, k + 1].real, upper[k + 1, k].real
    omega = np.sqrt(np.abs(b)) * np.sqrt(np.abs(c))
    cos, sin = 1j * omega / np.hypot(omega, c), c / np.hypot(omega, c)
    for matrix, cosine in ((upper, cos), (basis, cos), (upper.T, cos.conj())):
        left, right = matrix[:, k], matrix[:, k + 1]
        matrix[:, k] = left * cosine + right * sin
        matrix[:, k + 1] = right * cosine.conj() - left * sin
    upper[k, k], upper[k + 1, k + 1], upper[k + 1, k] = a + 1j * omega, a - 1j * omega, 0
    return upper, basis


def iter_uncoupled_groups(A: Array, *, force: bool) -> Iterator[Array]:
    """Yield the state indices of groups that are not coupled, such as modes or separate channels.

    The groups are the connected components of the graph of A. Small components are combined into
    one group, and none is split. A small system is yielded as one group, unless `force` is set.
    """
    labels = np.zeros(len(A), int)
    if len(A) > (1 if force else _GROUP_STATE_COUNT):
        labels = label_components(A != 0, "weak")
    states = np.argsort(labels, kind="stable")
    groups = (np.cumsum(np.bincount(labels)) // _GROUP_STATE_COUNT)[labels[states]]
    for group in np.unique(groups):
        yield states[groups == group]


class ZpkResponse:
    """The frequency response of a transfer matrix that is defined by zeros, poles and gains.

    `channels` is indexed by output and then by input. The system is discrete if `dt` is not 0. It
    is then evaluated in the variable z − 1, and its `poles` are in the s-plane, as ln(z)/dt.
    """

    noise = 0.0
    """The error of the poles. It is 0 here, because they are input data."""

    def __init__(self, channels: list[list[ZerosPolesGain]], dt: float = 0.0) -> None:
        if dt:
            channels = [
                [c._replace(zeros=c.zeros - 1, poles=c.poles - 1) for c in row] for row in channels
            ]
        self.channels, self.dt = channels, dt
        flat = [channel for row in channels for channel in row if channel.gain]
        poles = np.concatenate([np.empty(0, complex), *(channel.poles for channel in flat)])
        self.poles: Array = _log1p(poles) / dt if dt else poles
        self.proper = all(len(channel.zeros) <= len(channel.poles) for channel in flat)
        self.real = all(channel.real for channel in flat)

    def evaluate_log(self, omega: Array) -> Array:
        """Return the complex logarithm of the response, by frequency, output and input."""
        points = np.expm1(1j * omega * self.dt) if self.dt else 1j * omega
        logs = [[c.evaluate_log(points, _compute_group_logs) for c in row] for row in self.channels]
        return np.array(logs).transpose(2, 0, 1)

    def evaluate(self, omega: Array) -> Array:
        """Return the response, by frequency, output and input."""
        response: Array = np.exp(self.evaluate_log(omega))
        return response


def _compute_group_logs(factors: Array) -> Array:
    """Return logarithms with the row sums of log(factors), up to multiples of 2π in the phase.

    A complex logarithm costs as much as 30 products, so the factors are multiplied in groups first,
    unless that leaves the range of float64.
    """
    with suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        starts = np.arange(0, factors.shape[1], _FACTOR_GROUP_SIZE)
        factors = np.multiply.reduceat(factors, starts, axis=1)
    return np.asarray(np.log(factors))


class StateSpaceResponse:
    """The frequency and time responses of a state-space system, which is discrete if `dt` is not 0.

    A discrete system is stored as A − I and evaluated in the variable z − 1, so that few digits are
    lost at fast sampling. Its `poles` are in the s-plane, as ln(z)/dt. `noise` estimates the
    rounding error of the poles.
    """

    proper = True

    def __init__(self, A: Array, B: Array, C: Array, D: Array, dt: float = 0.0) -> None:
        self.matrices, self.dt = (A, B, C, D), dt
        self.real = not any(map(np.iscomplexobj, self.matrices))
        shift = 1.0 if dt > 0 else 0.0
        self._blocks = [
            _StateBlock.from_matrices(A[np.ix_(states, states)], B[states], C[:, states], shift)
            for states in iter_uncoupled_groups(A, force=D.size > 1)
        ]
        diagonals = [block.schur.poles for block in self._blocks]
        values = np.concatenate([np.empty(0, complex), *diagonals])
        self.poles: Array = _log1p(values) / dt if dt else values
        self.noise = max((block.schur.noise for block in self._blocks), default=0) / (dt or 1.0)

    def evaluate(self, omega: Array) -> Array:
        """Return C(xI − A)⁻¹B + D at x = jω or x = e^(jω·dt), by frequency, output and input."""
        return self.evaluate_at(np.expm1(1j * omega * self.dt) if self.dt else 1j * omega)

    def evaluate_log(self, omega: Array) -> Array:
        """Return the complex logarithm of the response."""
        logs: Array = np.log(self.evaluate(omega))
        return logs

    def evaluate_at(self, points: Array) -> Array:
        """Return the response at these values of s, or of z − 1, by point, output and input."""
        D = self.matrices[3]
        total = np.repeat(D[..., None] + 0j, len(points), axis=2)
        for block in self._blocks:
            total[block.channels] += block.schur.evaluate(points)
        return total.transpose(2, 0, 1)

    def simulate_pulse(self, sample_count: int) -> Array:
        """Return the Markov parameters D, CB, CAB, ..., by sample, output and input."""
        D = self.matrices[3]
        result = np.zeros((*D.shape, sample_count))
        result[..., 0] = D
        for (outputs, inputs), matrices, _ in self._blocks:
            result[outputs, inputs, 1:] += _compute_markov_parameters(*matrices, sample_count - 1)
        return result.transpose(2, 0, 1)

    def simulate_step(self, sample_count: int) -> Array:
        """Return the step response of a discrete system, by sample, output and input."""
        return np.cumsum(self.simulate_pulse(sample_count), axis=0)


type ResponseModel = ZpkResponse | StateSpaceResponse


class _StateBlock(NamedTuple):
    """A group of states that is not coupled to the others, with its inputs and outputs."""

    channels: tuple[Array, ...]
    matrices: tuple[Array, Array, Array]
    schur: SchurForm

    @classmethod
    def from_matrices(cls, A: Array, B: Array, C: Array, shift: float) -> _StateBlock:
        outputs, inputs = np.flatnonzero(C.any(axis=1)), np.flatnonzero(B.any(axis=0))
        matrices = A, B[:, inputs], C[outputs]
        return cls(np.ix_(outputs, inputs), matrices, SchurForm.from_matrices(*matrices, shift))


def _log1p(values: Array) -> Array:
    """Return ln(1 + values), with a finite result for the value −1.

    numpy's complex log1p is not used, because it is inaccurate for small arguments.
    """
    x, y = values.real, values.imag
    decay = np.log1p(np.clip(x * (2 + x) + y * y, -1 + ROUNDING_RTOL, None)) / 2
    result: Array = decay + 1j * np.arctan2(y, 1 + x)
    return result


def _compute_markov_parameters(A: Array, B: Array, C: Array, count: int) -> Array:
    """Return C·A^k·B by output, input and k < `count`.

    They are the products of about √count left factors and √count right factors.
    """
    doubling_count = math.ceil(math.log2(max(count, 1)) / 2)
    stride, right, left, power = 2**doubling_count, B, [C], A
    for _ in range(doubling_count):
        right, power = np.concatenate([right, power.dot(right)], 1), power.dot(power)
    while len(left) * stride < count:
        left.append(left[-1].dot(power))
    by_input = right.reshape(len(A), stride, B.shape[1]).transpose(2, 0, 1).copy()
    products: Array = np.array(left).swapaxes(0, 1)[:, None] @ by_input
    return products.reshape(len(C), B.shape[1], len(left) * stride)[..., :count]
