"""Arrays of numbers with labels: those that users give, and those that results give back."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Floats, Ints, Shape, finite
from .dates import is_pandas
from .errors import ModelError, missing
from .labels import (
    Axes,
    Axis,
    Names,
    Texts,
    axes_of,
    indices,
    lined_up,
    listed,
    names_of,
    reordered,
    text,
)


class Labelled(np.ndarray[Any, Any]):
    """A result that can also be indexed by label. Whatever is computed from it is a plain array."""

    _names: Names = None

    @property
    def labels(self) -> Any:
        """Those of a vector; of a matrix, those of each axis, with None for one that has none."""
        return public(self._names)

    def to_pandas(self) -> Any:
        """A Series or a DataFrame."""
        import pandas as pd

        kind: Any = pd.Series if self.ndim == 1 else pd.DataFrame
        return kind(np.array(self), *(own and list(own) for own in self._names or ()))

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[positional(key, self._names)]

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return labelled, (np.asarray(self), self._names)

    def copy(self, order: Any = "C") -> Any:
        """The same numbers and labels."""
        return labelled(np.array(self, order=order), self._names)

    def __repr__(self) -> str:
        labels = f", labels={self.labels!r})" if self._names else ")"
        return repr(np.asarray(self)).removesuffix(")") + labels


def labelled(array: Any, names: Names) -> Any:
    """An array with labels for its last axes, if there are any."""
    if names is None:
        return array
    result = np.asarray(array).view(Labelled)
    result._names = (None,) * (result.ndim - len(names)) + names
    return result


def public(names: Names) -> Any:
    """Labels as users see them: a vector's own, or a matrix's for each axis."""
    return names[0] if names and len(names) == 1 else names


def is_label(key: Any) -> bool:
    """Whether one part of an index goes by label: it is no number, slice of numbers or mask."""
    if isinstance(key, slice):
        return is_label(key.start) or is_label(key.stop)
    if key is None or key is Ellipsis or isinstance(key, float | np.number | np.bool_):
        return False
    if isinstance(key, np.ndarray) and key.dtype.kind in "biuf":
        return False
    if isinstance(key, str) or not np.iterable(key):
        return not hasattr(key, "__index__")
    return _is_mask(key) or any(map(is_label, key))


def _is_mask(key: Any) -> bool:
    return is_pandas(key, "Series") and key.dtype.kind == "b"


def parts_of(key: Any, ndim: int) -> list[tuple[int, Any]]:
    """The parts of an index, each with the first axis that it applies to."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if ndim == 1 and len(parts) > 1 and any(isinstance(part, str) for part in parts):
        parts = (
            parts if any(part is None or part is Ellipsis for part in parts) else [text(key)]
        )  # a MultiIndex
    used = [0 if part is None or part is Ellipsis else _span(part) for part in parts]
    used = [ndim - sum(used) if p is Ellipsis else n for p, n in zip(parts, used, strict=True)]
    return [(sum(used[:i]), part) for i, part in enumerate(parts)]


def _span(part: Any) -> int:
    return part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def either(key: Any, names: Names) -> Any:
    """An index whose whole numbers are positions, but for those that can only be labels."""
    if not names:
        return key
    parts = parts_of(key, len(names))
    return tuple(_number(part, (names[k] if k < len(names) else None) or ()) for k, part in parts)


def _number(part: Any, texts: Texts) -> Any:
    if is_label(part) or np.asarray(part).dtype.kind not in "iu":
        return part
    numbers = np.ravel(part).tolist()
    if max(numbers, default=0) < len(texts) or not all(str(k) in texts for k in numbers):
        return part
    return np.asarray(part).astype(str).tolist()


def positional(key: Any, names: Names, strictly: bool = False) -> Any:
    """An index with positions in place of its labels. With ``strictly``, numbers are labels too."""
    if not (strictly or is_label(key)):
        return key
    found = []
    for axis, part in parts_of(key, len(names or (None,))):
        own = (names[axis] if names and axis < len(names) else None) or ()
        if _is_mask(part):
            part = np.asarray(aligned("The mask", part, (len(own),), (Axis(own),)) if own else part)
        plain = part is None or part is Ellipsis or np.asarray(part).dtype == bool
        found.append(_position(part, own) if not plain and (strictly or is_label(part)) else part)
    return tuple(found)


def _position(part: Any, texts: Texts) -> Any:
    if isinstance(part, slice):  # as in pandas, both ends are included
        start, stop = (
            None if end is None else _position(end, texts) for end in (part.start, part.stop)
        )
        if (part.step or 1) < 0:
            raise ModelError("A slice by label cannot run backwards.", "List the labels.")
        return slice(start, None if stop is None else stop + 1, part.step)
    if not isinstance(part, str | tuple) and np.iterable(part):
        return [_position(each, texts) for each in part]
    if (label := text(part)) not in texts:
        raise missing("label", label, texts)
    if texts.count(label) > 1:
        raise ModelError(f"Several elements have the label {label!r}.")
    return texts.index(label)


def aligned(what: str, value: Any, shape: Shape, axes: Axes) -> Any:
    """The user's numbers in the order of a symbol's labels, if they have labels of their own."""
    if len(shape) > 1 and isinstance(value, list | tuple) and any(map(axes_of, value)):
        return [aligned(what, row, shape[1:], axes and axes[1:]) for row in value]
    if not shape or (own := axes_of(value)) is None or len(own) > len(shape):
        return value
    try:
        orders = lined_up([shape, value.shape], [axes, own], first_leads=True)[1][1]
    except ModelError as error:
        raise ModelError(f"{what} cannot be aligned. {error.what}", error.hint) from None
    return reordered(np.asarray(value), orders)


def rows(what: str, shape: Shape, names: Names, symbol: Any) -> Ints:
    """Which element of a result, or of a file's columns, goes with each of a symbol's.

    Elements are matched by their names, since a file does not show where a comma parts two axes.
    """
    own, wanted = indices(shape, names), indices(symbol.shape, names_of(symbol.axes))
    fits = len(own) == len(wanted) and (len(shape) != symbol.ndim or shape == symbol.shape)
    if names is None and not fits:
        has = f"{len(own)} elements" if symbol.ndim < 2 else f"shape {shape}"
        needed = f"{symbol.size} are" if symbol.ndim < 2 else f"{symbol.shape} is"
        raise ModelError(f"{what} has {has}, but {needed} needed.")
    for spelling in (str, lambda label: "".join(label.casefold().split())):
        places = {spelling(label): i for i, label in enumerate(own)}
        if len(places) == len(own) and places.keys() == set(map(spelling, wanted)):
            return np.array([places[spelling(label)] for label in wanted])
    if names is None or (fits and not symbol.shape):
        return np.arange(len(own))
    raise ModelError(
        f"{what} is for {listed(own)}, but the problem has {listed(wanted)}.",
        "The labels must match.",
    )


def numbers(what: str, value: Any, symbol: Any, infinite: bool = False) -> Floats:
    """The user's numbers for a symbol, in its shape and its order. For a time they may be dates."""
    value = symbol.calendar.count(what, value) if symbol.calendar else value
    return finite(what, aligned(what, value, symbol.shape, symbol.axes), symbol.shape, infinite)
