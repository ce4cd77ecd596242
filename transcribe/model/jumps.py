"""Jumps: times at which some states take new values, which are formulas of the old ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from .arrays import column
from .dates import is_pandas
from .declarations import Declared, Stated
from .errors import ModelError, Origin, require_few
from .expression import Expr
from .grids import MOST_STEPS, Horizon
from .piecewise import shortest
from .times import moment

#: A jump at an end of the horizon is made this share of it further in, so that the states have a
#: piece on each side. That is less than any optimised time keeps from an end.
_EDGE = 5e-10
#: But no less than so many of the shortest pieces that rounding allows.
_PIECES_IN_EDGE = 5
#: A jump at a free final time is an optimised time too, which keeps this share away from it.
_BEFORE_FREE_END = 4e-9


@dataclass(frozen=True, eq=False)
class Reset:
    """What one call of ``Problem.jump`` says: its times, and the new values by state."""

    times: tuple[ca.SX, ...]
    values: dict[str, Stated]
    origin: Origin | None


@dataclass(frozen=True, eq=False)
class Jump:
    """At a ``time``, the states become one of ``Model.resets``."""

    time: ca.SX
    reset: int
    origin: Origin | None


def read_times(given: Any, horizon: Horizon) -> tuple[ca.SX, ...]:
    """One time, or a list of them."""
    several = isinstance(given, list | tuple | range) or is_pandas(given, "Index", "Series")
    several |= isinstance(given, np.ndarray | Expr) and given.ndim > 0
    given = given if several else [given]
    require_few("times of a jump", given, MOST_STEPS, "Put so frequent a change in the rates.")
    times = tuple(moment("The time of a jump", t, horizon) for t in given)
    if not times:
        raise ModelError("A jump needs at least one time.")
    fixed = [float(time) for time in times if time.is_constant()]
    for time in fixed:
        require_within(time, time, horizon, None)
    if len(set(fixed)) < len(fixed):
        twice = horizon.calendar.shown(Counter(fixed).most_common(1)[0][0])
        raise ModelError(f"The times of a jump must differ, but {twice} repeats.")
    return times


def require_within(earliest: float, latest: float, horizon: Horizon, origin: Origin | None) -> None:
    """Raise unless a jump whose time lies in some range can happen."""
    near = shortest(horizon.start, horizon.lower)(max(abs(horizon.start), abs(horizon.lower)))
    if not (latest >= horizon.start - near and earliest <= horizon.upper + near):
        shown = horizon.calendar.shown
        when = shown(earliest) + f" to {shown(latest)}" * (earliest < latest)
        raise ModelError(f"The time of a jump, {when}, lies outside {horizon}.", "", origin)


def edge(start: float, end: float) -> float:
    """How far inside a horizon a jump at either of its ends is made."""
    rounding = _PIECES_IN_EDGE * shortest(start, end)(max(abs(start), abs(end)))
    return float(max(_EDGE * (end - start), rounding))


def new_states(reset: Reset, states: Iterable[Declared]) -> ca.SX:
    """The column of all states after a jump."""
    own = reset.values
    return column((own[d.name].expression if d.name in own else d.symbol).sx for d in states)


def listed(resets: Sequence[Reset], horizon: Horizon, tf: ca.SX) -> list[Jump]:
    """Each time of each reset, in the order in which jumps at one time are made."""
    last = tf - _BEFORE_FREE_END * (tf - horizon.start) if horizon.free else ca.SX(horizon.upper)
    return [
        Jump(last if time.element_hash() == tf.element_hash() else time, i, reset.origin)
        for i, reset in enumerate(resets)
        for time in reset.times
    ]
