"""The cases of a sweep, or the draws of an ensemble: parameter values, a set to a row."""

from __future__ import annotations

import itertools
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formats.cells import EPOCH
from ..formats.columns import Table
from ..formats.files import PathLike
from ..formats.tables import read_table
from ..model.arrays import finite
from ..model.dates import Calendar, is_pandas
from ..model.declarations import Kind
from ..model.errors import ModelError, folded, matching, require_few, require_shallow, unknown
from ..model.labelled import numbers as read_numbers
from ..model.model import Model

#: At a tenth of a second each these take hours, and all their rows are held at once.
MOST_CASES = 100_000
#: Columns that only tell cases apart, even if they hold numbers.
_LABELS = ("case", "id", "name", "label", "scenario", "run", "note", "notes", "comment", "no", "#")


@dataclass(frozen=True)
class Cases:
    """Each case as it was given, labels included, and the parameters that it changes."""

    rows: list[dict[str, Any]]
    values: list[dict[str, Any]]
    index: Any = None


def _names(model: Model) -> list[str]:
    """What a column may set: a parameter, or one element of one."""
    return list(
        dict.fromkeys([*(d.name for d in model.of("parameter")), *elements(model, "parameter")])
    )


def elements(model: Model, *kinds: Kind) -> list[str]:
    """Every name that the elements of some kinds go by."""
    return [label for item in model.of(*kinds) for label in item.places]


def from_file(
    model: Model, path: PathLike, encoding: str | None = None, more: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """The rows of a user's table. Headings may be in any letter case, and text is a label."""
    names = list(dict.fromkeys([*_names(model), *more]))
    table, columns = _given(read_table(path, names, encoding)), dict[str, Any]()
    dated = {label for item in model.of("parameter") if item.dated for label in item.places}
    spellings: dict[str, list[str]] = {}
    for own in names:
        spellings.setdefault(folded(own), []).append(own)
    # A fit's table also has what this problem has no use for, as a posterior does.
    fitted = "draw" in table.columns and (
        "chain" in table.columns or table.columns["draw"] == ["mode"]
    )
    for heading in (k for k in table.columns if not fitted or k in spellings.get(folded(k), ())):
        close = spellings.get(folded(heading), [])
        close = [heading] if heading in close else close
        if len(close) > 1:
            raise ModelError(f"{path}: the column {heading!r} could be {' or '.join(close)}.")
        name = next(iter(close), None)
        if name in columns:
            raise ModelError(f"{path}: there are two columns for {name!r}.")
        if name and model.horizon.calendar.first and table.dated(heading, name in dated):
            columns[name] = [Calendar.of(EPOCH).text(day) for day in table.days(heading)]
        elif name:
            columns[name] = table.numbers(heading, infinite=True).tolist()
        elif table.numeric(heading) and not matching(heading, _LABELS):
            error = unknown("parameter", heading, names)
            raise ModelError(f"{path}: {error.what}", f"{error.hint} Call a label 'case' or 'id'.")
        else:
            columns[heading] = table.texts(heading)
    if not columns.keys() & set(names):
        raise ModelError(f"{path} has no column for a parameter.", f"Known: {', '.join(names)}.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _given(table: Table) -> Table:
    """A table without the outcomes, if it is the results of a sweep."""
    headings = list(table.columns)
    if not {"status", "cost", "seconds", "message"} <= set(headings):
        return table
    given = headings[: headings.index("status")]
    return replace(table, columns={k.removesuffix(":given"): table.columns[k] for k in given})


def listed(model: Model, cases: Any, what: str, more: Sequence[str] = ()) -> tuple[list[Any], Any]:
    """The rows of a DataFrame, a list of dicts or a file; and the DataFrame's index."""
    if not isinstance(cases, str):
        require_few(f"{what}s", cases, MOST_CASES)
    index = getattr(cases, "index", None) if hasattr(cases, "columns") else None
    if isinstance(cases, str | os.PathLike):
        cases = from_file(model, cases, None, more)
    elif index is not None:
        if not cases.columns.is_unique:
            raise ModelError(f"Two columns of the {what}s have the same name.")
        cases = cases.to_dict("records")
    several = np.iterable(cases) and not isinstance(cases, Mapping)
    rows = list(itertools.islice(cases, MOST_CASES + 1)) if several else [None]  # it may not end
    if not all(isinstance(row, Mapping) for row in rows):
        raise ModelError(f"The {what}s must be a DataFrame, a list of dicts, or a file's path.")
    if len(rows) > MOST_CASES:
        raise ModelError(f"There are too many {what}s: the most is {MOST_CASES:,}.")
    return rows, index


def read(model: Model, cases: Any, base: Mapping[str, Any], what: str = "case") -> Cases:
    """Check some cases. ``base`` has every parameter's value."""
    rows, index = listed(model, cases, what)
    declared = {item.name: item for item in model.of("parameter")}
    places = declared | {label: item for item in declared.values() for label in item.places}
    changes = []
    for number, row in enumerate(rows, 1):
        values: dict[str, Any] = {}
        for key, value in row.items():
            require_shallow(value)
            if key in places:
                item, text = places[key], f"In {what} {number}, {key!r}"
                whole = values.setdefault(item.name, np.array(base[item.name]))
                if key == item.name:
                    whole[...] = read_numbers(text, value, item.symbol, infinite=True)
                else:
                    value = model.horizon.calendar.count(text, value)
                    whole.flat[item.places[key]] = finite(text, value, (), infinite=True)
            elif _numeric(value) and not matching(str(key), _LABELS):
                raise unknown("parameter", key, places)
        changes.append(values)
    return Cases([dict(row) for row in rows], changes, index)


def _numeric(value: Any) -> bool:
    # pandas puts NaN where a label is missing.
    return (
        isinstance(value, list | tuple | np.ndarray)
        or is_pandas(value, "Series", "DataFrame")
        or (isinstance(value, numbers.Real) and value == value)
    )
