"""Conversion of plain arrays for `signal`: the zero-order hold fast path, and batches.

MPC and Kalman filter code calls the zero-order hold in a loop. For a few states, parsing the
arguments and selecting a route take longer than the matrix exponential. So `signal.cont2discrete`
passes float64 matrices directly to the function that the state-space route would call.

A batch consists of stacks of systems and periods, whose leading axes are broadcast together.
"""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from control_s2z._core.batch import Batch
from control_s2z._core.delay import remove_delay_options
from control_s2z._interop import (
    fill_missing_matrices,
    parse_system,
    reject_flat_b,
    replace_none_with_empty,
)
from control_s2z._methods import registry
from control_s2z._methods.base import require_physical_states
from control_s2z._methods.holds import compute_hold_integrals
from control_s2z._systems import StateSpaceMatrices
from control_s2z._utils.validation import (
    FLOAT64,
    MAX_ELEMENT_COUNT,
    MAX_POLYNOMIAL_ORDER,
    MAX_STATE_COUNT,
    Array,
    as_numeric_array,
    check_size_limit,
    is_all_finite,
)

_PART_NAMES = {2: ("the numerator", "the denominator"), 4: tuple("ABCD")}
_COLUMN_HINT = "B must be a column, of shape (..., n, 1): write (A, B[..., None])"

_log = logging.getLogger(__name__)


def try_direct_zoh(system: Any, T: float) -> tuple[Any, ...] | None:
    """Convert (A, B, C, D) or (A, B), if they are float64 matrices of compatible shapes.

    Return None for any other system, and for one that is not finite or overflows. The general path
    then converts it, or raises the error.
    """
    if type(system) is not tuple or len(system) not in (2, 4):
        return None
    for part in system:
        if type(part) is not np.ndarray or part.dtype is not FLOAT64 or part.ndim != 2:
            return None
    A, B, *outputs = system
    n, m = B.shape
    if A.shape != (n, n) or not 1 < n <= MAX_STATE_COUNT:
        return None
    if outputs:
        C, D = outputs = [outputs[0].copy(), outputs[1].copy()]
        if C.shape[1] != n or D.shape != (len(C), m) or not (is_all_finite(C) and is_all_finite(D)):
            return None
    try:
        with np.errstate(all="ignore"):
            blocks = compute_hold_integrals(A, B, float(T))
    except ArithmeticError, ValueError:
        return None
    if not is_all_finite(blocks):
        return None
    _log.debug("zoh: state-space route")
    return blocks[:, :n], blocks[:, n:], *outputs, T


def discretize_batch(
    system: Any, dts: Any, method: str, options: Mapping[str, Any], form: object
) -> tuple[Array, ...]:
    """Return the discrete stacks followed by the periods, all broadcast to one leading shape.

    `form` specifies whether two stacks are (A, B), "ab", or (num, den), "tf". If it is None, their
    shapes decide.
    """
    if not isinstance(system, tuple | list) or len(system) not in _PART_NAMES:
        raise TypeError("the system must be a tuple of stacks: (num, den), (A, B, C, D) or (A, B)")
    periods = as_numeric_array(dts, "the sampling periods dts")
    if periods.dtype.kind == "c":
        raise TypeError("the sampling periods dts must be real")
    if form not in (None, "ab", "tf"):
        raise ValueError(f'form must be "ab" or "tf", not {form!r:.60}')
    if form and len(system) == 4:
        raise ValueError(f"form={form!r} describes a pair of stacks, but four were given")
    registry.find_method(method)
    if len(system) == 4 or form == "tf":
        return _run_batch(system, periods, method, options)
    if form == "ab" or any(map(scipy.sparse.issparse, system)):
        return _convert_ab_batch(system[0], system[1], periods, method, options)
    first, second = map(as_numeric_array, system, _PART_NAMES[2])
    shapes = f"arrays of shapes {first.shape} and {second.shape}"
    fits_polynomials = _can_broadcast(first.shape[:-1], second.shape[:-1], periods.shape)
    if min(first.ndim, second.ndim) >= 2 and first.shape[-2:] == second.shape[-2:-1] * 2:
        if not fits_polynomials:
            return _convert_ab_batch(first, second, periods, method, options)
        if _can_broadcast(first.shape[:-2], second.shape[:-2], periods.shape):
            raise ValueError(
                f'{shapes} are ambiguous. Pass form="ab" for A and B, or form="tf" for numerators '
                "and denominators"
            )
    if fits_polynomials:
        reject_flat_b(first, second)
    elif first.shape[-2:] == second.shape[-1:] * 2 and second.ndim < first.ndim:
        raise ValueError(
            f"as numerators and denominators, {shapes} do not broadcast with dts {periods.shape}. "
            f"If they are A and B, then {_COLUMN_HINT}"
        )
    return _run_batch((first, second), periods, method, options)


