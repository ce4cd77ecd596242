"""Whether derivatives can speak for a trajectory. They see no jump that the policy moves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, column, pick
from ..model.expression import describe
from ..model.formula import Formula
from ..model.model import Model
from ..model.piecewise import inside, merged, nodes
from ..model.resolution import KINKS, STEPPED, Operations
from ..simulation.trajectory import Trajectory

#: An argument this small against its terms is on its threshold, as near as an optimiser puts it.
_ON_THRESHOLD = 1e-6
#: Two steps across a threshold, against its terms. A formula that is continuous, even as a root is,
#: changes by less than half as much over the shorter one.
_STEPS = np.array([1e-10, 1e-6])
#: A change below this share of a formula's terms is rounding error.
_ROUNDING = 1e-14
#: Of the times at which a branch may change, so many are examined.
_MOST_TIMES = 64
#: The degree of the nodes at which each cell is sampled; they include both ends.
_DEGREE = 4


@dataclass(frozen=True, eq=False)
class _Branching:
    """A formula, those of its operations that the policy decides, and its inputs (input, point)."""

    formula: Formula
    operations: Operations
    inputs: Floats
    #: The limits that its last outputs are the bodies of.
    limits: slice
    theta: Floats

    @cached_property
    def arguments(self) -> Floats:
        """What selects each branch, as (branch, point)."""
        return self.operations.selector(self.inputs, self.theta)

    @cached_property
    def terms(self) -> Floats:
        """The largest size of the terms of each of those."""
        sizes = self.operations.selector.magnitudes(self.inputs, self.theta)
        return np.asarray(np.nan_to_num(sizes, posinf=0).max(axis=1))


def moved_jump(truth: Trajectory, binding: Bools) -> str | None:
    """A formula that jumps where the policy decides, if the trajectory meets that place."""
    for each in _branchings(truth):
        used = binding[each.limits]
        kept = np.r_[np.ones(each.formula.size - len(used), bool), used]
        for row, (op, node) in enumerate(each.operations.branches):
            if (
                op not in KINKS
                and not _at_moment(truth.case.model, node)
                and _jumps(each, row)[kept].any()
            ):
                return describe(node)
    return None


def _at_moment(model: Model, node: ca.SX) -> bool:
    """Whether a jump is at a boundary of the mesh, whose gradient is tested as that of a time."""
    operands = [node.dep(i).element_hash() for i in range(node.n_dep())]
    own = ([model.v[row].element_hash(), model.t.element_hash()] for row, _ in model.moments)
    return operands in own


def rests_on_kink(truth: Trajectory) -> bool:
    """Whether some branch is exactly tied for a while, where its slope is a mere convention."""
    for each in _branchings(truth):
        tied = each.arguments == 0
        if (tied.sum(axis=1) >= min(_DEGREE + 1, tied.shape[1])).any():
            return True
    return False


def _branchings(truth: Trajectory) -> Iterator[_Branching]:
    model, theta = truth.case.model, truth.case.theta
    along, overall, *resets = model.cached("branching", lambda: _decided(model))
    if along[1].branches:
        breaks = merged(truth.rate_cells.breaks, truth.path_cells.breaks)
        points = truth.point(inside(breaks[:-1], breaks[1:], nodes(_DEGREE)).ravel())
        yield _Branching(*along, points, slice(len(model.path)), theta)
    for formula, operations in resets:
        if operations.branches and truth.before_jumps.size:
            yield _Branching(formula, operations, truth.before_jumps, slice(0), theta)
    if overall[1].branches:
        yield _Branching(*overall, truth.outcome[:, None], slice(len(model.path), None), theta)


def _decided(model: Model) -> list[tuple[Formula, Operations]]:
    decided = pick(model.outcome, range(model.outcome.numel() - 2 * model.s.numel()))
    pairs = [(model.whole_formula, model.chosen), (model.end_formula, decided)]
    # A jump at an optimised time decides the branches on time too.
    timed = [model.t] * bool(model.jump_times.involves(slice(None)).any())
    pairs += [(reset, column([model.chosen, *timed])) for reset in model.reset_formulas]
    return [(formula, Operations(formula, symbols)) for formula, symbols in pairs]


def _jumps(each: _Branching, row: int) -> Bools:
    """Which outputs jump at one branch's threshold, at the points that lie on it."""
    selector, inputs, theta = each.operations.selector, each.inputs, each.theta
    off, terms = each.arguments[row], each.terms[row]
    off = off - off.round() if each.operations.branches[row][0] in STEPPED else off
    on = np.flatnonzero(abs(off) <= _ON_THRESHOLD * terms)
    on, own = on[:: len(on) // _MOST_TIMES + 1], selector.jacobian.rows == row
    if not (len(on) and own.any()):
        return np.zeros(each.formula.size, bool)
    # The threshold is crossed by moving the input that weighs most in the argument.
    points, columns = inputs[:, on], selector.jacobian.columns[own]
    slopes = np.nan_to_num(selector.jacobian.values(points, theta)[own])
    weights = abs(slopes) * (abs(inputs[columns]).max(axis=1, keepdims=True) + np.finfo(float).eps)
    best, every = weights.argmax(axis=0), np.arange(len(on))

    def beside(step: float) -> Floats:
        moved = points.copy()
        moved[columns[best], every] += (step * (terms or 1) - off[on]) / slopes[best, every]
        return each.formula(moved, theta)

    short, long = (abs(beside(step) - beside(-step)) for step in _STEPS)
    rounding = _ROUNDING * each.formula.magnitudes(points, theta)
    return np.asarray(((short > long / 2) & (short > rounding)).any(axis=1))
