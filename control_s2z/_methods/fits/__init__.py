"""The frequency-response fits of the catalogue, and the validation of their options."""

from collections.abc import Callable

import numpy as np

from control_s2z._methods.base import Capabilities
from control_s2z._methods.fits import schemes
from control_s2z._methods.fits.solvers import FitCriterion
from control_s2z._methods.fits.target import Band, BandGrid
from control_s2z._methods.registry import Method
from control_s2z._utils.exceptions import Message
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    Array,
    as_real_array,
    validate_band,
    validate_frequencies,
    validate_order,
)

_ORIGINAL_SOURCE = "our own design, for an aim named by Vatansever and Hatun 2021"
_FIT_CAPABILITIES = Capabilities(optimizes=True, quadratic_cost=True)


def parse_band_angles(band: object, T: float) -> Band:
    """Return the option `band`, in rad/s, as angles ωT. The default is 0 to π/2."""
    if band is None:
        return 0.0, np.pi / 2
    low, high = (min(edge * T, np.pi) for edge in validate_band(band, T))
    if high - low < 1e-9 * high or high < 1e-15:
        message = f"band is too narrow to fit over at this sampling period: {band!r}"
        raise ValueError(Message(message, parameter="band"))
    return low, high


def _call_weight(weight: Callable[[float], object], frequency: float) -> object:
    """Return weight(frequency), and report an arithmetic error in it as a ValueError."""
    try:
        return weight(frequency)
    except ArithmeticError as error:
        message = (
            f"the weight function raised {type(error).__name__} at {frequency:g} rad/s: {error}"
        )
        raise ValueError(Message(message, parameter="weight")) from error


def _evaluate_weights(weight: object, frequencies: Array) -> Array:
    """Return the validated weight at each frequency, scaled so that the largest is 1."""
    if callable(weight):
        weight = [_call_weight(weight, frequency) for frequency in frequencies]
    weights = as_real_array(weight, "weight")
    if weights.shape != frequencies.shape:
        message = (
            f"weight must give one number for each of the {len(frequencies)} frequencies, "
            f"not an array of shape {weights.shape}"
        )
        raise ValueError(Message(message, parameter="weight"))
    if (weights < 0).any() or not weights.any():
        raise ValueError(
            Message("weight must not be negative, nor zero everywhere", parameter="weight")
        )
    normalized: Array = weights / weights.max()
    return normalized


def _build_criterion(T: float, band: object, frequencies: object, weight: object) -> FitCriterion:
    """Return the criterion that the options `band`, `frequencies` and `weight` describe."""
    if frequencies is None:
        if weight is None:
            return FitCriterion(parse_band_angles(band, T))
        if not callable(weight):
            message = "weight must be a function of frequency, unless frequencies are given"
            raise TypeError(Message(message, parameter="weight"))
        return FitCriterion(
            parse_band_angles(band, T), weight=lambda angles: _evaluate_weights(weight, angles / T)
        )
    if band is not None:
        raise ValueError("give either band or frequencies, not both")
    omega = np.array(validate_frequencies(frequencies, T))
    if not len(omega):
        raise ValueError(Message("frequencies must not be empty", parameter="frequencies"))
    weights = np.ones(len(omega)) if weight is None else _evaluate_weights(weight, omega)
    angles = omega[weights > 0] * T
    return FitCriterion((angles.min(), angles.max()), BandGrid(angles, weights[weights > 0]))


def _make_squared_error_builder(
    fit_class: type[schemes.FitScheme],
) -> Callable[..., schemes.FitScheme]:
    return lambda T, band=None, frequencies=None, weight=None, order=None: fit_class(
        T,
        _build_criterion(T, band, frequencies, weight),
        validate_order(order, MAX_POLYNOMIAL_ORDER),
    )


def _make_peak_error_builder(
    fit_class: type[schemes.FitScheme],
) -> Callable[..., schemes.FitScheme]:
    return lambda T, band=None, order=None: fit_class(
        T, FitCriterion(parse_band_angles(band, T)), validate_order(order, MAX_POLYNOMIAL_ORDER)
    )


FIT_METHODS = [
    Method(
        "wls",
        "fit",
        _make_squared_error_builder(schemes.FixedPoleFit),
        "Least weighted squared error of the response, with the poles at e^(pT)",
        "Braileanu, eq. 17",
        _capabilities=_FIT_CAPABILITIES,
    ),
    Method(
        "least_squares",
        "fit",
        _make_squared_error_builder(schemes.FreePoleFit),
        "Least weighted squared error of the response, with the stable poles fitted too",
        "Braileanu, eq. 17",
        _capabilities=_FIT_CAPABILITIES,
    ),
    Method(
        "magnitude_fit",
        "fit",
        _make_peak_error_builder(schemes.MagnitudeFit),
        "Minimum phase, with the least peak error in dB over band",
        _ORIGINAL_SOURCE,
        _capabilities=_FIT_CAPABILITIES,
    ),
    Method(
        "phase_fit",
        "fit",
        _make_peak_error_builder(schemes.PhaseFit),
        "Least peak error of the phase over band",
        _ORIGINAL_SOURCE,
        _capabilities=_FIT_CAPABILITIES,
    ),
]
