"""The first-order maps, and Tustin's rule with each root prewarped at its natural frequency.

Each map is s = (z − 1)/(step·(1 + α(z − 1))) for some α and step (Šekara and Stojić 2005, eq. 11).
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from control_s2z._linalg.batch import Column
from control_s2z._linalg.eigenvalues import pair_zpk_conjugates
from control_s2z._linalg.response import ZpkResponse
from control_s2z._methods.base import AlphaFormula, Capabilities, MapFormula, Scheme
from control_s2z._methods.registry import Method
from control_s2z._methods.substitution import VATANSEVER_TABLE_8
from control_s2z._methods.substitution.maps import FirstOrder
from control_s2z._methods.traits import Traits
from control_s2z._metrics.robustness import compute_log_peak_gain, find_excess_gain
from control_s2z._polynomial.roots import merge_repeated_roots
from control_s2z._systems import Factored, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import ApproximationWarning, Message, warn
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array, validate_real

_SEKARA_TABLE_1 = "Šekara and Stojić 2005, Table 1"


ALPHA_FORMULAS: dict[str, AlphaFormula] = {
    "gbt": AlphaFormula("alpha", lambda alpha, T: alpha),
    "al_alaoui": AlphaFormula("a", lambda a, T: (1 + a) / 2),
    "al_alaoui_nmp": AlphaFormula("a", lambda a, T: (1 - a) / 2),
    "le_bihan": AlphaFormula("chi", lambda chi, T: (1 + chi) / 2),
    "le_bihan_nmp": AlphaFormula("chi", lambda chi, T: (1 - chi) / 2),
    "bd_bl": AlphaFormula("r", lambda r, T: 1 / (1 + r)),
    "compensated_trapezoidal": AlphaFormula("n", lambda n, T: 0.5 + 1 / n),
    "radisavljevic": AlphaFormula("epsilon", lambda epsilon, T: 0.5 + epsilon / T),
}
"""For each method whose α depends on an option: that option, and α for numbers or symbols."""


def convert_moebius_parameters(u: Any, v: Any, w: Any) -> tuple[Any, Any]:
    """Return α and the step of the map s = u(1 − z)/(wz − v), for numbers or symbols."""
    if u == 0 or v == w:
        raise ValueError("u must not be 0, nor v equal to w: s would not depend on z")
    return w / (w - v), (v - w) / u


def _build_alpha_map(T: Column, method: str, value: object) -> FirstOrder:
    """Return the map of `ALPHA_FORMULAS[method]` at `value`, after checking that 0 ≤ α ≤ 1."""
    name, formula = ALPHA_FORMULAS[method]
    number = validate_real(value, name)
    try:
        alpha = formula(number, T)
    except ZeroDivisionError:
        alpha = math.inf
    in_range = (alpha >= 0) & (alpha <= 1)
    if in_range is not True and not np.all(in_range):
        invalid_alpha = np.ravel(alpha)[np.argmin(in_range)]
        message = f"{name}={number:g} is out of range: α is {invalid_alpha:g}, outside [0, 1]"
        raise ValueError(Message(message, parameter=name))
    return FirstOrder(T, alpha)


def _build_tustin(T: Column, prewarp_frequency: object = None) -> FirstOrder:
    """Return Tustin's rule. Prewarping at ω rad/s uses the step (2/ω)·tan(ωT/2)."""
    frequency = (
        0.0 if prewarp_frequency is None else validate_real(prewarp_frequency, "prewarp_frequency")
    )
    if not frequency:
        return FirstOrder(T, 0.5)
    nyquist = math.pi / float(np.max(T))
    if not 0 < frequency < nyquist * (1 - 1e-15):
        message = (
            "prewarp_frequency must be at least 0 and below the Nyquist frequency, "
            f"{nyquist:g} rad/s, not {frequency:g}"
        )
        raise ValueError(Message(message, parameter="prewarp_frequency"))
    angle = frequency * T / 2
    step = T * np.sinc(angle / np.pi) / np.cos(angle)
    return FirstOrder(T, 0.5, step if isinstance(T, np.ndarray) else float(step))


