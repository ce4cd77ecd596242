"""``Problem.rate``: the derivative in time of a formula, by the chain rule through the dynamics."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import casadi as ca
import numpy as np

from .arrays import column, depends, pick
from .declarations import Declared, Measure
from .errors import ModelError
from .piecewise import Piecewise
from .usage import ids, used

#: Rates of rates go no deeper than this, unless one is defined in terms of itself.
_DEEPEST = 21


class Rates:
    """Puts formulas in place of the symbols for rates. ``dynamics`` may hold such symbols too.

    Args:
        refused: Symbols that have no rate.
        known: Some other symbols to write out, and their formulas.
    """

    def __init__(
        self,
        measures: Iterable[Measure],
        declared: Sequence[Declared],
        t: ca.SX,
        dynamics: ca.SX,
        refused: ca.SX,
        known: tuple[ca.SX, ca.SX] | None = None,
    ) -> None:
        self.measures = {m.symbol.element_hash(): m for m in measures if m.kind == "rate"}
        self.declared, self.t, self.dynamics = declared, t, dynamics
        self.refused, self.known = refused, known

    def _symbols(self, kind: str) -> ca.SX:
        return column(item.symbol.sx for item in self.declared if item.kind == kind)

    def expanded(self, formulas: ca.SX, depth: int = 0) -> ca.SX:
        """Some formulas, with no such symbol left."""
        if self.known and self.known[0].numel():
            formulas = ca.substitute(formulas, *self.known)
        present = used(formulas) if self.measures else set()
        if not (own := [m for key, m in self.measures.items() if key in present]):
            return formulas
        if depth >= _DEEPEST:
            raise ModelError(
                f"{own[0].symbol} is defined in terms of itself, or rates are nested more than "
                f"{_DEEPEST} deep.",
                "Write that rate out.",
                own[0].origin,
            )
        inners, x = self.expanded(column(m.inner for m in own), depth + 1), self._symbols("state")
        for i in np.flatnonzero(depends(inners, self._symbols("control"))).tolist():
            raise ModelError(
                f"{own[i].symbol} needs the rate of a control, which has none.",
                "To limit how fast a control changes, give it max_rate= or max_step=.",
                own[i].origin,
            )
        for i in np.flatnonzero(depends(inners, self.refused)).tolist():
            raise ModelError(
                f"{own[i].symbol} needs the rate of a delayed value, or that of an algebraic "
                "unknown inside an equation or a delay, which is not known.",
                "Take the rate of the states themselves, and delay that.",
                own[i].origin,
            )
        present = used(inners)
        rows = [row for row, key in enumerate(ids(x)) if key in present]
        inputs = [self.t, pick(x, rows)]
        slopes = [ca.SX(1), self.expanded(pick(self.dynamics, rows), depth + 1)]
        for item in self.declared:
            if item.curve is not None and not present.isdisjoint(ids(item.symbol.sx)):
                inputs.append(item.symbol.sx)
                slopes.append(_slope(item.curve, self.t))
        values = ca.densify(ca.jtimes(inners, column(inputs), column(slopes)))
        return ca.substitute(formulas, column(m.symbol for m in own), values)


def _slope(curve: Piecewise, t: ca.SX) -> ca.SX:
    """The derivative of a signal, which is constant beyond its data, as a formula of time."""
    total, starts, widths = ca.SX.zeros(len(curve)), curve.breaks[:-1], np.diff(curve.breaks)
    pieces, orders = np.arange(len(starts)), range(1, curve.degree + 1)
    series = [curve.at(pieces, np.zeros(len(pieces)), k) / widths**k for k in orders]
    for i in pieces.tolist() if series else ():
        gone, terms = t - starts[i], [(k, ca.DM(series[k - 1][:, i])) for k in reversed(orders)]
        value = reduce(lambda s, term: term[1] + s * gone / term[0], terms, ca.SX(0))
        total += ca.if_else(ca.logic_and(starts[i] <= t, t < curve.breaks[i + 1]), value, 0)
    return total
