"""The interfaces through which the engine calls a method, and the shared accuracy checks.

Every method is a `Scheme`, which converts one channel given as zeros and poles. That is enough for
every form and every public call. A method may also implement:

- `StateSpaceScheme`, if it is defined on matrices and keeps the system's states;
- `BatchScheme`, if it can also convert many systems at once in float64;
- `JointScheme`, if it designs all channels of a state-space system together.

A scheme exists only for a period and option values. What callers must know about a method without
those is declared in its `Capabilities`.

`InverseScheme` is the interface for conversion from discrete to continuous time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from control_s2z._linalg.batch import Column
from control_s2z._linalg.eigenvalues import is_singular
from control_s2z._linalg.frequency_grid import build_circle_points, find_peak_error
from control_s2z._linalg.response import ZpkResponse
from control_s2z._methods.traits import Traits
from control_s2z._metrics.accuracy import TustinBaseline, build_large_error_warning
from control_s2z._systems import Factored, StateSpaceMatrices, System, ZerosPolesGain
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import ApproximationWarning, warn
from control_s2z._utils.tolerances import WARNING_RTOL, ZERO_RTOL
from control_s2z._utils.validation import Array


class Scheme(ABC):
    """A method with its sampling period T and its options. Only `convert_channel` is required."""

    absorbs_delay = False
    """Whether the method converts a delay of a fraction of a sample as part of the system."""
    no_delay_hint = ""
    """If the method accepts no delay at all, the advice that the error message gives."""
    preserves_stability = False
    """Whether the method never adds a growing or undamped mode to a proper system.

    If so, the engine skips the check for such modes.
    """
    limits_gain = False
    """Whether the method prevents ringing and excess gain, so that the engine skips that check."""
    preserves_static_gain = True
    """Whether a system without poles and zeros converts to the same gain."""
    preserves_cancellations = False
    """Whether a pole and a zero that cancel in s also cancel in z, so that both may stay."""
    maps_each_root = False
    """Whether `convert_channel` maps roots separately, so a high order needs no extra digits."""

    def __init__(self, T: Column) -> None:
        self.T = T

    @property
    def preserves_states(self) -> bool:
        """Whether the first discrete states are the samples x(kT), with no term in u(kT)."""
        return False

    @abstractmethod
    def convert_channel(self, system: ZerosPolesGain, delay: float) -> Factored:
        """Convert H(s)·e^(−s·delay·T), where 0 ≤ delay < 1, to factors in z.

        The engine has set the working precision. `delay` is 0 unless the method `absorbs_delay`.
        """

    def compute_traits(self) -> Traits:
        """Return the order of accuracy, the stability and the other traits of the method.

        The default has an unknown order, and the stability that `preserves_stability` declares.
        """
        return Traits(
            stability="always" if self.preserves_stability else "conditional", growth=None
        )

    def bind_system(self, system: System) -> Scheme:
        """Return the scheme for `system`, or raise a ValueError if the method cannot convert it."""
        return self

    def solve_parameters(self, system: ZerosPolesGain, delay: float) -> dict[str, Any]:
        """Return what the method solves for or chooses for one channel."""
        return {}

    def check_accuracy(self, system: ZerosPolesGain, delay: float, result: ZerosPolesGain) -> None:
        """Warn if one channel's result is less accurate than this method is designed to be."""
        return

    def build_inverse(self) -> InverseScheme | None:
        """Return the conversion from z to s that `d2c` and `d2d` use, if there is one."""
        return None


class StateSpaceScheme(Scheme):
    """A method that is defined on (A, B, C, D). The result begins with the system's own states.

    `input_delays` and `output_delays` have the delay of each port, as a fraction of a sample.
    Either may be empty, which means no delay. Both are zero unless the method `absorbs_delay`.
    """

    preserves_cancellations = True

    @abstractmethod
    def convert_matrices(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float] = (),
        output_delays: Sequence[float] = (),
    ) -> StateSpaceMatrices:
        """Return the discrete (A, B, C, D)."""

    @abstractmethod
    def build_state_map(
        self,
        system: StateSpaceMatrices,
        input_delays: Sequence[float],
        output_delays: Sequence[float],
    ) -> Array:
        """Return the matrix that takes [x(0); u(0)] to the first state of `convert_matrices`."""

    @abstractmethod
    def map_poles(self, poles: Array) -> Array:
        """Return the poles in z that come from the continuous poles pT, along the last axis."""


