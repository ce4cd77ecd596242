"""The times at which a formula changes branch, such as ``where(t < 30, a, b)``."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from .arrays import Floats, column, depends, pick
from .model import Model

_BRANCH: dict[int, Callable[[ca.SX], ca.SX]] = {
    **dict.fromkeys((ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL), lambda node: node),
    **dict.fromkeys((ca.OP_FMIN, ca.OP_FMAX), lambda node: node.dep(0) < node.dep(1)),
    **dict.fromkeys((ca.OP_FABS, ca.OP_SIGN), lambda node: node.dep(0) < 0),
    ca.OP_COPYSIGN: lambda node: node.dep(1) < 0,
    ca.OP_FMOD: lambda node: ca.floor(node.dep(0) / node.dep(1)),
}
_SAMPLES = 8192


def branches(model: Model) -> ca.SX:
    """Whole numbers that follow from time alone, and change wherever a formula changes branch."""
    formulas, clock = column([model.flow, model.path_bodies]), column([model.t, model.s])
    formulas = pick(formulas, np.flatnonzero(depends(formulas, clock)))
    if formulas.is_empty():
        return formulas
    function = ca.Function("formulas", [model.point, model.theta], [formulas])
    nodes = function.instructions_sx()
    operations = map(function.instruction_id, range(function.n_instructions()))
    found = column(_BRANCH[op](nodes[i]) for i, op in enumerate(operations) if op in _BRANCH)
    timed = depends(found, clock) & ~depends(found, column([model.x, model.u, model.v]))
    return pick(found, np.flatnonzero(timed))


def changes(function: Callable[[Floats], Floats], start: float, end: float) -> Floats:
    """The first time after each change of a step function, to the last digit."""
    times = np.linspace(start, end, _SAMPLES + 1)
    values = function(times)
    row, before = np.nonzero(abs(np.diff(values)) > 0)
    low, high, first = times[before], times[before + 1], values[row, before]
    for _ in range(60 if len(row) else 0):
        middle = (low + high) / 2
        same = function(middle)[row, np.arange(len(row))] == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    # A change such as t <= 30 falls one digit past the round number that the user wrote.
    simpler = [min(pair, key=lambda t: len(repr(t))) for pair in np.c_[high, low].tolist()]
    return np.unique(np.array(simpler, dtype=float))
