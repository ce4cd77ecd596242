"""Dates and durations, and the calendar that turns them into a problem's own times."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import ModelError, require_shallow

DAY = dt.timedelta(days=1)
#: Months and years are left out, since their length varies.
_UNITS = {
    **dict.fromkeys(("s", "second", "seconds"), dt.timedelta(seconds=1)),
    **dict.fromkeys(("min", "minute", "minutes"), dt.timedelta(minutes=1)),
    **dict.fromkeys(("h", "hour", "hours"), dt.timedelta(hours=1)),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("week", "weeks"), 7 * DAY),
}
_DURATIONS = (dt.timedelta, np.timedelta64)
_ISO = re.compile(r"\s*\d{4}-(\d\d?-\d|W\d\d)")
_HOW_TO_DATE = 'Give the horizon as dates, as in tr.Problem(("2021-01-04", "2021-07-05")).'


def is_date(value: Any) -> bool:
    """Whether something is one date, or text that is meant as one."""
    if isinstance(value, str):
        return bool(_ISO.match(value))
    return isinstance(value, dt.date | np.datetime64) or is_pandas(value, "Period")


def is_duration(value: Any) -> bool:
    """Whether something is one length of time."""
    return isinstance(value, _DURATIONS)


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether something is of one of pandas' classes, without loading pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k, ()) for k in kinds))


def temporal(value: Any) -> bool:
    """Whether something is or holds a date or a duration."""
    if value is None or type(value) in (float, int):
        return False
    if isinstance(value, list | tuple):
        require_shallow(value)
        return any(map(temporal, value))
    if is_date(value) or is_duration(value):
        return True
    if isinstance(value, np.generic) or not hasattr(type(value), "dtype"):
        return False
    array = np.asarray(value)
    kind = array.dtype.kind
    return kind in "Mm" or (kind in "OU" and any(map(temporal, array.flat)))


def has_date(value: Any) -> bool:
    """Whether something is or holds a date."""
    if is_date(value) or not temporal(value) or is_duration(value):
        return is_date(value)
    return any(map(has_date, value if isinstance(value, list | tuple) else np.asarray(value).flat))


def as_date(what: str, value: Any) -> dt.datetime:
    """One date, as its own clock shows it: a time zone is dropped."""
    found = value.start_time if is_pandas(value, "Period") else value
    if isinstance(found, np.datetime64):
        found = found.astype("datetime64[us]").item()
    elif isinstance(found, str):
        with contextlib.suppress(ValueError):
            found = dt.datetime.fromisoformat(found.strip())
    if not isinstance(found, dt.date) or found != found:  # pandas' NaT is a datetime
        raise ModelError(f"{what} must be a date such as 2021-01-31, not {value!r}.")
    clock = found.time() if isinstance(found, dt.datetime) else dt.time()
    return dt.datetime.combine(dt.date(found.year, found.month, found.day), clock)


def as_duration(what: str, value: Any) -> dt.timedelta:
    """One length of time."""
    found = value
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in "YM generic":
        found = value.astype("timedelta64[us]").item()
    if not isinstance(found, dt.timedelta):
        raise ModelError(f"{what}, {value!r}, has no fixed length.", "Give it in days or weeks.")
    return dt.timedelta(found.days, found.seconds, found.microseconds)


@dataclass(frozen=True)
class Calendar:
    """The date of time zero, and how long one unit of time lasts. Either may be unknown."""

    first: dt.datetime | None = None
    unit: dt.timedelta | None = None

    @classmethod
    def of(cls, first: dt.datetime | None, time_unit: str = "") -> Calendar:
        """That of a problem. With a first date, time is in days."""
        unit = _UNITS.get(time_unit.strip().lower())
        if first is not None and time_unit and unit != DAY:
            raise ModelError(f"A problem with dates counts time in days, not in {time_unit!r}.")
        return cls(first, DAY if first else unit)

    def count(self, what: str, value: Any) -> Any:
        """A value with numbers in place of its dates and durations."""
        if isinstance(value, Days):
            return np.asarray(value) + self.offset(value.calendar)
        if not temporal(value):
            return value
        if isinstance(value, list | tuple):
            parts = [self.count(what, part) for part in value]
            return tuple(parts) if isinstance(value, tuple) else parts
        if is_duration(value):
            return self.length(what, value)
        if is_date(value):
            date = as_date(what, value)
            if self.first is None:
                raise ModelError(
                    f"{what} is a date, {_text(date)}, but the problem has no calendar.",
                    _HOW_TO_DATE,
                )
            return (date - self.first) / DAY
        array = np.asarray(value)
        counted = np.reshape([self.count(what, part) for part in array.flat], array.shape)
        return type(value)(counted, value.index) if is_pandas(value, "Series") else counted

    def length(self, what: str, value: Any) -> Any:
        """A duration as a number; anything else as it is."""
        if not is_duration(value):
            return value
        if self.unit is None:
            raise ModelError(
                f"{what} is a duration, but nothing says how long the problem's unit of time is.",
                'Give the horizon as dates, or give the problem time_unit="days".',
            )
        return as_duration(what, value) / self.unit

    def offset(self, other: Calendar) -> float:
        """This calendar's time at the other's zero; zero unless both have dates."""
        return (other.first - self.first) / DAY if self.first and other.first else 0.0

    def dates(self, times: Any) -> Any:
        """The dates of some times, as ``datetime64`` to the second."""
        if self.first is None:
            raise ModelError("The problem has no calendar, so times have no dates.", _HOW_TO_DATE)
        seconds = np.round(np.asarray(times, dtype=float) * DAY.total_seconds())
        return np.datetime64(self.first, "s") + seconds.astype("timedelta64[s]")

    def text(self, time: float) -> str:
        """The date of a time, to the minute; nothing if it has none."""
        if self.first is not None:
            with contextlib.suppress(OverflowError, ValueError):
                return _text(self.first + time * DAY + dt.timedelta(seconds=30))
        return ""

    def shown(self, time: float, digits: int = 6) -> str:
        """A time for a message, with its date if it has one."""
        date = self.text(time)
        return f"{time:.{digits}g}" + f" ({date})" * bool(date)


UNDATED = Calendar()


def _text(date: dt.datetime) -> str:
    return date.isoformat(" ", "minutes").removesuffix(" 00:00")


class Days(np.ndarray[Any, Any]):
    """Times that know their day zero, so that a dated problem can place them.

    A part of them knows it too. Arithmetic gives plain numbers.
    """

    calendar = UNDATED

    @classmethod
    def on(cls, calendar: Calendar, times: Any) -> Days:
        """Some times of a calendar."""
        days = np.asarray(times).view(cls)
        days.calendar = calendar
        return days

    def __array_finalize__(self, source: Any) -> None:
        self.calendar = getattr(source, "calendar", UNDATED)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return self.on, (self.calendar, np.asarray(self))
