"""The first-order conditions on the true dynamics.

The Lagrangian's gradient is taken in each unknown: the coefficients of the controls, the statics,
the optimised times, and the states at the mesh points, where it is the weak form of the costate
equation. Each gradient is compared with the terms that it is the sum of. The optimiser's
multipliers are only a candidate: wrong ones could fail the test, but not pass it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Bools, Floats, Ints, column, depends
from ..model.piecewise import Piecewise, bernstein_coefficients, locate
from ..model.polynomials import bernstein
from ..simulation.trajectory import Trajectory
from .candidate import Candidate, MovableTime
from .lagrangian import Lagrangian

#: The Gauss points in each cell: ample for the accuracy that the test needs.
_ORDER = 3
#: A gradient is small if it is this share of its terms. The cost is then off by about its square.
_SMALL = 3e-3
#: That is on the whole. At a single place it may be up to this share, for the error of the mesh.
_WRONG = 0.2
#: Or if what it could gain, to first order and so overstated, is this many tolerances of the cost.
_NEGLIGIBLE = 30
#: A piece of a control is unsettled if its own gradient would move it by this share of its size.
_UNSETTLED = 1e-2
#: Below this share of their largest, a piece's terms are lost under IPOPT's tolerance.
_FAINT = 1e-4
#: What is solved again begins where the terms are this many times those of the first such piece.
_OVERLAP = 1e3
#: An unknown this near its bound, against its size, is on it.
ON_BOUND = 1e-6
#: The barrier may hold it this far off, if its slope is faint. Past an inflection, so short a way
#: would gain only the cube of that.
_HELD_OFF = 1e-3


@dataclass(frozen=True, eq=False)
class Gradient:
    """The Lagrangian's gradient in the unknowns of one state, control, static or time.

    Attributes:
        kind: ``"x"``, ``"u"``, ``"v"``, or ``"t"`` for a time.
        row: Which one of its kind.
        times: Where each unknown acts.
        slopes: The gradient in each.
        terms: The sum of the sizes of that gradient's terms.
        values: Each unknown's own size.
        room: How far each may move downhill before it meets a bound.
        spans: For how long each acts.
        costates: For a state, the size of its costate, which the gradient is an error in.
    """

    kind: str
    row: int
    times: Floats
    slopes: Floats
    terms: Floats
    values: Floats
    room: Floats | float = np.inf
    spans: Floats | float = 1.0
    costates: Floats | float = 0.0


def _room(slopes: Floats, values: Floats, box: Floats) -> Floats:
    return np.asarray(np.maximum(np.where(slopes > 0, values - box[0], box[1] - values), 0))


class Stationarity:
    """The gradients of a candidate's Lagrangian along ``truth``, with the binding limits."""

    def __init__(self, candidate: Candidate, truth: Trajectory, binding: Bools) -> None:
        self.candidate, self.truth, theta = candidate, truth, truth.case.theta
        lagrangian = Lagrangian(candidate, truth, binding, _ORDER)
        self.flow, self.weights = lagrangian.flow, lagrangian.weights
        self.costates = lagrangian.costates
        parts = [part.gradient(theta) for part in (lagrangian.flow, lagrangian.limits)]
        self.events, nx = lagrangian.events, len(self.costates)
        none = np.zeros((2, len(self.flow.inputs), len(self.events.times)))
        resets = sum((part.gradient(theta) for part in lagrangian.resets), none)
        #: The gradient and its terms in the states before each jump, which have hats of their own.
        self.before_jumps, resets[:, :nx] = resets[:, :nx].copy(), 0
        #: The gradient and its terms in ``Model.point``, at the ``times`` that they act.
        self.along = np.concatenate([*parts, resets], axis=2)
        self.times = np.r_[
            lagrangian.times, lagrangian.contacts, truth.before_jumps[sum(truth.case.model.counts)]
        ]
        self._present = len(self.times)
        self._look_back()
        #: The same in ``Model.outcome``.
        self.ends = lagrangian.ends.gradient(theta)[..., 0]

    def _look_back(self) -> None:
        """Add the gradient in each delayed symbol to that in its source, one delay earlier."""
        case, along, times = self.truth.case, [self.along], [self.times]
        delays = case.model.delays
        for lag in set(delays.lags.tolist()):
            own, earlier = delays.lags == lag, np.zeros(self.along.shape)
            earlier[:, delays.sources[own]] = self.along[:, case.model.lagged][:, own]
            along.append(earlier)
            times.append(np.maximum(self.times - case.lags[lag], self.truth.span[0]))
        if delays:
            self.along, self.times = np.concatenate(along, axis=2), np.concatenate(times)

    def _shifts(self, movable: MovableTime) -> Floats:
        """What moving a time adds by stretching delays: ``∂H/∂d d' (w(t) - w(t - delay))``."""
        case, times, total = self.truth.case, self.times[: self._present], np.zeros(2)
        pulls = self.along[:, case.model.lagged, : self._present]
        for row, by in enumerate(case.lags[case.model.delays.lags].tolist()):
            now, then = (np.interp(t, movable.knots, movable.speeds) for t in (times, times - by))
            moves = self.truth.past[row](times, 1)[0] * (now - then)
            total += (pulls[:, row] * [moves, abs(moves)]).sum(axis=1)
        return total

    @cached_property
    def gradients(self) -> list[Gradient]:
        """Those of all the unknowns."""
        return [*self._controls(), *self._statics(), *self._breaks(), *self._states()]

    def _summed(self, rows: Floats, index: Ints, shapes: Floats, count: int) -> Floats:
        """Sums (..., count) of values (..., point) times shapes (shape, point), by index."""
        flat = rows.reshape(-1, rows.shape[-1])
        sums = [np.bincount(index.ravel(), (row * shapes).ravel(), count) for row in flat]
        return np.reshape(sums, (*rows.shape[:-1], count))

    def _basis(self, breaks: Floats, degree: int, times: Floats) -> tuple[Ints, Floats]:
        """The Bernstein polynomials that are not zero at some times, and their indices."""
        piece = locate(breaks, times)
        shapes = bernstein(degree, np.clip((times - breaks[piece]) / np.diff(breaks)[piece], 0, 1))
        return piece * (degree + 1) + np.arange(degree + 1)[:, None], shapes

    def _controls(self) -> Iterator[Gradient]:
        own, case = self.candidate, self.truth.case
        nx, nu, _ = case.model.counts
        plans = zip(own.trajectory.plan.controls, own.breaks, own.degrees, strict=True)
        items = zip(case.model.of("control"), plans, strict=True)
        for i, (item, (curves, breaks, degree)) in enumerate(items):
            rows = np.arange(nu)[case.model.rows[item.name]]
            values = bernstein_coefficients(Piecewise.sample(curves, breaks, degree).values)
            values = values.reshape(len(rows), -1)
            basis = self._basis(breaks, degree, self.times)
            sums = self._summed(self.along[:, nx + rows], *basis, values.shape[1])
            sums += own.duals.forces[i].reshape(sums.shape) if own.duals.forces else 0
            sums[..., 0] += self.ends[:, nx + rows]
            sums[..., -1] += self.ends[:, 2 * nx + nu + rows]
            times = np.repeat((breaks[:-1] + breaks[1:]) / 2, degree + 1)
            spans = np.repeat(np.diff(breaks), degree + 1)
            boxes = case.control_box(i, len(breaks) - 1).repeat(degree + 1, axis=2).swapaxes(0, 1)
            for row, slopes, terms, each, box in zip(
                rows.tolist(), *sums, values, boxes, strict=True
            ):
                room = _room(slopes, each, box)
                yield Gradient("u", row, times, slopes, terms, abs(each), room, spans)

    def _static_sums(self) -> Floats:
        nx, nu, nv = self.truth.case.model.counts
        along = self.along[:, nx + nu : nx + nu + nv].sum(axis=2)
        forces = sum(self.candidate.duals.forces[-1:])
        return np.asarray(along + self.ends[:, 2 * (nx + nu) :][:, :nv] + forces)

    def _statics(self) -> Iterator[Gradient]:
        case, sums, when = self.truth.case, self._static_sums(), self.candidate.nodes[:1]
        times = {each.static for each in self.candidate.times}
        for row in (row for row in range(case.model.counts[2]) if row not in times):
            (slopes, terms), own = sums[:, row, None], self.truth.plan.statics[row, None]
            room = _room(slopes, own, case.box("v")[:, row])
            yield Gradient("v", row, when, slopes, terms, abs(own), room)

    def _breaks(self) -> Iterator[Gradient]:
        """Moving a time by ``w(t)`` stretches the steps, which adds ``∫ H w' + ∂H/∂t w dt``."""
        case, count = self.truth.case, len(self.weights)
        if not self.candidate.times:
            return
        row, signals = sum(case.model.counts), case.model.s.numel()
        rates = np.vstack([np.ones(len(self.times)), case.signals(self.times, 1)])
        timed = (self.along[:, row:] * [rates, abs(rates)]).sum(axis=1)
        parts = self.flow.formula(self.flow.inputs, case.theta) * self.flow.multipliers
        hamiltonian = np.array([parts.sum(axis=0), abs(parts).sum(axis=0)])
        for k, movable in enumerate(self.candidate.times):
            time, knots, speeds = movable.value, movable.knots, movable.speeds
            if not speeds.any() and movable.static is None:
                continue
            stretch = (np.diff(speeds) / np.diff(knots))[locate(knots, self.times[:count])]
            sums = (hamiltonian * [stretch, abs(stretch)]).sum(axis=1)
            sums += timed @ np.interp(self.times, knots, speeds) + self._shifts(movable)
            sums += [(pull := self.candidate.duals.spacing[k]), abs(pull)]
            box = np.array([-np.inf, np.inf])
            if movable.static is not None:
                sums += self._static_sums()[:, movable.static]
                box = np.minimum(case.box("v")[:, movable.static], [np.inf, movable.latest])
            if k == 0:
                last = case.signals(np.array([time]), 1)[:, 0]
                ends = self.ends[:, self.ends.shape[1] - signals :] * [last, abs(last)]
                sums += ends.sum(axis=1)
            when, duration = np.array([time]), np.diff(knots[[0, -1]])
            yield Gradient("t", k, when, sums[:1], sums[1:], duration, _room(sums[:1], when, box))

    def _states(self) -> Iterator[Gradient]:
        """Moving a state by a hat ``w(t)`` adds ``∫ ∂H/∂x w - λ w' dt``."""
        case, nodes, count = self.truth.case, self.candidate.nodes, len(self.weights)
        nx, nu, _ = case.model.counts
        index, shapes = self._basis(nodes, 1, self.times)
        # A jump is a step of no length, in which the costate is the jump's own multiplier.
        at = ((nodes[:-1] + nodes[1:]) / 2).searchsorted(self.events.times)
        step, places = index[0] // 2, at + np.arange(len(at))
        means = self._summed(self.costates, step[:count], self.weights, len(nodes) - 1)
        after = self.candidate.duals.jumps[:, self.events.jumps] if len(at) else 0
        means = np.pad(np.insert(means / np.diff(nodes), at, after, axis=1), ((0, 0), (1, 1)))
        step, nodes = step + at.searchsorted(step, "right"), np.insert(nodes, at, nodes[at])
        sums = self._summed(self.along[:, :nx], np.array([step, step + 1]), shapes, len(nodes))
        later = means[:, 1:].copy()
        later[:, places] = self.before_jumps[0]
        changes, costates = later - means[:, :-1], np.minimum(abs(later), abs(means[:, :-1]))
        sums += [changes, abs(changes)]
        sums[..., 0] += self.ends[:, :nx]
        sums[..., -1] += self.ends[:, nx + nu :][:, :nx]
        sums[0, np.isfinite(case.box("x0")[0]), 0] = sums[0, np.isfinite(case.box("xf")[0]), -1] = 0
        values = abs(self.truth.states(nodes))
        values = np.maximum(values, np.c_[values[:, 1:], values[:, -1]])
        for row, own in enumerate(costates):
            yield Gradient("x", row, nodes, sums[0, row], sums[1, row], values[row], costates=own)

    @cached_property
    def undefined(self) -> Gradient | None:
        """One that is not a number, or is infinite where its unknown is free to move."""
        for each in self.gradients:
            if (np.isnan(each.slopes) | (np.isinf(each.slopes) & (each.room > 0))).any():
                return each
        return None

    def inert(self, gradient: Gradient, least: float) -> bool:
        """Whether some unknowns could move, and yet their terms come to less than ``least``.

        At zero, unknowns have no size to move by, and ``least`` vanishes with them. So it also
        counts if their terms do not cancel: on the whole, or on a piece where a control is curved.
        """
        terms, size = np.nan_to_num(gradient.terms, posinf=0), self._size(gradient)
        free = (gradient.room > _HELD_OFF * size) | (gradient.slopes == 0)
        if not np.any(free):
            return False
        slopes = np.where(free, abs(gradient.slopes), 0)
        if terms @ size <= least or slopes @ size > _WRONG * (terms @ size):
            return True
        alone = (slopes > _WRONG * terms) & (gradient.kind == "u")
        return bool(alone.any() and self._curvatures(gradient)[alone].any())

    def _size(self, gradient: Gradient) -> Floats:
        sizes = self.candidate.trajectory.sizes
        if gradient.kind == "x":
            return np.asarray(self.truth.limit_sizes.states_at(gradient.times)[gradient.row])
        if gradient.kind == "t":
            return gradient.values
        return np.full(len(gradient.times), getattr(sizes, gradient.kind)[gradient.row])

    def _curvatures(self, gradient: Gradient) -> Floats:
        """The Hamiltonian's curvature in each of a control's unknowns."""
        own, sizes = self.candidate, [d.symbol.size for d in self.truth.case.model.of("control")]
        i = np.repeat(range(len(sizes)), sizes)[gradient.row]
        basis = self._basis(own.breaks[i], own.degrees[i], self.times[: len(self.weights)])
        return self._summed(self._bends[gradient.row], *basis, len(gradient.times))

    @cached_property
    def _bends(self) -> Floats:
        return self.candidate.curvatures(self.times[: len(self.weights)]) * self.weights

    def gains(self, gradient: Gradient) -> Floats:
        """What moving each unknown downhill could gain: by Newton's step, or else by its size."""
        slopes, step = abs(gradient.slopes), self._size(gradient)
        if gradient.kind == "u":
            curvatures = self._curvatures(gradient)
            step = np.where(curvatures > 0, slopes / curvatures, step)
        step = np.minimum(step, gradient.room)
        return np.asarray(np.where(step > 0, slopes * step, 0))

    def large(self, tol: float, cost_size: float) -> list[Gradient]:
        """The gradients that are not small, for a tolerance on a cost of some size."""
        found = []
        for each in self.gradients:
            weights = each.values if each.kind == "x" else np.ones(len(each.values))
            free = each.room > ON_BOUND * each.values.max()
            terms = np.nan_to_num(each.terms, posinf=0)
            slopes = np.where(free, abs(each.slopes), 0)
            wrong = slopes > _WRONG * (terms + each.costates)
            wrong |= slopes @ weights > _SMALL * (terms @ weights)
            # No policy can follow a state's gradient. It is an error in the controls' gradients,
            # and so costs its square.
            allowed = max(_NEGLIGIBLE * tol, math.sqrt(tol) * (each.kind == "x")) * cost_size
            if wrong.any() and self.gains(each)[wrong].sum() > allowed:
                found.append(each)
        return found

    def _priced(self, gradient: Gradient) -> Bools:
        """Whether anything is integrated after each unknown's span begins, as in a window it is."""
        case, jacobian = self.truth.case, self.flow.formula.jacobian
        slopes = jacobian.values(self.flow.inputs, case.theta)[
            jacobian.rows >= case.model.counts[0]
        ]
        last = self.times[: len(self.weights)][slopes.any(axis=0)].max(initial=-np.inf)
        return np.asarray(gradient.times - gradient.spans / 2 < last)

    def unsettled(self) -> tuple[float, float] | None:
        """From when the cost is too faint to have settled a control, and its size from then on."""
        model, firsts = self.truth.case.model, []
        controls = [each for each in self.gradients if each.kind == "u"]
        weighted, clock = column([model.running, model.integrands]), column([model.t, model.s])
        timed = model.cached("timed cost", lambda: depends(weighted, clock).any())
        for each in controls:
            density = np.nan_to_num(each.terms / each.spans, posinf=0)
            later = np.maximum.accumulate(density[::-1])[::-1]
            faint = (later < _FAINT * later[0]) & (abs(each.slopes) > _UNSETTLED * each.terms)
            if faint.any():
                bends = self._curvatures(each)
                step = np.where(
                    bends > 0,
                    abs(each.slopes) / bends,
                    np.where(timed & self._priced(each), np.inf, 0),
                )
                moved = faint & (np.minimum(step, each.room) > _UNSETTLED * self._size(each))
                if moved.any():  # from a little earlier, where the control is still right
                    firsts.append(each.times[np.argmax(later < _OVERLAP * later[moved][0])])
        if not firsts:
            return None
        since = float(min(firsts))
        return since, sum((g.terms * self._size(g))[g.times >= since].sum() for g in controls)
