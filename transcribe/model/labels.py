"""The labels along an array's axes, and the order in which several arrays are lined up by them.

Labels that are the same but for their order are aligned. What has none goes by position, and so
remembers the order that it was matched with: a second, different order is then an error.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .arrays import Ints, Shape
from .dates import is_pandas
from .errors import ModelError

Texts: TypeAlias = tuple[str, ...]
#: The labels alone, as results keep them: for each axis its own, or None.
Names: TypeAlias = tuple[Texts | None, ...] | None

_MOST_LISTED = 6
BY_POSITION = "To go by position, drop the labels with .to_numpy()."


class Rank(enum.IntEnum):
    """Whose order is kept when two differ."""

    DATA = 0
    #: Data that has been combined by position with something unlabelled, and so cannot be moved.
    TIED = 1
    #: A state, a control or a variable.
    UNKNOWN = 2


@dataclass(frozen=True)
class Axis:
    """The labels along one axis. A part that was cut out by position has those of the ``whole``."""

    texts: Texts
    rank: Rank = Rank.DATA
    whole: Texts | None = None

    @cached_property
    def places(self) -> dict[str, int]:
        """The position of each label."""
        return {text: i for i, text in enumerate(self.texts)}

    @property
    def numbered(self) -> bool:
        """Whether the labels are just the positions, as in pandas' default index."""
        return all(text == str(i) for i, text in enumerate(self.texts))

    @property
    def shuffled(self) -> bool:
        """Whether positions have put it out of order, as in ``x[::-1]``."""
        own = self.places
        return bool(self.whole) and self.texts != tuple(k for k in self.whole or () if k in own)

    def order(self, wanted: Axis) -> Ints | None:
        """The positions that put it in another's order; None if there is nothing to move."""
        if self.texts == wanted.texts or (self.whole and self.whole == wanted.whole):
            return None
        if self.places.keys() != wanted.places.keys() or len(self.texts) != len(wanted.texts):
            own, other = (
                listed(k for k in a.texts if k not in b.places) or "no others"
                for a, b in ((self, wanted), (wanted, self))
            )
            raise ModelError(
                f"The labels do not match: one side has {other}, and the other {own}.",
                f"Give both the same labels. {BY_POSITION}",
            )
        if len(self.places) < len(self.texts):
            raise ModelError(f"Labels that repeat cannot be aligned: {listed(self.texts)}.")
        if self.shuffled or wanted.shuffled:
            raise ModelError(
                "An array with labels was reordered by position, and then meets the same labels in "
                "another order. That could be meant by label or by position.",
                f"To go by label, leave out the reordering. {BY_POSITION}",
            )
        if self.rank == Rank.TIED:
            raise two_orders(self, wanted)
        return np.array([self.places[text] for text in wanted.texts])


class _Met:
    """The orders that something unlabelled has been matched with, by their sets of labels."""

    def __init__(self, axes: Iterable[Axis] = ()) -> None:
        self.orders = {frozenset(axis.texts): axis for axis in axes}


#: An axis without labels: the memories of all the symbols that it was made from.
Unlabelled: TypeAlias = frozenset[_Met]
Axes: TypeAlias = tuple[Axis | Unlabelled | None, ...] | None


def text(label: Any) -> str:
    """A label as one line of text, by which it is shown and compared."""
    whole = ",".join(map(text, label)) if isinstance(label, tuple) else str(label)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(whole.split()))


def listed(texts: Iterable[str]) -> str:
    """Some labels for a message."""
    some = list(itertools.islice(texts, _MOST_LISTED + 1))
    return ", ".join([*map(repr, some[:_MOST_LISTED]), *["..."] * (len(some) > _MOST_LISTED)])


def two_orders(a: Axis, b: Axis) -> ModelError:
    """The error for positions that stand for the same labels in two ways."""
    return ModelError(
        f"The same labels are matched by position in two orders: {listed(a.texts)}; and "
        f"{listed(b.texts)}.",
        "Give the unlabelled array labels too (a symbol takes them as size=series.index), or put "
        "the data in one order with .reindex.",
    )


def axes_of(value: Any) -> Axes:
    """Those of a Series, a DataFrame or a labelled result; None for anything else."""
    if is_pandas(value, "Series", "DataFrame"):
        return tuple(Axis(tuple(map(text, index))) for index in value.axes)
    names = value._names if isinstance(value, np.ndarray) and hasattr(value, "_names") else None
    return names and tuple(None if own is None else Axis(own) for own in names)


def names_of(axes: Axes) -> Names:
    """The labels to show. Those that are just positions, or that repeat, are left out."""
    names = tuple(
        a.texts
        if isinstance(a, Axis) and len(a.places) == len(a.texts) and not a.numbered
        else None
        for a in axes or ()
    )
    return names if any(names) else None


def named(axes: Axes) -> bool:
    """Whether any axis has labels."""
    return axes is not None and Axis in map(type, axes)


def blank() -> Unlabelled:
    """The axis of a new symbol without labels."""
    return frozenset([_Met()])


def forgotten(axes: Iterable[Axis | Unlabelled | None]) -> Unlabelled | None:
    """An axis without labels, whose positions follow those of some others."""
    given = list(axes)
    own = [_entire(a) for a in given if isinstance(a, Axis) and not a.numbered]
    memories = [a for a in given if isinstance(a, frozenset)] + [frozenset([_Met(own)])] * bool(own)
    return frozenset().union(*memories) or None


