"""The report on a sweep."""

from __future__ import annotations

from typing import Any

import pandas as pd

from . import style
from .report import Report


def given(results: pd.DataFrame) -> list[str]:
    """The columns that the cases came with."""
    return list(results.columns[: list(results.columns).index("status")])


def tally(results: pd.DataFrame) -> str:
    """How many cases ended in each way."""
    counts = results["status"].value_counts()
    return f"{len(results)} cases: {', '.join(f'{n} {status}' for status, n in counts.items())}."


def report(results: pd.DataFrame, name: str) -> Report:
    """The table, and the cost against each value that varies."""
    page = Report(f"Sweep of {name}")
    page.text(tally(results))
    numbers = results[given(results)].select_dtypes("number")
    varied = [str(column) for column in numbers if numbers[column].nunique() > 1][:9]
    if varied:
        caption = "The cost against each value that varies. A cross marks a case with no policy."
        for column, axes in zip(varied, page.panels("cost", caption, len(varied), 2), strict=True):
            others = [other for other in varied if other != column]
            groups = list(results.groupby(others)) if others else [((), results)]
            joined = len(groups) <= 7 and len(groups) < len(results)
            for i, (key, group) in enumerate(groups if joined else [((), results)]):
                label = ", ".join(f"{k} = {v:.4g}" for k, v in zip(others, key, strict=False))
                rows, look = group.sort_values(column), style.series(i)
                look.update(linestyle="-" if joined else "", marker="o", ms=4)
                axes.plot(rows[column], rows["cost"], label=label or None, **look)
            failed = results.loc[results["cost"].isna(), column]
            place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(failed, [1] * len(failed), "x", color="#D55E00", **place)
            style.label(axes, column, "cost")
            style.legend(axes)
    shown = results.drop(columns=["file", "seconds", "message"], errors="ignore")
    page.table("", "A row for each case, in the order given.", shown)
    reasons = results.loc[results["status"] != "optimal", [*given(results), "status", "message"]]
    if len(reasons):
        page.table("", "Why the others are not optimal.", reasons)
    page.table("results", "", results, shown=False)
    return page
