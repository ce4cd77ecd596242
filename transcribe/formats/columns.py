"""A table's columns as numbers, dates or text. A column is read by one convention throughout."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError, folded, unknown
from . import cells
from .cells import Cell
from .selection import shown

#: The cells that show what kind of column they are in.
_SAMPLE = 30
#: Dates have the year first if they then span this many times fewer days.
_CLOSER = 10
_PLAIN = re.compile(r"[-+\d.e\n]*", re.ASCII)
_DATE_WORD = re.compile(r"date|datum|fecha|timestamp|^data$", re.IGNORECASE)

#: For each distinct cell, its value under each convention that can read it.
Readings: TypeAlias = dict[Cell, dict[str, Any]]


class Columns(Mapping[str, list[Cell]]):
    """Columns by heading. Each is made when it is first needed, as few of a wide table are."""

    def __init__(self, makers: Mapping[str, Callable[[], list[Cell]]]) -> None:
        self._makers, self._made = makers, dict[str, list[Cell]]()

    def __getitem__(self, name: str) -> list[Cell]:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


@dataclass(frozen=True)
class Table:
    """Named columns of cells. Its methods raise ``ModelError`` naming the file and the row.

    Attributes:
        rows: The number of each in the file.
        guessed: Whether the encoding is a guess.
        notes: A sentence for each part of the file that is not in the table.
        places: If several rows were made of each row of the file: the heading that each was under.
    """

    path: Path
    columns: Mapping[str, list[Cell]]
    rows: list[int]
    separator: str = ""
    guessed: bool = False
    notes: tuple[str, ...] = ()
    places: list[str] | None = None
    #: The number of the row of headings.
    heading: int = 1

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, indices: Sequence[int]) -> Table:
        """Some of the rows, in any order."""

        def picked(name: str) -> list[Cell]:
            return list(map(self.columns[name].__getitem__, indices))

        columns = Columns({name: partial(picked, name) for name in self.columns})
        places = self.places and [self.places[i] for i in indices]
        return replace(self, columns=columns, rows=[self.rows[i] for i in indices], places=places)

    def place(self, index: int) -> str:
        """Where a row is in the file."""
        return f"row {self.rows[index]}" + (f", under {self.places[index]}" if self.places else "")

    def error(self, index: int, what: str, hint: str = "") -> ModelError:
        """The error for a fault in one row."""
        return ModelError(f"{self.path}, {self.place(index)}: {what}", hint)

    def fault(self, name: str, cell: Cell, what: str, hint: str = "") -> ModelError:
        """The error for a cell, at its first place in a column."""
        said = "is empty" if cell == "" else f"is {shown(cell)}, which {what}"
        return self.error(self.columns[name].index(cell), f"{name} {said}.", hint)

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for heading in self.columns:
            found.setdefault(folded(heading), []).append(heading)
        return found

    def find(self, *names: str) -> str | None:
        """The heading of the first of some columns that exists, in any letter case."""
        for name in names:
            if (
                len(close := [name] if name in self.columns else self._folded.get(folded(name), []))
                == 1
            ):
                return close[0]
        return None

    def require(self, name: str) -> str:
        """The heading of a column that must exist."""
        if found := self.find(name):
            return found
        raise no_column(self.path, name, self.columns)

    @cached_property
    def distinct(self) -> Columns:
        """Each column's cells without repeats, in order."""
        columns = self.columns

        def once(name: str) -> list[Cell]:
            return list(dict.fromkeys(columns[name]))

        return Columns({name: partial(once, name) for name in columns})

    def sample(self, name: str) -> list[Cell]:
        """The first few distinct cells of a column that are not blank."""
        filled = (cell for cell in self.distinct[name] if not cells.blank(cell))
        return list(itertools.islice(filled, _SAMPLE))

    def varies(self, name: str) -> bool:
        """Whether a column's cells are not all the same."""
        return len(self.distinct[name]) > 1

    def numeric(self, name: str) -> bool:
        """Whether a column holds any number."""
        return any(cells.numbers(cell) for cell in self.distinct[name])

    def dated(self, name: str, expected: bool | None = None) -> bool:
        """Whether a column holds dates.

        Serial numbers count only if dates are ``expected``; by default, if the heading says so.
        """
        sample = self.sample(name)
        if any(map(cells.dates, sample)):
            return True
        if not (_DATE_WORD.search(name) if expected is None else expected):
            return expected is None and bool(sample) and all(map(cells.compact_date, sample))
        readings = (min(cells.numbers(cell).values(), default=0) for cell in sample)
        return bool(sample) and all(map(cells.serial_date, readings))

    def texts(self, name: str) -> list[str]:
        """A column as text."""
        texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.columns[name]]
        if self.guessed and not "".join([name, *texts]).isascii():
            warnings.warn(
                f"{self.path} is not UTF-8, so the text of column {name!r} was read as "
                "Windows-1252. If that is wrong, save the file as UTF-8 or name its encoding.",
                stacklevel=2,
            )
        return texts

    def numbers(
        self, name: str, blanks: bool = False, infinite: bool = False, whole: bool = False
    ) -> Floats:
        """A column of numbers; with ``blanks``, NaN where a cell is empty.

        They are finite, unless ``infinite`` allows a cell to say ``inf``. If they are meant to be
        ``whole``, the mark in ``1.250`` is taken for that of thousands where nothing else tells.
        """
        if (quick := self._plain(name)) is not None:
            return quick
        readings = self.readings(
            name, cells.limits if infinite else cells.numbers, "a number", blanks
        )
        own = _agreed(readings)
        if len(own) > 1 and any(len(set(each.values())) > 1 for each in readings.values()):
            own = self._decimal_mark or own  # as in 1.234: other columns may show which it is
            if whole and len(own) > 1:
                own = {max(own, key=lambda k: sum(abs(r[k]) for r in readings.values() if r))}
        values = self._chosen(name, readings, own, "Write it without a thousands separator.")
        for cell, value in values.items():
            if value is not None and np.isinf(value) and cells.numbers(cell):
                raise self.error(self.columns[name].index(cell), f"{name} is too large a number.")
        return np.array(list(map(values.get, self.columns[name])), dtype=float)

    def _plain(self, name: str) -> Floats | None:
        """A column as programs write it, which is ten times as quick to read."""
        column: list[Any] = self.columns[name]
        with contextlib.suppress(TypeError, ValueError):
            text = "\n".join(column)
            if _PLAIN.fullmatch(text) and (self.separator in (",", " ") or "." not in text):
                values = np.array(list(map(float, column)))
                return values if np.isfinite(values).all() else None
        return None

    @cached_property
    def _decimal_mark(self) -> set[str]:
        if self.separator in (",", " "):
            return {cells.POINT}
        every = {cell for column in self.columns.values() for cell in column}
        return _agreed({cell: cells.numbers(cell) for cell in every})

    def days(self, name: str, day_first: bool | None = None, hint: str = "") -> Floats:
        """A column of dates, as days since the start of 1970. ``hint`` is for one like 01/03."""
        column = self.columns[name]
        if day_first is None and (found := _year_first(self.distinct[name])):
            text = f"{self.path}: the dates of {name!r} are read with the year first."
            warnings.warn(f"{text} If that is wrong, give day_first=.", stacklevel=2)
            moments: dict[Cell, Any] = found
        elif any(map(cells.dates, self.sample(name))):
            readings = self.readings(name, cells.dates, "a date")
            own = _agreed(readings)
            if day_first is not None:
                own = {order := cells.DAY_FIRST if day_first else cells.MONTH_FIRST}
                for cell in (cell for cell, found in readings.items() if order not in found):
                    raise self.fault(name, cell, f"is not a date with {order}")
            moments = self._chosen(name, readings, own, hint or "Write dates as YYYY-MM-DD.")
        else:
            serials = dict(zip(column, self.numbers(name).tolist(), strict=True))
            moments = {cell: cells.serial_date(number) for cell, number in serials.items()}
            for cell in (cell for cell, moment in moments.items() if moment is None):
                raise self.fault(name, cell, "is not a date")
        days = np.array(list(moments.values()), "datetime64[ms]").astype(np.int64) / 86_400_000
        return np.array(list(map(dict(zip(moments, days.tolist(), strict=True)).get, column)))

    def readings(
        self, name: str, read: Callable[[Cell], Any], kind: str, blanks: bool = False
    ) -> dict[Cell, Any]:
        """What ``read`` makes of each distinct cell, which must be something."""
        readings = {cell: read(cell) for cell in self.distinct[name]}
        for cell, found in readings.items():
            if not found and not (blanks and cells.blank(cell)):
                raise self.fault(name, cell, f"is not {kind}")
        return readings

    def _chosen(
        self, name: str, readings: Readings, conventions: set[str], hint: str
    ) -> dict[Cell, Any]:
        """Each cell's reading under those conventions; if none fits all cells, under its own."""
        values = {}
        for cell, found in readings.items():
            possible = {k: v for k, v in found.items() if k in conventions} or found
            if len(set(possible.values())) > 1:
                raise self.fault(name, cell, f"can be read with {' or with '.join(possible)}", hint)
            values[cell] = next(iter(possible.values()), None)
        return values


def _agreed(readings: Readings) -> set[str]:
    """The conventions that can read every cell."""
    options = [set(found) for found in readings.values() if found]
    return set.intersection(*options) if options else set()


def _year_first(distinct: list[Cell]) -> dict[Cell, datetime.datetime] | None:
    """Dates such as 20-03-13, if they are far closer together so than with the year last."""
    found = {}
    for cell in distinct:
        if not re.fullmatch(r"\d\d[-/.]\d\d[-/.]\d\d", str(cell)):
            return None
        if not (own := cells.dates(f"20{cell}")):
            return None
        found[cell] = own[cells.DAY_FIRST]
    days = np.array(list(found.values()), "datetime64[D]").astype(int)
    last_years = [int(str(cell)[-2:]) for cell in distinct]
    return found if _CLOSER * np.ptp(days) < 365 * (np.ptp(last_years) - 1) else None


def no_column(path: Path, name: str, headings: Any) -> ModelError:
    """The error for a column that does not exist."""
    return ModelError(f"{path} has no column {name!r}.", unknown("column", name, headings).hint)
