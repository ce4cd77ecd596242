"""What an optimiser is asked for, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..model.arrays import Floats

Ending = Literal[
    "converged",
    "infeasible",
    "diverged",
    "not a number",
    "stalled",
    "stopped",
    "overdetermined",
    "stagnant",
]

#: The first barrier of a warm start; of one that is all but the answer, and should stay there; and
#: of one that needs room to move, since bounds that it touches hold it in a poor pattern.
WARM, NEAR, RECENTRED = 1e-5, 1e-9, 1e-2
#: A run creeps if so many of its steps need a correction of the inertia; a few are usual far off.
_CREEPING = 20
#: An optimiser works to this share of the tolerance, and no more roughly than for the default one.
_SHARE_OF_TOL, _ROUGHEST = 1e-3, 1e-6
#: A bound so many sizes away is a mere safeguard.
FAR = 1e3


@dataclass(frozen=True)
class Options:
    """How to solve one programme.

    Attributes:
        monotone: Lower the barrier in stages: slower, but less apt to jam on a nonconvex problem.
        push: A warm start's least distance from a bound, and its first barrier; but unless it is
            ``monotone``, IPOPT chooses that from the point's own complementarity.
        stagnation: Stop once the scaled objective stays within this much for many iterations.
    """

    tol: float
    iterations: int
    monotone: bool = False
    push: float = WARM
    stagnation: float = 0.0

    @property
    def tight(self) -> float:
        """The tolerance on the scaled rows and on complementarity; a tenth of the gradient's."""
        return min(self.tol, _ROUGHEST) * _SHARE_OF_TOL

    @property
    def least_mu(self) -> float:
        """The lowest barrier, which is well within that."""
        return self.tight / 100


@dataclass(frozen=True)
class Result:
    """Where an optimiser stopped, and why."""

    z: Floats
    multipliers: Floats
    ending: Ending
    iterations: int
    #: Whether the last Newton step needed no correction of its inertia: then the Hessian is
    #: positive definite along the constraints (Wächter and Biegler, 2006, section 3.1).
    convex: bool = False
    #: IPOPT's own status, if it is not one that a hard problem would explain.
    unexpected: str = ""
    #: How many steps needed a correction of the inertia.
    corrected: int = 0

    @property
    def crept(self) -> bool:
        """Whether it spent long following negative curvature, as among many local optima."""
        return self.corrected >= _CREEPING
