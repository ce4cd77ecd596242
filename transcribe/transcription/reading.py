"""A programme's answer as an ``Iterate``: a plan, its states, and the limits' multipliers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Floats
from ..model.piecewise import Piecewise, inside, locate, nodes, shortest
from ..model.polynomials import bernstein
from ..simulation.plan import Plan
from ..simulation.trajectory import Trajectory
from ..verification.candidate import Duals
from .changes import within_limits
from .iterate import Iterate
from .mesh import Mesh
from .program import TOUCHING, Program
from .terms import forces

#: In tolerances: how far, on average over time, a control may be moved to put it on its bounds.
_SNAP = 0.01
#: A control this near zero or a bound, against its size, is there but for rounding.
_ROUNDING = 1e-14


def read(program: Program, z: Floats, multipliers: Floats) -> Iterate:
    """What the solver's unknowns and multipliers mean."""
    case, layout, assembly = program.case, program.layout, program.assembly
    y, weights = assembly.unknowns(_snapped(program, z)), assembly.multipliers(multipliers)
    pull = assembly.bound_multipliers(z, weights)
    pull[layout.x[:, 0]] -= program.scheme.initial_gradient(weights)
    cost = assembly.values(z)[0] - program.roughness.values(y)[0] - program.pressure.values(y).sum()
    mesh = program.mesh.moved(np.append(case.end(y[layout.v]), y[layout.times[1:]]))
    states, sums = program.scheme.states(y, mesh.nodes)
    statics = y[layout.v]
    if case.model.horizon.free:
        statics[0] = mesh.end
    statics = case.with_moments(statics)
    plan = Plan(_controls(program, y, _exact(mesh, statics), statics), statics, y[layout.x[:, 0]])
    masses = _masses(program, weights, pull)
    if mesh.moving:
        masses = [np.array([_moved(t, program.mesh, mesh), m]) for t, m in masses]
    costates = program.scheme.costates(weights, mesh.nodes)
    spacing = forces([program.order], y, weights)[0, layout.times]
    after = np.zeros((len(states), len(case.model.jumps)))
    after[:, mesh.events[0]] = weights[program.scheme.defects[:, program.scheme.jumped - 1]]
    duals = Duals(costates, tuple(masses), weights[program.scheme.sums[1:]], spacing, jumps=after)
    if program.changes.terms or len(program.pressure.rows):
        own = forces([*program.changes.terms, program.pressure], y, weights)
        free = [k for k in range(1, len(spacing)) if k not in mesh.statics]
        spacing[free] += own[0, layout.times[free]]
        pulls = tuple(own[:, index] for index in (*layout.u, layout.v))
        duals = replace(duals, changes=program.changes.masses(weights), forces=pulls)
    roots = program.scheme.roots()
    branch = None if roots is None else Piecewise(mesh.nodes, roots[..., None])
    trajectory = Trajectory(case, plan, states, program.reference.usual, roots=branch).rescaled()
    return Iterate(mesh, trajectory, sums, cost, duals)


def _moved(times: Floats, old: Mesh, new: Mesh) -> Floats:
    """Times on a mesh that has moved. Each stays on its side of a jump, however short its step."""
    found, step = np.interp(times, old.nodes, new.nodes), locate(old.nodes, times)
    if not len(old.events[1]):
        return found
    margins = np.minimum(shortest(*new.nodes[[0, -1]])(found), np.diff(new.nodes)[step] / 2)
    return np.asarray(np.clip(found, new.nodes[step] + margins, new.nodes[step + 1] - margins))


def _snapped(program: Program, z: Floats) -> Floats:
    """The unknowns, with controls that the barrier kept just off a bound put on it."""
    assembly, share = program.assembly, np.zeros(program.layout.size)
    for index, breaks in zip(program.layout.u, program.mesh.breaks, strict=True):
        share[index] = np.diff(breaks)[:, None] / (breaks[-1] - breaks[0]) / index.shape[2]
    share, (lower, upper) = share[assembly.free], assembly.bounds
    nearest = np.where(z - lower < upper - z, lower, upper)
    order = np.argsort(distance := abs(z - nearest))
    order = order[(share[order] > 0) & (distance[order] < TOUCHING)]
    spent, before = np.cumsum(distance[order] * share[order]), assembly.values(z)
    for budget in _SNAP * program.tol * np.array([1, 1e-1, 1e-2, 1e-3]):
        snapped, close = z.copy(), order[spent <= budget]
        snapped[close] = nearest[close]
        change = abs(assembly.values(snapped) - before) / assembly.row_sizes
        cost = change[0] * assembly.row_sizes[0] / program.cost_size
        change[0] = max(change[program.scheme.defects].sum(axis=1).max(), _SNAP * cost)
        if change.max() <= 2 * _SNAP * program.tol:
            return snapped
    return z


