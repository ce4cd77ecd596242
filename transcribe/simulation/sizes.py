"""Typical sizes, by which the search scales its programmes. No certificate depends on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Floats, zeroed
from ..model.case import Case
from .roots import settled

#: No state or static is given less than this fraction of its usual size.
FLOOR = 1e-4
#: The same for a control, which may well rest at zero for one programme and not for the next.
_CONTROL_FLOOR = 1e-2
#: Below this fraction of its usual size, a value is the optimiser's noise.
NOISE = 1e-8
#: A bound is a mere safeguard if it is this many times what would move the states by their size.
_LOOSE = 1e4
#: Bounds such as 1e20 are a way of writing infinity.
INFINITE = 1e19
#: A size is too small if a broken limit asks for this many times as much.
_SHORT = 1e3


@dataclass(frozen=True, eq=False)
class Sizes:
    """A positive size for each state, control and static."""

    x: Floats
    u: Floats
    v: Floats

    @classmethod
    def of(cls, case: Case, flat: Floats) -> Sizes:
        """From the sizes in a row."""
        nx, nu, _ = case.model.counts
        return cls(flat[:nx], flat[nx : nx + nu], flat[nx + nu :])

    @property
    def flat(self) -> Floats:
        """The sizes in a row."""
        return np.concatenate([self.x, self.u, self.v])

    @property
    def _floors(self) -> Floats:
        return np.concatenate([FLOOR * self.x, _CONTROL_FLOOR * self.u, FLOOR * self.v])

    def point(self, case: Case) -> Floats:
        """The sizes of ``Model.point``; zero for what the optimiser does not choose."""
        sizes = np.concatenate([self.flat, np.zeros(1 + case.model.s.numel())])
        sizes[case.model.lagged] = sizes[case.model.delays.sources]
        return sizes

    def outcome(self, case: Case, integrals: Floats) -> Floats:
        """The sizes of ``Model.outcome``."""
        signals = np.zeros(2 * case.model.s.numel())
        return np.concatenate([self.x, self.u, self.x, self.u, self.v, integrals, signals])

    def seen(self, case: Case, points: Floats) -> Sizes:
        """The sizes that some values of ``Model.point`` show; these, where they show only noise."""
        shown = _shown(case, points)
        sizes = np.where(shown > NOISE * self.flat, np.maximum(shown, self._floors), self.flat)
        return Sizes.of(case, sizes)

    def natural(self, case: Case, points: Floats, duration: float) -> Floats:
        """What some points show; for what is next to nothing there, what the model says, or zero.

        No bound of a control or a static has a say in this.
        """
        shown, given = _shown(case, points), np.zeros(len(self.flat), bool)
        given[: len(self.x)] = np.isfinite(case.box("x0")[0]) & (case.box("x0")[0] != 0)
        low = (shown < self._floors) & ~given
        return _filled(case, points, shown * ~low, duration, self.flat) if low.any() else shown

    def followed(self, case: Case, points: Floats, duration: float) -> Sizes:
        """These sizes, brought down where an answer and the model show them to be far too large."""
        shown = _shown(case, points)
        if not (low := shown < self._floors).any():
            return self
        natural = self.natural(case, points, duration)
        # A part of the model that rests at zero keeps its scale for as long as another is at work.
        low &= (natural > 0) | (shown > NOISE * self.flat) | low[len(self.x) :].all()
        lower = np.maximum(natural, shown / _CONTROL_FLOOR)
        return Sizes.of(case, np.where(low & (lower > 0), np.minimum(self.flat, lower), self.flat))


def _largest(values: Floats) -> Floats:
    return np.asarray(abs(zeroed(values)).max(axis=1, initial=0))


def _shown(case: Case, points: Floats) -> Floats:
    """The largest value of each state, control and static; for a final time, the duration."""
    (nx, nu, nv), horizon = case.model.counts, case.model.horizon
    shown = _largest(points[: nx + nu + nv])
    if horizon.free:
        shown[nx + nu] = abs(points[nx + nu] - horizon.start).max()
    return shown


def _filled(
    case: Case, points: Floats, size: Floats, duration: float, trial: Floats, most: bool = False
) -> Floats:
    """Sizes with each zero replaced by how far it moves, or is moved by, what has a size.

    What moves several states goes by the one that it moves most easily or, for ``most``, least.
    """
    if size.all():
        return size
    model, nx, n = case.model, case.model.counts[0], len(size)
    points = points[:, :: max(points.shape[1] // 8, 1)].copy()
    points[:n][size == 0] = np.clip(0, *np.hstack([case.box(k) for k in "xuv"]))[size == 0, None]
    short = size[:nx] > _SHORT * _largest(points[:nx])
    points[:nx][short] = np.copysign(size[:nx, None], points[:nx])[short]
    drift = _largest(model.coupling(points, case.theta))
    bounds = np.r_[_largest(case.box("x").T), np.zeros(n - nx)]
    rows, columns = model.coupling.pattern
    rows, columns = rows[columns < n], columns[columns < n]
    ranges, tried = np.zeros(len(rows)), np.zeros(len(points))
    while (unknown := size == 0).any():
        steps = np.append(np.where(unknown, trial, size), np.zeros(len(points) - n))
        new, tried, decay = steps != tried, steps, np.zeros(nx)
        fresh = model.coupling.ranges(points, case.theta, steps * new)
        ranges = np.where(new[columns], fresh[rows, columns], ranges)
        decay[rows[rows == columns]] = ranges[rows == columns]
        lasting = 1 / (1 / duration + decay / steps[:nx])
        moves, pushed = ranges * lasting[rows], np.zeros(n)
        pushed[:nx] = lasting * drift
        np.maximum.at(pushed, rows, moves * ~unknown[columns])
        found = np.where(bounds > 0, np.minimum(pushed, bounds), pushed)
        if not found[unknown].any():
            effects, needed = moves / steps[rows], np.full(n, np.nan)
            felt = (effects > 0) & ~unknown[rows]
            each = steps[columns[felt]] / effects[felt]
            (np.fmax if most else np.fmin).at(needed, columns[felt], each)
            found = np.nan_to_num(needed)
        if not found[unknown].any():
            break
        size = np.where(unknown, found, size)
    return size


def _demanded(case: Case, points: Floats, size: Floats) -> Floats:
    """The sizes, raised where a limit that is broken at some points asks for far more."""
    model, (nx, nu, nv), size = case.model, case.model.counts, size.copy()
    n, ends = nx + nu + nv, points[:, [0, -1]]
    integrals = np.zeros(model.integrands.numel())
    varying, signals = ends[: nx + nu].T.ravel(), ends[n + 1 :].T.ravel()
    outcome = np.r_[varying, ends[nx + nu : n, 0], integrals, signals]
    by_point = np.r_[np.arange(n), np.full(len(points) - n, -1)]
    by_outcome = np.r_[np.arange(nx + nu), np.arange(n), np.full(len(outcome) - n - nx - nu, -1)]
    sides = case.sides[:, : len(model.path)], case.sides[:, len(model.path) :]
    for formula, inputs, owners, (lower, upper) in (
        (model.body_formula, points[:, :: max(points.shape[1] // 8, 1)], by_point, sides[0]),
        (model.end_formula, outcome[:, None], by_outcome, np.c_[[-np.inf, np.inf], sides[1]]),
    ):
        values = formula(inputs, case.theta)
        short = _largest(values - np.clip(values, lower[:, None], upper[:, None]))
        if formula is model.body_formula:  # a limit that is lifted asks for nothing
            short *= ~model.path_scope.waived(inputs, case.theta).any(axis=1)
        if not short.any():
            continue
        jacobian = formula.jacobian
        slopes, unknowns = _largest(jacobian.values(inputs, case.theta)), owners[jacobian.columns]
        for row in np.flatnonzero(short).tolist():
            own = (jacobian.rows == row) & (slopes > 0)
            reach = slopes[own] * size[unknowns[own]]
            if (unknowns[own] >= 0).all() and _SHORT * reach.sum() < short[row]:
                size[unknowns[own]] = short[row] / slopes[own]
    return size


def _stated(case: Case, points: Floats) -> Floats:
    """The sizes that some points, the final values and the broken limits show."""
    ends = np.r_[_largest(case.box("xf").T), np.zeros(sum(case.model.counts[1:]))]
    return _demanded(case, points, np.maximum(_shown(case, points), ends))


@dataclass(frozen=True, eq=False)
class Plausible:
    """The range of some controls or statics.

    Attributes:
        box: Their bounds, without those that are mere safeguards.
        steps: How much of each would move a state by its size; 1 if the model does not say.
    """

    box: Floats
    steps: Floats


def plausible(case: Case) -> tuple[Plausible, Plausible]:
    """Those of the controls, and of the statics."""
    return case.cached("plausible", lambda: _plausible(case))


def _plausible(case: Case) -> tuple[Plausible, Plausible]:
    model, (nx, nu, _), horizon = case.model, case.model.counts, case.model.horizon
    box = np.hstack([case.box("u"), case.box("v")])
    idle = np.clip(0, *box)
    end = horizon.guess or (horizon.lower if horizon.lower > horizon.start else horizon.start + 1)
    idle[nu:][: horizon.free] = end
    times = np.linspace(horizon.start, end, 9)
    first = np.nan_to_num(model.start_formula.at(idle[nu:], case.theta))
    points = case.clock(times)
    points[: nx + len(idle)] = np.r_[first, idle][:, None]
    size = _stated(case, settled(case, points))
    known, unit = size * (np.arange(len(size)) < nx), np.ones(len(size))
    duration = end - horizon.start
    if not model.coupling.involves(slice(len(size), None)).any():
        points = points[:, :1]  # they differ only in time, which no rate involves
    least, most = (_filled(case, points, known, duration, unit, way)[nx:] for way in (False, True))
    loose = abs(box) > np.where(most > 0, _LOOSE * np.maximum(most, size[nx:]), INFINITE)
    loose[:, nu:][:, : horizon.free] = False
    box = np.where(loose, [[-np.inf], [np.inf]], box)
    steps = np.maximum(least, size[nx:])
    steps = np.where(least > 0, steps, np.maximum(steps, 1))
    return Plausible(box[:, :nu], steps[:nu]), Plausible(box[:, nu:], steps[nu:])


def typical(case: Case, points: Floats, duration: float) -> Sizes:
    """Sizes from some values of ``Model.point``, with the gaps filled in from the model.

    A quantity that is zero throughout takes its size from its end values, its limits or its bounds,
    or else from how far it moves, or is moved by, quantities of known size.
    """
    (nx, nu, _), size = case.model.counts, _stated(case, points)
    states = np.where(abs(case.box("x")) < INFINITE, case.box("x"), 0)
    boxes = states, *(each.box for each in plausible(case))
    bounds = np.concatenate([_largest(box.T) for box in boxes])
    size[nx : nx + nu] = np.maximum(size, bounds)[nx : nx + nu]
    size[nx:] = np.where(size > 0, size, bounds)[nx:]
    while not (size := _filled(case, points, size, duration, np.ones(len(size)))).all():
        # With nothing to go by, bounds serve; or the last unknown, often a control, gets 1.
        last = np.arange(len(size)) == np.flatnonzero(size == 0)[-1]
        size = np.where(size > 0, size, bounds if bounds[size == 0].any() else last)
    return Sizes.of(case, size)
