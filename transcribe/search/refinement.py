"""Adaptive refinement of one answer: estimate its errors, mark where they arise, and refine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Bools, Floats
from ..transcription.cost_size import cost_size, range_of_cost
from ..transcription.forms import Form
from ..transcription.marking import finer
from ..transcription.mesh import Mesh
from ..transcription.switches import unresolved
from .cleaning import simulated_cleanly, zero_is_as_good
from .iteration import Estimate, MeshIteration, out_of_scale, solve_programme, transcribed
from .settings import Settings, log

#: A mesh beyond this takes more memory than a laptop has, however few the states.
_MOST_STEPS = 200_000
#: On a finer mesh IPOPT starts near the answer, so it is worth the patience.
_ITERATIONS = 500
#: When refinement is cut short, errors of up to this many tolerances still count as optimal.
NEARLY = 30
#: A cost may be on its way to zero if it shrinks by the first factor in one programme after
#: another, and by the second in all. Loose bounds and odd units explain less than that.
_VANISHING, _VANISHED = 1e-3, 1e-45
#: A cost is followed no lower than this, which leaves its tolerances room before they underflow.
_LEAST_COST = 1e-200
#: Below this share of its expected size, a cost is lost in IPOPT's tolerance: solve again at once.
_NOISE = _VANISHING**2
#: A programme is scaled again if it expected a cost this many times the size of the one it found.
_OVERSIZED_COST = 30
#: The safety factor on the measured effectivity, and the least that is believed.
_SAFETY, _LEAST_EFFECTIVITY = 3, 0.003
#: Meshes in a row on which IPOPT may stall. A finer one seldom cures that, as at a kink.
_MOST_STALLS = 2
#: Meshes that serve only to show a switch or a junction more sharply.
_MOST_SHARPENINGS = 2


class Refinement:
    """Keeps the ``best`` answer, and the ``previous`` one that the latest mesh was made from."""

    def __init__(self, first: MeshIteration, settings: Settings) -> None:
        self.best, self.settings = first, settings
        self.previous: MeshIteration | None = None
        self._orders: set[tuple[int, ...]] = set()
        self._effectivity = self._shrinkage = 1.0
        self._meshes = self._sharpenings = self._stalls = 0

    def run(self, last: MeshIteration | None) -> MeshIteration | None:
        """The first answer from ``last`` on that is converged, certified and accurate, if any."""
        tol = self.settings.tol
        while last:
            last, size, cost_range = self._rescaled(last)
            found = self.estimate(last, size, cost_range)
            last = self.settings.effort.latest = replace(last, estimate=found)
            self.best = last if last.certified or not self.best.certified else self.best
            self._stalls = 0 if last.converged else self._stalls + 1
            stalled = self._stalls >= _MOST_STALLS and last.certified
            if found.finished or stalled or self._meshes >= self.settings.most_meshes:
                near = found.well_posed and max(found.gap / tol, found.accuracy.error) <= NEARLY
                return last if near and last.converged and last.certified else None
            last = self.refine(last, self.mark(last, np.empty(0)))
        return None

    def estimate(self, last: MeshIteration, size: float, cost_range: float) -> Estimate:
        """The errors of an answer whose cost has some ``size``, from a simulation of its plan."""
        settings, tol = self.settings, self.settings.tol
        program, mesh = last.program, last.iterate.mesh
        gap, reordered = self._loss(last) / size, self._reordered(mesh)
        scaled = program.cost_size < _OVERSIZED_COST * size or not cost_range
        scaled = scaled and not out_of_scale(last.iterate.trajectory, program.reference)
        well_posed = scaled and reordered is None and not mesh.loose
        accuracy = simulated_cleanly(last, size, settings, well_posed and gap <= tol)
        log.debug(
            "%.3f s: true cost %.10g of size %.2g, gap %.2g; "
            "error %.2g and violation %.2g of what is allowed",
            *(settings.clock.elapsed, accuracy.truth.cost, size, gap),
            *(accuracy.error, accuracy.violations.max(initial=0)),
        )
        may_sharpen = mesh.method.refine and not settings.cost_size
        done = well_posed and ((gap <= tol and accuracy.good) or not mesh.method.refine)
        if done and may_sharpen and any(unresolved(last.conditions)):
            done, self._sharpenings = self._sharpenings >= _MOST_SHARPENINGS, self._sharpenings + 1
        self._meshes += reordered is None and not done
        return Estimate(accuracy, gap, cost_range, reordered, well_posed, done)

    def mark(self, last: MeshIteration, suspect: Floats) -> Mesh | None:
        """The next mesh, which is also finer at the ``suspect`` times; if one is allowed."""
        assert last.estimate is not None
        mesh, reordered = last.iterate.mesh, last.estimate.reordered
        free, nodes = mesh.free, mesh.nodes
        if len(suspect) and not mesh.method.refine:
            return None
        if mesh.method.refine and reordered is None:
            allowed = self.settings.tol * last.accuracy.cost_size / self._effectivity
            free, nodes = finer(last.accuracy, last.conditions, allowed, suspect)
        mesh = mesh.refined(free, nodes, reordered)
        fits = Form(mesh, last.iterate.trajectory, last.program.imposed).fits
        return mesh if mesh.steps <= _MOST_STEPS and fits else None

    def refine(self, last: MeshIteration, mesh: Mesh | None) -> MeshIteration | None:
        """The answer on that mesh, with rows for the bounds that were broken; if it is of use."""
        if mesh is None:
            return None
        self.previous, broken = last, last.accuracy.violations[: len(mesh.case.model.path)] > 1
        found = self._solved(last, mesh, last.accuracy.cost_size, last.program.imposed | broken)
        if found.refinable:
            return found
        self.best = self.best if self.best.certified else found
        return None

    def _solved(self, last: MeshIteration, mesh: Mesh, size: float, rows: Bools) -> MeshIteration:
        worth = last.accuracy.limit_worth if last.estimate else 0.0
        program = transcribed(mesh, last.iterate.trajectory, size, rows, self.settings, worth)
        return solve_programme(program, last.iterate.duals, self.settings, _ITERATIONS)

    def _rescaled(self, last: MeshIteration) -> tuple[MeshIteration, float, float]:
        """The answer, solved again while its cost is mere noise; and that cost's size and range."""
        while True:
            settings, expected, own = self.settings, last.program.cost_size, last.iterate.trajectory
            cost_range = range_of_cost(own)
            if settings.cost_size:
                return last, settings.cost_size, cost_range
            size = cost_size(last.conditions, cost_range)
            if zero := size < _VANISHING * expected and zero_is_as_good(last, _VANISHING, settings):
                size = cost_size(last.conditions, cost_range := range_of_cost(own, resting=True))
            ratio = (size := size or expected) / expected
            self._shrinkage = self._shrinkage * ratio if ratio < _VANISHING else 1.0
            if (zero and self._shrinkage < _VANISHED) or (size < _LEAST_COST and ratio < 1):
                self.settings = replace(settings, cost_size=expected)
                return last, expected, cost_range
            if not (cost_range and ratio < _NOISE and last.converged):
                return last, size, cost_range
            self._meshes += 1
            other = self._solved(last, last.iterate.mesh, size, last.program.imposed)
            if not other.converged or self._meshes >= settings.most_meshes:
                return last, size, cost_range
            last = other

    def _loss(self, last: MeshIteration) -> float:
        """The ``cost_errors``, times their effectivity: the true fall over the predicted fall."""
        loss, before = float(last.conditions.cost_errors.sum()), self.previous
        if before and len(last.iterate.mesh.free) > len(before.iterate.mesh.free):
            predicted = float(before.conditions.cost_errors.sum()) - loss
            if predicted > loss:
                measured = _SAFETY * abs(before.iterate.cost - last.iterate.cost) / predicted
                self._effectivity = float(np.clip(measured, _LEAST_EFFECTIVITY, 1))
        return self._effectivity * loss

    def _reordered(self, mesh: Mesh) -> Floats | None:
        """See ``Mesh.reordered``; but None if that would lead back to an order already met."""
        times = mesh.reordered() if mesh.moving else None
        if not mesh.loose:
            self._orders.add(mesh.order)
        if times is None or mesh.refined(mesh.free, mesh.nodes, times).order in self._orders:
            return None
        self._orders.add(mesh.order)
        return times