def _can_broadcast(*shapes: tuple[int, ...]) -> bool:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def _convert_ab_batch(
    A: Any, B: Any, periods: Array, method: str, options: Mapping[str, Any]
) -> tuple[Array, ...]:
    A, B = (as_numeric_array(replace_none_with_empty(m), name) for m, name in ((A, "A"), (B, "B")))
    rows, width = np.atleast_2d(A).shape[-2:]
    if A.size and B.size and not rows == width == np.atleast_2d(B).shape[-2]:
        flat = rows == width and B.shape[-1:] == (rows,)
        raise ValueError(
            f"A of shape {A.shape} and B of shape {B.shape} do not fit: "
            + (_COLUMN_HINT if flat else "their last two axes must be (n, n) and (n, m)")
        )
    if periods.size and 0 < (first_period := float(periods.flat[0])) < math.inf:
        scheme = registry.bind_method(method, first_period, remove_delay_options(options))[1]
        hint = 'pass (A, B, C, D) with the identity as C, or output="ss" in cont2discrete'
        require_physical_states(scheme, method, hint)
    Ad, Bd, _, _, dts = _run_batch((A, B, None, None), periods, method, options)
    return Ad, Bd, dts


def _run_batch(
    system: Any, dts: Array, method: str, options: Mapping[str, Any]
) -> tuple[Array, ...]:
    parts, periods, shape = _broadcast_batch(system, dts)
    batch = Batch(parts, periods, shape, method, options, parse_system)
    if len(periods):
        batch.run()
    results = batch.results or [part.copy() for part in parts]
    return *(part.reshape(*shape, *part.shape[1:]) for part in results), periods.reshape(shape)


def _broadcast_batch(system: Any, periods: Array) -> tuple[list[Array], Array, tuple[int, ...]]:
    """Return the parts and the periods, each with one leading axis, and the shape of the stack."""
    names, ndim = _PART_NAMES[len(system)], len(system) // 2
    if ndim == 1:
        parts = [*map(np.atleast_1d, system)]
    else:
        matrices = map(as_numeric_array, map(replace_none_with_empty, system), names)
        stacks = StateSpaceMatrices(*(np.atleast_2d(m) if m.size else m for m in matrices))
        parts = [*fill_missing_matrices(stacks)]
    limit = MAX_STATE_COUNT if ndim == 2 else MAX_POLYNOMIAL_ORDER + 1
    check_size_limit(max(part.shape[-1] for part in parts), limit, "the size of each system")
    leading = [part.shape[:-ndim] for part in parts]
    try:
        shape = np.broadcast_shapes(*leading, periods.shape)
    except ValueError:
        description = ", ".join(f"{name} {axis}" for name, axis in zip(names, leading, strict=True))
        raise ValueError(
            f"the leading axes do not broadcast: {description}, dts {periods.shape}"
        ) from None
    count = math.prod(shape)
    size = sum(math.prod(part.shape[-ndim:]) for part in parts)
    check_size_limit(count * size, MAX_ELEMENT_COUNT, "the count of numbers in the stack")
    flat = [
        np.broadcast_to(part, shape + part.shape[-ndim:]).reshape(count, *part.shape[-ndim:])
        for part in parts
    ]
    return flat, np.broadcast_to(periods, shape).flatten(), shape
