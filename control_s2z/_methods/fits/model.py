"""The rational model of a fit: its numerator basis, its pole parameters and its initial poles.

The model is Hd(z) = N(z)·Π(z − fixed zero)/(Π(z − fixed pole)·Π(z − free pole)). It is linear in
the coefficients of N, and nonlinear only in the free poles. A discrete root z is stored as its
exponent r = ln z, so that roots near z = 1 keep their precision.

N is expanded in a basis that stays well conditioned for any weight and period. It is a Newton basis
with nodes on the unit circle, in weighted Leja ordering: each new node is the point at which the
weighted product of the earlier factors is largest. This is equivalent to partial pivoting on the
weighted Vandermonde matrix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_s2z._methods.fits.optimizer import AffineResponse, FitParameters
from control_s2z._methods.fits.target import Band, FitTarget, is_in_band, wrap_exponents
from control_s2z._polynomial.arithmetic import (
    combine_polynomials,
    evaluate_polynomial,
    multiply_polynomials,
)
from control_s2z._systems import Factored
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.validation import Array

ORIGIN_EXPONENT = -800.0
"""The exponent that represents z = 0. In float64, e^{−800} underflows to exactly 0."""
_CONTOUR = np.exp(2j * math.pi * (np.arange(24) + 0.5) / 24)
"""The nodes of the trapezoidal rule for Cauchy's integral, which gives Taylor coefficients."""
_NO_ROOTS = np.empty(0, complex)


type Nodes = tuple[float, ...]
"""A basis function, represented by the angles of its roots on the unit circle."""


def build_numerator_basis(
    angles: Array, log_weight: Array, size: int, exact_angles: list[float], real: bool
) -> list[Nodes]:
    """Return the polynomials Π(z − e^{j·node}) of degrees 0 to size − 1.

    The first nodes are `exact_angles`. The others are chosen from `angles`, at which the weight is
    e^{log_weight}. If `real`, complex nodes come in conjugate pairs, so the coefficients are real.
    """
    basis: list[Nodes] = []
    nodes: Nodes = ()
    remaining = [exact_angle for exact_angle in exact_angles if exact_angle >= 0 or not real]
    while len(basis) < size:
        node = remaining[0] if remaining else float(angles[np.argmax(log_weight)])
        is_pair = real and (node > 0 or not remaining)
        basis += [nodes, (*nodes, 0.0)] if is_pair else [nodes]
        new_nodes = (node, -node) if is_pair else (node,)
        nodes, remaining = nodes + new_nodes, remaining[1:]
        log_weight = log_weight + _compute_log_distances(angles, new_nodes)
    return basis[:size]


def build_power_basis(angles: Array, log_weight: Array, degree: int, real: bool) -> list[Nodes]:
    """Return a basis for the squared gains |N(e^{jθ})|² of the polynomials N of this degree.

    Each function is the real product Π 2·sin((θ − node)/2). The nodes are chosen as in
    `build_numerator_basis`.
    """
    basis: list[Nodes] = [()]
    for _ in range(degree):
        nodes, node = basis[-1], float(angles[np.argmax(log_weight)])
        new_nodes = (node, -node if real else node)
        if not real:
            basis.append((*nodes, node, node + math.pi))
        basis.append(nodes + new_nodes)
        log_weight = log_weight + _compute_log_distances(angles, new_nodes)
    return basis


def _compute_log_distances(angles: Array, nodes: Nodes) -> Array:
    """Return ln Π|e^{j·angle} − e^{j·node}| for each angle."""
    logs: Array = np.log(np.abs(2 * np.sin((angles[:, None] - nodes) / 2))).sum(axis=1)
    return logs


def _reduce_nodes[V](basis: list[Nodes], initial: V, extend: Callable[[V, float], V]) -> list[V]:
    """Reduce each function's nodes with `extend`, computing shared leading nodes only once."""
    cache: dict[Nodes, V] = {(): initial}
    for nodes in basis:
        for end in range(max(len(nodes) - 1, 1), len(nodes) + 1):
            if nodes[:end] not in cache:
                cache[nodes[:end]] = extend(cache[nodes[: end - 1]], nodes[end - 1])
    return [cache[nodes] for nodes in basis]


