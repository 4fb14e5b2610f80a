"""The export of a tunable header: its argument names, its C writer and the function `tune`."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from control_s2z._codegen import header
from control_s2z._codegen.float_writer import FloatWriter
from control_s2z._codegen.header import STATE, Code, CText, Symbol, format_member, join_text
from control_s2z._codegen.ir import Row, Term
from control_s2z._codegen.simulation import Precision
from control_s2z._codegen.standalone import (
    Implementation,
    assemble_header,
    describe_float_accuracy,
    validate_float_limits,
)
from control_s2z._codegen.tunable.graph import (
    LIBM_FUNCTIONS,
    Node,
    ParameterRanges,
    make_constant,
    walk_graph,
)
from control_s2z._codegen.tunable.realization import TunableRealization
from control_s2z._codegen.tunable.sections import IntegratingSection, TunableDesign
from control_s2z._codegen.tunable.verification import (
    ReferenceConverter,
    bound_input_gain,
    find_valid_points,
    measure_corner_error,
    warn_if_preload_inaccurate,
    warn_if_unstable,
)
from control_s2z._codegen.writer import FunctionEmitter, Limits, OperandResolver
from control_s2z._utils.output import ASCII_ERROR_HANDLER

_RESERVED_WORDS = frozenset(
    """alignas alignof and and_eq asm bitand bitor bool catch class compl concept const_cast
    consteval constexpr constinit co_await co_return co_yield decltype delete dynamic_cast explicit
    export false friend mutable namespace new noexcept not not_eq nullptr operator or or_eq private
    protected public reinterpret_cast requires static_assert static_cast template this thread_local
    throw true try typeid typename typeof using virtual xor xor_eq I complex imaginary
    errno math_errhandling signgam linux unix i386 stdin stdout stderr""".split()  # noqa: SIM905
)
"""The keywords of C++ and of later C standards, and macros of compilers and standard headers."""
_RESERVED_PATTERN = re.compile(
    rf"s|k|low|high|v\d+|\w+_t|[A-Z][A-Z0-9_]+|(?:M|S2Z)_\w+|(?:{'|'.join(LIBM_FUNCTIONS)})f?"
)
"""The header's own variables, names of types, likely macros, include guards, and libm functions."""


def make_argument_names(parameters: list[str], prefix: str) -> list[str]:
    """Return a distinct C identifier for each parameter: its own name, or one close to it."""
    result: list[str] = []
    for original in parameters:
        ascii_name = original.encode("ascii", ASCII_ERROR_HANDLER).decode()
        name = re.sub(r"[\W_]+", "_", ascii_name).strip("_")[:40]
        if not name[:1].isalpha():
            name = f"p{name}"
        is_reserved = name in _RESERVED_WORDS or _RESERVED_PATTERN.fullmatch(name)
        if is_reserved or name in header.C_KEYWORDS or name.startswith(f"{prefix}_"):
            name += "_"
        stem, count = name.rstrip("_"), 1
        while name in result:
            name = f"{stem}_{(count := count + 1)}_"
        result.append(name)
    return result


_TERNARY, _SUM, _PRODUCT, _ATOM = range(4)
"""The precedence levels of C expressions, from lowest to highest."""


class _CompensatedPrecision(Precision):
    """Any rate may become slow at run time, so every running sum is compensated."""

    def round_row(self, row: Row) -> Row:
        return row._replace(compensated=bool(row.centre))


