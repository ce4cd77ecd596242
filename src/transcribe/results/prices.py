"""Shadow prices and sensitivities, from the multipliers of the last programme."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula
from ..verification.optimality import Conditions


def shadow_prices(case: Case, totals: Floats) -> dict[str, Any]:
    """d cost / d side by constraint, from each limit's multipliers (side, limit)."""
    prices: dict[str, Floats] = {}
    ranged = np.isfinite(case.sides).all(axis=0) & (case.sides[0] < case.sides[1])
    for limit, (lower, upper), both in zip(case.limits, totals.T, ranged, strict=True):
        parts = {"": lower + upper} | ({".lower": lower, ".upper": upper} if both else {})
        for side, total in parts.items() if limit.name.isprintable() else ():
            price = prices.setdefault(limit.name + side, np.zeros(limit.shape))
            price.flat[limit.element] -= case.model.sense * total
    return {name: price if price.ndim else float(price) for name, price in prices.items()}


def sensitivities(conditions: Conditions, direct: Floats, totals: Floats) -> dict[str, Any]:
    """d cost / d parameter. ``direct`` is the part that acts through the programme's rows."""
    case = conditions.iterate.mesh.case
    model = case.model
    if not len(case.theta):
        return {}

    def build() -> Formula:
        weights = ca.SX.sym("w", model.sides.numel())
        return Formula(weights, model.theta, ca.jtimes(model.sides, model.theta, weights, True))

    sides = model.cached("side gradient", build).at(totals.ravel(), case.theta)
    return case.named("parameter", model.sense * (direct - sides + _timing(conditions)) + 0.0)


def _timing(conditions: Conditions) -> Floats:
    """The part that acts by moving a jump, as ``start`` does in ``where(t < start, a, b)``."""
    mesh = conditions.iterate.mesh
    case, total = mesh.case, np.zeros(len(mesh.case.theta))
    times = case.switches(mesh.end)
    if not len(times):
        return total
    duration, model = mesh.end - mesh.nodes[0], case.model
    near = 1e-9 * duration
    jumps = conditions.hamiltonian(times - near) - conditions.hamiltonian(times + near)
    branches = case.branches.function(column([model.t, model.s]), model.theta)
    involved = {symbol.element_hash() for symbol in ca.symvar(branches)}
    for i, symbol in enumerate(model.theta.nonzeros()):
        if symbol.element_hash() in involved:
            step = np.eye(len(total))[i] * 1e-7 * (abs(case.theta[i]) or 1)
            moved = dataclasses.replace(case, theta=case.theta + step).switches(mesh.end)
            shifts = moved[None, :] - times[:, None]
            # Where two jumps coincide and only one moves, it is the one that counts.
            shifts = np.where(abs(shifts) < 1e-4 * duration, shifts, 0).sum(axis=1)
            total[i] = jumps @ shifts / step[i]
    return total
