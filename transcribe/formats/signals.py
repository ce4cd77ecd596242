"""Data over time, from a user's table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..model.arrays import Floats
from ..model.dates import DAY, Calendar, Days, as_date
from ..model.errors import ModelError
from .cells import EPOCH
from .dating import Spelling
from .files import PathLike
from .series import read_series


def read_signal(
    path: PathLike,
    column: str | None = None,
    *,
    start: object = None,
    encoding: str | None = None,
    where: Mapping[str, Any] | None = None,
    summed: bool = False,
    dates: str | Sequence[str] | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    weeks: str | None = None,
) -> tuple[Floats, Floats]:
    """The times and the values of one column of a CSV or xlsx table, for ``Problem.signal``.

    Times come from a column named ``date``, ``day``, ``t`` or ``time``, or else from the table's
    dates; a period stands at its first day. Dates count in days from ``start``, such as
    ``"2021-01-31"``, or from the first; a problem with a calendar puts them on their own dates.
    Rows with no value are left out. The other options are those of ``epidemic.read_counts``.
    """
    series = read_series(
        path, column, counts=False, encoding=encoding, where=where, summed=summed, dates=dates,
        spelling=Spelling(day_first, weeks), sheet=sheet,
    )  # fmt: skip
    each = series.table.numbers(series.name, blanks=True, infinite=True)
    doubts = series.summed_over(each)[1]
    values, notes = series.added(each)
    for note in (*doubts, *notes):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    times = series.clock.days[series.firsts]
    if series.clock.dated:
        zero = times.min() if start is None else (as_date("start", str(start)) - EPOCH) / DAY
        times = Days.on(Calendar.of(EPOCH + zero * DAY), times - zero)
    elif start is not None:
        raise ModelError(f"{path} has no dates, so start= has no meaning.")
    return times[~np.isnan(values)], values[~np.isnan(values)]
