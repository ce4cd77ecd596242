"""One quantity over time, out of a table that may hold many: by row, or with a column a date."""

from __future__ import annotations

import itertools
import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.dates import Calendar
from ..model.errors import ModelError, folded
from . import cells, clocks, spans
from .cells import EPOCH, Cell
from .clocks import CLOCKS
from .columns import Columns, Table
from .dating import Clock, Spelling
from .files import PathLike
from .selection import choices, key, shown
from .tables import read_table

#: What agencies call the row that already sums the others.
_WHOLE = re.compile(
    r"(all|total|overall)(_(ages?|age_groups|regions|sexes|persons))?|alle|both(_sexes)?|"
    r"gesamt|insgesamt|totale|todos|tous|world|bundesweit|00\+"
)
#: A part is the sum of the others, and not by chance, if it is so on this many days and on most.
_CONVINCING = 3
#: It may be, with a few cases of no known region, if it is within this share of that sum.
_NEARLY = 0.02
_UNDATED = re.compile(r"unk(nown)?|unbekannt|undated|missing|not (stated|known)|\d{4}-?W99", re.I)


@dataclass(frozen=True)
class Series:
    """The rows that make up one quantity. Those of one day are to be added up.

    Attributes:
        name: The heading of the values.
        listed: The columns for which ``where=`` gives several values.
        summed: Whether rows of one day may differ in other columns too.
        said: Sentences on how the table was understood.
    """

    table: Table
    name: str
    clock: Clock
    listed: tuple[str, ...]
    summed: bool
    said: tuple[str, ...]

    def only(self, rows: Ints) -> Series:
        """Some of the rows."""
        if len(rows) == len(self.table):
            return self
        return replace(self, table=self.table.only(rows.tolist()), clock=self.clock.only(rows))

    def when(self, day: float) -> str:
        """A day, for a message."""
        return Calendar.of(EPOCH).text(day) if self.clock.dated else f"day {day:g}"

    @cached_property
    def parts(self) -> Ints:
        """For each row, which combination of the listed values it has."""
        return _codes(self.table, self.listed)

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints, Ints]:
        return np.unique(self.clock.days, return_index=True, return_inverse=True)

    @property
    def firsts(self) -> Ints:
        """The first row of each distinct day, in order of time."""
        return self._distinct[1]

    def added(self, values: Floats) -> tuple[Floats, list[str]]:
        """The sum for each distinct day, NaN if a part of it is; and what must be said of those."""
        days, _, day = self._distinct
        self._require_apart()
        notes, rows = [], np.bincount(day)
        found = np.bincount(day, values).astype(float)
        present = np.bincount(np.unique(self.parts * len(days) + day) % len(days))
        lacking = (present <= self.parts.max()) | np.isnan(found)
        found[lacking] = np.nan
        if (partly := lacking & (np.bincount(day, ~np.isnan(values)) > 0)).any():
            notes.append(
                f"Some of the rows to be summed are absent or empty on {self.days_of(partly)}. "
                "Their sum is not known then, and is left out."
            )
        if self.summed and (fewer := ~lacking & (rows < rows.max())).any():
            notes.append(
                f"There are fewer than {rows.max():,} rows to sum on {self.days_of(fewer)}. "
                "Those that are absent count as zero."
            )
        return found, notes

    def days_of(self, marked: Any) -> str:
        """Some of the distinct days, in words."""
        first, count = self.when(self._distinct[0][marked][0]), int(marked.sum())
        return first if count == 1 else f"{count:,} dates, from {first} on"

    def _labels(self) -> list[str]:
        """The other columns, with those of text first."""
        others = [k for k in self.table.columns if k not in (self.name, *self.clock.headings)]
        return sorted(others, key=lambda k: any(map(cells.numbers, self.table.sample(k))))

    def _require_apart(self) -> None:
        """Raise if a day has several rows that nobody asked to have summed."""
        table, day = self.table, self._distinct[2]
        if self.clock.ends is not None:
            for i in np.flatnonzero(self.clock.ends != self.clock.ends[self.firsts][day]).tolist():
                raise table.error(
                    i,
                    f"its period begins as that of {table.place(self.firsts[day[i]])} does, but "
                    "ends on another day.",
                    "Choose one kind of period with where= (--where).",
                )
        slot = self.parts * len(self.firsts) + day
        _, first, index = np.unique(slot, return_index=True, return_inverse=True)
        again = np.flatnonzero(first[index] != np.arange(len(table)))
        if self.summed or not again.size:
            return
        i, earlier = int(again[0]), int(first[index[again[0]]])
        what = f"this {'day' if self.clock.dated else 'time'} has already had a row"
        what += f", {table.place(earlier)}."
        adding = "add up the rows of each day with summed=True (--sum)"
        if not (names := self.telling_apart(slot)):
            raise table.error(i, what, f"Delete one of them, or {adding}.")
        example = {name: table.columns[name][earlier] for name in names}
        flags = " ".join(f'--where "{k}={_text(v)}"' for k, v in example.items())
        raise table.error(
            i,
            f"{what} The rows of one day differ in {' and '.join(map(repr, names))}.",
            f"Choose a series, as with where={example!r} ({flags}); list several values to sum "
            f"them; or {adding}.",
        )

    def telling_apart(self, slot: Ints) -> list[str]:
        """A few columns of labels, not values, that tell apart the rows of one ``slot``."""
        names: list[str] = []
        table, distinct = self.table, len(np.unique(slot))
        for name in self._labels():
            if not table.varies(name):
                continue
            codes = _codes(table, [name])
            # A label comes back day after day. Other measurements differ too, but say nothing.
            numeric = any(map(cells.numbers, table.sample(name)))
            if numeric and codes.max() + 1 > 2 * np.bincount(slot).max():
                continue
            finer = np.unique(slot * (codes.max() + 1) + codes, return_inverse=True)[1]
            if finer.max() + 1 > distinct:
                names, slot, distinct = [*names, name], finer, finer.max() + 1
            if distinct == len(table):
                break
        return names

    def summed_over(self, values: Floats) -> tuple[list[str], list[str]]:
        """In words, what ``summed`` adds up; and any doubt that the rows make one series.

        It is an error if a sum counts people twice.
        """
        table, day = self.table, self._distinct[2]
        if not self.summed or len(self.firsts) == len(table):
            return [], [] if self.summed or self.listed else self._spliced()
        names, doubts = self.telling_apart(day), list[str]()
        known = np.nan_to_num(values)
        whole = np.bincount(day, known)
        for name in (name for name in names if name not in self.listed):
            codes, column = _codes(table, [name]), table.columns[name]
            slots, index = np.unique(codes * len(whole) + day, return_inverse=True)
            own, code, at = np.bincount(index, known), slots // len(whole), slots % len(whole)
            off, days = abs(2 * own - whole[at]), np.bincount(code, whole[at] > 0)
            exact, near = (
                np.bincount(code, (off <= share * own) & (own > 0)) >= np.maximum(_CONVINCING, most)
                for share, most in ((0, days / 2), (_NEARLY, days))
            )
            for number, i in enumerate(np.unique(codes, return_index=True)[1].tolist()):
                what = (
                    f"{shown(column[i])} under {name!r} seems to be the sum of other rows, so "
                    "adding up all would count them twice."
                )
                if _WHOLE.fullmatch(folded(str(column[i]))) or (exact[number] and exact.sum() == 1):
                    choose = f"Choose it with where={{{name!r}: {column[i]!r}}} (--where)"
                    raise table.error(i, what, f"{choose}, or list the values to sum.")
                doubts += [what] * bool(near[number] and near.sum() == 1)
        over = f", over {' and '.join(map(repr, names))}" * bool(names)
        return [f"The rows of each day are summed{over}."], doubts

    def _spliced(self) -> list[str]:
        """A doubt if a label changes over time, though no day has two rows."""
        table = self.table
        for name in (k for k in self._labels() if table.varies(k)):
            sample, column = table.sample(name), table.distinct[name]
            if any(map(cells.numbers, sample)) or clocks.says_when(table, name) or "" in column:
                continue
            if len(sample) > 1 and len(set(map(key, column))) > 1:
                return [
                    f"The rows differ in {name!r}, as {shown(sample[0])} and {shown(sample[1])}, "
                    "and are taken for one series. Choose one with where= (--where), or confirm "
                    "with summed=True (--sum)."
                ]
        return []

    def any_of(self, marked: Any) -> Any:
        """For each distinct day, whether any of its rows is marked."""
        return np.bincount(self._distinct[2], marked) > 0


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else shown(cell)


