"""Conversion between the internal system types and those of python-control and scipy.

The `parse_*` functions validate a user's system, which may be an object of python-control or scipy,
a tuple, or an array of sections, and return a `System`. The `build_*` and `to_*` functions convert
results back. `SystemNames` holds the names that python-control gives to a sampled system and to its
signals. The type aliases describe the arguments of the public functions.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, Literal, NamedTuple

import control
import numpy as np
import scipy.signal
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from control_s2z._linalg.zpk import factor_channel
from control_s2z._polynomial.arithmetic import expand_roots, trim_polynomial
from control_s2z._polynomial.roots import pair_conjugate_list, pair_conjugates
from control_s2z._systems import (
    GUARD_DIGITS,
    Polynomials,
    StateSpaceMatrices,
    System,
    ZerosPolesGain,
)
from control_s2z._utils import multiprecision as mp
from control_s2z._utils.exceptions import Message, prefix_message, translate_arithmetic_errors
from control_s2z._utils.lapack import find_companion_roots
from control_s2z._utils.validation import (
    MAX_DELAY_SAMPLES,
    MAX_POLYNOMIAL_ORDER,
    MAX_ROOT_COUNT,
    MAX_STATE_COUNT,
    Array,
    as_finite_array,
    as_vector,
    check_size_limit,
)

type Form = Literal["tf", "ss"]
type TfTuple = tuple[ArrayLike, ArrayLike]
type ZpkTuple = tuple[ArrayLike, ArrayLike, complex]
type SsTuple = tuple[Any, Any, Any, Any]
type SystemTuple = Sequence[Any] | Array
type ControlSystem = control.TransferFunction | control.StateSpace
type SystemLike = ControlSystem | scipy.signal.lti | SystemTuple

CONTROL_KEYWORDS = frozenset(
    [
        *("inputs", "outputs", "states", "input", "state"),
        *("input_prefix", "output_prefix", "state_prefix"),
        *("display_format", "repr_format", "remove_useless_states", "params"),
    ]
)
"""The keywords that python-control's `sample` passes to the constructor of its result."""
_FORMS_BY_TYPE = (
    ((control.TransferFunction, scipy.signal.TransferFunction), "tf"),
    ((control.StateSpace, scipy.signal.StateSpace), "ss"),
    ((scipy.signal.ZerosPolesGain,), "zpk"),
    ((np.ndarray,), "sos"),
)
_UNSUPPORTED_TYPE_HINTS = (
    (
        control.FrequencyResponseData,
        "; fit a transfer function to the data first, for example with scipy.interpolate.AAA or "
        "MATLAB's tfest, or pass the model from which the data were computed",
    ),
    (
        control.NonlinearIOSystem,
        "; linearize it at an operating point first, with control.linearize(sys, x0, u0)",
    ),
)
_SOS_ARRAY_HINT = "second-order sections must be one numpy array"
_MAX_ORDERED_ROOTS = 12
"""With more roots than this, the order in which scipy lists them depends on rounding errors."""


class SystemNames(NamedTuple):
    """Keywords for python-control's constructors, and labels for the states that a result keeps."""

    keywords: Mapping[str, Any]
    states: list[str] | None = None

    def build_keywords(self, count: int | None) -> Mapping[str, Any]:
        """Return the constructor's keywords for a result with `count` states.

        The system's own state labels come first, followed by new labels for any added states. A
        `count` of None means that the result does not keep the system's states.
        """
        labels = self.states
        if labels is None or count is None:
            return self.keywords
        if count == len(labels):
            states = _compress_labels(labels, "x", self.keywords, "state_prefix")
            return {**self.keywords, "states": states}
        existing = set(labels)
        new_labels = (f"x[{i}]" for i in range(len(labels), count + 2 * len(labels)))
        labels = labels + [label for label in new_labels if label not in existing]
        return {**self.keywords, "states": labels[:count]}


NO_NAMES = SystemNames({})


