"""The chain rule through a segment's steps, as sweeps over the graph of one step.

A segment's unknowns are its first states and its steps' slots. Each slot is a direction, and so is
each colour of the states. A job takes one block of directions, one in each lane, forward through
one segment for the Jacobian, and back again for the Hessian. No matrix is formed for a step.
"""

from __future__ import annotations

import numpy as np

from ..kernels.sweep import SHIFTED, Rows, Sweep, lanes_for, passes, workers_for, workspace
from ..model.arrays import Floats, Ints
from .step import DRIVE, ONE, Step


def _copies(targets: Ints, sources: Ints) -> Rows:
    """Rows that copy some sources to the first targets, and clear the other targets."""
    return Rows.of(targets, np.arange(len(sources)), sources, ONE)


class ChainRule:
    """The derivatives of all segments. Arrays over steps hold all segments' first steps first.

    Args:
        step: The graph.
        drive: The weights of the drive's entries, as (entry, stage or side, step).
        local: Each slot's place among its segment's, as (segment, step in it, slot). If no
            direction moves the states, the places are in the order of their first use.
        theta: The parameters.

    Attributes:
        colours: How many directions move the states; those of the slots follow.
        first: The Jacobian (block, segment, output, lane). The outputs are each step's checks,
            then what is carried out of the last step.
        second: The Hessian, likewise, with the states and then the slots as outputs. Without
            ``colours`` it is right only where the slot is no earlier than the direction.
    """

    def __init__(self, step: Step, drive: Floats, local: Ints, theta: Floats) -> None:
        self.step, (self.segments, self.length, _) = step, local.shape
        self.colours = step.groups.members.shape[1] * step.outline.grouped
        self._values, self._theta = np.ones((self.segments * self.length, step.ends[-1])), theta
        self._drive, self._stride = drive, self.segments * step.ends[-1]
        #: Where each step's values begin, as (segment, step in it).
        self._at = step.ends[-1] * np.arange(len(self._values)).reshape(self.length, -1).T
        self._tangents(local)
        self._adjoints()

    def _tangents(self, local: Ints) -> None:
        step, segments, length = self.step, self.segments, self.length
        nx, places, checks = len(step.groups.colour), local.max(initial=-1) + 1, len(step.checks)
        width, (forward, backward, tape) = self.colours + places, step.second_order
        lanes = lanes_for(width)
        blocks = max(-(-width // lanes), 1)
        shape = blocks, segments, length
        # Steps that use their slots alike share their rows.
        kinds: dict[bytes, int] = {}
        kind = np.empty((segments, length), np.int64)
        for at, each in zip(np.ndindex(kind.shape), local.reshape(kind.size, -1), strict=True):
            kind[at] = kinds.setdefault(each.tobytes(), len(kinds))
        used = np.frombuffer(b"".join(kinds), np.int64)
        slots, count = np.tile(step.slots, len(kinds)), np.arange(len(used))
        totals = SHIFTED + nx + used
        seeded = np.flatnonzero((step.groups.colour >= 0) & step.outline.grouped)
        parts = [
            Rows.of(step.before, seeded, SHIFTED + step.groups.colour[seeded], ONE),
            _copies(slots, SHIFTED + self.colours + used),
            forward,
            _copies(SHIFTED + np.arange(checks), step.checks),
            _copies(SHIFTED + np.arange(len(step.before)), step.before),
            _copies(step.before[:nx], step.before[:0]),
            backward,
            Rows.of(totals, np.r_[count, count], np.r_[totals, slots], ONE),
            _copies(SHIFTED + np.arange(nx), step.before[:nx]),
        ]
        rows, (seed, gather, ahead, check, end, clear, back, scatter, begin) = Rows.joined(parts)
        mine = len(step.slots) * (kind[..., None] + [0, 1])

        # A block has nothing to do until the first of its directions is used.
        latest = np.maximum.accumulate(local.max(axis=2, initial=-1), axis=1)
        block = np.arange(blocks)[:, None, None]
        busy = (latest >= block * lanes) | step.outline.grouped
        products = busy.sum() * len(forward.entries) * lanes
        workers = workers_for(blocks * segments, products)
        job = np.arange(blocks * segments).reshape(blocks, segments, 1)
        private = step.size + length * tape
        outputs = length * checks + len(step.before), nx + places
        ends = np.cumsum(
            [workers * private, (2 * blocks - 1) * lanes, *job.size * np.array(outputs)]
        )
        work = workspace(ends[-1], lanes)
        self.first, self.second = (
            work[a:b].reshape(blocks, segments, -1, lanes) for a, b in (ends[1:3], ends[2:])
        )
        # Each block sees its own part of one identity matrix.
        identity = ends[0] + (blocks - 1) * lanes
        work[identity : identity + lanes] = np.eye(lanes)
        base, k, unit = job % workers * private, np.arange(length), identity - block * lanes
        taped, once = base + step.size + k * tape, (blocks, segments, 1)
        first, second = ends[1] + job * outputs[0], ends[2] + job * outputs[1]

        def each_step(*parts: Ints) -> Ints:
            return np.stack(parts, axis=3) * busy[..., None, None]

        there = [
            passes(once, seed, base, unit),
            each_step(
                passes(shape, gather[0] + mine, base, unit),
                passes(shape, ahead, base, taped, taped, self._at, self._stride),
                passes(shape, check, base, 0, first + k * checks),
            ),
            passes(once, end, base, 0, first + length * checks),
        ]
        and_back = [
            passes(once, clear, base),
            each_step(
                passes(shape, back, base, taped, 0, self._at, -self._stride),
                passes(shape, scatter[0] + mine, base, second, second),
            )[:, :, ::-1],
            passes(once, begin, base, 0, second),
        ]
        table = np.hstack([part.reshape(job.size, -1, part.shape[-1]) for part in there + and_back])
        self._first, self._both = (
            Sweep(rows, part, self._values.ravel(), work, workers)
            for part in (table[:, : 2 + 3 * length], table)
        )

    def _adjoints(self) -> None:
        step, shape = self.step, (self.segments, self.length)
        work = workspace(self.segments * (self.length + 1) * step.size, 1)
        #: The adjoint of every node, as (step in segment, segment, node), and of the next step's.
        self.adjoints = work[:, 0].reshape(self.segments, self.length + 1, -1).swapaxes(0, 1)
        frame = np.arange(0, len(work), step.size).reshape(self.segments, -1)[:, :-1]
        rows = step.adjoints
        table = passes(shape, (0, len(rows.targets)), 0, frame, frame, self._at, -self._stride)
        # Each entry takes about as long as one line of lanes would.
        workers = workers_for(self.segments, len(self._values) * len(rows.entries) * lanes_for(1))
        self._pull = Sweep(rows, table[:, ::-1], self._values.ravel(), work, workers)

    def patterns(self) -> tuple[Ints, Ints]:
        """The flat places in ``first`` and ``second`` that can be nonzero. Call it before all else.

        It runs the sweeps on ones, whose sums may overflow but never cancel or vanish.
        """
        self.store(DRIVE, 1.0 * (self._drive != 0))
        with np.errstate(over="ignore"):
            self._both()
        self._values[:, : self.step.ends[0]] = self.step.constants(self._theta)
        self.store(DRIVE, self._drive)
        return np.flatnonzero(self.first), np.flatnonzero(self.second)

    def store(self, part: int, entries: Floats) -> None:
        """Take one part of the steps' values, as (value, point)."""
        first, last = self.step.ends[part : part + 2].tolist()
        self._values[:, first:last] = entries.reshape(-1, len(self._values)).T

    def jacobian(self) -> None:
        """Fill ``first``."""
        self._first()

    def pull(self, ends: Floats, checks: Floats) -> None:
        """Fill ``adjoints``, from the weights (segment, carried) and (step, check)."""
        self.adjoints[-1][:, self.step.before] = ends
        self.adjoints[:-1, :, self.step.checks] = checks.reshape(self.length, self.segments, -1)
        self._pull()

    def at(self, nodes: Ints) -> Floats:
        """The ``adjoints`` of some nodes (stage or side, node), as (node, point)."""
        found = self.adjoints[:-1, :, nodes].transpose(3, 2, 0, 1)
        return found.reshape(nodes.shape[1], len(nodes) * len(self._values))

    def hessian(self) -> None:
        """Fill ``first`` and ``second``."""
        self.second[:] = 0
        self._both()
