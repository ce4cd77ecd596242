"""The figure of a solution: its actions, its limited quantities, its outputs and its states."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Locator

from ..model.arrays import Floats
from ..model.dates import Calendar
from ..model.piecewise import Piecewise
from ..results.solution import Solution
from ..studies.scores import Scores
from . import quantities, style
from .quantities import Quantity, Windows, beside_baselines, compared, outline, what_matters

_MOST_PANELS = 36
#: So many dates fit under a panel.
_MOST_DATES = 4
#: So many lines get a legend, if they are told apart by positions, or by labels.
_MOST_NUMBERS, _MOST_LABELS = 6, 18


def label_time(axes: Axes, solution: Solution, quantity: str, title: str = "") -> None:
    """Name a panel whose horizontal axis is a solution's time."""
    policy, unit = solution.policy, solution._details.time_unit
    style.label(axes, time_axis(axes, policy._calendar, unit), quantity, title)


def time_axis(axes: Axes, calendar: Calendar, unit: str) -> str:
    """Its name; with a calendar, it is given dates as ticks. What is drawn stays in days."""
    if calendar.first is None:
        return f"time ({unit})" if unit else "time"
    axes.xaxis.set_major_locator(_DateLocator(calendar))
    axes.xaxis.set_major_formatter(lambda time, _: calendar.text(time).replace(" ", "\n"))
    axes.tick_params(axis="x", labelsize=7.5)
    return "date"


class _DateLocator(Locator):
    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return date_ticks(self.calendar, low, high)


def date_ticks(calendar: Calendar, low: float, high: float) -> Floats:
    """Round dates on an axis of days, few enough to be written out in full."""
    matplotlib: Any = dates
    zero = float(matplotlib.date2num(calendar.first))
    locator = matplotlib.AutoDateLocator("UTC", minticks=3, maxticks=12)
    ends = (matplotlib.num2date(zero + end, "UTC") for end in (low, high))
    ticks = np.asarray(locator.tick_values(*ends)) - zero
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    whole = ticks[(ticks + zero) % 1 == 0]
    ticks = whole if len(whole) > 1 else ticks
    return np.asarray(ticks[:: max(math.ceil(len(ticks) / _MOST_DATES), 1)])


def plot(solution: Solution, shown: bool = False, states: bool | None = None) -> Figure:
    """See ``Solution.plot``."""
    every = what_matters(solution)
    if states or (states is None and not any(each.kind == "output" for each in every)):
        every = [each for each in every if each.kind not in ("state", "unknown")]
        every += beside_baselines(solution, quantities.states)
    title = f"{solution.name}: {solution.status}"
    return figure_of(
        solution,
        every,
        title + f", cost {solution.cost:.7g}" * (not solution._details.wording),
        shown,
    )


def figure_of(solution: Solution, every: list[Quantity], title: str, shown: bool = False) -> Figure:
    """A panel for each of some quantities."""
    if len(every) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS} of {len(every)} quantities)"
    every, baselines = every[:_MOST_PANELS], list(compared(solution))
    figure, axes = style.panels(len(every), title, 2 if len(every) in (2, 4) else 3, shown=shown)
    orders: dict[frozenset[str], list[str]] = {}
    for quantity, place in zip(every, axes, strict=True):
        # A label keeps its colour in all panels, whatever their order.
        own = quantity.elements
        first = orders.setdefault(frozenset(own), own)
        _draw(
            quantity, place, range(len(own)) if first == own else map(first.index, own), baselines
        )
        place.set_xlim(*solution.policy.span)
        plain = quantity.label or (quantity.kind == "constraint" and solution._details.wording)
        title = quantity.title if plain else f"{quantity.kind.title()} {quantity.name}"
        label_time(place, solution, quantity.unit[0] or quantity.name * (not quantity.label), title)
    if lines := {line.get_label(): line for own in axes for line in own.lines if line.get_gid()}:
        look = {"loc": "outside lower center", "ncols": 4, "fontsize": 9, "frameon": False}
        style.legend_of(figure, list(lines.values()), **look)
    return figure


