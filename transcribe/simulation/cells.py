"""The states over one cell of time, by CasADi's adaptive integrators and its interpreter."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ..model.arrays import Floats, Ints, column, distinct
from ..model.case import Case
from ..model.model import Model
from ..model.piecewise import DENSE_DEGREE, Piecewise, inside, nodes, shortest, tail
from .linearization import inflows, jacobians

#: No state is followed below this, which leaves room for products before they underflow.
LEAST = 1e-200
#: A size at which a state's error is not controlled at all.
_UNCONTROLLED = 1e100
_MOST_STEPS = 60  # between two outputs of a cell
#: The dense output is an order less accurate than the steps, and its error shows in the tail.
DENSE_ERROR = 200
#: A state counts as no smaller than this share of what its terms could add to it in one cell.
#: Otherwise one whose terms cancel would be followed through its rounding errors.
_SHARE_OF_TERMS = 1e-2
#: Cells close in on a pole until they are within this factor of the shortest.
_NEAR_SHORTEST = 8
#: A size may exceed what the state then shows by this much: the absolute tolerance allows for it.
_OVERSIZE = 1e3
#: The time constants in a cell at which the implicit method takes over, and hands back.
_STIFF, _NOT_STIFF = 300, 30
#: For that choice, a Jacobian is the same if no entry has changed by more than this share.
_SAME_SLOPE = 0.01
#: The times at which a cell is read; and the places among them of its nodes, and of each half's.
_OUTPUTS = distinct(_NODES := nodes(DENSE_DEGREE) * [[1], [0.5], [0.5]] + [[0], [0], [0.5]])
_WHOLE, _HALVES = np.split(_OUTPUTS.searchsorted(_NODES), [1])


def _lean(model: Model) -> ca.Function:
    """The rates, with nothing worked out twice."""
    return model.rate_formula.function.transform([["simplify", "cse"]], {})


def _ode(model: Model, degree: int) -> dict[str, ca.SX]:
    """That of scaled states over a cell, in a time that runs from 0 to 1."""
    (nx, nu, _), driven = model.counts, model.counts[1] + model.s.numel()
    tau, y, cell = ca.SX.sym("tau"), ca.SX.sym("y", nx), ca.SX.sym("cell", 6)
    size, powers = ca.SX.sym("size", nx), ca.SX.sym("c", driven, degree + 1)
    start, width, earliest, latest, offset, stretch = ca.vertsplit(cell)
    inputs = powers[:, degree]
    for k in reversed(range(degree)):
        inputs = inputs * (offset + stretch * tau) + powers[:, k]
    time = ca.fmin(ca.fmax(start + width * tau, earliest), latest)
    point = column([y * size, inputs[:nu, 0], model.v, time, inputs[nu:, 0]])
    rates = model.cached("lean rates", lambda: _lean(model))(point, model.theta) * width / size
    given = column([cell, ca.vec(powers), size, model.v, model.theta])
    return {"t": tau, "x": y, "p": given, "ode": rates}


def _integrator(model: Model, plugin: str, degree: int, tolerance: float) -> ca.Function:
    """Integrates that to the ``_OUTPUTS``, which it interpolates at no extra cost."""
    ode = model.cached(("cell", degree), lambda: _ode(model, degree))
    options = {
        "reltol": tolerance,
        "abstol": tolerance * (1e-4 if plugin == "erk" else 1e-2),
        "max_num_steps": _MOST_STEPS,
        "step0": 0.5,
        "show_eval_warnings": False,
    }
    return ca.integrator("cell", plugin, ode, 0, _OUTPUTS[1:].tolist(), options)


@functools.cache
def _to_powers(degree: int) -> Floats:
    return np.asarray(np.linalg.inv(np.vander(2 * nodes(degree) - 1, increasing=True)), float)


class Cells:
    """Integrates cell after cell, with each state's error relative to its own recent size.

    The integrators run on arrays that stay in place from one cell to the next.
    """

    def __init__(self, case: Case, statics: Floats, inputs: Piecewise, tolerance: float) -> None:
        self.case, self.statics, self.inputs, self.tolerance = case, statics, inputs, tolerance
        first = inputs.values[..., :1]
        powers = (inputs.values - first) @ _to_powers(inputs.degree).T
        powers[..., :1] += first
        self.powers = powers.transpose(1, 2, 0).reshape(powers.shape[1], -1)
        nx, place = case.model.counts[0], 6 + self.powers.shape[1]
        self.given = np.concatenate([np.zeros(place + nx), statics, case.theta])
        self.size, self.values = self.given[place : place + nx], np.zeros((len(_OUTPUTS), nx))
        self.buffers: dict[str, tuple[ca.FunctionBuffer, ca.Function]] = {}
        self.stiff, self.floored = False, True
        #: The latest ``_speed``, and the Jacobian that it came from.
        self.speed, self.slopes = 0.0, np.zeros(1)
        self.shortest = shortest(*inputs.breaks[[0, -1]])

    def run(
        self, piece: int, start: float, end: float, state: Floats, recent: Floats, least: Floats
    ) -> tuple[Floats | None, float]:
        """The states (part, node, state) of a cell, if it can be integrated, and their error.

        The parts are its halves, if one polynomial cannot follow the states and two can. If not,
        the relative error is above 1. No state counts as below ``least``.
        """
        first, last = self.inputs.breaks[piece : piece + 2].tolist()
        margin = min(1e-15 * max(abs(start), abs(end)), (end - start) / 2)
        place = (2 * (start - first) / (last - first) - 1, 2 * (end - start) / (last - first))
        self.given[:6] = (start, end - start, start + margin, end - margin, *place)
        self.given[6 : 6 + self.powers.shape[1]] = self.powers[piece]
        if self.stiff or self.speed * (end - start) > _STIFF:
            needed = _NOT_STIFF if self.stiff else _STIFF
            self.stiff = self._speed(start, state) * (end - start) > needed
        # In the very shortest cells large terms mean a pole, which must not pass for rounding.
        long = end - start > _NEAR_SHORTEST * self.shortest(start)
        terms = self._terms(start, end, state) if self.floored and long else 0.0
        floor = np.maximum(least, terms + LEAST)
        size = np.maximum(recent, floor)
        cell = self._attempt(state, size)
        if cell is None and not self.stiff and self._speed(start, state) * (end - start) > _STIFF:
            self.stiff = True
            cell = self._attempt(state, size)
        cell = self._rising(state, size) if cell is None and self.floored else cell
        if cell is None:
            self.floored = True
            return None, np.inf
        parts, error = self._parts(cell, _WHOLE, floor)
        if error > 1 and long:
            halves = self._parts(cell, _HALVES, np.maximum(least, terms / 2 + LEAST))
            parts, error = halves if halves[1] <= 1 else (parts, error)
        # The terms are costly, so they are left out for as long as all goes well without them.
        cancelling = self.floored and bool((terms > np.maximum(abs(cell).max(0), least)).any())
        self.floored = error > 1 or cancelling
        return parts, error

    def jumped(self, piece: int, state: Floats, jump: int) -> Floats:
        """The state after a jump at the start of a piece."""
        model, breaks = self.case.model, self.inputs.breaks
        time = inside(breaks[[piece]], breaks[[piece + 1]], np.zeros(1))[0]
        formula = model.reset_formulas[model.jumps[jump].reset]
        return formula(self._points(time, state), self.case.theta)[:, 0]

    def _parts(self, cell: Floats, places: Ints, floor: Floats) -> tuple[Floats, float]:
        parts = cell[places]
        errors = abs(tail(DENSE_DEGREE) @ parts) / np.maximum(abs(parts).max(axis=1), floor)
        return parts, float(errors.max()) / (DENSE_ERROR * self.tolerance)

    def uncontrolled(self, state: Floats) -> Floats | None:
        """The last cell in as few steps as can be, which is right only if it is very short."""
        cell = self._attempt(state, np.maximum(abs(state), _UNCONTROLLED), "erk")
        return None if cell is None else cell[_WHOLE]

    def _rising(self, state: Floats, size: Floats) -> Floats | None:
        """The cell again, if some state rises from next to nothing, against the size it reaches."""
        trial = self.uncontrolled(state)
        if trial is None or (abs(trial) <= _OVERSIZE * size).all():
            return None
        cell = self._attempt(state, reached := np.maximum(size, abs(trial[0]).max(0) / _OVERSIZE))
        sound = cell is not None and (reached <= np.maximum(size, abs(cell).max(axis=0))).all()
        return cell if sound else None

    def _attempt(self, state: Floats, size: Floats, plugin: str = "") -> Floats | None:
        plugin = plugin or ("rosenbrock" if self.stiff else "erk")
        if plugin not in self.buffers:
            model, key = self.case.model, (plugin, self.inputs.degree, self.tolerance)
            buffer, run = model.cached(key, lambda: _integrator(model, *key)).buffer()
            buffer.set_arg(0, self.values[0].data)
            buffer.set_arg(2, self.given.data)
            buffer.set_res(0, self.values[1:].data)
            self.buffers[plugin] = buffer, run
        buffer, run = self.buffers[plugin]
        self.size[:], self.values[0] = size, state / size
        run()
        cell = self.values * size
        cell[0] = state
        return None if buffer.ret() or not np.isfinite(cell).all() else cell

    def _points(self, times: Floats, state: Floats) -> Floats:
        """``Model.point`` at some times, with the states held still."""
        nx, nu, nv = self.case.model.counts
        driven, first = self.inputs(times), nx + nu + nv
        points = np.empty((first + 1 + len(driven) - nu, len(times)))
        points[:nx], points[nx : nx + nu] = state[:, None], driven[:nu]
        points[nx + nu : first], points[first] = self.statics[:, None], times
        points[first + 1 :] = driven[nu:]
        return points

    def _terms(self, start: float, end: float, state: Floats) -> Floats:
        """The least size of each state in a cell that the terms of its rate allow."""
        points = self._points(inside(np.array([start]), np.array([end]), nodes(1))[0], state)
        return np.asarray(_SHARE_OF_TERMS * inflows(self.case, points, end - start).max(axis=1))

    def _speed(self, time: float, state: Floats) -> float:
        """The fastest rate of decay or growth near a state."""
        spectrum, slopes = jacobians(self.case, self._points(np.array([time]), state))
        if (abs(slopes - self.slopes) > _SAME_SLOPE * abs(slopes)).any():
            self.speed, self.slopes = float(spectrum.extremes(slopes)[0][0]), slopes
        return self.speed
