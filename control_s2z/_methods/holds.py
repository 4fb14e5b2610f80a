"""Invariance methods: the holds and impulse invariance (Vatansever and Hatun 2021, Table 3).

Each method builds a continuous input from the input samples. The discrete system gives the exact
samples of the continuous system's response to that input.

In state space, a method computes the `StateUpdate` over one period, and `realize_update` turns that
into a causal realization.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import accumulate
from operator import add, mul, sub
from typing import NamedTuple

import numpy as np

from control_s2z._linalg.balancing import apply_balanced
from control_s2z._linalg.batch import (
    Column,
    broadcast_to_matrices,
    build_companion,
    compute_exponentials,
    find_monic_roots,
    normalize_time,
    sort_descending,
    split_columns,
    stack_columns,
)
from control_s2z._linalg.expm import expm
from control_s2z._methods.base import BatchScheme, Capabilities, FloatPolynomials
from control_s2z._methods.hold_inverse import HoldInverse
from control_s2z._methods.registry import Method
from control_s2z._methods.traits import Traits
from control_s2z._polynomial.arithmetic import (
    build_linear_factors,
    combine_polynomials,
    expand_roots,
    multiply_factors,
)
from control_s2z._polynomial.interpolation import compute_z_transform
from control_s2z._systems import Factored, StateSpaceMatrices, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.lapack import get_identity, select_matmul
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import MAX_STATE_COUNT, Array, check_size_limit, validate_bool

_MAX_FLOAT_ORDER = 10
"""The highest order that `convert_polynomials` converts."""
_TIME_ATOL = 1e-10
"""Times that differ by fewer periods than this are equal, so 0.3 + 0.7 is exactly one sample."""
_MAX_FLOAT_ERROR = 4e-12
"""The limit on the estimated relative error of the numerator.

The estimate is not a strict bound, so this is lower than the documented accuracy of 1e-11.
"""
_ROUNDING_COUNT = 2
"""Each term is rounded twice: in its Markov parameter, and in the product with the denominator."""
_STIFF_RATE = 8
"""Above this |pT|, an empirical quadratic term dominates the error estimate.

