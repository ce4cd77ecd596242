"""The hidden statics and the limits for how controls change: steps, slopes, levels and more."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import casadi as ca

from .declarations import Declared, Measure
from .expression import Expr
from .limits import Limits, is_constant
from .model import Limit
from .probes import Change
from .usage import elements, ids


@dataclass
class Changes:
    """What they add to a model whose statics so far number ``first``."""

    maker: Limits
    first: int
    declared: list[Declared] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    lifted: list[tuple[int, ca.SX]] = field(default_factory=list)
    found: list[Change] = field(default_factory=list)

    def add(self, controls: list[Declared], variations: Iterable[tuple[Measure, int]]) -> None:
        """Those of some controls, and of some variations with the rows of their statics."""
        varied: dict[int, list[tuple[Measure, int]]] = {}
        for measure, row in variations:
            varied.setdefault(measure.inner.element_hash(), []).append((measure, row))
        for i, item in enumerate(controls):
            if (
                item.max_step is None
                and item.max_rate is None
                and item.levels is None
                and not varied
            ):
                continue
            for k, key in enumerate(ids(item.symbol.sx)):
                own = list(self._limited(item, i, k))
                for measure, row in varied.get(key, ()):
                    named = str(measure.symbol), measure.origin, measure.power
                    own.append(Change("variation", row, i, k, None, *named))
                before = self._before(item, k) if own else None
                self.found += [replace(change, before=before) for change in own]

    def _static(self, item: Declared, label: str) -> tuple[int, ca.SX]:
        symbol = ca.SX.sym(label)
        self.declared.append(Declared("hidden", f"\n{label}", Expr(symbol), item.origin))
        return self.first + len(self.declared) - 1, symbol

    def _limited(self, item: Declared, control: int, k: int) -> Iterator[Change]:
        for kind in ("max_step", "max_rate", "levels", "min_dwell", "max_changes"):
            most = getattr(item, kind)
            if kind == "levels" and most is not None:
                most = ca.SX.zeros(item.symbol.size)  # the distance from the nearest
            if most is not None and not is_constant(side := elements(most)[k], math.inf):
                row, symbol = self._static(item, label := f"{item.labels[k]}.{kind}")
                sides = self.maker.compared(symbol, ">" if kind == "min_dwell" else "<", side)
                place = item.symbol.shape, k
                name = f"{item.name}.{kind}"
                self.limits.append(Limit(name, label, *sides, item.origin, "bounds", None, *place))
                yield Change(kind, row, control, k, None, label, item.origin)

    def _before(self, item: Declared, k: int) -> int | None:
        if item.initial is None or is_constant(value := elements(item.initial)[k], math.nan):
            return None
        row, symbol = self._static(item, label := f"{item.labels[k]}.initial")
        sides = self.maker.compared(symbol, "=", value)
        self.limits.append(Limit(f"\n{label}", label, *sides, item.origin, "definition"))
        self.lifted.append((row, value))
        return row
