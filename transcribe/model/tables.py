"""Lookup tables: a formula's value read from knots, by steps, straight lines or a spline."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from . import scalars
from .arrays import finite, numeric
from .errors import ModelError
from .expression import Expr, as_numbers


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
