"""Which columns of a table say when each row is."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from functools import partial

import numpy as np

from ..model.dates import DAY
from ..model.errors import ModelError
from . import cells
from .cells import Cell
from .columns import Table
from .dating import OPTION, Clock, Spelling, labelled, named_clock, whole_number
from .headings import ending_of, is_just, pair_of, says, words
from .periods import WEEK

#: The names that a column of times goes by.
CLOCKS = ("date", "day", "t", "time")
#: For ``dates=``: each row is one day.
ROWS = "rows"

#: A day of the month or a week of the year falls by at least this much when it starts again.
_WRAP = {"day": 27, "week": 51}


def find(
    table: Table, taken: Collection[str], dates: list[str], spelling: Spelling, counts: bool
) -> Clock | None:
    """The clock that ``dates`` names, or else the one that the table has. None means by row.

    The columns ``taken`` hold values. A signal, unlike ``counts``, prefers ``t`` to other dates.
    """
    if dates == [ROWS] and not table.find(ROWS):
        return None
    if dates:
        return named_clock(table, list(map(table.require, dates)), spelling)
    free = [name for name in table.columns if name not in taken]
    plain = _numbered(table, free)
    if plain and not counts and not table.find("date") and _in_order(table, plain):
        return named_clock(table, [plain], spelling, expected=False)
    weeks = [name for name in free if is_just(name, "week") and _numbers(table, name)]
    lone, parts = plain or next(iter(weeks), None), _in_parts(table, free)
    numbered = parts or [*filter(None, [lone])]
    chosen = _dated(table, free)
    # A season's label, or the date of the file's issue, says less than a count of days does.
    coarse = chosen and (labelled(table, chosen[0]) or not table.varies(chosen[0]))
    if coarse and _distinct(table, numbered) > _distinct(table, chosen):
        season, chosen = chosen[0], []
        if table.varies(season) and not parts and not plain:
            raise ModelError(
                f"{table.path}: {lone!r} starts again with each {season!r}.",
                f"Choose one with where= (--where), or name a year and a week with {OPTION}.",
            )
    # A year and a week say where a period lies, which a lone date does not.
    lone_date = len(chosen) == 1 and ending_of(chosen[0]) is None and table.varies(chosen[0])
    if lone_date and len(parts) == 2 and _distinct(table, parts) == _distinct(table, chosen):
        chosen = chosen if labelled(table, chosen[0]) or _close(table, chosen[0]) else []
    if chosen or parts:
        return named_clock(table, chosen or parts, spelling)
    if pair := pair_of([name for name in free if _bounds_time(name) and _numbers(table, name)]):
        return named_clock(table, pair, spelling, expected=False)
    if lone:
        if not _days_run_on(table, lone, free):
            raise ModelError(
                f"{table.path}: {lone!r} starts again with each "
                f"{'month' if plain else 'year'}, and no column gives the whole date.",
                f"Name the columns of the date, or of its year and the rest, with {OPTION}.",
            )
        return named_clock(table, [lone], spelling, expected=False)
    _require_no_other(table, free, counts)
    return None


def _close(table: Table, name: str) -> bool:
    """Whether two of a column's dates may be less than a week apart."""
    readings = [cells.dates(cell) for cell in table.sample(name)]
    orders = (
        [each[k] for each in readings if k in each] for k in (cells.DAY_FIRST, cells.MONTH_FIRST)
    )
    return any(b - a < WEEK * DAY for own in orders for a, b in itertools.pairwise(sorted(own)))


def _numbers(table: Table, name: str) -> bool:
    return any(map(cells.numbers, table.sample(name)))


def _bounds_time(heading: str) -> bool:
    return all(re.fullmatch("t|time|days?|start|end|from|to|until", w) for w in words(heading))


def _numbered(table: Table, free: list[str]) -> str | None:
    """The column that counts time by a number."""
    named = [table.find(name, f"{name} (days)", f"{name} (d)") for name in CLOCKS]
    named += [name for name in free if is_just(name, "day") and _numbers(table, name)]
    return next((k for k in named if k in free and k and not _timed(table, k)), None)


