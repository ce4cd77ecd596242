"""Shadow prices and sensitivities, from the multipliers of the last programme."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula
from ..model.labelled import labelled
from ..model.usage import ids, used
from ..simulation.plan import by_name
from ..transcription.accuracy import Accuracy
from ..transcription.pontryagin import Conditions
from ..verification.lagrangian import Lagrangian
from .lags import by_lags
from .timing import timing

#: Gauss points in each step. The slopes of a pulse nearly cancel, so there the rule is exact.
_ORDER, _ORDER_FOR_PULSES = 3, 6


def shadow_prices(case: Case, totals: Floats) -> dict[str, Any]:
    """d cost / d side by constraint, from each limit's multipliers (side, limit)."""
    prices: dict[str, Floats] = {}
    ranged = np.isfinite(case.sides).all(axis=0) & (case.sides[0] < case.sides[1])
    for limit, (lower, upper), both in zip(case.limits, totals.T, ranged, strict=True):
        parts = {"": lower + upper} | ({".lower": lower, ".upper": upper} if both else {})
        for side, total in parts.items() if limit.name.isprintable() else ():
            if (name := limit.name + side) not in prices:
                prices[name] = labelled(np.zeros(limit.shape), case.model.names(limit))
            prices[name].flat[limit.element] -= case.model.sense * total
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
    truth = accuracy.truth
    pulses = len(truth.path_cells.breaks) + len(truth.rate_cells.breaks) > 2 * len(truth.breaks)
    order = _ORDER_FOR_PULSES if pulses or model.timed else _ORDER
    lagrangian = Lagrangian(candidate := conditions.candidate(), truth, accuracy.binding, order)
    rest = lagrangian.by_parameters() - sides
    total = rest + timing(conditions, rest, accuracy.binding)
    for i, slope in by_lags(candidate, truth, accuracy.binding).items():
        total[i] = slope - sides[i]
    unpriced = (c.body for c, own in zip(case.limits, totals.T, strict=True) if np.isnan(own).any())
    total[np.isin(ids(model.theta), list(used(column(unpriced))))] = np.nan
    return _known(by_name(case, "parameter", model.sense * total + 0.0))


def _known(values: dict[str, Any]) -> dict[str, Any]:
    """Those that could be worked out, at least in part."""
    return {name: value for name, value in values.items() if np.isfinite(value).any()}
