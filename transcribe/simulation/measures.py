"""The direct meaning of each measure: its value, read from a trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.declarations import Measure
from ..model.errors import ModelError
from ..model.measures import during
from ..model.model import Along
from ..model.piecewise import merged, within
from ..model.usage import ids
from ..model.windows import Scope, ends_of
from .changes import measured, variation

if TYPE_CHECKING:
    from .trajectory import Trajectory


def read(
    own: Trajectory, along: Along, scope: Scope, kinds: Sequence[str]
) -> tuple[Floats, Floats]:
    """Peaks, troughs and values at a time, and when they are taken. NaN if that is never."""
    given, cells = (own.plan.statics, own.case.theta), own.cells(along)
    breaks = merged(cells.breaks, within(scope.ends(*given).ravel(), *own.span))
    curves = own.follow(along, replace(cells, breaks=breaks))
    inner = own.case.inner_span(own.plan.statics)
    values, times = scope.coverage(*given, curves.breaks, own.point, inner).extremes(curves)
    side = np.array([kind != "trough" for kind in kinds], int), np.arange(len(kinds))
    return np.where(values[0] <= values[1], values[side], np.nan), times[side]


def statics(own: Trajectory, probing: bool, rough: bool) -> Floats:
    """The statics, with the hidden ones as a trajectory shows them."""
    case, model, found = own.case, own.case.model, own.plan.statics.copy()
    if model.lifted:
        values = model.lifted_formula.at(own.outcome, case.theta)
        found[[row for row, _ in model.lifted]] = np.where(np.isfinite(values), values, 1)
    if model.probes and probing:
        found[[probe.row for probe in model.probes]] = own.probed[0]
    rows = [change.row for change in model.changes]
    found[rows] = measured(case, replace(own.plan, statics=found))[0]
    if rough:  # the optimiser can mend a guess that jumps
        found[rows] = np.minimum(found[rows], case.box("v")[1, rows])
        rows = model.measured
        found[rows] = np.where(np.isfinite(found[rows]), found[rows], 1)
    return case.with_moments(found)


def formula(own: Trajectory, expression: ca.SX) -> Along:
    """An expression with numbers for its measures, even those that were made after the model."""
    model = own.case.model
    rates = model.expansion.rates(model.declared, model.measures, model.t, model.rates)
    expression = rates.expanded(expression)
    measures = {measure.symbol.element_hash(): measure for measure in model.measures}
    known = set(ids(column([model.point, model.theta, model.tf])))
    old, new = [model.tf], [ca.SX(own.span[1])]
    for symbol in ca.symvar(expression):
        if measure := measures.get(symbol.element_hash()):
            if measure.kind == "delayed":
                raise ModelError(
                    f"{symbol} was made after the problem was solved.",
                    "Ask for the expression itself, at the earlier times.",
                )
            old.append(symbol)
            new.append(ca.SX(_value(own, measure)))
        elif symbol.element_hash() not in known:
            raise ModelError(f"The symbol {symbol} is not part of the problem that was solved.")
    return model.along(ca.substitute(expression, column(old), column(new)))


def _value(own: Trajectory, measure: Measure) -> float:
    model, kind, inner = own.case.model, measure.kind, measure.inner

    def at_ends(expression: ca.SX) -> Floats:
        return formula(own, expression)(own.point(np.array(own.span)), own.case.theta)

    if kind in ("initial", "final"):
        return float(at_ends(inner)[0, int(kind == "final")])
    if kind == "integral":
        inner = ca.if_else(during(model.t, measure.windows), inner, 0)
        return float(own.follow(formula(own, inner)).areas().sum())
    if kind == "variation":
        row, controls = ids(model.u).index(inner.element_hash()), model.of("control")
        given = (np.nan * d.symbol.sx if d.initial is None else d.initial for d in controls)
        before = at_ends(column(given)[row])[0, :1]
        return variation(own.controls[[row]], before[~np.isnan(before)], measure)
    times = [ca.SX(time) for time in at_ends(column(ends_of([measure.windows])))[:, 0].tolist()]
    scope = model.scope([tuple(zip(times[::2], times[1::2], strict=True)) or None])
    return float(read(own, formula(own, inner), scope, [kind])[0][0])
