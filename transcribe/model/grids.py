"""When a control may change, and how long the problem runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .arrays import Floats, finite
from .errors import ModelError, count, number, reject_options

#: Beyond this a problem would need gigabytes, so a finer grid is taken for a mistake.
MOST_PIECES = 100_000


@dataclass(frozen=True)
class Free:
    """The grid of a control that may vary at will."""


@dataclass(frozen=True, init=False, repr=False)
class PiecewiseConstant:
    """The grid of a control that is held constant between breaks. Give one of the first three.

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
        every: float | None = None,
        *,
        pieces: int | None = None,
        breaks: Sequence[float] | Floats | None = None,
        free_breaks: bool = False,
        min_length: float | None = None,
        **options: Any,
    ) -> None:
        reject_options(options, self.__dataclass_fields__)
        if sum(given is not None for given in (every, pieces, breaks)) != 1:
            raise ModelError("PiecewiseConstant takes exactly one of every=, pieces= and breaks=.")
        if free_breaks and pieces is None:
            raise ModelError("free_breaks=True needs pieces=, the number of pieces.")
        if min_length is not None and not free_breaks:
            raise ModelError("min_length= needs free_breaks=True.")
        if min_length is not None and number("min_length", min_length) < 0:
            raise ModelError(f"min_length cannot be negative, but is {min_length:g}.")
        fields = {
            "every": None if every is None else number("every", every, positive=True),
            "pieces": None if pieces is None else count("pieces", pieces, most=MOST_PIECES),
            "breaks": None if breaks is None else _increasing(breaks),
            "free_breaks": bool(free_breaks),
            "min_length": float(min_length or 0),
        }
        self.__dict__.update(fields)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value or value == ())
        return f"PiecewiseConstant({', '.join(given)})"

    def times(self, start: float, end: float) -> Floats:
        """The breaks on a horizon, both ends included."""
        if self.pieces is not None:
            return np.linspace(start, end, self.pieces + 1)
        if self.every is None:
            inner = np.array(self.breaks, dtype=float)
            return np.concatenate([[start], inner[(inner > start) & (inner < end)], [end]])
        pieces = max(math.ceil((end - start) / self.every * (1 - 1e-12)), 1)
        return np.append(start + self.every * np.arange(pieces), end)

    def check(self, name: str, start: float, end: float) -> None:
        """Raise unless this grid fits a horizon that ends at ``end`` or before."""
        if self.every is not None and (end - start) / self.every > MOST_PIECES:
            raise ModelError(
                f"every={self.every:g} gives control {name!r} {(end - start) / self.every:.3g} "
                f"pieces, and the most is {MOST_PIECES:,}.",
                "Use longer pieces, or a free control.",
            )
        if outside := [time for time in self.breaks or () if not start <= time <= end]:
            raise ModelError(
                f"The break {outside[0]:g} of control {name!r} lies outside the horizon, "
                f"{start:g} to {end:g}."
            )
        if self.pieces is not None and self.pieces * self.min_length > end - start:
            raise ModelError(
                f"Control {name!r} cannot fit {self.pieces} pieces of min_length "
                f"{self.min_length:g} into a horizon of {end - start:g}."
            )


def _increasing(breaks: Any) -> tuple[float, ...]:
    times = finite("breaks", breaks)
    if times.ndim != 1 or len(times) >= MOST_PIECES:
        raise ModelError(f"breaks must be a list of fewer than {MOST_PIECES:,} times.")
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise ModelError(f"breaks must increase, but {later:g} follows {earlier:g}.")
    return tuple(times.tolist())


Grid: TypeAlias = Free | PiecewiseConstant


def as_grid(name: str, grid: object) -> Grid:
    """Check that the user gave a grid."""
    if not isinstance(grid, Free | PiecewiseConstant):
        raise ModelError(
            f"The grid of control {name!r} cannot be {grid!r}.",
            "Use tr.Free() or tr.PiecewiseConstant(every=...).",
        )
    return grid


@dataclass(frozen=True)
class FreeTime:
    """A horizon whose end the optimiser chooses, between ``lower`` and ``upper`` (None: no limit).

    Time runs from ``start``. ``guess`` is where the search for the end begins.
    """

    lower: float | None = None
    upper: float | None = None
    guess: float | None = None
    start: float = 0.0


@dataclass(frozen=True)
class Horizon:
    """A checked horizon: its start, and the range of its end."""

    start: float
    lower: float
    upper: float
    guess: float | None

    @property
    def free(self) -> bool:
        """Whether the end is to be optimised."""
        return self.lower < self.upper

    @classmethod
    def of(cls, horizon: Any) -> Horizon:
        """Read ``T``, ``(t0, T)`` or a ``FreeTime``."""
        if isinstance(horizon, FreeTime):
            return cls._free(horizon)
        pair = horizon if isinstance(horizon, tuple | list) and len(horizon) == 2 else (0, horizon)
        if isinstance(pair[1], FreeTime):
            return cls._free(FreeTime(pair[1].lower, pair[1].upper, pair[1].guess, pair[0]))
        start, end = number("The horizon's start", pair[0]), number("The horizon", pair[1])
        if end <= start:
            raise ModelError(
                f"The horizon must end after it starts, not run from {start:g} to {end:g}."
            )
        return cls(start, end, end, end)

    @classmethod
    def _free(cls, time: FreeTime) -> Horizon:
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
        return cls(start, max(lower, start), upper, upper if lower == upper else guess)
