"""The rewrites that every solve applies before it searches."""

from __future__ import annotations

from functools import reduce

from ..model.case import Case
from ..simulation.trajectory import Trajectory
from .absolute import AbsoluteLimits
from .epigraph import Epigraph
from .levels import RelaxedLevels
from .moments import Moments
from .probes import ProbeLimits
from .rewrite import Rewrite
from .tables import Tables

#: In order. Each is exact: it keeps the optima of the case that it is given.
EXACT = (ProbeLimits, Moments, Tables, AbsoluteLimits, Epigraph)


class Chain(Rewrite[Case, Trajectory]):
    """Those of the ``EXACT`` rewrites that apply, one after another, once levels are relaxed."""

    def __init__(self, case: Case) -> None:
        super().__init__(case, case)
        self.steps: list[Rewrite[Case, Trajectory]] = []
        for kind in (RelaxedLevels, *EXACT):
            if (step := kind(self.rewritten)).applies:
                self.steps, self.rewritten = [*self.steps, step], step.rewritten

    def forward(self, start: Trajectory) -> Trajectory:
        """See ``Rewrite``."""
        return reduce(lambda each, step: step.forward(each), self.steps, start)

    def back(self, answer: Trajectory) -> Trajectory:
        """See ``Rewrite``."""
        return reduce(lambda each, step: step.back(each), reversed(self.steps), answer)
