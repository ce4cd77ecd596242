"""Which optimiser a programme gets: the condensed method where that is cheaper, and else IPOPT."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.arrays import Bools
from ..model.clock import Clock
from ..model.memory import available
from ..model.nlp import Nlp, Point
from ..rewrites.screening import Screening
from ..transcription.step import components
from . import interior
from .ipopt import Ipopt
from .result import Options, Result

#: With fewer nonzeros, MUMPS takes a few milliseconds and there is little to gain.
_LARGE = 40_000
#: Nanoseconds, roughly as measured. MUMPS takes the first for each nonzero, and the second more for
#: each unknown of an implicit stage that fills in beside it.
_MUMPS, _FILL = 200, 3.3
#: Condensing takes these for each nonzero and decision, by substitution and by SuperLU; and for
#: each stage and decision, if it must return to Python between stages.
_SUBSTITUTION, _SUPERLU, _STAGE = 0.2, 4, 2000
#: Dense algebra takes these for each product, and for each entry; and so many bytes for an entry.
_PRODUCT, _ENTRY, _BYTES = 0.05, 10, 48


def minimize(
    nlp: Nlp, start: Point, clock: Clock, options: Options, ipopt: Ipopt, distant: Bools
) -> Result:
    """Solve from a point, which is a warm start if it has multipliers.

    The ``distant`` rows are left out at first. If one is reached, it begins again with them all.
    """
    screening = Screening(nlp, distant)
    first = _minimize(screening.rewritten, screening.forward(start), clock, options, ipopt)
    if screening.rewritten.abandoned:
        result = _minimize(nlp, start, clock, options, ipopt)
        return replace(result, iterations=first.iterations + result.iterations)
    found = screening.back(Point(first.z, first.multipliers))
    return replace(first, multipliers=np.asarray(found.rows))


def _minimize(nlp: Nlp, start: Point, clock: Clock, options: Options, ipopt: Ipopt) -> Result:
    found = interior.minimize(nlp, start, clock, options) if condensable(nlp) else 0
    if isinstance(found, Result):
        return found
    result = ipopt.minimize(nlp, start, clock, options)
    return replace(result, iterations=found + result.iterations)


def condensable(nlp: Nlp) -> bool:
    """Whether condensing would be quicker than MUMPS, and would fit in memory."""
    first, second, (defects, states, stages) = nlp.jacobian_matrix, nlp.hessian_matrix, nlp.ties
    (m, n), nonzeros = first.shape, len(first.rows) + len(second.rows)
    if nonzeros < _LARGE or not (decisions := n - len(states)):
        return False
    stage, own = np.full(n, -1), np.full(m, -1)
    stage[states], own[defects] = stages, states
    # What involves a state stays sparse. Other rows are dense, and so are equalities but defects.
    coupled = np.bincount(first.rows[stage[first.columns] >= 0], minlength=m) > 0
    curved = np.maximum(stage[second.rows], stage[second.columns]) >= 0
    sparse = np.count_nonzero(coupled[first.rows]) + np.count_nonzero(curved)
    rows = np.count_nonzero(~coupled | ((own < 0) & (nlp.sides[0] == nlp.sides[1])))
    entries, each, fill = decisions * (decisions + rows), _SUBSTITUTION * sparse, 0
    left, right = own[first.rows], first.columns
    if (implicit := (left >= 0) & (stage[left] == stage[right]) & (left != right)).any():
        fill = np.bincount(components(n, left[implicit], right[implicit])).max()
        each = _SUPERLU * sparse + _STAGE * stages[-1]
    time = each * decisions + entries * (_ENTRY + _PRODUCT * (decisions / 6 + rows / 2))
    return bool(time < nonzeros * (_MUMPS + _FILL * fill) and _BYTES * entries < available()[0] / 2)
