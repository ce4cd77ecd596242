"""The figure of a solution: its controls, its limited quantities and its states."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.arrays import Floats
from ..model.declarations import labels
from ..model.piecewise import Piecewise, basis
from ..model.policy import Curve
from ..results.solution import Solution
from ..studies.scores import Scores
from . import style

_MOST_PANELS = 36


@dataclass
class _Panel:
    title: str
    quantity: str
    kind: str
    lines: dict[str, Piecewise] = field(default_factory=dict)
    sides: set[float] = field(default_factory=set)
    factor: float = 1.0


def outline(pieces: Piecewise) -> tuple[Floats, Floats]:
    """Points to draw one function through. Each break comes twice, so a jump is upright."""
    count = 2 if pieces.degree < 2 else int(np.clip(1500 // len(pieces.breaks), 3, 60))
    positions = np.linspace(0, 1, count)
    times = pieces.breaks[:-1, None] + np.diff(pieces.breaks)[:, None] * positions
    return times.ravel(), (pieces.values[0] @ basis(pieces.degree, positions).T).ravel()


def time_label(solution: Solution) -> str:
    """The name of the time axis."""
    unit = solution._details.time_unit
    return f"time ({unit})" if unit else "time"


def plot(solution: Solution, shown: bool = False) -> Figure:
    """See ``Solution.plot``."""
    details = solution._details
    limited: dict[str, _Panel] = {}
    for each in details.limited:
        name, (unit, factor) = re.sub(r"\[[\d,]+\]$", "", each.label), each.unit
        blank = _Panel(f"Constraint {name}", unit or name, "limit", factor=factor)
        panel = limited.setdefault(name, blank)
        panel.lines[each.label] = each.curve._pieces
        panel.sides |= {each.lower, each.upper}
    every = [
        *(_named(solution, "Control", name, curve) for name, curve in solution.policy.items()),
        *limited.values(),
        *(_named(solution, "State", name, curve) for name, curve in details.states.items()),
    ]
    title = f"{solution.name}: {solution.status}, cost {solution.cost:.7g}"
    if len(every) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS} of {len(every)} quantities)"
    every = every[:_MOST_PANELS]
    figure, axes = style.panels(len(every), title, 2 if len(every) in (2, 4) else 3, shown=shown)
    for panel, place in zip(every, axes, strict=True):
        _draw(panel, place)
        place.set_xlim(*solution.policy.span)
        style.label(place, time_label(solution), panel.quantity, panel.title)
    return figure


def fans(scores: Scores, shown: bool = False) -> Figure:
    """See ``Scores.plot``."""
    title, times = f"{scores.name}: {len(scores.costs)} draws", scores._times
    figure, places = style.panels(len(scores._paths), title, shown=shown)
    for (name, (paths, sides, (unit, factor))), axes in zip(
        scores._paths.items(), places, strict=True
    ):
        style.fan(axes, times, np.quantile(paths * factor, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0))
        for side in filter(np.isfinite, sides):
            axes.plot(times[[0, -1]], [side * factor] * 2, label="limit", **style.LIMIT)
        clock = f"time ({scores._time_unit})" if scores._time_unit else "time"
        style.label(axes, clock, unit or name.partition(" ")[2], name)
    style.legend(places[0])
    return figure


def _named(solution: Solution, kind: str, name: str, curve: Curve) -> _Panel:
    names = labels(name, curve._shape)
    lines = {label: curve._pieces[[i]] for i, label in enumerate(names)}
    sides = {side for label in names for side in solution._details.bounds[label]}
    return _Panel(f"{kind} {name}", name, "bound", lines, sides)


def _draw(panel: _Panel, axes: Axes) -> None:
    for i, (name, pieces) in enumerate(panel.lines.items()):
        times, values = outline(pieces)
        named = name if 1 < len(panel.lines) <= 6 else None
        values = np.where(abs(values) < 1e150, values, np.nan) * panel.factor
        axes.plot(times, values, linewidth=1.5, label=named, zorder=3, **style.series(i))
    low, high = axes.get_ylim()
    # A bound far from the curve would only flatten it; a stated limit is always of interest.
    reach = (high - low) * (100 if panel.kind == "limit" else 3) + 0.1 * max(abs(low), abs(high))
    sides = [s * panel.factor for s in panel.sides if low - reach < s * panel.factor < high + reach]
    for i, side in enumerate(sorted(sides)):
        look = style.LIMIT if panel.kind == "limit" else style.BOUND
        axes.plot(times[[0, -1]], [side, side], label=None if i else panel.kind, **look)
    style.legend(axes, loc="best")
