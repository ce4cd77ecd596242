"""The answer to one programme, in a form that no longer depends on its indices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..simulation.trajectory import Trajectory
from ..verification.candidate import Duals
from .mesh import Mesh

#: At this share of a step from its end, a state is as accurate as it is at the end.
_BEFORE_JUMP = 1e-3


@dataclass(frozen=True, eq=False)
class Iterate:
    """A plan, with the states and the cost that the discretisation gives it.

    Attributes:
        sums: Each step's share of the running cost and of the integrals, as (sum, step).
    """

    mesh: Mesh
    trajectory: Trajectory
    sums: Floats
    cost: float
    duals: Duals

    @property
    def times(self) -> Floats:
        """The mesh points; but in place of one with a jump, a time just before it."""
        times, steps = self.mesh.nodes.copy(), self.mesh.events[1]
        times[steps] -= _BEFORE_JUMP * np.diff(times)[steps - 1]
        return times

    @property
    def states(self) -> Floats:
        """The states at those times, as (state, node)."""
        curves, steps = self.trajectory.states, self.mesh.events[1]
        found = np.hstack([curves.values[:, :, 0], curves.values[:, -1:, -1]])
        if len(steps):
            found[:, steps] = curves(self.times[steps])
        return found
