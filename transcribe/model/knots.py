"""The tables of straight lines in a formula, and the same formula with their knots rounded.

Newton's method cannot settle near a kink, and each stage of each step would be drawn to one. So a
programme sees a parabola around each knot, which narrows with each mesh until it is harmless.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .arrays import Floats, column, depends
from .formula import Formula
from .graph import rebuilt
from .scalars import isnan
from .usage import elements, ids, used


@dataclass(frozen=True, eq=False)
class Table:
    """A ``node`` that is linear in its ``argument`` between ``knots``.

    Attributes:
        values: At each knot, as the line before it has it; and then as the line after it has it.
        slopes: Those before, between and after the knots.
    """

    node: ca.SX
    argument: ca.SX
    knots: Floats
    values: ca.SX
    slopes: ca.SX

    @property
    def reaches(self) -> Floats:
        """Half the way from each knot to the nearest."""
        gaps = np.diff(self.knots)
        return np.asarray(np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]) / 2)


def tables(formula: Formula, chosen: ca.SX) -> list[Table]:
    """Those whose arguments involve what is ``chosen``, and whose values are given.

    ``interp`` ends by passing on an argument that is NaN, which shows where its formula is.
    """
    tests = (node.dep(1) for _, node in formula.nodes([ca.OP_LE]))
    if not any(side.is_constant() and float(side) == math.inf for side in tests):
        return []
    found: list[Table | None] = []
    for _, node in formula.nodes([ca.OP_ADD]):
        if (passed := node.dep(0)).is_op(ca.OP_IF_ELSE_ZERO):
            test, argument = passed.dep(0), passed.dep(1)
            if ca.is_equal(test, isnan(argument), 3) and depends(argument, chosen).any():
                found.append(_table(node, argument, set(ids(formula.shared))))
    return list(filter(None, found))


def _table(node: ca.SX, argument: ca.SX, known: set[int]) -> Table | None:
    x, key = ca.SX.sym("x"), argument.element_hash()

    def rule(_: int, own: ca.SX, __: list[ca.SX]) -> ca.SX | None:
        return x if own.element_hash() == key else None

    plain = argument.is_symbolic()
    curve = ca.substitute(node, argument, x) if plain else rebuilt(node, [argument.op()], rule)
    slope = ca.densify(ca.jacobian(curve, x))
    if not used(curve) <= {*known, x.element_hash()} or not ca.jacobian(slope, x).is_zero():
        return None
    given = column(symbol for symbol in ca.symvar(curve) if symbol.element_hash() in known)
    both = Formula(x, given, column([curve, slope]))
    sides = [n.dep(0) for _, n in both.nodes([ca.OP_LE, ca.OP_LT]) if ca.is_equal(n.dep(1), x)]
    if not all(side.is_constant() for side in sides):
        return None
    if len(knots := np.array(sorted({float(side) for side in sides}))) < 2:
        return None
    reach = max(np.ptp(knots), abs(knots).max())
    between = np.r_[knots[0] - reach, (knots[:-1] + knots[1:]) / 2, knots[-1] + reach]
    values, slopes = (each.T for each in ca.vertsplit(both.function(ca.DM(between).T, given)))
    before = values[:-1] + slopes[:-1] * ca.DM(knots - between[:-1])
    after = values[1:] + slopes[1:] * ca.DM(knots - between[1:])
    return Table(node, argument, knots, ca.SX(column([before, after])), ca.SX(slopes))


def shifted(formulas: ca.SX, own: list[Table]) -> tuple[ca.SX, ca.SX]:
    """Some formulas with a new symbol added to each of some tables; and those symbols."""
    symbols = {table.node.element_hash(): ca.SX.sym("shift") for table in own}

    def rule(_: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        shift = symbols.get(node.element_hash())
        return None if shift is None else operands[0] + operands[1] + shift

    return rebuilt(formulas, [ca.OP_ADD], rule), column(symbols.values())


def rounded(formula: Formula, chosen: ca.SX, width: ca.SX) -> ca.SX:
    """A formula's outputs, with parabolas that reach a share of half the way to the next knot."""
    known = {table.node.element_hash(): table for table in tables(formula, chosen)}

    def rule(op: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        table = known.get(node.element_hash())
        return table and operands[0] + operands[1] + _rounding(table, operands[0].dep(1), width)

    return rebuilt(formula.outputs, [ca.OP_ADD], rule) if known else formula.outputs


def _rounding(table: Table, x: ca.SX, width: ca.SX) -> ca.SX:
    """What that adds to a table. An end is rounded only outwards, as a bound often lies on it."""
    knots, bends, reaches = table.knots.tolist(), elements(ca.diff(table.slopes)), table.reaches
    # The nearest knot is picked first, so that there is only one parabola to differentiate.
    inner = [ca.SX(0), *bends[1:-1], ca.SX(0)]
    own = column([ca.SX(knots[0]), ca.SX(reaches[0]), inner[0]])
    for j in range(1, len(knots)):
        other = column([ca.SX(knots[j]), ca.SX(reaches[j]), inner[j]])
        own = ca.if_else(x >= (knots[j - 1] + knots[j]) / 2, other, own)
    knot, reach, bend = elements(own)
    left = width * reach - ca.if_else(x >= knot, x - knot, knot - x)
    total = ca.if_else(left > 0, bend * left**2 / (4 * width * reach), 0)
    for end, beyond in ((0, knots[0] - x), (-1, x - knots[-1])):
        left = 1 - beyond / (2 * width * reaches[end])
        total -= ca.if_else(ca.logic_and(beyond > 0, left > 0), bends[end] * beyond * left**2, 0)
    return total
