"""The analog closed loop, which is the reference for the digital loop.

Step responses with dead time
-----------------------------
They are computed by a numerical inverse Laplace transform. The Bromwich integral along Re s = σ is
evaluated by the trapezoidal rule, which is one FFT. A Gaussian window suppresses the Gibbs
oscillations at a jump. So the result is the true response smoothed over about 1/8000 of the
duration, and it never exceeds the true response's range. An overshoot that peaks at a jump can be
about 0.2 percentage points too low.

Stability with dead time
------------------------
A loop with dead time has infinitely many poles. A Padé approximant R(s) of e^(−sτ) with a numerator
degree of n − 1 and a denominator degree of n has |R(jω)| ≤ 1. Its order is chosen so that it equals
the delay at every frequency where the loop gain reaches 1. At higher frequencies neither loop can
encircle −1, so by the Nyquist criterion both have the same number of unstable poles.

The model also gives the loop's slow poles and its steady state. Margins, step responses and the
loop error are computed from the exact delay.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.integrate

from control_s2z._feedback.plant import (
    Plant,
    close_analog_loop,
    make_unstable_loop_error,
    multiply_direct_terms,
    reduce_loop,
)
from control_s2z._feedback.realization import (
    ImproperRealization,
    balance_system,
    build_static_gain,
    compute_coupling_rate,
    connect_series,
    find_nonzero_channels,
    realize_system,
)
from control_s2z._linalg.cascade import join_channels
from control_s2z._linalg.eigenvalues import compute_stiff_eigenvalues
from control_s2z._linalg.expm import SETTLING_TIME_CONSTANTS, integrate_gramian
from control_s2z._linalg.frequency_grid import build_loop_grid, find_slowest_rate
from control_s2z._linalg.response import StateSpaceResponse
from control_s2z._systems import StateSpaceMatrices, System, get_order, get_shape
from control_s2z._utils.lapack import balance_matrix
from control_s2z._utils.tolerances import ROUNDING_RTOL
from control_s2z._utils.validation import Array, check_size_limit

type LaplaceTransform = Callable[[Array], Array]
"""A function from values of s to a Laplace transform, by point, signal and input."""

SMOOTHING_STD = 2.0
_FFT_POINT_COUNT = 2**14
_BROMWICH_DAMPING = 10.0
"""σ·duration. The FFT spans two durations, so later times alias with a weight of e^(−20)."""
_SPAN_RATIO = 6

MAX_PHASE_LAG = 200
"""The largest ωτ, in radians, at which the loop gain may reach 1."""
_PADE_TOLERANCE = 1e-8
_CROSSOVER_GAIN = 0.98
"""A gain above this on the grid may reach 1 between the grid's points."""

MAX_LOOP_STATE_COUNT = 1_000
"""The limit on the states of plant, sensor and controller, plus one per input and delay period."""

_ANALYZE_HINT = (
    ". To evaluate a discrete controller without an analog loop, use analyze_loop or `s2z analyze`"
)


