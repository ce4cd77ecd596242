"""For an optimum that rests on knots of a table: find which, and give those an epigraph."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column, depends
from ..model.formula import Formula
from ..model.knots import Table, shifted
from ..rewrites.relaxed_rates import is_tight
from ..rewrites.tables import Chosen, LiftedKnots, attracting
from ..transcription.guess import Start
from .iteration import MeshIteration, solve_programme, transcribed
from .state import Search

#: The knots are narrowed by the first factor. If the time near one then falls by less than the
#: second, the answer does not merely pass through it.
_NARROWER, _PASSING = 8, 2.5
#: IPOPT's iterations for that. It needs more only where the answer rests, which shows by then.
_ITERATIONS = 20
#: An answer is looked at so many times; and rests only where it is for this share of them.
_TIMES, _BRIEF = 1000, 0.01
#: A table's sign is known if all but this share of its weight has it.
_OTHER_SIGN = 0.01
#: With more knots than this, a control's relaxed rates are slower than its rounded ones.
_MOST_KNOTS = 16


def bent_one_way(search: Search) -> Chosen:
    """The tables of controls that are convex or concave, as a maximum or a minimum is."""
    case, chosen = search.case, Chosen()
    for table in (
        ()
        if case.model.algebra
        else (t for t in case.model.tables if depends(t.argument, case.model.u).any())
    ):
        ways = [(sign, knots) for sign in (1.0, -1.0) if (knots := attracting(case, table, sign))]
        chosen |= {table: ways[0]} if len(ways) == 1 and len(ways[0][1]) <= _MOST_KNOTS else {}
    return chosen


def relaxed_knots(search: Search, iterations: int) -> Iterator[MeshIteration]:
    """For a control whose effect is a table with diminishing returns."""
    return _lifted(search, search.first, bent_one_way(search), iterations)


def _lifted(
    search: Search, start: Start, chosen: Chosen, iterations: int
) -> Iterator[MeshIteration]:
    found = search.solve(start.mapped(LiftedKnots(search.case, chosen).forward), iterations)
    if found.converged and is_tight(found.iterate.trajectory):
        yield found


def lifted_knots(search: Search, iterations: int) -> Iterator[MeshIteration]:
    """For an optimum that rests on a table's knot, where narrowing it would stall IPOPT."""
    own = [each for each in search.answers if each.program.case is search.case and each.refinable]
    if not own or search.case.model.algebra:  # the roots would be those of the table itself
        return
    wide = min(own, key=lambda each: (not each.settled, each.iterate.cost))
    case, chosen = search.case, Chosen()
    for table, sign in zip(case.model.tables, _signs(wide).tolist(), strict=True):
        knots = attracting(case, table, sign)
        if knots and (len(knots) <= _MOST_KNOTS or not depends(table.argument, case.model.u).any()):
            chosen[table] = sign, knots
    # A control goes from knot to knot, but a state may merely pass through them.
    if doubtful := {t: v for t, v in chosen.items() if not depends(t.argument, case.model.u).any()}:
        chosen = {t: v for t, v in chosen.items() if t not in doubtful} | _rested(
            search, doubtful, wide
        )
    if chosen:
        yield from _lifted(search, wide.start(), chosen, iterations)


def _rested(search: Search, doubtful: Chosen, wide: MeshIteration) -> Chosen:
    """Those of some knots that an answer stays near when they are narrowed."""
    program, iterate, chosen = wide.program, wide.iterate, Chosen()
    mesh = replace(iterate.mesh, rounding=iterate.mesh.rounding / _NARROWER)
    given = iterate.trajectory, program.cost_size, program.imposed, search.settings
    narrow = solve_programme(transcribed(mesh, *given), iterate.duals, search.settings, _ITERATIONS)
    for table, (sign, knots) in doubtful.items():
        before = _near(wide, table)[list(knots)]
        after = _near(narrow, table)[list(knots)] if narrow.converged else before
        if after.sum() > max(before.sum() / _PASSING, _BRIEF):
            chosen[table] = sign, tuple(itertools.compress(knots, after > before / _PASSING))
    return chosen


def _times(answer: MeshIteration) -> Floats:
    return np.interp((np.arange(_TIMES) + 0.5) / _TIMES, [0, 1], answer.iterate.trajectory.span)


def _near(answer: MeshIteration, table: Table) -> Floats:
    """The share of the time for which a table's argument is where each knot is rounded."""
    own, reaches = answer.iterate.trajectory, answer.iterate.mesh.rounding * table.reaches
    x = own.case.model.along(table.argument)(own.point(_times(answer)), own.case.theta)
    middles = table.knots + np.r_[-reaches[0], np.zeros(len(reaches) - 2), reaches[-1]]
    return np.asarray((abs(x.T - middles) < reaches).mean(axis=0))


def _signs(answer: MeshIteration) -> Floats:
    """For each table, 1 if the Lagrangian rises with it at all times, -1 if it falls, or else 0."""
    own, times = answer.iterate.trajectory, _times(answer)
    model, conditions = own.case.model, answer.conditions

    def build() -> Formula:
        whole, shifts = shifted(model.whole_formula.outputs, model.tables)
        weights = ca.SX.sym("w", whole.numel())
        slopes = ca.substitute(ca.gradient(ca.dot(weights, whole), shifts), shifts, 0 * shifts)
        return Formula(column([model.point, weights]), model.theta, slopes)

    inputs = np.vstack([own.point(times), conditions.weights(times), conditions.densities(times)])
    slopes = np.nan_to_num(model.cached("table weights", build)(inputs, own.case.theta))
    total = slopes.sum(axis=1)
    return np.asarray(
        np.sign(total) * (abs(total) > (1 - 2 * _OTHER_SIGN) * abs(slopes).sum(axis=1))
    )