def require_physical_states(scheme: Scheme, method: str, hint: str) -> None:
    """Raise a ValueError if Cd and Dd are needed to recover the system's states."""
    if not scheme.preserves_states:
        raise ValueError(
            f"method {method!r} does not keep the states: they are Cd·x[k] + Dd·u[k], so Ad and Bd "
            f"alone would be wrong. Use 'zoh', or get all four matrices: {hint}"
        )


class FloatPolynomials(NamedTuple):
    """A transfer function that was converted in float64, with a bound on its rounding errors."""

    num: list[Column]
    den: list[Column]
    num_error: Column
    """A bound on the sum of the errors of the numerator's coefficients."""
    is_accurate: Column
    """Whether the coefficients have the accuracy that the manual states for the method."""
    continuous_poles: list[Column]
    """Each pole p of the system, as pT."""
    poles: list[Column]


class BatchScheme(StateSpaceScheme):
    """A method for batches: T may be an array, and `convert_matrices` takes stacks of systems."""

    @abstractmethod
    def convert_polynomials(self, num: list[Column], den: list[Column]) -> FloatPolynomials | None:
        """Convert real, proper polynomials of equal length in float64, up to some order.

        The engine uses the result where its error bound is met, and calls `convert_channel`
        elsewhere.
        """


class Design(NamedTuple):
    """A discrete system, and what the method solved for or chose to obtain it."""

    matrices: StateSpaceMatrices
    parameters: dict[str, Any]


class JointScheme(Scheme):
    """A method that designs all channels together. The states have no physical meaning."""

    @abstractmethod
    def design(self, system: StateSpaceMatrices, input_delays: Sequence[float]) -> Design:
        """Return the result for inputs that are delayed by these fractions of a sample."""


class InverseScheme:
    """The result of `Scheme.build_inverse`. Only `invert_channel` is required."""

    images_of_infinity: Sequence[float] = ()
    """The points z to which the method maps roots at s = ∞.

    Rounding splits a multiple root there into a cluster, which the engine has to recognize.
    """
    supports_state_space = False
    """Whether `invert_matrices` is implemented."""
    maps_origin = False
    """Whether a pole at z = 0 is the image of a continuous pole, and so need not be dead time."""
    preserves_step_response = False
    """Whether the step response at a period of kT is every k-th sample of that at period T."""

    def count_delay_samples(self, system: ZerosPolesGain) -> int:
        """Return the samples of delay that must be removed before a channel can be converted."""
        count = int((system.poles == 0).sum() - (system.zeros == 0).sum())
        return 0 if self.maps_origin else max(count, 0)

    def invert_channel(self, system: ZerosPolesGain, advance: float) -> ZerosPolesGain:
        """Return the continuous channel for a discrete one whose dead time has been removed.

        A fractional delay is removed as a whole sample, so the response is then early by `advance`
        periods, where 0 ≤ advance < 1. This occurs only for methods that absorb delays.
        """
        raise NotImplementedError

    def can_invert_matrices(self, A: Array) -> bool:
        """Return whether each eigenvalue of A maps to a finite s, as `invert_matrices` requires."""
        return not is_singular(A)

    def invert_matrices(
        self, system: StateSpaceMatrices, fast_projector: Array | None = None
    ) -> StateSpaceMatrices | None:
        """Return the continuous system, with the same states first, for one without dead time.

        `fast_projector` is the spectral projector for poles at z = 0 that are treated as very fast
        modes. The result is None if float64 cannot represent the continuous system in these states.
        """
        raise NotImplementedError


def subtract_and_snap(first: Array, second: Array) -> Array:
    """Return first − second, with exact zeros where the difference is negligible next to `first`.

    Otherwise rounding errors would give a strictly proper system a small feedthrough.
    """
    result = first - second
    return np.where(np.abs(result) > ZERO_RTOL * np.abs(first), result, 0.0)


class AlphaFormula(NamedTuple):
    """A first-order map whose α is `compute_alpha(value of option, T)`, and must lie in [0, 1]."""

    option: str
    compute_alpha: Callable[[Any, Any], Any]


