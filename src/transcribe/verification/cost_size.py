"""The part of the cost that the policy can change, which its tolerance is relative to."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, depends
from ..model.case import Case
from ..model.model import Model
from ..simulation.plan import free_start
from ..simulation.trajectory import Trajectory
from .optimality import Conditions

#: A cost that cancels, or vanishes, is measured against this share of how far it could move.
FLOOR = 1e-4
#: What the present controls are worth may be this much less than what others would change.
_BEYOND_LEVERAGE = 10
#: A tolerance on less than this share of the whole cost would be lost in its rounding.
_ROUNDING = 1e-9
#: A control that rests at zero could move by this share of what would move the states.
_RESTING = 1e-2
#: The number of times at which the running cost is moved.
_TIMES = 48


def _steered(case: Case) -> Bools:
    """Which states a policy can change, through any chain of rates."""
    model = case.model

    def build() -> Bools:
        chosen = ca.vertcat(model.u, model.v)
        found = free_start(case) | depends(model.rates, chosen) | depends(model.start, model.v)
        while True:
            moved = ca.vertcat(*(model.x[i] for i in np.flatnonzero(found).tolist()))
            if not (more := depends(model.rates, ca.SX(moved)) & ~found).any():
                return np.asarray(found)
            found |= more

    return model.cached("steered", build)


def _linear(model: Model) -> bool:
    """Whether the cost is linear in the states at the end, and in nothing else."""
    return bool(model.running.is_zero() and ca.is_linear(model.terminal, model.outcome))


def cost_swing(own: Trajectory) -> float:
    """How far the cost would move if all that the policy sets moved by its size at each time."""
    case, model, (nx, nu, _), breaks = own.case, own.case.model, own.case.model.counts, own.breaks
    edges = breaks[np.unique(np.linspace(0, len(breaks) - 1, _TIMES + 1).astype(int))]
    points = own.point(np.r_[own.span, (edges[:-1] + edges[1:]) / 2])
    sizes = np.minimum(abs(points), own.ranges.point(case)[:, None])
    sizes[:nx] *= _steered(case)[:, None]
    natural = own.usual.natural(case, own.samples, breaks[-1] - breaks[0])
    sizes[nx : len(natural)] = np.maximum(sizes[nx : len(natural)], _RESTING * natural[nx:, None])
    sizes[nx + nu :][: model.horizon.free] = breaks[-1] - breaks[0]
    count = 1 + model.integrands.numel()
    swings = model.watch_formula.swings(points[:, 2:], case.theta, sizes[:, 2:])[:count]
    integrals: Floats = swings.sum(axis=1) @ np.diff(edges)
    # A state's end may be moved by as much as the state moves, however near zero it lies.
    signals = np.zeros(2 * model.s.numel())
    ends = np.r_[
        sizes[: nx + nu, :2].T.ravel(), sizes[nx + nu : len(natural), 0], integrals[1:], signals
    ]
    ends[:nx] *= ~np.isfinite(case.box("x0")[0])
    steps = np.c_[ends, ends]
    steps[nx + nu :][:nx, 1] = np.ptp(points[:nx], axis=1) * _steered(case)
    terminal = model.end_formula.swings(own.outcome[:, None].repeat(2, 1), case.theta, steps)[0]
    local, wide = terminal.sum(axis=0)
    return float(integrals[0] + (local or wide))


def cost_size(conditions: Conditions, swing: float) -> float:
    """The cost, less what no policy changes; or a share of ``swing``, if that is all but zero."""
    iterate = conditions.iterate
    case, size = iterate.mesh.case, min(abs(iterate.cost), swing)
    if not (case.model.counts[2] or iterate.mesh.moving or free_start(case).any()):
        worth = _BEYOND_LEVERAGE * conditions.leverage
        size = min(size, worth)
        # Then the costates show all that the states can change, and their own drift does not count.
        swing = (
            min(swing, max(worth / FLOOR, FLOOR * swing))
            if worth and _linear(case.model)
            else swing
        )
    return max(size, FLOOR * swing, _ROUNDING * abs(iterate.cost))
