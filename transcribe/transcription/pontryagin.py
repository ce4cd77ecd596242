"""Pontryagin's conditions along an answer: multipliers, and what finer pieces would gain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ..model.arrays import Bools, Floats, zeroed
from ..model.piecewise import Piecewise, inside, locate, merged, nodes, within
from ..model.polynomials import quadrature
from ..verification.candidate import Candidate, MovableTime
from ..verification.stationarity import ON_BOUND
from . import lookups
from .changes import slope_limits
from .functions import Differentiated, functions, signal_data
from .inputs import Counter
from .iterate import Iterate
from .methods import TABLEAUS, Collocation

#: A slope of the Hamiltonian is no mere error of the multipliers above this share of its terms.
_STEEP = 0.05
#: A multiplier lies on a break if it is within this share of a piece.
_ON_BREAK = 1e-5
#: A limit binds where its multiplier is this share of its largest; the barrier leaves less.
_BINDS = 1e-4
#: Against a control's size: its longest move, and the longest Newton step where there is no curve.
_MOVE, _NEWTON = 10, 100


def _padded(weights: Floats, function: Differentiated) -> Floats:
    """The weights, with zeros for the outputs that are only recorded."""
    more = function.size - len(weights)
    return np.pad(weights, ((0, more), (0, 0))) if more else weights


@dataclass(frozen=True, eq=False)
class Conditions:
    """The continuous-time reading of an iterate's multipliers."""

    iterate: Iterate

    @cached_property
    def free(self) -> Bools:
        """Which elements of the controls are free."""
        mesh = self.iterate.mesh
        sizes = [item.symbol.size for item in mesh.case.model.of("control")]
        return np.repeat(np.array(mesh.degrees, dtype=bool), sizes)

    @cached_property
    def mixed(self) -> Bools:
        """Which path limits involve a free control."""
        return self._direct | ~np.isnan(self._lags)

    @cached_property
    def _direct(self) -> Bools:
        model = self.iterate.mesh.case.model
        return model.body_formula.involves(model.counts[0] + np.flatnonzero(self.free))

    @cached_property
    def _lags(self) -> Floats:
        """For a limit that holds free controls only with a delay, the length of one; else NaN."""
        case, found = self.iterate.mesh.case, np.full(len(self._direct), np.nan)
        model, delays = case.model, case.model.delays
        for row, source in enumerate((delays.sources - model.counts[0]).tolist()):
            if source >= 0 and self.free[source]:
                own = model.body_formula.involves(np.array([model.lagged.start + row]))
                found[own & ~self._direct] = case.lags[delays.lags[row]]
        return found

    def _pieces(self, limit: int) -> Floats:
        """The breaks of the pieces on which a limit's multiplier is a line."""
        mesh = self.iterate.mesh
        if np.isnan(by := self._lags[limit]):
            return mesh.free if mesh.degrees else mesh.nodes
        return within(mesh.free + by, mesh.nodes[0], mesh.end)

    @cached_property
    def _smooth(self) -> Bools:
        """Which of those involve a state too."""
        model = self.iterate.mesh.case.model
        return self.mixed & model.body_formula.involves(slice(model.counts[0]))

    @cached_property
    def densities(self) -> Piecewise:
        """Each path limit's multiplier per unit of time.

        On each piece it is the line with the mass and the centre of the programme's multipliers.
        """
        mesh = self.iterate.mesh
        if not len(self.mixed):
            breaks = mesh.free if mesh.degrees else mesh.nodes
            return Piecewise(breaks, np.zeros((0, len(breaks) - 1, 2)))
        found = []
        for i, (times, masses) in enumerate(self.iterate.duals.masses[: len(self.mixed)]):
            width = np.diff(breaks := self._pieces(i))
            found.append(Piecewise(breaks, lines := np.zeros((1, len(width), 2))))
            if not len(times):
                continue
            piece = locate(breaks, times)
            share = (times - breaks[piece]) / width[piece]
            if self._stepped[i]:
                own = merged(mesh.nodes[[0, -1]], *compress(mesh.breaks, self._controls[:, i]))
                even = np.bincount(locate(own, times), masses, len(own) - 1) / np.diff(own)
                lines[0] = even[locate(own, breaks[:-1] + width / 2), None]
                continue
            if not (self._controls[:, i].any() or self.mixed[i]):
                # A state has one value at a break, so the pieces on both sides share its mass.
                edge = (share > 1 - _ON_BREAK) & (piece < len(width) - 1)
                edge |= (share < _ON_BREAK) & (piece > 0)
                other = piece[edge] + np.where(share[edge] > 0.5, 1, -1)
                mine = np.where(edge, 0, masses)
                mine[edge] = masses[edge] * width[piece[edge]] / (width[piece[edge]] + width[other])
                piece, share = np.r_[piece, other], np.r_[share, 1 - share[edge]]
                masses = np.r_[mine, (masses - mine)[edge]]
            for end, weights in enumerate((4 - 6 * share, 6 * share - 2)):
                lines[0, :, end] = np.bincount(piece, masses * weights, len(width)) / width
        return Piecewise.stack(found, mesh.nodes[0], mesh.end)

    @cached_property
    def _controls(self) -> Bools:
        """Which declared controls each path limit involves: (control, limit)."""
        model = self.iterate.mesh.case.model
        rows = model.counts[0] + np.arange(model.counts[1])
        used = [model.body_formula.involves(rows[model.rows[d.name]]) for d in model.of("control")]
        return np.array(used, bool).reshape(len(used), len(model.path))

    @cached_property
    def _stepped(self) -> Bools:
        """Which path limits involve nothing but held controls and statics."""
        model = self.iterate.mesh.case.model
        states, clock = slice(model.counts[0]), slice(sum(model.counts), None)
        return ~(
            self.mixed | model.body_formula.involves(states) | model.body_formula.involves(clock)
        )

    @cached_property
    def junctions(self) -> Bools:
        """The free pieces where a limit on a slope, or on states and controls, starts or stops."""
        if not self.free.any():
            return np.zeros(len(self.iterate.mesh.free) - 1, bool)
        direct = self._smooth & self._direct
        levels = abs(Piecewise.sample(self.densities[direct], self.iterate.mesh.free, 1).values)
        binding = levels.max(axis=2) > _BINDS * levels.max(axis=(1, 2), initial=0)[:, None]
        if (mesh := self.iterate.mesh).case.model.changes:
            own, middles = self.iterate.trajectory, (mesh.free[:-1] + mesh.free[1:]) / 2
            most = slope_limits(mesh, own.plan.statics)[:, None]
            binding = np.vstack([binding, abs(own.controls(middles, 1)) > (1 - _BINDS) * most])
        loose = np.pad(~binding, ((0, 0), (1, 1)))
        return np.asarray((binding & (loose[:, :-2] | loose[:, 2:])).any(axis=0))

    def candidate(self) -> Candidate:
        """The iterate as the tests of optimality take it."""
        own, mesh, times = self.iterate, self.iterate.mesh, []
        knots = np.array([a.time for a in mesh.anchors])
        for k, time in enumerate(mesh.unknowns.tolist() if mesh.moving else ()):
            speeds = np.array([a.slope * (a.unknown == k) for a in mesh.anchors])
            latest = np.inf if k else mesh.next_fixed_time()
            times.append(MovableTime(time, knots, speeds, latest, mesh.statics.get(k)))
        form = mesh.nodes, mesh.breaks, mesh.degrees, times
        duals = replace(own.duals, costates=self._unlumped)
        return Candidate(own.trajectory, duals, *form, self.curvatures, mesh.rounding)

    def _inputs(self, times: Floats) -> Floats:
        """The inputs of ``Functions.flow`` at some times, for steps of length 1."""
        mesh = self.iterate.mesh
        model, point = mesh.case.model, self.iterate.trajectory.point(times)
        past = lookups.given(model, mesh.moving, point[model.lagged])
        data = (
            mesh.data(times),
            signal_data(mesh.case, times, mesh.moving),
            point[model.lagged.stop :],
        )
        return np.vstack([point[: sum(model.counts)], past, times, np.ones(len(times)), *data])

    def _bodies(self, inputs: Floats) -> Floats:
        mesh = self.iterate.mesh
        return functions(mesh).path.value(inputs, mesh.case.theta)[: len(self.mixed)]

    def _gradient(
        self, function: Differentiated, inputs: Floats, weights: Floats, each: Any = np.asarray
    ) -> Floats:
        """The gradient (input, point) of a weighted sum of outputs, from ``each`` of its terms."""
        return function.gradient(
            inputs, _padded(weights, function), self.iterate.mesh.case.theta, each
        )

    def _bend(self, function: Differentiated, inputs: Floats, weights: Floats) -> Floats:
        """That sum's second derivative in each control."""
        case = self.iterate.mesh.case
        nx, nu, _ = case.model.counts
        return function.bends(range(nx, nx + nu), inputs, _padded(weights, function), case.theta)

    def _pulls(self, times: Floats, costates: Piecewise, limits: bool) -> Floats:
        """The Hamiltonian's slope in each delayed symbol, its terms' size, and its curvature."""
        mesh, case, built = self.iterate.mesh, self.iterate.mesh.case, functions(self.iterate.mesh)
        first, stride, inputs = sum(case.model.counts), 1 + 2 * mesh.moving, self._inputs(times)
        among = range(first, first + stride * len(case.model.delays))
        fixed = np.r_[1, self.iterate.duals.integrals][:, None].repeat(len(times), axis=1)
        densities = self.densities(times) * mesh.coverage.cells[:, locate(mesh.nodes, times)]
        found = np.zeros((3, len(among), len(times)))
        for function, weights in (
            (built.flow, np.vstack([costates(times), fixed])),
            (built.path, densities),
        )[: 1 + limits]:
            for k, way in enumerate((np.asarray, abs)):
                found[k] += self._gradient(function, inputs, weights, way)[first : among.stop]
            found[2] += function.bends(among, inputs, _padded(weights, function), case.theta)
        return found[:, ::stride]

    @cached_property
    def _unlumped(self) -> Piecewise:
        """The costates, with the pull of delayed states spread out from the mesh points again."""
        mesh, raw = self.iterate.mesh, self.iterate.duals.costates
        if not len(mesh.case.state_lags):
            return raw
        method, total = mesh.method, raw.values.copy()
        if isinstance(method, Collocation):
            places, shares = quadrature(method.scheme, method.degree)
        else:
            places, shares = TABLEAUS[method.scheme].c, TABLEAUS[method.scheme].b
        times = inside(mesh.nodes[:-1], mesh.nodes[1:], places).ravel()
        pulls, delays = self._pulls(times, raw, limits=False)[0], mesh.case.model.delays
        past = lookups.Lookups(mesh, Counter())
        for row in np.flatnonzero(delays.sources < len(raw)).tolist():
            by, own = mesh.case.lags[delays.lags[row]], pulls[row].reshape(mesh.steps, -1)
            total[delays.sources[row]] += past.unlumped(by, own, places, shares, raw.degree)
        model, own = mesh.case.model, self.iterate.trajectory
        slopes, first = model.body_formula.jacobian, model.lagged.start
        for k, (limit, row) in enumerate(zip(slopes.rows, slopes.columns - first, strict=True)):
            if 0 <= row < len(delays) and delays.sources[row] < len(raw):
                times, masses = self.iterate.duals.masses[limit]
                masses = masses * zeroed(slopes.values(own.point(times), mesh.case.theta)[k])
                by = mesh.case.lags[delays.lags[row]]
                total[delays.sources[row]] += past.unlumped_masses(by, times, masses)[:, None]
        return Piecewise(raw.breaks, total)

    def curvatures(self, times: Floats) -> Floats:
        """The Hamiltonian's second derivative in each control."""
        mesh = self.iterate.mesh
        flow = functions(mesh).flow
        bends = self._bend(flow, self._inputs(times), self.weights(times))
        return np.asarray(bends + self._delayed(times)[2])

    def _delayed(self, times: Floats) -> Floats:
        """The ``_pulls`` that each control gets from one delay later: (3, control, time)."""
        mesh, case = self.iterate.mesh, self.iterate.mesh.case
        delays, (nx, nu, _) = case.model.delays, case.model.counts
        found = np.zeros((3, nu, len(times)))
        for lag in set(delays.lags[delays.sources >= nx].tolist()):
            own, later = (delays.sources >= nx) & (delays.lags == lag), times + case.lags[lag]
            pulls = self._pulls(np.minimum(later, mesh.end), self.costates, limits=True)[:, own]
            found[:, delays.sources[own] - nx] += np.where(later < mesh.end, pulls, 0)
        return found

    @cached_property
    def costates(self) -> Piecewise:
        """The costates, without the steps that come of imposing a mixed limit at points only."""
        mesh, duals = self.iterate.mesh, self.iterate.duals
        model, raw = mesh.case.model, self._unlumped
        smooth = np.flatnonzero(self._smooth)
        if not len(smooth):
            return raw
        times = inside(mesh.nodes[:-1], mesh.nodes[1:], nodes(raw.degree))
        weights = np.zeros((len(model.path), *times.shape))
        for i in smooth.tolist():
            ends = (breaks := self._pieces(i))[mesh.pieces(breaks)[:, None] + 1]
            when, masses = duals.masses[i][:, np.argsort(duals.masses[i][0])]
            total = np.r_[0, np.cumsum(masses)]
            lumped = total[when.searchsorted(ends)] - total[when.searchsorted(mesh.middles), None]
            spread = self.densities[[i]](((times + ends) / 2).ravel()).reshape(times.shape)
            weights[i] = spread * (ends - times) - lumped
        path, inputs = functions(mesh).path, self._inputs(times.ravel())
        change = self._gradient(path, inputs, weights.reshape(len(weights), -1))
        return Piecewise(raw.breaks, raw.values + change[: len(raw)].reshape(raw.values.shape))

    def weights(self, times: Floats) -> Floats:
        """The multipliers of ``Model.flow``."""
        fixed = np.r_[1, self.iterate.duals.integrals][:, None].repeat(len(times), axis=1)
        return np.vstack([self.costates(times), fixed])

    def hamiltonian(self, times: Floats) -> Floats:
        """The running cost, plus the integrands and the rates, each times its multiplier."""
        mesh = self.iterate.mesh
        flow = functions(mesh).flow.value(self._inputs(times), mesh.case.theta)
        return np.asarray((flow * self.weights(times)).sum(axis=0))

    @cached_property
    def rounding_error(self) -> float:
        """How much of the Lagrangian is due to the rounding of tables' knots."""
        mesh = self.iterate.mesh
        if not mesh.case.model.tables:
            return 0.0
        points, weights = quadrature("gauss", 4)
        times = inside(mesh.nodes[:-1], mesh.nodes[1:], points).ravel()
        weights, built = np.outer(np.diff(mesh.nodes), weights).ravel(), functions(mesh)
        inputs, model = self._inputs(times), mesh.case.model
        exact = model.whole_formula(self.iterate.trajectory.point(times), mesh.case.theta)
        seen = np.vstack([built.flow.value(inputs, mesh.case.theta), self._bodies(inputs)])
        multipliers = np.vstack([self.weights(times), self.densities(times)])
        total = abs(zeroed((seen - exact) * multipliers).sum(axis=0)) @ weights
        return float(total)

    @cached_property
    def control_effect(self) -> float:
        """How much of the cost goes with the controls: each times the terms of its gradient."""
        mesh, (nx, nu, _) = self.iterate.mesh, self.iterate.mesh.case.model.counts
        inputs, flow = self._inputs(mesh.middles), functions(mesh).flow
        terms = self._gradient(flow, inputs, self.weights(mesh.middles), abs)[nx : nx + nu]
        terms = terms + self._delayed(mesh.middles)[1]
        return float((terms * abs(inputs[nx : nx + nu])).sum(axis=0) @ np.diff(mesh.nodes))

    @cached_property
    def control_errors(self) -> Floats:
        """How far each control, on each free piece, is from where its neighbours point."""
        mesh = self.iterate.mesh
        curves = Piecewise.sample(self.iterate.trajectory.controls, mesh.free, max(mesh.degrees))
        width, result = np.diff(mesh.free), np.zeros(curves.values.shape[:2])
        earlier = np.arange(len(width) - 1)
        for own, other, edge in ((earlier + 1, earlier, 0), (earlier, earlier + 1, 1)):
            reach, way = np.minimum(width[own] / 2, width[other]), 1 - 2 * edge
            for distance in (0 * reach, way * reach):
                mine = curves.at(own, edge + distance / width[own])
                theirs = curves.at(other, 1 - edge + distance / width[other])
                result[:, own] = np.maximum(result[:, own], abs(mine - theirs))
        return result * self.free[:, None] if len(width) > 1 else result + np.inf

    def _along_equalities(self, slope: Floats, inputs: Floats, resting: Bools) -> Floats:
        """A gradient in the controls, less what the multipliers of equalities on them can balance.

        Those are poorly known where a bound binds too, and no control may move across an equality.
        """
        case, path = self.iterate.mesh.case, functions(self.iterate.mesh).path
        (nx, nu, _), count = case.model.counts, len(self.mixed)
        scale = self.iterate.trajectory.sizes.u[:, None] * self.free[:, None]
        for i in np.flatnonzero(self.mixed & np.equal(*case.sides[:, :count])).tolist():
            unit = np.eye(count)[:, [i]].repeat(inputs.shape[1], axis=1)
            normal = self._gradient(path, inputs, unit)[nx : nx + nu]
            weighed = normal * (scale * np.where(resting, ON_BOUND, 1)) ** 2
            slope = slope - normal * zeroed((weighed * slope).sum(0) / (weighed * normal).sum(0))
        return slope

    @cached_property
    def cost_errors(self) -> Floats:
        """An estimate of the cost that is lost on each free piece by its being a polynomial.

        It is the fall in the Hamiltonian from moving the controls, point by point, no further than
        ``control_errors``, plus the price of any slack that the piece leaves under a binding limit.
        """
        mesh = self.iterate.mesh
        case, (nx, nu, _) = mesh.case, mesh.case.model.counts
        if not self.free.any():
            return np.zeros(len(mesh.free) - 1)
        points, weights = quadrature("gauss", 4)
        times = inside(mesh.nodes[:-1], mesh.nodes[1:], points).ravel()
        weights, piece = np.outer(np.diff(mesh.nodes), weights).ravel(), locate(mesh.free, times)
        inputs, built = self._inputs(times), functions(mesh)
        lower, upper = case.sides[:, : len(self.mixed), None]
        density = self.densities(times)
        density *= np.isfinite(np.where(density > 0, upper, lower))
        density *= mesh.coverage.cells.repeat(len(points), axis=1)
        density[[bool(c.target and c.target[0] == "u") for c in case.model.path]] = 0
        slope, terms, bend = self._delayed(times)
        for function, multipliers in ((built.flow, self.weights(times)), (built.path, density)):
            slope += self._gradient(function, inputs, multipliers)[nx : nx + nu]
            terms += self._gradient(function, inputs, multipliers, abs)[nx : nx + nu]
            bend += self._bend(function, inputs, multipliers)

        room = case.box("u")[:, :, None] - inputs[nx : nx + nu]
        reach, size = self.control_errors[:, piece], self.iterate.trajectory.sizes.u[:, None]
        # A control that rests on a bound may be missing a short arc that no neighbour hints at.
        resting = (abs(room).min(axis=0) < ON_BOUND * size) & self.free[:, None]
        slope = self._along_equalities(slope, inputs, resting)
        # Nor do neighbours hint at a cycle that each piece averages out.
        steep = (abs(slope) > _STEEP * terms.max(axis=1, keepdims=True)) & self.free[:, None]
        reach = np.where(resting | steep, size, np.minimum(reach, _MOVE * size))
        if case.model.changes:  # nor may one move further than its slope allows
            own = self.iterate.trajectory
            spare = slope_limits(mesh, own.plan.statics)[:, None] - abs(own.controls(times, 1))
            spare = np.maximum(spare * np.diff(mesh.free)[piece] / 2, self.control_errors[:, piece])
            reach = np.minimum(reach, spare)
        newton = -slope / np.maximum(bend, abs(slope) / (_NEWTON * size) + 1e-300)
        move = np.clip(np.clip(newton, -reach, reach), *room)
        gain = np.maximum(-move * (slope + np.maximum(bend, 0) * move / 2), 0).sum(axis=0)

        mean = self.densities.values.mean(axis=2)[:, locate(self.densities.breaks, times)]
        mean *= density != 0
        side = np.where(mean > 0, upper, lower)
        slack = np.maximum(np.sign(mean) * (side - self._bodies(inputs)), 0)
        if not self.mixed.all():
            # No piece can remove the slack around a point of contact, only that between two.
            edges = self._inputs(inside(mesh.nodes[:-1], mesh.nodes[1:], nodes(1)).ravel())
            ends = self._bodies(edges).reshape(len(side), -1, 2)
            ends = abs(side[..., None] - ends.repeat(len(points), axis=1)).max(axis=2)
            slack = np.where(self.mixed[:, None], slack, np.maximum(slack - ends, 0))
        lost = abs(mean) * np.where(np.isfinite(slack) & (lower < upper), slack, 0)
        gain += lost[np.isnan(self._lags)].sum(axis=0)
        losses = np.bincount(piece, np.nan_to_num(gain * weights), len(mesh.free) - 1)
        for i in np.flatnonzero(~np.isnan(self._lags)).tolist():
            earlier = locate(mesh.free, times - self._lags[i])
            losses += np.bincount(earlier, np.nan_to_num(lost[i] * weights), len(losses))
        return np.asarray(losses, float)
