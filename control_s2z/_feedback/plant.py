"""The plant with its sensor and dead time, and its continuous loop with negative feedback.

`reduce_loop` prepares the parts of a loop: it removes hidden modes and converts the remainder to
Schur form. Whether an entry of a matrix is rounding error depends on the frequencies at which the
system is used. They are taken from the closed-loop poles, which do not depend on the basis or on
units. The dead time is omitted here, because it changes neither the hidden modes nor that
frequency scale.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from control_s2z._feedback.realization import (
    HIDDEN_MODE_RTOL,
    ImproperRealization,
    balance_system,
    build_probe_pencil,
    connect_series,
    convert_slow_modes_to_series,
    multiply_by_polynomial,
    realize_system,
    remove_hidden_modes,
    to_schur_form,
)
from control_s2z._systems import StateSpaceMatrices, System, get_shape
from control_s2z._utils.exceptions import Message, Reason, attribute_errors
from control_s2z._utils.lapack import eigvals
from control_s2z._utils.tolerances import DOUBLE_ROOT_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array, as_real_array, as_vector

_SPECTRAL_GAP = 3.0
"""The ratio of two pole moduli that puts them on different time scales."""
_RATE_CANDIDATE_COUNT, _MIN_LOOP_GAIN = 6, 1e-4


def make_unstable_loop_error(text: str) -> ValueError:
    """Return the error for an analog loop that is unstable or ill-posed."""
    return ValueError(Message(text, reason=Reason.UNSTABLE_LOOP))


class Plant(NamedTuple):
    """The plant y = P(s)·e^(−s·delays)·u, whose output the controller sees as H(s)·y.

    `system` is P and `sensor` is H, or None for H = I. `delays` has the dead time of each input in
    seconds.

    Every controller has the input v = R·r − M·H·y, for the references r and constant matrices R and
    M. If v is the control error, both are I. With two degrees of freedom, v = [r; H·y].
    """

    system: StateSpaceMatrices
    sensor: StateSpaceMatrices | None
    delays: Array
    reference_input_count: int = 0
    """The number of the controller's inputs that are references, or 0 if it takes the error."""

    @classmethod
    def from_systems(cls, plant: System, sensor: System | None, plant_delay: object) -> Plant:
        """Validate and realize the plant, sensor and dead time.

        A SISO sensor is used for each output, and a single dead time for each input.
        """
        output_count, input_count = get_shape(plant)
        system, derivatives = realize_system(plant, "the plant")
        if len(derivatives):
            raise ValueError(
                "the plant is improper, so it cannot be driven through a zero-order hold"
            )
        with attribute_errors("sensor"):
            sensor_matrices = None if sensor is None else _realize_sensor(sensor, output_count)
        return cls(system, sensor_matrices, _validate_plant_delays(plant_delay, input_count))

    def bind_controller(self, shape: tuple[int, int]) -> Plant:
        """Return the plant as connected to a controller with these (outputs, inputs)."""
        (p, m), (output_count, input_count) = self.system.D.shape, shape
        if output_count != m or not p <= input_count <= 2 * p:
            raise ValueError(
                f"the plant's (outputs, inputs) are {(p, m)}, so the controller's must be "
                f"{(m, p)}, not {shape}; for u = K·[r; y], it has up to {p} more inputs, one for "
                "each reference"
            )
        return self._replace(reference_input_count=input_count - p)

    @property
    def reference_map(self) -> Array:
        """The matrix R, from the references to the controller's input."""
        p, count = len(self.system.D), self.reference_input_count
        return np.eye(count + p, count or p)

    @property
    def measurement_map(self) -> Array:
        """The matrix M, from the sensor's output to the controller's negated input."""
        p, count = len(self.system.D), self.reference_input_count
        return np.eye(count + p, p, -count) * (-1 if count else 1)

    @property
    def order(self) -> int:
        """The number of states of the plant and the sensor."""
        return len(self.system.A) + (len(self.sensor.A) if self.sensor else 0)

    def map_systems(self, function: Callable[[StateSpaceMatrices], StateSpaceMatrices]) -> Plant:
        """Return the plant with `function` applied to P and to H."""
        return self._replace(
            system=function(self.system), sensor=self.sensor and function(self.sensor)
        )

    def connect_sensor(self, scale: float = 1.0) -> StateSpaceMatrices:
        """Return the system from u to the outputs [M·H·y; y], without the dead time.

        P(s) is replaced by P(s/scale), which multiplies its poles and zeros by `scale`.
        """
        (A, B, C, D), M = self.system, self.measurement_map
        if self.sensor is None:
            C, D = np.vstack([M @ C, C]), np.vstack([M @ D, D])
            return StateSpaceMatrices(scale * A, scale * B, C, D)
        F, G, H, J = self.sensor
        H, J = np.vstack([M @ H, np.zeros(H.shape)]), np.vstack([M @ J, np.eye(len(J))])
        scaled = StateSpaceMatrices(scale * A, scale * B, C, D)
        return balance_system(connect_series(scaled, StateSpaceMatrices(F, G, H, J)))