def _build_gbt(T: Column, alpha: object, prewarp_frequency: object = None) -> FirstOrder:
    scheme = _build_alpha_map(T, "gbt", alpha)
    if prewarp_frequency is None:
        return scheme
    if scheme.alpha != 0.5:
        raise ValueError(f"prewarp_frequency needs alpha=0.5, not {scheme.alpha:g}")
    return _build_tustin(T, prewarp_frequency)


def _build_moebius(T: Column, u: object, v: object, w: object) -> FirstOrder:
    u, v, w = validate_real(u, "u"), validate_real(v, "v"), validate_real(w, "w")
    return FirstOrder(T, *convert_moebius_parameters(u, v, w))


def _define_first_order(
    name: str,
    build: Callable[..., FirstOrder],
    summary: str,
    source: str,
    *aliases: str,
    formula: MapFormula | None = None,
) -> Method:
    capabilities = Capabilities(FirstOrder, formula or ALPHA_FORMULAS.get(name))
    return Method(name, "first_order", build, summary, source, aliases, _capabilities=capabilities)


FIRST_ORDER_METHODS = [
    _define_first_order(
        "euler",
        lambda T: FirstOrder(T, 0.0),
        "Forward difference: α = 0",
        VATANSEVER_TABLE_8,
        "forward_diff",
        "forward_euler",
    ),
    _define_first_order(
        "backward_diff",
        lambda T: FirstOrder(T, 1.0),
        "Backward difference: α = 1",
        VATANSEVER_TABLE_8,
        "backward_euler",
    ),
    _define_first_order(
        "tustin",
        _build_tustin,
        "Trapezoidal rule: α = 1/2; exact at prewarp_frequency",
        VATANSEVER_TABLE_8,
        "bilinear",
        "trapezoidal",
    ),
    _define_first_order(
        "gbt",
        _build_gbt,
        "Generalized bilinear transform, or α-approximation; prewarping needs α = 1/2",
        "Šekara and Stojić 2005, eq. 11",
        "alpha",
    ),
    _define_first_order(
        "al_alaoui",
        lambda T, a=0.75: _build_alpha_map(T, "al_alaoui", a),
        "Backward and trapezoidal rules mixed: α = (1 + a)/2",
        "Al-Alaoui 2006, eq. 7",
    ),
    _define_first_order(
        "al_alaoui_nmp",
        lambda T, a=0.75: _build_alpha_map(T, "al_alaoui_nmp", a),
        "Forward and trapezoidal rules mixed: α = (1 − a)/2",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "le_bihan",
        lambda T, chi=0.793: _build_alpha_map(T, "le_bihan", chi),
        "Le Bihan's minimum phase integrator: α = (1 + chi)/2",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "le_bihan_nmp",
        lambda T, chi=0.793: _build_alpha_map(T, "le_bihan_nmp", chi),
        "Le Bihan's nonminimum phase integrator: α = (1 − chi)/2",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "bd_bl",
        lambda T, r: _build_alpha_map(T, "bd_bl", r),
        "From backward difference (r = 0) to bilinear (r = 1): α = 1/(1 + r)",
        _SEKARA_TABLE_1,
        "dostal",
    ),
    _define_first_order(
        "compensated_trapezoidal",
        lambda T, n: _build_alpha_map(T, "compensated_trapezoidal", n),
        "Trapezoidal integrator plus T/n: α = 1/2 + 1/n",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "parabolic_up",
        lambda T: FirstOrder(T, 2 / 3),
        "Upward parabolic rule: α = 2/3",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "parabolic_down",
        lambda T: FirstOrder(T, 1 / 3),
        "Downward parabolic rule: α = 1/3",
        VATANSEVER_TABLE_8,
    ),
    _define_first_order(
        "radisavljevic",
        lambda T, epsilon: _build_alpha_map(T, "radisavljevic", epsilon),
        "Tustin applied to s/(1 + εs), with epsilon in seconds: α = 1/2 + ε/T",
        "Radisavljevic 2008, section II",
    ),
    _define_first_order(
        "moebius",
        _build_moebius,
        "The general map s = u(1 − z)/(wz − v)",
        _SEKARA_TABLE_1,
        formula=MapFormula(("u", "v", "w"), convert_moebius_parameters),
    ),
]


