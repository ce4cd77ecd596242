"""The diagram of a model's compartments and flows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from ..model.arrays import Floats
from ..model.declarations import Flow
from ..model.errors import ModelError
from ..model.expression import Expr, describe
from ..model.problem import Problem
from . import style

_RADIUS = 0.27
#: So many characters fit between two compartments.
_LONGEST = 12
_BENDS = (0.0, 0.16, -0.16, 0.3, -0.3, 0.45, -0.45, 0.65, -0.65)
_LOOKS: dict[str, tuple[str, Any]] = {
    "flow": ("#333333", "-"),
    "infection": ("#D55E00", "-"),
    "vaccination": ("#0072B2", "--"),
    "end of a stay": ("#009E73", "-"),
    "birth or death": ("#999999", "-"),
}


def _places(names: list[str], edges: list[tuple[str, str]]) -> dict[str, Floats]:
    """Columns by the fewest flows from a first compartment; rows near where those flows start."""
    depth: dict[str, int] = {}
    for root in (name for name in names if name not in depth):
        layer, level = [root], 0
        while layer:
            depth |= dict.fromkeys(layer, level)
            layer, level = [b for a, b in edges if a in layer and b not in depth], level + 1
    places: dict[str, Floats] = {}
    for level in range(max(depth.values()) + 1):
        group = [name for name in names if depth[name] == level]
        above = {
            n: np.mean([places[a][1] for a, b in edges if b == n and a in places] or [0])
            for n in group
        }
        for i, name in enumerate(sorted(group, key=lambda name: -above[name])):
            places[name] = np.array([1.6 * level, 1.4 * ((len(group) - 1) / 2 - i)])
    return places


def _arc(a: Floats, b: Floats, bend: float) -> Floats:
    """Points of the curve that Matplotlib draws for ``arc3``."""
    control, s = (
        (a + b) / 2 + bend * np.array([b[1] - a[1], a[0] - b[0]]),
        np.linspace(0, 1, 41)[:, None],
    )
    return np.asarray((1 - s) ** 2 * a + 2 * s * (1 - s) * control + s**2 * b)


def _clearance(points: Floats, others: list[Floats]) -> float:
    return float(np.linalg.norm(points[:, None] - np.vstack(others), axis=2).min()) if others else 9


def _kind(flow: Flow) -> str:
    return "end of a stay" if flow.stay else flow.kind if flow.kind in _LOOKS else "birth or death"


def _caption(flow: Flow) -> str:
    """A flow's label; by default, the length of the stay that it ends."""
    if flow.label or not (stay := flow.stay):
        return flow.label
    lengths = stay.length.sx.nonzeros()
    if all(length.is_constant() for length in lengths):
        ends = dict.fromkeys(f"{pick(map(float, lengths)):.3g}" for pick in (min, max))
        text = " to ".join(ends)
    else:
        texts = {describe(length, _LONGEST).partition("[")[0] for length in lengths}
        text = texts.pop() if len(texts) == 1 else "by group"
    if stay.stages is None:
        return f"after\n{text}"
    return f"mean {text}\n{stay.stages} stage{'s' * (stay.stages > 1)}"


def diagram(problem: Problem) -> Figure:
    """See ``Compartments.diagram``."""
    said = problem._statement
    if not said.compartments:
        raise ModelError("The problem has no compartments.", "Declare them with add().")
    owner = {s.element_hash(): n for n in said.compartments for s in problem[n].sx.nonzeros()}

    def name(end: Expr | None) -> str:
        return "" if end is None else owner[end.sx.nonzeros()[0].element_hash()]

    flows = {(name(f.source), name(f.target)): f for f in said.flows if not f.rate.sx.is_zero()}
    edges = [(a, b) for a, b in flows if a and b and a != b]
    places, figure = _places(said.compartments, edges), Figure(layout="constrained")
    axes, circles, drawn = figure.add_subplot(), {}, list(places.values())
    for label, place in places.items():
        circles[label] = axes.add_patch(
            Circle(tuple(place), _RADIUS, fc="#e3f0fa", ec="#0072B2", zorder=3)
        )
        size = min(12, 62 / len(label))
        axes.text(
            place[0], place[1], label, ha="center", va="center", size=size, zorder=4, **style.TEXT
        )
    for (a, b), flow in sorted(flows.items(), key=lambda item: not all(item[0])):
        if a == b:
            continue
        if a and b:
            ends, others = (places[a], places[b]), [p for k, p in places.items() if k not in (a, b)]
            bends = _BENDS[(b, a) in flows :: 1 + ((b, a) in flows)]
            bend = max(bends, key=lambda r: min(_clearance(_arc(*ends, r), others), 0.45))
        else:  # a short stub, on the side with the most room
            turns = (
                0.55 * np.array([math.sin(t), math.cos(t)]) for t in np.arange(12) * math.pi / 6
            )
            tip = max(
                (places[a or b] + turn for turn in turns), key=lambda p: _clearance(p[None], drawn)
            )
            ends, bend = (places.get(a, tip), places.get(b, tip)), 0
        colour, dashes = _LOOKS[_kind(flow)]
        arrow = FancyArrowPatch(
            tuple(ends[0]), tuple(ends[1]), patchA=circles.get(a), patchB=circles.get(b),
            connectionstyle=f"arc3,rad={bend}", arrowstyle="-|>", mutation_scale=13,
            color=colour, linestyle=dashes, linewidth=2 if flow.kind == "infection" else 1.1,
        )  # fmt: skip
        axes.add_patch(arrow)
        drawn.append(points := _arc(*ends, bend))
        if caption := _caption(flow):
            box = {"fc": "white", "ec": "none", "pad": 1}
            axes.text(
                points[17, 0],
                points[17, 1],
                caption,
                ha="center",
                va="center",
                size=8,
                bbox=box,
                **style.TEXT,
            )
    low, high = np.vstack(drawn).min(axis=0) - 0.4, np.vstack(drawn).max(axis=0) + 0.4
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    figure.set_size_inches(max(high[0] - low[0], 6), high[1] - low[1] + 0.9)
    shown = {*places, *(n for flow in said.flows if flow.stay for n in flow.stay.states)}
    counters = [n for n, d in said.declared.items() if d.kind == "state" and n not in shown]
    axes.set_title(
        f"{said.name}{f'; other states: {chr(44).join(counters)}' * bool(counters)}".replace(
            ",", ", "
        ),
        size=10,
        **style.TEXT,
    )
    kinds = set(map(_kind, flows.values()))
    keys = [
        Line2D([], [], color=c, linestyle=d, label=k) for k, (c, d) in _LOOKS.items() if k in kinds
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure
