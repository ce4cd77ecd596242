"""How far a trajectory goes beyond each of its limits, relative to the limit at that time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..model.model import Limit
from ..model.piecewise import DENSE_DEGREE, Piecewise
from ..simulation.trajectory import Trajectory

#: Which way is beyond a lower side, and beyond an upper one.
SIGNS = np.array([[-1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Excess:
    """Each side of each limit at its worst, as arrays (2, limit).

    Attributes:
        values: The limit's body.
        times: When.
        sizes: What the excess is measured against then.
        relative: The excess over that size; below zero if there is room to spare.
        allowances: For the path limits that were exceeded and have no constant size, that size
            over time, on the lower and on the upper side.
        instants: The path limits that are broken at a single instant.
    """

    values: Floats
    times: Floats
    sizes: Floats
    relative: Floats
    allowances: dict[int, Piecewise]
    instants: tuple[int, ...] = ()


def extremes(trajectory: Trajectory) -> tuple[Floats, Floats]:
    """The least and the greatest value of each limit's body, and when: each (2, limit)."""
    (peaks, times), ends = trajectory.body_extremes, trajectory.ends[1:]
    values = np.hstack([peaks, [ends, ends]])
    return values, np.hstack([times, np.full((2, len(ends)), trajectory.span[1])])


def excess(trajectory: Trajectory, tol: float) -> Excess:
    """The largest excess of those beyond ``tol``; if there is none, the nearest to that."""
    sides, own, paths = trajectory.case.sides, trajectory.limit_sizes, len(trajectory.bodies)
    values, times = extremes(trajectory)
    over = np.where(np.isinf(sides), -np.inf, (values - sides) * SIGNS)
    # Any size would do for a limit that is not exceeded, and most are plain numbers.
    plain = np.hstack([own.constant, np.zeros((2, sides.shape[1] - paths), bool)])
    sizes = np.where(sides != 0, abs(sides), abs(np.where(np.isinf(values), 1, values)).max(axis=0))
    needed = np.asarray((over > np.where(plain, tol * sizes, 0)).any(axis=0))
    # A simulation begins at the initial values, so those are never measured.
    if not all(map(_initial_value, trajectory.case.model.end)):
        sizes[:, paths:] = own.end
    allowances, rows = {}, np.flatnonzero(needed[:paths])
    if len(rows):
        breaks = trajectory.bodies.breaks
        sampled = Piecewise.sample(
            lambda t: own.path(t)[:, rows].reshape(-1, len(t)), breaks, DENSE_DEGREE
        ).values.reshape(2, len(rows), len(breaks) - 1, -1)
        sampled = np.where(np.isinf(sides[:, rows, None, None]), sampled[::-1], sampled)
        for k, i in enumerate(rows.tolist()):
            allowances[i] = Piecewise(breaks, np.nan_to_num(sampled[:, k], posinf=0))
            for side in np.flatnonzero(over[:, i] > 0).tolist():
                found = _worst(trajectory, i, side, allowances[i][[side]], tol)
                values[side, i], times[side, i], sizes[side, i] = found
    over = (values - sides) * SIGNS
    relative = np.where(over == 0, 0, over / sizes)
    relative = np.where(np.isinf(sides), -np.inf, np.where(np.isnan(relative), np.inf, relative))
    relative[:, np.isnan(values).any(axis=0)] = np.inf
    return Excess(values, times, sizes, relative, allowances)


def _initial_value(limit: Limit) -> bool:
    return limit.source == "definition" and limit.target is not None and limit.target[0] == "x0"


def _worst(
    trajectory: Trajectory, limit: int, side: int, size: Piecewise, tol: float
) -> tuple[float, float, float]:
    """The value, the time and the size at which one side of a path limit is at its worst."""
    sign, bound = SIGNS[side, 0], trajectory.case.sides[side, limit]
    body, cells = trajectory.bodies[[limit]], np.arange(len(size.breaks) - 1)
    over, coverage = sign * (body.values - bound), trajectory.coverage
    # The tolerance is exceeded in a cell if and only if the second of these peaks is above zero.
    times = Piecewise(body.breaks, np.concatenate([over, over - tol * size.values])).peaks()[1]
    places = np.clip((times - body.breaks[:-1]) / np.diff(body.breaks), 0, 1).ravel()
    at, counts = np.flatnonzero(coverage.instants[limit]), np.tile(coverage.cells[limit], 2)
    times, places = (
        np.r_[times.ravel()[counts], body.breaks[at]],
        np.r_[places[counts], at == len(cells)],
    )
    cells = np.r_[np.tile(cells, 2)[counts], np.minimum(at, cells[-1])]
    values, sizes = (each.at(cells, places)[0] for each in (body, size))
    sizes = np.maximum(sizes, size.values[0].min(axis=1)[cells])
    beyond = sign * (values - bound)
    relative = np.where(beyond > 0, beyond / sizes, -np.inf)
    worst = (np.where(relative > tol, beyond, 0) if relative.max() > tol else relative).argmax()
    return values[worst], times[worst], sizes[worst]
