"""The rates, linearised in the states."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints, pick, zeroed
from ..model.case import Case
from ..model.formula import Formula
from .spectrum import Spectrum


def inflows(case: Case, points: Floats, span: Floats | float) -> Floats:
    """What each rate's terms could add to its state, in a span of time or until it has decayed."""
    model = case.model

    def build() -> tuple[Ints, Formula]:
        jacobian = model.rate_formula.jacobian
        own = np.flatnonzero(jacobian.rows == jacobian.columns)
        return jacobian.rows[own], jacobian.values.like(pick(jacobian.values.outputs, own))

    rows, diagonal = model.cached("decay", build)
    terms = zeroed(model.rate_formula.terms(points, case.theta))
    decay = np.zeros(terms.shape)
    decay[rows] = abs(zeroed(diagonal(points, case.theta)))
    return np.asarray(terms * span / (1 + decay * span))


def jacobians(case: Case, points: Floats) -> tuple[Spectrum, Floats]:
    """Those of ``Model.coupling`` in the states, at some values of ``Model.point``.

    Returns:
        Their pattern, and their values (point, nonzero).
    """
    slopes, nx = case.model.coupling.jacobian, case.model.counts[0]
    own = slice(slopes.columns.searchsorted(nx))
    spectrum = case.model.cached(
        "spectrum", lambda: Spectrum(nx, slopes.rows[own], slopes.columns[own])
    )
    return spectrum, zeroed(slopes.values(points, case.theta)[own].T)


class Linearization:
    """The ``jacobians`` at some ``times``, and what their eigenvalues say of the dynamics."""

    def __init__(self, case: Case, times: Floats, points: Floats) -> None:
        self.times, (self.spectrum, self.slopes) = times, jacobians(case, points)
        speed, self.growth_rates = self.spectrum.extremes(self.slopes)
        gone = np.maximum(speed[1:], speed[:-1]) * np.diff(times)
        #: How many of the fastest time constants have gone by at each time, and in all.
        self.elapsed = np.append(0, gone.cumsum())
        self.stiffness = float(self.elapsed[-1])
        #: The logarithm of how much a disturbance could grow.
        self.growth = float(np.trapezoid(self.growth_rates, times))
