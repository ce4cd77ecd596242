"""The shape and the labels of a new symbol, from ``size=`` and from the data that it is given."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from .arrays import Shape
from .dates import is_pandas
from .errors import ModelError, count
from .expression import Expr
from .labels import Axes, Axis, Rank, axes_of, blank, listed, named, text

#: A length, or the labels in its place; or a tuple with one of these for each axis.
Size: TypeAlias = Any

#: Each element is a symbol of its own, so more would take minutes to state and freeze.
_MOST_ELEMENTS = 100_000


def layout(name: str, size: Size, rank: Rank, *data: Any) -> tuple[Shape, Axes]:
    """Those of a symbol. The first of its ``data`` that has labels gives what ``size`` does not."""
    sources = sorted(_labelled(data), key=lambda source: -len(source[0]))
    if size is not None:
        shape, texts = _read(size)
    else:
        shape = sources[0][0] if sources else ()
        texts = [None] * len(shape)
    for lengths, axes in sources:
        for k in range(-min(len(shape), len(lengths)), 0):
            axis = axes[k]
            if texts[k] is None and isinstance(axis, Axis) and lengths[k] == shape[k]:
                texts[k] = axis.texts
    # One row that was filtered from a table has a mere row number, and stands for a scalar.
    if size is None and shape == (1,) and texts[0] and texts[0][0].isdecimal():
        return (), None
    if math.prod(shape) > _MOST_ELEMENTS or 0 in shape:
        raise ModelError(f"{name!r} must have 1 to {_MOST_ELEMENTS:,} elements, not {shape}.")
    for own in texts if size is None or not sources else ():
        if own and len(set(own)) < len(own):
            twice = [label for label, times in Counter(own).items() if times > 1]
            raise ModelError(f"The labels of {name!r} must differ, but {listed(twice)} repeats.")
    return shape, tuple(blank() if own is None else Axis(own, rank) for own in texts) or None


def of_data(shape: Shape, value: Any) -> Axes:
    """The axes of a symbol for known numbers, which has the labels of their last axes."""
    rows = value if len(shape) > 1 and isinstance(value, list | tuple) else [value]
    own: Any = next((axes for row in rows if (axes := axes_of(row))), ())
    axes = (None,) * len(shape) + own
    return tuple(axis or blank() for axis in axes[len(axes) - len(shape) :]) or None


def _labelled(data: Any) -> Iterator[tuple[Shape, tuple[Any, ...]]]:
    for value in data:
        axes = value.axes if isinstance(value, Expr) else axes_of(value)
        if axes and named(axes):
            yield value.shape, axes


def _read(size: Size) -> tuple[Shape, list[tuple[str, ...] | None]]:
    several = isinstance(size, tuple | list) and not any(isinstance(k, str) for k in size)
    shape, texts = [], list[tuple[str, ...] | None]()
    for given in size if several else [size]:
        listing = isinstance(given, tuple | list | np.ndarray) and np.ndim(given) == 1
        own = tuple(map(text, given)) if listing or is_pandas(given, "Index") else None
        shape.append(count("size", given if own is None else len(own), most=_MOST_ELEMENTS))
        texts.append(own)
    return tuple(shape), texts