class TunableWriter(FloatWriter):
    """The weights of the step are stored by `tune`. Other functions compute theirs when called."""

    supports_zero_fill = False

    def __init__(
        self, name: str, ranges: ParameterRanges, accumulators: list[int], max_gain: float
    ) -> None:
        super().__init__(name, _CompensatedPrecision(ranges.float_type), max_gain)
        self._residuals = {
            state: format_member("residual", k) for k, state in enumerate(accumulators)
        }
        self.parameters = [format_member("parameter", k) for k in range(len(ranges.names))]
        self.stored_weights: dict[Node, CText] = {}
        self.stores_weights, self.uses_libm = True, False
        self._variables: dict[Node, CText] = {}

    def pop_statements(self, parameters: list[str]) -> list[CText]:
        self._variables = {}
        return super().pop_statements(parameters)

    def list_members(self) -> dict[str, int]:
        sizes = {"weight": len(self.stored_weights), "parameter": len(self.parameters)}
        return super().list_members() | sizes

    def store_weight(self, weight: Node) -> CText:
        """Return the signed value of a weight that `tune` stores."""
        is_negative, member = self._format_weight(weight)
        return t"-{member}" if is_negative else member

    def get_residual(self, k: int) -> CText:
        return self._residuals[k]

    def _format_sum(self, row: Row, operands: OperandResolver[CText]) -> CText:
        def get_operand(term: Term) -> CText:
            return self._residuals[term.signal_index] if term.kind == "r" else operands(term)

        return super()._format_sum(row, get_operand)

    def _format_weight(self, weight: Node | float) -> tuple[bool, CText]:
        weight = make_constant(weight)
        if weight.is_constant:
            magnitude = abs(weight.number)
            return weight.number < 0, "" if magnitude == 1 else self.format_sample(magnitude)
        is_negative = weight.operation == "negative"
        weight = -weight if is_negative else weight
        if self.stores_weights:
            member = format_member("weight", len(self.stored_weights))
            return is_negative, self.stored_weights.setdefault(weight, member)
        return is_negative, self.define_nodes([weight], self.parameters)[0]

    def define_nodes(self, values: list[Node], parameters: list[CText]) -> list[CText]:
        """Define variables for the values, and for each intermediate result that is used twice."""
        uses = Counter(operand for value in walk_graph(values) for operand in value.operands)
        # A guarded division names its divisor twice.
        uses.update(value.operands[1] for value in walk_graph(values) if value.operation == "ratio")
        for value in walk_graph(values):
            needs_variable = value.operands and (uses[value] > 1 or value in values)
            if needs_variable and value not in self._variables:
                text = self._format_node(value, parameters)
                self._variables[value] = self.define_variable(self.sample_type, text)
        return [self._format_node(value, parameters) for value in values]

    def _format_node(
        self, value: Node, parameters: list[CText], min_precedence: int = _TERNARY
    ) -> CText:
        """Return the value in C, in brackets if it binds less tightly than `min_precedence`."""
        if value in self._variables:
            return self._variables[value]

        def format_operands(precedence: int) -> list[CText]:
            return [self._format_node(x, parameters, precedence) for x in value.operands]

        operation, precedence = value.operation, _ATOM
        if operation == "parameter":
            text = parameters[int(value.number)]
        elif operation == "constant":
            text, precedence = self.format_sample(value.number), _SUM if value.number < 0 else _ATOM
        elif operation in LIBM_FUNCTIONS:
            function = f"{operation}f" if self.sample_type == "float" else operation
            text, self.uses_libm = t"{function}({join_text(', ', format_operands(_TERNARY))})", True
        elif operation == "negative":
            text, precedence = t"-{format_operands(_ATOM)[0]}", _SUM
        elif operation == "if_greater":
            a, b, if_true, if_false = format_operands(_SUM)
            text, precedence = t"{a} > {b} ? {if_true} : {if_false}", _TERNARY
        else:
            precedence = _SUM if operation in "+-" else _PRODUCT
            a = self._format_node(value.operands[0], parameters, precedence)
            b = self._format_node(value.operands[1], parameters, precedence + 1)
            text, zero = t"{a} {operation} {b}", self.zero_state
            if operation == "ratio":
                text, precedence = t"{b} != {zero} ? {a} / {b} : {zero}", _TERNARY
        return text if precedence >= min_precedence else t"({text})"


