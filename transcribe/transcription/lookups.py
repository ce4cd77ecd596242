"""Delayed states and controls as inputs that are linear in a programme's unknowns.

An earlier control is read from its own piece. An earlier state is read by Hermite interpolation,
from its values and rates at mesh points, which are held as unknowns and tied to the scheme by rows.
There the schemes have their full order, and so many points are used that this keeps it.

Where times move, each lookup stays at its place in its step. For a state, a first-order term makes
up for how far that is from one delay back: ``value + width * rise + shift * slope``.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ..model.arrays import Floats, Ints, column, distinct, pick
from ..model.model import Model
from ..model.piecewise import Piecewise, locate
from ..model.piecewise import nodes as chebyshev_nodes
from ..model.polynomials import bernstein
from .echoes import control_lags
from .inputs import Counter, Inputs
from .mesh import Mesh

if TYPE_CHECKING:
    from .layout import Layout

#: Interpolation takes in no step that differs in length from its neighbour by more than this.
_UNEVEN = 3.5
#: The most mesh points in one interpolation, for order 8. More would lose digits.
_MOST_POINTS = 4
#: A time is looked up this share of the way to its step's middle, to be clear of a jump.
_INWARDS = 1e-6


def recorded(model: Model) -> ca.SX:
    """The states that are delayed, then their rates."""
    return column(pick(each, model.remembered) for each in (model.x, model.flow))


def symbols(model: Model, moving: bool) -> tuple[ca.SX, ca.SX]:
    """The inputs that ``Lookups`` gives, and ``Delays.symbols`` in terms of them."""
    delays = model.delays
    if not (moving and delays):
        return delays.symbols, delays.symbols
    own, lags = ca.SX.sym("past", 3, len(delays)), ca.SX.sym("lag", 2, delays.lengths.numel())
    values = own[0, :] + ca.sum1(own[1:, :] * lags[:, delays.lags.tolist()])
    return column([ca.vec(own), ca.vec(lags)]), values.T


def given(model: Model, moving: bool, values: Floats) -> Floats:
    """Those inputs for some values of the delayed symbols."""
    if not (moving and model.delays):
        return values
    found = np.zeros((3 * len(values) + 2 * model.delays.lengths.numel(), values.shape[1]))
    found[: 3 * len(values) : 3] = values
    return found


class Lookups:
    """Those of one mesh.

    Attributes:
        samples: For each step's start and end, which sample it is. Where nothing jumps, a step
            starts with the sample that the one before ends with.
        unknowns: The ``recorded`` formulas at each sample.
    """

    def __init__(self, mesh: Mesh, counter: Counter) -> None:
        self.mesh, self.states = mesh, mesh.case.model.remembered
        #: The steps that start with a sample of their own.
        self.opens = mesh.at(mesh.kinks, *mesh.breaks)[:-1]
        ends = np.cumsum(1 + self.opens) - 1
        self.samples = np.array([ends - 1, ends])
        self.unknowns = counter.take(ends[-1] + 1, 2 * len(self.states)).T

    @property
    def times(self) -> Floats:
        """That of each sample, just inside its step."""
        mesh, times = self.mesh, np.empty(self.unknowns.shape[1])
        for side, ends in enumerate((mesh.nodes[:-1], mesh.nodes[1:])):
            times[self.samples[side]] = ends + _INWARDS * (mesh.middles - ends)
        return times

    @cached_property
    def _stencils(self) -> tuple[Ints, Ints]:
        """For each step, the first and the number of the mesh points to interpolate at."""
        mesh, steps = self.mesh, np.arange(self.mesh.steps)
        ratios = np.diff(np.log(np.diff(mesh.nodes)), prepend=0)
        opens = self.opens | mesh.at(mesh.returns[1])[:-1] | (abs(ratios) > np.log(_UNEVEN))
        edges, run = np.append(np.flatnonzero(opens), mesh.steps), np.cumsum(opens) - 1
        wanted = np.clip((mesh.method.order + 1) // 2, 2, _MOST_POINTS)
        counts = np.minimum(wanted, np.diff(edges)[run] + 1)
        return np.clip(steps - (counts - 1) // 2, edges[run], edges[run + 1] + 1 - counts), counts

    def hermite(self, steps: Ints, positions: Floats) -> tuple[Ints, Floats]:
        """The mesh points (point, lookup) for fractions of some steps, and their weights.

        The weights are (2, point, lookup): of the values, and of the rates times the step's length.
        """
        nodes, (firsts, counts) = self.mesh.nodes, (each[steps] for each in self._stencils)
        most = int(self._stencils[1].max())
        points = firsts + np.minimum(np.arange(most)[:, None], counts - 1)
        places = (nodes[points] - nodes[steps]) / np.diff(nodes)[steps]
        weights = np.zeros((2, most, len(steps)))
        for i in range(most):
            basis, slope = 1.0 * (i < counts), np.zeros(len(steps))
            for j in (j for j in range(most) if j != i):
                apart = np.where(used := (j < counts) & (i < counts), places[i] - places[j], np.inf)
                basis, slope = (
                    basis * np.where(used, (positions - places[j]) / apart, 1),
                    slope + 1 / apart,
                )
            gone = positions - places[i]
            weights[:, i] = (1 - 2 * slope * gone) * basis**2, gone * basis**2
        return points, weights

    def unlumped(
        self, by: float, pulls: Floats, places: Floats, shares: Floats, degree: int
    ) -> Floats:
        """What a programme's costate lacks of the true one, at the nodes of each step.

        Lookups hand the ``pulls`` (step, place) on a delayed state to the mesh points, in lumps.
        The true costate takes them up as they come. ``shares`` are the scheme's quadrature weights.
        """
        mesh, widths = self.mesh, np.diff(self.mesh.nodes)
        steps, positions = np.arange(mesh.steps).repeat(len(places)), np.tile(places, mesh.steps)
        points, weights = self.hermite(*self._source(by, steps, positions)[:2])
        forces = pulls * np.outer(widths, shares)
        lumps = np.bincount(points.ravel(), (weights[0] * forces.ravel()).ravel(), mesh.steps + 1)
        # Their integral from each time on, if they are straight within each step.
        totals, slopes = forces.sum(axis=1), 12 * forces @ (places - 0.5)
        gone = chebyshev_nodes(2)
        rest = np.cumsum(totals[::-1])[::-1, None] - np.outer(totals, gone)
        later = Piecewise(mesh.nodes - by, (rest - np.outer(slopes, gone * (gone - 1) / 2))[None])
        true = Piecewise.sample(later, mesh.nodes, degree).values[0]
        return np.asarray(true - np.cumsum(lumps[::-1])[-2::-1, None])

    def unlumped_masses(self, by: float, times: Floats, masses: Floats) -> Floats:
        """The same on average over each step, for the pulls of a limit's rows at some times."""
        nodes, count = self.mesh.nodes, self.mesh.steps + 1
        steps = locate(nodes, times)
        source, shares, _ = self._source(by, steps, (times - nodes[steps]) / np.diff(nodes)[steps])
        points, weights = self.hermite(source, shares)
        lumps = np.bincount(points.ravel(), (weights[0] * masses).ravel(), count)
        true = np.bincount(
            np.r_[source, source + 1], np.r_[(1 - shares) * masses, shares * masses], count
        )
        return np.asarray(np.cumsum((true - lumps)[::-1])[-2::-1])

    def inputs(self, layout: Layout, steps: Ints, positions: Floats, alike: bool) -> Inputs:
        """Those of ``symbols`` at fractions of some steps.

        If they are to be ``alike``, all the points of one step have the same slots.
        """
        delays, nx = self.mesh.case.model.delays, self.mesh.case.model.counts[0]
        controls = [row for row in range(len(delays)) if delays.sources[row] >= nx]
        parts = [self._control(layout, row, steps, positions) for row in controls]
        if not alike:
            return Inputs.stack(*parts, self._states(layout, steps, positions)).compact()
        every, own = np.arange(self.mesh.steps), distinct(positions).tolist()
        each = [self._states(layout, every, np.full(len(every), place)) for place in own]
        return Inputs.stack(*parts, Inputs.either(each, steps, positions == np.c_[own])).compact()

    def _earlier(self, by: float, steps: Ints, positions: Floats) -> tuple[Floats, Floats]:
        """The times one delay before some points, and before the middles of their steps."""
        mesh = self.mesh
        return mesh.nodes[steps] + positions * np.diff(mesh.nodes)[steps] - by, mesh.middles[
            steps
        ] - by

    def _source(self, by: float, steps: Ints, positions: Floats) -> tuple[Ints, Floats, Floats]:
        """The steps and fractions a delay before some points, and 1 if that is after the start."""
        nodes, (times, middles) = self.mesh.nodes, self._earlier(by, steps, positions)
        source = locate(nodes, times + _INWARDS * (middles - times))
        shares = np.clip((times - nodes[source]) / np.diff(nodes)[source], 0, 1)
        return source, np.round(shares, 13), 1.0 * (middles > nodes[0])

    def _control(self, layout: Layout, row: int, steps: Ints, positions: Floats) -> Inputs:
        mesh, model = self.mesh, self.mesh.case.model
        elements = [
            (own, b) for index, b in zip(layout.u, mesh.breaks, strict=True) for own in index
        ]
        index, breaks = elements[model.delays.sources[row] - model.counts[0]]
        times, middles = self._earlier(mesh.case.lags[model.delays.lags[row]], steps, positions)
        piece, degree = locate(breaks, middles), index.shape[1] - 1
        widths = np.diff(breaks)[piece]
        shares = np.clip(np.round((times - breaks[piece]) / widths, 13), 0, 1)
        weights = np.zeros((1 + 2 * mesh.moving, degree + 1, len(steps)))
        weights[0] = bernstein(degree, shares)
        return Inputs.weighted(index[piece].T, weights)

    def flat(self, layout: Layout) -> Ints:
        """Pairs of coefficients that are to be equal, since a ``shift`` falls on their piece.

        The piece is then read rightly wherever the lookup lies. With a first-order term instead,
        the optimiser would make it steep and gain by that term's error.
        """
        mesh, firsts = self.mesh, [np.empty(0, np.int64)]
        knots, middles = [anchor.time for anchor in mesh.anchors], mesh.middles
        carried = mesh.loose or mesh.unpinned
        unknowns = {anchor.unknown for anchor in mesh.anchors if anchor.slope and not carried}
        for i, by in control_lags(mesh.case):
            shifted = np.zeros(mesh.steps, bool)
            for k in unknowns:
                speeds = [anchor.slope * (anchor.unknown == k) for anchor in mesh.anchors]
                now, then = (np.interp(t, knots, speeds) for t in (middles, middles - by))
                shifted |= (abs(now - then) > _INWARDS) & (middles - by > knots[0])
            own = layout.u[i][:, distinct(locate(mesh.breaks[i], middles[shifted] - by))]
            firsts.append(own[..., :-1])
        return np.asarray(distinct(*firsts)[:, None] + np.arange(2))

    def _states(self, layout: Layout, steps: Ints, positions: Floats) -> Inputs:
        """The inputs for the delayed states and, where times move, those for each length."""
        mesh, model, parts = self.mesh, self.mesh.case.model, []
        delays, found = model.delays, dict[int, tuple[Ints, Floats]]()
        sources = [self._source(by, steps, positions) for by in mesh.case.lags.tolist()]
        for lag, state in zip(delays.lags.tolist(), delays.sources.tolist(), strict=True):
            if state < model.counts[0]:
                samples, weights = found[lag] = found.get(lag) or self._weights(*sources[lag])
                index = self.unknowns[self.states.searchsorted(state) :: len(self.states)]
                parts.append(Inputs.weighted(index[:, samples].reshape(-1, len(steps)), weights))
        if mesh.moving:
            now = layout.clock(steps, positions)
            parts += [self._lag(layout, now, layout.clock(*own[:2])) for own in sources]
        return Inputs.stack(Inputs.given(np.empty((0, len(steps)))), *parts)

    def _weights(self, steps: Ints, positions: Floats, begun: Floats) -> tuple[Ints, Floats]:
        """The samples (point, lookup), and weights (input, slot, lookup) for values and rates."""
        points, (values, rates) = self.hermite(steps, positions)
        samples = np.vstack([self.samples[0, points[0]], self.samples[1, points[1:] - 1]])
        if not self.mesh.moving:
            return samples, np.vstack([values, rates * np.diff(self.mesh.nodes)[steps]])[None]
        fresh = np.diff(points, axis=0, prepend=-1) > 0
        slopes = ((points == steps) * (1 - positions) + (points == steps + 1) * positions) * fresh
        rows = [values, 0 * values], [0 * rates, rates], [0 * rates, slopes * begun]
        return samples, np.array([np.vstack(row) for row in rows])

    def _lag(self, layout: Layout, now: Inputs, then: Inputs) -> Inputs:
        """The length of the earlier step, and the shift. A loose mesh carries its delays along."""
        weights, y = np.zeros((2, 4, now.offset.shape[1])), np.zeros(layout.size)
        weights[0, :2] = then.weights[2:]
        weights[1] = np.vstack([-then.weights[:2], now.weights[:2]]) * (not self.mesh.loose)
        found = Inputs.weighted(np.vstack([then.columns, now.columns]), weights)
        y[layout.times] = self.mesh.unknowns
        return Inputs(
            np.array([then.offset[1], -found(y)[1]]), found.columns, found.entries, found.weights
        )


def drift(old: Mesh, new: Mesh) -> float:
    """The largest ``shift`` that a programme's answer has, as it moves a mesh."""
    moves = new.nodes - old.nodes
    earlier = (np.interp(old.nodes - by, old.nodes, moves) for by in old.case.lags.tolist())
    return max(float(abs(moves - each).max()) for each in earlier)
