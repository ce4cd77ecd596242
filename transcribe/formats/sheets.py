"""A CSV or xlsx file as numbered rows of cells, whichever way it was saved."""

from __future__ import annotations

import collections
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ..model.errors import ModelError
from .search import Search, candidates
from .text import Source, Text

#: A workbook is read a hundred times more slowly than CSV.
MOST_UNPACKED = 100_000_000
#: The lines that show which character separates the cells.
_SAMPLE = 60
#: The characters or cells after which a sample ends early.
_SAMPLE_SIZE = 100_000
#: Comments, and the fence of a table that was pasted from a page.
_COMMENT = re.compile(rb"^(?:```|# ).*", re.MULTILINE)
_COMPRESSED = (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")

_T = TypeVar("_T")
#: A row's number as an editor shows it, and its cells as they stand.
Row: TypeAlias = tuple[int, Sequence[Any]]
Searches: TypeAlias = Sequence[Search]


class Sheet(NamedTuple):
    """One table of a file.

    Attributes:
        rows: Reads them from the top. It may pass over lines that fail some search.
        size: Quickly, its rows and cells, counted until either is past a limit. Zeros if unknown.
        guessed: Whether the encoding of the text is a guess.
    """

    rows: Callable[[Searches], Generator[Row]]
    size: Callable[[int, int], tuple[int, int]] = lambda *_: (0, 0)
    name: str = ""
    separator: str = ""
    guessed: bool = False


@contextlib.contextmanager
def sheets(path: Path, known: Collection[str], encoding: str | None) -> Iterator[list[Sheet]]:
    """What a file holds. ``known`` words help to tell which legacy code page it is in."""
    source = Source.of(path)
    start = source.start()
    if start.startswith(b"PK\x03\x04"):
        with source.open() as file, contextlib.closing(_workbook(path, file)) as book:
            visible = (each for each in book.worksheets if each.sheet_state == "visible")
            yield [Sheet(partial(_cells, path, each), name=each.title) for each in visible]
        return
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{path} is an old or encrypted workbook.", "Save it as xlsx or CSV.")
    if start.startswith(_COMPRESSED):
        raise ModelError(f"{path} is compressed.", "Unpack it first.")
    text = source.text(known, encoding)
    with contextlib.closing(text.blocks()) as blocks:
        lines = leading(_lines(itertools.islice(blocks, _SAMPLE)), _SAMPLE, len)
    if len(re.findall("[\x01-\x08\x0e-\x1a]", "".join(lines)[:4000])) > 8:
        raise ModelError(f"{path} is not a table.", "Give a CSV or xlsx file.")
    stated = re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[:1]), re.IGNORECASE)
    separator = stated[1] if stated else max(",;\t| ", key=partial(_fit, lines))
    yield [
        Sheet(
            partial(_split, text, separator),
            partial(_size, text, separator),
            "",
            separator,
            text.guessed,
        )
    ]


def leading(items: Iterable[_T], most: int, size: Callable[[_T], int]) -> list[_T]:
    """The first few lines or rows; fewer if they are very long."""
    found, total = list[_T](), 0
    for item in items:
        found.append(item)
        total += size(item)
        if len(found) == most or (total > _SAMPLE_SIZE and len(found) > 1):
            break
    return found


def _size(text: Text, separator: str, most_rows: int, most_cells: int) -> tuple[int, int]:
    rows = gaps = 0
    with contextlib.closing(text.blocks()) as blocks:
        for block in blocks:
            rows += block.count(b"\n")
            outside = b"".join(block.split(b'"')[::2])
            gaps += outside.count(separator.encode()) if separator != " " else 0  # spaces also pad
            if rows > most_rows or rows + gaps > most_cells:
                break
    return rows, rows + gaps


def _uncommented(block: bytes) -> str:
    return (_COMMENT.sub(b"", block) if b"#" in block or b"`" in block else block).decode()


def _lines(blocks: Iterator[bytes]) -> Iterator[str]:
    return (line for block in blocks for line in io.StringIO(_uncommented(block)) if line.strip())


def _fit(lines: list[str], separator: str) -> tuple[float, bool]:
    """How well a separator explains the first lines. A comma may be decimal, so it loses ties."""
    filled = (line.rstrip(" \n") + "\n" for line in lines if separator in line or '"' in line)
    widths = collections.Counter[int]()
    with contextlib.suppress(csv.Error):  # to be reported when the rows are read
        rows = csv.reader(filled, delimiter=separator, skipinitialspace=True)
        widths.update(len(cells) for cells in rows if len(cells) > 1 and any(cells))
    if not widths or (separator == " " and re.search("[,;\t|]", "".join(lines)[:5000])):
        return 0.5 * (separator == ","), False
    return max(widths.values()), separator != ","


def _split(text: Text, separator: str, searches: Searches) -> Generator[Row]:
    def pieces(block: bytes) -> list[str]:
        text = _uncommented(block)
        return (re.sub(" +\n", "\n", text) if separator == " " else text).split("\n")[:-1]

    def more() -> Iterator[str]:
        """The lines of a block, and of the next ones for as long as a quoted cell goes on."""
        for line in lines:
            yield f"{line}\n"
            if reader.line_num == len(lines):
                lines.extend(pieces(next(blocks, b"")))
        raise csv.Error("a quote is never closed")

    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    # Labels and dates repeat. Each is held once, which about halves the memory of the rows.
    shared = dict[str, str]().setdefault
    done = number = 0
    with contextlib.closing(text.blocks()) as blocks:
        try:
            for block in blocks:
                if searches and (found := candidates(block, separator, searches)):
                    chosen, own, count = found
                    numbers = [done + i + 1 for i in chosen]
                    rows = (tuple(map(shared, row, row)) for row in split(pieces(own)))
                    yield from zip(numbers, rows, strict=True)
                    done += count
                    continue
                lines, reader = pieces(block), split(more())
                while reader.line_num < len(lines):
                    number = done + reader.line_num + 1
                    yield number, next(reader)
                done += len(lines)
        except csv.Error as error:
            why = str(error)
            if why.startswith("field larger"):
                why = f"a cell is beyond the limit of {csv.field_size_limit():,} characters"
            raise ModelError(
                f"{text.source.path}, from row {number or 1}: this is not valid CSV: {why}.",
                "Is a quote left open?",
            ) from None


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            yield
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook can fail in any layer of its reader
        raise ModelError(f"{path} is not a readable xlsx workbook: {error}.") from None


def _workbook(path: Path, file: Any) -> Any:
    import openpyxl

    with _reading(path):
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise ModelError(
                    f"{path} is an archive, and not a readable xlsx workbook.",
                    "Unpack it, or save the table as xlsx or CSV.",
                )
            if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
                raise ModelError(
                    f"{path} unpacks to more than the limit of {MOST_UNPACKED / 1e6:g} MB.",
                    "Save it as CSV.",
                )
        return openpyxl.load_workbook(file, read_only=True, data_only=True)


def _cells(path: Path, sheet: Any, _: Searches) -> Generator[Row]:
    sheet.reset_dimensions()  # some programs record them wrongly
    with contextlib.closing(sheet.iter_rows(values_only=True)) as rows:
        for number in itertools.count(1):
            with _reading(path):
                values = next(rows, None)
            if values is None:
                return
            yield number, values
