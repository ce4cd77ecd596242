"""The algebraic unknowns at many points, by Newton's method.

A solution is followed through time. It cannot meet another while the Jacobian is regular, so the
sign of the determinant stays as it was, and a root with another sign is on another branch.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column, entries, sums
from ..model.case import Case
from ..model.formula import Formula
from ..model.implied import Algebra
from ..model.model import Model
from ..model.usage import elements
from .spectrum import components

#: A step this small against the root and its terms is the last; formulas take two more themselves.
_CONVERGED = 1e-10
#: From afar, an exponential gains one unit a step, and a float has some 700 of those.
_MOST_STEPS = 200
#: A step that must be cut to this share leads to no root.
_LEAST_SHARE = 1e-12
#: Without a guess that leads to a root, these are tried, from the nearest power of ten outwards.
_TRIED = np.outer(10.0 ** np.array([0, -1, 1, -2, 2, -4, 4, -6, 6, 9]), [1, -1]).ravel()
#: As its inputs move, a root is followed in strides of no less than this share, of so many steps.
_LEAST_STRIDE, _STEPS_IN_STRIDE = 1e-3, 12
#: But first it gets so many for the whole way, which is enough if there is only one root.
_STEPS_AT_ONCE = 60


class Newton:
    """Solves some ``residuals``, the last of whose inputs are ``Algebra.symbols``."""

    def __init__(self, algebra: Algebra, residuals: Formula) -> None:
        self.count, self.pattern = len(algebra), algebra.pattern
        self.rows = slice(-algebra.symbols.numel(), -algebra.inverse.numel())
        slopes, (rows, columns) = entries(ca.jacobian(residuals.outputs, algebra.roots))
        outputs = column([residuals.outputs, residuals.magnitudes.outputs, slopes])
        self._formula, self._blocks = residuals.like(outputs), list[Any]()
        for sets in components(self.count, np.r_[rows, columns], np.r_[columns, rows]):
            block, place = np.full((2, self.count), -1)
            block[sets], place[sets] = np.indices(sets.shape)
            places = [
                (
                    own := np.flatnonzero(block[i] >= 0),
                    (block[i[own]], place[i[own]], place[j[own]]),
                )
                for i, j in ((rows, columns), self.pattern)
            ]
            self._blocks.append((sets, *places))

    def _linearized(self, points: Floats, theta: Floats) -> Floats:
        """The residuals, their terms, the sign of each root's block, and the inverse."""
        n, count = self.count, points.shape[1]
        values = self._formula(points, theta)
        found = np.empty((3 * n + len(self.pattern[0]), count))
        found[: 2 * n], signs, inverse = values[: 2 * n], found[2 * n : 3 * n], found[3 * n :]
        if len(inverse) == n:
            signs[:], inverse[:] = np.sign(values[2 * n :]), 1 / values[2 * n :]
            return found
        for sets, (given, at), (wanted, places) in self._blocks:
            matrices: Any = np.zeros((*sets.shape, sets.shape[1], count))
            matrices[at] = values[2 * n + given]
            matrices = np.moveaxis(matrices, 3, 1)
            sign, size = np.linalg.slogdet(matrices)
            matrices[singular := ~np.isfinite(size)] = np.eye(sets.shape[1])
            matrices = np.linalg.inv(matrices)
            matrices[singular] = np.nan
            signs[sets], inverse[wanted] = sign[:, None], np.moveaxis(matrices, 1, 3)[places]
        return found

    def _applied(self, inverse: Floats, vectors: Floats) -> Floats:
        if len(inverse) == self.count:
            return inverse * vectors
        return sums(self.pattern[0], inverse * vectors[self.pattern[1]], self.count)

    def spread(self, points: Floats, theta: Floats) -> Floats:
        """How far each root would move if the terms of the equations moved by their sizes."""
        with np.errstate(all="ignore"):
            found, n = self._linearized(points, theta), self.count
            return self._applied(abs(found[3 * n :]), found[n : 2 * n])

    @np.errstate(all="ignore")
    def __call__(
        self, points: Floats, theta: Floats, signs: Floats | None = None, most: int = _MOST_STEPS
    ) -> Floats:
        """Put the roots and the inverse into some points (input, point), which hold their starts.

        They are NaN where there is no root, or none with the given ``signs``. Steps are damped by
        the natural monotonicity test (Deuflhard, 2004).

        Returns:
            The signs of their determinants.
        """
        n, z = self.count, points[self.rows]
        found, shares = self._linearized(points, theta), np.ones(points.shape[1])
        for _ in range(most):
            inverse = found[3 * n :]
            step = self._applied(inverse, found[:n])
            scale = abs(z) + self._applied(abs(inverse), found[n : 2 * n]) + np.finfo(float).tiny
            size = abs(step / scale).max(axis=0)
            if not (own := np.flatnonzero((size > _CONVERGED) & (shares > _LEAST_SHARE))).size:
                break
            trial = points[:, own]
            trial[self.rows] -= shares[own] * step[:, own]
            new = self._linearized(trial, theta)
            left = abs(self._applied(inverse[:, own], new[:n]) / scale[:, own]).max(axis=0)
            better = (left <= (1 - shares[own] / 4) * size[own]) & np.isfinite(new).all(axis=0)
            better &= (new[2 * n : 3 * n] == found[2 * n : 3 * n, own]).all(axis=0)
            z[:, own[better]], found[:, own[better]] = trial[self.rows, better], new[:, better]
            shares[own] = np.where(better, np.minimum(4 * shares[own], 1), shares[own] / 4)
        solved = size <= _CONVERGED
        if signs is not None:
            solved &= ~(found[2 * n : 3 * n] * signs < 0).any(axis=0)
        points[self.rows.start :] = np.where(solved, np.vstack([z - step, inverse]), np.nan)
        return np.where(solved, found[2 * n : 3 * n], np.nan)

    def follow(self, old: Floats, new: Floats, theta: Floats, signs: Floats) -> Floats:
        """As a call on some ``new`` points, by continuation from ``old`` ones that have roots."""
        count, goals = new.shape[1], new.copy()
        done, strides, roots = np.zeros(count), np.ones(count), old[self.rows].copy()
        slopes, found = np.zeros(roots.shape), np.full(roots.shape, np.nan)
        new[self.rows.start :], most = np.nan, _STEPS_AT_ONCE
        while (own := np.flatnonzero((done < 1) & (strides >= _LEAST_STRIDE))).size:
            shares = np.minimum(done[own] + strides[own], 1)
            trial = np.where(
                shares < 1, old[:, own] + shares * (goals - old)[:, own], goals[:, own]
            )
            trial[self.rows] = roots[:, own] + slopes[:, own] * (gone := shares - done[own])
            signed, most = self(trial, theta, signs[:, own], most), _STEPS_IN_STRIDE
            strides[own] *= np.where(ok := np.isfinite(signed).all(axis=0), 2, 1 / 4)
            slopes[:, own[ok]] = ((trial[self.rows] - roots[:, own]) / gone)[:, ok]
            roots[:, own[ok]], done[own[ok]] = trial[self.rows, ok], shares[ok]
            last = ok & (shares == 1)
            new[:, own[last]], found[:, own[last]] = trial[:, last], signed[:, last]
        return found


