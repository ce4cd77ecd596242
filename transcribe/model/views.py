"""Arrays of formulas that share their elements, as NumPy's views do."""

from __future__ import annotations

import weakref
from typing import Protocol

import casadi as ca
import numpy as np

from .arrays import Ints, pick

#: A list of views is cleared of the dead at each multiple of this, so a loop cannot fill it.
_TIDY = 256


class Holder(Protocol):
    """What has a column of formulas."""

    sx: ca.SX


class View:
    """An array's place among the elements that it shares with others.

    ``rows`` is a real view of ``arange``, so NumPy itself tells which operations copy.
    """

    __slots__ = ("_shared", "rows")

    def __init__(self, holder: Holder, rows: Ints, source: View | None = None) -> None:
        self.rows = rows
        self._shared: _Shared = source._shared if source else _Shared(holder.sx, rows)
        members = self._shared.members
        members.append((weakref.ref(holder), rows))
        if not len(members) % _TIDY:
            members[:] = [member for member in members if member[0]() is not None]

    def write(self, rows: Ints, values: ca.SX) -> None:
        """Change some of the shared elements, for every array that has them."""
        shared = self._shared
        # A new column, since formulas and problems may hold the old one.
        shared.sx = ca.SX(shared.sx)
        shared.sx[np.ravel(rows).tolist(), 0] = values
        for reference, own in shared.members:
            if (holder := reference()) is not None:
                holder.sx = shared.sx if own is shared.rows else pick(shared.sx, own)


class _Shared:
    def __init__(self, sx: ca.SX, rows: Ints) -> None:
        self.sx, self.rows = sx, rows
        self.members: list[tuple[weakref.ref[Holder], Ints]] = []
