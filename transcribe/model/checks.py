"""What can be checked of a problem only once it has numbers and grids."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from . import intervals, levels
from .arrays import column, depends
from .declarations import check_order
from .delays import require_length
from .errors import ModelError
from .expression import describe
from .formula import Formula
from .grids import MOST_STEPS, Free
from .jumps import require_within
from .piecewise import shortest, within
from .probes import Change

if TYPE_CHECKING:
    from .case import Case


#: The equations' Jacobian is tried at so many points, over so many powers of ten.
_TRIALS, _DECADES = 24, 3


def check(case: Case) -> None:
    """Raise if a case makes no sense."""
    _sides(case)
    _delays(case)
    _index(case)
    _times(case)
    _jumps(case)
    _knots(case)
    for change in case.model.changes:
        (levels.check if change.kind in levels.DISCRETE else _change)(case, change)


def _sides(case: Case) -> None:
    for limit, lower, upper in zip(case.limits, *case.sides, strict=True):
        if limit.source in ("final", "definition") and not math.isfinite(lower):
            raise ModelError(f"{limit.label} is {lower}.", "Check its formula.", limit.origin)
        if limit.source == "user" and (lower == math.inf or upper == -math.inf):
            raise ModelError(
                f"Constraint {limit.label!r} can never hold: its limit is "
                f"{lower if lower == math.inf else upper}.",
                "For no limit, use the opposite sign.",
                limit.origin,
            )
        check_order([limit.label.removesuffix(".bounds")], [lower], [upper], limit.origin)


def _times(case: Case) -> None:
    """A value at a time, or a peak, has no meaning unless its window meets the horizon."""
    model, horizon = case.model, case.model.horizon
    if np.isnan(case.window_ends).any():
        end = model.fixed_ends[int(np.isnan(case.window_ends).argmax())]
        raise ModelError(f"The time {describe(end)} is not a number.", "Check its formula.")
    if not model.dated:
        return
    windows = [measure.windows for measure in model.dated]
    scope = model.cached("dated", lambda: model.scope(windows))
    starts, ends = scope.ends(np.full(model.counts[2], np.nan), case.theta)
    near = shortest(horizon.start, horizon.lower)(max(abs(horizon.start), abs(horizon.lower)))
    missed = (ends < starts) | (ends < horizon.start - near) | (starts > horizon.upper + near)
    for i in np.flatnonzero(np.bincount(scope.owners, ~missed) == 0).tolist():
        measure, own = model.dated[i], np.flatnonzero(scope.owners == i)[0]
        what = f"time of {measure.symbol}, {starts[own]:g},"
        if measure.kind != "at":
            what = f"window of {measure.symbol}, from {starts[own]:g} to {ends[own]:g},"
        span = f"lies outside the horizon, {horizon.start:g} to {horizon.upper:g}"
        fault = "ends before it starts" if ends[own] < starts[own] else span
        raise ModelError(f"The {what} {fault}.", "", measure.origin)


def _delays(case: Case) -> None:
    if stated := case.model.delays.stated:
        formula = Formula(ca.SX(0, 1), case.model.theta, column(by for by, _ in stated))
        for (_, origin), length in zip(stated, formula.at(np.empty(0), case.theta), strict=True):
            require_length(length, origin)


def _index(case: Case) -> None:
    """Equations may hold their unknowns and yet not fix them, as when one repeats another."""
    model, algebra = case.model, case.model.algebra
    if not algebra:
        return
    slopes = model.cached(
        "index", lambda: model.along(ca.vec(ca.jacobian(algebra.residuals, algebra.roots)))
    )
    rng, shape = np.random.default_rng(0), (model.point.numel(), _TRIALS)
    points = rng.random(shape) * 10 ** np.linspace(-_DECADES, _DECADES, _TRIALS)
    points[:, 1::2] *= rng.choice([-1, 1], points[:, 1::2].shape)
    points[sum(model.counts)] = np.linspace(model.horizon.start, model.horizon.lower, _TRIALS)
    matrices = slopes(points, case.theta).T.reshape(_TRIALS, len(algebra), -1)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    for axis in (1, 2):
        matrices /= abs(matrices).max(axis=axis, keepdims=True, initial=np.finfo(float).tiny)
    if len(matrices) and np.linalg.matrix_rank(matrices).max() < len(algebra):
        raise ModelError(
            "The equations do not fix their algebraic unknowns, since their Jacobian in those is "
            "singular, so the system's index is above 1.",
            "One equation may follow from the others, or say something of the states alone.",
            algebra.owners[0][0].origin,
        )


def _jumps(case: Case) -> None:
    model = case.model
    if not model.jumps:
        return
    box = case.box("v")[..., None]
    with np.errstate(all="ignore"):
        ranges = intervals.bounds(model.jump_times.function, box[0], box[1], case.theta)[..., 0]
    moving = model.jump_times.involves(slice(None))
    ranges = np.where(np.isnan(ranges) & moving, [[-np.inf], [np.inf]], ranges)
    for jump, (earliest, latest) in zip(model.jumps, ranges.T.tolist(), strict=True):
        require_within(earliest, latest, model.horizon, jump.origin)
    for item, grid in zip(model.of("control"), case.grids, strict=True):
        if isinstance(grid, Free) and depends(column(model.resets), item.symbol.sx).any():
            raise ModelError(
                f"A jump uses control {item.name!r}, which is free, so its value at one instant "
                "would cost nothing.",
                "Give it a tr.PiecewiseConstant grid, or use a variable for each jump.",
                item.origin,
            )


def _knots(case: Case) -> None:
    """A simulation stops at each of these, so too many are sure to exhaust its steps."""
    horizon, knots = case.model.horizon, [curve.breaks for curve in case.curves]
    if sum(map(len, knots)) + len(case.window_ends) + len(case.model.jumps) <= MOST_STEPS:
        return
    times = np.concatenate([*knots, case.window_ends, case.fixed_events(horizon.lower).times])
    if (count := len(within(times, horizon.start, horizon.lower)) - 2) > MOST_STEPS:
        raise ModelError(
            f"The horizon holds {count:,} knots of signals, jumps and ends of windows, and the "
            f"most is {MOST_STEPS:,}.",
            "Average the data over longer periods.",
        )


def _change(case: Case, change: Change) -> None:
    item = case.model.of("control")[change.control]
    if isinstance(case.grids[change.control], Free) != (change.kind == "max_rate"):
        text, hint = {
            "max_rate": ("piecewise constant, so it has no slope", "Use max_step=, or tr.Free()."),
            "max_step": ("free, so it has no steps", "Use max_rate=, or tr.PiecewiseConstant."),
            "variation": ("free, so it has no steps", "Give it a tr.PiecewiseConstant grid."),
        }[change.kind]
        raise ModelError(f"Control {item.name!r} is {text} for {change.kind}.", hint, change.origin)
    if change.kind == "variation":
        return
    most = case.box("v")[1, change.row]
    if not most >= 0:
        raise ModelError(f"{change.label} cannot be {most:g}.", "It is a size.", change.origin)
    if change.before is not None and most < math.inf:
        lower, upper = case.box("u")[:, case.model.rows[item.name]][:, change.element]
        low, high = case.box("v")[:, change.before]
        if max(lower - high, low - upper) > (most if change.kind == "max_step" else 0):
            raise ModelError(
                f"Control {item.labels[change.element]!r} cannot get from its initial value, "
                f"{low:g}, to within its bounds, {lower:g} to {upper:g}, under its {change.kind}.",
                "",
                change.origin,
            )
