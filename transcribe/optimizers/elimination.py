"""The states of a Newton system, eliminated by substitution forward and backward in time.

With the states ``x`` and the other unknowns ``p``, a run solves the linearised defects for ``x``,
then the states' own equations for the defects' multipliers, and leaves the residuals of the
equations for ``p`` and of the other equalities. It does so for several ``p`` at once, in lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.sweep import Rows, Sweep, passes
from ..model.arrays import Bools, Floats
from ..model.nlp import Nlp


class Elimination:
    """The rows of those substitutions for one programme.

    The slots of a work space are the unknowns, the rows' multipliers and the residuals of ``p``.

    Attributes:
        decisions: The unknowns ``p``, in the order of the first stage that each acts on.
        equations: Each slot's equation, among those for the unknowns and then those for the rows.
        coupled: Which rows involve a state. The others, and the Hessian in ``p``, are left out.
    """

    def __init__(self, nlp: Nlp) -> None:
        first, second, (defects, states, stages) = nlp.jacobian_matrix, nlp.hessian_matrix, nlp.ties
        m, n = first.shape
        self.states, self.defects, self.stages, self.n = states, defects, stages, n
        end = stages.max(initial=-1) + 1
        is_state, defect_stage = np.zeros(n, bool), np.full(m, end)
        is_state[states], defect_stage[defects] = True, stages
        rows, columns, stage = first.rows, first.columns, np.full(n, end)
        np.minimum.at(stage, columns, defect_stage[rows])
        stage[states] = stages
        others = np.flatnonzero(~is_state)
        self.decisions = decisions = others[np.argsort(stage[others], kind="stable")]
        self.coupled: Bools = np.bincount(rows[is_state[columns]], minlength=m) > 0
        latest = np.zeros(m, np.int64)
        np.maximum.at(latest, rows, stage[columns])
        checks = np.flatnonzero(self.coupled & (defect_stage == end))
        checks = checks[np.argsort(latest[checks], kind="stable")]

        #: The Jacobian's entries between a stage's defects and its own states.
        self._own = own = is_state[columns] & (defect_stage[rows] == stage[columns])
        self.implicit = np.count_nonzero(own) > len(states)
        place = np.zeros(m + n, np.int64)
        place[states] = place[n + defects] = np.arange(len(states))
        self._block = place[n + rows[own]], place[columns[own]]
        # The values are the Jacobian's, the Hessian's, a factor for each slot, and 1.
        sizes = np.cumsum([len(rows), len(second.rows), n + m])
        self._given = np.ones(sizes[-1] + 1)
        self._jacobian, self._hessian, self._factors, _ = np.split(self._given, sizes)
        self._pivots = np.empty(len(states))
        self.slots = n + m + len(decisions)
        self.equations = np.r_[: n + m, decisions]
        self.equations[states], self.equations[n + defects] = n + defects, states

        # Each sum goes in its own slot and is then scaled there, so no entry has to be rescaled.
        forward, backward = np.full(m, -1), np.empty(n, np.int64)
        forward[np.r_[defects, checks]] = np.arange(len(defects) + len(checks))
        backward[np.r_[states[::-1], decisions]] = len(defects) + len(checks) + np.arange(n)
        targets = np.r_[states, n + checks, n + defects[::-1], n + m + np.arange(len(decisions))]
        used = np.flatnonzero(self.coupled[rows] & ~own)
        upper = np.flatnonzero(is_state[second.rows] | is_state[second.columns])
        lower = upper[second.rows[upper] != second.columns[upper]]
        count = np.arange(len(targets))
        parts = [
            (count, targets, np.full(len(count), sizes[2])),
            (forward[rows[used]], columns[used], used),
            (backward[columns[used]], n + rows[used], used),
            (backward[second.rows[upper]], second.columns[upper], sizes[0] + upper),
            (backward[second.columns[lower]], second.rows[lower], sizes[0] + lower),
        ]
        row, source, value = (np.concatenate(each) for each in zip(*parts, strict=True))
        scales = np.full(len(targets), sizes[2])
        scales[: -len(others) or None] = sizes[1] + n + np.r_[defects, checks, defects[::-1]]
        # Even rows are the sums, with the barrier's weight on each state; odd ones scale them.
        self.rows = Rows.of(
            targets.repeat(2),
            np.r_[2 * row, 2 * backward[states], 2 * count + 1],
            np.r_[source, states, targets],
            np.r_[value, sizes[1] + states, scales],
        )
        # Many runs follow each load, so it copies the values into the order in which they are read.
        self._places = self.rows.entries[:, 1].astype(np.int64)
        self.values = np.empty(len(self._places))
        self.rows.entries[:, 1] = np.arange(len(self._places))
        self._stage_of = stage[decisions], latest[checks]
        self._starts = 2 * np.cumsum([0, len(states), len(checks), len(states), len(decisions)])
        self._stage_ends = np.searchsorted(stages, np.arange(end + 1))
        self._solvers: list[Any] = []
        self._factored = np.empty(0)

    def load(self, jacobian: Floats, hessian: Floats, weights: Floats) -> None:
        """Take the matrices' nonzeros, and the barrier's weight on each unknown and each row."""
        self._jacobian[:], self._hessian[:] = jacobian, hessian
        self._factors[:] = weights
        own = jacobian[self._own]
        if not self.implicit:
            self._pivots[self._block[0]] = own
        elif not np.array_equal(own, self._factored):  # linear dynamics keep their factors
            self._factor(own)
        self._factors[self.n + self.defects] = -1 if self.implicit else -1 / self._pivots
        self._given.take(self._places, out=self.values, mode="clip")

    def _factor(self, entries: Floats) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix = csc_array((entries, self._block))
        spans = zip(self._stage_ends, self._stage_ends[1:], strict=False)
        try:
            self._solvers = [splu(matrix[a:b, a:b]) if a < b else None for a, b in spans]
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        self._factored = entries

    def runner(self, work: Floats, firsts: list[int]) -> Callable[[], None]:
        """What runs some jobs, whose slots follow each other in a ``workspace``.

        A job's ``p`` must be zero before its ``firsts``, whose residuals it does not work out. Each
        slot that is solved for starts as minus its equation's right-hand side.
        """
        rows, (_, checks, back, last, end) = [], self._starts
        for first in firsts:
            stage = self._stage_of[0][first] if first else 0
            skipped = 2 * np.searchsorted(self.stages, stage)
            unmoved = 2 * np.searchsorted(self._stage_of[1], stage)
            rows.append([skipped, checks, checks + unmoved, last - skipped, last + 2 * first, end])
        bases = self.slots * np.arange(len(firsts))[:, None]
        spaces = work.reshape(-1, self.slots, work.shape[1])[: len(firsts)]
        if not self.implicit:
            table = passes((len(firsts), 3), np.reshape(rows, (-1, 3, 2)), bases)
            return Sweep(self.rows, table, self.values, work, len(firsts))

        def sweep(first: int, last: int) -> Sweep:
            return Sweep(self.rows, passes(bases.shape, (first, last), bases), self.values, work)

        earliest = min(self._stage_of[0][first] if first else 0 for first in firsts)
        spans_of = list(enumerate(zip(self._stage_ends, self._stage_ends[1:], strict=False)))
        stages = [(k, a, b) for k, (a, b) in spans_of[earliest:] if a < b]
        there = [(sweep(2 * a, 2 * b), k, self.states[a:b], "N") for k, a, b in stages]
        and_back = [
            (sweep(last - 2 * b, last - 2 * a), k, self.n + self.defects[a:b], "T")
            for k, a, b in reversed(stages)
        ]
        between, after = sweep(checks, back), sweep(last, end)

        def run() -> None:
            for steps, rest in ((there, between), (and_back, after)):
                for sums, k, slots, way in steps:
                    sums()
                    for space in spaces:
                        space[slots] = self._solvers[k].solve(space[slots], way)
                rest()

        return run
