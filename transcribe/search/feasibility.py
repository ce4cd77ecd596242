"""The least violation of the constraints: a start that meets them, or evidence that none does."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from ..model.arrays import depends
from ..rewrites.hidden import fill_hidden
from ..rewrites.slack import Slack, soft
from ..simulation.plan import Plan
from ..transcription import guess
from ..transcription.guess import Start
from ..verification.verify import certify, simulated
from .coarse import solve_coarse
from .diagnosis import diagnosis, slack_settings
from .iteration import MeshIteration
from .optimum import local_optimum
from .outcome import Outcome
from .starts import extreme
from .state import Search
from .timings import other_timings

#: The most of the usual starts; and the iterations for one that only checks an earlier answer.
_STARTS, _CHECK_ITERATIONS = 8, 60
#: Two least violations on coarse meshes are the same if their ratio is below this.
_SAME_VIOLATION = 1.02
#: A scaled violation below this moves the least violation by less than that.
_NEARLY_FEASIBLE = 1e-4
#: In tolerances: a refined least violation that may be none, since it has an error of its own.
_NO_VIOLATION = 2
#: A free horizon has collapsed if no state moves by this share of its size.
_COLLAPSED = 1e-2
#: Controls that are worth less than this share of the cost have no effect.
_NO_EFFECT = 1e-12


def least_violation(search: Search, iterations: int) -> Iterable[MeshIteration]:
    """For an infeasible problem, or one whose feasible policies are hard to find."""
    if names := soft(search.case):
        search.feasible = _feasible_start(search, Slack(search.first.trajectory, names), iterations)
    return ()


def _feasible_start(search: Search, slack: Slack, iterations: int) -> Start | None:
    """A start that meets the constraints. If there is evidence of none, it sets ``infeasible``."""
    settings, tol, unfinished = search.settings, search.settings.tol, np.inf
    found: dict[Plan, MeshIteration] = {}
    # Once two starts agree, the other usual ones are skipped, but not the extreme ones.
    usual = itertools.islice(search.starts(), _STARTS)
    usual_until_agreed = itertools.takewhile(lambda _: not _agreed(search, found.values()), usual)
    timings = other_timings(search.first.trajectory, settings.clock)
    for start in itertools.chain(usual_until_agreed, timings, extreme(search.case, settings.clock)):
        own = start.trajectory
        if own.plan in found:  # a duplicate would count as agreement
            continue
        if not (guess.violations(own) > tol).any():
            truth = fill_hidden(simulated(own.case, own.plan, tol, settings.clock))
            if certify(truth, tol).ok:
                return start
        for method in search.methods[:1] if found else search.methods:
            most = _CHECK_ITERATIONS if found else iterations
            each = solve_coarse(start.mapped(slack.forward), method, slack_settings(settings), most)
            if each.primal_feasible and each.iterate.cost < tol:
                return each.start().mapped(slack.back)
            if not each.converged and each.violation < _NEARLY_FEASIBLE:
                unfinished = min(unfinished, each.iterate.cost)
            if each.converged and not _collapsed(search, each):
                found[own.plan] = each
                break
    if not found:
        return None
    least = min(found.values(), key=lambda each: each.iterate.cost)
    least = local_optimum(least, slack_settings(settings, least.iterate.cost))
    if least.iterate.cost < _NO_VIOLATION * tol:
        return least.start().mapped(slack.back)
    beaten = _SAME_VIOLATION * unfinished < least.iterate.cost  # by a search that was cut short
    if least.optimal and not (beaten or _collapsed(search, least) or _no_effect(least)):
        truth = slack.back(least.accuracy.truth)
        if not all(check.ok for check in certify(truth, tol).values()):
            why = diagnosis(slack, least, settings)
            search.infeasible = Outcome(truth, "infeasible", str(why), least, why)
    return None


def _agreed(search: Search, found: Iterable[MeshIteration]) -> bool:
    """Whether two searches have ended at the same violation; three, if the horizon is free."""
    costs = sorted(each.iterate.cost for each in found)
    return sum(c < _SAME_VIOLATION * costs[0] for c in costs) > 1 + search.case.model.horizon.free


def _collapsed(search: Search, last: MeshIteration) -> bool:
    """Whether a free final time has shrunk to nothing, where no control has any effect."""
    horizon, moves = search.case.model.horizon, np.ptp(last.iterate.states, axis=1)
    if not horizon.free or last.program.case.box("v")[0, 0] > horizon.start:
        return False
    return bool((moves < _COLLAPSED * search.first.trajectory.usual.x).all())


def _no_effect(last: MeshIteration) -> bool:
    """Whether the controls have no effect here, though on another branch they might."""
    model = last.program.case.model
    if not (
        model.counts[1] and depends(model.rate_formula.operations.arguments, model.chosen).any()
    ):
        return False
    return last.conditions.control_effect <= _NO_EFFECT * abs(last.iterate.cost)
