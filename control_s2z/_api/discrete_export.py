"""C code for a system that is already discrete."""

import cmath
from typing import Any, Literal

import control
import numpy as np
from scipy.signal import dlti, lti

from control_s2z._api import export
from control_s2z._api.d2c import split_period
from control_s2z._api.discretization import Discretization, Limit, require_siso
from control_s2z._codegen.header import CmsisCode, Code
from control_s2z._interop import ControlSystem, SystemTuple, detect_form, parse_discrete_system
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.modal import (
    DeltaChannel,
    build_delta_channel,
    compute_unit_circle_distance,
)
from control_s2z._linalg.resampling import factor_discrete_channel
from control_s2z._linalg.zpk import factor_system
from control_s2z._systems import (
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    get_shape,
    require_channels,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array

_COMMENT_DIGITS = 15
"""Significant digits in the header's comment. Near z = 1, fewer would specify another system."""


def to_c(
    sysd: ControlSystem | dlti | SystemTuple | Discretization,
    name: str,
    dtype: Literal["float32", "float64", "q31", "q15"] = "float32",
    limits: tuple[Limit, Limit] | None = None,
    *,
    extended: bool | None = None,
) -> Code:
    """Return a C99 header that runs a system that is already discrete.

    Parameters
    ----------
    sysd : TransferFunction, StateSpace, scipy.signal.dlti or tuple
        A causal discrete-time system, SISO or MIMO. A tuple is (num, den, dt) in descending powers
        of z, (zeros, poles, gain, dt), (A, B, C, D, dt) or (sos, dt). If dt is True, the header
        does not define `name_PERIOD`.
    name, dtype, limits, extended
        As for `Discretization.to_c`.

    Returns
    -------
    Code
        The text of the header and its simulated error.

    Examples
    --------
    >>> pi = ct.tf([2.0, -1.99], [1, -1], 1e-3)
    >>> "int16_t pi_step(pi_state *s, int16_t u)" in s2z.to_c(pi, "pi", "q15").header
    True
    """
    if isinstance(sysd, Discretization):
        return sysd.to_c(name, dtype, limits, extended=extended)
    return export.export_c_header(
        lambda: _build_discrete_source(sysd), name, dtype, limits, extended
    )


def to_cmsis(
    sysd: ControlSystem | dlti | SystemTuple | Discretization,
    name: str,
    dtype: Literal["float32", "q31", "q15"] = "float32",
) -> CmsisCode:
    """Return a C header with CMSIS-DSP biquad tables for a system that is already discrete.

    Parameters
    ----------
    sysd : TransferFunction, StateSpace, scipy.signal.dlti or tuple
        A discrete-time system with one input and one output, in any form that `to_c` takes.
    name, dtype
        As for `Discretization.to_cmsis`.

    Returns
    -------
    CmsisCode
        The text of the header, its tables and its simulated error.

    Examples
    --------
    >>> s2z.to_cmsis(s2z.fractional(0.5, 0.01, order=4), "half_derivative").stages
    2
    """
    if isinstance(sysd, Discretization):
        return sysd.to_cmsis(name, dtype)
    return export.export_cmsis_header(
        lambda: _build_discrete_source(sysd, "CMSIS-DSP biquads"), name, dtype
    )


def _build_discrete_source(sysd: Any, siso_form: str | None = None) -> export.ExportSource:
    model, period = _split_optional_period(sysd)
    system = parse_discrete_system(model)
    require_channels(system)
    if siso_form:
        require_siso(system, siso_form)
    export.check_export_size(0, get_shape(system))
    if detect_form(model) == "sos":
        roots = [[_factor_discrete_sections(model)]]
    else:
        roots = _factor_discrete_system(system)
    grid = [[*map(_build_export_channel, row)] for row in roots]
    export.check_export_size(max(len(c.poles) for row in grid for c in row), get_shape(system))
    displayed = roots if isinstance(system, StateSpaceMatrices) else system
    names = {}
    if isinstance(sysd, control.LTI):
        names = {"name": sysd.name, "inputs": sysd.input_labels, "outputs": sysd.output_labels}
    comment_lines = export.describe_system(
        system, names, lambda i, j: _format_discrete_channel(displayed[i][j])
    )
    comment_lines.append("Method: none, the system was given in discrete time")
    return export.ExportSource(grid, comment_lines, period)


def _split_optional_period(sysd: Any) -> tuple[Any, float | None]:
    if isinstance(sysd, control.LTI | dlti | lti):
        # python-control gives a static gain dt=None, which is compatible with either timebase.
        if sysd.dt is True or (isinstance(sysd, control.LTI) and sysd.dt is None):
            return sysd, None
        if not sysd.dt:
            raise ValueError(
                "sysd must be discrete, but is continuous-time; "
                "export it as discretize(system, Ts, method).to_c(...) or .to_cmsis(...)"
            )
    elif isinstance(sysd, tuple | list) and sysd and sysd[-1] is True:
        return split_period([*sysd[:-1], 1.0])[0], None
    return split_period(sysd)


def _factor_discrete_system(system: System) -> list[list[ZerosPolesGain]]:
    if isinstance(system, StateSpaceMatrices):
        grid = factor_system(system, discrete=True, snap_points=[0.0])
        return [[cancel_pole_zero_pairs(part, discrete=True) for part in row] for row in grid]
    with mp.precision(60):
        return [[*map(factor_discrete_channel, row)] for row in system]


def _factor_discrete_sections(rows: Array) -> ZerosPolesGain:
    """Factor each section separately, so that its roots at z = 1 are recognized."""
    parts = [
        _factor_discrete_system(parse_discrete_system(np.split(row, 2)))[0][0]
        for row in np.reshape(rows, (-1, 6))
    ]
    zeros, poles = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    gain = mp.product(part.gain for part in parts)
    return ZerosPolesGain(zeros, poles, gain, all(part.real for part in parts))


def _build_export_channel(roots: ZerosPolesGain) -> DeltaChannel:
    excess = len(roots.zeros) - len(roots.poles)
    if roots.gain and excess > 0:
        raise ValueError(
            f"the system is non-causal: it has {excess} more zeros than poles, so its output "
            f"needs future inputs; multiply it by z^-{excess}"
        )
    channel = build_delta_channel(roots.to_factored(), roots, 0)
    return channel._replace(poles=[*map(_snap_to_unit_circle, channel.poles)])


def _snap_to_unit_circle(pole: complex) -> complex:
    """Project a pole δ = z − 1 onto the unit circle if its distance is only rounding error."""
    if abs(compute_unit_circle_distance(pole)) > ROUNDING_RTOL:
        return pole
    if pole.imag:
        return complex(np.expm1(1j * cmath.phase(1 + pole)))
    return float(round(pole.real))


def _format_discrete_channel(channel: Polynomials | ZerosPolesGain) -> str:
    """Format a channel, with its poles at z = 0 as one power of z, since there can be many."""
    undelayed: Polynomials | ZerosPolesGain
    if isinstance(channel, Polynomials):
        undelayed = channel._replace(den=np.trim_zeros(channel.den, "b"))
        power = len(channel.den) - len(undelayed.den)
    else:
        power = int((channel.poles == 0).sum())
        undelayed = channel._replace(poles=channel.poles[channel.poles != 0])
    text = export.format_channel(undelayed, "z", _COMMENT_DIGITS)
    return f"{text}, times z^-{power}" if power else text
