"""Controls with levels as continuous ones across their range, which is a relaxation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import casadi as ca

from ..model.case import Case
from ..model.levels import DISCRETE
from ..model.model import Model
from .hidden import HiddenUnknowns


class RelaxedLevels(HiddenUnknowns):
    """Lifts the limits on levels, dwell times and numbers of changes. ``Case.fixed`` meets them."""

    def __init__(self, case: Case) -> None:
        model = case.model

        def build() -> Model:
            return _with_discrete_limits(model, lower=ca.SX(-math.inf), upper=ca.SX(math.inf))

        super().__init__(case, model.cached("relaxed levels", build) if model.leveled else model)


def without_levels(case: Case) -> Case:
    """The case as if its controls had only the range of their levels, to be solved by itself."""
    model, zero = case.model, ca.SX(0)

    def build() -> Model:
        changes = tuple(change for change in model.changes if change.kind not in DISCRETE)
        own = _with_discrete_limits(model, lower=zero, upper=zero, source="definition")
        return replace(own, changes=changes)

    return replace(case, model=model.cached("without levels", build))


def _with_discrete_limits(model: Model, **fields: Any) -> Model:
    """The model with other fields in its limits on levels, dwell times and numbers of changes."""
    targets = {("v", change.row) for change in model.changes if change.kind in DISCRETE}
    end = (replace(limit, **fields) if limit.target in targets else limit for limit in model.end)
    return replace(model, end=tuple(end))
