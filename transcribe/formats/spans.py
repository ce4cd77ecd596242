"""Weeks, months and quarters as agencies label them."""

from __future__ import annotations

import contextlib
import datetime
import re
from typing import TypeAlias

from . import cells
from .cells import Cell

#: The first day of a period and the day after its last, since the start of 1970.
Span: TypeAlias = tuple[int, int]

ISO, SUNDAY, MONTH = "ISO weeks", "weeks from Sunday, as in the MMWR", "months"

_EPOCH = cells.EPOCH.toordinal()
_YEAR, _GAP = r"(?P<year>(?:19|20)\d\d)", r"[-/_., ]*"
_WEEK, _QUARTER = r"(?:w|wk|week|kw|cw|s|se|ew)[-. ]?(?P<week>\d\d?)", r"q(?P<quarter>[1-4])"
_BARE = r"(?P<bare>\d\d?)"
_LABELS = [
    re.compile(each)
    for part in (_WEEK, _QUARTER, r"m(?P<month>\d\d?)", r"(?P<name>[a-z]{3,9})")
    for each in (_YEAR + _GAP + part, part + _GAP + _YEAR)
]
_LABELS += [re.compile(rf"{_YEAR}[-/_]{_BARE}"), re.compile(rf"{_BARE}[-/_]{_YEAR}")]
_RANGE = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d) ?(?:[/~_\u301c]|--?|to) ?(\d{4}[-/]\d\d[-/]\d\d)")


def week(year: int, number: int, kind: str = ISO) -> Span | None:
    """A week of a year, if there is one. The first is that which has 4 January."""

    def first(year: int) -> int:
        fourth = datetime.date(year, 1, 4)
        return fourth.toordinal() - _EPOCH - (fourth.weekday() + (kind == SUNDAY)) % 7

    with contextlib.suppress(ValueError, OverflowError):
        start = first(year) + 7 * (number - 1)
        return (start, start + 7) if first(year) <= start < first(year + 1) else None
    return None


def months(year: int, number: int, count: int = 1) -> Span | None:
    """Some months from one on, if there is one."""
    with contextlib.suppress(ValueError, OverflowError):
        more, after = divmod(number - 1 + count, 12)
        edges = datetime.date(year, number, 1), datetime.date(year + more, after + 1, 1)
        return edges[0].toordinal() - _EPOCH, edges[1].toordinal() - _EPOCH
    return None


def parts(cell: Cell) -> tuple[int, str, int] | None:
    """A label's year, what it numbers, and its number. ``2020-12`` is ``bare``: it does not say.

    A ``range`` of two dates gives its first day and its last.
    """
    text = "" if isinstance(cell, float) or len(cell) > 30 else cells.plain(cell)
    if not re.search(r"(?:19|20)\d\d", text):
        return None
    if both := _RANGE.fullmatch(text):
        with contextlib.suppress(ValueError):
            first, last = (
                datetime.date.fromisoformat(each.replace("/", "-")).toordinal()
                for each in both.groups()
            )
            return first - _EPOCH, "range", last - _EPOCH
    if not (match := next(filter(None, (each.fullmatch(text) for each in _LABELS)), None)):
        return None
    ((kind, given),) = ((k, v) for k, v in match.groupdict().items() if k != "year")
    number = cells.month(given) if kind == "name" else int(given)
    return (int(match["year"]), "month" if kind == "name" else kind, number) if number else None


def labelled(cell: Cell, bare: str) -> Span | None:
    """The period that a label stands for. ``bare`` is what a mere number after a year counts."""
    if not (found := parts(cell)):
        return None
    year, kind, number = found
    if kind == "range":
        return (year, number + 1) if year <= number else None
    if kind == "quarter":
        return months(year, 3 * number - 2, 3)
    if kind == "month" or (kind == "bare" and bare == MONTH):
        return months(year, number)
    return week(year, number, bare)


def is_time(cell: Cell) -> bool:
    """Whether a cell is a date, or the label of a period."""
    return bool(cells.dates(cell) or parts(cell) or cells.compact_date(cell))
