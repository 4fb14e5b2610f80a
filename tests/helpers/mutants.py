"""Discretizers with one deliberate fault each, registered with the checks that detect it.

Each calls a discretizer that passes every check, so that it has only one fault. The faults are in
the order: wrong for ordinary systems, wrong at an edge of the method's domain, and wrong for other
argument types or repeated calls.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.linalg
import scipy.signal

import control_s2z as s2z
from control_s2z.signal import cont2discrete
from tests.helpers.discretizers import (
    compute_pade_expm,
    discretize_bilinear,
    discretize_bilinear_zpk,
    discretize_with_gain_error,
    discretize_zoh,
)


class Mutant(NamedTuple):
    function: object
    method: str
    check: str
    arguments: dict


MUTANTS = {}
AB_SIGNATURE = {"signature": "A, B, dt"}


def register_mutant(method, *checks, **arguments):
    def register(function):
        for check in checks:
            MUTANTS[f"{function.__name__}-{method}-{check}"] = Mutant(
                function, method, check, arguments
            )
        return function

    return register


def make_scaled_target(compute_factor):
    """Return the target of the stored baselines, with its gain times `compute_factor(dt)`."""

    def discretize_scaled(system, dt, method):
        num, den, _ = discretize_with_gain_error(system, dt, method)
        return num * compute_factor(dt), den, dt

    return discretize_scaled


def scale_gain(result, factor):
    gain_indices = {3: [0], 4: [2], 5: [2, 3]}[len(result)]
    return tuple(part * factor if k in gain_indices else part for k, part in enumerate(result))


@register_mutant("zoh", "response", "coefficients", "poles", "step_invariance")
@register_mutant("al_alaoui", "imaginary_axis", "asymptote", "identities")
def perturb_period(system, dt, method):
    return (*cont2discrete(system, dt * (1 + 1e-6), method)[:-1], dt)


@register_mutant("al_alaoui", "dc_gain", "series")
def perturb_gain(system, dt, method):
    return scale_gain(cont2discrete(system, dt, method), 1 + 1e-9)


@register_mutant("tustin", "coefficients", forms=["tf"])
def round_to_float32(system, dt, method):
    num, den, _ = cont2discrete(system, dt, method)
    return num.astype(np.float32), den.astype(np.float32), dt


@register_mutant("tustin", "coefficients", "published", forms=["tf"])
def convert_via_state_space(system, dt, method):
    return scipy.signal.cont2discrete(system, dt, "bilinear")


@register_mutant("tustin", "high_order", forms=["tf"])
def switch_method_at_order_six(system, dt, method):
    return cont2discrete(system, dt, "al_alaoui" if len(system[1]) > 6 else method)


@register_mutant("tustin", "response", forms=["tf"])
def assume_monic_denominator(system, dt, method):
    return cont2discrete((system[0], np.append(1, system[1][1:])), dt, method)


@register_mutant("tustin", "response")
def prewarp_in_hertz(system, dt, method, prewarp_frequency=0):
    return cont2discrete(system, dt, method, prewarp_frequency=prewarp_frequency / (2 * math.pi))


@register_mutant("gbt", "response")
def complement_alpha(system, dt, method, alpha):
    return cont2discrete(system, dt, method, 1 - alpha)


@register_mutant("al_alaoui", "identities", "published")
def use_al_alaoui_weight_as_alpha(system, dt, method, a=0.75):
    return cont2discrete(system, dt, "gbt", a)


@register_mutant("euler", "stability", forms=["zpk"])
def reflect_unstable_poles(system, dt, method):
    zeros, poles, gain, _ = cont2discrete(system, dt, method)
    return zeros, poles / np.maximum(np.abs(poles) ** 2, 1), gain, dt


@register_mutant("tustin", "stability")
def perturb_tustin_alpha(system, dt, method):
    return cont2discrete(system, dt, "gbt", 0.49)


@register_mutant("impulse", "impulse_invariance")
def omit_impulse_scaling(system, dt, method):
    return cont2discrete(system, dt, method, scale=False)


@register_mutant("impulse", "impulse_invariance")
def halve_first_sample(system, dt, method):
    return cont2discrete(system, dt, "impulse_corrected")


@register_mutant("foh", "ramp_invariance")
def use_causal_foh(system, dt, method):
    return cont2discrete(system, dt, "causal_foh")


@register_mutant("zoh", "response", forms=["ss"])
def truncate_taylor_series(system, dt, method):
    A, B, C, D = system
    series = sum(np.linalg.matrix_power(A * dt, k) / math.factorial(k + 1) for k in range(12))
    return np.eye(len(A)) + A @ series * dt, series @ B * dt, C, D, dt


@register_mutant("zoh", "coordinates", forms=["ss"])
def exponentiate_elementwise(system, dt, method):
    return np.exp(system[0] * dt), *cont2discrete(system, dt, method)[1:]


@register_mutant("tustin", "response", forms=["ss"])
def transpose_feedthrough(system, dt, method):
    A, B, C, D, _ = cont2discrete(system, dt, method)
    return A, B, C, D.T if len(D) == len(D.T) else D, dt


@register_mutant("tustin", "forms")
def omit_nyquist_zeros(system, dt, method):
    result = cont2discrete(system, dt, method)
    return (result[0][result[0] != -1], *result[1:]) if len(system) == 3 else result


@register_mutant("zoh", "order", forms=["tf"])
def add_common_factor(system, dt, method):
    num, den, _ = cont2discrete(system, dt, method)
    return np.convolve(num[0], [1, 0.5]), np.convolve(den, [1, 0.5]), dt


@register_mutant("tustin", "gain", forms=["tf"])
def drop_small_coefficients(system, dt, method):
    num, den, _ = cont2discrete(system, dt, method)
    return np.where(np.abs(num) < 1e-14, 0, num), den, dt


@register_mutant("matched", "time_unit", forms=["zpk"])
def round_slow_poles_to_zero(system, dt, method):
    zeros, poles, gain = system
    return cont2discrete((zeros, np.where(np.abs(poles) < 1e-2, 0, poles), gain), dt, method)


@register_mutant("matched_modified", "response")
def add_extra_zero(system, dt, method):
    return cont2discrete(system, dt, "matched_nyquist")


@register_mutant("foh", "parallel")
def apply_foh_per_factor(system, dt, method):
    return cont2discrete(system, dt, "matched_triangular")


@register_mutant("skg", "convergence")
def use_lower_order_rule(system, dt, method):
    return cont2discrete(system, dt, "schneider")


@register_mutant("hamming_3", "misprints", "published", forms=["tf"])
def use_misprinted_coefficient(system, dt, method):
    s2z.register("as_printed", s2z.Multistep([72, -24, -24, -24], [26, 73, 30, 10]))
    return cont2discrete(system, dt, "as_printed")


@register_mutant("madwed", "published")
def use_wrong_z_form(system, dt, method):
    return cont2discrete(system, dt, "boxer_thaler")


@register_mutant("g_ewd", "ewd_basis")
def perturb_knots(system, dt, method, frequencies=(0,)):
    return cont2discrete(system, dt, method, frequencies=np.multiply(frequencies, 1.001))


@register_mutant("wls", "optimality")
def square_weights(system, dt, method, frequencies, order, weight=None):
    weight = weight and np.square(weight)
    return cont2discrete(system, dt, method, frequencies=frequencies, order=order, weight=weight)


@register_mutant("magnitude_fit", "optimality")
@register_mutant("auto", "optimality")
def skip_optimization(system, dt, method, band=None, order=None):
    return cont2discrete(system, dt, "backward_diff")


@register_mutant("tustin", "delay")
def round_delay_half_to_even(system, dt, method, delay=0):
    return cont2discrete(system, dt, method, delay=np.round(np.divide(delay, dt)) * dt)


@register_mutant("zoh", "delay")
def round_fractional_delay(system, dt, method, delay=0):
    return cont2discrete(system, dt, method, delay=np.floor(np.divide(delay, dt) + 0.5) * dt)


@register_mutant("tustin", "thiran")
def force_first_order_thiran(system, dt, method, delay=0, thiran_order=None):
    return cont2discrete(system, dt, method, delay=delay, thiran_order=thiran_order and 1)


def invert_with_tustin(system, dt, method):
    result = s2z.d2c(ct.ss(*system, dt), "tustin")
    return result.A, result.B, result.C, result.D


@register_mutant("foh", "round_trip", forms=["ss"], inverse=invert_with_tustin)
def pair_with_wrong_inverse(system, dt, method):
    return cont2discrete(system, dt, method)


@register_mutant("closed_loop", "loop_error", forms=["tf"])
def ignore_plant(system, dt, method, **loop):
    return cont2discrete(system, dt, "tustin")


@register_mutant("closed_loop", "plant_tolerance", forms=["tf"])
def ignore_plant_tolerance(system, dt, method, **loop):
    return cont2discrete(system, dt, method, **loop | {"plant_tolerance": 0})


@register_mutant("closed_loop", "dead_time_and_sensor", forms=["tf"])
def ignore_plant_delay(system, dt, method, **loop):
    return cont2discrete(system, dt, method, **loop | {"plant_delay": 0})


@register_mutant("zoh", "bad_period")
def accept_negative_period(system, dt, method):
    return (*cont2discrete(system, abs(dt), method)[:-1], dt)


@register_mutant("zoh", "bad_system")
def replace_nan_with_zero(system, dt, method):
    return cont2discrete(tuple(map(np.nan_to_num, system)), dt, method)


@register_mutant("gbt", "bad_option")
def clip_alpha(system, dt, method, alpha):
    return cont2discrete(system, dt, method, np.clip(alpha, 0, 1))


@register_mutant("zoh", "bad_method")
def accept_unknown_method(system, dt, method):
    return cont2discrete(system, dt, method if method in ("zoh", "tustin") else "zoh")


@register_mutant("tustin", "many_channels", forms=["ss"])
def repeat_second_input(system, dt, method):
    A, B, C, D = system
    return cont2discrete((A, B[:, np.minimum(range(B.shape[1]), 1)], C, D), dt, method)


@register_mutant("zoh", "patterns", forms=["ss"])
def treat_symmetric_as_diagonal(system, dt, method):
    A, *matrices = system
    return cont2discrete(
        (np.diag(np.diag(A)) if np.array_equal(A, A.T) else A, *matrices), dt, method
    )


@register_mutant("tustin", "large_order", forms=["tf"])
def truncate_to_order_ten(system, dt, method):
    num, den, _ = cont2discrete(system, dt, method)
    return num[0][:11], den[:11], dt


@register_mutant("zoh", "same_sign", **AB_SIGNATURE)
def scale_by_largest_entry(A, B, dt):
    def expm(M):
        squaring_count = max(0, math.frexp(2 * abs(M).max())[1])
        return np.linalg.matrix_power(compute_pade_expm(M / 2**squaring_count), 2**squaring_count)

    return discretize_zoh(A, B, dt, expm)


@register_mutant("zoh", "many_states", "drawn_sizes", forms=["ss"])
def use_series_for_large_systems(system, dt, method):
    return (truncate_taylor_series if len(system[0]) > 12 else cont2discrete)(system, dt, method)


@register_mutant("gbt", "odd_numbers")
def round_alpha(system, dt, method, alpha):
    return cont2discrete(system, dt, method, round(alpha, 4))


@register_mutant("zoh", "odd_numbers")
def round_period(system, dt, method):
    return (*cont2discrete(system, float(f"{dt:.6g}"), method)[:-1], dt)


@register_mutant("tustin", "no_mutation", forms=["tf"])
def normalize_in_place(system, dt, method):
    num, den = system
    num /= den[0]
    den /= den[0]
    return cont2discrete(system, dt, method)


@register_mutant("zoh", "no_mutation")
def mutate_delay_list(system, dt, method, delay=0):
    result = cont2discrete(system, dt, method, delay=delay)
    if isinstance(delay, list):
        delay[:] = [round(value / dt) for value in delay]
    return result


_CALL_STATE = {}


@register_mutant("tustin", "no_state")
def reuse_previous_prewarp(system, dt, method, prewarp_frequency=None):
    _CALL_STATE["warp"] = (
        prewarp_frequency * dt if prewarp_frequency else _CALL_STATE.get("warp", 0)
    )
    return cont2discrete(system, dt, method, prewarp_frequency=_CALL_STATE["warp"] / dt)


@register_mutant("zoh", "no_state", forms=["ss"])
def cache_expm_without_period(system, dt, method):
    result = cont2discrete(system, dt, method)
    return _CALL_STATE.setdefault(system[0].tobytes(), result[0]), *result[1:]


@register_mutant("zoh", "slow_roots", **AB_SIGNATURE)
def invert_nonsingular_a(A, B, dt):
    Ad, Bd = discretize_zoh(A, B, dt)
    is_singular = np.linalg.matrix_rank(A) < len(A)
    return Ad, Bd if is_singular else np.linalg.solve(A, (Ad - np.eye(len(A))) @ B)


@register_mutant("matched", "slow_roots", signature="z, p, k, dt")
def match_gain_without_expm1(z, p, k, dt):
    def compute_gain(roots):
        return np.prod([(np.exp(r * dt) - 1) / r if r else dt for r in roots])

    return np.exp(z * dt), np.exp(p * dt), (k * compute_gain(p) / compute_gain(z)).real


@register_mutant("zoh", "fast_roots", **AB_SIGNATURE)
def limit_squaring_count(A, B, dt):
    def compute_expm(M):
        squaring_count = min(16, max(0, math.frexp(np.linalg.norm(M, 1))[1] + 1))
        return np.linalg.matrix_power(compute_pade_expm(M / 2**squaring_count), 2**squaring_count)

    return discretize_zoh(A, B, dt, compute_expm)


@register_mutant("zoh", "fast_roots", **AB_SIGNATURE)
def clip_exponent(A, B, dt):
    growth = scipy.linalg.eigvals(A).real.max() * dt
    return discretize_zoh(A, B, dt * 30 / growth if growth > 30 else dt)


@register_mutant("tustin", "close_roots", forms="zpk")
def cancel_nearby_roots(system, dt, method):
    zeros, poles, gain = system
    is_close = np.isclose(zeros[:, None], poles, rtol=1e-8, atol=0)
    return cont2discrete(
        (zeros[~is_close.any(axis=1)], poles[~is_close.any(axis=0)], gain), dt, method
    )


@register_mutant("zoh", "close_roots", **AB_SIGNATURE)
def diagonalize_distinct_eigenvalues(A, B, dt):
    values, vectors = np.linalg.eig(A)
    Ad, Bd = discretize_zoh(A, B, dt)
    if len(set(values)) == len(A):
        Ad = (vectors * np.exp(values * dt) @ np.linalg.inv(vectors)).real
    return Ad, Bd


@register_mutant("tustin", "singular_roots", signature="b, a, fs")
def shift_numerator(b, a, fs):
    num, den = discretize_bilinear(b, a, fs)
    return (np.roll(num, -1) if abs(num[0]) < 1e-12 * abs(num).max() else num), den


@register_mutant("tustin", "extreme_scales", forms="ss")
def clamp_period(system, dt, method):
    return (*cont2discrete(system, max(dt, np.finfo(float).eps), method)[:-1], dt)


@register_mutant("tustin", "extreme_options", forms="tf")
def clamp_prewarp_frequency(system, dt, method, prewarp_frequency=0):
    limit = 0.45 * 2 * math.pi / dt
    return cont2discrete(system, dt, method, prewarp_frequency=min(prewarp_frequency, limit))


@register_mutant("gbt", "extreme_options", forms="ss")
def round_alpha_to_half(system, dt, method, alpha):
    return cont2discrete(system, dt, method, 0.5 if np.isclose(alpha, 0.5) else alpha)


@register_mutant("zoh", "extreme_options", forms="zpk")
def clamp_delay(system, dt, method, delay=0):
    return cont2discrete(system, dt, method, delay=np.minimum(delay, 32 * dt))


@register_mutant("tustin", "degenerate", forms="tf")
def ignore_static_denominator(system, dt, method):
    return scale_gain(cont2discrete(system, dt, method), system[1][0] if len(system[1]) == 1 else 1)


@register_mutant("tustin", "improper", signature="b, a, fs")
def truncate_improper_numerator(b, a, fs):
    return discretize_bilinear(b[-len(a) :], a, fs)


@register_mutant("zoh", "number_types", **AB_SIGNATURE)
def cast_to_input_dtype(A, B, dt):
    Ad, Bd = discretize_zoh(A, B, dt)
    return Ad, Bd.astype(B.dtype)


@register_mutant("tustin", "number_types", signature="b, a, fs")
def overflow_integer_rate(b, a, fs):
    order = len(a) - 1
    rows = [np.poly([1] * k + [-1] * (order - k)) for k in range(order + 1)]
    powers = (2 * fs) ** np.arange(order + 1)
    return tuple((p[::-1] * powers[: len(p)]) @ rows[: len(p)] for p in (b, a))


@register_mutant("zoh", "array_types", **AB_SIGNATURE)
def assume_row_major(A, B, dt):
    A, B = np.asarray(A), np.asarray(B)
    return discretize_zoh(A.ravel("K").reshape(A.shape), B, dt)


@register_mutant("euler", "array_types", **AB_SIGNATURE)
def use_star_as_elementwise_product(A, B, dt):
    return np.eye(len(A)) + np.full((len(A), len(A)), dt) * A, np.multiply(B, dt)


@register_mutant("tustin", "leading_zeros", signature="b, a, fs")
def ignore_leading_zeros(b, a, fs):
    z, p, k = discretize_bilinear_zpk(np.roots(b), np.roots(a), b[0] / a[0], fs)
    return k * np.poly(z), np.poly(p)


@register_mutant("tustin", "root_order", signature="z, p, k, fs")
def assume_adjacent_conjugates(z, p, k, fs):
    if np.all(p.imag):
        p = np.concatenate([p[::2], p[::2].conj()])
    return discretize_bilinear_zpk(z, p, k, fs)


def make_cached_zoh(key):
    """Return a cached zero-order hold. It stores the arguments, so that no id is reused."""
    cache = {}

    def discretize_with_cache(A, B, dt):
        entry = cache.setdefault(key(A, B, dt), (discretize_zoh(A, B, dt), A, B))
        return tuple(matrix.copy() for matrix in entry[0])

    return discretize_with_cache


CACHE_KEYS = {
    "id": lambda A, B, dt: (id(A), id(B), dt),
    "a_only": lambda A, B, dt: (A.tobytes(), B.shape, dt),
    "first_input": lambda A, B, dt: (A.tobytes(), B[:, 0].tobytes(), B.shape, dt),
    "norms": lambda A, B, dt: (np.linalg.norm(A), np.linalg.norm(B), B.shape, dt),
    "eigenvalues": lambda A, B, dt: (np.poly(A).round(14).tobytes(), B.tobytes(), dt),
    "hash": lambda A, B, dt: hash((*A.flat, *B.flat, dt)),
    "str": lambda A, B, dt: (str(A), str(B), dt),
    "rounded_a": lambda A, B, dt: (A.round(9).tobytes(), B.tobytes(), dt),
    "rounded_dt": lambda A, B, dt: (A.tobytes(), B.tobytes(), round(dt, 12)),
}
for _name, _key in CACHE_KEYS.items():
    _function = make_cached_zoh(_key)
    _function.__name__ = f"cache_by_{_name}"
    register_mutant("zoh", "stale_cache", **AB_SIGNATURE)(_function)

_LAST_CALL = {}


@register_mutant("zoh", "stale_cache", **AB_SIGNATURE)
def cache_aliased_input(A, B, dt):
    if not (_LAST_CALL and np.array_equal(_LAST_CALL["A"], A) and _LAST_CALL["dt"] == dt):
        _LAST_CALL.update(A=A, dt=dt, Ad=scipy.linalg.expm(A * dt))
    return _LAST_CALL["Ad"].copy(), discretize_zoh(A, B, dt)[1]


@lru_cache
def _compute_cached_zoh(A, B, dt):
    return discretize_zoh(np.array(A), np.array(B), dt)


@register_mutant("zoh", "stale_cache", **AB_SIGNATURE)
def return_cached_arrays(A, B, dt):
    return _compute_cached_zoh(*(tuple(map(tuple, matrix)) for matrix in (A, B)), dt)


_SLOTS, _RING = {}, [None] * 100


@register_mutant("zoh", "stale_cache", **AB_SIGNATURE)
def reuse_slot_without_eviction(A, B, dt):
    if (key := (A.tobytes(), B.tobytes(), dt)) not in _SLOTS:
        _SLOTS[key] = len(_SLOTS) % len(_RING)
        _RING[_SLOTS[key]] = discretize_zoh(A, B, dt)
    return tuple(matrix.copy() for matrix in _RING[_SLOTS[key]])
