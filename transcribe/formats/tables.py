"""The one reader for users' tables: the clean file's result, or a message that says where not.

It finds the headings among the titles, and the data among the units, totals and footnotes.
"""

from __future__ import annotations

import collections
import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..model.errors import ModelError, folded, matching, unknown
from . import cells, spans
from .cells import Cell, cleaned
from .columns import Columns, Table, no_column
from .files import PathLike, expanded
from .search import Search
from .selection import Choice, choices, key, shown
from .sheets import Row, Searches, Sheet, leading, sheets

#: Of the rows that are kept. They take about 60 bytes a cell, and 150 more a row.
MOST_ROWS, MOST_CELLS = 1_000_000, 5_000_000
#: Five times the days that counts may span. Each takes about 50 microseconds.
MOST_COLUMNS = 100_000
#: The rows among which the headings are sought.
MOST_TITLES = 50
#: The rows that are searched for a near miss, when ``where=`` matches none: about a second's worth.
_SUGGESTED_FROM = 1_000_000
#: The distinct values among them that are compared with it, which takes about as long.
_COMPARED = 20_000
_SUMS = {
    "total",
    "totals",
    "sum",
    "grand_total",
    "totale",
    "totaal",
    "gesamt",
    "summe",
    "insgesamt",
}
#: In cells that are joined by NUL: any sign that ``cleaned`` may have something to do.
_UNCLEAN = re.compile(r"[^\0 -&(-~]| \0|\0 ")
#: Published parts are rounded, so their total may be off by this share.
_ROUNDED = 1e-3


class NoRows(ModelError):
    """A value of ``where=`` is in no row."""


class _Head(NamedTuple):
    """The row of a sheet that is most like headings, how well it fits, and the rows just below."""

    score: tuple[int, int, bool]
    number: int
    cells: list[Cell]
    below: list[Row]


def read_table(
    path: PathLike,
    known: Collection[str],
    encoding: str | None = None,
    *,
    where: Any = None,
    sheet: str | None = None,
    series: bool = False,
) -> Table:
    """Read a CSV or xlsx file whose headings should include some of the ``known`` names.

    A ``series`` may have dates for headings, and its reader takes ``where=`` and ``sheet=``.
    """
    path, chosen = expanded(path), choices(where)
    known = [*known, *(each.name for each in chosen)]
    words = [v for each in chosen for v in each.wanted.values() if isinstance(v, str)]
    with sheets(path, [*known, *words], encoding) as every:
        own, head = _sheet(path, every, sheet, set(map(folded, known)), series)
        names = _names(path, head)
        if chosen:
            body = _chosen(path, own, head, names, chosen)
        else:
            _require_room(path, *own.size(MOST_ROWS + head.number, MOST_CELLS), head, series)
            body = _kept(path, _below(own, head), head, series)
    return replace(_table(path, own, names, body), heading=head.number)


def _sheet(
    path: Path, every: list[Sheet], name: str | None, wanted: set[str], series: bool
) -> tuple[Sheet, _Head]:
    if name is not None:
        titles = [each.name for each in every if each.name]
        if not (title := matching(str(name), titles)):
            raise ModelError(f"{path} has no sheet {name!r}.", unknown("sheet", name, titles).hint)
        every = [each for each in every if each.name == title]
    found = [(each, head) for each in every if (head := _head(path, each, wanted, series))]
    if not found:
        raise ModelError(f"{path} is empty.")
    best = max(head.score for _, head in found)
    if best[0] < 0:
        raise ModelError(
            f"{path} has no row of column names above its values, in its first {MOST_TITLES} rows."
        )
    found = [(each, head) for each, head in found if head.score == best]
    if len(found) > 1:
        raise ModelError(
            f"{path} has several sheets that could be meant: "
            f"{', '.join(repr(each.name) for each, _ in found)}.",
            "Name one with sheet= (--sheet)." if series else "Keep only one.",
        )
    return found[0]


def _filled(row: Row) -> bool:
    if row[1] and str(row[1][0] or "")[:1].isalnum():  # as nearly always
        return True
    return any(cleaned(cell) != "" for cell in row[1])


def _is_value(cell: Cell) -> bool:
    return bool(cells.numbers(cell) or spans.is_time(cell))


