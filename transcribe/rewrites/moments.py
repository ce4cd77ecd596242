"""Times that the optimiser chooses as statics of their own, which the mesh then has as boundaries.

Each branch on such a time becomes one on ``static <= t``. In a programme that comparison is known
for each step from the order of the mesh, so no formula jumps as the time moves.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ..model import intervals
from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.declarations import Declared, Windows
from ..model.expression import Expr
from ..model.formula import Formula
from ..model.graph import rebuilt
from ..model.model import Limit, Model
from ..model.moments import moving_ends, moving_times, switches
from ..model.usage import elements
from ..simulation.sizes import INFINITE
from .hidden import HiddenUnknowns

#: Two formulas are the same time if they agree to this share, at so many values of the statics.
_SAME, _TRIALS = 1e-12, 3
#: More switches than this come from a table, whose many knots would each have to pass every break.
_MOST_SWITCHES = 24
#: A bound of zero counts as the first of these, so that 1 / length keeps its sign. A slope that is
#: in proportion to such a static is then below the second.
_NEAR_ZERO, _VANISHED = 1e-200, 1e-100


class Moments(HiddenUnknowns):
    """Sets ``Model.moments``. A time that is not simply a variable gets a hidden static."""

    def __init__(self, case: Case) -> None:
        model = case.model
        if not (model.counts[2] and moving_times(model).size):
            super().__init__(case, model)
            return
        same, ends, signs = _same(case), len(moving_ends(model)), _signs(case)
        if (
            len({row for row, sign in zip(same[ends:], signs, strict=True) if sign})
            > _MOST_SWITCHES
        ):
            signs = (0,) * len(signs)
        built = model.cached(("moments", same, signs), lambda: _with_moments(model, same, signs))
        super().__init__(case, built or model)


def _same(case: Case) -> tuple[int, ...]:
    """For each of the ``moving_times``, the first of the statics and those times that equals it.

    It is -1 for one that is not finite.
    """
    formula, count = moving_times(case.model), case.model.counts[2]
    times, jacobian = formula(trials := _trials(count), case.theta), formula.jacobian
    # A late start of time can hide any difference in the values, but none in the slopes.
    slopes = np.zeros((count + len(times), count, _TRIALS))
    slopes[range(count), range(count)] = 1
    slopes[count + jacobian.rows, jacobian.columns] = jacobian.values(trials, case.theta)
    every = np.hstack([np.vstack([trials, times]), slopes.reshape(len(slopes), -1)])
    equal = np.array([np.isclose(own, every, _SAME, 0).all(axis=1) for own in every[count:]])
    return tuple(
        np.where(np.isfinite(every[count:]).all(axis=1), equal.argmax(axis=1), -1).tolist()
    )


def _signs(case: Case) -> tuple[int, ...]:
    """The sign of each switch's slope; zero if it may vanish, which would take the time away."""
    model = case.model
    slopes = (each.slope for each in switches(model))
    formula = model.cached(
        "switch slopes by statics", lambda: Formula(model.v, model.theta, column(slopes))
    )
    box = case.box("v")[:, :, None]
    box = np.where(box == 0, [[[_NEAR_ZERO]], [[-_NEAR_ZERO]]], np.clip(box, -INFINITE, INFINITE))
    low, high = intervals.bounds(formula.function, box[0], box[1], case.theta)[..., 0]
    return tuple(((low > _VANISHED) * 1 - (high < -_VANISHED)).tolist())


def _with_moments(model: Model, same: tuple[int, ...], signs: tuple[int, ...]) -> Model | None:
    ends, count, zero = moving_ends(model), model.counts[2], ca.SX(0)
    times = [*elements(model.v), *elements(moving_times(model).outputs)]
    pairs = zip(switches(model), same[len(ends) :], signs, strict=True)
    branches = [
        (each, row, sign) for each, row, sign in pairs if sign and row >= model.horizon.free
    ]
    wanted = sorted({*same[: len(ends)], *(row for _, row, _ in branches)} - {-1})
    declared, end, symbols, moments = list(model.declared), list(model.end), {}, []
    for row in wanted:
        symbols[row] = times[row] if row < count else ca.SX.sym("moment")
        if row >= count:
            moments.append((count + len(declared) - len(model.declared), times[row]))
            declared.append(Declared("hidden", name := f"\nmoment {row}", Expr(symbols[row]), None))
            end.append(Limit(name, name, zero, symbols[row] - times[row], zero, None, "definition"))
        elif row >= model.horizon.free:
            moments.append((row, times[row]))
    if not moments:
        return None
    named = {e.element_hash(): symbols[row] for e, row in zip(ends, same, strict=False) if row >= 0}
    sides = {
        each.node.element_hash(): symbols[row] <= model.t
        if sign > 0
        else ca.logic_not(symbols[row] <= model.t)
        for each, row, sign in branches
    }

    def branch(op: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        positive = sides.get(node.element_hash())
        return None if positive is None else _branch(op, positive, operands[0], operands[-1])

    def windows(given: Windows) -> Windows:
        return given and tuple(
            (named.get(a.element_hash(), a), named.get(b.element_hash(), b)) for a, b in given
        )

    ops = {each.node.op() for each, _, _ in branches}
    parts = [model.whole_formula.outputs, model.algebra.residuals, *model.resets]
    edges = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
    whole, residuals, *resets = ca.vertsplit(rebuilt(column(parts), ops, branch), edges)
    model, algebra = model.with_formulas(whole), replace(model.algebra, residuals=residuals)
    return replace(
        model,
        declared=tuple(declared),
        path=tuple(replace(limit, windows=windows(limit.windows)) for limit in model.path),
        end=tuple(end),
        resets=tuple(resets),
        expansion=replace(model.expansion, algebra=algebra),
        jumps=tuple(replace(j, time=named.get(j.time.element_hash(), j.time)) for j in model.jumps),
        moments=tuple(moments),
        parting=_parting(
            model, column(times[count + i] - times[row] for i, row in enumerate(same) if row >= 0)
        ),
    )


def _parting(model: Model, gaps: ca.SX) -> tuple[int, ...]:
    slopes = Formula(model.theta, model.v, gaps).jacobian
    values = slopes.values(_trials(model.theta.numel()), _trials(model.counts[2])[:, 0])
    return tuple(slopes.columns[~(abs(values) <= _SAME).all(axis=1)].tolist())


def _trials(count: int) -> Floats:
    """Roots of different numbers, between which no simple formula holds by chance."""
    return np.sqrt(math.e + math.pi * np.arange(count * _TRIALS)).reshape(count, _TRIALS)


def _branch(op: int, positive: ca.SX, a: ca.SX, b: ca.SX) -> ca.SX:
    """An operation, given whether the argument that selects its branch is ``positive``."""
    if op in (ca.OP_LT, ca.OP_LE):
        return ca.logic_not(positive)
    pairs = {ca.OP_FMAX: (a, b), ca.OP_FMIN: (b, a), ca.OP_FABS: (a, -a), ca.OP_SIGN: (1, -1)}
    return ca.if_else(positive, *pairs.get(op, (ca.fabs(a), -ca.fabs(a))))


def with_sides(model: Model, formulas: ca.SX, sides: ca.SX) -> ca.SX:
    """Some formulas in terms of symbols for whether a step lies after each moment."""
    known = {model.v[row].element_hash(): sides[k] for k, (row, _) in enumerate(model.moments)}

    def side(_: int, __: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        return known.get(operands[0].element_hash()) if operands[1].element_hash() == time else None

    time = model.t.element_hash()
    return rebuilt(formulas, [ca.OP_LE], side) if known else formulas
