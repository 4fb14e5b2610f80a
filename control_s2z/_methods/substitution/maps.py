"""The substitution s = ρ(z)/(step·σ(z)), which first-order maps and multistep rules share.

A first-order map has an inverse, the substitution z = (1 + (1 − α)·step·s)/(1 − α·step·s).
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from control_s2z._linalg.balancing import compute_balancing_scales
from control_s2z._linalg.batch import (
    Column,
    broadcast_to_matrices,
    build_companion,
    find_monic_roots,
    normalize_time,
    split_columns,
    stack_columns,
)
from control_s2z._linalg.eigenvalues import is_singular
from control_s2z._linalg.expm import find_uncoupled_blocks
from control_s2z._methods.base import (
    BatchScheme,
    FloatPolynomials,
    InverseScheme,
    subtract_and_snap,
)
from control_s2z._methods.substitution.rules import Multistep
from control_s2z._methods.traits import Traits, compute_rule_traits
from control_s2z._metrics.robustness import MIN_HIGH_FREQUENCY_ANGLE
from control_s2z._polynomial.arithmetic import multiply_polynomials
from control_s2z._systems import (
    Factored,
    ScaledZpk,
    StateSpaceMatrices,
    ZerosPolesGain,
    denormalize_zpk,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.lapack import eigvals, get_identity, invert_matrix, select_matmul
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import MAX_STATE_COUNT, Array, check_size_limit

_MAX_FLOAT_ORDER = 16
"""The highest order that `convert_polynomials` converts."""
_MAX_FLOAT_ERROR = 4e-14
"""The limit on the relative error bound of the coefficients.

It is below the documented accuracy of 1e-13, to allow for dividing by the leading coefficient.
"""
_NONSINGULAR_NORM = 1e12
"""If the norm of the resolvent is below this, its eigenvalues are far below 1/`SINGULAR_ATOL`."""
_MAX_STEP_RATIO = 2 * math.tan(MIN_HIGH_FREQUENCY_ANGLE / 2) / MIN_HIGH_FREQUENCY_ANGLE
"""The largest step/T for which Tustin's rule cannot give excess high-frequency gain."""
SINGULAR_ATOL = 8 * EPS
"""A root r maps to z = ∞ if |1 − σ₀·step·r| is below this, where σ₀ is σ's first coefficient."""


