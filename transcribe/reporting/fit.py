"""A series of counts against a posterior's predictions: its panel, its table and its record."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..epidemic.fitted import Fitted
from ..formats.periods import SAME
from ..model.arrays import Floats
from . import style
from .plot import time_axis
from .report import Report

_QUANTILES = {"2.5 %": 0.025, "25 %": 0.25, "median": 0.5, "75 %": 0.75, "97.5 %": 0.975}


def add(page: Report, fit: Fitted) -> None:
    """Add a figure, and the table behind it."""
    name = f"fit {fit.name}".strip()
    bands = np.quantile(fit.predicted, list(_QUANTILES.values()), axis=(0, 1))
    (least, most), hidden = fit.ranges.T, np.isnan(fit.counts)
    within = np.mean((bands[0] <= most) & (least <= bands[-1]))
    caption = (
        f"The counts{f' of {fit.name}' * bool(fit.name)}, and what the model predicts. "
        f"{_covering(fit)}The wider band holds {within:.0%} of them"
        f"{', taking a hidden one as held if its range meets the band' * bool(hidden.any())}."
    )
    (axes,) = page.panels(name, caption)
    middles = _fan(axes, fit, bands)
    axes.plot(middles, fit.counts, "o", ms=3, color="black", label="counts")
    if hidden.any():
        ends = middles[hidden], least[hidden], most[hidden]
        axes.vlines(*ends, color=style.LIMIT["color"], linewidth=1.2, label="hidden counts")
    style.label(axes, time_axis(axes, fit.calendar, "days"), "count", fit.name)
    style.legend(axes)
    columns: dict[str, Any] = {"t": fit.times, "count": fit.counts}
    columns |= dict(zip(_QUANTILES, bands, strict=True))
    if fit.since is not None:
        columns["t_start"] = fit.since
    if fit.calendar.first:
        columns["date"] = _dates(fit)
    if fit.since is not None and np.isfinite(fit.since).all():  # so that it reads back as counts
        columns["t_end"] = fit.times
        if fit.calendar.first:
            starts = list(map(fit.calendar.text, fit.since))
            columns |= {"date_start": starts, "date_end": columns["date"]}
    if hidden.any():
        columns |= {"least": least, "most": most}
    page.table(name, "", pd.DataFrame(columns), shown=False)


def record(fit: Fitted) -> dict[str, Any]:
    """For JSON. ``first`` and ``last`` are the ends of those counts, on the model's clock."""
    lengths, dates = _lengths(fit), _dates(fit)
    return {
        "name": fit.name or None,
        "counts": len(fit.times),
        "hidden": int(np.isnan(fit.counts).sum()),
        "first": float(fit.times[0]),
        "last": float(fit.times[-1]),
        "dates": [dates[0], dates[-1]] if fit.calendar.first else None,
        "period": [float(lengths.min()), float(lengths.max())] if lengths.size else None,
    }


def _lengths(fit: Fitted) -> Floats:
    """Of the periods that are known, without the rounding of their ends."""
    lengths = np.empty(0) if fit.since is None else fit.times - fit.since
    return np.asarray(lengths[np.isfinite(lengths)].round(8))


def _dates(fit: Fitted) -> list[str]:
    """The last day of each count; or its last moment, unless all end at midnight."""
    moments = list(map(fit.calendar.text, fit.times))
    if any(" " in each for each in moments):
        return moments
    return list(map(fit.calendar.text, fit.times - 1))


def _covering(fit: Fitted) -> str:
    if fit.since is None:
        return ""
    if not (lengths := _lengths(fit)).size:
        return "Each is a level at one time. "
    days = " to ".join(dict.fromkeys(f"{each:g}" for each in (lengths.min(), lengths.max())))
    backlog = ", but the first includes all before it" * bool(np.isnan(fit.since[0]))
    return f"Each covers {days} day{'s' * (days != '1')}{backlog}. "


def _fan(axes: Any, fit: Fitted, bands: Floats) -> Floats:
    """Draw the predictions, a rise as a step across its period. Returns where the counts go."""
    if fit.since is None or np.isnan(fit.since).all():
        style.fan(axes, fit.times, bands)
        return fit.times
    since = np.where(np.isnan(fit.since), fit.times - 1, fit.since)
    edges, steps = np.column_stack([since, fit.times]).ravel(), np.repeat(bands, 2, axis=1)
    gaps = 2 + 2 * np.flatnonzero(since[1:] > fit.times[:-1] + SAME)
    style.fan(axes, np.insert(edges, gaps, np.nan), np.insert(steps, gaps, np.nan, axis=1))
    return (since + fit.times) / 2
