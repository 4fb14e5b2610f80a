"""The exact transfer functions of a float64 system, and of random perturbations of it."""

from functools import lru_cache
from math import ldexp
from random import Random
from typing import Any

import numpy as np

from conformance._cases.systems import Case, System, get_form, get_shape, to_lists
from conformance._reference import integers
from conformance._reference import polynomials as poly
from conformance._reference.polynomials import Poly, Rational, mp

# Matrix entries this many bits below the largest are dropped, which keeps the integers short.
_MAX_BIT_COUNT = 400


def to_rationals(system: System) -> list[Rational]:
    """Return the channels row by row; those of a state-space system share det(sI − A)."""
    if get_form(system) == "tf":
        return [Rational.from_polynomials(poly.to_poly(system[0]), poly.to_poly(system[1]))]
    if get_form(system) == "zpk":
        zeros, poles, gain = system
        num = poly.polyscale(poly.to_real_poly(poly.polyfromroots(zeros)), gain)
        return [Rational.from_polynomials(num, poly.to_real_poly(poly.polyfromroots(poles)))]
    return _convert_state_space(system)


@lru_cache(maxsize=32)
def _compute_cached_plants(system: tuple[Any, ...]) -> list[Rational]:
    return to_rationals(system)


def _to_hashable(value: Any) -> Any:
    return tuple(map(_to_hashable, value)) if isinstance(value, list | tuple) else value


def get_plants(case: Case) -> list[Rational]:
    """Return the channels of `case.system`. They are cached, since large systems are slow."""
    return _compute_cached_plants(_to_hashable(case.system))


def evaluate_response(h: Rational, points: Any) -> Any:
    return np.array([complex(h(mp.mpc(z))) for z in points])


def _to_scaled_integers(matrix: Any) -> tuple[Any, int]:
    """Return integers M and an exponent e with matrix = M·2^e."""
    values = np.array(matrix, dtype=float)
    exponents = np.frexp(values[values != 0])[1].tolist() or [0]
    exponent = max(min(exponents) - 53, max(exponents) - _MAX_BIT_COUNT)
    rows = [[int(ldexp(x, -exponent)) for x in row] for row in values.tolist()]
    shift = min(((x & -x).bit_length() - 1 for row in rows for x in row if x), default=0)
    return integers.to_integer_matrix(rows) >> shift, exponent + shift


def _convert_state_space(system: System) -> list[Rational]:
    """Return the channels, computed in integers, where they are exact.

    A numerator is the polynomial part of det(sI − A) times the series of the Markov parameters.
    """
    feedthrough = poly.to_poly(np.ravel(system[3]).tolist())
    state_count = len(system[0])
    if state_count == 0:
        return [Rational((gain,), (mp.one,)) for gain in feedthrough]
    (a, a_exp), (b, b_exp), (c, c_exp) = (_to_scaled_integers(matrix) for matrix in system[:3])
    characteristic = integers.compute_characteristic_polynomial(a)
    markov = np.reshape(integers.compute_markov_parameters(a, b, c, state_count), (state_count, -1))

    def scale_coefficients(values: list[Any], exponent: int) -> Poly:
        return tuple(mp.ldexp(int(x), exponent + k * a_exp) for k, x in enumerate(values))

    den = scale_coefficients(characteristic, 0)
    nums = (
        scale_coefficients(integers.convolve(characteristic, series, state_count), b_exp + c_exp)
        for series in markov.T.tolist()
    )
    return [
        Rational(poly.polyadd(num, poly.polyscale(den, gain)), den)
        for num, gain in zip(nums, feedthrough, strict=True)
    ]


def _compute_reachability(a: Any) -> Any:
    """Return whether state i is reachable from state j, as a boolean matrix."""
    return np.linalg.matrix_power((a != 0) | np.eye(len(a), dtype=bool), len(a))


def remove_unconnected_states(system: System) -> System:
    """Return the system without the states that no input reaches, or that reach no output."""
    if get_form(system) != "ss" or not system[0]:
        return system
    a, b, c, d = (np.array(part) for part in system)
    reachability = _compute_reachability(a)
    connected = (reachability @ b.any(axis=1)) & (c.any(axis=0) @ reachability)
    return to_lists((a[connected][:, connected], b[connected], c[:, connected], d))


