"""The rows that tie ``Model.changes`` to the controls: steps, slopes, continuity and variations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.piecewise import locate
from ..model.probes import Change
from ..rewrites.probes import SMOOTH_POWER
from .inputs import Counter
from .layout import Layout
from .mesh import Mesh
from .terms import Linear, Powers, Products, Term

#: A row is scaled by its limit, but by no less than this share of the control's size.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Family:
    """Rows of one kind, with their times and sizes. Each is at most zero, or else is ``equal``."""

    rows: Ints
    times: Floats
    sizes: Floats | float
    equal: bool


@dataclass
class Changes:
    """Those of one programme. A static that is only limited is held at its limit.

    Args:
        bounds, sizes: Those of all the unknowns, which are changed in place.
        widening: The share by which it is held beyond that, so that the rows have an inside.
    """

    layout: Layout
    counter: Counter
    bounds: Floats
    sizes: Floats
    widening: float
    terms: list[Term] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)

    def __post_init__(self) -> None:
        layout, case = self.layout, self.layout.mesh.case
        for change, steps in zip(case.model.changes, layout.steps, strict=True):
            index, static = layout.u[change.control][change.element], layout.v[change.row]
            size = float(self.sizes[index[0, 0]])
            before = layout.v[[] if change.before is None else [change.before]]
            self.sizes[before], most = size, self.bounds[1, static]
            if change.kind == "variation":
                self._variation(change, np.r_[before, index[:, 0]], steps, size)
            elif not limited(layout.mesh, change):
                self.bounds[:, static] = 0
            else:
                if most < np.inf:
                    self.bounds[:, static] = most + self.widening * (most or self.sizes[static])
                if change.kind == "max_step":
                    self._steps(change, np.r_[before, index[:, 0]], size)
                else:
                    self._slopes(change, index, before, size)

    def _rows(self, times: Floats, sizes: Any, equal: bool = False) -> Ints:
        self.families.append(Family(rows := self.counter.take(len(times)), times, sizes, equal))
        return rows

    def _difference(self, rows: Ints, later: Ints, earlier: Ints, sign: float = 1) -> None:
        self.terms.append(Linear(rows[:, None], np.c_[later, earlier], [sign, -sign]))

    def _breaks(self, change: Change) -> Floats:
        return self.layout.mesh.breaks[change.control][change.before is None : -1]

    def _steps(self, change: Change, chain: Ints, size: float) -> None:
        static = self.layout.v[change.row]
        size = float(np.clip(self.sizes[static], _LEAST_SHARE * size, size))
        for sign in (1, -1):
            rows = self._rows(self._breaks(change), size)
            self._difference(rows, chain[1:], chain[:-1], sign)
            self.terms.append(Linear(rows, static, -1.0))

    def _slopes(self, change: Change, index: Ints, before: Ints, size: float) -> None:
        """A polynomial's slope lies within its degree times its coefficients' differences."""
        layout, mesh, static = self.layout, self.layout.mesh, self.layout.v[change.row]
        breaks, degree = mesh.breaks[change.control], index.shape[1] - 1
        rows = self._rows(self._breaks(change), size, equal=True)
        self._difference(rows, index[1 - len(before) :, 0], np.r_[before, index[:-1, -1]])
        # The initial value may be on a bound, which would leave the first coefficient no inside.
        self.bounds[:, index[0, : len(before)]] = [[-np.inf], [np.inf]]
        # A piece stretches as its first step does.
        widths = np.diff(breaks).repeat(degree) / degree
        times = breaks[:-1].repeat(degree) + widths * (np.arange(len(widths)) % degree + 0.5)
        steps = locate(mesh.nodes, times)
        clock, shares = (
            layout.clock(steps, np.zeros(len(steps))),
            widths / np.diff(mesh.nodes)[steps],
        )
        sizes = np.clip(self.sizes[static] * widths, _LEAST_SHARE * size, size)
        for sign in (1, -1):
            rows = self._rows(times, sizes)
            self._difference(rows, index[:, 1:].ravel(), index[:, :-1].ravel(), sign)
            self.terms.append(Linear(rows, static, -shares * clock.offset[1]))
            if mesh.moving:
                self.terms.append(
                    Products(rows, static, clock.columns, -shares * clock.weights[2:])
                )

    def _variation(self, change: Change, chain: Ints, steps: Ints, size: float) -> None:
        smooth = change.power >= SMOOTH_POWER
        self.sizes[steps] = size
        if not smooth and change.power > 1:
            self.bounds[0, steps] = 0
        for sign in (1,) if smooth else (1, -1):
            rows = self._rows(self._breaks(change), size, equal=smooth)
            self._difference(rows, chain[1:], chain[:-1], sign)
            self.terms.append(Linear(rows, steps, -1.0))
        static = self.layout.v[change.row]
        total = self._rows(self.layout.mesh.nodes[:1], float(self.sizes[static]), equal=True)
        self.terms.append(Linear(total, static, -1.0))
        linear = change.power == 1
        self.terms.append(
            Linear(total, steps, 1.0) if linear else Powers(total, steps, change.power)
        )

    def start(self, y: Floats) -> None:
        """Set the sizes of the steps, and their sums, from the controls in some unknowns."""
        layout = self.layout
        for change, steps in zip(layout.mesh.case.model.changes, layout.steps, strict=True):
            if change.kind == "variation":
                before = layout.v[[] if change.before is None else [change.before]]
                moves = np.diff(y[np.r_[before, layout.u[change.control][change.element, :, 0]]])
                y[steps] = moves if change.power >= SMOOTH_POWER else abs(moves)
                y[layout.v[change.row]] = (abs(moves) ** change.power).sum()

    def masses(self, weights: Floats) -> tuple[Floats, ...]:
        """The times and the multipliers of each family of rows."""
        return tuple(np.array([each.times, weights[each.rows]]) for each in self.families)


def limited(mesh: Mesh, change: Change) -> bool:
    """Whether a step or a slope has any limit: a parameter may lift it."""
    case = mesh.case
    own = (i for i, limit in enumerate(case.limits) if limit.label == change.label)
    return bool(np.isfinite(case.sides[:, list(own)]).any())


def slope_limits(mesh: Mesh, statics: Floats) -> Floats:
    """The steepest that each element of the controls may be; infinite if it may jump."""
    model, found = mesh.case.model, np.full(mesh.case.model.counts[1], np.inf)
    for change in (c for c in model.changes if c.kind == "max_rate" and limited(mesh, c)):
        first = model.rows[model.of("control")[change.control].name].start
        found[first + change.element] = statics[change.row]
    return found


def within_limits(mesh: Mesh, control: int, values: Floats, statics: Floats) -> Floats:
    """A control's coefficients (element, piece, coefficient), with its limits met to the digit."""
    case, values = mesh.case, values.copy()
    for change in case.model.changes:
        if change.control != control or change.kind == "variation" or not limited(mesh, change):
            continue
        own, most = values[change.element], min(statics[change.row], case.box("v")[1, change.row])
        moves = np.full(own.shape, max(most, 0.0))
        if change.kind == "max_rate":
            moves *= np.diff(mesh.breaks[control])[:, None] / (own.shape[1] - 1)
            moves[:, 0] = 0
        kept = own.ravel().tolist()
        last = kept[0] if change.before is None else statics[change.before]
        for k, move in enumerate(moves.ravel().tolist()):
            kept[k] = last = min(max(kept[k], last - move), last + move)
        own.flat = kept
    return values
