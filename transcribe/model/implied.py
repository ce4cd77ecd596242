"""Inputs of the formulas that follow from the trajectory itself: its past, and roots.

They come after the signals, in ``Model.s``. To the rest of the engine a model with delays or
algebraic equations is then an ordinary differential equation with more inputs.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from .arrays import Ints, column
from .declarations import Declared, History
from .errors import Origin


def _no_symbols() -> ca.SX:
    return ca.SX(0, 1)


def _no_rows() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Shifted:
    """A hidden signal: another one, or a history, as it was one of ``Delays.lengths`` ago.

    Attributes:
        source: That signal's row; or the history, and which length it goes back for.
        lag: Which length; None for no delay.
        held: Whether it keeps the value that it has at the start.
    """

    source: int | tuple[History, int]
    lag: int | None
    held: bool = False


@dataclass(frozen=True, eq=False)
class Delays:
    """The ``symbols`` for earlier controls, then earlier states; before the start, for their first.

    Attributes:
        lengths: The different lengths of delay, as formulas of the parameters.
        lags: Which of those each symbol has, and ``sources`` its row of ``Model.point``.
        signals: The last of the model's signals.
        stated: Each length that the user wrote, and where.
    """

    lengths: ca.SX = field(default_factory=_no_symbols)
    symbols: ca.SX = field(default_factory=_no_symbols)
    lags: Ints = field(default_factory=_no_rows)
    sources: Ints = field(default_factory=_no_rows)
    signals: tuple[Shifted, ...] = ()
    stated: tuple[tuple[ca.SX, Origin | None], ...] = ()

    def __len__(self) -> int:
        return len(self.lags)


@dataclass(frozen=True, eq=False)
class Algebra:
    """The ``roots`` of some ``residuals``, and the ``inverse`` of those's Jacobian in them.

    Both are numbers that Newton's method supplies at each point. Formulas hold ``chord`` in their
    place, so that derivatives follow the equations.

    Attributes:
        pattern: The row and the column of each entry of the inverse.
        owners: For each root, the declaration and the element whose guess and bounds it has.
    """

    roots: ca.SX = field(default_factory=_no_symbols)
    residuals: ca.SX = field(default_factory=_no_symbols)
    inverse: ca.SX = field(default_factory=_no_symbols)
    pattern: tuple[Ints, Ints] = field(default_factory=lambda: (_no_rows(), _no_rows()))
    owners: tuple[tuple[Declared, int], ...] = ()

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def symbols(self) -> ca.SX:
        """The roots, then the inverse."""
        return column([self.roots, self.inverse])

    def chord(self) -> ca.SX:
        """Two steps of the chord method from the roots, whose error is cubic in any change.

        So the value and two derivatives are those of the implicit function.
        """
        (rows, columns), count = self.pattern, len(self)
        inverse = ca.SX.triplet(rows.tolist(), columns.tolist(), self.inverse, count, count)
        first = self.roots - ca.mtimes(inverse, self.residuals)
        return ca.densify(
            first - ca.mtimes(inverse, ca.substitute(self.residuals, self.roots, first))
        )


def solved(matrix: ca.SX, vector: ca.SX) -> ca.SX:
    """The solution of a linear system. CasADi does not pivot, so the rows are first made alike."""
    if matrix.nnz() == vector.numel():
        return ca.solve(matrix, vector)
    scales = ca.diag(1 / ca.sum2(ca.fabs(matrix)))
    return ca.solve(ca.mtimes(scales, matrix), ca.mtimes(scales, vector))
