"""Discrete approximations of two irrational functions of s: a delay, and a real power of s."""

import math
from typing import Any, Literal, overload

import control
import numpy as np
import scipy.special

from control_s2z._core.c2d import convert_problem
from control_s2z._core.delay import (
    compute_thiran_denominator,
    convert_to_samples,
    remove_delay_options,
)
from control_s2z._core.problem import prepare_problem
from control_s2z._interop import NO_NAMES, Form, build_control_system, build_control_tf
from control_s2z._methods import registry
from control_s2z._methods.substitution.maps import FirstOrder
from control_s2z._systems import Polynomials, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.validation import (
    resolve_period,
    validate_integer,
    validate_range,
    validate_real,
)

MAX_EXPANSION_ORDER = 50


def thiran(
    delay: float, Ts: float | None = None, *, fs: float | None = None
) -> control.TransferFunction:
    """Return Thiran's all-pass filter, which approximates any delay in discrete time.

    The filter's group delay is maximally flat at DC. Its order is the delay in samples, rounded up.
    For an integer number of samples it is an exact delay.

    Parameters
    ----------
    delay : float
        The delay in seconds.
    Ts : float
        The sampling period in seconds.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`.

    Returns
    -------
    TransferFunction
        The discrete-time filter.

    Examples
    --------
    >>> s2z.thiran(2.4, 1).den[0][0].round(6)
    array([ 1.      ,  0.529412, -0.048128,  0.004159])
    """
    T, seconds = resolve_period(Ts, fs), validate_real(delay, "delay")
    if seconds < 0:
        raise ValueError(f"delay must not be negative, but is {seconds:g}")
    den = compute_thiran_denominator(convert_to_samples(seconds, T))
    return build_control_tf([[Polynomials(den[::-1].copy(), den)]], T, {})


# fmt: off
@overload
def fractional(r: float, Ts: float | None = ..., order: int = ..., method: str = ..., *,
               output: Literal["tf"] | None = ..., **options: Any) -> control.TransferFunction: ...
@overload
def fractional(r: float, Ts: float | None = ..., order: int = ..., method: str = ..., *,
               output: Literal["ss"], **options: Any) -> control.StateSpace: ...
# fmt: on
@translate_arithmetic_errors
def fractional(
    r: float,
    Ts: float | None = None,
    order: int = 5,
    method: str = "al_alaoui",
    *,
    output: Form | None = None,
    fs: float | None = None,
    **options: Any,
) -> Any:
    """Return a discrete-time approximation of the fractional power s^r.

    The function replaces s by a first-order map, and approximates the r-th power of that map by a
    continued fraction in 1/z.

    Parameters
    ----------
    r : float
        The power. Only its fractional part is approximated, because the approximation of a power
        outside [−1, 1] is unstable. Its integer part is applied exactly and adds to the order.
    Ts : float
        The sampling period in seconds.
    order : int, default 5
        The degree of the Padé approximant, which matches 2·order + 1 terms of the power series.
    method : str, default "al_alaoui"
        A first-order map with α > 0. The result is unstable if α < 1/2.
    output : {"tf", "ss"}, optional
        The form of the result. By default it is "tf" if polynomials can represent it, as in `c2d`.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`.
    **options
        The options of the method, and `delay` as for `c2d`.

    Returns
    -------
    TransferFunction or StateSpace
        The discrete-time approximation.

    Examples
    --------
    >>> half = s2z.fractional(0.5, 2, order=1, method="tustin")
    >>> half.num[0][0].round(9), half.den[0][0].round(9)
    (array([ 1. , -0.5]), array([1. , 0.5]))
    """
    T = resolve_period(Ts, fs)
    power = validate_range(r, "r", -MAX_EXPANSION_ORDER, MAX_EXPANSION_ORDER)
    degree = validate_integer(order, "order", 1, MAX_EXPANSION_ORDER)
    if output not in (None, "tf", "ss"):
        raise ValueError(f'output must be "tf" or "ss", not {output!r}')
    scheme = registry.bind_method(method, T, remove_delay_options(options))[1]
    if not isinstance(scheme, FirstOrder):
        raise ValueError(f"method must be a first-order map, such as 'al_alaoui', not {method!r}")
    integer_power = math.trunc(power)
    system = ZerosPolesGain(np.empty(0, complex), np.empty(0, complex), mp.ONE, True)
    if power != integer_power:
        if scheme.alpha * scheme.step <= 0:
            raise ValueError(
                f"method {method!r} has no expansion in 1/z for a fractional power, "
                "because its s is not finite and positive at z = ∞; use a map with α > 0"
            )
        center = 1 / (scheme.alpha * scheme.step)
        system = _compute_power_pade(power - integer_power, degree, center)
    system = system._replace(
        zeros=np.pad(system.zeros, (0, max(integer_power, 0))),
        poles=np.pad(system.poles, (0, max(-integer_power, 0))),
    )
    result = convert_problem(prepare_problem([[system]], T, method, options), output or "accurate")
    return build_control_system(result, T, NO_NAMES, keeps_states=False)


def _compute_power_pade(power: float, degree: int, center: float) -> ZerosPolesGain:
    """Return the diagonal Padé approximant of s**power at s = `center`, which maps to z = ∞.

    Diagonal Padé approximants are invariant under Möbius maps of the argument, so discretizing this
    one gives the Padé approximant in 1/z. Its roots follow from those of a Jacobi polynomial.
    """
    x = scipy.special.roots_jacobi(degree, -power, power)[0]
    zeros = (x - 1) / (x + 1)
    poles = 1 / zeros
    gain = center**power * np.prod((1 - poles) / (1 - zeros))
    return ZerosPolesGain(
        np.sort(zeros * center) + 0j, np.sort(poles * center) + 0j, mp.to_number(gain), True
    )
