"""From one start's first answer to a local optimum: refine, test, and remedy what fails."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..verification.optimality import examine
from .iteration import MeshIteration, out_of_scale, solve_programme
from .refinement import Refinement
from .saddles import descent
from .settings import Settings, log

#: How often the mesh is refined for a gradient that is not small, before that doubt stands.
_MOST_SUSPICIONS = 3
#: Each solve of a tail gains some four powers of ten, and a float has little more than 300.
_MOST_TAILS = 80
#: How many saddles in a row are left behind.
_MOST_SADDLES = 6


def local_optimum(first: MeshIteration, settings: Settings) -> MeshIteration:
    """An answer that is accurate and shown optimal; or else the best one met on the way."""
    refinement, last, saddles, tails, suspicions = Refinement(first, settings), first, 0, 0, 0
    since, priced = np.nan, False
    while True:
        if (accurate := refinement.accurate(last)) is None:
            return refinement.best
        accuracy = accurate.accuracy
        assert accuracy is not None
        sizes = accuracy.tol, accuracy.cost_size, refinement.cost_range
        verdict = examine(accurate.conditions.candidate(), accuracy.truth, accuracy.binding, *sizes)
        log.debug("%.3f s: %s", settings.clock.elapsed, verdict.failed_test or "stationary")
        last = dataclasses.replace(
            accurate, failed_test=verdict.failed_test, inherent=verdict.inherent
        )
        following, stationary = None, verdict.tail or not verdict.failed_test
        if stationary and (verdict.degenerate or not last.result.convex):
            following, stands = _descent(first, last, settings)
            last = last if stands else dataclasses.replace(last, failed_test="it may be a saddle")
            saddles += not stands
        if saddles > _MOST_SADDLES:
            return last
        if following:
            refinement = Refinement(following, settings)
        elif verdict.tail and (tails := tails + 1) <= _MOST_TAILS:
            following, stuck, since = None, verdict.tail[0] == since, verdict.tail[0]
            if not stuck:
                following = _tail(last, settings, *verdict.tail)
            elif (suspicions := suspicions + 1) <= _MOST_SUSPICIONS:  # then it is the mesh
                middles = last.iterate.mesh.middles
                following, since = refinement.following(last, middles[middles > since]), np.nan
        elif len(verdict.suspect) and (suspicions := suspicions + 1) <= _MOST_SUSPICIONS:
            following = refinement.following(last, verdict.suspect)
        elif last.optimal and not priced and (priced := refinement.prices_move(last)):
            following = refinement.following(last, last.iterate.mesh.middles)
        if following is None:
            return last
        refinement.best, last = last, following


def _descent(
    first: MeshIteration, last: MeshIteration, settings: Settings
) -> tuple[MeshIteration | None, bool]:
    assert last.accuracy is not None
    cost, size = last.iterate.cost, last.accuracy.cost_size
    lower, stands = descent(last, settings, cost, size)
    if stands and out_of_scale(first.program.reference, last.program.reference):
        # The scales have followed noise down, where no move is long enough to tell.
        lower = descent(first, settings, cost, size)[0]
    return lower, stands and lower is None


def _tail(
    last: MeshIteration, settings: Settings, since: float, size: float
) -> MeshIteration | None:
    """The end of the horizon solved again by itself, where the cost is far smaller."""
    program = last.program.tail(last.result.z, last.result.multipliers, since, size)
    z = program.assembly.scaled(last.program.assembly.unknowns(last.result.z))
    found = solve_programme(program, last.iterate.duals, settings, 200, z)
    return found if found.converged else None
