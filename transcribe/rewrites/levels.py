"""Controls with levels as continuous ones across their range, which is a relaxation."""

from __future__ import annotations

import math
from dataclasses import replace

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
            lifted = {("v", change.row) for change in model.changes if change.kind in DISCRETE}
            none = ca.SX(-math.inf), ca.SX(math.inf)
            end = (
                replace(limit, lower=none[0], upper=none[1]) if limit.target in lifted else limit
                for limit in model.end
            )
            return replace(model, end=tuple(end))

        super().__init__(case, model.cached("relaxed levels", build) if model.leveled else model)
