"""A few free breaks as many fixed ones, which have no local optima of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.grids import PiecewiseConstant
from ..model.piecewise import Piecewise
from ..simulation.trajectory import Trajectory
from .rewrite import Rewrite

#: Up to so many free pieces give way to so many fixed ones, which is at least three for each.
_FEW, _MANY = 32, 96
#: A break this near a window's start, against a cell of the regression, is on it.
_EARLY = 0.01


class FixedBreaks(Rewrite[Case, Trajectory]):
    """A continuation: the answer on many fixed pieces shows where a few breaks belong."""

    def __init__(self, case: Case) -> None:
        free = {i: grid for i, grid in case.free_breaks.items() if i not in case.fixed}
        self._few = {i: grid for i, grid in free.items() if 1 < (grid.pieces or 0) <= _FEW}
        many = PiecewiseConstant(pieces=_MANY)
        grids = tuple(many if i in self._few else grid for i, grid in enumerate(case.grids))
        super().__init__(case, replace(case, grids=grids) if self._few else case)

    def forward(self, start: Trajectory) -> Trajectory:
        """See ``Rewrite``."""
        return replace(start, case=self.rewritten)

    def back(self, answer: Trajectory) -> Trajectory:
        """The answer with those controls fitted by their few pieces, by segmented regression."""
        model, controls = self.original.model, list(answer.plan.controls)
        cells = np.linspace(*answer.span, 2 * _MANY + 1)
        starts = model.path_scope.ends(answer.plan.statics, self.original.theta)[0]
        early = _EARLY * (cells[1] - cells[0])
        for i, grid in self._few.items():
            sizes = answer.usual.u[model.rows[model.of("control")[i].name], None]
            shortest = max(int(grid.min_length / (cells[1] - cells[0])), 1)
            cuts = _segments(controls[i].over(cells) / sizes, grid.pieces or 1, shortest)
            breaks = cells[[0, *cuts, -1]]
            # On the start of a window, a break must stay before it, or the piece is limited too.
            opening = np.isclose(breaks[1:-1, None], starts, 0, early).any(axis=1)
            breaks[1:-1] -= 2 * early * opening
            controls[i] = Piecewise(breaks, (controls[i].over(breaks) / np.diff(breaks))[..., None])
        plan = replace(answer.plan, controls=tuple(controls))
        return replace(answer, case=self.original, plan=plan)


def _segments(values: Floats, count: int, shortest: int) -> list[int]:
    """The cuts into constant segments with the least squared error, by dynamic programming."""
    n = values.shape[1]
    sums = np.c_[np.zeros(len(values)), np.cumsum(values, axis=1)]
    length = np.arange(n + 1) - np.arange(n + 1)[:, None]
    explained = ((sums[:, None, :] - sums[:, :, None]) ** 2).sum(axis=0) / np.maximum(length, 1)
    # The small second term spreads out the breaks that the series has no use for.
    explained = explained - 1e-9 * explained.max() * (length / n) ** 2
    explained[length < min(shortest, n // count)] = -np.inf
    best, choices = explained[0], []
    for _ in range(count - 1):
        totals = best[:, None] + explained
        best = totals.max(axis=0)
        choices.append(totals.argmax(axis=0))
    cuts = [n]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    return cuts[:0:-1]
