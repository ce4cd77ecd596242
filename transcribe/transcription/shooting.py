"""Shooting: Runge-Kutta steps from states that are held every few steps, or only at the start.

The states in between are not unknowns, which keeps the linear algebra small. All segments advance
together, one in each lane of the kernels.
"""

from __future__ import annotations

import itertools

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, Ints, column, distinct, pick
from ..model.piecewise import Piecewise
from ..model.usage import ids, used
from ..simulation.trajectory import Trajectory
from .chain import ChainRule
from .inputs import Counter
from .mesh import Mesh
from .methods import TABLEAUS, Shooting
from .scheme import Scheme
from .step import FLOW_BENDS, FLOW_SLOPES, PATH_BENDS, PATH_SLOPES, Outline, Step, groups_of
from .terms import Term


class ShootingScheme(Scheme):
    """A scheme, and its only term. Arrays over steps hold all segments' first steps first.

    ``length`` is the number of steps in a segment.
    """

    def __init__(
        self,
        mesh: Mesh,
        method: Shooting,
        rows: Counter,
        imposed: Bools,
        length: int,
        reference: Trajectory,
    ) -> None:
        super().__init__(mesh, rows, reference)
        model, self.tableau = self.case.model, TABLEAUS[method.scheme]
        spans = distinct([0, mesh.steps], mesh.events[1])
        self.length = length = min(length, int(np.diff(spans).max()))
        opening = np.concatenate([np.arange(a, b, length) for a, b in itertools.pairwise(spans)])
        self.segments, closing = len(opening), np.append(opening[1:], mesh.steps)
        # A segment that ends early, at a jump or at the end, is filled up with steps of no length.
        order = opening + np.arange(length)[:, None]
        step, idle = np.minimum(order, closing - 1).ravel(), (order >= closing).ravel()
        self.real, self._lasts = np.argsort(step + mesh.steps * idle)[: mesh.steps], closing - 1
        places = self.hold(opening, mesh.nodes[closing, None])
        #: Each segment's first states, its last, and the rows that determine those.
        self._firsts, self._tied = self.layout.x[:, places], self.tied[:, places]
        self._defects = self.defects[:, places]

        kinds = [limit.target[0] if limit.target else "" for limit in model.path]
        imposed = imposed & np.array([kind != "u" for kind in kinds], dtype=bool)
        #: The states that are tied to unknowns. The others only count what happens.
        self.wanted = self._wanted(imposed)
        self.unused = self.tied[~self.wanted].ravel()
        self._ties = np.where(self.wanted[:, None], self._defects, -1)

        checks = self.checked(np.array([0.0, 1.0]), imposed)
        self.limits = np.flatnonzero((checks >= 0).any(axis=(1, 2)))
        self.sides = np.flatnonzero((checks >= 0).any(axis=(0, 2)))
        checks = np.where(idle, -1, checks[self.limits][:, self.sides][..., step])
        #: The rows of each step's checks, side by side.
        self._checks = checks.T.reshape(len(step), -1)
        self.rows = np.r_[self._ties.ravel(), self.sums, self._checks.ravel()]

        stages = np.append(self.tableau.c, self.sides)
        positions = np.where(idle, 1.0, stages[:, None]).ravel().astype(float)
        self.drive = self.layout.drive(
            np.tile(step, len(stages)), positions, np.tile(idle, len(stages))
        )
        self.step = self._step(method.scheme)
        local, columns = self._columns(self.drive.columns[:, : len(step)])
        self.chain = ChainRule(self.step, self.drive.weights, local, self.case.theta)
        self._patterns(columns)
        self._allocate()
        places = positions.reshape(len(stages), length, -1).swapaxes(0, 1)[..., self._lanes]
        self._branch = self.branch(
            step.reshape(length, 1, -1)[..., self._lanes], np.asarray(places)
        )

    @property
    def terms(self) -> list[Term]:
        """See ``Scheme``."""
        return [self]

    @property
    def name(self) -> str:
        """See ``Scheme``."""
        return str(self.mesh.method).replace("multiple", "single", self.single)

    def _wanted(self, imposed: Bools) -> Bools:
        """The states that the ends use; and if there is a later segment, those that it uses."""
        model, limits = self.case.model, np.flatnonzero(imposed).tolist()

        def among(states: ca.SX, formulas: ca.SX) -> Bools:
            present = used(formulas)
            return np.array([symbol in present for symbol in ids(states)])

        if model.jumps or model.delays or model.algebra:
            return np.ones(model.counts[0], bool)
        wanted = model.cached("in ends", lambda: among(model.ends.xf, model.end_bodies))
        if self.segments == 1:
            return wanted
        along = column([model.flow, pick(model.path_bodies, limits)])
        return wanted | model.cached(("in steps", *limits), lambda: among(model.x, along))

    def _needed(self, limits: Ints, positions: int) -> Bools:
        mask, model = super()._needed(limits, positions), self.case.model
        chosen = model.body_formula.involves(slice(model.counts[0], sum(model.counts)))
        if np.isfinite(self.case.box("x0")).all():
            mask[~chosen, 0, 0] = False  # nothing can change their values at the start
        for i in limits.tolist():
            if target := model.path[i].target:  # where a state is held, its bounds need no row
                mask[i, 0] = False
                if self.wanted[target[1]]:
                    mask[i, 1, self._lasts] = False
        return mask

    def _step(self, scheme: str) -> Step:
        model, functions = self.case.model, self.functions
        outline = Outline(
            tuple(self.limits.tolist()),
            tuple(self.sides.tolist()),
            tuple(zip(*self.drive.entries.tolist(), strict=True)),
            tuple(np.flatnonzero(self.wanted).tolist()),
            self.segments > 1 or not np.isfinite(self.case.box("x0")).all(),
        )

        def build() -> Step:
            groups = groups_of(model, functions, outline.limits)
            return Step(functions, groups, scheme, outline)

        return model.cached((functions, scheme, outline), build)

    def _columns(self, slots: Ints) -> tuple[Ints, Ints]:
        """Each slot's place among its segment's unknowns, and those unknowns (segment, place)."""
        mine = slots.T.reshape(self.length, self.segments, -1).swapaxes(0, 1)
        keys = mine + self.layout.size * np.arange(self.segments)[:, None, None]
        keys, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
        segment, unknown = np.divmod(keys, self.layout.size)
        place = np.empty_like(firsts)
        place[np.argsort(firsts)] = np.arange(len(keys)) - segment.searchsorted(segment)
        columns = np.full((self.segments, place.max(initial=-1) + 1), -1)
        columns[segment, place] = unknown
        return place[which].reshape(mine.shape), columns

    def _patterns(self, slots: Ints) -> None:
        """Give each derivative that can be nonzero its row and its unknowns."""
        chain, step, groups = self.chain, self.step, self.step.groups
        nx, colours, held = len(self.wanted), chain.colours, self._firsts.T

        def located(flat: Ints, array: Floats, group: Ints) -> tuple[Ints, Ints, Ints, Ints]:
            """The segment, the output, the direction and its unknown, of some places."""
            block, segment, output, lane = np.unravel_index(flat, array.shape)
            direction = block * array.shape[3] + lane
            unknown, state = np.empty_like(flat), direction < colours
            unknown[~state] = slots[segment[~state], direction[~state] - colours]
            member = groups.members[group[output[state]], direction[state]]
            unknown[state] = np.where(member < 0, -1, held[segment[state], member])
            return segment, output, direction, unknown

        first, second = chain.patterns()
        checks = self._checks.reshape(self.length, self.segments, -1).swapaxes(0, 1)
        self._ends = np.c_[self._ties.T, np.tile(self.sums[step.sums], (self.segments, 1))]
        rows = np.hstack([checks.reshape(self.segments, -1), self._ends])
        limited = groups.path[len(groups.path) - self.functions.path.size + self.limits]
        group = np.r_[np.tile(limited, self.length * len(self.sides)), step.carried_groups]
        segment, output, _, unknown = located(first, chain.first, group)
        kept = (unknown >= 0) & ((row := rows[segment, output]) >= 0)
        self._in_jacobian = first[kept]
        # A state that has no direction acts only on itself.
        inert = self.wanted & (groups.colour < 0) & step.outline.grouped
        self._ones = np.repeat([-1.0, 1.0], [self._tied[own].size for own in (self.wanted, inert)])
        self.jacobian_pattern = (
            np.concatenate(
                [row[kept], *(self._defects[k] for k in (self.wanted, inert))], axis=None
            ),
            np.concatenate([unknown[kept], self._tied[self.wanted], held.T[inert]], axis=None),
        )

        group = np.r_[groups.flow[:nx], np.full(slots.shape[1], -1)]
        segment, output, direction, unknown = located(second, chain.second, group)
        # A slot's output adds up all groups, so a state and a slot meet in the state's output.
        rank = np.r_[groups.colour, colours + np.arange(slots.shape[1])][output]
        of_state = (output < nx) & (colours > 0) & ((direction >= colours) | (rank >= direction))
        kept = (unknown >= 0) & (of_state | ((output >= nx) & (rank >= direction)))
        self._in_hessian = second[kept]
        self.hessian_pattern = np.hstack([held, slots])[segment[kept], output[kept]], unknown[kept]

    def _allocate(self) -> None:
        """The arrays that ``values`` fills. Spare lanes repeat the last segment."""
        kernel, count = self.functions.flow.value, len(self.tableau.b)
        self._lanes = np.minimum(np.arange(max(self.segments, kernel.width)), self.segments - 1)
        shape, nx = (self.length, count + len(self.sides)), len(self.wanted)
        self._point = np.empty((*shape, kernel.shape[0], len(self._lanes)))
        self._slopes = np.empty((self.length, count, kernel.size, len(self._lanes)))
        self._x = np.empty((self.length + 1, nx, len(self._lanes)))
        self._stage = kernel.bound(self._point, self.case.theta, self._slopes)

    def _solve(self, step: int, stage: int) -> None:
        if self._branch:
            self._branch.complete(self._point[step, stage], step, stage)

    def _evaluate(self, step: int, stage: int) -> None:
        self._solve(step, stage)
        self._stage(step, stage)

    def roots(self) -> Floats | None:
        """See ``Scheme``."""
        if not self._branch:
            return None
        return self._points(self._branch.kept[0, :, 1:2])[:, self.real]

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        nx, count, point, x = len(self.wanted), len(self.tableau.b), self._point, self._x
        drive = self.drive(y)
        drive = np.concatenate([drive, self.data(drive)])
        drive = drive.reshape(len(drive), -1, self.length, self.segments)[..., self._lanes]
        point[:, :, nx:] = drive.transpose(2, 1, 0, 3)
        x[0] = y[self._firsts[:, self._lanes]]
        a, b = self.tableau.a, self.tableau.b
        flat, size = self._slopes.reshape(self.length, count, -1), x[0].size
        moved, ends = point.reshape(*point.shape[:2], -1)[..., :size], x.reshape(len(x), -1)
        for k, slopes in enumerate(flat[..., :size]):
            moved[k, 0] = start = ends[k]
            self._evaluate(k, 0)
            for j in range(1, count):
                np.add(start, a[j, :j] @ slopes[:j], out=moved[k, j])
                self._evaluate(k, j)
            np.add(start, b @ slopes, out=ends[k + 1])
        for j, side in enumerate(self.sides.tolist(), count):
            point[:, j, :nx] = x[side : side + self.length]
            for k in range(self.length) if self._branch else ():
                self._solve(k, j)
        self._linearized = self._swept = False
        slopes = self._slopes[:, :, nx:, : self.segments]
        self.shares = np.einsum("j,kjsg->skg", b, slopes).reshape(len(self.sums), -1)
        parts = [x[-1, :, : self.segments] - y[self._tied], self.shares.sum(axis=1)]
        if len(self.sides):
            self._checkpoints = self._points(point[:, count:])
            bodies = self.functions.path.value(self._checkpoints, self.case.theta)[self.limits]
            parts.append(bodies.reshape(len(bodies), len(self.sides), -1).T)
        return np.concatenate(parts, axis=None)

    def _points(self, rows: Floats) -> Floats:
        """An array (step in segment, stage or side, row, lane) as (row, point)."""
        return rows[..., : self.segments].transpose(2, 1, 0, 3).reshape(rows.shape[2], -1)

    def _linearize(self) -> None:
        if not self._linearized:
            flow, path, theta = self.functions.flow, self.functions.path, self.case.theta
            self._stages = self._points(self._point[:, : len(self.tableau.b)])
            self.chain.store(FLOW_SLOPES, flow.jacobian(self._stages, theta))
            if len(self.sides):
                self.chain.store(PATH_SLOPES, path.jacobian(self._checkpoints, theta))
            if self._branch:
                self._branch.accept()
            self._linearized = True

    def jacobian(self) -> Floats:
        """See ``Term``."""
        if not self._swept:
            self._linearize()
            self.chain.jacobian()
            self._swept = True
        return np.append(self.chain.first.take(self._in_jacobian), self._ones)

    def _pull(self, multipliers: Floats) -> None:
        self._linearize()
        self.chain.pull(multipliers[self._ends], multipliers[self._checks])

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        flow, path, theta = self.functions.flow, self.functions.path, self.case.theta
        self._pull(multipliers)
        at, stages, sides = self.chain.at, self.step.stages, self.step.sides
        inner, outer = (f.unknowns + f.intermediates for f in (flow, path))
        sums = np.outer(multipliers[self.sums], self.tableau.b).repeat(len(self._checks), axis=1)
        rates = at(stages[:, inner : inner + len(self.wanted)])
        weights = np.concatenate([rates, sums, at(stages[:, flow.unknowns : inner])])
        self.chain.store(FLOW_BENDS, flow.hessian(self._stages, weights, theta))
        if len(self.sides) and len(path.hessian_places):
            bodies = at(np.hstack([sides[:, outer:], sides[:, path.unknowns : outer]]))
            self.chain.store(PATH_BENDS, path.hessian(self._checkpoints, bodies, theta))
        self.chain.hessian()
        self._swept = True
        return np.asarray(self.chain.second.take(self._in_hessian))

    def initial_gradient(self, multipliers: Floats) -> Floats | float:
        """See ``Scheme``."""
        if self.step.outline.grouped:
            return 0.0
        self._pull(multipliers)
        return np.asarray(self.chain.adjoints[0, 0, self.step.before[: len(self.wanted)]])

    def states(self, y: Floats, nodes: Floats) -> tuple[Piecewise, Floats]:
        """See ``Scheme``."""
        x, slopes = self._x[:, None].copy(), self._slopes[:, :, : len(self.wanted)]
        # What is not held began each later segment at zero.
        x[:, 0, ~self.wanted, 1:] += np.cumsum(self._x[-1, ~self.wanted, :-1], axis=1)
        ends = x[:-1], slopes[:, :1], x[1:], slopes[:, -1:]
        states = Piecewise.hermite(nodes, *(self._points(end)[:, self.real] for end in ends))
        return states, self.shares[:, self.real]

    def costates(self, multipliers: Floats, nodes: Floats) -> Piecewise:
        """See ``Scheme``."""
        self._pull(multipliers)
        nx, steps, ends = len(self.wanted), len(self._checks), []
        sums = multipliers[self.sums, None].repeat(steps, axis=1)
        sides = (
            (self.step.stages[0], self._stages[:, :steps]),
            (self.step.after, self._stages[:, -steps:]),
        )
        for own, inputs in sides:
            weights = np.concatenate([costates := self.chain.at(own[None, :nx]), sums])
            ends += [costates, -self.functions.flow.gradient(inputs, weights, self.case.theta)[:nx]]
        return Piecewise.hermite(nodes, *(end[:, self.real] for end in ends))

    def multipliers(self, costates: Piecewise) -> Floats:
        """See ``Scheme``."""
        return costates(self.times[1:])
