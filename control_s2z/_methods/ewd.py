"""Braileanu's extended window designs (EWD), and his predictor of the output between samples.

The result gives the exact output samples for every input that is a linear combination of some basis
functions e^(rt). The frequencies of the sinusoids in the basis are called knots. The predictor is
that of his section III.
"""

import itertools
import math
from typing import Any

import numpy as np

from control_s2z._methods.base import Capabilities, Scheme, check_relative_error
from control_s2z._methods.registry import Method
from control_s2z._polynomial.arithmetic import build_linear_factors, evaluate_polynomial
from control_s2z._polynomial.interpolation import (
    ExpansionPoint,
    PowerSeries,
    interpolate_hermite,
    interpolate_numerator,
)
from control_s2z._systems import Factored, ZerosPolesGain, choose_polynomial_digits
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.multiprecision import ZERO
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    Array,
    as_finite_array,
    as_vector,
    check_size_limit,
    is_all_finite,
    validate_band,
    validate_frequencies,
    validate_order,
)

MAX_BASIS_SIZE = MAX_POLYNOMIAL_ORDER + 21
"""The largest number of basis functions."""


class ExtendedWindow(Scheme):
    """The design N(z)/D(z) of Braileanu's eq. 15, with D(z) = z^(m − n)·Π(z − e^(pT)).

    The system has n poles p, and the basis has m + 1 exponents r. N has degree m, and is the
    Hermite interpolant of H(s)·D(e^(sT)) at the points z = e^(rT). The basis consists of sinusoids
    at `frequencies` (rad/s), the `exponents` (1/s) and, if `includes_modes` is set, the system's
    own modes. For an improper system, the polynomials 1, t, t², ... are added until m is at least
    its number of zeros. With fewer functions, the result would lose the derivative terms.
    """

    absorbs_delay = True
    preserves_stability = True

    def __init__(
        self, T: float, frequencies: list[float], exponents: list[complex], *, includes_modes: bool
    ) -> None:
        self.T, self.frequencies, self.exponents = T, frequencies, exponents
        self.includes_modes = includes_modes

    def compute_knots(self, system: ZerosPolesGain) -> list[float]:
        """Return the frequencies of the sinusoids in the basis, in rad/s."""
        return self.frequencies

    def build_basis(self, system: ZerosPolesGain) -> list[complex]:
        """Return the exponents r in 1/s. An r that occurs k times means t^j·e^(rt) for j < k."""
        nodes = list(self.exponents)
        if system.real:
            for r in set(nodes):
                nodes += [r.conjugate()] * (nodes.count(r) - nodes.count(r.conjugate()))
        for frequency in self.compute_knots(system):
            nodes += [1j * frequency, -1j * frequency] if frequency else [0j]
        if self.includes_modes:
            nodes += system.poles.tolist()
        check_size_limit(len(nodes), MAX_BASIS_SIZE, "the number of basis functions")
        if len(nodes) <= len(system.poles):
            raise ValueError(
                f"frequencies give {len(nodes)} basis functions in all, but a system with "
                f"{len(system.poles)} poles needs {len(system.poles) + 1} or more "
                "(0 counts as one, any other frequency as two)"
            )
        nodes += [0j] * (system.order + 1 - len(nodes))
        reject_aliased_nodes(nodes, self.T)
        return nodes

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        basis = self.build_basis(system)
        return {"frequencies": self.compute_knots(system), "basis": basis, "order": len(basis) - 1}

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        zeros, poles, gain = system.normalize_time(self.T)
        nodes = [r * mp.to_number(self.T) for r in mp.to_numbers(self.build_basis(system))]
        extra_order = len(nodes) - 1 - len(poles)
        return Factored(
            [interpolate_numerator(zeros, poles, nodes, extra_order - mp.to_number(delay))],
            build_linear_factors([*map(mp.clamped_exp, poles)] + [ZERO] * extra_order),
            gain,
        )

    def get_design_band(self) -> tuple[float, float]:
        """Return the band in rad/s in which the result is checked.

        It spans `frequencies` or, if none is above 0, the range from 0 to π/2T.
        """
        if not any(self.frequencies):
            return 0.0, math.pi / 2 / self.T
        return min(self.frequencies), max(self.frequencies)

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        low, high = (edge * self.T for edge in self.get_design_band())
        hint = "include that frequency in the design"
        check_relative_error(system, result, self.T, delay, (low, high), hint=hint)


