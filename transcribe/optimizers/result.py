"""What an optimiser is asked for, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..model.arrays import Floats

Ending = Literal[
    "converged", "infeasible", "diverged", "not a number", "stalled", "stopped", "overdetermined"
]

#: The first barrier of a warm start; and of one that is all but the answer, and should stay there.
_WARM, _NEAR = 1e-5, 1e-9
#: An optimiser works to this share of the tolerance, and no more roughly than for the default one.
_SHARE_OF_TOL, _ROUGHEST = 1e-3, 1e-6
#: A bound so many sizes away is a mere safeguard.
FAR = 1e3


@dataclass(frozen=True)
class Options:
    """How to solve one programme.

    Attributes:
        monotone: Lower the barrier in stages: slower, but less apt to jam on a nonconvex problem.
        near: Whether a warm start is the optimum of nearly the same programme.
    """

    tol: float
    iterations: int
    monotone: bool = False
    near: bool = False

    @property
    def tight(self) -> float:
        """The tolerance on the scaled rows and on complementarity; a tenth of the gradient's."""
        return min(self.tol, _ROUGHEST) * _SHARE_OF_TOL

    @property
    def least_mu(self) -> float:
        """The lowest barrier, which is well within that."""
        return self.tight / 100

    @property
    def push(self) -> float:
        """A warm start's first barrier, and its least distance from a bound."""
        return _NEAR if self.near else _WARM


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
