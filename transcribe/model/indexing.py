"""Reading and assigning the items and the slices of an array of formulas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import casadi as ca
import numpy as np

from .errors import ModelError
from .expression import Condition, Expr, apply, as_conditions, conformed, in_order, symbolic, wrap
from .labelled import either, is_label, positional
from .labels import BY_POSITION, Axis, axes_of, blank, common, named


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


def _positions(a: Expr, key: Any, by: str) -> tuple[Any, bool]:
    """An index in positions, and whether it was in labels."""
    if by == "position" or not (named(a.axes) or isinstance(key, str)) or symbolic(key):
        return key, False
    names = tuple(axis.texts if isinstance(axis, Axis) else None for axis in a.axes or ())
    if by == "label":
        return positional(key, names, strictly=True), True
    key = either(key, names)
    return positional(key, names), is_label(key)


def _get(a: Expr, key: Any, by: str = "") -> Expr:
    key, by_label = _positions(a, key, by)
    part = a.moved(_indexer(a, key))
    if by_label and part.axes:  # what was chosen by label is matched by label alone
        part.axes = tuple(replace(k, whole=None) if isinstance(k, Axis) else k for k in part.axes)
    return part


def _set(a: Expr, key: Any, value: Any, by: str = "") -> None:
    if not a.writable:
        raise ModelError(
            f"The elements of {a!r} cannot be changed.",
            "Assign to a copy of an array: y.copy(), or np.zeros_like(y).",
        )
    given = wrap(value)
    if isinstance(key, Condition) and key.shape == a.shape and not given.shape:  # a[a < 0] = 0
        key, given = ..., apply(ca.if_else, key, given, a)
    if given.shape and (named(a.axes) or named(given.axes)):
        # An array without labels must remember the order of those that are put into it.
        a.axes = tuple(axis or blank() for axis in a.axes or [None] * a.ndim)
        part = _get(a, key, by)
        given = conformed(given, part.shape, part.axes)
    view = a.viewed()
    rows = _indexer(a, _positions(a, key, by)[0])(view.rows)
    sources = np.empty(np.shape(rows), np.int64)
    try:
        sources[...] = given.positions()
    except ValueError:
        raise ModelError(
            f"A value of shape {given.shape} cannot be assigned to a part of shape {sources.shape}."
        ) from None
    if sources.size:
        given = as_conditions(given) if isinstance(a, Condition) else given
        view.write(rows, given.at(sources).sx)


@dataclass(frozen=True)
class _Indexer:
    """``.loc`` or ``.iloc``."""

    array: Expr
    by: str

    def __getitem__(self, key: Any) -> Expr:
        return _get(self.array, key, self.by)

    def __setitem__(self, key: Any, value: Any) -> None:
        _set(self.array, key, value, self.by)


def _objects(a: Expr, asking: FrameType) -> Any:
    """The elements as a NumPy array of objects.

    pandas runs ``frame @ symbols`` itself, by position and without asking the symbols. Its call for
    this array is the one chance to put them in the order of its labels.
    """
    if a.shape and str(asking.f_globals.get("__name__")).startswith("pandas."):
        if asking.f_code.co_name == "dot" and (table := axes_of(asking.f_locals.get("self"))):
            own = a.axes[0] if a.axes else None
            a = in_order(a, common([table[-1], own], first_leads=True)[1][1:])
        elif named(a.axes):
            raise ModelError(
                "pandas would take these symbols by position, and not by their labels.",
                f"Use operators such as * and @ in place of its methods. {BY_POSITION}",
            )
    array = np.empty(a.size, object)
    for i in range(a.size):
        array[i] = a.at(i) if a.shape else a
    return array.reshape(a.shape)


METHODS: dict[str, Callable[..., Any]] = {
    "ndarray.__getitem__": _get,
    "ndarray.__setitem__": _set,
    "ndarray.__array__": _objects,
    "ndarray.indexer": _Indexer,
}
