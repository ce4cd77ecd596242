"""Adaptive integration, one smooth cell at a time, into polynomial pieces.

It uses CasADi's integrators and interpreter, and so shares neither a discretisation nor
generated code with the optimiser.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.clock import Clock
from ..model.model import Model
from ..model.piecewise import DENSE_DEGREE, Piecewise, merged, nodes, tail
from .plan import Plan

#: The relative tolerance of the integration behind every certificate.
ACCURATE = 1e-11
_MOST_STEPS = 60  # between two outputs of a cell
_MOST_CELLS = 200_000
_LEAST = 1e-150


def _integrator(model: Model, plugin: str, degree: int, tolerance: float) -> ca.Function:
    """Integrates scaled states over a cell, in a time that runs from 0 to 1."""
    driven = column([model.u, model.s])
    tau, y, cell = ca.SX.sym("tau"), ca.SX.sym("y", model.x.numel()), ca.SX.sym("cell", 6)
    size, powers = ca.SX.sym("size", y.numel()), ca.SX.sym("c", driven.numel(), degree + 1)
    start, width, earliest, latest, offset, stretch = ca.vertsplit(cell)
    inputs = powers[:, degree]
    for k in reversed(range(degree)):
        inputs = inputs * (offset + stretch * tau) + powers[:, k]
    time = ca.fmin(ca.fmax(start + width * tau, earliest), latest)
    old, new = column([model.x, driven, model.t]), column([y * size, inputs, time])
    rates = ca.substitute(model.rates, old, new) * width / size
    given = column([cell, ca.vec(powers), size, model.v, model.theta])
    options = {
        "reltol": tolerance,
        "abstol": tolerance * (1e-4 if plugin == "erk" else 1e-2),
        "max_num_steps": _MOST_STEPS,
        "step0": 0.5,
        "show_eval_warnings": False,
    }
    ode = {"t": tau, "x": y, "p": given, "ode": rates}
    return ca.integrator("cell", plugin, ode, 0, nodes(DENSE_DEGREE)[1:].tolist(), options)


@functools.cache
def _to_powers(degree: int) -> Floats:
    return np.asarray(np.linalg.inv(np.vander(2 * nodes(degree) - 1, increasing=True)), float)


class _Cells:
    """Runs the integrators on arrays that stay in place from one cell to the next."""

    def __init__(
        self, case: Case, plan: Plan, size: Floats, inputs: Piecewise, tol: float, low: list[int]
    ) -> None:
        self.case, self.plan, self.size, self.inputs, self.tolerance = case, plan, size, inputs, tol
        powers = inputs.values @ _to_powers(inputs.degree).T
        self.powers = powers.transpose(1, 2, 0).reshape(powers.shape[1], -1)
        self.given = np.concatenate([np.zeros(6), self.powers[0], size, plan.statics, case.theta])
        self.values = np.zeros((DENSE_DEGREE + 1, len(size)))
        self.buffers: dict[str, tuple[ca.FunctionBuffer, ca.Function]] = {}
        self.stiff = False
        #: Each state's size in the present cell, over its usual one. Only the ``low`` ones shrink.
        self.low, self.shrunk = low, np.ones(len(size))

    def run(self, piece: int, start: float, end: float, state: Floats) -> Floats | None:
        """The scaled states at the nodes of a cell, or None if the integration fails."""
        first, last = self.inputs.breaks[piece : piece + 2].tolist()
        margin = min(1e-15 * max(abs(start), abs(end)), (end - start) / 2)
        place = (2 * (start - first) / (last - first) - 1, 2 * (end - start) / (last - first))
        self.given[:6] = (start, end - start, start + margin, end - margin, *place)
        self.given[6 : 6 + self.powers.shape[1]] = self.powers[piece]
        if self.low:
            amounts = abs(state[self.low])
            self.shrunk[self.low] = np.where(amounts > 0, amounts.clip(_LEAST, 1), 1)
            self.given[6 + self.powers.shape[1] :][: len(state)] = self.size * self.shrunk
        self.values[0] = state / self.shrunk
        if self.stiff:
            self.stiff = self.speed(start, state) * (end - start) > 30
        done = self.attempt("rosenbrock" if self.stiff else "erk")
        if not done and not self.stiff and self.speed(start, state) * (end - start) > 300:
            self.stiff = True
            done = self.attempt("rosenbrock")
        return self.values * self.shrunk if done else None

    def attempt(self, plugin: str) -> bool:
        if plugin not in self.buffers:
            model, key = self.case.model, (plugin, self.inputs.degree, self.tolerance)
            buffer, run = model.cached(key, lambda: _integrator(model, *key)).buffer()
            buffer.set_arg(0, self.values[0].data)
            buffer.set_arg(2, self.given.data)
            buffer.set_res(0, self.values[1:].data)
            self.buffers[plugin] = buffer, run
        buffer, run = self.buffers[plugin]
        run()
        return not buffer.ret() and bool(np.isfinite(self.values).all())

    def speed(self, time: float, state: Floats) -> float:
        """The fastest rate of decay or growth near a state."""
        controls, signals = np.split(
            self.inputs(np.array([time]))[:, 0], [self.case.model.counts[1]]
        )
        point = np.concatenate([state * self.size, controls, self.plan.statics, [time], signals])
        return float(abs(eigenvalues(self.case, point[:, None], self.size)).max())


def jacobians(case: Case, points: Floats, size: Floats) -> Floats:
    """Those of the scaled states' rates at some values of ``Model.point``: (point, rate, state)."""
    nx = len(size)
    steps = np.zeros((len(points), 1, nx + 1))
    steps[:nx, 0, 1:] = np.diag(1e-7 * size)
    moved = (points[:, :, None] + steps).reshape(len(points), -1)
    rates = case.model.rate_formula(moved, case.theta).reshape(nx, -1, nx + 1)
    with np.errstate(all="ignore"):
        slopes = (rates[..., 1:] - rates[..., :1]) / (1e-7 * size[:, None, None])
    return np.where(np.isfinite(slopes), slopes, 0).transpose(1, 0, 2)


