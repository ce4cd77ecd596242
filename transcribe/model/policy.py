"""What an authority is told to do: the controls over time, and any constants chosen with them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Floats, Shape, finite
from .dates import UNDATED, Calendar
from .declarations import labels
from .errors import _Missing, missing
from .labelled import either, labelled, positional, public
from .labels import Axis, Names, names_of, selected
from .piecewise import Piecewise, merged

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Curve:
    """A function of time. It takes the new value at a jump, and is constant beyond the horizon."""

    _pieces: Piecewise
    _shape: Shape = ()
    _calendar: Calendar = UNDATED
    _names: Names = None

    def __call__(self, t: Any) -> Any:
        """The value at a time or a date, or an array with one row for each of several."""
        times = finite("A time", self._calendar.count("A time", t))
        values = self._at(times.ravel()).T.reshape(times.shape + self._shape)
        return labelled(values, self._names) if values.ndim else float(values)

    def _at(self, times: Floats) -> Floats:
        return self._pieces(times)

    def _on(self, calendar: Calendar) -> Curve:
        """The same values on the same dates, in the times of another calendar."""
        if not (shift := calendar.offset(self._calendar)):
            return self
        pieces = Piecewise(self._pieces.breaks + shift, self._pieces.values)
        return Curve(pieces, self._shape, calendar, self._names)

    def __getitem__(self, key: Any) -> Curve:
        """Some elements of a vector or a matrix, by position or by label."""
        key = positional(either(key, self._names), self._names)
        rows = np.arange(len(self._pieces)).reshape(self._shape)[key]
        axes = tuple(Axis(own) if own else None for own in self._names or ()) or None
        names = names_of(selected(axes, self._shape, np.asarray(rows)))
        return Curve(self._pieces[np.ravel(rows)], np.shape(rows), self._calendar, names)

    @property
    def labels(self) -> Any:
        """Those of a vector; of a matrix, those of each axis. None if it has none."""
        return public(self._names)

    def _elements(self, name: str) -> list[str]:
        return labels(name, self._shape, self._names)

    def __repr__(self) -> str:
        return f"<function of time from {self.breaks[0]:g} to {self.breaks[-1]:g}>"

    @property
    def breaks(self) -> Floats:
        """The times at which it may jump or kink, both ends included."""
        return self._pieces.breaks.copy()


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Mapping[str, Curve]):
    """The controls by name, each a function of time: ``policy["u"](t)``.

    Attributes:
        span: The first and the last time.
        variables: The constants chosen with the controls.
        initial: The initial values chosen for states that leave them free.
    """

    _curves: dict[str, Curve]
    span: tuple[float, float]
    variables: dict[str, Any] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    #: The file that it was read from, whose headings need not match a problem's names exactly.
    _source: str | None = None
    #: Whether the last piece lasts for as long as a problem does.
    _open: bool = False
    #: Whether a lone control stands for a problem's lone control, whatever the two are called.
    _nameless: bool = False
    _calendar: Calendar = UNDATED
    #: For each column of its file that could not be read, the error and its hint.
    _faults: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    #: The unit that its file's heading gives for the times.
    _unit: str = ""

    def __getitem__(self, name: str) -> Curve:
        if name in self._faults:
            raise _Missing(*self._faults[name])
        if name not in self._curves:
            raise missing("control", name, self._curves)
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Policy for {', '.join(self) or 'no control'}: {len(self.breaks) - 1} pieces>"

    @property
    def breaks(self) -> Floats:
        """Every time at which a control may jump or kink, both ends included."""
        return merged(self.span, *(curve.breaks for curve in self._curves.values()))

    def _on(self, calendar: Calendar) -> Policy:
        """The same policy on the same dates, in the times of another calendar."""
        if not (shift := calendar.offset(self._calendar)):
            return self
        curves = {name: curve._on(calendar) for name, curve in self._curves.items()}
        span = self.span[0] + shift, self.span[1] + shift
        return replace(self, _curves=curves, span=span, _calendar=calendar)

    def to_frame(self) -> pd.DataFrame:
        """A row per piece: ``t_start``, ``t_end`` and each control's value.

        With a calendar, ``date_start`` and ``date_end`` follow the times.
        A control that varies within pieces has its value at the start under its own name, and
        more columns: ``u:end`` if it is straight, and ``u:mid`` too if it is a parabola.
        """
        from ..formats.policy import to_frame

        return to_frame(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_frame()`` to a file, to full precision."""
        from ..formats.files import write_csv

        write_csv(self.to_frame(), path)

    @staticmethod
    def read_csv(path: str | os.PathLike[str], *, encoding: str | None = None) -> Policy:
        """Read a CSV or xlsx table such as ``to_csv`` writes.

        Without ``t_end``, each row holds until the next, and the last until the end. Times may be
        dates: a problem with a calendar takes them as they are, and any other counts days from the
        first.
        """
        from ..formats.policy import read

        return read(path, encoding)
