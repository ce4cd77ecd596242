"""Symbolic expressions that behave like NumPy arrays and refuse to pass for numbers.

A bare CasADi symbol turns into NaN under ``float`` or ``math.exp``, and its NumPy behaviour follows
a process-wide switch. The wrapper closes both holes.
"""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from .arrays import Ints, Shape, column, pick
from .dates import Calendar, is_date, is_duration, is_pandas, temporal
from .errors import ModelError, require_shallow
from .hints import BUILD_IT, FILL_IT, HINTS, IN_PANDAS
from .labelled import public
from .labels import Axes, axes_of, forgotten, lined_up, named, names_of, reordered, selected
from .memory import require_formula
from .views import View

#: What works on symbols, by NumPy's name ("add.reduce", "linalg.norm"). Filled by ``functions``.
NUMPY: dict[str, Callable[..., Any]] = {}


class _Scalar(ModelError, TypeError):
    """Also a TypeError, by which Python and NumPy tell that something has no length."""


class _Undated(ModelError):
    """A date or a duration that stands beside no time."""


class _NoMethod(ModelError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` works."""


def _method(name: str) -> Callable[..., Expr]:
    def method(*args: Any, **options: Any) -> Expr:
        result: Expr = _numpy(name)(*args, **options)
        return result

    return method


def _operators(name: str) -> tuple[Callable[[Expr, Any], Expr], Callable[[Expr, Any], Expr]]:
    """A binary operator, and the same with its operands swapped."""
    method = _method(name)
    return method, lambda self, other: method(other, self)


def _counting(name: str) -> tuple[Callable[[Expr, Any], Expr], Callable[[Expr, Any], Expr]]:
    """The same with conditions counted as Python counts True, unless NumPy has another meaning."""
    method = _method(name)

    def operand(self: Expr, other: Any) -> Expr:
        arrays = name == "add" and (self.shape or wrap(other).shape)
        return self if arrays else as_numbers(self)

    return lambda a, b: method(operand(a, b), b), lambda a, b: method(b, operand(a, b))


def _in_place(operator: Callable[[Expr, Any], Expr]) -> Callable[[Expr, Any], Expr]:
    """``a += b``. It changes an array that can be changed, and else gives a new one."""

    def method(self: Expr, other: Any) -> Expr:
        result = operator(self, other)
        if not self.writable or (type(result), result.shape) != (type(self), self.shape):
            return result
        self.iloc[...] = result
        return self

    return method


def _logic(name: str) -> Callable[..., Expr]:
    """An operator of logic, for which a number such as a signal of 0 and 1 is a condition too."""
    method = _method(name)
    return lambda *values: method(*(as_conditions(wrap(value)) for value in values))


class Expr:
    """A scalar, vector or matrix formula in the symbols of a problem.

    An array that was computed or copied can be assigned to, as in NumPy. A declared one cannot.
    """

    __slots__ = ("__weakref__", "axes", "calendar", "fixed", "place", "shape", "sx")
    #: Above a DataFrame's, so that pandas leaves arithmetic and comparisons to the symbol.
    __pandas_priority__ = 5000

    def __init__(self, sx: ca.SX, shape: Shape = (), axes: Axes = None) -> None:
        self.sx = sx  # a dense column, in row-major order
        self.shape = shape
        self.axes = axes
        #: Of what may be a time: how to count the dates that it meets.
        self.calendar: Calendar | None = None
        #: Whether it belongs to a problem, or is part of what does.
        self.fixed = False
        self.place: View | None = None

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        slots = (name for kind in type(self).__mro__ for name in vars(kind).get("__slots__", ()))
        state = {name: getattr(self, name) for name in slots if name != "__weakref__"}
        return None, state | {"place": None}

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
        return self.moved(np.transpose)

    @property
    def labels(self) -> Any:
        """Those of a vector; of a matrix, those of each axis. None if it has none."""
        return public(names_of(self.axes))

    @property
    def loc(self) -> Any:
        """Indexing in which whole numbers are labels too."""
        return NUMPY["ndarray.indexer"](self, "label")

    @property
    def iloc(self) -> Any:
        """Indexing in which whole numbers are always positions."""
        return NUMPY["ndarray.indexer"](self, "position")

    def to_numpy(self) -> Expr:
        """The same formulas without labels, so that they combine by position."""
        return (
            type(self)(self.sx, self.shape)
            if type(self) is Condition
            else Expr(self.sx, self.shape)
        )

    values = property(to_numpy)

    @property
    def writable(self) -> bool:
        """Whether its elements can be assigned to."""
        return bool(self.shape) and not self.fixed and type(self) in (Expr, Condition)

    def positions(self) -> Ints:
        """Each element's row in the underlying column; rearrange these and pass them to ``at``."""
        return np.arange(self.size).reshape(self.shape)

    def at(self, positions: Any) -> Expr:
        """The elements at some flat positions, in the shape of those positions."""
        if isinstance(positions, int | np.integer):
            part = type(self)(self.sx[int(positions)], ())
        else:
            require_formula(np.shape(positions), 0)
            part = type(self)(pick(self.sx, positions), np.shape(positions))
        part.calendar = self.calendar
        return part

    def moved(self, move: Callable[[Ints], Any]) -> Expr:
        """The elements as a NumPy function arranges them. It is a view where NumPy's result is."""
        positions = self.positions()
        result = self.at(chosen := move(positions))
        result.axes = selected(self.axes, self.shape, chosen) if result.shape else None
        if result.shape and np.may_share_memory(chosen, positions):
            result.fixed = not (self.writable and chosen.flags.writeable)
            if not result.fixed:
                own = self.viewed()
                rows = move(own.rows)
                if np.may_share_memory(rows, own.rows):  # which depends on the strides
                    result.place = View(result, rows, own)
        return result

    def viewed(self) -> View:
        """Its place among the elements that it shares."""
        self.place = self.place or View(self, self.positions())
        return self.place

    def frozen(self) -> Expr:
        """The formula as it is now, which no later assignment changes."""
        if not self.writable:
            return self
        twin = self.copy()
        twin.fixed = True
        return twin

    def reshape(self, *shape: Any, **options: Any) -> Expr:
        """The same elements in another shape."""
        if not options:  # the checks are slow, so they run only on a failure
            with contextlib.suppress(TypeError, ValueError):
                return self.moved(lambda positions: positions.reshape(*shape))
        return _method("reshape")(self, *(shape if len(shape) < 2 else [shape]), **options)

    def transpose(self, *axes: Any) -> Expr:
        """The same elements with the axes in another order."""
        return _method("transpose")(self, axes[0] if len(axes) == 1 else axes or None)

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Expr:
        """The elements, kept between two limits."""
        return _method("clip")(self, min, max, **options)

    def copy(self, order: str = "C") -> Expr:
        """The same elements, in an array that can be assigned to."""
        if not self.shape or type(self) not in (Expr, Condition):
            return self
        twin = type(self)(self.sx, self.shape, self.axes)
        twin.calendar = self.calendar
        return twin

    def __copy__(self, _: Any = None) -> Expr:
        return self.copy()

    __deepcopy__ = __copy__

    def flatten(self, order: str = "C") -> Expr:
        """A copy with one axis."""
        return _method("ravel")(self, order).copy()

    def tolist(self) -> Any:
        """The elements as nested lists."""
        return [part.tolist() for part in self] if self.shape else self

    def fill(self, value: Any) -> None:
        """Assign one value to every element."""
        self[...] = value

    def astype(self, dtype: Any, **options: Any) -> Expr:
        """Conditions as the numbers 0 and 1, or numbers as conditions."""
        return _method("astype")(self, dtype, **options)

    def reduce(self, function: Callable[..., ca.SX], axis: int | None = None) -> Expr:
        """Fold a two-argument CasADi function over all elements, or along one axis."""
        rows = self.positions().ravel() if axis is None else np.moveaxis(self.positions(), axis, 0)
        return functools.reduce(functools.partial(apply, function), map(self.at, rows))

    conj = _method("conjugate")

    def __len__(self) -> int:
        if not self.shape:
            raise _Scalar(
                f"{self!r} is a scalar, not an array over time.",
                "Declare it with size= to get a vector. For its extremes over time, use p.peak "
                "and p.trough; for its total, p.integral.",
            )
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self.at(i) if self.ndim == 1 else self.iloc[i] for i in range(len(self)))

    def __contains__(self, item: Any) -> bool:
        if isinstance(item, str):
            return self.ndim == 1 and item in (self.labels or ())
        return any(each is item or each == item for each in self)

    def __getitem__(self, key: Any) -> Expr:
        if (
            type(key) is int
            and self.ndim == 1
            and 0 <= key < self.shape[0]
            and not named(self.axes)
        ):
            return self.at(key)  # so that a loop over a vector is linear in its length
        part: Expr = NUMPY["ndarray.__getitem__"](self, key)
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        NUMPY["ndarray.__setitem__"](self, key, value)

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __pow__, __rpow__ = _operators("power")
    __mod__, __rmod__ = _operators("remainder")
    __floordiv__, __rfloordiv__ = _operators("floor_divide")
    __divmod__, __rdivmod__ = _operators("divmod")
    __iadd__, __isub__, __imul__ = _in_place(__add__), _in_place(__sub__), _in_place(__mul__)
    __itruediv__, __ipow__ = _in_place(__truediv__), _in_place(__pow__)
    __imod__, __ifloordiv__ = _in_place(__mod__), _in_place(__floordiv__)
    __matmul__, __rmatmul__ = _operators("matmul")
    __imatmul__ = _in_place(__matmul__)
    __and__ = __rand__ = _logic("bitwise_and")
    __or__ = __ror__ = _logic("bitwise_or")
    __xor__, __rxor__ = _operators("bitwise_xor")
    __lshift__, __rlshift__ = _operators("left_shift")
    __iand__, __ior__ = _in_place(__and__), _in_place(__or__)
    __ixor__ = _in_place(__xor__)
    __rshift__, __rrshift__ = _operators("right_shift")
    __neg__, __pos__ = _method("negative"), _method("positive")
    __abs__, __invert__ = _method("absolute"), _logic("invert")
    __round__, __trunc__ = _method("round"), _method("trunc")

    def __le__(self, other: Any) -> Relation:
        return Relation(self, "<=", other)

    def __lt__(self, other: Any) -> Relation:
        return Relation(self, "<", other)

    def __ge__(self, other: Any) -> Relation:
        return Relation(self, ">=", other)

    def __gt__(self, other: Any) -> Relation:
        return Relation(self, ">", other)

    def __eq__(self, other: Any) -> Any:
        return Relation(self, "==", other) if self._comparable(other) else NotImplemented

    def __ne__(self, other: Any) -> Any:
        return Relation(self, "!=", other) if self._comparable(other) else NotImplemented

    __hash__ = object.__hash__

    def _comparable(self, other: Any) -> bool:
        """Whether ``==`` is a formula. Beside a time that has a calendar, text is a date."""
        if isinstance(other, str):
            return is_date(other) or bool(self.calendar and self.calendar.first)
        return other is not None

    def __bool__(self) -> NoReturn:
        if str(sys._getframe(1).f_globals.get("__name__")).startswith("pandas."):
            raise ModelError("pandas cannot compare symbols.", IN_PANDAS)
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
            f"or NumPy's. Leave out float() and dtype=float. {FILL_IT}",
        )

    __int__ = __complex__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype) != object:
            float(self)
        return NUMPY["ndarray.__array__"](self, sys._getframe(1))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _numpy(name)(*args, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        # The module matters: np.linalg.trace is not np.trace, nor np.emath.sqrt np.sqrt.
        name = f"{function.__module__}.{function.__name__}".removeprefix("numpy.")
        return _numpy(name)(*args, **options)

    def __getattr__(self, name: str) -> Callable[..., Expr]:
        # An array's other methods take the arguments of the function of their name. And NumPy
        # applies a function to an array of objects by calling each one's method of that name.
        if function := NUMPY.get(name) or NUMPY.get(f"linalg.{name}"):
            return functools.partial(function, self)
        if name[:1] != "_" and hasattr(np.ndarray, name):
            raise _NoMethod(f"An array's .{name} does not work on symbols.", BUILD_IT)
        raise AttributeError(f"a symbolic expression has no attribute {name!r}")


class Condition(Expr):
    """An expression that NumPy would hold as booleans. Its values are 0 and 1."""

    __slots__ = ()

    __add__, __radd__ = _counting("add")
    __sub__, __rsub__ = _counting("subtract")

    __iadd__, __isub__ = _in_place(__add__), _in_place(__sub__)

    def __neg__(self) -> Expr:
        return -as_numbers(self)

    def __pos__(self) -> Expr:
        return as_numbers(self)


_COMPARISONS = {"<=": ca.le, "<": ca.lt, ">=": ca.ge, ">": ca.gt, "==": ca.eq, "!=": ca.ne}
_LOGICAL = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR)


class Relation(Condition):
    """A comparison: a constraint for ``subject_to``, or a condition (0 or 1) in a formula."""

    __slots__ = ("left", "right", "sense")

    def __init__(self, left: Any, sense: str, right: Any) -> None:
        sides, axes = broadcast(left, right)
        self.left, self.right = (side.frozen() for side in sides)
        self.sense = sense
        super().__init__(_COMPARISONS[sense](self.left.sx, self.right.sx), self.left.shape, axes)

    def __repr__(self) -> str:
        return f"{self.left!r} {self.sense} {self.right!r}"

    def at(self, positions: Any) -> Expr:
        """The comparisons at some flat positions."""
        return Relation(self.left.at(positions), self.sense, self.right.at(positions))


class Between(Condition):
    """The two-sided comparison ``lower <= body <= upper``."""

    __slots__ = ("body", "lower", "upper")

    def __init__(self, lower: Any, body: Any, upper: Any) -> None:
        sides, axes = broadcast(lower, body, upper)
        self.lower, self.body, self.upper = (side.frozen() for side in sides)
        above, below = ca.le(self.lower.sx, self.body.sx), ca.le(self.body.sx, self.upper.sx)
        super().__init__(ca.logic_and(above, below), self.body.shape, axes)

    def at(self, positions: Any) -> Expr:
        """The comparisons at some flat positions."""
        return Between(*(side.at(positions) for side in (self.lower, self.body, self.upper)))


def _numpy(name: str) -> Callable[..., Any]:
    if name not in NUMPY:
        raise ModelError(f"numpy.{name} does not work on symbols.", HINTS.get(name, BUILD_IT))
    return NUMPY[name]


def symbolic(value: Any) -> bool:
    """Whether a value is a symbol or holds one."""
    if isinstance(value, Expr | ca.SX):
        return True
    if isinstance(value, np.ndarray) and value.dtype == object:
        return symbolic(value.tolist())
    if isinstance(value, list | tuple):
        require_shallow(value)
        return any(map(symbolic, value))
    if is_pandas(value, "Series", "DataFrame"):
        return symbolic(value.to_numpy())
    return hasattr(value, "to_casadi")


def describe(sx: ca.SX, longest: int = 120) -> str:
    """A formula as text, cut short."""
    if not (sx.is_scalar() and sx.is_leaf()) and ca.n_nodes(sx) > 60:
        return f"a formula in {', '.join(str(s) for s in ca.symvar(sx)[:8])}"
    text = str(sx)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def wrap(value: Any) -> Expr:
    """Anything that can stand in a formula: numbers, symbols, CasADi's, or lists and arrays."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, numbers.Real | np.bool_) and not is_duration(value):
        if math.isnan(value):
            raise ModelError("A number in this formula is NaN.", "Check the data it came from.")
        return (Condition if isinstance(value, bool | np.bool_) else Expr)(ca.SX(float(value)))
    if isinstance(value, ca.SX | ca.DM):
        rows, columns = value.shape
        shape = (rows, columns) if min(rows, columns) > 1 else (rows * columns,)
        sx = ca.vec(ca.densify(ca.SX(value)).T)
        logical = 0 not in shape and all(sx[i].op() in _LOGICAL for i in range(rows * columns))
        return (Condition if logical else Expr)(sx, () if shape == (1,) else shape)
    if hasattr(value, "to_casadi"):  # what CasADi returns in its array mode
        return wrap(value.to_casadi())
    if isinstance(value, list | tuple | range):
        require_formula((len(value),), 0)
        require_shallow(value)
        if value and all(isinstance(item, float) and not math.isnan(item) for item in value):
            return wrap(np.array(value))
        items, axes = broadcast(*value) if value else ([], None)
        stacked = joined(items, (len(items), *(items[0].shape if items else ())))
        stacked.axes = axes and (None, *axes)
        return stacked
    if temporal(value):
        raise _Undated(
            f"The date or duration {value!r} stands beside no time, so it cannot become a number.",
            "Compare it with p.t or a variable, or subtract it from one; or declare it, as in "
            "p.parameter('deadline', '2021-03-01').",
        )
    if hasattr(value, "__array__") and not isinstance(value, ca.MX | np.generic):
        if np.any(getattr(value, "recordmask", False)):
            raise ModelError("An array in this formula has masked values.", "Fill them first.")
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and not np.isnan(array).any():
            require_formula(array.shape, int(np.count_nonzero(array)))
            sx = ca.SX(array.astype(float).ravel().tolist()) if array.size else ca.SX(0, 1)
            return (Condition if array.dtype == bool else Expr)(sx, array.shape, axes_of(value))
        found = wrap(array.tolist())
        if axes := axes_of(value):
            if found.shape != array.shape:
                raise ModelError("A Series or a DataFrame in a formula must hold single numbers.")
            found.axes = axes
        return found
    raise ModelError(
        f"{value!r}, of type {type(value).__name__}, cannot stand in a formula.",
        "Use numbers, arrays and the problem's own symbols."
        + " Write a date as 2021-01-31." * isinstance(value, str),
    )


def counted(values: Sequence[Any]) -> Sequence[Any]:
    """Some operands; if one is a time, with numbers in place of the dates and durations."""
    for value in values:
        if isinstance(value, Expr) and value.calendar:
            return [value.calendar.count("A time in this formula", each) for each in values]
    return values


def operands(values: Sequence[Any]) -> list[Expr]:
    """The operands of one operation, as expressions."""
    try:
        return [wrap(value) for value in values]
    except _Undated:
        pass
    return [wrap(value) for value in counted(values)]


def joined(items: Sequence[Expr], shape: Shape) -> Expr:
    """The elements of several expressions, one after another, in some shape."""
    logical = items and all(isinstance(item, Condition) for item in items)
    return (Condition if logical else Expr)(column(item.sx for item in items), shape)


def as_numbers(value: Expr) -> Expr:
    """Conditions as the numbers 0 and 1; numbers as they are."""
    return Expr(value.sx, value.shape, value.axes)


def as_conditions(value: Expr) -> Expr:
    """Numbers as whether they differ from zero; conditions as they are."""
    if isinstance(value, Condition):
        return value
    return Condition(ca.ne(value.sx, 0), value.shape, value.axes)


def in_order(value: Expr, orders: Sequence[Ints | None]) -> Expr:
    """An array with each axis in a new order, where there is one."""
    if all(order is None for order in orders):
        return value
    return value.at(reordered(value.positions(), orders))


def broadcast(*values: Any) -> tuple[list[Expr], Axes]:
    """Expressions in one order by their labels, and of one shape by NumPy's rules; and its axes."""
    items = operands(values)
    shapes = [item.shape for item in items]
    axes = [item.axes for item in items if item.axes]
    shared = axes[0] if axes else None
    if any(map(named, axes)):
        shared, orders = lined_up(shapes, [item.axes for item in items])
        items = list(map(in_order, items, orders))
    elif shared and (axes.count(shared) < len(axes) or len(shared) < max(map(len, shapes))):
        shared = (forgotten(axis for own in axes for axis in own),) * max(map(len, shapes))
    if len(set(shapes)) == 1:
        return items, shared
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ModelError(f"The shapes {' and '.join(map(str, shapes))} do not match.") from None
    require_formula(shape, math.prod(shape) - max(item.size for item in items))
    return [
        item if item.shape == shape else item.at(np.broadcast_to(item.positions(), shape))
        for item in items
    ], shared


def conformed(value: Expr, shape: Shape, axes: Axes) -> Expr:
    """An array in the order of another's labels. It is not yet broadcast."""
    if not (shape and value.shape and (named(axes) or named(value.axes))):
        return value
    return in_order(value, lined_up([shape, value.shape], [axes, value.axes], True)[1][1])


def apply(function: Callable[..., ca.SX], *values: Any) -> Expr:
    """A CasADi function, element by element."""
    items, axes = broadcast(*values)
    return Expr(function(*(item.sx for item in items)), items[0].shape, axes)
