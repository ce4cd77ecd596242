"""NumPy's functions that make an array to be filled with symbols, or that fill one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .errors import ModelError
from .expression import Condition, Expr
from .labels import require_one_order
from .memory import require_formula


def _full_like(a: Expr, fill_value: Expr, dtype: Any = None, *, shape: Any = None) -> Expr:
    logical = isinstance(a, Condition) if dtype is None else np.dtype(dtype) == np.bool_
    if not logical and np.dtype(dtype) not in (np.float64, np.object_):
        raise ModelError(f"An array of symbols cannot be of {np.dtype(dtype)}.", "Use float.")
    own = a.shape if shape is None else np.broadcast_shapes(shape)
    if not own:
        return fill_value.at(0)
    require_formula(own, 0)
    result = (Condition if logical else Expr)(ca.SX.zeros(int(np.prod(own))), own)
    result.axes = a.axes if own == a.shape else None
    result[...] = fill_value
    return result


def _constant_like(value: float) -> Callable[..., Expr]:
    def function(a: Expr, dtype: Any = None, *, shape: Any = None) -> Expr:
        return _full_like(a, Expr(ca.SX(value)), dtype, shape=shape)

    return function


def _copy(a: Expr) -> Expr:
    return a.copy()


def _fill_diagonal(a: Expr, val: Expr) -> None:
    require_one_order([*(a.axes or ()), *(val.axes or ())])
    sources = np.full(a.shape, -1)
    np.fill_diagonal(sources, val.positions())
    a[sources >= 0] = val.at(sources[sources >= 0])


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "full_like": _full_like,
    "ones_like": _constant_like(1),
    **dict.fromkeys(("zeros_like", "empty_like"), _constant_like(0)),
    "copy": _copy,
    "fill_diagonal": _fill_diagonal,
}
