"""The elastic problem: let some constraints give way, and minimise by how much."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ..model.case import Case
from ..model.declarations import Declared
from ..model.expression import Expr
from ..model.model import Limit
from ..simulation.trajectory import Trajectory
from ..verification.excess import SIGNS, extremes
from .hidden import HiddenUnknowns

#: A slack starts this far inside its bound, as a barrier needs; and no larger than can be scaled.
_INSIDE, _LARGEST = 0.01, 1e6


def soft(case: Case) -> list[str]:
    """The constraints that a policy may break. Bounds on what it chooses are not among them."""
    limits = (c for c in case.limits if c.source != "definition")
    kept = (c.name for c in limits if c.source != "bounds" or not c.target or c.target[0] == "x")
    return list(dict.fromkeys(kept))


class Slack(HiddenUnknowns):
    """Minimise ``Σ s`` with ``lower - s size <= body <= upper + s size``, for some ``names``."""

    def __init__(self, reference: Trajectory, names: Sequence[str]) -> None:
        case, model, self.names = reference.case, reference.case.model, list(names)
        self._rows = [[i for i, c in enumerate(case.limits) if c.name == name] for name in names]
        sizes = np.where(np.isfinite(case.sides), reference.side_sizes, np.inf).min(axis=0)
        # A vector's smallest element sets the size, so that no violation is lost beside another.
        self._sizes = np.nan_to_num([sizes[rows].min() for rows in self._rows], posinf=1.0)
        slacks, infinity, zero = [ca.SX.sym("slack") for _ in names], ca.SX(math.inf), ca.SX(0)
        gives = {name: slacks[i] * self._sizes[i] for i, name in enumerate(names)}

        def loosened(limits: Sequence[Limit]) -> Iterator[Limit]:
            yield from (limit for limit in limits if limit.name not in gives)
            for limit in (limit for limit in limits if limit.name in gives):
                row = replace(limit, target=None, source="user")
                lower, upper = np.isfinite(case.sides[:, case.limits.index(limit)])
                if lower:
                    yield replace(row, body=row.body + gives[row.name], upper=infinity)
                if upper:
                    yield replace(row, body=row.body - gives[row.name], lower=-infinity)

        declared, end = list(model.declared), list(loosened(model.end))
        for i, symbol in enumerate(slacks):
            name, row = f"\nslack {names[i]}", model.counts[2] + i
            declared.append(Declared("hidden", name, Expr(symbol), None))
            end.append(Limit(name, name, zero, symbol, infinity, None, "definition", ("v", row)))
        model = replace(model, sense=1.0, running=zero, terminal=sum(slacks, zero))
        path = tuple(loosened(model.path))
        super().__init__(case, replace(model, declared=tuple(declared), path=path, end=tuple(end)))

    def forward(self, start: Trajectory) -> Trajectory:
        """The start, with as much slack as it needs."""
        beyond = np.fmax.reduce((extremes(start)[0] - start.case.sides) * SIGNS)
        needed = [max(beyond[rows]) for rows in self._rows] / self._sizes
        slack = np.clip(needed, 0, _LARGEST) + _INSIDE
        plan = replace(start.plan, statics=np.r_[start.plan.statics, slack])
        usual = replace(start.usual, v=np.r_[start.usual.v, np.maximum(slack, 1)])
        return replace(start, case=self.rewritten, plan=plan, expected=usual)
