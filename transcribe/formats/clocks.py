"""When each row of a table is: which columns say so, and what they say."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.dates import as_date, is_date, is_pandas
from ..model.errors import ModelError, number
from . import cells, spans
from .cells import Cell
from .columns import Table
from .periods import WEEK

#: The names that a column of times goes by.
CLOCKS = ("date", "day", "t", "time")
#: For ``dates=``: each row is one day.
ROWS = "rows"

_OPTION = "dates= (--dates)"
_WORDS = {
    "year": "year|yr|jahr|meldejahr|ano|año|anno|annee|année|jaar",
    "month": "month|monat|mes|mês|mese|mois|maand",
    "week": r"\w*week|wk|kw|\w*woche|semana|semaine|settimana",
    "day": "day|tag|dia|día|jour|giorno|dag",
    "start": r"\w*start\w*|begin\w*|commenc\w*|from|first|of|von|debut|début|inicio|inizio",
    "end": r"(week)?end(ing|ed|date)?|e?ende|until|to|last|through|bis|fin|fine",
    "time": r"\w*date|\w*datum|fecha|time|timestamp|period|quarter",
}
#: A day of the month or a week of the year falls by at least this much when it starts again.
_WRAP = {"day": 27, "week": 51}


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


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def _says(heading: str, kind: str) -> bool:
    return any(re.fullmatch(_WORDS[kind], word) for word in _words(heading))


def _is(heading: str, kind: str) -> bool:
    """Whether a heading is such as ``week`` or ``MMWR week number``, not ``cases per week``."""
    filler = ("iso", "epi", "mmwr", "calendar", "report", "reporting", "number", "no", "nr", "num")
    words = [
        word for word in _words(heading) if word not in filler and not word.startswith("epidemiol")
    ]
    return len(words) == 1 and bool(re.fullmatch(_WORDS[kind], words[0]))


def _weeks(*headings: str) -> str:
    sunday = any(word.startswith(("epi", "mmwr")) for each in headings for word in _words(each))
    return spans.SUNDAY if sunday else spans.ISO


def find(
    table: Table, taken: Collection[str], dates: list[str], day_first: bool | None, counts: bool
) -> Clock | None:
    """The clock that ``dates`` names, or else the one that the table has. None means by row.

    The columns ``taken`` hold values. A signal, unlike ``counts``, prefers ``t`` to other dates.
    """
    if dates == [ROWS] and not table.find(ROWS):
        return None
    if dates:
        return _named(table, list(map(table.require, dates)), day_first)
    free = [name for name in table.columns if name not in taken]
    plain = _numbered(table, free)
    if plain and not counts and not table.find("date") and _in_order(table, plain):
        return _named(table, [plain], day_first, expected=False)
    weeks = [name for name in free if _is(name, "week") and _numbers(table, name)]
    lone, parts = plain or next(iter(weeks), None), _in_parts(table, free)
    numbered = parts or [*filter(None, [lone])]
    chosen = _dated(table, free)
    # A season's label, or the date of the file's issue, says less than a count of days does.
    coarse = chosen and (_labelled(table, chosen[0]) or not table.varies(chosen[0]))
    if coarse and _distinct(table, numbered) > _distinct(table, chosen):
        chosen = []
    if chosen or parts:
        return _named(table, chosen or parts, day_first)
    if pair := _pair([name for name in free if _bounds_time(name) and _numbers(table, name)]):
        return _named(table, pair, day_first, expected=False)
    if lone:
        if not _days_run_on(table, lone, free):
            raise ModelError(
                f"{table.path}: {lone!r} starts again with each "
                f"{'month' if plain else 'year'}, and no column gives the whole date.",
                f"Add one for the year, or name a column of dates with {_OPTION}.",
            )
        return _named(table, [lone], day_first, expected=False)
    _require_no_other(table, free, counts)
    return None


def _numbers(table: Table, name: str) -> bool:
    return any(map(cells.numbers, table.sample(name)))


def _bounds_time(heading: str) -> bool:
    return all(re.fullmatch("t|time|days?|start|end|from|to|until", w) for w in _words(heading))


def _numbered(table: Table, free: list[str]) -> str | None:
    """The column that counts time by a number."""
    named = [table.find(name, f"{name} (days)", f"{name} (d)") for name in CLOCKS]
    named += [name for name in free if _is(name, "day") and _numbers(table, name)]
    return next((k for k in named if k in free and k and not _timed(table, k)), None)


def _in_order(table: Table, name: str) -> bool:
    """Whether a column's numbers run one way, as times do and days of the month do not."""
    if not all(map(cells.numbers, table.sample(name))) or _in_parts(table, list(table.columns)):
        return False
    steps = np.diff(table.numbers(name, blanks=True))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _days_run_on(table: Table, name: str, free: list[str]) -> bool:
    """Whether a number is not merely the day of the month, or the week of the year."""
    kind = next((kind for kind in _WRAP if _is(name, kind)), None)
    if kind is None or not _numbers(table, name):
        return True
    values = table.numbers(name)
    if values.min() < 1 or values.max() > (31 if kind == "day" else 53):
        return True
    if kind == "day" and any(_is(other, "month") and table.varies(other) for other in free):
        return False
    steps = np.diff(values)
    wraps = abs(steps) >= _WRAP[kind]
    return not (wraps.any() and (np.sign(steps[~wraps]) == -np.sign(steps[wraps][0])).any())


