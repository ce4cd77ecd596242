"""The symbols for rates, delayed values and algebraic unknowns, written out as formulas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi as ca

from .arrays import column
from .declarations import Declared, Measure, Stated
from .delays import Delayer
from .equations import eliminated, matched
from .implied import Algebra, Delays
from .rates import Rates
from .usage import elements


@dataclass(frozen=True, eq=False)
class Expansion:
    """The ``formulas`` for the ``symbols`` of delayed values and algebraic unknowns."""

    symbols: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    formulas: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    delays: Delays = field(default_factory=Delays)
    algebra: Algebra = field(default_factory=Algebra)
    #: The hidden signals of the delays.
    signals: tuple[Declared, ...] = ()

    @classmethod
    def of(
        cls,
        declared: Sequence[Declared],
        measures: Sequence[Measure],
        equations: Sequence[Stated],
        clock: tuple[ca.SX, float],
        dynamics: ca.SX,
    ) -> Expansion:
        """That of a problem. The ``clock`` is its symbol for time, and its start."""
        items = [item for item in declared if item.kind == "algebraic"]
        unknowns = column(item.symbol.sx for item in items)
        symbols = column([unknowns, *(m.symbol for m in measures if m.kind == "delayed")])
        if symbols.is_empty():
            return cls()
        rates = Rates(measures, declared, clock[0], dynamics, refused=symbols)
        residuals = rates.expanded(column(each.expression.sx for each in equations))
        owners = [(item, i) for item in items for i in range(item.symbol.size)]
        own = zip(unknowns.nonzeros(), matched(items, equations, residuals), owners, strict=True)
        system = [(ca.SX(unknown), residual, owner) for unknown, residual, owner in own]
        x, u, s = (
            column(item.symbol.sx for item in declared if item.kind == kind)
            for kind in ("state", "control", "signal")
        )
        delayer = Delayer(measures, (x, u, s), *clock, rates.expanded, system)
        formulas = delayer.expanded(symbols)
        every = [unknown for unknown, _, _ in system]
        residuals = delayer.expanded(column(residual for _, residual, _ in system))
        values, algebra = eliminated(every, elements(residuals), [owner for *_, owner in system])
        delays, signals = delayer.result()
        formulas = ca.substitute(formulas, column(every), values) if every else formulas
        return cls(symbols, formulas, delays, algebra, tuple(signals))

    def rates(
        self, declared: Sequence[Declared], measures: Sequence[Measure], t: ca.SX, dynamics: ca.SX
    ) -> Rates:
        """What writes out these symbols, and those for rates."""
        past = column([self.delays.symbols, *(item.symbol.sx for item in self.signals)])
        return Rates(measures, declared, t, dynamics, past, (self.symbols, self.formulas))
