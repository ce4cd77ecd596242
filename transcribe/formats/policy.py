"""A policy as a table with a row per piece, and back."""

from __future__ import annotations

import contextlib
import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.arrays import Floats, Shape
from ..model.dates import DAY, UNDATED, Calendar
from ..model.declarations import by_element
from ..model.errors import ModelError, folded
from ..model.labelled import labelled
from ..model.labels import Names, indices
from ..model.piecewise import Piecewise, basis, locate, merged, subdivided
from ..model.policy import Curve, Policy
from .cells import EPOCH
from .columns import Table
from .files import PathLike
from .tables import read_table

if TYPE_CHECKING:
    import pandas as pd

_STARTS = ("t_start", "t", "time", "day", "start", "from", "date_start", "date")
_ENDS = ("t_end", "end", "to", "until", "date_end")
#: The times of a start and an end, with the dates that may stand beside them.
_BESIDE = {("from day", "until day"): ("from", "until")}
_DATES = ("date_start", "date_end")
_UNIT = re.compile(r"(.+?)(?: ?\((.*)\)| \[(.*)\])")
_SUFFIXES = {0: [""], 1: ["", ":end"], 2: ["", ":mid", ":end"]}
#: A name, an element and a suffix. Positions are tried first, since a name may have brackets too.
_HEADINGS = [
    re.compile(rf"(.+?){element}(?::(mid|end|variable|initial))?", re.IGNORECASE | re.S)
    for element in (r"\[(\d+(?:,\d+)*)\]", r"(?:\[(.*)\])?")
]


def to_frame(policy: Policy) -> pd.DataFrame:
    """See ``Policy.to_frame``."""
    import pandas as pd

    curves = {name: _parabolas(curve._pieces) for name, curve in policy.items()}
    breaks = merged(policy.span, *(pieces.breaks for pieces in curves.values()))
    columns: list[tuple[str, Any]] = [("t_start", breaks[:-1]), ("t_end", breaks[1:])]
    if policy._calendar.first:
        dates = policy._calendar.dates(breaks)
        columns += [("date_start", dates[:-1]), ("date_end", dates[1:])]
    for name, pieces in curves.items():
        values = _on(pieces, breaks)
        for label, element in zip(policy[name]._elements(name), values, strict=True):
            columns += zip(
                (label + end for end in _SUFFIXES[pieces.degree]), element.T, strict=True
            )
    for kind, constants in (("variable", policy.variables), ("initial", policy.initial)):
        for name, value in constants.items():
            columns += ((f"{label}:{kind}", v) for label, v in by_element(name, value).items())
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    return frame.set_axis([heading for heading, _ in columns], axis=1)


def _parabolas(pieces: Piecewise) -> Piecewise:
    """Pieces of degree 2 at most. Only a user's own function of time has a higher one."""
    if pieces.degree <= 2:
        return pieces
    parabolas = Piecewise.sample(pieces, pieces.breaks, 2)
    off = Piecewise.sample(parabolas, pieces.breaks, pieces.degree).values - pieces.values
    worst = (abs(off).max(axis=2) / (pieces.magnitude()[:, None] + 1e-300)).max(axis=0)
    return Piecewise.sample(
        pieces, subdivided(pieces.breaks, np.ceil((worst / 1e-9) ** (1 / 3))), 2
    )


def _on(pieces: Piecewise, breaks: Floats) -> Floats:
    """The stored values on finer breaks; a piece that is not cut keeps its own, to the last bit."""
    owner = locate(pieces.breaks, (breaks[:-1] + breaks[1:]) / 2)
    whole = np.diff(breaks) == np.diff(pieces.breaks)[owner]
    cut = Piecewise.sample(pieces, breaks, pieces.degree).values
    return np.where(whole[:, None], pieces.values[:, owner], cut)


