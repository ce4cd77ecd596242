"""From one start's first answer to a local optimum: refine, test, and remedy what fails."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..verification.optimality import examine
from .iteration import Round, optimized, outgrown
from .refinement import Refinement
from .saddles import descent
from .settings import Work, log

#: How often the mesh is refined for a gradient that is not small, before that doubt stands.
_MOST_SUSPICIONS = 3
#: Each solve of a tail gains some four powers of ten, and a float has little more than 300.
_MOST_TAILS = 80
#: How many saddles in a row are left behind.
_MOST_SADDLES = 6


def refined(first: Round, work: Work) -> Round:
    """An answer that is accurate and shown optimal; or else the best one met on the way."""
    refinement, last, saddles, tails, suspicions = Refinement(first, work), first, 0, 0, 0
    since, priced = np.nan, False
    while True:
        if (accurate := refinement.accurate(last)) is None:
            return refinement.best
        accuracy = accurate.accuracy
        assert accuracy is not None
        sizes = accuracy.tol, accuracy.cost_size, refinement.swing
        evidence = examine(
            accurate.conditions.candidate(), accuracy.truth, accuracy.binding, *sizes
        )
        log.debug("%.3f s: %s", work.clock.elapsed, evidence.doubt or "stationary")
        last = dataclasses.replace(accurate, doubt=evidence.doubt, final=evidence.final)
        following, stationary = None, evidence.tail or not evidence.doubt
        if stationary and (evidence.degenerate or not last.result.convex):
            following, stands = _descent(first, last, work)
            last = last if stands else dataclasses.replace(last, doubt="it may be a saddle")
            saddles += not stands
        if saddles > _MOST_SADDLES:
            return last
        if following:
            refinement = Refinement(following, work)
        elif evidence.tail and (tails := tails + 1) <= _MOST_TAILS:
            following, stuck, since = None, evidence.tail[0] == since, evidence.tail[0]
            if not stuck:
                following = _tail(last, work, *evidence.tail)
            elif (suspicions := suspicions + 1) <= _MOST_SUSPICIONS:  # then it is the mesh
                middles = last.iterate.mesh.middles
                following, since = refinement.following(last, middles[middles > since]), np.nan
        elif len(evidence.suspect) and (suspicions := suspicions + 1) <= _MOST_SUSPICIONS:
            following = refinement.following(last, evidence.suspect)
        elif last.optimal and not priced and (priced := refinement.prices_move(last)):
            following = refinement.following(last, last.iterate.mesh.middles)
        if following is None:
            return last
        refinement.best, last = last, following


def _descent(first: Round, last: Round, work: Work) -> tuple[Round | None, bool]:
    assert last.accuracy is not None
    cost, size = last.iterate.cost, last.accuracy.cost_size
    lower, stands = descent(last, work, cost, size)
    if stands and outgrown(first.program.like, last.program.like):
        # The scales have followed noise down, where no move is long enough to tell.
        lower = descent(first, work, cost, size)[0]
    return lower, stands and lower is None


def _tail(last: Round, work: Work, since: float, size: float) -> Round | None:
    """The end of the horizon solved again by itself, where the cost is far smaller."""
    program = last.program.tail(last.result.z, last.result.multipliers, since, size)
    z = program.assembly.scaled(last.program.assembly.unknowns(last.result.z))
    found = optimized(program, last.iterate.duals, work, 200, z)
    return found if found.converged else None
