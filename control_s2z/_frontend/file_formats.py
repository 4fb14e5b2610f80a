"""The files that the command line and the explorer read and write.

These are continuous models, discrete results, C headers, and plots, which are rendered without
opening a window.
"""

import io
import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from control_s2z._api.discretization import Discretization
from control_s2z._codegen.header import Code
from control_s2z._compare.loop_analysis import LoopAnalysis
from control_s2z._compare.loop_plots import draw_loop
from control_s2z._compare.plots import draw_comparison
from control_s2z._compare.ranking import Comparison
from control_s2z._compare.rows import Row
from control_s2z._frontend.inputs import ParsedSystem
from control_s2z._frontend.results import Result
from control_s2z._io.models import (
    LoadedModel,
    convert_model_to_control,
    prefix_errors_with_path,
    read_model,
    simplify_delays,
)
from control_s2z._parser.formulas import SystemTuple
from control_s2z._parser.numbers import parse_number
from control_s2z._systems import Channel, Polynomials, StateSpaceMatrices, get_shape
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import Hint, Message
from control_s2z._utils.output import validate_output_format, write_atomically

MODEL_FORMATS = "mat", "npz", "json"
STANDALONE_FORMATS = {
    "float32": "float32",
    "float64": "float64",
    "standalone-q31": "q31",
    "standalone-q15": "q15",
}
"""The formats of `to_c`, each with its dtype."""
CMSIS_DTYPES = {"q31": "q31", "q15": "q15", "cmsis-float32": "float32"}
HEADER_FORMATS = *STANDALONE_FORMATS, *CMSIS_DTYPES


def load_continuous_system(path: str, name: str | None, flag: str) -> ParsedSystem:
    """Load a continuous model and its dead time. Error messages refer to `name` as `flag`."""
    model = read_model(path, name, flag)
    with prefix_errors_with_path(path):
        require_continuous(model)
        return ParsedSystem(_unwrap_model(model), np.array(simplify_delays(model.delays)).tolist())


def require_continuous(model: LoadedModel) -> None:
    if model.dt:
        raise ValueError(
            "the model is already discrete, since the file's Ts or dt is not 0. If that is only "
            "the intended period of a continuous model, save the model with Ts = 0"
        )


def _unwrap_model(model: LoadedModel) -> Any:
    """Return a SISO transfer function as a `SystemTuple`, and other models for python-control.

    Unlike python-control, `SystemTuple` does not expand zeros and poles to polynomials.
    """
    if isinstance(model.system, StateSpaceMatrices) or get_shape(model.system) != (1, 1):
        return convert_model_to_control(model)
    return to_system_tuple(model.system[0][0])


def to_system_tuple(channel: Channel) -> SystemTuple:
    """Return a channel as plain lists: (num, den) or (zeros, poles, gain)."""
    if isinstance(channel, Polynomials):
        return np.real(channel.num).tolist(), np.real(channel.den).tolist()
    zeros, poles = (
        [r if r.imag else r.real for r in part.tolist()] for part in (channel.zeros, channel.poles)
    )
    return zeros, poles, mp.to_float(channel.gain).real


def save_result(path: str, result: Result) -> None:
    """Write a result so that `load` reads it back. A failed write leaves an old file unchanged."""
    content, extension = io.BytesIO(), validate_output_format(path, MODEL_FORMATS)
    if extension == "mat":
        scipy.io.savemat(content, result.to_variables())
    elif extension == "npz":
        np.savez(content, **result.to_variables())
    else:
        content.write(f"{json.dumps(result.to_json_data(), indent=2)}\n".encode())
    write_atomically(path, content.getvalue())


def export_in_format(
    result: Discretization,
    name: str,
    header_format: str,
    limits: tuple[float, float] | None,
    extended: bool | None = None,
) -> Code:
    """Return the header in one of `HEADER_FORMATS`. `limits` clamp the output."""
    dtype: Any = (STANDALONE_FORMATS | CMSIS_DTYPES).get(header_format, header_format)
    if header_format in STANDALONE_FORMATS:
        return result.to_c(name, dtype, limits, extended=extended)
    if extended:
        raise ValueError(f"extended precision is for float32, not {header_format}")
    if limits is not None:
        hint = Hint(f"to_c in {dtype}", "dtype", dtype)
        raise ValueError(Message("CMSIS-DSP has no clamp; for limits use ", hint))
    return result.to_cmsis(name, dtype)


def get_header_format(dtype: str) -> str:
    """Return the format in `STANDALONE_FORMATS` for a dtype of `to_c`."""
    return next(name for name, value in STANDALONE_FORMATS.items() if value == dtype)


def parse_limits(text: str) -> tuple[float, float]:
    """Parse the lower and upper limit of an output. Either may be infinite."""
    tokens = re.split(r"[\s,;]+", text.strip(" ()[]"))
    if len(tokens) != 2:
        raise ValueError('give the low and the high limit, as in "-1 1" or "0 inf"')
    infinities = {"-inf": -math.inf, "inf": math.inf}
    low, high = (infinities.get(token.lower()) or parse_number(token) for token in tokens)
    return low, high


def validate_image_path(path: str) -> str:
    """Return the image format of `path`: any of matplotlib's but pgf (LaTeX) and raw pixel data."""
    formats = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf", "raw", "rgba"}
    return validate_output_format(path, sorted(formats))


def render_plot_file(
    comparison: Comparison, rows: Sequence[Row], kinds: Sequence[str] | None, image_format: str
) -> bytes:
    """Plot `rows`, and return the content of an image file in `image_format`."""
    figure = draw_comparison(comparison._reference, rows, kinds, (0, 0), figure=Figure())
    return _encode_figure(figure, image_format)


def render_loop_plot_file(loop: LoopAnalysis, image_format: str) -> bytes:
    """Plot the loop, and return the content of an image file in `image_format`."""
    return _encode_figure(draw_loop(loop._loop, None, (0, 0), figure=Figure()), image_format)


def render_plot_svg(comparison: Comparison, kinds: Sequence[str], *, narrow: bool) -> bytes:
    """Plot every row that has a result, as SVG. With `narrow`, the panels are in one column."""
    rows = [row for row in comparison if row.reason is None]
    figure = draw_comparison(
        comparison._reference, rows, kinds, (0, 0), figure=Figure(), stacked=narrow
    )
    for ax in figure.axes:
        # Minor ticks take a quarter of the time, and this is drawn at every change of a field.
        ax.minorticks_off()
    return _encode_figure(figure, "svg")


def _encode_figure(figure: Figure, image_format: str) -> bytes:
    stream = io.BytesIO()
    try:
        with np.errstate(over="ignore"):
            figure.savefig(stream, format=image_format, dpi=110)
    except OverflowError:
        raise ValueError("the range of the values is too large to plot") from None
    return stream.getvalue()