class AnalogLoop:
    """A stable continuous loop with negative feedback.

    Its inputs are unit steps: one on each reference, and then one load step on each input of the
    plant. Arrays have one column for each step. `closed` is the system from these inputs to the
    plant's output y, and `final_value` is y(∞). `decay` is −Re p for the slowest pole p, in 1/s.
    With a dead time, `closed` and `poles` are those of the loop with the Padé model `delay_model`.
    `plant`, `controller` and `radius` are the results of `reduce_loop`.
    """

    def __init__(self, controller: System, plant: Plant) -> None:
        self.output_count, self.input_count = plant.system.D.shape
        plant = plant.bind_controller(get_shape(controller))
        self.reference_map = plant.reference_map
        self.controller_input_count, self.reference_count = self.reference_map.shape
        check_size_limit(
            plant.order + get_order(controller), MAX_LOOP_STATE_COUNT, "the order of the loop"
        )
        proper, self.derivatives = realize_system(controller, "the controller")
        self.plant, self.controller, self.radius = reduce_loop(
            plant, ImproperRealization(proper, self.derivatives)
        )
        self._original = plant, proper
        self.has_hidden_modes = len(self.controller.A) < len(proper.A)
        """Whether uncontrollable or unobservable modes were removed from the controller."""
        self.coupling_rate = compute_coupling_rate(proper.A)
        """The rate, in 1/s, to which the rounding errors of the controller's poles are relative."""
        self.measured_plant = self.plant.connect_sensor()
        """The system from the plant's input to [M·H·y; y], without the dead time."""
        self._models = (
            StateSpaceResponse(*self.measured_plant),
            StateSpaceResponse(*self.controller),
        )
        system, self.delay_model = self._connect_plant(self.measured_plant)
        (A, B, C, D), p = balance_system(system), self.output_count
        self.closed = StateSpaceMatrices(A, B, C[:p], D[:p])
        m = self.input_count
        self.controller_input = StateSpaceMatrices(A, B, C[p:-m], D[p:-m])
        self.control = StateSpaceMatrices(A, B, C[-m:], D[-m:])
        """The system from the steps to the controller's output, without any Dirac impulses."""
        self.poles: Array = compute_stiff_eigenvalues(A)
        self.decay = float(-self.poles.real.max())
        self._require_stability()
        self.initial_state: Array = np.linalg.solve(A, B)
        """The initial states for each step, measured from their steady-state values."""
        self.final_value: Array = D[:p] - C[:p] @ self.initial_state

    def _connect_plant(
        self, plant: StateSpaceMatrices
    ) -> tuple[StateSpaceMatrices, DelayModel | None]:
        """Return the closed loop around a plant with its sensor, and the model of the dead time."""
        controller = ImproperRealization(self.controller, self.derivatives)
        if not self.plant.delays.any():
            return close_analog_loop(plant, controller, self.reference_map), None
        # The Padé model is strictly proper, and would hide that the loop is improper.
        multiply_direct_terms(plant, controller)
        response, q = StateSpaceResponse(*plant), self.controller_input_count
        model = build_delay_model(
            self.plant.delays,
            lambda x: self.evaluate_controller(x) @ response.evaluate(x)[:, :q],
            np.concatenate([response.poles, self._models[1].poles]),
        )
        delayed = connect_series(model.matrices, plant)
        return close_analog_loop(delayed, controller, self.reference_map), model

    def compute_scaled_poles(self, scale: float) -> Array:
        """Return the poles of the loop around P(s/scale), shifted right by their rounding errors.

        If that loop is ill-posed, or unstable by its gain at high frequencies, return one pole > 0.
        """
        try:
            A = self._connect_plant(self.plant.connect_sensor(scale))[0].A
        except ValueError:
            return np.array([self.decay])
        poles = compute_stiff_eigenvalues(A)
        return np.asarray(poles + _estimate_pole_errors(poles, A))

    def _require_stability(self) -> None:
        noise = _estimate_pole_errors(self.poles, self.closed.A)
        index = (self.poles.real + noise).argmax()
        pole = complex(self.poles[index])
        if pole.real < -noise[index]:
            return
        margin = 100 * noise[index]
        is_open_loop_pole = np.abs(self.open_poles - pole) <= 1e-9 * abs(pole) + margin
        real = pole.real if pole.real > margin else 0.0
        if is_open_loop_pole.any():
            hint = (
                "feedback does not move that pole, as when a zero of the plant or the controller "
                "cancels it"
            )
        elif self.plant.reference_input_count:
            hint = "no sign is added to u = K·[r; y], so negative feedback needs a minus sign in K"
        elif self.delay_model:
            hint = "check the plant's dead time, and note that the feedback is taken as negative"
        else:
            hint = "the feedback is taken as negative"
        if not real:
            hint += f". In this loop, a real part under {margin:.0e} is within rounding error of 0"
        raise make_unstable_loop_error(
            "the analog loop is unstable, with a pole at "
            f"{complex(real, pole.imag) if pole.imag else real:.4g}, so there is no response to "
            f"match; {hint}{_ANALYZE_HINT}"
        )

    @cached_property
    def _transients(self) -> Array:
        """∫|y − y(∞)|² dt and ∫|dy/dt|² dt, by output and step."""
        A, B, C, _ = self.closed
        horizon = SETTLING_TIME_CONSTANTS / self.decay
        factors = [integrate_gramian(A, row[None], horizon)[1] for row in C]
        energies, rate_energies = (
            [((R @ x) ** 2).sum(axis=0) for R in factors] for x in (self.initial_state, B)
        )
        if self.delay_model:
            times, outputs = map(np.concatenate, zip(*self.iter_step_outputs(), strict=True))
            energies = scipy.integrate.trapezoid((outputs - self.final_value) ** 2, times, axis=0)
        return np.array([energies, rate_energies])

    def _find_load_paths(self) -> Array:
        """Return a mask, by output and input, of the outputs on which each load acts."""
        (plant, sensor, *_), controller = self._original
        P, K = (find_nonzero_channels(part, self.radius) for part in (plant, controller))
        K = (K | self.derivatives.any(axis=0))[:, -self.output_count :]
        loop_paths = K @ find_nonzero_channels(sensor, self.radius) @ P if sensor else K @ P
        adjacency = loop_paths | np.eye(self.input_count, dtype=bool)
        return np.asarray(P @ np.linalg.matrix_power(adjacency, self.input_count))

    @cached_property
    def output_scales(self) -> Array:
        """The factor for each output that makes the outputs comparable, whatever their units.

        With a factor for each load step, they bring the transients of all channels from the loads
        to the outputs nearest to 1, by least squares on the logarithms. Their product is 1.
        """
        if self.output_count == 1:
            return np.ones(1)
        energies = self._transients[0, :, self.reference_count :]
        rows, columns = np.nonzero(energies)
        # A channel without a path is rounding error. It only sets the relative scale of uncoupled
        # loops, such that it stays negligible.
        has_path = self._find_load_paths()[rows, columns]
        weights, targets = np.where(has_path, 1, 1e-4), np.where(has_path, 1, ROUNDING_RTOL**2)
        incidence = np.hstack([np.eye(self.output_count)[rows], np.eye(self.input_count)[columns]])
        sizes = np.log(energies[rows, columns] / targets)
        solution = np.linalg.lstsq(incidence * weights[:, None], sizes * weights)[0]
        logs = solution[: self.output_count]
        return np.asarray(np.exp((logs.mean() - logs) / 2))

    @cached_property
    def energies(self) -> Array:
        """For each step, ∫|y − y(∞)|² dt of the scaled outputs, or 0 if there is no transient."""
        energies = self.output_scales**2 @ self._transients[0]
        return np.asarray(energies * (energies * self.decay > 1e-28 * self.peak_outputs**2))

    @cached_property
    def peak_outputs(self) -> Array:
        """For each step, an estimate of the largest |y| of the scaled outputs."""
        squares = np.sqrt(self._transients.prod(axis=0)) + self.final_value**2
        return np.asarray(np.sqrt(self.output_scales**2 @ squares))

    @property
    def min_final_values(self) -> Array:
        """For each reference, the size below which its own output's final value counts as 0."""
        count = self.reference_count
        return np.asarray(1e-9 * self.peak_outputs[:count] / self.output_scales[:count])

    @property
    def rms_frequency(self) -> float:
        """The root-mean-square frequency of the fastest transient, in rad/s."""
        energies, rate_energies = self.output_scales**2 @ self._transients
        return math.sqrt((rate_energies / np.maximum(energies, 1e-300)).max())

    def compute_step_sizes(self, load_weight: float) -> Array:
        """Return the step sizes for which ∫|y_d − y|² dt, summed over the steps, is loop_error².

        The outputs are multiplied by `output_scales`. A size is √(weight/energy). The load steps
        that have a transient share `load_weight` equally, and the reference steps share the
        remainder.
        """
        sizes = []
        weights = {"reference": 1 - load_weight, "load": load_weight}
        groups = np.split(self.energies, [self.reference_count])
        for (step_type, weight), energies in zip(weights.items(), groups, strict=True):
            if weight and not energies.any():
                raise ValueError(
                    f"the analog loop has no transient after a {step_type} step, so the loop error "
                    "cannot be normalized"
                )
            divisors = np.where(energies > 0, energies * np.count_nonzero(energies), math.inf)
            sizes.append(np.sqrt(weight / divisors))
        return np.concatenate(sizes)

    @property
    def open_poles(self) -> Array:
        """The poles of the plant, the sensor and the controller."""
        return np.concatenate([model.poles for model in self._models])

    def evaluate_plant(self, omega: Array) -> list[Array]:
        """Return M·H·P·e^(−jωτ) and P·e^(−jωτ), each by frequency, output and input.

        `omega` is in rad/s. It may be complex, to give the values at s = jω off the imaginary axis.
        """
        lag = np.exp(-1j * np.outer(omega, self.plant.delays))
        response = self._models[0].evaluate(omega) * lag[:, None]
        return np.split(response, [self.controller_input_count], axis=1)

    def evaluate_controller(self, omega: Array) -> Array:
        """Return the controller's response, including its derivative terms, at `omega` in rad/s."""
        powers = (1j * omega[:, None]) ** np.arange(1, len(self.derivatives) + 1)
        result: Array = self._models[1].evaluate(omega) + np.tensordot(powers, self.derivatives, 1)
        return result

    def evaluate_closed_loop(self, omega: Array) -> tuple[Array, Array]:
        """Return P·e^(−jωτ), and the closed loop's exact response from the steps to its input.

        That input is the controller's output plus the load: (I + KMHP·e^(−jωτ))⁻¹·[KR, I].
        """
        (measured, plant), controller = self.evaluate_plant(omega), self.evaluate_controller(omega)
        m = self.input_count
        identity = np.broadcast_to(np.eye(m), (len(omega), m, m))
        steps = np.concatenate([controller[:, :, : self.reference_count], identity], axis=2)
        return plant, np.linalg.solve(identity + controller @ measured, steps)

    def iter_step_outputs(self) -> Iterator[tuple[Array, Array]]:
        """Yield times and y in consecutive pieces, for a loop with dead time.

        The time step grows in proportion to the time, so that fast and slow parts of the response
        are both resolved.
        """
        settling_time = SETTLING_TIME_CONSTANTS / self.decay + self.plant.delays.max()
        min_delay = self.plant.delays[self.plant.delays > 0].min()
        begin, end = 0.0, min(3 * min_delay, 300 / np.abs(self.poles).max())

        def evaluate_transform(s: Array) -> Array:
            plant, inputs = self.evaluate_closed_loop(-1j * s)
            return np.asarray(plant @ inputs / s[:, None, None])

        while begin < settling_time:
            times, (values,) = invert_laplace(evaluate_transform, end)
            yield times[times > begin], values[times > begin]
            begin, end = end, _SPAN_RATIO * end


