"""The design of a tunable header: its step size, and the terms that its inputs share."""

import itertools
import math
from collections.abc import Mapping

import sympy

from control_s2z._codegen.tunable import graph
from control_s2z._codegen.tunable.sections import (
    Branch,
    TunableDesign,
)
from control_s2z._methods.base import MapFormula
from control_s2z._methods.substitution.maps import FirstOrder
from control_s2z._symbolic.algebra import (
    Expr,
    FactoredFraction,
    RationalField,
    expand_partial_fractions,
    s,
    substitute_symbols,
    to_sympy_rational,
)
from control_s2z._symbolic.decomposition import Decomposer
from control_s2z._symbolic.formulas import format_expression
from control_s2z._symbolic.methods import build_symbolic_map
from control_s2z._symbolic.problem import SymbolicProblem, compute_rational_order
from control_s2z._symbolic.sections import compile_expression
from control_s2z._utils.exceptions import ApproximationWarning, warn

_MAX_PREWARP_ANGLE = 0.999 * math.pi / 2
"""The limit of ωT/2 at run time, if the ranges let the prewarping frequency ω reach Nyquist."""
_MIN_PREWARP_ANGLE = 1e-9
"""Below this, tan(x)/x is 1 in float64."""


def build_tunable_design(
    problems: list[SymbolicProblem], fixed: Mapping[str, float], ranges: graph.ParameterRanges
) -> TunableDesign:
    """Return the sections for the parameter values in `fixed` and the tunable `ranges`.

    `problems` has one entry for each input. They differ only in their systems.
    """
    problem = problems[0]
    capabilities = problem.method._capabilities
    if not capabilities.has_closed_form(FirstOrder):
        raise ValueError(
            f"method {problem.method.name!r} cannot be tuned at run time, because its states would "
            'change their meaning; use a first-order map such as "tustin" or "backward_diff", or '
            "give every parameter a number"
        )
    numbers = {problem.parameters[name]: to_sympy_rational(value) for name, value in fixed.items()}
    symbols = {
        problem.parameters[name]: graph.make_parameter(k) for k, name in enumerate(ranges.names)
    }

    def substitute_fixed(expression: Expr) -> Expr:
        return substitute_symbols(expression, numbers, fold=True)

    rule = build_symbolic_map(problem)
    alpha = compile_expression(substitute_fixed(rule.alpha), symbols)
    in_range = (ranges.evaluate(alpha) >= 0) & (ranges.evaluate(alpha) <= 1)
    if not isinstance(capabilities.formula, MapFormula) and not in_range.all():
        point = int(in_range.argmin())
        raise ValueError(
            f"the method's α must lie in [0, 1], but is {ranges.evaluate(alpha)[point]:g} at "
            f"{ranges.describe_point(point)}"
        )
    step = substitute_fixed(rule.step)
    if rule.prewarp_frequency is not None:
        frequency = compile_expression(substitute_fixed(rule.prewarp_frequency), symbols)
        T = compile_expression(substitute_fixed(problem.period), symbols)
        if (guarded := _build_guarded_step(frequency, T, ranges)) is not None:
            symbols[step := sympy.Dummy("h")] = guarded
        elif step.free_symbols:
            symbols[tangent := sympy.Dummy("K")] = _build_tangent(frequency * T / 2, ranges)
            step = 2 * tangent / substitute_fixed(rule.prewarp_frequency)
    # Common factors cancel before the fixed values are substituted, as in the formulas.
    expressions = [substitute_fixed(p.to_rational_function([]).to_expr()) for p in problems]
    field = RationalField([*expressions, step, s])
    systems = [field.convert(expression).factor() for expression in expressions]
    decomposer = Decomposer(field.convert(step), symbols, ranges)
    if not any(systems):
        raise ValueError("the system is zero for all values in the ranges")
    return _combine_inputs(decomposer, systems, alpha)


def _combine_inputs(
    decomposer: Decomposer, systems: list[FactoredFraction], alpha: graph.Node
) -> TunableDesign:
    """Return a design for Σ K_j·u_j that has each integrator and resonator only once.

    K_r·r + K_y·y is computed as K_r·(r − y) + (K_r + K_y)·y if that sum is simpler than K_y. Inputs
    whose integrating terms differ by another factor are scaled and summed before those terms.
    If one input only has an additional filter, the filtered inputs are subtracted first.
    """
    identity = [
        [graph.make_constant(i == j) for j in range(len(systems))] for i in range(len(systems))
    ]

    def count_integrating(system: FactoredFraction) -> int:
        return decomposer.find_integrating_poles(system).degree(s) if system else 0

    def rank_complexity(system: FactoredFraction) -> tuple[int, int, int]:
        dc_term = system.to_num_den()[0].collect_coefficients(s)[-1]
        return count_integrating(system), compute_rational_order(system), bool(dc_term)

    pivot = max(
        range(len(systems)), key=lambda j: (count_integrating(systems[j]), bool(systems[j]))
    )
    sources, remainders = [[*row] for row in identity], [*systems]
    for j, system in enumerate(systems):
        if j != pivot and rank_complexity(
            total := (system + systems[pivot]).factor()
        ) < rank_complexity(system):
            sources[pivot][j], remainders[j] = -graph.ONE, total
    integrating = [j for j, system in enumerate(remainders) if count_integrating(system)]
    parts = [*zip(sources, remainders, strict=True)]
    driving = [j for j, system in enumerate(systems) if count_integrating(system)]
    filter_parts = []
    if len(driving) == 2 and (match := _find_input_filter(decomposer, systems, driving)):
        # u_i − F·u_j = F·(u_i − u_j) + (1 − F)·u_i, and neither term passes a common offset.
        i, j, F = match
        difference = [a - b for a, b in zip(identity[i], identity[j], strict=True)]
        filter_parts = [(difference, F), (identity[i], (decomposer.one - F).factor())]
        parts = [(identity[k], system) for k, system in enumerate(systems) if k not in driving]
        parts.insert(0, ([], systems[i]))
    elif len(integrating) > 1:
        parts = _merge_integrating_terms(decomposer, systems)

    def build_branches(terms: list[tuple[list[graph.Node], FactoredFraction]]) -> list[Branch]:
        return [
            branch._replace(source=tuple(source))
            for source, system in terms
            if system
            for branch in decomposer.decompose(system)
        ]

    # The tracking time follows from the slowest zero of any input that drives the integrators.
    channels = [systems[j] for j in driving]
    zeros = [zero for channel in channels for zero in decomposer.build_zero_factors(channel)]
    if len(channels) > 1:
        zeros += [zero for channel in channels for zero in decomposer.build_pi_factors(channel)]
    return TunableDesign(build_branches(parts), alpha, zeros, build_branches(filter_parts))


