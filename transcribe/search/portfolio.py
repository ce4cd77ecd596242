"""What to try, and in what order, until a problem is solved or shown to be infeasible."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..model.arrays import depends
from ..model.case import Case
from ..rewrites.fixed_breaks import FixedBreaks
from ..rewrites.relaxed_rates import RelaxedRates
from ..rewrites.slack import Slack, soft
from ..simulation import amounts
from ..simulation.plan import Plan
from ..simulation.trajectory import Trajectory
from ..transcription import guess
from ..transcription.cost_size import initial_cost_size
from ..transcription.guess import Start
from ..transcription.methods import Collocation, Method, Shooting
from ..verification.verify import certify
from . import starts
from .diagnosis import slack_settings
from .iteration import MeshIteration, solve_coarse
from .optimum import local_optimum
from .settings import Settings

#: With more of its fastest time constants than this in the horizon, a model counts as stiff.
_STIFF = 1500
#: The logarithm of the growth of a disturbance beyond which a model counts as unstable.
_UNSTABLE = 12
#: Two least violations on coarse meshes are the same if their ratio is below this.
_SAME_VIOLATION = 1.02
#: Two costs are the same if they differ by less than this many tolerances.
_SAME_COST = 100
#: A free horizon has collapsed if no state moves by this share of its size.
_COLLAPSED = 1e-2


@dataclass
class Search:
    """One solve. ``method`` is None to choose, and to change method if the first fails."""

    case: Case
    method: Method | None
    given: Start | None
    settings: Settings
    best: MeshIteration | None = None
    #: The least violation found, once it is known to be above zero.
    closest: tuple[Slack, MeshIteration] | None = None
    _known: list[Start] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._more = itertools.chain(
            filter(None, [self.given]), starts.starts(self.case, self.settings.clock)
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
        # A horizon that may grow is given twice the steps.
        stiff = (
            self.first.trajectory.linearization.stiffness * (1 + self.case.model.horizon.free)
            > _STIFF
        )
        return [Collocation()] if stiff else [Shooting(), Collocation()]

    def run(self) -> None:
        """Leave the answer in ``best``, or the evidence that there is none in ``closest``."""
        methods = self.methods()
        far_from_limits = amounts.far_from_limits(first := self.first.trajectory)
        if (
            far_from_limits
            and not self.given
            and (start := starts.constant_start(first, self.settings.clock))
        ):
            self._known.insert(0, start)
        if log_states := tuple({*amounts.growing(first), *far_from_limits}):
            self.settings = dataclasses.replace(self.settings, log_states=log_states)
        if self.relaxed_rates(methods[0]):
            return
        rounds = list(self.opening(methods[0]))
        if not self.finish(rounds + self.waves(methods[0], rounds)):
            self.recover(methods)

    def relaxed_rates(self, method: Method) -> bool:
        """Try with the kinks in the rates relaxed, and say whether that settles the problem."""
        if not (rewrite := RelaxedRates(self.case)).applies:
            return False
        given = self.given and self.given.mapped(rewrite.forward)
        other = Search(rewrite.rewritten, method, given, self.settings)
        first = other.attempt(method, other.first, 100)
        if first.converged and rewrite.is_tight(first.iterate.trajectory) and other.finish([first]):
            self.best = other.best
        return self.best is not None

    def attempt(
        self, method: Method, start: Start, iterations: int = 300, density: int = 1
    ) -> MeshIteration:
        """A first round."""
        return solve_coarse(start, method, self.settings, iterations, density)

    def opening(self, method: Method) -> Iterator[MeshIteration]:
        """First rounds from the best start and, where another may end elsewhere, from that too."""
        case, first, own = self.case, self.first, self.given is None
        if (fine := FixedBreaks(case)).applies and not first.switches:
            # Switching times have many local optima, so they start where many pieces put them.
            start = Start(fine.forward(first.trajectory))
            if (free := solve_coarse(start, method, self.settings, 300)).converged:
                yield self.attempt(method, Start(fine.back(free.iterate.trajectory)))
        broken = (
            own and starts.state_limit_violation(first.trajectory) > 0 and not guess.linear(case)
        )
        # From beyond a limit, a long struggle usually means that there is no way within it.
        hasty = 150 if self.settings.log_states else 60
        opened = self.attempt(method, first, hasty if broken else 200)
        if (
            not opened.converged
            and opened.consistent
            and (sunk := amounts.depleted(first.trajectory, opened.iterate.trajectory))
        ):
            yield opened
            self.settings = dataclasses.replace(
                self.settings, log_states=tuple({*self.settings.log_states, *sunk})
            )
            opened = self.attempt(method, first, 200)
        yield opened
        patience = min(opened.result.iterations + 100, 200)
        # Left to itself, an unstable system goes somewhere that says little about the optimum.
        doubtful = starts.uninformed(case) or first.trajectory.linearization.growth > _UNSTABLE
        curved = starts.curved(case)
        lost = opened.result.ending in ("stalled", "not a number")
        wandered = lost or (curved and opened.result.iterations > 40)
        still = starts.symmetric(first.trajectory, opened.iterate.trajectory)
        still = still and (not guess.linear(case) if opened.converged else lost)
        if broken and (not opened.converged or _active(opened)):
            if second := starts.cautious_start(first.trajectory, self.settings.clock):
                self._known.insert(1, second)
                yield (other := self.attempt(method, second, hasty))
                if other.converged and opened.result.ending == "stalled":  # there is a way, then
                    yield self.attempt(method, dataclasses.replace(opened.start(), duals=None), 400)
        elif own and (still or not all(item.guess for item in curved)):
            for second in starts.spread_starts(case, self.settings.clock):
                yield self.attempt(method, second, patience)
            if lost and (second := self.collocation_start()):
                yield self.attempt(method, second, 200)
        elif own and wandered and (second := self.collocation_start()):
            yield self.attempt(method, second, 200)
        elif own and doubtful and opened.result.iterations > 2:
            for second in itertools.islice(self.starts(), 1, 2):
                yield self.attempt(method, second, patience)

    def waves(self, method: Method, rounds: list[MeshIteration]) -> list[MeshIteration]:
        """More first rounds if there is time for many waves, since each order is an optimum."""
        guessed = all(item.guess for item in self.case.model.of("control"))
        possible = any(each.converged or each.consistent for each in rounds)
        if self.given or guessed or not (self.settings.log_states and possible):
            return []
        starting = starts.spread_starts(self.case, self.settings.clock)
        return [self.attempt(method, start, 200) for start in starting]

    def collocation_start(self) -> Start | None:
        """A start from collocation under a low barrier, which strays least from the first start.

        Amounts are kept from going negative, where rates such as x / (k + x) have poles.
        """
        first = self.first.trajectory
        settings = dataclasses.replace(self.settings, nonnegative=amounts.nonnegative(first))
        bold = dataclasses.replace(
            settings, monotone=True, cost_size=initial_cost_size(first) / 100
        )
        scout = solve_coarse(self.first, Collocation(), bold, 150)
        if settings.nonnegative and not scout.converged:
            scout = solve_coarse(self.first, Collocation(), settings, 150)
        if not scout.converged:
            return None
        if settings.nonnegative and isinstance(self.methods()[0], Collocation):
            return local_optimum(scout, settings).start()
        return dataclasses.replace(scout.start(), free=None, nodes=None)

    def finish(self, rounds: list[MeshIteration]) -> bool:
        """Refine the best of some first rounds, and say whether that settles the problem."""
        usable = [each for each in rounds if each.converged or each.consistent]
        for each in sorted(usable, key=lambda each: (not each.converged, each.iterate.cost)):
            last = local_optimum(each, self.settings)
            if self.best is None or _rank(last) < _rank(self.best) or _ties(last, self.best):
                self.best = last
            if (
                last.optimal
                or last.inherent
                or (
                    last.estimate
                    and last.estimate.finished
                    and last.converged
                    and not last.iterate.mesh.method.refine
                )
            ):
                return True
        self.best = self.best or rounds[-1]
        return False

    def recover(self, methods: list[Method]) -> None:
        """Look for a policy that meets the constraints, then try every start and method."""
        assert self.best is not None
        feasible = None if self.best.certified else self.feasible(methods)
        if self.closest:
            return
        self.settings = dataclasses.replace(self.settings, monotone=True)
        for density in (1, 4):
            if density > 1:  # logarithms are no help if an amount must reach zero
                self.settings = dataclasses.replace(self.settings, log_states=())
            every = itertools.chain(filter(None, [feasible]), self.starts())
            for i, start in enumerate(itertools.islice(every, 8 // density)):
                if any(self.finish([self.attempt(m, start, 500, density)]) for m in methods):
                    return
                ending = (self.settings.effort.latest or self.best).result.ending
                if i and (self.best.certified or ending in ("diverged", "not a number")):
                    return

    def feasible(self, methods: list[Method]) -> Start | None:
        """A start that meets the constraints; or, if none is found, set ``closest``."""
        if not (names := soft(self.case)):
            return None
        loosened, tol = Slack(self.first.trajectory, names), self.settings.tol
        found: list[MeshIteration] = []
        plans: list[Plan] = []
        unfinished: list[float] = []
        # Once two starts agree, the other usual ones are skipped, but not the unusual ones.
        usual = itertools.takewhile(
            lambda _: not _agreed(found), itertools.islice(self.starts(), 8)
        )
        for start in itertools.chain(usual, starts.extreme_starts(self.case, self.settings.clock)):
            if start.trajectory.plan in plans:  # it would agree for no good reason
                continue
            if starts.is_feasible(start, tol, self.settings.clock):
                return start
            # Once there is an answer, the other starts are only a check on it.
            for method in methods[:1] if found else methods:
                most = 60 if found else 200
                each = solve_coarse(
                    start.mapped(loosened.forward), method, slack_settings(self.settings), most
                )
                if each.consistent and each.iterate.cost < tol:
                    return each.start().mapped(loosened.back)
                unfinished += [each.iterate.cost] * (not each.converged and each.violation < 1e-4)
                if each.converged and not _collapsed(each, self.first.trajectory):
                    found.append(each)
                    plans.append(start.trajectory.plan)
                    break
        if not found:
            return None
        least = min(found, key=lambda each: each.iterate.cost)
        least = local_optimum(least, slack_settings(self.settings, least.iterate.cost))
        if least.iterate.cost < 2 * tol:
            return least.start().mapped(loosened.back)
        if _SAME_VIOLATION * min(unfinished, default=np.inf) < least.iterate.cost:
            return None  # a search that was cut short had got further
        if (
            least.optimal
            and not (_collapsed(least, self.first.trajectory) or _no_effect(least))
            and not all(c.ok for c in certify(loosened.back(least.accuracy.truth), tol).values())
        ):
            self.closest = loosened, least
        return None


def _agreed(found: list[MeshIteration]) -> bool:
    """Whether enough searches for the least violation have ended at the same."""
    costs = sorted(each.iterate.cost for each in found)
    agreeing = sum(cost < _SAME_VIOLATION * costs[0] for cost in costs)
    return bool(found) and agreeing > 1 + found[0].iterate.mesh.case.model.horizon.free


def _collapsed(last: MeshIteration, first: Trajectory) -> bool:
    """Whether a free final time has shrunk to nothing, where no control has any effect."""
    mesh = last.iterate.mesh
    if not mesh.case.model.horizon.free or mesh.case.box("v")[0, 0] > mesh.nodes[0]:
        return False
    moves = np.ptp(last.iterate.states, axis=1) / first.usual.x
    return bool((moves < _COLLAPSED).all())


def _ties(last: MeshIteration, best: MeshIteration) -> bool:
    """Whether an optimum costs no more than the best so far, as nearly as the two are known."""
    if not (last.optimal and best.estimate):
        return False
    allowed = _SAME_COST * last.accuracy.tol * last.accuracy.cost_size
    return last.accuracy.truth.cost <= best.accuracy.truth.cost + allowed


def _rank(last: MeshIteration) -> tuple[bool, bool, float]:
    return not last.certified, last.estimate is None, last.iterate.cost


def _active(last: MeshIteration) -> bool:
    """Whether a limit on the states bears on the answer."""
    model = last.program.case.model
    worth = last.iterate.duals.worth(last.program.reference)[: len(model.path)]
    return bool((worth[depends(model.path_bodies, model.x)] > 1e-5 * last.program.cost_size).any())


def _no_effect(last: MeshIteration) -> bool:
    """Whether the controls have no effect here, though on another branch they might."""
    model = last.program.case.model
    branching = depends(model.rate_formula.operations.arguments, model.chosen).any()
    return bool(
        branching
        and model.counts[1]
        and last.conditions.control_effect <= 1e-12 * abs(last.iterate.cost)
    )
