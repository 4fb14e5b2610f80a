"""Conversion of many systems or periods in one call.

Where the method allows it, the systems are converted in vectorized chunks. A system whose result
may be inaccurate, or may need a warning, is converted again individually. So the accuracy, warnings
and errors are the same as those of single calls.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from control_s2z._core.c2d import (
    MAX_INTEGRATOR_COUNT,
    build_exact_denominator,
    convert_system,
    is_float64_accurate,
)
from control_s2z._core.checks import screen_matrices, screen_polynomials
from control_s2z._core.delay import has_delay, remove_delay_options
from control_s2z._linalg.batch import Column, stack_columns
from control_s2z._methods import registry
from control_s2z._methods.base import BatchScheme, Scheme
from control_s2z._systems import StateSpaceMatrices, System
from control_s2z._utils.exceptions import capture_warnings, prefix_message, warn
from control_s2z._utils.validation import Array, is_all_finite, validate_period

_CHUNK_ELEMENT_COUNT = 2**14
"""The approximate count of matrix entries in one vectorized chunk."""


class Batch:
    """The conversion of a stack of systems. `run` stores the discrete arrays in `results`.

    `parts` is [num, den] or [A, B, C, D]. Each part, and `periods`, has one leading axis that
    indexes the systems. `shape` is the user's shape of that axis, for messages. `parse` validates
    the parts of one system and returns them as a `System`.
    """

    def __init__(
        self,
        parts: list[Array],
        periods: Array,
        shape: tuple[int, ...],
        method: str,
        options: Mapping[str, Any],
        parse: Callable[[list[Array]], System],
    ) -> None:
        self.parts, self.periods, self.shape = parts, periods, shape
        self.method, self.options, self.parse = method, options, parse
        self.results: list[Array] = []
        self.first_warnings: dict[type[Warning], tuple[int, Warning]] = {}
        self.warning_masks: dict[type[Warning], Array] = {}

    def run(self) -> None:
        """Convert every system. Issue each class of warning once, with its first index."""
        invalid = ~(np.isfinite(self.periods) & (self.periods > 0))
        self._convert_single(int(invalid.argmax()))
        is_undelayed = not has_delay(self.options)
        is_vectorized = is_undelayed and isinstance(self._build_scheme(0), BatchScheme)
        width = self.results[0].shape[-1] + self.results[1].shape[-1]
        size = max(_CHUNK_ELEMENT_COUNT * (16 if len(self.parts) == 2 else 1) // width**2, 1)
        for start in range(0, len(self.periods), size):
            chunk = slice(start, min(start + size, len(self.periods)))
            indices = np.arange(chunk.start, chunk.stop)
            if is_vectorized:
                indices = indices[~self._convert_chunk(chunk)]
            for index in indices[indices > 0].tolist():  # Index 0 was converted above.
                self._convert_single(index)
        for category, (index, warning) in self.first_warnings.items():
            count = int(self.warning_masks[category].sum())
            suffix = f" (and at {count - 1} more)" if count > 1 else ""
            prefix = f"at index {self._format_index(index)}{suffix}: "
            warn(category(prefix_message(prefix, warning)))

    def _format_index(self, index: int) -> str:
        position = tuple(map(int, np.unravel_index(index, self.shape)))
        return str(position[0] if len(position) == 1 else position)

    def _convert_single(self, index: int) -> None:
        """Convert one system as a single call would, and put its index in any error message."""
        try:
            with capture_warnings() as warnings:
                system = self.parse([part[index] for part in self.parts])
                T = validate_period(self.periods[index].item(), "dts")
                form = "ss" if isinstance(system, StateSpaceMatrices) else "tf"
                result = convert_system(system, T, self.method, self.options, form)
        except (TypeError, ValueError) as error:
            error_type = TypeError if isinstance(error, TypeError) else ValueError
            prefix = f"at index {self._format_index(index)}: "
            raise error_type(prefix_message(prefix, error)) from error
        for warning in warnings:
            self._record_warning(index, warning)
        self._store(index, result if form == "ss" else result[0][0])

    def _record_warning(self, index: int, warning: Warning) -> None:
        category = type(warning)
        if category not in self.warning_masks:
            self.warning_masks[category] = np.zeros(len(self.periods), bool)
        self.warning_masks[category][index] = True
        self.first_warnings.setdefault(category, (index, warning))  # The indices ascend.

    def _store(self, index: Any, values: Sequence[Array]) -> None:
        """Store results, and pad the smaller ones with zeros so that all have the same shape.

        The padding adds unconnected states, or multiplies numerator and denominator by a power of
        z.
        """
        ndim = len(self.parts) // 2
        if not self.results:
            shapes = [(len(self.periods), *value.shape[-ndim:]) for value in values]
            self.results = [np.zeros(shape) for shape in shapes]
        for i, value in enumerate(values):
            stored_shape, value_shape = self.results[i].shape[1:], value.shape[-ndim:]
            if value_shape != stored_shape:
                growth = np.maximum(np.subtract(value_shape, stored_shape), 0)
                if growth.any():
                    self.results[i] = np.pad(self.results[i], [(0, k) for k in (0, *growth)])
                self.results[i][index] = 0
            if value.dtype.kind == "c":
                self.results[i] = self.results[i].astype(complex, copy=False)
            self.results[i][(index, *map(slice, value_shape))] = value

    def _convert_chunk(self, chunk: slice) -> Array:
        """Convert a chunk in one vectorized step, and return a mask of the accepted results."""
        parts = [part[chunk] for part in self.parts]
        accepted = np.zeros(chunk.stop - chunk.start, bool)
        if all(map(is_all_finite, parts)):
            try:
                with np.errstate(all="ignore"):
                    if len(parts) == 4:
                        accepted[:] = self._convert_matrices(chunk, StateSpaceMatrices(*parts))
                    else:
                        self._convert_polynomials(chunk.start, parts[0], parts[1], accepted)
            except ArithmeticError, ValueError:
                pass  # The single conversions will show which system caused the error.
        return accepted

    def _build_scheme(self, index: Any) -> Scheme:
        options = remove_delay_options(self.options)
        return registry.bind_method(self.method, self.periods[index], options)[1]

    def _build_batch_scheme(self, index: Any) -> BatchScheme:
        scheme = self._build_scheme(index)
        assert isinstance(scheme, BatchScheme)
        return scheme

    def _convert_matrices(self, chunk: slice, system: StateSpaceMatrices) -> Column:
        scheme = self._build_batch_scheme(chunk)
        result = scheme.convert_matrices(system)
        if not all(map(is_all_finite, result)):
            return False
        self._store(chunk, result)
        return screen_matrices(system, result, scheme)

    def _convert_polynomials(self, start: int, num: Array, den: Array, accepted: Array) -> None:
        """Convert polynomials in groups of equal order and integrator count; update `accepted`."""
        if "c" in (num.dtype.kind, den.dtype.kind):
            return
        width = max(num.shape[1], den.shape[1])
        num, den = (np.pad(part, ((0, 0), (width - part.shape[1], 0))) for part in (num, den))
        leading, integrators = (np.argmax(part != 0, axis=1) for part in (den, den[:, ::-1]))
        usable = (leading <= np.argmax(num != 0, axis=1)) & (leading < width - 1) & den.any(axis=1)
        usable &= integrators <= MAX_INTEGRATOR_COUNT
        groups = zip(leading[usable].tolist(), integrators[usable].tolist(), strict=True)
        for first, count in set(groups):
            rows = np.flatnonzero(usable & (leading == first) & (integrators == count))
            scheme = self._build_batch_scheme(start + rows)
            continuous = [*num.T[first:, rows]], [*den.T[first:, rows]]
            result = scheme.convert_polynomials(*continuous)
            if result is None:
                continue
            is_valid = is_float64_accurate(result, count, num[rows, -1] == 0)
            is_valid &= screen_polynomials(*continuous, result, scheme)
            # With integrators alone, the denominator is the same for the whole batch.
            discrete_den = build_exact_denominator(result, count)
            parts = np.broadcast_arrays(stack_columns(result.num), stack_columns(discrete_den))
            self._store(start + rows[is_valid], [part[is_valid] for part in parts])
            accepted[rows] = is_valid
