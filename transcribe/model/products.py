"""NumPy's products of vectors, of matrices and of stacks of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .arrays import column
from .calls import Factor, factor
from .errors import ModelError
from .expression import Condition, Expr, as_conditions, as_numbers, in_order, wrap
from .labels import Axes, Axis, common, forgotten, require_one_order
from .memory import NODE, OPERATION, require


def _transposed(a: Factor, rows: int, columns: int) -> ca.SX:
    """A matrix's transpose, since CasADi is column-major; of numbers, only those that are not 0."""
    if isinstance(a, Expr):
        return a.sx.reshape((columns, rows))
    i, j = np.nonzero(a)
    starts = np.searchsorted(i, np.arange(rows + 1))
    values = wrap(a[i, j]).sx
    return ca.SX(ca.Sparsity(columns, rows, starts.tolist(), j.tolist()), values)


def contract(a: Factor, b: Factor) -> Expr:
    """The sum of products over the last axis of ``a`` and the first of ``b``."""
    axes = None
    if (left := _axes(a)) + (right := _axes(b)) != (None,) * (a.ndim + b.ndim):
        shared, (first, second) = common([left[-1], right[0]])
        a = in_order(a, [*[None] * (a.ndim - 1), first]) if isinstance(a, Expr) else a
        b = in_order(b, [second]) if isinstance(b, Expr) else b
        axes = remembering(left[:-1] + right[1:], [shared])
    rows, inner, columns = math.prod(a.shape[:-1]), b.shape[0], math.prod(b.shape[1:])
    _require(a, b, rows * columns, inner)
    product = ca.mtimes(_transposed(b, inner, columns), _transposed(a, rows, inner))  # (AB)' = B'A'
    return Expr(ca.vec(ca.densify(product)), a.shape[:-1] + b.shape[1:], axes)


def _axes(a: Factor) -> tuple[Any, ...]:
    return getattr(a, "axes", None) or (None,) * a.ndim


def remembering(kept: Sequence[Any], summed: Sequence[Any]) -> Axes:
    """The axes of a product. One without labels is likely to be in the order of one summed over."""
    return tuple(k if isinstance(k, Axis) else forgotten([k, *summed]) for k in kept) or None


def _density(a: Factor) -> float:
    filled = ca.sparsify(a.sx).nnz() if isinstance(a, Expr) else np.count_nonzero(a)
    return float(filled / max(a.size, 1))


def _require(a: Factor, b: Factor, elements: int, inner: int) -> None:
    """Refuse a product too large to solve with; each term is a multiplication and an addition."""
    terms = elements * inner * min(_density(a), _density(b))
    require(
        NODE * elements + 2 * OPERATION * terms,
        f"The product of shapes {a.shape} and {b.shape}, with its derivatives,",
        "Multiply by a vector first, or use fewer elements.",
    )


def _moved(a: Expr, source: int, destination: int) -> Expr:
    return a.moved(lambda positions: np.moveaxis(positions, source, destination))


def _matmul(x1: Factor, x2: Factor) -> Expr:
    a, b = factor(x1), factor(x2)
    try:
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) if b.ndim > 2 else ()
        matching = a.shape[-1] == b.shape[-2:][0]
    except (IndexError, ValueError):
        matching = False
    if not matching:
        raise ModelError(f"The shapes {a.shape} and {b.shape} do not match in a matrix product.")
    if stack:
        a, b = wrap(a), wrap(b)
        _require(a, b, math.prod(stack + a.shape[-2:-1] + b.shape[-1:]), a.shape[-1])
        require_one_order(every := _axes(a) + _axes(b))
        common([_axes(a)[-1], _axes(b)[-2]])
        left, right = (np.broadcast_to(m.positions(), stack + m.shape[-2:]) for m in (a, b))
        parts = (contract(a.at(left[i]), b.at(right[i])).sx for i in np.ndindex(stack))
        result = Expr(column(parts), stack + a.shape[-2:-1] + b.shape[-1:])
        result.axes = (forgotten(every),) * result.ndim
    else:
        result = contract(a, b)
    logical = isinstance(a, Condition) and isinstance(b, Condition)
    return as_conditions(result) if logical else result


def _dot(a: Factor, b: Factor) -> Expr:
    if not (a.ndim and b.ndim):
        return wrap(a) * b
    return contract(a, _moved(wrap(b), -2, 0) if b.ndim > 2 else b)


def _inner(a: Factor, b: Factor) -> Expr:
    if not (a.ndim and b.ndim):
        return wrap(a) * b
    return contract(a, _moved(b, -1, 0) if isinstance(b, Expr) else b.T)


def _outer(a: Expr, b: Expr) -> Expr:
    return a.reshape(a.size, 1) * b.reshape(1, b.size)


def _kron(a: Expr, b: Expr) -> Expr:
    left, right = np.ones(a.shape, int), np.ones(b.shape, int)
    return a.at(np.kron(a.positions(), right)) * b.at(np.kron(left, b.positions()))


def _cross(
    a: Expr, b: Expr, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Expr:
    if axis is not None:
        axisa = axisb = axisc = axis
    require_one_order(_axes(a) + _axes(b))
    a, b = a.to_numpy(), b.to_numpy()
    u, v = list(_moved(as_numbers(a), axisa, 0)), list(_moved(as_numbers(b), axisb, 0))
    if len(u) == len(v) == 2:
        return u[0] * v[1] - u[1] * v[0]
    u, v = ([*w, wrap(0)] for w in (u, v))  # a vector in the plane has no third component
    return _moved(wrap([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]), 0, axisc)


UFUNCS: dict[str, Callable[..., Any]] = {"matmul": _matmul}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "dot": _dot,
    "inner": _inner,
    "linalg.matmul": _matmul,
    "outer": _outer,
    "linalg.outer": _outer,
    "kron": _kron,
    "cross": _cross,
    "linalg.cross": _cross,
}
