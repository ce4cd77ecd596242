"""Adaptive integration of a plan, one smooth cell at a time, into polynomial pieces.

It is given no sizes and no mesh, and shares neither a discretisation nor generated code with the
optimiser.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..model.arrays import Floats
from ..model.case import Case
from ..model.clock import Clock
from ..model.grids import MOST_STEPS
from ..model.piecewise import DENSE_DEGREE, Piecewise, merged, shortest, within
from .cells import DENSE_ERROR, Cells
from .floors import Floors
from .past import Past, lagged_controls
from .plan import Plan

#: The relative tolerance of the integration behind a certificate, unless ``tol`` asks for more.
ACCURATE = 1e-11
#: Rates that jump with a state are sliding if so many cells cover less than this of the horizon.
_SLIDING_CELLS, _SLIDING_SPAN = 400, 1e-4
#: The shortest cell is taken whatever its error, if no state moves by more than this of its peak.
_NEGLIGIBLE = 1e-6
#: That gets past a jump or a root of zero, but not so many times in a row.
_MOST_FORCED = 40
#: Step-size control: a cell's error goes as its width to the tenth, so the next width is this
#: one times ``safety * error^exponent``, with more safety after a rejection, within two factors.
_SAFETY, _RETRY, _EXPONENT, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.7, -0.1, 0.25, 4
#: A cell is stretched by up to this much to reach a break, and leave no sliver.
_STRETCH = 1.3

#: One polynomial follows a delayed state to this share of the error that a cell may have.
_PAST_ERROR = 0.25

#: Times, and the state (state, time) to carry on from at each.
Restarts = tuple[Floats, Floats]


@dataclass(frozen=True)
class Failure:
    """When the states stopped being numbers, and why."""

    time: float
    cause: Literal["singular", "no root", "sliding", "too long", "pulses", "no time"] = "singular"


def integrate(
    case: Case,
    plan: Plan,
    clock: Clock,
    tolerance: float,
    restarts: Restarts | None,
    stops: Floats,
    floors: Floors,
) -> tuple[Piecewise, Failure | None]:
    """The states, then any roots, in cells that end at all ``stops``; NaN after a failure."""
    first, last = case.model.horizon.start, case.end(plan.statics)
    driving = [plan.stacked(case).simplified(), *case.curves, *lagged_controls(case, plan)]
    inputs = Piecewise.stack(driving, first, last)
    given = restarts[0] if restarts else np.empty(0)
    breaks = merged(
        given, case.cells(last).breaks, case.moving_times(plan.statics), inputs.breaks, stops
    )
    events, model, nx = case.events(plan.statics), case.model, case.model.counts[0]
    if len(case.state_lags):  # where a state's jump comes back
        breaks = merged(
            breaks, within(np.add.outer(events.times, case.state_lags).ravel(), first, last)
        )
    inputs = Piecewise.sample(inputs, breaks, inputs.degree)
    fresh = dict(zip(restarts[0].tolist(), restarts[1].T, strict=True)) if restarts else {}
    places = ((breaks[:-1] + breaks[1:]) / 2).searchsorted(events.times)
    opening_jumps = defaultdict[int, list[int]](list)
    for place, jump in zip(places.tolist(), events.jumps.tolist(), strict=True):
        opening_jumps[place].append(jump)
    state, forced, past = plan.initial(case), 0, None
    if len(case.state_lags):
        past = Past(case, state, (first, last), _PAST_ERROR * DENSE_ERROR * tolerance)
    cells, least = Cells(case, plan.statics, inputs, tolerance, past), shortest(first, last)
    formulas = [model.rate_formula]
    if model.algebra:
        formulas.append(model.cached("residuals", lambda: model.along(model.algebra.residuals)))
    jumping = any(not each.operations.jumping().is_empty() for each in formulas)
    state = np.r_[state, np.zeros(len(model.algebra))]
    width, opening = (last - first) * tolerance**-_EXPONENT, np.inf
    recent, times, values = abs(state), [first], list[Floats]()
    peaks = settled = recent

    def result(failure: Failure | None) -> tuple[Piecewise, Failure | None]:
        if failure:
            times.append(last)
            values.append(np.full((DENSE_DEGREE + 1, len(state)), np.nan))
        return Piecewise(np.array(times), np.array(values).transpose(2, 0, 1)), failure

    for piece, end in enumerate(breaks[1:].tolist()):
        if times[-1] in fresh:
            recent = np.maximum(recent, abs(state := np.r_[fresh[times[-1]], state[nx:]]))
        if (opened := cells.opened(piece, state, opening_jumps.get(piece, []))) is not state:
            recent, state = np.where(opened == state, recent, abs(opened)), opened
            peaks = np.maximum(peaks, recent)
            if np.isfinite(state[:nx]).all() and not np.isfinite(state).all():
                return result(Failure(times[-1], "no root"))
        began, arriving, width = len(times), width, min(width, opening)
        while (time := times[-1]) < end:
            clock.check()
            if not np.isfinite(state).all():
                return result(Failure(time))
            if len(times) + len(breaks) - piece - 2 > MOST_STEPS:  # each piece to come takes one
                return result(Failure(time, "too long"))
            if jumping and len(times) - began > _SLIDING_CELLS:
                since = times[-_SLIDING_CELLS]
                if time - since < _SLIDING_SPAN * (end - breaks[piece]):
                    return result(Failure(time, "sliding"))
            until = end if end - time < _STRETCH * width else time + width
            floor = np.append(floors.at(peaks[:nx]), np.zeros(len(state) - nx))
            until = past.reach(time, until, breaks[piece], floor) if past else until
            parts, error = cells.run(piece, time, until, state, recent, floor)
            if past and cells.kinked and past.sharper(time, breaks[piece]):
                continue
            if error > 1 and until - time > 2 * least(time):
                factor = max(_RETRY * error**_EXPONENT, _LEAST_FACTOR)
                width = max((until - time) * factor, least(time))
                continue
            forced = forced + 1 if error > 1 else 0
            parts = cells.uncontrolled(state) if parts is None else parts
            if parts is None or (forced and not (jumping or _negligible(parts[0], settled))):
                return result(Failure(time))
            if forced > _MOST_FORCED:
                return result(Failure(time, "sliding" if jumping else "singular"))
            factor = min(_SAFETY * max(error, 1e-9) ** _EXPONENT, _MOST_FACTOR)
            width = max(width, (until - time) * factor) / len(parts)
            if len(times) == began and piece:
                # If a break set off a fast transient, the next one is likely to do the same.
                opening = width if _MOST_FACTOR * width < arriving else np.inf
            times += [(time + until) / 2, until][-len(parts) :]
            cells.done(times[-len(parts) :], parts)
            for cell in parts:
                values.append(cell)
                state, recent = cell[-1], abs(cell[DENSE_DEGREE // 2 :]).max(axis=0)
                peaks = np.maximum(peaks, recent)
            settled = settled if forced else peaks
    return result(None)


def _negligible(cell: Floats, peaks: Floats) -> bool:
    """Whether a cell barely moves the states, apart from those that have always been zero."""
    return bool(((abs(cell[-1] - cell[0]) <= _NEGLIGIBLE * peaks) | (peaks == 0)).all())