def split_channels(system: System) -> list[System]:
    """Return one SISO system for each channel, without the states that are not connected to it."""
    if get_form(system) != "ss":
        return [system]
    outputs, inputs = get_shape(system)
    if not system[0]:
        return [([gain], [1.0]) for row in system[3] for gain in row]
    a, b, c, d = (np.array(part) for part in system)
    reachability = _compute_reachability(a)
    channels: list[System] = []
    for i, j in np.ndindex(outputs, inputs):
        connected = (reachability @ (b[:, j] != 0)) & ((c[i] != 0) @ reachability)
        channel = (
            a[connected][:, connected],
            b[connected][:, [j]],
            c[[i]][:, connected],
            d[[i]][:, [j]],
        )
        channels.append(
            tuple(part.tolist() for part in channel) if connected.any() else ([d[i, j]], [1.0])
        )
    return channels


def draw_noise(rng: Random, rtol: float) -> float:
    return rng.choice((-rtol, rtol)) * rng.uniform(0.5, 1)


def _perturb_matrices(system: System, rtol: float, rng: Random) -> System:
    a, b, c, d = (np.array(part) for part in system)
    columns, rows = np.abs(b).max(axis=0, keepdims=True), np.abs(c).max(axis=1, keepdims=True)
    scales = np.abs(a).max(), columns, rows, np.abs(d)
    return tuple(
        (part + scale * np.reshape([draw_noise(rng, rtol) for _ in part.flat], part.shape)).tolist()
        for part, scale in zip((a, b, c, d), scales, strict=True)
    )


def perturb_continuous(system: System, rtol: float, rng: Random) -> list[Rational]:
    """Return the channels of a system that differs by the relative error `rtol`."""
    if get_form(system) == "ss" and not system[0]:
        return [h.scale(1 + draw_noise(rng, rtol)) for h in to_rationals(system)]
    if get_form(system) == "ss":
        return to_rationals(_perturb_matrices(system, rtol, rng))
    parts = (
        [x * (1 + draw_noise(rng, rtol)) for x in part] if isinstance(part, list) else part
        for part in system
    )
    return to_rationals(tuple(parts))


def restore_structure(original: Rational, perturbed: Rational) -> Rational:
    """Restore the relative degree and the roots at s = 0, on which some methods depend."""

    def restore(exact: Poly, perturbed: Poly) -> Poly:
        first = len(exact) - len(poly.trim_leading_zeros(exact))
        last = len(poly.trim_leading_zeros(exact[::-1]))
        return tuple(c if first <= k < last else mp.zero for k, c in enumerate(perturbed))

    return Rational(restore(original.num, perturbed.num), restore(original.den, perturbed.den))


def _perturb_polynomial(p: Poly, rtol: float, rng: Random) -> Poly:
    scale = poly.max_abs(p)
    return tuple(c + scale * draw_noise(rng, rtol) for c in p)


def perturb_coefficients(result: Rational, rtol: float, rng: Random) -> Rational:
    """Perturb each coefficient by `rtol` times the largest of its polynomial."""
    den = (mp.one, *_perturb_polynomial(result.den, rtol, rng)[1:])
    return Rational(_perturb_polynomial(result.num, rtol, rng), den)


def perturb_discrete(channel: System, rtol: float, rng: Random) -> Rational:
    """Return a discrete SISO system with a relative error `rtol` in the numbers of its form."""
    if get_form(channel) == "tf":
        return perturb_coefficients(to_rationals(channel)[0], rtol, rng)
    if get_form(channel) == "zpk":
        zeros, poles, gain = channel
        perturbed = [
            p + max(1, abs(p)) * complex(draw_noise(rng, rtol), draw_noise(rng, rtol))
            for p in poles
        ]
        (result,) = to_rationals((zeros, perturbed, gain))
        # The zeros of a hold are the roots of a computed polynomial, so its coefficients are
        # perturbed.
        return Rational(_perturb_polynomial(result.num, rtol, rng), result.den)
    a, b, c, d = _perturb_matrices(channel, rtol, rng)
    # A discrete A is a sum with the identity, and D a sum with terms like C·B.
    a = (np.array(a) + np.diag([draw_noise(rng, rtol) for _ in a])).tolist()
    d = [[d[0][0] + float(np.abs(c[0]) @ np.abs(b)[:, 0]) * draw_noise(rng, rtol)]]
    return to_rationals((a, b, c, d))[0]
