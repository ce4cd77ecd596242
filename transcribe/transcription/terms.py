"""The parts that add up to a programme's rows. Row 0 is the objective, and row -1 is nowhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ..model.arrays import Floats, Ints, zeroed
from .branches import Branch
from .functions import Differentiated
from .inputs import Inputs


class Term(Protocol):
    """Its derivatives are those at the point of the last ``values``."""

    rows: Ints
    jacobian_pattern: tuple[Ints, Ints]
    #: Each pair of unknowns appears in one order or the other, not both.
    hessian_pattern: tuple[Ints, Ints]

    def values(self, y: Floats) -> Floats:
        """What to add to each of ``rows``."""

    def jacobian(self) -> Floats:
        """What to add to each entry of ``jacobian_pattern``."""

    def hessian(self, multipliers: Floats) -> Floats:
        """What to add to each entry of ``hessian_pattern``, for the weighted sum of the rows."""


def forces(terms: Sequence[Term], y: Floats, weights: Floats) -> Floats:
    """Some terms' gradient in all the unknowns, weighted by row; and the size of its parts."""
    found = np.zeros((2, len(y)))
    for term in terms:
        term.values(y)
        rows, columns = term.jacobian_pattern
        parts = term.jacobian() * weights[rows]
        found += [np.bincount(columns, each, len(y)) for each in (parts, abs(parts))]
    return found


class Linear:
    """Adds ``weights * y[columns]`` to ``rows``; the three are broadcast together."""

    def __init__(self, rows: Any, columns: Any, weights: Any) -> None:
        rows, columns, weights = (a.ravel() for a in np.broadcast_arrays(rows, columns, weights))
        used = weights != 0
        self.rows, self.columns, self.weights = rows[used], columns[used], weights[used] * 1.0
        self.jacobian_pattern = self.rows, self.columns
        self.hessian_pattern = self.rows[:0], self.rows[:0]

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        return np.asarray(self.weights * y[self.columns])

    def jacobian(self) -> Floats:
        """See ``Term``."""
        return np.asarray(self.weights)

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        return np.empty(0)


class Products:
    """Adds ``weights * y[left] * y[right]`` to ``rows``, for different unknowns; all broadcast."""

    def __init__(self, rows: Any, left: Any, right: Any, weights: Any) -> None:
        *places, weights = (a.ravel() for a in np.broadcast_arrays(rows, left, right, weights))
        self.rows, self.left, self.right = (each[weights != 0] for each in places)
        self.weights = weights[weights != 0]
        self.jacobian_pattern = np.tile(self.rows, 2), np.r_[self.left, self.right]
        self.hessian_pattern = self.left, self.right

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        self.slopes = self.weights * np.array([y[self.right], y[self.left]])
        return np.asarray(self.slopes[0] * y[self.left])

    def jacobian(self) -> Floats:
        """See ``Term``."""
        return np.asarray(self.slopes.ravel())

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        return np.asarray(self.weights * multipliers[self.rows])


class Powers:
    """Adds ``abs(y[columns]) ** power`` to one row."""

    def __init__(self, row: Ints, columns: Ints, power: float) -> None:
        self.rows, self.columns, self.power = row.repeat(len(columns)), columns, power
        self.jacobian_pattern, self.hessian_pattern = (self.rows, columns), (columns, columns)

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        self.bases = y[self.columns]
        return np.asarray(abs(self.bases) ** self.power)

    def jacobian(self) -> Floats:
        """See ``Term``."""
        return np.asarray(self.power * np.sign(self.bases) * abs(self.bases) ** (self.power - 1))

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        bends = self.power * (self.power - 1) * abs(self.bases) ** (self.power - 2)
        return np.asarray(zeroed(bends) * multipliers[self.rows])


class Roughness:
    """Adds ``weights * (y[left] - y[right] - centre) ** 2`` to the objective."""

    def __init__(self, left: Ints, right: Ints, weights: Floats, centre: Floats) -> None:
        self.left, self.right, self.weights, self.centre = left, right, weights, centre
        self.rows = np.zeros(min(len(left), 1), np.int64)
        self.jacobian_pattern = np.zeros(2 * len(left), np.int64), np.r_[left, right]
        self.hessian_pattern = np.r_[left, right, left], np.r_[left, right, right]

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        self.change = y[self.left] - y[self.right] - self.centre
        return np.array([self.weights @ self.change**2])

    def jacobian(self) -> Floats:
        """See ``Term``."""
        return np.concatenate([slopes := 2 * self.weights * self.change, -slopes])

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        return np.concatenate([bends := 2 * multipliers[0] * self.weights, bends, -bends])