The relative error of e^(pT) is about |pT|·ε. The quadratic term allows for the squaring steps of
the matrix exponential.
"""


class StateUpdate(NamedTuple):
    """The equations of one period, with sums over the lags l.

    x[k+1] = transition·x[k] + Σ input_terms[l]·u[k−l]
    y[k] = C·x[k] + Σ feedthrough_terms[l]·u[k−l]

    x is the state of the continuous system, so under the triangle hold it depends on u[k+1], and
    `input_terms` has the lag l = −1.
    """

    transition: Array
    input_terms: dict[int, Array]
    feedthrough_terms: dict[int, Array]


def add_lag_terms(total: dict[int, Array], terms: dict[int, Array]) -> None:
    """Add each of the `terms` to the entry of `total` with the same lag, in place."""
    for lag, term in terms.items():
        total[lag] = total[lag] + term if lag in total else term


def list_stored_inputs(step: StateUpdate) -> list[tuple[int, int]]:
    """Return (lag, input index) for each past input sample that needs a state of its own."""
    max_lags: dict[int, int] = {}
    for lag, matrix in [*step.input_terms.items(), *step.feedthrough_terms.items()]:
        if lag > 0:
            for j in np.flatnonzero(matrix.any(axis=tuple(range(matrix.ndim - 1)))).tolist():
                max_lags[j] = max(max_lags.get(j, 0), lag)
    return [(lag, j) for j in sorted(max_lags) for lag in range(1, max_lags[j] + 1)]


def realize_update(step: StateUpdate, C: Array) -> StateSpaceMatrices:
    """Return a causal state-space realization of the step, with the output matrix C.

    The dependence on u[k+1] is removed by using x[k] − input_terms[−1]·u[k] as the state, as scipy
    does. Past input samples are stored in extra states, which come last.
    """
    transition, input_terms, feedthrough_terms = step
    B = input_terms[0]
    D = feedthrough_terms[0] if 0 in feedthrough_terms else np.zeros_like(feedthrough_terms[1])
    if -1 in input_terms:
        B, D = B + transition @ input_terms[-1], D + C @ input_terms[-1]
    stored_inputs = list_stored_inputs(step) if len(input_terms) > 1 else []
    if not stored_inputs:
        return StateSpaceMatrices(transition, B, C.copy(), D.copy())
    *batch_shape, n, m = B.shape
    size = n + len(stored_inputs)
    check_size_limit(size, MAX_STATE_COUNT, "the result's number of states")
    dtype = np.result_type(transition, B, C, D)
    block = np.zeros((*batch_shape, size + C.shape[-2], size + m), dtype)
    block[..., :n, :n], block[..., :n, size:] = transition, B
    block[..., size:, :n], block[..., size:, size:] = C, D
    for state, (lag, j) in enumerate(stored_inputs, n):
        block[..., state, size + j if lag == 1 else state - 1] = 1
        if lag in input_terms:
            block[..., :n, state] = input_terms[lag][..., j]
        if lag in feedthrough_terms:
            block[..., size:, state] = feedthrough_terms[lag][..., j]
    upper, lower = block[..., :size, :], block[..., size:, :]
    return StateSpaceMatrices(
        upper[..., :size], upper[..., size:], lower[..., :size], lower[..., size:]
    )


def combine_input_delays(
    system: StateSpaceMatrices,
    delays: Sequence[float],
    compute_step: Callable[[StateSpaceMatrices, float], StateUpdate],
) -> StateUpdate:
    """Return the step of a system whose inputs have different delays, given in samples.

    `compute_step` is called once for each group of inputs with the same delay, and the terms are
    added.
    """
    if len(set(delays)) == 1:
        return compute_step(system, delays[0])
    input_terms: dict[int, Array] = {}
    feedthrough_terms: dict[int, Array] = {}
    for delay in set(delays):
        mask = np.equal(delays, delay)
        update = compute_step(system._replace(B=system.B * mask, D=system.D * mask), delay)
        add_lag_terms(input_terms, update.input_terms)
        add_lag_terms(feedthrough_terms, update.feedthrough_terms)
    return StateUpdate(update.transition, input_terms, feedthrough_terms)


def add_output_delays(
    step: StateUpdate, C: Array, partial_steps: dict[int, StateUpdate]
) -> tuple[StateUpdate, Array]:
    """Return the step and its C, with one more state for each output with a fractional delay.

    Such an output is sampled before the period ends, and its state stores the value until then.
    `partial_steps` maps the output's index to the step up to that instant, with the feedthrough as
    `feedthrough_terms`.
    """
    n, delayed = len(step.transition), [*partial_steps]
    dtype = np.result_type(
        step.transition, C, step.input_terms[0], *step.feedthrough_terms.values()
    )
    transition = np.pad(step.transition, (0, len(delayed))).astype(dtype)
    input_terms = {
        lag: np.pad(matrix, ((0, len(delayed)), (0, 0))) for lag, matrix in step.input_terms.items()
    }
    for state, (i, part) in enumerate(partial_steps.items(), n):
        transition[state, :n] = C[i] @ part.transition
        selector = np.eye(len(transition), 1, -state)
        add_lag_terms(
            input_terms, {lag: selector * (C[i] @ B) for lag, B in part.input_terms.items()}
        )
        add_lag_terms(
            input_terms, {lag: selector * D[i] for lag, D in part.feedthrough_terms.items()}
        )
    undelayed = ~np.isin(np.arange(len(C)), delayed)[:, None]
    feedthrough_terms = {lag: matrix * undelayed for lag, matrix in step.feedthrough_terms.items()}
    output_matrix = np.hstack([C * undelayed, np.eye(len(C))[:, delayed]])
    return StateUpdate(transition, input_terms, feedthrough_terms), output_matrix


def compute_hold_integrals(
    A: Array, B: Array, T: Column, ramp_height: float | None = None
) -> Array:
    """Return e^(AT) and the states at T under a unit step and a ramp to `ramp_height`, in one row.

    These are the top blocks of the exponential of [[AT, BT, 0], [0, 0, ramp_height·I], [0, 0, 0]],
    so A may be singular. Without `ramp_height` the third block row and column are omitted. A and B
    may be stacks.
    """
    n, m = B.shape[-2:]
    size = n + m if ramp_height is None else n + 2 * m
    dtype = A.dtype if A.dtype is B.dtype else np.result_type(A, B)
    X = np.zeros((*A.shape[:-2], size, size), dtype)
    X[..., :n, :n], X[..., :n, n : n + m] = A, B
    X *= broadcast_to_matrices(T)
    if ramp_height is not None:
        X[..., n : n + m, n + m :] = ramp_height * get_identity(m)
    return expm(X, n)[..., :n, :]


class InvarianceScheme(BatchScheme):
    """The computations that all invariance methods share. A subclass defines the input's shape."""

    absorbs_delay = True
    preserves_stability = True

    @abstractmethod
    def compute_step(self, system: StateSpaceMatrices, T: Column, delay: float) -> StateUpdate:
        """Return one period of length T, for an input that is delayed by a fraction of it."""

    @abstractmethod
    def compute_partial_step(
        self, system: StateSpaceMatrices, span: float, delay: float
    ) -> StateUpdate:
        """Return the step over the first `span` periods, with the feedthrough at their end."""

    def compute_z_transform(
        self, system: ZerosPolesGain, zeros: list[mp.Number], integrator_count: int, delay: float
    ) -> Factored:
        """Return Z{H(s)·Π(s − zero)/s^k}·(z − 1)^k/z, for k = `integrator_count`.

        Time is in samples. Z is the z-transform of the sampled impulse response, which is first
        delayed by `delay` samples. It is computed from partial fractions.
        """
        if len(system.zeros) > len(system.poles):
            raise ValueError(
                "the system is improper, so its response contains impulses that cannot be sampled; "
                'use "backward_diff" or "al_alaoui"'
            )
        scaled_zpk = system.normalize_time(self.T)
        nodes = scaled_zpk.poles + [ZERO] * integrator_count
        advance = -mp.to_number(delay) if delay else -ONE
        numerator, images = compute_z_transform(
            scaled_zpk.zeros + zeros, nodes, advance, system.real
        )
        poles = images[: len(system.poles)]
        denominator = build_linear_factors([*poles, ZERO] if delay else poles)
        return Factored([numerator], denominator, scaled_zpk.gain)

    def convert_matrices(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float] = (),
        output_delays: Sequence[float] = (),
    ) -> StateSpaceMatrices:
        def convert(system: StateSpaceMatrices) -> StateSpaceMatrices:
            return realize_update(*self._compute_delayed_step(system, input_delays, output_delays))

        # `expm` balances a single matrix itself, but not a stack, so balance a stack here.
        return convert(system) if system.A.ndim == 2 else apply_balanced(convert, system, self.T)

    def map_poles(self, poles: Array) -> Array:
        images: Array = np.exp(poles)
        return images

    def build_state_map(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float],
        output_delays: Sequence[float],
    ) -> Array:
        n, m = system.B.shape
        step = self._compute_delayed_step(system, input_delays, output_delays)[0]
        lead_term = step.input_terms.get(-1, np.zeros_like(step.input_terms[0]))
        rows = [np.hstack([np.eye(len(lead_term), n), -lead_term])]
        # A delayed input was zero before t = 0; any other is assumed to have been constant.
        rows += [
            np.eye(1, n + m, n + j) * (not input_delays[j]) for _, j in list_stored_inputs(step)
        ]
        return np.vstack(rows)

    def _compute_delayed_step(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float],
        output_delays: Sequence[float],
    ) -> tuple[StateUpdate, Array]:
        """Return one period and its output matrix, with these fractional delays."""
        if any(input_delays):
            step = combine_input_delays(
                system, input_delays, lambda group, delay: self.compute_step(group, self.T, delay)
            )
        else:
            step = self.compute_step(system, self.T, 0.0)
        if not any(output_delays):
            return step, system.C
        input_delays = [*input_delays] or [0.0] * system.B.shape[-1]

        def compute_step_until(span: float) -> StateUpdate:
            span = next((delay for delay in input_delays if abs(delay - span) < _TIME_ATOL), span)
            return combine_input_delays(
                system,
                input_delays,
                lambda group, delay: self.compute_partial_step(group, span, delay),
            )

        partial_steps = {
            delay: compute_step_until(1 - delay) for delay in set(output_delays) if delay
        }
        output_steps = {i: partial_steps[delay] for i, delay in enumerate(output_delays) if delay}
        return add_output_delays(step, system.C, output_steps)

    def convert_polynomials(self, num: list[Column], den: list[Column]) -> FloatPolynomials | None:
        """Convert in float64. The denominator is Π(z − e^(pT)) over the poles p.

        The numerator is the convolution of the denominator with the discrete Markov parameters.
        """
        n = len(den) - 1
        if n > _MAX_FLOAT_ORDER:
            return None
        num, den = normalize_time(num, den, self.T)
        continuous_poles = find_monic_roots(den)
        rates = sort_descending([*map(abs, continuous_poles)])
        markov, error_scales = self._compute_markov_parameters(num, den, rates)
        poles = compute_exponentials(continuous_poles)
        denominator = [c.real for c in expand_roots(poles)] + [0.0] * (len(markov) - 1 - n)
        numerator = [sum(map(mul, denominator, markov[k::-1])) for k in range(len(denominator))]
        bound = sum(map(mul, map(abs, denominator[::-1]), accumulate(error_scales)))
        error = EPS * (_ROUNDING_COUNT + rates[0] * (1 + rates[0] / _STIFF_RATE)) * bound
        is_accurate = error <= _MAX_FLOAT_ERROR * sum(map(abs, numerator))
        return FloatPolynomials(numerator, denominator, error, is_accurate, continuous_poles, poles)

    def _compute_markov_parameters(
        self, num: list[Column], den: list[Column], rates: list[Column]
    ) -> tuple[list[Column], list[Column]]:
        """Return the first discrete Markov parameters, and the scale of each one's rounding error.

        `rates` are the moduli |pT| of the poles, largest first.
        """
        n, A, (D, *num_tail) = len(rates), build_companion(den), num
        direct_terms = [D * c for c in den[1:]]
        output_row = stack_columns([D, *map(sub, num_tail, direct_terms)])[..., None, :]
        system = StateSpaceMatrices(
            A, get_identity(n)[:, :1], output_row[..., 1:], output_row[..., :1]
        )
        A_d, state, C, D_d = realize_update(self.compute_step(system, 1.0, 0.0), system.C)
        states, matmul = [state], select_matmul(A)
        for _ in range(A_d.shape[-1] - 1):
            states.append(matmul(A_d, states[-1]))
        history = np.concatenate(states, axis=-1)
        markov = split_columns(D_d[..., 0, :]) + split_columns(matmul(C, history)[..., 0, :])

        # The rounding error of a state is proportional to its largest size during the period, and
        # not only to its final size. `transient` is a heuristic estimate of that size.
        weights = [*map(add, map(abs, num_tail), map(abs, direct_terms))]
        transient, size = 1.0, 0.0
        for j, rate in enumerate(rates):
            transient = transient / (j + 1 + rate) * (1 + rate / (1 + rate))
            size = size + weights[j] * transient
        final_sizes = matmul(stack_columns(weights)[..., None, :], abs(history[..., :n, :]))
        error_scales = [abs(markov[0]), *split_columns(final_sizes[..., 0, :])]
        return markov, [scale + size for scale in error_scales]


