"""What is offered to the tests of optimality: a policy's unknowns, and multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..model.arrays import Floats
from ..model.piecewise import Piecewise
from ..simulation.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers in the user's units, for the objective as one to minimise.

    Attributes:
        costates: The derivative of the cost to go in the states.
        masses: For each limit, path then end, an array (2, n) of times and the multipliers there.
            A multiplier is positive on an upper side and negative on a lower one.
        integrals: The weight of each integrand in the Hamiltonian.
        spacing: For each of ``Candidate.times``, the force of the rows that keep the times apart.
        changes: As ``masses``, for each family of the rows for ``Model.changes``.
        forces: Those rows' gradient, and the size of its terms, in the coefficients of each
            declared control and then in the statics: each (2, ...). Empty without such rows.
        jumps: The derivative of the cost to go in the states after each of ``Model.jumps``.
    """

    costates: Piecewise
    masses: tuple[Floats, ...]
    integrals: Floats
    spacing: Floats = field(default_factory=lambda: np.empty(0))
    changes: tuple[Floats, ...] = ()
    forces: tuple[Floats, ...] = ()
    jumps: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def totals(self) -> Floats:
        """Each limit's multipliers summed on its lower and on its upper side: (2, limit)."""
        sums = [(np.minimum(m[1], 0).sum(), np.maximum(m[1], 0).sum()) for m in self.masses]
        return np.array(sums).reshape(-1, 2).T

    def scaled_prices(self, reference: Trajectory) -> Floats:
        """Roughly, what the cost would gain if each limit moved by its size."""
        return np.asarray(abs(self.totals() * reference.side_sizes).sum(axis=0))

    def remapped(self, old: Floats, new: Floats) -> Duals:
        """The same with time stretched so that the times ``old`` land on ``new``."""
        masses = tuple(np.array([np.interp(m[0], old, new), m[1]]) for m in self.masses)
        return Duals(self.costates.remapped(old, new), masses, self.integrals)


@dataclass(frozen=True, eq=False)
class MovableTime:
    """A time that is optimised. As it moves, the ``knots`` move at their ``speeds``."""

    value: float
    knots: Floats
    speeds: Floats
    latest: float
    static: int | None  # its row, if it is one


@dataclass(frozen=True, eq=False)
class Candidate:
    """A claim that a plan is optimal among those of its form.

    Attributes:
        trajectory: The plan, with the states that the claim expects.
        nodes: Times between which the costates are smooth.
        breaks: Those of each declared control, whose pieces have the ``degrees``.
        times: The final time, then the free breaks.
        curvatures: The Hamiltonian's second derivative in each control, at some times.
        rounding: How near a table's knot a slope between those on its two sides may be taken.
    """

    trajectory: Trajectory
    duals: Duals
    nodes: Floats
    breaks: tuple[Floats, ...]
    degrees: list[int]
    times: list[MovableTime]
    curvatures: Callable[[Floats], Floats]
    rounding: float
