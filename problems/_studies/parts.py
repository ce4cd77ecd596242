"""What the two studies share: the table of claims, curves in time, and maps of R."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import transcribe as tr

Progress = Callable[[str], None]

PER = 100_000
CAUTION = "This is a research model that reproduces a paper. It is not a forecast."
DASHES = ("-", "--", "-.", ":")


class Claim(NamedTuple):
    """Something that a paper prints. ``reason`` is shown only if it does not hold."""

    quantity: str
    printed: str
    computed: float
    holds: bool | None
    reason: str = ""
    digits: int = 6


def claims(rows: Iterable[Claim]) -> pd.DataFrame:
    """The table of printed against computed values."""
    verdicts = {True: "reproduced", False: "NOT reproduced", None: "not printed"}
    return pd.DataFrame(
        {
            "quantity": row.quantity,
            "printed": row.printed,
            "computed": f"{row.computed:.{row.digits}g}",
            "verdict": verdicts[None if row.holds is None else bool(row.holds)],
            "reason": "" if row.holds else row.reason,
        }
        for row in rows
    )


def draw(axes: Axes, solution: tr.Solution, curve: Callable[[Any], Any], name: str, i: int) -> None:
    """The i-th line of a panel, with jumps upright."""
    breaks = solution.policy.breaks
    times = np.unique(np.r_[np.linspace(0, solution.tf, 400), breaks, breaks[1:] - 1e-9])
    axes.plot(times, curve(times), DASHES[i % 4], label=name, linewidth=1.5)


def titled(axes: Axes, title: str, y: str, x: str = "time (days)") -> None:
    """Name a panel and its axes."""
    axes.set_title(title, fontsize=10)
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)


def key(axes: Axes) -> None:
    """A legend for the whole figure, from one panel's lines."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    handles, names = axes.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=4, frameon=False, fontsize=9)


def surface(number: Callable[[float, float], float], fastest: float) -> pd.DataFrame:
    """A reproduction number by the rate of vaccination (rows) and the efficacy (columns)."""
    rates, efficacies = fastest * np.linspace(0, 1, 25) ** 2, np.linspace(0, 1, 11)
    return pd.DataFrame([[number(r, e) for e in efficacies] for r in rates], rates, efficacies)


def contours(axes: Axes, values: pd.DataFrame, title: str) -> None:
    """A map of a reproduction number, with the region where it is below one shaded."""
    grid = values.index, values.columns, values.to_numpy().T
    axes.contourf(*grid, levels=[0, 1], colors=["#cfe3f1"])
    levels = [0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.6]
    lines = axes.contour(*grid, levels, colors="0.2", linewidths=[1 + (x == 1) for x in levels])
    axes.clabel(lines, fontsize=8)
    titled(axes, title, "vaccine efficacy", "rate of vaccination (per day)")
