"""Continuous-to-discrete conversion: the choice of a route, the routes, and their result.

The state-space route applies the method to (A, B, C, D) and computes no roots. A system in state
space takes it if the method is defined on matrices.

The float64 route converts polynomials directly, and accepts the result only if it meets an error
bound and needs no warning. It is the fast route for ordinary transfer functions, and the only one
that is vectorized for batches of them.

The multiprecision route applies the method to the zeros and poles of each channel, and rounds once
at the end. It supports every method and form, and is as accurate as the float64 roots allow.

The public functions apply `translate_arithmetic_errors` once, around the whole conversion.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg

from control_s2z._core.checks import check_channels, check_matrices, screen_polynomials
from control_s2z._core.delay import (
    Delay,
    PortDelays,
    build_delay_filters,
    compute_thiran_denominator,
    delay_state_space,
    get_delay_fractions,
)
from control_s2z._core.problem import Problem, Route, check_order, prepare_problem
from control_s2z._core.realization import realize_discrete
from control_s2z._core.rounding import (
    DiscreteChannel,
    check_overflow,
    delay_polynomials,
    multiply_exact_roots_at_one,
)
from control_s2z._linalg.batch import Column
from control_s2z._linalg.eigenvalues import cancel_pole_zero_pairs
from control_s2z._linalg.zpk import factor_system
from control_s2z._methods.base import (
    BatchScheme,
    Design,
    FloatPolynomials,
    JointScheme,
    StateSpaceScheme,
)
from control_s2z._metrics.accuracy import ERROR_BOUND_LIMIT, STOPBAND_GAIN, estimate_rounding_error
from control_s2z._polynomial.arithmetic import (
    evaluate_polynomial,
    remove_roots_at_one,
    trim_polynomial,
)
from control_s2z._systems import (
    Factored,
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
    choose_polynomial_digits,
    choose_root_digits,
    require_channels,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import (
    PrecisionWarning,
    capture_warnings,
    translate_arithmetic_errors,
    warn,
)
from control_s2z._utils.multiprecision import ONE, ZERO
from control_s2z._utils.tolerances import EPS, ROUNDING_RTOL
from control_s2z._utils.validation import MAX_POLYNOMIAL_ORDER, Array

type Channels = list[list[DiscreteChannel]]
MAX_INTEGRATOR_COUNT = 2
"""With more poles at s = 0, the error bound is never met."""
_MIN_ERROR_BOUND = 1e-290
"""An error bound below this may have underflowed."""
_MAX_POLYNOMIAL_ERROR = 0.01
"""The largest relative error of polynomials that the user has not explicitly requested."""
_CHANNEL_CONVERTERS: dict[str, Callable[[DiscreteChannel], Any]] = {
    "tf": DiscreteChannel.to_polynomials,
    "zpk": DiscreteChannel.to_zpk,
    "sos": DiscreteChannel.to_sos,
}
_log = logging.getLogger(__name__)


@dataclass
class ConversionResult:
    """The result of a conversion. It has no reference to the user's objects or to an optimizer.

    A result of the state-space route has `ports` and `matrices`. Its `channels` are computed when a
    form first needs them, since the roots of a large system are expensive and rarely needed.
    """

    system: System
    method: str
    options: dict[str, str]
    """The user's options as text, to record how the result was computed."""
    T: float
    delays: list[list[Delay]]
    parameters: list[list[dict[str, Any]]]
    ports: PortDelays | None = None
    matrices: StateSpaceMatrices | None = None
    """The discrete system without the filters that realize the delays in `ports`."""
    scheme: StateSpaceScheme | None = None
    """The scheme that computed `matrices`, if it was a hold or a substitution rule."""
    channels: Channels | None = None

    @translate_arithmetic_errors
    def to_form(self, form: str) -> Any:
        """Return the result as "ss", or a list of lists of channels as "tf", "zpk" or "sos"."""
        if form == "ss" and self.ports and self.matrices:
            return delay_state_space(self.matrices, *self.ports)
        if form == "tf":
            check_order(self.system, self.method, MAX_POLYNOMIAL_ORDER)
        return convert_channels(self.get_channels(), form)

    @translate_arithmetic_errors
    def get_channels(self) -> Channels:
        """Return the channels before any rounding."""
        if self.channels is None:
            assert self.matrices is not None
            if self.scheme:
                # The continuous roots are better conditioned than those of the discrete matrices.
                self.channels = run_multiprecision_route(self._build_problem(self.scheme))
            else:
                check_order(self.system, self.method, MAX_POLYNOMIAL_ORDER)
                self.channels = factor_discrete_matrices(self.matrices, self.delays, self.T)
        return self.channels

    @translate_arithmetic_errors
    def compute_minimal_channels(self) -> Channels:
        """Return the channels without the hidden modes that a state-space method keeps."""
        if not self.scheme:
            return self.get_channels()
        problem = self._build_problem(self.scheme)

        def reduce_channel(channel: DiscreteChannel, delay: Delay) -> DiscreteChannel:
            minimal = cancel_pole_zero_pairs(channel.continuous)
            if minimal is channel.continuous:
                return channel
            return discretize_channel(problem, minimal, delay)

        rows = zip(self.get_channels(), self.delays, strict=True)
        return [[*map(reduce_channel, *row)] for row in rows]

    def _build_problem(self, scheme: StateSpaceScheme) -> Problem:
        return Problem(
            self.system, self.method, scheme, {}, self.delays, self.ports, Route.STATE_SPACE, {}
        )


