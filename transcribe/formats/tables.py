"""The one reader for users' tables: the clean file's result, or a message that says where not."""

from __future__ import annotations

import datetime
import math
import unicodedata
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError, matching, unknown
from . import cells
from .files import PathLike
from .sheets import Cell, Row, Sheet, sheets

#: The names that a column of times goes by.
CLOCKS = ("date", "day", "t", "time")
#: What ``Table.days`` counts from.
EPOCH = datetime.datetime(1970, 1, 1)
_SUMMARIES = ("total", "totals", "sum", "grand total")


@dataclass(frozen=True)
class Table:
    """Named columns of cells. Its methods raise ``ModelError`` naming the file and the row."""

    path: Path
    columns: dict[str, list[Cell]]
    rows: list[int]  # the number of each in the file
    separator: str = ""
    guessed: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, index: int, what: str, hint: str = "") -> ModelError:
        """The error for a fault in one row."""
        return ModelError(f"{self.path}, row {self.rows[index]}: {what}", hint)

    def find(self, *names: str) -> str | None:
        """The heading of the first of some columns that exists, in any letter case."""
        return next(filter(None, (matching(name, self.columns) for name in names)), None)

    def require(self, name: str) -> str:
        """The heading of a column that must exist."""
        if found := self.find(name):
            return found
        error = unknown("column", name, self.columns)
        raise ModelError(f"{self.path} has no column {name!r}.", error.hint)

    def numeric(self, name: str) -> bool:
        """Whether a column holds any number."""
        return any(cells.numbers(cell) for cell in self.columns[name])

    def dated(self, name: str, expected: bool | None = None) -> bool:
        """Whether a column holds dates.

        Serial numbers count only if dates are ``expected``; by default, if the heading says so.
        """
        serial = ("date" in name.lower() if expected is None else expected) and all(
            cells.serial_date(min(cells.numbers(cell).values(), default=0))
            for cell in self.columns[name]
        )
        return serial or any(cells.dates(cell) for cell in self.columns[name])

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

    def numbers(self, name: str, blanks: bool = False, infinite: bool = False) -> Floats:
        """A column of numbers; with ``blanks``, NaN where a cell is empty.

        They are finite, unless ``infinite`` allows a cell to say ``inf``.
        """
        read = cells.limits if infinite else cells.numbers
        readings = self._readings(name, read, "a number", blanks)
        own = _agreed(readings)
        if len(own) > 1:  # as in 1.234: other columns may show which mark is the decimal one
            own = self._decimal_mark or own
        values = self._chosen(name, readings, own, "Write it without a thousands separator.")
        for index, value in enumerate(values):
            if value is not None and math.isinf(value) and cells.numbers(self.columns[name][index]):
                raise self.error(index, f"{name} is too large a number.")
        return np.array(values, dtype=float)

    @cached_property
    def _decimal_mark(self) -> set[str]:
        if self.separator in (",", " "):
            return {cells.POINT}
        every = (cells.numbers(cell) for column in self.columns.values() for cell in column)
        return _agreed([each for each in every if each])

    def days(self, name: str) -> Floats:
        """A column of dates, as days since the start of 1970."""
        if not any(cells.dates(cell) for cell in self.columns[name]):
            moments = [cells.serial_date(number) for number in self.numbers(name).tolist()]
            if None in moments:
                raise self.error(moments.index(None), f"{name} is not a date.")
        else:
            readings = self._readings(name, cells.dates, "a date", False)
            moments = self._chosen(name, readings, _agreed(readings), "Write dates as YYYY-MM-DD.")
        return np.array(moments, dtype="datetime64[ms]").astype(np.int64) / 86_400_000

    def _readings(
        self, name: str, read: Callable[[Cell], dict[str, Any]], kind: str, blanks: bool
    ) -> list[dict[str, Any]]:
        readings = [read(cell) for cell in self.columns[name]]
        for index, (cell, found) in enumerate(zip(self.columns[name], readings, strict=True)):
            if not found and not (blanks and cells.blank(cell)):
                what = "is empty" if cell == "" else f"is {str(cell)[:60]!r}, which is not {kind}"
                raise self.error(index, f"{name} {what}.")
        return readings

    def _chosen(
        self, name: str, readings: list[dict[str, Any]], conventions: set[str], hint: str
    ) -> list[Any]:
        """Each cell's reading under those conventions; if none fits all cells, under its own."""
        values = []
        for index, found in enumerate(readings):
            possible = {k: v for k, v in found.items() if k in conventions} or found
            if len(set(possible.values())) > 1:
                cell, ways = self.columns[name][index], " or with ".join(possible)
                raise self.error(index, f"{name} is {cell!r}, which can be read with {ways}.", hint)
            values.append(next(iter(possible.values()), None))
        return values


