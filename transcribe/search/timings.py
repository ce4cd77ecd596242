"""Starts with the optimised times elsewhere: early, late, and in each order that they can have."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.arrays import Bools, Floats, column
from ..model.clock import Clock
from ..model.formula import Formula
from ..simulation.trajectory import Trajectory
from ..transcription.guess import Start
from .starts import following

#: So many random values of the variables show each order of a few times, and some of many.
_SAMPLES = 1024
#: The most orders. Only while there are few is each tried both early and late.
_MOST_ORDERS, _FEW_ORDERS = 6, 2
#: Early and late, as shares of the samples of an order; and how near a share is near enough.
_EARLY_AND_LATE, _NEAR = (0.15, 0.85), 0.1


def other_timings(first: Trajectory, clock: Clock) -> Iterator[Start]:
    """Those that differ from ``first``. Where the user has guessed the times, only other orders."""
    case, model = first.case, first.case.model
    if not model.moments:
        return
    formula = Formula(model.v, model.theta, column(time for _, time in model.moments))
    rows = sorted({*formula.pattern[1].tolist()} - {*model.measured, *range(model.horizon.free)})
    statics = _sampled(first, rows)
    times, (start, end) = formula(statics, case.theta), first.span
    outside = ((times <= start) | (times >= end)).sum(axis=0)
    allowed = _allowed(first, statics, rows)
    kept = np.flatnonzero(allowed & (outside == outside[allowed].min(initial=len(times))))
    orders: dict[bytes, list[int]] = {}
    for i in kept[np.argsort(times[:, kept].sum(axis=0))].tolist():
        orders.setdefault(np.argsort(times[:, i]).tobytes(), []).append(i)
    own = np.argsort(formula.at(first.plan.statics, case.theta), kind="stable").tobytes()
    guessed = {row for d in model.of("variable") if d.guess for row in np.r_[model.rows[d.name]]}
    for order, samples in sorted(orders.items(), key=lambda pair: -len(pair[1]))[:_MOST_ORDERS]:
        varied = len(orders) <= _FEW_ORDERS and not guessed.issuperset(rows)
        for share in _EARLY_AND_LATE if varied else [0.5] * (order != own):
            # Of the samples near that share, the one whose times lie furthest apart.
            near = np.array(samples)[
                abs(np.linspace(0, 1, len(samples)) - share) <= _NEAR + 1 / len(samples)
            ]
            gaps = np.diff(np.sort(times[:, near], axis=0), axis=0, prepend=start, append=end)
            plan = replace(first.plan, statics=statics[:, near[gaps.min(axis=0).argmax()]])
            if rows and (found := following(case, plan, clock)):
                yield Start(found)


def _sampled(first: Trajectory, rows: list[int]) -> Floats:
    """The statics, with some rows at random within their bounds, or else as far as time goes."""
    (start, end), (lower, upper) = first.span, first.case.box("v")[:, rows]
    reach = max(abs(start), abs(end), end - start)
    low = np.where(lower < -reach, np.minimum(min(start, 0), upper), lower)
    high = np.where(upper > 2 * reach + abs(low), low + reach, upper)
    statics = first.plan.statics[:, None].repeat(_SAMPLES, axis=1)
    statics[rows] = (low + (high - low) * np.random.default_rng(0).random((_SAMPLES, len(rows)))).T
    return statics


def _allowed(first: Trajectory, statics: Floats, rows: list[int]) -> Bools:
    """Which samples meet the user's inequalities on those rows alone; all of them, if none does."""
    case, model, (nx, nu, nv) = first.case, first.case.model, first.case.model.counts
    outcome, others = (
        first.outcome[:, None].repeat(statics.shape[1], axis=1),
        np.ones(len(first.outcome), bool),
    )
    outcome[2 * (nx + nu) :][:nv], others[2 * (nx + nu) + np.array(rows, np.int64)] = statics, False
    lower, upper = case.sides[:, len(model.path) :, None]
    own = ~model.end_formula.involves(others)[1:] & (lower < upper)[:, 0]
    bodies = model.end_formula(outcome, case.theta)[1:]
    allowed = ((lower <= bodies) & (bodies <= upper))[own].all(axis=0)
    return np.asarray(allowed | ~allowed.any())
