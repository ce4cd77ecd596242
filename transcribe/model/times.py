"""The times and the windows that a user gives."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from .dates import as_date, is_pandas
from .declarations import Windows
from .errors import ModelError, number, require_few, require_shallow
from .expression import symbolic, wrap
from .grids import MOST_STEPS, Horizon

#: A step of a simulation ends at each end of each window.
_MOST_WINDOWS = MOST_STEPS // 2


def moment(what: str, given: Any, horizon: Horizon) -> ca.SX:
    """One time: a number, a date, or a formula of parameters and variables."""
    given = horizon.calendar.count(what, as_date(what, given) if isinstance(given, str) else given)
    if not symbolic(given):
        return ca.SX(number(what, given))
    if (time := wrap(given)).size != 1:
        raise ModelError(f"{what} must be one time, but has shape {time.shape}.")
    return time.sx


def instant(given: Any, horizon: Horizon) -> Windows:
    """The time of ``Problem.at``, as a window of no length."""
    time = moment("The time of at()", given, horizon)
    if time.is_constant() and not horizon.start <= float(time) <= horizon.upper:
        raise ModelError(f"The time {horizon.calendar.shown(float(time))} lies outside {horizon}.")
    return ((time, time),)


def windows(during: Any, horizon: Horizon) -> Windows:
    """Read a pair ``(a, b)`` or a list of pairs. An end that is None or infinite is open."""
    if during is None:
        return None
    require_few("windows", during, _MOST_WINDOWS, "Join those that are close together.")
    require_shallow(during)
    pairs = list(during) if _several(during) else []
    pairs = [during] if pairs and not any(map(_several, pairs)) else pairs
    if not pairs or not all(_several(pair) and len(pair) == 2 for pair in pairs):
        raise ModelError(f"during= takes a window (start, end) or a list of them, not {during!r}.")
    found = tuple((_end(a, -math.inf, horizon), _end(b, math.inf, horizon)) for a, b in pairs)
    fixed = [(float(a), float(b)) for a, b in found if a.is_constant() and b.is_constant()]
    for a, b in fixed:
        if b < a:
            raise ModelError(f"{_window(a, b, horizon)} ends before it starts.")
    if len(fixed) == len(found) and all(b < horizon.start or a > horizon.upper for a, b in fixed):
        a, b = fixed[0]
        raise ModelError(f"{_window(a, b, horizon)} lies outside {horizon}.")
    return found


def _several(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or is_pandas(value, "Index")
    return listed or (isinstance(value, np.ndarray) and value.ndim > 0)


def _end(given: Any, missing: float, horizon: Horizon) -> ca.SX:
    if given is None or (isinstance(given, float) and given == missing):
        return ca.SX(missing)
    return moment("The end of a window", given, horizon)


def _window(a: float, b: float, horizon: Horizon) -> str:
    return f"The window from {horizon.calendar.shown(a)} to {horizon.calendar.shown(b)}"
