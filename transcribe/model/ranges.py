"""How far each input of a function moves each output, at a cost that follows their sparsity.

Inputs that share no output are moved at once (Curtis, Powell and Reid, 1974). A long sum would
share an output among them all, so its terms are moved apart, and their changes are added up.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from .arrays import Floats, Ints, column, pattern
from .graph import summands

if TYPE_CHECKING:
    from .formula import Formula

#: An output is crowded if it has more inputs than this. Fewer are not worth a second formula.
CROWDED = 32
#: The share of its size by which an input is moved.
_STEP = 0.05
#: How many numbers are held for one evaluation: a few megabytes, which stay in the cache.
AT_ONCE = 400_000


class Ranges:
    """The pairs of an output and an input of a formula, as ``rows`` and ``columns``.

    The formula keeps them, so each call is given the formula: to keep it would make a cycle.
    """

    def __init__(self, formula: Formula) -> None:
        self._apart, owners = _apart(formula)
        terms = self._apart or formula
        sparsity, (self._term, self._input) = terms.sparsity, terms.pattern
        self._colours = np.zeros(sparsity.size2(), np.int64)
        if len(self._term):
            inputs, colours = pattern(sparsity.uni_coloring())
            self._colours[inputs] = colours
        # The terms of one output are next to each other among those of an input.
        rows, first = owners[self._term], np.ones(len(self._term), bool)
        first[1:] = (rows[1:] != rows[:-1]) | (self._input[1:] != self._input[:-1])
        self._firsts = np.flatnonzero(first)
        self.rows, self.columns = rows[first], self._input[first]

    def __call__(self, formula: Formula, inputs: Floats, shared: Floats, sizes: Floats) -> Floats:
        """For each pair, how far the input moves the output by its size: an array (pair, point)."""
        (width, points), terms = inputs.shape, self._apart or formula
        moved = np.flatnonzero(np.any(sizes, axis=1).take(self._input))
        if not len(moved) or not points:
            return np.zeros((len(self.rows), points))
        colour = self._colours[self._input[moved]]
        used = np.flatnonzero(np.bincount(colour))
        place, steps = used.searchsorted(colour), _STEP * sizes.T
        count = max(AT_ONCE // (2 * points * (width + terms.size)), 1)
        changes, still = np.zeros((len(self._term), 2, points)), terms(inputs, shared)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(used), count):
                chosen = self._colours == used[first : first + count, None, None]
                trials = inputs.T + np.where(chosen, [[steps], [-steps]], 0)
                values = terms(trials.reshape(-1, width).T, shared).T
                values = values.reshape(2, len(chosen), points, terms.size)
                own = (place >= first) & (place < first + count)
                term = self._term[moved[own]]
                changes[moved[own]] = values[:, place[own] - first, :, term] - still[term, None]
            if len(self.rows) < len(changes):
                changes = np.add.reduceat(changes, self._firsts)
            # The smaller of the two directions, since a steep function may explode in one.
            change = np.fmin(abs(changes[:, 0]), abs(changes[:, 1])) / _STEP
        return np.where(np.isfinite(change), change, 0)


def _apart(formula: Formula) -> tuple[Formula | None, Ints]:
    """The formula with its crowded outputs, if any, as their terms; and the output of each row."""
    if not formula.crowded.any():
        return None, np.arange(formula.size)
    rows = zip(ca.vertsplit(formula.outputs), formula.crowded, strict=True)
    seen: set[int] = set()
    parts = [summands(row, seen) if crowded else [row] for row, crowded in rows]
    terms = column(term for part in parts for term in part)
    return formula.like(terms), np.repeat(np.arange(formula.size), [len(part) for part in parts])