def _labelled(table: Table, name: str) -> bool:
    sample = table.sample(name)
    return any(map(spans.parts, sample)) or (
        bool(sample) and (_says(name, "week") or _says(name, "month")) and all(map(_joined, sample))
    )


def _joined(cell: Cell) -> str:
    """``202012`` as ``2020-12``; nothing for any other cell."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return f"{text[:4]}-{text[4:]}" if re.fullmatch(r"(19|20)\d\d[0-5]\d", text) else ""


def _timed(table: Table, name: str) -> bool:
    return _labelled(table, name) or table.dated(name)


def is_clock(table: Table, name: str) -> bool:
    """Whether a column says when, by its heading or its cells."""
    timely = any(_is(name, kind) for kind in ("year", "month", "week", "day", "time"))
    return timely or name == table.find("t") or _timed(table, name)


def _pair(names: Sequence[str]) -> list[str]:
    """The one start and the one end among some headings, if there are such."""
    starts = [name for name in names if _ending(name) is False]
    ends = [name for name in names if _ending(name)]
    return [*starts, *ends] if len(starts) == len(ends) == 1 else []


def _ending(heading: str) -> bool | None:
    """Whether a heading says that its dates end a period, or begin one."""
    if _says(heading, "end"):
        return True
    # In "week of" the word marks a start, but not in "date of report".
    words = " ".join(w for w in _words(heading) if w != "of" or _words(heading)[-1] == "of")
    return False if _says(words, "start") else None


def _dated(table: Table, free: list[str]) -> list[str]:
    """The column of dates or of labelled periods to use, or those of a start and an end."""
    every = [name for name in free if _timed(table, name)]
    # A date that all rows share is that of the file's issue.
    timed = [name for name in every if table.varies(name)] or every
    labels = [[name] for name in timed if _labelled(table, name)]
    dates = [name for name in timed if [name] not in labels]
    named = [name for name in dates if name == table.find("date")]
    single = named or (dates if len(dates) == 1 else [])
    # A table by day may also name each day's week. Of equals, one that gives periods is better.
    fineness = partial(_distinct, table)
    best = max([_pair(dates), *labels, single], key=fineness)
    finer = [name for name in dates if not named and fineness([name]) > fineness(best)]
    rivals = [own for own in labels if best in labels and fineness(own) == fineness(best)]
    if finer or len(rivals) > 1:
        raise ModelError(
            f"{table.path} has several columns of dates: {', '.join(map(repr, timed))}.",
            f"Name the one to use, or a start and an end, with {_OPTION}.",
        )
    return best


def _distinct(table: Table, names: list[str]) -> int:
    return len(set(zip(*map(table.columns.__getitem__, names), strict=True)))


def _in_parts(table: Table, free: list[str]) -> list[str]:
    """The columns of a year and of its month and day, its week or its month; or of a year alone."""
    found = {
        kind: next(
            (k for k in free if _is(k, kind) and table.sample(k) and not _timed(table, k)), ""
        )
        for kind in ("year", "month", "day", "week")
    }
    if not found["year"] or not all(map(_year, table.sample(found["year"]))):
        return []
    for kinds in (("month", "day"), ("week",), ("month",), ()):
        if all(map(found.get, kinds)) and ("day" in kinds or not _numbered(table, free)):
            own = [found["year"], *(found[kind] for kind in kinds)]
            if "day" in kinds and _numbers(table, own[2]) and table.numbers(own[2]).max() > 31:
                return []  # it counts the days from some start
            return own if kinds or table.varies(own[0]) else []
    return []


def _year(cell: Cell) -> bool:
    return 1900 <= (_whole(cell) or 0) < 2100


def _whole(cell: Cell) -> int | None:
    """A part of a date: a whole number, ``W12``, or the name of a month."""
    text = cells.plain(cell) if isinstance(cell, str) else f"{cell:.15g}"
    match = re.fullmatch(r"(?:w|kw|week)? ?(\d{1,4})(?:\.0*)?", text)
    return int(match[1]) if match else cells.month(text)


def _named(
    table: Table, names: list[str], day_first: bool | None, expected: bool | None = None
) -> Clock:
    """The clock of one column, of a start and an end, or of the parts of a date."""
    quoted, first = " and ".join(map(repr, names)), names[0]
    if len(names) > 3:
        raise ModelError(f"{_OPTION} takes a heading, a start and an end, or the parts of a date.")

    def days(name: str) -> Floats:
        hint = "Give day_first=True or False (--day-first or --month-first)."
        return table.days(name, day_first, hint) if dated else table.numbers(name)

    if len(names) == 1 and _labelled(table, first):
        return _from_labels(table, first)
    dated = table.dated(first, expected)
    if not dated and expected is None and (len(names) == 3 or _says(first, "year")):
        return _from_parts(table, names)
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
    if not dated and _says(first, "week"):
        return Clock(WEEK * starts, False, (first,), f"{quoted} counts weeks.", WEEK * (starts + 1))
    said = f"Dates come from {quoted}." if dated else f"{quoted} counts days."
    return Clock(starts, dated, (first,), said, ending=_ending(first))


def _from_labels(table: Table, name: str) -> Clock:
    def label(cell: Cell) -> Cell:
        return _joined(cell) or cell

    found = table.readings(name, lambda cell: spans.parts(label(cell)), "a week or a month")
    kinds = {kind for _, kind, _ in found.values()}
    numbers = [own for _, kind, own in found.values() if kind == "bare"]
    # As in ISO 8601, 2020-03 is a month unless something says otherwise.
    weekly = "week" in kinds or _says(name, "week") or max(numbers, default=0) > 12
    kind = _weeks(name) if weekly else spans.MONTH
    said = "quarters" if kinds == {"quarter"} else spans.MONTH if kinds == {"month"} else kind
    said = "periods" if "range" in kinds else said
    return _from_spans(table, [name], lambda cell: spans.labelled(label(cell), kind), said)


def _from_parts(table: Table, names: list[str]) -> Clock:
    weekly = len(names) == 2 and not _says(names[1], "month")
    kind = _weeks(*names) if weekly else ("years", spans.MONTH, "days")[len(names) - 1]

    def span(*given: Cell) -> spans.Span | None:
        year, *rest = (_whole(cell) or 0 for cell in given)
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
        raise table.error(rows.index(row), f"{given!r}, under {quoted}, is none of the {kind}.")
    starts, ends = np.array(list(map(found.get, rows)), dtype=float).T
    return Clock(starts, True, tuple(names), f"Dates come from {quoted}, as {kind}.", ends)


def _require_no_other(table: Table, free: list[str], counts: bool) -> None:
    """Raise if a column looks like times that were not understood, or tells series apart."""
    by_row = f" If each row is one day, in order, give dates={ROWS!r}." * counts
    for name in free:
        sample, column = table.sample(name), table.columns[name]
        if not (table.varies(name) or _is(name, "year")) or all(map(_weekday, sample)):
            continue
        text = "" not in column and not any(map(cells.numbers, sample))
        numbered = text and all(re.search(r"\d", str(cell)) for cell in sample)
        if is_clock(table, name) or numbered or _counts_time(name, sample):
            raise ModelError(
                f"{table.path}: {name!r} may say when each row is, but {sample[0]!r} there is not "
                "a whole date.",
                f"Write dates such as 2021-01-31 or 2021-W04, or name their column with {_OPTION}."
                + by_row,
            )
        if text and counts:
            raise ModelError(
                f"{table.path} has no dates, and its rows differ in {name!r}.",
                f"Choose one series with where={{{name!r}: {sample[0]!r}}} (--where).{by_row}",
            )


def _counts_time(heading: str, sample: list[Cell]) -> bool:
    """Whether numbers run backwards by one, or by weeks, or in order under such a heading."""
    values = [_whole(cell) for cell in sample]
    if None in values or len(values) < 3:
        return False
    steps = set(np.diff(np.array(values)).tolist())
    named = _says(heading, "week") or _says(heading, "month")
    return steps in ({-1}, {WEEK}, {-WEEK}) or (named and 1 in steps)


def _weekday(cell: Cell) -> bool:
    return bool(re.fullmatch(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*", str(cell).lower()))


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
