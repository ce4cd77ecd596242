"""Moving the best candidate until it meets the constraints on the true dynamics too."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.clock import Clock
from ..simulation.trajectory import Trajectory
from ..verification.excess import extremes
from ..verification.verify import certify, simulated
from .fitness import Landscape
from .population import Population, moved

#: How many plain nudges the winner gets before the costlier kind.
_NUDGES = 12


def _repaired(
    landscape: Landscape, population: Population, tol: float, clock: Clock, tries: int
) -> Trajectory:
    """The best candidate, nudged until it meets the constraints on the true dynamics too."""
    point, found = population.points[population.ranking()[0]], []
    pinned = landscape.equal.copy()
    winner = point
    for attempt in range(tries):
        point = winner if attempt == _NUDGES else point
        found.append(truth := simulated(landscape.case, landscape.genes.plan(point), tol, clock))
        if certify(truth, tol / 2).ok or truth.failure is not None or not len(point):
            break
        residuals = landscape.residuals(extremes(truth)[0][..., None])
        # Aim a little inside, since the worst moment of a path limit may move.
        residuals += ~landscape.equal * np.clip(abs(residuals), tol, 1e-4) * (residuals > 0)
        pinned |= residuals[0] > 0
        held = pinned & (landscape.equal | (residuals[0] > -1e-4))
        aims = np.where(landscape.equal, residuals, np.maximum(residuals, 0))
        if attempt < _NUDGES:
            point = moved(point[None], aims, population.secants(point), held)[0]
        elif held.any():
            point = _lowered(population, point, aims[0], held)
    return min(found, key=lambda truth: getattr(certify(truth, tol).worst, "relative", 0))


def _lowered(population: Population, point: Floats, aims: Floats, held: Bools) -> Floats:
    """The point moved to lower some residuals by ``aims``, at all the peaks that tie for worst.

    One set of secants would only trade one peak for another, so they are taken at many neighbours.
    """
    room, rng = point * (1 - point), np.random.default_rng(0)
    count = min(4 * len(point), 20_000 // len(point))
    near = point + 1e-4 * room * rng.normal(size=(count, len(point)))
    slopes = np.vstack([population.secants(each, 1e-9).T[held] for each in near])
    wanted, equal = np.tile(aims[held], count), np.tile(population.equal[held], count)
    lengths, step = slopes**2 @ room + 1e-200, np.zeros(len(point))
    for _ in range(5000):  # project onto the worst of the linear conditions, again and again
        missed = wanted + slopes @ step
        missed = np.where(equal, missed, np.maximum(missed, 0))
        worst = abs(missed).argmax()
        step -= missed[worst] / lengths[worst] * room * slopes[worst]
    return np.asarray(np.clip(point + step, 0, 1))
