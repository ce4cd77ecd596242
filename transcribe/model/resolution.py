"""Cells of time so short that a formula's samples on them show all that it does.

Sums and products of functions that polynomials follow hide nothing between samples. So only the
other operations are examined: each is bounded by interval arithmetic, and a cell is halved for as
long as the bounds go beyond the samples. Where a formula changes branch, the cell is cut there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from . import intervals
from .arrays import Bools, Floats, column, depends, distinct, pick
from .formula import Formula
from .piecewise import DENSE_DEGREE, enclosure, inside, merged, nodes, shortest, subdivided, tail

#: Operations that change branch with the sign of an argument, which follows from their operands.
_SIGNED: dict[int, Callable[[list[ca.SX]], ca.SX]] = {
    **dict.fromkeys(
        (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX), lambda a: a[0] - a[1]
    ),
    **dict.fromkeys((ca.OP_FABS, ca.OP_SIGN, ca.OP_COPYSIGN), lambda a: a[-1]),
}
#: Those that change branch at each whole number.
STEPPED: dict[int, Callable[[list[ca.SX]], ca.SX]] = {
    **dict.fromkeys((ca.OP_FLOOR, ca.OP_CEIL), lambda a: a[0]),
    ca.OP_FMOD: lambda a: a[0] / a[1],
    ca.OP_REMAINDER: lambda a: a[0] / a[1] + 0.5,
}
#: The branches that meet without a jump.
KINKS = (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN)
_PLAIN = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_TWICE, ca.OP_IF_ELSE_ZERO)
_LOGICAL = (ca.OP_NOT, ca.OP_AND, ca.OP_OR)
_EXAMINED = {*intervals.RULES, *_SIGNED, *STEPPED, ca.OP_ATAN2, ca.OP_CALL} - {*_PLAIN, *_LOGICAL}

#: A polynomial follows an operation if its last coefficients are this small against the largest
#: value. That takes a cell for each cycle of a sine. Accuracy is the business of the integrators.
_FOLLOWED = 1e-4
#: Bounds always overstate: by up to these shares of the samples' spread and of their size.
_OVER_SPREAD, _OVER_SIZE = 0.5, 0.01
#: What varies by less than this share of its terms is rounding error.
_ROUNDING = 1e-12
#: Beyond this many cells, or values held at once, the formula is merely sampled.
_MOST_CELLS, _MOST_VALUES = 400_000, 50_000_000
#: Cells are examined in batches of so many values, since each takes several arrays of that size.
_BATCH = 1_000_000
#: The cells on which a call to one of CasADi's functions is sampled, since it has no bounds.
_CALL_CELLS = 1024

#: The inputs of a formula at some times.
Points = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Resolved:
    """The breaks of the cells; those at which a branch changes; and whether all is bounded."""

    breaks: Floats
    switches: Floats
    bounded: bool = True


class Operations:
    """The operations of a formula that involve some symbols and none of some others."""

    def __init__(self, formula: Formula, involving: ca.SX, without: ca.SX | None = None) -> None:
        every = formula.nodes(_EXAMINED)
        #: Whether the formula calls a function, whose instructions cannot be seen.
        self.opaque = any(op == ca.OP_CALL for op, _ in every)
        # A quotient is a product with an inverse.
        found = [
            (ca.OP_INV, node, [node.dep(1)])
            if op == ca.OP_DIV
            else (op, node, [node.dep(i) for i in range(node.n_dep())])
            for op, node in every
            if op != ca.OP_CALL
        ]
        judged = column(given[0] if op == ca.OP_INV else node for op, node, given in found)
        kept = depends(judged, involving)
        if without is not None and kept.any():
            kept &= ~depends(judged, without)
        rules = _SIGNED | STEPPED
        found = [each for each, keep in zip(found, kept, strict=True) if keep]
        #: The operation and the node of each branch, and the argument that selects it.
        self.branches = [(op, node) for op, node, _ in found if op in rules]
        self.arguments = column(rules[op](given) for op, _, given in found if op in rules)
        self._stepped = np.array([op in STEPPED for op, _ in self.branches], dtype=bool)
        smooth = [each for each in found if each[0] not in rules]
        self._ops = np.array([op for op, _, _ in smooth], dtype=int)
        values = (ca.SX.unary(op, g[0]) if op == ca.OP_INV else n for op, n, g in smooth)
        operands = [given[side] for side in (0, -1) for _, _, given in smooth]
        self._symbols = formula.inputs, formula.shared
        self._values = column(values)
        self._operands = column([self.arguments, *operands])

    def __bool__(self) -> bool:
        return self.opaque or not self._operands.is_empty()

    @cached_property
    def selector(self) -> Formula:
        """``arguments``, from the formula's inputs."""
        return Formula(*self._symbols, self.arguments)

    @cached_property
    def _sampler(self) -> Formula:
        return Formula(*self._symbols, column([self._operands, self._values]))

    def levels(self, arguments: Floats) -> Floats:
        """Whole numbers that tell the branches apart, from ``arguments`` (branch, ...)."""
        levels = np.sign(arguments)
        levels[self._stepped] = np.floor(arguments[self._stepped])
        return np.asarray(levels)

    def jumping(self) -> ca.SX:
        """The ``arguments`` of the branches that need not meet."""
        rows = [i for i, (op, _) in enumerate(self.branches) if op not in KINKS]
        return pick(self.arguments, rows)

    def resolve(self, points: Points, shared: Floats, breaks: Floats) -> Resolved:
        """Cut the cells between some breaks, on each of which the ``points`` are polynomials."""
        if self.opaque:
            breaks = subdivided(
                breaks, np.ceil(np.diff(breaks) / (breaks[-1] - breaks[0]) * _CALL_CELLS)
            )
        if self._operands.is_empty():
            return Resolved(merged(breaks), np.empty(0), not self.opaque)
        halves, switches, largest = [breaks], [np.empty(0)], np.zeros(len(self._ops))
        starts, ends, count = breaks[:-1], breaks[1:], 0
        least = shortest(breaks[0], breaks[-1])
        rows = self._operands.numel() * (DENSE_DEGREE + 1)
        while len(starts) and count < _MOST_CELLS:
            if count and len(starts) * rows > _MOST_VALUES:
                break
            times = inside(starts, ends, nodes(DENSE_DEGREE))
            with np.errstate(all="ignore"):
                changed, unresolved = self._in_batches(points, times, shared, largest)
            if not (changed.any() or unresolved.any()):
                starts = starts[:0]
                break
            cell, gap = np.nonzero(changed)
            found = _changes(
                lambda t: self.levels(self.selector(points(t), shared)),
                times[cell, gap],
                times[cell, gap + 1],
            )
            clear = np.minimum(found - starts[cell], ends[cell] - found) > least(found)
            cell, found = cell[clear], found[clear]
            unresolved[cell] = False
            halved = np.flatnonzero(unresolved & (ends - starts > 4 * least(ends)))
            switches.append(found)
            halves.append((starts[halved] + ends[halved]) / 2)
            starts, ends = _cut(starts, ends, np.r_[cell, halved], np.r_[found, halves[-1]])
            count += len(starts)
        exact = distinct(*switches)
        bounded = not self.opaque and not len(starts)
        return Resolved(merged(breaks, exact, *halves[1:]), exact, bounded)

    def _in_batches(
        self, points: Points, times: Floats, shared: Floats, largest: Floats
    ) -> tuple[Bools, Bools]:
        """``_examine`` at the times (cell, node), in memory that does not grow with the cells."""
        size = max(_BATCH // (self._operands.numel() * times.shape[1]), 1)
        batches = [times[first : first + size].ravel() for first in range(0, len(times), size)]
        for batch in batches[1:] if len(largest) else ():  # each is judged against all
            _note_largest(self._sampler(points(batch), shared)[-len(largest) :], largest)
        found = (self._examine(points(batch), shared, largest) for batch in batches)
        changed, unresolved = map(np.concatenate, zip(*found, strict=True))
        return changed, unresolved

    def _examine(self, inputs: Floats, shared: Floats, largest: Floats) -> tuple[Bools, Bools]:
        """Between which samples of each cell a branch changes, and which cells may hide more."""
        shape = (-1, inputs.shape[1] // (DENSE_DEGREE + 1), DENSE_DEGREE + 1)
        count, branches = self._operands.numel(), len(self.branches)
        sampled = self._sampler(inputs, shared).reshape(shape)
        operands, values = sampled[:count], sampled[count:]
        changed = abs(np.diff(self.levels(operands[:branches]))) > 0
        _note_largest(values, largest)
        rough = abs(values @ tail(DENSE_DEGREE).T).max(axis=2) > _FOLLOWED * largest[:, None]
        low, high = enclosure(operands)
        crossing, hidden = self._hiding(low, high, values, 0.0)
        if not (changed.any() or crossing.any() or (rough | hidden).any()):
            return np.asarray(changed.any(axis=0)), np.asarray(rough.any(axis=0))

        # Only now is it worth the tighter bounds, and knowing what is mere rounding.
        boxes = enclosure(inputs.reshape(shape))
        natural = intervals.bounds(self._sampler.function, *boxes, shared)[:, :count]
        low, high = np.fmax(low, natural[0]), np.fmin(high, natural[1])
        noise = _ROUNDING * self._sampler.magnitudes(inputs, shared).reshape(shape)[:count].min(2)
        crossing, hidden = self._hiding(low, high, values, noise[:branches])
        varies = ~(np.ptp(operands, axis=2) <= noise) | ~(high - low <= noise * 2)
        varies[branches:] = np.tile(varies[branches:].reshape(2, -1, shape[1]).any(axis=0), (2, 1))
        changed &= varies[:branches, :, None]
        unresolved = np.vstack([crossing, rough | hidden]) & varies[: branches + len(values)]
        return np.asarray(changed.any(axis=0)), np.asarray(unresolved.any(axis=0))

    def _hiding(
        self, low: Floats, high: Floats, values: Floats, noise: Floats | float
    ) -> tuple[Bools, Bools]:
        """From bounds on the operands: which branches may change, and which samples may mislead."""
        branches = len(self.branches)
        crossing = self.levels(low[:branches] + noise) < self.levels(high[:branches] - noise)
        low, high = (side[branches:].reshape(2, *values.shape[:2]) for side in (low, high))
        least, most = values.min(axis=2), values.max(axis=2)
        beyond = np.zeros(least.shape)
        for op in set(self._ops.tolist()) & intervals.RULES.keys():
            rows = self._ops == op
            sides = 2 if op in (ca.OP_POW, ca.OP_CONSTPOW, ca.OP_HYPOT) else 1
            found = intervals.applied(op, *((low[i, rows], high[i, rows]) for i in range(sides)))
            beyond[rows] = np.maximum(least[rows] - found[0], found[1] - most[rows])
        allowed = _OVER_SPREAD * (most - least) + _OVER_SIZE * np.maximum(abs(least), abs(most))
        return crossing, beyond > allowed + np.finfo(float).tiny


def _note_largest(values: Floats, largest: Floats) -> None:
    """Raise each operation's ``largest`` to the size of its finite values (operation, ...)."""
    sizes = np.where(np.isfinite(values), abs(values), 0)
    np.maximum(largest, sizes.max(axis=tuple(range(1, sizes.ndim))), out=largest)


def _cut(starts: Floats, ends: Floats, cells: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The parts into which some times cut the cells that they lie in."""
    own = distinct(cells).astype(int)
    first, last = np.sort(np.r_[starts[own], times]), np.sort(np.r_[times, ends[own]])
    apart = last > first
    return first[apart], last[apart]


def _changes(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """For each pair of times, one between them at which some row of a step function changes."""
    if not len(low):
        return low
    first, each = function(low)[:, :, None], np.arange(len(low))
    parts = int(np.clip(1024 // len(low), 2, 64))
    for _ in range(int(64 / np.log2(parts)) + 1):
        times = np.linspace(low, high, parts + 1).T
        values = function(times[:, 1:-1].ravel()).reshape(len(first), len(low), -1)
        other = np.c_[(abs(values - first) > 0).any(axis=0), np.ones(len(low), bool)].argmax(axis=1)
        low, high = times[each, other], times[each, other + 1]
        if (np.nextafter(low, np.inf) >= high).all():
            break
    # A change such as t <= 30 falls one digit past the round number that the user wrote.
    return np.array([min(pair, key=lambda t: len(repr(t))) for pair in np.c_[high, low].tolist()])


def changes(function: Callable[[Floats], Floats], times: Floats) -> Floats:
    """When a step function changes, to the last digit, as far as its values at some times show."""
    before = np.flatnonzero((abs(np.diff(function(times))) > 0).any(axis=0))
    return _changes(function, times[before], times[before + 1])