def _agreed(readings: list[dict[str, Any]]) -> set[str]:
    """The conventions that can read every cell."""
    options = [set(found) for found in readings if found]
    return set.intersection(*options) if options else set()


def read_table(path: PathLike, known: Collection[str], encoding: str | None = None) -> Table:
    """Read a CSV or xlsx file whose headings should include some of the ``known`` names."""
    path, wanted = Path(path), {_folded(name) for name in known}
    filled = [sheet for sheet in sheets(path, known, encoding) if sheet.rows]
    if not filled:
        raise ModelError(f"{path} is empty.")
    headers = [_header(sheet, wanted) for sheet in filled]
    best = max(score for score, _ in headers)
    found = [
        (sheet, at) for sheet, (score, at) in zip(filled, headers, strict=True) if score == best
    ]
    if len(found) > 1:
        raise ModelError(f"{path} has several sheets that could be meant.", "Keep only one.")
    return _table(path, *found[0])


def _folded(name: Cell) -> str:
    return unicodedata.normalize("NFKC", str(name)).casefold()


def _valued(row: Row) -> bool:
    return any(cells.numbers(cell) or cells.dates(cell) for cell in row.cells)


def _header(sheet: Sheet, wanted: set[str]) -> tuple[tuple[int, int], int]:
    """The best score of a row as the headings, and which row that is."""
    scores = [
        (sum(_folded(cell) in wanted for cell in row.cells), sum(c != "" for c in row.cells))
        if not _valued(row)
        else (-1, 0)
        for row in sheet.rows[:50]
    ]
    return max(scores), scores.index(max(scores))


def _table(path: Path, sheet: Sheet, at: int) -> Table:
    header, *body = sheet.rows[at:]
    if _valued(header):
        raise ModelError(f"{path} has no row of column names above its values.")
    names = {i: " ".join(str(cell).split()) for i, cell in enumerate(header.cells) if cell != ""}
    for name in names.values():
        if list(names.values()).count(name) > 1:
            raise ModelError(f"{path}, row {header.number}: there are two columns {name!r}.")
    # A row of units below the headings, and a row of totals at the end, are not data.
    if len(body) > 1 and not _valued(body[0]) and sum(c != "" for c in body[0].cells) > 1:
        body = body[all(map(_is_unit, body[0].cells)) :]
    if len(body) > 1 and any(_folded(cell).strip(":") in _SUMMARIES for cell in body[-1].cells):
        body.pop()
    if not body:
        raise ModelError(f"{path} has column names but no rows.")
    for row in body:
        # An unnamed first column is the index that pandas and R write.
        if stray := [c for i, c in enumerate(row.cells) if i and i not in names and c != ""]:
            raise ModelError(
                f"{path}, row {row.number}: {stray[0]!r} stands in a column that has no name.",
                "If commas separate the cells, a decimal comma needs quotes."
                * (sheet.separator == ","),
            )
    columns = {
        name: [row.cells[i] if i < len(row.cells) else "" for row in body]
        for i, name in names.items()
    }
    return Table(path, columns, [row.number for row in body], sheet.separator, sheet.guessed)


def _is_unit(cell: Cell) -> bool:
    return cell in ("", "-") or f"{str(cell)[0]}{str(cell)[-1]}" in ("()", "[]")