def _find_input_filter(
    decomposer: Decomposer, systems: list[FactoredFraction], indices: list[int]
) -> tuple[int, int, FactoredFraction] | None:
    """Return i, j and F if K_j = −F·K_i, for a filter F with the DC gain 1 and poles of K_j."""
    for i, j in itertools.permutations(indices):
        F = (decomposer.zero - systems[j] / systems[i]).factor()
        poles, own_poles = (
            {factor.to_expr() for factor, _ in system.find_factors(s, -1)}
            for system in (F, systems[j])
        )
        num, den = (poly.collect_coefficients(s)[-1] for poly in F.to_num_den())
        is_filter = poles and poles <= own_poles and F.degree(s) <= 0 and not num - den
        if is_filter and not decomposer.find_integrating_poles(F).degree(s):
            return i, j, F
    return None


def _merge_integrating_terms(
    decomposer: Decomposer, systems: list[FactoredFraction]
) -> list[tuple[list[graph.Node], FactoredFraction]]:
    """Return pairs of input weights and a system: each integrating term, then the remainders."""
    field, remainders, parts = decomposer.field, [*systems], []
    poles = (decomposer.find_integrating_poles(system) for system in systems if system)
    factors = {f.to_expr(): f for product in poles for f, _ in product.find_factors(s, 1)}
    for key, factor in factors.items():
        terms = []
        for j, system in enumerate(remainders):
            power = next((k for f, k in system.find_factors(s, -1) if f.to_expr() == key), 0)
            remainders[j] = expand_partial_fractions(system, factor, power)[1].factor()
            terms.append((system - remainders[j]).factor())
        first = next(term for term in terms if term)
        shape = math.prod(
            (f**k for f, k in first.list_factors() if f.degree(s)), start=field.convert(1)
        )
        weights = [(term / shape).factor() for term in terms]
        if any(weight.to_expr().has(s) for weight in weights):
            raise ValueError(
                f"the inputs share the poles of {format_expression(key)}, but their terms with "
                "these poles are not multiples of each other, so they cannot share tunable states"
            )
        parts.append(([*map(decomposer.to_node, weights)], shape))
    for j, remainder in enumerate(remainders):
        parts.append(([graph.make_constant(i == j) for i in range(len(systems))], remainder))
    return parts


def _build_tangent(angle: graph.Node, ranges: graph.ParameterRanges) -> graph.Node:
    """Return tan(angle). Near π/2 it amplifies the rounding error of its argument.

    For the angle c·x, 1/tan(c·(π/2c − x)) avoids that, since the subtraction is exact.
    """
    tangent = graph.apply_operation("tan", angle)
    is_multiple = angle.operation == "*" and angle.operands[0].is_constant
    if not is_multiple or ranges.evaluate(angle).max() < math.pi / 4:
        return tangent
    c, x = angle.operands
    pole = math.pi / 2 / c.number
    rounded = float(ranges.float_type(pole))
    complement = c * (graph.make_constant(rounded) - x + (pole - rounded))
    return graph.select_if_greater(
        angle, math.pi / 4, graph.ONE / graph.apply_operation("tan", complement), tangent
    )


def _build_guarded_step(
    frequency: graph.Node, T: graph.Node, ranges: graph.ParameterRanges
) -> graph.Node | None:
    """If ω can be 0 or reach Nyquist, return a step T·tan(x)/x that stays finite and positive."""
    angle = frequency * T / 2
    samples = ranges.evaluate(angle)
    if (samples < 0).any():
        location = ranges.describe_point(int(samples.argmin()))
        raise ValueError(f"prewarp_frequency must be at least 0, but is negative at {location}")
    # The margin allows for the rounding of the ends of the ranges.
    reaches_nyquist = samples >= math.pi / 2 * (1 - 1e-6)
    if reaches_nyquist.all():
        raise ValueError("prewarp_frequency must be below the Nyquist frequency π/T, but never is")
    if reaches_nyquist.any():
        location = ranges.describe_point(int(samples.argmax()))
        message = (
            "the ranges include prewarping at or past the Nyquist frequency, for example at "
            f"{location}; the code then prewarps just below it, and code.error leaves those values "
            "out. Narrow the ranges"
        )
        warn(ApproximationWarning(message))
        angle = graph.select_min(angle, _MAX_PREWARP_ANGLE)
    elif (samples > _MIN_PREWARP_ANGLE).all():
        return None
    angle = graph.select_max(angle, _MIN_PREWARP_ANGLE)
    return T * (graph.apply_operation("tan", angle) / angle)