def inherit_names(
    original: Any, keywords: Mapping[str, Any], name: str | None, copy_names: bool
) -> SystemNames:
    """Return the system name and signal labels that python-control would give a sampled system."""
    result = dict(keywords, name=name)
    if not (copy_names and isinstance(original, control.InputOutputSystem)):
        return SystemNames(result)
    if name is None:
        prefix, suffix = get_sampled_affixes()
        result["name"] = prefix + original.name + suffix
    if result.get("inputs") is None and "input" not in result:
        result["inputs"] = _compress_labels(original.input_labels, "u", result, "input_prefix")
    if result.get("outputs") is None:
        result["outputs"] = _compress_labels(original.output_labels, "y", result, "output_prefix")
    has_state_names = result.get("states") is not None or "state" in result
    inherits_states = isinstance(original, control.StateSpace) and not has_state_names
    return SystemNames(result, original.state_labels if inherits_states else None)


def get_sampled_affixes() -> tuple[str, str]:
    """Return the prefix and suffix that python-control adds to the name of a sampled system."""
    defaults = control.config.defaults
    prefix = defaults["iosys.sampled_system_name_prefix"]
    return prefix, defaults["iosys.sampled_system_name_suffix"]


def _compress_labels(
    labels: list[str], letter: str, keywords: Mapping[str, Any], prefix: str
) -> Any:
    """Return the labels, or only their count if they are python-control's default labels.

    A count is faster, because python-control checks each label with a regular expression.
    """
    if prefix not in keywords and labels == _build_default_labels(letter, len(labels)):
        return len(labels)
    return labels


@lru_cache(maxsize=32)
def _build_default_labels(letter: str, count: int) -> list[str]:
    return [f"{letter}[{i}]" for i in range(count)]


def parse_continuous_system(system: Any) -> System:
    """Return `parse_system(system)`, after checking that the system is not discrete."""
    if getattr(system, "dt", None):
        raise ValueError(
            f"the system must be continuous-time, but is discrete with dt={system.dt}; "
            "control_s2z.d2d changes the sampling period"
        )
    return parse_system(system)


def parse_loop_component(system: Any, name: str) -> System:
    """Return the continuous plant or sensor of a loop. Error messages contain `name`.

    A number is a constant gain.
    """
    if isinstance(system, numbers.Real) and not isinstance(system, bool):
        system = [system], [1]
    if getattr(system, "dt", None):
        text = f"the {name} must be continuous-time, but is discrete with dt={system.dt}"
        raise ValueError(Message(text, parameter=name))
    try:
        return parse_system(system)
    except (TypeError, ValueError) as error:
        raise type(error)(prefix_message(f"{name}: ", error, name)) from None


def parse_discrete_system(system: Any) -> System:
    """Return a discrete system. Its poles at z = 0 do not count towards the limit on the order."""
    return parse_system(system, _parse_delayed_tf)


def parse_system(system: Any, parse_tf: Callable[[Any, Any], Polynomials] | None = None) -> System:
    """Return the system as a checked `System`, whether it is continuous or discrete.

    If `parse_tf` is given, it replaces the function that checks each numerator and denominator.
    """
    parse_tf = parse_tf or _parse_tf
    if isinstance(system, control.TransferFunction):
        tf: Any = system
        rows = zip(tf.num_array.tolist(), tf.den_array.tolist(), strict=True)
        return [[*map(parse_tf, nums, dens)] for nums, dens in rows]
    if isinstance(system, (control.StateSpace, scipy.signal.StateSpace)):
        return _parse_state_space(system.A, system.B, system.C, system.D)
    if isinstance(system, scipy.signal.TransferFunction):
        system = system.num, system.den
    elif isinstance(system, scipy.signal.ZerosPolesGain):
        system = system.zeros, system.poles, system.gain
    form = detect_form(system)
    if form == "ss":
        return _parse_state_space(*system)
    if form == "zpk":
        return [[_parse_zpk(*system)]]
    if form == "sos":
        return [[_parse_sections(system)]]
    if form == "ab":
        return _parse_ab_pair(*system)
    nums = as_finite_array(system[0], "the numerator")
    if nums.ndim == 2 and len(nums):
        reject_flat_b(nums, as_finite_array(system[1], "the denominator"))
        return [[parse_tf(num, system[1])] for num in nums]
    return [[parse_tf(nums, system[1])]]


