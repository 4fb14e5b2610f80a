"""The checks of the discrete covariance of process noise, Qd = ∫₀^T e^(At)·Q·e^(Aᵀt) dt.

A case stores the problem as a state-space system whose B is Q, and whose C and D are zero.
"""

from math import ceil, log2
from random import Random
from typing import Any

import numpy as np

from conformance._cases.fixed_systems import make_dense_system
from conformance._cases.generators import Chooser
from conformance._cases.systems import Case, is_finite, make_noise_system
from conformance._checks.base import CaseSource, Check, make_generators, map_generators
from conformance._checks.comparison import Comparison, require_close
from conformance._checks.subject import MethodUnderTest
from conformance._reference.channels import draw_noise
from conformance._reference.polynomials import mp
from conformance._reference.spec import Trait
from conformance._utils.exceptions import InvalidResultError

_MAX_NOISE_ORDER = 4
_MAX_STEP_NORM = 1 / 64
_TERM_COUNT = 22  # of a Taylor series in 2·`_MAX_STEP_NORM`, for 50 digits
_PERTURBATION_COUNT = 3
_SAFETY_FACTOR = 4  # a few random perturbations underestimate the worst case
_SPECIAL_KINDS = ("stiff", "integrating")
_SINGULAR_MATRICES = (
    [[0.0]],
    [[0.0, 0.0], [0.0, 0.0]],
    [[0.0, 1.0], [0.0, 0.0]],
    [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
    [[-1.0, 1.0], [1.0, -1.0]],
    # No eigenvalue is zero, but two sum to zero, so the Lyapunov equation is singular.
    [[0.0, 2.0], [-2.0, 0.0]],
    [[1.0, 0.5], [0.0, -1.0]],
    [[-(2.0**-40), 1.0], [0.0, -1.0]],
)
_STIFF_RATES = {"float64": (64.0, 2048.0, 2.0**17), "float32": (64.0, 512.0)}


def integrate_covariance(a: Any, q: Any, dt: Any) -> Any:
    """Return Qd, in the arithmetic of the arrays' entries.

    Taylor series give e^(Ah) and Qd for a short step h. Then Qd(2h) = Qd + e^(Ah)·Qd·e^(Aᵀh)
    doubles the step. No term grows for a stable A, and nothing is inverted.
    """
    norm = max(float(abs(a).sum(axis=axis).max() * dt) for axis in (0, 1))
    doubling_count = ceil(log2(max(1, norm / _MAX_STEP_NORM)))
    a, q = (matrix * dt / 2**doubling_count for matrix in (a, q))
    exponential = power = np.eye(len(a), dtype=int).astype(a.dtype)
    covariance = term = q
    for k in range(1, _TERM_COUNT):
        power, product = a @ power / k, a @ term / (k + 1)
        term = product + product.T
        exponential, covariance = exponential + power, covariance + term
    for _ in range(doubling_count):
        covariance = covariance + exponential @ covariance @ exponential.T
        exponential = exponential @ exponential
    return covariance


def _verify_covariance(subject: MethodUnderTest, case: Case) -> bool:
    a, q = (np.array(part) for part in subject.precision.round_case(case).system[:2])
    to_exact, rng = np.frompyfunc(mp.mpf, 1, 1), Random(0)
    expected = integrate_covariance(to_exact(a), to_exact(q), mp.mpf(case.dt)).astype(float)

    def perturb_matrix(matrix: Any) -> Any:
        noise = np.reshape([draw_noise(rng, subject.accuracy) for _ in matrix.flat], matrix.shape)
        return matrix + abs(matrix).max() * noise

    changes = (
        abs(integrate_covariance(perturb_matrix(a), q, case.dt) - expected).max()
        for _ in range(_PERTURBATION_COUNT)
    )
    tolerance = _SAFETY_FACTOR * (max(changes) + subject.accuracy * abs(expected).max())
    (actual,) = subject.call(case, operation="noise_covariance")
    if not is_finite(actual):
        raise InvalidResultError(f"Qd is not finite: {actual!r}", reason="nonfinite")
    indices, resolution = list(np.ndindex(expected.shape)), subject.precision.resolution
    comparisons = [
        Comparison(actual[i][j], expected[i, j], tolerance, resolution) for i, j in indices
    ]
    return require_close("Qd", comparisons, [f"entry [{i}, {j}]" for i, j in indices])


def make_noise_case(a: Any, factor: Any, dt: float) -> Case:
    """Return the case with Q = factor·factorᵀ, rounding `factor` so that Q is exact in float32."""
    scale = 2.0 ** np.frexp(abs(factor).max())[1] / 64
    factor = np.round(factor / scale) * scale
    return Case(make_noise_system(a, factor @ factor.T), dt)


def _make_factors(state_count: int) -> tuple[Any, ...]:
    """Return the factors of a dense Q, a diagonal Q, and a Q that drives only the last state."""
    indices = np.arange(state_count)
    dense = np.cos(1 + 2 * indices[:, None] + 5 * indices**2) + np.eye(state_count)
    return dense, np.diag(1.0 + indices), np.eye(state_count)[:, -1:]


def _is_applicable(subject: MethodUnderTest) -> bool:
    capabilities = subject.capabilities
    return (
        capabilities.noise_covariance
        and "ss" in capabilities.forms
        and subject.has(Trait.STEP_INVARIANT)
    )


def _draw_intensity(case: Case, choose: Chooser) -> Case:
    a, b = (np.array(part) for part in case.system[:2])
    factors, gain = (*_make_factors(len(a)), b), choose((1.0, 2.0**-20, 2.0**10))
    return make_noise_case(a, gain * factors[choose(range(len(factors)))], case.dt)


def _make_drawn_sources(subject: MethodUnderTest, **limits: Any) -> list[CaseSource]:
    generators = make_generators(
        subject, _is_applicable(subject), forms=["ss"], max_order=_MAX_NOISE_ORDER, **limits
    )
    return [*map_generators(generators, _draw_intensity)]


def make_typical_noise_cases() -> list[Case]:
    matrices = (np.array(make_dense_system(n, 1, 1, False)[0]) for n in (2, 3, 9))
    return [make_noise_case(a, _make_factors(len(a))[0], 0.375) for a in matrices]


def _make_regular_sources(subject: MethodUnderTest) -> list[CaseSource]:
    # Undamped and unstable poles may sum to zero, which `noise_singular` covers.
    drawn = _make_drawn_sources(subject, excluded_kinds=(*_SPECIAL_KINDS, "undamped", "unstable"))
    return drawn and [*make_typical_noise_cases(), *drawn]


def _make_stiff_sources(subject: MethodUnderTest) -> list[CaseSource]:
    drawn = _make_drawn_sources(subject, kinds=["stiff"])
    fixed = [
        make_noise_case(np.array(a), _make_factors(len(a))[0], 0.5)
        for rate in _STIFF_RATES[subject.precision.name]
        for a in ([[-rate]], [[-1.0, 1.0], [0.0, -rate]], [[-rate, rate - 1], [1.0, -2.0]])
    ]
    return drawn and [*fixed, *drawn]


def _make_singular_sources(subject: MethodUnderTest) -> list[CaseSource]:
    drawn = _make_drawn_sources(subject, kinds=["integrating", "undamped", "unstable"])
    fixed = [
        make_noise_case(np.array(a), factor, 0.5)
        for a in _SINGULAR_MATRICES
        for factor in _make_factors(len(a))[::2]
    ]
    return drawn and [*fixed, *drawn]


NOISE_CHECKS = (
    Check("noise_covariance", "noise", _make_regular_sources, _verify_covariance, example_count=30),
    Check("noise_stiff", "noise", _make_stiff_sources, _verify_covariance, example_count=9),
    Check("noise_singular", "noise", _make_singular_sources, _verify_covariance, example_count=12),
)
