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
    """Continuation starts from the last iterate's roots, and may not leave their branch.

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
        self._latest = self.kept.copy()
        #: The inputs that go with those, by index.
        self._iterate: dict[Any, Floats] = {}
        self._trial: dict[Any, Floats] = {}

    def complete(self, inputs: Floats, *at: Any) -> None:
        """Put the roots into the inputs (input, point) of the points ``at`` some index."""
        if at in self._iterate:
            signs = self.solve.follow(self._iterate[at], inputs, self.theta, self.kept[1][at])
        else:
            inputs[self.solve.rows] = self.kept[0][at]
            signs = self.solve(inputs, self.theta, self.kept[1][at])
        self._latest[0][at], self._latest[1][at] = inputs[self.solve.rows], signs
        self._trial[at] = inputs.copy()

    def accept(self) -> None:
        """Take the last trial as an iterate, if it has all its roots."""
        if np.isfinite(self._latest).all():
            self.kept[:], self._iterate = self._latest, self._trial.copy()
