"""What a calibration needs of a model, and the errors for one that lacks it."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from ..model.arrays import column
from ..model.case import Case
from ..model.errors import ModelError
from ..model.expression import wrap
from ..model.model import Model
from ..model.usage import ids, used


def require_ordinary(model: Model, observed: ca.SX) -> None:
    """Raise unless the counts follow from an ordinary differential equation, as RK4 needs."""
    present = used(column([model.rates, observed]))
    past = column([model.delays.symbols, *(item.symbol.sx for item in model.expansion.signals)])
    # A delayed formula of time alone holds no symbol of the past, and needs none.
    if not present.isdisjoint(ids(past)):
        raise ModelError(
            "A calibration does not support fixed delays.",
            "Use Erlang stages in their place, as in m.stay(E, I, 5, stages=4). For a delayed "
            "control, fit a model without the delay, and shift policy= by it.",
        )
    if not present.isdisjoint(ids(model.algebra.symbols)):
        raise ModelError(
            "A calibration does not support an algebraic unknown whose equation is not linear in "
            "it alone.",
            "Write the unknown out as a formula of the states.",
        )
    if model.jumps:
        raise ModelError(
            "A calibration does not support jumps of the states.",
            "If the jump comes after the counts, state it after making the Calibration. "
            "Otherwise use a flow that lasts a short while.",
            model.jumps[0].origin,
        )


def formula(model: Model, what: str, given: Any, inputs: ca.SX | None) -> ca.SX:
    """One formula in the parameters and some inputs; or, without those, any with no statics."""
    found = wrap(given).sx
    allowed = column([model.point if inputs is None else inputs, model.theta]).nonzeros()
    keys = {s.element_hash() for s in allowed} - {s.element_hash() for s in model.v.nonzeros()}
    for symbol in ca.symvar(found):
        if symbol.element_hash() not in keys:
            raise ModelError(
                f"{what} cannot use {symbol} in a calibration.", "Make it a parameter."
            )
    if inputs is not None and found.numel() != 1:
        raise ModelError(f"{what} has {found.numel()} elements.", "Sum it to one number.")
    return found


def observable(model: Model, given: Any) -> ca.SX:
    """The formula of what a series counts."""
    seen = ca.substitute(wrap(given).sx, model.expansion.symbols, model.expansion.formulas)
    require_ordinary(model, seen)
    return formula(model, "observed", seen, model.point)


def require_fixed_kinks(case: Case, index: int, name: str, end: float) -> None:
    """Raise if an element of the parameters moves the time of a jump before ``end``."""
    nudge = 1e-3 * (abs(case.theta) + 1e-3) * (np.arange(len(case.theta)) == index)
    moved = dataclasses.replace(case, theta=case.theta + nudge)
    if not np.array_equal(moved.kinks(end), case.kinks(end)):
        raise ModelError(
            f"{name!r} moves a jump in time, so the likelihood has no slope in it.",
            "Make the change gradual, such as with tr.tanh.",
        )
