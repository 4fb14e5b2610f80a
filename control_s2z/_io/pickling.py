"""The stored form of a `Discretization`: Python's built-in types only, with a format version.

A pickle therefore names no class of this library, and moving one cannot break users' files. To
change the format, increment PICKLE_VERSION, keep reading the earlier versions, and record a new
fixture in tests/test_io/pickles.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from control_s2z._core.c2d import ConversionResult
from control_s2z._core.delay import Delay, PortDelays
from control_s2z._core.rounding import DiscreteChannel
from control_s2z._interop import SystemNames
from control_s2z._methods.base import StateSpaceScheme
from control_s2z._methods.holds import SLOPE_WEIGHTS, Hold, HoldType, Impulse
from control_s2z._methods.substitution.maps import FirstOrder, MultistepScheme
from control_s2z._methods.substitution.rules import Multistep
from control_s2z._systems import Channel, Factored, Polynomials, StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.validation import Array

PICKLE_VERSION = 1


def serialize_result(result: ConversionResult, names: SystemNames) -> dict[str, Any]:
    """Return the data from which `deserialize_result` builds the same result and names."""
    system = result.system
    is_state_space = isinstance(system, StateSpaceMatrices)
    # The channels of a state-space result can be computed again from the other entries.
    channels = None if result.matrices else result.channels
    return {
        "version": PICKLE_VERSION,
        "keywords": dict(names.keywords),
        "state_labels": names.states,
        "method": result.method,
        "options": result.options,
        "dt": float(result.T),
        "parameters": result.parameters,
        "continuous_matrices": _write_arrays(system) if is_state_space else None,
        "continuous_channels": None if is_state_space else _map_nested(_write_channel, system),
        "delays": _map_nested(tuple, result.delays),
        "ports": _map_nested(tuple, result.ports),
        "matrices": _write_arrays(result.matrices),
        "scheme": result.scheme and _write_scheme(result.scheme),
        "channels": _map_nested(_write_discrete_channel, channels),
    }


def deserialize_result(data: dict[str, Any]) -> tuple[ConversionResult, SystemNames]:
    """Read what `serialize_result` wrote, in this or an earlier release."""
    if data["version"] > PICKLE_VERSION:
        raise ValueError(
            f"this Discretization was pickled in format version {data['version']}, but this "
            f"release of control_s2z reads versions up to {PICKLE_VERSION}; upgrade control_s2z"
        )
    T, ports = data["dt"], _map_nested(Delay._make, data["ports"])
    result = ConversionResult(
        _read_matrices(data["continuous_matrices"])
        or _map_nested(_read_channel, data["continuous_channels"]),
        data["method"],
        data["options"],
        T,
        _map_nested(Delay._make, data["delays"]),
        data["parameters"],
        ports and PortDelays(*ports),
        _read_matrices(data["matrices"]),
        data["scheme"] and read_scheme(data["scheme"], T),
        _map_nested(lambda channel: _read_discrete_channel(channel, T), data["channels"]),
    )
    return result, SystemNames(data["keywords"], data["state_labels"])


def _map_nested(function: Any, rows: Any) -> Any:
    """Apply a function to each entry of a list of lists, which may be None."""
    return None if rows is None else [[*map(function, row)] for row in rows]


def _write_arrays(arrays: Any) -> Any:
    return arrays and [(array.dtype.str, array.shape, array.tobytes()) for array in arrays]


def _read_arrays(data: Any) -> list[Array]:
    return [np.frombuffer(content, dtype).reshape(shape).copy() for dtype, shape, content in data]


def _read_matrices(data: Any) -> StateSpaceMatrices | None:
    return StateSpaceMatrices(*_read_arrays(data)) if data else None


def _write_channel(channel: Channel) -> dict[str, Any]:
    if isinstance(channel, Polynomials):
        return {"polynomials": _write_arrays(channel)}
    zeros, poles, gain, real = channel
    return {"roots": _write_arrays([zeros, poles]), "gain": mp.to_integers(gain), "real": real}


def _read_channel(data: dict[str, Any]) -> Any:
    if "polynomials" in data:
        return Polynomials(*_read_arrays(data["polynomials"]))
    zeros, poles = _read_arrays(data["roots"])
    return ZerosPolesGain(zeros, poles, mp.from_integers(data["gain"]), data["real"])


def _write_discrete_channel(channel: DiscreteChannel) -> dict[str, Any]:
    numerator, denominator, gain = channel.factored
    return {
        "numerator": _map_nested(mp.to_integers, numerator),
        "denominator": _map_nested(mp.to_integers, denominator),
        "gain": mp.to_integers(gain),
        "digits": channel.digits,
        "poles": _write_arrays([channel.poles]),
        "delay": channel.delay,
        "continuous": _write_channel(channel.continuous),
        "float_result": channel.float_result and _write_channel(channel.float_result),
    }


def _read_discrete_channel(data: dict[str, Any], T: float) -> DiscreteChannel:
    factors = (_map_nested(mp.from_integers, data[part]) for part in ("numerator", "denominator"))
    return DiscreteChannel(
        Factored(next(factors), next(factors), mp.from_integers(data["gain"])),
        data["digits"],
        _read_arrays(data["poles"])[0],
        data["delay"],
        _read_channel(data["continuous"]),
        T,
        data["float_result"] and _read_channel(data["float_result"]),
    )


def _write_scheme(scheme: StateSpaceScheme) -> dict[str, Any]:
    """Store the method's definition and not its name, since a user's rule may not be registered."""
    if isinstance(scheme, Hold):
        return {"slope": scheme.slope}
    if isinstance(scheme, Impulse):
        return {"scale": scheme.scale, "first_sample": scheme.first_sample}
    if isinstance(scheme, FirstOrder):
        return {"alpha": float(scheme.alpha), "step": float(scheme.step)}
    if not isinstance(scheme, MultistepScheme):
        raise TypeError(f"_write_scheme has no stored form for {type(scheme).__name__}")
    rho, sigma = _map_nested(Fraction.as_integer_ratio, scheme.get_exact_coefficients())
    return {"rho": rho, "sigma": sigma, "tolerance": scheme.rule.tolerance}


def read_scheme(data: dict[str, Any], T: float) -> StateSpaceScheme:
    """Return the hold or substitution rule with this definition."""
    if "slope" in data:
        return Hold(T, next(key for key in HoldType if SLOPE_WEIGHTS[key] == data["slope"]))
    if "first_sample" in data:
        return Impulse(T, scale=data["scale"], first_sample=data["first_sample"])
    if "alpha" in data:
        return FirstOrder(T, data["alpha"], data["step"])
    rho, sigma = _map_nested(lambda ratio: Fraction(*ratio), [data["rho"], data["sigma"]])
    return MultistepScheme(T, Multistep(rho, sigma, tolerance=data["tolerance"]))
