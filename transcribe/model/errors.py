"""The error for bad input, and the checks that raise it."""

from __future__ import annotations

import linecache
import math
import numbers
import operator
import sys
import unicodedata
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

import numpy as np

from .notebooks import source_name

_NOT_THE_USER = ("transcribe", "numpy", "casadi", "dataclasses", "functools", "contextlib")
#: More names than this would push a message off the screen.
_MOST_LISTED = 80
#: No array has more axes, and far deeper lists would overflow the stack of whatever reads them.
_DEEPEST = 64
_LISTS = (list, tuple)


@dataclass(frozen=True)
class Origin:
    """The place in the user's source where something was stated."""

    file: str
    line: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.line).strip()
        return f"{source_name(self.file)}, line {self.line}" + (f": {text}" if text else "")


#: In a worker's thread: the user's line that is waiting for it.
WAITING = ContextVar[Origin | None]("waiting")


def caller() -> Origin | None:
    """The innermost line on the call stack that belongs to the user."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = str(frame.f_globals.get("__name__", ""))
        if module.startswith("transcribe.cli"):
            return None
        if module == "transcribe.model.worker" and WAITING.get(False) is not False:
            return WAITING.get()
        if module.partition(".")[0] not in _NOT_THE_USER:
            return Origin(frame.f_code.co_filename, frame.f_lineno)
        frame = frame.f_back
    return None


class ModelError(ValueError):
    """A problem, option or policy that makes no sense: what is wrong, where, and what to try."""

    def __init__(self, what: str, hint: str = "", origin: Origin | None = None) -> None:
        super().__init__(what)
        self.what = what
        self.hint = hint
        self.origin = origin or caller()

    def __str__(self) -> str:
        text = f"{self.what} {self.hint}".strip()
        return f"{text}\n  at {self.origin}" if self.origin else text

    @staticmethod
    def unknown(kind: str, name: object, known: Iterable[str]) -> ModelError:
        """The error for a name that does not exist, with the nearest one that does."""
        return unknown(kind, name, known)


class _Missing(ModelError, KeyError):
    """Also a KeyError, so that ``in`` and ``get`` work on a mapping that raises it."""


def missing(kind: str, name: object, known: Iterable[str]) -> KeyError:
    """The error for looking up a name that does not exist."""
    error = unknown(kind, name, known)
    return _Missing(error.what, error.hint)


def unknown(kind: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that does not exist, with the nearest one that does."""
    import difflib

    names = list(known)
    close = [n for n in names if n.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    hint += f"Known: {', '.join(names[:_MOST_LISTED])}{more}." if names else "There are none."
    return ModelError(f"Unknown {kind} {name!r}.", hint)


def folded(text: str) -> str:
    """A name without what people do not tell apart: letter case, and spaces from underscores."""
    return "_".join(unicodedata.normalize("NFKC", text).casefold().split())


def matching(name: str, known: Iterable[str]) -> str | None:
    """That very name, or else the only one that differs from it by letter case or spaces."""
    names = list(known)
    close = [name] if name in names else [n for n in names if folded(n) == folded(name)]
    return close[0] if len(close) == 1 else None


def reject_options(options: Iterable[str], known: Iterable[str]) -> None:
    """Raise for the first of some keyword arguments that a function does not take."""
    for name in options:
        raise unknown("option", name, known)


def require_shallow(value: object) -> None:
    """Raise if lists are nested too deeply, as they are if one holds itself."""
    level = {0: value}
    for _ in range(_DEEPEST + 1):
        found = [each for each in level.values() if isinstance(each, _LISTS)]
        if not found:
            return
        level = {id(part): part for each in found for part in each if isinstance(part, _LISTS)}
    raise ModelError(f"Lists are nested more than {_DEEPEST} deep.", "Does one hold itself?")


def number(what: str, value: object, *, positive: bool = False) -> float:
    """Check that ``value`` is one finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        require_shallow(value)
        raise ModelError(f"{what} must be a number, not {value!r}.")
    try:
        result = float(value)
    except OverflowError:
        raise ModelError(f"{what} is too large to be a floating-point number.") from None
    if not math.isfinite(result):
        raise ModelError(
            f"{what} is {'NaN' if math.isnan(result) else result}.", "Give a finite number."
        )
    if positive and result <= 0:
        raise ModelError(f"{what} must be above zero, not {result:g}.")
    return result


def count(what: str, value: object, *, least: int = 1, most: int) -> int:
    """Check that ``value`` is a whole number within limits."""
    result = number(what, value)
    if result != int(result) or not least <= result <= most:
        raise ModelError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(result)


def require_few(what: str, items: object, most: int, hint: str = "") -> None:
    """Raise if a list is too long, before anything is made of its items."""
    if (length := operator.length_hint(items) if np.iterable(items) else 0) > most:
        raise ModelError(f"There are {length:,} {what}, and the most is {most:,}.", hint)


def checked_name(name: object) -> str:
    """A name that a user gave, which must be one line of text."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ModelError(f"A name must be a line of text, not {name!r}.")
    return name
