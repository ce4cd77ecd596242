"""Rewrite ``abs``, ``maximum`` and ``minimum`` as smooth constraints, where that is exact.

An optimum likes to sit on a kink, where Newton's method cannot. But if the objective and the
limits all prefer ``max(a, b)`` small, an unknown that is at least ``a`` and ``b`` can replace it.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .arrays import Floats, column, depends
from .case import Case
from .declarations import Declared
from .expression import Expr
from .formula import Formula
from .graph import rebuilt
from .grids import Free
from .model import Limit, Model
from .piecewise import subdivided
from .resolution import KINKS

_DEEPEST = 30


@dataclass(frozen=True, eq=False)
class Kink:
    """The largest of ``sign`` times the ``branches`` is ``sign`` times ``value``."""

    symbol: ca.SX
    value: ca.SX
    branches: tuple[ca.SX, ca.SX]
    sign: float


def opened(formulas: ca.SX, unknowns: ca.SX) -> tuple[ca.SX, list[Kink]]:
    """The formulas with a new symbol for each outermost kink in the unknowns."""
    kinks = []

    def replace(op: int, node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        if not depends(node, unknowns).any():
            return None
        branches = node.dep(0), -node.dep(0) if op == ca.OP_FABS else node.dep(1)
        kinks.append(Kink(ca.SX.sym("kink"), node, branches, -1 if op == ca.OP_FMIN else 1))
        return kinks[-1].symbol

    result = rebuilt(formulas, KINKS, replace)
    return result, [kink for kink in kinks if depends(result, kink.symbol).any()]


def smoothed(case: Case) -> Case:
    """The case with hidden controls and hidden statics in place of the kinks that allow it."""
    case = _unfolded(case)
    for _ in range(_DEEPEST):
        before = case
        for timed in (False, True):
            case = _extended(case, _lifted(case, timed))
        if case is before:
            break
    return case


def _unfolded(case: Case) -> Case:
    """Each ``abs(e) <= c`` as two limits. A hidden control there would be idle, and slow IPOPT."""
    model = case.model
    folded = tuple(
        limit
        for limit, pressure in zip(model.path, _pressures(case), strict=False)
        if pressure == 1 and limit.body.is_op(ca.OP_FABS)
    )

    def build() -> Model:
        path = []
        for limit in model.path:
            bodies = [limit.body.dep(0), -limit.body.dep(0)] if limit in folded else []
            path += [dataclasses.replace(limit, body=body) for body in bodies] or [limit]
        return dataclasses.replace(model, path=tuple(path))

    return _extended(case, model.cached(folded, build)) if folded else case


def relaxed(case: Case) -> Case | None:
    """The case with hidden controls for the kinks in its rates, if it has any.

    Only a solve can show whether this is exact: it is if the optimum keeps them on their kinks.
    """
    model = case.model

    def build() -> Model | None:
        rates, kinks = opened(model.rates, column([model.x, model.u, model.v]))
        rows = ca.vertsplit(column([model.running, model.integrands, model.path_bodies]))
        lifted = _with(model, rows, tuple(kinks), True) if kinks else None
        return lifted and dataclasses.replace(lifted, relaxed=rates)

    found = model.cached("relaxed", build)
    return _extended(case, found) if found else None


def _extended(case: Case, model: Model) -> Case:
    free = [Free()] * (model.counts[1] - case.model.counts[1])
    return case if model is case.model else Case(model, case.theta, (*case.grids, *free))


def _pressures(case: Case) -> Floats:
    """For each limit, 1 if it prefers its body small, -1 if large, and NaN if it has two sides."""
    lower, upper = np.isfinite(case.sides)
    return np.where(lower & upper, np.nan, upper * 1.0 - lower)


def _preferences(case: Case, formulas: ca.SX, symbols: ca.SX, pressures: Floats) -> Floats:
    """The same for some symbols, through formulas whose slopes in them follow from time alone."""
    model, result = case.model, np.zeros(symbols.numel())
    slopes, clock = ca.jacobian(formulas, symbols), column([model.t, model.s])
    known = {s.element_hash() for s in column([clock, model.theta]).nonzeros()}
    times = np.linspace(
        model.horizon.start, min(model.horizon.upper, model.horizon.start + 1e6), 257
    )
    if math.isfinite(model.horizon.upper):  # a weight may change its sign in a short window
        times = np.r_[times, subdivided(case.cells(model.horizon.upper).breaks, 8)[1::2]]
    for row, i in zip(*slopes.sparsity().get_triplet(), strict=True):
        slope = slopes[row, i]
        # Past a comparison, a slope of zero says nothing.
        if slope.is_zero() or not {s.element_hash() for s in ca.symvar(slope)} <= known:
            result[i] = np.nan
            continue
        values = Formula(clock, model.theta, slope)(
            np.vstack([times, case.signals(times)]), case.theta
        )
        signs = set(np.sign(values[0] * pressures[row]).tolist()) | {float(result[i])}
        signs -= {0.0}
        result[i] = 0 if not signs else signs.pop() if len(signs) == 1 else np.nan
    return result


def _lifted(case: Case, timed: bool) -> Model:
    """One layer of kinks taken out of the formulas along the trajectory, or of those at its end."""
    model, paths = case.model, len(case.model.path)
    along = column([model.running, model.integrands, model.path_bodies])
    given = (
        (along, column([model.x, model.u, model.v])) if timed else (model.end_bodies, model.outcome)
    )
    formulas, kinks = model.cached(("kinks", timed), lambda: opened(*given))
    if not kinks:
        return model
    pressures = np.r_[1, _pressures(case)[paths:]]
    if timed:
        integrals = _preferences(case, model.end_bodies, model.ends.q, pressures)
        pressures = np.r_[1, integrals, _pressures(case)[:paths]]
    wishes = _preferences(case, formulas, column(kink.symbol for kink in kinks), pressures)
    chosen = tuple(kink for kink, wish in zip(kinks, wishes, strict=True) if wish == kink.sign)
    if not chosen:
        return model
    kept = [kink for kink in kinks if kink not in chosen]
    old, new = column(kink.symbol for kink in kept), column(kink.value for kink in kept)
    return model.cached(
        chosen, lambda: _with(model, ca.vertsplit(ca.substitute(formulas, old, new)), chosen, timed)
    )


def _with(model: Model, rows: list[ca.SX], kinks: tuple[Kink, ...], timed: bool) -> Model:
    """The model with new formulas, in which the symbols of some kinks stand."""
    declared, limits = list(model.declared), list(model.path if timed else model.end)
    first = len(rows) - len(limits)
    limits = [dataclasses.replace(c, body=row) for c, row in zip(limits, rows[first:], strict=True)]
    for kink in kinks:
        name = f"\nkink {len(declared)}"
        declared.append(Declared("control" if timed else "hidden", name, Expr(kink.symbol), None))
        for branch in kink.branches:
            body = kink.sign * (kink.symbol - branch)
            limits.append(Limit(name, name, ca.SX(0), body, ca.SX(math.inf), None, "definition"))
    model, values = dataclasses.replace(model, declared=tuple(declared)), [k.value for k in kinks]
    if not timed:
        lifted = (*model.lifted, *enumerate(values, model.counts[2] - len(kinks)))
        return dataclasses.replace(model, terminal=rows[0], end=tuple(limits), lifted=lifted)
    u0, uf = (column([u, ca.SX.sym("u", len(kinks))]) for u in (model.ends.u0, model.ends.uf))
    return dataclasses.replace(
        model,
        ends=dataclasses.replace(model.ends, u0=u0, uf=uf),
        running=rows[0],
        integrands=column(rows[1:first]),
        path=tuple(limits),
        stand_ins=(*model.stand_ins, *values),
    )
