"""When a control may change, and how long the problem runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, TypeAlias

import numpy as np

from .arrays import Floats, finite
from .dates import UNDATED, Calendar, as_date, as_duration, is_date, is_duration, temporal
from .errors import ModelError, count, number, reject_options, require_few

#: A time as users give it, and a length of time.
Time: TypeAlias = float | str | date | np.datetime64
Length: TypeAlias = float | timedelta | np.timedelta64

#: Beyond this a problem would need gigabytes, so a finer grid is taken for a mistake.
MOST_PIECES = 100_000
#: A simulation with more steps would take gigabytes. One ends at every break, knot and jump.
MOST_STEPS = 200_000


@dataclass(frozen=True)
class Free:
    """The grid of a control that may vary at will."""


@dataclass(frozen=True, init=False, repr=False)
class PiecewiseConstant:
    """The grid of a control that is held constant between breaks. Give one of the first three.

    Lengths may be ``timedelta``, and breaks dates, in a problem with a calendar.

    Args:
        every: The length of a piece. The last piece is shorter if this does not divide the horizon.
        pieces: The number of equal pieces.
        breaks: The interior times at which the control may change.
        free_breaks: With ``pieces``, let the optimiser choose the switching times.
        min_length: With ``free_breaks``, the shortest piece allowed.
    """

    every: float | None
    pieces: int | None
    breaks: tuple[float, ...] | None
    free_breaks: bool
    min_length: float

    def __init__(
        self,
        every: Length | None = None,
        *,
        pieces: int | None = None,
        breaks: Sequence[Time] | Floats | None = None,
        free_breaks: bool = False,
        min_length: Length | None = None,
        **options: Any,
    ) -> None:
        reject_options(options, self.__dataclass_fields__)
        if sum(given is not None for given in (every, pieces, breaks)) != 1:
            raise ModelError("PiecewiseConstant takes exactly one of every=, pieces= and breaks=.")
        if free_breaks and pieces is None:
            raise ModelError("free_breaks=True needs pieces=, the number of pieces.")
        if min_length is not None and not free_breaks:
            raise ModelError("min_length= needs free_breaks=True.")
        fields = {
            "every": None if every is None else _length("every", every, positive=True),
            "pieces": None if pieces is None else count("pieces", pieces, most=MOST_PIECES),
            "breaks": None if breaks is None else _increasing(breaks),
            "free_breaks": bool(free_breaks),
            "min_length": 0.0 if min_length is None else _length("min_length", min_length),
        }
        self.__dict__.update(fields)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value or value == ())
        return f"PiecewiseConstant({', '.join(given)})"

    def counted(self, name: str, calendar: Calendar) -> PiecewiseConstant:
        """The grid of one control, with numbers in place of dates and durations."""
        if not temporal([self.every, self.breaks, self.min_length]):
            return self
        what = f"of control {name!r}"
        least = calendar.length(f"The min_length {what}", self.min_length)
        return PiecewiseConstant(
            calendar.length(f"The length of the pieces {what}", self.every),
            pieces=self.pieces,
            breaks=calendar.count(f"A break {what}", self.breaks),
            free_breaks=self.free_breaks,
            min_length=least or None,
        )

    def times(self, start: float, end: float) -> Floats:
        """The breaks on a horizon, both ends included."""
        if self.pieces is not None:
            return np.linspace(start, end, self.pieces + 1)
        if self.every is None:
            inner = np.array(self.breaks, dtype=float)
            return np.concatenate([[start], inner[(inner > start) & (inner < end)], [end]])
        pieces = max(math.ceil((end - start) / self.every * (1 - 1e-12)), 1)
        if pieces > MOST_STEPS:  # only where the final time has no upper bound
            raise ModelError(
                f"every={self.every:g} gives {pieces:.3g} pieces by time {end:g}, and a simulation "
                f"takes at most {MOST_STEPS:,} steps.",
                "Use longer pieces, or give the final time an upper bound.",
            )
        return np.append(start + self.every * np.arange(pieces), end)

    def check(self, name: str, horizon: Horizon) -> None:
        """Raise unless this grid fits the longest that a horizon can be."""
        start, end, shown = horizon.start, horizon.upper, horizon.calendar.shown
        if self.every is not None and (end - start) / self.every > MOST_PIECES:
            raise ModelError(
                f"every={self.every:g} gives control {name!r} {(end - start) / self.every:.3g} "
                f"pieces, and the most is {MOST_PIECES:,}.",
                "Use longer pieces, or a free control.",
            )
        if outside := [time for time in self.breaks or () if not start <= time <= end]:
            raise ModelError(
                f"The break {shown(outside[0])} of control {name!r} lies outside {horizon}."
            )
        if self.pieces is not None and self.pieces * self.min_length > end - start:
            raise ModelError(
                f"Control {name!r} cannot fit {self.pieces} pieces of min_length "
                f"{self.min_length:g} into a horizon of {end - start:g}."
            )


def _length(what: str, given: Any, positive: bool = False) -> Any:
    """A number, or a duration that waits for a problem's calendar."""
    length = as_duration(what, given) if is_duration(given) else given
    size = length.total_seconds() if isinstance(length, timedelta) else length
    if number(what, size, positive=positive) < 0:
        raise ModelError(f"{what} cannot be negative, but is {length}.")
    return length if isinstance(length, timedelta) else float(size)


