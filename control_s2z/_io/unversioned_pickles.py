"""The reader for pickles that have no format version.

These are early pickles of a `Discretization`, and those of a `Predictor`, a `Code` or a warning.
They refer to modules that no longer exist, so stubs are registered under the same names. Nothing
else in the library uses the stubs, and no real module may have one of these names.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from control_s2z._codegen.header import CmsisCode, Code
from control_s2z._core.c2d import Channels, ConversionResult, run_multiprecision_route
from control_s2z._core.delay import Delay, PortDelays
from control_s2z._core.problem import Problem, Route
from control_s2z._core.rounding import DiscreteChannel, delay_polynomials
from control_s2z._interop import SystemNames
from control_s2z._io.pickling import read_scheme
from control_s2z._methods.base import StateSpaceScheme
from control_s2z._methods.ewd import BandWindow, ExtendedWindow
from control_s2z._methods.substitution.maps import MultistepScheme
from control_s2z._systems import (
    Factored,
    Polynomials,
    StateSpaceMatrices,
    ZerosPolesGain,
    choose_polynomial_digits,
    choose_root_digits,
)
from control_s2z._utils.exceptions import (
    ApproximationWarning,
    PrecisionWarning,
    StabilityWarning,
    capture_warnings,
    translate_arithmetic_errors,
)


class _ObjectStub:
    """A stub for a class whose instances were stored as their attributes."""


def _pack_fields(*fields: Any) -> tuple[Any, ...]:
    return fields


def _make_tuple_stub(build: Any) -> type:
    """Return a stub for a named tuple, which passes the stored fields to `build`."""
    return type("TupleStub", (), {"__new__": lambda cls, *fields: build(*fields)})


def _make_renaming_stub(get_class: Callable[[], type], old_name: str, new_name: str) -> type:
    """Return a stub whose instances become those of a class in which one attribute was renamed."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = get_class()
        vars(self).update({new_name if key == old_name else key: x for key, x in state.items()})

    return type("RenamingStub", (), {"__setstate__": set_state})


_STUB_MODULES: dict[str, dict[str, type]] = {
    "_base.diagnostics": {
        category.__name__: category
        for category in (ApproximationWarning, PrecisionWarning, StabilityWarning)
    },
    "_calls.predictor": {
        "Predictor": _make_renaming_stub(
            lambda: sys.modules["control_s2z"].Predictor, "_newest", "_output_lag"
        )
    },
    "_engine.delay_plan": {"Delay": Delay, "Ports": PortDelays},
    "_engine.problem": {
        "Problem": _make_tuple_stub(lambda *old: Problem._make([*old[:-1], Route.CHANNELS, {}]))
    },
    "_export.code": {"Code": Code, "CmsisCode": CmsisCode},
    "_methods.ewd.designs": {
        "ExtendedWindow": _make_renaming_stub(lambda: ExtendedWindow, "modes", "includes_modes"),
        "BandWindow": _make_renaming_stub(lambda: BandWindow, "modes", "includes_modes"),
    },
    "_numerics.systems": {
        form.__name__: form for form in (Polynomials, StateSpaceMatrices, ZerosPolesGain)
    },
    "_calls.writing": {"Names": _make_tuple_stub(SystemNames)},
    "_engine.dead_time": {"Delay": _make_tuple_stub(Delay), "Ports": _make_tuple_stub(PortDelays)},
    "_engine.job": {
        "Job": _ObjectStub,
        **dict.fromkeys(["Answer", "Mapped"], _make_tuple_stub(_pack_fields)),
    },
    "_engine.rounding": {"Unrounded": _make_tuple_stub(_pack_fields)},
    "_methods.auto.guard": {"Bands": _make_tuple_stub(_pack_fields)},
    "_methods.auto.scheme": {"Auto": _ObjectStub},
    "_methods.closed_loop.scheme": {"Designed": _ObjectStub},
    "_methods.holds.schemes": {"Hold": _ObjectStub, "Impulse": _ObjectStub},
    "_methods.scheme": {"Scheme": _ObjectStub},
    "_methods.substitution.schemes": {"FirstOrder": _ObjectStub, "Rule": _ObjectStub},
    "_numerics.forms": {
        "Poly": _make_tuple_stub(Polynomials),
        "Roots": _make_tuple_stub(ZerosPolesGain),
        "Space": _make_tuple_stub(StateSpaceMatrices),
        "Factored": _make_tuple_stub(Factored),
    },
}


