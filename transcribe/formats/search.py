"""A quick search of CSV for the lines that can match ``where=``, so that few need be parsed.

Neither of its two steps loses a line that matches: the first looks for a part of the value anywhere
in the line, and the second compares a checksum of the cell in the right column.
"""

from __future__ import annotations

import re
import unicodedata
import zlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.arrays import Ints

_QUOTE, _NEWLINE, _SPACE = b'"\n '
#: The bytes that may differ between matching cells: quotes, zeros, and every kind of space.
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
_IGNORED = set(f"\"'0.\u200b{_SPACES}".encode())
#: A cell's checksum is the sum of these numbers for its bytes, whatever their letter case.
_WEIGHTS = bytes(
    0 if byte in _IGNORED else zlib.crc32(bytes([byte]).lower()) % 255 + 1 for byte in range(256)
)
_ALL_BUT_QUOTES = bytes(set(range(256)) - {_QUOTE, _NEWLINE})
#: Each value takes a pass over the text, and the checksums take about as long as this many.
_MOST_PASSES = 6
#: Text that comes more often than once in this many bytes narrows the search too little.
_TOO_COMMON = 200
#: The bit by which a capital letter differs.
_CASE = 0x20


class Search:
    """For one column's ``place`` and its values, as ``selection.key`` has them."""

    def __init__(self, place: int, values: Collection[bytes]) -> None:
        self.place, self.passing = place, np.zeros(256, dtype=bool)
        self._choices = []
        for value in values:
            # A file may spell each accented letter as one character or as two.
            letters = [{c, unicodedata.normalize("NFD", c)} for c in value.decode()]
            sums = {0}
            for forms in letters:
                own = [sum(form.encode().translate(_WEIGHTS)) for form in forms]
                sums = {(before + more) % 256 for before in sums for more in own}
            self.passing[list(sums)] = True
            # A quote is doubled in the file, and a line's end may be any of three.
            plain = "".join(min(forms) if len(forms) == 1 else '"' for forms in letters)
            self._choices.append(re.findall(rb'[^"\r\n]+', plain.encode()))
        self._parts: set[bytes] | None = None

    def places(self, data: NDArray[np.uint8]) -> Ints | None:
        """Where each value's rarest part is, going by the first block. None if that is no help."""
        if len(self._choices) > _MOST_PASSES or not all(self._choices):
            return None
        if self._parts is None:
            self._parts = {min(own, key=lambda w: len(_find(w, data))) for own in self._choices}
        found = np.concatenate([_find(part, data) for part in self._parts])
        return found if len(found) * _TOO_COMMON < len(data) else None


def _find(part: bytes, data: NDArray[np.uint8]) -> Ints:
    """Where some text may be, in any letter case. No digit is beside a number but zeros before."""
    size, folded = max(len(data) - len(part) - 1, 0), data | _CASE
    found: Any = folded[1 : 1 + size] == part[0] | _CASE
    for i in {len(part) // 2, len(part) - 1} - {0}:
        found &= folded[1 + i : 1 + i + size] == part[i] | _CASE
    if part[-1:].isdigit():
        found &= data[len(part) + 1 :] - np.uint8(ord("0")) > 9
    if part.isdigit():
        found &= data[:size] - np.uint8(ord("1")) > 8
    places = np.flatnonzero(found) + 1
    for i, byte in enumerate(part):
        places = places[folded[places + i] == byte | _CASE]
    return places


def candidates(
    block: bytes, separator: str, searches: Sequence[Search]
) -> tuple[list[int], bytes, int] | None:
    """The numbers and the text of the lines that pass each search, and the count of all lines.

    A few that do not match pass too. None if only a parser can tell the block's cells apart.
    """
    if separator == " " or not separator.isascii():
        return None
    if _QUOTE in block and _QUOTE in block.translate(None, _ALL_BUT_QUOTES).replace(b'""', b""):
        return None  # a cell may span lines
    if b"\xa0" in block:  # a cell's no-break spaces count as plain ones
        block = block.replace("\xa0".encode(), b" ")
    block = b"\n" + block  # so that every line and cell has an edge before it
    data = np.frombuffer(block, np.uint8)
    breaks = data == _NEWLINE
    count = int(np.count_nonzero(breaks)) - 1
    numbers = np.arange(count)
    if hits := [own for search in searches if (own := search.places(data)) is not None]:
        if not (places := min(hits, key=len)).size:
            return [], b"", count
        edges = np.flatnonzero(breaks)
        numbers = np.unique(np.searchsorted(edges, places)) - 1
        block = b"\n" + _lines(block, edges[numbers], edges[numbers + 1])
    if (found := _by_checksum(block, ord(separator), searches)) is None:
        return None
    return numbers[found[0]].tolist(), found[1], count


def _lines(block: bytes, before: Ints, ends: Ints) -> bytes:
    return b"".join(
        [block[a + 1 : b + 1] for a, b in zip(before.tolist(), ends.tolist(), strict=True)]
    )


def _by_checksum(
    block: bytes, separator: int, searches: Sequence[Search]
) -> tuple[Ints, bytes] | None:
    data = np.frombuffer(block, np.uint8)
    if (edges := _edges(data, separator, _QUOTE in block)) is None:
        return None
    breaks = np.flatnonzero(data.take(edges) == _NEWLINE)
    firsts, lasts = breaks[:-1], breaks[1:]
    lines, weights = np.arange(len(lasts)), np.frombuffer(block.translate(_WEIGHTS), np.uint8)
    for search in searches:
        short = firsts + search.place >= lasts  # such a line is left to the parser
        at = np.minimum(firsts + search.place, lasts - 1)
        bounds = np.column_stack([edges.take(at), edges.take(at + 1)]).ravel()
        # Each sum takes in the edge before its cell, so that none is empty.
        sums = np.add.reduceat(weights, bounds, dtype=np.uint8)[::2] - weights.take(bounds[::2])
        kept = np.flatnonzero(short | search.passing.take(sums))
        lines, firsts, lasts = lines[kept], firsts[kept], lasts[kept]
    return lines, _lines(block, edges[firsts], edges[lasts])


def _edges(data: NDArray[np.uint8], separator: int, quoted: bool) -> Ints | None:
    """Where each cell ends. None if a quote stands inside a cell."""
    ends = (data == separator) | (data == _NEWLINE)
    if not quoted:
        return np.flatnonzero(ends)
    marks = np.flatnonzero(ends | (data == _QUOTE))
    kinds = data[marks]
    quotes = kinds == _QUOTE
    inside = np.logical_xor.accumulate(quotes)
    # A quote opens a cell, perhaps after a space, or is doubled.
    opening = marks[quotes & inside]
    before = data[opening - 1]
    regular = (before == separator) | (before == _NEWLINE) | (before == _QUOTE)
    spaced = opening[~regular]
    if not ((data[spaced - 1] == _SPACE) & (data[spaced - 2] == separator)).all():
        return None
    return np.asarray(marks[~(inside | quotes)])
