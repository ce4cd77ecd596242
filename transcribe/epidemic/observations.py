"""Counts on the model's clock: the time that each covers, and whether it is a rise or a level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..formats.periods import SAME
from ..model.arrays import Floats
from ..model.dates import DAY, UNDATED, Calendar
from ..model.errors import ModelError
from .counts import SINCE_EPOCH, Counts
from .priors import Prior
from .series import DISPERSION, Series, naming, said_of
from .weekday import MARGINAL, WEEKDAY, Week

#: Periods whose lengths in days agree to this many decimals are equally long.
_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Observations:
    """The counts of one series that are not missing.

    Attributes:
        ranges: The least and the most that each can be, as (count, 2).
        times: When each ends.
        since: When each begins; NaN where it is a level, not a rise.
        scales: Each one's dispersion, as a multiple of the series' own.
        origin: When the first period begins, whether or not it has a count.
        calendar: Gives those times the counts' own dates, if they have any.
        differenced: Whether they were read as a running total.
        doubts: What the user must be told of how they were understood.
    """

    series: Series
    ranges: Floats
    times: Floats
    since: Floats
    scales: Floats
    origin: float
    calendar: Calendar
    differenced: bool
    doubts: tuple[str, ...]

    def cut_by_day(self) -> Week:
        """It raises if the counts cannot show an effect of the weekday."""
        with naming(self.series.name):
            return Week.of(self.since, self.times, self.origin, self.calendar)

    @cached_property
    def week(self) -> Week | None:
        """The same, if that effect is to be fitted."""
        return self.cut_by_day() if self.series.weekday else None

    def factors(self) -> list[str]:
        """The names of the weekdays' factors, if it has any."""
        return [self.series.label(WEEKDAY, day) for day in (self.week.names if self.week else ())]

    def priors(self) -> dict[str, Prior]:
        """Those of all the unknowns that are the series' own."""
        prior = self.series.dispersion
        own = {self.series.label(DISPERSION): prior} if prior else {}
        return own | dict.fromkeys(self.factors(), MARGINAL)


def placed(
    pairs: Sequence[tuple[Series, Counts]], start: float, calendar: Calendar
) -> tuple[Observations, ...]:
    """The counts of some series, in a model that begins at ``start``."""
    ends = {series: _ends(series, counts, start, calendar) for series, counts in pairs}
    aligned = _aligned(pairs, ends, calendar)
    found = []
    for series, counts in pairs:
        by_date = series in aligned or _on_own_dates(series, counts, calendar)
        with naming(series.name):
            own = aligned.get(series, ends[series])
            found.append(_observations(series, counts, own, by_date, start, calendar))
    return tuple(found)


def too_early(time: float, calendar: Calendar) -> ModelError:
    """The error for a count that ends at ``time``."""
    return ModelError(
        f"A count at t = {calendar.shown(time)} would begin before the model does.",
        "Start the model earlier, or leave out the first counts with between= (--from).",
    )


def _on_own_dates(series: Series, counts: Counts, calendar: Calendar) -> bool:
    return series.first is None and None not in (calendar.first, counts._calendar.first)


def _ends(series: Series, counts: Counts, start: float, calendar: Calendar) -> Floats:
    """When each period would end, were this the only series."""
    own = _own_ends(series, counts)
    if series.first is not None:
        return np.asarray(series.first + (own - own[0]))
    if series.cumulative and not (counts._stated or _on_own_dates(series, counts, calendar)):
        return np.asarray(start + 1 + (own - own[0]))
    return start + calendar.offset(counts._calendar) + own


def _own_ends(series: Series, counts: Counts) -> Floats:
    """The days from the start of the first period to the end of each count."""
    # A level stands at its own date, such as the first of a month, unless something says otherwise.
    return counts.days + (1 if series.cumulative and counts._assumed == "first" else counts.lengths)


def _aligned(
    pairs: Sequence[tuple[Series, Counts]], ends: dict[Series, Floats], calendar: Calendar
) -> dict[Series, Floats]:
    """The ends of the dated series that nothing places but the dates of the others."""
    dates = {
        series: SINCE_EPOCH.offset(counts._calendar) + _own_ends(series, counts)
        for series, counts in pairs
        if counts._calendar.first and not _on_own_dates(series, counts, calendar)
    }
    free = [series for series in dates if not series.own_first]
    if len(dates) < 2 or not free:
        return {}
    fixed = [series for series in dates if series.own_first]
    leaders = {series: float(ends[series][0] - dates[series][0]) for series in fixed or free}
    if fixed and np.ptp(list(leaders.values())) > SAME:
        raise ModelError(
            f"first= puts {', '.join(each.name for each in fixed)} out of step with their dates, "
            f"so the dates of {free[0].name} do not place it.",
            "Give first= for every series, or for one.",
        )
    # The earliest is the one that must be moved furthest forward.
    leader = max(leaders, key=leaders.__getitem__)
    return {series: ends[leader][0] + (dates[series] - dates[leader][0]) for series in free}


def _observations(
    series: Series, counts: Counts, ends: Floats, by_date: bool, start: float, calendar: Calendar
) -> Observations:
    ranges, level = _fitted(series, counts)
    kept = np.flatnonzero(~np.isnan(ranges[:, 0]))
    if not kept.size:
        raise ModelError("There are no counts.")
    times, lengths, level = ends[kept], counts.lengths[kept], level[kept]
    since = np.where(level, np.nan, times - lengths)
    if np.fmin(times, since).min() < start - SAME:
        raise too_early(times[np.fmin(times, since).argmin()], calendar)
    for i in np.flatnonzero(since[1:] < times[:-1] - SAME).tolist():
        what = "daily counts must be at least a day apart."
        if (lengths != 1).any():
            what = "the period of this count overlaps that of the one before."
        raise counts._error(kept[i + 1], what)
    origin, first = float(ends[0] - _own_ends(series, counts)[0]), counts._calendar.first
    doubts = counts._doubts(rises=not series.cumulative, placed=by_date)
    return Observations(
        series,
        ranges[kept],
        times,
        since,
        _scales(lengths, level),
        origin,
        Calendar.of(first - origin * DAY) if first else UNDATED,
        counts._totals is not None,
        tuple(said_of(series.name, text) for text in doubts),
    )


def _fitted(series: Series, counts: Counts) -> tuple[Floats, Any]:
    """The range that is fitted for each period, and whether that is a level."""
    rows = np.arange(len(counts.ranges))
    if counts._totals is None or not (series.cumulative or series.backlog):
        return counts.ranges, series.cumulative | (series.backlog & (rows == 0))
    totals = np.repeat(counts._totals[:, None], 2, axis=1)
    if series.cumulative:
        return totals, rows >= 0
    first = np.isnan(counts._totals).argmin()
    return np.where(rows[:, None] > first, counts.ranges, totals), rows == first


def _scales(lengths: Floats, level: Any) -> Floats:
    """The sum of k independent counts of one mean has 1 / k of their dispersion."""
    if level.all():
        return np.ones(len(lengths))
    rounded = lengths[~level].round(_DECIMALS)
    _, index, number = np.unique(rounded, return_index=True, return_counts=True)
    return np.where(level, 1, lengths[~level][index[number.argmax()]] / lengths)
