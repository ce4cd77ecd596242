"""Finding ``abs``, ``maximum`` and ``minimum`` in formulas, and putting unknowns in their place."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column, depends
from ..model.case import Case
from ..model.declarations import Declared
from ..model.expression import Expr
from ..model.graph import rebuilt
from ..model.model import Limit, Model
from ..model.resolution import KINKS


@dataclass(frozen=True, eq=False)
class Kink:
    """``value`` is the maximum of the ``branches`` if ``sign`` is 1, and else their minimum."""

    symbol: ca.SX
    value: ca.SX
    branches: tuple[ca.SX, ...]
    sign: float


def extract_kinks(formulas: ca.SX, unknowns: ca.SX) -> tuple[ca.SX, list[Kink]]:
    """The formulas with a new symbol for each outermost kink in the unknowns."""
    kinks = []

    def symbol_for(op: int, node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        if not depends(node, unknowns).any():
            return None
        branches = (node.dep(0), -node.dep(0)) if op == ca.OP_FABS else _branches(op, node)
        kinks.append(Kink(ca.SX.sym("kink"), node, branches, -1 if op == ca.OP_FMIN else 1))
        return kinks[-1].symbol

    result = rebuilt(formulas, KINKS, symbol_for)
    return result, [kink for kink in kinks if depends(result, kink.symbol).any()]


def _branches(op: int, node: ca.SX) -> tuple[ca.SX, ...]:
    """The operands of a maximum of maxima, or of a minimum of minima, each once."""
    found, seen, waiting = [], set[int](), [node]
    while waiting:
        if (key := (own := waiting.pop()).element_hash()) not in seen:
            seen.add(key)
            waiting += [own.dep(1), own.dep(0)] if own.is_op(op) else []
            found += [] if own.is_op(op) else [own]
    return tuple(found)


def monotonicities(case: Case) -> Floats:
    """For each limit, 1 if it prefers its body small, -1 if large, and NaN if it has two sides."""
    lower, upper = np.isfinite(case.sides)
    return np.where(lower & upper, np.nan, upper * 1.0 - lower)


def with_kinks(model: Model, rows: list[ca.SX], kinks: tuple[Kink, ...], timed: bool) -> Model:
    """The model with new formulas, in which the symbols of some kinks stand."""
    declared, limits = list(model.declared), list(model.path if timed else model.end)
    first = len(rows) - len(limits)
    limits = [replace(c, body=row) for c, row in zip(limits, rows[first:], strict=True)]
    for kink in kinks:
        name = f"\nkink {len(declared)}"
        declared.append(Declared("control" if timed else "hidden", name, Expr(kink.symbol), None))
        for branch in kink.branches:
            body = kink.sign * (kink.symbol - branch)
            limits.append(Limit(name, name, ca.SX(0), body, ca.SX(math.inf), None, "definition"))
    model, values = replace(model, declared=tuple(declared)), [k.value for k in kinks]
    if not timed:
        lifted = (*model.lifted, *enumerate(values, model.counts[2] - len(kinks)))
        return replace(model, terminal=rows[0], end=tuple(limits), lifted=lifted)
    u0, uf = (column([u, ca.SX.sym("u", len(kinks))]) for u in (model.ends.u0, model.ends.uf))
    model = replace(model, ends=replace(model.ends, u0=u0, uf=uf), path=tuple(limits))
    hidden, integrands = (*model.hidden_controls, *values), column(rows[1:first])
    return replace(model, running=rows[0], integrands=integrands, hidden_controls=hidden)
