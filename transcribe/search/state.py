"""What the strategies of one search share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..simulation import amounts
from ..simulation.trajectory import Trajectory
from ..transcription.forms import LONGEST
from ..transcription.guess import Start
from ..transcription.methods import Collocation, Method, Shooting
from .coarse import solve_coarse
from .iteration import MeshIteration, Way
from .outcome import Outcome
from .settings import Settings
from .starts import default_starts

#: Beyond so many of its fastest time constants, a horizon needs too many explicit steps.
_STIFF = 1500
#: Two answers are different optima if their costs differ by the first share, which is beyond the
#: error of a coarse mesh, and a control or a static somewhere by the second share of its size.
_OTHER_COST, _OTHER_POLICY = 1e-3, 0.1
#: Policies are compared at so many times.
_TIMES = 200


def _distinct(answers: list[MeshIteration]) -> list[float]:
    best, *others = sorted(answers, key=lambda each: each.iterate.cost)
    own, kept = best.iterate.trajectory, [0.0]
    size, rows = max(abs(best.iterate.cost), best.program.cost_size), len(own.sizes.x)
    shares = (np.arange(_TIMES) + 0.5) / _TIMES

    def policy(each: Trajectory) -> Floats:
        point = each.point(np.interp(shares, [0, 1], each.span))
        return np.asarray((point[: len(own.sizes.flat)] / own.sizes.flat[:, None])[rows:])

    for other in others:
        if (more := (other.iterate.cost - best.iterate.cost) / size) > kept[-1] + _OTHER_COST:
            apart = abs(policy(other.iterate.trajectory) - policy(own)).max(initial=0)
            kept += [more] * bool(apart > _OTHER_POLICY)
    return kept


class Search:
    """A case with its starts, its methods in order of preference, and the answers so far."""

    #: What came of the ``first`` start, which the strategies after it go by.
    first_answer: MeshIteration

    def __init__(
        self, case: Case, method: Method | None, given: Start | None, settings: Settings
    ) -> None:
        self.case, self.given = case, given
        self.settings = replace(settings, any_method=method is None)
        self._more = default_starts(case, settings.clock)
        #: The starts that have been made, the most promising first.
        self.made = [given or next(self._more)]
        self.methods = self._methods(method)
        #: The answers on coarse meshes; and the best that one of them was refined to.
        self.answers: list[MeshIteration] = []
        self.best: MeshIteration | None = None
        #: The local optima with ``HeldControls``, from the global opening.
        self.held: list[MeshIteration] = []
        #: What ``least_violation`` found: a start that meets the constraints, or that none does.
        self.feasible: Start | None = None
        self.infeasible: Outcome | None = None

    @property
    def first(self) -> Start:
        """The most promising start."""
        return self.made[0]

    @cached_property
    def far_from_limits(self) -> tuple[int, ...]:
        """The amounts that the model left to itself, or the guess, keeps far from a limit."""
        return amounts.far_from_limits(self.first.trajectory)

    @property
    def fallbacks(self) -> list[Method]:
        """The ``methods``, with multiple shooting second if the first start had single shooting."""
        first, *others = self.methods
        single = self.first_answer.program.scheme.single
        if single and isinstance(first, Shooting) and first.steps is None:
            return [first, replace(first, steps=LONGEST), *others]
        return self.methods

    @property
    def optima(self) -> list[float]:
        """The costs of the different optima on like coarse meshes, relative to the least."""
        alike: dict[Any, list[MeshIteration]] = {}
        for each in (each for each in (*self.answers, *self.held) if each.converged):
            mesh = each.iterate.mesh
            alike.setdefault((mesh.case, *map(len, mesh.breaks)), []).append(each)
        return max(map(_distinct, alike.values()), key=len, default=[])

    def starts(self) -> Iterator[Start]:
        """The starts in order. Each is made only when it is first asked for."""
        yield from self.made
        for start in self._more:
            self.made.append(start)
            yield start

    def solve(self, start: Start, iterations: int, way: Way = "warm") -> MeshIteration:
        """The answer from a start, on a coarse mesh and by the preferred method."""
        return solve_coarse(start, self.methods[0], self.settings, iterations, 1, way)

    def use_logarithms(self, *states: int) -> None:
        """Let IPOPT work in the logarithms of some more states, from now on."""
        states = tuple({*self.settings.log_states, *states})
        self.settings = replace(self.settings, log_states=states)

    def _methods(self, method: Method | None) -> list[Method]:
        if isinstance(method, Shooting) and method.steps is None:
            return [method, replace(method, steps=1)]
        if method is not None:
            return [method]
        # A horizon that may grow is given twice the steps.
        limit = _STIFF / (1 + self.case.model.horizon.free)
        stiff = self.first.trajectory.linearization.stiffness > limit
        return [Collocation()] if stiff else [Shooting(), Collocation()]
