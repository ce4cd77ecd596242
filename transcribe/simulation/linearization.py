"""The rates, linearised in the states."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula


def inflows(case: Case, points: Floats, span: Floats | float) -> Floats:
    """What each rate's terms could add to its state, in a span of time or until it has decayed."""
    model = case.model

    def build() -> Formula:
        own = ca.diag(ca.jacobian(model.rates, model.x))
        outputs = column([model.rate_formula.terms.outputs, ca.fabs(own)])
        return Formula(model.point, model.theta, outputs)

    values = model.cached("inflows", build)(points, case.theta)
    terms, decay = np.where(np.isfinite(values), values, 0).reshape(2, -1, points.shape[1])
    return np.asarray(terms * span / (1 + decay * span))


def jacobians(case: Case, points: Floats) -> Floats:
    """Those of the rates in the states, at some values of ``Model.point``: (point, rate, state)."""
    nx, slopes = case.model.counts[0], case.model.rate_formula.jacobian
    own, dense = slopes.columns < nx, np.zeros((points.shape[1], nx, nx))
    dense[:, slopes.rows[own], slopes.columns[own]] = slopes.values(points, case.theta)[own].T
    return np.where(np.isfinite(dense), dense, 0)


class Linearization:
    """The ``jacobians`` at some ``times``, and what their eigenvalues say of the dynamics."""

    def __init__(self, case: Case, times: Floats, points: Floats) -> None:
        self.times, self.jacobians = times, jacobians(case, points)
        rates = np.linalg.eigvals(self.jacobians)
        speed, self.growth_rates = abs(rates).max(axis=1), rates.real.max(axis=1, initial=0)
        #: How many of the fastest time constants have gone by at each time, and in all.
        self.elapsed = np.r_[0, np.cumsum(np.maximum(speed[1:], speed[:-1]) * np.diff(times))]
        self.stiffness = float(self.elapsed[-1])
        #: The logarithm of how much a disturbance could grow.
        self.growth = float(np.trapezoid(self.growth_rates, times))