class Substitution(BatchScheme):
    """The substitution s = ρ(z)/(step·σ(z)), with ρ monic and σ padded to the same length.

    `step` is in seconds. It equals T unless the map is warped.
    """

    maps_each_root = True

    def __init__(self, T: Column, step: Column, rho: tuple[float, ...], sigma: tuple[Column, ...]):
        self.T, self.step, self.rho, self.sigma = T, step, rho, sigma

    @property
    def preserves_states(self) -> bool:
        return not np.any(self.sigma[0])

    @abstractmethod
    def get_exact_coefficients(self) -> tuple[tuple[Fraction, ...], tuple[Fraction, ...]]:
        """Return ρ and σ as exact fractions."""

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        rho, sigma = map(mp.to_numbers, self.get_exact_coefficients())
        return substitute_ratio(system.normalize_time(self.step), rho, sigma)

    def convert_polynomials(self, num: list[Column], den: list[Column]) -> FloatPolynomials | None:
        n = len(den) - 1
        if n > _MAX_FLOAT_ORDER:
            return None
        num, den = normalize_time(num, den, self.step)
        continuous_poles = find_monic_roots(den)
        is_batch = isinstance(self.sigma[0], np.ndarray)
        basis, bound = (_build_basis if is_batch else _build_cached_basis)(self.rho, self.sigma, n)
        coefficients = stack_columns(num + den)
        coefficients = coefficients.reshape(*coefficients.shape[:-1], 2, n + 1)
        matmul = select_matmul(coefficients)
        values, bounds = matmul(coefficients, basis), matmul(abs(coefficients), bound)
        num_z, den_z = split_columns(values[..., 0, :]), split_columns(values[..., 1, :])
        leading = den_z[0]
        num_z, den_z = [c / leading for c in num_z], [c / leading for c in den_z]
        error_scale = EPS / abs(leading)
        num_error = sum(split_columns(bounds[..., 0, :])) * error_scale
        den_error = split_columns(bounds[..., 1, :])
        is_accurate = (
            (num_error <= _MAX_FLOAT_ERROR * sum(map(abs, num_z)))
            & (sum(den_error) * error_scale <= _MAX_FLOAT_ERROR * sum(map(abs, den_z)))
            & (den_error[0] * error_scale <= _MAX_FLOAT_ERROR / 2)
        )
        if len(self.rho) == 2:
            sigma_0, sigma_1 = self.sigma
            images = [(1 + sigma_1 * pole) / (1 - sigma_0 * pole) for pole in continuous_poles]
        else:
            images = split_columns(self.map_poles(stack_columns(continuous_poles)))
        if self.step is not self.T:
            continuous_poles = [pole * (self.T / self.step) for pole in continuous_poles]
        return FloatPolynomials(num_z, den_z, num_error, is_accurate, continuous_poles, images)

    def map_poles(self, poles: Array) -> Array:
        ratio = broadcast_to_matrices(self.step / self.T)
        sigma = stack_columns(list(self.sigma))[..., None, :]
        polynomials = np.array(self.rho) - poles[..., None] * ratio * sigma
        roots = eigvals(build_companion(split_columns(polynomials / polynomials[..., :1])))
        return roots.reshape(*poles.shape[:-1], -1)

    def convert_matrices(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float] = (),
        output_delays: Sequence[float] = (),
    ) -> StateSpaceMatrices:
        """Return the rule applied to ẋ = Ax + Bu, in transposed direct form II.

        A rule of k steps has k blocks of states w₁, ..., w_k. The continuous state is x = w₁ +
        step·σ₀·ẋ, and the other blocks store sums of past values of x and ẋ.
        """
        A, B, C, D = system
        n, step_count = A.shape[-1], len(self.rho) - 1
        check_size_limit(n * step_count, MAX_STATE_COUNT, "the result's number of states")
        eye, step = get_identity(n), broadcast_to_matrices(self.step)
        sigma = [broadcast_to_matrices(c) for c in self.sigma]
        M = _compute_resolvent(A, step * sigma[0])
        matmul = select_matmul(M)
        MB = matmul(M, B) * step
        # step·M·A equals (M − I)/σ₀, which saves a product unless σ₀ is small.
        implicit = abs(self.sigma[0]) >= 0.25
        if implicit is True or np.all(implicit):
            pairs = zip(self.rho[1:], sigma[1:], strict=True)
            blocks = [(s / sigma[0]) * (M - eye) - r * M for r, s in pairs]
        else:
            MA = (A if self.preserves_states else M @ A) * step  # M = I for an explicit rule.
            blocks = [s * MA - r * M for r, s in zip(self.rho[1:], sigma[1:], strict=True)]
        CM, feedthrough = matmul(C, M), D + matmul(C, MB) * sigma[0]
        if step_count == 1:
            return StateSpaceMatrices(blocks[0], MB, CM, feedthrough)
        Ad = np.zeros((*M.shape[:-2], n * step_count, n * step_count), M.dtype)
        Ad[..., :n] = np.concatenate(blocks, axis=-2)
        Ad[..., : n * (step_count - 1), n:] = get_identity(n * (step_count - 1))
        weights = [s - r * sigma[0] for r, s in zip(self.rho[1:], sigma[1:], strict=True)]
        Bd = np.concatenate([weight * MB for weight in weights], axis=-2)
        Cd = np.zeros((*CM.shape[:-1], n * step_count), CM.dtype)
        Cd[..., :n] = CM
        return StateSpaceMatrices(Ad, Bd, Cd, feedthrough)

    def build_state_map(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float],
        output_delays: Sequence[float],
    ) -> Array:
        """Return the map from [x(0); u(0)] to the first state.

        The past values that a multistep rule needs are extrapolated as x(t) = x(0) + t·ẋ(0).
        """
        n, m = system.B.shape
        state, increment = np.eye(n, n + m), self.step * np.hstack([system.A, system.B])
        rows = [state - self.sigma[0] * increment]
        for j in range(2, len(self.rho)):
            history = enumerate(zip(self.rho[j:], self.sigma[j:], strict=True), 1)
            rows.append(sum((s + r * lag) * increment - r * state for lag, (r, s) in history))
        return np.vstack(rows)