def fans(scores: Scores, shown: bool = False) -> Figure:
    """See ``Scores.plot``."""
    title, times = f"{scores.name}: {len(scores.costs)} draws", scores._times
    figure, places = style.panels(len(scores._paths), title, shown=shown)
    for (name, (paths, sides, (unit, factor))), axes in zip(
        scores._paths.items(), places, strict=True
    ):
        style.fan(axes, times, np.quantile(paths * factor, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0))
        for side, windows in (pair for pair in sides if np.isfinite(pair[0])):
            _level(axes, side * factor, windows, times, label="limit", **style.LIMIT)
        clock = time_axis(axes, scores._calendar, scores._time_unit)
        style.label(axes, clock, unit or re.sub("^(State|Constraint) ", "", name), name)
    style.legend(places[0])
    return figure


def _level(axes: Axes, value: float, windows: Any, times: Floats, **look: Any) -> None:
    """Draw a limit where it applies. The ends of a window are marked, so that an instant shows."""
    if windows is None:
        axes.plot(times[[0, -1]], [value, value], **look)
        return
    ends = [end for start, stop in windows for end in (start, stop, np.nan)]
    axes.plot(ends, [value] * len(ends), marker="o", markersize=4, zorder=4, **look)


def typical(quantity: Quantity) -> dict[str, Piecewise]:
    """One row for each baseline: of draws, their mean. Other vectors would be too many lines."""
    if len(quantity.pieces) > 1 and not quantity.drawn:
        return {}
    return {
        k: Piecewise(v.breaks, v.values.mean(axis=0, keepdims=True))
        for k, v in quantity.others.items()
    }


def drawn_sides(quantity: Quantity, low: float, high: float) -> list[tuple[float, Windows]]:
    """The limits to draw beside values in some range, each with its windows."""
    # A bound far from the curve would only flatten it; a stated limit is always of interest.
    reach = (high - low) * (100 if quantity.kind == "constraint" else 3) + 0.2 * max(
        abs(low), abs(high)
    )
    own = {(side.value, side.windows) for side in quantity.sides if side.windows != ()}
    return sorted(
        (pair for pair in own if low - reach < pair[0] < high + reach), key=lambda pair: pair[0]
    )


def _draw(quantity: Quantity, axes: Axes, looks: Iterable[int], baselines: list[str]) -> None:
    labelled = any(re.search(r"[^\d,]", element) for element in quantity.elements)
    count, (times, rows) = len(quantity.elements), outline(quantity.pieces)
    listed = count <= _MOST_LABELS if labelled else 1 < count <= _MOST_NUMBERS
    alike = quantity.drawn and count > 1 and not labelled
    for i, element, values in zip(looks, quantity.elements, rows, strict=True):
        named = f"{quantity.name}[{element}]" if listed and not alike else None
        own = style.series(0) | {"alpha": 0.5} if alike else style.series(i)
        axes.plot(times, values, linewidth=0.9 if alike else 1.5, label=named, zorder=3, **own)
    limit = quantity.kind == "constraint"
    for i, (side, windows) in enumerate(drawn_sides(quantity, *axes.get_ylim())):
        name = None if i else "limit" if limit else "bound"
        _level(axes, side, windows, times, label=name, **style.LIMIT if limit else style.BOUND)
    if listed and count > _MOST_NUMBERS:  # it would cover the lines
        style.legend(axes, loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.05, size=6.5)
    else:
        style.legend(axes, loc="best")
    for name, other in typical(quantity).items():  # the figure has one legend for these
        k, (at, (values,)) = baselines.index(name), outline(other)
        look: dict[str, Any] = {
            "color": style.BASELINES[k % len(style.BASELINES)],
            "linestyle": ("--", ":", "-.")[k % 3],
        }
        axes.plot(at, values, linewidth=1.2, label=name, gid="baseline", **look)
    style.readable(axes.yaxis)