class Convexity:
    """Adds ``weights * (y[columns] - lower) * (y[columns] - upper)`` to the objective."""

    def __init__(self, columns: Ints, bounds: Floats, weights: Floats) -> None:
        self.columns, self.bounds, self.weights = columns, bounds, weights
        self.rows = np.zeros(min(len(columns), 1), np.int64)
        self.jacobian_pattern = np.zeros(len(columns), np.int64), columns
        self.hessian_pattern = columns, columns

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        self.factors = y[self.columns] - self.bounds
        return np.array([self.weights @ self.factors.prod(axis=0)])

    def jacobian(self) -> Floats:
        """See ``Term``."""
        return np.asarray(self.weights * self.factors.sum(axis=0))

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        return np.asarray(2 * multipliers[0] * self.weights)


def _matches(wanted: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, j) with ``wanted[i] == rows[j]``, for sorted ``rows``."""
    first, counts = np.searchsorted(rows, wanted), np.searchsorted(rows, wanted, "right")
    counts = counts - first
    i = np.repeat(np.arange(len(wanted)), counts)
    return i, first[i] + np.arange(len(i)) - (np.cumsum(counts) - counts)[i]


class Points:
    """A function at many points: adds ``weights`` times its outputs to ``rows`` (output, point).

    ``data`` completes the inputs, given those that follow from the unknowns; and so does the
    ``branch`` of any roots.
    """

    def __init__(
        self,
        function: Differentiated,
        inputs: Inputs,
        data: Callable[[Floats], Floats],
        theta: Floats,
        rows: Ints,
        weights: Floats | float = 1.0,
        branch: Branch | None = None,
    ) -> None:
        self.function, self.inputs, self.data, self.theta = function, inputs, data, theta
        self.targets, self.rows, self.branch = rows, rows.ravel(), branch
        self.weights = np.where(rows < 0, 0.0, weights)
        sources, columns = inputs.entries[0], inputs.columns[inputs.entries[1]]
        points = np.arange(rows.shape[1])

        output, unknown = function.jacobian_pattern
        k, a = _matches(unknown, sources)
        factor = self.weights[output[k]] * inputs.weights[a]
        used = factor != 0
        self.jacobian_pattern = rows[output[k]][used], columns[a][used]
        self._jacobian = (k[:, None] * len(points) + points)[used], factor[used]

        left, right = function.hessian_pattern
        k, a = _matches(left, sources)
        pair, b = _matches(right[k], sources)
        k, a = k[pair], a[pair]
        k, a, b = k[a <= b], a[a <= b], b[a <= b]
        # Two different entries on one unknown meet on the diagonal from both sides.
        twice = (columns[a] == columns[b]) & (a != b)[:, None]
        factor = inputs.weights[a] * inputs.weights[b] * (1 + twice)
        used = factor != 0
        self.hessian_pattern = columns[a][used], columns[b][used]
        self._hessian = (k[:, None] * len(points) + points)[used], factor[used]

    def values(self, y: Floats) -> Floats:
        """See ``Term``."""
        linear = self.inputs(y)
        self.point = np.concatenate([linear, self.data(linear)])
        if self.branch:
            self.branch.complete(self.point)
        self.outputs = self.weights * self.function.value(self.point, self.theta)
        return self.outputs.ravel()

    def jacobian(self) -> Floats:
        """See ``Term``."""
        if self.branch:
            self.branch.accept()
        source, factor = self._jacobian
        return np.asarray(self.function.jacobian(self.point, self.theta).ravel()[source] * factor)

    def hessian(self, multipliers: Floats) -> Floats:
        """See ``Term``."""
        source, factor = self._hessian
        if not len(source):
            return np.empty(0)
        entries = self.function.hessian(self.point, self._weighted(multipliers), self.theta)
        return np.asarray(entries.ravel()[source] * factor)

    def _weighted(self, multipliers: Floats) -> Floats:
        return np.asarray(multipliers[self.targets] * self.weights)
