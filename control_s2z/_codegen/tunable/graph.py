"""Expression graphs in the tunable parameters, and their evaluation over the parameter ranges.

The same graph is printed as C and evaluated with numpy, one rounded operation at a time.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from control_s2z._codegen.simulation import FloatType
from control_s2z._utils.validation import Array, check_size_limit

MAX_TUNABLE_COUNT = 8
_RANDOM_POINT_COUNT = 1_000
LIBM_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "fabs")},
    "atan": np.arctan,
    "pow": np.power,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "if_greater": lambda a, b, if_true, if_false: np.where(a > b, if_true, if_false),
    "ratio": lambda a, b: np.where(b != 0, a / b, 0 * a),
}


class Node:
    """An operation on other nodes, the "constant" `number`, or the "parameter" of index `number`.

    Create nodes with the functions of this module, which return one object for equal expressions.
    """

    def __init__(self, operation: str, operands: tuple[Node, ...], number: float) -> None:
        self.operation, self.operands, self.number = operation, operands, number

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def __bool__(self) -> bool:
        return self is not ZERO

    def __neg__(self) -> Node:
        is_negative = self.operation == "negative"
        return self.operands[0] if is_negative else apply_operation("negative", self)

    def __add__(self, other: NodeLike) -> Node:
        other = make_constant(other)
        if other.operation == "negative":
            return self - -other
        if self.operation == "negative":
            return other - -self
        return apply_operation("+", self, other) if self and other else self or other

    def __sub__(self, other: NodeLike) -> Node:
        other = make_constant(other)
        if other.operation == "negative":
            return self + -other
        if self is other:
            return ZERO
        return apply_operation("-", self, other) if self and other else self or -other

    def __mul__(self, other: NodeLike) -> Node:
        a, b = sorted((self, make_constant(other)), key=lambda value: not value.is_constant)
        if a.is_constant and b.is_constant:
            return apply_operation("*", a, b)
        if a is ZERO or a is ONE:
            return a and b
        if a.operation == "negative" or (a.is_constant and a.number < 0):
            return -(-a * b)
        if b.operation == "negative":
            return -(a * -b)
        if a.is_constant and b.operation == "*" and b.operands[0].is_constant:
            return a * b.operands[0] * b.operands[1]
        return apply_operation("*", a, b)

    def __truediv__(self, other: NodeLike) -> Node:
        other = make_constant(other)
        if other.is_constant:
            return self * apply_operation("/", ONE, other)
        if self.operation == "negative" or (self.is_constant and self.number < 0):
            return -(-self / other)
        return self and apply_operation("/", self, other)

    def __pow__(self, power: int) -> Node:
        if power < 0:
            return ONE / self**-power
        if not power:
            return ONE
        return self ** (power // 2) * self ** (power // 2) * (self if power % 2 else ONE)

    def __abs__(self) -> Node:
        return abs(-self) if self.operation == "negative" else apply_operation("fabs", self)

    __radd__, __rmul__ = __add__, __mul__


type NodeLike = Node | float
_NODE_CACHE: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _get_cached_node(operation: str, operands: tuple[Node, ...] = (), number: float = 0.0) -> Node:
    key = operation, operands, number
    return _NODE_CACHE.setdefault(key, Node(*key))


def make_constant(number: NodeLike) -> Node:
    return (
        number
        if isinstance(number, Node)
        else _get_cached_node("constant", (), float(number) + 0.0)
    )


ZERO, ONE = make_constant(0), make_constant(1)


def make_parameter(index: int) -> Node:
    return _get_cached_node("parameter", (), index)


def apply_operation(operation: str, *operands: NodeLike) -> Node:
    """Apply an operation or a function of `LIBM_FUNCTIONS`. Constants are folded in float64."""
    values = tuple(map(make_constant, operands))
    if all(value.is_constant for value in values):
        return make_constant(_evaluate_operation(operation, [np.float64(v.number) for v in values]))
    return _get_cached_node(operation, values)


def select_if_greater(a: NodeLike, b: NodeLike, if_true: NodeLike, if_false: NodeLike) -> Node:
    a, b, if_true, if_false = map(make_constant, (a, b, if_true, if_false))
    if if_true is if_false or a is b or (a.is_constant and b.is_constant):
        return if_true if a.number > b.number else if_false
    return apply_operation("if_greater", a, b, if_true, if_false)


def select_max(a: NodeLike, b: NodeLike) -> Node:
    return select_if_greater(a, b, a, b)


def select_min(a: NodeLike, b: NodeLike) -> Node:
    return select_if_greater(a, b, b, a)


def divide_or_zero(a: Node, b: Node) -> Node:
    """Return a/b, or 0 where b is 0."""
    return b and a / b if b.is_constant else a and apply_operation("ratio", a, b)


def dot(a: Iterable[Node], b: Iterable[Node]) -> Node:
    return sum((x * y for x, y in zip(a, b, strict=True)), ZERO)


def walk_graph(roots: Iterable[Node]) -> Iterator[Node]:
    """Yield every node that the roots depend on, once and after its operands."""
    visited: set[Node] = set()

    def visit(value: Node) -> Iterator[Node]:
        if value not in visited:
            visited.add(value)
            for operand in value.operands:
                yield from visit(operand)
            yield value

    for root in roots:
        yield from visit(root)


class GraphEvaluator:
    """Evaluates nodes at the columns of `parameters`, in the number format of that array."""

    def __init__(self, parameters: Array) -> None:
        self.parameters = parameters
        self._cache: dict[Node, Array] = {}

    def __call__(self, value: NodeLike) -> Array:
        value = make_constant(value)
        if value not in self._cache:
            if value.operation == "parameter":
                result = self.parameters[int(value.number)]
            elif value.is_constant:
                result = np.full_like(self.parameters[0], value.number)
            else:
                result = _evaluate_operation(value.operation, [*map(self, value.operands)])
            self._cache[value] = result
        return self._cache[value]


def _evaluate_operation(operation: str, operands: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        if operation in LIBM_FUNCTIONS:
            # An accurate libm rounds correctly, which numpy's float32 functions do not.
            result = LIBM_FUNCTIONS[operation](*(x.astype(float) for x in operands))
            return result.astype(operands[0].dtype)
        return _OPERATIONS[operation](*operands)


class ParameterRanges:
    """The ranges of the tunable parameters, and the points at which a design is checked.

    Point 0 is the midpoint. The corners come next, and then random points. All are rounded to
    `float_type`. `evaluate(node)` evaluates at each point in float64.
    """

    def __init__(self, ranges: Mapping[str, tuple[float, float]], float_type: FloatType) -> None:
        check_size_limit(len(ranges), MAX_TUNABLE_COUNT, "the number of tunable parameters")
        self.names, self.float_type = [*ranges], float_type
        self.bounds: Array = np.array([*ranges.values()]).astype(float_type)
        dtype = np.dtype(float_type).name
        for name, bounds in zip(ranges, self.bounds, strict=True):
            underflow = (bounds == 0) != (np.array(ranges[name]) == 0)
            if underflow.any() or not np.isfinite(bounds).all():
                failure = "underflows" if underflow.any() else "overflows"
                raise ValueError(f"the range of {name}, {ranges[name]}, {failure} in {dtype}")
            if not bounds[0] < bounds[1]:
                raise ValueError(
                    f"the range of {name} must be (low, high) with low < high in {dtype}, "
                    f"not {ranges[name]}"
                )
        corners = np.array([*itertools.product((0.0, 1.0), repeat=len(ranges))])
        # The clipping puts many points on the faces and edges.
        random = np.random.default_rng(0).uniform(-0.2, 1.2, (_RANDOM_POINT_COUNT, len(ranges)))
        positions = np.vstack([np.full(len(ranges), 0.5), corners, random.clip(0, 1)]).T
        points = np.array([*map(_interpolate_range, self.bounds.astype(float), positions)])
        self.corner_count = len(corners)
        self.evaluate_rounded = GraphEvaluator(points.astype(float_type))
        self.evaluate = GraphEvaluator(self.evaluate_rounded.parameters.astype(float))

    def get_parameters(self, point: int) -> dict[str, float]:
        return dict(zip(self.names, self.evaluate.parameters[:, point].tolist(), strict=True))

    def describe_point(self, point: int, cause: Node | None = None) -> str:
        """List the parameters at a point, or only those on which `cause` depends."""
        nodes = walk_graph([cause] if cause else [])
        used = {node.number for node in nodes if node.operation == "parameter"}
        parameters = enumerate(self.get_parameters(point).items())
        items = (item for k, item in parameters if k in used or not used)
        return ", ".join(f"{name} = {value:.6g}" for name, value in items)

    def find_singularity(self, values: list[Node]) -> tuple[int, Node] | None:
        """If a value is not finite at or near some point, return that point and the cause."""
        for value in walk_graph(values):
            if value.operation == "/" and (zero := self._find_zero(value.operands[1])):
                return zero
        for value in values:
            if not (finite := np.isfinite(self.evaluate(value))).all():
                point = int(finite.argmin())
                nodes = walk_graph([value])
                return point, next(x for x in nodes if not np.isfinite(self.evaluate(x)[point]))
        return None

    def _find_zero(self, value: Node) -> tuple[int, Node] | None:
        """If a factor of `value` has a zero in the ranges, return the nearest point and factor."""
        if value.operation in ("*", "negative", "fabs"):
            return next(filter(None, map(self._find_zero, value.operands)), None)
        samples = self.evaluate(value)
        if (samples <= 0).any() and (samples >= 0).any():
            return int(np.nanargmin(np.abs(samples))), value
        return None


def _interpolate_range(bounds: Array, positions: Array) -> Array:
    """Map [0, 1] to a range, on a logarithmic scale unless the range includes 0."""
    low, high = bounds
    if low > 0 or high < 0:
        interior = low * (high / low) ** positions
    else:
        interior = low * (1 - positions) + high * positions
        if low < 0 < high:
            interior[-_RANDOM_POINT_COUNT // 10 :] = 0
    result: Array = np.where(positions == 1, high, interior)
    return result
