"""Reading and assigning the items and the slices of an array of formulas."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .errors import ModelError
from .expression import Condition, Expr, apply, as_conditions, symbolic, wrap


class _BadIndex(ModelError, IndexError):
    """Also an IndexError, as NumPy's is."""


def _indexer(a: Expr, key: Any) -> Callable[[Any], Any]:
    def index(positions: Any) -> Any:
        try:
            return positions[key]
        except (IndexError, TypeError, ValueError) as error:
            if symbolic(key):
                hint = "Choose between values with tr.where(condition, a, b)."
                raise _BadIndex("An index cannot be symbolic.", hint) from None
            hint = "" if a.shape else "For its value at one time, use p.at, p.initial or p.final."
            raise _BadIndex(f"{key!r} is not an index of {a!r}: {error}.", hint) from None

    return index


def _get(a: Expr, key: Any) -> Expr:
    return a.moved(_indexer(a, key))


def _set(a: Expr, key: Any, value: Any) -> None:
    if not a.writable:
        raise ModelError(
            f"The elements of {a!r} cannot be changed.",
            "Assign to a copy of an array: y.copy(), or np.zeros_like(y).",
        )
    given = wrap(value)
    if isinstance(key, Condition) and key.shape == a.shape and not given.shape:  # a[a < 0] = 0
        key, given = ..., apply(ca.if_else, key, given, a)
    view = a.viewed()
    rows = _indexer(a, key)(view.rows)
    sources = np.empty(np.shape(rows), np.int64)
    try:
        sources[...] = given.positions()
    except ValueError:
        what = (
            f"A value of shape {given.shape} cannot be assigned to a part of shape {sources.shape}."
        )
        raise ModelError(what) from None
    if sources.size:
        given = as_conditions(given) if isinstance(a, Condition) else given
        view.write(rows, given.at(sources).sx)


METHODS: dict[str, Callable[..., Any]] = {"ndarray.__getitem__": _get, "ndarray.__setitem__": _set}
