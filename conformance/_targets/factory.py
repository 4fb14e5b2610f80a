"""Construction of a target from a function, a command, or the name of a built-in adapter.

An adapter imports its library only when the user selects it.
"""

import inspect
import json
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from conformance._cases.systems import System, get_form
from conformance._targets.arguments import NOISE_SIGNATURE, Signature
from conformance._targets.function import Discretizer, FormulaTarget, FunctionTarget, Timeout
from conformance._targets.protocol import (
    ARRAY_CONVENTIONS,
    Capabilities,
    Operation,
    ProgramTarget,
    Target,
)
from conformance._utils.exceptions import OutOfScope, UsageError
from conformance._utils.loading import is_object_name, load_object

_SCIPY_METHODS = ("zoh", "foh", "impulse", "tustin", "euler", "backward_diff", "gbt")

type TargetLike = str | Discretizer | Sequence[str]
type PythonTarget = FunctionTarget | FormulaTarget
_OCTAVE_COMMAND = (
    "octave-cli",
    "--quiet",
    "--norc",
    str(Path(__file__).with_name("octave_target.m")),
)


@dataclass(frozen=True)
class Interface:
    """How a target is called. `parameters` are the names of a family's parameters, if any."""

    operation: Operation = "c2d"
    convention: str = "z"
    signature: str | None = None
    parameters: Sequence[str] = ()

    def parse_signature(self) -> Signature:
        """Return the signature, with the argument `samples` last unless it has another position."""
        is_noise = self.operation == "noise_covariance"
        signature = NOISE_SIGNATURE if is_noise else Signature()
        if self.signature is not None:
            signature = Signature.parse(self.signature)
        if is_noise != ("Q" in signature.names):
            raise UsageError(
                'the signature "A, Q, dt" and operation="noise_covariance" need each other; got '
                f"signature={self.signature!r} and operation={self.operation!r}"
            )
        if self.convention in ARRAY_CONVENTIONS and signature.states_only:
            raise UsageError(f"convention={self.convention!r} needs the matrices C and D too")
        if self.convention == "samples":
            return replace(signature, names=(*dict.fromkeys([*signature.names, "samples"]),))
        if "samples" in signature.names:
            raise UsageError(f'signature={self.signature!r} needs convention="samples"')
        return signature


def _make_scipy_target() -> FunctionTarget:
    function = import_module("scipy.signal").cont2discrete
    return FunctionTarget(function, capabilities=Capabilities(_SCIPY_METHODS, options=("alpha",)))


def _to_control(system: System, dt: float) -> Any:
    control = import_module("control")
    return (control.tf if get_form(system) == "tf" else control.ss)(*system, dt)


def _from_control(system: Any) -> System:
    if hasattr(system, "A"):
        return system.A, system.B, system.C, system.D
    return system.num[0][0], system.den[0][0]


def _make_python_control_target() -> FunctionTarget:
    def sample(system: System, dt: float, method: str, **options: Any) -> System:
        if method == "matched" and get_form(system) == "ss":
            raise OutOfScope("python-control offers matched for transfer functions only")
        continuous = _to_control(system, 0)
        # If control_s2z has been imported, it has wrapped the method.
        result = inspect.unwrap(type(continuous).sample)(continuous, dt, method, **options)
        return (*_from_control(result), result.dt)

    import_module("control")
    capabilities = Capabilities(
        (*_SCIPY_METHODS, "matched"), ("tf", "ss"), ("alpha", "prewarp_frequency")
    )
    return FunctionTarget(sample, capabilities=capabilities)


