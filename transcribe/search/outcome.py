"""How a search ended; and the solution that this makes, once the verifier has judged its plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..model.clock import Clock, OutOfTime
from ..model.piecewise import Piecewise
from ..results import build
from ..results.diagnosis import Diagnosis
from ..results.solution import Solution, Status
from ..simulation.integrate import Failure, Restarts
from ..simulation.trajectory import Trajectory
from ..verification.certificate import Certificate
from ..verification.instants import refuse_instants
from ..verification.trace import trace
from ..verification.verify import simulated
from .iteration import MeshIteration
from .settings import Settings

#: The least and the most seconds for simulating a plan that is no answer, and may be wild.
_GRACE = 0.1, 10
_ENDINGS = {
    "infeasible": "IPOPT could not meet the constraints, and no conflict between them was found.",
    "diverged": "The unknowns grew without bound: there may be no optimum without more bounds.",
    "not a number": "IPOPT kept meeting values that are not numbers.",
    "stalled": "IPOPT did not converge from any start. Bounds or a guess may help.",
    "overdetermined": "There are more equalities than unknowns to meet them with.",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """A plan, and the status that the search claims for it. An ``answer`` has been simulated."""

    trajectory: Trajectory
    status: Status
    message: str
    answer: MeshIteration | None = None
    diagnosis: Diagnosis | None = None
    hint: str = ""

    @classmethod
    def of(cls, best: MeshIteration) -> Outcome:
        """What the best answer of a search amounts to."""
        unexpected = best.result.unexpected
        stopped = f" IPOPT stopped with the status {unexpected}." if unexpected else ""
        if not best.estimate:
            return cls(best.iterate.trajectory, "failed", _ENDINGS[best.result.ending] + stopped)
        unproven = best.failed_test if best.converged else "IPOPT did not show that it is optimal"
        if unproven:
            message = f"The policy is certified, but {unproven}.{stopped}"
            return cls(best.accuracy.truth, "feasible", message, best)
        message = "A local optimum, certified on the true dynamics."
        return cls(best.accuracy.truth, "optimal", message, best)

    @property
    def restarts(self) -> Restarts | None:
        """Those that its simulation needs."""
        return self.answer.accuracy.restarts if self.answer else None

    def mapped(self, back: Callable[[Trajectory], Trajectory]) -> Outcome:
        """The outcome, taken back through a rewrite."""
        return replace(self, trajectory=back(self.trajectory))

    def simulation(self, settings: Settings) -> Trajectory:
        """The plan on the true dynamics, just as ``simulate`` would run its policy."""
        own, case = self.trajectory, self.trajectory.case
        if self.answer and own is self.answer.accuracy.truth and not case.model.lifted:
            return own
        plan = replace(own.plan, statics=own.plan.statics.copy())
        plan.statics[[row for row, _ in case.model.lifted]] = 0
        left = np.clip(settings.time_limit - settings.clock.elapsed, *_GRACE)
        clock = Clock(np.inf if self.answer else left, settings.clock)
        try:
            return simulated(case, plan, settings.tol, clock, self.restarts)
        except OutOfTime:
            nothing = Piecewise.constant(*own.span, np.full(len(own.states), np.nan))
            return Trajectory(case, plan, nothing, None, Failure(own.span[0], "no time"))


def present(
    found: Outcome, truth: Trajectory, certificate: Certificate, settings: Settings
) -> Solution:
    """The solution. A claim to a policy stands only if the certificate holds."""
    status, message, answer = found.status, found.message, found.answer
    if status == "failed":
        fault = trace(found.trajectory) or trace(truth) or ""
        message = f"{message} {fault}".strip() + found.hint
    elif status in ("optimal", "feasible") and not certificate.ok:
        refuse_instants(truth, settings.tol)
        worst = certificate.worst
        cause = trace(truth) or (f"{worst}." if worst and not worst.ok else certificate.note)
        status, message = "inaccurate", f"The policy fails on the true dynamics: {cause}"
    method = answer.program.scheme.name if answer else "none"
    stats = settings.effort.stats(method)
    solution = build.solution(truth, certificate, status, message, stats, found.diagnosis)
    if answer and answer.estimate and not found.diagnosis:
        mesh, widened = answer.iterate.mesh, answer.program.widened
        if answer.converged and (status == "optimal" or not mesh.method.refine):
            solution = build.with_multipliers(solution, answer.accuracy, answer.conditions, widened)
        cost = float(mesh.case.model.sense * answer.iterate.cost)
        stats = replace(stats, steps=mesh.steps, discrete_cost=cost, gap=float(answer.estimate.gap))
    return replace(solution, stats=replace(stats, seconds=settings.clock.elapsed))