def _estimate_pole_errors(poles: Array, A: Array) -> Array:
    """Return an estimate of the rounding error of each of `poles`, the eigenvalues of A."""
    norm = np.linalg.norm(balance_matrix(A)[0], 1)
    return np.asarray(1e-15 * norm + 1e-10 * np.abs(poles))


def invert_laplace(
    transform: LaplaceTransform, duration: float, smoothings: Sequence[float] = (SMOOTHING_STD,)
) -> tuple[Array, list[Array]]:
    """Return equally spaced times from 0 to `duration`, and the response for each smoothing.

    A smoothing is the standard deviation of the Gaussian window, in time steps.
    """
    step = duration / _FFT_POINT_COUNT
    s = (_BROMWICH_DAMPING + 1j * np.pi * np.arange(_FFT_POINT_COUNT + 1)) / duration
    values, times = transform(s), np.arange(_FFT_POINT_COUNT + 1) * step
    responses = []
    for smoothing in smoothings:
        windowed = values * np.exp((smoothing * step * s) ** 2 / 2)[:, None, None]
        damped = np.fft.irfft(windowed, axis=0)[: len(times)] / step
        responses.append(damped * np.exp(_BROMWICH_DAMPING * times / duration)[:, None, None])
    return times, responses


class DelayModel(NamedTuple):
    """The Padé approximants of all inputs, and the frequency in rad/s up to which they are exact.

    `remaining_gain` is the largest loop gain above that frequency, which is less than 1.
    """

    matrices: StateSpaceMatrices
    bandwidth: float
    remaining_gain: float


