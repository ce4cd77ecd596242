"""NumPy's functions that only move elements about. They are run on the elements' positions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays import Ints
from .calls import original
from .errors import ModelError
from .expression import Expr, joined, wrap
from .labels import Axes, Axis, common, forgotten, named, reordered, require_one_order


def join(function: Callable[..., Any], items: Sequence[Expr], *args: Any) -> Expr:
    """Several expressions, put together by one of NumPy's functions."""
    starts = np.cumsum([0] + [item.size for item in items])
    positions = [item.positions() + start for item, start in zip(items, starts, strict=False)]
    arranged, axes = function(positions, *args), None
    if any(named(item.axes) for item in items):
        axes, positions = _aligned(items, positions, arranged)
        arranged = function(positions, *args)
    result = joined(items, (int(starts[-1]),)).at(arranged)
    result.axes = axes
    return result


def _aligned(
    items: Sequence[Expr], positions: list[Ints], arranged: Ints
) -> tuple[Axes, list[Ints]]:
    """The axes of arrays that are joined, and their positions in the order of those."""
    lands = np.unravel_index(np.argsort(arranged, axis=None), arranged.shape)
    ordered, axes = list(positions), list[Any]()
    every = [axis for item in items for axis in item.axes or ()]
    for j, (length, places) in enumerate(zip(arranged.shape, lands, strict=True)):
        along = [
            (i, k)
            for i, own in enumerate(positions)
            for k in range(own.ndim)
            if np.diff(places[own], axis=k).any()
            or ((own.ndim, k) == (arranged.ndim, j) and own.shape[k] == 1)
        ]
        own = [(items[i].axes or [None] * items[i].ndim)[k] for i, k in along]
        if len(along) == len(items) and all(items[i].shape[k] == length for i, k in along):
            axis, orders = common(own)
            for (i, k), order in zip(along, orders, strict=True):
                ordered[i] = reordered(ordered[i], [*[None] * k, order])
        else:
            require_one_order(own)
            texts = [text for a in own if isinstance(a, Axis) and not a.whole for text in a.texts]
            axis = Axis(tuple(texts)) if len(set(texts)) == length else forgotten(every)
        axes.append(axis)
    return tuple(axes), ordered


def _join(name: str) -> Callable[..., Expr]:
    def along(arrays: Sequence[Expr], axis: int | None = 0) -> Expr:
        return join(original(name), arrays, axis)

    def fixed(tup: Sequence[Expr]) -> Expr:
        return join(original(name), tup)

    return along if name in ("concatenate", "stack") else fixed


def _move(name: str) -> Callable[..., Expr]:
    def function(a: Expr, *arguments: Any, **options: Any) -> Expr:
        for value in (*arguments, *options.values()):
            if isinstance(value, str) and value.upper() in ("A", "K"):
                raise ModelError(f"Symbols have no layout in memory for the order {value!r}.")
        if name.endswith("diagonal"):
            require_one_order(a.axes or ())
        return a.moved(lambda positions: original(name)(positions, *arguments, **options))

    return function


def _split(name: str) -> Callable[..., list[Expr]]:
    def function(ary: Expr, *arguments: Any, **options: Any) -> list[Expr]:
        def part(i: int) -> Expr:
            return ary.moved(lambda positions: original(name)(positions, *arguments, **options)[i])

        return list(map(part, range(len(original(name)(ary.positions(), *arguments, **options)))))

    return function


def _padded(name: str) -> Callable[..., Expr]:
    """A function that fills with zeros, so position 0 is given a zero."""

    def function(a: Expr, *arguments: Any, **options: Any) -> Expr:
        require_one_order(a.axes or ())
        positions = original(name)(a.positions() + 1, *arguments, **options)
        return joined([wrap(False), a], (1 + a.size,)).at(positions)

    return function


def _append(arr: Expr, values: Expr, axis: int | None = None) -> Expr:
    return join(np.concatenate, [arr, values], axis)


def _measure(name: str) -> Callable[..., Any]:
    def function(a: Expr, *arguments: Any, **options: Any) -> Any:
        return original(name)(a.positions(), *arguments, **options)

    return function


def _take(a: Expr, indices: Any, axis: int | None = None, *, mode: Any = "raise") -> Expr:
    return a.moved(lambda positions: np.take(positions, indices, axis, mode=mode))


def _diag(v: Expr, k: int = 0) -> Expr:
    result = _padded("diag")(v, k)
    if v.axes and not k and v.axes[0] == v.axes[-1]:
        result.axes = v.axes[:1] * result.ndim
    return result


_JOINS = ("concatenate", "stack", "hstack", "vstack", "column_stack", "dstack")
_MOVES = "transpose swapaxes moveaxis reshape ravel squeeze expand_dims broadcast_to flip roll tile"
_MOVES += " repeat diagonal linalg.diagonal flipud fliplr delete atleast_1d atleast_2d"
_SPLITS = ("split", "array_split", "hsplit", "vsplit", "dsplit")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _join(name) for name in _JOINS},
    **{name: _move(name) for name in _MOVES.split()},
    **{name: _measure(name) for name in ("shape", "ndim", "size")},
    **{name: _split(name) for name in _SPLITS},
    **{name: _padded(name) for name in ("triu", "tril")},
    "append": _append,
    "take": _take,
    "diag": _diag,
}
