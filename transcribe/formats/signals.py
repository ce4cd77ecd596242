"""Data over time, from a user's table."""

from __future__ import annotations

import datetime

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError
from .files import PathLike
from .tables import CLOCKS, read_table


def read_signal(
    path: PathLike, column: str, *, start: object = None, encoding: str | None = None
) -> tuple[Floats, Floats]:
    """The times and the values of one column of a CSV or xlsx table, for ``Problem.signal``.

    Times come from a column named ``date``, ``day``, ``t`` or ``time``. Dates count in days from
    ``start``, such as ``"2021-01-31"``, or from the first. Rows with no value are left out.
    """
    table = read_table(path, [column, *CLOCKS], encoding)
    values, clock = table.numbers(table.require(column), blanks=True), table.find(*CLOCKS)
    clock = clock or table.require("t")
    times = table.days(clock) if table.dated(clock) else table.numbers(clock)
    if table.dated(clock):
        times -= times.min() if start is None else _day(start)
    elif start is not None:
        raise ModelError(f"{path} has no dates, so start= has no meaning.")
    order = np.argsort(times, kind="stable")
    for i in order[1:][np.diff(times[order]) == 0].tolist():
        raise table.error(i, "this time has already had a row.")
    order = order[~np.isnan(values[order])]
    return times[order], values[order]


def _day(start: object) -> float:
    try:
        moment = datetime.datetime.fromisoformat(str(start)).replace(tzinfo=None)
    except ValueError:
        raise ModelError(f"start must be a date such as 2021-01-31, not {start!r}.") from None
    return (moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)
