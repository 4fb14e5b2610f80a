"""Prediction of a system's output at a fraction of the period past the latest sample."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.fft
import scipy.signal
from numpy.polynomial.chebyshev import chebval

from control_s2z._core.c2d import convert_problem
from control_s2z._core.problem import Problem, prepare_problem
from control_s2z._interop import SystemLike, parse_continuous_system
from control_s2z._methods.ewd import ExtendedWindow, compute_prediction_taps, reject_aliased_nodes
from control_s2z._systems import Polynomials, get_shape
from control_s2z._utils.exceptions import translate_arithmetic_errors
from control_s2z._utils.frequencies import warn_if_band_is_hertz
from control_s2z._utils.tolerances import EPS
from control_s2z._utils.validation import (
    Array,
    as_finite_array,
    as_real_array,
    as_vector,
    resolve_period,
    validate_bool,
    validate_range,
)

_MAX_CHEBYSHEV_TERMS = 512


@translate_arithmetic_errors
def predictor(
    system: SystemLike,
    Ts: float | None = None,
    method: str = "g_ewd",
    *,
    latest_output: bool = False,
    fs: float | None = None,
    **options: Any,
) -> Predictor:
    """Return a predictor of a system's output between the samples.

    This is Braileanu's fractional-time predictor. It is exact for the inputs for which the extended
    window design is exact, such as sinusoids at the given `frequencies`.

    Parameters
    ----------
    system : TransferFunction, StateSpace, scipy.signal.lti, tuple or ndarray
        A continuous-time system with one input and one output, in any form that `c2d` takes.
    Ts : float
        The sampling period in seconds.
    method : {"g_ewd", "t_ewd"}, default "g_ewd"
        The extended window design.
    latest_output : bool, default False
        Whether to predict from the outputs y(k), ..., y(k − n + 1). By default the outputs
        y(k − 1), ..., y(k − n) are used.
    fs : float, optional
        The sampling rate in Hz, in place of `Ts`.
    **options
        The options of the method (`frequencies`, `exponents`, `band`, `order`), and `delay`.

    Returns
    -------
    Predictor
        An object that computes the predictor's coefficients and its output.

    Examples
    --------
    >>> g, f = s2z.predictor(ct.tf(1, [1, 0]), 1.0, frequencies=[0]).taps(0.5)
    >>> g, f
    (array([-1.]), array([1.125, 0.375]))
    """
    parsed = parse_continuous_system(system)
    if get_shape(parsed) != (1, 1):
        raise ValueError("the system must have one input and one output; pick a channel")
    problem = prepare_problem(parsed, resolve_period(Ts, fs), method, options)
    warn_if_band_is_hertz(options.get("band"), fs)
    return Predictor(problem, validate_bool(latest_output, "latest_output"))


class Predictor:
    """A predictor of the output between the samples, as returned by `predictor`.

    It computes y(k + fraction) = −g·[past outputs] + f·[x(k), ..., x(k − m)], where x is the input.
    All signals are zero before the first sample. If you pass no measured outputs, it computes them
    with the discrete system that `c2d` returns for the same method and options.
    """

    def __init__(self, problem: Problem, latest_output: bool) -> None:
        if not isinstance(problem.scheme, ExtendedWindow):
            raise ValueError(f'method must be "g_ewd" or "t_ewd", not {problem.method!r}')
        self._problem, self._output_lag = problem, 0 if latest_output else 1
        self._system = problem.compute_continuous_roots()[0][0]
        reject_aliased_nodes(self._system.poles.tolist(), problem.scheme.T)
        self._basis = problem.scheme.build_basis(self._system)
        self._inputs: Array = np.zeros(len(self._basis) - 1 + problem.delays[0][0].integer)
        self._outputs: Array = np.zeros(len(self._system.poles))

    @translate_arithmetic_errors
    def taps(self, fraction: float) -> tuple[Array, Array]:
        """Return the vectors (g, f), newest sample first, for a fraction of T from 0 to 1."""
        fraction = validate_range(fraction, "fraction", 0, 1)
        delay, T = self._problem.delays[0][0], self._problem.scheme.T
        g, f = compute_prediction_taps(
            self._system, self._basis, T, delay.fraction, fraction, self._output_lag
        )
        return g, np.pad(f, (delay.integer, 0))

    @cached_property
    def chebyshev(self) -> tuple[Array, Array]:
        """The matrices (G, F) of Braileanu's eq. 13, for the interval from k to k + 1.

        Row j contains the coefficients of T_j(2·fraction − 1) in g and in f, in numpy's convention,
        so `numpy.polynomial.chebyshev.chebval(2 * fraction - 1, -G @ y + F @ x)` is the prediction.
        """
        count = 16
        while count <= _MAX_CHEBYSHEV_TERMS:
            fractions = np.cos(np.pi * (np.arange(count) + 0.5) / count / 2) ** 2
            G, F = (
                scipy.fft.dct(np.array(samples), axis=0) / count
                for samples in zip(*map(self.taps, fractions), strict=True)
            )
            terms = max(_count_significant_rows(G), _count_significant_rows(F))
            if terms <= count - 2:
                G[0], F[0] = G[0] / 2, F[0] / 2
                G.flags.writeable = F.flags.writeable = False
                return G[:terms], F[:terms]
            count *= 2
        raise ValueError(
            f"the system's modes are too fast for {_MAX_CHEBYSHEV_TERMS} Chebyshev terms in one "
            "period; use taps() with a fixed fraction, or a shorter period"
        )

    def predict(self, x: Any, fraction: Any, y: Any = None) -> Array:
        """Predict the output for a whole input signal.

        Parameters
        ----------
        x : array_like
            The input samples x(k).
        fraction : float or array_like
            The prediction horizon, from 0 to 1 period: one number, or one for each sample.
        y : array_like, optional
            The measured outputs y(k).

        Returns
        -------
        ndarray
            y(k + fraction) for each sample k.
        """
        inputs = as_vector(as_finite_array(x, "x"), "x")
        fractions = as_real_array(fraction, "fraction")
        if fractions.shape not in ((), inputs.shape) or ((fractions < 0) | (fractions > 1)).any():
            raise ValueError("fraction must be one number, or one for each sample, from 0 to 1")
        if not len(inputs):
            return inputs.copy()
        if y is None:
            outputs = scipy.signal.lfilter(*self._polynomials, inputs)
        else:
            outputs = as_vector(as_finite_array(y, "y"), "y")
            if outputs.shape != inputs.shape:
                raise ValueError(f"y must have {len(inputs)} samples like x, not {len(outputs)}")
        G, F = self.chebyshev if fractions.ndim else (row[None] for row in self.taps(fraction))
        G = np.pad(G, ((0, 0), (self._output_lag, 1)))
        series = [
            (np.convolve(f, inputs)[: len(inputs)] - np.convolve(g, outputs)[: len(inputs)])
            for g, f in zip(G, F, strict=True)
        ]
        result: Array = chebval(2 * fractions - 1, np.array(series), tensor=False)
        return result

    def step(self, x: complex, fraction: float, y: complex | None = None) -> complex:
        """Take the next input sample, and predict the output.

        Parameters
        ----------
        x : float or complex
            The input x(k).
        fraction : float
            The prediction horizon, from 0 to 1 period.
        y : float or complex, optional
            The measured output y(k).

        Returns
        -------
        float or complex
            y(k + fraction).
        """
        fraction = validate_range(fraction, "fraction", 0, 1)
        G, F = self.chebyshev
        inputs = np.append(_validate_sample(x, "x"), self._inputs)
        if y is None:
            num, den = self._polynomials
            past = self._outputs[: len(den) - 1]
            y = num @ inputs[: len(num)] - den[1 : len(past) + 1] @ past
        outputs = np.append(_validate_sample(y, "y"), self._outputs)
        self._inputs, self._outputs = inputs[:-1], outputs[:-1]
        series = F @ inputs - G @ outputs[self._output_lag :][: G.shape[1]]
        result: complex = chebval(2 * fraction - 1, series).item()
        return result

    def reset(self) -> None:
        """Set the past inputs and outputs that `step` has stored to zero."""
        self._inputs, self._outputs = np.zeros(len(self._inputs)), np.zeros(len(self._outputs))

    @cached_property
    @translate_arithmetic_errors
    def _polynomials(self) -> Polynomials:
        return cast("Polynomials", convert_problem(self._problem, "tf")[0][0])


def _validate_sample(value: object, name: str) -> Array:
    sample = as_finite_array(value, name)
    if sample.ndim:
        raise ValueError(f"{name} must be one sample; predict() takes a whole signal")
    return sample


def _count_significant_rows(coefficients: Array) -> int:
    """Return the number of rows up to the last one that is larger than rounding error."""
    sizes = np.abs(coefficients).max(axis=1, initial=0.0)
    return int(np.flatnonzero(sizes > 8 * EPS * sizes.max()).max(initial=0)) + 1