class HoldType(Enum):
    """The shape of the input between the samples k and k + 1."""

    ZERO_ORDER = auto()
    """The constant u[k]."""
    TRIANGLE = auto()
    """The line through u[k] and u[k+1]."""
    EXTRAPOLATING = auto()
    """The line through u[k−1] and u[k]."""


SLOPE_WEIGHTS: dict[HoldType, dict[int, float]] = {
    HoldType.ZERO_ORDER: {},
    HoldType.TRIANGLE: {-1: 1.0, 0: -1.0},
    HoldType.EXTRAPOLATING: {0: 1.0, 1: -1.0},
}
"""For each hold type, the weight of u[k−l] in the slope of the input, by the lag l."""


class Hold(InvarianceScheme):
    """A hold: at time (k + τ)·T the input is u[k] + τ·Σ slope[l]·u[k−l], for 0 ≤ τ < 1."""

    def __init__(self, T: Column, hold_type: HoldType) -> None:
        self.T, self.hold_type, self.slope = T, hold_type, SLOPE_WEIGHTS[hold_type]
        # If the hold does not extrapolate, the discrete response is a weighted average of the
        # continuous response over the aliases of each frequency, so it has no excess gain.
        self.limits_gain = hold_type is not HoldType.EXTRAPOLATING

    @property
    def preserves_states(self) -> bool:
        return self.hold_type is not HoldType.TRIANGLE

    def compute_traits(self) -> Traits:
        return Traits(order=1 if self.hold_type is HoldType.ZERO_ORDER else 2)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        """Return (1 − 1/z)·Z{H(s)/s} for the zero-order hold, and likewise for the other holds.

        The triangle hold gives (z − 1)²/z·Z{H(s)/s²}, with time in samples. See
        `compute_z_transform` for Z.
        """
        if self.hold_type is HoldType.ZERO_ORDER:
            return self.compute_z_transform(system, [], 1, delay)
        if self.hold_type is HoldType.TRIANGLE:
            return self.compute_z_transform(system, [], 2, delay)
        # The extrapolating hold is (1 + s)·((1 − 1/z)/s)².
        return self.compute_z_transform(system, [-ONE], 2, delay).multiply([], [[ONE, ZERO]])

    def compute_step(self, system: StateSpaceMatrices, T: Column, delay: float) -> StateUpdate:
        transition, input_terms = self._propagate(system, T, 1.0, delay)
        feedthrough = self._compute_input_terms(system.D, -delay) if delay else {0: system.D}
        return StateUpdate(transition, input_terms, feedthrough)

    def compute_partial_step(
        self, system: StateSpaceMatrices, span: float, delay: float
    ) -> StateUpdate:
        feedthrough = self._compute_input_terms(system.D, span - delay)
        return StateUpdate(*self._propagate(system, self.T, span, delay), feedthrough)

    def build_inverse(self) -> HoldInverse | None:
        if self.hold_type is HoldType.EXTRAPOLATING:
            return None
        return HoldInverse(self, self.hold_type is HoldType.TRIANGLE)

    def _propagate(
        self, system: StateSpaceMatrices, T: Column, span: float, delay: float
    ) -> tuple[Array, dict[int, Array]]:
        """Return the transition matrix and the input terms over the first `span` periods."""
        transition, step, ramp = self._compute_integrals(system, T, max(span - delay, 0.0))
        input_terms = {0: step}
        if self.slope:
            add_lag_terms(input_terms, {lag: w * ramp for lag, w in self.slope.items()})
        if not delay:
            return transition, input_terms
        # Because of the delay, the period starts with the end of the previous input segment.
        first_transition, step, ramp = self._compute_integrals(system, T, min(delay, span))
        add_lag_terms(input_terms, self._compute_input_terms(transition @ step, -delay))
        add_lag_terms(
            input_terms, {lag + 1: transition @ ramp * w for lag, w in self.slope.items()}
        )
        return transition @ first_transition, input_terms

    def _compute_input_terms(self, matrix: Array, time: float) -> dict[int, Array]:
        """Return matrix·u(time) as a coefficient for each lag of the input samples.

        `time` is measured in periods from sample k, and lies between −1 and 1.
        """
        extra_lag = int(time < 0)
        weights = {
            lag: (lag == 0) + (time + extra_lag) * self.slope.get(lag, 0.0)
            for lag in {0, *self.slope}
        }
        return {lag + extra_lag: matrix * weight for lag, weight in weights.items()}

    def _compute_integrals(
        self, system: StateSpaceMatrices, T: Column, span: float
    ) -> tuple[Array, Array, Array]:
        """Return `compute_hold_integrals` over `span` periods, for a ramp of 1 per period."""
        n, m = system.B.shape[-2:]
        blocks = compute_hold_integrals(system.A, system.B, T * span, span if self.slope else None)
        return blocks[..., :n], blocks[..., n : n + m], blocks[..., n + m :]


