"""The inverses of the zero-order hold and the triangle hold.

No real continuous pole maps to a negative real z. Both (ln|z| + jπ)/T and its conjugate do, so the
result for such a pole is the mean of those two complex systems, which is real and has both poles.
"""

import math
from typing import Any

import numpy as np

from control_s2z._linalg.balancing import find_triangular_order
from control_s2z._linalg.expm import expm
from control_s2z._linalg.resampling import (
    ROOT_MERGE_RTOL,
    UNRESOLVED_RATE,
    compute_real_logm,
    compute_root_logs,
)
from control_s2z._methods.base import InverseScheme, Scheme, check_round_trip, subtract_and_snap
from control_s2z._polynomial.arithmetic import expand_roots, multiply_polynomials
from control_s2z._polynomial.interpolation import ExpansionPointInS, interpolate_hermite
from control_s2z._polynomial.roots import merge_repeated_roots, pair_conjugates
from control_s2z._systems import (
    Factored,
    StateSpaceMatrices,
    ZerosPolesGain,
    choose_polynomial_digits,
    denormalize_zpk,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import ApproximationWarning, warn
from control_s2z._utils.multiprecision import ZERO
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array, is_all_finite


class HoldInverse(InverseScheme):
    """The inverse of the triangle hold if `is_triangle` is set, and else of the zero-order hold."""

    supports_state_space = True

    def __init__(self, scheme: Scheme, is_triangle: bool) -> None:
        self.scheme, self.is_triangle = scheme, is_triangle
        self.preserves_step_response = not is_triangle

    def invert_channel(self, system: ZerosPolesGain, advance: float) -> ZerosPolesGain:
        # With an advance, the output under the triangle hold depends on the next input sample.
        lookahead = bool(advance and self.is_triangle)
        if len(system.zeros) > len(system.poles) + lookahead:
            raise ValueError(
                "without its dead time the discrete system is non-causal, so no hold can have "
                "produced it"
            )
        in_left_half = system.poles.real < 0
        left_poles = merge_repeated_roots(system.poles[in_left_half], ROOT_MERGE_RTOL)
        discrete_poles = np.concatenate([left_poles, system.poles[~in_left_half]])
        poles = compute_root_logs(discrete_poles, "pole")
        nyquist_poles = poles[(discrete_poles.imag == 0) & (discrete_poles.real < 0) & system.real]
        _warn_of_negative_poles(np.exp(nyquist_poles).real)
        num = self._interpolate_numerator(system.zeros, poles, mp.to_number(advance))
        conjugates = nyquist_poles.conj()
        num = multiply_polynomials(num, expand_roots(mp.to_numbers(conjugates)))
        poles = np.concatenate([poles, conjugates])
        if system.real:
            num, poles = [c.real for c in num], pair_conjugates(poles)
        num = _trim_negligible_terms(num, np.abs(poles).max(initial=2.0))
        result = Factored([num], [], system.gain).to_zpk(system.real, discrete=False)
        result = denormalize_zpk(result._replace(poles=poles), self.scheme.T)
        if lookahead:
            with mp.precision(choose_polynomial_digits(result, self.scheme.T)):
                delayed = self.scheme.convert_channel(result, 1 - advance)
                resampled = delayed.multiply([[mp.ONE, ZERO]], [])
                reason = "the triangle hold gives no such system with this delay"
                check_round_trip(system, resampled.to_zpk(system.real), reason)
        return result

    def _interpolate_numerator(
        self, discrete_zeros: Array, poles: Array, advance: mp.Number
    ) -> mp.Polynomial:
        """Return the continuous numerator, by Hermite interpolation at the poles and at s = 0.

        This solves the relation in `interpolate_numerator` for the continuous numerator. `poles`
        are the continuous poles as pT.
        """
        nodes, zeros = [*mp.to_numbers(poles), ZERO], mp.to_numbers(discrete_zeros)
        hold_nodes = [*nodes, ZERO] if self.is_triangle else nodes

        def evaluate_numerator(point: ExpansionPointInS) -> Any:
            advance_factor = mp.exp(-advance * point.node)
            terms = [
                advance_factor * (-advance) ** k / math.factorial(k) for k in range(point.length)
            ]
            num, den = point.z * point.make_series(terms), point.one
            for zero in zeros:
                num = num * (point.z - zero)
            for node in hold_nodes:
                if node == point.node:
                    den = den * point.compute_vanishing_ratio()
                else:
                    num, den = num * (point.s - node), den * (point.z - point.images[node])
            return num / den

        return mp.compute_until_converged(
            lambda: interpolate_hermite(nodes, evaluate_numerator, ExpansionPointInS)
        )

    def invert_matrices(
        self, system: StateSpaceMatrices, fast_projector: Array | None = None
    ) -> StateSpaceMatrices | None:
        """Invert Ad = e^X and Bd = φ₁(X)·B·T, or φ₁(X)²·B·T under the triangle hold, for X = AT."""
        A, B, C, D = system
        state_count, T = len(A), self.scheme.T
        # Order the states so that A is block triangular. The Schur decomposition then does not mix
        # the states of different subsystems.
        permutation = find_triangular_order(A)
        nonsingular = A if fast_projector is None else A + fast_projector - A @ fast_projector
        try:
            X, negative_poles = compute_real_logm(nonsingular[np.ix_(permutation, permutation)])
        except np.linalg.LinAlgError:  # The negative poles are too close to others to be separated.
            return None
        if not is_all_finite(X):
            return None
        n = len(X)
        inverse_order = np.append(np.argsort(permutation), np.arange(state_count, n))
        X = X[np.ix_(inverse_order, inverse_order)]
        if fast_projector is not None:
            X[:state_count, :state_count] -= UNRESOLVED_RATE * fast_projector
        # The top block row of this exponential is e^X, φ₁(X) = (e^X − I)/X and, for the triangle
        # hold, φ₂(X) = (φ₁(X) − I)/X. The last two give the states after a step and after a ramp.
        augmented = np.eye(3 * n if self.is_triangle else 2 * n, k=n, dtype=X.dtype)
        augmented[:n, :n] = X
        transition, step, ramp = np.hsplit(expm(augmented, n)[:n], [n, 2 * n])
        residual = np.abs(transition[:state_count, :state_count] - A).max()
        if not residual <= DOUBLE_ROOT_RTOL * max(np.abs(A).max(), 1.0):
            return None
        _warn_of_negative_poles(negative_poles)
        B, C = np.pad(B, ((0, n - state_count), (0, 0))), np.pad(C, ((0, 0), (0, n - state_count)))
        B = np.linalg.solve(step, B)
        if self.is_triangle:
            B = np.linalg.solve(step, B)
            D = subtract_and_snap(D, C @ ramp @ B)
        return StateSpaceMatrices(X / T, B / T, C, D.copy())


def _trim_negligible_terms(num: mp.Polynomial, rate: float) -> mp.Polynomial:
    """Drop leading terms that are negligible for |s| ≤ rate, as they come from rounding errors."""
    magnitudes = [mp.modulus(c) / mp.to_number(rate) ** k for k, c in enumerate(num)]
    threshold = max(magnitudes) * mp.to_number(ZERO_RTOL)
    return num[next(k for k, magnitude in enumerate(magnitudes) if magnitude >= threshold) :]


def _warn_of_negative_poles(poles: Array) -> None:
    if len(poles):
        message = (
            f"the negative real pole at z = {', '.join(f'{z:.6g}' for z in poles)} became a "
            "complex pair at the Nyquist frequency, which raises the order"
        )
        warn(ApproximationWarning(message))
