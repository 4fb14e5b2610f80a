"""The functions that convert a whole system.

`c2d`, `discretize`, `sos` and `solved_parameters` parse their arguments into a `Problem`, which the
core solves.
"""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, Literal, overload

from control import StateSpace, TransferFunction
from scipy.signal import dlti, lti

from control_s2z._api.discretization import Discretization, copy_channel_parameters, require_siso
from control_s2z._core.c2d import convert_problem, solve_parameters, solve_problem
from control_s2z._core.problem import Problem, Route, prepare_problem
from control_s2z._interop import (
    CONTROL_KEYWORDS,
    NO_NAMES,
    ControlSystem,
    Form,
    SsTuple,
    SystemLike,
    SystemNames,
    SystemTuple,
    ZpkTuple,
    build_control_system,
    build_scipy_system,
    detect_form,
    inherit_names,
    parse_continuous_system,
    to_scipy_tuple,
)
from control_s2z._methods.base import require_physical_states
from control_s2z._systems import StateSpaceMatrices, System, require_channels
from control_s2z._utils.exceptions import (
    translate_arithmetic_errors,
)
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.validation import (
    Array,
    resolve_period,
    validate_timebase,
)


@translate_arithmetic_errors
def discretize(
    sysc: SystemLike,
    Ts: float | None = None,
    method: str = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | str | None = None,
    name: str | None = None,
    copy_names: bool = True,
    *,
    fs: float | None = None,
    **options: Any,
) -> Discretization:
    """Convert a system to discrete time, and return a result from which every form can be computed.

    Use this call if you need several forms of one result, its difference equation, or C code.

    Parameters
    ----------
    sysc : TransferFunction, StateSpace, scipy.signal.lti, tuple or ndarray
        The continuous-time system, in any form that `c2d` takes.
    Ts : float
        The sampling period in seconds.
    method : str, default "zoh"
        The name of the method. `methods` lists the names.
    alpha, prewarp_frequency, name, copy_names, fs, **options
        As for `c2d`.

    Returns
    -------
    Discretization
        The result, not yet rounded to float64.

    Notes
    -----
    This call raises the errors and warnings about the method. A `PrecisionWarning` is issued later,
    when you request a form that cannot represent the result.

    Examples
    --------
    >>> d = s2z.discretize(ct.tf(1, [1, 1]), 0.5, "tustin")
    >>> d
    Discretization: tustin, dt = 0.5 s
    <BLANKLINE>
    0.2 z + 0.2
    -----------
      z - 0.6
    <BLANKLINE>
    zeros: -1
    poles: 0.6
    gain: 0.2
    >>> d.sos()
    array([[ 0.2,  0.2,  0. ,  1. , -0.6,  0. ]])
    """
    if options.pop("output", None) is not None:
        raise TypeError("discretize takes no output: call .tf() or .ss() on its result")
    # Copy the system, because the caller may change its arrays before a form is requested.
    T, system = resolve_period(Ts, fs), deepcopy(parse_continuous_system(sysc))
    warn_if_band_is_hertz(options.get("band"), fs)
    options.update(alpha=alpha, prewarp_frequency=prewarp_frequency)
    problem, names = prepare_named_problem(sysc, system, T, method, options, name, copy_names)
    return Discretization(solve_problem(problem), names)


def prepare_named_problem(
    sysc: SystemLike,
    system: System,
    T: float,
    method: str,
    options: Mapping[str, Any],
    name: str | None = None,
    copy_names: bool = True,
) -> tuple[Problem, SystemNames]:
    """Return the problem for `system`, and the names that its result inherits from `sysc`."""
    keywords = {key: options[key] for key in CONTROL_KEYWORDS.intersection(options)}
    if keywords:
        options = {key: value for key, value in options.items() if key not in keywords}
    problem = prepare_problem(system, T, method, options)
    return problem, inherit_names(sysc, keywords, name, copy_names)


