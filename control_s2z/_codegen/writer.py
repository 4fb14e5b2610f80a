"""The base class of the C writers, and the functions of a header in any number format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from control_s2z._codegen.header import (
    STATE,
    CText,
    Symbol,
    emit_if,
    format_member,
    indent_statements,
    join_text,
    list_symbols,
)
from control_s2z._codegen.ir import Row, Term, build_terms
from control_s2z._codegen.program import InitialStates, Program, Stage
from control_s2z._utils.validation import Array

_FULL_SCALE = (-1.0, 1.0)

type Limits = tuple[float, float]
"""The low and the high limit of one output. A missing limit is infinite."""


type OperandResolver[Value] = Callable[[Term], Value]
"""Returns the operand of a term. A Value is its C expression, and in fixed point its scale."""


class Helper(NamedTuple):
    """C definitions that are included if one of `functions` is called. Names omit the prefix."""

    source: str
    functions: Sequence[str]
    dependencies: Sequence[str] = ()


class ClampResult[Value](NamedTuple):
    sample: CText
    """The clamped output."""
    is_clamped: CText
    excess: Value
    """The clamped minus the unclamped output."""


class CWriter[Value](ABC):
    """Collects C statements. A sample has the type of the header's arguments and results."""

    sample_type: str
    state_type: str
    zero_state: CText
    supports_zero_fill = False
    """Whether programs may fill the state with zeros instead of calling `init`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: list[CText] = []
        self._variable_count = 0
        self._used_names: set[str] = set()

    def pop_statements(self, parameters: list[str]) -> list[CText]:
        """Return the body of a function with these parameter names, and start the next one.

        Unused variables, such as those of a negligible term, are omitted, and unused parameters
        are cast to void.
        """
        lines: list[CText] = []
        used: set[str] = set()
        for line in reversed(self.lines):
            symbols = list_symbols(line)
            if all(symbol.name in used for symbol in symbols if symbol.is_definition):
                lines.append(line)
                used.update(symbol.name for symbol in symbols)
        self._used_names |= used
        self.lines, self._variable_count = [], 0
        return [*(f"(void){name};" for name in parameters if name not in used), *reversed(lines)]

    def list_used_helpers(self) -> list[str]:
        """Return the source of the helpers that the finished functions call, even indirectly."""
        sources: list[str] = []
        for helper in reversed(self.list_helpers()):
            if any(f"{self.name}_{function}" in self._used_names for function in helper.functions):
                sources.insert(0, helper.source)
                self._used_names.update(f"{self.name}_{name}" for name in helper.dependencies)
        return sources

    def emit_comment(self, text: str) -> None:
        self.lines += ["", f"/* {text} */"] if self.lines else [f"/* {text} */"]

    def define_variable(self, c_type: str, expression: CText) -> CText:
        self._variable_count += 1
        name = f"v{self._variable_count}"
        self.lines.append(t"const {c_type} {Symbol(name, is_definition=True)} = {expression};")
        return Symbol(name)

    def format_call(self, function: str, *arguments: CText) -> CText:
        """Return a call of a function of this header, whose name `function` omits the prefix."""
        return t"{Symbol(f'{self.name}_{function}')}({join_text(', ', arguments)})"

    def list_members(self) -> dict[str, int]:
        """Return the name and the length of the writer's own arrays of samples in the state."""
        return {}

    def format_input_checks(self, sample: CText) -> list[CText]:
        """Return the C conditions under which a sample is invalid."""
        return []

    def format_limit_checks(self, low: CText, high: CText) -> list[CText]:
        """Return the C conditions under which these limits are invalid."""
        return [t"{low} > {high}"]

    def format_cancellation_checks(
        self, row: Row, operands: OperandResolver[Value], low: CText, high: CText
    ) -> list[CText]:
        """Return the C conditions under which this sum's rounding error rivals the limits."""
        return []

    @abstractmethod
    def format_sample(self, sample: float) -> str: ...

    @abstractmethod
    def list_helpers(self) -> list[Helper]:
        """Return the helpers that statements may call, each after its dependencies."""

    @abstractmethod
    def from_sample(self, expression: CText) -> Value: ...

    @abstractmethod
    def to_sample(self, value: Value) -> CText: ...

    @abstractmethod
    def get_state(self, k: int) -> Value: ...

    @abstractmethod
    def define_signal(
        self, row: Row, operands: OperandResolver[Value], signal_index: int | None = None
    ) -> Value:
        """Define a sum: the program's signal `signal_index`, or else one that becomes a sample."""

    @abstractmethod
    def emit_clamp(self, value: Value, low: CText, high: CText) -> ClampResult[Value]: ...

    @abstractmethod
    def update_states(self, changes: dict[int, Row], operands: OperandResolver[Value]) -> None:
        """Change these states at once, each from the old values of all."""

    @abstractmethod
    def assign_state(self, k: int, row: Row, operands: OperandResolver[Value]) -> None:
        """Set a state to a sum."""