def _validate_plant_delays(plant_delay: object, input_count: int) -> Array:
    """Return the dead time of each of the plant's inputs in seconds."""
    value = 0 if plant_delay is None else plant_delay
    delays = as_vector(as_real_array(value, "plant_delay"), "plant_delay")
    if len(delays) not in (1, input_count):
        raise ValueError(
            "plant_delay must be one number, or one for each input of the plant; the plant has "
            f"{input_count}, but plant_delay has {len(delays)} values"
        )
    if (delays < 0).any():
        raise ValueError(f"plant_delay must not be negative, but is {delays.min():g}")
    return np.broadcast_to(delays, input_count).copy()


def _realize_sensor(sensor: System, output_count: int) -> StateSpaceMatrices:
    if get_shape(sensor) not in ((1, 1), (output_count, output_count)):
        hint = "; a SISO sensor is used for each" if output_count > 1 else ""
        raise ValueError(
            f"the sensor's (outputs, inputs) must be {(output_count, output_count)}, to match the "
            f"plant's outputs, not {get_shape(sensor)}{hint}"
        )
    system, derivatives = realize_system(sensor, "the sensor")
    if len(derivatives):
        raise ValueError("the sensor is improper: its gain grows without limit with frequency")
    copies = np.eye(output_count // len(system.D))
    return StateSpaceMatrices(*(np.kron(copies, matrix) for matrix in system))


def is_well_posed(difference: Array) -> bool:
    """Return whether I + L(∞), for the loop gain L, is finite and regular beyond rounding error."""
    return bool(np.isfinite(difference).all() and np.abs(eigvals(difference)).min() >= 1e-12)


def close_analog_loop(
    plant: StateSpaceMatrices, controller: ImproperRealization, reference_map: Array
) -> StateSpaceMatrices:
    """Return the system from [reference; load] to [y; controller's input; controller's output].

    `plant` has the outputs [M·H·y; y], as from `Plant.connect_sensor`. If the controller is
    improper, its output omits the Dirac impulses that steps cause. Raise ValueError if the loop is
    improper or ill-posed.
    """
    (A, B, C, D), ((F, G, H, J), derivatives) = plant, controller
    (q, r), (n, m) = reference_map.shape, B.shape
    direct = multiply_direct_terms(plant, controller)
    difference = np.eye(q) + direct.D[:q]
    if not is_well_posed(difference):
        raise make_unstable_loop_error(
            "the analog loop has no solution: its gain is −1 at infinite frequency"
        )
    # A signal is a row of coefficients for the states and then for the step inputs.
    state_count = n + len(F)
    if not state_count:
        raise ValueError("the loop has no dynamics: plant and controller are static gains")
    outputs = np.hstack([C, D @ H, np.zeros((len(D), r)), D])
    references = reference_map @ np.eye(r, state_count + r + m, state_count)
    error = np.linalg.solve(difference, references - outputs[:q])
    dynamics = np.block(
        [[A, B @ H, np.zeros((n, r)), B], [np.zeros((len(F), n)), F, np.zeros((len(F), r + m))]]
    )
    dynamics = dynamics + np.vstack([direct.B, G]) @ error
    control, derivative = J @ error, error
    control[:, n:state_count] += H
    for gain in derivatives:
        derivative = derivative[:, :state_count] @ dynamics
        control += gain @ derivative
    signals = np.vstack([outputs[q:] + direct.D[q:] @ error, error, control])
    return StateSpaceMatrices(
        *np.hsplit(dynamics, [state_count]), *np.hsplit(signals, [state_count])
    )


def multiply_direct_terms(
    plant: StateSpaceMatrices, controller: ImproperRealization
) -> StateSpaceMatrices:
    """Return the plant times the controller's feedthrough and derivative terms.

    Raise ValueError if that product is improper.
    """
    terms = np.concatenate([controller.proper.D[None], controller.derivatives])
    product, excess = multiply_by_polynomial(plant, terms)
    if len(excess):
        bound = multiply_by_polynomial(StateSpaceMatrices(*map(np.abs, plant)), np.abs(terms))
        if (np.abs(excess) > 1e-9 * bound.derivatives).any():
            raise ValueError("the loop is improper: plant times controller grows with frequency")
    return product


def reduce_loop(
    plant: Plant, controller: ImproperRealization
) -> tuple[Plant, StateSpaceMatrices, float]:
    """Return the plant and the controller's proper part, and the modulus of the slowest pole.

    A hidden mode is a closed-loop pole too, so the loop's own slowest pole is not known in advance.
    Each gap in the closed-loop spectrum gives a candidate radius, the largest first. One is
    accepted if the reduction at that radius leaves no much slower pole. The closed-loop responses
    are then analytic inside the circle on which they agree, so they agree at lower frequencies too.
    A reduction that changes the sensitivity of the original matrices at a larger radius is
    discarded.

    A dead time that is only rounding error, like 0.1 + 0.2 − 0.3, is set to 0.
    """
    try:
        original = close_analog_loop(plant.connect_sensor(), controller, plant.reference_map)
    except ValueError:
        # The caller reports the cause, unless the dead time makes the loop well-posed.
        return plant, controller.proper, 1 / (plant.delays.max() or 1.0)
    poles = np.linalg.eigvals(original.A)
    moduli = _sort_moduli(poles)
    plant = plant._replace(delays=plant.delays * (plant.delays * moduli[-1] >= ZERO_RTOL))
    parts, input_count = (plant, controller.proper), len(plant.delays)
    if poles.real.max() >= -DOUBLE_ROOT_RTOL * moduli[-1]:
        radii = moduli[moduli > _SPECTRAL_GAP * np.append(0, moduli[:-1])][::-1]
        for count, radius in enumerate(radii.tolist(), 1):
            reduce = partial(remove_hidden_modes, radius=radius)
            reduced = plant.map_systems(reduce), reduce(controller.proper)
            closed = close_analog_loop(
                reduced[0].connect_sensor(),
                controller._replace(proper=reduced[1]),
                plant.reference_map,
            )
            expected, actual = (
                _evaluate_sensitivity(loop, input_count, radii[:count])
                for loop in (original, closed)
            )
            remaining = np.linalg.eigvals(closed.A)
            is_fast = np.abs(remaining).min() > radius / _SPECTRAL_GAP
            if is_fast and np.allclose(actual, expected, HIDDEN_MODE_RTOL, HIDDEN_MODE_RTOL):
                parts, poles = reduced, remaining
                break
    moduli = _sort_moduli(poles)
    rate = _choose_balancing_rate(original, input_count, moduli)

    def transform(system: StateSpaceMatrices) -> StateSpaceMatrices:
        return to_schur_form(convert_slow_modes_to_series(system, moduli[0]), rate)

    return parts[0].map_systems(transform), transform(parts[1]), float(moduli[0])


def _choose_balancing_rate(loop: StateSpaceMatrices, input_count: int, moduli: Array) -> float:
    """Return the median of the poles' `moduli`, or a lower rate if the loop gain is tiny there.

    Balancing at a frequency grades the states by the attenuation at that frequency. In a rod or a
    long chain of lags, that would be enough for rounding errors to move the dominant poles.
    """
    rates = np.geomspace(moduli[len(moduli) // 2], moduli[0], _RATE_CANDIDATE_COUNT)
    has_gain = np.abs(1 - _evaluate_sensitivity(loop, input_count, rates)) >= _MIN_LOOP_GAIN
    first_indices = has_gain.argmax(axis=0)[has_gain.any(axis=0)]
    return float(rates[first_indices.max() if len(first_indices) else -1])


def _sort_moduli(poles: Array) -> Array:
    """Return the nonzero moduli in ascending order, or [1] if there are none."""
    return np.sort(np.abs(poles[poles != 0])) if poles.any() else np.ones(1)


def _evaluate_sensitivity(loop: StateSpaceMatrices, input_count: int, radii: Array) -> Array:
    """Return the diagonal of (I + KMHP)⁻¹ at one point s of each modulus, by LU factorization."""
    A, B, C, D = balance_system(loop)
    last = slice(-input_count, None)
    states = np.linalg.solve(build_probe_pencil(A, radii[:, None, None]), B[:, last])
    return np.asarray(1 + (C[last] @ states + D[last, last]).diagonal(0, 1, 2))
