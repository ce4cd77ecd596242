"""NumPy's functions that run along axes: sums, extremes, norms, differences and ufuncs' methods."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .arrays import pick
from .calls import original
from .elementwise import INTEGER_DIVISIONS, PLAIN, UFUNCS
from .errors import ModelError
from .expression import (
    Condition,
    Expr,
    apply,
    as_conditions,
    as_numbers,
    broadcast,
    conformed,
    joined,
    wrap,
)
from .extremes import Extreme
from .labels import require_one_order
from .rearranging import join

Axes: TypeAlias = int | tuple[int, ...] | None


def _axes(a: Expr, axis: Axes) -> tuple[int, ...]:
    if axis is None or not a.ndim:  # NumPy lets a scalar be summed along axis 0
        return tuple(range(a.ndim))
    return tuple(normalize_axis_tuple(axis, a.ndim))


def _slices(name: str, a: Expr, axes: tuple[int, ...]) -> list[Expr]:
    """The slices across some axes, as what a ufunc folds: conditions count as numbers in a sum."""
    if name.startswith("logical"):
        a = as_conditions(a)
    elif name in ("add", "multiply"):
        a = as_numbers(a)
    moved = np.moveaxis(a.positions(), axes, range(len(axes)))
    count = math.prod(moved.shape[: len(axes)])
    shape, kind = moved.shape[len(axes) :], Condition if isinstance(a, Condition) else Expr
    if not a.size:
        return [kind(a.sx, shape)] * count
    return [kind(sx, shape) for sx in ca.vertsplit(pick(a.sx, moved), math.prod(shape))]


def _start(name: str, a: Expr, initial: Expr | None) -> Expr:
    """The first value of a fold, which NumPy casts to the type of the result."""
    ufunc, logical = original(name), isinstance(a, Condition)
    constant = initial is None or initial.sx.is_constant()
    if logical and (name in INTEGER_DIVISIONS or not constant):
        raise ModelError(
            f"On conditions, numpy.{name}.reduce does not take this initial value.",
            "Make numbers of them first, as in 1.0 * (x > 0).",
        )
    if initial is None or constant:
        # The largest of nothing is needed only by a norm, which is then zero.
        value = (ufunc.identity or 0) if initial is None else float(initial.sx)
        return wrap(ufunc.reduce(np.zeros(0, bool if logical else float), initial=value))
    return initial


def _fold(
    name: str,
    a: Expr,
    axis: Axes,
    keepdims: bool = False,
    initial: Expr | None = None,
    where: Expr | None = None,
) -> Expr:
    ufunc, axes = UFUNCS[name], _axes(a, axis)
    slices = _slices(name, a, axes)
    # Starting from a slice keeps a plain maximum plain; but the hypot of one number is its size.
    if initial is None and where is None and slices and name != "hypot":
        total = slices.pop(0)
    else:
        shape = [n for i, n in enumerate(a.shape) if i not in axes]
        total = _start(name, a, initial).at(np.zeros(shape, int))
    if where is None and name in ("add", "multiply") and slices and total.size:
        plain = functools.partial(ca.SX.binary, PLAIN[name])
        total = Expr(functools.reduce(plain, (item.sx for item in slices), total.sx), total.shape)
    elif where is None:
        total = functools.reduce(ufunc, slices, total)
    else:
        mask = broadcast(conformed(where, a.shape, a.axes).to_numpy(), a.to_numpy())[0][0]
        for chosen, item in zip(_slices(name, mask, axes), slices, strict=True):
            step = ufunc(total, item)
            kind = Condition if isinstance(step, Condition) else Expr
            total = kind(ca.if_else(chosen.sx, step.sx, total.sx), step.shape)
    kept = [1 if i in axes else n for i, n in enumerate(a.shape)]
    total = total.reshape(kept) if keepdims else total
    if a.axes and total.shape:
        own = (None if i in axes else axis for i, axis in enumerate(a.axes))
        total.axes = tuple(axis for i, axis in enumerate(own) if keepdims or i not in axes)
    return total


def _reduction(name: str, default: Axes) -> Callable[..., Expr]:
    def function(
        a: Expr,
        axis: Axes = default,
        *,
        keepdims: bool = False,
        initial: Expr | None = None,
        where: Expr | None = None,
    ) -> Expr:
        result = _fold(name, a, axis, keepdims, initial, where)
        if name in ("maximum", "minimum") and not a.shape and initial is None:
            result = Extreme(result.sx)
            result.name = name
        return result

    return function


def _accumulation(name: str, default: Axes) -> Callable[..., Expr]:
    def function(a: Expr, axis: Axes = default) -> Expr:
        if axis is None or not a.ndim:
            a, axis = a.reshape(-1), 0
        if not a.size:
            return a
        (along,) = _axes(a, axis)
        totals = list(itertools.accumulate(_slices(name, a, (along,)), UFUNCS[name]))
        stacked = joined(totals, (len(totals), *totals[0].shape))
        result = stacked.at(np.moveaxis(stacked.positions(), 0, along))
        result.axes = a.axes
        return result

    return function


def _outer(name: str) -> Callable[..., Any]:
    def function(a: Expr, b: Expr) -> Any:
        return UFUNCS[name](a.reshape(a.shape + (1,) * b.ndim), b)

    return function


def _mean(a: Expr, axis: Axes = None, *, keepdims: bool = False, where: Expr | None = None) -> Expr:
    total = _fold("add", a, axis, keepdims, where=where)
    if where is None:
        return total / math.prod(a.shape[i] for i in _axes(a, axis))
    return total / _fold(
        "add", Expr(ca.SX.ones(a.size), a.shape, a.axes), axis, keepdims, where=where
    )


def _norm(x: Expr, ord: Any = None, axis: Axes = None, keepdims: bool = False) -> Expr:
    x, axes = as_numbers(x), _axes(x, axis if isinstance(axis, tuple | None) else int(axis))
    if ord in (None, "fro", "f") or (ord == 2 and len(axes) == 1):
        return apply(ca.sqrt, _fold("add", x * x, axes, keepdims))
    if len(axes) == 1:
        if ord in (np.inf, -np.inf):
            return _fold("maximum" if ord > 0 else "minimum", abs(x), axes, keepdims)
        if ord == 0:
            return _fold("add", x != 0, axes, keepdims)
        return _fold("add", abs(x) ** ord, axes, keepdims) ** (1 / float(ord))
    if ord not in (1, -1, np.inf, -np.inf):
        raise ModelError(
            f"A matrix norm of order {ord!r} needs singular values, which symbols do not have.",
            "Use 1, inf or 'fro'.",
        )
    sums = _fold("add", abs(x), axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
    return _fold("maximum" if ord > 0 else "minimum", sums, axes, keepdims)


def _diff(
    a: Expr, n: int = 1, axis: int = -1, prepend: Expr | None = None, append: Expr | None = None
) -> Expr:
    if n == 0:
        return a
    edge = list(a.shape)
    edge[axis] = 1
    parts = [part for part in (prepend, a, append) if part is not None]
    parts = [part if part.ndim else part.at(np.zeros(edge, int)) for part in parts]
    a, before = join(np.concatenate, parts, axis), (slice(None),) * (axis % a.ndim)
    subtract = UFUNCS["not_equal" if isinstance(a, Condition) else "subtract"]
    for _ in range(n):
        a = subtract(a[(*before, slice(1, None))], a[(*before, slice(-1))])
    return a


def _trace(a: Expr, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expr:
    require_one_order(a.axes or ())
    return _fold("add", a.at(a.positions().diagonal(offset, axis1, axis2)), -1)


def _stacked_trace(x: Expr, *, offset: int = 0) -> Expr:
    return _trace(x, offset, -2, -1)


_BINARY = [name for name in UFUNCS if (original(name).nin, original(name).nout) == (2, 1)]
_NAMED = {
    "sum": "add",
    "prod": "multiply",
    **dict.fromkeys(("max", "amax"), "maximum"),
    **dict.fromkeys(("min", "amin"), "minimum"),
    "all": "logical_and",
    "any": "logical_or",
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"{name}.reduce": _reduction(name, 0) for name in _BINARY},
    **{f"{name}.accumulate": _accumulation(name, 0) for name in _BINARY},
    **{f"{name}.outer": _outer(name) for name in _BINARY},
    **{name: _reduction(ufunc, None) for name, ufunc in _NAMED.items()},
    "cumsum": _accumulation("add", None),
    "cumprod": _accumulation("multiply", None),
    "mean": _mean,
    "linalg.norm": _norm,
    "diff": _diff,
    "trace": _trace,
    "linalg.trace": _stacked_trace,
}
