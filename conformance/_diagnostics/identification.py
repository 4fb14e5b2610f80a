"""Identification of the transfer function that a target implements, from its output samples."""

from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from conformance._cases.generators import FLOAT32
from conformance._cases.signals import attach_signal, generate_signal
from conformance._cases.systems import Case, get_form
from conformance._checks.base import make_nominal_case
from conformance._checks.comparison import choose_probe_frequencies
from conformance._checks.formulas import make_typical_cases
from conformance._checks.samples import compute_expected_output
from conformance._checks.subject import Channel, MethodUnderTest, get_channel_options
from conformance._diagnostics.mismatches import (
    FLOAT32_HINT,
    Mismatch,
    find_matching_fault,
    generate_common_faults,
    generate_fitted_faults,
    predict_parameter_faults,
)
from conformance._reference.channels import evaluate_response, to_rationals
from conformance._reference.polynomials import Rational, estimate_roots, to_poly
from conformance._utils.exceptions import OutOfScope, Violation

_SAMPLE_COUNT = 64
_MAX_EXTRA_ORDER = 3
_NOISE_FACTOR = 4  # an order is accepted if its residual is within this factor of the least
_MAX_RESIDUAL = 100  # in units of the machine epsilon, for a linear, time-invariant target
_MAX_CANCELLATION_ERROR, _MAX_LEAK_ERROR = 0.05, 1e-4
_PROBE_RADIUS = 2
"""The radius on which transfer functions are compared, relative to the poles and the unit circle.

There they depend only on the first samples, so an identified one is accurate even at fast sampling.
"""


class Identification(NamedTuple):
    """A difference equation in powers of 1/z, and its largest relative error on the samples."""

    num: Any
    den: Any
    residual: float


def _build_regressors(u: Any, y: Any, order: int) -> Any:
    """Return the rows (u[k], …, u[k − order], −y[k], …, −y[k − order]), from a zero state."""
    delays = np.arange(len(u))[:, None] - np.arange(order + 1)
    return np.hstack([np.where(delays >= 0, signal[delays], 0) for signal in (u, -y)])


def _compute_residual(num: Any, den: Any, u: Any, y: Any) -> float:
    """Return the largest error of the equation, relative to the largest terms so far."""
    terms = _build_regressors(u, y, len(den) - 1) * np.append(num, den)
    scales = np.maximum.accumulate(abs(terms).sum(axis=1))
    # Before the first nonzero output, the terms are only the rounding errors of the fit.
    scales = np.maximum(scales, scales[np.argmax(y != 0)])
    return float((abs(terms.sum(axis=1)) / np.where(scales, scales, 1)).max())


def _fit_equation(u: Any, y: Any, order: int) -> Identification:
    """Solve for the coefficients by least squares on the equation error (an ARX model)."""
    gain = abs(y[: order + 2]).max() or abs(y).max() or 1
    rows = _build_regressors(u, y / gain, order)
    rows /= abs(rows).max(axis=1, keepdims=True)
    solution = np.linalg.lstsq(np.delete(rows, order + 1, axis=1), -rows[:, order + 1], 1e-15)[0]
    num, den = solution[: order + 1] * gain, np.append(1, solution[order + 1 :])
    return Identification(num, den, _compute_residual(num, den, u, y))


def _run_signal(subject: MethodUnderTest, case: Case) -> tuple[Any, Any]:
    (outputs,) = subject.call(case)
    if not np.isfinite(outputs).all():
        raise OutOfScope("the output is not finite")
    return np.array(generate_signal(case)), np.array(outputs)


def identify_target(subject: MethodUnderTest, case: Case) -> Identification:
    """Return the equation of the lowest order that explains the target's response to noise."""
    u, y = _run_signal(subject, attach_signal(case, "noise", _SAMPLE_COUNT))
    order, epsilon = (
        compute_expected_output(subject, case).reference.order,
        subject.precision.epsilon,
    )
    fits = [_fit_equation(u, y, n) for n in range(order + _MAX_EXTRA_ORDER + 1)]
    limit = _NOISE_FACTOR * max(epsilon, min(fit.residual for fit in fits))
    # A higher order than expected must explain more than rounding errors.
    limits = [limit if n < order else max(limit, _MAX_RESIDUAL * epsilon) for n in range(len(fits))]
    return next(fit for fit, limit in zip(fits, limits, strict=True) if fit.residual <= limit)