def select_output_form(sysc: SystemLike, system: System, output: str | None) -> str:
    """Return the form of the result of `c2d`: `output` if it is set, or else that of `sysc`."""
    if output or isinstance(sysc, lti):
        return output or detect_form(sysc)
    return "ss" if isinstance(system, StateSpaceMatrices) else "tf"


def _convert_to_object_form(sysc: SystemLike, problem: Problem, output: str | None) -> Any:
    """Convert to the form `output`, or to that of `sysc` if that can represent the result."""
    form = select_output_form(sysc, problem.system, output)
    return convert_problem(problem, "accurate" if form == "tf" and not output else form)


def build_system_object(
    sysc: SystemLike, result: Any, problem: Problem, names: SystemNames, dt: float | None = None
) -> Any:
    """Return a result as a scipy dlti for an lti, and otherwise as a python-control system.

    Its timebase is `dt`, by default the sampling period of `problem`.
    """
    dt = dt or float(problem.scheme.T)
    if isinstance(sysc, lti):
        return build_scipy_system(to_scipy_tuple(result, scipy_order=True), dt)
    return build_control_system(result, dt, names, keeps_states=problem.route is Route.STATE_SPACE)


@translate_arithmetic_errors
def convert_for_scipy(
    sysc: SystemLike, dt: float, method: str, options: Mapping[str, Any], form: str | None
) -> Any:
    """Convert to scipy's tuple, or to a dlti for an lti; by default in the form of `sysc`."""
    problem = prepare_problem(parse_continuous_system(sysc), float(dt), method, options)
    if isinstance(sysc, lti):
        result = _convert_to_object_form(sysc, problem, form)
        return build_system_object(sysc, result, problem, NO_NAMES, dt)
    form = form or detect_form(sysc)
    if form == "sos":
        return convert_problem(problem, form)[0][0], dt
    if form == "ab":
        require_physical_states(problem.scheme, problem.method, 'pass output="ss"')
        return *convert_problem(problem, "ss")[:2], dt
    return *to_scipy_tuple(convert_problem(problem, form), scipy_order=True), dt


# fmt: off
@overload
def c2d(sysc: ControlSystem | SystemTuple, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: Literal["tf"], **options: Any) -> TransferFunction: ...
@overload
def c2d(sysc: ControlSystem | SystemTuple, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: Literal["ss"], **options: Any) -> StateSpace: ...
@overload
def c2d(sysc: TransferFunction | ZpkTuple, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: None = ..., **options: Any) -> TransferFunction: ...
@overload
def c2d(sysc: StateSpace | SsTuple, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: None = ..., **options: Any) -> StateSpace: ...
@overload
def c2d(sysc: ControlSystem | SystemTuple, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: Form | None = ..., **options: Any) -> ControlSystem: ...
@overload
def c2d(sysc: lti, Ts: float | None = ..., method: str = ...,
        alpha: float | None = ..., prewarp_frequency: float | str | None = ...,
        name: str | None = ..., copy_names: bool = ..., *,
        output: Form | None = ..., **options: Any) -> dlti: ...
