"""The definition of the method "closed_loop".

The result keeps each channel's integral gain if it has one, and otherwise its DC gain. So a washout
filter keeps its zero at DC, but not its slope. With `load_weight=0` and the control error as input,
it keeps only what the final value after a reference step needs, which can weaken load rejection.

`max_gain` is relative to the analog controller's peak gain above a quarter of the Nyquist
frequency; for an improper controller, up to the Nyquist frequency. It may be infinite. It limits
the reference and feedback paths separately. MIMO signals are measured in units of the step that
gives a transient of size 1.

The search is imported on first use, so that importing the library is fast.
"""

from collections.abc import Callable
from functools import partial

from control_s2z._methods.base import Capabilities, Scheme
from control_s2z._methods.registry import Method
from control_s2z._systems import System
lazy from control_s2z._feedback.plant import Plant
lazy from control_s2z._feedback.sampled import compute_total_latency
lazy from control_s2z._methods.closed_loop.search import ClosedLoop

type SystemParser = Callable[[object, str], System]
"""Converts a user's system to a `System`. The second argument names the option in errors."""


def _build_closed_loop(
    parse_system: SystemParser,
    T: float,
    plant: object,
    latency: object = 0,
    load_weight: object = 0.5,
    max_gain: object = 2,
    order: object = None,
    plant_delay: object = 0,
    sensor: object = None,
    plant_tolerance: object = 0.1,
    latency_periods: object = 0,
) -> Scheme:
    loop = Plant.from_systems(
        parse_system(plant, "plant"),
        None if sensor is None else parse_system(sensor, "sensor"),
        plant_delay,
    )
    seconds = compute_total_latency(latency, latency_periods, T)
    return ClosedLoop(T, loop, seconds, load_weight, max_gain, order, plant_tolerance)


def make_closed_loop_method(parse_system: SystemParser) -> Method:
    """Return the `Method`, whose builder converts `plant` and `sensor` with `parse_system`."""
    return Method(
        "closed_loop",
        "closed_loop",
        partial(_build_closed_loop, parse_system),
        "The controller whose closed loop with the plant is closest to the analog loop",
        "our own design",
        _capabilities=Capabilities(
            optimizes=True, joint_design=True, system_options=("plant", "sensor")
        ),
    )