_NYQUIST_FRACTION = 1 - 1e-12
"""A root that was put at the Nyquist frequency may round to either side of it."""
_MAX_RESONANT_DAMPING = 0.7 - DOUBLE_ROOT_RTOL
"""The damping ratio under which a pair of roots counts as a resonance or a notch.

The gain has a peak below 1/√2, but at 0.7 that is only 0.002 dB high.
"""
_DC_GAIN_RTOL = 1e-12
"""A relative DC gain below this may be the rounding error of a gain of 0, as from ss2tf."""
_STOPBAND_RATIO = 5
"""An elliptic or inverse Chebyshev filter blocks DC if its passband gain is this much higher."""
_PASSBAND_LEVEL = 0.85
"""The passband of a filter is where its gain exceeds this fraction of its peak gain."""
_PASSBAND_LIMITS = 1 / 3, math.sqrt(2)
"""The range of a result's gain in that passband, as multiples of the peak gain.

The upper limit applies at all frequencies, if the filter has zeros.
"""
_MIN_PASSBAND_FRACTION = 0.1
"""A passband that covers less of the range up to the Nyquist frequency is a resonance."""


class PrewarpEach(Scheme):
    """Each root r is scaled by tan(|r|T/2)/(|r|T/2) before Tustin's rule is applied.

    The gain is matched in the lowest passband, which is at DC unless the system blocks DC.

    A root at or above the Nyquist frequency cannot be prewarped, and is not scaled. Scaling a
    pole also raises the gain at high frequencies, without bound as the pole nears the Nyquist
    frequency. If that gain would exceed its limit, the first of `_generate_alternatives` that meets
    the limit is returned. A classical filter whose passband would be distorted is prewarped at a
    single frequency instead. These are the project's own heuristics.
    """

    maps_each_root = True

    def compute_traits(self) -> Traits:
        return Traits(order=2)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        system = _snap_undamped_zeros(_snap_dc_zeros(system))
        result = self._prewarp_roots(system)
        if distortion := self._measure_passband_distortion(system, result):
            # The least damped poles lie at the edges of the passband. Their mean is the corner of a
            # low-pass or high-pass filter, and the centre of a band-pass or band-stop filter.
            moduli = np.abs(system.poles)
            corner = np.exp(np.average(np.log(moduli), weights=(moduli / system.poles.real) ** 4))
            factor = self._compute_warp_factors(np.array([corner]))
            uniform = self._apply_tustin(
                system, *(factor.repeat(len(roots)) for roots in system[:2])
            )
            if self._measure_passband_distortion(system, uniform) < distortion:
                return uniform
        roots, nyquist = np.append(system.zeros, system.poles), math.pi / self.T
        unwarped = roots[(abs(roots) >= _NYQUIST_FRACTION * nyquist) & _is_resonant(roots)]
        if len(unwarped):
            message = (
                f"the resonance or notch at {np.abs(unwarped).min():.6g} rad/s is not below the "
                f"Nyquist frequency, {nyquist:.6g} rad/s, so it was not prewarped and maps to a "
                "lower frequency; shorten the period, or remove it from the system"
            )
            warn(ApproximationWarning(message))
        return result

    def _prewarp_roots(self, system: ZerosPolesGain) -> Factored:
        """Return the result with every root prewarped, or an alternative without excess gain."""
        zero_scales, pole_scales = map(self._compute_warp_factors, (system.zeros, system.poles))
        prewarped = self._apply_tustin(system, zero_scales, pole_scales)
        if len(system.zeros) > len(system.poles):
            return prewarped
        candidates = chain(
            [prewarped], self._generate_alternatives(system, zero_scales, pole_scales)
        )
        # If every candidate has excess gain, the engine will warn.
        return next((c for c in candidates if not self._has_excess_gain(system, c)), prewarped)

    def _generate_alternatives(
        self, system: ZerosPolesGain, zero_scales: Array, pole_scales: Array
    ) -> Iterator[Factored]:
        """Yield results with less high-frequency gain, which keep every resonance and notch.

        1. Well-damped poles are left unwarped, the fastest first.
        2. As 1, but resonant poles are included, and scaled by tanh(pT/2)/(pT/2). Tustin's rule
           then maps them to e^{pT}, which has the frequency and the decay rate of p.
        """
        poles, warped = system.poles, pole_scales > 1
        resonant = warped & _is_resonant(poles)
        matched_scales = np.ones(len(poles), complex)
        half_angles = poles[resonant] * self.T / 2
        matched_scales[resonant] = np.tanh(half_angles) / half_angles

        def generate_unwarped(mask: Array) -> Iterator[Factored]:
            factors, pending = pole_scales.astype(complex), mask.copy()
            while pending.any():
                # Poles of equal modulus change together, so that rounding does not order them.
                threshold = (1 - DOUBLE_ROOT_RTOL) * abs(poles[pending]).max()
                fastest = pending & (abs(poles) >= threshold)
                factors[fastest], pending[fastest] = matched_scales[fastest], False
                yield self._apply_tustin(system, zero_scales, factors)

        yield from generate_unwarped(warped & ~resonant)
        if resonant.any():
            yield from generate_unwarped(warped)

    def _apply_tustin(
        self, system: ZerosPolesGain, zero_scales: Array, pole_scales: Array
    ) -> Factored:
        """Apply Tustin's rule to the system with its roots multiplied by these factors."""
        warped = system._replace(zeros=system.zeros * zero_scales, poles=system.poles * pole_scales)
        if edges := _find_passband_edges(system):
            log_ratio = _compute_centre_gain(system, edges) - _compute_centre_gain(warped, edges)
            ratio = mp.exp(mp.to_number(log_ratio))
        else:
            # The factors of a real system are positive or in conjugate pairs.
            scales = mp.to_numbers(np.abs(pole_scales) if system.real else pole_scales)
            ratio = mp.product(scales) / mp.product(mp.to_numbers(zero_scales))
        return FirstOrder(self.T, 0.5).convert_channel(
            warped._replace(gain=system.gain * ratio), 0.0
        )

    def _has_excess_gain(self, system: ZerosPolesGain, result: Factored) -> bool:
        discrete = ZpkResponse([[result.drop_huge_zeros().to_zpk(system.real)]], self.T)
        return find_excess_gain(ZpkResponse([[system]]), discrete, self.T) is not None

    def _measure_passband_distortion(self, system: ZerosPolesGain, result: Factored) -> float:
        """Return by how many nepers the result's gain is outside `_PASSBAND_LIMITS`.

        It is 0 unless the system is a classical filter: stable, proper, and with undamped zeros.
        """
        moduli = np.abs(system.poles)
        is_stable = (system.poles.real < -DOUBLE_ROOT_RTOL * moduli).all()
        if not (is_stable and system.order == len(moduli) and _has_undamped_zeros_only(system)):
            return 0.0
        model, angles = ZpkResponse([[system]]), np.linspace(0, math.pi, 200, endpoint=False)
        peak = compute_log_peak_gain(model, moduli.min() / 30, moduli.max() * 30).item()
        gains = system.evaluate_log(1j * angles / self.T).real - peak
        passband = gains > math.log(_PASSBAND_LEVEL)
        if passband.mean() < _MIN_PASSBAND_FRACTION:
            passband[:] = False
        roots = result.drop_huge_zeros().to_zpk(system.real)
        levels = roots.evaluate_log(np.exp(1j * angles)).real - peak
        low, high = np.log(_PASSBAND_LIMITS)
        overshoot = levels.max() - high if len(system.zeros) else 0.0
        return float((low - levels[passband]).max(initial=max(overshoot, 0.0)))

    def _compute_warp_factors(self, roots: Array) -> Array:
        """Return tan(ωT/2)/(ωT/2) for each root's natural frequency ω, or 1 if ω ≥ π/T."""
        angles = np.abs(roots) * self.T / 2
        angles[angles >= _NYQUIST_FRACTION * math.pi / 2] = 0
        ratios: Array = np.sinc(angles / np.pi) / np.cos(angles)
        return ratios


