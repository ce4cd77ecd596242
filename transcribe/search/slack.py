"""The elastic problem: let some constraints give way, and minimise by how much."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..model.case import Case
from ..model.declarations import Declared
from ..model.expression import Expr
from ..model.model import Limit
from ..simulation.plan import Plan
from ..simulation.trajectory import Trajectory
from ..transcription.guess import Start
from ..verification.excess import SIGNS, extremes
from ..verification.verify import certify
from .iteration import MeshIteration


def soft(case: Case) -> list[str]:
    """The constraints that a policy may break. Bounds on what it chooses are not among them."""
    limits = (c for c in case.limits if c.source != "definition")
    return list(
        dict.fromkeys(
            c.name for c in limits if c.source != "bounds" or not c.target or c.target[0] == "x"
        )
    )


class Slack:
    """A case that minimises the sum of the relative amounts by which some constraints give way."""

    def __init__(self, case: Case, names: Sequence[str], reference: Trajectory) -> None:
        self.original, self.names, model = case, list(names), case.model
        sizes = np.where(np.isfinite(case.sides), reference.side_sizes, np.inf).min(axis=0)
        # A vector's smallest element sets the size, so that no violation is lost beside another.
        self.sizes = {
            name: min(
                (
                    s
                    for c, s in zip(case.limits, sizes, strict=True)
                    if c.name == name and s < np.inf
                ),
                default=1.0,
            )
            for name in names
        }
        slack = {name: ca.SX.sym("slack") for name in names}
        hidden = [
            Declared("hidden", f"\nslack {name}", Expr(symbol), None)
            for name, symbol in slack.items()
        ]
        infinity, zero = ca.SX(math.inf), ca.SX(0)

        def loosened(limits: Sequence[Limit]) -> list[Limit]:
            result = [limit for limit in limits if limit.name not in slack]
            for limit in limits:
                if limit.name in slack:
                    give = slack[limit.name] * self.sizes[limit.name]
                    row = dataclasses.replace(limit, target=None, source="user")
                    lower, upper = np.isfinite(case.sides[:, case.limits.index(limit)])
                    result += [
                        dataclasses.replace(row, body=row.body + give, upper=infinity)
                    ] * int(lower)
                    result += [
                        dataclasses.replace(row, body=row.body - give, lower=-infinity)
                    ] * int(upper)
            return result

        positive = [
            Limit(
                item.name, item.name, zero, item.symbol.sx, infinity, None, "definition", ("v", row)
            )
            for row, item in enumerate(hidden, model.counts[2])
        ]
        model = dataclasses.replace(
            model,
            declared=(*model.declared, *hidden),
            sense=1.0,
            running=zero,
            terminal=sum(slack.values(), zero),
            path=tuple(loosened(model.path)),
            end=tuple(loosened(model.end) + positive),
        )
        self.case = dataclasses.replace(case, model=model)

    def start(self, start: Start) -> Start:
        """A start of the original case, with as much slack as it needs."""
        guess = start.trajectory
        beyond = np.fmax.reduce((extremes(guess)[0] - guess.case.sides) * SIGNS)
        needed = [
            max(b for c, b in zip(guess.case.limits, beyond, strict=True) if c.name == name)
            / self.sizes[name]
            for name in self.names
        ]
        slack = np.clip(needed, 0, 1e6) + 0.01
        plan = dataclasses.replace(guess.plan, statics=np.r_[guess.plan.statics, slack])
        usual = dataclasses.replace(guess.usual, v=np.r_[guess.usual.v, np.maximum(slack, 1)])
        trajectory = dataclasses.replace(guess, case=self.case, plan=plan, expected=usual)
        return dataclasses.replace(start, trajectory=trajectory, duals=None)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """A trajectory of this case as one of the original."""
        own, plan = slice(-len(self.names)), trajectory.plan
        return dataclasses.replace(
            trajectory,
            case=self.original,
            plan=Plan(plan.controls, plan.statics[own], plan.start),
            expected=dataclasses.replace(trajectory.usual, v=trajectory.usual.v[own]),
        )

    def breaks(self, last: MeshIteration, tol: float) -> bool:
        """Whether the simulation of an answer to this case breaks a constraint of the original."""
        assert last.accuracy is not None
        certificate = certify(self.back(last.accuracy.truth), tol)
        return not all(check.ok for check in certificate.values())

    def restart(self, last: MeshIteration) -> Start:
        """An answer to this case as a start for the original."""
        return dataclasses.replace(
            last.start(), trajectory=self.back(last.iterate.trajectory), duals=None
        )
