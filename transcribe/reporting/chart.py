"""What the page needs to draw a chart: paths in a box of 1000 by 1000, ticks, and values for hover.

The page has no script. Text is laid over the drawing, so it keeps its size on any screen.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..model.arrays import Floats
from ..model.piecewise import Piecewise, within
from . import words
from .plot import date_ticks, drawn_sides, typical
from .quantities import Quantity, outline
from .style import BASELINES, COLOURS, LIMIT
from .words import Times

_BOX = 1000
#: Up to so many rows have their own colours and a legend; up to the second, all are drawn.
_NAMED, _MOST_ROWS = len(COLOURS), 120
#: The points of a line, and of each of many; and the times at which hover gives values.
_POINTS, _FEW_POINTS, _HOVERS = 500, 120, 45
#: The shades of a map of many controls, and its most columns.
_SHADES, _MOST_COLUMNS = 8, 120
_DASHES = ("6 3", "2 3", "8 3 2 3")


@dataclass(frozen=True)
class Mark:
    """A path with its look; it is in the legend if it has a name."""

    path: str
    colour: str
    name: str = ""
    width: float = 2
    dashes: str = ""
    opacity: float = 1
    filled: bool = False


@dataclass(frozen=True)
class Hover:
    """The strip from ``left`` to ``right``, in percent, and the lines of text for it."""

    left: float
    right: float
    lines: list[str]


@dataclass(frozen=True)
class Chart:
    """Ticks are pairs of a place, in percent, and a text."""

    title: str
    unit: str
    across: str
    marks: list[Mark]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    hovers: list[Hover] = field(default_factory=list)

    @property
    def margin(self) -> float:
        """The room for the ticks on the left, in ems."""
        return round(0.6 * max((len(text) for _, text in self.y_ticks), default=0) + 0.6, 1)


class Scale:
    """An axis that holds some values, with round ticks."""

    def __init__(self, values: Any, exact: bool = False) -> None:
        own = np.asarray(values, float)
        own = own[np.isfinite(own)] if np.isfinite(own).any() else np.array([0.0, 1.0])
        low, high = float(own.min()), float(own.max())
        if not exact:
            low = 0.0 if -1e-4 * high <= low < high / 2 else low  # amounts are read from zero
            level = high - low <= 1e-6 * max(abs(low), abs(high))
            pad = (abs(high) or 1) / 2 if level else (high - low) / 20
            low, high = low - pad * bool(low), high + pad
        self.low, self.high = low, high

    def __call__(self, values: Any) -> Any:
        """Shares of the way along."""
        return (np.asarray(values, float) - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """Few enough to fit on a phone."""
        locator: Any = MaxNLocator(5, steps=[1, 2, 5, 10])
        own = [t for t in locator.tick_values(self.low, self.high) if -1e-9 <= self(t) <= 1 + 1e-9]
        digits = max((words.telling(a, b) for a, b in itertools.pairwise(own)), default=3)
        tiny = 1e-9 * (self.high - self.low)
        return [
            (round(100 * float(self(t)), 2), words.number(t * (abs(t) > tiny), digits)) for t in own
        ]


def path(x: Floats, y: Floats) -> str:
    """A line through shares of the box, broken where a value is missing."""
    points = np.round(np.c_[x, 1 - np.clip(y, -1, 2)] * _BOX)
    points = points[np.r_[True, (np.diff(points, axis=0) != 0).any(axis=1)]]
    known = np.isfinite(points).all(axis=1)
    opens = ~np.r_[False, known[:-1]]
    return "".join(
        f"{'M' if new else ' '}{a:.0f},{b:.0f}"
        for (a, b), new in zip(points[known], opens[known], strict=True)
    )


def chart(quantity: Quantity, times: Times, baselines: list[str]) -> Chart:
    """A quantity over time. Each of the ``baselines`` keeps its look in all charts."""
    x, count = Scale(times.span, exact=True), len(quantity.pieces)
    across = "" if times.calendar.first else times.unit or "time"
    x_ticks = x.ticks()
    if times.calendar.first:
        x_ticks = [
            (round(100 * float(x(t)), 2), times.date(t))
            for t in date_ticks(times.calendar, *times.span)
        ]
    head = quantity.title, quantity.unit[0], across
    hovers = list(_hovers(quantity, times, x))
    if quantity.control and count > _NAMED and not quantity.drawn:
        marks, y_ticks = _map(quantity, x)
        return Chart(*head, marks, x_ticks, y_ticks, hovers)
    many = count > _NAMED or (quantity.drawn and count > 1)
    rows = (
        np.argsort(-np.nan_to_num(quantity.pieces.magnitude()))[:_MOST_ROWS]
        if many
        else range(count)
    )
    own = _thinned(quantity.pieces[list(rows)], _FEW_POINTS if many else _POINTS)
    others = {k: _thinned(v, _POINTS) for k, v in typical(quantity).items()}
    sides = drawn_sides(
        quantity, np.nanmin(own[1], initial=np.inf), np.nanmax(own[1], initial=-np.inf)
    )
    y = Scale(
        np.concatenate(
            [own[1].ravel(), [side for side, _ in sides], *(v[0] for _, v in others.values())]
        )
    )
    marks = []
    for name, (t, values) in others.items():
        k = baselines.index(name)
        marks.append(
            Mark(
                path(x(t), y(values[0])),
                BASELINES[k % len(BASELINES)],
                name,
                1.5,
                _DASHES[k % len(_DASHES)],
            )
        )
    for i, (side, windows) in enumerate(sides):
        line = "".join(
            f"M{a * _BOX:.0f},{(1 - y(side)) * _BOX:.0f}H{b * _BOX + 1:.0f}"
            for a, b in x(windows or [times.span])
        )
        limit = quantity.kind != "control"
        marks.append(
            Mark(
                line,
                LIMIT["color"] if limit else "#999",
                ("limit" if limit else "allowed range") * (not i),
                1.5 if limit else 1,
            )
        )
    lines = [path(x(own[0]), y(values)) for values in own[1]]
    if many:
        some = f"the {len(lines)} highest of " * (len(lines) < count)
        name = f"{some}{count} {'draws' if quantity.drawn else 'elements'}"
        marks += [
            Mark(line, COLOURS[0], name * (not i), 1, opacity=0.45) for i, line in enumerate(lines)
        ]
    else:
        names = quantity.elements if count > 1 else ["this plan" * bool(marks)]
        marks += [
            Mark(line, COLOURS[i], name)
            for i, (line, name) in enumerate(zip(lines, names, strict=True))
        ]
    return Chart(*head, marks, x_ticks, y.ticks(), hovers)


def scatter(titles: list[str], points: Floats, others: dict[str, Floats]) -> Chart:
    """Some points (point, 2) in order of the first coordinate, and some others by name."""
    x, y = map(Scale, np.vstack([points, *others.values()]).T)

    def dots(own: Floats) -> str:
        return "".join(f"{path(x([a]), y([b]))}h.1" for a, b in own)

    marks = [
        Mark(dots(own[None]), BASELINES[i % len(BASELINES)], name, 10)
        for i, (name, own) in enumerate(others.items())
    ]
    marks += [
        Mark(path(x(points[:, 0]), y(points[:, 1])), COLOURS[0], width=1),
        Mark(dots(points), COLOURS[0], "best plans", 8),
    ]
    edges = (np.r_[0, x((points[1:, 0] + points[:-1, 0]) / 2), 1] * 100).round(2).tolist()
    said = [
        [f"{title}: {words.number(v)}" for title, v in zip(titles, own, strict=True)]
        for own in points
    ]
    hovers = [Hover(edges[i], edges[i + 1], [f"Plan {i + 1}", *own]) for i, own in enumerate(said)]
    return Chart(titles[1], "", titles[0], marks, x.ticks(), y.ticks(), hovers)


def _thinned(pieces: Piecewise, points: int) -> tuple[Floats, Floats]:
    """An outline of about so many points, which keeps each row's highs and lows."""
    times, values = outline(pieces)
    if len(times) <= points:
        return times, values
    edges = times.searchsorted(np.linspace(times[0], times[-1], points // 2 + 1)[1:-1])
    groups = [group for group in np.split(np.arange(len(times)), edges) if len(group)]
    if len(values) > 1:  # they share their times
        kept = np.r_[0, [group[-1] for group in groups]]
        return times[kept], values[:, kept]
    plain = np.nan_to_num(values[0])
    kept = np.unique(
        [0, *(g[pick(plain[g])] for g in groups for pick in (np.argmin, np.argmax)), len(times) - 1]
    )
    return times[kept], values[:, kept]


def _map(quantity: Quantity, x: Scale) -> tuple[list[Mark], list[tuple[float, str]]]:
    """Many elements of a control: a row for each, shaded by its level."""
    pieces, count = quantity.pieces, len(quantity.pieces)
    edges = (
        pieces.breaks
        if len(pieces.breaks) <= _MOST_COLUMNS and not pieces.degree
        else np.linspace(x.low, x.high, _MOST_COLUMNS)
    )
    means = pieces.over(edges) / np.diff(edges)
    low, high = min(float(means.min()), 0), float(means.max())
    # By the square root, or a few large elements would leave the rest blank.
    shades = np.round(np.sqrt((means - low) / (high - low or 1)) * _SHADES)
    places, height, marks = x(edges) * _BOX, _BOX / count, []
    for shade in range(1, _SHADES + 1):
        cells = zip(*np.nonzero(shades == shade), strict=True)
        boxes = "".join(
            f"M{places[k]:.0f},{i * height:.1f}H{places[k + 1]:.0f}v{height:.1f}H{places[k]:.0f}z"
            for i, k in cells
        )
        name = words.number(low + (high - low) * (shade / _SHADES) ** 2) * (
            shade in (1, _SHADES // 2, _SHADES)
        )
        marks.append(Mark(boxes, COLOURS[0], name, opacity=shade / _SHADES, filled=True))
    rows = np.unique(np.linspace(0, count - 1, min(count, 8)).round().astype(int)).tolist()
    return marks, [
        (round(100 - 100 * (i + 0.5) / count, 2), quantity.elements[i][:12]) for i in rows
    ]


def _hovers(quantity: Quantity, times: Times, x: Scale) -> Iterator[Hover]:
    locator: Any = MaxNLocator(_HOVERS, steps=[1, 2, 4, 5, 7, 10])
    at = within(locator.tick_values(*times.span), *times.span)
    edges = np.r_[0, x((at[1:] + at[:-1]) / 2), 1] * 100
    own, others = quantity.pieces(at), {k: v(at)[0] for k, v in typical(quantity).items()}
    tiny = 1e-6 * np.nanmax(abs(own), initial=0)

    def said(value: float) -> str:
        return words.amount(
            value * (abs(value) > tiny) if np.isfinite(value) else value, quantity.unit[0]
        )

    for k, time in enumerate(at.tolist()):
        values = own[:, k]
        if len(values) == 1:
            lines = [said(values[0])]
        elif quantity.drawn:
            lines = [f"median {said(np.median(values))}", f"highest {said(values.max())}"]
        else:
            rows = range(len(values)) if len(values) <= _NAMED else np.argsort(-values)[:3].tolist()
            lines = [f"{quantity.elements[i]}: {said(values[i])}" for i in rows]
        lines += [f"{name}: {said(each[k])}" for name, each in others.items()]
        yield Hover(round(edges[k], 2), round(edges[k + 1], 2), [times.at(time), *lines])
