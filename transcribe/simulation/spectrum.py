"""The outer eigenvalues of sparse square matrices that share a pattern.

They are those of the diagonal blocks of the block triangular form. A small block's are computed.
A large block's would cost the cube of its size, so they are bounded or estimated.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..model.arrays import Floats, Ints, distinct, sums

#: A matrix up to the first size is not worth taking apart, and a block up to the second is small.
_WHOLE, _SMALL = 12, 48
#: Steps of the power method, which needs some ten to undo the states' units, and of Arnoldi's.
_POWER_STEPS, _ARNOLDI_STEPS = 40, 24
#: The power method's shift, against the spread of its ratios. It keeps the weights positive.
_SHIFT = 0.1
#: Against a matrix's norm, what is left of a vector that lies in the span of the earlier ones.
_SPANNED = 1e-10


def components(size: int, rows: Ints, columns: Ints) -> list[Ints]:
    """The strongly connected sets of a pattern's indices: an array (set, member) for each size."""
    if size <= _WHOLE:
        return [np.arange(size)[None]]
    _, order, offsets = ca.Sparsity.triplet(size, size, rows.tolist(), columns.tolist()).scc()
    order, firsts, sizes = np.array(order), np.array(offsets[:-1]), np.diff(offsets)
    return [order[firsts[sizes == n, None] + np.arange(n)] for n in distinct(sizes)]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Diagonal blocks of one size: which nonzeros they hold, and each one's place in them."""

    count: int
    size: int
    nonzeros: Ints
    block: Ints
    rows: Ints
    columns: Ints

    @classmethod
    def of(cls, members: Ints, size: int, rows: Ints, columns: Ints) -> _Blocks:
        block, place = np.full((2, size), -1)
        block[members], place[members] = np.indices(members.shape)
        own = np.flatnonzero((block[rows] >= 0) & (block[rows] == block[columns]))
        own = own[rows[own].argsort(kind="stable")]
        count, width = members.shape
        return cls(count, width, own, block[rows[own]], place[rows[own]], place[columns[own]])

    def eigenvalues(self, values: Floats) -> Floats:
        """All of them: (matrix, eigenvalue), complex."""
        dense = np.zeros((len(values), self.count, self.size, self.size))
        dense[:, self.block, self.rows, self.columns] = values[:, self.nonzeros]
        return np.asarray(np.linalg.eigvals(dense).reshape(len(values), -1))

    def _times(self, own: Floats, vectors: Floats, firsts: Ints) -> Floats:
        """One block of each matrix times a vector. Being connected, it has no empty row."""
        return np.add.reduceat(own * vectors.take(self.columns, axis=1), firsts, axis=1)

    def bound(self, values: Floats) -> tuple[Floats, Floats]:
        """For one block, what no real part exceeds, and the weights that show it.

        Gershgorin's discs hold under any positive weights, which the power method makes tight.
        """
        own, firsts = values[:, self.nonzeros], self.rows.searchsorted(np.arange(self.size))
        own = np.where(self.rows == self.columns, own, abs(own))
        lowest, weights = own.min(axis=1, initial=0)[:, None], np.ones((len(own), self.size))
        for _ in range(_POWER_STEPS):
            ratios = self._times(own, weights, firsts) / weights - lowest
            most = ratios.max(axis=1, keepdims=True)
            weights *= ratios / np.maximum(most, np.finfo(float).tiny) + _SHIFT
        return (most + lowest)[:, 0], weights

    def estimates(self, values: Floats) -> tuple[Floats, Floats]:
        """For one block, the largest size and real part of the Ritz values (Arnoldi, 1951)."""
        (bound, weights), steps = self.bound(values), _ARNOLDI_STEPS
        own = values[:, self.nonzeros] * weights[:, self.columns] / weights[:, self.rows]
        norm = np.maximum(abs(own).max(axis=1, keepdims=True), np.finfo(float).tiny)
        own, firsts = own / norm, self.rows.searchsorted(np.arange(self.size))
        basis = np.zeros((len(own), steps + 1, self.size))
        hessenberg = np.zeros((len(own), steps + 1, steps))
        start = 1 + np.sin(np.arange(self.size) ** 2.0)  # out of step with any symmetry
        basis[:, 0] = start / np.linalg.norm(start)
        for k in range(steps):
            new, known = self._times(own, basis[:, k], firsts), basis[:, : k + 1]
            for _ in range(2):  # once is not enough to stay orthogonal
                parts = (known @ new[..., None])[..., 0]
                new -= (parts[:, None] @ known)[:, 0]
                hessenberg[:, : k + 1, k] += parts
            length = np.linalg.norm(new, axis=1)
            hessenberg[:, k + 1, k] = length * (length > _SPANNED)
            basis[:, k + 1] = new / np.where(length > _SPANNED, length, np.inf)[:, None]
        ritz, vectors = np.linalg.eig(hessenberg[:, :-1])
        # A value that has not settled shows growth only by as much as it is beyond its residual.
        settled = ritz.real - abs(hessenberg[:, -1, -1:] * vectors[:, -1])
        speed, growth = (norm[:, 0] * each.max(axis=1) for each in (abs(ritz), settled))
        return speed, np.minimum(growth, bound)


class Spectrum:
    """A pattern of nonzeros. Its methods take their values, as an array (matrix, nonzero)."""

    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self.size, self.rows, self.columns = size, rows, columns
        sets = components(size, rows, columns)
        small = [each for each in sets if each.shape[1] <= _SMALL]
        large = [one[None] for each in sets if each.shape[1] > _SMALL for one in each]
        #: Whether some block is too large for its eigenvalues to be cheap.
        self.large = bool(large)
        self._small = [_Blocks.of(each, size, rows, columns) for each in small]
        self._large = [_Blocks.of(each, size, rows, columns) for each in large]

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """Each matrix's spectral radius, and its largest real part or zero; perhaps estimated."""
        exact = [each.eigenvalues(values) for each in self._small]
        found = [(abs(rates).max(axis=1), rates.real.max(axis=1)) for rates in exact]
        found += [each.estimates(values) for each in self._large]
        speed, growth = np.max(found, axis=0, initial=0)
        return speed, growth

    def slowest(self, values: Floats) -> Floats:
        """The least size of each matrix's eigenvalues; zero if some block is ``large``."""
        if self.large:
            return np.zeros(len(values))
        return np.asarray(np.min([abs(b.eigenvalues(values)).min(axis=1) for b in self._small], 0))

    def discs(self, values: Floats) -> Floats:
        """What no real part exceeds, by Gershgorin's discs; or zero. It is crude, but cheap."""
        reach = np.where(self.rows == self.columns, values, abs(values)).T
        ways = (sums(index, reach, self.size).max(axis=0) for index in (self.rows, self.columns))
        return np.asarray(np.maximum(np.minimum(*ways), 0))

    def growth(self, values: Floats, exact: bool) -> Floats:
        """Each matrix's largest real part, or zero. Unless it is ``exact``, it may be too high."""
        computed, bounded = (self._small + self._large, []) if exact else (self._small, self._large)
        found = [each.eigenvalues(values).real.max(axis=1) for each in computed]
        found += [each.bound(values)[0] for each in bounded]
        return np.asarray(np.max(found, axis=0, initial=0))