def read(path: PathLike, encoding: str | None = None) -> Policy:
    """See ``Policy.read_csv``."""
    table = read_table(path, _STARTS + _ENDS, encoding)
    (start, end), dates, unit = _clocks(table)
    breaks = _breaks(table, start, end)
    calendar = _calendar(table, (start, end), dates, breaks)
    curves: dict[str, Curve] = {}
    constants: dict[str, dict[str, Any]] = {"variable": {}, "initial": {}}
    faults: dict[str, ModelError] = {}
    for name, headings in _columns(table, (start, end, *dates)).items():
        try:
            shape, names, order = _layout(table, name, list(headings))
            ordered = [{k: table.numbers(own) for k, own in headings[i].items()} for i in order]
            if kind := next((k for k in constants if all(set(e) == {k} for e in ordered)), None):
                values = np.reshape([_constant(table, name, each[kind]) for each in ordered], shape)
                constants[kind][name] = labelled(values, names) if shape else float(values)
            else:
                pieces = Piecewise(breaks, _stored(table, name, ordered))
                curves[name] = Curve(pieces, shape, calendar, names)
        except ModelError as error:  # it matters only if a problem has a use for the column
            faults[name] = error
    chosen = constants["variable"], constants["initial"]
    if faults and not (curves or any(chosen)):
        raise next(iter(faults.values()))
    span = (float(breaks[0]), float(breaks[-1]))
    said = {name: (error.what, error.hint) for name, error in faults.items()}
    return Policy(
        curves,
        span,
        *chosen,
        str(table.path),
        not end,
        _calendar=calendar,
        _faults=said,
        _unit=unit,
    )


def _clocks(table: Table) -> tuple[tuple[str, str | None], tuple[str | None, ...], str]:
    """The headings of the start and the end, of any dates beside them, and their unit."""
    for (start, end), dates in _BESIDE.items():
        if (first := table.find(start)) and (last := table.find(end)):
            return (first, last), tuple(map(table.find, dates)), ""
    bare = {
        folded(match[1]): (heading, match[2] or match[3] or "")
        for heading in table.columns
        if (match := _UNIT.fullmatch(heading))
    }

    def found(names: tuple[str, ...]) -> tuple[str | None, str]:
        if heading := table.find(*names):
            return heading, ""
        return next((bare[name] for name in names if name in bare), (None, ""))

    (first, unit), (last, _) = found(_STARTS), found(_ENDS)
    return (first or table.require("t_start"), last), tuple(map(table.find, _DATES)), unit


def _columns(table: Table, clocks: Any) -> dict[str, dict[str | None, dict[str, str]]]:
    """The headings by name, element and suffix. A column of notes or of dates is no control."""
    parts: dict[str, dict[str | None, dict[str, str]]] = {}
    for heading in table.columns:
        if heading not in clocks and table.numeric(heading):
            match = next(filter(None, (pattern.fullmatch(heading) for pattern in _HEADINGS)))
            name, index, suffix = match.groups()
            parts.setdefault(name, {}).setdefault(index, {})[(suffix or "").lower()] = heading
    for name, elements in list(parts.items()):
        # Beside a column of the bare name, words in brackets are a remark, such as a unit.
        for index in [
            k for k in elements if k is not None and not k.isdecimal() and None in elements
        ]:
            parts[f"{name}[{index}]"] = {None: elements.pop(index)}
    return parts


def _layout(table: Table, name: str, given: list[str | None]) -> tuple[Shape, Names, list[Any]]:
    """The shape and the labels that some elements' headings make, and those in row-major order."""
    if given == [None]:
        return (), None, given
    if None in given:
        raise ModelError(f"{table.path}: the columns of {name!r} must be numbered from 0 on.")
    flat = [index for index in given if index is not None]
    split = [index.split(",") for index in flat]
    axes = [flat]
    if len({len(each) for each in split}) == 1:
        apart = [list(dict.fromkeys(each)) for each in zip(*split, strict=True)]
        axes = apart if math.prod(map(len, apart)) == len(flat) else axes
    shape = tuple(map(len, axes))
    names = tuple(None if set(own) == set(indices((len(own),))) else tuple(own) for own in axes)
    return shape, names if any(names) else None, indices(shape, names)


