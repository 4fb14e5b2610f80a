"""Validation of the export arguments, and conversion of a result to the code generators' input."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from control_s2z._codegen.cmsis import CMSIS_FORMATS, export_cmsis
from control_s2z._codegen.header import CmsisCode, Code, HeaderMetadata, validate_identifier
from control_s2z._codegen.standalone import STANDALONE_DTYPES, export_standalone
from control_s2z._core.c2d import ConversionResult
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.modal import DeltaMatrix, build_delta_channel
from control_s2z._linalg.zpk import factor_system
from control_s2z._systems import (
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    get_order,
    get_shape,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    Array,
    check_size_limit,
    validate_bool,
)
from control_s2z._utils.version import VERSION

_MAX_CHANNEL_COUNT = 400
_MAX_DESCRIBED_CHANNELS = 16


class ExportSource(NamedTuple):
    """A discrete system to export."""

    grid: DeltaMatrix
    comment_lines: list[str]
    """The lines of the header's comment that describe the source system and the method."""
    period: float | None


@translate_arithmetic_errors
def export_c_header(
    build_source: Callable[[], ExportSource],
    name: str,
    dtype: object,
    limits: object,
    extended: object,
) -> Code:
    """Return a standalone header. `build_source` can be slow, so it runs after the validation."""
    use_extended = None if extended is None else validate_bool(extended, "extended")
    name, dtype = validate_identifier(name), validate_dtype(dtype, STANDALONE_DTYPES)
    grid, comment_lines, period = build_source()
    metadata = build_metadata(name, comment_lines, period)
    return export_standalone(name, grid, metadata, dtype, limits, use_extended)


@translate_arithmetic_errors
def export_cmsis_header(
    build_source: Callable[[], ExportSource], name: str, dtype: object
) -> CmsisCode:
    name, dtype = validate_identifier(name), validate_dtype(dtype, [*CMSIS_FORMATS])
    grid, comment_lines, period = build_source()
    return export_cmsis(name, grid[0][0], build_metadata(name, comment_lines, period), dtype)


def build_export_source(result: ConversionResult, names: Mapping[str, Any]) -> ExportSource:
    check_export_size(get_order(result.system), get_shape(result.system))
    grid = [
        [build_delta_channel(c.factored, c.roots, c.delay) for c in row]
        for row in result.compute_minimal_channels()
    ]
    comment_lines = describe_system(
        result.system, names, lambda i, j: _describe_channel(result, i, j)
    )
    return ExportSource(grid, [*comment_lines, f"Method: {_format_method(result)}"], result.T)


def check_export_size(system_order: int, system_shape: tuple[int, int]) -> None:
    check_size_limit(system_order, MAX_POLYNOMIAL_ORDER, "the order of a system to export")
    check_size_limit(
        math.prod(system_shape), _MAX_CHANNEL_COUNT, "the number of channels to export"
    )


def describe_system(
    system: System, names: Mapping[str, Any], describe_channel: Callable[[int, int], str]
) -> list[str]:
    """Return the comment lines with a system's dimensions, names and channels."""
    outputs, inputs = get_shape(system)
    name = names.get("name")
    title = f'"{name}", ' if name and not name.startswith("sys[") else ""
    lines = [
        f"System: {title}order {get_order(system)}, {inputs} input{'s' if inputs > 1 else ''}, "
        f"{outputs} output{'s' if outputs > 1 else ''}"
    ]
    for direction in ("inputs", "outputs"):
        labels = names.get(direction)
        if isinstance(labels, list | tuple) and labels and labels[0] not in ("u[0]", "y[0]"):
            lines.append(f"  {direction}: {', '.join(map(str, labels))}")
    if outputs * inputs == 1:
        lines.append(f"  {describe_channel(0, 0)}")
    elif outputs * inputs <= _MAX_DESCRIBED_CHANNELS:
        for i, j in np.ndindex(outputs, inputs):
            lines.append(f"  u[{j}] to y[{i}]: {describe_channel(i, j)}")
    return lines


def format_channel(channel: Polynomials | ZerosPolesGain, variable: str, digits: int = 9) -> str:
    def format_values(values: Array) -> str:
        return f"[{', '.join(f'{v if v.imag else v.real:.{digits}g}' for v in values.tolist())}]"

    if isinstance(channel, Polynomials):
        parts = f"numerator {format_values(channel.num)}, denominator {format_values(channel.den)}"
        return f"{parts}, in powers of {variable}"
    parts = f"zeros {format_values(channel.zeros)}, poles {format_values(channel.poles)}"
    return f"{parts}, gain {mp.to_float(channel.gain):.{digits}g}, in {variable}"


def validate_dtype(dtype: Any, supported: list[str]) -> str:
    if isinstance(dtype, np.dtype) or dtype is np.float32 or dtype is np.float64:
        dtype = np.dtype(dtype).name
    if not isinstance(dtype, str) or dtype not in supported:
        raise ValueError(f"dtype must be one of {', '.join(supported)}, not {dtype!r:.60}")
    return dtype


def build_metadata(
    name: str, comment_lines: list[str], T: float | None, fallback: str = "not specified"
) -> HeaderMetadata:
    """Return the header's comment and period. `fallback` describes the period if T is None."""
    period = fallback if T is None else f"{T:.12g} s ({1 / T:.12g} Hz)"
    title = f"{name}: generated by control-s2z {VERSION}"
    return HeaderMetadata([title, "", *comment_lines, f"Period: {period}"], T)


def _format_method(result: ConversionResult) -> str:
    """Return the method with its options. The delays are listed with their channels."""
    delay_options = "delay", "output_delay"
    options = [f"{key}={text}" for key, text in result.options.items() if key not in delay_options]
    return ", ".join([result.method, *options])


def _describe_channel(result: ConversionResult, i: int, j: int) -> str:
    channel = None if isinstance(result.system, StateSpaceMatrices) else result.system[i][j]
    text = format_channel(
        channel if isinstance(channel, Polynomials) else _get_continuous_roots(result, i, j), "s"
    )
    delay = sum(result.delays[i][j])
    return f"{text}; dead time {delay * result.T:.9g} s" if delay else text


def _get_continuous_roots(result: ConversionResult, i: int, j: int) -> ZerosPolesGain:
    if result.matrices and not result.scheme:
        # Channels that were factored from the discrete matrices do not store continuous roots.
        return cancel_pole_zero_pairs(factor_system(result.system, T=result.T)[i][j])
    return result.get_channels()[i][j].continuous