def build_delay_model(
    delays: Array, loop_gain: Callable[[Array], Array], poles: Array
) -> DelayModel:
    """Return the model for a loop with these dead times in seconds and these open-loop poles.

    `loop_gain` gives K·H·P, without the dead time, at frequencies in rad/s.
    """
    max_delay, max_rate = float(delays.max()), float(np.abs(poles).max(initial=0.0))
    min_rate = find_slowest_rate(poles, 1 / max_delay)
    omega = build_loop_grid(poles, min_rate / 100, 1e5 * max(max_rate, 1 / max_delay), 20)
    gains = compute_gain_bound(loop_gain(omega), delays > 0)
    if gains[-1] >= 1 - 1e-6:
        raise make_unstable_loop_error(
            "the analog loop is unstable, so there is no response to match; with a dead time the "
            "loop gain must fall below 1 at high frequencies, but it "
            + (f"tends to {gains[-1]:.4g}" if gains[-1] < 1.01 * gains[-2] else "grows")
            + _ANALYZE_HINT
        )
    reaches_one = gains > max(_CROSSOVER_GAIN, (1 + gains[-1]) / 2)
    crossover = float(omega[1:][reaches_one[:-1]].max(initial=0.0))
    if crossover * max_delay > MAX_PHASE_LAG:
        raise make_unstable_loop_error(
            "the analog loop is unstable or marginally stable, so there is no response to match; "
            f"its gain reaches 1 near {crossover:.3g} rad/s, where the phase lag of plant_delay "
            f"is {crossover * max_delay:.3g} rad, past the limit of {MAX_PHASE_LAG}{_ANALYZE_HINT}"
        )
    # A short dead time gets a low order, whose poles do not make the loop needlessly stiff.
    bandwidth = max(1.3 * crossover, min(6 / max_delay, 3 * max_rate or math.inf))
    remaining_gain = float(gains[omega > max(bandwidth, 3 / max_delay)].max(initial=0.0))
    channels = [[build_static_gain(0.0)] * len(delays) for _ in delays]
    for i, delay in enumerate(delays):
        channels[i][i] = _build_pade_approximant(delay, bandwidth)
    return DelayModel(join_channels(channels), bandwidth, remaining_gain)