def evaluate_log_basis(basis: list[Nodes], s: Array, *, squared: bool) -> Array:
    """Return the complex logarithm of the basis at z = e^s, indexed by point and function.

    `squared` says whether the basis comes from `build_power_basis`.
    """

    def extend(logs: Array, node: float) -> Array:
        offset = s - 1j * node
        factor = -2j * np.sinh(offset / 2) if squared else np.expm1(offset) * np.exp(1j * node)
        result: Array = logs + np.log(factor)
        return result

    return np.column_stack(_reduce_nodes(basis, np.zeros(len(s), complex), extend))


def expand_basis(
    basis: list[Nodes], coefficients: list[mp.Number], *, squared: bool
) -> mp.Polynomial:
    """Return Σ coefficient·function as a polynomial in z, in multiprecision.

    For a `build_power_basis` of degree m the sum has negative powers, so it is multiplied by z^m.
    """

    def extend(polynomial: mp.Polynomial, node: float) -> mp.Polynomial:
        if not squared:
            return multiply_polynomials(polynomial, [ONE, -mp.exp(mp.to_number(1j * node))])
        half_phase = mp.exp(mp.to_number(0.5j * node)) * mp.to_number(1j)
        return multiply_polynomials(polynomial, [half_phase.conjugate(), half_phase])

    polynomials = _reduce_nodes(basis, [ONE], extend)
    length, padded = len(polynomials[-1]), []
    for polynomial in polynomials:
        trailing = (length - len(polynomial)) // 2 if squared else 0
        padded.append(
            [ZERO] * (length - len(polynomial) - trailing) + polynomial + [ZERO] * trailing
        )
    return combine_polynomials(coefficients, padded)


def make_origin_roots(count: int) -> Array:
    """Return the exponents of `count` roots at z = 0."""
    return np.full(count, ORIGIN_EXPONENT, complex)


def evaluate_log_factors(s: Array, exponents: Array) -> Array:
    """Return ln(z − e^r) at z = e^s, indexed by point s and exponent r.

    For a root outside the unit circle the factor is z/e^r − 1 instead, since e^r could overflow.
    """
    differences = s[:, None] - exponents
    is_outside = exponents.real > 0
    logs: Array = np.log(
        np.expm1(np.where(is_outside, differences, -differences)) * np.where(is_outside, 1, -1)
    )
    logs += np.where(is_outside, 0, s[:, None])
    return logs


def build_root_factors(exponents: list[mp.Number]) -> list[mp.Polynomial]:
    """Return the linear factors of `evaluate_log_factors` as multiprecision polynomials in z."""
    return [
        [mp.exp(-r), -ONE] if r.real > 0 else [ONE, mp.ZERO if r == ORIGIN_EXPONENT else -mp.exp(r)]
        for r in exponents
    ]


def evaluate_log_on_circle(result: Factored, angles: Array) -> Array:
    """Return ln Hd(e^{j·angle}), evaluated directly from the multiprecision polynomials."""

    def evaluate_at(z: mp.Number) -> mp.Number:
        num, den = (mp.product(evaluate_polynomial(f, z) for f in part) for part in result[:2])
        return result.gain * num / den

    values = [evaluate_at(mp.exp(s)) for s in mp.to_numbers(1j * angles)]
    return np.array([mp.complex_log(v) if v != 0 else -math.inf for v in values], complex)


def compute_tustin_exponents(roots: Array) -> Array:
    """Return the exponents ln((2 + s)/(2 − s)) of the roots to which Tustin's rule maps `roots`."""
    images = 2 * np.arctanh(roots.astype(complex) / 2)
    finite: Array = np.where(np.isfinite(images), images, np.sign(roots.real) * -ORIGIN_EXPONENT)
    return finite


