"""A series of counts beside what a posterior predicts for them, and their place in its file."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.dates import UNDATED, Calendar
from .nuts import library
from .observations import Observations
from .series import DISPERSION


@dataclass(frozen=True, eq=False)
class Fitted:
    """See ``Observations``.

    Attributes:
        name: Of the series, if it has one.
        since: None if it is from a file of version 1, which does not say.
        predicted: Counts drawn from the model, as (chain, draw, count).
        unknowns: The names of those that are the series' own, and no part of the model.
    """

    name: str
    times: Floats
    since: Floats | None
    ranges: Floats
    predicted: Any
    calendar: Calendar
    unknowns: tuple[str, ...]

    @classmethod
    def of(
        cls, data: Sequence[Observations], predicted: Any, calendar: Calendar
    ) -> tuple[Fitted, ...]:
        """Each series with its share of the predictions. One without dates has the problem's."""
        shares = np.split(predicted, np.cumsum([len(each.times) for each in data])[:-1], axis=-1)
        return tuple(
            cls(
                each.series.name,
                each.times,
                each.since,
                each.ranges,
                share,
                Calendar.of(each.calendar.first or calendar.first),
                tuple(each.priors()),
            )
            for each, share in zip(data, shares, strict=True)
        )

    @property
    def counts(self) -> Floats:
        """NaN where one is hidden."""
        least, most = self.ranges.T
        return np.where(least == most, least, np.nan)

    def record(self) -> dict[str, Any]:
        """What ``groups`` leaves out, for JSON."""
        first = self.calendar.first
        return {"name": self.name, "zero": first and first.isoformat(), "unknowns": self.unknowns}


def keys(names: Iterable[str], noun: str, taken: str = "") -> dict[str, str]:
    """Names that NetCDF allows, and that do not match the pattern ``taken``, for some others."""
    unfit = re.compile(rf"chain|draw|\.|.*/.*|{noun} \d+|{taken}")
    return {
        name: name if name.isprintable() and not unfit.fullmatch(name) else f"{noun} {i}"
        for i, name in enumerate(names)
    }


def _variables(names: Sequence[str]) -> list[tuple[str, ...]]:
    """For each series, the names of its counts, times, beginnings and ranges' two ends."""
    parts = ("t", "since", "least", "most")
    found = keys(names, "series", rf"({'|'.join(parts)})\[.*")
    return [
        (key, *(f"{part}[{key}]" for part in parts)) if name else ("counts", *parts)
        for name, key in found.items()
    ]


def groups(series: Sequence[Fitted], axes: dict[str, Any]) -> dict[str, Any]:
    """ArviZ's groups for the counts. ``axes`` are those of the chains and the draws."""
    times: dict[str, Floats] = {}
    observed, predicted, constant = (dict[str, Any]() for _ in range(3))
    variables = _variables([each.name for each in series])
    for each, (key, t, since, least, most) in zip(series, variables, strict=True):
        times[t], observed[key] = each.times, (t, each.counts)
        predicted[key] = (*axes, t), each.predicted
        constant |= {least: (t, each.ranges[:, 0]), most: (t, each.ranges[:, 1])}
        if each.since is not None:
            constant[since] = t, each.since
    dataset = library("xarray").Dataset
    return {
        "observed_data": dataset(observed, times),
        "posterior_predictive": dataset(predicted, axes | times),
        "constant_data": dataset(constant, times),
    }


def from_groups(tree: Any, record: dict[str, Any]) -> tuple[Fitted, ...]:
    """The series in a file."""
    observed, predicted = tree["observed_data"], tree["posterior_predictive"]
    if record["version"] == 1:
        times, ranges = observed["t"].values, np.column_stack([observed["counts"].values] * 2)
        return (
            Fitted("", times, None, ranges, predicted["counts"].values, UNDATED, (DISPERSION,)),
        )
    constant, variables = tree["constant_data"], _variables([s["name"] for s in record["series"]])
    return tuple(
        Fitted(
            each["name"],
            observed[t].values,
            constant[since].values if since in constant else None,
            np.column_stack([constant[least].values, constant[most].values]),
            predicted[key].values,
            Calendar.of(each["zero"] and dt.datetime.fromisoformat(each["zero"])),
            tuple(each["unknowns"]),
        )
        for each, (key, t, since, least, most) in zip(record["series"], variables, strict=True)
    )
