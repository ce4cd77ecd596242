"""The two ways to a ``Solution``: optimise a policy, or score one."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .evolution.run import evolved
from .evolution.settings import Evolution
from .model.case import Case
from .model.clock import Clock, OutOfTime
from .model.errors import ModelError, number, reject_options, unknown
from .model.freeze import freeze
from .model.grids import Grid
from .model.piecewise import Piecewise
from .model.policy import Policy
from .model.problem import Problem
from .results import build
from .results.solution import Infeasible, Interrupted, Solution, SolveError, Stats, Status
from .rewrites.chain import Chain
from .search.diagnosis import diagnosis
from .search.given import given
from .search.iteration import MeshIteration
from .search.portfolio import Search
from .search.settings import Settings
from .simulation.integrate import Failure, Restarts
from .simulation.plan import Plan
from .simulation.trajectory import Trajectory
from .transcription import guess as guessing
from .transcription.methods import Collocation, Method, Shooting
from .verification.instants import refuse_instants
from .verification.trace import trace
from .verification.verify import certify, simulated

#: IPOPT's linear solver is not safe in threads, so threads take turns.
_ONE_AT_A_TIME = threading.RLock()

_ENDINGS = {
    "infeasible": "IPOPT could not meet the constraints, and no conflict between them was found.",
    "diverged": "The unknowns grew without bound: there may be no optimum without more bounds.",
    "not a number": "IPOPT kept meeting values that are not numbers.",
    "stalled": "IPOPT did not converge from any start. Bounds or a guess may help.",
    "overdetermined": "There are more equalities than unknowns to meet them with.",
}


def solve(
    problem: Problem,
    method: str | Method | Evolution | None = None,
    *,
    grid: Grid | Mapping[str, Grid] | None = None,
    values: Mapping[str, Any] | None = None,
    guess: Solution | Policy | Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 300.0,
    strict: bool = True,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Solution:
    """Find a locally optimal policy, and certify it on the true dynamics.

    Args:
        problem: What to solve. It is not changed, and solving it again reuses what was built.
        method: ``"shooting"``, ``"collocation"``, ``"evolution"``, or a configured ``Shooting``,
            ``Collocation`` or ``Evolution``. By default it is shooting, or collocation if the
            model is stiff or shooting fails.
        grid: One grid for all controls, or a dict by name, in place of their own.
        values: Parameter values by name, in place of their own.
        guess: An earlier solution, a policy, or a dict of numbers and functions of time.
        tol: The tolerance, relative to each constraint's own size and to the cost.
        time_limit: Seconds, or None for no limit.
        strict: Whether to raise unless the status is ``optimal`` or ``feasible``.
        progress: Called with a line of text at each stage, such as ``print``.

    Raises:
        ModelError: The problem or an option makes no sense.
        SolveError: No certified policy was found. ``Infeasible`` if there seems to be none.
    """
    reject_options(
        options, ("method", "grid", "values", "guess", "tol", "time_limit", "strict", "progress")
    )
    chosen, tol, limit = checked_options(method, tol, time_limit)
    with _ONE_AT_A_TIME, np.errstate(all="ignore"):
        # The last part of the time is kept for simulating whatever there is by then.
        settings = Settings(tol, Clock(limit - min(0.15 * limit, 5)), progress)
        with settings.clock.deferring():
            case = Case.of(freeze(problem), values, grid)
            if not isinstance(chosen, Evolution):
                solution = _solved(case, chosen, guess, settings, limit)
            elif guess is None:
                solution = _evolved(case, chosen, settings, limit)
            else:
                raise ModelError("Differential evolution takes no guess, to stay independent.")
    if strict and solution.status not in ("optimal", "feasible"):
        raise (Infeasible if solution.diagnosis else SolveError)(solution)
    return solution


def simulate(
    problem: Problem,
    policy: Solution | Policy | Mapping[str, Any] | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    **options: Any,
) -> Solution:
    """The cost and the certificate of any policy. A broken constraint is no error.

    The status is ``feasible``, ``infeasible`` if the policy breaks a constraint, or ``failed`` if
    the simulation breaks down.

    Args:
        problem: The model to run.
        policy: A ``Policy``, or a dict by name: a number or a function of time for each control,
            and a number for each variable, each free initial value, and a free ``"tf"``.
        values: Parameter values by name, in place of their own.
        tol: The tolerance, relative to each constraint's own size.
    """
    reject_options(options, ("policy", "values", "tol"))
    policy = policy.policy if isinstance(policy, Solution) else {} if policy is None else policy
    with _ONE_AT_A_TIME, np.errstate(all="ignore"), (clock := Clock()).deferring():
        case, tol = Case.of(freeze(problem), values), _tolerance(tol)
        truth = simulated(case, Plan.read(case, policy), tol, clock)
        certificate, fault = (
            certify(truth, tol),
            None if guessing.is_finite(truth) else trace(truth),
        )
        fault = fault or (None if math.isfinite(truth.cost) else certificate.note)
        status: Status = "failed" if fault else "feasible" if certificate.ok else "infeasible"
        message = (
            "The policy meets every constraint."
            if certificate.ok
            else f"Under this policy, {certificate.worst}."
        )
        return build.solution(
            truth, certificate, status, fault or message, Stats("simulation", clock.elapsed)
        )


def checked_options(
    method: Any, tol: Any, seconds: Any
) -> tuple[Method | Evolution | None, float, float]:
    """A method, a tolerance and a time limit, checked."""
    limit = (
        math.inf if seconds in (None, math.inf) else number("time_limit", seconds, positive=True)
    )
    return _method(method), _tolerance(tol), limit


def _tolerance(tol: Any) -> float:
    if not 1e-10 <= number("tol", tol) <= 0.1:
        raise ModelError(f"tol must lie from 1e-10 to 0.1, not {tol!r}.")
    return float(tol)


def _method(method: Any) -> Method | Evolution | None:
    named: dict[str, Method | Evolution] = {
        "shooting": Shooting(),
        "collocation": Collocation(),
        "evolution": Evolution(),
    }
    if method is None or isinstance(method, Shooting | Collocation | Evolution):
        return method
    if not isinstance(method, str) or method not in named:
        raise unknown("method", method, named)
    return named[method]


def _evolved(case: Case, how: Evolution, settings: Settings, limit: float) -> Solution:
    try:
        raw = evolved(case, how, settings)
    except OutOfTime:
        message = f"The time limit of {limit:g} s was reached."
        return _unsolved(case, guessing.plan(case, None), "limit", message, settings, limit)
    if not how.polish:
        return raw
    try:
        polished = _solved(case, None, raw.policy, settings, limit)
    except KeyboardInterrupt:
        raise Interrupted(raw) from None
    worse = case.model.sense * (polished.cost - raw.cost) > 10 * settings.tol * abs(raw.cost)
    if raw.certificate.ok and (worse or not polished.certificate.ok):
        polished = dataclasses.replace(raw, message=f"{raw.message} IPOPT did not improve it.")
    return dataclasses.replace(polished, raw=raw)


def _solved(
    case: Case, method: Method | None, guess: Any, settings: Settings, limit: float
) -> Solution:
    search, posed = None, Chain(case).rewritten
    try:
        search = Search(
            posed, method, None if guess is None else given(posed, guess, settings.clock), settings
        )
        start = search.first.trajectory
        if not guessing.is_finite(start):
            message = f"The solve cannot start. {trace(start)}\n"
            message += "Give a guess or bounds that keep this finite."
            return _unsolved(case, start.plan, "failed", message, settings, limit)
        search.run()
        if search.closest:
            return _infeasible(case, search)
        assert search.best is not None
        if search.best.estimate:
            return _judged(case, search.best, settings)
        own, result = search.best.iterate.trajectory, search.best.result
        message = _ENDINGS[result.ending] + _unexpected(search.best)
        found = _unsolved(case, own.plan, "failed", message, settings, limit)
        fault = trace(own) or (found._trajectory and trace(found._trajectory))
        return dataclasses.replace(found, message=f"{found.message} {fault or ''}".strip())
    except OutOfTime:
        rounds = [
            each
            for each in (search and search.best, settings.effort.latest)
            if each and each.iterate.mesh.case.model is posed.model
        ]
        last = max(reversed(rounds), key=lambda each: each.certified, default=None)
        plan = last.iterate.trajectory.plan if last else guessing.plan(case, None)
        return _unsolved(
            case, plan, "limit", f"The time limit of {limit:g} s was reached.", settings, limit
        )


def _unexpected(last: MeshIteration) -> str:
    status = last.result.unexpected
    return f" IPOPT stopped with the status {status}." if status else ""


def _as_stated(case: Case, plan: Plan) -> Plan:
    """A plan without what a rewritten problem added, as ``simulate`` would read its policy."""
    statics = plan.statics[: case.model.counts[2]].copy()
    statics[[row for row, _ in case.model.lifted]] = 0
    return Plan(plan.controls[: len(case.grids)], statics, plan.start)


def _true(
    case: Case, known: Trajectory, settings: Settings, restarts: Restarts | None = None
) -> Trajectory:
    """The simulation of the problem as it was stated, which is the one at hand if that is too."""
    if known.case is case and not case.model.lifted:
        return known
    return simulated(
        case, _as_stated(case, known.plan), settings.tol, Clock(outer=settings.clock), restarts
    )


def _stats(settings: Settings, last: MeshIteration | None = None) -> Stats:
    spent = settings.effort
    stats = Stats(
        "none",
        settings.clock.elapsed,
        spent.iterations,
        spent.programmes,
        evaluations=spent.evaluations,
    )
    if last is None:
        return stats
    mesh = last.iterate.mesh
    cost = float(mesh.case.model.sense * last.iterate.cost)
    return dataclasses.replace(
        stats,
        method=str(mesh.method),
        steps=mesh.steps,
        discrete_cost=cost,
        gap=float(last.estimate.gap) if last.estimate else None,
    )


def _judged(case: Case, last: MeshIteration, settings: Settings) -> Solution:
    """The solution for a round whose plan has been simulated."""
    accuracy = last.accuracy
    truth = _true(case, accuracy.truth, settings, accuracy.restarts)
    certificate = certify(truth, settings.tol, accuracy.restarts)
    if not certificate.ok:
        refuse_instants(truth, settings.tol)
    status: Status = "optimal"
    message = "A local optimum, certified on the true dynamics."
    if not certificate.ok:
        status = "inaccurate"
        cause = (
            certificate.note
            if certificate.worst is None or certificate.worst.ok
            else f"{certificate.worst}."
        )
        message = f"The policy fails on the true dynamics: {trace(truth) or cause}"
    elif not last.converged:
        status = "feasible"
        message = "The policy is certified, but IPOPT did not show that it is optimal."
        message += _unexpected(last)
    elif last.failed_test:
        status, message = "feasible", f"The policy is certified, but {last.failed_test}."
    solution = build.solution(truth, certificate, status, message, _stats(settings, last))
    if last.converged and (status == "optimal" or not last.iterate.mesh.method.refine):
        solution = build.with_multipliers(solution, accuracy, last.conditions, last.program.widened)
    return dataclasses.replace(solution, stats=_stats(settings, last))


def _infeasible(case: Case, search: Search) -> Solution:
    assert search.closest is not None
    loosened, closest = search.closest
    found = diagnosis(loosened, closest, search.settings)
    truth, stats = (
        _true(case, closest.accuracy.truth, search.settings, closest.accuracy.restarts),
        _stats(search.settings),
    )
    stats = dataclasses.replace(stats, method=str(closest.iterate.mesh.method))
    return build.solution(
        truth,
        certify(truth, search.settings.tol, closest.accuracy.restarts),
        "infeasible",
        str(found),
        stats,
        found,
    )


def _unsolved(
    case: Case, plan: Plan, status: Status, message: str, settings: Settings, limit: float
) -> Solution:
    """Whatever plan there is, simulated if time allows."""
    plan = _as_stated(case, plan)
    try:
        clock = Clock(max(min(limit - settings.clock.elapsed, 10), 0.1), settings.clock)
        truth = simulated(case, plan, settings.tol, clock)
        certificate = certify(truth, settings.tol)
    except OutOfTime:
        lines = guessing.linear_guess(case, plan)
        nothing = Piecewise(lines.states.breaks, lines.states.values * np.nan)
        truth = Trajectory(case, plan, nothing, None, Failure(lines.span[0], "too long"))
        certificate = dataclasses.replace(
            certify(truth, settings.tol), note="There was no time to simulate the policy."
        )
    return build.solution(truth, certificate, status, message, _stats(settings))
