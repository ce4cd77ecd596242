"""``where=``: which cells match, and a quick search for the lines that can hold them."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..model.errors import ModelError
from .cells import Cell, cleaned

_DECIMAL = re.compile(rb"0*(\d+)(?:\.0*)?")
_WORD = re.compile(rb"[a-z0-9\x80-\xff]+")
#: Each value is a pass over the text. With more, it is quicker to split every line.
_MOST_SEARCHES = 24
_ALL_BUT_QUOTES = bytes(set(range(256)) - set(b'"\n'))


def key(cell: Cell) -> bytes:
    """What must be equal: ``Ohio`` matches ``OHIO``, and ``9`` matches ``09`` and ``9.0``."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    plain = " ".join(text.split()).encode("utf-8", "replace").lower()
    return match[1] if (match := _DECIMAL.fullmatch(plain)) else plain


class Choice(dict[Any, bool]):
    """The values that one column may have. As a dict, it says whether a cell has one of them."""

    def __init__(self, name: str, given: Any) -> None:
        values = (
            [given] if isinstance(given, str | bytes) or not np.iterable(given) else list(given)
        )
        if not values or not all(v is None or isinstance(v, str | numbers.Real) for v in values):
            raise ModelError(
                f"where= must give {name!r} a word, a number or a list of them, not {given!r}."
            )
        self.name = name
        self.wanted = {key(cell): cell for cell in (cleaned(v if v == v else None) for v in values)}

    def __missing__(self, raw: Any) -> bool:
        self[raw] = found = key(cleaned(raw)) in self.wanted
        return found

    def __str__(self) -> str:
        return f"{self.name} is {' or '.join(map(shown, self.wanted.values()))}"

    def searches(self) -> list[re.Pattern[bytes]]:
        """Patterns of which one is in every line that matches, in lower case; or none."""
        found = set[bytes]()
        for text in self.wanted:
            for form in (text, unicodedata.normalize("NFD", text.decode()).encode().lower()):
                if not (words := _WORD.findall(form)):
                    return []
                # A pattern is fast only if it starts with letters. A number may have zeros before.
                first = rb"%b(?<![a-z1-9]%b)" % (words[0], words[0])
                found.add(rb"[^a-z0-9\n]+".join([first, *words[1:]]) + rb"(?![a-z0-9])")
        return list(map(re.compile, found)) if len(found) <= _MOST_SEARCHES else []


def shown(cell: Cell) -> str:
    """A cell for a message."""
    return repr(cell[:60]) if isinstance(cell, str) else f"{cell:.15g}"


def choices(where: Any) -> list[Choice]:
    """A user's ``where=``."""
    if where is not None and not isinstance(where, Mapping):
        raise ModelError(f"where= must be such as {{'state': 'Ohio'}}, not {where!r}.")
    return [Choice(str(name), given) for name, given in (where or {}).items()]


def candidates(
    block: str, searches: Sequence[Iterable[re.Pattern[bytes]]]
) -> tuple[dict[int, str], int] | None:
    """By number, the lines that have a pattern of each search; and how many lines there are.

    None if a row may span several lines.
    """
    data = block.encode("utf-8", "replace")
    if b'"' in data and b'"' in data.translate(None, _ALL_BUT_QUOTES).replace(b'""', b""):
        return None
    ends, lower = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), data.lower()
    found: list[set[int]] = []
    for patterns in searches:
        places = [match.start() for pattern in patterns for match in pattern.finditer(lower)]
        if not places:
            return {}, len(ends)
        found.append(set(np.searchsorted(ends, places).tolist()))
    numbers = sorted(set.intersection(*found))
    lines = (data[ends[i - 1] + 1 if i else 0 : ends[i]].decode() for i in numbers)
    return dict(zip(numbers, lines, strict=True)), len(ends)
