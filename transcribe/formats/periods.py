"""The period that each count covers, from the days on which the counts stand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..model.arrays import Floats
from ..model.dates import DAY, Calendar
from ..model.errors import ModelError, number

SINCE = "since"
#: A number of days, ``SINCE``, or None if the dates are to tell.
Period: TypeAlias = float | str | None

WEEK = 7
#: A daily bulletin comes within this many days of its usual hour.
_PUNCTUAL = 0.25
#: Days closer than this are one. Dates are kept to the millisecond.
SAME = 1e-7
#: By chance, gaps seldom come this many times in a row, or on one weekday for this many weeks.
_GAPS_IN_A_ROW, _WEEKS_IN_A_ROW = 3, 4
#: Where this many cases are expected, the chance of none is 2e-9 under Poisson noise.
_UNLIKELY = 20


@dataclass(frozen=True)
class Periods:
    """Each from its start up to its end, in days.

    Attributes:
        stated: Whether something says how long they are, other than the spacing of their days.
        assumed: Which day of its period a date was taken for, if nothing said: "first" or "last".
    """

    starts: Floats
    ends: Floats
    stated: bool = True
    assumed: str = ""

    def __getitem__(self, rows: Any) -> Periods:
        return replace(self, starts=self.starts[rows], ends=self.ends[rows])

    def joined(self, counted: Any) -> tuple[Periods, Any]:
        """Those that are ``counted``, each reaching back to the one before; and which they are.

        Any before the first count stay too, since they say when the series begins.
        """
        if not counted.any():
            return self, np.arange(len(counted))
        ends = self.ends[counted]
        starts = _joined(ends, ends[0] - self.starts[counted][0])
        before = self.ends <= starts[0] + SAME
        whole = Periods(np.r_[self.starts[before], starts], np.r_[self.ends[before], ends])
        return replace(whole, assumed=self.assumed), np.flatnonzero(before | counted)


def _joined(ends: Floats, usual: float) -> Floats:
    """Starts without gaps. The first period is like that of a week later, or else ``usual``."""
    later = np.diff(ends)[ends[1:] == ends[0] + WEEK]
    return np.append(ends[0] - np.append(later, usual)[0], ends[:-1])


def checked(period: Any) -> Period:
    """A user's ``period=``."""
    if period is None or (isinstance(period, str) and period == SINCE):
        return period
    if isinstance(period, str):
        raise ModelError(f"The period must be a number of days or {SINCE!r}, not {period!r}.")
    return number("The period", Calendar(None, DAY).length("The period", period), positive=True)


def whole_days(moments: Floats) -> Floats:
    """The date of each moment, unless a day has several: then the moments themselves."""
    distinct, index = np.unique(moments, return_inverse=True)
    # The mean on the clock's face, so that a bulletin near midnight does not change its day.
    hour = np.angle(np.exp(2j * np.pi * (distinct % 1)).mean()) / (2 * np.pi)
    hour = round(float(hour), 9) % 1
    nearest = np.round(distinct - hour)
    days = nearest if abs(distinct - hour - nearest).max() < _PUNCTUAL else np.floor(distinct)
    return np.asarray(days[index]) if np.diff(days).all() else moments


def covered(days: Floats, dated: bool, period: Period, ending: bool | None) -> Periods:
    """The periods of counts that stand on some increasing days, since 1970 if they are ``dated``.

    ``ending`` says whether a day is the last of its period or the first.
    """
    gaps, moments = np.diff(days), dated and bool((days % 1).any())
    if dated and period is None and not moments and (months := _months(days, ending)):
        return months
    if isinstance(period, float):
        length = period
    elif period == SINCE:
        length = gaps.min() if gaps.size else 1.0
    else:
        length = _spacing(gaps) if dated else 1.0
    ends = days + (length if ending is False else not moments)
    found = Periods(
        ends - length,
        ends,
        period is not None,
        "last" * bool(dated and ending is None and length != 1),
    )
    if period != SINCE:
        return found
    if ending is False:
        raise ModelError(
            f"A count {SINCE!r} the one before ends on its date, and cannot begin there."
        )
    return Periods(_joined(ends, length), ends)


def _spacing(gaps: Floats) -> float:
    """The days between evenly spaced dates, of which a few may be absent; or else 1."""
    if len(gaps) < 2:  # any two dates are evenly spaced, so only the usual period is believed
        return float(WEEK if gaps.tolist() == [WEEK] else 1)
    step = float(gaps.min())
    steps = np.round(gaps / step)
    if abs(gaps - steps * step).max() > SAME:
        return 1.0
    return step if step == WEEK or 2 * (steps == 1).sum() > len(gaps) else 1.0


def _months(days: Floats, ending: bool | None) -> Periods | None:
    """Months, quarters or years, if the days are the same day of each or the last of each."""
    last = ending is not False and (ending or bool(_in_month(days)[1].any()))
    months, offsets = _in_month(days + last)
    gaps = np.diff(months.astype(int))
    if len(gaps) < 2 or np.ptp(offsets) or (gaps % gaps.min()).any():
        return None
    step = gaps.min() * np.timedelta64(-1 if last else 1, "M")
    other = (months + step).astype("datetime64[D]").astype(float) + offsets
    starts, ends = (other, days + 1) if last else (days, other)
    assumed = ("last" * bool(offsets[0]) if last else "first") * (ending is None)
    return Periods(starts, ends, stated=False, assumed=assumed)


def _in_month(days: Floats) -> tuple[Any, Floats]:
    months = days.astype(int).astype("datetime64[D]").astype("datetime64[M]")
    return months, days - months.astype("datetime64[D]").astype(float)


def skips_by_habit(days: Floats) -> bool:
    """Whether the gaps in some days follow a pattern, as where nobody reports at weekends."""
    gaps = np.diff(days) > 1 + SAME
    if len(gaps) < 2:
        return False
    run = min(_GAPS_IN_A_ROW, len(gaps))
    weeks = int(np.clip((days[-1] - days[0]) // WEEK, 2, _WEEKS_IN_A_ROW))
    resumed = days[1:][gaps]
    weekly = np.isin(resumed[:, None] + WEEK * np.arange(weeks), resumed).all(axis=1)
    return bool(np.convolve(gaps, np.ones(run), "valid").max() == run or weekly.any())


def never_reported(found: Periods, counts: Floats) -> Any:
    """Which daily counts are zeros that come every week, as chance would not have it."""
    weekday, known = np.floor(found.ends).astype(int) % WEEK, ~np.isnan(counts)
    if not (counts > 0).any() or (found.ends - found.starts).min() != 1:
        return np.zeros(len(counts), dtype=bool)
    seen = np.bincount(weekday, known, WEEK)
    idle = (np.bincount(weekday, known & (counts != 0), WEEK) == 0) & (seen > 1)
    expected = seen * np.median(counts[known & ~idle[weekday]])
    marked = (idle & (expected > _UNLIKELY))[weekday]
    # An agency may also turn weekly halfway: six zeros, and a count, more than once.
    places = np.flatnonzero(counts != 0)
    weekly = places[1:][(np.diff(places) == WEEK) & (counts[places[1:]] > _UNLIKELY)]
    for place in weekly.tolist() * (len(weekly) > 1):
        marked[place - WEEK + 1 : place] = True
    return marked
