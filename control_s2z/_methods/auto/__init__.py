"""The method "auto": its `Scheme` classes and its entry in the catalogue.

`Objective` lists the constraints. They are adapted in these cases:

- With a fractional delay, Tustin's result, which defines where the relative error is limited, has
  that fraction rounded or approximated by a first-order all-pass filter.
- If the peak gain is infinite, the out-of-band limit uses the peak from a quarter of the band's
  upper edge to the Nyquist frequency. For a proper system, python-control's methods are exempt.
- For an improper system, the gain limits are raised as far as the relative error requires: for
  H(s) = s, to 2.35 times the system's gain at the Nyquist frequency.
"""

import math
from collections.abc import Sequence
from typing import Any

from control_s2z._linalg.balancing import apply_balanced
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.frequency_grid import snap_to_origin
from control_s2z._methods.base import Capabilities, Design, JointScheme, Scheme
from control_s2z._methods.fits import parse_band_angles
from control_s2z._methods.fits.target import Bands
from control_s2z._methods.registry import Method
from control_s2z._systems import (
    Factored,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    get_order,
    get_shape,
)
from control_s2z._utils.progress import show_progress
from control_s2z._utils.validation import (
    MAX_POLYNOMIAL_ORDER,
    MAX_STATE_COUNT,
    check_size_limit,
    validate_integer,
)
lazy from control_s2z._methods.auto.channel import design_channel
lazy from control_s2z._methods.auto.state_space import design_state_space

MAX_AUTO_STATES = 500
_MAX_FREE_POLE_COUNT = 20
"""A SISO state-space system with more poles uses `JointAuto`, whose fit keeps the poles."""


class Auto(Scheme):
    """The scheme that chooses a result for each channel separately.

    `bind_system` returns a new instance for each system, which caches the result of each channel.
    """

    absorbs_delay = True
    preserves_stability = True

    def __init__(self, T: float, bands: Bands, max_order: int | None) -> None:
        self.T, self.bands, self.max_order = T, bands, max_order
        self._channels: dict[Any, tuple[Factored, dict[str, Any]]] = {}

    def bind_system(self, system: System) -> Scheme:
        system_order = get_order(system)
        if self.max_order is not None and self.max_order < system_order:
            raise ValueError(
                f"max_order must be at least the system's order, {system_order}, "
                f"not {self.max_order}"
            )
        is_joint = isinstance(system, StateSpaceMatrices) and (
            get_shape(system) != (1, 1) or system_order > _MAX_FREE_POLE_COUNT
        )
        if is_joint:
            check_size_limit(
                system_order, MAX_AUTO_STATES, 'for method "auto", the number of states'
            )
        else:
            check_size_limit(self.max_order or 0, MAX_POLYNOMIAL_ORDER, "max_order")
        return (JointAuto if is_joint else Auto)(self.T, self.bands, self.max_order)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        return self._design_channel(system, delay)[0]

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        if not system.gain or not (system.order or delay):
            return {"method": "zoh", "options": {}, "order": 0, "error": 0.0}
        return self._design_channel(system, delay)[1]

    def _design_channel(
        self, system: ZerosPolesGain, delay: float
    ) -> tuple[Factored, dict[str, Any]]:
        """Return the channel's result and its parameters. The search runs once for each channel."""
        zeros, poles = (snap_to_origin(roots, self.T) for roots in system[:2])
        system = cancel_pole_zero_pairs(system._replace(zeros=zeros, poles=poles))
        key = system.zeros.tobytes(), system.poles.tobytes(), system.gain, delay
        if key not in self._channels:
            with show_progress("auto"):
                self._channels[key] = design_channel(
                    system, self.T, delay, self.bands, self.max_order
                )
        return self._channels[key]


class JointAuto(Auto, JointScheme):
    """The scheme for a state-space system with several channels or many poles.

    All channels of the result share one set of states.
    """

    def design(self, system: StateSpaceMatrices, input_delays: Sequence[float]) -> Design:
        parameters: dict[str, Any] = {}

        def design_balanced(balanced: StateSpaceMatrices) -> StateSpaceMatrices:
            matrices, solved = design_state_space(
                balanced, self.T, [*input_delays], self.bands, self.max_order
            )
            parameters.update(solved)
            return matrices

        with show_progress("auto"):
            return Design(apply_balanced(design_balanced, system, self.T), parameters)


def _build_auto(T: float, band: object = None, max_order: object = None) -> Auto:
    order_limit = (
        None if max_order is None else validate_integer(max_order, "max_order", 0, MAX_STATE_COUNT)
    )
    angles = parse_band_angles(band, T)
    return Auto(T, Bands(angles, (0.0, math.pi) if band is None else angles), order_limit)


AUTO_METHODS = [
    Method(
        "auto",
        "auto",
        _build_auto,
        "Minimizes the largest error in band, and keeps the order, stability and DC gain",
        "our own design",
        _capabilities=Capabilities(optimizes=True, quadratic_cost=True, joint_design=True),
    ),
]
