"""Array types, and the conversions between NumPy and CasADi."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .errors import ModelError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]


def column(parts: Iterable[ca.SX]) -> ca.SX:
    """Stack symbolic columns into one; no parts give an empty column."""
    stacked = ca.vertcat(ca.SX(0, 1), *parts)
    return stacked if stacked.is_dense() else ca.densify(stacked)


def pick(vector: ca.SX, rows: Any) -> ca.SX:
    """Some rows of a symbolic column, as a column however few they are."""
    return ca.vec(vector[np.asarray(rows, dtype=np.int64).ravel().tolist(), 0])


def entries(matrix: ca.SX) -> tuple[ca.SX, tuple[Ints, Ints]]:
    """A sparse matrix's nonzeros as a column, and their rows and columns."""
    matrix = ca.sparsify(matrix)
    rows, columns = (np.array(index, dtype=np.int64) for index in matrix.sparsity().get_triplet())
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)), (rows, columns)


def numeric(matrix: ca.DM) -> Floats:
    """A CasADi result as a flat array."""
    return np.asarray(matrix.full(), dtype=float).ravel()


def depends(vector: ca.SX, symbols: ca.SX) -> Bools:
    """Which rows of ``vector`` involve any of ``symbols``."""
    if vector.is_empty() or symbols.is_empty():
        return np.zeros(vector.numel(), dtype=bool)
    return np.array(ca.which_depends(vector, symbols, 1, True), dtype=bool)


def finite(what: str, value: Any, shape: Shape | None = None) -> Floats:
    """The user's numbers as a new array, broadcast to ``shape``."""
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numeric, not {value!r}.") from None
    if not np.isfinite(array).all():
        kind = "NaN" if np.isnan(array).any() else "infinite"
        raise ModelError(f"{what} is {kind}.", "Give finite numbers.")
    if shape is None:
        return array
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ModelError(f"{what} has shape {array.shape}, but {shape} is needed.") from None
