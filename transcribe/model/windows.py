"""When a limit applies, or a peak is looked for: in its windows, and while its side is finite."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .arrays import Bools, Floats, Ints, column
from .declarations import Windows
from .formula import Formula
from .piecewise import Piecewise, shortest


def ends_of(windows: Sequence[Windows]) -> list[ca.SX]:
    """The start and the end of each window of several things."""
    return [end for own in windows for pair in own or () for end in pair]


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where each of some formulas counts, on cells that no window ends inside.

    Attributes:
        rows: The formulas that do not count all the time.
        cells: Whether each formula counts throughout each cell.
        instants: Whether it counts at each break alone. That is with its value at the start of the
            cell that follows; at the last break, at the end of the last cell.
    """

    rows: Ints
    cells: Bools
    instants: Bools

    @property
    def opens(self) -> Bools:
        """The cells at whose start each formula starts to count."""
        return np.asarray(np.diff(self.cells, prepend=False) & self.cells | self.instants[:, :-1])

    def extremes(self, curves: Piecewise) -> tuple[Floats, Floats]:
        """``Piecewise.extremes`` of curves on those cells; infinite for one that never counts."""
        values, times = curves.extremes()
        if not len(rows := self.rows):
            return values, times
        breaks, counts = curves.breaks, np.c_[self.cells[rows], self.instants[rows]]
        for side, sign in enumerate((-1, 1)):
            own = Piecewise(breaks, sign * curves.values[rows])
            peaks, when = own.peaks(self.cells[rows])
            peaks = np.c_[peaks, own.values[:, :, 0], own.values[:, -1, -1]]
            when, peaks = (
                np.c_[when, np.tile(breaks, (len(rows), 1))],
                np.where(counts, peaks, -np.inf),
            )
            best = np.arange(len(rows)), peaks.argmax(axis=1)
            values[side, rows], times[side, rows] = sign * peaks[best], when[best]
        return values, times


class Scope:
    """The windows of some formulas, and for each perhaps a condition under which it is waived.

    Args:
        ends: Makes a formula of the statics.
        along: Makes a formula of ``Model.point``.
        always: Formulas that must count at some time. If the one window of such a formula is
            empty, or misses the horizon, it counts at the nearest instant.
    """

    def __init__(
        self,
        windows: Sequence[Windows],
        waivers: Sequence[ca.SX | None],
        ends: Callable[[ca.SX], Formula],
        along: Callable[[ca.SX], Formula],
        always: Sequence[bool] = (),
    ) -> None:
        self.count = len(windows)
        #: The formula that each window belongs to.
        self.owners = np.repeat(np.arange(self.count), [len(own or ()) for own in windows])
        single = np.flatnonzero(
            [kept and len(own or ()) == 1 for kept, own in zip(always, windows, strict=False)]
        )
        self._always = np.isin(self.owners, single)
        self._waivable = np.flatnonzero([each is not None for each in waivers])
        #: The formulas that do not count all the time.
        self.rows = np.flatnonzero(np.bincount(np.r_[self.owners, self._waivable]))
        self._ends = ends(column(ends_of(windows))) if len(self.owners) else None
        conditions = column(each for each in waivers if each is not None)
        self._waivers = along(conditions) if len(self._waivable) else None

    def ends(self, statics: Floats, theta: Floats) -> Floats:
        """The start and the end of each window: (2, window)."""
        return self._ends.at(statics, theta).reshape(-1, 2).T if self._ends else np.empty((2, 0))

    def waived(self, points: Floats, theta: Floats) -> Bools:
        """Whether each formula is waived at some values of ``Model.point``."""
        found = np.zeros((self.count, points.shape[1]), bool)
        if self._waivers:
            found[self._waivable] = self._waivers(points, theta) == 1
        return found

    def within(self, statics: Floats, theta: Floats, times: Floats) -> Bools:
        """Whether some times lie in each formula's closed windows."""
        found, (starts, ends) = np.ones((self.count, len(times)), bool), self.ends(statics, theta)
        found[self.owners] = False
        order = times.argsort()
        firsts, lasts = times[order].searchsorted(starts), times[order].searchsorted(ends, "right")
        for i in np.flatnonzero(starts <= ends).tolist():
            found[self.owners[i], order[firsts[i] : lasts[i]]] = True
        return found

    def coverage(
        self,
        statics: Floats,
        theta: Floats,
        breaks: Floats,
        clock: Callable[[Floats], Floats],
        inner: tuple[float, float],
    ) -> Coverage:
        """That of the cells between some breaks; ``clock`` gives ``Model.point`` at some times.

        ``inner`` is ``Case.inner_span``.
        """
        middles, instants = (
            (breaks[:-1] + breaks[1:]) / 2,
            np.zeros((self.count, len(breaks)), bool),
        )
        if not len(self.rows):
            return Coverage(self.rows, ~instants[:, 1:], instants)
        (starts, ends), (first, last) = self.ends(statics, theta), breaks[[0, -1]].tolist()
        ends = np.where(self._always, np.clip(np.maximum(starts, ends), first, last), ends)
        starts = np.where(self._always, np.clip(starts, first, last), starts)
        rounding = shortest(first, last)(max(abs(first), abs(last)))
        # A value at the start is the one after a jump there, and a window ends before one.
        starts = np.where(abs(ends - first) <= rounding, inner[0], starts)
        ends = np.where(abs(ends - first) <= rounding, inner[0], ends)
        brief = (
            (starts <= ends + rounding) & (starts <= last + rounding) & (ends >= first - rounding)
        )
        places = middles.searchsorted(starts)
        brief &= places >= middles.searchsorted(ends, "right")
        instants[self.owners[brief], places[brief]] = True
        cells = self.within(statics, theta, middles)
        if inner[1] < last:
            beyond = self.within(statics, theta, np.array([last + rounding]))
            cells[:, middles > inner[1]] &= beyond
        if self._waivers:
            waived = self.waived(clock(middles), theta)
            cells, instants = cells & ~waived, instants & ~np.c_[waived, waived[:, -1]]
        return Coverage(self.rows, cells, instants)