@translate_arithmetic_errors
def convert_system(
    system: System, T: float, method: str, options: Mapping[str, Any], form: str
) -> Any:
    """Prepare and convert in one step, for callers that need only the result."""
    return convert_problem(prepare_problem(system, T, method, options), form)


def convert_problem(problem: Problem, form: str) -> Any:
    """Return `solve_problem(problem).to_form(form)`, without the work that other forms would need.

    `form` is one of those of `convert_channels`.
    """
    if problem.route is Route.STATE_SPACE and form == "ss":
        assert problem.ports is not None
        return delay_state_space(_convert_and_check_matrices(problem).matrices, *problem.ports)
    if problem.route is Route.STATE_SPACE and isinstance(problem.scheme, JointScheme):
        return solve_problem(problem).to_form(form)
    if form == "tf":
        problem.check_order(MAX_POLYNOMIAL_ORDER)
    polynomials = try_float64_route(problem) if form in ("tf", "accurate") else None
    return polynomials or convert_channels(_convert_and_check_channels(problem), form)


def solve_problem(problem: Problem) -> ConversionResult:
    """Run the method and return its result, from which any form can be computed later.

    All errors and warnings about the method come from this call, before any form is requested.
    """
    system, scheme, delays = problem.system, problem.scheme, problem.delays
    options = {
        key: _format_option(value) for key, value in problem.options.items() if value is not None
    }
    result = ConversionResult(system, problem.method, options, scheme.T, delays, [])
    if problem.route is Route.STATE_SPACE:
        result.ports = problem.ports
        result.matrices, solution = _convert_and_check_matrices(problem)
        result.scheme = scheme if isinstance(scheme, StateSpaceScheme) else None
        result.parameters = [[solution] * len(row) for row in delays]
        return result
    result.channels = _convert_and_check_channels(problem)
    float_results = chain(*try_float64_route(problem) or [])
    for channel, polynomials in zip(chain(*result.channels), float_results, strict=False):
        channel.float_result = polynomials
    result.parameters = solve_parameters(problem)
    return result


def solve_parameters(problem: Problem) -> list[list[dict[str, Any]]]:
    """Return the solved parameters of each channel, without building the result."""
    if problem.route is Route.STATE_SPACE:
        is_joint = isinstance(problem.scheme, JointScheme)
        solution = run_state_space_route(problem).parameters if is_joint else {}
        return [[solution] * len(row) for row in problem.delays]
    rows = zip(problem.compute_continuous_roots(), problem.delays, strict=True)
    return [
        [_solve_channel_parameters(problem, *pair) for pair in zip(*row, strict=True)]
        for row in rows
    ]


