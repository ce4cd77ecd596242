"""The part of the cost that the policy can change, which its tolerance is relative to."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column, depends, distinct, sums, zeroed
from ..model.formula import Formula
from ..model.model import Model
from ..model.windows import ends_of
from ..simulation.amounts import controllable
from ..simulation.plan import free_start
from ..simulation.trajectory import Trajectory
from .pontryagin import Conditions

#: A cost that cancels, or vanishes, is measured against this share of how far it could move.
FLOOR = 1e-4
#: A guess may cost next to nothing, so it counts with at least this share of how far it could.
_GUESSED = 0.1
#: What the present controls are worth may be this much less than what others would change.
_BEYOND_EFFECT = 10
#: A tolerance on less than this share of the whole cost would be lost in its rounding.
_ROUNDING = 1e-9
#: A control that rests at zero could move by this share of what would move the states.
_RESTING = 1e-4
#: The number of times at which the running cost is moved.
_TIMES = 48


def _linear(model: Model) -> bool:
    """Whether the cost is linear in the states at the end, and in nothing else."""
    return bool(model.running.is_zero() and ca.is_linear(model.terminal, model.outcome))


def range_of_cost(own: Trajectory, resting: bool = False) -> float:
    """How far the cost would move if all that the policy sets moved by its size at each time.

    A policy that is ``resting`` at zero has no size, so it moves by a little of what would matter.
    """
    case, model, (nx, nu, nv), breaks = own.case, own.case.model, own.case.model.counts, own.breaks
    edges = breaks[distinct(np.linspace(0, len(breaks) - 1, _TIMES + 1).astype(int))]
    # Multiples of the golden ratio keep the times out of step with any cycle.
    places = 0.1 + 0.8 * (np.arange(1, len(edges)) * (np.sqrt(5) - 1) / 2 % 1)
    points = own.point(np.r_[own.span, edges[:-1] + places * np.diff(edges)])
    sizes = np.minimum(abs(points), own.ranges.point(case)[:, None])
    sizes[:nx] *= controllable(case)[:, None]
    chosen = slice(nx, nx + nu + nv)
    sizes[chosen] = abs(points[chosen])
    if resting:
        natural = own.usual.natural(case, own.samples, breaks[-1] - breaks[0])
        sizes[chosen] = np.maximum(sizes[chosen], _RESTING * natural[chosen, None])
    sizes[nx + nu :][: model.horizon.free] = breaks[-1] - breaks[0]
    count = 1 + model.integrands.numel()
    ranges = model.path_formula.local_ranges(points[:, 2:], case.theta, sizes[:, 2:])[:count]
    integrals: Floats = ranges @ np.diff(edges)
    # A state's end may be moved by as much as the state moves, however near zero it lies.
    signals, statics = np.zeros(2 * model.s.numel()), sizes[nx + nu : chosen.stop, 0]
    if model.probes:  # these move with what they are read from
        moves = model.probe_formula.local_ranges(points, case.theta, sizes)
        chosen_time = [depends(column(ends_of([p.windows])), model.v).any() for p in model.probes]
        moves = zeroed(moves).max(axis=1)
        moves += np.ptp(zeroed(model.probe_formula(points, case.theta)), axis=1) * chosen_time
        statics[[probe.row for probe in model.probes]] = moves
    for change in (each for each in model.changes if each.kind == "variation"):
        statics[change.row] = own.limit_sizes.statics[change.row]
    ends = np.r_[sizes[: nx + nu, :2].T.ravel(), statics, integrals[1:], signals]
    ends[:nx] *= ~np.isfinite(case.box("x0")[0])
    steps = np.c_[ends, ends]
    steps[nx + nu :][:nx, 1] = np.ptp(points[:nx], axis=1) * controllable(case)
    outcomes = own.outcome[:, None].repeat(2, 1)
    local, wide = model.end_formula.local_ranges(outcomes, case.theta, steps)[0]
    return float(integrals[0] + (local or wide))


def initial_cost_size(start: Trajectory, optimal: bool = False) -> float:
    """The size to expect of the cost, from a guess or from the optimum of a like problem."""
    if optimal and (size := max(min(abs(start.cost), (own := range_of_cost(start))), FLOOR * own)):
        return size
    running = start.path_ranges[0] * (start.span[1] - start.span[0])
    size = min(start.integral_sizes[0], running) + _GUESSED * running + start.end_ranges[0]
    return float(size) if 0 < size < np.inf else 1.0


def _held(conditions: Conditions) -> float:
    """What the controls add to the states that are limited, at those limits' prices."""
    own, nodes = conditions.iterate.trajectory, conditions.iterate.mesh.nodes
    model, (nx, nu, _), theta = own.case.model, own.case.model.counts, own.case.theta
    prices = abs(conditions.iterate.duals.totals()).sum(axis=0)
    # Ends that are given have no part in this: they are met, whatever the cost counts.
    prices *= [limit.source in ("user", "bounds") for limit in own.case.limits]
    if not prices.any():
        return 0.0
    points, paths = own.point(conditions.iterate.mesh.middles), len(model.path)

    def gradient(formula: Formula, inputs: Floats, weights: Floats) -> Floats:
        jacobian = formula.jacobian
        terms = abs(zeroed(jacobian.values(inputs, theta))) * weights[jacobian.rows]
        return sums(jacobian.columns, terms, len(inputs))

    ends = gradient(model.end_formula, own.outcome[:, None], np.r_[0, prices[paths:]][:, None])
    states = gradient(model.body_formula, points, prices[:paths, None])[:nx] + ends[nx + nu :][:nx]
    effects = gradient(model.coupling, points, states) * abs(points)
    return float(effects[nx : nx + nu].sum(axis=0) @ np.diff(nodes))


def cost_size(conditions: Conditions, cost_range: float) -> float:
    """The cost, less what no policy changes; or a share of its range, if that is all but zero."""
    iterate = conditions.iterate
    case, size = iterate.mesh.case, min(abs(iterate.cost), cost_range)
    model = case.model
    limits = {row for c in model.changes if c.kind != "variation" for row in (c.row, c.before)}
    statics = model.counts[2] - len(limits - {None})
    if not (statics or iterate.mesh.moving or free_start(case).any() or model.jumps):
        effect = conditions.control_effect
        # A limit on what the cost counts takes up the costates, which then show nothing.
        worth = _BEYOND_EFFECT * (effect if effect > FLOOR * (held := _held(conditions)) else held)
        size = min(size, worth)
        # Then the costates show all that the states can change, and their own drift does not count.
        if worth and _linear(case.model):
            cost_range = min(cost_range, max(worth / FLOOR, FLOOR * cost_range))
    # With its controls put on their bounds, a cost that is only noise may be exactly zero.
    whole = abs(iterate.cost) if cost_range or iterate.trajectory.cost else 0.0
    return max(size, FLOOR * cost_range, _ROUNDING * whole)
