"""A programme with slacks and a barrier, a point inside its bounds, and Newton's steps from there.

The unknowns ``v`` are ``z`` and a slack for each inequality. Each finite bound of one has a
multiplier, and a ``gap`` to it. The notation is that of Wächter and Biegler (2006).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Floats
from ..model.nlp import Nlp, Point
from .condensed import Condensed

#: An unknown with one bound is held back by this share of the barrier, or it could run away.
_DAMPING = 1e-5
#: Errors are scaled down once the multipliers' mean is above this.
_USUAL_MULTIPLIER = 100
#: A multiplier stays within this factor of the one that the barrier gives it.
_OFF_CENTRE = 1e10


class Barrier:
    """The bounds of a programme and of its slacks, as one list."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.n = nlp, nlp.bounds.shape[1]
        self.ranged = np.flatnonzero(nlp.sides[0] < nlp.sides[1])
        self.box = np.hstack([nlp.bounds, nlp.sides[:, self.ranged]])
        side, self.bounded = np.nonzero(np.isfinite(self.box))
        self.sign, self.bounds = 1.0 - 2 * side, self.box[side, self.bounded]
        self.damping = _DAMPING * np.isinf(self.box[1 - side, self.bounded])

    def summed(self, values: Floats) -> Floats:
        """Values for the bounds, added up for each unknown."""
        return np.asarray(np.bincount(self.bounded, values, self.box.shape[1]), float)

    def inside(self, start: Point, push: float) -> Floats:
        """A start's unknowns and slacks, each some way inside its bounds."""

        def pushed(values: Floats, box: Floats) -> Floats:
            room = push * np.minimum(np.maximum(abs(box), 1), box[1] - box[0])
            lower, upper = box + np.where(np.isinf(box), 0, room) * [[1], [-1]]
            return np.asarray(np.clip(values, lower, upper))

        z = pushed(start.z, self.nlp.bounds)
        return np.append(z, pushed(self.nlp.constraints(z)[self.ranged], self.box[:, self.n :]))


class Primal:
    """The functions at some unknowns."""

    def __init__(self, barrier: Barrier, v: Floats) -> None:
        self.barrier, self.v, self.z, nlp = barrier, v, v[: barrier.n], barrier.nlp
        self.cost, rows, sides = nlp.objective(self.z), nlp.constraints(self.z), nlp.sides[0].copy()
        sides[barrier.ranged] = v[barrier.n :]
        self.residuals = rows - sides
        self.infeasibility = float(abs(self.residuals).sum())
        # Rounding can put an unknown on its bound.
        least = np.finfo(float).eps * abs(barrier.bounds) + np.finfo(float).tiny
        self.gaps = np.maximum(barrier.sign * (v[barrier.bounded] - barrier.bounds), least)
        self.penalty = float(barrier.damping @ self.gaps - np.log(self.gaps).sum())

    @property
    def defined(self) -> bool:
        """Whether all are numbers."""
        return bool(np.isfinite(self.cost + self.infeasibility))

    def merit(self, mu: float) -> float:
        """The barrier function."""
        return self.cost + mu * self.penalty


@dataclass(frozen=True, eq=False)
class Step:
    """Changes in the unknowns, the rows' multipliers, the gaps and the bounds' multipliers."""

    v: Floats
    y: Floats
    gaps: Floats
    duals: Floats

    def plus(self, share: float, other: Step) -> Step:
        """This step and some share of another."""
        return Step(
            *(getattr(self, k) + share * getattr(other, k) for k in self.__dataclass_fields__)
        )


def longest(values: Floats, changes: Floats, share: float) -> float:
    """The most of a change, up to all, that takes no value more than some share of the way to 0."""
    return share / max(float((-changes / values).max(initial=0)), share)