class TunableEmitter(FunctionEmitter[CText]):
    """`init` uses the parameters at `default_point` if `tune` ignores its arguments."""

    writer: TunableWriter

    def __init__(
        self,
        writer: TunableWriter,
        realization: TunableRealization,
        limits: list[Limits] | None,
        default_point: int,
    ) -> None:
        super().__init__(writer, realization.program, realization.initial, limits)
        self.ranges, self.default_point = realization.ranges, default_point
        self.trim_state = realization.trim_state
        self.shifted_states = realization.list_shifted_states()
        self.arguments = make_argument_names(self.ranges.names, writer.name)

    def _emit_init(
        self, parameters: Mapping[str, str] = {}, statements: Sequence[CText] = ()
    ) -> list[str]:
        """Return `tune` and `init`. The step must have been emitted, to register its weights."""
        writer = self.writer
        parameters = {name: f"{writer.sample_type} {name}" for name in self.arguments}
        defaults = self.ranges.get_parameters(self.default_point).values()
        fallback = writer.format_call("tune", STATE, *map(writer.format_sample, defaults))
        call = writer.format_call("tune", STATE, *map(Symbol, self.arguments))
        statements = [t"{fallback}; /* in case the next call is ignored */", t"{call};"]
        functions = [*self._emit_tune(parameters), "", *super()._emit_init(parameters, statements)]
        writer.stores_weights = False
        return functions

    def _emit_preload_trim(self) -> None:
        """Compute the next output as `step` will, and store its error in a residual."""
        if self.trim_state is None:
            return
        writer = self.writer
        writer.emit_comment("Large states cancel in the output. A residual corrects its rounding.")
        signals: dict[int, CText] = {}
        values = {"u": dict(enumerate(self._list_arguments("u"))), "y": signals}
        operands = self._bind_operands(lambda term: values[term.kind][term.signal_index])
        # Every weight of the step is already stored, so this adds none.
        writer.stores_weights = True
        for stage in self.program.stages:
            for k, row in stage.signals.items():
                signals[k] = writer.define_signal(row, operands, k)
        writer.stores_weights = False
        target = format_member("last", 0) if self.limits else self._list_arguments("y")[0]
        output = writer.format_call("rounded", signals[self.program.outputs[0]])
        writer.lines.append(t"{writer.get_residual(self.trim_state)} = {target} - {output};")

    def _emit_state_conversion(self, k: int, u: CText, old: CText, new: CText) -> None:
        """Keep x + shift·u when the shift changes. In the steady state that sum is exactly 0."""
        writer, x = self.writer, self.writer.get_state(k)
        before, after = (writer.format_call("rounded", t"{shift} * {u}") for shift in (old, new))
        total = writer.format_call("rounded", t"{x} + {before}")
        writer.lines += header.emit_if([t"{old} != {new}"], [t"{x} = {total} - {after};"])

    def _emit_tune(self, parameters: Mapping[str, str]) -> list[str]:
        writer = self.writer
        arguments: list[CText] = [*map(Symbol, self.arguments)]
        is_nan = [writer.format_exceeds(argument, math.inf) for argument in arguments]
        writer.lines += header.emit_if(is_nan, ["return; /* NaN */"])
        for argument, bounds in zip(arguments, self.ranges.bounds.tolist(), strict=True):
            clamped = writer.format_call("clamp", argument, *map(writer.format_sample, bounds))
            writer.lines.append(t"{argument} = {clamped};")
        old_shifts = {k: writer.store_weight(x) for k, (x, _) in self.shifted_states.items()}
        weights = writer.define_nodes([*writer.stored_weights], arguments)
        if weights:
            overflows = writer.format_exceeds(join_text(" + ", weights), writer.max_value)
            writer.lines += header.emit_if([overflows], ["return; /* singular */"])
        for k, (shift, last) in self.shifted_states.items():
            (new,) = writer.define_nodes([shift], arguments)
            self._emit_state_conversion(k, writer.get_state(last), old_shifts[k], new)
        members = [*writer.stored_weights.values(), *writer.parameters]
        for member, value in zip(members, weights + arguments, strict=True):
            writer.lines.append(t"{member} = {value};")
        return self._emit_function("tune", parameters)


def export_tunable(
    name: str,
    design: TunableDesign,
    ranges: ParameterRanges,
    metadata: header.HeaderMetadata,
    raw_limits: object,
    reference: ReferenceConverter,
) -> Code:
    dtype = np.dtype(ranges.float_type).name
    limits = validate_float_limits(raw_limits, 1, dtype)
    realization = TunableRealization(design, ranges, limits is not None)
    valid_mask = find_valid_points(realization)
    warn_if_unstable(realization, valid_mask)
    error, worst_point = measure_corner_error(realization, reference, valid_mask)
    if error > header.MAX_EXPORT_ERROR:
        hint = (", or use ", header.suggest_dtype("float64")) if dtype == "float32" else ()
        reason, location = header.describe_export_error(error), ranges.describe_point(worst_point)
        header.warn_unrepresentable(dtype, reason, "narrow the ranges", *hint, location=location)
    else:
        warn_if_preload_inaccurate(realization, valid_mask)

    max_gain = bound_input_gain(realization, valid_mask)
    writer = TunableWriter(name, ranges, realization.list_accumulators(), max_gain)
    emitter = TunableEmitter(writer, realization, limits, int(valid_mask.argmax()))
    code = emitter.emit_code()
    undamped = any(
        isinstance(e.section, IntegratingSection) and not e.is_integrator
        for e in realization.last_sections
    )
    notes = [
        f"Arithmetic: {dtype}",
        *describe_float_accuracy(
            error, realization.input_count, undamped, writer if limits else None
        ),
    ]
    notes[1] += ", at the corners of the ranges"
    argument_list = ", ".join(emitter.arguments)
    usage = [
        f"- {name}_tune(s, {argument_list}) changes the parameters and keeps the state. "
        "It clamps each argument to its range, and ignores a call with a NaN. The arguments of "
        f"{name}_init are the same:"
    ]
    for original, argument, (low, high) in zip(
        ranges.names, emitter.arguments, ranges.bounds, strict=True
    ):
        annotation = f" (the parameter {original})" if original != argument else ""
        usage.append(f"    {argument}{annotation} from {low:.7g} to {high:.7g}")
    result = Implementation(code, error, notes, limits, realization.initial)
    includes = ["math.h", "stdint.h"] if writer.uses_libm else ["stdint.h"]
    return assemble_header(
        name, result, metadata, (1, realization.input_count), dtype, includes, usage
    )
