"""From a first answer to an optimum: refine until it is accurate, and then gather the evidence."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.piecewise import Piecewise
from ..rewrites.hidden import completed
from ..simulation.plan import Plan
from ..simulation.sizes import NOISE
from ..transcription.accuracy import Accuracy
from ..transcription.cost_size import cost_size, range_of_cost
from ..transcription.marking import finer
from ..transcription.mesh import Mesh
from ..transcription.program import Program
from ..transcription.switches import unresolved, with_exact_switches
from ..verification.verify import certify, simulated
from .iteration import MeshIteration, out_of_scale, solve_programme
from .settings import Settings, log

_MOST_STEPS = 200_000
#: When refinement is cut short, errors of up to this many tolerances still count as optimal.
_NEARLY = 30
#: A cost may be on its way to zero if it shrinks by the first factor in one programme after
#: another, and by the second in all. Loose bounds and odd units explain less than that.
_VANISHING, _VANISHED = 1e-3, 1e-45
#: A limit that is met to this share of the tolerance has no error that could change its price.
_EXACT = 0.01
#: Two prices are the same if they differ by this share.
_SAME_PRICE = 3e-3
#: A programme is scaled again if it expected a cost this many times the size of the one it found.
_OVERSIZED_COST = 30


class Refinement:
    """Solves on finer meshes, with scales that follow the answer, and keeps the ``best`` round."""

    def __init__(self, first: MeshIteration, settings: Settings) -> None:
        self.best, self.settings = first, settings
        #: How far the latest cost could move.
        self.cost_range = 0.0
        #: The share of the estimated gain from finer pieces that has come true.
        self.effectivity = 1.0
        self._before: tuple[float, float] | None = None  # gain and cost, if pieces were then cut
        self._orders: set[tuple[int, ...]] = set()
        self._reordered: Floats | None = None
        self._totals: Floats | None = None  # the prices on the mesh before
        self._shrinking = 1.0
        self._rounds = self._polished = self._stalls = 0

    def accurate(self, last: MeshIteration) -> MeshIteration | None:
        """The first round from ``last`` on that is converged, certified and accurate, if any."""
        while True:
            last, size = self._rescaled(last)
            last, posed = self._assessed(last, size)
            assert last.accuracy is not None
            self.best = last if last.certified or not self.best.certified else self.best
            self._stalls = 0 if last.converged else self._stalls + 1
            # A finer mesh seldom cures a stall, such as at a kink.
            stuck = self._rounds >= self.settings.most_meshes or (
                self._stalls > 1 and last.certified
            )
            if last.finished or stuck:
                near = posed and max(last.gap / self.settings.tol, last.accuracy.error) <= _NEARLY
                return last if near and last.converged and last.certified else None
            if (following := self.following(last, np.empty(0))) is None:
                return None
            last = following

    def _rescaled(self, last: MeshIteration) -> tuple[MeshIteration, float]:
        """The round, solved again while its cost is mere noise; and the size of the cost."""
        while True:
            settings, expected = self.settings, last.program.cost_size
            self.cost_range = range_of_cost(last.iterate.trajectory)
            if settings.cost_size:
                return last, settings.cost_size
            size = cost_size(last.conditions, self.cost_range)
            if idle := size < _VANISHING * expected and _zero_is_as_good(last, settings):
                self.cost_range = range_of_cost(last.iterate.trajectory, resting=True)
                size = cost_size(last.conditions, self.cost_range) or expected
            ratio = (size := size or expected) / expected
            self._shrinking = self._shrinking * ratio if ratio < _VANISHING else 1.0
            if idle and self._shrinking < _VANISHED:
                self.settings = dataclasses.replace(settings, cost_size=expected)
                return last, expected
            if not (self.cost_range and ratio < _VANISHING**2 and last.converged):
                return last, size
            self._rounds += 1
            other = self._solved(last, last.iterate.mesh, size, last.program.imposed)
            if not other.converged or self._rounds >= settings.most_meshes:
                return last, size
            last = other

    def _assessed(self, last: MeshIteration, size: float) -> tuple[MeshIteration, bool]:
        """The round with its errors; and whether it had the right scales and order of times."""
        settings, iterate, mesh = self.settings, last.iterate, last.iterate.mesh
        gain, before = float(last.conditions.cost_errors.sum()), self._before
        if before and gain < before[0] / 2:
            # The fall in cost since the last mesh shows how far the estimate overstates.
            fall = abs(before[1] - iterate.cost)
            self.effectivity = float(np.clip(3 * fall / (before[0] - gain), 0.003, 1))
        gap, self._reordered = self.effectivity * gain / size, _reordered(mesh, self._orders)
        scaled = last.program.cost_size < _OVERSIZED_COST * size or not self.cost_range
        posed = scaled and not out_of_scale(iterate.trajectory, last.program.reference)
        posed = posed and self._reordered is None and not mesh.loose
        accuracy = _accuracy(last, posed and gap <= settings.tol, size, settings)
        log.debug(
            "%.3f s: true cost %.10g of size %.2g, gap %.2g; "
            "error %.2g and violation %.2g of what is allowed",
            *(settings.clock.elapsed, accuracy.truth.cost, size, gap),
            *(accuracy.error, accuracy.violations.max(initial=0)),
        )
        done = posed and ((gap <= settings.tol and accuracy.good) or not mesh.method.refine)
        if (
            done
            and mesh.method.refine
            and not settings.cost_size
            and unresolved(last.conditions).any()
        ):
            done, self._polished = self._polished > 1, self._polished + 1
        self._rounds += self._reordered is None and not done
        last = dataclasses.replace(last, accuracy=accuracy, gap=gap, finished=done)
        settings.effort.latest[:] = [last]
        return last, posed

    def following(self, last: MeshIteration, suspect: Floats) -> MeshIteration | None:
        """The next round, on a mesh that is also finer at ``suspect`` times; if it is of use."""
        accuracy, mesh = last.accuracy, last.iterate.mesh
        assert accuracy is not None
        free, nodes, size = mesh.free, mesh.nodes, accuracy.cost_size
        if mesh.method.refine and self._reordered is None:
            allowed = self.settings.tol * size / self.effectivity
            free, nodes = finer(accuracy, last.conditions, allowed, suspect)
        finer_mesh = mesh.refined(free, nodes, self._reordered)
        if finer_mesh.steps > _MOST_STEPS or (len(suspect) and not mesh.method.refine):
            return None
        self._totals = last.iterate.duals.totals()
        cut = len(finer_mesh.free) > len(mesh.free)
        self._before = (
            (float(last.conditions.cost_errors.sum()), last.iterate.cost) if cut else None
        )
        imposed = last.program.imposed | (accuracy.violations[: len(mesh.case.model.path)] > 1)
        found = self._solved(last, finer_mesh, size, imposed)
        if found.converged or found.consistent:
            return found
        self.best = self.best if self.best.certified else found
        return None

    def prices_move(self, last: MeshIteration) -> bool:
        """Whether the mesh's small errors in the binding limits would change their prices.

        They would where the controls have little effect on a limit, however accurate the cost is.
        """
        accuracy, settings, totals = last.accuracy, self.settings, last.iterate.duals.totals()
        assert accuracy is not None
        sizes = np.where(np.isfinite(accuracy.truth.case.sides), accuracy.excess.sizes, 0)
        off = (abs(accuracy.offsets) > _EXACT * settings.tol * sizes.max(axis=0)).any()
        if settings.cost_size or not (off and last.iterate.mesh.method.refine):
            return False

        def differ(other: Floats) -> bool:
            allowed = (
                _SAME_PRICE * abs(totals) * sizes + _NEARLY * settings.tol * accuracy.cost_size
            )
            return bool((abs(other - totals) * sizes > allowed)[:, accuracy.offsets != 0].any())

        if self._totals is not None and not differ(self._totals):
            return False
        program = last.program.shifted(-accuracy.offsets)
        other = solve_programme(program, last.iterate.duals, settings, 60, last.result.z, near=True)
        return other.converged and differ(other.iterate.duals.totals())

    def _solved(
        self, last: MeshIteration, mesh: Mesh, size: float, imposed: Bools
    ) -> MeshIteration:
        settings, iterate = self.settings, last.iterate
        limit_worth = last.accuracy.limit_worth if last.accuracy else 0.0
        program = Program(
            mesh,
            iterate.trajectory,
            size,
            imposed,
            settings.tol,
            settings.nonnegative_states,
            limit_worth,
        )
        return solve_programme(program, iterate.duals, settings, 500)


def _reordered(mesh: Mesh, orders: set[tuple[int, ...]]) -> Floats | None:
    """See ``Mesh.reordered``; but None if that would lead back to one of the ``orders`` met."""
    reordered = mesh.reordered() if mesh.moving else None
    if not mesh.loose:
        orders.add(mesh.order)
    if reordered is None or mesh.refined(mesh.free, mesh.nodes, reordered).order in orders:
        return None
    orders.add(mesh.order)
    return reordered


def _zero_is_as_good(last: MeshIteration, settings: Settings) -> bool:
    """Whether the answer is no better than one with exact zeros for what is shrinking, if any."""
    plan, case = (
        _without_noise(last, _VANISHING) or last.iterate.trajectory.plan,
        last.iterate.mesh.case,
    )
    kept = abs(plan.statics) > _VANISHING * last.program.reference.sizes.v
    kept[: case.model.horizon.free] = True
    plan = dataclasses.replace(plan, statics=plan.statics * kept)
    if kept.all() and all(each.values.any(axis=(1, 2)).all() for each in plan.controls):
        return False
    truth = completed(simulated(case, plan, settings.tol, settings.clock))
    rounding = truth.tolerance * abs(truth.cost)
    return truth.cost <= last.iterate.cost + rounding and certify(truth, settings.tol).ok


def _without_noise(last: MeshIteration, noise: float = NOISE) -> Plan | None:
    """The plan with zero for each control that is mere noise, if it has any."""
    plan, model = last.iterate.trajectory.plan, last.iterate.mesh.case.model
    controls = []
    for item, curves in zip(model.of("control"), plan.controls, strict=True):
        kept = curves.magnitude() > noise * last.program.reference.sizes.u[model.rows[item.name]]
        controls.append(Piecewise(curves.breaks, curves.values * kept[:, None, None]))
    same = all(
        np.array_equal(a.values, b.values) for a, b in zip(controls, plan.controls, strict=True)
    )
    return None if same else dataclasses.replace(plan, controls=tuple(controls))


def _accuracy(last: MeshIteration, settled: bool, size: float, settings: Settings) -> Accuracy:
    conditions, iterate = last.conditions, last.iterate
    if settled and (plan := with_exact_switches(conditions)):
        accuracy = Accuracy.of(iterate, plan, settings.tol, size, settings.clock)
        if accuracy.good and accuracy.truth.cost < iterate.cost + settings.tol * size:
            return accuracy
        log.debug("clean switches would leave an error of %.2g", accuracy.error)
    accuracy = Accuracy.of(iterate, iterate.trajectory.plan, settings.tol, size, settings.clock)
    # A state that noise alone moves has no size against which it could meet a limit of zero.
    if not accuracy.good and (plan := _without_noise(last)):
        quiet = Accuracy.of(iterate, plan, settings.tol, size, settings.clock)
        accuracy = quiet if quiet.good else accuracy
    return accuracy.or_restarted()
