"""``where=``: which cells match."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.errors import ModelError
from .cells import Cell, cleaned

_DECIMAL = re.compile(rb"0*(\d+)(?:\.0*)?")


def key(cell: Cell) -> bytes:
    """What must be equal: ``Ohio`` matches ``OHIO``, and ``9`` matches ``09`` and ``9.0``."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    plain = text.encode("utf-8", "replace").lower()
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


def shown(cell: Cell) -> str:
    """A cell for a message."""
    return repr(cell[:60]) if isinstance(cell, str) else f"{cell:.15g}"


def choices(where: Any) -> list[Choice]:
    """A user's ``where=``."""
    if where is not None and not isinstance(where, Mapping):
        raise ModelError(f"where= must be such as {{'state': 'Ohio'}}, not {where!r}.")
    return [Choice(str(name), given) for name, given in (where or {}).items()]