def _head(path: Path, sheet: Sheet, wanted: set[str], series: bool) -> _Head | None:
    def narrow(row: Row) -> Row:
        if len(row[1]) > MOST_COLUMNS:
            raise ModelError(f"{path} has more than the limit of {MOST_COLUMNS:,} columns.")
        return row

    with contextlib.closing(sheet.rows(())) as every:
        filled = filter(_filled, map(narrow, itertools.islice(every, MOST_ROWS)))
        rows = leading(filled, MOST_TITLES, lambda row: len(row[1]))
    heads, widest = [], 0
    for i, (number, raw) in enumerate(rows):
        own = _with_dates(list(map(cleaned, raw)), wanted if series else set())
        known, width = sum(folded(str(c)) in wanted for c in own), sum(c != "" for c in own)
        worded = _is_worded(own, series)
        # Some headings may be numbers, such as the codes of regions, if the row is like no other.
        score = (known, width, worded) if worded or (known and width > widest) else (-1, 0, False)
        heads.append(_Head(score, number, own, rows[i + 1 :]))
        widest = max(widest, width)
    return max(heads, key=lambda head: head.score, default=None)


def _is_worded(row: list[Cell], series: bool) -> bool:
    """Whether a row has no numbers, and no dates unless they can be those of a wide table."""
    if any(map(_is_number, row)):
        return False
    dated = sum(bool(cells.dates(cell) or cells.compact_date(cell)) for cell in row)
    return dated == 0 or (series and dated > 1)


def _with_dates(row: list[Cell], wanted: set[str]) -> list[Cell]:
    """Headings with dates for a spreadsheet's serial numbers, if a known name shows them to be."""
    if not any(folded(str(cell)) in wanted for cell in row):
        return row
    numbers = {i: min(own.values()) for i, cell in enumerate(row) if (own := cells.numbers(cell))}
    dates = {i: date for i, number in numbers.items() if (date := cells.serial_date(number))}
    if len(dates) < max(len(numbers), 2) or list(dates.values()) != sorted(set(dates.values())):
        return row
    return [dates[i].date().isoformat() if i in dates else cell for i, cell in enumerate(row)]


def _is_number(cell: Cell) -> bool:
    return bool(cells.numbers(cell)) and not spans.is_time(cell)


def _names(path: Path, head: _Head) -> dict[str, int]:
    """The place of each heading."""
    texts = (
        " ".join(cell.split()) if isinstance(cell, str) else shown(cell) for cell in head.cells
    )
    named = [(text, i) for i, text in enumerate(texts) if text]
    for name, times in collections.Counter(name for name, _ in named).most_common(1):
        if times > 1:
            raise ModelError(f"{path}, row {head.number}: there are two columns {name!r}.")
    return dict(named)


def _below(sheet: Sheet, head: _Head, searches: Searches = ()) -> Iterator[Row]:
    with contextlib.closing(sheet.rows(searches)) as rows:
        yield from itertools.dropwhile(lambda row: row[0] <= head.number, rows)


def _require_room(path: Path, last: int, size: int, head: _Head, series: bool) -> None:
    """Raise if the rows to keep, which would end at row ``last`` of the file, are too many."""
    if last - head.number <= MOST_ROWS and size <= MOST_CELLS:
        return
    limit = f"{MOST_CELLS:,} cells" if size > MOST_CELLS else f"{MOST_ROWS:,} rows"
    first = [cleaned(cell) for _, row in head.below[:1] for cell in row]
    labels = [n for n, c in zip(head.cells, first, strict=False) if c != "" and not _is_value(c)]
    by = f", by a column such as {' or '.join(map(shown, labels[:6]))}" * bool(labels)
    raise ModelError(
        f"{path} has more than the limit of {limit} to read.",
        f"Choose fewer rows with where= (--where){by}." * series,
    )


def _kept(path: Path, rows: Iterator[Row], head: _Head, series: bool) -> list[Row]:
    kept, size = [], 0
    for count, row in enumerate(rows, head.number + 1):
        if (size := size + len(row[1])) > MOST_CELLS or count - head.number > MOST_ROWS:
            _require_room(path, count, size, head, series)
        if _filled(row):
            kept.append(row)
    return kept


