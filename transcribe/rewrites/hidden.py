"""Rewrites that add hidden controls and statics to a case, after its own."""

from __future__ import annotations

from ..model.case import Case
from ..model.grids import Free
from ..model.model import Model


def _extended(case: Case, model: Model) -> Case:
    free = [Free()] * (model.counts[1] - case.model.counts[1])
    return case if model is case.model else Case(model, case.theta, (*case.grids, *free))
