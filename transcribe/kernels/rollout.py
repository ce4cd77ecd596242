"""Fixed Runge-Kutta steps of a model under held controls, with one candidate in each lane."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula
from ..model.measures import during
from ..model.model import Model
from ..model.piecewise import inside
from .kernel import Kernel, compiled
from .march import rk4

_STAGES = np.array([0, 0.5, 1])
#: Two times are the same if they differ by this share.
_ROUNDING = 1e-12


def step_kernel(model: Model, moving: bool) -> Kernel:
    """One RK4 step of the ``carried`` rows, from those, the controls and the statics.

    The ``timing`` follows these if the steps are ``moving``, and else the parameters.
    """
    return model.cached(("step", moving), lambda: _step(model, moving))


def watched(model: Model) -> int:
    """How many formulas have their extremes among the ``carried`` rows."""
    return len(model.path) + len(model.probes)


def carried(model: Model, states: Floats) -> Floats:
    """The rows before a first step: the states, the sums, and the extremes of what is watched.

    That is the path bodies, then what the probes read. The last row adds those up, so that a NaN
    among them is not forgotten.
    """
    counts = [1 + model.integrands.numel(), watched(model), watched(model), 1]
    blank = np.repeat([0, np.inf, -np.inf, 0], counts)
    return np.vstack([states, blank[:, None].repeat(states.shape[1], axis=1)])


def timing(case: Case, nodes: Floats) -> Floats:
    """Each step's length, and the time and signals at its stages: (step, row, candidate)."""
    times = inside(nodes[:-1].ravel(), nodes[1:].ravel(), _STAGES).T
    rows = [np.diff(nodes, axis=0).reshape(1, -1)]
    for stage in times:
        rows += [stage[None], case.signals(stage)]
    return np.vstack(rows).reshape(-1, len(nodes) - 1, nodes.shape[1]).swapaxes(0, 1)


def _counted(model: Model, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Whether what is watched counts at the start and at the end of a step, from its middle."""
    horizon, t, found = model.horizon, model.t, []
    end, near = model.tf if horizon.free else horizon.upper, _ROUNDING * (ca.fabs(t) + h)
    scopes = [(c.windows, c.waiver) for c in model.path] + [(p.windows, None) for p in model.probes]
    for windows, waiver in scopes:
        first = last = during(t, windows)
        for a, b in windows or ():  # it may be a single instant
            opens = ca.fmax(a, horizon.start)
            first = ca.logic_or(first, (ca.fabs(t - h / 2 - opens) <= near) * (opens <= b + near))
            ending = (ca.fabs(t + h / 2 - a) <= near) * (ca.fabs(a - end) <= near) * (a <= b + near)
            last = ca.logic_or(last, ending)
        found.append(ca.horzcat(first, last) * (1 if waiver is None else ca.logic_not(waiver)))
    return column(row[0] for row in found), column(row[1] for row in found)


def _step(model: Model, moving: bool) -> Kernel:
    x, bodies = ca.SX.sym("x", model.x.numel()), watched(model)
    counts = model.flow.numel() - x.numel(), bodies, bodies, 1
    sums, low, high, total = (ca.SX.sym("c", count) for count in counts)
    h, clocks = ca.SX.sym("h"), [ca.SX.sym("t", 1 + model.s.numel()) for _ in _STAGES]
    varying = column([model.x, model.t, model.s])
    hidden = model.u[model.u.numel() - len(model.hidden_controls) :]

    def at(formula: ca.SX, state: ca.SX, stage: int) -> ca.SX:
        for _ in model.hidden_controls:  # one may stand for a formula of another
            formula = ca.substitute(formula, hidden, column(model.hidden_controls))
        return ca.substitute(formula, varying, column([state, clocks[stage]]))

    after = column([x, sums]) + rk4(lambda state, stage: at(model.flow, state, stage), x, h)
    followed = column([model.path_bodies, *(probe.inner for probe in model.probes)])
    a, b = at(followed, x, 0), at(followed, after[: x.numel()], 2)
    extremes = [ca.fmin(low, ca.fmin(a, b)), ca.fmax(high, ca.fmax(a, b)), total + ca.sum1(a + b)]
    if model.window_ends or len(model.path_scope.rows):
        first, last = (at(each, x, 1) for each in _counted(model, h))
        extremes = [
            ca.fmin(low, ca.fmin(ca.if_else(first, a, np.inf), ca.if_else(last, b, np.inf))),
            ca.fmax(high, ca.fmax(ca.if_else(first, a, -np.inf), ca.if_else(last, b, -np.inf))),
            total + ca.sum1(ca.if_else(first, a, 0) + ca.if_else(last, b, 0)),
        ]
    old, new = column([x, sums, low, high, total]), column([after, *extremes])
    own, timing = column([old, model.u, model.v]), column([h, *clocks])
    if moving:  # a step of length zero may have the controls of a piece that never comes
        formula = Formula(column([own, timing]), model.theta, ca.if_else(h > 0, new, old))
    else:
        formula = Formula(own, column([model.theta, timing]), ca.cse(new))
    return compiled([formula], 2)[0]
