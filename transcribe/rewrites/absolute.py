"""A limit on an absolute value as two plain limits."""

from __future__ import annotations

import dataclasses

import casadi as ca

from ..model.case import Case
from ..model.model import Model
from .hidden import _extended
from .kinks import _pressures


def _unfolded(case: Case) -> Case:
    """Each ``abs(e) <= c`` as two limits. A hidden control there would be idle, and slow IPOPT."""
    model = case.model
    folded = tuple(
        limit
        for limit, pressure in zip(model.path, _pressures(case), strict=False)
        if pressure == 1 and limit.body.is_op(ca.OP_FABS)
    )

    def build() -> Model:
        path = []
        for limit in model.path:
            bodies = [limit.body.dep(0), -limit.body.dep(0)] if limit in folded else []
            path += [dataclasses.replace(limit, body=body) for body in bodies] or [limit]
        return dataclasses.replace(model, path=tuple(path))

    return _extended(case, model.cached(folded, build)) if folded else case