def _solve_channel_parameters(
    problem: Problem, system: ZerosPolesGain, delay: Delay
) -> dict[str, Any]:
    try:
        with mp.precision(choose_polynomial_digits(system, problem.scheme.T)):
            return problem.scheme.solve_parameters(system, delay.fraction)
    except ValueError:
        if system.order and system.gain:
            raise
        return {}  # A static gain has no parameters to solve for.


def _format_option(value: object) -> str:
    """Format a number, a name or a short list of them. Any other value gives "..."."""
    if isinstance(value, list | tuple) and len(value) <= 4:
        return f"[{', '.join(map(_format_option, value))}]"
    return str(value) if isinstance(value, Real | str) else "..."


def _convert_and_check_matrices(problem: Problem) -> Design:
    """Run the state-space route, and issue any warnings about its result."""
    design = run_state_space_route(problem)
    check_matrices(problem, design.matrices)
    return design


def _convert_and_check_channels(problem: Problem) -> Channels:
    """Run the multiprecision route, and issue any warnings about its result."""
    channels = run_multiprecision_route(problem)
    check_channels(problem, zip(chain(*channels), chain(*problem.delays), strict=True))
    return channels


def run_state_space_route(problem: Problem) -> Design:
    """Return the discrete matrices, with the fractions of the delays but without their filters."""
    system, scheme, ports = problem.system, problem.scheme, problem.ports
    assert ports is not None
    assert isinstance(system, StateSpaceMatrices)
    _log.debug("%s: state-space route", problem.method)
    if isinstance(scheme, StateSpaceScheme):
        design = Design(scheme.convert_matrices(system, *map(get_delay_fractions, ports)), {})
    else:
        assert isinstance(scheme, JointScheme)
        require_channels(system)
        design = scheme.design(system, get_delay_fractions(ports.inputs))
    check_overflow(*design.matrices)
    return design


def compute_initial_state_map(
    system: StateSpaceMatrices, scheme: StateSpaceScheme, ports: PortDelays
) -> Array:
    """Return the matrix that maps [x(0); u(0)] to the initial state, with the delay filters."""
    state_map = scheme.build_state_map(system, *map(get_delay_fractions, ports))
    input_filter, output_filter = (build_delay_filters(delays, len(state_map)) for delays in ports)
    state_map = state_map @ scipy.linalg.block_diag(np.eye(len(system.A)), input_filter.D)
    check_overflow(state_map)
    return np.pad(state_map + 0.0, ((0, len(input_filter.A) + len(output_filter.A)), (0, 0)))


def try_float64_route(problem: Problem) -> list[list[Polynomials]] | None:
    """Return every converted channel with its delay, or None if any of them needs another route."""
    scheme = problem.scheme
    if isinstance(problem.system, StateSpaceMatrices) or not isinstance(scheme, BatchScheme):
        return None
    rows: list[list[Polynomials]] = []
    for channels, delays in zip(problem.system, problem.delays, strict=True):
        rows.append([])
        for channel, delay in zip(channels, delays, strict=True):
            if not isinstance(channel, Polynomials) or delay.fraction or delay.allpass:
                return None
            try:
                result = _convert_float64_channel(channel, scheme)
            except ArithmeticError:
                return None
            if result is None:
                return None
            rows[-1].append(delay_polynomials(result, delay.integer))
    _log.debug("%s: float64 route", problem.method)
    return rows


def _convert_float64_channel(channel: Polynomials, scheme: BatchScheme) -> Polynomials | None:
    """Convert num/den in float64, or return None if it needs the multiprecision route."""
    num, den = channel.num.tolist(), channel.den.tolist()
    real = type(num[0]) is type(den[0]) is float
    if not (real and num[0] and len(num) <= len(den) and len(den) > 1):
        return None
    integrator_count = len(den) - len(trim_polynomial(den[::-1]))
    if not _can_meet_error_bound(num, den, integrator_count, scheme.T):
        return None
    result = scheme.convert_polynomials([0.0] * (len(den) - len(num)) + num, den)
    if not (
        result
        and is_float64_accurate(result, integrator_count, not num[-1])
        and screen_polynomials(num, den, result, scheme)
    ):
        return None
    exact_den = build_exact_denominator(result, integrator_count)
    return Polynomials(np.array(result.num), np.array(exact_den))


