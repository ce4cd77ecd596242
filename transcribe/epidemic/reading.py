"""Counts from a table as an agency publishes it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..formats import cells, periods
from ..formats.dating import Spelling, as_days
from ..formats.files import PathLike
from ..formats.periods import SAME, SINCE, Period, Periods
from ..formats.series import Series, read_series
from ..model.arrays import Floats, Ints
from ..model.errors import ModelError
from . import suspicions
from .counts import Counts

#: The dates on each side of a short window that help to tell the period.
_NEIGHBOURS = 3


def read_counts(
    path: PathLike,
    column: str | None = None,
    *,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    between: tuple[Any, Any] | None = None,
    totals: bool = False,
    summed: bool = False,
    dates: str | Sequence[str] | None = None,
    period: Any = None,
    ending: bool | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    weeks: str | None = None,
) -> Counts:
    """One series of a CSV or xlsx table. Printing the result shows how it was understood.

    An empty cell is a period without a count. So is a negative one, with a warning. A count that
    is hidden as ``<5`` is fitted as lying from 0 to 4.

    Args:
        path: The file. It is filtered while it is read, so it may be large.
        column: The heading of the counts. A table with a column for each date needs none.
        encoding: Its code page, if it is not Unicode.
        where: The rows to take, such as ``{"state": "Ohio"}``. A list of values sums them.
        between: The first and the last date to keep. Either may be None.
        totals: Whether the column is a running total. The counts are then its differences.
        summed: Whether to add up all the chosen rows of each day, such as a state's counties.
        dates: The heading of the dates, if there is a choice; or those of a start and an end, or
            of a year and its week, or month and day. ``"rows"`` means that each row is a day.
        period: The days that each count covers, or ``"since"`` for all since the count before.
            By default the table tells: by labels of weeks, a start and an end, or even spacing.
        ending: Whether a lone date is the last day of its period, or the first.
        day_first: Whether ``01/03/2020`` is in March, if no other date shows.
        sheet: The name of a workbook's sheet.
        weeks: Whether numbered weeks are ``"iso"`` or, from Sunday, ``"mmwr"``.
    """
    period, totals = periods.checked(period), bool(totals)
    series = read_series(
        path, column, counts=True, encoding=encoding, where=where, summed=summed, dates=dates,
        spelling=Spelling(day_first, weeks), sheet=sheet,
    )  # fmt: skip
    since = period == SINCE
    series, found, inside = _placed(
        series, between, None if totals and since else period, ending, totals
    )
    ranges, sums, notes = _ranges(series, totals)
    said, rows, levels = [*series.said, *sums], series.firsts, None
    if totals:
        ranges[ranges[:, 0] < 0] = np.nan
    counted = ~np.isnan(ranges[:, 0])
    if since and not totals:  # a report covers its days, even if its count is withheld
        counted = series.any_of([not cells.blank(c) for c in series.table.columns[series.name]])
    if since:
        rises = np.diff(ranges[:, 1], prepend=np.nan) if totals else ranges[:, 1]
        if (idle := periods.never_reported(found, rises)).any():
            ranges[idle], counted[idle] = np.nan, False
            said.append("Zeros that come every week are taken for days without a report.")
    if totals or since:
        found, kept = found.joined(counted)
        ranges, rows, inside = ranges[kept], rows[kept], inside[kept]
    else:
        _require_no_overlap(series, found, period)
    if totals:
        levels, ranges = ranges[inside, 0], np.diff(ranges, axis=0, prepend=np.nan)
        said.append("The column is a running total, and the counts are its differences.")
    notes += _corrected(series, ranges, rows, inside, totals)
    ranges, rows, found = ranges[inside], rows[inside], found[inside]
    if np.isnan(ranges).all():
        more = "A running total needs two." * totals
        raise ModelError(f"{path} has no counts in the rows that were chosen.", more)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    remarks, doubts = suspicions.of(series.name, found, ranges[:, 1], totals, period)
    places = _Places(str(series.table.path), [series.table.place(i) for i in rows.tolist()])
    source = (*said, *notes, *remarks)
    return Counts._of(ranges, found, series.clock.dated, places, levels, source, tuple(doubts))


def _placed(
    series: Series, between: Any, period: Period, ending: bool | None, totals: bool
) -> tuple[Series, Periods, Any]:
    """The rows that are needed, the period of each of their days, and which are in the window."""
    clock = series.clock
    if not clock.headings and not clock.dated and isinstance(period, float):
        series = replace(series, clock=replace(clock, days=clock.days * period))
    elif clock.dated and clock.ends is None:
        series = replace(series, clock=replace(clock, days=_by_date(series)))
    days, window = series.clock.days[series.firsts], _window(series, between)
    # The count before the window says what the first one in it is a rise from, or since when.
    needed = window | _before(series, days[window][0]) if totals or period == SINCE else window
    found = _periods(series, needed, period, ending, totals)
    if not window.all():
        note = f"{len(window) - window.sum():,} of {len(window):,} dates are outside the window."
        series = replace(series, said=(*series.said, note))
    rows = np.flatnonzero(np.isin(series.clock.days, days[needed]))
    return series.only(rows), found, window[needed]


class _Places:
    """Makes the error for a count, without holding on to the table."""

    def __init__(self, path: str, places: list[str]) -> None:
        self.path, self.places = path, places

    def __call__(self, index: int, what: str) -> ModelError:
        return ModelError(f"{self.path}, {self.places[index]}: {what}")


def _by_date(series: Series) -> Floats:
    """The days without their time of day, unless a series is counted more often than daily."""
    moments = series.clock.days
    if not (moments % 1).any():
        return moments
    days = np.empty_like(moments)
    for rows in (series.parts == part for part in range(series.parts.max() + 1)):
        days[rows] = periods.whole_days(moments[rows])
    if not (days % 1).any():
        return days
    # Several rows of a day may be several regions, which report at their own hours.
    dates = np.floor(moments)
    slots = np.unique(dates, return_inverse=True)[1] * (series.parts.max() + 1) + series.parts
    return dates if series.summed or series.telling_apart(slots) else moments


def _window(series: Series, between: Any) -> Any:
    """Which of the distinct days are kept. A period that the table states must lie inside."""
    clock = series.clock.only(series.firsts)
    if between is None:
        return np.ones(len(clock.days), dtype=bool)
    if not isinstance(between, tuple | list) or len(between) != 2:
        raise ModelError(f"between= must be a first and a last date, not {between!r}.")
    first, end = (
        edge if given is None else as_days(f"The window's {what} day", given, clock.dated, edge > 0)
        for what, given, edge in zip(("first", "last"), between, (-np.inf, np.inf), strict=True)
    )
    if first >= end:
        raise ModelError(f"The window ends, on {between[1]}, before it begins, on {between[0]}.")
    inside = (clock.days >= first) & (clock.days < end if clock.ends is None else clock.ends <= end)
    if not inside.any():
        raise ModelError(
            f"{series.table.path} has no count within the window.",
            f"Its rows run from {series.when(clock.days[0])} to {series.when(clock.days[-1])}.",
        )
    return inside


def _before(series: Series, first: float) -> Any:
    """Which of the distinct days is the last before ``first`` to have a value, if any."""
    days, column = series.clock.days, series.table.columns[series.name]
    earlier = np.flatnonzero(days < first)
    filled = (i for i in earlier[np.argsort(-days[earlier])].tolist() if not cells.blank(column[i]))
    return days[series.firsts] == next((days[i] for i in filled), np.nan)


def _periods(
    series: Series, needed: Any, period: Period, ending: bool | None, totals: bool
) -> Periods:
    """Those of the distinct days that are ``needed``."""
    clock = series.clock.only(series.firsts)
    if clock.ends is not None:
        if isinstance(period, float) and (abs(clock.ends - clock.days - period) > SAME).any():
            raise ModelError(
                f"{series.table.path} says how long its periods are, and not all last {period:g} "
                f"days. {clock.said}",
                "Give no period, or name a lone column of dates with dates= (--dates).",
            )
        return Periods(clock.days, clock.ends)[needed]
    if ending is None:  # a total stands at its date
        ending = clock.ending if period != SINCE else True
        ending = True if ending is None and totals else ending
    # An agency may report daily at first and weekly later, so only the window is asked.
    places = np.flatnonzero(needed)
    spare = _NEIGHBOURS * (len(places) <= _NEIGHBOURS)
    near = np.arange(max(places[0] - spare, 0), min(places[-1] + spare + 1, len(needed)))
    found = periods.covered(clock.days[near], clock.dated, period, ending)
    return found[needed[near]]


def _ranges(series: Series, totals: bool) -> tuple[Floats, list[str], list[str]]:
    """The least and the most for each distinct day; what was summed; and what to warn of."""
    table, name = series.table, series.name
    column, flagged = table.columns[name], []
    if bare := {cell: n for cell in table.distinct[name] if (n := cells.unflagged(cell))}:
        where = _in(series, np.array([cell in bare for cell in column]))
        flagged.append(f"Flags, as on {next(iter(bare))!r}, are ignored {where}.")
        column = [bare.get(cell, cell) for cell in column]
        table = replace(table, columns={**table.columns, name: column})
    hidden = {cell: own for cell in table.distinct[name] if (own := cells.hidden(cell))}
    withheld = np.array([cell in hidden for cell in column])
    each = np.full((len(table), 2), np.nan)
    if not withheld.all():
        plain = table.only(np.flatnonzero(~withheld).tolist()) if hidden else table
        each[~withheld] = plain.numbers(name, blanks=True, whole=True)[:, None]
    for i in np.flatnonzero(each[:, 0] % 1 > 0).tolist():
        raise table.error(
            i,
            f"the count is {each[i, 0]:g}, and must be a whole number.",
            "A rate or a moving average cannot be fitted as a count.",
        )
    if hidden and not totals:
        each[withheld] = [hidden[cell] for cell in column if cell in hidden]
    sums, doubts = series.summed_over(each[:, 0])
    least, notes = series.added(each[:, 0])
    ranges = np.column_stack([least, series.added(each[:, 1])[0]])
    bounded = withheld & ~np.isnan(each[:, 0])
    fates = {
        "Each is fitted as the range that it allows.": bounded,
        "The next rise covers them too." if totals else "They are left out.": withheld & ~bounded,
    }
    for fate, marked in fates.items():
        if marked.any():
            sign = column[marked.argmax()]
            notes.append(f"Counts are hidden, as by {sign!r}, {_in(series, marked)}. {fate}")
    if len(ranges) < len(table) and (negative := each[:, 0] < 0).any():
        notes.append(f"Negative corrections {_in(series, negative)} are part of their days' sums.")
    elif totals and (negative := each[:, 0] < 0).any():
        notes.append(f"Negative totals {_in(series, negative)} are left out.")
    return ranges, sums, [*doubts, *flagged, *notes]


def _in(series: Series, marked: Any) -> str:
    place, count = series.table.place(int(marked.argmax())), int(marked.sum())
    return f"in {place}" if count == 1 else f"in {count:,} cells, the first in {place}"


def _require_no_overlap(series: Series, found: Periods, period: Period) -> None:
    if not found.stated:  # a fit to levels has no use for the periods
        return
    for i in np.flatnonzero(found.starts[1:] < found.ends[:-1] - SAME).tolist():
        raise series.table.error(
            int(series.firsts[i + 1]),
            f"its period overlaps that of {series.table.place(int(series.firsts[i]))}.",
            "Moving sums count each case several times, and cannot be fitted."
            if period is None
            else "Is period= (--period) right?",
        )


def _corrected(series: Series, ranges: Floats, rows: Ints, inside: Any, totals: bool) -> list[str]:
    """Leave out the negative counts, and say so.

    Such a count takes back cases of earlier days, and says nothing of its own. Adding it to them
    would keep the total, but a large correction would empty weeks. A total that falls may also be a
    slip that the next one mends, so that rise goes too.
    """
    negative = ranges[:, 1] < 0
    dropped = negative | (np.roll(negative, 1) & totals)
    dropped[0] = negative[0]
    taken = -ranges[negative & inside, 1].sum()
    ranges[dropped] = np.nan
    np.maximum(ranges, 0, out=ranges)
    if not (dropped & inside).any():
        return []
    first, count = int(rows[negative.argmax()]), int((negative & inside).sum())
    where = f"on {series.when(series.clock.days[first])} ({series.table.place(first)})"
    where = f"{count:,} times, first {where}" if count > 1 else where
    what = "The total falls" if totals else "The count is negative"
    gone = "Each such count is left out" + ", and so is the next" * totals
    kept = f" Earlier counts still include the {taken:,.0f} or more that were taken back."
    return [f"{what} {where}. {gone}.{kept * bool(taken)}"]
