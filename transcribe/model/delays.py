"""``Problem.delayed``: what the user gives, and what it means of earlier states and controls.

A formula is delayed by delaying each symbol in it. Its kinks and its parameters then stay in plain
view, and only states and controls need to be remembered.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from . import declarations as read
from .arrays import column, depends, finite
from .declarations import Declared, History, Measure
from .errors import ModelError, Origin
from .expression import Expr, symbolic
from .grids import Horizon
from .implied import Delays, Shifted
from .measures import measures
from .usage import elements, ids

#: A sum of the lengths that the user wrote, as their sorted numbers.
_Lag: TypeAlias = tuple[int, ...]


def delayed(
    inner: Expr, by: Any, history: Any, t: Expr, horizon: Horizon, controls: ca.SX
) -> list[Measure]:
    """One measure for each element of an expression."""
    by = horizon.calendar.length("A delay", by)
    lengths = elements(
        read.fitted("A delay", by if symbolic(by) else finite("A delay", by), inner).sx
    )
    for length in (length for length in lengths if length.is_constant()):
        require_length(float(length), None)
    if history is None and depends(inner.sx, controls).any():
        raise ModelError(
            "A delayed control needs history=, its value before the start.",
            "If nothing was done before then, give history=0.",
        )
    pasts = _histories(inner, history, t, lengths, horizon.start)
    made = zip(measures("delayed", inner, None, 1.0), lengths, pasts, strict=True)
    return [replace(measure, by=length, history=past) for measure, length, past in made]


def require_length(length: float, origin: Origin | None) -> None:
    """Raise unless a number can be the length of a delay."""
    if not 0 <= length < np.inf:
        fault = "negative" if length < 0 else "not a finite number"
        hint = "It is how long ago the value is taken."
        raise ModelError(f"A delay is {fault}: {length:g}.", hint, origin)


def _histories(
    inner: Expr, given: Any, t: Expr, lengths: list[ca.SX], start: float
) -> Sequence[ca.SX | History | None]:
    what = "The history of a delay"
    if given is None:
        return [None] * inner.size
    if not callable(given):
        return elements(read.fitted(what, given if symbolic(given) else _plain(given), inner).sx)
    try:  # as a formula it is exact, and its kinks are known
        return elements(read.fitted(what, given(t), inner).sx)
    except Exception:  # whatever a function for numbers makes of a symbol
        back = float(lengths[0]) / 2 if lengths[0].is_constant() else 0.0
        read.fitted(what, _plain(given(start - back)), inner)
        return [History(given, inner.frozen(), i) for i in range(inner.size)]


def _plain(value: Any) -> Any:
    finite("The history of a delay", value)
    return value


class Delayer:
    """Writes delayed measures out, and collects the symbols that this takes.

    Args:
        varying: The states, the controls and the signals.
        prepared: Writes out the rates in a formula.
        equations: The algebraic unknowns, each with its residual and its owner. An earlier value
            of one is a further unknown, which is added to these.
    """

    def __init__(
        self,
        measures: Iterable[Measure],
        varying: tuple[ca.SX, ca.SX, ca.SX],
        t: ca.SX,
        start: float,
        prepared: Callable[[ca.SX], ca.SX],
        equations: list[tuple[ca.SX, ca.SX, tuple[Declared, int]]],
    ) -> None:
        self.measures = {m.symbol.element_hash(): m for m in measures if m.kind == "delayed"}
        self.t, self.start, self.prepared, self.equations = t, start, prepared, equations
        self._states = varying[0].numel()
        #: By symbol: the row of a state or a control, or what a signal is; and its lag so far.
        self._sources = {key: (row, _Lag()) for row, key in enumerate(ids(column(varying[:2])))}
        self._signals: dict[int, tuple[Any, _Lag, bool]] = {
            key: (row, (), False) for row, key in enumerate(ids(varying[2]))
        }
        self._unknowns = {each[0].element_hash(): i for i, each in enumerate(equations)}
        self._lengths: dict[Any, tuple[int, ca.SX, Origin | None]] = {}
        self._lags: dict[_Lag, int] = {}
        self._earlier: dict[tuple[int, _Lag], ca.SX] = {}
        self._shifted: dict[tuple[Any, _Lag, bool], ca.SX] = {}
        self._roots: dict[tuple[int, _Lag], ca.SX] = {}
        self._values: dict[int, ca.SX | None] = {}

    def expanded(self, formulas: ca.SX) -> ca.SX:
        """Some formulas with no delayed measure left."""
        present = [s for s in ca.symvar(formulas) if s.element_hash() in self.measures]
        values = column(self._value(symbol.element_hash()) for symbol in present)
        return ca.substitute(formulas, column(present), values) if present else formulas

    def _value(self, key: int) -> ca.SX:
        measure = self.measures[key]
        if key not in self._values:
            self._values[key] = None
            self._values[key] = self._written(measure)
        if (value := self._values[key]) is None:
            raise ModelError(
                f"{measure.symbol} is defined in terms of itself, as in a neutral equation or a "
                "difference equation, which cannot be solved.",
                "Delay a state in its place.",
                measure.origin,
            )
        return value

    def _written(self, measure: Measure) -> ca.SX:
        by, history = measure.by, measure.history
        assert by is not None
        inner = self.expanded(self.prepared(measure.inner))
        if by.is_zero():
            return inner
        key = (float(by),) if by.is_constant() else by.element_hash()
        lag = (self._lengths.setdefault(key, (len(self._lengths), by, measure.origin))[0],)
        if history is None:
            return self._held_before(inner, lag)
        if isinstance(history, History):
            before = self._signal((history, self._place(lag)), lag, False)
        else:
            before = self._moved(history, lag, False)
        return self._gated(lag, before, self._moved(inner, lag, False))

    def _held_before(self, formula: ca.SX, lag: _Lag) -> ca.SX:
        """A formula delayed, with its value at the start for all earlier times."""
        moved = self._moved(formula, lag, False)
        timed = {self.t.element_hash(), *self._signals}
        if timed.isdisjoint(symbol.element_hash() for symbol in ca.symvar(formula)):
            return moved
        return self._gated(lag, self._moved(formula, lag, True), moved)

    def _gated(self, lag: _Lag, before: ca.SX, after: ca.SX) -> ca.SX:
        return ca.if_else(self.t < self.start + self._length(lag), before, after)

    def _length(self, lag: _Lag) -> ca.SX:
        lengths = [length for _, length, _ in self._lengths.values()]
        return sum((lengths[i] for i in lag[1:]), lengths[lag[0]])

    def _place(self, lag: _Lag) -> int:
        return self._lags.setdefault(lag, len(self._lags))

    def _moved(self, formula: ca.SX, lag: _Lag, held: bool) -> ca.SX:
        """A formula some time ago; or, if ``held``, at the start for as long as that is later."""
        old = ca.symvar(formula)
        new = [self._symbol(symbol, lag, held) for symbol in old]
        return ca.substitute(formula, column(old), column(new)) if old else formula

    def _symbol(self, symbol: ca.SX, lag: _Lag, held: bool) -> ca.SX:
        key, name = symbol.element_hash(), f"delayed({symbol})"
        if key == self.t.element_hash():
            return ca.SX(self.start) if held else self.t - self._length(lag)
        if key in self._signals:
            source, own, still = self._signals[key]
            return self._signal(source, own if held or still else _sum(own, lag), held or still)
        if key in self._sources:
            row, own = self._sources[key]
            made = self._earlier.setdefault((row, total := _sum(own, lag)), ca.SX.sym(name))
            self._sources[made.element_hash()] = row, total
            return made
        if key in self._unknowns and (key, lag) not in self._roots:
            self._roots[key, lag] = made = ca.SX.sym(name)
            _, residual, owner = self.equations[self._unknowns[key]]
            self._unknowns[made.element_hash()] = place = len(self.equations)
            self.equations.append((made, residual, owner))
            self.equations[place] = made, self._held_before(self.expanded(residual), lag), owner
        return self._roots.get((key, lag), symbol)

    def _signal(self, source: Any, lag: _Lag, held: bool) -> ca.SX:
        made = self._shifted.setdefault((source, lag, held), ca.SX.sym("delayed(signal)"))
        self._signals[made.element_hash()] = source, lag, held
        return made

    def result(self) -> tuple[Delays, list[Declared]]:
        """All that has been collected, and the declarations of its hidden signals."""
        keys = sorted(self._earlier, key=lambda key: key[0] < self._states)
        lags = np.array([self._place(lag) for _, lag in keys], np.int64)
        shifted = [Shifted(s, self._place(g) if g else None, held) for s, g, held in self._shifted]
        delays = Delays(
            column(map(self._length, self._lags)),
            column(self._earlier[key] for key in keys),
            lags,
            np.array([row for row, _ in keys], np.int64),
            tuple(shifted),
            tuple((length, origin) for _, length, origin in self._lengths.values()),
        )
        symbols = enumerate(self._shifted.values())
        return delays, [Declared("signal", f"\nsignal {i}", Expr(s), None) for i, s in symbols]


def _sum(first: _Lag, second: _Lag) -> _Lag:
    return tuple(sorted(first + second))
