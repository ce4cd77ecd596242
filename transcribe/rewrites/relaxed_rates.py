"""Kinks in the rates as hidden controls that need only lie beyond them, which is a relaxation."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ..model.arrays import column
from ..model.case import Case
from ..model.model import Model
from ..simulation.trajectory import Trajectory
from .hidden import HiddenUnknowns, fill_hidden
from .kinks import extract_kinks, with_kinks

#: A hidden control is on its kink if it is this near, on average and against its size.
_TIGHT = 0.02


class RelaxedRates(HiddenUnknowns):
    """Only a solve can show whether it is exact, so it is a strategy of the search."""

    def __init__(self, case: Case) -> None:
        model = case.model

        def build() -> Model | None:
            rates, kinks = extract_kinks(model.rates, model.chosen)
            if not kinks or extract_kinks(model.algebra.residuals, model.chosen)[1]:
                return None  # in its own cache, the model would be a reference cycle
            rows = ca.vertsplit(column([model.running, model.integrands, model.path_bodies]))
            return replace(with_kinks(model, rows, tuple(kinks), True), relaxed=rates)

        super().__init__(case, model.cached("relaxed", build) or model)


def is_tight(answer: Trajectory) -> bool:
    """Whether an answer keeps the hidden controls on their kinks, so that it is exact."""
    nx, nu, nv = answer.case.model.counts
    slack = abs(answer.samples - fill_hidden(answer).point(answer.samples[nx + nu + nv]))
    return bool((slack[nx : nx + nu].mean(axis=1) / answer.usual.u).max() < _TIGHT)
