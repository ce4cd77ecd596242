"""Times that follow from the statics: where a window ends, or a formula changes branch."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from .arrays import column, depends, pick
from .formula import Formula
from .model import Model
from .resolution import STEPPED, Operations
from .usage import elements


@dataclass(frozen=True, eq=False)
class Switch:
    """A ``node`` that changes branch with the sign of ``slope * (t - time)``."""

    node: ca.SX
    slope: ca.SX
    time: ca.SX


def switches(model: Model) -> list[Switch]:
    """Those whose time depends on a static, as that of ``where(t < start, a, b)`` does."""
    return model.cached("switches", lambda: _switches(model) if model.counts[2] else [])


def _switches(model: Model) -> list[Switch]:
    if not depends(model.every_formula.outputs, model.v).any():
        return []
    found = Operations(model.every_formula, model.t, column([model.x, model.u, model.s]))
    ordered = [op not in (*STEPPED, ca.OP_EQ, ca.OP_NE) for op, _ in found.branches]
    rows = np.flatnonzero(depends(found.arguments, model.v) & np.array(ordered, bool))
    if not len(rows):
        return []
    arguments = pick(found.arguments, rows)
    slopes = ca.densify(ca.jacobian(arguments, model.t))
    times = -ca.substitute(arguments, model.t, ca.SX(0)) / slopes
    parts = zip(rows.tolist(), *map(elements, (arguments, slopes, times)), strict=True)
    return [
        Switch(found.branches[row][1], slope, time)
        for (row, argument, slope, time), curved in zip(
            parts, depends(slopes, model.t), strict=True
        )
        # An argument that holds another branch may jump, whatever its slope.
        if not (curved or slope.is_zero() or Operations(model.along(argument), model.t).branches)
    ]


def moving_ends(model: Model) -> list[ca.SX]:
    """Those that depend on a static: of windows, and the times of jumps and of their echoes."""
    ends = [*model.window_ends, *(jump.time for jump in model.jumps)]
    lags = set(model.delays.lags[model.delays.sources < model.counts[0]].tolist())
    ends += [jump.time + model.delays.lengths[i] for i in sorted(lags) for jump in model.jumps]
    return [end for end, moves in zip(ends, depends(column(ends), model.v), strict=True) if moves]


def moving_times(model: Model) -> Formula:
    """Those ends and the times of the ``switches``, from the statics."""

    def build() -> Formula:
        times = [*moving_ends(model), *(each.time for each in switches(model))]
        return Formula(model.v, model.theta, column(times))

    return model.cached("moving times", build)
