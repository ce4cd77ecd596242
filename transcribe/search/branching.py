"""Schedules of levels beside continuous unknowns, each of which takes a programme to score.

The staged search proposes schedules while the rest follows the best answer so far. Branch and bound
then goes through the pieces in order of time, with those that are still open relaxed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.case import Case
from ..transcription.guess import Start, linear_guess
from ..transcription.methods import Method
from .coarse import solve_coarse
from .iteration import MeshIteration
from .optimum import local_optimum
from .rules import Rule, places, values
from .settings import Settings
from .starts import following

#: A programme starts from its parent's answer, so it converges soon or not at all.
_ITERATIONS = 120
#: A relaxed value this near a level, against their range, is on it.
_ON_LEVEL = 1e-6
#: A coarse mesh may be off by so many times the most that it has been seen to be.
_SAFETY = 2
#: A child that is cheaper than its parent by this share shows that a relaxation is no bound.
_BELOW_PARENT = 1e-4


@dataclass(frozen=True, eq=False)
class _Node:
    """A schedule with so many of its pieces chosen, and the answer to some relaxation of it."""

    depth: int
    schedule: Ints
    tallies: tuple[Floats, ...]
    answer: MeshIteration
    solved: bool


class Branching:
    """The search on a relaxed ``case``.

    Attributes:
        best: The cheapest certified answer.
        doubtful: Whether some programme gave no answer, or some bound proved to be none.
    """

    def __init__(self, case: Case, method: Method, settings: Settings) -> None:
        self.case, self.method, self.settings = case, method, settings
        self.best: MeshIteration | None = None
        self.doubtful, self.programmes, self._error = False, 0, 0.0

    def focus(self, rules: Sequence[Rule], ending: tuple[float, float] | None) -> None:
        """Search some rules from now on, with any free final time in some range."""
        self.rules, self._ending, self._known = rules, ending, dict[bytes, MeshIteration]()
        sizes = [item.symbol.size for item in self.case.model.of("control")]
        self._open = {r.control: np.full((sizes[r.control], r.pieces), np.nan) for r in rules}
        slots = ((i, piece) for i, rule in enumerate(rules) for piece in range(rule.pieces))
        self._slots = sorted(slots, key=lambda slot: rules[slot[0]].breaks[slot[1]])

    @property
    def unchosen(self) -> Ints:
        """The schedule in which every piece is still open."""
        return np.full(len(self._slots), -1)

    def held(self, schedule: Ints) -> Case:
        """The case with the pieces that a schedule has chosen."""
        ending, horizon = self._ending, self.case.model.horizon
        for rule, rows in zip(self.rules, places(self.rules), strict=True):
            grid, own = self.case.grids[rule.control], schedule[rows]
            runs = np.diff(np.flatnonzero(np.diff(own[own >= 0])))
            if horizon.free and rule.dwell and len(runs) and getattr(grid, "pieces", None):
                # Its pieces shrink with the horizon, which must leave its shortest run long enough.
                lower, upper = ending or self.case.box("v")[:, 0].tolist()
                least = horizon.start + rule.dwell * rule.pieces / runs.min()
                ending = min(max(lower, least), upper), upper
        return self.case.holding(values(self.rules, schedule, self._open), ending)

    def solve(self, schedule: Ints, start: Start) -> MeshIteration:
        """The coarse answer for a schedule. If that is whole and promising, it is refined too."""
        if (key := schedule.astype(np.int8).tobytes()) in self._known:
            return self._known[key]
        case, own = self.held(schedule), start.trajectory
        start = Start(replace(own, case=case), duals=start.duals)
        if case.ending and not case.ending[0] <= own.span[1] <= case.ending[1]:
            end = min(sum(case.ending) / 2, case.ending[0] + np.ptp(own.span))
            plan = replace(own.plan, statics=np.r_[end, own.plan.statics[1:]])
            start = Start(following(case, plan, self.settings.clock) or linear_guess(case, plan))
        found = solve_coarse(start, self.method, replace(self.settings, hasty=True), _ITERATIONS)
        self.programmes += 1
        if (schedule >= 0).all():
            self.doubtful |= not found.converged and found.result.ending != "infeasible"
            if found.refinable and not self.beaten(found):
                self.keep(refined := local_optimum(found, self.settings))
                if refined.certified:
                    self._error = max(
                        self._error, abs(refined.accuracy.truth.cost - found.iterate.cost)
                    )
                self.doubtful |= not refined.optimal and refined.result.ending != "infeasible"
        if (schedule >= 0).all() or (schedule < 0).all():
            self._known[key] = found
        return found

    def keep(self, answer: MeshIteration) -> None:
        """Take the answer for a whole schedule, if it is the best so far."""
        if answer.certified and answer.on_grid and answer.accuracy.truth.cost < self.cost:
            self.best = answer
            self.settings.effort.scheduled = answer.accuracy.truth

    @property
    def cost(self) -> float:
        """That of the ``best``."""
        return self.best.accuracy.truth.cost if self.best else math.inf

    def beaten(self, answer: MeshIteration) -> bool:
        """Whether no schedule can gain on the ``best`` if its relaxation has some answer."""
        allowed = self.settings.tol * self.best.accuracy.cost_size if self.best else 0
        return (
            answer.converged and answer.iterate.cost - _SAFETY * self._error > self.cost - allowed
        )

    def run(self, root: MeshIteration, most: int) -> bool:
        """Depth first, until there have been ``most`` programmes. Whether the tree is done."""
        statics = root.iterate.trajectory.plan.statics[:, None]
        tallies = tuple(rule.first(statics) for rule in self.rules)
        waiting = [_Node(0, self.unchosen, tallies, root, True)]
        while waiting and self.programmes < most:
            node = waiting.pop()
            if self.beaten(answer := node.answer):
                continue
            whole = node.depth == len(self._slots)
            if whole or not node.solved:
                found = self.solve(node.schedule, answer.start())
                if found.result.ending == "infeasible" or whole:
                    continue
                fall = (answer.iterate.cost - found.iterate.cost) / found.program.cost_size
                self.doubtful |= found.converged and answer.converged and fall > _BELOW_PARENT
                answer = found if found.converged else answer
            waiting += (
                []
                if self.beaten(answer)
                else self._children(node, answer, node.solved or answer is not node.answer)
            )
        return not waiting

    def _children(self, node: _Node, answer: MeshIteration, own: bool) -> list[_Node]:
        """A node's, the nearest to its answer last. If that is its ``own``, one may share it."""
        (i, piece), children = self._slots[node.depth], []
        rule, curve = self.rules[i], answer.iterate.trajectory.plan.controls[self.rules[i].control]
        relaxed = curve.values[rule.element, min(piece, curve.values.shape[1] - 1), 0]
        _, choices, tallies = rule.branches(piece, node.tallies[i])
        distances = abs(rule.levels[choices] - relaxed)
        for k in np.argsort(-distances).tolist():
            schedule = node.schedule.copy()
            schedule[places(self.rules)[i].start + piece] = choices[k]
            kept = (*node.tallies[:i], tallies[:, [k]], *node.tallies[i + 1 :])
            solved = own and distances[k] <= _ON_LEVEL * np.ptp(rule.levels)
            children.append(_Node(node.depth + 1, schedule, kept, answer, bool(solved)))
        return children
