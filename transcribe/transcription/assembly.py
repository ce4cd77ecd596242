"""Terms added up into the scaled, sparse programme that a solver sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.arrays import Floats, Ints
from ..model.nlp import Nlp, Sparse, Ties
from .terms import Term

#: A row is scaled down to this slope, but by no more than a factor that would hide its errors.
_STEEPEST, _MOST_FACTOR = 10, 1e6
#: Each implicit stage is factored by a call from Python, so it should have about so many states.
_JOINED = 500


class Assembly(Nlp):
    """The programme that some terms add up to.

    ``z`` holds the unknowns that are not fixed, each divided by its size. Rows are divided by
    theirs, and those that no such unknown affects are left out.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        ties: Ties,
        bounds: Floats,
        sizes: Floats,
        sides: Floats,
        row_sizes: Floats,
    ) -> None:
        terms = [term for term in terms if len(term.rows)]
        self.terms, self.sizes, self.row_sizes = terms, sizes, row_sizes
        self.free = np.flatnonzero(bounds[0] < bounds[1])
        self.fixed = np.where(bounds[0] < bounds[1], 0, bounds[0])
        self.bounds = (bounds / sizes)[:, self.free]
        column = np.full(len(sizes), -1)
        column[self.free] = np.arange(len(self.free))

        self.rows = np.concatenate([term.rows for term in terms]) % (len(row_sizes) + 1)
        rows, columns = self.entries = np.hstack([term.jacobian_pattern for term in terms])
        live = np.bincount(rows[column[columns] >= 0], minlength=len(row_sizes)) > 0
        self.live = np.flatnonzero(live[1:]) + 1
        self.sides = (sides / row_sizes)[:, self.live]
        row = np.full(len(row_sizes), -1)
        row[self.live] = np.arange(len(self.live))
        tied = np.array([row[ties.rows], column[ties.states], ties.stages])
        self.ties = Ties(*tied[:, (tied >= 0).all(axis=0)])

        n, factors = len(self.free), sizes[columns] / row_sizes[rows]
        self.in_cost = np.flatnonzero((rows == 0) & (column[columns] >= 0))
        self._gradient = column[columns[self.in_cost]], factors[self.in_cost]
        self.jacobian_matrix = Sparse(row[rows], column[columns], factors, (len(self.live), n))
        left, right = np.sort(np.hstack([term.hessian_pattern for term in terms]), axis=0)
        factors = sizes[left] * sizes[right]
        self.hessian_matrix = Sparse(column[left], column[right], factors, (n, n))
        #: The ``multipliers`` of the rows that are left out.
        self.known = np.zeros(len(row_sizes) + 1)
        #: How many points gave something other than numbers, and how many were tried.
        self.undefined = self.evaluations = 0
        self._at: bytes | None = None
        self._slopes: Floats | None = None

    def join_stages(self) -> None:
        """Join each stage of the ``ties`` with any later ones that it depends on, as by a delay."""
        (rows, states, stages), matrix = self.ties, self.jacobian_matrix
        of_row, of_column = np.full(matrix.shape[0], -1), np.full(matrix.shape[1], -1)
        of_row[rows] = of_column[states] = stages
        own, other = of_row[matrix.rows], of_column[matrix.columns]
        if np.count_nonzero(ahead := (own >= 0) & (other >= own)) == len(states):
            return
        reach = np.arange(stages[-1] + 1)
        np.maximum.at(reach, own[ahead], other[ahead])
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(len(reach)))
        ends = ends[np.diff(stages.searchsorted(ends, "right") // _JOINED, prepend=0) > 0]
        self.ties = Ties(rows, states, ends.searchsorted(stages))

    @property
    def overdetermined(self) -> bool:
        """Whether there are more equalities than unknowns."""
        return bool(np.count_nonzero(self.sides[0] == self.sides[1]) > len(self.free) > 0)

    def equilibrate(self, z: Floats, rows: Ints) -> None:
        """Scale down those of some equality rows that are steep at ``z``, as stiff dynamics are."""
        steepest, (row, column) = np.zeros(len(self.row_sizes)), self.entries
        slopes = np.nan_to_num(abs(self.slopes(z))) * self.sizes[column] / self.row_sizes[row]
        np.maximum.at(steepest, row, slopes)
        factors = np.ones(len(self.row_sizes))
        factors[rows] = np.clip(steepest[rows] / _STEEPEST, 1, _MOST_FACTOR)
        self.row_sizes = self.row_sizes * factors
        self.jacobian_matrix.factors /= factors[row]

    def unknowns(self, z: Floats) -> Floats:
        """All the unknowns, in their own units."""
        y = self.fixed.copy()
        y[self.free] = z * self.sizes[self.free]
        return y

    def scaled(self, y: Floats) -> Floats:
        """The reverse of ``unknowns``."""
        return np.asarray((y / self.sizes)[self.free])

    def multipliers(self, scaled: Floats, cost: float | None = None) -> Floats:
        """The weights of all rows in their own units, and a last zero for row -1.

        ``cost`` weighs the scaled objective. By default the objective itself has weight 1.
        """
        weights = np.zeros(len(self.row_sizes) + 1)
        weights[0], weights[self.live] = 1 if cost is None else cost, scaled
        weights[:-1] /= self.row_sizes
        if cost is not None:
            return weights
        known = self.known.copy()
        known[0] = known[self.live] = 0
        return np.asarray(weights / weights[0] + known)

    def values(self, z: Floats) -> Floats:
        """All rows, in their own units."""
        if (at := z.tobytes()) != self._at:
            y = self.unknowns(z)
            parts = np.concatenate([term.values(y) for term in self.terms])
            self._values = np.bincount(self.rows, parts, len(self.row_sizes) + 1)[:-1]
            self._at, self._slopes = at, None
            self.evaluations += 1
            self.undefined += not np.isfinite(self._values.sum())
        return np.asarray(self._values, dtype=float)

    def slopes(self, z: Floats) -> Floats:
        """The Jacobian's ``entries``, in their own units."""
        self.values(z)
        if self._slopes is None:
            self._slopes = np.concatenate([term.jacobian() for term in self.terms])
        return self._slopes

    def bound_multipliers(self, z: Floats, multipliers: Floats) -> Floats:
        """The multipliers of all unknowns' bounds that balance those of the rows."""
        rows, columns = self.entries
        sums = np.bincount(columns, self.slopes(z) * multipliers[rows], len(self.sizes))
        return -np.asarray(sums, dtype=float)

    def objective(self, z: Floats) -> float:
        """See ``Nlp``."""
        return float(self.values(z)[0] / self.row_sizes[0])

    def constraints(self, z: Floats) -> Floats:
        """See ``Nlp``."""
        return np.asarray((self.values(z) / self.row_sizes)[self.live])

    def gradient(self, z: Floats) -> Floats:
        """See ``Nlp``."""
        columns, factors = self._gradient
        sums = np.bincount(columns, self.slopes(z)[self.in_cost] * factors, len(z))
        return np.asarray(sums, float)

    def jacobian(self, z: Floats) -> Floats:
        """See ``Nlp``."""
        return self.jacobian_matrix(self.slopes(z))

    def hessian(self, z: Floats, cost: float, scaled: Floats) -> Floats:
        """See ``Nlp``."""
        self.values(z)
        weights = self.multipliers(scaled, cost)
        return self.hessian_matrix(np.concatenate([term.hessian(weights) for term in self.terms]))
