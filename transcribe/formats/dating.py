"""The day or the period of each row, from the columns that are known to give them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.arrays import Floats
from ..model.dates import as_date, is_date, is_pandas
from ..model.errors import ModelError, number, unknown
from . import cells, spans
from .cells import Cell
from .columns import Table
from .headings import ending_of, says, words
from .periods import WEEK

OPTION = "dates= (--dates)"
_WEEKS = {"iso": spans.ISO, "mmwr": spans.SUNDAY}


class Spelling(NamedTuple):
    """A user's ``day_first=`` and ``weeks=``."""

    day_first: bool | None
    weeks: str | None


@dataclass(frozen=True)
class Clock:
    """For each row, its day; and the end of its period, if the table says.

    Attributes:
        dated: Whether days count from the start of 1970.
        said: Where they come from, in words.
        ending: Whether a heading says that a day is the last of its period, or the first.
    """

    days: Floats
    dated: bool
    headings: tuple[str, ...]
    said: str
    ends: Floats | None = None
    ending: bool | None = None

    def only(self, rows: Any) -> Clock:
        """That of some rows."""
        ends = None if self.ends is None else self.ends[rows]
        return replace(self, days=self.days[rows], ends=ends)


def _weeks(given: str | None, *headings: str) -> str:
    if given is not None:
        if str(given).lower() not in _WEEKS:
            raise unknown("kind of weeks", given, _WEEKS)
        return _WEEKS[str(given).lower()]
    sunday = any(word.startswith(("epi", "mmwr")) for each in headings for word in words(each))
    return spans.SUNDAY if sunday else spans.ISO


def labelled(table: Table, name: str) -> bool:
    """Whether a column holds the labels of periods."""
    sample = table.sample(name)
    return any(map(spans.parts, sample)) or (
        bool(sample) and (says(name, "week") or says(name, "month")) and all(map(_joined, sample))
    )


def _joined(cell: Cell) -> str:
    """``202012`` as ``2020-12``; nothing for any other cell."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return f"{text[:4]}-{text[4:]}" if re.fullmatch(r"(19|20)\d\d[0-5]\d", text) else ""


def whole_number(cell: Cell) -> int | None:
    """A part of a date: a whole number, ``W12``, or the name of a month."""
    text = cells.plain(cell) if isinstance(cell, str) else f"{cell:.15g}"
    match = re.fullmatch(r"(?:w|kw|week)? ?(\d{1,4})(?:\.0*)?", text)
    return int(match[1]) if match else cells.month(text)


def named_clock(
    table: Table, names: list[str], spelling: Spelling, expected: bool | None = None
) -> Clock:
    """The clock of one column, of a start and an end, or of the parts of a date."""
    quoted, first = " and ".join(map(repr, names)), names[0]
    if len(names) > 3:
        raise ModelError(f"{OPTION} takes a heading, a start and an end, or the parts of a date.")

    def days(name: str) -> Floats:
        hint = "Give day_first=True or False (--day-first or --month-first)."
        return table.days(name, spelling.day_first, hint) if dated else table.numbers(name)

    if len(names) == 1 and labelled(table, first):
        return _from_labels(table, first, spelling.weeks)
    dated = table.dated(first, expected)
    if not dated and expected is None and (len(names) == 3 or says(first, "year")):
        return _from_parts(table, names, spelling.weeks)
    if len(names) == 3:
        raise ModelError(f"{table.path}: {quoted} are not a year, a month and a day.")
    starts = days(first)
    if len(names) == 2:
        ends = days(names[1])
        if dated and (starts % 1 == 0).all():
            ends = np.floor(ends)  # as in 23:59:59
        # The last day is included, unless the next period begins on it.
        touching = (starts < ends).all() and np.isin(ends, starts).any()
        ends = ends + (not touching and (ends % 1 == 0).all())
        for i in np.flatnonzero(ends <= starts).tolist():
            raise table.error(i, f"{names[1]} comes before {first}.")
        return Clock(starts, dated, tuple(names), f"Periods run between {quoted}.", ends)
    if not dated and says(first, "week"):
        return Clock(WEEK * starts, False, (first,), f"{quoted} counts weeks.", WEEK * (starts + 1))
    said = f"Dates come from {quoted}." if dated else f"{quoted} counts days."
    return Clock(starts, dated, (first,), said, ending=ending_of(first))


def _from_labels(table: Table, name: str, weeks: str | None) -> Clock:
    def label(cell: Cell) -> Cell:
        return _joined(cell) or cell

    found = table.readings(name, lambda cell: spans.parts(label(cell)), "a week or a month")
    kinds = {kind for _, kind, _ in found.values()}
    numbers = [own for _, kind, own in found.values() if kind == "bare"]
    # As in ISO 8601, 2020-03 is a month unless something says otherwise.
    weekly = weeks or "week" in kinds or says(name, "week") or max(numbers, default=0) > 12
    kind = _weeks(weeks, name) if weekly else spans.MONTH
    said = "quarters" if kinds == {"quarter"} else spans.MONTH if kinds == {"month"} else kind
    said = "periods" if "range" in kinds else said
    return _from_spans(table, [name], lambda cell: spans.labelled(label(cell), kind), said)


def _from_parts(table: Table, names: list[str], weeks: str | None) -> Clock:
    weekly = len(names) == 2 and not says(names[1], "month")
    kind = _weeks(weeks, *names) if weekly else ("years", spans.MONTH, "days")[len(names) - 1]

    def span(*given: Cell) -> spans.Span | None:
        year, *rest = (whole_number(cell) or 0 for cell in given)
        if weekly:
            return spans.week(year, rest[0], kind)
        whole = spans.months(year, rest[0]) if rest else spans.months(year, 1, 12)
        if whole is None or len(rest) < 2:
            return whole
        day = whole[0] + rest[1] - 1
        return (day, day + 1) if whole[0] <= day < whole[1] else None

    clock = _from_spans(table, names, span, kind)
    return replace(clock, ends=None) if len(names) == 3 else clock


def _from_spans(
    table: Table, names: list[str], span: Callable[..., spans.Span | None], kind: str
) -> Clock:
    rows = list(zip(*(table.columns[name] for name in names), strict=True))
    found = {row: span(*row) for row in dict.fromkeys(rows)}
    quoted = " and ".join(map(repr, names))
    for row in (row for row, own in found.items() if own is None):
        given = ", ".join(f"{cell:g}" if isinstance(cell, float) else cell for cell in row)
        hint = "If weeks begin on Sunday, give weeks='mmwr' (--weeks)." * (kind == spans.ISO)
        what = f"{given!r}, under {quoted}, is none of the {kind}."
        raise table.error(rows.index(row), what, hint)
    starts, ends = np.array(list(map(found.get, rows)), dtype=float).T
    return Clock(starts, True, tuple(names), f"Dates come from {quoted}, as {kind}.", ends)


def as_days(what: str, value: Any, dated: bool, last: bool) -> float:
    """An end of a window, in days: its first day or, if it is the ``last``, the day after."""
    if isinstance(value, str) and dated and (found := spans.parts(value)):
        span = spans.labelled(value, spans.MONTH if found[1] == "bare" else spans.ISO)
        if span:
            return float(span[last])
    if dated:
        moment = as_date(what, value.end_time if last and is_pandas(value, "Period") else value)
        return float((moment - cells.EPOCH).days + last)
    if is_date(value):
        raise ModelError(f"{what} is a date, but the table has no dates.", "Give a number of days.")
    return number(what, value) + last
