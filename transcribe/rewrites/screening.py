"""A programme without some inequalities that are not expected to bind (constraint screening).

Each row costs an interior-point method a slack and a multiplier, whether it binds or not. An
optimum that meets the rows left out is an optimum of the whole programme, with no price on them.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.nlp import Nlp, Point, Sparse
from .rewrite import Rewrite


class Screening(Rewrite[Nlp, Point]):
    """The ``rewritten`` programme is ``abandoned`` at the first point that reaches such a row."""

    def __init__(self, whole: Nlp, left_out: Bools) -> None:
        super().__init__(whole, _Screened(whole, left_out) if left_out.any() else whole)
        self._kept = ~left_out

    def forward(self, start: Point) -> Point:
        """See ``Rewrite``."""
        return start if start.rows is None else start._replace(rows=start.rows[self._kept])

    def back(self, answer: Point) -> Point:
        """For an answer with the multipliers of its rows."""
        assert answer.rows is not None
        return answer._replace(rows=_padded(answer.rows, self._kept))


def _padded(multipliers: Floats, kept: Bools) -> Floats:
    every = np.zeros(len(kept))
    every[kept] = multipliers
    return every


class _Screened(Nlp):
    def __init__(self, whole: Nlp, left_out: Bools) -> None:
        self.whole, self._kept, self._left_out = whole, ~left_out, left_out
        self.bounds, self.hessian_matrix = whole.bounds, whole.hessian_matrix
        self.sides, self._watched = whole.sides[:, ~left_out], whole.sides[:, left_out]
        first, row = whole.jacobian_matrix, np.where(left_out, -1, np.cumsum(~left_out) - 1)
        shape = self.sides.shape[1], first.shape[1]
        self.jacobian_matrix = Sparse(row[first.rows], first.columns, np.ones(1), shape)
        self.ties = whole.ties._replace(rows=row[whole.ties.rows])

    @property
    def undefined(self) -> int:  # type: ignore[override]
        return self.whole.undefined

    def objective(self, z: Floats) -> float:
        return self.whole.objective(z)

    def constraints(self, z: Floats) -> Floats:
        rows, (lower, upper) = self.whole.constraints(z), self._watched
        # Trial points count too, since a limit may be all that keeps a formula defined.
        self.abandoned |= not ((lower < (own := rows[self._left_out])) & (own < upper)).all()
        return rows[self._kept]

    def gradient(self, z: Floats) -> Floats:
        return self.whole.gradient(z)

    def jacobian(self, z: Floats) -> Floats:
        return self.jacobian_matrix(self.whole.jacobian(z))

    def hessian(self, z: Floats, cost: float, multipliers: Floats) -> Floats:
        return self.whole.hessian(z, cost, _padded(multipliers, self._kept))
