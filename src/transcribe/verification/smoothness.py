"""Whether derivatives can speak for a trajectory. They see no jump that the policy moves."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column, depends, pick
from ..model.expression import describe
from ..model.formula import Formula
from ..model.graph import rebuilt
from ..model.model import Model
from ..model.piecewise import inside, merged, nodes
from ..model.resolution import KINKS, STEPPED, Operations
from ..simulation.trajectory import Trajectory

#: An argument this small against its terms is on its threshold, as near as an optimiser puts it.
_ON_THRESHOLD = 1e-6
#: Two branches meet if they differ by less than this share of their terms. That allows for a root,
#: which rises by the square root of ``_ON_THRESHOLD``.
_MEETING = 3e-3
#: Of the times at which a branch may change, so many are examined.
_MOST_TIMES = 64


def moved_jump(truth: Trajectory, binding: Bools) -> str | None:
    """A formula that jumps where the policy decides, if the trajectory meets that place."""
    theta, paths = truth.case.theta, len(truth.case.model.path)
    for formula, operations, inputs, limits in _formulas(truth):
        rows = [i for i, (op, _) in enumerate(operations.branches) if op not in KINKS]
        if not rows:
            continue
        used = binding[:paths] if limits else binding[paths:]
        kept = np.r_[np.ones(formula.size - len(used), bool), used]
        on = _on_threshold(operations, inputs, theta, _ON_THRESHOLD)
        for row in (row for row in rows if on[row].any()):
            found = np.flatnonzero(on[row])
            where = inputs[:, found[:: -(-len(found) // _MOST_TIMES)]]
            largest = np.nan_to_num(formula.magnitudes(inputs, theta), posinf=0).max(axis=1)
            jumps = _jumps(formula, operations, row, where, theta)
            if (jumps > _MEETING * largest[:, None])[kept].any():
                return describe(operations.branches[row][1])
    return None


def rests_on_kink(truth: Trajectory) -> bool:
    """Whether some branch is exactly tied for a while, where its slope is a mere convention."""
    for _, operations, inputs, _ in _formulas(truth):
        tied = operations.selector(inputs, truth.case.theta) == 0 if operations.branches else None
        if (
            tied is not None
            and (tied.sum(axis=1) > min(len(nodes(4)) - 1, inputs.shape[1] - 1)).any()
        ):
            return True
    return False


def _formulas(truth: Trajectory) -> Iterator[tuple[Formula, Operations, Floats, bool]]:
    """The formulas with branches that the policy decides, their inputs, and if those vary."""
    along, overall = truth.case.model.cached("branching", lambda: _branching(truth.case.model))
    if along[1].branches:
        breaks = merged(truth.rate_cells.breaks, truth.watched_cells.breaks)
        yield *along, truth.point(inside(breaks[:-1], breaks[1:], nodes(4)).ravel()), True
    if overall[1].branches:
        yield *overall, truth.outcome[:, None], False


def _branching(model: Model) -> list[tuple[Formula, Operations]]:
    along = Formula(model.point, model.theta, column([model.flow, model.path_bodies]))
    signals = 2 * model.s.numel()
    decided = pick(model.outcome, range(model.outcome.numel() - signals))
    pairs = (along, model.chosen), (model.end_formula, decided)
    return [(formula, Operations(formula, symbols)) for formula, symbols in pairs]


def _on_threshold(operations: Operations, inputs: Floats, theta: Floats, near: float) -> Bools:
    """At which points each branch is about to change: (branch, point)."""
    arguments = operations.selector(inputs, theta)
    terms = np.nan_to_num(operations.selector.magnitudes(inputs, theta), posinf=0)
    reach = near * terms.max(axis=1, keepdims=True)
    below, above = (operations.levels(arguments + way * reach) for way in (-1, 1))
    return np.asarray((below != above) | (arguments == 0))


def _jumps(
    formula: Formula, operations: Operations, row: int, inputs: Floats, theta: Floats
) -> Floats:
    """How far the outputs move, at some points, between the two sides of one branch."""
    op, node = operations.branches[row]
    shift = ca.SX.sym("shift")

    def shifted(_: int, other: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if other.element_hash() != node.element_hash():
            return None
        place = int(op == ca.OP_COPYSIGN)
        scale = operands[1] if op in (ca.OP_FMOD, ca.OP_REMAINDER) else 1
        operands[place] = operands[place] + shift * scale
        return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(op, *operands)

    outputs = rebuilt(formula.outputs, [op], shifted)
    if not depends(outputs, shift).any():  # it cannot be taken apart, so assume the worst
        return np.full((formula.size, inputs.shape[1]), np.inf)
    moved = Formula(column([formula.inputs, shift]), formula.shared, outputs)
    arguments = operations.selector(inputs, theta)[row]
    terms = operations.selector.magnitudes(inputs, theta)[row]
    step = (
        0.25 if op in STEPPED else 2 * abs(arguments) + _ON_THRESHOLD * terms + np.finfo(float).tiny
    )
    below, above = (moved(np.vstack([inputs, 0 * terms + way * step]), theta) for way in (-1, 1))
    return np.asarray(np.nan_to_num(abs(above - below)))
