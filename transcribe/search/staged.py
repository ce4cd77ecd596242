"""The staged search: dynamic programming forward in time, over policies with a few levels.

Every path that is kept goes through the next stage under each choice of the controls, all in vector
lanes. Paths that break a limit are dropped, and of those that reach one cell of the state space
only the cheapest is kept. It takes no derivatives and calls no optimiser.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Bools, Floats, Ints
from ..model.clock import Clock
from ..model.piecewise import merged
from ..simulation.amounts import nonnegative
from ..simulation.trajectory import Trajectory
from ..transcription.rollout import Rollout
from ..verification.candidate import Duals

#: A path may pass a limit by this share, as an optimum that touches it does on other steps.
_SLACK = 1e-4
#: A limit on a slow state, such as beds, is broken long after it is too late to keep it. So a path
#: is followed under the safest choice for so many of the fastest time constants, or stages.
_LOOKAHEAD, _MOST_AHEAD = 8, 3
#: A state whose costate times itself stays below this share of the largest only keeps a count.
_COUNTER = 1e-7
#: The first width of a cell, in standard deviations of the paths; and the least and the most.
FIRST_WIDTH, _WIDTHS = 0.05, (1e-6, 4)
#: The width is tuned, so many times at most, until the paths kept are within this factor of those
#: wanted. They go about as its inverse to this power, since they lie near a surface.
_TUNINGS, _NEAR_ENOUGH, _DIMENSION = 4, 1.5, 2.5


@dataclass(frozen=True, eq=False)
class Paths:
    """What a search ends with, the cheapest first.

    Attributes:
        choices: The choice that each path makes in each stage, as (stage, path).
        costs: Their costs, with a price on the limits at the end.
    """

    choices: Ints
    costs: Floats


def standardized(places: Floats) -> Floats:
    """Coordinates (coordinate, path) in their standard deviations."""
    return np.asarray(places / (places.std(axis=1, keepdims=True) + np.finfo(float).tiny))


def one_for_each_cell(
    merits: Floats, places: Floats, kinds: Ints | int, paths: int, width: float
) -> tuple[Ints, float]:
    """About so many paths, each the best of its kind in its cell; and the width that gives them."""
    order, hashes = np.argsort(merits), np.random.default_rng(0).integers(1 << 62, size=len(places))
    for _ in range(_TUNINGS):
        cells = hashes @ np.floor(places / width).astype(np.int64) + kinds
        firsts = np.unique(cells[order], return_index=True)[1]
        ratio = len(firsts) / paths
        width = float(np.clip(width * ratio ** (1 / _DIMENSION), *_WIDTHS))
        if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH:
            break
    return order[np.sort(firsts)[: int(_NEAR_ENOUGH * paths)]], width


class Stages:
    """A case cut into stages at some ``breaks``, and simulated by RK4 steps that end at ``nodes``.

    Args:
        reference: A trajectory, which gives the statics, the initial state and all sizes.
        duals: Its multipliers, whose costates rank the paths within a cell by their cost to go.
        peaks: Whether limits are watched between the nodes too.
    """

    def __init__(
        self,
        reference: Trajectory,
        duals: Duals,
        breaks: Floats,
        nodes: Floats,
        clock: Clock,
        peaks: bool = False,
    ) -> None:
        self.reference, self.duals, self.breaks, self.clock = reference, duals, breaks, clock
        self.case = case = reference.case
        self.nodes = nodes = merged(breaks, nodes)
        self.rollout = Rollout(case, nodes[:, None], False, peaks)
        #: The first step of each stage, and the number of steps.
        self.opening = ((nodes[:-1] + nodes[1:]) / 2).searchsorted(breaks)
        self._first = self.rollout.first(reference.plan.initial(case)[:, None])
        nx = case.model.counts[0]
        self._integrals = slice(nx + 1, self.rollout.sums.stop)
        self._states, self._costates = reference.states(breaks), duals.costates(breaks)
        worth = abs(self._states * self._costates).max(axis=1)
        self._telling = worth >= _COUNTER * worth.max()
        self._amounts = self._telling & np.isin(np.arange(nx), nonnegative(reference))

    def search(self, options: Sequence[Floats], paths: int) -> Paths:
        """Keep about so many ``paths``, through the ``options`` (control, choice) of each stage."""
        rows, width, history = self._first, FIRST_WIDTH, []
        safest = self._safest(options)
        for stage, controls in enumerate(options):
            count = rows.shape[1]
            rows = np.tile(rows, controls.shape[1])
            rows = self._advanced(stage, rows, controls.repeat(count, axis=1))
            kept = np.flatnonzero(self._excess(rows) <= _SLACK)
            if not len(kept):
                return Paths(np.empty((len(options), 0), np.int64), np.empty(0))
            if len(kept) > paths and stage + 1 < len(options):
                kept = kept[self._viable(stage + 1, rows[:, kept], safest)]
                cheapest, width = self._cheapest_in_cells(stage + 1, rows[:, kept], paths, width)
                kept = kept[cheapest]
            rows = rows[:, kept]
            history.append(np.divmod(kept, count))
        path, choices = np.arange(rows.shape[1]), list[Ints]()
        for choice, parent in reversed(history):
            choices.insert(0, choice[path])
            path = parent[path]
        costs = self._costs(rows, options[0][:, choices[0]], options[-1][:, choices[-1]])
        order = np.argsort(costs)[: np.count_nonzero(np.isfinite(costs))]
        return Paths(np.array(choices)[:, order], costs[order])

    def _advanced(self, stage: int, rows: Floats, controls: Floats) -> Floats:
        self.clock.check()
        nu, statics, (first, last) = (
            len(controls),
            self.reference.plan.statics,
            self.opening[stage:][:2],
        )
        table = np.empty((nu + len(statics), rows.shape[1]))
        table[:nu], table[nu:] = controls, statics[:, None]
        picks = np.tile(np.arange(len(table)), (last - first, 1))
        return self.rollout(rows, table, picks, first)

    def _excess(self, rows: Floats) -> Floats:
        """Each path's worst relative violation so far; infinite if it has broken down."""
        count = len(self.case.model.path)
        extremes = rows[self.rollout.extremes].reshape(2, -1, rows.shape[1])[:, :count]
        sides, sizes = (a[:, :count, None] for a in (self.case.sides, self.reference.side_sizes))
        over = ((extremes - sides) / sizes * [[[-1]], [[1]]]).max(axis=(0, 1), initial=0)
        return np.where(self.rollout.finite(rows), over, np.inf)

    def _safest(self, options: Sequence[Floats]) -> list[Floats]:
        """Each stage's controls, under the choice that keeps the limits best if it is held."""
        count = min(each.shape[1] for each in options)
        rows = self._first.repeat(count, axis=1)
        for stage, controls in enumerate(options):
            rows = self._advanced(stage, rows, controls[:, :count])
        excess = self._excess(rows)
        ties = np.flatnonzero(excess == excess.min())
        # Of those that keep them, the safest is the furthest from one that does not.
        choice = ties[abs(ties - excess.argmax()).argmax()]
        return [each[:, [choice]] for each in options] if excess.max() > _SLACK else []

    @cached_property
    def _ahead(self) -> int:
        """For how many stages a path is followed under the safest choice."""
        each = self.reference.linearization.stiffness / (len(self.breaks) - 1)
        waiting = self.breaks.searchsorted(self.breaks[0] + self.case.lags.max(initial=0))
        return math.ceil(_LOOKAHEAD / max(each, _LOOKAHEAD / _MOST_AHEAD)) + int(waiting)

    def _viable(self, first: int, rows: Floats, safest: list[Floats]) -> Bools:
        """Which paths the safest choice keeps within the limits for a while; all, if none."""
        for stage, controls in itertools.islice(enumerate(safest), first, first + self._ahead):
            rows = self._advanced(stage, rows, controls)
        viable = self._excess(rows) <= _SLACK
        return np.asarray(viable | ~viable.any())

    def _departures(self, at: int, rows: Floats) -> tuple[Floats, Bools, Floats]:
        """The states less the reference's; which of them have logarithms, and the same in those."""
        states, own = rows[: len(self._states)], self._states[:, [at]]
        logged = self._amounts & (states.min(axis=1) > 0) & (own[:, 0] > 0)
        return states - own, logged, np.log(states[logged] / own[logged])

    def _merits(self, at: int, rows: Floats, changes: Floats) -> Floats:
        """The cost so far, plus that to go as the costates price some changes of the states."""
        to_go = self._costates[:, at] @ changes + self.duals.integrals @ rows[self._integrals]
        return np.asarray(rows[len(changes)] + to_go)

    def _cheapest_in_cells(
        self, at: int, rows: Floats, paths: int, width: float
    ) -> tuple[Ints, float]:
        """``one_for_each_cell``, of the states.

        An amount counts both plain, for its peaks, and in logarithms, for its troughs.
        """
        changes, logged, logarithms = self._departures(at, rows)
        changes[logged] = self._states[logged, at, None] * logarithms
        places = np.vstack([rows[: len(changes)][self._telling], logarithms, rows[self._integrals]])
        places = standardized(places - places.mean(axis=1, keepdims=True))
        return one_for_each_cell(self._merits(at, rows, changes), places, 0, paths, width)

    def _costs(self, rows: Floats, first: Floats, last: Floats) -> Floats:
        """The augmented Lagrangian in the end limits, which so few levels cannot meet exactly."""
        case, reference, (nx, nu, nv) = self.case, self.reference, self.case.model.counts
        outcome, paths = reference.outcome[:, None].repeat(rows.shape[1], 1), len(case.model.path)
        outcome[nx : 2 * (nx + nu)] = np.vstack([first, rows[:nx], last])
        outcome[2 * (nx + nu) + nv :][: len(self.duals.integrals)] = rows[self._integrals]
        ends, sides = case.model.end_formula(outcome, case.theta), case.sides[:, paths:, None]
        priced = self.duals.totals()[:, paths:].sum(axis=0) @ (ends[1:] - reference.ends[1:, None])
        missed = (ends[1:] - np.clip(ends[1:], *sides)) / reference.side_sizes[1, paths:, None]
        return np.asarray(ends[0] + rows[nx] + priced + abs(reference.cost) * (missed**2).sum(0))
