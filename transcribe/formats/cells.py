"""Numbers and dates as people spell them. A cell may have several readings, by convention."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import unicodedata
from numbers import Real
from typing import Any, TypeAlias

from .files import FORMULA

#: Text, or a number that a workbook holds as one.
Cell: TypeAlias = str | float

POINT, COMMA = "a decimal point", "a decimal comma"
DAY_FIRST, MONTH_FIRST = "the day first", "the month first"

_BLANKS = {"", "na", "n/a", "nan", "null", "none", "-", "#n/a", "\N{EM DASH}"}
_MONTHS = [
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
]  # fmt: skip
EPOCH = datetime.datetime(1970, 1, 1)
_SERIAL_START = datetime.datetime(1899, 12, 30)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)({whole})(?:[{mark}](\d*))?(?:[ed]([+-]?\d{{1,4}}))? ?(%?)")


_NUMBERS = {POINT: _pattern(".", ","), COMMA: _pattern(",", ".")}


def cleaned(value: Any) -> Cell:
    """What a file holds, without padding or the guard against formulas."""
    if not isinstance(value, str):
        if isinstance(value, Real) and not isinstance(value, bool):
            return float(value)
        if isinstance(value, datetime.date):
            return value.isoformat()
    text = "" if value is None else str(value).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\u200b ")
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def blank(cell: Cell) -> bool:
    """Whether a cell says that there is no value."""
    return isinstance(cell, str) and cell.lower() in _BLANKS


def plain(text: str) -> str:
    """Lower case, with full-width characters made plain; but ``10²`` must not become ``102``."""
    if not text.isascii():
        kept = (
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = "".join(kept).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    return text.lower()


def numbers(cell: Cell) -> dict[str, Any]:
    """The number that a cell is under each convention that can read it."""
    if not isinstance(cell, str):
        return dict.fromkeys(_NUMBERS, cell)
    text, readings = plain(cell), {}
    for convention, pattern in _NUMBERS.items():
        match = pattern.fullmatch(text)
        if match and (match[2] or match[3]):
            whole, power = re.sub(r"\D", "", match[2]), int(match[4] or 0) - 2 * bool(match[5])
            readings[convention] = float(f"{match[1]}{whole}.{match[3] or 0}e{power}")
    return readings


def hidden(cell: Cell) -> tuple[float, float] | None:
    """The least and the most that a withheld count can be, as in ``<5``; NaN if nothing says."""
    if not isinstance(cell, str) or cell.isdecimal():
        return None
    text = plain(cell)
    if match := re.fullmatch(r"(<|less than|fewer than|under|(<=|≤)) ?([1-9]\d{0,5})", text):
        return 0, int(match[3]) - (not match[2])
    if match := re.fullmatch(r"(\d{1,6}) ?(?:-|to) ?([1-9]\d{0,5})", text):
        return (int(match[1]), int(match[2])) if int(match[1]) < int(match[2]) else None
    withheld = r"\*+|\.+|:|…|\[?[cx]\]?|(data )?(suppressed|withheld|redacted|masked)"
    return (math.nan, math.nan) if re.fullmatch(withheld, text) else None


def unflagged(cell: Cell) -> str | None:
    """A number without the mark that says that it is provisional, estimated or revised."""
    if not isinstance(cell, str) or cell.isdecimal():
        return None
    match = re.fullmatch(r"(\d[\d,. ]*?) ?(?:\*+|(?<= )[bepr]{1,3}|\[[bepr]\]|\([bepr]\))", cell)
    return match and match[1]


def limits(cell: Cell) -> dict[str, Any]:
    """The same for a cell that may also say that there is no limit."""
    if isinstance(cell, str) and (match := re.fullmatch("([+-]?)(inf|infinity|∞)", plain(cell))):
        return dict.fromkeys(_NUMBERS, -math.inf if match[1] == "-" else math.inf)
    return numbers(cell)


def dates(cell: Cell) -> dict[str, Any]:
    """The moment that a cell is under each convention that can read it."""
    text = "" if isinstance(cell, float) else plain(cell)
    clock = re.search(
        r"[t ](\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([ap]m)? ?(z|utc|[+-][\d:]+)?$", text
    )
    since = datetime.timedelta()
    if clock:
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        since = datetime.timedelta(hours=hours, minutes=int(clock[2]), seconds=float(clock[3] or 0))
        text = text[: clock.start()]
    readings = {}
    for convention, (year, number, day) in _orders(text).items():
        with contextlib.suppress(ValueError):
            full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
            readings[convention] = datetime.datetime(full, int(number), int(day)) + since
    return readings


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """The (year, month, day) that a date may mean."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
    if re.fullmatch(r"\d{4}-w\d\d-[1-7]", text):  # a day of an ISO week
        with contextlib.suppress(ValueError):
            text = datetime.date.fromisoformat(text.upper()).isoformat()
    if not re.fullmatch(r"\w+([-/., ]+)\w+([-/., ]+)\w+\.?|\d+年\d+月\d+日", text):
        return {}
    parts = re.findall(r"\d+|[a-z]+", text)
    words = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if part.isdigit()]
    if len(parts) != 3 or len(words) > 1:
        return {}
    if words:
        if not (number := month(words[0])):
            return {}
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        parts = [year, str(number), day]
    elif len(parts[0]) != 4:
        a, b, year = parts
        known = len(year) in (2, 4) and max(len(a), len(b)) <= 2
        return {DAY_FIRST: (year, b, a), MONTH_FIRST: (year, a, b)} if known else {}
    return dict.fromkeys((DAY_FIRST, MONTH_FIRST), (parts[0], parts[1], parts[2]))


def month(word: str) -> int | None:
    """The number of a month, from three letters of its name or more, in lower case."""
    named = (i for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word))
    return next(named, None)


def compact_date(cell: Cell) -> bool:
    """Whether a cell is such as 20200301, which is seldom anything but a date."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    return bool(re.fullmatch(r"(19|20)[0-9]{6}", text) and serial_date(float(text)))


def serial_date(number: float) -> datetime.datetime | None:
    """The date of a spreadsheet's serial number, of digits such as 20200301, or of a Unix time."""
    for scale in (1, 1000):  # seconds and milliseconds, from 2001 to 2096
        if 1e9 <= number / scale < 4e9:
            return EPOCH + datetime.timedelta(seconds=number / scale)
    if 10_000 <= number < 80_000:
        return _SERIAL_START + datetime.timedelta(days=number)
    with contextlib.suppress(ValueError):
        if 1e7 <= number < 3e7 and number == int(number):
            return datetime.datetime.strptime(str(int(number)), "%Y%m%d")
    return None
