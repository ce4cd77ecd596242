"""A problem's constraints, bounds and end values, as scalar limits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca

from .declarations import Declared, Measure, Stated, labels
from .expression import Between, Expr, Relation
from .labels import names_of
from .model import Limit, Target
from .usage import Symbols, elements


def sides_of(relation: Expr) -> tuple[Expr, ...]:
    """The two or three expressions that a constraint compares."""
    if isinstance(relation, Between):
        return relation.lower, relation.body, relation.upper
    assert isinstance(relation, Relation)
    return relation.left, relation.right


def is_constant(expression: ca.SX, value: float) -> bool:
    """Whether a scalar is the given constant, which may be NaN."""
    if not expression.is_constant():
        return False
    return math.isnan(float(expression)) if math.isnan(value) else float(expression) == value


class _Side(NamedTuple):
    """One side of a scalar comparison, and whether it is a formula of parameters alone."""

    sx: ca.SX
    constant: bool


class Limits:
    """Makes limits whose sides use none of the ``unknown`` symbols."""

    def __init__(self, unknown: Symbols) -> None:
        self.unknown = unknown
        self.zero, self.lowest, self.highest = ca.SX(0), ca.SX(-math.inf), ca.SX(math.inf)

    def stated(self, constraints: dict[str, Stated]) -> Iterator[Limit]:
        """Those of ``subject_to``."""
        for name, stated in constraints.items():
            relation, shape = stated.expression, stated.expression.shape
            columns = zip(*(self._sides(side.sx) for side in sides_of(relation)), strict=True)
            names = labels(name, shape, names_of(relation.axes))
            for i, (label, sides) in enumerate(zip(names, columns, strict=True)):
                rest: tuple[Any, ...] = (stated.origin, "user", None, shape, i)
                if isinstance(relation, Relation):
                    ordered = self._ordered(sides[0], sides[1], relation.sense[0])
                    made = [Limit(name, label, *ordered, *rest)]
                else:
                    made = list(self._between(sides, name, label, *rest))
                windows = stated.by_element[i] if stated.by_element else stated.windows
                yield from (replace(limit, windows=windows) if windows else limit for limit in made)

    def compared(self, left: ca.SX, sense: str, right: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """A comparison of two scalars as (lower, body, upper)."""
        return self._ordered(self._sides(left)[0], self._sides(right)[0], sense)

    def reaching(self, measure: Measure, start: ca.SX, end: ca.SX) -> Iterator[Limit]:
        """Those that keep a measure's one window open, and meeting the horizon."""
        assert measure.windows
        (first, last), *others = measure.windows
        pairs = [(last, ">", start), (first, "<", end), (last, ">", first)]
        name = f"{measure.symbol}.{'time' if measure.kind == 'at' else 'window'}"
        for left, sense, right in [] if others else pairs[: 2 + (measure.kind != "at")]:
            sides = self._sides(left)[0], self._sides(right)[0]
            open_ended = is_constant(ca.fabs(left), math.inf) or is_constant(right, -math.inf)
            if not (open_ended or (sides[0].constant and sides[1].constant)):
                yield Limit(name, name, *self._ordered(*sides, sense), measure.origin, "bounds")

    def declared(self, items: list[Declared], states: dict[str, ca.SX]) -> Iterator[Limit]:
        """Bounds and end values. ``states`` has the symbols for the initial and the final ones."""
        ends, rows = (
            {kind: elements(symbols) for kind, symbols in states.items()},
            itertools.count(),
        )
        for item in items:
            if item.lower is None or item.upper is None:
                continue
            shape, symbols = item.symbol.shape, elements(item.symbol.sx)
            lower, upper = self._sides(item.lower), self._sides(item.upper)
            given = {k: self._sides(getattr(item, k)) for k in ends if item.kind == "state"}
            for i, (label, symbol) in enumerate(zip(item.labels, symbols, strict=True)):
                row = next(rows) if item.kind == "state" else None
                target: Target | None = None if row is None else ("x", row)
                names = (f"{item.name}.bounds", f"{label}.bounds", item.origin)
                sides = (lower[i], _Side(symbol, False), upper[i])
                yield from self._between(sides, *names, "bounds", target, shape, i)
                for kind, values in given.items():
                    if row is not None and not is_constant(values[i].sx, math.nan):
                        target = ("x0" if kind == "initial" else "xf", row)
                        yield Limit(
                            f"{item.name}.{kind}",
                            f"{label}.{kind}",
                            *self._ordered(_Side(ends[kind][row], False), values[i], "="),
                            item.origin,
                            "definition" if kind == "initial" else "final",
                            target if values[i].constant else None,
                            shape,
                            i,
                        )

    def _between(
        self, sides: tuple[_Side, ...], name: str, label: str, *rest: Any
    ) -> Iterator[Limit]:
        """One limit for the sides that are constant, and one more for each side that is not."""
        lower, body, upper = sides
        origin, source, _, *place = rest
        for side, sense in ((lower, ">"), (upper, "<")):
            if not side.constant:
                moved = self._ordered(body, side, sense)
                yield Limit(name, label, *moved, origin, source, None, *place)
        low = lower.sx if lower.constant else self.lowest
        high = upper.sx if upper.constant else self.highest
        if source == "user" or not (is_constant(low, -math.inf) and is_constant(high, math.inf)):
            yield Limit(name, label, low, body.sx, high, *rest)

    def _ordered(self, left: _Side, right: _Side, sense: str) -> tuple[ca.SX, ca.SX, ca.SX]:
        """A comparison as (lower, body, upper), with the constant side, if any, as the limit."""
        if left.constant and not right.constant:
            left, sense, right = right, {"<": ">", ">": "<", "=": "="}[sense], left
        body, limit = left.sx, right.sx
        if not right.constant:
            body, limit = ca.SX.binary(ca.OP_SUB, body, limit), self.zero
        return self.lowest if sense == "<" else limit, body, self.highest if sense == ">" else limit

    def _sides(self, formulas: ca.SX) -> list[_Side]:
        rows = elements(formulas)
        if formulas.is_constant():
            return [_Side(row, True) for row in rows]
        return [
            _Side(row, not unknown)
            for row, unknown in zip(rows, self.unknown.used_by(rows), strict=True)
        ]
