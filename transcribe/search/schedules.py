"""The staged search for schedules of levels: all of them, or a beam of the most promising.

Schedules that begin alike share the simulation of their beginning, and one that breaks a limit is
not followed further. All that is not searched follows a reference trajectory.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels.kernel import Kernel, compiled
from ..model.arrays import Bools, Floats, Ints, sums, zeroed
from ..model.clock import Clock
from ..model.piecewise import merged
from ..simulation.trajectory import Trajectory
from ..verification.candidate import Duals
from .rules import LOCKED, USED, VALUE, Rule, places
from .staged import FIRST_WIDTH, Stages, one_for_each_cell, standardized

#: So many numbers are held for the paths that go through a stage together.
_BLOCK = 1_000_000
#: Of the choices that could be held throughout, so many are tried for the safest.
_MOST_HELD = 64
#: Cells are even within this share of a standard deviation from the reference.
_NEAR = 0.1


@dataclass(frozen=True, eq=False)
class Scored:
    """Some ``schedules`` (piece, schedule), with their costs and worst relative violations."""

    schedules: Ints
    costs: Floats
    violations: Floats

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, chosen: Ints | Bools | slice) -> Scored:
        return Scored(self.schedules[:, chosen], self.costs[chosen], self.violations[chosen])

    def __add__(self, other: Scored) -> Scored:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Scored(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def best(self, count: int, slack: float) -> Scored:
        """The cheapest of those within some ``slack`` of the limits, then the least violating."""
        beyond = np.where(self.violations > slack, self.violations, 0)
        if len(self) > count and np.count_nonzero(beyond == 0) > count:
            costs = np.where(beyond > 0, np.inf, self.costs)
            return self[np.argpartition(costs, count)[:count]].best(count, slack)
        return self[np.lexsort((self.costs, beyond))[:count]]


@dataclass(frozen=True, eq=False)
class _Paths:
    """Schedules as far as some stage: their rows of the rollout, and their tallies by rule."""

    rows: Floats
    schedules: Ints
    tallies: tuple[Floats, ...]

    def __len__(self) -> int:
        return int(self.rows.shape[1])

    def __getitem__(self, chosen: Ints | Bools | slice) -> _Paths:
        tallies = tuple(tally[:, chosen] for tally in self.tallies)
        return _Paths(self.rows[:, chosen], self.schedules[:, chosen], tallies)


class Schedules(Stages):
    """A stage begins wherever an element with one of some ``rules`` may change.

    Attributes:
        broke_down: Whether some schedule's states stopped being numbers while it met the limits.
    """

    def __init__(
        self,
        reference: Trajectory,
        duals: Duals,
        rules: Sequence[Rule],
        nodes: Floats,
        clock: Clock,
    ) -> None:
        breaks = merged(*(rule.breaks for rule in rules))
        super().__init__(reference, duals, breaks, nodes, clock, peaks=True)
        self.rules, self.places, self.broke_down = rules, places(rules), False
        #: For each stage, the rules whose pieces begin with it, and which pieces those are.
        self.slots: list[list[tuple[int, int]]] = [[] for _ in breaks[1:]]
        for i, rule in enumerate(rules):
            stages = ((breaks[:-1] + breaks[1:]) / 2).searchsorted(rule.breaks[:-1])
            for piece, stage in enumerate(stages.tolist()):
                self.slots[stage].append((i, piece))
        self._others = reference.controls((self.nodes[:-1] + self.nodes[1:]) / 2)
        tallies = tuple(rule.first(reference.plan.statics[:, None]) for rule in rules)
        self._root = _Paths(self._first, np.zeros((self.places[-1].stop, 1), np.int8), tallies)
        self._block = max(_BLOCK // (len(self._first) + len(self._others)), 1)

    @property
    def operations(self) -> int:
        """Those of the model that one whole schedule takes."""
        return int(self.rollout.kernel.formula.function.n_instructions() * self.rollout.steps)

    def every(self, slack: float, count: int, closest: bool = False) -> Scored:
        """The ``count`` best of all schedules that stay within some ``slack`` of the path limits.

        Those are the cheapest within that of the end limits too; or else the ``closest`` to all.
        """
        found, waiting = self._none, [(0, self._root)]
        while waiting:  # depth first, in blocks, so that memory stays small
            stage, paths = waiting.pop()
            if stage == len(self.slots):
                found = (found + self._scored(paths)).best(count, 0 if closest else slack)
                continue
            for block in self._blocks(self._branched(stage, paths)):
                if len(kept := self._within(self._through(stage, block), slack)):
                    waiting.append((stage + 1, kept))
        return found

    def beam(self, slack: float, count: int) -> Scored:
        """The same, if no more than about ``count`` paths are kept after each stage."""
        paths, width, safest = self._root, FIRST_WIDTH, self._safest_levels(slack)
        for stage in range(1, len(self.slots) + 1):
            paths = self._branched(stage - 1, paths)
            if not len(paths := self._within(self._through(stage - 1, paths), slack)):
                return self._none
            if len(paths) > count and stage < len(self.slots):
                paths = paths[self._savable(stage, paths.rows, safest, slack)]
                kept, width = self._promising(stage, paths, count, width)
                paths = paths[kept]
        return self._scored(paths).best(count, slack)

    def score(self, schedules: Ints) -> Scored:
        """Given schedules, in their order. One that breaks a rule has an infinite violation."""
        found = self._none
        for first in range(0, schedules.shape[1], self._block):
            own: Any = schedules[:, first : first + self._block].astype(np.int8)
            paths, allowed = (
                self._root[np.zeros(own.shape[1], np.int64)],
                np.ones(own.shape[1], bool),
            )
            for stage, slots in enumerate(self.slots):
                tallies = list(paths.tallies)
                for i, piece in slots:
                    tallies[i], ok = self.rules[i].step(
                        piece, tallies[i], own[self.places[i]][piece]
                    )
                    allowed &= ok
                paths = self._through(stage, _Paths(paths.rows, own, tuple(tallies)))
            scored = self._scored(paths)
            found += replace(scored, violations=np.where(allowed, scored.violations, np.inf))
        return found

    @property
    def _none(self) -> Scored:
        return Scored(self._root.schedules[:, :0], np.empty(0), np.empty(0))

    def _blocks(self, paths: _Paths) -> Iterator[_Paths]:
        return (paths[first : first + self._block] for first in range(0, len(paths), self._block))

    def _branched(self, stage: int, paths: _Paths) -> _Paths:
        """Each path with each choice that its rules allow at the start of a stage."""
        for i, piece in self.slots[stage]:
            parents, choices, tally = self.rules[i].branches(piece, paths.tallies[i])
            paths = paths[parents]
            paths.schedules[self.places[i].start + piece], paths.tallies[i][:] = choices, tally
        return paths

    def _through(self, stage: int, paths: _Paths) -> _Paths:
        levels = np.array([tally[VALUE] for tally in paths.tallies])
        return replace(paths, rows=self._advanced(stage, paths.rows, levels))

    def _advanced(self, stage: int, rows: Floats, controls: Floats) -> Floats:
        """Here the ``controls`` are those with rules; the others change from step to step."""
        self.clock.check()
        (first, last), statics = (
            self.opening[stage : stage + 2].tolist(),
            self.reference.plan.statics,
        )
        given = np.vstack(
            [self._others[:, first:last], statics[:, None].repeat(last - first, axis=1)]
        )
        given[own := [rule.row for rule in self.rules]] = 0
        values, picks = np.unique(given.T, return_inverse=True)
        picks = picks.reshape(last - first, -1)
        picks[:, own] = len(values) + np.arange(len(own))
        table = np.empty((len(values) + len(own), rows.shape[1]))
        table[: len(values)], table[len(values) :] = values[:, None], controls
        return self.rollout(rows, table, picks, first)

    def _within(self, paths: _Paths, slack: float) -> _Paths:
        if not len(paths):
            return paths
        lost, kept = ~self.rollout.finite(paths.rows), self._excess(paths.rows) <= slack
        if lost.any():
            seen = paths.rows[:, lost]
            seen[: self.rollout.sums.stop] = seen[self.rollout.extremes.stop] = 0
            self.broke_down |= bool((self._excess(seen) <= slack).any())
        return paths if (kept := kept & ~lost).all() else paths[kept]

    def _safest_levels(self, slack: float) -> Floats | None:
        """Those that keep the limits best if they are held; none if all keep them."""
        ends = (
            rule.levels if len(self.rules) == 1 else rule.levels[[0, -1]] for rule in self.rules
        )
        held = np.array(list(itertools.islice(itertools.product(*ends), _MOST_HELD))).T
        rows = self._first.repeat(held.shape[1], axis=1)
        for stage in range(len(self.slots)):
            rows = self._advanced(stage, rows, held)
        excess = self._excess(rows)
        # Of those that keep them, the safest is the furthest from the worst.
        ties, ranges = held[:, excess == excess.min()], np.ptp(held, axis=1, keepdims=True)
        apart = zeroed(abs(ties - held[:, [excess.argmax()]]) / ranges).sum(axis=0)
        return ties[:, [apart.argmax()]] if excess.max() > slack else None

    def _savable(self, first: int, rows: Floats, safest: Floats | None, slack: float) -> Bools:
        """Which paths the safest levels keep within the limits for a while; all, if none."""
        for stage in range(first, min(first + self._ahead, len(self.slots))):
            rows = rows if safest is None else self._advanced(stage, rows, safest)
        viable = self._excess(rows) <= slack
        return np.asarray(viable | ~viable.any())

    def _promising(self, at: int, paths: _Paths, count: int, width: float) -> tuple[Ints, float]:
        """``one_for_each_cell``, with cells that grow with their distance from the reference.

        Even cells are mostly spent on schedules that are far too strict. So are costates that act
        in logarithms, which credit those with more than they save.
        """
        rows = paths.rows
        changes, _, logarithms = self._departures(at, rows)
        near = np.arcsinh(standardized(np.vstack([changes[self._telling], logarithms])) / _NEAR)
        totals = standardized(rows[self._integrals] - rows[self._integrals].mean(1, keepdims=True))
        merits = self._merits(at, rows, changes) + self._dearer(paths)
        return one_for_each_cell(
            merits, np.vstack([near, totals / _NEAR]), self._kinds(at, paths), count, width
        )

    def _kinds(self, stage: int, paths: _Paths) -> Ints:
        """A number for what a path's past decides but its states: its tallies, and what is due."""
        parts, now = [np.zeros(len(paths))], self.breaks[stage]
        due = self.case.lags[self.case.model.delays.lags].max(initial=0)
        for rule, rows, tally in zip(self.rules, self.places, paths.tallies, strict=True):
            if rule.remembers or not np.isclose(rule.breaks, now).any():
                parts += [tally[VALUE], np.maximum(tally[LOCKED], now), tally[USED]]
            if due:  # the sum of the levels that have yet to act
                pending = (rule.breaks[:-1] < now) & (rule.breaks[1:] > now - due)
                parts.append(paths.schedules[rows][pending].sum(axis=0) * 1.0)
        bits = np.array(parts).view(np.int64)
        return np.asarray(
            np.random.default_rng(1).integers(1 << 62, size=len(bits)) @ (bits ^ bits >> 32)
        )

    @cached_property
    def _prices(self) -> Floats:
        """The slope of the Lagrangian's end part in each static, at the reference."""
        model, (nx, nu, nv) = self.case.model, self.case.model.counts
        weights, jacobian = (
            np.r_[1, self.duals.totals().sum(axis=0)[len(model.path) :]],
            model.end_formula.jacobian,
        )
        slopes = zeroed(jacobian.values(self.reference.outcome[:, None], self.case.theta))
        every = sums(jacobian.columns, slopes * weights[jacobian.rows, None], model.outcome.numel())
        return every[2 * (nx + nu) :][:nv, 0]

    def _statics(self, paths: _Paths) -> Floats:
        """The statics, with the probes and the variations as each path has them so far."""
        model = self.case.model
        statics = self.reference.plan.statics[:, None].repeat(len(paths), axis=1)
        extremes = paths.rows[self.rollout.extremes].reshape(2, -1, len(paths))[
            :, len(model.path) :
        ]
        for i, probe in enumerate(model.probes):
            statics[probe.row] = extremes[int(probe.kind != "trough"), i]
        for rule, tally in zip(self.rules, paths.tallies, strict=True):
            for row, total in rule.variation(tally):
                statics[row] = total
        return statics

    def _dearer(self, paths: _Paths) -> Floats:
        """What those add to the cost. A peak below the reference's is taken to be passed later."""
        statics, usual = self._statics(paths), self.reference.plan.statics
        for probe in self.case.model.probes:
            way = {"peak": np.maximum, "trough": np.minimum}.get(probe.kind)
            statics[probe.row] = (
                way(statics[probe.row], usual[probe.row]) if way else statics[probe.row]
            )
        return np.asarray(self._prices @ zeroed(statics))

    def _scored(self, paths: _Paths) -> Scored:
        case, model, (nx, nu, nv) = self.case, self.case.model, self.case.model.counts
        outcome, count = self.reference.outcome[:, None].repeat(len(paths), axis=1), len(model.path)
        outcome[nx + nu :][:nx], statics = paths.rows[:nx], outcome[2 * (nx + nu) :][:nv]
        statics[:], outcome[2 * (nx + nu) + nv :][: model.integrands.numel()] = (
            self._statics(paths),
            paths.rows[self._integrals],
        )
        for rule, rows in zip(self.rules, self.places, strict=True):
            ends = rule.levels[paths.schedules[rows][[0, -1]]]
            outcome[[nx + rule.row, 2 * nx + nu + rule.row]] = ends
        # The rules see to the limits on changes, and the reference to those that define something.
        own = [
            i for i, c in enumerate(model.end) if c.source != "definition" and not self._ruled(i)
        ]
        ends, sides = self._ends(outcome, case.theta), case.sides[:, count:][:, own, None]
        over = (ends[1:][own] - sides) / self.reference.side_sizes[:, count:][:, own, None]
        beyond = np.maximum(-over[0], over[1]).max(axis=0, initial=0)
        costs, violations = ends[0] + paths.rows[nx], np.maximum(beyond, self._excess(paths.rows))
        return Scored(
            paths.schedules, costs, np.where(np.isfinite(costs + violations), violations, np.inf)
        )

    @cached_property
    def _ends(self) -> Kernel:
        model = self.case.model
        return model.cached("end kernel", lambda: compiled([model.end_formula])[0])

    def _ruled(self, limit: int) -> bool:
        model = self.case.model
        return model.end[limit].target in {
            ("v", c.row) for c in model.changes if c.kind != "variation"
        }