def _calendar(
    table: Table, clocks: tuple[str, str | None], dates: tuple[str | None, ...], breaks: Floats
) -> Calendar:
    """What the dates say of time zero, be they the times themselves or a column beside them."""
    if _dated(table, clocks[0]):
        return Calendar.of(EPOCH + table.days(clocks[0])[0] * DAY)
    if dates[0]:
        zero = table.days(dates[0])[0] - breaks[0]
        for heading, times, clock in zip(dates, (breaks[:-1], breaks[1:]), clocks, strict=True):
            for i in _astray(table.days(heading) - zero, times) if clock and heading else ():
                what = f"{heading} does not go with {clock}, given the first row."
                raise table.error(i, what, "Change both, or delete the times or the dates.")
        return Calendar.of(EPOCH + zero * DAY)
    if (heading := table.find("date")) and table.dated(heading):
        with contextlib.suppress(ModelError):  # it may be a mere note
            days = table.days(heading)
            if not _astray(days - days[0], breaks[:-1] - breaks[0]):
                return Calendar.of(EPOCH + (days[0] - breaks[0]) * DAY)
    return UNDATED


def _dated(table: Table, heading: str) -> bool:
    return table.dated(heading, "date" in heading.lower())


def _astray(days: Floats, times: Floats) -> list[int]:
    """The rows that are a day off or more. A spreadsheet may have dropped the time of day."""
    return [int(i) for i in np.flatnonzero(abs(days - times) >= 1)]


def _breaks(table: Table, start: str, end: str | None) -> Floats:
    dated = _dated(table, start)
    starts, ends = (
        (table.days if dated else table.numbers)(name or start) for name in (start, end)
    )
    if dated:
        starts, ends = starts - starts[0], ends - starts[0]
    for i in np.flatnonzero(np.diff(starts) <= 0).tolist():
        raise table.error(i + 1, f"{start} must increase, but does not.")
    if end is None:
        return np.append(starts, 2 * starts[-1] - starts[-2] if len(starts) > 1 else starts + 1)
    if dated and len(starts) > 1 and (ends[:-1] + 1 == starts[1:]).all():
        ends = ends + 1  # each piece includes its last day
    for i in np.flatnonzero(abs(ends[:-1] - starts[1:]) > 1e-9 * abs(ends).max()).tolist():
        raise table.error(
            i + 1,
            f"this piece starts at {starts[i + 1]:g}, but the one before ends at {ends[i]:g}.",
            "Each piece must start where the last one ends.",
        )
    if ends[-1] <= starts[-1]:
        raise table.error(-1, "this piece must end after it starts.")
    return np.append(starts, ends[-1])


def _constant(table: Table, name: str, values: Floats) -> float:
    for i in np.flatnonzero(values != values[0]).tolist():
        raise table.error(i, f"{name} is a constant, so it must be the same in every row.")
    return float(values[0])


def _stored(table: Table, name: str, elements: list[dict[str, Floats]]) -> Floats:
    """The values (element, piece, node) of one control."""
    orders = [[end.lstrip(":") for end in suffixes] for suffixes in _SUFFIXES.values()]
    own = [next((order for order in orders if set(order) == set(each)), None) for each in elements]
    if None in own:
        raise ModelError(
            f"{table.path}: the columns of {name!r} do not go together.",
            f"Give {name}; or {name} and {name}:end; or those and {name}:mid.",
        )
    values = [
        np.array([e[k] for k in order or ()]).T for e, order in zip(elements, own, strict=True)
    ]
    width = max(each.shape[1] for each in values)
    positions = np.linspace(0, 1, width)
    return np.array(
        [v if v.shape[1] == width else v @ basis(v.shape[1] - 1, positions).T for v in values]
    )