def eigenvalues(case: Case, points: Floats, size: Floats) -> NDArray[np.complex128]:
    """Those of the ``jacobians``, as (point, eigenvalue)."""
    return np.asarray(np.linalg.eigvals(jacobians(case, points, size)), dtype=complex)


def integrate(
    case: Case,
    plan: Plan,
    size: Floats,
    clock: Clock,
    tolerance: float = ACCURATE,
    restarts: tuple[Floats, Floats] | None = None,
    low: tuple[int, ...] = (),
) -> tuple[Piecewise, float | None]:
    """The states over time, and the time at which integration failed, if it did.

    After a failure the states are NaN. ``restarts`` gives times, and the state (state, time) to
    carry on from at each. Errors are relative to ``size``, but in the ``low`` states to their
    present value.
    """
    first, last = case.model.horizon.start, case.end(plan.statics)
    inputs = Piecewise.stack([plan.stacked(case).simplified(), *case.curves], first, last)
    breaks = merged(restarts[0] if restarts else [], inputs.breaks, case.kinks(last))
    inputs = Piecewise.sample(inputs, breaks, inputs.degree)
    fresh = dict(zip(restarts[0].tolist(), restarts[1].T / size, strict=True)) if restarts else {}
    cells = _Cells(case, plan, size, inputs, tolerance, list(low))
    state, width = plan.initial(case) / size, (last - first) / 4
    shortest = 1e-10 * max(last - first, abs(last))
    times, values, failure = [first], [], None
    for piece, (time, end) in enumerate(
        zip(breaks[:-1].tolist(), breaks[1:].tolist(), strict=True)
    ):
        state = fresh.get(time, state)
        while time < end:
            clock.check()
            until = end if end - time < 1.3 * width else time + width
            possible = np.isfinite(state).all() and len(times) < _MOST_CELLS
            cell = cells.run(piece, time, until, state) if possible else None
            excess = np.inf if cell is None else _excess(cells.values, tolerance)
            if excess > 1 and possible and until - time > shortest:
                width = (until - time) * max(0.7 * excess**-0.1, 0.25)
                continue
            if cell is None:
                failure = time if failure is None else failure
                cell, until = np.full_like(cells.values, np.nan), end
            else:
                width = max(width, (until - time) * min(0.8 * max(excess, 1e-9) ** -0.1, 4))
            times.append(until)
            values.append(cell)
            time, state = until, cell[-1]
    states = np.array(values).transpose(2, 0, 1) * size[:, None, None]
    return Piecewise(np.array(times), states), failure


def _excess(cell: Floats, tolerance: float) -> float:
    """Above 1 if one polynomial cannot follow the states over a cell."""
    allowed = 200 * tolerance * np.maximum(abs(cell[-1]), 1)
    return float((abs(tail(DENSE_DEGREE) @ cell) / allowed).max())