def _chosen(
    path: Path, sheet: Sheet, head: _Head, names: dict[str, int], chosen: list[Choice]
) -> list[Row]:
    """The rows that match. Every value must match some."""

    def matches(rows: Iterator[Row], place: int, choice: Choice) -> Iterator[Row]:
        return (row for row in rows if choice[row[1][place] if place < len(row[1]) else ""])

    places = []
    for choice in chosen:
        if not (heading := matching(choice.name, names)):
            raise no_column(path, choice.name, (k for k in names if not spans.is_time(k)))
        places.append(names[heading])

    def matching_rows(rows: Iterator[Row]) -> list[Row]:
        for place, choice in zip(places, chosen, strict=True):
            rows = matches(rows, place, choice)
        return _kept(path, rows, head, True)

    searches = [Search(i, choice.wanted) for i, choice in zip(places, chosen, strict=True)]
    body = matching_rows(_below(sheet, head, searches))
    # No series has just one row, unless its dates are the headings.
    lone = len(body) <= math.prod(len(choice.wanted) for choice in chosen)
    if lone and not any(map(spans.is_time, names)) and (merged := _merged(head, places, chosen)):
        whole = matching_rows(_filled_down(_below(sheet, head), merged))
        if len(whole) > len(body):
            text = "An empty cell in the columns of where= is taken to repeat the one above"
            warnings.warn(f"{path}: {text}, as where cells are merged.", stacklevel=5)
            body = whole
    for place, choice in zip(places, chosen, strict=True):
        seen = {key(cleaned(cell)) for cell in set(_raw(body, place))}
        for value in (value for k, value in choice.wanted.items() if k not in seen):
            if body:
                others = [f"{each}" for each in chosen if each is not choice]
                what = " and ".join([f"{choice.name} is {shown(value)}", *others])
            else:
                what = " and ".join(map(str, chosen))
            hint = _near_miss(_below(sheet, head), dict(zip(places, chosen, strict=True)))
            raise NoRows(f"{path} has no row where {what}.", hint)
    return body


def _merged(head: _Head, places: list[int], chosen: list[Choice]) -> list[int]:
    """The columns that have a label in the first row, and gaps below it."""
    columns = {
        i: _column(head.below, i)
        for i, c in zip(places, chosen, strict=True)
        if b"" not in c.wanted
    }
    return [i for i, column in columns.items() if column[:1] != [""] and "" in column]


def _filled_down(rows: Iterator[Row], places: list[int]) -> Iterator[Row]:
    above = dict.fromkeys(places, "")
    for number, row in filter(_filled, rows):
        above |= {i: row[i] for i in places if i < len(row) and cleaned(row[i]) != ""}
        yield number, [above.get(i, cell) for i, cell in enumerate(row)]


def _near_miss(rows: Iterator[Row], chosen: dict[int, Choice]) -> str:
    """What a column has in place of a value that it lacks."""
    seen: dict[int, dict[Any, None]] = {place: {} for place in chosen}
    for _, row in itertools.islice(rows, _SUGGESTED_FROM):
        for place, own in seen.items():
            own[row[place] if place < len(row) else ""] = None
    for place, choice in chosen.items():
        has = {key(cell): cell for cell in map(cleaned, seen[place])}
        for value in (value for k, value in choice.wanted.items() if k not in has):
            texts = [cell if isinstance(cell, str) else shown(cell) for cell in has.values()]
            return unknown("value", value, itertools.islice(filter(None, texts), _COMPARED)).hint
    return ""


def _raw(body: list[Row], place: int) -> list[Any]:
    return [row[place] if place < len(row) else "" for _, row in body]


def _column(body: list[Row], place: int) -> list[Cell]:
    raw = _raw(body, place)
    with contextlib.suppress(TypeError):  # a workbook's cells need not be text
        if not _UNCLEAN.search("\0".join(["", *raw, ""])):
            return raw
    return list(map({cell: cleaned(cell) for cell in set(raw)}.__getitem__, raw))


