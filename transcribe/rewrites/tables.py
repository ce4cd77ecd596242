"""The knots of a table on which an optimum can rest, taken out as a maximum or a minimum of lines.

Where a lower value is wanted, those are the knots at which the slope rises. That part has an
epigraph, like any other maximum. The rest remains a table, whose knots a programme rounds.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import casadi as ca
import numpy as np

from ..model import intervals
from ..model.arrays import column, depends
from ..model.case import Case
from ..model.formula import Formula
from ..model.graph import rebuilt
from ..model.knots import Table, shifted, tables
from ..model.model import Model
from ..model.scalars import isnan
from ..model.usage import elements, ids, used
from .epigraph import preferences
from .hidden import HiddenUnknowns
from .kinks import Kink, with_kinks

#: Against a table's values and slopes, a jump or a bend this small is rounding error.
_ROUNDING = 1e-12
#: With more knots than this, each bend is so slight that rounding it changes little.
_MOST_KNOTS = 64

#: For some tables: 1 if a lower value is wanted, and else -1; and the knots to take out.
Chosen: TypeAlias = dict[Table, tuple[float, tuple[int, ...]]]


class Tables(HiddenUnknowns):
    """For tables of controls and statics whose sign in the cost and the limits is known.

    A control goes from knot to knot and rests on each. A state mostly passes through them, and a
    hidden control that followed it would need many pieces.
    """

    def __init__(self, case: Case) -> None:
        model = case.model
        ends = model.cached("end tables", lambda: tables(model.end_formula, model.outcome))
        along = [
            table
            for table in model.tables
            if depends(table.argument, model.u).any() or not depends(table.argument, model.x).any()
        ]
        chosen = _chosen(case, along, timed=True) | _chosen(case, ends, timed=False)

        def build() -> Model:
            terminal, *bodies = elements(_split(model.end_bodies, chosen)[0])
            end = tuple(replace(c, body=body) for c, body in zip(model.end, bodies, strict=True))
            whole = model.with_formulas(_split(model.whole_formula.outputs, chosen)[0])
            return replace(whole, terminal=terminal, end=end)

        super().__init__(case, model.cached(tuple(chosen.items()), build) if chosen else model)


class LiftedKnots(HiddenUnknowns):
    """Hidden controls for any such parts along the trajectory, which is a relaxation."""

    def __init__(self, case: Case, chosen: Chosen) -> None:
        model, nx = case.model, case.model.counts[0]

        def build() -> Model:
            whole, kinks = _split(model.whole_formula.outputs, chosen, lifted=True)
            rows = elements(whole)
            return replace(with_kinks(model, rows[nx:], kinks, True), relaxed=column(rows[:nx]))

        super().__init__(case, model.cached(("lifted", *chosen.items()), build))


def _chosen(case: Case, own: list[Table], timed: bool) -> Chosen:
    if not own:
        return {}
    model, nx = case.model, case.model.counts[0] * timed
    formulas, symbols = shifted(model.whole_formula.outputs if timed else model.end_bodies, own)
    signs = preferences(case, formulas[nx:], symbols, timed)
    in_rates = used(formulas[:nx]) if nx else set()
    signs[[key in in_rates for key in ids(symbols)]] = 0
    most = _MOST_KNOTS if timed else np.inf
    found = {
        t: (sign, attracting(case, t, sign, timed)) for t, sign in zip(own, signs, strict=True)
    }
    return {table: each for table, each in found.items() if 0 < len(each[1]) <= most}


def attracting(case: Case, table: Table, sign: float, timed: bool = True) -> tuple[int, ...]:
    """The knots that bend a table against a wish of some sign, where the bounds let it reach."""
    model, count = case.model, len(table.knots)
    numbers = Formula(ca.SX(0, 1), model.theta, column([table.values, table.slopes]))
    before, after, slopes = np.split(numbers.at(np.empty(0), case.theta), [count, 2 * count])
    terms = abs(before).max() + abs(slopes).max() * abs(table.knots).max()
    if not (abs(after - before) <= _ROUNDING * terms).all():  # it jumps
        return ()
    inputs, free = model.point if timed else model.outcome, np.array([[-np.inf], [np.inf]])
    varying = [free.repeat(model.counts[0], 1), case.box("u")] * (2 - timed)
    box = np.hstack([*varying, case.box("v"), free.repeat(inputs.numel(), 1)])[..., None]
    argument = Formula(inputs, model.theta, table.argument).function
    low, high = intervals.bounds(argument, box[0], box[1], case.theta).ravel()
    bent = sign * np.diff(slopes) > _ROUNDING * abs(slopes).max()
    found = np.flatnonzero(bent & (low < table.knots) & (table.knots < high)).tolist()
    return tuple(found)


def _split(formulas: ca.SX, chosen: Chosen, lifted: bool = False) -> tuple[ca.SX, tuple[Kink, ...]]:
    """Some formulas with those parts apart; if they are ``lifted``, as the symbols of kinks."""
    known, kinks = {table.node.element_hash(): table for table in chosen}, []

    def rule(_: int, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if not (table := known.get(node.element_hash())):
            return None
        sign, (lines, rest) = chosen[table][0], _parts(table, chosen[table][1], operands[0].dep(1))
        kinks.append(
            Kink(ca.SX.sym("kink"), reduce(ca.fmax if sign > 0 else ca.fmin, lines), lines, sign)
        )
        return rest + (kinks[-1].symbol if lifted else kinks[-1].value)

    return rebuilt(formulas, [ca.OP_ADD], rule), tuple(kinks)


def _parts(table: Table, taken: tuple[int, ...], x: ca.SX) -> tuple[tuple[ca.SX, ...], ca.SX]:
    """The lines that have the bends at some knots, and the table that has the other bends."""
    knots, slopes, last = table.knots.tolist(), elements(table.slopes), len(table.knots) - 1
    first, zero = taken[0], ca.SX(0)
    # The first line is the table's own, so that the part is of the table's size.
    parts = [(table.values[first] - slopes[first] * knots[first], slopes[first])]
    for j in taken:
        bend = slopes[j + 1] - slopes[j]
        parts.append((parts[-1][0] - bend * knots[j], parts[-1][1] + bend))
    height, slope = table.values[0] - slopes[0] * knots[0] - parts[0][0], slopes[0] - parts[0][1]
    rest = height + slope * x
    for j, knot in enumerate(knots):
        bend = zero if j in taken else slopes[j + 1] - slopes[j]
        if j in (0, last) or not bend.is_zero():
            height, slope = height - bend * knot, slope + bend
            # Just outside an end, so that a control on a bound there is on no kink.
            way = (j == last) - (j == 0)
            edge = np.nextafter(knot, way * np.inf) + way * np.finfo(float).tiny if way else knot
            rest = ca.if_else(x >= edge, height + slope * x, rest)
    return tuple(a + b * x for a, b in parts), ca.if_else(isnan(x), x, rest)
