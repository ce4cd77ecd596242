"""How far an iterate is from the truth, and where its steps are too long."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.clock import Clock
from ..model.piecewise import Piecewise, inside, locate
from ..rewrites.hidden import fill_hidden
from ..rewrites.probes import probe_limits
from ..simulation.integrate import Restarts
from ..simulation.plan import Plan
from ..simulation.trajectory import Trajectory
from ..verification.excess import SIGNS, Excess, excess
from ..verification.verify import jumps_at, simulated
from .iterate import Iterate

#: The share of the tolerance that a violation may use, which leaves room for other integrators.
MARGIN = 0.5
#: A limit binds if the trajectory comes within this share of its size.
_NEAR = 1e-3
#: In tolerances: the steps' share of a limit's excess, and the sum of the jumps; under ``MARGIN``.
_PATH_ERROR, _JUMPS = 0.4, 0.2
#: In tolerances: costs and states need only agree roughly, since the true ones are reported.
_COST_ERROR, _STATE_ERROR = 10, 100
#: An excess within the tolerance may lower the cost by no more than this many tolerances.
_WINDFALL = 50
#: The global error over the local ones at which dynamics amplify errors; and no mesh can mend that.
_AMPLIFIED, _HOPELESS = 100, 1e5
#: An error below this share of the tolerance is not worth a finer mesh.
_NEGLIGIBLE = 1e-3
#: A state that grows from next to nothing counts as no less than this share of its size.
_SEED = 1e-8
#: A state that has decayed below this share of its peak has errors weighed by what is left.
_DECAYED = 1e-2


@dataclass(frozen=True, eq=False)
class Accuracy:
    """An iterate beside the simulation of its plan. Errors are in multiples of what is allowed."""

    iterate: Iterate
    truth: Trajectory
    tol: float
    cost_size: float
    clock: Clock
    restarted: bool = False

    @classmethod
    def of(
        cls, iterate: Iterate, plan: Plan, tol: float, cost_size: float, clock: Clock
    ) -> Accuracy:
        """Simulate a plan that is, or is close to, the iterate's."""
        truth = fill_hidden(simulated(iterate.mesh.case, plan, tol, clock))
        return cls(iterate, truth, tol, cost_size, clock)

    def or_restarted(self) -> Accuracy:
        """Judge by restarting at every step, if no mesh could make the open loop hold."""
        if self.error <= 1:
            return self
        hopeless = self.global_error > _HOPELESS * self.jump or self.jump < _NEGLIGIBLE * self.tol
        if not hopeless or self.global_error < _AMPLIFIED * self.jump:
            return self
        return Accuracy(self.iterate, self.stepwise, self.tol, self.cost_size, self.clock, True)

    @cached_property
    def stepwise(self) -> Trajectory:
        """The simulation that starts each step afresh from the iterate's state."""
        if self.restarted:
            return self.truth
        own = self.iterate.trajectory
        return fill_hidden(simulated(own.case, own.plan, self.tol, self.clock, self._restarts))

    @property
    def _restarts(self) -> Restarts:
        return self.iterate.times[1:-1], self.iterate.states[:, 1:-1]

    @property
    def restarts(self) -> Restarts | None:
        """Those of ``truth``."""
        return self._restarts if self.restarted else None

    @cached_property
    def local_errors(self) -> Floats:
        """The error that each step makes in each state."""
        states, nodes = self.stepwise.states, self.iterate.times
        last = np.maximum(np.searchsorted(states.breaks, nodes[1:]) - 1, 0)
        local_errors = states.values[:, last, -1] - self.iterate.states[:, 1:]
        size = self.iterate.trajectory.sizes.x[:, None]
        return np.clip(np.where(np.isfinite(local_errors), local_errors, size), -size, size)

    @cached_property
    def jump(self) -> float:
        """The sum of the steps' errors, relative to the states' sizes where they are made."""
        overall = (abs(self.local_errors).sum(axis=1) / self.iterate.trajectory.sizes.x).max()
        return max(float(overall), jumps_at(self.stepwise, self._restarts))

    @cached_property
    def global_error(self) -> float:
        """The relative difference between the iterate's states and the true ones.

        It is three times the mean over time, so that a transient which dies out does not count.
        """
        nodes = self.iterate.times
        apart = abs(self.truth.states(nodes) - self.iterate.states)
        lasting = np.minimum(apart[:, 1:], apart[:, :-1])
        mean = lasting @ np.diff(nodes) / (nodes[-1] - nodes[0]) / self.iterate.trajectory.sizes.x
        return float(np.nan_to_num(3 * mean.max(), nan=np.inf))

    @cached_property
    def excess(self) -> Excess:
        """That of ``truth``; but a probe's limit is judged by the iterate's value for the probe."""
        found, sides = excess(self.truth, MARGIN * self.tol), self.truth.case.sides
        for i, row in probe_limits(self.truth.case.model).items():
            found.allowances.pop(i, None)
            found.values[:, i] += self._shifts[i]
            # However small it is, an error that costs next to nothing needs no finer mesh.
            price = abs(self.iterate.duals.masses[i][1]).sum() + np.finfo(float).tiny
            least = min(self.cost_size / price, self.iterate.trajectory.usual.v[row])
            found.sizes[:, i] = max(self.truth.limit_sizes.statics[row], least)
            found.relative[:, i] = (
                (found.values[:, i] - sides[:, i]) * SIGNS[:, 0] / found.sizes[:, i]
            )
        return found

    @cached_property
    def _shifts(self) -> Floats:
        """For the limit of a probe, how far its true value is above the iterate's; else zero."""
        case, own = self.truth.case, self.iterate.trajectory
        found, limits = np.zeros(len(case.limits)), probe_limits(case.model)
        found[list(limits)] = (self.truth.plan.statics - own.plan.statics)[list(limits.values())]
        return found

    def sizes(self, limit: int, times: Floats) -> Floats:
        """What the excess over each side of a path limit is measured against: (2, time)."""
        known = self.excess.allowances.get(limit)
        sizes = known(times) if known else self.excess.sizes[:, limit, None].repeat(len(times), 1)
        return np.maximum(sizes, np.finfo(float).tiny)

    @cached_property
    def violations(self) -> Floats:
        """Each limit's worst violation."""
        beyond = self.excess.relative.max(axis=0) / (MARGIN * self.tol)
        given = np.array([c.source == "definition" for c in self.truth.case.limits], bool)
        given[list(probe_limits(self.truth.case.model))] = False
        return np.where(given, 0, beyond)

    @cached_property
    def binding(self) -> Bools:
        """Which limits are close to or beyond a side."""
        room = (self.truth.case.sides - self.excess.values) * [[-1], [1]]
        near = (room < _NEAR * self.iterate.trajectory.side_sizes).any(axis=0)
        return np.asarray(near | (self.violations > 0))

    @property
    def limit_worth(self) -> float:
        """What the cost would gain if each binding inequality moved by its size."""
        sides, prices = self.truth.case.sides, abs(self.iterate.duals.totals())
        used = self.binding & (sides[0] < sides[1]) & np.isfinite(sides)
        return float(np.where(used, prices * self.excess.sizes, 0).sum())

    def _true_body(self, limit: int, times: Floats) -> Floats:
        truth, end = self.truth, limit - len(self.truth.bodies)
        true = truth.bodies[[limit]](times)[0] if end < 0 else truth.ends[[1 + end]]
        return np.asarray(true + self._shifts[limit])

    @cached_property
    def offsets(self) -> Floats:
        """How far each binding limit's true body is from its side, where it is pressed most."""
        case, found = self.truth.case, np.zeros(len(self.truth.case.limits))
        for i, (times, masses) in enumerate(self.iterate.duals.masses):
            if self.binding[i] and masses.any() and not case.limits[i].target:
                at = abs(masses).argmax()
                true = self._true_body(i, times[at : at + 1]).item()
                found[i] = true - case.sides[int(masses[at] > 0), i]
        return np.where(np.isfinite(found), found, 0)

    @cached_property
    def error(self) -> float:
        """The worst of the errors that shorter steps everywhere would cure."""
        truth, case = self.truth, self.truth.case
        if truth.failure is not None or not np.isfinite(truth.cost):
            return np.inf
        own, paths = self.iterate.trajectory, len(case.model.path)
        missed, lost = list(self.violations[paths:]), 0.0
        latest = bodies = np.empty(0)
        for i, (times, masses) in enumerate(self.iterate.duals.masses):
            kind = (case.limits[i].target or "x")[0]
            if not (self.binding[i] and len(times)) or kind in ("u", "v", "x0"):
                continue
            true = self._true_body(i, times)
            if i < paths:
                if not np.array_equal(times, latest):  # most limits share their times
                    latest, bodies = times, case.model.body_formula(own.point(times), case.theta)
                # Where the programme itself is beyond the limit, no step is to blame.
                over = np.maximum(case.sides[0, i] - true, true - case.sides[1, i])
                shares = np.minimum(over, abs(true - bodies[i])) / self.sizes(i, times).min(axis=0)
                missed.append(shares.max() / (_PATH_ERROR * self.tol))
            side = np.where(masses > 0, case.sides[1, i], case.sides[0, i])
            if i < paths and case.sides[0, i] == case.sides[1, i]:
                side = bodies[i]  # what the programme itself misses, no shorter step would cure
            lost += float(masses @ np.where(np.isfinite(side), side - true, 0))
        allowed = self.tol * self.cost_size
        apart = abs(truth.cost - self.iterate.cost) - truth.tolerance * abs(truth.cost)
        errors = [*missed, lost / allowed, -lost / (_WINDFALL * allowed)]
        states = self.jump / _JUMPS if self.restarted else self.global_error / _STATE_ERROR
        errors += [apart / (_COST_ERROR * allowed), states / self.tol]
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    @property
    def joined(self) -> bool:
        """Whether the jumps at its restarts, if it has any, are within the tolerance."""
        return not self.restarted or self.jump <= self.tol

    @property
    def good(self) -> bool:
        """Whether the steps are short enough."""
        return self.error <= 1 and bool((self.violations <= 1).all())

    def error_shares(self) -> Floats:
        """Each step's share in ``error``: its local error, plain and weighted by the costates."""
        iterate, nodes = self.iterate, self.iterate.mesh.nodes
        size = iterate.trajectory.sizes.x[:, None]
        # An error in a small state that later grows, grows with it.
        so_far = np.maximum.accumulate(abs(iterate.states), axis=1)[:, 1:]
        size = np.where(iterate.states[:, :1] != 0, np.maximum(so_far, _SEED * size), size)
        left = self.stepwise.limit_sizes.states_at(iterate.mesh.middles)
        size = np.minimum(size, left / _DECAYED + 1e-300)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = self.stepwise.path_values[: len(iterate.sums)].over(nodes) - iterate.sums
        sums = np.nan_to_num(sums, nan=self.cost_size, posinf=self.cost_size, neginf=self.cost_size)
        sizes = np.r_[self.cost_size, iterate.trajectory.integrand_sizes + 1e-300][:, None]
        plain = np.vstack([abs(self.local_errors) / size, abs(sums) / sizes]).max(axis=0)
        costs = (self.local_errors * iterate.duals.costates.values[:, :, -1]).sum(axis=0)
        costs = abs(costs + np.r_[1, iterate.duals.integrals] @ sums) / self.cost_size
        # Errors in the cost that are far too small to matter get no say.
        shares = plain / max(plain.sum(), 1e-300) + costs / max(costs.sum(), _NEGLIGIBLE * self.tol)
        return np.asarray(shares / max(shares.sum(), 1e-300))

    def overshoots(self, limit: int) -> tuple[Floats, Floats]:
        """Per step, a path limit's violation, and how far it could bulge out between the ends."""
        nodes, truth = self.iterate.mesh.nodes, self.truth
        body = truth.bodies[[limit]].split(nodes)
        body = Piecewise(body.breaks, body.values + self._shifts[limit])
        step = locate(nodes, (body.breaks[:-1] + body.breaks[1:]) / 2)
        along = body(inside(nodes[:-1], nodes[1:], np.linspace(0, 1, 5)).ravel()).reshape(-1, 5)
        bend = along - np.linspace(along[:, 0], along[:, -1], 5).T
        over, bulge = np.full(len(nodes) - 1, -np.inf), np.zeros(len(nodes) - 1)
        sizes = self.sizes(limit, inside(nodes[:-1], nodes[1:], np.array([0, 1])).ravel())
        sizes = sizes.reshape(2, -1, 2).min(axis=2)
        for sign, side, size in zip((-1, 1), truth.case.sides[:, limit], sizes, strict=True):
            if np.isfinite(side):
                peaks = np.full(len(over), -np.inf)
                np.maximum.at(peaks, step, Piecewise(body.breaks, sign * body.values).peaks()[0][0])
                above_ends = peaks - (sign * along[:, [0, -1]]).max(axis=1)
                rise = np.maximum((sign * bend).max(axis=1), above_ends)
                beyond = (peaks - sign * side) / size
                over, bulge = np.maximum(over, beyond), np.where(beyond > over, rise / size, bulge)
        applies = self.iterate.mesh.coverage.cells[limit]
        over, bulge = np.where(applies, over, -np.inf), np.where(applies, bulge, 0)
        return over / (MARGIN * self.tol), bulge / (MARGIN * self.tol)
