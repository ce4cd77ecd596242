"""Limits that apply at a single instant, as ``x >= where(t == 40, 20, 0)`` does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Floats, depends
from ..model.errors import ModelError
from ..model.piecewise import shortest
from ..simulation.trajectory import Trajectory
from .excess import SIGNS, Excess, excess

#: A value is the instant's own if it is this far, against the limit, from those on either side.
_APART = 1e-7


def with_instants(truth: Trajectory, found: Excess, tol: float) -> Excess:
    """The excess, with any limit that is broken at an instant, and not otherwise."""
    case, model, (first, last) = truth.case, truth.case.model, truth.span
    if not (model.path and model.timed.branches):
        return found
    times, row = case.kinks(last), sum(model.counts)
    near = np.maximum(shortest(first, last)(times), np.finfo(float).eps * (last - first))
    points, scope, signs = truth.point(times), model.path_scope, SIGNS[..., None]

    def signed() -> Floats:
        values = signs * model.body_formula(points, case.theta)
        return np.where(scope.waived(points, case.theta), -np.inf, values)

    now, beside = signed(), []
    for way, edge in ((-1, 0), (1, -1)):
        points[row] = times + way * near
        beside.append(signed())
        # A control ends with its last piece, but a state has its value at either end.
        beside[-1][:, ~depends(model.path_bodies, model.u), edge] = np.nan
    sizes, paths = truth.limit_sizes.path(times), len(model.path)
    own = now - np.fmax(*beside) > _APART * sizes
    own &= scope.within(truth.plan.statics, case.theta, times)
    beyond = (now - signs * case.sides[:, :paths, None]) / sizes
    beyond = np.where(own & (beyond > tol), beyond, 0)
    side, limit = np.nonzero(beyond.any(axis=2) & (found.relative[:, :paths] <= tol))
    at = beyond.argmax(axis=2)[side, limit]
    changed = {name: getattr(found, name).copy() for name in ("values", "times", "relative")}
    changed["values"][side, limit] = (signs * now)[side, limit, at]
    changed["times"][side, limit] = times[at]
    changed["relative"][side, limit] = beyond[side, limit, at]
    return replace(found, instants=tuple(limit.tolist()), **changed)


def refuse_instants(truth: Trajectory, tol: float) -> None:
    """Raise if a limit is broken at an instant alone, which no programme can see."""
    found = with_instants(truth, excess(truth, tol), tol)
    for i in found.instants:
        limit, time = truth.case.limits[i], found.times[found.relative[:, i].argmax(), i]
        raise ModelError(
            f"Constraint {limit.label!r} applies at the single instant t = {time:.6g}, and the "
            "solver cannot impose that.",
            "For the value at one time, use p.at(time, ...).",
            limit.origin,
        )
