"""Symbolic expressions that behave like NumPy arrays and refuse to pass for numbers.

A bare CasADi symbol turns into NaN under ``float`` or ``math.exp``, and its NumPy behaviour follows
a process-wide switch. The wrapper closes both holes.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from .arrays import Ints, Shape, column, pick
from .errors import ModelError

#: NumPy's functions by name, as far as expressions support them. Filled by ``functions``.
NUMPY: dict[str, Callable[..., Any]] = {}


def _operator(function: Callable[..., ca.SX], *, swap: bool = False) -> Callable[[Expr, Any], Expr]:
    def method(self: Expr, other: Any) -> Expr:
        return apply(function, other, self) if swap else apply(function, self, other)

    return method


def _modulo(a: ca.SX, b: ca.SX) -> ca.SX:
    return a - b * ca.floor(a / b)


def _floor_divide(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.floor(a / b)


class Expr:
    """A scalar, vector or matrix formula in the symbols of a problem."""

    __slots__ = ("shape", "sx")

    def __init__(self, sx: ca.SX, shape: Shape = ()) -> None:
        self.sx = sx  # a dense column, in row-major order
        self.shape = shape

    def __SX__(self) -> ca.SX:
        return self.sx.reshape((self.shape[1], self.shape[0])).T if self.ndim == 2 else self.sx

    def __repr__(self) -> str:
        return describe(self.sx)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def T(self) -> Expr:
        """The transpose."""
        return self.take(self.positions().T)

    def positions(self) -> Ints:
        """Each element's row in the underlying column; rearrange these and ``take`` them."""
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: Any) -> Expr:
        """The elements at some flat positions, in the shape of those positions."""
        return Expr(pick(self.sx, positions), np.shape(positions))

    def reshape(self, *shape: Any) -> Expr:
        """The same elements in another shape."""
        return self.take(self.positions().reshape(*shape))

    def sum(self, axis: int | None = None) -> Expr:
        """The sum of all elements, or along one axis."""
        return self.reduce(operator.add, axis)

    def dot(self, other: Any) -> Expr:
        """The matrix product."""
        return matmul(self, other)

    def reduce(self, function: Callable[..., ca.SX], axis: int | None = None) -> Expr:
        """Fold a two-argument CasADi function over all elements, or along one axis."""
        rows = self.positions().ravel() if axis is None else np.moveaxis(self.positions(), axis, 0)
        total = self.take(rows[0])
        for row in rows[1:]:
            total = apply(function, total, self.take(row))
        return total

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self!r} is a scalar; declare it with size= to get a vector")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Expr:
        return self.take(self.positions()[key])

    __add__ = _operator(operator.add)
    __radd__ = _operator(operator.add, swap=True)
    __sub__ = _operator(operator.sub)
    __rsub__ = _operator(operator.sub, swap=True)
    __mul__ = _operator(operator.mul)
    __rmul__ = _operator(operator.mul, swap=True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, swap=True)
    __pow__ = _operator(operator.pow)
    __rpow__ = _operator(operator.pow, swap=True)
    __mod__ = _operator(_modulo)
    __rmod__ = _operator(_modulo, swap=True)
    __floordiv__ = _operator(_floor_divide)
    __rfloordiv__ = _operator(_floor_divide, swap=True)
    __and__ = __rand__ = _operator(ca.logic_and)
    __or__ = __ror__ = _operator(ca.logic_or)

    def __matmul__(self, other: Any) -> Expr:
        return matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expr:
        return matmul(other, self)

    def __neg__(self) -> Expr:
        return Expr(-self.sx, self.shape)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return apply(ca.fabs, self)

    def __invert__(self) -> Expr:
        return apply(ca.logic_not, self)

    def __le__(self, other: Any) -> Relation:
        return Relation(self, "<=", other)

    def __lt__(self, other: Any) -> Relation:
        return Relation(self, "<", other)

    def __ge__(self, other: Any) -> Relation:
        return Relation(self, ">=", other)

    def __gt__(self, other: Any) -> Relation:
        return Relation(self, ">", other)

    def __eq__(self, other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        return Relation(self, "==", other)

    def __ne__(self, other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        return Relation(self, "!=", other)

    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"{self!r} is symbolic, so it is neither true nor false.",
            "For `if`, use tr.where(condition, a, b); for max and min, tr.maximum and tr.minimum; "
            "for `and` and `or`, & and |; for a chained comparison such as a <= x <= b, "
            "tr.between(a, x, b) or two subject_to calls.",
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"{self!r} is symbolic, so it cannot become a number.",
            "In place of math.exp, math.log, math.sqrt and the like, use tr.exp, tr.log, tr.sqrt "
            "or NumPy's. Leave out float(), and collect symbols in a list, not an array of floats.",
        )

    __int__ = __complex__ = __float__

    def __xor__(self, other: Any) -> NoReturn:
        raise ModelError("In Python, ^ is not a power.", "Write x**2 in place of x^2.")

    __rxor__ = __xor__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if "out" in options:
            raise ModelError(
                "A symbol cannot be stored in an existing NumPy array.",
                "Write a = a + b in place of a += b.",
            )
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _numpy(name)(*args, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _numpy(function.__name__)(*args, **options)

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        # NumPy applies a function to an array of objects by calling each one's method of that name.
        if name not in NUMPY:
            raise AttributeError(f"a symbolic expression has no attribute {name!r}")
        return lambda *args, **options: NUMPY[name](self, *args, **options)


_COMPARISONS = {"<=": ca.le, "<": ca.lt, ">=": ca.ge, ">": ca.gt, "==": ca.eq, "!=": ca.ne}


class Relation(Expr):
    """A comparison: a constraint for ``subject_to``, or a condition (0 or 1) in a formula."""

    __slots__ = ("left", "right", "sense")

    def __init__(self, left: Any, sense: str, right: Any) -> None:
        self.left, self.right = broadcast(left, right)
        self.sense = sense
        super().__init__(_COMPARISONS[sense](self.left.sx, self.right.sx), self.left.shape)

    def __repr__(self) -> str:
        return f"{self.left!r} {self.sense} {self.right!r}"

    def take(self, positions: Any) -> Expr:
        """The comparisons at some flat positions."""
        return Relation(self.left.take(positions), self.sense, self.right.take(positions))


class Between(Expr):
    """The two-sided comparison ``lower <= body <= upper``."""

    __slots__ = ("body", "lower", "upper")

    def __init__(self, lower: Any, body: Any, upper: Any) -> None:
        self.lower, self.body, self.upper = broadcast(lower, body, upper)
        inside = (self.lower <= self.body) & (self.body <= self.upper)
        super().__init__(inside.sx, inside.shape)


def _numpy(name: str) -> Callable[..., Any]:
    if name not in NUMPY:
        raise ModelError(
            f"numpy.{name} does not work on symbols.",
            "Build it from arithmetic, sum, @, tr.where and the elementary functions.",
        )
    return NUMPY[name]


def describe(sx: ca.SX, longest: int = 120) -> str:
    """A formula as text, cut short."""
    if ca.n_nodes(sx) > 60:
        return f"a formula in {', '.join(str(s) for s in ca.symvar(sx)[:8])}"
    text = str(sx)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def wrap(value: Any) -> Expr:
    """Anything that can stand in a formula: numbers, symbols, CasADi's, or lists and arrays."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, numbers.Real | np.bool_):
        if math.isnan(value):
            raise ModelError("A number in this formula is NaN.", "Check the data it came from.")
        return Expr(ca.SX(float(value)))
    if isinstance(value, ca.SX | ca.DM):
        rows, columns = value.shape
        shape = (rows, columns) if min(rows, columns) > 1 else (rows * columns,)
        return Expr(ca.vec(ca.densify(ca.SX(value)).T), () if shape == (1,) else shape)
    if hasattr(value, "to_casadi"):  # what CasADi returns in its array mode
        return wrap(value.to_casadi())
    if isinstance(value, list | tuple | range):
        items = broadcast(*value) if value else [Expr(ca.SX(0, 1))]
        return Expr(column(item.sx for item in items), (len(value), *items[0].shape))
    if hasattr(value, "__array__") and not isinstance(value, ca.MX | np.generic):
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and not np.isnan(array).any():
            return Expr(ca.SX(ca.DM(array.astype(float).ravel().tolist())), array.shape)
        return wrap(array.tolist())
    raise ModelError(
        f"{value!r}, of type {type(value).__name__}, cannot stand in a formula.",
        "Use numbers, arrays and the problem's own symbols.",
    )


def broadcast(*values: Any) -> list[Expr]:
    """Expressions of one shape, by NumPy's rules."""
    items = [wrap(value) for value in values]
    shapes = [item.shape for item in items]
    if len(set(shapes)) == 1:
        return items
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(f"The shapes {' and '.join(map(str, shapes))} do not match.") from None
    return [item.take(np.broadcast_to(item.positions(), shape)) for item in items]


def apply(function: Callable[..., ca.SX], *values: Any) -> Expr:
    """A CasADi function, element by element."""
    items = broadcast(*values)
    return Expr(function(*(item.sx for item in items)), items[0].shape)


def matmul(left: Any, right: Any) -> Expr:
    """The matrix product, by NumPy's rules for vectors and matrices."""
    a, b = wrap(left), wrap(right)
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2 and a.shape[-1] == b.shape[0]):
        raise ModelError(f"The shapes {a.shape} and {b.shape} do not match in a matrix product.")
    inner = b.shape[0]
    # CasADi is column-major, so reshaping gives the transposes, and (AB)' = B'A'.
    product = ca.mtimes(b.sx.reshape((-1, inner)), a.sx.reshape((inner, -1)))
    return Expr(ca.vec(ca.densify(product)), a.shape[:-1] + b.shape[1:])
