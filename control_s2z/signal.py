"""Every method, with the arguments and return shapes of scipy.signal."""

from typing import Any, Literal, overload

from numpy.typing import ArrayLike
from scipy.signal import dlti, lti

from control_s2z._api.arrays import discretize_batch, try_direct_zoh
from control_s2z._api.c2d import convert_for_scipy
from control_s2z._api.sample import CONTROL_METHODS
from control_s2z._core.problem import MIN_SUSPECTED_RATE
from control_s2z._interop import ControlSystem, SsTuple, SystemLike, SystemTuple, TfTuple, ZpkTuple
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.validation import Array, resolve_periods, validate_timebase

__all__ = ["cont2discrete", "cont2discrete_batch"]


type _Polynomials = tuple[Array, Array, float]
type _Roots = tuple[Array, Array, float, float]
type _Matrices = tuple[Array, Array, Array, Array, float]
type _Form = Literal["tf", "zpk", "ss"]


# fmt: off
@overload
def cont2discrete(system: SystemTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: Literal["tf"],
                  **options: Any) -> _Polynomials: ...
@overload
def cont2discrete(system: SystemTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: Literal["zpk"],
                  **options: Any) -> _Roots: ...
@overload
def cont2discrete(system: SystemTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: Literal["ss"],
                  **options: Any) -> _Matrices: ...
@overload
def cont2discrete(system: TfTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: None = ...,
                  **options: Any) -> _Polynomials: ...
@overload
def cont2discrete(system: ZpkTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: None = ..., **options: Any) -> _Roots: ...
@overload
def cont2discrete(system: SsTuple, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: None = ...,
                  **options: Any) -> _Matrices: ...
@overload
def cont2discrete(system: SystemTuple | ControlSystem, dt: float | None = ..., method: str = ...,
                  alpha: float | None = ..., *, output: _Form | None = ...,
                  **options: Any) -> tuple[Any, ...]: ...
@overload
def cont2discrete(system: lti, dt: float | None = ..., method: str = ..., alpha: float | None = ...,
                  *, output: _Form | None = ..., **options: Any) -> dlti: ...
# fmt: on
def cont2discrete(
    system: SystemLike,
    dt: float | None = None,
    method: str = "zoh",
    alpha: float | None = None,
    *,
    output: _Form | None = None,
    fs: float | None = None,
    **options: Any,
) -> Any:
    """Convert a system to discrete time, with the conventions of `scipy.signal.cont2discrete`.

    Parameters
    ----------
    system : tuple, ndarray or scipy.signal.lti
        The continuous-time system, real or complex. A tuple is (num, den), (zeros, poles, gain),
        (A, B, C, D) or (A, B). An array of shape (n, 6) contains analog second-order sections, and
        any other array of two rows is (num, den). (A, B) needs ``output="ss"`` unless the method
        keeps the physical states, as "zoh" and "euler" do.
    dt : float or True
        The sampling period in seconds. True converts with a period of 1, and is returned as dt.
    method : str, default "zoh"
        The name of the method. `control_s2z.methods` lists the names.
    alpha : float, optional
        The parameter α of the method "gbt". As in scipy, its other methods ignore it.
    output : {"tf", "zpk", "ss"}, optional
        The form of the result. By default it is the form of `system`.
    fs : float, optional
        The sampling rate in Hz, in place of `dt`.
    **options
        The options of the method, and `delay`, `output_delay` and `thiran_order` as for
        `control_s2z.c2d`.

    Returns
    -------
    tuple or scipy.signal.dlti
        The discrete-time system: (num, den, dt), (zeros, poles, gain, dt), (A, B, C, D, dt),
        (A, B, dt) or (sections, dt). The array num has one row for each output. If `system` is an
        lti, the result is a dlti.

    Examples
    --------
    >>> num, den, dt = s2z.signal.cont2discrete(([1], [1, 0]), 0.8, "al_alaoui")
    >>> num.round(12), den
    (array([[0.7, 0.1]]), array([ 1., -1.]))
    """
    T = validate_timebase(dt, fs, "dt")
    plain_zoh = method == "zoh" and not (options or output) and T < MIN_SUSPECTED_RATE
    if plain_zoh and (result := try_direct_zoh(system, T)):
        return result
    if output not in (None, "tf", "zpk", "ss"):
        raise ValueError(f'output must be "tf", "zpk" or "ss", not {output!r}')
    warn_if_band_is_hertz(options.get("band"), fs)
    return convert_for_scipy(system, T, method, _add_alpha_option(method, alpha, options), output)


def cont2discrete_batch(
    system: SystemTuple,
    dts: ArrayLike | None = None,
    method: str = "zoh",
    alpha: float | None = None,
    *,
    form: Literal["ab", "tf"] | None = None,
    fs: ArrayLike | None = None,
    **options: Any,
) -> tuple[Array, ...]:
    """Convert many systems, or one system at many sampling periods, in one call.

    The holds and the substitution methods are vectorised if there is no delay. The other methods
    convert the systems one by one. The accuracy, warnings and errors are those of `cont2discrete`,
    and a message gives the index of the system that it concerns.

    Parameters
    ----------
    system : tuple of array_like
        (A, B, C, D) or (A, B) with the matrices in the last two axes, or (num, den) with the
        coefficients in the last axis. The leading axes are broadcast against those of `dts`. B has
        a last axis even for one input.
    dts : float or array_like
        The sampling periods in seconds.
    method, alpha
        As for `cont2discrete`. They are the same for every system.
    form : {"ab", "tf"}, optional
        Whether a pair of arrays is (A, B) or (num, den). It is required if the shapes fit both.
    fs : float or array_like, optional
        The sampling rates in Hz, in place of `dts`.
    **options
        As for `cont2discrete`. They are the same for every system.

    Returns
    -------
    tuple of ndarray
        The discrete matrices or coefficients, followed by the periods. All have the broadcast
        leading axes. If the results differ in order, those of lower order are padded at the end
        with zeros, which are unused states or higher powers of 1/z.

    Examples
    --------
    >>> num, den, dts = s2z.signal.cont2discrete_batch(([1], [1, 0]), [0.5, 2.0], "tustin")
    >>> num
    array([[0.25, 0.25],
           [1.  , 1.  ]])
    """
    periods = resolve_periods(dts, fs, "dts")
    warn_if_band_is_hertz(options.get("band"), fs)
    options = _add_alpha_option(method, alpha, options)
    return discretize_batch(system, periods, method, options, form)


def _add_alpha_option(method: str, alpha: float | None, options: dict[str, Any]) -> dict[str, Any]:
    ignored = alpha is None or (method in CONTROL_METHODS and method not in ("gbt", "matched"))
    return options if ignored else {"alpha": alpha, **options}