def _snap_dc_zeros(system: ZerosPolesGain) -> ZerosPolesGain:
    """Return the system with 0 for the k zeros that rounding has perturbed from s = 0.

    Their distance from it, relative to the slowest pole, is about the k-th root of that error.
    """
    zeros = system.zeros[np.argsort(np.abs(system.zeros), kind="stable")]
    moduli, counts = np.abs(zeros), np.arange(1, len(zeros) + 1)
    is_perturbed = (moduli / np.abs(system.poles).min(initial=math.inf)) ** counts < _DC_GAIN_RTOL
    # The zeros of a high-order lead filter can be as slow, but their sum is not small.
    is_perturbed[1:] &= np.abs(np.cumsum(zeros))[1:] < moduli[1:] / 2
    radius = moduli[is_perturbed].max(initial=0) if len(system.poles) else 0
    return system._replace(zeros=np.where(np.abs(system.zeros) <= radius, 0, system.zeros))


def _snap_undamped_zeros(system: ZerosPolesGain) -> ZerosPolesGain:
    """Return the system with the repeated undamped zeros that rounding has split made equal.

    `merge_repeated_roots` measures a cluster against its real part, so the zeros are rotated by
    90°.
    """
    merged = system._replace(zeros=-1j * merge_repeated_roots(1j * system.zeros, ZERO_RTOL))
    return pair_zpk_conjugates(merged) if _has_undamped_zeros_only(merged) else system


