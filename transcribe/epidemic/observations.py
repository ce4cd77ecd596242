"""Counts on the model's clock: the time that each covers, and whether it is a rise or a level."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formats.periods import SAME
from ..model.arrays import Floats
from ..model.dates import Calendar
from ..model.errors import ModelError
from .counts import Counts

#: Periods whose lengths in days agree to this many decimals are equally long.
_DECIMALS = 6


@dataclass(frozen=True)
class Series:
    """How one series of counts bears on the model. See ``Calibration``."""

    cumulative: bool
    backlog: bool
    first: float | None


@dataclass(frozen=True)
class Observations:
    """The counts of one series that are not missing.

    Attributes:
        times: When each ends.
        since: When each begins; NaN where it is a level, not a rise.
        scales: Each one's dispersion, as a multiple of the series' own.
        differenced: Whether they were read as a running total.
        doubts: What the user must be told of how they were understood.
    """

    counts: Floats
    times: Floats
    since: Floats
    scales: Floats
    differenced: bool
    doubts: tuple[str, ...]


def placed(series: Series, given: Any, start: float, calendar: Calendar) -> Observations:
    """Some counts, in a model that begins at ``start``."""
    counts = given if isinstance(given, Counts) else Counts(given)
    by_date = series.first is None and None not in (calendar.first, counts._calendar.first)
    if series.first is not None:
        ends = series.first + _spacing(series, counts)
    elif series.cumulative and not (by_date or counts._stated):
        ends = start + 1 + _spacing(series, counts)
    else:
        ends = start + calendar.offset(counts._calendar) + counts.days + counts.lengths
    values, level = _values(series, counts)
    kept = np.flatnonzero(~np.isnan(values))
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
    doubts = counts._doubts(rises=not series.cumulative, placed=by_date)
    differenced = counts._totals is not None
    return Observations(
        values[kept], times, since, _scales(lengths, level), differenced, tuple(doubts)
    )


def too_early(time: float, calendar: Calendar) -> ModelError:
    """The error for a count that ends at ``time``."""
    return ModelError(
        f"A count at t = {calendar.shown(time)} would begin before the model does.",
        "Start the model earlier, or leave out the first counts with between= (--from).",
    )


def _spacing(series: Series, counts: Counts) -> Floats:
    """The days from the end of the first count to the end of each."""
    first = counts._calendar.first
    # Levels on the first of each month are as far apart as those dates, whatever months follow.
    if series.cumulative and counts._assumed and not counts._stated and first and first.day == 1:
        return counts.days
    return np.asarray(counts.days + (counts.lengths - counts.lengths[0]))


def _values(series: Series, counts: Counts) -> tuple[Floats, Any]:
    """What is fitted for each period, and whether that is a level."""
    rows, totals = np.arange(len(counts.values)), counts._totals
    if series.cumulative:
        return counts.values if totals is None else totals, rows >= 0
    if not series.backlog or totals is None:
        return counts.values, series.backlog & (rows == 0)
    first = np.isnan(totals).argmin()
    values = np.where(rows > first, counts.values, totals)
    return values, rows == first


def _scales(lengths: Floats, level: Any) -> Floats:
    """The sum of k independent counts of one mean has 1 / k of their dispersion."""
    if level.all():
        return np.ones(len(lengths))
    rounded = lengths[~level].round(_DECIMALS)
    _, index, number = np.unique(rounded, return_index=True, return_counts=True)
    return np.where(level, 1, lengths[~level][index[number.argmax()]] / lengths)
