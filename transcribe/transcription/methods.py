"""The two transcriptions as the user chooses them, and their coefficient tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..model.arrays import Floats
from ..model.errors import ModelError, count, reject_options, unknown
from ..model.grids import MOST_PIECES


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta scheme."""

    order: int
    a: Floats
    b: Floats

    @classmethod
    def of(cls, order: int, rows: list[list[float]], b: list[float]) -> Tableau:
        """From the rows below the diagonal, and weights in any proportion."""
        a = np.array([row + [0] * (len(b) - len(row)) for row in [[], *rows]], dtype=float)
        return cls(order, a, np.array(b) / sum(b))

    @property
    def c(self) -> Floats:
        """Where in a step the stages lie."""
        return np.asarray(np.round(self.a.sum(axis=1), 15))


TABLEAUS = {
    "heun": Tableau.of(2, [[1]], [1, 1]),
    "rk4": Tableau.of(4, [[1 / 2], [0, 1 / 2], [0, 0, 1]], [1, 2, 2, 1]),
    "rk5": Tableau.of(  # Butcher (1964)
        5,
        [
            [1 / 4],
            [1 / 8, 1 / 8],
            [0, -1 / 2, 1],
            [3 / 16, 0, 0, 9 / 16],
            [-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7],
        ],
        [7, 0, 32, 12, 32, 7],
    ),
}


def _shared(intervals: int | None, refine: bool) -> dict[str, Any]:
    if not isinstance(refine, bool):
        raise ModelError(f"refine must be True or False, not {refine!r}.")
    given = None if intervals is None else count("intervals", intervals, most=MOST_PIECES)
    return {"intervals": given, "refine": refine}


@dataclass(frozen=True, init=False)
class Collocation:
    """Collocation: the states are polynomials that meet the dynamics at a few points per step.

    Args:
        scheme: ``"radau"`` (order ``2 * degree - 1``, good for stiff dynamics), ``"gauss"`` (order
            ``2 * degree``) or ``"midpoint"`` (Gauss of degree 1).
        degree: The number of points per step, from 1 to 9. The default is 3.
        intervals: The least number of steps in the first mesh. By default it is chosen.
        refine: Whether to refine the mesh until the certificate holds.
    """

    scheme: str
    degree: int
    intervals: int | None
    refine: bool

    def __init__(
        self,
        scheme: str = "radau",
        degree: int | None = None,
        *,
        intervals: int | None = None,
        refine: bool = True,
        **options: Any,
    ) -> None:
        reject_options(options, self.__dataclass_fields__)
        if scheme not in ("radau", "gauss", "midpoint"):
            raise unknown("scheme", scheme, ("radau", "gauss", "midpoint"))
        if scheme == "midpoint" and degree not in (None, 1):
            raise ModelError("The midpoint scheme has degree 1.", "For more, use scheme='gauss'.")
        default = 1 if scheme == "midpoint" else 3
        degree = count("degree", default if degree is None else degree, most=9)
        self.__dict__.update(scheme=scheme, degree=degree, **_shared(intervals, refine))

    def __str__(self) -> str:
        return f"collocation ({self.scheme}, degree {self.degree})"

    @property
    def order(self) -> int:
        """The order of convergence at the mesh points."""
        return 2 * self.degree - (self.scheme == "radau")


@dataclass(frozen=True, init=False)
class Shooting:
    """Multiple shooting: explicit Runge-Kutta steps, from states that the optimiser joins up.

    Args:
        scheme: ``"rk4"``, ``"rk5"`` or ``"heun"`` (order 2).
        intervals: The least number of steps in the first mesh. By default it is chosen.
        steps: The number of steps from one such state to the next. By default it is chosen.
        refine: Whether to refine the mesh until the certificate holds.
    """

    scheme: str
    intervals: int | None
    steps: int | None
    refine: bool

    def __init__(
        self,
        scheme: str = "rk4",
        *,
        intervals: int | None = None,
        steps: int | None = None,
        refine: bool = True,
        **options: Any,
    ) -> None:
        reject_options(options, self.__dataclass_fields__)
        if not isinstance(scheme, str) or scheme not in TABLEAUS:
            raise unknown("scheme", scheme, TABLEAUS)
        steps = None if steps is None else count("steps", steps, most=1000)
        self.__dict__.update(scheme=scheme, steps=steps, **_shared(intervals, refine))

    def __str__(self) -> str:
        return f"multiple shooting ({self.scheme})"

    @property
    def order(self) -> int:
        """The order of convergence."""
        return TABLEAUS[self.scheme].order


Method: TypeAlias = Collocation | Shooting
