"""Which states a policy steers, and which are amounts of something, as the rates show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..model.arrays import Bools, column, depends, pick
from ..model.case import Case
from .plan import free_start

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
        chosen = column([model.u, model.v])
        found = free_start(case) | depends(model.rates, chosen) | depends(model.start, model.v)
        while True:
            moved = pick(model.x, np.flatnonzero(found))
            if not (more := depends(model.rates, moved) & ~found).any():
                return np.asarray(found)
            found |= more

    return model.cached("steered", build)


def nonnegative(reference: Trajectory) -> tuple[int, ...]:
    """The states that seem unable to fall below zero, from their rates at random points there."""
    case, rng, (nx, nu, _) = reference.case, np.random.default_rng(0), reference.case.model.counts
    points = reference.point(rng.uniform(*reference.span, _POINTS))
    reach = 2 * reference.usual.u
    low, high = np.clip([-reach, reach], *case.box("u"))
    # Some controls are put on their bounds, where one side may be far the smaller.
    shares = np.clip(rng.uniform(-0.25, 1.25, (_POINTS, nu)), 0, 1)
    points[nx : nx + nu] = (low * (1 - shares) + high * shares).T
    sizes = reference.usual.x[:, None] * 10 ** rng.uniform(-_DECADES, 0, (nx, _POINTS))
    signs, kept = rng.choice([-1, 1], sizes.shape), reference.plan.initial(case) >= 0
    while True:
        before = kept.copy()
        for i in np.flatnonzero(before).tolist():
            points[:nx] = sizes * np.where(kept[:, None], 1, signs)
            points[i] = 0
            kept[i] = (case.model.rate_formula(points, case.theta)[i] >= 0).all()
        if (kept == before).all():
            return tuple(np.flatnonzero(kept).tolist())


def growing(reference: Trajectory) -> tuple[int, ...]:
    """The amounts that can feed their own growth through powers of ten, as the infected do."""
    (start, end), linear, sizes = reference.span, reference.linearization, reference.sizes.x
    growth = linear.growth_rates * (end - start)
    if growth.max() < _SOME:
        return ()
    # A state takes part if it both sets off a growing mode and is moved by one.
    part, fastest = np.ones(len(sizes)), linear.jacobians[growth.argmax()]
    fastest = fastest * (sizes / sizes[:, None])
    for matrix in (fastest, fastest.T):
        rates, modes = np.linalg.eig(matrix)
        part *= abs(modes[:, rates.real * (end - start) > _SOME / 2]).max(axis=1, initial=0)
    found = [i for i in nonnegative(reference) if part[i] > _LOST * part.max()]
    seeds = (reference.plan.initial(reference.case) / sizes)[found]
    return tuple(found) if growth.max() > _MUCH or (seeds[seeds > 0] < _LOST).any() else ()


def far_from_limits(reference: Trajectory) -> tuple[int, ...]:
    """The amounts that a limit asks to fall or to rise through powers of ten."""
    case, model, paths = reference.case, reference.case.model, len(reference.bodies)
    values = np.r_[reference.bodies.values.max(axis=(1, 2)), reference.ends[1:]]
    far = (values > 0) & (values < _LOST * case.sides[0])
    far |= (case.sides[1] > 0) & (values * _LOST > case.sides[1])
    moving = np.r_[~reference.limit_sizes.constant[1], case.sides[1, paths:] == 0]
    if ((values > case.sides[1]) & moving).any():
        sizes = reference.limit_sizes.path(times := reference.samples[sum(model.counts)])[1]
        beyond = (reference.bodies(times) - case.sides[1, :paths, None]) / sizes
        ends = (reference.ends[1:] - case.sides[1, paths:]) / reference.limit_sizes.end[1]
        far |= np.r_[beyond.max(axis=1), ends] * _LOST > 1
    if not far.any():
        return ()
    nx = model.counts[0]
    bodies = column(limit.body for limit, used in zip(case.limits, far, strict=True) if used)
    used = [depends(bodies, column([model.x[i], model.ends.xf[i]])).any() for i in range(nx)]
    candidates = np.asarray(used) & (reference.states.values[:, 0, 0] > 0)
    return tuple(i for i in nonnegative(reference) if candidates[i]) if candidates.any() else ()


def depleted(reference: Trajectory, found: Trajectory) -> tuple[int, ...]:
    """The amounts that a programme drove below what its plain unknowns can tell from zero."""
    values = found.states.values
    sunk = (values[:, 0, 0] > 0) & (values.min(axis=(1, 2)) < _LOST * values.max(axis=(1, 2)))
    return tuple(i for i in nonnegative(reference) if sunk[i]) if sunk.any() else ()
