"""The earlier states and controls that a model with delays reads."""

from __future__ import annotations

import bisect

import numpy as np

from ..model.arrays import Bools, Floats, Ints, distinct
from ..model.case import Case
from ..model.piecewise import DENSE_DEGREE, Piecewise, basis, locate, nodes, shortest
from .plan import Plan

#: A cell may be up to so many delays long before it is worth iterating on its own past.
_WORTH_ITERATING = 3
#: For so many delays after a break, at first and at most, each cell ends where its kink comes back.
_SHARP, _MOST_SHARP = 2.5, 12
_TINY = np.finfo(float).tiny


def lagged_controls(case: Case, plan: Plan) -> list[Piecewise]:
    """The controls among ``Delays.symbols``, each with its breaks."""
    delays, nx = case.model.delays, case.model.counts[0]
    rows = [curves[[i]] for curves in plan.controls for i in range(len(curves))] if delays else []
    pairs = zip(delays.sources.tolist(), case.lags[delays.lags].tolist(), strict=True)
    return [_later(rows[row - nx].simplified(), by) for row, by in pairs if row >= nx]


def lagged_states(case: Case, states: Piecewise, grid: Floats) -> list[Piecewise]:
    """The states among ``Delays.symbols``; see ``snapped`` for the ``grid``."""
    delays = case.model.delays
    pairs = zip(delays.sources.tolist(), case.lags[delays.lags].tolist(), strict=True)
    return [snapped(_later(states[[row]], by), grid) for row, by in pairs if row < len(states)]


def _later(curve: Piecewise, by: float) -> Piecewise:
    return Piecewise(curve.breaks + by, curve.values)


def snapped(curve: Piecewise, grid: Floats) -> Piecewise:
    """A curve whose breaks are some others, wherever those differ from its own only by rounding."""
    after = np.clip(grid.searchsorted(curve.breaks), 1, len(grid) - 1)
    nearest = grid[after - (curve.breaks < (grid[after - 1] + grid[after]) / 2)]
    near = abs(nearest - curve.breaks) <= shortest(grid[0], grid[-1])(nearest) / 2
    breaks = np.where(near, nearest, curve.breaks)
    kept = np.diff(breaks) > 0
    return Piecewise(breaks[np.append(True, kept)], curve.values[:, kept]) if kept.any() else curve


