"""The validated inputs of a conversion: system, method, sampling period and delays."""

import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from control_s2z._core.delay import Delay, PortDelays, plan_delays, remove_delay_options
from control_s2z._linalg.eigenvalues import (
    cancel_pole_zero_pairs,
    compute_eigenvalues,
    drop_distant_zeros,
)
from control_s2z._linalg.zpk import factor_system
from control_s2z._methods import registry
from control_s2z._methods.base import JointScheme, Scheme, StateSpaceScheme
from control_s2z._systems import (
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    get_order,
    require_channels,
)
from control_s2z._utils.exceptions import Hint, Message, capture_warnings, warn
from control_s2z._utils.tolerances import ZERO_RTOL
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    MAX_ROOT_COUNT,
    Array,
    check_size_limit,
)

type RootCache = dict[bool, tuple[list[list[ZerosPolesGain]], list[Warning]]]
"""A system's roots and the warnings about them, by whether pole-zero pairs were cancelled."""
MIN_SUSPECTED_RATE = 20.0
"""A smaller T is accepted as a period in seconds without further checks."""
_MIN_SUSPECTED_POLE_MODULUS = 1000 * math.pi
"""The |p|·T above which a pole p is far above the Nyquist frequency."""


class Route(Enum):
    """How the engine applies the method. `prepare_problem` selects it."""

    STATE_SPACE = auto()
    """To (A, B, C, D). The system is in state space, the method is defined on matrices, and the
    delays can be placed on the inputs and outputs."""
    CHANNELS = auto()
    """To each channel: in float64 if that is provably accurate, and otherwise to its roots."""


class Problem(NamedTuple):
    """The result of `prepare_problem`. Lists of channels are indexed by output and input."""

    system: System
    method: str
    scheme: Scheme
    options: Mapping[str, Any]
    delays: list[list[Delay]]
    """Each channel's delay."""
    ports: PortDelays | None
    """The same delays on the inputs and outputs, or None if they cannot be placed there."""
    route: Route
    root_cache: RootCache
    """Problems with the same system and period may share it, to factor the system only once."""

    def compute_continuous_roots(self) -> list[list[ZerosPolesGain]]:
        """Return each channel's zeros, poles and gain, after any cancellation the method needs."""
        require_channels(self.system)
        self.check_order(MAX_ROOT_COUNT)
        scheme, is_state_space = self.scheme, isinstance(self.system, StateSpaceMatrices)
        # A common factor of a transfer function is kept, if it is mapped like any other root.
        keeps_common_factors = scheme.maps_each_root and not is_state_space
        cancel = not (scheme.preserves_cancellations or keeps_common_factors)
        if cancel not in self.root_cache:
            with capture_warnings() as warnings:
                roots = factor_system(self.system, T=scheme.T)
                if cancel:
                    roots = [[*map(cancel_pole_zero_pairs, row)] for row in roots]
            self.root_cache[cancel] = roots, warnings
        roots, warnings = self.root_cache[cancel]
        for warning in warnings:
            warn(warning)
        if self.route is Route.STATE_SPACE and not cancel:
            # The channels share their denominator, but rounding would let a hidden mode grow.
            return [[cancel_pole_zero_pairs(r, growing_only=True) for r in row] for row in roots]
        if scheme.preserves_cancellations or is_state_space:
            return roots
        # ss2tf leaves rounding errors in the leading coefficients. Their zeros have no effect on
        # the response, but would change the relative degree, on which such a method depends.
        return [[_drop_spurious_zeros(r, math.pi / scheme.T) for r in row] for row in roots]

    def check_order(self, limit: int) -> None:
        """Raise ValueError if the system's order exceeds `limit` or the limit of the method."""
        limit = limit if self.scheme.maps_each_root else MAX_POLYNOMIAL_ORDER
        check_order(self.system, self.method, limit)


def prepare_problem(
    system: System, T: float, method: object, options: Mapping[str, Any]
) -> Problem:
    """Look up the method, check its options and the delays, and bind it to the system.

    It must be called under `translate_arithmetic_errors`.
    """
    definition, scheme = registry.bind_method(method, T, options and remove_delay_options(options))
    delays, ports = plan_delays(system, scheme, definition.name, options)
    warn_if_period_is_rate(system, T)
    scheme = scheme.bind_system(system)
    takes_matrices = isinstance(scheme, (StateSpaceScheme, JointScheme))
    in_state_space = takes_matrices and isinstance(system, StateSpaceMatrices) and ports is not None
    route = Route.STATE_SPACE if in_state_space else Route.CHANNELS
    name = registry.get_display_name(method, definition)
    return Problem(system, name, scheme, options, delays, ports, route, {})


def check_order(system: System, method: str, limit: int) -> None:
    """Raise ValueError if the order exceeds `limit`, a limit on polynomials or on roots."""
    if get_order(system) > limit:
        hint = '; keep it in state space (output="ss") under a hold or substitution method'
        description = f"method {method!r} needs polynomials or roots here, and the system's order"
        check_size_limit(get_order(system), limit, description, hint)


def _drop_spurious_zeros(roots: ZerosPolesGain, nyquist: float) -> ZerosPolesGain:
    is_distant = max(map(abs, roots.zeros.tolist()), default=0.0) > nyquist
    return drop_distant_zeros(roots, 0.0, nyquist, ZERO_RTOL) if is_distant else roots


def warn_if_period_is_rate(system: System, T: float) -> None:
    """Warn if T is a large integer, and all poles are far above the Nyquist frequency."""
    if T < MIN_SUSPECTED_RATE or not float(T).is_integer():
        return
    rates = np.abs(_compute_poles(system))
    if rates.size and rates.min() * T > _MIN_SUSPECTED_POLE_MODULUS:
        text = (
            f"the sampling period is {T:g} s, and every pole is far above its Nyquist "
            f"frequency. If you meant a sampling rate of {T:g} Hz, give the period 1/{T:g}, or "
        )
        warn(UserWarning(Message(text, Hint(f"fs={T:g}", "fs", T))))


def _compute_poles(system: System) -> Array:
    if isinstance(system, StateSpaceMatrices):
        return compute_eigenvalues(system.A) if len(system.A) else np.empty(0)
    channels = [channel for row in system for channel in row]
    poles = (np.roots(c.den) if isinstance(c, Polynomials) else c.poles for c in channels)
    return np.concatenate([np.empty(0), *poles])
