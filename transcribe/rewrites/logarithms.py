"""A programme seen in the logarithms of some states. Its optima are those of the plain one.

An epidemic grows and shrinks through many powers of ten. In plain unknowns a trough is lost below
the tolerance, and Newton's steps cross into negative numbers; in logarithms it is nearly straight.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.nlp import Nlp, Point, Sparse
from .rewrite import Rewrite

#: An unknown below the first has no useful logarithm, and starts from the second instead.
_UNDERFLOW, _NOISE = 1e-100, 1e-10


class Logarithms(Rewrite[Nlp, Point]):
    """``w = log z`` for some ``unknowns``; the row that determines each is divided by it."""

    def __init__(self, plain: Nlp, unknowns: Ints, rows: Ints) -> None:
        super().__init__(plain, _Logarithmic(plain, unknowns, rows) if len(unknowns) else plain)
        self._unknowns, self._rows = unknowns, rows

    def positive(self, z: Floats) -> Floats:
        """The unknowns, with each that is to have a logarithm above zero."""
        z, amounts = z.copy(), z[self._unknowns]
        z[self._unknowns] = np.where(amounts > _UNDERFLOW, amounts, _NOISE)
        return z

    def forward(self, start: Point) -> Point:
        """For a start that is ``positive``."""
        w = start.z.copy()
        w[self._unknowns] = np.log(w[self._unknowns])
        if start.rows is None or start.bounds is None:
            return Point(w)
        _, slope, factor = _change(w, self._unknowns, self._rows, len(start.rows))
        return Point(w, start.rows / factor, start.bounds * slope)

    def back(self, answer: Point) -> Point:
        """For an answer with the multipliers of its rows."""
        assert answer.rows is not None
        z, _, factor = _change(answer.z, self._unknowns, self._rows, len(answer.rows))
        return Point(z, answer.rows * factor)


def _change(w: Floats, logged: Ints, divided: Ints, rows: int) -> tuple[Floats, Floats, Floats]:
    """``z``, its slope in ``w``, and what each row is multiplied by."""
    z, slope, factor = w.copy(), np.ones(len(w)), np.ones(rows)
    z[logged] = slope[logged] = amounts = np.exp(w[logged])
    factor[divided] = 1 / amounts
    return z, slope, factor


class _Logarithmic(Nlp):
    """The plain programme's derivatives, by the chain rule."""

    def __init__(self, plain: Nlp, logged: Ints, divided: Ints) -> None:
        self.plain, self.sides, self.logged, self.divided = plain, plain.sides, logged, divided
        self.bounds, self.ties = plain.bounds.copy(), plain.ties
        with np.errstate(divide="ignore"):
            self.bounds[:, self.logged] = np.log(np.maximum(plain.bounds[:, self.logged], 0))

        first, second = plain.jacobian_matrix, plain.hessian_matrix
        self.jacobian_matrix = first
        divisor = np.full(plain.sides.shape[1], -1)
        divisor[self.divided] = self.logged
        #: The Jacobian's entries in divided rows, and of those the ones on the divisor itself.
        self._crossed = np.flatnonzero(divisor[first.rows] >= 0)
        self._own = np.flatnonzero(divisor[first.rows] == first.columns)
        pairs = np.sort([divisor[first.rows], first.columns], axis=0)[:, self._crossed]
        left, right = np.hstack([[second.rows, second.columns], pairs, [self.logged] * 2])
        twice = 1.0 + (pairs[0] == pairs[1])
        factors = np.r_[np.ones(len(second.rows)), -twice, np.ones(len(self.logged))]
        self.hessian_matrix = Sparse(left, right, factors, second.shape)
        self._at: bytes | None = None
        self._jacobian: Floats | None = None

    @property
    def undefined(self) -> int:  # type: ignore[override]
        return self.plain.undefined

    def _point(self, w: Floats) -> tuple[Floats, Floats, Floats]:
        if (at := w.tobytes()) != self._at:
            self._known = _change(w, self.logged, self.divided, self.sides.shape[1])
            self._at, self._jacobian = at, None
        return self._known

    def objective(self, w: Floats) -> float:
        return self.plain.objective(self._point(w)[0])

    def constraints(self, w: Floats) -> Floats:
        z, _, factor = self._point(w)
        return self.plain.constraints(z) * factor

    def gradient(self, w: Floats) -> Floats:
        z, slope, _ = self._point(w)
        return self.plain.gradient(z) * slope

    def _chained(self, w: Floats) -> Floats:
        """The Jacobian, but for the change in the divisors."""
        (z, slope, factor), matrix = self._point(w), self.jacobian_matrix
        if self._jacobian is None:
            self._jacobian = self.plain.jacobian(z) * factor[matrix.rows] * slope[matrix.columns]
        return self._jacobian

    def jacobian(self, w: Floats) -> Floats:
        entries = self._chained(w).copy()
        entries[self._own] -= self.constraints(w)[self.jacobian_matrix.rows[self._own]]
        return entries

    def hessian(self, w: Floats, cost: float, multipliers: Floats) -> Floats:
        z, slope, factor = self._point(w)
        first, second = self.jacobian_matrix, self.plain.hessian_matrix
        chained = self.plain.hessian(z, cost, multipliers * factor)
        chained *= slope[second.rows] * slope[second.columns]
        pulls = self._chained(w) * multipliers[first.rows]
        total = cost * self.gradient(w) + np.bincount(first.columns, pulls, len(w))
        diagonal = total[self.logged] + (multipliers * self.constraints(w))[self.divided]
        return self.hessian_matrix(np.concatenate([chained, pulls[self._crossed], diagonal]))
