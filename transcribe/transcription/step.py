"""One Runge-Kutta step, linearised: a sparse graph whose edges are the kernels' nonzeros.

Each node is a sum of earlier ones. Tangents go along the edges and adjoints against them, and the
tangents of the adjoints, which are products with the Hessian, also cross the second derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.sweep import SHIFTED, Rows
from ..model.arrays import Bools, Floats, Ints, distinct
from ..model.model import Model
from .functions import Differentiated, Functions
from .inputs import Counter
from .methods import TABLEAUS

#: The place of the number 1 among the values.
ONE = 0
#: The parts of a step's values that follow the constants: the weights of the drive's entries, and
#: the Jacobians and the Hessians. Each is laid out as (value, stage or side).
DRIVE, FLOW_SLOPES, PATH_SLOPES, FLOW_BENDS, PATH_BENDS = range(5)


def components(count: int, left: Ints, right: Ints) -> Ints:
    """Each item's label, which is the least of the items that some links join it to."""
    label = np.arange(count)
    while (label[left] != label[right]).any():
        least = np.minimum(label[left], label[right])
        np.minimum.at(label, np.r_[label[left], label[right]], np.r_[least, least])
        while (label[label] != label).any():
            label = label[label]
    return label


def reached(marked: Bools, start: Ints, end: Ints) -> Bools:
    """The marked nodes, and those that edges from ``start`` to ``end`` lead to from them."""
    marked = marked.copy()
    while len(new := end[marked[start] & ~marked[end]]):
        marked[new] = True
    return marked


def _inner(function: Differentiated) -> tuple[Ints, Ints]:
    """The Jacobian's pattern, with intermediates and then outputs after the unknowns as rows."""
    rows, columns = function.jacobian_pattern
    shift = np.where(rows < function.size, function.intermediates, -function.size)
    return rows + shift + function.unknowns, columns


class Groups:
    """Sets of states that do not act on each other, as the draws of an ensemble do not.

    One direction can move a state of every group, so a step needs only as many as the largest has.

    Attributes:
        flow, path: The group of each of a function's unknowns, intermediates and outputs; -1 for
            what depends on no state, and for the sums.
        colour: Each state's place in its group; -1 if it acts on nothing, so needs no direction.
        members: The state with each colour in each group, or -1. A last row stands for no group.
    """

    def __init__(self, functions: Functions, nx: int, limits: Ints) -> None:
        flow, path = functions.flow, functions.path
        ends = [f.unknowns + f.intermediates + f.size for f in (flow, path)]
        items = np.r_[np.arange(ends[0]), np.arange(nx), ends[0] + np.arange(nx, ends[1])]
        own, other = items[: ends[0]], items[ends[0] :]
        own[flow.unknowns + flow.intermediates :][:nx] = np.arange(nx)
        bodies, inputs = _inner(path)
        imposed = np.zeros(ends[1], bool)
        imposed[path.unknowns + path.intermediates + limits] = True
        limited = np.array([bodies, inputs])[:, reached(imposed, bodies, inputs)[bodies]]
        rows, columns = np.hstack([own[np.array(_inner(flow))], other[limited]])
        moved = reached(np.arange(sum(ends)) < nx, columns, rows)
        moved[own[flow.unknowns + flow.intermediates + nx :]] = False
        left, right = np.hstack([[rows, columns], own[np.array(flow.hessian_pattern)]])
        linked = moved[left] & moved[right]
        label = components(sum(ends), left[linked], right[linked])
        group = np.where(moved, np.cumsum(label == np.arange(len(label)))[label] - 1, -1)
        self.flow, self.path, states = group[own], group[other], group[:nx]
        order = np.argsort(states, kind="stable")
        order = order[np.bincount(columns, minlength=nx)[order] > 0]
        self.colour = np.full(nx, -1)
        self.colour[order] = np.arange(len(order)) - np.searchsorted(states[order], states[order])
        self.members = np.full((states.max() + 2, self.colour.max() + 1), -1)
        self.members[states[order], self.colour[order]] = order


def groups_of(model: Model, functions: Functions, limits: tuple[int, ...]) -> Groups:
    """A model's groups, when some of its path limits have rows."""
    key, nx = ("groups", functions, limits), model.counts[0]
    return model.cached(key, lambda: Groups(functions, nx, np.array(limits, np.int64)))


