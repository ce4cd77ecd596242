"""What a heading says of time, in the languages of the larger agencies."""

from __future__ import annotations

import re
from collections.abc import Sequence

_WORDS = {
    "year": "year|yr|jahr|meldejahr|ano|año|anno|annee|année|jaar",
    "month": "month|monat|mes|mês|mese|mois|maand",
    "week": r"\w*week|wk|kw|\w*woche|semana|semaine|settimana",
    "day": "day|tag|dia|día|jour|giorno|dag",
    "start": r"\w*start\w*|\w*begin\w*|commenc\w*|wc|from|first|of|von|d[eé]but|ini([cz]io)?",
    "end": r"(week)?end(ing|ed|date)?|\w*ende|we|until|to|last|through|bis|fin|fine",
    "time": r"\w*date|\w*datum|fecha|time|timestamp|period|quarter",
}
_FILLER = re.compile(r"iso|epi|epidemiol\w*|mmwr|calendar|current|report(ing)?|number|no|nr|num")


def words(heading: str) -> list[str]:
    """Those of a heading, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
    return re.findall(r"[^\W\d_]+", re.sub(r"\bw/([ce])\b", r"w\1", spaced))


def says(heading: str, kind: str) -> bool:
    """Whether a heading has a word of some kind, such as one for a week."""
    return any(re.fullmatch(_WORDS[kind], word) for word in words(heading))


def is_just(heading: str, kind: str) -> bool:
    """Whether a heading is such as ``week`` or ``MMWR week number``, not ``cases per week``."""
    own = [word for word in words(heading) if not _FILLER.fullmatch(word)]
    return len(own) == 1 and bool(re.fullmatch(_WORDS[kind], own[0]))


def pair_of(names: Sequence[str]) -> list[str]:
    """The one start and the one end among some headings, if there are such."""
    starts = [name for name in names if ending_of(name) is False]
    ends = [name for name in names if ending_of(name)]
    return [*starts, *ends] if len(starts) == len(ends) == 1 else []


def ending_of(heading: str) -> bool | None:
    """Whether a heading says that its dates end a period, or begin one."""
    if says(heading, "end"):
        return True
    # In "week of" the word marks a start, but not in "date of report".
    rest = " ".join(w for w in words(heading) if w != "of" or words(heading)[-1] == "of")
    return False if says(rest, "start") else None
