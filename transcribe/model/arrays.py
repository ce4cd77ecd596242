"""Array types, and the conversions between NumPy and CasADi."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .dates import temporal
from .errors import ModelError, require_shallow
from .memory import require

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]

#: Bytes for a number that is read: its copy, and a flag for whether it is finite.
_NUMBER = 9


def column(parts: Iterable[ca.SX]) -> ca.SX:
    """Stack symbolic columns into one, which may be one of them; no parts give an empty column."""
    given = [part for part in parts if not isinstance(part, ca.SX) or part.numel()]
    if not given:
        return ca.SX(0, 1)
    alone = len(given) == 1 and isinstance(given[0], ca.SX)  # any call into CasADi is dear
    stacked = given[0] if alone else ca.vertcat(ca.SX(0, 1), *given)
    return stacked if stacked.is_dense() else ca.densify(stacked)


def pick(vector: ca.SX, rows: Any) -> ca.SX:
    """Some rows of a symbolic column, as a column however few they are."""
    return ca.vec(vector[np.asarray(rows, dtype=np.int64).ravel().tolist(), 0])


def pattern(sparsity: ca.Sparsity) -> tuple[Ints, Ints]:
    """The rows and the columns of the nonzeros, one column after another."""
    rows, columns = sparsity.get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)


def entries(matrix: ca.SX) -> tuple[ca.SX, tuple[Ints, Ints]]:
    """A sparse matrix's nonzeros as a column, and their rows and columns."""
    matrix = ca.sparsify(matrix)
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1)), pattern(matrix.sparsity())


def distinct(*parts: Any) -> Any:
    """The sorted values of some arrays, each once. ``np.unique`` takes 10 ms to load at first."""
    values = np.sort(np.concatenate(parts, axis=None))
    first = np.ones(len(values), bool)
    first[1:] = values[1:] != values[:-1]
    return values[first]


def among(values: Floats, ordered: Floats) -> Bools:
    """Which values are among some sorted ones, of which there is at least one."""
    return np.asarray(ordered.take(ordered.searchsorted(values), mode="clip") == values)


def sums(rows: Ints, values: Floats, count: int) -> Floats:
    """Values (item, point) added up by each item's row: an array (count, point)."""
    points = values.shape[1]
    places = (rows[:, None] * points + np.arange(points)).ravel()
    totals = np.bincount(places, values.ravel(), count * points)
    return np.asarray(totals, dtype=float).reshape(count, points)


def zeroed(values: Floats) -> Floats:
    """The values, with zero for those that are not finite."""
    return np.where(np.isfinite(values), values, 0.0)


def numeric(matrix: ca.DM) -> Floats:
    """A CasADi result as a flat array."""
    return np.asarray(matrix.full(), dtype=float).ravel()


def depends(vector: ca.SX, symbols: ca.SX) -> Bools:
    """Which rows of ``vector`` involve any of ``symbols``."""
    if vector.is_empty() or symbols.is_empty():
        return np.zeros(vector.numel(), dtype=bool)
    return np.array(ca.which_depends(vector, symbols, 1, True), dtype=bool)


def finite(what: str, value: Any, shape: Shape | None = None, infinite: bool = False) -> Floats:
    """The user's numbers as a new array, broadcast to ``shape``. Only limits are ``infinite``."""
    if isinstance(value, range | np.ndarray):  # either can be far larger than its own memory
        size = len(value) if isinstance(value, range) else value.size
        require(size * _NUMBER, f"{what}, with {size:,} numbers,")
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        # NumPy would read a date as a count of days or of nanoseconds.
        if (code := np.asarray(value).dtype.kind) == "c" or (code in "MmO" and temporal(value)):
            raise TypeError
        array = np.array(value, dtype=float)
    except OverflowError:
        raise ModelError(f"{what} is too large to be a floating-point number.") from None
    except (TypeError, ValueError):
        require_shallow(value)
        raise ModelError(f"{what} must be numeric, not {value!r}.") from None
    if (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        kind = "NaN" if np.isnan(array).any() else "infinite"
        raise ModelError(f"{what} is {kind}.", "Give finite numbers.")
    if shape is None:
        return array
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ModelError(f"{what} has shape {array.shape}, but {shape} is needed.") from None
