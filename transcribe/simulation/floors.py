"""The sizes below which a simulation stops following a state relative to itself.

Following every state through hundreds of powers of ten would take hundreds of cells. So floors are
guessed, and each simulation is then checked against its own: if they could matter, it is run again.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..model.arrays import Bools, Floats, distinct
from .linearization import inflows, jacobians

if TYPE_CHECKING:
    from .trajectory import Trajectory

#: The floor of a state that starts at zero is first this share of where its inputs lead.
_GUESSED = 1e-7
#: It may stand if it is below this share of the peak that the state then reaches.
_ADMITTED = 1e-4
#: A state that decays is first followed down to this share of its peak.
_DEPTH = 1e-12
#: The logarithm of the growth that an error made below a floor may undergo. That leaves 1e-9.
_HARMLESS = 4.0
#: Up to this bound on that growth, lower floors cost less than a large system's eigenvalues.
_AFFORDABLE = 30.0
#: The times at which that growth is sampled.
_TIMES = 33


@dataclass(frozen=True, eq=False)
class Floors:
    """For each state, a floor until it first rises above it, and then a share of its peak."""

    rising: Floats
    depth: Floats

    def at(self, peaks: Floats) -> Floats:
        """The floors, given each state's peak so far."""
        return np.where(peaks < self.rising, self.rising, self.depth * peaks)

    @classmethod
    def guessed(cls, still: Trajectory) -> Floors:
        """From a trajectory whose states stay at their initial values."""
        case, nx, (first, last) = still.case, len(still.states), still.span
        levels, empty = np.zeros(nx), still.states.values[:, 0, 0] == 0
        # The rates' own slopes do not show how far jumps and delays could magnify an error.
        depth = np.full(nx, 0.0 if case.model.jumps or len(case.state_lags) else _DEPTH)
        if not empty.any():
            return cls(levels, depth)
        points = still.point(np.append(still.span, (still.breaks[:-1] + still.breaks[1:]) / 2))
        while empty.any():  # a chain of empty states is filled from its head
            reached = inflows(case, points, last - first).max(axis=1) * empty
            if not reached.any():
                break
            levels, empty = levels + reached, empty & (reached == 0)
            points[:nx] += reached[:, None]
        return cls(_GUESSED * levels, depth)

    def lowered(self, found: Trajectory) -> Floors | None:
        """Lower floors, if these may have spoilt a simulation."""
        breaks, sizes = found.states.breaks, np.nan_to_num(abs(found.states.values)).max(axis=2)
        peaks = np.maximum.accumulate(sizes, axis=1)
        early = (peaks < self.rising[:, None]) & (sizes > 0)
        deep = (sizes < self.depth[:, None] * peaks) & ~early & (found.failure is None or sizes > 0)
        rising, depth = self.rising.copy(), self.depth.copy()
        high = early.any(axis=1) & (rising > _ADMITTED * peaks[:, -1])
        rising[high] = _GUESSED * peaks[high, -1]
        if early.any():
            growth = _growth(found, early.any(axis=0))
            rising[early.any(axis=1)] *= np.exp(-growth) if growth > _HARMLESS else 1
        if deep.any():
            # One that only its own decay brought so low may be limited or priced at that size.
            left = found.limit_sizes.states_at((breaks[:-1] + breaks[1:]) / 2)
            own = left < np.sqrt(_DEPTH) * peaks
            depth[(deep & own).any(axis=1)] = 0
            others, since = deep.any(axis=1), np.logical_or.accumulate(deep.any(axis=0))
            if depth[others].any() and _growth(found, since) > _HARMLESS:
                depth[others] = 0
        same = np.array_equal(rising, self.rising) and np.array_equal(depth, self.depth)
        return None if same else Floors(rising, depth)


def _growth(found: Trajectory, cells: Bools) -> float:
    """At least the logarithm of how much a disturbance could grow over the span of some cells."""
    used = np.flatnonzero(cells)
    breaks = found.states.breaks[used[0] : used[-1] + 2]
    spread = breaks[np.linspace(0, len(breaks) - 1, _TIMES).astype(int)]
    edges = distinct(spread, np.linspace(breaks[0], breaks[-1], _TIMES))
    spectrum, slopes = jacobians(found.case, found.point((edges[:-1] + edges[1:]) / 2))
    widths = np.diff(edges)
    if (bound := float(spectrum.discs(slopes) @ widths)) <= _HARMLESS:
        return bound
    bound = float(spectrum.growth(slopes, exact=False) @ widths)
    if bound <= _AFFORDABLE or not spectrum.large:
        return bound
    return float(spectrum.growth(slopes, exact=True) @ widths)