def compute_gain_bound(gain: Array, is_delayed: Array) -> Array:
    """Return a bound on the loop gain through the `is_delayed` inputs, for any phases of these.

    The loops through the other inputs are closed first. The bound is the spectral radius of the
    matrix of moduli.
    """
    finite = np.isfinite(gain).all(axis=(1, 2))
    gain = gain[finite]
    if not is_delayed.all():
        gain = np.linalg.solve(np.eye(len(is_delayed)) + gain * ~is_delayed, gain)
    moduli, result = np.abs(gain[:, is_delayed][:, :, is_delayed]), np.full(finite.shape, math.inf)
    radii = moduli[:, 0] if is_delayed.sum() == 1 else np.abs(np.linalg.eigvals(moduli))
    result[finite] = radii.max(axis=1)
    return result


def choose_pade_order(phase_lag: float) -> int:
    """Return the n for which the error, about (eωτ/4n)^2n, is negligible up to ωτ = `phase_lag`."""
    order = math.ceil(math.e * phase_lag / 4)
    while (math.e * phase_lag / (4 * order)) ** (2 * order) > _PADE_TOLERANCE:
        order += 1
    return order


def _build_pade_approximant(delay: float, bandwidth: float) -> StateSpaceMatrices:
    """Return the (n − 1, n) Padé approximant of e^(−s·delay) that is accurate up to `bandwidth`.

    The states are the coefficients of the delayed signal in orthonormal Legendre polynomials.
    Unlike a companion form, this realization is well conditioned at any order.
    """
    if not delay:
        return build_static_gain(1.0)
    degrees = np.arange(choose_pade_order(bandwidth * delay))
    end_values, signs = np.sqrt(2 * degrees + 1.0), (-1.0) ** degrees
    pattern = np.where(degrees[:, None] < degrees, 1, np.outer(signs, signs))
    A = -np.outer(end_values, end_values) * pattern
    return StateSpaceMatrices(
        A / delay, (signs * end_values / delay)[:, None], end_values[None], np.zeros((1, 1))
    )
