"""Shadow prices and sensitivities, from the multipliers of the last programme."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.formula import Formula
from ..verification.accuracy import Accuracy
from ..verification.lagrangian import Lagrangian
from ..verification.optimality import Conditions
from .timing import timing

#: Gauss points that integrate a cell's polynomial exactly: the slopes of a pulse nearly cancel.
_ORDER = 6


def shadow_prices(case: Case, totals: Floats) -> dict[str, Any]:
    """d cost / d side by constraint, from each limit's multipliers (side, limit)."""
    prices: dict[str, Floats] = {}
    ranged = np.isfinite(case.sides).all(axis=0) & (case.sides[0] < case.sides[1])
    for limit, (lower, upper), both in zip(case.limits, totals.T, ranged, strict=True):
        parts = {"": lower + upper} | ({".lower": lower, ".upper": upper} if both else {})
        for side, total in parts.items() if limit.name.isprintable() else ():
            price = prices.setdefault(limit.name + side, np.zeros(limit.shape))
            price.flat[limit.element] -= case.model.sense * total
    return _known({name: price if price.ndim else float(price) for name, price in prices.items()})


def sensitivities(conditions: Conditions, accuracy: Accuracy, totals: Floats) -> dict[str, Any]:
    """d cost / d parameter: the gradient of the Lagrangian along the simulated trajectory."""
    case = conditions.iterate.mesh.case
    model = case.model
    if not len(case.theta):
        return {}

    def build() -> Formula:
        weights = ca.SX.sym("w", model.sides.numel())
        return Formula(weights, model.theta, ca.jtimes(model.sides, model.theta, weights, True))

    sides = model.cached("side gradient", build).at(totals.ravel(), case.theta)
    rest = (
        Lagrangian(conditions.iterate, accuracy.truth, accuracy.binding, _ORDER).by_parameters()
        - sides
    )
    total = rest + timing(conditions, rest, accuracy.binding)
    return _known(case.named("parameter", model.sense * total + 0.0))


def _known(values: dict[str, Any]) -> dict[str, Any]:
    """Those that could be worked out, at least in part."""
    return {name: value for name, value in values.items() if np.isfinite(value).any()}