class FirstOrder(Substitution):
    """The map s = (z − 1)/(step·(1 + α(z − 1))) of Šekara and Stojić 2005, eq. 11."""

    def __init__(self, T: Column, alpha: Column, step: Column = None) -> None:
        super().__init__(T, T if step is None else step, (1.0, -1.0), (alpha, 1 - alpha))
        self.alpha = alpha
        stable = (alpha >= 0.5) & (self.step > 0)
        self.preserves_stability = stable is True or bool(np.all(stable))
        # Under Tustin's rule, the response at ωT > π/4 is the continuous response at frequencies
        # above 2·tan(π/8)/step. If those are all above π/4T, there is no excess gain.
        bounded = stable & (alpha == 0.5) & (self.step <= _MAX_STEP_RATIO * T)
        self.limits_gain = bounded is True or bool(np.all(bounded))

    def get_exact_coefficients(self) -> tuple[tuple[Fraction, ...], tuple[Fraction, ...]]:
        alpha = Fraction(self.alpha)
        return (Fraction(1), Fraction(-1)), (alpha, 1 - alpha)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        # This avoids the fractions of the base class, which are slow.
        alpha = mp.to_number(float(self.alpha))
        return substitute_ratio(system.normalize_time(self.step), [ONE, -ONE], [alpha, 1 - alpha])

    def compute_traits(self) -> Traits:
        rho, sigma = self.get_exact_coefficients()
        ratio = Fraction(self.step / self.T)
        return compute_rule_traits(rho, [c * ratio for c in sigma], 1e-13)

    def build_inverse(self) -> FirstOrderInverse:
        return FirstOrderInverse(self.alpha, self.step, SINGULAR_ATOL)


class FirstOrderInverse(InverseScheme):
    """The inverse map. A root z with |1 − α + α·z| ≤ `singular_tolerance` is mapped to s = ∞."""

    supports_state_space = maps_origin = True

    def __init__(self, alpha: float, step: float, singular_tolerance: float) -> None:
        self.alpha, self.step, self.singular_tolerance = alpha, step, singular_tolerance
        self.images_of_infinity = [1 - 1 / alpha] if alpha else []

    def invert_channel(self, system: ZerosPolesGain, advance: float) -> ZerosPolesGain:
        alpha = mp.to_number(self.alpha)

        def invert_factor(root: mp.Number) -> mp.Polynomial:
            """Return (z − root)·(1 − α·s) as a polynomial in s, with time measured in steps."""
            leading = 1 - alpha + alpha * root
            return [leading if mp.modulus(leading) > self.singular_tolerance else ZERO, 1 - root]

        relative_degree = len(system.poles) - len(system.zeros)
        result = Factored(
            [*map(invert_factor, mp.to_numbers(system.zeros))] + [[-alpha, ONE]] * relative_degree,
            [*map(invert_factor, mp.to_numbers(system.poles))] + [[-alpha, ONE]] * -relative_degree,
            system.gain,
        )
        return denormalize_zpk(result.to_zpk(system.real, discrete=False), self.step)

    def can_invert_matrices(self, A: Array) -> bool:
        M = self.alpha * A + (1 - self.alpha) * np.eye(len(A))
        min_modulus = np.abs(np.linalg.eigvals(M)).min()
        return min_modulus >= 4 * self.singular_tolerance and not is_singular(M)

    def invert_matrices(
        self, system: StateSpaceMatrices, fast_projector: Array | None = None
    ) -> StateSpaceMatrices:
        A, B, C, D = system
        alpha, eye = self.alpha, np.eye(len(A))
        M = alpha * A + (1 - alpha) * eye
        A_step, B_step = np.hsplit(np.linalg.solve(M, np.hstack([A - eye, B])), [len(A)])
        output_matrix = np.linalg.solve(M.T, C.T).T
        feedthrough = subtract_and_snap(D, alpha * C @ B_step)
        return StateSpaceMatrices(
            A_step / self.step, B_step / self.step, output_matrix, feedthrough
        )