# fmt: on
@translate_arithmetic_errors
def c2d(
    sysc: SystemLike,
    Ts: float | None = None,
    method: str = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | str | None = None,
    name: str | None = None,
    copy_names: bool = True,
    *,
    output: Form | None = None,
    fs: float | None = None,
    **options: Any,
) -> Any:
    """Convert a continuous-time system to discrete time.

    The call is like `control.c2d`, but it also takes scipy's systems and tuples.

    Parameters
    ----------
    sysc : TransferFunction, StateSpace, scipy.signal.lti, tuple or ndarray
        The continuous-time system, SISO or MIMO. It is not modified. A tuple is (num, den),
        (zeros, poles, gain), (A, B, C, D), or (A, B) with the states as outputs. An array of shape
        (n, 6) contains analog second-order sections. Matrices may be sparse, B, C and D may be None
        or empty, and D is broadcast. A tuple that scipy accepts has scipy's meaning.
    Ts : float or True
        The sampling period in seconds. True converts with a period of 1, and gives ``dt=True``.
    method : str, default "zoh"
        The name of the method. `methods` lists the names.
    alpha : float, optional
        The parameter α of the method "gbt", from 0 to 1.
    prewarp_frequency : float or str, optional
        For Tustin's method, the frequency in rad/s at which the result is exact.
    name : str, optional
        The name of the result, as in `control.c2d`.
    copy_names : bool, default True
        Whether the result gets the signal names of `sysc`.
    output : {"tf", "ss"}, optional
        The form of the result. By default it is "ss" for state space, and otherwise "tf". But if
        rounding to polynomials loses stability or changes the response by more than 1%, the
        default is "ss", with a `PrecisionWarning`.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`. Other frequencies are still in rad/s, unless they
        have a unit, as in "1 kHz". A `band` without one warns if it would also be valid in Hz.
    **options
        The options of the method, and the other parameters below.

    Returns
    -------
    TransferFunction, StateSpace or scipy.signal.dlti
        The discrete-time system. It is a dlti if `sysc` is an lti, and otherwise a python-control
        system.

    Other Parameters
    ----------------
    delay : float or array_like, optional
        The dead time in seconds: one number, one for each input, or one for each channel of a
        transfer function. The holds, impulse invariance, the extended window designs and the fits
        include a fraction of a sample in the result. The other methods round the delay to whole
        samples and warn, unless `thiran_order` is given.
    output_delay : float or array_like, optional
        A dead time in seconds at the outputs: one number, or one for each output. It is added to
        `delay`. In state space it acts after the states.
    thiran_order : int, optional
        The highest order of a Thiran all-pass filter that approximates the fraction of a sample.
    inputs, outputs, states : str or list of str, optional
        New signal names, as in `control.c2d`.

    Warns
    -----
    StabilityWarning
        If the method added a growing or undamped mode.
    PrecisionWarning
        If polynomials cannot represent the result accurately.
    ApproximationWarning
        If the result differs from the system in an unexpected way, for example by a rounded delay.
    UserWarning
        If `Ts` looks like a rate: it is an integer of at least 20, and every pole is more than
        1,000 times above the Nyquist frequency.

    See Also
    --------
    discretize : Convert once, and then get any form or C code.
    sos : Convert to second-order sections.
    compare : Rank the methods for a system.
    d2c : Convert from discrete to continuous time.

    Notes
    -----
    **States.** The holds and the substitution rules return your states, in your units, and the
    units do not affect the accuracy. A companion form of more than about 30 states that is sampled
    far below its natural frequencies gives a `PrecisionWarning`; pass it as zeros and poles.

    Other methods convert each channel, and give it new states. Poles that channels share are
    merged; stable ones only if that loses no digit, and up to 200 poles. If a remaining extra state
    is not stable, you get a `StabilityWarning`.

    **Delays.** A delay within rounding error of a whole number of samples counts as that number,
    also for float32 arguments. Half a sample is rounded up. The states of the delays follow your
    own. But if input and output delays, rounded or filtered separately, would not add up to the
    delay of a channel, each channel gets its own states.

    **Cancellation.** A method that works on the roots of a state-space system removes the modes
    that are hidden in each channel, and sets roots within rounding error of s = 0 to 0. It drops a
    distant zero that changes the response by less than 1e-9 near the other roots, from a transfer
    function too. The fits, the extended window designs, the z-forms, "auto" and "multi_alpha" also
    cancel a pole and a zero of a transfer function, if that changes the response by less than 1e-9.
    If k poles remain, "multi_alpha" uses its first k `alphas`.

    Examples
    --------
    >>> Gd = s2z.c2d(ct.tf(1, [1, 1]), 0.1, "al_alaoui")
    >>> Gd.num[0][0].round(6), Gd.den[0][0].round(6)
    (array([0.08046 , 0.011494]), array([ 1.      , -0.908046]))
    """
    dt = validate_timebase(Ts, fs)
    warn_if_band_is_hertz(options.get("band"), fs)
    if output not in (None, "tf", "ss"):
        raise ValueError(f'output must be "tf" or "ss", not {output!r}')
    if alpha is not None or prewarp_frequency is not None:
        options.update(alpha=alpha, prewarp_frequency=prewarp_frequency)
    T, system = float(dt), parse_continuous_system(sysc)
    problem, names = prepare_named_problem(sysc, system, T, method, options, name, copy_names)
    result = _convert_to_object_form(sysc, problem, output)
    return build_system_object(sysc, result, problem, names, dt)


