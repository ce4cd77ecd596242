"""A nonlinear programme in the standard form that a solver takes."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Ints


class Sparse:
    """Sums scaled entries into a matrix, column by column. An index of -1 drops an entry."""

    def __init__(self, rows: Ints, columns: Ints, factors: Floats, shape: tuple[int, int]) -> None:
        kept, nowhere = (rows >= 0) & (columns >= 0), shape[0] * shape[1]
        keys = np.append(np.where(kept, columns * shape[0] + rows, nowhere), nowhere)
        keys, places = np.unique(keys, return_inverse=True)
        self.places, self.factors, self.shape = places[:-1], factors, shape
        self.columns, self.rows = np.divmod(keys[:-1], max(shape[0], 1))

    def __call__(self, entries: Floats) -> Floats:
        """The matrix's nonzeros."""
        sums = np.bincount(self.places, entries * self.factors, len(self.rows) + 1)
        return np.asarray(sums[:-1], dtype=float)
