"""Many policies taken through fixed RK4 steps at once, for the searches that only simulate.

Without delays or roots that is one native loop. With them it returns to Python after each step, to
look up the past and to mend the roots that the kernel's few steps of Newton's method have missed.
"""

from __future__ import annotations

import numpy as np

from ..kernels.march import march
from ..kernels.rollout import carried, step_kernel, timing, watched
from ..model.arrays import Bools, Floats, Ints
from ..model.case import Case
from ..model.piecewise import merged, within
from ..simulation.roots import first_root, newton
from . import echoes

_STAGES = np.array([0, 0.5, 1])[:, None]
#: A time is looked up this share of the way to its step's middle, to be clear of a jump.
_INWARDS = 1e-6


def corners(case: Case, breaks: tuple[Floats, ...], *others: Floats) -> Floats:
    """The times that steps must end at, for controls with some ``breaks``."""
    found = merged(*others, *breaks)
    if not case.model.delays:
        return found
    found = echoes.with_corners(case, found, dict(enumerate(breaks)), backward=False)
    return merged(found, within(echoes.of_states(case, found, 4), found[0], found[-1]))


class Rollout:
    """The steps between some ``nodes`` (node, lane). With one lane, all policies share them.

    A policy's rows are those that ``kernels.rollout`` carries. With delays a ring of its latest
    steps follows, each with the values and rates at its ends and with its delayed controls.
    """

    def __init__(self, case: Case, nodes: Floats, moving: bool, peaks: bool = False) -> None:
        self.case, self.moving, model = case, moving, case.model
        self.kernel, self.steps = step_kernel(model, moving, peaks), len(nodes) - 1
        self.timing, self.widths = timing(case, nodes), np.diff(nodes, axis=0)
        self._shared = np.tile(case.theta, (self.steps, 1))
        if not moving:
            self._shared = np.hstack([self._shared, self.timing[:, :, 0]])
        self.native = not (model.delays or model.algebra)
        nx, sums = model.counts[0], 1 + model.integrands.numel()
        #: The rows of the running cost and the integrals, of the extremes, and of the roots.
        self.sums = slice(nx, nx + sums)
        self.extremes = slice(self.sums.stop, self.sums.stop + 2 * watched(model))
        self._roots = slice(self.extremes.stop + 1, self.extremes.stop + 1 + len(model.algebra))
        self._controls = model.delays.sources[model.delays.sources >= nx] - nx
        self._lookups = [_lookups(nodes, by) for by in case.lags.tolist()] if model.delays else []
        now = np.arange(self.steps)[:, None, None]
        back = (np.where(steps < 0, 0, now - steps) for steps, _ in self._lookups)
        self._ring = 1 + max((int(each.max()) for each in back), default=-1)
        self._width = 4 * len(model.remembered) + len(self._controls)

    def first(self, states: Floats) -> Floats:
        """The rows before the first step. The last place in the ring is for before the start."""
        rows, own = carried(self.case.model, states), states[self.case.model.remembered]
        if not self._lookups:
            return rows
        record = np.vstack(
            [own, 0 * own, own, 0 * own, np.zeros((len(self._controls), own.shape[1]))]
        )
        return np.vstack([rows, np.tile(record, (self._ring + 1, 1))])

    def finite(self, rows: Floats) -> Bools:
        """Which policies have not broken down."""
        return np.asarray(
            np.isfinite(rows[: self.sums.stop].sum(axis=0) + rows[self.extremes.stop])
        )

    def __call__(self, rows: Floats, table: Floats, picks: Ints, first: int = 0) -> Floats:
        """The rows after the steps from ``first`` on, one for each row of ``picks``.

        Those pick from the ``table`` the controls, the statics and any ``timing`` that moves.
        """
        shared = self._shared[first : first + len(picks)]
        if self.native:
            return march(self.kernel, rows, table, picks, shared)
        size, rows = self.kernel.size, rows.copy()
        inputs = np.empty((self.kernel.shape[0], rows.shape[1]))
        ring = rows[size:].reshape(-1, self._width or 1, rows.shape[1])
        for k, (pick, data) in enumerate(zip(picks, shared, strict=True), first):
            inputs[:size], inputs[size : size + len(pick)] = rows[:size], table[pick]
            rows[:size] = self._stepped(k, inputs, ring, data)
        return rows

    def _stepped(self, k: int, inputs: Floats, ring: Floats, data: Floats) -> Floats:
        model, size = self.case.model, self.kernel.size
        if not self._lookups:
            return self._solved(k, inputs, data)
        count, record = len(model.remembered), ring[k % self._ring]
        record[4 * count :] = inputs[size + self._controls]
        if not k:
            ring[-1, 4 * count :] = record[4 * count :]
        # A step that reads itself is first taken to be straight.
        within = count and any((steps[k] == k).any() for steps, _ in self._lookups)
        if within:
            now, rates = inputs[model.remembered], inputs[size - count : size]
            record[: 4 * count] = np.vstack([now, rates, now + self.widths[k] * rates, rates])
        for _ in range(1 + within):
            self._recall(
                k, ring, inputs[-3 * len(model.delays) :].reshape(3, len(model.delays), -1)
            )
            new = self._solved(k, inputs, data)
            record[: 2 * count], record[2 * count : 3 * count] = (
                new[size - 3 * count : size - count],
                new[model.remembered],
            )
            record[3 * count : 4 * count] = new[size - count :]
        return new

    def _recall(self, k: int, ring: Floats, past: Floats) -> None:
        """Fill the delayed symbols (stage, symbol, lane) of a step."""
        model, lanes = self.case.model, np.arange(ring.shape[2]) if self.moving else slice(None)
        count, controls = len(model.remembered), len(self._controls)
        for row, (lag, source) in enumerate(
            zip(model.delays.lags, model.delays.sources, strict=True)
        ):
            steps, weights = (each[k] for each in self._lookups[lag])
            places = np.where(steps < 0, -1, steps % self._ring)
            places = places if self.moving else places[:, 0]
            if row < controls:
                past[:, row] = ring[places[1], 4 * count + row, lanes]
                continue
            own = model.remembered.searchsorted(source) + count * np.arange(4)
            past[:, row] = sum(weights[i] * ring[places, own[i], lanes] for i in range(4))

    def _solved(self, k: int, inputs: Floats, data: Floats) -> Floats:
        """The kernel's step; and again from better roots, for the policies that lose theirs."""
        new = self.kernel(inputs, data)
        if not self.case.model.algebra:
            return new
        lost = ~np.isfinite(new[self._roots].sum(axis=0)) & np.isfinite(
            inputs[: self.sums.stop].sum(0)
        )
        if not lost.any():
            return new
        model, own, size = self.case.model, inputs[:, lost], self.kernel.size
        (nx, nu, nv), solve = model.counts, newton(model)
        clock = np.broadcast_to(
            self.timing[k, 1 : 2 + model.given.numel()], (1 + model.given.numel(), len(lost))
        )
        past = own[len(own) - 3 * len(model.delays) :][: len(model.delays)]
        rest = own[self._roots], np.zeros((model.algebra.inverse.numel(), own.shape[1]))
        points = np.vstack([own[:nx], own[size : size + nu + nv], clock[:, lost], past, *rest])
        if not k:
            points[solve.rows] = first_root(self.case, points[:, 0])[solve.rows, None]
        solve(points, self.case.theta)
        own[self._roots] = points[solve.rows]
        new[:, lost] = self.kernel(own, data)
        return new


def _lookups(nodes: Floats, by: float) -> tuple[Ints, Floats]:
    """For each (step, stage, lane), the step a delay earlier or -1, and Hermite's four weights."""
    widths, lanes = np.diff(nodes, axis=0), np.arange(nodes.shape[1])
    times = nodes[:-1, None] + widths[:, None] * _STAGES - by
    inner = times + _INWARDS * (times[:, 1:2] - times)
    steps = np.stack([nodes[:, i].searchsorted(inner[..., i], "right") - 1 for i in lanes], axis=2)
    steps = np.minimum(steps, np.arange(len(widths))[:, None, None])
    h = widths[steps, lanes] * (steps >= 0)
    s = np.clip((times - nodes[steps, lanes]) / np.where(h > 0, h, np.inf), 0, 1)
    shapes = (
        (1 + 2 * s) * (1 - s) ** 2,
        h * s * (1 - s) ** 2,
        s * s * (3 - 2 * s),
        h * s * s * (s - 1),
    )
    return steps, np.stack(shapes, axis=1)