class Impulse(InvarianceScheme):
    """Impulse invariance: each input sample is an impulse of area T·u[k], or u[k] if not `scale`.

    `first_sample` is the weight of h(0+) in the pulse response: 1, or 1/2 for the corrected method.
    """

    preserves_static_gain = False

    def __init__(self, T: Column, *, scale: bool, first_sample: float) -> None:
        self.T, self.scale, self.first_sample = T, scale, first_sample
        # Without the factor T the result is not meant to have the system's gain.
        self.limits_gain = not scale

    def compute_traits(self) -> Traits:
        return Traits(order=(2 if self.first_sample == 0.5 else 1) if self.scale else 0)

    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        if len(system.zeros) >= len(system.poles):
            raise _make_feedthrough_error()
        (numerator,), denominator, gain = self.compute_z_transform(system, [], 0, delay)
        numerator = [*numerator, ZERO]
        if not delay and self.first_sample != 1:
            correction = numerator[0] * mp.to_number(1 - self.first_sample)
            numerator = combine_polynomials(
                [ONE, -correction], [numerator, multiply_factors(denominator)]
            )
        return Factored(
            [numerator], denominator, gain if self.scale else gain / mp.to_number(self.T)
        )

    def compute_step(self, system: StateSpaceMatrices, T: Column, delay: float) -> StateUpdate:
        A, B, C, D = system
        if D.any():
            raise _make_feedthrough_error()
        X, n = A * broadcast_to_matrices(T), A.shape[-1]
        impulse_gain = B * broadcast_to_matrices(T if self.scale else T / self.T)
        transition = expm(X, n)
        if delay:
            return StateUpdate(transition, {0: expm(X * (1 - delay), n) @ impulse_gain}, {0: D})
        return StateUpdate(
            transition, {0: transition @ impulse_gain}, {0: self.first_sample * (C @ impulse_gain)}
        )

    def compute_partial_step(
        self, system: StateSpaceMatrices, span: float, delay: float
    ) -> StateUpdate:
        X, impulse_gain = system.A * self.T, system.B * (self.T if self.scale else 1.0)
        weight = self.first_sample if span == delay else float(span > delay)
        transition = expm(X * max(span - delay, 0.0), len(X))
        return StateUpdate(expm(X * span, len(X)), {0: weight * transition @ impulse_gain}, {})

    def convert_polynomials(self, num: list[Column], den: list[Column]) -> FloatPolynomials | None:
        result = super().convert_polynomials(num, den)
        if result is not None and self.first_sample == 1:
            # This coefficient is exactly zero in theory, so remove its rounding error.
            result.num[-1] *= 0.0
        return result


