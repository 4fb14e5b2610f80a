"""`Discretization`, which rounds a result to each form on demand, and its text and HTML display.

Displaying a result never issues a warning.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, Literal

import control

from control_s2z._codegen.header import CmsisCode, Code
from control_s2z._core.c2d import ConversionResult
from control_s2z._interop import (
    NO_NAMES,
    SystemNames,
    build_control_system,
    build_control_tf,
    to_scipy_tuple,
)
from control_s2z._io.pickling import deserialize_result, serialize_result
from control_s2z._io.unversioned_pickles import read_unversioned_state, register_stub_modules
from control_s2z._polynomial.arithmetic import expand_roots
from control_s2z._polynomial.roots import group_conjugates
from control_s2z._systems import System, ZerosPolesGain, get_order, get_shape, require_channels
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import capture_warnings
from control_s2z._utils.output import MATHJAX_IGNORE_CLASSES, escape_control_characters, escape_html
from control_s2z._utils.validation import Array
lazy from control_s2z._api.export import build_export_source, export_c_header, export_cmsis_header

type Limit = float | Sequence[float | None] | Array | None

_MAX_FRACTION_ORDER = 6
"""The highest order for which the transfer function is printed as a fraction."""
_MAX_PRINTED_ROOTS = 16
"""The highest order for which the roots are printed, and the longest list of roots."""
_LINE_WIDTH = 90


class Discretization:
    """The result of `discretize`: a discrete-time system that is not yet rounded to float64.

    Each form is computed from the unrounded result, and never from another form. A form that cannot
    represent the result accurately gives a `PrecisionWarning`.

    Attributes
    ----------
    method : str
        The main name of the method. An alias that fixes an option, such as "skg", is kept.
    dt : float
        The sampling period in seconds.
    parameters : dict
        The parameters that the method solved for or chose. See `solved_parameters`.
    """

    def __init__(self, result: ConversionResult, names: SystemNames = NO_NAMES) -> None:
        self._result, self._names = result, names

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def dt(self) -> float:
        return float(self._result.T)

    @property
    def parameters(self) -> Any:
        require_channels(self._result.system)
        return copy_channel_parameters(self._result.parameters)

    def tf(self) -> control.TransferFunction:
        """Return the result as a `control.TransferFunction`, with the system's signal names."""
        return build_control_tf(self._result.to_form("tf"), self.dt, self._names.keywords)

    def ss(self) -> control.StateSpace:
        """Return the result as a `control.StateSpace`, with the system's signal names.

        If the system was given in state space and the method is defined on its matrices, the
        result keeps its states.
        """
        matrices, keeps_states = self._result.to_form("ss"), bool(self._result.ports)
        result: control.StateSpace = build_control_system(
            matrices, self.dt, self._names, keeps_states=keeps_states
        )
        return result

    def zpk(self) -> tuple[Array, Array, float]:
        """Return (zeros, poles, gain) as in scipy.signal, for one input and one output."""
        require_siso(self._result.system, "zeros, poles and gain")
        return to_scipy_tuple(self._result.to_form("zpk"))

    def sos(self) -> Array:
        """Return second-order sections for `scipy.signal.sosfilt`, as `control_s2z.sos` does."""
        require_siso(self._result.system, "sections")
        rows: Array = self._result.to_form("sos")[0][0]
        return rows

    def difference_equation(self) -> str:
        """Return the difference equation from the input u to the output y, with all digits.

        Examples
        --------
        >>> print(s2z.discretize(ct.tf(1, [1, 1]), 0.5, "tustin").difference_equation())
        y[k] = 0.6 y[k-1] + 0.2 u[k] + 0.2 u[k-1]
        """
        require_siso(self._result.system, "a difference equation")
        num, den = self._result.to_form("tf")[0][0]
        if "c" in (num.dtype.kind, den.dtype.kind):
            raise TypeError("a difference equation needs a system with real coefficients")
        return format_difference_equation(num, den)

    def to_c(
        self,
        name: str,
        dtype: Literal["float32", "float64", "q31", "q15"] = "float32",
        limits: tuple[Limit, Limit] | None = None,
        *,
        extended: bool | None = None,
    ) -> Code:
        """Return a C99 header that runs this system, including its dead time, and needs no library.

        The system may have an order up to 100, and up to 400 channels (inputs times outputs).

        Parameters
        ----------
        name : str
            A C identifier. The header declares `name_state`, `name_init`, `name_step` and
            `name_preload`. It also declares `name_settle` unless there is a pole at z = 1.
            The macros are `name_INPUTS`, `name_OUTPUTS` and `name_PERIOD`, in seconds.
        dtype : {"float32", "float64", "q31", "q15"}, default "float32"
            The number format. Code in q31 or q15 uses no floating point. Its samples are fractions
            of full scale, stored as `int32_t` or `int16_t`.
        limits : (low, high), optional
            The limits of the output, which is clamped with anti-windup. Each limit is a number,
            None, or one number for each output. The header then also declares `name_set_limits`
            and `name_saturated`, and it ignores an input that is NaN or infinite. With
            (None, None) there are no limits until the firmware sets them.
        extended : bool, optional
            Whether float32 code stores each signal as a pair of floats, which is more accurate but
            several times slower. By default pairs are used if the error would otherwise be near
            5e-6 or larger, as for a fast undamped resonator. With `limits`, that threshold is 1%,
            because a feedback loop corrects slow drift.

        Returns
        -------
        Code
            The text of the header and its simulated error.

        Warns
        -----
        PrecisionWarning
            If the error of the code's output is more than 1%, or if an integrator in fixed point
            is too slow to respond to one least significant bit.

        Notes
        -----
        **Compilers.** The header includes at most ``<stdint.h>``, and float32 code uses no double.
        It compiles with ``-Wall -Wextra -Wdouble-promotion -Wconversion -pedantic -Werror``.
        A float64 header fails to compile if double has 32 bits, as on AVR, or under
        ``-fsingle-precision-constant``. Fixed-point code gives the same bits on every processor
        on which ``>>`` keeps the sign. In `name_step`, u and y may be the same array.

        **Anti-windup with one output.** The gain L moves integrators, resonators, unstable poles
        and lags. It does not affect leads, notches or the fast poles that filter noise.

        - For a PI or PID controller with Td ≤ Ti and no zero in the right half-plane, the integral
          settles at the limit. The output leaves the limit when the error, after any filter and
          dead time, changes sign. A derivative kick causes no swing in the opposite direction.
        - With Td > Ti, the output dips after a derivative kick. After the error changes sign, it
          can return to the limit for a time of about √(Ti·Td).
        - With the setpoint r and the measurement as two inputs, the tracking time is Ti, or the
          time constant of a slower zero. For a setpoint weight b ≤ 1, the integral settles at the
          limit plus Kp·(1 − b)·r. After a step Δr to the new error e, the output stays at the
          limit for Ti·ln((1 − b)·abs(Δr/e)), if that is positive. An outlier that drives the
          derivative far past the limits shifts the integral.
        - For other PI controllers with several inputs, the tracking time is ‖Kp‖/‖Ki‖.
        - The amplitude of a resonator stays near the limit, and unstable states stay bounded.
        - In fixed point without `limits`, the output saturates at full scale. A system that is
          not stable, such as a PI controller, then has anti-windup too.

        **Anti-windup with several outputs.** The realization is minimal, so outputs that share a
        pole share its state. L is the first of these that applies:

        1. B·D⁻¹ (the conditioning technique), if the zeros are stable, no combination of clamped
           outputs makes a state grow, and any dead time belongs to an input or an output.
        2. The rule for one output, if no two outputs share a pole that winds up.
        3. The gain of a Kalman predictor, as is typical for an LQG controller.

        If two outputs share an integrator and one stays clamped, the loop has a steady-state
        error, even if the other output could remove it.

        **Changing the limits.** If the limits exclude zero, `name_init` starts the integral at the
        nearest limit. If the last output and the integral are both outside new limits,
        `name_set_limits` moves them together. It ignores a call with low > high, a NaN, low = +∞
        or high = −∞.

        **Invalid input.** With `limits`, floating-point code ignores an input that is NaN,
        infinite or above the overflow bound in the header's comment: `name_step` repeats the last
        output, and `name_preload` and `name_settle` do nothing. If abs(D·u) exceeds both limits
        by a factor of 260,000 (1e14 in float64), the states that wind up are not updated.

        **Initial states.** `name_preload` puts every mode into its steady state for u, and then
        sets the slowest mode so that the output is y. Under a constant u, an integrator then
        ramps from y, a stable pole decays from y to the steady state, and a resonator oscillates.
        A lag in series with an integrator multiplies the slope by its DC gain; pass u = 0 if that
        is too steep. A system with too few states, such as a static gain, gives the nearest
        possible outputs, and the header's comment says so. `name_preload` and `name_settle` both
        fill the dead-time buffers and respect the limits. If `name_settle` clamps some of several
        coupled outputs, the others still have a transient.

        Examples
        --------
        >>> pi = s2z.discretize(ct.tf([2, 10], [1, 0]), 1e-4, "tustin")
        >>> code = pi.to_c("pi", limits=(-1, 1))
        >>> "float pi_step(pi_state *s, float u)" in code.header, code.error < 1e-6
        (True, True)
        """
        source = partial(build_export_source, self._result, self._names.keywords)
        return export_c_header(source, name, dtype, limits, extended)

    def to_cmsis(self, name: str, dtype: Literal["float32", "q31", "q15"] = "float32") -> CmsisCode:
        """Return a C header with tables for the direct form I biquad filters of CMSIS-DSP.

        In fixed point the filter is scaled so that no input within full scale causes an overflow.
        The true output is the filter's output times `CmsisCode.output_scale`. This scaling needs
        a stable system, so use `to_c` for a controller with an integrator.

        Parameters
        ----------
        name : str
            A C identifier. The header declares `name_state`, `name_init` and `name_process`. It
            also declares `name_settle` unless there is a pole at z = 1, and has the macros of
            `to_c`. In fixed point, `name_OUTPUT_SCALE` is `CmsisCode.output_scale`.
        dtype : {"float32", "q31", "q15"}, default "float32"
            The number format of the coefficients and the samples.

        Returns
        -------
        CmsisCode
            The text of the header, its tables and its simulated error.

        Warns
        -----
        PrecisionWarning
            If the error of the output is more than 1%, or the rounded filter is unstable. The
            message names a format that is accurate enough.

        Notes
        -----
        Dead time takes one stage for every two samples. CMSIS-DSP allows 255 stages, or 127 in q15.

        On a core with the Helium vector extension, such as the Cortex-M55, the vector biquads of
        CMSIS-DSP fail on short blocks, and the float32 version needs another table. There
        `name_process` runs its own loop with the scalar arithmetic, unless CMSIS-DSP and your code
        are both compiled with ``-DARM_MATH_AUTOVECTORIZE``.

        Examples
        --------
        >>> lowpass = s2z.discretize(ct.tf(1, [1, 1.4, 1]), 0.5, "tustin")
        >>> code = lowpass.to_cmsis("lowpass", "q15")
        >>> code.stages, code.post_shift, code.coefficients.shape
        (1, 1, (6,))
        """
        require_siso(self._result.system, "CMSIS-DSP biquads")
        source = partial(build_export_source, self._result, self._names.keywords)
        return export_cmsis_header(source, name, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_discretization, (serialize_result(self._result, self._names),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle without a format version. A versioned pickle has no state dict."""
        self._result, self._names = read_unversioned_state(state)

    def __repr__(self) -> str:
        """Return a title, the transfer function if it is short, and the roots."""
        fraction, details = _format_result_parts(self._result)
        lines = [escape_control_characters(self._format_title())]
        if fraction:
            width = max(map(len, fraction))
            lines += ["", fraction[0].center(width), "-" * width, fraction[1].center(width), ""]
        return "\n".join(line.rstrip() for line in lines + details)

    def _repr_html_(self) -> str:
        fraction, details = _format_result_parts(self._result)
        parts = [f"<p><b>{escape_html(self._format_title())}</b></p>"]
        if fraction:
            parts.append(format_html_fraction(*fraction))
        parts.append(f"<p>{'<br>'.join(map(escape_html, details))}</p>")
        return f'<div class="s2z-discretization {MATHJAX_IGNORE_CLASSES}">{"".join(parts)}</div>'

    def _format_title(self) -> str:
        name = self._names.keywords.get("name")
        suffix = f" {name}" if name and not name.startswith("sys[") else ""
        return f"Discretization{suffix}: {self.method}, dt = {self.dt:g} s"


def _load_discretization(data: dict[str, Any]) -> Discretization:
    """Unpickle a result. Pickles refer to `control_s2z._load_discretization`, so keep that name."""
    return Discretization(*deserialize_result(data))


_load_discretization.__module__ = "control_s2z"
register_stub_modules(Discretization)


def require_siso(system: System, form: str) -> None:
    """Raise ValueError if `system` has several channels, which `form` cannot represent."""
    if get_shape(system) != (1, 1):
        raise ValueError(
            f"the system must have one input and one output to become {form}; "
            "pick a channel, as in system[0, 0]"
        )


def copy_channel_parameters(parameters: list[list[dict[str, Any]]]) -> Any:
    """Return a deep copy: one dict for a SISO system, or else a list of lists of dicts."""
    copies = [[deepcopy(entry) for entry in row] for row in parameters]
    return copies[0][0] if len(copies) == len(copies[0]) == 1 else copies


def format_html_fraction(numerator: str, denominator: str) -> str:
    """Return an HTML fraction of two outputs of `format_polynomial` or `format_factored`."""
    numerator, denominator = map(_format_html_powers, (numerator, denominator))
    return (
        f'<div style="display:inline-block;text-align:center"><div>{numerator}</div>'
        f'<div style="border-top:1px solid">{denominator}</div></div>'
    )


def _format_html_powers(line: str) -> str:
    """Return HTML with the powers as superscripts, and with no line break inside a factor."""
    line = re.sub(r"\(.*?\)\S*", r'<span style="white-space:nowrap">\g<0></span>', line)
    return re.sub(r"\^([0-9]+)", r"<sup>\1</sup>", line)


def _format_result_parts(result: ConversionResult) -> tuple[list[str], list[str]]:
    """Return the texts of the numerator and denominator, and the other lines to print.

    The first list is empty if the polynomials are long or cannot represent the result accurately.
    """
    (rows, columns), size = get_shape(result.system), get_order(result.system)
    if (rows, columns) == (1, 1) and size <= _MAX_PRINTED_ROOTS:
        with suppress(ValueError), capture_warnings() as warnings:
            result.to_form("zpk")
            channel = result.get_channels()[0][0]
            roots, delay = channel.roots, channel.delay
            details = format_zpk_lines(roots)
            if delay:
                details.append(f"delay: {delay} sample{'s' if delay > 1 else ''}")
            if roots.order + delay > _MAX_FRACTION_ORDER or not roots.real:
                return [], details
            fraction = [format_polynomial(part.tolist()) for part in result.to_form("tf")[0][0]]
            return [] if warnings else fraction, details
    return [], [f"outputs: {rows}, inputs: {columns}, order of the continuous system: {size}"]


def format_zpk_lines(roots: ZerosPolesGain) -> list[str]:
    """Return three lines of text: the zeros, the poles and the gain."""
    zeros, poles = _format_roots(roots.zeros), _format_roots(roots.poles)
    return [f"zeros: {zeros}", f"poles: {poles}", f"gain: {mp.to_float(roots.gain):.6g}"]


def _format_roots(roots: Array) -> str:
    """Format a list of roots, with enough digits to distinguish each root from 1."""
    texts = []
    for root, count in Counter(roots.tolist()).items():
        digits = 6 + sum(0 < abs(root - 1) < 0.1**k for k in range(3, 13))
        text = f"{(root if root.imag else root.real) + 0:.{digits}g}"
        texts += [text] * count if count < 3 else [f"{text} ({count} times)"]
    if len(texts) > _MAX_PRINTED_ROOTS:
        texts[_MAX_PRINTED_ROOTS:] = ["..."]
    return ", ".join(texts) or "none"


def format_polynomial(coefficients: Sequence[float], variable: str = "z") -> str:
    """Format coefficients, highest power first, as text such as "z^2 - 0.5 z + 1"."""
    return " ".join(format_signed_terms(label_powers(coefficients, variable)))


def format_factored(gain: float, roots: Array, variable: str) -> str:
    """Format gain·Π(variable − root) as a product of real first- and second-order factors."""
    factors = Counter(map(tuple, group_conjugates(roots, True)))
    parts = [] if gain == 1 and factors else [f"{gain:.6g}"]
    for factor, count in factors.items():
        text = format_polynomial([c.real for c in expand_roots(factor)], variable)
        parts.append(
            (text if text == variable else f"({text})") + (f"^{count}" if count > 1 else "")
        )
    return " ".join(parts)


def label_powers(coefficients: Sequence[float], variable: str) -> list[tuple[float, str]]:
    """Return each coefficient with the text of its power, such as (0.5, "z^2")."""
    names = {0: "", 1: variable}
    return [
        (value, names.get(power, f"{variable}^{power}"))
        for value, power in zip(coefficients, reversed(range(len(coefficients))), strict=True)
    ]


def format_signed_terms(
    terms: Iterable[tuple[float, str]], format_number: Callable[[float], str] = "{:.6g}".format
) -> list[str]:
    """Return the terms of Σ coefficient·name as texts, such as "-z^2", "+ 2 z" and "- 1".

    Zero terms are omitted. `format_number` formats the modulus of a coefficient.
    """
    parts: list[str] = []
    for value, name in terms:
        if value:
            modulus = abs(value)
            term = name if name and modulus == 1 else f"{format_number(modulus)} {name}".strip()
            plus, minus = ("+ ", "- ") if parts else ("", "-")
            parts.append((minus if value < 0 else plus) + term)
    return parts or ["0"]


def format_float(value: float) -> str:
    """Return the shortest text that parses to the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def format_difference_equation(num: Array, den: Array) -> str:
    """Return y[k] as a sum of past outputs and inputs, for a monic `den` as long as `num`."""

    def format_sample(signal: str, lag: int) -> str:
        return f"{signal}[k-{lag}]" if lag else f"{signal}[k]"

    terms = [(-value, format_sample("y", lag)) for lag, value in enumerate(den) if lag]
    terms += [(value, format_sample("u", lag)) for lag, value in enumerate(num)]
    return "y[k] = " + "\n     ".join(format_sum_lines(terms))


def format_sum_lines(terms: Iterable[tuple[float, str]]) -> list[str]:
    """Return Σ coefficient·name with every digit, in lines that break between terms."""
    lines: list[str] = []
    for term in format_signed_terms(terms, format_float):
        if lines and len(lines[-1]) + len(term) < _LINE_WIDTH:
            lines[-1] += f" {term}"
        else:
            lines.append(term)
    return lines