def _codes(table: Table, names: Any) -> Ints:
    """A number for each row, the same for those that agree in some columns."""
    codes = np.zeros(len(table), dtype=np.int64)
    for name in names:
        numbers: dict[bytes, int] = {}
        own = {cell: numbers.setdefault(key(cell), len(numbers)) for cell in table.distinct[name]}
        codes = codes * len(numbers) + np.array(list(map(own.get, table.columns[name])))
    return np.unique(codes, return_inverse=True)[1]


def read_series(
    path: PathLike,
    column: str | None,
    *,
    counts: bool,
    encoding: str | None,
    where: Any,
    summed: bool,
    dates: Any,
    spelling: Spelling,
    sheet: str | None,
) -> Series:
    """See ``read_counts``, whose rules for the clock apply if these are ``counts``."""
    if column is not None and not isinstance(column, str):
        raise ModelError(f"The column must be one heading, not {column!r}.")
    several = np.iterable(dates) and not isinstance(dates, str)
    dates = [] if dates is None else list(map(str, dates if several else [dates]))
    known = [*filter(None, [column]), *CLOCKS, *dates]
    table = read_table(path, known, encoding, where=where, sheet=sheet, series=True)
    chosen = {table.require(each.name): each for each in choices(where)}
    listed = tuple(name for name, each in chosen.items() if len(each.wanted) > 1)
    timed = [name for name in table.columns if spans.is_time(name)]
    own = column and table.find(column) and any(clocks.is_clock(table, k) for k in table.columns)
    if wide := len(timed) > 1 and not own:
        table, name, clock = _unfolded(table, column, timed, spelling)
    else:
        name = table.require(column) if column is not None else _only_values(table, chosen)
        table, found = _with_clock(table, name, dates, spelling, counts)
        clock = found or _by_row(table, chosen, counts, asked=bool(dates))
    rows = len(set(table.rows))
    what = "" if wide else f"{name!r} from "
    said = f"Read {what}{rows:,} row{'s' * (rows > 1)} of {table.path}"
    said += f", where {' and '.join(map(str, chosen.values()))}" * bool(chosen)
    said += "; they are summed." if listed else "."
    return Series(table, name, clock, listed, bool(summed), (said, *table.notes, clock.said))