def require_one_order(axes: Iterable[Axis | Unlabelled | None]) -> None:
    """Raise unless some axes, which are about to go by position, agree on the order of labels."""
    first: dict[frozenset[str], Axis] = {}
    for axis in (_entire(each) for each in axes if isinstance(each, Axis)):
        if (other := first.setdefault(frozenset(axis.texts), axis)).texts != axis.texts:
            raise two_orders(other, axis)


def _entire(axis: Axis) -> Axis:
    return Axis(axis.whole, axis.rank) if axis.whole else axis


def common(
    axes: Sequence[Axis | Unlabelled | None], first_leads: bool = False
) -> tuple[Axis | Unlabelled | None, list[Ints | None]]:
    """The axis that some others come to share, and the positions that put each in its order."""
    own = [axis for axis in axes if isinstance(axis, Axis)]
    if not own:
        return forgotten(axes), [None] * len(axes)
    given = first_leads and own[0] is axes[0]
    lead = own[0] if given else max(own, key=lambda axis: axis.rank)
    memories = [met for axis in axes if isinstance(axis, frozenset) for met in axis]
    key = frozenset(lead.whole or lead.texts)
    earlier = [met.orders[key] for met in memories if key in met.orders]
    if not given and lead.rank == Rank.DATA and not lead.whole:
        lead = next((axis for axis in earlier if axis.rank == Rank.UNKNOWN), lead)
    require_one_order([lead, *earlier])
    for whole in (a for met in memories for known, a in met.orders.items() if key < known):
        if replace(lead, whole=whole.texts).shuffled:  # some of its labels, in another order
            raise two_orders(whole, lead)
    orders = [axis.order(lead) if isinstance(axis, Axis) else None for axis in axes]
    for met in memories:
        if key not in met.orders or met.orders[key].rank < lead.rank:
            met.orders[key] = _entire(lead)
    pairs = zip(axes, orders, strict=True)
    if any(isinstance(a, Axis) and order is None and a.texts != lead.texts for a, order in pairs):
        return forgotten(axes), orders  # neighbours, as in x[1:] - x[:-1]
    if len(own) < len(axes) and lead.rank == Rank.DATA:
        lead = replace(lead, rank=Rank.TIED)
    return lead, orders


def lined_up(
    shapes: Sequence[Shape], axes: Sequence[Axes], first_leads: bool = False
) -> tuple[Axes, list[list[Ints | None]]]:
    """The axes of some arrays once broadcast, and for each axis of each array, its new order."""
    orders: list[list[Ints | None]] = [[None] * len(shape) for shape in shapes]
    result = []
    for k in range(-max(map(len, shapes)), 0):
        present = {i: own[k] if own else None for i, own in enumerate(axes) if len(shapes[i]) >= -k}
        if any(shapes[i][k] != 1 for i in present):  # then an axis of one is spread
            present = {
                i: a for i, a in present.items() if shapes[i][k] != 1 or _one_group(a, present)
            }
        axis, moves = common(list(present.values()), first_leads and 0 in present)
        result.append(axis)
        for i, move in zip(present, moves, strict=True):
            orders[i][k] = move
    return tuple(result) if any(result) else None, orders


def _one_group(axis: Axis | Unlabelled | None, present: dict[int, Any]) -> bool:
    """Whether a lone label, which was not cut out by position, meets other labels."""
    others = any(isinstance(each, Axis) and len(each.texts) > 1 for each in present.values())
    return others and isinstance(axis, Axis) and not (axis.whole or axis.numbered)


def reordered(array: Any, orders: Sequence[Ints | None]) -> Any:
    """An array with each axis in a new order, where there is one."""
    for axis, order in enumerate(orders):
        array = array if order is None else array.take(order, axis)
    return array


def selected(axes: Axes, shape: Shape, positions: Ints) -> Axes:
    """The axes of some elements of an array, from their flat positions in it."""
    if axes is None or not positions.ndim or not positions.size:
        return None
    rest = forgotten(axes)
    if not named(axes):
        return (rest,) * positions.ndim
    places, found = np.unravel_index(positions, shape), list[Any]([rest] * positions.ndim)
    varies = [[bool(np.diff(p, axis=j).any()) for j in range(positions.ndim)] for p in places]
    for k, axis in enumerate(axes):
        along = [j for j, moving in enumerate(varies[k]) if moving]
        if not along and positions.ndim == len(shape) and positions.shape[k] == 1:
            along = [k]
        if len(along) == 1 and not any(each[along[0]] for each in varies[:k] + varies[k + 1 :]):
            line = np.moveaxis(places[k], along[0], 0).reshape(positions.shape[along[0]], -1)[:, 0]
            found[along[0]] = _part(axis, line.tolist()) if isinstance(axis, Axis) else axis
    return tuple(found)


def _part(axis: Axis, positions: list[int]) -> Axis | Unlabelled | None:
    if positions == list(range(len(axis.texts))):
        return axis
    if axis.numbered or len(set(positions)) < len(positions):
        return forgotten([axis])
    return Axis(tuple(axis.texts[i] for i in positions), axis.rank, axis.whole or axis.texts)


def index(shape: Shape, element: int, names: Names = None) -> str:
    """What stands in brackets after an array's name, for one element."""
    places = zip(np.unravel_index(element, shape), names or [None] * len(shape), strict=True)
    return ",".join(own[i] if own else str(i) for i, own in places)


def indices(shape: Shape, names: Names = None) -> list[str]:
    """The same for each element."""
    own = [names[k] if names else None for k in range(len(shape))]
    each = [texts or list(map(str, range(n))) for texts, n in zip(own, shape, strict=True)]
    return list(map(",".join, itertools.product(*each)))
