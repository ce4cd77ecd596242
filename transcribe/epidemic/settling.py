"""The equilibrium that a model runs to without infection."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column, numeric, pick
from ..model.errors import ModelError
from .network import ROUNDING, SUPPLY, Network, Rows, backwards, dependence, edges_of, reached

#: Each run is this many times longer than the last, from the fastest time scale on.
_LENGTHENING = 10.0
#: Enough runs for time scales that are as far apart as double precision allows.
_RUNS = 18
#: The integrator's absolute error, as a share of a state's largest value, lies below ``ROUNDING``
#: so that a state that decays is seen to reach zero.
_OPTIONS = {
    "reltol": 1e-11,
    "abstol": ROUNDING / 100,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
#: A compartment that ends further below zero than this share of its size is not an error of the
#: integrator, which overshoots a little where a rate jumps.
_NEGATIVE = 1e-8


class Settling:
    """Runs a model without infection until the rows that are ``wanted`` stop changing.

    By default they are those that transmission depends on.
    The path is followed accurately, as it decides which of several equilibria is reached.
    """

    def __init__(
        self, net: Network, infected: Rows, wanted: Rows | None, vaccinating: bool
    ) -> None:
        model, ill = net.model, sorted(infected)
        touching = np.isin(net.sources, ill) | np.isin(net.targets, ill)
        running = ~net.infections & ~touching & (vaccinating | ~net.vaccinations)
        change = net.change(running)
        uses = dependence(change, model.x)
        needed = np.flatnonzero(net.uses[net.infections | touching].any(axis=0)).tolist()
        wanted = (wanted or net.exposed) | set(needed)
        self.net, self.rows = net, sorted(reached(wanted, backwards(edges_of(uses))) - infected)
        rows = self.rows
        #: A sink, such as a count of the dead, affects nothing and may fill for ever.
        self.sinks: Bools = ~uses[rows][:, rows].any(axis=0) & ~np.isin(rows, needed)
        # Compartments that exchange people have one unit, and so one size.
        links = net.transfers | backwards(net.transfers)
        self._joined = np.array([np.isin(rows, list(reached([row], links))) for row in rows])
        x, change = pick(model.x, rows), pick(change, rows)
        slope = ca.fabs(ca.jacobian(change, x))
        ends = ca.sparsify(ca.DM(((net.into + net.out) * running)[rows]))
        gross = ca.mtimes(ends, ca.fabs(net.rates)) + ca.mtimes(slope, ca.fabs(x))
        self.balance = model.along(column([change, gross, ca.diag(slope)]))

        scaled, sizes = ca.SX.sym("scaled", len(rows)), ca.SX.sym("sizes", len(rows))
        span = ca.SX.sym("span")
        self._system = {
            "x": scaled,
            "p": column([model.point, model.theta, sizes, span]),
            "ode": span * ca.substitute(change, x, sizes * scaled) / sizes,
        }
        self._integrator: ca.Function | None = None

    def __call__(self, start: Floats, theta: Floats) -> Floats:
        """The point at the equilibrium. A sink that fills for ever is infinite there."""
        rows, point = self.rows, start.copy()
        sizes, span = self._joined @ abs(point[rows]), 0.0
        moving = np.ones(len(rows), dtype=bool)
        for _ in range(_RUNS):
            cleared = point.copy()
            cleared[rows] = np.where(abs(point[rows]) < ROUNDING * sizes, 0, point[rows])
            for each in (cleared, point):
                change, gross, decay = self.balance.at(each, theta).reshape(3, -1)
                moving = ~(abs(change) <= ROUNDING * (gross + decay * sizes)) | np.isinf(change)
                if not (moving & ~self.sinks).any():
                    each[rows] += np.where(moving, np.copysign(np.inf, change), 0)
                    return self._checked(each, sizes)
            if not np.isfinite([change, gross]).all():
                break
            if not span:
                speeds = np.concatenate([decay, gross[sizes > 0] / sizes[sizes > 0]])
                span = 1 / (speeds.max() or 1.0)
            span *= _LENGTHENING
            try:
                point[rows] = self._advanced(point, theta, sizes, abs(change) * span, span)
            except RuntimeError:
                break
            sizes = np.maximum(sizes, abs(point[rows]))
        names = self.net.label(np.compress(moving & ~self.sinks, rows).tolist())
        raise ModelError(
            f"Without infection, this model does not settle to an equilibrium in {names}.",
            f"Check that births and deaths balance. {SUPPLY}",
        )

    def _advanced(
        self, point: Floats, theta: Floats, sizes: Floats, reach: Floats, span: float
    ) -> Floats:
        if self._integrator is None:
            self._integrator = ca.integrator("settling", "cvodes", self._system, 0, 1, _OPTIONS)
        sizes = np.where(sizes > 0, sizes, reach)
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min())
        fixed = np.concatenate([point, theta, sizes, [span]])
        return sizes * numeric(self._integrator(x0=point[self.rows] / sizes, p=fixed)["xf"])

    def _checked(self, point: Floats, sizes: Floats) -> Floats:
        people = np.isin(self.rows, self.net.compartments)
        if (negative := people & (point[self.rows] < -_NEGATIVE * sizes)).any():
            names = self.net.label(np.compress(negative, self.rows).tolist())
            raise ModelError(
                f"Without infection, {names} falls below zero.",
                f"A flow must stop when its source is empty. {SUPPLY}",
            )
        point[self.net.compartments] = np.maximum(point[self.net.compartments], 0)
        return point
