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
#: A barrier's weight beyond this would drown the Hessian in rounding errors, so its row or bound is
#: held as an equality is, by a multiplier. But only so many for each decision, the heaviest first.
_HEAVY, _MOST_HELD = 1e6, 2
#: What is held counts in the matrix that is factored with this multiple of the Hessian's largest
#: entry, or of a least one. Any weight gives the same step, and a large one makes that matrix
#: positive definite whenever the inertia is right.
_AUGMENTATION, _LEAST_CURVATURE = 1e4, 100
#: Those that repeat each other are parted by this share of their Schur complement's diagonal.
_PARTING = 1e-12
#: A step is refined, so many times at most, while its residual is above this share of its terms.
_REFINEMENTS, _RESIDUAL = 3, 1e-9
#: Factoring and substitution go by blocks of so many rows.
_BLOCK = 48


def _spans(count: int) -> list[slice]:
    return [slice(k, min(k + _BLOCK, count)) for k in range(0, count, _BLOCK)]


class _Cholesky:
    """The factor of a ``matrix`` plus a diagonal ``shift``; ``lower`` is its work space.

    NumPy has no triangular solver, and importing SciPy's takes longer than many a solve. NumPy's
    own factorisation spends half its time on transposed copies, so it gets only the blocks.
    """

    def __init__(self, matrix: Floats, shift: Floats | float, lower: Floats) -> None:
        self.lower, self.blocks = lower, []
        shifts = np.broadcast_to(shift, len(matrix))
        for span in _spans(len(matrix)):
            first, width = span.start, span.stop - span.start
            panel = matrix[first:, span] - lower[first:, :first] @ lower[span, :first].T
            block = np.linalg.cholesky(panel[:width] + np.diag(shifts[span]))
            if not np.isfinite(block.diagonal()).all():
                raise np.linalg.LinAlgError
            inverse = np.linalg.inv(block)
            below = panel[width:] @ inverse.T
            # One correction makes that as accurate as substitution, if the block is near singular.
            lower[span.stop :, span] = below + (panel[width:] - below @ block.T) @ inverse.T
            self.blocks.append((span, inverse))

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
        (self.m, self.n), self.decisions = first.shape, elimination.decisions
        self.equal, count = nlp.sides[0] == nlp.sides[1], len(self.decisions)
        #: The rows on decisions alone. Their ``slopes`` are dense, and so is ``curvature``.
        self.direct = np.flatnonzero(~elimination.coupled)
        self.slopes, self.curvature = np.zeros((len(self.direct), count)), np.zeros((count, count))
        #: Only lower triangles are read. Both stay in place, since fresh pages are slow.
        self.matrix, self._lower = np.zeros((2, count, count))
        row, place = np.full(self.m, -1), np.full(self.n, -1)
        row[self.direct], place[self.decisions] = np.arange(len(self.direct)), np.arange(count)
        used = np.flatnonzero(row[first.rows] >= 0)
        self._rows = used, row[first.rows[used]] * count + place[first.columns[used]]
        used = np.flatnonzero((place[second.rows] >= 0) & (place[second.columns] >= 0))
        left, right = place[second.rows[used]], place[second.columns[used]]
        self._bends = used, left * count + right, right * count + left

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
        self._hold(np.r_[diagonal, np.where(self.equal, np.inf, weights)])
        self.slopes.reshape(-1)[self._rows[1]] = jacobian[self._rows[0]]
        flat = self.curvature.reshape(-1)
        flat[self._bends[1]] = flat[self._bends[2]] = hessian[self._bends[0]]
        self.elimination.load(jacobian, hessian, self.weights)
        self.matrix[:] = self.curvature
        self.matrix.flat[:: len(self.matrix) + 1] += self.weights[self.decisions]
        self.normals = np.zeros((len(self.held), len(self.decisions)))
        self._eliminate()
        direct = np.append(np.zeros(self.n, bool), ~self.elimination.coupled)[self.held]
        self.normals[direct] = self.slopes[self.direct.searchsorted(self.held[direct] - self.n)]
        lengths = np.einsum("ij,ij->i", self.normals, self.normals)
        pull = _AUGMENTATION * abs(hessian).max(initial=_LEAST_CURVATURE)
        self.pull = 1 / np.maximum(np.where(lengths > 0, lengths, 1) / pull, 2 * self.compliance)
        scaled = np.vstack([self.normals, self.slopes])
        scaled *= np.sqrt(np.r_[self.pull, self.weights[self.n + self.direct]])[:, None]
        for span in _spans(len(self.matrix)):
            self.matrix[span, : span.stop] += scaled[:, span].T @ scaled[:, : span.stop]

    def _hold(self, weights: Floats) -> None:
        """Choose the slots to be ``held``. Each keeps a weight of 1; a multiplier does the rest."""
        heavy = weights > _HEAVY
        heavy[self.decisions] = heavy[self.n + self.elimination.defects] = False
        held = np.flatnonzero(heavy)
        most = max(_MOST_HELD * len(self.decisions), np.count_nonzero(np.isinf(weights[held])))
        self.held = held[np.argsort(-weights[held], kind="stable")[:most]]
        self.weights, self.compliance = weights, 1 / (weights[self.held] - 1)
        weights[self.held] = 1

    def _eliminate(self) -> None:
        """Add what goes through the states to the ``matrix`` and the ``normals``."""
        count, residuals = len(self.decisions), self.n + self.m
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
                self.normals[:, span] = space[self.held, :width]

    def factor(self, shift: float) -> bool:
        """Whether the inertia is right, with ``shift`` added to the diagonal for the decisions."""
        self.shift = shift
        try:
            self._factor = _Cholesky(self.matrix, shift, self._lower)
            self._along = self._factor.solve(self.normals.T)
            schur = self.normals @ self._along
            parting = _PARTING * np.where(schur.diagonal() > 0, schur.diagonal(), 1)
            give = self.compliance / (1 - self.pull * self.compliance)
            self._schur = _Cholesky(schur, parting + give, np.empty_like(schur))
        except np.linalg.LinAlgError:
            return False
        return True

    def solve(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """``dz`` and ``dy``, for right-hand sides with ``SIDES`` columns."""
        p, forces = np.zeros((len(self.decisions), SIDES)), np.zeros((len(self.held), SIDES))
        sides = np.vstack([a, b])
        step, gradient, missed = self._residuals(sides, p, forces)
        allowed = _RESIDUAL * abs(np.vstack([gradient, missed])).max(axis=0)
        for _ in range(1 + _REFINEMENTS):
            move = self._factor.solve(gradient + self.normals.T @ (self.pull[:, None] * missed))
            change = self._schur.solve(missed - self.normals @ move)
            p -= move + self._along @ change
            forces += change / (1 - self.pull * self.compliance)[:, None]
            step, gradient, missed = self._residuals(sides, p, forces)
            if (abs(np.vstack([gradient, missed])) <= allowed).all():
                break
        # A heavy bound would magnify the rounding in its state's step, and its multiplier does not.
        states = self.held < self.n
        step[self.held[states]] = (self.compliance[:, None] * forces)[states]
        return step[: self.n], step[self.n :]

    def _residuals(self, sides: Floats, p: Floats, forces: Floats) -> tuple[Floats, ...]:
        """A step, from its decisions and the multipliers of what is held; and what those miss."""
        work, n, opposed = self._work, self.n, -sides
        opposed[self.held] += forces
        opposed.take(self.elimination.equations, axis=0, out=work, mode="clip")
        work[self.decisions] = p
        self._substitute()
        step, direct = work[: n + self.m].copy(), n + self.direct
        step[direct] = self.weights[direct, None] * (self.slopes @ p + opposed[direct])
        gradient = work[n + self.m :] + self.curvature @ p + self.slopes.T @ step[direct]
        gradient += (self.weights[self.decisions] + self.shift)[:, None] * p
        counted = (self.held >= n) + self.compliance
        return step, gradient, step[self.held] - counted[:, None] * forces
