"""Conversion of polynomials, and of state space in any realization, to zeros, poles and gain.

A state-space channel is first reduced to the states that lie on a path from its input to its
output. If few states remain, its polynomials are computed in multiprecision
(`compute_polynomial_trials`). Otherwise its zeros are computed as eigenvalues
(`iter_zero_candidates`). In both cases the response of the result is compared with that of the
matrices, and a large relative error causes a PrecisionWarning.

The polynomials are computed in multiprecision, by a reduction to Hessenberg form and a recurrence
for the principal minors. This is repeated with every matrix entry perturbed by about one rounding
error. A coefficient that then changes by as much as its own size is taken to be 0. This test is the
project's own heuristic. It does not depend on the units of the states or of time.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from control_s2z._linalg import balancing, eigenvalues
from control_s2z._linalg.frequency_grid import build_test_points, find_peak_error
from control_s2z._polynomial.arithmetic import evaluate_polynomial, expand_newton_form
from control_s2z._polynomial.roots import (
    find_cluster_candidates,
    find_root_list,
    find_roots,
    merge_repeated_roots,
    pair_conjugate_list,
    pair_conjugates,
)
from control_s2z._systems import (
    GUARD_DIGITS,
    Channel,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    choose_order_digits,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils import tolerances
from control_s2z._utils.exceptions import PrecisionWarning, warn
from control_s2z._utils.lapack import solve_resolvent
from control_s2z._utils.multiprecision import ONE, ZERO, Polynomial
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import MAX_ROOT_COUNT, Array, check_size_limit

_MAX_DENSE_STATE_COUNT, _MAX_SPARSE_STATE_COUNT = 32, 64
_NOISE_SNR = 16
"""A coefficient of at most this many times its rounding error is always taken to be 0."""
_AMBIGUOUS_SNR, _SNR_GAP = 1e4, 1e7
"""Matrices that were themselves computed have larger errors. So a coefficient of up to
`_AMBIGUOUS_SNR` times its rounding error is also taken to be 0, if that ratio is `_SNR_GAP` times
larger for the next coefficient.
"""

type PolynomialTrials = Sequence[Polynomial]
"""A polynomial, followed by the versions of it that were computed from perturbed matrices."""

_ZERO_RESPONSE_RTOL = 1e-13
"""A response is taken as 0 if at all frequencies it is this small relative to its terms."""


def factor_channel(channel: Channel) -> ZerosPolesGain:
    """Return the zeros, poles and gain of one channel."""
    if isinstance(channel, ZerosPolesGain):
        return channel
    num, den = tuple(channel.num.tolist()), tuple(channel.den.tolist())
    real = "c" not in (channel.num.dtype.kind, channel.den.dtype.kind)
    with mp.precision(GUARD_DIGITS):
        gain = mp.to_number(num[0]) / mp.to_number(den[0])
        zeros, poles = _find_float_roots(num, real), _find_float_roots(den, real)
    return ZerosPolesGain(zeros, poles, gain, real)


@lru_cache(maxsize=64)
def _find_float_roots(coefficients: tuple[complex, ...], real: bool) -> Array:
    """Return the roots as a read-only array, with repeated roots that rounding split merged."""
    values = find_root_list(mp.to_numbers(coefficients), False)
    if not all(map(cmath.isfinite, values)):
        raise OverflowError
    if find_cluster_candidates(values, 8 * EPS):
        with np.errstate(all="ignore"):
            values = merge_repeated_roots(np.array(values), 8 * EPS).tolist()
    values = [complex(0, z.imag) if abs(z.real) < EPS / 8 * abs(z) else z for z in values]
    roots = np.array(pair_conjugate_list(values) if real else values, complex)
    roots.flags.writeable = False
    return roots


def factor_system(
    system: System, *, discrete: bool = False, T: float = 0.0, snap_points: Sequence[float] = ()
) -> list[list[ZerosPolesGain]]:
    """Return the zeros, poles and gain of each channel, by output and then by input.

    Every channel of a state-space system has all the poles of the system. T is the period in
    seconds at which the system will be sampled, or 0 if unknown. It helps to decide which very
    large zeros are caused by rounding. `snap_points` are points in the z-plane: a root of a
    discrete system that is within rounding error of one is set exactly to it.
    """
    if not isinstance(system, StateSpaceMatrices):
        return [[factor_channel(channel) for channel in row] for row in system]
    check_size_limit(len(system.A), MAX_ROOT_COUNT, "the order of a system to be factored")
    nyquist = math.pi / T if T else math.inf
    return StateSpaceFactorizer(system, discrete, nyquist, snap_points).factor_channels()


class StateSpaceFactorizer:
    """The computation of the zeros, poles and gains of one state-space system.

    `nyquist` is π/T in rad/s, or infinite. It is used only for a continuous system. For a discrete
    system, `snap_points` are the points other than z = 1 at which exact roots are expected.
    """

    def __init__(
        self,
        system: StateSpaceMatrices,
        discrete: bool,
        nyquist: float,
        snap_points: Sequence[float],
    ) -> None:
        self.discrete, self.dc = discrete, int(discrete)
        self.nyquist = 2.0 if discrete else nyquist
        self.snap_points = [x - self.dc for x in dict.fromkeys(snap_points) if x != self.dc]
        self.real = not any(np.iscomplexobj(matrix) for matrix in system)
        scales = balancing.compute_newton_scales(system.A - self.dc * np.eye(len(system.A)), 0.0)
        self.system = balancing.scale_states(system, 1 / scales)
        self.components = balancing.find_strong_components(system.A)
        self._denominators: dict[bytes, PolynomialTrials] = {}
        self._poles: dict[int, Array] = {}

    def factor_channels(self) -> list[list[ZerosPolesGain]]:
        """Return the zeros, poles and gain of each channel, by output and then by input.

        Each channel has all the poles. A pole whose states are not on a path from the input to the
        output is cancelled by an exactly equal zero.
        """
        A, B, C, D = self.system
        observable_masks = [balancing.find_reachable_states(A.T, row[:, None]) for row in C]
        results = {}
        for j in range(D.shape[1]):
            reachable = balancing.find_reachable_states(A, B[:, [j]])
            outputs_by_states = defaultdict(list)
            for i, observable in enumerate(observable_masks):
                outputs_by_states[(reachable & observable).tobytes()].append(i)
            for rows in outputs_by_states.values():
                column = StateSpaceMatrices(A, B[:, [j]], C[rows], D[rows][:, [j]])
                channels = self._factor_column(column, reachable & observable_masks[rows[0]])
                results.update({(i, j): roots for i, roots in zip(rows, channels, strict=True)})
        return [[results[i, j] for j in range(D.shape[1])] for i in range(len(D))]

    def _factor_column(self, system: StateSpaceMatrices, mask: Array) -> list[ZerosPolesGain]:
        """Return the channels from one input that all use the states selected by `mask`."""
        states = np.flatnonzero(mask)
        system = balancing.select_states(system, states)
        if not len(states):
            empty, gains = np.empty(0, complex), map(mp.to_number, system.D.flat)
            results = [ZerosPolesGain(empty, empty, gain, self.real) for gain in gains]
        elif is_small_matrix(system.A):
            den, nums = compute_polynomial_trials(system, self.dc)
            self._denominators[states.tobytes()] = den
            poles = self._collect_poles(mask)
            results = [self._factor_polynomials(num, den[0], poles) for num in nums]
        else:
            results = self._factor_by_eigenvalues(system, self._collect_poles(mask))
        hidden_poles, poles = self._collect_poles(~mask), self._collect_poles(np.ones_like(mask))
        channels = []
        for zeros, _, gain, real in results:
            zeros = pair_conjugates(np.append(zeros, hidden_poles), real) if gain else zeros[:0]
            channels.append(ZerosPolesGain(zeros, poles, gain or ZERO, real))
        return channels

    def _collect_poles(self, mask: Array) -> Array:
        """Return the poles of the strongly connected components whose states `mask` selects."""
        indices = [k for k, component in enumerate(self.components) if mask[component[0]]]
        for k in set(indices) - self._poles.keys():
            self._poles[k] = self._compute_component_poles(self.components[k])
        poles = np.concatenate([np.empty(0, complex), *(self._poles[k] for k in indices)])
        return pair_conjugates(poles, self.real)

    def _compute_component_poles(self, component: Array) -> Array:
        """Return the eigenvalues of one strongly connected component of A."""
        n, A = len(component), self.system.A[np.ix_(component, component)]
        if n == 1:
            return np.array(A[0], complex)
        if not is_small_matrix(A):
            poles = eigenvalues.compute_eigenvalues(A - self.dc * np.eye(n)) + self.dc
        else:
            autonomous = StateSpaceMatrices(A, np.zeros((n, 1)), np.zeros((0, n)), np.zeros((0, 1)))
            cached = self._denominators.get(component.tobytes())
            poles = self._find_roots(cached or compute_polynomial_trials(autonomous, self.dc)[0])[0]
        return eigenvalues.snap_integrator(poles, self.dc)

    def _find_roots(self, trials: PolynomialTrials) -> tuple[Array, mp.Number]:
        """Return the roots and the leading coefficient of a polynomial in s, or in z − 1."""
        with mp.precision(choose_order_digits(len(trials[0]))):
            quotient, exact_roots = remove_coefficient_noise(trials, self.snap_points)
            if self.discrete:
                quotient = expand_newton_form(quotient[::-1], [1] * len(quotient))
            roots = (
                find_roots(quotient, discrete=self.discrete) if quotient[0] != 0 else np.empty(0)
            )
        if not np.isfinite(roots).all():
            raise OverflowError
        if not self.discrete:
            roots = merge_repeated_roots(roots, 8 * EPS)
            roots.real[np.abs(roots.real) < tolerances.MIN_DAMPING_RATIO * np.abs(roots)] = 0
        return np.append(roots, np.add(exact_roots, self.dc)).astype(complex), quotient[0]

    def _factor_polynomials(
        self, num: PolynomialTrials, den: Polynomial, poles: Array
    ) -> ZerosPolesGain:
        """Return one channel from its numerator, and check its response against num/den."""
        zeros, gain = self._find_roots(num)
        roots = ZerosPolesGain(zeros, poles, gain, self.real)
        if gain == 0:
            return roots
        # These zeros are exact for the input matrices. But a zero may have to cancel an integrator.
        rates = np.abs(poles)
        is_nonsingular = rates.min(initial=np.inf) > DOUBLE_ROOT_RTOL * rates.max(initial=0)
        noise = ROUNDING_RTOL if is_nonsingular and not self.discrete else ZERO_RTOL
        roots = eigenvalues.snap_zeros(roots, self.dc, self.nyquist, noise)
        all_roots = np.append(roots.zeros, poles)
        frequencies, points = build_test_points(all_roots, self.discrete, self.nyquist)
        with mp.precision(choose_order_digits(len(den))):
            x = np.array(mp.to_numbers(points), object) - self.dc
            num_values, den_values = (evaluate_polynomial(p, x) for p in (num[0], den))
        with mp.precision(GUARD_DIGITS):
            expected = np.array([*map(mp.complex_log, num_values / den_values)])
        peak_error = find_peak_error(frequencies, expected, roots.evaluate_log(points))
        _warn_if_inaccurate(peak_error.value)
        return roots

    def _factor_by_eigenvalues(
        self, system: StateSpaceMatrices, poles: Array
    ) -> list[ZerosPolesGain]:
        """Return each output's channel, with the candidate zeros that fit its response best.

        The gain is chosen to match the response at its peak.
        """
        A, B, C, D = system
        frequencies, points = build_test_points(poles, self.discrete, self.nyquist)
        state_gains = np.hstack([*solve_resolvent(A, B, points)])
        output_gains = np.abs(solve_resolvent(A.T, C.T, points[::3])).max(axis=0).T
        shifted_A, results = A - self.dc * np.eye(len(A)), []
        for i, response in enumerate(C @ state_gains + D):
            peak = np.abs(response).argmax()
            term_sizes = np.abs(C[i]) @ np.abs(state_gains)
            if (np.abs(response) <= _ZERO_RESPONSE_RTOL * term_sizes).all():
                results.append(ZerosPolesGain(poles[:0], poles, ZERO, self.real))
                continue
            attempts = []
            # Compute the zeros as offsets from DC, because they cluster there.
            scale = _compute_mode_scales(A, np.abs(state_gains).max(axis=1), output_gains[i])
            channel = StateSpaceMatrices(shifted_A, B, C[[i]], D[i, 0])
            M, b, c, d = balancing.scale_states(channel, scale)
            for offsets in eigenvalues.iter_zero_candidates(
                StateSpaceMatrices(M, b[:, 0], c[0], d)
            ):
                zeros = pair_conjugates(offsets + self.dc, self.real)
                unit_zpk = ZerosPolesGain(zeros, poles, ONE, self.real)
                with mp.precision(GUARD_DIGITS):
                    level = mp.exp(mp.to_number(unit_zpk.evaluate_log(points)[peak]))
                    gain = mp.to_number(response[peak]) / level
                roots = unit_zpk._replace(gain=gain.real if self.real else gain)
                roots = eigenvalues.snap_zeros(roots, self.dc, self.nyquist)
                with np.errstate(all="ignore"):
                    actual = roots.evaluate_log(points)
                    error = find_peak_error(frequencies, np.log(response), actual).value
                attempts.append((error, roots))
                if error < 1e-10:
                    break
            # Take the first candidate that is nearly the best, because it has the fewest zeros.
            min_error = min(error for error, _ in attempts)
            error, roots = next(pair for pair in attempts if pair[0] <= 10 * min_error)
            _warn_if_inaccurate(error)
            results.append(roots)
        return results


def _compute_mode_scales(A: Array, state_gains: Array, output_gains: Array) -> Array:
    """Return scales that equalize `state_gains` and `output_gains` in each strong component of A.

    These are the sizes of (xI − A)⁻¹B and C(xI − A)⁻¹. Balancing A alone cannot determine the scale
    of one component relative to another.
    """
    scale = np.ones(len(A))
    for component in balancing.find_strong_components(A):
        if state_gains[component].any() and output_gains[component].any():
            ratio = output_gains[component].max() / state_gains[component].max()
            scale[component] = 2.0 ** round(math.log2(ratio) / 2)
    return scale


def _warn_if_inaccurate(error: float) -> None:
    if error > tolerances.WARNING_RTOL:
        message = (
            "the zeros and poles computed for this state-space system reproduce its response "
            f"with a relative error of {error:.1g}; a hold or substitution method with "
            'output="ss" does not need them'
        )
        warn(PrecisionWarning(message))


def is_small_matrix(A: Array) -> bool:
    """Return whether A is small enough for `compute_polynomial_trials`, which takes O(n⁵) time.

    The limit is higher for a sparse matrix, such as a companion matrix, which needs little
    elimination.
    """
    sparse = np.count_nonzero(A) <= 4 * len(A)
    return len(A) <= (_MAX_SPARSE_STATE_COUNT if sparse else _MAX_DENSE_STATE_COUNT)


def compute_polynomial_trials(
    system: StateSpaceMatrices, shift: int
) -> tuple[PolynomialTrials, list[PolynomialTrials]]:
    """Return the denominator and each output's numerator, for a system with one input.

    They are polynomials in x − shift, where x is s or z.
    """
    A, B, C, D = system
    n, system_matrix = len(A), np.block([[A, B], [C, D]])
    exact = np.array([mp.to_numbers(row) for row in system_matrix], object)
    trials = []
    for errors in (None, *_draw_perturbations(system_matrix.shape)):
        # The perturbed runs use fewer digits, so that they also reveal the rounding errors of this
        # computation.
        with mp.precision(choose_order_digits(n) - (0 if errors is None else 20)):
            matrix = exact.copy() if errors is None else exact + exact * errors
            matrix[range(n), range(n)] -= shift
            trials.append(_expand_minors(_reduce_to_hessenberg(matrix, n), n))
    den, *nums = zip(*trials, strict=True)
    return den, [*nums]


@lru_cache(maxsize=16)
def _draw_perturbations(shape: tuple[int, ...]) -> Array:
    """Return two reproducible arrays of random relative errors of size ε."""
    return (EPS * np.random.default_rng(0).standard_normal((2, *shape))).astype(object)


def _reduce_to_hessenberg(matrix: Array, n: int) -> Array:
    """Reduce [[A, B], [C, D]] to controller Hessenberg form in place, and return it.

    A becomes upper Hessenberg, and the input drives only the first state. The method is Gaussian
    elimination with partial pivoting, applied as a similarity transformation.
    """
    for k, column in enumerate([n, *range(n - 2)][:n]):
        sizes = [*map(mp.modulus, matrix[k:n, column])]
        pivot = k + sizes.index(max(sizes))
        matrix[[k, pivot]] = matrix[[pivot, k]]
        matrix[:, [k, pivot]] = matrix[:, [pivot, k]]
        rows = k + 1 + np.flatnonzero(matrix[k + 1 : n, column] != 0)
        if len(rows):
            factors = matrix[rows, column] / matrix[k, column]
            matrix[rows, k:] -= np.outer(factors, matrix[k, k:])
            matrix[rows, column] = ZERO
            matrix[:, k] += matrix[:, rows].dot(factors)
    return matrix


def _expand_minors(matrix: Array, n: int) -> list[Polynomial]:
    """Return the denominator and then the numerators, from the controller Hessenberg form.

    Row k of `minors` is det(xI − A[k:, k:]). It follows from the later rows by Laplace expansion.
    """
    minors = np.full((n + 1, n + 1), ZERO, object)
    minors[n, n] = ONE
    subdiagonal = matrix.diagonal(-1)[: n - 1]
    for k in reversed(range(n)):
        weights = matrix[k, k:n] * np.cumprod([ONE, *subdiagonal[k:]])
        minors[k, k:n] = minors[k + 1, k + 1 :]
        minors[k, k + 1 :] -= weights.dot(minors[k + 1 :, k + 1 :])
    paths = np.cumprod([ONE, matrix[0, n], *subdiagonal])[: n + 1]
    nums = (matrix[n:, [n, *range(n)]] * paths).dot(minors)
    return [minors[0].tolist(), *nums.tolist()]


def remove_coefficient_noise(
    trials: PolynomialTrials, points: Sequence[float]
) -> tuple[Polynomial, list[float]]:
    """Return the polynomial without the effects of rounding, and the exact roots divided out of it.

    Leading coefficients that are only rounding error are dropped. Roots that are within rounding
    error of 0 or of one of the `points` are divided out, and are returned in the list.
    """
    ratios = _compute_snr(trials)
    if max(ratios) < _AMBIGUOUS_SNR / 10:
        return [ZERO], []
    first = _count_noise_terms(ratios)
    origin_count = _count_noise_terms(ratios[first:][::-1])
    trials = [trial[first : len(trial) - origin_count] for trial in trials]
    roots = [0.0] * origin_count
    for point in points:
        # Divide from the constant term upwards, which keeps the small roots accurate.
        deflations = [_deflate_repeatedly(trial, point) for trial in trials]
        quotients, remainders = zip(*deflations, strict=True)
        count = _count_noise_terms(_compute_snr(remainders))
        trials = [chain[count] for chain in quotients]
        roots += [point] * count
    return trials[0], roots


def _compute_snr(trials: PolynomialTrials) -> list[float]:
    """Return the ratio of each coefficient to its rounding error."""
    ratios = []
    for value, *others in zip(*trials, strict=True):
        error = max(mp.modulus(other - value) for other in others)
        size = mp.modulus(value)
        ratios.append(float(size / max(error, size * EPS)) if size else 0.0)
    return ratios


def _count_noise_terms(ratios: list[float]) -> int:
    """Return how many of the first coefficients are rounding error. The last is never counted."""
    count, max_ratio = 0, 0.0
    for k in range(1, len(ratios)):
        max_ratio = max(max_ratio, ratios[k - 1])
        has_gap = max_ratio <= _AMBIGUOUS_SNR and ratios[k] >= _SNR_GAP * max_ratio
        if max_ratio <= _NOISE_SNR or has_gap:
            count = k
    return count


def _deflate_repeatedly(polynomial: Polynomial, root: float) -> tuple[list[Polynomial], Polynomial]:
    """Return the quotients by 1, x − root, (x − root)², ..., and the remainder of each step."""
    quotients, remainders = [], []
    while polynomial:
        quotients.append(polynomial)
        terms = [ZERO]
        for coefficient in reversed(polynomial):
            terms.append((terms[-1] - coefficient) / root)
        remainders.append(terms[-1])
        polynomial = terms[-2:0:-1]
    return quotients, remainders
