"""An effect of the weekday on what is reported: seven factors whose mean is one.

They are seven independent gamma variables, each over the mean of all, which makes a seventh of
them Dirichlet. So every unknown has a prior of its own, and no day is singled out.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..formats.periods import SAME, WEEK
from ..model.arrays import Floats, Ints
from ..model.dates import Calendar
from ..model.errors import ModelError
from .counts import SINCE_EPOCH
from .priors import Gamma, Prior

WEEKDAY = "weekday"
NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
POSITIONS = tuple(map(str, range(WEEK)))
#: Of the Dirichlet prior. It is worth one count a weekday, which keeps the mode off zero.
_CONCENTRATION = 2
UNSCALED = Gamma(_CONCENTRATION, _CONCENTRATION)
_A, _B = _CONCENTRATION, _CONCENTRATION * (WEEK - 1)
#: The prior that this gives each factor, for a report.
MARGINAL = Prior(
    f"{WEEK} * Beta(a={_A}, b={_B})",
    0,
    WEEK,
    lambda x: (_A - 1) * ca.log(x) + (_B - 1) * ca.log(WEEK - x),
    1,
    1,
)
#: A weekday that is seen only once cannot be told from the course of the epidemic.
_LEAST_WEEKS = 2
#: 1 January 1970 was a Thursday.
_EPOCH_WEEKDAY = 3
_WITHOUT = "Fit without weekday=True (--weekday)."


@dataclass(frozen=True, eq=False)
class Week:
    """Some counts, cut at each midnight into pieces.

    Attributes:
        since: When each piece begins; NaN for a level, which is one piece.
        times: When it ends.
        days: Its day of the week; for a level 7, which has no factor.
        firsts: The first piece of each count.
        names: Of the days.
    """

    since: Floats
    times: Floats
    days: Ints
    firsts: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, since: Floats, times: Floats, origin: float, calendar: Calendar) -> Week:
        """See ``Observations``. Without dates, a week begins at the ``origin``."""
        monday = -(SINCE_EPOCH.offset(calendar) + _EPOCH_WEEKDAY) % WEEK
        zero, names = (monday, NAMES) if calendar.first else (origin, POSITIONS)
        level = np.isnan(since)
        first = np.floor(np.where(level, times, since) - zero + SAME)
        number = np.maximum(np.ceil(times - zero - SAME) - first, 1).astype(np.int64)
        owners, firsts = np.repeat(np.arange(len(times)), number), number.cumsum() - number
        day = first[owners] + np.arange(len(owners)) - firsts[owners]
        begins, ends = (
            np.maximum(zero + day, since[owners]),
            np.minimum(zero + day + 1, times[owners]),
        )
        days = np.where(level[owners], WEEK, day % WEEK).astype(np.int64)
        covered = np.zeros((len(times), WEEK + 1))
        np.add.at(covered, (owners, days), ends - begins)
        _require_identified(covered[~level, :WEEK], names)
        return cls(begins, ends, days, firsts, names)


def _require_identified(covered: Floats, names: tuple[str, ...]) -> None:
    """From how much of each weekday each count covers.

    Of days that are always counted together, it is enough that the sum of their factors is fixed.
    """
    short = covered[covered.sum(axis=1) < WEEK - SAME]
    if len(covered) and not len(short):
        raise ModelError(
            "Each count covers a week or more, so none shows an effect of the weekday.", _WITHOUT
        )
    if rare := [names[i] for i in np.flatnonzero(short.sum(axis=0) < _LEAST_WEEKS - SAME)]:
        raise ModelError(
            f"An effect of the weekday needs counts of less than a week that cover each day of "
            f"the week {_LEAST_WEEKS} times, and these do not for {', '.join(rare)}.",
            "If nothing is reported on a day, give 0 for it; if it is in the next count, give "
            "period='since' (--period since). Otherwise fit without weekday=True (--weekday).",
        )
    together = abs(short[:, :, None] - short[:, None]).max(axis=0) < SAME
    if np.linalg.matrix_rank(short, tol=SAME**0.5) < np.linalg.matrix_rank(together):
        raise ModelError("The periods of the counts do not tell the weekdays apart.", _WITHOUT)
