"""Put a ``Solution`` together from a simulated trajectory and, for an optimum, its multipliers."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.clock import Clock
from ..model.piecewise import Piecewise
from ..model.policy import Curve
from ..simulation.trajectory import Trajectory
from ..transcription.accuracy import Accuracy
from ..transcription.guess import is_finite
from ..transcription.pontryagin import Conditions
from ..verification.certificate import Certificate
from ..verification.trace import trace
from . import prices
from .diagnosis import Diagnosis
from .solution import Details, Limited, Solution, Stats, Status


def solution(
    truth: Trajectory,
    certificate: Certificate,
    status: Status,
    message: str,
    stats: Stats,
    diagnosis: Diagnosis | None = None,
) -> Solution:
    """A solution without multipliers."""
    case, model = truth.case, truth.case.model
    boxes = np.hstack([case.box("x"), case.box("u")]).T.tolist()
    limited = [
        Limited(
            c.label,
            Curve(truth.bodies[[i]]),
            float(case.sides[0, i]),
            float(case.sides[1, i]),
            model.units.get(c.name, ("", 1.0)),
        )
        for i, c in enumerate(model.path)
        if not c.target and c.source != "definition"
    ]
    details = Details(
        _by_state(case, truth.states),
        model.time_unit,
        model.sense < 0,
        dict(zip(model.labels("state") + model.labels("control"), map(tuple, boxes), strict=True)),
        tuple(limited),
    )
    cost = model.sense * truth.cost + 0.0 if truth.failure is None else math.nan
    policy = truth.plan.policy(case)
    return Solution(
        model.name,
        status,
        message,
        cost,
        policy,
        certificate,
        case.values,
        {},
        {},
        stats,
        diagnosis,
        details,
        truth,
    )


def scored(truth: Trajectory, certificate: Certificate, clock: Clock) -> Solution:
    """The solution for a policy that was only simulated."""
    fault = None if is_finite(truth) else trace(truth)
    fault = fault or (None if math.isfinite(truth.cost) else certificate.note)
    status: Status = "failed" if fault else "feasible" if certificate.ok else "infeasible"
    broken = f"Under this policy, {certificate.worst}."
    message = fault or ("The policy meets every constraint." if certificate.ok else broken)
    return solution(truth, certificate, status, message, Stats("simulation", clock.elapsed))


def with_multipliers(
    plain: Solution, accuracy: Accuracy, conditions: Conditions, widened: bool
) -> Solution:
    """Add what the multipliers say.

    If equalities were ``widened``, none of them could move alone, so they have no price.
    """
    iterate = conditions.iterate
    mesh, duals = iterate.mesh, iterate.duals
    case, model = mesh.case, mesh.case.model
    # An interior-point method leaves a trace of a multiplier on a limit that is nowhere near.
    totals = duals.totals() * accuracy.binding
    totals[
        :,
        widened
        & (case.sides[0] == case.sides[1])
        & np.array([c.source != "definition" for c in case.limits], bool),
    ] = np.nan
    lines: dict[str, Floats] = {}
    densities = conditions.densities
    for i, limit in enumerate(model.path):
        values = lines.setdefault(
            limit.name, np.zeros((math.prod(limit.shape), *densities.values.shape[1:]))
        )
        values[limit.element] += model.sense * densities.values[i] * accuracy.binding[i]
    shapes = {limit.name: limit.shape for limit in model.path}
    costates = conditions.costates
    hamiltonian = Piecewise.sample(
        lambda t: model.sense * conditions.hamiltonian(t)[None], mesh.nodes, 3
    )
    warm = {"nodes": mesh.nodes, "free": mesh.free, "integrals": duals.integrals}
    warm |= {f"mass {key}": masses for key, masses in zip(keys(case), duals.masses, strict=True)}
    details = replace(
        plain._details,
        costates=_by_state(case, Piecewise(costates.breaks, model.sense * costates.values)),
        multipliers={
            name: Curve(Piecewise(densities.breaks, v), shapes[name])
            for name, v in lines.items()
            if name.isprintable()
        },
        hamiltonian=Curve(hamiltonian),
        warm=warm,
    )
    return replace(
        plain,
        shadow_prices=prices.shadow_prices(case, totals),
        sensitivities=prices.sensitivities(conditions, accuracy, totals),
        _details=details,
    )


def keys(case: Case) -> list[str]:
    """A name for each limit; the sides of one constraint may be separate limits."""
    seen: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)
    return [f"{limit.label} {next(seen[limit.label])}" for limit in case.limits]


def _by_state(case: Case, pieces: Piecewise) -> dict[str, Curve]:
    model = case.model
    return {d.name: Curve(pieces[model.rows[d.name]], d.symbol.shape) for d in model.of("state")}
