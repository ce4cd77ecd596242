"""Which states a policy steers, and which are amounts of something, as the rates show."""

from __future__ import annotations

import random
from itertools import compress
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ..model.arrays import Bools, Floats, Ints, column
from ..model.case import Case
from ..model.piecewise import locate
from .plan import free_start
from .roots import newton
from .spectrum import components

if TYPE_CHECKING:
    from .trajectory import Trajectory

#: Logarithms of the growth at the fastest rate over the whole horizon: enough to take a small
#: seed through powers of ten, and enough for any start to dwindle and come back.
_SOME, _MUCH = 10, 30
#: Below this share of its peak, an amount is not known to the tolerance in plain unknowns.
_LOST = 1e-3
#: So many random points, over so many powers of ten, show a rate that can be negative.
_POINTS, _DECADES = 64, 4


def controllable(case: Case) -> Bools:
    """Which states a policy can change, through any chain of rates."""
    model = case.model

    def build() -> Bools:
        nx, moved = model.counts[0], np.arange(model.point.numel()) < sum(model.counts)
        moved[:nx] = free_start(case) | model.start_formula.involves(slice(None))
        for jump in compress(model.jumps, model.jump_times.involves(slice(None))):
            moved[:nx] |= [not e.is_zero() for e in (model.resets[jump.reset] - model.x).nonzeros()]
        while (more := model.coupling.involves(moved) & ~moved[:nx]).any():
            moved[:nx] |= more
        return moved[:nx]

    return model.cached("steered", build)


def nonnegative(reference: Trajectory) -> tuple[int, ...]:
    """The states that seem unable to fall below zero, from their rates at random points there."""
    case, (nx, nu, _), (start, end) = reference.case, reference.case.model.counts, reference.span
    # NumPy's generators take longer to load than all of this takes to run.
    bits = np.frombuffer(random.Random(0).randbytes(4 * _POINTS * (1 + nu + 2 * nx)), "<u4")
    times, shares, depths, coins = np.split(bits.reshape(-1, _POINTS) / 2**32, [1, 1 + nu, -nx])
    points = reference.point(start + (end - start) * times[0])
    reach = 2 * reference.usual.u
    low, high = np.clip([-reach, reach], *case.box("u"))
    # Some controls are put on their bounds, where one side may be far the smaller.
    shares = np.clip(1.5 * shares.T - 0.25, 0, 1)
    points[nx : nx + nu] = (low * (1 - shares) + high * shares).T
    sizes = reference.usual.x[:, None] * 10 ** (-_DECADES * depths)
    signs, kept = np.where(coins < 0.5, -1, 1), reference.plan.initial(case) >= 0
    groups = case.model.cached("unlinked", lambda: _unlinked(case))

    def solved() -> Floats:
        own = points.copy()
        if case.model.algebra:
            newton(case.model)(own, case.theta)
        return own

    while True:
        before = kept.copy()
        for group in groups:
            if len(own := group[kept[group]]):
                points[:nx] = sizes * np.where(kept[:, None], 1, signs)
                points[own] = 0
                kept[own] = (case.model.rate_formula(solved(), case.theta)[own] >= 0).all(axis=1)
        points[:nx] = sizes * np.where(kept[:, None], 1, signs)
        for reset in case.model.reset_formulas:
            kept &= (reset(solved(), case.theta) > 0).all(axis=1)
        if (kept == before).all():
            return tuple(np.flatnonzero(kept).tolist())


def _unlinked(case: Case) -> list[Ints]:
    """The states in groups, in each of which no rate involves another's state."""
    nx, (rows, columns) = case.model.counts[0], case.model.rate_formula.pattern
    linked, group = np.zeros((nx, nx), bool), np.zeros(nx, np.int64)
    linked[rows[columns < nx], columns[columns < nx]] = True
    for i, others in enumerate(linked | linked.T):
        group[i] = np.bincount(group[:i][others[:i]], minlength=i + 1).argmin()
    return [np.flatnonzero(group == k) for k in range(group.max() + 1)]


def grows_fast(reference: Trajectory) -> bool:
    """Whether the fastest growth, kept up over the horizon, would run through powers of ten."""
    start, end = reference.span
    return bool(reference.linearization.growth_rates.max() * (end - start) >= _SOME)


def growing(reference: Trajectory) -> tuple[int, ...]:
    """The amounts that can feed their own growth through powers of ten, as the infected do."""
    if not grows_fast(reference):
        return ()
    (start, end), linear, sizes = reference.span, reference.linearization, reference.sizes.x
    growth = linear.growth_rates * (end - start)
    # A state takes part if it both sets off a growing mode and is moved by one.
    part, nx = np.ones(len(sizes)), len(sizes)
    rows, columns, fastest = linear.spectrum.rows, linear.spectrum.columns, np.zeros((nx, nx))
    fastest[rows, columns] = linear.slopes[growth.argmax()] * sizes[columns] / sizes[rows]
    for sets in components(nx, np.r_[rows, columns], np.r_[columns, rows]):
        blocks = fastest[sets[:, :, None], sets[:, None]]
        for matrices in (blocks, blocks.mT):
            rates, modes = np.linalg.eig(matrices)
            part[sets] *= (abs(modes) * (rates.real * (end - start) > _SOME / 2)[:, None]).max(2)
    found = [i for i in nonnegative(reference) if part[i] > _LOST * part.max()]
    seeds = (reference.plan.initial(reference.case) / sizes)[found]
    return tuple(found) if growth.max() > _MUCH or (seeds[seeds > 0] < _LOST).any() else ()


def far_from_limits(reference: Trajectory) -> tuple[int, ...]:
    """The amounts that a limit asks to fall or to rise through powers of ten."""
    case, model, paths = reference.case, reference.case.model, len(reference.bodies)
    values = np.r_[reference.body_ranges[1], reference.ends[1:]]
    far = (values > 0) & (values < _LOST * case.sides[0])
    far |= (case.sides[1] > 0) & (values * _LOST > case.sides[1])
    moving = np.r_[~reference.limit_sizes.constant[1], case.sides[1, paths:] == 0]
    if ((values > case.sides[1]) & moving).any():
        sizes = reference.limit_sizes.path(times := reference.samples[sum(model.counts)])[1]
        beyond = (reference.bodies(times) - case.sides[1, :paths, None]) / sizes
        beyond[~reference.coverage.cells[:, locate(reference.bodies.breaks, times)]] = 0
        ends = (reference.ends[1:] - case.sides[1, paths:]) / reference.limit_sizes.end[1]
        far |= np.r_[beyond.max(axis=1), ends] * _LOST > 1
    if not far.any():
        return ()
    bodies = column(limit.body for limit, used in zip(case.limits, far, strict=True) if used)
    used = np.reshape(ca.which_depends(bodies, column([model.x, model.ends.xf]), 1, False), (2, -1))
    candidates = used.any(axis=0) & (reference.states.values[:, 0, 0] > 0)
    return tuple(i for i in nonnegative(reference) if candidates[i]) if candidates.any() else ()


def depleted(reference: Trajectory, found: Trajectory) -> tuple[int, ...]:
    """The amounts that a programme drove below what its plain unknowns can tell from zero."""
    values = found.states.values
    sunk = (values[:, 0, 0] > 0) & (values.min(axis=(1, 2)) < _LOST * values.max(axis=(1, 2)))
    return tuple(i for i in nonnegative(reference) if sunk[i]) if sunk.any() else ()
