"""The cost and the constraints of candidates, as functions on the unit cube."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.clock import Clock, cores
from ..model.errors import ModelError
from ..model.memory import require
from ..transcription import guess
from .genes import Genes
from .settings import Evolution
from .simulator import Simulator

#: Beyond these, one generation would take minutes.
_MOST_STEPS, _MOST_UNKNOWNS = 50_000, 5000
#: RK4 is stable for steps of 2.8 time constants, so it begins with about half that, and so many.
_TIME_CONSTANTS, _LEAST_STEPS = 1.5, 40
#: Steps are doubled until this share of so many random candidates agree to within so much.
_AGREEING, _SAMPLE, _AGREE = 0.75, 32, 2e-4
#: A candidate's number for one unknown is held four times: as parent, as trial, and as scratch.
_BYTES_PER_GENE = 32


class Fitness:
    """The cost and the relative residuals of the constraints, over the unit cube."""

    def __init__(self, case: Case, how: Evolution, clock: Clock, pool: Executor) -> None:
        self.case, self.genes = case, Genes(case, how.pieces)
        if self.genes.size > _MOST_UNKNOWNS:
            raise ModelError(
                f"Differential evolution cannot search {self.genes.size:,} unknowns; "
                f"the most is {_MOST_UNKNOWNS:,}.",
                "Use longer pieces.",
            )
        population = how.budget(self.genes.size)[0]
        require(
            _BYTES_PER_GENE * population * self.genes.size,
            f"A population of {population:,}, with {self.genes.size:,} unknowns,",
            "Use a smaller population, or longer pieces.",
        )
        self.typical = guess.simulated(case, self.genes.plan(np.full(self.genes.size, 0.55)), clock)
        kinds = [(c.source, (c.target or "x")[0]) for c in case.limits]
        searched = [source != "definition" and kind not in ("u", "v") for source, kind in kinds]
        once = np.arange(len(case.limits)) >= len(case.model.path)
        equal = (case.sides[0] == case.sides[1]) & once
        self.sides = np.nonzero(np.isfinite(case.sides) & searched & [~equal, np.ones_like(equal)])
        self.equal, self.smooth = equal[self.sides[1]], once[self.sides[1]]
        signs = 2 * self.sides[0] - 1
        self.sizes = np.nan_to_num(self.typical.side_sizes[self.sides], nan=1) * signs
        threads = how.threads or cores()
        stable = self.typical.linearization.stiffness / _TIME_CONSTANTS
        steps = how.steps or int(np.clip(stable, _LEAST_STEPS, _MOST_STEPS))
        self.simulator = Simulator(self.genes, steps, clock, threads, pool)
        sample = np.random.default_rng(how.seed).random((_SAMPLE, self.genes.size))
        while how.steps is None and 2 * self.simulator.steps < _MOST_STEPS:
            coarse, before = self.simulator, np.c_[self(sample)]
            self.simulator = Simulator(self.genes, 2 * coarse.steps, clock, threads, pool)
            if _agree(before, np.c_[self(sample)]):
                self.simulator = coarse
                break

    def residuals(self, extremes: Floats) -> Floats:
        """From the least and greatest values (2, limit, candidate), as (candidate, constraint)."""
        found = (extremes[self.sides].T - self.case.sides[self.sides]) / self.sizes
        return np.where(found == -np.inf, -1, found)  # such a limit applies at no time

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """From points (candidate, coordinate), the costs and the ``residuals``."""
        costs, found = self.simulator(points)
        return costs, self.residuals(found)


def _agree(coarse: Floats, fine: Floats) -> bool:
    """Whether most candidates have the same cost and residuals, as (candidate, quantity)."""
    finite = np.isfinite(fine).all(axis=1)
    if not finite.any():
        return True
    sizes = np.maximum(abs(fine[finite]), 1)
    sizes[:, 0] = np.median(abs(fine[finite, 0])) or 1
    errors = np.nan_to_num(abs(coarse - fine)[finite] / sizes, nan=1)
    return bool(np.quantile(np.minimum(errors.max(axis=1), 1), _AGREEING) < _AGREE)
