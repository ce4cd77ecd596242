"""Counts, and the period that each covers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..formats import periods
from ..formats.cells import EPOCH
from ..formats.periods import SAME, SINCE, Periods
from ..model.arrays import Floats, finite
from ..model.dates import DAY, UNDATED, Calendar, Days, is_date, is_pandas
from ..model.errors import ModelError
from ..model.notebooks import Summarized

#: About 55 years. A day further off is a slip of the pen, and the simulation must span it.
MOST_DAYS = 20_000
SINCE_EPOCH = Calendar.of(EPOCH)

#: Makes the error for a fault in one count.
Fault: TypeAlias = Callable[[int, str], ModelError]


@dataclass(frozen=True, eq=False, init=False)
class Counts(Summarized):
    """Whole numbers, each for a day or another period. NaN marks a period without a count.

    Evenly spaced dates, such as one a week, are taken to count the whole time between them.
    Otherwise a count covers one day, and a gap in ``days`` is missing too. Printing the counts
    shows how they were understood.

    Args:
        values: The counts. A Series that is indexed by date or by period gives the days too.
        days: When each was made, as numbers or dates; by default, one after another. Only the
            differences matter, unless these are dates and the problem has a calendar.
        period: The days that each count covers, or ``"since"`` for all since the count before.
        ending: Whether each of ``days`` is the last of its period (the default), or the first.
    """

    #: In order of time. One that is hidden, as by ``<5``, is NaN.
    values: Floats
    #: When each period begins, in days since the first does.
    days: Floats
    #: The days that each covers.
    lengths: Floats
    #: The least and the most that each count can be, as (count, 2). They differ if it is hidden.
    ranges: Floats = field(repr=False)
    _error: Fault = field(repr=False)
    #: Its time zero is the start of the first period, if that has a date.
    _calendar: Calendar = field(repr=False)
    #: As in ``Periods``.
    _stated: bool = field(repr=False)
    _assumed: str = field(repr=False)
    #: If the counts are the rises of a running total: that, at the end of each period.
    _totals: Floats | None = field(repr=False)
    #: Sentences on where they come from, and on what a fit to rises must warn of.
    _source: tuple[str, ...] = field(repr=False)
    _suspicions: tuple[str, ...] = field(repr=False)

    def __init__(
        self, values: Any, days: Any = None, *, period: Any = None, ending: bool | None = None
    ) -> None:
        try:
            counts = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"Counts must be numbers, not {type(values).__name__}.") from None
        period = periods.checked(period)
        if days is None and is_pandas(values, "Series") and _dates(values.index):
            days = values.index
        when, dated = _days(days, counts.size, period)
        if counts.ndim != 1 or when.shape != counts.shape:
            raise ModelError("Counts must be a list of numbers, with one day for each.")
        if np.isnan(counts).all():
            raise ModelError("There are no counts.")
        order = np.argsort(when, kind="stable")

        def error(i: int, what: str) -> ModelError:
            return ModelError(f"Row {order[i] + 1} of the counts: {what}")

        for i in np.flatnonzero(np.diff(when[order]) == 0).tolist():
            raise error(i + 1, "this day has already had a count.")
        if is_pandas(days, "PeriodIndex") and period is None:
            edges = (SINCE_EPOCH.count("A day", each) for each in (days, days + 1))
            found = Periods(*edges)[order]
        else:
            found = periods.covered(when[order], dated, period, ending)
        if period == SINCE:
            found, kept = found.joined(~np.isnan(counts[order]))
            order = order[kept]
        self._fill(np.repeat(counts[order, None], 2, axis=1), found, dated, error)
        if days is None:  # only a NaN can make a gap, and it says what is meant
            vars(self).update(_suspicions=())

    @classmethod
    def _of(cls, *parts: Any, **more: Any) -> Counts:
        """Counts from what ``_fill`` takes."""
        counts = cls.__new__(cls)
        counts._fill(*parts, **more)
        return counts

    def _fill(
        self,
        ranges: Floats,
        found: Periods,
        dated: bool,
        error: Fault,
        totals: Floats | None = None,
        source: tuple[str, ...] = (),
        suspicions: tuple[str, ...] = (),
    ) -> None:
        least, starts = ranges[:, 0], found.starts
        known = ~np.isnan(least)
        whole = np.isfinite(least) & (least == abs(least).round())
        for i in np.flatnonzero(known & ~whole).tolist():
            raise error(i, f"the count is {least[i]:g}, and must be a whole number from 0 up.")
        if found.ends[-1] - starts[0] > MOST_DAYS + 1:
            apart = int(abs(starts - np.median(starts)).argmax())
            raise error(apart, f"this day is more than {MOST_DAYS:,} days from another.")
        lengths = found.ends - starts
        if not found.stated and (abs(lengths - 1) < SAME).all():
            suspicions += (_SKIPPED,) * periods.skips_by_habit(starts[known])
        vars(self).update(
            values=np.where(least == ranges[:, 1], least, np.nan),
            days=starts - starts[0],
            lengths=lengths,
            ranges=ranges,
            _error=error,
            _calendar=Calendar.of(EPOCH + starts[0] * DAY) if dated else UNDATED,
            _stated=found.stated,
            _assumed=found.assumed,
            _totals=totals,
            _source=source,
            _suspicions=suspicions,
        )

    def _doubts(self, rises: bool, placed: bool) -> list[str]:
        """What a fit must warn of, if it takes them as ``rises``, maybe ``placed`` by date."""
        return [*self._suspicions, *[_ASSUMED] * bool(placed and self._assumed)] if rises else []

    def _record(self) -> dict[str, Any]:
        """What was understood, for JSON."""
        known, (least, most) = ~np.isnan(self.ranges[:, 0]), self.ranges.T
        first, end = self.days[known][0], (self.days + self.lengths)[known][-1]
        last = end - 1 if end % 1 == 0 and self.lengths.min() >= 1 else end
        return {
            "counts": int(known.sum()),
            "hidden": int((most > least).sum()),
            "first": self._calendar.text(first) or float(first),
            "last": self._calendar.text(last) or float(last),
            "period": [float(self.lengths[known].min()), float(self.lengths[known].max())],
            "days_without_count": max(round(float(end - first - self.lengths[known].sum()), 6), 0),
            "total": [int(np.nansum(least)), int(np.nansum(most))],
        }

    def __str__(self) -> str:
        told = self._record()
        dates = (
            each if isinstance(each, str) else f"day {each:g}" for each in map(told.get, _ENDS)
        )
        period, total = (
            " to ".join(dict.fromkeys(f"{each:,.{digits}g}" for each in told[key]))
            for key, digits in (("period", 6), ("total", 15))
        )
        lines = [
            *self._source,
            f"{plural(told['counts'], 'count')}, from {' to '.join(dates)}. Each covers {period} "
            f"day{'s' * (period != '1')}, and their total is {total}.",
        ]
        if absent := told["days_without_count"]:
            lines.append(f"There is no count for {plural(absent, 'day')} between.")
        if self._assumed:
            lines.append(f"Each date is taken for the {self._assumed} day of its period.")
        return "\n".join(lines)


_ENDS = ("first", "last")
_SKIPPED = (
    "The counts skip days in a regular way, and each was taken to cover one day. If each covers "
    f"the days since the one before, give period={SINCE!r} (--period {SINCE}); if not, period=1."
)
_ASSUMED = (
    "Nothing says whether the date of a count is the last day of its period or the first, and the "
    "fit depends on it. Print the counts to see which was taken, and give ending=True or False "
    "(--ending or --beginning)."
)


def plural(number: float, noun: str) -> str:
    """Such as ``1 day`` and ``1,200 days``."""
    return f"{number:,.10g} {noun}{'s' * (number != 1)}"


def _dates(days: Any) -> bool:
    return np.ndim(days) == 1 and len(days) > 0 and all(map(is_date, days))


def _days(days: Any, size: int, period: periods.Period) -> tuple[Floats, bool]:
    """The days as numbers, and whether those are since 1970."""
    if days is None:
        return np.arange(size, dtype=float) * (period if isinstance(period, float) else 1.0), False
    dated = _dates(days) or (isinstance(days, Days) and days.calendar.first is not None)
    when = finite("A day", (SINCE_EPOCH if dated else Calendar(None, DAY)).count("A day", days))
    return (periods.whole_days(when) if dated and when.size else when), dated
