"""A case searched by differential evolution, and its best candidate certified."""

from __future__ import annotations

import dataclasses
import os
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from .model.arrays import Bools, Floats
from .model.case import Case
from .model.clock import Clock, OutOfTime
from .model.errors import ModelError
from .optimizers.evolution import Breeder, Evolution, moved
from .results import build
from .results.solution import Interrupted, Solution, Stats, Status
from .rounds import Work
from .simulation.trajectory import ROUGH, Trajectory, run
from .transcription.genes import Genes
from .transcription.population import Population
from .verification.excess import extremes
from .verification.trace import trace
from .verification.verify import certify, simulated

_MOST_STEPS = 50_000
_MOST_UNKNOWNS = 5000
#: How many plain nudges the winner gets before the costlier kind.
_NUDGES = 12


def cores() -> int:
    """The number of processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Landscape:
    """The cost and the relative residuals of the constraints, over the unit cube."""

    def __init__(self, case: Case, how: Evolution, clock: Clock, pool: Executor) -> None:
        self.case, self.genes = case, Genes(case, how.pieces)
        if self.genes.size > _MOST_UNKNOWNS:
            raise ModelError(
                f"Differential evolution cannot search {self.genes.size:,} unknowns; "
                f"the most is {_MOST_UNKNOWNS:,}.",
                "Use longer pieces.",
            )
        self.typical = run(case, self.genes.plan(np.full(self.genes.size, 0.55)), clock, ROUGH)
        searched = [
            c.source != "definition" and not (c.target and c.target[0] in ("u", "v"))
            for c in case.limits
        ]
        once = np.arange(len(case.limits)) >= len(case.model.path)
        equal = (case.sides[0] == case.sides[1]) & once
        self.sides = np.nonzero(np.isfinite(case.sides) & searched & [~equal, np.ones_like(equal)])
        self.equal, self.smooth = equal[self.sides[1]], once[self.sides[1]]
        self.sizes = np.nan_to_num(self.typical.side_sizes[self.sides], nan=1) * (
            2 * self.sides[0] - 1
        )
        threads = how.threads or cores()
        self.population = Population(self.genes, how.steps or self._stable(), clock, threads, pool)
        sample = np.random.default_rng(how.seed).random((32, self.genes.size))
        while how.steps is None and 2 * self.population.steps < _MOST_STEPS:
            coarse, before = self.population, np.c_[self(sample)]
            self.population = Population(self.genes, 2 * coarse.steps, clock, threads, pool)
            if _agree(before, np.c_[self(sample)]):
                self.population = coarse
                break

    def _stable(self) -> int:
        return int(np.clip(self.typical.pace[1][-1] / 1.5, 40, _MOST_STEPS))

    def residuals(self, extremes: Floats) -> Floats:
        """From the least and greatest values (2, limit, candidate), as (candidate, constraint)."""
        return np.asarray((extremes[self.sides].T - self.case.sides[self.sides]) / self.sizes)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """See ``Objective``."""
        costs, found = self.population(points)
        return costs, self.residuals(found)


def _agree(coarse: Floats, fine: Floats) -> bool:
    """Whether most candidates have the same cost and residuals, as (candidate, quantity)."""
    sound = np.isfinite(fine).all(axis=1)
    if not sound.any():
        return True
    sizes = np.maximum(abs(fine[sound]), 1)
    sizes[:, 0] = np.median(abs(fine[sound, 0])) or 1
    errors = np.nan_to_num(abs(coarse - fine)[sound] / sizes, nan=1)
    return bool(np.quantile(np.minimum(errors.max(axis=1), 1), 0.75) < 2e-4)


def evolved(case: Case, how: Evolution, work: Work) -> Solution:
    """Search, and certify the best candidate. Ctrl-C raises ``Interrupted``, which holds it."""
    history: list[tuple[float, ...]] = []
    with ThreadPoolExecutor(how.threads or cores()) as pool:
        landscape = Landscape(case, how, work.clock, pool)
        breeder = Breeder(
            landscape, landscape.genes.size, landscape.equal, landscape.smooth, how, work.tol
        )
        stopped: BaseException | None = None
        try:
            _breed(breeder, case, work, history)
        except (OutOfTime, KeyboardInterrupt) as error:
            stopped = error
        clock = landscape.population.clock = Clock()
        truth = _repaired(landscape, breeder, work.tol, clock, 4 if stopped else _NUDGES + 4)
    certificate = certify(truth, work.tol)
    status: Status = "feasible" if certificate.ok else "limit" if stopped else "failed"
    message = f"The best of {breeder.evaluations:,} candidates is certified on the true dynamics."
    if not certificate.ok:
        cause = trace(truth) or f"{certificate.worst}."
        message = f"None of {breeder.evaluations:,} candidates could be certified. At best, {cause}"
    if stopped:
        cause = "the time limit" if isinstance(stopped, OutOfTime) else "Ctrl-C"
        message += f" The search was stopped by {cause} at generation {breeder.generation}."
    stats = Stats(
        str(how), work.clock.elapsed, breeder.generation, steps=landscape.population.steps,
        evaluations=breeder.evaluations,
    )  # fmt: skip
    found = build.solution(truth, certificate, status, message, stats)
    details = dataclasses.replace(found._details, history=np.reshape(history, (-1, 5)))
    found = dataclasses.replace(found, _details=details)
    if isinstance(stopped, KeyboardInterrupt):
        raise Interrupted(found) from None
    return found


def _breed(breeder: Breeder, case: Case, work: Work, history: list[tuple[float, ...]]) -> None:
    shown = 0.0
    while not breeder.finished:
        breeder.advance()
        best, now = breeder.ranking()[:1], work.clock.elapsed
        cost = case.model.sense * breeder.costs[best].item()
        violation = breeder.violations(breeder.residuals[best]).item()
        history.append((breeder.generation, breeder.evaluations, now, cost, violation))
        if work.progress and (now - shown > 0.5 or breeder.generation == 1):
            shown = now
            work.progress(
                f"generation {breeder.generation} of {breeder.generations}: "
                f"cost {cost:.7g}, violation {violation:.1g}"
            )


def _repaired(
    landscape: Landscape, breeder: Breeder, tol: float, clock: Clock, tries: int
) -> Trajectory:
    """The best candidate, nudged until it meets the constraints on the true dynamics too."""
    point, found = breeder.points[breeder.ranking()[0]], []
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
            point = moved(point[None], aims, breeder.secants(point), held)[0]
        elif held.any():
            point = _lowered(breeder, point, aims[0], held)
    return min(found, key=lambda truth: getattr(certify(truth, tol).worst, "relative", 0))


def _lowered(breeder: Breeder, point: Floats, aims: Floats, held: Bools) -> Floats:
    """The point moved to lower some residuals by ``aims``, at all the peaks that tie for worst.

    One set of secants would only trade one peak for another, so they are taken at many neighbours.
    """
    room, rng = point * (1 - point), np.random.default_rng(0)
    count = min(4 * len(point), 20_000 // len(point))
    near = point + 1e-4 * room * rng.normal(size=(count, len(point)))
    slopes = np.vstack([breeder.secants(each, 1e-9).T[held] for each in near])
    wanted, equal = np.tile(aims[held], count), np.tile(breeder.equal[held], count)
    lengths, step = slopes**2 @ room + 1e-200, np.zeros(len(point))
    for _ in range(5000):  # project onto the worst of the linear conditions, again and again
        missed = wanted + slopes @ step
        missed = np.where(equal, missed, np.maximum(missed, 0))
        worst = abs(missed).argmax()
        step -= missed[worst] / lengths[worst] * room * slopes[worst]
    return np.asarray(np.clip(point + step, 0, 1))