class MapFormula(NamedTuple):
    """A first-order map with any α. `compute_map(*values of options)` returns α and the step."""

    options: tuple[str, ...]
    compute_map: Callable[..., tuple[Any, Any]]


class RuleFormula(NamedTuple):
    """A multistep rule with an option in [0, 1]. `compute_rule(value, sqrt)` returns ρ and σ."""

    option: str
    compute_rule: Callable[[Any, Callable[[Any], Any]], tuple[list[int], list[Any]]]


class Capabilities(NamedTuple):
    """What a method declares to the code that selects methods or derives formulas from them."""

    closed_form: type[Scheme] | None = None
    """The class of the method's schemes, if the result is a closed form in a system's parameters.

    The scheme's attributes, such as ρ and σ or the hold type, are the method's definition.
    """
    formula: AlphaFormula | MapFormula | RuleFormula | None = None
    """How that definition depends on real-valued options. It accepts numbers and symbols."""
    optimizes: bool = False
    """Whether each conversion runs an optimization."""
    quadratic_cost: bool = False
    """Whether the method works on each channel's polynomials, in a time proportional to order²."""
    joint_design: bool = False
    """Whether the method designs all channels of a state-space system together instead."""
    max_auto_order: float = -math.inf
    """The highest system order for which "auto" adds the method to its fixed list of candidates.

    Such a method must keep the DC gain and have no required option.
    """
    system_options: tuple[str, ...] = ()
    """The options whose value is a system."""

    def has_closed_form(self, scheme_type: type) -> bool:
        """Return whether `closed_form` is `scheme_type` or a subclass of it."""
        return self.closed_form is not None and issubclass(self.closed_form, scheme_type)


def check_round_trip(system: ZerosPolesGain, resampled: ZerosPolesGain, reason: str) -> None:
    """Warn with `reason` if two discrete responses differ by more than `WARNING_RTOL`.

    `system` is the input of `d2c`, and `resampled` comes from discretizing the continuous result
    again.
    """
    points = build_circle_points(system)
    points = points[np.angle(points) > 0]
    error = find_peak_error(
        np.angle(points), system.evaluate_log(points), resampled.evaluate_log(points)
    ).value
    if error > WARNING_RTOL:
        warn(
            ApproximationWarning(
                f"{reason}: sampling the result again gives a relative error of {error:.2g}"
            )
        )


@lru_cache(maxsize=4)
def _compute_baseline(
    zeros: tuple[complex, ...],
    poles: tuple[complex, ...],
    gain: mp.Number,
    real: bool,
    T: float,
    delay: float,
) -> TustinBaseline:
    """Return the system's Tustin baseline. It is cached, as `compare` checks many designs."""
    system = ZerosPolesGain(np.array(zeros, complex), np.array(poles, complex), gain, real)
    return TustinBaseline.from_response(
        lambda omega: system.evaluate_log(1j * omega / T)[:, None, None],
        np.array(zeros + poles) * T,
        np.array([delay]),
        real,
        exact=True,
    )


def check_relative_error(
    system: ZerosPolesGain,
    result: ZerosPolesGain,
    T: float,
    delay: float,
    band: tuple[float, float] = (0.0, math.pi / 2),
    *,
    hint: str = "shorten the period",
    weight: Callable[[Array], Array] | None = None,
    gain_only: bool = False,
) -> None:
    """Warn if the result's relative error is over 50% where that of Tustin's rule is within 1%.

    The thresholds are this project's own heuristic. `delay` is in samples, and `band` is a range of
    ωT in radians. Angles at which `weight` is zero are excluded. With `gain_only` the phase is
    ignored. `hint` is the advice in the message.
    """
    if not (system.order or delay):
        return
    baseline = _compute_baseline(tuple(system.zeros), tuple(system.poles), *system[2:], T, delay)
    angles = np.abs(baseline.angles)
    # Below ωT = 1e-12, roots in float64 are too coarse to determine the response.
    mask = (angles >= max(band[0], 1e-12)) & (angles <= band[1])
    if weight and mask.any():
        mask[mask] = weight(angles[mask]) > 0
    response = ZpkResponse([[result]], dt=1.0).evaluate_log
    if violation := baseline.find_large_error(response, mask, gain_only=gain_only):
        warn(build_large_error_warning(*violation, T, hint, delayed=bool(delay)))