def _table(path: Path, sheet: Sheet, names: dict[str, int], body: list[Row]) -> Table:
    notes = []
    if len(body) > 1 and _is_units(list(map(cleaned, body[0][1]))):
        notes.append(f"Row {body.pop(0)[0]} holds units.")
    if (count := _footnotes(body)) > 0:
        notes.append(f"From row {body[-count][0]} on there are only footnotes.")
        del body[-count:]
    for at in (-1, 0):
        if len(body) > 1 and (certain := _is_total(body, at)) is not None:
            notes.append(f"Row {body.pop(at)[0]} holds totals, and is left out.")
            if not certain:
                text = f"{path}: {notes[-1]} If it is not a sum, give it another label."
                warnings.warn(text, stacklevel=2)
    if not body:
        raise ModelError(f"{path} has column names but no rows.")
    width = max(names.values()) + 1
    # An unnamed first column is the index that pandas and R write.
    unnamed = sorted(set(range(1, width)) - set(names.values()))
    for number, row in body if unnamed else (each for each in body if len(each[1]) > width):
        strays = map(cleaned, (*(row[i] for i in unnamed if i < len(row)), *row[width:]))
        for stray in (cell for cell in strays if cell != ""):
            raise ModelError(
                f"{path}, row {number}: {stray!r} stands in a column that has no name.",
                "If commas separate the cells, a decimal comma needs quotes."
                * (sheet.separator == ","),
            )
    columns = Columns({name: partial(_column, body, place) for name, place in names.items()})
    rows = [number for number, _ in body]
    return Table(path, columns, rows, sheet.separator, sheet.guessed, tuple(notes))


def _is_units(row: list[Cell]) -> bool:
    """Whether a row has units in brackets, or the hashtags of humanitarian data, and no more."""
    given = [str(cell) for cell in row if cell not in ("", "-")]
    return (bool(given) or len(row) > 1) and all(
        re.fullmatch(r"\(.*\)|\[.*\]|#[a-z][\w+ ]*", each) for each in given
    )


def _footnotes(body: list[Row]) -> int:
    """How many of the last rows are prose: after an empty row, or in a column of values."""

    def prose(row: Sequence[Any]) -> bool:
        first, *others = (cell for cell in map(cleaned, row) if cell != "")
        if _is_value(first) or not re.search(r"[^\W\d]{3}", str(first)) or cells.blank(first):
            return False
        if _is_label_of_sum(first) or cells.hidden(first):
            return False
        # Unquoted commas cut a sentence into cells.
        return not others or (valued and cleaned(row[0]) == first and " " in str(first))

    if not body:
        return 0
    valued = _is_value(cleaned(body[0][1][0]))
    start = len(body)
    while start > 1 and prose(body[start - 1][1]):
        start -= 1
    for i in range(start, len(body)):
        (number, row), lone = body[i], sum(cleaned(cell) != "" for cell in body[i][1]) == 1
        apart = number > body[i - 1][0] + 1
        if apart or (valued and lone and len(body[0][1]) > 1 and " " in str(cleaned(row[0]))):
            return len(body) - i
    return 0


def _is_label_of_sum(cell: Cell) -> bool:
    return isinstance(cell, str) and folded(cell).strip(":") in _SUMS


def _is_total(body: list[Row], at: int) -> bool | None:
    """Whether it is certain that the first or the last row holds totals. None if it does not."""
    row = list(map(cleaned, body[at][1]))
    labels = [i for i, cell in enumerate(row) if _is_label_of_sum(cell)]
    if not labels:
        return None
    rest = body[:-1] if at else body[1:]
    columns = [_column(rest, i) for i in range(len(row))]
    if any(_is_label_of_sum(cell) for i in labels for cell in set(columns[i])):
        return None
    times = [i for i, column in enumerate(columns) if spans.is_time(column[0])]
    if any(_is_value(columns[i][0]) for i in labels) or any(row[i] == "" for i in times):
        return True
    if any(row[i] not in columns[i] for i in times):  # it has a date of its own
        return None
    return False if any(map(_sums, columns, row)) else None


def _sums(column: list[Cell], total: Cell) -> bool:
    """Whether a cell is the sum of a column, other than zero."""
    parts = [cells.numbers(cell) for cell in column]
    return any(
        value and math.isclose(sum(each.get(mark, 0) for each in parts), value, rel_tol=_ROUNDED)
        for mark, value in cells.numbers(total).items()
    )
