"""Newton's system of an interior-point method, condensed to the unknowns that are not states.

What is left is small and dense, and Cholesky's factorisation of it shows the inertia (Bock and
Plitt, 1984; Andersson, Frasch, Vukov and Diehl, 2013, for the order of the products).
"""

from __future__ import annotations

import numpy as np

from ..kernels.sweep import lanes_for, workers_for, workspace
from ..model.arrays import Floats
from ..model.nlp import Nlp
from .elimination import Elimination

#: The right-hand sides that are solved for together.
SIDES = 2
#: Equalities count with this weight in the matrix that is factored. Any weight gives the same step,
#: and a large one makes that matrix positive definite whenever the inertia is right.
_EQUALITY_WEIGHT = 1e6
#: Equalities that repeat each other are parted by this share of their Schur complement's diagonal.
_PARTING = 1e-12
#: A step is refined, so many times at most, while its residual is above this share of its terms.
_REFINEMENTS, _RESIDUAL = 3, 1e-9
#: Substitution goes by blocks of so many rows.
_BLOCK = 48


class _Cholesky:
    """NumPy has no triangular solver, and importing SciPy's takes longer than many a solve."""

    def __init__(self, matrix: Floats) -> None:
        self.lower = lower = np.linalg.cholesky(matrix)
        if not np.isfinite(lower.diagonal()).all():
            raise np.linalg.LinAlgError
        spans = [slice(k, k + _BLOCK) for k in range(0, len(lower), _BLOCK)]
        self.blocks = [(span, np.linalg.inv(lower[span, span])) for span in spans]

    def solve(self, sides: Floats) -> Floats:
        x = sides.copy()
        for span, inverse in self.blocks:
            x[span] = inverse @ (x[span] - self.lower[span, : span.start] @ x[: span.start])
        for span, inverse in reversed(self.blocks):
            x[span] = inverse.T @ x[span]
            x[: span.start] -= self.lower[span, : span.start].T @ x[span]
        return x