def _find_passband_edges(system: ZerosPolesGain) -> list[int]:
    """Return the indices, in [*poles, *zeros, ∞], of the two roots that bound the lowest passband.

    If m zeros form a stopband at DC, these are the m-th slowest pole and the next faster root.
    The stopband zeros are those at s = 0. If all zeros are undamped, as in an elliptic filter, they
    are all zeros of a high-pass filter, or those below the geometric mean of the poles of a
    band-pass filter. The list is empty if the system passes DC or its passband gain is unbounded.
    """
    zeros, poles = np.abs(system.zeros), np.abs(system.poles)
    if not (len(zeros) and len(poles) and poles.all()):
        return []
    moduli, stopband = np.concatenate([poles, zeros, [math.inf]]), zeros == 0
    threshold = system.evaluate_log(np.zeros(1)).real[0] + math.log(_STOPBAND_RATIO)
    if _has_undamped_zeros_only(system):
        high_pass = len(zeros) == len(poles) and mp.complex_log(system.gain).real > threshold
        stopband = high_pass | (zeros < np.exp(np.log(poles).mean()))
    if not 0 < stopband.sum() <= len(poles):
        return []
    slow_poles = np.argsort(poles, kind="stable")[: stopband.sum()]
    faster = moduli >= moduli[slow_poles[-1]]
    faster[slow_poles] = False
    faster[len(poles) : -1] &= ~stopband
    edges = [int(slow_poles[-1]), int(np.flatnonzero(faster)[moduli[faster].argmin()])]
    roots, centre = np.append(system.poles, system.zeros), np.sqrt(moduli[edges].prod())
    on_root = (np.abs(roots - 1j * centre) < DOUBLE_ROOT_RTOL * np.abs(roots)).any()
    return edges if not on_root and _compute_centre_gain(system, edges) > threshold else []


def _compute_centre_gain(system: ZerosPolesGain, edges: list[int]) -> float:
    """Return ln|H| at the geometric mean of the natural frequencies of the roots `edges`."""
    moduli = np.abs(np.concatenate([system.poles, system.zeros, [math.inf]]))
    centre = np.sqrt(moduli[edges].prod(keepdims=True))
    if np.isinf(centre):
        return mp.complex_log(system.gain).real
    return float(system.evaluate_log(1j * centre).real[0])


def _has_undamped_zeros_only(system: ZerosPolesGain) -> bool:
    return bool((np.abs(system.zeros.real) <= DOUBLE_ROOT_RTOL * np.abs(system.zeros)).all())


def _is_resonant(roots: Array) -> Array:
    resonant: Array = np.abs(roots.real) < _MAX_RESONANT_DAMPING * np.abs(roots)
    return resonant


PREWARP_METHODS = [
    Method(
        "prewarp_each",
        "prewarped",
        lambda T: PrewarpEach(T),
        "Tustin with each pole and zero prewarped at its own natural frequency",
        "classical",
    )
]
