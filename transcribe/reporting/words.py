"""Numbers, times and lists as people say them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..model.dates import DAY, Calendar, as_date
from ..model.errors import ModelError

#: Models of real systems are seldom good to more digits.
DIGITS = 3
#: A number that the user gave, such as a limit, is shown to so many.
GIVEN = 6
#: With more digits than that, a number is written out in full.
EXACT = 12
_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
#: Outside this range, a power of ten is easier to read.
_SMALLEST, _LARGEST = 1e-4, 1e15
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
#: On a horizon of fewer days, a date needs its time of day.
_SHORT = 21


def number(value: float, digits: int = DIGITS) -> str:
    """Such as 38,400, 952 million or 0.0209."""
    if not math.isfinite(value):
        return "no value" if math.isnan(value) else "unlimited"
    value = float(f"{value:.{digits}g}") + 0.0
    if value and not _SMALLEST <= abs(value) < _LARGEST:
        return f"{value:.{digits}g}"
    for size, word in _LARGE if digits <= GIVEN else ():
        if abs(value) >= size:
            return f"{value / size:.{digits}g} {word}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def amount(value: float, unit: str, digits: int = DIGITS) -> str:
    """A number with its unit."""
    return f"{number(value, digits)} {unit if math.isfinite(value) else ''}".strip()


def telling(value: float, other: float) -> int:
    """The digits that a number needs for its distance from another to show."""
    if not (math.isfinite(value - other) and value and value != other):
        return DIGITS
    return min(max(DIGITS, 2 + math.ceil(math.log10(abs(value / (value - other))))), EXACT)


def given(value: float) -> int:
    """The digits for a number that the user may have chosen: all, unless it came from a formula."""
    return GIVEN if math.isclose(float(f"{value:.{GIVEN - 1}g}"), value) else DIGITS + 1


def rounded_away(value: float, other: float, digits: int) -> float:
    """A number rounded away from another, so that what is said to be enough still is."""
    if not (value and math.isfinite(value)):
        return value
    step = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    steps = round(value / step, 6)
    return (math.ceil(steps) if value > other else math.floor(steps)) * step


def capital(text: str) -> str:
    """The text as it starts a sentence."""
    return text if text.startswith("t =") else text[:1].upper() + text[1:]


def percent(share: float) -> str:
    """To two digits, without its sign."""
    return f"{number(abs(100 * share), 2)} %"


def change(value: float, other: float) -> str:
    """How a number compares with another, such as "21 % lower"; nothing if that has no meaning."""
    if not math.isfinite(value - other) or other <= 0 or value < 0:
        return ""
    if number(value) == number(other):
        return "about the same"
    if value > 3 * other:
        return f"{number(value / other, 2)} times as high"
    if value < other / 100:
        return "over 99 % lower"
    return f"{percent(value / other - 1)} {'higher' if value > other else 'lower'}"


def heading(name: str, unit: str) -> str:
    """A name with its unit in brackets, unless it ends in that already."""
    said = f" {name.lower()}".endswith(f" {unit.lower()}")
    return f"{name} ({unit})" if unit and not said else name


def listed(names: Sequence[str], most: int = 4, last: str = "and") -> str:
    """Such as "a, b and c", or "a, b and 9 more"."""
    names = [*names[: most - 1], f"{len(names) - most + 1} more"] if len(names) > most else names
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)


def counted(count: int, noun: str) -> str:
    """Such as "1 draw" or "20 draws"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def dated(own: Calendar, time: float, start: Any) -> Calendar:
    """A problem's own calendar, or else one in which ``time`` falls on the date ``start``."""
    if start is None:
        return own
    import pandas as pd

    try:
        date = as_date("The start", pd.to_datetime(str(start), format="ISO8601"))
    except ValueError:
        raise ModelError(f"The start must be a date such as 2021-01-31, not {start!r}.") from None
    given = Calendar.of(date - time * DAY)
    if own.offset(given):
        raise ModelError(f"The problem starts on {own.text(time)}, not on {given.text(time)}.")
    return given


@dataclass(frozen=True)
class Times:
    """How the times of one horizon are said: as dates, as days, or in some other unit."""

    calendar: Calendar
    unit: str
    span: tuple[float, float]

    def number(self, time: float) -> str:
        """A time or a length, to about a thousandth of the horizon."""
        length = self.span[1] - self.span[0]
        decimals = max(2 - math.floor(math.log10(length)), 0) if 0 < length < math.inf else 0
        text = f"{round(time, decimals) + 0.0:,.{decimals}f}"
        return text.rstrip("0").rstrip(".") if decimals else text

    def date(self, time: float) -> str:
        """Such as "4 Jan 2027"; nothing without a calendar."""
        if not (text := self.calendar.text(time)):
            return ""
        day, _, hour = text.partition(" ")
        year, month, own = map(int, day.split("-"))
        short = self.span[1] - self.span[0] < _SHORT
        return f"{own} {_MONTHS[month - 1]} {year}" + f" {hour[:5]}" * bool(hour and short)

    def at(self, time: float) -> str:
        """Such as "4 Jan 2027", "day 132", "12.5 s" or "t = 0.3"."""
        if self.calendar.unit == DAY:
            return self.date(time) or f"day {self.number(time)}"
        return f"{self.number(time)} {self.unit}" if self.unit else f"t = {self.number(time)}"

    def on(self, time: float) -> str:
        """The same with its preposition."""
        return f"{'on' if self.calendar.unit == DAY else 'at'} {self.at(time)}"

    def between(self, start: float, end: float) -> str:
        """Such as "4 Jan to 16 May 2027" or "day 0 to 132"."""
        first, last = self.date(start), self.date(end)
        if first and last:
            same_year = ":" not in first + last and first[-5:] == last[-5:]
            return f"{first[:-5] if same_year else first} to {last}"
        if self.unit and self.calendar.unit != DAY:
            return f"{self.number(start)} to {self.at(end)}"
        return f"{self.at(start)} to {self.number(end)}"

    def length(self, time: float) -> str:
        """Such as "155 days"."""
        text = self.number(time)
        if not self.unit:
            return f"a time of {text}"
        return "1 day" if (text, self.calendar.unit) == ("1", DAY) else f"{text} {self.unit}"