class Condensed:
    """Solves ``(H + diagonal) dz + J' dy = a``, with a second equation for each row.

    That is ``J dz = b`` for an equality, and ``dy = weight * (J dz - b)`` for an inequality.
    Call ``condense``, then ``factor`` until it succeeds, then ``solve``.
    """

    def __init__(self, nlp: Nlp) -> None:
        self.elimination = elimination = Elimination(nlp)
        first, second = nlp.jacobian_matrix, nlp.hessian_matrix
        (m, n), self.decisions = first.shape, elimination.decisions
        self.n, self.m, count = n, m, len(self.decisions)
        self.equal = nlp.sides[0] == nlp.sides[1]
        others = self.equal.copy()
        others[elimination.defects] = False
        #: The rows on decisions alone; and the equalities that are no defects, direct ones first.
        self.direct = np.r_[
            np.flatnonzero(~elimination.coupled & self.equal),
            np.flatnonzero(~elimination.coupled & ~self.equal),
        ]
        self.plain = np.count_nonzero(~elimination.coupled & self.equal)
        self.coupled = np.flatnonzero(others & elimination.coupled)
        self.equalities = np.r_[self.direct[: self.plain], self.coupled]

        row, place = np.full(m, -1), np.full(n, -1)
        row[self.direct], place[self.decisions] = np.arange(len(self.direct)), np.arange(count)
        used = np.flatnonzero(row[first.rows] >= 0)
        self._rows = used, row[first.rows[used]] * count + place[first.columns[used]]
        used = np.flatnonzero((place[second.rows] >= 0) & (place[second.columns] >= 0))
        left, right = place[second.rows[used]], place[second.columns[used]]
        self._bends = used, left * count + right, right * count + left
        self.slopes, self.curvature = np.zeros((len(self.direct), count)), np.zeros((count, count))

        self.lanes = lanes_for(count)
        firsts = list(range(0, count, self.lanes)) if len(elimination.states) else []
        jobs = workers_for(len(firsts), len(elimination.rows.entries) * count / 2) or 1
        # Early blocks take the longest, and neighbours take about as long as each other.
        self._rounds = [firsts[k : k + jobs] for k in range(0, len(firsts), jobs)]
        self._spaces = workspace(jobs * elimination.slots, self.lanes)
        self._runs = [elimination.runner(self._spaces, each) for each in self._rounds]
        self._work = workspace(elimination.slots, SIDES)
        self._substitute = elimination.runner(self._work, [0])

    def condense(
        self, jacobian: Floats, hessian: Floats, diagonal: Floats, weights: Floats
    ) -> None:
        """Take the matrices' nonzeros, the diagonal, and the rows' weights."""
        self.weights, self.diagonal = np.where(self.equal, 1, weights), diagonal[self.decisions]
        self.slopes.flat[self._rows[1]] = jacobian[self._rows[0]]
        flat = self.curvature.reshape(-1)
        flat[self._bends[1]] = flat[self._bends[2]] = hessian[self._bends[0]]
        self.elimination.load(jacobian, hessian, diagonal, self.weights)
        count, residuals = len(self.decisions), self.n + self.m
        self.normals = np.zeros((len(self.equalities), count))
        self.normals[: self.plain] = self.slopes[: self.plain]
        self.matrix = self.curvature.copy()  # only its lower triangle is read
        self.matrix.flat[:: count + 1] += self.diagonal
        for firsts, run in zip(self._rounds, self._runs, strict=True):
            spaces = self._spaces.reshape(-1, self.elimination.slots, self.lanes)[: len(firsts)]
            spaces[:] = 0
            for first, space in zip(firsts, spaces, strict=True):
                moved = self.decisions[first : first + self.lanes]
                space[moved, np.arange(len(moved))] = 1
            run()
            for first, space in zip(firsts, spaces, strict=True):
                span, width = slice(first, first + self.lanes), min(self.lanes, count - first)
                self.matrix[first:, span] += space[residuals + first :, :width]
                self.normals[self.plain :, span] = space[self.n + self.coupled, :width]
        lengths = np.einsum("ij,ij->i", self.normals, self.normals)
        self.pull = _EQUALITY_WEIGHT / np.where(lengths > 0, lengths, 1)
        roots = np.sqrt(np.r_[self.pull, self.weights[self.direct[self.plain :]]])
        scaled = np.vstack([self.normals, self.slopes[self.plain :]])
        scaled *= roots[:, None]
        self.matrix += scaled.T @ scaled

    def factor(self, shift: float) -> bool:
        """Whether the inertia is right, with ``shift`` added to the diagonal for the decisions."""
        matrix, self.shift = self.matrix.copy() if shift else self.matrix, shift
        matrix.flat[:: len(matrix) + 1] += shift
        try:
            self._factor = _Cholesky(matrix)
            self._along = self._factor.solve(self.normals.T)
            schur = self.normals @ self._along
            parting = _PARTING * np.where(schur.diagonal() > 0, schur.diagonal(), 1)
            self._schur = _Cholesky(schur + np.diag(parting))
        except np.linalg.LinAlgError:
            return False
        return True

    def solve(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """``dz`` and ``dy``, for right-hand sides with ``SIDES`` columns."""
        p, y = np.zeros((len(self.decisions), SIDES)), np.zeros((len(self.equalities), SIDES))
        first = None
        for _ in range(1 + _REFINEMENTS):
            dz, dy, gradient, missed = self._residuals(a, b, p, y)
            sizes = np.maximum(
                abs(gradient).max(axis=0, initial=0), abs(missed).max(axis=0, initial=0)
            )
            if first is not None and (sizes <= _RESIDUAL * first).all():
                break
            first = sizes if first is None else first
            weighted = self.pull[:, None] * missed
            move = self._factor.solve(gradient + self.normals.T @ weighted)
            change = self._schur.solve(missed - self.normals @ move)
            p, y = p - move - self._along @ change, y + change
        return dz, dy

    def _residuals(self, a: Floats, b: Floats, p: Floats, y: Floats) -> tuple[Floats, ...]:
        """All of a step from its decisions and its equalities' multipliers, and what it misses."""
        elimination, work, n = self.elimination, self._work, self.n
        work[self.decisions], work[n : n + self.m] = p, -b
        work[elimination.states] = -b[elimination.defects]
        work[n + elimination.defects] = -a[elimination.states]
        work[n + self.coupled] += y[self.plain :]
        work[n + self.m :] = -a[self.decisions]
        self._substitute()
        dy, excess = work[n : n + self.m].copy(), self.slopes @ p - b[self.direct]
        missed = np.vstack([excess[: self.plain], dy[self.coupled] - y[self.plain :]])
        dy[self.direct] = excess * self.weights[self.direct, None]
        dy[self.direct[: self.plain]] = y[: self.plain]
        gradient = work[n + self.m :] + self.curvature @ p + self.slopes.T @ dy[self.direct]
        return work[:n].copy(), dy, gradient + (self.diagonal + self.shift)[:, None] * p, missed
