"""A table of straight lines as a maximum of lines plus a minimum of lines.

The first has the knots at which the slope rises, and the second those at which it falls. An optimum
can rest on only one kind, and that part then has an epigraph, like any other maximum or minimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce

import casadi as ca
import numpy as np

from ..model import intervals
from ..model.arrays import Floats, column, depends
from ..model.case import Case
from ..model.formula import Formula
from ..model.graph import rebuilt
from ..model.model import Model
from ..model.scalars import isnan
from ..model.usage import elements, ids, used
from .hidden import HiddenUnknowns

#: Against a table's values and slopes, a jump or a bend this small is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """A ``node`` that is linear in its ``argument`` between knots. Slopes lie around the knots."""

    node: ca.SX
    argument: ca.SX
    knots: Floats
    values: ca.SX
    slopes: ca.SX


class Tables(HiddenUnknowns):
    """For the tables whose arguments the policy moves."""

    def __init__(self, case: Case) -> None:
        model = case.model
        along, ends = model.cached("tables", lambda: _tables(model))
        if not (along or ends):
            super().__init__(case, model)
            return
        nx = model.counts[0]
        u, v, free = case.box("u"), case.box("v"), np.array([[-np.inf], [np.inf]])
        x, rest = free.repeat(nx, 1), free.repeat(model.outcome.numel() + 1, 1)
        boxes = np.hstack([x, u, v, rest]), np.hstack([x, u, x, u, v, rest])
        kinds = tuple(
            _kinds(table, inputs, box[:, : inputs.numel()], case)
            for own, inputs, box in zip(
                (along, ends), (model.point, model.outcome), boxes, strict=True
            )
            for table in own
        )
        super().__init__(
            case, model.cached(("tables", kinds), lambda: _split(model, [*along, *ends], kinds))
        )


def _tables(model: Model) -> tuple[list[Table], list[Table]]:
    known = set(ids(model.theta))
    along = _found(model.whole_formula, model.chosen, known)
    return along, _found(model.end_formula, model.outcome, known)


def _found(formula: Formula, chosen: ca.SX, known: set[int]) -> list[Table]:
    """``interp`` ends by passing on an argument that is NaN, which shows where its formula is."""
    tests = (node.dep(1) for _, node in formula.nodes([ca.OP_LE]))
    if not any(side.is_constant() and float(side) == math.inf for side in tests):
        return []
    found: list[Table] = []
    for _, node in formula.nodes([ca.OP_ADD]):
        passed = node.dep(0)
        if passed.is_op(ca.OP_IF_ELSE_ZERO) and ca.is_equal(passed.dep(0), isnan(passed.dep(1)), 3):
            own = depends(passed.dep(1), chosen).any()
            found += filter(None, [_table(node, passed.dep(1), known)] if own else [])
    return found


def _table(node: ca.SX, argument: ca.SX, known: set[int]) -> Table | None:
    x, key = ca.SX.sym("x"), argument.element_hash()
    if argument.is_symbolic():
        curve = ca.substitute(node, argument, x)
    else:
        curve = rebuilt(
            node, [argument.op()], lambda _, n, __: x if n.element_hash() == key else None
        )
    slope = ca.jacobian(curve, x)
    if not used(curve) <= {*known, x.element_hash()} or not ca.jacobian(slope, x).is_zero():
        return None
    formula = Formula(x, column(s for s in ca.symvar(curve) if s.element_hash() in known), curve)
    sides = [n.dep(0) for _, n in formula.nodes([ca.OP_LE, ca.OP_LT]) if ca.is_equal(n.dep(1), x)]
    if not sides or not all(side.is_constant() for side in sides):
        return None
    knots = np.array(sorted({float(side) for side in sides}))
    reach = max(np.ptp(knots), abs(knots).max(), 1)
    between = np.r_[knots[0] - reach, (knots[:-1] + knots[1:]) / 2, knots[-1] + reach]
    both = ca.Function("table", [x, formula.shared], [curve, ca.densify(slope)])
    values, slopes = (
        column(each) for each in zip(*(both(b, formula.shared) for b in between), strict=True)
    )
    # Each knot's value as the line before it has it, and as the line after it has it.
    before = values[:-1] + slopes[:-1] * ca.DM(knots - between[:-1])
    after = values[1:] + slopes[1:] * ca.DM(knots - between[1:])
    return Table(node, argument, knots, column([before, after]), slopes)


def _kinds(table: Table, inputs: ca.SX, box: Floats, case: Case) -> tuple[int, ...]:
    """For each knot, 1 if the slope rises, and -1 if it falls; none if the table jumps.

    It is -2 or 2 for one below or above what the bounds let the argument reach, and 0 for no bend.
    """
    model, count = case.model, len(table.knots)
    numbers = Formula(ca.SX(0, 1), model.theta, column([table.values, table.slopes]))
    before, after, slopes = np.split(numbers.at(np.empty(0), case.theta), [count, 2 * count])
    terms = abs(before).max() + abs(slopes).max() * abs(table.knots).max()
    if not (abs(after - before) <= _ROUNDING * terms).all():
        return ()
    argument = Formula(inputs, model.theta, table.argument).function
    low, high = intervals.bounds(argument, box[0, :, None], box[1, :, None], case.theta).ravel()
    straight = (abs(np.diff(slopes)) <= _ROUNDING * abs(slopes).max()) & table.slopes.is_constant()
    bends = np.where(straight, 0, np.where(np.diff(slopes) < 0, -1, 1))
    return tuple(np.select([table.knots <= low, table.knots >= high], [-2, 2], bends).tolist())


def _lines(table: Table, kinds: tuple[int, ...], x: ca.SX) -> ca.SX:
    knots, slopes, first = table.knots.tolist(), elements(table.slopes), kinds.count(-2)
    at = min(first, len(knots) - 1)  # a knot of the line that the argument reaches first
    value = table.values[at + len(knots) * (at < first)]
    lines = {1: [value + slopes[first] * (x - knots[at])], -1: [ca.SX(0)]}
    parts = {1: (value - slopes[first] * knots[at], slopes[first]), -1: (ca.SX(0), ca.SX(0))}
    beyond = ca.SX(0)
    for j, (knot, kind) in enumerate(zip(knots, kinds, strict=True)):
        bend = slopes[j + 1] - slopes[j]
        if kind in lines:
            height, slope = parts[kind] = parts[kind][0] - bend * knot, parts[kind][1] + bend
            lines[kind].append(height + slope * x)
        elif kind:  # just past the knot, so that a control on its bound is on no kink
            edge = np.nextafter(knot, kind * np.inf) + kind * np.finfo(float).tiny
            beyond += ca.if_else(
                x > edge if kind > 0 else x < edge, kind / 2 * bend * (x - knot), 0
            )
    return reduce(ca.fmax, lines[1]) + reduce(ca.fmin, lines[-1]) + beyond


def _split(model: Model, tables: list[Table], kinds: tuple[tuple[int, ...], ...]) -> Model:
    known = {t.node.element_hash(): (t, own) for t, own in zip(tables, kinds, strict=True) if own}

    def rule(_: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        found = known.get(node.element_hash())
        return _lines(*found, operands[0].dep(1)) if found else None

    terminal, *bodies = elements(rebuilt(model.end_bodies, [ca.OP_ADD], rule))
    end = tuple(replace(limit, body=body) for limit, body in zip(model.end, bodies, strict=True))
    along = model.with_formulas(rebuilt(model.whole_formula.outputs, [ca.OP_ADD], rule))
    return replace(along, terminal=terminal, end=end)
