"""What all figures share. Nothing here touches Matplotlib's global settings."""

from __future__ import annotations

import io
import math
import sys
import textwrap
import warnings
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .words import GIVEN, number

#: Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
#: Those of baselines, which are muted so that the plan stands out.
BASELINES = ("#555555", "#B07AA1", "#9C755F", "#76B7B2")
LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1.1}
BOUND: dict[str, Any] = {"color": "0.8", "linestyle": "-", "linewidth": 1.1}
_THOUSANDS, _LONGEST = 1000, 40
#: Users' names are never read as TeX.
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class ShownFigure(Figure):
    """One of pyplot's. Jupyter draws those when a cell ends, and also the cell's own value."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> None:
        """As it is being drawn as a value, take it from pyplot, so that it is drawn only once."""
        from matplotlib import pyplot

        if pyplot.get_backend().endswith("inline"):
            pyplot.close(self)


def series(i: int) -> dict[str, Any]:
    """The look of the i-th line of a panel."""
    dashes = ("-", "--", "-.", ":")
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": dashes[i // len(COLOURS) % 4]}


def panels(
    count: int, title: str = "", columns: int = 3, *, shown: bool = False, height: float = 2.5
) -> tuple[Figure, list[Axes]]:
    """A figure of equal panels. If it is to be ``shown``, pyplot gets it where pyplot is in use."""
    columns = max(min(columns, count), 1)
    rows = max(math.ceil(count / columns), 1)
    size = (max(4.2 * columns, 6.5), height * rows + 0.5)
    if shown and {"matplotlib.pyplot", "ipykernel"} & sys.modules.keys():
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownFigure)
    else:
        figure = Figure(figsize=size, layout="constrained")
    if title:
        figure.suptitle(textwrap.fill(title, int(9 * size[0])), fontweight="bold", **TEXT)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.set_prop_cycle(color=COLOURS)
        each.locator_params(axis="x", nbins=6)
        each.tick_params(labelsize=8.5)
        each.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    return figure, axes


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Name a panel and its axes."""
    axes.set_xlabel(textwrap.fill(x, 50, max_lines=2), fontsize=9, **TEXT)
    axes.set_ylabel(textwrap.fill(y, 28, max_lines=3), fontsize=9, **TEXT)
    axes.set_title(textwrap.fill(title, 46, max_lines=2), fontsize=10, **TEXT)


def readable(*axes: Axis) -> None:
    """Write large numbers on some axes as people do, not with a power of ten in a corner."""
    for axis in axes:
        low, high = sorted(axis.get_view_interval())
        if (size := max(abs(low), abs(high))) >= _THOUSANDS and high - low > size / _THOUSANDS:
            axis.set_major_formatter(lambda value, _: number(value, GIVEN))


def legend(owner: Any, source: Axes | None = None, size: float = 8, **options: Any) -> None:
    """A legend of the lines that were given a label, whatever that label starts with."""
    axes = source or owner
    assert isinstance(axes, Axes)
    drawn = [*axes.lines, *axes.collections]
    named = [
        each for each in drawn if not str(each.get_label()).startswith(("_child", "_nolegend"))
    ]
    if named:
        legend_of(owner, named, fontsize=size, framealpha=0.85, **options)


def legend_of(owner: Any, lines: list[Any], **options: Any) -> None:
    """A legend of some lines. Its entries are plain text, cut to leave room for the panels."""
    made = owner.legend(lines, ["."] * len(lines), **options)
    for text, line in zip(made.get_texts(), lines, strict=True):
        name = str(line.get_label())
        text.set(text=name if len(name) <= _LONGEST else f"{name[: _LONGEST - 3]}...", **TEXT)


def fan(axes: Axes, times: Any, bands: Any) -> None:
    """Draw the quantiles at 2.5, 25, 50, 75 and 97.5 %."""
    for k, shade, name in ((0, "#cfe3f1", "95 %"), (1, "#8fc0df", "50 %")):
        axes.fill_between(times, bands[k], bands[4 - k], color=shade, linewidth=0, label=name)
    axes.plot(times, bands[2], color=COLOURS[0], label="median")


def png(figure: Figure) -> bytes:
    """A figure as an image."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()