def newton(model: Model) -> Newton:
    """That for ``Model.point``."""
    algebra = model.algebra
    return model.cached("newton", lambda: Newton(algebra, model.along(algebra.residuals)))


def first_root(case: Case, point: Floats, near: Floats | None = None) -> Floats:
    """A point with the root that the guesses, or some values ``near`` it, lead to.

    If that is none, or is beyond the bounds, it is the nearest to them that is found within those.
    """
    model, solve, owners = case.model, newton(case.model), case.model.algebra.owners

    def build() -> Formula:
        sides = [(d.lower, i) for d, i in owners] + [(d.upper, i) for d, i in owners]
        own = (elements(side)[i] for side, i in sides)
        known = {s.element_hash() for s in column([model.point, model.theta]).nonzeros()}
        usable = (e if {s.element_hash() for s in ca.symvar(e)} <= known else np.nan for e in own)
        return model.along(column(usable))

    sides = model.cached("root bounds", build).at(point, case.theta).reshape(2, -1, 1)
    lower, upper = np.fmax(sides[0], -np.inf), np.fmin(sides[1], np.inf)
    with np.errstate(invalid="ignore"):
        shares = abs(_TRIED) / (1 + abs(_TRIED))
        tried = np.where(np.isfinite(upper), upper - abs(_TRIED), _TRIED)
        tried = np.where(np.isfinite(lower), lower + abs(_TRIED), tried)
        tried = np.where(np.isfinite(upper - lower), lower + (upper - lower) * shares, tried)
    if near is None:
        when = np.array([model.horizon.start]), np.zeros(1)
        guesses = (d.guess(*when)[i, 0] if d.guess else np.nan for d, i in owners)
        near = np.where(np.isnan(guessed := np.array(list(guesses))), tried[:, 0], guessed)
    mixed = np.random.default_rng(0).permuted(tried, axis=1)[:, : len(_TRIED) * (len(near) > 1)]
    for starts in (near[:, None], np.hstack([near[:, None], tried, mixed])):
        points = point[:, None].repeat(starts.shape[1], axis=1)
        points[solve.rows] = starts
        solve(points, case.theta)
        roots = points[solve.rows]
        if (inside := ((lower <= roots) & (roots <= upper)).all(axis=0)).any():
            break
    apart = np.nan_to_num(abs(roots - near[:, None]).sum(axis=0), nan=np.inf)
    return np.asarray(points[:, np.lexsort((apart.round(9), ~inside))[0]])


def next_root(case: Case, old: Floats, new: Floats) -> Floats:
    """The ``new`` point with the root that an ``old`` one leads to, as its inputs move across."""
    solve, last, found = newton(case.model), old[:, None].copy(), new[:, None].copy()
    if np.isfinite(solve.follow(last, found, case.theta, solve(last, case.theta))).all():
        return found[:, 0]
    return first_root(case, new, old[solve.rows])


def settled(case: Case, points: Floats) -> Floats:
    """Some values of ``Model.point`` that are on no trajectory, with all that they imply.

    The past is taken to be as the present.
    """
    model = case.model
    points[model.lagged] = points[model.delays.sources]
    if model.algebra:
        solve = newton(model)
        points[solve.rows] = first_root(case, points[:, 0])[solve.rows, None]
        solve(points, case.theta)
    return points