class BandWindow(ExtendedWindow):
    """The trigonometric design (T-EWD), with knots that are placed automatically in a band."""

    def __init__(self, T: float, band: tuple[float, float], order: int | None) -> None:
        super().__init__(T, [], [], includes_modes=False)
        self.band, self.order = band, order

    def get_design_band(self) -> tuple[float, float]:
        return self.band

    def compute_knots(self, system: ZerosPolesGain) -> list[float]:
        """Return the knots that minimize an estimate of the squared error over the band.

        If H(s)·D(e^(sT)) were a polynomial in z of degree m + 1, the error would be a constant
        times Π(z − knot)/D(z). Minimizing that makes the knots cluster near the resonances. The
        gain of an improper system rises without bound, so its relative error is minimized instead,
        with enough knots at 0 to keep its low-frequency asymptote. This placement is the project's
        own heuristic.
        """
        n = system.order
        count = (n + 2 if self.order is None else self.order) + 1
        if count <= n:
            raise ValueError(f"order must be at least that of the system, {n}, not {self.order}")
        poles, improper = system.poles * self.T, n > len(system.poles)
        # Dividing the error by H replaces D(z) by a polynomial with the roots e^(zero·T).
        roots = system.zeros * self.T if improper else poles
        angles = _build_band_grid(self.band[0] * self.T, self.band[1] * self.T, roots, count)
        # A pair of knots ±ω contributes a factor that is linear in sin²(ωT/2).
        abscissas = np.sin(angles / 2) ** 2
        stable_roots = np.where(roots.real > 0, -roots.conj(), roots)
        distances = np.abs(np.expm1(stable_roots - 1j * angles[:, None])) + 1e-6 * angles[:, None]
        log_weight = np.log(np.gradient(angles)) - 2 * np.log(distances).sum(axis=1)
        # An odd count has a single knot, which can only be at 0.
        dc_knot_count = count % 2
        if improper and not self.band[0]:
            dc_knot_count = max(1 + roots.tolist().count(0), 2 + poles.tolist().count(0))
            dc_knot_count = min(dc_knot_count + (count - dc_knot_count) % 2, count)
        log_weight += dc_knot_count * np.log(abscissas)
        nodes = _compute_gauss_nodes(abscissas, log_weight, (count - dc_knot_count) // 2)
        knots: list[float] = (2 * np.arcsin(np.sqrt(nodes)) / self.T).tolist()
        return [0.0] * dc_knot_count + knots


def _build_band_grid(low: float, high: float, poles: Array, count: int) -> Array:
    """Return a grid of angles ωT in the band.

    It joins a uniform grid, a logarithmic grid that starts below the slowest pole, and points
    around each resonance.
    """
    size = 100 + 4 * count
    slowest = np.abs(poles[poles != 0]).min(initial=high)
    peaks = np.abs(poles.imag)[:, None] + np.abs(poles.real)[:, None] * np.sinh(np.arange(-3, 4))
    angles = np.concatenate(
        [np.linspace(low, high, size), np.geomspace(max(low, slowest / 30), high, size), *peaks]
    )
    return np.unique(angles[(angles >= low) & (angles <= high) & (angles > 0)])


def _compute_gauss_nodes(x: Array, log_weight: Array, count: int) -> Array:
    """Return the Gauss quadrature nodes of the weights, which minimize Σ weight·Π(x − node)².

    They are found by coordinate descent. The weights span too many decades for the Lanczos method,
    so the computation uses their logarithms.
    """
    nodes, logs = np.zeros(count), np.zeros((count, len(x)))
    for _ in range(200):
        previous = nodes.copy()
        for i in range(count):
            log_others = log_weight + logs.sum(axis=0) - logs[i]
            nodes[i] = np.average(x, weights=np.exp(log_others - log_others.max()))
            logs[i] = 2 * np.log(np.abs(x - nodes[i]) + 1e-16 * x)
        if np.allclose(nodes, previous, rtol=1e-13, atol=0):
            break
    return np.sort(nodes)


def reject_aliased_nodes(nodes: list[complex], T: float) -> None:
    """Raise a ValueError if two exponents differ by a nonzero multiple of 2πj/T.

    Their functions e^(rt) would have the same samples.
    """
    for r, other in itertools.combinations(set(nodes), 2):
        difference = (r - other) * T
        multiple = round(difference.imag / (2 * math.pi))
        if multiple and abs(difference - 2j * math.pi * multiple) < 1e-9 * abs(multiple):
            raise ValueError(
                f"the nodes s = {r:.6g} and s = {other:.6g} alias onto each other: their samples "
                "are the same; change the frequencies or the sampling period"
            )


def compute_prediction_taps(
    system: ZerosPolesGain,
    basis: list[complex],
    T: float,
    delay: float,
    fraction: float,
    output_lag: int,
) -> tuple[Array, Array]:
    """Return the taps g and f of y(k + fraction) = −g·[past outputs] + f·[past inputs].

    The outputs start at y(k − output_lag) and the inputs at x(k). `basis` lists the exponents r in
    1/s, and `delay` is in samples. g is chosen to extrapolate every free response of the system
    exactly. For each input e^(rt) of the basis, the error of that extrapolation is known, and f is
    chosen to reproduce it from the input samples. Both are Hermite interpolation problems.
    """
    n = len(system.poles)
    if n and not (fraction or output_lag):
        return -np.eye(n)[0] + 0.0, np.zeros(len(basis))
    with mp.precision(choose_polynomial_digits(system, T)):
        zeros, poles, gain = system.normalize_time(T)
        nodes = [r * mp.to_number(T) for r in mp.to_numbers(basis)]
        horizon = mp.to_number(fraction) + output_lag + n - 1
        shift = len(nodes) - output_lag - n - mp.to_number(delay)

        def solve_output_taps() -> mp.Polynomial:
            return interpolate_hermite(poles, lambda point: point.compute_power(horizon))

        def solve_input_taps() -> mp.Polynomial:
            extrapolation = solve_output_taps()

            def evaluate_remainder(point: ExpansionPoint) -> Any:
                # The extrapolation error is zero at each pole. Its Taylor series needs extra terms
                # there, because the division by s − pole removes the leading ones.
                multiplicity = poles.count(point.node)
                extended = ExpansionPoint(point.node, point.length + multiplicity, point.images)
                predicted = evaluate_polynomial(extrapolation, extended.z)
                value = extended.compute_power(horizon) + predicted * -1
                if isinstance(value, PowerSeries):
                    value = point.make_series(value.terms[multiplicity:])
                return point.multiply_by_zpk(value * point.compute_power(shift), zeros, poles)

            return interpolate_hermite(nodes, evaluate_remainder)

        exact_taps = (
            [-c for c in mp.compute_until_converged(solve_output_taps)],
            [c * gain for c in mp.compute_until_converged(solve_input_taps)],
        )
    g, f = (np.array([*map(mp.to_float, taps)], complex) + 0.0 for taps in exact_taps)
    if not (is_all_finite(g) and is_all_finite(f)):
        raise OverflowError
    return (g.real.copy(), f.real.copy()) if system.real else (g, f)


def _build_g_ewd(T: float, frequencies: object = (0.0,), exponents: object = ()) -> ExtendedWindow:
    rates = as_vector(as_finite_array(exponents, "exponents"), "exponents").astype(complex).tolist()
    check_size_limit(len(rates), MAX_BASIS_SIZE, "the number of exponents", parameter="exponents")
    return ExtendedWindow(T, validate_frequencies(frequencies, T), rates, includes_modes=True)


def _build_t_ewd(
    T: float, frequencies: object = None, band: object = None, order: object = None
) -> ExtendedWindow:
    degree = validate_order(order, MAX_BASIS_SIZE - 1)
    if frequencies is None:
        return BandWindow(T, validate_band(band, T), degree)
    if band is not None or degree is not None:
        raise ValueError("t_ewd takes either frequencies, or band and order, but not both")
    return ExtendedWindow(T, validate_frequencies(frequencies, T), [], includes_modes=False)


EWD_METHODS = [
    Method(
        "g_ewd",
        "ewd",
        _build_g_ewd,
        "Exact for the system's modes, sinusoids at frequencies, and e^(rt) for r in exponents",
        "Braileanu, section II",
        _capabilities=Capabilities(quadratic_cost=True),
    ),
    Method(
        "t_ewd",
        "ewd",
        _build_t_ewd,
        "Exact for sinusoids at frequencies, or at frequencies that it chooses in band",
        "Braileanu, section IV",
        _capabilities=Capabilities(quadratic_cost=True),
    ),
]