class FreePoles:
    """A parametrization of the free poles in which every parameter vector gives stable poles.

    With x = z − 1 and y = z + 1, the denominator is a product of sections x² + a·xy + b·y² and x +
    a·y. By the bilinear transform, a section is stable exactly when its a and b are positive. The
    parameters, `offsets`, are ln(a/a₀) and ln(b/b₀), where a₀ and b₀ belong to the initial poles. A
    complex system has sections x + (a + jb)·y, with the parameters ln(a/a₀) and (b − b₀)/a₀.
    """

    def __init__(self, exponents: Array, real: bool) -> None:
        self.real, self.exponents = real, exponents
        rates = -np.tanh(exponents.astype(complex) / 2)
        if real:
            # A negative real pole has the exponent ln|z| ± jπ, which is complex but is not one of a
            # conjugate pair.
            is_real = (exponents.imag == 0) | (np.abs(exponents.imag) == math.pi)
            pairs, real_rates = rates[~is_real & (exponents.imag > 0)], np.sort(rates[is_real].real)
            odd = len(real_rates) % 2
            slow, fast = real_rates[odd::2], real_rates[odd + 1 :: 2]
            self._a = np.concatenate([2 * pairs.real, slow + fast, real_rates[:odd]])
            self._b = np.concatenate([np.abs(pairs) ** 2, slow * fast])
        else:
            self._a, self._b = rates.real, rates.imag
        self.parameter_count = len(self._a) + len(self._b)
        self._quadratic_count = len(self._b) if real else 0

    def _compute_coefficients(self, offsets: Array) -> tuple[Array, Array]:
        first, second = offsets[: len(self._a)], offsets[len(self._a) :]
        b = self._b * np.exp(second) if self.real else self._b + self._a * second
        return self._a * np.exp(first), b

    def evaluate_sections(self, offsets: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Return each section's value, and the derivatives of ln(denominator) by the offsets.

        `x` and `y` are column vectors of z − 1 and z + 1. Both results have one row for each point.
        """
        (a, b), k = self._compute_coefficients(offsets), self._quadratic_count
        if not self.real:
            values = x + (a + 1j * b) * y
            return values, np.hstack([a * y / values, 1j * self._a * y / values])
        a_terms, b_terms = a * y, b * (y * y)
        a_terms[:, :k] *= x
        values = a_terms + x
        values[:, :k] = a_terms[:, :k] + (x * x + b_terms)
        return values, np.hstack([a_terms / values, b_terms / values[:, :k]])

    def compute_exponents(self, offsets: Array) -> Array:
        """Return the exponents of the poles for these parameters."""
        (a, b), k = self._compute_coefficients(offsets), self._quadratic_count
        if not self.real:
            return compute_tustin_exponents(-2 * (a + 1j * b))
        fast = a[:k] / 2 + np.sqrt(a[:k] ** 2 / 4 - b + 0j)
        slow = np.where(fast.imag, fast.conj(), b / fast)
        return compute_tustin_exponents(-2 * np.concatenate([fast, slow, a[k:]]))

    def build_factors(self, offsets: Array) -> list[mp.Polynomial]:
        """Return the sections as multiprecision polynomials in z."""
        (a, b), k = self._compute_coefficients(offsets), self._quadratic_count
        rates = mp.to_numbers(a if self.real else a + 1j * b)
        quadratics = zip(rates, mp.to_numbers(b[:k]), strict=False)
        linear = [[1 + rate, rate - 1] for rate in rates[k:]]
        return [[1 + p + q, 2 * (q - 1), 1 - p + q] for p, q in quadratics] + linear


class RootStructure(NamedTuple):
    """The fixed and the free roots of a fit. Each root z is stored as its exponent ln z."""

    fixed: Array
    """The fixed poles."""
    free: Array
    """The initial values of the free poles."""
    exact_angles: tuple[float, ...] = ()
    """The angles at which the fit equals the target, with the fixed roots divided out of both.

    Each repetition of an angle matches one more derivative there.
    """
    zeros: Array = _NO_ROOTS
    """The fixed zeros."""

    @property
    def order(self) -> int:
        return len(self.fixed) + len(self.free)


def collect_grid_roots(target: FitTarget, *structures: RootStructure) -> Array:
    """Return the roots near which a frequency grid needs closely spaced points."""
    discrete = [wrap_exponents(np.append(item.fixed, item.free)) for item in structures]
    return np.concatenate([target.poles, *discrete, *(item.zeros for item in structures)])


class RationalModel:
    """The model Hd(e^{jθ})·e^{log_weight} at the `angles` θ, as a function of its parameters.

    With `squared` the model is |Hd|²·e^{log_weight} instead. `weights` is the weight that each
    value will have in the least-squares problem. The numerator's basis is chosen to be well
    conditioned for it.
    """

    def __init__(
        self,
        target: FitTarget,
        structure: RootStructure,
        angles: Array,
        log_weight: Array,
        weights: Array,
        *,
        squared: bool = False,
    ) -> None:
        self.target, self.structure, self.squared = target, structure, squared
        self.poles = FreePoles(structure.free, target.real)
        self.zero_offsets = np.zeros(self.poles.parameter_count)
        self._angle_count = len(angles)
        contour, moments = self._build_contours()
        s = np.concatenate([1j * angles, contour])
        self._x = np.expm1(s)[:, None]
        self._initial_sections, _ = self.poles.evaluate_sections(
            self.zero_offsets, self._x, self._x + 2
        )
        log_free = np.log(self._initial_sections).sum(axis=1)
        log_common = self._evaluate_log_fixed(1j * angles) - log_free[: self._angle_count]
        log_common = log_weight + (2 * log_common.real if squared else log_common)

        degree = structure.order - len(structure.zeros)
        log_scale = log_common.real + np.log(weights)
        if squared:
            self._basis = build_power_basis(angles, log_scale, degree, target.real)
        else:
            exact_angles = list(structure.exact_angles)
            self._basis = build_numerator_basis(
                angles, log_scale, degree + 1, exact_angles, target.real
            )
        logs = evaluate_log_basis(self._basis, s, squared=squared)
        self._log_scales = (logs[: self._angle_count].real + log_scale[:, None]).max(axis=0)
        self._log_scales[~np.isfinite(self._log_scales)] = 0
        logs -= self._log_scales
        columns = np.exp(logs[: self._angle_count] + log_common[:, None])

        exact_count = len(structure.exact_angles)
        self._constrained_columns = columns[:, :exact_count]
        self._columns = columns[:, exact_count:]
        if squared:
            self._columns = self._columns.real
        elif not target.real:
            self._columns = np.hstack([self._columns, 1j * self._columns])
        log_exact = self._evaluate_log_numerator(contour) + log_free[self._angle_count :]
        basis_moments = moments @ np.exp(logs[self._angle_count :, :exact_count])
        self._interpolation_matrix = np.linalg.solve(basis_moments, moments * np.exp(log_exact))
        """Maps the denominator on the contours, divided by its initial value, to the constrained
        coefficients of the numerator."""

    def _evaluate_log_fixed(self, s: Array) -> Array:
        """Return ln(Π(z − fixed zero)/Π(z − fixed pole)) at z = e^s."""
        zeros, poles = (
            evaluate_log_factors(s, roots) for roots in (self.structure.zeros, self.structure.fixed)
        )
        logs: Array = zeros.sum(axis=1) - poles.sum(axis=1)
        return logs

    def _evaluate_log_numerator(self, s: Array) -> Array:
        """Return ln(target/fixed factors). Where a root of both cancels, return the limit."""
        s = s + 1e-200 * np.isin(s, np.append(self.target.poles, self.structure.zeros))
        logs: Array = self.target.evaluate_log(s) - self._evaluate_log_fixed(s)
        return logs

    def _build_contours(self) -> tuple[Array, Array]:
        """Return points s, and a matrix that maps a function's values there to Taylor coefficients.

        The coefficients are those at the exact angles, up to a scale factor for each.
        """
        points = [_NO_ROOTS]
        blocks: list[Array] = [np.empty((0, 0))]
        exact_angles, counts = np.unique(self.structure.exact_angles, return_counts=True)
        for exact_angle, count in zip(exact_angles, counts, strict=True):
            distances = np.abs(self.target.poles - 1j * exact_angle)
            radius = distances[distances > 1e-9 * abs(exact_angle)].min(initial=1.0) / 5
            circle = _CONTOUR if count > 1 else np.zeros(1)
            points.append(1j * exact_angle + radius * circle)
            blocks.append(circle.conj() ** np.arange(count)[:, None])
        return np.concatenate(points), scipy.linalg.block_diag(*blocks)

    def _evaluate_denominator(self, offsets: Array) -> tuple[Array, Array]:
        """Return the denominator divided by its initial value, and its logarithmic derivatives."""
        values, derivatives = self.poles.evaluate_sections(offsets, self._x, self._x + 2)
        ratio = (values / self._initial_sections).prod(axis=1)
        return (np.abs(ratio) ** 2, 2 * derivatives.real) if self.squared else (ratio, derivatives)

    def _solve_constraints(self, values: Array) -> Array:
        """Return the numerator coefficients that the interpolation conditions determine."""
        coefficients: Array = self._interpolation_matrix @ values[self._angle_count :]
        return coefficients.real if self.target.real else coefficients

    def linearize(self, offsets: Array) -> AffineResponse:
        """Return the model as a linear function of the numerator, for these pole parameters."""
        (ratio, derivatives), n = self._evaluate_denominator(offsets), self._angle_count
        columns = self._columns / ratio[:n, None]
        if not self.structure.exact_angles:
            return AffineResponse(
                np.zeros(n), columns, lambda response: -response[:, None] * derivatives
            )
        constrained = self._constrained_columns / ratio[:n, None]
        constrained_jacobian = constrained @ self._solve_constraints(ratio[:, None] * derivatives)
        return AffineResponse(
            constrained @ self._solve_constraints(ratio),
            columns,
            lambda response: constrained_jacobian - response[:, None] * derivatives[:n],
        )

    def build_numerator(self, params: FitParameters) -> mp.Polynomial:
        """Return N(z), which excludes the fixed zeros. With `squared`, return z^m·N(z)·N̄(1/z).

        Here m is the degree of N, and N̄ has the conjugate coefficients.
        """
        free = params.coefficients
        if not (self.target.real or self.squared):
            free = free[: len(free) // 2] + 1j * free[len(free) // 2 :]
        ratio, _ = self._evaluate_denominator(params.offsets)
        values = np.append(self._solve_constraints(ratio), free)
        if not np.isfinite(values).all():
            raise OverflowError
        pairs = zip(mp.to_numbers(values), mp.to_numbers(-self._log_scales), strict=True)
        coefficients = [value * mp.exp(log_scale) for value, log_scale in pairs]
        polynomial = expand_basis(self._basis, coefficients, squared=self.squared)
        return [c.real for c in polynomial] if self.target.real else polynomial

    def to_factored(
        self, params: FitParameters, numerator: mp.Polynomial | None = None
    ) -> Factored:
        """Return Hd for `params` in multiprecision. `numerator`, if not None, replaces N(z)."""
        zeros, fixed = (
            build_root_factors(mp.to_numbers(roots))
            for roots in (self.structure.zeros, self.structure.fixed)
        )
        return Factored(
            [numerator or self.build_numerator(params), *zeros],
            fixed + self.poles.build_factors(params.offsets),
            mp.ONE,
        )


def build_matched_structure(target: FitTarget, order: int) -> RootStructure:
    """Return the structure with the poles fixed at e^{pT}, and more at z = 0 up to `order`."""
    count = len(target.poles)
    if order < count:
        raise ValueError(f"order must be at least the system's {count} poles, not {order}")
    return RootStructure(np.append(target.poles, make_origin_roots(order - count)), _NO_ROOTS)


def build_initial_structures(target: FitTarget, order: int) -> list[RootStructure]:
    """Return up to three initial structures for a search, by this project's heuristic.

    All of them fix the unstable poles, and the undamped poles below the Nyquist frequency. The
    other poles are free, and start at:
    - e^{pT} below the Nyquist frequency, and Tustin's image of a more damped pole above it;
    - Tustin's image for all of them, if some |pT| is over 1;
    - e^{pT} for all of them, if some are above the Nyquist frequency and all are damped.
    """
    poles = target.poles
    is_aliased = np.abs(poles.imag) >= math.pi
    is_fixed = (poles.real > 0) | ((poles.real == 0) & ~is_aliased)
    # Use Tustin's image where e^{pT} would alias into the band or be too large to compute with.
    images = np.where(is_aliased | (poles.real > 30), compute_tustin_exponents(poles), poles)
    fixed = images[is_fixed]
    if order < len(fixed):
        raise ValueError(
            f"order must be at least {len(fixed)}, to keep the system's integrators and its "
            f"undamped and unstable poles, not {order}"
        )
    free_count = order - len(fixed)
    stable = select_slowest_roots(poles[~is_fixed], free_count, target.real)
    is_aliased = np.abs(stable.imag) >= math.pi
    damped = np.where(is_aliased, -np.abs(stable) + 1j * stable.imag, stable)
    guesses = [np.where(is_aliased, compute_tustin_exponents(damped), stable)]
    if np.abs(stable).max(initial=0) > 1:
        guesses.append(compute_tustin_exponents(damped))
    if is_aliased.any() and (stable.real < 0).all():
        guesses.append(stable)
    return [
        RootStructure(fixed, np.append(free, make_origin_roots(free_count - len(free))))
        for free in guesses
    ]


def select_slowest_roots(roots: Array, count: int, real: bool) -> Array:
    """Return the `count` roots nearest to s = 0.

    If that would split a conjugate pair of a real system, the pair becomes one stable real root.
    """
    if len(roots) <= count:
        return roots
    selected = roots[np.argsort(np.abs(roots), kind="stable")[:count]]
    if real and np.sign(selected.imag).sum():
        selected[-1] = -abs(selected[-1])
    return selected


def find_undamped_angles(exponents: Array) -> Array:
    """Return the angles of the roots on the unit circle, except those at z = −1.

    Angles that differ only by rounding are made equal.
    """
    angles = wrap_exponents(exponents[exponents.real == 0]).imag
    moduli = np.abs(exponents[exponents.real == 0])
    angles[np.abs(angles) <= 1e-9 * moduli] = 0
    for angle in np.abs(angles):
        is_close = np.abs(np.abs(angles) - angle) <= 1e-9 * angle
        angles[is_close] = np.sign(angles[is_close]) * angle
    result: Array = angles[np.abs(angles) < math.pi * (1 - 1e-9)]
    return result


def add_exact_angles(structure: RootStructure, band: Band) -> RootStructure:
    """Return the structure with an interpolation condition at each undamped pole in the band.

    Without that condition the error at the pole would be infinite.
    """
    angles = find_undamped_angles(structure.fixed)
    exact_angles = angles[is_in_band(angles, band)].tolist()
    return structure._replace(exact_angles=tuple(sorted(exact_angles, key=abs)))


def add_fixed_zeros(structure: RootStructure, target: FitTarget, band: Band) -> RootStructure:
    """Return `structure` with the target's zeros at s = 0 and undamped zeros in `band` fixed.

    Without those zeros the relative error at their frequencies would be infinite.
    """
    zeros = target.zeros[target.zeros.real == 0]
    zeros = zeros[(is_in_band(zeros.imag, band) | (zeros == 0)) & (np.abs(zeros) < math.pi)]
    if structure.order < len(zeros):
        raise ValueError(
            f"order must be at least {len(zeros)}, to keep the system's zeros on the frequency "
            f"axis, not {structure.order}"
        )
    return structure._replace(zeros=zeros)
