"""A few free breaks as many fixed ones, which have no local optima of their own."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.grids import PiecewiseConstant
from ..simulation.trajectory import Trajectory
from ..transcription.guess import Start


def with_fixed_breaks(case: Case) -> Case | None:
    """The case with many fixed pieces in place of a few free breaks, if it has any."""
    grids = [
        PiecewiseConstant(pieces=96)
        if isinstance(g, PiecewiseConstant) and g.free_breaks and 1 < (g.pieces or 0) <= 32
        else g
        for g in case.grids
    ]
    return None if tuple(grids) == case.grids else dataclasses.replace(case, grids=tuple(grids))


def fitted(case: Case, fine: Trajectory) -> Start:
    """A start whose free breaks lie where they follow some other controls best."""
    switches = {}
    cells = np.linspace(*fine.span, 193)
    for i, (item, grid) in enumerate(zip(case.model.of("control"), case.grids, strict=True)):
        if isinstance(grid, PiecewiseConstant) and grid.free_breaks and (grid.pieces or 0) <= 32:
            values = (
                fine.plan.controls[i].over(cells) / fine.usual.u[case.model.rows[item.name], None]
            )
            shortest = max(int(grid.min_length / (cells[1] - cells[0])), 1)
            switches[i] = cells[_segments(values, grid.pieces or 1, shortest)]
    return Start(dataclasses.replace(fine, case=case), switches=switches)


def _segments(values: Floats, count: int, shortest: int) -> list[int]:
    """Where to cut a series into constant segments with the least squared error."""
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
