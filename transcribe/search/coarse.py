"""A start's first answer: on a coarse mesh, at the right scales, and with its times in order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.piecewise import subdivided
from ..simulation.trajectory import ROUGH
from ..transcription.cost_size import initial_cost_size
from ..transcription.guess import Start, first_mesh, is_finite, walks
from ..transcription.methods import Method
from ..transcription.orders import leap, reorderings
from ..transcription.program import Program
from .iteration import MeshIteration, Way, out_of_scale, solve_programme, transcribed
from .settings import Settings

#: A limit was active in an earlier answer if its price is this share of the cost.
_ACTIVE = 1e-6
#: How often a programme is scaled again.
_MOST_RESCALINGS = 2
#: IPOPT's iterations for another order of times, which starts near its answer.
_ITERATIONS = 60
#: On a coarse mesh, moments try so many orders: enough to pass a year of weekly breaks.
_MOST_ORDERS = 60
#: In a trust region, steps may grow by this factor in each of so many programmes.
_STRETCH, _MOST_STRETCHES = 2, 8
#: Two answers in one order are the same if their costs differ by this share, as two meshes' may.
_SAME = 1e-6


def solve_coarse(
    start: Start,
    method: Method,
    settings: Settings,
    iterations: int,
    density: int = 1,
    way: Way = "warm",
) -> MeshIteration:
    """Solve a start's case on a coarse mesh, or on the mesh of an earlier answer."""
    guess, case = start.trajectory, start.trajectory.case
    # Bounds on states are often mere safeguards, so they get rows only once they are broken.
    imposed = np.array([c.source != "bounds" or not c.target for c in case.model.path], bool)
    imposed |= bool(settings.damping or case.fixed)
    size = initial_cost_size(guess, bool(start.duals))
    if start.duals:
        imposed |= start.duals.scaled_prices(guess)[: len(imposed)] > _ACTIVE * size
    program = transcribed(first_mesh(case, method, start, density), guess, size, imposed, settings)
    first = last = solve_programme(program, start.duals, settings, iterations, way=way)
    for _ in range(_MOST_RESCALINGS):
        own = last.iterate.trajectory
        if last.settled or not out_of_scale(own, last.program.reference) or not is_finite(own):
            break
        own = replace(own, expected=own.sizes, tolerance=ROUGH)
        program = transcribed(last.iterate.mesh, own, initial_cost_size(own), imposed, settings)
        last = solve_programme(program, None, settings, iterations)
    kept = last if last.settled else first
    if case.model.moments and kept.result.ending in ("stalled", "not a number"):
        kept = _stepwise(first.program, settings) or kept
    settings.effort.latest = kept = _in_order(kept, settings) if walks(case) else kept
    return kept


def _stepwise(program: Program, settings: Settings) -> MeshIteration | None:
    """An answer from programmes whose moments cannot stretch a step far: a trust region.

    Steps that are stretched too far are unstable, and IPOPT is drawn to what they then compute.
    """
    mesh, own = program.mesh, program.reference
    usual = float(np.diff(mesh.nodes).max())
    for _ in range(_MOST_STRETCHES):
        trial = transcribed(
            replace(mesh, longest=_STRETCH * usual),
            own,
            program.cost_size,
            program.imposed,
            settings,
        )
        found = solve_programme(trial, None, replace(settings, monotone=True), _ITERATIONS)
        if not (found.converged or found.result.ending == "infeasible"):
            return None
        mesh, own = found.iterate.mesh, found.iterate.trajectory
        widths = np.diff(mesh.nodes) / usual
        if widths.max() < (1 + _STRETCH) / 2:
            return found if found.converged else None
        mesh = mesh.refined(mesh.free, subdivided(mesh.nodes, np.round(widths)))
    return None


def _in_order(last: MeshIteration, settings: Settings) -> MeshIteration:
    """The answer once its times have passed those that they press against, if that pays.

    Until then its cost says nothing about which start is the best. A time that keeps pressing the
    same way leaps twice as far as it last went.
    """
    orders, before = set[tuple[int, ...]](), last.iterate.mesh.unknowns
    known, visited = settings.effort.walked, []
    while (last.converged or last.result.ending == "infeasible") and len(orders) < _MOST_ORDERS:
        mesh, program = last.iterate.mesh, last.program
        cost, key = last.iterate.cost, (program.case, len(mesh.free), mesh.order)
        for earlier, end in known.get(key, ()) if last.converged else ():
            if abs(earlier - cost) <= _SAME * program.cost_size:  # another start has been here
                return end
        visited += [(key, cost)] * last.converged
        orders.add(mesh.order)
        moves = [*leap(mesh, before), *reorderings(mesh)]
        meshes = (mesh.refined(mesh.free, mesh.nodes, times) for times in moves)
        if not (other := next((each for each in meshes if each.order not in orders), None)):
            break
        orders.add(other.order)
        given = last.iterate.trajectory, program.cost_size, program.imposed, settings
        duals = last.iterate.duals if last.converged else None
        found = solve_programme(transcribed(other, *given), duals, settings, _ITERATIONS)
        if last.converged:
            allowed = last.iterate.cost + settings.tol * program.cost_size
            better = found.converged and found.iterate.cost <= allowed
        else:
            better = found.converged or found.violation < last.violation
        before, last = mesh.unknowns, found if better else last
    for key, cost in visited:
        known.setdefault(key, []).append((cost, last))
    return last
