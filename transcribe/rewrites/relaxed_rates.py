"""Kinks in the rates as hidden controls, which is a relaxation."""

from __future__ import annotations

import dataclasses

import casadi as ca

from ..model.arrays import column
from ..model.case import Case
from ..model.model import Model
from .hidden import _extended
from .kinks import _with, opened


def relaxed(case: Case) -> Case | None:
    """The case with hidden controls for the kinks in its rates, if it has any.

    Only a solve can show whether this is exact: it is if the optimum keeps them on their kinks.
    """
    model = case.model

    def build() -> Model | None:
        rates, kinks = opened(model.rates, column([model.x, model.u, model.v]))
        rows = ca.vertsplit(column([model.running, model.integrands, model.path_bodies]))
        lifted = _with(model, rows, tuple(kinks), True) if kinks else None
        return lifted and dataclasses.replace(lifted, relaxed=rates)

    found = model.cached("relaxed", build)
    return _extended(case, found) if found else None
