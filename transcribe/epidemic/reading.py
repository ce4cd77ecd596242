"""Counts from a user's table."""

from __future__ import annotations

import numpy as np

from ..formats.files import PathLike
from ..formats.tables import CLOCKS, read_table
from ..model.dates import Days
from ..model.errors import ModelError
from .counts import SINCE_EPOCH, Counts


def read_counts(path: PathLike, column: str, *, encoding: str | None = None) -> Counts:
    """One column of a CSV or xlsx table, in which an empty cell is a day without a count.

    Days come from a column of dates or one named ``day``, ``t`` or ``time``; else each row is one.
    """
    table = read_table(path, [column, *CLOCKS], encoding)
    values = table.numbers(table.require(column), blanks=True)
    dated = [name for name in table.columns if table.dated(name)]
    clock = table.find("date") or (dated[0] if len(dated) == 1 else table.find(*CLOCKS))
    if clock is None and dated:
        raise ModelError(f"{path} has several columns of dates.", "Call the one to use 'date'.")
    if clock is None and (gaps := np.flatnonzero(np.diff(table.rows) > 1)).size:
        what = "an empty row comes before this one, and nothing says whether it is a day."
        raise table.error(int(gaps[0]) + 1, what, "Write NA in it, or add a column of dates.")
    days = clock and (table.days if clock in dated else table.numbers)(clock)
    return Counts(values, Days.on(SINCE_EPOCH, days) if clock in dated else days)
