"""Typical sizes, which make every tolerance and scale independent of the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case

#: No quantity is given less than this fraction of its usual size.
FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Sizes:
    """A positive size for each state, control and static."""

    x: Floats
    u: Floats
    v: Floats

    def point(self, case: Case) -> Floats:
        """The sizes of ``Model.point``; zero for what the optimiser does not choose."""
        return np.concatenate([self.x, self.u, self.v, np.zeros(1 + case.model.s.numel())])

    def outcome(self, case: Case, integrals: Floats) -> Floats:
        """The sizes of ``Model.outcome``."""
        signals = np.zeros(2 * case.model.s.numel())
        return np.concatenate([self.x, self.u, self.x, self.u, self.v, integrals, signals])

    def seen(self, points: Floats) -> Sizes:
        """The sizes that some values of ``Model.point`` show; these, where they show only noise."""
        usual = np.concatenate([self.x, self.u, self.v])
        shown = _largest(points[: len(usual)])
        floor = np.concatenate([FLOOR * self.x, 0.01 * self.u, FLOOR * self.v])
        sizes = np.where(shown > 1e-8 * usual, np.maximum(shown, floor), usual)
        return Sizes(*np.split(sizes, np.cumsum([len(self.x), len(self.u)])))


def _largest(values: Floats) -> Floats:
    # Bounds such as 1e20 are a way of writing infinity.
    return np.asarray(np.where(abs(values) < 1e19, abs(values), 0).max(axis=1, initial=0))


def typical(case: Case, points: Floats, duration: float) -> Sizes:
    """Sizes from some values of ``Model.point``, with the gaps filled in from the model.

    A quantity that is zero throughout takes its size from its end values or its bounds, or else
    from how far it moves, or is moved by, quantities of known size.
    """
    model = case.model
    nx, nu, nv = model.counts
    n = nx + nu + nv
    size = np.maximum(_largest(points[:n]), np.r_[_largest(case.box("xf").T), np.zeros(nu + nv)])
    bounds = np.concatenate([_largest(case.box(kind).T) for kind in ("x", "u", "v")])
    size[nx : nx + nu] = np.maximum(size, bounds)[nx : nx + nu]
    size[nx:] = np.where(size > 0, size, bounds)[nx:]
    points = points[:, :: max(points.shape[1] // 8, 1)]
    rest = np.zeros(len(points) - n)
    drift = duration * _largest(model.rate_formula(points, case.theta))
    while not size.all():
        unknown = size == 0
        trial = np.where(unknown, 1, size)
        moves = duration * model.rate_formula.swing(points, case.theta, np.r_[trial, rest])[:, :n]
        pushed = np.zeros(n)
        pushed[:nx] = np.maximum(moves[:, ~unknown].max(axis=1, initial=0), drift)
        pushed = np.where(bounds > 0, np.minimum(pushed, bounds), pushed)
        effect = (moves / trial[:nx, None])[~unknown[:nx]].max(axis=0, initial=0)
        needed = np.divide(1, effect, out=np.zeros(n), where=effect > 0)
        # With nothing to go by, the last unknown gets 1: a control, if there is one.
        last = np.arange(n) == np.flatnonzero(unknown)[-1]
        found = next(each for each in (pushed, needed, bounds, last) if each[unknown].any())
        size = np.where(unknown, found, size)
    return Sizes(*np.split(size, [nx, nx + nu]))
