"""Differential evolution in the unit cube, under constraints."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Bools, Floats, Ints
from .fitness import Fitness
from .settings import Evolution

#: A mutant as indices: its base, if not its parent; and what is added and taken, after scaling.
_Terms = tuple[Ints | None, list[Ints], list[Ints]]

#: L-SHADE's settings (Tanabe and Fukunaga, 2014): the rates remembered, their spread when drawn,
#: and the share of the population that leads. It shrinks to a size that still holds differences.
_MEMORY, _SPREAD, _LEADERS, _SMALLEST = 6, 0.1, 0.11, 24
#: The lockdown paper's crossover rate.
_PAPER_CROSSOVER = 0.3
#: The ε-constraint method: ``ε = ε0 (1 - progress / share)^power``, from no more than the last.
_SHARE, _POWER, _LOOSEST = 0.7, 5, 1e3
#: Costs within this share of the tolerance are one answer.
_AGREED = 1e-3
#: A secant's length in the unit cube; and the generations for which its slopes stay good enough.
_SECANT, _SECANT_LIFE = 1e-4, 50
#: A restart draws so many probes for each first candidate, and scatters the best by so much.
_PROBES, _JITTER = 4, 0.02


class Population:
    """A population. A residual must be zero where ``equal``, and otherwise zero at most.

    Candidates are compared by feasibility rules: within a tolerance that shrinks to ``tol`` the
    lower cost wins, and beyond it the lower violation. Half of the trials are first moved to where
    a secant model says that the ``smooth`` constraints hold.
    """

    def __init__(self, fitness: Fitness, how: Evolution, tol: float) -> None:
        self.fitness, self.tol, size = fitness, tol, fitness.genes.size
        self.equal, self.smooth = fitness.equal, fitness.smooth
        self.adaptive, self.rng = how.strategy == "adaptive", np.random.default_rng(how.seed)
        self.first, self.generations = how.budget(size)
        self.generation = self.evaluations = 0
        self.points = self.rng.random((self.first, size))
        self.costs, self.residuals = self.evaluate(self.points)
        self.archive, self._scratch = self.points[:0], np.empty((2, self.first, size))
        self.memory = np.full((2, _MEMORY), 0.5)  # of scale factors and crossover rates that won
        violations = self.violations(self.residuals)
        # The cheapest must not pass for feasible, or all would gather where the limits do not bind.
        cheapest = violations[np.argsort(self.costs)[: max(self.first // 10, 1)]]
        fifth = np.sort(violations)[self.first // 5]
        self.loosest = float(min(fifth, np.median(cheapest) / 2, _LOOSEST))
        self.slopes: Floats | None = None

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The ``fitness``, counted."""
        self.evaluations += len(points)
        costs, residuals = self.fitness(points)
        return costs, np.where(np.isfinite(costs)[:, None], residuals, np.inf)

    def violations(self, residuals: Floats) -> Floats:
        """Each candidate's total violation."""
        each = np.where(self.equal, abs(residuals), np.maximum(residuals, 0))
        return np.asarray(each.sum(axis=1))

    @property
    def allowance(self) -> float:
        """The violation that counts as none at this generation."""
        left = max(1 - self.generation / (_SHARE * self.generations), 0)
        return max(self.loosest * left**_POWER, self.tol)

    def _excess(self, residuals: Floats) -> Floats:
        return np.maximum(self.violations(residuals) - self.allowance, 0)

    def ranking(self) -> Ints:
        """The candidates from best to worst."""
        return np.lexsort((self.costs, self._excess(self.residuals)))

    @property
    def finished(self) -> bool:
        """Whether the generations are spent, or the whole population has come to one answer."""
        return self.generation >= self.generations or not self.points.shape[1] or self._agreed

    @property
    def _agreed(self) -> bool:
        agreed = np.ptp(self.costs) <= _AGREED * self.tol * abs(self.costs).min() < np.inf
        return bool(agreed and self.violations(self.residuals).max() <= self.tol)

    def advance(self) -> None:
        """Run one generation."""
        order, parents = self.ranking(), self.points
        if self.smooth.any() and self.generation % _SECANT_LIFE == 0:
            self.slopes = self.secants(parents[order[0]])[:, self.smooth]
        terms, rates = self._adaptive(order) if self.adaptive else self._classic()
        trials = self._crossed(terms, *rates)
        self._repair(trials)
        costs, residuals = self.evaluate(trials)

        old, new = self._excess(self.residuals), self._excess(residuals)
        won = (new < old) | ((new == old) & (costs <= self.costs))
        if self.adaptive:
            self._learn(np.where(new < old, 0, self.costs - costs)[won], rates[:, won])
            self.archive = np.vstack([self.archive, parents[won]])
        self.points[won], self.costs[won] = trials[won], costs[won]
        self.residuals[won] = residuals[won]
        self.generation += 1
        if self.adaptive:
            self._shrink()
            if self._agreed and self.generation < self.generations:
                self._restart()

    def _restart(self) -> None:
        """Redraw a coordinate or two of an answer, and go on from those points if any is better.

        Once all agree, their differences are too small to reach a neighbouring optimum.
        """
        best, (size, unknowns), rng = self.ranking()[0], self.points.shape, self.rng
        probes = np.tile(self.points[best], (count := _PROBES * self.first, 1))
        for rows in (np.arange(count), np.arange(count // 2)):
            drawn = np.clip(rng.uniform(-0.25, 1.25, len(rows)), 0, 1)
            probes[rows, rng.integers(unknowns, size=len(rows))] = drawn
        costs, residuals = self.evaluate(probes)
        kept = np.lexsort((costs, self._excess(residuals)))[:size]
        better = costs[kept[0]] < self.costs[best] - self.tol * abs(self.costs[best])
        if better and self.violations(residuals)[kept[0]] <= self.tol:
            jitter = rng.normal(0, _JITTER, (size, unknowns)) * (np.arange(size) > 0)[:, None]
            self.points = np.clip(probes[kept] + jitter, 0, 1)
            self.costs, self.residuals = self.evaluate(self.points)
            self.memory[:] = 0.5

    def _crossed(self, terms: _Terms, scales: Floats, rates: Floats) -> Floats:
        """The trials, made in place: temporary arrays would cost as much as the simulation."""
        parents, rng = self.points, self.rng
        trials, spare = self._scratch[:, : len(parents)]
        base, added, taken = terms
        pool = np.vstack([parents, self.archive]) if len(self.archive) else parents
        trials[:] = 0
        for index, operation in [*((i, np.add) for i in added), *((i, np.subtract) for i in taken)]:
            operation(trials, pool.take(index, 0, spare, "clip"), out=trials)
        trials *= scales[:, None]
        if base is not None:
            trials += np.subtract(pool.take(base, 0, spare, "clip"), parents, out=spare)
        draws = np.frombuffer(rng.bytes(2 * parents.size), "<u2").reshape(parents.shape)
        crossed = draws <= (65535 * rates[:, None]).astype(np.uint16)
        crossed[np.arange(len(parents)), rng.integers(parents.shape[1], size=len(parents))] = True
        trials *= crossed
        trials += parents
        flat, outside = trials.ravel(), np.flatnonzero((trials < 0) | (trials > 1))
        halfway = (parents.ravel()[outside] + (flat[outside] > 1)) / 2
        flat[outside] = halfway if self.adaptive else rng.random(len(outside))
        return np.asarray(trials)

    def _others(self, size: int, *taken: Ints) -> Ints:
        """For each candidate, a random index below ``size`` that is none of those taken."""
        index = self.rng.integers(size - len(taken), size=len(self.points))
        for each in np.sort(taken, axis=0):
            index += index >= each
        return index

    def _classic(self) -> tuple[_Terms, Floats]:
        """rand/1: ``a + F (b - c)``."""
        size = len(self.points)
        a = self._others(size, own := np.arange(size))
        b = self._others(size, own, a)
        rates = np.array([self.rng.random(size), np.full(size, _PAPER_CROSSOVER)])
        return (a, [b], [self._others(size, own, a, b)]), rates

    def _adaptive(self, order: Ints) -> tuple[_Terms, Floats]:
        """current-to-pbest/1: ``x + F (leader - x) + F (a - b)``; b may be a beaten parent."""
        size, rng = len(self.points), self.rng
        scale, rate = self.memory[:, rng.integers(_MEMORY, size=size)]
        # A Cauchy distribution, cut off at zero.
        angle = rng.uniform(np.arctan(-scale / _SPREAD), np.pi / 2)
        scale = np.minimum(scale + _SPREAD * np.tan(angle), 1)
        rate = np.clip(rng.normal(rate, _SPREAD), 0, 1)
        leaders = order[rng.integers(max(round(_LEADERS * size), 2), size=size)]
        a = self._others(size, own := np.arange(size))
        b = self._others(size + len(self.archive), own, a)
        return (None, [leaders, a], [own, b]), np.array([scale, rate])

    def _learn(self, gains: Floats, rates: Floats) -> None:
        gains = np.where(np.isfinite(gains) & (gains > 0), gains, 0)
        weights = np.where(gains > 0, gains, gains.mean() if gains.any() else 1)
        if len(weights):
            means = rates**2 @ weights / np.maximum(rates @ weights, 1e-300)
            self.memory[:, self.generation % _MEMORY] = means

    def _shrink(self) -> None:
        last = min(self.first, _SMALLEST)
        size = round(self.first * (last / self.first) ** (self.generation / self.generations))
        if size < len(self.points):
            kept = self.ranking()[:size]
            self.points, self.costs = self.points[kept], self.costs[kept]
            self.residuals = self.residuals[kept]
        if len(self.archive) > 2 * size:
            self.archive = self.archive[self.rng.permutation(len(self.archive))[: 2 * size]]

    def secants(self, point: Floats, move: float = _SECANT) -> Floats:
        """How the residuals answer a small move in each coordinate: (coordinate, constraint)."""
        moves = np.where(point < 0.5, move, -move)
        residuals = self.evaluate(np.vstack([point, point + np.diag(moves)]))[1]
        slopes: Floats = (residuals[1:] - residuals[0]) / moves[:, None]
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _repair(self, trials: Floats) -> None:
        if self.slopes is None:
            return
        half = slice(self.generation % 2, None, 2)
        change = (trials[half] - self.points[half]) @ self.slopes
        expected = self.residuals[half, self.smooth] + change
        trials[half] = moved(trials[half], expected, self.slopes, self.equal[self.smooth])


def moved(points: Floats, residuals: Floats, slopes: Floats, equal: Bools) -> Floats:
    """Points moved as little as a linear model allows to where it meets the constraints.

    A coordinate moves in proportion to the room that it has, so one on a bound stays there.
    """
    broken = (equal | (residuals > 0)) & np.isfinite(residuals)
    room = 1 + 1e-12 - points
    room *= points + 1e-12
    pairs = (slopes[:, :, None] * slopes[:, None, :]).reshape(len(slopes), -1)
    normal = (room @ pairs).reshape(*broken.shape, -1) * broken[:, :, None] * broken[:, None, :]
    diagonal = np.einsum("pii->pi", normal)
    diagonal += 1e-9 * diagonal + (diagonal < 1e-200)
    weights = np.linalg.solve(normal, np.where(broken, residuals, 0)[..., None])[..., 0]
    room *= weights @ slopes.T
    return np.asarray(np.clip(np.subtract(points, room, out=room), 0, 1, out=room))
