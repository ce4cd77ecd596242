"""The answer to one programme, in a form that no longer depends on its indices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..simulation.trajectory import Trajectory
from ..verification.candidate import Duals
from .mesh import Mesh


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
    def states(self) -> Floats:
        """The states at the mesh points, as (state, node)."""
        values = self.trajectory.states.values
        return np.hstack([values[:, :, 0], values[:, -1:, -1]])