def _make_feedthrough_error() -> ValueError:
    return ValueError(
        "impulse invariance needs a strictly proper system (D = 0): "
        'a direct feedthrough has an impulse in its response; use "zoh" or "foh"'
    )


_INVARIANCE_SOURCE = "Vatansever and Hatun 2021, Table 3"

INVARIANCE_METHODS = [
    Method(
        "zoh",
        "invariance",
        lambda T: Hold(T, HoldType.ZERO_ORDER),
        "Zero-order hold: exact for inputs that are constant over each period",
        _INVARIANCE_SOURCE,
        ("step_invariant",),
        _capabilities=Capabilities(Hold),
    ),
    Method(
        "foh",
        "invariance",
        lambda T: Hold(T, HoldType.TRIANGLE),
        "Triangle hold: exact for inputs that are linear between samples",
        _INVARIANCE_SOURCE,
        ("ramp_invariant",),
        _capabilities=Capabilities(Hold),
    ),
    Method(
        "impulse",
        "invariance",
        lambda T, scale=True: Impulse(T, scale=validate_bool(scale, "scale"), first_sample=1.0),
        "T times the sampled impulse response; without the T if scale is False",
        _INVARIANCE_SOURCE,
        ("impulse_invariant",),
        _capabilities=Capabilities(Impulse),
    ),
    Method(
        "impulse_corrected",
        "invariance",
        lambda T, scale=True: Impulse(T, scale=validate_bool(scale, "scale"), first_sample=0.5),
        "Impulse invariance with the first sample halved, for the jump at t = 0",
        f"a variant of {_INVARIANCE_SOURCE}",
        _capabilities=Capabilities(Impulse),
    ),
    Method(
        "causal_foh",
        "invariance",
        lambda T: Hold(T, HoldType.EXTRAPOLATING),
        "First-order hold that extrapolates from the last two samples; one more state per input",
        f"a variant of {_INVARIANCE_SOURCE}",
        _capabilities=Capabilities(Hold),
    ),
]
