"""Multiple shooting: Runge-Kutta steps from states that are held every few steps.

The states in between are not unknowns, which keeps the linear algebra small. All segments advance
together, one in each lane of the kernels.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Bools, Floats, Ints, column, depends
from ..model.piecewise import Piecewise
from .blocks import Blocks
from .chain import ChainRule
from .layout import Counter, Inputs, Layout
from .mesh import Mesh
from .methods import TABLEAUS, Shooting
from .scheme import Scheme

#: A segment takes one more step for so many segments, which fill the lanes, or so many coupled
#: states; but no more steps than keep it nearly linear.
_SEGMENTS, _STATES_PER_STEP, _LONGEST = 32, 12, 8


class ShootingScheme(Scheme):
    """A scheme, and its only term. Arrays over steps hold all segments' first steps first."""

    def __init__(self, mesh: Mesh, method: Shooting, rows: Counter, imposed: Bools) -> None:
        super().__init__(mesh, rows)
        model, self.tableau = self.case.model, TABLEAUS[method.scheme]
        nx = model.counts[0]
        # The more states act on each other, the more the linear algebra gains from fewer joins.
        width = Blocks(self.functions, nx, np.empty(0, np.int64)).size
        length = np.clip(max(mesh.steps // _SEGMENTS, width // _STATES_PER_STEP), 1, _LONGEST)
        self.length = min(method.steps or int(length), mesh.steps)
        self.segments = -(-mesh.steps // self.length)
        # The last segment is filled up with steps of length zero.
        order = np.arange(self.segments * self.length).reshape(self.segments, -1).T.ravel()
        self.real = np.argsort(order)[: mesh.steps]
        step, idle = np.minimum(order, mesh.steps - 1), order >= mesh.steps
        self.times = np.append(mesh.nodes[: -1 : self.length], mesh.end)
        self.layout = Layout(mesh, self.segments + 1)
        self.defects, self.tied = rows.take(self.segments, nx).T, self.layout.x[:, 1:]

        kinds = [limit.target[0] if limit.target else "" for limit in model.path]
        imposed = imposed & np.array([kind != "u" for kind in kinds], dtype=bool)
        checks = self.checked(np.array([0.0, 1.0]), imposed)
        self.limits = np.flatnonzero((checks >= 0).any(axis=(1, 2)))
        self.sides = np.flatnonzero((checks >= 0).any(axis=(0, 2)))
        checks = np.where(idle, -1, checks[self.limits][:, self.sides][..., step])

        stages = np.append(self.tableau.c, self.sides)
        positions = np.where(idle, 1.0, stages[:, None]).ravel().astype(float)
        count = len(positions) // len(step)
        self.drive = self.layout.drive(np.tile(step, count), positions, np.tile(idle, count))
        self.blocks = blocks = Blocks(self.functions, nx, self.limits)
        self.weights = self._dense(self.drive, count).repeat(blocks.count, axis=1)
        self.local, self.columns = self._columns(self.drive.columns[:, : len(step)])

        #: The rows of a step's outputs: states at its end, sums, and checks; (step, output).
        self.targets = np.full((len(step), nx + len(self.sums) + checks[..., 0].size), -1)
        self.targets[-self.segments :, :nx] = self.defects.T
        self.targets[:, nx : nx + len(self.sums)] = self.sums
        self.targets[:, nx + len(self.sums) :] = checks.T.reshape(len(step), -1)
        self.rows = np.concatenate([self.targets.ravel(), self.defects.ravel()])
        #: The same by group of states.
        sums = np.tile(self.sums, (len(step) * blocks.count, 1))
        sides = (blocks.spread(side.T, blocks.checks) for side in checks.swapaxes(0, 1))
        self.group_targets = np.hstack([blocks.spread(self.targets, blocks.states), sums, *sides])
        self._patterns()
        self.terms = [self]

    def _needed(self, i: int, positions: int) -> Bools:
        mask, case = super()._needed(i, positions), self.case
        limit, chosen = case.model.path[i], column([case.model.u, case.model.v])
        if limit.target:  # where a state is held, its bounds need no row
            mask[0] = mask[1, self.length - 1 :: self.length] = mask[1, -1] = False
        elif np.isfinite(case.box("x0")).all() and not depends(limit.body, chosen).any():
            mask[0, 0] = False  # nothing can change its value at the start
        return mask

    def _dense(self, drive: Inputs, count: int) -> Floats:
        """The drive's derivative in a step's slots: (stage or side, step, input, slot)."""
        rows = self.functions.flow.unknowns - self.case.model.counts[0]
        dense = np.zeros((drive.offset.shape[1], rows, len(drive.columns)))
        dense[:, drive.entries[0], drive.entries[1]] = drive.weights.T
        return dense.reshape(count, len(dense) // count, rows, len(drive.columns))

    def _columns(self, slots: Ints) -> tuple[Ints, Ints]:
        """Each slot's place among its segment's unknowns, and those unknowns (segment, place)."""
        nx, count = self.blocks.size, self.blocks.count
        mine = slots.reshape(-1, self.segments).T
        order = np.argsort(mine, axis=1)
        rank = np.cumsum(np.diff(np.take_along_axis(mine, order, 1), prepend=-1) != 0, axis=1) - 1
        place = np.empty_like(mine)
        np.put_along_axis(place, order, nx + rank, 1)
        columns = np.full((self.segments, place.max(initial=nx - 1) + 1), -1)
        np.put_along_axis(columns, place, mine, 1)
        columns = columns.repeat(count, axis=0)
        columns[:, :nx] = self.blocks.spread(self.layout.x[:, :-1].T, self.blocks.states)
        return place.T.reshape(len(slots), self.length, self.segments).repeat(count, 2), columns

    def _patterns(self) -> None:
        """Find which derivatives can be nonzero, by running the chain on positive numbers."""
        flow, path, points = self.functions.flow, self.functions.path, self.drive.offset.shape[1]
        checks = len(self.sides) * len(self.targets)

        def some(*patterns: tuple[Ints, Ints]) -> list[Floats]:
            pairs = zip(patterns, (points - checks, checks), strict=True)
            return [np.full((len(rows), count), 1 / flow.unknowns) for (rows, _), count in pairs]

        tableau = type(self.tableau)(0, abs(self.tableau.a), abs(self.tableau.b))
        shape = self.local, self.columns.shape[1], self.sides
        self.chain = ChainRule(tableau, abs(self.weights), *shape)
        first = self._first(*some(flow.jacobian_pattern, path.jacobian_pattern))
        second = self._second(*some(flow.hessian_pattern, path.hessian_pattern))
        columns = np.tile(self.columns, (self.length, 1))[:, None, :]
        rows, columns = np.broadcast_arrays(self.group_targets[:, :, None], columns)
        self._in_jacobian = np.flatnonzero((first != 0) & (rows >= 0) & (columns >= 0))
        self.jacobian_pattern = (
            np.append(rows.flat[self._in_jacobian], self.defects),
            np.append(columns.flat[self._in_jacobian], self.layout.x[:, 1:]),
        )
        left, right = np.broadcast_arrays(self.columns[:, :, None], self.columns[:, None, :])
        self._in_hessian = np.flatnonzero((second != 0) & (left >= 0) & (left <= right))
        self.hessian_pattern = left.flat[self._in_hessian], right.flat[self._in_hessian]
        self.chain = ChainRule(self.tableau, self.weights, *shape)

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        nx, theta, kernel = self.case.model.counts[0], self.case.theta, self.functions.flow.value
        a, b, drive = self.tableau.a, self.tableau.b, self.drive(y)
        inputs = np.concatenate([np.empty((nx, drive.shape[1])), drive, self.data(drive)])
        point = inputs.reshape(len(inputs), -1, self.length, self.segments)
        slopes = np.empty((self.length, len(b), kernel.size, self.segments))
        x = np.empty((nx, self.length + 1, self.segments))
        x[:, 0] = y[self.layout.x[:, :-1]]
        stage = kernel.bound(point.transpose(2, 1, 0, 3), theta, slopes)
        for k, slope in enumerate(slopes):
            for j in range(len(b)):
                moved = x[:, k]
                for i in self.chain.earlier[j]:
                    moved = moved + a[j, i] * slope[i, :nx]
                point[:nx, j, k] = moved
                stage(k, j)
            x[:, k + 1] = x[:, k] + (b @ slope[:, :nx].reshape(len(b), -1)).reshape(nx, -1)
        for j, side in enumerate(self.sides, len(b)):
            point[:nx, j] = x[:, side : side + self.length]
        self.stages, self.checkpoints = np.split(inputs, [len(b) * len(self.targets)], axis=1)
        self.x, self.slopes = x, slopes.transpose(1, 2, 0, 3).reshape(len(b), kernel.size, -1)
        self.shares = np.tensordot(b, self.slopes[:, nx:], 1)
        outputs = [x[:, 1:].reshape(nx, -1), self.shares]
        if len(self.sides):
            bodies = self.functions.path.value(self.checkpoints, theta)[self.limits]
            outputs += np.split(bodies, len(self.sides), axis=1)
        return np.append(np.concatenate(outputs).T, -y[self.layout.x[:, 1:]])

    def _first(self, flow: Floats, path: Floats) -> Floats:
        """The outputs' derivatives in their segment's unknowns, from the functions' nonzeros."""
        steps = len(self.targets)
        return self.chain.first(self.blocks.rates(flow, steps), self.blocks.bodies(path, steps))

    def _second(self, flow: Floats, path: Floats) -> Floats:
        """Each segment's Hessian, likewise."""
        pairs = (self.functions.flow, flow), (self.functions.path, path)
        steps = len(self.targets)
        return self.chain.second(*(self.blocks.curvature(*pair, steps) for pair in pairs))

    def jacobian(self) -> Floats:
        """See ``Term``."""
        flow, path, theta = self.functions.flow, self.functions.path, self.case.theta
        slopes = flow.jacobian(self.stages, theta), path.jacobian(self.checkpoints, theta)
        first = self._first(*slopes)
        return np.append(first.ravel()[self._in_jacobian], np.full(self.defects.size, -1.0))

    def _weights(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """The weights of the flow at the stages, and of the path bodies at the checkpoints."""
        stages, checks = self.chain.backward(multipliers[self.group_targets])
        flow = self.blocks.gathered(stages.reshape(-1, stages.shape[2]))
        return flow, self.blocks.weights(checks)

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        flow, path, theta = self.functions.flow, self.functions.path, self.case.theta
        stages, checks = self._weights(multipliers)
        of_flow = flow.hessian(self.stages, stages, theta)
        second = self._second(of_flow, path.hessian(self.checkpoints, checks, theta))
        return np.asarray(second.ravel()[self._in_hessian])

    def states(self, y: Floats, nodes: Floats) -> tuple[Piecewise, Floats]:
        """See ``Scheme``."""
        nx = len(self.x)
        first, last = self.x[:, :-1].reshape(nx, -1), self.x[:, 1:].reshape(nx, -1)
        ends = first, self.slopes[0, :nx], last, self.slopes[-1, :nx]
        states = Piecewise.hermite(nodes, *(end[:, self.real] for end in ends))
        return states, self.shares[:, self.real]

    def costates(self, multipliers: Floats, nodes: Floats) -> Piecewise:
        """See ``Scheme``."""
        ends = self.chain.costates(multipliers[self.group_targets])
        return Piecewise.hermite(nodes, *(self.blocks.gathered(end)[:, self.real] for end in ends))

    def multipliers(self, costates: Piecewise) -> Floats:
        """See ``Scheme``."""
        return costates(self.times[1:])
