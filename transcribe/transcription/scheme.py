"""What the two transcriptions have in common, and what each must supply."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ..model.arrays import Bools, Floats, Ints
from ..model.nlp import Ties
from ..model.piecewise import Piecewise, locate, subdivided
from ..simulation.trajectory import Trajectory
from .branches import Branch
from .functions import functions, signal_data
from .inputs import Counter, Inputs
from .layout import Layout
from .mesh import Mesh
from .terms import Linear, Points, Term

#: A row's time, or that of a state beside a jump, lies this share of its step inside that step.
INSIDE = 5e-7


class Scheme(ABC):
    """The dynamics, the integrals and the path limits of one mesh, as terms of a programme.

    Attributes:
        times: When the states are held as unknowns; the first and the last time are among them.
            At a jump they are held both before and after.
        jumped: For each of ``Mesh.events``, the place among those of the states after it.
        defects: The rows that determine the states at each of those times but the first.
        stages: The segment, the step or the jump of each column of those.
        unused: Those unknowns that nothing depends on, and whose rows are left empty.
        sums: The objective's row, then a row for each integral.
        checks: For each path limit, its rows and their times.
        records: The rows that determine ``Lookups.unknowns``.
    """

    times: Floats
    layout: Layout
    defects: Ints
    jumped: Ints
    stages: Ints

    def __init__(self, mesh: Mesh, rows: Counter, reference: Trajectory) -> None:
        self.mesh, self.case, self.counter, self.reference = mesh, mesh.case, rows, reference
        self.functions = functions(mesh)
        #: The signal data for inputs that end in t, h and ``Mesh.data``. Terms keep it: no method.
        self.data = functools.partial(_data, mesh)
        self.sums = rows.take(1 + self.case.model.integrands.numel())
        self.unused = np.empty(0, np.int64)
        self.checks: dict[int, tuple[Ints, Floats]] = {}
        self.records = np.empty((0, 0), np.int64)

    def branch(self, steps: Ints, positions: Floats | float) -> Branch | None:
        """That of the roots at fractions of some steps, if there are any."""
        solve, nodes = self.functions.newton, self.mesh.nodes
        inner = np.clip(positions, INSIDE, 1 - INSIDE)
        times = nodes[steps] + inner * np.diff(nodes)[steps]
        return Branch(solve, self.reference, times) if solve else None

    def hold(self, opening: Ints, inner: Floats) -> Ints:
        """Lay out the states of blocks of steps, and return the place of each one's first.

        Args:
            opening: The first step of each block.
            inner: The times after its start at which each holds states: (block, time).
        """
        mesh, count, steps = self.mesh, inner.shape[1], self.mesh.events[1]
        places = count * opening.searchsorted(steps)
        self.jumped, widths = places + np.arange(1, len(steps) + 1), np.diff(mesh.nodes)
        self.times = np.insert(np.append(mesh.nodes[0], inner), places + 1, mesh.nodes[steps])
        self.times[self.jumped] = mesh.nodes[steps] + INSIDE * widths[steps]
        self.times[self.jumped - 1] = mesh.nodes[steps] - INSIDE * widths[steps - 1]
        opens = np.insert(np.arange(inner.size) % count == 0, places, True)
        self.layout, self.stages = Layout(mesh, len(self.times)), np.cumsum(opens) - 1
        self.defects = self.counter.take(len(self.stages), self.case.model.counts[0]).T
        return np.asarray(count * np.arange(len(opening)) + steps.searchsorted(opening, "right"))

    @property
    def tied(self) -> Ints:
        """The unknown that each of the ``defects`` determines."""
        return self.layout.x[:, 1:]

    @property
    def passing(self) -> Ints:
        """The states between two jumps at one time, to which no limit applies."""
        return self.layout.x[:, self.jumped[:-1][np.diff(self.mesh.events[1]) == 0]]

    def further_terms(self) -> Iterator[Term]:
        """The defects of the states after each jump, and the unknowns' part in the ``records``."""
        if past := self.layout.past:
            yield Linear(self.records, past.unknowns, -1.0)
        (jumps, steps), x, model = self.mesh.events, self.layout.x, self.case.model
        resets = np.array([model.jumps[i].reset for i in jumps.tolist()])
        for reset in sorted(set(resets.tolist())):
            own, old = steps[resets == reset], self.jumped[resets == reset] - 1
            inputs = Inputs.stack(Inputs.of(x[:, old]), self.layout.drive(own, np.zeros(len(own))))
            function, rows = self.functions.resets[reset], self.defects[:, old]
            yield Points(
                function, inputs, self.data, self.case.theta, rows, 1, self.branch(own - 1, 1)
            )
            yield Linear(rows, x[:, old + 1], -1.0)

    @property
    @abstractmethod
    def terms(self) -> list[Term]:
        """What it adds to the programme's rows."""

    @abstractmethod
    def states(self, y: Floats, nodes: Floats) -> tuple[Piecewise, Floats]:
        """The states on the steps ``nodes``, and each step's share (sum, step) of the integrals."""

    @abstractmethod
    def roots(self) -> Floats | None:
        """Those of any equations, somewhere in each step: (root, step)."""

    @abstractmethod
    def costates(self, multipliers: Floats, nodes: Floats) -> Piecewise:
        """The costates that go with the last point evaluated."""

    @abstractmethod
    def multipliers(self, costates: Piecewise) -> Floats:
        """The multipliers of ``defects`` that go with some costates."""

    @property
    def name(self) -> str:
        """The method, in words."""
        return str(self.mesh.method)

    @property
    def single(self) -> bool:
        """Whether states are held only at the start and the end."""
        return len(self.times) == 2

    @property
    def ties(self) -> Ties:
        """The defects and the records, as the programme has them."""
        rows, states, stages = self.defects.T, self.tied.T, self.stages
        if not (past := self.layout.past):
            return Ties(rows.ravel(), states.ravel(), stages.repeat(len(self.tied)))
        # The records go among the defects in order of time, each after any jump at its own.
        closing = np.zeros(stages[-1] + 1)
        closing[stages] = self.mesh.middles.searchsorted(self.times[1:])
        sampled = locate(self.mesh.nodes, past.times).repeat(2) + 0.5  # values, then rates
        ranks = np.argsort(np.argsort(np.r_[closing, sampled], kind="stable"))
        own = ranks[stages].repeat(len(self.tied)), ranks[len(closing) :].repeat(len(past.states))
        order = np.argsort(every := np.concatenate(own), kind="stable")
        parts = np.append(rows, self.records.T), np.append(states, past.unknowns.T), every
        return Ties(*(each[order] for each in parts))

    def initial_gradient(self, multipliers: Floats) -> Floats | float:
        """The part of the rows' gradient in fixed initial states that their Jacobian leaves out."""
        return 0.0

    def checked(self, positions: Floats, imposed: Bools) -> Ints:
        """New rows (output of ``Functions.path``, position, step), or -1.

        The positions run from 0 to 1. A limit gets no row that another one makes redundant.
        """
        mesh = self.mesh
        mask = self._needed(np.flatnonzero(imposed), len(positions))
        rows = np.full(mask.shape, -1)
        rows[mask] = self.counter.take(int(mask.sum()))
        if past := self.layout.past:
            self.records = self.counter.take(*past.unknowns.shape)
            own = np.full((len(self.records), *rows.shape[1:]), -1)
            own[:, 0] = np.where(past.opens, self.records[:, past.samples[0]], -1)
            own[:, -1] = self.records[:, past.samples[1]]
            rows = np.concatenate([rows, own])
        times = mesh.nodes[:-1] + positions[:, None] * np.diff(mesh.nodes)
        # Just inside its step, so that each time tells which piece it belongs to.
        times = times + (1 - 2 * positions[:, None]) * INSIDE * np.diff(mesh.nodes)
        for i in np.flatnonzero(imposed).tolist():
            self.checks[i] = rows[i][mask[i]], times[mask[i]]
        return rows

    def _needed(self, limits: Ints, positions: int) -> Bools:
        """Where some path limits need rows, as (any limit, position, step)."""
        model, sides = self.case.model, self.case.sides
        involves, nx = model.body_formula.involves, model.counts[0]
        rows = nx + np.arange(model.counts[1])
        traits = [sides[0, : len(model.path)] == sides[1, : len(model.path)], involves(slice(nx))]
        traits += [involves(slice(sum(model.counts), None))]
        traits += [involves(rows[model.rows[item.name]]) for item in model.of("control")]
        mask = np.zeros((len(model.path), positions, self.mesh.steps), dtype=bool)
        alike = functools.cache(self._places)
        for i, own in zip(limits.tolist(), np.array(traits).T[limits].tolist(), strict=True):
            mask[i] = alike(positions, *own)
        if len(model.path_scope.rows):
            rows, coverage = np.intersect1d(limits, model.path_scope.rows), self.mesh.coverage
            mask[rows] &= coverage.cells[rows, None]
            mask[rows, 0] |= coverage.opens[rows]
            mask[rows, -1, -1] |= coverage.instants[rows, -1]
        return mask

    def _places(self, positions: int, equal: bool, moved: bool, timed: bool, *uses: bool) -> Bools:
        """The same for one, by whether it is an equality, and on states, time and each control."""
        mesh, used, varies = self.mesh, [k for k, own in enumerate(uses) if own], timed or moved
        degree = max((mesh.degrees[k] for k in used), default=0)
        jumps = [mesh.breaks[k] for k in used] + [mesh.kinks] * timed
        opens = np.arange(mesh.steps) == 0
        opens[mesh.events[1]] = moved
        for breaks in jumps:
            opens[1:] |= np.diff(mesh.pieces(breaks)) > 0
        mask = np.zeros((positions, mesh.steps), dtype=bool)
        if degree and (equal or (degree == 1 and not varies)):
            # As many rows as the piece has coefficients.
            closes = np.diff(mesh.pieces(subdivided(mesh.free, degree)), append=-1) != 0
            mask[0], mask[-1] = np.diff(mesh.pieces(mesh.free), prepend=-1) > 0, closes
        elif equal and not used:
            mask[-1] = np.diff(mesh.pieces(mesh.free), append=-1) != 0
        elif equal or not (varies or degree):
            mask[0] = opens
        else:
            mask[0], mask[-1] = opens, True
            mask[1:-1] = not degree
        return mask


def _data(mesh: Mesh, inputs: Floats) -> Floats:
    after = 1 + len(mesh.moments) + bool(mesh.case.model.tables)
    signals = signal_data(mesh.case, inputs[-1 - after], mesh.moving)
    if not (algebra := mesh.case.model.algebra):
        return signals
    return np.vstack([signals, np.zeros((len(algebra) + len(algebra.pattern[0]), inputs.shape[1]))])