@dataclass(frozen=True)
class Outline:
    """What a step's graph depends on, besides the functions and the scheme.

    Attributes:
        limits: The path limits that have rows.
        sides: Which of a step's start (0) and end (1) they are checked at.
        drive: The input (u, v, t, h) and the slot of each of the drive's entries.
        wanted: The states whose values at the end of a segment have rows.
        grouped: Whether directions move the first states, and so the sums are kept by group.
    """

    limits: tuple[int, ...]
    sides: tuple[int, ...]
    drive: tuple[tuple[int, int], ...]
    wanted: tuple[int, ...]
    grouped: bool


class Step:
    """The graph. It leads from the ``slots`` and the carried states and sums to the same carried.

    A step's slots are the unknowns that its controls, statics and times come from.
    """

    def __init__(self, functions: Functions, groups: Groups, scheme: str, outline: Outline) -> None:
        self.functions, self.groups, self.outline = functions, groups, outline
        self.tableau, flow, path = TABLEAUS[scheme], functions.flow, functions.path
        self._drive = np.array(outline.drive, np.int64).reshape(-1, 2).T
        self._counter, self._edges, self._group = Counter(), list[Ints](), list[Ints]()
        nx, (rows, columns) = len(groups.colour), _inner(flow)
        outputs, span = flow.unknowns + flow.intermediates, len(groups.members)
        summed = rows >= outputs + nx
        keys = (rows - outputs - nx) * span + (1 + groups.flow[columns]) * outline.grouped
        pairs = distinct(keys[summed])
        rows[summed] = outputs + nx + pairs.searchsorted(keys[summed])
        #: Each carried sum's row among the sums, and the group of each that is carried.
        self.sums, self.carried_groups = pairs // span, np.r_[groups.flow[:nx], pairs % span - 1]
        # A sum that is not kept by group may take from every group, so it comes after them all.
        order = self.carried_groups.copy()
        order[nx:] += 0 if outline.grouped else span

        self.slots = self._nodes(np.full(self._drive[1].max(initial=-1) + 1, -1))
        self.before = self._nodes(order)
        checked = [self._nodes(groups.path) for side in outline.sides if not side]
        #: The nodes of each stage's unknowns, intermediates, rates and shares of the sums.
        stage = np.r_[groups.flow[:outputs], order]
        self.stages = np.array([self._nodes(stage) for _ in self.tableau.b])
        self.after = self._nodes(order)
        checked += [self._nodes(groups.path) for side in outline.sides if side]
        #: The same for each side, with the path bodies.
        self.sides = np.array(checked, np.int64).reshape(len(checked), len(groups.path))
        self.checks = self.sides[:, path.unknowns + path.intermediates :][:, outline.limits].ravel()
        bends = self._connect(rows, columns)
        self._arrange(np.hstack(self._edges), bends)

    def _connect(self, rows: Ints, columns: Ints) -> Ints:
        """Link the nodes, given the flow's pattern in a stage's. Return the second derivatives."""
        flow, path, nx = self.functions.flow, self.functions.path, len(self.groups.colour)
        stages, sides, own = len(self.stages), len(self.sides), Counter()
        _, a, b = own.take(1), own.take(stages, stages), own.take(stages)
        shared = own.take(flow.counts[0]), own.take(path.counts[0])
        shapes = [(self._drive.shape[1], stages + sides)]
        for order in (1, 2):
            shapes += [(flow.counts[order], stages), (path.counts[order], sides)]
        #: Where each part of the values ends.
        self.ends = np.cumsum([own.size, *(count * points for count, points in shapes)])
        driving, first, first_path, second, second_path = (own.take(*each).T for each in shapes)

        start, slopes = self.stages[0, :nx], self.stages[:, flow.unknowns + flow.intermediates :]
        self._link(self.after, np.append(start, self.before[nx:]), ONE)
        for j, nodes in enumerate(self.stages):
            self._point(nodes, start if j else self.before[:nx], driving[j])
            for i in np.flatnonzero(self.tableau.a[j]).tolist():
                self._link(nodes[:nx], slopes[i, :nx], a[j, i])
            values = np.append(first[j], shared[0])[flow.jacobian_places]
            self._link(nodes[rows], nodes[columns], values)
            if self.tableau.b[j]:
                self._link(self.after, slopes[j], b[j])
        bodies, inputs = _inner(path)
        for j, (side, nodes) in enumerate(zip(self.outline.sides, self.sides, strict=True)):
            self._point(nodes, (self.after if side else self.before)[:nx], driving[stages + j])
            values = np.append(first_path[j], shared[1])[path.jacobian_places]
            self._link(nodes[bodies], nodes[inputs], values)
        both = (self.stages, flow, second), (self.sides, path, second_path)
        bends = [
            [*(nodes[:, end] for end in function.hessian_pattern), of[:, function.hessian_places]]
            for nodes, function, of in both
        ]
        return np.hstack([np.reshape(each, (3, -1)) for each in bends])

    def _nodes(self, groups: Ints) -> Ints:
        self._group.append(groups)
        return self._counter.take(len(groups))

    def _link(self, targets: Ints, sources: Ints, values: Ints | int) -> None:
        edges = np.empty((3, len(targets)), np.int64)
        edges[0], edges[1], edges[2] = targets, sources, values
        self._edges.append(edges)

    def _point(self, nodes: Ints, states: Ints, driving: Ints) -> None:
        self._link(nodes[: len(states)], states, ONE)
        self._link(nodes[len(states) + self._drive[0]], self.slots[self._drive[1]], driving)

    def _arrange(self, edges: Ints, bends: Ints) -> None:
        """Drop what no row depends on, and order the rest group by group, for the cache's sake."""
        self.size, nx = self._counter.size, len(self.groups.colour)
        needed = np.zeros(self.size, bool)
        needed[np.r_[self.checks, self.after[list(self.outline.wanted)], self.after[nx:]]] = True
        needed = reached(needed, np.r_[edges[0], self.before], np.r_[edges[1], self.after])
        self._needed, self.edges = needed, edges[:, needed[edges[0]]]
        bends = bends[:, needed[bends[0]] & needed[bends[1]]]
        #: The second derivatives, in both orders.
        self.bends = np.hstack([bends, bends[[1, 0, 2]][:, bends[0] != bends[1]]])
        self._order = np.argsort(np.concatenate(self._group), kind="stable")

    def constants(self, theta: Floats) -> Floats:
        """The values that all steps share."""
        shared = (each.constants(theta) for each in (self.functions.flow, self.functions.path))
        return np.concatenate([[1.0], self.tableau.a.ravel(), self.tableau.b, *shared])

    def _rows(self, order: Ints, place: Ints, nodes: Ints, sources: Ints, values: Ints) -> Rows:
        """Rows for some nodes in an order, from those of some entries that belong to them."""
        row = np.full(self.size, -1)
        row[order] = np.arange(len(order))
        kept = row[nodes] >= 0
        return Rows.of(place[order], row[nodes[kept]], sources[kept], values[kept])

    @cached_property
    def second_order(self) -> tuple[Rows, Rows, int]:
        """The tangents' rows, the rows of the adjoints' tangents, and the size of the tape.

        The ``slots`` and the ``checks`` are at their own numbers, and what is carried stays at
        ``before``. What a second derivative acts on is ``SHIFTED`` to a tape.
        """
        (targets, sources, values), (left, right, curvatures) = self.edges, self.bends
        taped, given = np.zeros((2, self.size), bool)
        taped[right] = given[self.slots] = given[self.before] = True
        own, place = np.arange(self.size), np.arange(self.size)
        place[self.after], place[taped] = self.before, SHIFTED + np.arange(taped.sum())
        order = self._order[(self._needed & ~given)[self._order]]
        forward = self._rows(order, place, targets, place[sources], values)
        pulled = reached(taped, np.r_[targets, self.before], np.r_[sources, self.after])
        nodes = np.r_[sources, left, self.after]
        used = np.r_[pulled[targets], np.ones(len(left), bool), pulled[self.before]]
        pulls = np.r_[targets, place[right], self.before], np.r_[values, curvatures, 0 * self.after]
        pulled[self.slots] = True
        order = self._order[pulled[self._order]][::-1]
        backward = self._rows(order, own, nodes[used], pulls[0][used], pulls[1][used])
        kept = np.r_[self.slots, self.before, self.checks]
        return forward.recycled(kept), backward.recycled(kept), int(taped.sum())

    @cached_property
    def adjoints(self) -> Rows:
        """Their rows, all ``SHIFTED``, from the ``checks`` and from the next step's ``before``."""
        (targets, sources, values), solved = self.edges, self._needed.copy()
        solved[self.checks] = False
        nodes, pulls = np.r_[sources, self.after], np.r_[targets, self.size + self.before]
        order, place = self._order[solved[self._order]][::-1], SHIFTED + np.arange(self.size)
        return self._rows(order, place, nodes, SHIFTED + pulls, np.r_[values, 0 * self.after])
