"""Warnings about added modes and excess high-frequency gain in the result of each route.

The `check_*` functions issue the warnings. For batches and for the float64 route, the `screen_*`
functions apply only a fast, conservative test. A system that fails it is converted again
individually, and then checked in full.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

import numpy as np

from control_s2z._core.delay import Delay, compute_thiran_denominator
from control_s2z._core.problem import Problem
from control_s2z._core.rounding import DiscreteChannel
from control_s2z._linalg.batch import Column, broadcast_to_matrices, split_columns
from control_s2z._linalg.eigenvalues import compute_eigenvalues
from control_s2z._linalg.frequency_grid import Peak
from control_s2z._linalg.response import StateSpaceResponse, ZpkResponse
from control_s2z._methods.base import BatchScheme, FloatPolynomials, Scheme, StateSpaceScheme
from control_s2z._metrics.robustness import (
    GROWTH_TOLERANCE,
    MAX_GAIN_RATIO,
    Poles,
    adds_instability,
    adds_ringing,
    count_mode_pair,
    find_excess_gain,
    passes_gain_screen,
)
from control_s2z._polynomial.arithmetic import evaluate_polynomial
from control_s2z._systems import StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    Hint,
    Message,
    Reason,
    StabilityWarning,
    warn,
)
from control_s2z._utils.lapack import eigvals, get_identity, is_norm_below
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, EPS, ROUNDING_RTOL
from control_s2z._utils.validation import Array

_MAX_SCREENED_ORDER = 12
"""With more roots, the products in `_screen_zpk_gain` could overflow or underflow float64."""
_MAX_CHECKED_STATES = 500
"""With more states the gain is not checked, as that would cost far more than the conversion."""
_MIN_DISC_CENTER = 0.2
"""In such a Gershgorin disc, a pole that counts as undamped does so in the system too."""


def check_channels(problem: Problem, channels: Iterable[tuple[DiscreteChannel, Delay]]) -> None:
    """Check each channel, and issue each class of warning for the first channel that needs it."""
    scheme, categories = problem.scheme, set()
    for channel, delay in channels:
        if not channel.continuous.gain:
            continue
        warning = _find_channel_warning(problem, channel, delay)
        if warning and type(warning) not in categories:
            categories.add(type(warning))
            warn(warning)
        if not scheme.limits_gain and channel.delay == delay.integer and not delay.allpass:
            scheme.check_accuracy(channel.continuous, delay.fraction, channel.roots)


def _find_channel_warning(
    problem: Problem, channel: DiscreteChannel, delay: Delay
) -> Warning | None:
    scheme, system, T = problem.scheme, channel.continuous, problem.scheme.T
    improper = len(system.zeros) > len(system.poles)
    if scheme.preserves_stability and scheme.limits_gain and not improper:
        return None
    continuous, discrete = [pole * T for pole in system.poles.tolist()], channel.poles.tolist()
    if (improper or not scheme.preserves_stability) and adds_instability(continuous, discrete):
        return build_stability_warning(problem.method, continuous, discrete, improper)
    if scheme.limits_gain:
        return None
    if delay.allpass:  # The all-pass filter was requested, so its poles are not added modes.
        continuous += np.log(np.roots(compute_thiran_denominator(delay.allpass)) + 0j).tolist()
    ringing = discrete if adds_ringing(continuous, discrete, math.ceil(delay.fraction)) else None
    excess = None
    if not _screen_zpk_gain(system, channel.roots, T):
        excess = find_excess_gain(ZpkResponse([[system]]), ZpkResponse([[channel.roots]], T), T)
    return (
        build_high_frequency_warning(problem.method, ringing, excess) if ringing or excess else None
    )


def _screen_zpk_gain(system: ZerosPolesGain, result: ZerosPolesGain, T: float) -> bool:
    """Return whether a test at a few frequencies already rules out excess high-frequency gain."""

    def build_response(roots: ZerosPolesGain, scale: float) -> Callable[[complex], complex]:
        gain, zeros, poles = mp.to_float(roots.gain), roots.zeros.tolist(), roots.poles.tolist()
        return lambda x: (
            gain
            * math.prod([x / scale - zero for zero in zeros])
            / math.prod([x / scale - pole for pole in poles])
        )

    if not system.real or system.order > _MAX_SCREENED_ORDER:
        return False
    try:
        responses = build_response(system, T), build_response(result, 1.0)
        return bool(passes_gain_screen(*responses, result.poles.tolist()))
    except ArithmeticError:
        return False


def check_matrices(problem: Problem, result: StateSpaceMatrices) -> None:
    """Warn if the matrices from a hold or a substitution rule have added modes or excess gain."""
    scheme, system, T = problem.scheme, problem.system, problem.scheme.T
    assert isinstance(system, StateSpaceMatrices)
    if not (isinstance(scheme, StateSpaceScheme) and _needs_poles(system, scheme)):
        return
    # Without extra states, only the test for added instability may need the poles.
    needs_all_poles = _checks_gain(system, scheme) or len(result.A) > len(system.A)
    if not needs_all_poles and _is_contraction(result.A):
        return
    poles = compute_eigenvalues(system.A) * T
    continuous, discrete = poles.tolist(), scheme.map_poles(poles).tolist()
    if not scheme.preserves_stability and adds_instability(continuous, discrete):
        warn(build_stability_warning(problem.method, continuous, discrete, False))
        return
    ringing = discrete if adds_ringing(continuous, discrete) else None
    excess = None
    if not _screen_state_space_gain(system, result, scheme, discrete):
        excess = find_excess_gain(StateSpaceResponse(*system), StateSpaceResponse(*result, T), T)
    if ringing or excess:
        warn(build_high_frequency_warning(problem.method, ringing, excess))


def screen_matrices(
    system: StateSpaceMatrices, result: StateSpaceMatrices, scheme: BatchScheme
) -> Column:
    """Return for each system of a stack whether its result certainly needs no warning."""
    if not _needs_poles(system, scheme):
        return True
    poles = eigvals(system.A) * scheme.T[:, None]
    continuous, discrete = split_columns(poles), split_columns(scheme.map_poles(poles))
    passes_modes = _screen_modes(continuous, discrete, scheme)
    return passes_modes & _screen_state_space_gain(system, result, scheme, discrete)


def screen_polynomials(
    num: list[Column], den: list[Column], result: FloatPolynomials, scheme: BatchScheme
) -> Column:
    """Return for num/den, or for each of a stack, whether the result certainly needs no warning."""
    if scheme.preserves_stability and scheme.limits_gain:
        return True
    return _screen_modes(result.continuous_poles, result.poles, scheme) & passes_gain_screen(
        lambda x: evaluate_polynomial(num, x / scheme.T) / evaluate_polynomial(den, x / scheme.T),
        lambda z: evaluate_polynomial(result.num, z) / evaluate_polynomial(result.den, z),
        result.poles,
    )


def _needs_poles(system: StateSpaceMatrices, scheme: Scheme) -> bool:
    has_states = system.A.shape[-1] > 0
    return has_states and (_checks_gain(system, scheme) or not scheme.preserves_stability)


def _checks_gain(system: StateSpaceMatrices, scheme: Scheme) -> bool:
    return not scheme.limits_gain and system.A.shape[-1] <= _MAX_CHECKED_STATES


def _is_contraction(Ad: Array) -> bool:
    """Return whether a norm of Ad proves that a one-step method has added no unstable mode.

    A diffusion model has the ∞-norm or the 1-norm 1. If its diagonal is positive, its Gershgorin
    discs touch the unit circle only at z = 1, which is the image of an integrator of the system.
    """
    magnitudes = np.abs(Ad)
    norm = min(magnitudes.sum(axis=0).max(), magnitudes.sum(axis=1).max())
    is_diagonal_positive = Ad.diagonal().real.min() >= _MIN_DISC_CENTER
    if norm <= (1 + 2 * EPS if is_diagonal_positive else 1 - GROWTH_TOLERANCE):
        return True
    return np.isrealobj(Ad) and is_norm_below(Ad, 1 - DOUBLE_ROOT_RTOL)


def _screen_modes(continuous: Poles, discrete: Poles, scheme: Scheme) -> Column:
    unstable = not scheme.preserves_stability and adds_instability(continuous, discrete)
    return (unstable | adds_ringing(continuous, discrete)) == 0


def _screen_state_space_gain(
    system: StateSpaceMatrices, result: StateSpaceMatrices, scheme: Scheme, poles: list[Column]
) -> Column:
    if not (system.D.size and _checks_gain(system, scheme)):
        return True
    if any(map(np.iscomplexobj, system)):
        return False
    try:
        passes = passes_gain_screen(
            lambda x: _evaluate_response(system, x / scheme.T),
            partial(_evaluate_response, result),
            poles,
        )
    except np.linalg.LinAlgError:
        return False
    return passes is not False and passes.all(axis=(0, 1))


def _evaluate_response(system: StateSpaceMatrices, x: Column) -> Array:
    """Return D + C(xI − A)⁻¹B, transposed so that the systems of a stack are on the last axis."""
    A, B, C, D = system
    pencil = broadcast_to_matrices(x) * get_identity(A.shape[-1]) - A
    response: Array = D + C @ np.linalg.solve(pencil, B)
    return response.T


def build_stability_warning(
    method: str, continuous: Poles, discrete: Poles, improper: bool
) -> StabilityWarning:
    """Return the warning that the method has added a growing or undamped mode.

    `continuous` are the system's poles p as pT, and `discrete` are the result's poles in z.
    """
    system_modes, result_modes = count_mode_pair(continuous, discrete)
    radii = np.abs(discrete)
    if result_modes.growing <= system_modes.growing:
        is_undamped = (radii - 1 >= -ROUNDING_RTOL) & (radii - 1 <= GROWTH_TOLERANCE)
        pole = _format_leftmost_pole(np.asarray(discrete)[is_undamped])
        effect = f"added an undamped mode, at z = {pole}, which never decays"
    elif system_modes.growing:
        effect = (
            f"added growing modes: the result has {result_modes.growing} where the system has "
            f"{system_modes.growing}"
        )
    else:
        effect = "made a stable system unstable"
    hint = (
        "The system is improper: use 'backward_diff' or 'al_alaoui', which do not ring, or add "
        "a filter that makes it proper"
        if improper
        else "Use a method that always preserves stability, such as 'tustin', 'al_alaoui' or "
        "'zoh'; with a conditionally stable method, a shorter period also helps"
    )
    digits = 6 if abs(radii.max() - 1) > 1e-4 else 15
    return StabilityWarning(
        f"method {method!r} {effect}; the largest pole radius is {radii.max():.{digits}g}. {hint}"
    )


def build_high_frequency_warning(
    method: str, ringing: Poles | None, excess: Peak | None
) -> ApproximationWarning:
    """Return the warning about a ringing mode, excess high-frequency gain, or both.

    `ringing` is the list of the result's poles if the method has added one near z = −1, else None.
    """
    defects = {}
    if ringing is not None:
        defects[Reason.RINGING] = (
            f"added a ringing mode, at z = {_format_leftmost_pole(ringing)}, which changes sign "
            "in every sample and decays slowly"
        )
    if excess:
        defects[Reason.EXCESS_GAIN] = (
            f"gives excess high-frequency gain: at {excess.frequency:.4g} rad/s the result's gain "
            f"is at least {MAX_GAIN_RATIO * excess.value:.3g} times the system's peak gain above "
            "π/4T, so it amplifies noise"
        )
    parts = (
        f"method {method!r} {'. It also '.join(defects.values())}. ",
        Hint("control_s2z.compare", "compare"),
        " shows which methods suit this system and period",
    )
    return ApproximationWarning(Message(*parts, reason=reduce(Reason.__or__, defects)))


def _format_leftmost_pole(poles: Poles) -> str:
    """Format the pole, or the conjugate pair, with the smallest real part."""
    pole = complex(min(poles, key=lambda pole: pole.real))
    return f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
