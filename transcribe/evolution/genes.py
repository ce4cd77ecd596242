"""A policy as a point in the unit cube, for a search by simulation alone."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints, zeroed
from ..model.case import Case
from ..model.errors import ModelError
from ..model.grids import PiecewiseConstant
from ..model.levels import DISCRETE
from ..model.moments import moving_times
from ..model.piecewise import Piecewise
from ..model.probes import Change
from ..search.rules import rules
from ..simulation.plan import Plan, free_start
from ..simulation.sizes import INFINITE
from ..transcription.anchors import GAP
from ..transcription.inputs import Counter


class Genes:
    """Where each unknown sits in a candidate. A free control gets ``pieces`` equal pieces.

    Those are constant, or ``linear`` and joined if its slope is limited. Where a step or a slope is
    limited, a coordinate runs across what the value before allows, so no candidate breaks that.
    Likewise a coordinate for a level leads to the nearest one that the rules then allow.

    Arrays of ``values`` are (gene, candidate), in the user's units.
    """

    def __init__(self, case: Case, pieces: int) -> None:
        self.case, model, counter = case, case.model, Counter()
        self.start, statics = model.horizon.start, case.box("v").copy()
        default = PiecewiseConstant(pieces=pieces)
        self.grids = [g if isinstance(g, PiecewiseConstant) else default for g in case.grids]
        self.free = free_start(case)
        self.chosen = np.setdiff1d(np.arange(model.counts[2]), model.measured)
        _require_bounds(case, self.chosen.tolist())
        self.latest = case.end(statics[1])
        if model.horizon.free:
            least = max([GAP * (self.latest - self.start), *(_needed(g) for g in self.grids)])
            statics[0, 0] = min(max(statics[0, 0], self.start + least), self.latest)
        #: The breaks of each control on the longest horizon.
        self.times = [grid.times(self.start, self.latest) for grid in self.grids]
        self.rules = rules(case, self.latest)
        self.controls, self.switches = list[Ints](), list[Ints]()
        sloped = {change.control for change in model.changes if change.kind == "max_rate"}
        self.linear = [i in sloped for i in range(len(self.grids))]
        for item, times, linear in zip(model.of("control"), self.times, self.linear, strict=True):
            self.controls.append(counter.take(item.symbol.size, len(times) - 1 + linear))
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
        chosen = any(len(each) for each in self.switches) or moving_times(model).size
        #: Whether each candidate has steps of its own.
        self.moving = bool(model.horizon.free or chosen or sloped)

    def values(self, points: Floats) -> Floats:
        """The values at some points (candidate, coordinate) of the cube."""
        values = np.zeros((self.box.shape[1], len(points)))
        values[self.open] = points.T
        values *= (self.box[1] - self.box[0])[:, None]
        values += self.box[0, :, None]
        np.minimum(values, self.box[1, :, None], out=values)
        if changes := self.case.model.changes:
            statics, ruled = self._given(values), {rule.control for rule in self.rules}
            for change in (c for c in changes if c.control not in ruled):
                if self.case.box("v")[1, change.row] < np.inf:
                    self._limit(values, change, statics)
            for rule in self.rules:
                index, (low, high) = self.controls[rule.control][rule.element], rule.levels[[0, -1]]
                # Each level has an equal share of the coordinate.
                shares = zeroed((values[index] - low) / max(high - low, np.finfo(float).tiny))
                places = np.minimum(shares * len(rule.levels), len(rule.levels) - 1).astype(int)
                values[index] = rule.nearest(rule.first(statics), rule.levels[places])
        return values

    def _limit(self, values: Floats, change: Change, statics: Floats) -> None:
        index = self.controls[change.control][change.element]
        (lower, upper), most = self.box[:, index[0]], self.case.box("v")[1, change.row]
        if change.kind == "max_rate":
            most = most * (self.ends(values) - self.start) / (len(index) - 1)
        last = None if change.before is None else statics[change.before]
        for k, gene in enumerate(index.tolist() if lower < upper else ()):
            if last is not None:
                reach = most * (k > 0 or change.kind == "max_step")
                low, high = np.clip([last - reach, last + reach], lower, upper)
                values[gene] = low + (values[gene] - lower) / (upper - lower) * (high - low)
            last = values[gene]

    def _given(self, values: Floats) -> Floats:
        """The statics that are genes, and the controls' values before the start."""
        model, (nx, nu, nv) = self.case.model, self.case.model.counts
        outcome = np.zeros((model.outcome.numel(), values.shape[1]))
        statics = outcome[2 * (nx + nu) :][:nv]
        statics[self.chosen] = values[self.statics]
        if before := {change.before for change in model.changes} - {None}:
            found = zip(model.lifted, model.lifted_formula(outcome, self.case.theta), strict=True)
            for row, value in ((row, value) for (row, _), value in found if row in before):
                statics[row] = value
        return statics

    def statics_of(self, values: Floats) -> Floats:
        """Each candidate's statics, as far as they are known without a simulation."""
        statics, ends = self._given(values), self.ends(values)
        for change in (c for c in self.case.model.changes if c.kind not in DISCRETE):
            own = values[self.controls[change.control][change.element]]
            steps = abs(np.diff(own, axis=0))
            if change.kind == "max_rate":
                statics[change.row] = steps.max(axis=0) * len(steps) / (ends - self.start)
                continue
            first = abs(own[:1] - (own[0] if change.before is None else statics[change.before]))
            steps = np.vstack([first, steps * (self.breaks(change.control, values) < ends)])
            total = (steps**change.power).sum(axis=0)
            statics[change.row] = steps.max(axis=0) if change.kind == "max_step" else total
        return statics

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
            own = values[index]
            own = np.concatenate([own[:, :-1], own[:, 1:]], axis=2) if self.linear[i] else own
            controls.append(Piecewise(breaks[np.append(True, kept)], own[:, kept]))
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