class FunctionEmitter[Value]:
    """`limits` is None for a header without `set_limits`, `saturated` and a check of the input."""

    def __init__(
        self,
        writer: CWriter[Value],
        program: Program,
        initial: InitialStates,
        limits: list[Limits] | None,
    ) -> None:
        self.writer, self.program, self.initial, self.limits = writer, program, initial, limits
        self.inputs, self.outputs = range(program.input_count), range(len(program.outputs))
        self.is_siso = len(self.inputs) == len(self.outputs) == 1
        sizes = {("u", j): max(self._find_delays(j), default=0) for j in self.inputs}
        sizes |= {("y", i): delay for i, delay in enumerate(program.output_delays)}
        self.ring_buffers = {argument: size for argument, size in sizes.items() if size}
        """The length of each ring buffer, by the name and index of the argument that it delays."""
        self.index_type = "unsigned long" if max(sizes.values()) > 0xFFFF else "unsigned"

    def emit_code(self) -> list[str]:
        # The step is emitted first, because it determines the writer's members of the state.
        step = self.emit_step()
        functions = [self._emit_set_limits(), self._emit_saturated()] if self.limits else []
        functions += [self._emit_init(), step, self._emit_preload()]
        if self.initial.dc_gain is not None:
            functions.append(self._emit_settle(self.initial.dc_gain))
        members = [f"{c_type} {array}[{size}];" for c_type, array, size, _ in self._list_arrays()]
        if self.limits:
            members.append("int saturated;")
            if self.writer.supports_zero_fill:
                members.append("int has_limits;")
        return [
            *self.writer.list_used_helpers(),
            "typedef struct {",
            *indent_statements(members or ["char unused; /* C has no empty struct. */"]),
            f"}} {self.writer.name}_state;",
            *(line for function in functions for line in ["", *function]),
        ]

    def emit_step(self) -> list[str]:
        writer, program = self.writer, self.program
        if self.limits:
            self._emit_default_limits(self.limits)
            last = [format_member("last", i) for i in self.outputs]
            self._emit_input_guard(self._list_arguments("u"), self._emit_outputs(last))
        signals: dict[int, Value] = {}
        excesses: dict[int, Value] = {}
        values = {"u": self._emit_taps(), "y": signals, "d": excesses}
        operands = self._bind_operands(lambda term: values[term.kind][term.signal_index])
        corrected = []
        for stage in program.stages:
            writer.emit_comment(stage.title)
            for k, row in stage.signals.items():
                signals[k] = writer.define_signal(row, operands, k)
            if stage.find_clamped_outputs():
                corrected.append(stage)
            else:
                writer.update_states(stage.changes, operands)
        results = self._clamp_outputs([signals[k] for k in program.outputs], excesses)
        for _, stages in groupby(corrected, Stage.find_clamped_outputs):
            self._emit_corrected_update([*stages], operands)
        for i, delay in enumerate(program.output_delays):
            if delay:
                delayed = self._emit_delay_line(results[i], {delay}, ("y", i))
                results[i] = self._apply_limits(delayed[delay], i)
        # The outputs are stored last, so that u and y may be the same array.
        writer.lines += ["", *self._emit_last_outputs(results), *self._emit_outputs(results)]
        parameters = self._declare_parameters("u")
        if self.is_siso:
            return self._emit_function("step", parameters, writer.sample_type)
        return self._emit_function("step", parameters | {"y": f"{writer.sample_type} *y"})

    def _emit_corrected_update(self, stages: list[Stage], operands: OperandResolver[Value]) -> None:
        """Change the states that one set of clamps corrects, unless the input is huge.

        The correction cancels the input's direct effect. If that is far outside the limits, the
        rounding error of the cancellation would be larger than the states.
        """
        writer, outputs, conditions = self.writer, self.program.outputs, []
        for k, row in stages[0].signals.items():
            direct = Row([term for term in row.terms if term.kind != "x"])
            if self.limits and direct.terms:
                i = outputs.index(k) if k in outputs else min(stages[0].find_clamped_outputs())
                conditions += writer.format_cancellation_checks(
                    direct, operands, *_format_limits(i)
                )
        outer_lines, writer.lines = writer.lines, []
        for stage in stages:
            writer.emit_comment(f"{stage.title}: new states")
            writer.update_states(stage.changes, operands)
        usable = [t"!{STATE}->saturated", t"!({join_text(' || ', conditions)})"]
        changes = emit_if(usable, writer.lines) if conditions else writer.lines
        writer.lines = [*outer_lines, "", *changes]

    def _emit_default_limits(self, limits: list[Limits]) -> None:
        writer = self.writer
        if writer.supports_zero_fill:
            writer.emit_comment("A state that was only filled with zeros gets the exported limits.")
            stores = [
                t"{member} = {writer.format_sample(limit)};"
                for i, pair in enumerate(limits)
                for member, limit in zip(_format_limits(i), pair, strict=True)
            ]
            writer.lines += emit_if([t"!{STATE}->has_limits"], stores)

    def _find_delays(self, input_index: int) -> set[int]:
        return {tap.delay for tap in self.program.taps if tap.source == input_index}

    def _emit_taps(self) -> dict[int, Value]:
        samples = [
            self._emit_delay_line(u, self._find_delays(j), ("u", j))
            for j, u in enumerate(self._list_arguments("u"))
        ]
        taps = enumerate(self.program.taps)
        return {k: self.writer.from_sample(samples[j][delay]) for k, (j, delay) in taps}

    def _emit_delay_line(
        self, sample: CText, delays: set[int], argument: tuple[str, int]
    ) -> dict[int, CText]:
        """Return the sample after each of these delays, from the ring buffer of `argument`."""
        taps, writer = {0: sample}, self.writer
        if size := self.ring_buffers.get(argument):
            writer.emit_comment("Dead time, in a ring buffer")
            k = [*self.ring_buffers].index(argument)
            ring, head = f"ring{k}", format_member("head", k)
            for delay in sorted(delays - {0}):
                index = t"{head} >= {delay}u ? {head} - {delay}u : {head} + {size - delay}u"
                stored = format_member(ring, head if delay == size else index)
                taps[delay] = writer.define_variable(writer.sample_type, stored)
            writer.lines.append(t"{format_member(ring, head)} = {sample};")
            writer.lines.append(t"{head} = {head} + 1u < {size}u ? {head} + 1u : 0u;")
        return taps

    def _clamp_outputs(self, unclamped: list[Value], excesses: dict[int, Value]) -> list[CText]:
        """Return the outputs as samples, and store each clamp(y) − y in `excesses`."""
        writer, corrected = self.writer, self.program.find_corrected_outputs()
        results, conditions = [], []
        for i, value in enumerate(unclamped):
            if not self.limits and i not in corrected:
                results.append(writer.to_sample(value))
                continue
            writer.emit_comment("Limits" if self.is_siso else f"Limits of y[{i}]")
            low, high = _format_limits(i) if self.limits else map(writer.format_sample, _FULL_SCALE)
            sample, is_clamped, excesses[i] = writer.emit_clamp(value, low, high)
            results.append(sample)
            conditions.append(is_clamped)
        if self.limits:
            writer.lines.append(t"{STATE}->saturated = {join_text(' || ', conditions)};")
        return results

    def _emit_init(
        self, parameters: Mapping[str, str] = {}, statements: Sequence[CText] = ()
    ) -> list[str]:
        """`statements` run once the state is filled with zeros, and before the limits are set."""
        writer = self.writer
        for _, array, size, zero in self._list_arrays():
            self._emit_fill(array, size, zero)
        writer.lines += statements
        if self.limits:
            low, high = (
                ", ".join(map(writer.format_sample, x)) for x in zip(*self.limits, strict=True)
            )
            if not self.is_siso:
                writer.lines.append(f"const {writer.sample_type} low[] = {{{low}}};")
                writer.lines.append(f"const {writer.sample_type} high[] = {{{high}}};")
                low, high = "low", "high"
            call = writer.format_call("set_limits", STATE, low, high)
            writer.lines += [t"{STATE}->saturated = 0;", t"{call};"]
        writer.lines = writer.lines or [t"{STATE}->unused = 0;"]
        return self._emit_function("init", parameters)

    def _emit_set_limits(self) -> list[str]:
        writer = self.writer
        arguments = [*zip(self._list_arguments("low"), self._list_arguments("high"), strict=True)]
        for pair in arguments:
            writer.lines += emit_if(writer.format_limit_checks(*pair), ["return;"])
        if writer.supports_zero_fill:
            writer.lines.append(t"{STATE}->has_limits = 1;")
        for i, (new_low, new_high) in enumerate(arguments):
            (low, high), last = _format_limits(i), format_member("last", i)
            writer.lines += [t"{low} = {new_low};", t"{high} = {new_high};"]
            outer_lines, writer.lines = writer.lines, []
            nearest = self._apply_limits(last, i)
            if self.initial.shifts[:, i].any():
                self._emit_integral_shift(i, last, nearest)
            body = [*writer.lines, t"{last} = {nearest};"]
            writer.lines = outer_lines + emit_if([t"{last} < {low}", t"{last} > {high}"], body)
        return self._emit_function("set_limits", self._declare_parameters("low", "high"))

    def _emit_integral_shift(self, i: int, last: CText, nearest: CText) -> None:
        """Move the integral part of an output towards the limit, by at most the output's change.

        An integral that offsets another term, such as a feedforward, may legitimately lie outside
        the limits. So it is unchanged as long as the output itself is inside them.
        """
        writer = self.writer
        writer.emit_comment(
            "If the integral part is outside the limits too, it moves with the output."
        )
        row = Row(build_terms("x", self.initial.integrals[i]))
        integral = writer.to_sample(writer.define_signal(row, self._bind_samples()))
        rising = writer.format_call("clamp", integral, last, nearest)
        falling = writer.format_call("clamp", integral, nearest, last)
        start = writer.define_variable(
            writer.sample_type, t"{last} < {nearest} ? {rising} : {falling}"
        )
        operands = self._bind_samples(u=[nearest, start])
        for k in np.flatnonzero(self.initial.shifts[:, i]).tolist():
            weight = self.initial.shifts[k, i]
            terms = [*build_terms("u", [weight, -weight]), Term(1.0, "x", k)]
            writer.assign_state(k, Row(terms), operands)

    def _emit_saturated(self) -> list[str]:
        name = self.writer.name
        signature = f"static inline int {name}_saturated(const {name}_state *s)"
        return [signature, "{", "    return s->saturated;", "}"]

    def _emit_preload(self) -> list[str]:
        self._emit_input_guard(self._list_arguments("u") + self._list_arguments("y"))
        rows = self._build_initial_rows(self.initial.preload, self.initial.offset_weights.preload)
        self._emit_initial_state(rows, self._define_inputs(), self._list_arguments("y"))
        self._emit_preload_trim()
        return self._emit_function("preload", self._declare_parameters("u", "y"))

    def _emit_preload_trim(self) -> None:
        """Correct the rounding error of the state that `preload` has set. For subclasses."""

    def _emit_settle(self, dc_gain: Array) -> list[str]:
        writer, offsets = self.writer, self.initial.offset_weights
        self._emit_input_guard(self._list_arguments("u"))
        inputs = self._define_inputs()
        outputs = [
            writer.to_sample(writer.define_signal(row, lambda term: inputs[term.signal_index]))
            for row in self._build_initial_rows(dc_gain, offsets.dc_gain)
        ]
        rows = self._build_initial_rows(self.initial.steady, offsets.steady)
        self._emit_initial_state(rows, inputs, outputs)
        return self._emit_function("settle", self._declare_parameters("u"))

    def _define_inputs(self) -> list[Value]:
        """Return the inputs, and then the difference of each of the program's `input_pairs`."""
        inputs = [*map(self.writer.from_sample, self._list_arguments("u"))]
        rows = (Row([Term(1.0, "u", i), Term(-1.0, "u", j)]) for i, j in self.program.input_pairs)
        return inputs + [
            self.writer.define_signal(row, lambda term: inputs[term.signal_index]) for row in rows
        ]

    def _build_initial_rows(self, matrix: Array, offset_weights: Array) -> list[Row]:
        """Return the rows of matrix·[u; y], whose "u" terms index the result of `_define_inputs`.

        For a pair of inputs, a·u_i + b·u_j becomes a·(u_i − u_j) + (a + b)·u_j.
        """
        m, rows = len(self.inputs), []
        for weights, offsets in zip(matrix, offset_weights, strict=True):
            u, paired = [*weights[:m], *[0.0] * len(offsets)], set[int]()
            for k, (i, j) in enumerate(self.program.input_pairs):
                if i != j and u[i] and u[j] and paired.isdisjoint((i, j)):
                    u[m + k], u[i], u[j] = u[i], 0.0, offsets[k]
                    paired |= {i, j}
            rows.append(Row(build_terms("u", u) + build_terms("y", weights[m:])))
        return rows

    def _emit_initial_state(
        self, rows: list[Row], inputs: list[Value], targets: list[CText]
    ) -> None:
        """Set x to `rows` and the ring buffers to u and y, with y = clamp(targets)."""
        writer = self.writer
        if self.limits:
            bounds = [(y, *_format_limits(i)) for i, y in enumerate(targets)]
            outside = (t"{y} < {low} || {y} > {high}" for y, low, high in bounds)
            writer.lines.append(t"{STATE}->saturated = {join_text(' || ', outside)};")
        y = [self._apply_limits(sample, i) for i, sample in enumerate(targets)]
        samples = {"u": self._list_arguments("u"), "y": y}
        values = {"u": inputs, "y": [*map(writer.from_sample, y)]}
        for k, row in enumerate(rows):
            writer.assign_state(k, row, lambda term: values[term.kind][term.signal_index])
        for k, ((name, index), size) in enumerate(self.ring_buffers.items()):
            self._emit_fill(f"ring{k}", size, samples[name][index])
            writer.lines.append(t"{format_member('head', k)} = 0u;")
        writer.lines += self._emit_last_outputs(y)

    def _bind_operands(self, get_signal: OperandResolver[Value]) -> OperandResolver[Value]:
        """Return a resolver that takes states from the writer, and all else from `get_signal`."""
        get_state = self.writer.get_state
        return lambda term: get_state(term.signal_index) if term.kind == "x" else get_signal(term)

    def _bind_samples(self, **samples: list[CText]) -> OperandResolver[Value]:
        from_sample = self.writer.from_sample
        return self._bind_operands(lambda term: from_sample(samples[term.kind][term.signal_index]))

    def _list_arrays(self) -> list[tuple[str, str, int, CText]]:
        """Return the type, name, length and initial value of each array in the state."""
        writer, sizes = self.writer, self.writer.list_members()
        sizes |= {f"ring{k}": size for k, size in enumerate(self.ring_buffers.values())}
        if self.limits:
            sizes |= dict.fromkeys(("low", "high", "last"), len(self.outputs))
        arrays = [(writer.state_type, "x", self.program.state_count, writer.zero_state)]
        arrays += [(writer.sample_type, *item, writer.format_sample(0.0)) for item in sizes.items()]
        arrays.append((self.index_type, "head", len(self.ring_buffers), "0u"))
        return [array for array in arrays if array[2]]

    def _emit_fill(self, array: str, size: int, value: CText) -> None:
        if size == 1:
            self.writer.lines.append(t"{format_member(array, 0)} = {value};")
        else:
            loop = f"for ({self.index_type} k = 0; k < {size}u; ++k) {{"
            self.writer.lines += [loop, t"    {format_member(array, 'k')} = {value};", "}"]

    def _declare_parameters(self, *names: str) -> dict[str, str]:
        c_type = self.writer.sample_type
        return {n: f"{c_type} {n}" if self.is_siso else f"const {c_type} *{n}" for n in names}

    def _list_arguments(self, name: str) -> list[CText]:
        indices = self.inputs if name == "u" else self.outputs
        return [Symbol(name) if self.is_siso else t"{Symbol(name)}[{k}]" for k in indices]

    def _apply_limits(self, sample: CText, i: int) -> CText:
        if not self.limits:
            return sample
        clamped = self.writer.format_call("clamp", sample, *_format_limits(i))
        return self.writer.define_variable(self.writer.sample_type, clamped)

    def _emit_last_outputs(self, results: list[CText]) -> list[CText]:
        if not self.limits:
            return []
        return [t"{format_member('last', i)} = {y};" for i, y in enumerate(results)]

    def _emit_outputs(self, results: list[CText]) -> list[CText]:
        if self.is_siso:
            return [t"return {results[0]};"]
        return [t"{Symbol('y')}[{i}] = {y};" for i, y in enumerate(results)]

    def _emit_input_guard(self, samples: list[CText], outputs: Sequence[CText] = ()) -> None:
        """With limits, return early if a sample is invalid, after the statements `outputs`."""
        conditions = [check for x in samples for check in self.writer.format_input_checks(x)]
        if self.limits and conditions:
            statements = outputs if outputs and self.is_siso else [*outputs, "return;"]
            self.writer.lines += emit_if(conditions, statements)

    def _emit_function(
        self, suffix: str, parameters: Mapping[str, str], return_type: str = "void"
    ) -> list[str]:
        """Finish the writer's current function. `parameters` maps names to declarations."""
        name, body = self.writer.name, self.writer.pop_statements([STATE.name, *parameters])
        declarations = ", ".join([f"{name}_state *{STATE.name}", *parameters.values()])
        signature = f"static inline {return_type} {name}_{suffix}({declarations})"
        return [signature, "{", *indent_statements(body), "}"]


def _format_limits(i: int) -> tuple[CText, CText]:
    return format_member("low", i), format_member("high", i)
