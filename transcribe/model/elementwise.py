"""NumPy's functions that work element by element, on numbers and on conditions."""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from . import scalars
from .calls import original
from .errors import ModelError
from .expression import (
    Condition,
    Expr,
    Relation,
    apply,
    as_conditions,
    as_numbers,
    broadcast,
    operands,
    symbolic,
    wrap,
)

_SAME = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh hypot erf sign floor ceil fabs fmod"
#: The commonest operations go by their codes, which takes a seventh of the time of an operator.
PLAIN = {"add": ca.OP_ADD, "subtract": ca.OP_SUB, "multiply": ca.OP_MUL}
_ARITHMETIC: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in _SAME.split()},
    **{
        f"arc{name}": getattr(ca, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
    **{name: partial(ca.SX.binary, op) for name, op in PLAIN.items()},
    "divide": scalars.divide,
    "floor_divide": scalars.floor_divide,
    "remainder": scalars.remainder,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": partial(ca.SX.unary, ca.OP_NEG),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "absolute": ca.fabs,
    "copysign": ca.copysign,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "fmax": partial(scalars.without_nan, ca.fmax),
    "fmin": partial(scalars.without_nan, ca.fmin),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": scalars.cbrt,
    "exp2": lambda x: 2**x,
    "log2": partial(scalars.logarithm, 2),
    "log10": partial(scalars.logarithm, 10),
    "logaddexp": scalars.logaddexp,
    "heaviside": scalars.heaviside,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}
_LOGIC: dict[str, Callable[..., ca.SX]] = {
    "and": ca.logic_and,
    "or": ca.logic_or,
    "xor": lambda a, b: ca.ne(ca.logic_not(a), ca.logic_not(b)),
    "not": ca.logic_not,
}
_SENSES = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
#: These give a time, or a length of time, from one.
_OF_TIMES = ("add", "subtract", "maximum", "minimum", "absolute", "remainder")
#: NumPy does these on booleans as on integers, where a division by zero gives zero.
INTEGER_DIVISIONS = ("floor_divide", "remainder", "fmod", "reciprocal")


def _arithmetic(name: str, rule: Callable[..., ca.SX]) -> Callable[..., Expr]:
    timely = name in _OF_TIMES

    def function(*values: Expr) -> Expr:
        if name == "multiply" and np.matrix in map(type, values):
            _check_scaling(*map(wrap, values))
        items = operands(values)
        first, last = items[0], items[-1]
        axes = first.axes or last.axes
        # CasADi spreads a scalar over an array by itself.
        if name not in PLAIN or (first.shape and last.shape) or not (first.size and last.size):
            items, axes = broadcast(*items)
        logical = isinstance(first, Condition) and isinstance(last, Condition)
        kind = _of_conditions(name) if logical else Expr
        result = kind(rule(*[item.sx for item in items]), items[0].shape or items[-1].shape, axes)
        if timely:
            result.calendar = first.calendar or last.calendar
        return result

    return function


def _check_scaling(a: Expr, b: Expr) -> None:
    if a.ndim and b.ndim:
        raise ModelError("For np.matrix, * is a matrix product.", "Use np.asarray, and * or @.")


def _of_conditions(name: str) -> type[Expr]:
    """What a ufunc gives if all its operands are conditions."""
    if name == "add":
        raise ModelError(
            "A sum of two conditions is ambiguous: True + True is 2 in Python, and True in NumPy.",
            "To count, write 1 * a + b or sum([a, b]); for either, write a | b.",
        )
    ufunc = original(name)
    if name not in INTEGER_DIVISIONS:
        with contextlib.suppress(TypeError):
            return Condition if ufunc(*[True] * ufunc.nin).dtype == bool else Expr
    raise ModelError(
        f"numpy.{name} does not work on conditions alone.",
        "Make a number of one first, as in 1.0 * (x > 0); for logic, use &, |, ^ and ~.",
    )


def _logical(word: str) -> Callable[..., Expr]:
    def function(*values: Expr) -> Expr:
        result = apply(_LOGIC[word], *values)
        return Condition(result.sx, result.shape, result.axes)

    return function


def _bitwise(word: str) -> Callable[..., Expr]:
    """An operator of logic. It takes conditions, and the integers 0 and 1, whose bits agree."""

    def function(*values: Expr) -> Expr:
        others = [value for value in values if not isinstance(wrap(value), Condition)]
        if all(map(_bits, others)):
            result = _logical(word)(*values)
            return as_numbers(result) if others else result
        if word == "xor":
            raise ModelError("In Python, ^ is not a power.", "Write x**2 in place of x^2.")
        raise ModelError(
            "&, | and ~ work on conditions, not on numbers.",
            "Put each comparison in brackets, as in (x > 0) & (y < 1); for a number, write x != 0.",
        )

    return function


def _bits(value: Any) -> bool:
    if symbolic(value):
        return False
    array = np.asarray(value)
    return array.dtype.kind in "iu" and bool(((array == 0) | (array == 1)).all())


def _comparison(sense: str) -> Callable[..., Expr]:
    def function(left: Expr, right: Expr) -> Expr:
        return Relation(left, sense, right)

    return function


def _divmod(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    return UFUNCS["floor_divide"](a, b), UFUNCS["remainder"](a, b)


def _where(condition: Expr, x: Expr, y: Expr) -> Expr:
    return apply(ca.if_else, condition, x, y)


def _select(
    condlist: Sequence[Expr], choicelist: Sequence[Expr], default: Expr | None = None
) -> Expr:
    result = wrap(0) if default is None else default
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        result = _where(condition, choice, result)
    return result


def _clip(
    a: Expr,
    a_min: Expr | None = None,
    a_max: Expr | None = None,
    *,
    min: Expr | None = None,
    max: Expr | None = None,
) -> Expr:
    for extreme, limit in ((ca.fmax, a_min), (ca.fmax, min), (ca.fmin, a_max), (ca.fmin, max)):
        a = a if limit is None else apply(extreme, a, limit)
    return a


def _astype(x: Expr, kind: Any, /, *, copy: bool = True) -> Expr:
    dtype = np.dtype(kind)
    if dtype == np.bool_:
        return as_conditions(x)
    if dtype == np.float64 or (isinstance(x, Condition) and dtype.kind in "if"):
        return as_numbers(x)
    raise ModelError(f"A symbol cannot become {dtype}.", "Use float or bool, or tr.floor.")


UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _arithmetic(name, rule) for name, rule in _ARITHMETIC.items()},
    **{name: _comparison(sense) for name, sense in _SENSES.items()},
    **{f"logical_{word}": _logical(word) for word in _LOGIC},
    **{"invert" if word == "not" else f"bitwise_{word}": _bitwise(word) for word in _LOGIC},
    "divmod": _divmod,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "astype": _astype,
}
