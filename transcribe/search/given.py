"""The start that the user gives: a solution, a policy or a dict."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.arrays import Floats, finite
from ..model.case import Case
from ..model.clock import Clock
from ..model.errors import ModelError
from ..model.piecewise import Piecewise
from ..model.policy import Policy
from ..results.build import keys
from ..results.solution import Solution
from ..rewrites.hidden import fill_hidden
from ..simulation import plan as plans
from ..simulation.plan import Plan, curve, entries
from ..simulation.trajectory import Trajectory
from ..transcription import guess
from ..transcription.guess import Start
from ..verification.candidate import Duals
from .starts import following

#: A guess of the final time is kept this far from the start, since times are divided by the span.
_SHORTEST_SPAN = 1e-9


def given_start(case: Case, earlier: Any, clock: Clock) -> Start:
    """The start that the user's ``guess=`` asks for: a solution, a policy or a dict."""
    model, plan = case.model, guess.plan(case, None)
    policy = earlier.policy if isinstance(earlier, Solution) else earlier
    if isinstance(policy, Policy):  # it may come from a problem with more in it
        known = {item.name for item in model.declared} | {"tf"}
        said = {k: v for k, v in plans.said(case, policy).items() if k in known}
        if not said.keys() - {"tf"} and not isinstance(earlier, Solution):
            raise ModelError(
                f"The guess is for {', '.join(policy)}, which this problem does not have."
            )
    else:
        said = entries(case, policy)
    statics, start = plan.statics.copy(), plan.start.copy()
    for item in model.of("variable", "state"):
        if item.name in said:
            value = finite(f"The guess of {item.name!r}", said[item.name], item.symbol.shape)
            (start if item.kind == "state" else statics)[model.rows[item.name]] = value.ravel()
    if model.horizon.free and "tf" in said:
        end = finite("The guess of 'tf'", said["tf"], ()).item()
        statics[0] = max(end, model.horizon.start + _SHORTEST_SPAN)
    statics = np.clip(statics, *case.box("v"))
    span = np.array([model.horizon.start, case.end(statics)])
    old = np.array(policy.span) if isinstance(policy, Policy) and not policy._open else span
    controls = [default.remapped(default.breaks[[0, -1]], span) for default in plan.controls]
    for i, item in enumerate(model.of("control")):
        if item.name in said:
            controls[i] = curve(item, said[item.name], *old).remapped(old, span)
    plan = Plan(tuple(controls), statics, start)
    if isinstance(earlier, Solution) and (warm := _warm(case, plan, earlier, old, span, clock)):
        return warm
    return Start(following(case, plan, clock) or guess.linear_guess(case, plan))


def _warm(
    case: Case, plan: Plan, earlier: Solution, old: Floats, new: Floats, clock: Clock
) -> Start | None:
    """An earlier solution's states, mesh and multipliers, as far as they fit this problem."""
    model, details = case.model, earlier._details
    shapes = {item.name: item.symbol.shape for item in model.of("state")}
    if any(getattr(details.states.get(name), "_shape", None) != shapes[name] for name in shapes):
        return None
    states = Piecewise.stack([details.states[name]._pieces for name in shapes], *old)
    roots = guess.simulated(case, plan, clock).roots if model.algebra else None
    trajectory = fill_hidden(Trajectory(case, plan, states.remapped(old, new), roots=roots))
    if not guess.is_finite(trajectory):
        return None
    if not details.warm:
        return Start(trajectory)
    costates = Piecewise.stack([details.costates[name]._pieces for name in shapes], *old)
    costates = Piecewise(costates.breaks, costates.values * (-1 if details.maximized else 1))
    masses = tuple(details.warm.get(f"mass {key}", np.empty((2, 0))) for key in keys(case))
    integrals = np.resize(details.warm["integrals"], model.integrands.numel())
    free, nodes = (np.interp(details.warm[name], old, new) for name in ("free", "nodes"))
    return Start(trajectory, free, nodes, Duals(costates, masses, integrals).remapped(old, new))
