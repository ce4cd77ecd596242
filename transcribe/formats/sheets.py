"""A CSV or xlsx file as numbered rows of cells, whichever way it was saved."""

from __future__ import annotations

import codecs
import collections
import csv
import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..model.errors import ModelError
from .files import FORMULA

#: Text, or a number that a workbook holds as one.
Cell: TypeAlias = str | float

MOST_BYTES = 20_000_000
_MOST_UNPACKED = 100_000_000
_MOST_CELLS = 2_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gbk", "cp932", "cp949", "big5")


class Row(NamedTuple):
    """A row that is not empty, and its number as an editor shows it."""

    number: int
    cells: list[Cell]


class Sheet(NamedTuple):
    """Rows, the separator of their cells, and whether the encoding of their text is a guess."""

    rows: list[Row]
    separator: str = ""
    guessed: bool = False


def contents(path: Path, most: int = MOST_BYTES) -> bytes:
    """A file's bytes, unless there are too many."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > most:
        raise ModelError(f"{path} is larger than the limit of {most / 1e6:g} MB.")
    return data


def sheets(path: Path, known: Collection[str], encoding: str | None) -> list[Sheet]:
    """What a file holds. ``known`` names help to tell which legacy code page it is in."""
    data = contents(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{path} is an old or encrypted workbook.", "Save it as xlsx or CSV.")
    text, guessed = decoded(path, data, known, encoding)
    if len(re.findall("[\x01-\x08\x0e-\x1a]", text[:4000])) > 8:
        raise ModelError(f"{path} is not a table.", "Give a CSV or xlsx file.")
    text = re.sub(r"\r\n?", "\n", text).replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    stated = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)
    separator = stated[1] if stated else max(",;\t| ", key=lambda each: _fit(text, each))
    try:
        rows = _rows(path, _split(text, separator))
    except csv.Error as error:
        raise ModelError(f"{path} is not valid CSV: {error}.", "Is a quote left open?") from None
    return [Sheet(rows[bool(stated) :], separator, guessed)]


def decoded(
    path: Path, data: bytes, known: Collection[str], encoding: str | None
) -> tuple[str, bool]:
    """A file's text, and whether its encoding is a guess."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not marked and data[:200].count(0) > len(data[:200]) / 3:
        marked = "utf-16-le" if data[0] else "utf-16-be"
    stated = marked or encoding
    try:
        return data.decode(stated or "utf-8"), False
    except LookupError:
        raise ModelError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if stated:
            raise ModelError(f"{path} is not valid {stated}, or is cut off: {error}.") from None
    foreign = [name for name in known if not name.isascii()]
    readings = (data.decode(page, "replace") for page in _CODE_PAGES[: None if foreign else 1])
    text = max(readings, key=lambda text: sum(name in text for name in foreign))
    return text, not any(name in text for name in foreign)


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text)
    # Comments, and the fence of a table that was pasted from a page, are blanked.
    kept = ("\n" if line.startswith(("```", "# ")) else line.rstrip(" \n") + "\n" for line in lines)
    reader = csv.reader(kept, delimiter=separator, skipinitialspace=True)
    last = 0
    for cells in reader:
        yield last + 1, cells
        last = reader.line_num


def _fit(text: str, separator: str) -> tuple[float, bool]:
    """How well a separator explains the first lines. A comma may be decimal, so it loses ties."""
    try:
        rows = [cells for _, cells in itertools.islice(_split(text, separator), 60) if any(cells)]
    except csv.Error:
        return 0, False
    widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths or (separator == " " and re.search("[,;\t|]", text[:5000])):
        return 0.5 * (separator == ","), False
    return max(widths.values()), separator != ","


def _rows(path: Path, rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    kept, count = [], 0
    for number, values in rows:
        cells = [_cell(value) for value in values]
        if (count := count + len(cells) + 1) > _MOST_CELLS:
            raise ModelError(f"{path} has more than the limit of {_MOST_CELLS:,} cells.")
        if any(cell != "" for cell in cells):
            kept.append(Row(number, cells))
    return kept


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    text = "" if value is None else str(value).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\u200b ")
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED:
                raise ModelError(f"{path} unpacks to more than {_MOST_UNPACKED / 1e6:g} MB.")
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            found = []
            for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
                sheet.reset_dimensions()  # some programs record them wrongly
                found.append(Sheet(_rows(path, enumerate(sheet.iter_rows(values_only=True), 1))))
            return found
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook can fail in any layer of its reader
        raise ModelError(f"{path} is not a readable xlsx workbook: {error}.") from None
