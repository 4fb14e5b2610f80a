"""The result of one conversion as text, JSON data or file variables, in full precision."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from control_s2z._api.c2d import discretize
from control_s2z._api.catalog import MethodChoice
from control_s2z._api.discretization import (
    Discretization,
    format_difference_equation,
    format_float,
    format_sum_lines,
    label_powers,
    require_siso,
)
from control_s2z._compare.rows import Row
from control_s2z._compare.tables import to_json_value
from control_s2z._frontend.inputs import ParsedSystem, add_delay_option
from control_s2z._parser.formulas import NumDen
from control_s2z._systems import StateSpaceMatrices, ZerosPolesGain, get_shape
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import PrecisionWarning, capture_warnings, format_message
from control_s2z._utils.validation import Array

_JSON_ONLY_PARAMETERS = "sections", "basis"
_MAX_PRINTED_DIMENSION = 20


@dataclass(frozen=True)
class SisoResult:
    """The result for a SISO transfer function, as polynomials, roots and optional sections.

    `num` is padded to the length of `den`, so the coefficients are valid both for descending powers
    of z and for ascending powers of 1/z. `polynomial_holds` says whether they are accurate.
    `parameters` contains the parameters that the method chose or computed.
    """

    choice: MethodChoice
    discretization: Discretization
    num: Array
    den: Array
    roots: ZerosPolesGain
    sections: Array | None
    warnings: list[Warning]
    polynomial_holds: bool
    parameters: dict[str, Any]

    @property
    def dt(self) -> float:
        return self.discretization.dt

    def to_json_data(self) -> dict[str, Any]:
        """Return the result as data for JSON."""
        zeros, poles, gain = self.roots.zeros, self.roots.poles, mp.to_float(self.roots.gain)
        fields = {
            **self.choice._asdict(),
            **{"dt": self.dt, "num": self.num, "den": self.den, "gain": gain},
            **{"zeros": zeros.astype(complex), "poles": poles.astype(complex)},
            **({} if self.sections is None else {"sos": self.sections}),
            "polynomial_holds": self.polynomial_holds,
            "solved": self.parameters,
            "warnings": self.warnings,
        }
        return dict(to_json_value(fields))

    def to_variables(self) -> dict[str, Any]:
        """Return the variables of a .mat or .npz file: the sections if any, or else num and den."""
        if self.sections is not None:
            return {"sos": self.sections, "Ts": self.dt}
        return {"num": self.num, "den": self.den, "Ts": self.dt}

    def format_blocks(self, *, brief: bool = False) -> dict[str, str]:
        """Return text blocks by heading. With `brief`, only the coefficients and the sections."""
        blocks: dict[str, str] = {}
        polynomials = self.num.tolist(), self.den.tolist()
        if not brief:
            if parameters := self._format_parameters():
                blocks["Parameters that the method chose"] = parameters
            blocks["Transfer function"] = _format_transfer_function(polynomials)
        blocks["Coefficients, highest power first"] = format_num_den(polynomials)
        if not brief:
            blocks |= format_root_blocks(self.roots)
            blocks["Difference equation"] = format_difference_equation(self.num, self.den)
        if self.sections is not None:
            rows = "\n".join(f"{format_number_list(row)}," for row in self.sections)
            blocks["Second-order sections (b0, b1, b2, 1, a1, a2)"] = rows
        return blocks

    def _format_parameters(self) -> str:
        return "\n".join(
            f"{name} = {to_json_value(value)}"
            for name, value in self.parameters.items()
            if name not in _JSON_ONLY_PARAMETERS and value != {}
        )


@dataclass(frozen=True)
class StateSpaceResult:
    """The result for a state-space model, or for a system with several channels."""

    choice: MethodChoice
    discretization: Discretization
    matrices: dict[str, Array]
    warnings: list[Warning]

    @property
    def dt(self) -> float:
        return self.discretization.dt

    def to_json_data(self) -> dict[str, Any]:
        """Return the result as data for JSON."""
        fields = {**self.choice._asdict(), "dt": self.dt, **self.matrices}
        return dict(to_json_value(fields | {"warnings": self.warnings}))

    def to_variables(self) -> dict[str, Any]:
        """Return the variables of a .mat or .npz file."""
        return {**self.matrices, "Ts": self.dt}

    def format_blocks(self, *, brief: bool = False) -> dict[str, str]:
        """Return one text block by its heading. It is the same with `brief`."""
        state_count, input_count = self.matrices["B"].shape
        output_count = len(self.matrices["C"])
        lines = [f"states: {state_count}, inputs: {input_count}, outputs: {output_count}"]
        if max(state_count, input_count, output_count) > _MAX_PRINTED_DIMENSION:
            lines.append("The matrices are too large to print. Save them with --output FILE.")
        else:
            for name, matrix in self.matrices.items():
                rows = ",\n     ".join(map(format_number_list, matrix))
                lines.append(f"{name} = [{rows}]")
        return {"State space": "\n".join(lines)}


type Result = SisoResult | StateSpaceResult


def compute_result(system: Any, T: float, choice: MethodChoice, *, sections: bool) -> Result:
    """Discretize a system. State space stays state space, unless `sections` is true."""
    with capture_warnings() as caught:
        result = discretize(system, T, choice.method, **choice.options)
    return _build_result(choice, result, caught, sections)


def compute_row_result(row: Row, parsed: ParsedSystem, *, sections: bool) -> Result:
    """Return the result of a comparison's row, with the dead time that the comparison omitted."""
    choice = add_delay_option(MethodChoice(row.method, row.options), parsed.delay)
    if parsed.delay:
        return compute_result(parsed.system, row.system.dt, choice, sections=sections)
    assert row._result is not None
    return _build_result(choice, row._result, row.warnings, sections)