def _with_clock(
    table: Table, name: str, dates: list[str], spelling: Spelling, counts: bool
) -> tuple[Table, Clock | None]:
    """A table without the rows whose date is said to be unknown, and its clock."""

    def without(headings: Any) -> Table:
        gone = {
            i for k in headings for i, c in enumerate(table.columns[k]) if c in unknown.get(k, ())
        }
        return table.only([i for i in range(len(table)) if i not in gone]) if gone else table

    timed = (k for k in table.columns if k != name and any(map(spans.is_time, table.sample(k)[:2])))
    unknown = {k: {c for c in table.distinct[k] if _UNDATED.fullmatch(str(c))} for k in timed}
    rest = without([k for k, own in unknown.items() if own])
    clock = clocks.find(rest if len(rest) else table, [name], dates, spelling, counts)
    if rest is table or clock is None:
        return table, clock
    kept = without(clock.headings)
    if len(kept) < len(table):
        first = min(set(table.rows) - set(kept.rows))
        note = (
            f"Rows of unknown date are left out: {len(table) - len(kept):,}, from row {first} on."
        )
        warnings.warn(f"{table.path}: {note}", stacklevel=4)
        kept = replace(kept, notes=(*kept.notes, note))
    return kept, clocks.find(kept, [name], dates, spelling, counts)


def _only_values(table: Table, chosen: Any) -> str:
    numeric = [k for k in table.columns if k not in chosen and table.numeric(k)]
    names = [k for k in numeric if not clocks.is_clock(table, k)]
    if len(names) != 1:
        raise ModelError(
            f"Say which column of {table.path} to read (--column).",
            f"Those with numbers are {', '.join(map(repr, numeric)) or 'none'}.",
        )
    return names[0]


def _by_row(table: Table, chosen: Any, counts: bool, asked: bool) -> Clock:
    """The clock of a table that has none."""
    if not counts:
        raise ModelError(
            f"{table.path} has no column 't', and none of dates.",
            f"Name the column of times with dates=. It has {', '.join(table.columns)}.",
        )
    if any(len(each.wanted) > 1 for each in chosen.values()):
        raise ModelError(f"{table.path} has no dates, so its series cannot be summed by day.")
    if not chosen and (gaps := np.flatnonzero(np.diff(table.rows) > 1)).size:
        what = "an empty row comes before this one, and nothing says whether it is a day."
        raise table.error(int(gaps[0]) + 1, what, "Write NA in it, or add a column of dates.")
    if not asked:
        warnings.warn(
            f"{table.path} has no column of dates, so each row is taken to be the next day. Name "
            f"a column with dates= (--dates), or confirm the order with dates={clocks.ROWS!r}.",
            stacklevel=4,
        )
    return Clock(np.arange(len(table), dtype=float), False, (), "Rows follow one another in time.")


def _unfolded(
    table: Table, column: str | None, timed: list[str], spelling: Spelling
) -> tuple[Table, str, Clock]:
    """A table with a column for each date as one with a row for each, and what it holds."""
    labels = [name for name in table.columns if not spans.is_time(name)]
    if column and table.find(column):
        raise ModelError(
            f"{table.path} has a column for each date, so {column!r} is not a series.",
            "Give no column, and choose the row with where= (--where).",
        )
    for name in labels if column else ():  # a row may be called so
        own = [i for i, cell in enumerate(table.columns[name]) if key(cell) == key(column or "")]
        if own:
            note = f"Only those where {name} is {column!r} are used."
            table = replace(table.only(own), notes=(*table.notes, note))
            break
    heading = "The heading"
    top = Table(table.path, {heading: list[Cell](timed)}, [table.heading] * len(timed))
    clock = clocks.find(top, (), [heading], spelling, True)
    assert clock is not None
    index = np.repeat(np.arange(len(timed)), len(table))
    name = next(k for k in ("the value" + "'" * i for i in itertools.count()) if k not in labels)

    def repeated(label: str) -> list[Cell]:
        return table.columns[label] * len(timed)

    makers = {label: partial(repeated, label) for label in labels}
    values = [cell for each in timed for cell in table.columns[each]]
    long = replace(
        table,
        columns=Columns({**makers, name: lambda: values}),
        rows=table.rows * len(timed),
        places=[timed[i] for i in index.tolist()],
    )
    said = clock.said.replace(repr(heading), "the headings")
    return long, name, replace(clock.only(index), headings=(), said=said)