def _make_control_s2z_target() -> FunctionTarget:
    library = import_module("control_s2z")

    def invert(system: System, dt: float, method: str, **options: Any) -> System:
        if get_form(system) != "zpk":
            # Not scipy's TransferFunction, whose constructor drops small coefficients.
            return _from_control(library.d2c(_to_control(system, dt), method, **options))
        discrete = import_module("scipy.signal").ZerosPolesGain(*system, dt=dt)
        result = library.d2c(discrete, method, **options)
        return result.zeros, result.poles, np.asarray(result.gain)

    def discretize_noise(A: Any, Q: Any, dt: float) -> Any:
        identity = np.eye(len(A))
        return library.noise_covariance((A, identity, identity, 0 * identity), Q, dt)

    capabilities = Capabilities(
        tuple(library.methods()), options=None, inverse=True, noise_covariance=True
    )
    function = import_module("control_s2z.signal").cont2discrete
    return FunctionTarget(function, invert, capabilities, noise_covariance=discretize_noise)


ADAPTERS: dict[str, Callable[[], FunctionTarget]] = {
    "control_s2z": _make_control_s2z_target,
    "python-control": _make_python_control_target,
    "scipy": _make_scipy_target,
}


BUILTIN_TARGETS = (*ADAPTERS, "octave")


def _load_function(name: str) -> Discretizer:
    function: Discretizer = load_object(name)
    if not callable(function):
        raise TypeError(f"{name.rpartition(':')[2]} is not callable")
    return function


def _make_python_target(
    function: Discretizer, inverse: Discretizer | None, interface: Interface, timeout: float | None
) -> PythonTarget:
    if interface.parameters:
        samples = ["samples"] if interface.convention == "samples" else []
        return FormulaTarget(function, [*interface.parameters, *samples], Timeout(timeout))
    return FunctionTarget(
        function,
        function if interface.operation == "d2c" else inverse,
        timeout=Timeout(timeout),
        signature=interface.parse_signature(),
        noise_covariance=function if interface.operation == "noise_covariance" else None,
    )


def load_target(name: str, inverse: str, interface: Interface) -> PythonTarget:
    """Load a named target into this process. `inverse` may be empty."""
    if name in ADAPTERS:
        return ADAPTERS[name]()
    inverse_function = _load_function(inverse) if inverse else None
    return _make_python_target(_load_function(name), inverse_function, interface, None)


def resolve_target(
    target: TargetLike, inverse: str | Discretizer | None, timeout: float, interface: Interface
) -> Target:
    interface.parse_signature()
    if interface.signature is not None and not (callable(target) or is_object_name(target)):
        raise UsageError("a signature describes a Python function, and this target is not one")
    if interface.parameters and target in BUILTIN_TARGETS:
        raise UsageError(f"{target} takes systems, and not the parameters of a family")
    if interface.convention in ARRAY_CONVENTIONS and target in BUILTIN_TARGETS:
        raise UsageError(
            f"{target} returns systems, so convention={interface.convention!r} does not apply"
        )
    if callable(target) and not isinstance(inverse, str):
        return _make_python_target(target, inverse, interface, timeout)
    if inverse is not None and not (is_object_name(target) and is_object_name(inverse)):
        raise UsageError("target and inverse must both be functions, or both MODULE:FUNCTION")
    if target == "octave":
        return ProgramTarget(_OCTAVE_COMMAND, timeout)
    if isinstance(target, str):
        if target not in ADAPTERS and not is_object_name(target):
            raise UsageError(
                f"unknown target {target!r}: specify MODULE:FUNCTION, FILE.py:FUNCTION "
                f"or one of {', '.join(BUILTIN_TARGETS)}"
            )
        names = [target, str(inverse or ""), json.dumps(asdict(interface))]
        command = [sys.executable, "-m", "conformance._targets.worker", *names]
        return ProgramTarget(command, timeout, {"PYTHONPATH": os.pathsep.join(sys.path)})
    if isinstance(target, Sequence) and target and all(isinstance(word, str) for word in target):
        return ProgramTarget(target, timeout)
    raise UsageError(f"target must be a name, a function or a command as a list, not {target!r}")


def get_target_name(target: TargetLike) -> str:
    """Return a name for reports; that of an importable function is MODULE:FUNCTION."""
    if isinstance(target, str):
        return target
    if callable(target):
        name = getattr(target, "__qualname__", f"<{type(target).__name__}>")
        return f"{getattr(target, '__module__', '')}:{name}"
    return shlex.join(target)
