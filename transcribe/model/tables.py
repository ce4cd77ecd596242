"""Lookup tables: a formula's value read from knots, by steps, straight lines or a spline."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from . import scalars
from .arrays import Floats, finite, numeric
from .errors import ModelError, unknown
from .expression import Expr, as_numbers, counted, symbolic, wrap
from .memory import OPERATION, require

_INTERPOLATIONS = ("linear", "cubic", "step")
#: The fewest operations for a knot: a comparison, a choice and a sum.
_BRANCH = 3


def interp(x: Any, xs: Any, ys: Any, interpolation: str = "linear") -> Any:
    """A table's value at each element of ``x``, which may be any expression, or numbers.

    Args:
        x: Where to look. Beyond the table's ends, their values hold.
        xs: The knots, which are increasing numbers.
        ys: The value at each knot; these may be parameters.
        interpolation: ``"linear"``, as ``np.interp``; ``"cubic"``, a spline with the not-a-knot
            condition; or ``"step"``, where each value holds from its knot on.
    """
    if interpolation not in _INTERPOLATIONS:
        raise unknown("interpolation", interpolation, _INTERPOLATIONS)
    if symbolic([xs]):
        raise ModelError("The grid of interp must be numeric, not symbolic.")
    knots, at = finite("The grid of interp", counted([x, xs])[1]), wrap(x)
    values = wrap(ys if symbolic([ys]) else finite("A value in the table of interp", ys))
    if knots.ndim != 1 or values.shape != knots.shape:
        shapes = f"Their shapes are {knots.shape} and {values.shape}."
        raise ModelError("interp needs a list of knots, and one value for each.", shapes)
    if interpolation == "linear" or len(knots) < 2:
        found = _interp(at, knots, values)
    elif (np.diff(knots) <= 0).any():
        raise ModelError("The grid of interp must increase.", "Sort it, with its values.")
    else:
        pieces = _cubics if interpolation == "cubic" else _steps
        found = Expr(
            ca.if_else(scalars.isnan(at.sx), at.sx, pieces(at.sx, knots, values.sx)), at.shape
        )
    found.axes = at.axes
    return found if symbolic([x, ys]) else numeric(ca.DM(found.sx)).reshape(at.shape)[()]


def _require_room(at: ca.SX, knots: int, weights: int = 0) -> None:
    """Each element that is looked up has a formula of its own, with a branch for every knot."""
    lookups = 0 if at.is_constant() else at.numel()
    require(
        OPERATION * (_BRANCH * lookups * knots + weights),
        f"A table of {knots:,} knots for {at.numel():,} element(s), with its derivatives,",
        "Use fewer knots; for data over time, use p.signal.",
    )


def _steps(at: ca.SX, knots: Floats, values: ca.SX) -> ca.SX:
    _require_room(at, len(knots))
    result = values[0]
    for i, knot in enumerate(knots[1:].tolist(), 1):
        result = ca.if_else(at >= knot, values[i], result)
    return result


def _cubics(at: ca.SX, knots: Floats, values: ca.SX) -> ca.SX:
    from scipy.interpolate import CubicSpline

    # A spline is linear in its values, so symbols are weighed by the splines of unit vectors.
    plain = values.is_constant()
    _require_room(at, len(knots), 0 if plain else len(knots) ** 2)
    weights = CubicSpline(knots, numeric(ca.DM(values))[:, None] if plain else np.eye(len(knots))).c
    result = values[0]
    for i, knot in enumerate(knots[:-1].tolist()):
        a, b, c = ca.vertsplit(ca.mtimes(ca.DM(weights[:3, i]), ca.SX(1) if plain else values))
        gone = at - knot
        result = ca.if_else(at >= knot, values[i] + gone * (c + gone * (b + gone * a)), result)
    return ca.if_else(at > knots[-1], values[-1], result)


def _interp(
    x: Expr,
    xp: Any,
    fp: Expr,
    left: Expr | None = None,
    right: Expr | None = None,
    period: float | None = None,
) -> Expr:
    knots = finite("The grid of interp", xp)
    if fp.sx.is_constant():
        finite("A value in the table of interp", numeric(ca.DM(fp.sx)))
    if not knots.size:
        raise ModelError("The grid of interp is empty.")
    if period is not None:
        period, left, right = abs(period), None, None
        order = np.argsort(knots % period)
        order = np.r_[order[-1], order, order[0]]
        x, fp = as_numbers(x) % period, fp[order]
        knots = (knots % period)[order] + np.r_[-period, np.zeros(knots.size), period]
    if (np.diff(knots) < 0).any():
        raise ModelError("The grid of interp must increase.", "Sort it, with its values.")
    _require_room(x.sx, len(knots))
    at, values, grid = x.sx, ca.vertsplit(fp.sx), knots.tolist()
    # As in NumPy, each piece starts from its own knot, so that the table's values are exact.
    result, slope = values[0] if left is None else left.sx, 0
    for i, (start, end) in enumerate(itertools.pairwise(grid)):
        if start < end:  # a repeated knot is a step
            slope = (values[i + 1] - values[i]) / (end - start)
            result = ca.if_else(at >= start, slope * (at - start) + values[i], result)
    result = ca.if_else(at >= grid[-1], slope * (at - grid[-1]) + values[-1], result)
    result = ca.if_else(at > grid[-1], values[-1] if right is None else right.sx, result)
    return Expr(ca.if_else(scalars.isnan(at), at if len(grid) > 1 else values[0], result), x.shape)


FUNCTIONS: dict[str, Callable[..., Any]] = {"interp": _interp}
