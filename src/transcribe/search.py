"""What to try, and in what order, until a problem is solved or shown to be infeasible."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from . import starts
from .diagnose import Loosened, lenient, soft
from .loop import Round, Work, first_round, refined
from .model.case import Case
from .transcription import guess
from .transcription.guess import Start
from .transcription.methods import Collocation, Method, Shooting

#: With more of its fastest time constants than this in the horizon, a model counts as stiff.
_STIFF = 1500


@dataclass
class Search:
    """One solve. ``method`` is None to choose, and to change method if the first fails."""

    case: Case
    method: Method | None
    given: Start | None
    work: Work
    best: Round | None = None
    #: The least violation found, once it is known to be above zero.
    closest: tuple[Loosened, Round] | None = None
    _known: list[Start] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._more = itertools.chain(
            filter(None, [self.given]), starts.starts(self.case, self.work.clock)
        )

    def starts(self) -> Iterator[Start]:
        """The starts in order. Each is made only when it is first asked for."""
        for i in itertools.count():
            if i == len(self._known):
                self._known += itertools.islice(self._more, 1)
            if i == len(self._known):
                return
            yield self._known[i]

    @property
    def first(self) -> Start:
        """The most promising start."""
        return next(self.starts())

    def methods(self) -> list[Method]:
        """The method to begin with, then the one to recover with."""
        if isinstance(self.method, Shooting) and self.method.steps is None:
            return [self.method, dataclasses.replace(self.method, steps=1)]
        if self.method is not None:
            return [self.method]
        stiff = guess.stiffness(self.first.trajectory)[1][-1] > _STIFF
        return [Collocation()] if stiff else [Shooting(), Collocation()]

    def run(self) -> None:
        """Leave the answer in ``best``, or the evidence that there is none in ``closest``."""
        methods = self.methods()
        tried = list(self.opening(methods[0]))
        if self.finish(tried):
            return
        if (
            not any(each.converged or each.consistent for each in tried)
            or not self.best
            or not self.best.certified
        ):
            feasible = self.feasible(methods)
            if self.closest:
                return
            for method in methods if feasible else ():
                if self.finish([first_round(self.case, method, feasible or self.first, self.work)]):
                    return
        for density in (1, 4):
            for i, start in enumerate(itertools.islice(self.starts(), 10 // density)):
                for method in methods[(i, density) == (0, 1) :]:
                    if self.finish(
                        [first_round(self.case, method, start, self.work, density, 500)]
                    ):
                        return
                if self.best and self.best.certified and i:
                    return

    def opening(self, method: Method) -> Iterator[Round]:
        """First rounds from the best start and, where that is little better than a guess, another."""
        case, work, first = self.case, self.work, self.first
        if (fine := starts.unhurried(case)) and not first.switches:
            # Switching times have many local optima, so they start where free pieces put them.
            start = Start(dataclasses.replace(first.trajectory, case=fine))
            free = first_round(fine, method, start, work)
            if free.converged:
                yield first_round(case, method, starts.fitted(case, free.iterate.trajectory), work)
        opened = first_round(case, method, first, work)
        yield opened
        if starts.uninformed(case) and self.given is None and opened.result.iterations > 2:
            for second in itertools.islice(self.starts(), 1, 2):
                yield first_round(
                    case, method, second, work, iterations=2 * opened.result.iterations + 20
                )

    def finish(self, rounds: list[Round]) -> bool:
        """Refine the best of some first rounds, and say whether that settles the problem."""
        usable = [each for each in rounds if each.converged or each.consistent]
        for each in sorted(usable, key=lambda each: (not each.converged, each.iterate.cost)):
            last = refined(each, self.work)
            if self.best is None or _rank(last) < _rank(self.best):
                self.best = last
            if last.converged and (last.finished or last.certified):
                return True
        self.best = self.best or rounds[-1]
        return False

    def feasible(self, methods: list[Method]) -> Start | None:
        """A start that meets the constraints; or, if none is found, set ``closest``."""
        if not (names := soft(self.case)):
            return None
        loosened, work = Loosened(self.case, names, self.first.trajectory), lenient(self.work)
        found: list[Round] = []
        for start in itertools.islice(self.starts(), 6):
            for method in methods:
                each = first_round(
                    loosened.case, method, loosened.start(start), work, iterations=200
                )
                if each.converged:
                    found.append(each)
                    break
            costs = sorted(each.iterate.cost for each in found)
            agreed = len(costs) > 1 and costs[1] - costs[0] < 0.02 * costs[0]
            if costs and (
                costs[0] < work.tol
                or (agreed and (len(costs) > 2 or not self.case.model.horizon.free))
            ):
                break
        if not found:
            return None
        least = min(found, key=lambda each: each.iterate.cost)
        if least.iterate.cost >= self.work.tol:
            least = refined(least, work)
        if least.iterate.cost < 3 * self.work.tol:
            return loosened.restart(least)
        if least.certified:
            self.closest = loosened, least
        return None


def _rank(last: Round) -> tuple[bool, bool, float]:
    return not last.certified, last.accuracy is None, last.iterate.cost