class MultistepScheme(Substitution):
    """The substitution of a linear multistep rule, with the step T."""

    def __init__(self, T: Column, rule: Multistep) -> None:
        super().__init__(T, T, tuple(map(float, rule.rho)), tuple(map(float, rule.sigma)))
        self.rule = rule
        self.preserves_stability = (
            rule.traits.stability == "always" and not rule.traits.repeats_dc_gain
        )

    def get_exact_coefficients(self) -> tuple[tuple[Fraction, ...], tuple[Fraction, ...]]:
        return self.rule.rho, self.rule.sigma

    def compute_traits(self) -> Traits:
        return self.rule.traits


def _expand_products(rho: Sequence[Any], sigma: Sequence[Any], n: int) -> Array:
    """Return the polynomials ρ^(n−k)·σ^k for k = 0, ..., n, as rows."""
    rho_powers, sigma_powers = [[1]], [[1]]
    for _ in range(n):
        rho_powers.append(multiply_polynomials(rho_powers[-1], rho))
        sigma_powers.append(multiply_polynomials(sigma_powers[-1], sigma))
    products = map(multiply_polynomials, reversed(rho_powers), sigma_powers)
    return np.stack(np.broadcast_arrays(*map(stack_columns, products)), axis=-2)


def _build_basis(rho: tuple[Any, ...], sigma: tuple[Any, ...], n: int) -> tuple[Array, Array]:
    """Return `_expand_products` of ρ and σ, and of |ρ| and |σ| to bound the rounding errors."""
    bound = _expand_products([abs(c) for c in rho], [abs(c) for c in sigma], n)
    return _expand_products(rho, sigma, n), bound


_build_cached_basis = lru_cache(maxsize=256)(_build_basis)


def substitute_ratio(system: ScaledZpk, rho: mp.Polynomial, sigma: mp.Polynomial) -> Factored:
    """Return the system with s = ρ/σ substituted: each factor s − r becomes (ρ − r·σ)/σ."""

    def map_factor(root: mp.Number) -> mp.Polynomial:
        factor = [r - root * s for r, s in zip(rho, sigma, strict=True)]
        if abs(complex(factor[0])) < SINGULAR_ATOL:
            factor[0] = mp.ZERO
        return factor

    relative_degree = len(system.poles) - len(system.zeros)
    return Factored(
        [map_factor(zero) for zero in system.zeros] + [sigma] * relative_degree,
        [map_factor(pole) for pole in system.poles] + [sigma] * -relative_degree,
        system.gain,
    )


def _compute_resolvent(A: Array, weight: Column) -> Array:
    """Return (I − weight·A)⁻¹, and raise a ValueError if the matrix is singular.

    The matrix is balanced first, so that the choice of pivots does not depend on the units of the
    states. Uncoupled groups of states are inverted separately.
    """
    if A.ndim == 2 and not weight:
        return np.eye(len(A), dtype=A.dtype)
    if groups := find_uncoupled_blocks(A):
        result = np.zeros_like(A)
        for states in groups:
            entries = states[:, :, None], states[:, None, :]
            result[entries] = _compute_resolvent(A[entries], weight)
        return result
    X = weight * A
    scale = compute_balancing_scales(X, 0.5)
    ratios = None if scale is None else scale[..., None, :] / scale[..., :, None]
    try:
        M = invert_matrix(get_identity(A.shape[-1]) - (X if ratios is None else X * ratios))
        # A large ‖M‖ can also come from an ill-conditioned basis, so test the spectral radius
        # before calling the matrix singular.
        has_small_norm = np.vdot(M, M).real < _NONSINGULAR_NORM**2
        if has_small_norm or np.abs(eigvals(M)).max() < 1 / SINGULAR_ATOL:
            return M if ratios is None else M / ratios
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        "the result would be singular: the method maps a pole of the system to z = ∞; "
        "change the sampling period or the method"
    )
