"""The part of a sensitivity that acts by moving a jump, as ``d`` does in ``where(t < d, a, b)``."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column, depends
from ..model.case import Case
from ..model.formula import Formula
from ..model.grids import PiecewiseConstant
from ..model.piecewise import locate, shortest
from ..model.usage import elements, used
from ..transcription.pontryagin import Conditions

#: Jumps are read this many of the shortest pieces away: clear of rounding, and of nothing else.
_BESIDE = 25
#: The derivatives from the two sides agree, and so do two jumps' speeds, to within this share.
_AGREE = 2e-3
#: An optimised time within this share of the horizon of another time is held there by it.
_TOUCHING = 1e-6


def timing(conditions: Conditions, rest: Floats, binding: Bools) -> Floats:
    """For each parameter, that part; NaN where the cost has a kink, and so no derivative.

    A jump that moves by ``dt`` adds ``(H- - H+) dt``. Where it parts from another jump, each way
    has a derivative of its own, which must agree beside the ``rest`` of the sensitivity.
    """
    mesh = conditions.iterate.mesh
    case, total = mesh.case, np.zeros(len(rest))
    model, (first, last) = case.model, mesh.nodes[[0, -1]]
    total[list(model.parting)] = np.nan
    total += _jumps(conditions)
    if not depends(model.timed.arguments, model.theta).any():
        return total
    times = case.kinks(last)
    near = _BESIDE * shortest(first, last)(np.maximum(abs(times), last - first))
    beside = (model.timed.selector(case.clock(times + way * near), case.theta) for way in (-1, 1))
    levels = [model.timed.levels(each) for each in beside]
    grids = zip(case.grids, mesh.breaks, strict=True)
    held = [b for g, b in grids if isinstance(g, PiecewiseConstant) and not g.free_breaks]
    fixed = np.concatenate([[first, last], *held, *(curve.breaks for curve in case.curves)])
    for time, step, changed in zip(times, near, (levels[0] != levels[1]).T, strict=True):
        speeds, reached = _speeds(case, time, step)
        speeds = speeds[reached & changed]
        # A jump at a multiple of a period stays where it is if that multiple is zero.
        speeds[abs(speeds * case.theta) <= 2 * step * (case.theta != 0)] = 0
        if abs(mesh.moments - time).min(initial=np.inf) <= _TOUCHING * (last - first):
            total[speeds.any(axis=0)] = np.nan  # an optimised time may be pushed along with it
        alone = abs(fixed - time).min() > step
        for i in np.flatnonzero(speeds.any(axis=0)).tolist():
            speed = speeds[abs(speeds[:, i]).argmax(), i]
            if alone and np.allclose(speeds[:, i], speed, _AGREE, 0):
                before, after = conditions.hamiltonian(time + step * np.array([-1, 1]))
                total[i] += speed * (before - after + _contact(conditions, time, step))
                continue
            sides = _one_sided(conditions, i, time, step, speeds[:, i], binding[: len(model.path)])
            size = abs(sides).max() + abs(rest[i])
            total[i] += sides.mean() if np.ptp(sides) <= _AGREE * size else np.nan
    return total


def _jumps(conditions: Conditions) -> Floats:
    """The same for the jumps of states at fixed times; NaN for one that meets any other break."""
    mesh, own = conditions.iterate.mesh, conditions.iterate.trajectory
    case, model, total = mesh.case, mesh.case.model, np.zeros(len(mesh.case.theta))
    if not depends(times := model.jump_times.outputs, model.theta).any():
        return total
    slopes = model.cached(
        "jump speeds",
        lambda: Formula(model.v, model.theta, ca.vec(ca.jacobian(times, model.theta).T)),
    )
    speeds = slopes.at(own.plan.statics, case.theta).reshape(len(model.jumps), -1)
    speeds[model.jump_times.involves(slice(None))] = 0  # an end limit ties those to their moments
    (jumps, when), (first, last) = case.events(own.plan.statics), own.span
    grids = zip(case.grids, mesh.breaks, strict=True)
    held = (breaks for grid, breaks in grids if isinstance(grid, PiecewiseConstant))
    switches, knots = case.cells(last).switches, (curve.breaks for curve in case.curves)
    others = np.concatenate(
        [when, own.span, mesh.moments, switches, case.window_ends, *held, *knots]
    )
    for k, (i, time) in enumerate(zip(jumps.tolist(), when.tolist(), strict=True)):
        step, gain = _BESIDE * shortest(first, last)(max(abs(time), last - first)), np.nan
        if (
            np.count_nonzero(abs(others - time) <= _TOUCHING * (last - first)) == 1
            and not model.delays
        ):
            before, after = conditions.hamiltonian(time + step * np.array([-1, 1]))
            reset = model.reset_formulas[model.jumps[i].reset].jacobian
            rates = np.r_[np.zeros(sum(model.counts)), 1, case.signals(when[[k]], 1)[:, 0]]
            parts = reset.values.at(own.before_jumps[:, k], case.theta) * rates[reset.columns]
            direct = parts @ conditions.iterate.duals.jumps[reset.rows, i]
            gain = before - after + direct + _contact(conditions, time, step)
        total += np.where(speeds[i] == 0, 0, speeds[i] * gain)
    return total


def shared(conditions: Conditions, binding: Bools) -> Bools:
    """The limits on variables whose prices are not their own.

    A time that is on its limit and also on a break is held by both, and either may take the force.
    """
    mesh = conditions.iterate.mesh
    model, found = mesh.case.model, np.zeros(len(binding), bool)
    times, near = np.array([a.time for a in mesh.anchors]), _TOUCHING * np.ptp(mesh.nodes)
    crowded = (abs(mesh.moments[:, None] - times) <= near).sum(axis=1) > 1
    if held := [time for (_, time), own in zip(model.moments, crowded, strict=True) if own]:
        bodies, present = column(limit.body for limit in model.end), used(column(held))
        chosen = column(v for v in elements(model.v) if v.element_hash() in present)
        stated = np.array([limit.source != "definition" for limit in model.end], bool)
        found[len(model.path) :] = depends(bodies, chosen) & stated
    return found & binding


def _speeds(case: Case, time: float, step: float) -> tuple[Floats, Bools]:
    """How fast each parameter would move each branch, and which reach their threshold at a time."""
    model, when = case.model, np.array([time - step])
    symbols = column([model.t, model.s, model.theta])
    formula = model.cached(
        "switch slopes",
        lambda: Formula(
            model.point, model.theta, ca.vec(ca.jacobian(model.timed.arguments, symbols).T)
        ),
    )
    slopes = formula(case.clock(when), case.theta).reshape(-1, symbols.numel())
    by_time, by_theta = np.split(slopes, [1 + model.s.numel()], axis=1)
    rates = by_time @ np.r_[1, case.signals(when, 1)[:, 0]]
    speeds = np.where(by_theta == 0, 0, -by_theta / rates[:, None])
    # A branch may change only because another one jumps, as t % 7 < 1 does each week.
    arguments = model.timed.selector(case.clock(when), case.theta)
    later = arguments + 2 * step * rates[:, None]
    reached = model.timed.levels(arguments) != model.timed.levels(later)
    return speeds, reached[:, 0]


def _masses(conditions: Conditions, time: float) -> Floats:
    """The multipliers of the limits on states just before a mesh point, and just after it."""
    mesh, duals = conditions.iterate.mesh, conditions.iterate.duals
    model = mesh.case.model
    found = np.zeros((len(model.path), 2))
    dated = np.array([bool(limit.windows) for limit in model.path], bool) & ~conditions.mixed
    for i in np.flatnonzero(~depends(model.path_bodies, model.u) | dated).tolist():
        times, masses = duals.masses[i]
        there = abs(times - time) < 1e-5 * np.diff(mesh.nodes)[locate(mesh.nodes, times)]
        found[i] = masses[there & (times < time)].sum(), masses[there & (times >= time)].sum()
    return found


def _contact(conditions: Conditions, time: float, step: float) -> float:
    """What a limit that binds at a jump adds by its own change in time."""
    own = conditions.iterate.trajectory
    model, times = own.case.model, time + step * np.array([-1, 1])
    masses = _masses(conditions, time)
    if not masses.any():
        return 0.0
    jacobian, row = model.body_formula.jacobian, sum(model.counts)
    rates = np.vstack([np.zeros((row, 2)), np.ones(2), own.case.signals(times, 1)])
    parts = jacobian.values(own.point(times), own.case.theta) * rates[jacobian.columns]
    return float((parts * masses[jacobian.rows])[jacobian.columns >= row].sum())


def _one_sided(
    conditions: Conditions, i: int, time: float, step: float, speeds: Floats, binding: Bools
) -> Floats:
    """The derivatives up and down in one parameter, of a time where several jumps meet."""
    own = conditions.iterate.trajectory
    case, model, moving = own.case, own.case.model, speeds[speeds != 0]
    formula = model.flow_formula
    # Far enough that even the slowest jump passes the time at which it is read.
    change = 2 * step / abs(moving).min() * (np.arange(len(case.theta)) == i)
    found = np.zeros(2)
    # A window that binds has another slope on each side of a break, or takes in another piece.
    scope, statics = model.path_scope, own.plan.statics
    ends, moved = scope.ends(statics, case.theta), scope.ends(statics, case.theta + change)
    pressed = binding[scope.owners] & (abs(ends - time) <= step) & (ends != moved)
    if pressed.any() or not np.allclose(moving, moving[0], _AGREE, 0):
        return found + np.nan
    for k, way in enumerate((1, -1)):
        when = np.array([time + way * np.sign(moving[0]) * step])
        if not own.span[0] < when[0] < own.span[1]:
            continue
        point, thetas = own.point(when), (case.theta, case.theta + way * change)
        old, new = (formula(point, theta) for theta in thetas)
        found[k] = way * abs(moving[0]) * ((new - old) * conditions.weights(when)).sum()
        # A limit that jumps with it would need the multipliers of another problem.
        old, new = (model.body_formula(point, theta)[:, 0] for theta in thetas)
        jumped = abs(new - old) > _AGREE * model.body_formula.terms(point, case.theta)[:, 0]
        if (jumped & binding).any():
            found[k] = np.nan
    return found