@translate_arithmetic_errors
def sos(
    system: SystemLike,
    Ts: float | None = None,
    method: str = "zoh",
    *,
    fs: float | None = None,
    **options: Any,
) -> Array:
    """Convert a system to discrete second-order sections for `scipy.signal.sosfilt`.

    The sections are computed from the discrete poles and zeros. So they stay accurate for filters
    of high order, for which the coefficients of one polynomial do not.

    Parameters
    ----------
    system : TransferFunction, StateSpace, scipy.signal.lti, tuple or ndarray
        A continuous-time system with one input and one output, in any form that `c2d` takes.
    Ts : float
        The sampling period in seconds.
    method : str, default "zoh"
        The name of the method. `methods` lists the names.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`.
    **options
        As for `c2d`.

    Returns
    -------
    ndarray of shape (sections, 6)
        One row b0, b1, b2, 1, a1, a2 for each section. The gain is distributed so that the peak
        gain is near 1 after each section except the last. Up to ten sections are ordered as in
        scipy, with the best damped one first. More are ordered for low rounding noise, without
        which a Chebyshev filter of order 60 would lose every digit when it runs.

    Examples
    --------
    >>> s2z.sos(([1], [1, 2, 2, 1]), 0.1, "tustin").shape
    (2, 6)
    """
    parsed = parse_continuous_system(system)
    problem = prepare_problem(parsed, resolve_period(Ts, fs), method, options)
    warn_if_band_is_hertz(options.get("band"), fs)
    require_siso(problem.system, "sections")
    rows: Array = convert_problem(problem, "sos")[0][0]
    return rows


@translate_arithmetic_errors
def solved_parameters(
    system: SystemLike,
    Ts: float | None = None,
    method: str = "zoh",
    *,
    fs: float | None = None,
    **options: Any,
) -> Any:
    """Return the parameters that a method solves for or chooses when it converts this system.

    Parameters
    ----------
    system : TransferFunction, StateSpace, scipy.signal.lti, tuple or ndarray
        The continuous-time system, in any form that `c2d` takes.
    Ts, method, fs, **options
        As for `c2d`.

    Returns
    -------
    dict, or list of lists of dict
        The parameters by name. A MIMO system has one dict for each output and input. The dict is
        empty if the method has nothing to solve for. Otherwise its keys are these:

        - "alpha_matched": ``alphas``, and ``sections`` with the zeros, poles and alphas of each.
        - "alpha_warped": ``alpha`` and ``step``.
        - "g_ewd" and "t_ewd": ``frequencies``, ``basis`` and ``order``.
        - The fits: ``band`` or ``frequencies``, and ``order``.
        - "auto": the ``method`` and ``options`` that it chose, and the result's ``order`` and
          ``error``. The method "minimax" is the fit that "auto" makes itself.

    Examples
    --------
    >>> parameters = s2z.solved_parameters(ct.tf(1, [1, 0.4, 0.68]), 1, "alpha_warped")
    >>> round(parameters["alpha"], 5), round(parameters["step"], 5)
    (0.53401, 1.06063)
    """
    parsed = parse_continuous_system(system)
    problem = prepare_problem(parsed, resolve_period(Ts, fs), method, options)
    warn_if_band_is_hertz(options.get("band"), fs)
    require_channels(problem.system)
    return copy_channel_parameters(solve_parameters(problem))
