"""A nonlinear programme in the standard form that a solver takes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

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


class Point(NamedTuple):
    """A programme's unknowns and, if they are known, the multipliers of its rows and its bounds."""

    z: Floats
    rows: Floats | None = None
    bounds: Floats | None = None


class Ties(NamedTuple):
    """Equalities that each determine one state, from its own stage's states and earlier ones.

    They are in the order of their stages.
    """

    rows: Ints
    states: Ints
    stages: Ints


class Nlp(ABC):
    """Minimise ``objective(z)`` within ``bounds`` on ``z`` and ``sides`` on ``constraints(z)``."""

    bounds: Floats
    sides: Floats
    jacobian_matrix: Sparse
    hessian_matrix: Sparse
    ties: Ties
    #: How many points gave something other than numbers.
    undefined: int
    #: Whether its optimum is no longer wanted, so that an optimiser should stop.
    abandoned: bool = False

    @abstractmethod
    def objective(self, z: Floats, /) -> float:
        """The scaled objective."""

    @abstractmethod
    def constraints(self, z: Floats, /) -> Floats:
        """The scaled rows."""

    @abstractmethod
    def gradient(self, z: Floats, /) -> Floats:
        """The gradient of ``objective``."""

    @abstractmethod
    def jacobian(self, z: Floats, /) -> Floats:
        """The nonzeros of ``jacobian_matrix``."""

    @abstractmethod
    def hessian(self, z: Floats, cost: float, multipliers: Floats, /) -> Floats:
        """The nonzeros of ``hessian_matrix``, the upper triangle of the Lagrangian's Hessian."""

    def violation(self, z: Floats) -> float:
        """How far the worst row lies outside its ``sides``."""
        rows = self.constraints(z)
        return float(abs(rows - np.clip(rows, *self.sides)).max(initial=0))
