"""Coefficients as formulas in named parameters. sympy is imported only on first use."""

import importlib.util
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import control
import numpy as np

from control_s2z._api.c2d import discretize
from control_s2z._api.discretization import Discretization
from control_s2z._api.export import build_export_source, build_metadata, validate_dtype
from control_s2z._codegen.header import Code, validate_identifier
from control_s2z._codegen.standalone import FLOAT_TYPES
from control_s2z._codegen.tunable.graph import ParameterRanges
from control_s2z._codegen.tunable.writer import export_tunable
from control_s2z._linalg.modal import DeltaChannel
from control_s2z._utils.exceptions import capture_warnings, translate_arithmetic_errors
from control_s2z._utils.output import encode_for_stdout
from control_s2z._utils.validation import resolve_period, validate_period, validate_real
lazy from control_s2z._symbolic.design import build_tunable_design
lazy from control_s2z._symbolic.formulas import (
    ProblemEvaluator,
    derive_formulas,
    format_expression,
    format_formulas_latex,
    format_inputs_text,
    format_symbolic_method,
)
lazy from control_s2z._symbolic.problem import SymbolicProblem, parse_symbolic_problems


class Parametric:
    """A discrete system whose coefficients are formulas. Returned by `parametric`.

    It prints as a difference equation, in LaTeX in Jupyter. Call it with a value for each
    parameter to get a `Discretization`.

    Attributes
    ----------
    num, den : list of sympy expressions
        The coefficients, highest power of z first. Both lists have the same length, so entry k
        belongs to u[n − k] and y[n − k]. `den[0]` is 1 only for the holds, impulse invariance and
        the matched methods. With several inputs, each has one such list for each input.
    parameters : dict
        The sympy symbol for each name, in alphabetical order and with the sampling period last.
    method : str
        The method's main name.

    Notes
    -----
    Common factors of `num` and `den` are cancelled. Irrational coefficients of a method, as in
    "ngo", appear as long fractions with the accuracy of float64.

    With a hold or a matched method, a pair of poles gives terms in cos θ and sinc θ = sin(θ)/θ,
    where θ = ωT·√(1 − ζ²). They are valid for every damping ratio ζ: for ζ > 1, θ is imaginary,
    and they become hyperbolic functions. Only "matched_triangular" requires complex pairs.

    Where two poles meet or a pole reaches s = 0, a formula can become 0/0, and the printout says
    where. Near such a point, and at a very short period, the formulas lose digits in floating
    point. Calling the result is accurate there too.
    """

    def __init__(self, problems: list[SymbolicProblem], call: partial[Parametric]) -> None:
        """`problems` has one entry for each input. They differ only in their systems."""
        self._problems, self._problem, self._call = problems, problems[0], call
        self._formulas = [*map(derive_formulas, problems)]
        self._evaluators = [*map(ProblemEvaluator, problems)]

    @property
    def num(self) -> list[Any]:
        rows = [[*formulas.num] for formulas in self._formulas]
        return rows if len(rows) > 1 else rows[0]

    @property
    def den(self) -> list[Any]:
        rows = [[*formulas.den] for formulas in self._formulas]
        return rows if len(rows) > 1 else rows[0]

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self._problem.parameters)

    @property
    def method(self) -> str:
        return self._problem.method.name

    def __call__(
        self, values: Mapping[Any, float] | None = None, /, **keywords: float
    ) -> Discretization:
        """Discretize the system for a value of each parameter, including the period.

        Pass keywords, or a dict whose keys are names or symbols. The rate `fs` in Hz may replace
        the period. The values are substituted into the continuous system, which `discretize`
        converts. So the result has the usual accuracy and warnings, also where a formula is 0/0.

        Examples
        --------
        >>> s2z.parametric("w/(s + w)", "tustin")(w=1, T=0.5).sos()
        array([[ 0.2,  0.2,  0. ,  1. , -0.6,  0. ]])
        """
        arguments = self._bind_parameters({} if values is None else values, keywords)
        return self._discretize_at(
            {name: self._validate_value(name, x) for name, x in arguments.items()}
        )

    def to_c(
        self,
        name: str,
        parameters: Mapping[Any, float | tuple[float, float]],
        limits: tuple[float | None, float | None] | None = None,
        *,
        dtype: Literal["float32", "float64"] = "float32",
    ) -> Code:
        """Return a C99 header whose parameters can be changed at run time, even in every sample.

        The method must be a first-order map, such as "tustin", "euler", "backward_diff", "gbt" or
        "al_alaoui". The header has the functions of `Discretization.to_c`, and `name_tune`.

        Parameters
        ----------
        name : str
            A C identifier.
        parameters : dict
            For each parameter, including the period, a number or a range (low, high). Those with
            a range, at most 8, are the arguments of `name_init` and `name_tune`, in this order.
            Without any range the result is the ordinary header, for any method.
        limits : (low, high), optional
            Clamp the output, with anti-windup.
        dtype : {"float32", "float64"}
            The number format.

        Warns
        -----
        StabilityWarning
            If the ranges include an unstable or singular result.
        ApproximationWarning
            If they include prewarping at or above the Nyquist frequency.
        PrecisionWarning
            If the output's error exceeds 1% at a corner of the ranges, or if `preload` cannot set
            the output at some point of them, as for 1/(tau*s + 1) at tau = 0 with "backward_diff".

        Notes
        -----
        **Functions.** `name_tune` clamps each argument to its range. It ignores the call if an
        argument is NaN or the point is singular; `name_init` then uses the midpoint of the ranges,
        or another point if that is singular too. Only `name_step` is sure to need neither division
        nor libm. `name_PERIOD` exists only if the period is fixed. A parameter whose name is not
        usable in C or C++ is renamed, and the header's comment lists the arguments.

        **Singular points.** The export checks the corners of the ranges, their midpoint and 1,000
        other points. A point is singular if a coefficient of a section is infinite, which can
        happen where the transfer function is finite. One cause is a time constant of 0 in a section
        of order 2 or more, which may combine two first-order factors; start its range above 0.
        The other is that two undamped poles meet, as in 1/(s*(s^2 + w^2)) at w = 0; use ranges
        that keep them apart, because the output also loses digits nearby.

        **Retuning.** Each state is in the units of its section's output, and gains act on the
        section's input. So retuning keeps an integral, the energy of an oscillation and a decaying
        transient. At a nonzero error, only the proportional term of a PID controller changes at
        once. For the map s = (z − 1)/(h·(αz + 1 − α)) with α ≥ 1/2, which excludes "euler", no
        sequence of retunings makes the state of a stable section grow. That does not imply that a
        feedback loop around it is stable.

        **Several inputs.** If inputs share a resonator or a double integrator, their terms with
        those poles must be multiples of each other.

        **Anti-windup** is as in `Discretization.to_c` for a PI controller, also with a lag
        compensator. The same holds for a PID controller or a type II or III compensator whose
        slowest zero is real and far below its filter. Other systems can differ, because
        `name_tune` computes no roots:

        - In a cascade of filters, only the last section has anti-windup. That is the slowest one,
          unless a lead can be faster.
        - With an integrator, anti-windup acts on it, on resonators in parallel with it, and on one
          lag compensator in series with a PI section. Other slow poles can wind up.
        - A second-order low-pass may leave a limit a few samples earlier, and its transient after
          `name_preload` differs by a few percent.

        In a system with an integrator, `name_preload` starts a lag from 0, and not from its steady
        state, if its time constant is over a million periods.

        **Accuracy.** `Code.error` includes the rounding in `name_tune`. In float32, that shifts a
        resonance by about 1e-7 of its frequency, so a sine there has an error of up to about
        6e-7·Q, or twice that above 0.3 of the sampling rate. A strong lead amplifies the rounding
        errors of a strong lag in series with it if the ranges let either section be the lead, so
        give each pole and zero only the range that it needs.

        Examples
        --------
        >>> lowpass = s2z.parametric("w/(s + w)", "tustin")
        >>> code = lowpass.to_c("lowpass", {"w": (10, 1000), "T": 1e-3})
        >>> "void lowpass_tune(lowpass_state *s, float w)" in code.header, code.error < 1e-6
        (True, True)
        """
        name, fixed, ranges = validate_identifier(name), {}, {}
        for key, value in self._bind_parameters(parameters, {}).items():
            is_array = isinstance(value, np.ndarray) and value.ndim
            if not (is_array or isinstance(value, tuple | list)):
                fixed[key] = self._validate_value(key, value)
            elif len(value) == 2:
                low, high = (self._validate_value(key, bound) for bound in value)
                ranges[key] = low, high
            else:
                raise ValueError(f"{key} must be a number or (low, high), not {value!r:.60}")
        if not ranges:
            return self._discretize_at(fixed).to_c(name, dtype, limits)
        c_dtype = validate_dtype(dtype, [*FLOAT_TYPES])
        return self._export_tunable(name, fixed, ranges, limits, c_dtype)

    @translate_arithmetic_errors
    def _export_tunable(
        self,
        name: str,
        fixed: dict[str, float],
        tunable: dict[str, tuple[float, float]],
        limits: object,
        dtype: str,
    ) -> Code:
        def compute_reference(values: dict[str, float], input_index: int) -> DeltaChannel | None:
            try:
                with capture_warnings():
                    result = self._discretize_at(fixed | values, input_index)._result
                    return build_export_source(result, {}).grid[0][0]
            except ValueError:
                return None

        problem, ranges = self._problem, ParameterRanges(tunable, FLOAT_TYPES[dtype])
        design, period = build_tunable_design(self._problems, fixed, ranges), problem.period.name
        comment_lines = [
            f"System: {'; '.join(format_expression(p.system) for p in self._problems)}",
            *(f"  {key} = {value:.12g}" for key, value in fixed.items() if key != period),
            f"Method: {format_symbolic_method(problem)}",
        ]
        fallback = f"the parameter {period}, in seconds"
        metadata = build_metadata(name, comment_lines, fixed.get(period), fallback)
        return export_tunable(name, design, ranges, metadata, limits, compute_reference)

    def _bind_parameters(self, values: object, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Return one entry for each parameter, in the order given."""
        symbols, period = self._problem.parameters, self._problem.period.name
        if not isinstance(values, Mapping):
            raise TypeError(
                f"give the parameters by name ({', '.join(symbols)}), not {values!r:.60}"
            )
        result: dict[str, Any] = {}
        for key, value in [*values.items(), *keywords.items()]:
            name = str(getattr(key, "name", key))
            if name == "fs" and name not in symbols:
                if isinstance(value, tuple | list):
                    raise TypeError(
                        f"fs must be a number; to tune the period, give {period} a range"
                    )
                name, value = period, resolve_period(None, value)
            if name not in symbols:
                raise TypeError(f"{name!r:.40} is not one of the parameters, {', '.join(symbols)}")
            if name in result:
                raise TypeError(f"the parameter {name} is given twice")
            result[name] = value
        if missing := [name for name in symbols if name not in result]:
            hint = f"; {period} is the sampling period" if period in missing else ""
            raise TypeError(f"no value was given for {', '.join(missing)}{hint}")
        return result

    def _validate_value(self, name: str, value: Any) -> float:
        if getattr(value, "is_number", False) and value.is_real:
            value = float(value)  # A sympy constant, such as 2*pi.
        check = validate_period if name == self._problem.period.name else validate_real
        return check(value, name)

    def _substitute_values(
        self, numbers: dict[str, float], input_index: int | None = None
    ) -> tuple[Any, float, dict[str, Any]]:
        """Return the continuous system or one input's channel, the period and the options."""
        values = {self._problem.parameters[name]: value for name, value in numbers.items()}
        evaluators = self._evaluators if input_index is None else [self._evaluators[input_index]]
        channels = [evaluator.evaluate_system(values) for evaluator in evaluators]
        system: Any = channels[0]
        if len(channels) > 1:
            row = [control.tf(*x, dt=0) if len(x) == 2 else control.zpk(*x, dt=0) for x in channels]
            system = control.combine_tf([row])
        return system, values[self._problem.period], evaluators[0].evaluate_options(values)

    def _discretize_at(
        self, numbers: dict[str, float], input_index: int | None = None
    ) -> Discretization:
        system, T, options = self._substitute_values(numbers, input_index)
        return discretize(system, T, self.method, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the public call that created this result."""
        return self._call, ()

    def __repr__(self) -> str:
        return format_inputs_text(self._problems, self._formulas)

    def __str__(self) -> str:
        return encode_for_stdout(repr(self))

    def _repr_latex_(self) -> str:
        return "\n".join(map(format_formulas_latex, self._problems, self._formulas))


def parametric(
    system: Any, method: str = "zoh", *, period: Any = None, **options: Any
) -> Parametric:
    """Discretize a system with named parameters, and return the coefficients as formulas.

    This needs the extra `sympy`.

    Parameters
    ----------
    system : str, sympy expression, or a list of them
        A ratio of polynomials in s, up to order 12 and with up to 12 parameters. In text, every
        name other than s, pi and the functions is a parameter. Text is parsed, and never evaluated
        as code. Decimal numbers are exact: 0.1 is 1/10. A list has one formula for each of up
        to 8 inputs, and the output is their sum.
    method : str
        A substitution rule, a z-form or "multi_alpha". For a product of first- and second-order
        factors also a matched method or, up to order 6, a hold or impulse invariance.
    period : str or sympy symbol, optional
        The name of the sampling period, by default T. It is required if `system` contains T, which
        may be a time constant.
    **options
        The method's options. Each may be a number or, except for `order` and `scale`, a formula
        in parameters, as in ``prewarp_frequency="2*pi*f"``.

    Returns
    -------
    Parametric
        The formulas, which can be evaluated or exported as C code.

    Notes
    -----
    Text may apply sqrt, exp, log, sin, cos, tan, atan and arbitrary powers to numbers and
    parameters, but not to s. In a formula without s, the variable is S or p. The names i and j are
    rejected because they could mean the imaginary unit, and 2k because it could mean 2*k or 2000.
    The symbols of a sympy expression keep their assumptions. Dead time is rejected, because the
    order of the result would depend on the period.

    The formulas may have 3,000 terms in all. With a hold, that allows four distinct symbolic poles.
    A large expanded polynomial (over 130 terms, a total degree over 24, or over 3,000 possible
    terms) is not factored, so a common factor may remain. Write such a system in its factors.

    Examples
    --------
    >>> f = s2z.parametric("w/(s + w)", "tustin")
    >>> f.num, f.den
    ([T*w, T*w], [T*w + 2, T*w - 2])
    """
    if importlib.util.find_spec("sympy") is None:
        raise ImportError("formulas with parameters need sympy; install it with pip install sympy")

    problems = parse_symbolic_problems(system, method, period, options)
    system = [*system] if isinstance(system, list) else system
    call = partial(parametric, system, method, period=problems[0].period, **problems[0].options)
    return Parametric(problems, call)


parametric.__module__ = "control_s2z"  # Pickles refer to it by this module.
