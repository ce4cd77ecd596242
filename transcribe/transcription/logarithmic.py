"""A programme seen in the logarithms of some states. Its optima are those of the plain one.

An epidemic grows and shrinks through many powers of ten. In plain unknowns a trough is lost below
the tolerance, and Newton's steps cross into negative numbers; in logarithms it is nearly straight.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.nlp import Sparse
from .assembly import Assembly


class Logarithmic:
    """Stands in for an ``Assembly``. Its unknowns ``w`` are the assembly's ``z``, or their logs.

    Args:
        plain: The assembly.
        unknowns: Which of all its unknowns to take the logarithm of.
        rows: For each, the equality that determines it, which is divided by it.
    """

    def __init__(self, plain: Assembly, unknowns: Ints, rows: Ints) -> None:
        self.plain, self.live, self.sides = plain, plain.live, plain.sides
        kept = np.isin(unknowns, plain.free) & np.isin(rows, plain.live)
        self.logged = np.searchsorted(plain.free, unknowns[kept])
        self.divided = np.searchsorted(plain.live, rows[kept])
        self.bounds = plain.bounds.copy()
        with np.errstate(divide="ignore"):
            self.bounds[:, self.logged] = np.log(np.maximum(plain.bounds[:, self.logged], 0))

        first, second = plain.jacobian_matrix, plain.hessian_matrix
        self.jacobian_matrix = first
        divisor = np.full(len(plain.live), -1)
        divisor[self.divided] = self.logged
        #: The Jacobian's entries in divided rows, and of those the ones on the divisor itself.
        self._crossed = np.flatnonzero(divisor[first.rows] >= 0)
        self._own = np.flatnonzero(divisor[first.rows] == first.columns)
        pairs = np.sort([divisor[first.rows], first.columns], axis=0)[:, self._crossed]
        left, right = np.hstack([[second.rows, second.columns], pairs, [self.logged] * 2])
        twice = 1.0 + (pairs[0] == pairs[1])
        factors = np.r_[np.ones(len(second.rows)), -twice, np.ones(len(self.logged))]
        self.hessian_matrix = Sparse(left, right, factors, second.shape)
        self._at: Floats | None = None
        self._jacobian: Floats | None = None

    @property
    def undefined(self) -> int:
        """See ``Assembly``."""
        return self.plain.undefined

    def _point(self, w: Floats) -> tuple[Floats, Floats, Floats]:
        """``z``, its slope in ``w``, and what each row is multiplied by."""
        if self._at is None or not np.array_equal(w, self._at):
            z, slope, factor = w.copy(), np.ones(len(w)), np.ones(len(self.live))
            z[self.logged] = slope[self.logged] = amounts = np.exp(w[self.logged])
            factor[self.divided] = 1 / amounts
            self._at, self._known, self._jacobian = w.copy(), (z, slope, factor), None
        return self._known

    def inward(self, z: Floats) -> Floats:
        """The ``w`` for a ``z`` that is positive where it must be."""
        w = z.copy()
        w[self.logged] = np.log(z[self.logged])
        return w

    def warm(self, w: Floats, rows: Floats, bounds: Floats) -> tuple[Floats, Floats]:
        """The multipliers of the rows and of the bounds, from the assembly's."""
        _, slope, factor = self._point(w)
        return rows / factor, bounds * slope

    def outward(self, w: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """The assembly's unknowns, and the multipliers of its rows."""
        z, _, factor = self._point(w)
        return z, multipliers * factor

    def objective(self, w: Floats) -> float:
        """See ``Assembly``."""
        return self.plain.objective(self._point(w)[0])

    def constraints(self, w: Floats) -> Floats:
        """See ``Assembly``."""
        z, _, factor = self._point(w)
        return self.plain.constraints(z) * factor

    def violation(self, w: Floats) -> float:
        """See ``Assembly``."""
        rows = self.constraints(w)
        return float(abs(rows - np.clip(rows, *self.sides)).max(initial=0))

    def gradient(self, w: Floats) -> Floats:
        """See ``Assembly``."""
        z, slope, _ = self._point(w)
        return self.plain.gradient(z) * slope

    def _chained(self, w: Floats) -> Floats:
        """The Jacobian, but for the change in the divisors."""
        (z, slope, factor), matrix = self._point(w), self.jacobian_matrix
        if self._jacobian is None:
            self._jacobian = self.plain.jacobian(z) * factor[matrix.rows] * slope[matrix.columns]
        return self._jacobian

    def jacobian(self, w: Floats) -> Floats:
        """See ``Assembly``."""
        entries = self._chained(w).copy()
        entries[self._own] -= self.constraints(w)[self.jacobian_matrix.rows[self._own]]
        return entries

    def hessian(self, w: Floats, cost: float, multipliers: Floats) -> Floats:
        """See ``Assembly``."""
        z, slope, factor = self._point(w)
        first, second = self.jacobian_matrix, self.plain.hessian_matrix
        chained = self.plain.hessian(z, cost, multipliers * factor)
        chained *= slope[second.rows] * slope[second.columns]
        pulls = self._chained(w) * multipliers[first.rows]
        total = cost * self.gradient(w) + np.bincount(first.columns, pulls, len(w))
        diagonal = total[self.logged] + (multipliers * self.constraints(w))[self.divided]
        return self.hessian_matrix(np.concatenate([chained, pulls[self._crossed], diagonal]))
