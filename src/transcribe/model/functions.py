"""Mathematical functions of expressions, and the table that lets NumPy's own call them."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .arrays import column, finite
from .errors import ModelError
from .expression import NUMPY, Between, Expr, Relation, apply, matmul, wrap


def _symbolic(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _symbolic(value.tolist())
    if isinstance(value, list | tuple):
        return any(_symbolic(item) for item in value)
    return isinstance(value, Expr | ca.SX) or hasattr(value, "to_casadi")


def _elementwise(
    name: str, symbolic: Callable[..., ca.SX], numeric: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        if _symbolic(args):
            return apply(symbolic, *args)
        return (numeric or getattr(np, name))(*args)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"``{name}``, element by element, of symbols or of numbers."
    NUMPY[name] = function
    return function


exp = _elementwise("exp", ca.exp)
expm1 = _elementwise("expm1", ca.expm1)
log = _elementwise("log", ca.log)
log1p = _elementwise("log1p", ca.log1p)
log10 = _elementwise("log10", ca.log10)
sqrt = _elementwise("sqrt", ca.sqrt)
sin = _elementwise("sin", ca.sin)
cos = _elementwise("cos", ca.cos)
tan = _elementwise("tan", ca.tan)
asin = _elementwise("arcsin", ca.asin)
acos = _elementwise("arccos", ca.acos)
atan = _elementwise("arctan", ca.atan)
atan2 = _elementwise("arctan2", ca.atan2)
sinh = _elementwise("sinh", ca.sinh)
cosh = _elementwise("cosh", ca.cosh)
tanh = _elementwise("tanh", ca.tanh)
asinh = _elementwise("arcsinh", ca.asinh)
acosh = _elementwise("arccosh", ca.acosh)
atanh = _elementwise("arctanh", ca.atanh)
hypot = _elementwise("hypot", ca.hypot)
erf = _elementwise("erf", ca.erf, np.vectorize(math.erf))
sign = _elementwise("sign", ca.sign)
floor = _elementwise("floor", ca.floor)
ceil = _elementwise("ceil", ca.ceil)
maximum = _elementwise("maximum", ca.fmax)
minimum = _elementwise("minimum", ca.fmin)
where = _elementwise("where", ca.if_else)
clip = _elementwise("clip", lambda x, low, high: ca.fmin(ca.fmax(x, low), high))


def between(lower: Any, value: Any, upper: Any) -> Expr:
    """``lower <= value <= upper``, as one constraint or as a condition for ``where``."""
    return Between(lower, value, upper)


def _join(name: str) -> Callable[..., Expr]:
    """A NumPy function that puts arrays together, run on the elements' positions."""

    def function(values: Sequence[Any], *args: Any, **options: Any) -> Expr:
        items = [wrap(value) for value in values]
        starts = np.cumsum([0] + [item.size for item in items])
        positions = [item.positions() + starts[i] for i, item in enumerate(items)]
        whole = Expr(column(item.sx for item in items))
        return whole.take(getattr(np, name)(positions, *args, **options))

    return function


def _rearrange(name: str) -> Callable[..., Expr]:
    """A NumPy function that only moves elements about, run on their positions."""

    def function(value: Expr, *args: Any, **options: Any) -> Expr:
        return value.take(getattr(np, name)(value.positions(), *args, **options))

    return function


def _reduction(function: Callable[..., ca.SX]) -> Callable[..., Expr]:
    return lambda value, axis=None: wrap(value).reduce(function, axis)


def _comparison(sense: str) -> Callable[..., Expr]:
    return lambda left, right: Relation(left, sense, right)


def _operation(function: Callable[..., Any]) -> Callable[..., Expr]:
    return lambda *values: function(*map(wrap, values))


def _norm(value: Expr, ord: float | None = None) -> Expr:
    if ord in (None, 2):
        return apply(ca.sqrt, (value**2).sum())
    if ord in (1, np.inf):
        return abs(value).reduce(operator.add if ord == 1 else ca.fmax)
    raise ModelError(f"A norm of order {ord!r} does not work on symbols.", "Use 1, 2 or inf.")


def _mean(value: Expr, axis: int | None = None) -> Expr:
    return value.sum(axis) / (value.size if axis is None else value.shape[axis])


def _dot(left: Any, right: Any) -> Expr:
    a, b = wrap(left), wrap(right)
    return a @ b if a.ndim and b.ndim else a * b


def _diag(value: Expr) -> Expr:
    return value.take(np.diag(value.positions())) if value.ndim == 2 else value * np.eye(value.size)


def _interp(x: Any, xp: Any, fp: Any) -> Expr:
    knots, values = finite("The grid of interp", xp), wrap(fp)
    total = values[0]
    for i, (a, b) in enumerate(itertools.pairwise(knots)):
        total = total + (values[i + 1] - values[i]) * (clip(wrap(x), a, b) - a) / (b - a)
    return total


def _clip(value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else maximum(value, a_min)
    return value if a_max is None else minimum(value, a_max)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "absolute": abs,
    "fabs": abs,
    "logical_and": operator.and_,
    "bitwise_and": operator.and_,
    "logical_or": operator.or_,
    "bitwise_or": operator.or_,
    "logical_not": operator.invert,
    "invert": operator.invert,
    "fmax": maximum,
    "fmin": minimum,
    "fmod": lambda a, b: apply(ca.fmod, a, b),
    "copysign": lambda a, b: apply(ca.copysign, a, b),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: sign(x) * abs(x) ** (1 / 3),
    "exp2": lambda x: 2**x,
    "log2": lambda x: log(x) / math.log(2),
    "logaddexp": lambda a, b: maximum(a, b) + log1p(exp(-abs(a - b))),
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, x > 0),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "outer": lambda a, b: a.reshape(-1, 1) * b.reshape(1, -1),
    "inner": lambda a, b: _dot(a, b.T),
    "cross": lambda a, b: a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]],
    "cumsum": lambda x: np.tri(x.size) @ x.reshape(-1),
    "diff": lambda x: x[..., 1:] - x[..., :-1],
    "trace": lambda x: _diag(x).sum(),
    "shape": lambda x: x.shape,
    "ndim": lambda x: x.ndim,
    "size": lambda x: x.size,
}
_SENSES = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_REDUCTIONS = {"sum": operator.add, "prod": operator.mul, "max": ca.fmax, "min": ca.fmin}
_JOINS = ("concatenate", "stack", "hstack", "vstack", "column_stack")
_MOVES = ("transpose", "reshape", "ravel", "flip", "roll", "tile", "repeat", "squeeze")

NUMPY.update({name: _operation(function) for name, function in _OPERATIONS.items()})
NUMPY.update({name: _comparison(sense) for name, sense in _SENSES.items()})
NUMPY.update({name: _reduction(function) for name, function in _REDUCTIONS.items()})
NUMPY.update({name: _join(name) for name in _JOINS})
NUMPY.update({name: _rearrange(name) for name in _MOVES})
NUMPY.update(
    matmul=matmul, dot=_dot, norm=_norm, mean=_mean, diag=_diag, interp=_interp, clip=_clip
)