class Past:
    """The cells that a simulation has done. It reads each delayed state as one polynomial.

    This is the method of steps. A cell ends where one polynomial would no longer do, so each kink
    comes back as a break for as long as it is sharp enough to matter.

    Args:
        accuracy: How closely, against their sizes, those polynomials follow the states.
    """

    def __init__(
        self, case: Case, state: Floats, span: tuple[float, float], accuracy: float
    ) -> None:
        delays, self.accuracy, self._least = case.model.delays, accuracy, shortest(*span)
        own = delays.sources < len(state)
        self.sources, lengths = delays.sources[own], case.lags[delays.lags[own]]
        self._lengths = lengths
        self._lags = [(by, np.flatnonzero(lengths == by)) for by in distinct(lengths).tolist()]
        self._breaks = [2 * span[0] - span[1] - lengths.max(), span[0]]
        self._sharp = _SHARP
        self._fits: dict[tuple[float, float, int], tuple[Floats, float]] = {}
        self._cells = [np.tile(state[self.sources], (DENSE_DEGREE + 1, 1))]

    def add(self, end: float, cell: Floats) -> None:
        """Take the states (node, state) of the next cell."""
        self._fits.clear()
        self._breaks.append(end)
        self._cells.append(cell[:, self.sources])

    def reach(self, start: float, end: float, opened: float, least: Floats) -> float:
        """How far towards ``end`` a cell may go, in a piece of the inputs that ``opened`` earlier.

        No state counts as below ``least``.
        """
        near = self._least(end)
        for by, _ in self._lags:
            brief = end - start <= _WORTH_ITERATING * by or start - opened < self._sharp * by
            end = (
                min(end, start + by) if brief and by > 4 * near and end - start > by + near else end
            )
        for by, rows in self._lags:
            first, last = self._window(start - by, end - by)
            fitting, failing = first, last + 1
            while failing - fitting > 1:  # bisection on the last cell, after trying them all
                tried = last if failing > last else (fitting + failing) // 2
                until = min(self._breaks[tried + 1] + by, end)
                fits = self._fit(start - by, until - by, rows, least)[1] <= 1
                fitting, failing = (tried, failing) if fits else (fitting, tried)
            end = end if fitting == last else self._breaks[fitting + 1] + by
        return end

    def sharper(self, start: float, opened: float) -> bool:
        """Note that a long cell met a kink at its start. Whether a shorter will now be tried."""
        by = self._lags[0][0]
        if (
            by <= 4 * self._least(start)
            or not self._sharp * by <= start - opened < _MOST_SHARP * by
        ):
            return False
        self._sharp = (start - opened) / by + 0.5
        return True

    def within(self, start: float, end: float) -> Bools:
        """Which delayed states a cell reads from itself, as it is longer than their delays."""
        return np.asarray(end - start > self._lengths + self._least(end))

    def ahead(self, state: Floats, end: float) -> Floats:
        """A first guess (node, state) at the next cell: the states go on as they have lately."""
        cell, (first, last) = np.tile(state, (DENSE_DEGREE + 1, 1)), self._breaks[-2:]
        slopes = basis(DENSE_DEGREE, np.ones(1), 1) @ self._cells[-1] / (last - first)
        cell[:, self.sources] += (end - last) * nodes(DENSE_DEGREE)[:, None] * slopes
        return cell

    def read(
        self, start: float, end: float, least: Floats, cell: Floats | None = None
    ) -> tuple[Floats, float]:
        """The delayed states (row, node) in a cell, whose own states may be guessed.

        Returns:
            Those, and their error as a multiple of what is allowed.
        """
        if cell is not None:
            self.add(end, cell)
        values, errors = np.empty((len(self.sources), DENSE_DEGREE + 1)), []
        for by, rows in self._lags:
            values[rows], error = self._fit(start - by, end - by, rows, least)
            errors.append(error)
        if cell is not None:
            del self._breaks[-1], self._cells[-1]
            self._fits.clear()
        return values, max(errors)

    def _window(self, start: float, end: float) -> tuple[int, int]:
        """The first and the last cell of a span, but for those that it meets only by rounding."""
        near = min(self._least(max(abs(start), abs(end), abs(self._breaks[-1]))), (end - start) / 2)
        count = len(self._cells)
        first = bisect.bisect_right(self._breaks, start + near, 1, count) - 1
        return first, max(bisect.bisect_left(self._breaks, end - near, 1, count) - 1, first)

    def _fit(self, start: float, end: float, rows: Ints, least: Floats) -> tuple[Floats, float]:
        """Some states at the nodes of an earlier span, and the error of their polynomial."""
        if (key := (start, end, rows[0])) in self._fits:
            return self._fits[key]
        (first, last), positions = self._window(start, end), nodes(DENSE_DEGREE)
        breaks, times = np.array(self._breaks[first : last + 2]), start + (end - start) * positions
        stored, widths = (
            np.array(self._cells[first : last + 1])[..., rows],
            breaks[1:] - breaks[:-1],
        )
        own = locate(breaks, times)
        shares = np.minimum(np.maximum((times - breaks[own]) / widths[own], 0), 1)
        places = (breaks[:-1, None] + widths[:, None] * positions - start) / (end - start)
        inner = (places > 0) & (places < 1) & (first < last)
        weights = basis(DENSE_DEGREE, np.append(shares, places[inner]))
        values = (weights[: len(times), None] @ stored[own])[:, 0]
        errors = abs(weights[len(times) :] @ values - stored[inner]).max(axis=0, initial=0)
        sizes = np.maximum(abs(values).max(axis=0), least[self.sources[rows]]) + _TINY
        self._fits[key] = values.T, float((errors / sizes).max()) / self.accuracy
        return self._fits[key]