def register_stub_modules(discretization_class: type) -> None:
    """Register the module names that unversioned pickles refer to in `sys.modules`."""
    stubs = _STUB_MODULES | {"_calls.discretization": {"Discretization": discretization_class}}
    for name, classes in stubs.items():
        module = sys.modules[f"control_s2z.{name}"] = ModuleType(f"control_s2z.{name}")
        vars(module).update(classes)


@translate_arithmetic_errors
def read_unversioned_state(state: dict[str, Any]) -> tuple[ConversionResult, SystemNames]:
    """Convert the attributes of an old `Discretization`.

    Its job has `done`, a dict from (step, arguments) to the result of each step that had been run.
    """
    job = state["_job"]
    scheme = _restore_scheme(vars(job.scheme))
    parameters = _map_channels(_restore_parameters, job)
    result = ConversionResult(
        job.system, job.method, job.options, job.scheme.T, job.delays, parameters
    )
    if job.in_state_space:
        result.ports, result.matrices, result.scheme = job.ports, job.done["space", ()], scheme
    else:
        result.channels = _restore_channels(job, scheme)
    return result, state["_names"]


def _map_channels[V](restore: Callable[[Any, int, int], V], job: Any) -> list[list[V]]:
    """Return `restore(job, i, j)` for each output i and input j."""
    return [[restore(job, i, j) for j in range(len(row))] for i, row in enumerate(job.delays)]


def _restore_scheme(attributes: dict[str, Any]) -> StateSpaceScheme | None:
    """Rebuild a hold or a substitution rule from its attributes. Other methods need no scheme."""
    if "rule" in attributes:
        return MultistepScheme(attributes["T"], attributes["rule"])
    if attributes.keys() & {"slope", "first_sample", "alpha"}:
        return read_scheme(attributes, attributes["T"])
    return None


def _restore_parameters(job: Any, i: int, j: int) -> Any:
    """Return the solved parameters of channel (i, j), wherever the old method stored them."""
    attributes = vars(job.scheme)
    if ("parameters", (i, j)) in job.done:
        return job.done["parameters", (i, j)]
    if attributes.get("_joint"):
        return attributes["_joint"][1]
    if "_channels" in attributes:
        zeros, poles, gain, _ = job.done["continuous_roots", ()][i][j]
        key = zeros.tobytes(), poles.tobytes(), gain, job.delays[i][j].fraction
        static_parameters = {"method": "zoh", "options": {}, "order": 0, "error": 0.0}
        return attributes["_channels"].get(key, (None, static_parameters))[1]
    return attributes.get("found", {})


def _restore_channels(job: Any, scheme: StateSpaceScheme | None) -> Channels:
    if scheme:
        # A channel that was converted as polynomials has no stored factors.
        problem = Problem(job.system, job.method, scheme, {}, job.delays, None, Route.CHANNELS, {})
        with capture_warnings():
            channels = run_multiprecision_route(problem)
    else:
        channels = _map_channels(_restore_channel, job)
    for i, j in np.ndindex(len(channels), len(channels[0])):
        if isinstance(float_result := job.done.get(("rootless", (i, j))), Polynomials):
            channels[i][j].float_result = delay_polynomials(float_result, job.delays[i][j].integer)
    return channels


def _restore_channel(job: Any, i: int, j: int) -> DiscreteChannel:
    factored, poles, delay, _ = job.done["mapped", (i, j)]
    continuous = job.done["continuous_roots", ()][i][j]
    by_root = vars(job.scheme).get("root_by_root")
    digits = (choose_root_digits if by_root else choose_polynomial_digits)(continuous, job.scheme.T)
    return DiscreteChannel(factored, digits, poles, delay, continuous, job.scheme.T)
