"""Indices of unknowns and rows, and inputs of formulas that are linear in those unknowns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Bools, Floats, Ints


class Counter:
    """Hands out consecutive indices."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, *shape: int) -> Ints:
        """New indices, in an array of some shape."""
        first, self.size = self.size, self.size + math.prod(shape)
        return np.arange(first, self.size).reshape(shape)


@dataclass(frozen=True)
class Inputs:
    """Inputs at many points that are linear in the unknowns.

    Each entry adds ``weights[entry] * y[columns[slot]]`` to one row, on top of ``offset``.
    """

    offset: Floats  # (row, point)
    columns: Ints  # (slot, point)
    entries: Ints  # (2, entry): the row and the slot; sorted by row
    weights: Floats  # (entry, point)

    @classmethod
    def of(cls, columns: Ints) -> Inputs:
        """Inputs that are simply unknowns."""
        rows = np.arange(len(columns))
        return cls(np.zeros(columns.shape), columns, np.array([rows, rows]), np.ones(columns.shape))

    @classmethod
    def given(cls, values: Floats) -> Inputs:
        """Inputs that no unknown changes."""
        none = np.empty((0, values.shape[1]))
        return cls(values, none.astype(np.int64), np.empty((2, 0), np.int64), none)

    @classmethod
    def weighted(cls, columns: Ints, weights: Floats) -> Inputs:
        """Sums of some unknowns, with weights (row, slot, point)."""
        entries = np.array(np.nonzero(weights.any(axis=2)))
        return cls(np.zeros(weights.shape[::2]), columns, entries, weights[tuple(entries)])

    @classmethod
    def either(cls, parts: Sequence[Inputs], points: Ints, chosen: Bools) -> Inputs:
        """At some of their ``points``, the one of several that is ``chosen`` (part, point)."""
        whole, rows = cls.stack(*parts), len(parts[0].offset)
        part, row = np.divmod(whole.entries[0], max(rows, 1))
        offset = np.array([each.offset[:, points] for each in parts]) * chosen[:, None]
        order, weights = np.argsort(row, kind="stable"), whole.weights[:, points] * chosen[part]
        entries = np.array([row, whole.entries[1]])[:, order]
        return cls(offset.sum(axis=0), whole.columns[:, points], entries, weights[order])

    @classmethod
    def stack(cls, *parts: Inputs) -> Inputs:
        """The rows of several, one below the other."""
        firsts = np.cumsum([(0, 0), *((len(p.offset), len(p.columns)) for p in parts)], axis=0)
        return cls(
            np.concatenate([part.offset for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.hstack([part.entries + firsts[i][:, None] for i, part in enumerate(parts)]),
            np.concatenate([part.weights for part in parts]),
        )

    def compact(self) -> Inputs:
        """The same inputs, without the slots that no entry uses or that repeat others."""
        known: dict[bytes, int] = {}
        rows, slots = self.entries
        new = [known.setdefault(own.tobytes(), len(known)) for own in self.columns[slots]]
        columns = np.frombuffer(b"".join(known), np.int64).reshape(-1, self.offset.shape[1])
        return Inputs(self.offset, columns, np.array([rows, new], np.int64), self.weights)

    def __call__(self, y: Floats) -> Floats:
        """The inputs, as (row, point)."""
        columns, rows, firsts = self._sums
        values, terms = self.offset.copy(), self.weights * y[columns]
        values[rows] += np.add.reduceat(terms, firsts) if len(rows) < len(terms) else terms
        return values

    @cached_property
    def _sums(self) -> tuple[Ints, Ints, Ints]:
        """Each entry's unknowns; the rows that have entries, and the first entry of each."""
        rows, slots = self.entries
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        return self.columns[slots], rows[firsts], firsts