def _can_meet_error_bound(
    num: list[float], den: list[float], integrator_count: int, T: float
) -> bool:
    """Estimate from the continuous coefficients whether the error bound can be met.

    A discrete polynomial with n roots near z = 1 has the value Π|rT| there, while the moduli of its
    coefficients add up to 2ⁿ. So rounding them changes that value by a relative ε/Π|rT/2| or so.
    """
    n, m = len(den) - 1 - integrator_count, len(num) - 1
    den_value = abs(den[n] / den[0]) * (T / 2) ** n
    if integrator_count > MAX_INTEGRATOR_COUNT or den_value * ERROR_BOUND_LIMIT <= EPS:
        return False
    # Where the gain vanishes at DC, the numerator is evaluated near the slowest pole.
    slowest = abs(den[n] / den[n - 1]) if n and den[n - 1] else 2 / T
    value = num[-1] or STOPBAND_GAIN * evaluate_polynomial(num, 1j * slowest)
    return bool(abs(value / num[0]) * (T / 2) ** m * ERROR_BOUND_LIMIT > EPS)


def is_float64_accurate(
    result: FloatPolynomials, integrator_count: int, zero_at_dc: Column
) -> Column:
    """Return for each system whether its coefficients and its frequency response are accurate.

    Poles at z = 1 do not count towards the error, since `build_exact_denominator` keeps them exact.
    """
    poles, is_valid = result.poles, result.is_accurate & (result.num_error > _MIN_ERROR_BOUND)
    if integrator_count:
        count_at_one = sum(abs(pole - 1) < ROUNDING_RTOL for pole in poles)
        is_valid = is_valid & (count_at_one == integrator_count)
        poles = [pole * (abs(pole - 1) >= ROUNDING_RTOL) for pole in poles]
    # Each division by z − 1 sums the errors of the coefficients, and each product doubles them.
    den_error = EPS * sum(map(abs, result.den)) * (2 * len(result.den)) ** integrator_count
    bound = estimate_rounding_error(result.num, result.num_error, poles, den_error, zero_at_dc)
    return is_valid & (bound < ERROR_BOUND_LIMIT)


def build_exact_denominator(result: FloatPolynomials, integrator_count: int) -> list[Column]:
    """Return the denominator with its integrators exactly at z = 1."""
    quotient = remove_roots_at_one(result.den, integrator_count)
    return multiply_exact_roots_at_one(quotient, integrator_count)


def run_multiprecision_route(problem: Problem) -> Channels:
    """Convert every channel of the problem."""
    rows = zip(problem.compute_continuous_roots(), problem.delays, strict=True)
    return [
        [*map(partial(discretize_channel, problem), systems, delays)] for systems, delays in rows
    ]


def discretize_channel(problem: Problem, system: ZerosPolesGain, delay: Delay) -> DiscreteChannel:
    """Convert one channel of the problem."""
    scheme, T = problem.scheme, problem.scheme.T
    digits = (choose_root_digits if scheme.maps_each_root else choose_polynomial_digits)(system, T)
    _log.debug("%s: multiprecision route, with %d digits", problem.method, digits)
    if not system.gain:
        zero_system = ZerosPolesGain(np.empty(0), np.empty(0), ZERO, True)
        return DiscreteChannel(Factored([], [], ZERO), digits, zero_system.poles, 0, zero_system, T)
    with mp.precision(digits):
        if system.order or delay.fraction or not scheme.preserves_static_gain:
            factored = scheme.convert_channel(system, delay.fraction)
        else:
            factored = Factored([], [], system.gain)
        if any(trim_polynomial(factor)[0] == 0 for factor in factored.denominator):
            raise ValueError(f"the result of method {problem.method!r} would be singular")
        channel = _build_delayed_channel(factored, delay, system, T)
    if channel.delay < 0:
        raise _build_non_causal_error(problem.method, system)
    return channel


