"""The public functions that take a discrete system: d2c and d2d."""

from collections.abc import Callable
from typing import Any, overload

import control
import numpy as np
from control import StateSpace, TransferFunction
from numpy.typing import ArrayLike
from scipy.signal import dlti, lti

from control_s2z._core.d2c import Inversion
from control_s2z._core.d2d import resample_system
from control_s2z._core.dead_time import select_state_outputs
from control_s2z._core.delay import remove_delay_options
from control_s2z._core.realization import realize_continuous
from control_s2z._core.rounding import check_overflow
from control_s2z._interop import (
    ControlSystem,
    SystemNames,
    SystemTuple,
    build_control_system,
    build_scipy_system,
    detect_form,
    get_sampled_affixes,
    parse_discrete_system,
    to_scipy_tuple,
)
from control_s2z._linalg.cascade import Section, group_sections, round_gain
from control_s2z._methods import registry
from control_s2z._methods.base import require_physical_states
from control_s2z._systems import (
    GUARD_DIGITS,
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    ZpkMatrix,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import capture_warnings, translate_arithmetic_errors, warn
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.validation import Array, resolve_period, validate_period

type _Pair = tuple[ArrayLike, ArrayLike, float]
type _Zpk = tuple[ArrayLike, ArrayLike, complex, float]
type _Matrices = tuple[Any, Any, Any, Any, float]
type _Sections = tuple[Array, float]


# fmt: off
@overload
def d2c(sysd: TransferFunction, method: str = ..., *, name: str | None = ...,
        **options: Any) -> TransferFunction: ...
@overload
def d2c(sysd: StateSpace, method: str = ..., *, name: str | None = ...,
        **options: Any) -> StateSpace: ...
@overload
def d2c(sysd: _Pair, method: str = ..., **options: Any) -> tuple[Array, Array]: ...
@overload
def d2c(sysd: _Zpk, method: str = ..., **options: Any) -> tuple[Array, Array, float]: ...
@overload
def d2c(sysd: _Matrices, method: str = ...,
        **options: Any) -> tuple[Array, Array, Array, Array]: ...
@overload
def d2c(sysd: _Sections, method: str = ..., **options: Any) -> Array: ...
@overload
def d2c(sysd: SystemTuple, method: str = ..., **options: Any) -> Any: ...
@overload
def d2c(sysd: dlti, method: str = ..., **options: Any) -> lti: ...
# fmt: on
def d2c(
    sysd: ControlSystem | dlti | SystemTuple,
    method: str = "zoh",
    *,
    name: str | None = None,
    **options: Any,
) -> Any:
    """Convert a discrete-time system to continuous time.

    The result is the system that `c2d` would convert to `sysd` with the same method.

    Parameters
    ----------
    sysd : TransferFunction, StateSpace, scipy.signal.dlti or tuple
        The discrete-time system, SISO or MIMO, with a number as its sampling period. A tuple is one
        that `~control_s2z.signal.cont2discrete` returns.
    method : str, default "zoh"
        "zoh", "foh", a matched pole-zero method, or a first-order map such as "tustin".
    name : str, optional
        The name of the result. By default it is the name of `sysd` without the suffix
        ``$sampled``. Signal names are kept.
    **options
        The options of the method, such as `prewarp_frequency`. If the model contains a dead time,
        give `delay`, `output_delay` and `thiran_order` as for `c2d`, and it is removed.

    Returns
    -------
    TransferFunction, StateSpace, scipy.signal.lti or tuple
        The continuous-time system, in the same form as `sysd`. A tuple no longer ends in dt.

    Raises
    ------
    ValueError
        If the method is a hold or a matched method, and there are poles at z = 0 that `delay` does
        not account for.

    Warns
    -----
    ApproximationWarning
        If the method is a hold, and a negative real pole had to become a complex pair.

    Notes
    -----
    Under a hold or a first-order map, state space keeps its states, without those that `c2d` added
    for a delay. The extra state of a negative real pole follows them. Each channel gets new states
    under a matched method, if the dead time is stored in other states than `c2d` adds, or if
    float64 cannot represent the matrix logarithm in the given states. A pole that maps to s = ∞ is
    an error, because state space cannot be improper; `d2d` accepts it.

    Examples
    --------
    >>> G = s2z.d2c(ct.tf([0.5, 0.5], [1, -2, 1], 1))
    >>> G.num[0][0], G.den[0][0]
    (array([1.]), array([1., 0., 0.]))
    """
    model, T = split_period(sysd)
    form = detect_form(model)

    def invert_system(system: System, output_form: str) -> tuple[Any, bool]:
        continuous = Inversion(system, T, method, options).invert_system()
        if isinstance(continuous, StateSpaceMatrices):
            return continuous, True
        return _convert_continuous_roots(continuous, output_form), False

    result, keeps_states = _parse_and_convert(model, invert_system)
    if isinstance(sysd, control.LTI):
        if name is None:
            prefix, suffix = get_sampled_affixes()
            name = sysd.name.removeprefix(prefix).removesuffix(suffix) or None
        return _build_with_signal_names(sysd, result, keeps_states, 0, name)
    if form == "ab":
        return result[:2]
    if form == "sos":
        return result
    parts = to_scipy_tuple(result)
    if isinstance(sysd, dlti):
        return build_scipy_system(parts, None)
    return (parts[0][0], parts[1]) if form == "tf" and len(parts[0]) == 1 else parts


# fmt: off
@overload
def d2d(sysd: TransferFunction, Ts: float | None = ..., method: str = ..., *,
        name: str | None = ..., **options: Any) -> TransferFunction: ...
@overload
def d2d(sysd: StateSpace, Ts: float | None = ..., method: str = ..., *, name: str | None = ...,
        **options: Any) -> StateSpace: ...
@overload
def d2d(sysd: _Pair, Ts: float | None = ..., method: str = ...,
        **options: Any) -> tuple[Array, Array, float]: ...
@overload
def d2d(sysd: _Zpk, Ts: float | None = ..., method: str = ...,
        **options: Any) -> tuple[Array, Array, float, float]: ...
@overload
def d2d(sysd: _Matrices, Ts: float | None = ..., method: str = ...,
        **options: Any) -> tuple[Array, Array, Array, Array, float]: ...
@overload
def d2d(sysd: _Sections, Ts: float | None = ..., method: str = ...,
        **options: Any) -> _Sections: ...
@overload
def d2d(sysd: SystemTuple, Ts: float | None = ..., method: str = ...,
        **options: Any) -> tuple[Any, ...]: ...
@overload
def d2d(sysd: dlti, Ts: float | None = ..., method: str = ..., **options: Any) -> dlti: ...
# fmt: on
def d2d(
    sysd: ControlSystem | dlti | SystemTuple,
    Ts: float | None = None,
    method: str = "zoh",
    *,
    name: str | None = None,
    fs: float | None = None,
    **options: Any,
) -> Any:
    """Change the sampling period of a discrete-time system.

    This is `d2c` followed by `c2d`, with the same method and options.

    Parameters
    ----------
    sysd : TransferFunction, StateSpace, scipy.signal.dlti or tuple
        The discrete-time system, in any form that `d2c` takes.
    Ts : float
        The new sampling period in seconds.
    method : str, default "zoh"
        Any method that `d2c` takes.
    name : str, optional
        The name of the result.
    fs : float, optional
        The new sampling rate in Hz, in place of `Ts`.
    **options
        The options of the method, and the dead time as for `d2c`.

    Returns
    -------
    TransferFunction, StateSpace, scipy.signal.dlti or tuple
        The system with the new period, of the same type as `sysd`.

    Warns
    -----
    ApproximationWarning
        If `delay` is not given, and the result depends on whether a pole at z = 0 comes from a fast
        mode, a fractional delay or a whole sample of delay.

    Notes
    -----
    The holds and the matched methods keep poles at z = 0 as a dead time. To state the dead time
    exactly, including a fraction of a sample, give `delay` and `output_delay`. With "zoh", a change
    to an integer multiple of the period is exact for every causal model.

    A pair (Ad, Bd, dt) keeps its states and their order. States that store past inputs and have no
    counterpart at the new period must be the last ones, and are replaced.

    The response of an FIR or ARX model can start before its dead time ends. A hold treats each
    early term as a delayed gain, and a single one as a fast mode. A matched method may refuse it.

    **Fast modes.** A pole p with abs(p)·T above about 36 is sampled to z = 0 within rounding error.
    If it is still stored as a tiny number, the mode is recovered, unless the step response would
    then jump against or far beyond its samples. For a pole that is exactly 0, and without `delay`,
    the holds apply the first of these rules that fits, counting from the end of earlier dead time:

    1. It is dead time if the step response y is still 0 at T (under "foh", at 0), or if its state
       only stores the input for other states.
    2. It is a fast mode if y, extrapolated from T back to 0 with the other poles, misses y(0) by at
       most 0.1 times the first step (under "foh", 0.01 times).
    3. Otherwise it is ambiguous, and a new sample between 0 and T gives a warning. It is then a
       fast mode if the response starts at 0, or in state space if no state is a pure delay, unless
       that causes such a jump.

    The rate of a fast mode is taken as abs(p)·T = 40, with a warning if a new sample comes less
    than T/5 after the response starts. After a fractional delay, a fast mode can look like a
    feedthrough. That is taken for a lag, with a warning, if the model has a fast pole or if the
    feedthrough is small and opposes the response.

    Examples
    --------
    >>> Gd = s2z.d2d(ct.tf([1, -0.7], [1, -0.5], 0.1), 0.05)
    >>> Gd.num[0][0].round(4), Gd.den[0][0].round(4), Gd.dt
    (array([ 1.    , -0.8243]), array([ 1.    , -0.7071]), 0.05)
    """
    T, (model, old_period) = resolve_period(Ts, fs), split_period(sysd)
    warn_if_band_is_hertz(options.get("band"), fs)
    form = detect_form(model)
    if form == "ab":
        scheme = registry.bind_method(method, T, remove_delay_options(options))[1]
        require_physical_states(scheme, method, "give (A, B, C, D, dt)")

    def convert(system: System, input_form: str) -> tuple[Any, bool]:
        is_object = input_form == "tf" and isinstance(sysd, control.LTI | dlti)
        output_form = "accurate" if is_object else input_form
        return resample_system(system, old_period, T, method, options, output_form)

    result, keeps_states = _parse_and_convert(model, convert)
    if isinstance(sysd, control.LTI):
        name = sysd.name if name is None else name
        return _build_with_signal_names(sysd, result, keeps_states, T, name)
    if isinstance(sysd, dlti):
        return build_scipy_system(to_scipy_tuple(result), T)
    if form == "sos":
        return result[0][0], T
    parts = to_scipy_tuple(result, scipy_order=True)
    return *(parts[:2] if form == "ab" else parts), T


def split_period(sysd: Any) -> tuple[Any, float]:
    """Return the system, without the period if it is a tuple, and its period in seconds."""
    if isinstance(sysd, control.LTI | dlti | lti):
        model, dt = sysd, sysd.dt
    elif isinstance(sysd, tuple | list) and 2 <= len(sysd) <= 5 and _is_scalar(sysd[-1]):
        model, dt = np.asarray(sysd[0]) if len(sysd) == 2 else sysd[:-1], sysd[-1]
    else:
        raise TypeError(
            "sysd must be a discrete TransferFunction, StateSpace or scipy dlti, or a tuple that "
            f"ends in its sampling period, such as (num, den, dt); not {sysd!r:.60}"
        )
    if not dt or dt is True:
        raise ValueError(f"sysd must be discrete with a numeric sampling period, not dt={dt}")
    return model, validate_period(dt, "dt")


def _is_scalar(value: object) -> bool:
    return not isinstance(value, tuple | list) and not getattr(value, "ndim", 0)


def _parse_and_convert(
    model: Any, convert: Callable[[System, str], tuple[Any, bool]]
) -> tuple[Any, bool]:
    """Parse `model`, and return `convert(system, form)`: the result and a flag.

    The flag is True if the states were preserved. For (A, B), or state space without outputs, the
    form is "ab", and it is an error if they are not.
    """
    system, form = parse_discrete_system(model), detect_form(model)
    if not isinstance(system, StateSpaceMatrices) or (len(system.C) and form != "ab"):
        return convert(system, form)
    with capture_warnings() as deferred_warnings:
        result, keeps_states = convert(select_state_outputs(system), "ab")
    if not keeps_states:
        raise ValueError(
            "the states are not kept by this conversion, so A and B alone do not define the "
            "result; pass the system with its outputs, as (A, B, C, D, dt), or use a hold or a "
            "first-order map"
        )
    for warning in deferred_warnings:
        warn(warning)
    return result._replace(C=result.C[:0], D=result.D[:0]), True


@translate_arithmetic_errors
def _convert_continuous_roots(system: ZpkMatrix, form: str) -> Any:
    if form == "zpk":
        return system
    if form == "sos":
        return _build_analog_sections(system[0][0])
    excess = max(len(roots.zeros) - len(roots.poles) for row in system for roots in row)
    if form == "tf":
        return [[_expand_roots(roots, excess) for roots in row] for row in system]
    if excess > 0:
        raise ValueError(
            "the system has a pole that this method maps to s = ∞: the result is improper, so "
            "convert a transfer function instead of state space"
        )
    return realize_continuous(system)


def _expand_roots(roots: ZerosPolesGain, excess: int) -> Polynomials:
    """Return the polynomials, with the numerator padded to `excess` more coefficients than den.

    scipy stores the numerators as rows of one array, so all must be padded by the same rule.
    """
    with mp.precision(GUARD_DIGITS):
        parts = roots.to_factored().to_polynomials(roots.real)
    num, den = (np.array([mp.to_float(c) for c in part]) + 0.0 for part in parts)
    check_overflow(num, den)
    return Polynomials(np.pad(num, (max(len(den) + excess - len(num), 0), 0)), den)


def _build_analog_sections(system: ZerosPolesGain) -> Array:
    """Return scipy.signal's rows of coefficients of s², s and 1, with the gain in the first row."""
    sections = group_sections(system) or [Section([])]
    rows = np.zeros((len(sections), 6), float if system.real else complex)
    for row, section in zip(rows, sections, strict=True):
        row[2 - len(section.zeros) : 3] = np.poly(section.zeros)
        row[5 - len(section.poles) :] = np.poly(section.poles)
    rows[0, :3] *= round_gain(system.gain)
    return rows


def _build_with_signal_names(
    original: Any, result: Any, keeps_states: bool, T: float, name: str | None
) -> Any:
    """Return the result as a python-control system with the signal names of `original`."""
    keywords = {"name": name, "inputs": original.input_labels, "outputs": original.output_labels}
    if keeps_states and len(result.A) == original.nstates:
        keywords["states"] = original.state_labels
    return build_control_system(result, T, SystemNames(keywords), keeps_states=False)
