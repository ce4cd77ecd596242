"""Many candidate policies simulated at once, by fixed Runge-Kutta steps in native code."""

from __future__ import annotations

import itertools
from concurrent.futures import Executor
from functools import cached_property

import numpy as np

from ..kernels.rollout import step_kernel, watched
from ..model.arrays import Floats, Ints
from ..model.clock import Clock
from ..model.jumps import edge
from ..model.moments import moving_times
from ..model.piecewise import locate, subdivided
from ..model.usage import used
from ..transcription.echoes import control_lags
from ..transcription.mesh import resolving
from ..transcription.rollout import Rollout, corners
from .genes import Genes

#: Between looks at the clock, at most this many steps are taken, over all candidates; and at
#: most so many of the model's operations.
_BATCH, _OPERATIONS = 2_000_000, 2_000_000_000
#: A thread pays only for so many steps; and it takes whole vectors, of up to so many lanes.
_WORTH_A_THREAD, _LANES = 5000, 8


class Simulator:
    """Simulates candidates in steps no longer than the horizon over ``steps``."""

    def __init__(
        self, genes: Genes, steps: int, clock: Clock, threads: int, pool: Executor
    ) -> None:
        self.genes, self.case, self.clock = genes, genes.case, clock
        self.threads, self.pool, model = threads, pool, genes.case.model
        # No small move could repair a schedule that passes a limit between two steps.
        self.peaks = bool(model.leveled)
        self.kernel = step_kernel(model, genes.moving, self.peaks)
        self.kinks = self.case.kinks(genes.latest)
        breaks = corners(self.case, tuple(genes.times), self.kinks)
        shares = np.diff(breaks) / (genes.latest - genes.start)
        self.nodes = subdivided(breaks, np.ceil(shares * steps * (1 - 1e-9)))
        self.nodes = resolving(self.case, self.nodes)
        self.even = np.linspace(0, 1, steps + 1)[:, None]
        self.steps = len(self.nodes) - 1
        middles = (self.nodes[:-1] + self.nodes[1:]) / 2
        picks = [i[:, locate(t, middles)] for i, t in zip(genes.controls, genes.times, strict=True)]
        self.picks = np.vstack([np.empty((0, self.steps), np.int64), *picks]).T
        self.rollout = (
            None if genes.moving else Rollout(self.case, self.nodes[:, None], False, self.peaks)
        )

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The costs, and the least and greatest value of each limit's body: (2, limit, candidate).

        The cost of a candidate that breaks down is infinite.
        """
        batch = min(_BATCH, _OPERATIONS // self.kernel.formula.function.n_instructions())
        most = max(batch // self.steps // (20 if self.genes.moving else 1), _LANES * self.threads)
        parts = []
        for first in range(0, len(points), most):
            self.clock.check()
            parts.append(self._scored(self.genes.values(points[first : first + most])))
        return np.hstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts], axis=2)

    def _scored(self, values: Floats) -> tuple[Floats, Floats]:
        case, genes, model, count = self.case, self.genes, self.case.model, values.shape[1]
        (nx, nu, nv), sums = model.counts, 1 + model.integrands.numel()
        statics, (table, picks, rollout) = genes.statics_of(values), self._inputs(values)
        picks = np.insert(picks, [nu] * nv, len(table) + np.arange(nv), axis=1)
        signals = case.signals(np.full(count, genes.start)), case.signals(genes.ends(values))
        held, probed = slice(2 * (nx + nu), 2 * (nx + nu) + nv), [p.row for p in model.probes]
        sides = [int(probe.kind != "trough") for probe in model.probes]
        for _ in range(self._passes):
            start = np.array(model.start_formula(statics, case.theta))
            start[genes.free] = values[genes.initial]
            last = self._marched(
                rollout, start, np.vstack([table, statics]) if nv else table, picks
            )
            extremes = last[rollout.extremes].reshape(2, watched(model), count)
            statics[probed] = extremes[sides, len(model.path) + np.arange(len(probed))]
            edges = start, table[picks[0, :nu]], last[:nx], table[picks[-1, :nu]]
            outcome = np.vstack([*edges, statics, last[nx + 1 : nx + sums], *signals])
            statics[[row for row, _ in model.lifted]] = model.lifted_formula(outcome, case.theta)
        outcome[held] = statics
        ends = model.end_formula(outcome, case.theta)
        finite = rollout.finite(last) & np.isfinite(ends).all(axis=0)
        cost = np.where(finite, ends[0] + last[nx], np.inf)
        return cost, np.concatenate([extremes[:, : len(model.path)], [ends[1:]] * 2], axis=1)

    @cached_property
    def _passes(self) -> int:
        """A measure that a formula along the trajectory uses is known only after a pass."""
        model = self.case.model
        along = used(model.every_formula.outputs)
        lifted = len(model.lifted) - len({change.before for change in model.changes} - {None})
        return 1 + lifted + sum(model.v[p.row].element_hash() in along for p in model.probes)

    def _inputs(self, values: Floats) -> tuple[Floats, Ints, Rollout]:
        """A table and its picks, but for the statics; and the steps to take."""
        genes = self.genes
        if self.rollout:
            return values, self.picks, self.rollout
        ends, each = genes.ends(values), np.arange(values.shape[1])
        breaks = [genes.breaks(i, values) for i in range(len(genes.controls))]
        fixed = np.minimum(self.kinks[1:-1, None], ends)
        even = genes.start + self.even * (ends - genes.start)
        chosen = moving_times(self.case.model)(genes.statics_of(values), self.case.theta)
        later = [breaks[i] + by for i, by in control_lags(self.case)]
        inset = edge(genes.start, genes.latest) * bool(self.case.model.jumps)
        chosen = np.vstack([chosen, *later, genes.start + self.case.lags[:, None] + 0 * ends])
        chosen = np.fmin(np.fmax(chosen, genes.start + inset), ends - inset)
        nodes = np.sort(np.vstack([even, fixed, chosen, *breaks]), 0)
        middles, rows = np.minimum((nodes[:-1] + nodes[1:]) / 2, np.nextafter(ends, -np.inf)), []
        for index, times, linear in zip(genes.controls, breaks, genes.linear, strict=True):
            piece = sum((middles >= time for time in times), np.zeros(middles.shape, np.int64))
            own = values[index[:, piece], each]
            if linear:  # each step holds the mean of its part of the line
                share = (middles - genes.start) / (ends - genes.start) * (len(times) + 1) - piece
                own = own + share * (values[index[:, piece + 1], each] - own)
            rows.append(own.swapaxes(0, 1))
        rollout = Rollout(self.case, nodes, True, self.peaks)
        table = np.concatenate([*rows, rollout.timing], axis=1)
        picks = np.arange(table[..., 0].size).reshape(table.shape[:2])
        return table.reshape(-1, len(each)), picks, rollout

    def _marched(self, rollout: Rollout, start: Floats, table: Floats, picks: Ints) -> Floats:
        first, count = rollout.first(start), start.shape[1]
        threads = min(self.threads, count // _LANES, count * len(picks) // _WORTH_A_THREAD)
        if threads < 2 or self.kernel.native is None or not rollout.native:
            return rollout(first, table, picks)
        edges = [*(_LANES * round(count * i / threads / _LANES) for i in range(threads)), count]
        parts = [slice(a, b) for a, b in itertools.pairwise(edges)]
        jobs = [(first[:, part], table[:, part], picks) for part in parts]
        others = [self.pool.submit(rollout, *job) for job in jobs[1:]]
        return np.hstack([rollout(*jobs[0]), *(other.result() for other in others)])
