"""What a solve may use: its time, until the limit or Ctrl-C; and the processors."""

from __future__ import annotations

import math
import os
import time
from typing import Any

from .errors import number
from .groups import processor_limit

#: This share of a time limit, and at most these seconds, are kept for simulating what there is.
_RESERVE, _MOST_RESERVE = 0.15, 5
#: Seconds for a search to stop by itself, at least; and past the limit, to say what there is.
_STOPPING, _LATE = 0.4, 1.0
#: How the message of a solve that ran out of time begins.
TIME_LIMIT = "The time limit"


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    """Tells long loops when to stop.

    Attributes:
        deadline: When a ``Worker`` that has not stopped is abandoned.
        finishing: Whether it is waited for all the same, since it only has to report a policy.
    """

    def __init__(self, limit: float = math.inf, outer: Clock | None = None) -> None:
        self.outer = outer  # whose Ctrl-C counts for this one too
        self.started = time.monotonic()
        self.limit = limit
        self.deadline, self.finishing, self.interrupted = math.inf, False, False

    @classmethod
    def within(cls, time_limit: float) -> Clock:
        """That of a search, which leaves some of the user's time limit for its result."""
        reserve = min(_RESERVE * time_limit, _MOST_RESERVE)
        clock = cls(time_limit - reserve)
        clock.deadline = clock.limit + max(reserve / 2, _STOPPING)
        return clock

    def extend(self, time_limit: float, finishing: bool) -> None:
        """Allow time for the result, once the search is over."""
        self.deadline, self.finishing = time_limit + _LATE, finishing

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.monotonic() - self.started

    @property
    def over(self) -> bool:
        """Whether work should stop."""
        return self.interrupted or self.elapsed > self.limit

    def check(self) -> None:
        """Raise if work should stop."""
        if self.interrupted or (self.outer and self.outer.interrupted):
            raise KeyboardInterrupt
        if self.over:
            raise OutOfTime


def seconds(limit: Any) -> float:
    """The user's time limit, checked."""
    return math.inf if limit in (None, math.inf) else number("time_limit", limit, positive=True)


def time_limit_reached(limit: float) -> str:
    """How a message says so."""
    return f"{TIME_LIMIT} of {limit:g} s was reached."


def cores() -> int:
    """The number of processors that this process may use, within a container's quota."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, processor_limit()))
