"""A policy as a point in the unit cube, for a search by simulation alone."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.case import Case
from ..model.errors import ModelError
from ..model.grids import PiecewiseConstant
from ..model.piecewise import Piecewise
from ..simulation.plan import Plan, free_start
from ..simulation.sizes import INFINITE
from ..transcription.layout import Counter
from ..transcription.mesh import GAP


class Genes:
    """Where each unknown sits in a candidate. A free control gets ``pieces`` equal pieces.

    Arrays of ``values`` are (gene, candidate), in the user's units.
    """

    def __init__(self, case: Case, pieces: int) -> None:
        self.case, model, counter = case, case.model, Counter()
        self.start, statics = model.horizon.start, case.box("v").copy()
        default = PiecewiseConstant(pieces=pieces)
        self.grids = [g if isinstance(g, PiecewiseConstant) else default for g in case.grids]
        self.free = free_start(case)
        self.chosen = np.setdiff1d(np.arange(model.counts[2]), [row for row, _ in model.lifted])
        _require_bounds(case, self.chosen.tolist())
        self.latest = case.end(statics[1])
        if model.horizon.free:
            least = max([GAP * (self.latest - self.start), *(_needed(g) for g in self.grids)])
            statics[0, 0] = min(max(statics[0, 0], self.start + least), self.latest)
        #: The breaks of each control on the longest horizon.
        self.times = [grid.times(self.start, self.latest) for grid in self.grids]
        self.controls, self.switches = list[Ints](), list[Ints]()
        for item, times in zip(model.of("control"), self.times, strict=True):
            self.controls.append(counter.take(item.symbol.size, len(times) - 1))
        for grid, times in zip(self.grids, self.times, strict=True):
            self.switches.append(counter.take((len(times) - 2) * grid.free_breaks))
        self.statics, self.initial = counter.take(len(self.chosen)), counter.take(self.free.sum())
        self.box = np.array([[0.0], [1.0]]).repeat(counter.size, 1)
        for item, index in zip(model.of("control"), self.controls, strict=True):
            self.box[:, index] = case.box("u")[:, model.rows[item.name], None]
        self.box[:, self.statics] = statics[:, self.chosen]
        self.box[:, self.initial] = case.box("x")[:, self.free]
        self.open = np.flatnonzero(self.box[0] < self.box[1])
        self.size = len(self.open)
        self.moving = model.horizon.free or any(len(each) for each in self.switches)

    def values(self, points: Floats) -> Floats:
        """The values at some points (candidate, coordinate) of the cube."""
        values = np.zeros((self.box.shape[1], len(points)))
        values[self.open] = points.T
        values *= (self.box[1] - self.box[0])[:, None]
        values += self.box[0, :, None]
        return np.asarray(np.minimum(values, self.box[1, :, None], out=values))

    def ends(self, values: Floats) -> Floats:
        """Each candidate's final time."""
        free = self.case.model.horizon.free
        return values[self.statics[0]] if free else np.full(values.shape[1], self.latest)

    def breaks(self, control: int, values: Floats) -> Floats:
        """One control's interior breaks, as (break, candidate). Some may fall on the end."""
        grid, inner, ends = self.grids[control], self.times[control][1:-1, None], self.ends(values)
        if grid.free_breaks:
            earliest = self.start + grid.min_length * np.arange(1, len(inner) + 1)[:, None]
            spare = ends - self.start - _needed(grid)
            return np.asarray(earliest + np.sort(values[self.switches[control]], axis=0) * spare)
        if grid.pieces:
            share = np.arange(1, grid.pieces)[:, None] / grid.pieces
            return np.asarray(self.start + share * (ends - self.start))
        return np.minimum(inner, ends)

    def plan(self, point: Floats) -> Plan:
        """The plan at one point of the cube."""
        values, counts = self.values(point[None]), self.case.model.counts
        statics, start, controls = np.zeros(counts[2]), np.zeros(counts[0]), []
        statics[self.chosen], start[self.free] = values[self.statics, 0], values[self.initial, 0]
        for i, index in enumerate(self.controls):
            breaks = np.r_[self.start, self.breaks(i, values)[:, 0], self.ends(values)]
            breaks = breaks if self.moving else self.times[i]
            kept = np.diff(breaks) > 0
            controls.append(Piecewise(breaks[np.append(True, kept)], values[index[:, kept]]))
        return Plan(tuple(controls), statics, start)


def _needed(grid: PiecewiseConstant) -> float:
    return grid.min_length * (grid.pieces or 0)


def _require_bounds(case: Case, statics: list[int]) -> None:
    model = case.model
    names = [label if label.isprintable() else "" for label in model.labels("variable", "hidden")]
    free = [i for i in range(model.counts[0]) if free_start(case)[i]]
    unknowns = [
        *((f"control {name!r}", "u", i) for i, name in enumerate(model.labels("control"))),
        *((f"variable {names[i]!r}" if names[i] else "the final time", "v", i) for i in statics),
        *((f"the free initial value of {model.labels('state')[i]!r}", "x", i) for i in free),
    ]
    if loose := [what for what, kind, i in unknowns if abs(case.box(kind)[:, i]).max() >= INFINITE]:
        raise ModelError(
            f"Differential evolution needs a lower and an upper bound on {', '.join(loose[:5])}.",
            "Give bounds that are wide enough to hold the optimum.",
        )
