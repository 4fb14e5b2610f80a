"""Conversion of the model objects of MATLAB and Octave to the variables of a plain model file."""

from typing import Any

import numpy as np

from control_s2z._io.variables import ModelObject, UnreadableVariable, list_strings
from control_s2z._utils.output import escape_control_characters
from control_s2z._utils.validation import as_real_array

SUPPORTED_CLASSES = {"ss": "ss", "tf": "tf", "zpk": "zpk", "pid": "tf"}
"""The form of each class."""
MATLAB_EXTRA_HINT = 'which needs the extra "matlab": install control-s2z[matlab]'
SAVE_MATRICES_COMMAND = (
    "[A, B, C, D, E, Ts] = dssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', 'E', 'Ts', '-v7')"
)
_CONVERSION_COMMANDS = {
    **dict.fromkeys(("idtf", "idproc", "idpoly", "pid2", "pidstd2", "tunableTF"), "tf(sys)"),
    **dict.fromkeys(("idss", "idgrey", "genss", "uss", "tunableSS"), "ss(sys)"),
    **dict.fromkeys(("pidstd", "tunablePID"), "pid(sys)"),
    **dict.fromkeys(("sparss", "mechss"), "full(sys)"),
    **dict.fromkeys(("frd", "idfrd"), "tf(tfest(sys, order))"),
}
"""The MATLAB expression that converts each other class of linear model to a supported one."""
_VARIABLE_NAMES = {
    **{"Input": "inputdelay", "Output": "outputdelay", "IO": "iodelay"},
    **{"Internal": "internaldelay", "tsam": "ts"},
    **{"inname": "inputname", "outname": "outputname", "stname": "statename"},
}
"""The properties whose variable is not their own name in lower case, without the final "_"."""
_INTEGRATOR_NUMERATORS = {"F": (0.0, 1.0), "B": (1.0, 0.0), "T": (0.5, 0.5)}
"""The numerators over (z − 1)/Ts of the forward Euler, backward Euler and trapezoidal rules."""


def convert_classdef_object(
    classname: str, properties: dict[str, Any] | None
) -> ModelObject | UnreadableVariable:
    """Convert an object of MATLAB.

    `properties` has those of the object and of its `Data_`. It is None if mat-io has not decoded
    them, and empty for an array of models.
    """
    if classname not in SUPPORTED_CLASSES:
        return _reject_class(classname)
    form = SUPPORTED_CLASSES[classname]
    if properties is None:
        reason = f"is a MATLAB {classname} object, {MATLAB_EXTRA_HINT}. Or save its matrices with "
        return ModelObject(form, UnreadableVariable(reason + SAVE_MATRICES_COMMAND))
    if not (properties and isinstance(delays := properties.get("Delay", {}), dict)):
        return _reject_layout(classname)
    variables = _rename_properties(properties | delays)
    if classname == "pid":
        variables |= _expand_pid(variables)
    return ModelObject(form, variables)


def convert_octave_object(classname: str, fields: dict[str, Any]) -> Any:
    """Convert an object that is stored as a struct, as by Octave and by MATLAB before classdef."""
    if classname == "lti":
        return fields
    if classname == "tfpoly":
        return fields.get("poly")
    if classname not in SUPPORTED_CLASSES:
        return _reject_class(classname)
    if not isinstance(base := fields.get("lti"), dict) or "tsam" not in base:
        return _reject_layout(classname)
    return ModelObject(SUPPORTED_CLASSES[classname], _rename_properties(fields | base))


def _rename_properties(properties: dict[str, Any]) -> dict[str, Any]:
    return {
        _VARIABLE_NAMES.get(name, name.lower().removesuffix("_")): value
        for name, value in properties.items()
    }


def _reject_class(classname: str) -> ModelObject | UnreadableVariable:
    command = _CONVERSION_COMMANDS.get(classname)
    variable = UnreadableVariable(
        f"is an object of the class {escape_control_characters(classname):.60}, but only ss, tf, "
        "zpk and pid objects are supported. In MATLAB, convert a linear model with "
        f"sys = {command or 'ss(sys)'}, and save the result"
    )
    return ModelObject("", variable) if command else variable


def _reject_layout(classname: str) -> ModelObject:
    reason = (
        f"is an object of the class {classname} that is an array of models, or has an unknown "
        "layout. Select one model with sys = sys(:, :, 1), and save it again. Or save its "
        f"matrices with {SAVE_MATRICES_COMMAND}"
    )
    return ModelObject(SUPPORTED_CLASSES[classname], UnreadableVariable(reason))


def _expand_pid(variables: dict[str, Any]) -> dict[str, Any]:
    """Return num and den of Kp + Ki·I + Kd/(Tf + I), without the terms whose gain is zero.

    The integrator I is 1/s. In discrete time, IFormula and DFormula select it for each term.
    """
    Kp, Ki, Kd, Tf, Ts = (
        as_real_array(variables[name], name).item() for name in ("kp", "ki", "kd", "tf", "ts")
    )

    def build_integrator(formula: str) -> tuple[np.poly1d, np.poly1d]:
        if not Ts:
            return np.poly1d([1.0]), np.poly1d([1.0, 0.0])
        numerator = _INTEGRATOR_NUMERATORS[list_strings(variables[formula])[0][0]]
        return np.poly1d(numerator) * abs(Ts), np.poly1d([1.0, -1.0])

    num, den = np.poly1d([Kp]), np.poly1d([1.0])
    if Ki:
        integrator_num, den = build_integrator("iformula")
        num = den * Kp + integrator_num * Ki
    if Kd:
        integrator_num, integrator_den = build_integrator("dformula")
        filter_den = integrator_den * Tf + integrator_num
        num, den = num * filter_den + den * integrator_den * Kd, den * filter_den
    return {"num": num.coeffs, "den": den.coeffs}
