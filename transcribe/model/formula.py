"""Symbolic columns evaluated at many points by CasADi's interpreter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from .arrays import Floats, Ints, entries
from .graph import flat_at_zero, keeping_nan, magnitudes

_BATCH = 256


@dataclass(frozen=True)
class Jacobian:
    """The nonzeros of a formula's Jacobian in its inputs."""

    rows: Ints
    columns: Ints
    values: Formula


class Formula:
    """``outputs`` as a function of ``inputs``, which differ by point, and ``shared``.

    In a ``strict`` one, no maximum or minimum hides a NaN.
    """

    def __init__(self, inputs: ca.SX, shared: ca.SX, outputs: ca.SX, strict: bool = False) -> None:
        self.inputs, self.shared, self.outputs = inputs, shared, ca.densify(outputs)
        outputs = keeping_nan(self.outputs) if strict else self.outputs
        self.function = ca.Function("formula", [inputs, shared], [outputs])
        self.size: int = outputs.numel()
        self._maps: dict[int, ca.Function] = {}

    def __call__(self, inputs: Floats, shared: Floats) -> Floats:
        """Map an array (input, point) to an array (output, point)."""
        points = inputs.shape[1]
        if not self.size or not points:
            return np.zeros((self.size, points))
        # A few fixed batch sizes keep the number of mapped functions small.
        batch = _BATCH if points > _BATCH // 2 else 16 if points > 1 else 1
        if batch not in self._maps:
            self._maps[batch] = self.function.map(batch, [False, True], [False])
        padded = np.empty((-(-points // batch) * batch, len(inputs)))
        padded[:points], padded[points:] = inputs.T, inputs[:, -1]
        result = np.empty((len(padded), self.size))
        buffer, run = self._maps[batch].buffer()
        shared = np.ascontiguousarray(shared, dtype=float)
        if shared.size:
            buffer.set_arg(1, shared.data)
        for first in range(0, points, batch):
            if padded.size:
                buffer.set_arg(0, padded[first : first + batch].data)
            buffer.set_res(0, result[first : first + batch].data)
            run()
        return result[:points].T

    def at(self, inputs: Floats, shared: Floats) -> Floats:
        """The outputs at one point."""
        return self(inputs[:, None], shared)[:, 0]

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivatives of the outputs in the inputs."""
        values, places = entries(ca.jacobian(flat_at_zero(self.outputs), self.inputs))
        return Jacobian(*places, Formula(self.inputs, self.shared, values))

    @cached_property
    def magnitudes(self) -> Formula:
        """How large the terms of each output are, whether or not they cancel."""
        return self.magnitudes_at(ca.fabs(self.inputs))

    def magnitudes_at(self, sizes: ca.SX) -> Formula:
        """The same if the inputs count with other sizes than their own."""
        plain = ca.Function("formula", [self.inputs, self.shared], [self.outputs])
        return Formula(self.inputs, self.shared, magnitudes(plain, sizes))

    def ranges(self, inputs: Floats, shared: Floats, sizes: Floats) -> Floats:
        """How far each input, moving by its size, moves each output: an array (output, input).

        Finite steps rather than derivatives, so that a square at zero still has a size.
        """
        return np.asarray(self.local_ranges(inputs, shared, sizes[:, None]).max(axis=2))

    def local_ranges(self, inputs: Floats, shared: Floats, sizes: Floats) -> Floats:
        """The same at each point, for sizes (input, point): an array (output, input, point)."""
        moved = np.flatnonzero(sizes.any(axis=1))
        steps = 0.05 * np.eye(len(sizes))[:, moved, None] * sizes[:, None]
        steps = np.hstack([np.zeros(sizes[:, None].shape), steps, -steps])
        points = (inputs[:, None, :] + steps).reshape(len(inputs), -1)
        values = self(points, shared).reshape(self.size, steps.shape[1], inputs.shape[1])
        with np.errstate(invalid="ignore", over="ignore"):
            change = abs(values[:, 1:] - values[:, :1]) / 0.05
        # The smaller of the two directions, since a steep function may explode in one.
        change = np.fmin(change[:, : len(moved)], change[:, len(moved) :])
        result = np.zeros((self.size, *inputs.shape))
        result[:, moved] = np.where(np.isfinite(change), change, 0)
        return result