def factor_discrete_matrices(
    matrices: StateSpaceMatrices, delays: list[list[Delay]], T: float
) -> Channels:
    """Factor each channel of a result that a method has returned as matrices only."""
    rows = zip(factor_system(matrices, discrete=True), delays, strict=True)
    return [
        [
            build_discrete_channel(cancel_pole_zero_pairs(roots, discrete=True), delay, T)
            for roots, delay in zip(*row, strict=True)
        ]
        for row in rows
    ]


def build_discrete_channel(roots: ZerosPolesGain, delay: Delay, T: float) -> DiscreteChannel:
    """Return the channel for zeros, poles and a gain that are already discrete, with its delay."""
    # s ≈ (z − 1)/T is accurate enough to count the integrators and to choose the precision.
    continuous = roots._replace(zeros=(roots.zeros - 1) / T, poles=(roots.poles - 1) / T)
    with mp.precision(choose_root_digits(continuous, T)):
        return _build_delayed_channel(roots.to_factored(), delay, continuous, T)


def _build_delayed_channel(
    factored: Factored, delay: Delay, system: ZerosPolesGain, T: float
) -> DiscreteChannel:
    """Add the all-pass and the integer samples of `delay` to `factored`, at the current precision.

    If the factors have k more zeros than poles, k samples of the delay are moved into them to make
    them causal. The remaining delay is negative if there were fewer than k.
    """
    if delay.allpass:
        allpass = mp.to_numbers(compute_thiran_denominator(delay.allpass))
        factored = factored.multiply([allpass[::-1]], [allpass])
    if lead := max(factored.count_excess_zeros(), 0):
        factored = factored.multiply([], [[ONE, ZERO]] * lead)
    poles = factored.find_poles(system.real)
    return DiscreteChannel(factored, mp.get_digits(), poles, delay.integer - lead, system, T)


def _build_non_causal_error(method: str, system: ZerosPolesGain) -> ValueError:
    if len(system.zeros) > len(system.poles):
        cause = 'the system is improper; use "backward_diff" or "al_alaoui"'
    else:
        cause = "it is singular, with a pole at z = ∞; change the sampling period"
    return ValueError(f"the result of method {method!r} would be non-causal: {cause}")


def convert_channels(channels: Channels, form: str) -> Any:
    """Round channels into one state-space system ("ss"), or each into "tf", "zpk" or "sos".

    The form "accurate" is "tf" if polynomials can represent the result, and otherwise "ss".
    """
    if form == "accurate":
        return _round_to_accurate_form(channels)
    if form != "ss":
        return [[*map(_CHANNEL_CONVERTERS[form], row)] for row in channels]
    return realize_discrete(
        [[channel.roots for channel in row] for row in channels],
        [[channel.delay for channel in row] for row in channels],
        [[channel.continuous for channel in row] for row in channels],
    )


def _round_to_accurate_form(channels: Channels) -> Any:
    """Round channels to polynomials, or to state space with a warning if those are inaccurate.

    They are inaccurate if rounding loses stability or changes the response by more than
    `_MAX_POLYNOMIAL_ERROR`.
    """
    if max(len(channel.continuous.poles) for channel in chain(*channels)) > MAX_POLYNOMIAL_ORDER:
        reason = f"the system's order exceeds their limit of {MAX_POLYNOMIAL_ORDER}"
    else:
        try:
            with capture_warnings() as warnings:
                polynomials = convert_channels(channels, "tf")
        except OverflowError:
            reason = "they would overflow or underflow"
        else:
            error = max((getattr(w, "relative_error", 0.0) for w in warnings), default=0.0)
            if error <= _MAX_POLYNOMIAL_ERROR:
                for warning in warnings:
                    warn(warning)
                return polynomials
            amount = f"{error:.0%}" if error < 1 else "100% or more"
            change = f"changes the response by {amount}"
            reason = f"rounding them {'loses stability' if error == math.inf else change}"
    matrices = convert_channels(channels, "ss")
    message = (
        f"float64 polynomial coefficients cannot represent this result: {reason}. It is "
        'returned in state space instead; output="ss" gives that without this warning'
    )
    warn(PrecisionWarning(message))
    return matrices