def detect_form(system: Any) -> str:
    """Return the form of a user's system: "tf", "zpk", "ss", "sos", or "ab" for the pair (A, B)."""
    if isinstance(system, tuple | list) or _is_stacked_pair(system):
        if len(system) == 2:
            return "ab" if _is_matrix(system[1]) else "tf"
        if len(system) in (3, 4):
            return "zpk" if len(system) == 3 else "ss"
        raise ValueError(
            f"the system must be a tuple of 2 (tf, or A and B), 3 (zpk) or 4 (ss) arrays, not of "
            f"{len(system)}; {_SOS_ARRAY_HINT}"
        )
    for classes, form in _FORMS_BY_TYPE:
        if isinstance(system, classes):
            return form
    hint = next((text for cls, text in _UNSUPPORTED_TYPE_HINTS if isinstance(system, cls)), "")
    raise TypeError(
        "the system must be a TransferFunction, a StateSpace, a scipy lti, an array of sections "
        "or a tuple (num, den), (zeros, poles, gain), (A, B, C, D) or (A, B), "
        f"not {type(system).__name__}{hint}"
    )


def _is_stacked_pair(system: object) -> bool:
    """Return whether the system is `np.array([num, den])`. Two rows of six are sections instead."""
    if not isinstance(system, np.ndarray) or system.shape[:1] != (2,):
        return False
    return system.shape != (2, 6) and (system.ndim > 1 or system.dtype == object)


def _is_matrix(value: object) -> bool:
    if isinstance(value, tuple | list):
        first = value[0] if value else None
        return isinstance(first, tuple | list | np.ndarray) and np.ndim(first) > 0
    return getattr(value, "ndim", 0) > 1


