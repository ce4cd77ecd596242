"""A limit on an absolute value as two plain limits."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ..model.case import Case
from ..model.model import Model
from .hidden import HiddenUnknowns
from .kinks import monotonicities


class AbsoluteLimits(HiddenUnknowns):
    """``abs(e) <= c`` as ``e <= c`` and ``-e <= c``. An epigraph would be idle, and slow IPOPT."""

    def __init__(self, case: Case) -> None:
        model, pairs = case.model, zip(case.model.path, monotonicities(case), strict=False)
        folded = tuple(c for c, sign in pairs if sign == 1 and c.body.is_op(ca.OP_FABS))

        def build() -> Model:
            path = []
            for limit in model.path:
                bodies = [limit.body.dep(0), -limit.body.dep(0)] if limit in folded else []
                path += [replace(limit, body=body) for body in bodies] or [limit]
            return replace(model, path=tuple(path))

        super().__init__(case, model.cached(folded, build) if folded else model)
