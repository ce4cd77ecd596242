"""What is offered to the tests of optimality: a policy's unknowns, and multipliers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.arrays import Floats
from ..model.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers in the user's units, for the objective as one to minimise.

    Attributes:
        costates: The derivative of the cost to go in the states.
        masses: For each limit, path then end, an array (2, n) of times and the multipliers there.
            A multiplier is positive on an upper side and negative on a lower one.
        integrals: The weight of each integrand in the Hamiltonian.
        spacing: For each of ``Mesh.unknowns``, the force of the rows that keep the times apart.
    """

    costates: Piecewise
    masses: tuple[Floats, ...]
    integrals: Floats
    spacing: Floats = field(default_factory=lambda: np.empty(0))

    def totals(self) -> Floats:
        """Each limit's multipliers summed on its lower and on its upper side: (2, limit)."""
        sums = [(np.minimum(m[1], 0).sum(), np.maximum(m[1], 0).sum()) for m in self.masses]
        return np.array(sums).reshape(-1, 2).T

    def remapped(self, old: Floats, new: Floats) -> Duals:
        """The same with time stretched so that the times ``old`` land on ``new``."""
        masses = tuple(np.array([np.interp(m[0], old, new), m[1]]) for m in self.masses)
        return Duals(self.costates.remapped(old, new), masses, self.integrals)
