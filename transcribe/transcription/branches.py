"""The roots of algebraic equations at a scheme's points, followed from one iterate to the next.

They are no unknowns of the programme, which so has the size and the order of one without them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..simulation.roots import Newton, newton
from ..simulation.trajectory import Trajectory


class Branch:
    """Newton's method starts from the last iterate's roots, and may not leave their branch.

    A trial point at which it fails is not a number, so the optimiser takes a shorter step.

    Args:
        times: Those of the points, as (..., point), at which a ``reference`` gives the first roots.
    """

    def __init__(self, solve: Newton, reference: Trajectory, times: Floats) -> None:
        self.solve, self.theta = solve, reference.case.theta
        points, own = reference.point(times.ravel()), newton(reference.case.model)
        known = np.array([points[own.rows], own(points, self.theta)])
        #: The roots and their signs (2, ..., root, point): of the last iterate, and the last trial.
        self.kept = np.moveaxis(known.reshape(2, -1, *times.shape), 1, -2).copy()
        self.latest = self.kept.copy()

    def complete(self, inputs: Floats, *at: Any) -> None:
        """Put the roots into the inputs (input, point) of the points ``at`` some index."""
        inputs[self.solve.rows] = self.kept[0][at]
        self.latest[1][at] = self.solve(inputs, self.theta, self.kept[1][at])
        self.latest[0][at] = inputs[self.solve.rows]

    def accept(self) -> None:
        """Take the last trial as an iterate."""
        np.copyto(self.kept, self.latest, where=np.isfinite(self.latest))
