"""The search for a problem with levels: relax them for a bound, and then find a schedule."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.arrays import Ints
from ..model.case import Case
from ..model.clock import OutOfTime, time_limit_reached
from ..model.piecewise import Piecewise
from ..results.diagnosis import Diagnosis
from ..results.solution import Status
from ..rewrites.chain import Chain
from ..simulation.plan import free_start
from ..simulation.trajectory import Trajectory
from ..transcription import guess
from ..transcription.guess import Start
from ..transcription.methods import Method, Shooting
from ..verification.candidate import Duals
from ..verification.verify import certify, largest, simulated
from . import rules
from .branching import Branching
from .enumeration import EXHAUSTIVE, Enumeration
from .given import given_start
from .iteration import MeshIteration
from .outcome import Outcome, percent
from .portfolio import search
from .settings import Settings

#: A bound is met if it is within so many tolerances: each of the two costs has an error of its own.
_MET = 10
#: One beam takes the elements whose levels make up to so many choices.
_MOST_CHOICES = 27
#: With continuous unknowns to make up for it, proposals may pass the limits by these shares.
_SLACKS = 1e-4, 0.03, 0.15
#: So many of each beam's best are solved for, in up to so many rounds; the beams are this narrow.
_PROPOSALS, _ROUNDS, _EFFORT = 3, 3, 0.25
#: The programmes of branch and bound: where all schedules can be counted, and where they cannot.
_MOST_NODES, _FEW_NODES = 3000, 120

_CERTIFIED = "The schedule is certified on the true dynamics"


def search_levels(
    rewrite: Chain, method: Method | None, earlier: Any, settings: Settings
) -> Outcome:
    """As ``search``, for a case with levels and the ``rewrite`` that relaxes them."""
    # A relaxed answer is no policy, so it may take only half of the time.
    clock, limit = settings.clock, settings.clock.limit
    clock.limit = (limit + clock.elapsed) / 2
    try:
        relaxed = search(
            rewrite.rewritten, method, earlier, replace(settings, time_limit=clock.limit)
        )
    finally:
        clock.limit = limit
    if not guess.is_finite(relaxed.trajectory):
        return (
            relaxed if relaxed.status in ("failed", "limit") else replace(relaxed, status="failed")
        )
    levels = _Levels(rewrite, relaxed, method, settings)
    try:
        return levels.search(earlier)
    except OutOfTime:
        return schedule_so_far(settings) or Outcome(
            levels.rounded(), "limit", time_limit_reached(settings.time_limit)
        )


def schedule_so_far(settings: Settings) -> Outcome | None:
    """The best schedule that was certified before time ran out, if any was."""
    effort, reached = settings.effort, time_limit_reached(settings.time_limit)
    if not (truth := effort.scheduled):
        return None
    bound = None if effort.bound is None else min(effort.bound, truth.cost)
    message = f"{reached} This is the best schedule that was certified by then."
    return Outcome(truth, "feasible", message, bound=bound, method="staged search")


class _Levels:
    def __init__(
        self, rewrite: Chain, relaxed: Outcome, method: Method | None, settings: Settings
    ) -> None:
        self.rewrite, self.relaxed, self.method, self.settings = rewrite, relaxed, method, settings
        self.case, own = rewrite.original, relaxed.trajectory
        self.reference = rewrite.back(own)
        latest = self.case.end(self.case.box("v")[1])
        self.rules = rules.rules(self.case, latest if math.isfinite(latest) else own.span[1])
        if relaxed.status in ("optimal", "feasible"):
            settings.effort.bound = own.cost

    def rounded(self) -> Trajectory:
        own = rules.rules(self.case, self.reference.span[1])
        plan = rules.planned(own, rules.rounded(own, self.reference.plan), self.reference.plan)
        return replace(self.reference, plan=plan)

    def search(self, earlier: Any) -> Outcome:
        effort, plans = self.settings.effort, [self.reference.plan]
        if earlier is not None:
            plans.append(given_start(self.case, earlier, self.settings.clock).trajectory.plan)
        seeds = [rules.rounded(self.rules, plan) for plan in plans]
        effort.strategy = "schedules"
        effort.iterations["schedules"] += 0
        found = self._mixed(seeds) if _has_continuous(self.case) else self._alone(seeds)
        effort.chosen = "schedules"
        return found

    def _duals(self, answer: MeshIteration | None) -> Duals:
        """An answer's, for the case as it was stated; without one, zeros."""
        model, none = self.case.model, np.empty((2, 0))
        if not (answer and answer.converged):
            zeros = Piecewise.constant(*self.reference.span, np.zeros(model.counts[0]))
            return Duals(zeros, (none,) * len(self.case.limits), np.zeros(model.integrands.numel()))
        duals, paths = answer.iterate.duals, len(answer.program.case.model.path)
        masses = (none,) * len(model.path) + duals.masses[paths:][: len(model.end)]
        return Duals(duals.costates, masses, duals.integrals)

    @property
    def _answer(self) -> MeshIteration | None:
        return None if self.relaxed.diagnosis else self.relaxed.answer

    def _alone(self, seeds: list[Ints]) -> Outcome:
        """Where the levels are all that there is to choose."""
        whole = Enumeration(self.reference, self._duals(self._answer), self.rules, self.settings)
        if (crowded := whole.choices > _MOST_CHOICES) and whole.count > EXHAUSTIVE:
            seeds += self._proposed(self._branching(), self._answer, _SLACKS[0])[:1]
        whole.search(seeds, by_beam=not crowded)
        if whole.best:
            tried = f"all {whole.count:,.0f}" if whole.exhaustive else ""
            return self._found(Outcome(whole.best, "optimal", "", method="staged search"), tried)
        closest = seeds[0] if whole.closest is None else whole.closest
        plan = rules.planned(self.rules, closest, self.reference.plan)
        truth = simulated(self.case, plan, self.settings.tol, self.settings.clock)
        certificate = certify(truth, self.settings.tol)
        broken = tuple(name for name, check in certificate.items() if not check.ok)
        if certificate.ok:
            return self._found(Outcome(truth, "optimal", "", method="staged search"), "")
        needs = {
            name: largest(truth, name, self.settings.tol) for name in broken if len(broken) == 1
        }
        why = Diagnosis(
            broken, {name: check.violation for name, check in needs.items()}, certificate, needs
        )
        shown = (whole.exhaustive or not whole.count) and truth.failure is None
        return self._none(
            Outcome(truth, "infeasible" if broken else "failed", str(why), None, why), shown
        )

    def _branching(self) -> Branching:
        method = self.method or (self._answer.iterate.mesh.method if self._answer else Shooting())
        return Branching(self.rewrite.rewritten, self.rules, method, self.settings)

    def _start(self, answer: MeshIteration | None) -> Start:
        own = answer and answer.program.case.model is self.rewrite.rewritten.model
        return answer.start() if answer and own else Start(self.relaxed.trajectory)

    def _groups(self) -> Iterator[list[int]]:
        group: list[int] = []
        for i, rule in enumerate(self.rules):
            if (
                group
                and math.prod(len(self.rules[k].levels) for k in group) * len(rule.levels)
                > _MOST_CHOICES
            ):
                yield group
                group = []
            group.append(i)
        yield group

    def _proposed(self, tree: Branching, answer: MeshIteration | None, slack: float) -> list[Ints]:
        """Schedules from a beam for each group of elements, while later ones follow a programme."""
        places, found = rules.places(self.rules), [np.full(sum(r.pieces for r in self.rules), -1)]
        for turn, group in enumerate(self._groups()):
            if turn and (later := tree.solve(found[0], self._start(answer))).converged:
                answer = later
            reference = self.rewrite.back(answer.iterate.trajectory) if answer else self.reference
            own = [_on(rule, reference) for rule in (self.rules[i] for i in group)]
            stages = Enumeration(reference, self._duals(answer), own, self.settings)
            best = stages.ranked(slack, _EFFORT).schedules[:, :_PROPOSALS]
            best = best if best.size else rules.rounded(own, reference.plan)[:, None]
            found = [found[0].copy() for _ in best.T]
            for schedule, chosen in zip(found, best.T, strict=True):
                for i, rows in zip(group, rules.places(own), strict=True):
                    schedule[places[i]] = np.pad(
                        chosen[rows], (0, self.rules[i].pieces - len(chosen[rows])), "edge"
                    )
        return found

    def _mixed(self, seeds: list[Ints]) -> Outcome:
        """Where each schedule leaves a continuous problem."""
        tree, answer, settings, proposed = (
            self._branching(),
            self._answer,
            self.settings,
            list(seeds),
        )
        for _ in range(_ROUNDS):
            before = tree.cost
            for slack in _SLACKS:
                proposed += self._proposed(tree, answer, slack)
            for schedule in reversed(proposed):
                tree.solve(schedule, self._start(answer))
            if not tree.cost < before or self._met(tree.cost):
                break
            answer = tree.best
        statics = self.reference.plan.statics
        count = math.prod(rule.count(statics, EXHAUSTIVE) for rule in self.rules)
        most = _MOST_NODES if count <= EXHAUSTIVE else _FEW_NODES
        hopeless = self.relaxed.status == "infeasible" and not tree.best
        complete = not (hopeless or self._met(tree.cost)) and tree.run(
            self._start(self._answer), most
        )
        # The programmes have followed one local optimum of the continuous unknowns.
        schedule, before = proposed[-1] if tree.schedule is None else tree.schedule, tree.cost
        afresh = search(tree.held(schedule), self.method, None, settings)
        if afresh.answer and not afresh.diagnosis:
            tree.keep(schedule, afresh.answer)
        if not tree.best:
            return self._none(afresh, complete and not tree.doubtful)
        size = tree.best.accuracy.cost_size
        several = (
            "different optima" in self.relaxed.message
            or before - tree.cost > _MET * settings.tol * size
        )
        sure = complete and not (
            tree.doubtful or several or tree.best.iterate.mesh.moments.size or self.case.free_breaks
        )
        found = Outcome.of(tree.best)
        return self._found(found, f"all {count:,.0f}" * (sure and count < math.inf) or "all" * sure)

    def _met(self, cost: float) -> bool:
        """Whether a cost is that of the relaxed optimum."""
        answer = self._answer
        if self.relaxed.status != "optimal" or not answer:
            return False
        return (
            cost
            <= answer.accuracy.truth.cost + _MET * self.settings.tol * answer.accuracy.cost_size
        )

    def _found(self, found: Outcome, tried: str) -> Outcome:
        """The outcome for a schedule, which is the best of ``tried`` if that says how many."""
        settings, effort, cost = self.settings, self.settings.effort, found.trajectory.cost
        size = self._answer.accuracy.cost_size if self._answer else abs(cost)
        if effort.bound is None or cost < effort.bound - _MET * settings.tol * size:
            # The relaxed problem has a better optimum than the one that was found.
            policy = self.rewrite.back(found.trajectory).plan.policy(self.case)
            self.relaxed = search(self.rewrite.rewritten, self.method, policy, settings)
            certified = self.relaxed.status in ("optimal", "feasible")
            effort.bound = self.relaxed.trajectory.cost if certified else cost
        bound = min(effort.bound, cost)
        rest = " Its continuous part is a local optimum." * bool(found.answer)
        status: Status
        if found.status != "optimal":
            status, message = found.status, found.message
        elif tried:
            how = " Programmes with relaxed levels ruled most of them out." * bool(found.answer)
            status, message = (
                "optimal",
                f"The best of {tried} schedules, certified on the true dynamics.{how}{rest}",
            )
        elif self._met(cost):
            status, message = (
                "optimal",
                f"{_CERTIFIED}, and is as good as the local optimum with its levels relaxed.",
            )
        else:
            status, message = (
                "feasible",
                f"{_CERTIFIED}, but not every other one was ruled out.{rest}",
            )
        if not self._met(cost) and cost > bound and cost:
            gap = percent((cost - bound) / abs(cost))
            message += f" With its levels relaxed, the best policy that was found is {gap} better."
        return replace(found, status=status, message=message, bound=bound)

    def _none(self, closest: Outcome, shown: bool) -> Outcome:
        """The outcome if no schedule was found; perhaps it is ``shown`` that there is none."""
        if closest.status == "limit":
            return closest
        bound = self.settings.effort.bound
        if closest.status == "infeasible" and (shown or self.relaxed.status == "infeasible"):
            cause = " With the levels relaxed to their range, a policy exists." * (
                bound is not None
            )
            return replace(closest, message=closest.message + cause, bound=bound)
        worst = closest.diagnosis and closest.diagnosis.closest.worst
        message = "No schedule was found that meets the constraints, though not all were ruled out."
        return Outcome(
            closest.trajectory, "failed", message + f" At best, {worst}." * bool(worst), bound=bound
        )


def _on(rule: rules.Rule, reference: Trajectory) -> rules.Rule:
    """A rule with the breaks that an answer has, which has optimised them or its final time."""
    return replace(rule, breaks=reference.plan.controls[rule.control].breaks)


def _has_continuous(case: Case) -> bool:
    """Whether anything is to be chosen but the levels."""
    model, chosen = case.model, np.less(*case.box("v"))
    chosen[model.measured] = False
    others = (model.rows[d.name] for d in model.of("control") if d.levels is None)
    controls = any(np.less(*case.box("u")[:, rows]).any() for rows in others)
    return bool(controls or chosen.any() or free_start(case).any() or case.free_breaks)