def _parse_sections(value: Array) -> ZerosPolesGain:
    """Return the roots of second-order sections. Each row is factored separately, for accuracy."""
    if value.ndim not in (1, 2) or value.shape[-1] != 6 or not value.size:
        raise TypeError(
            f"a system given as one array must contain second-order sections, of shape (n, 6), not "
            f"{value.shape}; give any other as a tuple, such as (num, den)"
        )
    check_size_limit(value.size // 3, MAX_ROOT_COUNT, "the order of the sections")
    rows = np.asarray(as_finite_array(value, "the sections")).reshape(-1, 6)
    if not rows[:, 3:].any(axis=1).all():
        raise ValueError("the denominator of a section is zero")
    return _factor_cascade([_parse_tf(row[:3], row[3:]) for row in rows])


@translate_arithmetic_errors
def _factor_cascade(stages: list[Polynomials]) -> ZerosPolesGain:
    parts = [*map(factor_channel, stages)]
    zeros, poles = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    with mp.precision(GUARD_DIGITS):
        gain = mp.product(part.gain for part in parts)
    if all(part.real for part in parts):
        return ZerosPolesGain(pair_conjugates(zeros), pair_conjugates(poles), gain, True)
    return ZerosPolesGain(zeros, poles, gain, False)


def _parse_polynomial(value: object, name: str, parameter: str) -> Array:
    coefficients = as_vector(as_finite_array(value, name), name)
    if not len(coefficients):
        raise ValueError(f"{name} is empty")
    if not coefficients[0]:
        nonzero = np.flatnonzero(coefficients)
        coefficients = coefficients[nonzero[0] if len(nonzero) else -1 :]
    if len(coefficients) > MAX_POLYNOMIAL_ORDER + 1:
        hint = "; give the system as state space, or as zeros and poles"
        order, description = len(coefficients) - 1, f"the order of {name}"
        check_size_limit(order, MAX_POLYNOMIAL_ORDER, description, hint, parameter=parameter)
    return coefficients


def _parse_tf(num: object, den: object) -> Polynomials:
    result = Polynomials(
        _parse_polynomial(num, "the numerator", "num"),
        _parse_polynomial(den, "the denominator", "den"),
    )
    if not result.den[0]:
        raise ValueError("the denominator is zero")
    return result


def _parse_delayed_tf(num: object, den: object) -> Polynomials:
    """Check like `_parse_tf`, but count the poles at z = 0 towards the limit on the delay."""
    coefficients = as_vector(as_finite_array(den, "the denominator"), "the denominator")
    without_delay = np.trim_zeros(coefficients, "b") if coefficients.any() else coefficients
    check_size_limit(
        len(coefficients) - len(without_delay), MAX_DELAY_SAMPLES, "the delay in samples"
    )
    result = _parse_tf(num, without_delay)
    return result._replace(den=np.pad(result.den, (0, len(coefficients) - len(without_delay))))


@translate_arithmetic_errors
def _parse_zpk(zeros: object, poles: object, gain: object) -> ZerosPolesGain:
    factor = as_finite_array(gain, "the gain")
    if factor.size != 1:
        raise ValueError(
            f"the gain must be one number, not of shape {factor.shape}; state space without D is "
            f"(A, B, C, None), and {_SOS_ARRAY_HINT}"
        )
    roots = []
    for value, name in ((zeros, "the zeros"), (poles, "the poles")):
        roots.append(as_vector(as_finite_array(value, name), name).tolist())
        check_size_limit(len(roots[-1]), MAX_ROOT_COUNT, f"the number of {name}")
    symmetric = [*map(pair_conjugate_list, roots)]
    real = factor.dtype.kind == "f" and all(map(_are_roots_close, roots, symmetric))
    zero_array, pole_array = (np.array(part, complex) for part in (symmetric if real else roots))
    return ZerosPolesGain(zero_array, pole_array, mp.to_number(factor.item()), real)


def _are_roots_close(roots: list[complex], symmetric: list[complex]) -> bool:
    """Return whether two lists of roots differ only by rounding, as in a filter design's output."""
    unmatched = symmetric.copy()
    for root in roots:
        nearest = root if root in unmatched else min(unmatched, key=lambda other: abs(other - root))
        if abs(nearest - root) > 2e-14 * abs(root):
            return False
        unmatched.remove(nearest)
    return True


def _parse_state_space(A: object, B: object, C: object, D: object) -> StateSpaceMatrices:
    if isinstance(A, np.ndarray) and A.ndim:
        check_size_limit(len(A), MAX_STATE_COUNT, "the number of states")
    a, b, c, d = map(as_finite_array, map(replace_none_with_empty, (A, B, C, D)), "ABCD")
    if not a.ndim == b.ndim == c.ndim == d.ndim == 2:
        a, b, c, d = _reshape_to_matrices(a, b, c, d)
    check_size_limit(len(a), MAX_STATE_COUNT, "the number of states")
    return fill_missing_matrices(StateSpaceMatrices(a, b, c, d))


def replace_none_with_empty(matrix: object) -> object:
    """Return the matrix, or an empty sequence in place of None."""
    return () if matrix is None else matrix


def _parse_ab_pair(A: object, B: object) -> StateSpaceMatrices:
    """Return the system for (A, B), with the states as its outputs."""
    a, b = as_finite_array(A, "A"), as_finite_array(B, "B")
    # A polynomial from a .mat file is a 1×n matrix. With a flat numerator, such a denominator could
    # be mistaken for B, so A must be square as it was given.
    square = a.shape == (len(b), len(b)) or a.size == b.size == 1
    if b.ndim != 2 or not square:
        raise ValueError(
            f"the shapes {a.shape} and {b.shape} do not fit A (n, n) and B (n, m); "
            "in (num, den) the denominator must be a flat list"
        )
    if a.size == 1:
        raise ValueError(
            f"arrays of shapes {a.shape} and {b.shape} are ambiguous. For a numerator and a "
            "denominator, as scipy.io.loadmat returns them, write (num.ravel(), den.ravel()). For "
            "state space write (A, B, C, D), with C = 1 and D = 0 if the output is the state"
        )
    system = _parse_state_space(a, b, None, None)
    n, m = system.B.shape
    return system._replace(C=np.eye(n), D=np.zeros((n, m)))


def reject_flat_b(num: Array, den: Array) -> None:
    """Raise ValueError for improper square numerators, since they may be A with a flat B.

    scipy interprets a square matrix and a flat list as one numerator for each output and a
    denominator, but only if these are proper. Leading axes index a batch.
    """
    size = den.shape[-1] if 0 < den.ndim < num.ndim else 0
    if size < 2 or num.shape[-2:] != (size, size):
        return
    num_started, den_started = (np.logical_or.accumulate(p != 0, axis=-1) for p in (num, den))
    if (num_started & ~den_started).any():
        raise ValueError(
            f"arrays of shapes {num.shape} and {den.shape} are ambiguous. For A and B, B must be a "
            "column: write (A, B[..., None]). For improper transfer functions, remove the leading "
            "zeros of the denominator"
        )


def _reshape_to_matrices(a: Array, b: Array, c: Array, d: Array) -> StateSpaceMatrices:
    """Reshape scalars and flat lists to matrices, in the only way in which their sizes fit."""
    for matrix, name in zip((a, b, c, d), "ABCD", strict=True):
        if matrix.ndim > 2:
            raise ValueError(f"{name} must be a matrix, not of shape {matrix.shape}")
    if a.shape == (6,):
        raise ValueError(f"A must be a matrix, not of shape (6,); {_SOS_ARRAY_HINT}")
    a = np.atleast_2d(a)
    if b.ndim < 2 and b.size:
        b = b.reshape((1, -1) if len(a) == 1 else (-1, 1))
    if c.ndim == 0 and c == 0:
        c = np.zeros((1, len(a)))
    if c.ndim < 2 and c.size:
        c = c.reshape((-1, 1) if len(a) == 1 else (1, -1))
    if d.ndim == 1 and c.size and b.size and (len(c), b.shape[1]) == (len(d), 1):
        d = d[:, None]
    return StateSpaceMatrices(
        *(m if m.ndim == 2 or m.size == 0 else m.reshape(1, -1) for m in (a, b, c, d))
    )


def fill_missing_matrices(system: StateSpaceMatrices) -> StateSpaceMatrices:
    """Return a system or a stack with zeros for each missing matrix, and D broadcast to (p, m)."""
    shapes = a, b, c, d = [part.shape[-2:] if part.ndim > 1 else (0, 0) for part in system]
    n, m, p = a[0], b[1], c[0]
    if n and m and p and shapes == [(n, n), (n, m), (p, n), (p, m)]:
        return system
    # If B or C is missing, only D determines the number of inputs or outputs. But a single zero is
    # accepted as a D of any size.
    is_scalar_zero = a[0] * a[1] and d == (1, 1) and not system.D.any()
    n = n if a[1] else 0
    m = m if b[0] or is_scalar_zero else d[1] or m
    p = p if c[1] or is_scalar_zero else d[0] or p
    expected_shapes = (n, n), (n, m), (p, n), (p, m)
    parts: list[Array] = []
    for name, part, actual, expected in zip("ABCD", system, shapes, expected_shapes, strict=True):
        broadcasts = name == "D" and all(
            size in (1, expected_size) for size, expected_size in zip(actual, expected, strict=True)
        )
        if 0 in actual:
            parts.append(np.zeros(expected))
        elif actual == expected or broadcasts:
            parts.append(np.broadcast_to(part, part.shape[:-2] + expected))
        else:
            raise ValueError(
                f"the shapes of A {a}, B {b}, C {c} and D {d} do not fit "
                "(n, n), (n, m), (p, n), (p, m)"
            )
    return StateSpaceMatrices(*parts)


def build_control_tf(
    grid: list[list[Polynomials]], dt: float, keywords: Mapping[str, Any]
) -> control.TransferFunction:
    """Return a TransferFunction from polynomials that are indexed by output and input."""
    size = len(grid), len(grid[0])
    nums, dens = np.empty(size, object), np.empty(size, object)
    for i, row in enumerate(grid):
        for j, (num, den) in enumerate(row):
            _require_real(num, den)
            # Remove leading zeros here, because python-control is slow at removing them.
            nums[i, j] = np.array(trim_polynomial(num.tolist()))
            dens[i, j] = den.copy()
    return control.TransferFunction(nums, dens, dt, **keywords)


def build_control_ss(
    system: StateSpaceMatrices, dt: float, keywords: Mapping[str, Any]
) -> control.StateSpace:
    """Return the matrices as a StateSpace. `keywords` are passed to its constructor."""
    _require_real(*system)
    if (1, 0) in (system.B.shape, system.D.shape):
        raise ValueError(
            "without an input, python-control cannot represent a system that has one state or one "
            "output; use control_s2z.signal"
        )
    return control.StateSpace(*system, dt, **keywords)


def _require_real(*arrays: Array) -> None:
    for array in arrays:
        if array.dtype.kind == "c":
            raise TypeError("python-control supports real systems only; use control_s2z.signal")


def build_control_system(result: Any, dt: float, names: SystemNames, *, keeps_states: bool) -> Any:
    """Return matrices as a StateSpace, or polynomials as a TransferFunction, with these names."""
    if isinstance(result, StateSpaceMatrices):
        keywords = names.build_keywords(len(result.A) if keeps_states else None)
        if "display_format" in keywords:  # It applies to a TransferFunction only.
            keywords = {key: value for key, value in keywords.items() if key != "display_format"}
        return build_control_ss(result, dt, keywords)
    return build_control_tf(result, dt, names.keywords)


def to_scipy_tuple(system: Any, *, scipy_order: bool = False) -> tuple[Any, ...]:
    """Return the tuple that scipy has for this form, without dt.

    With `scipy_order`, zeros and poles are listed in the order in which scipy would find them.
    """
    if isinstance(system, StateSpaceMatrices):
        return tuple(system)
    if isinstance(system[0][0], Polynomials):
        return _to_scipy_tf(system)
    zeros, poles, gain = _to_scipy_zpk(system)
    if scipy_order:
        zeros, poles = _sort_like_scipy(zeros), _sort_like_scipy(poles)
    return zeros, poles, gain


def _to_scipy_tf(grid: list[list[Polynomials]]) -> tuple[Array, Array]:
    """Return (num, den) with one numerator row for each output, over a common denominator."""
    if len(grid[0]) > 1:
        raise ValueError('scipy\'s transfer functions have one input; use output="ss"')
    column = [row[0] for row in grid]
    if len(column) == 1:
        return column[0].num[None], column[0].den
    # The denominators may differ in their delays or, after a fit, in their poles. The common
    # denominator contains each distinct one once, and the longest delay.
    # A base is a denominator without its poles at z = 0, and its shift is their number.
    bases = [tuple(np.trim_zeros(den, "b").tolist()) for _, den in column]
    shifts = [len(den) - len(base) for (_, den), base in zip(column, bases, strict=True)]
    bases = [
        next(first for first in bases if _are_denominators_close(first, base)) for base in bases
    ]
    distinct = list(dict.fromkeys(bases))
    nums = []
    for (num, _), base, shift in zip(column, bases, shifts, strict=True):
        others = [np.array(other) for other in distinct if other != base]
        nums.append(np.pad(reduce(np.convolve, others, num), (0, max(shifts) - shift)))
    return np.array(nums), np.pad(reduce(np.convolve, map(np.array, distinct)), (0, max(shifts)))


def _are_denominators_close(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """Return whether two denominators differ only by rounding."""
    if len(first) != len(second):
        return False
    return bool(np.abs(np.subtract(first, second)).max() <= 1e-13 * max(map(abs, first)))


def _to_scipy_zpk(grid: list[list[ZerosPolesGain]]) -> tuple[Array, Array, complex]:
    if len(grid) > 1 or len(grid[0]) > 1:
        raise ValueError('zeros, poles and gain describe one channel; use output="ss"')
    zeros, poles, gain, _ = grid[0][0]
    zeros, poles = (
        roots if np.count_nonzero(roots.imag) else roots.real for roots in (zeros, poles)
    )
    return zeros.copy(), poles.copy(), mp.to_float(gain)


def _sort_like_scipy(roots: Array) -> Array:
    """Return the roots in the order of numpy.roots, which scipy uses: mostly the largest first."""
    values = sorted(roots.tolist(), key=lambda root: (-abs(root), -root.imag))
    has_distinct_roots = 2 < len(values) <= _MAX_ORDERED_ROOTS and values[0] != values[-1]
    if has_distinct_roots and 1e-15 < abs(values[0]) < 1e15:
        monic = expand_roots(values)[1:]
        real = {*values} == {root.conjugate() for root in values}
        scipy_roots = find_companion_roots([c.real for c in monic] if real else monic)
        costs = abs(np.subtract.outer(scipy_roots, roots)) ** 2
        ordered: Array = roots[linear_sum_assignment(costs)[1]]
        return ordered
    return np.array(values, roots.dtype)


def build_scipy_system(parts: tuple[Any, ...], dt: float | None) -> Any:
    """Return a scipy dlti from a tuple of 2, 3 or 4 parts, or an lti if `dt` is None."""
    keywords = {} if dt is None else {"dt": dt}
    if len(parts) == 4:
        return scipy.signal.StateSpace(*parts, **keywords)
    if len(parts) == 3:
        return scipy.signal.ZerosPolesGain(*parts, **keywords)
    # The constructor drops leading coefficients under 1e-14, which here may be all of them.
    result = scipy.signal.TransferFunction([1.0], [1.0], **keywords)
    num, result.den = parts
    nonzero = np.flatnonzero(num.any(axis=0))
    num = num[:, nonzero[0] if len(nonzero) else -1 :]
    result.num = num[0] if len(num) == 1 else num
    return result