def _in_order(table: Table, name: str) -> bool:
    """Whether a column's numbers run one way, as times do and days of the month do not."""
    if not all(map(cells.numbers, table.sample(name))) or _in_parts(table, list(table.columns)):
        return False
    steps = np.diff(table.numbers(name, blanks=True))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _days_run_on(table: Table, name: str, free: list[str]) -> bool:
    """Whether a number is not merely the day of the month, or the week of the year."""
    kind = next((kind for kind in _WRAP if is_just(name, kind)), None)
    if kind is None or not _numbers(table, name):
        return True
    values = table.numbers(name)
    if values.min() < 1 or values.max() > (31 if kind == "day" else 53):
        return True
    if kind == "day" and any(is_just(other, "month") and table.varies(other) for other in free):
        return False
    steps = np.diff(values)
    wraps = abs(steps) >= _WRAP[kind]
    return not (wraps.any() and (np.sign(steps[~wraps]) == -np.sign(steps[wraps][0])).any())


def _timed(table: Table, name: str) -> bool:
    return labelled(table, name) or table.dated(name)


def is_clock(table: Table, name: str) -> bool:
    """Whether a column says when, by its heading or its cells."""
    timely = any(is_just(name, kind) for kind in ("year", "month", "week", "day", "time"))
    return timely or name == table.find("t") or _timed(table, name)


def _dated(table: Table, free: list[str]) -> list[str]:
    """The column of dates or of labelled periods to use, or those of a start and an end."""
    every = [name for name in free if _timed(table, name)]
    # A date that all rows share is that of the file's issue.
    timed = [name for name in every if table.varies(name)] or every
    labels = [[name] for name in timed if labelled(table, name)]
    dates = [name for name in timed if [name] not in labels]
    named = [name for name in dates if name == table.find("date")]
    single = named or (dates if len(dates) == 1 else [])
    # A table by day may also name each day's week. Of equals, one that gives periods is better.
    fineness = partial(_distinct, table)
    edge = [name for name in single if ending_of(name) is not None]
    best = max([pair_of(dates), edge, *labels, single], key=fineness)
    finer = [name for name in dates if not named and fineness([name]) > fineness(best)]
    rivals = [own for own in labels if best in labels and fineness(own) == fineness(best)]
    if finer or len(rivals) > 1:
        raise ModelError(
            f"{table.path} has several columns of dates: {', '.join(map(repr, timed))}.",
            f"Name the one to use, or a start and an end, with {OPTION}.",
        )
    return best


def _distinct(table: Table, names: list[str]) -> int:
    if len(names) == 1:
        return len(table.distinct[names[0]])
    return len(set(zip(*map(table.columns.__getitem__, names), strict=True)))


def _in_parts(table: Table, free: list[str]) -> list[str]:
    """The columns of a year and of its month and day, its week or its month; or of a year alone."""
    found = {
        kind: next(
            (k for k in free if is_just(k, kind) and table.sample(k) and not _timed(table, k)), ""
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
    return 1900 <= (whole_number(cell) or 0) < 2100


def _require_no_other(table: Table, free: list[str], counts: bool) -> None:
    """Raise if a column looks like times that were not understood, or tells series apart."""
    by_row = f" If each row is one day, in order, give dates={ROWS!r}." * counts
    for name in free:
        sample, column = table.sample(name), table.columns[name]
        if not (table.varies(name) or is_just(name, "year")) or all(map(_weekday, sample)):
            continue
        text = "" not in column and not any(map(cells.numbers, sample))
        numbered = text and all(re.search(r"\d", str(cell)) for cell in sample)
        if is_clock(table, name) or numbered or _counts_time(name, sample):
            raise ModelError(
                f"{table.path}: {name!r} may say when each row is, but {sample[0]!r} there is not "
                "a whole date.",
                f"Write dates such as 2021-01-31 or 2021-W04, or name their column with {OPTION}."
                + by_row,
            )
        if text and counts:
            raise ModelError(
                f"{table.path} has no dates, and its rows differ in {name!r}.",
                f"Choose one series with where={{{name!r}: {sample[0]!r}}} (--where).{by_row}",
            )


def _counts_time(heading: str, sample: list[Cell]) -> bool:
    """Whether numbers run backwards by one, or by weeks, or in order under such a heading."""
    values = [whole_number(cell) for cell in sample]
    if None in values or len(values) < 3:
        return False
    steps = set(np.diff(np.array(values)).tolist())
    named = says(heading, "week") or says(heading, "month")
    return steps in ({-1}, {WEEK}, {-WEEK}) or (named and 1 in steps)


def says_when(table: Table, name: str) -> bool:
    """Whether a column is a clock, or names weekdays, months or times of day."""
    texts = [str(cell).lower() for cell in table.sample(name)]
    timely = (_weekday(t) or cells.month(t) or re.match(r"\d\d?:\d\d", t) for t in texts)
    return is_clock(table, name) or all(timely)


def _weekday(cell: Cell) -> bool:
    return bool(re.fullmatch(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*", str(cell).lower()))