def _exact(mesh: Mesh, statics: Floats) -> Mesh:
    """The mesh with its breaks on the moments to the digit, which may leave pieces of no length."""
    if not len(mesh.moments):
        return mesh
    old, rows = np.array([a.time for a in mesh.anchors]), mesh.statics
    new = np.array([statics[rows[a.unknown]] if a.moment else a.time for a in mesh.anchors])
    fixed = np.array([not a.moment for a in mesh.anchors])
    earliest = np.maximum.accumulate(np.where(fixed, old, -np.inf))
    latest = np.minimum.accumulate(np.where(fixed, old, np.inf)[::-1])[::-1]
    new = np.maximum.accumulate(np.clip(new, earliest, latest))
    pairs = zip(mesh.breaks, mesh.degrees, strict=True)
    return replace(mesh, breaks=tuple(np.interp(b, old, new) if free else b for b, free in pairs))


def _controls(program: Program, y: Floats, mesh: Mesh, statics: Floats) -> tuple[Piecewise, ...]:
    model, curves = program.case.model, []
    items = zip(model.of("control"), program.layout.u, mesh.breaks, strict=True)
    for i, (item, index, breaks) in enumerate(items):
        values, degree = y[index], index.shape[2] - 1
        peak = abs(values).max(axis=(1, 2), keepdims=True)
        values = np.where(abs(values) < _ROUNDING * peak, 0, values)
        for bound in program.case.box("u")[:, model.rows[item.name], None, None]:
            # Unscaling rounds.
            values = np.where(np.isclose(values, bound, _ROUNDING, 0), bound, values)
        values = within_limits(mesh, i, values, statics) if model.changes else values
        stored = values[..., :1] + (values - values[..., :1]) @ bernstein(degree, nodes(degree))
        stored[..., -1] = values[..., -1]
        kept = np.diff(breaks) > 0
        curve = Piecewise(breaks[np.append(True, kept)], stored[:, kept])
        curves.append(curve.simplified() if degree else curve)
    return tuple(curves)


def _masses(program: Program, weights: Floats, pull: Floats) -> list[Floats]:
    """Each limit's multipliers, from its rows and from the bounds that stand for it."""
    case, layout, mesh, pull = program.case, program.layout, program.mesh, pull.copy()
    masses = [np.empty((2, 0))] * len(case.limits)
    for i, (rows, times) in program.limit_rows.items():
        masses[i] = np.array([times, weights[rows]])
    controls = [
        (element, inside(breaks[:-1], breaks[1:], np.linspace(1e-6, 1 - 1e-6, index.shape[2])))
        for index, breaks in zip(layout.u, mesh.breaks, strict=True)
        for element in index
    ]
    # End limits go first: where a state's end is fixed, its bounds have no effect.
    for i, limit in reversed(list(enumerate(case.limits))):
        if limit.target is None:
            continue
        kind, row = limit.target
        if kind == "u":
            index, times = controls[row][0].ravel(), controls[row][1].ravel()
        elif kind == "x":
            index, times = layout.x[row], program.scheme.times
        else:
            end = 0 if kind == "x0" else -1
            index = np.array([layout.v[row] if kind == "v" else layout.x[row, end]])
            times = mesh.nodes[[end]]
        tightest = (case.sides[:, i] == case.box(kind)[:, row]) & np.isfinite(case.sides[:, i])
        mine = pull[index] * np.where(pull[index] > 0, tightest[1], tightest[0])
        pull[index] -= mine
        masses[i] = np.hstack([masses[i], [times, mine]])
    return masses
