"""States in groups that do not act on each other, as the draws of an ensemble do not.

The chain rule costs the cube of the number of states, so each group takes it alone, as if it were
a segment of its own. Groups are padded to one size. Arrays over steps hold each step's groups
side by side. What depends on no state belongs to the first group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats, Ints
from .functions import Differentiated, Functions

_WORTHWHILE = 16


def _groups(nx: int, left: Ints, right: Ints) -> Ints:
    """Each state's group: linked states share one, and small sets are packed together."""
    label = np.arange(nx)
    while nx >= _WORTHWHILE and (label[left] != label[right]).any():
        least = np.minimum(label[left], label[right])
        np.minimum.at(label, np.r_[left, right], np.r_[least, least])
    sets, label, sizes = np.unique(label, return_inverse=True, return_counts=True)
    room, group = [max(sizes.max(), 4)], np.zeros(len(sets), np.int64)
    if nx < _WORTHWHILE or 2 * room[0] > nx:
        return np.zeros(nx, np.int64)
    whole = room[0]
    for i in np.argsort(-sizes, kind="stable").tolist():
        group[i] = next((k for k, free in enumerate(room) if free >= sizes[i]), len(room))
        room += [whole] * (int(group[i]) == len(room))
        room[group[i]] -= sizes[i]
    return np.asarray(group[label])


def _slots(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """Each item's place in its group, and each group's items, padded with -1."""
    order = np.argsort(groups, kind="stable")
    place = np.empty_like(groups)
    place[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    items = np.full((count, place.max(initial=-1) + 1), -1)
    items[groups, place] = np.arange(len(groups))
    return place, items


@dataclass(frozen=True)
class Curvature:
    """Hessians as ``A + A.T``, where ``A`` (stage, step, row, column) has as few rows as can be."""

    rows: Ints
    columns: Ints
    halves: Floats


class Blocks:
    """The groups of a model's states, with those of the path limits that have rows."""

    def __init__(self, functions: Functions, nx: int, limits: Ints) -> None:
        flow, path = self.flow, self.path = functions.flow, functions.path
        self.nx, self.limits = nx, limits
        rows, columns = path.jacobian_pattern
        self.used = np.isin(rows, limits)
        on_states = self.used & (columns < nx)
        anchor = np.full(path.size, nx)
        anchor[rows[on_states]] = columns[on_states]
        limited = anchor[rows[on_states]], columns[on_states]
        pairs = flow.jacobian_pattern, flow.hessian_pattern, limited
        links = np.hstack(pairs)
        group = _groups(nx, *links[:, (links < nx).all(axis=0)])
        self.count = int(group.max()) + 1
        place, self.states = _slots(group, self.count)
        self.size = self.states.shape[1]
        beyond = max(flow.unknowns, flow.size) + 1 - nx
        #: The group and the place of each of the flow's inputs, or of its outputs.
        self.group = np.r_[group, np.zeros(beyond, int)]
        self.place = np.r_[place, self.size + np.arange(beyond)]
        self.owner = self.group[anchor]
        self.slot = np.zeros(path.size, np.int64)
        self.slot[limits], self.checks = _slots(self.owner[limits], self.count)
        self.width = self.size + flow.unknowns - nx
        self._covers: dict[Differentiated, tuple[Ints, ...]] = {}

    def spread(self, full: Ints, items: Ints) -> Ints:
        """Indices (row, item) as (row and group, place), with -1 for the padding."""
        shape = len(full) * self.count, items.shape[1]
        return np.where(items < 0, -1, full[:, items]).reshape(shape)

    def gathered(self, values: Floats) -> Floats:
        """The flow's outputs, or the states, from (point and group, place) to (output, point)."""
        rows = self.nx + values.shape[1] - self.size
        by_group = values.reshape(-1, self.count, values.shape[1])
        return np.asarray(by_group[:, self.group[:rows], self.place[:rows]].T)

    def rates(self, entries: Floats, steps: int) -> Floats:
        """The flow's Jacobians as (stage, step and group, output, input), from their nonzeros."""
        rows, columns = self.flow.jacobian_pattern
        height = self.size + self.flow.size - self.nx
        dense = np.zeros((entries.shape[1], self.count, height, self.width))
        groups = np.maximum(self.group[rows], self.group[columns])
        dense[:, groups, self.place[rows], self.place[columns]] = entries.T
        return dense.reshape(-1, steps * self.count, height, self.width)

    def bodies(self, entries: Floats, steps: int) -> Floats:
        """The same for the path limits, as (side, step and group, limit, input)."""
        rows, columns = (index[self.used] for index in self.path.jacobian_pattern)
        dense = np.zeros((entries.shape[1], self.count, self.checks.shape[1], self.width))
        dense[:, self.owner[rows], self.slot[rows], self.place[columns]] = entries[self.used].T
        return dense.reshape(len(dense) // steps, steps * self.count, *dense.shape[2:])

    def weights(self, checks: Floats) -> Floats:
        """The weights of all path bodies as (body, point), from (side, step and group, limit)."""
        points = len(checks) * checks.shape[1] // self.count
        by_group = checks.reshape(points, self.count, checks.shape[2])
        found = np.zeros((self.path.size, len(by_group)))
        found[self.limits] = by_group[:, self.owner[self.limits], self.slot[self.limits]].T
        return found

    def _cover(self, function: Differentiated) -> tuple[Ints, ...]:
        """Turn each entry so that its row is one of few: a product of two states needs only one."""
        ends = np.array(function.hessian_pattern)
        groups, (left, right) = self.group[ends].max(axis=0, initial=0), self.place[ends]
        open_, turned = np.ones(len(left), bool), np.zeros(len(left), bool)
        while open_.any():
            busiest = np.bincount(np.r_[left[open_], right[open_]]).argmax()
            turned |= open_ & (right == busiest)
            open_ &= (left != busiest) & (right != busiest)
        rows, row = np.unique(np.where(turned, right, left), return_inverse=True)
        columns, column = np.unique(np.where(turned, left, right), return_inverse=True)
        return rows, columns, groups, row, column, 1 + (ends[0] == ends[1])

    def curvature(self, function: Differentiated, entries: Floats, steps: int) -> Curvature:
        """A function's Hessians, from their nonzeros."""
        if function not in self._covers:
            self._covers[function] = self._cover(function)
        rows, columns, groups, row, column, twice = self._covers[function]
        dense = np.zeros((entries.shape[1], self.count, len(rows), len(columns)))
        dense[:, groups, row, column] = entries.T / twice
        shape = len(dense) // steps, steps * self.count, *dense.shape[2:]
        return Curvature(rows, columns, dense.reshape(shape))