def _increasing(breaks: Any) -> tuple[Any, ...]:
    require_few("breaks", breaks, MOST_PIECES - 1, "Use fewer, or a free control.")
    if temporal(breaks) and np.ndim(breaks) == 1:  # they are checked once they are counted
        return tuple(as_date("A break", each) if is_date(each) else each for each in breaks)
    times = finite("breaks", breaks)
    if times.ndim != 1:
        raise ModelError("breaks must be a list of times.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise ModelError(f"breaks must increase, but {later:g} follows {earlier:g}.")
    return tuple(times.tolist())


@dataclass(frozen=True)
class SameBreaks:
    """The grid of a hidden control that is held between another control's free breaks."""

    control: int


Grid: TypeAlias = Free | PiecewiseConstant


def as_grid(name: str, grid: object, horizon: Horizon) -> Grid:
    """The user's grid in a problem's own times, once it is known to fit the horizon."""
    if not isinstance(grid, Free | PiecewiseConstant):
        raise ModelError(
            f"The grid of control {name!r} cannot be {grid!r}.",
            "Use tr.Free() or tr.PiecewiseConstant(every=...).",
        )
    if isinstance(grid, PiecewiseConstant):
        grid = grid.counted(name, horizon.calendar)
        if math.isfinite(horizon.upper):
            grid.check(name, horizon)
    return grid


@dataclass(frozen=True)
class FreeTime:
    """A horizon whose end the optimiser chooses, between ``lower`` and ``upper`` (None: no limit).

    Time runs from ``start``. ``guess`` is where the search for the end begins. If ``start`` is a
    date, the others may be dates or durations.
    """

    lower: Time | Length | None = None
    upper: Time | Length | None = None
    guess: Time | Length | None = None
    start: Time = 0.0


@dataclass(frozen=True)
class Horizon:
    """A checked horizon: its start, and the range of its end."""

    start: float
    lower: float
    upper: float
    guess: float | None
    calendar: Calendar = UNDATED

    def __str__(self) -> str:
        return (
            f"the horizon, {self.calendar.shown(self.start)} to {self.calendar.shown(self.upper)}"
        )

    @property
    def free(self) -> bool:
        """Whether the end is to be optimised."""
        return self.lower < self.upper

    @classmethod
    def of(cls, horizon: Any, time_unit: str = "") -> Horizon:
        """Read ``T``, ``(t0, T)`` or a ``FreeTime``. A start that is a date becomes time zero."""
        listed = isinstance(horizon, tuple | list) or (temporal(horizon) and np.ndim(horizon) == 1)
        paired = listed and len(horizon) == 2
        start, end = horizon if paired else (getattr(horizon, "start", 0), horizon)
        dated = is_date(start) or isinstance(start, str)
        first = as_date("The horizon's start", start) if dated else None
        calendar = Calendar.of(first, time_unit)
        start = calendar.count("The horizon's start", start)
        if isinstance(end, FreeTime):
            times = {k: calendar.count("The final time", v) for k, v in vars(end).items()}
            return cls._free(replace(end, **times | {"start": start}), calendar)
        start = number("The horizon's start", start)
        end = number("The horizon", calendar.count("The horizon's end", end))
        if end <= start:
            raise ModelError(
                "The horizon must end after it starts, not run from "
                f"{calendar.shown(start)} to {calendar.shown(end)}."
            )
        return cls(start, end, end, end, calendar)

    @classmethod
    def _free(cls, time: FreeTime, calendar: Calendar) -> Horizon:
        start = number("The horizon's start", time.start)
        lower = start if time.lower is None else number("The final time's lower bound", time.lower)
        upper = math.inf
        if time.upper is not None and time.upper != math.inf:
            upper = number("The final time's upper bound", time.upper)
        if lower > upper or upper <= start:
            raise ModelError(
                f"The final time's bounds are crossed: it cannot lie from {lower:g} to {upper:g} "
                f"when time starts at {start:g}."
            )
        guess = None if time.guess is None else number("The final time's guess", time.guess)
        if guess is not None and not (lower <= guess <= upper and guess > start):
            raise ModelError(f"The final time's guess, {guess:g}, is outside its bounds.")
        return cls(start, max(lower, start), upper, upper if lower == upper else guess, calendar)
