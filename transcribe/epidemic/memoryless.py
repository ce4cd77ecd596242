"""A problem without stays or delays that has the same equilibria and reproduction numbers.

Those depend on a stay only through the mean time spent in it and the chance of each way out. At
constant hazards, one constant rate of leaving gives the same of both.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeAlias

import casadi as ca

from ..model.arrays import column
from ..model.declarations import Stated, Stay
from ..model.expression import Expr
from ..model.problem import Problem
from ..model.usage import elements, ids, used

#: The infection-free state without and with vaccination, or an instant of a solution.
Setting: TypeAlias = Literal["basic", "vaccinating", "effective"]

#: The flows that stop in each.
_STOPPED = {"basic": ("infection", "vaccination"), "vaccinating": ("infection",), "effective": ()}
#: Below this, three terms of the series of z / expm1(z) are exact to rounding, and the quotient's
#: derivative is not.
_SERIES = 1e-4

_Formulas: TypeAlias = dict[int, tuple[ca.SX, ca.SX]]


def memoryless(problem: Problem, setting: Setting) -> Problem:
    """The problem with each stay in its steady state. Delays that cannot be dropped are left."""
    said = problem._statement
    if not (any(flow.stay for flow in said.flows) or any(m.by is not None for m in said.measures)):
        return problem
    if (key := f"memoryless {setting}") not in said.built:
        said.built[key] = _rewritten(problem, setting)
    found: Problem = said.built[key]
    return found


def _rewritten(problem: Problem, setting: Setting) -> Problem:
    twin = problem.__copy__()
    said, steady, present = twin._statement, _Formulas(), _Formulas()
    stays = {flow.stay.compartment: flow.stay for flow in said.flows if flow.stay}
    for name, stay in stays.items():
        values = _steady(twin, stay, twin[name].sx, _STOPPED[setting])
        steady |= _by_symbol(column(stay.symbols), column(values))
    if setting != "effective":
        for measure in (m for m in said.measures if m.kind == "delayed"):
            present |= _by_symbol(measure.symbol, measure.inner)
    present |= steady
    # Controls are held constant, so their past is their present. Nor does it matter to the count
    # of infections when each happens. But a late recovery can make an outbreak of a number below 1.
    states = set(ids(twin._symbols("state"))) | set(ids(twin._symbols("algebraic")))
    steady |= {
        key: pair
        for key, pair in present.items()
        if states.isdisjoint(used(_replaced(pair[1], present)))
    }

    def written(formula: Expr, formulas: _Formulas) -> Expr:
        return Expr(_replaced(formula.sx, formulas), formula.shape, formula.axes)

    said.flows = [
        replace(f, rate=written(f.rate, present if f.kind == "infection" else steady), stay=None)
        for f in said.flows
    ]
    unused = {name for stay in stays.values() for name in stay.states}
    for name, (rate, origin) in ((k, (v.expression, v.origin)) for k, v in said.rates.items()):
        own = written(rate, present if name in said.compartments else steady)
        said.rates[name] = Stated(0 * own if name in unused else own, origin)
    said.equations = [replace(e, expression=written(e.expression, steady)) for e in said.equations]
    return twin


def _steady(problem: Problem, stay: Stay, people: ca.SX, stopped: Collection[str]) -> list[ca.SX]:
    """What ``Stay.symbols`` are when people have long come and gone at constant rates."""
    hazards = (hazard for kind, hazard in stay.hazards.items() if kind not in stopped)
    length = stay.length.sx
    z = sum(hazards, ca.SX.zeros(people.numel())) * length
    if stay.stages:
        # Each stage holds those of the last who were not taken from it.
        weights = [(1 + z / stay.stages) ** -i for i in range(stay.stages)]
        total = sum(weights)
        return [people * weight / total for weight in weights[1:]]
    # Of those who enter, exp(-z) stay to the end, and they all stay length (1 - exp(-z)) / z.
    small = ca.fabs(z) < _SERIES
    safe = ca.if_else(small, 1, z)
    ratio = ca.if_else(small, 1 - z / 2 + z**2 / 12, -safe * ca.exp(-safe) / ca.expm1(-safe))
    return [ratio * people / length, 0 * people, *(problem[name].sx for name in stay.states)]


def _by_symbol(symbols: ca.SX, values: ca.SX) -> _Formulas:
    pairs = zip(elements(symbols), elements(ca.densify(values)), strict=True)
    return {symbol.element_hash(): (symbol, value) for symbol, value in pairs}


def _replaced(formula: ca.SX, formulas: _Formulas) -> ca.SX:
    """A symbol's formula may hold others, but only those that were made before it."""
    while pairs := [formulas[key] for key in used(formula) if key in formulas]:
        formula = ca.substitute(formula, *map(column, zip(*pairs, strict=True)))
    return formula
