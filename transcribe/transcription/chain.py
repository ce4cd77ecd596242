"""The chain rule through Runge-Kutta stages and steps, as batches of small matrix products.

A step's inputs are its first state and its slots: the unknowns that its controls, statics and
times come from. A segment's inputs are its first state and all its steps' slots. A step's outputs
are its last state, its share of the sums, and the path bodies on the sides that are checked.
"""

from __future__ import annotations

import numpy as np

from ..model.arrays import Floats, Ints
from .blocks import Curvature
from .methods import Tableau


def _left(weights: Floats, matrices: Floats) -> Floats:
    """Each row of ``weights`` times its matrix."""
    return np.asarray((weights[:, None] @ matrices)[:, 0])


class ChainRule:
    """First and second derivatives of all segments. Call ``first`` before the others.

    Args:
        tableau: The scheme.
        drive: The derivative of (u, v, t, h) in the slots, as (stage or side, step, input, slot).
        local: Each slot's place among its segment's inputs, as (slot, step in segment, segment).
        width: The number of a segment's inputs.
        sides: Which of a step's start (0) and end (1) are checked.
    """

    def __init__(
        self, tableau: Tableau, drive: Floats, local: Ints, width: int, sides: Ints
    ) -> None:
        self.a, self.b, self.sides = tableau.a, tableau.b, sides.tolist()
        self.earlier = [np.flatnonzero(row).tolist() for row in tableau.a]
        self.drive, self.local, self.width = drive, local, width
        _, self.length, self.segments = local.shape
        self.nx = 0

    def _allocate(self, nx: int) -> None:
        count, steps, rows, slots = self.drive.shape
        self.nx = nx
        #: The derivative of each stage's or side's inputs in its step's inputs.
        self.inner = np.zeros((count, steps, nx + rows, nx + slots))
        self.inner[:, :, nx:, nx:] = self.drive
        self.inner[:, :, :nx] = np.eye(nx, nx + slots)
        #: The derivative of each step's inputs in its segment's inputs.
        self.outer = np.zeros((self.segments, self.length, nx + slots, self.width)).swapaxes(0, 1)
        self.outer[0, :, :nx, :nx] = np.eye(nx)
        np.put_along_axis(self.outer[:, :, nx:], self.local.transpose(1, 2, 0)[..., None], 1, 3)

    def first(self, rates: Floats, bodies: Floats) -> Floats:
        """The derivatives (step, output, segment input), from the Jacobians at stages and sides."""
        if not self.nx:
            self._allocate(rates.shape[3] - self.drive.shape[2])
        nx, inner = self.nx, self.inner
        self.rates, self.bodies = rates, bodies
        slopes = np.empty((*rates.shape[:3], inner.shape[3]))
        for j, earlier in enumerate(self.earlier):
            if earlier:
                i = earlier[0]
                moved = np.multiply(self.a[j, i], slopes[i, :, :nx], out=inner[j, :, :nx])
                for i in earlier[1:]:
                    moved += self.a[j, i] * slopes[i, :, :nx]
                np.einsum("sii->si", moved[:, :, :nx])[...] += 1
            np.matmul(rates[j], inner[j], out=slopes[j])
        self.step = (self.b @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape[1:])
        np.einsum("sii->si", self.step[:, :nx, :nx])[...] += 1
        if 1 in self.sides:
            inner[-1, :, :nx] = self.step[:, :nx]
        outputs = np.concatenate([self.step, *(bodies @ inner[len(self.b) :])], axis=1)
        self.outputs = outputs.reshape(self.length, self.segments, *outputs.shape[1:])
        result = np.empty((*self.outputs.shape[:3], self.width))
        for k in range(self.length):
            np.matmul(self.outputs[k], self.outer[k], out=result[k])
            if k + 1 < self.length:
                self.outer[k + 1, :, :nx] = result[k, :, :nx]
        return result.reshape(-1, *result.shape[2:])

    def _ends(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """The weights of each step's flow, and of its checks (side, step, limit)."""
        nx, flows = self.nx, self.step.shape[1]
        weights = multipliers.copy()
        by_step = weights.reshape(self.length, self.segments, -1)
        for k in range(self.length - 1, 0, -1):
            by_step[k - 1, :, :nx] = _left(by_step[k], self.outputs[k, :, :, :nx])
        checks = weights[:, flows:].reshape(len(weights), *self.bodies.shape[::2]).swapaxes(0, 1)
        if 1 in self.sides:
            weights[:, :nx] += _left(checks[-1], self.bodies[-1, :, :, :nx])
        return weights[:, :flows], checks

    def backward(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """The weights at the stages and at the sides, from the multipliers (step, output)."""
        last, checks = self._ends(multipliers)
        stages = self.b[:, None, None] * last
        for j in range(len(self.b) - 1, 0, -1):
            pull = _left(stages[j], self.rates[j, :, :, : self.nx])
            for i in self.earlier[j]:
                stages[i, :, : self.nx] += self.a[j, i] * pull
        return stages, checks

    def second(self, *hessians: Curvature) -> Floats:
        """Each segment's Hessian, from those at the stages and those at the sides."""
        steps, size = self.inner.shape[1], self.inner.shape[3]
        half = np.zeros((steps, size, size))
        for inner, each in zip(np.split(self.inner, [len(self.b)]), hessians, strict=True):
            if each.halves.size:
                by_step = inner.swapaxes(0, 1)
                left = by_step.take(each.rows, axis=2).reshape(steps, -1, size)
                right = each.halves.swapaxes(0, 1) @ by_step.take(each.columns, axis=2)
                half += left.swapaxes(1, 2) @ right.reshape(left.shape)
        outer = self.outer.swapaxes(0, 1)
        carried = half.reshape(self.length, self.segments, size, size).swapaxes(0, 1) @ outer
        left = outer.reshape(self.segments, -1, self.width)
        total = left.swapaxes(1, 2) @ carried.reshape(left.shape)
        return np.asarray(total + total.swapaxes(1, 2))

    def costates(self, multipliers: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The costate and its slope just inside each step's start, then its end: (step, state)."""
        nx, last = self.nx, self._ends(multipliers)[0]
        first = last.copy()
        first[:, :nx] = _left(last, self.step[:, :, :nx])
        slopes = -_left(first, self.rates[0, :, :, :nx]), -_left(last, self.rates[-1, :, :, :nx])
        return first[:, :nx], slopes[0], last[:, :nx], slopes[1]