def _is_linear(residual: float) -> bool:
    """Whether a residual is rounding error. It may be float32's, if --precision was omitted."""
    return residual < _MAX_RESIDUAL * FLOAT32.epsilon


def describe_identification(subject: MethodUnderTest, case: Case) -> str:
    """Return a clause with the identified and the expected transfer function, if there is one."""
    with suppress(OutOfScope, Violation, np.linalg.LinAlgError), np.errstate(all="ignore"):
        actual, expected = identify_target(subject, case), compute_expected_output(subject, case)
        if not _is_linear(actual.residual):
            return "; no transfer function explains the target's response to noise"
        digits = 6 if subject.precision == FLOAT32 else 10

        def format_row(coefficients: Any) -> str:
            values = np.array(coefficients, float)
            values[abs(values) < 10.0**-digits * abs(values).max()] = 0
            return f"[{', '.join(f'{x:.{digits}g}' for x in values)}]"

        implemented, exact = (
            f"num = {format_row(h.num)}, den = {format_row(h.den)}"
            for h in (actual, expected.reference)
        )
        return f"; in powers of 1/z, the target implements {implemented}; expected {exact}"
    return ""


def _find_mismatch(subject: MethodUnderTest, case: Case) -> Mismatch:
    fit, reference = (
        identify_target(subject, case),
        compute_expected_output(subject, case).reference,
    )
    result = Rational(to_poly(fit.num.tolist()), to_poly(fit.den.tolist()))
    plant = to_rationals(case.system)[0].normalize_time(case.dt)
    options, resolution = get_channel_options(case, 0), subject.precision.resolution
    radius = _PROBE_RADIUS * max(1, *map(abs, [0, *estimate_roots(reference.den)]))
    points = radius * np.exp(1j * np.array(choose_probe_frequencies(plant)))
    channel = Channel(plant, options, reference, result, (), resolution)
    responses = (evaluate_response(h, points) for h in (result, reference))
    return Mismatch(case, channel, reference, points, *responses)


def _name_fault(subject: MethodUnderTest, mismatch: Mismatch) -> str:
    if subject.family:
        specific = predict_parameter_faults(subject, mismatch)
    else:
        specific = generate_fitted_faults(subject, mismatch)
    candidates = chain(generate_common_faults(subject, mismatch), specific)
    return find_matching_fault(subject, mismatch, candidates)


def diagnose_samples(subject: MethodUnderTest, case: Case) -> str:
    """Return the cause of a wrong output."""
    if _run_signal(subject, attach_signal(case, "zero", _SAMPLE_COUNT))[1].any():
        return (
            "the output is not zero for a zero input: the initial state is not zero, or an offset"
        )
    fit, expected = identify_target(subject, case), compute_expected_output(subject, case)
    u, y = _run_signal(subject, expected.case)
    residual = _compute_residual(fit.num, fit.den, u, y)
    if not (_is_linear(fit.residual) and _is_linear(residual)):
        return (
            "the target is not linear and time-invariant; look for a limit, a threshold or a reset"
        )
    if fit.residual > _MAX_RESIDUAL * subject.precision.epsilon:
        return f"a signal or a state is rounded; {FLOAT32_HINT}"
    # A shrunk case is too simple to distinguish faults, so several typical cases must agree.
    if subject.family:
        probes = make_typical_cases(subject, 3)
    else:
        probes = [make_nominal_case(subject, get_form(case.system))]
    mismatches = [_find_mismatch(subject, attach_signal(x, "noise", _SAMPLE_COUNT)) for x in probes]
    faults = [_name_fault(subject, mismatch) for mismatch in mismatches]
    if len(distinct := {*filter(None, faults)}) == 1 and 2 * faults.count("") <= len(faults):
        return distinct.pop()
    mismatch = _find_mismatch(subject, case)
    # The identified coefficients are not comparable if the target cancels a common factor.
    if mismatch.error < (_MAX_CANCELLATION_ERROR if mismatch.is_rounding else _MAX_LEAK_ERROR):
        return "the coefficients lose digits, through cancellation, a rounded constant or a leak"
    return "the target implements another transfer function"
