"""Counts by day, from a user's table or from numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formats.files import PathLike
from ..formats.tables import CLOCKS, EPOCH, read_table
from ..model.arrays import Floats, finite
from ..model.dates import DAY, UNDATED, Calendar, Days, is_date, is_pandas
from ..model.errors import ModelError

_MOST_DAYS = 20_000
_SINCE_EPOCH = Calendar.of(EPOCH)


@dataclass(frozen=True, eq=False, init=False)
class Counts:
    """Whole numbers by day. NaN marks a day without a count, and so does a gap in ``days``.

    Args:
        values: The counts. A Series that is indexed by date gives the days too.
        days: When each was made, as numbers or dates; by default, one a day. Only the differences
            matter, unless these are dates and the problem has a calendar.
    """

    values: Floats
    #: Days since the first, in order.
    days: Floats
    _error: Callable[[int, str], ModelError] = field(repr=False)
    #: Its time zero is the first day, if that has a date.
    _calendar: Calendar = field(repr=False)

    def __init__(self, values: Any, days: Any = None, *, _error: Any = None) -> None:
        try:
            counts = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"Counts must be numbers, not {type(values).__name__}.") from None
        if days is None and is_pandas(values, "Series") and _dates(values.index):
            days = values.index
        if days is not None and _dates(days):
            days = Days.on(_SINCE_EPOCH, _SINCE_EPOCH.count("A day", days))
        zero = (days.calendar if isinstance(days, Days) else UNDATED).first
        days = Calendar(zero, DAY).count("A day", days)
        when = np.arange(counts.size, dtype=float) if days is None else finite("A day", days)
        if counts.ndim != 1 or when.shape != counts.shape:
            raise ModelError("Counts must be a list of numbers, with one day for each.")
        error = _error or (lambda i, what: ModelError(f"Row {i + 1} of the counts: {what}"))
        for i, value in enumerate(counts.tolist()):
            if value < 0 or (value == value and not value.is_integer()):
                raise error(i, f"the count is {value:g}, and must be a whole number from 0 up.")
        if np.isnan(counts).all():
            raise ModelError("There are no counts.")
        order = np.argsort(when, kind="stable")
        for i in order[1:][np.diff(when[order]) == 0].tolist():
            raise error(i, "this day has already had a count.")
        if np.ptp(when) > _MOST_DAYS:
            apart = int(abs(when - np.median(when)).argmax())
            raise error(apart, f"this day is more than {_MOST_DAYS:,} days from another.")
        vars(self).update(
            values=counts[order],
            days=when[order] - when.min(),
            _error=lambda i, what: error(int(order[i]), what),
            _calendar=Calendar.of(zero and zero + when.min() * DAY),
        )


def _dates(days: Any) -> bool:
    return np.ndim(days) == 1 and len(days) > 0 and all(map(is_date, days))


def read_counts(path: PathLike, column: str, *, encoding: str | None = None) -> Counts:
    """One column of a CSV or xlsx table, in which an empty cell is a day without a count.

    Days come from a column of dates or one named ``day``, ``t`` or ``time``; else each row is one.
    """
    table = read_table(path, [column, *CLOCKS], encoding)
    values = table.numbers(table.require(column), blanks=True)
    dated = [name for name in table.columns if table.dated(name)]
    clock = table.find("date") or (dated[0] if len(dated) == 1 else table.find(*CLOCKS))
    if clock is None and dated:
        raise ModelError(f"{path} has several columns of dates.", "Call the one to use 'date'.")
    if clock is None and (gaps := np.flatnonzero(np.diff(table.rows) > 1)).size:
        what = "an empty row comes before this one, and nothing says whether it is a day."
        raise table.error(int(gaps[0]) + 1, what, "Write NA in it, or add a column of dates.")
    days = clock and (table.days if clock in dated else table.numbers)(clock)
    return Counts(
        values, Days.on(_SINCE_EPOCH, days) if clock in dated else days, _error=table.error
    )