class Iterate:
    """A primal point with multipliers ``y`` for the rows and ``duals`` for the bounds."""

    def __init__(self, primal: Primal, y: Floats, duals: Floats) -> None:
        self.primal, self.barrier, self.y, self.duals = primal, primal.barrier, y, duals
        nlp, z = self.barrier.nlp, primal.z
        # Shooting finds the Jacobian on its way to the Hessian, so that goes first.
        self.hessian = nlp.hessian(z, 1.0, y)
        self.jacobian, self.gradient = nlp.jacobian(z), nlp.gradient(z)
        self.products = primal.gaps * duals
        self.mean_product = float(self.products.sum()) / max(len(duals), 1)

    @cached_property
    def pull(self) -> Floats:
        """The Lagrangian's gradient without the bounds' part."""
        matrix, n = self.barrier.nlp.jacobian_matrix, self.barrier.n
        rows = np.bincount(matrix.columns, self.jacobian * self.y.take(matrix.rows), n)
        return np.append(self.gradient + rows, -self.y[self.barrier.ranged])

    @cached_property
    def stationarity(self) -> Floats:
        """The Lagrangian's gradient."""
        return self.pull - self.barrier.summed(self.barrier.sign * self.duals)

    def errors(self, mu: float = 0.0) -> tuple[float, float, float]:
        """The scaled error of the barrier problem, and the unscaled ones of the rows and bounds."""
        rows = float(abs(self.primal.residuals).max(initial=0))
        products, duals = float(abs(self.products - mu).max(initial=0)), self.duals.sum()
        counts = np.maximum([len(self.duals), len(self.duals) + len(self.y)], 1)
        scales = np.maximum([duals, duals + abs(self.y).sum()] / counts / _USUAL_MULTIPLIER, 1)
        gradient = abs(self.stationarity).max()
        return float(np.max([gradient / scales[1], rows, products / scales[0]])), rows, products

    def condense(self, system: Condensed) -> None:
        """Give Newton's matrix to the system."""
        barrier, weights = self.barrier, np.ones(len(self.y))
        self.stiffness = barrier.summed(self.duals / self.primal.gaps)
        # A row with no finite side has no barrier.
        weights[barrier.ranged] = self.stiffness[barrier.n :] = np.maximum(
            self.stiffness[barrier.n :], 1e-100
        )
        system.condense(self.jacobian, self.hessian, self.stiffness[: barrier.n], weights)

    def steps(self, system: Condensed, residuals: Floats) -> tuple[Step, Step]:
        """Newton's step for no barrier, and what each unit of ``mu`` adds to it."""
        barrier = self.barrier
        centring = barrier.summed(barrier.sign * (1 / self.primal.gaps - barrier.damping))
        a, b = np.zeros((len(centring), 2)), np.zeros((len(residuals), 2))
        a[:, 0], a[:, 1], b[:, 0] = -self.pull, centring, -residuals
        return self._solved(system, a, b, (-self.products, 1.0))

    def corrections(self, system: Condensed, changes: tuple[Floats, Floats]) -> tuple[Step, Step]:
        """What to add to a step, for each of two changes to the ``products`` that it aims at."""
        barrier = self.barrier
        a = [barrier.summed(barrier.sign * each / self.primal.gaps) for each in changes]
        return self._solved(system, np.column_stack(a), np.zeros((len(self.y), 2)), changes)

    def _solved(
        self, system: Condensed, a: Floats, b: Floats, targets: tuple[Floats, Floats | float]
    ) -> tuple[Step, Step]:
        barrier, gaps, n = self.barrier, self.primal.gaps, self.barrier.n
        for own, other in zip(b.T, a.T, strict=True):
            own[barrier.ranged] += other[n:] / self.stiffness[n:]
        dz, dy = system.solve(a[:n], b)
        found = []
        for i, target in enumerate(targets):
            slacks = (a[n:, i] + dy[barrier.ranged, i]) / self.stiffness[n:]
            change = barrier.sign * (v := np.append(dz[:, i], slacks))[barrier.bounded]
            found.append(Step(v, dy[:, i], change, (target - self.duals * change) / gaps))
        return found[0], found[1]

    def moved(self, primal: Primal, step: Step, length: float, mu: float, share: float) -> Iterate:
        """The iterate at another point, which is some ``length`` along a step."""
        duals = self.duals + longest(self.duals, step.duals, share) * step.duals
        centre = mu / primal.gaps
        duals = np.clip(duals, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        return Iterate(primal, self.y + length * step.y, duals)