def _build_result(
    choice: MethodChoice, result: Discretization, caught: Sequence[Warning], sections: bool
) -> Result:
    """Round `result` to each form. Sections are always included if polynomials are inaccurate."""
    system = result._result.system
    if sections:
        require_siso(system, "sections")
    elif isinstance(system, StateSpaceMatrices) or get_shape(system) != (1, 1):
        with capture_warnings() as form_warnings:
            matrices = dict(zip("ABCD", result._result.to_form("ss"), strict=True))
        return StateSpaceResult(choice, result, matrices, _merge_warnings(caught, form_warnings))
    with capture_warnings() as form_warnings:
        num, den = result._result.to_form("tf")[0][0]
        is_accurate = not any(isinstance(warning, PrecisionWarning) for warning in form_warnings)
        roots = result._result.to_form("zpk")[0][0]
        sos = result.sos() if sections or not is_accurate else None
        parameters = result.parameters
    warnings = _merge_warnings(caught, form_warnings)
    return SisoResult(choice, result, num, den, roots, sos, warnings, is_accurate, parameters)


def _merge_warnings(first: Iterable[Warning], second: Iterable[Warning]) -> list[Warning]:
    """Concatenate the warnings, with each message only once."""
    return [*{str(warning): warning for warning in (*first, *second)}.values()]


def format_warning(warning: Exception, **formatters: Callable[[Any], str]) -> str:
    """Return a message with its hints in terms of the command line, or as `formatters` has them."""
    defaults: dict[str, Callable[[Any], str]] = {
        "output": lambda _: "the second-order sections",
        "band": lambda edges: '"{:g} Hz, {:g} Hz"'.format(*edges),
        "fs": lambda rate: f"the rate: --fs {rate:g}",
        "compare": lambda _: "`s2z compare`",
        "thiran_order": lambda _: (
            "-o thiran_order=N keeps the fraction, as do the holds, g_ewd, t_ewd and the fits"
        ),
    }
    return format_message(warning, **defaults | formatters)


def format_number_list(values: Iterable[float]) -> str:
    """Return the numbers as a Python list, in full precision."""
    return f"[{', '.join(map(format_float, values))}]"


def format_num_den(system: NumDen) -> str:
    """Return the lines "num = [...]" and "den = [...]"."""
    return "num = {}\nden = {}".format(*map(format_number_list, system))


def _format_transfer_function(system: NumDen) -> str:
    numerator, denominator = (format_sum_lines(label_powers(part, "z")) for part in system)
    separator = "-" * max(map(len, numerator + denominator))
    return "\n".join([*numerator, separator, *denominator])


def format_root_blocks(roots: ZerosPolesGain) -> dict[str, str]:
    """Return the zeros, the poles and the gain as blocks of text, by their headings."""
    return {
        f"Zeros ({len(roots.zeros)})": _format_root_lines(roots.zeros),
        f"Poles ({len(roots.poles)})": _format_root_lines(roots.poles),
        "Gain": format_float(roots.gain),
    }


def _format_root_lines(values: Array) -> str:
    """Return one line for each distinct root, with its multiplicity, by decreasing modulus."""
    distinct, counts = np.unique(values.astype(complex), return_counts=True)
    lines = []
    for root, count in sorted(zip(distinct, counts, strict=True), key=lambda pair: -abs(pair[0])):
        text = format_float(root.real)
        if root.imag:
            text += f" {'-' if root.imag < 0 else '+'} {format_float(abs(root.imag))}j"
        lines.append(f"{text}  ({count} times)" if count > 1 else text)
    return "\n".join(lines) or "none"
