"""The epigraph form of ``abs``, ``maximum`` and ``minimum``, where that is exact.

An optimum likes to sit on a kink, where Newton's method cannot. But if the objective and the
limits all prefer ``max(a, b)`` small, an unknown that is at least ``a`` and ``b`` can replace it.
"""

from __future__ import annotations

import math
from functools import partial

import casadi as ca
import numpy as np

from ..model.arrays import Floats, column
from ..model.case import Case
from ..model.formula import Formula
from ..model.model import Model
from ..model.piecewise import subdivided
from .hidden import HiddenUnknowns, with_model
from .kinks import extract_kinks, monotonicities, with_kinks

#: Kinks are lifted a layer at a time; any that are nested deeper than this stay.
_DEEPEST = 30
#: A weight's sign is sampled at so many times; over this span, if the horizon has no bound.
_TIMES, _LONGEST = 257, 1e6
#: And inside each cell that hides no pulse, at every other one of so many parts.
_PARTS = 8


class Epigraph(HiddenUnknowns):
    """Hidden controls and hidden statics in place of the kinks that allow it."""

    def __init__(self, case: Case) -> None:
        lifted = case
        for _ in range(_DEEPEST):
            before = lifted
            for timed in (False, True):
                lifted = with_model(lifted, _lifted(lifted, timed))
            if lifted is before:
                break
        super().__init__(case, lifted.model)


def _overall_monotonicities(case: Case, formulas: ca.SX, symbols: ca.SX, signs: Floats) -> Floats:
    """The ``monotonicities`` of some symbols, where the formulas' slopes follow from time alone."""
    model, result = case.model, np.zeros(symbols.numel())
    slopes, clock = ca.jacobian(formulas, symbols), column([model.t, model.given])
    known = {s.element_hash() for s in column([clock, model.theta]).nonzeros()}
    start, end = model.horizon.start, model.horizon.upper
    times = np.linspace(start, min(end, start + _LONGEST), _TIMES)
    if math.isfinite(end):  # a weight may change its sign in a short window
        times = np.r_[times, subdivided(case.cells(end).breaks, _PARTS)[1::2]]
    points = np.vstack([times, case.given(times)])
    for row, i in zip(*slopes.sparsity().get_triplet(), strict=True):
        slope = slopes[row, i]
        # Past a comparison, a slope of zero says nothing.
        if slope.is_zero() or not {s.element_hash() for s in ca.symvar(slope)} <= known:
            result[i] = np.nan
            continue
        values = Formula(clock, model.theta, slope)(points, case.theta)
        found = set(np.sign(values[0] * signs[row]).tolist()) | {float(result[i])}
        found -= {0.0}
        result[i] = 0 if not found else found.pop() if len(found) == 1 else np.nan
    return result


def preferences(case: Case, formulas: ca.SX, symbols: ca.SX, timed: bool) -> Floats:
    """For some symbols, 1 if the cost and all limits prefer them small, and -1 if large.

    The formulas are ``Model.path_formula``'s if they are ``timed``, and else the ``end_bodies``.
    """
    model, paths = case.model, len(case.model.path)
    signs = np.r_[1, monotonicities(case)[paths:]]
    if timed:
        integrals = _overall_monotonicities(case, model.end_bodies, model.ends.q, signs)
        signs = np.r_[1, integrals, monotonicities(case)[:paths]]
    return _overall_monotonicities(case, formulas, symbols, signs)


def _lifted(case: Case, timed: bool) -> Model:
    """One layer of kinks taken out of the formulas along the trajectory, or of those at its end."""
    model = case.model
    along = column([model.running, model.integrands, model.path_bodies])
    given = (along, model.chosen) if timed else (model.end_bodies, model.outcome)
    formulas, kinks = model.cached(("kinks", timed), lambda: extract_kinks(*given))
    if not kinks:
        return model
    overall = preferences(case, formulas, column(kink.symbol for kink in kinks), timed)
    chosen = tuple(kink for kink, sign in zip(kinks, overall, strict=True) if sign == kink.sign)
    if not chosen:
        return model
    kept = [kink for kink in kinks if kink not in chosen]
    old, new = column(kink.symbol for kink in kept), column(kink.value for kink in kept)
    rows = partial(ca.substitute, formulas, old, new)
    return model.cached(chosen, lambda: with_kinks(model, ca.vertsplit(rows()), chosen, timed))
