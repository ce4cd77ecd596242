"""Infinite limits that are part of a formula, as in ``x <= where(t < 30, 100, inf)``."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from .arrays import Floats, column
from .graph import terms_apart
from .limits import is_constant
from .model import Limit, Model
from .usage import elements

#: Only an infinity is beyond this. Compared with an infinity itself, one would give NaN.
_LARGEST = 1e300


def with_waivers(model: Model, theta: Floats) -> Model:
    """The model, with each limit waived wherever its terms that no policy changes are infinite."""
    if np.isfinite(theta).all() and not model.cached("infinite", lambda: _holds_infinity(model)):
        return model
    return model.cached("waivers", lambda: _waived(model)) or model


def _holds_infinity(model: Model) -> bool:
    curves = (item.curve for item in model.of("signal") if item.curve is not None)
    formulas = [limit.body for limit in model.path + model.end if not limit.body.is_symbolic()]
    if any(np.isinf(curve.values).any() for curve in curves):
        return True
    if not formulas:
        return False
    function = ca.Function("bodies", [], [column(formulas)], {"allow_free": True})
    steps = range(function.n_instructions())
    constants = (k for k in steps if function.instruction_id(k) == ca.OP_CONST)
    return any(math.isinf(function.instruction_constant(k)) for k in constants)


def _waived(model: Model) -> Model | None:
    path = _limits(model.path, model.chosen, along=True)
    end = _limits(model.end, model.outcome, along=False)
    # In its own cache, the model would be a reference cycle.
    return None if (path, end) == (model.path, model.end) else replace(model, path=path, end=end)


def _limits(limits: tuple[Limit, ...], chosen: ca.SX, along: bool) -> tuple[Limit, ...]:
    found, parts = [], terms_apart(column(limit.body for limit in limits), chosen)
    for limit, own, given in zip(limits, *map(elements, parts), strict=False):
        below, above = is_constant(limit.upper, math.inf), is_constant(limit.lower, -math.inf)
        if below == above or (given.is_constant() and given.is_regular()):
            found.append(limit)
            continue
        waiver = given < -_LARGEST if above else given > _LARGEST
        limit = replace(limit, body=own + ca.if_else(waiver, 0, given))
        if along:
            found.append(replace(limit, waiver=waiver))
        elif above:
            found.append(replace(limit, upper=ca.if_else(waiver, math.inf, limit.upper)))
        else:
            found.append(replace(limit, lower=ca.if_else(waiver, -math.inf, limit.lower)))
    return tuple(found)
