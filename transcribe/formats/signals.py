"""Data over time, from a user's table."""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats
from ..model.dates import DAY, Calendar, Days, as_date
from ..model.errors import ModelError
from .files import PathLike
from .cells import EPOCH
from .tables import CLOCKS, read_table


def read_signal(
    path: PathLike, column: str, *, start: object = None, encoding: str | None = None
) -> tuple[Floats, Floats]:
    """The times and the values of one column of a CSV or xlsx table, for ``Problem.signal``.

    Times come from a column named ``date``, ``day``, ``t`` or ``time``. Dates count in days from
    ``start``, such as ``"2021-01-31"``, or from the first; a problem with a calendar puts them on
    their own dates. Rows with no value are left out.
    """
    table = read_table(path, [column, *CLOCKS], encoding)
    values = table.numbers(table.require(column), blanks=True, infinite=True)
    clock = table.find(*CLOCKS) or table.require("t")
    times = table.days(clock) if table.dated(clock) else table.numbers(clock)
    if table.dated(clock):
        zero = times.min() if start is None else (as_date("start", str(start)) - EPOCH) / DAY
        times = Days.on(Calendar.of(EPOCH + zero * DAY), times - zero)
    elif start is not None:
        raise ModelError(f"{path} has no dates, so start= has no meaning.")
    order = np.argsort(times, kind="stable")
    for i in order[1:][np.diff(times[order]) == 0].tolist():
        raise table.error(i, "this time has already had a row.")
    order = order[~np.isnan(values[order])]
    return times[order], values[order]
