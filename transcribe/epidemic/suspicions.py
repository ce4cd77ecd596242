"""Signs that a column holds something other than counts of separate periods."""

from __future__ import annotations

import re

import numpy as np

from ..formats import periods
from ..formats.periods import SINCE, Period, Periods
from ..model.arrays import Floats

#: Counts of single periods hardly rise this many times without a fall; fewer will do if their
#: heading says that they are totals.
_STEADY_RISE, _NAMED_RISE = 14, 3
_TOTALS = re.compile(r"[ck]umul|(?<![a-z])(cum|tot)|gesamt", re.IGNORECASE)
_MOVING = re.compile(r"(?<!\d)(7|14)[-_ ]?(t|d|tage|days?)(?![a-z])|rolling|moving|smooth", re.I)


def of(
    name: str, found: Periods, counts: Floats, totals: bool, period: Period
) -> tuple[list[str], list[str]]:
    """Sentences to show with the counts, and those of them that a fit to rises must warn of."""
    remarks, doubts = list[str](), list[str]()
    steps, named = np.diff(counts[~np.isnan(counts)]), bool(_TOTALS.search(name))
    rises = (steps > 0).sum() >= (_NAMED_RISE if named else _STEADY_RISE)
    if rises and not totals and not (steps < 0).any():
        text = "The counts never fall. If they are a running total, give totals=True (--totals)."
        # A young outbreak's may never fall either, so it takes the heading too to raise a doubt.
        (doubts if named else remarks).append(text)
    if _MOVING.search(name) and period is None and (found.ends - found.starts).max() == 1:
        doubts.append(
            f"{name!r} is named like a moving sum or mean, which counts each case several times, "
            "but each of its values was taken for one day's count. If that is right, give period=1."
        )
    if period is None and periods.never_reported(found, counts).any():
        doubts.append(
            "On some days of the week the count is regularly zero. If the next report covers them, "
            f"give period={SINCE!r} (--period {SINCE}); if not, period=1."
        )
    return [*remarks, *doubts], doubts
