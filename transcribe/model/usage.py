"""Which symbols formulas use. Whole columns are asked, since each call into CasADi is dear."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import casadi as ca

from .arrays import column, depends


def ids(symbols: ca.SX) -> list[int]:
    """What identifies each element of a column, for as long as that lives."""
    return [symbol.element_hash() for symbol in symbols.nonzeros()]


def used(formulas: ca.SX) -> set[int]:
    """The ``ids`` of the symbols in some formulas."""
    return set() if formulas.is_constant() else {s.element_hash() for s in ca.symvar(formulas)}


def others(formulas: ca.SX, known: ca.SX) -> ca.SX:
    """The symbols in some formulas that are not in a column of ``known`` ones."""
    own = set(ids(known))
    return column(symbol for symbol in ca.symvar(formulas) if symbol.element_hash() not in own)


def elements(formulas: ca.SX) -> list[ca.SX]:
    """The rows of a column."""
    return [formulas] if formulas.numel() == 1 else list(ca.vertsplit(formulas))


class Symbols:
    """Some symbols, to be looked for in formulas."""

    def __init__(self, parts: Iterable[ca.SX]) -> None:
        self.column = column(parts)
        self.ids = set(ids(self.column))

    def used_by(self, formulas: Sequence[ca.SX]) -> list[bool]:
        """Whether each of some scalar formulas uses any of them."""
        found = [formula.element_hash() in self.ids for formula in formulas]
        rows = [i for i, formula in enumerate(formulas) if not formula.is_leaf()]
        if len(rows) > 1:
            rest = column(formulas[i] for i in rows)
            if not (present := self._within(rest)):
                return found
            for i, sure in zip(rows, depends(rest, column(present)), strict=True):
                found[i] = bool(sure)
            # A function that a formula calls may be given a symbol and not depend on it.
            rows = [i for i in rows if not found[i]]
            if not rows or not self._within(column(formulas[i] for i in rows)):
                return found
        for i in rows:
            found[i] = bool(self._within(formulas[i]))
        return found

    def _within(self, formulas: ca.SX) -> list[ca.SX]:
        return [symbol for symbol in ca.symvar(formulas) if symbol.element_hash() in self.ids]
